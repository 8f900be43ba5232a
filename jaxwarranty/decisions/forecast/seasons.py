"""Factors on a forecast's claims: a level for each part, and a yearly wave."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.lags import Reporting
from jaxwarranty.decisions.forecast.moments import COST, FleetMoments
from jaxwarranty.decisions.forecast.schedule import Schedule
from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.model.tables import check_keys

YEAR = DAYS_IN["years"]
_NEW_YEAR = np.datetime64("2000-01-01")
_DEFAULTS = {"level": 1.0, "swing": 1.0, "peak": 0.0}


class Season(NamedTuple):
    """The factor level · √swing ^ cos(2π (day − peak) / year).

    `swing` is the high season over the low one, and `peak` the days from New Year to its height.
    """

    level: float
    swing: float
    peak: float

    def at(self, today: np.datetime64, days: np.ndarray) -> np.ndarray:
        """The factor so many days from today."""
        angle = 2 * np.pi * (day_of_year(today) + days - self.peak) / YEAR
        return self.level * self.swing ** (np.cos(angle) / 2)

    def mean_over(self, today: np.datetime64, days: np.ndarray) -> np.ndarray:
        """The mean factor between each two of these days from today."""
        within = days[:-1, None] + np.diff(days)[:, None] * (np.arange(24) + 0.5) / 24
        return self.at(today, within).mean(axis=1)


def day_of_year(date: np.datetime64) -> float:
    """In years of equal length, so that a wave has no jump at New Year."""
    return float((date - _NEW_YEAR).astype(int) % YEAR)


def seasons_of(tables: Any, names: Sequence[str]) -> dict[str, Season]:
    """By component, from `forecast`'s `factors`."""
    if not isinstance(tables, list | tuple) or not all(isinstance(x, Mapping) for x in tables):
        raise InputError("factors must be a list of tables, each with part, level, swing and peak")
    seasons = {}
    for table in tables:
        check_keys(table, ["part", *_DEFAULTS], "forecast.factors")
        if (name := str(table.get("part", ""))) not in names:
            remedy = suggestion(name, names) if any(names) else "leave part out"
            raise InputError(f"there are factors for '{name}', but no such part; {remedy}")
        numbers = {key: table.get(key, default) for key, default in _DEFAULTS.items()}
        for key, value in numbers.items():
            least = 1 if key == "swing" else 0
            if not isinstance(value, int | float) or not least <= value < np.inf:
                raise InputError(f"factors.{key} must be a number, {least} or more, not {value!r}")
        seasons[name] = Season(**numbers)
    return seasons


def factors_by_slot(
    seasons: Mapping[str, Season],
    names: Sequence[str],
    schedule: Schedule,
    reporting: Reporting | None,
) -> tuple[np.ndarray, list[str]]:
    """(components, slots), and notes on them."""
    factors = np.ones((len(names), schedule.periods + 1))
    today, days = schedule.calendar.today, schedule.calendar.days_in_age
    notes = []
    for name, season in seasons.items():
        row = factors[list(names).index(name)]
        wave = f", and by a yearly wave of {season.swing:.2g} to 1" * (season.swing > 1)
        if today is None or days is None:
            row[:] = season.level * np.i0(np.log(season.swing) / 2)  # the mean over a year
            wave = ". Without an export date, its season is averaged out" * bool(wave)
        else:
            row[:-1] = season.mean_over(today, schedule.edges * days)
            if reporting is not None and reporting.backlog[-1] > 0:
                waves = season.mean_over(today, -reporting.times * days)
                row[-1] = np.average(waves, weights=np.diff(reporting.backlog))
        notes.append(f"Claims{f' on {name}' * bool(name)} are scaled by {season.level:.3f}{wave}.")
    return factors, notes


def scaled(estimate: FleetMoments, factors: np.ndarray) -> tuple[FleetMoments, np.ndarray]:
    """With the (amounts, slots) ratios of its new totals to the old. Services keep their cost."""
    old = estimate.components.sum(axis=0)
    of_claims = np.ones_like(old)
    if estimate.services is not None:
        of_claims[COST] -= estimate.services[COST] / np.maximum(old[COST], 1e-300)
    components = estimate.components * (1 + (factors[:, None] - 1) * of_claims)
    ratios = np.divide(components.sum(axis=0), old, out=np.ones_like(old), where=old != 0)
    drawn = None if estimate.drawn is None else estimate.drawn * ratios
    return estimate._replace(components=components, drawn=drawn), ratios
