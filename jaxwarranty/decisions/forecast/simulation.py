"""The forecast by simulation: for models that the recurrence does not treat, and as its check."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from jaxwarranty.decisions.forecast.arrays import sum_by, undrawn
from jaxwarranty.decisions.forecast.cases import Cases, Sample, fleet_shares, pasts_of
from jaxwarranty.decisions.forecast.field import fleet_of
from jaxwarranty.decisions.forecast.fleet import (
    InstalledBase,
    Units,
    by_limits,
    claims_once,
    counted,
    coverages_of,
    effects_of,
    is_maintained,
    is_unknown,
    rate_law,
    take_units,
    within_limits,
)
from jaxwarranty.decisions.forecast.lanes import (
    EVEN_STREAMS,
    Lanes,
    MemoryTooShort,
    Stepper,
    Today,
    Uniforms,
    bring_to_today,
    future_payments,
    outlives,
)
from jaxwarranty.decisions.forecast.moments import (
    CLAIMS,
    COST,
    WITHIN,
    Draw,
    FleetMoments,
    Moments,
    NoAnswer,
    one_claim,
    slot_of,
    spans,
)
from jaxwarranty.decisions.forecast.schedule import schedule_of
from jaxwarranty.decisions.forecast.states import TraitTable
from jaxwarranty.errors import InputError, progress
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.model.paths import set_paths
from jaxwarranty.model.system import Insured
from jaxwarranty.model.traits import Traits
from jaxwarranty.numerics.types import Array
from jaxwarranty.runtime.precision import in_64_bit

# Batches of lanes: even samples of a fleet's units, with their random numbers.


REPLICATES = 8
"""Batch k belongs to replicate k modulo this. Replicates are independent of each other."""

_HALF = 8192
"""A batch follows the same units twice, independently, each time on this many lanes."""

_LANES_A_UNIT = {False: 2, True: 32}
"""In each half, by whether the unit's state is hidden."""

_AGE_BANDS = 24
_RATE, _FRAILTY, _SALE, _REPORT, _COVARIATES = range(5)
"""The rows of a batch's numbers for its units' traits."""


class Batch(NamedTuple):
    lanes: Lanes
    group: np.ndarray
    """The lanes of one unit in one half share a group; the first half's groups come first."""
    count: np.ndarray  # type: ignore[assignment]
    """How many units each of a half's groups stands for."""
    uniforms: Callable[[int, int], np.ndarray]
    """By component and stream."""
    seed: list[int]
    """Of the amounts paid."""


