"""A fleet's claims and cost, period by period."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.draws import check_confidence
from jaxwarranty.decisions.forecast.arrays import undrawn
from jaxwarranty.decisions.forecast.curves import ClaimProcess, has_variance, process_of
from jaxwarranty.decisions.forecast.field import fleet_of
from jaxwarranty.decisions.forecast.figures import Figures, figures_of, forecast_of, no_figures
from jaxwarranty.decisions.forecast.fleet import (
    InstalledBase,
    Limits,
    by_limits,
    check_service_counts,
    claims_once,
    counted,
    coverages_of,
    effects_of,
    is_maintained,
    is_unknown,
    most_claims,
    treats_services,
    within_limits,
)
from jaxwarranty.decisions.forecast.joint import by_chain, chain_treats
from jaxwarranty.decisions.forecast.lags import reporting_of
from jaxwarranty.decisions.forecast.moments import Draw, FleetMoments, Moments, NoAnswer
from jaxwarranty.decisions.forecast.result import Forecast
from jaxwarranty.decisions.forecast.schedule import schedule_of
from jaxwarranty.decisions.forecast.spread import by_recurrence
from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.part import whole_number
from jaxwarranty.model.paths import Structure, entries
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.types import Array
from jaxwarranty.runtime.blas import one_blas_thread
from jaxwarranty.runtime.threads import side_by_side
from jaxwarranty.solvers.monte_carlo.divergence import may_be_endless
from jaxwarranty.solvers.monte_carlo.simulate import check_concrete, simulate
from jaxwarranty.solvers.result import Status
from jaxwarranty.solvers.solve import solve
from jaxwarranty.solvers.support import check_followed


class Piece(NamedTuple):
    """Some components of the units that have one pair of own limits."""

    names: list[str]
    limits: Limits
    moments: FleetMoments
    function: Callable[[Insured], Array] | None = None
    """Its (amounts, slots) expectations under other numbers; None if simulated."""
    gave_way: bool = False
    """Whether it was simulated because the recurrence was not accurate enough."""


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
    changes: Sequence[Any] | None = None,
    covers: Sequence[str] = (),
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
        changes: those of an analysis, or their tables. The warranty is then a unit of current
            production, from which these set the fleet's other units apart.
        covers: with `changes`, the parts whose coverage comes before a unit's own limits.

    >>> warranty = jw.Warranty(jw.Exponential(50), jw.Interval(3), jw.Minimal())
    >>> fleet = jw.Claims(age=[0.5, 2.0], failed=[0, 0], count=[1000, 500])
    >>> jw.forecast(warranty, fleet, period=1).claims.expected.round(6).tolist()
    [30.0, 20.0, 10.0]
    """
    if not isinstance(warranty, Warranty | System):
        raise InputError(f"forecast takes a Warranty or a System, not {type(warranty).__name__}")
    for part in warranty.components.values():
        check_followed("forecast", part.lifetime, part.maintenance)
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
    check_confidence(confidence)
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    if changes is not None:
        from jaxwarranty.decisions.analyze.stated import forecast_stated  # which builds on this

        if fleet is None or method is not None or uncertainty is not None:
            raise InputError(
                "changes need a fleet with its claims, and take no method or uncertainty; for the "
                "second, give a change of the kind level with a spread"
            )
        options = sales, period, periods, sold_at, confidence, seed
        return forecast_stated(warranty, fleet, changes, covers, counting, delays, *options)
    if covers:
        raise InputError("covers go with changes; give those too, or an empty list")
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
        pieces: list[Piece] = []
        try:
            for component in model.components.values():
                _refuse_divergence(component)
            if len(units.units.age):
                pieces = pieces_of(model, units, schedule.edges, uncertainty, method, seed)
            estimate = added(model, pieces) if pieces else _nothing(model, schedule.periods)
            figures = figures_of(estimate, most_claims(model, units), confidence, seed)
        except NoAnswer as error:
            figures = no_figures(error, len(model.components), schedule.periods)
    result = forecast_of(figures, model, schedule, confidence)
    computed = [piece.function is not None for piece in pieces]
    if pieces and all(computed):
        function = partial(_expected_for, pieces, counting, Structure.of(model))
        result = replace(
            result, exact=_is_formula(model, units), method="recurrence", _function=function
        )
    elif any(computed):
        result = replace(result, method="mixed")
    elif not len(units.units.age):
        result = replace(result, exact=True, method="recurrence")
    notes, warnings = _remarks(model, units, figures, pieces, uncertainty)
    return replace(result, notes=(*units.notes, *schedule.notes, *notes), warnings=warnings)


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
    none = np.zeros((2, 2, periods + 1))
    components = np.zeros((len(model.components), 2, periods + 1))
    services = none[0] if is_maintained(model) else None
    return FleetMoments(components, none, Moments(none, none), None, 0.0, services)


