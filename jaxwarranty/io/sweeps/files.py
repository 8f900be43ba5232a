"""Sweeps as CSV and Parquet files: one row a point, the last axis running fastest."""

import csv
import itertools
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxwarranty.decisions.sweep.plan import SweepPlan
from jaxwarranty.decisions.sweep.sweep import FIELDS, STATUS_NAMES, Sweep, from_columns
from jaxwarranty.errors import InputError

FORMATS = 1, 2
"""A column of its own, since a comment line would trip plain CSV readers. Format 2 adds the best
values and the method, and is written only for a sweep that needs one of them."""


def is_parquet(path: str | os.PathLike[str]) -> bool:
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".parquet"):
        raise InputError(f"{path}: the name of a sweep's file must end in .csv or .parquet")
    return suffix == ".parquet"


def write_pieces(
    path: Path, parquet: bool, pieces: Iterator[Mapping[str, np.ndarray]], plan: SweepPlan
) -> None:
    """Writes the rows of every piece, with all their digits."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    labels: dict[str, pa.Scalar] = {"format": pa.scalar(1, pa.int8())}
    if plan.bounds or plan.sampling:
        labels = {"method": pa.scalar(plan.method), "format": pa.scalar(2, pa.int8())}

    def table(columns: Mapping[str, np.ndarray]) -> Any:
        status = pa.array(STATUS_NAMES).take(columns["status"])
        repeated = {name: pa.repeat(label, len(status)) for name, label in labels.items()}
        return pa.table({**columns, "status": status, **repeated})

    tables = map(table, pieces)
    first = next(tables)
    if not parquet:
        with open(path, "w", newline="", encoding="utf-8") as text:
            csv.writer(text, lineterminator="\n").writerow(first.column_names)
    with open(path, "wb" if parquet else "ab") as file:
        if parquet:
            from pyarrow.parquet import ParquetWriter

            writer = ParquetWriter(file, first.schema)
        else:
            options = arrow_csv.WriteOptions(include_header=False, quoting_style="none")
            writer = arrow_csv.CSVWriter(file, first.schema, write_options=options)
        with writer:
            for piece in itertools.chain([first], tables):
                writer.write_table(piece)
        file.flush()
        os.fsync(file.fileno())


def read_sweep(path: str | os.PathLike[str]) -> Sweep:
    """The `Sweep` in a file that `stream_sweep` or the sweep command wrote.

    For example: `jw.plot_sweep(jw.read_sweep("sweep.parquet"))`.
    """
    import pandas as pd

    parquet = is_parquet(path)
    try:
        with open(path, "rb") as file:
            # Arrow reads every digit, which older versions of pandas do not.
            frame = pd.read_parquet(file) if parquet else pd.read_csv(file, engine="pyarrow")
        return _as_sweep(frame)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path} is not a sweep's file, or is damaged: {error}") from None


def _as_sweep(frame: Any) -> Sweep:
    names = [str(name) for name in frame.columns]
    if "format" not in names or frame.empty:
        raise InputError("this is not a sweep's file: it needs rows, and a 'format' column")
    if others := [version for version in frame["format"].unique() if version not in FORMATS]:
        raise InputError(
            f"it has format {others[0]}, but this version reads up to {FORMATS[-1]}; upgrade "
            "jaxwarranty if the file is newer, or else write it again"
        )
    if missing := [name for name in FIELDS if name not in names]:
        raise InputError(f"the column '{missing[0]}' is missing; write the file again")
    status = frame["status"].map({name: code for code, name in enumerate(STATUS_NAMES)})
    if status.isna().any():
        raise InputError(f"row {status.isna().argmax() + 1} has an unknown status")
    methods = list(frame["method"].unique()) if frame["format"].max() > 1 else ["grid"]
    if methods not in (["grid"], ["simulation"]):
        raise InputError("its 'method' must be 'grid' or 'simulation', the same in every row")
    numeric = [name for name in names if name not in ("status", "method")]
    columns = {name: frame[name].to_numpy(float, copy=True) for name in numeric}
    axes = {path: frame[path].unique().astype(float) for path in names[: names.index("claims")]}
    whole = axes and math.prod(map(len, axes.values())) == len(frame)
    if not whole or not all(
        np.array_equal(mesh.ravel(), columns[path], equal_nan=True)
        for path, mesh in zip(
            axes, np.meshgrid(*axes.values(), indexing="ij", copy=False), strict=True
        )
    ):
        raise InputError("its rows are not a whole grid in order; read it with pandas instead")
    return from_columns(axes, columns | {"status": status.to_numpy(np.int8)}, methods[0])
