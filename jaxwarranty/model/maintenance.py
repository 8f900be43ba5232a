"""Preventive maintenance: services that fall due whether or not the item has failed."""

from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.cost import Cost, LinearCost
from jaxwarranty.model.part import POSITIVE, Number, Part, number, part, setting, whole_number
from jaxwarranty.model.repair import Repair, Replace
from jaxwarranty.model.rules import STATE, Failure, Rule
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.special import by_precision


def is_inside(share_used: Number) -> Any:
    """Whether a service lies strictly inside a cover. The n-th of n to a cover lies on its edge,
    however the division rounds.
    """
    return share_used < 1 - by_precision(1e-9, 1e-5)


SKIP = -1.0
"""Stands for the degree of a service that is left out."""


class Discretion(Rule):
    """A rule for services that may leave one out, as a best policy does.

    A skipped service costs nothing, leaves the virtual age and the gap running, and is not counted.
    """

    def decide(self, date: Failure, claims: Number) -> Number:
        """The degree, or `SKIP`, for an item that has had so many `claims`."""
        raise NotImplementedError


class Maintenance(Part):
    """A schedule of services, each with the effect of `repair` and the price of `cost`.

    A service takes back virtual age as that repair would at a failure. A rule for its degree sees
    the service's number. The last gap, on which Kijima I acts, runs `since` the last "event", be
    it a failure or a service; or it is all the virtual age gained since the last "service".

    Facts for the solvers:
        restarts: a repair that renews the item starts the wait for the next service afresh.
        follows_failures: services fall due `after_failure`, and at no age.
    """

    restarts: ClassVar[bool] = False
    follows_failures: ClassVar[bool] = False
    repair: Repair = part(Repair, default=Replace(), kw_only=True)
    cost: Cost = part(Cost, default=LinearCost(), kw_only=True)
    since: Literal["event", "service"] = setting(default="event", kw_only=True)

    def check_structure(self) -> None:
        repair, name = self.repair, type(self).__name__
        if not isinstance(self.since, str) or self.since not in ("event", "service"):
            raise InputError(f'{name}.since must be "event" or "service", not {self.since!r}')
        if not (repair.follows_rule and (repair.keeps_scale or repair.renews)):
            raise InputError(
                f"{name}.repair must take back virtual age or rescale the life; use replace, "
                "minimal, kijima-1, kijima-2, brown-proschan or quasi-renewal"
            )
        if not (repair.rule.reads_only(*STATE, "chance") or repair.rule.lottery or self.may_skip):
            raise InputError(
                f"{name}.repair needs a plain degree, or a rule that declares what it reads and "
                "has no zones, such as by-claim or by-age"
            )
        if self.cost.ends_cover:
            raise InputError(f"{name}.cost cannot be a rebate, since a service ends no cover")
        if self.restarts and self.may_skip:
            raise InputError(f"{name} cannot skip a service; use periodic or at-ages")

    def check_axes(self, repair_axes: int) -> None:
        """Raise unless its degrees and prices suit a lifetime with so many repair axes."""
        try:
            self.repair.check_axes(repair_axes, repair_axes)
            self.cost.check_axes(repair_axes)
        except InputError as error:
            raise InputError(f"maintenance: {error}") from None

    @property
    def may_skip(self) -> bool:
        """Whether a service that falls due may be left out."""
        return isinstance(self.repair.rule, Discretion)

    @property
    def spans_failures(self) -> bool:
        """Whether what a service does depends on a last gap that runs on through the failures."""
        effect = self.repair
        whole = effect.as_new or effect.removes == "virtual age"
        reads_gap = not effect.rule.reads_only("number", "age", "position", "chance")
        return self.since == "service" and (reads_gap or not whole)

    def degree_at(self, date: Failure, claims: Number) -> Number:
        """The degree of the service that is due, or `SKIP`. `date.number` counts the dates."""
        if isinstance(rule := self.repair.rule, Discretion):
            return rule.decide(date, claims)
        return self.repair.choose(date)[0][0]

    @property
    def most_services(self) -> int | None:
        """How many the schedule holds, if it ends."""
        return None

    @property
    def follows_usage(self) -> bool:
        """Whether a service can fall due by usage."""
        return False

    def due(self, number: Number, rate: Number | None = None) -> jax.Array:
        """The age at the `number`-th service of an item that is used at `rate`.

        It is infinite beyond the last. No repair is taken to have restarted the wait.
        """
        raise NotImplementedError

    def after_failure(self, number: Number) -> jax.Array:
        """The failure whose repair the `number`-th service follows; infinite beyond the last."""
        raise NotImplementedError

    def turning_rates(self) -> tuple[Number, ...]:
        """The usage rates above which services fall due by usage, and no longer by age."""
        return ()

    def restarted_by(self, repair: Repair, degree: Number) -> Any:
        """Whether a failure's repair at this degree starts the wait afresh."""
        return self.restarts and (repair.renews or degree >= 1)


