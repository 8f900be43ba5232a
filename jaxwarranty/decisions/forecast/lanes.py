"""Follows sampled units from their sale, through their recorded past, to the end of a forecast."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.forecast.cases import Past, Sample
from jaxwarranty.decisions.forecast.fleet import MOST_EVENTS
from jaxwarranty.decisions.forecast.moments import ROUNDING, NoAnswer, not_a_number
from jaxwarranty.model.repair.base import Item
from jaxwarranty.model.rules import Point
from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.calculus import hazard_given_failure
from jaxwarranty.numerics.types import Array, Number
from jaxwarranty.runtime.batches import in_batches
from jaxwarranty.runtime.compile_cache import Static, kept
from jaxwarranty.solvers.grid.ahead.state import from_sale_to_today, priced_today
from jaxwarranty.solvers.monte_carlo.divergence import Watch, watch_claim
from jaxwarranty.solvers.monte_carlo.events import (
    Draws,
    next_event,
    paid_claims,
    scheduled_wait,
    with_logbook,
)
from jaxwarranty.solvers.monte_carlo.item import Simulator
from jaxwarranty.solvers.result import Status

# The compiled steps of a unit's life, applied to any number of lanes held in NumPy arrays.


ByLane: TypeAlias = Annotated[Array, "lanes"]

_BATCH = 2048
"""Every call takes this many lanes, so each step compiles once."""


def take_lanes(tree: Any, lanes: np.ndarray) -> Any:
    return jax.tree.map(lambda column: column[lanes], tree)


def put_lanes(tree: Any, lanes: np.ndarray, values: Any) -> None:
    for column, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        column[lanes] = value


class Stepper(NamedTuple):
    """`steps(step, item, ...)` runs one of the functions below."""

    warranty: Warranty
    slots: int

    def __call__(self, step: Callable[..., Any], item: Item, *columns: Any) -> Any:
        def program(batch: Any, _: np.ndarray) -> Any:
            return _run(Static((step, self.slots)), self.warranty, *batch)

        return in_batches(program, (item, *columns), _BATCH)


@kept
def _run(task: Static, warranty: Warranty, *columns: Any) -> Any:
    step, slots = task.value
    results = step(warranty, Simulator(warranty, slots), *columns)
    return jax.tree.map(lambda x: x if jnp.ndim(x) else jnp.full(_BATCH, x), results)


def sell(warranty: Warranty, simulator: Simulator, item: Item) -> tuple[Item, jax.Array]:
    """A new item with its memory, and the age that a fresh cover lasts at most."""
    ray = (*simulator.on_all_axes(item, (jnp.ones_like(item.position[0]),)), 0.0, 0.0)
    reach = 1 / warranty.coverage.share_used(*ray[: warranty.coverage.axes])
    return with_logbook(warranty, item._replace(memory=simulator.first_memory(item))), reach


def cumulative_hazard(_: Warranty, simulator: Simulator, item: Item, gap: Point) -> jax.Array:
    """−log P(the next gap exceeds `gap` on every axis)."""
    return simulator.hazard_ahead(item, gap) - simulator.hazard_ahead(
        item, tuple(0 * x for x in gap)
    )


def next_gap(_: Warranty, simulator: Simulator, item: Item, levels: Point) -> Point:
    return simulator.next_gap(item, levels)


class Densities(NamedTuple):
    """Of a gap. The last two are for a lifetime with several axes."""

    log_of_age: ByLane
    log_of_both: ByLane | None = None
    usage_level: ByLane | None = None
    """The level at which `next_gap` would draw this usage."""


def densities(_: Warranty, simulator: Simulator, item: Item, gap: Point) -> Densities:
    given = partial(hazard_given_failure, lambda *point: simulator.hazard_ahead(item, point))
    zeros = tuple(0 * x for x in gap)
    base = given(0, *zeros)
    of_age = given(1, gap[0], *zeros[1:])
    if len(gap) == 1:
        return Densities(base - of_age)
    both = *gap[:2], *zeros[2:]
    return Densities(base - of_age, base - given(2, *both), given(1, *both) - of_age)


def service_wait(warranty: Warranty, _: Simulator, item: Item) -> jax.Array:
    assert warranty.maintenance is not None
    return scheduled_wait(warranty.maintenance, item)


def since_sale(item: Item) -> Any:
    """The time at which the item runs again after its last event."""
    return item.position[0] if item.logbook is None else item.position[0] + item.logbook.downtime


class Variates(NamedTuple):
    """An event's random numbers: two uniform ones, and a gamma factor for each kind of amount."""

    chance: ByLane
    duration: ByLane
    factor: ByLane
    service_factor: ByLane


