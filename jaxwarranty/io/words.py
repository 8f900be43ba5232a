"""Figures and parts of a warranty, in plain words."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax

from jaxwarranty.decisions.components import has_free_degree, split_path
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.part import Part, children
from jaxwarranty.model.paths import entries
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.rules import Rule
from jaxwarranty.model.system import Insured

if TYPE_CHECKING:
    from jaxwarranty.decisions.draws import Saving
    from jaxwarranty.decisions.forecast.result import Forecast

_LARGEST_WHOLE = 1e15  # a 64-bit float holds 15 digits; further ones would be noise
_MOST_INSTRUCTIONS = 4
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
    "lifetime.variance": "unevenness of units (frailty)",
    "lifetime.share": "share of units that can fail",
    "cost.variation": "spread of the amounts paid",
    "cost.age_trend": "growth of prices with age",
    "cost.inflation": "inflation of prices",
    "cost.deductible": "deductible",
    "cost.cap": "most paid for a claim",
    "coverage.after.age": "age limit of the cover before",
    "coverage.after.usage": "usage limit of the cover before",
    "maintenance.age": "service interval",
    "maintenance.usage": "service interval by usage",
    "maintenance.ages": "service ages",
    "maintenance.services": "number of services",
    "maintenance.repair.degree": "service degree",
    "maintenance.cost.fixed": "fixed price of a service",
    "maintenance.cost.per_degree": "price of a service's thoroughness",
    "repair_time.duration": "repair time",
    "repair_time.price": "price of downtime",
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


def rounded_up(interval: float, digits: int = 4) -> float:
    """A service interval: rounded down, a third of the cover would bring one more service into it.

    >>> rounded_up(4 / 3), rounded_up(1.2), rounded_up(100_000 / 3)
    (1.334, 1.2, 33334.0)
    """
    places = max(digits - 1 - math.floor(math.log10(interval)), 0)
    return math.ceil(interval * 10**places * (1 - 1e-12)) / 10**places


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def parameter_name(path: str, model: Insured | None = None) -> str:
    """What a manager would call the number at `path`. The `model` supplies the groups' names.

    >>> parameter_name("components.pump.lifetime.lifetime.baseline.shape")
    'pump: wear-out shape'
    """
    component, path = split_path(path)
    if component:
        return f"{component}: {parameter_name(path, model and model.components[component])}"
    path = re.sub(r"^lifetime(\.lifetime|\.baseline)+", "lifetime", path)
    if level := re.fullmatch(r"lifetime\.effects\.(.+)\.(factor|share)s\.(\d+)", path):
        column, role, index = level[1], level[2], int(level[3])
        lifetimes = [own.lifetime for own in model.components.values()] if model else []
        effects = [x.effects_by_column[column] for x in lifetimes if column in x.effects_by_column]
        name = effects[0].labels[index] if effects else f"number {index + 1}"
        return f"{role} of {column.replace('_', ' ')} {name}"
    if service := re.fullmatch(r"maintenance\.ages\.(\d+)", path):
        return f"age at service {int(service[1]) + 1}"
    if entry := re.fullmatch(r"(maintenance\.)?cost\.(price|degree)s\.(\d+)", path):
        return f"{entry[2]} of the menu's {'service' if entry[1] else 'repair'} {int(entry[3]) + 1}"
    part, *middle, last = path.split(".")
    if path in _NAMES:
        return _NAMES[path]
    if part == "lifetime" and last in _LIFE and middle in ([], ["age"], ["usage"]):
        return _LIFE[last] + (f" in {middle[0]}" if middle else "")
    if middle == ["copula"]:
        return f"link of age and usage ({last})"
    return path.replace("lifetime.effects.", "").replace(".", " ").replace("_", " ")


def model_name(part: Part) -> str:
    """Its type, with those of the parts inside it."""
    inner = [f"{name.removeprefix('effects.')}: {model_name(x)}" for name, x in children(part)]
    return (part.kind or type(part).__name__) + (f" ({', '.join(inner)})" if inner else "")


def listed(names: Sequence[str], most: int = 6) -> str:
    """As in "a, b and c", or "a, b and 7 others"."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _numbers(part: Part) -> str:
    return ", ".join(f"{path} {amount(value, 3)}" for path, value, _ in entries(part))


