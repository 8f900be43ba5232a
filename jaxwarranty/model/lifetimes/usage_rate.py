"""Lifetimes where usage = rate × age, and each item keeps one random rate."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Lifetime, Univariate
from jaxwarranty.model.part import NON_NEGATIVE, POSITIVE, REAL, Number, number, part
from jaxwarranty.numerics.elementary import as_float, power
from jaxwarranty.numerics.special import bounded, by_precision, within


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

    def log_survival(self, *point: Number) -> jax.Array:
        """log E[S(max(t, u / r) | r)] over the rate r."""
        age, usage = map(bounded, point)
        # The integrand has a corner at r = u / t, so the quadrature is split there.
        cornered = (age > by_precision(1e-100, 1e-13)) & (usage > 0)
        corner = self.rate.cumulative_hazard(usage / jnp.where(cornered, age, 1.0))

        def hazard(rate: jax.Array) -> jax.Array:
            as_age = bounded(usage / rate)
            return self.given(rate).cumulative_hazard(jnp.where(age >= as_age, age, as_age))

        log_weights, hazards = self._over_rates(hazard, jnp.where(cornered, corner, 1.0))
        failed = -jnp.sum(jnp.exp(log_weights) * jnp.expm1(-hazards), axis=0)
        early = jnp.log1p(-jnp.where(failed < 0.5, failed, 0.0))
        return jnp.where(failed < 0.5, early, jax.nn.logsumexp(log_weights - hazards, axis=0))

    def log_density(self, *point: Number) -> jax.Array:
        """log(g(u / t) · f(t | u / t) / t), where g is the rate's density."""
        age, usage = self._checked(point)
        safe_age = jnp.where(age <= 0, 1.0, age)
        rate = usage / safe_age
        inside = self.rate.log_density(rate) + self.given(rate).log_density(safe_age)
        return jnp.where(age <= 0, -jnp.inf, inside - jnp.log(safe_age))

    def mean_usage_at(self, age: Number) -> jax.Array:
        def terms(rate: jax.Array) -> tuple[jax.Array, ...]:
            return tuple(jnp.broadcast_arrays(self.given(rate).log_density(age), rate * age))

        log_weights, (log_densities, usages) = self._over_rates(terms, jnp.ones_like(as_float(age)))
        return jnp.sum(jax.nn.softmax(log_weights + log_densities, axis=0) * usages, axis=0)

    def _over_rates(
        self, function: Callable[[jax.Array], Any], split: jax.Array
    ) -> tuple[jax.Array, Any]:
        """Log weights and `function` at the rate's nodes, on both sides of the hazard `split`."""
        split = within(split, by_precision(1e-30, 1e-10), 30.0)
        failed, least = -jnp.expm1(-split), by_precision(1e-100, 1e-12)
        # Parameters may be arrays, and the weights must broadcast with what they give.
        shape = jax.tree.leaves(jax.eval_shape(function, self.rate.cumulative_hazard(split)))[
            0
        ].shape

        def node(slow: jax.Array, x: jax.Array, rest: jax.Array, log_weight: jax.Array) -> Any:
            low = failed * x < 0.5
            below = jnp.where(
                low,
                -jnp.log1p(-jnp.where(low, failed * x, 0.0)),
                -jnp.log(jnp.exp(-split) + failed * rest),
            )
            rate = self.rate.inverse_hazard(jnp.where(slow, below, split - jnp.log(x)))
            log_weight += jnp.where(slow, jnp.log(failed), -split)
            return jnp.broadcast_to(log_weight, shape), function(within(rate, least, jnp.inf))

        return jax.vmap(node)(*_tanh_sinh_twice())


def _tanh_sinh_twice() -> tuple[jax.Array, ...]:
    """Two copies of nodes x on (0, 1), crowded at the ends: which copy, x, 1 − x, log weight."""
    steps = np.linspace(-3.6, 3.0, 128)
    x, rest = (1 / (1 + np.exp(sign * np.pi * np.sinh(steps))) for sign in (-1, 1))
    weights = np.cosh(steps) * x * rest
    columns = (x, rest, np.log(weights / weights.sum()))
    return jnp.arange(2 * len(x)) < len(x), *(as_float(np.tile(column, 2)) for column in columns)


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
        age = bounded(age)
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
        return self.baseline.cumulative_hazard(bounded(age) * self._speed(rate))

    def given(self, rate: Number) -> Univariate:
        return Hastened(self.baseline, self._speed(rate))


class Hastened(Univariate):
    """A lifetime whose clock runs `speed` times as fast."""

    baseline: Univariate = part(Univariate)
    speed: Number = number(NON_NEGATIVE)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return self.baseline.cumulative_hazard(bounded(age) * self.speed)

    def inverse_hazard(self, level: Number) -> jax.Array:
        return self.baseline.inverse_hazard(level) / self.speed
