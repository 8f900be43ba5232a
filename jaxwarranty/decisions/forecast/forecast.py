"""A fleet's claims and cost, period by period."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxwarranty.decisions.forecast.arrays import undrawn
from jaxwarranty.decisions.forecast.field import fleet_of
from jaxwarranty.decisions.forecast.figures import Figures, figures_of, forecast_of, no_figures
from jaxwarranty.decisions.forecast.fleet import (
    Fleet,
    claims_once,
    coverages_of,
    is_maintained,
    most_claims,
)
from jaxwarranty.decisions.forecast.lags import reporting_of
from jaxwarranty.decisions.forecast.moments import (
    FleetMoments,
    Moments,
    NoAnswer,
)
from jaxwarranty.decisions.forecast.pieces import Piece, added, pieces_of, subsystem
from jaxwarranty.decisions.forecast.process import ClaimProcess, process_of
from jaxwarranty.decisions.forecast.result import Forecast
from jaxwarranty.decisions.forecast.schedule import schedule_of
from jaxwarranty.decisions.forecast.seasons import factors_by_slot, scaled, seasons_of
from jaxwarranty.decisions.forecast.timetable import check_service_counts
from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.fitting.uncertainty import Uncertainty, normal_score
from jaxwarranty.model.part import whole_number
from jaxwarranty.model.paths import Structure
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.blas import one_blas_thread
from jaxwarranty.runtime.threads import side_by_side
from jaxwarranty.solvers.monte_carlo.divergence import may_be_endless
from jaxwarranty.solvers.monte_carlo.simulate import check_concrete, simulate
from jaxwarranty.solvers.result import Status
from jaxwarranty.solvers.solve import solve
from jaxwarranty.solvers.support import check_followed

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
    serviced: bool = True,
    factors: Sequence[Mapping[str, Any]] = (),
) -> Forecast:
    """The claims and cost to come from the units in the field and from planned sales.

    Args:
        warranty: a `Warranty` or a `System`.
        fleet: its survivor rows are the units, at their ages today; earlier rows with the same
            unit id are their claims so far.
        sales: units sold in each coming period: a list, or one number for all periods.
        period: "month", "quarter" or "year" of the calendar, or a length in the lifetime's unit of
            age; by default 1/12 of the age limit. A fleet with dates that is given `periods` alone
            takes the calendar's period nearest to that.
        periods: how many; by default, until the last unit reaches the age limit.
        sold_at: when in its period a sale starts to age: "start", "middle" or "end".
        counting: "all-claims", or "first-failures" if a failed unit leaves the fleet.
        uncertainty: a fit's, to widen the intervals by.
        confidence: of the two-sided intervals, and of the one-sided reserve.
        reported_outside: whether the fleet's failures outside the coverage were recorded too.
        delays: a fit's lags from repair to report, and from shipment to sale.
        method: "recurrence" or "simulation"; by default the first, if it treats the model.
        serviced: false if the model's maintenance starts today, and the units have had none.
        factors: on the claims and their cost. Each is a table with a `level`, or a season's `swing`
            and `peak`, and in a system the `part`.

    >>> warranty = jw.Warranty(jw.Exponential(50), jw.Interval(3), jw.Minimal())
    >>> fleet = jw.Claims(age=[0.5, 2.0], failed=[0, 0], count=[1000, 500])
    >>> jw.forecast(warranty, fleet, period=1).claims.expected.round(6).tolist()
    [30.0, 20.0, 10.0]
    """
    if not isinstance(warranty, Warranty | System):
        raise InputError(f"forecast takes a Warranty or a System, not {type(warranty).__name__}")
    for own in warranty.components.values():
        check_followed("forecast", own.lifetime, own.maintenance)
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
    if not isinstance(serviced, bool):
        raise InputError(f"serviced must be true or false, not {serviced!r}")
    normal_score(confidence)
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    with jax.enable_x64(True), one_blas_thread(), side_by_side() as start:
        if uncertainty is not None:  # drawing from a likelihood keeps only one core busy
            start(lambda: uncertainty.warnings)
        check_concrete(model := counted(undrawn(warranty), counting))
        schedule = schedule_of(coverages_of(model), fleet, sales, period, periods, sold_at)
        oldest = 0.0 if rows is None else float(rows.age.max())
        reporting = reporting_of(delays.reporting, oldest, seed, uncertainty is not None)
        units = fleet_of(
            model, rows, schedule, reporting, delays.sale, not reported_outside, serviced
        )
        schedule = schedule.fitted_to(coverages_of(model), units.least_ages())
        if len(units.units.age):
            check_service_counts(model, units, float(schedule.edges[-1]))
        names = list(model.components)
        scale, about_scale = factors_by_slot(seasons_of(factors, names), names, schedule, reporting)
        pieces: list[Piece] = []
        ratios: np.ndarray | float = 1.0
        try:
            for component in model.components.values():
                _refuse_divergence(component)
            if len(units.units.age):
                pieces = pieces_of(model, units, schedule.edges, uncertainty, method, seed)
            estimate = added(model, pieces) if pieces else _nothing(model, schedule.periods)
            if factors:
                estimate, ratios = scaled(estimate, scale)
            figures = figures_of(estimate, most_claims(model, units), confidence, seed)
        except NoAnswer as error:
            figures = no_figures(error, len(model.components), schedule.periods)
    found = forecast_of(figures, model, schedule, confidence)
    computed = [piece.function is not None for piece in pieces]
    if pieces and all(computed):
        function = partial(_expected_for, pieces, counting, Structure.of(model), ratios)
        found = replace(
            found, exact=_is_formula(model, units), method="recurrence", _function=function
        )
    elif any(computed):
        found = replace(found, method="mixed")
    elif not len(units.units.age):
        found = replace(found, exact=True, method="recurrence")
    notes, warnings = _remarks(model, units, figures, pieces, uncertainty)
    return replace(
        found, notes=(*units.notes, *schedule.notes, *about_scale, *notes), warnings=warnings
    )


def counted(model: Insured, counting: str) -> Insured:
    """The model with a limit of one claim, if a unit's first failure is its last."""
    if counting != "first-failures" and not model.competes:
        return model
    warranties = model.components.values()
    if any(w.coverage.after or (w.maintenance and len(warranties) > 1) for w in warranties):
        raise InputError(
            "first-failures takes neither an extended cover nor a system's maintenance; count "
            "all-claims, and set max_claims on the coverage"
        )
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


