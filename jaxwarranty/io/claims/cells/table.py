"""A table of text cells that remembers where each came from."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow.compute as pc

from jaxwarranty.errors import Fact, InputError, Remark, suggestion
from jaxwarranty.io.claims.cells.cells import Cells
from jaxwarranty.io.claims.names import DATE_ROLES, role, same_name
from jaxwarranty.io.claims.options import NONE, give

_PADDING = " \t\n\r\x00\xa0\u200b\u202f\u3000\ufeff"
_LIKE_A_DATE = r"\d{4}[-/]\d.*|\d\d?[-/.]\d\d?[-/.]\d\d.*|\d\d?/\d{4}|\d{4} ?-?q[1-4]|"
_LIKE_A_DATE += (
    r"(.*[^\pL])?(jan|feb|m[aä]r|apr|ma[yi]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])\pL*\W*\d\d.*"
)
_TOTAL = r"(?i)(grand |sub-?)?(totals?|sum|summe|gesamt)\s*:?"
_ERROR = r"#(value!|div/0!|ref!|name\?|num!|null!|spill!|calc!|error!|wert!|bezug!|#+)"
MERGED, UNCOMPUTED = "#MERGED", "#FORMULA"
"""Stand-ins for a workbook's cells that show something, but hold no value."""
_RARE = 0.05  # a share of rows above which an odd cell is more likely a convention than a slip


def listed(names: Iterable[str], most: int = 12) -> str:
    """Names for a message, quoted and kept short."""
    quoted = [repr(name[:40]) for name in names]
    return ", ".join(quoted[:most]) + (", …" if len(quoted) > most else "")


class Impossible(InputError):
    """Rows that cannot be right, in a table that can do without them."""

    def __init__(self, message: str, source: str, rows: np.ndarray, problem: str) -> None:
        super().__init__(message)
        self.source, self.rows, self.problem = source, rows, problem


