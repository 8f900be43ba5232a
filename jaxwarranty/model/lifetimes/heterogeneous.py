"""Fleets whose units differ by factors that each keeps through every repair."""

from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Lifetime, Univariate
from jaxwarranty.model.lifetimes.distributions import Gamma
from jaxwarranty.model.lifetimes.usage_rate import RateLifetime
from jaxwarranty.model.part import NON_NEGATIVE, Number, PerAxis, number, part
from jaxwarranty.model.traits import Continuous, Trait, Traits, gamma_nodes, product
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.quadrature import log_mean_survival
from jaxwarranty.numerics.special import by_precision

if TYPE_CHECKING:
    from jaxwarranty.model.lifetimes.covariates import Effect

FRAILTY = "frailty"
"""The name of that trait."""


class Heterogeneous(Univariate):
    """A one-axis or usage-rate `lifetime` with more traits, and with the same axes.

    Its survival is that of a unit picked at random: S(t) = E exp(−hazard · H₀(t / scale)).
    """

    carries = ("lifetime",)

    @property
    def _inner(self) -> Any:
        return vars(self)["lifetime"]

    def own_traits(self) -> tuple[Trait, ...]:
        raise NotImplementedError

    def check_structure(self) -> None:
        if self._inner.repair_axes > 1:
            if [trait.name for trait in self.own_traits()] != [FRAILTY]:
                raise InputError(f"{self.kind} needs a one-axis or usage-rate lifetime inside it")
            jax.eval_shape(lambda inner: inner.adjusted(1.0, 1.0), self.core)  # which may refuse
        names = [trait.name for trait in self.traits]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"this lifetime has '{twice[0]}' twice; keep one, or rename a column")

    @property
    def traits(self) -> tuple[Trait, ...]:
        return self._inner.traits + self.own_traits()

    @property
    def axes(self) -> int:
        return self._inner.axes

    @property
    def has_rate(self) -> bool:
        return self._inner.has_rate

    @property
    def rate(self) -> Univariate:
        """The distribution of the usage rate, if there is one."""
        return self._inner.rate

    @property
    def core(self) -> Lifetime:
        return self._inner.core

    @property
    def effects_by_column(self) -> "dict[str, Effect]":
        return self._inner.effects_by_column

    @property
    def frailty_variance(self) -> Number | None:
        return self._inner.frailty_variance

    def hazard_given(self, age: Number, rate: Number | None) -> jax.Array:
        """−log S(t | rate), with the other traits averaged out; the frailty in closed form."""
        plain = self.for_item(Traits(None if rate is None else as_float(rate))).margin(0)

        def hazard(factor: Number, scale: Number) -> jax.Array:
            given = factor * plain.cumulative_hazard(age / scale)
            if (variance := self.frailty_variance) is None:
                return as_float(given)
            x = variance * given
            small = x < by_precision(1e-5, 5e-3)  # where the series' next term is below rounding
            near = jnp.where(small, x, 0.0)
            exact = jnp.log1p(x) / jnp.where(small, 1.0, variance)
            return jnp.where(small, given * (1 - near / 2 + near**2 / 3), exact)

        listed = [t for t in self.traits if t.acts_on != "usage" and t.name != FRAILTY]
        if not listed:
            return hazard(1.0, 1.0)
        one = jnp.ones(1, float), jnp.ones(1, float)
        (factors, weights), (scales, shares) = (
            reduce(product, (t.law.nodes(0) for t in listed if t.acts_on == role), one)
            for role in ("hazard", "scale")
        )
        hazards = jax.vmap(jax.vmap(hazard, (None, 0)), (0, None))(
            *map(as_float, (factors, scales))
        )
        hazards = hazards.reshape(-1, *hazards.shape[2:])
        log_weights = jnp.log(jnp.outer(as_float(weights), as_float(shares)) + 1e-30)
        return -log_mean_survival(log_weights.reshape(-1, *[1] * (hazards.ndim - 1)), hazards)

    @property
    def _averaged(self) -> Lifetime:
        if self.repair_axes > 1:
            return _AveragedJoint(self)
        return _AveragedByRate(self.rate, self) if self.has_rate else _Averaged(self)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return self._averaged.margin(0).cumulative_hazard(age)

    def log_survival(self, *point: Number) -> jax.Array:
        return self._averaged.log_survival(*point)

    def log_density(self, *point: Number) -> jax.Array:
        return self._averaged.log_density(*point)

    def hazard(self, *point: Number) -> jax.Array:
        return self._averaged.hazard(*point)

    def margin(self, axis: int) -> Univariate:
        return self._averaged.margin(axis)

    def given(self, rate: Number) -> Univariate:
        return self._averaged.given(rate)

    def mean_life(self) -> PerAxis:
        return self._averaged.mean_life()

    def mean_usage_at(self, age: Number) -> jax.Array:
        return self._averaged.mean_usage_at(age)


def _floored(variance: Number) -> Number:
    """Just above 0, by the square root of the rounding, so that a variance of 0 has a gradient."""
    return variance + by_precision(1e-8, 1e-4)


class _Averaged(Univariate):
    carries = ("fleet",)
    fleet: Heterogeneous = part(Heterogeneous)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return self.fleet.hazard_given(age, None)


class _AveragedJoint(Lifetime):
    carries = ("fleet",)
    fleet: Heterogeneous = part(Heterogeneous)

    @property
    def axes(self) -> int:
        return self.fleet.axes

    def margin(self, axis: int) -> Univariate:
        inner: dict[str, Any] = {"lifetime": self.fleet.core.margin(axis)}
        return replace(self.fleet, **inner)

    def log_survival(self, *point: Number) -> jax.Array:
        factors, weights = self.fleet.traits[0].law.nodes(0)
        core = self.fleet.core
        hazards = -jax.vmap(lambda z: core.adjusted(z, 1.0).log_survival(*point))(factors)
        log_weights = jnp.log(weights + 1e-30).reshape(-1, *[1] * (hazards.ndim - 1))
        return log_mean_survival(log_weights, hazards)


class _AveragedByRate(RateLifetime):
    carries = ("fleet",)
    fleet: Heterogeneous = part(Heterogeneous)

    def hazard_given(self, age: Number, rate: Number) -> jax.Array:
        return self.fleet.hazard_given(age, rate)


class Frailty(Heterogeneous, kind="frailty"):
    """H(t | z) = z · H_lifetime(t), for a gamma factor z of mean 1 that the item keeps for life.

    So an item that has failed is likely to fail again, even after a replacement of the part.
    On a joint lifetime, z multiplies the hazard of every margin, and the copula stays as it is.

    >>> lemons = jw.Frailty(variance=2, lifetime=jw.Exponential(1))
    >>> round(float(lemons.survival(4.0)), 4)
    0.3333
    """

    variance: Number = number(NON_NEGATIVE)
    lifetime: Lifetime = part(Lifetime)

    @property
    def frailty_variance(self) -> Number:
        return self.variance

    def own_traits(self) -> tuple[Trait, ...]:
        variance = _floored(self.variance)
        law = Continuous(Gamma(variance, 1 / variance), lambda: gamma_nodes(variance))
        return (Trait(FRAILTY, "hazard", law),)
