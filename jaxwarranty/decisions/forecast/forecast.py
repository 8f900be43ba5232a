"""A fleet's claims and cost, period by period."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxwarranty.decisions.forecast.estimate import by_recurrence
from jaxwarranty.decisions.forecast.field import fleet_of
from jaxwarranty.decisions.forecast.figures import Figures, figures_of, forecast_of, no_figures
from jaxwarranty.decisions.forecast.fleet import Fleet, coverages_of, most_claims
from jaxwarranty.decisions.forecast.lags import reporting_of
from jaxwarranty.decisions.forecast.moments import (
    FleetMoments,
    Moments,
    NoAnswer,
    not_a_number,
)
from jaxwarranty.decisions.forecast.process import ClaimProcess
from jaxwarranty.decisions.forecast.recurrence import Recurrence, treats
from jaxwarranty.decisions.forecast.result import Forecast
from jaxwarranty.decisions.forecast.schedule import schedule_of
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.fitting.uncertainty import Uncertainty, normal_score
from jaxwarranty.model.part import whole_number
from jaxwarranty.model.paths import plain_numbers
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.monte_carlo.divergence import may_be_endless
from jaxwarranty.solvers.monte_carlo.simulate import check_concrete, simulate
from jaxwarranty.solvers.result import Status
from jaxwarranty.solvers.solve import solve

_DOUBTFUL_SHARE = 1e-3
"""Of units whose past the model rules out."""


def forecast(
    warranty: Insured,
    fleet: Claims | None = None,
    *,
    sales: Any = None,
    period: float | str | None = None,
    periods: int | None = None,
    sold_at: str = "start",
    counting: str = "all-claims",
    uncertainty: Uncertainty | None = None,
    confidence: float = 0.95,
    reported_outside: bool = False,
    seed: int = 0,
    delays: Delays | None = None,
    method: str | None = None,
) -> Forecast:
    """The claims and cost to come from the units in the field and from planned sales.

    Args:
        warranty: a `Warranty` or a `System`.
        fleet: its survivor rows are the units, at their ages today; earlier rows with the same
            unit id are their claims so far.
        sales: units sold in each coming period: a list, or one number for all periods.
        period: "month", "quarter" or "year" of the calendar, or a length in the lifetime's unit of
            age; by default 1/12 of the age limit.
        periods: how many; by default, until the last unit reaches the age limit.
        sold_at: when in its period a sale starts to age: "start", "middle" or "end".
        counting: "all-claims", or "first-failures" if a failed unit leaves the fleet.
        uncertainty: a fit's, to widen the intervals by.
        confidence: of the two-sided intervals, and of the one-sided reserve.
        reported_outside: whether the fleet's failures outside the coverage were recorded too.
        delays: a fit's lags from repair to report, and from shipment to sale.
        method: "recurrence" or "simulation"; by default the first, if it treats the model.

    >>> warranty = jw.Warranty(jw.Exponential(50), jw.Interval(3), jw.Minimal())
    >>> fleet = jw.Claims(age=[0.5, 2.0], failed=[0, 0], count=[1000, 500])
    >>> jw.forecast(warranty, fleet, period=1).claims.expected.round(6).tolist()
    [30.0, 20.0, 10.0]
    """
    if not isinstance(warranty, Warranty | System):
        raise InputError(f"forecast takes a Warranty or a System, not {type(warranty).__name__}")
    if not isinstance(uncertainty, Uncertainty | None):
        raise InputError("uncertainty must be a fit's or a study's uncertainty")
    if not isinstance(delays := Delays() if delays is None else delays, Delays):
        raise InputError("delays must be a fit's or a study's delays, or a Delays")
    rows = None if fleet is None else rows_of(fleet)
    if sales is None and (rows is None or rows.failed.all()):
        raise InputError(
            "there are no surviving units and no planned sales to forecast; give the ages of the "
            "units in the field, or sales"
        )
    if counting not in ("all-claims", "first-failures"):
        raise InputError(f"counting must be all-claims or first-failures, not {counting!r}")
    if method not in (None, "recurrence", "simulation"):
        raise InputError(f"method must be recurrence or simulation, not {method!r}")
    normal_score(confidence)
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    with jax.enable_x64(True):
        check_concrete(model := _counted(plain_numbers(warranty), counting))
        if method == "recurrence" and not treats(model):
            raise InputError("the recurrence does not treat this model; leave method out")
        schedule = schedule_of(coverages_of(model), fleet, sales, period, periods, sold_at)
        oldest = 0.0 if rows is None else float(rows.age.max())
        reporting = reporting_of(delays.reporting, oldest, seed, uncertainty is not None)
        units = fleet_of(model, rows, schedule, reporting, delays.sale, not reported_outside)
        schedule = schedule.fitted_to(coverages_of(model), units.least_ages())
        try:
            estimate, recurrence = _estimate(
                model, units, schedule.edges, uncertainty, method, seed
            )
            figures = figures_of(estimate, most_claims(model, units), confidence, seed)
        except NoAnswer as error:
            figures, recurrence = no_figures(error, len(model.components), schedule.periods), None
    found = forecast_of(figures, model, schedule, confidence)
    if recurrence is not None:
        found = replace(
            found,
            exact=_is_formula(model, units, recurrence),
            method="recurrence",
            _function=partial(_expected_for, recurrence, counting, jax.tree.structure(model)),
        )
    elif not len(units.units.age):
        found = replace(found, exact=True, method="recurrence")
    notes, warnings = _remarks(model, units, figures, found.method, uncertainty)
    return replace(found, notes=(*units.notes, *schedule.notes, *notes), warnings=warnings)


def _counted(model: Insured, counting: str) -> Insured:
    """The model with a limit of one claim, if a unit's first failure is its last."""
    if counting != "first-failures" and not model.competes:
        return model
    parts = {
        name: replace(warranty, coverage=replace(warranty.coverage, max_claims=1))
        for name, warranty in model.components.items()
    }
    return parts[""] if isinstance(model, Warranty) else System(parts)


