"""Rules that pick a repair's degree. What the degree then does is the repair's business."""

from collections.abc import Collection
from contextlib import nullcontext
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.part import (
    NON_NEGATIVE,
    REAL,
    UNIT,
    Number,
    Part,
    PerAxis,
    check_axes,
    number,
    part,
    per_axis,
    setting,
)
from jaxwarranty.numerics.elementary import CONTINUOUS, as_float

Point = tuple[Number, ...]
"""One number, or one array of numbers, for each axis."""

STATE = ("number", "age", "position", "virtual", "gap")
"""What a rule may read with no chance and no memory of its own."""


class Failure(NamedTuple):
    """What is known when a degree is picked. All arrays have one shape."""

    number: Number
    """1 at the first claim."""
    position: Point
    """Age, usage and cycles since the sale. Includes the usage of a usage-rate item."""
    virtual: Point
    """Virtual age on each repair axis just after the previous repair."""
    gap: Point
    """Time since the previous repair, on each repair axis."""
    zone: Number
    """The rule's memory: what it returned at the previous claim, 0 at first."""
    chance: Number
    """A uniform random number."""


class Rule(Part):
    """Picks the degree at each failure.

    A subclass gives `choose`, which is all that `simulate` needs. For `solve` it also declares
    what the degree `reads` of the `Failure`: any of "number", "age", "position", "virtual" and
    "gap"; or "chance" with a `lottery`; or "zone" with `zone_degrees` and `corners`. The grid
    searches it for jumps in what it reads, unless it declares that it is `continuous`.
    """

    picks_degree = True
    reads: ClassVar[Collection[str] | None] = None
    continuous: ClassVar[bool] = False
    premises: ClassVar = {
        "reads": ("choose",),
        "continuous": ("choose", "at"),
        "settles_at": ("choose", "at"),
        "is_settled": ("choose", "at"),
        "lottery": ("choose",),
        "zone_degrees": ("choose",),
    }

    def choose(self, failure: Failure) -> tuple[Point, Number]:
        """The degree on each repair axis, and the zone to remember."""
        raise NotImplementedError

    def reads_only(self, *names: str) -> bool:
        """Whether the degree is declared to depend on nothing but these."""
        return self.reads is not None and set(self.reads) <= set(names)

    @property
    def settles_at(self) -> int | None:
        """The claim from which every repair has one and the same degree, if that is known."""
        return 1 if self.reads_only() else None

    def is_settled(self, claims: Number, zone: Number) -> Any:
        """Whether every later repair of an item with this past gets the same degree."""
        return self.settles_at is not None and claims >= self.settles_at

    @property
    def lottery(self) -> tuple[tuple[Number, float], ...] | None:
        """For a degree that depends on chance alone: each probability, with its degree."""
        return None

    @property
    def zone_degrees(self) -> tuple[PerAxis, ...] | None:
        """For a rule that repairs minimally but for the first failure in each zone: its degree."""
        return None

    @property
    def repeats_in_zone(self) -> bool:
        """Whether the later failures in a zone get its degree too."""
        return False

    def corners(self, axes: int) -> jax.Array:
        """The nested corners that bound the zones, shaped (zones + 1, axes)."""
        raise NotImplementedError

    def check_axes(self, repair_axes: int, axes: int) -> None:
        """Raise unless the rule suits a lifetime with these numbers of axes."""


def _as_list(values: Any, name: str) -> None:
    if not isinstance(values, tuple):
        raise InputError(f"{name} must be a list, not {values!r}")


def _look_up(degrees: tuple[PerAxis, ...], index: Number, axes: int) -> Point:
    table = as_float([per_axis(degree, axes) for degree in degrees])
    return tuple(table[jnp.clip(index, 0, len(degrees) - 1), axis] for axis in range(axes))


class ByClaim(Rule, kind="by-claim"):
    """The k-th claim gets `degrees[k − 1]`; the last entry serves all later claims.

    >>> overhaul_once = jw.Kijima2(degree=jw.ByClaim(degrees=(0.8, 0.0)))
    """

    reads = ("number",)
    degrees: tuple[PerAxis, ...] = number(REAL, depth=2)

    @property
    def settles_at(self) -> int:
        return len(self.degrees)

    def check_structure(self) -> None:
        _as_list(self.degrees, "ByClaim.degrees")

    def check_axes(self, repair_axes: int, axes: int) -> None:
        for index, degree in enumerate(self.degrees):
            check_axes(degree, repair_axes, f"repair.degree.degrees.{index}")

    def at(self, number: Number, axes: int) -> Point:
        if len(self.degrees) == 1:
            return per_axis(self.degrees[0], axes)
        return _look_up(self.degrees, number - 1, axes)

    def choose(self, failure: Failure) -> tuple[Point, Number]:
        return self.at(failure.number, len(failure.gap)), failure.zone


