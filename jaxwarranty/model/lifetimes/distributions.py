"""Lifetimes on one axis."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.part import NON_NEGATIVE, POSITIVE, REAL, Number, Range, number
from jaxwarranty.numerics.elementary import as_float, gauss_legendre
from jaxwarranty.numerics.roots import inverse
from jaxwarranty.numerics.special import (
    LOG_ROOT_TAU,
    bounded,
    by_precision,
    gamma_hazard,
    normal_hazard,
    normal_score,
    safe_log,
    within,
)


def _capped_exp(x: Number) -> jax.Array:
    """exp, held where the product of two results is finite."""
    return jnp.exp(within(x, -math.inf, by_precision(300.0, 30.0)))


def _from_zero(x: jax.Array, shape: Number, inside: jax.Array) -> jax.Array:
    """A function that starts as x^shape. At 0 its slope is 1 for shape 1, and else taken as 0."""
    return jnp.where(x <= 0, jnp.where(shape == 1, x, 0.0), inside)


def _integrated_power(coefficient: Number, x: Number, exponent: Number) -> jax.Array:
    """∫ coefficient · t^exponent from 0 to x₊. In large units the power alone would overflow."""
    shape, size = exponent + 1, jax.lax.stop_gradient(jnp.where(coefficient > 0, coefficient, 1.0))
    inside = coefficient / size * _capped_exp(shape * safe_log(x) + jnp.log(size))
    edge = jnp.where(shape == 1, coefficient * jnp.maximum(x, 0.0), 0.0)
    return jnp.where(x <= 0, edge, inside / shape)


def _log_density_from_zero(age: jax.Array, scale: Number, shape: Number, inside: Number) -> Number:
    at_zero = jnp.where(shape == 1, -jnp.log(scale), jnp.where(shape < 1, jnp.inf, -jnp.inf))
    return jnp.where(age < 0, -jnp.inf, jnp.where(age == 0, at_zero, inside))


class Exponential(Univariate, kind="exponential"):
    """A constant hazard: S(t) = exp(−t / scale). `scale` is the mean life."""

    smooth = True
    memoryless = True
    scale: Number = number(POSITIVE)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return bounded(age) / self.scale

    def inverse_hazard(self, level: Number) -> jax.Array:
        return as_float(level) * self.scale

    def mean_life(self) -> jax.Array:
        return as_float(self.scale)


class Weibull(Univariate, kind="weibull"):
    """The Weibull life: S(t) = exp(−(t / scale)^shape).

    `scale` is the characteristic life η, by which 63.2% have failed. `shape` is β: the hazard
    falls with age if it is below 1, and rises if it is above.
    """

    smooth = True
    scale: Number = number(POSITIVE)
    shape: Number = number(POSITIVE)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        x = within(age, 0.0, by_precision(1e200, 1e25)) / self.scale
        return _from_zero(x, self.shape, _capped_exp(self.shape * safe_log(x)))

    def inverse_hazard(self, level: Number) -> jax.Array:
        inverse_shape = 1 / self.shape
        age = jnp.exp(inverse_shape * safe_log(level))
        return as_float(self.scale * _from_zero(as_float(level), inverse_shape, age))

    def log_density(self, *point: Number) -> jax.Array:
        (age,) = self._checked(point)
        rate = jnp.log(self.shape / self.scale) + (self.shape - 1) * safe_log(age / self.scale)
        return as_float(
            _log_density_from_zero(age, self.scale, self.shape, rate + self.log_survival(age))
        )

    def mean_life(self) -> jax.Array:
        return as_float(self.scale * jnp.exp(gammaln(1 + 1 / self.shape)))


class Gamma(Univariate, kind="gamma"):
    """The gamma life, whose mean is scale · shape.

    f(t) = (t / scale)^(shape − 1) · exp(−t / scale) / (scale · Γ(shape))
    """

    smooth = True
    scale: Number = number(POSITIVE)
    shape: Number = number(POSITIVE)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        x = bounded(age) / self.scale
        return _from_zero(x, self.shape, gamma_hazard(self.shape, jnp.where(x <= 0, 1.0, x)))

    def inverse_hazard(self, level: Number) -> jax.Array:
        # The first term of the series is a lower bound; the search starts from it, or the level.
        log_share = safe_log(-jnp.expm1(-as_float(level)))
        start = jnp.maximum(jnp.exp((log_share + gammaln(self.shape + 1)) / self.shape), level - 1)
        return as_float(self.scale * inverse(lambda x: gamma_hazard(self.shape, x), level, start))

    def log_density(self, *point: Number) -> jax.Array:
        (age,) = self._checked(point)
        x = age / self.scale
        inside = (self.shape - 1) * safe_log(x) - x - gammaln(self.shape) - jnp.log(self.scale)
        return as_float(_log_density_from_zero(age, self.scale, self.shape, inside))

    def mean_life(self) -> jax.Array:
        return as_float(self.scale * self.shape)


class Lognormal(Univariate, kind="lognormal"):
    """log T is normal, with mean `mu` and standard deviation `sigma`."""

    smooth = True
    mu: Number = number(REAL)
    sigma: Number = number(POSITIVE)

    def _score(self, age: Number) -> jax.Array:
        return (safe_log(within(age, 0.0, by_precision(1e305, 1e37))) - self.mu) / self.sigma

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return jnp.where(age <= 0, 0.0, normal_hazard(self._score(age)))

    def inverse_hazard(self, level: Number) -> jax.Array:
        log_age = self.mu + self.sigma * normal_score(level)
        age = jnp.exp(within(log_age, -math.inf, by_precision(680.0, 75.0)))
        return jnp.where(level <= 0, 0.0, age)

    def log_density(self, *point: Number) -> jax.Array:
        (age,) = self._checked(point)
        inside = -(self._score(age) ** 2) / 2 - LOG_ROOT_TAU - safe_log(age * self.sigma)
        return jnp.where(age <= 0, -jnp.inf, inside)

    def mean_life(self) -> jax.Array:
        return jnp.exp(self.mu + self.sigma**2 / 2)


class Normal(Univariate, kind="normal"):
    """A normal cut off at 0: S(t) = Φ((mean − t) / sd) / Φ(mean / sd).

    `mean` and `sd` are those before the cut; `mean_life()` is the mean after it.
    """

    smooth = True
    mean: Number = number(POSITIVE)
    sd: Number = number(POSITIVE)

    def _log_density(self, score: Number) -> jax.Array:
        return normal_hazard(-self.mean / self.sd) - score**2 / 2 - LOG_ROOT_TAU

    def cumulative_hazard(self, age: Number) -> jax.Array:
        origin, x = -self.mean / self.sd, bounded(age) / self.sd
        # Near 0 the difference of two hazards cancels, so the density is integrated instead.
        short = x * (1 - origin) < 0.2
        step = jnp.where(short, x, 0.0)
        nodes, weights = map(as_float, gauss_legendre(4))
        heights = jax.vmap(lambda x, w: w * jnp.exp(-((origin + x * step) ** 2) / 2))(
            nodes, weights
        )
        failed = step * heights.sum(axis=0) * jnp.exp(self._log_density(0.0))
        far = normal_hazard(origin + x) - normal_hazard(origin)
        return jnp.where(short, -jnp.log1p(-failed), far)

    def inverse_hazard(self, level: Number) -> jax.Array:
        origin = -self.mean / self.sd
        exact = normal_score(level + normal_hazard(origin)) - origin
        # That difference cancels near 0, where the series serves instead.
        rate = jnp.exp(self._log_density(origin))
        short = level * (1 - origin) < by_precision(1e-5, 3e-3) * rate
        x = jnp.where(short, level, 0.0) / jnp.where(short, rate, 1.0)
        series = x * (1 - (rate - origin) * x / 2)
        return jnp.where(level <= 0, 0.0, self.sd * jnp.where(short, series, exact))

    def log_density(self, *point: Number) -> jax.Array:
        (age,) = self._checked(point)
        inside = self._log_density((age - self.mean) / self.sd) - jnp.log(self.sd)
        return jnp.where(age < 0, -jnp.inf, inside)

    def mean_life(self) -> jax.Array:
        return as_float(self.mean + self.sd * jnp.exp(self._log_density(self.mean / self.sd)))


def _last_share() -> float:
    """The survival below which a uniform's cumulative hazard goes on along its tangent.

    That keeps it finite beyond the upper end, and is some hundreds of roundings of an age or more.
    """
    return by_precision(1e-12, 3e-5)


class Uniform(Univariate, kind="uniform"):
    """Every value between `low` and `high` is as likely as any other; `low` may be 0.

    No item outlives `high`, so minimal repairs up to that age are without end.

    >>> float(jw.Uniform(low=0.5, high=1.5).mean_life())
    1.0
    """

    low: Number = number(NON_NEGATIVE)
    high: Number = number(POSITIVE)

    def constraints(self) -> Iterator[tuple[Any, str]]:
        yield self.low < self.high, "low must be below high"

    @property
    def edges(self) -> tuple[Number, ...]:
        return self.low, self.high

    @property
    def longest_life(self) -> Number:
        return self.high

    def cumulative_hazard(self, age: Number) -> jax.Array:
        age = bounded(age)
        failed = jnp.where(age <= self.low, 0.0, age - self.low) / (self.high - self.low)
        last = 1 - as_float(1 - _last_share())
        beyond = jnp.where(failed > 1 - last, failed - (1 - last), 0.0)
        return beyond / last - jnp.log1p(-within(failed, 0.0, 1 - last))

    def inverse_hazard(self, level: Number) -> jax.Array:
        last = 1 - as_float(1 - _last_share())
        held = within(level, 0.0, -jnp.log(last))
        failed = (bounded(level) - held) * last - jnp.expm1(-held)
        return as_float(self.low + (self.high - self.low) * failed)

    def log_density(self, *point: Number) -> jax.Array:
        (age,) = self._checked(point)
        outside = (age < self.low) | (age > self.high)
        return jnp.where(outside, -jnp.inf, -jnp.log(as_float(self.high - self.low)))

    def quantile(self, probability: Number) -> jax.Array:
        return jnp.where(as_float(probability) == 1, self.high, super().quantile(probability))

    def mean_life(self) -> jax.Array:
        return as_float((self.low + self.high) / 2)


class Bathtub(Univariate, kind="bathtub"):
    """A hazard that falls until `early_end`, stays at `base`, and rises from `wear_start`.

    h(t) = base + early · (early_end − t)₊^early_power + wear · (t − wear_start)₊^wear_power

    In Varnosafaderani's notation, early = α₁β₁, early_power = β₁ − 1, and likewise for wear.
    """

    base: Number = number(POSITIVE)
    early_end: Number = number(NON_NEGATIVE)
    early: Number = number(NON_NEGATIVE)
    early_power: Number = number(Range(-1.0, low_included=False))
    wear_start: Number = number(NON_NEGATIVE)
    wear: Number = number(NON_NEGATIVE)
    wear_power: Number = number(Range(-1.0, low_included=False))

    def constraints(self) -> Iterator[tuple[Any, str]]:
        yield self.early_end <= self.wear_start, "early_end must not exceed wear_start"

    @property
    def smooth(self) -> Any:
        return (self.early_power > 0.5) & (self.wear_power > 0.5)

    def early_hazard_left(self, age: Number) -> jax.Array:
        """The early phase's share of the cumulative hazard that lies beyond `age`."""
        return _integrated_power(self.early, self.early_end - age, self.early_power)

    def wear_hazard(self, age: Number) -> jax.Array:
        """The wear-out phase's share of the cumulative hazard up to `age`."""
        return _integrated_power(self.wear, age - self.wear_start, self.wear_power)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        age = bounded(age)
        falling = age < self.early_end
        # The share of the early phase that has passed, in a form that does not cancel near 0.
        elapsed = jnp.where(falling, age, 0.0) / jnp.where(falling, self.early_end, 1.0)
        share = jnp.where(falling, -jnp.expm1((self.early_power + 1) * jnp.log1p(-elapsed)), 1.0)
        return self.base * age + share * self.early_hazard_left(0.0) + self.wear_hazard(age)

    def inverse_hazard(self, level: Number) -> jax.Array:
        return inverse(self.cumulative_hazard, level, level / self.base)
