"""Parts as pytrees, their checks, and their tables."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.model.paths import as_row, entries, from_row, get_path, plain_numbers, set_paths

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


def polynomial(age, c, more):
    return -c[0, 0] * age - more[1] * age**2


MATRIX = "lifetime.parameters.c"
OWN = jw.Warranty(
    jw.CustomLifetime(polynomial, {"c": jnp.array([[1.0, 2.0], [3.0, 4.0]]), "more": [5, 6]}),
    jw.Interval(7),
)


def test_each_entry_of_an_array_has_a_path_and_a_place_in_the_row():
    paths, values, _ = zip(*entries(OWN), strict=True)
    assert paths[:5] == (
        *(f"{MATRIX}.{index}" for index in ("0.0", "0.1", "1.0", "1.1")),
        "lifetime.parameters.more.0",
    )
    assert values[:7] == (1, 2, 3, 4, 5, 6, 7)
    assert as_row(OWN).tolist() == list(values)
    doubled = jax.jit(lambda model: from_row(model, 2 * as_row(model)))(OWN)
    assert get_path(doubled, f"{MATRIX}.1.0") == 6
    assert get_path(from_row(OWN, np.stack([values] * 3)), MATRIX).shape == (3, 2, 2)
    stacked = set_paths(OWN, {f"{MATRIX}.1": np.array([8.0, 9.0])})
    assert get_path(stacked, MATRIX).tolist() == [[[1, 2], [8, 8]], [[1, 2], [9, 9]]]
    assert get_path(plain_numbers(OWN), MATRIX).shape == (2, 2)


def test_with_values_takes_a_number_or_one_for_each_entry():
    for value in ((0.25, 0.75), [0.25, 0.75], jnp.array([0.25, 0.75])):
        assert jw.with_values(WARRANTY, {"repair.degree": value}).repair == jw.Kijima2((0.25, 0.75))
    single = jw.Warranty(JOINT, jw.Strips(1, 2, 3, 4), jw.Kijima2(0.5))
    assert jw.with_values(single, {"repair.degree": (0, 1)}).repair.degree == (0, 1)
    longer = jw.with_values(single, {"coverage.age": 8, "coverage.max_age": 9})
    assert (longer.coverage.age, longer.coverage.max_age) == (8, 9)
    changed = jw.with_values(OWN, {MATRIX: 1, f"{MATRIX}.1": (2, 3), f"{MATRIX}.0.1": 4})
    assert get_path(changed, MATRIX).tolist() == [[1, 4], [2, 3]]
    system = jw.with_values(jw.System({"a": OWN, "b.c": OWN}), {"coverage.age": 2})
    assert [own.coverage.age for own in system.components.values()] == [2, 2]

    def hazard(matrix, square):
        values = {MATRIX: matrix, "lifetime.parameters.more.1": square}
        return jw.with_values(OWN, values).lifetime.hazard(2.0)

    slopes = jax.jit(jax.grad(hazard, (0, 1)))(jnp.ones((2, 2)), 1.0)
    assert as_row(slopes) == pytest.approx([1, 0, 0, 0, 4])


@pytest.mark.parametrize(
    ("model", "values", "words"),
    [
        (WARRANTY, {"repair.degree": (0.5, 2)}, "repair.degree.1 must be at least 0"),
        (WARRANTY, {"repair.degree": (0, 0, 0)}, "repair.degree has 3 entries"),
        (WARRANTY, {"coverage.age": (1, 2)}, "takes one number, not 2"),
        (WARRANTY, {"coverage.age": "3"}, "coverage.age must be a number"),
        (WARRANTY, {"repair": 0.5}, "name one, as in 'repair.degree.0'"),
        (WARRANTY, {3: 0.5}, "a path is text"),
        (WARRANTY, [0.5], "must be a mapping"),
        (OWN, {MATRIX: (1, 2)}, r"an array of shape \(2, 2\), not"),
        (OWN, {MATRIX: [[1, 2], [3]]}, "rows of one length"),
        (OWN, {f"{MATRIX}.2.0": 1}, "has no entry"),
        (OWN, {MATRIX: float("nan")}, "must be finite"),
    ],
)
def test_with_values_names_what_is_wrong(model, values, words):
    with pytest.raises(jw.InputError, match=words):
        jw.with_values(model, values)


def test_every_public_name_loads_and_is_documented():
    for name in jw.__all__:
        text = getattr(jw, name).__doc__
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


def test_rules_are_still_found_beside_the_repairs():
    from jaxwarranty.model.repair import ByClaim, Rule

    assert (Rule, ByClaim) == (jw.Rule, jw.ByClaim)
