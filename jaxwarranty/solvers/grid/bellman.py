"""The chain's recurrence run backward, with a minimum over the degree at every failure.

V(s) = Σ_q p(q | s) · min over degrees d of [charge(s, x_q, d) + V(repair(s, x_q, d))]
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.part import Number
from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.solvers.grid.axis import Axes
from jaxwarranty.solvers.grid.chain import Chain
from jaxwarranty.solvers.grid.claim_sum import invert
from jaxwarranty.solvers.grid.decomposition import Terms, over_traits
from jaxwarranty.solvers.grid.layout import lay_out
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import Sizes
from jaxwarranty.solvers.grid.transition import each, per_state, pull

_MOST_PASSES = 2000
_ACCURACY = 1e-6
"""Value iteration stops at this relative change, a hundredth of the default tolerance."""


class CostToGo(NamedTuple):
    """The least expected cost from each state after a repair. Leading axis: the items' traits.

    Attributes:
        values: one table for each claim, in order, if they are limited; else one for all.
        rate: the usage rate, or 0.
        traits: those of the items that each table is for.
        settled: whether the iteration came to rest.
    """

    values: jax.Array
    axes: Axes
    rate: jax.Array
    traits: Traits
    settled: jax.Array


class Decision:
    """The next failure from `states`, and the choice among the rows of `degrees` there."""

    def __init__(self, chain: Chain, degrees: jax.Array, fee: Number, *, new: bool) -> None:
        self.chain, self.degrees, self.fee = chain, degrees, fee
        self.states = chain.origin if new else chain.states(chain.bounds[0])

        def move(corner: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
            probability, gaps = chain.next_failure(self.states, corner, None if new else 1.0)
            return weight * probability, gaps

        self.probability, self.gaps = each(move, chain.moves.corner, chain.moves.weight)

    def _outlay(self, values: jax.Array, degree: jax.Array) -> jax.Array:
        targets = self.chain.axes(self.chain.bounds[0])

        def move(gaps: jax.Array) -> jax.Array:
            charge, weights = self.chain.repair(self.states, gaps, targets, degree, 0)
            return pull(weights, values) + charge + self.fee

        return each(move, self.gaps)

    def _expect(self, outlay: jax.Array) -> jax.Array:
        return each(per_state, self.probability * outlay).sum(axis=0)

    def best(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The least cost from each state, and the best row of `degrees` at each failure."""

        def weigh(state: Any, row: Any) -> Any:
            (least, choice), (index, degree) = state, row
            outlay = self._outlay(values, degree)
            return (jnp.minimum(least, outlay), jnp.where(outlay < least, index, choice)), None

        start = (
            jnp.full_like(self.probability, jnp.inf),
            jnp.zeros(self.probability.shape, jnp.int16),
        )
        rows = jnp.arange(len(self.degrees), dtype=jnp.int16), self.degrees
        (least, choice), _ = jax.lax.scan(weigh, start, rows)
        return self._expect(least), choice

    def follow(self, choice: jax.Array, values: jax.Array) -> jax.Array:
        """The cost from each state under a fixed `choice`. By the envelope theorem, its
        derivatives at the best choice are those of the minimum.
        """

        @jax.checkpoint
        def share(row: Any) -> jax.Array:
            index, degree = row
            return self._expect(jnp.where(choice == index, self._outlay(values, degree), 0))

        return jax.lax.map(share, (jnp.arange(len(self.degrees)), self.degrees)).sum(axis=0)


