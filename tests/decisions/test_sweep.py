"""Sweeps. Most use minimal repair, which compiles fast and has claims (age / scale)^shape."""

import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxwarranty as jw
from jaxwarranty.cli.workloads import weibull_renewals
from jaxwarranty.decisions.sweep import solver as sweep_solver
from jaxwarranty.decisions.sweep.plan import plan_sweep
from jaxwarranty.decisions.sweep.sweep import flat_columns, sweep
from jaxwarranty.model.cost import MenuCost
from jaxwarranty.model.part import parameters
from jaxwarranty.model.paths import set_paths
from jaxwarranty.solvers.grid import claim_sum

MINIMAL = jw.Warranty(jw.Weibull(2, 2), jw.Interval(4), jw.Minimal(), jw.LinearCost(10))


def test_axes_keep_their_order_and_prices_are_not_solved_again():
    prices, ages, shapes = np.array([0, 5, 7.5]), np.array([3.0, 1, 2, 4]), np.array([1.5, 3])
    axes = {"coverage.age": ages, "cost.fixed": prices, "lifetime.shape": shapes}
    reports = []
    table = sweep(MINIMAL, axes, progress=lambda *x: reports.append(x))
    age, price, shape = np.meshgrid(ages, prices, shapes, indexing="ij")
    assert list(table.axes) == list(axes)
    assert (table.status == jw.Status.CONVERGED).all()
    assert (abs(table.claims - (age / 2) ** shape) <= table.claims_error).all()
    assert (abs(table.cost - price * (age / 2) ** shape) <= table.cost_error).all()
    assert reports == [(0, 8), (8, 8)]
    row = table.to_frame().iloc[9]
    assert [*row[list(axes)], row["status"]] == [1, 5, 3, "converged"]
    assert row["cost"] == pytest.approx(5 / 8)


def test_a_sweep_as_a_dataset(monkeypatch):
    table = sweep(MINIMAL, {"coverage.age": [4, 2, -1], "cost.fixed": [1, 5]}, gradients="cost")
    point = table.to_xarray().sel({"coverage.age": 4, "cost.fixed": 5})
    assert [point["cost"], point["cost_gradient.cost.fixed"]] == pytest.approx([20, 4])
    assert point["status"].attrs["flag_meanings"].split()[int(point["status"])] == "converged"
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        table.to_xarray()


def test_arrays_stay_arrays_and_their_entries_are_swept():
    def log_survival(age, c):
        c = 2 * c
        return -c[0] * age - c[1] * age**2

    lifetime = jw.CustomLifetime(log_survival, {"c": jnp.array([0.1, 0.2])})
    cost = jw.CustomCost(lambda claim, w: (w @ w)[0, 1], {"w": jnp.eye(2)})
    warranty = jw.Warranty(lifetime, jw.Interval(5), jw.Minimal(), cost)
    axes = {"lifetime.parameters.c.1": [0.2, 0.4], "cost.parameters.w.0.1": [1, 3]}
    table = sweep(warranty, axes, gradients=["lifetime.parameters.c"], grid=8)
    assert_allclose(table.claims, [[11, 11], [21, 21]])
    assert_allclose(table.cost, table.claims * [2, 6])
    assert_allclose(table.claims_gradient["lifetime.parameters.c.0"], 10)


def test_bad_points_spoil_no_other():
    axes = {"lifetime.scale": [-1, 2, np.nan, 0, np.inf], "cost.fixed": [3, -1, np.inf]}
    table = sweep(MINIMAL, axes)
    good = np.zeros((5, 3), bool)
    good[1, 0] = True
    assert_array_equal(table.status, np.where(good, jw.Status.CONVERGED, jw.Status.INVALID))
    assert_allclose(table.cost, np.where(good, 12, np.nan))
    assert_array_equal(np.isnan(table.claims), ~good)


def test_a_sweep_of_prices_alone_is_one_solution():
    reports = []
    table = sweep(
        MINIMAL, {"cost.fixed": np.arange(200_000)}, progress=lambda *x: reports.append(x)
    )
    assert_allclose(table.cost, 4 * np.arange(200_000))
    assert reports[-1] == (1, 1)


