"""Whether the data can tell a model at all, and whether the fitted one makes sense."""

from collections.abc import Sequence

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.component import Component, design_of
from jaxwarranty.fitting.covariates import Design, is_numeric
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
    lifetime = component.model.lifetime
    paths = component.paths
    rows = seen.rows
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
    last = rows.take(rows.last)
    maintenance = component.model.maintenance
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
    core = component.core.lifetime
    oldest = float(np.fmax(rows.age, rows.upper).max())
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


# Which factors of groups the data can tell, and what else the columns leave in doubt.


FEWEST_IN_REFERENCE = 5
"""With fewer claims than this, the largest group makes a poor measure for the others."""

_SHAPING = ("shape", "sigma", "exponent")
"""Numbers that cannot take up a factor that all groups have in common."""


def design_for(components: Sequence[Component], seen: Observation) -> Design:
    """Also gives the rows their `covariates`."""
    design = design_of(components, seen.rows.claims)
    seen.rows = rows = seen.rows._replace(covariates=design.matrix[seen.rows.row])
    for (key, numeric), column in design.columns.items():
        if numeric and (unknown := rows.items(rows.first & np.isnan(rows.covariates[:, column]))):
            seen.warnings.append(
                Remark(
                    "unknown-level",
                    f"Units with no {key} are fitted at its centre: {unknown:,}.",
                    column=key,
                    count=unknown,
                )
            )
    return design


def with_references(
    components: Sequence[Component], design: Design, seen: Observation
) -> tuple[list[Component], list[str]]:
    """The components with one factor of each group held, and the paths of the factors of levels
    that have units but no claim. The held level is the largest, unless it has hardly any claims."""
    rows = seen.rows
    result = []
    unclaimed = []
    units = rows.take(rows.first)
    claims = rows.take(rows.failed)
    for part, component in enumerate(components):
        held = []
        for key, effect in component.model.lifetime.effects_by_column.items():
            labelled = component.effect_paths[key]
            column = design.columns[key, is_numeric(effect)]
            if is_numeric(effect):
                if labelled.coefficient in component.paths and not np.nanstd(
                    units.covariates[:, column]
                ):
                    raise InputError(
                        f"every unit has the same {key}, so its effect cannot be fitted"
                    )
                continue
            names = effect.labels
            level = effect.codes(design.levels[column])
            sizes, counts = (
                np.bincount(
                    level[counted.covariates[:, column].astype(int)] + 1,
                    counted.weight,
                    len(names) + 1,
                )
                for counted in (units, claims.take(claims.part == part))
            )
            if sizes[0]:
                seen.warnings.append(
                    Remark(
                        "unknown-level",
                        f"Units whose {key} is not among the levels count as average: "
                        f"{sizes[0]:,.0f}.",
                        column=key,
                        count=sizes[0],
                    )
                )
            paths = list(labelled.factors)
            sizes = sizes[1:]
            counts = counts[1:]
            if hasattr(labelled, "spread") or paths[0] not in component.paths:
                continue
            held += [paths[index] for index in np.flatnonzero(sizes == 0)]
            if any(
                p.startswith("lifetime") and not p.endswith(_SHAPING) for p in component.core_paths
            ):
                largest = sizes.argmax()
                held.append(
                    paths[largest if counts[largest] >= FEWEST_IN_REFERENCE else counts.argmax()]
                )
            if (empty := np.flatnonzero((sizes > 0) & (counts == 0))).size:
                unclaimed += [component.prefix + paths[index] for index in empty]
                seen.warnings.append(
                    Remark(
                        "level-without-claims",
                        f"No claim{f' on {component.name}' * bool(component.name)} has the {key} "
                        f"{', '.join(repr(names[index]) for index in empty)}. Each such group is "
                        "credited with half a claim; batches would shrink it toward the fleet "
                        "instead.",
                        column=key,
                        part=component.name or None,
                    )
                )
        result.append(component.holding({path: component.numbers[path] for path in held}))
    return result, unclaimed
