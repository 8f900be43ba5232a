"""`optimize` by simulation, held to the grid where one treats the same model."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxwarranty as jw

pytestmark = [pytest.mark.slow, pytest.mark.compute_bound]

DEGREE = {"repair.degree": (0, 1)}
KIJIMA = jw.Warranty(jw.Weibull(2, 2), jw.Interval(5), jw.Kijima2(0.5), jw.LinearCost(100, 170))
POISSON = jw.Warranty(jw.Exponential(1), jw.Interval(5), jw.Replace(), jw.LinearCost(100))

STUDY = """
[lifetime]
type = "exponential"
scale = 1
[coverage]
type = "interval"
age = 5
[cost]
type = "linear"
fixed = 100
[optimize]
"lifetime.scale" = [1, 2]
[goal]
minimize = "cost_cvar"
level = 0.9
"""


def test_a_model_with_no_grid_is_optimised_and_measured_afresh():
    """Under a Weibull of shape 2, intensity reduction is Kijima II."""
    reduction = replace(KIJIMA, repair=jw.IntensityReduction(0.5))
    best = jw.optimize(reduction, DEGREE, items=50_000)
    true = jw.solve(replace(KIJIMA, repair=jw.Kijima2(best.best["repair.degree"]))).cost
    assert (best.method, best.status, best.grid) == ("simulation", jw.Status.CONVERGED, None)
    assert true < 1.002 * jw.optimize(KIJIMA, DEGREE).cost
    assert abs(best.cost - true) < 4 * best.cost_error
    assert best.cost != jw.simulate(best.warranty, items=50_000).cost


def test_the_command_simulates_for_a_risk(command):
    """Every claim costs 100, so the least risk comes with the fewest claims."""
    Path("study.toml").write_text(STUDY)
    printed = command("optimize", "study.toml", "--items", 2000, "--json").json
    assert (printed["method"], printed["best"]) == ("simulation", {"lifetime.scale": 2})
    assert printed["objective"] == printed["cost_cvar"]
    assert abs(printed["objective"] - 100 * poisson_cvar(2.5, 0.9)) < 4 * printed["cost_cvar_error"]
    shown = command("optimize", "study.toml", "--items", 2000).out
    assert all(words in shown for words in ("fresh simulation", "standard error", "CVaR"))


def poisson_cvar(mean, level):
    counts = np.arange(200)
    beyond = np.maximum(counts - (quantile := stats.poisson.ppf(level, mean)), 0)
    return quantile + beyond @ stats.poisson.pmf(counts, mean) / (1 - level)


def test_the_longest_cover_within_a_systems_risk():
    system = jw.System({"a": POISSON, "b": jw.with_values(POISSON, {"lifetime.scale": 2})})
    best = jw.optimize(
        system,
        {"coverage.age": (0.5, 10)},
        objective="coverage.age",
        maximize=True,
        constraints={"cost_cvar": (None, 1000)},
        level=0.9,
        items=40_000,
    )
    assert (best.method, best.status) == ("simulation", jw.Status.CONVERGED)
    assert best.constraints[0].binding
    true = 100 * poisson_cvar(1.5 * best.objective, 0.9)
    assert abs(true - 1000) < 4 * best.simulation.cost_cvar_error
    rise = 100 * (poisson_cvar(1.5 * (best.objective + 0.1), 0.9) - true / 100) / 0.1
    assert best.constraints[0].shadow_price == pytest.approx(1 / rise, rel=0.1)


def test_it_is_traced_and_the_best_objective_has_slopes():
    """Life costs 20 a unit, so the best scale is √(5 price / 20)."""

    def least(price):
        model = jw.with_values(POISSON, {"cost.fixed": price})
        goal = {"cost": 1, "lifetime.scale": 20}
        over = {"lifetime.scale": (1, 20)}
        best = jw.optimize(model, over, objective=goal, method="simulation", items=20_000)
        return best.objective, best

    (value, best), slope = jax.jit(jax.value_and_grad(least, has_aux=True))(100.0)
    assert best.status == jw.Status.CONVERGED
    assert best.best["lifetime.scale"] == pytest.approx(5, rel=0.05)
    assert abs(value - 200) < 4 * best.cost_error
    assert slope == pytest.approx(1, rel=0.05)


@pytest.mark.exhaustive
def test_the_number_of_services_is_chosen():
    plan = jw.Periodic(1, cost=jw.LinearCost(100))
    warranty = jw.Warranty(jw.Weibull(2, 2), jw.Interval(6), jw.Minimal(), jw.LinearCost(100), plan)
    best = jw.optimize(warranty, {"maintenance.age": (0.7, 8)}, method="simulation", items=40_000)
    assert best.services == 2
    assert abs(best.cost - 500) < 4 * best.cost_error
