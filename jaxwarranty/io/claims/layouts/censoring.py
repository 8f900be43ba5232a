"""Ages that are known only in part: intervals, left censoring and truncation."""

import re
from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.quantities import Numbers
from jaxwarranty.io.claims.cells.table import Table
from jaxwarranty.io.claims.columns.vocabulary import few_values, holding, plain
from jaxwarranty.io.claims.names import has_word, words
from jaxwarranty.io.claims.options import NONE, ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows

_NO_END = r"^(\+?∞|open|infinite|\+|>.*|unbounded|censored|running)$"


class Truncation(NamedTuple):
    """The columns of entry ages, of limits on either side, and of each limit's side."""

    entry: str | None
    limit: str | None
    side: str | None


def truncation_columns(table: Table, options: ReadOptions) -> Truncation:
    entry = table.choose("entry", options.entry, "entry")
    if options.entry == NONE and options.truncation is None:
        return Truncation(None, None, None)
    sides = [
        name
        for name in table.unused()
        if re.match("trun", words(name)) and few_values(table, name) <= {"left", "right", "l", "r"}
    ]
    table.used.update(sides)
    limits = table.with_role("truncation")
    lefts = [name for name in limits if has_word(name, "left|lower")]
    if entry is None and options.entry is None and len(lefts) == 1:
        entry = table.use(lefts[0])
    limit = table.choose("truncation", options.truncation, "truncation")
    return Truncation(entry, limit, next(iter(sides), None))


def add_truncation(
    rows: FileRows, numbers: Numbers, columns: Truncation, options: ReadOptions
) -> str | None:
    """Adds the entry and the right truncation, and returns the column that gave the entry."""
    table, (entry, limit, side) = numbers.table, columns
    oldest = np.fmax(rows["age"], rows["age_upper"])
    if entry:
        rows["entry"] = np.nan_to_num(numbers.amounts(entry))
    if limit:
        values = numbers.signed(limit)
        values[np.isinf(values)] = np.nan
        if side:
            right = holding(table, side, ["right", "r"])
        else:
            is_right = options.truncation or has_word(limit, "right|upper|tr")
            is_right = is_right or ((values > oldest).any() and not (values < oldest).any())
            right = np.full(len(rows), bool(is_right))
        if (values[~right] > 0).any():
            rows["entry"], entry = np.fmax(rows["entry"], np.where(right, 0, values)), limit
        if right.any():
            rows["truncation"] = np.where(right, values, np.nan)
            problem = "is before the row's age, so the row could not be in the data; correct it"
            table.refuse(rows["truncation"] < oldest, limit, problem)
            table.notes.append(
                f"right truncation: a unit is in the data only as it failed by its '{limit}'"
            )
    if entry:
        # A failure's interval may begin before the entry, as long as it ends after it.
        late = (rows["entry"] > rows["age"]) & ~(rows["entry"] < rows["age_upper"])
        table.refuse(late, entry, "is later than the row's age; correct it")
        table.notes.append(f"late entry: column '{entry}', where a blank is 0")
    return entry


def marked_ages(numbers: Numbers, column: str) -> np.ndarray | None:
    """The events of ages written as 120+ or >120 (a survivor) and <5 (failed before), if any."""
    cells = numbers.table.cells(column)
    survivor, before = cells.matches(r">=? ?\d.*|\d.*\+"), cells.matches(r"<=? ?\d.*")
    if not (survivor | before).any():
        return None
    numbers.add(column, cells.replace(r"^[<>]=? ?| ?\+$", ""))
    numbers.table.notes.append(f"in '{column}', + or > marks a survivor and < an earlier failure")
    return np.select([survivor, before], [Event.SURVIVOR, Event.LEFT_CENSORED], Event.FAILURE)


def interval_ends(
    numbers: Numbers, column: str, start: np.ndarray, options: ReadOptions
) -> np.ndarray:
    """The ends of intervals: infinite where they are open, and NaN where they are blank."""
    table = numbers.table
    numbers.add(column, table.cells(column).replace(_NO_END, "inf"))
    end = numbers.signed(column)
    if options.open_end is None:
        finite = end[np.isfinite(end)]
        top = finite.max(initial=0)
        nines = (
            re.fullmatch(r"9{3,}|10{6,}", f"{top:.0f}")
            and not ((finite > top / 10) & (finite < top)).any()
        )
        marks = (end < 0) | ((end == 0) & (start > 0)) | ((end == top) & bool(nines))
        if marks.any():
            mark = quoted(table.columns[column][int(marks.argmax())])
            otherwise = "--open-end none if it is a real end" if nines else "correct it"
            raise table.fault(
                marks,
                column,
                f"may stand for an open end, so that the row's units survived; "
                f"{give('open_end', mark)} if so, or {otherwise}",
            )
    elif options.open_end != NONE:
        end[holding(table, column, [plain(options.open_end)])] = np.inf
    return end


def add_intervals(
    table: Table, rows: FileRows, end: np.ndarray, upper: str, has_status: bool
) -> None:
    bounded = np.isfinite(end)
    if not has_status:
        rows["event"][:] = np.where(bounded, Event.FAILURE, Event.SURVIVOR)
    age, failed = rows["age"], rows.failed
    age[np.isnan(age) & bounded] = np.where(failed, 0.0, end)[np.isnan(age) & bounded]
    table.refuse(end < age, upper, "is before the start of its interval; correct it")
    table.refuse(
        bounded & ~failed & (end != age),
        upper,
        "ends an interval, but the row is a survivor; if rows run from entry to exit, "
        f"{give('entry')} for the start and --age for the end",
    )
    table.refuse(np.isinf(end) & failed, upper, "is no end for a failure; correct it")
    rows["age_upper"] = np.where(bounded & (end > age), end, np.nan)
    table.notes.append(
        f"interval end: column '{upper}'; a blank start is 0, equal ends are an exact age, and a "
        f"blank end is {'an exact age' if has_status else 'a survivor'}"
    )


def found_by_inspection(table: Table, rows: FileRows, column: str) -> None:
    """A failure that an inspection finds came before it."""
    exact = rows["event"] == Event.FAILURE
    if "age_upper" in rows or not has_word(column, "inspect.*") or not exact.any():
        return
    if len(np.unique(rows["age"][rows.closing])) > 1:  # so each unit was inspected once
        rows["event"][exact] = Event.LEFT_CENSORED
        table.notes.append(f"a failure came at some time before its '{column}'")
    else:
        table.warn(
            "maybe-inspections",
            f"{table.name}: failures are read as coming exactly at their '{column}'. If they were "
            "only found then, add a column 'last inspected' with the age of the inspection before.",
            column=column,
        )


def add_left_censoring(table: Table, rows: FileRows, column: str) -> None:
    """A left-censored failure lies in (0, age], unless its row gives an interval."""
    no_interval = np.isnan(rows["age_upper"])
    if "age_upper" not in rows and (rows["event"] == Event.IN_INTERVAL).any():
        raise InputError(
            f"{table.name}: some failures are interval-censored, but no column holds the "
            f"intervals' ends; {give('age_upper')}, with their starts in '{column}'"
        )
    if (left := (rows["event"] == Event.LEFT_CENSORED) & no_interval & (rows["age"] > 0)).any():
        rows["age_upper"] = np.where(left, rows["age"], rows["age_upper"])
        rows["age"][left] = 0.0
