"""Sums a chain over all its claims: μ = μ₁ + K μ₁ + K² μ₁ + …, for the first claim's measure μ₁."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.part import Number
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.runtime.devices import lockstep
from jaxwarranty.solvers.grid.axis import by_axis
from jaxwarranty.solvers.grid.chain import LEAST_SCALE, Chain, Step
from jaxwarranty.solvers.grid.explosion import NO_EXPLOSION
from jaxwarranty.solvers.grid.sizes import usual_error

PROBES = 8
"""P(N ≥ k) is summed into this many bins, by k modulo their number."""

PASSES_A_STEP = 64
"""A pass of a stationary sum reuses its matrices, so this many go to each of `Grid.steps`."""

_PASSES_A_TEST = 4
"""On an accelerator, where each test of a sum takes a dozen kernels and a wait for the host."""

_BELOW_THE_ERROR, _LEAST_SHARE = 60, 1e-13
"""What a sum leaves out is this far below a grid's usual error, until 64-bit rounding hides it."""

_BLOWN_UP = 1e8
"""A term this many times the first belongs to an unstable chain, and stops the sum."""

_NEVER_LEAVES = NO_EXPLOSION / 10
"""Under a renewing cover, the least chance of staying that is still followed."""


class Ending(NamedTuple):
    """How a sum over claims stopped.

    Attributes:
        probes: two grids may agree on a total by chance, but hardly on each of these.
        left: the chance of being under cover still.
        decay: `left` over its value one claim earlier.
        drift: how much the last claim changed the measure, relative to its size.
    """

    probes: jax.Array
    left: jax.Array
    decay: jax.Array
    drift: jax.Array


def negligible(nodes: int) -> float:
    """The share of a sum that may be left out: well below this grid's other errors."""
    return max(
        usual_error(nodes) / _BELOW_THE_ERROR, _LEAST_SHARE, float(jnp.finfo(as_float(0).dtype).eps)
    )


def _size(measure: jax.Array) -> jax.Array:
    return abs(measure).sum()


def _progress(measure: jax.Array, before: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The measure's size, its decay and its drift."""
    size, earlier, change = (
        abs(jnp.stack([measure, before, measure - before])).reshape(3, -1).sum(1)
    )
    earlier = jnp.where(earlier > 0, earlier, 1)
    return size, size / earlier, change / earlier


def _series(
    carry: Callable[[jax.Array], jax.Array], first: jax.Array, passes: int, share: float
) -> tuple[jax.Array, Ending]:
    """first + carry(first) + carry(carry(first)) + …"""
    start, stride = _size(first), _PASSES_A_TEST if lockstep() else 1

    def add(state: Any) -> Any:
        _, count, before, total, ending = state
        terms = [before]
        for _ in range(stride):
            terms.append(carry(terms[-1]))
        size, decay, drift = _progress(terms[-1], terms[-2])
        # The rest of a geometric series; a series that stands still or blows up never ends.
        rest = size > share * start * abs(1 - decay)
        moving = drift > 100 * jnp.finfo(size.dtype).eps
        going = (count + stride < passes) & rest & moving & (size < _BLOWN_UP * start)
        probes = ending.probes
        for number, term in enumerate(terms[1:]):
            probes += jnp.where(jnp.arange(PROBES) == (count + number) % PROBES, term.sum(), 0)
            total += term
        return going, count + stride, term, total, Ending(probes, term.sum(), decay, drift)

    probes = jnp.pad(first.sum()[None], (0, PROBES - 1))
    state = True, 1, first, first, Ending(probes, start, start, start)
    *_, total, ending = jax.lax.while_loop(lambda state: state[0], add, state)
    return total, ending


def invert(
    carry: Callable, first: jax.Array, passes: int, share: float, lean: Callable | None = None
) -> tuple[jax.Array, Ending]:
    """Solves x = first + carry(x), where `carry` takes x over one claim.

    As a linear system, its derivatives cost one more series and keep no history. They go through
    `lean`, if that is given: the same map in a form that is cheaper to differentiate.
    """

    # The ending rides behind the unknowns. As `has_aux`, JAX would batch it even where no input is
    # batched, and `jacfwd` would then fail on whatever depends on it, such as a status.
    def packed(x: jax.Array, rest: Any) -> jax.Array:
        return jnp.concatenate([x.ravel(), *map(jnp.ravel, rest)])

    def unpacked(row: jax.Array) -> tuple[jax.Array, jax.Array]:
        return row[: first.size].reshape(first.shape), row[first.size :]

    def product(row: jax.Array) -> jax.Array:
        x, rest = unpacked(row)
        return packed(x - (lean or carry)(x), [rest])

    def forward(_: Callable, row: jax.Array) -> jax.Array:
        return packed(*_series(carry, unpacked(row)[0], passes, share))

    def backward(_: Callable, row: jax.Array) -> jax.Array:
        last = unpacked(row)[0]
        transposed = jax.linear_transpose(carry, last)
        return packed(*_series(lambda x: transposed(x)[0], last, passes, share))

    blank = jnp.zeros(PROBES + len(Ending._fields) - 1, first.dtype)
    row = jax.lax.custom_linear_solve(product, packed(first, [blank]), forward, backward)
    total, rest = unpacked(row)
    rest = jax.lax.stop_gradient(rest)
    return total, Ending(rest[:PROBES], *rest[PROBES:])


def occupation(chain: Chain, step: Step, first: jax.Array, passes: int) -> tuple[jax.Array, Ending]:
    """The expected visits to each state, when all claims after the first take the same step."""
    share = negligible(chain.sizes.positions)
    lean = step.transport(dense=False) if chain.process.axes == 1 else None
    return invert(step.transport(), first, passes, share, lean)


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
        floor = jnp.minimum(floor, _NEVER_LEAVES)

    def rescale(scale: jax.Array, number: Number) -> jax.Array:
        if not process.scales_by_claim:
            return scale
        degree = by_axis(process.degree_of(number))
        return jnp.clip(process.repair.next_scale(scale, degree), LEAST_SCALE, 1 / LEAST_SCALE)

    @jax.checkpoint
    def take(measure: jax.Array, scale: jax.Array, memory: Any, number: jax.Array) -> Any:
        scale = rescale(scale, number - 1)
        step = shared or chain.step(number, scale)
        following = (shared_carry or step.transport(dense=False))(measure)
        return following, scale, visit(memory, Turn(number, scale, measure, step))

    def turn(carried: Any, number: jax.Array) -> Any:
        state, _ = carried
        active = (_size(state[0]) > floor) & (number <= horizon)
        after = jax.lax.cond(active, take, lambda m, *rest: (0 * m, *rest[:-1]), *state, number)
        return (after, state[0]), after[0].sum()

    carried = (first, by_axis((1,) * process.axes), memory), 2 * first
    ((last, _, memory), before), later = jax.lax.scan(turn, carried, jnp.arange(2, steps + 1))
    chances = jnp.concatenate([first.sum()[None], later])
    probes = jnp.pad(chances, (0, -steps % PROBES)).reshape(-1, PROBES).sum(axis=0)
    left = chances[-1] * (steps != process.claim_limit)
    return (
        memory,
        chances,
        Ending(probes, left, *_progress(*jax.lax.stop_gradient((last, before)))[1:]),
    )
