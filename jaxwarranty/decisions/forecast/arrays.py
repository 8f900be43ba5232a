"""Array work that runs in NumPy for concrete numbers, and in JAX under `grad` or `jit`.

Arrays have a first dimension for the parameter draws, of length 1 for a single model, and the
units, cases or cells in their last. Compiled kernels always see blocks of one shape, so that a
structure compiles once whatever the fleet and the number of draws.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from types import ModuleType
from typing import Annotated, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxwarranty.model.part import is_traced
from jaxwarranty.model.paths import P, plain_numbers
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.types import Array
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.runtime.threads import each_of

ByCase: TypeAlias = Annotated[Array, "draws cases"]
"""Either dimension may have length 1, for a value that all share. Cells stand in for cases."""
Selection: TypeAlias = np.ndarray | slice
"""Some of the cases."""

TINY = 1e-30
"""Keeps an empty cell from dividing by 0, in 32 bits too."""
WIDE, NARROW = (128, 128), (128, 16)
"""Blocks for `in_blocks`: for work on every case, and on a few of them."""


def namespace(*trees: Any) -> ModuleType:
    return jnp if is_traced(trees) else np


def over_components(function: Callable[[Any], Any], items: Iterable[Any], model: Any) -> list[Any]:
    """`function` of each item, on several cores unless the `model` is traced."""
    return list(map(function, items)) if is_traced(model) else each_of(function, items)


def take(tree: Any, index: Selection) -> Any:
    """The same entries of each leaf's last dimension."""
    return jax.tree.map(lambda column: column[..., index], tree)


def pick(column: ByCase, which: Selection) -> ByCase:
    """Entries of a (draws, items) array, unless it has one value for all items."""
    return column if column.shape[-1] == 1 else column[:, which]


def put_first(old: Array, new: Array) -> Array:
    """`old` with `new` in place of the first entries of its last dimension."""
    xp = namespace(old, new)
    old = xp.broadcast_to(old, (*new.shape[:-1], old.shape[-1]))
    return xp.concatenate([new, old[..., new.shape[-1] :]], axis=-1)


def sum_by(index: Array, values: Array, size: int) -> Array:
    """Sums the last dimension of `values` into `size` entries."""
    if is_traced(values):
        return jnp.zeros((*values.shape[:-1], size), values.dtype).at[..., index].add(values)
    rows = int(np.prod(values.shape[:-1]))
    flat = index if rows == 1 else (index + size * np.arange(rows)[:, None]).ravel()
    return np.bincount(flat, values.ravel(), rows * size).reshape(*values.shape[:-1], size)


def max_by(index: np.ndarray, values: ByCase) -> ByCase:
    """For each entry of (draws, n) `values`, the largest with its `index`, which never falls."""
    if is_traced(values):
        best = jax.ops.segment_max(jax.lax.stop_gradient(values).T, index, index[-1] + 1)
        return best.T[:, index]
    starts = np.diff(index, prepend=-1) > 0
    return np.maximum.reduceat(values, np.flatnonzero(starts), axis=-1)[:, np.cumsum(starts) - 1]


def undrawn(model: P) -> P:
    """A checked copy that holds no draws.

    In a part, a NumPy array has a first dimension for the draws. So a user's own arrays are JAX's.
    """
    return jax.tree.map(lambda x: as_float(x) if np.ndim(x) else x, plain_numbers(model))


