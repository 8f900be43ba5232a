"""Dotted paths, such as `repair.degree.0`, to the numbers inside a part."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.model.part import Number, Part, check_values, is_traced, parameters

P = TypeVar("P", bound=Part)


def leaves_under(node: Part, path: str) -> list[str]:
    """The full paths of the numbers at or below `path`."""
    known = [name for name, _, _ in parameters(node)]
    found = [name for name in known if name == path or name.startswith(f"{path}.")]
    if found:
        return found
    parent, _, last = path.rpartition(".")
    if parent in known and last.isdigit():
        raise InputError(f"'{parent}' is a single number; write it as a list to reach '{path}'")
    lists = {name.rpartition(".")[0] for name in known if name[-1].isdigit()}
    raise InputError(
        f"'{path}' is not a number of this warranty; {suggestion(path, {*known, *lists})}"
    )


def get_path(node: Part, path: str) -> Any:
    """The number, tuple or part at `path`."""
    leaves_under(node, path)
    value: Any = node
    for key in path.split("."):
        value = value[int(key)] if isinstance(value, tuple) else _entries(value)[key]
    return value


def _entries(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else vars(value)


def set_paths(node: P, values: Mapping[str, Number]) -> P:
    """A copy with new numbers, unchecked. A path to a tuple sets all its entries to one value."""
    changes = {name: value for path, value in values.items() for name in leaves_under(node, path)}

    def change(keys: Any, leaf: Number) -> Number:
        return changes.get(jax.tree_util.keystr(keys, simple=True, separator="."), leaf)

    return jax.tree.map_with_path(change, node)


def plain_numbers(node: P) -> P:
    """A checked copy whose every leaf is one float; an array of per-axis values becomes a tuple."""
    if is_traced(node):
        raise InputError("this verb needs concrete values, so call it outside jit, vmap and grad")
    check_values(node)
    return _rebuilt(node)


def _rebuilt(node: Any) -> Any:
    if isinstance(node, Part):
        return type(node)(**{name: _rebuilt(value) for name, value in vars(node).items()})
    if isinstance(node, jax.Array | np.ndarray | np.number):
        node = np.asarray(node, float).tolist()
    if isinstance(node, dict):
        return {name: _rebuilt(node[name]) for name in sorted(node)}
    return tuple(map(_rebuilt, node)) if isinstance(node, tuple | list) else node
