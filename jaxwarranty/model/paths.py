"""Dotted paths, such as `repair.degree.0`, to the numbers inside a part.

An array is one leaf of its part, and each of its entries has a path too, as in `weights.1.0`.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.model.part import (
    REAL,
    Number,
    Part,
    Range,
    as_array,
    branches,
    check_values,
    is_built_in,
    is_traced,
    parameters,
)
from jaxwarranty.numerics.types import Numbers

P = TypeVar("P", bound=Part)


def entries(node: Any, path: str = "", allowed: Range = REAL) -> Iterator[tuple[str, Any, Range]]:
    """Every single number under `node`, with its path and its range, in the order of `as_row`."""
    for name, leaf, its_range in parameters(node, path, allowed):
        if not np.ndim(leaf):
            yield name, leaf, its_range
            continue
        values = jnp.unstack(leaf.ravel()) if is_traced(leaf) else np.ravel(leaf).tolist()
        for entry, value in zip(_entry_paths(name, leaf), values, strict=True):
            yield entry, value, its_range


def entry_paths(node: Any, path: str = "") -> list[str]:
    """The paths of `entries`, for which no traced array need be taken apart."""
    leaves = parameters(node, path)
    return [entry for name, leaf, _ in leaves for entry in _entry_paths(name, leaf)]


def _entry_paths(path: str, leaf: Number) -> list[str]:
    return [".".join((path, *map(str, index))) for index in np.ndindex(np.shape(leaf))]


def as_row(node: Any) -> Any:
    """The values of `entries` as one array: NumPy's, unless one of them is traced."""
    leaves = jax.tree.leaves(node)
    if is_traced(leaves):
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for leaf in leaves])
    return np.concatenate([np.empty(0), *(np.ravel(np.asarray(leaf, float)) for leaf in leaves)])


def from_row(like: P, row: Any) -> P:
    """The inverse of `as_row`, unchecked. A stack of rows gives leaves that are stacked alike."""
    leaves, structure = jax.tree.flatten(like)
    traced = is_traced(row)
    row = row if traced else np.asarray(row, float)
    filled = []
    start = 0
    for leaf in leaves:
        shape = np.shape(leaf)
        stop = start + math.prod(shape)
        values = row[..., start:stop].reshape(row.shape[:-1] + shape) if shape else row[..., start]
        filled.append(values if traced or values.ndim else float(values))
        start = stop
    if start != row.shape[-1]:
        raise ValueError(f"a row of {row.shape[-1]} numbers cannot fill {start} entries")
    return jax.tree.unflatten(structure, filled)


class Structure(NamedTuple):
    """A part without its numbers. Unlike JAX's own, it takes an array entry by entry."""

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, node: Any) -> "Structure":
        leaves, tree = jax.tree.flatten(node)
        return cls(tree, tuple([() if type(x) is float else np.shape(x) for x in leaves]))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, values: Iterable[Any]) -> Any:
        """`from_row` for separate values, of which only some may be traced. Text will do too."""
        rest = iter(values)

        def leaf(shape: tuple[int, ...]) -> Any:
            taken = [next(rest) for _ in range(math.prod(shape))]
            if not shape:
                return taken[0]
            return (jnp.asarray(taken) if is_traced(taken) else np.array(taken)).reshape(shape)

        return self.tree.unflatten(map(leaf, self.shapes))


def leaves_under(node: Part, path: str) -> list[str]:
    """The full paths of the single numbers at or below `path`."""
    if not isinstance(path, str):
        raise InputError(f"a path is text, such as 'coverage.age', not {path!r}")
    known = entry_paths(node)
    starts = tuple(f"{full}." for full in node.full_paths(path))
    under = [name for name in known if f"{name}.".startswith(starts)]
    if under:
        return under
    parent, _, last = path.rpartition(".")
    if parent in known and last.isdigit():
        raise InputError(f"'{parent}' is a single number; write it as a list to reach '{path}'")
    arrays = {name: np.shape(leaf) for name, leaf, _ in parameters(node) if np.ndim(leaf)}
    for name, shape in arrays.items():
        if path.startswith(f"{name}."):
            raise InputError(f"'{name}' has shape {shape}, so it has no entry '{path}'")
    names = {name for name, _, _ in parameters(node)}
    lists = {name.rpartition(".")[0] for name in names if name[-1].isdigit()}
    raise InputError(
        f"'{path}' is not a number of this warranty; {suggestion(path, {*names, *lists})}"
    )


