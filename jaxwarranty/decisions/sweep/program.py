"""The compiled program of a sweep. One array goes to the device, and one comes back."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.components import split_path
from jaxwarranty.decisions.sweep.plan import SweepPlan
from jaxwarranty.model.paths import Structure
from jaxwarranty.runtime.compile_cache import Static
from jaxwarranty.solvers.result import Grid
from jaxwarranty.solvers.solve import solve

Table = tuple[tuple[float, ...], ...]


class Task(NamedTuple):
    """What is compiled in.

    Attributes:
        of_cost: the columns of a row that belong to costs.
        keep, put: what each basis cost keeps of those numbers, and what it adds to them.
        directions: of the gradients, over all columns.
        upkeep: the further figures to give.
    """

    structure: Structure
    tolerance: float
    of_cost: tuple[int, ...]
    keep: Table
    put: Table
    directions: Table
    upkeep: tuple[str, ...]

    @classmethod
    def of(cls, plan: SweepPlan) -> "Task":
        def table(rows: Any) -> Table:
            return tuple(map(tuple, np.array(rows, float).tolist()))

        cost = [i for i, path in enumerate(plan.paths) if split_path(path)[1].startswith("cost.")]
        keep = np.array([~plan.open_prices, *[~plan.prices] * len(plan.bases)])
        put = np.r_[np.zeros((1, len(plan.numbers))), plan.bases]
        return cls(
            Structure.of(plan.warranty),
            plan.tolerance,
            tuple(cost),
            table(keep[:, cost]),
            table(put[:, cost]),
            table([*map(plan.direction, plan.solved_gradients)]),
            plan.upkeep,
        )

    @property
    def record(self) -> np.dtype:
        """Of one solution: the claims and then each basis cost, with their errors and slopes."""
        totals = 1 + len(self.keep)
        return np.dtype(
            [
                ("values", "<f8", (totals,)),
                ("errors", "<f8", (totals,)),
                ("slopes", "<f8", (len(self.directions), totals)),
                ("status", "<i8"),
                ("explosion_probability", "<f8"),
                *((name, "<f8") for name in self.upkeep),
            ]
        )


def _totals(task: Task, grid: Grid, numbers: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
    def priced(cost: jax.Array) -> Any:
        leaves = dict(enumerate(numbers)) | dict(zip(task.of_cost, cost, strict=True))
        model = task.structure.unflatten(leaves.values())
        return solve(model, grid=grid, tolerance=task.tolerance)

    costs = numbers[np.array(task.of_cost, int)] * jnp.array(task.keep) + jnp.array(task.put)
    # Mapping over the cost alone shares the chain of failures among the basis costs.
    found = jax.vmap(priced)(costs) if len(costs) > 1 else priced(costs[0])
    values = jnp.append(jnp.ravel(found.claims)[0], found.cost)
    others = "status", "explosion_probability", *task.upkeep
    return values, {
        "values": values,
        "errors": jnp.append(found.claims_error.max(), found.cost_error),
        **{name: jnp.max(getattr(found, name)) for name in others},
    }


def _solution(task: Task, grid: Grid, numbers: jax.Array) -> jax.Array:
    """The fields of a record, end to end."""
    totals = partial(_totals, task, grid)
    if task.directions:
        along = jax.vmap(lambda x: jax.jvp(totals, [numbers], [x], has_aux=True)[1:])
        slopes, found = along(jnp.array(task.directions))
        found = jax.tree.map(lambda x: x[0], found) | {"slopes": slopes}
    else:
        found = totals(numbers)[1] | {"slopes": jnp.zeros(0)}
    return jnp.concatenate(
        [jnp.ravel(found[name]) for name in task.record.names or ()], dtype=float
    )


def solve_lanes(rows: jax.Array, task: Static, grid: Grid, skips: Static) -> jax.Array:
    """The solutions of `rows` in lockstep. A last column tells which are wanted; where it `skips`,
    rows whose first is not wanted give zeros."""
    one = partial(_solution, task.value, grid)

    def solved(rows: jax.Array) -> jax.Array:
        return jax.vmap(one)(rows[:, :-1]) if len(rows) > 1 else one(rows[0, :-1])[None]

    if not skips.value:
        return solved(rows)
    blank = jnp.zeros((len(rows), task.value.record.itemsize // 8), float)
    return jax.lax.cond(rows[0, -1] > 0, solved, lambda _: blank, rows)
