"""From the arguments of `fit` to its components: each one's model, and which numbers are free."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.fitting.component import FIRST_VARIANCE, Component, Model
from jaxwarranty.fitting.covariates import COUNTED, Census, left_out_of
from jaxwarranty.fitting.families import middle, stand_in_list
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.services import usual_schedule
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.lifetimes.base import Lifetime, Univariate
from jaxwarranty.model.lifetimes.copulas import Copula
from jaxwarranty.model.lifetimes.covariates import Covariates, Effect
from jaxwarranty.model.lifetimes.distributions import Uniform
from jaxwarranty.model.lifetimes.heterogeneous import Frailty, Heterogeneous
from jaxwarranty.model.lifetimes.joint import Joint
from jaxwarranty.model.lifetimes.usage_rate import UsageRate
from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.part import Part, check_shapes, children
from jaxwarranty.model.paths import entries, plain_numbers
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.rules import STATE
from jaxwarranty.model.tables import class_of, part_from_table, to_dict

# What to fit: type names, study tables and parts, as a model and the paths that are free.


Spec = str | Mapping[str, Any] | Part
"""A type name, a study table, or a part to start from."""

NEVER_FITTED = re.compile(r"(\.nominal_rate|repair(\.degree)?\.ratio(\.\d+)?)$")
"""These only rescale other parameters."""

_NO_ENDS = (
    "{}: a uniform's ends cannot be fitted, since its likelihood breaks off at the least and the "
    "greatest value seen; give low and high in its table, or fit another family"
)


def _gaps(table: Any, family: type, path: str) -> Iterator[tuple[str, type, dataclasses.Field]]:
    if family is Effect:  # What an effect leaves out depends on the data: see `Census`.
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
    table = {"type": spec} if isinstance(spec, str) else _copy(spec)
    gaps = []
    # A stand-in for a whole distribution has gaps of its own.
    while missing := list(_gaps(table, family, path)):
        for name, cls, field in missing:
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
        schedule = spec
        spec = spec.repair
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


# Components, with their frailty, effects and services.


_INSIDE = ("lifetime", "baseline")
"""The fields through which a lifetime's table leads to its frailty and its effects."""


@dataclass(frozen=True)
class Request:
    """The arguments of `fit` that each component may have for itself."""

    lifetime: Spec
    copula: Spec | None = None
    repair: Spec | None = None
    coverage: Coverage | Mapping[str, Any] | None = None
    frailty: bool = False
    effects: Mapping[str, Spec] | None = None
    maintenance: Spec | None = None

    def changed(self, changes: Any, name: str) -> "Request":
        """With a component's own entries."""
        known = list(vars(self))
        if not isinstance(changes, Mapping):
            raise InputError(
                f'components["{name}"] must be a mapping such as {{"lifetime": "weibull"}}'
            )
        for key in set(changes) - set(known):
            raise InputError(
                f"unknown key '{key}' in components[\"{name}\"]; {suggestion(key, known)}"
            )
        return replace(self, **changes)