class Event(NamedTuple):
    """See `Happening`."""

    item: Item
    watch: Watch
    age: Any
    """Since the sale."""
    cost: ByLane
    """Its mean value today."""
    amount: ByLane
    """The same, with the gamma factor that it drew."""
    covered: Any
    paid: Any
    is_service: Any
    hazard: ByLane
    """That which the item ran up to a service."""
    endless: ByLane
    forgot: ByLane | bool


def event(
    warranty: Warranty,
    simulator: Simulator,
    old: Item,
    watch: Watch,
    gap: Point,
    wait: ByLane,
    variates: Variates,
    today: ByLane,
) -> Event:
    """Takes an item, `today` old, through a failure after `gap` or a service after `wait`."""
    maintenance = warranty.maintenance
    draws = Draws(variates.chance)
    if warranty.repair_time is not None and (law := warranty.repair_time.law) is not None:
        draws = draws._replace(duration=law.inverse_hazard(-jnp.log1p(-variates.duration)))
    happen = partial(next_event, priced_today(warranty, today), simulator, old, gap, wait=wait)
    outcome = happen(draws)
    amount = happen(
        draws._replace(factor=variates.factor, service_factor=variates.service_factor)
    ).cost
    new = outcome.mended.item
    age = outcome.position[0]
    hazard = jnp.zeros(())
    to_today = from_sale_to_today(warranty.cost, today, age)
    if maintenance is not None:
        of_service = from_sale_to_today(maintenance.cost, today, age)
        to_today = jnp.where(outcome.is_service, of_service, to_today)
        hazard = simulator.hazard_ahead(old, (wait,)) - simulator.hazard_ahead(old, old.survived)
    watch, endless = watch_claim(warranty, simulator, watch, old, new, gap)
    values = outcome.cost * to_today, amount * to_today
    kind = outcome.covered, outcome.paid, outcome.is_service
    return Event(new, watch, age, *values, *kind, hazard, endless, outcome.mended.forgot)


# Lanes, their random numbers, and their events. A lane is one possible life of a unit.


FIRST, UNSEEN, SECOND, LAST_CLAIM, EVEN_STREAMS = range(5)
"""The streams that matter most, which are quasi-random, and their number."""
DURATIONS, SERVICES = 2**20, 2**21
"""Further streams count from these: up for the events to come, and down for the past ones."""
Uniforms = Callable[[int], np.ndarray]
"""A stream's uniform numbers: a row for each of three axes and one for the rule, by lane."""


class MemoryTooShort(NoAnswer):
    pass


class Lanes(NamedTuple):
    """Sampled units, one case each. Ages are by lane."""

    sample: Sample
    hidden: np.ndarray
    """Whether the unit's past leaves its state in doubt."""
    known: np.ndarray
    """The age up to which all its claims are in the file."""
    end: np.ndarray
    """Its age when the forecast ends, or when it was retired."""


def new_watch(item: Item) -> Watch:
    return Watch(tuple(0 * x for x in item.position), 0 * item.claims, 0 * item.claims)


def levels_of(uniforms: np.ndarray, item: Item) -> Point:
    return tuple(-np.log1p(-uniforms[: len(item.position)]))


