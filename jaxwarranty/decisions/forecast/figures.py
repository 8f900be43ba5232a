"""From an estimate to a forecast's bands, reserve and status."""

import math
from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.moments import (
    CLAIMS,
    COST,
    SO_FAR,
    WITHIN,
    FleetMoments,
    NoAnswer,
    one_claim,
    spans,
)
from jaxwarranty.decisions.forecast.outcomes import Outcomes, futures_of
from jaxwarranty.decisions.forecast.result import Band, Expected, Forecast, Liability, Services
from jaxwarranty.decisions.forecast.schedule import Schedule
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.result import Status

ACCEPTED = 0.25
"""The numerical error, as a share of an interval's half-width, beyond which it is reported."""


class Figures(NamedTuple):
    """The last four are (amounts, spans, slots)."""

    components: np.ndarray
    status: Status
    message: str
    outcomes: Outcomes | None
    impossible: float
    services: np.ndarray | None
    error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    enough: np.ndarray
    """The one-sided limit."""


def no_figures(error: NoAnswer, components: int, periods: int) -> Figures:
    fill = math.inf if error.status == Status.DIVERGES else math.nan
    each = np.full((components, 2, periods + 1), fill)
    figure = np.full((2, 2, periods + 1), fill)
    return Figures(each, error.status, error.message, None, 0.0, None, *[figure] * 4)


def figures_of(estimate: FleetMoments, most: float, confidence: float, seed: int) -> Figures:
    components = estimate.components
    error = estimate.error
    status = Status.CONVERGED
    message = "The numerical error is small against the intervals."
    if estimate.drawn is not None and not np.isfinite(estimate.drawn).all():
        status = Status.INACCURATE
        outcomes = None
        low, high, enough = (np.full(error.shape, x) for x in (math.nan, math.inf, math.inf))
        message = (
            "The claims have no end for some parameters that the fit allows, so there is no "
            "interval or reserve. Set max_claims on the coverage."
        )
    else:
        levels = [(1 - confidence) / 2, (1 + confidence) / 2, confidence]
        (low, high, enough), outcomes = futures_of(estimate, most, levels, seed)
        reach = np.maximum(high - low, one_claim(components.sum(axis=0))) / 2
        if (share := (error / reach)[:, SO_FAR].max()) > ACCEPTED:
            status = Status.INACCURATE
            message = (
                f"The numerical error reaches {share:.0%} of an interval's half-width. The "
                "intervals and the reserve include it, and so are wider than they need be."
            )
    return Figures(
        components,
        status,
        message,
        outcomes,
        estimate.impossible,
        estimate.services,
        error,
        low,
        high,
        enough,
    )


def forecast_of(
    figures: Figures, model: Insured, schedule: Schedule, confidence: float
) -> Forecast:
    columns = spans(figures.components.sum(axis=0)), figures.low, figures.high, figures.error
    names = [] if isinstance(model, Warranty) else model.components

    def band(amount: int, span: int) -> Band:
        return Band(*(column[amount, span, :-1] for column in columns))

    def last_slot(span: int) -> Liability:
        return Liability(
            *(float(x[kind, span, -1]) for kind in (CLAIMS, COST) for x in columns[:3])
        )

    return Forecast(
        ends=schedule.edges[1:],
        claims=band(CLAIMS, WITHIN),
        cost=band(COST, WITHIN),
        cumulative_claims=band(CLAIMS, SO_FAR),
        cumulative_cost=band(COST, SO_FAR),
        reserve=float(figures.enough[COST, SO_FAR, -1]),
        confidence=confidence,
        exact=False,
        status=figures.status,
        message=figures.message,
        warnings=(),
        notes=(),
        dates=schedule.calendar.dates(schedule.edges[1:]),
        components=dict(zip(names, map(Expected.of, figures.components), strict=False)),
        unreported=last_slot(WITHIN),
        outstanding=last_slot(SO_FAR),
        outcomes=figures.outcomes,
        services=None if figures.services is None else Services(*figures.services[:, :-1]),
    )
