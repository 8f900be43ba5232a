"""Items that fail in age and usage: the state that each past claim leaves, and its likelihood."""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.rules import Failure, Point
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.calculus import along, hazard_given_failure
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.roots import inverse
from jaxwarranty.solvers.grid.ahead.state import within
from jaxwarranty.solvers.grid.chain import LEAST_SCALE
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.support import largest_limit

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

    age: Any
    """Today; negative before the sale."""
    end: Any
    """The age at which its claims stop counting."""
    claims: Any
    zone: Any
    down: Any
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
    inside: Any
    """Whether the claim is known to lie in the cover."""


def _hazard(warranty: Warranty, state: JointState, *gap: Any) -> jax.Array:
    axes = zip(state.virtual, gap, state.scale, strict=True)
    return -warranty.lifetime.log_survival(*(v + x / s for v, x, s in axes))


def _cover_used(warranty: Warranty, state: JointState) -> list[Any]:
    """On each axis, when the item runs again after its last repair."""
    used = state.position[0] + state.down, *state.position[1:]
    return [x * (not warranty.coverage.renewing) for x in used]


def _room(warranty: Warranty, state: JointState, gap: Point) -> jax.Array:
    """The longest covered gap on the next axis, after these gaps on the first ones."""
    coverage, axis = warranty.coverage, len(gap)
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
        base, hazard = given(axis, *gap), along(partial(given, axis), tuple(gap), axis)
        usual = warranty.lifetime.margin(axis).inverse_hazard(1.0) + 0 * base
        is_open, drawn, chance = jnp.isnan(claim.point[axis]), usual, as_float(1)
        if claim.most is not None:
            room = jnp.where(claim.inside, _room(warranty, state, tuple(gap[:axis])), jnp.inf)
            room = within(jnp.fmin(claim.most[axis - 1] - state.position[axis], room), 0.0, jnp.inf)
            bounded = is_open & (room < largest_limit())
            chance = jnp.where(
                bounded, -jnp.expm1(base - hazard(jnp.where(bounded, room, usual))), 1.0
            )
            level = -jnp.log1p(-claim.shares[axis - 1] * chance)
            drawn = inverse(lambda x, hazard=hazard, base=base: hazard(x) - base, level, usual)  # type: ignore[misc]
        own = jnp.where(is_open, drawn, jnp.nan_to_num(claim.point[axis]) - state.position[axis])
        gap[axis] = jnp.where(own > 0, own, 0.0)
        least = _ROUNDING * usual  # a meter may not have moved
        safe = [
            *gap[:axis],
            jnp.where(is_open, usual, within(own, least, jnp.inf)),
            *gap[axis + 1 :],
        ]
        density = base - given(axis + 1, *safe)
        density = jnp.where((own > -least) & jnp.isfinite(density), density, _RULED_OUT)
        logs += jnp.where(is_open, jnp.log(chance + _TINY), density)
    return tuple(gap), logs


def after_claim(
    warranty: Warranty, _: None, items: tuple[JointState, PastClaim]
) -> tuple[JointState, jax.Array, jax.Array]:
    """The state after a claim, its log likelihood, and whether a renewing cover held it.

    A repeat on the same day is no further repair. A coin falls on each side in half the cases.
    """
    (old, claim), repair, coverage = items, warranty.repair, warranty.coverage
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
    warranty: Warranty, _: None, items: tuple[JointState, Any]
) -> tuple[jax.Array, jax.Array]:
    """The log chance of no claim in what an item has `survived`; and then that of no failure.

    They differ for the items that are marked as unwatched outside the cover and of unknown usage.
    Such a one may have failed beyond the usage limit, which nobody would have reported.
    """
    (state, unsure), coverage = items, warranty.coverage
    zeros = tuple(0 * x for x in state.survived)
    base, run = _hazard(warranty, state, *zeros), state.survived[0]
    unfailed = base - _hazard(warranty, state, *state.survived)

    def within_gaps(*corner: Any) -> jax.Array:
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
