"""Follows one component of sampled units from their sale to today.

A lane draws what is unknown of its unit's past, and is weighted by how likely that makes what was
seen.
"""

from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.cases import Past
from jaxwarranty.decisions.forecast.moments import ROUNDING, not_a_number
from jaxwarranty.decisions.forecast.simulation import steps as step
from jaxwarranty.decisions.forecast.simulation.lanes import (
    DURATIONS,
    LAST_CLAIM,
    UNSEEN,
    Lanes,
    Uniforms,
    levels_of,
    past_event,
)
from jaxwarranty.decisions.forecast.simulation.services import serve_until
from jaxwarranty.decisions.forecast.simulation.steps import Steps, put, since_sale, take
from jaxwarranty.model.repair.base import Item
from jaxwarranty.model.rules import Point
from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.monte_carlo.events import paid_claims


class Today(NamedTuple):
    item: Item
    log_likelihood: np.ndarray
    """Of the unit's past, but for a constant of the unit's."""
    chance: np.ndarray
    """That of a failure before the end, given that past; 1 where there are services."""
    window: np.ndarray
    """The same, if the unit has also had no failure outside the cover."""


def bring_to_today(
    steps: Steps, lanes: Lanes, traits: Traits, past: Past, uniforms: Uniforms
) -> Today:
    warranty, units, size = steps.warranty, lanes.sample.units, len(lanes.known)
    inside_only, everyone = lanes.sample.fleet.inside_only, np.arange(size)
    zeros, none = (np.zeros(size),) * warranty.repair_axes, np.zeros(size, int)
    new = Item(zeros, zeros, tuple(x + 1 for x in zeros), zeros, none, none, traits)
    item, reach = steps(step.sell, new)
    unwatched = 0.0
    if units.entry.any():
        serve_until(steps, lanes, item, everyone, units.entry, uniforms)
        gap = np.maximum(units.entry - item.position[0], 0), *zeros[1:]
        unwatched = steps(step.cumulative_hazard, item, gap)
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
    behind, ahead = (steps(step.cumulative_hazard, item, (x, *others)) for x in (watched, end))
    log_no_claim = -behind
    unsure = np.flatnonzero(np.isnan(units.usage) & (run > 0))
    if others and inside_only and warranty.coverage.axes > 1 and unsure.size:
        stream = uniforms(UNSEEN)[:, unsure]
        log_no_claim[unsure[_failed_outside(steps, take(item, unsure), behind[unsure], stream)]] = 0
    with np.errstate(invalid="ignore"):
        window = np.ones(size) if warranty.maintenance else -np.expm1(behind - ahead)
        chance = np.where(under_cover & (end > run), np.exp(-behind - log_no_claim) * window, 0.0)
    if np.isnan(chance).any():
        raise not_a_number()
    log_likelihood = log_claims + log_no_claim + unwatched
    return Today(item._replace(survived=(run, *others)), log_likelihood, chance, window)


def _failed_outside(
    steps: Steps, item: Item, behind: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """Whether a failure before today, had there been one, would have gone unreported."""
    levels = levels_of(np.r_[[uniforms[0] * -np.expm1(-behind)], uniforms[1:]], item)
    gap = steps(step.next_gap, item, levels)
    return ~past_event(steps, item, gap, uniforms[3]).covered


def _replay(
    steps: Steps, item: Item, lanes: Lanes, past: Past, uniforms: Uniforms
) -> tuple[np.ndarray, np.ndarray]:
    """Takes `item` through its past claims. Returns their log likelihood, and who is covered."""
    sample, size = lanes.sample, len(lanes.known)
    log_likelihood, under_cover = np.zeros(size), np.ones(size, bool)
    latest = np.zeros(size)
    for number, rows in enumerate(past.rows):
        which, age = past.cases[: len(rows)], sample.claim_ages(past, number)
        more = len(past.rows[number + 1]) if number + 1 < len(past.rows) else 0
        last, usage = np.arange(len(rows)) >= more, sample.fleet.history.usage[rows]
        apart = age > latest[which] * (1 + 1e-12)
        if steps.warranty.repair.as_old and len(item.position) == 1:
            apart |= age > 0  # a same-day repeat then tells of the unit's traits like any claim
        latest[which], repeats = age, which[~apart]
        item.claims[repeats] += 1
        if item.logbook is not None and steps.warranty.coverage.after is not None:
            item.logbook.unpaid[repeats] += ~item.logbook.extended[repeats]
        which, age, usage, last = (x[apart] for x in (which, age, usage, last))
        if not which.size:
            continue
        before = age * (1 - 4 * ROUNDING)  # a failure comes before a service at the same age
        log_likelihood -= serve_until(steps, lanes, item, which, before, uniforms)
        old = take(item, which)
        running, too_soon = _running_age(steps.warranty, old, age)
        log_likelihood[which[too_soon]] = -np.inf
        stream = np.where(last, uniforms(LAST_CLAIM)[:, which], uniforms(-1 - number)[:, which])
        gap = tuple(x - at for x, at in zip((running, usage, np.nan), old.position, strict=False))
        gap = (np.maximum(gap[0], 1e-12 * age), *gap[1:])
        if (hidden := np.flatnonzero(lanes.hidden[which])).size:
            filled, log_density = _fill_in(
                steps, take(old, hidden), take(gap, hidden), stream[::-1, hidden]
            )
            put(gap, hidden, filled)
            log_likelihood[which[hidden]] += log_density
        gap = tuple(np.maximum(x, 0) for x in gap)
        duration = uniforms(DURATIONS - 1 - number)[0, which] if steps.warranty.repair_time else 0.5
        found = past_event(steps, old, gap, stream[0], duration)
        put(item, which, found.item)
        under_cover[which] &= found.covered
    possible = under_cover | (not sample.fleet.inside_only)
    return np.where(possible, log_likelihood, -np.inf), under_cover


def _running_age(warranty: Warranty, item: Item, age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    steps: Steps, item: Item, gap: Point, uniforms: np.ndarray
) -> tuple[Point, np.ndarray]:
    """A past gap with its unknown coordinates drawn, and the log density of the known ones."""
    found = steps(step.densities, item, tuple(np.fmax(x, 0) for x in gap))
    if len(gap) == 1:
        return gap, found.log_of_age
    known, levels = ~np.isnan(gap[1]), levels_of(uniforms, item)
    to_age = steps(step.cumulative_hazard, item, (gap[0], *(0 * gap[0] for _ in gap[1:])))
    to_usage = np.where(known, np.nan_to_num(found.usage_level, posinf=0), levels[1])
    drawn = steps(step.next_gap, item, (to_age, to_usage, *levels[2:]))
    log_density = np.where(known, found.log_of_both, found.log_of_age)
    filled = tuple(np.where(np.isnan(x), y, x) for x, y in zip(gap, drawn, strict=True))
    return filled, np.where(gap[1] < 0, -np.inf, log_density)
