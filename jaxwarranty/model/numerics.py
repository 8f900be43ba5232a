"""Small numerical tools with finite gradients at the edges of their domains."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.part import Number


def as_float(value: Number) -> jax.Array:
    """An array at JAX's current precision."""
    return jnp.asarray(value, dtype=float)


def power(base: Number, exponent: Number) -> jax.Array:
    """`base ** exponent` for base ≥ 0. At base 0 the slope is 1 for exponent 1, else 0."""
    positive = base > 0
    inside = jnp.exp(exponent * jnp.log(jnp.where(positive, base, 1.0)))
    edge = jnp.where(exponent == 1, base, jnp.where(exponent == 0, 1.0, 0.0))
    return jnp.where(positive, inside, edge)


def slope(function: Callable[[jax.Array], jax.Array], x: Number) -> jax.Array:
    """The derivative of an elementwise function."""
    x = as_float(x)
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


@cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def invert(
    function: Callable[[Any, jax.Array], jax.Array], parameters: Any, y: Number
) -> jax.Array:
    """The x > 0 at which the increasing, elementwise `function(parameters, x)` reaches `y`.

    Bisects log x, so any unit serves, then attaches the implicit derivative.
    """
    y = as_float(y)
    frozen, target = jax.lax.stop_gradient((parameters, y))
    single = y.dtype == jnp.float32
    span = 60.0 if single else 200.0

    def halve(step: jax.Array, log_x: jax.Array) -> jax.Array:
        below = function(frozen, jnp.exp(log_x)) < target
        return log_x + jnp.where(below, span, -span) * 0.5 ** (step + 1).astype(y.dtype)

    shape = jnp.broadcast_shapes(y.shape, jax.eval_shape(function, frozen, target).shape)
    x = jnp.exp(jax.lax.fori_loop(0, 30 if single else 54, halve, jnp.zeros(shape, y.dtype)))
    steepness = slope(lambda x: function(frozen, x), x)
    usable = (steepness > 0) & jnp.isfinite(steepness)
    miss = function(parameters, x) - y
    change = (miss - jax.lax.stop_gradient(miss)) / jnp.where(usable, steepness, 1.0)
    return jnp.where(y > 0, x - jnp.where(usable, change, 0.0), 0.0)
