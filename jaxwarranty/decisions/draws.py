"""Pushes a fit's draws of the parameters through the solver.

Many draws are put in order by their cost to first order, and evenly spaced ones among them are
solved. That is a stratified sample: fair however poor the first-order guess is, and nearly free
of noise where the guess is good. So a hundred solutions serve for any number of parameters.
"""

import math
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.components import summands
from jaxwarranty.decisions.landscape import Landscape, search_grid
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.uncertainty import Uncertainty, normal_score
from jaxwarranty.model.paths import Structure
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.solvers.result import Grid, Result, Status
from jaxwarranty.solvers.solve import default_tolerance, solve

_DRAWS = 4000
"""Their 2.5% point is then off by about 0.04 standard deviations."""

_FEWEST_IN_TAILS, _MOST_IN_TAILS = 5, 49
"""Solved draws beyond the two ends of an interval together: 100 to 980 in all at 95%."""

_WORK = 1.5e7
"""Table entries to spend between those limits: two or three seconds on one core."""

_GOOD_SLOPES = 1e-3
"""A search grid that is off by more than this share gives way to the result's own."""

_GOOD_DRAW = 0.01
"""The relative error beyond which draws are solved on a finer grid."""


_MOST_CONFIDENCE = 0.999
"""Leaves five of a forecast's 10,000 futures beyond each end of an interval, and two `_DRAWS`."""


def check_confidence(confidence: float) -> None:
    """Raise unless an interval or a reserve at this level can be read off draws or futures."""
    normal_score(confidence)
    if max(confidence, 1 - confidence) > _MOST_CONFIDENCE:
        raise InputError(
            f"a confidence of {confidence} needs more simulated outcomes than are drawn; give one "
            f"from {1 - _MOST_CONFIDENCE:g} to {_MOST_CONFIDENCE}"
        )


@lru_cache(maxsize=2)
def _slopes(
    structure: Structure, numbers: tuple, columns: tuple, grid: Grid, _: float
) -> tuple[float, np.ndarray]:
    """Kept, as the interval and the saving both ask. The last argument tells the precision."""
    landscape = Landscape(structure.unflatten(numbers), grid)
    (cost,), (some,) = landscape(np.array([numbers]), list(columns))
    slopes = np.zeros(len(numbers))
    slopes[list(columns)] = some
    return float(cost), slopes


class Tangent(NamedTuple):
    """A solved model, with the cost and its gradient on the grid of `landscape`."""

    landscape: Landscape
    result: Result
    cost: float
    slopes: np.ndarray

    @classmethod
    def at(cls, insured: Insured, result: Result, paths: Collection[str] = ()) -> "Tangent":
        """Given `paths`, the slopes in all other numbers are left at 0."""
        landscape = Landscape(insured, search_grid(insured))
        numbers, solved = landscape.numbers, float(result.cost)
        if not abs(float(landscape.costs(numbers[None])[0]) - solved) <= _GOOD_SLOPES * abs(solved):
            landscape = Landscape(insured, result.grid)
        columns = tuple(i for path, i in landscape.columns.items() if path in paths or not paths)
        model = Structure.of(insured), tuple(numbers.tolist()), columns
        return cls(landscape, result, *_slopes(*model, landscape.grid, default_tolerance()))

    def rows(self, draws: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """The model's numbers under each draw, shaped (count, numbers)."""
        rows, columns = np.tile(self.landscape.numbers, (count, 1)), self.landscape.columns
        for path, values in draws.items():
            rows[:, columns[path]] = values
        return rows

    def guess(self, rows: np.ndarray) -> np.ndarray:
        """The change in cost to first order, in the logarithm of whatever is always positive."""
        centre, steps = self.landscape.numbers, rows - self.landscape.numbers
        positive = (rows > 0).all(axis=0) & (centre > 0)
        steps[:, positive] = centre[positive] * np.log(rows[:, positive] / centre[positive])
        return steps @ self.slopes

    def costs(self, rows: np.ndarray) -> np.ndarray:
        """On the search grid, less that grid's relative error at the estimate."""
        coarse = Landscape(self.landscape.warranty, search_grid(self.landscape.warranty))
        if abs(coarse.costs(coarse.numbers[None])[0] - self.cost) > _GOOD_DRAW * abs(self.cost):
            coarse = self.landscape
        costs = coarse.costs(np.r_[[coarse.numbers], rows])
        usable = 0 < abs(costs[0]) < math.inf
        return costs[1:] * (float(self.result.cost) / costs[0] if usable else 1.0)

    def solved_cost(self, row: np.ndarray) -> float:
        total = 0.0
        for name, piece in summands(self.landscape.at(row)).items():
            found = solve(piece, grid=self.result.components.get(name, self.result).grid)
            if found.status == Status.INACCURATE and found.cost_error > _GOOD_DRAW * found.cost:
                found = solve(piece, tolerance=_GOOD_DRAW)
            total += float(found.cost)
        # Without its last digits, a certain claim cannot cost a hair more than its price.
        return float(f"{total:.{by_precision(8, 4):.0f}e}")


def _evenly_spaced(guess: np.ndarray, work: int, confidence: float) -> np.ndarray:
    """The draws to solve. With an odd number in the tails, one stands right at each end."""
    in_tails = np.clip(_WORK * (1 - confidence) // work, _FEWEST_IN_TAILS, _MOST_IN_TAILS)
    count = min(max(round((int(in_tails) | 1) / (1 - confidence)), 100), len(guess))
    return np.argsort(guess)[((np.arange(count) + 0.5) * len(guess) / count).astype(int)]


def _ends(values: np.ndarray, confidence: float) -> np.ndarray:
    """Which of the `values` bound the central interval."""
    beyond = int(len(values) * (1 - confidence) / 2)
    return np.argsort(values)[[beyond, -1 - beyond]]


def cost_interval(
    tangent: Tangent, draws: Mapping[str, np.ndarray], confidence: float
) -> tuple[float, float]:
    """Each end is the solved cost of one draw, so it is a cost that the model can have."""
    rows = tangent.rows(draws, _DRAWS)
    rows = rows[_evenly_spaced(tangent.guess(rows), tangent.landscape.work, confidence)]
    low, high = sorted(map(tangent.solved_cost, rows[_ends(tangent.costs(rows), confidence)]))
    return low, high


def drawn(fitted: Insured, uncertainty: Uncertainty) -> dict[str, np.ndarray]:
    return uncertainty.draw(fitted, _DRAWS)


class Saving(NamedTuple):
    """What a change saves on the fitted model: the `chance` that it saves anything, and a 95%
    `interval` of the saving for one item."""

    chance: float
    interval: tuple[float, float]


def saving_of(today: Tangent, changed: Tangent, uncertainty: Uncertainty) -> Saving:
    """Both models take the same draws, but a number that was set anew is no longer uncertain."""
    fitted = today.landscape.warranty
    draws = drawn(fitted, uncertainty)
    left = uncertainty.carried_over(fitted, changed.landscape.warranty)
    before = today.rows(draws, _DRAWS)
    after = changed.rows({path: draws[path] for path in left.paths} if left else {}, _DRAWS)
    work = today.landscape.work + changed.landscape.work
    chosen = _evenly_spaced(today.guess(before) - changed.guess(after), work, 0.95)
    with np.errstate(invalid="ignore"):
        savings = today.costs(before[chosen]) - changed.costs(after[chosen])
    savings[np.isnan(savings)] = 0.0  # both diverge
    low, high = savings[_ends(savings, 0.95)].tolist()
    return Saving(float(np.mean(savings > 0)), (low, high))
