"""The sweep command, alone and on several devices and processes."""

import io
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import chdir, redirect_stdout

import numpy as np
import pandas as pd
import pytest

from jaxwarranty.cli.main import main
from jaxwarranty.runtime.cluster import VARIABLES

STUDY = """
lifetime = { type = "weibull", scale = 2, shape = 2 }
coverage = { type = "interval", age = 4 }
repair = { type = "minimal" }
cost = { type = "linear", fixed = 10 }
[sweep]
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(table, *options, command="sweep"):
        (tmp_path / "study.toml").write_text(STUDY + table)
        with pytest.raises(SystemExit) as stop:
            main([command, "study.toml", *options])
        return stop.value.code, *capsys.readouterr()

    return run


def test_json_has_ranges_written_out_and_null_for_bad_points(run):
    table = """coverage.age = { start = 0, stop = 0.4, count = 5 }
    "cost.fixed" = { start = 1, stop = 100, count = 3, spacing = "log" }"""
    code, out, err = run(table, "--json")
    found = json.loads(out)
    assert found["axes"] == {"coverage.age": [0, 0.1, 0.2, 0.3, 0.4], "cost.fixed": [1, 10, 100]}
    assert found["cost"][0] == [None] * 3
    assert found["cost"][4] == pytest.approx([0.04, 0.4, 4])
    assert [row[0] for row in found["status"]] == ["invalid"] + ["converged"] * 4
    assert code == 1
    assert "5 of 5 solutions" in err
    assert "3 have a value out of range" in err


def test_table_and_plot(run, tmp_path):
    code, out, _ = run('"coverage.age" = [1, 3]', "--plot", "cost.png")
    assert code == 0
    assert ["3", "2.25", "22.5"] in [line.split()[:3] for line in out.splitlines()]
    assert (tmp_path / "cost.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_only_the_flag_reads_the_optimize_table(run, tmp_path):
    table = "coverage.age = [1, 3]\n[optimize]\nlifetime.shape = [1, 3]"
    plain = json.loads(run(table, "--json")[1])
    assert (plain["best"], plain["cost"]) == ({}, pytest.approx([2.5, 22.5]))
    optima = json.loads(run(table, "--optimize", "--json")[1])
    assert optima["best"] == {"lifetime.shape": [3, 1]}
    assert optima["cost"] == pytest.approx([1.25, 15])
    code, out, _ = run(table, "--optimize", "--output", "out.csv", "--plot", "best.png")
    assert code == 0
    assert ["best.lifetime.shape", "3"] in [line.split() for line in out.splitlines()]
    assert pd.read_csv("out.csv")["best.lifetime.shape"].tolist() == [3, 1]
    assert (tmp_path / "best.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_simulation_names_its_method_and_its_errors(run):
    options = "coverage.age = [2, 4]", "--method", "simulation", "--items", "2500"
    found = json.loads(run(*options, "--json")[1])
    assert found["method"] == "simulation"
    assert found["claims_error"] == pytest.approx([0.02, 0.04], rel=0.1)  # of a Poisson count
    assert "standard error" in run(*options)[1]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("coverage.age = [1]", ["--optimize"], "name what to optimise"),
        ("coverage.age = [1]\n[goal]\nminimize = 'claims'", ["--optimize"], "takes no [goal]"),
        ("", [], "add a [sweep] table"),
        ("coverage.age = 3", [], "list of numbers"),
        ("coverage.age = { start = 1, stop = 2 }", [], "count is missing"),
        ("coverage.age = { start = 1, stop = 2, step = 1 }", [], "count in place of a step"),
        ("coverage.age = { start = 1, stop = 2, cuont = 3 }", [], "did you mean 'count'"),
        ("coverage.age = { start = 1, stop = 2, count = 1e12 }", [], "whole number"),
        ("coverage.age = { start = nan, stop = 2, count = 3 }", [], "finite number"),
        ("coverage.age = { start = 0, stop = 2, count = 3, spacing = 'log' }", [], "above 0"),
        ("coverage.age = { start = 1, stop = 2, count = 5000 }", [], "--output"),
        ("coverage.age = [1]", ["--output", "study.toml"], "an input"),
        ("coverage.age = [1]", ["--plot", "cost.txt"], ".png"),
        (
            "coverage.age = [1, 2]\nlifetime.scale = [1, 2]\nlifetime.shape = [1, 2]",
            ["--plot", "cost.png"],
            "one or two axes",
        ),
    ],
)
def test_bad_input_is_refused_before_any_work(run, table, options, message):
    code, out, err = run(table, *options)
    assert (code, out) == (2, "")
    assert message in err
    assert "solutions" not in err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_the_same_command_resumes_after_a_kill(run, tmp_path):
    table = """coverage.age = { start = 1, stop = 4, count = 500 }
    lifetime.scale = { start = 1, stop = 2, count = 400 }"""
    (tmp_path / "study.toml").write_text(STUDY + table)
    options, journal = ["--output", "out.csv", "--device", "cpu"], tmp_path / "out.csv.partial"
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxwarranty", "sweep", "study.toml", *options]
    )
    try:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 2e5):
            time.sleep(0.002)
    finally:
        process.kill()
    assert process.wait() == -signal.SIGKILL
    assert not (tmp_path / "out.csv").exists()
    code, _, err = run(table, *options[:2])
    assert code == 0
    assert "Resuming with" in err
    rows = pd.read_csv("out.csv")
    assert len(rows) == len(rows.drop_duplicates(["coverage.age", "lifetime.scale"])) == 200_000
    np.testing.assert_allclose(rows["claims"], (rows["coverage.age"] / rows["lifetime.scale"]) ** 2)
    assert sorted(x.name for x in tmp_path.iterdir()) == ["out.csv", "study.toml"]


@pytest.mark.parametrize(
    ("values", "command", "message"),
    [
        (("127.0.0.1:1", "", ""), "sweep", "set JAXWARRANTY_PROCESSES and"),
        (("127.0.0.1", "2", "0"), "sweep", "HOST:PORT"),
        (("127.0.0.1:1", "two", "0"), "simulate", "whole number"),
        (("127.0.0.1:1", "2", "2"), "optimize", "from 0 to 1"),
        (("127.0.0.1:1", "2", "0"), "solve", "runs in one process"),
    ],
)
def test_a_bad_launch_is_refused_before_any_connection(run, monkeypatch, values, command, message):
    for name, value in zip(VARIABLES, values, strict=True):
        monkeypatch.setenv(name, value)
    code, _, err = run("coverage.age = [1]", command=command)
    assert code == 2
    assert message in err


def test_a_port_in_use_is_named(run, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        values = f"127.0.0.1:{taken.getsockname()[1]}", "2", "0"
        for name, value in zip(VARIABLES, values, strict=True):
            monkeypatch.setenv(name, value)
        code, _, err = run("coverage.age = [1]")
    assert code == 2
    assert "a free port" in err


SHARED_STUDY = STUDY + f"coverage.age = {[*range(1, 3502)]}"
EVERY_VERB = """
import json
import jax, numpy as np, pytest
import jaxwarranty as jw
from jaxwarranty.cli.main import main
from jaxwarranty.io.sweeps.stream import stream_sweep

