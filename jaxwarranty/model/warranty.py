"""The four parts together."""

import math
from collections.abc import Iterator
from typing import Any

import jax

from jaxwarranty.errors import InputError
from jaxwarranty.model.cost import Claim, Cost, LinearCost
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.part import Part, part, per_axis
from jaxwarranty.model.repair import Repair, Replace
from jaxwarranty.model.rules import Point

_AXES = {1: "one axis", 2: "two axes", 3: "three axes"}


class Warranty(Part):
    """A lifetime, a coverage, a repair and a cost: a pytree that every verb takes.

    >>> warranty = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5))
    >>> warranty.repair.degree
    0.5
    """

    lifetime: Lifetime = part(Lifetime)
    coverage: Coverage = part(Coverage)
    repair: Repair = part(Repair, default=Replace())
    cost: Cost = part(Cost, default=LinearCost())

    def check_structure(self) -> None:
        if self.coverage.axes > self.lifetime.axes:
            raise InputError(
                f"the {self.coverage.kind} coverage has {_AXES[self.coverage.axes]} but the "
                f"lifetime has {_AXES[self.lifetime.axes]}; use a joint or usage-rate lifetime "
                "with every axis of the coverage, or an interval coverage"
            )
        self.repair.check_lifetime(self.lifetime)
        self.repair.check_axes(self.repair_axes, self.lifetime.axes)
        self.cost.check_axes(self.repair_axes)

    def constraints(self) -> Iterator[tuple[Any, str]]:
        if (menu := self.cost.menu) is not None:
            for degree in getattr(self.repair.rule, "degrees", ()):
                price = menu.price_at(per_axis(degree, self.repair_axes))
                yield (
                    price < math.inf,
                    "no repair in cost.degrees reaches the repair's degree; add one",
                )

    @property
    def repair_axes(self) -> int:
        """How many degrees a repair has."""
        return self.lifetime.repair_axes

    @property
    def components(self) -> "dict[str, Warranty]":
        """Itself, with no name: a `System` of one."""
        return {"": self}

    @property
    def competes(self) -> bool:
        """See `System`."""
        return False

    @property
    def claim_limit(self) -> int | None:
        """The claim at which the cover ends, if any does."""
        return 1 if self.cost.ends_cover else self.coverage.max_claims

    def charge(self, position: Point, gap: Point, degree: Point, wear: Point) -> jax.Array:
        """The present value of a claim. `position` and `gap` have all the lifetime's axes."""
        covered = gap if self.coverage.renewing else position
        share = self.coverage.share_used(*covered[: self.coverage.axes])
        usage = position[1] if len(position) > 1 else 0.0
        return self.cost.present_value(Claim(position[0], usage, degree, wear, share))
