"""A lifetime whose hazard grows by the same factor in each unit of age."""

import math

import jax
import jax.numpy as jnp

from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.part import POSITIVE, REAL, Number, number
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.special import bounded, by_precision, within


def _near_zero(x: Number) -> jax.Array:
    """Where four terms of a series are exact, and the slope of a quotient by x is not."""
    return jnp.abs(x) < by_precision(1e-4, 3e-2)


class Gompertz(Univariate, kind="gompertz"):
    """h(t) = base · exp(growth · t), so H(t) = base · (exp(growth · t) − 1) / growth.

    With a growth below 0 the hazard dies away, and some items never fail.

    >>> round(float(jw.Gompertz(base=0.1, growth=0.5).hazard(2.0)), 4)
    0.2718
    """

    smooth = True
    base: Number = number(POSITIVE)
    growth: Number = number(REAL)

    @property
    def may_never_fail(self) -> bool:
        return True  # A fact may not rest on the values, which can be traced.

    def cumulative_hazard(self, age: Number) -> jax.Array:
        age = bounded(age)
        x = within(self.growth * age, -math.inf, by_precision(300.0, 30.0))
        small = jnp.where(_near_zero(x), x, 0.0)
        series = age * (1 + small / 2 * (1 + small / 3 * (1 + small / 4)))
        # The slope of expm1 is expm1 + 1, which loses a hazard that dies away.
        grown = jnp.where(x < -1, jnp.exp(x) - 1, jnp.expm1(x))
        exact = grown / jnp.where(_near_zero(x), 1.0, self.growth)
        return as_float(self.base * jnp.where(_near_zero(x), series, exact))

    def inverse_hazard(self, level: Number) -> jax.Array:
        age = as_float(level) / self.base
        x = self.growth * age
        small = jnp.where(_near_zero(x), x, 0.0)
        series = age * (1 - small * (1 / 2 - small * (1 / 3 - small / 4)))
        exact = jnp.log1p(jnp.where(x <= -1, 0.0, x)) / jnp.where(_near_zero(x), 1.0, self.growth)
        return jnp.where(x <= -1, jnp.inf, jnp.where(_near_zero(x), series, exact))

    def log_density(self, *point: Number) -> jax.Array:
        (age,) = self._checked(point)
        inside = jnp.log(self.base) + self.growth * bounded(age) - self.cumulative_hazard(age)
        return jnp.where(age < 0, -jnp.inf, inside)
