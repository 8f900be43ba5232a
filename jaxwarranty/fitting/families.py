"""What some families of lifetimes need before and after the search.

A flexible hazard takes its knots from the data. A mixture's weights have one number too many, and
its populations, like competing modes, come out of the search in any order.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.uncertainty import Sample, Uncertainty
from jaxwarranty.model.part import Part, Range, children
from jaxwarranty.model.paths import entries, set_paths

P = TypeVar("P", bound=Part)

USUAL_PARTS, USUAL_KNOTS = 2, 3
"""How many lifetimes a mixture has, and how many knots a flexible hazard, unless a table says."""
EVEN_SHARE = 0.1
"""Knots lie this far from the failures' quantiles toward even spacing, so that ties part them."""
_UNTILTED = ("flexible", "gompertz", "weibull-3")
"""These have numbers in the unit of age that the search cannot move along with an exponent."""


def stand_in_list(field: dataclasses.Field, given: Mapping[str, Any]) -> list[Any] | None:
    """A list that a table leaves out, as long as its other lists demand. None for other fields."""

    def length(name: str, usual: int) -> int:
        return len(given[name]) if isinstance(given.get(name), list | tuple) else usual

    if field.metadata.get("many"):
        return [{"type": "weibull"} for _ in range(length("weights", USUAL_PARTS))]
    if field.name == "weights":
        count = length("lifetimes", USUAL_PARTS)
        return [1 / count for _ in range(count)]
    if field.name == "knots":
        return list(range(1, length("shapes", USUAL_KNOTS + 1)))
    return [1.0] * (length("knots", USUAL_KNOTS) + 1) if field.name == "shapes" else None


def ages_and_rates(lifetime: Any, rows: Rows) -> tuple[np.ndarray, np.ndarray, float]:
    """Each row's age and usage rate, and the typical rate, which stands in for those unknown."""
    age = np.where(rows.has_interval, (rows.age + rows.upper) / 2, rows.age)
    known = rows.has_usage & (age > 0)
    rates = rows.usage / np.where(known, age, 1.0)
    if known.any():
        typical = float(np.median(rates[known]))
    else:
        typical = float(lifetime.rate.inverse_hazard(np.log(2))) if lifetime.has_rate else 1.0
    return age, np.where(known, rates, typical), typical


def _parts(node: Part, path: str = "") -> Iterator[tuple[str, Any]]:
    """Every part inside `node`, with the start of its numbers' paths; inner ones first."""
    for name, child in children(node):
        yield from _parts(child, f"{path}{name}.")
    yield path, node


def prepared(model: P, paths: Sequence[str], rows: Rows, given: bool) -> tuple[P, list[str]]:
    """The model with its knots placed, and the paths that the search is to move.

    `rows` hold the failures of this model alone. `given` says that the lifetime is a part to start
    from, whose own numbers then stay.
    """
    held: dict[str, float] = {}
    numbers = {path: value for path, value, _ in entries(model)}
    parts = dict(_parts(model))
    failures = rows.take(rows.first & rows.failed)
    for prefix, part in parts.items():
        if part.kind == "mixture":
            last = f"{prefix}weights.{len(part.lifetimes) - 1}"
            held[last] = numbers[last]
        elif part.kind == "flexible":
            knots = [f"{prefix}knots.{index}" for index in range(len(part.knots))]
            held |= {path: numbers[path] for path in knots}
            if not given and knots[0] in paths and failures.age.size:
                held |= zip(knots, _knots(len(knots), prefix, parts, paths, failures), strict=True)
        elif part.kind == "accelerated" and not given and _is_recentred(prefix, part, paths):
            held[f"{prefix}nominal_rate"] = _nominal_rate(part, failures)
    return set_paths(model, held), [path for path in paths if path not in held]


def _is_recentred(prefix: str, accelerated: Any, paths: Sequence[str]) -> bool:
    """Whether the nominal rate is free to choose, and the search needs it near the fleet's."""
    baseline = accelerated.baseline
    free = all(path in paths for path, _, _ in entries(baseline, f"{prefix}baseline"))
    needed = any(part.kind in _UNTILTED for _, part in _parts(baseline))
    return free and needed and accelerated.nominal_rate == 1


def _nominal_rate(accelerated: Any, failures: Rows) -> float:
    return float(f"{ages_and_rates(accelerated, failures)[2]:.2g}") or 1.0


