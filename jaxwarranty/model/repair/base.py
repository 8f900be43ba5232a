"""What a repair does to the item. Degree 1 is as good as new; degree 0 is minimal."""

import math
from typing import ClassVar

import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import (
    POSITIVE,
    REAL,
    UNIT,
    Number,
    Part,
    PerAxis,
    check_axes,
    number,
    setting,
)
from jaxwarranty.model.rules import ByAge, ByClaim, Coin, Failure, Point, Rule


class Repair(Part):
    """An effect on the item, with a rule that picks its degree.

    After a repair the item has a virtual age v and a scale s on each axis, and its next gap
    exceeds x with probability S(v + x / s) / S(v). The hooks below act on one axis.
    """

    max_degree: ClassVar[float] = 1.0

    @property
    def rule(self) -> Rule:
        degree = vars(self)["degree"]
        return degree if isinstance(degree, Rule) else ByClaim((degree,))

    def check_axes(self, repair_axes: int, axes: int) -> None:
        """Raise unless the repair suits a lifetime with these numbers of axes."""
        for name in ("degree", "gain"):
            check_axes(vars(self).get(name), repair_axes, f"repair.{name}")
        self.rule.check_axes(repair_axes, axes)

    def clip(self, degree: Number) -> Number:
        # `where`, because `clip` halves the gradient at the ends, where optima often sit.
        return jnp.where(
            degree < 0, 0.0, jnp.where(degree > self.max_degree, self.max_degree, degree)
        )

    def choose(self, failure: Failure) -> tuple[Point, Number]:
        """The degree on each repair axis, and the zone to remember."""
        degrees, zone = self.rule.choose(failure)
        return tuple(map(self.clip, degrees)), zone

    def wear(self, virtual: Number, gap: Number) -> Number:
        """The virtual age that a repair of degree 1 would remove."""
        return virtual + gap

    def next_virtual(self, virtual: Number, gap: Number, degree: Number) -> Number:
        return virtual + gap - degree * self.wear(virtual, gap)

    def next_scale(self, scale: Number, degree: Number) -> Number:
        return scale


class VirtualAge(Repair):
    """Takes back virtual age, and leaves the scale alone."""


class GapScaling(Repair):
    """Starts the item anew with a rescaled lifetime."""

    max_degree = math.inf

    def next_virtual(self, virtual: Number, gap: Number, degree: Number) -> Number:
        return jnp.zeros_like(gap)

    def next_scale(self, scale: Number, degree: Number) -> Number:
        return scale * degree


class Replace(GapScaling, kind="replace"):
    """A new item at every failure: the renewal process. Charged at degree 1."""

    @property
    def rule(self) -> Rule:
        return ByClaim((1.0,))


class Minimal(VirtualAge, kind="minimal"):
    """As bad as old: the next failure is a new item's, given that it lies beyond this one."""

    @property
    def rule(self) -> Rule:
        return ByClaim((0.0,))


class Kijima1(VirtualAge, kind="kijima-1"):
    """Removes a share of the last gap: v ← v + (1 − degree) · gap."""

    degree: PerAxis | Rule = number(UNIT, depth=1, rule=True)

    def wear(self, virtual: Number, gap: Number) -> Number:
        return gap


class Kijima2(VirtualAge, kind="kijima-2"):
    """Removes a share of all the virtual age: v ← (1 − degree) · (v + gap)."""

    degree: PerAxis | Rule = number(UNIT, depth=1, rule=True)


class BrownProschan(VirtualAge, kind="brown-proschan"):
    """Replaces with `probability` (charged at degree 1), else repairs minimally (degree 0)."""

    probability: Number = number(UNIT)

    @property
    def rule(self) -> Rule:
        return Coin(self.probability)


class QuasiRenewal(GapScaling, kind="quasi-renewal"):
    """Each gap's scale is `degree` times the one before (Samatlı's static policy).

    Below 1 the gaps have a finite sum, so an item may fail without end inside the coverage.
    """

    degree: PerAxis | Rule = number(POSITIVE, depth=1, rule=True)

    def check_structure(self) -> None:
        if isinstance(self.degree, Rule) and not isinstance(self.degree, ByClaim | ByAge):
            raise InputError(
                "QuasiRenewal.degree takes by-claim or by-age rules only, since it has no "
                "minimal repair; use kijima-1 or kijima-2"
            )


class Improved(GapScaling, kind="improved"):
    """The first claim scales the gaps by `gain` and is charged at it; later ones use `degree`."""

    gain: PerAxis = number(POSITIVE, depth=1)
    degree: PerAxis = number(POSITIVE, depth=1, default=1.0)

    @property
    def rule(self) -> Rule:
        return ByClaim((self.gain, self.degree))


class Dynamic(GapScaling, kind="dynamic"):
    """After a failure at age t, the next gap's scale is ratio · (c₀ + c₁ t + …) times a new item's.

    Samatlı's first two-axis policy has ratio 1; her second has (1, mean usage / mean age).
    """

    coefficients: tuple[Number, ...] = number(REAL, depth=1)
    ratio: PerAxis = number(POSITIVE, depth=1, default=1.0)

    @property
    def rule(self) -> Rule:
        return ByAge(self.coefficients, self.ratio)

    def next_scale(self, scale: Number, degree: Number) -> Number:
        return degree


class OneAxisRepair(Repair):
    """Reshapes the hazard itself, so the item's state is more than a virtual age and a scale."""

    def check_axes(self, repair_axes: int, axes: int) -> None:
        if repair_axes > 1:
            raise InputError(f"the {self.kind} repair needs a one-axis or usage-rate lifetime")
        super().check_axes(repair_axes, axes)


class IntensityReduction(OneAxisRepair, kind="intensity-reduction"):
    """After a repair at T, λ(t) ← (1 − degree) · λ(t) + degree · h(t − T).

    Varnosafaderani's equation 3.64.
    """

    degree: Number | Rule = number(UNIT, rule=True)


class Phases(Rule, kind="phases"):
    """For `BathtubRepair`: the first failure in the falling phase gets `early`, the first after it
    gets `late`, and the rest are minimal. Varnosafaderani's Strategy II; Strategy I has `late` 0.
    """

    early: Number = number(UNIT)
    late: Number = number(UNIT, default=0.0)


class BathtubRepair(OneAxisRepair, kind="bathtub-repair"):
    """Moves the modified age A toward the end a₁ of a `Bathtub` lifetime's falling phase.

    A ← A + degree · (a₁ − A). A repair before a₁ also delays wear-out by the age that it adds
    (Varnosafaderani's equations 4.19 and 4.22). With `since_last`, a repair after a₁ removes a
    share of the age gained since the last repair only (4.32).
    """

    degree: Number | Rule = number(UNIT, rule=True)
    since_last: bool = setting(default=False)

    def check_structure(self) -> None:
        if not isinstance(self.since_last, bool):
            raise InputError(f"since_last must be true or false, not {self.since_last!r}")
