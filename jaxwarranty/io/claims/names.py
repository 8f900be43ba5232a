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
DISTANCE = r"\d*kms?|kilomet(?:er|re)s?|mi|miles?|(?:kilo|k|mega)?cycles?"
_MULTIPLE = "k|thousands?|x?10+"
_TIME = "|".join(_TIME_UNITS.values())
MEASURES = "|".join([_TIME, DISTANCE, "m|min|minutes|s|sec|seconds|pcs"])

_ITEM = "unit|vehicle|car|truck|bus|engine|machine|system|item|asset|device|equipment|product"
_EVENT = "failures?|fail|failed|claims?|repair|return|returned|breakdown|event"
_FILLER = f"at|in|of|to|the|on|since|service|total|{_ITEM}"
_SPAN = rf"{_FILLER}|{_EVENT}|{MEASURES}|age|time|sale|use|operating|running|observed|\d+|x"
_SALE = (
    "sales?|sold|purchased?|delivery|delivered|service|inservice|registration|registered|retail|"
    "install|installed|installation|commissioning|commissioned|start|from|activation|activated|"
    "handover|verkaufsdatum|kaufdatum|erstzulassung"
)
_WHEN = "date|dt|day|month|week|period|on|at|datum|datetime|timestamp"
_BY_WHEN = f"{_WHEN}|.*datum"
_ID = "id|no|nr|num|number|code"
_NUMBER_OF = "number|num|no|n|of|count|qty|quantity|units?|items?|total"
CURRENCIES = "usd|eur|gbp|jpy|chf|cad|aud|inr|cny|sek|nok|dkk|pln|czk|brl|mxn|zar|euros?|dollars?"
PIECES = "labou?r|parts?|materials?|sublet|other|misc|freight|towing|travel|tax|vat|handling|lohn"

