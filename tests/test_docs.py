"""The manual's code runs, its study files open, and its links lead somewhere."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

import jaxwarranty as jw
from jaxwarranty.cli.main import main
from jaxwarranty.model.part import Part
from jaxwarranty.runtime import compile_cache as compiled

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language):
    def case(page):
        slow = language == "python" and page.name == "policy.md"
        return pytest.param(page, id=page.name, marks=[pytest.mark.exhaustive] * slow)

    return pytest.mark.parametrize("page", [case(p) for p in PAGES if blocks(p, language)])


@pages_with("python")
def test_python_blocks_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Part, "kinds", dict(Part.kinds))
    names = {"__name__": __name__}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert names["jw"] is jw


def test_the_tutorial_runs(request, tmp_path, monkeypatch, capsys):
    """By default its first command, since the others compile for minutes."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compiled, "_folder", None)
    sessions = blocks(ROOT / "docs" / "tutorial.md", "console")
    for session in sessions if request.config.option.exhaustive else sessions[:1]:
        command, *shown = session.splitlines()
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(command)[2:])
        assert not stop.value.code
        assert shown[-1].split()[0] in capsys.readouterr().out


@pages_with("toml")
def test_toml_blocks_are_valid(page):
    plain = jw.to_dict(jw.Warranty(jw.Weibull(1, 1), jw.Interval(1)))
    for tables in map(tomllib.loads, blocks(page, "toml")):
        # Pages show single tables, and lifetimes whose parameters are left to a fit.
        if "data" in tables:
            tables = {name: tables[name] for name in set(tables) - {*plain}}
        assert isinstance(jw.from_dict(plain | tables), jw.Warranty)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_names_every_public_name_and_type():
    manual = "".join(page.read_text() for page in PAGES)
    reference = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in jw.__all__ if not re.search(rf"`{name}\b", reference)] == []
    assert [kind for kind in Part.kinds if f"`{kind}`" not in manual] == []
