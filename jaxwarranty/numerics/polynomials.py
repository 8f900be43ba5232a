"""Interpolation on Gauss-type nodes, and integration against a survival function."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.numerics.elementary import as_float, gauss_legendre

# GPUs multiply 32-bit matrices at reduced precision unless told otherwise.
matmul = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")


Nodes = tuple[float, ...]


@cache
def radau_nodes(count: int, tilt: float) -> Nodes:
    """Nodes on (0, 1], the last at 1, that best integrate against the weight x^tilt."""
    # The others are the eigenvalues of the Jacobi matrix for the weight (1 − x) · x^tilt.
    k = np.arange(count - 1)
    s = 2 * k + 1 + tilt
    middle = (tilt**2 - 1) / (s * (s + 2))
    k, s = k[1:], s[1:]
    beside = 2 / s * np.sqrt(k * (k + 1) * (k + tilt) * (k + 1 + tilt) / (s**2 - 1))
    inner = np.linalg.eigvalsh(np.diag(middle) + np.diag(beside, -1)) if count > 1 else middle
    return (*((inner + 1) / 2).tolist(), 1.0)


def lobatto_nodes(count: int) -> Nodes:
    """Nodes on [0, 1], both ends included."""
    return (0.0, *radau_nodes(count - 1, 1.0))


def _barycentric_weights(nodes: np.ndarray) -> np.ndarray:
    # The factor 4 keeps the products near 1 on [0, 1].
    weights = 1 / np.prod(4 * (nodes[:, None] - nodes) + np.eye(len(nodes)), axis=1)
    return weights / np.abs(weights).max()


def _differentiation(nodes: np.ndarray) -> np.ndarray:
    weights, unit = _barycentric_weights(nodes), np.eye(len(nodes))
    matrix = weights / weights[:, None] / (nodes[:, None] - nodes + unit) * (1 - unit)
    return matrix - np.diag(matrix.sum(axis=1))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def interpolation(x: jax.Array, points: Nodes) -> jax.Array:
    """The weights, along a new last axis, that carry values on `points` to `x`."""
    nodes = np.array(points)
    offset = x[..., None] - as_float(nodes)
    terms = as_float(_barycentric_weights(nodes)) / jnp.where(abs(offset) < 1e-18, 1e-18, offset)
    return terms / terms.sum(axis=-1, keepdims=True)


@interpolation.defjvp
def _interpolation_jvp(
    points: Nodes, primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    # Differentiating the quotient above would cancel badly at and near a node.
    weights = interpolation(primals[0], points)
    slopes = matmul(weights, as_float(_differentiation(np.array(points))))
    return weights, slopes * tangents[0][..., None]


def mass_below(x: jax.Array, points: Nodes, terms: int) -> jax.Array:
    """The weights, along a new last axis, that turn masses on `points` into the mass below `x`.

    The masses are a quadrature rule for some smooth density on [0, 1]. They give its first `terms`
    Legendre coefficients, and that series is integrated.
    """
    legendre = np.polynomial.legendre
    nodes = lobatto_nodes(terms + 1)
    coefficients = legendre.legvander(2 * np.array(points) - 1, terms - 1) * (
        np.arange(terms) + 0.5
    )
    at_nodes = legendre.legval(2 * np.array(nodes) - 1, legendre.legint(coefficients.T, lbnd=-1))
    return matmul(interpolation(x, nodes), as_float(at_nodes.T))


@cache
def by_parts(count: int) -> np.ndarray:
    """Turns S at 0, the Gauss nodes and 1 into the probability that each Gauss node carries.

    Row q is ∫ φ_q dF = φ_q(0) S(0) − φ_q(1) S(1) + ∫ φ_q′ S for the node's Lagrange polynomial
    φ_q. It needs no density, and the rows add up to S(0) − S(1) exactly.
    """
    nodes, weights = gauss_legendre(count)
    start, end = (_barycentric_weights(nodes) / (x - nodes) for x in (0, 1))
    inner = _differentiation(nodes).T * weights
    return np.column_stack([start / start.sum(), inner, -end / end.sum()])
