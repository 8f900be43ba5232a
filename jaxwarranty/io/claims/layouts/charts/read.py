"""Nevada charts: a row for each period's shipments, a column for each period's returns."""

import re

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.dates import month_number, parse_date, settle_order
from jaxwarranty.io.claims.cells.quantities import Numbers
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.names import time_unit, words
from jaxwarranty.io.claims.options import DAYS_IN, ReadOptions, give
from jaxwarranty.io.claims.rows import Event, Rows

_NUMBERED = r"(?:(?:m|mis|month|w|week|q|quarter|year|period) ?)?(\d{1,4})"


def period_columns(table: Table) -> list[str]:
    """The columns whose names are dates, or else numbered periods."""
    names = list(table.columns)
    dated = [name for name in names if parse_date(name, "dmy") or parse_date(name, "mdy")]
    return dated or [name for name in names if re.fullmatch(_NUMBERED, words(name))]


def is_chart(table: Table, options: ReadOptions, has_sales: bool) -> bool:
    has_ages = bool(options.age or table.with_role("age", "lower"))
    periods = period_columns(table)
    is_wide = len(periods) > (0 if table.with_role("sold") else 1) and not has_ages
    return not has_sales and bool(is_wide or options.returns or (options.sales_count and periods))


def read_chart(table: Table, sales: Table | None, options: ReadOptions) -> Rows:
    periods, table.summary = period_columns(table), True
    table.used.update(periods)
    label = table.choose("sale_date", options.sale_date, "sale_date", "ship_date", "date")
    if label is None and table.with_role("count") and not options.sales_count:
        label = table.choose("sale_date", None, "sold")  # "Shipped" beside "Quantity"
    shipped = table.choose("sales_count", options.sales_count, "sold", "count")
    if shipped is None or not periods:
        raise InputError(
            f"{table.name}: a Nevada chart needs columns named by period, such as 2025-01, and a "
            f"column of units shipped; {give('sales_count')}"
        )
    others = [name for name in table.columns if name not in table.used and table.filled(name).any()]
    label = label or next(iter(others), None)
    if label is None:
        raise InputError(
            f"{table.name}: the Nevada chart has no column of shipment periods; add it"
        )
    table.used.add(label)
    numbers = Numbers(table, [shipped, *periods], options.decimal)
    sold = numbers.counts(shipped)
    returns = np.column_stack([numbers.amounts(name, whole=True) for name in periods])
    rows_at, columns_at, unit = _times(table, options, label, periods)
    step = _step(table, periods, columns_at)
    order = list(np.argsort(columns_at))
    while len(order) > 1 and np.isnan(returns[:, order[-1]]).all():
        table.notes.append(f"'{periods[order.pop()]}' is empty, and is taken as not yet observed")
    periods, columns_at, returns = [periods[i] for i in order], columns_at[order], returns[:, order]
    ends, observed = _ages(table, label, periods, rows_at, columns_at, np.isnan(returns), step)
    if (returns[ends == 0] > 0).any():
        ends, observed = ends + step, observed + step
        table.notes.append("some returns fall in the period of shipment, so that period is age 1")
    for index, name in enumerate(periods):
        early = (returns[:, index] > 0) & (ends[:, index] <= 0)
        table.refuse(early, name, "counts returns before their shipment; correct it")
    if np.isnan(returns[(ends > 0) & (ends <= observed[:, None])]).any():
        table.notes.append("blank cells inside the chart are read as no returns")
    left = sold - np.nansum(returns, axis=1)
    table.refuse(left < 0, shipped, "is fewer than the row's returns; correct either")
    table.refuse(observed < 0, label, "is after the last period of returns; remove the row")

    scale = DAYS_IN[unit] / DAYS_IN[options.age_unit] if unit and options.age_unit else 1.0
    table.notes.append(
        f"Nevada chart: '{shipped}' shipped in '{label}', returns from '{periods[0]}' to "
        f"'{periods[-1]}'; ages are in {options.age_unit or unit or 'periods'}; "
        "returned units leave the field"
    )
    seen = returns > 0
    rows = Rows.of(ends[seen] * scale, Event.FAILURE, count=returns[seen])
    if options.returns == "exact":
        table.notes.append("each return is a failure at the very end of its period")
    else:
        rows["age"], rows["age_upper"] = np.maximum(ends[seen] - step, 0) * scale, rows["age"]
        table.notes.append(
            "each return is a failure somewhere within its period; for failures at the period's "
            f"end, {give('returns', 'exact')}"
        )
    return rows.followed_by(Rows.of(observed * scale, Event.SURVIVOR, count=left))


def _times(
    table: Table, options: ReadOptions, label: str, periods: list[str]
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The time of each row and of each column, and their unit."""
    labels = table.cells(label).texts()
    if _is_numbered(periods):
        return _numbers(labels), _numbers(periods), time_unit(periods[0]) or time_unit(label)
    return _calendar(table, options, label, labels, periods)


def _is_numbered(periods: list[str]) -> bool:
    return bool(re.fullmatch(_NUMBERED, words(periods[0])))


def _ages(
    table: Table,
    label: str,
    periods: list[str],
    rows_at: np.ndarray,
    columns_at: np.ndarray,
    blank: np.ndarray,
    step: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The age at the end of each cell's period, and each row's last age."""
    if _is_numbered(periods):
        # By age, young shipments leave the right of their row blank; by calendar, the left.
        if blank[:, -1].any() and not blank[:, 0].any():
            table.notes.append("the chart's columns are ages; a row is observed to its last entry")
            return np.tile(columns_at, (len(blank), 1)), (columns_at * ~blank).max(axis=1)
        if np.isnan(rows_at).any() or not blank[:, 0].any():
            raise InputError(
                f"{table.name}: the columns {listed(periods, 3)} may be ages or calendar periods; "
                "name them and the rows by date, or leave blank the cells not yet observed"
            )
    table.refuse(
        rows_at < columns_at[0] - step,
        label,
        "was shipped over a period before the first column of returns; add the missing columns",
    )
    ends = columns_at[None, :] - rows_at[:, None]
    return ends, ends[:, -1]


def _numbers(texts: list[str]) -> np.ndarray:
    found = [re.fullmatch(_NUMBERED, words(text)) for text in texts]
    return np.array([float(match[1]) if match else np.nan for match in found])


def _calendar(
    table: Table, options: ReadOptions, label: str, labels: list[str], periods: list[str]
) -> tuple[np.ndarray, np.ndarray, str]:
    order = settle_order([*labels, *periods], options.date_order, table.name, table.notes)
    days = np.array(
        [(parse_date(text, order) or [np.nan])[0] for text in [*labels, *periods]], float
    )
    table.refuse(np.isnan(days[: len(labels)]), label, "is not a date; write it as 2025-01")
    if np.isnan(days).any():
        raise InputError(f"{table.name}: write the chart's periods alike, such as 2025-01")
    gaps = np.diff(np.sort(days[len(labels) :]))
    if (gaps >= 28).all():
        times, unit = month_number(days).astype(float), "months"
    else:
        times, unit = days, "days"
    return times[: len(labels)], times[len(labels) :], unit


def _step(table: Table, periods: list[str], times: np.ndarray) -> float:
    steps = np.unique(np.diff(np.sort(times)))
    if len(steps) > 1 or (steps == 0).any():
        raise InputError(
            f"{table.name}: the periods {listed(periods)} are not evenly spaced; "
            "give the chart one column for every period"
        )
    return float(steps[0]) if len(steps) else 1.0
