"""The chain's recurrence run backward, with a minimum over the degree at every failure."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.numerics import as_float
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.axis import Axes
from jaxwarranty.solvers.chain import Chain
from jaxwarranty.solvers.layout import lay_out
from jaxwarranty.solvers.process import Process
from jaxwarranty.solvers.sizes import Sizes
from jaxwarranty.solvers.terms import Terms, over_rates
from jaxwarranty.solvers.transition import each, per_state, pull
from jaxwarranty.solvers.walk import invert

_MOST_PASSES = 2000
_ACCURACY = 1e-6


class CostToGo(NamedTuple):
    """The least expected cost from each state after a repair. Leading axes: the usage rates.

    Attributes:
        values: one table for each claim, in order, if they are limited; else one for all.
        rate: the usage rate, or 0.
        settled: whether the iteration came to rest.
    """

    values: jax.Array
    axes: Axes
    rate: jax.Array
    settled: jax.Array


class _Decision:
    """The next failure from `states`, and the choice among the rows of `degrees` there."""

    def __init__(self, chain: Chain, degrees: jax.Array, fee: jax.Array, *, new: bool) -> None:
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
        """The least cost from each state, and the row of `degrees` that gives it at each failure."""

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
        return jax.lax.stop_gradient((self._expect(least), choice))

    def follow(self, choice: jax.Array, values: jax.Array) -> jax.Array:
        """The cost from each state under a fixed `choice`. By the envelope theorem, its
        derivatives at the best choice are those of the minimum.
        """

        @jax.checkpoint
        def share(row: Any) -> jax.Array:
            index, degree = row
            return self._expect(jnp.where(choice == index, self._outlay(values, degree), 0))

        return jax.lax.map(share, (jnp.arange(len(self.degrees)), self.degrees)).sum(axis=0)


def _unlimited(step: _Decision, frozen: _Decision, zero: jax.Array) -> tuple[jax.Array, jax.Array]:
    def moving(state: Any) -> jax.Array:
        count, values, change = state
        return (change > _ACCURACY * abs(values).max()) & (count < _MOST_PASSES)

    def improve(state: Any) -> Any:
        count, values, _ = state
        better = frozen.best(values)[0]
        return count + 1, better, abs(better - values).max()

    count, values, _ = jax.lax.while_loop(moving, improve, (0, zero, as_float(1)))
    values, choice = frozen.best(values)

    def tangent(linear: Any, right: jax.Array) -> jax.Array:
        return invert(linear, right, _MOST_PASSES, 100 * _ACCURACY)[0]

    values = jax.lax.custom_root(
        lambda v: v - step.follow(choice, v), values, lambda _, v: v, tangent
    )
    return values[None], count < _MOST_PASSES


def _limited(step: _Decision, frozen: _Decision, zero: jax.Array, limit: int) -> jax.Array:
    @jax.checkpoint
    def earlier(values: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        values = step.follow(frozen.best(jax.lax.stop_gradient(values))[1], values)
        return values, values

    later = jax.lax.scan(earlier, zero, length=limit - 1, reverse=True)[1]
    return jnp.concatenate([later, zero[None]])


def _chain(process: Process, sizes: Sizes) -> Chain:
    # The policy ties the coverage's boxes together, so they are moves of a single chain.
    region = process.boxes(sizes.gaps)
    layout = lay_out(process, region.corners.max(axis=0), sizes.positions)
    return Chain(process, layout, region, sizes)


def _terms(degrees: jax.Array, fee: jax.Array, sizes: Sizes, process: Process) -> Terms:
    chain, fixed = _chain(process, sizes), _chain(jax.lax.stop_gradient(process), sizes)
    step, new = (_Decision(chain, degrees, fee, new=new) for new in (False, True))
    frozen, frozen_new = (
        _Decision(fixed, degrees, 0 * degrees[0, 0], new=new) for new in (False, True)
    )
    zero = jnp.zeros((sizes.positions * sizes.virtual_ages,) * process.axes, float)
    if process.claim_limit:
        values, settled = _limited(step, frozen, zero, process.claim_limit), jnp.array(True)
    else:
        values, settled = _unlimited(step, frozen, zero)
    cost = new.follow(frozen_new.best(jax.lax.stop_gradient(values[0]))[1], values[0]).sum()
    rate = as_float(0) if process.rate is None else process.rate
    table = jax.lax.stop_gradient(CostToGo(values, fixed.axes(fixed.bounds[0]), rate, settled))
    return as_float([1]), jax.tree.map(lambda x: x[None], (cost, table))


@partial(jax.jit, static_argnums=3)
def least_cost(
    warranty: Warranty, fee: jax.Array, degrees: jax.Array, sizes: Sizes
) -> tuple[jax.Array, CostToGo]:
    """The cost of the best policy over the rows of `degrees`, with `fee` added to every claim.

    The derivative in `fee`, at 0, is the policy's expected number of claims.
    """
    terms = partial(_terms, degrees, fee, sizes)
    weights, (costs, table) = over_rates(warranty, sizes.positions // 2, terms)
    return (weights * costs).sum(), table
