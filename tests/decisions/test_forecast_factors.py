"""A level and a season on a forecast's claims."""

import numpy as np
import pytest
from scipy import integrate

import jaxwarranty as jw

WARRANTY = jw.Warranty(jw.Exponential(50), jw.Interval(3), jw.Minimal(), jw.LinearCost(100))
UNITS = {"age": [1.0], "failed": [0], "count": [1000]}


def test_a_season_scales_each_period_by_its_mean_over_that_period():
    fleet = jw.Claims(**UNITS, export_date="2023-12-31", age_unit="years")
    factors = [{"level": 1.2, "swing": 4, "peak": 30}]
    found = jw.forecast(WARRANTY, fleet, period=0.25, periods=4, factors=factors)

    def rate(years):
        return 20 * 1.2 * 2 ** np.cos(2 * np.pi * (years - 31 / 365.25))

    exact = [integrate.quad(rate, start, start + 0.25)[0] for start in np.arange(4) / 4]
    assert found.claims.expected == pytest.approx(exact, rel=1e-3)
    assert found.outcomes.cost.mean(axis=0)[:4] == pytest.approx(100 * np.array(exact), rel=0.03)
    assert found.expected_for(WARRANTY).claims == pytest.approx(exact, rel=1e-3)
    undated = jw.forecast(WARRANTY, jw.Claims(**UNITS), period=0.25, periods=4, factors=factors)
    assert undated.outstanding.claims == pytest.approx(sum(exact), rel=1e-3)


@pytest.mark.parametrize(
    ("factors", "words"),
    [
        ({"level": 2}, "list of tables"),
        ([{"part": "fan"}], "no such part"),
        ([{"swing": 0}], "1 or more"),
    ],
)
def test_bad_factors_are_refused(factors, words):
    with pytest.raises(jw.InputError, match=words):
        jw.forecast(WARRANTY, jw.Claims(**UNITS), factors=factors)
