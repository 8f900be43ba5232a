"""`analyze`, one pooled Weibull and a chain ladder, against the known futures of simulated fleets.

Each fleet of fleets.py is written to CSV and read back, as a user's would be.

    python benchmarks/fleets_analyzed.py [FIRST_SEED] [FLEETS] [UNITS] [--textbook]
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from fleets import EXPORT, simulate

import jaxwarranty as jw
from jaxwarranty.runtime.compile_cache import keep_compiled_code

METHODS = "analyze", "pooled Weibull", "chain ladder"


def pooled_weibull(claims, coverage):
    """One accelerated life with minimal repairs and the mean amount, and no allowance for lags."""
    model = {"repair": "minimal", "coverage": coverage, "components": False, "lag": False}
    found = jw.fit(claims, "accelerated", **model)
    warranty = found.warranty(coverage, jw.LinearCost(np.nanmean(claims.amount)))
    return jw.forecast(warranty, claims, period="year").expected_cost, np.nan, np.nan


def chain_ladder(claims, years):
    """Reported cost by quarter of sale and of development, with volume-weighted link ratios.

    Beyond the triangle, cost goes on at its last quarters' level a unit until the cover ends. The
    youngest quarter, which has next to no claims to scale up, takes the others' cost a unit.
    """

    def quarters_ago(dates):
        return (EXPORT.astype("M8[M]") - dates.astype("M8[M]")).astype(int) // 3

    paid, sold = claims.failed, quarters_ago(claims.sale_date)
    units = np.bincount(sold[~paid]).astype(float)
    size, triangle = units.size, np.zeros((units.size, units.size))
    late = sold[paid] - quarters_ago(claims.report_date[paid])
    np.add.at(triangle, (sold[paid], late), claims.amount[paid])
    so_far = triangle.cumsum(axis=1)
    links = [so_far[k:, k].sum() / max(so_far[k:, k - 1].sum(), 1) for k in range(1, size)]
    links = np.maximum(links, 1)  # The oldest quarters may have no claim at all.
    ultimate = so_far[:, -1] * np.r_[np.cumprod(links[::-1])[::-1], 1]
    ultimate[0] = units[0] * ultimate[1:].sum() / units[1:].sum()
    level = triangle[-2:, -2:].sum() / (units[-2] + 2 * units[-1])
    tail = level * units.sum() * max(4 * years + 0.5 - size, 0)
    return ultimate.sum() + tail - so_far[:, -1].sum(), np.nan, np.nan


def measure(seed, units, textbook):
    """Each method's (cost, low, high) over the truth; the export; its alerts; CPU seconds."""
    export = simulate(seed, units, textbook)
    coverage = jw.Rectangle(*export.limits)
    with tempfile.TemporaryDirectory() as name:
        export.write(folder := Path(name))
        start = time.process_time()
        claims = jw.read_claims(
            folder / "claims.csv",
            sales=folder / "sales.csv",
            export_date=str(EXPORT),
            age_unit="years",
        )
    found = jw.analyze(claims, coverage)
    seconds = time.process_time() - start
    others = pooled_weibull(claims, coverage), chain_ladder(claims, export.limits[0])
    return np.array([found.outstanding[3:], *others]) / export.still_to_pay, export, found, seconds


def main(first=0, fleets=20, units=30_000, textbook=False):
    keep_compiled_code()
    ratios, times, false_alarms, caught, warned = [], [], [], [], []
    for seed in range(first, first + fleets):
        ratio, export, found, seconds = measure(seed, units, textbook)
        ratios.append(ratio)
        times.append(seconds)
        open_future = any(text.code == "wide-open" for text in found.warnings)
        warned += [open_future] * bool(abs(ratio[0, 0] - 1) > 0.25)
        false_alarms += [bool(found.alerts)] * export.even
        alerted = " ".join(str(alert.level) for alert in found.alerts)
        caught += [any(month in alerted for month in export.bad_months)] * bool(export.bad_months)
        figures = " ".join(f"{x:.3f}" for x in (*ratio[0], *ratio[1:, 0]))
        about = len(found.alerts), export.traits, export.bad_months, alerted
        print(f"fleet {seed}: {figures} {seconds:.0f} s", *about, flush=True)

    print(f"\n{fleets} fleets: median error, largest, over 25%, intervals held, median half-width")
    for name, (cost, low, high) in zip(METHODS, np.transpose(ratios, (1, 2, 0)), strict=True):
        error, half = abs(cost - 1), np.median((high - low) / (2 * cost))
        held = f"{((low <= 1) & (high >= 1)).sum():>4} {half:6.1%}" * bool(np.isfinite(half))
        print(
            f"{name:15} {np.median(error):6.1%} {error.max():6.1%} {(error > 0.25).sum():>4} {held}"
        )
    print(f"Errors over 25% where the future was said to be open: {sum(warned)} of {len(warned)}")
    print(f"Even fleets with an alert: {sum(false_alarms)} of {len(false_alarms)}")
    print(f"Fleets whose bad months were alerted: {sum(caught)} of {len(caught)}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"CPU seconds: median {np.median(times):.0f}, most {max(times):.0f}; peak {peak:.1f} GB")


if __name__ == "__main__":
    numbers = (int(word) for word in sys.argv[1:] if word != "--textbook")
    main(*numbers, textbook="--textbook" in sys.argv)
