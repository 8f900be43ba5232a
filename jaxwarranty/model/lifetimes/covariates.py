"""Known differences between units: their group, their batch, or a number such as their load."""

from collections.abc import Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.lifetimes.heterogeneous import Heterogeneous
from jaxwarranty.model.part import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Number,
    Part,
    number,
    part,
    setting,
)
from jaxwarranty.model.traits import Discrete, Trait
from jaxwarranty.numerics.elementary import as_float


class Effect(Part):
    """A factor on a unit's hazard, or on the scale of its life, that one column of data sets."""

    acts_on: Literal["hazard", "scale"] = setting(default="hazard", kw_only=True)
    shares: tuple[Number, ...] | None = number(
        NON_NEGATIVE, series=True, default=None, kw_only=True
    )

    @property
    def labels(self) -> tuple[Any, ...]:
        """A name for each kind of unit in the fleet."""
        raise NotImplementedError

    def fleet_factors(self) -> jax.Array:
        """The factor of each kind of unit in the fleet."""
        raise NotImplementedError

    def codes(self, column: np.ndarray) -> np.ndarray:
        """A column of data as `factor` takes it."""
        raise NotImplementedError

    def factor(self, codes: Any) -> jax.Array:
        """Each unit's factor. Where its value is unknown, that is the fleet's mean."""
        raise NotImplementedError

    @property
    def law(self) -> Discrete:
        """The factor of a unit picked at random. Without `shares`, all kinds are as common."""
        factors = self.fleet_factors()
        shares = jnp.ones_like(factors) if self.shares is None else as_float(self.shares)
        return Discrete(factors, shares / shares.sum())

    def _mean_factor(self) -> jax.Array:
        factors, shares = self.law
        return (factors * shares).sum()

    def check_structure(self) -> None:
        if self.acts_on not in ("hazard", "scale"):
            raise InputError(f"acts_on must be hazard or scale, not {self.acts_on!r}")
        if self.shares is not None and _length(self.shares) != len(self.labels):
            raise InputError(
                f"shares needs {len(self.labels)} entries, one for each level or value"
            )

    def constraints(self) -> Iterator[tuple[Any, str]]:
        if self.shares is not None:
            yield sum(self.shares) > 0, "shares must not all be 0"


def _length(values: Any) -> int:
    return len(values) if isinstance(values, tuple) or jnp.ndim(values) else -1


class Groups(Effect, kind="groups"):
    """Units of `levels[i]` have the factor `factors[i]`, and make up `shares[i]` of the fleet."""

    levels: tuple[str, ...] = setting()
    factors: tuple[Number, ...] = number(POSITIVE, series=True)

    def check_structure(self) -> None:
        name, levels = type(self).__name__, self.levels
        texts = isinstance(levels, tuple | list) and all(isinstance(x, str) for x in levels)
        if not texts or len(set(levels)) < len(levels):
            raise InputError(f"{name}.levels must list different names as text, not {levels!r}")
        object.__setattr__(self, "levels", tuple(map(str, levels)))
        if _length(self.factors) != len(levels):
            raise InputError(f"{name}.factors needs {len(levels)} entries, one for each level")
        super().check_structure()

    @property
    def labels(self) -> tuple[str, ...]:
        return self.levels

    def fleet_factors(self) -> jax.Array:
        return as_float(self.factors)

    def codes(self, column: np.ndarray) -> np.ndarray:
        """The index of each unit's level; −1 for one that is not listed."""
        index = {level: i for i, level in enumerate(self.levels)}
        if column.dtype.kind in "iuf":
            values, which = np.unique(column, return_inverse=True)
            return np.array([index.get(f"{x:.15g}", -1) for x in values], int)[which]
        return np.fromiter((index.get(name, -1) for name in column.tolist()), int, len(column))

    def factor(self, codes: Any) -> jax.Array:
        return jnp.append(self.fleet_factors(), self._mean_factor())[codes]


class Batches(Groups, kind="batches"):
    """Groups, such as months of production, whose log factors scatter normally about 0.

    `spread` is their standard deviation. A fit shrinks each batch's factor toward 1, the more so
    the less data the batch has.
    """

    spread: Number = number(NON_NEGATIVE, default=0.0)


class Numeric(Effect, kind="numeric"):
    """A unit whose column holds x has the factor exp(coefficient · (x − centre)).

    The fleet has the `values` of x in the given `shares`; without them, every unit is at `centre`.
    """

    coefficient: Number = number(REAL)
    centre: Number = number(REAL, default=0.0)
    values: tuple[Number, ...] | None = number(REAL, series=True, default=None)

    def check_structure(self) -> None:
        if self.values is not None and _length(self.values) < 1:
            raise InputError(f"Numeric.values must be a list of numbers, not {self.values!r}")
        super().check_structure()

    @property
    def labels(self) -> tuple[int, ...]:
        return tuple(range(1 if self.values is None else len(self.values)))

    def fleet_factors(self) -> jax.Array:
        values = as_float((self.centre,) if self.values is None else self.values)
        return jnp.exp(self.coefficient * (values - self.centre))

    def codes(self, column: np.ndarray) -> np.ndarray:
        """The numbers; NaN where they are unknown."""
        if column.dtype.kind not in "iuf":
            raise InputError("a numeric effect needs a column of numbers; use groups for names")
        return column.astype(float)

    def factor(self, codes: Any) -> jax.Array:
        unknown = jnp.isnan(codes)
        known = jnp.exp(self.coefficient * jnp.where(unknown, 0.0, codes - self.centre))
        return jnp.where(unknown, self._mean_factor(), known)


class Covariates(Heterogeneous, kind="covariates"):
    """A `lifetime` whose hazard or scale is multiplied by `effects`, one for each column of data.

    `fit` and `forecast` take each unit's own values. The other verbs average over the fleet, in
    which they take the columns to be independent of each other.

    >>> plant = jw.Groups(("north", "south"), factors=(1, 3), shares=(0.75, 0.25))
    >>> lifetime = jw.Covariates(jw.Exponential(3), {"plant": plant})
    >>> round(float(jw.solve(jw.Warranty(lifetime, jw.Interval(2), jw.Minimal())).claims), 4)
    1.0
    """

    lifetime: Lifetime = part(Lifetime)
    effects: dict[str, Effect] = part(Effect, named=True)

    @property
    def effects_by_column(self) -> dict[str, Effect]:
        return self.lifetime.effects_by_column | self.effects

    def own_traits(self) -> tuple[Trait, ...]:
        return tuple(Trait(name, x.acts_on, x.law) for name, x in self.effects.items())
