"""`optimize` with an objective and constraints."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.model.part import POSITIVE, number
from jaxwarranty.model.paths import set_paths

DEGREE, AGE = {"repair.degree": (0, 1)}, {"coverage.age": (0.5, 20)}
LONGEST = {"objective": "coverage.age", "maximize": True}


def kijima(degree=0.5, per_degree=400, scale=2):
    cost = jw.LinearCost(100, per_degree)
    return jw.Warranty(jw.Weibull(scale, 2.5), jw.Interval(5), jw.Kijima2(degree), cost)


def solved(warranty, values):
    return jw.solve(set_paths(warranty, values), tolerance=1e-4)


def test_the_longest_cover_within_a_budget():
    """Minimal repairs cost 100 (age / 2)^2.5."""
    best = jw.optimize(kijima(0), AGE, **LONGEST, constraints=[lambda r: r.cost <= 500])
    age = 2 * 5**0.4
    assert best.status == jw.Status.CONVERGED
    assert best.objective == best.best["coverage.age"] == pytest.approx(age, rel=1e-4)
    assert 499.99 < best.cost <= 500
    (budget,) = best.constraints
    assert budget.binding
    assert budget.shadow_price == pytest.approx(0.4 * age / 500, rel=2e-3)


def test_the_reliability_that_a_cost_target_needs():
    over, target = {"lifetime.scale": (0.5, 1000)}, {"cost": (None, 20)}
    best = jw.optimize(kijima(0), over, objective="lifetime.scale", constraints=target)
    assert best.warranty.lifetime.scale == pytest.approx(5 * 5**0.4, rel=1e-4)
    assert best.constraints[0].shadow_price == pytest.approx(-0.4 * best.objective / 20, rel=2e-3)


@pytest.mark.parametrize(
    ("over", "goal", "name", "ends", "step"),
    [
        (DEGREE, {}, "claims", (None, 3), 0.02),
        (DEGREE | AGE, {}, "coverage.age", (4, None), 0.02),
        (DEGREE | AGE, LONGEST, "cost", (None, 2000), 10),
    ],
)
def test_a_shadow_price_is_the_gain_from_moving_the_limit(over, goal, name, ends, step):
    def at(shift):
        moved = [end and end + shift for end in ends]
        return jw.optimize(kijima(), over, **goal, constraints={name: moved})

    slope = (at(step).objective - at(-step).objective) / (2 * step)
    assert at(0).constraints[0].shadow_price == pytest.approx(slope, rel=5e-3)


def test_no_feasible_point_of_a_mesh_is_better():
    limits = [lambda r: r.cost <= 1500, lambda r: r.claims <= 4]
    best = jw.optimize(kijima(), DEGREE | AGE, **LONGEST, constraints=limits)
    assert [x.binding for x in best.constraints] == [True, True]
    assert best.cost <= 1500
    assert best.claims <= 4
    for degree in np.linspace(0, 1, 41):
        longer = solved(kijima(degree), {"coverage.age": best.objective * 1.001})
        assert longer.cost > 1500 or longer.claims > 4


def test_the_cost_as_a_function_gives_the_usual_optimum():
    warranty = kijima(per_degree=300)
    usual = jw.optimize(warranty, DEGREE)
    best = jw.optimize(
        warranty, DEGREE, objective=lambda r: r.cost, constraints=lambda r: r.claims < 50
    )
    assert best.warranty.repair.degree == pytest.approx(usual.warranty.repair.degree, abs=2e-3)
    assert best.objective == pytest.approx(usual.objective, rel=1e-6)
    assert best.constraints[0][-2:] == (False, 0)


def test_both_sides_of_a_comparison_may_be_expressions():
    limits = {"a year": lambda r: 100 * r.warranty.coverage.age >= jnp.sqrt(r.cost**2)}
    best = jw.optimize(kijima(0), AGE, **LONGEST, constraints=limits)
    assert best.objective == pytest.approx(2 ** (2.5 / 1.5), rel=1e-4)
    assert best.constraints[0].name == "a year"


def test_it_says_when_nothing_is_feasible():
    best = jw.optimize(kijima(), DEGREE, constraints={"claims": (None, 1)})
    assert best.status == jw.Status.INFEASIBLE
    assert best.best == {"repair.degree": 1.0}
    assert "At the nearest, claims is 2.409" in best.message
    assert math.isnan(best.constraints[0].shadow_price)


def test_a_narrow_feasible_band_is_found():
    best = jw.optimize(
        kijima(), DEGREE | AGE, constraints={"claims": (3, 3.001), "cost": (1000, None)}
    )
    assert best.status == jw.Status.CONVERGED
    assert best.cost == pytest.approx(1000, rel=1e-5)
    assert 3 <= best.claims <= 3.001


@pytest.mark.slow
def test_the_mean_plus_standard_deviations():
    def risky(degree):
        warranty = kijima(degree, 300)
        spread = jw.distribution(warranty).cost_variance ** 0.5
        return jw.solve(warranty, tolerance=1e-4).cost + 0.5 * spread

    best = jw.optimize(kijima(per_degree=300), DEGREE, objective={"cost": 1, "cost_sd": 0.5})
    assert best.objective <= min(map(risky, np.linspace(0, 1, 21))) * (1 + 1e-6)
    sample = jw.simulate(best.warranty)
    assert best.objective == pytest.approx(sample.cost + 0.5 * sample.cost_variance**0.5, rel=5e-3)


def test_a_system_shares_a_cap_on_claims():
    system = jw.System({"belt": kijima(), "pump": kijima(per_degree=600, scale=2.2)})
    best = jw.optimize(system, DEGREE, constraints=[lambda r: r.claims <= 9])
    assert 8.999 < best.claims <= 9
    # With the shadow price as a fee on each claim, each component alone chooses the same degree.
    fee = -best.constraints[0].shadow_price
    for name, own in system.components.items():
        alone = jw.optimize(set_paths(own, {"cost.fixed": 100 + fee}), DEGREE).warranty.repair
        assert best.warranty.components[name].repair.degree == pytest.approx(alone.degree, abs=5e-3)
    capped = jw.optimize(system, DEGREE, constraints={"components.pump.claims": (None, 3)})
    assert capped.components["pump"].claims == pytest.approx(3, rel=1e-5)


def test_a_cap_that_the_best_corner_leaves_slack_in_is_used_up():
    """The second degree's cost is concave near 1, so (1, 1, 0), at 2,813.21, is a local minimum."""
    parts = {"a": (2, 2.5, 300), "b": (1.5, 2, 400), "c": (3, 0.8, 50)}
    system = jw.System(
        {
            name: set_paths(kijima(0.5, price, scale), {"lifetime.shape": float(shape)})
            for name, (scale, shape, price) in parts.items()
        }
    )
    best = jw.optimize(system, DEGREE, constraints=[lambda r: r.claims <= 7.5])
    assert list(best.best["repair.degree"].values()) == pytest.approx([1, 0.94, 0], abs=0.01)
    assert best.cost < 2810.52  # the cost at (1, 0.94, 0)
    assert 7.4999 < best.claims <= 7.5
    assert best.constraints[0].binding


