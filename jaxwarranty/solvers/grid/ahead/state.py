"""Items that fail along the age axis, as a forecast finds them today.

Here and in the modules that build on this one, a warranty's lifetime is a `core`, and items lie
along the last dimension.
"""

from types import ModuleType
from typing import Annotated, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxwarranty.model.cost import Cost
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.maintenance import SKIP, Maintenance, is_inside
from jaxwarranty.model.paths import set_paths
from jaxwarranty.model.repair.base import Item, Mended
from jaxwarranty.model.rules import Failure
from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float, slope
from jaxwarranty.numerics.polynomials import einsum
from jaxwarranty.numerics.types import Array, Number

ByItem: TypeAlias = Annotated[Array, "*sources items"]

NO_SERVICE = -1.0
"""Stands for the age of a service that an item does not have."""


class State(NamedTuple):
    """Items with known traits, just after their last repair or their sale. All are (items,)."""

    age: ByItem
    """Today; negative before the sale."""
    end: ByItem
    """The age at which its claims stop counting."""
    rate: ByItem
    hazard: ByItem
    """Its factor on the hazard."""
    scale: ByItem
    """Its factor on the length of life."""
    repaired: ByItem
    """The age at the last repair."""
    virtual: ByItem
    stretch: ByItem
    """The factor on its gaps that repairs have left."""
    claims: ByItem
    """Under an extended cover with a claim limit, only those that count toward it."""
    zone: ByItem
    """What its rule remembers."""
    memory: ByItem | None = None
    """What a repair that reshapes the hazard remembers."""
    down: ByItem | None = None
    """The time that its repairs take, the last one's included. Every age here leaves it out."""
    services: tuple[ByItem, ...] = ()
    """The ages at all its services, past and to come, in order."""
    tosses: tuple[ByItem, ...] = ()
    """Where a coin sets a service's degree: the `Failure.chance` that each of those drew."""


class Lag(NamedTuple):
    """The reporting lag, as steps of the past."""

    edges: Array
    """(steps + 1,): times from today, rising to 0."""
    unreported: Array
    """(steps,): the share of each step's claims that is not reported yet."""


def baseline_hazard(warranty: Warranty, state: State, virtual: Number) -> jax.Array:
    """H at the age `virtual` of an item whose hazard factor is 1."""
    life = warranty.lifetime.for_item(Traits(state.rate)).margin(0)
    return life.cumulative_hazard(virtual / state.scale)


def within(age: Number, low: Number, high: Number) -> jax.Array:
    # `where`, because `clip` halves the gradient at the ends.
    age = jnp.where(age < high, age, high)
    return jnp.where(age > low, age, low)


def leaves_at(coverage: Coverage, rate: Number, down: Number | None = None) -> Array:
    """The age at which an item used at `rate` leaves a region, after so long in repair."""
    age = 1 / coverage.share_used(*(jnp.ones_like(rate), rate)[: coverage.axes])
    return age if down is None else shortened(jnp, coverage, age, down)


def shortened(xp: ModuleType, coverage: Coverage, age: Array, down: Number) -> Array:
    """`leaves_at` for a box or a slanted region, from its value for an item that is never down."""
    left = coverage.limits[0] - down
    return age * left / coverage.limits[0] if coverage.slanted else xp.where(age < left, age, left)


def priced_today(warranty: Warranty, today: Number) -> Warranty:
    """The warranty whose prices `from_sale_to_today` turns into those of an item `today` old.

    That takes out the inflation since the sale. A deductible and a cap are fixed sums, so they are
    raised by it beforehand.
    """
    costs = {"cost": warranty.cost}
    sums = {}
    if warranty.maintenance is not None:
        costs["maintenance.cost"] = warranty.maintenance.cost
    for path, cost in costs.items():
        for name, value in ("deductible", cost.deductible), ("cap", cost.cap):
            if value is not None and cost.inflation is not None:
                sums[f"{path}.{name}"] = value * jnp.exp(cost.inflation * today)
    return set_paths(warranty, sums) if sums else warranty


def from_sale_to_today(cost: Cost, today: Number, age: Number) -> jax.Array:
    """Turns the `charge` of a claim at `age` into its value for an item that is `today` old.

    A past claim has the prices of its day, and earns no interest while it waits to be reported.
    """
    inflation = 0.0 if cost.inflation is None else cost.inflation
    return jnp.exp(cost.discount_rate * jnp.minimum(age, today) - inflation * today)


