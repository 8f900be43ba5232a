"""Spends less time compiling: quick compiler options, and programs kept on disk."""

import atexit
import functools
import math
import os
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxwarranty.errors import InputError, progress
from jaxwarranty.model.part import is_traced
from jaxwarranty.runtime import cache_folder, source
from jaxwarranty.runtime.memory_maps import make_room, when_full
from jaxwarranty.runtime.precision import devices_in_use
from jaxwarranty.runtime.program_key import program_key
from jaxwarranty.runtime.threads import cores, stop_if_abandoned
from jaxwarranty.runtime.xla_faults import SAFE_OPTIONS, is_guarded, warn_if_unguarded

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# Their effect is measured in docs/performance.md.
_LEVEL = "xla_backend_optimization_level"
_QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    _LEVEL: 2,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": min(cores(), 8),  # each piece takes time to load
}
_WORTH_STORING_SECONDS = 0.0  # even a single operation loads five times quicker than it compiles
_MOST_STRUCTURES = 1024  # held in memory; a bound for long-lived processes

_folder: Path | None = None


@functools.cache
def quick_options() -> dict[str, Any]:
    """The options that shorten compiling for a CPU, of those that this XLA knows.

    An option that XLA_FLAGS sets is left as it is set there.
    """
    if jax.default_backend() != "cpu":
        return {}
    known: dict[str, Any] = dict(SAFE_OPTIONS)  # in case XLA had read its flags already
    for name, value in _QUICK.items():
        if name in os.environ.get("XLA_FLAGS", ""):
            continue
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: ()).lower().compile({name: value})
            known[name] = value
    return known


def _lapsed_options() -> dict[str, Any]:
    """The safe options, where a CPU computes and XLA_FLAGS has not set them."""
    return {} if is_guarded() or devices_in_use()[0].platform != "cpu" else SAFE_OPTIONS


def _options(hasty: bool) -> dict[str, Any]:
    options = quick_options() or _lapsed_options()
    return options | {_LEVEL: 0} if hasty and _LEVEL in options else options


def keep_compiled_code(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs, and the fits that studies ask for, on disk, as the commands do.

    Call it once, before any computation; a later run then loads them instead of compiling.
    `folder` is by default JAXWARRANTY_CACHE, or else `~/.cache/jaxwarranty`. It holds programs, so
    only you should be able to write there. JAX's own cache is turned on too, unless it is already.

    Returns:
        The folder; None if JAXWARRANTY_CACHE is "off", or the usual folder cannot be written.
    """
    chosen = os.environ.get("JAXWARRANTY_CACHE") if folder is None else os.fspath(folder)
    if folder is None and chosen == "off":
        return None
    found = _keep_in(chosen)
    if found is None and folder is not None:
        raise InputError(f"cannot keep programs in {chosen}; give a folder that you can write to")
    return found


def _keep_in(chosen: str | None) -> Path | None:
    """If the user has given JAX's cache another folder, it stays theirs to look after."""
    global _folder
    with suppress(OSError, RuntimeError):
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = (Path(chosen).expanduser() if chosen else base / "jaxwarranty").absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            return None
        _folder, for_jax = folder, str(folder / cache_folder.JAX_FOLDER)
        atexit.unregister(cache_folder.trim)
        atexit.register(cache_folder.trim, folder)
        if not jax.config.values["jax_compilation_cache_dir"]:
            jax.config.update("jax_compilation_cache_dir", for_jax)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_STORING_SECONDS)
            _reset_jax_cache()
        if jax.config.values["jax_compilation_cache_dir"] == for_jax:
            cache_folder.heal_jax_entries(folder)
        return folder
    return None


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


def stored_value(compute: Callable[[], T], *inputs: Any) -> T:
    """`compute()`, kept in the cache if that is on. `inputs` must hold all that it depends on."""
    if _folder is None or not (key := program_key(stored_value, *inputs)):
        return compute()
    path = _folder / key
    # Whatever is wrong with an entry, computing it again is the remedy.
    with suppress(Exception):
        if stored := cache_folder.read_entry(path):
            return pickle.loads(stored)
    value = compute()
    _store(path, lambda: value)
    return value


@functools.cache
def _link_lapack() -> None:
    """JAX does so as it lowers a call, which a stored program skips; it would then crash."""
    jax.jit(jax.numpy.linalg.inv).lower(np.eye(2))


def _store(path: Path, content: Callable[[], Any]) -> None:
    """The source is checked again, since more of it has been imported since the key was made."""
    with suppress(Exception):
        if source.is_unchanged():
            cache_folder.write_entry(path, pickle.dumps(content()))


def _outside_jax_cache() -> AbstractContextManager[Any] | None:
    """Keeps this thread's programs out of JAX's cache; None if this JAX has no such switch.

    JAX's public switch would not do: it holds for all threads.
    """
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs

        return persistent_cache_min_compile_time_secs(math.inf)
    except (ImportError, TypeError):
        return None


