"""From the states after one repair to the failures, and states, that follow."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.lifetime import Lifetime, Univariate
from jaxwarranty.model.numerics import as_float, gauss_legendre
from jaxwarranty.model.part import Number
from jaxwarranty.solvers.layout import Layout
from jaxwarranty.solvers.polynomials import by_parts, einsum, matmul
from jaxwarranty.solvers.tune import T

Weights = tuple[jax.Array, jax.Array | None]
"""Interpolation weights over positions, and over virtual ages where the state has them."""


def on_axis(array: Number, axis: int, axes: int) -> jax.Array:
    """Lays a (gap node, state) array along its own two of the 2 × `axes` dimensions."""
    array = jnp.atleast_2d(array)
    return array.reshape((1, 1) * axis + array.shape + (1, 1) * (axes - axis - 1))


class Gaps(NamedTuple):
    """Quadrature for the next gap on one axis: a row for each node, a column for each state.

    Attributes:
        lengths: the gaps at the nodes.
        ages: the virtual ages at the start, at each node and at the end of the cover.
    """

    lengths: jax.Array
    ages: jax.Array


def age_range(
    layout: Layout, virtual: jax.Array, scale: Number, room: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The virtual ages now and after a gap of `room`, which may be infinite."""
    start = jnp.where(virtual <= layout.oldest, virtual, layout.oldest)
    bounded = room < (layout.endless - start) * scale
    end = jnp.where(bounded, start + jnp.where(bounded, room, 0.0) / scale, layout.endless)
    return start, end


def place_gaps(
    margin: Univariate,
    layout: Layout,
    virtual: jax.Array,
    scale: Number,
    room: jax.Array,
    count: int,
) -> Gaps:
    """Nodes at fixed quantiles of each state's own gap, however short or skewed it is."""
    start, end = age_range(layout, virtual, scale, room)
    spent = margin.cumulative_hazard(start)
    # A root of the survival function is spread evenly, so the far tail gets nodes too.
    root = T["k"]
    within = -jnp.expm1((spent - margin.cumulative_hazard(end)) / root)
    eta = gauss_legendre(count)[0]
    shares = as_float((1 - (1 - eta) ** T["g1"]) ** T["g0"])[:, None]
    levels = spent - root * jnp.log1p(-shares * within)
    ages = margin.inverse_hazard(levels + jnp.finfo(levels.dtype).tiny ** 0.4)
    ages = jnp.where(ages < start, start, jnp.where(ages > end, end, ages))
    return Gaps((ages - start) * scale, jnp.concatenate([start[None], ages, end[None]]))


def first_row(array: jax.Array, axis: int) -> jax.Array:
    return jax.lax.slice_in_dim(array, 0, 1, axis=2 * axis)


def survival_less_one(lifetime: Lifetime, ages: Sequence[jax.Array]) -> jax.Array:
    """S(ages) / S(first row of ages) − 1, which keeps its digits when failures are rare."""
    starts = [first_row(x, axis) for axis, x in enumerate(ages)]
    return jnp.expm1(jnp.minimum(lifetime.log_survival(*ages) - lifetime.log_survival(*starts), 1))


def failure_probabilities(lifetime: Lifetime, ages: Sequence[jax.Array]) -> jax.Array:
    """The chance, from each state, that each combination of gap nodes carries.

    `ages` holds each axis's `Gaps.ages`, laid out by `on_axis`.
    """
    table = survival_less_one(lifetime, ages)
    for axis in range(len(ages)):
        shape, count = table.shape, table.shape[2 * axis] - 2
        rows = table.reshape(int(np.prod(shape[: 2 * axis])), count + 2, -1)
        table = matmul(as_float(by_parts(count)), rows)
        table = table.reshape((*shape[: 2 * axis], count, *shape[2 * axis + 1 :]))
    return table


def flatten(weights: Weights) -> jax.Array:
    """One matrix from (gap node, state) to the nodes of the state that follows."""
    along, across = weights
    matrix = along if across is None else along[..., :, None] * across[..., None, :]
    return matrix.reshape(along.shape[0] * along.shape[1], -1)


def operator(probability: jax.Array, weights: Sequence[Weights]) -> tuple[jax.Array, ...]:
    """The arrays that `push` needs to carry a measure over one failure."""
    if len(weights) > 1:
        return probability, *map(flatten, weights)
    along, across = weights[0]
    weighted = probability[..., None] * along
    if across is None:
        return (weighted.sum(axis=0),)
    return (einsum("qsi,qsj->sij", weighted, across).reshape(probability.shape[1], -1),)


def push(arrays: tuple[jax.Array, ...], measure: jax.Array) -> jax.Array:
    """The measure of the states after the next covered failure."""
    probability, *matrices = arrays
    if not matrices:
        return matmul(measure, probability)
    flow = probability * measure.reshape([n for size in measure.shape for n in (1, size)])
    # The repair acts on each axis alone, so one matrix product an axis serves all states.
    flow = flow.reshape([len(matrix) for matrix in matrices])
    if len(matrices) == 2:
        return matmul(matrices[0].T, matmul(flow, matrices[1]))
    return einsum("abc,ai,bj,ck->ijk", flow, *matrices)


def pull(weights: Sequence[Weights], values: jax.Array) -> jax.Array:
    """The `values` of the states that each failure leads to: the transpose of `push`."""
    if len(weights) > 1:
        first, second = map(flatten, weights)
        shape = [n for along, _ in weights for n in along.shape[:2]]
        return matmul(matmul(first, values), second.T).reshape(shape)
    along, across = weights[0]
    return (matmul(along, values.reshape(along.shape[-1], -1)) * across).sum(axis=-1)


def per_state(values: jax.Array) -> jax.Array:
    """Sums over the gap nodes."""
    return values.sum(axis=tuple(range(0, values.ndim, 2)))


def each(function: Callable, *batches: Any) -> Any:
    """`vmap`, but a batch of one skips the batch dimension, which slows matrix products."""
    if len(jax.tree.leaves(batches)[0]) > 1:
        return jax.vmap(function)(*batches)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], batches)))
