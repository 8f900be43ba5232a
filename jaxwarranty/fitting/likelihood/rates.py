"""The log-likelihood of usage-rate lifetimes, where an unknown rate is integrated out."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.fitting.likelihood.spells import SpellKinds, Spells
from jaxwarranty.fitting.likelihood.terms import along_age, gap_survival, log_where
from jaxwarranty.model.coverage import Coverage, Triangle
from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.lifetimes.usage_rate import RateLifetime
from jaxwarranty.model.part import Number
from jaxwarranty.model.repair import Repair
from jaxwarranty.numerics.elementary import gauss_legendre

IMPOSSIBLE = -1e30
"""Stands in for log 0."""

# The rate's cumulative hazard at the panels' edges: normal scores from −6 to 7.2.
_LEVELS = np.array([-math.log(math.erfc(z / 2**0.5) / 2) for z in np.linspace(-6, 7.2, 13)])


def rate_terms(
    lifetime: RateLifetime,
    repair: Repair | None,
    coverage: Coverage | None,
    spells: Spells,
    kinds: SpellKinds,
) -> jax.Array:
    """g(r) L(unit | r) / age where the rate is known, else ∫ g(r) L(unit | r) dr."""

    def given(rate: Number) -> Any:
        watched, covered = _watched(coverage, spells, rate)
        position, gaps = (spells.age, rate * spells.age), (spells.age - spells.start_age,)
        survival = gap_survival(
            lambda age: -lifetime.hazard_given(age, rate), repair, spells, position, gaps
        )
        terms = along_age(survival, watched, kinds)
        return terms if kinds.known else jnp.where(covered, terms, IMPOSSIBLE)

    first = spells.number == 1
    unit = jnp.cumsum(first) - 1 if kinds.repeats else None
    if kinds.known:
        # The age turns a density of the rate into one of the usage, as a joint lifetime has.
        age = _over_unit(jax.ops.segment_max, jnp.where(spells.known, spells.age, 0.0), unit)
        density = lifetime.rate.log_density(spells.rate) - jnp.log(age)
        return given(spells.rate) + jnp.where(first, density, 0.0)
    rates, log_weights = _nodes(lifetime.rate, _kinks(coverage, spells, kinds, unit))
    rates = jnp.broadcast_to(rates, (rates.shape[0], first.size))
    terms = _over_unit(jax.ops.segment_sum, jax.vmap(given)(rates).T, unit).T
    return jnp.where(first, jax.nn.logsumexp(terms + log_weights, axis=0), 0.0)


def _over_unit(reduction: Any, values: jax.Array, unit: jax.Array | None) -> jax.Array:
    return values if unit is None else reduction(values, unit, unit.size)[unit]


def _watched(coverage: Coverage | None, spells: Spells, rate: Number) -> tuple[Spells, Any]:
    """The spells, cut where the rate's ray leaves the coverage, and whether that rate can be."""
    if coverage is None:
        return spells, True
    edge = spells.start_age * coverage.renewing + 1 / coverage.share_used(1.0, rate)
    edge = jnp.maximum(edge, spells.start_age)
    covered = spells.age < edge
    age = jnp.where(spells.failed | covered, spells.age, edge)
    upper = jnp.where(covered, jnp.minimum(spells.upper, edge), spells.upper)
    at_limit = spells.age <= edge * (1 + 1e-9)
    possible = ~spells.failed | jnp.where(spells.upper > spells.age, covered, at_limit)
    return spells._replace(age=age, upper=jnp.where(spells.failed, upper, age)), possible


def _kinks(coverage: Coverage | None, spells: Spells, kinds: SpellKinds, unit: Any) -> list[Number]:
    """The rates at which a unit's likelihood has a corner or a jump."""
    if coverage is None:
        return []
    origin = spells.start_age * coverage.renewing
    ages = [spells.upper - origin]
    if kinds.failures:
        ages.append(jnp.where(spells.failed, spells.age - origin, 0.0))
    ages = [jnp.maximum(_over_unit(jax.ops.segment_max, age, unit), 1e-100) for age in ages]
    return [*coverage.turning_rates(), *(_usage_limit(coverage, age) / age for age in ages)]


def _usage_limit(coverage: Coverage, age: jax.Array) -> jax.Array:
    if isinstance(coverage, Triangle):
        return coverage.usage * (1 - age / coverage.age)
    corners = coverage.boxes(0).corners
    return jnp.max(jnp.where(corners[:, :1] >= age * (1 - 1e-9), corners[:, 1:], 0.0), axis=0)


def _nodes(distribution: Univariate, kinks: list[Number]) -> tuple[jax.Array, jax.Array]:
    """Gauss nodes in log rate, a row each, on panels that break at the kinks; with log weights."""
    edges = jnp.log(distribution.inverse_hazard(_LEVELS))[:, None]
    for kink in kinks:
        inner = jnp.clip(jnp.log(jnp.clip(kink, 1e-300, 1e300)), edges[:-1], edges[1:])
        low, high = (jnp.broadcast_to(end, inner[:1].shape) for end in (edges[:1], edges[-1:]))
        edges = jnp.concatenate([low, inner, high])
    shares, weights = (column[:, None, None] for column in gauss_legendre(6))
    widths = jnp.diff(edges, axis=0)
    logs = edges[:-1] + shares * widths
    sizes = jnp.where(widths > 0, log_where(widths > 0, widths), IMPOSSIBLE) + np.log(weights)
    log_weights = sizes + logs + distribution.log_density(jnp.exp(logs))
    logs, log_weights = (x.reshape(-1, edges.shape[1]) for x in (logs, log_weights))
    return jnp.exp(logs), jax.nn.log_softmax(log_weights, axis=0)
