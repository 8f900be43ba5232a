"""Warnings are strings for people, with codes and fields for programs."""

import copy
import pickle
import re
from pathlib import Path

import jaxwarranty as jw
from jaxwarranty.errors import Remark

ROOT = Path(__file__).parents[2]
CODES_OF_NOTES = {"ages-past-cover", "chance-alone", "dear-claims", "units-run-on", "whole-fleet"}


def test_the_manual_lists_every_code():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "jaxwarranty").rglob("*.py"))
    codes = set(re.findall(r'(?:Remark|\.warn)\(\s*"([a-z-]+)",', source))
    listed = set(re.findall(r"`([a-z-]+)`", (ROOT / "docs" / "commands.md").read_text("utf-8")))
    assert "misfit" in codes
    assert codes - CODES_OF_NOTES - listed == set()


def test_a_warning_is_its_text_and_keeps_its_code_through_copies():
    remark = Remark("misfit", "It is off.", remedy="Try again.", by=["age"]).about(part="Fan")
    for same in (remark, copy.deepcopy(remark), pickle.loads(pickle.dumps(remark))):
        assert {same} == {"Fan: It is off. Try again."}
        assert (same.code, same.fields) == ("misfit", {"by": ["age"], "part": "Fan"})
        assert same.without_remedy() == "Fan: It is off."


def test_codes_reach_the_json_and_come_back_from_a_study(command):
    Path("lives.csv").write_text("age,failed\n0,1\n1,1\n2,1\n4,1\n5,0\n6,0\n")
    run = command("fit", "lives.csv", "--age-limit", 9, "-o", "study.toml", "--json").json
    assert [row["message"] for row in run["warning_details"]] == run["warnings"]
    fields = {row["code"]: row["fields"] for row in run["warning_details"]}
    assert fields["dead-on-arrival"] == {"count": 1, "units": 6}
    assert fields["few-failures"] == {"count": 3}
    assert {x.code: x.fields for x in jw.read_study("study.toml").warnings} == fields


def test_a_study_that_holds_texts_alone_still_tells_its_misfit(tmp_path):
    (path := tmp_path / "study.toml").write_text(
        '[lifetime]\ntype = "exponential"\nscale = 2\n[coverage]\ntype = "interval"\nage = 1\n'
        '[fit]\npaths = ["lifetime.scale"]\ncovariance = [[0.01]]\n'
        'warnings = ["The model does not describe the data: at ages 0 to 1.", "My own."]\n'
    )
    assert [text.code for text in jw.read_study(path).warnings] == ["misfit", "other"]