def command(*arguments):
    try:
        main([*arguments, "study.toml", "--json"])
    except SystemExit as stop:
        return stop.code

def stop(done, total):
    if done:
        raise KeyboardInterrupt

assert command("simulate", "--items", "20000") == 0
assert command("sweep", "--output", "nowhere/out.csv") == 2
warranty = jw.read_study("study.toml").warranty
if jax.process_count() > 1:
    with pytest.raises(jw.InputError, match="process 1 has another study"):
        jw.sweep(warranty, {"coverage.age": [1 + jax.process_index()]})
try:
    stream_sweep("out.csv", warranty, {"coverage.age": [*range(1, 3502)]}, progress=stop)
except KeyboardInterrupt:
    assert command("sweep", "--output", "out.csv") == 0
cost = jw.CustomCost(lambda claim, x: 1 + (claim.age - x) ** 2, {"x": 0.0})
warranty = jw.Warranty(warranty.lifetime, warranty.coverage, warranty.repair, cost)
bounds = {"cost.parameters.x": (0, 4)}
best = jw.optimize(warranty, bounds)
table = jw.sweep(warranty, {"coverage.age": np.linspace(1, 3, 40)}, optimize=bounds, grid=6)
np.testing.assert_allclose(table.best["cost.parameters.x"], np.linspace(2, 6, 40) / 3, atol=1e-2)
print(json.dumps([best.best["cost.parameters.x"], float(best.cost), *table.cost]))
"""


def start(folder, arguments, devices, processes, study=SHARED_STUDY, **streams):
    """Each process has a folder of its own, as on separate machines, and the first has one core."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    base = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    base |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    started = []
    for index in range(processes):
        (home := folder / str(index)).mkdir(parents=True)
        (home / "study.toml").write_text(study)
        cluster = dict(zip(VARIABLES, (address, str(processes), str(index)), strict=True))
        options = {"cwd": home, "env": base | cluster if processes > 1 else base, "text": True}
        pinned = processes > 1 and index == 0 and shutil.which("taskset")
        taskset = ["taskset", "-c", str(min(os.sched_getaffinity(0)))] if pinned else []
        command = [*taskset, sys.executable, *arguments]
        started.append(subprocess.Popen(command, **options, **streams))
    return started


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="SIGTERM cannot be caught there")
@pytest.mark.parametrize("processes", [pytest.param(1, marks=pytest.mark.exhaustive), 2])
def test_sigterm_to_one_process_saves_the_sweep_and_ends_all(tmp_path, processes):
    axis = "{ start = 1, stop = 2, count = 3000 }"
    study = f"{STUDY}coverage.age = {axis}\nlifetime.shape = {axis}"
    arguments = "-m", "jaxwarranty", "sweep", "study.toml", "--output", "out.parquet"
    started = start(tmp_path, arguments, 1, processes, study, stderr=subprocess.PIPE)
    partial, deadline = tmp_path / "0/out.parquet.partial", time.monotonic() + 300
    try:
        while not (partial.exists() and partial.stat().st_size > 256):
            assert time.monotonic() < deadline
            assert started[0].poll() is None, started[0].stderr.read()
            time.sleep(0.05)
        started[-1].terminate()
        told = [process.communicate(timeout=120)[1] for process in started]
    finally:
        for process in started:
            process.kill()
    assert [process.returncode for process in started] == [143] * processes, told
    saved = json.loads(partial.read_bytes()[:256])["done"]
    assert 0 < saved < 9_000_000
    assert f"Stopped with {saved:,} of 9,000,000 solutions saved" in told[0]


