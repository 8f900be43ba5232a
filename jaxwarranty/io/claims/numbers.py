"""Numbers as people and spreadsheets write them."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.names import MEASURES
from jaxwarranty.io.claims.options import give
from jaxwarranty.io.claims.table import Cells, Table, listed

_GROUP = " '’"
_WITH_MEASURE = rf"^(?P<number>.*\d) ?(?P<measure>{MEASURES})\.?$".replace(r"\d*kms?", "kms?")
_CLOCK = r"\d+:[0-5]\d(:[0-5]\d(\.\d+)?)?"
_OVER_A_DAY = r"(2[4-9]|[3-9]\d|\d{3,}):[0-5]\d:[0-5]\d(\.\d+)?"  # so no time of day
_EITHER_WAY = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"


def _pattern(decimal: str, thousands: str) -> str:
    group = f"[{thousands}{_GROUP}]"
    # The last form is the Indian one: 1,23,456.
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    return rf"[+-]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?|\+?inf(inity)?|"


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
NUMBER = "|".join(_PATTERNS.values())


class Numbers:
    """Reads a table's numeric `columns`, which settle each other's decimal mark."""

    def __init__(self, table: Table, columns: Sequence[str | None], decimal: str | None) -> None:
        self.table, self.decimal = table, decimal
        self.cells: dict[str, Cells] = {}
        self.fits: dict[str, dict[str, np.ndarray]] = {}
        for column in filter(None, columns):
            self.add(column, table.cells(column))

    def add(self, column: str, cells: Cells) -> None:
        """Takes `cells` as the column's, for one that holds marks beside its numbers."""
        self.cells[column] = cells = self._bare(column, cells)
        self.fits[column] = {mark: cells.matches(pattern) for mark, pattern in _PATTERNS.items()}

    def signed(self, column: str, *, grouped: bool = False) -> np.ndarray:
        """Any numbers, with NaN for blanks. With `grouped`, 1,234 and 1.234 are thousands."""
        table, cells, fits = self.table, self.cells[column], self.fits[column]
        readable = fits["point"] | fits["comma"]
        table.reject(~readable, column, "is not a number; correct it", rare=True)
        mark = self._mark(column, grouped)
        table.refuse(
            readable & ~fits[mark],
            column,
            f"does not have a decimal {mark} like the others; correct it",
        )
        if mark == "comma" and not fits["point"].all():
            table.notes.append(f"'{column}' has decimal commas")
        texts = cells.replace(f"[{',' if mark == 'point' else '.'}{_GROUP}+]", "").values
        known = np.zeros(len(texts), bool)
        known[cells.codes] = readable & cells.filled
        texts = pc.if_else(pa.array(known), pc.replace_substring(texts, ",", "."), "nan")
        return texts.cast(pa.float64()).to_numpy()[cells.codes] + 0.0  # no negative zero

    def amounts(self, column: str, *, whole: bool = False) -> np.ndarray:
        """Finite numbers of 0 or more, with NaN for blanks."""
        table, values = self.table, self.signed(column, grouped=whole)
        table.reject(values < 0, column, "is negative; correct it or remove the row", rare=True)
        table.refuse(values > 1e100, column, "is not a finite number; correct it")
        if whole:
            table.refuse(values % 1 > 0, column, "is not a whole number of items; correct it")
        return values

    def counts(self, column: str) -> np.ndarray:
        """Whole numbers, with no blanks."""
        values = self.amounts(column, whole=True)
        self.table.refuse(np.isnan(values), column, "is not a count; fill it in")
        return values

    def _bare(self, column: str, cells: Cells) -> Cells:
        """The cells without a unit of measure typed beside each number."""
        cells = cells.map(lambda texts: pc.replace_substring(texts, "−", "-"))
        if cells.matches(_OVER_A_DAY).any():
            problem = "is not in hours, minutes and seconds like the others; write it as 36:00:00"
            self.table.refuse(cells.filled & ~cells.matches(_CLOCK), column, problem)
            self.table.measures[column] = "hours"
            self.table.typed.add(column)
            return Cells(pa.array(map(_hours, cells.values.to_pylist()), pa.string()), cells.codes)
        if not cells.matches(r".*[a-z]\.?").any():
            return cells
        parts = pc.extract_regex(cells.values, _WITH_MEASURE)
        has_measure = parts.is_valid()
        typed = Cells(pc.if_else(has_measure, parts.field("measure"), ""), cells.codes)
        measures, codes = typed.distinct()
        first = next(filter(None, measures), "")
        differs = np.array([m != "" and m.rstrip("s") != first.rstrip("s") for m in measures])
        self.table.refuse(
            differs[codes], column, f"is not in {listed([first])} like the others; convert it"
        )
        if first:
            self.table.measures[column] = first
        return Cells(pc.if_else(has_measure, parts.field("number"), cells.values), cells.codes)

    def _shown(self, column: str) -> str | None:
        """The decimal mark that the column's own values show."""
        fits = self.fits[column]
        point = (fits["point"] & ~fits["comma"]).sum()
        comma = (fits["comma"] & ~fits["point"]).sum()
        return None if point == comma == 0 else "point" if point >= comma else "comma"

    def _mark(self, column: str, grouped: bool) -> str:
        if column in self.table.typed:
            return "point"
        if mark := self.decimal or self._shown(column):
            return mark
        cells = self.cells[column]
        unclear = cells.matches(_EITHER_WAY)
        if not unclear.any():
            return "point"
        has_comma = cells.matches(".*,.*").any()
        if grouped and not cells.matches(r".*[.,]000|").all():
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


def _hours(clock: str) -> str:
    parts = [float(part) / 60**place for place, part in enumerate(clock.split(":")) if part]
    return repr(sum(parts)) if parts else ""


def plain_numbers(table: Table, column: str) -> np.ndarray | None:
    """The column's values if all are numbers that can be read in one way only, to look at."""
    if not table.columns[column].mostly(NUMBER):
        return None
    trial = table.copy()
    trial.lenient = set()
    try:
        return Numbers(trial, [column], None).signed(column, grouped=True)
    except InputError:
        return None
