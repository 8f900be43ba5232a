"""Dates under names that we do not know, told apart by their order in time.

A unit is built, then sold, then repaired, and then the repair is reported.
"""

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.dates import read_dates
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.names import has_word
from jaxwarranty.io.claims.options import ReadOptions, give

_NO_EVENT = (
    "end|ends|expir.*|due|next|until|valid|updated?|modified|changed|birth|dob|order|ordered|"
    "complet.*|closed?|finish.*|out|engine|gear.*"
)
_NEARLY_ALL = 0.95  # of the rows; the rest may be slips


def unnamed_dates(table: Table, options: ReadOptions) -> dict[str, np.ndarray]:
    """The days in each unused column of dates that has no role, the earliest column first."""
    found = {}
    for name in table.with_role(None):
        if has_word(name, _NO_EVENT) or not table.holds_dates(name):
            continue
        trial = table.copy()
        trial.lenient = {name}
        try:
            days = read_dates(trial, [name], options)[name].days
        except InputError:
            continue
        if not np.isnan(days).all():
            found[name] = days
    return dict(sorted(found.items(), key=lambda item: np.nanmean(item[1])))


def in_order(earlier: np.ndarray, later: np.ndarray) -> bool:
    """True if nearly all the rows that have the first day have the second, and no sooner."""
    known = ~np.isnan(earlier)
    return bool(known.any() and (later >= earlier)[known].mean() >= _NEARLY_ALL)


def by_place(table: Table, options: ReadOptions, option: str, place: int) -> str | None:
    """The earliest (`place` 0) or the latest (−1) such column, if nearly every row fills it."""
    dates = unnamed_dates(table, options)
    full = [name for name, days in dates.items() if np.isfinite(days).mean() >= _NEARLY_ALL]
    if not full:
        return None
    said = f"no column is named as the {option.replace('_', ' ')}, so '{full[place]}' is taken"
    if len(full) == 1:
        table.notes.append(f"{said}, the only other date")
    else:
        rank = "latest" if place else "earliest"
        table.warn(
            "column-by-place",
            f"{table.name}: {said}, the {rank} of {listed(full)}; for another, {give(option)}.",
            option=option,
        )
    return full[place]
