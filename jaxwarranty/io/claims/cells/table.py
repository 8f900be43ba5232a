"""A table of text cells that remembers where each came from."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.io.claims.names import role, same_name
from jaxwarranty.io.claims.options import NONE, give

_PADDING = " \t\n\r\x00\xa0\u200b\u202f\u3000\ufeff"
_BLANKS = ["", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "<na>", "null", "none", "unknown"]
_BLANKS += ["\\n", "-", "--", "–", "—", "?", "*", "."]
_AS_DATE = {"sold": "sale_date", "lower": "sale_date", "status": "claim_date"}
_LIKE_A_DATE = r"\d{4}[-/]\d.*|\d\d?[-/.]\d\d?[-/.]\d\d.*|.*\pL{3}\.?[-/ ]\d\d.*"
_TOTAL = r"(?i)^(grand |sub-?)?(totals?|sum|summe|gesamt)\s*:?$"


def mask(flags: pa.Array) -> np.ndarray:
    """An Arrow array of booleans as NumPy's."""
    return flags.to_numpy(zero_copy_only=False)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match `pattern` as a whole."""
    return mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def distinct(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """The different values, and each cell's place among them."""
    coded = pc.dictionary_encode(cells)
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def listed(names: Iterable[str], most: int = 12) -> str:
    """Names for a message, quoted and kept short."""
    quoted = [repr(name[:40]) for name in names]
    return ", ".join(quoted[:most]) + (", …" if len(quoted) > most else "")


@dataclass
class Table:
    """Named columns of trimmed text.

    Attributes:
        rows: each row's number as a spreadsheet would show it (a data frame's count from 0).
        typed: columns that came as numbers, so that their decimal mark is a point for certain.
        separator: the text file's separator, which hints at its decimal mark.
        measures: the unit of measure that the file gives for a column, outside its name.
        notes: what was done, for `Claims.notes`.
    """

    name: str
    columns: dict[str, pa.Array]
    rows: np.ndarray
    typed: set[str] = field(default_factory=set)
    separator: str = ""
    measures: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)

    def tidy(self) -> None:
        """Trims the cells, and leaves out empty rows, rows of dashes and totals."""
        filled, total = np.zeros((2, len(self.rows)), bool)
        for name, cells in self.columns.items():
            self.columns[name] = cells = pc.utf8_trim(cells, _PADDING)
            if not filled.all():
                here = mask(pc.not_equal(pc.utf8_trim(cells, "-–—="), ""))
                total |= ~filled & mask(pc.match_substring_regex(cells, _TOTAL))
                filled |= here
        if total.any():
            self.notes.append(f"{self.name}: left out the totals in {self.where(total)}")
        self.keep(filled & ~total)
        if not len(self.rows):
            raise InputError(f"{self.name} has a header but no rows; export it again")

    def keep(self, chosen: np.ndarray) -> None:
        if not chosen.all():
            for name, cells in self.columns.items():
                self.columns[name] = cells.filter(pa.array(chosen))
            self.rows = self.rows[chosen]

    def cells(self, column: str) -> pa.Array:
        """The column in lower case and plain characters, with "" for every mark of no value."""
        cells = self.columns[column]
        if not pc.all(pc.string_is_ascii(cells)).as_py():
            cells = pc.utf8_normalize(cells, "NFKC")
        cells = pc.utf8_lower(cells)
        return pc.if_else(pc.is_in(cells, pa.array(_BLANKS)), "", cells)

    def filled(self, column: str) -> np.ndarray:
        return mask(pc.not_equal(self.cells(column), ""))

    def with_role(self, *roles: str) -> list[str]:
        """The columns, not yet used, whose names are usual for one of `roles`."""
        return [name for name in self.columns if name not in self.used and self.role(name) in roles]

    def role(self, column: str) -> str | None:
        """The role by name, except that a "Sold" or "Failed" that holds dates is a date."""
        by_name = role(column)
        if by_name not in _AS_DATE:
            return by_name
        cells = self.columns[column]
        sample = cells.filter(pc.not_equal(cells, ""))[:20]
        return _AS_DATE[by_name] if matches(sample, _LIKE_A_DATE).any() else by_name

    def lookup(self, name: str) -> str | None:
        """The column that the user means by `name`."""
        if name in self.columns:
            return name
        return next((column for column in self.columns if same_name(column, name)), None)

    def find(self, name: str, option: str) -> str:
        column = self.lookup(name)
        if column is None:
            raise InputError(
                f"{self.name} has no column '{name}' for {option}; {suggestion(name, self.columns)}"
            )
        if f"{column} (2)" in self.columns:
            raise InputError(f"{self.name} has two columns called '{column}'; rename one")
        return column

    def choose(self, option: str, given: str | None, *roles: str) -> str | None:
        """The column that the user gave, or else the only one of the first role that has any."""
        if given == NONE:
            return None
        if given is None:
            found = next(filter(None, map(self.with_role, roles)), [])
            found = [name for name in found if self.filled(name).any()] or found
            if len(found) > 1:
                raise InputError(
                    f"{self.name}: {listed(found)} could each be the "
                    f"{option.replace('_', ' ')}; {give(option)}"
                )
            if not found:
                return None
            given = found[0]
        column = self.find(given, option)
        self.used.add(column)
        return column

    def where(self, chosen: np.ndarray) -> str:
        """The chosen rows, in words."""
        first, *others = self.rows[chosen][:4]
        more = int(chosen.sum()) - 1 - len(others)
        if not others:
            return f"row {first}"
        return f"rows {', '.join(map(str, [first, *others]))}" + f" and {more:,} more" * (more > 0)

    def refuse(self, bad: np.ndarray, column: str, problem: str) -> None:
        """Raises for the first of the `bad` rows, if any. `problem` follows the cell's value."""
        if not bad.any():
            return
        first = int(bad.argmax())
        value = self.columns[column][first].as_py()
        also = f" ({self.where(bad)} have this fault)" if bad.sum() > 1 else ""
        raise InputError(
            f"{self.name}, row {self.rows[first]}, column '{column}': "
            f"{listed([value]) if value else 'an empty cell'} {problem}{also}"
        )
