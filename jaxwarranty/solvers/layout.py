"""Fits the grid to the warranty: how far each axis must reach, and how to grade it.

These choices move the discretisation error, never the solution. They change in steps, as
multiples of the lifetime's own scale, so that they add nothing to gradients and ignore units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.lifetime import Univariate
from jaxwarranty.model.numerics import as_float
from jaxwarranty.model.repair import Dynamic, GapScaling, Kijima1
from jaxwarranty.model.rules import ByClaim
from jaxwarranty.solvers.axis import Axis, Grading
from jaxwarranty.solvers.process import Process
from jaxwarranty.solvers.tune import T

_COUNTS = 2.0 ** np.arange(0, 17, 0.25)


def _in_steps(ratio: jax.Array, per_doubling: int) -> jax.Array:
    # The offset keeps round parameter values away from a step.
    steps = jnp.ceil(per_doubling * jnp.log2(jnp.clip(ratio, 1e-30, 1e30)) - 0.137)
    return jax.lax.stop_gradient(2 ** (steps / per_doubling))


def hazard_ceiling() -> float:
    """The largest cumulative hazard of a virtual age that is told apart from older ones."""
    return 200.0 if as_float(0).dtype == jnp.float32 else 4000.0


class Layout(NamedTuple):
    """One axis, before it is cut off at a limit.

    Attributes:
        reach: a position that hardly any covered failure exceeds; None if the limit binds.
        oldest: the virtual age at the hazard ceiling.
        endless: a virtual age that no item survives to.
    """

    reach: jax.Array | None
    positions: Grading
    shares: Grading
    oldest: jax.Array
    endless: jax.Array

    def up_to(self, limit: jax.Array, renewing: bool) -> Axis:
        if self.reach is None:
            return Axis(limit, self.positions, self.shares)
        span = self.reach if renewing else jnp.where(limit <= self.reach, limit, self.reach)
        return Axis(span, self.positions, self.shares)


def _typical_position(process: Process, axis: int, claims: jax.Array) -> jax.Array:
    """Roughly where an item is at its `claims`-th failure."""
    repair, margin = process.repair, process.lifetime.margin(axis)
    rule = repair.rule
    degree = rule.at(2**20, process.axes)[axis] if isinstance(rule, ByClaim) else None
    if isinstance(repair, GapScaling):
        growth = 1.0 if isinstance(repair, Dynamic) else degree
        rate = jnp.log(growth) + 1e-6
        return (
            margin.inverse_hazard(1.0) * jnp.expm1(jnp.minimum(claims * rate, 40)) / jnp.expm1(rate)
        )
    # Imperfect repair acts like runs of minimal repairs with a replacement after each.
    degree = 0.0 if degree is None else degree
    run = claims * (1 - degree) if isinstance(repair, Kijima1) else 1 / (degree + 1e-6)
    run = jnp.clip(run, 1, jnp.minimum(claims, hazard_ceiling()))
    return margin.inverse_hazard(run) * claims / run


def _fixed_reach(process: Process, nodes: int) -> list[tuple[jax.Array, jax.Array]]:
    """Typical and far positions at which the cover ends, on each axis."""
    counts = as_float(np.minimum(_COUNTS, process.claim_limit or np.inf))
    path = [_typical_position(process, axis, counts) for axis in range(process.axes)]
    last = jnp.minimum(jnp.sum(process.coverage.contains(*path)), len(counts) - 1)
    # The margin widens with the grid, so that two grids disagree if it is too narrow.
    level = 4 + nodes / 2
    many = counts[last] + 2 * jnp.sqrt(level * counts[last]) + level
    far = jnp.minimum(jnp.sum(as_float(_COUNTS) < many), len(counts) - 1)
    longest_gap = [process.lifetime.margin(i).inverse_hazard(2 * level) for i in range(len(path))]
    return [(x[last], x[far] + gap) for x, gap in zip(path, longest_gap, strict=True)]


def _renewing_reach(process: Process, corner: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    """Follows an item whose every gap is as long as the cover allows, until its fate is sure."""
    counts = as_float(_COUNTS)
    stays, gaps = jnp.ones_like(counts), []
    for axis in range(process.axes):
        margin = process.lifetime.margin(axis)
        gaps.append(gap := jnp.minimum(corner[axis], margin.inverse_hazard(30.0)))
        ages = gap * (counts - 1) * (not isinstance(process.repair, GapScaling))
        ages = jnp.minimum(ages, margin.inverse_hazard(hazard_ceiling()))
        hazard = margin.cumulative_hazard(ages + gap) - margin.cumulative_hazard(ages)
        stays = jnp.minimum(stays, -jnp.expm1(-jnp.maximum(hazard, hazard[0])))
    log_chance = jnp.cumsum(jnp.log(stays + 1e-30) * as_float(np.diff(_COUNTS, prepend=0)))
    claims = counts[jnp.minimum(jnp.sum(log_chance > -30), len(counts) - 1)] + 1
    return [(gap, gap * claims) for gap in gaps]


def _shape_near_zero(margin: Univariate) -> jax.Array:
    early, later = margin.inverse_hazard(as_float([1e-3, 1e-1]))
    return jnp.log(100.0) / jnp.log(later / early)


def lay_out(process: Process, corner: jax.Array, nodes: int) -> list[Layout]:
    """A layout for each axis of a coverage that fits inside `corner`."""
    frozen, corner = jax.lax.stop_gradient((process, corner))
    ranges = None
    if process.renewing:
        ranges = _renewing_reach(frozen, corner)
    elif process.axes > 1:
        ranges = _fixed_reach(frozen, nodes)
    layouts = []
    for axis in range(process.axes):
        margin = frozen.lifetime.margin(axis)
        unit = process.lifetime.margin(axis).inverse_hazard(1.0)
        knee = reach = None
        if ranges is not None:
            typical, far = ranges[axis]
            knee, reach = (
                unit * _in_steps(typical / T["kap"] / unit, 1),
                unit * _in_steps(far / unit, 4),
            )
        shape = _shape_near_zero(margin)
        start, end, share = (jnp.clip(_in_steps(T[c] / shape, 4), 1, 5) for c in ("p", "q", "pa"))
        ages = margin.inverse_hazard(as_float([1, 4]) * hazard_ceiling())
        oldest, endless = jnp.minimum(ages, jnp.finfo(ages.dtype).max ** 0.5 * as_float([1, 4]))
        if isinstance(process.repair, GapScaling):
            positions = Grading(knee, None, None if process.renewing else end)
        else:
            positions = Grading(knee, start, None if process.renewing else end)
        layouts.append(
            Layout(reach, positions, Grading(unit * T["ma"], share, None), oldest, endless)
        )
    return layouts
