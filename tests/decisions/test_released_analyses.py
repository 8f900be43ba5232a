"""What 0.1.0 forecast for simulated fleets. A forecast may move from it only toward the truth."""

import json
from pathlib import Path

import fleets
import pytest

import jaxwarranty as jw

TESTS = Path(__file__).parents[1]
EXAMPLES = TESTS.parent / "examples"
RELEASED = json.loads((TESTS / "stored" / "analyses-0.1.0.json").read_text())
READING = {"export_date": "2025-12-31", "age_unit": "years"}
SAME = 0.02
"""Forecasts this close are the same: chance alone moves these fleets' costs by over 3%."""


def export(name):
    """The claims, their cover, and what the fleet went on to cost."""
    if name == "example":
        files = {"source": EXAMPLES / "export-claims.csv", "sales": EXAMPLES / "export-sales.csv"}
        return jw.read_claims(**files, **READING), jw.Rectangle(3, 100_000), 580_446
    drawn = fleets.simulate(int(name), 4000)
    claims = jw.read_claims(drawn.claims, sales=drawn.sales, **READING)
    return claims, jw.Rectangle(*drawn.limits), drawn.still_to_pay


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name == "7004" else pytest.mark.exhaustive)
        for name in RELEASED
    ],
)
def test_a_forecast_is_no_further_from_the_truth_than_the_released_one(name):
    claims, coverage, truth = export(name)
    now, then = jw.analyze(claims, coverage).outstanding, RELEASED[name]
    assert abs(now.cost - truth) <= abs(then["cost"] - truth) + SAME * truth
    assert now.cost_low < truth < now.cost_high
    assert now.cost_high - now.cost_low < 1.15 * (then["cost_high"] - then["cost_low"])
