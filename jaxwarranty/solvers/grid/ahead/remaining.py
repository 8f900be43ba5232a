"""An item's claims to come on several axes. Its next failure leads from its exact state to V.

With M(t, u) for its claims in the box up to the age t and the usage u, those under a triangle's
edge u(t) are ∫ ∂M/∂t (t, u(t)) dt.
"""

from functools import cache, partial
from itertools import product
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.rules import Failure, Point
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.calculus import along, hazard_given_failure
from jaxwarranty.numerics.elementary import as_float, power, slope
from jaxwarranty.numerics.polynomials import einsum, interpolation, matmul
from jaxwarranty.numerics.roots import inverse
from jaxwarranty.numerics.types import Array, Number
from jaxwarranty.solvers.grid.ahead.moves import one_repair_more, repair_durations
from jaxwarranty.solvers.grid.ahead.state import ByItem, from_sale_to_today, priced_today, within
from jaxwarranty.solvers.grid.ahead.values import (
    Ages,
    Patch,
    Region,
    Resolution,
    chain_to,
    is_counted,
    regions_of,
)
from jaxwarranty.solvers.grid.axis import States, by_axis
from jaxwarranty.solvers.grid.chain import LEAST_SCALE, Chain
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.transition import (
    age_range,
    failure_probabilities,
    operator,
    place_gaps,
    push,
    spread,
)
from jaxwarranty.solvers.support import largest_limit

# Items that fail in age and usage: the state that each past claim leaves, and its likelihood.


_STRIPS = 64
"""Of age, that stand for a triangle. Their error falls as the square of their number."""
_TINY, _ROUNDING = 1e-30, 1e-9
_RULED_OUT = -200.0
"""The log density of a usage that cannot be. Where all of a unit's cases have it, it cancels."""


class JointState(NamedTuple):
    """Items just after their last repair or their sale. Each tuple has an array for each axis.

    As in a `State`, ages leave out the time that is spent `down`, and under an extended cover with
    a claim limit only the `claims` that count toward it are kept.
    """

    age: ByItem
    """Today; negative before the sale."""
    end: ByItem
    """The age at which its claims stop counting."""
    claims: ByItem
    zone: ByItem
    down: ByItem
    position: tuple
    virtual: tuple
    scale: tuple
    survived: tuple
    """How far it is known to have run since without a failure."""


class PastClaim(NamedTuple):
    point: tuple
    """NaN on an axis that the file leaves open."""
    most: tuple | None
    """For each axis but age, a later reading. None if no claim leaves an axis open."""
    shares: tuple
    """Numbers in (0, 1) that pick the open coordinates, and last the side of any coin."""
    inside: ByItem | bool
    """Whether the claim is known to lie in the cover."""


def _hazard(warranty: Warranty, state: JointState, *gap: Number) -> jax.Array:
    axes = zip(state.virtual, gap, state.scale, strict=True)
    return -warranty.lifetime.log_survival(*(v + x / s for v, x, s in axes))


def _cover_used(warranty: Warranty, state: JointState) -> list[Number]:
    """On each axis, when the item runs again after its last repair."""
    used = state.position[0] + state.down, *state.position[1:]
    return [x * (not warranty.coverage.renewing) for x in used]


def _room(warranty: Warranty, state: JointState, gap: Point) -> Number:
    """The longest covered gap on the next axis, after these gaps on the first ones."""
    coverage = warranty.coverage
    axis = len(gap)
    origin = _cover_used(warranty, state)
    point = [at + x for at, x in zip(origin, gap, strict=False)]
    if coverage.slanted and axis == 1:
        return coverage.limits[1] * (1 - point[0] / coverage.limits[0]) - origin[1]
    if axis >= coverage.axes:
        return as_float(jnp.inf)
    corners = Process(warranty).boxes(0).corners[..., None]
    holds = jnp.all(jnp.stack(point) <= corners[:, :axis], axis=1)
    return jnp.where(holds, corners[:, axis], 0.0).max(axis=0) - origin[axis]


