"""An item that can fail in several ways."""

from functools import reduce

import jax
import jax.numpy as jnp

from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.part import Number, part


class Competing(Univariate, kind="competing"):
    """H(t) = Σ Hᵢ(t): the item fails with the first of several independent modes.

    A repair acts on all modes alike. For modes that are repaired or priced apart, use a `System`.

    >>> tub = jw.Competing((jw.Weibull(100, 0.5), jw.Weibull(2, 3)))
    >>> round(float(tub.cumulative_hazard(1.0)), 6)
    0.225
    """

    smooth = True
    lifetimes: tuple[Univariate, ...] = part(Univariate, many=True)

    @property
    def may_never_fail(self) -> bool:
        return all(life.may_never_fail for life in self.lifetimes)

    @property
    def longest_life(self) -> Number | None:
        ends = [life.longest_life for life in self.lifetimes if life.longest_life is not None]
        return reduce(jnp.minimum, ends) if ends else None

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return jnp.asarray(sum(life.cumulative_hazard(age) for life in self.lifetimes))

    def hazard(self, *point: Number) -> jax.Array:
        return jnp.asarray(sum(life.hazard(*point) for life in self.lifetimes))

    def log_density(self, *point: Number) -> jax.Array:
        (age,) = self._checked(point)
        at_zero = sum(life.density(0.0) for life in self.lifetimes)
        at_zero = jnp.log(jax.lax.stop_gradient(at_zero))
        return jnp.where(age == 0, at_zero, super().log_density(age))
