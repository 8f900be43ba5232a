"""Many optima at once, against a loop of an earlier release's `optimize` (Linux).

    python benchmarks/optima.py RELEASE                # every job; about ten minutes
    python benchmarks/optima.py RELEASE --job one-axis

Each figure is from a process of its own, warm, in CPU seconds. The loop is timed on every tenth
point, and its refined costs are the reference for the errors there. The job "simulated" holds an
optimum by simulation against the grid's, for the intensity reduction that equals Kijima II.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

HERE = Path(__file__).parents[1]
DEGREE = {"repair.degree": (0, 1)}
EVERY = 10
SEEDS = 20

JOBS = {
    "one-axis": (12, np.linspace(100, 600, 40), np.linspace(1.5, 3, 25)),
    "two-axis": (9, np.linspace(50, 200, 10), np.linspace(1.2, 2, 10)),
}
"""The grid under `vmap`, the prices of a degree, and the shapes of the life."""


def warranty(job, price, shape):
    import jaxwarranty as jw

    if job == "one-axis":
        life, cover, degree = jw.Weibull(2, shape), jw.Interval(5), 0.5
    else:
        life = jw.Joint(jw.Weibull(2, shape), jw.Weibull(1.75, 1.5), jw.GumbelBarnett(0.7))
        cover, degree = jw.Rectangle(5, 6), (0.5, 0.5)
    return jw.Warranty(life, cover, jw.Kijima2(degree), jw.LinearCost(100, price))


def warm(function):
    function()
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def measure(job, way):
    import jaxwarranty as jw

    grid, prices, shapes = JOBS[job]
    points = np.stack(np.meshgrid(prices, shapes, indexing="ij"), axis=-1).reshape(-1, 2)
    # A stride that is prime to the number of shapes visits them all.
    sample = np.arange(len(points) // EVERY) * (EVERY + 1) % len(points)

    def one(point, **options):
        return jw.optimize(warranty(job, *point), DEGREE, **options).cost

    if way == "loop":
        seconds, costs = warm(lambda: [float(one(x)) for x in points[sample].tolist()])
        return {"seconds": seconds * EVERY, "costs": costs}
    if way == "vmap":
        batch = jax.jit(jax.vmap(lambda point: one(point, grid=grid)))
        seconds, costs = warm(lambda: np.asarray(batch(points)))
    else:
        shape = "lifetime.shape" if job == "one-axis" else "lifetime.age.shape"
        axes = {"cost.per_degree": prices, shape: shapes}
        model = warranty(job, 100.0, 2.0)
        seconds, costs = warm(lambda: jw.sweep(model, axes, optimize=DEGREE, tolerance=1e-3).cost)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {"seconds": seconds, "costs": costs.ravel()[sample].tolist(), "memory": memory}


def simulated():
    import jaxwarranty as jw

    def model(repair, price):
        return jw.Warranty(jw.Weibull(2, 2), jw.Interval(5), repair, jw.LinearCost(100, price))

    jw.optimize(model(jw.IntensityReduction(0.5), 170.0), DEGREE)
    rows = []
    for seed, price in enumerate(np.linspace(130, 210, SEEDS).tolist()):
        wall, cpu = time.perf_counter(), time.process_time()
        best = jw.optimize(model(jw.IntensityReduction(0.5), price), DEGREE, seed=seed)
        times = time.perf_counter() - wall, time.process_time() - cpu
        true = jw.solve(model(jw.Kijima2(best.best["repair.degree"]), price), tolerance=1e-4).cost
        least = jw.optimize(model(jw.Kijima2(0.5), price), DEGREE).cost
        rows.append((*times, 100 * (true / least - 1), 100 * abs(best.cost / least - 1)))
    print(f"\n| {SEEDS} simulated optima | median | worst |\n| --- | --: | --: |")
    names = "seconds", "CPU seconds", "true cost above the least, %", "stated cost off by, %"
    for name, column in zip(names, np.array(rows).T, strict=True):
        print(f"| {name} | {np.median(column):.3f} | {column.max():.3f} |")


def in_a_process(checkout, job, way):
    environment = {k: x for k, x in os.environ.items() if not k.startswith(("JAX", "XLA"))}
    command = [sys.executable, __file__, str(checkout), "--job", job, "--way", way]
    output = subprocess.check_output(command, env=environment | {"PYTHONPATH": str(checkout)})
    return json.loads(output)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("release", type=Path, help="a checkout of the release")
    parser.add_argument("--job", choices=[*JOBS, "simulated"], action="append")
    parser.add_argument("--way", choices=["loop", "vmap", "sweep"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.way:
        print(json.dumps(measure(options.job[0], options.way)))
        return
    jobs = options.job or [*JOBS, "simulated"]
    print("| job | by | CPU seconds | against the loop | worst error in cost | peak memory, GB |")
    print("| --- | --- | --: | --: | --: | --: |")
    for job in (job for job in jobs if job in JOBS):
        loop = in_a_process(options.release, job, "loop")
        print(f"| {job} | the release's loop | {loop['seconds']:.1f} | | | |", flush=True)
        for way in ("vmap", "sweep"):
            ours = in_a_process(HERE, job, way)
            error = abs(np.divide(ours["costs"], loop["costs"]) - 1).max()
            figures = f"{ours['seconds']:.1f} | {loop['seconds'] / ours['seconds']:.0f}×"
            print(f"| {job} | {way} | {figures} | {error:.0e} | {ours['memory']:.2f} |", flush=True)
    if "simulated" in jobs:
        simulated()


if __name__ == "__main__":
    main()
