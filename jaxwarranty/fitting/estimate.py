"""The maximum of the likelihood, whether it is a true one, and the covariance there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.likelihood import Likelihood
from jaxwarranty.fitting.newton import Evaluate, Peaks, information, maximize
from jaxwarranty.fitting.observation import Observation
from jaxwarranty.fitting.space import Space, working_range
from jaxwarranty.fitting.spec import Model
from jaxwarranty.fitting.spells import CHUNK, groups_of, sampled
from jaxwarranty.fitting.starts import Guess
from jaxwarranty.model.distributions import Bathtub
from jaxwarranty.model.part import Range, parameters
from jaxwarranty.model.paths import get_path

_Z = 1.959964
"""The normal score of a 95% interval."""

_ONLY = np.zeros(1, int)


class Estimate(NamedTuple):
    values: np.ndarray
    log_likelihood: float
    covariance: np.ndarray
    warnings: list[str]


class Search:
    """The coordinates of the free parameters."""

    def __init__(self, model: Model, paths: list[str], units: list[float]) -> None:
        ranges = {path: working_range(path, allowed) for path, _, allowed in parameters(model)}
        self.paths, self.mix = paths, np.eye(len(paths))
        for path in paths:
            owner, _, name = path.rpartition(".")
            if name.startswith(("early_", "wear_")):
                bathtub = get_path(model, owner)
                if isinstance(bathtub, Bathtub):
                    ranges[path] = self._bathtub_range(bathtub, owner, name)
        self.space = Space([ranges[path] for path in paths], units)

    def _bathtub_range(self, bathtub: Bathtub, owner: str, name: str) -> Range:
        end, start = f"{owner}.early_end", f"{owner}.wear_start"
        if name.endswith("power"):
            # Below 1 the hazard has a cusp or a pole, which the fit would put on a failure.
            return Range(1.0)
        if name == "early_end":
            return Range(0.0, np.inf if start in self.paths else bathtub.wear_start)
        if end not in self.paths:
            return Range(bathtub.early_end)
        # The coordinate is the flat phase's length, which keeps the two in order.
        self.mix[self.paths.index(start), self.paths.index(end)] = 1.0
        return Range(0.0)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.space.values(x) @ self.mix.T

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        own = values @ np.linalg.inv(self.mix).T
        return self.space.coordinates(np.clip(own, self.space.low, self.space.high))

    def through(self, function: Evaluate) -> Evaluate:
        """A function of the parameters, as one of the coordinates."""

        def evaluate(x: np.ndarray, members: np.ndarray) -> np.ndarray:
            own = self.space.values(x)
            result = function(own @ self.mix.T, members)
            return np.c_[result[:, 0], result[:, 1:] @ self.mix * self.space.slopes(own)]

        return evaluate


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
    search = Search(model, paths, [guess.unit for guess in guesses])
    count = max(len(guess.values) for guess in guesses)
    starts = search.coordinates(np.array([np.resize(g.values, count) for g in guesses]).T)
    evaluate, bounds = (
        search.through(_one_by_one(likelihood)),
        (search.space.lower, search.space.upper),
    )
    large = any(group.age.size > CHUNK for group in groups)
    if large:
        sample = Likelihood(model, paths, map(sampled, groups), seen.coverage)
        guide = search.through(_one_by_one(sample))
        rough = maximize(guide, starts, *bounds)
        peaks = maximize(evaluate, rough.x[[_best(rough)]], *bounds, guide=guide, iterations=12)
        if not peaks.converged[0]:
            peaks = maximize(evaluate, peaks.x, *bounds, iterations=25)
    else:
        peaks = maximize(evaluate, starts, *bounds)
    best = _best(peaks)
    x, value = peaks.x[best], float(peaks.value[best])
    if not peaks.converged[best]:
        raise _failure(search, x - starts[best], value)
    covariance = _covariance(evaluate, search, x, value, peaks.gradient[best], central=not large)
    slopes = search.mix * search.space.slopes(search.space.values(x))
    warnings = _warnings(search, peaks, best, covariance)
    return Estimate(search.values(x), value, slopes @ covariance @ slopes.T, warnings)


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


def _undetermined(path: str) -> FitError:
    return FitError(
        f"no finite estimate exists: these data do not determine {path}; "
        "give it a value, or use a simpler family"
    )


def _covariance(
    evaluate: Evaluate,
    search: Search,
    x: np.ndarray,
    value: float,
    gradient: np.ndarray,
    central: bool,
) -> np.ndarray:
    """The inverse of the observed information, in coordinates."""
    lower, upper, nudge = search.space.lower, search.space.upper, 1e-5 if central else 1e-7
    forward = np.where(x + nudge > upper, -nudge, nudge)
    sides = [forward, np.where(x - nudge < lower, nudge, -nudge)] if central else [forward]
    matrix = np.mean(
        [information(evaluate, x[None], _ONLY, s[None], gradient)[0] for s in sides], 0
    )
    inner = np.flatnonzero((x > lower) & (x < upper))
    covariance = np.zeros_like(matrix)
    if inner.size:
        sizes, axes = np.linalg.eigh(np.nan_to_num(matrix[np.ix_(inner, inner)]))
        if sizes[0] < max(1e-6, (1e-11 if central else 1e-9) * sizes[-1]):
            raise _undetermined(search.paths[inner[abs(axes[:, 0]).argmax()]])
        covariance[np.ix_(inner, inner)] = axes / sizes @ axes.T
    spreads = [
        _spread_from_bound(evaluate, search, x, value, index, covariance)
        for index in np.setdiff1d(np.arange(x.size), inner)
    ]
    return covariance + sum(np.outer(spread, spread) for spread in spreads)


def _spread_from_bound(
    evaluate: Evaluate, search: Search, x: np.ndarray, top: float, index: int, inverse: np.ndarray
) -> np.ndarray:
    """The move inward to the end of the 95% profile-likelihood interval, per normal score.

    On a bound the likelihood has a slope, so its curvature says nothing about the spread.
    """
    lower, upper = search.space.lower, search.space.upper
    inward, width = 1 if x[index] <= lower[index] else -1, min(upper[index] - lower[index], 1e3)
    near, far, point, distance = 0.0, np.inf, x, 1e-2
    for _ in range(20):
        trial = x + (point - x) * (distance / near if near else 0.0)
        trial[index] = x[index] + inward * distance
        trial, drop = np.clip(trial, lower, upper), np.inf
        for _ in range(3):
            result = evaluate(trial[None], _ONLY)[0]
            if not top - result[0] < drop:
                break
            drop, best = top - result[0], trial
            trial = np.clip(trial + inverse @ result[1:], lower, upper)
        if drop < _Z**2 / 2:
            near, point = distance, best
            if distance >= width and abs(drop) < 1e-6:
                raise _undetermined(search.paths[index])
        else:
            far = distance
        if near >= min(width, 0.97 * far):
            break
        distance = min(4 * near, width) if far == np.inf else np.sqrt(near * far) or far / 8
    return (point - x) / _Z


def _warnings(search: Search, peaks: Peaks, best: int, covariance: np.ndarray) -> list[str]:
    x, space = peaks.x[best], search.space
    warnings = [
        f"{path} sits on its bound, {value:g}; its interval is one-sided."
        for path, value, held in zip(
            search.paths, search.values(x), (x <= space.lower) | (x >= space.upper), strict=True
        )
        if held
    ]
    if peaks.value.max() > peaks.value[best] + 0.01:
        warnings.append(
            "The estimate is a local maximum: from another start the likelihood rose above it "
            "without reaching one. Prefer a simpler family."
        )
    distance = abs(peaks.x - x) / np.sqrt(np.diag(covariance))
    rivals = peaks.converged & (peaks.value > peaks.value[best] - _Z**2 / 2)
    if (distance[rivals] > _Z).any():
        path = search.paths[int(distance[rivals].max(axis=0).argmax())]
        warnings.append(
            f"The likelihood has a second peak, almost as high, outside the interval of {path}: "
            "the intervals are too narrow."
        )
    return warnings
