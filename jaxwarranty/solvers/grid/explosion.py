"""The chance that ever-shorter gaps have a sum that stays inside the coverage.

P(X₁ + s₁ X₂ + s₂ X₃ + … is covered), for lifetimes Xₖ and the scale sₖ after claim k. This is a
far tail, which polynomials cannot resolve, so the gaps are convolved on a lattice, where every
weight is positive.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.coverage import Coverage, Interval, Rectangle
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.polynomials import matmul
from jaxwarranty.solvers.grid.process import Process

NO_EXPLOSION = 1e-10
"""Smaller chances count as none."""

_MOST_CLAIMS = 20_000
_CELLS = {1: 256, 2: 128, 3: 24}
_POINTS = {1: 512, 2: 256, 3: 48}
"""By the number of axes: lattice cells, and the lifetime's point masses, on each. They give the
chance to a few percent on one axis and about 20% on two; see docs/methods.md."""

_LAST_LEVEL = 36
"""The cumulative hazard of the last point mass: e^−36 is 64-bit rounding."""

_SETTLED = 1e-4
"""Later gaps that add up to this share of the cover, far below a cell, change nothing."""


class Explosion(NamedTuple):
    """The chance of failing without end, and the claim after which nothing else is left."""

    probability: jax.Array
    horizon: jax.Array


def _point_masses(lifetime: Lifetime) -> tuple[list[jax.Array], jax.Array]:
    """The lifetime as masses on a fine product grid of its margins' quantiles."""
    axes = lifetime.axes
    levels = as_float(_LAST_LEVEL * np.linspace(0, 1, 2 * _POINTS[axes] + 1)[1:] ** 4)
    quantiles = [lifetime.margin(axis).inverse_hazard(levels) for axis in range(axes)]
    edges = jnp.ix_(*(jnp.pad(x[1::2], (1, 0)) for x in quantiles))
    masses = jnp.expm1(lifetime.log_survival(*edges))
    for axis in range(axes):
        masses = -jnp.diff(masses, axis=axis)
    return [x[::2] for x in quantiles], jnp.maximum(masses, 0)


def _onto_lattice(masses: jax.Array, places: list[jax.Array], cells: int) -> jax.Array:
    """Shares each mass between its two nearest lattice points, which keeps its mean."""
    for place in places:
        if masses.ndim == 1:
            below = jnp.minimum(jnp.floor(place), cells + 1)
            index, upper = below.astype(int), masses * jnp.minimum(place - below, 1)
            lattice = jnp.zeros(cells + 3, masses.dtype).at[index].add(masses - upper)
            return lattice.at[index + 1].add(upper)[: cells + 1]
        hats = jnp.maximum(1 - abs(place[:, None] - as_float(np.arange(cells + 1))), 0)
        masses = matmul(jnp.moveaxis(masses, 0, -1), hats)
    return masses


