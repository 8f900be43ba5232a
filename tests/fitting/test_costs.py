"""Costs fitted to simulated amounts that are not gamma distributed."""

import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.fitting.costs import fit_cost

TODAY = np.datetime64("2025-12-31")


def paid(count, seed=0, age_trend=0.0, inflation=0.0, sigma=0.6, cohorts=3.0):
    """Lognormal amounts with a mean of 400 for a new unit today."""
    random = np.random.default_rng(seed)
    sold = 3 - cohorts * random.random(count) ** 2
    days = (365.25 * sold * random.random(count)).astype(int)
    age = sold - days / 365.25
    mean = 400 * np.exp(age_trend * age - inflation * days / 365.25)
    amount = mean * random.lognormal(-(sigma**2) / 2, sigma, count)
    return jw.Claims(age, amount=amount, date=TODAY - days, export_date=TODAY, age_unit="years")


@pytest.mark.parametrize(("age_trend", "inflation"), [(0.15, 0), (0, 0.1), (-0.15, 0.15)])
def test_each_trend_is_told_from_the_other(age_trend, inflation):
    cost = fit_cost(paid(20_000, 1, age_trend, inflation)).cost
    assert cost.fixed == pytest.approx(400, rel=0.04)
    assert cost.variation == pytest.approx(np.expm1(0.36) ** 0.5, rel=0.03)
    for found, truth in ((cost.age_trend, age_trend), (cost.inflation, inflation)):
        assert found == (pytest.approx(truth, abs=0.02) if truth else None)


def test_one_cohort_shares_its_trend_and_knows_only_the_sum():
    found = fit_cost(paid(5000, inflation=0.1, cohorts=0))
    assert found.cost.age_trend + found.cost.inflation == pytest.approx(0.1, abs=0.03)
    assert "cannot tell" in found.notes[-1]
    covariance = found.uncertainty.covariance[1:, 1:]
    assert covariance.sum() ** 0.5 < 0.02 < 0.1 < covariance[0, 0] ** 0.5


@pytest.mark.parametrize(("count", "sigma"), [(3, 0.6), (10, 0.6), (60, 1.2), (1000, 1.2)])
def test_chance_brings_no_trend_and_intervals_hold(count, sigma):
    trends = held = 0
    for seed in range(200):
        cost, uncertainty, *_ = fit_cost(paid(count, seed, sigma=sigma))
        trends += len(uncertainty.paths) > 1
        warranty = jw.Warranty(jw.Exponential(1), jw.Interval(1), cost=cost)
        low, high = np.quantile(uncertainty.draw(warranty, 500)["cost.fixed"], [0.025, 0.975])
        held += low < 400 < high
    assert trends <= 4
    assert held >= 180


def test_zeros_credits_and_blanks():
    amount = [300, 0, -100, np.nan, 200, 100, 50]
    found = fit_cost(jw.Claims([1] * 7, [1] * 6 + [0], amount=amount, count=[1, 1, 1, 1, 2, 1, 9]))
    assert found.cost.fixed == pytest.approx(700 / 6)
    assert len(found.notes) == 4
    assert fit_cost(jw.Claims([1, 2])) is None
    assert "cost nothing" in fit_cost(jw.Claims([1, 2], amount=[-5, -6])).warnings[0]
    flat = fit_cost(jw.Claims(np.arange(60), amount=[70] * 60))
    assert (flat.cost, flat.uncertainty) == (jw.LinearCost(70), None)
    assert "One claim of" in fit_cost(jw.Claims([1] * 30, amount=[9] * 29 + [900])).warnings[0]