# The services that an item has between one failure and the next, and what they cost.


def _degree_reads_state(maintenance: Maintenance) -> bool:
    rule = maintenance.repair.rule
    return rule.settles_at != 1 and not rule.reads_only("age", "position", "number", "chance")


def services_scale(warranty: Warranty) -> bool:
    """Whether any service keeps a share of the virtual age, whenever the last failure was."""
    if (maintenance := warranty.maintenance) is None:
        return True
    scales = maintenance.repair.as_new or maintenance.repair.removes == "virtual age"
    return scales and not _degree_reads_state(maintenance)


def failures_restart(warranty: Warranty) -> bool:
    """Whether a failure's repair may start the wait for a service afresh."""
    return bool(
        warranty.maintenance and warranty.maintenance.restarts and not warranty.repair.as_old
    )


def services_follow_failures(warranty: Warranty) -> bool:
    """Whether a service's date or price, or its being paid for, depends on the failures."""
    if (maintenance := warranty.maintenance) is None:
        return False
    before = warranty.coverage.after
    limited = warranty.claim_limit or (before and before.max_claims)
    by_state = _degree_reads_state(maintenance) or not maintenance.cost.ignores_wear
    return bool(limited) or by_state or failures_restart(warranty)


class Served(NamedTuple):
    """Each of `State.services` in turn, along the first dimension, if no failure comes first."""

    done: jax.Array
    """False for one that came before the last repair, or is skipped."""
    since: jax.Array
    """The age at the last repair or service, once this one's date has passed."""
    reached: jax.Array
    """The virtual age just before it."""
    left: jax.Array
    degree: Number
    wear: Number


def service_degree(warranty: Warranty, state: State, service: tuple, gap: Number) -> Number:
    """That of a service a `gap` after the event that left `state.virtual`; or `SKIP`.

    `service` is its number, its age and its toss.
    """
    assert warranty.maintenance is not None
    number, age, toss, virtual, gap, claims = jnp.broadcast_arrays(
        *service, state.virtual, gap, jnp.round(state.claims).astype(int)
    )
    position = (age, age * state.rate)[: warranty.lifetime.axes]
    date = Failure(number, position, (virtual,), (gap,), 0, toss)
    return warranty.maintenance.degree_at(date, claims)


def listed(state: State) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each service's number, age and toss, along a new first dimension."""
    ages = jnp.stack(jnp.broadcast_arrays(*state.services))
    numbers = jnp.arange(len(ages)).reshape(-1, *[1] * (ages.ndim - 1)) + 1
    return numbers, ages, jnp.stack(state.tosses) if state.tosses else 0.0 * numbers


def served(warranty: Warranty, state: State) -> Served:
    """A failure at a service's age comes first."""
    assert warranty.maintenance is not None
    effect = warranty.maintenance.repair

    def serve(last: tuple, service: tuple) -> tuple[tuple, Served]:
        since, virtual = last
        at = service[1]
        gap = jnp.where(due := at >= since, at - since, 0.0)
        degree = service_degree(warranty, state._replace(virtual=virtual), service, gap)
        done = due & (degree != SKIP)
        degree = effect.clip(degree) + 0 * gap
        gap = jnp.where(done, gap, 0.0)
        left = jnp.where(done, effect.next_virtual(virtual, gap, degree), virtual)
        after = Served(done, since + gap, virtual + gap, left, degree, effect.wear(virtual, gap))
        return (after.since, left), after

    services = listed(state)
    start = jnp.broadcast_arrays(state.repaired, state.virtual, services[1][0], state.rate)
    return jax.lax.scan(serve, tuple(map(as_float, start[:2])), services)[1]


def _lowered(warranty: Warranty, state: State, path: Served) -> jax.Array:
    """How far the services so far have lowered H."""
    each = baseline_hazard(warranty, state, path.reached) - baseline_hazard(
        warranty, state, path.left
    )
    return jnp.cumsum(each, axis=0)


def last_serviced(warranty: Warranty, state: State, age: Number) -> tuple[State, Number]:
    """The state after the last service before `age`, and how far the services have lowered H."""
    if warranty.maintenance is None or not state.services:
        return state, 0.0
    path = served(warranty, state)
    latest: tuple[Any, ...] = state.repaired, state.virtual, 0.0
    for later in zip(path.since, path.left, _lowered(warranty, state, path), strict=True):
        latest = tuple(jnp.where(later[0] < age, *pair) for pair in zip(later, latest, strict=True))
    return state._replace(repaired=latest[0], virtual=latest[1]), latest[2]