def _convolve(first: jax.Array, second: jax.Array) -> jax.Array:
    size = first.shape[0]
    if first.ndim == 1 and first.dtype == jnp.float32:  # an FFT's rounding would drown the tail
        return jnp.convolve(first, second, precision="highest")[:size]
    shape = (5 * (size - 1) // 2,) * first.ndim
    product = jnp.fft.rfftn(first, shape) * jnp.fft.rfftn(second, shape)
    return jnp.fft.irfftn(product, shape)[(slice(size),) * first.ndim]


def _stay_inside(
    process: Process, lifetime: Lifetime, region: Coverage, axes: tuple[int, ...], possible: Any
) -> Explosion:
    corner = as_float(region.limits)
    points, masses = _point_masses(lifetime)
    cells = _CELLS[len(axes)]

    def rescaled(scale: jax.Array, number: Any) -> jax.Array:
        degrees = jnp.stack([as_float(process.degree_of(number)[axis]) for axis in axes])
        return as_float(process.repair.next_scale(scale, degrees))

    def covered(count: int) -> jax.Array:
        lattice = jnp.ix_(*(limit * as_float(np.linspace(0, 1, count + 1)) for limit in corner))
        return jnp.clip((1 - region.share_used(*lattice)) * count + 0.5, 0, 1)

    ones, settles_at = jnp.ones(len(axes), float), process.repair.rule.settles_at
    if process.repair.compounds_scale:
        possible = possible & jnp.all(rescaled(ones, settles_at) < 1)
    typical = jnp.stack([x[len(x) // 2] for x in points]) / corner
    grids = cells, cells // 2
    masks = [covered(count) for count in grids]

    def chance(sums: list[jax.Array]) -> jax.Array:
        # The lattice adds variance in proportion to its cell's square, which scales the tail.
        # So this is Richardson's step on its logarithm, never upward by more than 3%.
        fine, coarse = (
            jnp.maximum((s * mask).sum(), 1e-30) for s, mask in zip(sums, masks, strict=True)
        )
        return jnp.minimum(fine * jnp.minimum(fine / coarse, 1.1) ** (1 / 3), 1)

    def unsettled(state: Any) -> jax.Array:
        number, scale, _, staying, _ = state
        ratio = rescaled(scale, settles_at) / jnp.where(scale > 0, scale, 1)
        rest = jnp.max(jnp.where(ratio < 1, scale * typical / (1 - ratio), jnp.inf))
        early = number <= settles_at
        return (staying > NO_EXPLOSION / 10) & ((rest > _SETTLED) | early) & (number < _MOST_CLAIMS)

    def add_gap(state: Any) -> Any:
        number, scale, sums, staying, horizon = state
        places = [x * scale[i] / corner[i] for i, x in enumerate(points)]
        gaps = [_onto_lattice(masses, [x * count for x in places], count) for count in grids]
        sums = [_convolve(*pair) for pair in zip(sums, gaps, strict=True)]
        horizon = jnp.where(staying > 2 * NO_EXPLOSION, number, horizon)
        return number + 1, rescaled(scale, number), sums, chance(sums), horizon

    origins = [jnp.zeros(mask.shape, mask.dtype).at[(0,) * len(axes)].set(1) for mask in masks]
    state = 1, ones, origins, as_float(possible), 1
    *_, staying, horizon = jax.lax.while_loop(unsettled, add_gap, state)
    return Explosion(staying, jnp.where(possible, horizon + 1, _MOST_CLAIMS))


def _wears_out(process: Process) -> jax.Array | bool:
    """Whether the virtual age reaches, inside the cover, an age that no item outlives."""
    longest = process.lifetime.longest_life
    if longest is None or process.axes > 1 or not process.has_kept_share:
        return False
    (kept,) = process.kept_share
    steadily = process.removes == "last gap" or kept == 1
    return jnp.asarray(steadily & (kept * process.coverage.limits[0] >= longest))


def explosion(process: Process) -> Explosion:
    """For gaps that are rescaled claim by claim, or a bounded life; any other gets no chance."""
    ends = process.claim_limit or process.warranty.repair_time  # which uses up the cover
    if ends or process.renewing:
        return Explosion(as_float(0), jnp.asarray(2**30))
    process = jax.lax.stop_gradient(process)
    if not process.scales_by_claim:
        return Explosion(as_float(_wears_out(process)), jnp.asarray(2**30))
    lifetime, coverage = process.lifetime, process.coverage
    alone = [
        _stay_inside(process, lifetime.margin(axis), Interval(limit), (axis,), True)
        for axis, limit in enumerate(coverage.limits)
    ]
    if len(alone) == 1:
        return alone[0]
    chances, horizons = map(jnp.stack, zip(*alone, strict=True))
    either = coverage.open_ended
    region = Rectangle(*coverage.limits) if either else coverage
    axes = tuple(range(len(alone)))
    joint = _stay_inside(process, lifetime, region, axes, chances.min() > NO_EXPLOSION)
    both = jnp.minimum(joint.probability, chances.min())
    if either:
        return Explosion(chances.sum() - both, horizons.max())
    return Explosion(both, reduce(jnp.minimum, horizons, joint.horizon))
