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
    starts = tuple(f"{full}." for full in node.full_paths(path))
    found = [name for name in known if f"{name}.".startswith(starts)]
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
    """The number, tuple or part at `path`; a dict of them by full path if it names several."""
    leaves = leaves_under(node, path)
    present = [p for p in node.full_paths(path) if any(f"{x}.".startswith(f"{p}.") for x in leaves)]
    return _follow(node, path) if present == [path] else {p: _follow(node, p) for p in present}


def _follow(node: Any, path: str) -> Any:
    if not path:
        return node
    if isinstance(node, tuple):
        entries = {str(index): item for index, item in enumerate(node)}
    else:
        entries = node if isinstance(node, dict) else vars(node)
    # A component's name may itself hold dots.
    key = max((key for key in entries if f"{path}.".startswith(f"{key}.")), key=len)
    return _follow(entries[key], path[len(key) + 1 :])


def set_paths(node: P, values: Mapping[str, Number]) -> P:
    """A copy with new numbers, unchecked. A path to a tuple sets all its entries to one value."""
    known = {name for name, _, _ in parameters(node)}
    changes = {
        name: value
        for path, value in values.items()
        for name in ([path] if path in known else leaves_under(node, path))
    }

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
