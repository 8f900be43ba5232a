"""The claims that follow an item's next one under Varnosafaderani's Strategies I and II.

Only the first repair in each of the bathtub's two phases changes the item, so its claims are a
Poisson process between those two. Each is placed in every step in turn, which nests two sums.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.ahead.continuation import mean_amounts, outcomes, phase_ends
from jaxwarranty.solvers.grid.ahead.lattice import Later, Setting
from jaxwarranty.solvers.grid.ahead.state import State, within
from jaxwarranty.solvers.grid.ahead.steps import steps_of

CHANGES = 2
"""The repairs that are not minimal."""


def later_in_phases(warranty: Warranty, setting: Setting, state: State) -> Later:
    """As `later_claims`."""
    steps = steps_of(warranty, setting.lattice, setting.lag, state)

    def between(source: State, low: Any, high: Any) -> tuple[jax.Array, jax.Array]:
        """The hazard run up to each edge, and each step's middle, within these ages."""
        edges = within(steps.edges, low, high)
        return steps.hazard_run(warranty, source, edges)[0], (edges[:, 1:] + edges[:, :-1]) / 2

    def first_after(source: State, age: Any) -> tuple[jax.Array, jax.Array, State]:
        run, ages = between(source, age, jnp.inf)
        (found,) = outcomes(warranty, source, ages)
        chances = -jnp.diff(jnp.expm1(-run), axis=1)
        return chances, chances * found.amounts[:2], found.state

    def all_claims(source: State, changes: int) -> jax.Array:
        """(2, sources, steps, items), from (sources, 1, items) states."""
        turn = within(phase_ends(warranty, source), source.repaired, steps.edges[-1])
        settled = warranty.repair.rule.is_settled(source.claims, jnp.round(source.zone))
        waits = jnp.where(
            settled, steps.edges[-1], jnp.where(source.zone > 0, turn, source.repaired)
        )
        run, ages = between(source, source.repaired, waits)
        total = jnp.diff(run, axis=1) * mean_amounts(warranty, source, ages)[:2]
        if not changes:
            return total
        chances, amounts, after = first_after(source, waits)
        sources, count, items = chances.shape
        after = jax.tree.map(
            lambda x: jnp.broadcast_to(x, chances.shape).reshape(-1, 1, items), after
        )
        later = all_claims(after, changes - 1).reshape(2, sources, count, count, items)
        return total + amounts + (chances[:, :, None] * later).sum(axis=2)

    today = jax.tree.map(lambda x: x[None, None], state)
    amounts = all_claims(today, CHANGES) - first_after(today, today.repaired)[1]
    return Later(amounts[:, 0], steps.bounds - state.age, jnp.full(state.age.shape, CHANGES))
