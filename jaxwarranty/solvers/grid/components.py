"""Runs one function on every component of a system, compiled once for each structure."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.part import is_traced
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.devices import lockstep
from jaxwarranty.solvers.result import Grid


def most_axes(system: Insured) -> int:
    return max(warranty.repair_axes for warranty in system.components.values())


def grid_for(warranty: Warranty, system: Insured, grid: Grid) -> Grid:
    """A system's grid is that of its components with the most axes. Fewer axes take more nodes."""
    return grid if warranty.repair_axes == most_axes(system) else Grid(2 * grid.nodes, grid.steps)


def over_components(function: Callable[[Warranty], Any], system: Insured) -> Any:
    """The arrays that `function` gives, stacked by component. Like components are one batch."""
    warranties = list(system.components.values())
    if len(warranties) == 1 or not (is_traced(system) or lockstep()):
        # One at a time, they share the program of a single warranty, however many they are.
        return _stacked([function(warranty) for warranty in warranties])
    alike: dict[Any, list[int]] = defaultdict(list)
    for index, warranty in enumerate(warranties):
        leaves, structure = jax.tree.flatten(warranty)
        alike[structure, tuple(map(jnp.shape, leaves))].append(index)
    batches = []
    for members in alike.values():
        batch = _stacked([warranties[index] for index in members])
        batches.append(jax.vmap(function)(batch) if lockstep() else jax.lax.map(function, batch))
    order = np.argsort(np.concatenate(list(alike.values())))
    return jax.tree.map(lambda *rows: jnp.concatenate(rows)[order], *batches)


def _stacked(trees: list[Any]) -> Any:
    stack = jnp.stack if is_traced(trees) else np.stack
    return jax.tree.map(lambda *leaves: jnp.asarray(stack(leaves)), *trees)
