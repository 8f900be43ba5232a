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
from jaxwarranty.fitting.uncertainty import Made, Sample, resampled, truncated_normal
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
        diagonal = precision[self.scale, self.scale]
        self.slope = -self.sign * precision[self.scale, self.shape] / diagonal
        k = spread[self.shape]
        self.bend = float(np.max(k + abs(self.slope) * k**2 * np.sqrt(diagonal), initial=0.0))

    def moves(self, z: np.ndarray) -> np.ndarray:
        moves = z.copy()
        k = self.sign * z[..., self.shape]
        level = z[..., self.scale] - self.slope * k
        moves[..., self.scale] = level * np.exp(-k) - self.slope * np.expm1(-k)
        return moves

    def pull(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the moves, as one in z."""
        pulled = gradient.copy()
        k = self.sign * z[self.shape]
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
    blocks = [Block(*map(np.asarray, block)) for block in given]
    every = np.arange(size)
    if len(blocks) > 1:
        return blocks
    effects = np.setdiff1d(*blocks[0][::-1]) if blocks else every[:0]
    return [Block(np.setdiff1d(every, effects), every)]


class _Posterior:
    def __init__(self, surface: Any, space: Any, x: np.ndarray, covariance: np.ndarray) -> None:
        self.surface = surface
        self.space = space
        self.x = x
        self.covariance = covariance
        self.lower, self.upper = (bound - x for bound in space.bounds)
        self.shear = Shear(list(space.paths), covariance)
        self.random = np.random.default_rng(0)

    def draw(self, blocks: list[Block], work: float) -> Made:
        """Given the shared numbers, components are drawn apart, and then moved along with them."""
        size = self.x.size
        full = self.covariance
        shared = np.setdiff1d(np.arange(size), np.concatenate([block.every for block in blocks]))
        along = _regression(full, shared)
        given = full - along @ full[shared]
        z = truncated_normal(np.zeros(size), full, self.lower, self.upper, DRAWS, self.random)
        rough = [
            component
            for block in blocks
            if not (component := _Component(self, block, given)).is_normal()
        ]
        if not rough and self.shear.bend < SLIGHT_BEND:
            return None, ()
        calls = int(np.clip(EFFORT / work / max(len(rough), 1), FEWEST_CALLS, MOST_CALLS))
        doubtful = []
        for component in rough:
            drawn, trusted = component.draw(calls)
            if drawn is not None:
                normal = z[:, component.core] - z[:, shared] @ along[component.core].T
                z += (drawn - normal) @ component.lines.T
            if not trusted:
                doubtful += [self.space.paths[index] for index in np.sort(component.core)]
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
        self.whole = whole
        self.core = core[np.argsort(-spread[core], kind="stable")]
        self.covariance = covariance[np.ix_(self.core, self.core)]
        self.spread = spread[self.core]
        self.lines = np.zeros((spread.size, core.size))
        self.lines[block.every] = _regression(covariance, self.core)[block.every]
        self.lines[self.core] = np.eye(core.size)
        self.lower = whole.lower[self.core]
        self.upper = whole.upper[self.core]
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
        above = (u - self.lower) / self.soft
        below = (self.upper - u) / self.soft
        pushed = np.logaddexp(0, -above), np.logaddexp(0, -below)
        # The slope is σ(above) · σ(below), times a constant.
        bend = (np.expm1(-pushed[1]) - np.expm1(-pushed[0])) / self.soft
        return u + self.soft * (pushed[0] - pushed[1]), -pushed[0] - pushed[1], bend

    def _density(self, u: np.ndarray) -> np.ndarray:
        z, log_slope, bend = self._within(u)
        result = self.whole.log_likelihood(self.lines @ z)
        fade = z / self.reach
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


# Draws from a density of a few numbers whose mass may lie along a bent ridge.
#
# One coordinate, the pivot p, is stepped along. At each step the others are taken as normal about
# their best values, and Laplace's approximation gives the pivot's own density:
#
#     log q(p) = max log f(p, ·) − ½ log det(curvature in the others)
#
# That serves as it stands if it passes a check against f. Otherwise its draws are weighted by
# f / q, and if too few then carry the weight, they are moved by Metropolis steps.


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
        self.density = density
        self.spread = spread
        self.widest = widest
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
                point = point + step
                here[0] = here[0] + gain
                break
            while not (trial := self.density(point + step))[0] > here[0] and gain > 1e-3:
                step = step / 3
                gain = gain / 3
            if not trial[0] > here[0]:
                break
            point = point + step
            here = trial
        root = np.linalg.cholesky(covariance + 1e-12 * np.diag(np.diag(covariance)))
        tangent = np.r_[1.0, -covariance @ rows[:, 0]]
        return _Knot(point, root, here[0] - np.log(sizes).sum() / 2, tangent)

    def _walk(self, knots: list[_Knot], side: int) -> list[_Knot]:
        """Adds knots after the last, aiming at changes of about 1 in the log density."""
        stride = 0.7 * self.spread[0]
        for _ in range(MOST_STEPS):
            last = knots[-1]
            top = max(knot.height for knot in knots)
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
        rest = scores[:, 1:]
        root = self._root(pivot)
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
            scores[taken] = moved[taken]
            points[taken] = trial[taken]
            logs[taken] = trial_logs[taken]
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
