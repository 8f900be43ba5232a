"""Time and peak memory of large sweeps, each size in a process of its own (Linux or macOS).

    python benchmarks/sweeps.py                 # a million one-axis points, 100,000 on two axes
    python benchmarks/sweeps.py --scale 0.01    # a quick look
    python benchmarks/sweeps.py --stream csv    # through a file

Time is linear if the microseconds a point stay level as the points grow. They are counted from
the first finished batch on, which leaves out compiling and the choice of a grid.
"""

import argparse
import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FULL_SIZE = {"one-axis": 1_000_000, "two-axis": 100_000}


def job(name, points):
    import numpy as np

    import jaxwarranty as jw

    side = max(round(math.sqrt(points)), 2)
    if name == "one-axis":
        warranty = jw.Warranty(jw.Weibull(1.16, 2), jw.Interval(3), jw.Replace())
        other = {"lifetime.shape": np.linspace(1, 3, side)}
    else:
        lifetime = jw.Joint(jw.Weibull(2, 1.5), jw.Weibull(3, 2), jw.LuBhattacharyya(0.5))
        warranty = jw.Warranty(lifetime, jw.Rectangle(5, 10), jw.Replace())
        other = {"coverage.usage": np.linspace(1, 10, side)}
    return warranty, {"coverage.age": np.linspace(1, 5, side)} | other


def measure(name, points, stream):
    import jax

    from jaxwarranty.decisions.sweep.sweep import sweep
    from jaxwarranty.io.sweeps.stream import stream_sweep

    jax.config.update("jax_enable_x64", True)
    warranty, axes = job(name, points)
    marks = []

    def progress(done, total):
        marks.append((done, time.perf_counter()))

    if stream:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"sweep.{stream}")
            converged = stream_sweep(path, warranty, axes, progress=progress).counts["converged"]
    else:
        converged = int((sweep(warranty, axes, progress=progress).status == 0).sum())
    end, points = time.perf_counter(), marks[-1][0]
    later = points - marks[1][0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "points": points,
        "converged": converged / points,
        "seconds": end - marks[0][1],
        "each": (end - marks[1][1]) / later if later else math.nan,
        "peak": peak * (1 if sys.platform == "darwin" else 1024),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="share of the full sizes")
    parser.add_argument("--job", choices=FULL_SIZE, help="only this one")
    parser.add_argument("--stream", choices=["csv", "parquet"], help="write a file")
    parser.add_argument("--points", type=int, help="one size, in this process; prints JSON")
    options = parser.parse_args()
    if options.points:
        print(json.dumps(measure(options.job or "one-axis", options.points, options.stream)))
        return
    print("| renewal sweep | points | converged | seconds | µs a point | peak GB |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for name in [options.job] if options.job else FULL_SIZE:
        for share in (0.25, 1):
            points = max(round(share * options.scale * FULL_SIZE[name]), 4)
            command = [sys.executable, __file__, "--job", name, "--points", str(points)]
            command += ["--stream", options.stream] if options.stream else []
            row = json.loads(subprocess.check_output(command))
            print(
                f"| {name} | {row['points']:,} | {row['converged']:.2%} | {row['seconds']:.1f} "
                f"| {1e6 * row['each']:.0f} | {row['peak'] / 1e9:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
