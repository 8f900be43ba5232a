"""The words and codes of a status or an approval."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.names import has_word, words
from jaxwarranty.io.claims.options import NONE, ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event
from jaxwarranty.io.claims.table import Table, listed

TRUE = frozenset({"1", "-1", "true", "t", "yes", "y", "ja"})
FALSE = frozenset({"0", "false", "f", "no", "n", "nein"})
END = "end|ended|end of (observation|history|study|test|service)|(observation|history) end|eoo|stop"
_CENSORED = "( ?censor(ed|ing)?)"
_MEANINGS = {
    Event.FAILURE: (
        "f|fail|failed|failure|fault|faulty|broken|dead|died|death|defect|defective|claim|claimed|"
        "event|replaced|replacement|repair|repaired|return|returned|exact( failure)?|uncensored|"
        "not censored|breakdown|corrective( maintenance)?|cm|ausgefallen|ausfall|defekt"
    ),
    Event.LEFT_CENSORED: f"left{_CENSORED}?|lc|failed before",
    Event.IN_INTERVAL: f"interval{_CENSORED}?|ic",
    Event.SURVIVOR: (
        f"s|c|censored|censor|right{_CENSORED}?|rc|suspended|suspension|susp|survived|survivor|"
        "surviving|running|working|operating|operational|in service|in use|active|alive|ok|good|"
        f"intakt|unfailed|(not|no|non) (failed|failure|claim|event)|still (running|working)|{END}"
    ),
    Event.RETIRED: "retired|scrapped|decommissioned|withdrawn|disposed|written off|out of service",
    Event.START: (
        "start|started|begin|entry|install|installed|installation|commissioned|commissioning|"
        "start of (observation|history|study|test|service)|(observation|history) start"
    ),
    Event.SERVICE: (
        "(scheduled|routine|planned|periodic|regular|annual|preventive|preventative)"
        "( (service|maintenance|inspection|overhaul))?|service|serviced|maintenance|pm|overhaul"
    ),
}
# Single letters mean these things only in each other's company.
_CENSORING_LETTERS = {
    "l": Event.LEFT_CENSORED,
    "r": Event.SURVIVOR,
    "i": Event.IN_INTERVAL,
    "e": Event.FAILURE,
}
_HISTORY_LETTERS = {"s": Event.START, "f": Event.FAILURE, "e": Event.SURVIVOR}
_MOST_VALUES = 50  # more than any status has


def plain(value: str) -> str:
    """One spelling for each word or code.

    >>> plain("Left-Censored"), plain("1.0"), plain("(1)")
    ('left censored', '1', '-1')
    """
    value = unicodedata.normalize("NFKC", value).replace("−", "-").strip().lower()
    value = re.sub(r"^\((\d+)\)$|^(\d+)-$", r"-\1\2", value)  # accountants' negatives
    if re.fullmatch(r"[+-]?\d+([.,]\d*)?(e[+-]?\d+)?", value):
        return f"{float(value.replace(',', '.')) + 0.0:.15g}"
    return words(value) or value


def given_values(items: Iterable[str] | None) -> set[str]:
    """The values of an option, whose items may each hold several with commas between."""
    given = {plain(part) for item in items or () for part in (item, *item.split(","))}
    return given | ({"1"} if "true" in given else {"true"} if "1" in given else set())


def few_values(table: Table, column: str) -> set[str]:
    """The column's values other than blanks; a sample, if there are many."""
    values = table.cells(column).values[: 4 * _MOST_VALUES].to_pylist()
    return set(map(plain, values)) - {""}


def coded(table: Table, column: str) -> tuple[list[str], np.ndarray]:
    """The column's plain values, and each row's place among them."""
    texts, codes = table.cells(column).distinct()
    place: dict[str, int] = {}
    places = [place.setdefault(plain(text), len(place)) for text in texts]
    return list(place), np.array(places)[codes]


def holding(table: Table, column: str, wanted: Iterable[str]) -> np.ndarray:
    """Which rows hold one of the plain values `wanted`."""
    values, codes = coded(table, column)
    return np.isin(values, list(wanted))[codes]


def meaning(value: str) -> Event | None:
    return next((event for event, known in _MEANINGS.items() if re.fullmatch(known, value)), None)


def meanings(seen: set[str]) -> dict[str, Event]:
    """What those of a column's values mean that we know, alone or from their company."""
    known = {value: event for value in seen if (event := meaning(value)) is not None}
    unknown = seen - set(known)
    if seen - {"s"} == {"f", "e"}:  # the starts, failures and ends of repair histories
        known = {v: e for v, e in _HISTORY_LETTERS.items() if v in seen}
    elif unknown == {"complete"} and any("censor" in value for value in seen):
        known["complete"] = Event.FAILURE
    elif unknown <= set(_CENSORING_LETTERS) and unknown & {"l", "i"}:
        known |= {letter: _CENSORING_LETTERS[letter] for letter in unknown}
    elif len(unknown) == 1 and any(re.fullmatch(END, value) for value in seen):
        # Between Start and End, whatever happens is the event.
        is_only = Event.FAILURE not in known.values()
        known |= {word: Event.FAILURE for word in unknown if is_only and not word.isdigit()}
    return known


# Which claims were accepted.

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
