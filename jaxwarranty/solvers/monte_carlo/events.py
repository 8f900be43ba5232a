"""A simulated item's next event: a failure, or a service that falls due before it."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.claim import Claim
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.maintenance import SKIP, Maintenance, is_inside
from jaxwarranty.model.part import Number
from jaxwarranty.model.repair.base import Item, Logbook, Mended, Repair
from jaxwarranty.model.rules import Failure, Point
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.monte_carlo.item import Simulator


class Draws(NamedTuple):
    """An event's random numbers, other than its gap.

    Attributes:
        chance: a uniform number, for a rule that reads one.
        factor, service_factor: the gamma factors on a claim's and on a service's amount.
        duration: that of the repair; None stands for the mean.
    """

    chance: Number
    factor: Number | None = None
    service_factor: Number | None = None
    duration: Number | None = None


class Happening(NamedTuple):
    """An event, and the item after it.

    Attributes:
        position: on all the lifetime's axes, with the time since the sale in place of the age.
        covered: whether it lies in the cover or in the one before, so that the history goes on.
        paid: whether this cover pays for it.
        cost: its present value, if it is paid for.
        is_service: whether it is a service, and no failure.
    """

    mended: Mended
    position: Point
    covered: jax.Array
    paid: jax.Array
    cost: jax.Array
    is_service: Any = False


def with_logbook(warranty: Warranty, item: Item) -> Item:
    """The item with an empty logbook, if the warranty needs one."""
    if not (warranty.maintenance or warranty.repair_time or warranty.coverage.after):
        return item
    none, zero = jnp.zeros_like(item.claims), jnp.zeros_like(item.position[0])
    book = Logbook(none, zero, zero, none, none > 0)
    if warranty.maintenance is not None and warranty.maintenance.spans_failures:
        book = book._replace(older=(zero,) * warranty.repair_axes)
    if warranty.maintenance is not None and warranty.repair_axes > 1:
        book = book._replace(open_since=(zero,) * (warranty.repair_axes - 1))
    return item._replace(logbook=book)


def paid_claims(item: Item) -> jax.Array:
    """How many of the item's failures count toward the cover's claim limit."""
    return jnp.asarray(item.claims if item.logbook is None else item.claims - item.logbook.unpaid)


def scheduled_wait(maintenance: Maintenance, item: Item) -> jax.Array:
    """How long the item runs until its next service, unless it fails first."""
    book = item.logbook
    assert book is not None
    if maintenance.follows_failures:
        return jnp.where(item.claims >= maintenance.after_failure(book.services + 1), 0.0, jnp.inf)
    due = maintenance.due(1 if maintenance.restarts else book.services + 1, item.traits.rate)
    return jnp.maximum(due + book.renewed * maintenance.restarts - item.position[0], 0.0)


def next_event(
    warranty: Warranty, simulator: Simulator, old: Item, gap: Point, draws: Draws, wait: Any = None
) -> Happening:
    """What befalls an item that, left alone, would fail after `gap`.

    `wait` is the time to its next service, if that is not the schedule's.
    """
    failure = _failure(warranty, simulator, old, gap, draws)
    if (maintenance := warranty.maintenance) is None or old.logbook is None:
        return failure
    wait = scheduled_wait(maintenance, old) if wait is None else wait
    serviced = wait < gap[0]
    passed = _passed(old.logbook, jnp.where(serviced, wait, 0), gap)
    service = _service(warranty, maintenance, simulator, old, passed, draws)
    return jax.tree.map(lambda a, b: jnp.where(serviced, a, b), service, failure)


def _passed(book: Logbook, wait: jax.Array, gap: Point) -> Point:
    """How far the item has come on each axis after `wait`, if usage grows evenly over the gap."""
    axes = zip(gap[1:], book.open_since or (), strict=True)
    return wait, *(x * (since + wait) / _positive(since + gap[0]) for x, since in axes)


def _positive(length: Number) -> jax.Array:
    return jnp.maximum(length, jnp.finfo(jnp.result_type(length)).tiny ** 0.25)


def _scaled(gap: Point, item: Item) -> Point:
    return tuple(x / scale for x, scale in zip(gap, item.scale, strict=True))


def _dated(simulator: Simulator, item: Item, position: Point) -> Point:
    age, *rest = simulator.on_all_axes(item, position)
    return age if item.logbook is None else age + item.logbook.downtime, *rest


def _like(new: Item, old: Item) -> Item:
    new = new._replace(survived=tuple(map(jnp.zeros_like, old.survived)))
    return jax.tree.map(lambda x, like: jnp.full_like(like, x), new, old)


def _holds(coverage: Coverage, dated: Point, gap: Point, number: Number, limit: int | None) -> Any:
    inside = coverage.contains(*(gap if coverage.renewing else dated))
    return inside if limit is None else inside & (number <= limit)


def _failure(
    warranty: Warranty, simulator: Simulator, old: Item, gap: Point, draws: Draws
) -> Happening:
    position = tuple(x + step for x, step in zip(old.position, gap, strict=True))
    full_position, full_gap = simulator.on_all_axes(old, position), simulator.on_all_axes(old, gap)
    dated, number, book = _dated(simulator, old, position), old.claims + 1, old.logbook
    covered = _holds(warranty.coverage, dated, full_gap, paid_claims(old) + 1, warranty.claim_limit)
    failure = Failure(number, full_position, old.virtual, gap, old.zone, draws.chance)
    mended = warranty.repair.mend(simulator.lifetime(old), old, failure)
    if warranty.maintenance is not None and not warranty.maintenance.repair.keeps_scale:
        mended = _on_a_services_scale(warranty.repair, old, gap, mended)
    claim = warranty.claim(dated, full_gap, mended.degree, mended.wear, number)
    cost, paid = _amount(warranty, claim._replace(age=position[0]), draws.factor), covered
    if book is not None and (repair_time := warranty.repair_time) is not None:
        duration = repair_time.mean if draws.duration is None else draws.duration
        cost += warranty.downtime_charge(position[0], duration)
        cost *= jnp.exp(-warranty.cost.calendar_discount * book.downtime)
        book = book._replace(downtime=book.downtime + duration)
    if book is not None and (before := warranty.coverage.after) is not None:
        unpaid = ~book.extended & _holds(before, dated, full_gap, number, before.max_claims)
        book, paid = book._replace(unpaid=book.unpaid + unpaid, extended=~unpaid), covered & ~unpaid
    if book is not None and (maintenance := warranty.maintenance) is not None:
        restarted = maintenance.restarted_by(warranty.repair, reduce(jnp.minimum, mended.degree))
        book = book._replace(renewed=jnp.where(restarted, position[0], book.renewed))
        if book.older is not None:
            book = book._replace(older=_without_gap(warranty.repair, book.older, mended.degree))
        if book.open_since is not None:
            book = book._replace(open_since=tuple(map(jnp.zeros_like, book.open_since)))
    new = _like(mended.item._replace(position=position, claims=number, logbook=book), old)
    return Happening(mended._replace(item=new), dated, covered, paid, cost)


def _on_a_services_scale(repair: Repair, old: Item, gap: Point, mended: Mended) -> Mended:
    """A repair that knows no scale, of an item whose life the services have rescaled."""
    if not repair.keeps_scale:
        return mended
    worn = _scaled(gap, old)
    item = mended.item._replace(
        virtual=tuple(map(repair.next_virtual, old.virtual, worn, mended.degree)),
        scale=(1.0,) * len(gap) if repair.as_new else old.scale,
    )
    return mended._replace(item=item, wear=tuple(map(repair.wear, old.virtual, worn)))


def _without_gap(repair: Repair, virtual: Point, degree: Point) -> Point:
    """What the repair leaves of a virtual age from before the last gap."""
    return tuple(map(repair.next_virtual, virtual, map(jnp.zeros_like, virtual), degree))


def _amount(priced: Warranty | Maintenance, claim: Claim, factor: Number | None) -> jax.Array:
    return priced.cost.present_value(claim) if factor is None else priced.cost.paid(claim, factor)


def _service(
    warranty: Warranty,
    maintenance: Maintenance,
    simulator: Simulator,
    old: Item,
    passed: Point,
    draws: Draws,
) -> Happening:
    assert old.logbook is not None
    book, effect, number = old.logbook, maintenance.repair, old.logbook.services + 1
    position = tuple(x + step for x, step in zip(old.position, passed, strict=True))
    dated = _dated(simulator, old, position)
    gap = passed
    virtual, worn = old.virtual, _scaled(passed, old)
    if book.older is not None:
        virtual = book.older
        gap = worn = tuple(v - u + x for v, u, x in zip(old.virtual, virtual, worn, strict=True))
    date = Failure(number, simulator.on_all_axes(old, position), virtual, gap, 0, draws.chance)
    degree: Point
    if maintenance.may_skip:
        decided = maintenance.degree_at(date, old.claims)
        skipped, degree = decided == SKIP, (effect.clip(decided),)
    else:
        skipped, degree = False, effect.choose(date)[0]
    wear = tuple(map(effect.wear, virtual, worn))
    claim = warranty.claim(dated, dated, degree, wear, number)._replace(age=position[0])
    cost = _amount(maintenance, claim, draws.service_factor)
    cost *= jnp.exp(-maintenance.cost.calendar_discount * book.downtime)
    paid = covered = is_inside(warranty.coverage.share_priced(*dated))
    if (before := warranty.coverage.after) is not None:
        unpaid = is_inside(before.share_priced(*dated))
        paid &= ~(unpaid & (old.claims < (before.max_claims or jnp.inf)))
    new = old._replace(
        position=position,
        virtual=tuple(map(effect.next_virtual, virtual, worn, degree)),
        scale=tuple(1.0 if effect.as_new else x for x in map(effect.next_scale, old.scale, degree)),
        logbook=book._replace(services=number, renewed=position[0]),
    )
    if book.open_since is not None:
        new = _with_usage_open(effect, old, new, passed, degree)
        covered = is_inside(warranty.coverage.share_priced(*_dated(simulator, new, new.position)))
    if book.older is not None:
        new = new._replace(logbook=new.logbook and new.logbook._replace(older=new.virtual))
    new = _like(new, old)
    if maintenance.may_skip:
        left_alone = old._replace(survived=passed, logbook=book._replace(services=number))
        new = jax.tree.map(lambda a, b: jnp.where(skipped, a, b), left_alone, new)
        paid &= ~jnp.asarray(skipped)
    return Happening(Mended(new, degree, wear), dated, covered, paid, cost, True)


def _with_usage_open(effect: Repair, old: Item, new: Item, passed: Point, degree: Point) -> Item:
    """The usage whose wear a service leaves goes back into the gap to the next failure.

    A joint lifetime has no law for the usage between failures, so the item is only known to have
    survived in age. Thus a service of degree 0 changes nothing, and one of degree 1 renews.
    """
    assert new.logbook is not None
    position, virtual, open_since = [new.position[0]], [new.virtual[0]], []
    for axis, since in enumerate(new.logbook.open_since or (), 1):
        one = jnp.ones_like(since)
        kept = effect.next_virtual(0 * one, one, degree[axis])
        position.append(new.position[axis] - kept * passed[axis])
        virtual.append(jnp.maximum(new.virtual[axis] - kept * passed[axis] / old.scale[axis], 0))
        open_since.append(kept * (since + passed[0]))
    book = new.logbook._replace(open_since=tuple(open_since))
    return new._replace(position=tuple(position), virtual=tuple(virtual), logbook=book)
