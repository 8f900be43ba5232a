"""The parts together."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.claim import Claim
from jaxwarranty.model.cost import Cost, LinearCost
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.part import Number, Part, part, per_axis
from jaxwarranty.model.repair import Repair, Replace
from jaxwarranty.model.repair_time import RepairTime
from jaxwarranty.model.rules import Point

_AXES = {1: "one axis", 2: "two axes", 3: "three axes"}


class Warranty(Part):
    """What `solve` and the other functions take: a lifetime, a coverage, a repair and a cost.

    By default each failure is replaced, and costs 1. It may also have a schedule of `maintenance`,
    and a `repair_time`.

    >>> warranty = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5))
    >>> warranty.repair.degree
    0.5
    """

    lifetime: Lifetime = part(Lifetime)
    coverage: Coverage = part(Coverage)
    repair: Repair = part(Repair, default=Replace())
    cost: Cost = part(Cost, default=LinearCost())
    maintenance: Maintenance | None = part(Maintenance, default=None)
    repair_time: RepairTime | None = part(RepairTime, default=None)

    def check_structure(self) -> None:
        for coverage in (self.coverage, self.coverage.after):
            if coverage is not None and coverage.axes > self.lifetime.axes:
                raise InputError(
                    f"the {coverage.kind} coverage has {_AXES[coverage.axes]} but the lifetime "
                    f"has {_AXES[self.lifetime.axes]}; use a joint or usage-rate lifetime with "
                    "every axis of the coverage, or an interval coverage"
                )
        if self.maintenance is not None:
            self._check_maintenance(self.maintenance)
        self.repair.check_lifetime(self.lifetime)
        self.repair.check_axes(self.repair_axes, self.lifetime.axes)
        self.cost.check_axes(self.repair_axes)

    def _check_maintenance(self, maintenance: Maintenance) -> None:
        maintenance.check_axes(self.repair_axes)
        if self.repair_axes > 1 and (self.lifetime.may_never_fail or maintenance.may_skip):
            raise InputError(
                "maintenance on a joint lifetime needs items that all fail in the end, and skips "
                "no service; use a one-axis, usage-rate or accelerated lifetime"
            )
        if maintenance.follows_usage and not self.lifetime.has_rate:
            raise InputError(
                "maintenance.usage needs a usage-rate or accelerated lifetime; use one, or "
                "give the interval as an age"
            )
        if self.repair.reshapes_hazard:
            raise InputError(
                f"a service takes back virtual age, which the {self.repair.kind} repair does not "
                "follow; use kijima-1 or kijima-2 at failures"
            )
        if any(x is not None and x.renewing for x in (self.coverage, self.coverage.after)):
            raise InputError("maintenance needs a cover of fixed length; set renewing to false")

    def constraints(self) -> Iterator[tuple[Any, str]]:
        for where, priced in (("", self), ("maintenance.", self.maintenance)):
            if priced is not None and (menu := priced.cost.menu) is not None:
                for degree in getattr(priced.repair.rule, "degrees", ()):
                    price = menu.price_at(per_axis(degree, self.repair_axes))
                    yield (
                        price < math.inf,
                        f"no repair in {where}cost.degrees reaches the repair's degree; add one",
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

    @property
    def extras(self) -> tuple[str, ...]:
        """What it has beyond failures that are repaired at once and paid for alike, in words."""
        present = {
            "maintenance": self.maintenance is not None,
            "repair time": self.repair_time is not None,
            "an extended cover": self.coverage.after is not None,
            "a deductible or cap": not self.cost.pays_in_full,
            "a cost by the claim's number": self.cost_reads("number"),
        }
        return tuple(name for name, has in present.items() if has)

    @property
    def linear_in(self) -> tuple[str, ...]:
        """Fields of `cost` such that the whole cost is a sum of their numbers times factors."""
        alone = self.maintenance is None and self.repair_time is None
        return self.cost.linear_in if alone and self.cost.pays_in_full else ()

    def cost_reads(self, name: str) -> bool:
        """Whether a claim's price depends on its "number", or on its "share_used"."""
        return self.cost.depends_on(name, self.repair_axes)

    def claim(
        self, position: Point, gap: Point, degree: Point, wear: Point, number: Number = 1
    ) -> Claim:
        """What a cost is told. `position` and `gap` have all the lifetime's axes."""
        share = self.coverage.share_priced(*(gap if self.coverage.renewing else position))
        usage = position[1] if len(position) > 1 else 0.0
        return Claim(position[0], usage, degree, wear, share, number=number)

    def downtime_charge(self, age: Number, duration: Number | None = None) -> Number:
        """The present value of a claim's downtime, which by default has the mean duration."""
        if self.repair_time is None:
            return 0.0
        duration = self.repair_time.mean if duration is None else duration
        return self.repair_time.price * duration * jnp.exp(-self.cost.calendar_discount * age)

    def charge(
        self, position: Point, gap: Point, degree: Point, wear: Point, number: Number = 1
    ) -> jax.Array:
        """The mean present value of a claim, with its downtime, if no earlier repair delayed it."""
        value = self.cost.present_value(self.claim(position, gap, degree, wear, number))
        return value if self.repair_time is None else value + self.downtime_charge(position[0])
