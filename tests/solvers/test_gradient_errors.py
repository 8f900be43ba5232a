"""`gradient` states errors that hold."""

import jax
import numpy as np
import pytest
from random_warranties import cases

import jaxwarranty as jw
from jaxwarranty.solvers.grid.slopes import _backward_compiled_hastily, all_slopes

MINIMAL = jw.Warranty(jw.Weibull(2.0, 3.0), jw.Interval(4.0), jw.Minimal(), jw.LinearCost(10.0))
EXACT = {"lifetime.scale": -120, "lifetime.shape": 80 * np.log(2), "coverage.age": 60}


def test_the_slopes_of_a_closed_form_lie_within_their_errors():
    found = jw.gradient(MINIMAL)
    assert found.status == jw.Status.CONVERGED
    for path, slope in EXACT.items():
        assert abs(found.cost[path] - slope) <= found.cost_error[path] <= 1e-3 * abs(slope)
        assert abs(found.claims[path] - slope / 10) <= found.claims_error[path]
    assert (found.claims["cost.fixed"], found.cost["cost.fixed"]) == pytest.approx((0, 8))


@pytest.mark.slow
def test_the_backward_pass_gives_the_same_slopes():
    grid = jw.Grid(12)
    assert np.array(_backward_compiled_hastily(MINIMAL, grid)) == pytest.approx(
        all_slopes(MINIMAL, grid)
    )


@pytest.mark.slow
def test_an_infinite_slope_is_flagged():
    found = jw.gradient(jw.Warranty(jw.Weibull(2, 0.7), jw.Interval(3), jw.Kijima1(1.0)))
    assert found.status == jw.Status.INACCURATE
    assert found.claims_error["repair.degree"] > 100 * abs(found.claims["coverage.age"])
    assert found.claims_error["coverage.age"] < 1e-3 * found.claims["coverage.age"]


@pytest.mark.exhaustive
def test_the_errors_hold_against_a_finer_grid():
    for case in cases("one axis, Kijima I", 12, seed=7)[::2]:
        found = jw.gradient(case.warranty)
        finer = jax.grad(lambda w: jw.solve(w, grid=92).cost)(case.warranty)
        miss = np.subtract(list(found.cost.values()), jax.tree.leaves(finer))
        assert (abs(miss) <= list(found.cost_error.values())).all()


def test_an_infinite_mean_has_no_gradient():
    lifetime = jw.Accelerated(jw.Weibull(1, 1.5), jw.Weibull(2, 2), 0.0)
    with pytest.raises(jw.InputError, match="no gradient"):
        jw.gradient(jw.Warranty(lifetime, jw.Either(2, 3), jw.Minimal()), tolerance=1e-2)
