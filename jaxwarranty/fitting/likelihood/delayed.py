"""Integrals over a delay: the time to a claim's report, or from a unit's shipment to its sale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxwarranty.fitting.likelihood.compact import two_nodes

NEGLIGIBLE = 1e-5
"""A chance that no fleet of a million units could tell from 0 in its count of claims."""

SLIGHT = 2e-3
"""A range of lags with a smaller chance gets no nodes of its own."""


class DelayRule:
    """Gauss rules on any range of a delay, from its running moments ∫₀ˣ dᵏ dF(d), k = 0 … 3.

    A `rough` one gives each span of exposure a single point, which is enough to start a search.
    """

    def __init__(
        self, cdf: Callable[[np.ndarray], np.ndarray], longest: float, rough: bool = False
    ) -> None:
        self.rough = rough
        # Steps of 0.6% in the delay, from minutes to years.
        self.grid = np.r_[0.0, np.geomspace(1e-5 * longest, longest, 2000)]
        mass = np.diff(cdf(self.grid), prepend=0.0)
        middles = np.r_[0.0, (self.grid[1:] + self.grid[:-1]) / 2]
        self.running = np.cumsum(mass * middles ** np.arange(4)[:, None], axis=1)

    def cdf(self, delay: np.ndarray) -> np.ndarray:
        return np.where(np.isinf(delay), 1.0, np.interp(delay, self.grid, self.running[0]))

    def nodes(self, low: np.ndarray, high: np.ndarray, at_low: np.ndarray | float) -> np.ndarray:
        """[2, ranges, 2]: two delays in (low, high], and their chances. `at_low` is added there."""
        mass, *sums = (
            np.interp(high, self.grid, row) - np.interp(low, self.grid, row) + at_low * low**k
            for k, row in enumerate(self.running)
        )
        mean, square, cube = (total / np.maximum(mass, 1e-300) for total in sums)
        *ends, share = two_nodes(mean, square - mean**2, cube - 3 * mean * square + 2 * mean**3)
        delays = np.clip(np.stack(ends, axis=1), low[:, None], high[:, None])
        return np.stack([delays, mass[:, None] * np.stack([share, 1 - share], axis=1)])


class Points(NamedTuple):
    """Σ weight · H(age) over the points of one `span` is its exposure."""

    span: np.ndarray
    age: np.ndarray
    weight: np.ndarray


def exposure_points(
    start: np.ndarray, stop: np.ndarray, today: np.ndarray, lag: DelayRule | None
) -> Points:
    """∫ F(today − t) dH(t) from `start` to `stop`, where F is the reporting lag's distribution.

    That is the mean over the lag of H(today − lag) − H(start), with the age held inside the span.
    `today` is the unit's age at the export, and infinite where every claim is in.
    """
    spans, ones = np.arange(start.size), np.ones(start.size)
    late = np.zeros(start.size, bool) if lag is None else lag.cdf(today - stop) < 1 - NEGLIGIBLE
    pieces = [(spans[~late], stop[~late], ones[~late])]
    if lag is not None and late.any():
        now = today[late]
        shortest, longest = np.maximum(now - stop[late], 0.0), now - start[late]
        # Two ranges, because a falling hazard is steep at the span's start.
        middle = (shortest + 3 * longest) / 4
        middle = np.where(lag.cdf(longest) - lag.cdf(middle) < SLIGHT, longest, middle)
        for low, high, more in ((shortest, middle, lag.cdf(shortest)), (middle, longest, 0.0)):
            delays, chances = lag.nodes(low, high, more)
            ages = np.clip(now[:, None] - delays, start[late, None], stop[late, None])
            kept = chances > NEGLIGIBLE / 10
            pieces.append((spans[late].repeat(2)[kept.ravel()], ages[kept], chances[kept]))
    span, age, weight = map(np.concatenate, zip(*pieces, strict=True))
    later, total = start > 0, np.bincount(span, weight, start.size)
    if lag is not None and lag.rough:
        sums, span = np.bincount(span, weight * age, start.size), np.flatnonzero(total)
        age, weight = sums[span] / total[span], total[span]
    return Points(np.r_[span, spans[later]], np.r_[age, start[later]], np.r_[weight, -total[later]])
