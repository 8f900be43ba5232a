"""A claims file joined to a sales file, which supplies the survivors."""

from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.dates import Dates, month_number, read_dates
from jaxwarranty.io.claims.cells.quantities import Numbers
from jaxwarranty.io.claims.cells.table import Table
from jaxwarranty.io.claims.columns.status import read_status, status_columns
from jaxwarranty.io.claims.layouts import dated
from jaxwarranty.io.claims.options import DAYS_IN, NONE, ReadOptions, give
from jaxwarranty.io.claims.rows import (
    UNIT_ROLES,
    Rows,
    add_usage_and_count,
    check_histories,
    count_column,
    ids,
    read_units,
    usage_column,
)


class _Sales(NamedTuple):
    table: Table
    column: str
    sold: Dates
    export: np.ndarray
    observed: np.ndarray
    counts: np.ndarray | None


def read_with_sales(claims: Table, table: Table, options: ReadOptions) -> Rows:
    sales = _read_sales(table, options)
    sales_unit = None
    if options.unit != NONE and (options.unit or claims.with_role(*UNIT_ROLES)):
        same = table.lookup(options.unit) if options.unit else None
        sales_unit = table.choose("sales_unit", options.sales_unit or same, *UNIT_ROLES)
    if sales_unit and (sales.counts is None or (sales.counts == 1).all()):
        rows, age_unit = _join_by_unit(claims, sales, sales_unit, options)
    else:
        rows, age_unit = _join_by_date(claims, sales, options)
    table.notes.append(dated.PAST_COVER)
    rows.age = rows.age / DAYS_IN[age_unit]
    return rows


def _read_sales(table: Table, options: ReadOptions) -> _Sales:
    given = options.sale_date if table.lookup(options.sale_date or "") else None
    column = dated.need(table, "sale_date", given, "sale_date", "date")
    export = dated.export_column(table, options)
    count = table.choose("sales_count", options.sales_count, "sold", "count")
    if export is None and options.export_date is None:
        raise InputError(
            f"{table.name}: the ages of the units sold need the last day that the claims cover; "
            + give("export_date", "YYYY-MM-DD")
        )
    dates = read_dates(table, [column, export], options.date_order)
    last = dated.export_days(table, options, export, dates)
    table.refuse(np.isnan(last), export or column, "is no export date; fill it in")
    observed = dated.days_observed(table, column, dates[column], last)
    one_a_date = 1 < len(observed) == len(np.unique(observed))
    has_ids = options.sales_unit or options.unit or table.with_role(*UNIT_ROLES)
    if one_a_date and not (count or options.sales_count or has_ids):
        raise InputError(
            f"{table.name} has one row for each date, but no column of numbers sold or of ids; "
            f"{give('sales_count')}, --sales-unit, or --sales-count none if each row is one unit"
        )
    counts = Numbers(table, [count], options.decimal).counts(count) if count else None
    each = f"as many units as '{count}' says" if count else "one unit"
    table.notes.append(f"sales: each row of {table.name} is {each}, sold on '{column}'")
    return _Sales(table, column, dates[column], last, observed, counts)


def _claim_rows(
    claims: Table, options: ReadOptions, sale: str, sold: Dates, observed: np.ndarray
) -> tuple[Rows, str | None, str]:
    """The claims with ages in days, their usage column, and the unit of age to report."""
    by_date = options.claim_date or claims.with_role("claim_date", "date")
    age = claims.choose("age", options.age, *([] if by_date else ["age"]))
    claim = age or dated.need(claims, "claim_date", options.claim_date, "claim_date", "date")
    usage, count = usage_column(claims, options), count_column(claims, options)
    status = status_columns(claims, options, other_sign=True)
    if status:
        claims.refuse(
            ~read_status(claims, status, options),
            status[0],
            "is not a failure, but survivors come from the sales file; remove the row, "
            f"or {give('status', 'none')}",
        )
    claims.refuse(~claims.filled(claim), claim, "is not enough for a claim; fill it in")
    numbers = Numbers(claims, [age, usage, count], options.decimal)
    if age:
        days, age_unit = dated.claim_ages(claims, options, numbers, age, observed)
    else:
        claimed = read_dates(claims, [claim], options.date_order)[claim]
        days = dated.days_to_claim(claims, claim, sold, claimed, observed)
        age_unit = dated.dated_unit(claims, options, sale, claim)
    rows = Rows(days, np.ones(len(days), bool))
    add_usage_and_count(rows, numbers, usage, count)
    return rows, usage, age_unit


