"""Ids as spreadsheets leave them."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxwarranty.io.claims.cells.cells import Cells, mask
from jaxwarranty.io.claims.cells.table import Table

_SCIENTIFIC = r"\d([.,]\d+)?e\+\d+"
# Spreadsheets show 12 digits or more as 3.52099E+14, and keep only 15 of them.
_SHORT = r"\d([.,]\d+)?e\+(0?\d|10)"
_CUT_AT_15_DIGITS = r"[1-9]\d{14}0+"


def ids(table: Table, column: str) -> Cells:
    """Ids without the differences that spreadsheets bring: case, leading zeros, ".0" and 1e+05."""
    cells = table.columns[column]
    if "ids" not in cells.forms:
        same = cells.plain.replace(r"^'?0*(\d+)([.,]0+)?$", r"\1")
        if (short := same.matches(_SHORT)).any():
            written = same.values.to_pylist()
            for code in np.unique(same.codes[short]):
                written[code] = f"{Decimal(written[code].replace(',', '.')).normalize():f}"
            same = Cells(pa.array(written, pa.string()), same.codes)
        cells.forms["ids"] = same.merged
    return cells.forms["ids"]


def repeats(table: Table, column: str) -> int:
    """How many rows hold an id that an earlier row holds."""
    cells = ids(table, column)
    return int(cells.filled.sum()) - len(cells.values) + (not cells.filled.all())


def refuse_rounded(table: Table, column: str, remedy: str = "") -> None:
    """Rounded ids would merge units, or match the wrong sale."""
    cells = ids(table, column)
    rounded = cells.matches(_SCIENTIFIC) | (column in table.rounded)
    if cells.mostly(r"\d{16,}"):
        long = cells.matches(r"\d{16,}")
        if long.any() and cells.matches(_CUT_AT_15_DIGITS)[long].all() and repeats(table, column):
            rounded |= long
    table.refuse(
        rounded,
        column,
        f"is an id that was rounded as a number, so different units may share it; export the ids "
        f"as text{remedy}",
    )


def share_found(own: Cells, known: Cells) -> float:
    """The share of `own`'s rows whose id is in `known`, from an even sample of them."""
    sample = own.take(np.arange(0, len(own), max(len(own) // 1000, 1)))
    found = known.values.filter(pc.is_in(known.values, sample.values))
    return float((mask(pc.is_in(sample.values, found))[sample.codes] & sample.filled).mean())


def places(own: Cells, known: Cells) -> np.ndarray:
    """For each row of `own`, the code of its id in `known`; −1 if it is blank or not there."""
    found = pc.index_in(own.values, known.values).fill_null(-1).to_numpy()
    return np.where(own.filled, found[own.codes], -1).astype(np.int64)