def is_drawn(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.ndim > 0


def draws_in(tree: Any) -> int:
    """How many draws a part holds; see `undrawn`."""
    return (
        1 if is_traced(tree) else max(map(len, filter(is_drawn, jax.tree.leaves(tree))), default=1)
    )


def in_blocks(
    kernel: Callable[..., Any], part: Any, shared: Any, items: Any, block: tuple[int, int]
) -> Any:
    """`kernel(part, shared, items)` for each draw, run on `block` = (rows, items a row) at a time.

    Args:
        part: see `draws_in`.
        shared: arrays shaped (draws or 1, …).
        items: arrays that broadcast to (draws, items).

    Returns:
        The kernel's arrays, shaped (draws, …, items).
    """
    shape = np.broadcast_shapes((1, 1), *map(np.shape, jax.tree.leaves(items)))
    if is_traced((part, shared, items)):
        items = jax.tree.map(lambda x: jnp.broadcast_to(x, shape)[0], items)
        results = kernel(part, jax.tree.map(lambda x: x[0], shared), items)
        return jax.tree.map(lambda x: x[None], results)
    draws = max(shape[0], draws_in(part), *map(len, jax.tree.leaves(shared)))
    rows, width = block
    size = shape[1]
    rows_a_draw = -(-size // width)
    padded = -(-draws * rows_a_draw // rows) * rows
    draw = np.minimum(np.arange(padded) // rows_a_draw, draws - 1)

    def laid_out(column: ArrayLike) -> np.ndarray:
        table = np.zeros((padded, width), np.result_type(column))
        used = table[: draws * rows_a_draw].reshape(draws, -1)
        used[:, :size] = column
        used[:, size:] = used[:, size - 1 : size]
        return table

    def by_row(leaf: Any) -> np.ndarray:
        shape = np.shape(leaf)[is_drawn(leaf) :]
        return np.broadcast_to(np.asarray(leaf, float), (draws, *shape))[draw]

    numbers = jax.tree.map(by_row, part)
    shared = jax.tree.map(lambda x: x[draw % len(x)], shared)
    wanted = np.arange(padded) < draws * rows_a_draw
    leaves, structure = jax.tree.flatten((wanted, numbers, shared, jax.tree.map(laid_out, items)))
    results = [
        _by_row(kernel)(*jax.tree.unflatten(structure, [x[start : start + rows] for x in leaves]))
        for start in range(0, padded, rows)
    ]

    def gathered(*blocks: np.ndarray) -> np.ndarray:
        table = np.concatenate(blocks)[: draws * rows_a_draw]
        table = np.moveaxis(table.reshape(draws, rows_a_draw, *table.shape[1:]), 1, -2)
        return table.reshape(*table.shape[:-2], -1)[..., :size]

    return jax.tree.map(gathered, *results)


@cache
def _by_row(kernel: Callable[..., Any]) -> Callable[..., Any]:
    traced_once = jax.jit(kernel)

    def one_row(row: tuple) -> Any:
        wanted, *arguments = row
        blank = jax.tree.map(jnp.zeros_like, traced_once.eval_shape(*arguments))
        return jax.lax.cond(wanted, lambda: traced_once(*arguments), lambda: blank)

    def by_row(*arguments: Any) -> Any:
        return jax.lax.map(one_row, arguments)

    by_row.__name__ = by_row.__qualname__ = f"{kernel.__name__}_by_row"
    return kept(by_row)


# Groups weighted points that lie close together into a given number of boxes.
#
# A box's points are then replaced by their mean, which errs by the square of the box's size. So the
# space is halved along each coordinate in turn, and the halvings with the most weight × size² are
# made first.


_KEY_BITS = 62
_MOST_BITS = 16
"""For one coordinate, which bounds the table that interleaves them."""


def cells_of(
    points: Sequence[Array], weight: Array, size: int, kinds: np.ndarray | None = None
) -> np.ndarray:
    """Each point's cell, counted from 0 so that neighbouring cells have neighbouring numbers.

    Args:
        points: one array for each coordinate, scaled so that equal distances matter equally.
        size: the most cells, unless there are more `kinds`.
        kinds: whole numbers from 0 up. Points of different kinds never share a cell.
    """
    if len(weight) <= size:
        return np.arange(len(weight))
    kind_bits = 0 if kinds is None else int(kinds.max()).bit_length()
    key, widths = _interleaved(points, len(weight), _KEY_BITS - kind_bits)
    if kinds is not None:
        key |= kinds.astype(np.int64) << len(widths)
    order = np.argsort(key)
    key = key[order]
    starts = np.flatnonzero(np.diff(key, prepend=-1))
    distinct = key[starts]
    cuts = starts[1:]
    if len(cuts) >= size:
        # Two neighbours part at their highest unequal bit, and the box that is halved there holds
        # the keys which share all the bits above it.
        bit = np.searchsorted(1 << np.arange(_KEY_BITS + 1), distinct[1:] ^ distinct[:-1], "right")
        running = np.r_[0, np.cumsum(np.add.reduceat(weight[order], starts))]
        low = distinct[1:] >> bit << bit
        inside = (
            running[distinct.searchsorted(low + (1 << bit))] - running[distinct.searchsorted(low)]
        )
        width = np.r_[widths, np.zeros(kind_bits)][bit - 1]
        gain = np.where(bit > len(widths), np.inf, inside * width**2)
        count = max(size - 1, int(np.isinf(gain).sum()), 1)
        cuts = cuts[np.argpartition(-gain, count - 1)[:count]]
    opens = np.zeros(len(key), int)
    opens[cuts] = 1
    cell = np.empty(len(key), int)
    cell[order] = np.cumsum(opens)
    return cell


def _interleaved(points: Sequence[Array], size: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Morton keys, and for each of their bits from the lowest the width that it halves."""
    spans = [float(np.ptp(x)) for x in points]
    halvings = [
        (span / 2**depth, axis, depth)
        for axis, span in enumerate(spans)
        for depth in range(_MOST_BITS if span > 0 else 0)
    ]
    halvings = sorted(halvings, reverse=True)[:bits][::-1]
    key = np.zeros(size, np.int64)
    for axis, (x, span) in enumerate(zip(points, spans, strict=True)):
        places = [place for place, halving in enumerate(halvings) if halving[1] == axis]
        table = np.zeros(1, np.int64)
        for place in places:
            table = np.r_[table, table + (1 << place)]
        if places:
            key |= table[((x - x.min()) * (len(table) / span)).astype(int).clip(0, len(table) - 1)]
    return key, np.array([halving[0] for halving in halvings])


def even_sample(weight: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """About `size` entries at even steps of weight, and how many entries like it each stands for.

    An entry heavier than a step is taken for certain, and stands for itself.
    """
    if len(weight) <= size:
        return np.arange(len(weight)), np.ones(len(weight))
    heaviest = np.sort(weight)[::-1]
    steps = np.cumsum(heaviest[::-1])[::-1][:size] / (size - np.arange(size))
    chance = np.minimum(weight / steps[np.argmax(heaviest[:size] <= steps)], 1)
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    return chosen, 1 / chance[chosen]
