"""What `best_policy` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from jaxwarranty.decisions.policy.ladder import Slopes
from jaxwarranty.decisions.policy.service_table import Case, dates_at, decisions, service_table
from jaxwarranty.decisions.policy.simple import SimpleRule, Units, set_against
from jaxwarranty.decisions.policy.table import look_up_table, stacked_tables
from jaxwarranty.errors import InputError
from jaxwarranty.model.maintenance import SKIP
from jaxwarranty.model.part import whole_number
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.rules import Failure
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.services.bellman import keeps_gap, reads_gap
from jaxwarranty.solvers.result import Status


@dataclass(frozen=True, eq=False)
class Policy:
    """What `best_policy` returns.

    Attributes:
        warranty: the warranty or system with this policy as its rules, ready for `simulate`.
        cost: the expected cost under the policy.
        cost_error: an estimated bound on its absolute error.
        best_constant: the warranty with the best constant degree. Under maintenance it has one
            degree at every service too, or no maintenance if that is cheaper.
        best_constant_cost: its cost.
        components: for a system, the policy of each component that can have one. The totals above
            include the other components, with their own repairs.
        component_costs: for a system, what every component costs.
        notes: what the policy cannot see, and which components have none.
        lower_bound: if items differ in ways that the policy cannot see, the cost of the best
            policy that could. No rule costs less, whatever it learns from an item's record.
        groups: with `by`, each group's policy. Only these have a `warranty` to simulate.

    With a `grid` it is a pytree, whose `cost`, `cost_error`, `status`, `lower_bound` and
    `component_costs` are arrays that may be traced. The rest is worked out on first use, and needs
    one concrete policy.
    """

    warranty: Insured = field(repr=False)
    cost: float
    cost_error: float
    status: Status
    best_constant: Insured = field(repr=False)
    best_constant_cost: float
    _differentiate: Callable[[], Slopes] = field(repr=False)
    components: "dict[str, Policy]" = field(default_factory=dict, repr=False)
    component_costs: dict[str, float] = field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)
    lower_bound: float | None = field(default=None, repr=False)
    groups: "dict[str, Policy]" = field(default_factory=dict, repr=False)
    _simplify: Callable[[Units], SimpleRule] | None = field(default=None, repr=False)

    @cached_property
    def _slopes(self) -> Slopes:
        return self._differentiate()

    @property
    def gradient(self) -> Any:
        """The cost's derivatives, shaped like the given warranty; its degrees hold zeros.

        They are computed on first use. A change of choice makes the integrand jump, so expect
        elasticities good to about 0.005.
        """
        return self._slopes.gradient

    @property
    def claims(self) -> float:
        """The expected number of claims. It comes with the gradient, and is as accurate."""
        return self._slopes.claims

    @property
    def services(self) -> float | None:
        """Likewise the services that are not skipped; None without maintenance."""
        return self._slopes.services

    def single(self) -> Warranty:
        """The warranty, unless this holds the policies of components or of groups."""
        if self.groups:
            example = next(iter(self.groups))
            raise InputError(f"each group has its own policy, as in groups[{example!r}]")
        if not isinstance(self.warranty, Warranty):
            example = next(iter(self.components))
            raise InputError(f"each component has its own policy, as in components[{example!r}]")
        return self.warranty

    @property
    def repair(self) -> Repair:
        return self.single().repair

    @property
    def saving(self) -> float:
        """How much less the policy costs than `best_constant`."""
        return self.best_constant_cost - self.cost

    def simple_rule(self, age_unit: str | None = None, usage_unit: str | None = None) -> SimpleRule:
        """The best rule in things that a dealer sees: age, usage and the number of earlier claims.

        The units, such as "years" and "km", are for its words; years are told in whole months. A
        system gets a rule for each component, and all groups get the same. Each call searches anew.
        """
        if self._simplify is None:
            raise InputError("only a policy that best_policy returned has a simple rule")
        rule = self._simplify(Units(age_unit, usage_unit))
        return set_against(rule, float(self.cost), self.component_costs)

    def degree(self, position: Any, virtual: Any, gap: Any = None, claim: Any = 1) -> np.ndarray:
        """The degree to use at a failure, with a last dimension for the repair's axes.

        Each argument is a number or an array, or on two axes a tuple of them.

        Args:
            position: age, or age and usage, since the sale.
            virtual: the virtual age at the failure, before its repair.
            gap: the time since the last repair. Only a repair such as Kijima I needs it.
            claim: the claim's number. It matters only under `max_claims`.
        """
        warranty = self.single()
        if gap is None and reads_gap(self.repair):
            name = self.repair.kind or type(self.repair).__name__
            raise InputError(
                f"under {name} the degree depends on the gap since the last repair; give it"
            )
        axes = warranty.lifetime.axes, warranty.repair_axes, warranty.repair_axes
        given = position, virtual, virtual if gap is None else gap
        points = [x if isinstance(x, tuple) else (x,) for x in given]
        if [len(point) for point in points] != list(axes):
            raise InputError(f"position needs {axes[0]} coordinates, and virtual and gap {axes[1]}")
        shape = np.broadcast_shapes(
            np.shape(claim), *(np.shape(x) for point in points for x in point)
        )
        position, virtual, gap = (
            tuple(np.broadcast_to(np.asarray(x, float), shape) for x in point) for point in points
        )
        before = tuple(v - g for v, g in zip(virtual, gap, strict=True))
        failure = Failure(np.broadcast_to(claim, shape), position, before, gap, 0, 0.0)
        degrees = [np.broadcast_to(x, shape) for x in self.repair.rule.choose(failure)[0]]
        return np.minimum(np.stack(degrees, axis=-1), self.repair.max_degree)

    def table(self, steps: int | None = None) -> dict[str, np.ndarray]:
        """The policy in columns, for a workshop: `steps` even steps along each limit.

        It starts with the columns `group` and `component`, where there are any.
        """
        if parts := self.groups or self.components:
            return self._stacked({name: x.table(steps) for name, x in parts.items()})
        return look_up_table(self.single(), self.degree, steps)

    def _stacked(self, tables: dict[str, Any]) -> dict[str, np.ndarray]:
        return stacked_tables("group" if self.groups else "component", tables)

    @property
    def decides_services(self) -> bool:
        """Whether the policy has services to decide."""
        if parts := self.groups or self.components:
            return any(x.decides_services for x in parts.values())
        return self.single().maintenance is not None

    def _check_services(self) -> None:
        if not self.decides_services:
            raise InputError("this policy has no services to decide; give the warranty maintenance")

    def service_degree(
        self, service: int, virtual: Any, gap: Any = None, claims: Any = 0, rate: Any = None
    ) -> np.ndarray:
        """The degree of the service at a date, or NaN to skip it.

        Args:
            service: the date's number in the schedule, from 1, skipped dates included.
            virtual: the virtual age at that date; a number or an array.
            gap: the time since the last repair or service. Only Kijima I and its like need it.
            claims: how many the item has had. It matters only under `max_claims`.
            rate: the item's usage over its age, if the lifetime has a usage rate.
        """
        self._check_services()
        warranty = self.single()
        if gap is None and keeps_gap(warranty):
            raise InputError("the service depends on the gap since the last event; give it")
        if warranty.lifetime.has_rate and not (isinstance(rate, Real) and 0 < float(rate) < np.inf):
            raise InputError(f"rate must be the item's usage over its age, not {rate!r}")
        if not len(dates := dates_at(warranty, pace := float(rate or 1))):
            raise InputError("no service date lies inside this item's cover")
        number = whole_number("service", service, 1, len(dates))
        case = Case(claims, pace, number, dates[number - 1], np.nan if gap is None else gap)
        degrees = decisions(warranty, case, np.asarray(virtual, float))
        return np.where(degrees == SKIP, np.nan, degrees)

    def service_table(self) -> dict[str, np.ndarray]:
        """The services in columns: at each date, the bands of virtual ages and what to do."""
        self._check_services()
        if parts := self.groups or self.components:
            serviced = {name: x for name, x in parts.items() if x.decides_services}
            return self._stacked({name: x.service_table() for name, x in serviced.items()})
        return service_table(self.single())