# role: (patterns that must each match a word, pattern for the other words). The first fit wins.
_ROLES = {
    "export_date": (["export|exported|extract|cutoff|snapshot|seen"], f"{_WHEN}|last|of|data"),
    "retirement_date": (
        ["retire(d|ment)?|scrap(ped|page)?|decommission(ed|ing)?|dispos(al|ed)|withdraw(n|al)|"
         "deregist(ered|ration)", _WHEN],
        _FILLER,
    ),
    "ship_date": (["ship|shipped|shipment|shipping|d[ie]spatch(ed)?|wholesale", _WHEN], _FILLER),
    "build_date": (
        ["build|built|production|produced|prod|manufactur(e|ed|ing)|mfg|mfr|assembly|assembled|"
         "produktionsdatum|baudatum", _BY_WHEN],
        _FILLER,
    ),
    "sale_date": ([_SALE, f"{_BY_WHEN}|inservice|erstzulassung"], f"{_FILLER}|warranty|first"),
    "report_date": (
        ["report(ed|ing)?|received?|recd|rcvd|receipt|submit(ted)?|submission|filed|filing|"
         "notified|notification|entered|created|recorded|logged|lodged|booked|"
         "meldedatum|eingangsdatum", _BY_WHEN],
        f"{_FILLER}|{_EVENT}",
    ),
    "paid_date": (["paid|payment|processed|posted|posting|settled|settlement", _WHEN], "claim|of"),
    "claim_date": (
        [f"{_EVENT}|claimed|repaired|replaced|replacement|ro|job|incident|fault|occurred|"
         "occurrence|schadensdatum|ausfalldatum|reparaturdatum", _BY_WHEN],
        f"{_FILLER}|time|order|open|opened|warranty",
    ),
    "end_date": (["end|stop|exit|until|last|removal|removed|censor(ed|ing)?", _WHEN], _FILLER),
    "date": (["date|datum|month|week|period|fecha|timestamp|datetime"], "of|time"),
    "truncation": (["trunc?(at(ion|ed))?(time|age)?"], f"{_SPAN}|left|right|upper|lower|limit"),
    "entry": (["entry|entered|enter"], f"{_SPAN}|left|late"),
    "gap": (
        ["between|gaps?|tbf|interarrival|interfailure|inter|uptime|sincelast"],
        f"{_FILLER}|{_EVENT}|{_TIME}|times?|operating|arrival|repairs|events|breakdowns",
    ),
    "lower": (["start|lower|low|left|from|l"], f"{_SPAN}|interval|bound|limit|last"),
    "upper": (["end|upper|high|right|stop|until|u|r"], f"{_SPAN}|interval|bound|limit|state"),
    "usage": (
        [f"usage|mileage|milage|odometer|odo|kilometerstand|laufleistung|kilometrage|{DISTANCE}"
         "|distance|landings|copies|meter"],
        f"{_SPAN}|reading|driven|travell?ed|covered|run|current|k|thousands?",
    ),
    "hours": (
        ["hours|hrs|betriebsstunden"],
        f"{_FILLER}|{_EVENT}|h|operating|running|run|flight|cumulative|inspection",
    ),
    "age": (
        ["age|times?|t|ttf|life|lifetime|duration|days|weeks|months|years|dis|mis|alter|edad|exit"],
        f"{_SPAN}|survival|cumulative|inspection|f|or",
    ),
    "component": (
        ["part|component|mode|cause|causal|defect|fault|subsystem|assembly|symptom|bauteil|teil"],
        f"{_ID}|{_EVENT}|name|description|desc|type|group|category|of|root|replaced|main|primary|"
        "defective|faulty|causing|key|system|affected|family|item|class|area",
    ),
    "recovery": (
        ["recover(y|ies|ed)|recouped|regress|supplier|vendor",
         "recover(y|ies|ed)|recouped|regress|chargebacks?|back|credit|refund(ed)?|reimburse.*"],
        f"{CURRENCIES}|amount|amt|value|total|from|by|of|charged?|paid|cost",
    ),
    "approval": (
        ["approval|approved|decision|disposition|adjudication|accepted|rejected|denied"],
        "claim|warranty|status|state|code|is|flag|y|n",
    ),
    "status": (
        ["status|event|failed|failures?|fail|(?:un)?censored|censor|censoring|cens|suspended|"
         "suspensions?|survived|survivors?|claimed|replaced|returned|ausgefallen"],
        f"{_ITEM}|is|has|was|not|right|flag|indicator|type|code|claim|or|y|n|yes|no|0|1",
    ),
    "sold": (
        ["sales|sold|ship|shipped|shipments?|delivered|deliveries|volume|installed|built|"
         "produced|production"],
        f"{_NUMBER_OF}|vehicles",
    ),
    "count": (
        ["counts?|n|qty|quantity|freq|frequency|frequencies|units|items|anzahl|claims|returns"],
        "number|num|no|of|in|unit|item|claim|return",
    ),
    "amount": (
        [f"amount|amt|paid|costs?|charges?|total|{PIECES}|credit|payout|payment|expense|spend|"
         "reimbursed|reimbursement|settlement|settled|betrag|kosten"],
        f"{_EVENT}|{CURRENCIES}|claimed|requested|warranty|net|gross|approved|line|value|price|of|in|"
        "invoiced?|sum|final|actual|grand|job|out|to|dealer",
    ),
    "order": (
        ["ro|rma|wo|workorder|order|job|ticket|claim|invoice"],
        "id|no|nr|num|number|repair|work|warranty|service|ref|reference|card",
    ),
    "kind": (
        ["type|kind|category|action|activity"],
        "claim|repair|job|work|order|ro|record|line|visit|maintenance|of",
    ),
    "serial": (
        ["vin|serial|sn|chassis|imei|seriennummer|fahrgestellnummer"], f"{_ITEM}|{_ID}|full"
    ),
    "item": ([_ITEM], _ID),
    "id": (["id"], "id"),
}  # fmt: skip
_WHOLE_NAMES = {
    **dict.fromkeys(["in service", "in service date"], "sale_date"),
    # In a workshop's export this is the day of the repair, and in a fleet's that of the sale.
    **dict.fromkeys(["service date", "date of service"], "service_date"),
    **dict.fromkeys(["tstart", "begin", "xl", "t0", "time1", "time 1", "last inspected"], "lower"),
    **dict.fromkeys(["last inspected time", "last inspection", "inspected from"], "lower"),
    **dict.fromkeys(["to", "tstop", "xr", "t1", "time2", "time 2"], "upper"),
    **dict.fromkeys(["failure type", "failure code", "failure description"], "component"),
    **dict.fromkeys(["f s", "state f or s", "f e", "f failure e end"], "status"),
    **dict.fromkeys(["claim value", "net value", "repair value", "claim sum"], "amount"),
    **dict.fromkeys(["repair price", "parts price", "part price"], "amount"),
    **dict.fromkeys(["repair time", "repair hours"], None),  # the length of the repair
    "tl": "entry",
    "tr": "truncation",
    **dict.fromkeys(["quantity in service", "units in service", "number in service"], "sold"),
    "number in state": "count",
    "s n": "serial",
    "year": None,
}
DATE_ROLES = frozenset(name for name in (*_ROLES, "service_date") if name.endswith("date"))
UNIT_ROLES = ("serial", "item", "id")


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
    plain = words(re.sub("[$€£¥]", " cost ", name))
    if plain in _WHOLE_NAMES:
        return _WHOLE_NAMES[plain]
    plain = re.sub(r"\b(out of service|writ(e|ten) off)\b", "retired", plain)
    parts = re.sub(r"\bsince (the )?(last|previous|prev)\b", "sincelast", plain).split()
    for found, (keys, others) in _ROLES.items():
        allowed = "|".join([*keys, others])
        if all(re.fullmatch(allowed, part) for part in parts) and all(
            any(re.fullmatch(key, part) for part in parts) for key in keys
        ):
            return found
    return None


def hints_at(name: str, wanted: str) -> bool:
    """True if `name` holds a key word of the role, among whatever others."""
    return has_word(name, _ROLES[wanted][0][0])


def has_word(name: str, pattern: str) -> bool:
    """True if one of the name's words matches `pattern`."""
    return any(re.fullmatch(pattern, part) for part in words(name).split())


def time_unit(name: str) -> str | None:
    """The unit of time that `name` states, if it states one and no multiple of it."""
    parts = words(name).split()
    found = [u for u, key in _TIME_UNITS.items() if any(re.fullmatch(key, p) for p in parts)]
    return found[0] if len(found) == 1 and not has_word(name, _MULTIPLE) else None


def has_other_measure(name: str) -> bool:
    """True if `name` states a measure that is none of our units of time: km, minutes, 1000 h."""
    return has_word(name, f"{DISTANCE}|{_MULTIPLE}|mins?|minutes?|secs?|seconds?|quarters?")
