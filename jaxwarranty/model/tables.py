"""Parts to and from the plain tables of a study file."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxwarranty.errors import InputError, MissingField, suggestion
from jaxwarranty.model.part import Part
from jaxwarranty.model.rules import Rule
from jaxwarranty.model.system import System
from jaxwarranty.model.warranty import Warranty

VERB_TABLES = (
    "format",
    "data",
    "optimize",
    "goal",
    "covers",
    "price",
    "sweep",
    "policy",
    "forecast",
    "strategies",
    "fit",
    "delays",
)
"""Entries of a study that belong to the verbs, and that `from_dict` passes over."""

PART_TABLES = tuple(field.name for field in dataclasses.fields(Warranty))
STUDY_TABLES = (*PART_TABLES, "components", "system", *VERB_TABLES)


def from_dict(tables: Mapping[str, Any]) -> Any:
    """Build a `Warranty` from a study's tables: `type` names a class, other keys are its fields.

    Tables with `components` give a `System`.

    >>> lifetime = {"type": "weibull", "scale": 2, "shape": 1.5}
    >>> jw.from_dict({"lifetime": lifetime, "coverage": {"type": "interval", "age": 3}}).lifetime
    Weibull(scale=2.0, shape=1.5)
    """
    if not isinstance(tables, Mapping):
        raise InputError(f"a study must be a mapping of tables, not {tables!r}")
    check_keys(tables, [*STUDY_TABLES], "")
    if "components" not in tables:
        if "system" in tables:
            raise InputError("[system] needs components; add a [components.NAME] table for each")
        return _build(Warranty, tables, "")
    settings = tables.get("system", {})
    if not isinstance(settings, Mapping):
        raise InputError("system must be a table, written as [system]")
    check_keys(settings, ["competing"], "system")
    components = {
        name: _build(Warranty, own, f"components.{name}")
        for name, own in component_tables(tables).items()
    }
    return System(components, **settings)


def component_tables(tables: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Each component's part tables. The study's own serve where it has none."""
    components = tables["components"]
    if not isinstance(components, Mapping) or not components:
        raise InputError("components must hold a table for each, such as [components.pump]")
    for name, own in components.items():
        if not isinstance(own, Mapping):
            raise InputError(f"components.{name} must be a table, written as [components.{name}]")
        check_keys(own, [*PART_TABLES], f"components.{name}")
    shared = {name: tables[name] for name in PART_TABLES if name in tables}
    return {name: shared | dict(own) for name, own in components.items()}


def to_dict(warranty: Part) -> dict[str, Any]:
    """The tables that `from_dict` takes; given one part, its own table.

    >>> jw.to_dict(jw.Kijima2(degree=(0.5, 1)))
    {'type': 'kijima-2', 'degree': [0.5, 1.0]}
    """
    if isinstance(warranty, System):
        return _system_tables(warranty)
    if warranty.kind is None and not isinstance(warranty, Warranty):
        raise InputError(f"{type(warranty).__name__} exists in Python only, and has no table")
    table: dict[str, Any] = {"type": warranty.kind} if warranty.kind else {}
    for field in sorted(dataclasses.fields(warranty), key=lambda field: bool(field.kw_only)):
        value = _plain(getattr(warranty, field.name))
        if value is not None and not (field.kw_only and value == field.default):
            table[field.name] = value
    return table


def _system_tables(system: System) -> dict[str, Any]:
    components = {name: to_dict(warranty) for name, warranty in system.components.items()}
    coverages = [own["coverage"] for own in components.values()]
    usual = max(coverages, key=coverages.count)
    for own in components.values():
        if own["coverage"] == usual:
            del own["coverage"]
    settings = {} if system.competing is None else {"system": {"competing": system.competing}}
    return {"coverage": usual, **settings, "components": components}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, Part):
        return to_dict(value)
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return None if value is None else np.asarray(value).tolist()


def check_keys(table: Mapping[str, Any], known: list[str], path: str) -> None:
    """Raise for the first key of `table` that is not `known`."""
    for key in table:
        if key not in known:
            where = f" in [{path}]" if path else ""
            raise InputError(f"unknown key '{key}'{where}; {suggestion(str(key), known)}")


def class_of(table: Any, family: type, path: str) -> type[Part]:
    """The member of `family` that a table's `type` names. Also checks the table's keys."""
    kinds = {kind: cls for kind, cls in Part.kinds.items() if issubclass(cls, family)}
    if not isinstance(table, Mapping):
        example = f'{{ type = "{next(iter(kinds))}" }}'
        raise InputError(f"{path} must be a table such as {example}, not {table!r}")
    if "type" not in table:
        every = {field.name for cls in kinds.values() for field in dataclasses.fields(cls)}
        check_keys(table, ["type", *every], path)
        raise InputError(f"[{path}] needs a type; {suggestion('', kinds)}")
    kind = str(table["type"]).strip().lower()
    if kind not in kinds:
        raise InputError(f"unknown type '{table['type']}' in [{path}]; {suggestion(kind, kinds)}")
    check_keys(table, ["type", *(field.name for field in dataclasses.fields(kinds[kind]))], path)
    return kinds[kind]


def part_from_table(table: Any, family: type, path: str) -> Any:
    """The part that `table` describes. Errors name their field under `path`."""
    return _build(class_of(table, family, path), table, path)


def _field_value(value: Any, about: Mapping[str, Any], path: str) -> Any:
    if about.get("rule") and isinstance(value, Mapping):
        return part_from_table(value, Rule, path)
    if (family := about.get("family")) is None:
        return value
    if about["many"]:
        if not isinstance(value, list | tuple):
            raise InputError(f"{path} must be a list of tables, not {value!r}")
        return [part_from_table(item, family, f"{path}.{i}") for i, item in enumerate(value)]
    if about["named"]:
        if not isinstance(value, Mapping):
            raise InputError(f"{path} must hold a table for each name, not {value!r}")
        return {key: part_from_table(item, family, f"{path}.{key}") for key, item in value.items()}
    return part_from_table(value, family, path)


def _build(cls: type[Any], table: Mapping[str, Any], path: str) -> Any:
    values = {}
    for field in dataclasses.fields(cls):
        inner = f"{path}.{field.name}".lstrip(".")
        if field.name not in table:
            if field.default is field.default_factory is dataclasses.MISSING:
                remedy = f"{inner} is missing; add it" if path else f"add a [{inner}] table"
                raise MissingField(remedy, inner)
            continue
        values[field.name] = _field_value(table[field.name], field.metadata, inner)
    try:
        return cls(**values)
    except InputError as error:
        text = str(error)
        if path:
            named = text.startswith(cls.__name__)
            text = path + text.removeprefix(cls.__name__) if named else f"{path}: {text}"
        raise InputError(text) from None