class Builder:
    """Builds components for the `rows`. Without them, what the data would tell is stood in for."""

    def __init__(self, rows: Rows | None, components: int = 1) -> None:
        self.rows = rows
        self.census = Census(rows)
        self.notes = list[str]()
        self.components = components

    @cached_property
    def usual_schedule(self) -> Maintenance | None:
        """That of services whose effect alone is asked for."""
        usual = None if self.rows is None else usual_schedule(self.rows, self.components)
        if usual is not None:
            self.notes.append(
                f"The fitted maintenance has the schedule of a service every {usual.age:,g}, the "
                "median in the file. The fit itself goes by each unit's own services."
            )
        return usual

    @cached_property
    def usual_rate(self) -> float | None:
        """A rate among the failures', at which an accelerated life is well determined."""
        return usual_rate(self.rows) if self.rows else None

    def component(self, name: str, request: Request) -> Component:
        try:
            return self._component(name, request)
        except InputError as error:
            if not name:
                raise
            has_path = str(error).startswith(("lifetime.", "repair.", "coverage.", "maintenance."))
            raise InputError(f"components.{name}{'.' if has_path else ': '}{error}") from None

    def _component(self, name: str, request: Request) -> Component:
        if not isinstance(request.frailty, bool):
            raise InputError(f"frailty must be true or false, not {request.frailty!r}")
        lifetime = request.lifetime
        if (
            isinstance(lifetime, str)
            and request.copula is None
            and (
                name
                or request.frailty
                or request.effects
                or request.maintenance
                or _wraps(lifetime)
            )
        ):
            lifetime = self._along_age(lifetime)
        lifetime, free = self._with_effects(lifetime, "lifetime")
        has_usage = self.usual_rate is not None
        model, paths = model_of(lifetime, request.copula, request.repair, has_usage)
        if (request.frailty or request.effects) and model.lifetime.repair_axes > 1:
            raise InputError(
                "a joint lifetime takes no frailty, groups, batches or covariates; use an "
                "accelerated or a usage-rate lifetime, or fit each group apart (--by COLUMN)"
            )
        specs = {"lifetime": lifetime, "lifetime.copula": request.copula, "repair": request.repair}
        if request.maintenance is not None:
            model, more = self._maintained(model, request.maintenance)
            free = [*free, *more]
            specs = specs | {"maintenance": request.maintenance}
        given = tuple(path for path, spec in specs.items() if isinstance(spec, Part))
        model, paths = self._wrapped(model, [*paths, *free], request)
        starts = tuple(f"{path}." for path in paths)
        draft = Component(name, model, ())
        counted = jax.tree.leaves(
            [
                [vars(effect).get(key) for key in COUNTED[1:]]
                for effect in draft.effect_paths.values()
            ]
        )
        paths = [p for p in draft.numbers if f"{p}.".startswith(starts) and p not in counted]
        return Component(name, model, tuple(paths), given, as_coverage(request.coverage))

    def _maintained(self, model: Model, given: Spec) -> tuple[Model, list[str]]:
        lifetime = model.lifetime
        if lifetime.repair_axes > 1:
            raise InputError(
                "services need an item whose usage follows from its age; use a one-axis, "
                "usage-rate or accelerated lifetime"
            )
        maintenance, free = maintenance_of(
            given, None if is_schedule(given) else self.usual_schedule
        )
        maintenance.check_axes(1)
        if maintenance.follows_usage and not lifetime.has_rate:
            raise InputError(
                "maintenance.usage needs a usage-rate or accelerated lifetime; use one, or give "
                "the interval as an age"
            )
        return replace(model, maintenance=maintenance), free

    def _along_age(self, kind: str) -> dict[str, Any]:
        """A type name's table where a joint lifetime cannot serve: usage speeds up age."""
        table = {"type": kind}
        cls = class_of({"type": kind}, Lifetime, "lifetime")
        fields = cls.__dataclass_fields__
        if self.usual_rate is None:
            return table
        if "nominal_rate" in fields:
            return table | {"nominal_rate": self.usual_rate}
        if "rate" in fields or model_of(kind, None, None, False)[0].lifetime.axes > 1:
            return table
        self.notes.append(
            f"Claims have a usage, so the {kind} lifetime is the baseline of an accelerated one, "
            f"stated at a rate of {self.usual_rate:,g}. To fit on age alone, give it as a table."
        )
        return {"type": "accelerated", "baseline": table, "nominal_rate": self.usual_rate}

    def _with_effects(self, table: Any, path: str) -> tuple[Any, list[str]]:
        """The table with its effects complete, and the paths that were left out of them."""
        if not isinstance(table, Mapping):
            return table, []
        table = dict(table)
        free = list[str]()
        for key, effect, where in _effects_in(table, path, deep=False):
            free += left_out_of(effect, where)
            table["effects"] = {
                **table["effects"],
                key: to_dict(self.census.completed(effect, key, where)),
            }
        for key in set(_INSIDE) & set(table):
            table[key], more = self._with_effects(table[key], f"{path}.{key}")
            free += more
        return table, free

    def _wrapped(self, model: Model, paths: list[str], request: Request) -> tuple[Model, list[str]]:
        def inside(paths: list[str]) -> list[str]:
            return ["lifetime." * path.startswith("lifetime") + path for path in paths]

        lifetime = model.lifetime
        if request.effects:
            if not isinstance(request.effects, Mapping):
                raise InputError('effects must map columns to types, as in {"plant": "groups"}')
            effects = {}
            paths = inside(paths)
            for key, effect in request.effects.items():
                where = f"lifetime.effects.{key}"
                table = {"type": effect} if isinstance(effect, str) else effect
                if isinstance(table, Part):
                    effects[key] = table
                    paths = [*paths, where]
                else:
                    paths += left_out_of(table, where)
                    effects[key] = self.census.completed(table, key, where)
            lifetime = Covariates(lifetime, effects)  # type: ignore[arg-type]
        if request.frailty and lifetime.frailty_variance is None:
            lifetime = Frailty(FIRST_VARIANCE, lifetime)
            paths = ["lifetime.variance", *inside(paths)]
        return replace(model, lifetime=lifetime), paths


