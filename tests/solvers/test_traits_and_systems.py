"""Frailty, groups, systems and competing modes, against closed forms and simulation."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxwarranty as jw
from jaxwarranty.model.paths import get_path, set_paths
from jaxwarranty.model.traits import gamma_nodes

WEAR, COVER = jw.Weibull(2, 2), jw.Interval(3)
PLANT = jw.Groups(("north", "south"), (1, 2.5), shares=(3, 1))
MONTHS = jw.Batches(tuple(map(str, range(24))), tuple(np.exp(np.linspace(-0.5, 1.2, 24))))
LOAD = jw.Numeric(-0.3, 1.0, (0.0, 1.0, 3.0), shares=(1, 2, 1), acts_on="scale")
RATE = jw.Lognormal(0.0, 0.4)


def agree(solved, drawn):
    assert solved.status == jw.Status.CONVERGED
    assert solved.claims == pytest.approx(drawn.claims, abs=4 * drawn.claims_error)
    assert solved.cost == pytest.approx(drawn.cost, abs=4 * drawn.cost_error)


@pytest.mark.parametrize("variance", [1e-6, 0.01, 1.0, 20.0])
def test_the_gamma_rule_has_the_right_moments(variance):
    values, weights = gamma_nodes(variance)
    assert weights @ values == pytest.approx(1, abs=1e-10)
    assert weights @ (values - 1) ** 2 == pytest.approx(variance, rel=1e-8)


def test_a_fleet_s_survival_is_the_mean_over_its_units():
    lifetime = jw.Frailty(0.5, jw.Covariates(WEAR, {"plant": PLANT, "load": LOAD}))
    scales = 2 * np.exp(-0.3 * np.array([-1, 0, 2]))
    hazards = np.outer([1, 2.5], (1.5 / scales) ** 2)
    expected = np.array([0.75, 0.25]) @ (1 + 0.5 * hazards) ** -2 @ np.array([0.25, 0.5, 0.25])
    assert jax.jit(lambda x: x.survival(1.5))(lifetime) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [0.0, 0.3, 2.0])
def test_frailty_under_minimal_repair_is_negative_binomial(variance):
    warranty = jw.Warranty(jw.Frailty(variance, jw.Weibull(4, 2)), COVER, jw.Minimal())
    mean, spread = 9 / 16, jw.distribution(warranty, grid=16)
    assert jw.solve(warranty).claims == pytest.approx(mean, rel=1e-6)
    assert spread.claims_variance == pytest.approx(mean + variance * mean**2, rel=1e-3)
    if variance:
        law = stats.nbinom(1 / variance, 1 / (1 + variance * mean))
        assert spread.probabilities[:5] == pytest.approx(law.pmf(range(5)), abs=5e-4)


@pytest.mark.slow
def test_frailty_under_replacement_is_a_mixture_of_renewal_functions():
    def renewals(factor):
        plain = jw.Warranty(jw.Weibull(2 / factor**0.5, 2), COVER)
        return float(jw.solve(plain, grid=33).claims) * stats.gamma.pdf(factor, 1.25, scale=0.8)

    result = jw.solve(jw.Warranty(jw.Frailty(0.8, WEAR), COVER), tolerance=1e-4)
    assert result.status == jw.Status.CONVERGED
    assert abs(result.claims - integrate.quad(renewals, 0, 40)[0]) <= result.claims_error


@pytest.mark.slow
@pytest.mark.compute_bound
def test_every_trait_at_once_agrees_with_simulate():
    baseline = jw.Covariates(jw.Weibull(3, 1.8), {"plant": PLANT, "month": MONTHS, "load": LOAD})
    lifetime = jw.Frailty(0.7, jw.Accelerated(RATE, baseline, 0.8))
    cost = jw.LinearCost(100, 40, variation=0.8, inflation=0.05, age_trend=0.1, discount_rate=0.03)
    warranty = jw.Warranty(lifetime, jw.Rectangle(3, 3.5), jw.Kijima2(0.4), cost)
    agree(jw.solve(warranty, grid=10, tolerance=0.05), jw.simulate(warranty, items=32_000))


@pytest.mark.slow
@pytest.mark.parametrize("factors", [(1.0, 1.0), (1.0, 2.5)])
def test_gradients_in_the_traits_agree_with_differences(factors):
    plant = replace(PLANT, factors=factors)
    warranty = jw.Warranty(jw.Frailty(0.5, jw.Covariates(WEAR, {"plant": plant})), COVER)
    slopes = jax.jit(jax.grad(lambda w: jw.solve(w, grid=12).claims))(warranty)
    plant = "lifetime.lifetime.effects.plant"
    for path in ("lifetime.variance", f"{plant}.factors.1", f"{plant}.shares.0"):
        moved = (set_paths(warranty, {path: get_path(warranty, path) + x}) for x in (1e-4, -1e-4))
        up, down = (float(jw.solve(w, grid=12).claims) for w in moved)
        assert get_path(slopes, path) == pytest.approx((up - down) / 2e-4, rel=1e-3, abs=1e-7)


@pytest.mark.slow
def test_the_amounts_spread_reaches_the_variance():
    warranty = jw.Warranty(WEAR, COVER, jw.Minimal(), jw.LinearCost(100, variation=1.5))
    exact = 2.25 * 100**2 * (1 + 1.5**2)  # compound Poisson
    assert jw.distribution(warranty).cost_variance == pytest.approx(exact, rel=1e-3)
    assert jw.simulate(warranty).cost_variance == pytest.approx(exact, rel=0.04)


@pytest.mark.slow
def test_early_defects_beside_wear_converge():
    lifetime = jw.Mixture((0.2, 0.8), (jw.Weibull(0.2, 1.5), jw.Weibull(3, 3)))
    warranty = jw.Warranty(lifetime, COVER, jw.Kijima2(0.5))
    agree(jw.solve(warranty, grid=20, tolerance=2e-3), jw.simulate(warranty, items=49_000))


def parts(count, lifetime=lambda life: life):
    return {
        f"part {i}.a": jw.Warranty(
            lifetime(jw.Weibull(3 + i, 2)), COVER, jw.Minimal(), jw.LinearCost(10 + i)
        )
        for i in range(count)
    }


def test_a_system_is_the_sum_of_its_components():
    system = jw.System(parts(200))
    claims = 9 / (3 + np.arange(200)) ** 2
    for result in jw.solve(system), jw.solve(system, tolerance=1e-4):
        assert result.status == jw.Status.CONVERGED
        assert result.cost == pytest.approx(claims @ (10 + np.arange(200)))
        assert result.components["part 7.a"].claims == pytest.approx(claims[7])
        assert result.cost_error == pytest.approx(
            sum(float(own.cost_error) for own in result.components.values())
        )


@pytest.mark.slow
def test_like_components_are_traced_once_and_have_gradients():
    def cost(system):
        return jw.solve(system, grid=12).cost

    other = {"other": jw.Warranty(jw.Exponential(2), COVER, jw.Minimal())}
    few, many = (jw.System(parts(count) | other) for count in (2, 12))
    assert str(jax.make_jaxpr(cost)(many)).count("scan") == str(jax.make_jaxpr(cost)(few)).count(
        "scan"
    )
    slopes = jax.jit(jax.grad(cost))(many)
    assert get_path(slopes, "components.part 7.a.cost.fixed") == pytest.approx(0.09)
    assert get_path(slopes, "components.other.lifetime.scale") == pytest.approx(-0.75)


@pytest.mark.slow
def test_components_share_their_frailty_but_not_their_failures():
    system = jw.System(parts(3, lambda life: jw.Frailty(0.6, life)))
    drawn, mean = (
        jw.simulate(system, items=49_000, paths=500),
        sum(9 / scale**2 for scale in (3, 4, 5)),
    )
    agree(jw.solve(system), drawn)
    assert drawn.claims_variance == pytest.approx(mean + 0.6 * mean**2, rel=0.04)
    assert sum(own.cost for own in drawn.components.values()) == pytest.approx(drawn.cost)
    assert len(drawn.paths.item) == sum(len(x.paths.item) for x in drawn.components.values())
    assert jw.curve(system, [1.5, 3]).claims == pytest.approx([mean / 4, mean], rel=1e-3)


def test_modes_compete_where_a_failure_ends_the_unit():
    once = replace(COVER, max_claims=1)
    modes = {
        "surge": jw.Warranty(jw.Exponential(2), once, cost=jw.LinearCost(10)),
        "wear": jw.Warranty(jw.Exponential(4), replace(once, age=1), cost=jw.LinearCost(100)),
    }
    result = jw.solve(jw.System(modes), tolerance=1e-6)
    surge, wear = -np.expm1(-0.75 * 3) * 2 / 3, -np.expm1(-0.75) / 3
    assert result.status == jw.Status.CONVERGED
    assert result.cost == pytest.approx(10 * surge + 100 * wear, rel=1e-6)
    assert not jw.System(modes, competing=False).competes


@pytest.mark.slow
def test_competing_modes_with_shared_traits_agree_with_simulate():
    def mode(life, exponent, cover, cost):
        baseline = jw.Covariates(life, {"plant": PLANT})
        lifetime = jw.Frailty(0.8, jw.Accelerated(RATE, baseline, exponent))
        return jw.Warranty(lifetime, cover, jw.Minimal(), cost)

    surge = mode(jw.Weibull(9, 0.7), 0, jw.Rectangle(1, 2), jw.LinearCost(100))
    wear = mode(jw.Weibull(3, 4), 1, jw.Rectangle(3, 3.5), jw.LinearCost(300, discount_rate=0.1))
    system = jw.System({"surge": surge, "wear": wear}, competing=True)
    solved, drawn = (
        jw.solve(system, grid=12, tolerance=1e-2),
        jw.simulate(system, items=32_000, paths=2000),
    )
    agree(solved, drawn)
    agree(solved.components["surge"], drawn.components["surge"])
    assert np.bincount(drawn.paths.item).max() == 1
    assert jw.curve(system, [3], grid=12).claims[0] == pytest.approx(solved.claims)


def test_a_system_goes_to_tables_and_back():
    lifetime = jw.Frailty(0.5, jw.Covariates(WEAR, {"plant": PLANT, "load": LOAD}))
    cost = jw.LinearCost(100, variation=0.5, inflation=0.02)
    components = parts(2) | {"battery": jw.Warranty(lifetime, jw.Interval(8), cost=cost)}
    system = jw.System(components, competing=False)
    tables = jw.to_dict(system)
    assert tables["coverage"] == {"type": "interval", "age": 3}
    assert [name for name, own in tables["components"].items() if "coverage" in own] == ["battery"]
    assert jw.from_dict(tables) == system


def test_a_short_path_reaches_every_component():
    system = set_paths(jw.System(parts(2)), {"coverage.age": 5.0})
    assert list(get_path(system, "coverage.age").values()) == [5, 5]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jw.System({}), "one or more names"),
        (lambda: jw.System({"pump": WEAR}), "components.pump must be a Warranty"),
        (lambda: jw.Joint(jw.Frailty(1, WEAR), WEAR), "age must be a plain lifetime"),
        (lambda: jw.Frailty(1, jw.CustomLifetime(lambda t, u: -t - u, axes=2)), "joint or lee"),
        (lambda: jw.Frailty(1, jw.Frailty(1, WEAR)), "'frailty' twice"),
        (lambda: jw.Groups(("a", "b"), (1,)), "factors needs 2 entries"),
        (lambda: jw.Groups(("a",), (1,), acts_on="shape"), "hazard or scale"),
        (lambda: jw.distribution(jw.System(parts(2))), "use simulate"),
        (
            lambda: jw.from_dict({"components": {"pump": {"lifetime": jw.to_dict(WEAR)}}}),
            "components.pump.coverage is missing",
        ),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(jw.InputError, match=message):
        build()
