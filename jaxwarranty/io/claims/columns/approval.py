"""Which claims were accepted."""

import re

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.columns.vocabulary import (
    FALSE,
    TRUE,
    few_values,
    given_values,
    holding,
    meaning,
    plain,
)
from jaxwarranty.io.claims.names import has_word
from jaxwarranty.io.claims.options import NONE, ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event

_ACCEPTED = (
    "((partly|partially|part|fully|auto) )?(approved|accepted|paid|authori[sz]ed|settled|credited)"
    "( in full)?|completed?|closed|done|resolved|processed|reimbursed|goodwill|genehmigt|anerkannt"
)
_OPEN = "pending.*|open|new|submitted|received|in (progress|process|review)|under review|on hold|"
_OPEN += "awaiting.*|offen"
_REJECTED = (
    ".*(rejected|denied|declined|refused|void|voided|cancell?ed|reversed|disallowed|abgelehnt).*|"
    "reject|deny|duplicate|invalid|not (approved|accepted|covered|paid)|out of warranty|"
    "no (fault|trouble) found|nff|ntf"
)


def rejected_claims(table: Table, options: ReadOptions, only_claims: bool = False) -> np.ndarray:
    """The rows whose claims do not count. With `only_claims`, no status can mean a survivor."""
    column = _approval_column(table, options, only_claims)
    if column is None:
        if options.approved:
            raise InputError(f"{table.name}: 'approved' needs a column; {give('approval')}")
        return np.zeros(len(table), bool)
    seen, given = few_values(table, table.use(column)), given_values(options.approved)
    if given and given != {"all"} and not given & seen:
        raise InputError(
            f"{table.name}: no row of '{column}' is {listed(options.approved or ())}; its values "
            f"are {listed(sorted(seen))}; {give('approved', 'VALUE,VALUE')}"
        )
    if not given and (doubtful := seen - (good := _counting(column, seen))):
        written = {plain(text): text for text in table.columns[column].values[:200].to_pylist()}
        values = (
            quoted(",".join(sorted(written.get(v, v) for v in good))) if good else "VALUE,VALUE"
        )
        raise table.fault(
            holding(table, column, doubtful),
            column,
            f"may be a claim that does not count; {give('approved', values)} to leave such claims "
            "out, or --approved all to count them",
        )
    counting = seen if not given or "all" in given else given & seen
    rejected = table.filled(column) & ~holding(table, column, counting) & bool(seen - counting)
    table.notes.append(
        f"approval: column '{column}', where {listed(sorted(counting))} counts"
        + f"; left out {rejected.sum():,} rows with {listed(sorted(seen - counting))}"
        * bool(rejected.any())
    )
    table.rejected = table.rows[rejected]
    return rejected


def open_claims(table: Table) -> np.ndarray:
    """The rows whose claims are still to be settled."""
    found = np.zeros(len(table), bool)
    for name in table.used:
        if table.role(name) == "approval" or has_word(name, "status|state"):
            found |= holding(
                table, name, [v for v in few_values(table, name) if re.fullmatch(_OPEN, v)]
            )
    return found


def _counting(column: str, seen: set[str]) -> set[str]:
    if seen <= TRUE | FALSE:
        return seen & (FALSE if has_word(column, "rejected|denied") else TRUE)
    return {
        v for v in seen if re.fullmatch(f"{_ACCEPTED}|{_OPEN}", v) or meaning(v) == Event.FAILURE
    }


def _approval_column(table: Table, options: ReadOptions, only_claims: bool) -> str | None:
    if options.approval is not None:
        return None if options.approval == NONE else table.find(options.approval, "approval")
    named = {table.lookup(name) for name in options.status or ()}
    failed, approved = given_values(options.failed), given_values(options.approved)
    found = {}
    for name in table.unused():
        seen, role = few_values(table, name), table.role(name)
        is_status = role == "status" or has_word(name, "status|state|outcome|result")
        if name in named or (is_status and (seen & failed or options.status == (NONE,))):
            continue
        if any(len(v) > 2 and meaning(v) in (Event.SURVIVOR, Event.RETIRED) for v in seen):
            continue
        rejects = any(re.fullmatch(_REJECTED, value) for value in seen)
        all_known = all(re.fullmatch(f"{_ACCEPTED}|{_OPEN}|{_REJECTED}", value) for value in seen)
        accepts = any(re.fullmatch(_ACCEPTED, value) for value in seen)
        accepts &= not any(meaning(value) is not None for value in seen)
        is_coded = only_claims and role == "status" and not seen <= TRUE | FALSE
        if (
            role == "approval"
            or (is_status and (rejects or accepts or all_known or seen & approved))
            or (all_known and rejects)
            or (is_coded and not any(meaning(value) is not None for value in seen))
        ):
            found[name] = bool(seen & approved or seen - _counting(name, seen))
    return max(found, key=lambda name: found[name], default=None)
