"""Solves a sweep in batches of one shape."""

import math
from collections import deque
from collections.abc import Callable, Generator
from functools import cached_property, partial

import jax
import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from jaxwarranty.decisions.sweep.plan import SweepPlan
from jaxwarranty.decisions.sweep.pricing import services_miss
from jaxwarranty.decisions.sweep.program import Task, solve_lanes
from jaxwarranty.errors import InputError
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.batches import in_batches
from jaxwarranty.runtime.cluster import check_same_everywhere, from_every_process
from jaxwarranty.runtime.compile_cache import Static
from jaxwarranty.runtime.devices import lockstep, map_over_devices
from jaxwarranty.runtime.threads import on_one_cpu, side_by_side
from jaxwarranty.solvers.grid.components import grid_for
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import bytes_needed, memory_limit, work
from jaxwarranty.solvers.grid.slopes import workers_for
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


class Solver:
    """Makes one record for each solution: the claims and then each basis cost, with their errors.

    A record depends on its own point and the plan alone, never on its neighbours in a batch. All
    the processes of a cluster must cut the same batches, so `memory` is the least that any has.
    """

    def __init__(self, plan: SweepPlan) -> None:
        check_same_everywhere(plan.fingerprint)
        self.plan, self._task = plan, Task.of(plan)
        self.record = self._task.record
        self.memory = int(from_every_process(np.array(memory_limit())).min())
        self._copies = (1 + len(plan.bases)) * (1 + len(plan.solved_gradients))
        if plan.grid is not None and (needed := self._peak_bytes(plan.grid)) > self.memory:
            raise InputError(
                f"one point on {plan.grid.nodes} nodes needs about {needed / 1e9:,.0f} GB "
                f"but the device has {self.memory / 1e9:,.0f} GB; use fewer nodes or gradients"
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

    def _takes_lanes(self, grid: Grid) -> bool:
        """In lockstep, a loop over the claims or the services could skip none of its turns."""
        if not isinstance(warranty := self.plan.warranty, Warranty) or warranty.extras:
            return False
        process = Process(warranty)
        plain = process.is_stationary and not process.counts_claims
        return plain and work(process, grid.nodes) <= _MOST_FOR_LANES

    @property
    def _is_large(self) -> bool:
        axes = max(own.lifetime.axes for own in self.plan.warranty.components.values())
        return self.plan.solutions > _WORTH_PROBING[axes > 1]

    def _batch(self, grid: Grid) -> int:
        """Rows in one call, on all devices together."""
        if lockstep():
            rows = min(self.memory // 4 // self._bytes(grid), _MOST_ROWS["lockstep"])
            rows = min(rows, 2 ** math.ceil(math.log2(self.plan.solutions)))
        elif self._takes_lanes(grid):
            rows = _MOST_ROWS["lanes" if self._is_large else "cpu"]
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
        if self._is_large:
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

    def _on_grid(self, rows: np.ndarray, grid: Grid) -> np.ndarray:
        size, devices = self._batch(grid), jax.device_count()
        lanes = size // devices if lockstep() else _LANES if self._takes_lanes(grid) else 1
        shared = Static(self._task), grid, Static(not lockstep())
        # Groups of lanes are dealt round the devices like cards, so all share a part-filled batch.
        place = np.arange(size // lanes).reshape(devices, -1).T.ravel()

        def run(batch: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            dealt = np.c_[batch, wanted].reshape(len(place), lanes, -1)[np.argsort(place)]
            found = map_over_devices(solve_lanes, dealt, *shared, vectorize=False)
            return found[place].reshape(size, -1)

        records = np.zeros(len(rows), self.record)
        records["status"] = Status.INVALID
        if (valid := self.plan.in_range(rows)).any():
            found = in_batches(run, rows[valid], size, at_once=1)
            records[valid] = unstructured_to_structured(found, self.record)
        return records

    def _falls_short(self, records: np.ndarray) -> np.ndarray:
        """Whether any point that a record serves misses the tolerance."""
        with np.errstate(invalid="ignore"):
            excess = records["errors"] - self.plan.tolerance * abs(records["values"])
            worst = (excess[:, None, 1:] * self.plan.extreme_weights).max(axis=1).sum(axis=1)
        met = (excess[:, 0] <= 0) & (worst <= 0) & ~services_miss(records)
        return (records["status"] <= Status.INACCURATE) & ~met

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

    def blocks(self, start: int = 0) -> Generator[np.ndarray, None, None]:
        """The records from solution `start` on, a batch at a time. Each core works on one."""
        total = self.plan.solutions
        if start >= total:
            return
        workers = workers_for(self._peak_bytes(self.grids[-1])) if on_one_cpu() else 1
        share = max(math.ceil((total - start) / workers), _FEWEST_SHARED)
        size, running = min(self._batch(self.grids[0]), share), deque[Callable[[], np.ndarray]]()
        with side_by_side() as begin:
            for first in range(start, total, size):
                running.append(
                    begin(partial(self.solve, np.arange(first, min(first + size, total))))
                )
                if len(running) == workers:
                    yield running.popleft()()
            while running:
                yield running.popleft()()


def _doubt(records: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        relative = np.where(records["errors"] == 0, 0, records["errors"] / abs(records["values"]))
    return np.nan_to_num(relative, nan=np.inf).max(axis=1)
