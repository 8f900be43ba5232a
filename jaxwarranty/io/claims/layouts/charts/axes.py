"""A chart as numbers: the times of its cohorts and of its periods, on one scale."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.dates import month_number, settle_order
from jaxwarranty.io.claims.cells.periods import PERIOD_DAYS, Period, parse_period, period_unit
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.options import ReadOptions

_NO_COHORT = "is not a date like the others; write it as 2025-01, or remove a row that sums others"


@dataclass
class Axis:
    """Times at the ends of labelled periods.

    `kind` is "month" or "day" (counted from 1970), "name" (months of no known year), "number",
    "age", or "order" for rows whose labels say nothing. `unit` is that of the times, if known.
    """

    kind: str
    times: np.ndarray
    unit: str | None = None
    span: int = 0

    @property
    def is_dated(self) -> bool:
        return self.kind in ("month", "day")

    @property
    def step(self) -> float:
        gaps = np.diff(np.unique(self.times))
        return float(self.span or (gaps.min() if len(gaps) else 1))

    def count_in_months(self) -> None:
        """For an axis of days."""
        self.kind, self.unit = "month", "months"
        self.times = month_number(self.times) + 0.0

    def days(self, times: np.ndarray) -> np.ndarray:
        """Days since 1970, where a whole month is its last day."""
        if self.kind == "day":
            return times
        whole = np.floor(times + 1e-9)
        first, last = (_last_day(whole + later) for later in (0, 1))
        return np.round(first + (times - whole) * (last - first))

    def time(self, day: float) -> float:
        """The inverse of `days`."""
        if self.kind == "day":
            return day
        month = month_number(np.array(day)).astype(float)
        return float(month - (_last_day(month) - day) / (_last_day(month) - _last_day(month - 1)))


def _last_day(months: np.ndarray) -> np.ndarray:
    following = np.asarray(months + 1).astype(np.int64).astype("datetime64[M]")
    return following.astype("datetime64[D]").astype(float) - 1


@dataclass
class Chart:
    """`table` has a row for each cohort, and `returns` (cohorts × periods) is NaN where blank.

    `unlisted` marks the zeros that stand for rows which a chart in long form does not have.
    """

    table: Table
    label: str
    shipped: str
    sold: np.ndarray
    cohorts: Axis
    periods: Axis
    headings: list[str]
    returns: np.ndarray
    is_cumulative: bool | None = None
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    unlisted: np.ndarray | None = None

    def keep_periods(self, which: np.ndarray) -> None:
        self.headings = [self.headings[index] for index in np.arange(len(self.headings))[which]]
        self.periods.times, self.returns = self.periods.times[which], self.returns[:, which]
        self.unlisted = None if self.unlisted is None else self.unlisted[:, which]

    @property
    def written(self) -> np.ndarray:
        """The returns, with NaN wherever the file has no number."""
        if self.unlisted is None:
            return self.returns
        return np.where(self.unlisted, np.nan, self.returns)


def read_axes(
    table: Table, options: ReadOptions, label: str | None, headings: list[str]
) -> tuple[Axis, Axis]:
    """The axes of the cohorts, whose labels are in the table's column `label`, and the periods."""
    labels = table.cells(label).texts() if label else [""] * len(table)
    order = settle_order([*labels, *headings], options.date_order, table.name, table.notes)
    rows, columns = ([parse_period(text, order) for text in texts] for texts in (labels, headings))
    periods = _axis(columns)
    if periods is None:
        raise InputError(
            f"{table.name}: write the chart's periods {listed(headings, 6)} alike, such as 2025-01"
        )
    cohorts = _axis(rows)
    on_calendar = periods.kind not in ("number", "age")
    # Among dated cohorts, a row such as "Average" or "2024" is none, and would count units twice.
    forms = [(p.kind, p.span) if p and p.kind not in ("number", "age") else None for p in rows]
    if label and (usual := Counter(forms).most_common(1)[0][0]):
        table.refuse(np.array([form != usual for form in forms]), label, _NO_COHORT)
    if on_calendar and label and (cohorts is None or cohorts.kind in ("number", "age")):
        odd = np.array([p is None or p.kind in ("number", "age") for p in rows])
        table.refuse(odd | ~odd.any(), label, _NO_COHORT)
    if cohorts is None:
        first = periods.times.min() - periods.step if on_calendar else 0
        steps = np.arange(len(table)) * (periods.step if on_calendar else 1)
        cohorts = Axis(periods.kind if on_calendar else "order", first + steps, periods.unit)
        if on_calendar:
            table.notes.append("the rows have no labels, so the first is the period before returns")
    if not on_calendar:
        _by_month(cohorts)
        if cohorts.kind in ("number", "order"):
            cohorts.unit = cohorts.unit or period_unit(label or "")
        return cohorts, periods
    _by_month(cohorts, periods)
    if cohorts.kind == "month" and periods.kind == "day":
        cohorts = Axis("day", cohorts.days(cohorts.times) - 15, "days")
    if "name" in (cohorts.kind, periods.kind):
        if periods.kind == "day":
            raise InputError(f"{table.name}: give the shipments dates, as the returns have")
        _align_names(cohorts, periods)
    return cohorts, periods


