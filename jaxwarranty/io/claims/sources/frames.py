"""Reading data frames, and the files that store them, into a table."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.cells import Cells
from jaxwarranty.io.claims.cells.table import Table
from jaxwarranty.io.claims.sources.header import check_size, column_names
from jaxwarranty.io.claims.sources.workbook import add_column, cell_text

PARQUET, FEATHER = b"PAR1", b"ARROW1"
_TICKS_A_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


def read_columnar(data: bytes, name: str) -> Table:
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


def read_frame(source: Any, name: str) -> Table:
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