def _load_or_store(
    jitted: Any, arguments: tuple[Any, ...], path: Path, hasty: bool
) -> tuple[Any, Any] | None:
    """The program, loaded from `path` or else compiled and stored there, and its result.

    None if this JAX cannot store programs.
    """
    try:
        from jax.experimental.serialize_executable import deserialize_and_load, serialize
    except ImportError:
        return None
    with suppress(Exception):
        if stored := cache_folder.read_entry(path):
            if b"lapack_" in stored:
                _link_lapack()
            # Beside a TPU, the CPU runs some programs, and is not the default backend.
            backend = devices_in_use()[0].client
            program = deserialize_and_load(*pickle.loads(stored), backend=backend)  # type: ignore[misc]
            return program, jax.block_until_ready(program(*arguments))
    # A program out of JAX's cache loses its code when stored again, so none of this name goes in.
    if (outside := _outside_jax_cache()) is None:
        return None
    with outside:
        program = jitted.lower(*arguments).compile(_options(hasty))
    _store(path, lambda: serialize(program))
    return program, program(*arguments)


class _Programs:
    """`function` for one structure of arguments: of an array of the leaves that are `plain` floats,
    and a list of the others."""

    def __init__(
        self, function: Callable[..., Any], hasty: bool, structure: Any, plain: tuple[bool, ...]
    ) -> None:
        self.function, self.hasty, self.structure, self.plain = function, hasty, structure, plain
        self.by_types: dict[Any, Any] = {}
        self.lock = threading.Lock()  # a second thread waits, rather than compile the same

    def _jitted(self, prefix: str, **options: Any) -> Any:
        function, structure, plain = self.function, self.structure, self.plain

        def unpacked(floats: jax.Array, others: list[Any]) -> Any:
            packed, rest = iter(floats), iter(others)
            return function(*structure.unflatten([next(packed if x else rest) for x in plain]))

        unpacked.__name__ = prefix + function.__name__
        return jax.jit(unpacked, **options)

    def __call__(self, *arguments: Any) -> Any:
        stored = _folder is not None and jax.device_count() == 1
        types = tuple(map(jax.typeof, jax.tree.leaves(arguments))) if stored else None
        with self.lock:
            if types not in self.by_types:
                make_room()
                progress.info("compiling or loading %s", self.function.__name__.lstrip("_"))
                self.by_types[types], result = self._first_run(arguments, types)
                return result
        return self.by_types[types](*arguments)

    def _first_run(self, arguments: tuple[Any, ...], types: Any) -> tuple[Any, Any]:
        key = types and program_key(self.function, self.structure, self.plain, repr(types))
        if key and _folder:
            jitted = self._jitted("stored_")
            if found := _load_or_store(jitted, arguments, _folder / key, self.hasty):
                return found
        # JAX's own cache is sound for any function: its key is the traced program.
        quick = self._jitted("", compiler_options=_options(self.hasty))
        return quick, quick(*arguments)


_programs = functools.lru_cache(maxsize=_MOST_STRUCTURES)(_Programs)
when_full(_programs.cache_clear)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static:
    """Carries any hashable `value` into a `kept` function, which is compiled for each."""

    value: Any


def kept(function: F) -> F:
    """`jax.jit`, through the cache when it is on. Static arguments must be static pytrees."""
    return _kept(function, hasty=False)


def kept_hastily(function: F) -> F:
    """`kept`, for a function that runs seldom: half the time to compile, and thrice to run."""
    return _kept(function, hasty=True)


def _kept(function: F, hasty: bool) -> F:
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        warn_if_unguarded()
        leaves, structure = jax.tree.flatten(arguments)
        others = [leaf for leaf in leaves if not isinstance(leaf, float)]
        if others and is_traced(others):
            return jitted(*arguments)
        stop_if_abandoned()
        # Sending floats to the device one by one takes longer than a small solution does.
        plain = tuple([isinstance(leaf, float) for leaf in leaves])
        floats = np.fromiter(compress(leaves, plain), float)
        programs = _programs(function, hasty, structure, plain)
        return _unless_nested(lambda: programs(floats, others), lambda: jitted(*arguments))

    return call  # type: ignore[return-value]


def safe_jit(function: Callable[..., T], static_argnums: Any = ()) -> Callable[..., T]:
    """`jax.jit`, with the options of `xla_faults` if XLA_FLAGS has failed to set them."""
    plain = jax.jit(function, static_argnums=static_argnums)
    safe = jax.jit(function, static_argnums=static_argnums, compiler_options=SAFE_OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        warn_if_unguarded()
        usual = functools.partial(plain, *arguments, **named)
        if _lapsed_options() and not is_traced((arguments, named)):
            return _unless_nested(functools.partial(safe, *arguments, **named), usual)
        return usual()

    return call


def _unless_nested(with_options: Callable[[], T], without: Callable[[], T]) -> T:
    """Inside another jit, a program takes no options of its own, even on concrete arguments."""
    try:
        return with_options()
    except ValueError as error:
        if "compiler_options" not in str(error):
            raise
        return without()


def quick_jit(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with the `quick_options`, for arguments that `kept` could not store by."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jit = functools.partial(jax.jit, function, static_argnums=static)
        nested, quick = jit(), functools.cache(lambda: jit(compiler_options=_options(False)))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return (nested if is_traced(arguments) else quick())(*arguments)

        return call

    return decorate
