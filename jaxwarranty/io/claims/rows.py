"""Rows on their way to `Claims`, which declares their columns."""

from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from jaxwarranty.fitting.claims import BLANKS, OF_A_CLAIM, OF_A_UNIT, blanks


class Event(IntEnum):
    """What a row records. Rows of one unit at one age are sorted in this order."""

    START = 0
    FAILURE = 1
    LEFT_CENSORED = 2
    IN_INTERVAL = 3
    SERVICE = 4
    VOID = 5
    """A claim that was rejected or credited in full."""
    SURVIVOR = 6
    RETIRED = 7


def is_failure(events: np.ndarray) -> np.ndarray:
    return (events >= Event.FAILURE) & (events <= Event.IN_INTERVAL)


def _is_closing(events: np.ndarray) -> np.ndarray:
    return events >= Event.SURVIVOR


# `event` stands for `failed`, `service` and `retired`. `row` is the place in the table, `order`
# numbers the repair orders, and `lot` the rows of a sales file.
_BLANKS = BLANKS | {"event": Event.SURVIVOR.value, "row": -1, "order": -1, "lot": -1}


@dataclass
class FileRows:
    """Columns of `Claims` by name, open to change."""

    columns: dict[str, np.ndarray]
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    age_unit: str | None = None
    export_day: float | None = None
    records_from: float = -np.inf

    @classmethod
    def of(cls, age: np.ndarray, event: np.ndarray | Event, **columns: np.ndarray) -> "FileRows":
        return cls({"age": age, "event": np.full(len(age), event, np.int8), **columns})

    def __len__(self) -> int:
        return len(self.columns["age"])

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> np.ndarray:
        """The column, or its blanks if there is none."""
        return self.columns[name] if name in self else blanks(_BLANKS[name], len(self))

    def __setitem__(self, name: str, values: np.ndarray) -> None:
        self.columns[name] = values

    @property
    def failed(self) -> np.ndarray:
        return is_failure(self["event"])

    @property
    def closing(self) -> np.ndarray:
        return _is_closing(self["event"])

    def take(self, which: np.ndarray) -> "FileRows":
        return replace(
            self,
            columns={name: values[which] for name, values in self.columns.items()},
            covariates={name: values[which] for name, values in self.covariates.items()},
        )

    def followed_by(self, more: "FileRows") -> "FileRows":
        """These rows and then `more`, with blanks where either lacks a column."""
        names = {**self.columns, **more.columns}
        columns = {name: np.concatenate([self[name], more[name]]) for name in names}
        covariates = {
            name: np.concatenate([rows._covariate(name, like) for rows in (self, more)])
            for name, like in {**self.covariates, **more.covariates}.items()
        }
        return replace(self, columns=columns, covariates=covariates)

    def _covariate(self, name: str, like: np.ndarray) -> np.ndarray:
        if name in self.covariates:
            return self.covariates[name]
        return blanks("" if like.dtype == object else np.nan, len(self))

    def inherit(self, units: "FileRows", index: np.ndarray) -> None:
        """Gives row i all that describes the unit in row `index[i]` of `units`."""
        self.columns |= {name: units[name][index] for name in OF_A_UNIT if name in units}
        self.covariates |= {name: values[index] for name, values in units.covariates.items()}

    def survive(self, which: np.ndarray) -> None:
        """Turns these rows into survivors'."""
        self["event"][which] = Event.SURVIVOR
        for name in OF_A_CLAIM:
            if name in self:
                self[name][which] = BLANKS[name]

    def scale(self, factor: float) -> None:
        """Multiplies all ages."""
        for name in ("age", "age_upper", "entry", "truncation"):
            if name in self:
                self[name] = self[name] * factor

    def history_order(self) -> np.ndarray:
        """The order by unit and age, with a unit's closing row after others of the same age."""
        usage = (self["usage"],) if "usage" in self else ()
        return np.lexsort((*usage, self["event"], self["age"], self["unit"]))


def starts(sorted_keys: np.ndarray) -> np.ndarray:
    """Which entries differ from the one before."""
    return np.concatenate([[True], sorted_keys[1:] != sorted_keys[:-1]])[: len(sorted_keys)]


def ends(sorted_keys: np.ndarray) -> np.ndarray:
    """Which entries differ from the one after."""
    return np.roll(starts(sorted_keys), -1)


def combined(*keys: np.ndarray) -> np.ndarray:
    """A number from 0 for each different combination of the keys' entries."""
    codes = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        values, own = np.unique(key, return_inverse=True)
        codes = np.unique(codes * len(values) + own, return_inverse=True)[1]
    return codes


def first_rows(codes: np.ndarray) -> np.ndarray:
    """For each code from 0, the first row that has it."""
    first = np.zeros(codes.max(initial=-1) + 1, np.int64)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first
