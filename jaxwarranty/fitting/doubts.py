"""Whether the data can tell a model at all, and whether the fitted one makes sense."""

from collections.abc import Sequence

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.likelihood.joint import has_mass_on_curve
from jaxwarranty.fitting.likelihood.kernels import Varied
from jaxwarranty.fitting.likelihood.observation import Observation
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.services import has_service_rows, recorded
from jaxwarranty.fleet.fleet import new_hazard
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.traits import Traits

FAR, FADING = 1e4, 0.7
"""A fit makes no sense if half the units outlive the oldest `FAR` times over, and only because the
cumulative hazard grows more slowly than age to the power `FADING`. Both are judgements: a rare
fault with a steady hazard passes, however long its life."""


def check_data_can_tell(component: Component, seen: Observation) -> None:
    lifetime, paths, rows = component.model.lifetime, component.paths, seen.rows
    if not seen.repeats and any(path.startswith("repair") for path in paths):
        raise InputError(
            "a repair can only be fitted to repeated claims, with a unit id on every row; "
            "add the ids, or give the repair's parameters"
        )
    if any(path.startswith("maintenance") for path in paths) and not _any_service(component, rows):
        raise InputError(
            "no unit was watched after a service, so its effect cannot be fitted; give its "
            "parameters, and check that the schedule is in the data's units"
        )
    if lifetime.has_rate:
        if _fits_rate(component) and not rows.has_usage.any():
            raise InputError(
                "no row has both an exact age and a usage, so the rate cannot be fitted; "
                "add a usage column, or give the parameters of lifetime.rate"
            )
        return
    needed = any(not path.startswith(("lifetime.age", "repair")) for path in paths)
    if lifetime.axes > 1 and needed and not (rows.failed & rows.has_usage).any():
        raise InputError(
            "a lifetime on two axes needs the usage at failures; "
            "add a usage column, or fit a one-axis lifetime"
        )


def _any_service(component: Component, rows: Rows) -> bool:
    last, maintenance = rows.take(rows.last), component.model.maintenance
    end = np.fmax(last.age, last.upper)
    if has_service_rows(rows.claims):
        services = recorded(last)
        return bool((services.age < end[services.owner]).any())
    assert maintenance is not None
    return maintenance.follows_usage or bool(maintenance.due(1) < end.max())


def about_services(components: Sequence[Component], rows: Rows) -> tuple[list[str], list[str]]:
    """Notes and warnings on which services the fit goes by."""
    idle = [component.name for component in components if component.model.maintenance is None]
    if not has_service_rows(rows.claims):
        note = "The file has no service rows, so each unit is taken to have had the scheduled ones."
        return [note] * (len(idle) < len(components)), []
    count = int(rows.claims.column("service").sum())
    if len(idle) < len(components):
        but = f", but for {', '.join(idle)}, to which they do nothing" * bool(idle)
        return [f"The fit goes by the file's service rows ({count:,}){but}."], []
    return [], [
        Remark(
            "services-left-out",
            f"Services are left out, so the fit takes them to do nothing: {count:,}. If they take "
            "back wear, it understates the wear-out; fit their effect (--maintenance kijima-2).",
            count=count,
        )
    ]


def _fits_rate(component: Component) -> bool:
    return any(path in component.paths for path in component.rate_paths.values())


def about_form(lifetime: Lifetime, fitting: bool, rows: Rows) -> list[str]:
    """What a joint lifetime's form leaves in doubt. Raises if it cannot be fitted at all."""
    if fitting and (form := lifetime.copula_form) and not form[1].regular:
        raise InputError(
            f"the {form[1].kind} density jumps across a curve that moves with the parameters, so "
            "its likelihood has no regular maximum; use a copula such as lu-bhattacharyya or "
            "gaussian"
        )
    if not has_mass_on_curve(lifetime, rows):
        return []
    flaw = "puts probability on a curve of age and usage, where it has no density"
    if fitting:
        raise InputError(
            f"this lifetime {flaw}, so maximum likelihood cannot fit it; "
            "use a copula such as lu-bhattacharyya or gaussian"
        )
    return [
        Remark(
            "mass-on-curve",
            f"This lifetime {flaw}: the log-likelihood and AIC leave that part out.",
        )
    ]


def about_rates(components: Sequence[Component], rows: Rows) -> list[str]:
    if any(map(_fits_rate, components)):
        told = rows.over_unit(np.logical_or, rows.has_usage)
        if rows.items(rows.first & ~told) > rows.items(rows.first & told):
            return [
                Remark(
                    "few-usages",
                    "Most units tell no usage, so the spread of rates, and its effect on the life, "
                    "lean on the families chosen.",
                    remedy="If the fleet's rates are known, give lifetime.rate.",
                )
            ]
    return []


def about_sense(component: Component, rows: Rows) -> list[str]:
    """A family in which every unit fails, stretched over data in which failures die out."""
    core, oldest = component.core.lifetime, float(np.fmax(rows.age, rows.upper).max())
    paths = [path for path in component.core_paths if path.startswith("lifetime")]
    if not paths or core.may_never_fail:
        return []
    ages = oldest * np.array([1.0, FAR])
    if core.repair_axes > 1:
        now, far = np.asarray(core.margin(0).cumulative_hazard(ages))
    else:
        rates = rows.usage[rows.has_usage] / rows.age[rows.has_usage]
        rate = np.median(rates) if rates.size else core.rate.quantile(0.5) if core.has_rate else 0  # type: ignore[attr-defined]
        varied = Varied(core, paths, "lifetime")
        values = varied.numbers[list(varied.free)]
        traits = Traits(np.full(2, float(rate)) if core.has_rate else None)
        now, far = varied.at_points(new_hazard, values, ages, traits)[:, 0]
    if far > np.log(2) or far > now * FAR**FADING:
        return []
    return [
        Remark(
            "senseless-life",
            f"The fitted life{f' of {component.name}' * bool(component.name)} makes no sense: half "
            f"the units would last over {FAR:,.0f} times as long as the oldest has run. The "
            "failures seem to come from a few weak units and to die out, which this family cannot "
            "say, so it overstates the claims to come. Fit the defective family instead.",
            part=component.name or None,
        )
    ]
