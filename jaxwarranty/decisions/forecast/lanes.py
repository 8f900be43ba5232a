"""Follows sampled units from their sale, through their past claims, to the forecast's end.

A lane is one possible life of a unit. It draws what is unknown of the past, and is weighted by
how likely that makes what was seen. Its next failure is forced to fall before the end, and it
carries the exact chance of that, so rare claims need no more lanes than common ones.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast import steps as step
from jaxwarranty.decisions.forecast.fleet import Units
from jaxwarranty.decisions.forecast.steps import Claimed, Steps, put, take
from jaxwarranty.model.repair.base import Item
from jaxwarranty.model.rules import Point
from jaxwarranty.model.traits import Traits
from jaxwarranty.solvers.monte_carlo.divergence import Watch
from jaxwarranty.solvers.result import Status

_MOST_CLAIMS = 5000
FIRST, UNSEEN, SECOND, LAST_CLAIM, EVEN_STREAMS = range(5)
Luck = Callable[[int], np.ndarray]
"""A stream's uniform numbers: a row for each of three axes and one for the rule, by lane."""


class NoAnswer(Exception):
    def __init__(self, status: Status, message: str) -> None:
        self.status, self.message = status, message


class MemoryTooShort(NoAnswer):
    pass


class Lanes(NamedTuple):
    item: Item
    evidence: np.ndarray
    """The log likelihood of the unit's past, but for a constant of the unit's."""
    chance: np.ndarray
    """That of a failure before the end, given that past."""
    window: np.ndarray
    """The same, if the unit has also had no unreported failure."""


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
    steps: Steps, units: Units, history: np.ndarray, horizon: float, luck: Luck, inside_only: bool
) -> Lanes:
    """`inside_only` says that failures outside the cover went unreported."""
    warranty, size = steps.warranty, len(units.age)
    zeros, none = (np.zeros(size),) * warranty.repair_axes, np.zeros(size, int)
    new = Item(zeros, zeros, tuple(x + 1 for x in zeros), zeros, none, none, Traits(units.rate))
    item, reach = steps(step.sell, new, -np.log1p(-luck(UNSEEN)[0]))
    evidence, under_cover = _replay(steps, item, units, history, luck, inside_only)

    # From here on, ages count from the last repair.
    left = reach if warranty.coverage.renewing else np.maximum(reach - item.position[0], 0)
    run = np.maximum(units.age - item.position[0], 0)
    others = zeros[1:]
    if others:
        others = (np.fmax(units.usage - item.position[1], 0), *others[1:])
    watched = np.minimum(run, left) if inside_only else run
    end = np.maximum(np.minimum(units.age + horizon - item.position[0], left), watched)
    past, ahead = (steps(step.risk, item, (age, *others)) for age in (watched, end))
    silence = -past
    unsure = np.flatnonzero(np.isnan(units.usage) & (run > 0))
    if others and inside_only and warranty.coverage.axes > 1 and unsure.size:
        unseen = _failed_outside(steps, take(item, unsure), past[unsure], luck(UNSEEN)[:, unsure])
        silence[unsure[unseen]] = 0.0
    with np.errstate(invalid="ignore"):
        window = -np.expm1(past - ahead)
        chance = np.where(under_cover & (end > run), np.exp(-past - silence) * window, 0.0)
    if np.isnan(chance).any():
        raise _not_a_number()
    return Lanes(item._replace(survived=(run, *others)), evidence + silence, chance, window)