def _paths_present(node: Part, path: str) -> list[str]:
    """The full paths that `path` stands for, and that lead to numbers."""
    leaves = leaves_under(node, path)
    return [p for p in node.full_paths(path) if any(f"{x}.".startswith(f"{p}.") for x in leaves)]


def get_path(node: Part, path: str) -> Any:
    """The number, list or part at `path`; a dict of them by full path if it names several."""
    present = _paths_present(node, path)
    return _follow(node, path) if present == [path] else {p: _follow(node, p) for p in present}


def _is_array(node: Any) -> bool:
    return isinstance(node, jax.Array | np.ndarray)


def _step(node: Any, path: str) -> tuple[str, Any, str]:
    """The first key of `path`, what `node` holds there, and the rest of the path."""
    inside = vars(node) if isinstance(node, Part) else dict(branches(node))
    # A component's name may itself hold dots.
    key = max((key for key in inside if f"{path}.".startswith(f"{key}.")), key=len)
    return key, inside[key], path[len(key) + 1 :]


def _index(path: str) -> tuple[int, ...]:
    return tuple(int(step) for step in path.split(".") if step)


def _follow(node: Any, path: str) -> Any:
    if not path:
        return node
    if _is_array(node):
        picked = node[_index(path)]
        return picked if is_traced(picked) or picked.ndim else float(picked)
    _, child, rest = _step(node, path)
    return _follow(child, rest)


def set_paths(node: P, values: Mapping[str, Number]) -> P:
    """A copy with new numbers, unchecked. A path to a tuple or an array sets all its entries.

    A value may be a stack of numbers, as for `vmap`. Its axes come before an array's own.
    """
    leaves = {name: leaf for name, leaf, _ in parameters(node)}
    changes = {
        name: value
        for path, value in values.items()
        for name in ([path] if _is_single(leaves, path) else leaves_under(node, path))
    }
    changed = [_with_entries(name, leaf, changes) for name, leaf in leaves.items()]
    return jax.tree.unflatten(jax.tree.structure(node), changed)


def _is_single(leaves: Mapping[str, Number], path: str) -> bool:
    return path in leaves and not np.ndim(leaves[path])


def _with_entries(path: str, leaf: Number, changes: Mapping[str, Number]) -> Number:
    if not np.ndim(leaf):
        return changes.get(path, leaf)
    new = {i: changes[name] for i, name in enumerate(_entry_paths(path, leaf)) if name in changes}
    if not new:
        return leaf
    xp: Any = jnp if is_traced((leaf, new)) else np
    stacked = xp.stack(xp.broadcast_arrays(*new.values()), axis=-1)
    stack_shape = stacked.shape[:-1]
    flat = xp.broadcast_to(xp.ravel(xp.asarray(leaf, float)), (*stack_shape, np.size(leaf)))
    return _put(flat, (..., np.array(list(new))), stacked).reshape(stack_shape + np.shape(leaf))


def _put(array: Any, index: Any, values: Any) -> Any:
    if is_traced((array, values)):
        return jnp.asarray(array, float).at[index].set(values)
    changed = np.array(array, float)
    changed[index] = values
    return changed


def with_values(warranty: P, values: Mapping[str, Numbers]) -> P:
    """A copy of a warranty, a system or a part, with new numbers at some dotted paths.

    A path to a list or an array takes one number for all its entries, or a tuple or an array with
    one for each. Concrete values are checked here. Traced ones pass, so this works under `jit`,
    `vmap` and `grad`, where a value out of range makes a result `INVALID`.

    >>> warranty = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5))
    >>> jw.with_values(warranty, {"repair.degree": 0.8, "coverage.age": 3}).repair
    Kijima2(degree=0.8)
    """
    if not isinstance(warranty, Part):
        raise InputError(f"with_values takes a Warranty, a System or a part, not {warranty!r}")
    if not isinstance(values, Mapping):
        raise InputError(f"values must be a mapping such as {{'coverage.age': 3}}, not {values!r}")
    changed = warranty
    for path, value in values.items():
        for full_path in _paths_present(changed, path):
            changed = _assigned(changed, full_path, value, full_path)
    check_values(changed)
    # Only now, since numbers that are tied together may be valid only once all have changed.
    return _constructed(changed, warranty)