def test_gradients_beside_diverging_and_invalid_points():
    warranty = jw.Warranty(
        jw.Weibull(1.16, 2), jw.Interval(3), jw.QuasiRenewal(1.0), jw.LinearCost(100, 50)
    )
    degrees, prices = np.array([0.5, 1.199, 1.2, 1.201, -1]), np.array([0, 30.0])
    axes = {"repair.degree": degrees, "cost.per_degree": prices}
    table = sweep(warranty, axes, gradients=True, grid=15, tolerance=1e-3)
    assert table.status.tolist() == [[2, 2], [0, 0], [0, 0], [0, 0], [3, 3]]
    assert np.isinf(table.cost[0]).all()
    assert (table.explosion_probability[0] > 0.5).all()
    claims, degree = table.claims[1:4], degrees[1:4, None]
    assert_allclose(table.cost[1:4], claims * (100 + degree * prices))
    assert_allclose(table.cost_gradient["cost.per_degree"][1:4], claims * degree)
    assert not table.claims_gradient["cost.per_degree"][1:4].any()
    for values, slopes in (table.cost, table.cost_gradient), (table.claims, table.claims_gradient):
        assert_allclose(slopes["repair.degree"][2], (values[3] - values[1]) / 0.002, rtol=1e-4)
        assert np.isnan(slopes["repair.degree"][[0, 4]]).all()


def test_power_costs_and_listed_gradients_match_the_closed_form():
    warranty = replace(MINIMAL, cost=jw.PowerCost(fixed=3, per_age=1))
    axes = {"cost.per_age": [0, 2], "cost.age_power": [1, 2, 3]}
    table = sweep(warranty, axes, gradients=["cost.fixed", "coverage"])
    price, power = np.meshgrid(*axes.values(), indexing="ij")
    assert_allclose(table.cost, 12 + price * 4 ** (power + 2) / (2 * (power + 2)), rtol=1e-7)
    assert_allclose(table.cost_gradient["cost.fixed"], 4)
    assert_allclose(table.cost_gradient["coverage.age"], 2 * (3 + price * 4**power), rtol=1e-6)


class Squared(jw.LinearCost):
    def price_of(self, claim):
        return self.fixed**2


@pytest.mark.parametrize(
    ("cost", "count"),
    [
        (jw.LinearCost(2, 3, discount_rate=0.1), 2),
        (jw.ProRataCost(2, (3,), 0.3), 2),
        (jw.Rebate(5), 1),
        (jw.PartialRebate(5), 1),
        (jw.PowerCost(1, 2, 3, 4, 5, 6, 7, 8), 5),
        (MenuCost((0, 1), (1, 2)), 0),
        (Squared(2), 0),
    ],
)
def test_the_cost_is_the_sum_of_its_basis_costs(cost, count):
    warranty = replace(MINIMAL, cost=cost)
    plan = plan_sweep(warranty, {"coverage.age": [1]})
    prices = {p: x for (p, x, _), is_ in zip(parameters(warranty), plan.prices, strict=True) if is_}
    assert len(prices) == count

    def charge(values):
        return set_paths(warranty, values).charge((3.0,), (1.0,), (0.5,), (1.5,))

    parts = [x * charge(dict.fromkeys(prices, 0.0) | {p: 1.0}) for p, x in prices.items()]
    assert not prices or sum(parts) == pytest.approx(charge({}))


@pytest.fixture
def coarse_start(monkeypatch):
    """A sweep whose first grid is too coarse for some of its points."""
    monkeypatch.setattr(sweep_solver, "default_grid", lambda warranty: jw.Grid(6))
    monkeypatch.setattr(sweep_solver, "ladder", lambda warranty, tolerance: [6, 12, 33])
    return MINIMAL, {"cost.discount_rate": np.geomspace(1e-3, 30, 23)}


def test_inaccurate_points_are_refined_whatever_the_batches(coarse_start, monkeypatch):
    fixed, refined = sweep(*coarse_start, grid=6), sweep(*coarse_start)
    missed = fixed.status == jw.Status.INACCURATE
    assert 0 < missed.sum() < missed.size
    assert (refined.status == jw.Status.CONVERGED).all()
    assert_array_equal(refined.cost[~missed], fixed.cost[~missed])
    rate = refined.axes["cost.discount_rate"]
    exact = 5 * (-np.expm1(-4 * rate) - 4 * rate * np.exp(-4 * rate)) / rate**2
    assert_allclose(refined.cost, exact, rtol=1e-4)
    # As on an accelerator: in lockstep, and in other batches.
    monkeypatch.setattr(sweep_solver, "lockstep", lambda: True)
    monkeypatch.setattr(sweep_solver.GridSolver, "_batch", lambda self, task, grid: 5)
    for name, column in flat_columns(sweep(*coarse_start)).items():
        assert_allclose(column, flat_columns(refined)[name], rtol=1e-11, atol=1e-11)


