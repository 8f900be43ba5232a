"""The columns on which a lifetime's effects depend: the file's own, and those made from dates."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.fitting.claims import Claims, levels
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.model.lifetimes.covariates import Effect
from jaxwarranty.model.tables import class_of, part_from_table

MONTHS = {"build_month": "build_date", "ship_month": "ship_date", "sale_month": "sale_date"}
"""The derived columns, each with the date whose month it is."""


def covariate_keys(claims: Claims) -> list[str]:
    """Every key that `covariate` takes for these claims."""
    derived = [key for key, date in MONTHS.items() if getattr(claims, date) is not None]
    return list(dict.fromkeys([*claims.covariates, *derived]))


def covariate(claims: Claims, key: str) -> np.ndarray:
    """The column by row: floats for a number (NaN if unknown), else text ("" if unknown).

    >>> claims = jw.Claims(age=[3, 5], build_date=["2024-03-18", ""])
    >>> covariate(claims, "build_month")
    array(['2024-03', ''], dtype=object)
    """
    name = covariate_name(claims, key)
    if name in claims.covariates:
        return claims.covariates[name]
    months, index = np.unique(claims.column(MONTHS[name]).astype("M8[M]"), return_inverse=True)
    return np.array(["" if np.isnat(month) else str(month) for month in months], object)[index]


def covariate_name(claims: Claims, key: str) -> str:
    """The claims' own spelling of `key`, which may differ in case and in spaces for underscores."""
    known = covariate_keys(claims)
    if key in known:
        return key
    alike = [name for name in known if _folded(name) == _folded(key)]
    if alike:
        return alike[0]
    if date := MONTHS.get(_folded(key)):
        raise InputError(f"{key} needs each unit's {date.replace('_', ' ')}; add that column")
    hint = suggestion(key, known) if known else "they have no groups or covariates at all"
    raise InputError(f"the claims have no column '{key}'; {hint}")


def _folded(name: str) -> str:
    return "_".join(name.lower().replace("-", " ").split())


class Design:
    """The columns that effects read, as one matrix of numbers with a row for each of the claims'.

    Attributes:
        columns: by key and whether it is read as a number, its column of `matrix`.
        levels: by column, the values that its entries stand for; none for a number.
        spreads: by column, a number's standard deviation.
    """

    def __init__(self, claims: Claims, wanted: Iterable[tuple[str, bool]]) -> None:
        self.columns = {key: index for index, key in enumerate(dict.fromkeys(wanted))}
        self.matrix = np.zeros((claims.age.size, len(self.columns)))
        self.levels: dict[int, np.ndarray] = {}
        self.spreads: dict[int, float] = {}
        for (key, numeric), column in self.columns.items():
            values = covariate(claims, key)
            if numeric:
                if values.dtype.kind != "f" or np.isnan(values).all():
                    raise InputError(f"'{key}' does not hold numbers; fit it as groups instead")
                self.matrix[:, column] = values
                self.spreads[column] = float(np.nanstd(values)) or 1
            elif values.dtype.kind == "f":
                self.levels[column], self.matrix[:, column] = np.unique(values, return_inverse=True)
            else:
                names, self.matrix[:, column] = levels(values)
                self.levels[column] = np.array(names, object)

    def names(self, column: int) -> list[str]:
        """Its levels as text, as `Groups` lists them."""
        return [x if isinstance(x, str) else f"{x:.15g}" for x in self.levels[column].tolist()]


# Effects to fit: their levels and shares are counted from the data, and their factors are free.


COUNTED = ("levels", "shares", "values", "centre")
"""The fields of an effect that describe the fleet, and are never searched."""

MOST_LEVELS = {"groups": 100, "batches": 1000}
"""More groups than this have too few claims each; more batches make the search's matrices slow."""

MOST_VALUES = 16
"""A numeric covariate with more values is described by the means of this many ranges."""


def is_numeric(effect: Effect | type[Effect]) -> bool:
    return "coefficient" in effect.__dataclass_fields__


def left_out_of(table: Any, path: str) -> Iterator[str]:
    """The numbers that an effect's table leaves to be fitted."""
    fields = class_of(table, Effect, path).__dataclass_fields__
    searched = ("coefficient",) if "coefficient" in fields else ("factors",)
    if missing := [name for name in searched if name not in table]:
        yield from (f"{path}.{name}" for name in missing)
        if "spread" in fields and "spread" not in table:
            yield f"{path}.spread"


class Census:
    """What the fleet's units hold in each column. Without `rows`, stand-ins."""

    def __init__(self, rows: Rows | None) -> None:
        self.units = rows and rows.take(rows.first)
        self._counted: dict[tuple[str, bool], dict[str, Any]] = {}

    def completed(self, table: Mapping[str, Any], key: str, path: str) -> Effect:
        """The effect on the column `key`, with what its table leaves out filled in."""
        if not list(left_out_of(table, path)):
            return part_from_table(table, Effect, path)
        cls: Any = class_of(table, Effect, path)
        if (key, numeric := is_numeric(cls)) not in self._counted:
            self._counted[key, numeric] = self._count(key, numeric)
        counted = dict(self._counted[key, numeric])
        if numeric:
            if "values" in table:
                del counted["shares"]
            return part_from_table(counted | {"coefficient": 0.0, **table}, Effect, path)
        if isinstance(names := table.get("levels", counted["levels"]), list | tuple):
            share = dict(zip(counted["levels"], counted["shares"], strict=True))
            shares = [share.get(name, 0.0) if self.units else 1.0 for name in names]
            counted = {"levels": names, "shares": shares, "factors": [1.0] * len(names)}
            if len(names) > MOST_LEVELS.get(cls.kind, np.inf):
                remedy = "fit it as batches, or" if cls.kind == "groups" else "so"
                raise InputError(f"'{key}' has {len(names):,} levels; {remedy} merge some of them")
        return part_from_table(counted | dict(table), Effect, path)

    def _count(self, key: str, numeric: bool) -> dict[str, Any]:
        if self.units is None:
            return {"shares": None} if numeric else {"levels": [""], "shares": [1.0]}
        design = Design(self.units.claims, [(key, numeric)])
        column = design.matrix[self.units.row, 0]
        weight = self.units.weight
        if not numeric:
            shares = np.bincount(column.astype(int), weight) / weight.sum()
            names = design.names(0)
            used = np.flatnonzero(shares)
            return {"levels": [names[index] for index in used], "shares": shares[used].tolist()}
        column, weight = column[~np.isnan(column)], weight[~np.isnan(column)]
        values, which = np.unique(column, return_inverse=True)
        if values.size > MOST_VALUES:
            # Half the edges follow the units and half the range, so that the tails keep their own.
            steps = np.linspace(0, 1, MOST_VALUES // 2 + 1)[1:-1]
            edges = np.union1d(np.quantile(column, steps), values[0] + steps * np.ptp(values))
            which = np.unique(np.searchsorted(edges, column), return_inverse=True)[1]
            values = np.bincount(which, weight * column) / np.bincount(which, weight)
        shares = np.bincount(which, weight) / weight.sum()
        centre = float(f"{shares @ values:.12g}")
        return {"centre": centre, "values": values.tolist(), "shares": shares.tolist()}
