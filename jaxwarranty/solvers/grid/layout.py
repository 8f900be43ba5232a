"""Fits the grid to the warranty: how far each axis must reach, and how to grade it.

These choices move the discretisation error, never the solution. They change in steps, as
multiples of the lifetime's own scale, so that they add nothing to gradients and ignore units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.repair import (
    Dynamic,
    GapScaling,
    Improved,
    Kijima1,
    Kijima2,
    QuasiRenewal,
    Replace,
)
from jaxwarranty.model.rules import ByClaim, Coin, Zones
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.solvers.grid.axis import Axes, Grading, by_axis
from jaxwarranty.solvers.grid.explosion import NO_EXPLOSION
from jaxwarranty.solvers.grid.process import Process

_COUNTS = 2.0 ** np.arange(0, 17, 0.25)


def hazard_ceiling() -> float:
    """The largest cumulative hazard of a virtual age that is told apart from older ones."""
    return 200.0 if as_float(0).dtype == jnp.float32 else 4000.0


class Layout(NamedTuple):
    """The axes, before they are cut off at their limits.

    Attributes:
        typical: a position at which the cover usually ends; None if the limit binds.
        reach: a position that hardly any covered failure exceeds; None if the limit binds.
        top: see `Axes`.
        oldest: the virtual age at the hazard ceiling.
        endless: a virtual age that no item survives to.
    """

    typical: jax.Array | None
    reach: jax.Array | None
    top: jax.Array | None
    positions: Grading
    shares: Grading
    oldest: jax.Array
    endless: jax.Array

    def up_to(self, corner: jax.Array, renewing: bool) -> Axes:
        span = corner[:, None, None]
        if self.reach is not None:
            span = self.reach if renewing else jnp.where(span <= self.reach, span, self.reach)
        if self.typical is None:
            return Axes(span, self.top, self.positions, self.shares)
        # Puts the typical end of the cover at least two thirds of the way along the nodes.
        bend = 4 * jnp.maximum(1 - 1.5 * self.typical / span, 0) ** 2 / self.typical
        return Axes(span, self.top, self.positions._replace(bend=bend), self.shares)


def _in_steps(ratio: jax.Array) -> jax.Array:
    # The offset keeps round parameter values away from a step.
    return jnp.exp2(jnp.ceil(4 * jnp.log2(jnp.clip(ratio, 1e-30, 1e30)) - 0.137) / 4)


def _usual_degree(process: Process) -> jax.Array:
    rule = process.repair.rule
    if isinstance(rule, ByClaim):
        return by_axis(rule.at(len(rule.degrees), process.axes))
    usual = rule.probability if isinstance(rule, Coin) else 0.0 if isinstance(rule, Zones) else 0.2
    return by_axis((usual,) * process.axes)


def _typical_path(process: Process, unit: jax.Array, claims: jax.Array) -> jax.Array:
    """Roughly where an item is at each of these numbers of failures."""
    repair = process.repair
    if isinstance(repair, Replace | Dynamic):
        return unit * claims
    degree = _usual_degree(process)
    if isinstance(repair, GapScaling):
        rate = jnp.log(degree) + 1e-6
        return unit * jnp.expm1(jnp.minimum(claims * rate, 40)) / jnp.expm1(rate)
    # Imperfect repair acts like runs of minimal repairs with a replacement after each.
    run = claims * (1 - degree) if isinstance(repair, Kijima1) else 1 / (degree + 1e-6)
    run = jnp.clip(run, 1, jnp.minimum(claims, hazard_ceiling()))
    return process.inverse_hazard(run) * claims / run


def _fixed_reach(
    process: Process, unit: jax.Array, longest_gap: jax.Array, level: float
) -> list[jax.Array]:
    """A typical and a far position at which the cover ends."""
    counts = np.minimum(_COUNTS, process.claim_limit or np.inf)
    far = np.searchsorted(_COUNTS, counts + 2 * np.sqrt(level * counts) + level)
    rows = as_float([counts, counts[np.minimum(far, len(counts) - 1)]])
    path = _typical_path(process, unit, rows)
    last = jnp.minimum(jnp.sum(process.coverage.contains(*path[:, 0])), len(counts) - 1)
    ends = path[:, :, last, None]
    return [ends[:, :1], ends[:, 1:] + longest_gap]


def _most_held(process: Process, gap: jax.Array) -> jax.Array:
    """If no gap exceeds `gap`, the bound on virtual age / (1 − degree) under a constant degree."""
    return gap / (_usual_degree(process) * isinstance(process.repair, Kijima2) + 1e-6)


def _renewing_reach(process: Process, gap: jax.Array, oldest: jax.Array) -> list[jax.Array]:
    """Follows an item whose every gap is as long as the cover allows, until its fate is sure."""
    counts = as_float(_COUNTS)
    ages = gap * (counts - 1) * (not isinstance(process.repair, GapScaling))
    if kept := process.kept_share:
        ages = by_axis(kept) * jnp.minimum(ages, _most_held(process, gap))
    ages = jnp.minimum(ages, oldest)
    hazard = process.cumulative_hazard(ages + gap) - process.cumulative_hazard(ages)
    stays = -jnp.expm1(-jnp.maximum(hazard, hazard[..., :1])).min(axis=(0, 1))
    log_chance = jnp.cumsum(jnp.log(stays + 1e-30) * as_float(np.diff(_COUNTS, prepend=0)))
    ends = jnp.minimum(
        jnp.sum(log_chance > as_float([[-1], [np.log(NO_EXPLOSION)]]), axis=1), len(counts) - 1
    )
    typical, far = jnp.minimum(counts[ends], process.claim_limit or np.inf) + 1
    # However long the cover lasts, a virtual age or a scale takes shape in the first few gaps.
    return [
        gap * (typical if isinstance(process.repair, Replace) else jnp.minimum(typical, 3)),
        gap * far,
    ]


def lay_out(process: Process, corner: jax.Array, nodes: int) -> Layout:
    """The layout for a coverage that fits inside `corner`."""
    # The reach widens with the grid, so that two grids disagree if it is too narrow.
    level, ceiling = 4 + nodes / 2, hazard_ceiling()
    run = 1 / (_usual_degree(process) + 0.01)
    levels = jnp.concatenate(
        [as_float([[[1, 1e-3, 1e-1, 2 * level, ceiling, 4 * ceiling]]] * process.axes), run],
        axis=-1,
    )
    ages = process.inverse_hazard(levels)
    scale, usual_age, ages = ages[..., :1], ages[..., -1:], ages[..., :-1]
    process, corner, ages = jax.lax.stop_gradient((process, corner, ages))
    ages = jnp.minimum(ages, jnp.finfo(ages.dtype).max ** 0.5 * as_float([1, 1, 1, 1, 2, 8]))
    unit, early, later, longest_gap, oldest, endless = jnp.split(ages, 6, axis=-1)

    shape_near_zero = jnp.log(100.0) / jnp.log(later / early)
    # A renewed item's claims grow as room^shape; an older one's, only as the room.
    renews = isinstance(process.repair, GapScaling)
    powers = as_float([1.2, 1.7 if renews else 0.8, 0.6]) / shape_near_zero
    start, end, share = jnp.split(jnp.clip(_in_steps(powers), 1, 5), 3, axis=-1)
    if isinstance(process.repair, QuasiRenewal | Improved):
        # Shrinking gaps leave ever finer steps in the solution next to the limit.
        end = jnp.clip(_in_steps(3.7 - 3 * _usual_degree(process)), end, 5)
    typical = reach = top = None
    if process.renewing or process.axes > 1:
        if process.renewing:
            gap = jnp.minimum(corner[:, None, None], longest_gap)
            typical, far = _renewing_reach(process, gap, oldest)
        else:
            typical, far = _fixed_reach(process, unit, longest_gap, level)
        ratios = jnp.concatenate([typical, far], axis=-1) / unit
        typical, reach = jnp.split(scale * _in_steps(ratios), 2, axis=-1)
        if process.renewing and process.kept_share and process.needs_virtual_age:
            top = jnp.minimum(scale * _in_steps(1.1 * _most_held(process, gap) / unit), reach)
    positions = Grading(None, None if renews else start, None if process.renewing else end)
    return Layout(
        typical, reach, top, positions, Grading(1 / (3.5 * usual_age), share, None), oldest, endless
    )
