"""A forecast's periods and planned sales, checked."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.coverage import Coverage, Either
from jaxwarranty.model.part import whole_number

MOST_PERIODS = 400
_SOLD_AT = {"start": 0.0, "middle": 0.5, "end": 1.0}


class Plan(NamedTuple):
    period: float
    periods: int
    """0 until the fleet has settled it."""
    sold_in: np.ndarray
    """The time from today of each entry of `sales`."""
    sales: np.ndarray
    notes: tuple[str, ...]

    def fitted_to(self, coverage: Coverage, ages: np.ndarray) -> "Plan":
        """With as many periods as the youngest of `ages` needs, unless their number is given."""
        ages = ages[-ages < self.periods * self.period] if self.periods else ages
        limit = float(coverage.limits[0])
        left = limit if coverage.renewing and ages.size else 0.0
        needed = max(left, limit - ages.min(initial=limit)) / self.period - 1e-9
        if not self.periods and needed > MOST_PERIODS:
            raise InputError(
                f"the cover runs for {math.ceil(needed):,} more periods, and a forecast takes "
                f"{MOST_PERIODS}; give periods, or a longer period"
            )
        plan = self._replace(periods=self.periods or max(math.ceil(needed), 1))
        open_ended = coverage.renewing or isinstance(coverage, Either)
        if needed > plan.periods or (open_ended and ages.size):
            note = "Cover may run on after the last period; the reserve is for these periods only."
            return plan._replace(notes=(*plan.notes, note))
        return plan


def plan_of(coverage: Coverage, sales: Any, period: Any, periods: Any, sold_at: Any) -> Plan:
    if not isinstance(sold_at, str) or sold_at not in _SOLD_AT:
        raise InputError(f"sold_at must be start, middle or end, not {sold_at!r}")
    if period is None and (sales is not None or periods is not None):
        raise InputError("give period too: a period's length, in the lifetime's unit of age")
    period = float(coverage.limits[0]) / 12 if period is None else period
    if np.ndim(length := amounts(period, "period")) or not length > 0:
        raise InputError(f"period must be one number above 0, not {period!r}")
    periods = 0 if periods is None else whole_number("periods", periods, 1, MOST_PERIODS)
    counts = amounts([] if sales is None else sales, "sales")
    if not counts.ndim and not periods:
        raise InputError("one number for sales means every period, so give periods too")
    counts = np.full(periods, counts) if not counts.ndim else counts
    notes = []
    if periods and counts[periods:].any():
        notes.append(f"Sales after period {periods} are left out.")
    counts = counts[: periods or None]
    if counts.any():
        notes.append(
            f"Planned sales: {counts.sum():,.0f} units, each starting to age at the {sold_at} of "
            "its period."
        )
    sold_in = (np.arange(len(counts)) + _SOLD_AT[sold_at]) * length
    return Plan(float(length), periods, sold_in, counts, tuple(notes))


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
