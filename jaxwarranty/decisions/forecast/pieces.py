"""Splits a system into independent pieces, finds each by the best method, and adds them up.

Components are independent unless they share a trait that is unknown for some unit, since then the
claims of one tell about the other. So a component that needs simulation takes only those along.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast import joint
from jaxwarranty.decisions.forecast.estimate import by_recurrence
from jaxwarranty.decisions.forecast.fleet import Fleet, effects_of, is_unknown
from jaxwarranty.decisions.forecast.moments import Draw, FleetMoments, Moments
from jaxwarranty.decisions.forecast.process import ClaimProcess, has_variance, process_of
from jaxwarranty.decisions.forecast.timetable import treats_services
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.paths import entries
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty

_SHARED_DRAWS = 16_384
"""As many as any method asks for. Each piece takes the first of them, so all see the same ones."""


class Piece(NamedTuple):
    names: list[str]
    moments: FleetMoments
    function: Callable[[Insured], Any] | None = None
    """Its (amounts, slots) expectations under other numbers; None if simulated."""
    gave_way: bool = False
    """Whether it was simulated because the recurrence was not accurate enough."""


def pieces_of(
    model: Insured,
    fleet: Fleet,
    edges: np.ndarray,
    uncertainty: Uncertainty | None,
    method: str | None,
    seed: int,
) -> list[Piece]:
    parts = model.components
    methods: dict[str, Callable[..., Any] | None] = dict.fromkeys(parts)
    for index, (name, warranty) in enumerate(parts.items() if method != "simulation" else ()):
        process = process_of(warranty)
        if process and treats_services(warranty, fleet, process[0] is ClaimProcess.REPAIRED):
            methods[name] = by_recurrence
        elif joint.treats(warranty, fleet, index):
            methods[name] = joint.by_chain
        elif method:
            raise InputError("the recurrence does not treat this model and fleet; leave method out")
    plans = _plans(model, fleet, methods)

    @cache
    def drawn(count: int) -> dict[str, np.ndarray]:
        assert uncertainty is not None
        return uncertainty.draw(model, count, seed)

    def piece(names: list[str], recur: Callable[..., Any] | None) -> Piece:
        own = subsystem(model, names)
        draw: Draw | None = None
        if uncertainty is not None and len(plans) == 1:
            draw = drawn
        elif uncertainty is not None:
            draw = _draw_for(own, drawn(_SHARED_DRAWS))
        given = own, _fleet_for(model, names, fleet), edges, draw, seed
        if recur is not None:
            with np.errstate(all="ignore"):  # what is not finite is caught afterwards
                if found := recur(*given, **({"coarsest": math.inf} if method else {})):
                    return Piece(names, *found)
            if method:
                raise InputError("the recurrence finds no answer for this fleet; leave method out")
        from jaxwarranty.decisions.forecast.simulation.estimate import by_simulation

        return Piece(names, by_simulation(*given), None, recur is not None)

    return [piece(*plan) for plan in plans]


def _plans(model: Insured, fleet: Fleet, methods: dict[str, Any]) -> list[tuple[list[str], Any]]:
    """The components of each piece, and its method; None is simulation."""
    parts, plans = model.components, dict[Any, list[str]]()
    traits = {name: _unknown_traits(model, fleet, warranty) for name, warranty in parts.items()}
    for name in parts:
        linked = _with_linked(traits, name)
        method = methods[name] if all(methods[x] is methods[name] for x in linked) else None
        # A short simulation gives some pieces their spread, and should follow no more than it must.
        key = method, method is by_recurrence and all(has_variance(parts[x]) for x in linked)
        plans.setdefault(key, []).append(name)
    return [(names, method) for (method, _), names in plans.items()]


def _unknown_traits(model: Insured, fleet: Fleet, warranty: Warranty) -> set[tuple[str, str]]:
    lifetime, units = warranty.lifetime, fleet.units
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
        linked = [name for name, own in traits.items() if name in names or own & shared]
        if len(linked) == len(names):
            return linked
        names = linked


def subsystem(model: Insured, names: list[str]) -> Insured:
    if len(names) == len(model.components):
        return model
    return System({name: model.components[name] for name in names}, competing=False)


def _fleet_for(model: Insured, names: list[str], fleet: Fleet) -> Fleet:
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
    found = [piece.moments for piece in pieces]
    rows = {n: row for x in pieces for n, row in zip(x.names, x.moments.components, strict=True)}
    drawn: Any = None
    if counts := [len(x.drawn) for x in found if x.drawn is not None]:
        drawn = sum(
            x.components.sum(0) if x.drawn is None else x.drawn[: min(counts)] for x in found
        )
    services = [x.services for x in found if x.services is not None]
    return FleetMoments(
        np.stack([rows[name] for name in model.components]),
        np.sum([x.error for x in found], axis=0),
        Moments(*np.sum([x.chance for x in found], axis=0)),
        drawn,
        max(x.impossible for x in found),
        np.sum(services, axis=0) if services else None,
    )
