"""What to fit: type names, study tables and parts, as a model and the paths that are free."""

import copy
import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.families import stand_in_list
from jaxwarranty.model.lifetimes.base import Lifetime, Univariate
from jaxwarranty.model.lifetimes.copulas import Copula
from jaxwarranty.model.lifetimes.covariates import Effect
from jaxwarranty.model.lifetimes.distributions import Uniform
from jaxwarranty.model.lifetimes.joint import Joint
from jaxwarranty.model.lifetimes.usage_rate import UsageRate
from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.part import Part, Range, check_shapes, children, part
from jaxwarranty.model.paths import entries, plain_numbers
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.rules import STATE
from jaxwarranty.model.tables import class_of, part_from_table

Spec = str | Mapping[str, Any] | Part
"""A type name, a study table, or a part to start from."""

NEVER_FITTED = re.compile(r"(\.nominal_rate|repair(\.degree)?\.ratio(\.\d+)?)$")
"""These only rescale other parameters."""

_NO_ENDS = (
    "{}: a uniform's ends cannot be fitted, since its likelihood breaks off at the least and the "
    "greatest value seen; give low and high in its table, or fit another family"
)


class Model(Part):
    """The parts that data can tell, under the paths that they have in a `Warranty`."""

    lifetime: Lifetime = part(Lifetime)
    repair: Repair | None = part(Repair, default=None)
    maintenance: Maintenance | None = part(Maintenance, default=None)

    def unrepaired(self) -> "Model":
        """With no repair. The numbers are not checked, as they may stand in for traced ones."""
        model = copy.copy(self)
        object.__setattr__(model, "repair", None)
        return model


def left_out(table: Any, path: str = "lifetime") -> list[str]:
    """The parameters that a study's "lifetime" or "repair" table leaves to be fitted.

    >>> left_out({"type": "weibull", "shape": 2})
    ['lifetime.scale']
    """
    family = Repair if path.endswith("repair") else Lifetime
    return [name for name, _, _ in _gaps(table, family, path)]


def _gaps(table: Any, family: type, path: str) -> Iterator[tuple[str, type, dataclasses.Field]]:
    if family is Effect:  # What an effect leaves out depends on the data: see `effects`.
        return
    cls = class_of(table, family, path)
    for field in dataclasses.fields(cls):
        inner: Any = field.metadata.get("family")
        name = f"{path}.{field.name}"
        if field.name in table:
            if field.metadata.get("many"):
                # Anything but a list is refused when the part is built.
                listed = table[field.name] if isinstance(table[field.name], list | tuple) else ()
                for index, item in enumerate(listed):
                    yield from _gaps(item, inner, f"{name}.{index}")
            elif inner:
                yield from _gaps(table[field.name], inner, name)
        elif field.default is dataclasses.MISSING or (
            "range" in field.metadata
            and field.default is not None
            and not NEVER_FITTED.search(name)
        ):
            yield name, cls, field


def middle(allowed: Range) -> float:
    """A plain value inside a range."""
    low, high = np.isfinite(allowed.low), np.isfinite(allowed.high)
    if low and high:
        return (allowed.low + allowed.high) / 2
    return allowed.low + 1 if low else allowed.high - 1 if high else 0.0


def _copy(table: Any) -> Any:
    if isinstance(table, list | tuple):
        return [_copy(item) for item in table]
    return {k: _copy(v) for k, v in table.items()} if isinstance(table, Mapping) else table


def _resolve(spec: Any, family: type, path: str, axes: int = 1) -> tuple[Any, list[str]]:
    """The part, with stand-ins for what is left out, and its free paths."""
    if isinstance(spec, Part):
        if not isinstance(spec, family):
            raise InputError(f"{path} cannot be a {type(spec).__name__}")
        names = [name for name, _, _ in entries(spec, path)]
        _check_no_ends(spec, path)
        return spec, [name for name in names if not NEVER_FITTED.search(name)]
    table, gaps = {"type": spec} if isinstance(spec, str) else _copy(spec), []
    # A stand-in for a whole distribution has gaps of its own.
    while found := list(_gaps(table, family, path)):
        for name, cls, field in found:
            inner = table
            for key in name.removeprefix(f"{path}.").split(".")[:-1]:
                inner = inner[int(key) if isinstance(inner, list) else key]
            inner[field.name] = _stand_in(name, cls, field, inner, axes)
            gaps.append(name)
    built = part_from_table(table, family, path)
    names = [name for name, _, _ in entries(built, path)]
    return built, [name for name in names if any(f"{name}.".startswith(f"{gap}.") for gap in gaps)]


