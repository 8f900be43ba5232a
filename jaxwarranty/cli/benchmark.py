"""The benchmark command."""

import json as json_text
import os
import platform
import re
import statistics
import sys
import time
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxwarranty.cli.common import (
    figure,
    finish,
    print_json,
    print_remarks,
    print_table,
    set_up,
)
from jaxwarranty.cli.flags.benchmark import BenchmarkFlags
from jaxwarranty.cli.workloads import COMPARABLE_VERSIONS, VERSION, WORKLOADS, Workload
from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.io.files import check_writable, note_input, write_whole
from jaxwarranty.runtime.compile_cache import compiling_afresh
from jaxwarranty.solvers.result import Status

FORMAT = 1
_TIMES = "compile_seconds", "run_seconds"

# Three runs are the fewest whose median sheds an outlier; quick ones go on for half a second.
_FEWEST_WARM_RUNS, _MOST_WARM_RUNS, _ENOUGH_SECONDS = 3, 200, 0.5
# Batches grow by this factor: to the standard size, and on while they are so quick that the device
# may still be idle.
_GROWTH, _IDLE_SECONDS, _LARGEST_BATCH = 8, 0.1, 2**21
_ALLOWED_IN_32_BIT = 1e-3  # the default tolerance in that precision
_ABSURD = 1e12  # seconds, or points a second: a saved figure beyond it means a damaged file


def benchmark(given: BenchmarkFlags) -> None:
    names = list(dict.fromkeys(given.workload or WORKLOADS))
    if unknown := [name for name in names if name not in WORKLOADS]:
        raise InputError(
            f"there is no workload '{unknown[0]}'; {suggestion(unknown[0], WORKLOADS)}"
        )
    earlier = None if given.compare is None else _read_run(given.compare, names)
    check_writable(given.output)
    set_up(given.device, given.precision)
    found: dict[str, Any] = {}
    with compiling_afresh():
        for name in names:
            print(f"Timing {name}", file=sys.stderr, flush=True)
            if found:
                jax.clear_caches()  # or one workload would compile for the next
            found[name] = _measure(WORKLOADS[name], given.precision)
    wrong = [name for name in names if not found[name]["correct"]]
    run = {"format": FORMAT, "workloads_version": VERSION, "precision": given.precision}
    report = run | _machine() | {"correct": not wrong, "workloads": found}
    if given.output:
        write_whole(given.output, json_text.dumps(report, indent=2, allow_nan=False) + "\n")
    comparison = {} if earlier is None else _compared(report, earlier)
    if given.json:
        print_json(report | comparison)
    else:
        _print_run(report | comparison)
    finish(
        Status.INACCURATE if wrong else Status.CONVERGED,
        f"Wrong answers from {', '.join(wrong)}; trust neither these times nor this set-up.",
    )


def _measure(workload: Workload, precision: int) -> dict[str, Any]:
    """A batch is timed at its standard size first, and then at others for its throughput."""
    if workload.batch is None:
        return {"description": workload.description} | _timed(workload, precision)
    by_size = {workload.batch: _timed(workload, precision, workload.batch)}
    size = 1
    while size < workload.batch:
        by_size[size] = _timed(workload, precision, size)
        size *= _GROWTH
    while by_size[size]["run_seconds"] < _IDLE_SECONDS and size < _LARGEST_BATCH:
        size *= _GROWTH
        by_size[size] = _timed(workload, precision, size)
    throughput = [
        {"batch": size, "points_a_second": size / timed["run_seconds"]} | timed
        for size, timed in sorted(by_size.items())
    ]
    standard = by_size[workload.batch]
    checked = next((timed for timed in by_size.values() if not timed["correct"]), standard)
    verdict = {key: checked[key] for key in ("error", "allowed_error", "correct")}
    return {"description": workload.description} | standard | verdict | {"throughput": throughput}


def _timed(workload: Workload, precision: int, *size: int) -> dict[str, Any]:
    """The median of the warm runs; compiling is what the first run took beyond that."""
    run, times = workload.prepare(*size), list[float]()
    while len(times) <= _FEWEST_WARM_RUNS or (
        sum(times[1:]) < _ENOUGH_SECONDS and len(times) <= _MOST_WARM_RUNS
    ):
        start = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - start)
    warm = statistics.median(times[1:])
    errors = np.atleast_1d(abs(np.asarray(answer, float) / workload.reference(*size) - 1))
    floor = _ALLOWED_IN_32_BIT if precision == 32 else 0.0
    allowed = np.broadcast_to(np.maximum(workload.allowed, floor), errors.shape)
    worst = np.unravel_index(np.argmax(errors / allowed), errors.shape)  # a NaN comes first
    return {
        "compile_seconds": max(times[0] - warm, 0.0),
        "run_seconds": warm,
        "runs": len(times) - 1,
        "error": float(errors[worst]) if np.isfinite(errors[worst]) else None,
        "allowed_error": float(allowed[worst]),
        "correct": bool(errors[worst] <= allowed[worst]),
    }


