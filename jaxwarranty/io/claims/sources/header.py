"""Finding the header among the titles, export details and units around it."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.dates import are_calendar, is_period
from jaxwarranty.io.claims.names import CURRENCIES, MEASURES, role, same_name, words

HEAD_ROWS = 60
MAX_COLUMNS = 2_000
MAX_ROWS = 10_000_000
_MEASURED = rf"\d[\d.,]* ?({MEASURES})\b"


class Header(NamedTuple):
    """`row` counts from 0, and `known` is how many of its names mean something to us."""

    row: int
    known: int


def find_header(head: Sequence[Sequence[str]], named: Sequence[str]) -> Header | None:
    """The row of words with the most usual (or `named`) column names; then the widest."""
    if (turned := _above_shipments(head)) is not None:
        return Header(turned, 2)
    best, best_score = None, (0, 0)
    under_words = False
    for index, row in enumerate(head):
        cells = [cell.strip() for cell in row[:MAX_COLUMNS] if cell.strip()]
        # A lone letter is more often a value (Y or N) than a name.
        roles = [role(cell) for cell in set(cells) if len(cell) > 1]
        given = sum(any(same_name(cell, name) for cell in cells) for name in named)
        known = len(set(roles) - {None}) + given
        figures = sum(map(_is_figure, cells))
        under_header = best is not None and len(cells) == best_score[1] and not given
        of_data = "status" in roles or under_header
        if of_data and any(re.match(_MEASURED, cell.lower()) for cell in cells):
            known = known if "sold" in roles else 0  # "12 days, failed" is a row of data
            figures += not known
        # A Nevada chart has periods for names, after its column of shipments.
        chart = len(cells) > 2 and (given or "sold" in roles or "count" in roles)
        barred = {"status"} if "sold" in roles and not _is_figure(cells[0]) else {"age", "status"}
        chart = chart and not barred & set(roles)
        if (
            not chart and len(cells) > 2 and not (best and best.known)
        ):  # its sales are elsewhere, or oddly named
            chart = (not row[0].strip() or bool(role(row[0]))) and _end_in_periods(cells)
        if figures and not chart and best and best.known and 2 < best_score[1] <= len(cells):
            break  # the data have begun
        is_units = under_words and is_units_row(row)
        is_names = chart or not figures or (known > figures and "age" in roles)
        if is_names and not is_units and (known, len(cells)) > best_score:
            best, best_score = Header(index, known), (known, len(cells))
        under_words = best is not None and best.row == index and len(cells) > 1 and known > 0
    return best


def _end_in_periods(cells: list[str]) -> bool:
    """True for a name or two, and then dates or the numbers 1, 2, 3."""
    rest = cells[1:] if _is_figure(cells[1]) or is_period(cells[1]) else cells[2:]
    return are_calendar(rest) or (len(rest) > 1 and rest == [str(i + 1) for i in range(len(rest))])


def _is_figure(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,/: -]*\d(e[-+]?\d+)?", cell.strip()))


def _above_shipments(head: Sequence[Sequence[str]]) -> int | None:
    """The header of a chart whose cohorts are columns: it labels a row such as "Sold,500,400"."""
    for index, row in enumerate(head):
        places = [place for place, cell in enumerate(row[:MAX_COLUMNS]) if cell.strip()]
        label = row[places[0]].strip() if len(places) > 2 else ""
        if len(label) > 1 and role(label) in ("sold", "count"):
            places = places[:1] + [place for place in places if _is_figure(row[place])]
            if len(places) < 3:
                return None
            for above, labels in enumerate(head[:index]):
                if len(labels) > places[-1] and all(labels[p].strip() for p in places[1:]):
                    return above
    return None


def is_units_row(row: Sequence[str]) -> bool:
    """True for a row such as "days, km" or "[h], [-]"."""
    cells = [cell.strip() for cell in row if words(cell) or cell.strip() in list("$€£¥")]
    measure = rf"(in )?(\d+ )*({MEASURES}|{CURRENCIES})|date|yyyy mm dd|dd mm yyyy|mm dd yyyy|text"
    return bool(cells) and all(
        re.fullmatch(measure, words(cell)) or re.fullmatch(r"[(\[]\D*[)\]]|[$€£¥]", cell)
        for cell in cells
    )


def column_names(row: Sequence[str]) -> list[str]:
    """The header's names, made distinct."""
    seen: Counter[str] = Counter()
    names: dict[str, None] = {}
    for index, cell in enumerate(row):
        name = base = " ".join(cell.split()) or f"column {index + 1}"
        while name in names:
            seen[base] += 1
            name = f"{base} ({seen[base] + 1})"
        names[name] = None
    return list(names)


def check_size(name: str, rows: int, columns: int) -> None:
    """Refuses a table that is over the limits."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > 20 * MAX_ROWS:
        raise InputError(
            f"{name} has {rows:,} rows and {columns:,} columns, over the limit of {MAX_ROWS:,} "
            f"rows, {MAX_COLUMNS:,} columns or {20 * MAX_ROWS:,} cells; "
            "leave out unused columns, or merge equal rows and add a count column"
        )


def no_header(name: str) -> InputError:
    return InputError(
        f"{name} has no header in its first {HEAD_ROWS} rows; "
        "put column names such as 'age,status' above the data"
    )
