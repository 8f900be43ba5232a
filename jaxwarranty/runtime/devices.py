"""What a device can hold; and a batch of independent jobs spread over every device there is."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxwarranty.runtime.cluster import check_same_everywhere
from jaxwarranty.runtime.compile_cache import Static, kept, quick_options
from jaxwarranty.runtime.memory_maps import make_room, when_full
from jaxwarranty.runtime.precision import devices_in_use

_MOST_PROGRAMS = 64  # held in memory; a bound for callers that pass a new function each time
_ASSUMED_MEMORY = 16 * 2**30  # on Windows, where Python does not tell it


def memory_limit() -> int:
    """The bytes that the default device can hold."""
    return int((jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or _host_memory())


@cache
def _host_memory(root: Path = Path("/")) -> int:
    """The machine's, or less if a container or a scheduler has set a limit."""
    limits = [_ASSUMED_MEMORY]
    if hasattr(os, "sysconf"):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _limit_files(root):
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(path.read_text()))
    with suppress(KeyError, ValueError):  # Slurm may watch a job's memory without a control group
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20)
    with suppress(KeyError, ValueError):
        cpus = int(os.environ["SLURM_CPUS_ON_NODE"])
        limits.append(int(os.environ["SLURM_MEM_PER_CPU"]) * cpus * 2**20)
    return min(limit for limit in limits if limit > 0)


def _limit_files(root: Path) -> Iterator[Path]:
    """Of this process's control group and those above it, in both of Linux's layouts."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                if not controllers:
                    yield root / "sys/fs/cgroup" / folder / "memory.max"
                elif "memory" in controllers.split(","):
                    yield root / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"


def lockstep() -> bool:
    """Whether to vectorise. A CPU is as fast with one job at a time, which stays in its cache."""
    return devices_in_use()[0].platform != "cpu"


def map_over_devices(
    function: Callable[..., Any], batch: Any, *shared: Any, vectorize: bool = True
) -> Any:
    """`function(row, *shared)` for each row along the leading axis of the pytree `batch`.

    The rows are split evenly over `jax.devices()`. Under `jax.distributed`, every process must
    make the same call, which is checked, and each gets the whole result. So neither the rows nor
    their number may follow from a process's own cores or memory. Results are NumPy arrays.

    The compiled program is kept for each `function` object, so pass the same one every time and
    put what varies in `shared`. With `vectorize` off, a device takes its rows one after another.

    >>> map_over_devices(lambda row, power: row**power, jax.numpy.arange(3), 2).tolist()
    [0, 1, 4]
    """
    devices = tuple(devices_in_use())
    if len(devices) == 1:
        return jax.device_get(_on_one_device(Static((function, vectorize)), batch, shared))

    if jax.process_count() > 1:
        check_same_everywhere(_digest((batch, shared)))
    rows = len(jax.tree.leaves(batch)[0])
    # Padding repeats the last row, which is known to be a sound input.
    padded = np.minimum(np.arange(rows + -rows % len(devices)), rows - 1)
    split, whole = _shardings(devices)
    batch = jax.tree.map(lambda leaf: _place(np.asarray(leaf)[padded], split), batch)
    shared = jax.tree.map(lambda leaf: _place(np.asarray(leaf), whole), shared)
    result = _program(function, devices, vectorize)(batch, shared)
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0))[:rows], result)


def _digest(arguments: Any) -> str:
    """Floats count to 32 bits, since unlike machines may round the last of 64 differently."""
    digest = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(arguments)):
        with np.errstate(over="ignore"):
            rounded = leaf.astype(np.float32) if leaf.dtype.kind == "f" else leaf
        digest.update(repr(leaf.shape).encode() + rounded.tobytes())
    return digest.hexdigest()


def _shardings(devices: tuple[Any, ...]) -> tuple[NamedSharding, NamedSharding]:
    mesh = Mesh(np.array(devices), ("rows",))
    return NamedSharding(mesh, PartitionSpec("rows")), NamedSharding(mesh, PartitionSpec())


def _place(array: np.ndarray, sharding: NamedSharding) -> jax.Array:
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def _on_device(how: Static, batch: Any, shared: tuple[Any, ...]) -> Any:
    function, vectorize = how.value

    def one(row: Any) -> Any:
        return function(row, *shared)

    return jax.vmap(one)(batch) if vectorize else jax.lax.map(one, batch)


_on_one_device = kept(_on_device)


@lru_cache(maxsize=_MOST_PROGRAMS)
def _program(
    function: Callable[..., Any], devices: tuple[Any, ...], vectorize: bool
) -> Callable[..., Any]:
    make_room()
    # shard_map, so that a loop on one device never waits for the loops on the others.
    split, whole = _shardings(devices)
    sharded = jax.shard_map(
        partial(_on_device, Static((function, vectorize))),
        mesh=split.mesh,
        in_specs=(split.spec, whole.spec),
        out_specs=split.spec,
        check_vma=False,
    )
    return jax.jit(sharded, out_shardings=whole, compiler_options=quick_options())


when_full(_program.cache_clear)
