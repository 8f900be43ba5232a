"""How often `fit` warns of a misfit, for right and for wrong models of SIMULATED data.

python benchmarks/fit_checks.py [DATA SETS]
"""

import sys

import numpy as np
from simulated_fleets import Fleet, Part

import jaxwarranty as jw


def lives(seed, units, seen="exact"):
    """Weibull lives, seen as they came, from a late entry, by the quarter, or at one inspection."""
    random = np.random.default_rng(seed)
    life, end = 2 * random.weibull(1.7, units), np.ceil(random.uniform(0, 12, units)) / 4
    failed = life < end
    if seen in ("exact", "late"):
        entry = end * random.random(units) * (seen == "late")
        kept = life > entry
        return jw.Claims(np.minimum(life, end)[kept], failed[kept], entry=entry[kept])
    low = np.floor(life * 4) / 4 if seen == "quarterly" else 0 * life
    high = low + 0.25 if seen == "quarterly" else end
    return jw.Claims(np.where(failed, low, end), failed, age_upper=np.where(failed, high, np.nan))


PARTS = {"seal": Part(30, 0.6), "pump": Part(4, 2.5, degree=0.5)}
FLEET = Fleet(PARTS, by_rate=True, frailty=0.8, reporting_lag=0.1, retiring=0.05)


def fit_fleet(seed, units=5000, **changes):
    model = {"components": True, "frailty": True, "lag": FLEET.delays, "repair": "kijima-2"}
    if changes.get("components") is False:
        model["lifetime"] = {"type": "accelerated", "baseline": {"type": "weibull"}}
    claims = FLEET.live(units, seed).claims
    return jw.fit(claims, coverage=FLEET.coverage, cost=False, **(model | changes))


CASES = {
    "right: 150 units": lambda seed: jw.fit(lives(seed, 150)),
    "right: 3,000 units, late entry": lambda seed: jw.fit(lives(seed, 3000, "late")),
    "right: 3,000 units, by the quarter": lambda seed: jw.fit(lives(seed, 3000, "quarterly")),
    "right: a fleet of two parts": fit_fleet,
    "lognormal: 3,000 units, by the quarter": lambda seed: jw.fit(
        lives(seed, 3000, "quarterly"), "lognormal"
    ),
    "exponential: 3,000 units, one inspection": lambda seed: jw.fit(
        lives(seed, 3000, "once"), "exponential"
    ),
    "the fleet, parts pooled": lambda seed: fit_fleet(seed, components=False),
    "the fleet, no lag": lambda seed: fit_fleet(seed, lag=False),
    "the fleet, no frailty": lambda seed: fit_fleet(seed, frailty=False),
}


def main(count):
    print(f"{'':42} data sets   warned   tests with p < 0.05")
    for name, case in CASES.items():
        seeds = range(count // 5 if "fleet" in name else count)
        checks = [case(seed).checks for seed in seeds]
        warned = np.mean([bool(own.warnings) for own in checks])
        small = np.mean([test.p_value < 0.05 for own in checks for test in own.comparisons])
        print(f"{name:42} {len(checks):9} {warned:8.0%} {small:21.1%}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
