"""What the misses of earlier forecasts teach: how far a fleet drifts, and whether to lean toward
a level forecast.

The logarithm of the factor by which claims miss the model starts at a normal error of variance
τ²/3, and then walks at random with variance 2τ² a year. Its mean over h years has the variance
τ² (1 + 2h) / 3, so τ is that of one year's claims. Prices drift likewise.

A forecast that leans by w is the model's to the power 1 − w, times the level one to the power w.
Each earlier forecast's log error has a Student law, scaled by the drift's variance and the model's
own, which updates the priors on τ and w together.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxwarranty.decisions.analyze.amounts import DEAR
from jaxwarranty.decisions.analyze.outlook import DRAWS, Outlook, Slots
from jaxwarranty.decisions.forecast.outcomes import KEPT, Outcomes

USUAL_DRIFT, USUAL_PRICE_DRIFT, DOUBT = 0.025, 0.01, 1.15
"""The priors' medians of τ, and the standard deviation of its logarithm: for claims, from 0.3% to
24% in 19 fleets of 20. They are a judgement, which docs/analyze.md tests on simulated and on real
fleets."""
_RESTLESS_DRIFT = 0.15
"""The median for claims whose level has shifted or scattered before, and so may again. It was set
on the real fleets of docs/analyze.md."""
_TAILS = 6
"""Degrees of freedom. An early forecast may miss by far for a reason that later data have removed,
such as a part that had not failed yet, and one such miss should not settle τ."""
_SIZES = np.geomspace(0.001, 0.8, 70)
_LEANS = np.linspace(0, 1, 5)
_LEAN_IF_APART, _LEAN_IF_CONFOUNDED = 0.03, 0.8
"""The prior chance of any lean, where age can be told from the calendar and where it cannot."""
_CONFOUNDED = 0.5, 0.9
"""The calendar explains about a quarter of the variance of age under steady sales. Between these
shares, the prior moves from the one chance to the other."""


class Miss(NamedTuple):
    """An earlier forecast's log error, and the variance that its model allowed.

    Attributes:
        gap: the log of the level forecast over the model's.
        years: how far it looked ahead.
        weight: below 1 where forecasts overlap, and so tell partly the same.
    """

    error: float
    variance: float
    gap: float
    years: float
    weight: float


class Drift(NamedTuple):
    """The probability of each of `_SIZES` for τ, and of each of `_LEANS`."""

    weights: np.ndarray
    leans: np.ndarray

    @classmethod
    def after(cls, misses: list[Miss], usual: float = USUAL_DRIFT, lean: float = 0.0) -> "Drift":
        """`lean` is the prior chance of any."""
        logs = np.tile(-0.5 * (np.log(_SIZES / usual) / DOUBT) ** 2, (_LEANS.size, 1))
        logs += np.log(np.where(_LEANS > 0, lean / (_LEANS.size - 1), 1 - lean) + 1e-300)[:, None]
        for miss in misses:
            variance = miss.variance + _SIZES**2 * (1 + 2 * miss.years) / 3
            errors = miss.error - _LEANS[:, None] * miss.gap
            misfit = (_TAILS + 1) * np.log1p(errors**2 / (_TAILS * variance))
            logs -= 0.5 * miss.weight * (np.log(variance) + misfit)
        weights = softmax(logs)
        return cls(weights.sum(axis=0), weights.sum(axis=1))

    @property
    def lean(self) -> float:
        """The median, so that a slight chance of a lean moves no forecast."""
        return float(_LEANS[np.searchsorted(self.leans.cumsum(), 0.5)])

    @property
    def size(self) -> float:
        """The root of the mean of τ²."""
        return float(np.sqrt(self.weights @ _SIZES**2))

    def factors(self, years: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """(count, periods) for the periods that end so many `years` ahead."""
        steps = np.diff(years, prepend=0.0)
        start = random.standard_normal((count, 1))
        walk, within = random.standard_normal((2, count, steps.size))
        walk *= np.sqrt(2 * steps)
        # A period's mean lies midway between its ends, give or take the bridge between them.
        means = np.cumsum(walk, axis=1) - walk / 2 + within * np.sqrt(steps / 6)
        return np.exp(random.choice(_SIZES, (count, 1), p=self.weights) * (start / 3**0.5 + means))


def confounding(outlook: Outlook) -> float:
    """From 0 to 1: how hard it is to tell a unit's age from the calendar."""
    cells = outlook.cells
    if cells.calendar.periods is None:
        return 0.0
    units = np.bincount(cells.ledger.timing, cells.ledger.size, cells.past.shape[0])
    run, ages = (units @ cells.past).reshape(cells.middle_ages.size, -1), cells.middle_ages
    ages = ages - np.average(ages, weights=run.sum(axis=1))
    between = ((ages @ run) ** 2 / (run.sum(axis=0) + 1e-300)).sum() / (ages**2 @ run).sum()
    return float(np.interp(between, _CONFOUNDED, (0, 1)))


