"""Runs the verbs behind a report. A verb that does not apply leaves its reason instead."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from jaxwarranty.decisions.analyze.alerts import find_alerts
from jaxwarranty.decisions.compare import alternatives
from jaxwarranty.decisions.components import has_free_degree, upkeep_of, with_components
from jaxwarranty.decisions.draws import Tangent, saving_of
from jaxwarranty.decisions.optimize.optimize import optimize
from jaxwarranty.decisions.policy.best_policy import best_policy
from jaxwarranty.decisions.sensitivity import Sensitivity, sensitivity
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.checks.verdict import FEWEST_CLAIMS, Checks
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.component import prefix_of
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.fit import fit
from jaxwarranty.io.report.findings import CURRENT, OPTIMISED, Findings, Option, Services
from jaxwarranty.io.report.pictures import Pictures
from jaxwarranty.io.study.fitting import kept_to, limits_of
from jaxwarranty.io.study.forecast import forecast_study
from jaxwarranty.io.study.policy import policy_settings
from jaxwarranty.io.study.study import Study, reporting_limits
from jaxwarranty.model.cost import LinearCost
from jaxwarranty.model.system import Insured
from jaxwarranty.model.tables import to_dict
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.threads import each_of, side_by_side, together
from jaxwarranty.solvers.monte_carlo.simulate import Simulation, simulate
from jaxwarranty.solvers.result import Result, Status
from jaxwarranty.solvers.solve import default_tolerance, solve
from jaxwarranty.solvers.support import check_supported

_ONLY_SIMULATED = "this repair can only be simulated"
_NO_REPAIR = "the first failure ends the unit, so there is no repair to choose"


def _has_grid(warranty: Insured) -> bool:
    try:
        check_supported(warranty)
    except InputError:
        return False
    return True


def _option(warranty: Insured) -> Option:
    if _has_grid(warranty):
        return Option(warranty, solve(warranty, tolerance=default_tolerance()))
    return Option(warranty, simulate(warranty))


def find(
    study: Study, policy: bool, progress: Callable[[str], None], pictures: Pictures
) -> Findings:
    """A mistake in one of the study's own tables is raised, not left out."""
    found, strategies = Findings(study), study.strategies
    asked, _ = policy_settings(study)
    settings = asked if policy else None

    def then(draw: Callable[[Findings], None], job: Callable[[], Any]) -> Callable[[], Any]:
        def both() -> Any:
            figures = job()
            draw(found)
            return figures

        return start(both)

    with side_by_side() as start:
        current = start(lambda: _option(study.warranty))
        chosen = then(pictures.of_options, lambda: _choose(found, current, strategies))
        planned = then(pictures.of_policy, lambda: _plan(found, current, chosen, settings))
        doubted = then(pictures.of_sensitivity, lambda: _doubt(found, chosen()))
        serviced = start(lambda: _services(chosen(), current()))
        if (claims := study.claims) is not None and _count_of(claims) >= FEWEST_CLAIMS:
            progress("Setting the model against the claims")
            _check(found, claims)
        pictures.of_data(found)
        progress("Forecasting")
        if "forecast" in study.tables or _has_survivors(study):
            found.forecast = forecast_study(study)
        else:
            found.left_out["forecast"] = "the study has no units in the field and no planned sales"
        pictures.of_forecast(found)
        for step, wait in (
            ("Searching for the cheapest repairs", chosen),
            ("Differentiating the cost", doubted),
            ("Solving for the best policy", planned),
        ):
            progress(step)
            wait()
        found.services = serviced()
    return found


def _check(found: Findings, claims: Claims) -> None:
    study = found.study
    if "changes" in study.tables.get("forecast", {}):
        found.left_out["checks"] = "the fleet has changed, so the page of analyze has them"
    else:
        with found.attempt("checks"):
            found.checks = study.fit.checks if study.fit else _checks(study, claims)
    if _has_survivors(study) and (claims.covariates or claims.export_date is not None):
        found.alerts = find_alerts(claims, reporting_limits(study, claims)[0], study.delays)


def _choose(
    found: Findings, current: Callable[[], Option], strategies: Mapping[str, Insured]
) -> Option:
    """Fills in the options, and returns the one to use."""
    study, warranty = found.study, found.study.warranty
    has_choice = not (warranty.competes or _menu(study))
    searched, found.options[CURRENT], usual, own = together(
        lambda: _searched(found),
        current,
        lambda: alternatives(warranty, {}, None) if has_choice else {},
        lambda: each_of(_option, strategies.values()),
    )
    found.options |= searched
    for name, row in usual.items():
        if row.warranty != warranty:
            found.options[name] = Option(row.warranty, row.result)
    for name, option in zip(strategies, own, strict=True):
        found.options[name + " (the study's)" * (name in found.options)] = option
    return found.chosen


