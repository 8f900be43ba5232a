"""Lifetimes where usage = rate × age, and each item keeps one random rate."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Lifetime, Univariate
from jaxwarranty.model.part import NON_NEGATIVE, POSITIVE, REAL, Number, number, part
from jaxwarranty.model.traits import Continuous, Trait
from jaxwarranty.numerics.elementary import as_float, power
from jaxwarranty.numerics.quadrature import log_mean_survival, over_levels, tanh_sinh
from jaxwarranty.numerics.special import bounded, by_precision, within

if TYPE_CHECKING:
    from jaxwarranty.model.lifetimes.covariates import Effect

_RATE_NODES = 128
"""On each side of a corner. The survival is then smooth enough to be differentiated twice."""

_LAST_CORNER = 70.0
"""The rate's cumulative hazard beyond which a corner is not looked for; e^−70 is a 32-bit float."""


class RateLifetime(Lifetime):
    """Given its rate, an item fails along the age axis alone, so repairs have one degree."""

    premises: ClassVar = dict.fromkeys(("given", "smooth"), ("hazard_given",))
    rate: Univariate = part(Univariate)

    @property
    def has_rate(self) -> bool:
        return True

    @property
    def traits(self) -> tuple[Trait, ...]:
        return (Trait("rate", "usage", Continuous(self.rate)),)

    @property
    def axes(self) -> int:
        return 2

    def hazard_given(self, age: Number, rate: Number) -> jax.Array:
        """The cumulative hazard H(t | r)."""
        raise NotImplementedError

    def given(self, rate: Number) -> Univariate:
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

        return log_mean_survival(*self._over_rates(hazard, jnp.where(cornered, corner, 1.0)))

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
        split = within(split, by_precision(1e-30, 1e-10), _LAST_CORNER)
        # Parameters may be arrays, and the weights must broadcast with what they give.
        like = jax.tree.leaves(jax.eval_shape(function, self.rate.cumulative_hazard(split)))[0]

        def node(level: jax.Array, log_weight: jax.Array) -> Any:
            rate = within(self.rate.inverse_hazard(level), by_precision(1e-100, 1e-12), jnp.inf)
            return jnp.broadcast_to(log_weight, like.shape), function(rate)

        return jax.vmap(node)(*over_levels(tanh_sinh(_RATE_NODES), [split], _LAST_CORNER))


class GivenRate(Univariate):
    """A usage-rate lifetime at one rate."""

    carries = ("model",)
    model: RateLifetime = part(RateLifetime)
    rate: Number = number(NON_NEGATIVE)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return self.model.hazard_given(age, self.rate)


class UsageRate(RateLifetime, kind="usage-rate"):
    """Each item keeps one usage rate r, drawn from `rate`, and its hazard is a polynomial.

    h(t | r) = θ₀ + θ₁ r + θ₂ t + θ₃ r t + θ₄ t² + θ₅ r t², where `theta` lists θ₀ to θ₅.
    """

    smooth = True
    theta: tuple[Number, ...] = number(NON_NEGATIVE, series=True)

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
    """Each item keeps one usage rate r, drawn from `rate`, and heavy use ages it faster.

    S(t | r) = S_baseline(t · (r / nominal_rate)^exponent): an accelerated failure time. With an
    exponent of 0 the item wears by age alone, and with 1 by usage alone.
    """

    smooth = True
    carries = ("baseline",)
    baseline: Univariate = part(Univariate)
    exponent: Number = number(REAL)
    nominal_rate: Number = number(POSITIVE, default=1.0)

    def check_structure(self) -> None:
        if self.baseline.has_rate:
            raise InputError("Accelerated.baseline must be a lifetime in age alone")

    @property
    def traits(self) -> tuple[Trait, ...]:
        return super().traits + self.baseline.traits

    @property
    def core(self) -> Lifetime:
        return (
            replace(self, baseline=self.baseline.core.margin(0)) if self.baseline.traits else self
        )

    @property
    def effects_by_column(self) -> "dict[str, Effect]":
        return self.baseline.effects_by_column

    @property
    def frailty_variance(self) -> Number | None:
        return self.baseline.frailty_variance

    def _speed(self, rate: Number) -> jax.Array:
        return power(rate / self.nominal_rate, self.exponent)

    def hazard_given(self, age: Number, rate: Number) -> jax.Array:
        return self.baseline.cumulative_hazard(bounded(age) * self._speed(rate))

    def given(self, rate: Number) -> Univariate:
        return Hastened(self.baseline, self._speed(rate))


class Hastened(Univariate):
    """A lifetime whose clock runs `speed` times as fast."""

    carries = ("baseline",)
    baseline: Univariate = part(Univariate)
    speed: Number = number(NON_NEGATIVE)

    @property
    def edges(self) -> tuple[Number, ...]:
        return tuple(edge / self.speed for edge in self.baseline.edges)

    @property
    def longest_life(self) -> Number | None:
        longest = self.baseline.longest_life
        return None if longest is None else longest / self.speed

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return self.baseline.cumulative_hazard(bounded(age) * self.speed)

    def inverse_hazard(self, level: Number) -> jax.Array:
        return self.baseline.inverse_hazard(level) / self.speed
