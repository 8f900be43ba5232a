"""`optimize` on a fixed grid, under `jit`, `vmap` and `grad`."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxwarranty as jw

DEGREE = {"repair.degree": (0, 1)}
KIJIMA = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5), jw.LinearCost(100, 300))


def poisson(scale=1.0, age=5.0):
    """Minimal repairs at 100 each bring (age / scale)² claims, and need no chain of grids."""
    return jw.Warranty(jw.Weibull(scale, 2), jw.Interval(age), jw.Minimal(), jw.LinearCost(100))


def best_life(age, price, low=0.5, high=40.0, **options):
    """Life costs `price` a unit, so the best scale is (200 age² / price)^⅓."""
    return jw.optimize(
        poisson(age=age),
        {"lifetime.scale": (low, high)},
        objective={"cost": 1, "lifetime.scale": price},
        grid=8,
        **options,
    )


@pytest.mark.slow
def test_a_batch_of_optima_is_that_of_a_loop_and_bad_values_spoil_only_their_own():
    def best(price):
        return jw.optimize(jw.with_values(KIJIMA, {"cost.per_degree": price}), DEGREE, grid=20)

    prices = jnp.array([150, 230, 300, jnp.nan, 450, -1, 600])
    batch = jax.vmap(best)(prices)
    for index, price in enumerate(prices.tolist()):
        one = jax.tree.map(lambda x, index=index: x[index], batch)
        if not price > 0:
            assert one.status == jw.Status.INVALID
            assert np.isnan([one.cost, one.best["repair.degree"]]).all()
            continue
        right = jw.optimize(jw.with_values(KIJIMA, {"cost.per_degree": price}), DEGREE)
        assert one.status == jw.Status.CONVERGED
        assert one.cost == pytest.approx(float(right.cost), rel=1e-6)
        assert one.warranty.repair.degree == pytest.approx(right.best["repair.degree"], abs=1e-3)


@pytest.mark.slow
def test_slopes_are_those_of_the_optimum():
    def figures(numbers):
        values = dict(zip(("cost.per_degree", "lifetime.scale"), numbers, strict=True))
        best = jw.optimize(jw.with_values(KIJIMA, values), DEGREE, grid=12)
        return jnp.stack([best.cost, best.claims, best.warranty.repair.degree])

    def refined(numbers):
        values = dict(zip(("cost.per_degree", "lifetime.scale"), numbers, strict=True))
        best = jw.optimize(jw.with_values(KIJIMA, values), DEGREE)
        return np.array([best.cost, best.claims, best.warranty.repair.degree])

    slopes, inside = jax.jit(jax.jacrev(figures)), np.array([300.0, 2.0])
    for column, step in enumerate(np.diag([1, 0.01])):
        difference = (refined(inside + step) - refined(inside - step)) / (2 * step.sum())
        assert slopes(inside)[:, column] == pytest.approx(difference, rel=5e-3)
    at_a_bound = slopes(np.array([150.0, 2.0]))
    assert at_a_bound[2].tolist() == [0, 0]
    assert at_a_bound[0, 0] == pytest.approx(602.36 / 250, rel=1e-3)


@pytest.mark.slow
def test_first_and_second_slopes_have_their_closed_forms():
    def figures(price):
        best = best_life(5.0, price)
        return jnp.stack([best.objective, best.best["lifetime.scale"], best.cost])

    def exact(price):
        scale = (200 * 25 / price) ** (1 / 3)
        return jnp.stack([2500 / scale**2 + price * scale, scale, 2500 / scale**2])

    def three(function):
        return function(40.0), jax.jacrev(function)(40.0), jax.hessian(function)(40.0)

    for ours, right in zip(jax.jit(lambda: three(figures))(), three(exact), strict=True):
        assert ours == pytest.approx(np.array(right), rel=1e-4)


@pytest.mark.slow
def test_traced_bounds_hold_the_value_and_bad_ones_are_invalid():
    def held(high):
        best = best_life(5.0, 40.0, high=high)
        return best.best["lifetime.scale"], best.status

    (scales, statuses), (slopes, _) = jax.jvp(
        jax.vmap(held), [jnp.array([3.0, 9.0, 0.1])], [jnp.ones(3)]
    )
    assert scales[:2] == pytest.approx([3, 5], rel=1e-6)
    assert slopes[:2] == pytest.approx([1, 0], abs=1e-6)
    assert statuses[2] == jw.Status.INVALID


@pytest.mark.slow
def test_a_batch_of_optima_is_differentiated_as_one():
    """The least objective is 1.5 price · scale, and its slope in the price is the best scale."""

    def total(prices):
        best = jax.vmap(lambda price: best_life(5.0, price))(prices)
        return best.objective.sum() + best.best["lifetime.scale"].sum()

    prices = np.array([20.0, 40.0])
    scales = (5000 / prices) ** (1 / 3)
    assert jax.grad(total)(prices) == pytest.approx(scales * (1 - 1 / 3 / prices), rel=1e-5)


@pytest.mark.parametrize("named", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_traced_limit_gives_the_front_and_its_slope_is_the_shadow_price(named):
    def longest(budget):
        best = jw.optimize(
            poisson(),
            {"coverage.age": (0.5, 20)},
            objective="coverage.age",
            maximize=True,
            constraints={"cost": (None, budget)} if named else [lambda r: r.cost <= budget],
            grid=8,
            tolerance=1e-2,
        )
        return jnp.stack([best.objective, best.warranty.coverage.age]), best

    budgets = jnp.array([400.0, 900.0, 1e6, 1.0])
    slopes, best = jax.jit(jax.vmap(jax.jacfwd(longest, has_aux=True)))(budgets)
    (limit,) = best.constraints
    assert best.status.tolist() == [0, 0, 0, jw.Status.INFEASIBLE]
    assert best.objective == pytest.approx([2, 3, 20, 0.5], rel=1e-6)
    assert limit.binding.tolist() == [True, True, False, False]
    for slope in (*slopes.T, limit.shadow_price):
        assert slope[:3] == pytest.approx([1 / 400, 1 / 600, 0], rel=1e-3)
    assert np.isnan(limit.shadow_price[3])


@pytest.mark.slow
def test_any_optimizer_serves_and_one_that_stalls_says_so():
    def with_rate(rate):
        return best_life(5.0, 40.0, optimizer=optax.adam(rate), tolerance=1e-2)

    both = jax.vmap(with_rate)(jnp.array([0.05, 1e-9]))
    assert both.status.tolist() == [jw.Status.CONVERGED, jw.Status.INACCURATE]
    assert both.best["lifetime.scale"][0] == pytest.approx(5, rel=1e-3)
    assert "did not converge" in jax.tree.map(lambda x: x[1], both).message
    over, goal = {"lifetime.scale": (0.5, 40)}, {"cost": 1, "lifetime.scale": 40}
    searched = jw.optimize(poisson(), over, objective=goal, optimizer=optax.lbfgs())
    assert searched.best["lifetime.scale"] == pytest.approx(5, rel=1e-4)
    stalled = jw.optimize(poisson(), over, objective=goal, optimizer=optax.set_to_zero())
    assert (stalled.status, stalled.settled) == (jw.Status.INACCURATE, False)


@pytest.mark.slow
def test_each_component_of_a_system_gets_its_own_optimum():
    belt = jw.with_values(KIJIMA, {"cost.per_degree": 150})
    system = jw.System({"belt": belt, "fan": poisson(), "pump": KIJIMA})

    def cost(system):
        best = jw.optimize(system, DEGREE, grid=12)
        return best.cost, best

    slopes, best = jax.jit(jax.grad(cost, has_aux=True))(system)
    right = jw.optimize(system, DEGREE)
    assert best.best["repair.degree"] == pytest.approx(right.best["repair.degree"], abs=1e-3)
    assert best.cost == pytest.approx(float(right.cost), rel=1e-5)
    for name, own in slopes.components.items():
        assert own.cost.fixed == pytest.approx(float(right.components[name].claims), rel=1e-3)
    assert slopes.components["pump"].repair.degree == 0


@pytest.mark.slow
def test_two_axes_give_the_refined_optimum():
    life = jw.Joint(jw.Weibull(2, 1.4), jw.Weibull(1.75, 1.5), jw.GumbelBarnett(0.7))
    cost = jw.LinearCost(100, (100, 100))
    warranty = jw.Warranty(life, jw.Rectangle(5, 6), jw.Kijima2((0.5, 0.5)), cost)
    best = jw.optimize(warranty, DEGREE, grid=9, tolerance=0.05)
    assert best.status is jw.Status.CONVERGED
    assert best.best["repair.degree"] == pytest.approx((0, 0.33), abs=0.01)
    assert best.cost == pytest.approx(536.2, rel=1e-3)


@pytest.mark.exhaustive
def test_a_wall_is_reported_and_spoils_the_slopes():
    warranty = jw.Warranty(jw.Weibull(3.56, 2), jw.Interval(3), jw.QuasiRenewal(0.5))

    def cost(price):
        best = jw.optimize(replace(warranty, cost=jw.LinearCost(0, price)), DEGREE, grid=20)
        return best.cost, best

    slope, best = jax.jit(jax.grad(cost, has_aux=True))(1.0)
    assert best.at_divergence
    assert "become infinite" in best.message
    assert np.isnan(slope)


@pytest.mark.parametrize(
    ("model", "over", "options", "words"),
    [
        (KIJIMA, DEGREE, {"grid": None}, "pass grid="),
        (KIJIMA, {"repair.degree": (0, 2)}, {}, "at most 1"),
        (KIJIMA, {"repair.degre": (0, 1)}, {}, "did you mean"),
        (KIJIMA, DEGREE, {"optimizer": "adam"}, "optax transformation"),
        (KIJIMA, DEGREE, {"optimizer": optax.adam}, "optax transformation"),
        (KIJIMA, DEGREE, {"method": "simulation"}, "has no grid"),
        (KIJIMA, DEGREE, {"objective": "cost_cvar"}, "no grid gives cost_cvar"),
        (replace(KIJIMA, repair=jw.IntensityReduction(0.5)), DEGREE, {}, "no grid solver"),
        (
            replace(KIJIMA, maintenance=jw.Periodic(1)),
            {"maintenance.age": (0.5, 5)},
            {},
            "'maintenance.age' changes the number of services",
        ),
        (
            replace(KIJIMA, maintenance=jw.AtAges((1, 2))),
            {"maintenance.ages": (0, 4), "maintenance.services": (0, 5)},
            {},
            "'maintenance.services' changes the number of services",
        ),
    ],
)
def test_what_cannot_be_traced_is_refused_by_name(model, over, options, words):
    def best(price):
        priced = jw.with_values(model, {"cost.fixed": price})
        return jw.optimize(priced, over, **{"grid": 8} | options).cost

    with pytest.raises(jw.InputError, match=words):
        jax.jit(best)(100.0)


def test_a_grid_is_asked_for_whatever_is_traced():
    def capped(cap):
        return jw.optimize(KIJIMA, DEGREE, constraints=[lambda r: r.claims <= cap]).cost

    for call in (jax.vmap(capped), jax.jit(lambda _: jw.optimize(KIJIMA, DEGREE).cost)):
        with pytest.raises(jw.InputError, match="pass grid="):
            call(jnp.ones(2))


def linear_hazard(age, c):
    return -jnp.stack([age, age**2], axis=-1) @ c


SERVICED = replace(poisson(2.0), maintenance=jw.Periodic(1, cost=jw.LinearCost(32)))
TWO = jw.System({"a": poisson(1.0), "b": poisson(2.0)})
LONGEST = {"objective": "coverage.age", "maximize": True}
AGE = {"coverage.age": (0.5, 20)}


@pytest.mark.parametrize(
    ("model", "over", "goal", "right"),
    [
        pytest.param(
            SERVICED,
            {"maintenance.age": (0.2, 8)},
            {"long_run": True},
            (32 / 25) ** 0.5,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            TWO, AGE, LONGEST | {"constraints": {"cost": (0, 500)}}, 2, marks=pytest.mark.slow
        ),
        pytest.param(
            replace(TWO, competing=True),
            AGE,
            LONGEST | {"constraints": {"claims": (None, 0.5)}},
            (np.log(2) / 1.25) ** 0.5,
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            replace(poisson(), lifetime=jw.Exponential(1), repair=jw.Replace()),
            AGE,
            LONGEST | {"constraints": {"cost_sd": (None, 200)}},
            4,
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            replace(poisson(), lifetime=jw.CustomLifetime(linear_hazard, {"c": np.ones(2)})),
            {"lifetime.parameters.c": (0.1, 1)},
            {"objective": lambda r: r.claims + (1 / r.warranty.lifetime.parameters["c"]).sum()},
            [5**-0.5, 0.2],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_other_goals_and_models_are_traced_whole(model, over, goal, right):
    best = jax.jit(lambda model: jw.optimize(model, over, **goal, grid=16, tolerance=1e-2))(model)
    assert best.status == jw.Status.CONVERGED
    assert np.asarray(*best.best.values()) == pytest.approx(right, rel=1e-3)
