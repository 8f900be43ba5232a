"""From the file that an engineer has to `Claims`."""

import csv
import io
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import BLANKS, Claims
from jaxwarranty.io.claims.columns.covariates import (
    LIMITS,
    asked_for,
    convert_terms,
    limit_column,
    named_limits,
)
from jaxwarranty.io.claims.columns.money import leave_out_unread
from jaxwarranty.io.claims.doubts import drop_odd_usages, implausible, unread
from jaxwarranty.io.claims.layouts import tallies
from jaxwarranty.io.claims.layouts.ages import read_ages
from jaxwarranty.io.claims.layouts.charts.read import is_chart, read_chart
from jaxwarranty.io.claims.layouts.charts.totals import read_calendar_returns
from jaxwarranty.io.claims.layouts.dated import CLAIM_ROLES, SALE_ROLES, has_dates, read_dated
from jaxwarranty.io.claims.layouts.histories import one_row_a_failure
from jaxwarranty.io.claims.layouts.sales import read_with_sales
from jaxwarranty.io.claims.options import NONE, ReadOptions, give
from jaxwarranty.io.claims.rows import Event, FileRows
from jaxwarranty.io.claims.selection import begin_records, select
from jaxwarranty.io.claims.sources.load import load
from jaxwarranty.io.claims.table import Impossible, Table, listed
from jaxwarranty.io.files import safe_cell, write_whole

_ALWAYS = {"age_unit", "sheet", "date_order", "decimal", "encoding", "epoch", "set_aside"}
_ALWAYS |= {"export_date", "covariate_columns", "only"}
_EXTRA_DATES = {"report_date", "build_date", "ship_date", "retirement_date"}
_ROWS = {"age", "usage", "status", "failed", "count", "unit", "serviced", "component", "amount"}
_ROWS |= {"approval", "approved", "repair_order", "claim_type", "recovery", "action"}
_ROWS |= {*_EXTRA_DATES, *LIMITS}
_AGES = {"age_upper", "entry", "left_censored", "truncation", "open_end", "times"}
_DATES = {"sale_date", "claim_date"}
_SALES = {"sales", "sales_sheet", "sales_unit", "sales_count"}
_CHART = {"returns", "chart_columns", "chart_cells", "count", *_DATES, *_SALES} - {"sales_unit"}
_TALLIES = {"age", "age_upper", "open_end", "count", "inspected", "survivors"}


def read_claims(
    source: Any,
    *,
    age: str | None = None,
    usage: str | bool | None = None,
    status: str | Sequence[str] | bool | None = None,
    count: str | bool | None = None,
    unit: str | bool | None = None,
    repaired: bool = False,
    **more: Any,
) -> Claims:
    """Reads field data from a CSV, TSV, xlsx or Parquet file, zipped or not, or a data frame.

    Columns are found by their usual names. The keywords name them instead, and "none" or False
    says that there is no such column. `ReadOptions` lists the others. What is ambiguous or
    impossible raises an InputError. The result's `notes` say what was read as what, and its
    `warnings` what to doubt. `repaired` says that a repair is to be fitted, so that rows which
    may be one unit's are asked about.

    >>> claims = read_claims({"Days in service": [120, 400], "Status": ["failed", "running"]})
    >>> claims.age.tolist(), claims.failed.tolist()
    ([120.0, 400.0], [True, False])
    >>> claims.notes[1]
    "age: column 'Days in service', in days"
    """
    options = ReadOptions.from_table(
        {"age": age, "usage": usage, "status": status, "count": count, "unit": unit, **more}
    )
    tables = [load(source, options)]
    if options.sales is not None or options.sales_sheet:
        sales = source if options.sales is None else options.sales
        tables.append(load(sales, options, "sales_sheet"))
        if tables[0].name == tables[1].name:
            tables[1].name += " (as sales)"
    _check_names(tables, options)
    rows, tables = _read_past_faults(
        tables, lambda attempt: _read(attempt, options, repaired), options.set_aside
    )
    leave_out_unread(tables[0], options)
    return _finish(rows, tables, options)


def _read(tables: list[Table], options: ReadOptions, repaired: bool) -> FileRows:
    for option in named_limits(options):  # so that none is taken for the age or the usage
        column = limit_column(tables[-1], options, option)[0]
        if tables[-1].role(column) in ("sale_date", "ship_date", "build_date", "serial"):
            raise InputError(f"{tables[-1].name}: '{column}' holds no limits; {give(option)}")
        tables[-1].used.add(column)
    rows = _read_layout(tables, options, repaired)
    convert_terms(tables, options, rows)
    if options.records_from not in (None, NONE):
        rows = begin_records(tables[0], options, rows)
    return rows


