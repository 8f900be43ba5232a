"""The checks on claims, and the stored form of a fit's uncertainty."""

import json

import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.fitting.uncertainty import Uncertainty


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"age": [1, -1]}, "row 2: age must be"),
        ({"age": [1, None]}, "row 2: age must be"),
        ({"age": ["a", 1]}, "age must be a list of numbers"),
        ({"age": 3}, "one number a row"),
        ({"failed": [1]}, "failed has 1 rows but age has 2"),
        ({"failed": [1, 2]}, "row 2: failed must be"),
        ({"usage": [-1, None]}, "row 1: usage"),
        ({"count": [1, 0.5]}, "row 2: count"),
        ({"age_upper": [0.5, None]}, "row 1: age_upper"),
        ({"age_upper": [5, None], "failed": [0, 1]}, "row 1: a survivor's age_upper"),
        ({"entry": [0, 3]}, "row 2: entry"),
        ({"unit": ["a", None]}, "row 2: unit is empty"),
        ({"unit": ["a", "a"], "failed": [0, 1]}, "row 1 ends its unit's observation"),
    ],
)
def test_impossible_rows_are_named(columns, message):
    with pytest.raises(jw.InputError, match=message):
        jw.Claims(**{"age": [1, 2]} | columns)


WARRANTY = jw.Warranty(jw.Weibull(2, 1.5), jw.Interval(3), jw.Kijima2(0.9))
TABLE = {"paths": ["lifetime.scale", "repair.degree"], "covariance": [[4.0, 0.0], [0.0, 0.04]]}


def test_intervals_and_draws_keep_within_range():
    spread = Uncertainty.from_table(TABLE)
    assert json.loads(json.dumps(spread.to_table())) == TABLE
    intervals = spread.intervals(WARRANTY)
    assert intervals["lifetime.scale"] == pytest.approx(2 * np.exp([-1.959964, 1.959964]))
    assert intervals["repair.degree"] == (pytest.approx(0.9 - 0.2 * 1.959964), 1.0)
    draws = spread.draw(WARRANTY, 20_000)
    assert np.log(draws["lifetime.scale"]).std() == pytest.approx(1, rel=0.03)
    assert 0 <= draws["repair.degree"].min() < 0.3 < 0.99 < draws["repair.degree"].max() <= 1
    assert (spread.draw(WARRANTY, 20_000)["repair.degree"] == draws["repair.degree"]).all()


def test_draws_keep_the_correlation():
    table = {"paths": ["lifetime.scale", "lifetime.shape"], "covariance": [[4, -2], [-2, 2.25]]}
    draws = Uncertainty.from_table(table).draw(WARRANTY, 20_000)
    assert np.corrcoef(np.log(list(draws.values())))[0, 1] == pytest.approx(-2 / 3, abs=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariance": [[1.0]]}, "2 lists of 2 numbers"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"paths": "lifetime.scale"}, "must list different paths"),
        ({"paths": ["lifetime.scal", "repair.degree"]}, "did you mean 'lifetime.scale'"),
        ({"path": []}, "did you mean 'paths'"),
    ],
)
def test_a_bad_fit_table_names_its_cause(change, message):
    with pytest.raises(jw.InputError, match=message):
        Uncertainty.from_table(TABLE | change).intervals(WARRANTY)
