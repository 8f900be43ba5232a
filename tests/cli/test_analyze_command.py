"""The commands `analyze` and `backtest`."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
READING = "--sales", EXAMPLES / "export-sales.csv", "--export-date", "2025-12-31"
LIMITS = "--age-unit", "years", "--age-limit", 3
KEYS = {"claims", "claims_low", "claims_high", "cost", "cost_low", "cost_high"}


def test_the_example_export_is_what_its_script_writes(tmp_path):
    runpy.run_path(str(EXAMPLES / "make_export.py"))["main"](tmp_path)
    for name in ("export-sales.csv", "export-claims.csv"):
        assert (tmp_path / name).read_text() == (EXAMPLES / name).read_text()


def test_backtest_prints_each_cut(command):
    arguments = "backtest", EXAMPLES / "export-claims.csv", *READING, *LIMITS
    run = command(*arguments, "--cut", "2025-06-30", "--json")
    (trial,) = run.json["trials"]
    assert (run.code, trial["cut"], trial["until"]) == (0, "2025-06-30", "2025-12-31")
    assert trial["claims_low"] < trial["claims"] < trial["claims_high"]
    assert "2025-06-30" in command(*arguments, "--cut", "2025-06-30").out


def test_a_file_of_lives_needs_no_limit_but_says_how_far_it_looked(command):
    life = 10 * np.random.default_rng(0).weibull(2, 300)
    rows = "".join(f"{min(age, 5):.3f},{int(age < 5)}\n" for age in life)
    Path("lives.csv").write_text("age,failed\n" + rows)
    run = command("analyze", "lives.csv")
    assert run.code == 0
    assert run.out.startswith("Claims still to come in the next 2.4 of age")
    assert "There is no age limit" in run.out
    assert command("analyze", "lives.csv", "-o", "lives.csv").code == 2
    assert "pump=150" in command("analyze", "lives.csv", "--price", "pump").err


@pytest.mark.slow
def test_the_study_that_analyze_writes_gives_its_expected_cost(command):
    lines = (EXAMPLES / "export-claims.csv").read_text().splitlines(keepends=True)
    sensors = [row for row, line in enumerate(lines) if "Sensor" in line]
    for row, rare in zip(sensors[::30], ["Clip", "Seal"] * 20, strict=False):
        lines[row] = lines[row].replace("Sensor", rare)
    Path("claims.csv").write_text("".join(lines))
    files = "-o", "study.toml", "--report", "page.html"
    run = command("analyze", "claims.csv", *READING, *LIMITS, *files, "--json")
    found = run.json
    assert run.code == 0
    assert set(found["outstanding"]) == set(found["unreported"]) == KEYS
    assert found["components"]["other parts"]["parts"] == ["Clip", "Seal"]
    assert sum(part["share"] for part in found["components"].values()) == pytest.approx(1)
    assert {"lifetime", "repair", "cost"} < set(found["components"]["Pump"])
    assert any("2024-05" in alert["level"] for alert in found["alerts"])
    assert "Pump" in Path("page.html").read_text(encoding="utf-8")

    again = command("forecast", "study.toml", "--json").json
    assert set(again) == set(found["forecast"])
    assert again["expected_cost"] == pytest.approx(found["outstanding"]["cost"], rel=1e-3)
    assert not any("no component" in text for text in again["warnings"])
