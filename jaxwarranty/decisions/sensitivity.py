"""How sure a cost is, and which inputs move it."""

import math
from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.landscape import Landscape, search_grid
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.uncertainty import Uncertainty, normal_score
from jaxwarranty.model.part import parameters
from jaxwarranty.model.paths import plain_numbers
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.result import Result
from jaxwarranty.solvers.solve import solve


class Influence(NamedTuple):
    """One input's effect on the cost.

    Attributes:
        slope: ∂cost / ∂input.
        elasticity: the cost's change in percent when the input grows by one percent. For a
            lognormal's `mu`, whose own size depends on the unit, it is the median that grows.
        shift: its change when a fitted input grows by one standard error; else None.
    """

    path: str
    value: float
    slope: float
    elasticity: float
    shift: float | None


class Sensitivity(NamedTuple):
    """`inputs` by falling size of elasticity; the cost's `interval`, if the model was fitted."""

    inputs: tuple[Influence, ...]
    interval: tuple[float, float] | None
    standard_error: float | None


def sensitivity(
    warranty: Warranty,
    uncertainty: Uncertainty | None = None,
    *,
    confidence: float = 0.95,
    result: Result | None = None,
) -> Sensitivity:
    """Rank the inputs by their effect on the cost, and carry a fit's uncertainty into it.

    The variance is gᵀ Σ g for the gradient g and covariance Σ (the delta method), and the interval
    is symmetric in the cost's logarithm. Pass the warranty's `result` if it is solved already.

    >>> warranty = jw.Warranty(jw.Weibull(2, 3), jw.Interval(2), jw.Minimal())
    >>> round(dict((i.path, i.elasticity) for i in jw.sensitivity(warranty).inputs)["coverage.age"])
    3
    """
    warranty, score = plain_numbers(warranty), normal_score(confidence)
    result = result or solve(warranty, tolerance=1e-3)
    if not math.isfinite(cost := float(result.cost)):
        raise InputError(f"the cost has no gradient. {result.message}")
    for grid in search_grid(warranty), result.grid:
        landscape = Landscape(warranty, grid)
        (found,), (slopes,) = landscape(landscape.numbers[None])
        if abs(found - cost) <= 1e-3 * abs(cost):
            break
    values = {path: value for path, value, _ in parameters(warranty)}
    slope_of = dict(zip(values, slopes.tolist(), strict=True))
    errors, interval, spread = {}, None, None
    if uncertainty is not None:
        uncertainty.intervals(warranty)  # names any path that this warranty lacks
        errors = uncertainty.standard_errors
        fitted = np.array([slope_of[path] for path in uncertainty.paths])
        spread = math.sqrt(max(fitted @ uncertainty.covariance @ fitted, 0))
        interval = cost - score * spread, cost + score * spread
        if cost > 0:
            factor = math.exp(min(score * spread / cost, 300))
            interval = cost / factor, cost * factor
    inputs = [
        Influence(
            path,
            values[path],
            slope,
            slope * (1 if path.endswith(".mu") else values[path]) / cost if cost else 0.0,
            slope * errors[path] if path in errors else None,
        )
        for path, slope in slope_of.items()
    ]
    return Sensitivity(tuple(sorted(inputs, key=lambda i: -abs(i.elasticity))), interval, spread)
