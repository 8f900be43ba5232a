"""The cost and its gradient at many warranties of one structure, from one compiled program."""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.components import summands
from jaxwarranty.model.part import parameters
from jaxwarranty.model.system import Insured
from jaxwarranty.runtime.batches import in_batches
from jaxwarranty.runtime.devices import lockstep, map_over_devices
from jaxwarranty.solvers.grid.components import grid_for, most_axes
from jaxwarranty.solvers.grid.evaluate import evaluate
from jaxwarranty.solvers.grid.explosion import NO_EXPLOSION
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import work
from jaxwarranty.solvers.result import Grid

BATCH = 8
"""Every call fills batches of this size, so that nothing compiles twice."""

_ONE_AXIS_NODES = {"plain": 20, "traits": 8}
"""Traits multiply the work by their own nodes. The verbs hold a search grid against `solve`, and
take a finer one if it misleads."""

_TWO_AXES_NODES = {"virtual ages": 7, "other": 9}
"""About as much work as the 20 nodes of one axis, or less."""


def search_grid(insured: Insured) -> Grid:
    """A cheap grid that shows the shape of the cost."""
    axes = most_axes(insured)
    widest = [own for own in insured.components.values() if own.repair_axes == axes]
    if axes > 1:
        aged = any(Process(own).needs_virtual_age for own in widest)
        return Grid(_TWO_AXES_NODES["virtual ages" if aged else "other"])
    return Grid(_ONE_AXIS_NODES["traits" if any(x.lifetime.traits for x in widest) else "plain"])


@cache
def _program(structure: Any, grid: Grid) -> Any:
    def cost(numbers: jax.Array) -> jax.Array:
        # Just inside 0, where a cost such as √degree shows its true, steep slope.
        found = evaluate(structure.unflatten(list(numbers + 1e-30)), grid)
        claims, cost = found.totals
        usable = (found.valid > 0) & (found.explosion + found.lingering <= NO_EXPLOSION)
        # A sum that was cut short must not look cheap.
        return jnp.where(usable, cost * (1 + found.unfinished / (claims + 1e-30)), jnp.inf)

    def row(inputs: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        numbers, wanted = inputs
        return jax.lax.cond(wanted, jax.value_and_grad(cost), lambda x: (x.sum(), x), numbers)

    return row


class Landscape(NamedTuple):
    """Models shaped like `warranty`, each given as a row of all its numbers.

    A system's components are solved one by one, so those of one structure share a program.
    """

    warranty: Insured
    grid: Grid

    @property
    def numbers(self) -> np.ndarray:
        return np.array(jax.tree.leaves(self.warranty), float)

    @property
    def columns(self) -> dict[str, int]:
        """Where each path's number stands in a row."""
        return {path: index for index, (path, _, _) in enumerate(parameters(self.warranty))}

    @property
    def work(self) -> int:
        """The table entries behind one row."""
        whole = self.warranty
        return sum(
            work(Process(own), grid_for(own, whole, self.grid).nodes)
            for own in whole.components.values()
        )

    def at(self, numbers: np.ndarray) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.warranty), numbers.tolist())

    def pieces(self) -> Iterator[tuple[str, "Landscape", slice]]:
        """The name and the landscape of each of the `summands`, and its columns in a row."""
        start, axes = 0, most_axes(self.warranty)
        for name, piece in summands(self.warranty).items():
            stop = start + len(jax.tree.leaves(piece))
            grid = self.grid
            if most_axes(piece) < axes:
                grid = grid_for(self.warranty.components[name], self.warranty, grid)
            yield name, Landscape(piece, grid), slice(start, stop)
            start = stop

    def __call__(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Costs, shaped (rows,) and infinite where there is none; and gradients, like `rows`."""
        costs, slopes = np.zeros(len(rows)), np.zeros(rows.shape)
        for _, piece, columns in self.pieces():
            distinct, which = np.unique(rows[:, columns], axis=0, return_inverse=True)
            own_costs, own_slopes = piece._solve(distinct)
            costs += np.where(np.isfinite(own_costs), own_costs, np.inf)[which.ravel()]
            slopes[:, columns] = own_slopes[which.ravel()]
        return costs, np.nan_to_num(slopes, posinf=0, neginf=0)

    def _solve(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        program = _program(jax.tree.structure(self.warranty), self.grid)

        def run(batch: np.ndarray, wanted: np.ndarray) -> Any:
            # One row at a time, a device can skip the padding.
            return map_over_devices(program, (batch, wanted), vectorize=lockstep())

        return in_batches(run, rows, BATCH * (1 if lockstep() else jax.device_count()))
