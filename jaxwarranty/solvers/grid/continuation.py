"""What an item in a known state goes on to claim, along the age axis.

Every function takes a warranty whose lifetime is a `core`, and items along the last dimension.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.repair.base import Repair
from jaxwarranty.model.rules import Failure, Rule
from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float, slope
from jaxwarranty.numerics.polynomials import einsum, interpolation, lobatto_nodes, radau_nodes

NEGLIGIBLE = 1e-7
"""The share of an item's claims that the sum over claims may leave out."""
CLAIMS_A_STEP = 8
"""A lattice with more claims than this in each step is far too coarse, so the sum stops there."""


class State(NamedTuple):
    """Items with known traits, just after their last repair or their sale. All are (items,)."""

    age: Any
    """Today; negative before the sale."""
    end: Any
    """The age at which its claims stop counting."""
    rate: Any
    hazard: Any
    """Its factor on the hazard."""
    scale: Any
    """Its factor on the length of life."""
    repaired: Any
    """The age at the last repair."""
    virtual: Any
    stretch: Any
    """The factor on its gaps that repairs have left."""
    claims: Any


class Lag(NamedTuple):
    """The reporting lag, as steps of the past."""

    edges: Any
    """(steps + 1,): times from today, rising to 0."""
    unreported: Any
    """(steps,): the share of each step's claims that is not reported yet."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Lattice:
    """How finely `later_claims` works.

    Attributes:
        steps: of age, from today to the end.
        virtual_ages: nodes for the virtual age, where it is more than a function of the age.
        claims: how many claims to follow. None follows all that matter, but has no gradient.
        pairs: whether to count pairs of claims too.
    """

    steps: int
    virtual_ages: int
    claims: int | None = None
    pairs: bool = False


def counts_claims(rule: Rule) -> bool:
    """Whether the degree depends on the claim's number."""
    return rule.settles_at != 1 and "number" in (rule.reads or ())


def _hazard(warranty: Warranty, state: State, virtual: Any) -> jax.Array:
    """H at the age `virtual` of an item whose hazard factor is 1."""
    own = warranty.lifetime.for_item(Traits(state.rate)).margin(0)
    return own.cumulative_hazard(virtual / state.scale)


def _hazard_at(warranty: Warranty, state: State, age: Any) -> jax.Array:
    """The same at a real age, with no failure since the last repair."""
    gap = jnp.where(age > state.repaired, age - state.repaired, 0.0)
    return _hazard(warranty, state, state.virtual + gap / state.stretch)


def _within(age: Any, low: Any, high: Any) -> jax.Array:
    # `where`, because `clip` halves the gradient at the ends.
    age = jnp.where(age < high, age, high)
    return jnp.where(age > low, age, low)


def _repair(warranty: Warranty, state: State, age: Any) -> tuple[State, jax.Array]:
    """The state after a failure at `age`, and the claim's value today."""
    repair, gap = warranty.repair, jnp.where(age > state.repaired, age - state.repaired, 0.0)
    position, gaps = ((x, state.rate * x)[: warranty.lifetime.axes] for x in (age, gap))
    number = jnp.round(state.claims + 1).astype(int)
    failure = Failure(number, position, (state.virtual,), (gap,), 0 * number, 0.5)
    (degree,), _ = repair.choose(failure)
    after = state._replace(
        repaired=age,
        virtual=repair.next_virtual(state.virtual, gap, degree),
        stretch=repair.next_scale(state.stretch, degree),
        claims=state.claims + 1,
    )
    charge = warranty.charge(position, gaps, (degree,), (repair.wear(state.virtual, gap),))
    return after, charge * from_sale_to_today(warranty, state.age, age)


def from_sale_to_today(warranty: Warranty, today: Any, age: Any) -> jax.Array:
    """Turns the `charge` of a claim at `age` into its value for an item that is `today` old.

    A past claim has the prices of its day, and earns no interest while it waits to be reported.
    """
    cost = warranty.cost
    inflation = 0.0 if cost.inflation is None else cost.inflation
    return jnp.exp(cost.discount_rate * jnp.minimum(age, today) - inflation * today)


class Spell(NamedTuple):
    """A stretch of an item's past without a reported claim, at a hazard factor of 1."""

    reported: Any
    """The hazard that it ran, of a claim that would be in the file by now."""
    unreported: Any
    """The same for a claim that would not be."""
    log_hazard: Any
    """At its end. This and the rest are for a spell that ends in a claim."""
    virtual: Any
    stretch: Any


