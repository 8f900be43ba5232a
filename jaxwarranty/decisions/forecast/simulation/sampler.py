"""Batches of lanes: even samples of a fleet's units, with their random numbers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from jaxwarranty.decisions.forecast.cases import Cases, Sample, fleet_shares, pasts_of
from jaxwarranty.decisions.forecast.fleet import (
    Fleet,
    Units,
    claims_once,
    effects_of,
    is_unknown,
    take_units,
)
from jaxwarranty.decisions.forecast.rates import rate_law
from jaxwarranty.decisions.forecast.simulation.lanes import EVEN_STREAMS, Lanes
from jaxwarranty.model.system import Insured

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

    def __init__(self, model: Insured, fleet: Fleet, edges: np.ndarray, seed: int) -> None:
        self.model, self.edges, self.seed = model, edges, seed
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
        chosen, count, first = [], [], []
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
        own, streams = (
            _COVARIATES + len(self.fleet.units.codes),
            len(self.warranties) * EVEN_STREAMS,
        )
        even = np.concatenate(
            [qmc.Sobol(own + 4 * streams, seed=random).random(_HALF) for _ in "ab"]
        )
        # Later dimensions are less even, so the first component's next failure takes the first.
        even = (even + 2.0**-31).T
        traits, even = even[1 : own + 1], np.r_[even[:1], even[own + 1 :]].reshape(4, streams, -1)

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
        fleet, size = self.fleet, len(chosen)
        units, shelved = take_units(fleet.units, chosen), np.zeros(size)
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
        age, leaves = sample.age, sample.age - units.retired
        known, end = np.minimum(age - lag, leaves), np.minimum(age + self.edges[-1], leaves)
        return Lanes(sample, self.hidden[chosen], known, end)


def _in_order(fleet: Fleet) -> Units:
    """Like units side by side, so that an even sample of them is a stratified one."""
    units = fleet.units
    band = np.floor(_AGE_BANDS * units.age / (np.ptp(units.age) or 1))
    repaired = np.r_[fleet.history.age, 0][units.first + units.claims - 1] * (units.claims > 0)
    within = np.where(np.isnan(units.rate), repaired, units.rate)
    return take_units(units, np.lexsort((units.age, within, band, units.claims)))