def _expected_for(
    pieces: list[Piece],
    counting: str,
    structure: Structure,
    model: Insured,
) -> Any:
    if isinstance(model, Warranty | System):
        model = counted(model, counting)
    if Structure.of(model) != structure:
        raise InputError("the model must differ from the one that was forecast in its numbers only")
    return sum(
        x.function(subsystem(within_limits(model, x.limits), x.names)) for x in pieces if x.function
    )


def _is_formula(model: Insured, fleet: InstalledBase) -> bool:
    lifetimes = [warranty.lifetime for warranty in model.components.values()]
    processes = map(process_of, model.components.values())
    closed = all(process and process[0] is not ClaimProcess.REPAIRED for process in processes)
    lagging = fleet.reporting is not None or fleet.sale is not None
    return closed and not (lagging or model.competes or any(x.traits for x in lifetimes))


def _remarks(
    model: Insured,
    fleet: InstalledBase,
    figures: Figures,
    pieces: list[Piece],
    uncertainty: Uncertainty | None,
) -> tuple[list[str], tuple[str, ...]]:
    warranties = model.components.values()
    notes = []
    warnings = [*fleet.warnings]
    single = model.competes or (len(warranties) == 1 and claims_once(model))
    simulated = {name: None for piece in pieces if piece.function is None for name in piece.names}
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


# Splits a system into independent pieces, finds each by the best method, and adds them up.
#
# Components are independent unless they share a trait that is unknown for some unit, since then the
# claims of one tell about the other. So a component that needs simulation takes only those along.
# Units that differ in their own limits are forecast apart, each kind under its own coverage.


_SHARED_DRAWS = 16_384
"""As many as any method asks for. Each piece takes the first of them, so all see the same ones."""


def pieces_of(
    model: Insured,
    fleet: InstalledBase,
    edges: np.ndarray,
    uncertainty: Uncertainty | None,
    method: str | None,
    seed: int,
) -> list[Piece]:
    plans = [
        (limits, units, *plan)
        for limits, units in by_limits(fleet).items()
        for plan in _plans(within_limits(model, limits), units, method)
    ]

    @cache
    def drawn(count: int) -> dict[str, np.ndarray]:
        assert uncertainty is not None
        return uncertainty.draw(model, count, seed)

    def piece(
        limits: Limits, units: InstalledBase, names: list[str], recur: Callable[..., Any] | None
    ) -> Piece:
        members = subsystem(within_limits(model, limits), names)
        draw: Draw | None = None
        if uncertainty is not None and len(plans) == 1:
            draw = drawn
        elif uncertainty is not None:
            draw = _draw_for(members, drawn(_SHARED_DRAWS))
        given = members, _fleet_for(model, names, units), edges, draw, seed
        if recur is not None:
            with np.errstate(all="ignore"):  # what is not finite is caught afterwards
                if answer := recur(*given, **({"coarsest": math.inf} if method else {})):
                    return Piece(names, limits, *answer)
            if method:
                raise InputError("the recurrence finds no answer for this fleet; leave method out")
        from jaxwarranty.decisions.forecast.simulation import by_simulation

        return Piece(names, limits, by_simulation(*given), None, recur is not None)

    return [piece(*plan) for plan in plans]


