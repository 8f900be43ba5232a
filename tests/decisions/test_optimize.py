"""`optimize`, `compare` and `sensitivity`."""

from dataclasses import replace
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.model.paths import set_paths

DEGREE = {"repair.degree": (0, 1)}


def kijima(shape=2.5, per_degree=150, unit=1):
    lifetime, cost = jw.Weibull(2 * unit, shape), jw.LinearCost(100, per_degree)
    return jw.Warranty(lifetime, jw.Interval(5 * unit), jw.Kijima2(0.5), cost)


def on_mesh(warranty, path, values):
    return [jw.solve(set_paths(warranty, {path: float(x)}), tolerance=1e-4).cost for x in values]


@pytest.mark.parametrize("per_degree", [50, 150, 230, 300, 600])
def test_no_point_of_a_fine_mesh_is_cheaper(per_degree):
    warranty = kijima(per_degree=per_degree)
    best = jw.optimize(warranty, DEGREE)
    assert best.status == jw.Status.CONVERGED
    assert best.cost <= min(on_mesh(warranty, "repair.degree", np.linspace(0, 1, 101))) * (1 + 1e-6)


def test_bounds_are_reached_exactly():
    assert jw.optimize(kijima(), DEGREE).best == {"repair.degree": 1.0}
    assert jw.optimize(kijima(shape=0.8), DEGREE).warranty.repair.degree == 0.0
    assert jw.optimize(kijima(), {"repair.degree": (0.2, 0.7)}).best == {"repair.degree": 0.7}


def test_units_do_not_move_the_optimum():
    years, hours = (jw.optimize(kijima(per_degree=300, unit=unit), DEGREE) for unit in (1, 8766))
    assert 0 < years.warranty.repair.degree < 1
    assert hours.warranty.repair.degree == pytest.approx(years.warranty.repair.degree, abs=1e-4)


def test_it_keeps_out_of_diverging_regions():
    cost = jw.LinearCost(0, 1)
    warranty = jw.Warranty(jw.Weibull(3.56, 2), jw.Interval(3), jw.QuasiRenewal(0.5), cost)
    best = jw.optimize(warranty, DEGREE)
    assert best.status == jw.Status.CONVERGED
    assert best.at_divergence
    assert "stopped where the expected claims become infinite" in best.warnings[0]
    below = replace(warranty, repair=jw.QuasiRenewal(best.warranty.repair.degree - 0.002))
    assert jw.solve(below, tolerance=1e-4).status == jw.Status.DIVERGES
    assert jw.optimize(warranty, {"repair.degree": (0.3, 0.5)}).status == jw.Status.DIVERGES


@pytest.mark.exhaustive
def test_a_wall_on_two_axes_is_followed_and_named():
    """Samatlı's Table 7.14, with means (3, 3) and equal prices."""
    life = jw.Joint(jw.Normal(3, 0.75), jw.Normal(3, 0.75), jw.Gaussian(0.2))
    repair, cost = jw.QuasiRenewal((0.7, 0.7)), jw.LinearCost(1, (1, 1))
    warranty = jw.Warranty(life, jw.Rectangle(3, 3), repair, cost)
    best = jw.optimize(warranty, {"repair.degree": (0.5, 1)})
    assert sorted(best.best["repair.degree"]) == pytest.approx([0.5, 0.632], abs=0.003)
    assert best.at_divergence


def walled(age, scale, first, second):
    """No finite answer where first + 2 second < 1, and else a hazard of first² + second²."""
    return -age / scale * jnp.where(first + 2 * second < 1, jnp.nan, first**2 + second**2)


def test_a_slanted_wall_is_followed():
    life = jw.CustomLifetime(walled, {"scale": 1.0, "first": 0.8, "second": 0.8})
    over = dict.fromkeys(("lifetime.parameters.first", "lifetime.parameters.second"), (0, 1))
    best = jw.optimize(jw.Warranty(life, jw.Interval(1), jw.Minimal()), over)
    assert best.cost == pytest.approx(0.2, rel=5e-3)
    assert best.settled


def test_an_array_is_a_parameter_like_any_other():
    def hazard(age, c):
        return -jnp.stack([age, age**2], axis=-1) @ (2 * c)

    life = jw.CustomLifetime(hazard, {"c": jnp.array([0.1, 0.2])})
    warranty = jw.Warranty(life, jw.Interval(5), jw.Minimal())
    assert jw.optimize(warranty, {"cost.fixed": (1, 2)}).cost == pytest.approx(11)
    best = jw.optimize(warranty, {"lifetime.parameters.c": (0.05, 1)})
    assert best.best["lifetime.parameters.c"].tolist() == [0.05, 0.05]
    assert best.cost == pytest.approx(3)


