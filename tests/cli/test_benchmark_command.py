"""The benchmark command. Most of its workloads compile too slowly to be timed here."""

import json
import socket
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxwarranty.cli import benchmark
from jaxwarranty.cli.flags.benchmark import NAMES
from jaxwarranty.cli.main import main
from jaxwarranty.cli.workloads import WORKLOADS, Workload, weibull_renewals


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*options):
        with pytest.raises(SystemExit) as stop:
            main(["benchmark", *options])
        return stop.value.code, *capsys.readouterr()

    return run


def test_the_series_gives_known_renewal_functions():
    assert weibull_renewals(np.array([0.5, 2.0]), 1) == pytest.approx([0.5, 2])
    # The asymptote x / mean + (variance / mean² − 1) / 2.
    assert weibull_renewals(np.array(2.6), 2) == pytest.approx(
        5.2 / np.sqrt(np.pi) + 2 / np.pi - 1, rel=1e-4
    )


def test_a_real_workload_is_timed_checked_and_saved(run, tmp_path, monkeypatch):
    monkeypatch.setattr(benchmark, "_ENOUGH_SECONDS", 0)
    monkeypatch.setattr(benchmark, "_LARGEST_BATCH", 4096)
    code, out, _ = run("--workload", "renewal-batch", "--output", "run.json", "--json")
    report = json.loads(out)
    assert code == 0
    assert report == json.loads((tmp_path / "run.json").read_text())
    entry = report["workloads"]["renewal-batch"]
    assert entry["error"] < entry["allowed_error"] == 1e-5
    assert {"compile_seconds", "run_seconds"} <= set(entry)
    assert [size["batch"] for size in entry["throughput"]] == [1, 8, 64, 512, 4096]
    assert report["versions"]["jax"] == jax.__version__
    assert socket.gethostname() not in report["hardware"].values()


@pytest.mark.parametrize("answer", [[1, 1.01], [np.nan, 1], [1, np.inf]])
def test_a_wrong_answer_fails_the_run(run, monkeypatch, answer):
    monkeypatch.setitem(WORKLOADS, "mock", Workload("", lambda: lambda: answer, lambda: 1, 1e-3))
    code, out, err = run("--workload", "mock")
    assert code == 1
    assert "WRONG" in out
    assert "Wrong answers from mock" in err


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "kijima-2d-batch",
        "gradient-batch",
        pytest.param("optimum-batch", marks=pytest.mark.exhaustive),
    ],
)
def test_a_batch_has_its_independent_answer(name):
    workload = WORKLOADS[name]
    assert (abs(workload.prepare(3)() / workload.reference(3) - 1) < workload.allowed).all()


def test_a_batch_grows_while_it_is_quick_and_every_size_is_checked(run, monkeypatch):
    def prepare(size):
        return lambda: np.full(size, 1 + (size == 512))

    monkeypatch.setattr(benchmark, "_IDLE_SECONDS", np.inf)
    monkeypatch.setattr(benchmark, "_LARGEST_BATCH", 4096)
    monkeypatch.setitem(WORKLOADS, "mock", Workload("", prepare, np.ones, 1e-3, batch=8))
    assert run("--workload", "mock", "--output", "run.json")[0] == 1
    report = json.loads(run("--workload", "mock", "--compare", "run.json", "--json")[1])
    verdicts = {x["batch"]: x["correct"] for x in report["workloads"]["mock"]["throughput"]}
    assert verdicts == {1: True, 8: True, 64: True, 512: False, 4096: True}
    assert "throughput_speedup" in report["comparison"]["mock"]


def test_a_run_of_version_1_compares_in_the_workloads_that_it_has(run, monkeypatch):
    stored = Path(__file__).parents[1] / "stored" / "benchmark-0.1.0.json"
    earlier = json.loads(stored.read_text())["workloads"]
    assert tuple(WORKLOADS) == NAMES
    assert all(WORKLOADS[name].description == earlier[name]["description"] for name in earlier)
    for name, workload in WORKLOADS.items():
        mock = workload._replace(prepare=lambda *_: lambda: 1, reference=lambda *_: 1, allowed=1)
        monkeypatch.setitem(WORKLOADS, name, mock)
    code, out, _ = run("--compare", str(stored), "--json")
    report = json.loads(out)
    assert (code, list(report["comparison"])) == (0, list(earlier))
    assert "did not time kijima-2d-batch, gradient-batch, optimum-batch" in report["notes"][-1]
    assert "peak speed-up" in run("--compare", str(stored))[1]


def test_runs_compare_and_bypass_the_compilation_cache(run, monkeypatch, tmp_path):
    def uncached():
        return float(not jax.config.jax_enable_compilation_cache)

    monkeypatch.setitem(WORKLOADS, "mock", Workload("", lambda: uncached, lambda: 1, 1e-3))
    assert run("--workload", "mock", "--output", "run.json")[0] == 0
    earlier = json.loads((tmp_path / "run.json").read_text()) | {"precision": 32}
    earlier["workloads"]["mock"]["run_seconds"] = 2
    (tmp_path / "run.json").write_text(json.dumps(earlier))
    report = json.loads(run("--workload", "mock", "--compare", "run.json", "--json")[1])
    speedup = report["comparison"]["mock"]["run_speedup"]
    assert speedup == pytest.approx(2 / report["workloads"]["mock"]["run_seconds"])
    assert report["notes"] == ["the earlier run had other precision: 32"]
    assert "run speed-up" in run("--workload", "mock", "--compare", "run.json")[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot read"),
        ("{", "not a saved benchmark"),
        ("[1]", "not a saved benchmark"),
        ('{"format": 1, "workloads_version": 1, "workloads": {"x": {}}}', "not a saved"),
        ('{"format": 1, "workloads_version": 0}', "workloads version 0"),
        ('{"format": 1, "workloads_version": 1, "workloads": {}}', "none of these"),
    ],
)
def test_a_bad_earlier_run_is_refused_before_any_timing(run, tmp_path, text, message):
    if text is not None:
        (tmp_path / "run.json").write_text(text)
    code, _, err = run("--compare", "run.json")
    assert code == 2
    assert message in err
    assert "Timing" not in err


def test_an_unknown_workload_gets_a_suggestion(run):
    assert "did you mean 'simulation'" in run("--workload", "simulate")[2]


def test_the_notebook_stores_no_output_and_its_commands_run(command, monkeypatch):
    notebook = json.loads((Path(__file__).parents[2] / "notebooks/benchmark-gpu.ipynb").read_text())
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert not any(cell["outputs"] for cell in cells)
    lines = [line for cell in cells for line in cell["source"] if line.startswith("!jaxwarranty")]
    monkeypatch.setattr(benchmark, "_LARGEST_BATCH", 8)
    monkeypatch.setitem(WORKLOADS, "mock", Workload("", lambda _: lambda: 1, np.ones, 1e-3, 8))
    on_cpu = [line.replace("device gpu", "device cpu").split()[1:] for line in lines]
    codes = [command(*words, "--workload", "mock").code for words in on_cpu]
    jax.config.update("jax_enable_x64", True)
    assert codes == [0, 0, 0]
    exec("".join(cells[-1]["source"]), names := {})
    assert [line.get_xdata().tolist() for line in names["panel"].lines] == [[1, 8]] * 3
    names["plt"].close()
