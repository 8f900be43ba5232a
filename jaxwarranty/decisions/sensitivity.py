"""How sure a cost is, and which inputs move it."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.components import is_of_the_unit, split_path
from jaxwarranty.decisions.draws import Tangent, check_confidence, cost_interval, drawn
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.paths import plain_numbers
from jaxwarranty.model.system import Insured
from jaxwarranty.solvers.result import Result
from jaxwarranty.solvers.solve import solve
from jaxwarranty.solvers.support import check_insured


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
    warranty: Insured,
    uncertainty: Uncertainty | None = None,
    *,
    confidence: float = 0.95,
    result: Result | None = None,
) -> Sensitivity:
    """Rank the inputs by their effect on the cost, and carry a fit's uncertainty into it.

    The interval holds the central costs of the fit's draws. The standard error is √(gᵀ Σ g), for
    the gradient g and covariance Σ. A number that a system's components share, such as the age
    limit, is one input. Pass the warranty's `result` if it is solved already.

    >>> warranty = jw.Warranty(jw.Weibull(2, 3), jw.Interval(2), jw.Minimal())
    >>> round(dict((i.path, i.elasticity) for i in jw.sensitivity(warranty).inputs)["coverage.age"])
    3
    """
    check_insured(warranty)
    check_confidence(confidence)
    warranty = plain_numbers(warranty)
    result = result or solve(warranty, tolerance=1e-3)
    if not math.isfinite(cost := float(result.cost)):
        raise InputError(f"the cost has no gradient. {result.message}")
    draws = drawn(warranty, uncertainty) if uncertainty and uncertainty.paths else None
    tangent = Tangent.at(warranty, result)
    columns = tangent.landscape.columns
    values = dict(zip(columns, tangent.landscape.numbers.tolist(), strict=True))
    errors, interval, spread = {}, None, None
    if uncertainty and draws:
        errors, interval = uncertainty.standard_errors, cost_interval(tangent, draws, confidence)
        fitted = tangent.slopes[[columns[path] for path in uncertainty.paths]]
        spread = math.sqrt(max(fitted @ uncertainty.covariance @ fitted, 0))
    inputs = []
    for name, copies in tied_copies(values, uncertainty).items():
        first, slope = copies[0], float(tangent.slopes[[columns[x] for x in copies]].sum())
        elasticity = slope * (1 if first.endswith(".mu") else values[first]) / cost if cost else 0.0
        shift = slope * errors[first] if first in errors else None
        inputs.append(Influence(name, values[first], slope, elasticity, shift))
    return Sensitivity(tuple(sorted(inputs, key=lambda i: -abs(i.elasticity))), interval, spread)


def tied_copies(values: dict[str, float], uncertainty: Uncertainty | None) -> dict[str, list[str]]:
    """The paths of `values`, with the copies of one number together.

    Copies are equal, and either were fitted as one or describe the whole unit. They go by their
    path inside a component, unless a number that is no copy of theirs has that path too.
    """
    rows = dict(zip(uncertainty.paths, uncertainty.covariance, strict=True)) if uncertainty else {}
    groups: dict[Any, list[str]] = defaultdict(list)
    holders: dict[str, set[Any]] = defaultdict(set)
    for path, value in values.items():
        component, own = split_path(path)
        key: Any = path
        if component and np.any(rows.get(path, 0)):
            key = value, rows[path].tobytes()
        elif component and is_of_the_unit(own):
            key = value, own.replace(".lifetime", "").replace(".baseline", "")
        groups[key].append(path)
        holders[own].add(key)
    named = {}
    for copies in groups.values():
        own = split_path(copies[0])[1]
        named[own if len(copies) > 1 and len(holders[own]) == 1 else copies[0]] = copies
    return named