def _filled(warranty: Warranty, state: JointState, claim: PastClaim) -> tuple[Point, jax.Array]:
    """The gap, with each open coordinate at a quantile of what is possible; and its likelihood."""
    given = partial(hazard_given_failure, partial(_hazard, warranty, state))
    known = [x - at for x, at in zip(claim.point, state.position, strict=True)]
    gap = [jnp.where(known[0] > 0, known[0], 1.0), *(0 * state.age for _ in known[1:])]
    logs = given(0, *(0 * x for x in gap)) - given(1, *gap)
    for axis in range(1, len(gap)):
        base = given(axis, *gap)
        hazard = along(partial(given, axis), tuple(gap), axis)
        usual = warranty.lifetime.margin(axis).inverse_hazard(1.0) + 0 * base
        is_open = jnp.isnan(claim.point[axis])
        drawn = usual
        chance = as_float(1)
        if claim.most is not None:
            room = jnp.where(claim.inside, _room(warranty, state, tuple(gap[:axis])), jnp.inf)
            room = within(jnp.fmin(claim.most[axis - 1] - state.position[axis], room), 0.0, jnp.inf)
            bounded = is_open & (room < largest_limit())
            chance = jnp.where(
                bounded, -jnp.expm1(base - hazard(jnp.where(bounded, room, usual))), 1.0
            )
            level = -jnp.log1p(-claim.shares[axis - 1] * chance)
            drawn = inverse(lambda x, hazard=hazard, base=base: hazard(x) - base, level, usual)  # type: ignore[misc]
        length = jnp.where(is_open, drawn, jnp.nan_to_num(claim.point[axis]) - state.position[axis])
        gap[axis] = jnp.where(length > 0, length, 0.0)
        least = _ROUNDING * usual  # a meter may not have moved
        safe = [
            *gap[:axis],
            jnp.where(is_open, usual, within(length, least, jnp.inf)),
            *gap[axis + 1 :],
        ]
        density = base - given(axis + 1, *safe)
        density = jnp.where((length > -least) & jnp.isfinite(density), density, _RULED_OUT)
        logs += jnp.where(is_open, jnp.log(chance + _TINY), density)
    return tuple(gap), logs


def after_claim(
    warranty: Warranty, _: None, items: tuple[JointState, PastClaim]
) -> tuple[JointState, jax.Array, jax.Array]:
    """The state after a claim, its log likelihood, and whether a renewing cover held it.

    A repeat on the same day is no further repair. A coin falls on each side in half the cases.
    """
    old, claim = items
    repair = warranty.repair
    coverage = warranty.coverage
    gap, logs = _filled(warranty, old, claim)
    # The age as given, so that rounding cannot part a repeat from this claim.
    position = claim.point[0], *map(jnp.add, old.position[1:], gap[1:])
    heads = claim.shares[-1] < 0.5
    number, zone = (jnp.round(x).astype(int) for x in (old.claims + 1, old.zone))
    degree, last = repair.choose(Failure(number, position, old.virtual, gap, zone, 1.0 - heads))
    if (lottery := repair.rule.lottery) is not None:
        logs += jnp.log(jnp.where(heads, lottery[0][0], lottery[1][0]) + _TINY)
    new = old._replace(
        zone=as_float(last),
        position=position,
        virtual=tuple(map(repair.next_virtual, old.virtual, gap, degree)),
        scale=tuple(jnp.maximum(x, LEAST_SCALE) for x in map(repair.next_scale, old.scale, degree)),
    )
    apart = claim.point[0] > old.position[0]
    new = jax.tree.map(lambda x, same: jnp.where(apart, x, same), new, old)
    before = coverage.after if coverage.max_claims else None
    counts = 1 if before is None else ~before.contains(*new.position)
    held = (
        ~apart
        | (coverage.share_used(*gap[: coverage.axes]) <= 1 + _ROUNDING)
        | (not coverage.renewing)
    )
    return new._replace(claims=old.claims + counts), jnp.where(apart, logs, 0.0), held