def test_a_price_is_solved_like_any_axis_beside_a_cost_that_is_not_linear():
    system = jw.System({"plain": MINIMAL, "squared": replace(MINIMAL, cost=Squared(3))})
    table = sweep(system, {"components.plain.cost.fixed": [0, 5]})
    assert_allclose(table.cost, [4 * 9, 4 * (9 + 5)])


@pytest.mark.slow
def test_services_and_downtime_are_swept_and_written(tmp_path):
    """Between services that renew it, an item has (age / 2)² failures."""
    serviced = replace(MINIMAL, maintenance=jw.Periodic(1, cost=jw.LinearCost(3)))
    axes = {"maintenance.age": [1, 2, 3], "cost.fixed": [0, 10]}
    jw.stream_sweep(tmp_path / "out.csv", serviced, axes, grid=7)
    table = jw.read_sweep(tmp_path / "out.csv")
    claims, services = np.array([[1], [2], [2.5]]), np.array([[3, 3], [1, 1], [1, 1]])
    assert_allclose(table.services, services, rtol=1e-4)
    assert_allclose(table.cost, claims * [0, 10] + 3 * services, rtol=1e-4)
    assert table.downtime is None
    timed = replace(MINIMAL, repair_time=jw.FixedRepairTime(0.1, price=7))
    table = sweep(timed, {"cost.fixed": [0, 10]}, grid=7)
    assert_allclose(table.downtime, 0.1 * table.claims)
    assert_allclose(table.cost, table.claims * [0.7, 10.7])
    assert list(table.to_frame())[-1] == "downtime"


def test_an_accelerators_longer_turns_give_the_same_sum(monkeypatch):
    class Own(jw.Weibull):  # so that no other test shares its program
        pass

    monkeypatch.setattr(claim_sum, "lockstep", lambda: True)
    monkeypatch.setattr(sweep_solver, "lockstep", lambda: True)
    ages = np.array([0.1, 1, 3])
    table = sweep(jw.Warranty(Own(1.16, 2), jw.Interval(3)), {"coverage.age": ages}, grid=20)
    assert not table.status.any()
    assert_allclose(table.claims, weibull_renewals(ages / 1.16, 2), rtol=1e-8)


def test_a_large_sweep_takes_the_coarsest_grid_that_will_do():
    def first_grid(count):
        axes = {path: np.linspace(1, 2, count) for path in ("coverage.age", "lifetime.scale")}
        return sweep_solver.GridSolver(plan_sweep(MINIMAL, axes)).grids[0].nodes

    assert first_grid(10_000) < first_grid(10)


def test_it_compiles_once(caplog):
    sweep(MINIMAL, {"coverage.age": [1]})
    with jax.log_compiles():
        table = sweep(MINIMAL, {"lifetime.scale": np.linspace(1, 2, 3000)})
    assert "Compiling" not in caplog.text
    assert_allclose(table.claims, (4 / table.axes["lifetime.scale"]) ** 2)


def test_32_bit_results_are_32_bit():
    with jax.enable_x64(False):
        table = sweep(MINIMAL, {"coverage.age": [1, 3]})
    assert table.cost.dtype == np.float32
    assert (abs(table.cost - [2.5, 22.5]) <= table.cost_error).all()


MANY = np.linspace(1, 2, 10**5)


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        ({}, {}, "name what to sweep"),
        ({"coverage.ag": [1]}, {}, "did you mean 'coverage.age'"),
        ({"coverage.max_claims": [1]}, {}, "one sweep for each"),
        ({"lifetime": [1]}, {}, "whole part"),
        *[
            ({"coverage.age": bad}, {}, "flat list")
            for bad in ([], 3, "12", [[1, 2]], [1, [2]], [1, True], [None], ["1"])
        ],
        ({"cost.per_degree": [1], "cost.per_degree.0": [1]}, {}, "both sweep"),
        ({"coverage.age": [1]}, {"gradients": ["cost.fix"]}, "did you mean"),
        ({"coverage.age": [1]}, {"gradients": 1.5}, "list of paths"),
        ({"coverage.age": [1]}, {"tolerance": 0}, "tolerance"),
        ({"coverage.age": [1]}, {"grid": 10**7}, "GB"),
        (
            dict.fromkeys(["coverage.age", "cost.fixed", "lifetime.scale", "lifetime.shape"], MANY),
            {},
            "100,000,000,000,000,000,000 points needs .* GB.* stream",
        ),
    ],
)
def test_bad_input_is_refused(axes, options, message):
    with pytest.raises(jw.InputError, match=message):
        sweep(replace(MINIMAL, cost=jw.LinearCost(1, (2,))), axes, **options)
