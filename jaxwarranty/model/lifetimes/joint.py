"""Lifetimes on two or three axes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Lifetime, Univariate
from jaxwarranty.model.lifetimes.copulas import Copula, Independent
from jaxwarranty.model.part import POSITIVE, Number, children, number, part
from jaxwarranty.numerics.special import by_precision, within


def _with_adjusted_parts(lifetime: Lifetime, factor: Number, scale: Number) -> Lifetime:
    inner: dict[str, Any] = {
        name: child.adjusted(factor, scale)
        for name, child in children(lifetime)
        if isinstance(child, Univariate)
    }
    return replace(lifetime, **inner)


class Joint(Lifetime, kind="joint"):
    """A life in age and a life in usage, tied by a copula C: S(t, u) = C(S_age(t), S_usage(u)).

    `cycles` adds a third axis, such as landings.
    """

    age: Univariate = part(Univariate)
    usage: Univariate = part(Univariate)
    copula: Copula = part(Copula, default=Independent())
    cycles: Univariate | None = part(Univariate, default=None)

    def check_structure(self) -> None:
        if self.axes > self.copula.max_axes:
            raise InputError(
                f"the {self.copula.kind} copula joins two axes only; "
                "with cycles, use independent, lu-bhattacharyya or gaussian"
            )
        self.copula.check_axes(self.axes)

    def constraints(self) -> Iterator[tuple[Any, str]]:
        return self.copula.constraints_on(self.axes)

    def adjusted(self, factor: Number, scale: Number) -> Lifetime:
        return _with_adjusted_parts(self, factor, scale)

    @property
    def margins(self) -> tuple[Univariate, ...]:
        return (self.age, self.usage) + (() if self.cycles is None else (self.cycles,))

    @property
    def axes(self) -> int:
        return len(self.margins)

    @property
    def copula_form(self) -> tuple[tuple[Univariate, ...], Copula]:
        return self.margins, self.copula

    @property
    def smooth(self) -> bool:
        return self.copula.regular and not (self.copula.singular or self.may_never_fail)

    def margin(self, axis: int) -> Univariate:
        return self.margins[axis]

    def log_survival(self, *point: Number) -> jax.Array:
        pairs = zip(self.margins, point, strict=True)
        return -self.copula.joint_hazard(*(margin.cumulative_hazard(x) for margin, x in pairs))

    def log_density(self, *point: Number) -> jax.Array:
        pairs = list(zip(self.margins, self._checked(point), strict=True))
        hazards = [margin.cumulative_hazard(x) for margin, x in pairs]
        log_rates = sum(margin.log_density(x) for margin, x in pairs) + sum(hazards)
        return log_rates - self.copula.hazard_given_failure(self.axes, *hazards)


class Lee(Lifetime, kind="lee"):
    """Wear by age, wear by usage, and a shock that strikes both axes at once (Lee, 1979):

    S(t, u) = S_age(t) · S_usage(u) · S_shock(max(t, u / usage_per_age))

    Failures by shock lie on the line u = usage_per_age · t.
    """

    singular = True
    age: Univariate = part(Univariate)
    usage: Univariate = part(Univariate)
    shock: Univariate = part(Univariate)
    usage_per_age: Number = number(POSITIVE, default=1.0)

    @property
    def axes(self) -> int:
        return 2

    def adjusted(self, factor: Number, scale: Number) -> Lifetime:
        return _with_adjusted_parts(self, factor, scale)

    def log_survival(self, *point: Number) -> jax.Array:
        age, usage = point
        as_age = within(usage, 0.0, by_precision(1e200, 1e25)) / self.usage_per_age
        shock = self.shock.log_survival(jnp.where(age >= as_age, age, as_age))
        return self.age.log_survival(age) + self.usage.log_survival(usage) + shock
