"""What the verbs need in order to treat a warranty and a system alike."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from jaxwarranty.errors import InputError
from jaxwarranty.model.coverage import Interval, Rectangle
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.tables import PART_TABLES
from jaxwarranty.model.warranty import Warranty

_IN_COMPONENT = re.compile(rf"components\.(.+?)\.((?:{'|'.join(PART_TABLES)})(?:\..*)?)", re.S)
_OF_THE_UNIT = re.compile(
    r"coverage\..*|lifetime(\.lifetime|\.baseline)*\.(variance|rate\..*|effects\..*\.shares\.\d+)"
)
_SETTING = re.compile(r"\.(nominal_rate|centre|(shares|values|knots)\.\d+)$")


def split_path(path: str) -> tuple[str, str]:
    """The component that `path` names, or "", and the path inside it."""
    found = _IN_COMPONENT.fullmatch(path)
    return (found[1], found[2]) if found else ("", path)


def full_path(name: str, path: str) -> str:
    """The inverse of `split_path`."""
    return f"components.{name}.{path}" if name else path


def is_of_the_unit(path: str) -> bool:
    """Whether a component's number describes the whole unit: its cover, or the law of a trait."""
    return _OF_THE_UNIT.fullmatch(path) is not None


def is_a_setting(path: str) -> bool:
    """Whether the number only describes the fleet's make-up, or a point of reference."""
    return _SETTING.search(path) is not None


def with_components(insured: Insured, changed: Mapping[str, Warranty]) -> Insured:
    if isinstance(insured, System):
        return replace(insured, components=insured.components | dict(changed))
    return changed.get("", insured)


def with_repair(insured: Insured, repair: Repair) -> Insured:
    """The same `repair` for every component."""
    changed = {name: replace(own, repair=repair) for name, own in insured.components.items()}
    return with_components(insured, changed)


class NewLimit(NamedTuple):
    """A component's limit of "age" or of "usage", before and after a change."""

    component: str
    axis: str
    before: float
    after: float


def limits_of(warranty: Warranty) -> dict[str, float]:
    """The age limit, and the usage limit if the item has a usage; infinite if there is none."""
    axes = ("age", "usage")[: warranty.lifetime.axes]
    return {axis: float(vars(warranty.coverage).get(axis, math.inf)) for axis in axes}


def with_limits(insured: Insured, limits: Mapping[str, float]) -> tuple[Insured, list[NewLimit]]:
    """Under other `limits` of "age" or "usage", and what changed.

    A component whose own limit is longer keeps it, unless the new one is shorter than all.
    """
    changes = []
    for axis, limit in limits.items():
        if not 0 < limit < math.inf:
            raise InputError(f"the {axis} limit must be a number above 0, not {limit:g}")
        every = {name: limits_of(own) for name, own in insured.components.items()}
        today = {name: own[axis] for name, own in every.items() if axis in own}
        if not today:
            raise InputError(
                "a usage limit needs a joint, usage-rate or accelerated lifetime; leave it out"
            )
        shortens = limit < min(today.values())
        changes += [NewLimit(n, axis, x, limit) for n, x in today.items() if shortens or x < limit]
    for name, axis, _, limit in changes:
        own = insured.components[name]
        cover: Any = own.coverage
        if axis == "usage" and type(cover) is Interval:
            cover = Rectangle(**vars(cover), usage=limit)
        if axis not in vars(cover):
            raise InputError(f"this coverage has no {axis} limit to change; edit its table instead")
        cover = replace(cover, **{axis: limit})
        insured = with_components(insured, {name: replace(own, coverage=cover)})
    return insured, changes


def summands(insured: Insured) -> dict[str, Insured]:
    """The pieces whose costs add, and can be solved alone. Modes that compete are one piece."""
    return {"": insured} if insured.competes else dict(insured.components)


def cost_shares(result: Any) -> dict[str, float]:
    """Each component's share of the cost of a `Result` or a `Simulation`, the dearest first."""
    total = float(result.cost)
    costs = {name: float(own.cost) for name, own in result.components.items()}
    ranked = sorted(costs, key=lambda name: -costs[name])
    return {name: costs[name] / total if total else 0.0 for name in ranked}


def has_free_degree(repair: Repair) -> bool:
    """Whether the repair takes back virtual age alone, at whatever its field `degree` says."""
    plain = repair.follows_rule and repair.keeps_scale and not repair.renews
    return plain and "degree" in vars(repair) and type(repair).rule is Repair.rule


def upkeep_of(insured: Insured) -> tuple[str, ...]:
    """Those of a result's "services" and "downtime" that any component has."""
    parts = {"services": "maintenance", "downtime": "repair_time"}
    warranties = insured.components.values()
    return tuple(x for x, part in parts.items() if any(getattr(w, part) for w in warranties))
