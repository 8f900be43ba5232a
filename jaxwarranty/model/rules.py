"""Rules that pick a repair's degree. What the degree then does is the repair's business."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import (
    NON_NEGATIVE,
    REAL,
    UNIT,
    Number,
    Part,
    PerAxis,
    check_axes,
    number,
    per_axis,
)
from jaxwarranty.numerics.elementary import as_float

Point = tuple[Number, ...]
"""One number, or one array of numbers, for each axis."""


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
    """Picks the degree at each failure."""

    picks_degree = True

    def choose(self, failure: Failure) -> tuple[Point, Number]:
        """The degree on each repair axis, and the zone to remember."""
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

    degrees: tuple[PerAxis, ...] = number(REAL, depth=2)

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
    """degree = ratio · (c₀ + c₁ t + c₂ t² + …) at age t, clipped to the repair's range."""

    coefficients: tuple[Number, ...] = number(REAL, depth=1)
    ratio: PerAxis = number(NON_NEGATIVE, depth=1, default=1.0)

    def check_axes(self, repair_axes: int, axes: int) -> None:
        check_axes(self.ratio, repair_axes, "the repair's ratio")

    def at(self, age: Number, axes: int) -> Point:
        value = jnp.polyval(jnp.atleast_1d(as_float(self.coefficients))[::-1], as_float(age))
        return tuple(ratio * value for ratio in per_axis(self.ratio, axes))

    def choose(self, failure: Failure) -> tuple[Point, Number]:
        return self.at(failure.position[0], len(failure.gap)), failure.zone


class Zones(Rule, kind="zones"):
    """The first failure in zone i gets `degrees[i]`; every other repair is minimal.

    Zone i reaches from the corner `limits[i]` to the corner `limits[i + 1]`: an interval on one
    axis, an L-shaped band on two. A corner that lies inside an earlier one is moved out to it,
    which empties its zone, so `optimize` can move each limit freely.

    >>> replace_once = jw.Kijima2(degree=jw.Zones(limits=(1.0, 4.0), degrees=(1.0,)))
    """

    limits: tuple[PerAxis, ...] = number(NON_NEGATIVE, depth=2)
    degrees: tuple[PerAxis, ...] = number(REAL, depth=2)

    def check_structure(self) -> None:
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
        """The nested corners, one row each."""
        rows = [as_float(per_axis(limit, axes)) for limit in self.limits]
        for index in range(1, len(rows)):
            rows[index] = jnp.where(rows[index] >= rows[index - 1], rows[index], rows[index - 1])
        return jnp.stack(rows)

    def choose(self, failure: Failure) -> tuple[Point, Number]:
        position = jnp.stack(jnp.broadcast_arrays(*failure.position), axis=-1)
        beyond = jnp.any(position[..., None, :] > self.corners(len(failure.position)), axis=-1)
        zone = jnp.sum(beyond, axis=-1).astype(jnp.result_type(failure.zone))
        first = (zone > failure.zone) & (zone <= len(self.degrees))
        degrees = _look_up(self.degrees, zone - 1, len(failure.gap))
        return tuple(jnp.where(first, degree, 0.0) for degree in degrees), zone


class Coin(Rule):
    """Degree 1 with `probability`, else 0."""

    probability: Number = number(UNIT)

    def choose(self, failure: Failure) -> tuple[Point, Number]:
        return (as_float(failure.chance < self.probability),) * len(failure.gap), failure.zone
