"""Draws from a density of a few numbers whose mass may lie along a bent ridge.

One coordinate, the pivot p, is stepped along. At each step the others are taken as normal about
their best values, and Laplace's approximation gives the pivot's own density:

    log q(p) = max log f(p, ·) − ½ log det(curvature in the others)

That serves as it stands if it passes a check against f. Otherwise its draws are weighted by f / q,
and if too few then carry the weight, they are moved by Metropolis steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxwarranty.fitting.sample import resampled

Density = Callable[[np.ndarray], np.ndarray]
"""A point → log f and its gradient. log f is −∞ where there is no mass."""

DEEPEST = 7.0
"""The walk ends where the pivot's log density has fallen this far: 3.7 deviations of a normal."""
MOST_STEPS = 12
"""To each side. Steps grow along a plateau, so these reach over 100 deviations."""
CHECKS, CHECK_WIDTH, CLOSE_ENOUGH = 20, 1.4, 0.3
"""An approximation passes if log(f / q) has at most this deviation over so many draws, spread this
much wider than its own. A count of about 40 just passes as normal in its log."""
FEWEST_EFFECTIVE = 60
"""With fewer effective draws, an end of a 95% interval is off by over a third of a deviation."""
CHAINS = 20
_STRETCH, _FATTEN = 1.1, 0.3
"""Draws to be weighted use _STRETCH · sinh(_FATTEN · z) / _FATTEN for a normal score z, so that
their tails cover those of the log of a small count."""
_NUDGE, _FINE = 1e-4, 400


class _Knot(NamedTuple):
    point: np.ndarray
    root: np.ndarray
    """The lower Cholesky factor of the others' covariance, given the pivot."""
    height: float
    """log q"""
    tangent: np.ndarray
    """How the best point moves with the pivot."""


