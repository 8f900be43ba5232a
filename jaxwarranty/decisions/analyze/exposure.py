"""An export as cohorts of like units, and their exposure in cells of age and usage rate."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy.integrate import cumulative_trapezoid

from jaxwarranty.decisions.forecast.lags import sale_lag_of
from jaxwarranty.fitting.claims import DAYS_IN, Claims, levels
from jaxwarranty.fitting.component import UNNAMED
from jaxwarranty.fitting.covariates import covariate, covariate_keys
from jaxwarranty.fitting.delays import Delay, Delays
from jaxwarranty.fitting.export import GOLDEN
from jaxwarranty.fitting.likelihood.observation import GOODWILL_SHARE
from jaxwarranty.fitting.rows import Rows, rows_of
from jaxwarranty.model.coverage import Coverage

# Which columns may tell units apart.

MOST_GROUPS, MOST_BATCHES = 6, 200
"""A column with more values than the first is shrunk as batches; than the second, left out."""
_NUMERIC_BINS = 5
_COHORTS = "build_month", "ship_month", "sale_month"
"""They say nearly the same, so only the first that the file has is tried."""


class Column(NamedTuple):
    """A column as classes of units. `kind` is the effect that `fit` would give it."""

    name: str
    kind: str
    labels: list[str]
    codes: np.ndarray


def columns_of(units: Rows) -> tuple[list[Column], list[str]]:
    """The columns worth trying, with a code for each of `units`; and notes on the others."""
    keys, columns, notes = covariate_keys(units.claims), [], []
    dated = False
    for key in keys:
        if key in _COHORTS and dated:
            continue
        values = covariate(units.claims, key)[units.row]
        column = _numbers(key, values) if values.dtype.kind == "f" else _names(key, values)
        if len(column.labels) > MOST_BATCHES:
            notes.append(f"{key} has over {MOST_BATCHES} values, so it is left out of the model.")
        elif len(column.labels) > 1:
            columns.append(column)
            dated |= key in _COHORTS
    return columns, notes


def _names(key: str, values: np.ndarray) -> Column:
    labels, codes = levels(values)
    kind = "batches" if key in _COHORTS or len(labels) > MOST_GROUPS else "groups"
    return Column(key, kind, labels, codes)


def _numbers(key: str, values: np.ndarray) -> Column:
    distinct, codes = np.unique(values, return_inverse=True)
    if distinct.size <= MOST_GROUPS:
        return Column(key, "groups", [f"{x:g}" for x in distinct], codes)
    edges = np.unique(np.nanquantile(values, np.arange(_NUMERIC_BINS) / _NUMERIC_BINS))
    codes = np.searchsorted(edges, np.nan_to_num(values, nan=np.nanmedian(values)), "right") - 1
    return Column(key, "numeric", [f"from {x:g}" for x in edges], codes)


# The cohorts and their claims.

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
        linked: whether units were watched after their claims, so that repeats show.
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
    linked: bool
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
    dated: bool,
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
    claimed, unit = rows.take(kept), (np.cumsum(rows.first) - 1)[kept]
    names, codes = levels(claimed.component)
    places = [parts.index(name or UNNAMED) if parts != [""] else 0 for name in names]
    metered = (claimed.usage > 0) & ~claimed.has_interval & np.isfinite(usage_limit)
    failures = Failures(
        unit=unit,
        cohort=cohort[unit],
        part=np.array(places, int)[codes],
        weight=claimed.weight,
        age=claimed.age,
        upper=upper[kept],
        rate=np.where(metered, claimed.usage / upper[kept], np.nan),
        amount=claimed.amount,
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
        today=claims.export_date if dated else None,
        age_unit=claims.age_unit,
        single=single,
        linked=not rows.first.all(),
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


# The cells, with the claims in each and the time that units spent there.

_PAST_BINS, _CROWDING = 32, 1.7
"""Edges go as this power of their number, which leaves a first bin of a few days in three years."""
_FUTURE_GROWTH, _MOST_FUTURE_BINS = 1.07, 40
_RATE_BINS, _RATE_REACH = 17, 4.25
"""Bins of log rate, out to so many of the claims' standard deviations: half of one each."""
_LEAST_SPREAD = 0.02
_SAMPLES = (np.arange(6) + 0.5) / 6
"""Places within a cell, along each axis, at which the limits are tested."""