def take_event(steps: Stepper, item: Item, *rest: Any) -> Event:
    outcome: Event = steps(event, item, *rest)
    if (outcome.forgot & outcome.covered).any():
        raise MemoryTooShort(
            Status.INACCURATE, "A unit has too many repairs to remember; set max_claims."
        )
    return outcome


def past_event(
    steps: Stepper,
    item: Item,
    gap: Point,
    chance: np.ndarray,
    duration: Number = 0.5,
    wait: Number = np.inf,
) -> Event:
    """An event whose price is of no interest."""
    zero = 0 * chance
    variates = Variates(chance, zero + duration, zero + 1, zero + 1)
    return take_event(steps, item, new_watch(item), gap, zero + wait, variates, zero)


# When lanes are serviced: as the file records it, or else by the schedule.


def wait_for_service(steps: Stepper, lanes: Lanes, item: Item, which: np.ndarray) -> np.ndarray:
    """How long the lanes `which` run until their next service. `item` holds just those.

    Once its recorded services are over, a unit joins the schedule from today. That changes its
    logbook, since the services that it missed are not made up for.
    """
    maintenance = steps.warranty.maintenance
    book = item.logbook
    fleet, units, cases, _ = lanes.sample
    if maintenance is None or book is None:
        return np.full(len(which), np.inf)
    wait = steps(service_wait, item)
    if fleet.serviced is None:
        return wait
    pending = book.services < units.services[which]
    now = since_sale(item)
    today = lanes.sample.age[which]
    while not maintenance.restarts and (missed := ~pending & is_by(now + wait, today)).any():
        book.services[missed] += 1
        wait = steps(service_wait, item)
    row = np.where(pending, units.first_service[which] + book.services, 0)
    recorded = np.maximum(fleet.serviced[row] - cases.shelved[which] - now, 0)
    return np.where(pending, recorded, np.maximum(wait, today * (1 + 4 * ROUNDING) - now))


def is_by(age: Array, limit: np.ndarray) -> np.ndarray:
    """Whether `age` is no later than `limit`, but for rounding."""
    return age <= limit + ROUNDING * abs(limit)


def serve_until(
    steps: Stepper, lanes: Lanes, item: Item, which: np.ndarray, age: np.ndarray, uniforms: Uniforms
) -> np.ndarray:
    """Takes the lanes `which` of `item` through their services up to `age`, with no failure.

    Returns the hazard that all lanes ran up to their last service.
    """
    hazard = np.zeros(len(lanes.known))
    units = lanes.sample.units
    skips = steps.warranty.maintenance is not None and steps.warranty.maintenance.may_skip
    while steps.warranty.maintenance is not None and which.size:
        old = take_lanes(item, which)
        wait = wait_for_service(steps, lanes, old, which)
        put_lanes(item, which, old)
        which, age, old, wait = take_lanes(
            (which, age, old, wait), is_by(since_sale(old) + wait, age)
        )
        if not which.size:
            break
        number = old.logbook.services
        chance = np.zeros(len(which))
        for nth in np.unique(number) if steps.warranty.maintenance.repair.rule.lottery else ():
            chance[number == nth] = uniforms(SERVICES + int(nth))[0, which[number == nth]]
        service = past_event(steps, old, (2 * wait + 1,), chance, wait=wait)
        # The schedule ends with the cover.
        goes_on = service.covered | (number < units.services[which])
        which, age, old, service = take_lanes((which, age, old, service), goes_on)
        put_lanes(item, which, service.item)
        hazard[which] += service.hazard
        if skips and which.size:  # the time since the last service that was done counts later
            before, after = (steps(cumulative_hazard, x, x.survived) for x in (old, service.item))
            hazard[which] += before - after
    return hazard


# Follows one component of sampled units from their sale to today.
#
# A lane draws what is unknown of its unit's past, and is weighted by how likely that makes what was
# seen.


