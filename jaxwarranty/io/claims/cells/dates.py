"""Dates as people and spreadsheets write them."""

import calendar
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.table import Table, distinct
from jaxwarranty.io.claims.names import words
from jaxwarranty.io.claims.options import give

_TIME_OF_DAY = r"(,? +|t)\d{1,2}:\d\d.*$"
# English, German, French and Spanish, by their first letters.
_MONTHS = "jan|ene feb|fev mar|mrz apr|avr|abr may|mai jun|juin jul|juil aug|aou|ago sep"
_MONTHS += " oct|okt nov dec|dez|dic"
_IDLE_WORDS = r"st|nd|rd|th|of|de|(mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_EPOCH = datetime.date(1970, 1, 1)
_EPOCH_SERIAL = 25569  # a spreadsheet's number for that day


class Dates(NamedTuple):
    """Days since 1970, NaN for blanks. A month without a day is its 15th, and is `monthly`."""

    days: np.ndarray
    monthly: np.ndarray


def month_number(days: np.ndarray) -> np.ndarray:
    """Months since January 1970."""
    return days.astype("int64").astype("datetime64[D]").astype("datetime64[M]").astype("int64")


def spelled(day: float) -> str:
    return str(np.datetime64(int(day), "D"))


def parse_date(text: str, order: str) -> tuple[int, bool] | None:
    """The day, and whether only its month was given; None if `text` is no date in this order.

    >>> spelled(parse_date("3 Apr 2025", "mdy")[0]), spelled(parse_date("3/4/25", "mdy")[0])
    ('2025-04-03', '2025-03-04')
    """
    text = re.sub(_TIME_OF_DAY, "", text[:60].lower())
    serial = re.fullmatch(r"([2-7]\d{4})([.,]\d+)?", text)
    if serial:
        return int(serial[1]) - _EPOCH_SERIAL, False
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
    # Years outside these are typing errors, or a database's stand-ins for "no date".
    return ((date - _EPOCH).days, "d" not in fields) if 1901 < year < 2200 else None


def _fields(text: str, order: str) -> dict[str, str] | None:
    parts = re.findall(r"[0-9]+|[a-z]+", words(text))
    figures = [part for part in parts if part.isdigit()]
    names = [p for p in parts if not p.isdigit() and not re.fullmatch(_IDLE_WORDS, p)]
    if not figures or len(names) > 1:
        return None
    year_first = len(figures[0]) == 4 or (order == "ymd" and len(figures[-1]) < 4)
    if names:
        months = [i for i, key in enumerate(_MONTHS.split(), 1) if re.match(key, names[0])]
        layout = {1: "y", 2: "yd" if year_first else "dy"}.get(len(figures))
        if not months or not layout:
            return None
        return {"m": str(months[0]), **dict(zip(layout, figures, strict=True))}
    if len(figures) == 2 and 4 in map(len, figures):
        return dict(zip("ym" if year_first else "my", figures, strict=True))
    if len(figures) == 3:
        return dict(zip("ymd" if year_first else order, figures, strict=True))
    return None


def settle_order(texts: Sequence[str], order: str | None, place: str, notes: list[str]) -> str:
    """The order of day and month: as given, or the only one in which `texts` are dates."""
    if order:
        return order
    open_ones = [text for text in texts if re.match(r"\d\d?\W+\d\d?\W+\d", text)]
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


def read_dates(table: Table, columns: Sequence[str | None], order: str | None) -> dict[str, Dates]:
    """The dates in `columns`, which settle each other's order. Times of day are dropped."""
    coded = {column: distinct(_days_only(table, column)) for column in columns if column}
    texts = [text for values, _ in coded.values() for text in values]
    if len(texts) > 200_000:  # more than there are days: spare the parsing
        raise InputError(f"{table.name}: {', '.join(coded)} must hold dates; name other columns")
    place = f"{table.name}, column " + " and ".join(f"'{column}'" for column in coded)
    order = settle_order(texts, order, place, table.notes)
    found = {}
    for column, (values, codes) in coded.items():
        parsed = np.array([parse_date(v, order) or (np.nan, False) for v in values], float)[codes]
        found[column] = dates = Dates(parsed[:, 0], parsed[:, 1] > 0)
        table.refuse(
            np.isnan(dates.days) & table.filled(column),
            column,
            "is not a date, or not in the others' order of day and month; write it as 2025-12-31",
        )
        if dates.monthly.any():
            table.notes.append(f"'{column}' has months without days; each is taken as its 15th")
    return found


def _days_only(table: Table, column: str) -> pa.Array:
    cells = pc.replace_substring_regex(table.cells(column), _TIME_OF_DAY, "")
    return pc.replace_substring_regex(cells, r"^(\d{5})[.,]\d+$", r"\1")


def last_day(text: str, order: str | None) -> float | None:
    """The day that an export date names; for a month, its last."""
    parsed = parse_date(text, settle_order([text], order, "export_date", []))
    if parsed is None:
        return None
    day, monthly = parsed
    date = _EPOCH + datetime.timedelta(day)
    return day + monthly * (calendar.monthrange(date.year, date.month)[1] - date.day)
