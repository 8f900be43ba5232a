"""Claims and cost over a Cartesian grid of any parameters."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxwarranty.decisions.sweep.plan import plan_sweep
from jaxwarranty.decisions.sweep.pricing import best_column, gradient_column, pieces, price_points
from jaxwarranty.decisions.sweep.solver import solver_for
from jaxwarranty.errors import InputError
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.solvers.result import Grid, Status

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Progress: TypeAlias = Callable[[int, int], object]

FIELDS = "claims", "cost", "claims_error", "cost_error", "status", "explosion_probability"
UPKEEP = "services", "downtime"
STATUS_NAMES = [status.name.lower() for status in Status if status != Status.INFEASIBLE]


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` returns: NumPy arrays with one dimension for each axis, in the order given.

    Attributes:
        axes: the values of each swept path.
        claims, cost, claims_error, cost_error, explosion_probability: as in a `Result`.
        status: each point's `Status`, as an integer: `table.status == jw.Status.CONVERGED`.
        claims_gradient, cost_gradient: the derivatives by path, if asked for; NaN where a point
            diverges or is invalid.
        services, downtime: as in a `Result`; None without maintenance, or without repair time.
        best: with `optimize`, the best value of each single number that was searched, by its path.
        method: "grid", or "simulation", under which the errors are standard errors.
    """

    axes: dict[str, np.ndarray]
    claims: np.ndarray
    cost: np.ndarray
    claims_error: np.ndarray = field(repr=False)
    cost_error: np.ndarray = field(repr=False)
    status: np.ndarray
    explosion_probability: np.ndarray = field(repr=False)
    claims_gradient: dict[str, np.ndarray] = field(repr=False)
    cost_gradient: dict[str, np.ndarray] = field(repr=False)
    services: np.ndarray | None = field(default=None, repr=False)
    downtime: np.ndarray | None = field(default=None, repr=False)
    best: dict[str, np.ndarray] = field(default_factory=dict)
    method: str = "grid"

    def to_frame(self) -> "pd.DataFrame":
        """One row a point, the last axis running fastest, with the status in words."""
        import pandas as pd

        columns = flat_columns(self)
        words = pd.Categorical.from_codes(columns["status"], pd.Index(STATUS_NAMES))
        return pd.DataFrame({**columns, "status": words})

    def to_xarray(self) -> "xr.Dataset":
        """A dataset with a dimension for each axis. It needs the package xarray.

        Its variables are named as the attributes are, as in "cost" and "best.repair.degree".
        """
        try:
            import xarray as xr
        except ImportError:
            raise ImportError("to_xarray needs the package xarray: pip install xarray") from None

        arrays = {name: getattr(self, name) for name in (*FIELDS, *UPKEEP)}
        for name in ("best", "claims_gradient", "cost_gradient"):
            arrays |= {f"{name}.{path}": array for path, array in getattr(self, name).items()}
        variables = {name: (list(self.axes), x) for name, x in arrays.items() if x is not None}
        dataset = xr.Dataset(variables, self.axes, {"method": self.method})
        codes = np.arange(len(STATUS_NAMES), dtype=self.status.dtype)
        dataset["status"].attrs = {"flag_values": codes, "flag_meanings": " ".join(STATUS_NAMES)}
        return dataset


def flat_columns(table: Sweep) -> dict[str, np.ndarray]:
    mesh = np.meshgrid(*table.axes.values(), indexing="ij", copy=False)
    columns = dict(zip(table.axes, mesh, strict=True)) | {x: getattr(table, x) for x in FIELDS}
    columns |= {x: getattr(table, x) for x in UPKEEP if getattr(table, x) is not None}
    columns |= {best_column(path): values for path, values in table.best.items()}
    for path in table.cost_gradient:
        columns[gradient_column("claims", path)] = table.claims_gradient[path]
        columns[gradient_column("cost", path)] = table.cost_gradient[path]
    return {name: column.ravel() for name, column in columns.items()}


def from_columns(
    axes: dict[str, np.ndarray], columns: Mapping[str, np.ndarray], method: str
) -> Sweep:
    arrays = {name: x.reshape([len(x) for x in axes.values()]) for name, x in columns.items()}

    def by_path(prefix: str) -> dict[str, np.ndarray]:
        return {
            name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)
        }

    return Sweep(
        axes,
        **{name: arrays[name] for name in (*FIELDS, *UPKEEP) if name in arrays},
        claims_gradient=by_path(gradient_column("claims", "")),
        cost_gradient=by_path(gradient_column("cost", "")),
        best=by_path(best_column("")),
        method=method,
    )


def sweep(
    warranty: Insured,
    axes: Mapping[str, Any],
    *,
    gradients: bool | Iterable[str] = False,
    tolerance: float | None = None,
    grid: Grid | int | None = None,
    progress: Progress | None = None,
    optimize: Mapping[str, Any] | None = None,
    method: str | None = None,
    items: int = 100_000,
    seed: int = 0,
) -> Sweep:
    """Solve the warranty at every combination of the values in `axes`, a list for each path.

    Each point has its own error and status; a value out of range makes only its points `INVALID`.
    One compiled program serves them all. Those that miss `tolerance` are tried on up to two finer
    grids, unless `grid` fixes it. Axes that only change prices need no further solutions.

    In a system, a path without `components.NAME.` sets that number in every component.

    `optimize` gives paths their bounds, as `over` does for `jw.optimize`. Each point then has the
    figures of its cheapest warranty, whose values are in `best`.

    A model that no grid treats is simulated, as is any under `method="simulation"`. Every point
    follows the same `items` on the random numbers of `seed`, and the errors are standard errors.

    `gradients` is True for the swept paths, or a list of paths. `progress(done, total)` is told
    how many solutions are finished. For a sweep too large to hold, use `stream_sweep`.

    >>> warranty = jw.Warranty(jw.Weibull(2, 2), jw.Interval(4), jw.Minimal())
    >>> table = jw.sweep(warranty, {"coverage.age": [2, 4], "cost.fixed": [10, 20, 30]})
    >>> table.cost.round(2).tolist()
    [[10.0, 20.0, 30.0], [40.0, 80.0, 120.0]]
    """
    plan = plan_sweep(warranty, axes, gradients, tolerance, grid, optimize, method, items, seed)
    solver, dtype = solver_for(plan), as_float(0).dtype
    needed = plan.points * plan.columns * dtype.itemsize
    needed += plan.solutions * plan.record.itemsize
    if needed > solver.memory / 2:
        raise InputError(
            f"a sweep of {plan.points:,} points needs about {needed / 1e9:,.0f} GB, over half of "
            f"the {solver.memory / 1e9:,.0f} GB of memory; use fewer values, or stream it to a "
            "file with stream_sweep or --output"
        )
    report = progress or (lambda done, total: None)
    solutions, done = np.empty(plan.solutions, plan.record), 0
    report(done, plan.solutions)
    with closing(solver.blocks()) as blocks:
        for block in blocks:
            solutions[done : done + len(block)] = block
            done += len(block)
            report(done, plan.solutions)
    columns: dict[str, np.ndarray] = {}
    for index in pieces(plan):
        for name, piece in price_points(plan, index, solutions).items():
            if name not in columns:
                columns[name] = np.empty(plan.points, piece.dtype if name == "status" else dtype)
            columns[name][index] = piece
    return from_columns(plan.axes, columns, plan.method)
