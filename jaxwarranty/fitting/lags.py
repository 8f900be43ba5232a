"""The distribution of a lag in whole days, when the long ones have not had time to show.

A product-limit estimate serves as far as enough records reach. Beyond, three families, fitted to
the longer lags and weighed by how well they fit, say how much is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

FEWEST_AT_RISK = 20
"""A product-limit step on fewer records moves the estimate by more than 5%."""
MOST_KNOTS, KNOT_TOLERANCE = 24, 0.002
"""A curve is thinned to the days that keep straight lines between them this close to it."""
PRIOR_CENTRE, PRIOR_SPREAD = np.log([30.0, 0.8]), np.array([1.5, 0.5])
"""A weak normal prior on the logs of the typical lag and the spread, which lets lags from 2 days
to 2 years pass. It matters only when the data end before the lags thin out."""
TAIL_LAGS, TAIL_SHARES = 400, (0.25, 0.8)
"""The tail is fitted to so many of the longest lags, but to a share of all within these bounds. The
shortest lags are often a process of their own, such as reports on the same day."""
_BINS, _GRID, _ZOOMS = 40, 33, 3
_NEGLIGIBLE = 10.0
"""A drop in log posterior beyond which a grid point carries no weight."""


class Lags(NamedTuple):
    """One entry a record. `reach` is the longest lag that it could have shown by now."""

    days: np.ndarray
    reach: np.ndarray
    weight: np.ndarray

    def take(self, which: np.ndarray) -> "Lags":
        return Lags(*(column[which] for column in self))

    def by_day(self, days: np.ndarray) -> np.ndarray:
        """The weight on each of the days 0 to the longest reach."""
        size = int(self.reach.max()) + 1
        return np.bincount(np.minimum(days, size).astype(int), self.weight, size + 1)[:size]


class Curve(NamedTuple):
    """P(lag ≤ days), the standard error of its log, and the mean excess of the longer lags."""

    days: np.ndarray
    shares: np.ndarray
    errors: np.ndarray
    tail_days: float


def truncated(lags: Lags) -> Curve:
    """F(d) = F(w) · Π (1 − nₖ / Nₖ) over d < k ≤ w, when lags beyond their reach are not listed.

    nₖ lags equal k, Nₖ records have lag ≤ k ≤ reach, and w is the last day with enough of them.
    This is the product-limit estimate in reverse time, with Greenwood's variance.
    """
    events, leaving = lags.by_day(lags.days), lags.by_day(lags.reach)
    at_risk = np.cumsum(events) - np.cumsum(leaving) + leaving
    last = _last_solid_day(at_risk)
    first = int(np.flatnonzero(events)[0])
    steps, variances = _steps(events[first + 1 : last + 1], at_risk[first + 1 : last + 1])
    shares, variance = np.zeros(last + 1), np.zeros(last + 1)
    shares[first:] = np.exp(-np.r_[np.cumsum(steps[::-1])[::-1], 0.0])
    variance[first:] = np.r_[np.cumsum(variances[::-1])[::-1], 0.0]

    start = _tail_start(events, last)
    weights, beyond, tail_days = _tail(lags, start, last, listed=False)
    longer = 1 - (shares[start] if start >= 0 else 0.0)
    unseen = np.log1p(longer * beyond / np.maximum(1 - beyond, 1e-6))  # −log F(w)
    # The median, because young data never rule out a very long tail, which would drag a mean.
    order = np.argsort(unseen)
    median = unseen[order][np.searchsorted(np.cumsum(weights[order]), 0.5)]
    variance += weights @ (unseen - median) ** 2
    return _thinned(shares * np.exp(-median), variance, tail_days)


def censored(lags: Lags) -> Curve:
    """1 − F(d) = Π (1 − nₖ / Nₖ) over k ≤ d, when lags beyond their reach are listed as infinite.

    Nₖ records have neither ended nor run out of reach before day k: Kaplan and Meier's estimate.
    """
    events, leaving = lags.by_day(lags.days), lags.by_day(np.minimum(lags.days, lags.reach))
    at_risk = np.cumsum(leaving[::-1])[::-1]
    last = max(_last_solid_day(at_risk), int(np.flatnonzero(events)[0]))
    steps, variances = _steps(events[: last + 1], at_risk[: last + 1])
    shares = -np.expm1(-np.cumsum(steps))
    variance = np.cumsum(variances) * ((1 - shares) / np.where(shares > 0, shares, np.inf)) ** 2
    tail_days = _tail(lags, _tail_start(events, last), last, listed=True)[2]
    # Draws add variance from the longest lag down, so it may not fall in that direction.
    return _thinned(shares, np.maximum.accumulate(variance[::-1])[::-1], tail_days)


def _last_solid_day(at_risk: np.ndarray) -> int:
    return int(np.flatnonzero(at_risk >= min(FEWEST_AT_RISK, at_risk.max() / 2))[-1])


def _steps(events: np.ndarray, at_risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """−log(1 − n / N) and its variance. Half a record is left where none would be."""
    left = np.maximum(at_risk - events, 0.5)
    return np.log1p(events / left), events / (left * (left + events))


def _tail_start(events: np.ndarray, last: int) -> int:
    """The day after which the tail's lags begin. Some up to `last` are always among them."""
    seen = np.cumsum(events[: last + 1])
    start = int(np.searchsorted(seen, seen[-1] * (1 - np.clip(TAIL_LAGS / seen[-1], *TAIL_SHARES))))
    return start if seen[start] < seen[-1] else start - 1


