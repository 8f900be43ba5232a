"""`simulate` against closed forms, plain loops, and tables recomputed from the papers.

The tabled cases are those of Baik, Murthy and Jack (2004), Samatlı (2006) and Varnosafaderani.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxwarranty as jw
from jaxwarranty.model.lifetimes.custom import CustomLifetime
from jaxwarranty.model.lifetimes.distributions import Normal
from jaxwarranty.model.lifetimes.gaussian import Gaussian
from jaxwarranty.model.lifetimes.joint import Lee
from jaxwarranty.model.lifetimes.weibull_copulas import MarshallOlkin
from jaxwarranty.runtime.compile_cache import quick_options
from jaxwarranty.solvers.monte_carlo.draw import draw_gap
from jaxwarranty.solvers.monte_carlo.simulate import simulate
from jaxwarranty.solvers.result import Status

W = jw.Weibull


def near(result, claims=None, cost=None):
    assert result.status == Status.CONVERGED, result.message
    assert claims is None or abs(result.claims - claims) < 4 * result.claims_error
    assert cost is None or abs(result.cost - cost) < 4 * result.cost_error


def kijima(degree, shape=2.0, age=4.0, **cost):
    return jw.Warranty(W(2, shape), jw.Interval(age), jw.Kijima2(degree), jw.LinearCost(**cost))


def test_minimal_repair_is_poisson():
    result = simulate(kijima(0.0, fixed=3.0, discount_rate=0.2))
    near(result, 4, integrate.quad(lambda t: 3 * t / 2 * np.exp(-0.2 * t), 0, 4)[0])
    assert result.claims_variance == pytest.approx(4, rel=0.02)
    assert result.claims_error == pytest.approx(np.sqrt(4 / 100_000), rel=0.01)
    second_moment = integrate.quad(lambda t: 9 * t / 2 * np.exp(-0.4 * t), 0, 4)[0]
    assert result.cost_variance == pytest.approx(second_moment, rel=0.02)
    counts = np.arange(len(result.claim_probabilities))
    np.testing.assert_allclose(result.claim_probabilities, stats.poisson.pmf(counts, 4), atol=0.005)
    assert result.claim_probabilities.sum() == pytest.approx(1)


def test_long_and_empty_histories(monkeypatch):
    near(simulate(kijima(0.0, age=140.0), items=100), 4900)
    assert simulate(kijima(0.0, age=1e-6), items=100).status == Status.INACCURATE
    # No other test has this claim limit, so the lowered reach is compiled for this case alone.
    monkeypatch.setattr("jaxwarranty.solvers.monte_carlo.engine.MAX_CLAIMS", 50)
    beyond_reach = simulate(jw.Warranty(jw.Exponential(1), jw.Interval(1e3, max_claims=987_654)))
    assert beyond_reach.status == Status.INACCURATE
    assert np.isnan(beyond_reach.claims)


def test_paths_are_the_items_that_were_counted():
    warranty = kijima(0.5, fixed=2.0, per_degree=4.0)
    result = simulate(warranty, items=17_000, paths=17_000, seed=3)
    paths = result.paths
    assert len(paths.item) / 17_000 == pytest.approx(result.claims)
    assert paths.cost.sum() / 17_000 == pytest.approx(result.cost)
    assert np.all(paths.degree == 0.5)
    assert np.all(np.diff(paths.position[:, 0])[np.diff(paths.item) == 0] > 0)
    assert 0 < paths.position.min() < paths.position.max() <= 4
    assert simulate(warranty, items=17_000, seed=3).claims == result.claims
    assert simulate(warranty, items=17_000, seed=4).claims != result.claims


@pytest.mark.slow
def test_two_axis_tables():
    lifetime = jw.Joint(W(2, 1.5), W(3e4, 2), jw.LuBhattacharyya(0.5))
    for degree, claims in ((0.0, 3.2445), (1.0, 2.4196903)):
        near(simulate(jw.Warranty(lifetime, jw.Rectangle(5, 1e5), jw.Kijima2(degree))), claims)
    lifetime = jw.Joint(W(2, 1.4), W(1.75, 1.5), jw.GumbelBarnett(0.7))
    near(simulate(jw.Warranty(lifetime, jw.Rectangle(5, 6), jw.Kijima2((0.2, 0.8)))), 2.8865)


def test_quasi_renewal_explodes_unless_claims_are_limited():
    def run(degree, **limit):
        return simulate(jw.Warranty(W(3.56, 2), jw.Interval(3, **limit), jw.QuasiRenewal(degree)))

    result = run(0.5)
    assert (result.status, result.claims, result.cost) == (Status.DIVERGES, np.inf, np.inf)
    assert result.explosion_probability == pytest.approx(0.022, abs=0.002)
    assert result.claim_probabilities.sum() == pytest.approx(1 - result.explosion_probability)
    assert "max_claims" in result.message
    assert "max_claims" in run(0.95).message
    assert not run(1.0).message
    near(run(0.5, max_claims=10), 0.956486)


def test_one_shrinking_axis_explodes_inside_either():
    lifetime = jw.Joint(W(1.5, 2), Normal(1.5, 0.375))
    # The usage gaps sum to a normal whose mean is the limit.
    warranty = jw.Warranty(lifetime, jw.Either(3, 3), jw.QuasiRenewal((1.0, 0.5)))
    assert simulate(warranty, items=5000).explosion_probability == pytest.approx(0.5, abs=0.03)


def test_dynamic_scale_that_reaches_zero():
    def run(*coefficients):
        repair = jw.Dynamic(coefficients)
        return simulate(jw.Warranty(jw.Exponential(1), jw.Interval(3), repair), items=10_000)

    assert run(1.0, -0.5).status == Status.DIVERGES
    assert run(-1.0, 0.0).explosion_probability == pytest.approx(1 - np.exp(-3), abs=0.01)
    near(run(0.02, 0.0), 1 - np.exp(-3) + (2 + np.exp(-3)) / 0.02)


def test_renewing():
    def run(degree):
        coverage = jw.Interval(2, renewing=True)
        return simulate(jw.Warranty(W(2, 2), coverage, jw.Kijima2(degree)), items=10_000)

    near(run(1.0), np.e - 1)
    assert run(0.0).status == Status.DIVERGES


def test_usage_rate_with_brown_proschan_on_a_triangle():
    lifetime = jw.UsageRate(jw.Exponential(1.5), (0.3, 0.4, 0, 0, 0, 0))
    warranty = jw.Warranty(lifetime, jw.Triangle(4, 3), jw.BrownProschan(0.3), jw.LinearCost(1, 10))
    claims = stats.expon(scale=1.5).expect(lambda r: (0.3 + 0.4 * r) / (1 / 4 + r / 3))
    near(simulate(warranty), claims, 4 * claims)


@pytest.mark.parametrize(
    ("tub", "degrees", "cost", "expected"),
    [
        ((0.4, 4, 0.45, 2.3, 15, 0.35, 2.6), (0.36, 0), (0.5, 0.5, 2, 1), 70.357902),
        ((0.4, 4, 0.45, 2.3, 15, 0.35, 2.6), (0.22, 0), (1.5, 7.5, 2, 2), 213.28963),
        ((0.15, 3, 0.6, 2.4, 6, 0.5, 2.1), (0.3, 1), (1.5, 7, 1, 0.5), 76.514698),
        ((0.15, 3, 0.6, 2.4, 6, 0.5, 2.1), (0.05, 0.875), (1, 5, 1, 1), 46.912813),
    ],
)
def test_bathtub_strategies(tub, degrees, cost, expected):
    per_age, per_wear, power, degree_power = cost
    prices = jw.PowerCost(0, per_age, power, degree_power, per_wear=per_wear, wear_power=power)
    repair = jw.BathtubRepair(jw.Phases(*degrees))
    warranty = jw.Warranty(jw.Bathtub(*tub), jw.Interval(10), repair, prices)
    near(simulate(warranty, items=30_000), cost=expected)


def test_bathtub_repair_since_last_is_kijima_1_without_a_falling_phase():
    tub, cost = jw.Bathtub(0.2, 0, 0, 1, 1, 0.5, 2), jw.PowerCost(per_wear=1)
    ours, theirs = (
        simulate(jw.Warranty(tub, jw.Interval(6), repair, cost), items=2000)
        for repair in (jw.BathtubRepair(0.4, since_last=True), jw.Kijima1(0.4))
    )
    assert (ours.claims, ours.cost) == pytest.approx((theirs.claims, theirs.cost), rel=1e-5)


def test_intensity_reduction():
    def run(degree, shape, age, items):
        repair = jw.IntensityReduction(degree)
        return simulate(jw.Warranty(W(2, shape), jw.Interval(age), repair), items=items)

    # A linear hazard makes it Kijima II. The long cover outgrows an item's first memory.
    assert run(0.3, 2, 30, 300).claims == simulate(kijima(0.3, age=30), items=300).claims

    def claims(random):
        times, weights = np.zeros(1), np.ones(1)

        def spare(t, luck):
            return weights @ (((t - times) / 2) ** 4 - ((times[-1] - times) / 2) ** 4) - luck

        while spare(5, luck := random.exponential()) > 0:
            times = np.append(times, optimize.brentq(spare, times[-1], 5, args=(luck,)))
            weights = np.append(weights / 2, 0.5)
        return len(times) - 1

    random = np.random.default_rng(0)
    looped = [claims(random) for _ in range(2000)]
    assert run(0.5, 4, 5, 10_000).claims == pytest.approx(
        np.mean(looped), abs=4 * stats.sem(looped)
    )


@pytest.mark.parametrize(
    ("lifetime", "virtuals"),
    [
        (
            jw.Joint(W(1e-3, 0.3), W(1e7, 30), jw.LuBhattacharyya(0.05), W(1, 2)),
            [(0.0, 0.0, 0.0), (2e5, 1.2e7, 17.0), (2e5, 0.0, 1.0)],
        ),
        (jw.Joint(W(2, 1.5), W(3, 0.8), MarshallOlkin(0.5, 1.0)), [(0.0, 0.0), (3.0, 1.0)]),
        (jw.Joint(W(2, 1.5), W(3, 0.8), Gaussian(-0.9)), [(0.0, 0.0), (60.0, 5.0)]),
        (Lee(W(2e6, 0.5), W(3e-3, 5), W(2e6, 2), 1e-9), [(0.0, 0.0), (3e7, 1e-3)]),
    ],
    ids=["three axes", "mass on a curve", "gaussian", "general"],
)
@pytest.mark.compute_bound
def test_gaps_follow_the_conditional_survival(lifetime, virtuals):
    draws = np.random.default_rng(1).exponential(size=(lifetime.axes, 10_000))
    # Compiled as `simulate` compiles it. Unoptimised code loses 15 of the three-axis draws to NaN.
    draw = jax.jit(draw_gap, compiler_options=quick_options())
    log_survival = jax.jit(lambda point: lifetime.log_survival(*point))
    for virtual in map(np.array, virtuals):
        starts = tuple(virtual[:, None] + 0 * draws)
        gaps = np.array(draw(lifetime, starts, tuple(draws)))
        for shares in ([0.1, 0.1, 0.1], [0.5, 0.5, 0.5], [0.7, 0.2, 0.6], [0.2, 0.8, 0.0]):
            corner = np.array([np.quantile(g, q) for g, q in zip(gaps, shares, strict=False)])
            expected = np.exp(log_survival(virtual + corner) - log_survival(virtual))
            assert np.all(gaps >= corner[:, None], axis=0).mean() == pytest.approx(
                expected, abs=0.02
            )


def test_a_lifetime_that_gives_nan_is_invalid():
    lifetime = CustomLifetime(lambda t: jnp.where(t < 3, -t, jnp.nan))
    result = simulate(jw.Warranty(lifetime, jw.Interval(5)), items=1000)
    assert result.status == Status.INVALID


def test_single_precision():
    lifetime = jw.Joint(W(2, 1.5), W(3e4, 2), jw.LuBhattacharyya(0.5))
    with jax.enable_x64(False):
        near(simulate(jw.Warranty(lifetime, jw.Rectangle(5, 1e5), jw.Minimal())), 3.2445)


@pytest.mark.parametrize(
    "options",
    [
        {"items": 1},
        {"items": 2.5},
        {"items": np.inf},
        {"seed": -1},
        {"seed": "a"},
        {"paths": 10**6},
    ],
)
def test_bad_options(options):
    with pytest.raises(jw.InputError, match=f"{next(iter(options))} must be a whole number"):
        simulate(kijima(0.5), **options)


def test_bad_warranties():
    with pytest.raises(jw.InputError, match="use vmap or sweep"):
        simulate(kijima(0.5, age=np.array([1.0, 2.0])))
    with pytest.raises(jw.InputError, match="paths cannot be kept under jit"):
        jax.jit(lambda warranty: simulate(warranty, paths=2))(kijima(0.5))
