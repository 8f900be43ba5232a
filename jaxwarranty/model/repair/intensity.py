"""A repair that reduces the failure intensity."""

import jax
import jax.numpy as jnp

from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.part import UNIT, Number, number
from jaxwarranty.model.repair.base import Item, Mended, OneAxisRepair
from jaxwarranty.model.rules import Failure, Point, Rule
from jaxwarranty.numerics.elementary import CONTINUOUS

_NEGLIGIBLE = 1e-10
"""A past repair with a smaller share of the weight and of the hazard may be forgotten."""


class IntensityReduction(OneAxisRepair, kind="intensity-reduction"):
    """After a repair at T, λ(t) ← (1 − degree) · λ(t) + degree · h(t − T).

    Varnosafaderani's equation 3.64. So λ = Σ weight · h(age) is a blend of items that were new at
    the sale and at each repair. The memory holds those weights and ages, shaped (items, slots).
    """

    smooth = True
    degree: Number | Rule = number(UNIT, rule=True)

    def first_memory(self, item: Item, slots: int) -> tuple[jax.Array, jax.Array]:
        ages = jnp.asarray(item.virtual[0])[:, None] + jnp.zeros(slots)
        return jnp.zeros_like(ages).at[:, 0].set(1.0), ages

    def _terms(self, lifetime: Lifetime, item: Item, gap: Number) -> jax.Array:
        weights, ages = item.memory
        hazard = lifetime.margin(0).cumulative_hazard
        return jnp.where(weights > 0, weights * (hazard(ages.T + gap) - hazard(ages.T)).T, 0.0)

    def hazard_ahead(self, lifetime: Lifetime, item: Item, gap: Point) -> jax.Array:
        return self._terms(lifetime, item, gap[0]).sum(axis=1)

    def mend(self, lifetime: Lifetime, item: Item, failure: Failure) -> Mended:
        return self._remember(lifetime, item, failure, super().mend(lifetime, item, failure))

    @jax.named_scope(CONTINUOUS)
    def _remember(self, lifetime: Lifetime, item: Item, failure: Failure, mended: Mended) -> Mended:
        gap = jnp.asarray(failure.gap[0])
        degree = jnp.broadcast_to(mended.degree[0], gap.shape)[:, None]
        weights, ages = item.memory
        # The new term takes the place of the one that matters least, by weight and by hazard.
        terms = self._terms(lifetime, item, gap)
        total = terms.sum(axis=1, keepdims=True)
        importance = (1 - degree) * jnp.maximum(weights, jnp.where(total > 0, terms / total, 0.0))
        taken = (jnp.arange(ages.shape[1]) == importance.argmin(axis=1)[:, None]) & (degree > 0)
        memory = (
            jnp.where(taken, degree, (1 - degree) * weights),
            jnp.where(taken, 0.0, ages + gap[:, None]),
        )
        forgot = jnp.any(taken & (importance > _NEGLIGIBLE), axis=1)
        return mended._replace(item=mended.item._replace(memory=memory), forgot=forgot)