def _machine() -> dict[str, Any]:
    """Nothing here names the host or its user, so a saved run can be shared."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError):
        if named := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            processor = named[1]
    affinity = getattr(os, "sched_getaffinity", None)
    hardware = {
        "backend": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "processor": processor,
        "cores": len(affinity(0)) if affinity else os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
    }
    versions = {name: version(name) for name in ("jaxwarranty", "jax", "jaxlib", "numpy")}
    return {"hardware": hardware, "versions": versions | {"python": platform.python_version()}}


def _read_run(path: Path, names: list[str]) -> dict[str, Any]:
    note_input(path)
    try:
        run = json_text.loads(path.read_bytes())
        versions = run["format"], run["workloads_version"]
        comparable = versions[0] == FORMAT and versions[1] in COMPARABLE_VERSIONS
        usable = not comparable or all(
            type(number) in (int, float) and 0 <= number < _ABSURD
            for entry in run["workloads"].values()
            for number in (*(entry[key] for key in _TIMES), _peak(entry))
        )
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        usable = False
    if not usable:
        raise InputError(f"{path} is not a saved benchmark; make one with benchmark --output")
    if not comparable:
        raise InputError(
            f"{path} has format {versions[0]} and workloads version {versions[1]}, not {FORMAT} "
            f"and {VERSION}, so its times do not compare; run it again with this version"
        )
    if not set(names) & set(run["workloads"]):
        raise InputError(f"{path} timed none of these workloads; choose others with --workload")
    return dict(run)


def _peak(entry: dict[str, Any]) -> float:
    """The most points a second at any size; 0 for what was not timed against its size."""
    return max((size["points_a_second"] for size in entry.get("throughput", ())), default=0.0)


def _compared(report: dict[str, Any], earlier: dict[str, Any]) -> dict[str, Any]:
    """A speed-up is the earlier time over this one."""
    shared = [name for name in report["workloads"] if name in earlier["workloads"]]
    speedups = {
        name: {
            key.replace("seconds", "speedup"): earlier["workloads"][name][key] / seconds
            for key in _TIMES
            if (seconds := report["workloads"][name][key])
        }
        for name in shared
    }
    for name in shared:
        if (before := _peak(earlier["workloads"][name])) and (
            now := _peak(report["workloads"][name])
        ):
            speedups[name]["throughput_speedup"] = now / before
    notes = [
        f"the earlier run had other {key}: {earlier.get(key)}"
        for key in ("hardware", "precision", "versions")
        if earlier.get(key) != report[key]
    ]
    notes += [
        f"the earlier run's answer to {name} was wrong"
        for name in shared
        if earlier["workloads"][name].get("correct") is not True
    ]
    if alone := [name for name in report["workloads"] if name not in shared]:
        notes.append(f"the earlier run did not time {', '.join(alone)}")
    return {"comparison": speedups, "notes": notes}


def _print_run(report: dict[str, Any]) -> None:
    facts = report["hardware"] | {"precision": report["precision"]} | report["versions"]
    print_table("Machine", ("", ""), [(name, str(fact)) for name, fact in facts.items()])
    header = ["", "compile, s", "run, ms", "relative error", "allowed", "answer"]
    rows = {
        name: [
            figure(entry["compile_seconds"], 3),
            figure(1000 * entry["run_seconds"], 3),
            figure(np.nan if entry["error"] is None else entry["error"], 2),
            figure(entry["allowed_error"], 2),
            "right" if entry["correct"] else "WRONG",
        ]
        for name, entry in report["workloads"].items()
    }
    if "comparison" in report:
        header += ["compile speed-up", "run speed-up"]
        for name, row in rows.items():
            ratios = report["comparison"].get(name, {})
            row += [figure(ratios.get(f"{x}_speedup", np.nan), 3) for x in ("compile", "run")]
    print_table(f"Workloads, version {VERSION}", header, [[k, *row] for k, row in rows.items()])
    _print_throughput(report)
    print_remarks(report.get("notes", ()))


def _print_throughput(report: dict[str, Any]) -> None:
    columns = {
        name: {size["batch"]: size["points_a_second"] for size in entry["throughput"]}
        for name, entry in report["workloads"].items()
        if "throughput" in entry
    }
    rows = [
        [f"{size:,}", *(figure(column.get(size, np.nan), 3) for column in columns.values())]
        for size in sorted({size for column in columns.values() for size in column})
    ]
    if rows and "comparison" in report:
        ratios = (report["comparison"].get(name, {}) for name in columns)
        rows.append(
            ["peak speed-up", *(figure(x.get("throughput_speedup", np.nan), 3) for x in ratios)]
        )
    if rows:
        print_table("Points a second", ["batch", *columns], rows)
