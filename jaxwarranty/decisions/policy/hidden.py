"""A policy for items whose factors on the hazard and the scale it cannot see, and its true cost.

A rule sees an item's age, usage and wear, but not its frailty or group. So every item gets the
choices d(s, x) that are best for the typical item that claims. An item with the factors z then has

V_z(s) = Σ_q p_z(q | s) · [charge(s, x_q, d) + V_z(repair(s, x_q, d))],

which is linear in V_z, and the policy's cost is the mean of V_z over the fleet.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.polynomials import einsum, matmul
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.solvers.grid.bellman import CostToGo, Decision, decisions, iterate, no_cost
from jaxwarranty.solvers.grid.decomposition import trait_nodes
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import Sizes
from jaxwarranty.solvers.grid.transition import pull


def has_hidden_factors(warranty: Warranty) -> bool:
    return any(trait.acts_on != "usage" for trait in warranty.lifetime.traits)


def _typical(warranty: Warranty, items: Traits, weights: jax.Array) -> Traits:
    """The mean factors of `items` of one rate, each weighted by its hazard within the cover."""

    def exposure(traits: Traits) -> jax.Array:
        process = Process(warranty, traits)
        return process.lifetime.margin(0).cumulative_hazard(process.coverage.limits[0])

    shares = weights * (jax.vmap(exposure)(items) + jnp.finfo(weights.dtype).tiny ** 0.5)
    return jax.tree.map(lambda x: (shares * x).sum() / shares.sum(), items)


def _step(decision: Decision, guide: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Under the choices that `guide` values best: the matrix from the states to the next ones, and
    each state's expected claims and cost at its next failure, shaped (states, 2)."""
    chain, probability = decision.chain, decision.probability[0]
    choice = jax.lax.stop_gradient(decision.best(guide)[1][0])
    degree = jnp.moveaxis(decision.degrees[choice], -1, 0)
    targets = chain.axes(chain.bounds[0])
    charge, (along, across) = chain.repair(decision.states, decision.gaps[0], targets, degree, 0)
    assert across is not None
    matrix = einsum("qsi,qsj->sij", probability[..., None] * along[0], across[0])
    earned = jnp.stack([probability.sum(axis=0), (probability * charge).sum(axis=0)], axis=-1)
    return matrix.reshape(len(matrix), -1), earned


def _followed(process: Process, degrees: jax.Array, sizes: Sizes, table: CostToGo) -> jax.Array:
    """The claims and cost of the items of `process`, when `table` decides their repairs."""
    new, later = decisions(process, degrees, 0.0, sizes)
    on_own_nodes = table.axes.weights(later.chain.nodes, later.states)
    guides = jax.lax.stop_gradient(jax.vmap(lambda x: pull(on_own_nodes, x)[0])(table.values))
    if process.claim_limit:

        def earlier(values: jax.Array, guide: jax.Array) -> tuple[jax.Array, None]:
            matrix, earned = _step(later, guide)
            return earned + matmul(matrix, values), None

        nothing = jnp.zeros((guides.shape[1], 2), guides.dtype)
        values = jax.lax.scan(jax.checkpoint(earlier), nothing, guides[1:], reverse=True)[0]
    else:
        matrix, earned = _step(later, guides[0])
        values = jnp.linalg.solve(jnp.eye(len(matrix), dtype=matrix.dtype) - matrix, earned)
    matrix, earned = _step(new, guides[0])
    return (earned + matmul(matrix, values))[0]


def _totals(warranty: Warranty, degrees: jax.Array, sizes: Sizes) -> tuple[jax.Array, CostToGo]:
    """The fleet's claims and cost, and the typical item's tables, with a row for each rate."""
    nodes, rates = sizes.positions, 1
    if warranty.lifetime.has_rate:
        nodes //= 2  # as for a policy that sees everything
        rates = len(trait_nodes(replace(warranty, lifetime=warranty.lifetime.core), nodes)[1])
    by_rate = jax.tree.map(lambda x: x.reshape(rates, -1), trait_nodes(warranty, nodes))

    def at_rate(row: tuple[Traits, jax.Array]) -> tuple[jax.Array, CostToGo]:
        items, weights = row
        frozen = jax.lax.stop_gradient(warranty)
        process = Process(frozen, _typical(frozen, *jax.lax.stop_gradient(row)))
        step = decisions(process, degrees, 0.0, sizes)[1]
        values, settled = iterate(step, no_cost(process, sizes))
        rate = as_float(0 if process.rate is None else process.rate)
        axes = step.chain.axes(step.chain.bounds[0])
        table = CostToGo(values, axes, rate, process.traits, settled)

        def of_item(traits: Traits) -> jax.Array:
            return _followed(Process(warranty, traits), degrees, sizes, table)

        return (weights[:, None] * jax.lax.map(jax.checkpoint(of_item), items)).sum(axis=0), table

    totals, tables = jax.lax.map(at_rate, by_rate)
    return totals.sum(axis=0), tables


@kept
def true_cost(warranty: Warranty, degrees: jax.Array, sizes: Sizes) -> tuple[jax.Array, CostToGo]:
    """As `least_cost`, for a policy that cannot see the factors."""
    totals, tables = _totals(warranty, degrees, sizes)
    return totals[1], tables


@kept
def true_cost_slopes(warranty: Warranty, degrees: Any, sizes: Sizes) -> tuple[Warranty, jax.Array]:
    """The gradient of `true_cost` with the choices held, and the policy's claims."""

    def cost_and_claims(warranty: Warranty) -> tuple[jax.Array, jax.Array]:
        claims, cost = _totals(warranty, degrees, sizes)[0]
        return cost, claims

    return jax.grad(cost_and_claims, has_aux=True)(warranty)