def _wraps(kind: str) -> bool:
    return issubclass(class_of({"type": kind}, Lifetime, "lifetime"), Heterogeneous)


def _effects_in(table: Any, path: str, deep: bool = True) -> Iterator[tuple[str, Any, str]]:
    """Each effect's column, table and path."""
    if not isinstance(table, Mapping):
        return
    if isinstance(effects := table.get("effects"), Mapping):
        yield from ((key, effect, f"{path}.effects.{key}") for key, effect in effects.items())
    for key in _INSIDE if deep else ():
        yield from _effects_in(table.get(key), f"{path}.{key}")


def left_out(table: Any, path: str = "lifetime") -> list[str]:
    """The parameters that a study's "lifetime" or "repair" table leaves to be fitted.

    >>> left_out({"type": "weibull", "shape": 2})
    ['lifetime.scale']
    """
    family = Repair if path.endswith("repair") else Lifetime
    gaps = [name for name, _, _ in _gaps(table, family, path)]
    return gaps + [
        gap for _, effect, where in _effects_in(table, path) for gap in left_out_of(effect, where)
    ]


def usual_rate(rows: Rows) -> float | None:
    """The median of usage over age, to two digits; None if no failure has a usage."""
    if not (rows.failed & (rows.usage > 0)).any():
        return None
    known = (rows.usage > 0) & (rows.age > 0)
    return float(f"{np.median(rows.usage[known] / rows.age[known]):.2g}") if known.any() else 1.0


def as_coverage(coverage: Any) -> Coverage | None:
    if coverage is None:
        return None
    if not isinstance(coverage, Coverage):
        coverage = part_from_table(coverage, Coverage, "coverage")
    if coverage.axes > 2:
        raise InputError("claims hold age and usage only, so the coverage may limit only those")
    return jax.tree.map(float, coverage)


def check_shared(components: Sequence[Component]) -> None:
    """A unit has one usage rate and one frailty, so all components must say the same of them."""
    told: dict[str, tuple[str, Any]] = {}
    for component in components:
        lifetime = component.model.lifetime
        traits = {}
        if lifetime.has_rate:
            traits["usage rate"] = component.law, list(component.rate_paths.values())
        if component.frail:
            traits["frailty variance"] = 0.0, [str(component.variance_path)]
        for trait, (law, paths) in traits.items():
            given = [None if path in component.paths else component.numbers[path] for path in paths]
            name, first = told.setdefault(trait, (component.name, (jax.tree.structure(law), given)))
            if first != (jax.tree.structure(law), given):
                raise InputError(
                    f"components share the unit's {trait}, but '{name}' and '{component.name}' "
                    "differ in it; give both the same, or leave it out of both"
                )