@dataclass
class Table:
    """Named columns of trimmed text.

    Attributes:
        rows: each row's number as a spreadsheet would show it (a data frame's count from 0).
        typed: columns that came as numbers, so that their decimal mark is a point for certain.
        rounded: columns whose whole numbers are too long for the type that they came in.
        separator: the text file's separator, which hints at its decimal mark.
        measures: the unit of measure that the file gives for a column, outside its name.
        epoch: the day from which the file says that its day numbers count.
        date_order: the order of day and month, once a column has shown it.
        summary: True if a row stands for many items, so that none can be set aside.
        lenient: columns whose bad cells are read as unknown, with a warning.
        notes, warnings, left_out: for those of `Claims`.
        also_read: columns that are read, and may still be groups.
        usage, claim_column: the columns of usage, and of the claims' dates or ages.
        amounts: the columns that add up to the amount, each with its sign.
        whole: the table before any rows were set aside.
        rejected: the numbers of the rows whose claims were not accepted.
    """

    name: str
    columns: dict[str, Cells]
    rows: np.ndarray
    typed: set[str] = field(default_factory=set)
    rounded: set[str] = field(default_factory=set)
    separator: str = ""
    measures: dict[str, str] = field(default_factory=dict)
    epoch: str | None = None
    date_order: str | None = None
    summary: bool = False
    lenient: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)
    also_read: set[str] = field(default_factory=set)
    usage: str | None = None
    claim_column: str = ""
    amounts: dict[str, int] = field(default_factory=dict)
    rejected: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    whole: "Table | None" = None
    left_out: dict[str, tuple[float, float]] = field(default_factory=dict)
    _roles: dict[str, str | None] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def copy(self) -> "Table":
        """A table that can be read without changing this one."""
        changing: tuple[str, ...] = "columns", "measures", "lenient", "notes", "warnings", "used"
        changing += "also_read", "left_out"
        return replace(self, **{name: getattr(self, name).copy() for name in changing})

    def warn(self, code: str, text: str, **fields: Fact) -> None:
        self.warnings.append(Remark(code, text, "", file=self.name, **fields))

    def leave_out(self, reason: str, amounts: np.ndarray) -> None:
        """Books these rows' amounts, which will be in no row of the `Claims`."""
        if len(amounts):
            count, total = self.left_out.get(reason, (0, 0.0))
            self.left_out[reason] = count + len(amounts), total + float(np.nansum(amounts))

    def tidy(self) -> None:
        """Trims the cells, and leaves out empty rows, rows of dashes and totals."""
        filled, total = np.zeros((2, len(self)), bool)
        for name, cells in self.columns.items():
            self.columns[name] = cells = cells.map(lambda texts: pc.utf8_trim(texts, _PADDING))
            if not filled.all():
                total |= ~filled & cells.matches(_TOTAL)
                filled |= ~cells.matches(f"[-–—=]*|{MERGED}")
        if total.any():
            self.notes.append(f"{self.name}: left out the totals in {self.where(total)}")
            self._doubt_totals(total)
        self.keep(filled & ~total)
        if not len(self):
            raise InputError(f"{self.name} has a header but no rows; export it again")

    def _doubt_totals(self, total: np.ndarray) -> None:
        """A row of totals has no date, and none of the other rows' words."""
        alike = np.zeros(len(self), bool)
        for cells in self.columns.values():
            shared = np.isin(cells.codes, cells.codes[~total]) & cells.plain.matches(r"\pL\D*")
            alike |= total & (shared | cells.plain.matches(_LIKE_A_DATE))
        if alike.any():
            self.warn(
                "maybe-totals",
                f"{self.name}: left out as totals, though with a date or words like the other "
                f"rows': {self.where(alike)}. If that is wrong, change the word in the first cell.",
            )

    def keep(self, chosen: np.ndarray) -> None:
        if not chosen.all():
            self.columns = {name: cells.take(chosen) for name, cells in self.columns.items()}
            self.rows = self.rows[chosen]

    def cells(self, column: str) -> Cells:
        return self.columns[column].plain

    def filled(self, column: str) -> np.ndarray:
        return self.cells(column).filled

    def unused(self) -> list[str]:
        """The columns that are not yet used, and not empty."""
        return [name for name in self.columns if name not in self.used and self.filled(name).any()]

    def unread(self) -> list[str]:
        return [name for name in self.unused() if name not in self.also_read]

    def with_role(self, *roles: str | None) -> list[str]:
        """The columns, not yet used, whose names are usual for one of `roles`."""
        return [name for name in self.columns if name not in self.used and self.role(name) in roles]

    def holds_dates(self, column: str) -> bool:
        return self.columns[column].mostly(_LIKE_A_DATE)

    def role(self, column: str) -> str | None:
        """The role by name, except that a "Sold" or "Failed" that holds dates is a date."""
        if column not in self._roles:
            found, as_date = role(column), role(f"{column} date")
            if found not in DATE_ROLES and as_date in DATE_ROLES and self.holds_dates(column):
                found = as_date
            self._roles[column] = found
        return self._roles[column]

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
        return self.use(self.find(given, option))

    def use(self, column: str) -> str:
        """Marks the column as used, once it is known to hold no spreadsheet's leftovers."""
        self.used.add(column)
        cells = self.cells(column)
        if not pc.any(pc.starts_with(cells.values, "#")).as_py():
            return column
        for mark, problem in (
            (MERGED, "is merged with another; unmerge the cells and fill each in"),
            (UNCOMPUTED, "has a formula but no value; open and save the workbook to compute it"),
        ):
            self.refuse(cells.matches(mark.lower()), column, problem)
        self.reject(
            cells.matches(_ERROR), column, "is a spreadsheet's error; correct it", rare=True
        )
        self.columns[column] = self.columns[column].replace(f"(?i)^{_ERROR}$", "")
        return column

    @contextmanager
    def optional(self, option: str, given: object) -> Iterator[None]:
        """Around the reading of a column that the fit can do without.

        Unless the user named it, its faults are warnings, and do not stop the reading.
        """
        if given is not None:
            yield
            return
        lenient, self.lenient = self.lenient, set(self.columns) - self.used
        try:
            yield
        except Impossible:
            raise
        except InputError as error:
            self.warn(
                "column-left-out",
                f"Left out the {option.replace('_', ' ')}: {error}.",
                option=option,
            )
        finally:
            self.lenient = lenient

    def where(self, chosen: np.ndarray) -> str:
        """The chosen rows, in words."""
        first, *others = self.rows[chosen][:4]
        more = int(chosen.sum()) - 1 - len(others)
        if not others:
            return f"row {first}"
        return f"rows {', '.join(map(str, [first, *others]))}" + f" and {more:,} more" * (more > 0)

    def at(self, index: np.ndarray) -> np.ndarray:
        """A mask of the rows at these places."""
        chosen = np.zeros(len(self), bool)
        chosen[index] = True
        return chosen

    def refuse(self, bad: np.ndarray, column: str, problem: str) -> None:
        """Raises for the first of the `bad` rows, if any. `problem` follows the cell's value."""
        if bad.any():
            raise self.fault(bad, column, problem)

    def reject(self, bad: np.ndarray, column: str, problem: str, *, rare: bool = False) -> None:
        """`refuse` for rows that can be set aside; with `rare`, only if very few have the fault."""
        if not bad.any():
            return
        message = str(self.fault(bad, column, problem))
        if column in self.lenient:
            self.warn("read-as-unknown", f"Read as unknown: {message}.", column=column)
        elif self.summary or (rare and bad.mean() > _RARE):
            raise InputError(message)
        else:
            reason = f"'{column}' {problem.partition(';')[0]}"
            raise Impossible(message, self.name, self.rows[bad], reason)

    def fault(self, bad: np.ndarray, column: str, problem: str) -> InputError:
        first = int(bad.argmax())
        value = self.columns[column][first]
        shown = "the cell" if value in (MERGED, UNCOMPUTED) else listed([value])
        also = f" ({self.where(bad)} have this fault)" if bad.sum() > 1 else ""
        return InputError(
            f"{self.name}, row {self.rows[first]}, column '{column}': "
            f"{shown if value else 'an empty cell'} {problem}{also}"
        )
