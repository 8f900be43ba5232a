from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import jaxwarranty as jw
from jaxwarranty.decisions.forecast.forecast import forecast
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.lifetimes.distributions import Lognormal

MINIMAL = jw.Warranty(jw.Weibull(4, 2), jw.Interval(3), jw.Minimal(), jw.LinearCost(100))
KIJIMA = jw.Warranty(jw.Weibull(1.5, 2.5), jw.Interval(3), jw.Kijima2(0.4), jw.LinearCost(100, 50))
AGES, COUNTS = np.array([0.3, 1.1, 2.6, 3.5]), np.array([400, 300, 200, 100])


def survivors(age, count=None, usage=None):
    return jw.Claims(age, np.zeros(len(age)), usage, count)


def test_minimal_repair_is_poisson():
    found = forecast(MINIMAL, survivors(AGES, COUNTS), sales=[50, 70], period=0.5)
    ages, counts = np.r_[AGES, 0, -0.5], np.r_[COUNTS, 50, 70]
    mean = np.diff(counts @ (np.clip(ages[:, None] + 0.5 * np.arange(8), 0, 3) / 4) ** 2)
    assert found.exact
    assert found.status == jw.Status.CONVERGED
    np.testing.assert_allclose(found.claims.expected, mean, rtol=1e-12)
    np.testing.assert_allclose(found.cumulative_cost.expected, 100 * mean.cumsum(), rtol=1e-12)
    assert not found.cost.error.any()
    for band, means in (found.claims, mean), (found.cumulative_claims, mean.cumsum()):
        np.testing.assert_allclose(band[1:3], stats.poisson.interval(0.95, means), atol=1)
    assert found.reserve == pytest.approx(100 * stats.poisson.ppf(0.95, mean.sum()), abs=101)


def test_first_failures_are_binomial():
    fleet = jw.Claims([2.0, 1.0, 2.0], [0, 1, 0], count=[200, 7, 7], unit=[1, 2, 2])
    warranty = replace(MINIMAL, lifetime=jw.Weibull(2, 2))
    found = forecast(warranty, fleet, period=1, counting="first-failures")
    chance = 1 - np.exp(1 - 1.5**2)
    assert found.claims.expected == pytest.approx([200 * chance], rel=1e-12)
    np.testing.assert_allclose(
        np.ravel(found.claims[1:3]), stats.binom.interval(0.95, 200, chance), atol=1
    )


@pytest.mark.parametrize(("sold_at", "first"), [("start", 1), ("middle", 0.5), ("end", 0)])
def test_sales_age_from_the_chosen_moment(sold_at, first):
    found = forecast(MINIMAL, sales=[1600], period=1, sold_at=sold_at)
    assert found.claims.expected[0] == pytest.approx(100 * first**2)
    assert found.cumulative_claims.expected[-1] == pytest.approx(900)


def test_costs_are_discounted_to_today():
    warranty = replace(MINIMAL, cost=jw.LinearCost(100, discount_rate=0.3))
    found = forecast(warranty, survivors([1.0], [1000]), period=2)
    exact = integrate.quad(lambda t: 1e5 * t / 8 * np.exp(-0.3 * (t - 1)), 1, 3)[0]
    assert 0 < found.cost.error[0] < 1e-3 * exact
    assert abs(found.cost.expected[0] - exact) < 5 * found.cost.error[0]


def test_an_exponential_life_with_a_claim_limit_is_a_capped_poisson():
    warranty = jw.Warranty(jw.Exponential(1), jw.Interval(3, max_claims=3))
    fleet = jw.Claims([0.4, 1.0], [1, 0], count=[1000, 1000], unit=[1, 1])
    total = forecast(warranty, fleet, period=2).claims
    exact = 1000 * stats.poisson.sf([0, 1], 2).sum()
    assert abs(total.expected[0] - exact) < 5 * total.error[0] < 5e-3 * exact


def test_intervals_carry_the_parameters_uncertainty():
    spread = Uncertainty(("lifetime.scale", "lifetime.shape"), [[0.16, -0.02], [-0.02, 0.02]])
    found = forecast(
        MINIMAL, survivors(AGES[:2], COUNTS[:2]), period=1, periods=1, uncertainty=spread
    )
    scale, shape = (x[:, None] for x in spread.draw(MINIMAL, 200_000, seed=5).values())
    means = (((AGES[:2] + 1) / scale) ** shape - (AGES[:2] / scale) ** shape) @ COUNTS[:2]
    exact = np.quantile(np.random.default_rng(0).poisson(means), [0.025, 0.975, 0.95])
    np.testing.assert_allclose([*np.ravel(found.claims[1:3]), found.reserve / 100], exact, atol=2)


def lived(warranty, units, oldest, *, usage=True):
    """Whole simulated lives, cut at random ages: the data so far, and the claims to come."""
    paths = jw.simulate(warranty, items=units, paths=units, seed=3).paths
    today = np.random.default_rng(4).uniform(0, oldest, units)
    ahead = paths.position[:, 0] - today[paths.item]
    past = ahead <= 0
    used = paths.position[past, 1] if usage and warranty.lifetime.axes > 1 else np.nan * ahead[past]
    data = jw.Claims(
        age=np.r_[paths.position[past, 0], today],
        failed=np.arange(past.sum() + units) < past.sum(),
        usage=np.r_[used, np.nan * today],
        unit=np.r_[paths.item[past], np.arange(units)],
    )
    return data, paths.item[~past], ahead[~past], paths.cost[~past]


