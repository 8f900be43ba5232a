"""The gamma frailty, integrated out in closed form.

With a factor z of mean 1 and variance v on the hazard, N claims and the exposure Λ give

    φ = log E[zᴺ exp(−z Λ)] = Σ_{j<N} log(1 + j v) − (1 / v + N) log(1 + v Λ),

which is −Λ at v = 0.
"""

from typing import NamedTuple

import numpy as np

SERIES_BELOW = 1e-3
"""For smaller v Λ the closed forms cancel; the series' first omitted terms are below 1e-8."""


class Mixed(NamedTuple):
    """φ and its derivatives, by item."""

    value: np.ndarray
    by_exposure: np.ndarray
    by_variance: np.ndarray


def mixed(counts: np.ndarray, exposure: np.ndarray, variance: float) -> Mixed:
    y = variance * exposure
    ratio, slope, _ = _log_ratio(y)
    rising = _rising(counts, variance)
    return Mixed(
        rising[0] - exposure * ratio - counts * np.log1p(y),
        -(1 + counts * variance) / (1 + y),
        rising[1] - exposure**2 * slope - counts * exposure / (1 + y),
    )


def mixed_twice(
    counts: np.ndarray, exposure: np.ndarray, variance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """∂²φ/∂Λ², ∂²φ/∂Λ∂v and ∂²φ/∂v²."""
    square = (1 + variance * exposure) ** 2
    bend = _log_ratio(variance * exposure)[2]
    return (
        variance * (1 + counts * variance) / square,
        (exposure - counts) / square,
        _rising(counts, variance)[2] - exposure**3 * bend + counts * exposure**2 / square,
    )


def _rising(counts: np.ndarray, variance: float) -> np.ndarray:
    """[3, items]: Σ_{j<N} log(1 + j v), and its first two derivatives in v."""
    j = np.arange(counts.max())
    terms = np.log1p(j * variance), j / (1 + j * variance), -((j / (1 + j * variance)) ** 2)
    return np.c_[np.zeros(3), np.cumsum(terms, axis=1)][:, counts]


def _log_ratio(y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log(1 + y) / y, and its first two derivatives."""
    small = abs(y) < SERIES_BELOW
    safe = np.where(y == 0, 1.0, y)
    ratio = np.where(y == 0, 1.0, np.log1p(safe) / safe)
    slope = np.where(
        small, y * (2 / 3 - y * (3 / 4 - y * 4 / 5)) - 0.5, (1 / (1 + y) - ratio) / safe
    )
    bend = np.where(small, 2 / 3 - y * (1.5 - y * 2.4), -(1 / (1 + y) ** 2 + 2 * slope) / safe)
    return ratio, slope, bend
