"""Makes a forecast's fleet from claims data and planned sales, and says how it read them."""

import numpy as np

from jaxwarranty.decisions.forecast.fleet import (
    InstalledBase,
    PastClaims,
    Units,
    claims_left,
    claims_once,
    coverages_of,
    effects_of,
    is_maintained,
    is_unknown,
    joined_units,
    take_units,
)
from jaxwarranty.decisions.forecast.lags import Reporting, SaleLag, sale_lag_of
from jaxwarranty.decisions.forecast.schedule import Schedule
from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import DAYS_IN, Claims, levels
from jaxwarranty.fitting.component import UNNAMED, owners
from jaxwarranty.fitting.covariates import covariate
from jaxwarranty.fitting.delays import Delay
from jaxwarranty.fitting.likelihood.compact import groups_by
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.services import has_service_rows, recorded, with_services
from jaxwarranty.model.lifetimes.covariates import Effect
from jaxwarranty.model.system import Insured

MOST_COVERS = 24
"""Each is forecast apart, which takes a second or two."""
SAME_LIMIT = 0.01
"""A limit that comes from an end date may pass a round one by some days."""


def fleet_of(
    model: Insured,
    rows: Rows | None,
    schedule: Schedule,
    reporting: Reporting | None,
    sale: Delay | None,
    inside_only: bool,
    serviced: bool = True,
) -> InstalledBase:
    planned = _planned(model, schedule)
    if rows is None:
        return InstalledBase(planned, PastClaims(np.zeros(0), np.zeros(0), np.zeros(0, int)))
    fleet = _in_the_field(model, rows, reporting, sale, serviced)
    return fleet._replace(units=joined_units(fleet.units, planned), inside_only=inside_only)


def _planned(model: Insured, schedule: Schedule) -> Units:
    size = len(schedule.sales)
    blank = np.full(size, np.nan)
    none = np.zeros(size, int)
    codes = {
        column: blank if _is_numeric(effect) else -2 - np.arange(size)
        for column, effect in effects_of(model).items()
    }
    planned = Units(
        age=-schedule.sold_in,
        count=schedule.sales,
        usage=blank,
        rate=blank,
        rate_age=blank,
        entry=np.zeros(size),
        retired=np.full(size, -np.inf),
        undated=none > 0,
        claims=none,
        first=none,
        services=none,
        first_service=none,
        unmetered=none > 0,
        age_limit=np.full(size, np.inf),
        usage_limit=np.full(size, np.inf),
        codes=codes,
    )
    return take_units(planned, schedule.sales > 0)


def _is_numeric(effect: Effect) -> bool:
    return effect.codes(np.zeros(0)).dtype.kind == "f"


