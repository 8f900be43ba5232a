"""The mean and variance of a fleet's claims and cost, at one set of parameters."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from scipy.stats import qmc

from jaxwarranty.decisions.forecast import lanes as forecast_lanes
from jaxwarranty.decisions.forecast.fleet import Fleet, Units
from jaxwarranty.decisions.forecast.lanes import EVEN_STREAMS, Lanes, Luck, MemoryTooShort
from jaxwarranty.decisions.forecast.steps import Steps
from jaxwarranty.model.lifetimes.distributions import Exponential
from jaxwarranty.model.repair import Minimal, Replace, VirtualAge
from jaxwarranty.model.warranty import Warranty

REPLICATES = 8
"""Batch k belongs to replicate k modulo this. Replicates are independent of each other."""

_HALF = 8192
"""A batch follows the same units twice, independently, each time on this many lanes."""

_LANES_A_UNIT = {False: 2, True: 32}
"""In each half, by whether the unit's state is hidden."""


class Moments(NamedTuple):
    """Each array is indexed by (claims, cost), then (in the period, up to its end), then period."""

    mean: np.ndarray
    variance: np.ndarray
    bias: np.ndarray
    """How the mean moves when weights are normalised over half as many lanes."""
    impossible: float
    """How many units have a past that no lane could explain."""


class _Batch(NamedTuple):
    units: Units
    """By lane."""
    group: np.ndarray
    """The lanes of one unit in one half share a group; the first half's groups come first."""
    count: np.ndarray  # type: ignore[assignment]
    """How many units each of a half's groups stands for."""
    luck: Luck


