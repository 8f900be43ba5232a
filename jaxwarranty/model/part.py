"""The base of every part: an immutable pytree whose numbers are checked leaves."""

import dataclasses
import inspect
import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.numerics.types import Number

PerAxis: TypeAlias = Any
"""One `Number` for every axis, or a tuple with one for each."""


class Range(NamedTuple):
    """The values that a parameter may take. Infinite ends are always excluded."""

    low: float = -math.inf
    high: float = math.inf
    low_included: bool = True
    high_included: bool = True

    def holds(self, value: Number) -> Any:
        above = value >= self.low if self.low_included else value > self.low
        below = value <= self.high if self.high_included else value < self.high
        return above & below & (value > -math.inf) & (value < math.inf)

    def __str__(self) -> str:
        above = f"{'at least' if self.low_included else 'above'} {self.low:g}"
        below = f"{'at most' if self.high_included else 'below'} {self.high:g}"
        ends = [
            text for text, end in ((above, self.low), (below, self.high)) if abs(end) < math.inf
        ]
        return " and ".join(ends if len(ends) == 2 else ["finite", *ends])


REAL = Range()
POSITIVE = Range(0.0, low_included=False)
NON_NEGATIVE = Range(0.0)
UNIT = Range(0.0, 1.0)


def number(
    allowed: Range, *, depth: int = 0, rule: bool = False, series: bool = False, **options: Any
) -> Any:
    """A field of numbers, in tuples nested at most `depth` deep.

    A tuple has an entry for each axis, unless it is a `series`. `rule` also admits a rule.
    """
    about = {"range": allowed, "depth": max(depth, series), "rule": rule, "series": series}
    return dataclasses.field(metadata=about, **options)


def array(allowed: Range = REAL, **options: Any) -> Any:
    """A field that holds one array of any shape, such as a matrix of weights.

    Nested lists, as in a study file, become that array. Each entry is a parameter of its own.
    """
    return dataclasses.field(metadata={"range": allowed, "array": True}, **options)


def part(family: type, *, many: bool = False, named: bool = False, **options: Any) -> Any:
    """A field that holds another part, or a tuple of `many`, or a dict of `named` ones."""
    return dataclasses.field(metadata={"family": family, "many": many, "named": named}, **options)