def _methods(model: Insured, fleet: InstalledBase, asked: str | None) -> dict[str, Any]:
    """For each component taken alone; None is simulation."""
    methods: dict[str, Any] = dict.fromkeys(model.components)
    if asked == "simulation":
        return methods
    for index, (name, warranty) in enumerate(model.components.items()):
        process = process_of(warranty)
        if process and treats_services(warranty, fleet, process[0] is ClaimProcess.REPAIRED):
            methods[name] = by_recurrence
        elif chain_treats(warranty, fleet, index):
            methods[name] = by_chain
        elif asked:
            raise InputError("the recurrence does not treat this model and fleet; leave method out")
    return methods


def _plans(model: Insured, fleet: InstalledBase, asked: str | None) -> list[tuple[list[str], Any]]:
    """The components of each piece, and its method; None is simulation."""
    parts = model.components
    methods = _methods(model, fleet, asked)
    plans = dict[Any, list[str]]()
    traits = {name: _unknown_traits(model, fleet, warranty) for name, warranty in parts.items()}
    for name in parts:
        linked = _with_linked(traits, name)
        method = methods[name] if all(methods[x] is methods[name] for x in linked) else None
        # A short simulation gives some pieces their spread, and should follow no more than it must.
        key = method, method is by_recurrence and all(has_variance(parts[x]) for x in linked)
        plans.setdefault(key, []).append(name)
    return [(names, method) for (method, _), names in plans.items()]


def _unknown_traits(
    model: Insured, fleet: InstalledBase, warranty: Warranty
) -> set[tuple[str, str]]:
    lifetime = warranty.lifetime
    units = fleet.units
    unknown = {
        "rate": lifetime.has_rate and np.isnan(units.rate).any(),
        "frailty": lifetime.frailty_variance is not None,
        "sale": fleet.sale is not None,
        "survival": model.competes,
    }
    columns = [name for name in lifetime.effects_by_column if is_unknown(units.codes[name]).any()]
    return {("trait", x) for x in unknown if unknown[x]} | {("column", x) for x in columns}


def _with_linked(traits: dict[str, set[tuple[str, str]]], first: str) -> list[str]:
    """This component, and all that unknown `traits` tie to it."""
    names = [first]
    while True:
        shared = set().union(*(traits[name] for name in names))
        linked = [name for name, unknown in traits.items() if name in names or unknown & shared]
        if len(linked) == len(names):
            return linked
        names = linked


def subsystem(model: Insured, names: list[str]) -> Insured:
    if len(names) == len(model.components):
        return model
    return System({name: model.components[name] for name in names}, competing=False)


def _fleet_for(model: Insured, names: list[str], fleet: InstalledBase) -> InstalledBase:
    if len(names) == len(model.components):
        return fleet
    places = np.array([*(names.index(n) if n in names else -1 for n in model.components), -1])
    codes = {column: fleet.units.codes[column] for column in effects_of(subsystem(model, names))}
    history = fleet.history._replace(component=places[fleet.history.component])
    return fleet._replace(units=fleet.units._replace(codes=codes), history=history)


def _draw_for(model: Insured, draws: dict[str, np.ndarray]) -> Draw | None:
    paths = [path for path, _, _ in entries(model) if path in draws]
    return (lambda count: {path: draws[path][:count] for path in paths}) if paths else None


def added(model: Insured, pieces: list[Piece]) -> FleetMoments:
    if len(pieces) == 1:
        return pieces[0].moments
    moments = [piece.moments for piece in pieces]
    names = list(model.components)
    components = np.zeros((len(names), *moments[0].components.shape[1:]))
    impossible: dict[Limits, float] = {}
    for piece in pieces:
        components[list(map(names.index, piece.names))] += piece.moments.components
        impossible[piece.limits] = max(impossible.get(piece.limits, 0.0), piece.moments.impossible)
    drawn: Any = None
    if counts := [len(x.drawn) for x in moments if x.drawn is not None]:
        drawn = sum(
            x.components.sum(0) if x.drawn is None else x.drawn[: min(counts)] for x in moments
        )
    services = [x.services for x in moments if x.services is not None]
    return FleetMoments(
        components,
        np.sum([x.error for x in moments], axis=0),
        Moments(*np.sum([x.chance for x in moments], axis=0)),
        drawn,
        sum(impossible.values()),
        np.sum(services, axis=0) if services else None,
    )
