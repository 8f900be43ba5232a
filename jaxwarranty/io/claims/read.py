"""From the file that an engineer has to `Claims`."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.layouts.ages import read_ages
from jaxwarranty.io.claims.layouts.dated import read_dated
from jaxwarranty.io.claims.layouts.nevada import period_columns, read_nevada
from jaxwarranty.io.claims.layouts.sales import read_with_sales
from jaxwarranty.io.claims.options import NONE, ReadOptions
from jaxwarranty.io.claims.rows import Rows
from jaxwarranty.io.claims.sources.load import load

_ALWAYS = {"age_unit", "sheet", "date_order", "decimal", "encoding"}
_COLUMNS = {"age", "usage", "status", "failed", "count", "unit"}
_DATES = {"sale_date", "claim_date", "export_date"}
_SALES = {"sales", "sales_sheet", "sales_unit", "sales_count"}


def read_claims(
    source: Any,
    *,
    age: str | None = None,
    usage: str | bool | None = None,
    status: str | Sequence[str] | bool | None = None,
    count: str | bool | None = None,
    unit: str | bool | None = None,
    **more: Any,
) -> Claims:
    """Reads field data from a CSV, TSV or xlsx file, or from a data frame.

    Columns are found by their usual names. The keywords name them instead, and "none" or False
    says that there is no such column. `ReadOptions` lists the others. What is ambiguous or
    impossible raises an InputError, and the result's `notes` say what was read as what.

    >>> claims = read_claims({"Days in service": [120, 400], "Status": ["failed", "running"]})
    >>> claims.age.tolist(), claims.failed.tolist()
    ([120.0, 400.0], [True, False])
    >>> claims.notes[0]
    "age: column 'Days in service', in days"
    """
    options = ReadOptions.from_table(
        {"age": age, "usage": usage, "status": status, "count": count, "unit": unit, **more}
    )
    tables = [load(source, options)]
    if options.sales is not None or options.sales_sheet:
        sales = source if options.sales is None else options.sales
        tables.append(load(sales, options, "sales_sheet"))
        _check_options(options, _COLUMNS | _DATES | _SALES, "claims with a sales file")
        rows = read_with_sales(tables[0], tables[1], options)
    else:
        rows = _read_alone(tables[0], options)
    return _finish(rows, tables)


def _read_alone(table: Table, options: ReadOptions) -> Rows:
    has_ages = bool(options.age or table.with_role("age", "lower"))
    periods = period_columns(table)
    is_chart = len(periods) > (0 if table.with_role("sold") else 1) and not has_ages
    if is_chart or options.returns or (options.sales_count and periods):
        _check_options(options, {"returns", "sales_count", "sale_date"}, "a Nevada chart")
        return read_nevada(table, options)
    has_dates = table.with_role("sale_date") and table.with_role("claim_date", "date")
    asks_for_dates = any(getattr(options, name) not in (None, NONE) for name in _DATES)
    if asks_for_dates or (has_dates and not has_ages):
        _check_options(options, _COLUMNS | _DATES, "a table of dates")
        return read_dated(table, options)
    _check_options(options, _COLUMNS | {"age_upper", "entry"}, "a table of ages")
    return read_ages(table, options)


def _check_options(options: ReadOptions, allowed: set[str], layout: str) -> None:
    """An option that would have no effect is a misunderstanding, so it is not passed over."""
    for name in (option.name for option in fields(options)):
        value = getattr(options, name)
        unset = value is None or (isinstance(value, str | tuple) and value in (NONE, (NONE,)))
        if not unset and name not in allowed | _ALWAYS:
            raise InputError(
                f"--{name.replace('_', '-')} ({name} in [data]) does not apply to {layout}; "
                "leave it out"
            )


def _finish(rows: Rows, tables: list[Table]) -> Claims:
    notes = [note for table in tables for note in table.notes]
    for table in tables:
        unused = [n for n in table.columns if n not in table.used and table.filled(n).any()]
        if unused:
            notes.append(f"not used from {table.name}: {listed(unused, 30)}")
    empty = rows.weights() == 0
    if empty.all():
        raise InputError(f"{tables[0].name}: every count is 0, so there are no items")
    if empty.any():
        notes.append(f"left out {empty.sum():,} rows with a count of 0")
        rows = rows.take(~empty)
    if rows.unit is not None:
        rows = rows.take(rows.history_order())
    failures, survivors = rows.weights()[rows.failed].sum(), rows.weights()[~rows.failed].sum()
    notes.append(f"in all: {failures:,.0f} failures and {survivors:,.0f} survivors")
    return Claims(**rows.arrays(), notes=tuple(dict.fromkeys(notes)))