class Sampler:
    """Batches of lanes. One batch has the same random numbers whatever the model's parameters."""

    def __init__(self, model: Insured, fleet: InstalledBase, edges: np.ndarray, seed: int) -> None:
        self.model = model
        self.edges = edges
        self.seed = seed
        self.fleet = fleet._replace(units=_in_order(fleet))
        self.warranties = list(model.components.values())
        self.single = claims_once(model)
        self.frail = any(w.lifetime.frailty_variance is not None for w in self.warranties)
        units = self.fleet.units
        self.hidden = self._hidden(units)
        share = units.count[self.hidden].sum() / units.count.sum()
        lanes = _HALF // 8 * round(8 * (np.clip(share, 0.25, 0.75) if 0 < share < 1 else share))
        self._strata = [
            (members, np.cumsum(units.count[members]), size, _LANES_A_UNIT[hidden])
            for hidden, size in ((True, lanes), (False, _HALF - lanes))
            if size and (members := np.flatnonzero(self.hidden == hidden)).size
        ]

    def _hidden(self, units: Units) -> np.ndarray:
        hidden = np.isnan(units.rate) & (rate_law(self.model) is not None)
        hidden |= self.frail or (self.single and self.fleet.reporting is not None)
        hidden |= units.undated & (self.fleet.sale is not None)
        for codes in units.codes.values():
            hidden |= is_unknown(codes)
        for warranty in self.warranties:
            reads = warranty.repair.rule.reads  # a rule that declares nothing may toss a coin
            hidden |= units.unmetered & (warranty.repair_axes > 1)
            hidden |= (units.claims > 0) & (
                warranty.repair_axes > 2 or reads is None or "chance" in reads
            )
            hidden |= (units.claims > 0) & bool(warranty.repair_time and warranty.repair_time.law)
            hidden |= bool(warranty.maintenance and warranty.maintenance.repair.rule.lottery)
        return hidden

    def _sample(self, offset: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An even sample: for each lane of a half, its unit, how many units it stands for, and
        whether it is the first lane of that pick.
        """
        chosen = []
        count = []
        first = []
        for members, running, lanes, width in self._strata:
            marks = (np.arange(lanes // width) + offset) * width / lanes * running[-1]
            chosen.append(np.repeat(members[np.searchsorted(running, marks)], width))
            count.append(np.full(lanes, running[-1] / lanes))
            first.append(np.arange(lanes) % width == 0)
        return np.concatenate(chosen), np.concatenate(count), np.concatenate(first)

    def batch(self, number: int) -> Batch:
        random = np.random.default_rng([self.seed, number + 1])
        turn, replicate = divmod(number, REPLICATES)
        # With its bits reversed, each doubling of a replicate's turns halves its sample's spacing.
        offset = int(f"{turn:016b}"[::-1], 2) / 2**16
        offset += np.random.default_rng([self.seed]).random(REPLICATES)[replicate]
        chosen, count, first = self._sample(offset % 1)
        # Quasi-random numbers, whose every aligned run of lanes covers the cube evenly.
        trait_rows = _COVARIATES + len(self.fleet.units.codes)
        streams = len(self.warranties) * EVEN_STREAMS
        even = np.concatenate(
            [qmc.Sobol(trait_rows + 4 * streams, seed=random).random(_HALF) for _ in "ab"]
        )
        # Later dimensions are less even, so the first component's next failure takes the first.
        even = (even + 2.0**-31).T
        traits = even[1 : trait_rows + 1]
        even = np.r_[even[:1], even[trait_rows + 1 :]].reshape(4, streams, -1)

        def uniforms(component: int, stream: int) -> np.ndarray:
            if 0 <= stream < EVEN_STREAMS:
                return even[:, component * EVEN_STREAMS + stream]
            key = [self.seed, number + 1, component, stream % 2**32]
            return np.random.default_rng(key).random((4, 2 * _HALF))

        _, group = np.unique(chosen, return_inverse=True)
        if self.fleet.reporting is not None and not self.single:
            # Where a unit can claim again, a long lag is no likelier for its having made no claim.
            # A pick's lanes share one lag, so their weights leave it alone.
            group = np.cumsum(first) - 1
            picks = group[-1] + 1
            traits[_REPORT] = np.tile(((random.permutation(picks) + offset % 1) / picks)[group], 2)
        lanes = self._lanes(np.tile(chosen, 2), traits)
        return Batch(
            lanes,
            np.r_[group, group + group.max() + 1],
            np.bincount(group, count),
            uniforms,
            [self.seed, number + 1, 2**32],
        )

    def _lanes(self, chosen: np.ndarray, uniforms: np.ndarray) -> Lanes:
        fleet = self.fleet
        size = len(chosen)
        units = take_units(fleet.units, chosen)
        shelved = np.zeros(size)
        if fleet.sale is not None:
            lags = fleet.sale.lag_at(uniforms[_SALE], units.age, fleet.first_claims(units))
            shelved = lags * units.undated
        kinds = {}
        for row, (column, effect) in enumerate(effects_of(self.model).items(), _COVARIATES):
            drawn = np.searchsorted(np.cumsum(fleet_shares(effect))[:-1], uniforms[row])
            kinds[column] = np.where(is_unknown(units.codes[column]), drawn, -1)
        rate, frailty = -np.log1p(-uniforms[[_RATE, _FRAILTY]])
        owner = np.arange(size)
        level = frailty if self.frail else None
        cases = Cases(owner, np.ones(size), shelved, rate, level, kinds, {}, {})
        sample = Sample(fleet, units, cases, pasts_of(self.model, fleet, units, owner))
        lag = 0.0 if fleet.reporting is None else fleet.reporting.lag_at(uniforms[_REPORT])
        age = sample.age
        leaves = sample.age - units.retired
        known = np.minimum(age - lag, leaves)
        end = np.minimum(age + self.edges[-1], leaves)
        return Lanes(sample, self.hidden[chosen], known, end)


def _in_order(fleet: InstalledBase) -> Units:
    """Like units side by side, so that an even sample of them is a stratified one."""
    units = fleet.units
    band = np.floor(_AGE_BANDS * units.age / (np.ptp(units.age) or 1))
    repaired = np.r_[fleet.history.age, 0][units.first + units.claims - 1] * (units.claims > 0)
    within = np.where(np.isnan(units.rate), repaired, units.rate)
    return take_units(units, np.lexsort((units.age, within, band, units.claims)))


# The mean and variance of a fleet's claims and cost, from one batch of lanes.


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
    lanes = batch.lanes
    size = len(batch.group)
    random = np.random.default_rng(batch.seed)
    table = TraitTable(lanes.sample)
    runs = []
    for index, warranty in enumerate(model.components.values()):
        of_case = table.of(index, warranty)
        has = {trait.acts_on for trait in warranty.lifetime.traits}
        columns = {"usage": of_case.rate, "hazard": of_case.hazard, "scale": of_case.scale}
        traits = Traits(*(np.resize(x, size) if k in has else None for k, x in columns.items()))
        steps = Stepper(warranty, memory)
        streams = partial(batch.uniforms, index)
        start = bring_to_today(steps, lanes, traits, lanes.sample.pasts[index], streams)
        runs.append((steps, start, streams))

    def lives(steps: Stepper, start: Today, streams: Uniforms) -> Lives:
        chance = start.chance.copy()
        scatter = np.zeros((len(edges), size))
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
    group = batch.group
    count = batch.count
    groups = len(batch.count)
    weight, impossible = lane_shares(log_likelihood, group % groups)
    weight *= count[group % groups]
    components = []
    mean = np.zeros(())
    squares = np.zeros(())
    services = np.zeros(())
    for chance, amounts, scatter, served in lives:
        components.append(amounts @ (weight * chance))
        services = services + served @ (weight * chance)
        amounts, mean = _lane_spans(amounts), mean + amounts * chance
        alone = chance if model.competes else chance * (1 - chance)
        squares = squares + amounts**2 @ (weight * alone)
        squares[COST] += spans((scatter**2 @ (weight * chance))[None])[0]
    if not model.competes:
        squares = squares + _lane_spans(mean) ** 2 @ weight

    # A unit's squared mean is the product of its two halves' means, which has no bias.
    by_half = _lane_spans(sum_by(group, mean * lane_shares(log_likelihood, group)[0], 2 * groups))
    first = by_half[..., :groups]
    second = by_half[..., groups:]
    bias = (first + second) / 2 @ count - spans(np.sum(components, axis=0))
    if not claims_once(model):  # the unreported claims that came before a reported one are missing
        waiting = first[:, WITHIN, -1] * second[CLAIMS, WITHIN, -1]
        bias[..., -1] -= (waiting @ count)[:, None]
    variance = squares - first * second @ count
    return Tally(np.stack(components), variance, bias, count[impossible].sum(), services)


def _lane_spans(by_slot: Array) -> np.ndarray:
    """(amounts, slots, lanes) → (amounts, spans, slots, lanes)."""
    return np.stack([by_slot, by_slot.cumsum(axis=1)], axis=1)


def lane_shares(log_likelihood: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each lane's share of its group; and the groups with no possible lane."""
    logs = np.nan_to_num(log_likelihood, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
    best = np.full(group.max() + 1, -np.inf)
    np.maximum.at(best, group, logs)
    with np.errstate(invalid="ignore"):
        share = np.where(logs == best[group], 1.0, np.exp(logs - best[group]))
    return share / np.bincount(group, share)[group], best == -np.inf


# A forecast's expectations by simulation: batches of lanes, added until their error is small.


_MOST_BATCHES = 16 * REPLICATES
_AIM = 0.04
"""The standard error, as a share of the outcome's standard deviation: 2% of a 95% half-width."""
DRAWS = 16_384
_MOST_TRIED = 128
"""Draws that are simulated. A quadratic in up to nine parameters needs fewer."""
_FLOOR = 0.01
"""Added to a ratio before its logarithm is taken, since a period's figure may fall to 0."""


def by_simulation(
    model: Insured,
    fleet: InstalledBase,
    edges: np.ndarray,
    draw: Draw | None,
    seed: int,
    most: int = _MOST_BATCHES,
) -> FleetMoments:
    """With at `most` so many batches."""
    sampler = Sampler(model, fleet, edges, seed)
    first = sampler.batch(0)
    batches = [tally(model, first, edges)]
    ratios = None
    if draw is not None:
        try:
            ratios = _ratios(model, draw, lambda x: tally(x, first, edges))
        except NoAnswer:
            ratios = np.full((1, 2, len(edges)), np.inf)
    size = REPLICATES
    while True:
        for index in range(len(batches), size):
            progress.info("simulating batch %d of at most %d", index + 1, most)
            batches.append(tally(model, sampler.batch(index), edges))
        means, variances, biases, impossible, services = map(np.array, zip(*batches, strict=True))
        components = means.mean(axis=0)
        variance = np.maximum(variances.mean(axis=0), 0)
        replicates = means.sum(axis=1).reshape(-1, REPLICATES, 2, len(edges)).mean(axis=0)
        noise = spans(np.moveaxis(replicates, 0, 1)).std(axis=2, ddof=1) / math.sqrt(REPLICATES)
        error = np.hypot(noise, biases.mean(axis=0))
        total = components.sum(axis=0)
        drawn = None
        doubt = 0.0
        if ratios is not None:
            drawn = np.where(np.isfinite(ratios), total * np.nan_to_num(ratios), np.inf)
        if drawn is not None and np.isfinite(drawn).all():
            doubt = spans(np.moveaxis(drawn, 0, 1)).var(axis=2)
        deviation = np.maximum(np.sqrt(variance + doubt), one_claim(total) / 4)
        share = (error / deviation).max()
        curable = (noise / deviation).max()
        if curable <= max(_AIM, share / 2) or size >= most:
            chance = Moments(spans(total), variance)
            serviced = services.mean(axis=0) if is_maintained(model) else None
            return FleetMoments(components, error, chance, drawn, impossible.mean(), serviced)
        size = min(_MOST_BATCHES, size * (2 if curable < 2 * _AIM else 4))


def _ratios(model: Insured, draw: Draw, tally: Callable[[Insured], Tally]) -> np.ndarray:
    """(draws, amounts, slots): the means under draws of the parameters, over the model's own.

    With few parameters, their logarithms are taken as quadratic in the parameters' normal scores,
    plus the misfit at one of the draws that were simulated.
    """
    draws = draw(DRAWS)
    varied = [column for column in draws.values() if np.ptp(column) > 0]
    ranks = np.reshape([column.argsort().argsort() for column in varied], (-1, DRAWS))
    distinct = np.unique(ranks[:, :_MOST_TRIED], axis=0, return_index=True)[1]  # copies are tied
    scores = [np.ones(DRAWS), *ndtri((ranks[distinct] + 0.5) / DRAWS)]
    needed = max(32, len(scores) * (len(scores) + 1) + 8)
    tried = min(needed, _MOST_TRIED)

    def means(values: dict[str, float]) -> np.ndarray:
        return np.maximum(tally(set_paths(model, values)).components.sum(axis=0), 0)

    centre = means({})
    varied_means = np.stack(
        [means({k: float(x[i]) for k, x in draws.items()}) for i in range(tried)]
    )
    ratios = np.divide(
        varied_means, centre, out=np.ones_like(varied_means), where=centre[CLAIMS] * centre > 0
    )
    if needed > tried:
        return ratios
    pairs = itertools.combinations_with_replacement(scores, 2)
    terms = np.array([first * second for first, second in pairs]).T
    logs = np.log((ratios + _FLOOR) / (1 + _FLOOR)).reshape(tried, -1)
    coefficients = np.linalg.pinv(terms[:tried]) @ logs
    misfits = (logs - terms[:tried] @ coefficients) * np.sqrt(tried / (tried - terms.shape[1]))
    logs = terms @ coefficients + misfits[np.arange(DRAWS) % tried]
    ratios = np.maximum((1 + _FLOOR) * np.exp(np.minimum(logs, 30)) - _FLOOR, 0)
    return ratios.reshape(DRAWS, *centre.shape)


# The whole law of one unit's cost to come, for pricing its cover.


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
        coverages = coverages_of(model)
        rows = None if unit is None else rows_of(unit)
        if rows is not None and rows.items(~rows.failed) != 1:
            raise InputError("give one unit: its claims so far, and one survivor row for today")
        horizon = _FOR_EVER * max(float(coverage.limits[0]) for coverage in coverages)
        schedule = schedule_of(coverages, unit, [float(unit is None)], horizon, 1, "start")
        fleet = fleet_of(model, rows, schedule, None, None, not reported_outside)
        if not len(fleet.units.age):
            return np.zeros(1), np.ones(1)
        model = within_limits(model, *by_limits(fleet))
        sampler = Sampler(model, fleet, schedule.edges, seed)
        use = partial(_costs, model.competes, np.random.default_rng(seed))
        try:
            batches = [
                lives_of(model, sampler.batch(i), schedule.edges, use) for i in range(REPLICATES)
            ]
        except NoAnswer as error:
            raise InputError(error.message) from None
    costs, log_likelihood, chances = np.concatenate(batches, axis=1)
    shares, impossible = lane_shares(log_likelihood, np.zeros(len(costs), int))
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
