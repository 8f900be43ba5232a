"""Fits of each layout and kind of model, against what version 0.1.0 found for the same data."""

import json
from functools import cache
from pathlib import Path

import jax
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


def fitted_model(name):
    claims, options, fit = fitted(name)
    return fit.warranty(options.get("coverage", jw.Interval(1e9))), claims, fit


@pytest.mark.parametrize("name", [case for case in EVERY_CASE if case.values != ("batches",)])
def test_log_likelihood_is_what_fit_reports(name):
    model, claims, fit = fitted_model(name)
    # The nodes of unknown usage rates lie where the search's law put them.
    assert jw.log_likelihood(model, claims) == pytest.approx(fit.log_likelihood, abs=1e-5)


WITH_CLAIMS_OUTSIDE = ("intervals", "kijima", "renewing")
NOT_TRACED = ("batches", "extended", "schedule")
TRACED_IN_CI = ("kijima", "competing", "effects", "reporting lag", "usage rate", "joint")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=pytest.mark.slow if name in TRACED_IN_CI else pytest.mark.exhaustive
        )
        for name in CASES
        if name not in NOT_TRACED
    ],
)
def test_a_traced_coverage_gives_the_same_log_likelihood_or_none(name):
    model, claims, fit = fitted_model(name)
    traced = jax.jit(lambda model: jw.log_likelihood(model, claims))(model)
    expected = float("nan") if name in WITH_CLAIMS_OUTSIDE else fit.log_likelihood
    assert float(traced) == pytest.approx(expected, abs=1e-5, nan_ok=True)
