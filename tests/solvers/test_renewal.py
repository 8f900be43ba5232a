"""The convolution kernel for replacement, against series of gamma probabilities."""

import numpy as np
import pytest
from scipy import stats

import jaxwarranty as jw

COUNTS = np.arange(1, 400)
COST = jw.LinearCost(100, 50, discount_rate=0.2)


def exact(shape, age, share=1.0):
    """Claims and cost for gamma gaps of scale 1. Discounting tilts one gamma law into another."""
    claims = stats.gamma.cdf(age, COUNTS * shape)
    discounted = stats.gamma.cdf(1.2 * age, COUNTS * shape) / 1.2 ** (COUNTS * shape)
    return (claims * share).sum(), (discounted * share).sum()


@pytest.mark.parametrize(("shape", "age"), [(0.3, 2), (0.8, 1e-4), (2.5, 10), (1.5, 60)])
def test_one_axis(shape, age):
    result = jw.solve(jw.Warranty(jw.Gamma(1, shape), jw.Interval(age), cost=COST), grid=20)
    claims, cost = exact(shape, age)
    assert (result.claims, result.cost) == pytest.approx((claims, 150 * cost), rel=2e-6)
    assert abs(result.claims - claims) <= result.claims_error
    assert abs(result.cost - 150 * cost) <= result.cost_error


@pytest.mark.parametrize(("age", "usage"), [(3, 5), (3, 60), (3, 1e9), (40, 4), (1e9, 4)])
def test_two_axes_with_limits_that_bind_or_not(age, usage):
    lifetime = jw.Joint(jw.Weibull(1, 1), jw.Weibull(1, 1), jw.LuBhattacharyya(1))
    result = jw.solve(jw.Warranty(lifetime, jw.Rectangle(age, usage), cost=COST), tolerance=1e-4)
    claims, cost = exact(1, age, stats.gamma.cdf(usage, COUNTS))
    assert result.status == jw.Status.CONVERGED
    assert abs(result.claims - claims) <= result.claims_error
    assert abs(result.cost - 200 * cost) <= result.cost_error


def test_a_price_that_depends_on_the_gap_is_left_to_the_chain():
    # The gaps that end in a claim add up to the age at the last one.
    warranty = jw.Warranty(jw.Exponential(1), jw.Interval(3), cost=jw.PowerCost(per_wear=1))
    assert jw.solve(warranty, grid=12).cost == pytest.approx(3 - 1 + np.exp(-3), rel=1e-6)


def test_a_discount_too_steep_for_the_nodes_is_owned_up_to():
    steep = jw.LinearCost(100, 50, discount_rate=1e5)
    result = jw.solve(jw.Warranty(jw.Gamma(1, 0.8), jw.Interval(3), cost=steep), grid=20)
    assert (result.status, result.cost_error) == (jw.Status.INACCURATE, np.inf)