class Ridge:
    """The approximation q, as a map from normal scores. The pivot is coordinate 0, and `spread`
    holds each coordinate's rough deviation. No deviation is taken to exceed `widest`."""

    def __init__(self, density: Density, start: np.ndarray, spread: np.ndarray, widest: float):
        self.density, self.spread, self.widest = density, spread, widest
        first = self._knot(start)
        knots = [] if first is None else [first]
        for side in (1, -1) if knots else ():
            knots = self._walk(knots[::-1], side)
        self.found = len(knots) > 2
        if self.found:
            self._tabulate(knots[::-1])

    def _knot(self, point: np.ndarray) -> _Knot | None:
        """Newton's method in all but the pivot. None if there is no mass near."""
        here = self.density(point)
        for _ in range(6):
            if not np.isfinite(here).all():
                return None
            nudges = _NUDGE * np.diag(self.spread)[1:]
            changes = [(here - self.density(point + step))[1:] / step.sum() for step in nudges]
            rows = np.nan_to_num(np.reshape(changes, (-1, point.size)), posinf=0.0, neginf=0.0)
            sizes, axes = np.linalg.eigh(rows[:, 1:] + rows[:, 1:].T)
            sizes = np.maximum(abs(sizes) / 2, self.widest**-2)
            covariance = axes / sizes @ axes.T
            step = np.r_[0.0, covariance @ here[2:]]
            if (gain := step @ here[1:] / 2) < 0.1:
                point, here[0] = point + step, here[0] + gain
                break
            while not (trial := self.density(point + step))[0] > here[0] and gain > 1e-3:
                step, gain = step / 3, gain / 3
            if not trial[0] > here[0]:
                break
            point, here = point + step, trial
        root = np.linalg.cholesky(covariance + 1e-12 * np.diag(np.diag(covariance)))
        tangent = np.r_[1.0, -covariance @ rows[:, 0]]
        return _Knot(point, root, here[0] - np.log(sizes).sum() / 2, tangent)

    def _walk(self, knots: list[_Knot], side: int) -> list[_Knot]:
        """Adds knots after the last, aiming at changes of about 1 in the log density."""
        stride = 0.7 * self.spread[0]
        for _ in range(MOST_STEPS):
            last, top = knots[-1], max(knot.height for knot in knots)
            new = self._knot(last.point + side * stride * last.tangent)
            if new is None or (new.height < last.height - DEEPEST and last.height > top - 3):
                stride /= 3
                continue
            knots.append(new)
            if new.height < top - DEEPEST:
                break
            change = abs(new.height - last.height) / (
                1 + (top - new.height) / 3 * (new.height < top)
            )
            stride *= np.clip(1 / max(change, 1e-9), 0.6, 1.5)
        return knots

    def _tabulate(self, knots: list[_Knot]) -> None:
        from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

        points, roots, heights, tangents = map(np.array, zip(*knots, strict=True))
        at = points[:, 0]
        self._mean = CubicHermiteSpline(at, points, tangents)
        self._root = lambda p: _between(at, roots, p)
        self._edges = np.linspace(at[0], at[-1], _FINE + 1)
        heights = PchipInterpolator(at, heights)((self._edges[1:] + self._edges[:-1]) / 2)
        self._heights = heights - heights.max()

    def points(self, scores: np.ndarray, fat: bool) -> tuple[np.ndarray, np.ndarray]:
        """The points for normal `scores` (draws, coordinates), and log q there up to a constant."""
        from scipy.special import ndtr

        heights = self._heights / _STRETCH**2 if fat else self._heights
        mass = np.r_[0.0, np.cumsum(np.exp(heights))]
        pivot = np.interp(ndtr(scores[:, 0]) * mass[-1], mass, self._edges)
        log_q = heights[np.clip(np.searchsorted(self._edges, pivot) - 1, 0, _FINE - 1)]
        rest, root = scores[:, 1:], self._root(pivot)
        log_q = log_q - (rest**2).sum(1) / 2 - np.log(np.diagonal(root, 0, 1, 2)).sum(1)
        if fat:
            log_q -= np.log(np.cosh(_FATTEN * rest)).sum(1)
            rest = _STRETCH * np.sinh(_FATTEN * rest) / _FATTEN
        points = self._mean(pivot)
        points[:, 1:] += np.einsum("nij,nj->ni", root, rest)
        return points, log_q

    def _weighed(self, scores: np.ndarray, fat: bool = True) -> tuple[np.ndarray, np.ndarray]:
        points, log_q = self.points(scores, fat)
        return points, np.array([self.density(point)[0] for point in points]) - log_q

    def draw(self, count: int, calls: int, random: np.random.Generator) -> tuple[np.ndarray, bool]:
        """`count` points, for about `calls` calls of the density; and whether to trust them."""
        size = self.spread.size
        if is_close(self._weighed(check_scores(size, random), fat=False)[1]):
            return self.points(even_scores(count, size, random), fat=False)[0], True
        scores = even_scores(calls, size, random)
        points, logs = self._weighed(scores)
        if not np.isfinite(logs.max()):
            return self.points(even_scores(count, size, random), fat=False)[0], False
        weights = np.exp(logs - logs.max())
        # Ionides's cap, which trades a little bias for a finite variance.
        weights = np.minimum(weights, np.sqrt(calls) * weights.mean())
        if weights.sum() ** 2 / (weights @ weights) >= FEWEST_EFFECTIVE:
            order = np.argsort(points[:, 0])
            return points[order[random.permutation(resampled(weights[order], count))]], True
        first = resampled(weights, CHAINS)
        walked = self._metropolis(scores[first], points[first], logs[first], calls, random)
        return walked[random.permutation(np.resize(np.arange(len(walked)), count))], False

    def _metropolis(
        self,
        scores: np.ndarray,
        points: np.ndarray,
        logs: np.ndarray,
        calls: int,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Crank–Nicolson steps, which keep the scores normal and so are judged by f / q alone."""
        kept = []
        for _ in range(max(calls // CHAINS, 1)):
            turn = np.exp(random.uniform(np.log(0.1), 0.0, (CHAINS, 1)))
            moved = np.sqrt(1 - turn**2) * scores + turn * random.standard_normal(scores.shape)
            trial, trial_logs = self._weighed(moved)
            taken = trial_logs - logs > -random.exponential(size=CHAINS)
            scores[taken], points[taken], logs[taken] = (
                moved[taken],
                trial[taken],
                trial_logs[taken],
            )
            kept.append(points.copy())
        return np.concatenate(kept)


def _between(at: np.ndarray, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Straight lines between matrices."""
    place = np.interp(x, at, np.arange(at.size))
    low = np.minimum(place.astype(int), at.size - 2)
    return values[low] + (place - low)[:, None, None] * (values[low + 1] - values[low])


def even_scores(count: int, size: int, random: np.random.Generator) -> np.ndarray:
    """Normal scores in a Latin hypercube, whose margins have next to no noise."""
    from scipy.special import ndtri

    return ndtri((random.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T + 0.5) / count)


def check_scores(size: int, random: np.random.Generator) -> np.ndarray:
    return CHECK_WIDTH * even_scores(CHECKS, size, random)


def is_close(log_ratios: np.ndarray) -> bool:
    """Whether an approximation passes, from log(f / q) at the `check_scores`."""
    return bool(np.isfinite(log_ratios).all() and log_ratios.std() <= CLOSE_ENOUGH)
