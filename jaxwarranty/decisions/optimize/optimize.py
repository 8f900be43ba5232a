"""The cheapest values of any parameters, within bounds."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.landscape import Landscape, search_grid
from jaxwarranty.decisions.optimize.descent import (
    Minima,
    Objective,
    descend,
    feel_along,
    free_slopes,
)
from jaxwarranty.errors import InputError
from jaxwarranty.model.part import parameters
from jaxwarranty.model.paths import get_path, leaves_under, plain_numbers
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.evaluate import evaluate
from jaxwarranty.solvers.grid.sizes import rungs
from jaxwarranty.solvers.result import Grid, Result, Status
from jaxwarranty.solvers.solve import check_tolerance, default_tolerance, solve
from jaxwarranty.solvers.support import check_supported


@dataclass(frozen=True)
class Optimum(Result):
    """The `Result` of the cheapest warranty found.

    Attributes:
        warranty: that warranty.
        best: its value at each path that was searched.
    """

    warranty: Warranty
    best: dict[str, Any]


class _Space(NamedTuple):
    """The searched numbers as a unit box."""

    base: np.ndarray
    searched: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def rows(self, points: np.ndarray) -> np.ndarray:
        rows = np.tile(self.base, (len(points), 1))
        rows[:, self.searched] = (1 - points) * self.low + points * self.high  # exact at both ends
        return rows

    def objective(self, landscape: Landscape, tilt: Any = 0.0) -> Objective:
        """The logarithm of the cost, which has no unit, plus a linear term."""

        def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            costs, slopes = landscape(self.rows(points))
            slopes = slopes[:, self.searched] * (self.high - self.low) / _size(costs)[:, None]
            return _logarithm(costs) + (points * tilt).sum(axis=1), slopes + tilt

        return evaluate


_TINY = 1e-20


def _logarithm(cost: Any) -> Any:
    """log cost but for a constant, continued through 0 for costs that are gains."""
    return np.arcsinh(np.asarray(cost, float) / _TINY)


def _size(cost: np.ndarray) -> np.ndarray:
    return np.hypot(cost, _TINY)


def _space(warranty: Warranty, over: Mapping[str, Any]) -> _Space:
    if not isinstance(over, Mapping) or not over:
        raise InputError('name what to optimise, with its bounds, as in "repair.degree" = [0, 1]')
    ranges = {path: allowed for path, _, allowed in parameters(warranty)}
    order, bounds = list(ranges), {}
    for path, ends in over.items():
        leaves = leaves_under(warranty, path)
        numeric = isinstance(ends, tuple | list | np.ndarray | jax.Array) and len(ends) == 2
        if not numeric or any(
            np.ndim(end) or np.asarray(end).dtype.kind not in "iuf" for end in ends
        ):
            raise InputError(
                f"the bounds of '{path}' must be two numbers, such as [0, 1], not {ends!r}"
            )
        low, high = map(float, ends)
        for leaf in leaves:
            allowed = ranges[leaf]
            if not (allowed.low <= low <= high <= allowed.high and np.isfinite(high - low)):
                raise InputError(
                    f"the bounds of '{path}' must be in order and {allowed}, not {ends!r}"
                )
            inset = 1e-6 * (high - low)  # from an end that the range excludes
            bounds[leaf] = (
                low + inset * (not allowed.holds(low)),
                high - inset * (not allowed.holds(high)),
            )
    index = np.array([order.index(leaf) for leaf in bounds])
    return _Space(
        np.array(jax.tree.leaves(warranty), float), index, *np.array([*bounds.values()]).T
    )


def _scan(space: _Space) -> np.ndarray:
    """Points all over the box, its faces and corners included, and the warranty's own."""
    size = len(space.searched)
    if size <= 2:
        points = np.array(
            list(itertools.product(np.linspace(0, 1, (17, 5)[size - 1]), repeat=size))
        )
    else:
        spread = np.clip(np.random.default_rng(0).uniform(-0.15, 1.15, (16 * size, size)), 0, 1)
        points = np.r_[spread, np.outer([0, 0.5, 1], np.ones(size))]
    width = np.where(space.high > space.low, space.high - space.low, 1)
    return np.r_[points, [np.clip((space.base[space.searched] - space.low) / width, 0, 1)]]