def since_last_claim(
    warranty: Warranty, _: None, items: tuple[JointState, ByItem]
) -> tuple[jax.Array, jax.Array]:
    """The log chance of no claim in what an item has `survived`; and then that of no failure.

    They differ for the items that are marked as unwatched outside the cover and of unknown usage.
    Such a one may have failed beyond the usage limit, which nobody would have reported.
    """
    state, unsure = items
    coverage = warranty.coverage
    zeros = tuple(0 * x for x in state.survived)
    base = _hazard(warranty, state, *zeros)
    run = state.survived[0]
    unfailed = base - _hazard(warranty, state, *state.survived)

    def within_gaps(*corner: Number) -> jax.Array:
        """The chance of a failure in this box of gaps, by inclusion and exclusion."""
        corner = tuple(within(x, 0.0, largest_limit()) for x in corner)
        return sum(  # type: ignore[return-value]
            (-1) ** sum(far)
            * jnp.expm1(base - _hazard(warranty, state, *map(jnp.multiply, far, corner)))
            for far in product((0, 1), repeat=len(corner))
            if any(far)
        )

    origin = _cover_used(warranty, state)
    if coverage.slanted:
        ages = within(
            coverage.limits[0] * (1 - origin[1] / coverage.limits[1]) - origin[0], 0.0, run
        )
        ages = ages * as_float(np.linspace(0, 1, _STRIPS + 1))[:, None]
        rooms = (
            _room(warranty, state, ((ages[1:] + ages[:-1]) / 2,)),
            *(x + jnp.inf for x in zeros[2:]),
        )
        claimed = (within_gaps(ages[1:], *rooms) - within_gaps(ages[:-1], *rooms)).sum(axis=0)
    else:
        claimed = 0 * run
        for weight, corner in zip(*Process(warranty).boxes(0), strict=True):
            age, *rest = (x - at for x, at in zip(corner, origin, strict=True))
            claimed += weight * within_gaps(within(age, 0.0, run), *rest)
    unclaimed = jnp.log(jnp.maximum(1 - claimed, _TINY))
    unclaimed = jnp.where(unsure & (unclaimed > unfailed), unclaimed, unfailed)
    return unclaimed, jnp.exp(unfailed - unclaimed)


# The claims to come from that state.


_FIRST_ROOT = 1e-7
"""Stands for a stretch's start, since a grid that ended at age 0 would have no width."""


class Remaining(NamedTuple):
    """For each stretch of age: an item's claims and cost in it, as a running total."""

    totals: Array
    """(stretches, roots, 2, items), with the patch's sign, at start + (end − start) · root²."""
    start: Array
    """(stretches, items), as a time from today, like the `end`."""
    end: Array


def _until(chain: Chain, later: jax.Array, item: JointState, age: jax.Array) -> jax.Array:
    """(1 + entries, 2): the next claim's amounts up to `age`, and then those of each entry of V."""
    process = chain.process
    layout = chain.layout
    moves = chain.moves
    position, virtual, scale, survived = map(by_axis, item[-4:])
    number, zone = (jnp.round(x).astype(int) for x in (item.claims + 1, item.zone))

    def by_move(
        target: jax.Array, weight: jax.Array, corner: jax.Array, degree: jax.Array | None
    ) -> jax.Array:
        room = corner[:, None, None] - survived - position * (not process.renewing)
        if process.renewing:
            room = room.at[0].min(age - position[0] - survived[0])
        room = jnp.where(room > 0, room, 0.0)
        ends = age_range(layout, virtual + survived / scale, scale, room)
        gaps = place_gaps(process, layout, *ends, scale, chain.sizes.first_gaps)
        probability = failure_probabilities(process.lifetime, spread(gaps.ages))
        nodes = chain.axes(chain.bounds[target])
        lengths = survived + gaps.lengths
        charge, weights = chain.repair(States(position, virtual), lengths, nodes, degree, number)
        reached = push(operator(probability, weights, False), chain.unit_measure()[0])
        next_claim = jnp.stack([probability.sum(), (probability * charge).sum()])
        after = (later[:, :, target] * reached).reshape(len(later), 2, -1).sum(axis=-1)
        return weight * jnp.concatenate([next_claim[None], after])

    def if_possible(move: tuple) -> jax.Array:
        none = jnp.zeros((1 + len(later), 2))
        return jax.lax.cond(move[0] == zone, lambda: by_move(*move[1:]), lambda: none)

    if len(moves.source) == 1:
        total = by_move(*jax.tree.map(lambda x: x[0], moves[1:]))
    else:
        total = jax.lax.map(if_possible, tuple(moves)).sum(axis=0)
    # The entries of a counted V hold the limit already.
    numbers = number + np.arange(len(total))[:, None] * (process.warranty.repair_time is not None)
    return total * (numbers <= (process.claim_limit or jnp.inf))


