"""The cells in which claims are counted, and the time that units spend in each.

A cell is a class of units, a bin of age, a bin of usage rate and a period of the calendar.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from jaxwarranty.decisions.analyze.covers import AGE
from jaxwarranty.decisions.analyze.ledger import (
    Column,
    Failures,
    Ledger,
    distinct,
    periods_holding,
)
from jaxwarranty.fitting.checks.cells import Periods
from jaxwarranty.fitting.claims import DAYS_IN

CELL_ERROR = 0.01
"""The relative error allowed for counting in cells. The tests hold it against closed forms."""
_PAST_BINS, _CROWDING = 28, 1.7
"""Edges go as this power of their number, which leaves a first bin of a few days in three years."""
_FUTURE_GROWTH, _MOST_FUTURE_BINS = 1.07, 40
_RATE_BINS, _RATE_REACH = 13, 3.9
"""Bins of log rate, out to so many of the claims' standard deviations: 0.6 of one each."""
_LEAST_SPREAD = 0.02
_SAMPLES = (np.arange(10) + 0.5) / 10
"""Places within a cell, along each axis, at which the limits are tested."""
_MOST_CLASSES = 600
"""Columns that would make more get factors of their own, but no changes by group."""
_RECENT_MONTHS = 3
"""Today's production has the mix of units of so many last months."""


class Classes(NamedTuple):
    """Units alike in month of production, cover and `columns`.

    The month after the last holds the units that are built today, of which the fleet has none.

    Attributes:
        codes: (columns, classes)
        of_cohort: each cohort's class.
        if_new: the class that it would have if it were built today; −1 unless it is recent.
    """

    month: np.ndarray
    cover: np.ndarray
    codes: np.ndarray
    columns: list[Column]
    months: Periods | None
    of_cohort: np.ndarray
    if_new: np.ndarray


def classes_of(ledger: Ledger) -> Classes:
    count = ledger.months.count if ledger.months else 0
    recent = np.flatnonzero(ledger.month >= count - _RECENT_MONTHS)
    cohort = np.r_[np.arange(ledger.size.size), recent]
    month = np.r_[ledger.month, np.full(recent.size, count)]
    first, which = distinct([month, ledger.cover[cohort]])
    columns = []
    for column in ledger.columns:
        finer = distinct([which, column.codes[cohort]])
        if column.kind == "groups" and finer[0].size <= _MOST_CLASSES:
            first, which = finer
            columns.append(column)
    if_new = np.full(ledger.size.size, -1)
    if_new[recent] = which[ledger.size.size :]
    codes = np.array([column.codes[cohort[first]] for column in columns], int)
    return Classes(
        month=month[first],
        cover=ledger.cover[cohort[first]],
        codes=codes.reshape(len(columns), first.size),
        columns=columns,
        months=ledger.months,
        of_cohort=which[: ledger.size.size],
        if_new=if_new,
    )