def launch(folder, script, devices, processes):
    """What each process printed."""
    started = start(folder, ["-c", script], devices, processes, stdout=subprocess.PIPE)
    try:
        printed = [process.communicate(timeout=600)[0] for process in started]
    finally:
        for process in started:
            process.kill()
    assert [process.returncode for process in started] == [0] * processes
    return printed


@pytest.mark.slow
@pytest.mark.parametrize(("devices", "processes"), [(3, 1), (1, 2)])
def test_several_devices_give_the_numbers_of_one(alone, tmp_path, devices, processes):
    script = f"{EVERY_VERB}\nassert jax.device_count() == {devices * processes}"
    first, *others = launch(tmp_path, script, devices, processes)
    simulation, summary, best = map(json.loads, first.splitlines())
    assert [simulation, summary] == alone["printed"][:2]
    assert best == pytest.approx(alone["printed"][2], rel=1e-9)
    assert best[0] == pytest.approx(8 / 3, abs=1e-2)  # the mean age at a claim
    assert (tmp_path / "0/out.csv").read_text() == alone["written"]
    assert others == [""] * (processes - 1)
    assert [x.name for x in tmp_path.glob("1/*")] == ["study.toml"] * (processes - 1)


UNLIKE_MACHINES = """
import os
import jax, numpy as np, pytest
import jaxwarranty as jw
from jaxwarranty.decisions.sweep import solver

index = int(os.environ["JAXWARRANTY_PROCESS_ID"])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 1 + index)
jw.join_cluster()
warranty, ages = jw.read_study("study.toml").warranty, np.linspace(1, 4, 400)

def check():
    table = jw.sweep(warranty, {"coverage.age": ages}, grid=8)
    assert not table.status.any()
    np.testing.assert_allclose(table.cost, 10 * (ages / 2) ** 2)

check()
# As on accelerators, whose batches follow from their memory.
solver.lockstep, solver.memory_limit = lambda: True, lambda: 10**7 * (1 + 2 * index)
check()
with pytest.raises(jw.InputError, match="over half of"):
    jw.sweep(warranty, {"cost.fixed": np.arange(200_000)}, grid=8)
with pytest.raises(jw.InputError, match="process 1 has another study or other options"):
    jw.simulate(warranty, items=100, seed=index)
"""


@pytest.mark.slow
def test_processes_with_unlike_cores_memory_and_devices_give_the_right_costs(tmp_path):
    assert len(launch(tmp_path, UNLIKE_MACHINES, 1, 2)) == 2


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    (folder / "study.toml").write_text(SHARED_STUDY)
    with chdir(folder), redirect_stdout(io.StringIO()) as out:
        exec(EVERY_VERB, {})
    printed = [*map(json.loads, out.getvalue().splitlines())]
    return {"printed": printed, "written": (folder / "out.csv").read_text()}
