"""Fits of each layout and kind of model, against what version 0.1.0 found for the same data."""

import json
from functools import cache
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from fit_speed import CASES

import jaxwarranty as jw
from jaxwarranty.fitting.search import maximum

RELEASED = json.loads((Path(__file__).parents[1] / "stored" / "fits-0.1.0.json").read_text())
QUICK = ("censored", "intervals", "kijima")
EVERY_CASE = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]


@cache
def searched(name):
    """Also the function that the search climbed, its coordinates, the top and its covariance."""
    claims, options = CASES[name]()
    with mock.patch.object(maximum, "posterior", wraps=maximum.posterior) as posterior:
        fit = jw.fit(claims, **options)
    return claims, options, fit, posterior.call_args.args[:4]


def fitted(name):
    return searched(name)[:3]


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

    surface, space, top, covariance = searched(name)[3]
    copies = getattr(space, "copies", {path: [path] for path in space.paths})

    def at(x):
        values = zip(copies.values(), space.values(x), strict=True)
        changes = {path: value for paths, value in values for path in paths}
        return float(jw.log_likelihood(jw.with_values(model, changes), claims))

    # Off the maximum, the search's value and slope are still those of that function.
    move = np.random.default_rng(0).multivariate_normal(0 * top, covariance)
    move = np.clip(top + move, *space.bounds) - top
    near, far = at(top + 0.89 * move), at(top + 0.91 * move)
    assert surface(top + 0.91 * move)[0] == pytest.approx(far, abs=1e-4)
    assert far < fit.log_likelihood - 0.01
    slope = surface(top + 0.9 * move)[1:] @ move
    assert slope == pytest.approx((far - near) / 0.02, rel=1e-3)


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
