"""Replacement, where every gap has the same law, so that one more claim is a convolution.

The claims' density m solves m = f + f ∗ m. On a span scaled to (0, 1), a measure is held as masses
on the Gauss nodes: mass j is its integral against node j's Lagrange polynomial φⱼ, and stands for
the density φⱼ / wⱼ, with the Gauss weight wⱼ. Galerkin's matrix for adding a gap is then

Kⱼᵢ = ∫₀¹ dF(x) ∫₀^(1−x) φⱼ(t) / wⱼ · φᵢ(t + x) dt
    = ∫₀¹ F(x) [φⱼ(1 − x) φᵢ(1) − ∫₀^(1−x) φⱼ(t) φᵢ′(t + x) dt] / wⱼ dx,

by parts. It is linear in the distribution function F, and the bracket is the same for every
warranty. So the lifetime is evaluated on one small grid, where the chain needs one for each state.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from numpy.polynomial import legendre, polynomial

from jaxwarranty.numerics.elementary import as_float, gauss_legendre, power
from jaxwarranty.numerics.polynomials import einsum, interpolation, matmul
from jaxwarranty.numerics.special import within
from jaxwarranty.solvers.grid.chain import Chain
from jaxwarranty.solvers.grid.claim_sum import Ending, invert, negligible
from jaxwarranty.solvers.grid.process import Process

_MILD, _STRONG = 5, 2
"""Euler's mean fades out one in so many of the degrees: usually, and where a limit hardly binds."""

_HARDLY_BINDS = 5
"""So does a limit this many times beyond where the claims typically end."""

Convolution = tuple[jax.Array, Callable[[jax.Array], jax.Array]]
"""The first failure's measure, and the map that adds a gap to a measure."""