def _read_layout(tables: list[Table], options: ReadOptions, repaired: bool) -> FileRows:
    table, *sales = tables
    if options.calendar_returns not in (None, NONE):
        allowed = {"calendar_returns", "count", "approval", "approved", *_DATES, *_SALES}
        _check_options(options, allowed - {"sales_unit"}, "returns by calendar period")
        return read_calendar_returns(table, next(iter(sales), None), options)
    if not sales:
        options = one_row_a_failure(table, options)
    if is_chart(table, options, bool(sales)):
        _check_options(options, _CHART, "a Nevada chart")
        return read_chart(table, next(iter(sales), None), options)
    if sales:
        _check_options(
            options, _ROWS | _DATES | _SALES | {"records_from"}, "claims with a sales file"
        )
        return read_with_sales(table, sales[0], options)
    ages = table.with_role("age")
    has_ages = bool(options.age or ages or (table.with_role("lower") and table.with_role("upper")))
    asks_for_dates = any(getattr(options, name) not in (None, NONE) for name in _DATES)
    asks_for_dates |= options.records_from not in (None, NONE) and has_dates(table)
    if options.export_date not in (None, NONE):
        # Beside ages that are all there, and no claim dates, an export date is only carried along.
        asks_for_dates |= has_dates(table) and bool(table.with_role(*CLAIM_ROLES[:-1]))
        if table.with_role(*SALE_ROLES) and not asks_for_dates:
            if options.age is None and len(ages) == 1 and not table.filled(ages[0]).all():
                usage = options.usage or next(iter(table.with_role("usage")), None)
                options = replace(options, age=ages[0], usage=usage)
            asks_for_dates = options.age is not None
    if asks_for_dates or (has_dates(table) and not has_ages):
        _check_options(options, _ROWS | _DATES | {"records_from"}, "a table of dates")
        return read_dated(table, options, repaired)
    if lists := tallies.age_lists(table, options):
        _check_options(options, {"age", "survivor_ages"}, "two lists of ages")
        return tallies.read_age_lists(table, options, *lists)
    if counts := tallies.tally_columns(table, options):
        _check_options(options, _TALLIES, "counts of failures and survivors")
        return tallies.read_tallies(table, options, *counts)
    _check_options(options, _ROWS | _AGES, "a table of ages")
    return read_ages(table, options, repaired)


def _in_either_file(options: ReadOptions) -> list[tuple[str, str]]:
    """The options and names of the columns that may be in the claims or in the sales."""
    named = [(option, getattr(options, option)) for option in sorted(_EXTRA_DATES)]
    named += [("covariate_columns", name) for name in asked_for(options)]
    return [(option, name) for option, name in named if name not in (None, NONE)]


def _check_names(tables: list[Table], options: ReadOptions) -> None:
    for option, name in _in_either_file(options):
        if not any(table.lookup(name) for table in tables):
            tables[0 if option == "report_date" else -1].find(name, option)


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


def _finish(rows: FileRows, tables: list[Table], options: ReadOptions) -> Claims:
    name = tables[0].name
    for option, column in _in_either_file(options):
        if not any(t.lookup(column) in t.used for t in tables):
            raise InputError(
                f"{name}: '{column}' cannot be read for {option} from this file, as it must be "
                "known for every unit; move it to the sales file, or leave the option out"
            )
    # The amount on a row of several items is each one's, and the file's total has it once.
    counts = rows["amount"] * (1 - rows["count"])
    tables[0].leave_out("counts", counts[np.abs(counts) > 0])
    selection = ""
    if options.only and options.only != (NONE,):
        rows, selection = select(tables, options.only, rows)
    notes = [note for table in tables for note in table.notes]
    notes += [f"not used from {t.name}: {listed(t.unread(), 30)}" for t in tables if t.unread()]
    empty = rows["count"] == 0
    kept = ~empty & (rows["event"] != Event.VOID)
    if not kept.any():
        reason = "every count is 0" if empty.all() else "no claim counts"
        raise InputError(f"{name}: {reason}, so there are no items")
    if empty.any() and len(tables) == 1:
        notes.append(f"left out {empty.sum():,} rows with a count of 0")
    order = rows.history_order() if "unit" in rows else np.arange(len(rows))
    rows = rows.take(order[kept[order]])
    failures, survivors = rows["count"][rows.failed].sum(), rows["count"][rows.closing].sum()
    flags = {"service": rows["event"] == Event.SERVICE, "retired": rows["event"] == Event.RETIRED}
    services = f", {flags['service'].sum():,} services" * bool(flags["service"].any())
    notes.append(f"in all: {failures:,.0f} failures{services} and {survivors:,.0f} survivors")
    doubts = implausible(rows) + unread(rows, tables, options)
    drop_odd_usages(rows, tables[0])
    warnings = [warning for table in tables for warning in table.warnings] + doubts
    columns: dict[str, Any] = {n: values for n, values in rows.columns.items() if n in BLANKS}
    columns |= {name: values for name, values in flags.items() if values.any()}
    day = rows.export_day
    return Claims(
        **columns,
        failed=rows.failed,
        covariates=rows.covariates,
        export_date=None if day is None else np.datetime64(int(day), "D"),
        age_unit=rows.age_unit,
        left_out=tables[0].left_out,
        selection=selection,
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(dict.fromkeys(warnings)),
    )