class ExposureCells(NamedTuple):
    """Rates are logarithms of usage over age, less that of `nominal`."""

    ages: np.ndarray
    """(bins + 1,) edges."""
    rates: np.ndarray
    """(rate bins + 1,) edges; one bin if usage plays no part."""
    nominal: float | None
    spread: float
    watched: np.ndarray
    """(bins, rate bins): the share of each cell in which a failure would be in the file."""
    covered: np.ndarray
    """The share in which it would be paid for."""

    def counts(self, failures: Failures) -> np.ndarray:
        """(bins,) claims. One that is known only to an interval is spread evenly over it."""
        exact = failures.upper == failures.age
        sharp, wide = failures.take(exact), failures.take(~exact)
        counts = np.bincount(self._bins(sharp.age), sharp.weight, self.ages.size - 1)
        spans, which = np.unique(np.c_[wide.age, wide.upper], axis=0, return_inverse=True)
        shares = np.clip((self.ages - spans[:, :1]) / np.diff(spans), 0, 1)
        return counts + np.bincount(which.ravel(), wide.weight, len(spans)) @ np.diff(shares)

    def metered(self, failures: Failures) -> np.ndarray:
        """(bins, rate bins): the claims whose rate is known."""
        counts = np.zeros(self.watched.shape)
        if self.nominal is not None:
            read = failures.take(failures.rate > 0)
            place = np.searchsorted(self.rates, np.log(read.rate / self.nominal)) - 1
            # A rate beyond the edges is more likely a mistyped reading than a real one.
            usual = (place >= 0) & (place < self.rates.size - 1)
            np.add.at(counts, (self._bins(read.age[usual]), place[usual]), read.weight[usual])
        return counts * (self.watched > 0)

    def _bins(self, age: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.ages, age) - 1).clip(0, self.ages.size - 2)


def cells_of(ledger: Ledger, ahead: float) -> ExposureCells:
    """They reach the ages that units will have so far `ahead`."""
    failures, oldest = ledger.failures, ledger.oldest
    ages = oldest * np.linspace(0, 1, _PAST_BINS + 1) ** _CROWDING
    if (wide := failures.upper > failures.age).sum() > 0.5 * wide.size:
        # No bin may be finer than the intervals, or spreading them would flatten the hazard.
        ends = np.unique(np.r_[0, failures.age[wide], failures.upper[wide]].clip(0, oldest))
        ages = np.r_[
            ends[np.searchsorted(ends, ages).clip(0, ends.size - 1)], ages[ages > ends[-1]]
        ]
    now, _, end = ledger.timings
    last = min(np.minimum(now + ahead, end).max(), ledger.watched[0])
    if last > oldest:
        steps = min(np.log(last / oldest) / np.log(_FUTURE_GROWTH), _MOST_FUTURE_BINS)
        ages = np.r_[ages, np.geomspace(oldest, last, int(steps) + 2)[1:]]
    ages = np.unique(np.r_[ages, min(ledger.limits[0], ages[-1])])
    ages = ages[np.diff(ages, prepend=-np.inf) > 1e-9 * oldest]

    logs, nominal, spread = np.log(failures.rate[failures.rate > 0]), None, 1.0
    rates = np.array([-_RATE_REACH, _RATE_REACH])
    if logs.size:
        low, middle, high = np.quantile(logs, [0.16, 0.5, 0.84])
        nominal, spread = float(f"{np.exp(middle):.2g}"), max((high - low) / 2, _LEAST_SPREAD)
        rates = np.linspace(-1, 1, _RATE_BINS + 1) * (_RATE_REACH * spread + _LEAST_SPREAD)
    age, rate = (x[:-1, None] + np.diff(x)[:, None] * _SAMPLES for x in (ages, rates))
    usage = age[..., None, None] * (nominal or 0.0) * np.exp(rate)
    watched, covered = (
        ((usage <= most_usage) & (age <= most_age)[..., None, None]).mean(axis=(1, 3))
        for most_age, most_usage in (ledger.watched, ledger.limits)
    )
    return ExposureCells(ages, rates, nominal, float(spread), watched, covered)


def exposure(
    ledger: Ledger, cells: ExposureCells, ahead: float = 0.0, *, reported: bool
) -> np.ndarray:
    """(timings, bins): ∫ F(now + ahead − t) dt over the ages t in a bin that a unit has run.

    F is the chance that a claim is reported within that time if `reported`, and else 1.
    """
    now, entry, end = (column[:, None] for column in ledger.timings)
    ages = np.clip(cells.ages, entry, np.maximum(np.minimum(end, now + ahead), entry))
    if not reported or ledger.reporting is None:
        return np.diff(ages)
    waits = np.r_[0, np.geomspace(1e-5, 1, 300)] * (now.max() + ahead)
    integral = cumulative_trapezoid(ledger.reporting.cdf(waits), waits, initial=0)
    return -np.diff(np.interp(now + ahead - ages, waits, integral))


def running_total(
    ledger: Ledger, cells: ExposureCells, rate: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """(timings, times): a unit's failures by each time from today, at this rate in each bin."""
    now, entry, end = (column[:, None] for column in ledger.timings)
    ages = np.maximum(np.minimum(now + times, end), entry)
    return np.interp(ages, cells.ages, np.r_[0, np.cumsum(rate * np.diff(cells.ages))])
