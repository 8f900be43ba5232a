"""From means and variances to whole futures of a fleet, from which its intervals are read.

Each future takes one draw of the parameters, and then its claims slot by slot. A slot's count is
binomial, Poisson or negative binomial, with a mean that is linear in the count so far. That gives
every slot and every running total its right variance, and is exact for a Poisson process, for one
with a gamma frailty, and for the first failures of like units. Amounts paid are gamma.
"""

from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.moments import (
    CLAIMS,
    COST,
    SO_FAR,
    WITHIN,
    FleetMoments,
    spans,
)

_FUTURES = 50_000
_MOST_COUNTS = 1_000_000
"""Futures × slots. With many periods there are fewer futures, but never fewer than are kept."""
KEPT = 10_000
_POISSON_BAND = 1e-3
"""A count whose variance is this close to its mean is taken as Poisson."""
_FIXED_PRICE = 1e-6
"""A relative variance of prices below this is rounding."""
_SAME_SCATTER = 0.02
"""Where a slot's cost and the running cost need prices this alike, one set of prices serves."""
_STEADIER = 0.98
"""A cost that is steadier than its claims by less than this is left a whole number of prices."""
_MOST_MEAN = 1e15
"""NumPy's Poisson and binomial numbers must fit in 64 bits."""


class Outcomes(NamedTuple):
    """(futures, slots): the claims and cost in each period, and last those not yet reported."""

    claims: np.ndarray
    cost: np.ndarray


class _Dispersion(NamedTuple):
    """By slot, for each claim that is expected in it."""

    excess: np.ndarray
    """The count's variance less its mean."""
    carried: np.ndarray
    """Its covariance with the count before it."""
    scatter: np.ndarray
    """(spans, slots): the relative variance of a price that gives the cost its variance."""
    steadiness: np.ndarray
    """(spans, slots): the cost's standard deviation over the one that the rest give it; ≤ 1."""


def _ratio(top: np.ndarray, bottom: np.ndarray, default: float = 0.0) -> np.ndarray:
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    return np.divide(top, bottom, out=np.full(shape, default), where=bottom > 1e-150)


def _dispersion(mean: np.ndarray, variance: np.ndarray) -> _Dispersion:
    claims = mean[CLAIMS, WITHIN]
    in_slot = variance[CLAIMS, WITHIN]
    added = np.diff(variance[:, SO_FAR], prepend=0.0)
    covariance = (added[CLAIMS] - in_slot) / 2
    price = _ratio(mean[COST, WITHIN], claims)
    before = mean[:, SO_FAR] - mean[:, WITHIN]
    by_count = (
        price**2 * in_slot,
        price**2 * in_slot + 2 * price * _ratio(*before[::-1]) * covariance,
    )
    left = np.stack([variance[COST, WITHIN], added[COST]]) - by_count
    # A slot in which the sample has no claim takes the prices' scatter of all the others.
    squares = claims * price**2
    overall = float(_ratio(left[WITHIN].sum(), squares.sum()))
    scatter = np.maximum(_ratio(left, squares, overall), 0)
    given = by_count + scatter * squares
    given[SO_FAR] = given[SO_FAR].cumsum()
    steadiness = np.sqrt(np.minimum(_ratio(variance[COST], given, 1.0), 1))
    excess = _ratio(in_slot - claims, claims)
    carried = _ratio(covariance, claims)
    return _Dispersion(excess, carried, scatter, steadiness)


