"""Several processes, on one machine or many, working as one."""

import ipaddress
import json
import os
import socket
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxwarranty.errors import InputError

VARIABLES = "JAXWARRANTY_COORDINATOR", "JAXWARRANTY_PROCESSES", "JAXWARRANTY_PROCESS_ID"


def cluster_requested() -> bool:
    return any(os.environ.get(name) for name in VARIABLES)


def join_cluster() -> bool:
    """Join the processes that the environment names, if it names any; return whether it does.

    JAXWARRANTY_COORDINATOR is HOST:PORT of process 0, which listens on that address alone.
    JAXWARRANTY_PROCESSES is their number, and JAXWARRANTY_PROCESS_ID counts from 0. Nothing is
    auto-detected. Call it before any computation; then `sweep`, `stream_sweep`, `optimize` and
    `simulate`, called alike in every process, share their work among all the devices.

    >>> join_cluster()  # none of the variables is set
    False
    """
    if not cluster_requested():
        return False
    if sys.platform == "win32":
        raise InputError(
            f"JAX runs no cluster on Windows; unset {', '.join(VARIABLES)}, or use Linux or WSL"
        )
    if not jax.distributed.is_initialized():
        address, processes, index = _settings()
        _keep_cpu_traffic_on(_own_address(address, listens=index == 0))
        # That service swallows SIGTERM, for programs that ask it whether one has come.
        jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize(
            address,
            processes,
            index,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    return True


def _settings() -> tuple[str, int, int]:
    if missing := [name for name in VARIABLES if not os.environ.get(name)]:
        raise InputError(f"set {' and '.join(missing)} too, to run on a cluster")
    address, processes, index = (os.environ[name].strip() for name in VARIABLES)
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"{VARIABLES[0]} must be HOST:PORT of process 0, not '{address}'")
    if not (processes.isdecimal() and int(processes) > 0):
        raise InputError(f"{VARIABLES[1]} must be a whole number, 1 or more, not '{processes}'")
    if not (index.isdecimal() and int(index) < int(processes)):
        raise InputError(f"{VARIABLES[2]} must be from 0 to {int(processes) - 1}, not '{index}'")
    return address, int(processes), int(index)


def _own_address(coordinator: str, listens: bool) -> str:
    """This machine's address on the way to the coordinator. No packet is sent to find it."""
    host, _, port = coordinator.rpartition(":")
    try:
        family, *_, target = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[0]
        if ipaddress.ip_address(target[0]).is_unspecified:
            raise OSError("it stands for every interface")
        if listens:  # JAX would crash on an address that it cannot have
            socket.create_server(target, family=family).close()
        with socket.socket(family, socket.SOCK_DGRAM) as route:
            route.connect(target)
            return str(route.getsockname()[0])
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"cannot use {VARIABLES[0]}={coordinator}: {error}; give an address of the machine "
            "that runs process 0, and a free port"
        ) from None


def _keep_cpu_traffic_on(address: str) -> None:
    # JAX has no option for this, and would listen wherever the machine's name points.
    try:
        from jax._src.lib import _jax

        _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname=address)
    except (ImportError, AttributeError):
        raise InputError(
            f"this JAX cannot be kept to one address in a cluster; unset {', '.join(VARIABLES)} "
            "to run in one process, or install an earlier JAX"
        ) from None


def from_every_process(own: np.ndarray) -> np.ndarray:
    """Each process's array, stacked in their order. All must call it alike, with one shape.

    JAX's `process_allgather` needs every process to have as many devices, and this does not.
    """
    if jax.process_count() == 1:
        return own[None]
    devices = jax.devices()
    mesh = Mesh(np.array(devices), ("devices",))
    as_bytes = np.frombuffer(own.tobytes(), np.uint8)  # which 32-bit mode leaves whole
    copies = jax.make_array_from_callback(
        (len(devices), as_bytes.size),
        NamedSharding(mesh, PartitionSpec("devices")),
        lambda _: as_bytes[None],
    )
    joined = jax.jit(_unchanged, out_shardings=NamedSharding(mesh, PartitionSpec()))(copies)
    _, firsts = np.unique([device.process_index for device in devices], return_index=True)
    return np.asarray(joined.addressable_data(0))[firsts].view(own.dtype).reshape(-1, *own.shape)


def _unchanged(array: jax.Array) -> jax.Array:
    return array


def check_same_everywhere(digest: str) -> None:
    """Raise in every process unless all have this hash of their work."""
    digests = from_every_process(np.frombuffer(digest.encode(), np.uint8))
    if others := np.flatnonzero((digests != digests[0]).any(axis=1)).tolist():
        raise InputError(
            f"process {others[0]} has another study or other options than process 0; give all "
            "the same, with any fitted parameters written out"
        )


def on_first_process(function: Callable[[], Any]) -> Any:
    """Run `function` in process 0 alone; all get its result (through JSON) or its InputError."""
    if jax.process_count() == 1:
        return function()
    try:
        outcome = {"result": function() if jax.process_index() == 0 else None}
    except InputError as error:
        outcome = {"error": str(error)}
    text = np.frombuffer(json.dumps(outcome).encode(), np.uint8)
    text = np.resize(text, from_every_process(np.array(len(text)))[0])
    outcome = json.loads(from_every_process(text)[0].tobytes())
    if "error" in outcome:
        raise InputError(outcome["error"])
    return outcome["result"]
