"""Estimates along the age axis that assume no family."""

from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims, refuse
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.rows import Rows, rows_of
from jaxwarranty.fitting.uncertainty import normal_score


class Steps(NamedTuple):
    """A step function that takes `value` from each `age` on, with a pointwise interval."""

    age: np.ndarray
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def kaplan_meier(claims: Claims, confidence: float = 0.95) -> Steps:
    """The survival to each unit's first failure, S(t) = Π (1 − failures / at risk).

    The interval is Greenwood's, on log(−log S). With late entry, S is conditional on reaching the
    first entry. Failures known to an interval count at its end. If other ages fall inside such
    intervals, the estimate is Turnbull's, and `low` and `high` are NaN.

    >>> kaplan_meier(jw.Claims(age=[1, 2, 3, 4], failed=[1, 0, 1, 0])).value
    array([0.75 , 0.375])
    """
    score = normal_score(confidence)
    rows = rows_of(claims)
    rows = rows.take(rows.first)
    if _intervals_overlap(rows):
        ages, survival = turnbull(rows)
        return Steps(ages, survival, np.nan * ages, np.nan * ages)
    end = np.fmax(rows.age, rows.upper)
    ages, failures = _events(end, rows)
    at_risk = _at_risk(ages, _watched_from(rows, end), end, rows.weight)
    survival = np.cumprod(1 - failures / at_risk)
    with np.errstate(all="ignore"):
        spread = np.sqrt(np.cumsum(failures / (at_risk * (at_risk - failures))))
        factor = np.where(survival > 0, np.exp(-score * spread / np.log(survival)), np.nan)
    return Steps(ages, survival, survival**factor, survival ** (1 / factor))


def mean_cumulative(claims: Claims, confidence: float = 0.95, *, cost: bool = False) -> Steps:
    """Nelson's mean number of claims a unit, M(t) = Σ claims / units watched.

    The interval is Lawless and Nadeau's robust one, on log M. A unit is watched up to its last row.
    With `cost`, each claim counts by its `amount`, or by the mean amount where that is unknown.

    >>> claims = jw.Claims(age=[1, 3, 5, 2], failed=[1, 1, 0, 0], unit=[1, 1, 1, 2])
    >>> mean_cumulative(claims).value
    array([0.5, 1.5])
    >>> paid = jw.Claims(age=[1, 3, 2], failed=[1, 1, 0], unit=[1, 1, 2], amount=[80, 50, None])
    >>> mean_cumulative(paid, cost=True).value
    array([40., 90.])
    """
    score = normal_score(confidence)
    rows = rows_of(claims)
    if _intervals_overlap(rows):
        raise InputError(
            "the mean cumulative function needs exact ages, or intervals on one common grid"
        )
    demand = "a failure before a unit's later rows needs an exact age, so age_upper must be empty"
    refuse(rows.has_interval & ~rows.last, demand, rows.upper, rows.row)
    rows = rows._replace(age=np.fmax(rows.age, rows.upper))
    sizes = _amounts(rows) if cost else 1.0 * rows.failed
    ages, events = _events(rows.age, rows._replace(weight=rows.weight * sizes))
    start = _watched_from(rows, rows.age)[rows.first]
    at_risk = _at_risk(ages, start, rows.age[rows.last], rows.weight[rows.first])
    mean = np.cumsum(events / at_risk)
    variance = _robust_variance(rows, sizes, rows.spread(start), ages, events, at_risk)
    reach = score * np.sqrt(np.maximum(variance, 0.0))
    if (sizes < 0).any():  # With credits the mean may be 0 or less, and have no log.
        return Steps(ages, mean, mean - reach, mean + reach)
    factor = np.exp(reach / np.where(mean > 0, mean, np.inf))
    return Steps(ages, mean, mean / factor, mean * factor)


def _amounts(rows: Rows) -> np.ndarray:
    amount = np.where(rows.failed, rows.amount, 0.0)
    if not (known := rows.failed & ~np.isnan(amount)).any():
        raise InputError("the mean cumulative cost needs the amount paid; add an amount column")
    return np.nan_to_num(amount, nan=np.average(amount[known], weights=rows.weight[known]))


def _intervals_overlap(rows: Rows) -> bool:
    marks = np.unique(np.r_[rows.age, rows.entry, rows.upper[rows.has_interval]])
    spans = rows.take(rows.has_interval)
    return bool((np.searchsorted(marks, spans.upper) > np.searchsorted(marks, spans.age) + 1).any())


def _watched_from(rows: Rows, end: np.ndarray) -> np.ndarray:
    """A unit is at risk after its entry; but at it, if that is the sale or its own failure."""
    inclusive = (rows.entry == 0) | (rows.failed & (rows.entry == end))
    return np.where(inclusive, np.nextafter(rows.entry, -1) - 1.0 * (rows.entry == 0), rows.entry)


