"""`gradient`: the slopes of the claims and the cost with their errors, on a grid or by simulation.

On a grid, a slope's error is taken from two grids, as a result's is. Slopes in different units are
compared as the changes that they bring over each number's *span*: its own size, or 1 for a share
or a 0.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import UNIT, Range, whole_number
from jaxwarranty.model.paths import (
    as_row,
    entries,
    entry_paths,
    from_row,
    leaves_under,
    plain_numbers,
)
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.solvers.grid.components import most_axes
from jaxwarranty.solvers.grid.slopes import all_slopes
from jaxwarranty.solvers.monte_carlo.engine import Fate, seed_words
from jaxwarranty.solvers.monte_carlo.simulate import (
    DEFAULT_ITEMS,
    as_simulated,
    caution,
    check_items,
    check_seed,
    simulate,
)
from jaxwarranty.solvers.monte_carlo.slopes import simulate_with_slopes, spans_of
from jaxwarranty.solvers.monte_carlo.traced import Plan
from jaxwarranty.solvers.refinement import climb
from jaxwarranty.solvers.result import Grid, Status
from jaxwarranty.solvers.solve import check_tolerance, coarser_grid, ladder, solve
from jaxwarranty.solvers.support import choose_method

_SAFETY = 2.5
"""The multiple of the change from the coarser grid that bounds the error, as for a result."""

_CHANCE = 0.1
"""A slope that changes by less than this share of another's change may agree by chance."""

_VALUE_FIRST = 0.1
"""The figures themselves are solved to this share of the tolerance."""

_OFF_ZERO = 1e-30

_FEWEST_ITEMS = 100
"""The standard error of a slope from fewer items means little."""

_STEEPER = 10
"""A slope that is so many times steeper just inside its range is infinite at the end."""


class _Entries(NamedTuple):
    claims: dict[str, float]
    cost: dict[str, float]
    claims_error: dict[str, float]
    cost_error: dict[str, float]
    status: Status
    grid: Grid | None


class Gradient(_Entries):
    """What `gradient` returns. Each dict has an entry for each number's path.

    Attributes:
        claims, cost: their derivatives in that number.
        claims_error, cost_error: on a grid, estimated bounds on the absolute errors of those; by
            simulation, their standard errors.
        status: `CONVERGED`, or `INACCURATE` if any slope on a grid missed the tolerance.
        grid: on it, `jax.grad` of `solve` gives the same slopes; None by simulation.
        message: a simulation's caution that the true means may be infinite; else empty.
    """

    # No entry of the tuple, so that it still unpacks into six.
    message: str = ""

    @property
    def method(self) -> str:
        """How the slopes were found: "grid" or "simulation"."""
        return "simulation" if self.grid is None else "grid"


class _Attempt(NamedTuple):
    """Arrays are shaped (numbers, figures). `miss` is the largest error in tolerances."""

    slopes: np.ndarray
    errors: np.ndarray
    miss: float
    grid: Grid


def _just_inside(value: float, allowed: Range) -> float:
    if value not in (allowed.low, allowed.high):
        return value
    step = max(abs(value) * float(np.finfo(as_float(0).dtype).eps), _OFF_ZERO)
    return value + step if value == allowed.low else value - step


def gradient(
    warranty: Insured,
    *,
    tolerance: float = 1e-3,
    over: str | Iterable[str] | None = None,
    method: str | None = None,
    items: int = DEFAULT_ITEMS,
    seed: int = 0,
) -> Gradient:
    """The derivatives of the expected claims and cost, with their errors.

    They are in every number, or in those at or below the paths in `over`. The `method` is "grid"
    if one treats the warranty, and else "simulation", of so many `items` from that `seed`.

    A grid is refined until each slope's error is within `tolerance` of that slope, or of the
    figure divided by the number, whichever is larger. So a slope of 0 can converge too. Where a
    slope is infinite, as that of √degree at 0, its error is huge and the status `INACCURATE`.
    A simulation refuses such a slope by name.

    >>> found = jw.gradient(jw.Warranty(jw.Weibull(2, 3), jw.Interval(2), jw.Minimal()))
    >>> print(f"{found.claims['coverage.age']:.4f} {found.status.name}")
    1.5000 CONVERGED
    """
    method = choose_method(warranty, method)
    warranty, tolerance = plain_numbers(warranty), check_tolerance(tolerance)
    wanted = _wanted(warranty, over)
    if method == "grid":
        return _on_grids(warranty, wanted, tolerance)
    return _by_simulation(warranty, wanted, items, seed)


def _wanted(warranty: Insured, over: str | Iterable[str] | None) -> np.ndarray:
    """The numbers' places in `as_row`."""
    paths = entry_paths(warranty)
    if over is None:
        return np.arange(len(paths))
    listed = list(over) if isinstance(over, Iterable) and not isinstance(over, str) else [over]
    if not listed:
        raise InputError('over must list one path or more, as in ["repair.degree"]')
    chosen = {full for path in listed for full in leaves_under(warranty, path)}
    return np.flatnonzero([path in chosen for path in paths])


