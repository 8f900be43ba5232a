"""The whole law of one unit's cost to come, for pricing its cover."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxwarranty.decisions.forecast.arrays import undrawn
from jaxwarranty.decisions.forecast.field import fleet_of
from jaxwarranty.decisions.forecast.fleet import coverages_of
from jaxwarranty.decisions.forecast.forecast import counted
from jaxwarranty.decisions.forecast.moments import COST, NoAnswer
from jaxwarranty.decisions.forecast.schedule import schedule_of
from jaxwarranty.decisions.forecast.simulation.sampler import REPLICATES, Sampler
from jaxwarranty.decisions.forecast.simulation.tally import Lives, lives_of, shares_of
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.model.system import Insured
from jaxwarranty.runtime.precision import in_64_bit

_FOR_EVER = 1e6
"""In age limits. A renewing or open-ended cover is followed until it ends."""


def unit_law(
    model: Insured, unit: Claims | None = None, seed: int = 0, reported_outside: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """A weighted sample of all that one `unit` will still cost; None is a new one.

    The amounts are drawn, and services are included. Returns the costs, and weights that sum to 1.
    """
    with in_64_bit():
        model = counted(undrawn(model), "all-claims")
        coverages, rows = coverages_of(model), None if unit is None else rows_of(unit)
        if rows is not None and rows.items(~rows.failed) != 1:
            raise InputError("give one unit: its claims so far, and one survivor row for today")
        horizon = _FOR_EVER * max(float(coverage.limits[0]) for coverage in coverages)
        schedule = schedule_of(coverages, unit, [float(unit is None)], horizon, 1, "start")
        fleet = fleet_of(model, rows, schedule, None, None, not reported_outside)
        if not len(fleet.units.age):
            return np.zeros(1), np.ones(1)
        sampler = Sampler(model, fleet, schedule.edges, seed)
        use = partial(_costs, model.competes, np.random.default_rng(seed))
        try:
            found = [
                lives_of(model, sampler.batch(i), schedule.edges, use) for i in range(REPLICATES)
            ]
        except NoAnswer as error:
            raise InputError(error.message) from None
    costs, log_likelihood, chances = np.concatenate(found, axis=1)
    shares, impossible = shares_of(log_likelihood, np.zeros(len(costs), int))
    if impossible.any():
        raise InputError(
            "this model and coverage rule out the unit's past claims; check their ages"
        )
    return np.r_[0.0, costs], np.r_[max(1 - shares @ chances, 0), shares * chances]


def _costs(
    compete: bool, random: np.random.Generator, log_likelihood: np.ndarray, lives: Iterator[Lives]
) -> np.ndarray:
    """Each lane's cost given that some component brings one, its likelihood, and that chance."""
    chances, costs = np.array(
        [(x.chance, (x.amounts[COST] + x.scatter).sum(axis=0)) for x in lives]
    ).swapaxes(0, 1)
    # One component is picked as the first that brings a cost. Later ones then take their chance.
    so_far = chances.cumsum(axis=0) if compete else 1 - (1 - chances).cumprod(axis=0)
    first = (so_far < random.random(costs.shape[1]) * so_far[-1]).sum(axis=0)
    order = np.arange(len(costs))[:, None]
    later = (order > first) & (random.random(costs.shape) < chances) & (not compete)
    return np.stack([(costs * ((order == first) | later)).sum(axis=0), log_likelihood, so_far[-1]])
