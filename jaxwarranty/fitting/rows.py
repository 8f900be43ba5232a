"""Claims with every column filled, in order of unit and age."""

from functools import cached_property

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import BLANKS, Claims, refuse

MOST_AT_ONE_AGE = 10_000
"""A count further above its unit's own is a mistake, and would fill the memory with rows."""


class Rows:
    """A selection of `claims`, each of whose columns is an attribute under its own name.

    `row` is the index in `claims`. `weight` is the count that a unit's rows share, `upper` is
    `age_upper` where it makes an interval, and a unit's `entry` is on its first row. Only the
    columns that were changed or added are kept; the others are looked up when asked for.
    """

    def __init__(self, claims: Claims, **columns: np.ndarray) -> None:
        self.claims = claims
        self.columns = columns

    def __getattr__(self, name: str) -> np.ndarray:
        if name in vars(self).get("columns", ()):
            return self.columns[name]
        if name in BLANKS:
            return self.claims.column(name)[self.row]
        raise AttributeError(name)

    def _replace(self, **columns: np.ndarray) -> "Rows":
        return Rows(self.claims, **(self.columns | columns))

    def without(self, *names: str) -> "Rows":
        return Rows(self.claims, **{key: x for key, x in self.columns.items() if key not in names})

    def take(self, which: np.ndarray | slice) -> "Rows":
        if isinstance(which, np.ndarray) and which.dtype == bool:
            which = np.flatnonzero(which)  # once, and not for every column
        return Rows(self.claims, **{name: column[which] for name, column in self.columns.items()})

    def joined(self, *others: "Rows") -> "Rows":
        """These rows and the others, with every unit apart."""
        parts = (self, *others)
        columns = {
            name: np.concatenate([part.columns[name] for part in parts]) for name in self.columns
        }
        columns["unit"] = np.cumsum(np.concatenate([part.first for part in parts]))
        return Rows(self.claims, **columns)

    def items(self, which: np.ndarray) -> int:
        """How many items the chosen rows stand for."""
        return int(self.weight[which].sum())

    @cached_property
    def first(self) -> np.ndarray:
        return np.diff(self.unit, prepend=-1) != 0

    @cached_property
    def last(self) -> np.ndarray:
        return np.diff(self.unit, append=-1) != 0

    @property
    def has_interval(self) -> np.ndarray:
        return ~np.isnan(self.upper)

    @property
    def has_usage(self) -> np.ndarray:
        return ~np.isnan(self.usage)

    @property
    def has_services(self) -> np.ndarray:
        """Whether the unit has service rows that the model takes into account."""
        return (
            self.columns["serviced"] > 0
            if "serviced" in self.columns
            else np.zeros(self.age.size, bool)
        )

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


def expanded(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index `times` times, and the number of each copy from 0."""
    which = np.repeat(np.arange(times.size), times)
    return which, np.arange(which.size) - (np.cumsum(times) - times)[which]


def rows_of(claims: Claims) -> Rows:
    """The failures and survivors. For the services, see `services`."""
    if not isinstance(claims, Claims):
        raise InputError(
            f"claims must be a Claims, not a {type(claims).__name__}; "
            "use read_claims(...) or Claims(age=..., failed=...)"
        )
    failed, upper, unit = map(claims.column, ("failed", "age_upper", "unit"))
    rows = Rows(
        claims,
        row=np.arange(claims.age.size),
        age=claims.age,
        failed=failed,
        usage=claims.column("usage"),
        weight=claims.column("count"),
        upper=np.where(failed & (upper > claims.age), upper, np.nan),
        entry=np.nan_to_num(claims.column("entry")),
        unit=unit if claims.unit is None else np.unique(unit, return_inverse=True)[1],
    )
    if claims.service is not None:
        rows = _without_services(rows)
    if claims.unit is not None and not rows.weight[~rows.failed].any():
        # Where every closing row has a count of 0, the counts are of events and not of units.
        rows = rows._replace(weight=np.where(rows.failed, rows.weight, 1.0))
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


def _without_services(rows: Rows) -> Rows:
    """A service that is its unit's last row still shows that the unit ran until then."""
    rows = rows.take(np.lexsort((~rows.failed, ~rows.service, rows.age, rows.unit)))
    entry = rows.over_unit(np.maximum, np.where(rows.first, rows.entry, 0.0))
    return rows._replace(entry=entry).take(~rows.service | rows.last)


def _one_count_a_unit(rows: Rows) -> Rows:
    """A count above the unit's own stands for that many failures at one age."""
    weight = rows.over_unit(np.minimum, rows.weight)
    times = rows.weight / weight
    wrong = (times % 1 != 0) | (~rows.failed & (times > 1)) | (times > MOST_AT_ONE_AGE)
    refuse(wrong, "count must match that of the unit's other rows", rows.weight, rows.row)
    return rows._replace(weight=weight).take(np.repeat(np.arange(times.size), times.astype(int)))
