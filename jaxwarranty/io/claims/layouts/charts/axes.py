"""A chart as numbers: the times of its cohorts and periods, and the ages of its cells."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.dates import (
    PERIOD_DAYS,
    Period,
    month_number,
    parse_period,
    period_unit,
    settle_order,
)
from jaxwarranty.io.claims.layouts.dated import export_day
from jaxwarranty.io.claims.options import ReadOptions, give, quoted
from jaxwarranty.io.claims.table import Table, listed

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


# How long each cohort of a chart was watched, and how old it was in each cell.

# Where this many returns are expected, none comes about one time in twenty (e⁻³).
_UNLIKELY_NONE = 3.0
_SLACK = 0.1  # of a period, as months differ in length


class Watch(NamedTuple):
    """Ages in `unit` (None for the chart's own periods).

    Attributes:
        starts, ends: each cell's ages (cohorts × periods).
        watched: each cohort's last age.
        born: each cohort's age 0, on the cohorts' axis.
    """

    starts: np.ndarray
    ends: np.ndarray
    watched: np.ndarray
    born: np.ndarray
    unit: str | None
    by_age: bool


def watch(chart: Chart, options: ReadOptions) -> Watch:
    """The chart's periods must be in order."""
    steps = np.diff(chart.periods.times)
    by_age = _is_by_age(chart, options)
    if (steps == 0).any() or (not by_age and len(set(steps)) > 1):
        raise InputError(
            f"{chart.table.name}: the periods {listed(chart.headings)} are not evenly spaced; "
            "give the chart one column for every period"
        )
    return _by_age(chart, options) if by_age else _by_calendar(chart, options)


def _turns(chart: Chart) -> np.ndarray:
    """How many shipments after the first each cohort came."""
    return (chart.cohorts.times - chart.cohorts.times.min()) / chart.cohorts.step


def _is_by_age(chart: Chart, options: ReadOptions) -> bool:
    """By age, young cohorts leave the right of their rows empty; by calendar, the left."""
    kind = chart.periods.kind
    if kind not in ("number", "age"):
        if options.chart_columns == "ages":
            raise InputError(f"{chart.table.name}: the chart's periods are dates, and no ages")
        return False
    if options.chart_columns or kind == "age":
        return options.chart_columns != "calendar"
    turns, place = _turns(chart)[:, None], np.arange(len(chart.headings))
    left, right = place < turns, place > turns.max() - turns
    if chart.cohorts.kind == "number":
        if chart.periods.times[0] > chart.periods.step:
            return False  # ages would begin at the first
        left = chart.periods.times < chart.cohorts.times[:, None]
    blank, some = np.isnan(chart.returns), chart.returns > 0
    if not left.any() or some[left].any():
        return True
    if some[right].any() or (blank[left].all() and not blank[right].all()):
        return False
    if blank[right].all() and not blank[left].all():
        return True
    raise InputError(
        f"{chart.table.name}: the columns {listed(chart.headings, 3)} may be ages or calendar "
        f"periods; {give('chart_columns', 'ages or --chart-columns calendar')}"
    )


def _export_time(chart: Chart, options: ReadOptions, by_age: bool) -> float | None:
    """The export date on the calendar of the chart. It may be the heading of the last period."""
    table, axis = chart.table, chart.cohorts if by_age else chart.periods
    heading = table.lookup(options.export_date or "")
    if heading in chart.headings and not by_age:
        return float(axis.times[chart.headings.index(heading)])
    day = export_day(table, options)
    if day is not None and axis.kind == "name":
        axis.kind = chart.cohorts.kind = "month"
        years = (np.ceil(axis.time(day)) - chart.cohorts.times.min()) // 12
        years -= (np.ptp(chart.cohorts.times) // 12) * (years > 0)
        chart.cohorts.times = chart.cohorts.times + 12 * years
        chart.periods.times = chart.periods.times + 12 * years * (not by_age)
    if day is None or not axis.is_dated:
        if options.export_date:
            table.notes.append("the chart has no dates, so the export date is not used")
        return None
    return axis.time(day)


def _by_calendar(chart: Chart, options: ReadOptions) -> Watch:
    table, periods, cohorts = chart.table, chart.periods, chart.cohorts
    step = periods.step if len(chart.headings) > 1 or periods.span else cohorts.step
    export = _export_time(chart, options, by_age=False)
    born = cohorts.times
    if periods.kind in ("number", "age") and cohorts.kind != "number":
        born = periods.times[0] + (_turns(chart) - 1) * step
        if np.isnan(chart.returns[periods.times == born[:, None] + step]).all():
            born = born + step  # the first column is the period of the first shipment
    if export is None:
        _drop_future(chart)
    elif (future := periods.times - step >= export - 1e-9).all():
        raise InputError(f"{table.name}: the export date is before the chart's first period")
    elif future.any():
        table.notes.append(f"the periods from '{chart.headings[future.argmax()]}' on are left out")
        chart.keep_periods(~future)
    table.refuse(
        (born < periods.times[0] - step) & (chart.sold > 0),
        chart.label,
        "was shipped over a period before the first column of returns; add the missing columns",
    )
    last = min(periods.times[-1], np.inf if export is None else export)
    table.refuse(
        (born > periods.times[-1]) & (chart.sold > 0) & ~(chart.returns > 0).any(axis=1),
        chart.label,
        "is after the last period of returns; remove the row",
    )
    shift = 0.0
    if (chart.returns[periods.times == born[:, None]] > 0).any():
        shift = min(step, cohorts.step) if cohorts.kind == periods.kind else step
        table.notes.append("some returns fall in the period of shipment, so that period is age 1")
    ends = periods.times - born[:, None] + shift
    for index, name in enumerate(chart.headings):
        early = (chart.returns[:, index] > 0) & (ends[:, index] <= 0)
        table.refuse(early, name, "counts returns before their shipment; correct it")
    watched = np.maximum(last - born + shift, 0)
    blank, oldest = np.isnan(chart.returns), ends[~np.isnan(chart.returns)].max(initial=0)
    if (ends > oldest).sum() >= 3 and not blank[(ends > 0) & (ends <= oldest)].any():
        watched = np.minimum(watched, oldest)
        table.notes.append("the chart is blank beyond one age, so no cohort is watched past it")
    unit = periods.unit or cohorts.unit
    if cohorts.kind != periods.kind and cohorts.unit and not periods.unit:
        unit, scale = cohorts.unit, cohorts.step / step
        ends, watched, step, shift = ends * scale, watched * scale, step * scale, shift * scale
    starts = np.maximum(ends - step, 0)
    return Watch(starts, ends, watched, cohorts.times - shift, unit, by_age=False)


def _drop_future(chart: Chart) -> None:
    """Periods at the end are still to come if blank. If they hold zeros, that is not clear."""
    table = chart.table
    filled = np.flatnonzero(~np.isnan(chart.returns).all(axis=0))
    end = filled[-1] + 1 if len(filled) else 1
    if end < len(chart.headings):
        table.notes.append(f"{listed(chart.headings[end:])}: empty, so taken as not yet observed")
        chart.keep_periods(np.arange(end))
    totals = np.nansum(chart.returns, axis=0)
    if not totals.any() or totals[-1]:
        return
    end = np.flatnonzero(totals)[-1] + 1
    last = quoted(chart.headings[end - 1])
    if chart.periods.is_dated:
        last = str(
            np.datetime64(int(chart.periods.days(chart.periods.times[end - 1 : end])[0]), "D")
        )
    doubt = (
        f"{table.name}: the last {len(totals) - end} of the chart's periods hold only zeros, and "
        f"may be still to come; {give('export_date', last)} if so, or else the last period that "
        "the data cover"
    )
    if totals[:end].mean() * (len(totals) - end) >= _UNLIKELY_NONE or len(totals) - end > 1:
        raise InputError(doubt)
    table.warn("chart-ends-in-zeros", f"{doubt}.")


def _by_age(chart: Chart, options: ReadOptions) -> Watch:
    table, cohorts, ages = chart.table, chart.cohorts, chart.periods.times
    export = _export_time(chart, options, by_age=True)
    unit, per_time = chart.periods.unit, 1 / cohorts.step
    if unit and cohorts.unit:
        per_time = PERIOD_DAYS[cohorts.unit] / PERIOD_DAYS[unit]
    elif cohorts.kind == "number":
        unit, per_time = unit or cohorts.unit, 1.0
    elif unit is None and cohorts.unit:
        length = cohorts.step * PERIOD_DAYS[cohorts.unit]
        unit = next((name for name, days in PERIOD_DAYS.items() if np.isclose(days, length)), None)
    shift = 0.0
    if ages[0] == 0 and (chart.returns[:, 0] > 0).any():
        shift = ages[1] if len(ages) > 1 else 1.0
        table.notes.append("some returns fall in the period of shipment, so that period is age 1")
    born = cohorts.times * per_time
    if cohorts.kind == "order":
        born = cohorts.times * chart.periods.step
    filled = ~np.isnan(chart.returns)
    to_filled, to_return = (_last(ages, cells) for cells in (filled, chart.returns > 0))
    slack = _SLACK * chart.periods.step
    if cohorts.kind == "order" and chart.label != chart.shipped:
        watched = np.maximum(to_filled, 0)  # rows with names, such as lots, may be in any order
        table.notes.append("the chart's columns are ages; a row is watched to its last entry")
        if (np.diff(watched) > 0).any() and (np.diff(watched) < 0).any():
            table.warn(
                "chart-blanks",
                f"{table.name}: a cohort is watched for less time than the one after it. If a "
                "blank means no returns, write 0, or label the rows by date.",
            )
    else:
        end = _last_time(chart, born, to_filled, to_return, export and export * per_time)
        watched = np.maximum(_last(ages, ages <= (end - born)[:, None] + slack), 0)
        table.notes.append("the chart's columns are ages; older cohorts are watched for longer")
    inside = (ages > 0) & (ages <= watched[:, None])
    if (gaps := (~filled & inside).any(axis=1)).any() and (chart.returns == 0).any():
        table.warn(
            "chart-blanks",
            f"{table.name}: the chart writes zeros, yet has blanks at ages that the cohort has "
            f"reached ({table.where(gaps)}). They are read as no returns.",
        )
    ends = np.tile(ages + shift, (len(born), 1))
    starts = np.concatenate([np.zeros((len(born), 1)), ends[:, :-1]], axis=1)
    return Watch(starts, ends, watched + shift, cohorts.times - shift / per_time, unit, by_age=True)


def _last(ages: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The age of each row's last chosen cell; −∞ if it has none."""
    return np.where(cells, ages, -np.inf).max(axis=1)


def _last_time(
    chart: Chart,
    born: np.ndarray,
    to_filled: np.ndarray,
    to_return: np.ndarray,
    export: float | None,
) -> float:
    """When a chart by age ends: with its last entry, unless its last entries are only padding."""
    table, ages, step = chart.table, chart.periods.times, chart.periods.step
    written, least = (born + to_filled).max(), (born + to_return).max()
    if export is not None:
        table.refuse(
            born + to_return > export + step * (1 + _SLACK),
            chart.label,
            "has returns after the export date; correct either",
        )
        inside = (ages > 0) & (ages <= (written - born)[:, None])
        blanks_are_zeros = np.isnan(chart.returns[inside]).any()
        return max(least, export if blanks_are_zeros else min(export, written))
    if (to_filled < ages[-1]).any() or np.isinf(least):
        return written
    # A full rectangle. In the usual triangle, the youngest cohort has one period.
    end = max(least, born.max() + ages[ages > 0].min(initial=np.inf))
    future = ages > (end - born)[:, None] + _SLACK * step
    if not future.any():
        return written
    rates = np.where(future, 0, np.nan_to_num(chart.returns)).sum(axis=0)
    rates = rates / np.maximum(chart.sold @ ~future, 1)
    is_clear = chart.sold @ future @ rates >= _UNLIKELY_NONE
    is_usual = end < born.max() + ages[ages > 0].min() + step
    remedy = give("export_date", "YYYY-MM-DD") if chart.cohorts.is_dated else "leave them blank"
    zeros = f"{table.name}: the zeros at the end of the youngest cohorts' rows"
    if is_clear and is_usual:
        table.notes.append(f"{zeros} fill the usual triangle, and are taken as still to come")
    elif chart.cohorts.is_dated and (is_clear or is_usual):
        raise InputError(f"{zeros} may be periods still to come; {remedy}")
    elif is_clear or is_usual:
        table.warn(
            "chart-ends-in-zeros", f"{zeros} are taken as still to come; if some are not, {remedy}."
        )
    else:
        table.warn(
            "chart-ends-in-zeros", f"{zeros} count as watched; if they are still to come, {remedy}."
        )
        return written
    return end
