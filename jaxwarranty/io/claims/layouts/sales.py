"""A claims file joined to a sales file, which supplies the survivors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import differ
from jaxwarranty.io.claims.columns.covariates import LIMITS, add_covariates, add_terms, limit_column
from jaxwarranty.io.claims.columns.details import (
    add_claim_details,
    add_unit_dates,
    by_place,
    in_order,
    unnamed_dates,
)
from jaxwarranty.io.claims.columns.measures import (
    add_usage_and_count,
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
from jaxwarranty.io.claims.columns.units import Units, read_units
from jaxwarranty.io.claims.columns.vocabulary import rejected_claims
from jaxwarranty.io.claims.dates import as_dates, as_days, may_be_dates, month_number, read_dates
from jaxwarranty.io.claims.layouts.charts.totals import CALENDAR_REMEDY
from jaxwarranty.io.claims.layouts.dated import (
    AFTER_EXPORT,
    CLAIM_ROLES,
    PAST_COVER,
    SALE_ROLES,
    Lives,
    check_one_sale,
    claim_days,
    in_unit,
    need,
    read_lives,
)
from jaxwarranty.io.claims.layouts.histories import check_histories, repeat_events
from jaxwarranty.io.claims.layouts.orders import ORDER_DAYS, claims_of
from jaxwarranty.io.claims.names import DATE_ROLES, UNIT_ROLES, has_word, hints_at
from jaxwarranty.io.claims.numbers import Numbers
from jaxwarranty.io.claims.options import NONE, ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows, combined, first_rows, starts
from jaxwarranty.io.claims.table import (
    Table,
    ids,
    listed,
    places,
    refuse_rounded,
    repeats,
    share_found,
)

_MOSTLY = 0.8  # of a key's values are different, and of the claims' are found among them


class Sales(NamedTuple):
    """`rows` has a closing row, and `lives` an entry, for each row of the `table`."""

    table: Table
    lives: Lives
    rows: FileRows


def read_with_sales(claims: Table, table: Table, options: ReadOptions) -> FileRows:
    claims.keep(~rejected_claims(claims, options, only_claims=True))
    if not len(claims):
        raise InputError(f"{claims.name}: no claim counts; {give('approved', 'VALUE,VALUE')}")
    _check_claims_are_timed(claims, options)
    given = options.sale_date if table.lookup(options.sale_date or "") else None
    if given is None and not table.with_role("sale_date"):
        given = table.lookup(options.ship_date or "")
    if given is None and not table.with_role(*SALE_ROLES, "date"):
        given = by_place(table, options, "sale_date", -1)
    sale = need(table, "sale_date", given, *SALE_ROLES, "date")
    count = table.choose("sales_count", options.sales_count, "sold", "count")
    ask_if_counts(table, count, "sales_count", options)
    keys = _keys(claims, table, options, has_counts=count is not None)
    sales = _read_sales(table, options, sale, count, keys is not None)
    if keys:
        rows = _join_by_id(claims, sales, *keys, options)
    else:
        rows = _join_by_date(claims, sales, options)
    table.notes.append(PAST_COVER)
    if others := [n for n in claims.unread() if claims.role(n) is None and not table.lookup(n)]:
        claims.notes.append(
            f"{listed(others)} cannot be a group or covariate, as only units that claimed have it"
        )
    return in_unit(rows, rows.age_unit or "days")


def _check_claims_are_timed(claims: Table, options: ReadOptions) -> None:
    """Without a date or an age, the other questions about the columns would lead nowhere."""
    others = [name for name in claims.unused() if claims.role(name) not in SALE_ROLES[:2]]
    timed = [
        name
        for name in others
        if claims.role(name) in (*CLAIM_ROLES, "age", "hours")
        or hints_at(name, "age")
        or (
            may_be_dates(claims, name) and (claims.holds_dates(name) or not hints_at(name, "usage"))
        )
    ]
    usages = [name for name in others if hints_at(name, "usage")]
    if usages and not (timed or options.age or options.claim_date):
        raise InputError(
            f"{claims.name} gives each claim's usage, '{usages[0]}', but not its date or age, and "
            "the sales give no usage, so the claims and the units still running share no scale. "
            "Add a column 'claim date'; or list all units in one table, each with its usage and a "
            "status"
        )


def _keys(
    claims: Table, sales: Table, options: ReadOptions, has_counts: bool
) -> tuple[str, str] | None:
    """The columns of ids that the claims and the sales share: by name, or else by their values."""
    if NONE in (options.unit, options.sales_unit):
        return None
    own = claims.find(options.unit, "unit") if options.unit else None
    given = sales.find(options.sales_unit, "sales_unit") if options.sales_unit else None
    given = given or (sales.lookup(own) if own else None)
    own = own or (claims.lookup(given) if given else None)
    usual = [next(filter(None, map(t.with_role, UNIT_ROLES)), []) for t in (claims, sales)]
    mine, theirs = [own] if own else usual[0], [given] if given else usual[1]
    named = [(a, b) for a in mine for b in theirs]
    alike = [(claims.lookup(b), b) for b in sales.unused() if sales.role(b) not in DATE_ROLES]
    coded = [
        [name for name in table.unused() if table.columns[name].mostly(r"\S*[a-z]\S*\d\S*")]
        for table in (claims, sales)
    ]
    others = [*alike, *((a, b) for a in coded[0] for b in coded[1])]
    if has_counts and claims.with_role("sale_date", "ship_date"):
        others = []  # cohorts by date, where a shared column is a group
    for a, b in (*named, *others):
        if a is None or own not in (None, a) or given not in (None, b) or sales.holds_dates(b):
            continue
        is_key = repeats(sales, b) <= max((1 - _MOSTLY) * len(sales), (a, b) in named)
        is_key &= (a, b) in named or (sales.role(b) in (None, "order", *UNIT_ROLES))
        if is_key and share_found(ids(claims, a), ids(sales, b)) >= _MOSTLY:
            return claims.use(a), sales.use(b)
    if named and (not has_counts or options.sales_unit or not claims.with_role(*SALE_ROLES)):
        return need(claims, "unit", own, *UNIT_ROLES), need(sales, "sales_unit", given, *UNIT_ROLES)
    return None


def _read_sales(
    table: Table, options: ReadOptions, sale: str, count: str | None, has_ids: bool
) -> Sales:
    lives, rows = read_lives(table, options, sale)
    if rows.export_day is None:
        raise InputError(
            f"{table.name}: the ages of the units sold need the last day that the claims cover; "
            + give("export_date", "YYYY-MM-DD")
        )
    table.refuse(np.isnan(lives.end), sale, "has no export date beside it; fill that in")
    one_a_date = 1 < len(table) == len(np.unique(lives.start.days))
    has_ids = has_ids or bool(options.sales_unit or options.unit or table.with_role(*UNIT_ROLES))
    if one_a_date and not (count or options.sales_count or has_ids):
        raise InputError(
            f"{table.name} has one row for each date, but no column of numbers sold or of ids; "
            f"{give('sales_count')}, --sales-unit, or --sales-count none if each row is one unit"
        )
    add_terms(table, options, rows)
    if count:
        rows["count"] = Numbers(table, [count], options.decimal).counts(count)
    each = f"as many units as '{count}' says" if count else "one unit"
    table.notes.append(f"sales: each row of {table.name} is {each}, sold on '{sale}'")
    return Sales(table, lives, rows)


# The two sides of the join: the units sold, and the claims.


def _claim_rows(
    claims: Table, options: ReadOptions, lives: Lives, units: Units | None, **owner: np.ndarray
) -> tuple[FileRows, str | None]:
    """The claims with ages in days, and their usage column."""
    by_date = options.claim_date or claims.with_role(*CLAIM_ROLES[:-1])
    age = claims.choose("age", options.age, *([] if by_date else ["age"]))
    given = options.claim_date
    if not age and not by_date:
        given = by_place(claims, options, "claim_date", 0)
    claim = age or need(claims, "claim_date", given, *CLAIM_ROLES)
    usage, count = usage_column(claims, options), count_column(claims, options)
    events, modes = read_status(claims, options, Context(other_sign=True))
    claims.reject(~claims.filled(claim), claim, "is not enough for a claim; fill it in")
    numbers = Numbers(claims, [age, usage, count], options.decimal)
    days, dates, age_unit = claim_days(claims, options, numbers, claim, lives)
    rows = FileRows.of(days, Event.FAILURE if events is None else events, date=dates, **owner)
    rows.age_unit, rows.export_day = age_unit, float(lives.export.max())
    mark_services(claims, options, rows["event"])
    claims.refuse(
        (rows["event"] != Event.FAILURE) & (rows["event"] != Event.SERVICE),
        claim,
        "is not a failure by its status, but survivors come from the sales file; remove the row, "
        f"or {give('status', 'none')} if every row is a claim",
    )
    add_usage_and_count(rows, numbers, usage, count)
    add_claim_details(claims, options, rows, modes)
    if given is None and has_word(claim, "claim.*"):
        _doubt_claim_date(claims, options, claim, lives, as_days(dates))
    return claims_of(claims, rows, units, ORDER_DAYS), usage


def _doubt_claim_date(
    claims: Table, options: ReadOptions, claim: str, lives: Lives, claimed: np.ndarray
) -> None:
    """A "claim date" is that of the report, if another date lies between it and the sale."""
    for name, days in unnamed_dates(claims, options).items():
        if in_order(days, claimed) and np.nanmedian(days - lives.start.days) > 0:
            claims.warn(
                "maybe-failure-date",
                f"{claims.name}: '{name}' comes before '{claim}', and may be the day of the "
                f"failure; if so, {give('claim_date', quoted(name))}.",
                column=name,
            )


# Claims matched to their sales by id.


def _join_by_id(claims: Table, sales: Sales, own: str, key: str, options: ReadOptions) -> FileRows:
    table, fleet = sales.table, sales.rows
    refuse_rounded(table, key)
    refuse_rounded(claims, own)
    known = ids(table, key)
    table.reject(~known.filled, key, "is no id; fill it in")
    by_date = np.argsort(sales.lives.start.days, kind="stable")
    first = by_date[first_rows(known.codes[by_date])]
    table.reject(~table.at(first), key, "is sold twice; keep one row for each unit")
    found = places(ids(claims, own), known)
    if (found < 0).any() and table.whole and len(table.whole) > len(table):
        listed = places(ids(claims, own), ids(table.whole, key)) >= 0
        problem = f"is a unit whose row in {table.name} is impossible; correct that row"
        claims.reject((found < 0) & listed, own, problem)
    claims.reject(
        found < 0, own, f"is not in column '{key}' of {table.name}; add its sale or remove it"
    )
    lot = first[found]
    claims.reject(fleet["count"][lot] == 0, own, f"has a number sold of 0 in {table.name}")
    add_unit_dates(table, options, fleet, "build_date")
    add_covariates(table, options, fleet)
    rows, usage = _claim_rows(claims, options, sales.lives.take(lot), Units(lot, own), lot=lot)
    _compare_sale_dates(claims, table, sales.lives.take(lot), options)
    # The sales file speaks for the unit, where the claims repeat what it says.
    claims.used.update(n for n in claims.columns if table.lookup(n) in fleet.covariates)
    rows = rows.take(rows["event"] != Event.VOID)
    rows["unit"], fleet["unit"] = rows["lot"], np.arange(len(fleet))
    rows = repeat_events(claims, rows, own, always=True)
    rows.inherit(fleet, rows["lot"])
    if (fleet["count"] > 1).any():
        fleet = _split_lots(rows, fleet)
        claims.notes.append("claims on a sale of several units are taken to be different units'")
    elif (fleet["count"] == 1).all():
        fleet.columns.pop("count", None)
    check_histories(claims, rows, own, usage)
    claims.notes.append(
        f"unit: column '{own}', matched to '{key}' of the sales; all {fleet['count'].sum():,.0f} "
        f"units stay observed to the export date, the {len(np.unique(rows['unit'])):,} that "
        "claimed included"
    )
    np.maximum.at(fleet["age"], rows["unit"], rows["age"])
    return rows.followed_by(fleet)


def _compare_sale_dates(claims: Table, sales: Table, sold: Lives, options: ReadOptions) -> None:
    """Warns if the claims state another sale date than the one from which their ages count."""
    for name in claims.with_role("sale_date"):
        try:
            own = read_dates(claims.copy(), [name], options)[name]
        except InputError:
            continue  # a column that is not used need not be readable
        slack = np.where(own.monthly | sold.start.monthly, 31, 1)
        apart = abs(own.days - sold.start.days) > slack
        problem = f"differs from '{sold.column}' in {sales.name}, from which the ages count"
        claims.doubt("sale-dates-differ", apart, name, f"{problem}; correct either")


def _split_lots(rows: FileRows, fleet: FileRows) -> FileRows:
    """Gives each claim a unit of its sale, in turn. Returns the fleet with those units apart."""
    order = np.lexsort((rows["age"], rows["lot"]))
    visits = combined(
        rows["lot"], rows["age"], rows["order"], np.where(rows["order"] < 0, rows["row"], 0)
    )
    is_new = np.zeros(len(rows), bool)
    is_new[first_rows(visits)] = True
    is_new |= rows["order"] < 0
    turn = np.cumsum(is_new[order]) - 1
    lot = rows["lot"][order]
    turn -= np.maximum.accumulate(turn * starts(lot))
    own = combined(lot, turn % fleet["count"][lot])
    rows["unit"] = np.empty(len(rows), np.int64)
    rows["unit"][order] = len(fleet) + own
    apart = fleet.take(lot[first_rows(own)])
    fleet["count"] = fleet["count"] - np.bincount(apart["unit"], minlength=len(fleet))
    apart["count"], apart["unit"] = np.ones(len(apart)), len(fleet) + np.arange(len(apart))
    return fleet.followed_by(apart)


# Claims matched to the numbers sold on their sale date, or in its month.


def _join_by_date(claims: Table, sales: Sales, options: ReadOptions) -> FileRows:
    given = options.sale_date if claims.lookup(options.sale_date or "") else None
    same = None if claims.with_role("sale_date") else claims.lookup(sales.lives.column)
    sale = claims.choose("sale_date", given or same, "sale_date", "ship_date")
    is_only_date = (
        sale and claims.role(sale) == "date" and not claims.with_role(*CLAIM_ROLES, "age")
    )
    if sale is None or (
        is_only_date
        and not (given or options.claim_date or options.age or unnamed_dates(claims, options))
    ):
        raise InputError(
            f"{claims.name} and {sales.table.name} need a column of ids or of sale dates in "
            f"common; {give('unit')} and --sales-unit, or --sale-date. If the claims are known "
            f"only by the period in which they came, {CALENDAR_REMEDY}"
        )
    if np.ptp(sales.lives.export) > 0:
        raise InputError(
            f"{sales.table.name}: sales without ids need one export date; "
            + give("export_date", "YYYY-MM-DD")
        )
    sold = read_dates(claims, [sale], options)[sale]
    export = np.full(len(claims), sales.lives.export[0])
    lives = Lives(sale, sold, export, export)
    claims.reject(np.isnan(sold.days), sale, "is no sale date; fill it in or remove the row")
    claims.reject(lives.observed < 0, sale, AFTER_EXPORT)
    units = read_units(claims, options)
    if units:
        check_one_sale(claims, units.codes, lives)
    cohort, fleet = _cohorts(claims, sales, lives, options)
    rows, usage = _claim_rows(
        claims, options, lives, units, **({"unit": units.codes} if units else {})
    )
    if not units:
        tell_of_lost_services(claims, rows)
    rows = rows.take(rows.failed | ((rows["event"] == Event.SERVICE) & bool(units)))
    first = np.arange(len(rows))
    if units:
        check_histories(claims, rows, units.column or sale, usage)
        rows = repeat_events(claims, rows, units.column or sale)
        rows["unit"] = combined(rows["unit"])
        first = first_rows(rows["unit"])
    own = cohort[rows["row"]]
    own = own[first][rows["unit"]] if units else own
    rows.inherit(fleet, own)
    rows["sale_date" if "sale_date" in fleet else "ship_date"] = as_dates(sold.days[rows["row"]])
    fleet["count"] = fleet["count"] - np.bincount(own[first], rows["count"][first], len(fleet))
    claims.refuse(
        fleet["count"][cohort] < 0,
        sale,
        f"has more units with claims than were sold; correct the sales, or {give('unit')} "
        "to link repeated claims",
    )
    fleet = fleet.take(fleet["count"] > 0)
    if units is None:
        claims.notes.append("each claim takes one unit out of those sold at its sale date")
        return rows.followed_by(fleet)
    claims.notes.append(f"{len(first):,} units that claimed stay observed to the export date")
    closing = FileRows.of(
        lives.observed[rows["row"][first]], Event.SURVIVOR, count=rows["count"][first]
    )
    closing["date"] = as_dates(export[rows["row"][first]])
    closing.inherit(rows, first)
    np.maximum.at(closing["age"], rows["unit"], rows["age"])
    closing = closing.followed_by(fleet)
    closing["unit"] = np.arange(len(closing))
    return rows.followed_by(closing)


def _cohorts(
    claims: Table, sales: Sales, own: Lives, options: ReadOptions
) -> tuple[np.ndarray, FileRows]:
    """Each claim's cohort, and a row for each: the units of one sale date, or month, and group."""
    table, fleet, days = sales.table, sales.rows, sales.lives.start.days
    table.refuse(
        fleet["event"] == Event.RETIRED,
        sales.lives.column,
        f"has a retirement date, which needs ids in both files; {give('retirement_date', 'none')}",
    )
    months = month_number(days)
    # Spreadsheets store a month as its first or last day.
    at_edge = (month_number(days - 1) < months).all() or (month_number(days + 1) > months).all()
    by_month = bool(sales.lives.start.monthly.any() or own.start.monthly.any())
    if at_edge and not np.isin(own.start.days, days).all():
        by_month = True
        days = months.astype("datetime64[M]").astype("datetime64[D]").astype(float) + 14
        fleet["age"] = np.maximum(sales.lives.export - days, 0.0)
        claims.notes.append("the sales are by month; survivors are taken as sold on the 15th")
    dates = np.concatenate([days, own.start.days])
    keys = [month_number(dates) if by_month else dates]
    # A column that both files have splits the cohorts, if every claim's value was sold.
    terms = [limit_column(table, options, option)[0] for option in LIMITS if option in fleet]
    shared = {n: m for n in table.unused() if (m := claims.lookup(n)) and m not in claims.used}
    if options.covariate_columns is None:
        probe = table.copy()
        probe.used |= set(table.columns) - set(shared)
        add_covariates(probe, options, fleet)
        fleet.covariates = {
            name: values
            for name, values in fleet.covariates.items()
            if (places(ids(claims, shared[name]), ids(table, name)) >= 0).all()
        }
        options = replace(options, covariate_columns=tuple(fleet.covariates) or (NONE,))
    add_covariates(table, options, fleet)
    for name in fleet.covariates:
        theirs = ids(table, name)
        mine = places(ids(claims, claims.use(claims.find(name, "covariate_columns"))), theirs)
        keys.append(np.concatenate([theirs.codes, mine]))
    for name in terms:
        if column := claims.lookup(name):
            theirs = ids(table, name)
            mine = pc.index_in(ids(claims, column).values, theirs.values).fill_null(-1).to_numpy()
            keys.append(np.concatenate([theirs.codes, mine[ids(claims, claims.use(column)).codes]]))
    codes = combined(*keys)
    cohorts, cohort = np.unique(codes[: len(table)], return_inverse=True)
    claims.reject(
        ~np.isin(codes[len(table) :], cohorts),
        own.column,
        f"has no sales in {table.name}; add them",
    )
    for option in LIMITS:
        if option in fleet:
            table.refuse(
                differ(fleet[option], fleet[option][first_rows(cohort)][cohort]),
                limit_column(table, options, option)[0],
                "differs among the units of one sale date, so a claim's own limit is not known; "
                "give both files a column of ids, or one such as the market that sets the terms",
            )
    total = np.bincount(cohort, fleet["count"])
    age = np.bincount(cohort, fleet["count"] * fleet["age"]) / np.maximum(total, 1)
    fleet = fleet.take(first_rows(cohort))
    fleet["age"], fleet["count"] = age, total
    began = as_dates(sales.lives.export[0] - np.round(age))
    fleet["sale_date" if "sale_date" in fleet else "ship_date"] = began
    if "sale_date" in fleet:
        fleet.columns.pop("ship_date", None)
    return np.searchsorted(cohorts, codes[len(table) :]), fleet
