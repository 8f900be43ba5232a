"""Spends less time compiling: quick compiler options, and programs kept on disk."""

import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import jax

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
    for layer in ("model", "solvers"):
        for path in sorted(Path(__file__).parent.with_name(layer).glob("*.py")):
            sources.update(path.read_bytes())
    device, processor = jax.devices()[0], platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    flags = os.environ.get("XLA_FLAGS")
    versions = jax.__version__, device.client.platform_version, platform.python_version()
    return repr((sources.hexdigest(), versions, device.device_kind, processor, flags))


def _load_or_compile(jitted: Any, name: str, arguments: tuple[Any, ...], folder: Path) -> Any:
    from jax.experimental import serialize_executable

    path = folder / hashlib.sha256((_setting() + name).encode()).hexdigest()
    # Whatever is wrong with a stored program, compiling it again is the remedy.
    with suppress(Exception):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return serialize_executable.deserialize_and_load(*pickle.loads(stored[32:]))
    program = jitted.lower(*arguments).compile(quick_options())
    with suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(program))
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    return program


def kept(function: F) -> F:
    """`jax.jit`, through the cache when it is on. Static arguments must be static pytrees."""
    jitted, programs = jax.jit(function), dict[str, Any]()

    @functools.cache
    def quick() -> Any:
        return jax.jit(function, compiler_options=quick_options())

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_traced(arguments):
            return jitted(*arguments)
        if _folder is None or jax.device_count() > 1:
            try:
                return quick()(*arguments)
            except ValueError as error:  # concrete arguments, but inside another jit
                if "compiler_options" not in str(error):
                    raise
                return jitted(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        name = repr((function.__name__, structure, [jax.typeof(leaf) for leaf in leaves]))
        if name not in programs:
            programs[name] = _load_or_compile(jitted, name, arguments, _folder)
        return programs[name](*arguments)

    return call  # type: ignore[return-value]
