"""Maximum-likelihood lifetimes, repairs and differences between units, from field data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.errors import InputError, Remark, suggestion
from jaxwarranty.fitting.checks.verdict import misfit_warnings, shape_warnings
from jaxwarranty.fitting.claims import Claims, levels
from jaxwarranty.fitting.component import POOL, UNNAMED, Component, Model, owners
from jaxwarranty.fitting.costs import fit_prices
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.doubts import (
    about_form,
    about_rates,
    about_sense,
    about_services,
    check_data_can_tell,
    design_for,
    with_references,
)
from jaxwarranty.fitting.families import prepared, tidied
from jaxwarranty.fitting.found import Fit, Fitted, as_one_part
from jaxwarranty.fitting.likelihood.calendar import delays_for, with_calendar
from jaxwarranty.fitting.likelihood.compact import NO_PART
from jaxwarranty.fitting.likelihood.cover import as_recorded, within_own_limits
from jaxwarranty.fitting.likelihood.observation import (
    Observation,
    observe,
    observe_apart,
    observe_system,
)
from jaxwarranty.fitting.rows import Rows, rows_of
from jaxwarranty.fitting.search.approach import Views
from jaxwarranty.fitting.search.ascent import estimate_fleet
from jaxwarranty.fitting.search.joint import estimate_joint
from jaxwarranty.fitting.search.maximum import Estimate
from jaxwarranty.fitting.search.starts import guesses
from jaxwarranty.fitting.services import has_service_rows, with_services
from jaxwarranty.fitting.structure import Builder, Request, Spec, check_shared
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.paths import entries, set_paths
from jaxwarranty.runtime.precision import in_64_bit
from jaxwarranty.solvers.support import check_followed

__all__ = ["Fit", "fit"]


def fit(
    claims: Claims,
    lifetime: Spec = "weibull",
    *,
    copula: Spec | None = None,
    repair: Spec | None = None,
    coverage: Coverage | Mapping[str, Any] | None = None,
    components: bool | Mapping[str, Mapping[str, Any]] | None = None,
    competing: bool | None = None,
    frailty: bool = False,
    effects: Mapping[str, Spec] | None = None,
    lag: Any = None,
    cost: bool | None = None,
    check: bool = True,
    maintenance: Spec | None = None,
) -> Fit:
    """Fit a lifetime, and from repeated claims a repair, by maximum likelihood.

    Args:
        claims: the failures and survivors.
        lifetime: a type name; or a study table, whose left-out parameters are fitted; or a part
            to start from, with every number free. If failures have a usage, the name of a one-axis
            type means two such margins, or with `components`, `frailty`, `effects` or
            `maintenance`, and no `copula`, the baseline of an accelerated lifetime. Its table means
            age alone.
        copula: joins two margins; lu-bhattacharyya unless given.
        repair: in the same three forms. Without one, only each unit's first failure counts.
        coverage: the region outside which failures went unreported.
        components: True fits a model for each part that the claims name. A mapping gives each
            part its own lifetime, copula, repair, coverage, frailty, effects or maintenance in
            place of those here. False pools the parts, as None does with a warning.
        competing: whether a failure of any component ends the unit. By default it does if no unit
            was watched after one.
        frailty: lets units differ by a gamma factor on the hazard, which their components share.
        effects: by column, "groups", "batches" or "numeric", or an effect's table.
        lag: the reporting lag, as a one-axis lifetime, its table or `Delays`. By default the lags
            are estimated if the claims have an export date and the other dates for it. True
            demands that, and False forbids it.
        cost: whether to fit the cost of a claim to the amounts paid; by default, for a system.
        check: whether to set the actual claims against the expected ones, and warn of a misfit.
        maintenance: what a service does, as a `repair` is given. Or a whole maintenance, as a
            table or a part, whose schedule the units followed if the claims have no service rows.

    Raises:
        FitError: the data hold no failures, or no finite estimate exists or was found.

    >>> claims = jw.Claims(age=[1, 2, 3, 4, 5, 6], failed=[1] * 5 + [0], count=[1] * 5 + [100])
    >>> {path: round(value, 2) for path, value in jw.fit(claims).parameters.items()}
    {'lifetime.scale': 71.83, 'lifetime.shape': 1.22}
    """
    rows = rows_of(claims)
    for name, flag in {"competing": competing, "cost": cost}.items():
        if not isinstance(flag, bool | None):
            raise InputError(f"{name} must be true or false, not {flag!r}")
    with in_64_bit():
        request = Request(lifetime, copula, repair, coverage, frailty, effects, maintenance)
        rows, requests, warnings = by_component(rows, request, components, competing)
        builder = Builder(rows, len(requests))
        parts = [builder.component(name, model) for name, model in requests.items()]
        seen, parts, delays, competing, notes, more = observed(rows, parts, lag, competing)
        warnings += more
        parts = [_prepared(component, part, seen) for part, component in enumerate(parts)]
        check_shared(parts)
        best = estimate(parts, seen, delays)
        models, uncertainty = _tidied(parts, best)
        for part, component in enumerate(parts):
            fitted = replace(component, model=models[component.name])
            its_rows = seen.of(part).rows
            # Again, because a user's own lifetime may have moved mass onto a curve.
            warnings += about_form(fitted.model.lifetime, bool(fitted.paths), its_rows)
            warnings += about_sense(fitted, its_rows)
        warnings += about_rates(parts, seen.rows)
        priced = bool(parts[0].name) if cost is None else cost
        prices = fit_prices(claims, list(requests) * priced, list(requests))
    results = {
        n: Fitted(model.lifetime, model.repair, prices.costs.get(n), model.maintenance)
        for n, model in models.items()
    }
    uncertainty = Uncertainty.joined([uncertainty, prices.uncertainty])
    single = results.get("")
    values = {path: float(value) for path, value, _ in entries(as_one_part(results))}
    result = Fit(
        lifetime=single and single.lifetime,
        repair=single and single.repair,
        log_likelihood=best.log_likelihood,
        parameters={path: values[path] for path in uncertainty.paths},
        uncertainty=uncertainty,
        dead_on_arrival=seen.dead_on_arrival,
        warnings=_once(
            claims.warnings,
            delays.warnings,
            seen.warnings,
            warnings,
            best.warnings,
            prices.warnings,
        ),
        notes=_once(claims.notes, seen.notes, builder.notes, notes, delays.notes, prices.notes),
        _seen=seen,
        components=results,
        cost=single and single.cost,
        delays=delays,
        competing=competing,
        _count=best.freedom,
    )
    if check:  # Set in place, so that the result keeps the checks that it has made.
        misfits = *misfit_warnings(result), *shape_warnings(result)
        object.__setattr__(result, "warnings", _once(misfits, result.warnings))
    return result


class Observed(NamedTuple):
    """The rows as the likelihood takes them, and the components with the covers that they show."""

    seen: Observation
    components: list[Component]
    delays: Delays
    competing: bool
    notes: list[str]
    warnings: list[str]


def observed(rows: Rows, parts: list[Component], lag: Any, competing: bool | None) -> Observed:
    for model in (component.model for component in parts):
        check_followed("fit", model.lifetime, model.maintenance)
    check_shared(parts)
    is_joint = any(part.is_joint for part in parts)
    delays = delays_for(rows.claims, lag, along_age=not is_joint)
    rows, parts, notes, warnings = _as_recorded(with_calendar(rows, delays), parts)
    if parts[0].name:
        competing = len(parts) > 1 and bool(rows.first.all()) if competing is None else competing
        seen = (observe_apart if is_joint else observe_system)(rows, parts, competing)
    else:
        seen = observe(rows, parts[0].model, parts[0].coverage, bool(parts[0].paths))
    return Observed(seen, parts, delays, bool(competing), notes, warnings)


def _once(*lists: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text for texts in lists for text in texts))


def by_component(
    rows: Rows, request: Request, components: Any, competing: bool | None
) -> tuple[Rows, dict[str, Request], list[str]]:
    """The rows with the number of each failure's component; what each is to be; and warnings."""
    failed = np.flatnonzero(rows.failed)
    names, codes = levels(rows.take(failed).component)
    names = [name or UNNAMED for name in names]
    part = np.where(rows.failed, 0, NO_PART)
    if components is None or components is False:
        if competing:
            raise InputError("only components can compete; fit with components too")
        pooled = Remark(
            "parts-pooled",
            f"The claims name {len(names)} parts or failure modes, which are pooled into one "
            "lifetime. That can turn wear-out into a falling hazard and understate the claims to "
            "come; fit by component (--components).",
            count=len(names),
        )
        return (
            rows._replace(part=part),
            {"": request},
            [pooled] * (components is None and len(names) > 1),
        )
    if rows.claims.component is None:
        raise InputError(
            "the claims name no parts, so they cannot be fitted by component; add a column with "
            "each claim's part or failure mode, or name it with --component"
        )
    if components is True:
        components = {name: {} for name in names or [UNNAMED]}
    if (
        not isinstance(components, Mapping)
        or not components
        or not all(isinstance(name, str) and name for name in components)
    ):
        raise InputError("components must be true, or a mapping from the names of parts to models")
    requests = {name: request.changed(components[name], name) for name in sorted(components)}
    order = list(requests)
    part[failed] = owners(names, order)[codes]
    unnamed = [name for name in names if name not in order]
    missed: list[str] = [
        Remark(
            "part-without-claims",
            f"No claim names the component '{name}'; {suggestion(name, unnamed)}",
            part=name,
        )
        for name in order
        if name not in (*names, POOL) and unnamed
    ]
    return rows._replace(part=part), requests, missed