def restlessness(outlook: Outlook) -> float:
    """The share of the cost on parts whose level has moved with the calendar, other than by a walk,
    which goes on by itself, a season or one campaign."""
    restless = [
        any(term.kind in ("shift", "scatter", "burst") for term in part.best.terms)
        for part in outlook.parts
    ]
    cost = (outlook.claims[0] * outlook.price[0]) @ (outlook.middles > 0)
    return float(np.average(restless, weights=cost + 1e-300))


class Drifts(NamedTuple):
    claims: Drift
    price: Drift

    @classmethod
    def after(cls, outlook: Outlook, in_claims: list[Miss], in_price: list[Miss]) -> "Drifts":
        lean = np.interp(confounding(outlook), (0, 1), (_LEAN_IF_APART, _LEAN_IF_CONFOUNDED))
        lean *= outlook.by_counts and outlook.cells.calendar.periods is not None
        usual = USUAL_DRIFT * (_RESTLESS_DRIFT / USUAL_DRIFT) ** restlessness(outlook)
        return cls(Drift.after(in_claims, usual, lean), Drift.after(in_price, USUAL_PRICE_DRIFT))

    def leaned(self, outlook: Outlook) -> Outlook:
        """Each draw takes a lean of its own."""
        places = np.searchsorted(self.claims.leans.cumsum(), (np.arange(DRAWS) + 0.5) / DRAWS)
        leans = np.r_[self.claims.lean, _LEANS[places.clip(max=_LEANS.size - 1)]]
        if not leans.any():
            return outlook
        ratios = (outlook.level(naive=False) + 1e-9) / (outlook.claims[0] + 1e-9)
        return outlook.times(np.where(outlook.middles > 0, ratios, 1.0) ** leans[:, None, None])

    def factors(self, outlook: Outlook, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(futures, slots) on the claims and on the prices, for periods with these ends."""
        # Without dates, nothing ties age to the calendar, so the whole forecast counts as a year.
        dated = outlook.terms.claims.export_date is not None
        years = np.r_[0, ends / (outlook.terms.ledger.year if dated else ends[-1])]
        random = np.random.default_rng([outlook.seed, 2])
        # The unreported claims come first in time, but have the last slot.
        claims, price = (np.roll(x.factors(years, KEPT, random), -1, axis=1) for x in self)
        return claims, price if any(x.usual for x in outlook.amounts) else np.ones_like(price)

    def futures(self, outlook: Outlook, slots: Slots, total: bool = False) -> Outcomes:
        factors = self.factors(outlook, outlook.horizon.schedule.edges[1:])
        return outlook.futures(slots, *factors, total)


class Followed(NamedTuple):
    """The claims that followed a cut. `part` is a place among the parts then; −1 for a new one."""

    part: np.ndarray
    weight: np.ndarray
    amount: np.ndarray


def miss_in_claims(
    outlook: Outlook, slots: Slots, level: np.ndarray, followed: Followed, parts: np.ndarray
) -> tuple[float, float, float]:
    """The log error, its variance, and the log of the `level` forecast over the model's.

    A claim on one of the chosen `parts` counts at that part's usual price.
    """
    claims, (prices, *_) = slots.summed()
    claims, level = claims * parts, level * parts
    prices = prices if claims[0] @ prices > 0 else np.ones(prices.size)
    # A rare dear part would drown what the others tell.
    order = np.argsort(prices)
    common = prices[order][np.searchsorted(claims[0, order].cumsum(), 0.9 * claims[0].sum())]
    prices = np.minimum(prices, DEAR * (common or np.inf))
    mean_price = float(np.average(prices, weights=claims[0] + 1e-300))
    actual = followed.weight @ np.r_[prices * parts, mean_price][followed.part]
    # Quantiles, because rival lives give the draws long tails.
    totals = np.quantile(claims[1:] @ prices, [0.025, 0.5, 0.975]) + mean_price / 2
    below, middle, above = np.log(totals)
    error = np.log(actual + mean_price / 2) - middle
    deviation = (above - middle if error > 0 else middle - below) / 1.96
    dispersions = np.array([part.best.given.dispersion for part in outlook.parts])
    chance = (
        np.average(dispersions * prices**2, weights=claims[0] + 1e-300) / mean_price / totals[1]
    )
    gap = np.log((level @ prices + mean_price / 2) / (claims[0] @ prices + mean_price / 2))
    return float(error), float(deviation**2 + chance), float(gap)


def miss_in_price(
    outlook: Outlook, slots: Slots, followed: Followed
) -> tuple[float, float, float] | None:
    """The same for the usual claims' amounts; None if there were none."""
    ceilings = np.array([*(x.ceiling if x.usual else -np.inf for x in outlook.amounts), -np.inf])
    usual = followed.amount <= ceilings[followed.part]
    counts = np.bincount(followed.part[usual], followed.weight[usual], len(outlook.parts))
    prices = slots.summed()[1]
    paid, expected = followed.weight[usual] @ followed.amount[usual], prices @ counts
    if not (paid > 0 and (expected > 0).all()):
        return None
    scatter = counts @ (prices[0] ** 2 * [x.scatter for x in outlook.amounts])
    variance = np.log(expected[1:]).var() + scatter / expected[0] ** 2
    return float(np.log(paid / expected[0])), float(variance), 0.0