def misses(warranty, units=3_000, **options):
    """How far the simulated future lies from its forecast, in standard deviations."""
    data, _, ahead, cost = lived(warranty, units, 3.2, **options)
    found = forecast(warranty, data, period=0.5, periods=4)
    assert found.status == jw.Status.CONVERGED
    scores = []
    for band, weights in (found.cumulative_claims, None), (found.cumulative_cost, cost):
        seen = np.histogram(ahead, np.r_[0, found.ends], weights=weights)[0].cumsum()
        scores.append((seen - band.expected) / ((band.high - band.low) / 3.92))
    return np.array(scores)


BY_RATE = jw.Accelerated(Lognormal(0, 0.6), jw.Weibull(2, 2.5), 1.0)
JOINT = jw.Joint(jw.Weibull(2, 2), jw.Weibull(2, 1.5), jw.Independent())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("warranty", "usage"),
    [
        (jw.Warranty(BY_RATE, jw.Rectangle(3, 3), jw.Kijima1(0.5)), True),
        (jw.Warranty(BY_RATE, jw.Rectangle(3, 3), jw.Kijima1(0.5)), False),
        (jw.Warranty(JOINT, jw.Rectangle(3, 2), jw.Kijima2((0.3, 0.8))), False),
    ],
    ids=["rate", "rate-unseen", "joint-unseen"],
)
def test_hidden_states_forecast_a_simulated_future(warranty, usage):
    assert abs(misses(warranty, usage=usage)).max() < 3.5


def test_intervals_cover_simulated_fleets():
    # 4,000 fleets share one past, and live on by a simulation that shares no code with ours.
    random, today = np.random.default_rng(1), np.linspace(1.2, 2.4, 40)
    data = jw.Claims(np.r_[today - 0.5, today], np.arange(80) < 40, unit=np.arange(80) % 40)
    cost = jw.PowerCost(per_age=50, age_power=2)
    found = forecast(replace(KIJIMA, cost=cost), data, period=1, periods=1, confidence=0.8)
    age, virtual = np.tile(today, (4000, 1)), np.tile(0.6 * (today - 0.5) + 0.5, (4000, 1))
    paid = 0
    for _ in range(15):
        failure = 1.5 * ((virtual / 1.5) ** 2.5 + random.exponential(size=age.shape)) ** 0.4
        age, virtual = age + failure - virtual, 0.6 * failure
        paid += (50 * age**2 * (age <= np.minimum(today + 1, 3))).sum(axis=1)
    assert found.cost.expected[0] == pytest.approx(paid.mean(), rel=0.01)
    assert np.mean((found.cost.low <= paid) & (paid <= found.cost.high)) == pytest.approx(
        0.8, abs=0.025
    )
    assert np.mean(paid <= found.reserve) == pytest.approx(0.8, abs=0.025)


def test_a_new_unit_costs_what_solve_says():
    warranty = replace(KIJIMA, cost=jw.PowerCost(per_age=50, age_power=2))
    found = forecast(warranty, sales=[1], period=1)
    solved = jw.solve(warranty)
    assert found.method == "recurrence"
    assert found.outstanding.claims == pytest.approx(float(solved.claims), rel=3e-4)
    assert found.expected_cost == pytest.approx(float(solved.cost), rel=3e-4)


def test_a_diverging_warranty_has_no_figures():
    warranty = jw.Warranty(jw.Weibull(1, 2), jw.Interval(3), jw.QuasiRenewal(0.6))
    found = forecast(warranty, sales=[10], period=0.1, periods=1)
    assert found.status == jw.Status.DIVERGES
    assert "max_claims" in found.message
    assert np.isinf([found.reserve, *found.claims.expected]).all()


def test_units_out_of_cover_bring_nothing_and_untracked_failures_are_named():
    found = forecast(KIJIMA, jw.Claims([1.0, 4.0], [1, 0], count=[5, 95]))
    assert found.reserve == found.claims.expected.sum() == 0
    assert "left out of the forecast: 5" in found.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no surviving units"),
        ({"sales": [1]}, "give period"),
        ({"sales": 5, "period": 1}, "give periods"),
        ({"sales": [-1], "period": 1}, "sales must be finite and at least 0"),
        ({"sales": "many", "period": 1}, "sales must be a number"),
        ({"sales": [1], "period": 0}, "period must be one number above 0"),
        ({"sales": [1], "period": 1e-4}, "a longer period"),
        ({"sales": [1], "period": 1, "periods": 2.5}, "periods must be a whole"),
        ({"sales": [1], "period": 1, "confidence": 95}, "confidence must lie"),
        ({"sales": [1], "period": 1, "counting": "all"}, "all-claims or first-failures"),
        ({"sales": [1], "period": 1, "sold_at": ["noon"]}, "start, middle or end"),
        ({"fleet": [1, 2]}, "must be a Claims"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jw.InputError, match=message):
        forecast(MINIMAL, **options)


def test_a_simulated_forecast_tells_its_progress_and_its_limit(caplog):
    warranty = jw.Warranty(jw.Exponential(2), jw.Interval(3), jw.Minimal())
    with caplog.at_level("INFO", "jaxwarranty"):
        jw.forecast(warranty, sales=[10], period=3, method="simulation")
    assert "simulating batch 2 of at most 128" in caplog.messages


@pytest.mark.parametrize("confidence", [0.999999, 1e-6])
def test_a_confidence_beyond_the_futures_is_refused(confidence):
    warranty = jw.Warranty(jw.Exponential(5), jw.Interval(3), jw.Minimal())
    with pytest.raises(jw.InputError, match="more simulated outcomes"):
        jw.forecast(warranty, sales=[10], confidence=confidence)
    with pytest.raises(jw.InputError, match="more simulated outcomes"):
        jw.sensitivity(warranty, confidence=confidence)
