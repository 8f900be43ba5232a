"""The commands `analyze` and `backtest`."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import jaxwarranty as jw

EXAMPLES = Path(__file__).parents[2] / "examples"
READING = "--sales", EXAMPLES / "export-sales.csv", "--export-date", "2025-12-31"
LIMITS = "--age-unit", "years", "--age-limit", 3
KEYS = {"claims", "claims_low", "claims_high", "cost", "cost_low", "cost_high"}


@pytest.mark.parametrize("example", ["export", "close"])
def test_an_example_export_is_what_its_script_writes(tmp_path, example):
    runpy.run_path(str(EXAMPLES / f"make_{example}.py"))["main"](tmp_path)
    for name in (f"{example}-sales.csv", f"{example}-claims.csv"):
        assert (tmp_path / name).read_text() == (EXAMPLES / name).read_text()


CLOSE = (
    EXAMPLES / "close-claims.csv",
    "--sales",
    EXAMPLES / "close-sales.csv",
    *READING[2:],
    *LIMITS[:2],
)
OWN = "--age-limit", "warranty_months", "--usage-limit", "warranty_km"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--age-limit", 3), '--age-limit "warranty_months" --usage-limit "warranty_km"'),
        (("--age-limit", "warranty_weeks"), "warranty_weeks"),
        ((*OWN, "--cover", "Gearbox=5,150,000"), "Turbo=5,150000"),
        ((*OWN, "--cover", "Gerbox=5"), "Gearbox"),
        ((*OWN, "--since", "2026-03-31"), "must come before"),
        ((*OWN, "--discount-rate", "5"), "0.04 or 4%"),
        ((*OWN, "--workbook", "close.csv"), ".xlsx"),
    ],
)
def test_terms_and_flags_that_cannot_be_right_are_asked_about(command, flags, words):
    run = command("analyze", *CLOSE, *flags)
    assert run.code == 2
    assert words in run.err


@pytest.mark.slow
def test_one_market_s_close_names_its_filter_and_its_study_follows_an_edit(command):
    flags = *OWN, "--cover", "Gearbox=5,150000", "--only", "market=Export", "--since", "2025-09-30"
    found = command("analyze", *CLOSE, *flags, "-o", "s.toml", "--report", "p.html", "--json").json
    assert "only for market" in Path("p.html").read_text("utf-8").split("</h1>")[0]
    assert found["roll_forward"]["closing"] == pytest.approx(found["outstanding"]["cost"])
    assert found["accrual"]["cost_low"] < found["accrual"]["cost"] < found["accrual"]["cost_high"]
    assert found["alerts"][0]["cost_to_come"] > 0
    assert "not selected" in [line["name"] for line in found["reconciliation"]]
    study = jw.read_study("s.toml")
    assert "current production" in study.describes
    again = command("forecast", "s.toml", "--json").json
    assert again["expected_cost"] == pytest.approx(found["outstanding"]["cost"], rel=1e-3)
    Path("s.toml").write_text(
        Path("s.toml").read_text("utf-8") + '[[forecast.changes]]\nkind = "level"\nsize = 0.5\n',
        "utf-8",
    )
    halved = command("forecast", "s.toml", "--json").json
    assert halved["expected_cost"] == pytest.approx(again["expected_cost"] / 2)


def test_backtest_prints_each_cut(command):
    arguments = "backtest", EXAMPLES / "export-claims.csv", *READING, *LIMITS
    run = command(*arguments, "--cut", "2025-06-30", "--json")
    (trial,) = run.json["trials"]
    assert (run.code, trial["cut"], trial["until"]) == (0, "2025-06-30", "2025-12-31")
    assert trial["claims_low"] < trial["claims"] < trial["claims_high"]
    assert trial["cost_held"] == (trial["cost_low"] <= trial["actual_cost"] <= trial["cost_high"])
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


@pytest.mark.slow
def test_as_of_answers_as_the_cut_file_does_and_so_does_its_study(command):
    """These claims have no ids, and all of them count."""
    random, today, cut = np.random.default_rng(0), np.datetime64("2025-12-31"), "2024-12-31"
    sold = today - random.integers(0, 1000, 6000).astype("m8[D]")
    owner = sold[: sold.size // 4]
    repaired = owner + np.ceil(1095 * random.random(owner.size) ** 0.5).astype("m8[D]")
    for name, end in (("all", today), ("cut", np.datetime64(cut))):
        rows = [f"{a},{b}\n" for a, b in zip(owner, repaired, strict=True) if b <= end]
        Path(f"{name}.csv").write_text("sale_date,repair_date\n" + "".join(rows))
        days, counts = np.unique(sold[sold <= end], return_counts=True)
        rows = [f"{day},{count}\n" for day, count in zip(days, counts, strict=True)]
        Path(f"{name}-sales.csv").write_text("sale_date,quantity\n" + "".join(rows))
    flags = *LIMITS, "--counting", "all-claims", "--json"
    whole = "all.csv", "--sales", "all-sales.csv", "--export-date", today, *flags
    then = command("analyze", *whole, "--as-of", cut, "-o", "study.toml").json
    same = command(
        "analyze", "cut.csv", "--sales", "cut-sales.csv", "--export-date", cut, *flags
    ).json
    assert then["outstanding"] == pytest.approx(same["outstanding"], rel=1e-6)
    assert then["warnings"] == same["warnings"]
    assert [row["code"] for row in then["warning_details"]] == ["young-fleet", "wide-open"]

    (trial,) = command("backtest", *whole, "--cut", cut).json["trials"]
    said = [then["forecast"][f"cumulative_claims{end}"][3] for end in ("", "_low", "_high")]
    assert [trial[f"claims{end}"] for end in ("", "_low", "_high")] == pytest.approx(said, rel=0.02)
    again = command("forecast", "study.toml", "--json").json
    assert again["expected_cost"] == pytest.approx(then["outstanding"]["cost"], rel=1e-3)
    assert again["warnings"] == then["warnings"]
