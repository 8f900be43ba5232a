"""Ages from dates, and the tables whose rows give a sale date and a claim date."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.io.claims.columns.covariates import describe_units
from jaxwarranty.io.claims.columns.details import add_claim_details, add_unit_dates, optional_dates
from jaxwarranty.io.claims.columns.measures import (
    add_usage_and_count,
    age_scale,
    ask_if_counts,
    count_column,
    usage_column,
)
from jaxwarranty.io.claims.columns.status import (
    Context,
    mark_services,
    read_status,
    tell_of_lost_services,
)
from jaxwarranty.io.claims.columns.units import Units, find_units, history_of, read_units
from jaxwarranty.io.claims.columns.vocabulary import few_values, holding, meaning, rejected_claims
from jaxwarranty.io.claims.dates import (
    Dates,
    as_dates,
    last_day,
    month_number,
    read_dates,
    spelled,
)
from jaxwarranty.io.claims.layouts.histories import check_histories, drop_check_ups, repeat_events
from jaxwarranty.io.claims.layouts.orders import ORDER_DAYS, claims_of
from jaxwarranty.io.claims.names import has_word
from jaxwarranty.io.claims.numbers import Numbers
from jaxwarranty.io.claims.options import NONE, ReadOptions, give
from jaxwarranty.io.claims.rows import Event, FileRows, first_rows
from jaxwarranty.io.claims.table import Table, listed

# Ages from dates: when a unit began its service, when it claimed, and when it was last seen.

SALE_ROLES = ("sale_date", "ship_date", "service_date")
CLAIM_ROLES = ("claim_date", "service_date", "date", "report_date")
PAST_COVER = Remark(
    "ages-past-cover",
    "survivors' ages run to the export date, even past the end of their cover: "
    "if claims are seen only inside the cover, fit with the coverage",
)
AFTER_EXPORT = (
    "is after the export date; correct either. For the data as they stood on an earlier day, keep "
    "the true export date, and give that day as --as-of in analyze (as_of in [data])"
)
# Of several dates, the cover runs from the first that these name, and a claim's age to it.
_SALE_FIRST = ("warranty", "service|inservice")
_CLAIM_FIRST = ("fail.*|breakdown|incident|fault|occurre.*", "repair.*|ro|job|replace.*")


class Lives(NamedTuple):
    """When each row's unit began its service, and when it was last seen, in days since 1970."""

    column: str
    start: Dates
    export: np.ndarray
    end: np.ndarray

    @property
    def observed(self) -> np.ndarray:
        return _days_between(self.start, Dates(self.end, np.zeros(len(self.end), bool)))

    def take(self, index: np.ndarray) -> "Lives":
        start = Dates(self.start.days[index], self.start.monthly[index])
        return Lives(self.column, start, self.export[index], self.end[index])


def need(table: Table, option: str, given: str | None, *roles: str) -> str:
    """`Table.choose` for a column that must be there."""
    usual = [name for name in table.with_role(*roles[:1]) if table.filled(name).any()]
    for word in {"sale_date": _SALE_FIRST, "claim_date": _CLAIM_FIRST}.get(option, ()):
        named = [name for name in usual if has_word(name, word)]
        fullest = max((table.filled(name).sum() for name in usual), default=0)
        if given is None and len(named) == 1 and table.filled(named[0]).sum() == fullest:
            given = named[0]
    column = table.choose(option, given, *roles)
    if column is None:
        raise InputError(
            f"{table.name} has no {option.replace('_', ' ')} column among "
            f"{listed(table.columns, 30)}; {give(option)}"
            + (", or the sales file with --sales" if option == "sale_date" else "")
        )
    return column


def export_day(table: Table, options: ReadOptions) -> float | None:
    """The export date, if the user gave one and not a column of them."""
    if options.export_date in (None, NONE) or table.lookup(options.export_date or ""):
        return None
    day = last_day(options.export_date or "", options.date_order)
    if day is None:
        raise InputError(
            f"the export date '{options.export_date}' is neither a date nor a column of "
            f"{table.name}; {give('export_date', '2025-12-31')}"
        )
    table.notes.append(f"export date: {spelled(day)}")
    return float(day)


