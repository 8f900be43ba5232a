"""Runs a model through given histories: the state before each event, and the hazard in between.

It asks of a repair only what `simulate` does, `mend` and `hazard_ahead`. So it follows any repair
whose effect the history tells.
"""

from typing import Annotated, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.part import UNIT, Number
from jaxwarranty.model.paths import Structure, entries
from jaxwarranty.model.repair.base import Item, Repair
from jaxwarranty.model.rules import Failure, Point
from jaxwarranty.model.traits import Traits
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.numerics.types import Array
from jaxwarranty.runtime.compile_cache import Static

Column: TypeAlias = Annotated[Array, "entries"]
"""One axis, whose entries the field's description names."""


class Events(NamedTuple):
    """Failures, services and ends of observation, in order of item and age. Each ends a spell.

    Attributes:
        first: whether it is its item's first.
        service: whether it is a service.
        number: among the item's failures, or among its services; from 1.
        position, gap: on each repair axis, since the sale and since the event before.
        slots: how many past repairs a repair's memory must hold.
    """

    first: Column
    service: Column
    number: Column
    position: tuple[Column, ...]
    gap: tuple[Column, ...]
    slots: Static = Static(0)


class Instants(NamedTuple):
    """Times at which to read the hazard.

    Attributes:
        event: the one that ends the spell.
        gap: the time since the spell began.
        claim: whether the log of the hazard is wanted, and not the cumulative hazard.
    """

    event: Column
    gap: Column
    claim: Column


class _RecordedFailure(Failure):
    """A failure in a history, which holds no random number."""

    @property
    def chance(self) -> Number:
        raise InputError(
            "this repair depends on chance, and the claims do not tell how it fell; use a repair "
            "that follows from a unit's history, such as kijima-2"
        )


def walk(
    lifetime: Lifetime,
    repair: Repair | None,
    service: Repair | None,
    events: Events,
    traits: Traits,
) -> Item:
    """The item at the start of each event's spell. `traits` are by event."""
    new = _new_items(repair, events, 1)

    def step(item: Item, row: tuple[Events, Traits]) -> tuple[Item, Item]:
        event, its_traits = row
        item = _either(event.first, new, item)
        position: Point = event.position
        if its_traits.rate is not None:
            position = (position[0], position[0] * its_traits.rate)
        failure = _RecordedFailure(event.number, position, item.virtual, event.gap, item.zone, 0.0)
        after = item._replace(virtual=item.virtual_after(event.gap))
        if repair is not None:
            before = item._replace(traits=its_traits)
            after = repair.mend(lifetime.for_item(its_traits), before, failure).item
        after = after._replace(claims=event.number, traits=item.traits)
        if service is not None:
            after = _either(event.service, _serviced(service, item, failure), after)
        after = after._replace(position=event.position)
        return jax.tree.map(lambda x, like: jnp.full_like(like, x), after, new), item

    rows = jax.tree.map(lambda column: column[:, None], (events, traits))
    return jax.tree.map(lambda column: column[:, 0], jax.lax.scan(step, new, rows)[1])


def replay(
    lifetime: Lifetime,
    repair: Repair | None,
    service: Repair | None,
    events: Events,
    instants: Instants,
    traits: Traits,
) -> jax.Array:
    """At each instant the cumulative hazard, or for a claim the log of the hazard.

    The cumulative hazard is 0 at the sale, and in later spells is right up to a constant. `traits`
    are by event, and the lifetime fails along its age alone.
    """
    reshapes = repair is not None and repair.reshapes_hazard
    if reshapes:
        repair = _off_the_ends(repair)
    if repair is None and service is None:
        items = _new_items(None, events, instants.event.size)
    else:
        items = _at(walk(lifetime, repair, service, events, traits), instants.event)
    items = items._replace(traits=_at(traits, instants.event))
    life = lifetime.for_item(items.traits)

    def cumulative_hazard(gap: Number) -> jax.Array:
        if repair is None or not reshapes:
            return -life.log_survival(items.virtual[0] + gap / items.scale[0])
        at_start = repair.hazard_ahead(life, items, (jnp.zeros_like(gap),))
        return repair.hazard_ahead(life, items, (gap,)) - at_start

    gap = jnp.asarray(instants.gap)
    cumulative, hazard = jax.jvp(cumulative_hazard, (gap,), (jnp.ones_like(gap),))
    return jnp.where(instants.claim, jnp.log(jnp.where(instants.claim, hazard, 1.0)), cumulative)


def _new_items(repair: Repair | None, events: Events, count: int) -> Item:
    zeros = (jnp.zeros(count),) * len(events.gap)
    ones = (jnp.ones(count),) * len(events.gap)
    counts_zones = repair is not None and {"zone", "phase"} & set(repair.rule.reads or ())
    zone = jnp.zeros(count, int if counts_zones else float)
    item = Item(zeros, zeros, ones, zeros, jnp.zeros(count, int), zone, Traits())
    if repair is None:
        return item
    return item._replace(memory=repair.first_memory(item, events.slots.value))


def _serviced(service: Repair, item: Item, date: Failure) -> Item:
    (degree,), _ = service.choose(date)
    virtual = service.next_virtual(item.virtual[0], date.gap[0] / item.scale[0], degree)
    return item._replace(virtual=(virtual,), scale=(1.0,) if service.as_new else item.scale)


def _off_the_ends(repair: Any) -> Repair:
    """With each share a hair inside (0, 1). A repair may leave a term of weight 0 out of its
    memory, but the slope at that end needs it."""
    hair = by_precision(1e-12, 1e-6)
    numbers = (
        hair + (1 - 2 * hair) * value if allowed == UNIT else value
        for _, value, allowed in entries(repair)
    )
    return Structure.of(repair).unflatten(numbers)


def _either(condition: Column, chosen: Item, other: Item) -> Item:
    return jax.tree.map(lambda a, b: jnp.where(condition[0], a, b), chosen, other)


def _at(tree: Any, index: Column) -> Any:
    return jax.tree.map(lambda column: jnp.asarray(column)[index], tree)
