"""The labels of a chart's rows and columns: 2025-01, Q1 2025, March, "Returned 2024", 3 MIS."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.io.claims.cells.dates import month_number, month_of, parse_date
from jaxwarranty.io.claims.names import time_unit, words

PERIOD_DAYS = DAYS_IN | {"quarters": 3 * DAYS_IN["months"]}
_IDLE = (
    "returned|returns?|claims?|claimed|failures?|failed|fails|repairs?|in|of|no|number|qty|units|"
    "cum|cumulative|during|by|at|up|to|cohort|fy|cy|the"
)
_OF_AGE = "[mdwy]is|mob|age|aged|after|within|service|old|lag|dev"
_UNITS = "m|mo|mos|mths?|months?|w|wks?|weeks?|q|qtrs?|quarters?|y|yrs?|years?|d|days?|periods?|p"
_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])(uary?|ruary?|ch|z|il|e|i|y|"
_MONTH += r"ust|t|tember|ober|ember)?"
_SPAN_OF = {"q": 3, "h": 6}


class Period(NamedTuple):
    """A label's meaning.

    Attributes:
        kind: "day" (`value` counts from 1970), "month" (the period's last, from January 1970),
            "name" (a month of no year, from 0), "number", or "age" (a number that says so).
        unit: what a number counts, if its label says.
        span: a calendar period's length in months.
    """

    kind: str
    value: float
    unit: str | None = None
    span: int = 1


@lru_cache(maxsize=4096)
def parse_period(label: str, order: str = "dmy") -> Period | None:
    """
    >>> parse_period("Returned Q1 1970"), parse_period("MIS 3").kind, parse_period("Sold")
    (Period(kind='month', value=2, unit=None, span=3), 'age', None)
    """
    text = re.sub(r" \(\d+\)$", "", label[:80].lower().replace("_", " "))
    text = re.sub(rf"\b({_IDLE})\b\.?|^x(?=\d)|^fy(?=\d)", " ", text).strip(" :()")
    parts = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|\.0$", "", text))
    plain = " ".join(parts)
    if found := re.fullmatch(r"(?:years? )?((?:19|20)\d\d)", plain):
        return Period("month", 12 * (int(found[1]) - 1970) + 11, "years", 12)
    for pattern in (r"(?P<y>\d\d|\d{4}) {part}", r"{part} (?P<y>\d\d|\d{4})"):
        part = r"(?P<k>q|h|w|cw|kw|wk|m|quarter|week) (?P<n>\d\d?)"
        if found := re.fullmatch(pattern.replace("{part}", part), plain):
            return _of_year(int(found["y"]), found["k"], int(found["n"]))
    if date := parse_date(text, order):
        day, monthly = date
        return Period("month", int(month_number(np.array(day)))) if monthly else Period("day", day)
    if re.fullmatch(_MONTH, words(text)) and (month := month_of(words(text))):
        return Period("name", month - 1)
    figures = [part for part in parts if part.isascii() and part.isdigit()]
    names = [part for part in parts if part not in figures]
    if not all(re.fullmatch(f"{_UNITS}|{_OF_AGE}", name) for name in names):
        return None
    is_range = len(figures) == 2 and bool(re.search(r"\d *[-–] *\d", text))
    if (len(figures) != 1 and not is_range) or len(figures[-1]) > 4:
        return None
    # "3 months" is a length of time, and "Month 3" may be a place in the calendar.
    is_age = is_range or any(re.fullmatch(f"{_OF_AGE}|[a-z]{{2,}}s", name) for name in names)
    return Period("age" if is_age else "number", float(figures[-1]), period_unit(" ".join(names)))


def period_unit(name: str) -> str | None:
    """`time_unit`, with quarters."""
    if re.search(r"\b(q|qtrs?|quarters?)\b", words(name)):
        return "quarters"
    return time_unit(name) or {"wis": "weeks", "yis": "years", "mob": "months"}.get(words(name))


def _of_year(year: int, key: str, number: int) -> Period | None:
    year += 2000 * (year < 100)
    if not 1900 < year < 2200 or number < 1:
        return None
    if "w" in key:
        fourth = int(np.datetime64(f"{year}-01-04").astype(int))  # always in ISO week 1
        return Period("day", fourth - (fourth + 3) % 7 + 7 * number - 1, "weeks")
    span = _SPAN_OF.get(key[0], 1)
    last = 12 * (year - 1970) + span * number - 1
    return Period("month", last, None, span) if span * number <= 12 else None


def is_period(label: str) -> bool:
    return bool(parse_period(label, "dmy") or parse_period(label, "mdy"))


def are_calendar(labels: Sequence[str]) -> bool:
    """True for two labels or more that are all dates or months."""
    found = [parse_period(label, "dmy") or parse_period(label, "mdy") for label in labels]
    return len(found) > 1 and all(p and p.kind in ("day", "month", "name") for p in found)
