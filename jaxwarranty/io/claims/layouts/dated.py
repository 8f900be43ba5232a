"""Tables whose rows give a sale date and a claim date in place of an age."""

from dataclasses import replace

import numpy as np

from jaxwarranty.io.claims.cells.dates import Dates, read_dates
from jaxwarranty.io.claims.cells.quantities import Numbers
from jaxwarranty.io.claims.cells.table import Table
from jaxwarranty.io.claims.columns.approval import rejected_claims
from jaxwarranty.io.claims.columns.covariates import add_covariates, share_unit_dates
from jaxwarranty.io.claims.columns.details import add_claim_details, add_unit_dates
from jaxwarranty.io.claims.columns.events import (
    Context,
    mark_services,
    read_status,
    tell_of_lost_services,
)
from jaxwarranty.io.claims.columns.measures import (
    add_usage_and_count,
    ask_if_counts,
    count_column,
    usage_column,
)
from jaxwarranty.io.claims.columns.terms import add_terms
from jaxwarranty.io.claims.columns.units import Units, find_units, history_of, read_units
from jaxwarranty.io.claims.columns.vocabulary import few_values, holding, meaning
from jaxwarranty.io.claims.layouts.histories import check_histories, drop_check_ups, repeat_events
from jaxwarranty.io.claims.layouts.lives import (
    CLAIM_ROLES,
    PAST_COVER,
    SALE_ROLES,
    Lives,
    claim_days,
    in_unit,
    need,
    read_lives,
)
from jaxwarranty.io.claims.layouts.orders import ORDER_DAYS, claims_of
from jaxwarranty.io.claims.options import ReadOptions, give
from jaxwarranty.io.claims.rows import Event, FileRows, first_rows


def has_dates(table: Table) -> bool:
    """True if the table says when its units were sold, and when something happened to them."""
    sales = table.with_role(*SALE_ROLES)
    if start_rows(table) is not None:
        return True
    events = set(table.with_role(*CLAIM_ROLES, "end_date"))
    return any(events - {sale} for sale in sales)


def start_rows(table: Table) -> np.ndarray | None:
    """In a log with one column of dates, the rows that put each unit into service."""
    if table.with_role("sale_date", "ship_date") or not table.with_role(*CLAIM_ROLES):
        return None
    for name in table.with_role("status", "kind"):
        if found := [v for v in few_values(table, name) if meaning(v) == Event.START]:
            return holding(table, name, found)
    return None


def read_dated(table: Table, options: ReadOptions, repaired: bool) -> FileRows:
    untouched = table.copy()
    begins = None if options.sale_date else start_rows(table)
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
    if (unsure := idle & table.columns[claim].matches(r"(?i)unknown|\?")).any():
        problem = "is read as no claim, so the unit survives; if it did claim, fill in the date"
        table.warn(
            "unsure-claim-date",
            f"{table.fault(unsure, claim, problem)}.",
            column=claim,
            count=unsure.sum(),
        )
    if idle.any():
        table.notes.append(PAST_COVER)
    add_unit_dates(table, options, rows, "build_date")
    add_claim_details(table, options, rows, modes)
    share_unit_dates(table, rows)
    add_terms(table, options, rows)
    add_covariates(table, options, rows)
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
