"""Recognises simulated items that will never leave the cover."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.part import Number
from jaxwarranty.model.repair.base import Item
from jaxwarranty.model.rules import Failure, Point
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.monte_carlo.events import scheduled_wait
from jaxwarranty.solvers.monte_carlo.item import Simulator

_ENOUGH_GAPS, _SAFETY = 16, 1e4
"""Later gaps are taken to be at most `_SAFETY` times the longest of at least so many."""

_NO_ESCAPE = 25.0
"""A cumulative hazard that is outlived with a chance of 1e-11, which counts as none."""

_NO_WAY_BACK = 1e-15
"""A scale that random degrees have shrunk this far is taken to go on shrinking."""

_LONG_RUN = 64
"""Claims in a row without a way out, by which any virtual age has settled."""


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
    warranty: Warranty, simulator: Simulator, watch: Watch, old: Item, new: Item, gap: Point
) -> tuple[Watch, jax.Array]:
    """The updated watch, and whether the claims will go on without end."""
    endless = jnp.zeros(new.claims.shape, bool)
    if warranty.claim_limit is not None:
        return watch, endless
    if not warranty.repair.keeps_scale:
        axes = zip(watch.longest, gap, old.scale, strict=True)
        longest = tuple(jnp.fmax(most, x / scale) for most, x, scale in axes)
        watch = watch._replace(longest=longest, gaps=watch.gaps + 1)
        endless |= _gaps_die_out(warranty, simulator, watch, old, new)
    endless |= _is_worn_out(warranty, simulator, old, new)
    if warranty.repair_time is not None and not warranty.coverage.renewing:
        endless &= warranty.repair_time.mean == 0  # or else the repairs use up the cover
    if warranty.coverage.renewing:
        trapped = _is_trapped(warranty, simulator, old, new, gap)
        watch = watch._replace(trapped=jnp.where(trapped, watch.trapped + 1, 0))
        endless |= watch.trapped >= _LONG_RUN
    return watch, endless


def _is_rescued(warranty: Warranty) -> bool:
    """Whether a run of failures always brings on a service that renews the item."""
    plan = warranty.maintenance
    return bool(plan and plan.follows_failures and plan.repair.as_new and not plan.most_services)


def _is_worn_out(warranty: Warranty, simulator: Simulator, old: Item, new: Item) -> Any:
    """Whether a repair like all later ones has left the item at an age that none outlives."""
    rule, plan = warranty.repair.rule, warranty.maintenance
    longest = simulator.lifetime(new).longest_life
    if longest is None or (plan is not None and plan.follows_failures):
        return False
    # Where age stands still, no new zone is reached.
    steady = rule.zone_degrees is not None or rule.is_settled(new.claims, new.zone)
    return steady & (new.virtual[0] >= old.virtual[0]) & (old.virtual[0] >= longest)


def _gaps_die_out(
    warranty: Warranty, simulator: Simulator, watch: Watch, old: Item, new: Item
) -> jax.Array:
    """Whether the geometric series of all later gaps, overrated many times, stays in the cover."""
    reach = []
    for position, longest, before, scale in zip(
        new.position, watch.longest, old.scale, new.scale, strict=True
    ):
        rest = jnp.where(scale < before, _SAFETY * longest * scale / (1 - scale / before), jnp.inf)
        rest = jnp.where(scale <= 0, 0.0, rest)
        reach.append(rest if warranty.coverage.renewing else position + rest)
    inside = warranty.coverage.contains(*simulator.on_all_axes(new, tuple(reach)))
    rule = warranty.repair.rule
    # Where age stands still, so does a degree that follows it.
    steady = rule.reads_only("age") or rule.is_settled(new.claims, new.zone)
    if rule.reads_only("chance"):  # no run of luck brings back so small a scale
        steady |= reduce(jnp.maximum, new.scale) < _NO_WAY_BACK
    if (plan := warranty.maintenance) is not None:  # a service may come first, and change the scale
        steady &= (new.claims > old.claims) & (reach[0] - new.position[0] < _wait(plan, new))
    return inside & steady & (watch.gaps >= _ENOUGH_GAPS)


def _wait(plan: Maintenance, item: Item) -> Any:
    """The time until a service may lengthen the item's life."""
    if plan.repair.keeps_scale and not plan.repair.as_new:
        return jnp.inf
    if plan.follows_failures and item.logbook is not None:
        return jnp.where(plan.after_failure(item.logbook.services + 1) < jnp.inf, 0.0, jnp.inf)
    return scheduled_wait(plan, item)


def _is_trapped(
    warranty: Warranty, simulator: Simulator, old: Item, new: Item, gap: Point
) -> jax.Array:
    """Whether the next gap all but surely lies in a box inside the cover, with no relief ahead."""
    coverage = warranty.coverage
    share = coverage.share_used(*simulator.on_all_axes(new, gap)[: coverage.axes])
    origin = tuple(map(jnp.zeros_like, gap))
    base = simulator.hazard_ahead(new, origin)
    checks = [warranty.repair.rule.is_settled(new.claims, new.zone)]
    for axis in range(min(len(gap), coverage.axes)):
        corner = (*origin[:axis], gap[axis] / share, *origin[axis + 1 :])
        checks.append(simulator.hazard_ahead(new, corner) - base > _NO_ESCAPE)
        checks.append(new.scale[axis] <= old.scale[axis])
    return reduce(jnp.logical_and, checks)


def may_be_endless(insured: Insured) -> bool:
    """Whether an endless run of claims cannot be ruled out from the parts alone."""
    return not insured.competes and any(map(_may_be_endless, insured.components.values()))


def _may_be_endless(warranty: Warranty) -> bool:
    repair, rule = warranty.repair, warranty.repair.rule
    if warranty.claim_limit is not None or repair.as_new or _is_rescued(warranty):
        return False
    if (plan := warranty.maintenance) and plan.follows_failures and not plan.repair.keeps_scale:
        return plan.most_services is None or not repair.keeps_scale
    if repair.keeps_scale or (warranty.repair_time and warranty.repair_time.mean > 0):
        return warranty.coverage.renewing

    def least_degree(number: int, age: Number) -> float:
        zeros = (0.0,) * warranty.repair_axes
        degrees, _ = repair.choose(Failure(number, (age, *zeros[1:]), zeros, zeros, 0, 0.0))
        return float(min(map(np.min, degrees)))

    if repair.compounds_scale and rule.settles_at is not None:
        return least_degree(rule.settles_at, 0.0) < 1
    if repair.forgets_scale and rule.reads_only("age") and not warranty.coverage.renewing:
        # Gaps die out where the degree reaches 0. Beyond an open-ended cover's limits too.
        reach = warranty.coverage.limits[0] * (_SAFETY if warranty.coverage.open_ended else 1)
        return least_degree(1, reach * np.linspace(0, 1, 1025) ** 2) <= 0
    return True
