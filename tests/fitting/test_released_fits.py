"""Fits of each layout and kind of model, against what version 0.1.0 found for the same data."""

import json
from functools import cache
from pathlib import Path

import pytest
from fit_speed import CASES

import jaxwarranty as jw

RELEASED = json.loads((Path(__file__).parents[1] / "stored" / "fits-0.1.0.json").read_text())
QUICK = ("censored", "intervals", "kijima")
EVERY_CASE = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]


@cache
def fitted(name):
    claims, options = CASES[name]()
    return claims, options, jw.fit(claims, **options)


@pytest.mark.parametrize("name", EVERY_CASE)
def test_a_fit_is_the_released_one(name):
    fit, released = fitted(name)[2], RELEASED[name]
    assert fit.log_likelihood == pytest.approx(released["log_likelihood"], abs=1e-6)
    assert list(fit.parameters) == list(released["estimates"])
    for path, (value, error) in released["estimates"].items():
        assert fit.parameters[path] == pytest.approx(value, abs=1e-4 * error)
        assert fit.standard_errors[path] == pytest.approx(error, rel=1e-4)
    assert fit.checks.comparisons[0].expected == pytest.approx(released["expected"][0], rel=1e-5)
