"""The induction in time for a whole fleet: each usage rate apart, and its kinds of item together.

A workshop sees an item's rate but not its frailty or group z, so all kinds get one choice in each
state. With n_z items of each kind found there, and their costs to go V_z, the best one is

argmin over d of Σ_z n_z · [charge(d) + V_z(repair(d))].

The numbers n depend only on the choices at earlier ages. So a backward sweep with the numbers of
the last policy never raises the cost, and repeating it ends where no single choice can be bettered.
The envelope theorem then holds, as it does for the best policy of a known item.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.decisions.policy.obstacles import has_hidden_factors
from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.compile_cache import Static, kept
from jaxwarranty.solvers.grid.decomposition import trait_nodes
from jaxwarranty.solvers.grid.services.bellman import Chosen, Induction, Offers
from jaxwarranty.solvers.grid.services.timeline import Steps, Timeline

ROUNDS = 4
"""Counts of who is found where: under the constant plan, and under each better policy in turn."""

_STRAY = 1e-9
"""A state that no item reaches is decided for this share of all those found at its age."""


class ByRate(NamedTuple):
    """A row for each usage rate. `cost` and `bound` are parts of the fleet's mean."""

    rate: Any
    share: Any
    cost: Any
    bound: Any
    timeline: Timeline
    chosen: Chosen


def _over_rates(warranty: Warranty, steps: Steps, solve: Callable[[Traits, Any], Any]) -> Any:
    """`solve(kinds of item, their shares)` at each rate; zeros for the rates that no item has."""
    items, shares = trait_nodes(warranty, steps.traits, steps.dates)
    if items.hazard is None:
        items = items._replace(hazard=jnp.ones_like(shares))
    plain = replace(warranty, lifetime=warranty.lifetime.core)
    rates = trait_nodes(plain, steps.traits, steps.dates)[1].size
    rows = jax.tree.map(lambda x: x.reshape(rates, -1), (items, shares))

    def at_rate(row: tuple[Traits, jax.Array]) -> Any:
        if rates == 1:
            return solve(*row)
        program = jax.jit(solve)  # so that it is traced once
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), program.eval_shape(*row))
        return jax.lax.cond(row[1].sum() > 0, program, lambda *_: nothing, *row)

    return jax.lax.map(jax.checkpoint(at_rate), rows)


def _census(
    warranty: Warranty, items: Traits, shares: jax.Array, plans: tuple[Offers, Offers], steps: Steps
) -> jax.Array:
    """Who is found in each state. `plans` are the constant one, and all that is on offer."""
    warranty, items, shares = jax.lax.stop_gradient((warranty, items, shares / shares.sum()))

    def count(found: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
        offers = jax.tree.map(lambda *either: jnp.where(first, *either), *plans)
        induction = Induction(warranty, items, offers, steps)
        slopes = jax.grad(lambda marks: (shares * induction.sweep(found, marks)[0]).sum())
        found = jnp.maximum(slopes(jnp.zeros_like(found)), 0)
        return found + _STRAY * (found.sum(axis=(2, 3, 4), keepdims=True) + _STRAY * shares), None

    shape = steps.nodes, 2, *Induction(warranty, items, plans[1], steps).shape
    return jax.lax.scan(count, jnp.ones(shape, float), jnp.arange(ROUNDS) == 0)[0]


@kept
def _least_costs(warranty: Warranty, plans: Any, steps: Steps, hidden: Static) -> ByRate:
    def solve(items: Traits, shares: jax.Array) -> ByRate:
        induction = Induction(warranty, items, plans[1], steps)
        bounds, chosen = costs, _ = induction.sweep()
        if hidden.value:
            costs, chosen = induction.sweep(_census(warranty, items, shares, plans, steps))
        rate = 1.0 if items.rate is None else induction.process.rate
        cost, bound = (shares * costs).sum(), (shares * bounds).sum()
        return ByRate(rate, shares.sum(), cost, bound, induction.timeline, chosen)

    return _over_rates(warranty, steps, solve)


def least_costs(warranty: Warranty, plans: tuple[Offers, Offers], steps: Steps) -> ByRate:
    """The best policy over `plans[1]`, with zeros for the rates that no item has."""
    return _least_costs(warranty, plans, steps, Static(has_hidden_factors(warranty)))


@kept
def _slopes(warranty: Warranty, plans: Any, steps: Steps, hidden: Static) -> Any:
    def cost(warranty: Warranty, fees: jax.Array) -> jax.Array:
        def solve(items: Traits, shares: jax.Array) -> jax.Array:
            found = _census(warranty, items, shares, plans, steps) if hidden.value else None
            costs = Induction(warranty, items, plans[1], steps).sweep(found, None, fees)[0]
            return (shares * costs).sum()

        return _over_rates(warranty, steps, solve).sum()

    return jax.grad(cost, argnums=(0, 1))(warranty, jnp.zeros(2, float))


def least_cost_slopes(warranty: Warranty, plans: tuple[Offers, Offers], steps: Steps) -> Any:
    """The gradient of that cost, and the policy's claims and services."""
    return jax.device_get(_slopes(warranty, plans, steps, Static(has_hidden_factors(warranty))))
