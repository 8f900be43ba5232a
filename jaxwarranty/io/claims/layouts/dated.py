"""Tables whose rows give a sale date and a claim date in place of an age."""

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.dates import Dates, last_day, month_number, read_dates, spelled
from jaxwarranty.io.claims.cells.quantities import Numbers
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.columns.status import read_status, status_columns
from jaxwarranty.io.claims.options import DAYS_IN, ReadOptions, give
from jaxwarranty.io.claims.rows import (
    Rows,
    add_usage_and_count,
    age_scale,
    check_histories,
    count_column,
    read_units,
    usage_column,
)

PAST_COVER = (
    "survivors' ages run to the export date, even past the end of their cover: "
    "if claims are seen only inside the cover, fit with the coverage"
)


def need(table: Table, option: str, given: str | None, *roles: str) -> str:
    """`Table.choose` for a column that must be there."""
    column = table.choose(option, given, *roles)
    if column is None:
        raise InputError(
            f"{table.name} has no {option.replace('_', ' ')} column among "
            f"{listed(table.columns, 30)}; {give(option)}"
            + (", or the sales file with --sales" if option == "sale_date" else "")
        )
    return column


def export_column(table: Table, options: ReadOptions) -> str | None:
    if options.export_date is None or table.lookup(options.export_date):
        return table.choose("export_date", options.export_date, "export_date")
    return None


def export_days(
    table: Table, options: ReadOptions, column: str | None, dates: dict[str, Dates]
) -> np.ndarray:
    """Each row's last day of observation; NaN if it is not given."""
    if column:
        table.notes.append(f"export date: column '{column}'")
        return dates[column].days
    if options.export_date is None:
        return np.full(len(table.rows), np.nan)
    day = last_day(options.export_date, options.date_order)
    if day is None:
        raise InputError(
            f"the export date '{options.export_date}' is neither a date nor a column of "
            f"{table.name}; {give('export_date', '2025-12-31')}"
        )
    table.notes.append(f"export date: {spelled(day)}")
    return np.full(len(table.rows), float(day))


def days_between(start: Dates, end: Dates) -> np.ndarray:
    """end − start. A date known only to its month is not before another in that month."""
    days = end.days - start.days
    loose = (days < 0) & (start.monthly | end.monthly)
    same_month = month_number(start.days[loose]) == month_number(end.days[loose])
    days[loose] = np.where(same_month, 0.0, days[loose])
    return days


def days_observed(table: Table, sale: str, sold: Dates, export: np.ndarray) -> np.ndarray:
    table.refuse(np.isnan(sold.days), sale, "is no sale date; fill it in or remove the row")
    days = days_between(sold, Dates(export, np.zeros(len(export), bool)))
    table.refuse(days < 0, sale, "is after the export date; correct either, or remove the row")
    return days


def days_to_claim(
    table: Table, claim: str, sold: Dates, claimed: Dates, observed: np.ndarray
) -> np.ndarray:
    days = days_between(sold, claimed)
    table.refuse(days < 0, claim, "is before the unit's sale; correct it or remove the row")
    late = days > observed + 15 * claimed.monthly
    table.refuse(late, claim, "is after the export date; correct either, or remove the row")
    return np.where(days > observed, observed, days)


def dated_unit(table: Table, options: ReadOptions, sale: str, claim: str) -> str:
    """The unit of ages made from dates."""
    unit = options.age_unit or "days"
    remedy = "" if options.age_unit else f"; for another unit, {give('age_unit', 'years')}"
    length = f" of {DAYS_IN[unit]:g} days" if unit in ("months", "years") else ""
    table.notes.append(f"age: in {unit}{length}, from '{sale}' to '{claim}', by whole days{remedy}")
    return unit


def claim_ages(
    table: Table, options: ReadOptions, numbers: Numbers, age: str, observed: np.ndarray
) -> tuple[np.ndarray, str]:
    """Ages in days from an age column that stands beside dates, and the unit to report."""
    scale, unit = age_scale(table, age, options.age_unit)
    if unit is None:
        raise InputError(f"{table.name}: what unit is '{age}' in? {give('age_unit', 'days')}")
    days = numbers.amounts(age) * scale * DAYS_IN[unit]
    # An age in whole months may have been rounded up.
    late = days > observed + DAYS_IN[unit] * scale
    table.refuse(late, age, "is more than the unit's age on the export date; correct either")
    return days, unit


def read_dated(table: Table, options: ReadOptions) -> Rows:
    sale = need(table, "sale_date", options.sale_date, "sale_date")
    age = table.choose("age", options.age)
    claim = age or need(table, "claim_date", options.claim_date, "claim_date", "date")
    export = export_column(table, options)
    usage, count = usage_column(table, options), count_column(table, options)
    unit, codes = read_units(table, options)
    has_claim = table.filled(claim)
    status = status_columns(table, options, other_sign=not has_claim.all())

    numbers = Numbers(table, [age, usage, count], options.decimal)
    dates = read_dates(table, [sale, None if age else claim, export], options.date_order)
    observed = days_observed(table, sale, dates[sale], export_days(table, options, export, dates))
    if age:
        days, age_unit = claim_ages(table, options, numbers, age, observed)
    else:
        days = days_to_claim(table, claim, dates[sale], dates[claim], observed)
        age_unit = dated_unit(table, options, sale, claim)
    failed = read_status(table, status, options) if status else has_claim
    if not status:
        table.notes.append(f"a row is a failure if '{claim}' is filled in, and else a survivor")
    table.refuse(failed & ~has_claim, claim, "is not enough for a failure; fill it in")
    table.refuse(
        ~has_claim & np.isnan(observed),
        claim,
        f"marks a survivor, whose age needs the export date; {give('export_date', 'YYYY-MM-DD')}",
    )
    rows = Rows(np.where(has_claim, days, observed), failed, unit=codes)
    add_usage_and_count(rows, numbers, usage, count)
    if not has_claim.all():
        table.notes.append(PAST_COVER)
    if unit:
        check_histories(table, rows, unit, usage)
        rows = _close_histories(table, rows, sale, dates[sale], observed)
    elif not np.isnan(observed).all():
        table.notes.append(
            f"a unit leaves observation at its claim; to keep it in the field, {give('unit')}"
        )
    rows.age = rows.age / DAYS_IN[age_unit]
    return rows


def first_sale(table: Table, codes: np.ndarray, sale: str, sold: Dates) -> np.ndarray:
    """Each unit's first row, once it is known that all its rows agree on the sale."""
    first = np.unique(codes, return_index=True)[1]
    table.refuse(
        sold.days != sold.days[first][codes],
        sale,
        f"differs from the same unit's earlier sale date; correct it, or {give('unit', 'none')}",
    )
    return first


def _close_histories(
    table: Table, rows: Rows, sale: str, sold: Dates, observed: np.ndarray
) -> Rows:
    """Adds a survivor row on the export date for each unit that has none."""
    assert rows.unit is not None
    first = first_sale(table, rows.unit, sale, sold)
    end, oldest = np.full(len(first), np.nan), np.zeros(len(first))
    np.fmax.at(end, rows.unit, observed)
    np.maximum.at(oldest, rows.unit, rows.age)
    end[rows.unit[~rows.failed]] = np.nan
    still_open = np.flatnonzero(~np.isnan(end))
    if not len(still_open):
        return rows
    table.notes.append(f"{len(still_open):,} units that claimed stay observed to the export date")
    count = None if rows.count is None else rows.count[first][still_open]
    return rows.with_survivors(np.maximum(end, oldest)[still_open], still_open, count)
