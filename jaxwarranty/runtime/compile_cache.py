"""Spends less time compiling: quick compiler options, and programs kept on disk."""

import atexit
import functools
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import compress
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxwarranty.model.part import is_traced
from jaxwarranty.runtime import cache_folder
from jaxwarranty.runtime.program_key import program_key

F = TypeVar("F", bound=Callable[..., Any])

# Their effect is measured in docs/performance.md.
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_WORTH_STORING_SECONDS = 0.05  # JAX's default, 1 s, would pass over most of our programs
_MOST_STRUCTURES = 512  # held in memory for each function; a bound for long-lived processes

_folder: Path | None = None


@functools.cache
def quick_options() -> dict[str, Any]:
    """The options that shorten compiling for a CPU, of those that this XLA knows.

    An option that XLA_FLAGS sets is left as it is set there.
    """
    if jax.default_backend() != "cpu":
        return {}
    known = {}
    for name, value in _QUICK.items():
        if name in os.environ.get("XLA_FLAGS", ""):
            continue
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: ()).lower().compile({name: value})
            known[name] = value
    return known


def keep_compiled_code() -> None:
    """Turns the cache on, in JAXWARRANTY_CACHE or the user's cache folder; "off" leaves it off.

    JAX's own cache still traces every program, which takes longer than the rest of a run. If the
    user has given that cache another folder, it stays theirs to look after.
    """
    global _folder
    chosen = os.environ.get("JAXWARRANTY_CACHE")
    if chosen == "off":
        return
    with suppress(OSError, RuntimeError):
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = (Path(chosen) if chosen else base / "jaxwarranty").absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            return
        _folder, for_jax = folder, str(folder / cache_folder.JAX_FOLDER)
        atexit.unregister(cache_folder.trim)
        atexit.register(cache_folder.trim, folder)
        if not jax.config.values["jax_compilation_cache_dir"]:
            jax.config.update("jax_compilation_cache_dir", for_jax)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_STORING_SECONDS)
        if jax.config.values["jax_compilation_cache_dir"] == for_jax:
            cache_folder.heal_jax_entries(folder)


def _reset_jax_cache() -> None:
    """JAX remembers whether its cache is in use."""
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    reset_cache()


@contextmanager
def compiling_afresh() -> Iterator[None]:
    """Bypasses JAX's own cache."""
    before = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    _reset_jax_cache()
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", before)
        _reset_jax_cache()


def _first_run(jitted: Any, arguments: tuple[Any, ...], path: Path) -> tuple[Any, Any]:
    """The program, loaded from `path` or else compiled and stored there, and its result."""
    from jax.experimental import serialize_executable

    # Whatever is wrong with a stored program, compiling it again is the remedy.
    with suppress(Exception):
        if stored := cache_folder.read_entry(path):
            program = serialize_executable.deserialize_and_load(*pickle.loads(stored))
            return program, jax.block_until_ready(program(*arguments))
    with compiling_afresh():  # a program out of JAX's cache loses its code when stored again
        program = jitted.lower(*arguments).compile(quick_options())
    with suppress(Exception):
        cache_folder.write_entry(path, pickle.dumps(serialize_executable.serialize(program)))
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
        if types not in programs:
            if key := program_key(function, structure, plain, types):
                programs[types], result = _first_run(jax.jit(unpacked), arguments, _folder / key)
                return result
            programs[types] = quick  # JAX's cache is still sound: its key is the traced program
        return programs[types](*arguments)

    return call


def kept(function: F) -> F:
    """`jax.jit`, through the cache when it is on. Static arguments must be static pytrees."""
    jitted = jax.jit(function)
    concrete = functools.lru_cache(maxsize=_MOST_STRUCTURES)(
        functools.partial(_on_concrete, function)
    )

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
