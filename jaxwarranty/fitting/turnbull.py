"""Turnbull's estimate of survival from overlapping intervals, with late entry."""

import numpy as np

from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.rows import Rows

MOST_ROUNDS = 20_000
CONVERGED, TOLERATED = 1e-7, 1e-4
"""Bounds on the slack, by which the log-likelihood of one unit could still rise: the search stops
below the first, and its last round is accepted below the second."""


def turnbull(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Ages, and the survival there. Each interval's mass is put at its end."""
    exact = rows.failed & ~rows.has_interval
    # Each failure lies in (left, right].
    left = np.where(exact, np.nextafter(rows.age, -np.inf), rows.age)
    right = np.where(rows.failed, np.fmax(rows.age, rows.upper), np.inf)
    entry = np.minimum(np.where(rows.entry > 0, rows.entry, -1.0), left)
    ends = np.unique(np.r_[right, entry[entry > 0]])
    # Mass can lie only at an end with some left point between it and the end before.
    ends = ends[np.diff(np.searchsorted(np.sort(left), ends), prepend=0) > 0]
    places = np.stack([np.searchsorted(ends, x, side="right") for x in (left, right, entry)])
    (first, beyond, entered), index = np.unique(places, axis=1, return_inverse=True)
    mass = _masses(first, beyond, entered, np.bincount(index.ravel(), rows.weight), ends.size)
    survival = np.maximum(1 - np.cumsum(mass), 0.0)
    return ends[np.isfinite(ends)], survival[np.isfinite(ends)]


def _masses(
    first: np.ndarray, beyond: np.ndarray, entered: np.ndarray, count: np.ndarray, size: int
) -> np.ndarray:
    """EM, with the squared extrapolation of Varadhan and Roland, since plain EM crawls."""

    def spread(start: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(start, values, size + 1))[:size]

    def improve(mass: np.ndarray) -> tuple[np.ndarray, float, float]:
        total = np.r_[0.0, np.cumsum(mass)]
        own, seen = total[beyond] - total[first], total[-1] - total[entered]
        pull = spread(first, count / own) - spread(beyond, count / own)
        # Late entry hides the units that failed before it: they pull too.
        units = np.sum(count / seen)
        pull += units - spread(entered, count / seen)
        return mass * pull / units, count @ np.log(own / seen), pull.max() / units - 1

    mass = np.full(size, 1 / size)
    for _ in range(MOST_ROUNDS):
        once, value, slack = improve(mass)
        if slack < CONVERGED:
            return once
        twice = improve(once)[0]
        move, bend = once - mass, twice - 2 * once + mass
        length = max(1.0, np.sqrt(move @ move / max(bend @ bend, 1e-300)))
        leap = np.maximum(mass + 2 * length * move + length**2 * bend, twice / 10 + 1e-15)
        after, gained, _ = improve(leap / leap.sum())
        mass = after if gained >= value else twice
    if slack > TOLERATED:
        raise FitError("Turnbull's estimate did not converge; round the ages to a coarser grid")
    return mass
