"""The curve, the distribution and the variances."""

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
