"""Cells of age and usage rate, with the claims in each and the time that units spent there."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from jaxwarranty.decisions.analyze.ledger import Failures, Ledger

_PAST_BINS, _CROWDING = 32, 1.7
"""Edges go as this power of their number, which leaves a first bin of a few days in three years."""
_FUTURE_GROWTH, _MOST_FUTURE_BINS = 1.07, 40
_RATE_BINS, _RATE_REACH = 17, 4.25
"""Bins of log rate, out to so many of the claims' standard deviations: half of one each."""
_LEAST_SPREAD = 0.02
_SAMPLES = (np.arange(6) + 0.5) / 6
"""Places within a cell, along each axis, at which the limits are tested."""


class ExposureCells(NamedTuple):
    """Rates are logarithms of usage over age, less that of `nominal`."""

    ages: np.ndarray
    """(bins + 1,) edges."""
    rates: np.ndarray
    """(rate bins + 1,) edges; one bin if usage plays no part."""
    nominal: float | None
    spread: float
    watched: np.ndarray
    """(bins, rate bins): the share of each cell in which a failure would be in the file."""
    covered: np.ndarray
    """The share in which it would be paid for."""

    def counts(self, failures: Failures) -> np.ndarray:
        """(bins,) claims. One that is known only to an interval is spread evenly over it."""
        exact = failures.upper == failures.age
        own, wide = failures.take(exact), failures.take(~exact)
        counts = np.bincount(self._bins(own.age), own.weight, self.ages.size - 1)
        spans, which = np.unique(np.c_[wide.age, wide.upper], axis=0, return_inverse=True)
        shares = np.clip((self.ages - spans[:, :1]) / np.diff(spans), 0, 1)
        return counts + np.bincount(which.ravel(), wide.weight, len(spans)) @ np.diff(shares)

    def metered(self, failures: Failures) -> np.ndarray:
        """(bins, rate bins): the claims whose rate is known."""
        counts = np.zeros(self.watched.shape)
        if self.nominal is not None:
            own = failures.take(failures.rate > 0)
            place = np.searchsorted(self.rates, np.log(own.rate / self.nominal)) - 1
            # A rate beyond the edges is more likely a mistyped reading than a real one.
            usual = (place >= 0) & (place < self.rates.size - 1)
            np.add.at(counts, (self._bins(own.age[usual]), place[usual]), own.weight[usual])
        return counts * (self.watched > 0)

    def _bins(self, age: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.ages, age) - 1).clip(0, self.ages.size - 2)


def cells_of(ledger: Ledger, ahead: float) -> ExposureCells:
    """They reach the ages that units will have so far `ahead`."""
    failures, oldest = ledger.failures, ledger.oldest
    ages = oldest * np.linspace(0, 1, _PAST_BINS + 1) ** _CROWDING
    if (wide := failures.upper > failures.age).sum() > 0.5 * wide.size:
        # No bin may be finer than the intervals, or spreading them would flatten the hazard.
        ends = np.unique(np.r_[0, failures.age[wide], failures.upper[wide]].clip(0, oldest))
        ages = np.r_[
            ends[np.searchsorted(ends, ages).clip(0, ends.size - 1)], ages[ages > ends[-1]]
        ]
    now, _, end = ledger.timings
    last = min(np.minimum(now + ahead, end).max(), ledger.watched[0])
    if last > oldest:
        steps = min(np.log(last / oldest) / np.log(_FUTURE_GROWTH), _MOST_FUTURE_BINS)
        ages = np.r_[ages, np.geomspace(oldest, last, int(steps) + 2)[1:]]
    ages = np.unique(np.r_[ages, min(ledger.limits[0], ages[-1])])
    ages = ages[np.diff(ages, prepend=-np.inf) > 1e-9 * oldest]

    logs, nominal, spread = np.log(failures.rate[failures.rate > 0]), None, 1.0
    rates = np.array([-_RATE_REACH, _RATE_REACH])
    if logs.size:
        low, middle, high = np.quantile(logs, [0.16, 0.5, 0.84])
        nominal, spread = float(f"{np.exp(middle):.2g}"), max((high - low) / 2, _LEAST_SPREAD)
        rates = np.linspace(-1, 1, _RATE_BINS + 1) * (_RATE_REACH * spread + _LEAST_SPREAD)
    age, rate = (x[:-1, None] + np.diff(x)[:, None] * _SAMPLES for x in (ages, rates))
    usage = age[..., None, None] * (nominal or 0.0) * np.exp(rate)
    watched, covered = (
        ((usage <= most_usage) & (age <= most_age)[..., None, None]).mean(axis=(1, 3))
        for most_age, most_usage in (ledger.watched, ledger.limits)
    )
    return ExposureCells(ages, rates, nominal, float(spread), watched, covered)


def exposure(
    ledger: Ledger, cells: ExposureCells, ahead: float = 0.0, *, reported: bool
) -> np.ndarray:
    """(timings, bins): ∫ F(now + ahead − t) dt over the ages t in a bin that a unit has run.

    F is the chance that a claim is reported within that time if `reported`, and else 1.
    """
    now, entry, end = (column[:, None] for column in ledger.timings)
    ages = np.clip(cells.ages, entry, np.maximum(np.minimum(end, now + ahead), entry))
    if not reported or ledger.reporting is None:
        return np.diff(ages)
    waits = np.r_[0, np.geomspace(1e-5, 1, 300)] * (now.max() + ahead)
    integral = cumulative_trapezoid(ledger.reporting.cdf(waits), waits, initial=0)
    return -np.diff(np.interp(now + ahead - ages, waits, integral))


def running_total(
    ledger: Ledger, cells: ExposureCells, rate: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """(timings, times): a unit's failures by each time from today, at this rate in each bin."""
    now, entry, end = (column[:, None] for column in ledger.timings)
    ages = np.maximum(np.minimum(now + times, end), entry)
    return np.interp(ages, cells.ages, np.r_[0, np.cumsum(rate * np.diff(cells.ages))])
