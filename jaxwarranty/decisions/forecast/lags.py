"""The lags from repair to report and from shipment to sale, as a forecast takes them."""

from typing import NamedTuple

import numpy as np

from jaxwarranty.fitting.delays import Delay
from jaxwarranty.fitting.likelihood.calendar import DelayRule, undated_share
from jaxwarranty.solvers.grid.ahead.state import Lag

_LAST_SHARE = 1 - 1e-6
"""Lags beyond this quantile are left out."""
_DELAY_DRAWS = 64
"""The lag is one number's worth of doubt, so a few draws serve all of the parameters' in turn."""


class Reporting(NamedTuple):
    """The `DelayRule.backlog` of the reporting lag."""

    times: np.ndarray
    backlog: np.ndarray
    drawn: np.ndarray
    """(draws, times): the same for other lags that the data allow."""

    @property
    def longest(self) -> float:
        return float(self.times[-1])

    def steps(self, count: int, draws: np.ndarray | None = None) -> Lag:
        """`count` steps of the past, for the estimate or for the draws with these numbers."""
        # The backlog beyond an edge falls as a cube, so the long last step holds little of it.
        levels = self.backlog[-1] * (1 - np.linspace(0, 1, count + 1) ** 3)
        lags = np.r_[self.longest, np.interp(levels[1:], self.backlog, self.times)]
        tables = self.backlog[None] if draws is None else self.drawn[draws % len(self.drawn)]
        backlog = np.array([np.interp(lags, self.times, table) for table in tables])
        return Lag(-lags[None], np.diff(backlog) / np.diff(lags))

    def unreported(self, since: np.ndarray) -> np.ndarray:
        """The share of the claims made this long ago that is not in the file."""
        middles = (self.times[1:] + self.times[:-1]) / 2
        return np.interp(since, middles, np.diff(self.backlog) / np.diff(self.times), right=0.0)

    def lag_at(self, share: np.ndarray) -> np.ndarray:
        """The lag's quantiles."""
        return np.interp(share, 1 - self.unreported(self.times * (1 + 1e-9)), self.times)


def reporting_of(delay: Delay | None, oldest: float, seed: int, doubt: bool) -> Reporting | None:
    """None if no claim can be waiting. Without `doubt`, the draws repeat the estimate."""
    if delay is None or not (longest := min(float(delay.quantile(_LAST_SHARE)), oldest)) > 0:
        return None
    rule = DelayRule(delay.cdf, longest)
    others = delay.draw(_DELAY_DRAWS, seed) if doubt else [delay]
    drawn = [rule if other is delay else DelayRule(other.cdf, longest) for other in others]
    return Reporting(rule.grid, rule.backlog, np.array([other.backlog for other in drawn]))


class SaleLag(NamedTuple):
    """The lag x of a unit that was shipped s ago and has no sale date.

    Either it is unsold, so x > s, or its sale went unrecorded. So its lag has the density
    f(x) · (unrecorded if x ≤ s, else 1), up to a constant.
    """

    times: np.ndarray
    shares: np.ndarray
    """P(lag ≤ time)."""
    unrecorded: float
    """The chance that a sale leaves no date."""

    def lag_at(self, share: np.ndarray, shipped: np.ndarray, claimed: np.ndarray) -> np.ndarray:
        """Quantiles of the lag. `claimed` is the time to a unit's first claim, or infinite."""
        sold = np.interp(np.minimum(shipped, claimed), self.times, self.shares)
        unsold = np.where(np.isinf(claimed), self.shares[-1] - sold, 0.0)
        mass = share * (self.unrecorded * sold + unsold)
        below = mass < self.unrecorded * sold
        level = np.where(below, mass / self.unrecorded, mass + (1 - self.unrecorded) * sold)
        return np.minimum(np.interp(level, self.shares, self.times), claimed)


def sale_lag_of(
    delay: Delay, shipped: np.ndarray, count: np.ndarray, undated: np.ndarray
) -> SaleLag | None:
    """From all units with no claim that were `shipped` so long ago."""
    if not (longest := float(delay.quantile(_LAST_SHARE))) > 0:
        return None
    rule = DelayRule(delay.cdf, longest)
    shares = np.maximum.accumulate(rule.running[0])
    return SaleLag(rule.grid, shares, undated_share(delay, shipped, count, undated))