def read_lives(
    table: Table, options: ReadOptions, sale: str, start: Dates | None = None
) -> tuple[Lives, FileRows]:
    """Each row's unit's time in the fleet, and the row that would close it, with ages in days."""
    day = export_day(table, options)
    export = np.full(len(table), np.nan if day is None else day)
    if day is None and (column := table.choose("export_date", options.export_date, "export_date")):
        table.notes.append(f"export date: column '{column}'")
        export = read_dates(table, [column], options)[column].days
    start = start or read_dates(table, [sale], options)[sale]
    is_shipment = table.role(sale) == "ship_date" and not table.lookup(options.sale_date or "")
    dates = {"ship_date" if is_shipment else "sale_date": as_dates(start.days)}
    if not is_shipment and (found := optional_dates(table, options, "ship_date", "ship_date")):
        dates["ship_date"] = as_dates(found[1].days)
        if (unsold := np.isnan(start.days) & ~np.isnan(found[1].days)).any():
            start = Dates(*(np.where(unsold, *pair) for pair in zip(found[1], start, strict=True)))
            table.notes.append(
                f"{unsold.sum():,} rows have no '{sale}', so their ages count from '{found[0]}'"
            )
    table.reject(np.isnan(start.days), sale, "is no sale date; fill it in or remove the row")
    lives = Lives(sale, start, export, export)
    table.reject(lives.observed < 0, sale, AFTER_EXPORT)
    retired = np.zeros(len(table), bool)
    # Unlike the other dates, this one changes the fit, so its faults are never passed over.
    named = options.retirement_date
    if (named is None or table.lookup(named)) and (
        column := table.choose("retirement_date", named, "retirement_date")
    ):
        left = read_dates(table, [column], options)[column]
        table.reject(
            _days_between(start, left) < 0, column, "is before the unit's sale; correct it"
        )
        retired = ~np.isnan(left.days) & ~(left.days > export)
        lives = lives._replace(end=np.where(retired, left.days, export))
        table.notes.append(f"retirement date: column '{column}', where observation ends")
    events = np.where(retired, Event.RETIRED, Event.SURVIVOR)
    closing = FileRows.of(lives.observed, events, date=as_dates(lives.end), **dates)
    closing.export_day = None if np.isnan(export).all() else float(np.nanmax(export))
    return lives, closing


def _days_between(start: Dates, end: Dates) -> np.ndarray:
    """end − start. A date known only to its month is not before another in that month."""
    days = end.days - start.days
    loose = (days < 0) & (start.monthly | end.monthly)
    same_month = month_number(start.days[loose]) == month_number(end.days[loose])
    days[loose] = np.where(same_month, 0.0, days[loose])
    return days


def _days_to_claim(table: Table, claim: str, lives: Lives, claimed: Dates) -> np.ndarray:
    days, observed = _days_between(lives.start, claimed), lives.observed
    table.reject(days < 0, claim, "is before the unit's sale; correct it or remove the row")
    late = days > observed + 15 * claimed.monthly
    table.reject(
        late & (claimed.days > lives.export),
        claim,
        AFTER_EXPORT,
    )
    table.reject(late, claim, "is after the unit's retirement; correct either, or remove the row")
    return np.where(days > observed, observed, days)


def dated_unit(table: Table, options: ReadOptions, sale: str, claim: str) -> str:
    """The unit of ages made from dates."""
    unit = options.age_unit or "days"
    remedy = "" if options.age_unit else f"; for another unit, {give('age_unit', 'years')}"
    length = f" of {DAYS_IN[unit]:g} days" if unit in ("months", "years") else ""
    table.notes.append(f"age: in {unit}{length}, from '{sale}' to '{claim}', by whole days{remedy}")
    return unit


def claim_days(
    table: Table, options: ReadOptions, numbers: Numbers, claim: str, lives: Lives
) -> tuple[np.ndarray, np.ndarray, str]:
    """Each claim's age in days and its date, from a column of either, and the unit to report."""
    table.claim_column = claim
    if claim not in numbers.cells:
        claimed = read_dates(table, [claim], options)[claim]
        days = _days_to_claim(table, claim, lives, claimed)
        return (
            days,
            as_dates(lives.start.days + days),
            dated_unit(table, options, lives.column, claim),
        )
    scale, unit = age_scale(table, claim, options.age_unit)
    if unit is None:
        raise InputError(f"{table.name}: what unit is '{claim}' in? {give('age_unit', 'days')}")
    days = numbers.amounts(claim) * scale * DAYS_IN[unit]
    # An age in whole months may have been rounded up.
    late = days > lives.observed + DAYS_IN[unit] * scale
    table.reject(late, claim, "is more than the unit's age on the export date; correct either")
    table.refuse(days > 1e6, claim, "is too old for a calendar; correct it")
    return days, as_dates(np.fmin(lives.start.days + np.round(days), lives.end)), unit