def _families() -> list[Callable[[np.ndarray, np.ndarray], np.ndarray]]:
    """log S of a lognormal, a Weibull and a gamma, given log(lag / a typical lag) and a spread."""
    from scipy.special import gammaincc, log_ndtr

    return [
        lambda x, spread: log_ndtr(-x / spread),
        lambda x, spread: -np.log(2) * np.exp(np.minimum(x / spread, 30.0)),
        lambda x, spread: np.log(gammaincc(spread**-2, np.exp(x) / spread**2) + 1e-300),
    ]


def _tail(lags: Lags, start: int, last: int, listed: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """Posterior weights, P(lag > last | lag > start) for each, and the mean excess over `last`.

    `listed` says whether the lags beyond their reach are among the records.
    """
    lags = lags.take((lags.days > start) & (lags.reach > start))
    edges = start + np.unique(np.r_[0, np.geomspace(1, lags.reach.max() - start, _BINS).round()])
    # A reach is rounded down to an edge, which loses a few records and biases nothing.
    reach = np.searchsorted(edges, lags.reach, side="right") - 1
    bins = np.searchsorted(edges, lags.days)
    seen = bins <= reach
    ended = np.bincount(bins[seen] - 1, lags.weight[seen], edges.size - 1)
    cut = ~seen if listed else seen
    reached = np.bincount(reach[cut], lags.weight[cut], edges.size)
    further = last + np.r_[0, np.geomspace(1, 10 * last + 365, _BINS)]

    def log_survival(family: Callable, points: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Given a lag above `start`: (points, days). Day d holds the lags up to d + ½."""
        ends = np.log(np.maximum(np.r_[start, days] + 0.5, 1e-9))
        logs = family(ends - points[:, :1], np.exp(points[:, 1:]))
        return logs[:, 1:] - logs[:, :1]

    def log_share(log_left: np.ndarray, least: float) -> np.ndarray:
        return np.log(np.maximum(-np.expm1(log_left), least))

    logs, left = [], []
    for family in _families():
        low, high = PRIOR_CENTRE - 4 * PRIOR_SPREAD, PRIOR_CENTRE + 4 * PRIOR_SPREAD
        for _ in range(_ZOOMS):
            cell = (high - low) / (_GRID - 1)
            points = np.stack(np.meshgrid(*np.linspace(low, high, _GRID).T), -1).reshape(-1, 2)
            at_edges = log_survival(family, points, edges)
            # The floors differ, so that a point at which both shares underflow scores badly.
            value = (at_edges[:, :-1] + log_share(np.diff(at_edges), 1e-300)) @ ended
            value += at_edges @ reached if listed else -log_share(at_edges, 1e-100) @ reached
            value -= np.square((points - PRIOR_CENTRE) / PRIOR_SPREAD).sum(axis=1) / 2
            kept = points[value > value.max() - _NEGLIGIBLE]
            low, high = kept.min(axis=0) - cell, kept.max(axis=0) + cell
        logs.append(value + np.log(cell).sum())
        left.append(np.exp(log_survival(family, points, further)))
    weights = np.exp(np.concatenate(logs) - np.max(logs))
    weights, beyond = weights / weights.sum(), np.concatenate(left)
    mean = weights @ beyond
    return weights, beyond[:, 0], float(np.trapezoid(mean, further) / mean[0]) if mean[0] else 1.0


def _thinned(shares: np.ndarray, variance: np.ndarray, tail_days: float) -> Curve:
    """Knots are added where straight lines miss most. Lags that were seen keep a share above 0."""
    shares = np.where(shares > 0, np.maximum(shares.round(5), 1e-5), 0.0)
    days, first = np.arange(shares.size), int(np.flatnonzero(shares)[0])
    last = int(np.argmax(shares >= 1)) if shares[-1] >= 1 else shares.size - 1
    knots = np.unique([0, max(first - 1, 0), first, last])
    while knots.size < MOST_KNOTS:
        miss = abs(np.interp(days, knots, shares[knots]) - shares)
        if miss.max() <= KNOT_TOLERANCE:
            break
        knots = np.union1d(knots, miss.argmax())
    tail_days = max(round(tail_days, 1), 1.0) if shares[last] < 1 else 0.0
    return Curve(knots, shares[knots], np.sqrt(variance[knots]).round(5), tail_days)