@pytest.mark.exhaustive
def test_two_axes_meet_the_budget_at_the_tolerance():
    lifetime = jw.Joint(jw.Weibull(2, 2), jw.Weibull(3, 1.5), jw.LuBhattacharyya(0.5))
    warranty = jw.Warranty(lifetime, jw.Rectangle(3, 4), jw.Replace(), jw.LinearCost(100))
    best = jw.optimize(
        warranty,
        {"coverage.age": (1, 8), "coverage.usage": (1, 10)},
        objective=lambda r: r.warranty.coverage.age * r.warranty.coverage.usage,
        maximize=True,
        constraints=[lambda r: r.cost <= 150],
    )
    assert best.status == jw.Status.CONVERGED
    assert 149.99 < jw.solve(best.warranty, tolerance=1e-4).cost <= 150


@pytest.mark.exhaustive
def test_a_goal_keeps_out_of_diverging_regions():
    warranty = jw.Warranty(
        jw.Weibull(3.56, 2), jw.Interval(3), jw.QuasiRenewal(0.5), jw.LinearCost(0, 1)
    )
    best = jw.optimize(warranty, DEGREE, objective="repair.degree")
    assert best.status < jw.Status.DIVERGES
    below = replace(warranty, repair=jw.QuasiRenewal(best.objective - 0.01))
    assert jw.solve(below, tolerance=1e-4).status == jw.Status.DIVERGES
    never = jw.optimize(warranty, {"repair.degree": (0.3, 0.5)}, objective="claims")
    assert never.status == jw.Status.DIVERGES


@pytest.mark.parametrize(
    ("goal", "words"),
    [
        ({"objective": "costs"}, "did you mean 'cost'"),
        ({"objective": lambda r: r.claim}, "did you mean 'claims'"),
        ({"objective": lambda r: r.cost < 3}, "one number"),
        ({"objective": lambda r: math.sqrt(r.cost)}, r"jax\.numpy"),
        ({"objective": 3}, "a name such as"),
        ({"objective": "lifetime"}, "several numbers"),
        ({"maximize": "coverage.age"}, "True or False"),
        ({"constraints": [lambda r: r.claims - 2]}, "must compare"),
        ({"constraints": [lambda r: r.claims == 2]}, "must compare"),
        ({"constraints": [lambda r: 1 <= r.claims <= 2]}, "of its own"),
        ({"constraints": {"claims": 2}}, r"\(low, high\)"),
        ({"constraints": "claims <= 2"}, "a list such as"),
    ],
)
def test_a_bad_goal_is_explained(goal, words):
    with pytest.raises(jw.InputError, match=words):
        jw.optimize(kijima(), DEGREE, **goal)


class ByWear(jw.Rule):
    """A logistic function of the virtual age at the failure."""

    reads = ("virtual", "gap")
    middle: float = number(POSITIVE)
    steepness: float = number(POSITIVE)

    def choose(self, failure):
        worn = failure.virtual[0] + failure.gap[0]
        return (jax.nn.sigmoid(self.steepness * (worn - self.middle)),), failure.zone


@pytest.mark.slow
def test_the_parameters_of_a_users_rule_are_moved():
    warranty = replace(kijima(per_degree=300), repair=jw.Kijima2(ByWear(1.0, 2.0)))
    best = jw.optimize(warranty, {"repair.degree.middle": (0.2, 6)})
    assert best.status == jw.Status.CONVERGED
    assert 0.2 < best.warranty.repair.degree.middle < 6
    for middle in np.linspace(0.2, 6, 30):
        assert solved(warranty, {"repair.degree.middle": float(middle)}).cost >= best.cost * (
            1 - 1e-6
        )


@pytest.mark.exhaustive
def test_a_users_rule_under_a_constraint_agrees_with_simulate():
    warranty = replace(kijima(per_degree=300), repair=jw.Kijima2(ByWear(1.0, 2.0)))
    over = {"repair.degree.middle": (0.2, 6), "repair.degree.steepness": (0.5, 3)}
    best = jw.optimize(warranty, over, constraints=[lambda r: r.claims <= 2.8])
    sample = jw.simulate(best.warranty)
    assert abs(sample.claims - 2.8) < 4 * sample.claims_error
    assert abs(sample.cost - best.cost) < 4 * sample.cost_error
