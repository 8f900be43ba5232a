"""The shape of the likelihood around its peak: the covariance, and whether to trust it."""

from typing import NamedTuple

import numpy as np

from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.search.newton import Evaluate, information

Z = 1.959964
"""The normal score of a 95% interval."""

DROP = Z**2 / 2
"""How far the profile likelihood has fallen at that interval's ends."""

_ONLY = np.zeros(1, int)


class Summit(NamedTuple):
    """A maximum of `evaluate`, in the coordinates of the search."""

    evaluate: Evaluate
    paths: list[str]
    lower: np.ndarray
    upper: np.ndarray
    x: np.ndarray
    value: float
    gradient: np.ndarray

    @property
    def on_bound(self) -> np.ndarray:
        return (self.x <= self.lower) | (self.x >= self.upper)

    def covariance(self, central: bool) -> np.ndarray:
        """The inverse of the observed information. `central` differences cost twice as much."""
        x, nudge = self.x, 1e-5 if central else 1e-7
        sides = [np.where(x + nudge > self.upper, -nudge, nudge)]
        sides += [np.where(x - nudge < self.lower, nudge, -nudge)] * central
        halves = [information(self.evaluate, x[None], _ONLY, s[None], self.gradient) for s in sides]
        matrix, inner = np.mean(halves, axis=0)[0], np.flatnonzero(~self.on_bound)
        inverse = np.zeros_like(matrix)
        if inner.size:
            sizes, axes = np.linalg.eigh(np.nan_to_num(matrix[np.ix_(inner, inner)]))
            if sizes[0] < max(1e-6, (1e-11 if central else 1e-9) * sizes[-1]):
                raise self._undetermined(inner[abs(axes[:, 0]).argmax()])
            inverse[np.ix_(inner, inner)] = axes / sizes @ axes.T
        spreads = [self._spread_from_bound(int(i), inverse) for i in np.flatnonzero(self.on_bound)]
        return inverse + sum(np.outer(spread, spread) for spread in spreads)

    def too_narrow(self, covariance: np.ndarray) -> list[str]:
        """The paths whose profile likelihood is still high 1.4 times as far out as the interval."""
        paths, covariance = [], covariance * np.outer(~self.on_bound, ~self.on_bound)
        for index in np.flatnonzero(~self.on_bound):
            line = covariance[index] / np.sqrt(covariance[index, index])
            others = covariance - np.outer(line, line)
            trials = [self.x + side * 1.4 * Z * line for side in (-1, 1)]
            inside = [x for x in trials if self.lower[index] <= x[index] <= self.upper[index]]
            if any(self._profile(x, others)[0] < DROP for x in inside):
                paths.append(self.paths[index])
        return paths

    def _undetermined(self, index: int) -> FitError:
        return FitError(
            f"no finite estimate exists: the likelihood is flat in {self.paths[index]}, or "
            "highest at an end of its range; give it a value, or use a simpler family"
        )

    def _profile(self, x: np.ndarray, inverse: np.ndarray) -> tuple[float, np.ndarray]:
        """The least drop from the top, and its place, after a few steps that `inverse` allows."""
        drop, best, step = np.inf, x, np.zeros_like(x)
        for _ in range(6):
            trial = np.clip(best + step, self.lower, self.upper)
            result = self.evaluate(trial[None], _ONLY)[0]
            if not self.value - result[0] < drop:
                step = step / 4
                continue
            drop, best, step = self.value - result[0], trial, inverse @ result[1:]
            if step @ result[1:] < 0.02:
                break
        return drop, best

    def _spread_from_bound(self, index: int, inverse: np.ndarray) -> np.ndarray:
        """The move inward to the end of the 95% profile-likelihood interval, per normal score.

        On a bound the likelihood has a slope, so its curvature says nothing about the spread.
        """
        x, width = self.x, min(self.upper[index] - self.lower[index], 1e3)
        inward = 1 if x[index] <= self.lower[index] else -1
        near, far, point, distance = 0.0, np.inf, x, min(1e-2, width)
        for _ in range(20):
            trial = x + (point - x) * (distance / near if near else 0.0)
            trial[index] = x[index] + inward * distance
            drop, reached = self._profile(trial, inverse)
            if drop >= DROP:
                far = distance
            elif distance >= width and abs(drop) < 1e-6:
                raise self._undetermined(index)
            else:
                near, point = distance, reached
            if near >= min(width, 0.97 * far):
                break
            distance = min(4 * near, width) if far == np.inf else np.sqrt(near * far) or far / 8
        # A hair more, so that an interval which reaches the other bound ends exactly on it.
        return (point - x) / Z * (1 + 1e-6)
