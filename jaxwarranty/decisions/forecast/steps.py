"""The compiled steps of a unit's life, applied to any number of lanes held in NumPy arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.lifetimes.usage_rate import RateLifetime
from jaxwarranty.model.repair.base import Item
from jaxwarranty.model.rules import Point
from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.calculus import hazard_given_failure
from jaxwarranty.solvers.monte_carlo.divergence import Watch, watch_claim
from jaxwarranty.solvers.monte_carlo.item import Effect, take_failure

_CHUNK = 2048
"""Every call takes this many lanes, so each step compiles once."""


def take(tree: Any, lanes: Any) -> Any:
    return jax.tree.map(lambda column: column[lanes], tree)


def put(tree: Any, lanes: np.ndarray, values: Any) -> None:
    for column, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        column[lanes] = value


class Steps(NamedTuple):
    """`steps(step, item, ...)` runs one of the functions below."""

    warranty: Warranty
    slots: int

    def __call__(self, step: Callable[..., Any], item: Item, *columns: Any) -> Any:
        size = len(item.claims)
        parts = [
            _run(step, self.slots, self.warranty, *take((item, *columns), index))
            for start in range(0, size, _CHUNK)
            for index in [np.minimum(np.arange(start, start + _CHUNK), size - 1)]
        ]
        return jax.tree.map(lambda *chunks: np.concatenate(chunks)[:size], *parts)


@partial(jax.jit, static_argnums=(0, 1))
def _run(step: Callable[..., Any], slots: int, warranty: Warranty, *columns: Any) -> Any:
    found = step(warranty, Effect(warranty, slots), *columns)
    return jax.tree.map(lambda x: x if jnp.ndim(x) else jnp.full(_CHUNK, x), found)


def sell(warranty: Warranty, effect: Effect, item: Item, level: jax.Array) -> tuple[Item, Any]:
    """A new item with any unknown rate drawn, and the age that a fresh cover lasts at most."""
    if isinstance(lifetime := warranty.lifetime, RateLifetime):
        drawn = lifetime.rate.inverse_hazard(level)
        item = item._replace(
            traits=Traits(jnp.where(jnp.isnan(item.traits.rate), drawn, item.traits.rate))
        )
    ray = (*effect.on_all_axes(item, (jnp.ones_like(level),)), 0.0, 0.0)
    reach = 1 / warranty.coverage.share_used(*ray[: warranty.coverage.axes])
    return item._replace(memory=effect.first_memory(item)), reach


def risk(_: Warranty, effect: Effect, item: Item, gap: Point) -> jax.Array:
    """−log P(the next gap exceeds `gap` on every axis)."""
    return effect.hazard_ahead(item, gap) - effect.hazard_ahead(item, tuple(0 * x for x in gap))


def next_gap(_: Warranty, effect: Effect, item: Item, levels: Point) -> Point:
    return effect.next_gap(item, levels)


def surprise(_: Warranty, effect: Effect, item: Item, gap: Point) -> Point:
    """−log density of the gap's age; and on several axes, that of its age and usage, and the
    level at which `next_gap` would draw this usage.
    """
    given = partial(hazard_given_failure, lambda *point: effect.hazard_ahead(item, point))
    zeros = tuple(0 * x for x in gap)
    base = given(0, *zeros)
    of_age = given(1, gap[0], *zeros[1:])
    if len(gap) == 1:
        return (of_age - base,)
    both = *gap[:2], *zeros[2:]
    return of_age - base, given(2, *both) - base, given(1, *both) - of_age


class Claimed(NamedTuple):
    item: Item
    watch: Watch
    cost: Any
    """Discounted to today."""
    covered: Any
    endless: Any
    forgot: Any


def claim(
    warranty: Warranty, effect: Effect, old: Item, watch: Watch, gap: Point, chance: Any, today: Any
) -> Claimed:
    """Takes an item, `today` old, through the failure that ends `gap`."""
    mended, _, covered, cost = take_failure(warranty, effect, old, gap, chance)
    new = mended.item
    cost *= jnp.exp(warranty.cost.discount_rate * today)
    watch, endless = watch_claim(warranty, effect, watch, old, new, gap)
    return Claimed(new, watch, cost, covered, endless, mended.forgot)