class Today(NamedTuple):
    item: Item
    log_likelihood: np.ndarray
    """Of the unit's past, but for a constant of the unit's."""
    chance: np.ndarray
    """That of a failure before the end, given that past; 1 where there are services."""
    window: np.ndarray
    """The same, if the unit has also had no failure outside the cover."""


def bring_to_today(
    steps: Stepper, lanes: Lanes, traits: Traits, past: Past, uniforms: Uniforms
) -> Today:
    warranty = steps.warranty
    units = lanes.sample.units
    size = len(lanes.known)
    inside_only = lanes.sample.fleet.inside_only
    everyone = np.arange(size)
    zeros = (np.zeros(size),) * warranty.repair_axes
    none = np.zeros(size, int)
    new = Item(zeros, zeros, tuple(x + 1 for x in zeros), zeros, none, none, traits)
    item, reach = steps(sell, new)
    unwatched = 0.0
    if units.entry.any():
        serve_until(steps, lanes, item, everyone, units.entry, uniforms)
        gap = np.maximum(units.entry - item.position[0], 0), *zeros[1:]
        unwatched = steps(cumulative_hazard, item, gap)
    log_claims, under_cover = _replay(steps, item, lanes, past, uniforms)
    spent = np.asarray(paid_claims(item)) >= (warranty.claim_limit or np.inf)
    until = np.minimum(lanes.known, np.where(spent, 0.0, reach)) if inside_only else lanes.known
    log_claims -= serve_until(steps, lanes, item, everyone, until, uniforms)

    # From here on, ages count from the end of the last repair or service.
    left = reach if warranty.coverage.renewing else np.maximum(reach - item.position[0], 0)
    left = np.where(spent, 0.0, left)
    run = np.maximum(lanes.known - since_sale(item), 0)
    others = zeros[1:]
    if others:
        usage = units.usage * np.clip(lanes.known / np.maximum(lanes.sample.age, 1e-300), 0, 1)
        # A usage that was drawn for a claim cannot exceed a later reading.
        log_claims[lanes.hidden & (item.position[1] > units.usage * (1 + ROUNDING))] = -np.inf
        others = (np.fmax(usage - item.position[1], 0), *others[1:])
    watched = np.minimum(run, left) if inside_only else run
    end = np.maximum(np.minimum(lanes.end - since_sale(item), left), watched)
    behind, ahead = (steps(cumulative_hazard, item, (x, *others)) for x in (watched, end))
    log_no_claim = -behind
    unsure = np.flatnonzero(np.isnan(units.usage) & (run > 0))
    if others and inside_only and warranty.coverage.axes > 1 and unsure.size:
        stream = uniforms(UNSEEN)[:, unsure]
        log_no_claim[
            unsure[_failed_outside(steps, take_lanes(item, unsure), behind[unsure], stream)]
        ] = 0
    with np.errstate(invalid="ignore"):
        window = np.ones(size) if warranty.maintenance else -np.expm1(behind - ahead)
        chance = np.where(under_cover & (end > run), np.exp(-behind - log_no_claim) * window, 0.0)
    if np.isnan(chance).any():
        raise not_a_number()
    log_likelihood = log_claims + log_no_claim + unwatched
    return Today(item._replace(survived=(run, *others)), log_likelihood, chance, window)


