"""The two sides of the join: the units sold, and the claims."""

from typing import NamedTuple

import numpy as np

from jaxwarranty.io.claims.cells.dates import as_days
from jaxwarranty.io.claims.cells.quantities import Numbers
from jaxwarranty.io.claims.cells.table import Table
from jaxwarranty.io.claims.columns.details import add_claim_details
from jaxwarranty.io.claims.columns.events import Context, mark_services, read_status
from jaxwarranty.io.claims.columns.measures import add_usage_and_count, count_column, usage_column
from jaxwarranty.io.claims.columns.units import Units
from jaxwarranty.io.claims.columns.unnamed import by_place, in_order, unnamed_dates
from jaxwarranty.io.claims.layouts.lives import (
    CLAIM_ROLES,
    Lives,
    claim_days,
    need,
)
from jaxwarranty.io.claims.layouts.orders import ORDER_DAYS, claims_of
from jaxwarranty.io.claims.names import has_word
from jaxwarranty.io.claims.options import ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows


class Sales(NamedTuple):
    """`rows` has a closing row, and `lives` an entry, for each row of the `table`."""

    table: Table
    lives: Lives
    rows: FileRows


def claim_rows(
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