def _failed_outside(steps: Steps, item: Item, past: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Whether a failure before today, had there been one, would have gone unreported."""
    levels = _levels(np.r_[[uniforms[0] * -np.expm1(-past)], uniforms[1:]], item)
    gap = steps(step.next_gap, item, levels)
    return ~steps(step.claim, item, _new_watch(item), gap, uniforms[3], 0 * past).covered


def _replay(
    steps: Steps, item: Item, units: Units, history: np.ndarray, luck: Luck, inside_only: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Takes `item` through its past claims. Returns their log likelihood, and who is covered."""
    evidence, under_cover = np.zeros(len(units.age)), np.ones(len(units.age), bool)
    for number in range(units.claims.max()):
        lanes = np.flatnonzero(units.claims > number)
        age, usage = history[units.first[lanes] + number].T
        before = history[units.first[lanes] + number - 1, 0] if number else 0.0
        item.claims[lanes[age <= before]] += 1
        lanes, age, usage = (x[age > before] for x in (lanes, age, usage))
        if not lanes.size:
            continue
        old, stream = take(item, lanes), luck(-1 - number)
        uniforms = np.where(units.claims == number + 1, luck(LAST_CLAIM), stream)[:, lanes]
        gap = tuple(x - at for x, at in zip((age, usage, np.nan), old.position, strict=False))
        if (hidden := np.flatnonzero(units.hidden[lanes])).size:
            filled, likelihood = _fill_in(
                steps, take(old, hidden), take(gap, hidden), uniforms[::-1, hidden]
            )
            put(gap, hidden, filled)
            evidence[lanes[hidden]] += likelihood
        gap = tuple(np.maximum(x, 0) for x in gap)
        found = _claim(steps, old, _new_watch(old), gap, uniforms[0], 0 * age)
        put(item, lanes, found.item)
        under_cover[lanes] &= found.covered
    return np.where(under_cover | (not inside_only), evidence, -np.inf), under_cover


def _fill_in(
    steps: Steps, item: Item, gap: Point, uniforms: np.ndarray
) -> tuple[Point, np.ndarray]:
    """A past gap with its unknown coordinates drawn, and the log density of the known ones."""
    of_age, *of_usage = steps(step.surprise, item, tuple(np.fmax(x, 0) for x in gap))
    if not of_usage:
        return gap, -of_age
    known, levels = ~np.isnan(gap[1]), _levels(uniforms, item)
    to_age = steps(step.risk, item, (gap[0], *(0 * gap[0] for _ in gap[1:])))
    to_usage = np.where(known, np.nan_to_num(of_usage[1], posinf=0), levels[1])
    drawn = steps(step.next_gap, item, (to_age, to_usage, *levels[2:]))
    likelihood = np.where(gap[1] < 0, -np.inf, -np.where(known, of_usage[0], of_age))
    return tuple(np.where(np.isnan(x), y, x) for x, y in zip(gap, drawn, strict=True)), likelihood


def future_claims(
    steps: Steps, start: Lanes, today: np.ndarray, horizon: float, luck: Luck
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each next claim in turn: the lanes that make it, its time from today, and its cost."""
    lanes = np.flatnonzero(start.chance > 0)
    item = take(start.item, lanes)
    watch, limit = _new_watch(item), steps.warranty.claim_limit or np.inf
    for number in range(_MOST_CLAIMS):
        if not lanes.size:
            return
        uniforms = luck((FIRST, SECOND)[number] if number < 2 else EVEN_STREAMS + number)[:, lanes]
        if number == 0:
            uniforms[0] *= start.window[lanes]
        gap = steps(step.next_gap, item, _levels(uniforms, item))
        found = _claim(steps, item, watch, gap, uniforms[3], today[lanes])
        time = found.item.position[0] - today[lanes]
        made = found.covered & ((time <= horizon) | (number == 0))
        if np.isnan(gap).any() or not np.isfinite(found.cost[made]).all():
            raise _not_a_number()
        if (found.endless & made).any():
            raise NoAnswer(
                Status.DIVERGES,
                "Some units fail without end inside the coverage, so the expected claims are "
                "infinite. Set max_claims on the coverage.",
            )
        yield lanes[made], time[made], found.cost[made]
        lanes, item, watch = take(
            (lanes, found.item, found.watch), made & (found.item.claims < limit)
        )
    raise NoAnswer(
        Status.INACCURATE,
        f"A unit was still covered after {_MOST_CLAIMS:,} claims. Set max_claims on the coverage.",
    )


def _not_a_number() -> NoAnswer:
    return NoAnswer(
        Status.INVALID,
        "The lifetime or the cost gave a value that is not a finite number; check that the "
        "fleet's ages and usages are in the lifetime's units.",
    )
