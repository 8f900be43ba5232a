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


class Region(NamedTuple):
    """The whole cover, or its overlap with the one before, which counts against it."""

    warranty: Warranty
    sign: float
    sides: list[Coverage]

    @property
    def triangles(self) -> list[tuple[Any, ...]]:
        """Their limits. A renewing one bounds the gaps, which is the chain's business."""
        return [side.limits for side in self.sides if side.slanted and not side.renewing]

    def corner_at(self, patch: Patch, age: jax.Array) -> jax.Array:
        """That of the box which ends on the patch's edge at this age."""
        corner = patch.corner.at[0].set(age)
        for last, usage in self.triangles:
            corner = corner.at[1].set(
                within(usage * (1 - age / last), _LEAST_USAGE * usage, corner[1])
            )
        return corner

    def patches(self, oldest: Any) -> Patch:
        """Along a first dimension. They end by the age `oldest`."""
        axes, rule = self.warranty.repair_axes, self.warranty.repair.rule
        boxes = Boxes(as_float([self.sign]), jnp.full((1, axes), jnp.inf).at[0, 0].set(oldest))
        for side in self.sides:
            if not side.renewing:
                own = (
                    Boxes(as_float([1]), as_float([side.limits])) if side.slanted else side.boxes(0)
                )
                boxes = _overlap(boxes, own)
        zones = [] if rule.zone_degrees is None else list(rule.corners(axes))

        def cut(sign: jax.Array, corner: jax.Array) -> Patch:
            ages = [zone[0] for zone in zones]
            for last, usage in self.triangles:
                levels = [zone[1] for zone in zones] + [corner[1]] * (len(self.sides) > 1)
                ages += [last * (1 - within(level, 0.0, usage) / usage) for level in levels]
            for (last, usage), (other, its) in combinations(self.triangles, 2):
                apart = usage / last - its / other
                ages.append((usage - its) / jnp.where(apart == 0, 1.0, apart))
            ages = jnp.sort(within(as_float([0.0, *ages, corner[0]]), 0.0, corner[0]))  # type: ignore[assignment]
            size = len(ages) - 1
            return Patch(jnp.full(size, sign), ages[:-1], ages[1:], jnp.tile(corner, (size, 1)))  # type: ignore[arg-type]

        return jax.tree.map(jnp.concatenate, jax.vmap(cut)(*boxes))


def regions_of(warranty: Warranty) -> list[Region]:
    sides: Any = [warranty.coverage, warranty.coverage.after]
    return [
        Region(part, sign, sides[:n]) for n, (sign, part) in enumerate(signed_parts(warranty), 1)
    ]


def _overlap(first: Boxes, second: Boxes) -> Boxes:
    axes = first.corners.shape[1]
    other = jnp.pad(
        second.corners, ((0, 0), (0, axes - second.corners.shape[1])), constant_values=jnp.inf
    )
    corners = jnp.where(other <= first.corners[:, None], other, first.corners[:, None])
    return Boxes(jnp.outer(first.weights, second.weights).ravel(), corners.reshape(-1, axes))