def sample_points(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature on (0, 1), crowded at 0 where F is singular, and then 1 with no weight."""
    roots, weights = gauss_legendre(count)
    return np.append(roots**2, 1), np.append(2 * roots * weights, 0)


def _lagrange(count: int) -> np.ndarray:
    """A column of Legendre coefficients for each node's polynomial."""
    return np.linalg.inv(legendre.legvander(2 * gauss_legendre(count)[0] - 1, count - 1))


def _values(series: np.ndarray, x: np.ndarray) -> np.ndarray:
    return legendre.legvander(2 * x - 1, len(series) - 1) @ series


@cache
def _first(count: int, samples: int) -> np.ndarray:
    """By (sample, node), from F to the first failure's masses. By parts, so without a density."""
    series, (gaps, widths) = _lagrange(count), sample_points(samples)
    inner = widths[:-1, None] * _values(2 * legendre.legder(series), gaps[:-1])
    return np.vstack([-inner, _values(series, gaps[-1:])])


@cache
def _shift(count: int, samples: int, faded: int) -> np.ndarray:
    """By (sample, node before, node after), from F to Galerkin's matrix for adding a gap.

    A shape below 1, or a limit that hardly binds, leaves an error whose sign alternates with the
    degree. Euler's mean, which fades out the last `faded` degrees, cancels it.
    """
    series, (nodes, weights) = _lagrange(count), gauss_legendre(count)
    fading = np.pad(np.cumsum(polynomial.polypow([0.5, 0.5], faded))[:-1], (count - faded, 0))
    densities = (1 - fading[:, None]) * series / weights
    gaps, widths = (x[:, None] for x in sample_points(samples))
    rooms = 1 - gaps
    slopes = _values(2 * legendre.legder(series), gaps + rooms * nodes)
    inside = _values(densities, rooms * nodes).mT @ (slopes * (rooms * weights)[..., None])
    leaving = _values(densities, rooms).mT * _values(series, np.ones(1))
    return widths[..., None] * (leaving - inside)


def on_one_axis(failed: jax.Array, count: int) -> Convolution:
    samples = len(failed) - 1
    shift = as_float(_shift(count, samples, count // _MILD).reshape(samples + 1, -1))
    matrix = matmul(failed, shift).reshape(count, count)
    first = matmul(failed, as_float(_first(count, samples)))
    return first, lambda x: matmul(x, matrix)


def _shifts(count: int, samples: int, loose: jax.Array) -> list[jax.Array]:
    """`loose` tells, for each axis, whether the claims end far short of its span."""
    strong, mild = (as_float(_shift(count, samples, count // k)) for k in (_STRONG, _MILD))
    return [jnp.where(far, strong, mild) for far in loose]


def _on_two_axes(failed: jax.Array, count: int, loose: jax.Array) -> Convolution:
    samples = len(failed) - 1
    age, usage = _shifts(count, samples, loose)
    # Laid out so that each claim takes two matrix products and no transposition.
    age, usage = einsum("mc,mji->icj", failed, age).reshape(-1, count), usage.reshape(-1, count)
    masses = as_float(_first(count, samples))
    first = matmul(masses.T, matmul(failed, masses))
    return first, lambda x: matmul(matmul(age, x).reshape(count, -1), usage)


def _on_three_axes(failed: jax.Array, count: int, loose: jax.Array) -> Convolution:
    samples = len(failed) - 1
    age, usage, cycles = _shifts(count, samples, loose)
    age = einsum("mcd,mji->dicj", failed, age).reshape(samples + 1, count, -1)
    usage = usage.mT
    masses = as_float(_first(count, samples))

    def carry(x: jax.Array) -> jax.Array:
        def term(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
            moved = einsum("cbk,jkl->cjbl", usage, matmul(x, pair[1]))
            return matmul(pair[0], moved.reshape(-1, count**2))

        return jax.lax.map(term, (age, cycles)).sum(axis=0).reshape(x.shape)

    return einsum("abc,ai,bj,ck->ijk", failed, masses, masses, masses), carry


def _in_pieces(cuts: jax.Array, samples: int) -> tuple[jax.Array, jax.Array]:
    """Points on (0, 1], and the matrix that turns F there into stand-ins for F at the samples.

    Quadrature across a corner of F loses most of its digits. The stand-ins are F's projection on
    the samples' polynomials, integrated in pieces between the `cuts`.
    """
    roots, weights = gauss_legendre(samples)
    ends = jnp.concatenate([as_float([0]), jnp.sort(power(within(cuts, 0, 1), 0.5)), as_float([1])])
    widths = jnp.diff(ends)[:, None]
    points = (ends[:-1, None] + widths * as_float(roots)).ravel()
    shares = (widths * as_float(weights)).reshape(-1, 1) / as_float(weights)
    inside = shares * interpolation(points, tuple(roots.tolist()))
    return jnp.append(points**2, 1), block_diag(inside, as_float(1))


def _sampled_cdf(process: Process, spans: jax.Array, samples: int) -> jax.Array:
    """F at each combination of the axes' `sample_points`."""
    points = [as_float(sample_points(samples)[0])] * process.axes
    projections = {}
    for axis, edges in enumerate(process.edges):
        if edges:
            points[axis], projections[axis] = _in_pieces(as_float(edges) / spans[axis], samples)
    failed = process.lifetime.cdf(*jnp.ix_(*map(jnp.multiply, spans, points)))
    for axis, projection in projections.items():
        failed = jnp.moveaxis(matmul(jnp.moveaxis(failed, axis, -1), projection), -1, axis)
    return failed


def renewals(chain: Chain, passes: int) -> tuple[jax.Array, jax.Array, Ending]:
    """The expected claims and cost in the chain's box, and how their sum ended."""
    process, count = chain.process, chain.sizes.positions
    spans = _spans(chain)
    failed = _sampled_cdf(process, spans, chain.sizes.first_gaps)
    if (typical := chain.layout.typical) is None:
        first, carry = on_one_axis(failed, count)
    else:
        on_several = _on_two_axes if process.axes == 2 else _on_three_axes
        first, carry = on_several(failed, count, typical.ravel() < spans / _HARDLY_BINDS)
    visits, ending = invert(carry, first, passes, negligible(count))
    position = jnp.ix_(*(span * as_float(gauss_legendre(count)[0]) for span in spans))
    # These costs do not depend on the gap, so any will do.
    charge = process.charge(position, position, (1.0,) * process.axes, position)
    return visits.sum(), (visits * charge).sum(), ending


def _spans(chain: Chain) -> jax.Array:
    return chain.axes(chain.bounds[0]).span.ravel()


def misses_discount(chain: Chain) -> jax.Array:
    """Whether the discount is so steep that it may fall between 0 and the first nodes.

    The first of n Gauss nodes lies at about 1.4 / n² of the span.
    """
    steepness = jnp.abs(chain.process.warranty.cost.net_discount) * _spans(chain)[0]
    return steepness > chain.sizes.positions**2 / 2
