"""An export as cohorts of like units and a list of claims, which can be wound back to any day."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.analyze.parts import Column, columns_of
from jaxwarranty.fitting.claims import DAYS_IN, Claims, levels
from jaxwarranty.fitting.component import UNNAMED
from jaxwarranty.fitting.delays import Delay, Delays, estimate_delays
from jaxwarranty.fitting.likelihood.observation import GOODWILL_SHARE
from jaxwarranty.fitting.rows import Rows, rows_of
from jaxwarranty.model.coverage import Coverage

_FIRST_STEPS, _MOST_TIMINGS = 4000, 8000
"""Ages are rounded to one of so many steps, and more coarsely until no more timings differ."""
_DAY = np.timedelta64(1, "D")


class Timings(NamedTuple):
    """The different courses that units have had, as ages."""

    now: np.ndarray
    """Today, had it run on; negative before the sale."""
    entry: np.ndarray
    end: np.ndarray
    """When it was retired, or lost to a failure; infinite while it runs."""
    told: np.ndarray
    """When that end became known."""


class Failures(NamedTuple):
    """One entry for `weight` like claims. What is unknown is NaN."""

    unit: np.ndarray
    cohort: np.ndarray
    part: np.ndarray
    weight: np.ndarray
    age: np.ndarray
    upper: np.ndarray
    """The end of its interval; `age` if that is exact."""
    rate: np.ndarray
    amount: np.ndarray
    repaired: np.ndarray
    """Whole days before today."""
    reported: np.ndarray

    def take(self, which: np.ndarray) -> "Failures":
        return jax.tree.map(lambda column: column[which], self)


@dataclass(frozen=True)
class Ledger:
    """A cohort is the units with one timing and the same class in every column.

    Attributes:
        timing, size: each cohort's place in `timings`, and its number of units.
        limits: of age and usage; infinite where there is none.
        watched: the limits beyond which failures went unrecorded.
        today: None unless every unit's course can be placed in the calendar.
        single: whether a failure takes its unit out of the fleet.
        lag_given: whether `reporting` came from the user, so that it holds on earlier days too.
    """

    timings: Timings
    timing: np.ndarray
    size: np.ndarray
    columns: list[Column]
    failures: Failures
    parts: list[str]
    limits: tuple[float, float]
    watched: tuple[float, float]
    today: np.datetime64 | None
    age_unit: str | None
    single: bool
    reporting: Delay | None
    lag_given: bool
    notes: list[str]

    @property
    def days(self) -> float:
        """In one unit of age."""
        return DAYS_IN[self.age_unit or "days"]

    @property
    def oldest(self) -> float:
        """The highest age at which a failure could have been seen."""
        reached = np.minimum(self.timings.now, self.timings.end).max()
        return min(float(self.failures.upper.max(initial=reached)), self.watched[0])

    @property
    def history(self) -> int:
        """The days since the first unit came under observation."""
        return round(float((self.timings.now - self.timings.entry).max() * self.days))

    def before(self, days: int) -> "Ledger":
        """What was known so many days ago."""
        assert self.today is not None
        now, entry, end, told = self.timings
        now = now - days / self.days
        known = self.failures.take(self.failures.reported >= days)
        known = known._replace(repaired=known.repaired - days, reported=known.reported - days)
        early = replace(
            self,
            timings=Timings(now, entry, np.where(told <= now + 0.5 / self.days, end, np.inf), told),
            size=self.size * (now - entry > -0.5 / self.days)[self.timing],
            failures=known,
            today=self.today - days * _DAY,
        )
        if self.lag_given or self.reporting is None:
            return early
        return replace(early, reporting=early._estimated_lag())

    def _estimated_lag(self) -> Delay | None:
        own = self.failures
        claims = Claims(
            own.age,
            count=own.weight,
            date=self.today - own.repaired.astype(int) * _DAY,
            report_date=self.today - own.reported.astype(int) * _DAY,
            export_date=self.today,
            age_unit=self.age_unit,
        )
        return estimate_delays(claims).reporting


def ledger_of(
    claims: Claims,
    parts: list[str],
    coverage: Coverage | None,
    delays: Delays,
    lag_given: bool,
    single: bool,
) -> Ledger:
    """With `single`, a unit's rows after its first failure are left out."""
    rows = rows_of(claims)
    rows = rows.take(rows.first) if single else rows
    days = DAYS_IN[claims.age_unit or "days"]
    upper = np.fmax(rows.age, rows.upper)
    repaired = _days_ago(rows, rows.date)
    sold = _days_ago(rows, np.where(np.isnat(rows.sale_date), rows.ship_date, rows.sale_date))
    repaired = np.where(np.isnan(repaired), np.round(sold - upper * days), repaired)
    reported = np.fmin(repaired, _days_ago(rows, rows.report_date))

    last, units = rows.last, rows.take(rows.last)
    ended = units.failed | units.retired
    dated = np.isfinite(reported[rows.failed]).all() and np.isfinite(repaired[last][ended]).all()
    # A unit that ended at an unknown date is taken to have done so long ago.
    since, told = (np.nan_to_num(x[last] / days, nan=upper.max()) for x in (repaired, reported))
    now = upper[last] + np.where(ended, np.maximum(since, 0), 0.0)
    if delays.sale is not None:
        waiting = np.isnat(units.sale_date) & ~np.isnat(units.ship_date) & ~ended
        now = now - waiting * np.mean(delays.sale.quantile((np.arange(20) + 0.5) / 20))
    end = np.where(ended, (units.age + upper[last]) / 2, np.inf)
    timings, timing = _collapsed(
        Timings(now, rows.entry[rows.first], end, np.where(ended, now - told, np.inf))
    )
    columns, notes = columns_of(units)
    first, cohort = _distinct([timing, *(column.codes for column in columns)])

    given = () if coverage is None else coverage.limits
    age_limit, usage_limit = (*map(float, given), np.inf, np.inf)[:2]
    inside = (rows.age <= age_limit) & ~(rows.usage > usage_limit)
    kept, watched = rows.failed & (upper > 0), (np.inf, np.inf)
    if rows.items(kept & ~inside) <= GOODWILL_SHARE * rows.items(kept):
        kept, watched = kept & inside, (age_limit, usage_limit)
    own, unit = rows.take(kept), (np.cumsum(rows.first) - 1)[kept]
    names, codes = levels(own.component)
    places = [parts.index(name or UNNAMED) if parts != [""] else 0 for name in names]
    metered = (own.usage > 0) & ~own.has_interval & np.isfinite(usage_limit)
    failures = Failures(
        unit=unit,
        cohort=cohort[unit],
        part=np.array(places, int)[codes],
        weight=own.weight,
        age=own.age,
        upper=upper[kept],
        rate=np.where(metered, own.usage / upper[kept], np.nan),
        amount=own.amount,
        repaired=repaired[kept],
        reported=reported[kept],
    )
    return Ledger(
        timings=timings,
        timing=timing[first],
        size=np.bincount(cohort, units.weight),
        columns=[column._replace(codes=column.codes[first]) for column in columns],
        failures=failures,
        parts=parts,
        limits=(age_limit, usage_limit),
        watched=watched,
        today=claims.export_date if dated else None,
        age_unit=claims.age_unit,
        single=single,
        reporting=delays.reporting,
        lag_given=lag_given,
        notes=notes,
    )


def _days_ago(rows: Rows, dates: np.ndarray) -> np.ndarray:
    claims = rows.claims
    if claims.export_date is None or claims.age_unit is None:
        return np.full(dates.size, np.nan)
    return (claims.export_date - dates) / _DAY


def _distinct(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each combination of values, and each row's combination."""
    key = first = np.zeros(columns[0].size, int)
    for column in columns:
        values, codes = np.unique(column, return_inverse=True)
        _, first, key = np.unique(key * values.size + codes, return_index=True, return_inverse=True)
    return first, key


def _collapsed(units: Timings) -> tuple[Timings, np.ndarray]:
    """Each different timing, at the mean of its units', and each unit's place among them."""
    step = (abs(units.now).max() or 1.0) / _FIRST_STEPS
    while True:
        first, which = _distinct([np.round(column / step) for column in units])
        if first.size <= _MOST_TIMINGS:
            return Timings(*(np.bincount(which, x) / np.bincount(which) for x in units)), which
        step *= max(2.0, (first.size / _MOST_TIMINGS) ** 0.5)
