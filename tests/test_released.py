"""A program written against any release still finds its names, arguments, flags and JSON keys."""

import json
from pathlib import Path

import interface
import pytest

SNAPSHOTS = sorted((Path(__file__).parent / "stored").glob("interface-*.json"))
every_release = pytest.mark.parametrize("snapshot", SNAPSHOTS, ids=lambda path: path.stem)


def released(snapshot, *kinds):
    found = {k: v for k, v in json.loads(snapshot.read_text()).items() if k.startswith(kinds)}
    assert found
    return found


@every_release
def test_names_signatures_and_flags(snapshot):
    now = interface.python_names() | interface.flags()
    assert interface.breaks(released(snapshot, "name", "call", "order"), now) == []


@pytest.mark.slow
def test_json_keys():
    now = interface.json_keys()
    for snapshot in (path for path in SNAPSHOTS if '"json ' in path.read_text()):
        assert interface.breaks(released(snapshot, "json"), now) == []


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a, b=1, more=0, *, other=0, c=2: 0, False),
        (lambda a=0, b=1, c=2: 0, False),
        (lambda a, more=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda a, b=3, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, needed: 0, True),
    ],
)
def test_only_additions_to_a_signature_pass(now, broken):
    before = {"call f": interface.signature(lambda a, b=1, *, c=2: 0)}
    assert bool(interface.breaks(before, {"call f": interface.signature(now)})) == broken


def test_only_additions_to_names_and_fields_pass():
    before = {"name x": ["a", "b"], "order x": ["a", "b"]}
    assert not interface.breaks(before, {"name x": ["c", "b", "a"], "order x": ["a", "b", "c"]})
    assert len(interface.breaks(before, {"name x": ["a"], "order x": ["b", "a"]})) == 2
    assert len(interface.breaks(before, {})) == 2
