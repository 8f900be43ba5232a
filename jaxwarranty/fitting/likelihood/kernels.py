"""The stages of the likelihood on data of any length, with their slopes beside their values.

Each is compiled once for a structure, on blocks that are padded to one shape.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.fleet.fleet import replayed
from jaxwarranty.fleet.replay import Column, Events, Instants
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.part import Part
from jaxwarranty.model.paths import Structure, as_row, entry_paths
from jaxwarranty.model.traits import Traits
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.runtime.compile_cache import quick_jit

BLOCK = 2048
"""Points in one compiled call: enough to hide the call's cost, and cheap for a small data set."""
LONG_BLOCK = 8 * BLOCK
"""For columns longer than this. A call costs as much as a short block's work, so they run about
twice as fast, which repays compiling again."""

Stage = Callable[..., jax.Array]
"""(a part, data, …, traits) → a value at each point."""


def log_density(law: Univariate, value: jax.Array, _: Traits) -> jax.Array:
    return law.log_density(value)


def filled(column: Column, size: int, value: float | None = None) -> np.ndarray:
    """Lengthened to `size` with the `value`, or else with copies of its last row."""
    result = np.empty((size, *column.shape[1:]), column.dtype)
    result[: len(column)] = column
    result[len(column) :] = column[-1] if value is None else value
    return result


def _rows(columns: Any, span: slice, size: int) -> Any:
    """These rows of a pytree of columns, `filled` to `size`."""
    is_short = span.stop - span.start < size
    return jax.tree.map(lambda x: filled(x[span], size) if is_short else x[span], columns)


def blockwise(kernel: Callable[..., Any], *columns: Any, size: int = BLOCK) -> np.ndarray:
    """A compiled `kernel` on columns of any length but 0."""
    length = len(columns[0])
    spans = [slice(start, min(start + size, length)) for start in range(0, length, size)]
    return np.concatenate([kernel(*_rows(columns, span, size)) for span in spans])[:length]


def cuts(edges: Sequence[np.ndarray], sizes: Sequence[int]) -> tuple[list[int], list[list[slice]]]:
    """Blocks of whole groups: their size in each table, and each block's rows of each table.

    `edges` are, for each table, where the groups begin and the last one ends. The least `sizes`
    grow fourfold at a time until every group fits.
    """
    sizes = list(sizes)
    while any(np.diff(x).max(initial=0) > size for x, size in zip(edges, sizes, strict=True)):
        sizes = [4 * size for size in sizes]
    blocks = []
    start = 0
    while start < edges[0].size - 1:
        limits = zip(edges, sizes, strict=True)
        stop = min(int(np.searchsorted(x, x[start] + size, "right")) - 1 for x, size in limits)
        blocks.append([slice(x[start], x[stop]) for x in edges])
        start = stop
    return sizes, blocks


class Varied:
    """A part as a function of the numbers at `paths`."""

    def __init__(self, part: Part, paths: Sequence[str], prefix: str = "") -> None:
        self.structure = Structure.of(part)
        self.free = tuple(map(entry_paths(part, prefix).index, paths))
        self.numbers = as_row(part)

    def numbers_at(self, values: np.ndarray) -> np.ndarray:
        numbers = self.numbers.copy()
        numbers[list(self.free)] = values
        return numbers

    def part_at(self, values: np.ndarray) -> Any:
        return self.structure.unflatten(self.numbers_at(values).tolist())

    def with_slopes(self, stage: Stage, values: np.ndarray) -> Callable[..., jax.Array]:
        """The stage on one block, as [points, 1 + values]: its value, then its slope in each of
        the `values`. If the traits have a scale, one more column has the slope in its log."""
        return partial(_with_slopes, stage, self.structure, self.free, self.numbers_at(values))

    def at_points(
        self, stage: Stage, values: np.ndarray, age: np.ndarray, traits: Traits
    ) -> np.ndarray:
        """`with_slopes`, on any number of points."""
        if not age.size:
            return np.zeros((0, 1 + values.size + (traits.scale is not None)))
        size = LONG_BLOCK if age.size > LONG_BLOCK else BLOCK
        return blockwise(self.with_slopes(stage, values), age, traits, size=size)


class Replays:
    """`replay` on any number of histories, which it cuts into blocks. The instants must be in
    order of event."""

    def __init__(self, events: Events, instants: Instants) -> None:
        starts: np.ndarray = np.r_[np.flatnonzero(events.first), events.first.size]
        # A spell is read at its start, at its end and for its claim, and a lag adds a few more.
        sizes, spans = cuts(
            [starts, np.asarray(instants.event).searchsorted(starts)], [BLOCK // 2, BLOCK]
        )
        self._size = sizes[0]
        self._blocks = []
        for of_events, of_instants in spans:
            if count := of_instants.stop - of_instants.start:
                block = _rows(instants, of_instants, sizes[1])
                block = block._replace(event=block.event - of_events.start)
                self._blocks.append((of_events, count, _rows(events, of_events, sizes[0]), block))

    def __call__(self, process: Varied, values: np.ndarray, traits: Traits) -> np.ndarray:
        """By instant, as `Varied.with_slopes` gives it. `traits` are by event."""
        kernel = process.with_slopes(replayed, values)
        results = [
            (count, kernel(events, instants, _rows(traits, span, self._size)))
            for span, count, events, instants in self._blocks
        ]
        none = np.zeros((0, 1 + values.size + (traits.scale is not None)))
        return np.concatenate([none, *(np.asarray(block)[:count] for count, block in results)])


@quick_jit(0, 1, 2)
def _with_slopes(
    stage: Stage, structure: Structure, free: tuple[int, ...], numbers: jax.Array, *data: Any
) -> jax.Array:
    *columns, traits = data

    def moved(steps: jax.Array) -> jax.Array:
        part = structure.unflatten(
            number + steps[free.index(i)] if i in free else number
            for i, number in enumerate(numbers)
        )
        if traits.scale is None:
            return stage(part, *columns, traits)
        return stage(part, *columns, traits._replace(scale=traits.scale * (1 + steps[-1])))

    still = jnp.zeros(len(free) + (traits.scale is not None))
    if not still.size:
        return moved(still)[:, None]
    slopes, value = jax.jacfwd(lambda steps: (moved(steps),) * 2, has_aux=True)(still)
    return jnp.concatenate([value[:, None], slopes], axis=1)


def share_used(coverage: Coverage, age: np.ndarray, usage: np.ndarray) -> np.ndarray:
    """`Coverage.share_used` on columns of any length, without compiling for each length."""
    if not age.size:
        return np.zeros(0)
    return blockwise(partial(_share_used, coverage), age, usage)


@quick_jit()
def _share_used(coverage: Coverage, age: jax.Array, usage: jax.Array) -> jax.Array:
    return coverage.share_used(age, usage)


@quick_jit()
def fastest_covered(coverage: Coverage, age: jax.Array) -> jax.Array:
    """The highest usage rate that is still covered at `age`, by bisection in its log."""

    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = ends
        middle = (low + high) / 2
        covered = coverage.share_used(age, age * jnp.exp(middle)) <= 1 + 1e-12
        return jnp.where(covered, middle, low), jnp.where(covered, high, middle)

    widest = jnp.full_like(age, by_precision(200.0, 50.0))
    return jnp.exp(jax.lax.fori_loop(0, 52, halve, (-widest, widest))[0])
