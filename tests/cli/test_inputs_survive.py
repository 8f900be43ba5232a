"""No output replaces an input or another output, and printing suits any code page."""

import io
import json
import os
import sys
from pathlib import Path

import pytest

import jaxwarranty as jw
from jaxwarranty.cli.common import print_json, print_remarks, print_table
from jaxwarranty.cli.console import print_any_letter
from jaxwarranty.io.files import one_command, write_whole

STUDY = """
lifetime = { type = "weibull", scale = 2, shape = 1.5 }
coverage = { type = "interval", age = 1 }
data = { file = "claims.csv", sales = "sales.csv" }
sweep = { "coverage.age" = [1, 2] }
"""
FILES = {"study.toml": STUDY, "claims.csv": "age\n1\n2\n", "sales.csv": "unit,sold\n"}
WRITERS = [
    "policy study.toml --table",
    "sweep study.toml --output",
    "forecast study.toml --csv",
    "report study.toml --output",
]


@pytest.fixture(autouse=True)
def _inputs_stay_as_they_were(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    yield
    assert {name: (tmp_path / name).read_text() for name in FILES} == FILES


def spellings(name):
    Path("soft.csv").symlink_to(name)
    os.link(name, "hard.csv")
    Path("here").symlink_to(".", target_is_directory=True)
    return name, Path(name).absolute(), f"absent/../{name}", f"here/{name}", "soft.csv", "hard.csv"


@pytest.mark.parametrize("name", FILES)
def test_no_command_writes_over_a_study_or_the_files_that_it_names(command, name):
    for spelling in spellings(name):
        for words in WRITERS:
            run = command(*words.split(), spelling)
            assert (run.code, "an input of this run" in run.err) == (2, True), (words, spelling)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_no_plot_is_drawn_over_an_input(command, link):
    link("study.toml", "plot.png")
    for name in ("policy", "sweep"):
        run = command(name, "study.toml", "--plot", "plot.png")
        assert (run.code, "an input of this run" in run.err) == (2, True)


def test_fit_does_not_write_over_its_claims(command):
    for spelling in spellings("claims.csv"):
        for flag in ("--output", "--set-aside"):
            run = command("fit", "claims.csv", flag, spelling)
            assert (run.code, "an input of this run" in run.err) == (2, True)


def test_two_outputs_cannot_share_a_file(command):
    Path("link.png").symlink_to("out.csv")
    for words in ("policy study.toml --table", "sweep study.toml --output"):
        run = command(*words.split(), "out.csv", "--plot", "link.png")
        assert (run.code, "two outputs" in run.err) == (2, True)
    assert not Path("out.csv").exists()


def test_the_writer_refuses_even_if_the_command_did_not_ask_first():
    with one_command():
        jw.read_study("study.toml")
        write_whole("out.csv", "first")
        for name, reason in (("sales.csv", "an input"), ("out.csv", "two outputs")):
            with pytest.raises(jw.InputError, match=reason):
                write_whole(name, "second")
    with one_command():
        write_whole("out.csv", "a later command")


def test_python_does_not_write_over_what_it_has_read():
    study = jw.read_study("study.toml")
    os.link("sales.csv", "sweep.csv.partial.draft")
    for name in ("claims.csv", "sweep.csv"):
        with pytest.raises(jw.InputError, match="an input"):
            jw.stream_sweep(name, study.warranty, {"coverage.age": [1, 2]})
    for name in FILES:
        with pytest.raises(jw.InputError, match="an input"):
            jw.report(study, name)


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("cp1252", r"Prícina ± \u6545 \udcff"),
        ("ascii", r"Pricina +/- \u6545 \udcff"),
        ("utf-8", r"Příčina ± 故 \udcff"),
    ],
)
def test_printing_suits_any_code_page(monkeypatch, encoding, shown):
    name, pipe = "Příčina ± 故 \udcff", io.BytesIO()  # the last is a stray byte of a file's name
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe, encoding, write_through=True))
    print_any_letter()
    print_json({"name": name})
    print_table(name, ("column", "n"), [(name, "1")])
    print_remarks([name])
    first, rest = pipe.getvalue().decode(encoding).split("\n", 1)
    assert json.loads(first) == {"name": name}
    assert rest.count(shown) == 3


def test_a_command_prints_through_a_legacy_pipe(command, monkeypatch):
    pipe = io.BytesIO()
    monkeypatch.setattr(sys, "stderr", io.TextIOWrapper(pipe, "cp1252", write_through=True))
    assert command("solve", "Příčina.toml").code == 2
    assert "Prícina.toml: no such file" in pipe.getvalue().decode("cp1252")
