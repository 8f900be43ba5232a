"""Follows one component of sampled units from today to the forecast's end.

A lane's next failure is forced to fall before the end, and it carries the exact chance of that, so
rare claims need no more lanes than common ones. A lane with services needs its whole life followed,
so nothing is forced there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.moments import NoAnswer, not_a_number
from jaxwarranty.decisions.forecast.simulation import steps as step
from jaxwarranty.decisions.forecast.simulation.lanes import (
    DURATIONS,
    EVEN_STREAMS,
    FIRST,
    SECOND,
    Lanes,
    Uniforms,
    levels_of,
    new_watch,
    take_event,
)
from jaxwarranty.decisions.forecast.simulation.past import Today
from jaxwarranty.decisions.forecast.simulation.services import is_by, wait_for_service
from jaxwarranty.decisions.forecast.simulation.steps import Luck, Steps, take
from jaxwarranty.decisions.forecast.timetable import MOST_EVENTS
from jaxwarranty.solvers.monte_carlo.events import paid_claims
from jaxwarranty.solvers.result import Status


class Payments(NamedTuple):
    """One event for each of the `lanes`. Costs are discounted to today."""

    lanes: np.ndarray
    age: np.ndarray
    is_service: np.ndarray
    cost: np.ndarray
    """The mean of its amount."""
    amount: np.ndarray


def future_payments(
    steps: Steps, lanes: Lanes, start: Today, uniforms: Uniforms, random: np.random.Generator
) -> Iterator[Payments]:
    """Each next claim or service in turn. Unreported claims come first."""
    warranty, which, today = steps.warranty, np.flatnonzero(start.chance > 0), lanes.sample.age
    item, left = take(start.item, which), np.full(len(which), np.nan)
    watch, limit = new_watch(item), warranty.claim_limit or np.inf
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
        gap = steps(step.next_gap, item, (level, *others))
        wait = wait_for_service(steps, lanes, item, which)
        duration = uniforms(DURATIONS + number)[0, which] if warranty.repair_time else stream[3]
        luck = Luck(stream[3], duration, *_factors(steps, random, len(which)))
        found = take_event(steps, item, watch, gap, wait, luck, today[which])
        forced = number == 0 and warranty.maintenance is None
        made = found.covered & (is_by(found.age, lanes.end[which]) | forced)
        if np.isnan(gap).any() or not np.isfinite(found.cost[made]).all():
            raise not_a_number()
        if (found.endless & made).any():
            raise NoAnswer(
                Status.DIVERGES,
                "Some units fail without end inside the coverage, so the expected claims are "
                "infinite. Set max_claims on the coverage.",
            )
        paid = made & found.paid & ~(found.is_service & is_by(found.age, today[which]))
        yield take(Payments(which, found.age, found.is_service, found.cost, found.amount), paid)
        left = np.where(found.is_service, np.maximum(level - found.hazard, 0), np.nan)
        goes_on = made & (np.asarray(paid_claims(found.item)) < limit)
        which, item, watch, left = take((which, found.item, found.watch, left), goes_on)
    raise NoAnswer(
        Status.INACCURATE,
        f"A unit was still covered after {MOST_EVENTS:,} claims and services. Set max_claims on "
        "the coverage, or service less often.",
    )


def _factors(steps: Steps, random: np.random.Generator, size: int) -> Iterator[np.ndarray]:
    """Gamma factors of mean 1, on a claim's amount and on a service's."""
    for priced in steps.warranty, steps.warranty.maintenance:
        spread = float(priced.cost.variation or 0) ** 2 if priced else 0.0
        yield random.gamma(1 / spread, spread, size) if spread else np.ones(size)


def outlives(steps: Steps, start: Today, which: np.ndarray, age: np.ndarray) -> np.ndarray:
    """The chance that these lanes of a competing mode go on from today to `age`."""
    item = take(start.item, which)
    until = np.maximum(age - item.position[0], item.survived[0])
    then, now = (steps(step.cumulative_hazard, item, (x,)) for x in (until, item.survived[0]))
    return np.exp(now - then)
