"""`analyze`, the naive rate and the chain ladder, against the known futures of simulated fleets.

    python benchmarks/fleets_analyzed.py changing|varied|textbook FIRST_SEED FLEETS [--since]
    python benchmarks/fleets_analyzed.py lots FIRST_SEED FLEETS
    python benchmarks/fleets_analyzed.py time FIRST_SEED FLEETS [RELEASE_CHECKOUT]

The first takes `analyze`'s own path as far as the figures, and so leaves out its advice on repairs.
With --since it also rolls each fleet forward over the last quarter. `lots` measures how soon a bad
lot is alerted. `time` gives the CPU seconds of the whole of `analyze`, warm, beside a release's.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from fleets import EXPORT, simulate

import jaxwarranty as jw

METHODS = "analyze", "last year's rate", "chain ladder"
QUIET = {"late", "plant", "lemons"}
"""A fleet with no other traits has nothing that changes."""


def drawn(kind, seed, changes=True):
    if kind == "changing":
        export = simulate(seed, 24_000, changes=changes)
    else:
        export = simulate(seed, 30_000, kind == "textbook")
    reading = {"sales": export.sales, "export_date": str(EXPORT), "age_unit": "years"}
    return export, jw.read_claims(export.claims, **reading), jw.Rectangle(*export.limits)


def measure(kind, seed, since):
    from jaxwarranty.decisions.analyze import backtest, close, production
    from jaxwarranty.decisions.analyze.excess import alerts_of
    from jaxwarranty.decisions.analyze.findings import changes_of
    from jaxwarranty.decisions.analyze.outlook import outlook_of
    from jaxwarranty.decisions.analyze.terms import Options, horizon_of, terms_of

    export, claims, coverage = drawn(kind, seed)
    terms = terms_of(claims, Options(coverage))
    past, raw = backtest.Past(terms, 0, None), outlook_of(terms, horizon_of(terms, None, None), 0)
    drifts = past.drifts(raw)
    outlook = drifts.leaned(raw)
    slots = outlook.slots()
    ends = np.quantile(drifts.futures(outlook, slots, total=True).cost, [0.025, 0.975])
    rivals = backtest.naive(outlook)[1], backtest.chain_ladder(terms.ledger)[1]
    accrual = production.accrual_of(outlook, production.production_of(raw, outlook), drifts, 0.95)
    moved = np.nan
    if since:
        total = close.roll_forward(past, outlook, close.opening_terms(past, since, None)).total
        moved = total.change_in_estimate / total.opening
    costs = np.r_[outlook.expected(slots)[1].sum(), rivals, ends] / export.still_to_pay
    found = bool(changes_of(outlook)), bool(alerts_of(outlook))
    print(f"fleet {seed}: {costs.round(3)} {found} {moved:+.3f}", export.traits, flush=True)
    return (
        *costs,
        accrual.cost / export.accrual,
        moved,
        *found,
        set(export.traits) <= QUIET,
        export.even,
        len(export.claims),
    )


def accuracy(kind, seeds, since):
    rows = np.array([measure(kind, seed, since) for seed in seeds])
    *costs, low, high, accrual, moved, changed, alerted, quiet, even, known = rows.T
    print(f"\n{len(seeds)} {kind} fleets: median error, largest, over 25%")
    for name, cost in zip(METHODS, costs, strict=True):
        error = abs(cost - 1)
        print(f"{name:18} {np.median(error):6.1%} {error.max():6.1%} {(error > 0.25).sum():>4}")
    half = np.median((high - low) / (2 * costs[0]))
    print(f"Intervals that held: {((low <= 1) & (high >= 1)).sum()}; median half-width {half:.1%}")
    if kind == "changing":
        error = abs(costs[0] - 1)[known >= 3000]
        print(f"From 3,000 claims: {np.median(error):.1%}, {(error > 0.25).sum()} of {error.size}")
        print(f"Median error of the accrual: {np.median(abs(accrual - 1)):.1%}")
        return
    print(
        f"Fleets where nothing changes, with a change: {changed @ quiet:.0f} of {quiet.sum():.0f}"
    )
    print(f"Even fleets with an alert: {alerted @ even:.0f} of {even.sum():.0f}")
    if since:
        moved = moved[quiet > 0]
        print(
            f"Their change in estimate: mean {moved.mean():+.1%}, "
            f"median size {np.median(abs(moved)):.1%}"
        )


def lots(seeds):
    """The months from a bad lot's first sale to the first month's end with an alert on it."""
    from jaxwarranty.decisions.analyze.excess import alerts_of
    from jaxwarranty.decisions.analyze.outlook import outlook_of
    from jaxwarranty.decisions.analyze.terms import Options, horizon_of, terms_of

    waits = []
    for seed in seeds:
        export, claims, coverage = drawn("changing", seed, ["bad lot"])
        if "bad months" in export.traits:
            continue
        first, wait = np.datetime64(export.bad_months[0]), np.inf
        for months in (2, 4, 6, 9, 12, 15, 18, 24):
            if (day := (first + np.timedelta64(months + 1, "M")).astype("M8[D]")) > EXPORT:
                break
            terms = terms_of(claims, Options(coverage), day)
            alerts = alerts_of(outlook_of(terms, horizon_of(terms, None, None), 0))
            if any(month in alert.level for alert in alerts for month in export.bad_months):
                wait = months
                break
        waits.append(wait)
        print(
            f"fleet {seed}: {wait} months, of {(EXPORT.astype('M8[M]') - first).astype(int)} seen",
            flush=True,
        )
    found = [wait for wait in waits if wait < np.inf]
    print(f"Found: {len(found)} of {len(waits)}, after a median {np.median(found)} months")


def seconds(seed):
    """Of a second run, in which nothing compiles."""
    _, claims, coverage = drawn("changing", seed)
    jw.keep_compiled_code()
    for _ in range(2):
        start = time.process_time()
        jw.analyze(claims, coverage)
    return time.process_time() - start


def timing(seeds, release):
    folders = [Path(jw.__file__).parents[1], *[release] * bool(release)]
    rows = []
    for seed in seeds:
        script = f"import fleets_analyzed; print(fleets_analyzed.seconds({seed}))"
        runs = [
            subprocess.check_output(
                [sys.executable, "-c", script],
                cwd=Path(__file__).parent,
                env=os.environ | {"PYTHONPATH": str(folder)},
            )
            for folder in folders
        ]
        rows.append([float(run) for run in runs])
        print(f"fleet {seed}: CPU seconds {np.round(rows[-1], 1)}", flush=True)
    times = np.array(rows)
    print(
        f"Median {np.median(times, 0).round(1)}; ratio {np.median(times[:, 0] / times[:, -1]):.2f}"
    )


if __name__ == "__main__":
    from jaxwarranty.runtime.blas import one_blas_thread

    kind, first, count, *more = sys.argv[1:]
    seeds = range(int(first), int(first) + int(count))
    with one_blas_thread():
        if kind == "time":
            timing(seeds, next(iter(more), None))
        elif kind == "lots":
            lots(seeds)
        else:
            accuracy(kind, seeds, "2025-09-30" if "--since" in more else None)
