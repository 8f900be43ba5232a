"""A simulated item: when it fails next, and what a repair does to it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.lifetimes.usage_rate import RateLifetime
from jaxwarranty.model.part import Number
from jaxwarranty.model.repair import BathtubRepair, IntensityReduction, Phases
from jaxwarranty.model.rules import Failure, Point
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.monte_carlo.draw import distance_to_failure, draw_gap


class Item(NamedTuple):
    """Items just after their last repair, or their sale. Points have the repair's axes."""

    position: Point
    virtual: Point
    scale: Point
    survived: Point
    """How far the item is known to have run since then without failing."""
    claims: Number
    zone: Number
    rate: Number
    """Usage per unit of age, for a usage-rate lifetime."""
    memory: Any = ()
    """Whatever else the effect needs."""


class Mended(NamedTuple):
    item: Item
    degree: Point
    wear: Point
    forgot: Number = False
    """Whether the item's memory was too short to hold its history."""


class Effect:
    """A repair that its own hooks describe, by a virtual age and a scale on each axis."""

    def __init__(self, warranty: Warranty, slots: int) -> None:
        self.model: Any = warranty.lifetime
        self.repair: Any = warranty.repair
        self.slots = slots

    def lifetime(self, item: Item) -> Lifetime:
        return self.model.given(item.rate) if isinstance(self.model, RateLifetime) else self.model

    def on_all_axes(self, item: Item, point: Point) -> Point:
        """`point` with the usage of a usage-rate item added."""
        return (point[0], item.rate * point[0]) if isinstance(self.model, RateLifetime) else point

    def first_memory(self, item: Item) -> Any:
        return ()

    def hazard_ahead(self, item: Item, gap: Point) -> jax.Array:
        """−log P(the next gap exceeds `gap` on every axis), up to a constant."""
        return -self.lifetime(item).log_survival(*_virtual_after(item, gap))

    def next_gap(self, item: Item, exponentials: Point) -> Point:
        rest = draw_gap(self.lifetime(item), _virtual_after(item, item.survived), exponentials)
        return tuple(x + s * r for x, s, r in zip(item.survived, item.scale, rest, strict=True))

    def mend(self, item: Item, failure: Failure) -> Mended:
        repair = self.repair
        degree, zone = repair.choose(failure)
        virtual = tuple(map(repair.next_virtual, item.virtual, failure.gap, degree))
        scale = tuple(map(repair.next_scale, item.scale, degree))
        wear = tuple(map(repair.wear, item.virtual, failure.gap))
        return Mended(item._replace(virtual=virtual, scale=scale, zone=zone), degree, wear)


def _virtual_after(item: Item, gap: Point) -> Point:
    axes = zip(item.virtual, gap, item.scale, strict=True)
    return tuple(v + jnp.where(x > 0, x / s, 0.0) for v, x, s in axes)


class _ReshapedHazard(Effect):
    def next_gap(self, item: Item, exponentials: Point) -> Point:
        def hazard(gap: jax.Array) -> jax.Array:
            return self.hazard_ahead(item, (gap,))

        return (item.survived[0] + distance_to_failure(hazard, item.survived[0], exponentials[0]),)


class _Bathtub(_ReshapedHazard):
    """The virtual age is the modified age A, and the memory is the delay of wear-out."""

    def first_memory(self, item: Item) -> jax.Array:
        return jnp.zeros_like(item.virtual[0])

    def hazard_ahead(self, item: Item, gap: Point) -> jax.Array:
        tub, age = self.model, item.virtual[0] + gap[0]
        return tub.base * age - tub.early_hazard_left(age) + tub.wear_hazard(age - item.memory)

    def mend(self, item: Item, failure: Failure) -> Mended:
        age, turn, rule = item.virtual[0] + failure.gap[0], self.model.early_end, self.repair.rule
        early = age < turn
        if isinstance(rule, Phases):
            zone = jnp.where(early, 1, 2).astype(item.zone.dtype)
            degree = jnp.where(zone > item.zone, jnp.where(early, rule.early, rule.late), 0.0)
        else:
            (degree,), zone = self.repair.choose(failure)
        best = jnp.maximum(turn, item.virtual[0]) if self.repair.since_last else turn
        shift = degree * (best - age)
        delay = item.memory + jnp.where(early, shift, 0.0)
        item = item._replace(virtual=(age + shift,), zone=zone, memory=delay)
        return Mended(item, (degree,), (jnp.abs(best - age),))


