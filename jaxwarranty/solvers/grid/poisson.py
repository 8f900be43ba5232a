"""One-axis processes that are Poisson but for at most two repairs, by nested quadrature."""

from collections.abc import Callable
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.lifetimes.distributions import Bathtub
from jaxwarranty.model.part import Number
from jaxwarranty.model.repair import BathtubRepair, Phases, Repair
from jaxwarranty.numerics.elementary import as_float, gauss_legendre
from jaxwarranty.numerics.polynomials import by_parts, matmul
from jaxwarranty.numerics.quadrature import graded_gauss
from jaxwarranty.solvers.grid.process import Process


def is_bathtub_strategy(repair: Repair) -> bool:
    """Whether `bathtub_phases` describes this repair."""
    own = type(repair).mend, type(repair).hazard_ahead, getattr(type(repair.rule), "in_phase", None)
    return own == (BathtubRepair.mend, BathtubRepair.hazard_ahead, Phases.in_phase)


def _claim(process: Process, age: jax.Array, degree: Number, wear: Number) -> jax.Array:
    """One claim and its charge, along a new first axis."""
    charge = process.charge((age,), (age,), (degree,), (wear,))
    return jnp.stack([jnp.ones_like(age), jnp.broadcast_to(charge, age.shape)])


def minimal_repairs(process: Process, limit: jax.Array, nodes: int) -> jax.Array:
    """Expected claims H(limit), and cost ∫ c dH."""
    lifetime = process.lifetime.margin(0)
    shares, _, weights = map(as_float, graded_gauss(4 * nodes))
    claims = lifetime.cumulative_hazard(limit)
    ages = lifetime.inverse_hazard(claims * shares + jnp.finfo(shares.dtype).tiny ** 0.4)
    ages = jnp.where(ages < limit, ages, limit)
    return claims * matmul(_claim(process, ages, 0.0, ages), weights)


def _stieltjes(
    falling: Callable[[jax.Array], jax.Array], ends: tuple[Number, ...], count: int
) -> tuple[jax.Array, jax.Array]:
    """Nodes and weights, along a new last axis, for ∫ · d(−falling) in pieces between `ends`."""
    shares = as_float(np.sin(np.pi / 2 * np.r_[0, gauss_legendre(count)[0], 1]) ** 2)
    ends = tuple(end[..., None] for end in jnp.broadcast_arrays(*ends))
    pieces = [low + (high - low) * shares for low, high in pairwise(ends)]
    weights = [matmul(falling(as_float(ages)), as_float(by_parts(count).T)) for ages in pieces]
    return jnp.concatenate([x[..., 1:-1] for x in pieces], -1), jnp.concatenate(weights, -1)


def bathtub_phases(process: Process, limit: jax.Array, nodes: int) -> jax.Array:
    """Expected claims and cost under Varnosafaderani's Strategies I and II."""
    life, rule, count = process.lifetime, process.repair.rule, nodes + 4
    assert isinstance(life, Bathtub)
    assert isinstance(rule, Phases)

    def hazard(age: jax.Array, added: Number, removed: Number) -> jax.Array:
        """The cumulative hazard, but for a constant, once repairs have added or removed age."""
        return (
            life.base * age - life.early_hazard_left(age + added) + life.wear_hazard(age - removed)
        )

    def minimal(start: jax.Array, end: Number, added: jax.Array, removed: jax.Array) -> jax.Array:
        ends = start, jnp.clip(life.wear_start + removed, start, end), end
        added, removed = added[..., None], removed[..., None]
        ages, weights = _stieltjes(lambda age: -hazard(age, added, removed), ends, count)
        wear = abs(ages + added - removed - life.early_end)
        return (weights * _claim(process, ages, 0.0, wear)).sum(-1)

    def late_phase(start: jax.Array, added: jax.Array) -> jax.Array:
        ends = start, jnp.clip(life.wear_start, start, limit), limit
        start, added = start[..., None], added[..., None]

        def survival_less_one(age: jax.Array) -> jax.Array:
            return jnp.expm1(hazard(start, added, 0.0) - hazard(age, added, 0.0))

        ages, weights = _stieltjes(survival_less_one, ends, count)
        wear = jnp.maximum(ages + added - life.early_end, 0)
        after = minimal(ages, limit, added, wear * rule.late)
        return (weights * (_claim(process, ages, rule.late, wear) + after)).sum(-1)

    early_end = jnp.minimum(life.early_end, limit)
    ages, weights = _stieltjes(lambda age: -life.cdf(age), (as_float(0), early_end), count)
    added = (-ages + life.early_end) * rule.early
    settled = jnp.minimum(life.early_end - added, limit)
    early = _claim(process, ages, rule.early, life.early_end - ages)
    after = minimal(ages, settled, added, 0 * added) + late_phase(settled, added)
    spared = life.survival(early_end) * late_phase(early_end, as_float(0))
    return (weights * (early + after)).sum(-1) + spared
