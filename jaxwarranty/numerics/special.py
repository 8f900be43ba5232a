"""Special functions as cumulative hazards: accurate in both tails, and smooth in every argument."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, gammaln, ndtri

from jaxwarranty.numerics.elementary import CONTINUOUS, as_float, gauss_legendre, next_to_zero
from jaxwarranty.numerics.types import Number

LOG_ROOT_TAU = math.log(2 * math.pi) / 2


def by_precision(double: float, single: float) -> float:
    return double if jax.dtypes.canonicalize_dtype(float) == np.float64 else single


@jax.named_scope(CONTINUOUS)
def within(x: Number, low: Number, high: Number) -> jax.Array:
    """`clip`, with the whole gradient at the ends."""
    return jnp.where(x < low, low, jnp.where(x > high, high, as_float(x)))


def bounded(x: Number) -> jax.Array:
    """An age held where its cube, and every gradient, is finite."""
    return within(x, 0.0, by_precision(1e60, 1e11))


def safe_log(x: Number) -> jax.Array:
    """log x, and that of `next_to_zero` where x ≤ 0: for a branch that `where` will drop."""
    return jnp.log(jnp.where(x <= 0, next_to_zero(), x))


def log_one_minus_exp(x: Number) -> jax.Array:
    """log(1 − e^−x) for x > 0."""
    near = jnp.log(-jnp.expm1(-jnp.where(x < 0.7, x, 0.7)))
    return jnp.where(x < 0.7, near, jnp.log1p(-jnp.exp(-jnp.where(x < 0.7, 0.7, x))))


def _beyond_square(z: jax.Array) -> jax.Array:
    """−log P(Z > z) − z²/2 for large z, by the asymptotic series."""
    series, inverse_square = jnp.ones_like(z), (1 / z) ** 2
    for odd in range(int(by_precision(11, 9)), 0, -2):
        series = 1 - odd * inverse_square * series
    return LOG_ROOT_TAU + jnp.log(z / series)


@jax.custom_jvp
@jax.jit
def normal_hazard(z: Number) -> jax.Array:
    """−log P(Z > z) for a standard normal Z."""
    switch = by_precision(30.0, 10.0)
    far = z > switch
    tail = erfc(jnp.where(z < 0, -z, jnp.where(far, switch, z)) / math.sqrt(2)) / 2
    near = jnp.where(z < 0, -jnp.log1p(-tail), -jnp.log(jnp.where(z < 0, 1.0, tail)))
    large = jnp.where(far, z, switch)
    return jnp.where(far, large**2 / 2 + _beyond_square(large), near)


def _log_normal_rate(z: Number, level: Number) -> jax.Array:
    """The log of the slope of `normal_hazard` at z, where it has reached `level`."""
    far = z > by_precision(30.0, 10.0)
    return jnp.where(far, _beyond_square(jnp.where(far, z, 10.0)), level - z**2 / 2) - LOG_ROOT_TAU


@normal_hazard.defjvp
def _normal_hazard_jvp(
    primals: tuple[Number], tangents: tuple[Number]
) -> tuple[jax.Array, jax.Array]:
    level = normal_hazard(*primals)
    return level, jnp.exp(_log_normal_rate(primals[0], level)) * tangents[0]


def normal_score(level: Number) -> jax.Array:
    """The inverse of `normal_hazard`; finite at level 0."""
    return _normal_score(within(level, by_precision(1e-100, 1e-18), math.inf))


@jax.custom_jvp
@jax.jit
def _normal_score(level: jax.Array) -> jax.Array:
    low = level < math.log(2)
    near = jnp.where(low, 1, -1) * ndtri(jnp.where(low, -jnp.expm1(-level), jnp.exp(-level)))
    far = jnp.sqrt(2 * level)
    far = jax.lax.fori_loop(0, 4, lambda _, z: jnp.sqrt(2 * (level - _beyond_square(z))), far)
    return jnp.where(level < by_precision(600.0, 60.0), near, far)


@_normal_score.defjvp
def _normal_score_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (level,), (change,) = primals, tangents
    z = _normal_score(level)
    return z, change * jnp.exp(-_log_normal_rate(z, level))


@jax.jit
def gamma_hazard(shape: Number, x: Number) -> jax.Array:
    """−log Q(shape, x) for x > 0, where Q is the regularised upper incomplete gamma function.

    JAX's own has no second derivative in the shape and underflows in the tail. With t = x·e^±u,
    the smaller tail is x^k e^−x / Γ(k) · ∫₀^∞ exp(±ku − x(e^±u − 1)) du, which Gauss nodes suit.
    """
    upper = x > shape + 1
    sign, terms = jnp.where(upper, 1.0, -1.0), 10
    # Below, the first terms of the series raise the shape, which shortens the integrand's tail.
    k = jnp.where(upper, shape, shape + terms)
    end = _gamma_range(*jax.lax.stop_gradient((k, as_float(x))), sign)
    nodes, weights = map(as_float, gauss_legendre(int(by_precision(28, 16))))
    u = (sign * end)[..., None] * nodes
    integrand = jnp.exp(k[..., None] * u - as_float(x)[..., None] * jnp.expm1(u))
    integral = end * jnp.sum(weights * integrand, axis=-1)

    small = jnp.where(upper, 0.0, x)
    series, _ = jax.lax.scan(
        lambda rest, index: ((1 + small * rest) / (shape + index), None),
        integral,
        as_float(np.arange(terms)[::-1]),
    )
    log_tail = shape * jnp.log(x) - x - gammaln(shape) + jnp.log(jnp.where(upper, integral, series))
    return jnp.where(upper, -log_tail, -jnp.log1p(-jnp.exp(jnp.where(upper, -1.0, log_tail))))


def _gamma_range(k: jax.Array, x: jax.Array, sign: jax.Array) -> jax.Array:
    """The u at which the integrand has fallen below rounding."""
    depth, gap = by_precision(34.0, 18.0), jnp.abs(x - k)
    u = 2 * depth / (gap + jnp.hypot(gap, jnp.sqrt(2 * depth * x)))
    u = jnp.where(sign > 0, jnp.log1p((depth + k * u) / x), u)
    for _ in range(2):
        rise = x * jnp.expm1(sign * u)
        u -= (rise - sign * k * u - depth) / (sign * (rise + x - k))
    return u
