"""The curve, the distribution and the variances."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxwarranty as jw

LIFE = jw.Weibull(2, 2.5)


def test_the_curve_matches_solutions_at_each_age():
    warranty = jw.Warranty(LIFE, jw.Interval(5), jw.Kijima2(0.5))
    ages = [0, 1, 2.5, 4, 5, 9]
    found = jw.curve(warranty, ages)
    covers = [jw.Interval(min(max(age, 1e-9), 5)) for age in ages]
    exact = [jw.solve(jw.Warranty(LIFE, c, jw.Kijima2(0.5)), tolerance=1e-4).claims for c in covers]
    assert found.status == jw.Status.CONVERGED
    assert np.array(found.claims) == pytest.approx(np.array(exact), abs=float(found.error))


@pytest.mark.slow
def test_the_surface_matches_baiks_table():
    lifetime = jw.Joint(jw.Weibull(2, 1.5), jw.Weibull(3, 2), jw.LuBhattacharyya(0.5))
    found = jw.curve(jw.Warranty(lifetime, jw.Rectangle(5, 10)), [1, 3, 5], [3, 10], grid=21)
    table = [[0.30121196, 0.3302688], [0.70494645, 1.3888409], [0.75033358, 2.4196903]]
    assert found.error < 5e-3
    assert np.array(found.claims) == pytest.approx(np.array(table), abs=float(found.error))


def test_minimal_repair_counts_are_poisson():
    found = jw.distribution(jw.Warranty(LIFE, jw.Interval(4), jw.Minimal(), jw.LinearCost(3)))
    mean = 2**2.5
    exact = stats.poisson.pmf(np.arange(len(found.probabilities)), mean)
    assert found.status == jw.Status.CONVERGED
    assert np.array(found.probabilities) == pytest.approx(
        exact, abs=float(found.probabilities_error)
    )
    assert found.probabilities.sum() == pytest.approx(1, abs=1e-6)
    assert (found.claims_variance, found.cost_variance) == pytest.approx((mean, 9 * mean), rel=1e-3)


@pytest.mark.slow
def test_the_variance_of_a_discounted_cost_matches_simulation():
    cost = jw.LinearCost(100, 150, discount_rate=0.3)
    warranty = jw.Warranty(LIFE, jw.Interval(5, max_claims=4), jw.BrownProschan(0.4), cost)
    found, drawn = jw.distribution(warranty, grid=20), jw.simulate(warranty, items=200_000)
    assert found.probabilities.sum() == pytest.approx(1)
    assert np.array(found.probabilities) == pytest.approx(drawn.claim_probabilities, abs=5e-3)
    assert found.cost_variance == pytest.approx(drawn.cost_variance, rel=0.015)


def test_bad_points_are_refused():
    warranty = jw.Warranty(LIFE, jw.Interval(5))
    with pytest.raises(jw.InputError, match="ages"):
        jw.curve(warranty, [-1])
    with pytest.raises(jw.InputError, match="no usage axis"):
        jw.curve(warranty, [1], [1])


@pytest.mark.slow
def test_a_fine_surface_matches_solutions_at_its_points():
    lifetime = jw.Joint(jw.Weibull(2, 1.4), jw.Weibull(1.75, 1.5), jw.GumbelBarnett(0.7))
    cost = jw.LinearCost(100, (100, 100))
    warranty = jw.Warranty(lifetime, jw.Rectangle(5, 6), jw.Kijima2((0.5, 0.5)), cost)
    ages, usages = np.linspace(0, 5, 50), np.linspace(0, 7, 50)
    found = jw.curve(warranty, ages, usages)
    assert (found.status, found.grid.nodes) == (jw.Status.CONVERGED, 12)
    assert not found.claims[0].any()
    for i, j in ((3, 40), (20, 17), (35, 35), (49, 5), (49, 49)):
        cover = jw.Rectangle(ages[i], min(usages[j], 6))
        exact = jw.solve(replace(warranty, coverage=cover), grid=12).claims
        assert found.claims[i, j] == pytest.approx(float(exact), abs=2e-4)


@pytest.mark.slow
def test_a_surface_under_a_claim_limit_matches_solutions():
    lifetime = jw.Joint(jw.Weibull(2, 1.5), jw.Weibull(3, 2), jw.LuBhattacharyya(0.5))
    warranty = jw.Warranty(lifetime, jw.Rectangle(5, 10, max_claims=3))
    found = jw.curve(warranty, [3], [4], grid=16)
    exact = jw.solve(replace(warranty, coverage=jw.Rectangle(3, 4, max_claims=3)), grid=16)
    assert found.claims[0, 0] == pytest.approx(
        float(exact.claims), abs=min(float(found.error), 1e-3)
    )


@pytest.mark.slow
def test_forward_slopes_of_the_outputs_match_differences_and_a_bad_value_has_none():
    def outputs(degree):
        warranty = jw.Warranty(LIFE, jw.Interval(3), jw.Kijima2(degree))
        result = jw.solve(warranty, grid=8)
        curve = jw.curve(warranty, [2, 3], grid=8)
        spread = jw.distribution(warranty, grid=jw.Grid(8, 12))
        figures = *curve.claims, result.cost, spread.claims_variance, spread.probabilities[2]
        return jnp.stack(figures), (jnp.stack(figures), result.status, curve.status, spread.status)

    program = jax.jit(jax.jacfwd(outputs, has_aux=True))

    def slopes_at(degree):
        return jax.device_get(program(degree))

    above, below = (slopes_at(0.5 + step)[1][0] for step in (1e-5, -1e-5))
    assert slopes_at(0.5)[0] == pytest.approx((above - below) / 2e-5, rel=1e-4)
    slopes, (figures, *statuses) = slopes_at(1.01)
    assert np.isnan([slopes, figures]).all()
    assert statuses == [jw.Status.INVALID] * 3


@pytest.mark.slow
def test_a_degree_out_of_range_has_no_finite_slope_in_any_number():
    def cost(degree, price):
        repaired = jw.Warranty(LIFE, jw.Interval(3), jw.Kijima2(degree))
        other = jw.Warranty(LIFE, jw.Interval(3), jw.Minimal(), jw.LinearCost(price))
        return jw.solve(jw.System({"a": repaired, "b": other}), grid=8).cost

    value, slopes = jax.value_and_grad(cost, (0, 1))(1.01, 2.0)
    assert np.isnan([value, *slopes]).all()
