"""What every repair offers, and the facts that it declares to the solvers."""

import dataclasses
import math
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.part import Number, Part, check_axes
from jaxwarranty.model.rules import ByClaim, Failure, Point, Rule
from jaxwarranty.model.traits import Traits
from jaxwarranty.numerics.elementary import CONTINUOUS


class Logbook(NamedTuple):
    """What is kept of an item under maintenance, repair time or an extended cover.

    Attributes:
        services: how many it has had.
        renewed: its age at the last service, or repair that restarted the wait for one.
        downtime: the time that it has spent in repair.
        unpaid: how many of its failures fell in the cover that comes before.
        extended: whether that cover has ended.
        older: on each axis, what is left of the virtual age that the last service left; None
            unless services count from there.
        open_since: on each usage axis of a serviced joint lifetime, the age over which usage has
            grown that is not yet in the position; else None.
    """

    services: Any
    renewed: Any
    downtime: Any
    unpaid: Any
    extended: Any
    older: Point | None = None
    open_since: Point | None = None


class Item(NamedTuple):
    """Items just after their last repair or service, or their sale.

    Points have the repair's axes.

    Attributes:
        survived: how far the item is known to have run since then without failing.
        claims: how many failures it has had, paid for or not.
        memory: whatever else the repair needs.
    """

    position: Point
    virtual: Point
    scale: Point
    survived: Point
    claims: Any
    zone: Any
    traits: Traits
    memory: Any = ()
    logbook: Logbook | None = None

    def virtual_after(self, gap: Point) -> Point:
        """v + gap / s on each axis."""
        axes = zip(self.virtual, gap, self.scale, strict=True)
        return tuple(v + jnp.where(x > 0, x / s, 0.0) for v, x, s in axes)


class Mended(NamedTuple):
    """A repair's outcome. `forgot` tells if the item's memory was too short for its history."""

    item: Item
    degree: Point
    wear: Point
    forgot: jax.Array | bool = False


Removes: TypeAlias = Literal["last gap", "virtual age"] | None

_OVERRULING = ("choose", "mend", "hazard_ahead")
_VIRTUAL_AGE = ("wear", "next_virtual")
_EVERYTHING = (*_OVERRULING, *_VIRTUAL_AGE, "next_scale", "rule", "clip")


class Repair(Part):
    """An effect on the item, with a rule that picks its degree.

    After a repair the item has a virtual age v and a scale s on each axis, and its next gap
    exceeds x with probability S(v + x / s) / S(v). The hooks below act on one axis.

    Facts for the solvers:
        follows_rule: the rule's degree and the hooks `wear`, `next_virtual` and `next_scale` say
            all that the repair does.
        renews: the virtual age after a repair is 0.
        removes: the virtual age falls by the degree times the "last gap" or the "virtual age".
        compounds_scale: s ← s · degree.
        forgets_scale: the next scale depends on the degree alone.
        as_new, as_old: every repair is a replacement; every repair is minimal.
        smooth: its own `hazard_ahead` is as smooth as the lifetime's own hazard.
    """

    max_degree: ClassVar[float] = 1.0
    follows_rule: ClassVar[bool] = False
    renews: ClassVar[bool] = False
    removes: ClassVar[Removes] = None
    compounds_scale: ClassVar[bool] = False
    forgets_scale: ClassVar[bool] = False
    as_new: ClassVar[bool] = False
    as_old: ClassVar[bool] = False
    smooth: ClassVar[bool] = False
    premises: ClassVar = {
        "follows_rule": _OVERRULING,
        "renews": ("next_virtual",),
        "removes": _VIRTUAL_AGE,
        "compounds_scale": ("next_scale",),
        "forgets_scale": ("next_scale",),
        "as_new": _EVERYTHING,
        "as_old": _EVERYTHING,
        "smooth": ("hazard_ahead",),
    }

    @property
    def keeps_scale(self) -> bool:
        """Whether the scale stays 1 throughout."""
        return self.as_new or type(self).next_scale is Repair.next_scale

    @property
    def reshapes_hazard(self) -> bool:
        """Whether the next gap depends on more than a virtual age and a scale."""
        return type(self).hazard_ahead is not Repair.hazard_ahead

    def with_degree(self, degree: Any) -> Self:
        """The same repair at another degree, or under a rule."""
        changes: dict[str, Any] = {"degree": degree}
        return dataclasses.replace(self, **changes)

    @property
    def rule(self) -> Rule:
        degree = vars(self)["degree"]
        return degree if isinstance(degree, Rule) else ByClaim((degree,))

    def check_axes(self, repair_axes: int, axes: int) -> None:
        """Raise unless the repair suits a lifetime with these numbers of axes."""
        for name in ("degree", "gain"):
            check_axes(vars(self).get(name), repair_axes, f"repair.{name}")
        self.rule.check_axes(repair_axes, axes)

    def check_lifetime(self, lifetime: Lifetime) -> None:
        """Raise unless the repair can act on this lifetime."""
        if "phase" in (self.rule.reads or ()):
            raise InputError("the phases rule belongs to the bathtub-repair; use zones instead")

    @jax.named_scope(CONTINUOUS)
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

    def first_memory(self, item: Item, slots: int) -> Any:
        """A new item's `memory`, with room for `slots` past repairs if it needs them."""
        return ()

    def hazard_ahead(self, lifetime: Lifetime, item: Item, gap: Point) -> jax.Array:
        """−log P(the next gap exceeds `gap` on every axis), up to a constant."""
        return -lifetime.log_survival(*item.virtual_after(gap))

    def mend(self, lifetime: Lifetime, item: Item, failure: Failure) -> Mended:
        """The item's virtual age, scale, zone and memory after this failure's repair."""
        degree, zone = self.choose(failure)
        virtual = tuple(map(self.next_virtual, item.virtual, failure.gap, degree))
        scale = tuple(map(self.next_scale, item.scale, degree))
        wear = tuple(map(self.wear, item.virtual, failure.gap))
        return Mended(item._replace(virtual=virtual, scale=scale, zone=zone), degree, wear)


class VirtualAge(Repair):
    """Takes back virtual age, and leaves the scale alone.

    A repair of your own subclasses it, and gives `wear` or `next_virtual`.
    """

    follows_rule = True
    removes: ClassVar[Removes] = "virtual age"


class GapScaling(Repair):
    """Starts the item anew with a rescaled lifetime.

    A repair of your own subclasses it, and gives `next_scale`.
    """

    max_degree = math.inf
    follows_rule = renews = compounds_scale = True

    def next_virtual(self, virtual: Number, gap: Number, degree: Number) -> Number:
        return jnp.zeros_like(gap)

    def next_scale(self, scale: Number, degree: Number) -> Number:
        return scale * degree


class OneAxisRepair(Repair):
    """Reshapes the hazard itself, so the item's state is more than a virtual age and a scale."""

    def check_axes(self, repair_axes: int, axes: int) -> None:
        if repair_axes > 1:
            raise InputError(f"the {self.kind} repair needs a one-axis or usage-rate lifetime")
        super().check_axes(repair_axes, axes)
