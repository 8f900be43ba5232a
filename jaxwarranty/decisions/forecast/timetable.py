"""How many services a fleet's covers hold, and whether the recurrence can follow them."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.forecast.arrays import NARROW, in_blocks
from jaxwarranty.decisions.forecast.coins import replaces_by_chance
from jaxwarranty.decisions.forecast.fleet import Fleet
from jaxwarranty.decisions.forecast.rates import extreme_rates
from jaxwarranty.errors import InputError
from jaxwarranty.model.maintenance import Maintenance, is_inside
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.ahead.lattice import counts_claims
from jaxwarranty.solvers.grid.ahead.services import failures_restart, services_scale

MOST_ON_LATTICE, _MOST, _MOST_TOSSED = 16, 64, 6
"""Services in one cover. The lattice's work grows as their square, a formula's in proportion, and
both double with each that tosses a coin. Beyond these numbers simulation is quicker."""


MOST_EVENTS = 5000
"""The claims and services that a simulation follows one unit through, at some milliseconds each."""


def _rates_of(warranty: Warranty, fleet: Fleet) -> np.ndarray:
    if warranty.lifetime.has_rate:
        return np.geomspace(*extreme_rates(warranty, fleet), 256)
    return np.ones(1)


def check_service_counts(model: Insured, fleet: Fleet, horizon: float) -> None:
    """Raise if most units pass more dates by the `horizon` than any method can follow."""
    for name, warranty in model.components.items():
        if warranty.maintenance is None or scheduled_count(warranty, fleet) <= _MOST:
            continue
        rates = _rates_of(warranty, fleet)
        age = warranty.maintenance.due(MOST_EVENTS, rates)
        covered = is_inside(warranty.coverage.share_priced(age, age * rates))
        if np.mean(covered & (age <= fleet.units.age.max() + horizon)) > 0.5:
            where = f"components.{name}." if name else ""
            raise InputError(
                f"{where}maintenance gives a unit more than {MOST_EVENTS:,} services, which is "
                "more than a forecast follows; space them further apart, or check their unit"
            )


def scheduled_count(warranty: Warranty, fleet: Fleet) -> int:
    """The most services that the schedule puts inside the cover of any of the fleet's units."""
    if warranty.maintenance is None:
        return 0
    rates = _rates_of(warranty, fleet)
    inside = in_blocks(_inside, warranty, np.zeros((1, _MOST + 1)), rates, NARROW)
    return int(inside.sum(axis=1).max())


def recorded_count(fleet: Fleet) -> int:
    """The most that the file lists for one unit."""
    return int(fleet.units.services.max(initial=0))


def tossed_services(model: Insured, fleet: Fleet) -> dict[int, int]:
    """For each component whose services toss a coin, how many a unit may have."""
    return {
        index: recorded_count(fleet) + scheduled_count(warranty, fleet)
        for index, warranty in enumerate(model.components.values())
        if warranty.maintenance and warranty.maintenance.repair.rule.lottery
    }


def treats_services(warranty: Warranty, fleet: Fleet, on_lattice: bool) -> bool:
    """Whether an item's state at one failure settles its services up to the next."""
    if (maintenance := warranty.maintenance) is None:
        return True
    rule, recorded = maintenance.repair.rule, recorded_count(fleet)
    degree_by_number = "number" in (rule.reads or ()) and rule.settles_at != 1
    by_number = degree_by_number or maintenance.cost.depends_on("number")
    # The file does not say which of the schedule's services a recorded one was.
    if degree_by_number and recorded:
        return False
    if by_number and maintenance.restarts and (failures_restart(warranty) or recorded):
        return False
    # A service that renews the item resets the scale.
    if not warranty.repair.keeps_scale or (
        failures_restart(warranty) and not _follows_restarts(warranty)
    ):
        return False
    count = scheduled_count(warranty, fleet)
    if rule.lottery and not (
        replaces_by_chance(maintenance.repair) and recorded + count <= _MOST_TOSSED
    ):
        return False
    return recorded <= _MOST and count <= (MOST_ON_LATTICE if on_lattice else _MOST)


def _follows_restarts(warranty: Warranty) -> bool:
    """Whether all repairs restart the wait or none does, or else the others change nothing."""
    assert warranty.maintenance is not None
    if warranty.maintenance.repair.rule.lottery:  # each wait would need coins of its own
        return False
    unnoticed = services_scale(warranty) and not (warranty.claim_limit or counts_claims(warranty))
    return warranty.repair.rule.settles_at == 1 or (
        replaces_by_chance(warranty.repair) and unnoticed
    )


def due_ages(maintenance: Maintenance, like: jax.Array, rate: jax.Array) -> jax.Array:
    """(as many services as `like` has entries, items)."""
    numbers = jnp.arange(len(like))[:, None] + 1
    return jnp.broadcast_to(maintenance.due(numbers, rate), (len(like), len(rate)))


def _inside(warranty: Warranty, like: jax.Array, rate: jax.Array) -> jax.Array:
    assert warranty.maintenance is not None
    ages = due_ages(warranty.maintenance, like, rate)
    return is_inside(warranty.coverage.share_priced(ages, ages * rate))
