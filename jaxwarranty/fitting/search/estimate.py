"""The maximum of the likelihood, whether it is a true one, and the covariance there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.likelihood.observation import Observation
from jaxwarranty.fitting.likelihood.spells import CHUNK, groups_of, sampled
from jaxwarranty.fitting.likelihood.total import Likelihood
from jaxwarranty.fitting.search.coordinates import Search
from jaxwarranty.fitting.search.curvature import DROP, Summit, Z
from jaxwarranty.fitting.search.newton import Evaluate, Peaks, maximize
from jaxwarranty.fitting.search.starts import Guess
from jaxwarranty.fitting.spec import Model

Bounds = tuple[np.ndarray, np.ndarray]


class Estimate(NamedTuple):
    values: np.ndarray
    log_likelihood: float
    covariance: np.ndarray
    warnings: list[str]


def _one_by_one(likelihood: Callable[[np.ndarray], np.ndarray]) -> Evaluate:
    return lambda points, _: np.array([likelihood(point) for point in points])


@np.errstate(all="ignore")
def estimate(model: Model, paths: list[str], guesses: list[Guess], seen: Observation) -> Estimate:
    groups = groups_of(seen.rows, model.lifetime.axes)
    likelihood = Likelihood(model, paths, groups, seen.coverage)
    if not paths:
        if not np.isfinite(value := likelihood(np.zeros(0))[0]):
            raise FitError("the given parameters make these data impossible; check the units")
        return Estimate(np.zeros(0), float(value), np.zeros((0, 0)), [])
    search = Search(model, paths, guesses)
    count = max(len(guess.values) for guess in guesses)
    starts = search.coordinates(np.array([np.resize(g.values, count) for g in guesses]).T)
    evaluate, guide = search.through(_one_by_one(likelihood)), None
    if any(group.age.size > CHUNK for group in groups):
        sample = Likelihood(model, paths, map(sampled, groups), seen.coverage)
        guide = search.through(_one_by_one(sample))
    peaks = _climb(evaluate, guide, starts, search.bounds)
    best = _best(peaks)
    x, value = peaks.x[best], float(peaks.value[best])
    if not peaks.converged[best]:
        raise _failure(search, x - starts[best % len(starts)], value)
    summit = Summit(evaluate, paths, *search.bounds, x, value, peaks.gradient[best])
    covariance = summit.covariance(central=guide is None)
    warnings = _warnings(summit, search.values(x), peaks, covariance, probe=guide is None)
    slopes = search.jacobian(x)
    return Estimate(search.values(x), value, slopes @ covariance @ slopes.T, warnings)


def _climb(evaluate: Evaluate, guide: Evaluate | None, starts: np.ndarray, bounds: Bounds) -> Peaks:
    """Large data are searched on a sample, the `guide`, and read whole for the last steps only."""
    rough = maximize(guide or evaluate, starts, *bounds, one_problem=True)
    # A falling hazard has a cusp at virtual age 0, where the slope can point the wrong way.
    x = rough.x[[_best(rough)]]
    if (inward := 1.0 * (x <= bounds[0]) - (x >= bounds[1])).any():
        again = maximize(guide or evaluate, x + inward * [[1e-3], [1e-5]], *bounds)
        if again.value.max() > rough.value[_best(rough)] + 1e-6:
            rough = Peaks(*map(np.concatenate, zip(rough, again, strict=True)))
    if guide is None:
        return rough
    peaks = maximize(evaluate, rough.x[[_best(rough)]], *bounds, guide=guide, iterations=12)
    return peaks if peaks.converged[0] else maximize(evaluate, peaks.x, *bounds, iterations=25)


def _best(peaks: Peaks) -> int:
    """The highest start that converged, or else the highest."""
    return int(np.lexsort((peaks.value, peaks.converged))[-1])


def _failure(search: Search, drift: np.ndarray, value: float) -> FitError:
    if not np.isfinite(value):
        return FitError(
            "the likelihood or its gradient is not finite at any start; check the given "
            "parameters and their units, or pass a lifetime nearer the data to start from"
        )
    worst = int(abs(drift).argmax())
    if abs(drift[worst]) > 4:
        return FitError(
            f"no finite estimate exists: the likelihood keeps rising as {search.paths[worst]} "
            f"{'grows' if drift[worst] > 0 else 'falls'}; give it a value, or use a simpler family"
        )
    return FitError("the fit did not converge; give some parameters, or use a simpler family")


def _warnings(
    summit: Summit, values: np.ndarray, peaks: Peaks, covariance: np.ndarray, probe: bool
) -> list[str]:
    warnings = [
        f"{summit.paths[index]} sits on its bound, {values[index]:g}; its interval is one-sided."
        for index in np.flatnonzero(summit.on_bound)
    ]
    if peaks.value.max() > summit.value + 0.01:
        warnings.append(
            "The estimate is a local maximum: from another start the likelihood rose above it "
            "without reaching one. Prefer a simpler family."
        )
    rivals = peaks.x[peaks.converged & (peaks.value > summit.value - DROP)]
    distant = (abs(rivals - summit.x) > 1.2 * Z * np.sqrt(np.diag(covariance))).any(axis=0)
    flat = summit.too_narrow(covariance) if probe else []
    doubtful = [
        path for path, far in zip(summit.paths, distant, strict=True) if far or path in flat
    ]
    if doubtful:
        warnings.append(
            f"Values well outside the intervals of {', '.join(doubtful)} fit almost as well: "
            "those intervals are too narrow, and these data say little about them."
        )
    return warnings
