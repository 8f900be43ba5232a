"""Claims with every column filled, in order of unit and age."""

from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims, refuse


class Rows(NamedTuple):
    """The columns of `Claims`. A unit's rows share one `weight`; its entry is on the first."""

    age: np.ndarray
    failed: np.ndarray
    usage: np.ndarray
    weight: np.ndarray
    upper: np.ndarray
    entry: np.ndarray
    unit: np.ndarray
    row: np.ndarray
    """The index in the user's `Claims`, for messages."""

    def take(self, which: np.ndarray) -> "Rows":
        return Rows(*(column[which] for column in self))

    def items(self, which: np.ndarray) -> int:
        """How many items the chosen rows stand for."""
        return int(self.weight[which].sum())

    @property
    def first(self) -> np.ndarray:
        return np.diff(self.unit, prepend=-1) != 0

    @property
    def last(self) -> np.ndarray:
        return np.diff(self.unit, append=-1) != 0

    @property
    def has_interval(self) -> np.ndarray:
        return ~np.isnan(self.upper)

    @property
    def has_usage(self) -> np.ndarray:
        return ~np.isnan(self.usage)

    def previous(self, column: np.ndarray) -> np.ndarray:
        """The value on the unit's row before; 0 on its first."""
        return np.where(self.first, 0.0, np.roll(column, 1))

    def earlier(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` over the unit's earlier rows."""
        before = np.cumsum(values) - values
        return before - self.spread(before[self.first])

    def spread(self, per_unit: np.ndarray) -> np.ndarray:
        """One value a unit, repeated on each of its rows."""
        return per_unit[np.cumsum(self.first) - 1]

    def over_unit(self, reduction: np.ufunc, values: np.ndarray) -> np.ndarray:
        """The reduction of `values` over each row's unit."""
        return self.spread(reduction.reduceat(values, np.flatnonzero(self.first)))


def rows_of(claims: Claims) -> Rows:
    if not isinstance(claims, Claims):
        raise InputError(
            f"claims must be a Claims, not a {type(claims).__name__}; "
            "use read_claims(...) or Claims(age=..., failed=...)"
        )
    size = claims.age.size

    def filled(column: np.ndarray | None, value: float) -> np.ndarray:
        return np.full(size, value) if column is None else column

    failed, upper = filled(claims.failed, True), filled(claims.age_upper, np.nan)
    index = np.arange(size)
    rows = Rows(
        age=claims.age,
        failed=failed,
        usage=filled(claims.usage, np.nan),
        weight=filled(claims.count, 1.0),
        upper=np.where(failed & (upper > claims.age), upper, np.nan),
        entry=np.nan_to_num(filled(claims.entry, 0.0)),
        unit=index if claims.unit is None else np.unique(claims.unit, return_inverse=True)[1],
        row=index,
    )
    rows = rows.take(rows.weight > 0)
    if not rows.age.size:
        raise InputError("the claims have no rows")
    if claims.unit is not None:
        rows = _one_count_a_unit(
            rows.take(np.lexsort((rows.usage, ~rows.failed, rows.age, rows.unit)))
        )
    entry = np.where(rows.first, rows.entry, 0.0)
    # An interval that began before the entry can only have held the failure after it.
    return rows._replace(entry=entry, age=np.maximum(rows.age, entry))


def _one_count_a_unit(rows: Rows) -> Rows:
    """A count above the unit's own stands for that many failures at one age."""
    weight = rows.over_unit(np.minimum, rows.weight)
    times = rows.weight / weight
    wrong = (times % 1 != 0) | (~rows.failed & (times > 1)) | (times > 1e4)
    refuse(wrong, "count must match that of the unit's other rows", rows.weight, rows.row)
    return rows._replace(weight=weight).take(np.repeat(np.arange(times.size), times.astype(int)))
