"""The words and codes that a status column holds."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from jaxwarranty.io.claims.cells.table import Table
from jaxwarranty.io.claims.names import words
from jaxwarranty.io.claims.rows import Event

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
