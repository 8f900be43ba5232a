"""The cells in which claims are counted: ages, cohorts and calendar periods."""

from dataclasses import dataclass

import numpy as np

from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.fitting.rows import Rows

AGE_BANDS = 16
"""At most so many bands of age, each with about as many claims."""
CLAIMS_IN_A_BAND = 10
"""And with at least about so many."""
UNDATED_SHARE = 0.02
"""If more units lack a date, it is not used: those with claims are the likelier to have one."""
MOST_STEPS = 64
"""Months give way to quarters, and those to years, where there would be more."""

COHORTS = {"build_date": "built", "ship_date": "shipped", "sale_date": "sold"}
"""The dates that make a cohort, the best first, with the word for each."""


@dataclass(frozen=True)
class Periods:
    """`count` calendar periods of `months` each. The `first` is numbered from 1970."""

    first: int
    count: int
    months: int

    @classmethod
    def holding(cls, days: np.ndarray, months: int | None = None) -> "Periods":
        """Those from the first to the last of `days`, which count from 1970 and may be NaN."""
        ends = np.floor([np.nanmin(days), np.nanmax(days)]).astype(int)
        low, high = ends.astype("M8[D]").astype("M8[M]").astype(int).tolist()
        months = months or next((n for n in (1, 3) if high - low < n * MOST_STEPS), 12)
        return cls(low // months, high // months - low // months + 1, months)

    @property
    def starts(self) -> np.ndarray:
        """[count + 1]: the day on which each begins, and the day after the last."""
        months = (self.first + np.arange(self.count + 1)) * self.months
        return months.astype("M8[M]").astype("M8[D]").astype(float)

    @property
    def labels(self) -> tuple[str, ...]:
        dates = [divmod((self.first + i) * self.months, 12) for i in range(self.count)]
        forms = {1: "{0}-{1:02}", 3: "{0} Q{2}", 12: "{0}"}
        return tuple(forms[self.months].format(1970 + y, m + 1, m // 3 + 1) for y, m in dates)

    def index(self, days: np.ndarray) -> np.ndarray:
        """Each day's period; `count` for NaN."""
        inside = np.searchsorted(self.starts[1:-1], days, side="right")
        return np.where(np.isnan(days), self.count, inside)


def day_numbers(dates: np.ndarray) -> np.ndarray:
    """Days from 1970 to each date's noon; NaN where it is unknown."""
    return (dates - np.datetime64(0, "D")) / np.timedelta64(1, "D") + 0.5


def _mostly_known(days: np.ndarray, rows: Rows) -> bool:
    return rows.items(rows.first & np.isnan(days)) <= UNDATED_SHARE * rows.items(rows.first)


def cohort_days(rows: Rows) -> tuple[str | None, np.ndarray]:
    """The best of `COHORTS` that the units have, and its day by row."""
    for name in COHORTS:
        if getattr(rows.claims, name) is not None:
            days = day_numbers(getattr(rows, name))
            if _mostly_known(days, rows):
                return name, days
    return None, np.full(rows.age.size, np.nan)


def origin_days(rows: Rows) -> np.ndarray | None:
    """By row, the day from which its age counts. None if ages cannot be put on the calendar."""
    if rows.claims.age_unit is None:
        return None
    days = day_numbers(np.where(np.isnat(rows.sale_date), rows.ship_date, rows.sale_date))
    if rows.claims.date is not None and np.isnan(days).any():
        age = np.where(rows.has_interval, np.nan, rows.claims.age[rows.row])
        implied = day_numbers(rows.date) - age * DAYS_IN[rows.claims.age_unit]
        days = np.where(np.isnan(days), rows.over_unit(np.fmax, implied), days)
    return days if _mostly_known(days, rows) else None


def age_bands(rows: Rows, most: int = AGE_BANDS) -> np.ndarray:
    """The inner edges of bands that hold about as many failures each.

    Rounded ages come in heaps, so an edge goes into the widest gap near its quantile. Where most
    failures have intervals, it goes on an interval's end.
    """
    failures = rows.take(rows.failed)
    ages, index = np.unique(np.fmax(failures.age, failures.upper), return_inverse=True)
    running = np.cumsum(np.bincount(index, failures.weight))
    if ages.size < 2 or (bands := int(min(most, running[-1] // CLAIMS_IN_A_BAND))) < 2:
        return np.zeros(0)
    places = running[:-1] * bands / running[-1]
    gaps = np.diff(ages)
    chosen = set()
    for place in range(1, bands):
        distance = abs(places - place)
        near = np.flatnonzero(distance <= max(0.25, distance.min()))
        chosen.add(near[gaps[near].argmax()])
    vague = failures.items(failures.has_interval) > running[-1] / 2
    return (ages[:-1] + gaps * (0.0 if vague else 0.5))[sorted(chosen)]


class CountCells:
    """Where the claims of these rows can fall.

    Attributes:
        bands: the edges of the bands of age, from 0 to the oldest age.
        steps: the edges of the months, quarters or years in service; None without a calendar.
        edges: these and any finer ones. Claims are counted between each two.
        cohorts, periods: None where the dates are missing.
        cohort_date: the date that makes a cohort.
        cohort: by row.
        origin: by row, the time from 1970 to its age 0, in the unit of age; NaN if unknown.
    """

    def __init__(self, rows: Rows, fine: bool = False) -> None:
        """If `fine`, the edges also part the range of the failures evenly in log age."""
        ends = np.fmax(rows.age, rows.upper)
        self.bands = self.edges = np.unique(np.r_[0.0, age_bands(rows), ends.max()])
        self.cohort_date, days = cohort_days(rows)
        self.cohorts = Periods.holding(days) if self.cohort_date else None
        self.cohort = self.cohorts.index(days) if self.cohorts else np.zeros(days.size, int)
        self.days_in_unit = DAYS_IN.get(rows.claims.age_unit or "", np.nan)
        self.steps: np.ndarray | None = None
        self.periods: Periods | None = None
        origin = origin_days(rows)
        self.origin = np.full(days.size, np.nan) if origin is None else origin / self.days_in_unit
        if origin is not None:
            self._add_calendar(rows, ends)
        if fine and rows.failed.any():
            ladder = np.geomspace(ends[rows.failed].min() / 2, ends.max(), AGE_BANDS, False)
            self.edges = np.union1d(self.edges, ladder)

    def _add_calendar(self, rows: Rows, ends: np.ndarray) -> None:
        days = (self.origin + ends) * self.days_in_unit
        periods = Periods.holding(np.r_[self.origin * self.days_in_unit, days])
        step = periods.months * DAYS_IN["months"] / self.days_in_unit
        if periods.count > 2 * MOST_STEPS:  # centuries: the ages are not times on the calendar
            return
        self.steps = step * np.arange(np.ceil(ends.max() / step * (1 - 1e-9)) + 1)
        self.edges = np.union1d(self.bands, self.steps)
        # Dates that are rounded to the month would fall a period later than their exposure.
        exact = rows.failed & ~rows.has_interval
        dates = np.unique(np.floor(days[exact])).size
        if dates > 4 * periods.count * periods.months or rows.items(exact) <= 3 * dates:
            self.periods = periods

    def age_index(self, age: np.ndarray) -> np.ndarray:
        """The i for which edges[i] < age ≤ edges[i + 1]."""
        return np.searchsorted(self.edges[1:-1], age * (1 - 1e-12))