def setting(**options: Any) -> Any:
    """A field that shapes the compiled program, and so is no leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(
    frozen_default=True, field_specifiers=(dataclasses.field, number, array, part, setting)
)
class Part:
    """Subclasses become frozen dataclasses and pytrees; `kind` is their `type` in a study file.

    A part declares the facts that solvers need, as attributes and methods. `premises` names, for
    each fact, the methods that it is a statement about. A subclass that overrides one of those,
    and does not state the fact again, falls back to the family's cautious default.
    """

    premises: ClassVar[dict[str, tuple[str, ...]]] = {}
    kinds: ClassVar[dict[str, type["Part"]]] = {}
    kind: ClassVar[str | None] = None
    picks_degree: ClassVar[bool] = False
    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        compares_itself = "__eq__" in vars(cls)
        dataclasses.dataclass(frozen=True)(cls)
        if not compares_itself:
            cls.__eq__ = _equal  # type: ignore[method-assign,assignment]
        _register(cls)
        _drop_outdated_facts(cls)
        cls.kind = kind
        if kind is not None:
            Part.kinds[kind] = cls

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, name = getattr(self, field.name), f"{type(self).__name__}.{field.name}"
            if value is None and field.default is None:
                continue
            if field.metadata.get("rule") and getattr(value, "picks_degree", False):
                continue
            if field.metadata.get("array"):
                object.__setattr__(self, field.name, as_array(value, name))
            elif "range" in field.metadata:
                object.__setattr__(
                    self, field.name, _as_floats(value, field.metadata["depth"], name)
                )
            elif "family" in field.metadata:
                object.__setattr__(self, field.name, _as_parts(value, field.metadata, name))
        self.check_structure()
        check_values(self, type(self).__name__)

    def check_structure(self) -> None:
        """Raise if the fields do not fit together, whatever their values."""

    def constraints(self) -> Iterator[tuple[Any, str]]:
        """Conditions that tie several numbers together, each with what it demands."""
        return iter(())

    def full_paths(self, path: str) -> list[str]:
        """The paths that `path` stands for."""
        return [path]


def _equal(one: Part, other: object) -> Any:
    """As for any dataclass, but with arrays compared as wholes."""
    if type(one) is not type(other):
        return NotImplemented
    (leaves, structure), (others, its_structure) = map(jax.tree.flatten, (one, other))
    if structure != its_structure:  # type: ignore[operator]
        return False
    return all(a is b or np.array_equal(a, b) for a, b in zip(leaves, others, strict=True))


def defined_at(cls: type, name: str) -> int:
    """How far up the bases `name` is defined: 0 for `cls` itself."""
    return next((i for i, base in enumerate(cls.__mro__) if name in vars(base)), len(cls.__mro__))


def _drop_outdated_facts(cls: type[Part]) -> None:
    premises = {
        fact: (family, methods)
        for family in reversed(cls.__mro__)
        for fact, methods in vars(family).get("premises", {}).items()
    }
    for fact, (family, methods) in premises.items():
        if any(defined_at(cls, method) < defined_at(cls, fact) for method in methods):
            setattr(cls, fact, inspect.getattr_static(family, fact))


def _as_parts(value: Any, about: Mapping[str, Any], name: str) -> Any:
    family = about["family"]

    def checked(item: Any, name: str) -> Any:
        if isinstance(item, family):
            return item
        example = next((c for c in Part.kinds.values() if issubclass(c, family)), None)
        wanted = f"part such as {example.__name__}" if example else family.__name__
        raise InputError(f"{name} must be a {wanted}, not {item!r}")

    if about["many"]:
        if not isinstance(value, tuple | list) or not value:
            raise InputError(f"{name} must be a list of one or more parts, not {value!r}")
        return tuple(checked(item, f"{name}.{i}") for i, item in enumerate(value))
    if about["named"]:
        if not isinstance(value, Mapping) or not value:
            raise InputError(f"{name} must map one or more names to parts, not {value!r}")
        if wrong := [key for key in value if not isinstance(key, str) or not key]:
            raise InputError(f"{name} needs text for each name, not {wrong[0]!r}")
        return {key: checked(value[key], f"{name}.{key}") for key in sorted(value)}
    return checked(value, name)


def children(node: Part) -> Iterator[tuple[str, Part]]:
    """The parts directly inside `node`, each with its path from there."""
    for field in dataclasses.fields(node):
        value = getattr(node, field.name)
        if isinstance(value, Part):
            yield field.name, value
        elif value is not None and (field.metadata.get("many") or field.metadata.get("named")):
            for key, child in value.items() if isinstance(value, dict) else enumerate(value):
                yield f"{field.name}.{key}", child


def _register(cls: type[Part]) -> None:
    fields = dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata.get("static")]
    dynamic = [field.name for field in fields if field.name not in static]

    def flatten(self: Part) -> tuple[list[Any], tuple[Any, ...]]:
        values = self.__dict__
        return [values[name] for name in dynamic], tuple([values[name] for name in static])

    def flatten_with_keys(self: Part) -> tuple[list[Any], tuple[Any, ...]]:
        children, settings = flatten(self)
        return list(zip(map(jax.tree_util.GetAttrKey, dynamic), children, strict=True)), settings

    def unflatten(settings: tuple[Any, ...], children: Any) -> Part:
        # No checks here: gradients and vmap's axes take this shape too.
        self = object.__new__(cls)
        self.__dict__.update(zip(static + dynamic, (*settings, *children), strict=True))
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def _as_floats(value: Any, depth: int, name: str) -> Any:
    if isinstance(value, tuple | list) and depth > 0 and value:
        return tuple(_as_floats(item, depth - 1, name) for item in value)
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        try:
            return float(value)
        except OverflowError:
            return math.inf
    if isinstance(value, jax.Array | np.ndarray) and value.dtype.kind in "iuf":
        return value * 1.0 if value.dtype.kind != "f" else value
    expected = "a number or a list of numbers" if depth else "a number"
    raise InputError(f"{name} must be {expected}, not {value!r}")


def as_array(value: Any, name: str) -> Any:
    """Numbers in nested lists, as one array of floats: NumPy's, unless JAX holds some of them."""
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    try:
        values = jnp.asarray(value) if on_device else np.array(value)
    except (TypeError, ValueError):
        values = None
    if values is None or values.dtype.kind not in "iuf" or not values.size:
        raise InputError(
            f"{name} must be a number, or numbers in rows of one length, not {value!r}"
        )
    return values if values.dtype.kind == "f" else values * 1.0


def as_parameters(given: Any, owner: str) -> dict[str, Any]:
    """The keywords of a user's own function, as floats."""
    try:
        return jax.tree.map(lambda x: x * 1.0, {**given})
    except TypeError:
        raise InputError(
            f'{owner}.parameters must map names to numbers, as in {{"hourly": 80}}, not {given!r}'
        ) from None


