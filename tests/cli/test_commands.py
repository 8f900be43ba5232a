"""The commands' keys, exit statuses and messages."""

import csv
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
from scipy.integrate import quad

import jaxwarranty as jw

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored" / "study-format-1.toml"
CLAIMS = ROOT / "examples" / "automobile-claims.csv"
PLAIN = STORED.read_text().split("[fit]")[0]


@pytest.fixture
def study(tmp_path):
    def write(*changes):
        text = PLAIN
        for old, new in changes:
            text = text.replace(old, new)
        (tmp_path / "study.toml").write_text(text)
        return "study.toml"

    return write


@pytest.mark.slow
@pytest.mark.compute_bound
def test_the_main_job(command):
    run = command("optimize", ROOT / "examples" / "automobile-component.toml", "--json")
    found = run.json
    assert (run.code, found["status"]) == (0, "converged")
    assert found["best"]["repair.degree"] == pytest.approx(0.345, abs=0.005)
    assert jw.from_dict(found["warranty"]).lifetime.copula.delta == pytest.approx(0.6012, abs=1e-4)
    price = 100 + 2 * 6 * found["best"]["repair.degree"] ** 2
    assert found["cost"] == pytest.approx(price * found["claims"], rel=1e-4)
    assert all(saving > 0.01 * found["cost"] for saving in found["savings"].values())
    assert found["strategies"]["always replace"]["claims"] < found["claims"]
    assert found["cost_interval"][0] < found["cost"] < found["cost_interval"][1]
    assert 0.5 < found["chance_of_saving"] < 0.975
    assert found["saving_interval"][0] < 0 < found["saving_interval"][1]
    assert "failures only" in found["warnings"][0]
    shown = command("optimize", ROOT / "examples" / "automobile-component.toml").out
    phrases = "undo 35% of the wear", "beats today's", "always minimal", "numerical error"
    assert all(words in shown for words in phrases)


def test_solve_and_simulate_agree(command, study):
    solved, drawn = command("solve", study(), "--json"), command("simulate", study(), "--json")
    assert (solved.code, drawn.code, solved.json["status"]) == (0, 0, "converged")
    assert solved.json["cost_error"] < 1e-4 * solved.json["cost"]
    assert solved.json["cost"] == pytest.approx(
        drawn.json["cost"], abs=4 * drawn.json["cost_error"]
    )
    assert "Simulated claims" in command("simulate", study(), "--paths", 2).out


def test_a_diverging_study_exits_with_1_and_null(command, study):
    run = command("solve", study(("kijima-2", "quasi-renewal")), "--json")
    assert (run.code, run.json["status"], run.json["claims"]) == (1, "diverges", None)
    assert "max_claims" in run.err


@pytest.mark.parametrize(
    ("changes", "flags", "words"),
    [
        (
            [("scale = 2.0", "scale = -2.0")],
            [],
            "study.toml: lifetime.scale must be finite and above 0",
        ),
        ([("degree = 0.5", "degree = 1.5")], [], "repair.degree must be at least 0 and at most 1"),
        ([('"interval"', '"rectangle"\nusage = 6')], [], "two axes but the lifetime has one axis"),
        ([("shape =", "shpe =")], [], "did you mean 'shape'"),
        ([("kijima-2", "intensity-reduction")], [], "use simulate"),
        ([], ["--tolerance", "2"], "tolerance must lie between"),
        ([], ["--precision", "16"], "32 or 64"),
        ([], ["--device", "tpu"], "no tpu is available"),
    ],
)
def test_bad_input_exits_with_2_and_a_short_message(command, study, changes, flags, words):
    run = command("solve", study(*changes), *flags)
    assert (run.code, run.out) == (2, "")
    assert words in run.err
    assert len(run.err) < 300


@pytest.mark.parametrize("verb", ["solve", "simulate", "optimize", "policy", "compare", "fit"])
def test_a_missing_file_is_named(command, verb):
    run = command(verb, "absent.toml")
    assert run.code == 2
    assert "absent.toml" in run.err