def _refuse_divergence(warranty: Warranty) -> None:
    """An explosion may be too rare for any sample to show, so the grid solver has the first say."""
    if may_be_endless(warranty):
        result: Any
        try:
            result = solve(warranty, tolerance=1e-2)
        except InputError:
            result = simulate(warranty)
        if result.status == Status.DIVERGES:
            raise NoAnswer(result.status, result.message)


def _estimate(
    model: Insured,
    fleet: Fleet,
    edges: np.ndarray,
    uncertainty: Uncertainty | None,
    method: str | None,
    seed: int,
) -> tuple[FleetMoments, Recurrence | None]:
    for warranty in model.components.values():
        _refuse_divergence(warranty)
    if not len(fleet.units.age):
        none = np.zeros((2, 2, len(edges)))
        components = np.zeros((len(model.components), 2, len(edges)))
        return FleetMoments(components, none, Moments(none, none), None, 0.0), None
    if method != "simulation" and treats(model):
        options = {"coarsest": math.inf} if method else {}
        with np.errstate(all="ignore"):  # what is not finite is caught afterwards
            if found := by_recurrence(model, fleet, edges, uncertainty, seed, **options):
                return found
        if method:
            raise not_a_number()
    from jaxwarranty.decisions.forecast.simulation.estimate import by_simulation

    return by_simulation(model, fleet, edges, uncertainty, seed), None


def _expected_for(recurrence: Recurrence, counting: str, structure: Any, model: Insured) -> Any:
    if isinstance(model, Warranty | System):
        model = _counted(model, counting)
    if jax.tree.structure(model) != structure:
        raise InputError("the model must differ from the one that was forecast in its numbers only")
    return recurrence.total_for(model)


def _is_formula(model: Insured, fleet: Fleet, recurrence: Recurrence) -> bool:
    lifetimes = [warranty.lifetime for warranty in model.components.values()]
    closed = all(process is not ClaimProcess.REPAIRED for process, _ in recurrence.processes)
    lagging = fleet.reporting is not None or fleet.sale is not None
    return closed and not (lagging or model.competes or any(x.traits for x in lifetimes))


def _remarks(
    model: Insured, fleet: Fleet, figures: Figures, method: str, uncertainty: Uncertainty | None
) -> tuple[list[str], tuple[str, ...]]:
    warranties, notes, warnings = model.components.values(), [], [*fleet.warnings]
    single = model.competes or [w.claim_limit for w in warranties] == [1]
    if single:
        notes.append("Only first failures count: a unit that has claimed makes no other claim.")
    if fleet.reporting is not None:
        notes.append("Periods go by the date of repair. The reserve includes unreported claims.")
        if method == "simulation" and not single:
            notes.append(
                "The simulation leaves out any unreported claim that came before a reported one "
                "on the same part; its error allows for that."
            )
    if any(warranty.cost.discount_rate for warranty in warranties):
        notes.append("Costs are discounted to today.")
    if uncertainty is None:
        notes.append("The intervals take the parameters as known: they show chance alone.")
    else:
        warnings += uncertainty.warnings
    if figures.impossible > _DOUBTFUL_SHARE * fleet.units.count.sum():
        warnings.append(
            f"About {math.ceil(figures.impossible):,} units have past claims that this model and "
            "coverage all but rule out, so their part of the forecast is in doubt."
        )
    return notes, tuple(warnings)
