"""What items on two axes go on to claim: the chain, run backward, and read off at each item.

Vₙ(s; τ) holds the claims and cost from the n-th claim on, inside one box of the coverage and up
to the age τ, of an item in the state s:

Vₙ = rₙ + Kₙᵀ Vₙ₊₁,

where Kₙ is the chain's step and rₙ what that step earns. V is smooth in τ, so a few values of τ
serve all items. An item's own next failure then leads from its exact state to V.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.coverage import Boxes
from jaxwarranty.model.rules import Failure
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float, power
from jaxwarranty.numerics.polynomials import einsum, interpolation, radau_nodes
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.solvers.grid.ahead.state import from_sale_to_today, within
from jaxwarranty.solvers.grid.axis import States, by_axis
from jaxwarranty.solvers.grid.chain import LEAST_SCALE, Chain
from jaxwarranty.solvers.grid.layout import lay_out
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import sizes_of
from jaxwarranty.solvers.grid.transition import (
    age_range,
    failure_probabilities,
    operator,
    place_gaps,
    push,
    spread,
)
from jaxwarranty.solvers.support import largest_limit


class JointState(NamedTuple):
    """Items just after their last repair or their sale. Each pair is (age, usage) of arrays."""

    age: Any
    """Today; negative before the sale."""
    claims: Any
    position: tuple
    virtual: tuple
    scale: tuple
    survived: tuple
    """How far it is known to have run since without a failure."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Resolution:
    """`nodes` are the grid's. There are as many values of τ."""

    nodes: int

    @property
    def roots(self) -> tuple[float, ...]:
        """Ages are spread as the squares of these, since claims may start as any power of age."""
        return radau_nodes(self.nodes, 0.0)

    @property
    def most_claims(self) -> int:
        """That an item may have made so far, where their number matters."""
        return self.nodes

    @property
    def followed(self) -> int:
        """Claims to come. They grow with the grid, so two grids disagree if they are too few."""
        return 3 * self.nodes // 2


def is_counted(warranty: Warranty) -> bool:
    """Whether an item's future depends on how many claims it has made."""
    return bool(warranty.claim_limit) or not Process(warranty).is_stationary


def after_claim(warranty: Warranty, _: None, items: tuple[JointState, tuple]) -> JointState:
    """The state after a claim at a point. A repeat on the same day is no further repair."""
    (old, point), repair = items, warranty.repair
    gap = tuple(jnp.maximum(x - at, 0) for x, at in zip(point, old.position, strict=True))
    number = jnp.round(old.claims + 1).astype(int)
    degree, _zone = repair.choose(Failure(number, point, old.virtual, gap, 0, 0.5))
    new = old._replace(
        position=tuple(map(jnp.add, old.position, gap)),
        virtual=tuple(map(repair.next_virtual, old.virtual, gap, degree)),
        scale=tuple(jnp.maximum(x, LEAST_SCALE) for x in map(repair.next_scale, old.scale, degree)),
    )
    new = jax.tree.map(lambda x, same: jnp.where(gap[0] > 0, x, same), new, old)
    return new._replace(claims=old.claims + 1)


def chance_unfailed(warranty: Warranty, _: None, state: JointState) -> jax.Array:
    """That an item of unknown usage has not failed since its last repair, given no claim since.

    It may have failed beyond the usage limit, which nobody would have reported.
    """

    def log_survival(*gap: Any) -> jax.Array:
        axes = zip(state.virtual, gap, state.scale, strict=True)
        return warranty.lifetime.log_survival(*(v + x / s for v, x, s in axes))

    run, base = state.survived[0], log_survival(0.0, 0.0)
    unfailed, unclaimed = jnp.exp(log_survival(run, 0.0) - base), jnp.ones_like(run)
    for weight, corner in zip(*Process(warranty).boxes(0), strict=True):
        age = within(corner[0] - state.position[0], 0.0, run)
        usage = within(corner[1] - state.position[1], 0.0, largest_limit())
        for sign, gap in (1, (age, 0.0)), (1, (0.0, usage)), (-1, (age, usage)):
            unclaimed += weight * sign * jnp.expm1(log_survival(*gap) - base)
    return jnp.where(unclaimed > unfailed, unfailed / jnp.maximum(unclaimed, 1e-30), 1.0)


def _chain(warranty: Warranty, nodes: int, corner: jax.Array, age: jax.Array) -> Chain:
    """That of the box up to `corner`, cut off at `age`."""
    process = Process(warranty)
    layout = lay_out(process, process.boxes(0).corners.max(axis=0), nodes)
    box = Boxes(as_float([1]), corner.at[0].set(age)[None])
    return Chain(process, layout, box, sizes_of(process, nodes))


