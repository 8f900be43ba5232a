"""What every lifetime offers, all derived from its log-survival function."""

import jax
import jax.numpy as jnp

from jaxwarranty.model.numerics import invert, slope
from jaxwarranty.model.part import Number, Part, part, setting


class Lifetime(Part):
    """When a new item fails, in age or in age and usage."""

    @property
    def axes(self) -> int:
        """How many coordinates a failure has."""
        raise NotImplementedError

    def log_survival(self, *point: Number) -> jax.Array:
        """log P(every coordinate of the failure exceeds `point`), elementwise; 0 at the origin."""
        raise NotImplementedError

    def survival(self, *point: Number) -> jax.Array:
        return jnp.exp(self.log_survival(*point))

    def margin(self, axis: int) -> "Univariate":
        """The lifetime along one axis alone."""
        return Margin(self, axis)


class Univariate(Lifetime):
    """A lifetime on one axis. A subclass gives `cumulative_hazard`."""

    @property
    def axes(self) -> int:
        return 1

    def cumulative_hazard(self, age: Number) -> jax.Array:
        """H(t) = −log S(t)."""
        raise NotImplementedError

    def log_survival(self, *point: Number) -> jax.Array:
        return -self.cumulative_hazard(*point)

    def margin(self, axis: int) -> "Univariate":
        return self

    def inverse_hazard(self, level: Number) -> jax.Array:
        """The age at which the cumulative hazard reaches `level`."""
        return invert(type(self).cumulative_hazard, self, level)

    def hazard(self, age: Number) -> jax.Array:
        """h(t) = H′(t)."""
        return slope(self.cumulative_hazard, age)


class Margin(Univariate):
    """One axis of a lifetime that has several."""

    joint: Lifetime = part(Lifetime)
    axis: int = setting()

    def cumulative_hazard(self, age: Number) -> jax.Array:
        zero = jnp.zeros_like(age)
        point = [age if axis == self.axis else zero for axis in range(self.joint.axes)]
        return -self.joint.log_survival(*point)
