"""A sweep of any size, written to a file, and resumed after an interruption."""

import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxwarranty.decisions.sweep.plan import SweepPlan, plan_sweep
from jaxwarranty.decisions.sweep.pricing import pieces, price_points
from jaxwarranty.decisions.sweep.solver import Solver, solver_for
from jaxwarranty.decisions.sweep.sweep import STATUS_NAMES, Progress
from jaxwarranty.errors import InputError
from jaxwarranty.io.files import check_writable
from jaxwarranty.io.sweeps.files import is_parquet, write_pieces
from jaxwarranty.io.sweeps.journal import Journal, writing
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.runtime.cluster import on_first_process
from jaxwarranty.runtime.termination import Terminated, deferred_termination
from jaxwarranty.solvers.result import Grid, Status

_HARMLESS = 0.01
"""Saved solutions that differ from new ones by less than this share of the tolerance, or of a
simulation's standard error, stand."""


@dataclass
class SweepSummary:
    """What `stream_sweep` returns.

    Attributes:
        counts: how many points have each status, as in {"converged": 120, "inaccurate": 1, …}.
        cheapest: the row of the cheapest converged point, if there is one.
        method: "grid" or "simulation".
    """

    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(STATUS_NAMES, 0))
    cheapest: dict[str, float] | None = None
    method: str = "grid"


def add_rows(summary: SweepSummary, columns: Mapping[str, np.ndarray]) -> SweepSummary:
    for code, name in enumerate(STATUS_NAMES):
        summary.counts[name] += int(np.sum(columns["status"] == code))
    costs = np.where(columns["status"] == Status.CONVERGED, columns["cost"], np.inf)
    if costs[best := costs.argmin()] < (summary.cheapest or {}).get("cost", np.inf):
        summary.cheapest = {name: float(x[best]) for name, x in columns.items() if name != "status"}
    return summary


def stream_sweep(
    path: str | os.PathLike[str],
    warranty: Insured,
    axes: Mapping[str, Any],
    *,
    gradients: bool | Iterable[str] = False,
    tolerance: float | None = None,
    grid: Grid | int | None = None,
    progress: Progress | None = None,
    optimize: Mapping[str, Any] | None = None,
    method: str | None = None,
    items: int = 100_000,
    seed: int = 0,
) -> SweepSummary:
    """`sweep` into a .csv or .parquet file, in memory that does not grow with the points.

    Solutions are saved to `path` + ".partial" as they come, and the same call resumes from
    there. The file itself appears whole, at the end. On a cluster, process 0 alone writes.
    SIGTERM, to any process, makes all save their batch and exit with status 143.

    For example: `jw.stream_sweep("ages.csv", warranty, {"coverage.age": [1, 2, 3]}).counts`.
    """
    parquet, target = is_parquet(path), Path(os.path.realpath(path))
    plan = plan_sweep(warranty, axes, gradients, tolerance, grid, optimize, method, items, seed)
    for name, values in plan.axes.items():
        if len(np.unique(values)) < len(values):
            raise InputError(f"'{name}' repeats a value, which would double rows; list each once")
    solver, report = solver_for(plan), progress or (lambda done, total: None)
    journal = Journal(Path(f"{target}.partial"), plan.fingerprint, plan.record)

    def begin() -> tuple[int, list[int], list[list[float]]]:
        check_writable(path, journal.path, _draft(journal))
        _check_space(plan, journal, parquet)
        journal.open()
        if not journal.done:
            return 0, [], []
        sample = np.unique(np.linspace(0, journal.done - 1, 8).astype(int))
        return journal.done, sample.tolist(), journal.records()[sample]["values"].tolist()

    with closing(journal):
        done, sample, stored = on_first_process(begin)
        report(done, plan.solutions)
        if done and not _reproduces(solver, sample, stored):
            raise journal.refusal("holds results that this model or version does not reproduce")
        with closing(solver.blocks(done)) as blocks, deferred_termination() as must_end:
            for block in blocks:
                done, ending = done + len(block), must_end()
                if jax.process_index() == 0:
                    journal.append(block, last=ending or done == plan.solutions)
                report(done, plan.solutions)
                if ending:
                    raise Terminated(
                        f"Stopped with {done:,} of {plan.solutions:,} solutions saved; repeat the "
                        "sweep to resume."
                    )
        summary = on_first_process(lambda: vars(_publish(plan, journal, target, parquet)))
    return SweepSummary(**summary)


def _check_space(plan: SweepPlan, journal: Journal, parquet: bool) -> None:
    columns = len(plan.axes) + plan.columns
    needed = (
        plan.points * columns * (8 if parquet else 20) + plan.solutions * journal.record.itemsize
    )
    free = shutil.disk_usage(journal.path.parent).free
    free += sum(x.stat().st_size for x in (journal.path, _draft(journal)) if x.exists())
    if needed > free:
        raise InputError(
            f"a sweep of {plan.points:,} points needs up to {needed / 1e9:,.1f} GB of disk but "
            f"{journal.path.parent} has {free / 1e9:,.1f} GB free; use fewer values"
            f"{'' if parquet else ', a .parquet file'} or another disk"
        )


def _reproduces(solver: Solver, sample: list[int], stored: list[list[float]]) -> bool:
    """Catches what no fingerprint can: an edit to a user's function, or to the solver.

    Another version may differ by its errors and by this one's, but never beyond the tolerance.
    """
    rounding = 1e-9 if as_float(0).dtype.itemsize == 8 else 1e-4
    again = solver.solve(np.array(sample))
    if solver.plan.sampling:
        slack = _HARMLESS * again["errors"]
    else:
        allowed = solver.plan.tolerance * abs(again["values"])
        slack = np.clip(2 * again["errors"], _HARMLESS * allowed, allowed)
    # An optimum's cost is flat, so its claims may differ by far more between two devices.
    kept = slice(1 if solver.plan.bounds else 0, None)
    values, slack = again["values"][:, kept], np.nan_to_num(slack[:, kept])
    return np.allclose(values, np.array(stored)[:, kept], rounding, slack, equal_nan=True)


def _draft(journal: Journal) -> Path:
    """Always the same name, so that a resumed run replaces what a killed one left."""
    return Path(f"{journal.path}.draft")


def _publish(plan: SweepPlan, journal: Journal, target: Path, parquet: bool) -> SweepSummary:
    summary, draft = SweepSummary(method=plan.method), _draft(journal)

    def rows() -> Iterator[dict[str, np.ndarray]]:
        for index in pieces(plan):
            positions = plan.positions(index, plan.axes)
            columns = {path: plan.axes[path][at] for path, at in positions.items()}
            columns |= price_points(plan, index, journal.records())
            add_rows(summary, columns)
            yield columns

    with writing(target):
        try:
            write_pieces(draft, parquet, rows(), plan)
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
        journal.close()
        journal.path.unlink(missing_ok=True)
    return summary
