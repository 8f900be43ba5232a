"""The compiled programs of a sweep. One array goes to the device, and one comes back."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.components import split_path
from jaxwarranty.decisions.optimize.optimize import Optimum, optimize
from jaxwarranty.decisions.sweep.plan import SweepPlan
from jaxwarranty.model.paths import Structure, as_row
from jaxwarranty.runtime.compile_cache import Static
from jaxwarranty.solvers.result import Grid, Status
from jaxwarranty.solvers.solve import solve

Table = tuple[tuple[float, ...], ...]
Fields = dict[str, jax.Array]


def _table(rows: Iterable[np.ndarray]) -> Table:
    return tuple(tuple(map(float, row)) for row in rows)


class Solution(NamedTuple):
    """What is compiled in to solve a row.

    Attributes:
        of_cost: the columns of a row that belong to costs.
        keep, put: what each basis cost keeps of those numbers, and what it adds to them.
        directions: of the slopes, over all columns.
        upkeep: the further figures to give.
    """

    structure: Structure
    tolerance: float
    of_cost: tuple[int, ...]
    keep: Table
    put: Table
    directions: Table
    upkeep: tuple[str, ...]
    record: np.dtype

    @classmethod
    def of(cls, plan: SweepPlan) -> "Solution":
        cost = [i for i, path in enumerate(plan.paths) if split_path(path)[1].startswith("cost.")]
        keep = np.array([~plan.open_prices, *[~plan.prices] * len(plan.bases)])
        put = np.r_[np.zeros((1, len(plan.numbers))), plan.bases]
        return cls(
            Structure.of(plan.warranty),
            plan.tolerance,
            tuple(cost),
            _table(keep[:, cost]),
            _table(put[:, cost]),
            _table(plan.directions),
            plan.upkeep,
            plan.record,
        )

    def evaluate(self, grid: Grid, numbers: jax.Array) -> tuple[jax.Array, Fields]:
        """What the slopes are of, and the other fields of the record."""

        def priced(cost: jax.Array) -> Any:
            leaves = dict(enumerate(numbers)) | dict(zip(self.of_cost, cost, strict=True))
            model = self.structure.unflatten(leaves.values())
            return solve(model, grid=grid, tolerance=self.tolerance)

        costs = numbers[np.array(self.of_cost, int)] * jnp.array(self.keep) + jnp.array(self.put)
        # Mapping over the cost alone shares the chain of failures among the basis costs.
        result = jax.vmap(priced)(costs) if len(costs) > 1 else priced(costs[0])
        values = jnp.append(jnp.ravel(result.claims)[0], result.cost)
        others = "status", "explosion_probability", *self.upkeep
        return values, {
            "values": values,
            "errors": jnp.append(result.claims_error.max(), result.cost_error),
            "best": jnp.zeros(self.record["best"].shape),
            **{name: jnp.max(getattr(result, name)) for name in others},
        }


class Search(NamedTuple):
    """What is compiled in to find a row's best values.

    Attributes:
        bounds: each path that is optimised, with its ends.
        columns: where each variable stands in a row.
    """

    structure: Structure
    tolerance: float
    bounds: tuple[tuple[str, tuple[float, ...]], ...]
    columns: tuple[int, ...]
    directions: Table

    @classmethod
    def of(cls, plan: SweepPlan) -> "Search":
        return cls(
            Structure.of(plan.warranty),
            plan.tolerance,
            tuple(zip(plan.bounds, _table(plan.bounds.values()), strict=True)),
            tuple(plan.searched.argmax(axis=1).tolist()),
            _table(map(plan.direction, plan.solved_gradients)),
        )

    @property
    def record(self) -> np.dtype:
        """The best values with their slopes, and their cost on the search's own grid."""
        return np.dtype(
            [
                ("best", "<f8", (len(self.columns),)),
                ("slopes", "<f8", (len(self.directions), len(self.columns))),
                ("cost", "<f8"),
                ("status", "<i8"),
            ]
        )

    def evaluate(self, grid: Grid, numbers: jax.Array) -> tuple[jax.Array, Fields]:
        model = self.structure.unflatten(numbers)
        optimum = optimize(model, dict(self.bounds), grid=grid, tolerance=self.tolerance)
        best = as_row(optimum.warranty)[np.array(self.columns)]
        return best, {"best": best, "cost": optimum.cost, "status": search_status(optimum)}


def search_status(optimum: Optimum) -> jax.Array:
    """Whatever the errors on its grid. A search that ends against a divergence found no minimum."""
    short = jnp.logical_not(optimum.settled) | optimum.at_divergence
    return jnp.where(optimum.status > Status.INACCURATE, optimum.status, short * Status.INACCURATE)


Task = Solution | Search


def _record(task: Task, grid: Grid, numbers: jax.Array) -> jax.Array:
    """The fields of a record, end to end."""
    evaluate = partial(task.evaluate, grid)
    if task.directions:
        along = jax.vmap(lambda x: jax.jvp(evaluate, [numbers], [x], has_aux=True)[1:])
        slopes, fields = along(jnp.array(task.directions))
        fields = jax.tree.map(lambda x: x[0], fields) | {"slopes": slopes}
    else:
        fields = evaluate(numbers)[1] | {"slopes": jnp.zeros(0)}
    return jnp.concatenate(
        [jnp.ravel(fields[name]) for name in task.record.names or ()], dtype=float
    )


def solve_lanes(rows: jax.Array, task: Static, grid: Grid, skips: Static) -> jax.Array:
    """The records of `rows` in lockstep. A last column tells which are wanted; where it `skips`,
    rows whose first is not wanted give zeros."""
    one = partial(_record, task.value, grid)

    def solved(rows: jax.Array) -> jax.Array:
        return jax.vmap(one)(rows[:, :-1]) if len(rows) > 1 else one(rows[0, :-1])[None]

    if not skips.value:
        return solved(rows)
    blank = jnp.zeros((len(rows), task.value.record.itemsize // 8), float)
    return jax.lax.cond(rows[0, -1] > 0, solved, lambda _: blank, rows)
