"""A lifetime whose hazard rises and then falls, with a heavy tail."""

import math

import jax
import jax.numpy as jnp

from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.part import POSITIVE, Number, number
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.special import by_precision, log_one_minus_exp, safe_log, within


class LogLogistic(Univariate, kind="log-logistic"):
    """S(t) = 1 / (1 + (t / scale)^shape). `scale` is the median.

    >>> float(jw.LogLogistic(scale=2, shape=3).survival(2.0))
    0.5
    """

    smooth = True
    scale: Number = number(POSITIVE)
    shape: Number = number(POSITIVE)

    def _log_odds(self, age: Number) -> jax.Array:
        log_age = safe_log(within(age, 0.0, by_precision(1e305, 1e37)))
        return as_float(self.shape * (log_age - jnp.log(self.scale)))

    def cumulative_hazard(self, age: Number) -> jax.Array:
        edge = jnp.where(self.shape == 1, within(age, 0.0, 0.0) / self.scale, 0.0)
        return jnp.where(age <= 0, edge, jax.nn.softplus(self._log_odds(age)))

    def inverse_hazard(self, level: Number) -> jax.Array:
        inside = jnp.where(level <= 0, 1.0, as_float(level))
        log_age = jnp.log(self.scale) + (inside + log_one_minus_exp(inside)) / self.shape
        age = jnp.exp(within(log_age, -math.inf, by_precision(680.0, 75.0)))
        return jnp.where(level <= 0, 0.0, age)

    def log_density(self, *point: Number) -> jax.Array:
        (age,) = self._checked(point)
        odds = self._log_odds(age)
        inside = jnp.log(self.shape) - safe_log(age) + odds - 2 * jax.nn.softplus(odds)
        at_zero = jnp.where(self.shape < 1, jnp.inf, -jnp.inf)
        at_zero = jnp.where(self.shape == 1, -jnp.log(self.scale), at_zero)
        return jnp.where(age < 0, -jnp.inf, jnp.where(age == 0, at_zero, inside))

    def mean_life(self) -> jax.Array:
        """Infinite unless shape > 1."""
        angle = jnp.pi / jnp.where(self.shape > 1, self.shape, 2.0)
        return jnp.where(self.shape > 1, self.scale * angle / jnp.sin(angle), jnp.inf)
