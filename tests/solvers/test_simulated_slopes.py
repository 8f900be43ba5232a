"""The slopes of `simulate`, against the grid's and against closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxwarranty as jw
from jaxwarranty.model.part import POSITIVE, number
from jaxwarranty.model.paths import as_row, entry_paths
from jaxwarranty.solvers.grid.slopes import all_slopes

W = jw.Weibull
PRICES = jw.LinearCost(1, 2)


def kijima(degree=0.5, age=4.0):
    return jw.Warranty(W(2, 2), jw.Interval(age), jw.Kijima2(degree), PRICES)


def cost_of(warranty, seed=0):
    return jw.simulate(warranty, items=20_000, seed=seed).cost


@pytest.mark.slow
def test_jit_and_vmap_give_the_untraced_figures_and_isolate_a_bad_value():
    batch = jax.vmap(lambda degree, seed: jw.simulate(kijima(degree), items=20_000, seed=seed))
    results = jax.jit(batch)(jnp.array([0.2, 1.5, 0.7]), jnp.array([0, 0, 2**40]))
    assert results.status.tolist() == [jw.Status.CONVERGED, jw.Status.INVALID, jw.Status.CONVERGED]
    assert np.isnan(results.cost[1])
    for row, degree, seed in ((0, 0.2, 0), (2, 0.7, 2**40)):
        alone = jw.simulate(kijima(degree), items=20_000, seed=seed)
        for name in ("claims", "cost", "cost_error", "claims_variance"):
            assert getattr(results, name)[row] == pytest.approx(getattr(alone, name), rel=1e-12)
    slopes = jax.vmap(jax.grad(lambda degree: cost_of(kijima(degree))))(jnp.array([0.2, 1.5]))
    assert np.isnan(slopes).tolist() == [False, True]
    assert slopes[0] == pytest.approx(jax.jacfwd(lambda degree: cost_of(kijima(degree)))(0.2))


def test_slopes_of_a_poisson_process():
    warranty = jw.Warranty(W(2, 2), jw.Interval(4), jw.Minimal(), jw.LinearCost(3))
    slopes = dict(zip(entry_paths(warranty), as_row(jax.grad(cost_of)(warranty)), strict=True))
    # The cost is 3 · (age / scale)^shape · exp(−discount · t), summed over the failures.
    assert slopes == pytest.approx(
        {
            "lifetime.scale": -12,
            "lifetime.shape": 12 * np.log(2),
            "coverage.age": 6,
            "cost.discount_rate": -32,
            "cost.fixed": 4,
            "cost.per_degree": 0,
        },
        rel=0.04,
    )
    with pytest.raises(jw.InputError, match="first derivatives only"):
        jax.hessian(cost_of)(warranty)


def assert_agree(simulated, exact, share=2e-3):
    """`exact` is shaped (numbers, 2), and right to this `share`."""
    slopes, errors = (
        np.array([list(claims.values()), list(cost.values())]).T
        for claims, cost in (simulated[:2], simulated[2:4])
    )
    assert simulated.method == "simulation"
    misses = abs(slopes - exact) > 4 * errors + share * abs(exact) + 1e-7
    rows = zip(simulated.cost, misses.any(axis=1), slopes, errors, exact, strict=True)
    assert not [(path, *figures) for path, missed, *figures in rows if missed]
    # Agreement within errors that are huge would say nothing.
    moved = abs(exact) > 1e-7
    assert np.median(errors[moved] / abs(exact[moved])) < 0.05


JOINT = jw.Joint(W(2, 1.5), W(3, 2), jw.LuBhattacharyya(0.6))
APART = jw.Joint(W(2, 1.5), W(3, 2))
BY_RATE = jw.Accelerated(W(1.5, 3), W(2, 2), 0.8)
WEARING = W(2, 2.5)
FOUR_YEARS = jw.Interval(4)
SERVICE = {"repair": jw.Kijima2(0.6), "cost": jw.LinearCost(0.3, 0.5)}


def one_axis(repair, cost=PRICES, lifetime=WEARING, coverage=FOUR_YEARS, **extras):
    return jw.Warranty(lifetime, coverage, repair, cost, **extras)


def rebate(lifetime, age):
    return jw.Warranty(lifetime, jw.Interval(age), cost=jw.PartialRebate(5))


ALWAYS = {
    "zones": one_axis(jw.Kijima1(jw.Zones((1.0, 3.0), (0.8,)))),
    "frailty and a coin": one_axis(jw.BrownProschan(0.3), lifetime=jw.Frailty(0.4, W(3, 2))),
}
REPEATS = {
    "replace, pro rata": one_axis(
        jw.Replace(), jw.ProRataCost(3, free=0.3), jw.Lognormal(0.3, 0.6)
    ),
    "quasi-renewal, limited": one_axis(
        jw.QuasiRenewal(0.8), coverage=jw.Interval(4, max_claims=3), lifetime=jw.Normal(1.5, 0.7)
    ),
    "improved, renewing": one_axis(
        jw.Improved(1.3), coverage=jw.Interval(1.5, renewing=True, max_claims=6)
    ),
    "dynamic": one_axis(jw.Dynamic((0.9, 0.1))),
    "by claim, deductible": one_axis(
        jw.Kijima2(jw.ByClaim((0.8, 0.2))), jw.LinearCost(1, 2, variation=0.5, deductible=1, cap=2)
    ),
    "by age, defective": one_axis(
        jw.Kijima1(jw.ByAge((0.7, -0.1))), lifetime=jw.Defective(0.7, W(2, 2))
    ),
    "a coin that never replaces": one_axis(jw.BrownProschan(0.0)),
    "a life that starts late": one_axis(jw.Replace(), lifetime=jw.Weibull3(1.5, 1, 0.7)),
    "phases": jw.Warranty(
        jw.Bathtub(0.15, 3, 0.1, 2.4, 6, 0.3, 2.1),
        jw.Interval(9),
        jw.BathtubRepair(jw.Phases(0.3, 0.6)),
        PRICES,
    ),
    "groups": one_axis(
        jw.Minimal(),
        lifetime=jw.Covariates(
            W(3, 2), {"plant": jw.Groups(("a", "b"), (1, 3), shares=(0.7, 0.3))}
        ),
    ),
    "usage rate, strips": jw.Warranty(BY_RATE, jw.Strips(2, 3, 4, 5), jw.Minimal(), PRICES),
    "uniform rate": jw.Warranty(
        jw.UsageRate(jw.Uniform(0.5, 2), (0.1, 0.2, 0.1, 0.2, 0.1, 0.1)),
        jw.Rectangle(3, 4),
        jw.Minimal(),
    ),
    "rectangle": jw.Warranty(JOINT, jw.Rectangle(4, 5), jw.Kijima2((0.4, 0.7)), PRICES),
    "either": jw.Warranty(APART, jw.Either(3, 4), jw.Replace()),
    "triangle": jw.Warranty(APART, jw.Triangle(6, 8), jw.Replace()),
    "box": jw.Warranty(replace(APART, cycles=W(2, 2)), jw.Box(4, 5, 4), jw.Replace()),
    "periodic": one_axis(jw.Minimal(), maintenance=jw.Periodic(1.2, **SERVICE)),
    "at ages": one_axis(jw.Minimal(), maintenance=jw.AtAges((1.0, 2.5), **SERVICE)),
    "age replacement": one_axis(jw.Replace(), maintenance=jw.AgeReplacement(1.5)),
    "extended, with repair time": one_axis(
        jw.Replace(),
        coverage=jw.Interval(4, after=jw.Interval(1.5)),
        repair_time=jw.FixedRepairTime(0.2, price=3),
    ),
    "system": jw.System(
        {"a": one_axis(jw.Minimal()), "b": one_axis(jw.Minimal(), lifetime=W(3, 1))}
    ),
    "competing modes": jw.System({"a": rebate(W(2, 2), 2), "b": rebate(W(3, 1.2), 1.5)}),
}


@pytest.mark.parametrize(
    "model",
    [pytest.param(x, id=name, marks=pytest.mark.slow) for name, x in ALWAYS.items()]
    + [pytest.param(x, id=name, marks=pytest.mark.exhaustive) for name, x in REPEATS.items()],
)
@pytest.mark.compute_bound
def test_slopes_are_the_grids(model):
    nodes = {1: 20, 2: 14, 3: 10}[max(x.repair_axes for x in model.components.values())]
    assert_agree(jw.gradient(model, method="simulation"), all_slopes(model, jw.Grid(nodes)))


@pytest.mark.slow
@pytest.mark.compute_bound
@pytest.mark.parametrize("degree", [0.4, pytest.param(0.0, marks=pytest.mark.exhaustive)])
def test_intensity_reduction_is_kijima_2_under_a_linear_hazard(degree):
    model = replace(kijima(), repair=jw.IntensityReduction(degree))
    over = [path for path in entry_paths(model) if path != "lifetime.shape"]
    exact = np.delete(all_slopes(kijima(degree), jw.Grid(20)), 1, axis=0)
    assert_agree(jw.gradient(model, over=over, items=30_000), exact)
    with pytest.raises(jw.InputError, match="no grid solver"):
        jw.gradient(model, method="grid")


THREE_AXES = jw.Joint(W(2, 2), W(3, 1.5), cycles=W(4, 2))
SHOCKED = jw.Joint(W(2, 2), W(3, 1.5), jw.MarshallOlkin(0.4, 0.6))


@pytest.mark.compute_bound
@pytest.mark.parametrize(
    ("life", "cover", "scale"),
    [
        pytest.param(THREE_AXES, jw.Box(5, 6, 8), "lifetime.cycles.scale", marks=pytest.mark.slow),
        pytest.param(
            SHOCKED, jw.Rectangle(5, 6), "lifetime.usage.scale", marks=pytest.mark.exhaustive
        ),
    ],
)
def test_slopes_on_three_axes_and_with_mass_on_a_curve_are_wide_differences(life, cover, scale):
    warranty = jw.Warranty(life, cover, jw.Kijima2(0.5), PRICES)
    paths = ["repair.degree", scale, "coverage.usage"]
    slopes = jw.gradient(warranty, over=paths, method="simulation")
    for path in paths:
        value = as_row(warranty)[entry_paths(warranty).index(path)]
        above, below = (
            jw.simulate(jw.with_values(warranty, {path: value * x}), items=300_000, seed=1)
            for x in (1.1, 0.9)
        )
        difference = (above.claims - below.claims) / (0.2 * value)
        error = np.hypot(slopes.claims_error[path], above.claims_error / (0.2 * value))
        assert abs(difference) > 5 * error
        assert abs(slopes.claims[path] - difference) < 4 * error


@pytest.mark.slow
def test_a_service_on_the_covers_edge_does_not_spoil_the_slopes():
    model = jw.Warranty(W(1, 2), FOUR_YEARS, jw.Minimal(), maintenance=jw.Periodic(1.0))
    slopes = jw.gradient(model, over=("coverage", "maintenance.age"), method="simulation")
    # With three services, the claims are 3 · interval² + (age − 3 · interval)².
    assert_agree(slopes, np.array([[2, 2], [0, 0]]))


class Worn(jw.Rule):
    """Replaces an item whose last gap was longer than `limit`."""

    limit: float = number(POSITIVE)

    def choose(self, failure):
        return (jnp.where(failure.gap[0] > self.limit, 1.0, 0.0),), failure.zone


def late_fee(claim, start):
    return 5.0 * (claim.age > start)


@pytest.mark.slow
def test_thresholds_in_a_users_own_rule_and_cost():
    def first_claim(repair, cost):
        return jw.Warranty(jw.Exponential(2), jw.Interval(3, max_claims=1), repair, cost)

    # Either way the cost is 5 · (S(1) − S(3)).
    density = np.exp(-np.array([1, 3]) / 2) / 2
    by_rule = first_claim(jw.Kijima2(Worn(1.0)), jw.LinearCost(0, 5))
    by_cost = first_claim(jw.Minimal(), jw.CustomCost(late_fee, {"start": 1.0}))
    for model, path in ((by_rule, "repair.degree.limit"), (by_cost, "cost.parameters.start")):
        slopes = jw.gradient(model, over=("coverage.age", path), method="simulation")
        assert_agree(slopes, np.array([[1, 5], [0, -5]]) * density[::-1, None])


@pytest.mark.exhaustive
def test_a_threshold_of_zero_in_small_units():
    cost = jw.CustomCost(late_fee, {"start": 0.0})
    model = jw.Warranty(jw.Exponential(2e5), jw.Interval(3e5, max_claims=1), jw.Minimal(), cost)
    slopes = jw.gradient(model, over="cost.parameters", method="simulation")
    (slope,), (error,) = slopes.cost.values(), slopes.cost_error.values()
    assert abs(slope + 5 / 2e5) < 4 * error < 5 / 2e5


@pytest.mark.slow
def test_a_slope_that_cannot_be_had_is_refused_by_name():
    model = replace(kijima(0.0), cost=jw.PowerCost(1, per_degree=2, degree_power=0.5))
    with pytest.raises(jw.InputError, match=r"no slope in repair\.degree:"):
        jw.gradient(model, over="repair", method="simulation", items=5000)
    with pytest.raises(jw.InputError, match="none of the 5,000 items made a claim"):
        jw.gradient(kijima(age=1e-6), over="repair", method="simulation", items=5000)


def risk_of(model):
    result = jw.simulate(model, level=0.9)
    figures = result.cost_quantile, result.cost_cvar, result.cost_variance
    return jnp.stack(figures)


def test_risk_of_a_poisson_number_of_fixed_prices():
    part = jw.Warranty(W(2, 2), FOUR_YEARS, jw.Minimal(), jw.LinearCost(0.1))
    result = jw.simulate(jw.System({"a": part, "b": part}), items=20_000, level=0.9)
    for simulation, mean in ((result, 8), (result.components["a"], 4)):
        counts = stats.poisson(mean)
        quantile = counts.ppf(0.9)
        cvar = quantile + counts.expect(lambda k, q=quantile: np.maximum(k - q, 0)) / 0.1
        assert simulation.cost_quantile == pytest.approx(0.1 * quantile)
        assert simulation.cost_quantile_error == pytest.approx(0, abs=1e-12)
        assert abs(simulation.cost_cvar - 0.1 * cvar) < 4 * simulation.cost_cvar_error < 0.03
    for level in (1, 0.0, "high", 0.99999):
        with pytest.raises(jw.InputError, match="level"):
            jw.simulate(part, level=level)


@pytest.mark.slow
@pytest.mark.compute_bound
def test_slopes_of_risk_on_atoms_in_a_system():
    def system(price, age):
        part = jw.Warranty(W(2, 2), jw.Interval(age), jw.Minimal(), jw.LinearCost(price))
        return jw.System({"a": part, "b": part})

    by_price, by_age = jax.jacrev(lambda *x: risk_of(system(*x)), (0, 1))(3.0, 4.0)
    # The claims are Poisson with mean age² / 2 = 8, and their quantile is 12.
    counts = stats.poisson(8)
    cvar = 12 + counts.expect(lambda k: np.maximum(k - 12, 0)) / 0.1
    np.testing.assert_allclose(by_price, [12, cvar, 2 * 3 * 8], rtol=0.01)
    np.testing.assert_allclose(by_age, [0, 3 * 4 * counts.sf(11) / 0.1, 9 * 4], rtol=0.05)


@pytest.mark.slow
@pytest.mark.compute_bound
@pytest.mark.parametrize(
    "lifetime",
    [
        pytest.param(jw.Exponential, id="by likelihood"),
        pytest.param(lambda scale: jw.Weibull3(scale, 1, 0), id="by difference"),
    ],
)
def test_slopes_of_risk_without_atoms(lifetime):
    def first_age(scale):
        coverage, cost = jw.Interval(1e3, max_claims=1), jw.PowerCost(per_age=1)
        return jw.Warranty(lifetime(scale), coverage, cost=cost)

    # The cost is exponential, with this scale.
    per_scale = np.log(10), np.log(10) + 1
    result = jw.simulate(first_age(2.0), level=0.9)
    assert result.cost_quantile_error == pytest.approx(2 * 3 / np.sqrt(1e5), rel=0.2)
    assert result.cost_cvar_error == pytest.approx(2 * np.sqrt(19 / 1e5), rel=0.05)
    assert abs(result.cost_quantile - 2 * per_scale[0]) < 4 * result.cost_quantile_error
    slopes = jax.jit(jax.jacfwd(lambda scale: risk_of(first_age(scale))))(2.0)
    np.testing.assert_allclose(slopes[:2], per_scale, rtol=0.04)
    assert slopes[2] == pytest.approx(4, rel=0.1)


def test_compare_simulates_every_strategy_if_one_has_no_grid():
    strategies = {"kijima": jw.Kijima2(0.5), "intensity": jw.IntensityReduction(0.5)}
    table = jw.compare(kijima(), strategies, items=2000, seed=3)
    assert table.method == table["kijima"].method == "simulation"
    assert table["kijima"].result.cost == jw.simulate(kijima(), items=2000, seed=3).cost
    # The two are one model here, so on common random numbers they tie exactly.
    assert table["intensity"].cost_ratio == pytest.approx(1, abs=1e-12)
    with pytest.raises(jw.InputError, match="strategy 'intensity': no grid"):
        jw.compare(kijima(), {"intensity": strategies["intensity"]}, method="grid")


@pytest.mark.slow
def test_commands(command, tmp_path):
    (tmp_path / "study.toml").write_text(
        """
        [lifetime]
        type = "weibull"
        scale = 2
        shape = 2
        [coverage]
        type = "interval"
        age = 4
        [repair]
        type = "intensity-reduction"
        degree = 0.0
        """
    )
    # Degree 0 is minimal repair, so the claims are Poisson with mean 4.
    options = "study.toml", "--items", 3000
    figures = command("simulate", *options, "--level", 0.92, "--json").json
    assert (figures["cost_quantile"], figures["level"]) == (stats.poisson(4).ppf(0.92), 0.92)
    assert "CVaR" in command("simulate", *options, "--level", 0.92).out
    table = command("compare", *options, "--json").json
    assert table["method"] == "simulation"
    assert table["strategies"]["given"]["cost"] == table["strategies"]["minimal"]["cost"]
    assert "standard error" in command("compare", *options).out
    assert command("compare", "study.toml", "--method", "grid").code == 2
