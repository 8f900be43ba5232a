"""Ages from dates: when a unit began its service, when it claimed, and when it was last seen."""

from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.io.claims.cells.dates import (
    Dates,
    as_dates,
    last_day,
    month_number,
    read_dates,
    spelled,
)
from jaxwarranty.io.claims.cells.quantities import Numbers
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.columns.details import optional_dates
from jaxwarranty.io.claims.columns.measures import age_scale
from jaxwarranty.io.claims.names import has_word
from jaxwarranty.io.claims.options import NONE, ReadOptions, give
from jaxwarranty.io.claims.rows import Event, FileRows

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
        return days_between(self.start, Dates(self.end, np.zeros(len(self.end), bool)))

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
        table.reject(days_between(start, left) < 0, column, "is before the unit's sale; correct it")
        retired = ~np.isnan(left.days) & ~(left.days > export)
        lives = lives._replace(end=np.where(retired, left.days, export))
        table.notes.append(f"retirement date: column '{column}', where observation ends")
    events = np.where(retired, Event.RETIRED, Event.SURVIVOR)
    closing = FileRows.of(lives.observed, events, date=as_dates(lives.end), **dates)
    closing.export_day = None if np.isnan(export).all() else float(np.nanmax(export))
    return lives, closing


def days_between(start: Dates, end: Dates) -> np.ndarray:
    """end − start. A date known only to its month is not before another in that month."""
    days = end.days - start.days
    loose = (days < 0) & (start.monthly | end.monthly)
    same_month = month_number(start.days[loose]) == month_number(end.days[loose])
    days[loose] = np.where(same_month, 0.0, days[loose])
    return days


def days_to_claim(table: Table, claim: str, lives: Lives, claimed: Dates) -> np.ndarray:
    days, observed = days_between(lives.start, claimed), lives.observed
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
        days = days_to_claim(table, claim, lives, claimed)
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
