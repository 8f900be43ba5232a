"""The mean and variance of a fleet's claims and cost, from one batch of lanes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from jaxwarranty.decisions.forecast.arrays import sum_by
from jaxwarranty.decisions.forecast.fleet import claims_once
from jaxwarranty.decisions.forecast.moments import CLAIMS, COST, WITHIN, slot_of, spans
from jaxwarranty.decisions.forecast.simulation.future import future_payments, outlives
from jaxwarranty.decisions.forecast.simulation.lanes import MemoryTooShort, Uniforms
from jaxwarranty.decisions.forecast.simulation.past import Today, bring_to_today
from jaxwarranty.decisions.forecast.simulation.sampler import Batch
from jaxwarranty.decisions.forecast.simulation.steps import Steps
from jaxwarranty.decisions.forecast.traits import TraitTable
from jaxwarranty.model.system import Insured
from jaxwarranty.model.traits import Traits

T = TypeVar("T")

_MEMORIES = 16, 256
"""How many repairs an item remembers, at the first try and at the second."""


class Tally(NamedTuple):
    components: np.ndarray
    """(components, amounts, slots): the means."""
    variance: np.ndarray
    """(amounts, spans, slots), of their total."""
    bias: np.ndarray
    """How that total moves when weights are normalised over half as many lanes."""
    impossible: float
    """How many units have a past that no lane could explain."""
    services: np.ndarray
    """(amounts, slots): their mean number, and their part of the cost."""


class Lives(NamedTuple):
    """A lane's component brings these with its `chance`, and else nothing. Lanes come last."""

    chance: np.ndarray
    amounts: np.ndarray
    """(amounts, slots, lanes), at the mean amounts."""
    scatter: np.ndarray
    """(slots, lanes): what the amounts that were drawn add to the cost."""
    services: np.ndarray
    """(amounts, slots, lanes)."""


def lives_of(
    model: Insured, batch: Batch, edges: np.ndarray, use: Callable[[np.ndarray, Iterator[Lives]], T]
) -> T:
    """`use` of the lanes' log likelihoods, and of each component's lives."""
    try:
        return use(*_follow(model, batch, edges, _MEMORIES[0]))
    except MemoryTooShort:
        return use(*_follow(model, batch, edges, _MEMORIES[1]))


def _follow(
    model: Insured, batch: Batch, edges: np.ndarray, memory: int
) -> tuple[np.ndarray, Iterator[Lives]]:
    lanes, size, random = batch.lanes, len(batch.group), np.random.default_rng(batch.seed)
    table, runs = TraitTable(lanes.sample), []
    for index, warranty in enumerate(model.components.values()):
        own, has = table.of(index, warranty), {trait.acts_on for trait in warranty.lifetime.traits}
        columns = {"usage": own.rate, "hazard": own.hazard, "scale": own.scale}
        traits = Traits(*(np.resize(x, size) if k in has else None for k, x in columns.items()))
        steps, streams = Steps(warranty, memory), partial(batch.uniforms, index)
        start = bring_to_today(steps, lanes, traits, lanes.sample.pasts[index], streams)
        runs.append((steps, start, streams))

    def lives(steps: Steps, start: Today, streams: Uniforms) -> Lives:
        chance, scatter = start.chance.copy(), np.zeros((len(edges), size))
        amounts, services = np.zeros((2, 2, len(edges), size))
        for which, age, is_service, cost, amount in future_payments(
            steps, lanes, start, streams, random
        ):
            for rival, other, _ in runs if model.competes and which.size else ():
                if rival is not steps:
                    chance[which] *= outlives(rival, other, which, age)
            slot = slot_of(edges, age - lanes.sample.age[which], is_service)
            amounts[:, slot, which] += np.stack([~is_service, cost])
            scatter[slot, which] += amount - cost
            if is_service.any():
                services[:, slot, which] += np.stack([is_service, is_service * cost])
        return Lives(chance, amounts, scatter, services)

    log_likelihood = np.sum([start.log_likelihood for _, start, _ in runs], axis=0)
    return log_likelihood, (lives(*run) for run in runs)


def tally(model: Insured, batch: Batch, edges: np.ndarray) -> Tally:
    return lives_of(model, batch, edges, partial(_tally, model, batch))


def _tally(
    model: Insured, batch: Batch, log_likelihood: np.ndarray, lives: Iterator[Lives]
) -> Tally:
    group, count, groups = batch.group, batch.count, len(batch.count)
    weight, impossible = shares_of(log_likelihood, group % groups)
    weight *= count[group % groups]
    components, mean, squares, services = [], np.zeros(()), np.zeros(()), np.zeros(())
    for chance, amounts, scatter, own in lives:
        components.append(amounts @ (weight * chance))
        services = services + own @ (weight * chance)
        amounts, mean = _lane_spans(amounts), mean + amounts * chance
        alone = chance if model.competes else chance * (1 - chance)
        squares = squares + amounts**2 @ (weight * alone)
        squares[COST] += spans((scatter**2 @ (weight * chance))[None])[0]
    if not model.competes:
        squares = squares + _lane_spans(mean) ** 2 @ weight

    # A unit's squared mean is the product of its two halves' means, which has no bias.
    by_half = _lane_spans(sum_by(group, mean * shares_of(log_likelihood, group)[0], 2 * groups))
    first, second = by_half[..., :groups], by_half[..., groups:]
    bias = (first + second) / 2 @ count - spans(np.sum(components, axis=0))
    if not claims_once(model):  # the unreported claims that came before a reported one are missing
        waiting = first[:, WITHIN, -1] * second[CLAIMS, WITHIN, -1]
        bias[..., -1] -= (waiting @ count)[:, None]
    variance = squares - first * second @ count
    return Tally(np.stack(components), variance, bias, count[impossible].sum(), services)


def _lane_spans(by_slot: np.ndarray) -> np.ndarray:
    """(amounts, slots, lanes) → (amounts, spans, slots, lanes)."""
    return np.stack([by_slot, by_slot.cumsum(axis=1)], axis=1)


def shares_of(log_likelihood: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each lane's share of its group; and the groups with no possible lane."""
    logs = np.nan_to_num(log_likelihood, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
    best = np.full(group.max() + 1, -np.inf)
    np.maximum.at(best, group, logs)
    with np.errstate(invalid="ignore"):
        share = np.where(logs == best[group], 1.0, np.exp(logs - best[group]))
    return share / np.bincount(group, share)[group], best == -np.inf
