"""A fleet in which only some items can fail."""

import jax
import jax.numpy as jnp

from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.part import Number, Range, number, part
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.special import by_precision


def _far() -> float:
    """A hazard at which survival is negligible, while its inverse squared is still finite."""
    return by_precision(300.0, 30.0)


class Defective(Univariate, kind="defective"):
    """S(t) = 1 − share · F_lifetime(t): that share of items is defective, and no other ever fails.

    A replacement is defective with the same chance, whatever the item before it was.

    >>> round(float(jw.Defective(share=0.05, lifetime=jw.Weibull(1, 2)).cdf(100.0)), 6)
    0.05
    """

    smooth = True
    share: Number = number(Range(0.0, 1.0, low_included=False))
    lifetime: Univariate = part(Univariate)

    @property
    def may_never_fail(self) -> bool:
        return True

    @property
    def longest_life(self) -> Number | None:
        longest = self.lifetime.longest_life
        return None if longest is None else jnp.where(self.share < 1, jnp.inf, longest)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        inner = self.lifetime.cumulative_hazard(age)
        far = inner > _far()
        left = jnp.exp(-jnp.where(far, _far(), inner))
        # The slope of expm1 is expm1 + 1, which loses the tail.
        failed = self.share * jnp.where(inner < 1, -jnp.expm1(-inner), 1 - left)
        early = -jnp.log1p(-jnp.where(failed < 0.5, failed, 0.0))
        late = -jnp.log(1 - self.share + self.share * left)
        return jnp.where(failed < 0.5, early, jnp.where(far & (self.share >= 1), inner, late))

    def inverse_hazard(self, level: Number) -> jax.Array:
        """Infinite from −log(1 − share) on."""
        level = as_float(level)
        far = level > _far()
        failed = -jnp.expm1(-level) / self.share
        left = (jnp.exp(-jnp.where(far, _far(), level)) - (1 - self.share)) / self.share
        left = jnp.where(self.share < 0.5, 1 - failed, left)
        early = -jnp.log1p(-jnp.where(failed < 0.5, failed, 0.0))
        late = jnp.where(far, level, -jnp.log(jnp.where(left <= 0, 1.0, left)))
        age = self.lifetime.inverse_hazard(jnp.where(failed < 0.5, early, late))
        return jnp.where(left <= 0, jnp.inf, age)

    def log_density(self, *point: Number) -> jax.Array:
        return jnp.log(self.share) + self.lifetime.log_density(*point)

    def mean_life(self) -> jax.Array:
        return jnp.where(self.share < 1, jnp.inf, self.lifetime.mean_life())