def _as_recorded(
    rows: Rows, components: list[Component]
) -> tuple[Rows, list[Component], list[str], list[str]]:
    """What the file shows of services, of own limits and of an earlier cover; notes; warnings."""
    notes, warnings = about_services(components, rows)
    if has_service_rows(rows.claims) and any(c.model.maintenance for c in components):
        rows = with_services(rows, any(c.model.lifetime.has_rate for c in components))
    rows, more_notes, more_warnings = within_own_limits(rows, components)
    notes += more_notes
    warnings += more_warnings
    shown = list[Component]()
    failures = rows.take(rows.failed)
    for component in components:
        alike = [
            part for part, other in enumerate(components) if other.coverage == component.coverage
        ]
        recorded = as_recorded(component, failures.take(np.isin(failures.part, alike)))
        shown = [*shown, recorded[0]]
        notes = notes + recorded[1]
        warnings = warnings + recorded[2]
    return rows, shown, notes, warnings


def _prepared(component: Component, part: int, seen: Observation) -> Component:
    """With what its families take from the data before the search, such as knots."""
    failures = seen.rows.take(seen.rows.part == part)
    model, paths = prepared(
        component.model, component.paths, failures, "lifetime" in component.given
    )
    return replace(component, model=model, paths=tuple(paths))


