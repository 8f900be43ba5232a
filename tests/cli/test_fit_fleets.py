"""`fit` on an export of several parts, and the studies that it writes and reads."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest
from system_fit import Mode, fleet

import jaxwarranty as jw
from jaxwarranty.io.study.written import path_from

FLAGS = "claims.csv --sales sales.csv --export-date 2025-12-31 --age-unit years --age-limit 3"
DATA = """
[data]
file = "claims.csv"
sales = "sales.csv"
export_date = "2025-12-31"
age_unit = "years"
[coverage]
type = "interval"
age = 3
[lifetime]
type = "weibull"
[repair]
type = "kijima-2"
"""


@pytest.fixture
def export(command):
    """Simulated, without usage."""
    parts = {"Water pump": Mode(3, 2.5, 0, 0.5, 2, 400), "Fan": Mode(9, 0.8, 0, 0.2)}
    claims = fleet(0, 1200, parts, lag=0.05)[0]
    rows = pd.DataFrame(claims.columns() | {"Plant": claims.covariates["plant"]})
    rows = rows.rename(columns={"unit": "VIN", "date": "repair_date", "component": "part"})
    columns = ["VIN", "repair_date", "report_date", "part", "amount"]
    rows[claims.failed][columns].to_csv("claims.csv", index=False)
    rows[~claims.failed][["VIN", "sale_date", "Plant"]].to_csv("sales.csv", index=False)
    return claims


def read(text):
    Path("study.toml").write_text(text)
    return jw.read_study("study.toml")


def test_a_system_is_printed_and_written_and_reopens_whole(command, export):
    model = "--repair kijima-2 --lifetime-of fan=exponential --groups plant --batches sale_month"
    code, out, _ = command("fit", *f"{FLAGS} {model} -o s.toml --json".split())
    assert code == 0
    keys, study = json.loads(out), jw.read_study("s.toml")
    assert study.fit is None
    assert not study.warranty.competes
    for name, own in study.warranty.components.items():
        tables = jw.to_dict(own)
        assert tables.pop("coverage") == {"type": "interval", "age": 3}
        assert tables == keys["components"][name]
    assert keys["components"]["Fan"]["lifetime"]["lifetime"]["type"] == "exponential"
    assert study.delays.to_table() == keys["delays"]
    assert study.uncertainty.standard_errors == pytest.approx(keys["standard_errors"])
    assert list(study.warnings) == keys["warnings"]
    path = "components.Water pump.lifetime.effects.Plant.factors.1"
    assert keys["intervals"][path][0] < 2 < keys["intervals"][path][1]
    assert "components.Water pump.repair.degree" in study.bounds


def test_the_tables_name_parts_and_levels_and_a_lag_can_be_given(command, export):
    model = "--repair minimal --components --frailty --groups plant --lag 0.06"
    code, out, _ = command("fit", *f"{FLAGS} {model}".split())
    assert code == 0
    assert "Water pump: frailty, covariates, weibull, groups, minimal" in out
    assert out.count("factor of Plant south") == 2
    assert out.count("lifetime.variance (of all components)") == 1
    assert "reporting lag:" not in out


def test_no_lag_is_kept_in_the_study(command, export):
    assert command("fit", *f"{FLAGS} --pooled --lag none -o s.toml".split())[0] == 0
    study = jw.read_study("s.toml")
    assert study.delays == jw.Delays()
    assert "cost.fixed" in study.uncertainty.paths


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lifetime-of pump", "a part and a family"),
        ("--lifetime-of Fen=gamma", "no claim names the part 'Fen'"),
        ("--lag soon", "--lag must be the mean lag"),
        ("--groups plant --batches Plant", "only one of"),
        ("--groups dealer", "no column 'dealer'"),
        ("--groups plant --effects-on shape", "hazard or scale"),
    ],
)
def test_a_wrong_flag_is_named(command, export, flags, message):
    code, _, err = command("fit", *f"{FLAGS} {flags}".split())
    assert code == 2
    assert message in " ".join(err.split())


def test_a_study_fits_what_its_components_leave_out(export):
    study = read(
        DATA
        + """
        [components."Water pump"]
        lifetime = { type = "covariates", effects = { Plant = { type = "groups" } } }
        cost = { from_data = true, per_degree = 50 }
        [components.Fan]
        repair = { type = "minimal" }
        [optimize]
        "components.Water pump.repair.degree" = [0.2, 1]
        [strategies]
        new = { type = "replace" }
        [strategies.mixed.components]
        Fan = { type = "replace", cost = { type = "linear", fixed = 5 } }
        """
    )
    pump, fan = (study.warranty.components[name] for name in ("Water pump", "Fan"))
    assert pump.lifetime.lifetime.shape == pytest.approx(2.5, rel=0.15)
    assert (pump.cost.fixed, pump.cost.per_degree) == pytest.approx((400, 50), rel=0.1)
    assert (fan.lifetime.shape, fan.cost.fixed) == pytest.approx((0.8, 100), rel=0.15)
    assert "components.Fan.cost.fixed" in study.uncertainty.paths
    assert study.delays.reporting is not None
    assert study.bounds == {"components.Water pump.repair.degree": [0.2, 1]}
    new, mixed = (study.strategies[name].components for name in ("new", "mixed"))
    assert new["Fan"].repair == new["Water pump"].repair == mixed["Fan"].repair == jw.Replace()
    assert (new["Fan"].cost, mixed["Fan"].cost) == (fan.cost, jw.LinearCost(5))
    assert mixed["Water pump"] == pump


def test_a_study_of_no_system_counts_claims_unless_it_asks_for_the_cost(export):
    counting = read(DATA + "[delays]")
    assert counting.warranty.cost == jw.LinearCost()
    assert counting.fit.delays.reporting is None
    assert read(DATA + "[cost]\nfrom_data = true").warranty.cost.fixed > 100
    with pytest.raises(jw.InputError, match="needs the amounts paid"):
        read(DATA.replace("[coverage]", 'amount = "none"\n[coverage]') + "[cost]\nfrom_data = true")


def test_data_on_another_drive_is_named_by_its_whole_path(tmp_path, monkeypatch):
    file = tmp_path / "data" / "claims.csv"
    assert path_from(tmp_path / "studies", file) == "../data/claims.csv"

    def across_drives(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    monkeypatch.setattr(os.path, "relpath", across_drives)
    assert path_from(tmp_path / "studies", file) == file.resolve().as_posix()
