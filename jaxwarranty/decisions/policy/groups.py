"""A policy for each group of a fleet, where the workshop knows an item's group."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from jaxwarranty.decisions.components import has_free_degree, with_components
from jaxwarranty.decisions.policy.ladder import Slopes
from jaxwarranty.decisions.policy.obstacles import with_degree
from jaxwarranty.decisions.policy.result import Policy
from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.covariates import Effect, Groups
from jaxwarranty.model.part import Number, setting
from jaxwarranty.model.paths import as_row, from_row, plain_numbers
from jaxwarranty.model.repair import Kijima2
from jaxwarranty.model.rules import Failure, Point, Rule
from jaxwarranty.model.system import Insured


class ByGroup(Rule):
    """Stands for policies that need the item's group, which no rule is told."""

    column: str = setting()

    def choose(self, failure: Failure) -> tuple[Point, Number]:
        raise InputError(f"each {self.column} has its own policy; use policy.groups[name].warranty")


def effects_of(insured: Insured) -> dict[str, Effect]:
    lifetimes = (own.lifetime for own in insured.components.values())
    return {name: x for lifetime in lifetimes for name, x in lifetime.effects_by_column.items()}


def _narrowed(lifetime: Any, column: str, index: int) -> Any:
    if column not in lifetime.effects_by_column:
        return lifetime
    if (effect := vars(lifetime).get("effects", {}).get(column)) is None:
        return replace(lifetime, lifetime=_narrowed(lifetime.lifetime, column, index))
    # One name for all, so that the groups share their compiled programs.
    only = Groups(("this",), (effect.fleet_factors()[index],), acts_on=effect.acts_on)
    return replace(lifetime, effects=lifetime.effects | {column: only})


def _group(insured: Insured, column: str, index: int) -> Insured:
    parts = insured.components.items()
    lifetimes = {name: _narrowed(own.lifetime, column, index) for name, own in parts}
    return with_components(insured, {n: replace(own, lifetime=lifetimes[n]) for n, own in parts})


def _names(insured: Insured, column: Any) -> list[str]:
    effects = effects_of(insured)
    if not isinstance(column, str) or column not in effects:
        known = f"name one of {', '.join(effects)}" if effects else "it has none, so leave it out"
        raise InputError(f"by = {column!r} is not among the lifetime's effects; {known}")
    effect = effects[column]
    values = vars(effect).get("values")
    names = [str(x) for x in effect.labels] if values is None else [f"{x:.12g}" for x in values]
    if len(set(names)) < len(names):
        raise InputError(f"the values of {column} must all differ; merge the equal ones")
    return names


def by_group(insured: Insured, column: str, best: Callable[[Insured], Policy]) -> Policy:
    """The totals are the means over the groups, set against one constant plan for all."""
    names = _names(insured, column)
    common = best(insured)
    groups = {x: best(plain_numbers(_group(insured, column, i))) for i, x in enumerate(names)}
    shares = [float(share) for share in effects_of(insured)[column].law.shares]

    def mean(value: Callable[[Policy], Any]) -> float:
        return sum(x * value(own) for x, own in zip(shares, groups.values(), strict=True))

    def to_first_order(insured: Insured) -> Any:
        total: Any = 0.0
        shares = effects_of(insured)[column].law.shares
        for index, own in enumerate(groups.values()):
            numbers = as_row(_group(insured, column, index))
            rise = (as_row(own.gradient) * (numbers - jax.lax.stop_gradient(numbers))).sum()
            total += shares[index] * (own.cost + rise)
        return total

    def differentiate() -> Slopes:
        serviced = groups[names[0]].services is not None
        return Slopes(
            from_row(insured, as_row(jax.grad(to_first_order)(insured))),
            mean(lambda x: x.claims),
            mean(lambda x: x.services) if serviced else None,
        )

    unknown = {
        name: with_degree(
            own if has_free_degree(own.repair) else replace(own, repair=Kijima2(0.0)),
            ByGroup(column),
        )
        for name, own in insured.components.items()
        if name in common.components or not name
    }
    hidden = groups[names[0]].lower_bound is not None
    return replace(
        common,
        warranty=with_components(insured, unknown),
        cost=mean(lambda x: x.cost),
        cost_error=mean(lambda x: x.cost_error),
        status=max(x.status for x in groups.values()),
        _differentiate=differentiate,
        components={},
        component_costs={
            name: mean(lambda x, name=name: x.component_costs[name])  # type: ignore[misc]
            for name in common.component_costs
        },
        notes=(
            f"each {column} has its own policy. One policy for all would cost {common.cost:,.5g}",
        ),
        lower_bound=mean(lambda x: x.lower_bound) if hidden else None,
        groups=groups,
    )