def exposure(warranty: Warranty, lag: Lag | None, items: tuple[State, Any]) -> tuple[Any, Any]:
    """A `Spell`'s reported and unreported hazard alone."""
    state, entry = items
    start = jnp.where(entry > state.repaired, entry, state.repaired)
    end = jnp.where(state.end > start, state.end, start)
    if lag is None:
        run = jnp.diff(_hazard_at(warranty, state, jnp.stack([start, end])), axis=0)[0]
        return run, jnp.zeros_like(run)
    ages = jnp.concatenate([start[None], _within(state.age + lag.edges[:, None], start, end)])
    hazards = _hazard_at(warranty, state, ages)
    unreported = einsum("s,si->i", lag.unreported, jnp.diff(hazards[1:], axis=0))
    return hazards[-1] - hazards[0] - unreported, unreported


def spell(warranty: Warranty, lag: Lag | None, items: tuple[State, Any]) -> Spell:
    """From each item's last repair, or its entry into the records if later, to `state.end`."""
    state, end = items[0], items[0].end
    rate = slope(lambda age: _hazard_at(warranty, state, age), end)
    after, _ = _repair(warranty, state, end)
    # A repeat on the same day is no further repair, and tells nothing of the hazard.
    apart = end > state.repaired
    possible = apart & (rate > 0)
    log_hazard = jnp.where(possible, jnp.log(jnp.where(possible, rate, 1.0)), -jnp.inf)
    return Spell(
        *exposure(warranty, lag, items),
        jnp.where(apart, log_hazard, 0.0),
        jnp.where(apart, after.virtual, state.virtual),
        jnp.where(apart, after.stretch, state.stretch),
    )


def next_claim(warranty: Warranty, times: Any, state: State) -> tuple[jax.Array, jax.Array]:
    """For each step between `times` from today: the hazard in it, and the price at its middle.

    Both are (steps, items), for items with no failure since their last repair.
    """
    ages = _within(state.age + times[:, None], state.repaired, state.end)
    hazards = state.hazard * jnp.diff(_hazard_at(warranty, state, ages), axis=0)
    _, prices = _repair(warranty, state, (ages[1:] + ages[:-1]) / 2)
    return hazards, jnp.broadcast_to(prices, hazards.shape)


class Later(NamedTuple):
    """The claims after the next one. The lag's steps come first, then the lattice's."""

    claims: Any
    """(steps, items)."""
    cost: Any
    """(steps, items)."""
    followed: Any
    """(items,): how many claims were summed."""
    first: Any = None
    """(2, steps, items): the claims and cost of the next claim, on this lattice."""
    pairs: Any = None
    """(steps, steps, items): the expected pairs of claims, by the earlier's step first."""


