"""The compiled steps of a unit's life, applied to any number of lanes held in NumPy arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.repair.base import Item
from jaxwarranty.model.rules import Point
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.calculus import hazard_given_failure
from jaxwarranty.runtime.batches import in_batches
from jaxwarranty.runtime.compile_cache import Static, kept
from jaxwarranty.solvers.grid.ahead.state import from_sale_to_today, priced_today
from jaxwarranty.solvers.monte_carlo.divergence import Watch, watch_claim
from jaxwarranty.solvers.monte_carlo.events import Draws, next_event, scheduled_wait, with_logbook
from jaxwarranty.solvers.monte_carlo.item import Simulator

_BATCH = 2048
"""Every call takes this many lanes, so each step compiles once."""


def take(tree: Any, lanes: Any) -> Any:
    return jax.tree.map(lambda column: column[lanes], tree)


def put(tree: Any, lanes: np.ndarray, values: Any) -> None:
    for column, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        column[lanes] = value


class Steps(NamedTuple):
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
    found = step(warranty, Simulator(warranty, slots), *columns)
    return jax.tree.map(lambda x: x if jnp.ndim(x) else jnp.full(_BATCH, x), found)


def sell(warranty: Warranty, simulator: Simulator, item: Item) -> tuple[Item, Any]:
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

    log_of_age: Any
    log_of_both: Any = None
    usage_level: Any = None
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


class Luck(NamedTuple):
    """An event's random numbers: two uniform ones, and a gamma factor for each kind of amount."""

    chance: Any
    duration: Any
    factor: Any
    service_factor: Any


class Event(NamedTuple):
    """See `Happening`."""

    item: Item
    watch: Watch
    age: Any
    """Since the sale."""
    cost: Any
    """Its mean value today."""
    amount: Any
    """The same, with the gamma factor that it drew."""
    covered: Any
    paid: Any
    is_service: Any
    hazard: Any
    """That which the item ran up to a service."""
    endless: Any
    forgot: Any


def event(
    warranty: Warranty,
    simulator: Simulator,
    old: Item,
    watch: Watch,
    gap: Point,
    wait: Any,
    luck: Luck,
    today: Any,
) -> Event:
    """Takes an item, `today` old, through a failure after `gap` or a service after `wait`."""
    maintenance, draws = warranty.maintenance, Draws(luck.chance)
    if warranty.repair_time is not None and (law := warranty.repair_time.law) is not None:
        draws = draws._replace(duration=law.inverse_hazard(-jnp.log1p(-luck.duration)))
    happen = partial(next_event, priced_today(warranty, today), simulator, old, gap, wait=wait)
    found = happen(draws)
    amount = happen(draws._replace(factor=luck.factor, service_factor=luck.service_factor)).cost
    new, age, hazard = found.mended.item, found.position[0], jnp.zeros(())
    to_today = from_sale_to_today(warranty.cost, today, age)
    if maintenance is not None:
        own = from_sale_to_today(maintenance.cost, today, age)
        to_today = jnp.where(found.is_service, own, to_today)
        hazard = simulator.hazard_ahead(old, (wait,)) - simulator.hazard_ahead(old, old.survived)
    watch, endless = watch_claim(warranty, simulator, watch, old, new, gap)
    values = found.cost * to_today, amount * to_today
    kind = found.covered, found.paid, found.is_service
    return Event(new, watch, age, *values, *kind, hazard, endless, found.mended.forgot)
