"""The services that an item has between one failure and the next, and what they cost."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.maintenance import SKIP, Maintenance, is_inside
from jaxwarranty.model.rules import Failure
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.solvers.grid.ahead.state import (
    State,
    from_sale_to_today,
    own_hazard,
    priced_today,
)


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

    done: Any
    """False for one that came before the last repair, or is skipped."""
    since: Any
    """The age at the last repair or service, once this one's date has passed."""
    reached: Any
    """The virtual age just before it."""
    left: Any
    degree: Any
    wear: Any


def service_degree(warranty: Warranty, state: State, service: tuple, gap: Any) -> Any:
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
        (since, virtual), at = last, service[1]
        gap = jnp.where(due := at >= since, at - since, 0.0)
        degree = service_degree(warranty, state._replace(virtual=virtual), service, gap)
        done, degree = due & (degree != SKIP), effect.clip(degree) + 0 * gap
        gap = jnp.where(done, gap, 0.0)
        left = jnp.where(done, effect.next_virtual(virtual, gap, degree), virtual)
        found = Served(done, since + gap, virtual + gap, left, degree, effect.wear(virtual, gap))
        return (found.since, left), found

    services = listed(state)
    start = jnp.broadcast_arrays(state.repaired, state.virtual, services[1][0], state.rate)
    return jax.lax.scan(serve, tuple(map(as_float, start[:2])), services)[1]


def _lowered(warranty: Warranty, state: State, path: Served) -> jax.Array:
    """How far the services so far have lowered H."""
    each = own_hazard(warranty, state, path.reached) - own_hazard(warranty, state, path.left)
    return jnp.cumsum(each, axis=0)


def last_serviced(warranty: Warranty, state: State, age: Any) -> tuple[State, Any]:
    """The state after the last service before `age`, and how far the services have lowered H."""
    if warranty.maintenance is None or not state.services:
        return state, 0.0
    path = served(warranty, state)
    found: tuple[Any, ...] = state.repaired, state.virtual, 0.0
    for later in zip(path.since, path.left, _lowered(warranty, state, path), strict=True):
        found = tuple(jnp.where(later[0] < age, *pair) for pair in zip(later, found, strict=True))
    return state._replace(repaired=found[0], virtual=found[1]), found[2]


def service_amounts(
    warranty: Warranty, state: State, number: Any, age: Any, degree: Any, wear: Any
) -> jax.Array:
    """(3, …): 1, the value today of a service at `age`, and that value's mean square."""
    maintenance = priced_today(warranty, state.age).maintenance
    assert maintenance is not None
    position, cost = (age, age * state.rate)[: warranty.lifetime.axes], maintenance.cost
    claim = warranty.claim(position, position, (degree,), (wear,), number)
    to_today = from_sale_to_today(cost, state.age, age)
    amounts = 1.0, cost.present_value(claim) * to_today, cost.mean_square(claim) * to_today**2
    return jnp.stack(jnp.broadcast_arrays(*amounts, age)[:3])


def under_earlier_cover(warranty: Warranty, state: State, age: Any) -> Any:
    """Whether a service at `age` is left to the cover that comes before."""
    if (before := warranty.coverage.after) is None:
        return jnp.zeros_like(age, bool)
    inside = is_inside(before.share_priced(age, age * state.rate))
    return inside & (state.claims + 0.5 < (before.max_claims or jnp.inf))


def next_services(warranty: Warranty, state: State, count: int) -> tuple[Any, Any, Any]:
    """For each of the last `count` services: its age, H there, and its (2, …) count and value."""
    path, last = served(warranty, state), slice(len(state.services) - count, None)
    hazard = own_hazard(warranty, state, path.left) + _lowered(warranty, state, path)
    number = jnp.arange(count - len(hazard), count).reshape(-1, *[1] * (hazard.ndim - 1)) + 1
    amounts = service_amounts(warranty, state, number, path.since, path.degree, path.wear)
    return path.since[last], hazard[last], (path.done * amounts[:2])[:, last]
