"""Draws of fitted parameters from the likelihood itself.

The prior is flat in the coordinates of the search, but for a scale that has a shape beside it:
there it is flat in the log cumulative hazard. Under heavy censoring the likelihood is a thin, bent
ridge in log scale and log shape, and nearly normal in that hazard and log shape (`Shear`). Where
even this normal fails a check against the likelihood, a component's numbers come from `Ridge`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.errors import Remark
from jaxwarranty.fitting.ridge import Ridge, check_scores, is_close
from jaxwarranty.fitting.sample import Made, Sample, truncated_normal
from jaxwarranty.runtime.precision import in_64_bit

DRAWS = 2000
SMALL_SPREAD = 0.1
"""No check is made when every coordinate is known this well, as from about 100 failures."""
SLIGHT_BEND = 0.1
"""A shear that moves a typical draw by less than this many deviations is left out."""
EFFORT, FEWEST_CALLS, MOST_CALLS = 4e6, 240, 1000
"""The weights may take this many hazards in all, but a component that needs them gets between these
numbers of calls of the likelihood."""
SHAPE_REACH, LEAST_REACH, MOST_REACH = 3.0, 8.0, 16.0
"""A likelihood may level off toward an end of a range. So the prior fades beyond three standard
errors, held within these distances: a factor of 20 at least for a shape, and of 3,000 for other
logs, which lets a defective share of 1 in 1,000 reach 1."""
LARGEST = 1e36
"""Draws beyond this, or as far below 1, would not survive 32 bits, and are left out."""
_PAIRS = {"scale": ("shape", 1), "mu": ("sigma", -1)}
"""For a location in log age: what sets the slope on a probability plot, and its power."""


class Shear:
    """Coordinates z, 0 at the estimate, in which each scale gives way to a log cumulative hazard.

    With log H(t) = shape · (log t − log scale), and moves δ from the estimate,

        δ log scale = (z − b·k) · exp(−k) + b · (1 − exp(−k)),    k = δ log shape

    The slope b of the likelihood's ridge fixes the age t at which H is known apart from the shape.
    To first order z is δ, so both have the same covariance.
    """

    def __init__(self, paths: Sequence[str], covariance: np.ndarray) -> None:
        pairs = []
        for index, path in enumerate(paths):
            owner, _, name = path.rpartition(".")
            if name in _PAIRS and (other := f"{owner}.{_PAIRS[name][0]}") in paths:
                pairs.append((index, paths.index(other), _PAIRS[name][1]))
        self.scale, self.shape, self.sign = np.array(pairs, int).reshape(-1, 3).T
        spread = np.sqrt(np.diag(covariance)) + 1e-150
        outer = np.outer(spread, spread)
        precision = np.linalg.pinv(covariance / outer, 1e-13, hermitian=True) / outer
        own = precision[self.scale, self.scale]
        self.slope = -self.sign * precision[self.scale, self.shape] / own
        k = spread[self.shape]
        self.bend = float(np.max(k + abs(self.slope) * k**2 * np.sqrt(own), initial=0.0))

    def moves(self, z: np.ndarray) -> np.ndarray:
        moves, k = z.copy(), self.sign * z[..., self.shape]
        level = z[..., self.scale] - self.slope * k
        moves[..., self.scale] = level * np.exp(-k) - self.slope * np.expm1(-k)
        return moves

    def pull(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the moves, as one in z."""
        pulled, k = gradient.copy(), self.sign * z[self.shape]
        pulled[self.scale] = gradient[self.scale] * np.exp(-k)
        pulled[self.shape] -= self.sign * pulled[self.scale] * (z[self.scale] - self.slope * k)
        return pulled


class Block(NamedTuple):
    """One component's coordinates."""

    core: np.ndarray
    """Those of its lifetime and repair, which may be far from normal."""
    every: np.ndarray
    """With those of its effects, which follow the core along straight lines."""


def posterior(
    surface: Callable[[np.ndarray], np.ndarray],
    space: Any,
    x: np.ndarray,
    covariance: np.ndarray,
    work: float = 1.0,
    blocks: Sequence[tuple[np.ndarray, np.ndarray]] = (),
) -> Sample:
    """Draws of the numbers at `space.paths`, made when they are first asked for.

    Args:
        surface: the log-likelihood and its gradient, as a function of coordinates.
        space: gives the coordinates' `paths` and `bounds`, and the `values` at each row of points.
        x, covariance: the maximum, and the covariance there, in coordinates.
        work: about how many hazards one call of `surface` takes.
        blocks: each component's coordinates, as in `Block`. All others are shared.
    """

    def make() -> Made:
        with in_64_bit(), np.errstate(all="ignore"):
            return _Posterior(surface, space, x, covariance).draw(_blocks(blocks, x.size), work)

    return Sample(space.paths, space.values(x), make)


def _blocks(given: Sequence[tuple[np.ndarray, np.ndarray]], size: int) -> list[Block]:
    """A lone component takes the shared coordinates into its core."""
    blocks, every = [Block(*map(np.asarray, block)) for block in given], np.arange(size)
    if len(blocks) > 1:
        return blocks
    effects = np.setdiff1d(*blocks[0][::-1]) if blocks else every[:0]
    return [Block(np.setdiff1d(every, effects), every)]


