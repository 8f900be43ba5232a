"""Claims matched to the numbers sold on their sale date, or in its month."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import differ
from jaxwarranty.io.claims.cells.dates import as_dates, month_number, read_dates
from jaxwarranty.io.claims.cells.ids import ids, places
from jaxwarranty.io.claims.cells.table import Table
from jaxwarranty.io.claims.columns.covariates import add_covariates
from jaxwarranty.io.claims.columns.events import tell_of_lost_services
from jaxwarranty.io.claims.columns.terms import LIMITS, limit_column
from jaxwarranty.io.claims.columns.units import read_units
from jaxwarranty.io.claims.columns.unnamed import unnamed_dates
from jaxwarranty.io.claims.layouts.charts.totals import CALENDAR_REMEDY
from jaxwarranty.io.claims.layouts.dated import check_one_sale
from jaxwarranty.io.claims.layouts.histories import check_histories, repeat_events
from jaxwarranty.io.claims.layouts.lives import (
    AFTER_EXPORT,
    CLAIM_ROLES,
    Lives,
)
from jaxwarranty.io.claims.layouts.sales.sides import Sales, claim_rows
from jaxwarranty.io.claims.options import NONE, ReadOptions, give
from jaxwarranty.io.claims.rows import Event, FileRows, combined, first_rows


def join_by_date(claims: Table, sales: Sales, options: ReadOptions) -> FileRows:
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
    rows, usage = claim_rows(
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