def later_claims(warranty: Warranty, setting: tuple[Lattice, Lag | None], state: State) -> Later:
    """μₖ₊₁(j, v′) = Σ μₖ(i, v) · P(the gap from the middle of step i ends in step j | v) · L(v′).

    μₖ is the chance that the k-th claim from now falls in step i and leaves the virtual age v, and
    L interpolates between the nodes of virtual age. Placing each claim at its step's middle
    leaves an error of order 1 / steps², and needs no density. In the past, the hazard is thinned
    to that of the claims not yet reported.
    """
    lattice, lag = setting
    end = jnp.where(state.end > state.repaired, state.end, state.repaired)
    start = _within(state.age, state.repaired, end)
    edges = start + (end - start) * as_float(np.linspace(0, 1, lattice.steps + 1))[:, None]
    if lag is not None:
        past = _within(state.age + lag.edges[:-1, None], state.repaired, end)
        edges = jnp.concatenate([past, edges])
    middles = (edges[1:] + edges[:-1]) / 2
    nodes = virtual_nodes(warranty.repair, lattice.virtual_ages)
    tops = unrepaired = state.virtual + middles - state.repaired
    if tight := _leaves_most_at_first(warranty.repair):
        tops = jnp.broadcast_to(_repair(warranty, state, middles)[0].virtual, middles.shape)
    steps, items = middles.shape

    def transition(source: State) -> tuple[jax.Array, jax.Array, Any]:
        """(sources, steps, nodes, items) chances, (sources, steps, items) costs; the stretch."""
        chances = _chances(warranty, lag, source, edges)
        after, prices = _repair(warranty, source, middles)
        moves = chances[:, :, None]
        if len(nodes) > 1:
            # Taken before a repair that scales both alike, the share survives a degree of 1.
            held = source.virtual + middles - source.repaired if tight else after.virtual
            share = jnp.where(held > 0, held, 0.0) / jnp.where(unrepaired > 0, unrepaired, 1.0)
            share = jnp.broadcast_to(jnp.where(share < 1 + 1e-6, share, 1.0), chances.shape)
            moves = moves * jnp.moveaxis(interpolation(share, nodes), -1, 2)
        stretch = jnp.broadcast_to(after.stretch, chances.shape)[0, 0]
        return moves, chances * prices, stretch

    def repaired_on_nodes(number: Any, stretch: Any) -> State:
        virtual = tops[:, None] * as_float(nodes)[:, None]
        return state._replace(
            repaired=jnp.repeat(middles, len(nodes), axis=0)[:, None],
            virtual=virtual.reshape(-1, 1, items),
            stretch=stretch,
            claims=state.claims + number,
        )

    moves, cost, stretch = transition(state._replace(repaired=state.repaired[None, None]))
    first = jnp.stack([moves[0].sum(axis=1), cost[0]])
    repair = warranty.repair
    alike = repair.keeps_scale and not counts_claims(repair.rule)
    constant = transition(repaired_on_nodes(1, stretch)) if alike else None
    own_step = as_float(np.eye(steps))[:, :, None, None]

    def one_claim(carry: tuple) -> tuple:
        number, measure, stretch, marked, (claims, cost, pairs) = carry
        moves, costs, stretch = constant or transition(repaired_on_nodes(number, stretch))
        allowed = state.claims + number + 0.5 < (warranty.claim_limit or np.inf)
        measure = measure * allowed
        if lattice.pairs:  # `marked` counts, for each step, the claims that the item made in it
            marked = (marked * allowed + own_step * measure).reshape(steps, -1, items)
            marked = einsum("msi,sjvi->mjvi", marked, moves)
            pairs = pairs + marked.sum(axis=2)
        sources = measure.reshape(-1, 1, items)
        measure = (sources[:, :, None] * moves).sum(axis=0)
        totals = claims + measure.sum(axis=1), cost + (sources * costs).sum(axis=0), pairs
        return number + 1, measure, stretch, marked, totals

    def matters(carry: tuple) -> jax.Array:
        number, measure, *_ = carry
        left = abs(measure.sum(axis=(0, 1))) > NEGLIGIBLE * first[0].sum(axis=0)
        return left.any() & (number <= CLAIMS_A_STEP * steps)

    marked = 0 * own_step * moves[0] if lattice.pairs else None
    pairs = jnp.zeros((steps, steps, items)) if lattice.pairs else None
    carry = (1, moves[0], stretch, marked, (0 * first[0], 0 * first[0], pairs))
    if lattice.claims is None:
        carry = jax.lax.while_loop(matters, one_claim, carry)
    else:
        carry = jax.lax.fori_loop(0, lattice.claims, lambda _, x: one_claim(x), carry)
    number, *_, (claims, cost, pairs) = carry
    return Later(claims, cost, jnp.full(items, number), first if lattice.pairs else None, pairs)


def _chances(warranty: Warranty, lag: Lag | None, source: State, edges: jax.Array) -> jax.Array:
    """(sources, steps, items): the chance that the next claim falls in each step."""
    hazards = source.hazard * _hazard_at(warranty, source, edges)
    run = hazards - hazards[:, :1]
    if lag is not None:
        past = len(lag.unreported)
        before = np.tri(len(edges), past, -1) * (1 - lag.unreported)
        run = run - einsum("ej,sji->sei", before, jnp.diff(hazards[:, : past + 1], axis=1))
    return -jnp.diff(jnp.expm1(-run), axis=1)


def _leaves_most_at_first(repair: Repair) -> bool:
    """Whether the next claim leaves more virtual age than a later one at the same age can."""
    return repair.renews or repair.as_old or (repair.rule.settles_at == 1 and bool(repair.removes))


def virtual_nodes(repair: Repair, count: int) -> tuple[float, ...]:
    """The nodes for the virtual age after a repair, as shares of its bound."""
    if not _leaves_most_at_first(repair):
        return lobatto_nodes(2 * count)
    # A node lies on the bound, so the claim after the next one needs no interpolation.
    varies = repair.removes == "virtual age" and not (repair.renews or repair.as_old)
    return radau_nodes(count if varies else 1, 1.0)