class _Posterior:
    def __init__(self, surface: Any, space: Any, x: np.ndarray, covariance: np.ndarray) -> None:
        self.surface, self.space, self.x, self.covariance = surface, space, x, covariance
        self.lower, self.upper = (bound - x for bound in space.bounds)
        self.shear = Shear(list(space.paths), covariance)
        self.random = np.random.default_rng(0)

    def draw(self, blocks: list[Block], work: float) -> Made:
        """Given the shared numbers, components are drawn apart, and then moved along with them."""
        size, full = self.x.size, self.covariance
        shared = np.setdiff1d(np.arange(size), np.concatenate([block.every for block in blocks]))
        along = _regression(full, shared)
        given = full - along @ full[shared]
        z = truncated_normal(np.zeros(size), full, self.lower, self.upper, DRAWS, self.random)
        rough = [own for block in blocks if not (own := _Component(self, block, given)).is_normal()]
        if not rough and self.shear.bend < SLIGHT_BEND:
            return None, ()
        calls, doubtful = (
            int(np.clip(EFFORT / work / max(len(rough), 1), FEWEST_CALLS, MOST_CALLS)),
            [],
        )
        for own in rough:
            drawn, trusted = own.draw(calls)
            if drawn is not None:
                normal = z[:, own.core] - z[:, shared] @ along[own.core].T
                z += (drawn - normal) @ own.lines.T
            if not trusted:
                doubtful += [self.space.paths[index] for index in np.sort(own.core)]
        values = self.space.values(self.point(z))
        sizes = np.abs(values / np.where(centre := self.space.values(self.x), centre, 1.0))
        usable = (abs(values) < LARGEST).all(axis=1) & ((sizes == 0) | (sizes > 1 / LARGEST)).all(1)
        if usable.mean() < 0.9:
            doubtful = list(self.space.paths)
        warnings = (
            Remark(
                "irregular-likelihood",
                f"The likelihood of {', '.join(doubtful)} is too irregular to draw from well, so "
                "intervals that rest on them are rough. Prefer a simpler model, or give some "
                "values.",
                paths=list(doubtful),
            ),
        )
        return values[usable] if usable.mean() > 0.5 else None, warnings if doubtful else ()

    def point(self, z: np.ndarray) -> np.ndarray:
        return np.clip(self.x + self.shear.moves(z), *self.space.bounds)

    def log_likelihood(self, z: np.ndarray) -> np.ndarray:
        result = self.surface(self.point(z))
        return np.r_[result[0], self.shear.pull(z, result[1:])]


def _regression(covariance: np.ndarray, on: np.ndarray) -> np.ndarray:
    """(all, on): how each coordinate's mean moves with those `on`."""
    spread = np.sqrt(np.diag(covariance)[on]) + 1e-150
    inner = covariance[np.ix_(on, on)] / np.outer(spread, spread)
    return covariance[:, on] / spread @ np.linalg.pinv(inner, 1e-13, hermitian=True) / spread


class _Component:
    """The likelihood in one block's core, the loosest coordinate first."""

    def __init__(self, whole: _Posterior, block: Block, covariance: np.ndarray) -> None:
        spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
        core = block.core[spread[block.core] > 0]
        self.whole, self.core = whole, core[np.argsort(-spread[core], kind="stable")]
        self.covariance, self.spread = covariance[np.ix_(self.core, self.core)], spread[self.core]
        self.lines = np.zeros((spread.size, core.size))
        self.lines[block.every] = _regression(covariance, self.core)[block.every]
        self.lines[self.core] = np.eye(core.size)
        self.lower, self.upper = whole.lower[self.core], whole.upper[self.core]
        least = np.where(np.isin(self.core, whole.shear.shape), SHAPE_REACH, LEAST_REACH)
        self.reach = np.clip(3 * self.spread, least, MOST_REACH)
        self.soft = np.minimum(np.minimum(self.spread, 1.0) / 2, (self.upper - self.lower) / 4)

    def is_normal(self) -> bool:
        """Whether the truncated normal passes."""
        if self.spread.max(initial=0.0) < SMALL_SPREAD:
            return True
        sizes, axes = np.linalg.eigh(self.covariance / np.outer(self.spread, self.spread))
        root = self.spread[:, None] * axes * np.sqrt(np.maximum(sizes, 1e-12))
        z = check_scores(self.core.size, self.whole.random) @ root.T
        z = np.clip(np.where((z < self.lower) | (z > self.upper), -z, z), self.lower, self.upper)
        logs = np.array([self.whole.log_likelihood(self.lines @ point)[0] for point in z])
        return is_close(logs + np.square(np.linalg.solve(root, z.T)).sum(axis=0) / 2)

    def _within(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """u itself, but rounded off toward the bounds; the log of its slope; and that log's."""
        above, below = (u - self.lower) / self.soft, (self.upper - u) / self.soft
        pushed = np.logaddexp(0, -above), np.logaddexp(0, -below)
        # The slope is σ(above) · σ(below), times a constant.
        bend = (np.expm1(-pushed[1]) - np.expm1(-pushed[0])) / self.soft
        return u + self.soft * (pushed[0] - pushed[1]), -pushed[0] - pushed[1], bend

    def _density(self, u: np.ndarray) -> np.ndarray:
        z, log_slope, bend = self._within(u)
        result, fade = self.whole.log_likelihood(self.lines @ z), z / self.reach
        if not np.isfinite(result).all():
            return np.r_[-np.inf, 0 * u]
        gradient = result[1:] @ self.lines - 4 * fade**3 / self.reach
        slope = np.exp(log_slope) * -np.expm1((self.lower - self.upper) / self.soft)
        return np.r_[result[0] + np.sum(log_slope - fade**4), gradient * slope + bend]

    def draw(self, calls: int) -> tuple[np.ndarray | None, bool]:
        """Draws of the core, or None to keep the normal's; and whether to trust them."""
        spread = np.minimum(self.spread, 1.0)
        ridge = Ridge(self._density, np.zeros(spread.size), spread, self.reach.max() / 2)
        if not ridge.found:
            return None, False
        points, trusted = ridge.draw(DRAWS, calls, self.whole.random)
        return self._within(points)[0], trusted
