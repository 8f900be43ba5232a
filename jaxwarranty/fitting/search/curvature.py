"""The shape of the likelihood around its peak: the covariance, and whether to trust it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxwarranty.fitting.errors import Undetermined
from jaxwarranty.fitting.search.newton import nudges

Z = 1.959964
"""The normal score of a 95% interval."""

DROP = Z**2 / 2
"""How far the profile likelihood has fallen at that interval's ends."""

PROBE = 1.4
"""An interval is too narrow if the profile likelihood is still high this many times as far out."""

FLAT = 1e-6
"""A curvature below this is a standard error of over 1,000 in a coordinate: no estimate at all."""

INVOLVED = 0.25
"""A coordinate runs off with the worst one if it moves at least this share as far."""


class Coordinates(Protocol):
    """How a search's coordinates give the numbers at `paths`."""

    paths: list[str]
    bounds: tuple[np.ndarray, np.ndarray]

    def values(self, x: np.ndarray) -> np.ndarray: ...

    def jacobian(self, x: np.ndarray) -> np.ndarray: ...


class Surface(Protocol):
    """A log-likelihood as a function of coordinates."""

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The value, then the gradient."""

    def information(self, x: np.ndarray, sides: Sequence[np.ndarray]) -> np.ndarray:
        """Minus the Hessian. Each of the `sides` is a step in each coordinate, to average over."""


def involved(paths: Sequence[str], direction: np.ndarray) -> tuple[str, ...]:
    sizes = abs(direction)
    return tuple(
        path for path, size in zip(paths, sizes, strict=True) if size >= INVOLVED * sizes.max()
    )


class Summit(NamedTuple):
    """A maximum of `surface`, in the coordinates of the search."""

    surface: Surface
    paths: list[str]
    lower: np.ndarray
    upper: np.ndarray
    x: np.ndarray
    value: float
    gradient: np.ndarray
    slack: float = 0.02
    """By what share the profile may miss its drop. The interval's length misses by less."""

    @property
    def on_bound(self) -> np.ndarray:
        return (self.x <= self.lower) | (self.x >= self.upper)

    def information(self, central: bool) -> np.ndarray:
        """The observed information. `central` differences cost twice as much."""
        nudge = 1e-5 if central else 1e-7
        sides = [nudges(self.x, self.upper, nudge)]
        sides += [-nudges(-self.x, -self.lower, nudge)] * central
        return np.nan_to_num(self.surface.information(self.x, sides))

    def inverse(self, matrix: np.ndarray, central: bool) -> np.ndarray:
        """Of the information `matrix`, among the coordinates that are not on a bound."""
        inverse, inner = np.zeros_like(matrix), np.flatnonzero(~self.on_bound)
        if inner.size:
            sizes, axes = np.linalg.eigh(matrix[np.ix_(inner, inner)])
            # Against the largest curvature, the differences' own error.
            if sizes[0] < max(FLAT, (1e-11 if central else 1e-9) * sizes[-1]):
                direction = np.zeros(self.x.size)
                direction[inner] = axes[:, 0]
                raise self._undetermined(direction)
            inverse[np.ix_(inner, inner)] = axes / sizes @ axes.T
        return inverse

    def covariance(self, matrix: np.ndarray, central: bool) -> np.ndarray:
        """The inverse of the information, widened for the estimates on a bound."""
        inverse = self.inverse(matrix, central)
        spreads = [
            self._spread_from_bound(int(index), matrix, inverse)
            for index in np.flatnonzero(self.on_bound)
        ]
        return inverse + sum(np.outer(spread, spread) for spread in spreads)

    def too_narrow(self, covariance: np.ndarray, among: np.ndarray) -> list[str]:
        """The paths whose profile likelihood is still high well beyond the interval."""
        paths, covariance = [], covariance * np.outer(~self.on_bound, ~self.on_bound)
        for index in np.flatnonzero(among & ~self.on_bound):
            line = covariance[index] / np.sqrt(covariance[index, index])
            others = covariance - np.outer(line, line)
            trials = [self.x + side * PROBE * Z * line for side in (-1, 1)]
            inside = [x for x in trials if self.lower[index] <= x[index] <= self.upper[index]]
            if any(self.profile(x, others)[0] < DROP for x in inside):
                paths.append(self.paths[index])
        return paths

    def _undetermined(self, direction: np.ndarray) -> Undetermined:
        return Undetermined(
            f"no finite estimate exists: the likelihood is flat in "
            f"{self.paths[abs(direction).argmax()]}, or highest at an end of its range; give it a "
            "value, or use a simpler family",
            involved(self.paths, direction),
        )

    def profile(self, x: np.ndarray, inverse: np.ndarray) -> tuple[float, np.ndarray]:
        """The least drop from the top, and its place, after a few steps that `inverse` allows."""
        drop, best, step = np.inf, x, np.zeros_like(x)
        for _ in range(6):
            trial = np.clip(best + step, self.lower, self.upper)
            result = self.surface(trial)
            if not self.value - result[0] < drop:
                step = step / 4
                continue
            drop, best, step = self.value - result[0], trial, inverse @ result[1:]
            if step @ result[1:] < self.slack:
                break
        return drop, best

    def _spread_from_bound(self, index: int, matrix: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """The move inward to the end of the 95% profile-likelihood interval, per normal score.

        On a bound the likelihood has a slope, so its curvature alone does not give the spread.
        """
        x, width = self.x, min(self.upper[index] - self.lower[index], 1e3)
        axis = np.eye(1, x.size, index)[0] * (1 if x[index] <= self.lower[index] else -1)
        line = axis - inverse @ (matrix @ axis)
        slope, bend = max(-axis @ self.gradient, 0.0), max(line @ matrix @ line, 0.0)
        # Where slope · d + bend · d² / 2 reaches the drop.
        distance = min(2 * DROP / max(slope + np.sqrt(slope**2 + 2 * bend * DROP), FLAT), width)
        move = self._profile_from_bound(axis, line, inverse, distance, width)
        # A hair more, so that an interval which reaches the other bound ends exactly on it.
        return move / Z * (1 + 1e-6)

    def _profile_from_bound(
        self, axis: np.ndarray, line: np.ndarray, inverse: np.ndarray, distance: float, width: float
    ) -> np.ndarray:
        near, far, move = 0.0, np.inf, 0 * axis
        distance = max(distance, 1e-4)
        for attempt in range(20):
            # After a miss, the line is not trusted: a cusp at the bound can turn it any way.
            way = move / near if near else axis if attempt else line
            drop, reached = self.profile(self.x + distance * way, inverse)
            if abs(drop / DROP - 1) < self.slack:
                return reached - self.x
            if drop >= DROP:
                far = distance
            elif distance >= width and abs(drop) < FLAT:
                raise self._undetermined(axis)
            else:
                near, move = distance, reached - self.x
            if near >= min(width, (1 - 1.5 * self.slack) * far):
                break
            # The drop grows as a power of the distance between 1 and 2.
            distance = min(distance * np.clip((DROP / max(drop, FLAT)) ** (2 / 3), 1 / 8, 4), width)
            if near and far < np.inf and (attempt > 3 or not near < distance < far):
                distance = np.sqrt(near * far)
        return move