def _check_no_ends(given: Part, path: str) -> None:
    if isinstance(given, Uniform):
        raise InputError(_NO_ENDS.format(path))
    for name, child in children(given):
        _check_no_ends(child, f"{path}.{name}")


def _stand_in(name: str, cls: type, field: dataclasses.Field, given: dict, axes: int) -> Any:
    if issubclass(cls, Uniform):
        raise InputError(_NO_ENDS.format(name.rpartition(".")[0]))
    if field.metadata.get("array"):
        if field.default is not dataclasses.MISSING:
            return field.default
    elif (listed := stand_in_list(field, given)) is not None:
        return listed
    if field.metadata.get("family") in (Univariate, Lifetime):
        return {"type": "lognormal" if field.name == "rate" else "weibull"}
    if "depth" in field.metadata:
        value = middle(field.metadata["range"])
        if twin := {"early_end": "wear_start", "wear_start": "early_end"}.get(field.name):
            return given.get(twin, value)
        if not field.metadata["depth"]:
            return value
        if cls is UsageRate:
            return [value] * 6
        if field.name in ("degree", "gain"):
            return value if axes == 1 else [value] * axes
    raise InputError(f"{name} is missing, and cannot be fitted from nothing; add it")


def _lifetime(spec: Any, copula: Any, has_usage: bool) -> tuple[Lifetime, list[str]]:
    lifetime, free = _resolve(spec, Lifetime, "lifetime")
    named = isinstance(spec, str)
    if lifetime.axes == 1 and (copula is not None or (named and has_usage)):
        lifetime = Joint(lifetime, lifetime)
        free = [p.replace(".", f".{axis}.", 1) for axis in ("age", "usage") for p in free]
    elif copula is None and not named:
        return lifetime, free
    elif (
        not isinstance(lifetime, Joint)
        or isinstance(spec, Part)
        or (not named and "copula" in spec)
    ):
        if copula is not None:
            raise InputError("this lifetime takes no separate copula; leave `copula` out")
        return lifetime, free
    chosen = "lu-bhattacharyya" if copula is None else copula
    joiner, more = _resolve(chosen, Copula, "lifetime.copula")
    return dataclasses.replace(lifetime, copula=joiner), free + more


def is_schedule(spec: Spec) -> bool:
    """Whether `fit`'s `maintenance` is a whole one, and not just the repair that a service is."""
    if isinstance(spec, Part):
        return isinstance(spec, Maintenance)
    table = {"type": spec} if isinstance(spec, str) else spec
    kind = str(table.get("type")).strip().lower() if isinstance(table, Mapping) else ""
    return issubclass(Part.kinds.get(kind, Part), Maintenance)


def maintenance_of(spec: Any, usual: Maintenance | None) -> tuple[Maintenance, list[str]]:
    """The part, and the free paths of its repair. A repair alone takes the `usual` schedule."""
    schedule: Any = usual
    if isinstance(spec, Maintenance):
        schedule, spec = spec, spec.repair
    elif is_schedule(spec):
        table = {"type": spec} if isinstance(spec, str) else dict(spec)
        spec = table.pop("repair", "replace")
        schedule = part_from_table(table, Maintenance, "maintenance")
    repair, free = _resolve(spec, Repair, "maintenance.repair")
    if schedule is None:
        raise InputError(
            "the claims have no service rows; name the value that marks them (--serviced), or "
            "give the schedule that the units followed (--service-age, or a maintenance table)"
        )
    if not (repair.follows_rule and repair.keeps_scale) or not repair.rule.reads_only(*STATE):
        raise InputError(
            f"a fit cannot follow services under the {repair.kind} repair; use kijima-1, "
            "kijima-2 or replace"
        )
    return plain_numbers(dataclasses.replace(schedule, repair=repair)), free


def model_of(
    lifetime: Spec, copula: Spec | None, repair: Spec | None, has_usage: bool
) -> tuple[Model, list[str]]:
    """The model, and the paths to fit in the order of its numbers."""
    life, free = _lifetime(lifetime, copula, has_usage)
    if life.axes > 2:
        raise InputError("claims hold age and usage only, so three axes cannot be fitted")
    mend = None
    if repair is not None:
        axes = life.repair_axes
        mend, more = _resolve(repair, Repair, "repair", axes)
        mend.check_axes(axes, life.axes)
        free += more
    model = Model(life, mend)
    check_shapes(model, life.repair_axes)
    return plain_numbers(model), [name for name, _, _ in entries(model) if name in free]
