"""Lifetimes on one axis."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxwarranty.model.lifetime import Univariate
from jaxwarranty.model.numerics import as_float, power
from jaxwarranty.model.part import NON_NEGATIVE, POSITIVE, Number, Range, number


class Exponential(Univariate, kind="exponential"):
    """S(t) = exp(−t / scale)."""

    scale: Number = number(POSITIVE)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return as_float(age) / self.scale

    def inverse_hazard(self, level: Number) -> jax.Array:
        return as_float(level) * self.scale


class Weibull(Univariate, kind="weibull"):
    """S(t) = exp(−(t / scale)^shape)."""

    scale: Number = number(POSITIVE)
    shape: Number = number(POSITIVE)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return power(age / self.scale, self.shape)

    def inverse_hazard(self, level: Number) -> jax.Array:
        return self.scale * power(level, 1 / self.shape)


class Bathtub(Univariate, kind="bathtub"):
    """A hazard that falls until `early_end`, stays at `base`, and rises from `wear_start`.

    h(t) = base + early · (early_end − t)₊^early_power + wear · (t − wear_start)₊^wear_power

    In Varnosafaderani's notation, early = α₁β₁, early_power = β₁ − 1, and likewise for wear.
    """

    base: Number = number(POSITIVE)
    early_end: Number = number(NON_NEGATIVE)
    early: Number = number(NON_NEGATIVE)
    early_power: Number = number(Range(-1.0, low_included=False))
    wear_start: Number = number(NON_NEGATIVE)
    wear: Number = number(NON_NEGATIVE)
    wear_power: Number = number(Range(-1.0, low_included=False))

    def constraints(self) -> Iterator[tuple[Any, str]]:
        yield self.early_end <= self.wear_start, "early_end must not exceed wear_start"

    def early_hazard_left(self, age: Number) -> jax.Array:
        """The early phase's share of the cumulative hazard that lies beyond `age`."""
        left = jnp.maximum(self.early_end - age, 0.0)
        return self.early / (self.early_power + 1) * power(left, self.early_power + 1)

    def wear_hazard(self, age: Number) -> jax.Array:
        """The wear-out phase's share of the cumulative hazard up to `age`."""
        worn = jnp.maximum(age - self.wear_start, 0.0)
        return self.wear / (self.wear_power + 1) * power(worn, self.wear_power + 1)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        early = self.early_hazard_left(0.0) - self.early_hazard_left(age)
        return self.base * age + early + self.wear_hazard(age)
