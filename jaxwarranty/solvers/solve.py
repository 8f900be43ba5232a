"""`solve`: a result on a fixed grid, or refined to a tolerance."""

import math
from functools import lru_cache

import jax
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import check_values
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.solvers.grid.error_estimate import Verdict, judge
from jaxwarranty.solvers.grid.evaluate import tally
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import coarser, is_affordable, rungs, work
from jaxwarranty.solvers.result import Grid, Result, Status
from jaxwarranty.solvers.support import check_precision, check_supported

MOST_STEPS = 2560

_SLOW_WORK = 15_000_000
"""A larger grid takes many seconds, so it is tried only if it may reach the tolerance."""


def default_tolerance() -> float:
    return 1e-4 if jax.config.jax_enable_x64 else 1e-3  # type: ignore[attr-defined]


def default_grid(warranty: Warranty) -> Grid:
    """A grid that meets the default tolerance for most warranties of this structure."""
    process = Process(warranty)
    if process.axes == 1:
        return Grid(20 if process.has_rate else 33)
    if process.is_plain_renewal:
        return Grid(28)
    return Grid(12 if process.axes == 3 else 16 if process.needs_virtual_age else 21)


def solve(
    warranty: Warranty, *, tolerance: float | None = None, grid: Grid | int | None = None
) -> Result:
    """The expected claims and cost of one item, with their errors.

    With `tolerance` alone, the grid is refined until the relative errors are within it; that
    needs concrete values. With a `grid`, or with neither, the work is fixed, so the call runs
    under `jit`, `vmap` and `grad`, and the status tells whether `tolerance` (by default 1e-4,
    or 1e-3 in 32-bit) was met.

    >>> warranty = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5))
    >>> result = jw.solve(warranty, tolerance=1e-4)
    >>> print(f"{result.claims:.3f} {result.status.name}")
    3.715 CONVERGED
    """
    if not isinstance(warranty, Warranty):
        check_supported(warranty)
    check_precision(warranty)
    if grid is None and tolerance is not None:
        return _refine(warranty, check_tolerance(tolerance))
    grid = default_grid(warranty) if grid is None else as_grid(grid)
    return _on_grid(
        warranty, grid, default_tolerance() if tolerance is None else check_tolerance(tolerance)
    )


def as_grid(grid: Grid | int) -> Grid:
    grid = grid if isinstance(grid, Grid) else Grid(grid)
    if grid.nodes < 5:
        raise InputError(f"a grid needs at least 5 nodes to judge its error, not {grid.nodes}")
    return grid


def coarser_grid(axes: int, grid: Grid) -> Grid:
    return Grid(coarser(axes, grid.nodes), grid.steps)


def check_tolerance(tolerance: float) -> float:
    if not isinstance(tolerance, float | np.floating) or not 0 < tolerance < 1:
        raise InputError(f"tolerance must lie between 0 and 1, such as 1e-4, not {tolerance!r}")
    return float(tolerance)


def _verdict(warranty: Warranty, grid: Grid, tolerance: float) -> Verdict:
    fine = tally(warranty, grid)
    return judge(tally(warranty, coarser_grid(warranty.repair_axes, grid)), fine, tolerance)


_verdict_at_once = kept(_verdict)


def _on_grid(warranty: Warranty, grid: Grid, tolerance: float) -> Result:
    # The smallest grids take less time than a call does, so they share one.
    small = warranty.lifetime.axes == 1 and grid.nodes <= 20
    verdict = (_verdict_at_once if small else _verdict)(warranty, grid, tolerance)
    return _result(warranty, verdict, grid)


def _result(warranty: Warranty, verdict: Verdict, grid: Grid) -> Result:
    if isinstance(verdict.status, jax.core.Tracer):
        return Result(*verdict, grid)
    status = Status(np.asarray(verdict.status).item())
    if status == Status.INVALID:
        check_values(warranty)
    return Result(*verdict[:4], status, verdict.explosion_probability, grid)


def ladder(warranty: Warranty, tolerance: float) -> list[int]:
    """The grids to try in turn, from the first that has a fair chance of meeting `tolerance`."""
    return _ladder(jax.tree.structure(warranty), math.floor(-math.log10(tolerance) + 0.01))


@lru_cache(maxsize=256)
def _ladder(structure: jax.tree_util.PyTreeDef, digits: int) -> list[int]:
    process = Process(jax.tree.unflatten(structure, [1.0] * structure.num_leaves))
    check_supported(process.warranty)
    first, *finer = rungs(process.axes)
    grids = [first, *(nodes for nodes in finer if is_affordable(process, nodes))]
    skipped = (digits > 4) + (digits > 7)
    if process.axes == 1:  # where one more compilation costs far more than a finer grid
        skipped = max(skipped, digits > 3)
    elif not process.needs_virtual_age and process.axes == 2:
        skipped += (digits > 3) + (digits > 5 and process.is_plain_renewal)
    return grids[min(skipped, len(grids) - 1) :]


def _relative_error(result: Result) -> float:
    totals, errors = (
        np.array([result.claims, result.cost]),
        np.array([result.claims_error, result.cost_error]),
    )
    if not np.isfinite([totals, errors]).all():
        return math.inf
    return float(np.max(errors / np.maximum(abs(totals), np.finfo(totals.dtype).tiny)))


def _refine(warranty: Warranty, tolerance: float) -> Result:
    first, *finer = ladder(warranty, tolerance)
    result = best = _on_grid(warranty, Grid(first), tolerance)
    if isinstance(result.cost, jax.core.Tracer):
        raise InputError(
            "refining to a tolerance needs concrete values; under jit, vmap or grad, pass "
            "grid=result.grid from an earlier solve"
        )
    process, coarse, last = Process(warranty), None, None
    while result.status == Status.INACCURATE:
        grid, last = result.grid, last or tally(warranty, result.grid)
        best = min(best, result, key=_relative_error)
        if 8 * last.unfinished > result.claims_error and grid.steps < MOST_STEPS:
            result = _on_grid(warranty, Grid(grid.nodes, 4 * grid.steps), tolerance)
            coarse = last = None
            continue
        slow = bool(finer) and process.axes > 1 and work(process, finer[0]) > _SLOW_WORK
        hopeless = slow and _relative_error(best) > 30 * tolerance
        if not finer or hopeless or result.claims_error < 2 * last.rounding:
            return best
        grid = Grid(finer.pop(0), grid.steps)
        # On one axis the first rung's coarse grid is not at hand, and not worth compiling again.
        earlier = coarse or (
            tally(warranty, coarser_grid(process.axes, result.grid)) if process.axes > 1 else None
        )
        coarse, last = last, tally(warranty, grid)
        result = _result(warranty, judge(coarse, last, tolerance, earlier), grid)
    return result
