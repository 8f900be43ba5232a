"""Are a forecast's intervals honest, and how long does a large one take?

    python benchmarks/forecasts.py few [FLEETS]      few failures, against the exact predictive law
    python benchmarks/forecasts.py systems [FLEETS]  fitted systems, against their own futures
    python benchmarks/forecasts.py speed [UNITS] [COMPONENTS]

All fleets are SIMULATED, by plain NumPy.
"""

import sys
import time

import numpy as np
from scipy import stats
from simulated_fleets import Fleet, Part

import jaxwarranty as jw
from jaxwarranty.model.part import parameters

UNITS = 5000
SYSTEM = Fleet(
    {"pump": Part(6, 2.2, 0.6, 400, 0.5, south=2), "sensor": Part(15, 0.9, 0, 60, 0.8, 0.3)},
    by_rate=True,
    frailty=0.7,
    reporting_lag=0.1,
)


def exact_interval(failures, survivors):
    """The 95% predictive interval of first failures from age 1 to 2, under H = rate · t^shape.

    The prior is flat in log shape and log rate. Given the shape, the rate is then a gamma.
    """
    shapes, count = np.geomspace(0.05, 20, 150)[:, None], len(failures)
    exposure = (failures**shapes).sum(axis=1, keepdims=True) + survivors
    logs = count * np.log(shapes / exposure) + shapes * np.log(failures).sum()
    rates = stats.gamma.ppf((np.arange(60) + 0.5) / 60, count) / exposure
    chances, weights = -np.expm1(-rates * (2**shapes - 1)), np.exp(logs - logs.max())

    def quantile(level):
        low, high = -1, survivors
        while high - low > 1:
            middle = (low + high) // 2
            below = (weights * stats.binom.cdf(middle, survivors, chances)).mean() / weights.mean()
            low, high = (low, middle) if below >= level else (middle, high)
        return high

    return quantile(0.025), quantile(0.975)


def forecast_interval(failures, survivors):
    failed = np.arange(len(failures) + 1) < len(failures)
    data = jw.Claims(np.r_[failures, 1], failed, count=np.where(failed, 1, survivors))
    fit = jw.fit(data, "weibull")
    warranty = fit.warranty(jw.Interval(2, max_claims=1))
    found = jw.forecast(warranty, data, period=1, uncertainty=fit.uncertainty).claims
    return found.low[0], found.high[0]


def few(fleets=100):
    """5 to 30 failures by age 1, and the next unit of time."""
    random, covered, misses = np.random.default_rng(0), [], []
    while len(covered) < fleets:
        shape, expected = random.uniform(0.6, 3), random.uniform(5, 30)
        lives = (random.exponential(size=UNITS) * UNITS / expected) ** (1 / shape)
        if 5 <= len(failures := lives[lives <= 1]) <= 30:
            known = failures, UNITS - len(failures)
            (low, high), exact = forecast_interval(*known), np.array(exact_interval(*known))
            covered.append(low <= np.sum((lives > 1) & (lives <= 2)) <= high)
            # Counts are whole, so one claim either way is no miss.
            misses.append(np.maximum(abs([low, high] - exact) - 1, 0) / np.maximum(exact, 1))
    print(f"{np.mean(covered):.0%} of {fleets} intervals hold the future.")
    for end, miss in zip(("low", "high"), np.transpose(misses), strict=True):
        print(f"The {end} end is off by {np.median(miss):.0%}, and by {miss.max():.0%} at most.")


def systems(fleets=40):
    """Everything is fitted: lives, rates, repairs, the frailty, the plant, prices and the lag."""
    repairs = {"pump": "kijima-2", "sensor": "minimal"}
    parts = {name: {"lifetime": "weibull", "repair": kind} for name, kind in repairs.items()}
    held, errors = [], []
    for seed in range(fleets):
        data, _, when, cost = SYSTEM.live(UNITS, seed)
        options = {"components": parts, "frailty": True, "effects": {"plant": "groups"}}
        fit = jw.fit(data, coverage=SYSTEM.coverage, lag=SYSTEM.delays, **options)
        options = {"period": "year", "delays": fit.delays, "uncertainty": fit.uncertainty}
        found = jw.forecast(fit.warranty(SYSTEM.coverage), data, **options)
        whole, waiting = found.outstanding, found.unreported
        held.append(
            [
                whole.claims_low <= len(cost) <= whole.claims_high,
                whole.cost_low <= cost.sum() <= whole.cost_high,
                waiting.cost_low <= cost[when <= 0].sum() <= waiting.cost_high,
            ]
        )
        errors.append(whole.cost / cost.sum() - 1)
    claims, cost, unreported = np.sum(held, axis=0)
    print(
        f"Of {fleets} intervals, these hold: claims {claims}, cost {cost}, unreported {unreported}."
    )
    print(f"The cost is off by {np.mean(errors):+.1%} on average; spread {np.std(errors):.1%}.")


def speed(units=1_000_000, components=20):
    """Usage rates and Kijima II repairs, by month, with five uncertain numbers a component."""
    random, parts = np.random.default_rng(0), {}
    for index in range(components):
        shape, claims = random.uniform(0.8, 3), random.uniform(0.2, 1.4) / components
        degree, price = random.uniform(0.2, 0.9), random.uniform(50, 900)
        parts[f"part {index}"] = Part(3 / claims ** (1 / shape), shape, degree, price, 0.5)
    fleet = Fleet(parts, by_rate=True)
    data, _, _, cost = fleet.live(units, 1)
    names = "scale", "shape", "exponent", "degree", "fixed"
    numbers = {path: x for path, x, _ in parameters(fleet.model) if path.endswith(names)}
    spread = jw.Uncertainty(
        tuple(numbers), np.diag(np.square(0.01 * np.array([*numbers.values()])))
    )
    for run in "cold", "warm":
        start = time.process_time()
        found = jw.forecast(fleet.model, data, period="month", uncertainty=spread)
        print(f"{run}: {time.process_time() - start:.1f} CPU-seconds")
    error = found.cumulative_cost.error[-1] / found.expected_cost
    print(
        f"Expected cost {found.expected_cost:,.0f}, error {error:.2%}; then paid {cost.sum():,.0f}"
    )


if __name__ == "__main__":
    {"few": few, "systems": systems, "speed": speed}[sys.argv[1]](*map(int, sys.argv[2:]))
