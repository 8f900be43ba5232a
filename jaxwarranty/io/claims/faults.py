"""Impossible rows: found together, and either listed in one message or set aside in a file."""

import csv
import io
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.table import Impossible, Table
from jaxwarranty.io.claims.options import give
from jaxwarranty.io.claims.rows import FileRows
from jaxwarranty.io.files import safe_cell, write_whole

# More rows than both of these point to a misreading, which leaving them out would hide.
_FEW_ROWS, _FEW_SHARE = 10, 0.1
_HARMLESS_SHARE = 0.02  # leaving out less moves a fit by less than its usual error
_MOST_READINGS = 30


def read_past_faults(
    tables: list[Table],
    read: Callable[[list[Table]], FileRows],
    path: str | os.PathLike[str] | None,
) -> tuple[FileRows, list[Table]]:
    """Reads, and reads again without the rows found impossible, until there are none.

    Returns the rows, and the tables as they were read. Without a `path` to list the impossible
    rows in, raises one error for them all.
    """
    faults: list[Impossible] = []
    left = {table.name: replace(table.copy(), whole=table) for table in tables}
    while True:
        attempt = [table.copy() for table in left.values()]
        try:
            rows = read(attempt)
            break
        except Impossible as fault:
            faults.append(fault.with_traceback(None))
            table = left[fault.source]
            table.keep(~np.isin(table.rows, fault.rows))
            whole = next(len(t) for t in tables if t.name == fault.source)
            too_many = whole - len(table) > max(_FEW_ROWS, _FEW_SHARE * whole) or not len(table)
            if too_many or len(faults) > _MOST_READINGS:
                end = ["These are too many to set aside."] if path else []
                raise InputError("\n".join([*map(str, faults), *end])) from None
        except InputError as error:
            if path or not faults:
                raise
            raise InputError("\n".join([*map(str, faults), str(error)])) from None
    total = sum(len(fault.rows) for fault in faults)
    if faults and not path:
        raise InputError(
            "\n".join(map(str, faults))
            + f"\nTo leave out {'this row' if total == 1 else f'these {total:,} rows'} and list "
            f"{'it' if total == 1 else 'them'} in a file, {give('set_aside', 'set-aside.csv')}."
        )
    if path:
        _write(path, tables, faults)
        _count(attempt, tables, faults, path)
    return rows, attempt


def _count(
    attempt: list[Table], tables: list[Table], faults: list[Impossible], path: object
) -> None:
    if not faults:
        attempt[0].notes.append(f"no row had to be set aside, so {path} lists none")
    for table, whole in zip(attempt, tables, strict=True):
        counts: dict[str, int] = {}
        for fault in (fault for fault in faults if fault.source == table.name):
            counts[fault.problem] = counts.get(fault.problem, 0) + len(fault.rows)
        if total := sum(counts.values()):
            reasons = "; ".join(f"{count:,} as {problem}" for problem, count in counts.items())
            said = (
                f"set aside {total:,} of {len(whole):,} rows of {table.name} in {path}: {reasons}"
            )
            table.notes.append(said)
            if total > _HARMLESS_SHARE * len(whole):
                table.warn(
                    "rows-set-aside",
                    f"{total / len(whole):.0%} of the rows of {table.name} were set aside. If they "
                    "stand for real claims or units, the fit is off by about as much.",
                    count=total,
                )


def _write(path: str | os.PathLike[str], tables: list[Table], faults: list[Impossible]) -> None:
    named = {table.name: table for table in tables}
    columns = list(dict.fromkeys(name for f in faults for name in named[f.source].columns))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(safe_cell, ["file", "row", "problem", *columns]))
    for fault in faults:
        table = named[fault.source]
        for number, index in zip(fault.rows, np.searchsorted(table.rows, fault.rows), strict=True):
            cells = [
                table.columns[name][index] if name in table.columns else "" for name in columns
            ]
            writer.writerow(
                map(safe_cell, [Path(table.name).name, str(number), fault.problem, *cells])
            )
    content = text.getvalue().encode(errors="replace")
    with suppress(OSError, ValueError):  # a study's data may be read twice in one command
        if Path(path).is_file() and Path(path).read_bytes() == content:
            return
    write_whole(path, content)
