"""Estimates with no family, and tests of fit, against scipy and brute force. Simulated data."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxwarranty as jw
from jaxwarranty.fitting.empirical import (
    cell_hazard,
    empirical_renewal,
    kaplan_meier,
    mean_cumulative,
)
from jaxwarranty.fitting.goodness import goodness_of_fit


def censored(life, random):
    end = random.uniform(0.3, 2.5, life.size)
    return jw.Claims(np.minimum(life, end), life <= end)


def test_kaplan_meier_matches_scipy():
    random = np.random.default_rng(0)
    age, failed = random.integers(0, 12, 60), random.random(60) < 0.6
    curve = kaplan_meier(jw.Claims(np.r_[age, 20], np.r_[failed, False]))
    other = stats.ecdf(stats.CensoredData(age[failed], right=np.r_[age[~failed], 20])).sf
    band = other.confidence_interval(method="log-log")
    for mine, theirs in (curve.value, other), (curve.low, band.low), (curve.high, band.high):
        np.testing.assert_allclose(mine, theirs.evaluate(curve.age))


def test_late_entry_and_a_common_grid():
    late = kaplan_meier(jw.Claims([1, 3, 4, 5], [1, 1, 1, 0], entry=[0, 0, 2, 3]))
    np.testing.assert_allclose(late.value, [1 / 2, 1 / 4, 1 / 8])
    table = jw.Claims(
        [0, 1, 1, 2], [1, 1, 0, 0], count=[10, 5, 40, 45], age_upper=[1, 2, None, None]
    )
    np.testing.assert_allclose(kaplan_meier(table).value, [0.9, 0.81])


def test_turnbull_gives_the_isotonic_fit_of_one_inspection_each():
    random = np.random.default_rng(1)
    seen = np.sort(random.uniform(0, 2, 300))
    failed = random.weibull(2, 300) < seen
    curve = kaplan_meier(
        jw.Claims(seen * ~failed, failed, age_upper=np.where(failed, seen, np.nan))
    )
    expected = 1 - optimize.isotonic_regression(1.0 * failed).x
    np.testing.assert_allclose(curve.value, expected[np.searchsorted(seen, curve.age)], atol=1e-3)
    assert np.isnan(curve.low).all()


def test_turnbull_with_late_entry_gives_the_product_limit():
    columns = {"failed": [1, 1, 1, 0, 1], "entry": [0, 0, 2, 3, 0]}
    exact = kaplan_meier(jw.Claims([1, 3, 4, 5, 3], **columns))
    vague = kaplan_meier(jw.Claims([1, 3, 4, 5, 2.5], age_upper=[None] * 4 + [3.5], **columns))
    np.testing.assert_allclose(vague.value, exact.value, atol=1e-5)


@pytest.mark.parametrize("cost", [False, True])
def test_mean_cumulative_matches_lawless_and_nadeau(cost):
    random = np.random.default_rng(2)
    ages, entry, end = np.arange(1, 11), random.integers(0, 3, 30), random.integers(4, 11, 30)
    watched = (ages > entry[:, None]) & (ages <= end[:, None])
    events = random.poisson(0.5, (30, 10)) * watched
    unit, step = np.repeat(np.nonzero(events), events[events > 0], axis=1)
    units, failed = np.r_[unit, np.arange(30)], np.arange(unit.size + 30) < unit.size
    amount = random.exponential(90, units.size)
    claims = jw.Claims(
        np.r_[ages[step], end], failed, unit=units, entry=entry[units], amount=amount
    )
    curve = mean_cumulative(claims, cost=cost)
    if cost:
        events = np.bincount(unit * 10 + step, amount[failed], 300).reshape(30, 10)
    rises = events.sum(0) / watched.sum(0)
    residuals = np.cumsum(watched * (events - rises) / watched.sum(0), axis=1)
    high = rises.cumsum() * np.exp(1.959964 * np.sqrt((residuals**2).sum(0)) / rises.cumsum())
    np.testing.assert_allclose(curve.value, rises.cumsum()[rises > 0])
    np.testing.assert_allclose(curve.high, high[rises > 0], rtol=1e-6)


def test_cells_count_gaps_for_the_hazard_and_positions_for_renewals():
    claims = jw.Claims([0.5, 1.2, 2.5, 1.5], [1, 1, 0, 0], [0.5, 1.2, 2.5, 1.5], unit=[0, 0, 0, 1])
    np.testing.assert_allclose(cell_hazard(claims, (1, 1)).value, [[0.5, 0], [0, 0]])
    expected = [[0.5, 0.5, 0.5], [0.5, np.nan, np.nan], [0.5, np.nan, np.nan]]
    np.testing.assert_allclose(empirical_renewal(claims, (1, 1)).value, expected)
    with pytest.raises(jw.InputError, match="row 2: cells need every row's usage"):
        cell_hazard(jw.Claims([1, 2], usage=[1, None]), (1, 1))


def test_complete_data_give_the_textbook_statistics_and_p_values():
    age = np.random.default_rng(3).weibull(1.25, 40)
    tests = goodness_of_fit(jw.fit(jw.Claims(age), "exponential"), 4000).tests
    for name, short in ("kolmogorov-smirnov", "ks"), ("anderson-darling", "ad"):
        other = stats.goodness_of_fit(
            stats.expon, age, known_params={"loc": 0}, statistic=short, rng=0
        )
        assert tests[name].value == pytest.approx(other.statistic)
        assert tests[name].p_value == pytest.approx(other.pvalue, abs=0.03)


def test_censored_p_values_are_uniform_when_right_and_small_when_wrong():
    random = np.random.default_rng(4)
    results = [
        goodness_of_fit(jw.fit(censored(random.weibull(2, 100), random)), 99) for _ in range(40)
    ]
    for name in results[0].tests:
        assert (
            stats.kstest([result.tests[name].p_value for result in results], "uniform").pvalue
            > 0.01
        )
    mixture = np.where(random.random(100) < 0.4, 0.1, 1.5) * random.weibull(4, 100)
    wrong = goodness_of_fit(jw.fit(censored(mixture, random)), 99)
    assert max(test.p_value for test in wrong.tests.values()) <= 0.02


def test_too_few_failures_for_any_test_are_refused():
    with pytest.raises(jw.InputError, match="too few failures"):
        goodness_of_fit(jw.fit(jw.Claims([1, 10, 100], age_upper=[10, 100, 1000])))
