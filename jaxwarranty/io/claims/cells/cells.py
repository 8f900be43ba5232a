"""A column of text, held so that work on it is done once for each different value."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_BLANKS = ["", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "<na>", "null", "none", "unknown"]
_BLANKS += ["\\n", "-", "--", "–", "—", "?", "*", "."]
# What databases write for "no date".
_NO_DATES = ["9999-12-31", "31.12.9999", "31/12/9999", "12/31/9999", "0000-00-00", "00.00.0000"]
_NO_DATES += ["1900-01-01", "1899-12-30"]
_BLANKS += _NO_DATES + [f"{date} 00:00:00" for date in _NO_DATES]


def mask(flags: pa.Array) -> np.ndarray:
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
        return mask(pc.match_substring_regex(self.values, f"^(?:{pattern})$"))[self.codes]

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
        return mask(pc.not_equal(self.values, ""))[self.codes]

    def names(self) -> np.ndarray:
        """Each row's text as an object, "" for blanks, in the first spelling of its value."""
        same = Cells.of(self.plain.values)
        first = self.values.take(np.unique(same.codes, return_index=True)[1])
        spelled = pc.if_else(pc.equal(same.values, ""), "", first)
        return np.array(spelled.to_pylist(), object)[same.codes[self.codes]]
