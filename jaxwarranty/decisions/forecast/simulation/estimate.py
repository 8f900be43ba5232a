"""A forecast's expectations by simulation: batches of lanes, added until their error is small."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from jaxwarranty.decisions.forecast.fleet import Fleet, is_maintained
from jaxwarranty.decisions.forecast.moments import (
    CLAIMS,
    Draw,
    FleetMoments,
    Moments,
    NoAnswer,
    one_claim,
    spans,
)
from jaxwarranty.decisions.forecast.simulation.sampler import REPLICATES, Sampler
from jaxwarranty.decisions.forecast.simulation.tally import Tally, tally
from jaxwarranty.errors import progress
from jaxwarranty.model.paths import set_paths
from jaxwarranty.model.system import Insured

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
    fleet: Fleet,
    edges: np.ndarray,
    draw: Draw | None,
    seed: int,
    most: int = _MOST_BATCHES,
) -> FleetMoments:
    """With at `most` so many batches."""
    sampler = Sampler(model, fleet, edges, seed)
    first = sampler.batch(0)
    batches, ratios = [tally(model, first, edges)], None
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
        components, variance = means.mean(axis=0), np.maximum(variances.mean(axis=0), 0)
        replicates = means.sum(axis=1).reshape(-1, REPLICATES, 2, len(edges)).mean(axis=0)
        noise = spans(np.moveaxis(replicates, 0, 1)).std(axis=2, ddof=1) / math.sqrt(REPLICATES)
        error, total = np.hypot(noise, biases.mean(axis=0)), components.sum(axis=0)
        drawn, doubt = None, 0.0
        if ratios is not None:
            drawn = np.where(np.isfinite(ratios), total * np.nan_to_num(ratios), np.inf)
        if drawn is not None and np.isfinite(drawn).all():
            doubt = spans(np.moveaxis(drawn, 0, 1)).var(axis=2)
        deviation = np.maximum(np.sqrt(variance + doubt), one_claim(total) / 4)
        share, curable = (error / deviation).max(), (noise / deviation).max()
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
    found = np.stack([means({k: float(x[i]) for k, x in draws.items()}) for i in range(tried)])
    ratios = np.divide(found, centre, out=np.ones_like(found), where=centre[CLAIMS] * centre > 0)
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