def _searched(found: Findings) -> dict[str, Option]:
    study, warranty = found.study, found.study.warranty
    if not _has_grid(warranty):
        found.left_out["cost"] = _ONLY_SIMULATED
    elif study.tables.get("goal"):
        found.left_out["cost"] = "the study has a goal of its own, which optimize pursues"
    elif menu := _menu(study):
        found.left_out["cost"] = "the menu's repairs are compared as strategies instead"
        return {name: _option(entry) for name, entry in menu.items()}
    elif warranty.competes and "optimize" not in study.tables:
        found.left_out["cost"] = _NO_REPAIR
    elif study.bounds:
        found.optimum = optimize(warranty, study.bounds)
        return {OPTIMISED: Option(found.optimum.warranty, found.optimum)}
    else:
        found.left_out["cost"] = "this repair has no degree to choose, so nothing was optimised"
    return {}


def _plan(
    found: Findings, current: Callable[[], Option], chosen: Callable[[], Option], settings: Any
) -> None:
    """The best policy with these `settings`; None skips it."""
    warranty = found.study.warranty
    if warranty.competes:
        found.left_out["policy"] = _NO_REPAIR
    elif not any(x.maintenance or has_free_degree(x.repair) for x in warranty.components.values()):
        found.left_out["policy"] = "it needs a kijima-1 or kijima-2 repair, or services"
    elif settings is None:
        found.left_out["policy"] = "it was skipped on request"
    elif all(option().result.status >= Status.DIVERGES for option in (current, chosen)):
        found.left_out["policy"] = "no strategy has a finite cost"
    else:
        with found.attempt("policy"):
            found.policy = best_policy(warranty, tolerance=1e-3, **settings)


def _doubt(found: Findings, chosen: Option) -> None:
    """How sure the chosen option's cost is, and its saving."""
    study, pair = found.study, (found.options[CURRENT], chosen)
    with found.attempt("sensitivity"):
        found.sensitivity = _sensitivity(study, chosen, found.choice == CURRENT)
    if study.uncertainty and found.sensitivity and found.choice != CURRENT:
        solved = [Tangent.at(x.warranty, x.result) for x in pair if isinstance(x.result, Result)]
        if len(solved) == 2:
            found.saving = saving_of(solved[0], solved[1], study.uncertainty)


def _services(*options: Option) -> Services | None:
    """Those of the first option that has any, and a finite cost."""
    for option in options:
        if "services" in upkeep_of(option.warranty) and option.result.status < Status.DIVERGES:
            parts = option.warranty.components.items()
            free = {
                name: replace(own, maintenance=replace(own.maintenance, cost=LinearCost(0.0)))
                for name, own in parts
                if own.maintenance is not None
            }
            none = {name: replace(own, maintenance=None) for name, own in parts}
            models = [with_components(option.warranty, changed) for changed in (free, none)]
            return Services(option, *each_of(_option, models))
    return None


def _count_of(claims: Claims) -> float:
    return claims.column("count")[claims.column("failed")].sum()


def _checks(study: Study, claims: Claims) -> Checks:
    """For a model with nothing left to fit. A repair that was not fitted may be a proposal, which
    the data need not follow, so then only first failures are compared."""
    limits = limits_of(study.warranty, study.tables["data"], claims)[0]
    paths, requests = study.uncertainty.paths if study.uncertainty else (), {}
    for name, own in study.warranty.components.items():
        fitted = any(path.startswith(f"{prefix_of(name)}repair") for path in paths)
        tuned = any(path.startswith(f"{prefix_of(name)}maintenance") for path in paths)
        serviced = kept_to(own.maintenance, study.tables["data"], claims, tuned)
        requests[name] = {
            "lifetime": to_dict(own.lifetime),
            "repair": to_dict(own.repair) if fitted else None,
            "coverage": limits[name],
            "maintenance": to_dict(own.maintenance) if serviced else None,
        }
    model: dict[str, Any] = requests.get("") or {
        "components": requests,
        "competing": study.warranty.competes,
    }
    try:
        return fit(claims, lag=study.delays, cost=False, check=False, **model).checks
    except FitError as error:
        raise InputError(str(error)) from None


def _menu(study: Study) -> dict[str, Warranty]:
    """Each repair on a menu as a strategy of its own, unless the study says what to optimise."""
    warranty = study.warranty
    if not isinstance(warranty, Warranty) or "optimize" in study.tables:
        return {}
    if (menu := warranty.cost.menu) is None or not has_free_degree(warranty.repair):
        return {}
    names = menu.names or [f"degree {degree}" for degree in menu.degrees]
    return {
        f"{name} every time": replace(warranty, repair=warranty.repair.with_degree(degree))
        for name, degree in zip(names, menu.degrees, strict=True)
    }


def _has_survivors(study: Study) -> bool:
    return not (study.claims is None or study.claims.failed is None or study.claims.failed.all())


def _sensitivity(study: Study, option: Option, current: bool) -> Sensitivity:
    if isinstance(option.result, Simulation):
        raise InputError(_ONLY_SIMULATED)
    uncertainty = study.uncertainty
    if uncertainty is not None and not current:
        uncertainty = uncertainty.carried_over(study.warranty, option.warranty)
    return sensitivity(option.warranty, uncertainty, result=option.result)
