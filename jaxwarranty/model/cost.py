"""What a claim costs."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.claim import Claim, reads
from jaxwarranty.model.part import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Number,
    Part,
    PerAxis,
    Range,
    as_parameters,
    check_axes,
    number,
    part,
    per_axis,
    setting,
)
from jaxwarranty.model.rules import Point
from jaxwarranty.numerics.elementary import as_float, power
from jaxwarranty.numerics.layers import layer_moment

_DEGREE_ROUNDING = 1e-6
"""Above the rounding of a 32-bit degree, so that a repair on the menu reaches its own degree."""


class Cost(Part):
    """A price for each claim. A subclass gives `price_of`. For an item sold today, a claim at
    age t has the present value

    price · exp((age_trend + inflation − discount_rate) · t).

    `age_trend` follows the item's age and `inflation` the calendar; they differ in a forecast.
    With `variation`, the amount paid is that value times a gamma factor of mean 1 and this
    standard deviation, drawn afresh for each claim.

    The customer pays the `deductible` of each claim, and `cap` is the most that is paid for one.
    Both are fixed sums: they act after the trends and the gamma factor, and before the discount.

    Facts for the solvers:
        ends_cover: the first claim is the last.
        ignores_wear: the price does not depend on the claim's `wear`.
        continuous: the price has no jump in anything but the claim's `number`.
        reads: which of the claim's `number` and `share_used` it depends on; None to find out.
        linear_in: fields such that the price is a sum of their numbers, each times a factor.
    """

    ends_cover: ClassVar[bool] = False
    ignores_wear: ClassVar[bool] = False
    continuous: ClassVar[bool] = False
    reads: ClassVar[tuple[str, ...] | None] = None
    linear_in: ClassVar[tuple[str, ...]] = ()
    premises: ClassVar = dict.fromkeys(
        ("ignores_wear", "continuous", "reads", "linear_in", "taper", "menu"),
        ("price_of", "present_value"),
    )
    discount_rate: Number = number(NON_NEGATIVE, default=0.0, kw_only=True)
    variation: Number | None = number(NON_NEGATIVE, default=None, kw_only=True)
    age_trend: Number | None = number(REAL, default=None, kw_only=True)
    inflation: Number | None = number(REAL, default=None, kw_only=True)
    deductible: Number | None = number(NON_NEGATIVE, default=None, kw_only=True)
    cap: Number | None = number(NON_NEGATIVE, default=None, kw_only=True)

    def price_of(self, claim: Claim) -> Number:
        """The mean price of a claim, elementwise."""
        raise NotImplementedError

    @property
    def net_discount(self) -> Number:
        """The rate at which a claim's present value falls with its age."""
        return self.discount_rate - sum(
            rate for rate in (self.age_trend, self.inflation) if rate is not None
        )

    @property
    def calendar_discount(self) -> Number:
        """The rate at which it falls with a delay in which the item does not age."""
        return self.discount_rate - (0.0 if self.inflation is None else self.inflation)

    @property
    def pays_in_full(self) -> bool:
        """Whether there is neither a deductible nor a cap."""
        return self.deductible is None and self.cap is None

    def depends_on(self, name: str, axes: int = 1) -> bool:
        """Whether the price depends on the claim's "number", or on its "share_used"."""
        return reads(self.present_value, name, axes) if self.reads is None else name in self.reads

    def present_value(self, claim: Claim) -> jax.Array:
        """The mean of what is paid for a claim."""
        if not self.pays_in_full:
            return self._layer(claim, 1.0, self.variation, 1)
        return as_float(self.price_of(claim) * jnp.exp(-self.net_discount * as_float(claim.age)))

    def mean_square(self, claim: Claim) -> jax.Array:
        """The mean of its square."""
        if not self.pays_in_full:
            return self._layer(claim, 1.0, self.variation, 2)
        spread = 1.0 if self.variation is None else 1 + self.variation**2
        return spread * self.present_value(claim) ** 2

    def paid(self, claim: Claim, factor: Number) -> jax.Array:
        """What is paid for a claim that drew this gamma `factor`."""
        if not self.pays_in_full:
            return self._layer(claim, factor, None, 1)
        return self.present_value(claim) * factor

    def _layer(
        self, claim: Claim, factor: Number, variation: Number | None, order: int
    ) -> jax.Array:
        amount, age = factor * self.price_of(claim), as_float(claim.age)
        if self.age_trend is not None or self.inflation is not None:
            amount = amount * jnp.exp((self.discount_rate - self.net_discount) * age)
        moment = layer_moment(as_float(amount), variation, self.deductible, self.cap, order)
        return moment * jnp.exp(-order * self.discount_rate * age)

    @property
    def menu(self) -> "MenuCost | None":
        """The repairs on offer, if only some degrees can be bought."""
        return None

    def _terms_of_payment(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Cost)}

    def taper(self) -> "tuple[Cost, Number] | None":
        """For a price that falls evenly to 0: the full price, and the share used when it starts."""
        return None

    def check_axes(self, repair_axes: int) -> None:
        for name, value in vars(self).items():
            if name != "parameters":
                check_axes(value, repair_axes, f"cost.{name}")


