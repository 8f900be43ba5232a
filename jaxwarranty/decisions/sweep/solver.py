"""Solves a sweep's points a block at a time: on a grid, for their optima, or by simulation."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from jaxwarranty.decisions.landscape import search_grid
from jaxwarranty.decisions.optimize.optimize import Optimum, optimize
from jaxwarranty.decisions.sweep.plan import SweepPlan
from jaxwarranty.decisions.sweep.pricing import misses_otherwise
from jaxwarranty.decisions.sweep.program import Search, Solution, Task, search_status, solve_lanes
from jaxwarranty.errors import InputError
from jaxwarranty.model.part import check_values
from jaxwarranty.model.paths import as_row, from_row, set_paths
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.batches import in_batches
from jaxwarranty.runtime.cluster import check_same_everywhere, from_every_process
from jaxwarranty.runtime.compile_cache import Static
from jaxwarranty.runtime.devices import lockstep, map_over_devices, memory_limit
from jaxwarranty.runtime.threads import on_one_cpu, side_by_side
from jaxwarranty.solvers.grid.components import grid_for
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import bytes_needed, work
from jaxwarranty.solvers.grid.slopes import workers_for
from jaxwarranty.solvers.monte_carlo.divergence import may_be_endless
from jaxwarranty.solvers.monte_carlo.simulate import Simulation, simulate
from jaxwarranty.solvers.refinement import climb
from jaxwarranty.solvers.result import Grid, Status
from jaxwarranty.solvers.solve import default_grid, ladder

_CPU_BATCH_BYTES = 10**9
"""Working memory passed through in one CPU batch: a fraction of a second between reports."""

_WORTH_PROBING = 30_000, 5_000
"""Solutions, on one axis and on more, above which a coarser grid repays its compilation."""

_MOST_RETRY_BYTES = 2 * 10**9
"""A finer grid that needs more for one point is not tried; `solve` stops at about the same."""

_MOST_ROWS = {"cpu": 1024, "lanes": 4096, "lockstep": 2**14}
"""In a batch. More gain no speed, and would lose more work at an interruption."""

_PROBES, _FEW_RETRIES = 64, 0.05
"""A coarser grid serves if no more than that share of so many random points must be done again."""


_LANES, _MOST_FOR_LANES = 16, 25_000
"""A CPU takes so many points in lockstep if each has no more table entries than that. Alone, they
would take twice as long, most of it between operations."""

_FEWEST_SHARED = 64
"""A core takes no fewer solutions than these from another."""


_SEARCH_COPIES = 50
"""A search costs about so many solutions, and in lockstep holds up to as many at once."""

_MOST_SEARCH_NODES = 10
"""Of a first search. On one axis so many are nearly always right to 1e-4, in a quarter of
the time of 20."""

_SIMULATION_BYTES = 10**8
"""More than a simulation needs, whatever its items, since it follows them in blocks."""


class Solver(ABC):
    """Makes a `plan.record` for each solution.

    A record depends on its own point and the plan alone, never on its neighbours in a batch. All
    the processes of a cluster must cut the same batches, so `memory` is the least that any has.
    """

    def __init__(self, plan: SweepPlan) -> None:
        check_same_everywhere(plan.fingerprint)
        self.plan = plan
        self.memory = int(from_every_process(np.array(memory_limit())).min())

    @abstractmethod
    def _records(self, rows: np.ndarray) -> np.ndarray:
        """One for each row."""

    @abstractmethod
    def _block(self) -> tuple[int, int]:
        """The most solutions in a block, and the most bytes that a core needs for it."""

    def solve(self, index: np.ndarray) -> np.ndarray:
        """The records of these solutions."""
        return self._records(self.plan.rows(index, self.plan.solved_axes))

    def blocks(self, start: int = 0) -> Generator[np.ndarray, None, None]:
        """The records from solution `start` on, a block at a time. Each core works on one."""
        total = self.plan.solutions
        if start >= total:
            return
        most, needed = self._block()
        workers = workers_for(needed) if on_one_cpu() else 1
        size = min(most, max(math.ceil((total - start) / workers), _FEWEST_SHARED))
        running = deque[Callable[[], np.ndarray]]()
        with side_by_side() as begin:
            for first in range(start, total, size):
                running.append(
                    begin(partial(self.solve, np.arange(first, min(first + size, total))))
                )
                if len(running) == workers:
                    yield running.popleft()()
            while running:
                yield running.popleft()()


def solver_for(plan: SweepPlan) -> Solver:
    if plan.sampling:
        return SimulationSolver(plan)
    return OptimumSolver(plan) if plan.bounds else GridSolver(plan)


class GridSolver(Solver):
    """Solves every row on one grid, and those that miss the tolerance on finer ones."""

    def __init__(self, plan: SweepPlan) -> None:
        super().__init__(plan)
        self._solution = Solution.of(plan)
        self._copies = (1 + len(plan.bases)) * (1 + len(plan.directions))
        if plan.grid is not None and (needed := self._peak_bytes(plan.grid)) > self.memory:
            raise InputError(
                f"one point on {plan.grid.nodes} nodes needs about {needed / 1e9:,.0f} GB "
                f"but the device has {self.memory / 1e9:,.0f} GB; use fewer nodes or gradients"
            )

    def _block(self) -> tuple[int, int]:
        return self._batch(self._solution, self.grids[0]), self._peak_bytes(self.grids[-1])

    def _bytes(self, grid: Grid) -> int:
        whole = self.plan.warranty
        return self._copies * sum(
            bytes_needed(Process(own), grid_for(own, whole, grid).nodes)
            for own in whole.components.values()
        )

    def _peak_bytes(self, grid: Grid) -> int:
        """Without lockstep, a system's components are solved one after another."""
        return self._bytes(grid) // (1 if lockstep() else len(self.plan.warranty.components))

    def _takes_lanes(self, task: Task, grid: Grid) -> bool:
        """In lockstep, a loop over claims, services or a search's steps could skip no turn."""
        warranty = self.plan.warranty
        if isinstance(task, Search) or not isinstance(warranty, Warranty) or warranty.extras:
            return False
        process = Process(warranty)
        plain = process.is_stationary and not process.counts_claims
        return plain and work(process, grid.nodes) <= _MOST_FOR_LANES

    @property
    def _is_large(self) -> bool:
        axes = max(own.lifetime.axes for own in self.plan.warranty.components.values())
        return self.plan.solutions > _WORTH_PROBING[axes > 1]

    def _batch(self, task: Task, grid: Grid) -> int:
        """Rows in one call, on all devices together."""
        needed = self._bytes(grid) * (_SEARCH_COPIES if isinstance(task, Search) else 1)
        if lockstep():
            rows = min(self.memory // 4 // needed, _MOST_ROWS["lockstep"])
            rows = min(rows, 2 ** math.ceil(math.log2(self.plan.solutions)))
        elif self._takes_lanes(task, grid):
            rows = _MOST_ROWS["lanes" if self._is_large else "cpu"]
        else:
            rows = min(_CPU_BATCH_BYTES // needed, _MOST_ROWS["cpu"])
        return max(rows, 1) * jax.device_count()

    @cached_property
    def _rungs(self) -> list[Grid]:
        """The grids that `solve` would climb, as far as a batch can afford them."""
        plan = self.plan
        steps = default_grid(plan.warranty).steps
        first, *finer = (Grid(nodes, steps) for nodes in ladder(plan.warranty, plan.tolerance))
        return [first, *(grid for grid in finer if self._peak_bytes(grid) <= _MOST_RETRY_BYTES)]

    def _with_retries(self, grid: Grid) -> list[Grid]:
        grids = [grid]
        for _ in range(2):
            least = 1.5 * grids[-1].nodes
            finer = next((x for x in self._rungs if x.nodes > least), self._rungs[-1])
            grids.append(Grid(finer.nodes, 4 * grids[-1].steps))
        return grids

    @property
    def _usual_rung(self) -> int:
        nodes = default_grid(self.plan.warranty).nodes
        return min(sum(grid.nodes < nodes for grid in self._rungs), len(self._rungs) - 1)

    @cached_property
    def grids(self) -> list[Grid]:
        """The grid of every point, and up to two finer ones for those that miss the tolerance."""
        if self.plan.grid is not None:
            return [self.plan.grid]
        coarser = self._rungs[: self._usual_rung] if self._is_large else []
        usual = self._rungs[self._usual_rung]
        return self._with_retries(next(filter(self._mostly_enough, coarser), usual))

    def _mostly_enough(self, grid: Grid) -> bool:
        sample = np.random.default_rng(0).integers(self.plan.solutions, size=_PROBES)
        rows = self.plan.rows(sample, self.plan.solved_axes)
        records = self._on_grid(self._solution, rows, grid)
        return bool(self._falls_short(records).mean() <= _FEW_RETRIES)

    def _on_grid(self, task: Task, rows: np.ndarray, grid: Grid) -> np.ndarray:
        size, devices = self._batch(task, grid), jax.device_count()
        lanes = size // devices if lockstep() else _LANES if self._takes_lanes(task, grid) else 1
        shared = Static(task), grid, Static(not lockstep())
        # Groups of lanes are dealt round the devices like cards, so all share a part-filled batch.
        place = np.arange(size // lanes).reshape(devices, -1).T.ravel()

        def run(batch: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            dealt = np.c_[batch, wanted].reshape(len(place), lanes, -1)[np.argsort(place)]
            found = map_over_devices(solve_lanes, dealt, *shared, vectorize=False)
            return found[place].reshape(size, -1)

        records = np.zeros(len(rows), task.record)
        records["status"] = Status.INVALID
        if (valid := self.plan.in_range(rows)).any():
            found = in_batches(run, rows[valid], size, at_once=1)
            records[valid] = unstructured_to_structured(found, task.record)
        return records

    def _falls_short(self, records: np.ndarray) -> np.ndarray:
        """Whether any point that a record serves misses the tolerance."""
        with np.errstate(invalid="ignore"):
            excess = records["errors"] - self.plan.tolerance * abs(records["values"])
            worst = (excess[:, None, 1:] * self.plan.extreme_weights).max(axis=1).sum(axis=1)
        met = (excess[:, 0] <= 0) & (worst <= 0) & ~misses_otherwise(self.plan, records)
        return (records["status"] <= Status.INACCURATE) & ~met

    def _records(self, rows: np.ndarray) -> np.ndarray:
        def attempt(grid: Grid, earlier: list[np.ndarray]) -> np.ndarray:
            if not earlier:
                return self._on_grid(self._solution, rows, grid)
            records = earlier[-1].copy()
            again = np.flatnonzero(self._falls_short(records))
            finer = self._on_grid(self._solution, rows[again], grid)
            better = ~self._falls_short(finer) | (_doubt(finer) <= _doubt(records[again]))
            records[again[better]] = finer[better]
            return records

        return climb(self.grids, attempt, lambda found: not self._falls_short(found[-1]).any())[-1]


def _doubt(records: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        relative = np.where(records["errors"] == 0, 0, records["errors"] / abs(records["values"]))
    return np.nan_to_num(relative, nan=np.inf).max(axis=1)


class OptimumSolver(GridSolver):
    """Searches each row on a coarse grid, and solves it at the best values like any other row.

    The cost is flat at its least, so a grid that has it right to the tolerance has found the least
    to about that too. Where the solutions show that the grid misled, a finer one is searched.
    """

    def __init__(self, plan: SweepPlan) -> None:
        super().__init__(plan)
        self._search = Search.of(plan)

    @cached_property
    def grids(self) -> list[Grid]:
        """Every coarser rung comes first: beside a search's, its compilation counts for little."""
        if self.plan.grid is not None:
            return [self.plan.grid]
        usual = self._usual_rung
        return self._rungs[:usual] + self._with_retries(self._rungs[usual])

    @cached_property
    def search_grids(self) -> list[Grid]:
        if self.plan.grid is not None:
            return [self.plan.grid]
        nodes = min(search_grid(self.plan.warranty).nodes, _MOST_SEARCH_NODES)
        return self._with_retries(Grid(nodes))

    def _block(self) -> tuple[int, int]:
        return self._batch(self._search, self.search_grids[0]), super()._block()[1]

    def _records(self, rows: np.ndarray) -> np.ndarray:
        records = np.zeros(len(rows), self.plan.record)

        def attempt(grid: Grid, earlier: list[np.ndarray]) -> np.ndarray:
            chosen = earlier[-1] if earlier else np.arange(len(rows))
            records[chosen], misled = self._searched(rows[chosen], grid)
            return chosen[misled]

        climb(self.search_grids, attempt, lambda again: not again[-1].size)
        return records

    def _searched(self, rows: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The records at the best values on this grid, and where those cannot be trusted."""
        optima = self._on_grid(self._search, rows, grid)
        records = super()._records(self.plan.with_best(rows, optima["best"]))
        records["best"] = optima["best"]
        # The best values move with each parameter. That changes the claims, but not the least cost.
        direct, by_variable = np.split(records["slopes"][..., 0], [len(self.plan.gradients)], 1)
        if direct.size:
            direct += np.einsum("pgv,pv->pg", optima["slopes"], by_variable)
        cost, error = records["values"][:, 1], records["errors"][:, 1]
        with np.errstate(invalid="ignore"):
            rival = self._cheapest_end(rows, optima["best"], cost)
            gap = np.fmax(abs(optima["cost"] - cost), cost - rival)
            misled = gap > self.plan.tolerance * abs(cost) + error
        error[misled] += gap[misled]
        records["status"] = np.maximum(records["status"], optima["status"])
        records["status"][misled] = np.maximum(records["status"][misled], Status.INACCURATE)
        return records, misled

    def _cheapest_end(self, rows: np.ndarray, best: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """A bound on the cost with the variables all at their low ends, or all at their high ends,
        where one of those may be below `cost`. A search grid mostly errs worst at one of them."""
        least = np.full(len(rows), np.inf)
        if self.plan.grid is not None:
            return least
        for end in np.array([(x.low, x.high) for x in self.plan.variables.values()]).T:
            there = self.plan.with_best(rows, end)
            others = np.flatnonzero(~np.isclose(best, end, atol=0).all(axis=1) & np.isfinite(cost))
            rough = self._on_grid(self._solution, there[others], self.search_grids[0])
            others = others[rough["values"][:, 1] - rough["errors"][:, 1] < cost[others]]
            rivals = super()._records(there[others])
            most = rivals["values"][:, 1] + rivals["errors"][:, 1]
            most[rivals["status"] > Status.INACCURATE] = np.inf
            least[others] = np.fmin(least[others], most)
        return least


class SimulationSolver(Solver):
    """Simulates each row on the same random numbers. The devices share the items of each."""

    def _block(self) -> tuple[int, int]:
        return 1, _SIMULATION_BYTES

    def _records(self, rows: np.ndarray) -> np.ndarray:
        records = np.zeros(len(rows), self.plan.record)
        for record, row in zip(records, rows, strict=True):
            for name, value in self._fields(from_row(self.plan.warranty, row)).items():
                record[name] = value
        return records

    def _fields(self, model: Insured) -> dict[str, Any]:
        plan = self.plan
        assert plan.sampling is not None
        items, seed = plan.sampling
        try:
            check_values(model)
        except InputError:
            return {"status": Status.INVALID}
        result: Optimum | Simulation
        if plan.bounds:
            result = optimize(model, plan.bounds, method="simulation", items=items, seed=seed)
            best = as_row(result.warranty)[plan.searched.argmax(axis=1)]
            fields = {"best": best, "status": max(result.status, int(search_status(result)))}
        else:
            result = simulate(model, items=items, seed=seed)
            fields = {"status": result.status}
        # A table has no room for `simulate`'s caution that the true mean may be infinite.
        if may_be_endless(result.warranty if isinstance(result, Optimum) else model):
            fields["status"] = max(fields["status"], Status.INACCURATE)
        if plan.gradients and result.status <= Status.INACCURATE:
            fields["slopes"] = self._slopes(model, items, seed)
        fields["values"] = result.claims, result.cost
        fields["errors"] = result.claims_error, result.cost_error
        return fields | {x: getattr(result, x) for x in ("explosion_probability", *plan.upkeep)}

    def _slopes(self, model: Insured, items: int, seed: int) -> jax.Array:
        """Only the numbers that move are traced, since each costs the simulation more work."""
        directions = np.array(self.plan.directions)
        moved = directions.any(axis=0)

        def totals(steps: jax.Array) -> jax.Array:
            values = as_row(model)[moved] + (steps[:, None] * directions[:, moved]).sum(axis=0)
            changed = set_paths(model, dict(zip(self.plan.paths[moved], values, strict=True)))
            result = simulate(changed, items=items, seed=seed)
            return jnp.stack([result.claims, result.cost])

        return jax.jacrev(totals)(jnp.zeros(len(directions))).T
