"""An export as cohorts of like units, with their claims."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.analyze.covers import AGE, USAGE, Covers
from jaxwarranty.decisions.analyze.reporting import Reporting
from jaxwarranty.decisions.forecast.lags import sale_lag_of
from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.checks.cells import Periods, cohort_days
from jaxwarranty.fitting.claims import DAYS_IN, Claims, levels
from jaxwarranty.fitting.component import UNNAMED
from jaxwarranty.fitting.delays import Delay
from jaxwarranty.fitting.export import GOLDEN
from jaxwarranty.fitting.likelihood.observation import GOODWILL_SHARE
from jaxwarranty.fitting.rows import Rows, rows_of

# Which columns may tell units apart.

MOST_GROUPS, MOST_BATCHES = 6, 200
"""A column with more values than the first is shrunk as batches; than the second, left out."""
_NUMERIC_BINS = 5


class Column(NamedTuple):
    """A column as classes of units. `kind` is the effect that `fit` would give it."""

    name: str
    kind: str
    labels: list[str]
    codes: np.ndarray


def columns_of(units: Rows) -> tuple[list[Column], list[str]]:
    """The columns worth trying, with a code for each of `units`; and notes on the others."""
    columns, notes = [], []
    for key, values in units.claims.covariates.items():
        column = (_numbers if values.dtype.kind == "f" else _names)(key, values[units.row])
        if len(column.labels) > MOST_BATCHES:
            notes.append(f"{key} has over {MOST_BATCHES} values, so it is left out of the model.")
        elif len(column.labels) > 1:
            columns.append(column)
    return columns, notes


def _names(key: str, values: np.ndarray) -> Column:
    labels, codes = levels(values)
    kind = "batches" if len(labels) > MOST_GROUPS else "groups"
    return Column(key, kind, labels, codes)


def _numbers(key: str, values: np.ndarray) -> Column:
    known, codes = np.unique(values, return_inverse=True)
    if known.size <= MOST_GROUPS:
        return Column(key, "groups", [f"{x:g}" for x in known], codes)
    edges = np.unique(np.nanquantile(values, np.arange(_NUMERIC_BINS) / _NUMERIC_BINS))
    codes = np.searchsorted(edges, np.nan_to_num(values, nan=np.nanmedian(values)), "right") - 1
    return Column(key, "numeric", [f"from {x:g}" for x in edges], codes)


# The cohorts and their claims.

_FIRST_STEPS, _MOST_TIMINGS = 500, 4000
"""Ages are rounded to one of so many steps, and more coarsely until no more timings differ."""
_MOST_COVERS = 60
_MOST_PERIODS = 110
"""Months give way to quarters, and those to years, where there would be more."""
_QUARTERS = 6
"""Units retire at the median rate of so many last quarters, which one clear-out does not move."""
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
    """One entry for `weight` like claims, in order of unit and age. What is unknown is NaN."""

    unit: np.ndarray
    cohort: np.ndarray
    part: np.ndarray
    weight: np.ndarray
    age: np.ndarray
    upper: np.ndarray
    """The end of its interval; `age` if that is exact."""
    rate: np.ndarray
    amount: np.ndarray
    recovery: np.ndarray
    replaced: np.ndarray
    """1 if the part was replaced, and 0 if it was repaired."""
    time: np.ndarray
    """Of the repair, from today; 0 without dates."""
    reported: np.ndarray
    """The same, of its report."""
    covered: np.ndarray

    def take(self, which: np.ndarray) -> "Failures":
        return jax.tree.map(lambda column: column[which], self)


@dataclass(frozen=True)
class Ledger:
    """A cohort is the units with one timing, month and cover, and one class in every column.

    Attributes:
        timing, month, cover, size: each cohort's place in `timings`, in `months` and among the
            covers, and its number of units.
        months, made: the periods of production, and which of the units' dates gives them.
        limits: (parts, covers, 2), of age and usage; infinite where there is none.
        watched: the same, beyond which failures went unrecorded.
        today: None unless every unit's course can be placed in the calendar.
        single: whether a failure takes its unit out of the fleet.
        linked: whether units were watched after their claims, so that repeats show.
        retirement: the rate at which running units leave the fleet.
    """

    timings: Timings
    timing: np.ndarray
    month: np.ndarray
    cover: np.ndarray
    size: np.ndarray
    months: Periods | None
    made: str
    columns: list[Column]
    failures: Failures
    parts: list[str]
    limits: np.ndarray
    watched: np.ndarray
    today: np.datetime64 | None
    age_unit: str | None
    single: bool
    linked: bool
    retirement: float
    reporting: Reporting
    notes: list[str]
    warnings: list[str]

    @property
    def days(self) -> float:
        """In one unit of age."""
        return DAYS_IN[self.age_unit or "days"]

    @property
    def year(self) -> float:
        """In units of age."""
        return DAYS_IN["years"] / self.days

    @property
    def oldest(self) -> float:
        """The highest age at which a failure could have been seen."""
        reached = np.minimum(self.timings.now, self.timings.end)[self.timing]
        reached = np.minimum(reached, self.watched[:, :, AGE].max(axis=0)[self.cover]).max()
        return min(float(self.failures.upper.max(initial=reached)), self.watched[..., AGE].max())

    @property
    def history(self) -> int:
        """The days since the first unit came under observation."""
        return round(float((self.timings.now - self.timings.entry).max() * self.days))

    def time_of(self, day: np.ndarray | float) -> np.ndarray:
        """The time from today at which a day from 1970 begins."""
        assert self.today is not None
        return (np.asarray(day) - 1 - self.today.astype(int)) / self.days


def periods_holding(days: np.ndarray) -> Periods:
    months = (np.nanmax(days) - np.nanmin(days)) / DAYS_IN["months"]
    return Periods.holding(days, next((n for n in (1, 3) if months < n * _MOST_PERIODS), 12))


def ledger_of(
    claims: Claims,
    parts: list[str],
    covers: Covers,
    sale: Delay | None,
    reporting: Reporting,
    single: bool,
    dated: bool,
) -> Ledger:
    """With `single`, a unit's rows after its first failure are left out."""
    rows = rows_of(claims)
    rows, waited = _with_waits_for_sale(rows.take(rows.first) if single else rows, sale)
    days = DAYS_IN[claims.age_unit or "days"]
    upper = np.fmax(rows.age, rows.upper)
    repaired = _days_ago(rows, rows.date)
    sold = _days_ago(rows, np.where(np.isnat(rows.sale_date), rows.ship_date, rows.sale_date))
    repaired = np.where(np.isnan(repaired), np.round(sold - upper * days), repaired)
    # A claim belongs to the middle of its day, or of its interval.
    time = np.where(rows.has_interval, (rows.age + upper) / 2 - sold / days, np.nan)
    time = np.nan_to_num(np.where(np.isnan(time), -(repaired + 0.5) / days, time)) * dated
    upper = upper - waited
    rows = rows._replace(age=np.maximum(rows.age - waited, 0.0))

    last, units = rows.last, rows.take(rows.last)
    ended = units.failed | units.retired
    # A unit that ended at an unknown date is taken to have done so long ago.
    since = np.nan_to_num(repaired[last] / days, nan=upper.max())
    now = upper[last] + np.where(ended, np.maximum(since, 0), 0.0)
    end = np.where(ended, (units.age + upper[last]) / 2, np.inf)
    courses = Timings(now, rows.entry[rows.first], end)
    timings, timing = _collapsed(courses, units.weight)
    columns, notes = columns_of(units)
    made, months, month = _months(units)
    limits, cover = _limits(units, covers, parts)
    first, cohort = distinct([timing, month, cover, *(column.codes for column in columns)])

    kept = rows.failed & (upper > 0)
    claimed, unit = rows.take(kept), (np.cumsum(rows.first) - 1)[kept]
    names, codes = levels(claimed.component)
    places = [parts.index(name or UNNAMED) if parts != [""] else 0 for name in names]
    metered = (claimed.usage > 0) & ~claimed.has_interval & np.isfinite(limits[..., USAGE]).any()
    failures = Failures(
        unit=unit,
        cohort=cohort[unit],
        part=np.array(places, int)[codes],
        weight=claimed.weight,
        age=claimed.age,
        upper=upper[kept],
        rate=np.where(metered, claimed.usage / upper[kept], np.nan),
        amount=claimed.amount,
        recovery=claimed.recovery,
        replaced=np.where(claimed.action == "", np.nan, claimed.action == "replace"),
        time=time[kept],
        reported=np.fmax(time[kept], -(_days_ago(claimed, claimed.report_date) + 0.5) / days),
        covered=covers.inside(claimed),
    )
    beyond, warnings = _watched_beyond(failures, parts, covers.vary(claims))
    return Ledger(
        timings=timings,
        timing=timing[first],
        month=month[first],
        cover=cover[first],
        size=np.bincount(cohort, units.weight),
        months=months,
        made=made,
        columns=[column._replace(codes=column.codes[first]) for column in columns],
        failures=failures.take(failures.covered | beyond[failures.part]),
        parts=parts,
        limits=limits,
        watched=np.where(beyond[:, None, None], np.inf, limits),
        today=claims.export_date if dated else None,
        age_unit=claims.age_unit,
        single=single,
        linked=not rows.first.all(),
        retirement=_retirement(courses, units, DAYS_IN["years"] / days) if dated else 0.0,
        reporting=reporting,
        notes=notes,
        warnings=warnings,
    )


