"""Claims matched to their sales by id."""

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.dates import read_dates
from jaxwarranty.io.claims.cells.ids import ids, places, refuse_rounded
from jaxwarranty.io.claims.cells.table import Table
from jaxwarranty.io.claims.columns.covariates import add_covariates
from jaxwarranty.io.claims.columns.details import add_unit_dates
from jaxwarranty.io.claims.columns.units import Units
from jaxwarranty.io.claims.layouts.histories import check_histories, repeat_events
from jaxwarranty.io.claims.layouts.lives import Lives
from jaxwarranty.io.claims.layouts.sales.sides import Sales, claim_rows
from jaxwarranty.io.claims.options import ReadOptions
from jaxwarranty.io.claims.rows import Event, FileRows, combined, first_rows, starts


def join_by_id(claims: Table, sales: Sales, own: str, key: str, options: ReadOptions) -> FileRows:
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
    rows, usage = claim_rows(claims, options, sales.lives.take(lot), Units(lot, own), lot=lot)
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
        if (apart := abs(own.days - sold.start.days) > slack).any():
            problem = f"differs from '{sold.column}' in {sales.name}, from which the ages count"
            claims.warn(
                "sale-dates-differ",
                f"{claims.fault(apart, name, problem)}; correct either.",
                column=name,
                count=apart.sum(),
            )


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
