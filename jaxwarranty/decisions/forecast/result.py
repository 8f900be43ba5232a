"""What `forecast` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.outcomes import Outcomes
from jaxwarranty.errors import InputError
from jaxwarranty.model.system import Insured
from jaxwarranty.solvers.result import Status

_DIGITS = 14
"""A table's figures keep this many. The rest is the rounding of a long sum."""


class Band(NamedTuple):
    """One entry a period: the expectation, its prediction interval and its numerical error."""

    expected: np.ndarray
    low: np.ndarray
    high: np.ndarray
    error: np.ndarray


class Liability(NamedTuple):
    """Expected claims and cost, each with its prediction interval."""

    claims: float
    claims_low: float
    claims_high: float
    cost: float
    cost_low: float
    cost_high: float


class Services(NamedTuple):
    """In each period: the services expected, and their part of the expected cost."""

    expected: np.ndarray
    cost: np.ndarray


class Expected(NamedTuple):
    """Expected claims and cost: in each period, and those made but not yet reported."""

    claims: Any
    cost: Any
    unreported_claims: Any
    unreported_cost: Any

    @classmethod
    def of(cls, by_slot: Any) -> "Expected":
        """From an (amounts, slots) array."""
        return cls(*by_slot[:, :-1], *by_slot[:, -1])


@dataclass(frozen=True, eq=False)
class Forecast:
    """What `forecast` returns. Costs are discounted to today.

    Attributes:
        ends: each period's end, as the time from today in the lifetime's unit of age.
        claims, cost: in each period, by the date of repair. Expectations are at the model's own
            parameters.
        cumulative_claims, cumulative_cost: from today to each period's end.
        reserve: the sum that pays, with probability `confidence`, for all that is `outstanding`.
        exact: whether the expected claims come from a formula on one axis.
        status, message: as in a `Result`. Figures are infinite or NaN if there is no answer.
        warnings, notes: reasons to doubt the forecast, and the rules that it applied.
        method: "recurrence", where `error` is an estimated bound; "simulation", where it is one
            standard error; or "mixed", for a system with components of each, where it is their sum.
            Intervals and the reserve are read from random `outcomes`.
        dates: each period's last day, if the periods are the calendar's.
        components: a system's expectations for each component; empty for one warranty.
        unreported: the repairs made by today that are not yet in the file.
        outstanding: those, and all the periods.
        outcomes: (futures, periods + 1) claims and cost, with the unreported ones last.
        services: those of the maintenance, if there is any. They are in `cost`, never in `claims`.
    """

    ends: np.ndarray = field(repr=False)
    claims: Band = field(repr=False)
    cost: Band = field(repr=False)
    cumulative_claims: Band = field(repr=False)
    cumulative_cost: Band = field(repr=False)
    reserve: float
    confidence: float
    exact: bool
    status: Status
    message: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = field(repr=False)
    method: str = "simulation"
    dates: np.ndarray | None = field(default=None, repr=False)
    components: dict[str, Expected] = field(default_factory=dict, repr=False)
    unreported: Liability = field(default=Liability(*[0.0] * 6), repr=False)
    outstanding: Liability = field(default=Liability(*[np.nan] * 6))
    outcomes: Outcomes | None = field(default=None, repr=False)
    services: Services | None = field(default=None, repr=False)
    _function: Callable[[Insured], Any] | None = field(default=None, repr=False)

    @property
    def expected_cost(self) -> float:
        """That of all that is outstanding: the figure to book."""
        return self.outstanding.cost

    @property
    def bands(self) -> dict[str, Band]:
        """The four bands, by name."""
        return {name: band for name, band in vars(self).items() if isinstance(band, Band)}

    def table(self, *, components: bool = True) -> dict[str, np.ndarray]:
        """Every figure in columns, one row a period. Any dates and `components` come last."""
        columns = {"end": self.ends}
        for name, band in self.bands.items():
            columns |= zip((name, *(f"{name}_{x}" for x in band._fields[1:])), band, strict=True)
        if self.services is not None:
            columns |= {"services": self.services.expected, "services_cost": self.services.cost}
        rounded = {name: _rounded(column) for name, column in columns.items()}
        if self.dates is not None:
            rounded["date"] = self.dates.astype(str)
        for name, expected in self.components.items() if components else ():
            rounded |= {
                f"claims: {name}": _rounded(expected.claims),
                f"cost: {name}": _rounded(expected.cost),
            }
        return {"period": np.arange(1, len(self.ends) + 1)} | rounded

    def expected_for(self, model: Insured) -> Expected:
        """The same fleet's expectations under other numbers, also inside `grad` and `jit`.

        `model` must have the structure of the one that was forecast. It takes the same nodes, so
        the stated errors hold only for numbers near that one's.
        """
        if self._function is None:
            raise InputError(
                "this forecast did not come from the recurrence alone, so it is no function of the "
                "model's numbers; call forecast again"
            )
        return Expected.of(self._function(model))


def _rounded(column: np.ndarray) -> np.ndarray:
    return np.array([float(f"{x:.{_DIGITS}g}") for x in column])
