"""How long does `fit` take on each layout of data and kind of model, beside another version?

    python benchmarks/fit_speed.py [FOLDER] [CASE ...]  # FOLDER holds the other version's package
    python benchmarks/fit_speed.py gradient [CASE ...]  # the likelihood's gradient over its value
    python benchmarks/fit_speed.py record FILE          # the estimates, for the tests

Times are CPU-seconds. A cold one is that of a fresh process with no stored programs, from its start
to the end of its first fit. A warm one is the least of the next three fits. The fleets are
SIMULATED, but for the examples'.
"""

import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from system_fit import COVERAGE, LIFETIME, PARTS, Mode, fleet

import jaxwarranty as jw

ROOT = Path(__file__).parents[1]
PUMP = {"pump": Mode(2.0, 2.5, 0.9, 0.6, 1.5)}
YEARS = jw.Interval(3.0)


def histories(units=400, parts=PUMP, usage=False, dates=False, **traits):
    claims = fleet(1, units, parts, **traits)[0]
    claims = replace(claims, amount=None, usage=claims.usage if usage else None)
    return claims if dates else replace(claims, report_date=None, export_date=None)


def lives(units=300):
    random = np.random.default_rng(2)
    life, end = 2 * random.weibull(1.8, units), random.uniform(0.5, 4, units)
    return np.minimum(life, end), life < end


def inspected():
    age, failed = lives()
    start = np.floor(age * 2) / 2
    upper = np.where(failed, start + 0.5, np.nan)
    return jw.Claims(np.where(failed, start, age), failed, age_upper=upper)


def truncated():
    age = lives(600)[0]
    entry, bound = np.random.default_rng(3).uniform((0, 1.5), (0.4, 3), (age.size, 2)).T
    seen = (entry < age) & (age < bound)
    return jw.Claims(age[seen], entry=entry[seen], truncation=bound[seen])


def modes():
    claims = inspected()
    names = np.where(np.arange(claims.age.size) % 3 > 0, "wear", "surge")
    return replace(claims, component=np.where(claims.failed, names, ""))


def serviced():
    claims = histories()
    unit = np.unique(claims.unit[~claims.failed & (claims.age > 1.4)])
    rows = {"age": 1 + unit % 4 / 10, "failed": unit < 0, "unit": unit}
    columns = {name: np.r_[getattr(claims, name), more] for name, more in rows.items()}
    return jw.Claims(**columns, service=np.arange(columns["age"].size) >= claims.age.size)


def loaded():
    claims = histories()
    return replace(claims, covariates={**claims.covariates, "load": claims.unit % 5 * 1.0})


def shipped():
    claims = histories(dates=True)
    wait = np.random.default_rng(4).geometric(1 / 40, 400)[claims.unit]
    undated = claims.unit % 4 == 0
    return replace(
        claims,
        age=claims.age + undated * wait / 365.25,
        ship_date=claims.sale_date - wait,
        sale_date=np.where(undated, np.datetime64("NaT", "D"), claims.sale_date),
        report_date=None,
    )


def extended():
    claims = histories()
    return claims.take(~claims.failed | (claims.age > 1))


def example(name, sales=None, **options):
    folder = ROOT / "examples"
    return jw.read_claims(folder / name, sales=sales and folder / sales, **options)


KIJIMA = {"repair": "kijima-2", "coverage": YEARS}
BY_RATE = {"lifetime": LIFETIME, "repair": "kijima-2", "coverage": COVERAGE}
SYSTEM = BY_RATE | {"components": True, "frailty": True, "effects": {"plant": "groups"}}

