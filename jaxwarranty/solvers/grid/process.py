"""A warranty as the grid engine sees it: a Markov chain of failures, and the moves it can make."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.cost import LinearCost, MenuCost, ProRataCost
from jaxwarranty.model.coverage import Boxes, Coverage, Interval, Rectangle
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.lifetimes.usage_rate import RateLifetime
from jaxwarranty.model.part import Number
from jaxwarranty.model.repair import Dynamic, GapScaling, Kijima1, Kijima2, Minimal, Repair, Replace
from jaxwarranty.model.rules import ByAge, ByClaim, Coin, Point, Zones
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float


class Moves(NamedTuple):
    """What can happen at a failure, one array entry a move.

    The chain has a mode for each thing that its rule must remember. A move leads from mode
    `source` to mode `target` through the failures inside `corner`, and counts `weight` times.
    Weights below 0 cut an inner box out of an outer one. `degree` is None where the rule gives
    the degree from the age or the claim's number.
    """

    source: np.ndarray
    target: np.ndarray
    weight: jax.Array
    corner: jax.Array
    degree: jax.Array | None

    def leaving(self, new: bool) -> "Moves":
        """All moves, or only those that a `new` item can make."""
        chosen = np.flatnonzero(self.source == 0) if new else slice(None)
        return jax.tree.map(lambda column: column[chosen], self)


class Process(NamedTuple):
    """A warranty, narrowed to one usage rate if its lifetime has one."""

    warranty: Warranty
    rate: jax.Array | None = None

    @property
    def axes(self) -> int:
        return self.warranty.repair_axes

    @property
    def repair(self) -> Repair:
        return self.warranty.repair

    @property
    def claim_limit(self) -> int | None:
        return self.warranty.claim_limit

    @property
    def renewing(self) -> bool:
        return self.warranty.coverage.renewing

    @property
    def has_rate(self) -> bool:
        return isinstance(self.warranty.lifetime, RateLifetime)

    @property
    def tapers(self) -> bool:
        """Whether the cost is a mean of plain costs over scaled covers."""
        return not self.renewing and self.warranty.cost.taper() is not None

    @property
    def lifetime(self) -> Lifetime:
        lifetime = self.warranty.lifetime
        return lifetime.given(self.rate) if isinstance(lifetime, RateLifetime) else lifetime

    @property
    def coverage(self) -> Coverage:
        coverage = self.warranty.coverage
        if self.rate is None:
            return coverage
        return Interval(1 / coverage.share_used(*(1.0, self.rate)[: coverage.axes]))

    @property
    def constant_degree(self) -> Point | None:
        rule = self.repair.rule
        constant = isinstance(rule, ByClaim) and len(rule.degrees) == 1
        return rule.at(1, self.axes) if constant else None  # type: ignore[attr-defined]

    @property
    def kept_share(self) -> Point | None:
        """1 − degree, where that bounds the virtual age's share of the position throughout."""
        degrees = self.constant_degree
        known = type(self.repair) in (Minimal, Kijima1, Kijima2)
        return tuple(1 - degree for degree in degrees) if degrees and known else None

    @property
    def needs_virtual_age(self) -> bool:
        """Whether the virtual age is more than a function of the position."""
        if isinstance(self.repair, GapScaling):
            return False
        return isinstance(self.repair, Kijima2) or self.kept_share is None

    @property
    def is_stationary(self) -> bool:
        """Whether every claim after the first is alike, whatever its number."""
        if isinstance(self.repair, GapScaling):
            return isinstance(self.repair, Replace | Dynamic)
        return not isinstance(self.repair.rule, ByClaim) or self.constant_degree is not None

    @property
    def is_plain_renewal(self) -> bool:
        """Replacement within limits on every axis, at a price that ignores the gap."""
        coverage, cost = self.warranty.coverage, self.warranty.cost
        return (
            isinstance(self.repair, Replace)
            and type(coverage) in (Interval, Rectangle)
            and coverage.axes >= self.axes
            and type(cost) in (LinearCost, ProRataCost, MenuCost)
            and not (self.renewing or self.claim_limit)
        )

    def cumulative_hazard(self, ages: jax.Array) -> jax.Array:
        """Each margin's, along the first dimension."""
        return jnp.stack([self.lifetime.margin(i).cumulative_hazard(x) for i, x in enumerate(ages)])

    def inverse_hazard(self, levels: jax.Array) -> jax.Array:
        return jnp.stack([self.lifetime.margin(i).inverse_hazard(x) for i, x in enumerate(levels)])

    def boxes(self, nodes: int) -> Boxes:
        """The coverage as boxes, endless along the axes that it leaves unlimited."""
        weights, corners = self.coverage.boxes(nodes)
        missing = self.axes - corners.shape[1]
        return Boxes(weights, jnp.pad(corners, ((0, 0), (0, missing)), constant_values=math.inf))

    def degree_at(self, age: Number, number: Number) -> Point:
        rule = self.repair.rule
        assert isinstance(rule, ByAge | ByClaim)
        degrees = rule.at(age if isinstance(rule, ByAge) else number, self.axes)
        return tuple(map(self.repair.clip, degrees))

    def charge(self, position: Point, gap: Point, degree: Point, wear: Point) -> jax.Array:
        if self.rate is not None:
            position, gap = ((x[0], self.rate * x[0]) for x in (position, gap))
        return self.warranty.charge(position, gap, degree, wear)

    def moves_count(self, nodes: int) -> int:
        rule = self.repair.rule
        if isinstance(rule, Zones):
            return (len(rule.degrees) + 2) ** 2
        boxes = self.boxes_count(nodes) if self.renewing else 1
        return boxes * (2 if isinstance(rule, Coin) else 1)

    def boxes_count(self, nodes: int) -> int:
        coverage = self.warranty.coverage
        return (
            1 if self.has_rate else len(jax.eval_shape(lambda c: c.boxes(nodes), coverage).weights)
        )

    def moves(self, region: Boxes) -> tuple[jax.Array, Moves]:
        """The corner that bounds each mode's positions, and the moves within `region`."""
        rule = self.repair.rule
        if isinstance(rule, Zones):
            return self._zone_moves(rule, region.corners[0])
        weight, corner, degree = region.weights, region.corners, None
        if isinstance(rule, Coin):
            chances = as_float([rule.probability, 1 - rule.probability])
            degree = as_float(
                np.repeat([[1.0] * self.axes, [0.0] * self.axes], len(weight), axis=0)
            )
            weight, corner = jnp.outer(chances, weight).ravel(), jnp.tile(corner, (2, 1))
        modes = np.zeros(len(weight), int)
        return corner.max(axis=0, keepdims=True), Moves(modes, modes, weight, corner, degree)

    def _zone_moves(self, rule: Zones, cover: jax.Array) -> tuple[jax.Array, Moves]:
        # Mode i: the latest failure lay in band i. Giving each mode its own grid, which ends at
        # the band's edge, keeps the kinks at zone limits out of every interpolation.
        corners = rule.corners(self.warranty.lifetime.axes)
        if self.rate is not None:
            corners = jnp.minimum(corners[:, :1], corners[:, 1:] / self.rate)
        bounds = jnp.concatenate([jnp.where(corners <= cover, corners, cover), cover[None]])
        bounds = bounds + 1e-12 * jnp.where(jnp.isfinite(bounds), bounds, 0).max(axis=0)
        zones = len(rule.degrees)
        minimal = (0.0,) * self.axes
        first = [
            minimal,
            *(ByClaim(rule.degrees).at(i + 1, self.axes) for i in range(zones)),
            minimal,
        ]
        rows = [(mode, mode, 1.0, mode, minimal) for mode in range(zones + 2)]
        for target in range(1, zones + 2):
            for source in range(target):
                rows.append((source, target, 1.0, target, first[target]))
                rows.append((source, target, -1.0, target - 1, first[target]))
        sources, targets, weights, box, degrees = zip(*rows, strict=True)
        modes = np.array(sources), np.array(targets)
        return bounds, Moves(*modes, as_float(weights), bounds[np.array(box)], as_float(degrees))
