"""What a claim costs."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import (
    NON_NEGATIVE,
    POSITIVE,
    Number,
    Part,
    PerAxis,
    Range,
    check_axes,
    number,
    part,
    per_axis,
    setting,
)
from jaxwarranty.model.rules import Point
from jaxwarranty.numerics.elementary import as_float, power


class Claim(NamedTuple):
    """What a cost function is told about a claim. The arrays broadcast against each other.

    Attributes:
        age: time since the sale.
        usage: usage since the sale; 0 for a one-axis lifetime.
        degree: the degree used, one entry for each repair axis.
        wear: the virtual age that a repair of degree 1 would remove, for each repair axis.
        share_used: how much of the cover is spent, from 0 at its start to 1 at its edge.
    """

    age: Number
    usage: Number
    degree: Point
    wear: Point
    share_used: Number


class Cost(Part):
    """A price for each claim, discounted by exp(−discount_rate · age)."""

    ends_cover: ClassVar[bool] = False
    discount_rate: Number = number(NON_NEGATIVE, default=0.0, kw_only=True)

    def price_of(self, claim: Claim) -> Number:
        raise NotImplementedError

    def present_value(self, claim: Claim) -> jax.Array:
        return self.price_of(claim) * jnp.exp(-self.discount_rate * as_float(claim.age))

    def taper(self) -> "tuple[Cost, Number] | None":
        """For a price that falls evenly to 0: the full price, and the share used when it starts."""
        return None

    def check_axes(self, repair_axes: int) -> None:
        for name, value in vars(self).items():
            if name != "parameters":
                check_axes(value, repair_axes, f"cost.{name}")


class LinearCost(Cost, kind="linear"):
    """fixed + Σ per_degree · degree over the axes: a free-repair warranty.

    A single `per_degree` on two axes is charged on each of them.
    """

    fixed: Number = number(NON_NEGATIVE, default=1.0)
    per_degree: PerAxis = number(NON_NEGATIVE, depth=1, default=0.0)

    def price_of(self, claim: Claim) -> Number:
        prices = per_axis(self.per_degree, len(claim.degree))
        return self.fixed + sum(p * degree for p, degree in zip(prices, claim.degree, strict=True))


class ProRataCost(LinearCost, kind="pro-rata"):
    """The linear cost times min(1, (1 − share of the cover used) / (1 − free)).

    `free` is the share of the cover with free repair before the pro-rata part starts.
    """

    free: Number = number(Range(0.0, 1.0, high_included=False), default=0.0)

    def price_of(self, claim: Claim) -> Number:
        share = (1 - claim.share_used) / (1 - self.free)
        return super().price_of(claim) * jnp.minimum(share, 1.0)

    def taper(self) -> tuple[Cost, Number]:
        return LinearCost(self.fixed, self.per_degree, discount_rate=self.discount_rate), self.free


class Rebate(Cost, kind="rebate"):
    """Refunds `price` at the first failure, which ends the cover."""

    ends_cover = True
    price: Number = number(NON_NEGATIVE)

    def price_of(self, claim: Claim) -> Number:
        return self.price


class PartialRebate(Rebate, kind="partial-rebate"):
    """Refunds price · (1 − share of the cover used) at the first failure, which ends the cover."""

    def price_of(self, claim: Claim) -> Number:
        return self.price * (1 - claim.share_used)

    def taper(self) -> tuple[Cost, Number]:
        return Rebate(self.price, discount_rate=self.discount_rate), 0.0


class PowerCost(Cost, kind="power"):
    """Varnosafaderani's costs 5.4 to 5.8, for a claim at age t:

    fixed + per_age · t^age_power
      + Σ degree^degree_power · (per_degree + per_degree_age · t^m + per_wear · wear^m)

    where m is `wear_power`, and wear is the virtual age that a perfect repair would remove.
    """

    fixed: Number = number(NON_NEGATIVE, default=0.0)
    per_age: Number = number(NON_NEGATIVE, default=0.0)
    age_power: Number = number(NON_NEGATIVE, default=1.0)
    degree_power: Number = number(POSITIVE, default=1.0)
    per_degree: PerAxis = number(NON_NEGATIVE, depth=1, default=0.0)
    per_degree_age: PerAxis = number(NON_NEGATIVE, depth=1, default=0.0)
    per_wear: PerAxis = number(NON_NEGATIVE, depth=1, default=0.0)
    wear_power: Number = number(NON_NEGATIVE, default=1.0)

    def price_of(self, claim: Claim) -> Number:
        total = self.fixed + self.per_age * power(claim.age, self.age_power)
        prices = self.per_degree, self.per_degree_age, self.per_wear
        columns = (per_axis(price, len(claim.degree)) for price in prices)
        for degree, wear, flat, by_age, by_wear in zip(
            claim.degree, claim.wear, *columns, strict=True
        ):
            extra = by_age * power(claim.age, self.wear_power) + by_wear * power(
                wear, self.wear_power
            )
            total = total + power(degree, self.degree_power) * (flat + extra)
        return total


class MenuCost(Cost, kind="menu"):
    """Repairs on offer, each with its degree and price; `best_policy` chooses among them.

    A claim costs the lowest price of a repair whose degree reaches the one used.

    >>> menu = jw.MenuCost((0, 0.6, 1), (100, 160, 250), names=("patch", "overhaul", "replace"))
    """

    degrees: tuple[PerAxis, ...] = number(NON_NEGATIVE, depth=2)
    prices: tuple[Number, ...] = number(NON_NEGATIVE, depth=1)
    names: tuple[str, ...] | None = setting(default=None)

    def check_structure(self) -> None:
        if isinstance(self.names, list):
            object.__setattr__(self, "names", tuple(self.names))
        columns = self.degrees, self.prices, self.prices if self.names is None else self.names
        if not all(isinstance(c, tuple) for c in columns) or len({len(c) for c in columns}) > 1:
            raise InputError("MenuCost.degrees, prices and names must be lists of one length")
        if not all(isinstance(name, str) for name in self.names or ()):
            raise InputError("MenuCost.names must be text")

    def check_axes(self, repair_axes: int) -> None:
        for index, degree in enumerate(self.degrees):
            check_axes(degree, repair_axes, f"cost.degrees.{index}")

    def price_at(self, degree: Point) -> jax.Array:
        """Infinite if nothing on the menu reaches `degree`."""
        lowest = as_float(jnp.inf)
        for offer, price in zip(self.degrees, self.prices, strict=True):
            enough: Any = True
            for offered, used in zip(per_axis(offer, len(degree)), degree, strict=True):
                enough &= offered >= used - 1e-6
            lowest = jnp.where(enough & (price < lowest), price, lowest)
        return lowest

    def price_of(self, claim: Claim) -> Number:
        return self.price_at(claim.degree)


class CustomCost(Cost):
    """Your own price: `function(claim, **parameters)`, elementwise, written with `jax.numpy`.

    >>> def labour(claim, hourly):
    ...     return hourly * (1 + 3 * claim.degree[0] ** 2)
    >>> cost = jw.CustomCost(labour, {"hourly": 80.0})
    """

    function: Callable[..., Number] = setting()
    parameters: dict[str, Any] = part(dict, default_factory=dict)

    def check_structure(self) -> None:
        if not callable(self.function):
            raise InputError(f"CustomCost.function must be a function, not {self.function!r}")
        object.__setattr__(self, "parameters", jax.tree.map(lambda x: x * 1.0, self.parameters))

    def price_of(self, claim: Claim) -> Number:
        return self.function(claim, **self.parameters)