CASES = {
    "censored": lambda: (jw.Claims(*lives()), {}),
    "gamma": lambda: (jw.Claims(*lives()), {"lifetime": "gamma"}),
    "intervals": lambda: (inspected(), {"coverage": YEARS}),
    "truncated": lambda: (truncated(), {}),
    "competing": lambda: (modes(), {"components": True}),
    "kijima": lambda: (histories(), KIJIMA | {"coverage": jw.Interval(2.9)}),
    "quasi-renewal": lambda: (histories(), KIJIMA | {"repair": "quasi-renewal"}),
    "renewing": lambda: (histories(), KIJIMA | {"coverage": jw.Interval(2.0, renewing=True)}),
    "extended": lambda: (
        extended(),
        {"repair": "minimal", "coverage": jw.Interval(3.0, after=jw.Interval(1.0))},
    ),
    "frailty": lambda: (histories(variance=0.8), KIJIMA | {"frailty": True}),
    "effects": lambda: (
        loaded(),
        KIJIMA | {"effects": {"plant": "groups", "load": {"type": "numeric", "acts_on": "scale"}}},
    ),
    "batches": lambda: (histories(spread=0.4), KIJIMA | {"effects": {"sale_month": "batches"}}),
    "service rows": lambda: (serviced(), KIJIMA | {"maintenance": "kijima-1"}),
    "schedule": lambda: (
        histories(),
        KIJIMA | {"maintenance": {"type": "periodic", "age": 0.8, "repair": {"type": "kijima-1"}}},
    ),
    "reporting lag": lambda: (histories(dates=True, lag=0.1), KIJIMA),
    "lag to sale": lambda: (shipped(), KIJIMA),
    "usage rate": lambda: (histories(usage=True), BY_RATE),
    "system": lambda: (histories(1500, PARTS, True, True, variance=0.8, lag=0.05), SYSTEM),
    "joint": lambda: (histories(usage=True), {"repair": "minimal", "coverage": COVERAGE}),
    "automobile example": lambda: (example("automobile-claims.csv"), {}),
    "fleet example": lambda: (
        example("fleet-claims.csv", "fleet-sales.csv", export_date="2025-12-31", age_unit="years"),
        {"lifetime": {"type": "weibull"}, "repair": "kijima-1"},
    ),
}
"""Each gives the claims, and the other arguments of `fit`."""

EIGHT_PARTS = {f"part {i}": Mode(5.0 + i, 1 + i / 4, 0.5, 0.5) for i in range(8)}
LARGE = {
    "200,000 lives": lambda: (jw.Claims(*lives(200_000)), {}),
    "30,000 histories": lambda: (histories(30_000), KIJIMA),
    "8 parts, 24,000 units": lambda: (
        histories(24_000, EIGHT_PARTS, True, True, variance=0.5, lag=0.05),
        SYSTEM,
    ),
}


def record(path):
    """What this version finds."""
    results = {}
    for name, case in CASES.items():
        claims, options = case()
        fit = jw.fit(claims, **options)
        results[name] = {
            "log_likelihood": fit.log_likelihood,
            "expected": [own.expected.tolist() for own in fit.checks.comparisons[:1]],
            "estimates": {p: [x, fit.standard_errors[p]] for p, x in fit.parameters.items()},
        }
    lines = [f"{json.dumps(name)}: {json.dumps(result)}" for name, result in results.items()]
    Path(path).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def time_here(name):
    claims, options = (CASES | LARGE)[name]()
    ends = []
    for _ in range(2 if name in LARGE else 4):
        jw.fit(claims, **options)
        ends.append(time.process_time())
    print(ends[0], np.diff(ends).min())


def time_in(folder, name):
    settings = os.environ | {"PYTHONPATH": str(folder)}
    settings.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, __file__, "time", name]
    return np.array(subprocess.check_output(command, env=settings).split(), float)


def compare(folder=ROOT, *names):
    print("| case | cold | over the other's | warm | over the other's |")
    for name in names or CASES | LARGE:
        ours, theirs = time_in(ROOT, name), time_in(folder, name)
        cells = [f"{a:.3g} | {a / b:.2f}" for a, b in zip(ours, theirs, strict=True)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def gradient(*names):
    jax.config.update("jax_enable_x64", True)
    print("| case | value, ms | gradient over value |")
    for name in names or CASES:
        claims, options = (CASES | LARGE)[name]()
        fit = jw.fit(claims, **options, check=False)
        model = fit.warranty(options.get("coverage", jw.Interval(1e9)))

        def at(values, model=model, claims=claims):
            return jw.log_likelihood(jw.with_values(model, values), claims)

        functions = jax.jit(at), jax.jit(jax.value_and_grad(at))
        value, both = np.min([[seconds(f, fit.parameters) for f in functions] for _ in range(4)], 0)
        print(f"| {name} | {1000 * value:.2g} | {both / value:.1f} |", flush=True)


def seconds(function, argument, calls=10):
    started = time.process_time()
    for _ in range(calls):
        jax.block_until_ready(function(argument))
    return (time.process_time() - started) / calls


if __name__ == "__main__":
    verbs = {"record": record, "gradient": gradient, "time": time_here}
    if sys.argv[1:2] and sys.argv[1] in verbs:
        verbs[sys.argv[1]](*sys.argv[2:])
    else:
        compare(*sys.argv[1:])
