"""Exact derivatives of one grid's totals, from a program that is quick to compile.

The backward pass gives all derivatives for the price of two or three values, but takes four times
as long to compile as a hasty forward pass, which gives one. So the forward pass serves until it
would have cost as much as that compilation.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.part import is_traced
from jaxwarranty.model.paths import Structure, as_row, from_row
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.polynomials import matmul
from jaxwarranty.runtime.compile_cache import kept, kept_hastily
from jaxwarranty.runtime.devices import memory_limit
from jaxwarranty.runtime.threads import cores, on_one_cpu, over_cores
from jaxwarranty.solvers.grid.components import grid_for
from jaxwarranty.solvers.grid.evaluate import evaluate
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import bytes_needed, work
from jaxwarranty.solvers.result import Grid

_WORTH_COMPILING = 3e7
"""The table entries that the forward pass gets through while the backward one compiles."""

_LEAST_WORK = 10_000
"""A call takes as long as so many entries."""


_PASSES_IN_A_BACKWARD = 3
"""A hasty backward pass runs for about as long as so many forward ones."""

_UNDER_GRAD = 3
"""Under a user's `jax.grad`, the backward pass gets XLA's defaults, and compiles so much longer."""

_passes: Counter[tuple[int, Grid]] = Counter()
"""Those made for `jax.grad`, by the hash of the structure."""


def total_work(insured: Insured, grid: Grid) -> int:
    """The table entries behind one solution."""
    return sum(
        work(Process(own), grid_for(own, insured, grid).nodes)
        for own in insured.components.values()
    )


def workers_for(size: int) -> int:
    """How many jobs of `size` bytes may run at once: one a core, within half of the memory."""
    return max(min(cores(), memory_limit() // 2 // size), 1)


def workers_on(insured: Insured, grid: Grid) -> int:
    """`workers_for` a solution together with a forward pass, which holds two tables for one."""
    sizes = (
        bytes_needed(Process(own), grid_for(own, insured, grid).nodes)
        for own in insured.components.values()
    )
    return workers_for(3 * max(sizes))


def is_quicker_forward(insured: Insured, grid: Grid, passes: int) -> bool:
    return on_one_cpu() and passes * (total_work(insured, grid) + _LEAST_WORK) < _WORTH_COMPILING


@kept_hastily
def _slope(insured: Insured, direction: jax.Array, grid: Grid) -> jax.Array:
    # A user's array may be of another precision, and a tangent must be of its value's.
    insured = jax.tree.map(as_float, insured)
    change = from_row(insured, direction)

    def figures(model: Insured) -> jax.Array:
        found = evaluate(model, grid)
        return found.totals if found.services is None else jnp.append(found.totals, found.services)

    return jax.jvp(figures, [insured], [change])[1]


def forward_slopes(models: Sequence[Insured], columns: Any, grid: Grid) -> np.ndarray | None:
    """Shaped (models, columns, figures). A column is the place of a number in `as_row`, and
    the figures are the claims, the cost and any services.

    None where the backward pass must serve, since a user's own function has no forward one. One
    infinite derivative spoils all of its model's.
    """
    directions = np.eye(Structure.of(models[0]).size)[columns]
    pairs = [(model, direction) for model in models for direction in directions]
    workers = workers_on(models[0], grid)
    try:
        found = np.array(over_cores(lambda pair: _slope(pair[0], pair[1], grid), pairs, workers))
    except (TypeError, NotImplementedError):
        return None
    return found.reshape(len(models), len(columns), -1)


def _backward_slopes(insured: Insured, grid: Grid) -> jax.Array:
    totals, pull = jax.vjp(lambda model: evaluate(model, grid).totals, insured)
    return jax.lax.map(lambda seed: as_row(pull(seed)), jnp.eye(len(totals), dtype=totals.dtype)).T


_backward_compiled_well = kept(_backward_slopes)
_backward_compiled_hastily = kept_hastily(_backward_slopes)


def all_slopes(insured: Insured, grid: Grid) -> np.ndarray:
    """Of the claims and the cost of a concrete model, shaped (numbers, 2)."""
    columns = np.arange(Structure.of(insured).size)
    if is_quicker_forward(insured, grid, len(columns)):
        found = forward_slopes([insured], columns, grid)
        if found is not None and np.isfinite(found).all():
            return found[0, :, :2].astype(float)
    # It runs once or twice, so on a small grid the wait is all in the compiling.
    brief = is_quicker_forward(insured, grid, _PASSES_IN_A_BACKWARD)
    backward = _backward_compiled_hastily if brief else _backward_compiled_well
    return np.array(backward(insured, grid), float)


def values_under_grad(insured: Insured, grid: Grid) -> Any:
    """The model in plain floats, if its first derivatives are being taken outside `jit` and the
    forward pass still pays; else None."""
    leaves, structure = jax.tree.flatten(insured)
    traced = sum(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    values: list[Any] = [getattr(leaf, "primal", leaf) for leaf in leaves] if traced else []
    if not values or is_traced(values) or any(map(np.ndim, values)):
        return None
    plain = jax.tree.unflatten(structure, [float(value) for value in values])
    _passes[key := (hash(structure), grid)] += traced
    return plain if is_quicker_forward(plain, grid, -(-_passes[key] // _UNDER_GRAD)) else None


def first_order_change(insured: Insured, values: Insured, grid: Grid) -> jax.Array | None:
    """Zeros that carry the figures' derivatives; None where the backward pass must serve."""
    leaves = jax.tree.leaves(insured)
    columns = np.flatnonzero([isinstance(leaf, jax.core.Tracer) for leaf in leaves])
    slopes = forward_slopes([values], columns, grid)
    if slopes is None or not np.isfinite(slopes).all():
        return None
    traced = jnp.stack([leaves[column] for column in columns])
    return matmul(traced - jax.lax.stop_gradient(traced), slopes[0])
