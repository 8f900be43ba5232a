"""Sums a chain over all its claims."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.numerics import as_float
from jaxwarranty.model.part import Number
from jaxwarranty.model.repair import GapScaling
from jaxwarranty.solvers.axis import by_axis
from jaxwarranty.solvers.chain import Chain, Step

PROBES = 8
"""P(N ≥ k) is summed into this many bins, by k modulo their number."""


class Ending(NamedTuple):
    """How a sum over claims stopped.

    Attributes:
        probes: two grids may agree on a total by chance, but hardly on each of these.
        left: the chance of being under cover still.
        decay: `left` over its value one claim earlier.
    """

    probes: jax.Array
    left: jax.Array
    decay: jax.Array


def negligible(nodes: int) -> float:
    """The share of a sum that may be left out: well below this grid's other errors."""
    return max(10.0 ** -min(4.5 + nodes / 4, 13), float(jnp.finfo(as_float(0).dtype).eps))


def _size(measure: jax.Array) -> jax.Array:
    return abs(measure).sum()


def _series(
    carry: Callable[[jax.Array], jax.Array], first: jax.Array, passes: int, share: float
) -> tuple[jax.Array, Ending]:
    """first + carry(first) + carry(carry(first)) + …"""
    start = _size(first)

    def unfinished(state: Any) -> jax.Array:
        count, _, _, size, before, _ = state
        # The rest of a geometric series; a series that stands still or blows up never ends.
        rest = size > share * start * abs(1 - size / before)
        moving = abs(size - before) > 4 * jnp.finfo(size.dtype).eps * size
        return (count < passes) & rest & moving & (size < 1e8 * start)

    def add(state: Any) -> Any:
        count, term, total, size, _, probes = state
        term = carry(term)
        probes = probes + jnp.where(jnp.arange(PROBES) == count % PROBES, term.sum(), 0)
        return count + 1, term, total + term, _size(term), size, probes

    state = 1, first, first, start, 2 * start, jnp.zeros(PROBES, first.dtype).at[0].set(first.sum())
    _, term, total, size, before, probes = jax.lax.while_loop(unfinished, add, state)
    return total, Ending(probes, term.sum(), size / jnp.where(before > 0, before, 1))


def invert(
    linear: Callable, right: jax.Array, passes: int, share: float
) -> tuple[jax.Array, Ending]:
    """Solves linear(x) = right, where x − linear(x) carries x over one claim.

    As a linear system, its derivatives cost one more series and keep no history.
    """

    def by_series(apply: Callable, right: jax.Array) -> tuple[jax.Array, Ending]:
        return _series(lambda x: x - apply(x), right, passes, share)

    return jax.lax.custom_linear_solve(linear, right, by_series, by_series, has_aux=True)


def occupation(chain: Chain, step: Step, first: jax.Array, passes: int) -> tuple[jax.Array, Ending]:
    """The expected visits to each state, when all claims after the first take the same step."""
    carry = step.transport()
    return invert(lambda x: x - carry(x), first, passes, negligible(chain.sizes.positions))


class Turn(NamedTuple):
    """The chain just before its `number`-th failure."""

    number: Number
    scale: Number | None
    measure: jax.Array
    step: Step


def claim_by_claim(
    chain: Chain,
    first: jax.Array,
    steps: int,
    horizon: Number,
    visit: Callable[[Any, Turn], Any],
    memory: Any,
) -> tuple[Any, jax.Array, Ending]:
    """Folds `visit` over claims 2 to `steps`, but not past `horizon` or a negligible rest.

    Returns the folded `memory`, and P(N ≥ k) for k from 1.
    """
    process = chain.process
    steps = min(steps, process.claim_limit or steps)
    shared = chain.step() if process.is_stationary else None
    shared_carry = shared.transport() if shared else None
    floor = negligible(chain.sizes.positions) * jax.lax.stop_gradient(_size(first))
    if process.renewing:  # here a tiny chance of never leaving decides whether the sum diverges
        floor = jnp.minimum(floor, 1e-11)

    def rescale(scale: jax.Array, number: Number) -> jax.Array:
        if shared or not isinstance(process.repair, GapScaling):
            return scale
        degree = by_axis(process.degree_at(0.0, number))
        return jnp.clip(process.repair.next_scale(scale, degree), 1e-12, 1e12)

    @jax.checkpoint
    def take(measure: jax.Array, scale: jax.Array, memory: Any, number: jax.Array) -> Any:
        scale = rescale(scale, number - 1)
        step = shared or chain.step(number, scale)
        following = (shared_carry or step.transport())(measure)
        return following, scale, visit(memory, Turn(number, scale, measure, step))

    def turn(state: Any, number: jax.Array) -> Any:
        active = (_size(state[0]) > floor) & (number <= horizon)
        state = jax.lax.cond(active, take, lambda m, *rest: (0 * m, *rest[:-1]), *state, number)
        return state, state[0].sum()

    state = first, by_axis((1,) * process.axes), memory
    (_, _, memory), later = jax.lax.scan(turn, state, jnp.arange(2, steps + 1))
    chances = jnp.concatenate([first.sum()[None], later])
    fixed = jax.lax.stop_gradient(chances)
    probes = jnp.pad(fixed, (0, -steps % PROBES)).reshape(-1, PROBES).sum(axis=0)
    before = fixed[max(steps - 2, 0)]
    left = fixed[-1] * (steps != process.claim_limit)
    return memory, chances, Ending(probes, left, abs(left / jnp.where(before != 0, before, 1)))
