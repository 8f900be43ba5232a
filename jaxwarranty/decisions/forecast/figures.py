"""A forecast's figures: batches of lanes, added until their error is small."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.intervals import quantiles, response
from jaxwarranty.decisions.forecast.lanes import NoAnswer
from jaxwarranty.decisions.forecast.moments import REPLICATES, Moments, Sampler, exact_claims
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.monte_carlo.divergence import may_be_endless
from jaxwarranty.solvers.monte_carlo.simulate import simulate
from jaxwarranty.solvers.result import Status
from jaxwarranty.solvers.solve import solve

_MOST_BATCHES = 16 * REPLICATES
_AIM, _ACCEPTED = 0.02, 0.25
"""Standard errors, as shares of the prediction interval's half-width."""


class Figures(NamedTuple):
    values: np.ndarray
    """By (expected, low, high, error, reserve), and then as in `Moments`."""
    status: Status = Status.CONVERGED
    message: str = "The numerical error is small against the intervals."
    exact: bool = False
    impossible: float = 0.0


def refuse_divergence(warranty: Warranty) -> None:
    """An explosion may be too rare for any sample to show, so the grid solver has the first say."""
    if may_be_endless(warranty):
        result: Any
        try:
            result = solve(warranty, tolerance=1e-2)
        except InputError:
            result = simulate(warranty)
        if result.status == Status.DIVERGES:
            raise NoAnswer(result.status, result.message)


def figures_of(
    warranty: Warranty, sampler: Sampler, uncertainty: Uncertainty | None, confidence: float
) -> Figures:
    units, edges = sampler.fleet.units, sampler.period * np.arange(sampler.periods + 1)
    if not len(units.age):
        return Figures(np.zeros((5, 2, 2, sampler.periods)), exact=True)
    exact = exact_claims(warranty, units, edges)
    first = sampler.batch(0)
    batches, spread, unbounded = [sampler.moments(warranty, first)], None, False
    if uncertainty is not None:
        try:
            spread = response(
                warranty, uncertainty, lambda w: sampler.moments(w, first), sampler.seed
            )
        except NoAnswer:
            unbounded = True
    levels = [(1 - confidence) / 2, (1 + confidence) / 2, confidence]
    size = REPLICATES
    while True:
        batches += [sampler.moments(warranty, sampler.batch(i)) for i in range(len(batches), size)]
        mean, variance, noise, bias = _pooled(batches, exact)
        error = np.hypot(noise, bias)
        low, high, reserve = quantiles(mean, variance + error**2, spread, levels, sampler.seed)
        # Counts are whole, so no interval is taken as narrower than one claim.
        one_claim = abs(mean[:, 1:, -1:]) / max(mean[0, 1, -1], 1e-300)
        reach = np.maximum(high - low, one_claim + 1e-300) / 2
        share, curable = (error / reach).max(), (noise / reach).max()
        if curable <= max(_AIM, share / 2) or size == _MOST_BATCHES:
            break
        size = min(_MOST_BATCHES, size * (2 if curable < 2 * _AIM else 4))
    found = Figures(np.stack([mean, low, high, error, reserve]), exact=exact is not None)
    if unbounded:
        found.values[1], found.values[[2, 4]] = math.nan, math.inf
        message = (
            "The claims have no end for some parameters that the fit allows, so there is no "
            "interval or reserve. Set max_claims on the coverage."
        )
        found = found._replace(status=Status.INACCURATE, message=message)
    elif share > _ACCEPTED:
        message = (
            f"The numerical error reaches {share:.0%} of an interval's half-width. The "
            "intervals and the reserve include it, and so are wider than they need be."
        )
        found = found._replace(status=Status.INACCURATE, message=message)
    return found._replace(impossible=float(np.mean([batch.impossible for batch in batches])))


def _pooled(batches: list[Moments], exact: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """Mean, variance, and the mean's noise and bias. `exact` claims leave only prices to find."""
    means, variances, biases, _ = map(np.array, zip(*batches, strict=True))
    means = means.reshape(-1, REPLICATES, *means.shape[1:]).mean(axis=0)
    mean, variance = means.mean(axis=0), np.maximum(variances.mean(axis=0), 0)
    if exact is None:
        noise = means.std(axis=0, ddof=1) / math.sqrt(len(means))
        return mean, variance, noise, biases.mean(axis=0)
    sampled = mean[0] > 0
    overall = mean[:, 1:, -1:] / max(mean[0, 1, -1], 1e-300)
    per_claim = np.where(sampled, mean / np.where(sampled, mean[0], 1), overall)
    per_claim[0] = 1
    noise = (means - per_claim * means[:, :1]).std(axis=0, ddof=1) / math.sqrt(len(means))
    noise = np.where(noise > 1e-12 * abs(mean), noise, 0.0)
    by_period = exact * per_claim[:, 0]
    known = np.stack([by_period, by_period.cumsum(axis=-1)], axis=1)
    scale = known[0] / np.where(sampled, mean[0], 1)
    return known, np.where(sampled, variance * scale, known * per_claim), noise, 0 * noise
