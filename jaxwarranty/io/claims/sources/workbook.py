"""Reading a spreadsheet's sheet into a table."""

import io
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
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
from jaxwarranty.io.claims.sources.sheet_xml import (
    check_unpacked_size,
    counts_from_1904,
    hidden_cells,
)

_DIGITS_KEPT = 1e15  # a spreadsheet keeps 15 digits of a number


def read_workbook(
    data: bytes, name: str, named: Sequence[str], sheet: str | None, option: str
) -> tuple[Table, int]:
    """The table on `sheet` (the value of `option`), and the number of its header's row."""
    with _damage_reported(name):
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
        if archive:
            check_unpacked_size(archive, name)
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
        epoch = "1904" if archive and counts_from_1904(archive) else None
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
    for row, column, text in hidden_cells(archive, title, start + len(body), width):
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