class _Recurring(Maintenance):
    age: Number | None = number(POSITIVE, default=None)
    usage: Number | None = number(POSITIVE, default=None)

    def check_structure(self) -> None:
        if self.age is None and self.usage is None:
            raise InputError(f"{type(self).__name__} needs an age, a usage, or both; add one")
        super().check_structure()

    @property
    def follows_usage(self) -> bool:
        return self.usage is not None

    def due(self, number: Number, rate: Number | None = None) -> jax.Array:
        wait = jnp.inf if self.age is None else self.age
        if self.usage is not None and rate is not None:
            wait = jnp.where(wait <= self.usage / rate, wait, self.usage / rate)
        return as_float(number * wait)

    def turning_rates(self) -> tuple[Number, ...]:
        return () if self.age is None or self.usage is None else (self.usage / self.age,)


class Periodic(_Recurring, kind="periodic"):
    """A service after every `age` or every `usage`, whichever comes first.

    >>> yearly = jw.Periodic(age=1, repair=jw.Kijima2(0.6), cost=jw.LinearCost(20, 40))
    """


class AgeReplacement(_Recurring, kind="age-replacement"):
    """A service once the item has run for `age`, or for `usage`, since its last renewal.

    A renewal is a service, a replacement at a failure, or a repair of degree 1.
    """

    restarts = True


class AtAges(Maintenance, kind="at-ages"):
    """A service at each of the `ages`, which may be listed in any order."""

    ages: tuple[Number, ...] = number(POSITIVE, series=True)

    @property
    def most_services(self) -> int:
        return len(self.ages) if isinstance(self.ages, tuple) else int(jnp.size(self.ages))

    def due(self, number: Number, rate: Number | None = None) -> jax.Array:
        ages = jnp.append(jnp.sort(jnp.atleast_1d(as_float(self.ages))), jnp.inf)
        return ages[jnp.minimum(jnp.asarray(number, int), len(ages)) - 1]


class AfterFailures(Maintenance, kind="after-failures"):
    """A service right after the repair of `every` so many failures, or of those with `numbers`.

    >>> third_time_new = jw.AfterFailures(every=3, cost=jw.LinearCost(250))
    """

    follows_failures = True
    every: int | None = setting(default=None)
    numbers: tuple[int, ...] | None = setting(default=None)

    def check_structure(self) -> None:
        if (self.every is None) == (self.numbers is None):
            raise InputError("AfterFailures needs either every or numbers; give one of them")
        if self.every is not None:
            object.__setattr__(self, "every", whole_number("AfterFailures.every", self.every, 1))
        elif isinstance(self.numbers, tuple | list) and self.numbers:
            numbers = {whole_number("AfterFailures.numbers", x, 1) for x in self.numbers}
            object.__setattr__(self, "numbers", tuple(sorted(numbers)))
        else:
            raise InputError(f"AfterFailures.numbers must be a list, not {self.numbers!r}")
        super().check_structure()
        if self.repair.removes == "last gap" and self.since == "event":
            raise InputError(
                'AfterFailures needs since = "service" for kijima-1, as no time has passed since '
                "the failure; add it, or use kijima-2"
            )

    @property
    def most_services(self) -> int | None:
        return None if self.numbers is None else len(self.numbers)

    def due(self, number: Number, rate: Number | None = None) -> jax.Array:
        return jnp.full(jnp.shape(number), jnp.inf)

    def after_failure(self, number: Number) -> jax.Array:
        if self.every is not None:
            return as_float(number) * float(self.every)
        numbers = as_float([*map(float, self.numbers or ()), jnp.inf])
        return numbers[jnp.minimum(jnp.asarray(number, int), len(numbers)) - 1]
