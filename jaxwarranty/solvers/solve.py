"""`solve`: a result on a fixed grid, or refined to a tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import check_values, is_traced
from jaxwarranty.model.paths import Structure, as_row
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.runtime.threads import together
from jaxwarranty.solvers.grid.components import grid_for, most_axes, over_components
from jaxwarranty.solvers.grid.error_estimate import (
    Estimate,
    estimate_by_row,
    estimate_error,
    estimate_of_total,
)
from jaxwarranty.solvers.grid.evaluate import (
    Evaluation,
    evaluate,
    evaluate_components,
    with_services,
)
from jaxwarranty.solvers.grid.jumps import may_jump
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import coarser, is_affordable, rungs, work
from jaxwarranty.solvers.grid.slopes import first_order_change, values_under_grad
from jaxwarranty.solvers.refinement import climb, refine
from jaxwarranty.solvers.result import Grid, Result, Status
from jaxwarranty.solvers.support import check_hooks, check_insured, check_precision, check_supported

Figures = TypeVar("Figures")

MOST_STEPS = 2560
"""The default `Grid.steps`, quadrupled three times."""

_SLOW_WORK = 15_000_000
"""A larger grid takes many seconds, so it is tried only if it may reach the tolerance."""

_LONG_SUM_WORK = 2_000_000
"""On a larger grid, a sum that runs to `MOST_STEPS` takes minutes."""

_WITHIN_REACH = 30
"""One more grid on several axes seldom divides the error by more."""

_SMALL_GRID = 20
"""On one axis, so few nodes take less time than a call does, so both grids share one call."""

_UPKEEP = ("services", "downtime")

_MODE_RUNGS = (20, 33, 55, 92)
"""For competing modes, whose quadrature takes four points for each node."""


def default_tolerance() -> float:
    return 1e-4 if jax.config.jax_enable_x64 else 1e-3  # type: ignore[attr-defined]


def default_grid(warranty: Insured) -> Grid:
    """A grid that meets the default tolerance for most warranties of this structure."""
    if isinstance(warranty, System):
        return _finest(warranty, [default_grid(w) for w in warranty.components.values()])
    process = Process(warranty)
    if warranty.maintenance:  # each stretch between services has a grid of its own
        return Grid(12 if warranty.lifetime.traits else 20)
    if process.axes == 1:
        return Grid(20 if warranty.lifetime.traits else 33)
    if process.is_plain_renewal and process.axes == 2:
        return Grid(28)
    return Grid(12 if process.axes == 3 else 16 if process.needs_virtual_age else 21)


def _finest(system: System, grids: list[Grid]) -> Grid:
    axes, pairs = most_axes(system), zip(system.components.values(), grids, strict=True)
    nodes = max(grid.nodes for warranty, grid in pairs if warranty.repair_axes == axes)
    return Grid(nodes, max(grid.steps for grid in grids))


def solve(
    warranty: Insured, *, tolerance: float | None = None, grid: Grid | int | None = None
) -> Result:
    """The expected claims and cost of one item, a `Warranty` or a `System`, with their errors.

    With `tolerance` alone, the grid is refined until the relative errors are within it; that
    needs concrete values. With a `grid`, or with neither, the work is fixed, so the call runs
    under `jit`, `vmap` and `grad`, and the status tells whether `tolerance` (by default 1e-4,
    or 1e-3 in 32-bit) was met.

    >>> warranty = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5))
    >>> result = jw.solve(warranty, tolerance=1e-4)
    >>> print(f"{result.claims:.3f} {result.status.name}")
    3.715 CONVERGED
    """
    check_insured(warranty)
    check_precision(warranty)
    if grid is None and tolerance is not None:
        if isinstance(warranty, System):
            return _refine_system(warranty, check_tolerance(tolerance))
        return _refine(warranty, check_tolerance(tolerance))
    grid = default_grid(warranty) if grid is None else as_grid(grid)
    tolerance = default_tolerance() if tolerance is None else check_tolerance(tolerance)
    if isinstance(warranty, System):
        return _system_on_grid(warranty, grid, tolerance)
    return _on_grid(warranty, grid, tolerance)


def as_grid(grid: Grid | int) -> Grid:
    grid = grid if isinstance(grid, Grid) else Grid(grid)
    if grid.nodes < 5:
        raise InputError(f"a grid needs at least 5 nodes to estimate its error, not {grid.nodes}")
    return grid


def coarser_grid(axes: int, grid: Grid) -> Grid:
    return Grid(coarser(axes, grid.nodes), grid.steps)


def check_tolerance(tolerance: float) -> float:
    if not isinstance(tolerance, float | np.floating) or not 0 < tolerance < 1:
        raise InputError(f"tolerance must lie between 0 and 1, such as 1e-4, not {tolerance!r}")
    return float(tolerance)


def _estimate(warranty: Warranty, grid: Grid, tolerance: float) -> Estimate:
    below, traced = coarser_grid(warranty.repair_axes, grid), is_traced(warranty)
    if traced or (warranty.lifetime.axes == 1 and not warranty.lifetime.traits):
        fine = evaluate(warranty, grid)
        coarse = evaluate(jax.lax.stop_gradient(warranty) if traced else warranty, below)
    else:  # large enough to be worth a second core
        fine, coarse = together(lambda: evaluate(warranty, grid), lambda: evaluate(warranty, below))
    return estimate_error(coarse, fine, tolerance)


_estimate_at_once = kept(_estimate)


def _method(warranty: Warranty, grid: Grid) -> Callable[[Warranty, Grid, float], Estimate]:
    lifetime = warranty.lifetime
    small = lifetime.axes == 1 and not lifetime.traits and grid.nodes <= _SMALL_GRID
    return _estimate_at_once if small else _estimate


def _on_grid(warranty: Warranty, grid: Grid, tolerance: float) -> Result:
    method = _method(warranty, grid)
    if (values := values_under_grad(warranty, grid)) is not None:
        found = method(values, grid, tolerance)
        finite = not is_traced(found) and np.asarray(found.status) < Status.DIVERGES
        if finite and (change := first_order_change(warranty, values, grid)) is not None:
            moved = zip(("claims", "cost", "services"), change, strict=False)
            found = found._replace(**{name: getattr(found, name) + x for name, x in moved})
            return as_result(warranty, found, grid)
    return as_result(warranty, method(warranty, grid, tolerance), grid)


def as_status(status: jax.Array) -> Any:
    """A `Status`, unless it is traced."""
    return status if is_traced(status) else Status(np.asarray(status).item())


def with_spoilt_slopes(figures: Figures, insured: Insured) -> Figures:
    """The same values; but one that is not finite has no finite slope, in any number of the model.

    A clip or a choice on the way could otherwise leave a slope of 0, which looks like an optimum.
    """
    return _spoilt(figures, insured) if is_traced(insured) else figures


@kept
def _spoilt(figures: Figures, insured: Insured) -> Figures:
    numbers = as_row(insured)
    one = 1 + (numbers - jax.lax.stop_gradient(numbers)).sum()

    def spoilt(figure: jax.Array) -> jax.Array:
        finite = jnp.isfinite(figure)
        return jnp.where(finite, figure, jax.lax.stop_gradient(jnp.where(finite, 0, figure)) * one)

    return jax.tree.map(spoilt, figures)


def as_result(insured: Insured, estimate: Estimate, grid: Grid) -> Result:
    status = as_status(estimate.status)
    if is_traced(status) or status >= Status.DIVERGES:
        figures = {name: getattr(estimate, name) for name in ("claims", "cost", "services")}
        estimate = estimate._replace(**with_spoilt_slopes(figures, insured))
    upkeep = {} if estimate.services is None else {"services": estimate.services}
    if isinstance(insured, Warranty) and insured.repair_time is not None:
        upkeep["downtime"] = estimate.claims * insured.repair_time.mean
    if status is Status.INVALID:
        check_values(insured)
    if status is Status.INACCURATE and not insured.competes:
        for warranty in insured.components.values():
            check_hooks(warranty)
    return Result(*estimate[:4], status, estimate[5], grid, **upkeep)  # type: ignore[arg-type]


def with_components(total: Result, components: dict[str, Result]) -> Result:
    services, downtime = (sum(getattr(x, name) for x in components.values()) for name in _UPKEEP)
    return replace(total, components=components, services=services, downtime=downtime)


def _system_on_grid(system: System, grid: Grid, tolerance: float) -> Result:
    check_supported(system)
    if system.competes:
        coarse, fine = (evaluate_components(system, x) for x in (coarser_grid(1, grid), grid))
        rows = estimate_by_row(coarse, fine, tolerance)
    else:

        def of_component(warranty: Warranty) -> Estimate:
            found = _estimate(warranty, grid_for(warranty, system, grid), tolerance)
            return with_services(found, system)

        rows = over_components(of_component, system)
    total = as_result(system, estimate_of_total(rows, tolerance), grid)
    columns = [list(column) for column in rows if column is not None]
    components = {
        name: as_result(warranty, Estimate(*own), grid_for(warranty, system, grid))
        for (name, warranty), *own in zip(system.components.items(), *columns, strict=True)
    }
    return with_components(total, components)


def _refine_system(system: System, tolerance: float) -> Result:
    check_supported(system)
    if system.competes:
        return climb(
            _MODE_RUNGS,
            lambda nodes, _: _concrete(_system_on_grid(system, Grid(nodes), tolerance)),
            lambda found: found[-1].status != Status.INACCURATE,
        )[-1]
    if not is_traced(system):
        check_values(system)  # so that an error names its component
    found = {name: _refine(warranty, tolerance) for name, warranty in system.components.items()}
    rows = Estimate(
        *(
            jnp.asarray(np.array([getattr(x, name) for x in found.values()]))
            for name in Estimate._fields[:-1]
        )
    )
    grid = _finest(system, [result.grid for result in found.values()])
    return with_components(as_result(system, estimate_of_total(rows, tolerance), grid), found)


def ladder(warranty: Insured, tolerance: float) -> list[int]:
    """The grids to try in turn, from the first that has a fair chance of meeting `tolerance`."""
    if isinstance(warranty, System):
        if warranty.competes:
            return list(_MODE_RUNGS)
        widest = (w for w in warranty.components.values() if w.repair_axes == most_axes(warranty))
        return min((ladder(w, tolerance) for w in widest), key=max)
    return _ladder(Structure.of(warranty), math.floor(-math.log10(tolerance) + 0.01))


@lru_cache(maxsize=256)
def _ladder(structure: Structure, digits: int) -> list[int]:
    process = Process(structure.unflatten([1.0] * structure.size))
    check_supported(process.warranty)
    first, *finer = rungs(process.axes)
    grids = [first, *(nodes for nodes in finer if is_affordable(process, nodes))]
    skipped = (digits > 4) + (digits > 7)
    if process.axes == 1:  # where one more compilation costs far more than a finer grid
        skipped = max(skipped, digits > 3 and not process.warranty.maintenance)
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


def _concrete(result: Result) -> Result:
    if isinstance(result.cost, jax.core.Tracer):
        raise InputError(
            "refining to a tolerance needs concrete values; under jit, vmap or grad, pass "
            "grid=result.grid from an earlier solve"
        )
    return result


class _Attempt(NamedTuple):
    """A result, and the evaluations on its grid and the one below, where they are at hand."""

    result: Result
    fine: Evaluation | None = None
    coarse: Evaluation | None = None


def _refine(warranty: Warranty, tolerance: float) -> Result:
    first, *rest = ladder(warranty, tolerance)
    process = Process(warranty)

    def attempt(grid: Grid, earlier: list[_Attempt]) -> _Attempt:
        if not earlier or earlier[-1].result.grid.steps != grid.steps:
            estimate = _method(warranty, grid)(warranty, grid, tolerance)
            result = _concrete(as_result(warranty, estimate, grid))
            failed = result.status == Status.INACCURATE
            return _Attempt(result, evaluate(warranty, grid) if failed else None)
        before, coarse, coarsest = earlier[-1]
        assert coarse is not None
        # On one axis the first rung's coarse grid is not at hand, and not worth compiling again.
        if coarsest is None and process.axes > 1:
            coarsest = evaluate(warranty, coarser_grid(process.axes, before.grid))
        fine = evaluate(warranty, grid)
        estimate = estimate_error(coarse, fine, tolerance, coarsest)
        return _Attempt(as_result(warranty, estimate, grid), fine, coarse)

    def finer(attempts: list[_Attempt]) -> Grid | None:
        result, last, _ = attempts[-1]
        if result.status != Status.INACCURATE or last is None:
            return None
        # The unsummed claims enter the error twice over, so here they are a quarter of it.
        cut_short = 8 * last.unfinished > result.claims_error
        if cut_short and result.grid.steps < MOST_STEPS:
            return Grid(result.grid.nodes, 4 * result.grid.steps)
        if not rest or result.claims_error < 2 * last.rounding:
            return None
        # What a jump leaves shrinks too slowly for any grid to make up so much.
        if len(attempts) > 2 and may_jump(warranty) and last.least_error > 4 * tolerance:
            return None
        if cut_short and work(process, rest[0]) > _LONG_SUM_WORK:
            return None
        slow = process.axes > 1 and work(process, rest[0]) > _SLOW_WORK
        far = min(_relative_error(x.result) for x in attempts) > _WITHIN_REACH * tolerance
        return None if slow and far else Grid(rest.pop(0), result.grid.steps)

    attempts = refine(Grid(first), attempt, finer)
    if attempts[-1].result.status != Status.INACCURATE:
        return attempts[-1].result
    best = min(attempts, key=lambda found: _relative_error(found.result))
    return _second_look(warranty, best, tolerance) or best.result


def _second_look(warranty: Warranty, attempt: _Attempt, tolerance: float) -> Result | None:
    """The result, if a grid halfway to the coarser one shows that it meets the tolerance.

    A grid that resolves a sharp feature at last is far better than the one before can testify.
    """
    result, fine, coarse = attempt
    if fine is None or coarse is None or _relative_error(result) > _WITHIN_REACH * tolerance:
        return None
    if result.claims_error < 2 * fine.rounding:
        return None
    nodes = result.grid.nodes
    ratio = coarser(warranty.repair_axes, nodes) / nodes
    between = evaluate(warranty, replace(result.grid, nodes=round(nodes * ratio**0.5)))
    # An error that falls as 1 / nodes² changes so many times less over half the stride.
    estimate = estimate_error(between, fine, tolerance, coarse, 1 + 1 / ratio)
    found = as_result(warranty, estimate, result.grid)
    return found if found.status == Status.CONVERGED else None
