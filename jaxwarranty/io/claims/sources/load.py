"""Any source of rows, as a table: a file, packed or not, or a data frame."""

import bz2
import gzip
import io
import json
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.io.claims.names import same_name
from jaxwarranty.io.claims.options import ReadOptions, give
from jaxwarranty.io.claims.sources.delimited import read_delimited
from jaxwarranty.io.claims.sources.header import check_size, column_names, is_units_row
from jaxwarranty.io.claims.sources.workbook import add_column, cell_text, read_workbook
from jaxwarranty.io.claims.table import Cells, Table, listed
from jaxwarranty.io.text import MAX_BYTES, decode, read_bytes

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def load(source: Any, options: ReadOptions, sheet_option: str = "sheet") -> Table:
    """Reads a file, by its content and not its extension, or a data frame."""
    if isinstance(source, str | os.PathLike):
        table = _from_file(source, options, sheet_option)
    else:
        table = _read_frame(source, "the data frame" if sheet_option == "sheet" else "the sales")
    table.tidy()
    return table


def _from_file(path: str | os.PathLike[str], options: ReadOptions, sheet_option: str) -> Table:
    data, name, named = read_bytes(path), str(path), options.column_names()
    sheet = getattr(options, sheet_option)
    is_packed = False
    if unpacked := _unpack(data, name, sheet, sheet_option):
        (data, name), is_packed = unpacked, unpacked[1] != name
        del unpacked
    if data.startswith(_WORKBOOK_MARKS):
        table, header_row = read_workbook(data, name, named, sheet, sheet_option)
    elif sheet is not None and not is_packed:
        raise InputError(f"{name} is not a workbook, so it has no sheets; leave out {sheet_option}")
    elif data.startswith((PARQUET, FEATHER)):
        return _read_columnar(data, name)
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
    rest = np.arange(1, len(table))
    # "1000 km" is a unit above plain numbers, and data above other such cells.
    below = [table.columns[name].take(rest) for name in first if first[name][:1].isdigit()]
    if is_units_row(list(first.values())) and all(x.matches(r"[^\pL]*\d").any() for x in below):
        table.measures.update(first)
        table.notes.append(f"{table.name}: row {table.rows[0]} holds units of measure")
        table.keep(table.rows > table.rows[0])


# Unpacking gzip, bzip2, xz and zip files.

_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_NO_DATA = r"(?i)(^|/)(__macosx/|\.|readme|licen[cs]e)|/$|\.(pdf|md|docx?|html?|png|jpe?g)$"
_OF_A_WORKBOOK = r"\[Content_Types\]\.xml|mimetype|xl/.*"


def _unpack(data: bytes, name: str, member: str | None, option: str) -> tuple[bytes, str] | None:
    """The content and name of what `data` packs, or None if it is no archive.

    `member`, the value of `option`, chooses among a zip's files.
    """
    try:
        for mark, opener in _STREAMS.items():
            if re.match(mark, data):
                with opener(io.BytesIO(data)) as stream:
                    return _limited(stream, name), name
        if not data.startswith(b"PK") or not zipfile.is_zipfile(io.BytesIO(data)):
            return None
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if any(re.fullmatch(_OF_A_WORKBOOK, inner) for inner in archive.namelist()):
                return None
            inner = _choose(archive.namelist(), name, member, option)
            with archive.open(inner) as stream:
                return _limited(stream, name), f"{name}, file '{inner}'"
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(
            f"{name} cannot be unpacked ({error}); remove any password, or pack it again"
        ) from None


def _limited(stream: Any, name: str) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(1 << 24):
        chunks.append(chunk)
        if (size := size + len(chunk)) > MAX_BYTES:
            raise InputError(
                f"{name} unpacks to over the limit of {MAX_BYTES / 1e6:g} MB; "
                "leave out what is not needed"
            )
    return b"".join(chunks)


def _choose(members: list[str], name: str, wanted: str | None, option: str) -> str:
    files = [member for member in members if not re.search(_NO_DATA, member)]
    if not files:
        raise InputError(f"{name} holds no file of data; pack it again")
    if len(files) == 1:
        return files[0]
    if wanted is None:
        both = ", and --sales-sheet NAME for any sales" * (option == "sheet")
        raise InputError(f"{name} holds the files {listed(files)}; {give(option, 'NAME')}{both}")
    for number, member in enumerate(files, 1):
        path = PurePosixPath(member)
        if any(same_name(wanted, own) for own in (member, path.name, path.stem, str(number))):
            return member
    raise InputError(f"{name} has no file '{wanted}'; {suggestion(wanted, files)}")


# Reading data frames, and the files that store them, into a table.

