"""Coordinates in which open ends of a range lie at infinity, and closed ends stay reachable."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxwarranty.model.part import POSITIVE, Range


def working_range(path: str, allowed: Range) -> Range:
    """A bathtub's coefficients trade against its powers along straight lines only in logs."""
    coefficient = path.startswith("lifetime") and path.endswith((".early", ".wear"))
    return POSITIVE if coefficient and allowed.low == 0 else allowed


class Space:
    """x = log(v − low) − log(high − v), each term for an open end only; with none, v / unit."""

    def __init__(self, ranges: Sequence[Range], units: Any = 1.0) -> None:
        columns = np.array(ranges, dtype=float).reshape(-1, 4).T
        self.low, self.high, self.units = columns[0], columns[1], np.asarray(units)
        self.open_low = np.isfinite(self.low) & (columns[2] == 0)
        self.open_high = np.isfinite(self.high) & (columns[3] == 0)
        self.lower = np.where(np.isfinite(self.low), self.coordinates(self.low), -np.inf)
        self.upper = np.where(np.isfinite(self.high), self.coordinates(self.high), np.inf)

    def _by_kind(self, both: Any, low: Any, high: Any, neither: Any) -> np.ndarray:
        with_low = np.where(self.open_high, both, low)
        return np.where(self.open_low, with_low, np.where(self.open_high, high, neither))

    @np.errstate(all="ignore")
    def coordinates(self, values: np.ndarray) -> np.ndarray:
        above, below = np.log(values - self.low), np.log(self.high - values)
        return self._by_kind(above - below, above, -below, values / self.units)

    @np.errstate(all="ignore")
    def values(self, x: np.ndarray) -> np.ndarray:
        """Beyond a closed end, that end exactly."""
        between = self.low + (self.high - self.low) / (1 + np.exp(-x))
        inner = self._by_kind(between, self.low + np.exp(x), self.high - np.exp(-x), x * self.units)
        return np.where(x <= self.lower, self.low, np.where(x >= self.upper, self.high, inner))

    @np.errstate(all="ignore")
    def slopes(self, values: np.ndarray) -> np.ndarray:
        """dv/dx."""
        above, below = values - self.low, self.high - values
        return self._by_kind(above * below / (self.high - self.low), above, below, self.units)
