"""Field data in the one form that every estimator takes."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from jaxwarranty.errors import InputError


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
        covariates: other columns by name, the same on each of a unit's rows: floats for a
            number (NaN if unknown), text for a group ("" if unknown).
        export_date: the last day that the data cover.
        age_unit: "hours", "days", "weeks", "months" or "years", if it is known.
        warnings: reasons to doubt the reading.

    Dates are `datetime64[D]`, and NaT where unknown.

    Lists become arrays, unit names become integers, and an impossible row raises an `InputError`
    that names it, counting from 1.

    >>> jw.Claims(age=[3, 5, 12], failed=[1, 1, 0], count=[1, 1, 98]).failed
    array([ True,  True, False])
    """

    age: np.ndarray
    failed: np.ndarray | None = None
    usage: np.ndarray | None = None
    count: np.ndarray | None = None
    age_upper: np.ndarray | None = None
    entry: np.ndarray | None = None
    unit: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    _: KW_ONLY
    component: np.ndarray | None = None
    amount: np.ndarray | None = None
    service: np.ndarray | None = None
    retired: np.ndarray | None = None
    truncation: np.ndarray | None = None
    date: np.ndarray | None = None
    report_date: np.ndarray | None = None
    sale_date: np.ndarray | None = None
    ship_date: np.ndarray | None = None
    build_date: np.ndarray | None = None
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    export_date: np.datetime64 | None = None
    age_unit: str | None = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        rows = _numbers(self.age, "age").size
        for name in ("age", "failed", "usage", "count", "age_upper", "entry", "unit"):
            if (given := getattr(self, name)) is None:
                continue
            column = _ids(given) if name == "unit" else _numbers(given, name)
            if column.size != rows:
                raise InputError(f"{name} has {column.size} rows but age has {rows}")
            if name == "failed":
                refuse((column != 0) & (column != 1), "failed must be true or false", column)
                column = column == 1
            object.__setattr__(self, name, column)
        notes = (self.notes,) if isinstance(self.notes, str) else tuple(self.notes)
        object.__setattr__(self, "notes", notes)
        failed = np.ones(rows, bool) if self.failed is None else self.failed
        self._check_columns(failed)
        if self.unit is not None:
            _check_units(self.unit, self.age, failed)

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


def _ids(values: Any) -> np.ndarray:
    ids = np.array(values)
    if ids.ndim != 1:
        raise InputError("unit must be a list with one id a row")
    if ids.dtype.kind in "iu":
        return ids
    names = ids.astype(str)
    if (missing := np.flatnonzero(np.isin(names, ["", "nan", "None", "<NA>"]))).size:
        raise InputError(f"row {missing[0] + 1}: unit is empty; give every row its unit's id")
    return np.unique(names, return_inverse=True)[1]


def _check_units(unit: np.ndarray, age: np.ndarray, failed: np.ndarray) -> None:
    order = np.lexsort((~failed, age, unit))
    followed = (unit[order][:-1] == unit[order][1:]) & ~failed[order][:-1]
    if (found := np.flatnonzero(followed)).size:
        closing, later = order[found[0] : found[0] + 2] + 1
        raise InputError(
            f"row {closing} ends its unit's observation, but row {later} has the same unit at "
            "that age or later; keep one survivor row a unit, after its failures"
        )
