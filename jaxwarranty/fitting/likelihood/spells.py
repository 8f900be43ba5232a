"""Rows as spells, each from a sale or repair to a failure or the end of observation."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.fitting.rows import Rows

SHORTEST, CHUNK = 128, 8192
"""The fewest and the most spells in one compiled call. The latter bounds the memory."""


class Spells(NamedTuple):
    """One entry a spell, each unit's in order. Ages and usages count from the sale."""

    age: Any
    upper: Any
    """The end of a failure's interval; `age` where that is exact."""
    usage: Any
    """`start_usage` where it is unknown."""
    start_age: Any
    start_usage: Any
    failed: Any
    known: Any
    """Whether the usage is."""
    number: Any
    """1 for a unit's first spell."""
    weight: Any
    rate: Any
    """Usage over age at the unit's last row that has both; 0 if none has."""


class SpellKinds(NamedTuple):
    """Which kinds of spell occur, so that only their terms are compiled."""

    repeats: bool
    failures: bool
    intervals: bool
    known: bool
    unknown: bool
    unknown_failures: bool = False


Batch = tuple[SpellKinds, Spells]


def groups_of(rows: Rows, axes: int) -> list[Rows]:
    """The rows at their most compact, with the units that tell no usage apart."""
    rows = _with_entries(rows)
    tells = rows.over_unit(np.logical_or, rows.has_usage)
    groups = [_collapsed(rows.take(which)) for which in (tells, ~tells) if which.any()]
    # An unknown usage costs an integral a row.
    return [_binned(group, CHUNK if axes == 1 else 256) for group in groups]


def _plain(like: Rows, age: np.ndarray, count: np.ndarray, failed: bool) -> Rows:
    blank, rows = np.full(age.size, np.nan), like.take(np.zeros(age.size, int))
    columns = {"usage": blank, "upper": blank, "entry": 0 * age, "unit": np.arange(age.size)}
    return rows._replace(age=age, failed=np.full(age.size, failed), weight=count, **columns)


def _with_entries(rows: Rows) -> Rows:
    """Late entry divides by the chance of no claim before it: a survivor of negative count."""
    late = rows.entry > 0
    return (
        rows.joined(_plain(rows, rows.entry[late], -rows.weight[late], False))
        if late.any()
        else rows
    )


def _collapsed(rows: Rows) -> Rows:
    """Equal one-row units as one."""
    alone = rows.first & rows.last
    if not alone.any():
        return rows
    single = rows.take(alone)
    columns = (single.usage, single.upper, single.weight < 0, single.failed)
    keys = [np.nan_to_num(column, nan=-1.0) for column in columns]
    keys = [single.age, *(key for key in keys if (key != key[0]).any())]
    order = np.lexsort(keys)
    starts = np.flatnonzero(np.any([np.diff(1.0 * k[order], prepend=-2) != 0 for k in keys], 0))
    count = np.add.reduceat(single.weight[order], starts)
    return single.take(order[starts])._replace(weight=count).joined(rows.take(~alone))


def _binned(rows: Rows, most: int) -> Rows:
    """Rows that differ in age alone, if over `most`, as two Gauss nodes in each narrow bin.

    Their terms are smooth in the age, so the sum is kept to about 1e-8.
    """
    for failed, sign in ((True, 1), (False, 1), (False, -1)):
        alike = rows.first & rows.last & ~rows.has_usage & ~rows.has_interval
        alike &= (rows.failed == failed) & (rows.weight * sign > 0)
        if alike.sum() > most:
            nodes, weights = _gauss_nodes(
                np.log(rows.age[alike]), sign * rows.weight[alike], most // 8
            )
            rows = rows.take(~alike).joined(_plain(rows, np.exp(nodes), sign * weights, failed))
    return rows


def _gauss_nodes(x: np.ndarray, weight: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Two nodes a bin, with the bin's first three moments."""
    shares = np.linspace(0, 1, bins + 1)
    edges = np.union1d(np.quantile(x, shares), x.min() + shares * np.ptp(x))
    index = np.unique(np.searchsorted(edges[1:-1], x), return_inverse=True)[1]
    total = np.bincount(index, weight)
    mean = np.bincount(index, weight * x) / total
    second, third = (np.bincount(index, weight * (x - mean[index]) ** k) / total for k in (2, 3))
    lean = third / np.maximum(2 * second, 1e-30)
    half = np.maximum(np.sqrt(second + lean**2), 1e-30)
    lower_share = (1 + lean / half) / 2
    nodes = np.concatenate([mean + lean - half, mean + lean + half])
    return nodes, np.concatenate([total * lower_share, total * (1 - lower_share)])


def sampled(rows: Rows) -> Rows:
    """About one chunk of units, spread evenly and weighted to stand for all of them."""
    if rows.age.size <= CHUNK:
        return rows
    count, fails = rows.weight[rows.first], rows.failed[rows.first]
    draws = max(8, int(CHUNK / 2 * count.size / rows.age.size))
    weight = np.zeros(count.size)
    for stratum in map(np.flatnonzero, (fails, ~fails)):
        if stratum.size <= draws:
            weight[stratum] = count[stratum]
            continue
        running = np.cumsum(abs(count[stratum]))
        step = running[-1] / draws
        picks = stratum[np.searchsorted(running, (np.arange(draws) + 0.5) * step)]
        np.add.at(weight, picks, step * np.sign(count[picks]))
    weight = rows.spread(weight)
    return rows._replace(weight=weight).take(weight != 0)


def batches(rows: Rows) -> Iterator[Batch]:
    """Whole units, padded to one of a few lengths so that compiled code serves other data too."""
    spells, size = _spells(rows), rows.age.size
    kinds = SpellKinds(
        repeats=not rows.first.all(),
        failures=bool(rows.failed.any()),
        intervals=bool(rows.has_interval.any()),
        known=bool(rows.has_usage.any()),
        unknown=not rows.has_usage.all(),
        unknown_failures=bool((rows.failed & ~rows.has_usage).any()),
    )
    length = next((n for n in (SHORTEST, 512, 1024, 2048, 4096) if n >= size), CHUNK)
    ends, start = np.flatnonzero(rows.last) + 1, 0
    length = max(length, int(np.diff(ends, prepend=0).max()))
    while start < size:
        end = ends[np.searchsorted(ends, start + length, side="right") - 1]
        index = np.arange(start, start + length)
        chunk = Spells(*(column[np.where(index < end, index, start)] for column in spells))
        yield kinds, chunk._replace(weight=chunk.weight * (index < end))
        start = end


def _spells(rows: Rows) -> Spells:
    known = rows.has_usage
    start_usage = np.nan_to_num(rows.previous(rows.usage))
    telling = rows.over_unit(np.maximum, np.where(known, np.arange(known.size), -1))
    return Spells(
        age=rows.age,
        upper=np.fmax(rows.upper, rows.age),
        usage=np.where(known, rows.usage, start_usage),
        start_age=rows.previous(rows.age),
        start_usage=start_usage,
        failed=rows.failed,
        known=known,
        number=rows.earlier(np.ones(known.size, int)) + 1,
        weight=rows.weight,
        rate=np.where(telling >= 0, rows.usage[telling] / rows.age[telling], 0.0),
    )
