"""Small numerical tools with finite gradients at the edges of their domains."""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.numerics.types import Number, Numbers


def as_float(value: Numbers) -> jax.Array:
    """An array at JAX's current precision."""
    return jnp.asarray(value, dtype=float)


def power(base: Number, exponent: Number) -> jax.Array:
    """`base ** exponent` for base ≥ 0. At base 0 the slope is 1 for exponent 1, else 0."""
    positive = jnp.logical_not(base <= 0)  # so that a NaN stays one
    inside = jnp.where(positive, base, 1.0) ** as_float(exponent)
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
