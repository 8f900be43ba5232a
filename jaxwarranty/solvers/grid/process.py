"""A warranty as the grid engine sees it: a Markov chain of failures, and the moves it can make."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.claim import reads
from jaxwarranty.model.cost import Cost
from jaxwarranty.model.coverage import Boxes, Coverage, Interval
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.part import Number, PerAxis, per_axis
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.rules import Failure, Point
from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float

_PAST_THE_EDGE = 1e-12
"""Moves a zone's bound out by this share, so that an empty zone still has a grid of some width."""

_LEAST_SHARE = 1e-3
"""Keeps a thinned hazard above 0, so that it can be inverted."""


class Moves(NamedTuple):
    """What can happen at a failure, one array entry a move.

    The chain has a mode for each thing that its rule must remember. A move leads from mode
    `source` to mode `target` through the failures inside `corner`, and counts `weight` times.
    Weights below 0 cut an inner box out of an outer one. `degree` is None where the rule gives
    the degree from the failure itself. `corner` and `degree` are shaped (moves, axes).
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
    """A warranty, narrowed to the items with these `traits` if its lifetime has any.

    `weights`, if given, are factors on each claim and on its cost, shaped (2, claim's number).
    """

    warranty: Warranty
    traits: Traits = Traits()
    weights: jax.Array | None = None

    def thinned(self, share: Number) -> "Process":
        """The process whose hazard is this `share` of its own."""
        if isinstance(share, float) and share == 1:
            return self
        own = 1.0 if self.traits.hazard is None else self.traits.hazard
        return self._replace(traits=self.traits._replace(hazard=own * (share + _LEAST_SHARE)))

    @property
    def rate(self) -> jax.Array | None:
        return None if self.traits.rate is None else as_float(self.traits.rate)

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
        return self.warranty.lifetime.has_rate

    @property
    def tapers(self) -> bool:
        """Whether the cost is a mean of plain costs over scaled covers."""
        warranty = self.warranty
        plain = warranty.cost.pays_in_full and not (self.renewing or warranty.maintenance)
        return plain and warranty.cost.taper() is not None

    @property
    def prices_by_number(self) -> bool:
        return self.warranty.cost_reads("number")

    @property
    def counts_claims(self) -> bool:
        """Whether alike claims must still be taken one by one."""
        return bool(self.claim_limit or self.warranty.repair_time) or self.prices_by_number

    @property
    def lifetime(self) -> Lifetime:
        return self.warranty.lifetime.for_item(self.traits)

    @property
    def edges(self) -> list[tuple[Number, ...]]:
        """For each axis, the virtual ages at which the density jumps."""
        rate = 1.0 if self.rate is None else self.rate
        lifetime = self.warranty.lifetime.for_item(self.traits._replace(rate=rate))
        return [lifetime.margin(axis).edges for axis in range(self.axes)]

    @property
    def coverage(self) -> Coverage:
        coverage = self.warranty.coverage
        if self.rate is None:
            return coverage
        return Interval(1 / coverage.share_used(*(1.0, self.rate)[: coverage.axes]))

    @property
    def removes(self) -> str | None:
        """See `Repair`. Minimal repair is Kijima I at degree 0, which needs the fewest states."""
        return "last gap" if self.repair.as_old else self.repair.removes

    @property
    def has_kept_share(self) -> bool:
        """Whether 1 − degree bounds the virtual age's share of the position throughout."""
        return self.removes is not None and self.repair.rule.settles_at == 1

    @property
    def kept_share(self) -> Point:
        return tuple(1 - degree for degree in self.degree_of(1))

    @property
    def needs_virtual_age(self) -> bool:
        """Whether the virtual age is more than a function of the position."""
        return not (self.repair.renews or (self.has_kept_share and self.removes == "last gap"))

    @property
    def couples_axes(self) -> bool:
        """Whether one axis's next virtual age may depend on the other axis, by way of the rule."""
        rule = self.repair.rule
        follows_state = not (rule.reads_only("number") or rule.lottery or rule.zone_degrees)
        return follows_state and self.axes > 1 and not self.repair.renews

    @property
    def scales_by_age(self) -> bool:
        """Whether each gap's scale follows from the age at the repair before it."""
        return self.repair.renews and "age" in (self.repair.rule.reads or ())

    @property
    def scales_by_claim(self) -> bool:
        """Whether each gap's scale follows from the number of claims before it."""
        return self.repair.renews and not (self.repair.as_new or self.scales_by_age)

    @property
    def is_stationary(self) -> bool:
        """Whether every claim after the first is alike, whatever its number."""
        rule = self.repair.rule
        by_number = "number" in (rule.reads or ()) and rule.settles_at != 1
        return not (self.scales_by_claim or by_number or self.prices_by_number)

    @property
    def is_plain_renewal(self) -> bool:
        """Replacement within limits on every axis, at a price that ignores the gap."""
        coverage = self.warranty.coverage
        return (
            self.repair.as_new
            and coverage.is_box
            and self.axes <= coverage.axes
            and self.warranty.cost.ignores_wear
            and not (self.renewing or self.counts_claims or self.warranty.maintenance)
        )

    @property
    def is_slanted_renewal(self) -> bool:
        """Replacement within a slanted edge, at one price but for its discount."""
        warranty, cost = self.warranty, self.warranty.cost
        if not (self.repair.as_new and warranty.coverage.slanted and self.axes == 2):
            return False
        if self.renewing or self.counts_claims or warranty.lifetime.singular:
            return False
        own_value = type(cost).present_value is not Cost.present_value
        if own_value or not (cost.pays_in_full and cost.ignores_wear):
            return False
        return not any(reads(cost.price_of, x, 2) for x in ("age", "usage", "share_used"))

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

    def degree_at(self, number: Number, position: Point, virtual: Point, gap: Point) -> Point:
        """The degree on each axis, from a rule that needs neither chance nor a memory."""
        failure = Failure(number, self.on_all_axes(position), virtual, gap, 0, 0.0)
        return self.repair.choose(failure)[0]

    def degree_of(self, number: Number, age: Number = 0.0) -> Point:
        """`degree_at`, for a rule that reads no more than these two."""
        zeros = (0.0,) * self.axes
        return self.degree_at(number, (age, *zeros[1:]), zeros, zeros)

    def on_all_axes(self, point: Point) -> Point:
        return point if self.rate is None else (point[0], self.rate * point[0])

    def charge(
        self, position: Point, gap: Point, degree: Point, wear: Point, number: Number = 1
    ) -> jax.Array:
        position, gap = map(self.on_all_axes, (position, gap))
        return self.warranty.charge(position, gap, degree, wear, number)

    def charge_squared(
        self, position: Point, gap: Point, degree: Point, wear: Point, number: Number = 1
    ) -> jax.Array:
        """The mean square of a claim's cost, without its downtime."""
        position, gap = map(self.on_all_axes, (position, gap))
        return self.warranty.cost.mean_square(
            self.warranty.claim(position, gap, degree, wear, number)
        )

    def moves_count(self, nodes: int) -> int:
        rule = self.repair.rule
        if rule.zone_degrees is not None:
            return (len(rule.zone_degrees) + 2) ** 2
        boxes = self.boxes_count(nodes) if self.renewing else 1
        return boxes * (1 if rule.lottery is None else len(rule.lottery))

    def boxes_count(self, nodes: int) -> int:
        coverage = self.warranty.coverage
        return (
            1 if self.has_rate else len(jax.eval_shape(lambda c: c.boxes(nodes), coverage).weights)
        )

    def moves(self, region: Boxes) -> tuple[jax.Array, Moves]:
        """The corner that bounds each mode's positions, and the moves within `region`."""
        rule = self.repair.rule
        if rule.zone_degrees is not None:
            return self._zone_moves(rule.zone_degrees, region.corners[0])
        weight, corner, degree = region.weights, region.corners, None
        if rule.lottery is not None:
            chances, degrees = zip(*rule.lottery, strict=True)
            degree = jnp.repeat(self._clipped(degrees), len(weight), axis=0)
            weight = jnp.outer(as_float(chances), weight).ravel()
            corner = jnp.tile(corner, (len(chances), 1))
        modes = np.zeros(len(weight), int)
        return corner.max(axis=0, keepdims=True), Moves(modes, modes, weight, corner, degree)

    def _clipped(self, degrees: Sequence[PerAxis]) -> jax.Array:
        """Shaped (degrees, axes)."""
        return as_float(self.repair.clip(as_float([per_axis(x, self.axes) for x in degrees])))

    def _zone_moves(self, by_zone: Sequence[PerAxis], cover: jax.Array) -> tuple[jax.Array, Moves]:
        # Mode i: the latest failure lay in band i. Giving each mode its own grid, which ends at
        # the band's edge, keeps the kinks at zone limits out of every interpolation.
        corners = self.repair.rule.corners(self.warranty.lifetime.axes)
        if self.rate is not None:
            corners = jnp.minimum(corners[:, :1], corners[:, 1:] / self.rate)
        bounds = jnp.concatenate([jnp.where(corners <= cover, corners, cover), cover[None]])
        bounds = bounds + _PAST_THE_EDGE * jnp.where(jnp.isfinite(bounds), bounds, 0).max(axis=0)
        zones, minimal = len(by_zone), 0.0
        first = [minimal, *by_zone, minimal]
        later = first if self.repair.rule.repeats_in_zone else [minimal] * len(first)
        rows = [(mode, mode, 1.0, mode, degree) for mode, degree in enumerate(later)]
        for target in range(1, zones + 2):
            for source in range(target):
                rows.append((source, target, 1.0, target, first[target]))
                rows.append((source, target, -1.0, target - 1, first[target]))
        sources, targets, weights, box, degrees = zip(*rows, strict=True)
        modes = np.array(sources), np.array(targets)
        return bounds, Moves(
            *modes, as_float(weights), bounds[np.array(box)], self._clipped(degrees)
        )
