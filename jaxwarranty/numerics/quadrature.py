"""Quadrature rules: for singular ends, over a distribution, and for a given measure."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import eigh_tridiagonal

from jaxwarranty.numerics.elementary import as_float, gauss_legendre, power, slope
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.numerics.types import Number

_LAST_BREAK = 40.0
"""A cumulative hazard with a survival of 4e-18, which is below 64-bit rounding."""


class UnitRule(NamedTuple):
    """Nodes on (0, 1), 1 − nodes without cancellation, and weights that sum to 1."""

    nodes: np.ndarray
    rest: np.ndarray
    weights: np.ndarray


def graded_gauss(count: int) -> UnitRule:
    """Gauss nodes moved by x³ / (x³ + (1 − x)³), for integrands that are singular at the ends."""
    x, weights = gauss_legendre(count)
    total = x**3 + (1 - x) ** 3
    weights = weights * (x * (1 - x) / total) ** 2
    return UnitRule(x**3 / total, (1 - x) ** 3 / total, weights / weights.sum())


def tanh_sinh(count: int) -> UnitRule:
    """Nodes that come within 1e-25 of 0 and 1e-14 of 1, for integrands that live in a far tail."""
    steps = np.linspace(-3.6, 3.0, count)
    x, rest = (1 / (1 + np.exp(sign * np.pi * np.sinh(steps))) for sign in (-1, 1))
    weights = np.cosh(steps) * x * rest
    return UnitRule(x, rest, weights / weights.sum())


def over_levels(
    rule: UnitRule, breaks: Sequence[Number] = (), last_break: float = _LAST_BREAK
) -> tuple[jax.Array, jax.Array]:
    """Nodes h and log weights for E f(X) = ∫₀^∞ f(H⁻¹(h)) e^−h dh, for X's cumulative hazard H.

    The integral is cut at the rising levels `breaks`, where f has kinks. Each piece takes `rule`
    in e^(−h/2), which reaches further into the tail than the survival e^−h would. Both results are
    shaped (pieces · nodes, *the shape of the breaks).
    """
    inner = [jnp.minimum(level, last_break) for level in breaks]
    ends = jnp.stack(jnp.broadcast_arrays(as_float(0), *inner, as_float(last_break + 1)))[:, None]
    low, high = ends[:-1], ends[1:]  # (pieces, 1, …)
    x, rest, log_weights = (
        as_float(column).reshape(-1, *[1] * (ends.ndim - 2))
        for column in (rule.nodes, rule.rest, np.log(rule.weights))
    )
    fallen = -x * jnp.expm1((low - high) / 2)
    early = fallen < 0.5
    log_root = jnp.where(
        early,
        jnp.log1p(-jnp.where(early, fallen, 0.0)),
        jnp.log(rest + x * jnp.exp((low - high) / 2)),
    )
    # The least float keeps an empty piece's gradient.
    log_mass = jnp.log(-jnp.expm1(low - high) + by_precision(1e-100, 1e-18)) - low
    log_weights = log_mass + jax.nn.log_softmax(log_weights + log_root, axis=1)
    shape = (-1, *ends.shape[2:])
    return (low - 2 * log_root).reshape(shape), log_weights.reshape(shape)


def condensed(points: jax.Array, weights: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """`count` nodes and weights that integrate polynomials as these positive points do.

    The nodes are the measure's Gauss nodes, from Lanczos's recurrence. The weights are
    Σₖ weightsₖ · Lⱼ(pointsₖ), for the nodes' Lagrange polynomials Lⱼ.
    """
    if len(points) <= count:
        return points, weights
    nodes = _gauss_nodes(points, weights, count)
    own = np.eye(count, dtype=bool)
    ratios = (points[:, None, None] - nodes) / jnp.where(own, 1.0, nodes[:, None] - nodes)
    return nodes, (weights[:, None] * jnp.where(own, 1.0, ratios).prod(axis=-1)).sum(axis=0)


def _gauss_nodes(points: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    # A trace of a wide measure keeps the nodes apart when the points (nearly) coincide.
    mean = (weights * points).sum()
    points = jnp.concatenate([points, mean * as_float(0.5 + gauss_legendre(count)[0])])
    trace = jnp.full(count, by_precision(1e-12, 1e-6))
    masses = jnp.concatenate([weights, trace])
    first = power(jnp.maximum(masses, 0) / masses.sum(), 0.5)

    def step(basis: jax.Array, row: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        vector = points * basis[row]
        middle = (vector * basis[row]).sum()
        for _ in range(2):  # twice is enough to orthogonalise, by Kahan's rule
            vector -= ((basis * vector).sum(axis=1, keepdims=True) * basis).sum(axis=0)
        beside = jnp.linalg.norm(vector)
        return basis.at[row + 1].set(vector / beside, mode="drop"), (middle, beside)

    basis = jnp.zeros((count, len(points)), float).at[0].set(first)
    middle, beside = jax.lax.scan(step, basis, jnp.arange(count))[1]
    return jnp.maximum(_eigenvalues(middle, beside[:-1]), 1e-3 * mean / count)


@jax.custom_jvp
def _eigenvalues(middle: jax.Array, beside: jax.Array) -> jax.Array:
    """Of a symmetric tridiagonal matrix."""
    return jnp.asarray(eigh_tridiagonal(middle, beside, eigvals_only=True))


@_eigenvalues.defjvp
def _eigenvalues_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """dλ = −dp(λ) / p′(λ), for the characteristic polynomial p."""

    def characteristic(x: jax.Array, middle: jax.Array, beside: jax.Array) -> jax.Array:
        def step(pair: Any, row: Any) -> tuple[Any, None]:
            # Only a ratio is wanted, so the minors are rescaled to stay in range.
            before, last = pair / jax.lax.stop_gradient(abs(pair).sum(axis=0))
            return jnp.stack([last, (x - row[0]) * last - row[1] ** 2 * before]), None

        start = jnp.stack([jnp.zeros_like(x), jnp.ones_like(x)])
        return jax.lax.scan(step, start, (middle, jnp.pad(beside, (1, 0))))[0][1]

    roots = _eigenvalues(*primals)
    change = jax.jvp(partial(characteristic, roots), primals, tangents)[1]
    return roots, -change / slope(lambda x: characteristic(x, *primals), roots)


def log_mean_survival(log_weights: jax.Array, hazards: jax.Array) -> jax.Array:
    """log Σ weights · e^−hazards over the first axis, exact even when failures are rare."""
    failed = -jnp.sum(jnp.exp(log_weights) * jnp.expm1(-hazards), axis=0)
    early = jnp.log1p(-jnp.where(failed < 0.5, failed, 0.0))
    return jnp.where(failed < 0.5, early, jax.nn.logsumexp(log_weights - hazards, axis=0))
