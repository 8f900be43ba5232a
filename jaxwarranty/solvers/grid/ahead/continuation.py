"""An item's next claim from a known state: its hazard, its repair and its price."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.repair.base import Item, Mended
from jaxwarranty.model.rules import Failure
from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float, slope
from jaxwarranty.numerics.polynomials import einsum
from jaxwarranty.solvers.grid.ahead.services import last_serviced
from jaxwarranty.solvers.grid.ahead.state import (
    Lag,
    State,
    from_sale_to_today,
    leaves_at,
    own_hazard,
    priced_today,
    within,
)

_LEAST_STRETCH = 1e-12
"""A stretch of 0 would divide by 0."""


def _as_item(state: State) -> Item:
    claims, zone = (jnp.round(x).astype(int) for x in (state.claims, state.zone))
    points = (state.repaired,), (state.virtual,), (state.stretch,), (0.0,)
    return Item(*points, claims, zone, Traits(state.rate), state.memory)


def hazard_at(warranty: Warranty, state: State, age: Any) -> jax.Array:
    """H at a real age but for a constant, with no failure since the last repair.

    It is that of an item whose hazard factor is 1.
    """
    state, taken_back = last_serviced(warranty, state, age)
    gap = jnp.where(age > state.repaired, age - state.repaired, 0.0)
    if warranty.repair.reshapes_hazard:
        return warranty.repair.hazard_ahead(warranty.lifetime, _as_item(state), (gap,))
    return own_hazard(warranty, state, state.virtual + gap / state.stretch) + taken_back


def last_covered(warranty: Warranty, state: State) -> jax.Array:
    """The latest age at which the next failure counts."""
    if not warranty.coverage.renewing:
        return state.end
    lapses = state.repaired + leaves_at(warranty.coverage, state.rate)
    return jnp.where(lapses < state.end, lapses, state.end)


def has_phases(warranty: Warranty) -> bool:
    """Whether the degree follows the phases of a bathtub hazard."""
    return "phase" in (warranty.repair.rule.reads or ())


def phase_ends(warranty: Warranty, state: State) -> jax.Array:
    """The age at which a bathtub's falling phase ends, if all repairs till then are minimal."""
    return state.repaired + warranty.lifetime.early_end - state.virtual  # type: ignore[attr-defined]


def jump_count(warranty: Warranty) -> int:
    zones = warranty.repair.rule.zone_degrees
    count = has_phases(warranty) + (warranty.coverage.after is not None)
    return count + (0 if zones is None else len(zones) + 1)


def jumps(warranty: Warranty, state: State) -> list[jax.Array]:
    """The `jump_count` ages at which a claim's price or repair changes abruptly."""
    rule, found = warranty.repair.rule, []
    if has_phases(warranty):
        found.append(phase_ends(warranty, state))
    if warranty.coverage.after is not None:
        found.append(leaves_at(warranty.coverage.after, state.rate, state.down))
    if rule.zone_degrees is not None:
        for corner in rule.corners(warranty.lifetime.axes):
            by_usage = corner[-1] / state.rate
            found.append(jnp.where(by_usage < corner[0], by_usage, corner[0]))
    return found


def paid_from(warranty: Warranty, state: State) -> jax.Array:
    """The age beyond which the next failure is paid for."""
    if (before := warranty.coverage.after) is None:
        return as_float(-jnp.inf)
    ends = leaves_at(before, state.rate, state.down)
    return jnp.where(state.claims + 0.5 < (before.max_claims or jnp.inf), ends, -jnp.inf)


class Outcome(NamedTuple):
    """One way in which a failure may be repaired."""

    chance: Any
    state: State
    amounts: Any
    """(3, …): 1 if it is paid for, its value today, and that value's mean square."""
    restarts: Any
    """Whether the wait for a service starts afresh."""


def _repairs(warranty: Warranty, item: Item, failure: Failure) -> list[tuple[Any, Mended]]:
    repair, (virtual,), (gap,), (old,) = warranty.repair, item.virtual, failure.gap, item.scale
    if (lottery := repair.rule.lottery) is None:
        return [(1.0, repair.mend(warranty.lifetime, item, failure))]

    def at(degree: float) -> Mended:
        left, scale = (
            repair.next_virtual(virtual, gap, degree),
            repair.next_scale(old, degree),
        )
        after = item._replace(virtual=(left,), scale=(scale,))
        return Mended(after, (degree,), (repair.wear(virtual, gap),))

    return [(chance, at(degree)) for chance, degree in lottery]


