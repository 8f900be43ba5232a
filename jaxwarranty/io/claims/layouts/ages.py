"""Tables whose rows give ages: exact ones or intervals, with or without late entry."""

from dataclasses import replace

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.dates import as_dates
from jaxwarranty.io.claims.cells.quantities import Numbers, plain_numbers
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.columns.approval import rejected_claims
from jaxwarranty.io.claims.columns.covariates import add_covariates, share_unit_dates
from jaxwarranty.io.claims.columns.details import add_claim_details, add_unit_dates, optional_dates
from jaxwarranty.io.claims.columns.events import Context, mark_services, read_status
from jaxwarranty.io.claims.columns.measures import (
    add_usage_and_count,
    age_scale,
    ask_if_counts,
    count_column,
    tally_of,
    usage_column,
)
from jaxwarranty.io.claims.columns.terms import add_terms
from jaxwarranty.io.claims.columns.units import Units, find_units, history_of, read_units
from jaxwarranty.io.claims.layouts import censoring, histories
from jaxwarranty.io.claims.layouts.lives import export_day
from jaxwarranty.io.claims.layouts.orders import claims_of
from jaxwarranty.io.claims.names import UNIT_ROLES, has_word, hints_at, role
from jaxwarranty.io.claims.options import ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows, starts

AGE_ROLES = ("age", "hours", "gap")


def read_ages(table: Table, options: ReadOptions, repaired: bool) -> FileRows:
    untouched = table.copy()
    truncation = censoring.truncation_columns(table, options)
    age, upper = age_columns(table, options)
    usage, count = usage_column(table, options), count_column(table, options)
    units = read_units(table, options)
    _check_counts(table, options, count, units)
    ask_if_counts(table, count, "count", options)
    table.summary = count is not None and units is None
    rejected = rejected_claims(table, options)

    numbers = Numbers(table, [age, upper, *truncation[:2], usage, count], options.decimal)
    marks = censoring.marked_ages(numbers, age)
    start = numbers.amounts(age)
    end = censoring.interval_ends(numbers, upper, start, options) if upper else None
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
            censoring.add_intervals(table, rows, end, upper, events is not None)
    table.reject(np.isnan(rows["age"]), age, "is no age; fill it in or remove the row", rare=True)
    if units is None:
        censoring.found_by_inspection(table, rows, age)
    censoring.add_left_censoring(table, rows, age)
    entry = censoring.add_truncation(rows, numbers, truncation, options) or entry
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
    share_unit_dates(table, rows)
    add_terms(table, options, rows)
    add_covariates(table, options, rows)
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
