"""The sweep command."""

import math
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxwarranty.cli import results
from jaxwarranty.cli.common import (
    figure,
    finish,
    opened,
    print_json,
    print_remarks,
    print_table,
)
from jaxwarranty.cli.flags.sweep import SweepFlags
from jaxwarranty.decisions.sweep.pricing import best_column
from jaxwarranty.decisions.sweep.sweep import (
    FIELDS,
    STATUS_NAMES,
    UPKEEP,
    Progress,
    Sweep,
    flat_columns,
)
from jaxwarranty.decisions.sweep.sweep import sweep as sweep_in_memory
from jaxwarranty.errors import InputError
from jaxwarranty.io.files import check_writable
from jaxwarranty.io.plots.sweep import plot_optima, plot_sweep, plotted_paths
from jaxwarranty.io.study.study import Study
from jaxwarranty.io.study.sweep_axes import sweep_axes
from jaxwarranty.io.sweeps.files import read_sweep
from jaxwarranty.io.sweeps.stream import SweepSummary, add_rows, stream_sweep
from jaxwarranty.model.paths import set_paths
from jaxwarranty.model.system import Insured
from jaxwarranty.runtime.cluster import on_first_process
from jaxwarranty.runtime.termination import Terminated
from jaxwarranty.solvers.monte_carlo.simulate import Simulation, simulate
from jaxwarranty.solvers.result import Result, Status
from jaxwarranty.solvers.solve import default_tolerance, solve

_MOST_PRINTED, _MOST_JSON, _MOST_PLOTTED = 2_000, 250_000, 4_000_000

_PASSED_ON = "gradients", "tolerance", "method", "items", "seed"
_FIGURES = "claims", "cost", *UPKEEP

_ADVICE = {
    "inaccurate": "missed the tolerance (trust them only to their stated errors)",
    "diverges": "may fail without end inside the coverage (set max_claims)",
    "invalid": "have a value out of range",
}
_OTHER_ADVICE = {
    "search": {
        "inaccurate": "missed the tolerance, or may not be the cheapest (run optimize there)"
    },
    "simulation": {"inaccurate": "could not be simulated well enough (run simulate there)"},
}


def sweep(given: SweepFlags) -> None:
    with opened(given.path, given.device, given.precision) as study:
        axes = sweep_axes(study)
        points = math.prod(map(len, axes.values()))
        listed = given.output is None and points <= (_MOST_JSON if given.json else _MOST_PRINTED)
        if not (listed or given.output or given.plot):
            raise InputError(
                f"a sweep of {points:,} points is too large to print; stream it to a file with "
                "--output FILE.csv or FILE.parquet"
            )
        on_first_process(lambda: _check_outputs(axes, given.output, given.plot))
        options = {name: getattr(given, name) for name in _PASSED_ON}
        options["optimize"] = _bounds(study) if given.optimize else None
        with _progress() as report:
            if given.output:
                table = None
                summary = stream_sweep(
                    given.output, study.warranty, axes, progress=report, **options
                )
            else:
                table = sweep_in_memory(study.warranty, axes, progress=report, **options)
                summary = add_rows(SweepSummary(method=table.method), flat_columns(table))
        cheapest = _at_cheapest(study.warranty, summary, axes, given)
    if given.plot and jax.process_index() == 0:
        from jaxwarranty.io.plots.canvas import save_plot

        plot = plot_optima if given.optimize else plot_sweep
        save_plot(given.plot, plot, table or read_sweep(str(given.output)))
    status = Status(max(code for code, name in enumerate(STATUS_NAMES) if summary.counts[name]))
    if given.json:
        keys = {
            "points": points,
            "axes": axes,
            "output": given.output and str(given.output),
        } | vars(summary)
        keys |= _array_keys(table) if table and listed else {}
        keys |= {"components": results.total_keys(cheapest)["components"]} if cheapest else {}
        print_json(keys | results.study_keys(study, None))
    else:
        results.print_model(study)
        if table and listed:
            _print_points(table)
        simulated = summary.method == "simulation"
        title = f"{points:,} points" + f", each of {given.items:,} simulated items" * simulated
        _print_summary(summary, list(axes), title + f" in {given.output}" * bool(given.output))
        if cheapest:
            results.print_components(cheapest, "standard error" if simulated else "numerical error")
        print_remarks(study.notes, study.warnings)
    advice = _ADVICE | _OTHER_ADVICE.get("search" if given.optimize else summary.method, {})
    faults = [f"{n:,} {advice[x]}" for x, n in summary.counts.items() if n and x in advice]
    finish(status, f"Of {points:,} points, {'; '.join(faults)}. The others stand.")