def in_unit(rows: FileRows, unit: str) -> FileRows:
    """`rows`, whose ages are in days, with ages in `unit`."""
    rows["age"], rows.age_unit = rows["age"] / DAYS_IN[unit], unit
    return rows


# Tables whose rows give a sale date and a claim date in place of an age.


def has_dates(table: Table) -> bool:
    """True if the table says when its units were sold, and when something happened to them."""
    sales = table.with_role(*SALE_ROLES)
    if _start_rows(table) is not None:
        return True
    events = set(table.with_role(*CLAIM_ROLES, "end_date"))
    return any(events - {sale} for sale in sales)


def _start_rows(table: Table) -> np.ndarray | None:
    """In a log with one column of dates, the rows that put each unit into service."""
    if table.with_role("sale_date", "ship_date") or not table.with_role(*CLAIM_ROLES):
        return None
    for name in table.with_role("status", "kind"):
        if found := [v for v in few_values(table, name) if meaning(v) == Event.START]:
            return holding(table, name, found)
    return None


def read_dated(table: Table, options: ReadOptions, repaired: bool) -> FileRows:
    untouched = table.copy()
    begins = None if options.sale_date else _start_rows(table)
    given = options.sale_date or (None if table.with_role("sale_date") else options.ship_date)
    sale = need(table, "sale_date", given, *SALE_ROLES) if begins is None else None
    age = table.choose("age", options.age)
    claim = age or need(table, "claim_date", options.claim_date, *CLAIM_ROLES, "end_date")
    usage, count = usage_column(table, options), count_column(table, options)
    units = read_units(table, options)
    ask_if_counts(table, count, "count", options)
    table.summary = count is not None and units is None
    rejected = rejected_claims(table, options)
    start = None if begins is None else _first_dates(table, options, claim, units, begins)
    lives, closing = read_lives(table, options, sale or claim, start)

    # A claim may have been rejected just because its date is impossible.
    if rejected.any():
        table.columns[claim] = table.columns[claim].blanked(rejected)
    numbers = Numbers(table, [age, usage, count], options.decimal)
    days, dates, age_unit = claim_days(table, options, numbers, claim, lives)
    has_claim = table.filled(claim)
    is_end = table.role(claim) == "end_date" and options.claim_date is None
    other_sign = not has_claim.all() and not is_end
    context = Context(other_sign, history_of(units, days), ~has_claim, count)
    events, modes = read_status(table, options, context)
    if events is None:
        table.refuse(
            has_claim & is_end & (options.status is None),
            claim,
            f"may be a failure or the end of observation; {give('claim_date')} if it is a "
            "failure, or --status for the column that says which",
        )
        table.notes.append(f"a row is a failure if '{claim}' is filled in, and else a survivor")
        events = np.where(has_claim, Event.FAILURE, Event.SURVIVOR)
    rows = FileRows.of(
        np.where(has_claim, days, closing["age"]), np.where(rejected, Event.VOID, events)
    )
    mark_services(table, options, rows["event"])
    _check_events(table, rows, claim, has_claim, lives)
    idle = ~has_claim & rows.closing
    rows["event"][idle] = np.maximum(rows["event"], closing["event"])[idle]
    rows["age"][rejected] = np.nan_to_num(rows["age"][rejected])
    rows["date"], rows.export_day = np.where(has_claim, dates, closing["date"]), closing.export_day
    rows.inherit(closing, np.arange(len(table)))
    if units:
        rows["unit"] = units.codes
        check_one_sale(table, units.codes, lives)
    add_usage_and_count(rows, numbers, usage, count)
    if units is None and (found := find_units(table, options, rows, repaired)):
        vars(table).update(vars(untouched))
        return read_dated(table, replace(options, unit=found.column or "one"), repaired)
    unsure = idle & table.columns[claim].matches(r"(?i)unknown|\?")
    problem = "is read as no claim, so the unit survives; if it did claim, fill in the date"
    table.doubt("unsure-claim-date", unsure, claim, problem)
    if idle.any():
        table.notes.append(PAST_COVER)
    add_unit_dates(table, options, rows, "build_date")
    add_claim_details(table, options, rows, modes)
    describe_units(table, options, rows)
    closing.inherit(rows, np.arange(len(table)))
    rows = claims_of(table, rows, units, ORDER_DAYS)
    if units:
        rows = drop_check_ups(table, options, rows, units.column or claim)
        check_histories(table, rows, units.column or claim, usage)
        rows = repeat_events(table, rows, units.column or claim)
        rows = _close_histories(table, rows, closing, units.codes)
        return in_unit(rows.take(rows["event"] != Event.START), age_unit)
    if closing.export_day is not None:
        table.notes.append(
            f"a unit leaves observation at its claim; to keep it in the field, {give('unit')}"
        )
    # A unit whose only row is a service, or a claim that does not count, has survived.
    unharmed = np.isin(rows["event"], [Event.VOID, Event.SERVICE])
    if unharmed.any() and rows.closing.any():
        survivors = closing.take(rows["row"][unharmed])
        if "count" in rows:
            survivors["count"] = rows["count"][unharmed]
        rows = rows.followed_by(survivors.take(~np.isnan(survivors["age"])))
    tell_of_lost_services(table, rows)
    return in_unit(rows.take(rows["event"] != Event.SERVICE), age_unit)