def _assigned(node: Any, path: str, value: Any, name: str, listable: bool = False) -> Any:
    """`node` with `value` at `path`. A `listable` field may change its length, or become a list."""
    if _is_array(node) and node.ndim:
        return _assigned_array(node, _index(path), value, name)
    if path:
        key, child, rest = _step(node, path)
        if isinstance(node, Part):
            listable = bool(node.__dataclass_fields__[key].metadata.get("depth"))
        return _with_branches(node, {key: _assigned(child, rest, value, name, listable)})
    if isinstance(node, Mapping) or _holds_parts(node):
        example = next(parameters(node, name))[0]
        raise InputError(f"'{name}' is not a number or a list of them; name one, as in '{example}'")
    is_list = isinstance(value, tuple | list) or (_is_array(value) and value.ndim > 0)
    keys = [key for key, _ in branches(node)] if isinstance(node, tuple | list) else []
    if not is_list:
        single = as_array(value, name)
        return jax.tree.map(lambda leaf: _filled(leaf, single), node)
    if len(value) == len(keys) > 0:
        pairs = zip(branches(node), value, strict=True)
        new = {key: _assigned(old, "", x, f"{name}.{key}", listable) for (key, old), x in pairs}
        return _with_branches(node, new)
    if listable:
        return tuple(_assigned(0.0, "", x, f"{name}.{i}", listable) for i, x in enumerate(value))
    wanted = f"one number, or {len(keys)}" if keys else "one number"
    raise InputError(f"'{name}' takes {wanted}, not {len(value)}; to try many, use vmap or sweep")


def _is_part(node: Any) -> bool:
    return isinstance(node, Part)


def _holds_parts(node: Any) -> bool:
    return any(map(_is_part, jax.tree.leaves(node, _is_part)))


def _filled(leaf: Number, single: Any) -> Number:
    if np.ndim(leaf):
        return _put(leaf, ..., single)
    return single if is_traced(single) else float(single)


def _assigned_array(array: Any, index: tuple[int, ...], value: Any, name: str) -> Any:
    values = as_array(value, name)
    shape = array.shape[len(index) :]
    if values.shape not in ((), shape):
        wanted = f"one number, or an array of shape {shape}" if shape else "one number"
        raise InputError(f"'{name}' takes {wanted}, not an array of shape {values.shape}")
    return values if values.shape == array.shape else _put(array, index, values)


def _with_branches(node: Any, new: Mapping[str, Any]) -> Any:
    """An unchecked copy of a part or a container, with some of what it holds replaced."""
    structure = jax.tree.structure(node, is_leaf=lambda inner: inner is not node)
    return jax.tree.unflatten(structure, [new.get(key, child) for key, child in branches(node)])


def _constructed(node: Any, before: Any) -> Any:
    """`node`, with each part that has changed since `before` made by its own constructor."""
    if node is before or not _holds_parts(node):
        return node
    old = dict(branches(before))
    inside = {key: _constructed(child, old[key]) for key, child in branches(node)}
    return dataclasses.replace(node, **inside) if _is_part(node) else _with_branches(node, inside)


def plain_numbers(node: P) -> P:
    """A checked copy in which each single number is a float.

    The arrays in the library's own fields become tuples. A user's own code may compute with its
    arrays, so those stay as they are.
    """
    if is_traced(node):
        raise InputError("this verb needs concrete values, so call it outside jit, vmap and grad")
    check_values(node)
    return _plain(node)


def _plain(node: Any, listed: bool = False) -> Any:
    if isinstance(node, Part):
        built_in = is_built_in(node)
        inside = {
            name: _plain(child, built_in and "depth" in node.__dataclass_fields__[name].metadata)
            for name, child in branches(node)
        }
        return dataclasses.replace(node, **inside)
    if isinstance(node, jax.Array | np.ndarray | np.number):
        if not node.ndim:
            return float(node)
        return tuple(_plain(item, listed) for item in np.asarray(node)) if listed else node
    if jax.tree_util.all_leaves([node]) or node is None:
        return node
    return _with_branches(node, {key: _plain(child, listed) for key, child in branches(node)})
