"""A forecast's periods and planned sales, checked."""

from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import DAYS_IN, Claims
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.part import whole_number

MOST_PERIODS = 400
MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_SOLD_AT = {"start": 0.0, "middle": 0.5, "end": 1.0}
_ROUNDING = 1e-9
"""A cover that runs on for less than this share of a period opens no new one."""


class Calendar(NamedTuple):
    """Periods without end. A calendar period is named by `period`; any other is its length."""

    period: float | str
    today: np.datetime64 | None
    days_in_age: float | None

    def edges(self, count: int) -> np.ndarray:
        """The times from today that bound the first `count` periods, from 0 on."""
        if not isinstance(self.period, str):
            return self.period * np.arange(count + 1)
        assert self.days_in_age
        months = MONTHS_IN[self.period]
        if self.today is None:
            return months * DAYS_IN["months"] / self.days_in_age * np.arange(count + 1)
        # Months count from a January, so whole quarters and years fall on the calendar's.
        current = (self.today + np.timedelta64(1, "D")).astype("M8[M]").astype(int) // months
        starts = (months * (current + 1 + np.arange(count))).astype("M8[M]").astype("M8[D]")
        return np.r_[0, (starts - self.today).astype(int) - 1] / self.days_in_age

    def dates(self, ends: np.ndarray) -> np.ndarray | None:
        """The day on which each of these times from today falls, for the calendar's periods."""
        if self.today is None or self.days_in_age is None or not isinstance(self.period, str):
            return None
        return self.today + np.round(ends * self.days_in_age).astype("m8[D]")


class Schedule(NamedTuple):
    calendar: Calendar
    periods: int
    """0 until the fleet has settled it."""
    sold_in: np.ndarray
    """The time from today of each entry of `sales`."""
    sales: np.ndarray
    notes: tuple[str, ...]

    @property
    def edges(self) -> np.ndarray:
        return self.calendar.edges(self.periods)

    def fitted_to(self, coverages: list[Coverage], ages: np.ndarray) -> "Schedule":
        """With as many periods as the youngest of `ages` needs, unless their number is given."""
        ages = ages[-ages < self.edges[-1]] if self.periods else ages
        limit = max(float(coverage.limits[0]) for coverage in coverages)
        renewing = any(coverage.renewing for coverage in coverages)
        left = max(limit if renewing and ages.size else 0.0, limit - ages.min(initial=limit))
        edges = self.calendar.edges(MOST_PERIODS)
        length = edges[-1] - edges[-2]
        needed = int(np.searchsorted(edges, left - _ROUNDING * length))
        if not self.periods and needed > MOST_PERIODS:
            raise InputError(
                f"the cover runs for {np.ceil(left / length - _ROUNDING):,.0f} more periods, and "
                f"a forecast takes {MOST_PERIODS}; give periods, or a longer period"
            )
        schedule = self._replace(periods=self.periods or max(needed, 1))
        open_ended = renewing or any(coverage.open_ended for coverage in coverages)
        if needed > schedule.periods or (open_ended and ages.size):
            note = "Cover may run on after the last period; the reserve is for these periods only."
            return schedule._replace(notes=(*schedule.notes, note))
        return schedule


def schedule_of(
    coverages: list[Coverage],
    fleet: Claims | None,
    sales: Any,
    period: Any,
    periods: Any,
    sold_at: Any,
) -> Schedule:
    if not isinstance(sold_at, str) or sold_at not in _SOLD_AT:
        raise InputError(f"sold_at must be start, middle or end, not {sold_at!r}")
    if period is None and sales is None and periods is not None and fleet is not None:
        period = nearest_calendar_period(coverages, fleet)
    if period is None and (sales is not None or periods is not None):
        raise InputError(
            "give period too: month, quarter, year, or a length in the lifetime's unit of age"
        )
    notes = []
    if period is None:
        period = _default_period(coverages)
        if fleet is not None and (nearest := nearest_calendar_period(coverages, fleet)):
            notes.append(
                f"Each period is 1/12 of the age limit. For dates, set period to {nearest}."
            )
    calendar = _calendar(period, fleet)
    periods = 0 if periods is None else whole_number("periods", periods, 1, MOST_PERIODS)
    counts = amounts([] if sales is None else sales, "sales")
    if not counts.ndim and not periods:
        raise InputError("one number for sales means every period, so give periods too")
    counts = np.full(periods, counts) if not counts.ndim else counts
    if isinstance(period, str) and calendar.today is None:
        notes.append(f"There is no export date, so each period is an average {period} long.")
    if periods and counts[periods:].any():
        notes.append(f"Sales after period {periods} are left out.")
    counts = counts[: periods or None]
    if counts.any():
        notes.append(
            f"Planned sales: {counts.sum():,.0f} units, each starting to age at the {sold_at} of "
            "its period."
        )
    edges = calendar.edges(len(counts))
    share = _SOLD_AT[sold_at]
    sold_in = (1 - share) * edges[:-1] + share * edges[1:]
    return Schedule(calendar, periods, sold_in, counts, tuple(notes))


def _default_period(coverages: list[Coverage]) -> float:
    return max(float(coverage.limits[0]) for coverage in coverages) / 12


def nearest_calendar_period(coverages: list[Coverage], fleet: Claims) -> str | None:
    """The calendar's period nearest in length to the default; None for a fleet with no dates."""
    if fleet.export_date is None or fleet.age_unit is None:
        return None
    months = _default_period(coverages) * DAYS_IN[fleet.age_unit] / DAYS_IN["months"]
    return min(MONTHS_IN, key=lambda name: abs(np.log(MONTHS_IN[name] / months)))


def _calendar(period: Any, fleet: Claims | None) -> Calendar:
    today, unit = (None, None) if fleet is None else (fleet.export_date, fleet.age_unit)
    if not isinstance(period, str):
        if np.ndim(length := amounts(period, "period")) or not length > 0:
            raise InputError(f"period must be one number above 0, not {period!r}")
        period = float(length)
    elif period not in MONTHS_IN:
        raise InputError(f"period must be a number, or month, quarter or year, not {period!r}")
    elif unit is None:
        raise InputError(
            f"a period of a {period} needs to know the unit of age; give age_unit with the "
            "fleet's data, or give the period as a number in the lifetime's unit of age"
        )
    return Calendar(period, today, None if unit is None else DAYS_IN[unit])


def amounts(given: Any, name: str) -> np.ndarray:
    """A number or a list of numbers, each finite and 0 or more."""
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "iuf" or values.ndim > 1:
        raise InputError(f"{name} must be a number or a list of numbers, not {given!r}")
    if (wrong := values[~((values >= 0) & (values < 1e15))]).size:
        raise InputError(f"{name} must be finite and at least 0, not {wrong[0]:g}")
    return values.astype(float)