def iterate(decision: Decision, zero: jax.Array) -> tuple[jax.Array, Any]:
    """Value iteration: the tables of `CostToGo.values`, and whether they settled."""
    if limit := decision.chain.process.claim_limit:

        def earlier(values: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            return (values := decision.best(values)[0]), values

        later = jax.lax.scan(earlier, zero, length=limit - 1, reverse=True)[1]
        return jnp.concatenate([later, zero[None]]), jnp.array(True)

    def moving(state: Any) -> jax.Array:
        count, values, change = state
        return (change > _ACCURACY * abs(values).max()) & (count < _MOST_PASSES)

    def improve(state: Any) -> Any:
        count, values, _ = state
        better = decision.best(values)[0]
        return count + 1, better, abs(better - values).max()

    count, values, _ = jax.lax.while_loop(moving, improve, (0, zero, as_float(1)))
    return values[None], count < _MOST_PASSES


def _with_derivatives(step: Decision, frozen: Decision, tables: jax.Array) -> jax.Array:
    """The first of the settled `tables`, now as a function of the warranty."""
    if step.chain.process.claim_limit:

        @jax.checkpoint
        def earlier(values: jax.Array, table: jax.Array) -> tuple[jax.Array, None]:
            return step.follow(frozen.best(table)[1], values), None

        return jax.lax.scan(earlier, tables[-1], tables[1:], reverse=True)[0]

    def tangent(linear: Any, right: jax.Array) -> jax.Array:
        return invert(lambda x: x - linear(x), right, _MOST_PASSES, 100 * _ACCURACY)[0]

    choice = frozen.best(tables[0])[1]
    return jax.lax.custom_root(
        lambda v: v - step.follow(choice, v), tables[0], lambda _, v: v, tangent
    )


def decisions(process: Process, degrees: jax.Array, fee: Number, sizes: Sizes) -> list[Decision]:
    """At a new item's failure, and at any later one."""
    # The policy ties the coverage's boxes together, so they are moves of a single chain.
    region = process.boxes(sizes.gaps)
    layout = lay_out(process, region.corners.max(axis=0), sizes.positions)
    chain = Chain(process, layout, region, sizes)
    return [Decision(chain, degrees, fee, new=new) for new in (True, False)]


def no_cost(process: Process, sizes: Sizes) -> jax.Array:
    return jnp.zeros((sizes.positions * sizes.virtual_ages,) * process.axes, float)


def _mixed(warranty: Warranty, sizes: Sizes, solve: Callable[[Process], Any]) -> Any:
    """The mean over traits of the cost that `solve` gives, and its second value for each."""

    def terms(process: Process) -> Terms:
        return as_float([1]), jax.tree.map(lambda x: x[None], solve(process))

    weights, (costs, rest) = over_traits(warranty, sizes.positions // 2, terms)
    return (weights * costs).sum(), rest


@kept
def least_cost(warranty: Warranty, degrees: jax.Array, sizes: Sizes) -> tuple[jax.Array, CostToGo]:
    """The cost of the best policy over the rows of `degrees`."""

    def solve(process: Process) -> tuple[jax.Array, CostToGo]:
        new, step = decisions(process, degrees, 0.0, sizes)
        tables, settled = iterate(step, no_cost(process, sizes))
        axes, rate = (
            step.chain.axes(step.chain.bounds[0]),
            0 if process.rate is None else process.rate,
        )
        return new.best(tables[0])[0].sum(), CostToGo(
            tables, axes, as_float(rate), process.traits, settled
        )

    return _mixed(warranty, sizes, solve)


def differentiable_cost(
    warranty: Warranty, degrees: jax.Array, sizes: Sizes, fee: Number = 0.0
) -> tuple[jax.Array, jax.Array]:
    """`least_cost`, with the slopes of the minimum; and whether each iteration settled.

    `fee` must be 0. The slope in it, as a charge on each claim, is the policy's number of claims.
    """

    def solve(process: Process) -> tuple[jax.Array, jax.Array]:
        frozen_new, frozen = decisions(*jax.lax.stop_gradient((process, degrees)), 0.0, sizes)
        tables, settled = iterate(frozen, no_cost(process, sizes))
        new, step = decisions(process, degrees, fee, sizes)
        choice = frozen_new.best(tables[0])[1]
        return new.follow(choice, _with_derivatives(step, frozen, tables)).sum(), settled

    return _mixed(warranty, sizes, solve)


@kept
def least_cost_slopes(
    warranty: Warranty, degrees: jax.Array, sizes: Sizes
) -> tuple[Warranty, jax.Array]:
    """The gradient of `least_cost`, and the policy's claims."""

    def cost(warranty: Warranty, fee: jax.Array) -> jax.Array:
        return differentiable_cost(warranty, degrees, sizes, fee)[0]

    return jax.grad(cost, argnums=(0, 1))(warranty, 0.0)