def _months(units: Rows) -> tuple[str, Periods | None, np.ndarray]:
    """The few units with no such date go with the middle month."""
    made, days = cohort_days(units)
    if made is None:
        return "", None, np.zeros(days.size, int)
    months = periods_holding(days)
    return made, months, months.index(np.nan_to_num(days, nan=np.nanmedian(days)))


def _limits(units: Rows, covers: Covers, parts: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """(parts, covers, 2), and each unit's cover."""
    first, cover = distinct(list(covers.limits(units).T))
    if first.size > _MOST_COVERS:
        raise InputError(
            f"the units have {first.size:,} different pairs of limits, and an analysis takes "
            f"{_MOST_COVERS}; round them, as to whole quarters of a year"
        )
    return np.array([covers.limits(units.take(first), part) for part in parts]), cover


def _watched_beyond(
    failures: Failures, parts: list[str], stated: bool
) -> tuple[np.ndarray, list[str]]:
    """By part, whether the file also lists the failures outside its cover; and warnings.

    To leave those out is always sound, so it is done wherever terms were `stated` in detail.
    """
    claims = np.bincount(failures.part, failures.weight, len(parts))
    strays = np.bincount(failures.part, failures.weight * ~failures.covered, len(parts))
    many = strays > GOODWILL_SHARE * claims
    beyond = many & (strays.sum() > GOODWILL_SHARE * claims.sum()) & (not stated)
    if not strays.any():
        return beyond, []
    text = f"{strays.sum():,.0f} of {claims.sum():,.0f} failures lie outside the cover"
    worst = int((strays * many).argmax())
    remedy = "Check the limits."
    if many.any() and not many.all():
        remedy = (
            f"If {parts[worst]} has a longer cover, give it (--cover {parts[worst]}=AGE,USAGE)."
        )
    facts = {"count": strays.sum(), "claims": claims.sum()}
    if beyond.any():
        text += ", so units are taken as watched beyond its limits."
        return beyond, [Remark("watched-beyond-cover", text, remedy, **facts)]
    return beyond, [Remark("claims-outside-cover", f"{text}, and are left out.", remedy, **facts)]


def _retirement(units: Timings, rows: Rows, year: float) -> float:
    left = (units.end - units.now)[rows.retired]
    if not left.size:
        return 0.0
    edges = np.arange(-_QUARTERS, 1) * year / 4
    times = np.clip(edges, (units.entry - units.now)[:, None], (units.end - units.now)[:, None])
    run = rows.weight @ np.diff(times)
    retired = np.histogram(left, edges, weights=rows.weight[rows.retired])[0]
    return float(np.median(retired[run > 0] / run[run > 0])) if run.any() else 0.0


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


def distinct(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each combination of values, and each row's combination."""
    key = first = np.zeros(columns[0].size, int)
    for column in columns:
        values, codes = np.unique(column, return_inverse=True)
        _, first, key = np.unique(key * values.size + codes, return_index=True, return_inverse=True)
    return first, key


def _collapsed(units: Timings, weight: np.ndarray) -> tuple[Timings, np.ndarray]:
    """Each different timing, at the mean of its units', and each unit's place among them."""
    step = (abs(units.now).max() or 1.0) / _FIRST_STEPS
    while True:
        first, which = distinct([np.round(column / step) for column in units])
        if first.size <= _MOST_TIMINGS:
            means = (np.bincount(which, x * weight) / np.bincount(which, weight) for x in units)
            return Timings(*means), which
        step *= max(2.0, (first.size / _MOST_TIMINGS) ** 0.5)
