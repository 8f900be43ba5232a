"""From a sweep's solutions to its points."""

from collections.abc import Iterator

import numpy as np

from jaxwarranty.decisions.sweep.plan import SweepPlan
from jaxwarranty.solvers.result import Status


def gradient_column(total: str, path: str) -> str:
    return f"d_{total}/d_{path}"


def best_column(path: str) -> str:
    return f"best.{path}"


def misses_otherwise(plan: SweepPlan, records: np.ndarray) -> np.ndarray:
    """Errors tell nothing of the services, a search or a simulation, so there the status counts."""
    heeded = bool("services" in plan.upkeep or plan.bounds or plan.sampling)
    return (records["status"] == Status.INACCURATE) & heeded


def price_points(
    plan: SweepPlan, index: np.ndarray, solutions: np.ndarray
) -> dict[str, np.ndarray]:
    """The results at the flat indices `index`, as columns, from the records of all `solutions`."""
    records, rows = solutions[plan.solution_of(index)], plan.rows(index, plan.axes)
    weights, values, errors = plan.weights(rows), records["values"], records["errors"]

    def priced(basis: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # a price of 0 cancels even an infinite error
            return np.where(weights == 0, 0, weights * basis[:, 1:]).sum(axis=1)

    # No weight is negative, so the weighted errors bound the error of the sum.
    totals = {"claims": values[:, 0], "cost": priced(values)}
    bounds = {"claims_error": errors[:, 0], "cost_error": priced(errors)}
    with np.errstate(invalid="ignore"):
        missed = [bounds[f"{name}_error"] > plan.tolerance * abs(x) for name, x in totals.items()]
    is_finite = np.isfinite([*totals.values(), *bounds.values()]).all(axis=0)
    converged = is_finite & ~np.any(missed, axis=0) & ~misses_otherwise(plan, records)
    status = np.where(converged, Status.CONVERGED, Status.INACCURATE)
    status = np.where(records["status"] > Status.INACCURATE, records["status"], status)
    status = np.where(plan.in_range(rows), status, Status.INVALID)
    known, invalid = status <= Status.INACCURATE, status == Status.INVALID
    missing = np.where(invalid, np.nan, np.inf)
    columns = {name: np.where(known, x, missing) for name, x in (totals | bounds).items()}
    columns["status"] = status.astype(np.int8)
    columns["explosion_probability"] = np.where(invalid, np.nan, records["explosion_probability"])
    columns |= {name: np.where(known, records[name], np.nan) for name in plan.upkeep}
    for path, best in zip(plan.variables, records["best"].T, strict=True):
        columns[best_column(path)] = np.where(known, best, np.nan)
    for path in plan.gradients:
        if plan.is_price(path):
            claims = np.zeros(len(index))
            cost = values[:, 2:][:, plan.bases @ plan.direction(path) > 0].sum(axis=1)
        else:
            slopes = records["slopes"][:, plan.solved_gradients.index(path)]
            claims, cost = slopes[:, 0], priced(slopes)
        columns[gradient_column("claims", path)] = np.where(known, claims, np.nan)
        columns[gradient_column("cost", path)] = np.where(known, cost, np.nan)
    return columns


def pieces(plan: SweepPlan) -> Iterator[np.ndarray]:
    """Flat indices, few enough at a time that their rows take at most 16 MB."""
    size = min(2**16, max(2**21 // len(plan.numbers), 1))
    starts = range(0, plan.points, size)
    return (np.arange(start, min(start + size, plan.points)) for start in starts)
