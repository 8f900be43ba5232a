"""From the lines of an export to claims: one for each part of a repair order, less its credits."""

import numpy as np

from jaxwarranty.fitting.claims import ACTIONS, levels
from jaxwarranty.io.claims.columns.money import HALF_A_CENT, leave_out_credits
from jaxwarranty.io.claims.columns.units import Units, reject_duplicates
from jaxwarranty.io.claims.options import give
from jaxwarranty.io.claims.rows import Event, FileRows, combined, first_rows, starts
from jaxwarranty.io.claims.table import Table

ORDER_DAYS = 31.0
"""Lines further apart than this are separate repairs, whatever number they share."""
_MONEY = ("amount", "recovery")


def claims_of(table: Table, rows: FileRows, units: Units | None, open_for: float) -> FileRows:
    """`rows`, the table's own, with each order's lines joined. `open_for` is in units of age."""
    reject_duplicates(table, rows, units)
    for name in _MONEY:  # of claims that were not accepted
        if name in rows:
            rows[name][rows["event"] == Event.VOID] = np.nan
    if (rows["amount"] < 0).any() or "order" in rows:
        rows = _joined(table, rows, units, open_for)
    if (negative := rows["recovery"] < 0).any():
        table.warn(
            "read-as-unknown",
            f"Read as unknown: {table.name} has a recovery of the opposite sign to the others in "
            f"{table.where(table.at(rows['row'][negative]))}.",
            column="recovery",
        )
        rows["recovery"][negative] = np.nan
    return rows


def _joined(table: Table, rows: FileRows, units: Units | None, open_for: float) -> FileRows:
    is_credit = rows["amount"] < 0
    owner = rows["unit"] if "unit" in rows else rows["lot"]
    part = levels(rows["component"])[1] if "component" in rows else np.zeros(len(rows), np.int64)
    named = rows["component"] != ""
    is_line = rows.failed | (rows["event"] == Event.SERVICE)
    visit = _visits(rows, owner, is_line & (rows["order"] >= 0), is_credit, open_for)
    if not is_credit.any() and visit.max() + 1 == len(rows):
        return rows
    order = visit
    kind = np.zeros(len(rows), np.int64)
    if "claim_type" in rows:  # a line of no type, such as a credit, has that of its order
        types = rows["claim_type"]
        index = np.lexsort((types == "", is_credit))
        rows["claim_type"] = np.where(
            types == "", types[index[first_rows(visit[index])]][visit], types
        )
        kind = levels(np.where(rows["claim_type"] == "", "warranty", rows["claim_type"]))[1]
        visit = combined(visit, kind)
    claim = combined(visit, part)
    charged = np.bincount(claim, ~is_credit)[claim] > 0

    # Labour and other lines that name no part are shared evenly among the order's parts.
    head = _heads(rows, claim, is_credit)
    is_part = np.zeros(len(rows), bool)
    is_part[head] = (named & charged)[head]
    parts = np.bincount(visit, is_part)
    shared = ~named & (parts[visit] > 0)
    kept = np.zeros(len(rows), bool)
    kept[head] = (charged & ~shared)[head]
    loose = np.flatnonzero(~charged & ~shared)
    target = _credited_claims(rows, kept & is_line, loose, owner, part * named, kind)
    table.reject(
        table.at(loose[target < 0]),
        units.column if units and units.column else next(iter(table.columns)),
        "has a credit, but no earlier claim that it belongs to; add the claim, or remove the row",
    )

    def by_claim(values: np.ndarray) -> np.ndarray:
        total = np.bincount(claim, values * ~shared)[claim]
        total += is_part * (np.bincount(visit, values * shared) / np.maximum(parts, 1))[visit]
        np.add.at(total, target, values[loose])
        return total

    for name in _MONEY:
        if name in rows:
            known = by_claim(~np.isnan(rows[name])) > 0
            rows[name] = np.where(known, by_claim(np.nan_to_num(rows[name])), np.nan)
    void = kept & (by_claim(is_credit) > 0) & (rows["amount"] < HALF_A_CENT)
    if void.any():
        leave_out_credits(table, void & (rows["amount"] < 0), rows["amount"][void])
        rows["amount"][void] = np.nan
    stated = rows["action"]
    for action in ACTIONS if "action" in rows else ():  # a replacement outweighs a repair
        said = np.bincount(claim, (stated == action) & ~is_credit)[claim] > 0
        said |= (rows["action"] == "") & (np.bincount(visit, (stated == action) & shared) > 0)[
            visit
        ]
        rows["action"] = np.where(said, action, rows["action"])
    if "usage" in rows:  # often on one of an order's lines only
        usage = np.full(order.max() + 1, np.nan)
        np.fmax.at(usage, order[~is_credit], rows["usage"][~is_credit])
        rows["usage"] = np.where(np.isnan(rows["usage"]), usage[order], rows["usage"])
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
    rows: FileRows,
    claims: np.ndarray,
    credits: np.ndarray,
    owner: np.ndarray,
    part: np.ndarray,
    kind: np.ndarray,
) -> np.ndarray:
    """For each credit with a number of its own, the row of its claim; −1 if there is none.

    That is the latest earlier claim of its unit and part: of its amount and type, if any.
    """
    target = np.full(len(credits), -1)
    near = np.flatnonzero(claims & (owner >= 0) & np.isin(owner, owner[credits]))
    both = np.concatenate([near, credits])
    is_claim = np.arange(len(both)) < len(near)
    size, unnamed = np.abs(rows["amount"][both]), rows["component"][credits] == ""
    for keys, allowed in (
        ((part[both], size, kind[both]), True),
        ((part[both], size), True),
        ((size,), unnamed),
        ((part[both], kind[both]), True),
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
