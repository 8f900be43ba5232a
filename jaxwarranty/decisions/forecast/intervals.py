"""From means and variances to prediction intervals, with the fit's uncertainty."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxwarranty.decisions.forecast.moments import Moments
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.paths import set_paths
from jaxwarranty.model.warranty import Warranty

OUTCOMES = 50_000
_FLOOR = 0.01
"""Added to a ratio before its logarithm is taken, since a period's figure may fall to 0."""


class Response(NamedTuple):
    """How the moments move with the parameters, over `OUTCOMES` draws from the fit.

    Their logarithms are quadratic in the parameters' normal scores, plus the misfit at one of the
    draws that were worked out.
    """

    terms: np.ndarray
    coefficients: np.ndarray
    misfits: np.ndarray

    def ratios(self, kind: int, period: int) -> np.ndarray:
        """By (mean, variance), then (claims, cost), then draw."""
        misfits = self.misfits[..., kind, period, :]
        logs = self.coefficients[..., kind, period, :] @ self.terms
        logs += misfits[..., np.arange(OUTCOMES) % misfits.shape[-1]]
        return np.maximum((1 + _FLOOR) * np.exp(np.minimum(logs, 30)) - _FLOOR, 0)


def response(
    warranty: Warranty, uncertainty: Uncertainty, moments: Callable[[Warranty], Moments], seed: int
) -> Response:
    draws = uncertainty.draw(warranty, OUTCOMES, seed)
    varied = [column for column in draws.values() if np.ptp(column) > 0]
    ranks = np.reshape([column.argsort().argsort() for column in varied], (-1, OUTCOMES))
    scores = ndtri((ranks + 0.5) / OUTCOMES)
    pairs = itertools.combinations_with_replacement([np.ones(OUTCOMES), *scores], 2)
    terms = np.array([first * second for first, second in pairs])
    tried = max(32, 2 * len(terms) + 8)

    def figures(values: dict[str, float]) -> np.ndarray:
        return np.maximum(moments(set_paths(warranty, values))[:2], 0)

    centre = figures({})[..., None]
    found = np.stack(
        [figures({path: float(x[i]) for path, x in draws.items()}) for i in range(tried)], axis=-1
    )
    ratios = np.divide(found, centre, out=np.ones_like(found), where=centre > 0)
    logs = np.log((ratios + _FLOOR) / (1 + _FLOOR))
    coefficients = logs @ np.linalg.pinv(terms[:, :tried])
    misfits = (logs - coefficients @ terms[:, :tried]) * np.sqrt(tried / (tried - len(terms)))
    return Response(terms, coefficients, misfits)


def quantiles(
    mean: np.ndarray, variance: np.ndarray, spread: Response | None, levels: list[float], seed: int
) -> np.ndarray:
    """The outcomes at each level, in front of the indices of `Moments`."""
    found = np.zeros((len(levels), *mean.shape))
    for kind, period in np.ndindex(mean.shape[1:]):
        if mean[0, kind, period] > 0:
            ratios = np.ones((2, 2, OUTCOMES)) if spread is None else spread.ratios(kind, period)
            moments = np.stack([mean, variance])[:, :, kind, period, None] * ratios
            outcomes = _outcomes(moments, seed)
            found[..., kind, period] = np.quantile(outcomes, levels, 1, method="inverted_cdf")
    return found


def _outcomes(moments: np.ndarray, seed: int) -> np.ndarray:
    """Claims and cost with these means and variances.

    The count is binomial, Poisson or negative binomial, as its variance is below, at or above its
    mean. Given the count, each claim has a gamma price.
    """
    random = np.random.default_rng(seed)
    (claims, cost), (claims_variance, cost_variance) = moments
    claims = np.clip(claims, 1e-100, 1e15)
    excess = claims_variance / claims - 1
    over, under = np.maximum(excess, 1e-12), np.clip(-excess, 1e-3, 1)
    trials = np.ceil(claims / under - 1e-3).clip(np.ceil(claims - 1e-9), None).clip(1, None)
    count = np.where(
        excess > -1e-3,
        random.poisson(np.minimum(random.gamma(claims / over, over), 1e17)),
        random.binomial(trials.astype(np.int64), np.minimum(claims / trials, 1)),
    )
    price = cost / claims
    scatter = (cost_variance - price**2 * claims_variance) / claims
    relative = np.divide(scatter, price**2, out=np.zeros_like(price), where=price**2 > 0)
    paid = random.gamma(count / np.maximum(relative, 1e-6), np.maximum(relative, 1e-6))
    return np.stack([count, price * np.where(relative > 1e-6, paid, count)])
