"""One contract's expected cost: in all, by period, and under a fit's draws."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.fleet import coverages_of
from jaxwarranty.decisions.forecast.forecast import forecast
from jaxwarranty.decisions.forecast.result import Forecast
from jaxwarranty.decisions.forecast.schedule import MOST_PERIODS
from jaxwarranty.decisions.price.customer import rows_of
from jaxwarranty.errors import Remark
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.system import Insured
from jaxwarranty.solvers.result import Status
from jaxwarranty.solvers.solve import default_tolerance, solve
from jaxwarranty.solvers.support import grid_refusal

_FEW, _MANY, _COUNTLESS = 100, 10**4, 10**8
"""How many units are forecast. More make a simulation more precise. The last leaves chance no part
in the futures, which are then draws of the mean."""

_PERIODS = 12

_LEFT_OVER, _MOST_DOUBLINGS = 1e-3, 8
"""A cover with no last age is followed until as long again adds less than this share."""

_GOOD, _ACCEPTED = 0.001, 0.01
"""Relative errors of a forecast's cost: one that needs no second try, and the worst accepted."""


class Expectation(NamedTuple):
    cost: float
    error: float
    claims: float
    ends: np.ndarray
    shares: np.ndarray
    draws: np.ndarray | None
    """Equally likely values of the cost; None if some are not finite."""
    method: str
    status: Status
    message: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def expectation(
    model: Insured, customer: Any, period: Any, uncertainty: Uncertainty | None, seed: int
) -> Expectation:
    """The periods and the draws come from forecasts. So does the total, but for a new item."""

    def ahead(count: int, period: Any, **options: Any) -> Forecast:
        fleet = None if customer is None else rows_of(customer, model, count)
        sales = [count] if fleet is None else None
        return forecast(model, fleet, sales=sales, period=period, seed=seed, **options)

    by_period, warnings = _to_the_end(ahead, coverages_of(model), period)
    whole, count = by_period, _FEW
    refusal = (
        grid_refusal(model) if customer is None else "no recurrence treats this customer's cover"
    )
    rough = whole.cumulative_cost.error[-1] > _GOOD * abs(whole.expected_cost)
    if uncertainty is not None or (refusal and rough):
        # As one period, since a simulation goes on until its poorest period is precise.
        count = _MANY if uncertainty is None else _COUNTLESS
        whole = ahead(count, float(whole.ends[-1]), periods=1, uncertainty=uncertainty)

    cost, claims = whole.expected_cost / count, whole.outstanding.claims / count
    error, method, notes = float(whole.cumulative_cost.error[-1]) / count, whole.method, []
    status, message = Status.CONVERGED, f"The cost's numerical error is below {_ACCEPTED:.0%}."
    if error > _ACCEPTED * abs(cost):
        status, message = Status.INACCURATE, "Trust the price only to its stated error."
    if not refusal:
        result = solve(model, tolerance=default_tolerance())
        cost, error, claims = float(result.cost), float(result.cost_error), float(result.claims)
        method, status, message = "grid", result.status, result.message
    elif method != "recurrence":
        notes.append(f"The cost is simulated, since {refusal}. Its error is one standard error.")
    if whole.outcomes is None and whole.status >= status:
        status, message = whole.status, whole.message

    draws = None if whole.outcomes is None or status >= Status.DIVERGES else np.array([cost])
    if uncertainty is None:
        notes.append("The risk takes the parameters as known: it shows chance alone.")
    elif whole.outcomes is not None and draws is not None and whole.expected_cost:
        draws = whole.outcomes.cost.sum(axis=1) * (cost / whole.expected_cost)
    if not cost:
        warnings.append(
            Remark("nothing-covered", "The expected cost is 0: no claim is covered from here on.")
        )
    with np.errstate(invalid="ignore"):
        shares = by_period.cost.expected / (by_period.expected_cost or 1)
    figures = cost, error, claims, by_period.ends, shares, draws, method, status, message
    return Expectation(*figures, (*whole.warnings, *warnings), tuple(notes))


def _to_the_end(
    ahead: Callable[..., Forecast], coverages: list[Coverage], period: Any
) -> tuple[Forecast, list[str]]:
    horizon = max(float(coverage.limits[0]) for coverage in coverages)
    if not any(coverage.renewing or coverage.open_ended for coverage in coverages):
        period = horizon / _PERIODS if period is None else period
        return ahead(_FEW, period), []
    for _ in range(_MOST_DOUBLINGS):
        first, later = ahead(1, horizon, periods=2).cost.expected
        if not later > _LEFT_OVER * first:
            break
        horizon *= 2
    period = horizon / _PERIODS if period is None else period
    needed = math.ceil(horizon / ahead(1, period, periods=1).ends[0] - 1e-9)
    found = ahead(_FEW, period, periods=min(needed, MOST_PERIODS))
    short = later > _LEFT_OVER * first or needed > MOST_PERIODS
    warning = f"The cover runs on beyond {found.ends[-1]:.4g}, and the periods leave that out."
    return found, [warning] * bool(short)
