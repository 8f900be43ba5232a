"""Which units could have had a claim in the file, at each age and on each day. No model is fitted.

Ages are put on a lattice. With N(k) claims at the step k, and R(k) units at risk there, each
weighted by the chance that such a claim has been reported by now, a unit expects Σ N(k) / R(k) over
the steps for which it was watched (Nelson and Aalen's estimate).
"""

from typing import NamedTuple

import numpy as np

from jaxwarranty.fitting.checks.cells import Periods, day_numbers, origin_days
from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.fitting.delays import Delay, Delays
from jaxwarranty.fitting.export import GOLDEN
from jaxwarranty.fitting.likelihood.calendar import unrecorded_share
from jaxwarranty.fitting.likelihood.compact import groups_by
from jaxwarranty.fitting.rows import Rows

MOST_STEPS = 2000
"""A step is a day, or as many days as keep a table of steps by steps at a few million entries."""


class Events(NamedTuple):
    """Claims: each one's unit in a `RiskSet`, step of age, count, and row in the `Rows`."""

    unit: np.ndarray
    step: np.ndarray
    weight: np.ndarray
    row: np.ndarray

    def take(self, which: np.ndarray) -> "Events":
        return Events(*(column[which] for column in self))


class RiskSet:
    """The units, with those alike that have no claim as one.

    Attributes:
        weight, levels: by unit, its count, and its level in each of the columns given.
        first, last, today: by unit, the steps between which it was watched, and that of the export.
        repeats: whether any unit was watched after a claim.
        periods: the calendar months; None if ages cannot be put on the calendar.
        period: [today, step]: the month in which a unit of that age at the export was at that step.
    """

    def __init__(self, rows: Rows, levels: list[np.ndarray], delays: Delays, oldest: float) -> None:
        """`levels` are by row. Ages beyond `oldest` are left out."""
        age, origin = np.fmax(rows.age, rows.upper), origin_days(rows)
        failures = np.flatnonzero(rows.failed & (age <= oldest * (1 + 1e-9)))
        ends, entry = age[rows.last], rows.entry[rows.first]
        self.periods, self.repeats = None, not rows.first.all()
        if origin is None:  # only the order of the ages matters
            marks = np.quantile(age[rows.failed], np.linspace(0, 1, MOST_STEPS), method="lower")
            marks = np.unique(marks)
            step, entered, last = (
                np.searchsorted(marks, x, "right") for x in (age[failures], entry, ends)
            )
            today, ago, self._reported = 0 * last, np.zeros(0), np.ones((1, 1))
        else:
            days = DAYS_IN[str(rows.claims.age_unit)]
            sold = origin[rows.last]
            export = np.nanmax(sold + ends * days)
            if rows.claims.export_date is not None:
                export = float(day_numbers(np.asarray(rows.claims.export_date)))
            since = np.fmax((export - sold) / days, ends)
            shelved = _time_unsold(rows, ends, delays.sale)
            width = _step_days(rows.take(failures), origin[failures], since.max() * days)
            step, entered, last, today = (
                np.round(x * days / width).astype(int)
                for x in (age[failures], entry, ends - shelved, since - shelved)
            )
            ago = np.arange(today.max() + 1) * width
        self.steps = int(step.max(initial=0)) + 1
        if ago.size:
            # A step that is longer than a day is named by its middle.
            self.periods = Periods.holding(dates := export - ago - (width - 1) / 2, months=1)
            back = np.maximum(np.arange(ago.size)[:, None] - np.arange(self.steps), 0)
            self.period = self.periods.index(dates)[back]
            lag = delays.reporting
            self._reported = lag.cdf((ago + width / 2) / days)[back] if lag else np.ones((1, 1))
        first = np.minimum(np.where(entry > 0, entered + 1, 0), self.steps)
        last = np.clip(last, first - 1, self.steps - 1)

        unit = (np.cumsum(rows.first) - 1)[failures]
        own = np.full(last.size, -1)
        own[unit] = unit
        by_unit = [column[rows.last] for column in levels]
        kept, group = groups_by(own, first, last, today, *by_unit)
        self.weight = np.bincount(group, rows.weight[rows.last])
        self.first, self.last, self.today = first[kept], last[kept], today[kept]
        self.levels = [column[kept] for column in by_unit]
        self.events = Events(group[unit], step, rows.weight[failures], failures)
        self.events = self.events.take(step >= first[unit])

    def watched(self, index: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
        """[values of `index`, steps]: the sum of the factors of the units watched at each step."""
        width, weight = self.steps + 1, self.weight * factor
        size = (index.max() + 1) * width
        change = np.bincount(index * width + self.first, weight, size)
        change -= np.bincount(index * width + self.last + 1, weight, size)
        return np.maximum(np.cumsum(change.reshape(-1, width), axis=1)[:, :-1], 0.0)

    def at_risk(self, factor: np.ndarray | float) -> np.ndarray:
        """[today, steps]: the same, times the chance that a claim there is in the file."""
        return self.watched(self.today, factor) * self._reported

    def expected(self, rates: np.ndarray) -> np.ndarray:
        """The claims of each unit, from those of a unit at risk at each step."""
        table = np.pad(np.cumsum(self._reported * rates, axis=1), ((0, 0), (1, 0)))
        today = np.minimum(self.today, len(table) - 1)
        return table[today, self.last + 1] - table[today, self.first]


def _step_days(failures: Rows, origin: np.ndarray, longest: float) -> float:
    """The data's own resolution, if that is coarse: the width of their intervals, or a month."""
    days, finest = DAYS_IN[str(failures.claims.age_unit)], np.ceil(longest / MOST_STEPS) or 1.0
    if 2 * failures.items(failures.has_interval) > failures.weight.sum():
        return max(float(np.nanmedian(failures.upper - failures.age)) * days, finest)
    ages = np.unique(np.round(failures.age * days)).size
    dates = np.unique(np.floor(origin + failures.age * days)).size
    heaped = min(ages, dates) < min(failures.weight.sum() / 3, longest / 10)
    return max(DAYS_IN["months"], finest) if heaped else finest


def _time_unsold(rows: Rows, ends: np.ndarray, sale: Delay | None) -> np.ndarray:
    """By unit: a likely time from shipment to sale, if its ages count from the shipment."""
    time = np.zeros(ends.size)
    if sale is None:
        return time
    unsold = np.isnat(rows.sale_date) & ~np.isnat(rows.ship_date)
    unrecorded = unrecorded_share(rows._replace(unsold=unsold), sale)
    which = np.flatnonzero((unsold & rows.first & ~rows.failed)[rows.last])
    sold, chance = sale.cdf(ends[which]), (np.arange(1, which.size + 1) * GOLDEN) % 1
    share = chance * (sold + (1 - sold) / unrecorded)
    time[which] = np.where(share < sold, sale.quantile(np.minimum(share, sold)), ends[which])
    return np.minimum(time, ends)
