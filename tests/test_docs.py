"""The manual's code runs and gives the numbers that it shows; its files open; its links resolve.

CONTRIBUTING.md says how a page shows a number.
"""

import ast
import dataclasses
import io
import re
import shlex
import shutil
import tokenize
import tomllib
from collections.abc import Mapping
from contextlib import redirect_stdout
from decimal import Decimal
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.io.study.fitting import Draft
from jaxwarranty.model.part import Part
from jaxwarranty.model.tables import STUDY_TABLES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = re.compile(r"(?<![\w.])-?(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?(?:e[-+]?\d+)?")
TOKEN = re.compile(rf"{NUMBER.pattern}|\w+")


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def pages_with(language):
    def case(page):
        marks = [pytest.mark.compute_bound] * (page.name == "policy.md")
        return pytest.param(page, id=page.name, marks=marks)

    return pytest.mark.parametrize("page", [case(p) for p in PAGES if blocks(p, language)])


def agrees(shown, actual):
    """Words are equal. A number may be one off in its last decimal, which rounding can flip."""
    if not (NUMBER.fullmatch(shown) and (isinstance(actual, float) or NUMBER.fullmatch(actual))):
        return shown == actual
    number = Decimal(shown.replace(",", ""))
    last_place = number.as_tuple().exponent
    allowed = 1.001 * 10.0**last_place if last_place else 0.5
    return abs(float(number) - float(str(actual).replace(",", ""))) <= allowed


def first_missing(shown, actual):
    """The first of `shown` that does not follow the ones before it in `actual`."""
    rest = iter(actual)
    return next((x for x in shown if not any(agrees(x, other) for other in rest)), None)


def numbers_in(value):
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, Mapping):
        value = list(value.values())
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, tuple | list):
        return [number for item in value for number in numbers_in(item)]
    if isinstance(value, str):
        return NUMBER.findall(value)
    return [float(value)] if isinstance(value, int | float) else []


def evaluate(statement, name, names):
    """Runs a statement. Gives the value that it computes or assigns, and what it prints."""
    with redirect_stdout(io.StringIO()) as printed:
        if isinstance(statement, ast.Expr):
            value = eval(compile(ast.Expression(statement.value), name, "eval"), names)
        else:
            exec(compile(ast.Module([statement], []), name, "exec"), names)
            assigns = isinstance(statement, ast.Assign)
            value = eval(ast.unparse(statement.targets[0]), names) if assigns else None
    return value, printed.getvalue()


def faults_of(block, name, names):
    """Runs a Python block, and lists the comments whose numbers it does not give."""
    tokens = tokenize.generate_tokens(io.StringIO(block).readline)
    comments = {x.start[0]: x.string.lstrip("# ") for x in tokens if x.type == tokenize.COMMENT}
    faults = []
    for statement in ast.parse(block).body:
        value, printed = evaluate(statement, name, names)
        comment = comments.get(statement.end_lineno, "")
        quotes_output = printed.split()[:1] == comment.split()[:1]
        if not (re.match(r"-?\d|[(\[]", comment) or quotes_output):
            continue
        shown = NUMBER.findall(comment)
        if printed:
            wrong = first_missing(shown, NUMBER.findall(printed))
        else:  # a record's fields may be told in any order
            wrong = any(first_missing([x], numbers_in(value)) for x in shown)
        if wrong:
            faults.append(f"{ast.unparse(statement)} gives {printed or value}, not {comment}")
    return faults


@pytest.fixture
def _beside_the_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.usefixtures("_beside_the_examples")
@pages_with("python")
def test_python_blocks_give_their_numbers(page, monkeypatch):
    monkeypatch.setattr(Part, "kinds", dict(Part.kinds))
    names = {"__name__": __name__}
    assert [x for block in blocks(page, "python") for x in faults_of(block, page.name, names)] == []


@pytest.mark.slow
@pytest.mark.compute_bound
@pytest.mark.usefixtures("_beside_the_examples")
@pages_with("console")
def test_commands_print_what_is_shown(page, command):
    faults = []
    for session in blocks(page, "console"):
        for entry in re.split(r"^\$ ", session.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
            line, _, shown = entry.partition("\n")
            program, *arguments = shlex.split(line, comments=True)
            assert program == "jaxwarranty"
            run = command(*arguments)
            assert not run.code or "Error:" in shown, run.err
            if missing := first_missing(TOKEN.findall(shown), TOKEN.findall(run.out + run.err)):
                faults.append(f"$ {line}\ndoes not print {missing} where shown:\n{run.out}")
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("line", "right"),
    [
        ("x = 1 / 3  # 0.333", True),
        ("x = 1 / 3  # 0.335", False),
        ("{'a': (3000.2, -2)}  # 3,000 and -2", True),
        ("{'a': (3000.2, -2)}  # 3,001", False),
        ("{'a': (3000.2, -2)}  # 2", False),
        ("print(1.5, 2.5)  # 1.5 and 2.5", True),
        ("print(1.5, 2.5)  # 2.5 and 1.5", False),
        ("print('in all: 821')  # in all: 822", False),
        ("x = 1  # prose about 2 things", True),
    ],
)
def test_a_wrong_number_is_noticed(line, right):
    assert (not faults_of(line, "example", {})) == right


@pages_with("toml")
def test_toml_blocks_are_valid(page):
    """A block may show a single table, or parts whose parameters are left to a fit."""
    plain = jw.to_dict(jw.Warranty(jw.Weibull(1, 1), jw.Interval(1)))
    for tables in map(tomllib.loads, blocks(page, "toml")):
        assert set(tables) <= set(STUDY_TABLES)
        if "system" in tables:
            tables = {"components": {"part": plain}} | tables
        whole = plain | tables
        model = Draft(whole).warranty if "data" in tables else jw.from_dict(whole)
        assert isinstance(model, jw.System if "components" in tables else jw.Warranty)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_reference_names_every_public_name_and_type():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    kinds = [kind for kind, cls in Part.kinds.items() if cls.__module__.startswith("jaxwarranty.")]
    assert [name for name in jw.__all__ if not re.search(rf"`{name}\b", reference)] == []
    assert [kind for kind in kinds if f"`{kind}`" not in manual] == []
