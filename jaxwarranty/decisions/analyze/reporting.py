"""The reporting lag by the date of the repair: the same throughout, or another from one month on.

A claim is in the file only if its lag has ended. So among the claims whose repairs lie as far back,
the lags follow their law cut off there, and that likelihood tells a longer lag from the cut.
After a step, the lag is a wait plus a stretch times one of the earlier law.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp, softmax

from jaxwarranty.decisions.analyze.changes import DOUBT
from jaxwarranty.fitting.claims import DAYS_IN, NO_DATE, Claims
from jaxwarranty.fitting.delays import Delay, Delays, TabledDelay
from jaxwarranty.fitting.likelihood.calendar import delays_for

_DRAWS = 32
_EDGES = np.unique(np.r_[0, np.geomspace(1, 2000, 26).round()]) + 0.5
"""Of the bins of lag, in days. Each is a third wider than the one before."""
_STRETCHES, _WAITS = (
    grid.ravel()
    for grid in np.meshgrid(np.geomspace(1 / 8, 8, 61), np.r_[0, np.geomspace(2, 120, 25)])
)
_PRIOR = np.log(softmax(-0.5 * np.log(_STRETCHES) ** 2 + np.log(25) * (_WAITS == 0)))
"""A wait, in days, is as likely as none."""
_LEAST_CHANGE = 1.3
"""In the median lag. A smaller one moves the unreported claims by less than chance does."""
_FEWEST = 25, 100
"""Claims after a step, and before it. The second give the law, so they must be a fifth of all."""
_MOST_MONTHS = 24


class Step(NamedTuple):
    """From the day `first` on. The others are (1 + draws,), with the estimate first; in days."""

    first: np.datetime64
    stretch: np.ndarray
    wait: np.ndarray


@dataclass(frozen=True)
class Reporting:
    """Times count from today, in the unit of age.

    Attributes:
        delay: the lag of repairs before any `step`; None if there is no lag.
        since: the time of the step.
        days: in a unit of age.
    """

    delay: Delay | None
    longest: float
    step: Step | None = None
    since: float = np.inf
    days: float = 1.0

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """Waits; and ∫ P(lag ≤ t) dt up to each, for the lag and its rivals."""
        assert self.delay is not None
        waits = np.r_[0, np.geomspace(1e-7, 1, 420)] * self.longest
        rivals = [lag for lag in self.delay.draw(_DRAWS) if lag is not self.delay]
        shares = [lag.cdf(waits) for lag in (self.delay, *rivals)]
        return waits, cumulative_trapezoid(shares, waits, initial=0)

    @property
    def count(self) -> int:
        """Of the lags that the data allow. The first is the estimate."""
        return 1 if self.delay is None else len(self._tables[1])

    def reported(
        self, start: np.ndarray, end: np.ndarray, by: float = 0.0, lag: int = 0
    ) -> np.ndarray:
        """The time from `start` to `end`, weighted by the chance of a report `by` that time."""
        spans = np.array([by - start, by - end])
        if self.delay is None:
            return np.maximum(spans[0], 0.0) - np.maximum(spans[1], 0.0)
        stretch: Any = 1.0
        if self.step is not None:
            later = (start + end) / 2 > self.since
            stretch = np.where(later, self.step.stretch[lag], 1.0)
            spans = (spans - later * self.step.wait[lag] / self.days) / stretch
        longer, shorter = np.interp(spans, self._tables[0], self._tables[1][lag])
        return stretch * (longer - shorter)

    @property
    def today(self) -> Delay | None:
        """The lag of today's repairs."""
        if self.step is None or not isinstance(delay := self.delay, TabledDelay):
            return self.delay
        stretch, wait = float(self.step.stretch[0]), float(self.step.wait[0])
        days = [round(wait + day * stretch, 2) for day in delay.days]
        before = [0.0] * (wait > 0)
        return TabledDelay(
            days=(*[0.99 * wait] * len(before), *days),
            shares=(*before, *delay.shares),
            age_unit=delay.age_unit,
            errors=(*delay.errors[: len(before)], *delay.errors),
            tail_days=delay.tail_days * stretch,
        )


