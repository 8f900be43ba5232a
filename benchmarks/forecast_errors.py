"""Does a forecast by recurrence lie within its stated error?

    python benchmarks/forecast_errors.py [CASES_OF_EACH_KIND] [KIND ...]

The fleet is one new unit with random numbers in its model, so `solve` on a fine grid gives the
right answer: for the whole cover, and for its first two years where it can be cut off there.
"""

import sys
from dataclasses import replace

import jax
import numpy as np

import jaxwarranty as jw

COST = jw.LinearCost(100, 200, discount_rate=0.1)
SERVICE = jw.LinearCost(30, 20, discount_rate=0.1)


def models(random):
    def between(low, high):
        return float(random.uniform(low, high))

    def weibull():
        return jw.Weibull(between(1.2, 5), between(0.7, 3.5))

    life, cover, kijima = weibull(), jw.Interval(3), jw.Kijima2(between(0.1, 0.9))
    joint = jw.Joint(weibull(), weibull(), jw.LuBhattacharyya(between(0.5, 1)))
    box, inner = jw.Rectangle(3, between(2, 4)), jw.Rectangle(between(0.5, 1.5), between(0.5, 1.5))
    by_rate = jw.Accelerated(jw.Lognormal(0, between(0.2, 0.7)), life, between(0, 1))
    tub = jw.Bathtub(*map(between, (0.1, 0.4, 0.5, 1, 1.5, 0.5, 1), (0.5, 1.4, 3, 2, 2.5, 2, 2)))
    fixed = jw.FixedRepairTime(between(0.01, 0.3), price=300)
    varying = jw.RandomRepairTime(jw.Lognormal(between(-4, -1.7), between(0.3, 1)), price=300)
    wait, first = between(1.01, 1.49), jw.Kijima1(kijima.degree)
    zones = jw.Zones((inner.limits, (between(1.6, 2.8), 1.9)), (between(0.3, 1),))
    parts = {
        "bathtub": (tub, cover, jw.BathtubRepair(jw.Phases(between(0, 1), between(0, 1)))),
        "fixed repair time": (life, cover, kijima, None, fixed),
        "random repair time": (by_rate, box, first, None, varying),
        "age replacement": (life, cover, jw.Replace(), jw.AgeReplacement(wait, cost=SERVICE)),
        "age replacement, coin": (
            *(life, cover, jw.BrownProschan(between(0.1, 0.9))),
            jw.AgeReplacement(wait, repair=kijima, cost=SERVICE),
        ),
        "services, claim limit": (
            *(life, jw.Interval(3, max_claims=2), kijima),
            jw.Periodic(wait, repair=kijima, cost=SERVICE),
        ),
        "limited extension": (life, jw.Interval(3, after=jw.Interval(wait), max_claims=2), kijima),
        "joint, zones": (joint, box, jw.Kijima1(zones)),
        "joint, triangle": (joint, jw.Triangle(3, between(3, 5)), first),
        "joint, repair time": (joint, box, first, None, varying),
        "joint, limited extension": (joint, replace(box, after=inner, max_claims=2), first),
    }
    return {kind: jw.Warranty(*own[:3], COST, *own[3:]) for kind, own in parts.items()}


def misses(warranty):
    """The largest true error, over the total and over the stated error; None if simulated."""
    found = jw.forecast(warranty, sales=[1], period=0.25)
    if found.method != "recurrence":
        return None
    shares = []
    for age in (3,) if warranty.coverage.slanted else (2, 3):
        cut = replace(warranty, coverage=replace(warranty.coverage, age=age))
        exact = jw.solve(cut, tolerance=1e-5)
        for band, name in (found.cumulative_claims, "claims"), (found.cumulative_cost, "cost"):
            off = abs(band.expected[4 * age - 1] - float(getattr(exact, name)))
            allowed = band.error[4 * age - 1] + float(getattr(exact, f"{name}_error"))
            shares.append((off / band.expected[-1], off / allowed))
    return np.max(shares, axis=0)


def main(count=10, *kinds):
    jax.config.update("jax_enable_x64", True)
    jw.keep_compiled_code()
    cases = [models(np.random.default_rng([2, seed])) for seed in range(int(count))]
    print("| kind | by recurrence | within its error | largest error | of the stated error |")
    for kind in kinds or cases[0]:
        found = np.array([x for case in cases if (x := misses(case[kind])) is not None])
        held, (share, ratio) = (found[:, 1] <= 1).sum(), found.max(axis=0)
        print(f"| {kind} | {len(found)} | {held} | {share:.1e} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
