"""Parts as pytrees, their checks, and their tables."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.model.paths import get_path, plain_numbers, set_paths

LIFE = jw.Weibull(2, 1.5)
JOINT = jw.Joint(LIFE, jw.Weibull(3, 2), jw.LuBhattacharyya(0.5))
WARRANTY = jw.Warranty(JOINT, jw.Rectangle(5, 10), jw.Kijima2((0.5, 1)), jw.LinearCost(100, (1, 2)))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jw.Weibull(-2, 1), "scale must be finite and above 0, not -2"),
        (lambda: jw.Weibull(2, float("nan")), "shape"),
        (lambda: jw.Weibull("2", 1), "scale must be a number"),
        (lambda: jw.Weibull(True, 1), "scale must be a number"),
        (lambda: jw.Kijima2((0.5, 1.5)), "degree.1 must be at least 0 and at most 1"),
        (lambda: jw.Kijima1(jw.ByClaim((0.5, 2))), "degree.degrees.1"),
        (lambda: jw.QuasiRenewal(0), "degree must be finite and above 0"),
        (lambda: jw.LuBhattacharyya(0), "delta"),
        (lambda: jw.Interval(3, max_claims=0), "max_claims"),
        (lambda: jw.Interval(3, max_claims=2.5), "max_claims"),
        (lambda: jw.Strips(3, 3, 2, 5), "max_age must be at least age"),
        (lambda: jw.Zones((1, 2), (1, 1)), "one entry more"),
        (lambda: jw.Warranty(LIFE, jw.Rectangle(1, 1)), "two axes but the lifetime has one axis"),
        (lambda: jw.Warranty(LIFE, jw.Interval(1), jw.Kijima2((0, 1))), "repair.degree has 2"),
        (lambda: jw.Warranty(LIFE, jw.Interval(1), cost=jw.LinearCost(1, (1, 1))), "per_degree"),
        (lambda: jw.Warranty(LIFE, jw.Interval(1), jw.BathtubRepair(0.5)), "type bathtub"),
        (lambda: jw.Warranty(LIFE, jw.Interval(1), cost=jw.MenuCost((0,), (1,))), "cost.degrees"),
        (lambda: jw.Warranty(jw.Interval(1), LIFE), "Warranty.lifetime must be a part"),
    ],
)
def test_bad_values_name_their_field(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_whole_numbers_become_floats_and_lists_tuples():
    assert all(type(leaf) is float for leaf in jax.tree.leaves(WARRANTY))
    assert jw.Kijima2([0, 1]).degree == (0.0, 1.0)
    assert plain_numbers(jw.Kijima2(np.array([0, 1]))) == jw.Kijima2((0, 1))


def test_a_tree_of_gradients_skips_the_checks():
    assert jax.tree.map(lambda x: -x, WARRANTY).lifetime.age.scale == -2


@pytest.mark.parametrize(
    "warranty",
    [
        WARRANTY,
        jw.Warranty(
            JOINT,
            jw.Strips(1, 2, 3, 4, max_claims=3),
            jw.Kijima1(jw.Zones(((1, 1), (2, 3)), ((0.5, 1),))),
            jw.PowerCost(per_wear=(1, 2), discount_rate=0.1),
        ),
        jw.Warranty(
            jw.UsageRate(jw.Gamma(1, 2), (0, 1, 2, 3, 4, 5)),
            jw.Triangle(1, 2, renewing=True),
            jw.Dynamic((1, -0.1)),
            jw.ProRataCost(5, free=0.5),
        ),
        jw.Warranty(LIFE, jw.Interval(1), cost=jw.MenuCost((0, 1), (1, 2), ("patch", "new"))),
    ],
)
def test_tables_round_trip(warranty):
    assert jw.from_dict(jw.to_dict(warranty)) == warranty


@pytest.mark.parametrize(
    ("table", "key", "value", "words"),
    [
        ("repair", "degre", 1, r"unknown key 'degre' in \[repair\]; did you mean 'degree'"),
        ("repair", "type", "kijima2", "did you mean 'kijima-2'"),
        ("coverage", "age", -1, "coverage.age must be finite and above 0"),
        ("lifetime", "age", {"type": "weibull", "scale": 1}, "lifetime.age.shape is missing"),
        ("lifetime", "copula", "gaussian", "lifetime.copula must be a table"),
    ],
)
def test_bad_tables_name_their_key(table, key, value, words):
    tables = jw.to_dict(WARRANTY)
    tables[table][key] = value
    with pytest.raises(jw.InputError, match=words):
        jw.from_dict(tables)


def test_paths_reach_single_numbers_and_whole_lists():
    changed = set_paths(WARRANTY, {"repair.degree": 0.25, "cost.per_degree.1": 7.0})
    assert get_path(changed, "repair.degree") == (0.25, 0.25)
    assert changed.cost.per_degree == (1, 7)
    with pytest.raises(jw.InputError, match=r"did you mean 'coverage\.age'"):
        set_paths(WARRANTY, {"coverage.ag": 1.0})


def test_every_public_name_loads_and_is_documented():
    for name in jw.__all__:
        text = vars(getattr(jw, name)).get("__doc__") or getattr(jw, name).__doc__
        assert text, name
        assert not text.startswith(f"{name}("), name


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxwarranty
assert before == jax.config.values
assert not {"pandas", "matplotlib", "optax", "typer"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