def futures_of(
    estimate: FleetMoments, most: float, levels: list[float], seed: int
) -> tuple[np.ndarray, Outcomes]:
    """The (levels, amounts, spans, slots) quantiles, and some of the futures.

    No future has more than `most` claims. The numerical error counts as further variance.
    """
    centre = spans(estimate.components.sum(axis=0))
    slots = centre.shape[-1]
    # Services cost their mean in every future. What they add to the variance goes to the claims.
    upkeep = np.zeros((2, slots))
    if estimate.services is not None:
        upkeep[COST] = estimate.services[COST]
    size = int(np.clip(_MOST_COUNTS // slots, KEPT, _FUTURES))
    mean, variance = estimate.chance
    variance = variance + (_ratio(estimate.error, centre) * mean) ** 2
    excess, carried, scatter, steadiness = _dispersion(
        np.maximum(mean - spans(upkeep), 0), variance
    )
    # They may also take from it, since a failure can save a service.
    damping = np.where((steadiness < _STEADIER) & upkeep.any(), 1 - steadiness, 0.0)
    drawn = centre[None, :, WITHIN] if estimate.drawn is None else estimate.drawn
    drawn = np.maximum(drawn - upkeep, 0)
    draw = np.arange(size) % len(drawn)
    random = np.random.default_rng(seed)
    quantiles = np.zeros((len(levels), *centre.shape))
    kept = np.zeros((2, KEPT, slots))
    so_far = np.zeros((2, size))
    mean_before, variance_before = np.zeros((2, len(drawn)))
    for slot in range(slots):
        claims = np.minimum(drawn[:, CLAIMS, slot], _MOST_MEAN)
        cost = drawn[:, COST, slot]
        within = np.zeros((2, size))
        if claims.any():
            # Beyond its mean, a count's variance grows as that mean's square.
            in_slot, whole = centre[CLAIMS, :, slot]
            variance = claims * np.maximum(
                1 + excess[slot] * _ratio(claims, in_slot), _POISSON_BAND
            )
            bound = np.sqrt(variance * variance_before)
            covariance = carried[slot] * claims * _ratio(mean_before, whole - in_slot)
            covariance = np.clip(covariance, -bound, bound)
            slope = _ratio(covariance, variance_before)
            mean = claims[draw] + slope[draw] * (so_far[CLAIMS] - mean_before[draw])
            spread = _ratio(variance - slope * covariance, claims, 1.0)[draw]
            count = _counts(random, np.clip(mean, 0, _MOST_MEAN), spread)
            count = np.minimum(count, most - so_far[CLAIMS])
            price = _ratio(cost, claims)[draw]
            within = added = np.stack([count, price * _paid(random, count, scatter[SO_FAR, slot])])
            if not np.isclose(scatter[WITHIN, slot], scatter[SO_FAR, slot], rtol=_SAME_SCATTER):
                within = np.stack([count, price * _paid(random, count, scatter[WITHIN, slot])])
            so_far = so_far + added
            kept[..., slot] = added[:, :KEPT]
            mean_before = mean_before + claims
            variance_before = np.maximum(variance_before + variance + 2 * covariance, 0)
        both = np.stack([within, so_far], axis=1)
        if damping.any():
            usual = np.stack([cost, drawn[:, COST, : slot + 1].sum(axis=1)])[:, draw]
            both[COST] -= damping[:, slot, None] * (both[COST] - usual)
            kept[COST, :, slot] -= damping[SO_FAR, -1] * (
                kept[COST, :, slot] - usual[WITHIN, :KEPT]
            )
        ordered = np.sort(both)
        places = np.ceil(np.multiply(levels, size) - 1e-9).astype(int).clip(1, size) - 1
        quantiles[..., slot] = np.moveaxis(ordered[..., places], -1, 0)
    return quantiles + spans(upkeep), Outcomes(*(kept + upkeep[:, None]))


def _counts(random: np.random.Generator, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Whole numbers with this mean, and `spread` times that as their variance."""
    count = np.zeros(len(mean))
    under = spread < 1 - _POISSON_BAND
    over = spread > 1 + _POISSON_BAND
    binomial_mean = mean[under]
    trials = np.ceil(
        np.maximum(binomial_mean / (1 - spread[under]) - 1e-3, binomial_mean - 1e-9)
    ).clip(1, None)
    count[under] = random.binomial(trials.astype(np.int64), np.minimum(binomial_mean / trials, 1))
    mean = mean.copy()
    extra = spread[over] - 1
    mean[over] = np.minimum(random.gamma(mean[over] / extra, extra), _MOST_MEAN)
    count[~under] = random.poisson(mean[~under])
    return count


def _paid(random: np.random.Generator, count: np.ndarray, scatter: float) -> np.ndarray:
    """The sum of `count` amounts of mean 1 and this variance."""
    return random.gamma(count / scatter, scatter) if scatter > _FIXED_PRICE else count
