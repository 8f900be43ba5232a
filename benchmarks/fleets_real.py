"""`analyze` on real fleets, a year ahead, beside the last twelve months' rate and the chain ladder.

The files are not part of this project; docs/analyze.md says whose they are. Each fleet is a claims
file, with a sales file unless it has one row a unit. It is cut at each half-year's end, or at each
year's end if it has over ten, wherever ten claims were known and a year followed.

    python benchmarks/fleets_real.py "CLAIMS export_date=DAY [OPTION=VALUE ...]" ...

The options are those of `read_claims`, such as sales=FILE or records_from=DAY.
"""

import sys

import numpy as np

import jaxwarranty as jw
from jaxwarranty.decisions.analyze.backtest import Past
from jaxwarranty.decisions.analyze.terms import Options, terms_of
from jaxwarranty.runtime.blas import one_blas_thread


def trials_of(fleet):
    file, *options = fleet.split()
    claims = jw.read_claims(file, age_unit="years", **dict(x.split("=", 1) for x in options))
    past = Past(terms_of(claims, Options()), 0, None)
    first = past.export.known[past.counted.row].min().astype("M8[Y]").astype("M8[M]")
    last = claims.export_date - np.timedelta64(365, "D")
    months = np.arange(first, (last + np.timedelta64(32, "D")).astype("M8[M]"))
    ends = months[:: 12 if months.size > 120 else 6].astype("M8[D]") - np.timedelta64(1, "D")
    return [past.trial(cut) for cut in ends if cut <= last and past.outlook(cut)]


def report(name, trials):
    keys = (
        "actual_claims",
        "claims_low",
        "claims_high",
        "claims",
        "naive_claims",
        "chain_ladder_claims",
    )
    actual, low, high, *forecasts = (
        np.array([[getattr(x, key) for x in trials] for key in keys]) + 0.5
    )
    errors = abs(np.log(forecasts / actual)).mean(axis=1)
    held = sum(trial.held for trial in trials)
    print(
        f"{name}: {len(trials)} cases, errors {errors.round(2)}, {held} held, "
        f"width {np.median(high / low):.1f}"
    )


def main(fleets):
    print("Mean absolute log errors of analyze, last year's rate and the chain ladder")
    every = []
    for fleet in fleets:
        every += (trials := trials_of(fleet))
        report(fleet, trials)
    report("all", every)


if __name__ == "__main__":
    with one_blas_thread():
        main(sys.argv[1:])
