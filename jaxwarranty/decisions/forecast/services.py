"""Maintenance in the recurrence: the ages at which cases are serviced, and what that costs.

Until a case next fails, those ages follow from its usage rate and its past, so they are part of its
state. Where failures change neither them nor their prices, the services to come need no more.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.forecast.arrays import WIDE, in_blocks, namespace, pick, sum_by
from jaxwarranty.decisions.forecast.cases import Sample
from jaxwarranty.decisions.forecast.moments import ROUNDING, slot_of
from jaxwarranty.decisions.forecast.timetable import due_ages, recorded_count
from jaxwarranty.model.maintenance import Maintenance, is_inside
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.ahead.services import (
    listed,
    service_amounts,
    service_degree,
    services_follow_failures,
    under_earlier_cover,
)
from jaxwarranty.solvers.grid.ahead.state import NO_SERVICE, State


class ServiceDates:
    """Those in the file, then the first `count` of the schedule, and then one to spare."""

    def __init__(self, maintenance: Maintenance, sample: Sample, rate: Any, count: int) -> None:
        (fleet, units, cases, _), self.count = sample, count
        rate = rate if maintenance.follows_usage else np.ones((1, 1))
        ages = in_blocks(due_ages, maintenance, np.zeros((1, count + 1)), rate, WIDE)
        self.due = [ages[:, number] for number in range(count + 1)]
        self.restarts, self.today = maintenance.restarts, sample.age[None]
        self.recorded: list[np.ndarray] | None = None
        if fleet.serviced is not None:
            had, first = units.services[cases.owner], units.first_service[cases.owner]
            self.recorded = []
            for back in range(recorded_count(fleet), 0, -1):
                age = np.maximum(
                    fleet.serviced.take(first + had - back, mode="clip") - cases.shelved, 0
                )
                self.recorded.append(np.where(had < back, NO_SERVICE, age)[None])

    def after(self, renewed: Any, which: Any) -> tuple[Any, ...]:
        """For the cases `which`, whose wait was last restarted by a repair at the age `renewed`."""
        due, today = [pick(x, which) for x in self.due], self.today[:, which]
        if self.recorded is None:
            return tuple(renewed + x if self.restarts else x for x in due)
        xp, recorded = namespace(due, renewed), [x[:, which] for x in self.recorded]
        if not self.restarts:  # one that was done early is not repeated
            had = sum(x != NO_SERVICE for x in recorded)
            ahead = ((x > today * (1 + ROUNDING)) & (had <= n) for n, x in enumerate(due))
            return *recorded, *map(xp.where, ahead, due, [NO_SERVICE] * len(due))
        start = xp.maximum(renewed, recorded[-1]) if recorded else renewed
        start = xp.maximum(start, today * (1 + 4 * ROUNDING) - due[0])  # an overdue one is done now
        return *recorded, *(start + x for x in due)


class Upcoming(NamedTuple):
    """The schedule's services, on the dates that cases have today."""

    amounts: Any
    """(draws, 3, services, cases), as in `Outcome`. If they depend on the failures, only whether
    the date lies in the forecast and the cover. NaN if that holds the spare service too."""
    slot: Any
    """(draws, services, cases)."""


class Dated(NamedTuple):
    """Services that depend on the failures. A cell's mean date would put all of its cases'
    services in one period, so the cases keep their own dates, and take the cell's amounts."""

    due: Any
    """(draws, 1, services, cases): whether a date lies in the forecast and the cover."""
    slot: Any
    weight: Any
    item: np.ndarray
    """The cell that each case is in by now."""


def upcoming(warranty: Warranty, state: State, leaves: Any, edges: np.ndarray) -> Upcoming:
    """`state` has the scheduled dates alone, with the spare one. Cases retire at `leaves`."""
    end = np.minimum(leaves, state.age + edges[-1]) + ROUNDING * edges[1]
    ages, amounts = in_blocks(_priced, warranty, None, state._replace(end=end), WIDE)
    amounts = namespace(ages).where(amounts[:, :1, -1:] > 0, np.nan, amounts[:, :, :-1])
    return Upcoming(amounts, slot_of(edges, ages[:, :-1] - state.age, True))


def by_slot(amounts: Any, slot: Any, weight: Any, slots: int) -> Any:
    """(draws, amounts, slots): the sums of what is `Upcoming`, with (draws, cases) weights."""
    xp, amounts = namespace(amounts, weight), amounts * weight[:, None, None]
    draws, kinds = amounts.shape[:2]
    index = (slot + slots * np.arange(draws)[:, None, None]).ravel()
    totals = sum_by(index, xp.moveaxis(amounts, 1, 0).reshape(kinds, -1), draws * slots)
    return xp.moveaxis(totals.reshape(kinds, draws, slots), 0, 1)


def _priced(warranty: Warranty, _: None, state: State) -> tuple[jax.Array, jax.Array]:
    numbers, ages, tosses = listed(state)
    paid = is_inside(warranty.coverage.share_priced(ages, ages * state.rate))
    paid &= (ages > state.age * (1 + ROUNDING)) & (ages <= state.end)
    ages = jnp.where(paid, ages, 1.0)
    if services_follow_failures(warranty):
        return ages, paid * jnp.ones((3, 1, 1))
    degree = service_degree(warranty, state, (numbers, ages, tosses), 0.0)
    paid &= ~under_earlier_cover(warranty, state, ages)
    return ages, paid * service_amounts(warranty, state, numbers, ages, degree, 0.0)