def labelled_axis(table: Table, options: ReadOptions, column: str) -> Axis | None:
    """Each row's period; None if the column's cells are not all periods of one kind."""
    labels, codes = table.cells(column).distinct()
    order = settle_order(labels, options.date_order, table.name, table.notes)
    if axis := _axis([parse_period(label, order) for label in labels]):
        _by_month(axis)
        axis.times = axis.times[codes]
        axis.unit = axis.unit or period_unit(column)
    return axis


def _axis(found: list[Period | None]) -> Axis | None:
    periods = [period for period in found if period]
    kinds = {period.kind for period in periods}
    if len(periods) < len(found) or (len(kinds) > 1 and kinds != {"number", "age"}):
        return None
    kind, first = min(kinds), periods[0]
    times = np.array([period.value for period in periods], float)
    units = [period.unit for period in periods]
    unit = next(filter(None, units), None)
    if kind in ("age", "number") and len(set(units) - {None}) > 1:  # 6 months, 1 year
        times *= [PERIOD_DAYS[own or unit or ""] / PERIOD_DAYS[unit or ""] for own in units]
    if kind == "name":
        return Axis(kind, _unwrapped(times, 12), "months", 1)
    if kind == "number" and unit == "quarters" and times.max() <= 4:
        times = _unwrapped(times, 4)
    if kind == "month":
        return Axis(kind, times, "months", first.span if first.span > 1 else 0)
    return Axis(kind, times, "days" if kind == "day" else unit)


def _unwrapped(times: np.ndarray, cycle: int) -> np.ndarray:
    """December, January count on as 11, 12; and likewise backwards."""
    steps = np.diff(times) % cycle
    if len(steps) and (steps[steps > 0] == cycle - 1).all():
        steps = np.where(steps > 0, -1, 0)
    return times[0] + np.concatenate([[0], np.cumsum(steps)])


def _is_monthly(axis: Axis) -> bool:
    return axis.kind != "day" or bool((np.diff(np.unique(axis.times)) >= 28).all())


def _by_month(*axes: Axis) -> None:
    """Counts in months, if the last axis's dates are a month or more apart."""
    if _is_monthly(axes[-1]):
        for axis in (axis for axis in axes if axis.kind == "day"):
            axis.count_in_months()


def _align_names(cohorts: Axis, periods: Axis) -> None:
    """Puts months of no year where the first returns come near the first shipment."""
    years = np.round((periods.times.min() - cohorts.times.min()) / 12)
    moved, other, sign = (cohorts, periods, 1) if cohorts.kind == "name" else (periods, cohorts, -1)
    moved.times, moved.kind = moved.times + sign * 12 * years, other.kind
