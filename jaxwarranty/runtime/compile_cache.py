"""Spends less time compiling: quick compiler options, and programs kept on disk."""

import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import compress
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxwarranty.model.part import is_traced

F = TypeVar("F", bound=Callable[..., Any])

_folder: Path | None = None


@functools.cache
def quick_options() -> dict[str, Any]:
    """Options that compile for a CPU in about half the time, if this XLA knows them."""
    options: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
    }
    if jax.default_backend() == "cpu":
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: ()).lower().compile(options)
            return options
    return {}


def keep_compiled_code() -> None:
    """Turns the cache on, in JAXWARRANTY_CACHE or the user's cache folder; "off" leaves it off.

    JAX's own cache still traces every program, which takes longer than the rest of a run.
    """
    global _folder
    chosen = os.environ.get("JAXWARRANTY_CACHE")
    if chosen == "off":
        return
    with suppress(OSError, RuntimeError):
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(chosen) if chosen else base / "jaxwarranty"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            _folder = folder
            if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
                jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@functools.cache
def _setting() -> str:
    """Everything but the arguments that a compiled program depends on."""
    sources = hashlib.sha256()
    for layer in ("numerics", "model", "solvers"):
        for path in sorted(Path(__file__).parent.with_name(layer).rglob("*.py")):
            sources.update(path.read_bytes())
    device, processor = jax.devices()[0], platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    flags = os.environ.get("XLA_FLAGS")
    versions = jax.__version__, device.client.platform_version, platform.python_version()
    return repr((sources.hexdigest(), versions, device.device_kind, processor, flags))


@contextmanager
def compiling_afresh() -> Iterator[None]:
    """Bypasses JAX's own cache."""
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    before = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    jax.config.update("jax_enable_compilation_cache", False)
    reset_cache()  # JAX remembers whether the cache is in use
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", before)
        reset_cache()


def _first_run(jitted: Any, arguments: tuple[Any, ...], path: Path) -> tuple[Any, Any]:
    """The program, loaded from `path` or else compiled and stored there, and its result."""
    from jax.experimental import serialize_executable

    # Whatever is wrong with a stored program, compiling it again is the remedy.
    with suppress(Exception):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            program = serialize_executable.deserialize_and_load(*pickle.loads(stored[32:]))
            return program, jax.block_until_ready(program(*arguments))
    with compiling_afresh():  # a program out of JAX's cache loses its code when stored again
        program = jitted.lower(*arguments).compile(quick_options())
    with suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(program))
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    return program, program(*arguments)


def _on_concrete(function: Callable[..., Any], structure: Any, plain: tuple[bool, ...]) -> Any:
    """`function` of an array of its `plain` floats, and a list of its other leaves."""

    def unpacked(floats: jax.Array, others: list[Any]) -> Any:
        packed, rest = iter(floats), iter(others)
        return function(*structure.unflatten([next(packed if x else rest) for x in plain]))

    unpacked.__name__ = function.__name__
    quick, programs = jax.jit(unpacked, compiler_options=quick_options()), dict[str, Any]()

    def call(*arguments: Any) -> Any:
        if _folder is None or jax.device_count() > 1:
            return quick(*arguments)
        types = repr([jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)])
        if types in programs:
            return programs[types](*arguments)
        name = repr((_setting(), function.__name__, structure, plain, types))
        path = _folder / hashlib.sha256(name.encode()).hexdigest()
        programs[types], result = _first_run(jax.jit(unpacked), arguments, path)
        return result

    return call


def kept(function: F) -> F:
    """`jax.jit`, through the cache when it is on. Static arguments must be static pytrees."""
    jitted = jax.jit(function)
    concrete = functools.lru_cache(maxsize=512)(functools.partial(_on_concrete, function))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        others = [leaf for leaf in leaves if not isinstance(leaf, float)]
        if others and is_traced(others):
            return jitted(*arguments)
        # Sending floats to the device one by one takes longer than a small solution does.
        plain = tuple([isinstance(leaf, float) for leaf in leaves])
        try:
            return concrete(structure, plain)(np.fromiter(compress(leaves, plain), float), others)
        except ValueError as error:  # concrete arguments, but inside another jit
            if "compiler_options" not in str(error):
                raise
            return jitted(*arguments)

    return call  # type: ignore[return-value]
