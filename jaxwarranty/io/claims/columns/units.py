"""Which rows are one unit's: by the id column's name, or by how a column repeats."""

import re
from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.columns.status import History, is_zero
from jaxwarranty.io.claims.columns.vocabulary import END, few_values
from jaxwarranty.io.claims.names import UNIT_ROLES, has_word, hints_at
from jaxwarranty.io.claims.options import ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows, combined, first_rows, starts
from jaxwarranty.io.claims.table import Table, ids, refuse_rounded, repeats

ONE = "one"
NOT_IDS = f"or {give('unit', 'none')} if the column does not identify single items"
_LIKE_AN_ID = "id|no|nr|num|number|tag|ref|key|plate|tail|rego|reg|registration|subject|case"
_GROUPS = (
    "supplier|vendor|plant|factory|site|line|model|make|brand|type|class|batch|lot|group|region|"
    "country|state|city|dealer|store|shop|workshop|technician|operator|shift|design|variant|"
    "version|material|colou?r|temp.*|volt.*|stress|load|level|treatment|condition|year|customer|"
    "subset|part|zip|postcode|invoice"
)
# So many groups that each end in their one survivor are no accident.
_ENOUGH_HISTORIES = 5
_FEW_REPEATS = 0.2  # for each failure; in histories, most failures share their id with another row


class Units(NamedTuple):
    """Each row's unit from 0, and the column of ids. One machine's history needs no column."""

    codes: np.ndarray
    column: str | None


def read_units(table: Table, options: ReadOptions) -> Units | None:
    """The units, if the user named their column or some id repeats in a usual one."""
    if _is_one(table, options):
        return _one_unit(table, "")
    if options.unit is None:
        likeliest = next(filter(None, map(table.with_role, UNIT_ROLES)), [])
        if not any(repeats(table, column) for column in likeliest):
            if likeliest:
                table.used.add(likeliest[0])
                table.notes.append(f"no id in '{likeliest[0]}' repeats, so each row is one unit")
            return None
    column = table.choose("unit", options.unit, *UNIT_ROLES)
    return None if column is None else _units(table, column)


def _is_one(table: Table, options: ReadOptions) -> bool:
    return (options.unit or "").lower() == ONE and not table.lookup(ONE)


def _one_unit(table: Table, reason: str) -> Units:
    table.notes.append(f"unit: all rows are one unit's history{reason}")
    return Units(np.zeros(len(table), np.int64), None)


def _units(table: Table, column: str) -> Units:
    refuse_rounded(table, column, f", or {give('unit', 'none')} if each row is a different unit")
    problem = f"is no id; fill it in, or {give('unit', 'none')} if each row is a different unit"
    table.reject(~table.filled(column), column, problem, rare=True)
    codes = ids(table, column).codes.astype(np.int64)
    table.notes.append(f"unit: column '{column}' ({codes.max() + 1:,} units)")
    return Units(codes, column)


def history_of(units: Units | None, time: np.ndarray) -> History | None:
    if units is None or units.codes.max() + 1 == len(units.codes):
        return None
    return History(units.codes, time)


def find_units(table: Table, options: ReadOptions, rows: FileRows, repaired: bool) -> Units | None:
    """Units where no column has a usual name for ids. Asks, or warns, where it is not sure.

    `repaired` says that the user means to fit repairs, and so expects histories.
    """
    if options.unit is not None or any(table.role(name) == "serial" for name in table.used):
        return None
    if (rows["count"][rows.closing] > 1).any():
        return None  # survivors in numbers belong to groups
    is_log = has_history_words(table)
    roles = (None, *UNIT_ROLES, *["component"] * bool(rows.closing.any()))
    for column in table.unused():
        if table.role(column) not in roles or not _may_be_ids(table, column, rows):
            continue
        history = History(ids(table, column).codes, rows["age"])
        units = len(ids(table, column).values)
        closing = rows.closing if rows.closing.any() else _zero_costs(table)
        is_group = has_word(column, _GROUPS) or table.role(column) == "component"
        if history.is_closed_by(closing):
            if is_log or (units >= _ENOUGH_HISTORIES and not is_group and rows.closing.any()):
                return _units(table, table.use(column))
        elif (rows.closing & ~history.last_rows(rows.closing)).any() or _repeats_by_chance(
            table, column, rows
        ):
            continue
        if units == 1 or (is_group and not (repaired or is_log)):
            continue
        doubt = (
            f"{table.name}: '{column}' repeats like a column of ids, with {units:,} values in "
            f"{len(table):,} rows; {give('unit', quoted(column))} if rows with one value are one "
            "unit's, or --unit none if each row is a different unit"
        )
        is_closed = rows.closing.any() or history.is_closed_by(closing)
        if repaired or is_log or is_closed or has_word(column, _LIKE_AN_ID):
            raise InputError(doubt)
        if _is_laid_out_like_ids(table, column):
            table.warn("maybe-ids", f"{doubt}.", column=column)
    if any(table.role(name) in UNIT_ROLES for name in table.used) and not is_log:
        return None
    return _one_machine(table, rows, is_log, repaired)


