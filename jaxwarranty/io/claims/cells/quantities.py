"""Numbers as people and spreadsheets write them."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxwarranty.io.claims.cells.table import Table, distinct, listed, matches
from jaxwarranty.io.claims.names import MEASURES
from jaxwarranty.io.claims.options import give

_GROUP = " '’"
_WITH_MEASURE = rf"^(?P<number>.*\d) ?(?P<measure>{MEASURES})\.?$".replace(r"\d*kms?", "kms?")
_EITHER_WAY = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"


def _pattern(decimal: str, thousands: str) -> str:
    group = f"[{thousands}{_GROUP}]"
    # The last form is the Indian one: 1,23,456.
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    return rf"[+-]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?|\+?inf(inity)?|"


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


class Numbers:
    """Reads a table's numeric `columns`, which settle each other's decimal mark."""

    def __init__(self, table: Table, columns: Sequence[str | None], decimal: str | None) -> None:
        self.table, self.decimal = table, decimal
        self.cells = {column: self._bare(column) for column in columns if column}
        self.fits = {
            column: {mark: matches(cells, pattern) for mark, pattern in _PATTERNS.items()}
            for column, cells in self.cells.items()
        }

    def amounts(self, column: str, *, endless: bool = False, whole: bool = False) -> np.ndarray:
        """Numbers of 0 or more, finite unless `endless`, with NaN for blanks."""
        table, cells, fits = self.table, self.cells[column], self.fits[column]
        table.refuse(~(fits["point"] | fits["comma"]), column, "is not a number; correct it")
        mark = self._mark(column, whole)
        table.refuse(
            ~fits[mark], column, f"does not have a decimal {mark} like the others; correct it"
        )
        if mark == "comma" and not fits["point"].all():
            table.notes.append(f"'{column}' has decimal commas")
        cells = pc.replace_substring_regex(
            cells, f"[{',' if mark == 'point' else '.'}{_GROUP}+]", ""
        )
        cells = pc.replace_substring(cells, ",", ".")
        values = np.array(pc.if_else(pc.equal(cells, ""), "nan", cells).cast(pa.float64()))
        table.refuse(values < 0, column, "is negative; correct it or remove the row")
        if not endless:
            table.refuse(values > 1e100, column, "is not a finite number; correct it")
        if whole:
            table.refuse(values % 1 > 0, column, "is not a whole number of items; correct it")
        return values + 0.0  # no negative zero

    def counts(self, column: str) -> np.ndarray:
        """Whole numbers, with no blanks."""
        values = self.amounts(column, whole=True)
        self.table.refuse(np.isnan(values), column, "is not a count; fill it in")
        return values

    def _bare(self, column: str) -> pa.Array:
        """The cells without a unit of measure typed beside each number."""
        cells = pc.replace_substring(self.table.cells(column), "−", "-")
        if not matches(cells, r".*[a-z]\.?").any():
            return cells
        parts = pc.extract_regex(cells, _WITH_MEASURE.replace("(?:er|re)", "[er][er]"))
        has_measure = parts.is_valid()
        measures, codes = distinct(pc.if_else(has_measure, parts.field("measure"), ""))
        first = next(filter(None, measures), "")
        differs = np.array([m != "" and m.rstrip("s") != first.rstrip("s") for m in measures])
        self.table.refuse(
            differs[codes], column, f"is not in {listed([first])} like the others; convert it"
        )
        if first:
            self.table.measures[column] = first
        return pc.if_else(has_measure, parts.field("number"), cells)

    def _shown(self, column: str) -> str | None:
        """The decimal mark that the column's own values show."""
        fits = self.fits[column]
        point = (fits["point"] & ~fits["comma"]).sum()
        comma = (fits["comma"] & ~fits["point"]).sum()
        return None if point == comma == 0 else "point" if point >= comma else "comma"

    def _mark(self, column: str, whole: bool) -> str:
        if column in self.table.typed:
            return "point"
        if mark := self.decimal or self._shown(column):
            return mark
        cells = self.cells[column]
        unclear = matches(cells, _EITHER_WAY)
        if not unclear.any():
            return "point"
        has_comma = matches(cells, ".*,.*").any()
        if whole and not matches(cells, r".*[.,]000|").all():
            return "point" if has_comma else "comma"
        shown = {self._shown(other) for other in self.cells if other not in self.table.typed}
        if len(shown - {None}) == 1:
            mark = "point" if "point" in shown else "comma"
            self.table.notes.append(f"'{column}' is read with a decimal {mark}, like other columns")
            return mark
        if self.table.separator != "," or has_comma:
            self.table.refuse(
                unclear & (unclear.cumsum() == 1),
                column,
                "is ambiguous, as its mark may be a decimal mark or a thousands separator; "
                + give("decimal", "point or --decimal comma"),
            )
        return "point"
