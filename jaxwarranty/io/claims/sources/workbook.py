"""Reading a spreadsheet's sheet into a table."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from python_calamine import CalamineWorkbook

from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.io.claims.cells.cells import Cells
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.names import same_name
from jaxwarranty.io.claims.options import give
from jaxwarranty.io.claims.sources.header import (
    HEAD_ROWS,
    check_size,
    column_names,
    find_header,
    no_header,
)
from jaxwarranty.io.text import MAX_BYTES


def read_workbook(
    data: bytes, name: str, named: Sequence[str], sheet: str | None, option: str
) -> tuple[Table, int]:
    """The table on `sheet` (the value of `option`), and the number of its header's row."""
    with _damage_reported(name):
        _check_unpacked_size(data, name)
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
    names = column_names(heads[title][start - 1])
    check_size(name, len(body), len(names))
    table = Table(name, {}, np.arange(len(body)) + start + 1)
    if len(book.sheet_names) > 1:
        table.name = f"{name}, sheet '{title}'"
        table.notes.append(f"{name}: read the sheet '{title}'")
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


def cell_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value).encode(errors="replace").decode()


def _title(titles: list[str], sheet: str, name: str) -> str:
    by_number = {str(index + 1): title for index, title in enumerate(titles)}
    title = next((t for t in titles if same_name(t, sheet)), by_number.get(sheet))
    if title is None:
        raise InputError(f"{name} has no sheet '{sheet}'; {suggestion(sheet, titles)}")
    return title


def _check_unpacked_size(data: bytes, name: str) -> None:
    """A small workbook can unpack to more than memory holds, as can one far-off cell."""
    if not data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(
                f"{name} unpacks to over the limit of {MAX_BYTES / 1e6:g} MB; save it as CSV"
            )
        for member in archive.namelist():
            with archive.open(member) as part:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', part.read(4096))
            if corner:
                width = sum((c - 64) * 26**i for i, c in enumerate(corner[1][::-1]))
                check_size(name, int(corner[2]), width)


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
