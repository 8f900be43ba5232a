"""`solve --age-limit`, against the closed form of minimal repair; and what a study describes."""

import math
from dataclasses import replace
from pathlib import Path

import pytest

import jaxwarranty as jw
from jaxwarranty.cli import common
from jaxwarranty.decisions.components import with_limits

# Each part costs its price times (age limit / 2)².
STUDY = """
coverage = { type = "interval", age = 3 }
repair = { type = "minimal" }
lifetime = { type = "weibull", scale = 2, shape = 2 }

[components.pump]
cost = { type = "linear", fixed = 100 }

[components.battery]
coverage = { type = "interval", age = 8 }
cost = { type = "linear", fixed = 10 }
"""


@pytest.fixture
def run(command):
    Path("study.toml").write_text(STUDY)
    return lambda verb, *flags: command(verb, "study.toml", *flags)


def test_a_longer_cover_is_set_beside_todays(run):
    found = run("solve", "--age-limit", 5, "--json").json
    costs = found["cost"], found["today"]["cost"], found["added_cost"]
    assert costs == pytest.approx((625 + 160, 225 + 160, 400))
    assert found["changed_limits"] == [
        {"component": "pump", "axis": "age", "before": 3, "after": 5}
    ]
    shown = run("solve", "--age-limit", 5).out
    assert "the age limit goes from 3 to 5 for pump" in shown
    assert "the age limit stays at 8 for battery" in shown
    assert run("solve", "--age-limit", 2, "--json").json["cost"] == pytest.approx(110)
    assert run("solve", "--age-limit", 3, "--json").json["added_cost"] == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--age-limit", 0], "above 0"),
        (["--age-limit", "nan"], "above 0"),
        (["--usage-limit", 5], "a usage limit needs"),
        (["--age-limit", 5, "--long-run"], "no end of cover"),
    ],
)
def test_an_impossible_limit_is_refused(run, flags, words):
    refused = run("solve", *flags)
    assert refused.code == 2
    assert words in refused.err


def test_unlimited_usage_is_the_longest_limit():
    life = jw.Accelerated(jw.Lognormal(0, 0.5), jw.Weibull(2, 2), 1)
    free = jw.Warranty(life, jw.Interval(3, max_claims=2))
    limited, changes = with_limits(free, {"age": 5.0, "usage": 4.0})
    assert limited.coverage == jw.Rectangle(5, 4, max_claims=2)
    assert changes == [("", "age", 3, 5), ("", "usage", math.inf, 4)]
    parts = with_limits(jw.System({"a": free, "b": limited}), {"usage": 6.0})[0].components
    assert (parts["a"], parts["b"].coverage.usage) == (free, 6)


@pytest.mark.parametrize("verb", ["solve", pytest.param("price", marks=pytest.mark.exhaustive)])
def test_what_a_study_describes_comes_first(run, monkeypatch, verb):
    assert "describes" not in run(verb, "--json").json
    words = "A unit built today."
    monkeypatch.setattr(common, "read_study", lambda x: replace(jw.read_study(x), describes=words))
    assert run(verb).out.splitlines()[0] == words
    assert run(verb, "--json").json["describes"] == words
