"""The columns of `Claims`: their conversion, their rules and `take`."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims

HISTORY = {"age": [1, 2, 3], "failed": [1, 0, 0], "service": [0, 1, 0], "unit": ["a", "a", "a"]}


def test_lists_become_typed_columns_and_take_keeps_them_all():
    claims = Claims(
        **HISTORY,
        component=["fan", None, np.nan],
        date=[datetime.date(2025, 1, 2), pd.Timestamp("2025-01-03 10:00"), None],
        covariates={"plant": pd.Series(["N"] * 3), "load": [None] * 3},
        export_date="2025-12-31",
    ).take(np.array([True, False, True]))
    assert claims.component.tolist() == ["fan", ""]
    assert claims.date.astype(str).tolist() == ["2025-01-02", "NaT"]
    assert claims.covariates["plant"].tolist() == ["N", "N"]
    assert_array_equal(claims.covariates["load"], [np.nan, np.nan])
    assert claims.export_date == np.datetime64("2025-12-31")
    assert claims.column("retired").tolist() == [False, False]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"service": [1, 0, 0]}, "row 1: failed must be false for a service"),
        ({"service": None}, "row 2 ends its unit's observation"),
        ({"retired": [1, 0, 0]}, "row 1: retired must be false"),
        ({"truncation": [0.5, 9, 9]}, "row 1: truncation must be at least age"),
        ({"amount": [1, 2]}, "amount has 2 rows"),
        ({"date": [45000] * 3}, "not '45000'"),
        ({"covariates": {"plant": ["N", "N", "S"]}}, "rows 2 and 3 have the same unit"),
        ({"age_unit": "yeers"}, "did you mean 'years'"),
        ({"unit": [2.0**60] * 3}, "must be text or an integer"),
    ],
)
def test_impossible_columns_are_named(columns, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Claims(**HISTORY | columns)
