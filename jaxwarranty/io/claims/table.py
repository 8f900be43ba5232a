"""A table of text cells that remembers where each came from."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxwarranty.errors import Fact, InputError, Remark, suggestion
from jaxwarranty.io.claims.names import DATE_ROLES, role, same_name
from jaxwarranty.io.claims.options import NONE, give

_BLANKS = ["", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "<na>", "null", "none", "unknown"]
_BLANKS += ["\\n", "-", "--", "–", "—", "?", "*", "."]
# What databases write for "no date".
_NO_DATES = ["9999-12-31", "31.12.9999", "31/12/9999", "12/31/9999", "0000-00-00", "00.00.0000"]
_NO_DATES += ["1900-01-01", "1899-12-30"]
_BLANKS += _NO_DATES + [f"{date} 00:00:00" for date in _NO_DATES]


def _mask(flags: pa.Array) -> np.ndarray:
    """An Arrow array of booleans as NumPy's."""
    return flags.to_numpy(zero_copy_only=False)


@dataclass(frozen=True, eq=False)
class Cells:
    """Row i holds `values[codes[i]]`. Every value is in some row, but two may be equal."""

    values: pa.Array
    codes: np.ndarray
    forms: dict[str, "Cells"] = field(default_factory=dict)
    """Costly other spellings of the same rows, which `take` keeps."""

    @classmethod
    def of(cls, texts: pa.Array | list[str]) -> "Cells":
        coded = pc.dictionary_encode(pa.array(texts, pa.string()))
        return cls(coded.dictionary, coded.indices.to_numpy())

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int) -> str:
        return self.values[self.codes[row]].as_py()

    def texts(self) -> list[str]:
        """Every row's text."""
        return self.values.take(self.codes).to_pylist()

    def take(self, which: np.ndarray) -> "Cells":
        codes = self.codes[which]
        kept = np.bincount(codes, minlength=len(self.values)) > 0
        places = np.cumsum(kept, dtype=np.int32) - 1
        forms = {name: form.take(which) for name, form in self.forms.items()}
        return Cells(self.values.filter(pa.array(kept)), places[codes], forms)

    def blanked(self, which: np.ndarray) -> "Cells":
        values = pa.concat_arrays([self.values, pa.array([""])])
        codes = np.where(which, len(self.values), self.codes)
        return Cells(values, codes).take(np.arange(len(codes)))

    def map(self, change: Callable[[pa.Array], pa.Array]) -> "Cells":
        return Cells(change(self.values), self.codes)

    def replace(self, pattern: str, replacement: str) -> "Cells":
        return Cells(pc.replace_substring_regex(self.values, pattern, replacement), self.codes)

    def matches(self, pattern: str) -> np.ndarray:
        """Which rows match `pattern` as a whole."""
        return _mask(pc.match_substring_regex(self.values, f"^(?:{pattern})$"))[self.codes]

    def mostly(self, pattern: str) -> bool:
        """True if over half of a sample of the different values, blanks aside, match."""
        step = max(len(self.values) // 40, 1)
        sample = Cells.of(self.values.take(np.arange(0, len(self.values), step))).plain
        return bool(2 * sample.matches(pattern)[sample.filled].sum() > sample.filled.sum())

    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The different values, and each row's place among them."""
        return self.merged.values.to_pylist(), self.merged.codes

    @cached_property
    def merged(self) -> "Cells":
        """The same rows, with equal values sharing one code."""
        own = Cells.of(self.values)
        return Cells(own.values, own.codes[self.codes])

    @cached_property
    def plain(self) -> "Cells":
        """In lower case and plain characters, with "" for every mark of no value."""
        values = self.values
        if pc.all(pc.string_is_ascii(values)).as_py():
            values = pc.ascii_lower(values)
        else:
            values = pc.utf8_lower(pc.utf8_normalize(values, "NFKC"))
        return Cells(pc.if_else(pc.is_in(values, pa.array(_BLANKS)), "", values), self.codes)

    @cached_property
    def filled(self) -> np.ndarray:
        return _mask(pc.not_equal(self.values, ""))[self.codes]

    def names(self) -> np.ndarray:
        """Each row's text as an object, "" for blanks, in the first spelling of its value."""
        same = Cells.of(self.plain.values)
        first = self.values.take(np.unique(same.codes, return_index=True)[1])
        spelled = pc.if_else(pc.equal(same.values, ""), "", first)
        return np.array(spelled.to_pylist(), object)[same.codes[self.codes]]


# A table of text cells that remembers where each came from.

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

    def names_in(self, items: tuple[str, ...]) -> list[str]:
        """The names in an option that takes several, where a column's own name may hold a comma."""
        split = ([item] if "," in (self.lookup(item) or "") else item.split(",") for item in items)
        return [name.strip() for names in split for name in names]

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
            self.read_as_unknown(bad, column, problem)
        elif self.summary or (rare and bad.mean() > _RARE):
            raise InputError(message)
        else:
            reason = f"'{column}' {problem.partition(';')[0]}"
            raise Impossible(message, self.name, self.rows[bad], reason)

    def doubt(self, code: str, odd: np.ndarray, column: str, problem: str) -> None:
        """`refuse` as a warning."""
        if odd.any():
            self.warn(code, f"{self.fault(odd, column, problem)}.", column=column, count=odd.sum())

    def read_as_unknown(self, bad: np.ndarray, column: str, problem: str) -> None:
        if bad.any():
            message = f"Read as unknown: {self.fault(bad, column, problem)}."
            self.warn("read-as-unknown", message, column=column)

    def fault(self, bad: np.ndarray, column: str, problem: str) -> InputError:
        first = int(bad.argmax())
        value = self.columns[column][first]
        shown = "the cell" if value in (MERGED, UNCOMPUTED) else listed([value])
        also = f" ({self.where(bad)} have this fault)" if bad.sum() > 1 else ""
        return InputError(
            f"{self.name}, row {self.rows[first]}, column '{column}': "
            f"{shown if value else 'an empty cell'} {problem}{also}"
        )


# Ids as spreadsheets leave them.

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
    return float((_mask(pc.is_in(sample.values, found))[sample.codes] & sample.filled).mean())


def places(own: Cells, known: Cells) -> np.ndarray:
    """For each row of `own`, the code of its id in `known`; −1 if it is blank or not there."""
    found = pc.index_in(own.values, known.values).fill_null(-1).to_numpy()
    return np.where(own.filled, found[own.codes], -1).astype(np.int64)
