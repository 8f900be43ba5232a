"""Any source of rows, as a table."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.cells import Cells
from jaxwarranty.io.claims.cells.table import Table
from jaxwarranty.io.claims.options import ReadOptions, give
from jaxwarranty.io.claims.sources.delimited import read_delimited
from jaxwarranty.io.claims.sources.header import check_size, column_names, is_units_row
from jaxwarranty.io.claims.sources.workbook import add_column, cell_text, read_workbook
from jaxwarranty.io.text import decode, read_bytes

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def load(source: Any, options: ReadOptions, sheet_option: str = "sheet") -> Table:
    """Reads a file, by its content and not its extension, or a data frame."""
    if isinstance(source, str | os.PathLike):
        table = _from_file(source, options, sheet_option)
    else:
        table = _from_frame(source, "the data frame" if sheet_option == "sheet" else "the sales")
    table.tidy()
    return table


def _from_file(path: str | os.PathLike[str], options: ReadOptions, sheet_option: str) -> Table:
    data, name, named = read_bytes(path), str(path), options.column_names()
    sheet = getattr(options, sheet_option)
    if data.startswith(_WORKBOOK_MARKS):
        table, header_row = read_workbook(data, name, named, sheet, sheet_option)
    elif sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets; leave out {sheet_option}")
    else:
        text, guess = decode(data, name, options.encoding)
        del data
        table, header_row = read_delimited(text, name, named)
        if guess:
            table.notes.append(
                f"{name}: not Unicode, so read as {guess}; "
                f"if names look wrong, {give('encoding', 'NAME')}"
            )
    if header_row > 1:
        table.notes.append(f"{table.name}: the header is row {header_row}; rows above are left out")
    _take_units_row(table)
    return table


def _take_units_row(table: Table) -> None:
    first = {name: cells[0] for name, cells in table.columns.items() if len(cells)}
    if is_units_row(list(first.values())):
        table.measures.update(first)
        table.notes.append(f"{table.name}: row {table.rows[0]} holds units of measure")
        table.keep(table.rows > table.rows[0])


def _from_frame(source: Any, name: str) -> Table:
    import pandas as pd

    frame = source.to_pandas() if hasattr(source, "to_pandas") else source
    if isinstance(frame, Mapping):
        try:
            frame = pd.DataFrame(dict(frame))
        except (ValueError, TypeError) as error:
            raise InputError(f"{name} needs columns of one length: {error}") from None
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"give a file name or a data frame, not a {type(source).__name__}")
    check_size(name, *frame.shape)
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    table = Table(name, {}, np.arange(len(frame)))
    for index, column in enumerate(column_names([cell_text(c) for c in frame.columns])):
        values = frame.iloc[:, index]
        if values.dtype.kind == "m":
            values, table.measures[column] = values.dt.total_seconds() / 86_400, "days"
        if values.dtype.kind in "iuf":
            table.typed.add(column)
        if values.dtype.kind in "iufbM" or isinstance(values.dtype, pd.StringDtype):
            cells = pa.array(values)
            cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
            table.columns[column] = Cells.of(cells.cast(pa.string()).fill_null(""))
        else:
            add_column(table, column, values.tolist())
    return table
