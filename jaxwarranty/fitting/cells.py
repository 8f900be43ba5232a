"""Estimates on cells of age and usage that assume no family.

Section 5 of Baik, "Various types of analyses for two-dimensional data".
"""

from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims, refuse
from jaxwarranty.fitting.rows import Rows, rows_of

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