def outcomes(warranty: Warranty, state: State, age: Any) -> list[Outcome]:
    """Of a failure at `age`. There is one, unless the rule tosses a coin."""
    state, _ = last_serviced(warranty, state, age)
    item, gap = _as_item(state), jnp.where(age > state.repaired, age - state.repaired, 0.0)
    position, gaps = ((x, state.rate * x)[: warranty.lifetime.axes] for x in (age, gap))
    failure = Failure(item.claims + 1, position, item.virtual, (gap,), item.zone, 0.5)
    cost = priced_today(warranty, state.age if state.down is None else state.age + state.down).cost
    paid = True if warranty.coverage.after is None else age > paid_from(warranty, state)
    to_today, found = from_sale_to_today(warranty.cost, state.age, age), []
    for chance, (new, degree, wear, _) in _repairs(warranty, item, failure):
        after = state._replace(
            repaired=age,
            virtual=new.virtual[0],
            stretch=jnp.maximum(new.scale[0], _LEAST_STRETCH),
            claims=state.claims + 1,
            zone=as_float(new.zone),
            memory=new.memory,
        )
        claim = warranty.claim(position, gaps, degree, wear, failure.number)
        value = cost.present_value(claim) + warranty.downtime_charge(age)
        amounts = jnp.broadcast_arrays(
            1.0, value * to_today, cost.mean_square(claim) * to_today**2, gap, paid
        )
        services = warranty.maintenance
        restarts = services is not None and services.restarted_by(warranty.repair, degree[0])
        found.append(Outcome(chance, after, paid * jnp.stack(amounts[:3]), restarts))
    return found


def mean_amounts(warranty: Warranty, state: State, age: Any) -> jax.Array:
    """`Outcome.amounts`, averaged over the outcomes."""
    return as_float(sum(x.chance * x.amounts for x in outcomes(warranty, state, age)))


class Spell(NamedTuple):
    """A stretch of an item's past without a reported claim, at a hazard factor of 1."""

    reported: Any
    """The hazard that it ran, of a claim that would be in the file by now."""
    unreported: Any
    """The same for a claim that would not be."""
    log_hazard: Any
    """At its end. This and the rest are for a spell that ends in a claim."""
    left: dict[str, Any]
    """The fields of a `State` that the repair set."""
    chance: Any
    """That the repair left this state, and not a new item."""
    paid: Any
    restarts: Any


def exposure(warranty: Warranty, lag: Lag | None, items: tuple[State, Any]) -> tuple[Any, Any]:
    """A `Spell`'s reported and unreported hazard alone."""
    state, entry = items
    start = jnp.where(entry > state.repaired, entry, state.repaired)
    end = jnp.where(state.end > start, state.end, start)
    if lag is None:
        run = jnp.diff(hazard_at(warranty, state, jnp.stack([start, end])), axis=0)[0]
        return run, jnp.zeros_like(run)
    ages = jnp.concatenate([start[None], within(state.age + lag.edges[:, None], start, end)])
    hazards = hazard_at(warranty, state, ages)
    unreported = einsum("s,si->i", lag.unreported, jnp.diff(hazards[1:], axis=0))
    return hazards[-1] - hazards[0] - unreported, unreported


def spell(warranty: Warranty, lag: Lag | None, items: tuple[State, Any]) -> Spell:
    """From each item's last repair, or its entry into the records if later, to `state.end`."""
    state, end = items[0], items[0].end
    rate = slope(lambda age: hazard_at(warranty, state, age), end)
    chance, after, amounts, restarts = outcomes(warranty, state, end)[-1]
    # A repeat on the same day is no further repair, and tells nothing of the hazard.
    apart = end > state.repaired
    possible = apart & (rate > 0)
    log_hazard = jnp.where(possible, jnp.log(jnp.where(possible, rate, 1.0)), -jnp.inf)
    names = "virtual", "stretch", "zone", *["memory"] * (state.memory is not None)
    return Spell(
        *exposure(warranty, lag, items),
        jnp.where(apart, log_hazard, 0.0),
        {name: jnp.where(apart, getattr(after, name), getattr(state, name)) for name in names},
        jnp.where(apart, chance, 1.0),
        amounts[0],
        apart & restarts,
    )


def next_claim(warranty: Warranty, setting: tuple, state: State) -> tuple[jax.Array, jax.Array]:
    """For each step between `times` from today: the hazard in it, and a failure's mean amounts.

    They are (steps, items) and (3, steps, items), given no failure since the last repair.
    `setting` holds the times, and the share of the failures that end the wait for the next claim.
    """
    times, ending = setting
    ages = within(state.age + times[:, None], state.repaired, last_covered(warranty, state))
    hazards = state.hazard * jnp.diff(hazard_at(warranty, state, ages), axis=0)
    start, end = ages[:-1], ages[1:]
    if not (cuts := [*jumps(warranty, state), *state.services * (not warranty.cost.ignores_wear)]):
        return hazards, mean_amounts(warranty, state, (start + end) / 2)
    points = jnp.sort(jnp.stack([start, *(within(x, start, end) for x in cuts), end]), axis=0)
    run = hazard_at(warranty, state, points)
    lasts = jnp.exp(-ending * state.hazard * ((run[1:] + run[:-1]) / 2 - run[0]))
    parts = jnp.diff(run, axis=0) * lasts
    parts = jnp.where(parts.sum(axis=0) > 1e-15, parts, 1.0)
    amounts = mean_amounts(warranty, state, (points[1:] + points[:-1]) / 2)
    return hazards, (amounts * parts).sum(axis=1) / parts.sum(axis=0)
