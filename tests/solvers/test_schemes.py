"""The papers' schemes: their published figures, and their orders of convergence.

Printed figures are Sasongko and Susanto's (2020); the others are recomputed for the cases of Baik,
Murthy and Jack (2004) and Samatlı (2006).
"""

import jax
import numpy as np
import pytest
from scipy.stats import poisson

import jaxwarranty as jw
from jaxwarranty.solvers.paper_schemes import (
    hazard_integral,
    mean_value,
    riemann_stieltjes,
    simpson_convolution,
)

W = jw.Weibull
BAIK = jw.Joint(W(2, 1.5), W(3, 2), jw.LuBhattacharyya(0.5))
MEMORYLESS = jw.Joint(jw.Exponential(1), jw.Exponential(2))


def renewals(age):
    """The renewal function of a gamma lifetime with shape 2 and scale 1."""
    return age / 2 - (1 - np.exp(-2 * age)) / 4


def erlang(age):
    return jax.numpy.log1p(age) - age


@pytest.mark.parametrize(
    ("scheme", "order"), [(mean_value, 1), (riemann_stieltjes, 2), (simpson_convolution, 4)]
)
def test_order_on_one_axis(scheme, order):
    warranty = jw.Warranty(jw.CustomLifetime(erlang), jw.Interval(3))
    coarse, fine = (float(scheme(warranty, steps)) - renewals(3) for steps in (40, 80))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(
    ("scheme", "order"), [(mean_value, 1), (riemann_stieltjes, 2), (simpson_convolution, 4)]
)
def test_order_on_two_axes(scheme, order):
    # Independent Poisson processes, so the claims are the smaller of two counts.
    warranty = jw.Warranty(MEMORYLESS, jw.Rectangle(2, 3))
    exact = np.sum(poisson.sf(np.arange(40), 2) * poisson.sf(np.arange(40), 1.5))
    coarse, fine = (float(scheme(warranty, n)) - exact for n in (20, 40))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


def test_mean_value_gives_the_printed_tables():
    automobile = jw.Joint(W(5.1614, 1.6385), W(2.3324, 1.2910), jw.LuBhattacharyya(0.4842))
    baik = mean_value(jw.Warranty(BAIK, jw.Rectangle(5, 10)), (50, 100))
    assert baik == pytest.approx(2.368, abs=1e-3)
    claims = mean_value(jw.Warranty(automobile, jw.Rectangle(12, 5)), (120, 50))
    assert claims == pytest.approx(1.8140, abs=1e-4)


def test_simpson_on_quasi_renewals():
    improved = jw.Warranty(W(1.16, 2), jw.Interval(3), jw.Improved(1.2))
    assert simpson_convolution(improved) == pytest.approx(2.23436, abs=2e-5)
    lifetime = jw.Joint(jw.Normal(1.5, 0.375), jw.Normal(1.5, 0.375), jw.Gaussian(0.2))
    shrinking = jw.Warranty(lifetime, jw.Rectangle(3, 3), jw.QuasiRenewal((1, 0.8)))
    assert simpson_convolution(shrinking, 40) == pytest.approx(1.3955, abs=5e-4)


def test_either_is_both_margins_less_the_rectangle():
    # Independent Poisson processes: the larger of the two counts.

    counts = np.arange(40)
    expected = np.sum(1 - poisson.cdf(counts, 2) * poisson.cdf(counts, 1.5))
    warranty = jw.Warranty(MEMORYLESS, jw.Either(2, 3))
    assert simpson_convolution(warranty, 40) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("age", "usage", "expected"), [(1, 1, 0.10444186), (1, 10, 0.59467478), (5, 10, 15.488585)]
)
def test_hazard_integral(age, usage, expected):
    warranty = jw.Warranty(BAIK, jw.Rectangle(age, usage), jw.Minimal())
    assert hazard_integral(warranty) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("scheme", [riemann_stieltjes, mean_value, simpson_convolution])
def test_gradients(scheme):
    def claims(shape):
        return scheme(jw.Warranty(W(1.16, shape), jw.Interval(3)), 40)

    value_and_slope = jax.jit(jax.value_and_grad(claims))
    change = (value_and_slope(2.5 + 1e-5)[0] - value_and_slope(2.5 - 1e-5)[0]) / 2e-5
    assert value_and_slope(2.5)[1] == pytest.approx(float(change), rel=1e-6)
    assert np.isnan(value_and_slope(-1.0)[0])


@pytest.mark.parametrize(
    ("scheme", "coverage", "repair", "message"),
    [
        (riemann_stieltjes, jw.Interval(3), jw.Minimal(), "replace repair"),
        (mean_value, jw.Triangle(3, 3), jw.Replace(), "rectangle"),
        (mean_value, jw.Interval(3, max_claims=2), jw.Replace(), "no limit"),
        (hazard_integral, jw.Rectangle(3, 3), jw.Replace(), "minimal repair"),
        (simpson_convolution, jw.Interval(3), jw.Kijima1(0.5), "quasi-renewal"),
        (simpson_convolution, jw.Interval(3), jw.QuasiRenewal(0.5), "max_claims"),
    ],
)
def test_refusals(scheme, coverage, repair, message):
    with pytest.raises(jw.InputError, match=message):
        scheme(jw.Warranty(BAIK, coverage, repair))
