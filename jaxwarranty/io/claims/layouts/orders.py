"""From the lines of an export to claims: one for each part of a repair order, less its credits."""

import numpy as np

from jaxwarranty.fitting.claims import levels
from jaxwarranty.io.claims.cells.table import Table
from jaxwarranty.io.claims.columns.units import Units, reject_duplicates
from jaxwarranty.io.claims.options import give
from jaxwarranty.io.claims.rows import Event, FileRows, combined, first_rows, starts

ORDER_DAYS = 31.0
"""Lines further apart than this are separate repairs, whatever number they share."""
_HALF_A_CENT = 0.005


def claims_of(table: Table, rows: FileRows, units: Units | None, open_for: float) -> FileRows:
    """`rows`, the table's own, with each order's lines joined. `open_for` is in units of age."""
    reject_duplicates(table, rows, units)
    is_credit = rows["amount"] < 0
    if not is_credit.any() and "order" not in rows:
        return rows
    owner = rows["unit"] if "unit" in rows else rows["lot"]
    part = levels(rows["component"])[1] if "component" in rows else np.zeros(len(rows), np.int64)
    named = rows["component"] != ""
    is_line = rows.failed | (rows["event"] == Event.SERVICE)
    visit = _visits(rows, owner, is_line & (rows["order"] >= 0), is_credit, open_for)
    if not is_credit.any() and visit.max() + 1 == len(rows):
        return rows
    claim = combined(visit, part)
    amount = np.nan_to_num(rows["amount"])
    charged = np.bincount(claim, ~is_credit)[claim] > 0

    # Labour and other lines that name no part are shared evenly among the order's parts.
    head = _heads(rows, claim, is_credit)
    is_part = np.zeros(len(rows), bool)
    is_part[head] = (named & charged)[head]
    parts = np.bincount(visit, is_part)
    shared = ~named & (parts[visit] > 0)
    total = np.bincount(claim, amount * ~shared)[claim]
    total += is_part * (np.bincount(visit, amount * shared) / np.maximum(parts, 1))[visit]
    known = ~np.isnan(rows["amount"])
    known = (np.bincount(claim, known)[claim] > 0) | (np.bincount(visit, known & shared)[visit] > 0)
    credited = (
        np.bincount(claim, is_credit)[claim] + np.bincount(visit, is_credit & shared)[visit] > 0
    )

    kept = np.zeros(len(rows), bool)
    kept[head] = (charged & ~shared)[head]
    loose = np.flatnonzero(~charged & ~shared)
    target = _credited_claims(rows, kept & is_line, loose, owner, part * named)
    table.reject(
        table.at(loose[target < 0]),
        units.column if units and units.column else next(iter(table.columns)),
        "has a credit, but no earlier claim that it belongs to; add the claim, or remove the row",
    )
    np.add.at(total, target, amount[loose])
    credited[target] = True
    void = kept & credited & (total < _HALF_A_CENT)
    if "amount" in rows:
        rows["amount"] = np.where(known, total, np.nan)
    if "usage" in rows:  # often on one of an order's lines only
        usage = np.full(visit.max() + 1, np.nan)
        np.fmax.at(usage, visit[~is_credit], rows["usage"][~is_credit])
        rows["usage"] = np.where(np.isnan(rows["usage"]), usage[visit], rows["usage"])
    rows["event"][void] = Event.VOID
    if joined := len(rows) - kept.sum() - is_credit.sum():
        table.notes.append(
            f"the lines of one repair order are one claim for each part, which joins {joined:,} "
            f"lines to others; to keep them apart, {give('repair_order', 'none')}"
        )
    if is_credit.any():
        table.notes.append(
            f"{is_credit.sum():,} credits are taken off their claims, and {void.sum():,} claims "
            "that were credited in full are left out"
        )
    return rows.take(kept)


def _visits(
    rows: FileRows, owner: np.ndarray, numbered: np.ndarray, is_credit: np.ndarray, open_for: float
) -> np.ndarray:
    """A number from 0 for each visit to the workshop. A row with no order is its own."""
    order = np.where(numbered, rows["order"], -1 - np.arange(len(rows)))
    keys = (rows["event"], rows["sale_date"].view(np.int64), owner, order)
    index = np.lexsort((rows["age"], is_credit, *keys))
    new = np.logical_or.reduce([starts(key[index]) for key in keys])
    new |= (np.diff(rows["age"][index], prepend=0) > open_for) & ~is_credit[index]
    visit = np.empty(len(rows), np.int64)
    visit[index] = np.cumsum(new) - 1
    return visit


def _heads(rows: FileRows, claim: np.ndarray, is_credit: np.ndarray) -> np.ndarray:
    """The earliest line of each claim, which stands for it."""
    index = np.lexsort((rows["report_date"], rows["age"], is_credit))
    return index[first_rows(claim[index])]


def _credited_claims(
    rows: FileRows, claims: np.ndarray, credits: np.ndarray, owner: np.ndarray, part: np.ndarray
) -> np.ndarray:
    """For each credit with a number of its own, the row of its claim; −1 if there is none.

    That is the latest earlier claim of its unit and part: of the same amount, if there is one.
    """
    target = np.full(len(credits), -1)
    near = np.flatnonzero(claims & (owner >= 0) & np.isin(owner, owner[credits]))
    both = np.concatenate([near, credits])
    is_claim = np.arange(len(both)) < len(near)
    size, unnamed = np.abs(rows["amount"][both]), rows["component"][credits] == ""
    for keys, allowed in (
        ((part[both], size), True),
        ((size,), unnamed),
        ((part[both],), True),
        ((), unnamed),
    ):
        group = combined(owner[both], *keys)
        index = np.lexsort((~is_claim, rows["age"][both], group))
        latest = np.maximum.accumulate(np.where(is_claim[index], np.arange(len(both)), -1))
        found = np.empty(len(both), np.int64)
        matches = (latest >= 0) & (group[index][latest] == group[index])
        found[index] = np.where(matches, both[index][latest], -1)
        target = np.where((target < 0) & allowed, found[len(near) :], target)
    return target
