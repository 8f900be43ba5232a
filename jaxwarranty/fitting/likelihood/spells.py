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


class SpellKinds(NamedTuple):
    """Which kinds of spell occur, so that only their terms are compiled."""

    repeats: bool
    failures: bool
    intervals: bool
    known: bool
    unknown: bool
    unknown_failures: bool = False


Batch = tuple[SpellKinds, Spells]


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
    )
