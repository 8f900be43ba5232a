"""Field data in the one form that every estimator takes."""

import copy
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import numpy as np

from jaxwarranty.errors import InputError, suggestion

DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
CLAIM_TYPES = ("warranty", "goodwill", "campaign")
ACTIONS = ("repair", "replace")
NO_DATE = np.datetime64("NaT", "D")

# A column's metadata holds its blank: the value of a row that says nothing. Its type is the
# column's.
_NUMBER, _FLAG, _TEXT, _DATE = ({"blank": blank} for blank in (np.nan, False, "", NO_DATE))


@dataclass(frozen=True)
class Claims:
    """Failures and survivors, one array entry a row.

    Attributes:
        age: age at the failure, or at the end of observation for a survivor. For a failure
            known only to an interval, the interval's start (0 for left censoring).
        failed: True for a failure. Left out, every row is one.
        usage: usage at that age; NaN where it is unknown.
        count: how many items the row stands for. Left out, one.
        age_upper: the end of a failure's interval (age, age_upper]; NaN where the age is exact.
        entry: the age at which the item came under observation (late entry).
        unit: an integer id of the item. Rows of one unit are its successive failures, in ages
            since its sale, and at most one survivor row that closes its observation.
        notes: what was read as what, and every rule that was applied to the rows.
        component: the name of the part or failure mode of a failure; "" on other rows.
        amount: what was paid for the row's claim; NaN where it is unknown.
        service: True for a scheduled service, which is no failure and does not close its unit.
        retired: True for a survivor whose observation ended because it left the fleet.
        truncation: the age beyond which the item would not be in the data at all (right
            truncation); NaN where there is none.
        date: the day of the row's repair or service, or of the end of its observation.
        report_date: the day on which a claim became known.
        sale_date, ship_date, build_date: those of the row's unit, on each of its rows. A unit with
            a `ship_date` but no `sale_date` may be unsold; its ages count from its shipment.
        claim_type: "warranty", "goodwill" or "campaign"; "" counts as warranty. All are `failed`.
        recovery: what a supplier paid back of the claim. `amount` is gross of it.
        action: "repair" or "replace"; "" where it is unknown.
        age_limit, usage_limit: the unit's own cover, on each of its rows; NaN for no limit.
        left_out: the rows and the amount of the claims file that no row here holds, by reason.
            With `amount` times `count`, they add up to the file's total.
        selection: which of the file's units and claims these are, in words; "" for all.
        covariates: other columns by name, the same on each of a unit's rows: floats for a
            number (NaN if unknown), text for a group ("" if unknown).
        export_date: the last day that the data cover.
        age_unit: "hours", "days", "weeks", "months" or "years", if it is known.
        warnings: reasons to doubt the reading.

    Dates are `datetime64[D]`, and NaT where unknown. Text is an array of `str` objects, which
    stays small however long the names are; `levels` numbers it quickly.

    Lists become arrays, unit names become integers, and an impossible row raises an `InputError`
    that names it, counting from 1.

    >>> jw.Claims(age=[3, 5, 12], failed=[1, 1, 0], count=[1, 1, 98]).failed
    array([ True,  True, False])
    """

    age: np.ndarray = field(metadata=_NUMBER)
    failed: np.ndarray | None = field(default=None, metadata={"blank": True})
    usage: np.ndarray | None = field(default=None, metadata=_NUMBER)
    count: np.ndarray | None = field(default=None, metadata={"blank": 1.0})
    age_upper: np.ndarray | None = field(default=None, metadata=_NUMBER)
    entry: np.ndarray | None = field(default=None, metadata={"blank": 0.0})
    unit: np.ndarray | None = field(default=None, metadata={"blank": -1})
    notes: tuple[str, ...] = ()
    _: KW_ONLY
    component: np.ndarray | None = field(default=None, metadata=_TEXT)
    amount: np.ndarray | None = field(default=None, metadata=_NUMBER)
    service: np.ndarray | None = field(default=None, metadata=_FLAG)
    retired: np.ndarray | None = field(default=None, metadata=_FLAG)
    truncation: np.ndarray | None = field(default=None, metadata=_NUMBER)
    date: np.ndarray | None = field(default=None, metadata=_DATE)
    report_date: np.ndarray | None = field(default=None, metadata=_DATE)
    sale_date: np.ndarray | None = field(default=None, metadata=_DATE)
    ship_date: np.ndarray | None = field(default=None, metadata=_DATE)
    build_date: np.ndarray | None = field(default=None, metadata=_DATE)
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    export_date: np.datetime64 | None = None
    age_unit: str | None = None
    warnings: tuple[str, ...] = ()
    claim_type: np.ndarray | None = field(default=None, metadata=_TEXT)
    recovery: np.ndarray | None = field(default=None, metadata=_NUMBER)
    action: np.ndarray | None = field(default=None, metadata=_TEXT)
    age_limit: np.ndarray | None = field(default=None, metadata=_NUMBER)
    usage_limit: np.ndarray | None = field(default=None, metadata=_NUMBER)
    left_out: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    selection: str = ""

    def __post_init__(self) -> None:
        columns = {
            name: _CONVERT[type(BLANKS[name])](v, name) for name, v in self.columns().items()
        }
        if "age" not in columns:
            raise InputError("age must be a list with one number a row")
        if not hasattr(self.covariates, "items"):
            raise InputError("covariates must map each name to a list with one value a row")
        covariates = {str(name): _covariate(v, str(name)) for name, v in self.covariates.items()}
        rows = columns["age"].size
        for name, column in (*columns.items(), *covariates.items()):
            if column.size != rows:
                raise InputError(f"{name} has {column.size} rows but age has {rows}")
        self._set(**columns, covariates=covariates)
        self._set(notes=_lines(self.notes), warnings=_lines(self.warnings))
        if self.export_date is not None:
            day = _dates([self.export_date], "export_date")[0]
            self._set(export_date=None if np.isnat(day) else day)
        if self.age_unit is not None and self.age_unit not in tuple(DAYS_IN):
            hint = suggestion(str(self.age_unit), DAYS_IN)
            raise InputError(f"age_unit cannot be '{self.age_unit}'; {hint}")
        self._check_columns(self.column("failed"))
        self._check_events(self.column("failed"))
        self._check_terms()
        self._check_units()

    def columns(self) -> dict[str, np.ndarray]:
        """The columns that are given, by name, less the covariates."""
        return {name: values for name in BLANKS if (values := getattr(self, name)) is not None}

    def column(self, name: str) -> np.ndarray:
        """The column, or its blanks if it was left out. Without `unit`, each row is one.

        >>> jw.Claims(age=[3, 5]).column("count")
        array([1., 1.])
        """
        if (values := getattr(self, name)) is not None:
            return values
        return np.arange(self.age.size) if name == "unit" else blanks(BLANKS[name], self.age.size)

    def take(self, which: Any) -> "Claims":
        """The rows that a mask, a slice or a list of indices chooses, with all their columns.

        >>> jw.Claims(age=[3, 5, 12], component=["fan", "pump", "fan"]).take([0, 2]).age
        array([ 3., 12.])
        """
        taken = copy.copy(self)
        taken._set(**{name: values[which] for name, values in self.columns().items()})
        taken._set(covariates={name: values[which] for name, values in self.covariates.items()})
        if taken.age.ndim != 1:
            raise InputError("take needs a mask, a slice or a list of row indices")
        if np.asarray(which).dtype.kind in "iu":  # only a repeated index can break a rule
            taken._check_units()
        return taken

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _check_columns(self, failed: np.ndarray) -> None:
        age, usage, count, upper = self.age, self.usage, self.count, self.age_upper
        refuse(~(np.isfinite(age) & (age >= 0)), "age must be finite and at least 0", age)
        if usage is not None:
            refuse(np.isinf(usage) | (usage < 0), "usage must be finite and at least 0", usage)
        if count is not None:
            whole = np.isfinite(count) & (count >= 0) & (count == np.floor(count))
            refuse(~whole, "count must be a whole number, 0 or more", count)
        if upper is not None:
            refuse(upper < age, "age_upper must be at least age", upper)
            refuse(failed & np.isinf(upper), "a failure's age_upper must be finite", upper)
            bounded = np.isfinite(upper) & (upper > age)
            refuse(~failed & bounded, "a survivor's age_upper must be empty", upper)
        if self.entry is not None:
            late = self.entry > age
            if upper is not None:
                late &= ~(failed & (self.entry < upper))
            refuse(late | (self.entry < 0), "entry must lie between 0 and age", self.entry)

    def _check_events(self, failed: np.ndarray) -> None:
        service = self.column("service")
        refuse(service & failed, "failed must be false for a service", failed)
        if self.retired is not None:
            refuse(self.retired & (failed | service), "retired must be false", self.retired)
        if self.amount is not None:
            refuse(np.isinf(self.amount), "amount must be finite", self.amount)
        if self.truncation is not None:
            oldest = np.where(failed, np.fmax(self.age, self.column("age_upper")), self.age)
            refuse(self.truncation < oldest, "truncation must be at least age", self.truncation)

    def _check_terms(self) -> None:
        for name in ("age_limit", "usage_limit"):
            if (limit := getattr(self, name)) is not None:
                refuse(np.isinf(limit) | (limit <= 0), f"{name} must be above 0, or NaN", limit)
        if (paid := self.recovery) is not None:
            refuse(np.isinf(paid) | (paid < 0), "recovery must be finite and at least 0", paid)
        for name, known in (("claim_type", CLAIM_TYPES), ("action", ACTIONS)):
            given = getattr(self, name)
            if given is not None and (others := set(given.tolist()) - {"", *known}):
                row = given.tolist().index(word := min(others)) + 1
                raise InputError(f"row {row}: {name} cannot be '{word}'; {suggestion(word, known)}")

    def _check_units(self) -> None:
        if self.unit is None:
            return
        closes = ~(self.column("failed") | self.column("service"))
        order = np.lexsort((closes, self.age, self.unit))
        follows = self.unit[order][:-1] == self.unit[order][1:]
        if (found := np.flatnonzero(follows & closes[order][:-1])).size:
            closing, later = order[found[0] : found[0] + 2] + 1
            raise InputError(
                f"row {closing} ends its unit's observation, but row {later} has the same unit at "
                "that age or later; keep one survivor row a unit, after its failures"
            )
        own = [(name, values) for name, values in self.columns().items() if name in OF_A_UNIT]
        earlier, later = order[:-1][follows], order[1:][follows]
        for name, values in (*own, *self.covariates.items()):
            if (found := np.flatnonzero(differ(values[earlier], values[later]))).size:
                raise InputError(
                    f"rows {earlier[found[0]] + 1} and {later[found[0]] + 1} have the same unit "
                    f"but differ in {name}; give each unit one value"
                )


