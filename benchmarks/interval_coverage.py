"""Do fits recover the truth, and do 95% intervals cover it 95% of the time?

The fleets are SIMULATED in plain NumPy, with none of the library's code. Each is the usual
warranty case: usage is known at claims only, and a unit leaves observation at 3 years or
100,000 km, or at the date of the export.

    python benchmarks/interval_coverage.py [FLEETS] [UNITS]
"""

import sys
from functools import partial

import numpy as np

import jaxwarranty as jw

YEARS, KM = 3.0, 100_000.0
JOINT = {
    "lifetime.age.scale": 5.0,
    "lifetime.age.shape": 1.6,
    "lifetime.usage.scale": 140_000.0,
    "lifetime.usage.shape": 1.8,
    "lifetime.copula.delta": 0.5,
}
RATE = {"lifetime.rate.mu": np.log(28_000.0), "lifetime.rate.sigma": 0.5}
BASELINE = {
    "lifetime.baseline.scale": 4.0,
    "lifetime.baseline.shape": 2.2,
    "lifetime.exponent": 0.8,
}
NOMINAL_RATE = 25_000.0
DEGREE, DEGREES = 0.5, (0.6, 0.4)


def joint_failures(random, count):
    """Lu–Bhattacharyya lives, by Lee's mixture of gamma variables."""
    age_scale, age_shape, usage_scale, usage_shape, delta = JOINT.values()
    total, share = random.gamma(1 + (random.random(count) < delta)), random.random(count)
    age = age_scale * (total * share**delta) ** (1 / age_shape)
    return np.c_[age, usage_scale * (total * (1 - share) ** delta) ** (1 / usage_shape)]


def joint_step(random, virtual, rate):
    """The virtual point at the next failure: a new item's, drawn until it lies beyond."""
    points = np.zeros_like(virtual)
    while (again := np.flatnonzero((points <= virtual).any(axis=1))).size:
        points[again] = joint_failures(random, again.size)
    return points


def accelerated_step(random, virtual, rate):
    nominal_scale, shape, exponent = BASELINE.values()
    scale = nominal_scale / (rate / NOMINAL_RATE) ** exponent
    level = (virtual[:, 0] / scale) ** shape + random.exponential(size=rate.size)
    age = scale * level ** (1 / shape)
    return np.c_[age, rate * age]


def fleet(step, degree, random, units):
    """The export. With no `degree`, it holds first claims only."""
    in_service = random.uniform(0.0, 4.0, units)
    rate = random.lognormal(*RATE.values(), units)
    unit, position, virtual = np.arange(units), np.zeros((units, 2)), np.zeros((units, 2))
    claims = []
    while unit.size and (degree is not None or not claims):
        failure = step(random, virtual, rate[unit])
        position = position + failure - virtual
        seen = (position[:, 0] <= np.minimum(in_service[unit], YEARS)) & (position[:, 1] <= KM)
        unit, position = unit[seen], position[seen]
        virtual = failure[seen] * (1 - np.array(degree or 0.0))
        claims.append(np.c_[unit, position])
    closing = np.c_[np.arange(units), in_service, np.full(units, np.nan)]
    unit, age, usage = np.concatenate([*claims, closing]).T
    return jw.Claims(age, failed=~np.isnan(usage), usage=usage, unit=unit.astype(int))


ACCELERATED = {"type": "accelerated", "nominal_rate": NOMINAL_RATE}
KNOWN_RATE = {
    "type": "lognormal",
    "mu": RATE["lifetime.rate.mu"],
    "sigma": RATE["lifetime.rate.sigma"],
}
# name: (simulation, options of the fit, truth)
CASES = {
    "joint": (partial(fleet, joint_step, None), {}, JOINT),
    "joint, Kijima II": (
        partial(fleet, joint_step, DEGREES),
        {"repair": "kijima-2"},
        JOINT | {"repair.degree.0": DEGREES[0], "repair.degree.1": DEGREES[1]},
    ),
    "accelerated, known rate": (
        partial(fleet, accelerated_step, None),
        {"lifetime": ACCELERATED | {"rate": KNOWN_RATE}},
        BASELINE,
    ),
    "accelerated, Kijima II": (
        partial(fleet, accelerated_step, DEGREE),
        {"lifetime": ACCELERATED, "repair": "kijima-2"},
        RATE | BASELINE | {"repair.degree": DEGREE},
    ),
}


def study(case, fleets, units, seed=0):
    """For each path: the truth, the estimates' mean and spread, the mean standard error, and the
    share of 95% intervals that cover the truth."""
    simulate, options, truth = CASES[case]
    random, coverage = np.random.default_rng(seed), jw.Rectangle(YEARS, KM)
    fits = [jw.fit(simulate(random, units), coverage=coverage, **options) for _ in range(fleets)]
    results = {}
    for path, true in truth.items():
        estimates = np.array([fit.parameters[path] for fit in fits])
        error = np.mean([fit.standard_errors[path] for fit in fits])
        low, high = np.array([fit.intervals()[path] for fit in fits]).T
        covered = np.mean((low <= true) & (true <= high))
        results[path] = true, estimates.mean(), estimates.std(ddof=1), error, covered
    return results


def main(fleets=150, units=3000):
    # A fit with a repair takes several times as long.
    counts = {case: fleets // 5 if "Kijima" in case else fleets for case in CASES}
    print(f"Simulated fleets of {units:,} units: {counts}\n")
    print("| case | parameter | truth | mean estimate | spread | mean standard error | covered |")
    print("| --- " * 7 + "|")
    shares = []
    for seed, case in enumerate(CASES):
        for path, (*figures, covered) in study(case, counts[case], units, seed).items():
            cells = " | ".join(f"{float(f'{figure:.4g}'):,g}" for figure in figures)
            print(f"| {case} | `{path}` | {cells} | {covered:.0%} |", flush=True)
            shares.append(covered)
    print(f"\nIn all, {np.mean(shares):.1%} of the intervals cover the truth.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