def _nothing(model: Insured, periods: int) -> FleetMoments:
    none, components = (
        np.zeros((2, 2, periods + 1)),
        np.zeros((len(model.components), 2, periods + 1)),
    )
    services = none[0] if is_maintained(model) else None
    return FleetMoments(components, none, Moments(none, none), None, 0.0, services)


def _expected_for(
    pieces: list[Piece], counting: str, structure: Structure, ratios: Any, model: Insured
) -> Any:
    if isinstance(model, Warranty | System):
        model = counted(model, counting)
    if Structure.of(model) != structure:
        raise InputError("the model must differ from the one that was forecast in its numbers only")
    return ratios * sum(x.function(subsystem(model, x.names)) for x in pieces if x.function)


def _is_formula(model: Insured, fleet: Fleet) -> bool:
    lifetimes = [warranty.lifetime for warranty in model.components.values()]
    processes = map(process_of, model.components.values())
    closed = all(found and found[0] is not ClaimProcess.REPAIRED for found in processes)
    lagging = fleet.reporting is not None or fleet.sale is not None
    return closed and not (lagging or model.competes or any(x.traits for x in lifetimes))


def _remarks(
    model: Insured,
    fleet: Fleet,
    figures: Figures,
    pieces: list[Piece],
    uncertainty: Uncertainty | None,
) -> tuple[list[str], tuple[str, ...]]:
    warranties, notes, warnings = model.components.values(), [], [*fleet.warnings]
    single = model.competes or (len(warranties) == 1 and claims_once(model))
    simulated = [name for piece in pieces if piece.function is None for name in piece.names]
    if 0 < len(simulated) < len(warranties):
        notes.append(
            f"These components are simulated, and the rest computed: {', '.join(simulated)}."
        )
    if any(piece.gave_way for piece in pieces):
        notes.append("The recurrence was not accurate enough here, so simulation took its place.")
    if single:
        notes.append("Only first failures count: a unit that has claimed makes no other claim.")
    if fleet.reporting is not None:
        notes.append("Periods go by the date of repair. The reserve includes unreported claims.")
        if simulated and not single:
            notes.append(
                "The simulation leaves out any unreported claim that came before a reported one "
                "on the same part; its error allows for that."
            )
    if is_maintained(model):
        notes.append("The cost includes the services to come. They do not count as claims.")
    if any(warranty.cost.discount_rate for warranty in warranties):
        notes.append("Costs are discounted to today.")
    if uncertainty is None:
        notes.append(
            Remark(
                "chance-alone",
                "The intervals take the parameters as known: they show chance alone.",
            )
        )
    else:
        warnings += uncertainty.warnings
    if figures.impossible > _DOUBTFUL_SHARE * fleet.units.count.sum():
        warnings.append(
            Remark(
                "histories-ruled-out",
                f"About {math.ceil(figures.impossible):,} units have past claims that this model "
                "and coverage all but rule out, so their part of the forecast is in doubt.",
                count=math.ceil(figures.impossible),
            )
        )
    return notes, tuple(warnings)
