"""Varnosafaderani's repair of an item with a bathtub hazard."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.lifetimes.distributions import Bathtub
from jaxwarranty.model.part import UNIT, Number, number, setting
from jaxwarranty.model.repair.base import Item, Mended, OneAxisRepair
from jaxwarranty.model.rules import Failure, Point, Rule

_FALLING, _RISING = 1, 2
"""The zones that `Phases` remembers."""


class Phases(Rule, kind="phases"):
    """For `BathtubRepair`: the first failure in the falling phase gets `early`, the first after it
    gets `late`, and the rest are minimal. Varnosafaderani's Strategy II; Strategy I has `late` 0.
    """

    reads = ("phase",)
    early: Number = number(UNIT)
    late: Number = number(UNIT, default=0.0)

    def in_phase(self, falling: jax.Array, zone: jax.Array) -> tuple[Point, Number]:
        """As `choose`, given whether the item is in its falling phase."""
        now = jnp.where(falling, _FALLING, _RISING).astype(zone.dtype)
        return (jnp.where(now > zone, jnp.where(falling, self.early, self.late), 0.0),), now

    def is_settled(self, claims: Number, zone: Number) -> Any:
        return zone == _RISING


class BathtubRepair(OneAxisRepair, kind="bathtub-repair"):
    """Moves the modified age A toward the end a₁ of a `Bathtub` lifetime's falling phase.

    A ← A + degree · (a₁ − A). A repair before a₁ also delays wear-out by the age that it adds
    (Varnosafaderani's equations 4.19 and 4.22). With `since_last`, a repair after a₁ removes a
    share of the age gained since the last repair only (4.32).

    An item's virtual age is A, and its memory is the delay of wear-out.
    """

    smooth = True
    degree: Number | Rule = number(UNIT, rule=True)
    since_last: bool = setting(default=False)

    def check_structure(self) -> None:
        if not isinstance(self.since_last, bool):
            raise InputError(f"since_last must be true or false, not {self.since_last!r}")

    def check_lifetime(self, lifetime: Lifetime) -> None:
        if getattr(type(lifetime), "cumulative_hazard", None) is not Bathtub.cumulative_hazard:
            raise InputError("the bathtub-repair needs a lifetime of type bathtub")

    def first_memory(self, item: Item, slots: int) -> jax.Array:
        return jnp.zeros_like(item.virtual[0])

    def hazard_ahead(self, lifetime: Any, item: Item, gap: Point) -> jax.Array:
        age = item.virtual[0] + gap[0]
        early, wear = lifetime.early_hazard_left(age), lifetime.wear_hazard(age - item.memory)
        return lifetime.base * age - early + wear

    def mend(self, lifetime: Any, item: Item, failure: Failure) -> Mended:
        age, turn = item.virtual[0] + failure.gap[0], lifetime.early_end
        falling = age < turn
        if isinstance(rule := self.rule, Phases):
            (degree,), zone = rule.in_phase(falling, item.zone)
        else:
            (degree,), zone = self.choose(failure)
        best = jnp.maximum(turn, item.virtual[0]) if self.since_last else turn
        shift = degree * (best - age)
        delay = item.memory + degree * jnp.maximum(turn - age, 0.0)
        item = item._replace(virtual=(age + shift,), zone=jnp.asarray(zone), memory=delay)
        return Mended(item, (degree,), (jnp.abs(best - age),))
