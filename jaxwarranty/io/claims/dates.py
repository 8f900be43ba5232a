"""Dates and periods as people and spreadsheets write them."""

import calendar
import datetime
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.io.claims.names import time_unit, words
from jaxwarranty.io.claims.options import EPOCHS, ReadOptions, give
from jaxwarranty.io.claims.table import Cells, Table

# The year may follow the time, as in "Mon Jan 15 10:30:00 UTC 2024".
_CLOCK = r"\d{1,2}:\d\d(:\d\d([.,:]\d+)?)?( ?[ap]\.?m\b\.?)?"
_ZONE = r"( ?(z|utc|gmt|uhr|msk|[a-z]{1,4}t)\b)?( ?[+-]\d\d?:?(\d\d)?)?( ?[(\[].*[)\]])?"
_TIME_OF_DAY = rf"(,? +(at +)?|t|:){_CLOCK}{_ZONE}|^{_CLOCK},? "
# English, German, French and Spanish, by their first letters.
_MONTHS = "jan|ene feb|fev mar|mrz apr|avr|abr may|mai jun|juin jul|juil aug|aou|ago sep"
_MONTHS += " oct|okt nov dec|dez|dic"
_WEEKDAY = r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_IDLE_WORDS = rf"st|nd|rd|th|of|de|{_WEEKDAY}"
_OPEN_ORDER = r"\d\d?\W+\d\d?\W+\d"
_EPOCH = datetime.date(1970, 1, 1)
_DAY_ZERO = dict(zip(EPOCHS, (-25569, -24107, -3653, 0), strict=True))  # in days since 1970
_STAND_INS = ("1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01")  # for "no date"
_SECONDS = r"\d{9,10}(\d{3})?"  # or milliseconds
_DECADES = 20 * 365
_SEVERAL_DAYS = 4  # different days of the month all lie below 13 by chance once in sixty
# Day numbers that count from 1960 or 1970, taken as a spreadsheet's, fall before this until 2045.
_OLDEST_LIKELY = (datetime.date(1985, 1, 1) - _EPOCH).days


class Dates(NamedTuple):
    """Days since 1970, NaN for blanks. A month without a day is its 15th, and is `monthly`."""

    days: np.ndarray
    monthly: np.ndarray


def month_number(days: np.ndarray) -> np.ndarray:
    """Months since January 1970."""
    return days.astype("int64").astype("datetime64[D]").astype("datetime64[M]").astype("int64")


def spelled(day: float) -> str:
    return str(np.datetime64(int(day), "D"))


def as_dates(days: np.ndarray) -> np.ndarray:
    """Days since 1970 as dates, with NaT for NaN."""
    return np.floor(days).astype("datetime64[D]")


def as_days(dates: np.ndarray) -> np.ndarray:
    """The inverse of `as_dates`."""
    return np.where(np.isnat(dates), np.nan, dates.astype(float))


def _month_of(name: str) -> int | None:
    """The number of the month that `name` begins like."""
    return next((i for i, key in enumerate(_MONTHS.split(), 1) if re.match(key, name)), None)


@lru_cache(maxsize=1 << 16)  # a century and a half of days
def parse_date(text: str, order: str, epoch: str | None = None) -> tuple[int, bool] | None:
    """The day, and whether only its month was given; None if `text` is no date in this order.

    >>> spelled(parse_date("3 Apr 2025", "mdy")[0]), spelled(parse_date("3/4/25", "mdy")[0])
    ('2025-04-03', '2025-03-04')
    """
    text = re.sub(_TIME_OF_DAY, "", text[:100].lower())
    if (number := _day_number(text, epoch)) is not None:
        return number + _DAY_ZERO[epoch or "1900"], False
    fields = _fields(re.sub(r"^(\d{4})(\d\d)(\d\d)?(\.0)?$", r"\1 \2 \3", text), order)
    if fields is None or len(fields["y"]) not in (2, 4):
        return None
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 1900 if year >= 69 else 2000
    try:
        date = datetime.date(year, int(fields["m"]), int(fields.get("d", 15)))
    except (ValueError, OverflowError):
        return None
    # Water mains and rails date from the 1800s, but a number such as 185003 is no month.
    is_old = 1800 < year <= 1901 and not text.isdigit() and date.isoformat() not in _STAND_INS
    return ((date - _EPOCH).days, "d" not in fields) if is_old or 1901 < year < 2200 else None


