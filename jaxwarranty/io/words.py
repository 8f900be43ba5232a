"""Figures and parts of a warranty, in plain words."""

import math
from typing import TYPE_CHECKING, Any

from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.part import Part, parameters
from jaxwarranty.model.repair import Kijima1, Kijima2, Minimal, Repair, Replace
from jaxwarranty.model.rules import Rule

if TYPE_CHECKING:
    from jaxwarranty.decisions.forecast.result import Forecast

_LARGEST_WHOLE = 1e15  # a 64-bit float holds 15 digits; further ones would be noise
_NAMES = {
    "repair.degree": "repair degree",
    "repair.degree.0": "repair degree for age",
    "repair.degree.1": "repair degree for usage",
    "repair.degree.2": "repair degree for cycles",
    "repair.probability": "share of repairs that replace",
    "coverage.age": "age limit",
    "coverage.usage": "usage limit",
    "cost.fixed": "fixed price of a claim",
    "cost.per_degree": "price of thoroughness",
    "cost.per_degree.0": "price of thoroughness (age)",
    "cost.per_degree.1": "price of thoroughness (usage)",
    "lifetime.exponent": "effect of heavy use on life",
    "lifetime.rate.mu": "typical usage rate (its log)",
    "lifetime.rate.median": "typical usage rate",
    "lifetime.rate.sigma": "spread of usage rates",
    "lifetime.nominal_rate": "reference usage rate",
}
_LIFE = {"scale": "typical life", "median": "typical life", "shape": "wear-out shape"}
_COVERS = {
    "interval": "up to {age}",
    "rectangle": "up to {age} or {usage}, whichever comes first",
    "either": "up to {age} or {usage}, whichever comes last",
    "triangle": "until the shares used of {age} and of {usage} add up to one",
}


def amount(value: Any, digits: int = 4, unknown: str = "unknown") -> str:
    """A number, or a list of them, to about `digits` digits, with no exponent for ordinary sizes.

    >>> amount(311667.8), amount(0.034567), amount(12.0)
    ('311,668', '0.03457', '12')
    """
    if isinstance(value, tuple | list):
        return ", ".join(amount(item, digits, unknown) for item in value)
    if not math.isfinite(value := float(value)):
        return unknown if math.isnan(value) else "infinite"
    whole = 10 ** (digits - 1) <= abs(value) < _LARGEST_WHOLE
    return f"{value:,.0f}" if whole else f"{value + 0.0:,.{digits}g}"


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def parameter_name(path: str) -> str:
    """What a manager would call the number at `path`."""
    part, *middle, last = path.split(".")
    if path in _NAMES:
        return _NAMES[path]
    if part == "lifetime" and last in _LIFE and middle in ([], ["baseline"], ["age"], ["usage"]):
        return _LIFE[last] + (f" in {middle[0]}" if middle in (["age"], ["usage"]) else "")
    if middle == ["copula"]:
        return f"link of age and usage ({last})"
    return path.replace(".", " ").replace("_", " ")


def model_name(part: Part) -> str:
    """Its type, with those of the parts inside it."""
    inner = [f"{k}: {model_name(v)}" for k, v in vars(part).items() if isinstance(v, Part)]
    return (part.kind or type(part).__name__) + (f" ({', '.join(inner)})" if inner else "")


def _numbers(part: Part) -> str:
    return ", ".join(f"{path} {amount(value, 3)}" for path, value, _ in parameters(part))


def cover_words(coverage: Coverage, age: str, usage: str) -> str:
    """`age` and `usage` name the axes, as in "age (years)"."""
    limits = {
        axis: name.replace(axis, f"{axis} {amount(limit)}", 1)
        for axis, name, limit in zip(("age", "usage"), (age, usage), coverage.limits, strict=False)
    }
    words = _COVERS.get(coverage.kind or "", "").format(**limits)
    words = words or f"{model_name(coverage)} with {_numbers(coverage)}"
    words += ", starting afresh at every claim" * coverage.renewing
    return words + (f", for at most {coverage.max_claims:,} claims" if coverage.max_claims else "")


def repair_words(repair: Repair) -> str:
    """An instruction to the workshop."""
    degree = vars(repair).get("degree", ())
    plain = isinstance(repair, Kijima1 | Kijima2) and not isinstance(degree, Rule)
    degrees = (degree if isinstance(degree, tuple) else (degree,)) if plain else ()
    if isinstance(repair, Replace) or set(degrees) == {1.0}:
        return "Replace the item, or restore it to as good as new, at every claim"
    if isinstance(repair, Minimal) or set(degrees) == {0.0}:
        return "Make the minimal repair at every claim: fix the fault and no more"
    if not plain:
        return f"Use the {model_name(repair)} repair with {_numbers(repair)}"
    shares = [f"{share:.0%}" for share in degrees]
    wear = f"{shares[0]} of the wear"
    if len(set(shares)) > 1:
        axes = zip(shares, ("age", "usage", "cycles"), strict=False)
        wear = " and ".join(f"{share} of the wear from {axis}" for share, axis in axes)
    since = " since the last repair" * isinstance(repair, Kijima1)
    return f"At every claim, repair well enough to undo {wear}{since}"


def forecast_accuracy(found: "Forecast") -> str:
    """Which figures are simulated, and how closely."""
    claims, cost = found.cumulative_claims.error[-1], found.cumulative_cost.error[-1]
    if not math.isfinite(claims):
        return found.message
    if found.method == "simulation":
        return (
            f"All figures are simulated; the totals' standard errors are {amount(claims, 2)} "
            f"claims and {amount(cost, 2)} in cost."
        )
    if claims or cost or not found.exact:
        return (
            f"The expected totals are computed to about {amount(claims, 2)} claims and "
            f"{amount(cost, 2)} in cost; the intervals and reserve are simulated."
        )
    return "The expected claims and cost are exact; the intervals and reserve are simulated."
