"""The compiled pieces of the likelihood: a lifetime's hazard, and a repair's virtual ages.

Each is compiled once for a structure, on blocks of one length, and returns its slopes beside its
value. All else is put together on the host, so a new mix of components, effects or data compiles
nothing.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.part import Part, part
from jaxwarranty.model.paths import Structure, as_row, entry_paths
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.rules import Failure
from jaxwarranty.numerics.elementary import slope
from jaxwarranty.runtime.compile_cache import quick_jit

BLOCK = 2048
"""Points in one compiled call: enough to hide the call's cost, and cheap for a small data set."""
LONG_BLOCK = 8 * BLOCK
"""For columns longer than this. A call costs as much as a short block's work, so they run about
twice as fast, which repays compiling again."""

Quantity = Callable[[Any, jax.Array, jax.Array], jax.Array]
"""(lifetime, age, usage rate) → a value at each point."""


def cumulative_hazard(lifetime: Any, age: jax.Array, rate: jax.Array) -> jax.Array:
    return (
        lifetime.hazard_given(age, rate) if lifetime.has_rate else lifetime.cumulative_hazard(age)
    )


def log_hazard(lifetime: Any, age: jax.Array, rate: jax.Array) -> jax.Array:
    return jnp.log(slope(lambda t: cumulative_hazard(lifetime, t, rate), age))


def log_density(law: Any, value: jax.Array, _: jax.Array) -> jax.Array:
    return law.log_density(value)


def blocks(*columns: np.ndarray, size: int = BLOCK) -> list[list[np.ndarray]]:
    """The columns in equal blocks. The last block is filled up with copies of the last row."""
    cut = [[x[start : start + size] for x in columns] for start in range(0, len(columns[0]), size)]
    if cut and (short := size - len(cut[-1][0])):
        cut[-1] = [np.concatenate([x, x[-1:].repeat(short, axis=0)]) for x in cut[-1]]
    return cut


def blockwise(kernel: Callable[..., Any], *columns: np.ndarray, size: int = BLOCK) -> np.ndarray:
    """A compiled `kernel` on columns of any length but 0."""
    results = [kernel(*block) for block in blocks(*columns, size=size)]
    return np.concatenate(results)[: len(columns[0])]


class Upkeep(Part):
    """What is done to an item at a failure, and at a service."""

    repair: Repair | None = part(Repair, default=None)
    service: Repair | None = part(Repair, default=None)

    def after(self, event: Failure, scale: jax.Array, serviced: jax.Array) -> jax.Array:
        """The virtual age, the scale and the zone after a failure, or if `serviced` a service."""
        (virtual,), (gap,) = event.virtual, event.gap
        state = jnp.array([virtual + gap, scale, event.zone])
        if (repair := self.repair) is not None:
            (degree,), zone = repair.choose(event)
            after = repair.next_virtual(virtual, gap, degree), repair.next_scale(scale, degree)
            state = jnp.array([*after, zone])
        if (service := self.service) is not None:
            (degree,), _ = service.choose(event)
            virtual = service.next_virtual(virtual, gap / scale, degree)
            after = virtual, jnp.ones(()) if service.as_new else scale
            state = jnp.where(serviced, jnp.array([*after, event.zone]), state)
        return state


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

    def at_points(
        self, quantity: Quantity, values: np.ndarray, age: np.ndarray, rate: np.ndarray
    ) -> np.ndarray:
        """[points, 2 + values]: the quantity, its slope in each value, and that in the age."""
        if not age.size:
            return np.zeros((0, 2 + values.size))
        fixed = quantity, self.structure, self.free, self.numbers_at(values)
        size = LONG_BLOCK if age.size > LONG_BLOCK else BLOCK
        return blockwise(partial(_at_points, *fixed), age, rate, size=size)

    def after_events(self, values: np.ndarray, events: Sequence[np.ndarray]) -> np.ndarray:
        """[1 + events, 2, 1 + values]: the virtual age and the scale of a new item and after each
        of `history.Events`, with their slopes. The part is an `Upkeep`."""
        state, new = np.zeros((3, 1 + values.size)), np.zeros((1, 2, 1 + values.size))
        new[0, 1, 0] = 1.0
        results, numbers = [new], self.numbers_at(values)
        for block in blocks(*events):
            state, result = _after_events(self.structure, self.free, numbers, state, *block)
            results.append(result)
        return np.concatenate(results)[: 1 + events[0].size]


def moved(structure: Any, free: tuple[int, ...], numbers: jax.Array, steps: jax.Array) -> Any:
    """The part whose `free` numbers have moved by `steps`."""
    return structure.unflatten(
        [
            numbers[i] + steps[free.index(i)] if i in free else numbers[i]
            for i in range(numbers.size)
        ]
    )


def _with_slopes(function: Callable[[jax.Array], Any], count: int) -> Any:
    """The value at 0 steps, then the slope in each step, along a new last axis."""
    if not count:
        return jax.tree.map(lambda value: value[..., None], function(jnp.zeros(0)))
    slopes, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(jnp.zeros(count))
    return jax.tree.map(lambda a, b: jnp.concatenate([a[..., None], b], axis=-1), value, slopes)


@quick_jit(0, 1, 2)
def _at_points(
    quantity: Quantity, structure: Any, free: tuple[int, ...], numbers: Any, age: Any, rate: Any
) -> jax.Array:
    def value(steps: jax.Array) -> jax.Array:
        return quantity(moved(structure, free, numbers, steps), age + steps[-1], rate)

    return _with_slopes(value, len(free) + 1)


@quick_jit(0, 1)
def _after_events(
    structure: Any, free: tuple[int, ...], numbers: Any, carried: Any, *events: Any
) -> tuple[jax.Array, jax.Array]:
    """`carried` [3, 1 + free] is the state (virtual age, scale, zone) at the last block's end."""

    def states(steps: jax.Array) -> tuple[jax.Array, jax.Array]:
        upkeep = moved(structure, free, numbers, steps)

        def step(state: jax.Array, event: Any) -> tuple[jax.Array, jax.Array]:
            first, service, number, *position, gap = event
            virtual, scale, zone = jnp.where(first, jnp.array([0.0, 1.0, 0.0]), state)
            failure = Failure(number, tuple(position), (virtual,), (gap,), zone, jnp.zeros(()))
            state = upkeep.after(failure, scale, service)
            return state, state[:2]

        return jax.lax.scan(step, carried[:, 0] + carried[:, 1:] @ steps, events)

    return _with_slopes(states, len(free))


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

    def halve(_: Any, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = ends
        middle = (low + high) / 2
        covered = coverage.share_used(age, age * jnp.exp(middle)) <= 1 + 1e-12
        return jnp.where(covered, middle, low), jnp.where(covered, high, middle)

    widest = jnp.full_like(age, 200.0)
    return jnp.exp(jax.lax.fori_loop(0, 52, halve, (-widest, widest))[0])
