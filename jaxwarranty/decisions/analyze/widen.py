"""The chosen model's forecast, with seasons, and with intervals that hold all that is in doubt.

Each of its futures shows chance alone. It is given a factor for each slot, from a plausible life
and set of numbers for every part, a plausible price and a drift. Its claims are then thinned, or
added to, by that factor, which for a Poisson count is exact.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.analyze.outlook import Outlook
from jaxwarranty.decisions.forecast.figures import ACCEPTED
from jaxwarranty.decisions.forecast.outcomes import Outcomes
from jaxwarranty.decisions.forecast.result import Band, Expected, Forecast, Liability
from jaxwarranty.fitting.component import prefix_of
from jaxwarranty.fitting.found import Fit
from jaxwarranty.solvers.result import Status

_ON_THE_SCREEN = 1 / 3
"""The share of futures that take the screen's level and not the full fit's. The two differ in how
they treat repairs and few claims, so the gap between them is one more measure of the doubt."""
_MOST_FACTOR = 1e6


class Factors(NamedTuple):
    """What the chosen model's expectations are multiplied by."""

    seasons: np.ndarray
    """(parts, slots)"""
    drift: np.ndarray
    """(futures, slots)"""
    prices: np.ndarray
    """(draws, parts, slots)"""


def expected_by_part(found: Forecast) -> np.ndarray:
    """(claims or cost, parts, slots)"""
    late = found.unreported
    whole = Expected(found.claims.expected, found.cost.expected, late.claims, late.cost)
    return np.stack(
        [
            [np.r_[own.claims, own.unreported_claims], np.r_[own.cost, own.unreported_cost]]
            for own in found.components.values() or [whole]
        ],
        axis=1,
    )


def price_factors(
    fitted: Fit, names: list[str], ends: np.ndarray, draws: int, random: np.random.Generator
) -> np.ndarray:
    """From the errors of each part's mean amount and of its trends, which grow with time."""
    times, errors = np.r_[ends - np.diff(ends, prepend=0) / 2, 0], fitted.standard_errors
    logs = np.zeros((draws, len(names), times.size))
    for index, name in enumerate(names):
        path = f"{prefix_of(name)}cost."
        if path + "fixed" in errors:
            level = errors[path + "fixed"] / fitted.parameters[path + "fixed"]
            trend = max(errors.get(path + key, 0.0) for key in ("inflation", "age_trend"))
            logs[:, index] = random.standard_normal((draws, 1)) * (level + trend * times)
    return np.exp(logs)


def widened(
    found: Forecast, outlook: Outlook, factors: Factors, most: float, random: np.random.Generator
) -> Forecast:
    """No future has more than `most` claims."""
    assert found.outcomes is not None
    plain = expected_by_part(found)
    expected = plain * factors.seasons
    ratios = _ratios(outlook, plain[0], random)
    drawn = np.stack([ratios * expected[0], ratios * factors.prices * expected[1]]).sum(axis=2)
    means = drawn[:, np.arange(len(factors.drift)) % drawn.shape[1]] * factors.drift
    futures = _moved(found.outcomes, plain.sum(axis=1), means, most, random)

    totals, levels = expected.sum(axis=1), [(1 - found.confidence) / 2, (1 + found.confidence) / 2]
    within, so_far = (
        (centre, *np.quantile(own, levels, axis=1, method="inverted_cdf"))
        for centre, own in ((totals, futures), (totals.cumsum(axis=1), futures.cumsum(axis=2)))
    )

    def band(old: Band, columns: tuple[np.ndarray, ...], kind: int) -> Band:
        expected, low, high = (column[kind, :-1] for column in columns)
        return Band(expected, low, high, old.error)

    def last_slot(columns: tuple[np.ndarray, ...]) -> Liability:
        return Liability(*(float(column[kind, -1]) for kind in (0, 1) for column in columns))

    wider = replace(
        found,
        claims=band(found.claims, within, 0),
        cost=band(found.cost, within, 1),
        cumulative_claims=band(found.cumulative_claims, so_far, 0),
        cumulative_cost=band(found.cumulative_cost, so_far, 1),
        reserve=float(np.quantile(futures[1].sum(axis=1), found.confidence, method="inverted_cdf")),
        components={name: Expected.of(expected[:, i]) for i, name in enumerate(found.components)},
        unreported=last_slot(within),
        outstanding=last_slot(so_far),
        outcomes=Outcomes(*futures),
    )
    return _judged_again(wider)


def _judged_again(found: Forecast) -> Forecast:
    """A numerical error that was large against chance alone may be small against all the doubts."""
    bands = found.cumulative_claims, found.cumulative_cost
    if found.status == Status.CONVERGED or any(
        (band.error > ACCEPTED * (band.high - band.low) / 2).any() for band in bands
    ):
        return found
    message = "The numerical error is small against the intervals."
    return replace(found, status=Status.CONVERGED, message=message)


def _over(top: np.ndarray, bottom: np.ndarray, default: np.ndarray | float) -> np.ndarray:
    return np.where(bottom > 1e-9, top / np.maximum(bottom, 1e-9), default)


def _ratios(outlook: Outlook, claims: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(draws, parts, slots): plausible claims over the chosen model's, which are `claims`."""
    drawn, centre, full = (x.sum(axis=-1, keepdims=True) for x in (*outlook[::-1], claims))
    ratios = _over(outlook.drawn, outlook.centre, _over(drawn, centre, 1.0))
    screened = random.random((len(ratios), 1, 1)) < _ON_THE_SCREEN
    return ratios * np.where(screened & (centre > 1e-9), _over(centre, full, 1.0), 1.0)


def _moved(
    chance: Outcomes, old: np.ndarray, new: np.ndarray, most: float, random: np.random.Generator
) -> np.ndarray:
    """(claims or cost, futures, slots), from futures with the means `old` to the means `new`."""
    factor, counts = np.minimum(_over(new[0], old[0], 1.0), _MOST_FACTOR), chance.claims
    kept = random.binomial(np.round(counts).astype(np.int64), np.minimum(factor, 1))
    claims = kept + random.poisson(np.maximum(factor - 1, 0) * old[0])
    claims = np.diff(np.minimum(claims.cumsum(axis=1), most), prepend=0)
    # The amounts' own scatter grows as the root of their number.
    scatter = _over(chance.cost, _over(old[1], old[0], 0.0), counts) - counts
    paid = np.maximum(claims + scatter * np.sqrt(_over(claims, counts, 0.0)), 0)
    return np.stack([claims, paid * _over(new[1], new[0], 0.0)])
