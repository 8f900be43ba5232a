"""What an xlsx file says that the workbook reader passes over in silence.

It gives an empty cell for an error, for a formula with no stored value, and for the cells that a
merged one covers. Each of those would turn a claim into a survivor.
"""

import re
import zipfile
from collections.abc import Iterator
from html import unescape

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.table import MERGED, UNCOMPUTED
from jaxwarranty.io.claims.sources.header import check_size
from jaxwarranty.io.text import MAX_BYTES

_TAG = rb"<(?:\w+:)?"
_PLACE = rb'\br="([A-Z]+)(\d+)"'
_CELL = _TAG + rb"c( [^>]*[^>/])>"
_ERROR = re.compile(_TAG + rb'c( [^>]*\bt="e"[^>]*)>(?:(?!</(?:\w+:)?c>).)*?v>([^<]+)<', re.DOTALL)
_FORMULA = rb"\s*" + _TAG + rb"f\b(?:[^>]*/>|[^>]*>[^<]*</(?:\w+:)?f>)\s*"
_UNCOMPUTED = re.compile(_CELL + _FORMULA + rb"(<(?:\w+:)?v ?(?:/>|></[^>]*>)\s*)?</")
_MERGE = re.compile(_TAG + rb'mergeCell ref="([A-Z]+)(\d+):([A-Z]+)(\d+)"')


def check_unpacked_size(archive: zipfile.ZipFile, name: str) -> None:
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


def counts_from_1904(archive: zipfile.ZipFile) -> bool:
    return bool(re.search(rb'date1904="(1|true)"', _part(archive, "xl/workbook.xml")))


def hidden_cells(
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
