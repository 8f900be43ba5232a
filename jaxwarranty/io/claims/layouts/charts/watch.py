"""How long each cohort of a chart was watched, and how old it was in each cell."""

from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.periods import PERIOD_DAYS
from jaxwarranty.io.claims.cells.table import listed
from jaxwarranty.io.claims.layouts.charts.axes import Chart
from jaxwarranty.io.claims.layouts.lives import export_day
from jaxwarranty.io.claims.options import ReadOptions, give, quoted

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
