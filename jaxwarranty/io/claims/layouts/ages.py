"""Tables whose rows give ages: exact ones or intervals, with or without late entry."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.columns.covariates import describe_units
from jaxwarranty.io.claims.columns.details import add_claim_details, add_unit_dates, optional_dates
from jaxwarranty.io.claims.columns.measures import (
    add_usage_and_count,
    age_scale,
    ask_if_counts,
    count_column,
    tally_of,
    usage_column,
)
from jaxwarranty.io.claims.columns.status import Context, mark_services, read_status
from jaxwarranty.io.claims.columns.units import Units, find_units, history_of, read_units
from jaxwarranty.io.claims.columns.vocabulary import few_values, holding, plain, rejected_claims
from jaxwarranty.io.claims.dates import as_dates
from jaxwarranty.io.claims.layouts import histories
from jaxwarranty.io.claims.layouts.dated import export_day
from jaxwarranty.io.claims.layouts.orders import claims_of
from jaxwarranty.io.claims.names import UNIT_ROLES, has_word, hints_at, role, words
from jaxwarranty.io.claims.numbers import Numbers, plain_numbers
from jaxwarranty.io.claims.options import NONE, ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows, starts
from jaxwarranty.io.claims.table import Table, listed

AGE_ROLES = ("age", "hours", "gap")


def read_ages(table: Table, options: ReadOptions, repaired: bool) -> FileRows:
    untouched = table.copy()
    truncation = _truncation_columns(table, options)
    age, upper = age_columns(table, options)
    usage, count = usage_column(table, options), count_column(table, options)
    units = read_units(table, options)
    _check_counts(table, options, count, units)
    ask_if_counts(table, count, "count", options)
    table.summary = count is not None and units is None
    rejected = rejected_claims(table, options)

    numbers = Numbers(table, [age, upper, *truncation[:2], usage, count], options.decimal)
    marks = _marked_ages(numbers, age)
    start = numbers.amounts(age)
    end = interval_ends(numbers, upper, start, options) if upper else None
    history = history_of(units, start if end is None else np.fmax(start, end))
    context = Context(bool(upper) or marks is not None, history, rejected, count, bool(upper))
    events, modes = read_status(table, options, context)
    scale, age_unit = age_scale(table, age, options.age_unit)
    rows = FileRows.of(start, next(e for e in (events, marks, Event.FAILURE) if e is not None))
    if events is None and marks is None and not upper:
        table.notes.append("there is no status column, so every row is a failure")
    mark_services(table, options, rows["event"])
    entry = None
    if upper and end is not None:
        if options.age_upper is None and _are_windows(rows, end, upper, units, events is not None):
            rows["entry"], rows["age"], entry = np.nan_to_num(start), end, age
            table.notes.append(
                f"each row is watched from '{age}' to '{upper}', and ends as it says"
            )
        else:
            if has_word(age, "inspected|inspection"):  # a survivor was last seen at the end
                start[rows.closing & np.isfinite(end)] = end[rows.closing & np.isfinite(end)]
            _add_intervals(table, rows, end, upper, events is not None)
    table.reject(np.isnan(rows["age"]), age, "is no age; fill it in or remove the row", rare=True)
    if units is None:
        _found_by_inspection(table, rows, age)
    _add_left_censoring(table, rows, age)
    entry = _add_truncation(rows, numbers, truncation, options) or entry
    if units:
        rows["unit"] = units.codes
    add_usage_and_count(rows, numbers, usage, count, options.count is not None)
    rows["event"][rejected & (rows.failed | (rows["event"] == Event.SERVICE))] = Event.VOID
    _add_dates(table, options, rows)
    if units is None and (found := find_units(table, options, rows, repaired)):
        vars(table).update(vars(untouched))  # the status may read differently within histories
        return read_ages(table, replace(options, unit=found.column or "one"), repaired)
    if units:
        histories.sum_gaps(table, options, rows, age)
    add_claim_details(table, options, rows, modes)
    describe_units(table, options, rows)
    rows = claims_of(table, rows, units, open_for=0.0)
    if units:
        column = units.column or age
        rows = histories.take_starts(table, rows, age)
        if entry:
            rows = histories.join_windows(table, rows, entry)
        rows = histories.drop_check_ups(table, options, rows, column)
        histories.check_histories(table, rows, column, usage)
        always = count is not None and tally_of(count) == "failures"
        rows = histories.repeat_events(table, rows, column, always)
    else:
        _check_single_rows(table, options, rows, age)
        if rows.closing.any():  # a unit whose claim does not count was still alive then
            rows.survive(rows["event"] == Event.VOID)
    rows.scale(scale)
    rows.age_unit = age_unit
    return rows


def age_columns(table: Table, options: ReadOptions) -> tuple[str, str | None]:
    """The column of ages or of intervals' starts, and that of their ends."""
    lower, upper = table.with_role("lower"), table.with_role("upper")
    if options.age is None and len(lower) == 1 and has_word(lower[0], "inspected|inspection"):
        ends = upper or table.with_role("age", "hours")
        if len(ends) == 1 and options.age_upper is None:
            return table.use(lower[0]), table.use(ends[0])
    if options.age is None and lower and upper and (ages := table.with_role("age", "hours")):
        _ask_if_interval(table, ages[0], lower[0], upper[0])
    roles = ["age", *(["lower"] if options.age_upper or upper else []), "hours", "gap"]
    age = table.choose("age", options.age, *roles)
    likely = [name for name in table.columns if hints_at(name, "age") and name not in table.used]
    dated = table.with_role("sale_date", "ship_date", "service_date", "claim_date", "date")
    if age is None and options.age is None and not likely and not dated:
        age = table.choose("age", None, "usage")
        if age:
            table.notes.append(f"there is no age column, so '{age}' is the one axis")
    if age is None:
        problem = f"{listed(likely)} might be the age" if likely else "no column is named as an age"
        dates = ", or --sale-date and --claim-date" * any(map(table.holds_dates, table.columns))
        raise InputError(
            f"{table.name}: {problem}; {give('age')}{dates}. "
            f"The columns are {listed(table.columns, 30)}"
        )
    # An "end" is an interval's only beside a "start"; an "upper" always is.
    plainly = any(has_word(name, "upper|time2|2") for name in table.with_role("upper"))
    roles = ["upper"] if role(age) == "lower" or plainly else []
    return age, table.choose("age_upper", options.age_upper, *roles)