def _bounds(study: Study) -> dict[str, Any]:
    if study.tables.get("goal"):
        raise InputError(
            "sweep --optimize finds the least cost, and takes no [goal]; remove that table, or run "
            "optimize at each point"
        )
    return study.bounds


def _best_in(row: Mapping[str, float]) -> dict[str, float]:
    return {name: x for name, x in row.items() if name.startswith(best_column(""))}


def _at_cheapest(
    model: Insured, summary: SweepSummary, axes: Mapping[str, Any], given: SweepFlags
) -> Result | Simulation | None:
    """A system solved at the cheapest point, for its components' shares."""
    if "" in model.components or not summary.cheapest:
        return None
    values = {path: summary.cheapest[path] for path in axes}
    values |= {
        name.removeprefix(best_column("")): x for name, x in _best_in(summary.cheapest).items()
    }
    there = set_paths(model, values)
    if summary.method == "simulation":
        return simulate(there, items=given.items, seed=given.seed)
    return solve(there, tolerance=given.tolerance or default_tolerance())


def _check_outputs(axes: Mapping[str, Any], output: Path | None, plot: Path | None) -> None:
    check_writable(output, plot)
    if plot:
        plotted_paths(axes)
        if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"--plot must end in .png, .svg or .pdf, not '{plot}'")
        if (points := math.prod(map(len, axes.values()))) > _MOST_PLOTTED:
            raise InputError(
                f"a plot shows at most {_MOST_PLOTTED:,} points, not {points:,}; use fewer values, "
                "or leave out --plot and stream them with --output"
            )


@contextmanager
def _progress() -> Iterator[Progress]:
    """A bar on a terminal; in a log, a line at the start, the end and every ten seconds."""
    from rich import progress
    from rich.console import Console

    watched = sys.stderr.isatty() and jax.process_index() == 0
    columns = *progress.Progress.get_default_columns(), progress.MofNCompleteColumn()
    bar = progress.Progress(*columns, console=Console(stderr=True), transient=True)
    task, last = bar.add_task("Solving", total=None), -math.inf

    def report(done: int, total: int) -> None:
        nonlocal last
        first = last == -math.inf
        if first:
            bar.reset(task, total=total, completed=done)
        bar.update(task, completed=done)
        due = not watched and (done == total or time.monotonic() > last + 10)
        if (due or (first and done)) and jax.process_index() == 0:
            start = "Resuming with" if first and done else "Sweeping:"
            print(f"{start} {done:,} of {total:,} solutions", file=sys.stderr, flush=True)
        if due or first:
            last = time.monotonic()

    if watched:
        bar.start()
    try:
        yield report
    except Terminated as stop:
        if jax.process_index() == 0:
            print(stop.message, file=sys.stderr)
        raise
    finally:
        if watched:
            bar.stop()


def _array_keys(table: Sweep) -> dict[str, Any]:
    by_path = "best", "claims_gradient", "cost_gradient"
    keys = {name: getattr(table, name) for name in (*FIELDS, *by_path)}
    keys |= {name: getattr(table, name) for name in UPKEEP if getattr(table, name) is not None}
    return keys | {"status": np.array(STATUS_NAMES)[table.status]}


def _print_points(table: Sweep) -> None:
    """Two narrow tables, since a terminal would fold the numbers of a wide one."""

    def cells(values: np.ndarray, digits: int = 6) -> list[str]:
        return [figure(x, digits) for x in values.ravel()]

    columns = flat_columns(table)
    where = {path: cells(columns[path]) for path in table.axes}
    with np.errstate(all="ignore"):
        errors = np.fmax(table.claims_error / table.claims, table.cost_error / abs(table.cost))
    totals = where | {f"best\n{path}": cells(x, 3) for path, x in table.best.items()}
    totals |= {name: cells(columns[name]) for name in _FIGURES if name in columns}
    totals["relative\n" + "standard " * (table.method == "simulation") + "error"] = cells(errors, 1)
    totals["status"] = [STATUS_NAMES[code] for code in columns["status"]]
    print_table("Sweep", list(totals), zip(*totals.values(), strict=True))
    if table.cost_gradient:
        slopes = where | {f"along\n{path}": cells(x) for path, x in table.cost_gradient.items()}
        print_table("Gradient of the cost", list(slopes), zip(*slopes.values(), strict=True))


def _print_summary(summary: SweepSummary, paths: list[str], title: str) -> None:
    print_table(title, ("", ""), [(name, f"{n:,}") for name, n in summary.counts.items() if n])
    if best := summary.cheapest:
        names = *paths, *_best_in(best), *_FIGURES
        rows = [(name, figure(best[name], 6)) for name in names if name in best]
        print_table("The cheapest converged point", ("", ""), rows)