@dataclass(frozen=True, eq=False)
class Sampler:
    """Batches of lanes. One batch has the same random numbers whatever the warranty."""

    fleet: Fleet
    period: float
    periods: int
    seed: int
    inside_only: bool

    def batch(self, number: int) -> _Batch:
        random = np.random.default_rng([self.seed, number + 1])
        turn, replicate = divmod(number, REPLICATES)
        # With its bits reversed, each doubling of a replicate's turns halves its sample's spacing.
        offset = int(f"{turn:016b}"[::-1], 2) / 2**16
        offset += np.random.default_rng([self.seed]).random(REPLICATES)[replicate]
        chosen, count = self._sample(offset % 1)
        _, group = np.unique(chosen, return_inverse=True)
        # Quasi-random numbers, whose every aligned run of lanes covers the cube evenly.
        even = np.concatenate(
            [qmc.Sobol(4 * EVEN_STREAMS, seed=random).random(_HALF) for _ in "ab"]
        )
        even = (even + 2.0**-31).T.reshape(4, EVEN_STREAMS, -1)

        def luck(stream: int) -> np.ndarray:
            if 0 <= stream < EVEN_STREAMS:
                return even[:, stream]
            return np.random.default_rng([self.seed, number + 1, stream % 2**32]).random(
                (4, 2 * _HALF)
            )

        units, groups = self.fleet.units.take(np.tile(chosen, 2)), group.max() + 1
        return _Batch(units, np.r_[group, group + groups], np.bincount(group, count), luck)

    @cached_property
    def _strata(self) -> list[tuple[np.ndarray, np.ndarray, int, int]]:
        """For hidden units, and for the others: which, their running count, and their lanes."""
        units = self.fleet.units
        share = units.count[units.hidden].sum() / units.count.sum()
        lanes = _HALF // 8 * round(8 * (np.clip(share, 0.25, 0.75) if 0 < share < 1 else share))
        return [
            (members, np.cumsum(units.count[members]), size, _LANES_A_UNIT[hidden])
            for hidden, size in ((True, lanes), (False, _HALF - lanes))
            if size and (members := np.flatnonzero(units.hidden == hidden)).size
        ]

    def _sample(self, offset: float) -> tuple[np.ndarray, np.ndarray]:
        """An even sample: for each lane of a half, its unit and how many units it stands for."""
        chosen, count = [], []
        for members, running, lanes, width in self._strata:
            marks = (np.arange(lanes // width) + offset) * width / lanes * running[-1]
            chosen.append(np.repeat(members[np.searchsorted(running, marks)], width))
            count.append(np.full(lanes, running[-1] / lanes))
        return np.concatenate(chosen), np.concatenate(count)

    def moments(self, warranty: Warranty, batch: _Batch) -> Moments:
        warranty = jax.device_put(warranty)
        try:
            return self._moments(Steps(warranty, 16), batch)
        except MemoryTooShort:
            return self._moments(Steps(warranty, 256), batch)

    def _moments(self, steps: Steps, batch: _Batch) -> Moments:
        units, group, count, luck = batch
        horizon, groups = self.period * self.periods, len(count)
        lanes = forecast_lanes.bring_to_today(
            steps, units, self.fleet.history, horizon, luck, self.inside_only
        )
        weight, impossible = _weights(lanes, group % groups)
        events = list(forecast_lanes.future_claims(steps, lanes, units.age, horizon, luck))
        lane, period, values, squares = self._by_period(events)

        def total(weights: np.ndarray, amounts: np.ndarray) -> np.ndarray:
            weights = (weights * count[group % groups])[lane]
            return np.apply_along_axis(
                lambda row: np.bincount(period, weights * row, self.periods), -1, amounts
            )

        # A unit's squared mean is the product of its two halves' means, which has no bias.
        halves, _ = _weights(lanes, group)
        cells = group[lane] * self.periods + period
        means = [np.bincount(cells, halves[lane] * x, 2 * groups * self.periods) for x in values]
        by_half = _with_running_sum(np.reshape(means, (2, 2, groups, self.periods)))
        squared = count @ (by_half[:, :, 0] * by_half[:, :, 1])
        second = total(weight, squares)
        second[:, 1] = second[:, 1].cumsum(axis=-1)
        mean = _with_running_sum(total(weight, values))
        bias = count @ by_half.mean(axis=2) - mean
        return Moments(mean, second - squared, bias, count[impossible].sum())

    def _by_period(self, events: list) -> tuple[np.ndarray, ...]:
        """Each claim's lane, period, (1, cost), and what it adds to the lane's squared totals."""
        so_far, latest = np.zeros((2, 2, 2 * _HALF)), np.zeros(2 * _HALF, int)
        found = [(np.zeros(0, int), np.zeros(0, int), np.zeros((2, 0)), np.zeros((2, 2, 0)))]
        for lane, time, cost in events:
            # The nudge keeps a failure just after a sale from rounding into the period before.
            period = np.clip(time / self.period + 1e-9, 0, self.periods - 1).astype(int)
            so_far[:, 0, lane[period != latest[lane]]] = 0
            values, before = np.stack([np.ones_like(cost), cost]), so_far[..., lane]
            so_far[..., lane], latest[lane] = before + values[:, None], period
            found.append((lane, period, values, so_far[..., lane] ** 2 - before**2))
        return tuple(np.concatenate(column, axis=-1) for column in zip(*found, strict=True))


def _with_running_sum(by_period: np.ndarray) -> np.ndarray:
    return np.stack([by_period, by_period.cumsum(axis=-1)], axis=1)


def _weights(lanes: Lanes, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each lane's share of its group times its chance; and the groups with no possible lane."""
    evidence = np.nan_to_num(lanes.evidence, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
    best = np.full(group.max() + 1, -np.inf)
    np.maximum.at(best, group, evidence)
    with np.errstate(invalid="ignore"):
        share = np.where(evidence == best[group], 1.0, np.exp(evidence - best[group]))
    return lanes.chance * share / np.bincount(group, share)[group], best == -np.inf


def exact_claims(warranty: Warranty, units: Units, edges: np.ndarray) -> np.ndarray | None:
    """The expected claims between `edges`, for first failures or a Poisson process on one axis."""
    lifetime, repair, coverage = warranty.lifetime, warranty.repair, warranty.coverage
    ageless = isinstance(lifetime, Exponential) and isinstance(repair, VirtualAge | Replace)
    unlimited = warranty.claim_limit is None and not coverage.renewing
    poisson = unlimited and (ageless or isinstance(repair, Minimal))
    if lifetime.axes > 1 or not (poisson or warranty.claim_limit == 1):
        return None
    ages, index = np.unique(units.age, return_inverse=True)
    counts, total = np.bincount(index, units.count), np.zeros(len(edges))
    for start in range(0, len(ages), 4096):
        chunk = np.resize(ages[start : start + 4096], 4096)
        points = np.clip(chunk[:, None] + edges, 0, float(coverage.limits[0]))
        hazard = np.asarray(_log_survival(lifetime, points))
        rise = (hazard[:, :1] - hazard)[: len(ages) - start]
        total += counts[start : start + 4096] @ (rise if poisson else -np.expm1(-rise))
    return np.diff(total)


_log_survival = jax.jit(lambda lifetime, age: lifetime.log_survival(age))