def _knots(
    count: int, prefix: str, parts: Mapping[str, Any], paths: Sequence[str], failures: Rows
) -> list[float]:
    """At even quantiles of the failures, on the axis that the lifetime at `prefix` describes."""
    x, rates, _ = ages_and_rates(parts["lifetime."], failures)
    for outer, part in parts.items():
        if prefix.startswith(f"{outer}rate."):
            x = rates
        elif prefix.startswith(f"{outer}usage."):
            x = x * rates
        elif prefix.startswith(f"{outer}baseline.") and f"{outer}exponent" not in paths:
            moved = _is_recentred(outer, part, paths)
            nominal = _nominal_rate(part, failures) if moved else part.nominal_rate
            x = x * (rates / nominal) ** part.exponent
    logs = np.log(x[x > 0])
    shares = np.arange(1, count + 1) / (count + 1)
    if not logs.size:
        return list(range(1, count + 1))
    at = np.quantile(logs, shares, weights=failures.weight[x > 0], method="inverted_cdf")
    even = logs.min() + shares * (np.ptp(logs) or 1.0)
    return [float(f"{knot:.6g}") for knot in np.exp(at + EVEN_SHARE * (even - at))]


def tidied(model: P, uncertainty: Uncertainty) -> tuple[P, Uncertainty]:
    """A fitted model whose weights add up to 1, and whose like populations or modes are in order.

    A mixture's last weight joins the paths of `uncertainty`, though it is no further free number.
    """
    for prefix, kind in [(prefix, part.kind) for prefix, part in _parts(model)]:
        if kind == "mixture" and f"{prefix}weights.0" in uncertainty.paths:
            model, uncertainty = _adding_up(model, uncertainty, prefix)
        if kind in ("mixture", "competing"):
            model, uncertainty = _in_order(model, uncertainty, prefix)
    return model, uncertainty


def _adding_up(model: P, uncertainty: Uncertainty, prefix: str) -> tuple[P, Uncertainty]:
    weights = {p: x for p, x, _ in entries(model) if p.startswith(f"{prefix}weights.")}
    *free, last = weights
    total = sum(weights.values())
    shares = np.array(list(weights.values())) / total
    wider = uncertainty.renamed({free[-1]: (free[-1], last)})
    places = [wider.paths.index(path) for path in weights]
    slopes = np.eye(len(wider.paths))
    slopes[np.ix_(places, places)] = (np.eye(len(places)) - shares[:, None]) / total
    slopes[:, places[-1]] = 0.0

    def scaled(sample: Sample) -> Sample:
        if last not in sample.paths:
            return sample
        columns = [sample.paths.index(path) for path in weights]

        def change(values: np.ndarray) -> np.ndarray:
            values = values.copy()
            values[:, columns[-1]] = weights[last]
            values[:, columns] /= values[:, columns].sum(axis=1, keepdims=True)
            return values

        return sample.mapped(sample.paths, change)

    covariance = slopes @ wider.covariance @ slopes.T
    model = set_paths(model, dict(zip(weights, shares.tolist(), strict=True)))
    return model, Uncertainty(wider.paths, covariance, tuple(map(scaled, wider.samples)))


def _in_order(model: P, uncertainty: Uncertainty, prefix: str) -> tuple[P, Uncertainty]:
    """Populations from the shortest lived up; modes from the one that strikes earliest."""
    part = dict(_parts(model))[prefix]
    numbers = {path: value for path, value, _ in entries(part, prefix[:-1])}
    inner = [{path: x for path, x, _ in entries(life)} for life in part.lifetimes]
    alike = (
        len(
            {
                (life.kind, *its_numbers)
                for life, its_numbers in zip(part.lifetimes, inner, strict=True)
            }
        )
        == 1
    )
    names = ("shape",) * (part.kind == "competing") + ("scale", "mu", "mean")
    key = next((name for name in names if name in inner[0]), None)
    if not alike or key is None or not set(numbers) <= set(uncertainty.paths):
        return model, uncertainty
    moves = {}
    for new, old in enumerate(np.argsort([its_numbers[key] for its_numbers in inner])):
        moves[f"{prefix}weights.{old}"] = f"{prefix}weights.{new}"
        for name in inner[0]:
            moves[f"{prefix}lifetimes.{old}.{name}"] = f"{prefix}lifetimes.{new}.{name}"
    moved = uncertainty.renamed(moves)
    order = [moved.paths.index(path) for path in uncertainty.paths]
    model = set_paths(model, {moves[path]: value for path, value in numbers.items()})
    return model, Uncertainty(
        uncertainty.paths, moved.covariance[np.ix_(order, order)], moved.samples
    )


def middle(allowed: Range) -> float:
    """A plain value inside a range."""
    low = np.isfinite(allowed.low)
    high = np.isfinite(allowed.high)
    if low and high:
        return (allowed.low + allowed.high) / 2
    return allowed.low + 1 if low else allowed.high - 1 if high else 0.0