def _tidied(components: list[Component], best: Estimate) -> tuple[dict[str, Any], Uncertainty]:
    """Each component's fitted lifetime and repair, in the form that its families ask for."""
    models = {component.name: component.model for component in components}
    start = as_one_part(
        {n: Fitted(x.lifetime, x.repair, None, x.maintenance) for n, x in models.items()}
    )
    model, uncertainty = tidied(set_paths(start, best.values), best.uncertainty)
    by_name = getattr(model, "components", {"": model})
    return {
        name: Model(x.lifetime, x.repair, x.maintenance) for name, x in by_name.items()
    }, uncertainty


# The maximum of the likelihood, by the search that suits the components' lifetimes.


def estimate(components: list[Component], seen: Observation, delays: Delays) -> Estimate:
    for part, component in enumerate(components):
        check_data_can_tell(component, seen.of(part))
    components = [seen.applied_to(component, part) for part, component in enumerate(components)]
    if components[0].is_joint:
        each = [_estimate_joint(c, seen.of(part), delays) for part, c in enumerate(components)]
        return Estimate(
            {path: value for one in each for path, value in one.values.items()},
            sum(one.log_likelihood for one in each),
            Uncertainty.joined([one.uncertainty for one in each]),
            sum(one.freedom for one in each),
            [warning for one in each for warning in one.warnings],
        )
    design = design_for(components, seen)
    components, unclaimed = with_references(components, design, seen)
    views = Views(seen.rows, design, delays, components)
    return estimate_fleet(components, views, seen.rows, unclaimed)


def _estimate_joint(component: Component, seen: Observation, delays: Delays) -> Estimate:
    paths = list(component.paths)
    starts = guesses(component.model, paths, seen.rows, component.given)
    values = {path: guess.values[0] for path, guess in zip(paths, starts, strict=True)}
    about_form(component.holding(values).model.lifetime, bool(paths), seen.rows)
    return estimate_joint(component, starts, seen, delays.reporting)