def _in_the_field(
    model: Insured, rows: Rows, reporting: Reporting | None, sale: Delay | None, serviced: bool
) -> InstalledBase:
    lifetimes = [warranty.lifetime for warranty in model.components.values()]
    notes: list[str] = []
    warnings: list[str] = []
    if has_service_rows(rows.claims) and rows.claims.unit is not None:
        rows = with_services(rows, any(lifetime.has_rate for lifetime in lifetimes))
    age = np.where(rows.has_interval, (rows.age + rows.upper) / 2, rows.age)
    # As in the fit, a usage of 0 is unknown.
    told = (rows.usage > 0) & (age > 0) & any(lifetime.axes > 1 for lifetime in lifetimes)
    told &= ~(rows.has_interval & any(lifetime.has_rate for lifetime in lifetimes))
    usage = np.where(told, rows.usage, np.nan)
    last = np.flatnonzero(~rows.failed)
    first = rows.spread(np.flatnonzero(rows.first))[last]
    read = rows.over_unit(np.maximum, np.where(told, np.arange(len(age)), -1))[last]
    rate_age = np.where(read >= 0, age[read], np.nan)
    closing = rows.take(last)
    retired = _time_retired(closing)
    services = recorded(closing)
    had = np.bincount(services.owner, minlength=len(last)) * serviced
    if had.any() and any(
        w.maintenance and w.maintenance.may_skip for w in model.components.values()
    ):
        raise InputError(
            "a rule that may skip a service cannot explain the services in the file; give the "
            "maintenance a plain degree, or leave the service rows out"
        )
    age_limit, usage_limit = _own_limits(model, closing, notes, warnings)
    units = Units(
        age=age[last] + np.where(np.isfinite(retired), retired, 0.0),
        count=closing.weight,
        usage=usage[last],
        rate=usage[read] / rate_age,
        rate_age=rate_age,
        entry=rows.entry[first],
        retired=retired,
        undated=np.isnat(closing.sale_date) & ~np.isnat(closing.ship_date),
        claims=last - first,
        first=first,
        services=had,
        first_service=np.cumsum(had) - had,
        unmetered=rows.over_unit(np.maximum, ~told)[last],
        age_limit=age_limit,
        usage_limit=usage_limit,
        codes=_codes(model, closing, notes),
    )
    history = PastClaims(age, usage, _components(model, rows, warnings))
    # Data with no sale date at all have their lives fitted from the shipment too.
    lag = _sale_lag(units, closing, sale, notes if units.undated.all() else warnings)
    ages = None if serviced and not had.any() else np.r_[services.age, np.inf]
    fleet = InstalledBase(units, history, reporting, lag, serviced=ages)
    notes += _past_terms(model, fleet)

    covered, waiting = (_may_be_covered(model, fleet, ago) for ago in (0.0, _longest(reporting)))
    notes.insert(
        0,
        f"Units in the field: {units.count.sum():,.0f}, each taken to be as old today as its "
        f"survivor row says; {units.count[covered].sum():,.0f} may still be under cover.",
    )
    if gone := units.count[retired >= 0].sum():
        notes.append(f"Retired units ({gone:,.0f}) make no more claims.")
    units = take_units(units, covered | waiting)
    if (lost := rows.items(rows.last & rows.failed)) and not claims_once(model):
        warnings.append(
            Remark(
                "failed-units-left-out",
                f"Failed units with no later survivor row are left out of the forecast: {lost:,}. "
                "If they were repaired and are still under cover, it is too low; track units by "
                "id.",
                count=lost,
            )
        )
    unsure = np.isnan(units.rate) & any(lifetime.has_rate for lifetime in lifetimes)
    unsure |= units.unmetered & any(lifetime.repair_axes > 1 for lifetime in lifetimes)
    if unsure.any():
        notes.append(
            f"Units whose usage is not fully known ({units.count[unsure].sum():,.0f}) are "
            "averaged over it, given what was seen of them; some may have left the cover."
        )
    if fleet.sale is not None:
        notes.append(
            f"Units with no sale date ({units.count[units.undated].sum():,.0f}) are averaged over "
            "the lag from shipment to sale; some may be unsold."
        )
    if (rows.has_interval & ~rows.last).any():
        notes.append("A past claim known only to an interval is placed at its middle.")
    repeated = rows.failed & ~rows.last & (age == rows.previous(age))
    repeated &= history.component == rows.previous(history.component)
    if repeated.any() and not all(w.repair.as_old for w in model.components.values()):
        notes.append("A same-day repeat counts toward max_claims, but as no further repair.")
    return fleet._replace(units=units, notes=tuple(notes), warnings=tuple(warnings))


