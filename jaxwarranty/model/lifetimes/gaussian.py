"""The Gaussian copula, accurate in the far tail."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.copulas import Copula
from jaxwarranty.model.part import Number, Range, number
from jaxwarranty.numerics.elementary import as_float, gauss_legendre
from jaxwarranty.numerics.quadrature import log_mean_survival, over_levels, tanh_sinh
from jaxwarranty.numerics.special import by_precision, normal_hazard, normal_score, within

_CORRELATION = Range(-0.999, 0.999)

_NODES = 40
"""Over one of three axes. The tests hold S to 1e-6 with them."""


class Gaussian(Copula, kind="gaussian"):
    """S = P(Z₁ > z₁, Z₂ > z₂) for standard normals with correlation ρ, where P(Zᵢ > zᵢ) = Sᵢ.

    A third axis has its own correlations with the other two, each of which is `rho` if left out.
    """

    max_axes = 3
    max_grid_axes = 2
    rho: Number = number(_CORRELATION)
    rho_age_cycles: Number | None = number(_CORRELATION, default=None)
    rho_usage_cycles: Number | None = number(_CORRELATION, default=None)

    @property
    def _correlations(self) -> tuple[jax.Array, ...]:
        given = self.rho, self.rho_age_cycles, self.rho_usage_cycles
        return tuple(as_float(self.rho if rho is None else rho) for rho in given)

    def check_axes(self, axes: int) -> None:
        if axes < 3 and not (self.rho_age_cycles is None and self.rho_usage_cycles is None):
            raise InputError("the copula has correlations with cycles; add cycles, or remove them")

    def constraints_on(self, axes: int) -> Iterator[tuple[Any, str]]:
        if axes == 3:
            yield (
                abs(_partial_correlation(*self._correlations)) <= _CORRELATION.high,
                "the copula's three correlations contradict each other; bring them nearer to 0",
            )

    def joint_hazard(self, *hazards: Number) -> jax.Array:
        if len(hazards) == 3:
            arrays = jnp.broadcast_arrays(*map(as_float, hazards), *self._correlations)
            return _of_three(arrays[:3], arrays[3:])
        return _of_two(0, hazards, self.rho)

    def hazard_given_failure(self, known: int, *hazards: Number) -> jax.Array:
        if known == 0:
            return self.joint_hazard(*hazards)
        if len(hazards) == 2:
            return _of_two(known, hazards, self.rho)
        return _given_first(known, hazards, self._correlations)


def _of_two(known: int, hazards: Sequence[Number], rho: Number) -> jax.Array:
    """`hazard_given_failure` on two axes."""
    if known == 0:
        # Past the cap, survival is nil and the quadrature's window is narrower than rounding.
        age, usage = (within(h, 0.0, by_precision(1e8, 2e4)) for h in hazards)
        excess = (hazards[0] - age) + (hazards[1] - usage)
        return _joint_hazard(age, usage, as_float(rho)) + excess
    a, b = map(normal_score, hazards)
    spread = _spread(rho)
    score = (b - rho * a) / spread
    if known == 1:
        return as_float(hazards[0] + normal_hazard(score))
    return as_float(hazards[0] + hazards[1] + jnp.log(spread) + (score - b) * (score + b) / 2)


def _partial_correlation(second: Number, third: Number, between: Number) -> jax.Array:
    """That `between` two normals, given a first with which they have the other two."""
    return as_float((between - second * third) / (_spread(second) * _spread(third)))


def _given_first(known: int, hazards: Sequence[Number], rhos: Sequence[Number]) -> jax.Array:
    """`hazard_given_failure` on three axes, where the first is known: the others are normal too."""
    a, b, c = map(normal_score, hazards)
    second = (b - rhos[0] * a) / _spread(rhos[0])
    third = (c - rhos[1] * a) / _spread(rhos[1])
    partial = _partial_correlation(*rhos)
    if known == 1:
        # Or else XLA repeats all that leads up to here at each node of Plackett's integral.
        *rest, partial = jax.lax.optimization_barrier(
            (normal_hazard(second), normal_hazard(third), partial)
        )
        return _of_two(0, rest, partial) + hazards[0]
    score = (third - partial * second) / _spread(partial)
    pair = _of_two(2, hazards[:2], rhos[0])
    if known == 2:
        return pair + normal_hazard(score)
    spread = _spread(rhos[1]) * _spread(partial)
    return pair + hazards[2] + jnp.log(spread) + (score - c) * (score + c) / 2


@jax.custom_jvp
def _of_three(hazards: Sequence[jax.Array], rhos: Sequence[jax.Array]) -> jax.Array:
    """−log S, by the mean over one axis of the other two's survival.

    That axis is the one with the largest hazard, so the integrand does not peak far out.
    """

    def integral() -> jax.Array:
        leads = jnp.stack(hazards).argmax(axis=0)

        def led(values: Sequence[jax.Array], *orders: tuple[int, ...]) -> list[jax.Array]:
            choices = ([values[index] for index in column] for column in zip(*orders, strict=True))
            return [jnp.select([leads == 0, leads == 1], x[:2], x[2]) for x in choices]

        first, *others = led(hazards, (0, 1, 2), (1, 0, 2), (2, 0, 1))
        ordered = led(rhos, (0, 1, 2), (0, 2, 1), (1, 2, 0))
        levels, log_weights = over_levels(tanh_sinh(_NODES))
        log_weights = log_weights.reshape(-1, *[1] * first.ndim)
        rest = jax.lax.map(
            lambda level: _given_first(1, (first + level, *others), ordered) - (first + level),
            levels,
        )
        return jnp.where(first > 0, first - log_mean_survival(log_weights, rest), sum(hazards))

    # The first coordinate of a new item is drawn along the age axis, where S is the margin's.
    on_age_axis = jnp.all((hazards[1] == 0) & (hazards[2] == 0))
    return jax.lax.cond(on_age_axis, lambda: hazards[0] + hazards[1] + hazards[2], integral)


@_of_three.defjvp
def _of_three_jvp(
    primals: tuple[Any, Any], tangents: tuple[Any, Any]
) -> tuple[jax.Array, jax.Array]:
    """In closed form, which spares the integral's derivative. Plackett's identity gives ρ's."""
    hazards, rhos = primals
    total = _of_three(hazards, rhos)
    # Each axis leads once; the first correlation in each row is that of its first two axes.
    orders = np.array([(0, 1, 2), (1, 2, 0), (2, 0, 1)])
    pairs = np.array([(0, 1, 2), (2, 0, 1), (1, 2, 0)])
    own = [jnp.stack(hazards)[column] for column in orders.T]
    theirs = [jnp.stack(rhos)[column] for column in pairs.T]
    log_rates = sum(h - normal_score(h) ** 2 / 2 for h in own[:2]) - math.log(2 * math.pi)
    log_slopes = -_given_first(1, own, theirs), log_rates - _given_first(2, own, theirs)
    by_hazard, by_rho = (jnp.exp(jnp.minimum(total + x, 30.0)) for x in log_slopes)
    changes = by_hazard * jnp.stack(tangents[0]) - by_rho * jnp.stack(tangents[1])[pairs[:, 0]]
    return total, changes.sum(axis=0)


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
