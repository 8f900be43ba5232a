"""Each unit's own cover in `fit`, `log_likelihood` and `forecast`, against formulas."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxwarranty as jw

NAN = np.nan
PLAIN = jw.Warranty(jw.Weibull(4, 2), jw.Interval(5), jw.Minimal(), jw.LinearCost(100))
RATES = stats.lognorm(0.5)
BY_RATE = replace(PLAIN, lifetime=jw.Accelerated(jw.Lognormal(0, 0.5), jw.Weibull(4, 2), 1.0))


def codes(remarks):
    return [remark.code for remark in remarks]


def survivors(age, count, **columns):
    return jw.Claims(age, np.zeros(len(age)), count=count, **columns)


def test_a_unit_is_watched_up_to_its_own_age_limit():
    claims = jw.Claims(
        age=[0.5, 2.5, 4, 1, 4, 4],
        failed=[1, 1, 0, 1, 0, 0],
        unit=[1, 1, 1, 2, 2, 3],
        age_limit=[2, 2, 2, 3, 3, NAN],
    )
    fit = jw.fit(claims, "exponential", repair="minimal")
    assert fit.lifetime.scale == pytest.approx((2 + 3 + 4) / 2)
    assert "claims-outside-cover" in codes(fit.warnings)
    model = replace(PLAIN, lifetime=jw.Exponential(2.0))
    assert jw.log_likelihood(model, claims) == pytest.approx(-2 * np.log(2) - 9 / 2)
    with pytest.raises(jw.InputError, match="renewing coverage"):
        jw.fit(claims, coverage=jw.Interval(3, renewing=True))
    with pytest.raises(jw.InputError, match="own usage_limit; use an accelerated"):
        jw.fit(replace(claims, usage=claims.age, usage_limit=claims.age_limit))


@pytest.mark.slow
def test_a_usage_limit_ends_the_watch_of_units_whose_rate_is_known_or_not():
    claims = jw.Claims(
        age=[1, 4, 1.5, 4, 4],
        failed=[1, 0, 1, 0, 0],
        usage=[2, NAN, NAN, NAN, NAN],
        unit=[1, 1, 2, 2, 3],
        age_limit=[NAN, NAN, 3, 3, NAN],
        usage_limit=[5, 5, 2, 2, 3.5],
    )

    def given(rate, claim, end):
        hazard = 1.0 if claim is None else rate**2 * claim / 8
        return RATES.pdf(rate) * hazard * np.exp(-((rate * end / 4) ** 2))

    claimed = integrate.quad(lambda r: given(r, 1.5, min(3, 2 / r)), 0, 2 / 1.5, points=[2 / 3])
    silent = integrate.quad(lambda r: given(r, None, min(4, 3.5 / r)), 0, 40, points=[3.5 / 4])
    exact = np.log(given(2.0, 1, 2.5) * claimed[0] * silent[0])
    assert jw.log_likelihood(BY_RATE, claims) == pytest.approx(exact, abs=1e-5)
    lifetime = jw.to_dict(BY_RATE.lifetime)
    assert jw.fit(claims, lifetime, repair="minimal").log_likelihood == pytest.approx(
        exact, abs=1e-5
    )
    with pytest.raises(jw.InputError, match="trace only the other numbers"):
        jax.jit(lambda model: jw.log_likelihood(model, claims))(BY_RATE)


def test_a_forecast_ends_each_units_cover_at_its_own_age_limit():
    fleet = survivors([1, 1, 3, 4], [160, 320, 999, 16], age_limit=[2, 3, 2, NAN])
    forecast = jw.forecast(PLAIN, fleet, sales=[16], period=5)
    mean = 10 * 3 + 20 * 8 + 9 + 25
    assert forecast.outstanding.claims == pytest.approx(mean, rel=1e-12)
    np.testing.assert_allclose(
        forecast.outstanding[1:3], stats.poisson.interval(0.95, mean), atol=1
    )
    assert "496 may still be under cover" in forecast.notes[0]
    assert not forecast.warnings
    halved = forecast.expected_for(replace(PLAIN, lifetime=jw.Weibull(2, 2)))
    assert halved.claims.sum() == pytest.approx(4 * mean, rel=1e-12)
    short = jw.forecast(replace(PLAIN, coverage=jw.Interval(2)), fleet)
    assert codes(short.warnings) == ["longer-cover-left-out"]


@pytest.mark.slow
def test_a_forecast_ends_each_units_cover_at_its_own_usage_limit():
    fleet = survivors([1, 1], [160, 160], usage=[2, 0.5], usage_limit=[4, 4])
    price = jw.Uncertainty(("cost.fixed",), [[1.0]])
    forecast = jw.forecast(BY_RATE, fleet, period=4, uncertainty=price)
    mean = 10 * (4**2 - 2**2) + 10 * (2.5**2 - 0.5**2)
    assert forecast.outstanding.claims == pytest.approx(mean, rel=1e-9)

    def cost(price):
        return forecast.expected_for(replace(BY_RATE, cost=jw.LinearCost(price))).cost.sum()

    assert jax.grad(cost)(100.0) == pytest.approx(mean, rel=1e-9)


@pytest.mark.parametrize(
    ("coverage", "limits", "message"),
    [
        (jw.Interval(5, renewing=True), [2.0], "neither renews nor extends"),
        (jw.Interval(5), np.linspace(2, 4, 30), "30 different pairs"),
    ],
)
def test_own_limits_that_a_forecast_cannot_follow_are_refused(coverage, limits, message):
    fleet = survivors(np.ones(len(limits)), None, age_limit=limits)
    with pytest.raises(jw.InputError, match=f"{message}.*jaxwarranty analyze"):
        jw.forecast(replace(PLAIN, coverage=coverage), fleet)
