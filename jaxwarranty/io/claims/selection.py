"""The part of a file that is wanted: some units, some claims, or the days that have records."""

import re

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import DAYS_IN, levels
from jaxwarranty.io.claims.dates import as_dates, as_days, parse_date, settle_order, spelled
from jaxwarranty.io.claims.names import same_name
from jaxwarranty.io.claims.options import ReadOptions, give
from jaxwarranty.io.claims.rows import Event, FileRows, ends
from jaxwarranty.io.claims.table import Table, listed


def begin_records(table: Table, options: ReadOptions, rows: FileRows) -> FileRows:
    """Units come under observation on the day on which the records begin."""
    text = str(options.records_from)
    parsed = parse_date(text, settle_order([text], options.date_order, "records_from", []))
    if parsed is None:
        raise InputError(f"'{text}' is not a date; {give('records_from', '2020-01-01')}")
    day = parsed[0] - 14 * parsed[1]  # a month begins on its first
    if rows.export_day is not None and day >= rows.export_day:
        raise InputError(
            f"the records cannot begin on {spelled(day)}, as the export date is "
            f"{spelled(rows.export_day)}; {give('records_from', 'YYYY-MM-DD')} with an earlier day"
        )
    early = as_days(rows["date"]) < day
    table.reject(
        table.at(rows["row"][early & (rows.failed | (rows["event"] == Event.SERVICE))]),
        table.claim_column,
        f"is before the records begin, on {spelled(day)}; give an earlier --records-from, or "
        "remove the row",
    )
    if gone := rows["count"][early & rows.closing].sum():
        table.notes.append(f"left out {gone:,.0f} units that had left before {spelled(day)}")
    rows = rows.take(~early & (rows["event"] != Event.VOID))
    began = np.where(np.isnat(rows["sale_date"]), rows["ship_date"], rows["sale_date"])
    entry = np.maximum(day - as_days(began), 0) / DAYS_IN[str(rows.age_unit)]
    unit = rows["unit"] if "unit" in rows else np.arange(len(rows))
    youngest = np.full(unit.max(initial=0) + 1, np.inf)  # ages may have been rounded down
    np.minimum.at(youngest, unit, rows["age"])
    rows["entry"] = np.minimum(entry, youngest[unit])
    rows.records_from = day
    table.notes.append(f"records begin on {spelled(day)}: older units are watched from that day")
    return rows


def select(tables: list[Table], items: tuple[str, ...], rows: FileRows) -> tuple[FileRows, str]:
    """The rows that have one of the values in each COLUMN=VALUE, and that condition in words.

    A column that describes the units selects units. Any other selects claims, and keeps all units.
    """
    table = tables[0]
    wanted: dict[str, list[str]] = {}
    column = None
    for part in (part for item in items for part in item.split(",")):
        name, is_new, value = part.partition("=")
        if is_new:
            column = next((c for c in rows.covariates if same_name(c, name)), None)
            column = column or _claim_column(tables, name, rows)
        if column is None:
            raise InputError(
                "'only' needs COLUMN=VALUE with a column of the claims, or one that describes the "
                f"units, not '{part}'. Those read are {listed(rows.covariates) or 'none'}; for "
                f"another, {give('covariate_columns')}"
            )
        wanted.setdefault(column, []).append((value if is_new else name).strip())
    units, claims = np.ones((2, len(rows)), bool)
    for column, values in wanted.items():
        if column in rows.covariates:
            units &= _holding(rows.covariates[column], column, values, "unit")
        else:
            own = np.where(rows.failed, table.columns[column].names()[rows["row"]], "")
            claims &= _holding(own, column, values, "claim") | ~rows.failed
            table.also_read.add(column)
    said = " and ".join(f"{listed(values)} in '{column}'" for column, values in wanted.items())
    if not units.any() or not (claims.all() or (units & claims & rows.failed).any()):
        what = "claim" if units.any() else "unit"
        raise InputError(f"no {what} has {said}; give 'only' fewer conditions")
    paid = rows.failed | (rows["event"] == Event.SERVICE)
    table.leave_out("not selected", (rows["amount"] * rows["count"])[paid & ~(units & claims)])
    if wanted.keys() <= rows.covariates.keys():
        kept = f"the units with {said}: {units.sum():,} of {len(rows):,} rows"
    else:
        count = (units & claims & rows.failed).sum()
        kept = f"the claims with {said}: {count:,} of {rows.failed.sum():,}; units without one stay"
    tables[-1].notes.append(f"kept only {kept}")
    _drop_claims(rows, ~claims, has_sales=len(tables) > 1)
    selection = " and ".join(f"{name} = {' or '.join(values)}" for name, values in wanted.items())
    return rows.take(units), selection


def _claim_column(tables: list[Table], name: str, rows: FileRows) -> str | None:
    """The claims' column, unless units without claims have it too, so that it is about units."""
    table, *sales = tables
    column = table.lookup(name)
    if column is None or "row" not in rows or any(other.lookup(name) for other in sales):
        return None
    survivors = rows["row"][rows.closing & (rows["row"] >= 0)]
    is_shared = len(survivors) and table.filled(column)[survivors].mean() > 0.5
    return None if is_shared else column


def _holding(own: np.ndarray, column: str, values: list[str], what: str) -> np.ndarray:
    found, codes = levels(own) if own.dtype == object else np.unique(own, return_inverse=True)
    written = [_comparable(str(value)) for value in found]
    if missing := [value for value in values if _comparable(value) not in written]:
        raise InputError(
            f"no {what} has {listed(missing)} in '{column}', so 'only' cannot keep it; "
            f"its values are {listed(str(value) for value in found if value != '')}"
        )
    return np.isin(written, [_comparable(value) for value in values])[codes]


def _comparable(value: str) -> str:
    """Without case, and with 2.0 as 2."""
    return re.sub(r"^(-?\d+)\.0*$", r"\1", value.casefold())


def _drop_claims(rows: FileRows, dropped: np.ndarray, has_sales: bool) -> None:
    """Where a dropped claim is the last that is known of its unit, the unit survives."""
    last = np.ones(len(rows), bool)
    if "unit" in rows:
        order = rows.history_order()
        order = order[rows["event"][order] != Event.VOID]
        last[order] = ends(rows["unit"][order])
    rows["event"][dropped] = Event.VOID
    if not (alone := dropped & last).any():
        return
    rows.survive(alone)
    rows["age"][alone] = np.maximum(rows["age"], rows["entry"])[alone]
    if has_sales:  # the claim had taken a unit out of those sold, which goes back
        export = np.full(len(rows), rows.export_day)
        since = (export - as_days(rows["date"])) / DAYS_IN[str(rows.age_unit)]
        rows["age"][alone] += since[alone]
        rows["date"][alone] = as_dates(export)[alone]
        if "usage" in rows:
            rows["usage"][alone] = np.nan
