"""What items on several axes go on to claim, from every state of the grid: its chain, run backward.

Vₙ(s; τ) holds the claims and cost from the n-th claim on, inside one box of the coverage and up
to the age τ, of an item in the state s:

Vₙ = rₙ + Kₙᵀ Vₙ₊₁,

where Kₙ is the chain's step and rₙ what that step earns. Within a patch V is smooth in τ, so a few
values of τ serve all items. Under a triangle the box ends on its edge, and ∂V/∂τ is kept too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.coverage import Boxes, Coverage
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.polynomials import lobatto_nodes, radau_nodes
from jaxwarranty.numerics.types import Number
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.solvers.grid.ahead.state import priced_today, within
from jaxwarranty.solvers.grid.axis import States, by_axis
from jaxwarranty.solvers.grid.chain import LEAST_SCALE, Chain
from jaxwarranty.solvers.grid.layout import lay_out
from jaxwarranty.solvers.grid.overlap import signed_parts
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import sizes_of, slant_nodes
from jaxwarranty.solvers.grid.transition import operator, over_gaps, push

# A cover as a signed sum of patches: ranges of age in each of which the claims grow smoothly.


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
    def triangles(self) -> list[tuple[Number, ...]]:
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

    def patches(self, oldest: Number) -> Patch:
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
    axes = boxes.corners.shape[1]
    first = boxes.corners[:, None]
    corners = jnp.pad(corners, ((0, 0), (0, axes - corners.shape[1])), constant_values=jnp.inf)
    corners = jnp.where(corners <= first, corners, first).reshape(-1, axes)
    return Boxes(jnp.outer(boxes.weights, weights).ravel(), corners)


# V on each patch.


@jax.tree_util.register_static
@dataclass(frozen=True)
class Resolution:
    """`nodes` are the grid's. There are as many values of τ in a patch."""

    nodes: int

    @property
    def roots(self) -> tuple[float, ...]:
        """Ages are spread as the squares of these, since claims may start as any power of age."""
        return radau_nodes(self.nodes, 0.0)

    def readings(self, warranty: Warranty) -> tuple[float, ...]:
        """The roots at which an item's claims are read off. A triangle's rise and then die out."""
        return radau_nodes(self.nodes * (2 if regions_of(warranty)[-1].triangles else 1), 0.0)

    @property
    def most_claims(self) -> int:
        """That an item may have made so far, where their number matters."""
        return self.nodes

    @property
    def followed(self) -> int:
        """Claims to come. They grow with the grid, so two grids disagree if they are too few."""
        return 3 * self.nodes // 2

    def vintages(self, warranty: Warranty) -> tuple[float, ...]:
        """Nodes across the items' ages today, where V depends on those.

        With inflation, what a deductible or a cap leaves depends on the day of sale.
        """
        dated = warranty.cost.inflation is not None and not warranty.cost.pays_in_full
        return lobatto_nodes(self.nodes // 3 + 1) if dated else (0.0,)


class Ages(NamedTuple):
    """Those of a fleet's items: the range today, and the most by the forecast's end."""

    youngest: Number
    spread: Number
    oldest: Number


def is_counted(warranty: Warranty) -> bool:
    """Whether V has an entry for each number of claims so far."""
    limited = bool(warranty.claim_limit) and warranty.repair_time is None
    return limited or not Process(warranty).is_stationary


class _Renewing(Chain):
    """The cover bounds each gap, and the grid's reach in age bounds their sum."""

    def room(self, corner: jax.Array, states: States) -> jax.Array:
        room = super().room(corner, states)
        assert self.layout.reach is not None
        return room.at[0].set(within(self.layout.reach[0] - states.position[0], 0.0, room[0]))


def chain_to(warranty: Warranty, nodes: int, corner: jax.Array) -> Chain:
    """That of the box up to `corner`. A renewing cover is only cut off at its age."""
    process = Process(warranty)
    region = process.boxes(slant_nodes(nodes))
    sizes = sizes_of(process, nodes)
    layout = lay_out(process, region.corners.max(axis=0), nodes)
    if not process.renewing:
        return Chain(process, layout, Boxes(as_float([1]), corner[None]), sizes)
    typical, reach = jax.tree.map(lambda x: x.at[0].set(corner[0]), (layout.typical, layout.reach))
    return _Renewing(process, layout._replace(typical=typical, reach=reach), region, sizes)


def _step_of(
    chain: Chain, number: Number, scale: Number
) -> tuple[jax.Array, Callable[[Number], jax.Array]]:
    """r, and Kᵀ."""
    step = chain.step(number, scale)
    earned = jnp.stack([step.reward(), step.reward(step.failures.charge)])
    pull = jax.linear_transpose(step.transport(dense=False), earned[0])
    return earned, lambda later: jax.vmap(pull)(later)[0]


def _by_claims_made(chain: Chain, resolution: Resolution, freed: Number = 0.0) -> jax.Array:
    process = chain.process
    limit = chain.process.claim_limit
    counted = is_counted(chain.process.warranty)
    last = resolution.followed + resolution.most_claims * counted
    last = max(min(last, limit or last), 2)
    scales = [by_axis((1.0,) * process.axes)]
    for number in range(1, last if process.scales_by_claim else 1):
        scale = process.repair.next_scale(scales[-1], by_axis(process.degree_of(number)))
        scales.append(jnp.clip(scale, LEAST_SCALE, 1 / LEAST_SCALE))
    shared = _step_of(chain, 2, 1.0) if process.is_stationary else None

    def before(later: jax.Array, number: jax.Array) -> tuple[jax.Array, Any]:
        earned, pull = shared or _step_of(
            chain, number, jnp.stack(scales).at[number - 1].get(mode="clip")
        )
        values = (earned - freed + pull(later)) * (number <= (limit or last))
        return values, values if counted else None

    states = chain.sizes.positions * chain.sizes.virtual_ages
    none = jnp.zeros((2, len(chain.bounds), *[states] * process.axes))
    first, each = jax.lax.scan(before, none, jnp.arange(2, last + 1), reverse=True)
    values = jnp.concatenate([each, none[None]]) if counted else first[None]
    return values[: resolution.most_claims + 1]


def _by_claim_to_come(chain: Chain, resolution: Resolution) -> jax.Array:
    earned, pull = _step_of(chain, 2, 1.0)
    count = min(resolution.followed, chain.process.claim_limit or resolution.followed)
    return jax.lax.scan(lambda x, _: (pull(x), x), earned, length=count)[1]


def _freed(inner: Chain, outer: Chain) -> jax.Array:
    """From each state of `inner`: the claim to come in `outer` whose number is the claim limit."""
    earned, pull = _step_of(outer, 2, 1.0)
    last = jax.lax.fori_loop(1, outer.process.claim_limit or 1, lambda _, x: pull(x), earned)
    states = inner.axes(inner.bounds[0]).states(inner.nodes)
    weights = outer.axes(outer.bounds[0]).weights(outer.nodes, states)
    onto = partial(push, operator(jnp.ones_like(over_gaps(last[0, 0])), weights, dense=True))
    return jax.vmap(jax.linear_transpose(onto, last[0, 0]))(last[:, 0])[0][:, None]


@kept
def values_of(warranty: Warranty, resolution: Resolution, ages: Ages) -> list[jax.Array]:
    """V for each region, shaped (patches, vintages, τ, 1 or 2, entries, claims and cost, modes, …).

    The fourth dimension is for ∂V/∂τ, and the last ones are for the states on each axis. The
    entries are by the claims made so far if it `is_counted`. Under repair time they are the terms
    of V, one for each claim to come, since each of those is delayed by its own time.
    """

    def in_region(region: Region) -> jax.Array:
        @jax.checkpoint
        def up_to(patch: Patch, today: jax.Array, age: jax.Array) -> jax.Array:
            corner = region.corner_at(patch, age)
            priced = priced_today(region.warranty, today)

            def beyond(more: jax.Array) -> jax.Array:
                chain = chain_to(priced, resolution.nodes, corner.at[0].add(more))
                if warranty.repair_time is not None:
                    return _by_claim_to_come(chain, resolution)
                if region.limited is None:
                    return _by_claims_made(chain, resolution)
                whole = priced_today(region.limited, today)
                outer = chain_to(whole, resolution.nodes, patch.outer.at[0].set(age))
                return _by_claims_made(chain, resolution, _freed(chain, outer))

            if not region.triangles:
                return beyond(0 * age)[None]
            return jnp.stack(jax.jvp(beyond, (0 * age,), (1 + 0 * age,)))

        def in_patch(patch: Patch) -> jax.Array:
            todays = ages.youngest + ages.spread * as_float(resolution.vintages(warranty))
            # An empty patch counts for nothing, but its grid must have some width.
            length = jnp.where(patch.end > patch.start, patch.end - patch.start, ages.oldest)
            ends = patch.start + length * as_float(resolution.roots) ** 2
            return jax.lax.map(lambda x: jax.lax.map(lambda y: up_to(patch, x, y), ends), todays)

        return jax.lax.map(in_patch, region.patches(ages.oldest))

    return list(map(in_region, regions_of(warranty)))
