"""The name of a stored program: a digest of all that its compiled code depends on."""

import dataclasses
import datetime
import enum
import functools
import hashlib
import os
import platform
import sys
import types
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxwarranty.runtime import source

_PACKAGE = __name__.partition(".")[0]
_PLAIN = type(None), bool, int, float, str, bytes
_CONTAINERS = type(None), tuple, list, dict


class _ForeignError(Exception):
    """Something whose behaviour the package's source does not settle."""


def program_key(function: Callable[..., Any], *structure: Any) -> str | None:
    """None if the program runs code from outside the package, and so must not be stored.

    A user's class or function can change, or read a value that does, and still keep its name. Nor
    is there a key once the package's files have changed under this process.
    """
    if not (_is_ours(function) and source.is_unchanged()):
        return None
    try:
        spelled = _spell(structure)
    except _ForeignError:
        return None
    options = sorted((name, x) for name, x in jax.config.values.items() if "cache" not in name)
    whole = _installation(), options, function.__module__, function.__qualname__, spelled
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def source_digest(folder: Path) -> str:
    """Of the name and content of every Python file in `folder` and below."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        digest.update(os.fsencode(path.relative_to(folder)))
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


@functools.cache
def _installation() -> tuple[Any, ...]:
    device, processor = jax.devices()[0], platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return (
        source_digest(source.SOURCE),
        sys.modules[_PACKAGE].__version__,  # for an installation without source files
        # NumPy and SciPy supply constants, such as quadrature nodes, that are compiled in.
        [version(name) for name in ("jax", "jaxlib", "numpy", "scipy")],
        platform.python_version(),
        device.client.platform_version,
        device.device_kind,
        processor,
        os.environ.get("XLA_FLAGS"),
    )


def _is_ours(thing: Any) -> bool:
    return str(getattr(thing, "__module__", None)).partition(".")[0] == _PACKAGE


def _name(thing: Any) -> str:
    """Of a class or function that the package defines. A closure or a wrapper is not one."""
    if thing not in _CONTAINERS:
        found = sys.modules.get(thing.__module__)
        for step in thing.__qualname__.split("."):
            found = getattr(found, step, None)
        if found is not thing or not _is_ours(thing):
            raise _ForeignError
    return f"{thing.__module__}.{thing.__qualname__}"


def _content(array: np.ndarray) -> bytes:
    if not array.dtype.hasobject:
        return array.tobytes()
    entries = array.ravel().tolist()
    if not set(map(type, entries)) <= set(_PLAIN):
        raise _ForeignError
    return repr(entries).encode()


def _spell(value: Any) -> Any:
    """`value` as nested plain data. Its `repr` would not do: that can be short, or shared."""
    if type(value) in _PLAIN or isinstance(value, np.dtype | np.number | np.bool_):
        return value
    if isinstance(value, datetime.date | np.datetime64):
        return repr(value)
    if isinstance(value, np.ndarray):
        return str(value.dtype), value.shape, hashlib.sha256(_content(value)).hexdigest()
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _spell(value.node_data()), _spell(value.children())
    if isinstance(value, type | types.FunctionType):
        return _name(value)
    name = _name(type(value))
    if isinstance(value, enum.Enum):
        return name, value.name
    if isinstance(value, tuple | list | dict):
        return name, [_spell(x) for x in (value.items() if isinstance(value, dict) else value)]
    if dataclasses.is_dataclass(value):
        return name, [_spell(getattr(value, field.name)) for field in dataclasses.fields(value)]
    raise _ForeignError
