"""Recognises simulated items that will never leave the cover."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.part import Number
from jaxwarranty.model.repair import GapScaling, Phases, Replace
from jaxwarranty.model.rules import ByAge, ByClaim, Point, Rule, Zones
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.monte_carlo.item import Effect, Item

_ENOUGH_GAPS = 16
_SAFETY = 1e4
_NO_ESCAPE = 25.0
_LONG_RUN = 64


class Watch(NamedTuple):
    longest: Point
    """The longest gap so far on each axis, at scale 1."""
    gaps: Number
    """How many gaps that is the longest of."""
    trapped: Number
    """For how many claims in a row the chance to outlive a renewed cover has been nil."""


def new_watch(item: Item) -> Watch:
    none = jnp.zeros_like(item.claims)
    return Watch(tuple(map(jnp.zeros_like, item.position)), none, none)


def watch_claim(
    warranty: Warranty, effect: Effect, watch: Watch, old: Item, new: Item, gap: Point
) -> tuple[Watch, jax.Array]:
    """The updated watch, and whether the claims will go on without end."""
    endless = jnp.zeros(new.claims.shape, bool)
    if warranty.claim_limit is not None:
        return watch, endless
    if isinstance(warranty.repair, GapScaling) and not isinstance(warranty.repair, Replace):
        axes = zip(watch.longest, gap, old.scale, strict=True)
        longest = tuple(jnp.fmax(most, x / scale) for most, x, scale in axes)
        watch = watch._replace(longest=longest, gaps=watch.gaps + 1)
        endless |= _gaps_die_out(warranty, effect, watch, old, new)
    if warranty.coverage.renewing:
        trapped = _is_trapped(warranty, effect, old, new, gap)
        watch = watch._replace(trapped=jnp.where(trapped, watch.trapped + 1, 0))
        endless |= watch.trapped >= _LONG_RUN
    return watch, endless


def _gaps_die_out(
    warranty: Warranty, effect: Effect, watch: Watch, old: Item, new: Item
) -> jax.Array:
    """Whether the geometric series of all later gaps, overrated many times, stays in the cover."""
    reach = []
    for position, longest, before, scale in zip(
        new.position, watch.longest, old.scale, new.scale, strict=True
    ):
        rest = jnp.where(scale < before, _SAFETY * longest * scale / (1 - scale / before), jnp.inf)
        rest = jnp.where(scale <= 0, 0.0, rest)
        reach.append(rest if warranty.coverage.renewing else position + rest)
    inside = warranty.coverage.contains(*effect.on_all_axes(new, tuple(reach)))
    rule = warranty.repair.rule
    # Where age stands still, so does a degree that follows it.
    steady = isinstance(rule, ByAge) or _is_settled(rule, new)
    return inside & steady & (watch.gaps >= _ENOUGH_GAPS)


def _is_trapped(warranty: Warranty, effect: Effect, old: Item, new: Item, gap: Point) -> jax.Array:
    """Whether the next gap all but surely lies in a box inside the cover, with no relief ahead."""
    coverage = warranty.coverage
    share = coverage.share_used(*effect.on_all_axes(new, gap)[: coverage.axes])
    origin = tuple(map(jnp.zeros_like, gap))
    base = effect.hazard_ahead(new, origin)
    checks = [_is_settled(warranty.repair.rule, new)]
    for axis in range(min(len(gap), coverage.axes)):
        corner = (*origin[:axis], gap[axis] / share, *origin[axis + 1 :])
        checks.append(effect.hazard_ahead(new, corner) - base > _NO_ESCAPE)
        checks.append(new.scale[axis] <= old.scale[axis])
    return reduce(jnp.logical_and, checks)


def _is_settled(rule: Rule, item: Item) -> Number:
    """Whether every later repair gets the same degree."""
    if isinstance(rule, ByClaim):
        return item.claims >= len(rule.degrees)
    if isinstance(rule, Zones):
        return item.zone >= len(rule.degrees)
    return item.zone == 2 if isinstance(rule, Phases) else False