BLANKS: dict[str, Any] = {f.name: f.metadata["blank"] for f in fields(Claims) if f.metadata}
"""Every column of `Claims`, with the value of a row that says nothing."""
OF_A_UNIT = ("sale_date", "ship_date", "build_date", "age_limit", "usage_limit")
"""The columns that, like the covariates, describe the unit and not the row."""
OF_A_CLAIM = ("age_upper", "component", "amount", "report_date", "claim_type", "recovery", "action")
"""The columns that are blank on a survivor's row."""


def blanks(blank: Any, rows: int) -> np.ndarray:
    return np.full(rows, blank, object if isinstance(blank, str) else None)


def differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Which entries differ, where two unknowns (NaN or NaT) are the same."""
    return (one != other) & ((one == one) | (other == other))


def levels(text: np.ndarray) -> tuple[list[str], np.ndarray]:
    """A text column's different values in order, and each row's place among them.

    >>> levels(np.array(["pump", "", "fan", "pump"], object))
    (['', 'fan', 'pump'], array([2, 0, 1, 2]))
    """
    values = text.tolist()
    place = {name: index for index, name in enumerate(sorted(set(values)))}
    return list(place), np.fromiter(map(place.__getitem__, values), np.int64, len(values))


def refuse(wrong: np.ndarray, demand: str, values: np.ndarray, row: Any = None) -> None:
    """Raise for the first wrong entry. `row` gives the rows' own indices, if they were moved."""
    if (found := np.flatnonzero(wrong)).size:
        number = (found[0] if row is None else row[found[0]]) + 1
        more = f" ({found.size} such rows)" if found.size > 1 else ""
        raise InputError(f"row {number}: {demand}, not {values[found[0]]:g}{more}")


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        if np.asarray(values).dtype.kind in "mMc":
            raise TypeError(f"it holds {np.asarray(values).dtype}")
        column = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a list of numbers: {error}") from None
    if column.ndim != 1:
        raise InputError(f"{name} must be a list with one number a row")
    return column


