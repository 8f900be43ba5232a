"""A Weibull lifetime that starts after a time without failures."""

import jax
import jax.numpy as jnp

from jaxwarranty.model.lifetimes.distributions import Weibull
from jaxwarranty.model.part import NON_NEGATIVE, Number, number
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.special import safe_log


class Weibull3(Weibull, kind="weibull-3"):
    """S(t) = exp(−((t − location)₊ / scale)^shape): nothing fails before the age `location`.

    >>> float(jw.Weibull3(scale=2, shape=1.5, location=1).cdf(1.0))
    0.0
    """

    location: Number = number(NON_NEGATIVE)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return super().cumulative_hazard(as_float(age) - self.location)

    def inverse_hazard(self, level: Number) -> jax.Array:
        return as_float(self.location + super().inverse_hazard(level))

    def log_density(self, *point: Number) -> jax.Array:
        (age,) = self._checked(point)
        x = (age - self.location) / self.scale
        at_start = jnp.where(self.shape < 1, jnp.inf, jnp.where(self.shape == 1, 0.0, -jnp.inf))
        power = jnp.where(x == 0, at_start, (self.shape - 1) * safe_log(x))
        inside = jnp.log(self.shape / self.scale) + power - self.cumulative_hazard(age)
        return jnp.where(x < 0, -jnp.inf, inside)

    def mean_life(self) -> jax.Array:
        return as_float(self.location + super().mean_life())