@cache
def _integrals(nodes: tuple[float, ...]) -> np.ndarray:
    """From a polynomial's values at the nodes to its integrals from 0 to each."""
    basis = np.polynomial.legendre
    x = 2 * np.array(nodes) - 1
    series = basis.legint(np.linalg.inv(basis.legvander(x, len(x) - 1)), lbnd=-1)
    return basis.legvander(x, len(x)) @ series / 2


def _delayed(
    warranty: Warranty, roots: tuple[float, ...], totals: jax.Array, length: Number
) -> jax.Array:
    """(roots, 2), from (roots, claims to come, 2) totals over a stretch of the item's own age."""
    assert warranty.repair_time is not None
    durations, weights = repair_durations(warranty.repair_time, 2 * len(roots))

    def longer(delay: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return one_repair_more(delay, durations, weights), delay

    waits = jax.lax.scan(longer, durations, length=totals.shape[1] - 1)[1]
    left = as_float(roots)[:, None, None] ** 2 - waits / length
    shares = interpolation(power(jnp.where(left > 0, left, 0.0), 0.5), (0.0, *roots))[..., 1:]
    discounts = jnp.exp(-as_float([0, warranty.cost.calendar_discount]) * waits[..., None])
    later = einsum("rkms,ska->rkma", shares, totals[:, 1:]) * discounts * as_float(weights)[:, None]
    return totals[:, 0] + later.sum(axis=(1, 2))


class _Reading(NamedTuple):
    """Reads items' claims off one patch. `roots` are the `Resolution.readings`."""

    region: Region
    resolution: Resolution
    roots: tuple[float, ...]
    ages: Ages
    patch: Patch
    values: jax.Array

    def of_item(self, item: JointState) -> Remaining:
        warranty = self.region.warranty
        end = self.patch.end
        if warranty.repair_time is not None:
            end = jnp.minimum(end, warranty.coverage.limits[0] - item.down)
        for last, usage in self.region.triangles:
            end = jnp.minimum(end, last * (1 - (item.position[1] + item.survived[1]) / usage))
        start = within(item.position[0] + item.survived[0], self.patch.start, jnp.inf)
        cuts = [start, within(end, start, item.end)]
        if warranty.coverage.renewing:  # the claims have a kink where today's cover ends
            cuts.insert(1, within(item.position[0] + warranty.coverage.limits[0], *cuts))

        def stretch(ends: jax.Array) -> jax.Array:
            none = jnp.zeros((len(self.roots), 2))
            return jax.lax.cond(ends[1] > ends[0], lambda: self._between(item, *ends), lambda: none)

        ends = jnp.stack([as_float(cuts[:-1]), as_float(cuts[1:])], axis=1)
        value = jnp.stack([1.0, from_sale_to_today(warranty.cost, item.age, item.age)])
        return Remaining(self.patch.sign * jax.lax.map(stretch, ends) * value, *(ends - item.age).T)

    def _between(self, item: JointState, start: jax.Array, end: jax.Array) -> jax.Array:
        region = self.region
        roots = self.roots
        first = (_FIRST_ROOT,) * (region.is_cut and not region.triangles)
        ages = start + (end - start) * as_float((*first, *roots)) ** 2
        totals = jax.lax.map(partial(self._at, item, self._values_for(item)), ages)
        if region.warranty.repair_time is not None:
            return _delayed(region.warranty, roots, totals, end - start)
        totals = totals.sum(axis=1)
        if region.triangles:
            return matmul(as_float(_integrals(roots) * 2 * roots), totals) * (end - start)
        return totals[1:] - totals[0] if first else totals

    def _values_for(self, item: JointState) -> jax.Array:
        """V for its claims so far, and for its day of sale."""
        warranty = self.region.warranty
        values = self.values
        youngest, spread, _ = self.ages
        if is_counted(warranty):
            made = jnp.minimum(jnp.round(item.claims).astype(int), values.shape[3] - 1)
            values = values[:, :, :, made][:, :, :, None]
        vintage = (item.age + item.down - youngest) / jnp.where(spread > 0, spread, 1.0)
        return _interpolated(values, vintage, self.resolution.vintages(warranty))

    def _at(self, item: JointState, values: jax.Array, age: jax.Array) -> jax.Array:
        """`_until` this age, or under a triangle its slope there."""
        region = self.region
        patch = self.patch
        resolution = self.resolution
        root = power((age - patch.start) / (patch.end - patch.start), 0.5)
        later = _interpolated(values, root, resolution.roots)
        corner = region.corner_at(patch, age)
        priced = priced_today(region.warranty, item.age + item.down)

        def beyond(more: jax.Array) -> jax.Array:
            chain = chain_to(priced, resolution.nodes, corner.at[0].add(more))
            return _until(chain, later[0] + more * later[-1], item, age + more)

        return slope(beyond, 0 * age) if region.triangles else beyond(0 * age)


def _interpolated(values: jax.Array, at: jax.Array, nodes: tuple[float, ...]) -> jax.Array:
    """Along the first dimension."""
    return einsum("n,n...->...", interpolation(at, nodes), values)


def remaining(
    warranty: Warranty, setting: tuple[Resolution, Ages, list[jax.Array]], state: JointState
) -> Remaining:
    """`setting` holds what `values_of` took and gave."""
    resolution, ages, values = setting

    def in_region(region: Region, values: jax.Array) -> Remaining:
        def in_patch(piece: tuple[Patch, jax.Array]) -> Remaining:
            reading = _Reading(region, resolution, resolution.readings(warranty), ages, *piece)
            to_come = jax.lax.map(jax.checkpoint(lambda item: reading.of_item(item)), state)
            return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), to_come)

        to_come = jax.lax.map(in_patch, (region.patches(ages.oldest), values))
        return jax.tree.map(jnp.concatenate, to_come)

    to_come = map(in_region, regions_of(warranty), values)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *to_come)


def totals_at(
    to_come: Remaining, readings: tuple[float, ...], times: np.ndarray, xp: ModuleType
) -> Array:
    """(2, times, items), from the Chebyshev series through each stretch's totals and through 0."""
    roots = 2 * np.r_[0, readings] - 1
    series = np.linalg.inv(np.polynomial.chebyshev.chebvander(roots, len(roots) - 1))[:, 1:]
    terms = xp.einsum("kr,brai->kbai", series, to_come.totals)[:, :, :, None]
    length = xp.where(to_come.end > to_come.start, to_come.end - to_come.start, 1.0)
    share = (times[:, None] - to_come.start[:, None]) / length[:, None]
    inside = (share > 0) & (share < 1)
    x = xp.where(inside, 2 * xp.sqrt(xp.where(inside, share, 1.0)) - 1, xp.sign(share - 0.5))
    x = x[:, None]
    later = 0.0
    last = 0.0
    for term in terms[:0:-1]:  # Clenshaw's recurrence
        later, last = term + 2 * x * later - last, later
    return ((terms[0] + x * later - last) * (share > 0)[:, None]).sum(axis=0)