@pytest.mark.slow
def test_zone_limits_move():
    warranty = replace(kijima(), repair=jw.Kijima2(jw.Zones((0.5, 1), (1,))))
    best = jw.optimize(warranty, {"repair.degree.limits": (0, 5)})
    for index, limit in enumerate(best.best["repair.degree.limits"]):
        nearby = on_mesh(
            best.warranty, f"repair.degree.limits.{index}", [limit - 0.03, limit + 0.03]
        )
        assert 0 < limit < 5
        assert best.cost < min(nearby)


@pytest.mark.parametrize(
    ("over", "words"),
    [
        ({}, "name what to optimise"),
        ({"repair.degre": (0, 1)}, r"did you mean 'repair\.degree'"),
        ({"repair.degree": (0, 2)}, "at most 1"),
        ({"repair.degree": (1, 0)}, "in order"),
        ({"repair.degree": 0.5}, "two numbers"),
        ({"repair.degree.0": (0, 1)}, "single number"),
    ],
)
def test_bad_bounds_are_named(over, words):
    with pytest.raises(jw.InputError, match=words):
        jw.optimize(kijima(), over)


def test_cost_ratio_and_break_even():
    table = jw.compare(kijima())
    renewals, patches = float(table["replace"].result.claims), 2.5**2.5
    assert table["minimal"].cost_ratio == pytest.approx((1 + 0.4 * patches) / (1 + renewals))
    assert table["minimal"].break_even == pytest.approx(250 * renewals / patches)
    assert table["replace"].cost_ratio == 1


def test_the_interval_is_that_of_the_draws():
    warranty = replace(kijima(), repair=jw.Kijima2(0))
    found = jw.sensitivity(warranty, jw.Uncertainty(("lifetime.scale",), [[0.01]]))
    cost, relative = 100 * 2.5**2.5, 2.5 * 0.1 / 2
    assert found.standard_error == pytest.approx(cost * relative, rel=1e-3)
    assert found.interval[1] == pytest.approx(
        cost * np.exp(1.96 * relative), rel=0.015
    )  # 3 s.e. of 4,000 draws
    assert {i.path for i in found.inputs[:2]} == {"lifetime.scale", "coverage.age"}


@pytest.mark.slow
def test_the_interval_of_a_rebate_stays_within_its_price():
    warranty = jw.Warranty(jw.Weibull(90, 2), jw.Interval(60), cost=jw.Rebate(100))
    wide = jw.Uncertainty(("lifetime.scale",), [[(1.5 * 90) ** 2]])
    low, high = jw.sensitivity(warranty, wide).interval
    assert high == 100
    assert low == pytest.approx(100 * (60 / 90 / np.exp(1.96 * 1.5)) ** 2, rel=0.35)


def test_the_chance_of_beating_todays_repairs():
    today = replace(kijima(shape=2, per_degree=150), repair=jw.Kijima2(0))
    spread = jw.Uncertainty(("lifetime.shape",), [[0.16]])
    best = jw.optimize(today, DEGREE, uncertainty=spread)
    # The saving grows with the shape, so the chance is that of a shape above the one that ties.
    shapes = np.linspace(1.5, 2.5, 21)
    before, after = (on_mesh(w, "lifetime.shape", shapes) for w in (today, best.warranty))
    tie = np.interp(0, np.subtract(before, after), shapes)
    assert 0.5 < best.saving.chance < 0.9
    assert best.saving.chance == pytest.approx(NormalDist().cdf(np.log(2 / tie) / 0.2), abs=0.025)
    assert best.saving.interval[0] < 0 < best.saving.interval[1]
    assert jw.optimize(best.warranty, DEGREE, uncertainty=spread).saving is None


def test_free_thoroughness_is_warned_of():
    (warning,) = jw.optimize(kijima(per_degree=0), DEGREE).warnings
    assert "set per_degree" in warning


@pytest.mark.slow
def test_an_optimum_that_rests_on_the_copula_is_warned_of():
    def warnings(age_shape, delta):
        margins = jw.Weibull(4.9, age_shape), jw.Weibull(1.3, 1.5)
        lifetime, cost = jw.Joint(*margins, jw.LuBhattacharyya(delta)), jw.LinearCost(100, (12, 12))
        warranty = jw.Warranty(lifetime, jw.Rectangle(12, 5), jw.Kijima2((0.5, 0.5)), cost)
        best = jw.optimize(warranty, DEGREE, tolerance=1e-3)
        new = jw.solve(set_paths(warranty, {"repair.degree": 1.0}), tolerance=1e-3)
        assert best.claims < 0.995 * new.claims
        return best.warnings

    assert "quirk of the joint lifetime" in warnings(1.47, 0.5)[0]
    assert warnings(0.7, 0.9) == ()  # a falling hazard is a true reason to keep the age