def has_history_words(table: Table) -> bool:
    """True if the status speaks of a unit's end, which only a history has."""
    values = (few_values(table, name) for name in table.used)
    return any(re.fullmatch(END, value) for seen in values for value in seen)


def _zero_costs(table: Table) -> np.ndarray:
    zeros = (is_zero(table, name) for name in table.with_role("amount"))
    return next(zeros, np.zeros(len(table), bool))


def _may_be_ids(table: Table, column: str, rows: FileRows) -> bool:
    cells = table.columns[column]
    if not table.filled(column).all() or cells.mostly(r"-?\d*[.,]\d*[1-9]\d*|(\S+ ){3}.*"):
        return False
    if table.holds_dates(column) or hints_at(column, "usage") or not repeats(table, column):
        return False
    # One unit has one sale.
    codes, sold = ids(table, column).codes, rows["sale_date"].view(np.int64)
    return bool((sold == sold[first_rows(codes)][codes]).all())


def _repeats_by_chance(table: Table, column: str, rows: FileRows) -> bool:
    """Measurements tie here and there, and so does free text."""
    cells = ids(table, column)
    if has_word(column, _LIKE_AN_ID) or cells.mostly(r".*[a-z].*\d.*"):
        return False
    is_scattered = cells.mostly(r"[\d.,-]+") and starts(cells.codes).sum() > len(cells.values)
    return repeats(table, column) < _FEW_REPEATS * rows.failed.sum() or bool(
        is_scattered and len(cells.values) > len(table) / 2
    )


def _is_laid_out_like_ids(table: Table, column: str) -> bool:
    """Codes such as P-17, or values that stand together, and never very many rows of one."""
    cells = ids(table, column)
    is_coded = cells.mostly(r".*[a-z].*\d.*")
    stand_together = starts(cells.codes).sum() == len(cells.values) > 2
    return (is_coded or stand_together) and len(table) <= 20 * len(cells.values)


def _one_machine(table: Table, rows: FileRows, is_log: bool, repaired: bool) -> Units | None:
    age, closing = rows["age"], rows.closing
    if closing[:-1].any() or "count" in rows or "age_upper" in rows or len(rows) < 2:
        return None
    if "sale_date" in rows and (rows["sale_date"] != rows["sale_date"][0]).any():
        return None
    rising = bool((np.diff(age) >= 0).all())
    if (is_log and closing[-1]) or (rows["event"] == Event.START).sum() == 1:
        return _one_unit(table, ", as they have one start or end")
    if rising and any(has_word(name, "cumulative") for name in table.used):
        return _one_unit(table, ", as their times are cumulative")
    remedy = f"{give('unit', ONE)} if they are one machine's successive failures"
    if repaired and (rising or "usage" not in rows):
        raise InputError(
            f"{table.name} has no ids, so its rows may be one unit's or many units'; {remedy}, "
            "or --unit none if each row is a different unit"
        )
    if rising:
        table.notes.append(f"each row is read as a different unit; {remedy}")
    return None


def reject_duplicates(table: Table, rows: FileRows, units: Units | None) -> None:
    """Rejects a row that repeats another in every cell, where that cannot be a second failure."""
    keys = [rows[name] for name in ("unit", "lot", "order") if name in rows]
    keys = [key for key in keys if (key >= 0).any()]
    if not keys:
        return
    suspects = np.arange(len(rows))
    for key in (*keys, rows["age"]):  # the cheap tests first: most rows fail them
        group = np.unique(key[suspects], return_inverse=True)[1]
        suspects = suspects[np.bincount(group)[group] > 1]
    if not len(suspects):
        return
    orders = [name for name in table.used if table.role(name) == "order"]
    own = [
        cells.codes[rows["row"][suspects]] for n, cells in table.columns.items() if n not in orders
    ]
    alike = combined(*own)
    same = combined(alike, rows["order"][suspects])
    again = suspects[first_rows(same)[same] != np.arange(len(same))]
    # Nothing but the copies makes a list of single units look like histories.
    lone = "unit" in rows and len(again) == len(rows) - len(np.unique(rows["unit"]))
    certain = (rows["order"][again] >= 0) | rows.closing[again] | (lone and len(rows) > 20)
    certain |= "date" in rows and (np.nan_to_num(rows["amount"][again]) != 0)
    column = (units and units.column) or next(iter(orders or table.columns))
    table.reject(
        table.at(rows["row"][again[certain]]),
        column,
        "repeats an earlier row in every cell; remove it, or add a column that tells them apart",
    )
    again = suspects[first_rows(alike)[alike] != np.arange(len(alike))]
    if len(again) and "date" in rows:
        table.warn(
            "maybe-duplicates",
            f"{table.name}: the same claim may have been entered twice, and is counted twice: see "
            f"{table.where(table.at(rows['row'][again]))}.",
        )