def _by_path(warranty: Insured, wanted: np.ndarray, table: np.ndarray) -> list[dict[str, float]]:
    paths = np.array(entry_paths(warranty))[wanted].tolist()
    return [dict(zip(paths, column, strict=True)) for column in table.T.tolist()]


def _by_simulation(warranty: Insured, wanted: np.ndarray, items: int, seed: int) -> Gradient:
    insured = as_simulated(warranty)
    items = whole_number("items", check_items(items), _FEWEST_ITEMS)
    words = seed_words(check_seed(seed))

    def slopes_at(row: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        run = simulate_with_slopes(Plan(), from_row(insured, row), words, items, wanted)
        figures = np.asarray(run.moments.mean)[-1, :2]
        if run.worst != Fate.LEFT or not figures[0]:
            result = simulate(warranty, items=items, seed=seed)
            if result.status:
                raise InputError(f"there is no gradient: {result.message}")
        assert run.slopes is not None
        return figures, np.asarray(run.slopes.figures)[:, -1, :2], np.asarray(run.slopes.errors)

    row = as_row(insured)
    figures, slopes, errors = slopes_at(row)
    missing = ~np.isfinite(slopes + errors).all(axis=1)
    # At a degree of 0 an infinite slope comes out as 0, and shows only just inside.
    at_zero = (row == 0) & np.array([allowed == UNIT for _, _, allowed in entries(insured)])
    if at_zero[wanted].any():
        _, inside, _ = slopes_at(row + at_zero * _OFF_ZERO)
        steep = abs(inside) > _STEEPER * (abs(slopes) + errors + abs(figures))
        missing |= at_zero[wanted] & steep.any(axis=1)
    if missing.any():
        names = ", ".join(np.array(entry_paths(insured))[wanted[missing]])
        raise InputError(
            f"a simulation finds no slope in {names}: there the claims or the cost jump, or change "
            "without bound; move that number a little, or list the others in over"
        )
    columns = _by_path(insured, wanted, np.hstack([slopes, errors]))
    result = Gradient._make([*columns, Status.CONVERGED, None])
    result.message = caution(insured, items)
    return result


def _on_grids(warranty: Insured, wanted: np.ndarray, tolerance: float) -> Gradient:
    result = solve(warranty, tolerance=_VALUE_FIRST * tolerance)
    if result.status >= Status.DIVERGES:
        raise InputError(f"there is no gradient. {result.message}")
    spans = spans_of(warranty)[wanted, None]
    figures, doubts = np.abs(
        [[result.claims, result.cost], [result.claims_error, result.cost_error]]
    )

    def slopes_on(grid: Grid, model: Insured = warranty) -> np.ndarray:
        return all_slopes(model, grid)[wanted]

    first = slopes_on(result.grid)
    # At the end of a range an infinite slope comes out as 0, and shows only just inside.
    inside = from_row(warranty, [_just_inside(x, allowed) for _, x, allowed in entries(warranty)])
    least = doubts / spans + abs(slopes_on(result.grid, inside) - first)

    def misses(slopes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        allowed = tolerance * np.maximum(abs(slopes), figures / spans)
        return np.nan_to_num(errors / (allowed + np.finfo(float).tiny), nan=np.inf)

    def attempt(grid: Grid, earlier: list[_Attempt]) -> _Attempt:
        if earlier:
            coarse, fine = earlier[-1].slopes, slopes_on(grid)
        else:
            coarse, fine = slopes_on(coarser_grid(most_axes(warranty), grid)), first
        change = abs(fine - coarse)
        # A slope that is 0 on both grids belongs to a number that plays no part.
        others = np.where(reachable[:, None], change * spans, 0).max(axis=0) * (change != 0)
        errors = _SAFETY * np.maximum(change, _CHANCE * others / spans) + least
        errors = np.where(np.isfinite(errors), errors, np.inf)
        return _Attempt(fine, errors, misses(fine, errors)[reachable].max(initial=0), grid)

    finer = [nodes for nodes in ladder(warranty, tolerance) if nodes > result.grid.nodes]
    grids = [result.grid, *(Grid(nodes, result.grid.steps) for nodes in finer)]
    with np.errstate(all="ignore"):
        reachable = np.array((misses(first, least) <= 1).all(axis=1))
        attempts = climb(grids, attempt, lambda found: found[-1].miss <= 1)
    best = min(attempts, key=lambda found: found.miss)
    status = Status.CONVERGED if best.miss <= 1 and reachable.all() else Status.INACCURATE
    columns = _by_path(warranty, wanted, np.hstack([best.slopes, best.errors]))
    return Gradient._make([*columns, status, best.grid])
