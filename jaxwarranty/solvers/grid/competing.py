"""Failure modes that compete: the first failure of any ends the unit.

Mode j, whose cover lasts to the age Lⱼ, brings

claims = E ∫₀^Lⱼ Π_(k ≠ j) Sₖ(t) dFⱼ(t)

over the unit's traits. Its cost is the same integral of the claim's charge.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.part import Number
from jaxwarranty.model.system import Insured
from jaxwarranty.model.traits import Discrete, Trait, traits_of
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.quadrature import graded_gauss, over_levels
from jaxwarranty.solvers.grid.components import over_components
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import rate_nodes

Place = dict[str, jax.Array]
"""Where a unit stands in each trait, by name: a cumulative hazard, or the index of its level."""


def _places(system: Insured, mode: Warranty, nodes: int) -> tuple[Place, jax.Array]:
    """Every combination of all modes' traits, cut at the corners of this `mode`'s cover."""
    lifetimes = [warranty.lifetime for warranty in (*system.components.values(), mode)]
    rules = {}
    for name, trait in {t.name: t for lifetime in lifetimes for t in lifetime.traits}.items():
        if isinstance(law := trait.law, Discrete):
            rules[name] = jnp.arange(len(law.shares)), law.shares
        else:
            turns = mode.coverage.turning_rates() if trait.acts_on == "usage" else ()
            breaks = [law.distribution.cumulative_hazard(rate) for rate in turns]
            levels, log_weights = over_levels(graded_gauss(rate_nodes(nodes)), breaks)
            rules[name] = levels, jnp.exp(log_weights)
    rules = rules or {"": (jnp.zeros(1), jnp.ones(1))}
    index = np.indices([len(weights) for _, weights in rules.values()]).reshape(len(rules), -1)
    chosen = list(zip(rules.items(), index, strict=True))
    weights = math.prod(rule[1][i] for (_, rule), i in chosen)
    return {name: rule[0][i] for (name, rule), i in chosen}, as_float(weights)


def _process(warranty: Warranty, place: Place) -> Process:
    def value(trait: Trait) -> jax.Array:
        law, own = trait.law, place[trait.name]
        return law.values[own] if isinstance(law, Discrete) else law.at_level(own)

    return Process(warranty, traits_of(warranty.lifetime.traits, value))


def _first_charge(process: Process, ages: jax.Array) -> jax.Array:
    repair, point = process.repair, (ages,)
    choices = repair.rule.lottery or ((1.0, process.degree_at(1, point, (0 * ages,), point)[0]),)
    wear = (repair.wear(0 * ages, ages),)
    return as_float(sum(p * process.charge(point, point, (x,), wear) for p, x in choices))


def first_failures(
    system: Insured, nodes: int, age: Number = math.inf, usage: Number = math.inf
) -> jax.Array:
    """Each mode's expected claims and cost, up to `age` and `usage`. Shaped (modes, 2)."""
    shares, _, widths = map(as_float, graded_gauss(4 * nodes))

    def for_unit(mode: Warranty, place: Place) -> jax.Array:
        process = _process(mode, place)
        limit = jnp.minimum(process.coverage.limits[0], age)
        if process.rate is not None:
            limit = jnp.minimum(limit, jnp.minimum(usage, 1e30) / process.rate)
        lifetime = process.lifetime.margin(0)
        failing = -jnp.expm1(-lifetime.cumulative_hazard(limit))
        least, below_one = jnp.finfo(shares.dtype).tiny ** 0.4, 1 - jnp.finfo(shares.dtype).eps
        ages = lifetime.inverse_hazard(least - jnp.log1p(-failing * shares * below_one))
        ages = jnp.where(ages < limit, ages, limit)

        def hazard(warranty: Warranty) -> jax.Array:
            return _process(warranty, place).lifetime.margin(0).cumulative_hazard(ages)

        others = over_components(hazard, system).sum(axis=0) - lifetime.cumulative_hazard(ages)
        masses = failing * widths * jnp.exp(-others)
        return jnp.stack([masses.sum(), (masses * _first_charge(process, ages)).sum()])

    def totals(mode: Warranty) -> jax.Array:
        places, weights = _places(system, mode, nodes)
        found = jax.lax.map(jax.checkpoint(lambda place: for_unit(mode, place)), places)
        return (weights[:, None] * found).sum(axis=0)

    return over_components(totals, system)