class Calendar(NamedTuple):
    """The periods of the past, with their edges as times from today. Without dates there is one."""

    periods: Periods | None
    edges: np.ndarray
    year: float
    today: float
    """In years from New Year 1970."""

    @property
    def middles(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def period_at(self, times: np.ndarray) -> np.ndarray:
        """Each time's period; their number for one to come."""
        return np.maximum(np.searchsorted(self.edges, times) - 1, 0)


def calendar_of(ledger: Ledger, dated: bool) -> Calendar:
    start = -max(ledger.timings.now.max(), 1e-9)
    if ledger.today is None or not dated:
        return Calendar(None, np.array([start, 0.0]), ledger.year, 0.0)
    today = ledger.today.astype(int)
    periods = periods_holding(np.array([today - max(ledger.history - 1, 0), today]))
    edges = np.minimum(ledger.time_of(periods.starts), 0.0)
    return Calendar(periods, edges, ledger.year, (today + 1) / 365.25)


@dataclass(frozen=True, eq=False)
class Cells:
    """Rates are logarithms of usage over age, less that of `nominal`.

    Attributes:
        ages, rates: the bins' edges. There is one bin of rate if usage plays no part.
        spread: the standard deviation of the claims' rates.
        tick: the step to which ages are rounded. The first bin then holds those that round to 0.
    """

    ledger: Ledger
    classes: Classes
    calendar: Calendar
    ages: np.ndarray
    rates: np.ndarray
    nominal: float | None
    spread: float
    tick: float

    @property
    def middle_ages(self) -> np.ndarray:
        return (self.ages[1:] + self.ages[:-1]) / 2

    def within(self, limits: np.ndarray) -> np.ndarray:
        """(covers, bins, rate bins): the share of each cell inside (covers, 2) limits."""
        age, rate = (x[:-1, None] + np.diff(x)[:, None] * _SAMPLES for x in (self.ages, self.rates))
        usage = age[..., None, None] * (self.nominal or 0.0) * np.exp(rate)
        # Within a bin, claims crowd toward the usual rate.
        weight = softmax(-0.5 * (rate / self.spread) ** 2, axis=1)
        inside = [(usage <= most) & (age <= last)[..., None, None] for last, most in limits]
        return (np.mean(inside, axis=2) * weight).sum(axis=3)

    def bins(self, age: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.ages, age) - 1).clip(0, self.ages.size - 2)

    def counts(self, failures: Failures) -> np.ndarray:
        """(classes, bins) claims. One that is known only to an interval is spread over it."""
        counts = np.zeros((self.classes.month.size, self.ages.size - 1))
        owner, exact = self.classes.of_cohort[failures.cohort], failures.upper == failures.age
        np.add.at(counts, (owner[exact], self.bins(failures.age[exact])), failures.weight[exact])
        wide = failures.take(~exact)
        shares = np.clip((self.ages - wide.age[:, None]) / (wide.upper - wide.age)[:, None], 0, 1)
        np.add.at(counts, owner[~exact], wide.weight[:, None] * np.diff(shares))
        return counts

    def exposure(self, edges: np.ndarray, *, reported: bool) -> sparse.csr_array:
        """(timings, bins × steps): the time that a unit runs in each bin between these times.

        If `reported`, each moment counts by the chance that a claim then is in the file.
        """
        now, entry, end = (column[:, None] for column in self.ledger.timings)
        cuts = np.sort(np.c_[np.tile(self.ages, (now.size, 1)), now + edges], axis=1)
        first = np.maximum(entry, now + edges[0])
        last = np.minimum(np.minimum(end, now + edges[-1]), self.ages[-1])
        cuts = np.clip(cuts, first, np.maximum(first, last))
        timing, place = np.nonzero(np.diff(cuts) > 0)
        start, stop, today = cuts[timing, place], cuts[timing, place + 1], now[timing, 0]
        middle, steps = (start + stop) / 2, edges.size - 1
        step = (np.searchsorted(edges, middle - today) - 1).clip(0, steps - 1)
        run = (
            self.ledger.reporting.reported(start - today, stop - today)
            if reported
            else stop - start
        )
        shape = now.size, (self.ages.size - 1) * steps
        return sparse.csr_array((run, (timing, self.bins(middle) * steps + step)), shape)

    @cached_property
    def past(self) -> sparse.csr_array:
        return self.exposure(self.calendar.edges, reported=True)

    def by_class(self, exposure: sparse.csr_array, units: np.ndarray) -> sparse.csr_array:
        """(classes, bins × steps), with so many `units` in each cohort."""
        where = self.classes.of_cohort, self.ledger.timing
        shape = self.classes.month.size, exposure.shape[0]
        return sparse.csr_array((units, where), shape) @ exposure


def cells_of(ledger: Ledger, ahead: float, dated: bool = True) -> Cells:
    """They reach the end of the cover, or without one the ages that units have so far `ahead`."""
    failures, oldest = ledger.failures, ledger.oldest
    ages, tick = oldest * np.linspace(0, 1, _PAST_BINS + 1) ** _CROWDING, 0.0
    if (wide := failures.upper > failures.age).sum() > 0.5 * wide.size:
        # No bin may be finer than the intervals, or spreading them would flatten the hazard.
        ends = np.unique(np.r_[0, failures.age[wide], failures.upper[wide]].clip(0, oldest))
        ages = np.r_[
            ends[np.searchsorted(ends, ages).clip(0, ends.size - 1)], ages[ages > ends[-1]]
        ]
    elif tick := _tick(ledger):  # An edge lies midway between two ages that can occur.
        ages = np.r_[0, np.minimum((np.floor(ages / tick) + 0.5) * tick, oldest)]
    now, _, end = ledger.timings
    limits = ledger.limits[..., AGE].ravel()
    last = limits.max() if np.isfinite(limits).all() else np.minimum(now + ahead, end).max()
    if last > oldest:
        steps = min(np.log(last / oldest) / np.log(_FUTURE_GROWTH), _MOST_FUTURE_BINS)
        ages = np.r_[ages, np.geomspace(oldest, last, int(steps) + 2)[1:]]
    ages = np.unique(np.r_[ages, np.minimum(limits, ages[-1])])
    ages = ages[np.diff(ages, prepend=-np.inf) > 1e-9 * oldest]

    logs, nominal, spread = np.log(failures.rate[failures.rate > 0]), None, 1.0
    rates = np.array([-_RATE_REACH, _RATE_REACH])
    if logs.size:
        low, middle, high = np.quantile(logs, [0.16, 0.5, 0.84])
        nominal, spread = float(f"{np.exp(middle):.2g}"), max((high - low) / 2, _LEAST_SPREAD)
        rates = np.linspace(-1, 1, _RATE_BINS + 1) * (_RATE_REACH * spread + _LEAST_SPREAD)
    calendar = calendar_of(ledger, dated)
    return Cells(ledger, classes_of(ledger), calendar, ages, rates, nominal, float(spread), tick)


def _tick(ledger: Ledger) -> float:
    """A month or a day, if the claims' ages come from dates that are rounded to it; else 0."""
    ages = ledger.failures.upper * ledger.days
    for days in (DAYS_IN["months"], 1.0) if ledger.today is not None and ages.size >= 10 else ():
        if (abs(ages / days - np.round(ages / days)) < 0.1).all() and ages.max() > 4 * days:
            return days / ledger.days
    return 0.0