class LinearCost(Cost, kind="linear"):
    """Free repair: a claim costs fixed + Σ per_degree · degree, summed over the repair axes.

    A single `per_degree` on two axes is charged on each of them.
    """

    ignores_wear = continuous = True
    reads: ClassVar[tuple[str, ...]] = ()
    linear_in = ("fixed", "per_degree")
    fixed: Number = number(NON_NEGATIVE, default=1.0)
    per_degree: PerAxis = number(NON_NEGATIVE, depth=1, default=0.0)

    def price_of(self, claim: Claim) -> Number:
        prices = per_axis(self.per_degree, len(claim.degree))
        return self.fixed + sum(p * degree for p, degree in zip(prices, claim.degree, strict=True))


class ProRataCost(LinearCost, kind="pro-rata"):
    """The linear cost times min(1, (1 − share of the cover used) / (1 − free)).

    `free` is the share of the cover with free repair before the pro-rata part starts.
    """

    ignores_wear = continuous = True
    reads = ("share_used",)
    linear_in = ("fixed", "per_degree")
    free: Number = number(Range(0.0, 1.0, high_included=False), default=0.0)

    def price_of(self, claim: Claim) -> Number:
        share = (1 - claim.share_used) / (1 - self.free)
        return super().price_of(claim) * jnp.minimum(share, 1.0)

    def taper(self) -> tuple[Cost, Number]:
        return LinearCost(self.fixed, self.per_degree, **self._terms_of_payment()), self.free


class Rebate(Cost, kind="rebate"):
    """Refunds `price` at the first failure, which ends the cover."""

    ends_cover = continuous = True
    reads: ClassVar[tuple[str, ...]] = ()
    linear_in = ("price",)
    price: Number = number(NON_NEGATIVE)

    def price_of(self, claim: Claim) -> Number:
        return self.price


class PartialRebate(Rebate, kind="partial-rebate"):
    """Refunds price · (1 − share of the cover used) at the first failure, which ends the cover."""

    continuous = True
    reads = ("share_used",)
    linear_in = ("price",)

    def price_of(self, claim: Claim) -> Number:
        return self.price * (1 - claim.share_used)

    def taper(self) -> tuple[Cost, Number]:
        return Rebate(self.price, **self._terms_of_payment()), 0.0


class PowerCost(Cost, kind="power"):
    """Varnosafaderani's costs 5.4 to 5.8, for a claim at age t:

    fixed + per_age · t^age_power
    + Σ degree^degree_power · (per_degree + per_degree_age · t^m + per_wear · wear^m)

    where m is `wear_power`, and wear is the virtual age that a perfect repair would remove.
    """

    continuous = True
    reads = ()
    linear_in = ("fixed", "per_age", "per_degree", "per_degree_age", "per_wear")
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

    ignores_wear = True
    reads = ()
    degrees: tuple[PerAxis, ...] = number(NON_NEGATIVE, depth=2)
    prices: tuple[Number, ...] = number(NON_NEGATIVE, depth=1)
    names: tuple[str, ...] | None = setting(default=None)

    @property
    def menu(self) -> "MenuCost":
        return self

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
                enough &= offered >= used - _DEGREE_ROUNDING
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
    parameters: dict[str, Any] = part(object, default_factory=dict)

    def check_structure(self) -> None:
        if not callable(self.function):
            raise InputError(f"CustomCost.function must be a function, not {self.function!r}")
        object.__setattr__(self, "parameters", as_parameters(self.parameters, "CustomCost"))

    def price_of(self, claim: Claim) -> Number:
        return self.function(claim, **self.parameters)
