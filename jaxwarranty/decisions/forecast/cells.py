"""Groups weighted points that lie close together into a given number of boxes.

A box's points are then replaced by their mean, which errs by the square of the box's size. So the
space is halved along each coordinate in turn, and the halvings with the most weight × size² are
made first.
"""

import numpy as np

_KEY_BITS = 62
_MOST_BITS = 16
"""For one coordinate, which bounds the table that interleaves them."""


def cells_of(
    points: list[np.ndarray], weight: np.ndarray, size: int, kinds: np.ndarray | None = None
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
    distinct, cuts = key[starts], starts[1:]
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


def _interleaved(points: list[np.ndarray], size: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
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
