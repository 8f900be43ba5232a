"""Small numerical tools with finite gradients at the edges of their domains."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.numerics.types import Number, Numbers

CONTINUOUS = "continuous"
"""Names a scope whose comparisons choose between values that meet, so that nothing jumps there."""


def as_float(value: Numbers) -> jax.Array:
    """An array at JAX's current precision."""
    return jnp.asarray(value, dtype=float)


def numpy_for(*trees: Any) -> Any:
    """`jax.numpy` if anything is traced, and else NumPy, which has nothing to compile."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
    return jnp if traced else np


def next_to_zero() -> float:
    """Stands for an x ≤ 0 in a branch that is dropped there.

    XLA may compute x twice and round it to either side of 0, and so keep the branch after all. It
    must then be right, which a stand-in of 1 would not be. Second derivatives stay finite.
    """
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 2


@jax.named_scope(CONTINUOUS)
def power(base: Number, exponent: Number) -> jax.Array:
    """`base ** exponent` for base ≥ 0. At base 0 the slope is 1 for exponent 1, else 0."""
    positive = jnp.logical_not(base <= 0)  # so that a NaN stays one
    inside = jnp.where(positive, base, jnp.where(exponent > 0, next_to_zero(), 1.0)) ** as_float(
        exponent
    )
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
