"""`solve`: a result on a fixed grid, or refined to a tolerance."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import check_values, is_traced
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.explosion import NO_EXPLOSION
from jaxwarranty.solvers.process import Process
from jaxwarranty.solvers.result import Grid, Result, Status
from jaxwarranty.solvers.sizes import LADDER, coarser, table_entries
from jaxwarranty.solvers.tally import Tally, check_supported, tally

_MOST_ENTRIES = 40_000_000
"""Refinement stops at about a gigabyte and ten seconds."""

_MOST_STEPS = 2560


def default_tolerance() -> float:
    return 1e-4 if jax.config.jax_enable_x64 else 1e-3  # type: ignore[attr-defined]


def default_grid(warranty: Warranty) -> Grid:
    """A grid that meets the default tolerance for most warranties of this structure."""
    process = Process(warranty)
    if process.axes == 1:
        return Grid(27)
    return Grid(11 if process.axes == 3 else 15 if process.needs_virtual_age else 20)


@jax.jit
def _judge(coarse: Tally, fine: Tally, tolerance: float) -> tuple[jax.Array, ...]:
    """The fields of a `Result`, and whether more steps would help."""
    totals = fine.totals
    coarse, fine = jax.lax.stop_gradient((coarse, fine))
    size = abs(fine.totals)
    per_claim = size / jnp.where(size[0] > 0, size[0], 1)
    change = jnp.maximum(
        abs(fine.totals - coarse.totals), per_claim * abs(fine.probes - coarse.probes).sum()
    )
    errors = 2 * change + per_claim * (2 * fine.unfinished + fine.rounding)
    errors = jnp.where(jnp.isfinite(errors), errors, jnp.inf)
    confirmed = abs(fine.lingering - coarse.lingering) < fine.lingering / 2
    chance = jnp.clip(fine.explosion + jnp.where(confirmed, fine.lingering, 0), 0, 1)
    status = jnp.where(jnp.all(errors <= tolerance * size), Status.CONVERGED, Status.INACCURATE)
    status = jnp.where(chance > NO_EXPLOSION, Status.DIVERGES, status)
    status = jnp.where(fine.valid > 0, status, Status.INVALID)
    # A product, so that the gradient of a number that does not exist is not finite either.
    spoilt = jnp.select(
        [status == Status.DIVERGES, status == Status.INVALID], [jnp.inf, jnp.nan], 1
    )
    known = spoilt == 1
    totals = jnp.where(known, totals, abs(jnp.nan_to_num(totals)) + 1) * spoilt
    errors = jnp.where(known, errors, spoilt)
    chance = jnp.where(known, 0, chance)
    cut_short = 8 * fine.unfinished > jnp.maximum(tolerance * size[0], change[0])
    return *totals, *errors, status, chance, cut_short


def solve(
    warranty: Warranty, *, tolerance: float | None = None, grid: Grid | int | None = None
) -> Result:
    """The expected claims and cost of one item, with their errors.

    With `tolerance` alone, the grid is refined until the relative errors are within it; that
    needs concrete values. With a `grid`, or with neither, the work is fixed, so the call runs
    under `jit`, `vmap` and `grad`, and the status tells whether `tolerance` (by default 1e-4,
    or 1e-3 in 32-bit) was met.

    >>> warranty = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5))
    >>> result = jw.solve(warranty, tolerance=1e-6)
    >>> slopes = jax.grad(lambda w: jw.solve(w, grid=result.grid).claims)(warranty)
    >>> print(f"{result.claims:.4f} {slopes.repair.degree:.4f}")
    """
    if not isinstance(warranty, Warranty):
        check_supported(warranty)
    if grid is None and tolerance is not None:
        return _refine(warranty, check_tolerance(tolerance))
    grid = default_grid(warranty) if grid is None else as_grid(grid)
    tolerance = default_tolerance() if tolerance is None else check_tolerance(tolerance)
    fine = tally(warranty, grid)
    *fields, _ = _judge(tally(warranty, coarser_grid(grid)), fine, tolerance)
    return _result(warranty, fields, grid)


def as_grid(grid: Grid | int) -> Grid:
    grid = grid if isinstance(grid, Grid) else Grid(grid)
    if grid.nodes < 4:
        raise InputError(f"a grid needs at least 4 nodes to judge its error, not {grid.nodes}")
    return grid


@cache
def coarser_grid(grid: Grid) -> Grid:
    return Grid(coarser(grid.nodes), grid.steps)


def check_tolerance(tolerance: float) -> float:
    if (
        isinstance(tolerance, bool)
        or not isinstance(tolerance, int | float)
        or not 0 < tolerance < 1
    ):
        raise InputError(
            f"tolerance must be a number between 0 and 1, such as 1e-4, not {tolerance!r}"
        )
    return float(tolerance)


def _result(warranty: Warranty, fields: list, grid: Grid) -> Result:
    claims, cost, claims_error, cost_error, status, chance = fields
    if not isinstance(status, jax.core.Tracer):
        status = Status(int(status))
        if status == Status.INVALID:
            check_values(warranty)
    return Result(claims, cost, claims_error, cost_error, status, chance, grid)


def ladder(warranty: Warranty, tolerance: float) -> list[int]:
    """The grids to try in turn, from the first that has a fair chance of meeting `tolerance`."""
    return _ladder(jax.tree.structure(warranty), math.floor(-math.log10(tolerance) + 0.01))


@cache
def _ladder(structure: jax.tree_util.PyTreeDef, digits: int) -> list[int]:
    process = Process(structure.unflatten([1.0] * structure.num_leaves))
    check_supported(process.warranty)
    grids = [nodes for nodes in LADDER[1:] if table_entries(process, nodes) <= _MOST_ENTRIES]
    skipped = (digits > 4) + (digits > 7) + (process.axes == 1)
    return grids[min(skipped, len(grids) - 1) :] or [LADDER[1]]


def _refine(warranty: Warranty, tolerance: float) -> Result:
    if is_traced(warranty):
        raise InputError(
            "refining to a tolerance needs concrete values; under jit, vmap or grad, pass "
            "grid=result.grid from an earlier solve"
        )
    grids = ladder(warranty, tolerance)
    grid, coarse, best = Grid(grids[0]), None, (math.inf, None)
    while True:
        fine = tally(warranty, grid)
        *fields, cut_short = _judge(coarse or tally(warranty, coarser_grid(grid)), fine, tolerance)
        result = _result(warranty, fields, grid)
        if result.status != Status.INACCURATE:
            return result
        with np.errstate(all="ignore"):
            error = np.nan_to_num(np.divide(fields[2:4], np.abs(fields[:2])), nan=0).max()
        if (np.isfinite(fields[0]) and error <= best[0]) or best[1] is None:
            best = error, result
        if cut_short and grid.steps < _MOST_STEPS:
            grid, coarse = Grid(grid.nodes, 4 * grid.steps), None
        elif grid.nodes == grids[-1] or result.claims_error < 3 * fine.rounding:
            return best[1]
        else:
            grid, coarse = Grid(grids[grids.index(grid.nodes) + 1], grid.steps), fine