def _join_by_unit(
    claims: Table, sales: _Sales, sales_unit: str, options: ReadOptions
) -> tuple[Rows, str]:
    table = sales.table
    unit = dated.need(claims, "unit", options.unit or claims.lookup(sales_unit), *UNIT_ROLES)
    known, every = ids(table, sales_unit), np.arange(len(table.rows))
    table.refuse(~table.filled(sales_unit), sales_unit, "is no id; fill it in")
    repeated = pc.index_in(known, known).to_numpy() != every
    table.refuse(repeated, sales_unit, "is sold twice; keep one row for each unit")
    codes = pc.index_in(ids(claims, unit), known).fill_null(-1).to_numpy().astype(np.int64)
    claims.refuse(
        codes < 0,
        unit,
        f"is not in column '{sales_unit}' of {table.name}; add its sale or remove it",
    )
    sold = Dates(sales.sold.days[codes], sales.sold.monthly[codes])
    rows, usage, age_unit = _claim_rows(claims, options, sales.column, sold, sales.observed[codes])
    claims.refuse(
        rows.weights() != 1, unit, f"is one unit, but has a count; {give('count', 'none')}"
    )
    rows.unit, rows.count = codes, None
    check_histories(claims, rows, unit, usage)
    claims.notes.append(
        f"unit: column '{unit}', matched to '{sales_unit}' of the sales; all {len(every):,} units "
        f"stay observed to the export date, the {len(np.unique(codes)):,} that claimed included"
    )
    end = sales.observed.copy()
    np.maximum.at(end, codes, rows.age)
    return rows.with_survivors(end, every), age_unit


def _join_by_date(claims: Table, sales: _Sales, options: ReadOptions) -> tuple[Rows, str]:
    given = options.sale_date if claims.lookup(options.sale_date or "") else None
    same = None if claims.with_role("sale_date") else claims.lookup(sales.column)
    sale = claims.choose("sale_date", given or same, "sale_date")
    if sale is None:
        raise InputError(
            f"{claims.name} and {sales.table.name} need a column of ids or of sale dates in "
            f"common; {give('unit')} and --sales-unit, or --sale-date"
        )
    if np.ptp(sales.export) > 0:
        raise InputError(
            f"{sales.table.name}: sales without ids need one export date; "
            + give("export_date", "YYYY-MM-DD")
        )
    sold = read_dates(claims, [sale], options.date_order)[sale]
    observed = dated.days_observed(claims, sale, sold, np.full(len(sold.days), sales.export[0]))
    unit, codes = read_units(claims, options)
    rows, usage, age_unit = _claim_rows(claims, options, sale, sold, observed)
    first = np.arange(len(rows.age))
    if unit and codes is not None:
        rows.unit = codes
        check_histories(claims, rows, unit, usage)
        first = dated.first_sale(claims, codes, sale, sold)
    claimed = np.zeros(len(rows.age))
    claimed[first] = rows.weights()[first]
    age, left = _never_claimed(claims, sales, sale, sold, claimed)
    if codes is None:
        claims.notes.append("each claim takes one unit out of those sold at its sale date")
        return rows.with_survivors(age, None, left), age_unit
    claims.notes.append(f"{len(first):,} units that claimed stay observed to the export date")
    end = observed[first]
    np.maximum.at(end, codes, rows.age)
    age, left = np.concatenate([end, age]), np.concatenate([claimed[first], left])
    return rows.with_survivors(age, np.arange(len(age)), left), age_unit


def _never_claimed(
    claims: Table, sales: _Sales, sale: str, sold: Dates, claimed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The age and number of the units of each sale date, or month, that made no claim."""
    days, own = sales.sold.days, sold.days
    months = month_number(days)
    # Spreadsheets store a month as its first or last day.
    at_edge = (month_number(days - 1) < months).all() or (month_number(days + 1) > months).all()
    by_month = bool(sales.sold.monthly.any() or sold.monthly.any())
    observed = sales.observed
    if at_edge and not np.isin(own, days).all():
        by_month = True
        middle = months.astype("datetime64[M]").astype("datetime64[D]").astype(float) + 14
        observed = np.maximum(sales.export - middle, 0.0)
        claims.notes.append("the sales are by month; survivors are taken as sold on the 15th")
    keys, own_keys = (months, month_number(own)) if by_month else (days, own)
    claims.refuse(~np.isin(own_keys, keys), sale, f"has no sales in {sales.table.name}; add them")
    cohorts, cohort = np.unique(keys, return_inverse=True)
    own_cohort = np.searchsorted(cohorts, own_keys)
    counts = np.ones(len(days)) if sales.counts is None else sales.counts
    total = np.bincount(cohort, counts)
    left = total - np.bincount(own_cohort, claimed, len(cohorts))
    claims.refuse(
        left[own_cohort] < 0,
        sale,
        f"has more units with claims than were sold; correct the sales, or {give('unit')} "
        "to link repeated claims",
    )
    mean_age = np.bincount(cohort, counts * observed) / np.maximum(total, 1)
    return mean_age[left > 0], left[left > 0]