def test_compare_keeps_names_as_text(command, study):
    run = command("compare", study(("Always new", "[bold]new")))
    assert run.code == 0
    assert "[bold]new" in run.out
    assert command("compare", study(), "--json").json["strategies"]["patch"][
        "cost"
    ] == pytest.approx(60 * 2.5**2.5)


@pytest.mark.compute_bound
@pytest.mark.slow
def test_policy_writes_its_table_and_map(command, study):
    run = command("policy", study(), "--json", "--table", "table.csv", "--plot", "map.png")
    assert (run.json["cost"], run.json["best_constant_cost"]) == pytest.approx(
        (517.39, 602.36), abs=0.01
    )
    rule = run.json["simple_rule"]
    assert rule["words"] == "replace at the first claim after 2 hours, and otherwise repair"
    # Minimal repairs up to age 2; then, if it fails again, one replacement and minimal repairs.
    later, _ = quad(
        lambda t: (
            1.25
            * (t / 2) ** 1.5
            * math.exp(1 - (t / 2) ** 2.5)
            * (250 + 100 * ((5 - t) / 2) ** 2.5)
        ),
        2,
        5,
    )
    assert rule["cost"] == pytest.approx(100 + later, abs=rule["cost_error"])
    assert (rule["loss"], rule["saving"]) == pytest.approx((4.78, 80.19), abs=0.1)
    with open("table.csv") as file:
        assert len(list(csv.DictReader(file))) == 10
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def test_fit_gives_the_reference_fit(command):
    found = command("fit", CLAIMS, "--age", "age_months", "--usage", "usage_10000km", "--json").json
    assert found["log_likelihood"] == pytest.approx(-78.4791, abs=1e-4)
    assert found["lifetime"]["age"] == pytest.approx(
        {"type": "weibull", "scale": 4.8753, "shape": 1.4671}, abs=1e-4
    )


def test_fit_writes_a_study_that_the_other_commands_take(command):
    os.mkdir("studies")
    assert command("fit", CLAIMS, "--age", "age_months", "-o", "studies/new.toml").code == 0
    study = jw.read_study("studies/new.toml")
    assert (study.tables["format"], len(study.claims.age)) == (1, 20)
    assert study.warranty.lifetime.scale == pytest.approx(4.8136, abs=1e-4)
    for verb in ("solve", "optimize"):
        run = command(verb, "studies/new.toml", "--json")
        assert run.code == 0
        assert run.json["cost_interval"][0] < run.json["cost"] < run.json["cost_interval"][1]


def test_fit_never_overwrites_its_input_and_exits_with_1_without_an_estimate(command):
    Path("claims.csv").write_text(text := "age,status\n900,running\n1200,running\n")
    assert command("fit", "claims.csv", "-o", "claims.csv").code == 2
    assert Path("claims.csv").read_text() == text
    run = command("fit", "claims.csv")
    assert run.code == 1
    assert "no failures" in run.err


@pytest.mark.slow
def test_a_second_run_loads_its_programs_and_survives_a_damaged_one(study, tmp_path):
    def run():
        arguments = [sys.executable, "-m", "jaxwarranty", "solve", study(), "--json"]
        environment = os.environ | {"JAXWARRANTY_CACHE": str(tmp_path / "cache")}
        return subprocess.run(
            arguments, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    first = run()
    (stored,) = (path for path in (tmp_path / "cache").iterdir() if path.is_file())
    written = stored.stat().st_mtime_ns
    second = run()
    assert (second.stdout, second.stderr, stored.stat().st_mtime_ns) == (first.stdout, "", written)
    stored.write_bytes(stored.read_bytes()[:-100])
    assert run().stdout == first.stdout
    mended = stored.stat().st_mtime_ns
    assert (run().stdout, stored.stat().st_mtime_ns) == (first.stdout, mended)
