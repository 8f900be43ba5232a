"""What a fit found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.fitting.checks.verdict import Checks, check_fit
from jaxwarranty.fitting.component import Model
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.likelihood.observation import Observation
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.cost import Cost
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.part import Part, part
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.system import System
from jaxwarranty.model.warranty import Warranty


class Fitted(NamedTuple):
    """One component's parts. All but the lifetime are None if there was none."""

    lifetime: Lifetime
    repair: Repair | None
    cost: Cost | None
    maintenance: Maintenance | None = None

    @property
    def model(self) -> Model:
        return Model(self.lifetime, self.repair, self.maintenance)


class _Parts(Part):
    lifetime: Lifetime = part(Lifetime)
    repair: Repair | None = part(Repair, default=None)
    cost: Cost | None = part(Cost, default=None)
    maintenance: Maintenance | None = part(Maintenance, default=None)


class _Components(Part):
    components: dict[str, _Parts] = part(_Parts, named=True)


def as_one_part(components: Mapping[str, Fitted]) -> Part:
    """The parts under the paths that they have in a `Warranty` or `System`, with no coverage."""
    parts = {name: _Parts(*fitted) for name, fitted in components.items()}
    return parts[""] if "" in parts else _Components(parts)


@dataclass(frozen=True, eq=False)
class Fit:
    """What `fit` found.

    Attributes:
        lifetime: the fitted lifetime, ready for a `Warranty`; None for a system.
        repair: the fitted or given repair; None if there was none, and for a system.
        log_likelihood: its maximum, in the data's own units. It leaves out the amounts paid.
        parameters: the fitted numbers, by their paths in the `Warranty` or `System`.
        uncertainty: their covariance, in the form that a study file keeps.
        dead_on_arrival: how many failures at age 0 were left out.
        warnings: reasons to doubt the result.
        notes: how the data were read, and the rules applied to them.
        components: each one's lifetime, repair, cost and maintenance. If it is no system, one
            named "".
        cost: that of a claim, if it was fitted; None for a system.
        delays: the lags that the fit allowed for.
        competing: whether the components were taken as modes that end the unit.
    """

    lifetime: Any
    repair: Repair | None
    log_likelihood: float
    parameters: dict[str, float]
    uncertainty: Uncertainty = field(repr=False)
    dead_on_arrival: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _seen: Observation = field(repr=False)
    components: dict[str, Fitted] = field(default_factory=dict, repr=False)
    cost: Cost | None = None
    delays: Delays = field(default_factory=Delays, repr=False)
    competing: bool = field(default=False, repr=False)
    _count: int = field(default=0, repr=False)

    @property
    def maintenance(self) -> Maintenance | None:
        """The schedule, with a service's effect; None if there was none, and for a system."""
        return self.components[""].maintenance if "" in self.components else None

    @property
    def aic(self) -> float:
        """2 · fitted parameters − 2 · log-likelihood. Lower is better, on the same data.

        A shared number counts once, an effect's batches as their spread alone, and costs not.
        """
        return 2 * self._count - 2 * self.log_likelihood

    @property
    def covariance(self) -> np.ndarray:
        """The inverse of the observed information, in the order of `parameters`."""
        return self.uncertainty.covariance

    @property
    def standard_errors(self) -> dict[str, float]:
        """The square roots of the covariance's diagonal, by path."""
        return self.uncertainty.standard_errors

    @cached_property
    def checks(self) -> Checks:
        """The actual claims against the expected ones, by age, cohort and period."""
        return check_fit(self)

    def intervals(self, confidence: float = 0.95) -> dict[str, tuple[float, float]]:
        """(low, high) for each parameter, within its range. See `Uncertainty`."""
        return self.uncertainty.intervals(as_one_part(self.components), confidence)

    def draw(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """`count` plausible parameter sets within their ranges, one array a path."""
        return self.uncertainty.draw(as_one_part(self.components), count, seed)

    def warranty(
        self,
        coverage: Coverage | Mapping[str, Coverage],
        cost: Cost | Mapping[str, Cost] | None = None,
    ) -> Any:
        """The `Warranty` or `System`. Either argument may be a mapping by component.

        A `cost` takes the fitted one's place. With neither, a claim costs 1. Where no repair was
        fitted or given, a failed part is replaced.
        """
        for given in (coverage, cost):
            for name in set(given) - set(self.components) if isinstance(given, Mapping) else ():
                raise InputError(
                    f"no component is named '{name}'; {suggestion(name, self.components)}"
                )
        built = {}
        for name, fitted in self.components.items():
            cover = coverage.get(name) if isinstance(coverage, Mapping) else coverage
            price = cost.get(name) if isinstance(cost, Mapping) else cost
            if cover is None:
                raise InputError(f"give a coverage{f' for {name!r}' * bool(name)}")
            parts: dict[str, Any] = fitted._asdict() | {"cost": price or fitted.cost}
            built[name] = Warranty(coverage=cover, **{k: x for k, x in parts.items() if x})
        return built[""] if "" in built else System(built, self.competing or None)