def _failed_outside(
    steps: Stepper, item: Item, behind: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """Whether a failure before today, had there been one, would have gone unreported."""
    levels = levels_of(np.r_[[uniforms[0] * -np.expm1(-behind)], uniforms[1:]], item)
    gap = steps(next_gap, item, levels)
    return ~past_event(steps, item, gap, uniforms[3]).covered


def _replay(
    steps: Stepper, item: Item, lanes: Lanes, past: Past, uniforms: Uniforms
) -> tuple[np.ndarray, np.ndarray]:
    """Takes `item` through its past claims. Returns their log likelihood, and who is covered."""
    sample = lanes.sample
    size = len(lanes.known)
    log_likelihood = np.zeros(size)
    under_cover = np.ones(size, bool)
    latest = np.zeros(size)
    for number, rows in enumerate(past.rows):
        which = past.cases[: len(rows)]
        age = sample.claim_ages(past, number)
        more = len(past.rows[number + 1]) if number + 1 < len(past.rows) else 0
        last = np.arange(len(rows)) >= more
        usage = sample.fleet.history.usage[rows]
        apart = age > latest[which] * (1 + 1e-12)
        if steps.warranty.repair.as_old and len(item.position) == 1:
            apart |= age > 0  # a same-day repeat then tells of the unit's traits like any claim
        latest[which] = age
        repeats = which[~apart]
        item.claims[repeats] += 1
        if item.logbook is not None and steps.warranty.coverage.after is not None:
            item.logbook.unpaid[repeats] += ~item.logbook.extended[repeats]
        which, age, usage, last = (x[apart] for x in (which, age, usage, last))
        if not which.size:
            continue
        before = age * (1 - 4 * ROUNDING)  # a failure comes before a service at the same age
        log_likelihood -= serve_until(steps, lanes, item, which, before, uniforms)
        old = take_lanes(item, which)
        running, too_soon = _running_age(steps.warranty, old, age)
        log_likelihood[which[too_soon]] = -np.inf
        stream = np.where(last, uniforms(LAST_CLAIM)[:, which], uniforms(-1 - number)[:, which])
        gap = tuple(x - at for x, at in zip((running, usage, np.nan), old.position, strict=False))
        gap = (np.maximum(gap[0], 1e-12 * age), *gap[1:])
        if (hidden := np.flatnonzero(lanes.hidden[which])).size:
            filled, log_density = _fill_in(
                steps, take_lanes(old, hidden), take_lanes(gap, hidden), stream[::-1, hidden]
            )
            put_lanes(gap, hidden, filled)
            log_likelihood[which[hidden]] += log_density
        gap = tuple(np.maximum(x, 0) for x in gap)
        duration = uniforms(DURATIONS - 1 - number)[0, which] if steps.warranty.repair_time else 0.5
        claim = past_event(steps, old, gap, stream[0], duration)
        put_lanes(item, which, claim.item)
        under_cover[which] &= claim.covered
    possible = under_cover | (not sample.fleet.inside_only)
    return np.where(possible, log_likelihood, -np.inf), under_cover


def _running_age(warranty: Warranty, item: Item, age: np.ndarray) -> tuple[ByLane, np.ndarray]:
    """The item's own age at a claim `age` after the sale, and whether its lane is ruled out.

    A claim cannot come while the item is down. A repair of fixed duration is cut short to allow it.
    """
    if item.logbook is None or warranty.repair_time is None:
        return age, np.zeros(len(age), bool)
    over = np.maximum(since_sale(item) - age, 0)
    item.logbook.downtime[:] -= over
    return age - item.logbook.downtime, (over > ROUNDING * age) & (
        warranty.repair_time.law is not None
    )


def _fill_in(
    steps: Stepper, item: Item, gap: Point, uniforms: np.ndarray
) -> tuple[Point, np.ndarray]:
    """A past gap with its unknown coordinates drawn, and the log density of the known ones."""
    density = steps(densities, item, tuple(np.fmax(x, 0) for x in gap))
    if len(gap) == 1:
        return gap, density.log_of_age
    known = ~np.isnan(gap[1])
    levels = levels_of(uniforms, item)
    to_age = steps(cumulative_hazard, item, (gap[0], *(0 * gap[0] for _ in gap[1:])))
    to_usage = np.where(known, np.nan_to_num(density.usage_level, posinf=0), levels[1])
    drawn = steps(next_gap, item, (to_age, to_usage, *levels[2:]))
    log_density = np.where(known, density.log_of_both, density.log_of_age)
    filled = tuple(np.where(np.isnan(x), y, x) for x, y in zip(gap, drawn, strict=True))
    return filled, np.where(gap[1] < 0, -np.inf, log_density)


# Follows one component of sampled units from today to the forecast's end.
#
# A lane's next failure is forced to fall before the end, and it carries the exact chance of that,
# so rare claims need no more lanes than common ones. A lane with services needs its whole life
# followed, so nothing is forced there.


class Payments(NamedTuple):
    """One event for each of the `lanes`. Costs are discounted to today."""

    lanes: np.ndarray
    age: np.ndarray
    is_service: np.ndarray
    cost: ByLane
    """The mean of its amount."""
    amount: ByLane


def future_payments(
    steps: Stepper, lanes: Lanes, start: Today, uniforms: Uniforms, random: np.random.Generator
) -> Iterator[Payments]:
    """Each next claim or service in turn. Unreported claims come first."""
    warranty = steps.warranty
    which = np.flatnonzero(start.chance > 0)
    today = lanes.sample.age
    item = take_lanes(start.item, which)
    left = np.full(len(which), np.nan)
    watch = new_watch(item)
    limit = warranty.claim_limit or np.inf
    for number in range(MOST_EVENTS):
        if not which.size:
            return
        stream = uniforms((FIRST, SECOND)[number] if number < 2 else EVEN_STREAMS + number)
        stream = stream[:, which]
        if number == 0:
            stream[0] *= start.window[which]
        # What a service leaves of a level is still exponential. So one even number decides a
        # failure, however many services come before it.
        level, *others = levels_of(stream, item)
        level = np.where(np.isnan(left), level, left)
        gap = steps(next_gap, item, (level, *others))
        wait = wait_for_service(steps, lanes, item, which)
        duration = uniforms(DURATIONS + number)[0, which] if warranty.repair_time else stream[3]
        variates = Variates(stream[3], duration, *_factors(steps, random, len(which)))
        outcome = take_event(steps, item, watch, gap, wait, variates, today[which])
        forced = number == 0 and warranty.maintenance is None
        made = outcome.covered & (is_by(outcome.age, lanes.end[which]) | forced)
        if np.isnan(gap).any() or not np.isfinite(outcome.cost[made]).all():
            raise not_a_number()
        if (outcome.endless & made).any():
            raise NoAnswer(
                Status.DIVERGES,
                "Some units fail without end inside the coverage, so the expected claims are "
                "infinite. Set max_claims on the coverage.",
            )
        paid = made & outcome.paid & ~(outcome.is_service & is_by(outcome.age, today[which]))
        yield take_lanes(
            Payments(which, outcome.age, outcome.is_service, outcome.cost, outcome.amount), paid
        )
        left = np.where(outcome.is_service, np.maximum(level - outcome.hazard, 0), np.nan)
        goes_on = made & (np.asarray(paid_claims(outcome.item)) < limit)
        which, item, watch, left = take_lanes((which, outcome.item, outcome.watch, left), goes_on)
    raise NoAnswer(
        Status.INACCURATE,
        f"A unit was still covered after {MOST_EVENTS:,} claims and services. Set max_claims on "
        "the coverage, or service less often.",
    )


def _factors(steps: Stepper, random: np.random.Generator, size: int) -> Iterator[np.ndarray]:
    """Gamma factors of mean 1, on a claim's amount and on a service's."""
    for priced in steps.warranty, steps.warranty.maintenance:
        spread = float(priced.cost.variation or 0) ** 2 if priced else 0.0
        yield random.gamma(1 / spread, spread, size) if spread else np.ones(size)


def outlives(steps: Stepper, start: Today, which: np.ndarray, age: np.ndarray) -> np.ndarray:
    """The chance that these lanes of a competing mode go on from today to `age`."""
    item = take_lanes(start.item, which)
    until = np.maximum(age - item.position[0], item.survived[0])
    then, now = (steps(cumulative_hazard, item, (x,)) for x in (until, item.survived[0]))
    return np.exp(now - then)
