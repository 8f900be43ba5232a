"""The log-likelihood of given histories, as a pure function of the model.

A history is a run of spells. Each starts at the sale, a repair or a service, and ends in a failure
or is cut short. The slope of a simulation is that of this likelihood, with the spells held fixed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.part import Number, children
from jaxwarranty.model.repair.base import Item
from jaxwarranty.model.rules import Point
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import CONTINUOUS, as_float
from jaxwarranty.solvers.monte_carlo.events import scheduled_wait
from jaxwarranty.solvers.monte_carlo.item import Simulator


def spell_log_likelihood(simulator: Simulator, item: Item, gap: Point, failed: Any) -> jax.Array:
    """The log density of a failure after `gap`, or the log chance of outliving `gap`.

    On several axes, `failed` may be None if every spell ends in a failure.
    """
    before = simulator.hazard_ahead(item, item.survived)
    if len(gap) > 1:
        lifetime, point = simulator.lifetime(item), item.virtual_after(gap)
        density = lifetime.log_density(*point) - sum(map(jnp.log, item.scale))
        if failed is None:  # the survival can be far dearer than the density
            return before + density
        return before + jnp.where(failed, density, lifetime.log_survival(*point))
    length = as_float(gap[0])
    after, hazard = jax.jvp(
        lambda x: simulator.hazard_ahead(item, (x,)), (length,), (jnp.ones_like(length),)
    )
    return before - after + jnp.log(jnp.where(failed, hazard, 1.0))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _spells(slots: int, warranty: Warranty, item: Item, gap: Point, failed: Any) -> jax.Array:
    return spell_log_likelihood(Simulator(warranty, slots), item, gap, failed)


@partial(_spells.defjvp, symbolic_zeros=True)
def _spells_jvp(
    slots: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[jax.Array, jax.Array]:
    """One backward pass for each item, after which each further slope is a sum of products."""

    def of_one_item(arguments: tuple[Any, ...]) -> jax.Array:
        warranty, *spell = arguments
        spell = jax.tree.map(lambda leaf: leaf[None], spell)
        return spell_log_likelihood(Simulator(warranty, slots), *spell)[0]

    with_partials = jax.value_and_grad(of_one_item, allow_int=True)
    value, partials = jax.vmap(with_partials, [(None, 0, 0, 0)])(tuple(primals))
    change = jnp.zeros_like(value)
    for slope, tangent in zip(jax.tree.leaves(partials), jax.tree.leaves(tangents), strict=True):
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0:
            # Or else XLA works the partials out again for each slope.
            slope = jax.lax.optimization_barrier(slope)
            change += (slope * tangent).reshape(len(value), -1).sum(axis=1)
    return value, change


def is_smooth(warranty: Warranty) -> Any:
    """Whether the likelihood's slope is that of the chances, with no part at an edge or a jump."""

    def throughout(lifetime: Lifetime) -> Any:
        smooth = lifetime.smooth
        for name, inner in children(lifetime):
            if isinstance(inner, Lifetime) and name != "rate":  # a trait, and so held otherwise
                smooth &= throughout(inner)
        return smooth

    repair = warranty.repair
    return (repair.smooth or not repair.reshapes_hazard) and throughout(warranty.lifetime.core)


def follows_cover(warranty: Warranty, item: Item, competes: bool) -> bool:
    """Whether gaps that stretch with the cover keep each failure on its side of the edge."""
    coverage = warranty.coverage
    if competes or item.logbook is not None:
        return False
    if warranty.repair_axes == 1:
        return coverage.has_boxes
    return coverage.is_box or coverage.open_ended or coverage.slanted


@jax.named_scope(CONTINUOUS)
def held_gap(
    warranty: Warranty, simulator: Simulator, item: Item, drawn: Point, competes: bool
) -> tuple[Point, jax.Array]:
    """The gap that was `drawn`, as a function of the model's numbers, and its log-likelihood.

    Where it can be, the gap is held as a share of the cover. A limit then moves no failure across
    the edge, and shows in the likelihood instead.
    """
    coverage, axes = warranty.coverage, len(drawn)
    if axes == 1:
        ray = simulator.on_all_axes(item, (jnp.ones_like(drawn[0]),))
        lengths: Point = (1 / coverage.share_used(*ray[: coverage.axes]),)
    else:
        lengths = (*coverage.limits, 1.0, 1.0)[:axes]
    if not follows_cover(warranty, item, competes):
        lengths = jax.lax.stop_gradient(lengths)
    # The value is exactly 0, so the histories are those of a simulation without slopes.
    log_stretches = [jnp.log(x) - jax.lax.stop_gradient(jnp.log(x)) for x in lengths]
    gap = tuple(x * jnp.exp(stretch) for x, stretch in zip(drawn, log_stretches, strict=True))
    # A backward pass pays only where the hazard is a sum over an item's memory.
    spells: Callable[..., jax.Array] = partial(spell_log_likelihood, simulator, item)
    if warranty.repair.reshapes_hazard:
        spells = partial(_spells, simulator.slots, warranty, item)
    if axes > 1:
        return gap, spells(gap, None) + sum(log_stretches)

    # What would have come after the cover or the next service plays no part, and only adds noise.
    horizon: Number = jnp.inf
    if coverage.has_boxes and not competes:
        horizon = lengths[0] - (0.0 if coverage.renewing else item.position[0])
    if warranty.maintenance is not None:
        horizon = jnp.minimum(horizon, scheduled_wait(warranty.maintenance, item))
    failed = gap[0] < horizon
    spell = spells((jnp.where(failed, gap[0], horizon),), failed)
    return gap, spell + failed * log_stretches[0]