def service_amounts(
    warranty: Warranty, state: State, number: Number, age: Number, degree: Number, wear: Number
) -> jax.Array:
    """(3, …): 1, the value today of a service at `age`, and that value's mean square."""
    maintenance = priced_today(warranty, state.age).maintenance
    assert maintenance is not None
    position = (age, age * state.rate)[: warranty.lifetime.axes]
    cost = maintenance.cost
    claim = warranty.claim(position, position, (degree,), (wear,), number)
    to_today = from_sale_to_today(cost, state.age, age)
    amounts = 1.0, cost.present_value(claim) * to_today, cost.mean_square(claim) * to_today**2
    return jnp.stack(jnp.broadcast_arrays(*amounts, age)[:3])


def under_earlier_cover(warranty: Warranty, state: State, age: Number) -> jax.Array:
    """Whether a service at `age` is left to the cover that comes before."""
    if (before := warranty.coverage.after) is None:
        return jnp.zeros_like(age, bool)
    inside = is_inside(before.share_priced(age, age * state.rate))
    return inside & (state.claims + 0.5 < (before.max_claims or jnp.inf))


def next_services(
    warranty: Warranty, state: State, count: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each of the last `count` services: its age, H there, and its (2, …) count and value."""
    path = served(warranty, state)
    last = slice(len(state.services) - count, None)
    hazard = baseline_hazard(warranty, state, path.left) + _lowered(warranty, state, path)
    number = jnp.arange(count - len(hazard), count).reshape(-1, *[1] * (hazard.ndim - 1)) + 1
    amounts = service_amounts(warranty, state, number, path.since, path.degree, path.wear)
    return path.since[last], hazard[last], (path.done * amounts[:2])[:, last]


# An item's next claim from a known state: its hazard, its repair and its price.


_LEAST_STRETCH = 1e-12
"""A stretch of 0 would divide by 0."""


def _as_item(state: State) -> Item:
    claims, zone = (jnp.round(x).astype(int) for x in (state.claims, state.zone))
    points = (state.repaired,), (state.virtual,), (state.stretch,), (0.0,)
    return Item(*points, claims, zone, Traits(state.rate), state.memory)


def hazard_at(warranty: Warranty, state: State, age: Number) -> jax.Array:
    """H at a real age but for a constant, with no failure since the last repair.

    It is that of an item whose hazard factor is 1.
    """
    state, taken_back = last_serviced(warranty, state, age)
    gap = jnp.where(age > state.repaired, age - state.repaired, 0.0)
    if warranty.repair.reshapes_hazard:
        return warranty.repair.hazard_ahead(warranty.lifetime, _as_item(state), (gap,))
    return baseline_hazard(warranty, state, state.virtual + gap / state.stretch) + taken_back


def last_covered(warranty: Warranty, state: State) -> Array:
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


def jumps(warranty: Warranty, state: State) -> list[Array]:
    """The `jump_count` ages at which a claim's price or repair changes abruptly."""
    rule = warranty.repair.rule
    ages: list[Array] = []
    if has_phases(warranty):
        ages.append(phase_ends(warranty, state))
    if warranty.coverage.after is not None:
        ages.append(leaves_at(warranty.coverage.after, state.rate, state.down))
    if rule.zone_degrees is not None:
        for corner in rule.corners(warranty.lifetime.axes):
            by_usage = corner[-1] / state.rate
            ages.append(jnp.where(by_usage < corner[0], by_usage, corner[0]))
    return ages


def paid_from(warranty: Warranty, state: State) -> jax.Array:
    """The age beyond which the next failure is paid for."""
    if (before := warranty.coverage.after) is None:
        return as_float(-jnp.inf)
    ends = leaves_at(before, state.rate, state.down)
    return jnp.where(state.claims + 0.5 < (before.max_claims or jnp.inf), ends, -jnp.inf)


class Outcome(NamedTuple):
    """One way in which a failure may be repaired."""

    chance: Number
    state: State
    amounts: Array
    """(3, …): 1 if it is paid for, its value today, and that value's mean square."""
    restarts: Array | bool
    """Whether the wait for a service starts afresh."""


def _repairs(warranty: Warranty, item: Item, failure: Failure) -> list[tuple[Number, Mended]]:
    repair = warranty.repair
    (virtual,) = item.virtual
    (gap,) = failure.gap
    (old,) = item.scale
    if (lottery := repair.rule.lottery) is None:
        return [(1.0, repair.mend(warranty.lifetime, item, failure))]

    def at(degree: float) -> Mended:
        left = repair.next_virtual(virtual, gap, degree)
        scale = repair.next_scale(old, degree)
        after = item._replace(virtual=(left,), scale=(scale,))
        return Mended(after, (degree,), (repair.wear(virtual, gap),))

    return [(chance, at(degree)) for chance, degree in lottery]


def outcomes(warranty: Warranty, state: State, age: Array) -> list[Outcome]:
    """Of a failure at `age`. There is one, unless the rule tosses a coin."""
    state, _ = last_serviced(warranty, state, age)
    item = _as_item(state)
    gap = jnp.where(age > state.repaired, age - state.repaired, 0.0)
    position, gaps = ((x, state.rate * x)[: warranty.lifetime.axes] for x in (age, gap))
    failure = Failure(item.claims + 1, position, item.virtual, (gap,), item.zone, 0.5)
    cost = priced_today(warranty, state.age if state.down is None else state.age + state.down).cost
    paid = True if warranty.coverage.after is None else age > paid_from(warranty, state)
    to_today = from_sale_to_today(warranty.cost, state.age, age)
    ways = []
    for chance, (new, degree, wear, _) in _repairs(warranty, item, failure):
        after = state._replace(
            repaired=age,
            virtual=as_float(new.virtual[0]),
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
        ways.append(Outcome(chance, after, paid * jnp.stack(amounts[:3]), restarts))
    return ways


def mean_amounts(warranty: Warranty, state: State, age: Array) -> jax.Array:
    """`Outcome.amounts`, averaged over the outcomes."""
    return as_float(sum(x.chance * x.amounts for x in outcomes(warranty, state, age)))


class Spell(NamedTuple):
    """A stretch of an item's past without a reported claim, at a hazard factor of 1."""

    reported: ByItem
    """The hazard that it ran, of a claim that would be in the file by now."""
    unreported: ByItem
    """The same for a claim that would not be."""
    log_hazard: ByItem
    """At its end. This and the rest are for a spell that ends in a claim."""
    left: dict[str, Any]
    """The fields of a `State` that the repair set."""
    chance: ByItem
    """That the repair left this state, and not a new item."""
    paid: ByItem
    restarts: ByItem


def exposure(
    warranty: Warranty, lag: Lag | None, items: tuple[State, ByItem]
) -> tuple[ByItem, ByItem]:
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


def spell(warranty: Warranty, lag: Lag | None, items: tuple[State, ByItem]) -> Spell:
    """From each item's last repair, or its entry into the records if later, to `state.end`."""
    state = items[0]
    end = items[0].end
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


def next_claim(warranty: Warranty, setting: tuple, state: State) -> tuple[Array, Array]:
    """For each step between `times` from today: the hazard in it, and a failure's mean amounts.

    They are (steps, items) and (3, steps, items), given no failure since the last repair.
    `setting` holds the times, and the share of the failures that end the wait for the next claim.
    """
    times, ending = setting
    ages = within(state.age + times[:, None], state.repaired, last_covered(warranty, state))
    hazards = state.hazard * jnp.diff(hazard_at(warranty, state, ages), axis=0)
    start = ages[:-1]
    end = ages[1:]
    if not (cuts := [*jumps(warranty, state), *state.services * (not warranty.cost.ignores_wear)]):
        return hazards, mean_amounts(warranty, state, (start + end) / 2)
    points = jnp.sort(jnp.stack([start, *(within(x, start, end) for x in cuts), end]), axis=0)
    run = hazard_at(warranty, state, points)
    lasts = jnp.exp(-ending * state.hazard * ((run[1:] + run[:-1]) / 2 - run[0]))
    parts = jnp.diff(run, axis=0) * lasts
    parts = jnp.where(parts.sum(axis=0) > 1e-15, parts, 1.0)
    amounts = mean_amounts(warranty, state, (points[1:] + points[:-1]) / 2)
    return hazards, (amounts * parts).sum(axis=1) / parts.sum(axis=0)
