"""A fleet's claims and cost, period by period."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.forecast.figures import Figures, figures_of, refuse_divergence
from jaxwarranty.decisions.forecast.fleet import Fleet, fleet_of
from jaxwarranty.decisions.forecast.lanes import NoAnswer
from jaxwarranty.decisions.forecast.moments import Sampler
from jaxwarranty.decisions.forecast.plan import Plan, plan_of
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.fitting.uncertainty import Uncertainty, normal_score
from jaxwarranty.model.part import whole_number
from jaxwarranty.model.paths import plain_numbers
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.monte_carlo.simulate import check_concrete
from jaxwarranty.solvers.result import Status


class Band(NamedTuple):
    """One entry a period: the expectation, its prediction interval and its numerical error."""

    expected: np.ndarray
    low: np.ndarray
    high: np.ndarray
    error: np.ndarray


@dataclass(frozen=True, eq=False)
class Forecast:
    """What `forecast` returns. Costs are discounted to today.

    Attributes:
        ends: each period's end, as the time from today in the lifetime's unit of age.
        claims, cost: in each period; expectations are at the warranty's own parameters.
        cumulative_claims, cumulative_cost: from today to each period's end.
        reserve: the sum that pays for all these periods with probability `confidence`.
        exact: whether the expected claims come from a formula. If not they are simulated, and
            `error` is one standard error. Intervals and the reserve are always simulated.
        status, message: as in a `Result`. Figures are infinite or NaN if there is no answer.
        warnings, notes: reasons to doubt the forecast, and the rules that it applied.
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

    @property
    def bands(self) -> dict[str, Band]:
        """The four bands, by name."""
        return {name: band for name, band in vars(self).items() if isinstance(band, Band)}

    def table(self) -> dict[str, np.ndarray]:
        """Every figure in columns, one row a period."""
        columns = {"period": np.arange(1, len(self.ends) + 1), "end": self.ends}
        for name, band in self.bands.items():
            columns |= zip((name, *(f"{name}_{x}" for x in band._fields[1:])), band, strict=True)
        return columns


def forecast(
    warranty: Warranty,
    fleet: Claims | None = None,
    *,
    sales: Any = None,
    period: float | None = None,
    periods: int | None = None,
    sold_at: str = "start",
    counting: str = "all-claims",
    uncertainty: Uncertainty | None = None,
    confidence: float = 0.95,
    reported_outside: bool = False,
    seed: int = 0,
) -> Forecast:
    """The claims and cost to come from the units in the field and from planned sales.

    Args:
        fleet: its survivor rows are the units, at their ages today; earlier rows with the same
            unit id are their claims so far.
        sales: units sold in each coming period: a list, or one number for all periods.
        period: a period's length, in the lifetime's unit of age; by default 1/12 of the age limit.
        periods: how many; by default, until the last unit reaches the age limit.
        sold_at: when in its period a sale starts to age: "start", "middle" or "end".
        counting: "all-claims", or "first-failures" if a failed unit leaves the fleet.
        uncertainty: a fit's, to widen the intervals by.
        confidence: of the two-sided intervals, and of the one-sided reserve.
        reported_outside: whether the fleet's failures outside the coverage were recorded too.

    >>> warranty = jw.Warranty(jw.Exponential(50), jw.Interval(3), jw.Minimal())
    >>> fleet = jw.Claims(age=[0.5, 2.0], failed=[0, 0], count=[1000, 500])
    >>> jw.forecast(warranty, fleet, period=1).claims.expected.round(6).tolist()
    [30.0, 20.0, 10.0]
    """
    if not isinstance(warranty, Warranty):
        raise InputError(f"forecast takes a Warranty, not {type(warranty).__name__}")
    if not isinstance(uncertainty, Uncertainty | None):
        raise InputError("uncertainty must be a fit's or a study's uncertainty")
    if sales is None and (fleet is None or rows_of(fleet).failed.all()):
        raise InputError(
            "there are no surviving units and no planned sales to forecast; give the ages of the "
            "units in the field, or sales"
        )
    if counting not in ("all-claims", "first-failures"):
        raise InputError(f"counting must be all-claims or first-failures, not {counting!r}")
    normal_score(confidence)
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    with jax.enable_x64(True):
        check_concrete(warranty := plain_numbers(warranty))
        if counting == "first-failures":
            warranty = replace(warranty, coverage=replace(warranty.coverage, max_claims=1))
        plan = plan_of(warranty.coverage, sales, period, periods, sold_at)
        units = fleet_of(warranty, fleet, plan.sold_in, plan.sales)
        plan = plan.fitted_to(warranty.coverage, units.units.age)
        sampler = Sampler(units, plan.period, plan.periods, seed, not reported_outside)
        try:
            refuse_divergence(warranty)
            figures = figures_of(warranty, sampler, uncertainty, confidence)
        except NoAnswer as error:
            fill = math.inf if error.status == Status.DIVERGES else math.nan
            figures = Figures(np.full((5, 2, 2, plan.periods), fill), error.status, error.message)
    return _forecast(figures, warranty, units, plan, uncertainty, confidence)


def _forecast(
    figures: Figures,
    warranty: Warranty,
    fleet: Fleet,
    plan: Plan,
    uncertainty: Uncertainty | None,
    confidence: float,
) -> Forecast:
    notes, warnings = [*fleet.notes, *plan.notes], [*fleet.warnings]
    if warranty.claim_limit == 1:
        notes.append("Only first failures count: a unit that has claimed makes no other claim.")
    if warranty.cost.discount_rate:
        notes.append("Costs are discounted to today.")
    if uncertainty is None:
        notes.append("The intervals take the parameters as known: they show chance alone.")
    if figures.impossible > 1e-3 * fleet.units.count.sum():
        warnings.append(
            f"About {math.ceil(figures.impossible):,} units have past claims that this model and "
            "coverage all but rule out, so their part of the forecast is in doubt."
        )
    return Forecast(
        plan.period * np.arange(1, plan.periods + 1),
        claims=Band(*figures.values[:4, 0, 0]),
        cost=Band(*figures.values[:4, 1, 0]),
        cumulative_claims=Band(*figures.values[:4, 0, 1]),
        cumulative_cost=Band(*figures.values[:4, 1, 1]),
        reserve=float(figures.values[4, 1, 1, -1]),
        confidence=confidence,
        exact=figures.exact,
        status=figures.status,
        message=figures.message,
        warnings=tuple(warnings),
        notes=tuple(notes),
    )