@kept
def values_of(warranty: Warranty, resolution: Resolution, oldest: Any) -> jax.Array:
    """V, shaped (boxes, τ, claims made − 1, claims and cost, age states, usage states).

    τ runs up to the box's age limit, or to `oldest`. Uncounted claims share one entry.
    """
    process, counted = Process(warranty), is_counted(warranty)
    last = resolution.followed + resolution.most_claims * counted
    last = max(min(last, warranty.claim_limit or last), 2)
    scales = [by_axis((1.0, 1.0))]
    for number in range(1, last if process.scales_by_claim else 1):
        scale = process.repair.next_scale(scales[-1], by_axis(process.degree_of(number)))
        scales.append(jnp.clip(scale, LEAST_SCALE, 1 / LEAST_SCALE))

    @jax.checkpoint
    def up_to(corner: jax.Array, age: jax.Array) -> jax.Array:
        chain = _chain(warranty, resolution.nodes, corner, age)

        def step_of(number: Any, scale: Any) -> tuple[jax.Array, Any]:
            step = chain.step(number, scale)
            earned = jnp.stack([step.reward(), step.reward(step.failures.charge)])
            return earned, jax.linear_transpose(step.transport(dense=False), earned[0])

        shared = step_of(2, 1.0) if process.is_stationary else None

        def before(later: jax.Array, number: jax.Array) -> tuple[jax.Array, Any]:
            earned, pull = shared or step_of(
                number, jnp.stack(scales).at[number - 1].get(mode="clip")
            )
            values = (earned + jax.vmap(pull)(later)[0]) * (
                number <= (warranty.claim_limit or last)
            )
            return values, values if counted else None

        states = chain.sizes.positions * chain.sizes.virtual_ages
        none = jnp.zeros((2, 1, states, states))
        first, each = jax.lax.scan(before, none, jnp.arange(2, last + 1), reverse=True)
        values = jnp.concatenate([each, none[None]]) if counted else first[None]
        return values[: resolution.most_claims + 1, :, 0]

    def in_box(corner: jax.Array) -> jax.Array:
        ages = jnp.minimum(corner[0], oldest) * as_float(resolution.roots) ** 2
        return jax.lax.map(lambda age: up_to(corner, age), ages)

    return jax.lax.map(in_box, process.boxes(0).corners)


class Remaining(NamedTuple):
    """For each box: an item's claims and cost to come, as a running total over its age."""

    totals: Any
    """(boxes, roots, 2, items), with the box's sign, at start + (end − start) · root²."""
    start: Any
    """(boxes, items), as a time from today, like the `end`."""
    end: Any


def remaining(
    warranty: Warranty, setting: tuple[Resolution, jax.Array, Any, Any], state: JointState
) -> Remaining:
    """`setting` holds what `values_of` took and gave, and last the forecast's length."""
    (resolution, values, oldest, horizon), process = setting, Process(warranty)

    def until(corner: jax.Array, values: jax.Array, item: JointState, age: jax.Array) -> jax.Array:
        chain = _chain(warranty, resolution.nodes, corner, age)
        position, virtual, scale, survived = map(by_axis, item[2:])
        room = chain.room(chain.bounds[0], States(position + survived, virtual))
        ends = age_range(chain.layout, virtual + survived / scale, scale, room)
        gaps = place_gaps(process, chain.layout, *ends, scale, chain.sizes.first_gaps)
        probability = failure_probabilities(process.lifetime, spread(gaps.ages))
        root = power(age / jnp.minimum(corner[0], oldest), 0.5)
        later = einsum("t,tauv->auv", interpolation(root, resolution.roots), values)
        number, total = jnp.round(item.claims + 1).astype(int), jnp.zeros(2)
        states, target = States(position, virtual), chain.axes(chain.bounds[0])
        for move, chance in enumerate(chain.moves.weight):
            degree = None if chain.moves.degree is None else chain.moves.degree[move]
            charge, weights = chain.repair(states, survived + gaps.lengths, target, degree, number)
            reached = push(operator(probability, weights, False), jnp.ones((1, 1)))
            own = jnp.stack([probability.sum(), (probability * charge).sum()])
            total += chance * (own + (later * reached).sum(axis=(1, 2)))
        return total * (number <= (warranty.claim_limit or number))

    def in_box(box: tuple) -> Remaining:
        sign, corner, own = box

        @jax.checkpoint
        def of_item(item: JointState) -> Remaining:
            start = jnp.maximum(item.age, 0.0)
            end = within(corner[0], start, item.age + horizon)
            ages = start + (end - start) * as_float(resolution.roots) ** 2
            made = jnp.minimum(jnp.round(item.claims).astype(int), own.shape[1] - 1)
            ahead = own[:, made] if own.shape[1] > 1 else own[:, 0]
            totals = jax.vmap(lambda age: until(corner, ahead, item, age))(
                jnp.minimum(ages, corner[0])
            )
            value = jnp.stack([1.0, from_sale_to_today(warranty.cost, item.age, item.age)])
            return Remaining(sign * totals * value, start - item.age, end - item.age)

        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), jax.lax.map(of_item, state))

    return jax.lax.map(in_box, (*process.boxes(0), values))


def by_period(found: Remaining, resolution: Resolution, edges: np.ndarray, xp: Any) -> Any:
    """(2, periods, items), from the Chebyshev series through the totals and through 0."""
    roots = 2 * np.r_[0, resolution.roots] - 1
    series = np.linalg.inv(np.polynomial.chebyshev.chebvander(roots, len(roots) - 1))[:, 1:]
    terms = xp.einsum("kr,brai->kbai", series, found.totals)[:, :, :, None]
    length = xp.where(found.end > found.start, found.end - found.start, 1.0)
    share = (edges[:, None] - found.start[:, None]) / length[:, None]
    inside = (share > 0) & (share < 1)
    x = xp.where(inside, 2 * xp.sqrt(xp.where(inside, share, 1.0)) - 1, xp.sign(share - 0.5))
    x, later, last = x[:, None], 0.0, 0.0
    for term in terms[:0:-1]:  # Clenshaw's recurrence
        later, last = term + 2 * x * later - last, later
    return xp.diff((terms[0] + x * later - last).sum(axis=0), axis=1)
