"""The convolution kernel for replacement, against series of gamma probabilities."""

import math
from fractions import Fraction

import jax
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


def uniform_renewals(low, high, limit):
    """Σ P(a sum of n gaps ≤ limit), by Irwin and Hall's formula in exact fractions."""
    low, high, limit = map(Fraction, (low, high, limit))
    total = 0
    for n in range(1, 40):
        x = min((limit - n * low) / (high - low), n)
        terms = ((-1) ** k * math.comb(n, k) * (x - k) ** n for k in range(math.ceil(x)))
        total += Fraction(sum(terms), math.factorial(n))
    return float(total)


def test_a_uniform_life_has_the_exact_renewals_and_slopes():
    def claims(numbers):
        result = jw.solve(jw.Warranty(jw.Uniform(*numbers[:2]), jw.Interval(numbers[2])), grid=55)
        return result.claims, result

    with_slopes = jax.jit(jax.value_and_grad(claims, has_aux=True))
    for numbers in np.array([(0, 2, 1.5), (0, 2, 3.1), (1, 3, 2.5), (0.5, 1.5, 5.2)]):
        (_, result), slopes = with_slopes(numbers)
        exact = uniform_renewals(*numbers)
        assert result.status == jw.Status.CONVERGED
        assert abs(result.claims - exact) <= result.claims_error
        moved = np.array([uniform_renewals(*(numbers + step)) for step in 1e-7 * np.eye(3)])
        np.testing.assert_allclose(slopes, (moved - exact) / 1e-7, rtol=1e-3)


def test_minimal_repairs_up_to_a_uniform_lifes_end_are_endless():
    def solved(limit):
        return jw.solve(jw.Warranty(jw.Uniform(0.5, 2), jw.Interval(limit), jw.Minimal()))

    assert solved(1.9).claims == pytest.approx(np.log(15))
    assert solved(2).status == solved(3).status == jw.Status.DIVERGES


def test_a_uniforms_ends_are_ordered_and_never_fitted():
    with pytest.raises(jw.InputError, match="low must be below high"):
        jw.Uniform(2, 2)
    for lifetime in ("uniform", jw.Uniform(0, 5)):
        with pytest.raises(jw.InputError, match="a uniform's ends cannot be fitted"):
            jw.fit(jw.Claims(age=[1.0, 2.0, 3.0], failed=[1, 1, 0]), lifetime)
