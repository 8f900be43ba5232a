"""Reading the sales, and finding what joins the claims to them."""

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.dates import may_be_dates
from jaxwarranty.io.claims.cells.ids import ids, repeats, share_found
from jaxwarranty.io.claims.cells.quantities import Numbers
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.columns.approval import rejected_claims
from jaxwarranty.io.claims.columns.measures import ask_if_counts
from jaxwarranty.io.claims.columns.terms import add_terms
from jaxwarranty.io.claims.columns.unnamed import by_place
from jaxwarranty.io.claims.layouts.lives import (
    CLAIM_ROLES,
    PAST_COVER,
    SALE_ROLES,
    in_unit,
    need,
    read_lives,
)
from jaxwarranty.io.claims.layouts.sales.by_date import join_by_date
from jaxwarranty.io.claims.layouts.sales.by_id import join_by_id
from jaxwarranty.io.claims.layouts.sales.sides import Sales
from jaxwarranty.io.claims.names import DATE_ROLES, UNIT_ROLES, hints_at
from jaxwarranty.io.claims.options import NONE, ReadOptions, give
from jaxwarranty.io.claims.rows import FileRows

_MOSTLY = 0.8  # of a key's values are different, and of the claims' are found among them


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
        rows = join_by_id(claims, sales, *keys, options)
    else:
        rows = join_by_date(claims, sales, options)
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