def cover_words(coverage: Coverage, age: str, usage: str) -> str:
    """`age` and `usage` name the axes, as in "age (years)"."""
    limits = {
        axis: name.replace(axis, f"{axis} {amount(limit)}", 1)
        for axis, name, limit in zip(("age", "usage"), (age, usage), coverage.limits, strict=False)
    }
    words = _COVERS.get(coverage.kind or "", "").format(**limits)
    words = words or f"{model_name(coverage)} with {_numbers(coverage)}"
    words += ", starting afresh at every claim" * coverage.renewing
    words += f", for at most {coverage.max_claims:,} claims" if coverage.max_claims else ""
    if coverage.after is not None:
        words += f", once an earlier cover has ended ({cover_words(coverage.after, age, usage)})"
    return words


def _degrees(repair: Repair) -> tuple[float, ...]:
    """The shares of wear that the repair undoes, if they say all about it."""
    if repair.as_new or repair.as_old:
        return (float(repair.as_new),)
    degree = vars(repair).get("degree")
    if not (has_free_degree(repair) and repair.removes) or isinstance(degree, Rule):
        return ()
    return tuple(float(repair.clip(x)) for x in jax.tree.leaves(degree))


def short_repair(repair: Repair) -> str:
    """For a cell of a table."""
    if not (degrees := _degrees(repair)):
        return f"{model_name(repair)} with {_numbers(repair)}"
    if set(degrees) in ({0.0}, {1.0}):
        return "replace" if degrees[0] else "minimal repair"
    shares = [f"{share:.0%}" for share in degrees]
    wear = f"{shares[0]} of the wear"
    if len(set(shares)) > 1:
        axes = zip(shares, ("age", "usage", "cycles"), strict=False)
        wear = " and ".join(f"{share} of the wear from {axis}" for share, axis in axes)
    return f"undo {wear}" + " since the last repair" * (repair.removes == "last gap")


def repair_words(repair: Repair) -> str:
    """An instruction to the workshop."""
    degrees = set(_degrees(repair))
    if degrees == {1.0}:
        return "Replace the item, or restore it to as good as new, at every claim"
    if degrees == {0.0}:
        return "Make the minimal repair at every claim: fix the fault and no more"
    if not degrees:
        return f"Use the {model_name(repair)} repair with {_numbers(repair)}"
    return f"At every claim, repair well enough to {short_repair(repair)}"


def instructions(model: Insured) -> str:
    """`repair_words`, or for a system, the components that get each repair."""
    if "" in model.components:
        return repair_words(model.components[""].repair)
    by_repair = defaultdict(list)
    for name, warranty in model.components.items():
        by_repair[short_repair(warranty.repair)].append(name)
    if len(by_repair) > _MOST_INSTRUCTIONS:
        return "Repair each component as its row in the table says"
    return "; ".join(f"for {listed(x)}: {repair}" for repair, x in by_repair.items()).replace(
        "for", "For", 1
    )


def saving_words(saving: "Saving") -> str:
    """How likely a change is to pay. The chance is counted in draws, so it is never certain."""
    chance = f"{saving.chance:.0%}"
    chance = {"100%": "over 99%", "0%": "under 1%"}.get(chance, chance)
    low, high = (amount(end, 3) for end in saving.interval)
    return (
        f"Given the fit's uncertainty, the chance that this beats today's repairs is {chance}. "
        f"The saving an item lies between {low} and {high} (95%)."
    )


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
    if found.method == "mixed":
        return (
            f"Some components are simulated; the totals' errors are about {amount(claims, 2)} "
            f"claims and {amount(cost, 2)} in cost."
        )
    if claims or cost or not found.exact:
        return (
            f"The expected totals are computed to about {amount(claims, 2)} claims and "
            f"{amount(cost, 2)} in cost; the intervals and reserve are simulated."
        )
    return "The expected claims and cost are exact; the intervals and reserve are simulated."
