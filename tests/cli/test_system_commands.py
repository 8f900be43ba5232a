"""Every command on a system: totals, and each component's share."""

import base64
import re
from pathlib import Path

import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.io import plots

STUDY = """
coverage = { type = "interval", age = 5 }
repair = { type = "kijima-2", degree = 0.5 }
sweep = { "repair.degree" = [0, 1] }
forecast = { period = 1, sales = [10] }

[components."Belt <b>"]
lifetime = { type = "weibull", scale = 2, shape = 2.5 }
cost = { type = "linear", fixed = 100, per_degree = 150 }

[components.seal]
lifetime = { type = "weibull", scale = 5, shape = 0.8 }
cost = { type = "linear", fixed = 20, per_degree = 10 }

[fit]
paths = ["components.Belt <b>.lifetime.scale"]
covariance = [[0.01]]
"""
BELT = "Belt <b>"


@pytest.fixture
def run(command):
    Path("study.toml").write_text(STUDY)
    return lambda verb, *flags: command(verb, "study.toml", *flags)


def test_solve_gives_one_interval_and_the_shares(run):
    found = run("solve", "--json").json
    assert list(found["components"]) == [BELT, "seal"]
    for own in found["components"].values():
        assert own["cost"] == pytest.approx(own["share"] * found["cost"])
    assert sum(own["share"] for own in found["components"].values()) == pytest.approx(1)
    assert found["cost_interval"][0] < found["cost"] < found["cost_interval"][1]
    assert re.search(r"seal .* \d\.\d%", run("solve").out)


def test_optimize_tells_the_workshop_about_each_component(run):
    found = run("optimize", "--json").json
    assert list(found["best"].values()) == [1, 0]
    assert found["cost"] == pytest.approx(602.36 + 20, abs=0.01)
    assert found["chance_of_saving"] == 1
    assert jw.from_dict(found["warranty"]).components["seal"].repair.degree == 0
    shown = run("optimize").out
    assert re.search(r"Belt <b> +replace", shown)
    assert "over 99%" in shown


@pytest.mark.slow
def test_simulate_compare_and_sweep(run):
    solved = run("solve", "--json").json["components"]
    for name, own in run("simulate", "--json", "--paths", 3).json["components"].items():
        assert own["cost"] == pytest.approx(solved[name]["cost"], abs=4 * own["cost_error"])
    assert "Simulated claims of seal" in run("simulate", "--paths", 3).out
    minimal = run("compare", "--json").json["strategies"]["minimal"]
    assert minimal["components"]["seal"]["cost"] == pytest.approx(20)
    assert "Cost of each component" in run("compare").out
    swept = run("sweep", "--json").json
    assert swept["cost"][0] == pytest.approx(minimal["cost"], rel=1e-4)
    assert swept["components"][BELT]["cost"] == pytest.approx(602.36, abs=0.01)


@pytest.mark.compute_bound
@pytest.mark.slow
def test_policy_and_report(run):
    found = run("policy", "--json", "--table", "table.csv", "--plot", "map.svg").json
    assert found["components"][BELT]["cost"] == pytest.approx(517.39, abs=0.01)
    assert found["cost"] == pytest.approx(517.39 + 20, abs=0.01)
    assert found["best_constant_degree"] == {BELT: 1, "seal": 0}
    assert Path("table.csv").read_text().startswith("component,age,virtual_age,degree")
    assert "the policy saves" in run("policy").out
    found = run("report", "--json").json
    assert found["recommendation"] == "For Belt <b>: replace; for seal: minimal repair."
    assert set(found["left_out"]) == {"probability"}
    page = Path("study.html").read_text(encoding="utf-8")
    assert all(x in page for x in ('id="components"', "Still to pay, by component", "over 99%"))
    assert "<b>" not in page
    bars = base64.b64decode(re.search(r'base64,([^"]*)', page)[1]).decode()
    assert "seal" in bars


def test_a_plots_name_is_refused_before_anything_is_read(command):
    refused = command("policy", "absent.toml", "--plot", "map.txt")
    assert refused.code == 2
    assert "must end in .png" in refused.err


def test_the_probability_plot_shows_the_first_failure_of_any_component():
    def mode(scale):
        return jw.Warranty(jw.Frailty(2, jw.Exponential(scale)), jw.Interval(5))

    system = jw.System({"a": mode(2), "b": mode(4)})
    ages, heights = plots.plot_probability(jw.Claims([1, 2, 3]), system).lines[1].get_data()
    # One frailty for both: S = (1 + 2 · (t / 2 + t / 4))^(−1/2).
    np.testing.assert_allclose(heights, np.log(np.log1p(1.5 * ages) / 2), atol=0.005)