def lags_of(claims: Claims, lag: Any) -> tuple[Delays, Reporting]:
    """Today's lags, and the reporting lag's course. One that the user gives holds throughout."""
    given = lag(claims) if callable(lag) else lag
    longest = longest_wait(claims)
    if (given is not None and given is not True) or (step := _step(claims)) is None:
        delays = delays_for(claims, given, along_age=True)
        return delays, Reporting(delays.reporting, longest)
    earlier = np.where(claims.column("date") < step.first, claims.column("report_date"), NO_DATE)
    delays = delays_for(replace(claims, report_date=earlier), given, along_age=True)
    days, before = DAYS_IN[str(claims.age_unit)], delays.reporting
    since = (int(np.array(step.first - claims.export_date).astype(int)) - 1) / days
    # Where every earlier claim was reported on its day, they give no law to stretch.
    before = before or TabledDelay((0, 1), (0.99, 1), str(claims.age_unit))
    reporting = Reporting(before, longest, step, since, days)
    medians = [x.quantile(0.5) * days + 1 for x in (before, reporting.today) if x]
    if abs(np.log(medians[1] / medians[0])) < np.log(_LEAST_CHANGE):
        return lags_of(claims, delays_for(claims, given, along_age=True))
    return replace(delays, reporting=reporting.today), reporting


def longest_wait(claims: Claims) -> float:
    """A generous bound on the time from any repair to any day of a forecast."""
    return 1000 * float(np.nanmax(np.fmax(claims.age, claims.column("age_upper")))) or 1.0


def _step(claims: Claims) -> Step | None:
    if any(
        x is None for x in (claims.date, claims.report_date, claims.export_date, claims.age_unit)
    ):
        return None
    repaired, reported = claims.column("date"), claims.column("report_date")
    dated = claims.column("failed") & (repaired <= reported) & (reported <= claims.export_date)
    repaired, reported, weight = repaired[dated], reported[dated], claims.column("count")[dated]
    # A reach is rounded down to an edge, which loses a few claims and biases nothing.
    lag = np.searchsorted(_EDGES, (reported - repaired).astype(int))
    reach = np.searchsorted(_EDGES, (claims.export_date - repaired).astype(int) + 1) - 1
    last = np.array(claims.export_date).astype("M8[M]")
    ago = np.minimum((last - repaired.astype("M8[M]")).astype(int), _MOST_MONTHS)
    seen, size = lag <= reach, (_MOST_MONTHS + 1) * _EDGES.size
    # (lags or reaches, months ago, bins), summed from today back.
    later = np.array(
        [np.bincount((ago * _EDGES.size + x)[seen], weight[seen], size) for x in (lag, reach)]
    )
    later = later.reshape(2, _MOST_MONTHS + 1, -1).cumsum(axis=1)
    earlier = later[:, -1:] - later
    counts = later[0].sum(axis=1), earlier[0].sum(axis=1)
    enough = (counts[0] >= _FEWEST[0]) & (counts[1] >= np.maximum(_FEWEST[1], counts[0] / 4))
    if not (months := np.flatnonzero(enough)).size:
        return None
    gains = np.array([_gains(earlier[:, month], later[:, month]) for month in months])
    # The earlier claims tell their own law only so well.
    gains *= (counts[1] / (counts[0] + counts[1]))[months, None]
    gains += _PRIOR
    if logsumexp(gains) < DOUBT + np.log(months.size):
        return None
    best = int(logsumexp(gains, axis=1).argmax())
    drawn = np.random.default_rng(0).choice(_PRIOR.size, _DRAWS, p=softmax(gains[best]))
    places = np.r_[gains[best].argmax(), drawn]
    return Step((last - months[best]).astype("M8[D]"), _STRETCHES[places], _WAITS[places])


def _gains(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The later lags' log-likelihood under each step from the earlier law, less that of none."""
    lags, reaches = earlier
    at_risk = np.cumsum(lags) - np.cumsum(reaches) + reaches
    steps = np.log1p(lags / np.maximum(at_risk - lags, 0.5))
    shares = np.exp(steps.cumsum() - steps.sum())  # the product-limit estimate, in reverse time
    days = (_EDGES - np.r_[0, _WAITS][:, None]) / np.r_[1, _STRETCHES][:, None]
    below = np.interp(days, np.r_[0, _EDGES], np.r_[0, shares])
    # One lag in a hundred may fall in any bin, so that a stray one decides nothing.
    below = 0.99 * below + 0.01 * np.arange(1, _EDGES.size + 1) / _EDGES.size
    logs = np.log(np.diff(below, prepend=0.0)) @ later[0] - np.log(below) @ later[1]
    return logs[1:] - logs[0]
