"""Derivatives and integrals of cumulative hazards."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.numerics.elementary import as_float, gauss_legendre, slope
from jaxwarranty.numerics.roots import Function, find_root
from jaxwarranty.numerics.types import Number

Hazard = Callable[..., jax.Array]
"""−log S as an elementwise function of a point's coordinates."""


def along(function: Hazard, point: Sequence[Number], axis: int) -> Function:
    """`function` of one coordinate, with the others held at `point`."""
    return lambda x: function(*point[:axis], x, *point[axis + 1 :])


def hazard_given_failure(hazard: Hazard, known: int, *point: Number) -> jax.Array:
    """−log |∂ᵏS| over the first k = `known` axes.

    Along the next axis, this is the cumulative hazard given the failure's first k coordinates,
    up to a constant. With every axis known it is −log density.
    """
    if known == 0:
        return hazard(*point)
    x = as_float(point[known - 1])
    earlier = along(lambda *p: hazard_given_failure(hazard, known - 1, *p), point, known - 1)
    value, rate = jax.jvp(earlier, (x,), (jnp.ones_like(x),))
    return jnp.where(rate <= 0, jnp.inf, value - jnp.log(jnp.where(rate <= 0, 1.0, rate)))


def gradient(hazard: Hazard, *point: Number) -> tuple[jax.Array, ...]:
    return tuple(slope(along(hazard, point, axis), x) for axis, x in enumerate(point))


def mean_beyond(hazard: Function, start: Number) -> jax.Array:
    """∫₀^∞ exp(H(start) − H(start + x)) dx, by Gauss panels between quantiles."""
    base = hazard(as_float(start))

    def ahead(x: jax.Array) -> jax.Array:
        return hazard(x + start) - base

    def edge(level: jax.Array) -> jax.Array:
        frozen = jax.lax.stop_gradient(constants)
        return find_root(lambda x: closed(x, *frozen), level, jnp.ones_like(base), 1e-6)

    closed, constants = jax.closure_convert(ahead, jnp.ones_like(base))
    ends = jax.vmap(edge)(as_float(2.0 ** np.arange(-20, 8.1, 0.25)))
    starts = jnp.concatenate([jnp.zeros_like(ends[:1]), ends[:-1]])

    def panel(low: jax.Array, high: jax.Array) -> jax.Array:
        nodes, weights = map(as_float, gauss_legendre(8))
        terms = jax.vmap(lambda x, w: w * jnp.exp(-ahead(low + (high - low) * x)))(nodes, weights)
        return (high - low) * terms.sum(axis=0)

    panels = jax.vmap(panel)(starts, ends)
    total = panels.sum(axis=0)
    # A tail that still counts at the last quantile has no finite mean.
    return jnp.where(ends[-1] * jnp.exp(-ahead(ends[-1])) > 1e-3 * total, jnp.inf, total)
