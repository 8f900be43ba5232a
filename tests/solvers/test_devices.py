"""The same numbers on one device, and on two processes with two devices each."""

import socket
import subprocess
import sys

import pytest

import jaxwarranty as jw
from jaxwarranty.solvers.monte_carlo.simulate import simulate

SCRIPT = """
import functools, sys
import jax
from jax._src.lib import _jax

# JAX has no option for the address that its CPU collectives use; keep them on loopback.
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
address = sys.argv[1]
jax.distributed.initialize(
    address, 2, int(sys.argv[2]),
    coordinator_bind_address=address, cluster_detection_method="deactivate",
)

import numpy as np
import jaxwarranty as jw
from jaxwarranty.runtime.devices import map_over_devices
from jaxwarranty.solvers.monte_carlo.simulate import simulate

assert jax.device_count() == 4
rows = map_over_devices(lambda row, k: {"x": row["a"] * k}, {"a": np.arange(7.0)}, 3.0)
assert rows["x"].tolist() == [0, 3, 6, 9, 12, 15, 18]
result = simulate(jw.Warranty(jw.Weibull(2, 2), jw.Interval(4), jw.Kijima2(0.5)))
print(f"result {result.claims:.12f} {result.claims_variance:.12f}")
"""


@pytest.mark.slow
def test_two_processes_give_the_numbers_of_one_device():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = {"stdout": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen([sys.executable, "-c", SCRIPT, address, str(index)], **options)
        for index in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    alone = simulate(jw.Warranty(jw.Weibull(2, 2), jw.Interval(4), jw.Kijima2(0.5)))
    for output in outputs:
        assert f"result {alone.claims:.12f} {alone.claims_variance:.12f}" in output
