"""Tables whose rows give ages: exact ones or intervals, with or without late entry."""

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.quantities import Numbers
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.columns.status import read_status, status_columns
from jaxwarranty.io.claims.names import hints_at, role, words
from jaxwarranty.io.claims.options import ReadOptions, give
from jaxwarranty.io.claims.rows import (
    Rows,
    add_usage_and_count,
    age_scale,
    check_histories,
    count_column,
    read_units,
    usage_column,
)


def read_ages(table: Table, options: ReadOptions) -> Rows:
    age = _age_column(table, options)
    upper = _upper_column(table, options, age)
    entry = table.choose("entry", options.entry, "entry")
    usage, count = usage_column(table, options), count_column(table, options)
    unit, codes = read_units(table, options)
    status = status_columns(table, options, other_sign=upper is not None)

    numbers = Numbers(table, [age, upper, entry, usage, count], options.decimal)
    rows = Rows(numbers.amounts(age), np.ones(len(table.rows), bool), unit=codes)
    scale, _ = age_scale(table, age, options.age_unit)
    if status:
        rows.failed = read_status(table, status, options)
    elif not upper:
        table.notes.append("there is no status column, so every row is a failure")
    if upper:
        _add_intervals(table, rows, numbers.amounts(upper, endless=True), upper, bool(status))
    table.refuse(np.isnan(rows.age), age, "is no age; fill it in or remove the row")
    if entry:
        rows.entry = np.nan_to_num(numbers.amounts(entry))
        table.refuse(rows.entry > rows.age, entry, "is later than the row's age; correct it")
        table.notes.append(f"late entry: column '{entry}', where a blank is 0")
    add_usage_and_count(rows, numbers, usage, count)
    if unit:
        check_histories(table, rows, unit, usage)
    for ages in (rows.age, rows.age_upper, rows.entry):
        if ages is not None:
            ages *= scale
    return rows


def _age_column(table: Table, options: ReadOptions) -> str:
    paired = options.age_upper or table.with_role("upper")
    roles = ["age", *(["lower"] if paired else []), "hours"]
    column = table.choose("age", options.age, *roles)
    likely = [name for name in table.columns if hints_at(name, "age") and name not in table.used]
    dated = table.with_role("sale_date", "claim_date", "date")
    if column is None and options.age is None and not likely and not dated:
        column = table.choose("age", None, "usage")
        if column:
            table.notes.append(f"there is no age column, so '{column}' is the one axis")
    if column is None:
        problem = f"{listed(likely)} might be the age" if likely else "no column is named as an age"
        raise InputError(
            f"{table.name}: {problem}; {give('age')}, or --sale-date and --claim-date. "
            f"The columns are {listed(table.columns, 30)}"
        )
    return column


def _upper_column(table: Table, options: ReadOptions, age: str) -> str | None:
    """An "end" is an interval's only beside a "start"; an "upper" always is."""
    plainly = any("upper" in words(name) for name in table.with_role("upper"))
    return table.choose(
        "age_upper", options.age_upper, *(["upper"] if role(age) == "lower" or plainly else [])
    )


def _add_intervals(table: Table, rows: Rows, end: np.ndarray, upper: str, has_status: bool) -> None:
    bounded = np.isfinite(end)
    if not has_status:
        rows.failed = bounded
    rows.age[np.isnan(rows.age) & bounded & rows.failed] = 0.0
    table.refuse(end < rows.age, upper, "is before the start of its interval; correct it")
    table.refuse(
        bounded & ~rows.failed & (end != rows.age),
        upper,
        "ends an interval, but the row is a survivor; if rows run from entry to exit, "
        f"{give('entry')} for the start and --age for the end",
    )
    table.refuse(np.isinf(end) & rows.failed, upper, "is no end for a failure; correct it")
    rows.age_upper = np.where(bounded & (end > rows.age), end, np.nan)
    table.notes.append(
        f"interval end: column '{upper}'; a blank start is 0, equal ends are an exact age, and a "
        f"blank end is {'an exact age' if has_status else 'a survivor'}"
    )
