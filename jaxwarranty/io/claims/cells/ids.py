"""Ids as spreadsheets leave them."""

from decimal import Decimal
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxwarranty.io.claims.cells.cells import Cells
from jaxwarranty.io.claims.cells.table import Table

_SCIENTIFIC = r"\d([.,]\d+)?e\+\d+"
# Spreadsheets show 12 digits or more as 3.52099E+14, and keep only 15 of them.
_SHORT = r"\d([.,]\d+)?e\+(0?\d|10)"
_CUT_AT_15_DIGITS = r"[1-9]\d{14}0+"
_known: WeakKeyDictionary[Cells, Cells] = WeakKeyDictionary()


def ids(table: Table, column: str) -> Cells:
    """Ids without the differences that spreadsheets bring: case, leading zeros, ".0" and 1e+05."""
    cells = table.cells(column)
    if cells not in _known:
        same = cells.replace(r"^'?0*(\d+)([.,]0+)?$", r"\1")
        if (short := same.matches(_SHORT)).any():
            written = same.values.to_pylist()
            for code in np.unique(same.codes[short]):
                written[code] = f"{Decimal(written[code].replace(',', '.')):f}"
            same = Cells(pa.array(written, pa.string()), same.codes)
        _known[cells] = same.merged
    return _known[cells]


def repeats(table: Table, column: str) -> int:
    """How many rows hold an id that an earlier row holds."""
    cells = ids(table, column)
    return int(cells.filled.sum()) - len(cells.values) + (not cells.filled.all())


def refuse_rounded(table: Table, column: str, remedy: str = "") -> None:
    """Rounded ids would merge units, or match the wrong sale."""
    cells = ids(table, column)
    rounded = cells.matches(_SCIENTIFIC) | (column in table.rounded)
    if pc.max(pc.binary_length(cells.values)).as_py() > 15:
        long = cells.matches(r"\d{16,}")
        if long.any() and cells.matches(_CUT_AT_15_DIGITS)[long].all() and repeats(table, column):
            rounded |= long
    table.refuse(
        rounded,
        column,
        f"is an id that was rounded as a number, so different units may share it; export the ids "
        f"as text{remedy}",
    )


def places(own: Cells, known: Cells) -> np.ndarray:
    """For each row of `own`, the code of its id in `known`; −1 if it is blank or not there."""
    found = pc.index_in(own.values, known.values).fill_null(-1).to_numpy()
    return np.where(own.filled, found[own.codes], -1).astype(np.int64)
