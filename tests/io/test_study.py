"""Study files: what was stored stays readable, and bad ones get our own errors."""

import copy
import tomllib
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxwarranty as jw
from jaxwarranty.model.part import Part

STORED = Path(__file__).parents[1] / "stored" / "study-format-1.toml"
TEXT = STORED.read_text()
WARRANTY = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5), jw.LinearCost(100, 150))


def read(folder, content):
    path = folder / "study.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return jw.read_study(path)


def test_format_1_opens_whole():
    study = jw.read_study(STORED)
    assert study.warranty == WARRANTY
    assert study.bounds == {"repair.degree": [0, 1]}
    assert study.strategies["Always new"].repair == jw.Replace()
    assert study.strategies["patch"].cost.fixed == 60
    assert study.uncertainty.standard_errors == {"lifetime.scale": 0.1, "lifetime.shape": 0.2}
    assert study.warnings == ("The data hold failures only.",)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        ("# coût\n" + TEXT).encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace('"weibull"', "“Weibull”").replace("scale = ", "Scale\xa0= "),
        TEXT.replace('"repair.degree" =', "repair.degree ="),
    ],
)
def test_other_spellings_give_the_same_study(tmp_path, content):
    study = read(tmp_path, content)
    assert (study.warranty, study.bounds) == (WARRANTY, {"repair.degree": [0, 1]})


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("format = 1", "format = 2", "upgrade jaxwarranty"),
        ("age = 5.0", "age = 100,000", "line 16.*no separators"),
        ('"claims.csv"', r'"C:\data\claims.csv"', "single quotes"),
        ("[cost]", "[costs]", "did you mean 'cost'"),
        ('age = "hours"', 'ag = "hours"', r"in \[data\]; did you mean 'age'"),
        ("shape = 2.5", "", "claims.csv"),
        ('"lifetime.scale",', '"lifetime.mu",', "fit again"),
    ],
)
def test_mistakes_name_the_file_and_the_remedy(tmp_path, old, new, words):
    with pytest.raises(jw.InputError, match=f"(?i)study.toml.*{words}"):
        read(tmp_path, TEXT.replace(old, new))


def test_an_export_is_fitted_within_its_coverage(tmp_path):
    rows = ["age,status", "1,failed", "2,failed", "2.5,failed", *["6,running"] * 20]
    (tmp_path / "claims.csv").write_text("\n".join(rows))
    text = '[lifetime]\ntype="exponential"\n[coverage]\ntype="interval"\nage=3\n'
    text += '[data]\nfile="claims.csv"\n'
    unsure, limited = read(tmp_path, text), read(tmp_path, text + "coverage = true")
    assert unsure.warranty.lifetime.scale == pytest.approx(125.5 / 3)
    assert "coverage = true" in unsure.warnings[-1]
    assert limited.warranty.lifetime.scale == pytest.approx(65.5 / 3)


def places(table, path=()):
    for key, value in table.items():
        yield (*path, key)
        if isinstance(value, dict):
            yield from places(value, (*path, key))


TABLES = tomllib.loads(TEXT)
WORDS = sorted({*Part.kinds, *(f for cls in Part.kinds.values() for f in cls.__dataclass_fields__)})
words = st.sampled_from([*WORDS, "type", "", "\0"])
values = st.recursive(
    st.one_of(words, st.floats(), st.integers(), st.booleans(), st.dates()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=3),
    max_leaves=6,
)
fuzz = settings(max_examples=300, derandomize=True, deadline=None, database=None)


def assert_read_or_refused(folder, content):
    try:
        study = read(folder, content)
        outcome = study.warranty, study.bounds, study.strategies
    except jw.InputError as error:
        outcome = str(error)
    assert isinstance(outcome[0], jw.Warranty) or "study.toml" in outcome


@fuzz
@given(
    st.lists(
        st.tuples(st.sampled_from(list(places(TABLES))), st.none() | words, st.none() | values),
        max_size=3,
    )
)
def test_changed_tables_give_only_our_errors(tmp_path_factory, changes):
    tables = copy.deepcopy(TABLES)
    for (*parents, key), other_key, value in changes:
        table = tables
        for parent in parents:
            table = table.get(parent) if isinstance(table, dict) else None
        if isinstance(table, dict):
            table.pop(other_key or key, None)
            table.update({} if value is None else {other_key or key: value})
    assert_read_or_refused(tmp_path_factory.getbasetemp(), tomli_w.dumps(tables))


@fuzz
@given(st.integers(0, len(TEXT)), st.integers(0, 20), st.binary(max_size=6))
def test_damaged_bytes_give_only_our_errors(tmp_path_factory, start, length, noise):
    content = TEXT.encode()
    assert_read_or_refused(
        tmp_path_factory.getbasetemp(), content[:start] + noise + content[start + length :]
    )