def _ask_if_interval(table: Table, age: str, lower: str, upper: str) -> None:
    own, start, end = (plain_numbers(table, name) for name in (age, lower, upper))
    if own is None or start is None or end is None:
        return
    with np.errstate(invalid="ignore"):
        if np.allclose(own, end - start):
            return
    side = "entry" if not (own > start).any() else "truncation" if not (own < end).any() else None
    flags = f"--age {quoted(lower)} --age-upper {quoted(upper)}"
    flags += f" --{side} {quoted(age)}" if side else ""
    meaning = {"entry": "the age of entry", "truncation": "a right truncation"}.get(side or "")
    raise InputError(
        f"{table.name}: either '{age}' is the age, or '{lower}' and '{upper}' are an interval"
        f"{f' and {age!r} is {meaning}' if meaning else ''}; give {flags} for the interval, or "
        f"--age {quoted(age)} --age-upper none (or the same keys in [data])"
    )


def _check_counts(
    table: Table, options: ReadOptions, count: str | None, units: Units | None
) -> None:
    has_ids = any(table.role(name) in UNIT_ROLES for name in table.used)
    if count and options.count is None and units is None and has_ids and tally_of(count):
        table.refuse(
            ~table.cells(count).matches(r"1(\.0*)?"),
            count,
            "seems to count one unit's failures so far, which does not say when they came; give "
            f"each failure a row with its age, or {give('count', quoted(count))} if a row is that "
            "many units",
        )


def _are_windows(
    rows: FileRows, end: np.ndarray, upper: str, units: Units | None, has_status: bool
) -> bool:
    """True if rows run from an entry to an exit, and are no intervals that hold a failure."""
    censored = np.isin(rows["event"], [Event.LEFT_CENSORED, Event.IN_INTERVAL]).any()
    if censored or not (np.isfinite(end) & (end >= rows["age"])).all():
        return False
    says_so = has_word(upper, "t?stop|t1")
    if units is None:
        return says_so and has_status
    order = np.lexsort((end, units.codes))
    follows = ~starts(units.codes[order])
    joined = (rows["age"][order] == np.roll(end[order], 1))[follows]
    return says_so or bool(has_status and joined.any() and joined.all())


def _add_dates(table: Table, options: ReadOptions, rows: FileRows) -> None:
    rows.export_day = export_day(table, options)
    add_unit_dates(table, options, rows, "sale_date", "ship_date", "build_date")
    if found := optional_dates(table, options, "claim_date", "claim_date", "service_date", "date"):
        rows["date"] = as_dates(found[1].days)
    if found := optional_dates(table, options, "retirement_date", "retirement_date"):
        retired = rows.closing & ~np.isnan(found[1].days)
        rows["event"][retired] = Event.RETIRED
        rows["date"] = np.where(retired, as_dates(found[1].days), rows["date"])


def _check_single_rows(table: Table, options: ReadOptions, rows: FileRows, age: str) -> None:
    if options.times == "gaps" or table.role(age) == "gap":
        table.notes.append(
            "with no ids, each time between failures is read as the life of a new unit; "
            f"for one machine's history, {give('unit', 'one')}"
        )
    for event, what in ((Event.START, "the start of a history"), (Event.SERVICE, "a service")):
        table.refuse(
            table.at(rows["row"][rows["event"] == event]),
            age,
            f"is {what}, but no column says of which unit; {give('unit')}, or --unit one if all "
            "rows are one unit's",
        )


# Ages that are known only in part: intervals, left censoring and truncation.

_NO_END = r"^(\+?∞|open|infinite|\+|>.*|unbounded|censored|running)$"


class Truncation(NamedTuple):
    """The columns of entry ages, of limits on either side, and of each limit's side."""

    entry: str | None
    limit: str | None
    side: str | None


def _truncation_columns(table: Table, options: ReadOptions) -> Truncation:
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


def _add_truncation(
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


def _marked_ages(numbers: Numbers, column: str) -> np.ndarray | None:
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


def _add_intervals(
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


def _found_by_inspection(table: Table, rows: FileRows, column: str) -> None:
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


def _add_left_censoring(table: Table, rows: FileRows, column: str) -> None:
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
