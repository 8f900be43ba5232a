"""The cost and its gradient at many warranties of one structure, from one compiled program."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.devices import map_over_devices
from jaxwarranty.solvers.grid.evaluate import evaluate
from jaxwarranty.solvers.grid.explosion import NO_EXPLOSION
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.result import Grid

BATCH = 8
"""Every call fills batches of this size, so that nothing compiles twice."""


def search_grid(warranty: Warranty) -> Grid:
    """A cheap grid that shows the shape of the cost."""
    process = Process(warranty)
    return Grid(20 if process.axes == 1 else 7 if process.needs_virtual_age else 9)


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
    """Warranties shaped like `warranty`, each given as a row of all its numbers."""

    warranty: Warranty
    grid: Grid

    @property
    def numbers(self) -> np.ndarray:
        return np.array(jax.tree.leaves(self.warranty), float)

    def at(self, numbers: np.ndarray) -> Warranty:
        return jax.tree.structure(self.warranty).unflatten(numbers.tolist())  # type: ignore[attr-defined]

    def __call__(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Costs, infinite where there is none, and their gradients."""
        program = _program(jax.tree.structure(self.warranty), self.grid)
        # A CPU gains nothing from lockstep, and can then skip the padding.
        together = jax.default_backend() != "cpu"
        size = BATCH * (1 if together else jax.device_count())
        found = []
        for start in range(0, len(rows), size):
            index = np.arange(start, start + size)
            batch = rows[np.minimum(index, len(rows) - 1)], index < len(rows)
            found.append(map_over_devices(program, batch, vectorize=together))
        costs, slopes = (
            np.concatenate(x)[: len(rows)].astype(float) for x in zip(*found, strict=True)
        )
        return np.where(np.isfinite(costs), costs, np.inf), np.nan_to_num(
            slopes, posinf=0, neginf=0
        )
