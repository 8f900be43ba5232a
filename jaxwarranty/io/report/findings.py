"""What a report found, and the strategy that it recommends."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxwarranty.decisions.analyze.alerts import Alert
from jaxwarranty.decisions.draws import Saving
from jaxwarranty.decisions.forecast.forecast import Forecast
from jaxwarranty.decisions.optimize.optimize import Optimum
from jaxwarranty.decisions.policy.result import Policy
from jaxwarranty.decisions.sensitivity import Sensitivity
from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.checks.verdict import Checks
from jaxwarranty.io.study.study import Study
from jaxwarranty.model.cost import LinearCost
from jaxwarranty.model.system import Insured
from jaxwarranty.solvers.monte_carlo.simulate import Simulation
from jaxwarranty.solvers.result import Result, Status

CURRENT, OPTIMISED = "current repairs", "optimised repairs"


class Option(NamedTuple):
    """A strategy, solved if it can be and else simulated."""

    warranty: Insured
    result: Result | Simulation

    @property
    def simulated(self) -> bool:
        return isinstance(self.result, Simulation)

    @property
    def doubt(self) -> float:
        """How far its cost may be off."""
        return float(self.result.cost_error) * (3 if self.simulated else 1)


class Services(NamedTuple):
    """The `strategy` that has them, the same with services that are `free`, and with `none`."""

    strategy: Option
    free: Option
    none: Option

    @property
    def cost(self) -> float:
        """Their part of the cost of an item."""
        return float(self.strategy.result.cost - self.free.result.cost)

    @property
    def saving(self) -> float:
        """What they save on an item, after their own cost; 0 if that is within the errors."""
        saving = float(self.none.result.cost - self.strategy.result.cost)
        return saving if math.isinf(saving) or abs(saving) > self.doubt else 0.0

    @property
    def doubt(self) -> float:
        return self.none.doubt + self.strategy.doubt


@dataclass(eq=False)
class Findings:
    """What `report` found. A part that does not apply is None, with its reason in `left_out`."""

    study: Study
    options: dict[str, Option] = field(default_factory=dict)
    optimum: Optimum | None = None
    policy: Policy | None = None
    forecast: Forecast | None = None
    sensitivity: Sensitivity | None = None
    saving: Saving | None = None
    services: Services | None = None
    checks: Checks | None = None
    alerts: tuple[Alert, ...] | None = None
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def choice(self) -> str:
        """The name of the strategy to use. A later one must win by more than the errors."""
        name = CURRENT
        for rival, option in self.options.items():
            held = self.options[name]
            endless = held.result.status >= Status.DIVERGES
            bar = float(held.result.cost) - held.doubt
            ceiling = float(option.result.cost) + option.doubt
            if option.result.status < Status.DIVERGES and (endless or ceiling < bar):
                name = rival
        return name

    @property
    def chosen(self) -> Option:
        return self.options[self.choice]

    @property
    def status(self) -> Status:
        """The worst among the figures that the recommendation quotes."""
        quoted = self.chosen.result, self.options[CURRENT].result, self.policy, self.forecast
        return max(figure.status for figure in quoted if figure is not None)

    @property
    def warnings(self) -> list[str]:
        found: list[str] = [
            Remark(
                "not-converged",
                f"{name}: {option.result.status.name}. {option.result.message}",
                figure=name,
            )
            for name, option in self.options.items()
            if option.result.status
        ]
        found += [
            Remark("simulated", f"{name}: {option.result.message}.", figure=name)
            for name, option in self.options.items()
            if option.simulated and not option.result.status and option.result.message
        ]
        if self.policy and self.policy.status:
            found.append(
                Remark(
                    "not-converged",
                    "Best policy: INACCURATE. Trust its cost only to its stated error.",
                    figure="Best policy",
                )
            )
        if self.forecast and self.forecast.status:
            found.append(
                Remark(
                    "not-converged",
                    f"Forecast: {self.forecast.status.name}. {self.forecast.message}",
                    figure="Forecast",
                )
            )
        if self.optimum:
            found += self.optimum.warnings
        costs = [warranty.cost for warranty in self.study.warranty.components.values()]
        if "cost" not in self.study.tables and all(cost == LinearCost() for cost in costs):
            found.append(
                Remark(
                    "no-amounts",
                    "The study gives no prices, so every claim costs 1, whatever its repair.",
                )
            )
        found += [*self.study.warnings, *(self.forecast.warnings if self.forecast else ())]
        if self.sensitivity and self.study.uncertainty:
            found += self.study.uncertainty.warnings
        return list(dict.fromkeys(found))

    @contextmanager
    def attempt(self, section: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.left_out[section] = str(error)