def _day_number(text: str, epoch: str | None) -> int | None:
    if epoch in ("1960", "1970") and re.fullmatch(_SECONDS, text):
        return int(text[:10]) // 86_400
    number = re.fullmatch(r"([1-7]\d{4})([.,]\d+)?", text)
    return int(number[1]) if number and (epoch or number[1] >= "2") else None


def _fields(text: str, order: str) -> dict[str, str] | None:
    parts = re.findall(r"[0-9]+|[a-z]+", words(text))
    figures = [part for part in parts if part.isdigit()]
    names = [p for p in parts if not p.isdigit() and not re.fullmatch(_IDLE_WORDS, p)]
    if not figures or len(names) > 1:
        return None
    year_first = len(figures[0]) == 4 or (order == "ymd" and len(figures[-1]) < 4)
    if names:
        month = _month_of(names[0])
        layout = {1: "y", 2: "yd" if year_first else "dy"}.get(len(figures))
        if not month or not layout or (layout == "y" and re.match(_WEEKDAY, parts[0])):
            return None
        return {"m": str(month), **dict(zip(layout, figures, strict=True))}
    if len(figures) == 2 and 4 in map(len, figures):
        return dict(zip("ym" if year_first else "my", figures, strict=True))
    if len(figures) == 3:
        return dict(zip("ymd" if year_first else order, figures, strict=True))
    return None


def settle_order(texts: Sequence[str], order: str | None, place: str, notes: list[str]) -> str:
    """The order of day and month: as given, or the only one in which `texts` are dates."""
    if order:
        return order
    open_ones = [text for text in texts if re.match(_OPEN_ORDER, text)]
    readings = [(parse_date(text, "dmy"), parse_date(text, "mdy")) for text in open_ones]
    day_first = sum(bool(dmy and not mdy) for dmy, mdy in readings)
    month_first = sum(bool(mdy and not dmy) for dmy, mdy in readings)
    unclear = [t for t, (a, b) in zip(open_ones, readings, strict=True) if a and b and a != b]
    # Dates with points put the day first wherever they are used.
    if not day_first and not month_first and any("." not in text for text in unclear):
        raise InputError(
            f"{place}: the date '{unclear[0]}' is ambiguous, as the day or the month may come "
            f"first; {give('date_order', 'dmy or mdy')}"
        )
    if open_ones:
        notes.append(
            f"{place}: dates have the {'month' if month_first > day_first else 'day'} first"
        )
    return "mdy" if month_first > day_first else "dmy"


def read_dates(
    table: Table, columns: Sequence[str | None], options: ReadOptions
) -> dict[str, Dates]:
    """The dates in `columns`. Times of day are dropped.

    All of the table's dates settle each other's order of day and month.
    """
    coded = {column: _days_only(table, column) for column in columns if column}
    texts = [text for values, _ in coded.values() for text in values]
    if len(texts) > 200_000:  # more than there are days: spare the parsing
        raise InputError(f"{table.name}: {', '.join(coded)} must hold dates; name other columns")
    place = f"{table.name}, column " + " and ".join(f"'{column}'" for column in coded)
    try:
        order = settle_order(texts, options.date_order or table.date_order, place, table.notes)
    except InputError:
        others = [name for name in table.columns if name not in coded and table.holds_dates(name)]
        texts += [text for name in others for text in _days_only(table, name)[0][:20_000]]
        order = settle_order(texts, None, place, table.notes)
    other = "mdy" if order == "dmy" else "dmy"
    if any(
        parse_date(t, order) and not parse_date(t, other) for t in texts if re.match(_OPEN_ORDER, t)
    ):
        table.date_order = order
    found = {}
    for column, (values, codes) in coded.items():
        _check_not_swapped(table, column, values, order)
        if not (epoch := options.epoch or table.epoch):
            _check_epoch(table, column, values, options)
        parsed = np.array([parse_date(v, order, epoch) or (np.nan, 0) for v in values], float)
        found[column] = dates = Dates(parsed[codes, 0], parsed[codes, 1] > 0)
        table.reject(
            np.isnan(dates.days) & table.filled(column),
            column,
            "is not a date, or not in the others' order of day and month; write it as 2025-12-31",
            rare=True,
        )
        if dates.monthly.any():
            table.notes.append(f"'{column}' has months without days; each is taken as its 15th")
    return found