def _events(age: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    ages, index = np.unique(age[rows.failed], return_inverse=True)
    return ages, np.bincount(index, rows.weight[rows.failed])


def _sum_below(limits: np.ndarray, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    order = np.argsort(keys)
    return np.r_[0.0, np.cumsum(values[order])][np.searchsorted(keys[order], limits)]


def _at_risk(ages: np.ndarray, start: np.ndarray, end: np.ndarray, count: np.ndarray) -> np.ndarray:
    return _sum_below(ages, start, count) - _sum_below(ages, end, count)


def _robust_variance(
    rows: Rows,
    sizes: np.ndarray,
    start: np.ndarray,
    ages: np.ndarray,
    events: np.ndarray,
    at_risk: np.ndarray,
) -> np.ndarray:
    """Σ eᵢ(t)² for the residuals eᵢ = Σ (own claims − mean claims) / at risk, step by step."""
    if not ages.size:
        return ages
    fall = events / at_risk**2
    fallen = np.r_[0.0, np.cumsum(fall)]
    step = np.searchsorted(ages, rows.age)
    jump = sizes / at_risk[np.minimum(step, ages.size - 1)]
    residual = rows.earlier(jump) + fallen[np.searchsorted(ages, start, side="right")]
    through = residual - fallen[np.searchsorted(ages, rows.age, side="right")]
    # The residuals sum to 0, so those of the units at risk are minus those of the units gone.
    final = (rows.weight * (through + jump))[rows.last]
    standing = -_sum_below(ages, rows.age[rows.last], final)
    # At each age every residual at risk falls first, and then each claim lifts its own.
    lifts = (rows.weight * jump * (2 * through + jump))[rows.failed]
    changes = at_risk * fall**2 - 2 * fall * standing + np.bincount(step[rows.failed], lifts)
    return np.cumsum(changes)


# Turnbull's estimate of survival from overlapping intervals, with late entry.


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
        inside = total[beyond] - total[first]
        seen = total[-1] - total[entered]
        pull = spread(first, count / inside) - spread(beyond, count / inside)
        # Late entry hides the units that failed before it: they pull too.
        units = np.sum(count / seen)
        pull += units - spread(entered, count / seen)
        return mass * pull / units, count @ np.log(inside / seen), pull.max() / units - 1

    mass = np.full(size, 1 / size)
    for _ in range(MOST_ROUNDS):
        once, value, slack = improve(mass)
        if slack < CONVERGED:
            return once
        twice = improve(once)[0]
        move = once - mass
        bend = twice - 2 * once + mass
        length = max(1.0, np.sqrt(move @ move / max(bend @ bend, 1e-300)))
        leap = np.maximum(mass + 2 * length * move + length**2 * bend, twice / 10 + 1e-15)
        after, gained, _ = improve(leap / leap.sum())
        mass = after if gained >= value else twice
    if slack > TOLERATED:
        raise FitError("Turnbull's estimate did not converge; round the ages to a coarser grid")
    return mass


# Estimates on cells of age and usage that assume no family.
#
# Section 5 of Baik, "Various types of analyses for two-dimensional data".


MOST_CELLS = 1e7
"""Their two counts then take 160 MB."""


class Surface(NamedTuple):
    """`value[i, j]` belongs to the point (`age[i]`, `usage[j]`)."""

    age: np.ndarray
    usage: np.ndarray
    value: np.ndarray


def cell_hazard(claims: Claims, cell: tuple[float, float]) -> Surface:
    """Failures in a cell, over the failures and survivors in it or beyond it on both axes.

    Points are the cells' lower corners, and the value is NaN where nothing is at risk. Divide by
    the cell's area for a rate. Repairs are taken as perfect, so each gap is one life.

    >>> cell_hazard(jw.Claims(age=[0.5, 1.5], usage=[0.5, 1.5]), (1, 1)).value
    array([[0.5, 0. ],
           [0. , 1. ]])
    """
    rows = _points(claims)
    gaps = [column - rows.previous(column) for column in (rows.age, rows.usage)]
    edges, failures, survivors = _counts(rows, gaps, cell)
    at_risk = np.flip(np.flip(failures + survivors).cumsum(0).cumsum(1))
    hazard = failures / np.where(at_risk > 0, at_risk, np.nan)
    return Surface(edges[0][:-1], edges[1][:-1], hazard)


def empirical_renewal(claims: Claims, cell: tuple[float, float]) -> Surface:
    """M(t, u) = failures below t and u, over the number of units.

    Points are the cells' upper corners. The value is NaN beyond any survivor on both axes, where
    the count is incomplete.

    >>> empirical_renewal(jw.Claims(age=[0.5, 1.5], usage=[0.5, 1.5]), (1, 1)).value
    array([[0.5, 0.5],
           [0.5, 1. ]])
    """
    rows = _points(claims)
    edges, failures, survivors = _counts(rows, [rows.age, rows.usage], cell)
    mean = failures.cumsum(0).cumsum(1) / rows.items(rows.first)
    return Surface(
        edges[0][1:], edges[1][1:], np.where(survivors.cumsum(0).cumsum(1), np.nan, mean)
    )


def _points(claims: Claims) -> Rows:
    rows = rows_of(claims)
    refuse(~rows.has_usage, "cells need every row's usage", rows.usage, rows.row)
    refuse(rows.has_interval, "cells need exact ages, so no age_upper", rows.upper, rows.row)
    refuse(rows.entry > 0, "cells need an entry of 0", rows.entry, rows.row)
    demand = "usage must be at least that of the unit's claim before"
    refuse(rows.usage < rows.previous(rows.usage), demand, rows.usage, rows.row)
    return rows


def _counts(rows: Rows, point: list[np.ndarray], cell: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    try:
        sides = np.array(cell, dtype=float).reshape(2)
    except (TypeError, ValueError):
        sides = np.zeros(2)
    if not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError(f"cell must be a width in age and one in usage, above 0, not {cell!r}")
    # The margin keeps a point on an edge, such as 0.3 with cells of 0.1, in the cell above it.
    index = np.floor(np.array(point) / sides[:, None] * (1 + 1e-12))
    if (cells := np.prod(index.max(axis=1) + 1)) > MOST_CELLS:
        raise InputError(f"these data span {cells:.3g} cells; choose larger cells")
    shape = index.max(axis=1).astype(int) + 1
    counts = np.zeros((2, *shape))
    np.add.at(counts, (1 * ~rows.failed, *index.astype(int)), rows.weight)
    edges = [side * np.arange(n + 1) for side, n in zip(sides, shape, strict=True)]
    return edges, counts[0], counts[1]