def _first_dates(
    table: Table, options: ReadOptions, column: str, units: Units | None, begins: np.ndarray
) -> Dates:
    codes = units.codes if units else np.zeros(len(table), np.int64)
    times = np.bincount(codes, begins)[codes]
    problem = f"needs one row that starts its unit's service; add it, or {give('unit')}"
    table.refuse(times != 1, (units and units.column) or column, problem)
    source = np.zeros(codes.max() + 1, np.int64)
    source[codes[begins]] = np.flatnonzero(begins)
    dates = read_dates(table, [column], options)[column]
    table.notes.append("each unit's ages count from the row that starts its service")
    return Dates(dates.days[source[codes]], dates.monthly[source[codes]])


def _check_events(
    table: Table, rows: FileRows, claim: str, has_claim: np.ndarray, lives: Lives
) -> None:
    event = rows["event"]
    table.refuse(
        np.isin(event, [Event.LEFT_CENSORED, Event.IN_INTERVAL])
        | ((event == Event.START) & (rows["age"] > 0)),
        claim,
        "is censored on the left, or starts observation late, which needs ages in place of dates",
    )
    undated = ~has_claim & ~rows.closing & (event != Event.VOID)
    table.reject(undated, claim, "is not enough for a failure; fill it in", rare=True)
    table.refuse(
        ~has_claim & rows.closing & np.isnan(lives.end),
        claim,
        f"marks a survivor, whose age needs the export date; {give('export_date', 'YYYY-MM-DD')}",
    )


def check_one_sale(table: Table, codes: np.ndarray, lives: Lives) -> None:
    table.reject(
        lives.start.days != lives.start.days[first_rows(codes)][codes],
        lives.column,
        "differs from the same unit's earlier sale date; correct it, or "
        f"{give('unit', 'none')} if the ids are not of single units",
        rare=True,
    )


def _close_histories(
    table: Table, rows: FileRows, closing: FileRows, codes: np.ndarray
) -> FileRows:
    """Adds a closing row for each unit that has none. `closing` has one for each table row."""
    # A retirement, which one of a unit's rows may hold alone, comes before the latest export.
    order = np.lexsort((-np.nan_to_num(closing["age"], nan=-1), -closing["event"]))
    closing = closing.take(order[first_rows(codes[order])])
    closing["unit"] = np.arange(len(closing))
    counted = rows["event"] != Event.VOID
    oldest = np.zeros(len(closing))
    np.maximum.at(oldest, rows["unit"][counted], rows["age"][counted])
    closing["age"] = np.maximum(closing["age"], oldest)
    if "count" in rows:
        closing["count"] = np.ones(len(closing))
        closing["count"][rows["unit"]] = rows["count"]
    still_open = ~np.isnan(closing["age"])
    still_open[rows["unit"][rows.closing]] = False
    if still_open.any():
        table.notes.append(
            f"{still_open.sum():,} units that claimed stay observed to the export date"
        )
    return rows.followed_by(closing.take(still_open))