# Impossible rows: found together, and either listed in one message or set aside in a file.

# More rows than both of these point to a misreading, which leaving them out would hide.
_FEW_ROWS, _FEW_SHARE = 10, 0.1
_HARMLESS_SHARE = 0.02  # leaving out less moves a fit by less than its usual error
_MOST_READINGS = 30


def _read_past_faults(
    tables: list[Table],
    read: Callable[[list[Table]], FileRows],
    path: str | os.PathLike[str] | None,
) -> tuple[FileRows, list[Table]]:
    """Reads, and reads again without the rows found impossible, until there are none.

    Returns the rows, and the tables as they were read. Without a `path` to list the impossible
    rows in, raises one error for them all.
    """
    faults: list[Impossible] = []
    left = {table.name: replace(table.copy(), whole=table) for table in tables}
    while True:
        attempt = [table.copy() for table in left.values()]
        try:
            rows = read(attempt)
            break
        except Impossible as fault:
            faults.append(fault.with_traceback(None))
            table = left[fault.source]
            table.keep(~np.isin(table.rows, fault.rows))
            whole = next(len(t) for t in tables if t.name == fault.source)
            too_many = whole - len(table) > max(_FEW_ROWS, _FEW_SHARE * whole) or not len(table)
            if too_many or len(faults) > _MOST_READINGS:
                end = ["These are too many to set aside."] if path else []
                raise InputError("\n".join([*map(str, faults), *end])) from None
        except InputError as error:
            if path or not faults:
                raise
            raise InputError("\n".join([*map(str, faults), str(error)])) from None
    total = sum(len(fault.rows) for fault in faults)
    if faults and not path:
        raise InputError(
            "\n".join(map(str, faults))
            + f"\nTo leave out {'this row' if total == 1 else f'these {total:,} rows'} and list "
            f"{'it' if total == 1 else 'them'} in a file, {give('set_aside', 'set-aside.csv')}."
        )
    if path:
        _write(path, tables, faults)
        _count(attempt, tables, faults, path)
    return rows, attempt


def _count(
    attempt: list[Table], tables: list[Table], faults: list[Impossible], path: object
) -> None:
    if not faults:
        attempt[0].notes.append(f"no row had to be set aside, so {path} lists none")
    for table, whole in zip(attempt, tables, strict=True):
        counts: dict[str, int] = {}
        for fault in (fault for fault in faults if fault.source == table.name):
            counts[fault.problem] = counts.get(fault.problem, 0) + len(fault.rows)
        if total := sum(counts.values()):
            reasons = "; ".join(f"{count:,} as {problem}" for problem, count in counts.items())
            said = (
                f"set aside {total:,} of {len(whole):,} rows of {table.name} in {path}: {reasons}"
            )
            table.notes.append(said)
            if total > _HARMLESS_SHARE * len(whole):
                table.warn(
                    "rows-set-aside",
                    f"{total / len(whole):.0%} of the rows of {table.name} were set aside. If they "
                    "stand for real claims or units, the fit is off by about as much.",
                    count=total,
                )


def _write(path: str | os.PathLike[str], tables: list[Table], faults: list[Impossible]) -> None:
    named = {table.name: table for table in tables}
    columns = list(dict.fromkeys(name for f in faults for name in named[f.source].columns))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(safe_cell, ["file", "row", "problem", *columns]))
    for fault in faults:
        table = named[fault.source]
        for number, index in zip(fault.rows, np.searchsorted(table.rows, fault.rows), strict=True):
            cells = [
                table.columns[name][index] if name in table.columns else "" for name in columns
            ]
            writer.writerow(
                map(safe_cell, [Path(table.name).name, str(number), fault.problem, *cells])
            )
    content = text.getvalue().encode(errors="replace")
    with suppress(OSError, ValueError):  # a study's data may be read twice in one command
        if Path(path).is_file() and Path(path).read_bytes() == content:
            return
    write_whole(path, content)