PARQUET, FEATHER = b"PAR1", b"ARROW1"
_TICKS_A_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


def _read_columnar(data: bytes, name: str) -> Table:
    """A Parquet or Feather file. Its rows count from 0, like a data frame's."""
    from pyarrow import ipc, parquet

    try:
        if data.startswith(FEATHER):
            return _from_arrow(ipc.open_file(pa.BufferReader(data)).read_all(), name)
        file = parquet.ParquetFile(pa.BufferReader(data))
        check_size(name, file.metadata.num_rows, file.metadata.num_columns)
        return _from_arrow(file.read(), name)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a readable table ({error}); export it again") from None


def _read_frame(source: Any, name: str) -> Table:
    import pandas as pd

    source = source.to_arrow() if hasattr(source, "to_arrow") else source
    if isinstance(source, pa.Table):
        return _from_arrow(source, name)
    frame = source.to_pandas() if hasattr(source, "to_pandas") else source
    if isinstance(frame, Mapping):
        # As objects, long whole numbers keep their digits beside a None.
        columns = {k: pd.Series(v, dtype=object) if _has_long(v) else v for k, v in frame.items()}
        try:
            frame = pd.DataFrame(columns)
        except (ValueError, TypeError) as error:
            raise InputError(f"{name} needs columns of one length: {error}") from None
        if any(isinstance(v, list) and len(v) != len(frame) for v in source.values()):
            raise InputError(f"{name} needs columns of one length")
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"give a file name or a data frame, not a {type(source).__name__}")
    check_size(name, *frame.shape)
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    table = Table(name, {}, np.arange(len(frame)))
    for index, column in enumerate(column_names([cell_text(c) for c in frame.columns])):
        values = frame.iloc[:, index]
        if isinstance(values.dtype, pd.SparseDtype):
            values = pd.Series(np.asarray(values))
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(object).infer_objects()
        if values.dtype.kind in "iufbmM" or isinstance(values.dtype, pd.StringDtype):
            _add_array(table, column, pa.array(values))
        else:
            add_column(table, column, values.tolist())
    return table


def _has_long(values: Any) -> bool:
    return isinstance(values, list) and any(type(v) is int and abs(v) >= 2**53 for v in values)


def _from_arrow(source: pa.Table, name: str) -> Table:
    check_size(name, source.num_rows, source.num_columns)
    table = Table(name, {}, np.arange(source.num_rows))
    for index, column in enumerate(column_names(source.column_names)):
        values = source.column(index)
        if (periods := _periods(source.schema.field(index), values)) is not None:
            table.columns[column] = periods
        elif not column.startswith("__index_level_") or not pa.types.is_integer(values.type):
            _add_array(table, column, values)
    return table


def _periods(field: pa.Field, values: pa.ChunkedArray) -> Cells | None:
    """A column of pandas periods. Arrow knows its type only once pandas has registered it."""
    about = field.metadata or {}
    if getattr(field.type, "extension_name", "") == "pandas.period":
        frequency = field.type.freq
        values = pa.chunked_array([chunk.storage for chunk in values.chunks], pa.int64())
    elif about.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(about[b"ARROW:extension:metadata"])["freq"]
    else:
        return None
    import pandas as pd

    numbers = Cells.of(values.combine_chunks().cast(pa.string()).fill_null(""))
    texts = [
        n and str(pd.Period(ordinal=int(n), freq=frequency)) for n in numbers.values.to_pylist()
    ]
    return Cells(pa.array(texts, pa.string()), numbers.codes)


def _add_array(table: Table, column: str, values: Any) -> None:
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_duration(values.type):
        ticks = values.cast(pa.int64()).cast(pa.float64(), safe=False)
        values, table.measures[column] = pc.divide(ticks, _TICKS_A_DAY[values.type.unit]), "days"
    if pa.types.is_float16(values.type):
        values = pa.array(values.to_numpy(zero_copy_only=False).astype(np.float32))
    kind = values.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        table.typed.add(column)
    try:
        texts = values.cast(pa.string())
    except pa.ArrowException:  # lists, records and bytes
        add_column(table, column, values.to_pylist())
        return
    if pa.types.is_floating(kind):
        # A whole number is written out, to match the same id held as an integer.
        numbers = values.to_numpy(zero_copy_only=False)
        exact = np.abs(numbers) < 2.0 ** (np.finfo(numbers.dtype).nmant + 1)
        if (np.isfinite(numbers) & ~exact).any():
            table.rounded.add(column)
        whole = exact & (numbers == np.floor(numbers))
        integers = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
        texts = pc.if_else(pa.array(whole), integers, texts)
    table.columns[column] = Cells.of(texts.fill_null(""))
