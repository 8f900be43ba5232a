"""Solves a sweep in batches of one shape, and prices its points from the solutions."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.components import split_path
from jaxwarranty.decisions.sweep.plan import SweepPlan
from jaxwarranty.errors import InputError
from jaxwarranty.runtime.batches import in_batches
from jaxwarranty.runtime.cluster import check_same_everywhere
from jaxwarranty.runtime.devices import lockstep, map_over_devices
from jaxwarranty.solvers.grid.components import grid_for
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import bytes_needed, memory_limit
from jaxwarranty.solvers.refinement import climb
from jaxwarranty.solvers.result import Grid, Status
from jaxwarranty.solvers.solve import default_grid, ladder, solve

_CPU_BATCH_BYTES = 10**9
"""Working memory passed through in one CPU batch: a fraction of a second between reports."""

_WORTH_PROBING = 30_000, 5_000
"""Solutions, on one axis and on more, above which a coarser grid repays its compilation."""


_MOST_RETRY_BYTES = 2 * 10**9
"""A finer grid that needs more for one point is not tried; `solve` stops at about the same."""

_MOST_ROWS = {"cpu": 1024, "lockstep": 2**14}
"""In a batch. More gain no speed, and would lose more work at an interruption."""

_PROBES, _FEW_RETRIES = 64, 0.05
"""A coarser grid serves if no more than that share of so many random points must be done again."""


@lru_cache(maxsize=_PROBES)
def _program(
    structure: Any, grid: Grid, tolerance: float, of_cost: tuple[int, ...]
) -> Callable[..., Any]:
    """`of_cost` lists the columns of a row that belong to costs."""

    def totals(numbers: jax.Array, keep: jax.Array, put: jax.Array) -> Any:
        def priced(cost: jax.Array) -> Any:
            leaves = dict(enumerate(numbers)) | dict(zip(of_cost, cost, strict=True))
            return solve(structure.unflatten(leaves.values()), grid=grid, tolerance=tolerance)

        costs = numbers[np.array(of_cost)] * keep + put
        # Mapping over the cost alone shares the chain of failures among the basis costs.
        found = jax.vmap(priced)(costs) if len(costs) > 1 else priced(costs[0])
        values = jnp.append(jnp.ravel(found.claims)[0], found.cost)
        return values, {
            "values": values,
            "errors": jnp.append(found.claims_error.max(), found.cost_error),
            "status": jnp.max(found.status),
            "explosion_probability": found.explosion_probability.max(),
        }

    def solution(numbers: jax.Array, directions: jax.Array, *basis: jax.Array) -> Any:
        if not len(directions):
            return totals(numbers, *basis)[1]

        def along(direction: jax.Array) -> Any:
            return jax.jvp(lambda x: totals(x, *basis), [numbers], [direction], has_aux=True)[1:]

        slopes, found = jax.vmap(along)(directions)
        return jax.tree.map(lambda x: x[0], found) | {"slopes": slopes}

    def rows(row: tuple[jax.Array, jax.Array], *shared: jax.Array) -> Any:
        numbers, wanted = row
        work = jax.jit(solution)  # so that it is traced once
        blank = jax.tree.map(jnp.zeros_like, work.eval_shape(numbers, *shared))
        return jax.lax.cond(wanted, work, lambda *_: blank, numbers, *shared)

    return rows


class Solver:
    """Makes one record for each solution: the claims and then each basis cost, with their errors.

    A record depends on its own point and the plan alone, never on its neighbours in a batch.
    """

    def __init__(self, plan: SweepPlan) -> None:
        check_same_everywhere(plan.fingerprint)
        self.plan = plan
        totals, slopes = 2 + len(plan.bases), len(plan.solved_gradients)
        self.record = np.dtype(
            [
                ("values", "<f8", (totals,)),
                ("errors", "<f8", (totals,)),
                ("slopes", "<f8", (slopes, totals)),
                ("status", "<i8"),
                ("explosion_probability", "<f8"),
            ]
        )
        self._copies = (totals - 1) * (1 + slopes)
        if plan.grid is not None and (needed := self._peak_bytes(plan.grid)) > memory_limit():
            raise InputError(
                f"one point on {plan.grid.nodes} nodes needs about {needed / 1e9:,.0f} GB "
                f"but the device has {memory_limit() / 1e9:,.0f} GB; use fewer nodes or gradients"
            )

    def _bytes(self, grid: Grid) -> int:
        whole = self.plan.warranty
        return self._copies * sum(
            bytes_needed(Process(own), grid_for(own, whole, grid).nodes)
            for own in whole.components.values()
        )

    def _peak_bytes(self, grid: Grid) -> int:
        """Without lockstep, a system's components are solved one after another."""
        return self._bytes(grid) // (1 if lockstep() else len(self.plan.warranty.components))

    def _batch(self, grid: Grid) -> int:
        if lockstep():
            rows = min(memory_limit() // 4 // self._bytes(grid), _MOST_ROWS["lockstep"])
            rows = min(rows, 2 ** math.ceil(math.log2(self.plan.solutions)))
        else:
            rows = min(_CPU_BATCH_BYTES // self._bytes(grid), _MOST_ROWS["cpu"])
        return max(rows, 1) * jax.device_count()

    @cached_property
    def grids(self) -> list[Grid]:
        """The grid of every point, and up to two finer ones for those that miss the tolerance."""
        plan = self.plan
        if plan.grid is not None:
            return [plan.grid]
        usual = default_grid(plan.warranty)
        rungs = [Grid(nodes, usual.steps) for nodes in ladder(plan.warranty, plan.tolerance)]
        rungs = rungs[:1] + [
            grid for grid in rungs[1:] if self._peak_bytes(grid) <= _MOST_RETRY_BYTES
        ]
        first = min(sum(grid.nodes < usual.nodes for grid in rungs), len(rungs) - 1)
        axes = max(own.lifetime.axes for own in plan.warranty.components.values())
        if plan.solutions > _WORTH_PROBING[axes > 1]:
            first = next((i for i in range(first) if self._mostly_enough(rungs[i])), first)
        grids = [rungs[first]]
        for _ in range(2):
            finer = next((x for x in rungs if x.nodes > 1.5 * grids[-1].nodes), rungs[-1])
            grids.append(Grid(finer.nodes, 4 * grids[-1].steps))
        return grids

    def _mostly_enough(self, grid: Grid) -> bool:
        sample = np.random.default_rng(0).integers(self.plan.solutions, size=_PROBES)
        records = self._on_grid(self.plan.rows(sample, self.plan.solved_axes), grid)
        return bool(self._falls_short(records).mean() <= _FEW_RETRIES)

    @cached_property
    def _of_cost(self) -> tuple[int, ...]:
        inside = (split_path(path)[1] for path in self.plan.paths)
        return tuple(index for index, path in enumerate(inside) if path.startswith("cost."))

    @cached_property
    def _shared(self) -> tuple[np.ndarray, ...]:
        """Gradient directions; what each basis keeps of the cost's numbers, and what it adds."""
        plan = self.plan
        size, cost = len(plan.numbers), list(self._of_cost)
        directions = np.reshape([*map(plan.direction, plan.solved_gradients)], (-1, size))
        units = plan.bases.astype(float)
        keep = np.array([~plan.open_prices, *[~plan.prices] * len(units)], float)
        return directions, keep[:, cost], np.r_[np.zeros((1, size)), units][:, cost]

    def _on_grid(self, rows: np.ndarray, grid: Grid) -> np.ndarray:
        plan, size = self.plan, self._batch(grid)
        program = _program(jax.tree.structure(plan.warranty), grid, plan.tolerance, self._of_cost)
        records = np.zeros(len(rows), self.record)
        records["status"] = Status.INVALID
        # Rows are dealt round the devices like cards, so that all share a part-filled batch.
        place = np.arange(size).reshape(jax.device_count(), -1).T.ravel()

        def run(batch: np.ndarray, wanted: np.ndarray) -> Any:
            dealt = batch[np.argsort(place)], wanted[np.argsort(place)]
            found = map_over_devices(program, dealt, *self._shared, vectorize=lockstep())
            return {name: values[place] for name, values in found.items()}

        if (valid := plan.in_range(rows)).any():
            for name, values in in_batches(run, rows[valid], size).items():
                records[name][valid] = values
        return records

    def _falls_short(self, records: np.ndarray) -> np.ndarray:
        """Whether any point that a record serves misses the tolerance."""
        with np.errstate(invalid="ignore"):
            excess = records["errors"] - self.plan.tolerance * abs(records["values"])
            worst = (excess[:, None, 1:] * self.plan.extreme_weights).max(axis=1).sum(axis=1)
        return (records["status"] <= Status.INACCURATE) & ~((excess[:, 0] <= 0) & (worst <= 0))

    def solve(self, index: np.ndarray) -> np.ndarray:
        """The records of these solutions."""
        rows = self.plan.rows(index, self.plan.solved_axes)

        def attempt(grid: Grid, earlier: list[np.ndarray]) -> np.ndarray:
            if not earlier:
                return self._on_grid(rows, grid)
            records = earlier[-1].copy()
            again = np.flatnonzero(self._falls_short(records))
            finer = self._on_grid(rows[again], grid)
            better = ~self._falls_short(finer) | (_doubt(finer) <= _doubt(records[again]))
            records[again[better]] = finer[better]
            return records

        return climb(self.grids, attempt, lambda found: not self._falls_short(found[-1]).any())[-1]

    def blocks(self, start: int = 0) -> Iterator[np.ndarray]:
        """The records from solution `start` on, a batch at a time."""
        total = self.plan.solutions
        while start < total:
            stop = min(start + self._batch(self.grids[0]), total)
            yield self.solve(np.arange(start, stop))
            start = stop


def _doubt(records: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        relative = np.where(records["errors"] == 0, 0, records["errors"] / abs(records["values"]))
    return np.nan_to_num(relative, nan=np.inf).max(axis=1)


def gradient_column(total: str, path: str) -> str:
    return f"d_{total}/d_{path}"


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
    met = [bounds[f"{name}_error"] <= plan.tolerance * abs(x) for name, x in totals.items()]
    status = np.where(np.all(met, axis=0), Status.CONVERGED, Status.INACCURATE)
    status = np.where(records["status"] > Status.INACCURATE, records["status"], status)
    status = np.where(plan.in_range(rows), status, Status.INVALID)
    known, invalid = status <= Status.INACCURATE, status == Status.INVALID
    missing = np.where(invalid, np.nan, np.inf)
    columns = {name: np.where(known, x, missing) for name, x in (totals | bounds).items()}
    columns["status"] = status.astype(np.int8)
    columns["explosion_probability"] = np.where(invalid, np.nan, records["explosion_probability"])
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


def pieces(points: int, size: int = 2**16) -> Iterator[np.ndarray]:
    """Flat indices, few enough at a time that pricing them takes little memory."""
    return (np.arange(start, min(start + size, points)) for start in range(0, points, size))