def branches(node: Any) -> list[tuple[str, Any]]:
    """What a part, a list or any other container holds, by key, in the order of its leaves."""
    if type(node) is tuple:
        return [(str(index), child) for index, child in enumerate(node)]
    keyed, _ = jax.tree.flatten_with_path(node, is_leaf=lambda inner: inner is not node)
    return [(jax.tree_util.keystr(keys, simple=True), child) for keys, child in keyed]


def parameters(
    node: Any, path: str = "", allowed: Range = REAL
) -> Iterator[tuple[str, Any, Range]]:
    """Every leaf under `node`, be it one number or an array, with its dotted path and range."""
    prefix = f"{path}." if path else ""
    if isinstance(node, Part):
        for field in dataclasses.fields(node):
            if not field.metadata.get("static"):
                # A rule's degrees take the range of the repair that holds the rule.
                inner = field.metadata.get("range", REAL)
                inherits = node.picks_degree and field.name == "degrees"
                child = getattr(node, field.name)
                yield from parameters(child, prefix + field.name, allowed if inherits else inner)
    elif type(node) is float or jax.tree_util.all_leaves([node]):
        yield path, node, allowed
    elif node is not None:
        for key, child in branches(node):
            yield from parameters(child, prefix + key, allowed)


def all_constraints(node: Part, path: str = "") -> Iterator[tuple[Any, str]]:
    """The constraints of `node` and of every part inside it."""
    for holds, demand in node.constraints():
        yield holds, f"{path}: {demand}" if path else demand
    for name, child in children(node):
        yield from all_constraints(child, f"{path}.{name}".lstrip("."))


def is_built_in(node: Part) -> bool:
    return type(node).__module__.startswith("jaxwarranty.")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def check_values(node: Part, path: str = "") -> None:
    """Raise for the first concrete number that is out of range."""
    for name, value, allowed in parameters(node, path):
        if not isinstance(value, jax.core.Tracer):
            values = np.asarray(value)
            if (wrong := values[~allowed.holds(values)]).size:
                raise InputError(f"{name} must be {allowed}, not {wrong[0]:g}")
    if not is_traced(node):
        for holds, demand in all_constraints(node, path):
            if not is_traced(holds) and not np.all(holds):
                raise InputError(demand)


def check_shapes(node: Part, axes: int) -> None:
    """Raise for an array where one number, or one for each of the `axes`, belongs."""
    for name, child in children(node):
        try:
            check_shapes(child, axes)
        except InputError as error:
            raise InputError(f"{name}.{error}") from None
    for field in dataclasses.fields(node):
        value, name = getattr(node, field.name), field.name
        if "depth" in field.metadata and not isinstance(value, Part):
            listed = field.metadata["depth"] and not isinstance(value, tuple)
            for shape in map(jnp.shape, jax.tree.leaves(value)):
                whole = field.metadata["series"] and len(shape) == 1
                if shape and not (listed and (whole or shape in ((1,), (axes,)))):
                    declare = "" if is_built_in(node) else ", or declare the field with array()"
                    raise InputError(
                        f"{name} has shape {shape}; to try many values, use vmap or sweep{declare}"
                    )


def is_valid(node: Part) -> jax.Array:
    """The traceable form of `check_values`."""
    checks = [allowed.holds(value) for _, value, allowed in parameters(node)]
    checks += [holds for holds, _ in all_constraints(node)]
    return jnp.all(jnp.stack([jnp.all(check) for check in checks]))


def per_axis(value: PerAxis, axes: int) -> tuple[Number, ...]:
    """One number for each axis. An array of another length is a stack of draws, for all axes."""
    if isinstance(value, tuple):
        return value * axes if len(value) == 1 else value
    listed = jnp.shape(value) in ((1,), (axes,))
    return tuple(jnp.broadcast_to(value, (axes,))) if listed else (value,) * axes


def check_axes(value: PerAxis, axes: int, name: str) -> None:
    if isinstance(value, tuple) and len(value) not in (1, axes):
        raise InputError(
            f"{name} has {len(value)} entries but the repairs act on {axes} "
            f"{'axis' if axes == 1 else 'axes'}; give one number, or one for each axis"
        )


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """`value` as an int, or an error that names it."""
    if type(value) is int and low <= value <= high:  # every small solve passes here
        return value
    numeric = isinstance(value, int | float | np.number | jax.Array) and np.ndim(value) == 0
    plain = np.asarray(value).item() if numeric else None
    if type(plain) not in (int, float) or not low <= plain <= high or plain % 1 != 0:  # type: ignore[operator]
        allowed = f", {low} or more" if high == math.inf else f" from {low} to {high:,}"
        raise InputError(f"{name} must be a whole number{allowed}, not {value!r}")
    return int(value)
