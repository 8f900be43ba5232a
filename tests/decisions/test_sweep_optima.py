"""Sweeps of optima, and sweeps by simulation."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxwarranty as jw
from jaxwarranty.decisions.sweep import solver as sweep_solver
from jaxwarranty.decisions.sweep.plan import plan_sweep
from jaxwarranty.decisions.sweep.sweep import flat_columns

MINIMAL = jw.Warranty(jw.Weibull(2, 2), jw.Interval(4), jw.Minimal(), jw.LinearCost(10))


def price(claim, turn, ripple):
    return (claim.age - turn) * (1 + ripple * jnp.sin(12 * claim.age))


GAINS = replace(MINIMAL, cost=jw.CustomCost(price, {"turn": 1.0, "ripple": 0.0}))
"""Claims before the age `turn` are gains, so the best cover ends there. With no ripple, it has
turn² / 4 claims, and costs −turn³ / 12."""
TURN, COVER = "cost.parameters.turn", {"coverage.age": (0.5, 3)}


def assert_same(table, other):
    assert (table.method, list(flat_columns(table))) == (other.method, list(flat_columns(other)))
    for name, column in flat_columns(table).items():
        assert_array_equal(column, flat_columns(other)[name])


def stop(done, total):
    if done:
        raise KeyboardInterrupt


def test_each_point_has_its_optimum():
    turns = np.array([1, 2.2, 4])
    table = jw.sweep(GAINS, {TURN: turns, "lifetime.scale": [2, -1]}, optimize=COVER)
    ages = np.minimum(turns, 3)
    assert table.status.tolist() == [[jw.Status.CONVERGED, jw.Status.INVALID]] * 3
    assert_allclose(table.best["coverage.age"], np.c_[ages, np.nan * ages], rtol=2e-3)
    assert_allclose(table.cost[:, 0], ages**3 / 6 - turns * ages**2 / 4, rtol=1e-5)
    assert_allclose(table.claims, table.best["coverage.age"] ** 2 / 4)
    assert_array_equal(table.to_xarray()["best.coverage.age"], table.best["coverage.age"])
    ax = jw.plot_sweep(table, value="best")
    assert_array_equal(ax.lines[1].get_ydata(), table.best["coverage.age"][:, 0])
    assert ax.get_ylabel() == "best coverage.age"


@pytest.mark.slow
def test_gradients_allow_for_the_best_values_moving():
    table = jw.sweep(GAINS, {TURN: [2, 4]}, optimize=COVER, gradients=True, grid=8)
    assert_allclose(table.claims_gradient[TURN], [1, 0], atol=5e-3)
    assert_allclose(table.cost_gradient[TURN], [-1, -9 / 4], rtol=5e-3)


@pytest.mark.slow
def test_a_point_that_its_grid_misleads_is_searched_again_or_marked(monkeypatch):
    monkeypatch.setattr(sweep_solver, "search_grid", lambda warranty: jw.Grid(5))
    axes = {TURN: [2.5], "cost.parameters.ripple": [0, 0.5]}
    table = jw.sweep(GAINS, axes, optimize=COVER)
    assert not table.status.any()
    assert_allclose(table.best["coverage.age"], 2.5, rtol=2e-3)
    monkeypatch.setattr(sweep_solver.OptimumSolver, "search_grids", [jw.Grid(5)])
    misled = jw.sweep(GAINS, axes, optimize=COVER)
    assert misled.status.tolist() == [[jw.Status.CONVERGED, jw.Status.INACCURATE]]
    assert 1e-4 < misled.cost[0, 1] - table.cost[0, 1] <= misled.cost_error[0, 1]


@pytest.mark.parametrize("fault", ["did not converge", "missed a cheaper end"])
def test_a_search_that_failed_shows_in_the_status(monkeypatch, fault):
    on_grid = sweep_solver.GridSolver._on_grid

    def faulty(solver, task, rows, grid):
        if not isinstance(task, sweep_solver.Search):
            return on_grid(solver, task, rows, grid)
        optima = on_grid(solver, task, rows, solver.search_grids[0])
        is_second = rows[:, list(solver.plan.paths).index(TURN)] == 4
        if fault == "did not converge":
            optima["status"][is_second] = jw.Status.INACCURATE
        else:
            optima["best"][is_second], optima["cost"][is_second] = 1, 1 / 6 - 1
        return optima

    monkeypatch.setattr(sweep_solver.GridSolver, "_on_grid", faulty)
    table = jw.sweep(GAINS, {TURN: [2, 4]}, optimize=COVER)
    assert table.status.tolist() == [jw.Status.CONVERGED, jw.Status.INACCURATE]


def test_optima_are_streamed_and_resumed(tmp_path, monkeypatch):
    monkeypatch.setattr(sweep_solver.OptimumSolver, "_block", lambda solver: (2, 1))
    path, axes, reports = tmp_path / "out.csv", {TURN: [1, 1.5, 2, 2.5, np.nan]}, []
    with pytest.raises(KeyboardInterrupt):
        jw.stream_sweep(path, GAINS, axes, optimize=COVER, progress=stop)
    with pytest.raises(jw.InputError, match="different study"):
        jw.stream_sweep(path, GAINS, axes, optimize={"coverage.age": (0.5, 2)})
    summary = jw.stream_sweep(
        path, GAINS, axes, optimize=COVER, progress=lambda *x: reports.append(x)
    )
    assert reports[0] == (2, 5)
    assert summary.cheapest["best.coverage.age"] == pytest.approx(2.5, rel=2e-3)
    assert_same(jw.read_sweep(path), jw.sweep(GAINS, axes, optimize=COVER))


def test_each_single_number_has_its_own_name():
    two_axes = jw.Joint(jw.Weibull(2, 2), jw.Weibull(3, 2))
    listed = jw.Warranty(two_axes, jw.Rectangle(3, 3), jw.Kijima2((0.5, 0.5)))
    repaired = replace(MINIMAL, repair=jw.Kijima2(0.5))
    system = jw.System({"a": repaired, "b": repaired})

    def names(model):
        bounds = {"repair.degree": (0, 1), "coverage.age": (1, 2)}
        return list(plan_sweep(model, {"cost.fixed": [1]}, optimize=bounds).variables)

    assert names(listed) == ["repair.degree.0", "repair.degree.1", "coverage.age"]
    assert names(system) == [f"components.{x}.repair.degree" for x in "ab"] + ["coverage.age"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimize": {"cost.fixed": (0, 1)}}, "cannot be swept too"),
        ({"optimize": COVER, "gradients": ["coverage"]}, "cannot be given a gradient"),
        ({"optimize": {"coverage.ag": (1, 2)}}, "did you mean"),
        ({"optimize": {"coverage.age": (2, 1)}}, "in order"),
        ({"optimize": {"maintenance.services": (1, 2)}}, "number of services"),
        ({"optimize": COVER, "method": "simulation", "gradients": True}, "have no gradients"),
        ({"optimize": {}}, "name what to optimise"),
        ({"optimize": True}, "name what to optimise"),
        ({"method": "guess"}, "method must be"),
        ({"method": "simulation", "grid": 9}, "no grid"),
        ({"method": "simulation", "items": 1}, "items must be"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(jw.InputError, match=message):
        jw.sweep(MINIMAL, {"cost.fixed": [1]}, **options)


def test_an_interval_between_services_is_not_optimised():
    serviced = replace(MINIMAL, maintenance=jw.Periodic(1))
    with pytest.raises(jw.InputError, match="sweep that path instead"):
        jw.sweep(serviced, {"cost.fixed": [1]}, optimize={"maintenance.age": (0.5, 3)})


@pytest.mark.slow
def test_a_model_that_no_grid_treats_is_simulated(tmp_path):
    """Under a Weibull of shape 2, intensity reduction is Kijima II."""
    reduced = replace(MINIMAL, repair=jw.IntensityReduction(0.5))
    axes, path = {"repair.degree": [0.3, 0.31, 2], "cost.fixed": [1, 10]}, tmp_path / "out.parquet"
    options = {"items": 5000, "seed": 3}
    table = jw.sweep(reduced, axes, **options)
    exact = jw.sweep(replace(MINIMAL, repair=jw.Kijima2(0.5)), axes)
    assert (table.method, exact.method) == ("simulation", "grid")
    assert_array_equal(table.status, exact.status)
    assert (abs(table.cost - exact.cost) < 4 * table.cost_error)[:2].all()
    alone = jw.simulate(jw.with_values(reduced, {"repair.degree": 0.3}), **options)
    assert_allclose([table.cost[0, 1], table.cost_error[0, 1]], [alone.cost, alone.cost_error])
    # On common random numbers, a difference is far more accurate than either of its terms.
    steps = [np.diff(x.claims[:2, 0]) for x in (table, exact)]
    assert abs(steps[0] - steps[1]) < table.claims_error[0, 0] / 3
    with pytest.raises(KeyboardInterrupt):
        jw.stream_sweep(path, reduced, axes, progress=stop, **options)
    with pytest.raises(jw.InputError, match="different study"):
        jw.stream_sweep(path, reduced, axes, items=5000)
    assert jw.stream_sweep(path, reduced, axes, **options).method == "simulation"
    assert_same(jw.read_sweep(path), table)
    assert set(pd.read_parquet(path)["format"]) == {2}
    assert jw.sweep(reduced, axes, tolerance=1e-4, **options).status[0, 0] == jw.Status.INACCURATE
    with pytest.raises(jw.InputError, match="no grid solver treats"):
        jw.sweep(reduced, axes, grid=9)


@pytest.mark.slow
def test_a_simulated_point_that_may_diverge_is_not_converged():
    warranty = jw.Warranty(jw.Weibull(9, 2), jw.Interval(3), jw.QuasiRenewal(1))
    table = jw.sweep(warranty, {"repair.degree": [0.9, 1]}, method="simulation", items=1000)
    assert table.status.tolist() == [jw.Status.INACCURATE, jw.Status.CONVERGED]


@pytest.mark.slow
def test_a_simulation_has_gradients():
    axes = {"lifetime.scale": [2, -1], "cost.fixed": [10]}
    table = jw.sweep(MINIMAL, axes, method="simulation", items=20_000, gradients=True)
    # The claims are 16 / scale², and that slope has a standard error of 1%.
    assert_allclose(table.claims_gradient["lifetime.scale"][:, 0], [-4, np.nan], rtol=0.04)
    assert_allclose(table.cost_gradient["cost.fixed"], table.claims)


@pytest.mark.slow
def test_optima_by_simulation():
    bounds = {"cost.parameters.x": (0, 4)}
    cost = jw.CustomCost(lambda claim, x: 1 + (claim.age - x) ** 2, {"x": 0.0})
    options = {"optimize": bounds, "method": "simulation", "items": 4000}
    table = jw.sweep(replace(MINIMAL, cost=cost), {"coverage.age": [3, 4.5]}, **options)
    assert (table.method, table.status.tolist()) == ("simulation", [0, 0])
    assert_allclose(table.best["cost.parameters.x"], [2, 3], atol=0.04)  # the mean age at a claim
    exact = np.array([9 / 4 * (1 + 9 / 18), 4.5**2 / 4 * (1 + 4.5**2 / 18)])
    assert (abs(table.cost - exact) < 4 * table.cost_error).all()
