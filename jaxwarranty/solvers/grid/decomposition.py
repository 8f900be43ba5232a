"""Splits a warranty into terms that the chain can solve, and adds them up.

Failures are ordered, so any total over a region is additive in the region: `either` is two
strips less their overlap. A usage-rate lifetime is likewise a mixture of one-axis problems.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxwarranty.model.coverage import Boxes, Either
from jaxwarranty.model.lifetimes.usage_rate import RateLifetime
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.solvers.grid.chain import Chain
from jaxwarranty.solvers.grid.layout import lay_out
from jaxwarranty.solvers.grid.poisson import graded_gauss
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import rate_nodes, sizes_of, slant_nodes
from jaxwarranty.solvers.grid.transition import each

Terms = tuple[jax.Array, Any]
"""Weights, and a pytree of values with one row for each weight."""


def _rates(warranty: Warranty, count: int) -> tuple[jax.Array, jax.Array]:
    """Quadrature over the rate, in pieces between the kinks that the coverage's corners make."""
    assert isinstance(warranty.lifetime, RateLifetime)
    rate = warranty.lifetime.rate
    turns = [jnp.minimum(rate.cumulative_hazard(r), 40) for r in warranty.coverage.turning_rates()]
    ends = as_float([0, *turns, 41])[:, None]
    shares, weights = graded_gauss(count)
    # Even steps in a root of the survival function reach far into the tail.
    within = -jnp.expm1((ends[:-1] - ends[1:]) / 2)
    levels = ends[:-1] - 2 * jnp.log1p(-shares * within * (1 - 1e-7))
    weights = weights * jnp.exp(-levels / 2)
    masses = jnp.exp(-ends[:-1]) * -jnp.expm1(ends[:-1] - ends[1:])
    weights = masses * weights / weights.sum(axis=1, keepdims=True)
    return weights.ravel(), rate.inverse_hazard(levels.ravel() + 1e-15)


def over_rates(warranty: Warranty, nodes: int, solve: Callable[[Process], Terms]) -> Terms:
    """The terms of `solve`, at each usage rate if the lifetime has one."""
    if not isinstance(warranty.lifetime, RateLifetime):
        return solve(Process(warranty))
    weights, rates = _rates(warranty, rate_nodes(nodes))
    if isinstance(cover := warranty.coverage, Either):
        # The slowest users are covered almost for ever. The cut moves out with the grid, so
        # that two grids disagree if it matters.
        rates = jnp.maximum(rates, cover.usage / cover.age * 2 / nodes**2)
    inner, values = jax.lax.map(lambda rate: solve(Process(warranty, rate)), rates)
    return weights * inner[:, 0], jax.tree.map(lambda x: x[:, 0], values)


def over_boxes(process: Process, nodes: int, solve: Callable[[Chain], Any]) -> Terms:
    """The values of `solve` for the chain in each box of the coverage."""
    region = process.boxes(slant_nodes(nodes))
    layout = lay_out(process, region.corners.max(axis=0), nodes)
    sizes = sizes_of(process, nodes)
    if process.renewing:
        # The region then applies to each gap, so its boxes are moves of a single chain.
        values = solve(Chain(process, layout, region, sizes))
        return as_float([1]), jax.tree.map(lambda x: jnp.asarray(x)[None], values)

    def in_box(corner: jax.Array) -> Any:
        return solve(Chain(process, layout, Boxes(as_float([1]), corner[None]), sizes))

    if len(region.weights) == 1:
        return region.weights, each(in_box, region.corners)
    return region.weights, jax.lax.map(jax.checkpoint(in_box), region.corners)