def _best_apart(found: Minima, count: int, distance: float) -> Minima:
    kept: list[int] = []
    for i in np.argsort(found.values, kind="stable"):
        apart = all(abs(found.points[i] - found.points[j]).max() > distance for j in kept)
        if len(kept) < count and apart and (np.isfinite(found.values[i]) or not kept):
            kept.append(int(i))
    return Minima(*(x[kept] for x in found))


def _local_minima(objective: Objective, space: _Space, starts: int) -> Minima:
    points = _scan(space)
    seeds = _best_apart(Minima(points, *objective(points)), starts, 0.1)
    if np.isinf(seeds.values[0]):
        return seeds
    found = _best_apart(descend(objective, seeds), starts, 0.02)
    leader = Minima(*(x[:1] for x in found))
    if abs(free_slopes(leader.points, leader.slopes)).max() > 1e-3:
        for column, better in zip(found, feel_along(objective, leader), strict=True):
            column[0] = better[0]
    return found


def _correct(landscape: Landscape, space: _Space, point: np.ndarray, grid: Grid) -> np.ndarray:
    """Moves a minimum of the search grid to the refined grid's.

    The two grids differ by a small, smooth amount, so a wide difference quotient gives its slope.
    """
    steps = np.where(point > 0.5, -0.02, 0.02)
    points = np.r_[[point], point + np.diag(steps)]
    fine = [evaluate(landscape.at(row), grid).totals[1] for row in space.rows(points)]
    values, slopes = space.objective(landscape)(points)
    with np.errstate(invalid="ignore"):
        gaps = _logarithm(fine) - values
        tilt = np.nan_to_num((gaps[1:] - gaps[0]) / steps, posinf=0, neginf=0)
    start = Minima(points[:1], values[:1] + point @ tilt, slopes[:1] + tilt)
    return descend(space.objective(landscape, tilt), start, radius=0.01).points[0]


def optimize(
    warranty: Warranty, over: Mapping[str, Any], *, tolerance: float | None = None, starts: int = 4
) -> Optimum:
    """Minimise the expected cost over the parameter paths in `over`, each within (low, high).

    A path to a list moves each entry on its own. The box is scanned, the best `starts` points
    descend together by gradient, and the winner is confirmed by `solve` at `tolerance`.

    >>> cost = jw.LinearCost(fixed=100, per_degree=150)
    >>> warranty = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5), cost)
    >>> best = jw.optimize(warranty, over={"repair.degree": (0, 1)})
    >>> print(f"{best.cost:.2f}")
    602.36
    """
    check_supported(warranty)
    tolerance = default_tolerance() if tolerance is None else check_tolerance(tolerance)
    if not isinstance(starts, int) or starts < 1:
        raise InputError(f"starts must be a whole number, 1 or more, not {starts!r}")
    warranty = plain_numbers(warranty)
    space, landscape = _space(warranty, over), Landscape(warranty, search_grid(warranty))

    def confirm(point: np.ndarray) -> tuple[Result, np.ndarray]:
        return solve(landscape.at(space.rows(point[None])[0]), tolerance=tolerance), point

    def rank(entry: tuple[Result, np.ndarray]) -> float:
        result = entry[0]
        doubt = result.cost_error * (result.status != Status.CONVERGED)
        return float(np.nan_to_num(result.cost + doubt, nan=np.inf, posinf=np.inf))

    while True:
        found = _local_minima(space.objective(landscape), space, starts)
        result, point = confirm(found.points[0])
        misled = abs(_logarithm(result.cost) - found.values[0]) if np.isfinite(result.cost) else 0.0
        if (
            misled < 3e-3
            or landscape.grid == result.grid
            or landscape.grid.nodes > result.grid.nodes
        ):
            break
        finer = min(
            [n for n in rungs(warranty.repair_axes) if n > 1.5 * landscape.grid.nodes]
            + [result.grid.nodes]
        )
        landscape = Landscape(warranty, Grid(finer, result.grid.steps))

    if np.isfinite(result.cost):
        close = found.points[1:][found.values[1:] < found.values[0] + 4 * misled + tolerance]
        result, point = min([(result, point), *map(confirm, close)], key=rank)
        if result.grid.nodes > landscape.grid.nodes:
            moved = _correct(landscape, space, point, result.grid)
            if (moved != point).any():
                result, point = min(confirm(moved), (result, point), key=rank)
    best = landscape.at(space.rows(point[None])[0])
    return Optimum(
        **vars(result), warranty=best, best={path: get_path(best, path) for path in over}
    )