class _Intensity(_ReshapedHazard):
    """λ = Σ weight · h(age): a blend of items that were new at the sale and at each repair.

    The memory holds those weights and ages, one column each.
    """

    def first_memory(self, item: Item) -> tuple[jax.Array, jax.Array]:
        ages = item.virtual[0][:, None] + jnp.zeros(self.slots)
        return jnp.zeros_like(ages).at[:, 0].set(1.0), ages

    def _terms(self, item: Item, gap: jax.Array) -> jax.Array:
        weights, ages = item.memory
        margin = self.lifetime(item._replace(rate=item.rate[:, None])).margin(0)
        rise = margin.cumulative_hazard(ages + gap[:, None]) - margin.cumulative_hazard(ages)
        return jnp.where(weights > 0, weights * rise, 0.0)

    def hazard_ahead(self, item: Item, gap: Point) -> jax.Array:
        return self._terms(item, gap[0]).sum(axis=1)

    def mend(self, item: Item, failure: Failure) -> Mended:
        mended = super().mend(item, failure)
        degree = jnp.broadcast_to(mended.degree[0], item.rate.shape)[:, None]
        weights, ages = item.memory
        # The new term takes the place of the one that matters least, by weight and by hazard.
        terms = self._terms(item, failure.gap[0])
        total = terms.sum(axis=1, keepdims=True)
        importance = (1 - degree) * jnp.maximum(weights, jnp.where(total > 0, terms / total, 0.0))
        taken = (jnp.arange(self.slots) == importance.argmin(axis=1)[:, None]) & (degree > 0)
        memory = (
            jnp.where(taken, degree, (1 - degree) * weights),
            jnp.where(taken, 0.0, ages + failure.gap[0][:, None]),
        )
        forgot = jnp.any(taken & (importance > 1e-10), axis=1)
        return mended._replace(item=mended.item._replace(memory=memory), forgot=forgot)


def effect_of(warranty: Warranty, slots: int) -> Effect:
    """`slots` is how many past repairs an item under intensity reduction can remember."""
    if isinstance(warranty.repair, BathtubRepair):
        return _Bathtub(warranty, slots)
    if isinstance(warranty.repair, IntensityReduction):
        return _Intensity(warranty, slots)
    return Effect(warranty, slots)


def take_failure(
    warranty: Warranty, effect: Effect, old: Item, gap: Point, chance: Number
) -> tuple[Mended, Point, jax.Array, jax.Array]:
    """The repair of the failure that ends `gap`; its position, whether it is covered, its cost."""
    position = tuple(x + step for x, step in zip(old.position, gap, strict=True))
    full_position, full_gap = effect.on_all_axes(old, position), effect.on_all_axes(old, gap)
    number, coverage = old.claims + 1, warranty.coverage
    covered = coverage.contains(*(full_gap if coverage.renewing else full_position))
    covered &= number <= (warranty.claim_limit or number)
    mended = effect.mend(old, Failure(number, full_position, old.virtual, gap, old.zone, chance))
    survived = tuple(map(jnp.zeros_like, gap))
    new = mended.item._replace(position=position, survived=survived, claims=number)
    new = jax.tree.map(lambda x, like: jnp.full_like(like, x), new, old)
    cost = warranty.charge(full_position, full_gap, mended.degree, mended.wear)
    return mended._replace(item=new), full_position, covered, cost
