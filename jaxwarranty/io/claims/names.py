"""What a column's name says about its role.

A name is usual for a role if it holds one of the role's key words and otherwise only harmless
ones: "vehicle age (months)" is an age, but "driver age" and "labour hours" are not.
"""

import re
import unicodedata
from functools import lru_cache

_TIME_UNITS = {
    "hours": "h|hrs?|hours?|stunden|heures|horas",
    "days": "d|days?|dis|tagen?|jours|dias",
    "weeks": "wks?|weeks?|wochen|semaines|semanas",
    "months": "mos?|mths?|months?|mis|monaten?|mois|meses",
    "years": "y|yrs?|years?|jahren?|ans|anos",
}
_DISTANCE = r"\d*kms?|kilomet(?:er|re)s?|mi|miles?|cycles?"
MEASURES = "|".join([*_TIME_UNITS.values(), _DISTANCE, "m|min|minutes|s|sec|seconds|pcs"])

_ITEM = "unit|vehicle|car|truck|bus|engine|machine|system|item|asset|device|equipment|product"
_EVENT = "failures?|fail|failed|claims?|repair|return|returned|breakdown|event"
_FILLER = f"at|in|of|to|the|on|since|service|total|{_ITEM}"
_SPAN = rf"{_FILLER}|{_EVENT}|{MEASURES}|age|time|sale|use|operating|running|observed|\d+|x"
_SALE = (
    "sales?|sold|purchased?|delivery|delivered|service|inservice|registration|registered|"
    "install|installed|installation|commissioning|commissioned|start|ship|shipped|shipment|"
    "shipping|verkaufsdatum|kaufdatum"
)
_WHEN = "date|dt|day|month|week|period|on|at|datum"
_ID = "id|no|nr|num|number|code"

# role: (patterns that must each match a word, pattern for the other words). The first fit wins.
_ROLES = {
    "export_date": (["export|exported|extract|cutoff|snapshot|seen"], f"{_WHEN}|last|of|data"),
    "sale_date": ([_SALE, f"{_WHEN}|.*datum|inservice"], f"{_FILLER}|warranty|first"),
    "claim_date": ([f"{_EVENT}|schadensdatum|ausfalldatum", f"{_WHEN}|.*datum"], _FILLER),
    "date": (["date|datum|month|week|period|fecha"], "of"),
    "entry": (["entry|truncation|truncated|entered"], f"{_SPAN}|left|late"),
    "lower": (["start|lower|left|from|inspected"], f"{_SPAN}|interval|bound|last"),
    "upper": (["end|upper|right|stop|until"], f"{_SPAN}|interval|bound|state"),
    "usage": (
        [f"usage|mileage|milage|odometer|odo|kilometerstand|laufleistung|kilometrage|{_DISTANCE}"
         "|distance|landings|copies"],
        f"{_SPAN}|reading|driven|k|thousands?",
    ),
    "hours": (["hours|hrs|betriebsstunden"], f"{_FILLER}|{_EVENT}|h|operating|running|run|flight"),
    "age": (
        ["age|times?|t|ttf|life|lifetime|duration|days|weeks|months|years|dis|mis|alter|edad"],
        f"{_SPAN}|survival",
    ),
    "status": (
        ["status|event|failed|failures?|fail|(?:un)?censored|censor|censoring|cens|suspended|"
         "suspensions?|survived|survivors?|claimed|replaced|returned|ausgefallen"],
        f"{_ITEM}|is|has|was|not|right|flag|indicator|type|code|claim|or|y|n|yes|no|0|1",
    ),
    "sold": (
        ["sales|sold|ship|shipped|shipments?|delivered|deliveries|volume|installed"],
        "units|quantity|qty|number|no|n|of|count|total",
    ),
    "count": (
        ["counts?|n|qty|quantity|freq|frequency|frequencies|units|items|anzahl|claims|returns"],
        "number|num|no|of|in|unit|item|claim",
    ),
    "serial": (["vin|serial|sn|chassis|seriennummer|fahrgestellnummer"], f"{_ITEM}|{_ID}"),
    "item": ([_ITEM], _ID),
    "id": (["id"], "id"),
}  # fmt: skip
_WHOLE_NAMES = {
    "in service": "sale_date",
    "to": "upper",
    "number in state": "count",
    "f s": "status",
    "state f or s": "status",
    "s n": "serial",
    "repair time": None,  # the length of the repair
    "repair hours": None,
    "year": None,
}


def words(name: str) -> str:
    """The name as plain lower-case words.

    >>> words("ÂgeInMonths"), words(" Odometer_(km)")
    ('age in months', 'odometer km')
    """
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", name[:200]) if not unicodedata.combining(c)
    )
    return " ".join(re.findall(r"[^\W_]+", re.sub("([a-z])([A-Z])", r"\1 \2", letters).casefold()))


def same_name(one: str, other: str) -> bool:
    """True if two names differ only in case, accents, spacing or punctuation."""
    return one == other or words(one).replace(" ", "") == words(other).replace(" ", "") != ""


@lru_cache(maxsize=4096)
def role(name: str) -> str | None:
    """The role for which `name` is usual.

    >>> role("Days in service"), role("Odometer (km)"), role("Labour hours")
    ('age', 'usage', None)
    """
    plain = words(name)
    if plain in _WHOLE_NAMES:
        return _WHOLE_NAMES[plain]
    parts = plain.split()
    for found, (keys, others) in _ROLES.items():
        allowed = "|".join([*keys, others])
        if all(re.fullmatch(allowed, part) for part in parts) and all(
            any(re.fullmatch(key, part) for part in parts) for key in keys
        ):
            return found
    return None


def hints_at(name: str, wanted: str) -> bool:
    """True if `name` holds a key word of the role, among whatever others."""
    return any(re.fullmatch(_ROLES[wanted][0][0], part) for part in words(name).split())


def time_unit(name: str) -> str | None:
    """The unit of time that `name` states, if it states one and no multiple of it."""
    parts = words(name).split()
    found = [u for u, key in _TIME_UNITS.items() if any(re.fullmatch(key, p) for p in parts)]
    scaled = any(re.fullmatch(r"k|thousands?|x?10+", part) for part in parts)
    return found[0] if len(found) == 1 and not scaled else None
