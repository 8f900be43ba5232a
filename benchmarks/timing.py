"""Shared by the benchmarks: the standard jobs, and how they are timed."""

import platform
import time
from collections.abc import Callable
from contextlib import suppress
from statistics import median
from typing import Any, NamedTuple

import jax

import jaxwarranty as jw
from jaxwarranty.solvers.grid.evaluate import evaluate

COST = jw.LinearCost(100, 100)
BAIK = jw.Joint(jw.Weibull(2, 1.5), jw.Weibull(3, 2), jw.LuBhattacharyya(0.5))
THESIS = jw.Joint(jw.Weibull(2, 1.4), jw.Weibull(1.75, 1.5), jw.GumbelBarnett(0.7))


class Job(NamedTuple):
    warranty: jw.Warranty
    tolerance: float
    finest: int
    """The grid whose answer serves as the truth."""

    def truth(self) -> float:
        return float(evaluate(self.warranty, jw.Grid(self.finest)).totals[0])

    def smallest_grid(self) -> int:
        """The fewest nodes from which on the true error is within the tolerance.

        A peer's step count is chosen in the same way: by its true error.
        """
        truth, good = self.truth(), []
        for nodes in range(5, self.finest):
            error = abs(evaluate(self.warranty, jw.Grid(nodes)).totals[0] / truth - 1)
            good = [*good, nodes] if error <= self.tolerance else []
            if len(good) == 3:
                break
        return good[0]


JOBS = {
    "one-axis renewal": Job(jw.Warranty(jw.Weibull(1.16, 2), jw.Interval(3), cost=COST), 1e-6, 55),
    "one-axis Kijima II": Job(
        jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5), COST), 1e-4, 55
    ),
    "two-axis renewal": Job(jw.Warranty(BAIK, jw.Rectangle(5, 10), cost=COST), 1e-6, 49),
    "two-axis Kijima II": Job(
        jw.Warranty(THESIS, jw.Rectangle(5, 6), jw.Kijima2((0.5, 0.5)), COST), 1e-4, 21
    ),
}


def seconds(call: Callable[[], Any], budget: float = 1.0) -> float:
    """The median of warm runs: at least three, and as many as fit in `budget` seconds."""
    jax.block_until_ready(call())
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return median(times)


def in_turn(*calls: Callable[[], Any]) -> list[float]:
    """`seconds` for each call, in alternating bursts, so that a busy spell slows them alike."""
    rounds = [[seconds(call, 0.2) for call in calls] for _ in range(5)]
    return [median(times) for times in zip(*rounds, strict=True)]


def working_memory(compiled: Any) -> int:
    """The bytes that XLA sets aside for one run."""
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes


def duration(time: float) -> str:
    unit, size = ("s", 1) if time >= 1 else ("ms", 1e-3) if time >= 1e-4 else ("µs", 1e-6)
    return f"{time / size:.3g} {unit}"


def machine() -> str:
    name = platform.processor()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        name = next((line.split(":")[1].strip() for line in lines if "model name" in line), name)
    return f"{name}, JAX {jax.__version__} on {jax.default_backend()}, 64-bit"
