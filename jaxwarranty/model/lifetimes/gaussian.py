"""The Gaussian copula, accurate in the far tail."""

import math

import jax
import jax.numpy as jnp

from jaxwarranty.model.lifetimes.copulas import Copula
from jaxwarranty.model.part import Number, Range, number
from jaxwarranty.numerics.elementary import as_float, gauss_legendre
from jaxwarranty.numerics.special import by_precision, normal_hazard, normal_score, within


class Gaussian(Copula, kind="gaussian"):
    """S = P(Z₁ > z₁, Z₂ > z₂) for standard normals with correlation ρ, where P(Zᵢ > zᵢ) = Sᵢ."""

    rho: Number = number(Range(-0.999, 0.999))

    def joint_hazard(self, *hazards: Number) -> jax.Array:
        # Past the cap, survival is nil and the quadrature's window is narrower than rounding.
        age, usage = (within(h, 0.0, by_precision(1e8, 2e4)) for h in hazards)
        excess = (hazards[0] - age) + (hazards[1] - usage)
        return _joint_hazard(age, usage, as_float(self.rho)) + excess

    def hazard_given_failure(self, known: int, *hazards: Number) -> jax.Array:
        if known == 0:
            return self.joint_hazard(*hazards)
        a, b = map(normal_score, hazards)
        spread = _spread(self.rho)
        score = (b - self.rho * a) / spread
        if known == 1:
            return hazards[0] + normal_hazard(score)
        return as_float(hazards[0] + hazards[1] + jnp.log(spread) + (score - b) * (score + b) / 2)


def _spread(rho: Number) -> jax.Array:
    return jnp.sqrt((1 - rho) * (1 + rho))


@jax.custom_jvp
@jax.jit
def _joint_hazard(first: jax.Array, second: jax.Array, rho: jax.Array) -> jax.Array:
    """Plackett's identity: S changes with ρ at the rate of the bivariate normal density.

    It is integrated from ρ = 0, where S = S₁S₂; or from ρ = −1, where S = 0, if that would cancel.
    """
    a, b = normal_score(first), normal_score(second)
    x = jnp.sqrt((1 - rho) / (1 + rho))
    remote = (rho < 0) & ((a + b) * x - jnp.abs(a - b) / x > 4)
    low = jnp.where(remote, x, jnp.minimum(x, 1.0))
    log_change = _log_plackett(a, b, low, jnp.where(remote, 1e9, jnp.maximum(x, 1.0)))
    relative = log_change + first + second
    falls = jnp.log1p(-jnp.exp(jnp.minimum(relative, -1e-6)))
    near = first + second - jnp.where(rho < 0, falls, jax.nn.softplus(relative))
    return jnp.where(
        (first == 0) | (second == 0), first + second, jnp.where(remote, -log_change, near)
    )


def _log_plackett(a: jax.Array, b: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """log ∫ φ(a, b; r) dr, for x = √((1 − r) / (1 + r)) from `low` to `high`.

    The integrand is a constant times exp(−w²/2) / (1 + x²) with w = px − q/x, so the window where
    it matters is known, and a short Gauss rule in x^¼ covers it however far out it lies.
    """
    p, q = jnp.abs(a + b) / 2, jnp.abs(a - b) / 2
    peak = jnp.clip(0.0, p * low - q / low, p * high - q / high)
    reach = jnp.sqrt(peak**2 + by_precision(48.0, 30.0))
    root = reach + jnp.sqrt(reach**2 + 4 * p * q)
    start = jnp.sqrt(jnp.sqrt(jnp.maximum(low, 2 * q / root)))
    width = jnp.sqrt(jnp.sqrt(jnp.minimum(high, root / (2 * p)))) - start
    total = jnp.zeros_like(width)
    nodes, weights = gauss_legendre(int(by_precision(24, 16)))
    # Unrolled, so that all the nodes fuse into one pass over memory.
    for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True):
        t = start + width * node
        x = (t * t) ** 2
        w = p * x - q / x
        total += weight * t**3 / (1 + x * x) * jnp.exp(jnp.minimum((peak - w) * (peak + w) / 2, 0))
    area = jnp.maximum(total * width * 4 / math.pi, by_precision(1e-300, 1e-30))
    return jnp.log(area) - (a * a + b * b) / 4 - p * q - peak**2 / 2


@_joint_hazard.defjvp
def _joint_hazard_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    first, second, rho = primals
    total, spread = _joint_hazard(first, second, rho), _spread(rho)
    a, b = normal_score(first), normal_score(second)
    score = (b - rho * a) / spread
    log_slopes = (
        -first - normal_hazard(score),
        -second - normal_hazard((a - rho * b) / spread),
        -(a * a + score * score) / 2 - jnp.log(2 * math.pi * spread),
    )
    by_first, by_second, by_rho = (jnp.exp(jnp.minimum(total + x, 30.0)) for x in log_slopes)
    # On an axis the joint hazard is the margin's own.
    by_first = jnp.where(second == 0, 1.0, by_first)
    by_second = jnp.where(first == 0, 1.0, by_second)
    by_rho = jnp.where((first == 0) | (second == 0), 0.0, by_rho)
    return total, by_first * tangents[0] + by_second * tangents[1] - by_rho * tangents[2]
