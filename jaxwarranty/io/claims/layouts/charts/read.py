"""From a Nevada chart to rows: its returns, and the units that are left of each cohort."""

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.io.claims.dates import PERIOD_DAYS, as_dates, parse_period
from jaxwarranty.io.claims.layouts.charts import forms
from jaxwarranty.io.claims.layouts.charts.axes import Chart, Watch, watch
from jaxwarranty.io.claims.layouts.charts.totals import read_totals
from jaxwarranty.io.claims.options import ReadOptions, give
from jaxwarranty.io.claims.rows import Event, FileRows
from jaxwarranty.io.claims.table import Table

# Counts that are all alike rise from one period to the next half of the time, so a chart with
# this many rises and no fall is unlikely to hold them. Wear-out does that too, hence the question.
_RISES_TO_ASK, _RISES_TO_ASK_BY_AGE = 4, 3
_RISES_A_FALL = 10  # running totals fall too, now and then, where a claim was taken back


def is_chart(table: Table, options: ReadOptions, has_sales: bool) -> bool:
    periods = forms.period_columns(table)
    has_ages = bool(options.age or set(table.with_role("age", "lower")) - set(periods))
    if has_sales:
        return len(periods) > 1 and len(periods) + 2 >= len(table.unused()) and not has_ages
    has_sold = any(name not in periods for name in table.with_role("sold"))
    if has_ages:
        is_wide = has_sold and len(periods) > 1 and not options.age
    else:
        # Numbered columns beside a status or an odometer are covariates, such as x1 and x2.
        of_units = set(table.with_role("hours", "usage", "gap", "status", "claim_date", "serial"))
        numbers = {period.value for period in map(parse_period, periods) if period}
        is_wide = bool(periods) and has_sold
        is_wide |= (
            len(periods) > 1 and len(numbers) in (0, len(periods)) and not of_units - {*periods}
        )
    is_asked = options.returns or options.chart_columns or options.chart_cells
    if is_wide or is_asked or (options.sales_count and periods):
        return True
    return forms.shipments_row(table) is not None or bool(forms.long_columns(table, options))


def read_chart(table: Table, sales: Table | None, options: ReadOptions) -> FileRows:
    table.summary = True
    if (shipments := forms.shipments_row(table)) is not None:
        table = forms.turned(table, shipments)
    long = None if forms.period_columns(table) else forms.long_columns(table, options)
    if long and long.period is None:
        return read_totals(table, options, long)
    chart = (
        forms.read_long(table, options, long) if long else forms.read_wide(table, sales, options)
    )
    chart.keep_periods(np.argsort(chart.periods.times))
    if options.chart_cells:
        chart.is_cumulative = options.chart_cells == "cumulative"
    if chart.is_cumulative:
        _undo_totals(chart)
    seen = watch(chart, options)
    inside = (seen.ends > 0) & (seen.starts < seen.watched[:, None])
    if np.isnan(chart.returns[inside]).any():
        table.notes.append("blank cells inside the chart are read as no returns")
    returns = np.where(inside, chart.returns, np.nan)
    if chart.is_cumulative is None:
        _ask_if_totals(chart, np.where(inside, chart.written, np.nan), seen.by_age)
    returns = np.nan_to_num(returns)
    left = chart.sold - returns.sum(axis=1)
    chart.table.refuse(left < 0, chart.shipped, "is fewer than the row's returns; correct either")

    cohort, period = np.nonzero(returns)
    end = np.minimum(seen.ends[cohort, period], seen.watched[cohort])
    rows = FileRows.of(end, Event.FAILURE, count=returns[cohort, period])
    if options.returns == "exact":
        table.notes.append("each return is a failure at the very end of its period")
    else:
        rows["age"], rows["age_upper"] = np.minimum(seen.starts[cohort, period], end), end
        table.notes.append(
            "each return is a failure somewhere within its period; for failures at the period's "
            f"end, {give('returns', 'exact')}"
        )
    rows = rows.followed_by(FileRows.of(seen.watched, Event.SURVIVOR, count=left))
    cohort = np.concatenate([cohort, np.arange(len(left))])
    rows.covariates = {name: values[cohort] for name, values in chart.covariates.items()}
    _add_dates(rows, chart, seen, cohort)
    own = "years" if chart.periods.span == 12 and chart.periods.kind == "month" else seen.unit
    rows.age_unit = options.age_unit or (own if own in DAYS_IN else None)
    if own == "quarters" and rows.export_day is not None:
        rows.age_unit = rows.age_unit or "months"
    if seen.unit and rows.age_unit:
        rows.scale(PERIOD_DAYS[seen.unit] / DAYS_IN[rows.age_unit])
    table.notes.append(
        f"Nevada chart: '{chart.shipped}' shipped"
        + f" in '{chart.label}'" * (chart.label != chart.shipped)
        + (f", returns from '{chart.headings[0]}' to '{chart.headings[-1]}'" * (long is None))
        + f"; ages are in {rows.age_unit or seen.unit or 'periods'}; returned units leave the field"
    )
    return rows


