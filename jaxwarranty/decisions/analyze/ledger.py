"""An export as cohorts of like units and a list of claims."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.analyze.parts import Column, columns_of
from jaxwarranty.decisions.forecast.lags import sale_lag_of
from jaxwarranty.fitting.claims import DAYS_IN, Claims, levels
from jaxwarranty.fitting.component import UNNAMED
from jaxwarranty.fitting.delays import Delay, Delays
from jaxwarranty.fitting.export import GOLDEN, is_dated
from jaxwarranty.fitting.likelihood.observation import GOODWILL_SHARE
from jaxwarranty.fitting.rows import Rows, rows_of
from jaxwarranty.model.coverage import Coverage

_FIRST_STEPS, _MOST_TIMINGS = 4000, 8000
"""Ages are rounded to one of so many steps, and more coarsely until no more timings differ."""
_SALE_DATES = 13
_DAY = np.timedelta64(1, "D")


class Timings(NamedTuple):
    """The different courses that units have had, as ages."""

    now: np.ndarray
    """Today, had it run on; negative before the sale."""
    entry: np.ndarray
    end: np.ndarray
    """When it was retired, or lost to a failure; infinite while it runs."""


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


def ledger_of(
    claims: Claims,
    parts: list[str],
    coverage: Coverage | None,
    delays: Delays,
    single: bool,
) -> Ledger:
    """With `single`, a unit's rows after its first failure are left out."""
    rows = rows_of(claims)
    rows, waited = _with_waits_for_sale(rows.take(rows.first) if single else rows, delays.sale)
    days = DAYS_IN[claims.age_unit or "days"]
    upper = np.fmax(rows.age, rows.upper)
    repaired = _days_ago(rows, rows.date)
    sold = _days_ago(rows, np.where(np.isnat(rows.sale_date), rows.ship_date, rows.sale_date))
    repaired = np.where(np.isnan(repaired), np.round(sold - upper * days), repaired)
    upper = upper - waited
    rows = rows._replace(age=np.maximum(rows.age - waited, 0.0))

    last, units = rows.last, rows.take(rows.last)
    ended = units.failed | units.retired
    # A unit that ended at an unknown date is taken to have done so long ago.
    since = np.nan_to_num(repaired[last] / days, nan=upper.max())
    now = upper[last] + np.where(ended, np.maximum(since, 0), 0.0)
    end = np.where(ended, (units.age + upper[last]) / 2, np.inf)
    timings, timing = _collapsed(Timings(now, rows.entry[rows.first], end))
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
        today=claims.export_date if is_dated(claims) else None,
        age_unit=claims.age_unit,
        single=single,
        reporting=delays.reporting,
        notes=notes,
    )


def _with_waits_for_sale(rows: Rows, sale: Delay | None) -> tuple[Rows, np.ndarray]:
    """By row, a likely time from shipment to sale, where its ages count from the shipment.

    Such units take the lag's quantiles in turn. A row of many is split, so that it takes several.
    """
    undated = np.isnat(rows.sale_date) & ~np.isnat(rows.ship_date)
    if sale is None or not undated.any():
        return rows, np.zeros(undated.size)
    shipped = (
        np.nan_to_num(_days_ago(rows, rows.ship_date)) / DAYS_IN[rows.claims.age_unit or "days"]
    )
    shipped = np.where(undated, rows.over_unit(np.maximum, rows.age), shipped)
    silent = rows.first & ~rows.failed & ~np.isnat(rows.ship_date)
    lag = sale_lag_of(sale, shipped[silent], rows.weight[silent], undated[silent])
    if lag is None:
        return rows, np.zeros(undated.size)
    copies = np.where(undated & silent & (rows.weight > 1), _SALE_DATES, 1)
    which = np.repeat(np.arange(copies.size), copies)
    unit = np.cumsum(rows.first[which])
    rows = rows.take(which)._replace(unit=unit, weight=(rows.weight / copies)[which])
    ended = rows.failed | rows.retired
    claimed = rows.over_unit(np.minimum, np.where(ended, np.fmax(rows.age, rows.upper), np.inf))
    return rows, lag.lag_at(unit * GOLDEN % 1, shipped[which], claimed) * undated[which]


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