def _flags(values: Any, name: str) -> np.ndarray:
    column = _numbers(values, name)
    refuse((column != 0) & (column != 1), f"{name} must be true or false", column)
    return column == 1


def _texts(values: Any, name: str) -> np.ndarray:
    column = np.array(values, dtype=object)
    if column.ndim != 1:
        raise InputError(f"{name} must be a list with one value a row")
    if set(map(type, column)) <= {str}:
        return column
    return np.array(["" if _is_missing(value) else str(value) for value in column], object)


def _is_missing(value: Any) -> bool:
    return not isinstance(value, str) and str(value) in ("nan", "None", "<NA>", "NaT")


def _dates(values: Any, name: str) -> np.ndarray:
    column = np.asarray(values)
    if column.ndim != 1:
        raise InputError(f"{name} must be a list with one date a row")
    if column.dtype.kind != "M":
        # NumPy would take 45000 for a day or a year, so only ISO text and date objects pass.
        column = np.array([text[:10] for text in _texts(values, name)], str)
        if wrong := [text for text in set(column.tolist()) if text and text[4:5] != "-"]:
            raise InputError(f"{name} must hold dates such as '2025-12-31', not '{min(wrong)}'")
    try:
        return column.astype("datetime64[D]")
    except ValueError as error:
        raise InputError(f"{name} must hold dates such as '2025-12-31': {error}") from None


