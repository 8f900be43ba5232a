"""Streaming, resuming, reading and drawing sweeps."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxwarranty as jw
from jaxwarranty.decisions.sweep.plan import plan_sweep
from jaxwarranty.decisions.sweep.sweep import flat_columns, sweep
from jaxwarranty.io.plots.sweep import plot_sweep
from jaxwarranty.io.sweeps import stream as sweep_stream
from jaxwarranty.io.sweeps.files import read_sweep
from jaxwarranty.io.sweeps.stream import stream_sweep

FROZEN = Path(__file__).with_name("sweep-format-1.csv")
MINIMAL = jw.Warranty(jw.Weibull(2, 2), jw.Interval(4), jw.Minimal(), jw.LinearCost(10))
AXES = {"cost.fixed": [2, -1, 0.1], "coverage.age": np.linspace(0, 4, 2500)}


def assert_same(table, other):
    assert list(flat_columns(table)) == list(flat_columns(other))
    assert table.cost.shape == other.cost.shape
    for name, column in flat_columns(table).items():
        assert_array_equal(column, flat_columns(other)[name])


def interrupt(path, warranty=MINIMAL, axes=AXES):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stream_sweep(path, warranty, axes, progress=stop)
    return Path(f"{path}.partial")


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_resumed_sweep_reads_back_exactly(tmp_path, name):
    path, reports = tmp_path / name, []
    path.write_text("an earlier result")
    with open(interrupt(path), "ab") as journal:
        journal.write(b"\xff" * 1001)  # a write that was cut short
    assert path.read_text() == "an earlier result"
    summary = stream_sweep(path, MINIMAL, AXES, progress=lambda *x: reports.append(x))
    assert 0 < reports[0][0] < 2500
    assert_same(read_sweep(path), sweep(MINIMAL, AXES))
    assert summary.counts == {"converged": 4998, "inaccurate": 0, "diverges": 0, "invalid": 2502}
    assert summary.cheapest["cost.fixed"] == 0.1
    assert list(tmp_path.iterdir()) == [path]


def test_a_full_disk_loses_no_solution(tmp_path, monkeypatch):
    def fail(path, *_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(sweep_stream, "write_pieces", fail)
        with pytest.raises(jw.InputError, match="No space"):
            stream_sweep(tmp_path / "out.csv", MINIMAL, AXES)
    assert [x.name for x in tmp_path.iterdir()] == ["out.csv.partial"]
    reports = []
    stream_sweep(tmp_path / "out.csv", MINIMAL, AXES, progress=lambda *x: reports.append(x))
    assert reports == [(2500, 2500)]


@pytest.mark.parametrize(
    "change",
    [
        {"warranty": replace(MINIMAL, lifetime=jw.Weibull(2, 2.001))},
        {"warranty": replace(MINIMAL, repair=jw.Replace())},
        {"warranty": replace(MINIMAL, coverage=jw.Interval(4, max_claims=3))},
        {"axes": dict(reversed(AXES.items()))},
        {"axes": AXES | {"cost.fixed": [1, 2, 3]}},
        {"tolerance": 1e-3},
        {"gradients": True},
        {"grid": 11},
    ],
)
def test_other_work_is_never_resumed(tmp_path, change):
    journal = interrupt(tmp_path / "out.csv")
    before = journal.read_bytes()
    with pytest.raises(jw.InputError, match="different study"):
        stream_sweep(tmp_path / "out.csv", **{"warranty": MINIMAL, "axes": AXES} | change)
    assert journal.read_bytes() == before


def test_an_edited_function_is_noticed(tmp_path):
    def warranty(extra):
        cost = jw.CustomCost(lambda claim: extra + claim.age)
        return replace(MINIMAL, cost=cost)

    path, axes = tmp_path / "out.csv", {"coverage.age": [1, 2]}
    interrupt(path, warranty(1), axes)
    with pytest.raises(jw.InputError, match="does not reproduce"):
        stream_sweep(path, warranty(2), axes)


def test_two_runs_cannot_share_an_output(tmp_path):
    def second_run(done, total):
        stream_sweep(tmp_path / "out.csv", MINIMAL, AXES)

    with pytest.raises(jw.InputError, match="another sweep"):
        stream_sweep(tmp_path / "out.csv", MINIMAL, AXES, progress=second_run)


def test_refusals_leave_the_folder_alone(tmp_path):
    (tmp_path / "mine.csv.partial").write_text("my notes")
    huge = dict.fromkeys(["coverage.age", "lifetime.scale", "cost.fixed"], np.arange(1, 10**5))
    for name, axes, message in [
        ("mine.csv", AXES, "not an unfinished sweep"),
        ("out.xlsx", AXES, r"\.csv or \.parquet"),
        ("nowhere/out.csv", AXES, "no folder"),
        ("out.csv", {"coverage.age": [1, 2, 1]}, "repeats a value"),
        ("out.csv", huge, "GB of disk"),
    ]:
        with pytest.raises(jw.InputError, match=message):
            stream_sweep(tmp_path / name, MINIMAL, axes)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["my notes"]


def test_format_1_stays_readable():
    table = read_sweep(FROZEN)
    assert {path: x.tolist() for path, x in table.axes.items()} == {
        "cost.fixed": [20, -1],
        "coverage.age": [2, 4, 8],
    }
    assert_array_equal(table.cost, [[20, 80, np.inf], [np.nan] * 3])
    assert table.status.tolist() == [[0, 1, 2], [3, 3, 3]]
    assert table.cost_gradient["coverage.age"][0, 1] == 40


def test_plain_readers_see_the_frozen_columns(tmp_path):
    axes = {"cost.fixed": [20], "coverage.age": [2, 4]}
    stream_sweep(tmp_path / "out.csv", MINIMAL, axes, gradients=["coverage.age"])
    frame = pd.read_csv(tmp_path / "out.csv")
    assert list(frame) == list(pd.read_csv(FROZEN))
    assert frame["d_cost/d_coverage.age"].tolist() == pytest.approx([20, 40])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace(",1\n", ",3\n"), "has format 3"),
        (lambda text: text.replace("format", "other"), "not a sweep"),
        (lambda text: text.replace("claims_error", "x"), "'claims_error' is missing"),
        (lambda text: text.replace("inaccurate", "fine"), "row 2"),
        (lambda text: text.replace("-1,4,", "-1,8,"), "whole grid"),
        (lambda text: text.replace("0.25", "x"), "damaged"),
        (lambda text: "", "damaged"),
    ],
)
def test_damaged_files_are_named(tmp_path, edit, message):
    (path := tmp_path / "edited.csv").write_text(edit(FROZEN.read_text()))
    with pytest.raises(jw.InputError, match=f"edited.csv.*{message}"):
        read_sweep(path)


@pytest.mark.parametrize("kind", ["lines", "heatmap"])
def test_plots_mark_what_did_not_converge(kind):
    ax = plot_sweep(read_sweep(FROZEN), kind=kind)
    ax.figure.draw_without_rendering()
    marks = {line.get_label(): len(line.get_xdata()) for line in ax.lines}
    assert (marks["inaccurate"], marks["diverges"], marks["invalid"]) == (1, 1, 3)


def test_plots_put_values_in_order():
    ages, scales = [3, 1, 2, 4, 5, 6, 7], np.geomspace(100, 1, 8)
    table = sweep(MINIMAL, {"coverage.age": ages, "lifetime.shape": [2], "lifetime.scale": scales})
    ax = plot_sweep(table, value="claims")
    expected = (np.sort(ages) / np.sort(scales)[:, None]) ** 2
    np.testing.assert_allclose(ax.collections[0].get_array(), expected)
    assert (ax.get_xlabel(), ax.get_yscale()) == ("coverage.age", "log")
    line = plot_sweep(sweep(MINIMAL, {"coverage.age": [4, 2]})).lines[0]
    np.testing.assert_allclose(line.get_xydata(), [[2, 10], [4, 40]])


def test_a_sweep_that_version_0_1_0_left_unfinished_resumes(tmp_path):
    lifetime = jw.Accelerated(jw.Weibull(1, 3), jw.Weibull(2, 2), 0.8)
    warranty = jw.Warranty(lifetime, jw.Rectangle(3, 3), jw.Minimal(), jw.LinearCost(10))
    axes, reports = {"coverage.age": [1, 2, 3, 4], "cost.fixed": [10, 20]}, []
    stored = (FROZEN.parents[1] / "stored" / "sweep-0.1.0.csv.partial").read_bytes()
    (tmp_path / "out.csv.partial").write_bytes(stored)
    inflated = replace(warranty, cost=jw.LinearCost(10, inflation=0.0))
    with pytest.raises(jw.InputError, match="different study"):
        stream_sweep(tmp_path / "out.csv", inflated, axes)
    stream_sweep(tmp_path / "out.csv", warranty, axes, progress=lambda *x: reports.append(x))
    assert reports[0] == (2, 4)
    assert read_sweep(tmp_path / "out.csv").cost == pytest.approx(sweep(warranty, axes).cost, 1e-6)


def own_life(age, rates):
    return -rates[0] * age


RELEASED_MODELS = [
    replace(MINIMAL, maintenance=jw.Periodic(1)),
    replace(MINIMAL, repair=jw.Kijima1(jw.Zones((1, 3), (0.5,)))),
    replace(MINIMAL, lifetime=jw.CustomLifetime(own_life, {"rates": np.ones(2)})),
    replace(MINIMAL, lifetime=jw.CustomLifetime(own_life, {"rates": [1.0, 1.0]})),
    jw.Warranty(jw.Joint(MINIMAL.lifetime, MINIMAL.lifetime, jw.Gaussian(0.5)), jw.Rectangle(3, 3)),
]


def test_fields_added_since_version_0_1_0_leave_its_fingerprints_alone():
    plans = [plan_sweep(model, {"coverage.age": [1, 2]}) for model in RELEASED_MODELS]
    released = ["7982f380", "9d288141", "8a504de1", "8a504de1", "7afb2df7"]
    assert [plan.fingerprint[:8] for plan in plans] == released