def _before(cells: np.ndarray) -> np.ndarray:
    """The highest earlier cell of each row; NaN if there is none."""
    highest = np.fmax.accumulate(cells, axis=1)
    return np.concatenate([np.full((len(cells), 1), np.nan), highest[:, :-1]], axis=1)


def _undo_totals(chart: Chart) -> None:
    """From running totals to each period's own returns. Zeros after a total are padding."""
    cells = chart.written
    before = _before(cells)
    later = np.fmax.accumulate(cells[:, ::-1], axis=1)[:, ::-1]
    cells[(later == 0) & (before > 0)] = np.nan
    for index, name in enumerate(chart.headings):
        falls = cells[:, index] < before[:, index]
        chart.table.refuse(falls, name, "is less than the running total before it; correct it")
    chart.table.notes.append("the chart holds running totals")
    own = cells - np.nan_to_num(before)
    chart.returns = own if chart.unlisted is None else np.where(chart.unlisted, chart.returns, own)


def _ask_if_totals(chart: Chart, cells: np.ndarray, by_age: bool) -> None:
    before = _before(cells)
    falls = (cells < before).sum()
    rises = ((cells > before) & (before > 0)).sum()
    ties = ((cells == before) & (cells > 0)).sum()
    # A list that leaves out the periods without returns has many equal counts, all small.
    gaps = np.isnan(cells) & (before > 0) & (chart.returns == 0)
    rises += 0 if gaps.any() else ties / 2
    if not rises or rises < _RISES_A_FALL * falls:
        return
    how = "the rows of the chart hardly ever fall" if falls else "no row of the chart ever falls"
    doubt = (
        f"{chart.table.name}: {how}, so it may hold running totals; "
        f"{give('chart_cells', 'cumulative')} if so, or --chart-cells counts if each cell is its "
        "own period's returns"
    )
    if not falls and rises >= (_RISES_TO_ASK_BY_AGE if by_age else _RISES_TO_ASK):
        raise InputError(doubt)
    chart.table.warn("maybe-running-totals", f"{doubt}.")


def _add_dates(rows: FileRows, chart: Chart, seen: Watch, cohort: np.ndarray) -> None:
    """A cohort is dated at its age 0, so that its ages and dates agree."""
    axis = chart.cohorts
    if not axis.is_dated or seen.unit is None or axis.unit is None:
        return
    born = seen.born[cohort]
    later = np.fmax(rows["age"], rows["age_upper"]) * PERIOD_DAYS[seen.unit] / DAYS_IN[axis.unit]
    # The day after one period's end is the first of the cohort's own.
    rows["sale_date"] = as_dates(axis.days(born) + (seen.born < axis.times)[cohort])
    days = axis.days(born + later)
    rows["date"] = np.maximum(as_dates(days), rows["sale_date"])
    rows.export_day = float(days[rows["count"] > 0].max(initial=days.min()))