def may_be_dates(table: Table, column: str) -> bool:
    """False for a column such as a "build month" of 1 to 12."""
    figures = r"[1-7]\d{4}([.,]\d+)?|(19|20)\d\d[01]\d(\d\d)?|" + _SECONDS
    return table.holds_dates(column) or table.columns[column].mostly(figures + r"|.*\d\W+\d{4}.*")


def _days_only(table: Table, column: str) -> tuple[list[str], np.ndarray]:
    cells = table.cells(column).replace(_TIME_OF_DAY, "")
    cells = cells.replace(r"^(\d{5}|\d{9,10})[.,]\d+$", r"\1")
    if cells.mostly(_SECONDS):  # to each day's first second, which leaves few values to parse
        seconds = cells.values.to_pylist()
        days = [re.fullmatch(_SECONDS, t) and int(t[:10]) // 86_400 * 86_400 for t in seconds]
        texts = [str(day or text) for day, text in zip(days, seconds, strict=True)]
        cells = Cells.of(texts).take(cells.codes)
    return cells.distinct()


def _check_not_swapped(table: Table, column: str, values: list[str], order: str) -> None:
    """A spreadsheet that expects the other order swaps days up to 12, and leaves the rest text."""
    stored = {int(text[8:10]) for text in values if re.match(r"\d{4}-\d\d-\d\d", text)}
    if len(stored) < _SEVERAL_DAYS or max(stored) > 12:
        return
    texts = [text for text in values if re.match(_OPEN_ORDER, text) and parse_date(text, order)]
    if texts and not any(parse_date(text, "dmy") and parse_date(text, "mdy") for text in texts):
        raise InputError(
            f"{table.name}, column '{column}': the days up to 12 are stored as dates, and the "
            f"later ones, such as '{texts[0]}', as text. So a spreadsheet seems to have swapped "
            "day and month in the first; read the original export, or import the column as text"
        )


def _check_epoch(table: Table, column: str, values: list[str], options: ReadOptions) -> None:
    """Asks for the epoch if the column's numbers are not a spreadsheet's for likely days."""
    numbers = [text for text in values if _day_number(text, "1970") is not None]
    if 2 * len(numbers) < len(values) - ("" in values) or not numbers:
        return
    latest = max(numbers, key=int)
    usual = parse_date(latest, "ymd")
    export = parse_date(options.export_date or "", "dmy")
    if usual and usual[0] >= min(_OLDEST_LIKELY, export[0] - _DECADES if export else np.inf):
        return
    days = {epoch: parse_date(latest, "ymd", epoch) for epoch in ("1960", "1970", "1900")}
    if export:  # only a day shortly before the export can be the latest
        days = {e: d for e, d in days.items() if d and 0 <= export[0] - d[0] < _DECADES} or days
    tools = {"1960": "SAS, Stata", "1970": "R, Unix", "1900": "spreadsheets"}
    readings = [f"{spelled(d[0])} with --epoch {e} ({tools[e]})" for e, d in days.items() if d]
    raise InputError(
        f"{table.name}, column '{column}': the dates are numbers, and the day from which they "
        f"count is not clear. The latest, {latest}, is {', or '.join(readings)}; "
        + give("epoch", "YEAR")
    )


def last_day(text: str, order: str | None) -> float | None:
    """The day that an export date names; for a month, its last."""
    parsed = parse_date(text, settle_order([text], order, "export_date", []))
    if parsed is None:
        return None
    day, monthly = parsed
    date = _EPOCH + datetime.timedelta(day)
    return day + monthly * (calendar.monthrange(date.year, date.month)[1] - date.day)


# The labels of a chart's rows and columns: 2025-01, Q1 2025, March, "Returned 2024", 3 MIS.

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
    if re.fullmatch(_MONTH, words(text)) and (month := _month_of(words(text))):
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
