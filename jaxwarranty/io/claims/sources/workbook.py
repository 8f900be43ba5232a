"""Reading a spreadsheet's sheet into a table."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from html import unescape
from typing import Any

import numpy as np
from python_calamine import CalamineWorkbook

from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.io.claims.names import same_name
from jaxwarranty.io.claims.options import give
from jaxwarranty.io.claims.sources.header import (
    HEAD_ROWS,
    check_size,
    column_names,
    find_header,
    no_header,
)
from jaxwarranty.io.claims.table import MERGED, UNCOMPUTED, Cells, Table, listed
from jaxwarranty.io.text import MAX_BYTES

_DIGITS_KEPT = 1e15  # a spreadsheet keeps 15 digits of a number


def read_workbook(
    data: bytes, name: str, named: Sequence[str], sheet: str | None, option: str
) -> tuple[Table, int]:
    """The table on `sheet` (the value of `option`), and the number of its header's row."""
    with _damage_reported(name):
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
        if archive:
            _check_unpacked_size(archive, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        titles = book.sheet_names if sheet is None else [_title(book.sheet_names, sheet, name)]
        sheets = {title: book.get_sheet_by_name(title) for title in titles}
        heads = {
            title: [list(map(cell_text, row)) for row in found.to_python(False, nrows=HEAD_ROWS)]
            for title, found in sheets.items()
            if found.height
        }
        if not heads:
            raise InputError(f"{name} is empty; export it again")
        headers = {t: h for t, head in heads.items() if (h := find_header(head, named))}
        if not headers:
            raise no_header(name)
        likely = [t for t, h in headers.items() if h.known and h.row + 1 < len(heads[t])]
        title, *others = likely or headers
        if others:
            raise InputError(
                f"{name} has tables on sheets {listed([title, *others])}; {give(option, 'NAME')}"
            )
        start = headers[title].row + 1
        body = sheets[title].to_python(False)[start:]
        if archive:
            _show_hidden(body, start, len(heads[title][start - 1]), archive, title)
        is_xlsx = archive is not None and "xl/workbook.xml" in archive.namelist()
        epoch = "1904" if archive and _counts_from_1904(archive) else None
    names = column_names(heads[title][start - 1])
    check_size(name, len(body), len(names))
    table = Table(name, {}, np.arange(len(body)) + start + 1, epoch=epoch)
    if len(book.sheet_names) > 1:
        table.name = f"{name}, sheet '{title}'"
        table.notes.append(f"{name}: read the sheet '{title}'")
    if not is_xlsx:
        table.warn(
            "not-xlsx",
            f"{name} is not an xlsx file, so its error cells and merged cells may read as blanks. "
            "If it has any, save it as xlsx.",
        )
    for index, column in enumerate(names):
        add_column(table, column, [row[index] for row in body])
    return table, start


def add_column(table: Table, name: str, values: Sequence[Any]) -> None:
    """Adds Python values of any types as a column of text."""
    table.columns[name] = Cells.of(list(map(cell_text, values)))
    if any(isinstance(v, float) and v % 1 > 0 for v in values) and not any(
        isinstance(v, str) and "," in v for v in values
    ):
        table.typed.add(name)
    if any(isinstance(value, float) and _DIGITS_KEPT <= abs(value) < np.inf for value in values):
        table.rounded.add(name)


def cell_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, timedelta) and value >= timedelta(0):  # as the spreadsheet shows it
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value).encode(errors="replace").decode()


def _title(titles: list[str], sheet: str, name: str) -> str:
    by_number = {str(index + 1): title for index, title in enumerate(titles)}
    title = next((t for t in titles if same_name(t, sheet)), by_number.get(sheet))
    if title is None:
        raise InputError(f"{name} has no sheet '{sheet}'; {suggestion(sheet, titles)}")
    return title


def _show_hidden(
    body: list[list[Any]], start: int, width: int, archive: zipfile.ZipFile, title: str
) -> None:
    """Writes into `body`, which begins at row `start`, the cells that were read as empty."""
    for row, column, text in _hidden_cells(archive, title, start + len(body), width):
        if start <= row and column < width:
            check_size(title, row + 1, width)
            body += [[""] * width for _ in range(row + 1 - start - len(body))]
            if body[row - start][column] == "":
                body[row - start][column] = text


