"""A cover as a signed sum of patches: ranges of age in each of which the claims grow smoothly."""

from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.coverage import Boxes, Coverage
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.solvers.grid.ahead.state import within
from jaxwarranty.solvers.grid.overlap import signed_parts

_LEAST_USAGE = 1e-9
"""Of a triangle's limit, so that the box at its tip has a grid of some width."""


class Patch(NamedTuple):
    """The failures between two ages that lie in the box up to `corner`, and in the triangles."""

    sign: jax.Array
    start: jax.Array
    end: jax.Array
    corner: jax.Array
    outer: jax.Array
    """The corner of the whole cover's box that it lies in."""


class Region(NamedTuple):
    """The whole cover, or its overlap with the one before, which counts against it."""

    warranty: Warranty
    sign: float
    sides: list[Coverage]
    limited: Warranty | None = None
    """For an overlap: the whole cover, if that limits the claims. A failure in the overlap then
    goes unpaid, and so frees a later one that the limit would have refused."""

    @property
    def triangles(self) -> list[tuple[Any, ...]]:
        """Their limits. A renewing one bounds the gaps, which is the chain's business."""
        return [side.limits for side in self.sides if side.slanted and not side.renewing]

    @property
    def is_cut(self) -> bool:
        """Whether an item's claims lie in several stretches of one box."""
        zones = self.warranty.repair.rule.zone_degrees
        return bool(zones or self.limited or self.warranty.coverage.renewing)

    def corner_at(self, patch: Patch, age: jax.Array) -> jax.Array:
        """That of the box which ends on the patch's edge at this age."""
        beyond = self.limited is not None and patch.start >= patch.corner[0]
        corner = patch.corner.at[0].set(jnp.where(beyond, patch.corner[0], age))
        for last, usage in self.triangles:
            edge = within(usage * (1 - age / last), _LEAST_USAGE * usage, corner[1])
            corner = corner.at[1].set(edge)
        return corner

    def patches(self, oldest: Any) -> Patch:
        """Along a first dimension. They end by the age `oldest`."""
        everything = jnp.full((1, self.warranty.repair_axes), jnp.inf).at[0, 0].set(oldest)
        boxes = outer = _overlap(Boxes(as_float([self.sign]), everything), self.sides[0])
        for side in self.sides[1:]:
            boxes = _overlap(outer, side)
        outers = jnp.repeat(outer.corners, len(boxes.weights) // len(outer.weights), axis=0)

        def cut(sign: jax.Array, corner: jax.Array, outer: jax.Array) -> Patch:
            last = outer[0] if self.limited else corner[0]
            ages = jnp.sort(within(as_float([0.0, *self._kinks(corner), last]), 0.0, last))
            same = (jnp.broadcast_to(x, (len(ages) - 1, *x.shape)) for x in (sign, corner, outer))
            return Patch(next(same), ages[:-1], ages[1:], next(same), next(same))

        return jax.tree.map(jnp.concatenate, jax.vmap(cut)(*boxes, outers))

    def _kinks(self, corner: jax.Array) -> list[jax.Array]:
        """The ages at which a zone or the box ends, or a triangle's edge meets another edge."""
        rule = self.warranty.repair.rule
        zones = [] if rule.zone_degrees is None else list(rule.corners(len(corner)))
        ages = [zone[0] for zone in zones] + [corner[0]] * bool(self.limited)
        for last, usage in self.triangles:
            levels = [zone[1] for zone in zones] + [corner[1]] * (len(self.sides) > 1)
            ages += [last * (1 - within(level, 0.0, usage) / usage) for level in levels]
        for (last, usage), (other, its) in combinations(self.triangles, 2):
            apart = usage / last - its / other
            ages.append((usage - its) / jnp.where(apart == 0, 1.0, apart))
        return ages


def regions_of(warranty: Warranty) -> list[Region]:
    (_, whole), *overlap = signed_parts(warranty)
    sides: Any = [warranty.coverage, warranty.coverage.after]
    limited = whole if whole.claim_limit else None
    return [
        Region(whole, 1.0, sides[:1]),
        *(Region(x, sign, sides, limited) for sign, x in overlap),
    ]


def _overlap(boxes: Boxes, side: Coverage) -> Boxes:
    """With a triangle's own box in its place."""
    if side.renewing:
        return boxes
    weights, corners = (as_float([1]), as_float([side.limits])) if side.slanted else side.boxes(0)
    axes, own = boxes.corners.shape[1], boxes.corners[:, None]
    corners = jnp.pad(corners, ((0, 0), (0, axes - corners.shape[1])), constant_values=jnp.inf)
    corners = jnp.where(corners <= own, corners, own).reshape(-1, axes)
    return Boxes(jnp.outer(boxes.weights, weights).ravel(), corners)
