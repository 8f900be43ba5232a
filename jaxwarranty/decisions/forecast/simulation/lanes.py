"""Follows one component of sampled units from their sale to the forecast's end.

A lane is one possible life of a unit. It draws what is unknown of the past, and is weighted by
how likely that makes what was seen. Its next failure is forced to fall before the end, and it
carries the exact chance of that, so rare claims need no more lanes than common ones.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.cases import Past, Sample
from jaxwarranty.decisions.forecast.moments import NoAnswer, not_a_number
from jaxwarranty.decisions.forecast.simulation import steps as step
from jaxwarranty.decisions.forecast.simulation.steps import Claimed, Steps, put, take
from jaxwarranty.model.repair.base import Item
from jaxwarranty.model.rules import Point
from jaxwarranty.model.traits import Traits
from jaxwarranty.solvers.monte_carlo.divergence import Watch
from jaxwarranty.solvers.result import Status

_MOST_CLAIMS = 5000
FIRST, UNSEEN, SECOND, LAST_CLAIM, EVEN_STREAMS = range(5)
"""The streams that matter most, which are quasi-random, and their number."""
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


class Today(NamedTuple):
    item: Item
    log_likelihood: np.ndarray
    """Of the unit's past, but for a constant of the unit's."""
    chance: np.ndarray
    """That of a failure before the end, given that past."""
    window: np.ndarray
    """The same, if the unit has also had no failure outside the cover."""


def _new_watch(item: Item) -> Watch:
    return Watch(tuple(0 * x for x in item.position), 0 * item.claims, 0 * item.claims)


def _levels(uniforms: np.ndarray, item: Item) -> Point:
    return tuple(-np.log1p(-uniforms[: len(item.position)]))


def _claim(steps: Steps, item: Item, watch: Watch, gap: Point, *rest: np.ndarray) -> Claimed:
    found: Claimed = steps(step.claim, item, watch, gap, *rest)
    if (found.forgot & found.covered).any():
        raise MemoryTooShort(
            Status.INACCURATE, "A unit has too many repairs to remember; set max_claims."
        )
    return found


def bring_to_today(
    steps: Steps, lanes: Lanes, traits: Traits, past: Past, uniforms: Uniforms
) -> Today:
    warranty, units, size = steps.warranty, lanes.sample.units, len(lanes.known)
    inside_only = lanes.sample.fleet.inside_only
    zeros, none = (np.zeros(size),) * warranty.repair_axes, np.zeros(size, int)
    new = Item(zeros, zeros, tuple(x + 1 for x in zeros), zeros, none, none, traits)
    item, reach = steps(step.sell, new)
    unwatched = 0.0
    if units.entry.any():
        unwatched = steps(step.cumulative_hazard, item, (units.entry, *zeros[1:]))
    log_claims, under_cover = _replay(steps, item, lanes, past, uniforms)
    spent = item.claims >= (warranty.claim_limit or np.inf)

    # From here on, ages count from the last repair.
    left = reach if warranty.coverage.renewing else np.maximum(reach - item.position[0], 0)
    left = np.where(spent, 0.0, left)
    run = np.maximum(lanes.known - item.position[0], 0)
    others = zeros[1:]
    if others:
        usage = units.usage * np.clip(lanes.known / np.maximum(lanes.sample.age, 1e-300), 0, 1)
        others = (np.fmax(usage - item.position[1], 0), *others[1:])
    watched = np.minimum(run, left) if inside_only else run
    end = np.maximum(np.minimum(lanes.end - item.position[0], left), watched)
    behind, ahead = (steps(step.cumulative_hazard, item, (x, *others)) for x in (watched, end))
    log_no_claim = -behind
    unsure = np.flatnonzero(np.isnan(units.usage) & (run > 0))
    if others and inside_only and warranty.coverage.axes > 1 and unsure.size:
        stream = uniforms(UNSEEN)[:, unsure]
        log_no_claim[unsure[_failed_outside(steps, take(item, unsure), behind[unsure], stream)]] = 0
    with np.errstate(invalid="ignore"):
        window = -np.expm1(behind - ahead)
        chance = np.where(under_cover & (end > run), np.exp(-behind - log_no_claim) * window, 0.0)
    if np.isnan(chance).any():
        raise not_a_number()
    log_likelihood = log_claims + log_no_claim + unwatched
    return Today(item._replace(survived=(run, *others)), log_likelihood, chance, window)


def _failed_outside(
    steps: Steps, item: Item, behind: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """Whether a failure before today, had there been one, would have gone unreported."""
    levels = _levels(np.r_[[uniforms[0] * -np.expm1(-behind)], uniforms[1:]], item)
    gap = steps(step.next_gap, item, levels)
    return ~steps(step.claim, item, _new_watch(item), gap, uniforms[3], 0 * behind).covered


def _replay(
    steps: Steps, item: Item, lanes: Lanes, past: Past, uniforms: Uniforms
) -> tuple[np.ndarray, np.ndarray]:
    """Takes `item` through its past claims. Returns their log likelihood, and who is covered."""
    sample, size = lanes.sample, len(lanes.known)
    log_likelihood, under_cover = np.zeros(size), np.ones(size, bool)
    for number, rows in enumerate(past.rows):
        which, age = past.cases[: len(rows)], sample.claim_ages(past, number)
        more = len(past.rows[number + 1]) if number + 1 < len(past.rows) else 0
        last, usage = np.arange(len(rows)) >= more, sample.fleet.history.usage[rows]
        apart = age > take(item.position[0], which) * (1 + 1e-12)
        if steps.warranty.repair.as_old and len(item.position) == 1:
            apart |= age > 0  # a same-day repeat then tells of the unit's traits like any claim
        item.claims[which[~apart]] += 1
        which, age, usage, last = (x[apart] for x in (which, age, usage, last))
        if not which.size:
            continue
        old = take(item, which)
        stream = np.where(last, uniforms(LAST_CLAIM)[:, which], uniforms(-1 - number)[:, which])
        gap = tuple(x - at for x, at in zip((age, usage, np.nan), old.position, strict=False))
        gap = (np.maximum(gap[0], 1e-12 * age), *gap[1:])
        if (hidden := np.flatnonzero(lanes.hidden[which])).size:
            filled, log_density = _fill_in(
                steps, take(old, hidden), take(gap, hidden), stream[::-1, hidden]
            )
            put(gap, hidden, filled)
            log_likelihood[which[hidden]] += log_density
        gap = tuple(np.maximum(x, 0) for x in gap)
        found = _claim(steps, old, _new_watch(old), gap, stream[0], 0 * age)
        put(item, which, found.item)
        under_cover[which] &= found.covered
    possible = under_cover | (not sample.fleet.inside_only)
    return np.where(possible, log_likelihood, -np.inf), under_cover


def _fill_in(
    steps: Steps, item: Item, gap: Point, uniforms: np.ndarray
) -> tuple[Point, np.ndarray]:
    """A past gap with its unknown coordinates drawn, and the log density of the known ones."""
    found = steps(step.densities, item, tuple(np.fmax(x, 0) for x in gap))
    if len(gap) == 1:
        return gap, found.log_of_age
    known, levels = ~np.isnan(gap[1]), _levels(uniforms, item)
    to_age = steps(step.cumulative_hazard, item, (gap[0], *(0 * gap[0] for _ in gap[1:])))
    to_usage = np.where(known, np.nan_to_num(found.usage_level, posinf=0), levels[1])
    drawn = steps(step.next_gap, item, (to_age, to_usage, *levels[2:]))
    log_density = np.where(known, found.log_of_both, found.log_of_age)
    filled = tuple(np.where(np.isnan(x), y, x) for x, y in zip(gap, drawn, strict=True))
    return filled, np.where(gap[1] < 0, -np.inf, log_density)


def future_claims(
    steps: Steps, lanes: Lanes, start: Today, uniforms: Uniforms
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each next claim in turn: the lanes that make it, their age, and its cost."""
    which, today = np.flatnonzero(start.chance > 0), lanes.sample.age
    item = take(start.item, which)
    watch, limit = _new_watch(item), steps.warranty.claim_limit or np.inf
    for number in range(_MOST_CLAIMS):
        if not which.size:
            return
        stream = uniforms((FIRST, SECOND)[number] if number < 2 else EVEN_STREAMS + number)
        stream = stream[:, which]
        if number == 0:
            stream[0] *= start.window[which]
        gap = steps(step.next_gap, item, _levels(stream, item))
        found = _claim(steps, item, watch, gap, stream[3], today[which])
        age = np.asarray(found.item.position[0])
        made = found.covered & ((age <= lanes.end[which]) | (number == 0))
        if np.isnan(gap).any() or not np.isfinite(found.cost[made]).all():
            raise not_a_number()
        if (found.endless & made).any():
            raise NoAnswer(
                Status.DIVERGES,
                "Some units fail without end inside the coverage, so the expected claims are "
                "infinite. Set max_claims on the coverage.",
            )
        yield which[made], age[made], found.cost[made]
        which, item, watch = take(
            (which, found.item, found.watch), made & (found.item.claims < limit)
        )
    raise NoAnswer(
        Status.INACCURATE,
        f"A unit was still covered after {_MOST_CLAIMS:,} claims. Set max_claims on the coverage.",
    )


def outlives(steps: Steps, start: Today, which: np.ndarray, age: np.ndarray) -> np.ndarray:
    """The chance that these lanes of a competing mode go on from today to `age`."""
    item = take(start.item, which)
    until = np.maximum(age - item.position[0], item.survived[0])
    then, now = (steps(step.cumulative_hazard, item, (x,)) for x in (until, item.survived[0]))
    return np.exp(now - then)
