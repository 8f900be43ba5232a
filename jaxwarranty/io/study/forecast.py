"""A study's `[forecast]` table."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxwarranty.decisions.forecast.fleet import coverages_of
from jaxwarranty.decisions.forecast.forecast import forecast
from jaxwarranty.decisions.forecast.result import Forecast
from jaxwarranty.decisions.forecast.schedule import amounts, nearest_calendar_period
from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.delays import estimate_delays
from jaxwarranty.fitting.export import of_repaired_units
from jaxwarranty.io.study.study import Study, reporting_limits

_FLEET = ["ages", "counts", "usages"]
_OPTIONS = ["sales", "period", "periods", "sold_at", "counting", "confidence", "seed", "method"]
_OPTIONS += ["serviced", "changes", "covers"]


def forecast_study(study: Study, *, by_calendar: bool = False, **overrides: Any) -> Forecast:
    """The forecast for `[forecast]`'s own ages, or else for the survivors in `[data]`.

    With `by_calendar`, dated data with no period given get the calendar's nearest to the default.
    """
    from jaxwarranty.decisions.analyze.stated import takes_changes

    options = study.settings("forecast", _FLEET + _OPTIONS)
    if "ages" in overrides:  # the table's counts and usages belong to the table's ages
        options = {key: value for key, value in options.items() if key not in _FLEET}
    options |= overrides
    columns = {name: options.pop(name) for name in _FLEET if name in options}
    fleet, warnings = _given_fleet(columns) if columns else study.claims, list[str]()
    delays, notes = None, []
    changing = {name: options.pop(name) for name in ("changes", "covers") if name in options}
    if changing and (columns or options.get("method") or not takes_changes(study.warranty)):
        changing = {}
        text = (
            "The study's changes are left out, so every unit is taken as today's. They go only "
            "with its data, no given method, plain limits, and one degree and price of repair."
        )
        warnings.append(Remark("changes-left-out", text))
    if changing and fleet is not None:
        changing.setdefault("changes", [])
        if by_calendar and not {"period", "sales"} & set(options):
            options["period"] = nearest_calendar_period(coverages_of(study.warranty), fleet)
        return forecast(study.warranty, fleet, delays=study.delays, **options, **changing)
    if fleet is not None and not columns:
        watched, coverages = reporting_limits(study, fleet)[0], coverages_of(study.warranty)
        options["reported_outside"] = watched is None
        options.setdefault("serviced", study.tables["data"].get("maintenance", True))
        own = [(coverage.kind, coverage.limits) for coverage in coverages]
        if watched is not None and (watched.kind, watched.limits) not in own:
            warnings.append(
                Remark(
                    "other-limits",
                    "The data were reported under other limits than [coverage], but the forecast "
                    "takes each unit's claims so far to be all that [coverage] would have paid.",
                )
            )
        if by_calendar and not {"period", "sales"} & set(options):
            options["period"] = nearest_calendar_period(coverages, fleet)
        delays = study.delays
        if delays is None:  # an empty [delays] says that there are none
            delays = estimate_delays(fleet)
            notes, warnings = list(delays.notes), [*warnings, *delays.warnings]
    found = forecast(study.warranty, fleet, uncertainty=study.uncertainty, delays=delays, **options)
    if not columns and study.tables.get("data", {}).get("repaired_units"):
        found = replace(found, warnings=of_repaired_units(found.warnings))
    return replace(found, notes=(*notes, *found.notes), warnings=(*found.warnings, *warnings))


def _given_fleet(columns: dict[str, Any]) -> Claims | None:
    if "ages" not in columns:
        raise InputError("the forecast's counts and usages need ages beside them")
    given = {name: np.atleast_1d(amounts(value, name)) for name, value in columns.items()}
    ages = given["ages"]
    for name, column in given.items():
        if len(column) != len(ages):
            raise InputError(f"{name} must have one entry for each of the {len(ages)} ages")
    if not len(ages):
        return None
    return Claims(ages, np.zeros(len(ages), bool), given.get("usages"), given.get("counts"))