def _covariate(values: Any, name: str) -> np.ndarray:
    column = np.asarray(values)
    is_number = column.dtype.kind in "iufb" or (
        column.dtype.kind == "O" and not any(isinstance(value, str) for value in column.flat)
    )
    if not is_number:
        return _texts(values, name)
    if column.dtype.kind == "O" and column.ndim == 1:
        column = np.array([np.nan if _is_missing(value) else value for value in column], object)
    column = _numbers(column, name)
    refuse(np.isinf(column), f"{name} must be finite", column)
    return column


def _ids(values: Any, name: str) -> np.ndarray:
    ids = np.array(values)
    if ids.ndim != 1:
        raise InputError(f"{name} must be a list with one id a row")
    if ids.dtype.kind in "iu":
        return ids
    if ids.dtype.kind == "f":
        rounded = np.abs(ids) >= 2.0 ** (np.finfo(ids.dtype).nmant + 1)
        refuse(rounded, f"{name} must be text or an integer if it is this long", ids)
    names = ids.astype(str)
    if (missing := np.flatnonzero(np.isin(names, ["", "nan", "None", "<NA>"]))).size:
        raise InputError(f"row {missing[0] + 1}: {name} is empty; give every row its unit's id")
    return np.unique(names, return_inverse=True)[1]


def _lines(text: Any) -> tuple[str, ...]:
    return (text,) if isinstance(text, str) else tuple(text)


_CONVERT = {float: _numbers, bool: _flags, str: _texts, np.datetime64: _dates, int: _ids}
