"""Repairs that start the item anew, with a rescaled lifetime."""

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import POSITIVE, REAL, Number, PerAxis, number
from jaxwarranty.model.repair.base import GapScaling
from jaxwarranty.model.rules import ByAge, ByClaim, Rule


class Replace(GapScaling, kind="replace"):
    """A new item at every failure: the renewal process. Charged at degree 1."""

    as_new = True

    @property
    def rule(self) -> Rule:
        return ByClaim((1.0,))


class QuasiRenewal(GapScaling, kind="quasi-renewal"):
    """Each gap's scale is `degree` times the one before (Samatlı's static policy).

    Below 1 the gaps have a finite sum, so an item may fail without end inside the coverage.
    """

    degree: PerAxis | Rule = number(POSITIVE, depth=1, rule=True)

    def check_structure(self) -> None:
        if {"zone", "phase"} & set(self.rule.reads or ()) or self.rule.lottery:
            raise InputError(
                "QuasiRenewal.degree takes by-claim, by-age or random-degree rules only, since it "
                "has no minimal repair; use kijima-1 or kijima-2"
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

    forgets_scale = True
    coefficients: tuple[Number, ...] = number(REAL, series=True)
    ratio: PerAxis = number(POSITIVE, depth=1, default=1.0)

    @property
    def rule(self) -> Rule:
        return ByAge(self.coefficients, self.ratio)

    def next_scale(self, scale: Number, degree: Number) -> Number:
        return degree
