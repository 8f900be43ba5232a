"""What the slopes of a simulation cost, in CPU time and memory.

    python benchmarks/simulation.py [RELEASE]

Given the folder of a release's source, it also sets a plain `simulate` against that release's.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
from timing import COST, THESIS, duration, machine, working_memory

import jaxwarranty as jw

ITEMS = 100_000
LIFE = jw.Weibull(2, 2.5)
COVER = jw.Interval(5)
SERVICES = jw.Periodic(1.2, repair=jw.Kijima2(0.6))
MODELS = {
    "one-axis Kijima II": jw.Warranty(LIFE, COVER, jw.Kijima2(0.5), COST),
    "intensity reduction": jw.Warranty(LIFE, COVER, jw.IntensityReduction(0.5), COST),
    "two-axis Kijima II": jw.Warranty(THESIS, jw.Rectangle(5, 6), jw.Kijima2((0.5, 0.5)), COST),
    "services, with two thresholds": jw.Warranty(LIFE, COVER, jw.Minimal(), COST, SERVICES),
}


def least_cpu_seconds(*calls, rounds=3):
    """Of warm runs that take turns, so that a busy spell slows them alike."""

    def once(call):
        start = time.process_time()
        jax.block_until_ready(call())
        return time.process_time() - start

    times = [[once(call) for call in calls] for _ in range(rounds + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def cost(model, items=ITEMS):
    return jw.simulate(model, items=items).cost


def slopes_against_value():
    print("| model | numbers | value | all slopes | ratio |\n|---|--:|--:|--:|--:|")
    for name, model in MODELS.items():
        value, slopes = least_cpu_seconds(
            lambda model=model: cost(model), lambda model=model: jax.grad(cost)(model)
        )
        numbers = len(jax.tree.leaves(model))
        times = f"{duration(value)} | {duration(slopes)} | {slopes / value:.1f}×"
        print(f"| {name} | {numbers} | {times} |", flush=True)


def memory():
    for items in (100_000, 100_000_000):
        lowered = jax.jit(jax.grad(cost), static_argnums=1).lower(
            MODELS["one-axis Kijima II"], items
        )
        print(f"all slopes of {items:,} items: {working_memory(lowered.compile()) / 1e6:.1f} MB")


def plain():
    """Each model's cost and its time, for whichever source this process has imported."""
    return {
        name: (cost(model), *least_cpu_seconds(lambda model=model: cost(model)))
        for name, model in MODELS.items()
    }


def against_release(folder):
    def plain_in(source):
        environment = os.environ | {"PYTHONPATH": str(source)}
        command = [sys.executable, __file__, "--plain"]
        return json.loads(subprocess.check_output(command, env=environment))

    before, now = plain_in(Path(folder).resolve()), plain_in(Path(jw.__file__).parents[1])
    for name, (answer, seconds) in now.items():
        old_answer, old_seconds = before[name]
        change = abs(answer / old_answer - 1)
        print(
            f"{name}: {seconds / old_seconds:.2f}× the release's time; costs differ by {change:.0e}"
        )


def main():
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:] == ["--plain"]:
        print(json.dumps(plain()))
        return
    print(f"{machine()}, {ITEMS:,} items")
    slopes_against_value()
    memory()
    for folder in sys.argv[1:]:
        against_release(folder)


if __name__ == "__main__":
    main()