class ByAge(Rule, kind="by-age"):
    """The degree follows the age t at the failure: ratio · (c₀ + c₁ t + c₂ t² + …).

    It is clipped to the repair's range.
    """

    reads = ("age",)
    continuous = True
    coefficients: tuple[Number, ...] = number(REAL, series=True)
    ratio: PerAxis = number(NON_NEGATIVE, depth=1, default=1.0)

    def check_axes(self, repair_axes: int, axes: int) -> None:
        check_axes(self.ratio, repair_axes, "the repair's ratio")

    def at(self, age: Number, axes: int) -> Point:
        value = jnp.polyval(jnp.atleast_1d(as_float(self.coefficients))[::-1], as_float(age))
        return tuple(ratio * value for ratio in per_axis(self.ratio, axes))

    def choose(self, failure: Failure) -> tuple[Point, Number]:
        return self.at(failure.position[0], len(failure.gap)), failure.zone


class Zones(Rule, kind="zones"):
    """The first failure in zone i, or `every` one, gets `degrees[i]`; other repairs are minimal.

    Zone i reaches from the corner `limits[i]` to the corner `limits[i + 1]`: an interval on one
    axis, an L-shaped band on two. A corner that lies inside an earlier one is moved out to it,
    which empties its zone, so `optimize` can move each limit freely.

    >>> replace_once = jw.Kijima2(degree=jw.Zones(limits=(1.0, 4.0), degrees=(1.0,)))
    >>> replace_early = jw.Kijima2(degree=jw.Zones((0.0, 2.0), degrees=(1.0,), every=True))
    """

    reads = ("position", "zone")
    limits: tuple[PerAxis, ...] = number(NON_NEGATIVE, depth=2)
    degrees: tuple[PerAxis, ...] = number(REAL, depth=2)
    every: bool = setting(default=False, kw_only=True)

    @property
    def zone_degrees(self) -> tuple[PerAxis, ...]:
        return self.degrees

    @property
    def repeats_in_zone(self) -> bool:
        return self.every

    def is_settled(self, claims: Number, zone: Number) -> Any:
        return zone >= len(self.degrees) + self.every

    def check_structure(self) -> None:
        if not isinstance(self.every, bool):
            raise InputError(f"Zones.every must be true or false, not {self.every!r}")
        _as_list(self.limits, "Zones.limits")
        _as_list(self.degrees, "Zones.degrees")
        if len(self.limits) != len(self.degrees) + 1:
            raise InputError("Zones.limits needs one entry more than Zones.degrees")

    def check_axes(self, repair_axes: int, axes: int) -> None:
        for index, degree in enumerate(self.degrees):
            check_axes(degree, repair_axes, f"repair.degree.degrees.{index}")
        for index, limit in enumerate(self.limits):
            if (len(limit) if isinstance(limit, tuple) else 1) != axes:
                raise InputError(
                    f"repair.degree.limits.{index} needs one number for each of the lifetime's "
                    f"{axes} axes"
                )

    def corners(self, axes: int) -> jax.Array:
        rows = [as_float(per_axis(limit, axes)) for limit in self.limits]
        for index in range(1, len(rows)):
            rows[index] = jnp.where(rows[index] >= rows[index - 1], rows[index], rows[index - 1])
        return jnp.stack(rows)

    def choose(self, failure: Failure) -> tuple[Point, Number]:
        position = jnp.stack(jnp.broadcast_arrays(*failure.position), axis=-1)
        beyond = jnp.any(position[..., None, :] > self.corners(len(failure.position)), axis=-1)
        zone = jnp.sum(beyond, axis=-1).astype(jnp.result_type(failure.zone))
        chosen = (zone > (0 if self.every else failure.zone)) & (zone <= len(self.degrees))
        degrees = _look_up(self.degrees, zone - 1, len(failure.gap))
        return tuple(jnp.where(chosen, degree, 0.0) for degree in degrees), zone


class RandomDegree(Rule, kind="random-degree"):
    """Each repair draws its degree afresh from `distribution`, and uses it on every axis.

    It is clipped to the repair's range.

    >>> uneven = jw.Kijima2(degree=jw.RandomDegree(jw.Uniform(0.2, 0.9)))
    """

    reads = ("chance",)
    distribution: Univariate = part(Univariate)

    def check_structure(self) -> None:
        if self.distribution.traits or self.distribution.may_never_fail:
            raise InputError(
                "RandomDegree.distribution must be a plain one-axis lifetime whose values are all "
                "finite, such as uniform or lognormal"
            )

    def choose(self, failure: Failure) -> tuple[Point, Number]:
        with nullcontext() if self.distribution.has_plateau else jax.named_scope(CONTINUOUS):
            degree = self.distribution.inverse_hazard(-jnp.log1p(-as_float(failure.chance)))
        return (degree,) * len(failure.gap), failure.zone


class Coin(Rule):
    """Degree 1 with `probability`, else 0."""

    reads = ("chance",)
    probability: Number = number(UNIT)

    @property
    def lottery(self) -> tuple[tuple[Number, float], ...]:
        return (self.probability, 1.0), (1 - self.probability, 0.0)

    def choose(self, failure: Failure) -> tuple[Point, Number]:
        return (as_float(failure.chance < self.probability),) * len(failure.gap), failure.zone
