"""Lifetimes where usage = rate × age, and each item keeps one random rate."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetime import Lifetime, Univariate
from jaxwarranty.model.numerics import power
from jaxwarranty.model.part import NON_NEGATIVE, POSITIVE, REAL, Number, number, part


class RateLifetime(Lifetime):
    """Given its rate, an item fails along the age axis alone, so repairs have one degree."""

    rate: Univariate = part(Univariate)

    @property
    def axes(self) -> int:
        return 2

    def hazard_given(self, age: Number, rate: Number) -> jax.Array:
        """The cumulative hazard H(t | r)."""
        raise NotImplementedError

    def given(self, rate: Number) -> Univariate:
        """The lifetime in age of an item used at `rate`."""
        return GivenRate(self, rate)


class GivenRate(Univariate):
    """A usage-rate lifetime at one rate."""

    model: RateLifetime = part(RateLifetime)
    rate: Number = number(NON_NEGATIVE)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return self.model.hazard_given(age, self.rate)


class UsageRate(RateLifetime, kind="usage-rate"):
    """h(t | r) = θ₀ + θ₁ r + θ₂ t + θ₃ r t + θ₄ t² + θ₅ r t²."""

    theta: tuple[Number, ...] = number(NON_NEGATIVE, depth=1)

    def check_structure(self) -> None:
        count = len(self.theta) if isinstance(self.theta, tuple) else jnp.size(self.theta)
        if count != 6:
            raise InputError("UsageRate.theta needs six coefficients: of 1, r, t, rt, t² and rt²")

    def constraints(self) -> Iterator[tuple[Any, str]]:
        yield sum(self.theta) > 0, "theta needs a coefficient above 0, or the item never fails"

    def hazard_given(self, age: Number, rate: Number) -> jax.Array:
        constant, linear, square = (self.theta[i] + self.theta[i + 1] * rate for i in (0, 2, 4))
        return jnp.asarray(age * (constant + age * (linear / 2 + age * square / 3)))


class Accelerated(RateLifetime, kind="accelerated"):
    """Accelerated failure time: S(t | r) = S_baseline(t · (r / nominal_rate)^exponent)."""

    baseline: Univariate = part(Univariate)
    exponent: Number = number(REAL)
    nominal_rate: Number = number(POSITIVE, default=1.0)

    def _speed(self, rate: Number) -> jax.Array:
        return power(rate / self.nominal_rate, self.exponent)

    def hazard_given(self, age: Number, rate: Number) -> jax.Array:
        return self.baseline.cumulative_hazard(age * self._speed(rate))

    def given(self, rate: Number) -> Univariate:
        return Hastened(self.baseline, self._speed(rate))


class Hastened(Univariate):
    """A lifetime whose clock runs `speed` times as fast."""

    baseline: Univariate = part(Univariate)
    speed: Number = number(NON_NEGATIVE)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return self.baseline.cumulative_hazard(age * self.speed)

    def inverse_hazard(self, level: Number) -> jax.Array:
        return self.baseline.inverse_hazard(level) / self.speed