def _own_limits(
    model: Insured, closing: Rows, notes: list[str], warnings: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """By unit: those of `Units`."""
    limits = np.array([closing.age_limit, closing.usage_limit])
    reach = np.full((2, 1), np.inf)
    coverages = coverages_of(model)
    if not any(coverage.renewing or coverage.open_ended for coverage in coverages):
        ends = np.array([[*coverage.limits, np.inf][:2] for coverage in coverages])
        reach[:, 0] = ends.max(axis=0)
    if longer := closing.items((limits > reach * (1 + SAME_LIMIT)).any(axis=0)):
        warnings.append(
            Remark(
                "longer-cover-left-out",
                f"Units whose own limits lie beyond the coverage ({longer:,}) are forecast only "
                "to its edge, so the forecast is too low.",
                remedy="Give the widest of the units' covers as the coverage.",
                count=longer,
            )
        )
    age_limit, usage_limit = np.where(limits < reach, limits, np.inf)
    by_age_alone = [warranty.lifetime.axes == 1 for warranty in model.components.values()]
    if np.isfinite(usage_limit).any() and any(by_age_alone):
        warnings.append(
            Remark(
                "usage-limit-ignored",
                "A lifetime on age alone cannot tell which units pass their own usage limit. That "
                "is right only if it was fitted under the same limits.",
            )
        )
        usage_limit = np.full(usage_limit.size, np.inf) if all(by_age_alone) else usage_limit
    if shorter := closing.items(np.isfinite(np.minimum(age_limit, usage_limit))):
        notes.append(f"Units that are covered only inside their own limits: {shorter:,}.")
        if any(x.renewing or x.after or not x.is_box or x.axes > 2 for x in coverages):
            raise InputError(
                "each unit's own age_limit and usage_limit can only cut an interval or a "
                "rectangle that neither renews nor extends another cover; leave those columns "
                "out, or use 'jaxwarranty analyze'"
            )
        if (count := groups_by(age_limit, usage_limit)[0].size) > MOST_COVERS:
            raise InputError(
                f"the units have {count:,} different pairs of age_limit and usage_limit, and a "
                f"forecast takes {MOST_COVERS}; round them, or use 'jaxwarranty analyze'"
            )
    return age_limit, usage_limit


def _past_terms(model: Insured, fleet: InstalledBase) -> list[str]:
    """What is assumed of the units' past services, downtime and earlier cover."""
    warranties = model.components.values()
    notes = []
    maintained = is_maintained(model)
    if fleet.units.services.any():
        notes.append(
            "Units have had the services in the file, and follow the schedule from today."
            if maintained
            else "The model has no maintenance, so the file's services are taken to change nothing."
        )
    elif maintained and fleet.serviced is not None:
        notes.append("Units have had no services so far, and follow the schedule from today.")
    elif maintained:
        notes.append(
            "The data list no services, so units are taken to have had the scheduled ones."
        )
    if any(w.repair_time for w in warranties):
        notes.append("Ages in the data are taken as time since the sale, time in repair included.")
    if any(w.coverage.after for w in warranties):
        notes.append(
            "The data are taken to list the failures under the earlier cover too. Only later ones "
            "are forecast."
        )
    return notes


def _longest(reporting: Reporting | None) -> float:
    return 0.0 if reporting is None else reporting.longest


def _time_retired(closing: Rows) -> np.ndarray:
    """Without dates it is taken as long ago, so that none of its claims is still unreported."""
    claims = closing.claims
    since = np.full(len(closing.age), np.inf)
    if claims.export_date is not None and claims.age_unit is not None:
        days = (claims.export_date - closing.date) / np.timedelta64(1, "D")
        since = np.where(np.isnan(days), np.inf, np.maximum(days, 0) / DAYS_IN[claims.age_unit])
    return np.where(closing.retired, since, -np.inf)


def _codes(model: Insured, closing: Rows, notes: list[str]) -> dict[str, np.ndarray]:
    codes = {}
    for column, effect in effects_of(model).items():
        codes[column] = effect.codes(_column(closing.claims, column)[closing.row])
        if unknown := closing.items(is_unknown(codes[column])):
            notes.append(
                f"Units whose {column} is unknown or new to the model ({unknown:,}) are averaged "
                "over the fleet's."
            )
    return codes


def _column(claims: Claims, key: str) -> np.ndarray:
    """A fleet that is given by its ages alone has every covariate unknown."""
    dates = claims.sale_date, claims.ship_date, claims.build_date
    if not claims.covariates and all(x is None for x in dates):
        return np.full(len(claims.age), np.nan)
    return covariate(claims, key)


def _components(model: Insured, rows: Rows, warnings: list[str]) -> np.ndarray:
    names = list(model.components)
    component = np.zeros(len(rows.age), int)
    if names == [""] or not (past := rows.failed & ~rows.last).any():
        return component
    if rows.claims.component is None:
        if len(names) == 1 or model.competes:
            return component
        raise InputError(
            "the fleet's claims do not say which component failed, and a system's forecast needs "
            "that; give the component column"
        )
    seen, index = levels(rows.component[past])
    places = owners(seen, names)
    component[past] = places[index]
    if others := [name or UNNAMED for name, place in zip(seen, places, strict=True) if place < 0]:
        warnings.append(
            Remark(
                "parts-left-out",
                f"The system has no component for {rows.items(component < 0):,} past claims (on "
                f"{', '.join(others[:5])}{', …' * (len(others) > 5)}), so no such claims are "
                "forecast.",
                count=rows.items(component < 0),
                parts=others,
            )
        )
    return component


def _sale_lag(
    units: Units, closing: Rows, sale: Delay | None, remarks: list[str]
) -> SaleLag | None:
    if not units.undated.any():
        return None
    if sale is None:
        remarks.append(
            Remark(
                "sold-when-shipped",
                f"Units with no sale date ({units.count[units.undated].sum():,.0f}) are taken as "
                "sold when shipped. If they wait for a buyer, give that lag in the delays.",
                count=units.count[units.undated].sum(),
            )
        )
        return None
    waited = (closing.sale_date - closing.ship_date) / np.timedelta64(1, "D")
    shipped = units.age + np.nan_to_num(waited) / DAYS_IN[closing.claims.age_unit or "days"]
    silent = (units.claims == 0) & ~np.isnat(closing.ship_date)
    return sale_lag_of(sale, shipped[silent], units.count[silent], units.undated[silent])


def _may_be_covered(model: Insured, fleet: InstalledBase, ago: float) -> np.ndarray:
    """Whether a failure on some component, at any time from `ago` on, could be a claim."""
    units = fleet.units
    history = fleet.history
    ages = fleet.least_ages()
    covered = np.zeros(len(units.age), bool)
    inside: dict[tuple, np.ndarray] = {}
    for index, warranty in enumerate(model.components.values()):
        coverage = warranty.coverage
        by_rate = warranty.lifetime.has_rate
        if (coverage, by_rate) not in inside:
            renewed = (units.claims > 0) & coverage.renewing
            latest = units.first + units.claims - 1
            run = np.maximum(ages - ago - np.where(renewed, history.age[latest], 0.0), 0.0)
            used = units.usage - np.where(renewed, history.usage[latest], 0.0)
            used = np.nan_to_num(units.rate * run if by_rate else used * (ago == 0))
            point = (run, used, 0 * run)[: coverage.axes]
            inside[coverage, by_rate] = np.asarray(coverage.share_used(*point)) < 1
        # Time in repair adds no usage and spends no renewed cover, so such a unit may be inside.
        delayed = (units.claims > 0) & (warranty.repair_time is not None)
        delayed &= coverage.renewing | coverage.open_ended | (ages - ago < coverage.limits[0])
        covered |= (inside[coverage, by_rate] | delayed) & (claims_left(fleet, index, warranty) > 0)
    covered &= ages - ago < units.age_limit
    if all(w.lifetime.has_rate and not w.repair_time for w in model.components.values()):
        covered &= ~(units.rate * (ages - ago) >= units.usage_limit)
    return covered & (units.retired < ago) & ~(model.competes & (units.claims > 0))