@contextmanager
def _damage_reported(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # calamine's panics are not Exceptions
        raise InputError(
            f"{name} is not a readable workbook ({error}); remove any password, "
            "and save it again as xlsx or CSV"
        ) from None


# What an xlsx file says that the workbook reader passes over in silence.
#
# It gives an empty cell for an error, for a formula with no stored value, and for the cells that a
# merged one covers. Each of those would turn a claim into a survivor.

_TAG = rb"<(?:\w+:)?"
_PLACE = rb'\br="([A-Z]+)(\d+)"'
_CELL = _TAG + rb"c( [^>]*[^>/])>"
_ERROR = re.compile(_TAG + rb'c( [^>]*\bt="e"[^>]*)>(?:(?!</(?:\w+:)?c>).)*?v>([^<]+)<', re.DOTALL)
_FORMULA = rb"\s*" + _TAG + rb"f\b(?:[^>]*/>|[^>]*>[^<]*</(?:\w+:)?f>)\s*"
_UNCOMPUTED = re.compile(_CELL + _FORMULA + rb"(<(?:\w+:)?v ?(?:/>|></[^>]*>)\s*)?</")
_MERGE = re.compile(_TAG + rb'mergeCell ref="([A-Z]+)(\d+):([A-Z]+)(\d+)"')


def _check_unpacked_size(archive: zipfile.ZipFile, name: str) -> None:
    """A small workbook can unpack to more than memory holds, as can one far-off cell."""
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise InputError(
            f"{name} unpacks to over the limit of {MAX_BYTES / 1e6:g} MB; save it as CSV"
        )
    for member in archive.namelist():
        with archive.open(member) as part:
            corner = re.search(_TAG + rb'dimension ref="\w+:([A-Z]+)(\d+)"', part.read(4096))
        try:
            if corner:
                check_size(name, int(corner[2]), _column(corner[1]) + 1)
        except InputError:  # the stated size takes in cells that have a format but no value
            cells = re.finditer(_CELL + rb"\s*<(?!/)", archive.read(member))
            places = [place for cell in cells if (place := _place(cell[1]))]
            check_size(name, *(max((p[axis] + 1 for p in places), default=0) for axis in (0, 1)))


def _counts_from_1904(archive: zipfile.ZipFile) -> bool:
    return bool(re.search(rb'date1904="(1|true)"', _part(archive, "xl/workbook.xml")))


def _hidden_cells(
    archive: zipfile.ZipFile, title: str, height: int, width: int
) -> Iterator[tuple[int, int, str]]:
    """The row and column, from 0, of each such cell of the sheet, and the text to stand in it.

    Merged cells count only within `height` and `width`.
    """
    sheet = _sheet(archive, title)
    for found in _ERROR.finditer(sheet) if b't="e"' in sheet else ():
        if place := _place(found[1]):
            yield *place, found[2].decode(errors="replace")
    for found in _UNCOMPUTED.finditer(sheet) if re.search(_TAG + rb"f[ >]", sheet) else ():
        is_empty_text = found[2] and b't="str"' in found[1]
        if (place := _place(found[1])) and not is_empty_text:
            yield *place, UNCOMPUTED
    for left, top, right, bottom in _MERGE.findall(sheet) if b"mergeCell" in sheet else ():
        first = int(top) - 1, _column(left)
        for row in range(first[0], min(int(bottom), height)):
            for column in range(first[1], min(_column(right) + 1, width)):
                if (row, column) != first:
                    yield row, column, MERGED


def _sheet(archive: zipfile.ZipFile, title: str) -> bytes:
    book, links = (_part(archive, f"xl/{n}") for n in ("workbook.xml", "_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in _tags(links, "Relationship")}
    for sheet in _tags(book, "sheet"):
        if sheet.get("name") == title:
            target = targets.get(sheet.get("id"), "")
            return _part(archive, target[1:] if target.startswith("/") else f"xl/{target}")
    return b""


def _tags(xml: bytes, tag: str) -> list[dict[str | None, str]]:
    found = re.findall(rf'<(?:\w+:)?{tag}((?:\s+[\w:]+="[^"]*")*)', xml.decode(errors="replace"))
    return [{k: unescape(v) for k, v in re.findall(r'(\w+)="([^"]*)"', own)} for own in found]


def _part(archive: zipfile.ZipFile, member: str) -> bytes:
    return archive.read(member) if member in archive.namelist() else b""


def _place(attributes: bytes) -> tuple[int, int] | None:
    found = re.search(_PLACE, attributes)
    return (int(found[2]) - 1, _column(found[1])) if found else None


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1])) - 1
