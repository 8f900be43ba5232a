"""`solve` against closed forms, and its contract under JAX's transformations."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxwarranty as jw
from jaxwarranty.solvers.grid.evaluate import evaluate

THESIS = jw.Joint(jw.Weibull(2, 1.4), jw.Weibull(1.75, 1.5), jw.GumbelBarnett(0.7))
BAIK = jw.Joint(jw.Weibull(2, 1.5), jw.Weibull(3, 2), jw.LuBhattacharyya(0.5))


def one_axis(shape=2.5, age=5, repair=None, scale=2, **coverage):
    cover = jw.Interval(age, **coverage)
    return jw.Warranty(
        jw.Weibull(scale, shape), cover, repair or jw.Replace(), jw.LinearCost(100, 150)
    )


def holds(result, claims):
    assert result.status == jw.Status.CONVERGED
    assert abs(result.claims - claims) <= result.claims_error + 1e-14


@pytest.mark.parametrize("degree", [0, 0.3, 1])
def test_no_repair_changes_a_constant_hazard(degree):
    result = jw.solve(one_axis(1, repair=jw.Kijima2(degree)), tolerance=1e-6)
    holds(result, 2.5)
    assert result.cost == pytest.approx(2.5 * (100 + 150 * degree), rel=1e-6)


def test_the_renewal_function_of_erlang_gaps():
    result = jw.solve(jw.Warranty(jw.Gamma(1, 2), jw.Interval(3)), tolerance=1e-6)
    holds(result, 3 / 2 - 1 / 4 + math.exp(-6) / 4)


def test_two_independent_exponential_axes():
    lifetime = jw.Joint(jw.Weibull(1, 1), jw.Weibull(2, 1), jw.LuBhattacharyya(1))
    counts = np.arange(60)
    exact = (stats.poisson.sf(counts, 4) * stats.poisson.sf(counts, 3)).sum()
    holds(jw.solve(jw.Warranty(lifetime, jw.Rectangle(4, 6)), tolerance=1e-6), exact)


def test_minimal_repair_on_one_axis_is_the_cumulative_hazard():
    holds(jw.solve(one_axis(30, 3, jw.Minimal())), 1.5**30)


def test_a_discounted_cost_is_the_exact_expectation():
    warranty = replace(one_axis(1), cost=jw.LinearCost(100, 150, discount_rate=0.2))
    assert jw.solve(warranty, tolerance=1e-6).cost == pytest.approx(125 * (1 - math.exp(-1)) / 0.2)


def test_max_claims_caps_a_poisson_count():
    exact = stats.poisson.sf(np.arange(3), 2.5**2.5).sum()
    holds(jw.solve(one_axis(repair=jw.Minimal(), max_claims=3), tolerance=1e-4), exact)


def test_a_renewing_cover_gives_a_geometric_count():
    holds(jw.solve(one_axis(2, 3, renewing=True), tolerance=1e-4), math.expm1(2.25))


@pytest.mark.parametrize("limit", [{}, {"max_claims": 6}])
def test_a_renewing_cover_resolves_the_virtual_age(limit):
    warranty = one_axis(2.5, 1.5, jw.Kijima2(0.5), renewing=True, **limit)
    # The chance of going on, from each virtual age on a fine mesh, claim by claim.
    ages, edges = np.linspace(0, 1.5, 301), np.linspace(0, 1.5, 601)
    survival = np.exp((ages[:, None] / 2) ** 2.5 - ((ages[:, None] + edges) / 2) ** 2.5)
    following, claims = (ages[:, None] + (edges[1:] + edges[:-1]) / 2) / 2, 0 * ages
    for _ in range(limit.get("max_claims", 200)):
        claims = (-np.diff(survival) * (1 + np.interp(following, ages, claims))).sum(axis=1)
    assert jw.solve(warranty, grid=20).claims == pytest.approx(claims[0], rel=1e-5)


def test_free_then_pro_rata_has_no_kink_error():
    warranty = replace(one_axis(2, 4, jw.Minimal()), cost=jw.ProRataCost(100, free=0.3))
    exact = 100 * 4 * (1 - 0.3**3) / (3 * 0.7)
    assert jw.solve(warranty, grid=12).cost == pytest.approx(exact, rel=1e-10)


def test_a_partial_rebate_pays_once():
    warranty = replace(one_axis(2, 3), cost=jw.PartialRebate(60))
    exact = integrate.quad(lambda t: 60 * (1 - t / 3) * stats.weibull_min.pdf(t, 2, scale=2), 0, 3)
    result = jw.solve(warranty, grid=12)
    assert (result.claims, result.cost) == pytest.approx((-math.expm1(-2.25), exact[0]))


def test_a_hundred_failures_do_not_stop_the_series_early():
    mean, variance = stats.weibull_min.stats(1.3)
    asymptote = 100 / mean + (variance / mean**2 - 1) / 2
    holds(jw.solve(one_axis(1.3, 100, scale=1), tolerance=1e-4), asymptote)


@pytest.mark.parametrize("kijima", [jw.Kijima1, jw.Kijima2])
def test_kijima_ends_are_replace_and_minimal_on_one_axis(kijima):
    for degree, plain in ((1, jw.Replace()), (0, jw.Minimal())):
        ends = [jw.solve(one_axis(repair=r), tolerance=1e-5) for r in (kijima(degree), plain)]
        assert ends[0].cost == pytest.approx(float(ends[1].cost), rel=1e-5)


@pytest.mark.parametrize("kijima", [jw.Kijima1, jw.Kijima2])
def test_kijima_ends_are_replace_and_minimal_on_two_axes(kijima):
    for degree, published in ((1, 2.4196903), (0, 3.2445)):
        warranty = jw.Warranty(BAIK, jw.Rectangle(5, 10), kijima((degree, degree)))
        assert evaluate(warranty, jw.Grid(16)).totals[0] == pytest.approx(published, rel=2e-5)


@pytest.mark.parametrize(("shape", "least_order"), [(2, 6), (0.5, 2)])
def test_convergence_order_on_one_axis(shape, least_order):
    coarse, fine, exact = (
        evaluate(one_axis(shape, 12), jw.Grid(n)).totals[0] for n in (12, 20, 92)
    )
    assert math.log(abs((coarse - exact) / (fine - exact))) / math.log(20 / 12) > least_order


@pytest.mark.slow
def test_convergence_order_on_two_axes():
    warranty = jw.Warranty(THESIS, jw.Rectangle(5, 6), jw.Kijima2((0.1, 0.1)))
    coarse, fine, exact = (evaluate(warranty, jw.Grid(n)).totals[0] for n in (7, 12, 21))
    assert math.log(abs((coarse - exact) / (fine - exact))) / math.log(12 / 7) > 4


def test_the_default_grid_is_the_same_inside_jit_and_vmap():
    warranties = [one_axis(repair=jw.Kijima2(degree)) for degree in (0.2, 0.7)]
    batch = jax.jit(jax.vmap(jw.solve))(jax.tree.map(lambda *x: jnp.array(x), *warranties))
    assert batch.cost.tolist() == pytest.approx(
        [float(jw.solve(w).cost) for w in warranties], rel=1e-12
    )
    assert (batch.status == jw.Status.CONVERGED).all()


def test_a_bad_concrete_value_is_named():
    with pytest.raises(ValueError, match=r"lifetime\.scale"):
        jw.solve(jax.tree.map(lambda x: -x, one_axis()), grid=12)


def test_too_coarse_a_grid_says_so():
    result = jw.solve(one_axis(20, 12), grid=12)
    assert result.status == jw.Status.INACCURATE
    assert abs(result.claims - jw.solve(one_axis(20, 12), grid=92).claims) < result.claims_error


def test_an_explosion_is_never_a_cut_off_sum():
    result = jw.solve(one_axis(2, 3, jw.QuasiRenewal(0.8), scale=1.16), tolerance=1e-4)
    assert result.status == jw.Status.DIVERGES
    assert result.claims == result.cost == math.inf
    assert result.explosion_probability == pytest.approx(0.0033, rel=0.03)
    assert "max_claims" in result.message


def test_a_cover_that_renews_for_ever_diverges():
    result = jw.solve(one_axis(2, 3, jw.QuasiRenewal(0.8), renewing=True), tolerance=1e-4)
    chance = np.prod(-np.expm1(-2.25 / 0.64 ** np.arange(50)))
    assert result.status == jw.Status.DIVERGES
    assert result.explosion_probability == pytest.approx(chance, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jw.solve(one_axis(repair=jw.IntensityReduction(0.5))), "use simulate"),
        (lambda: jw.solve(one_axis(), tolerance=0), "tolerance"),
        (lambda: jw.solve(one_axis(), grid=4), "at least 5"),
        (lambda: jw.solve("study.toml"), "expected a Warranty"),
        (lambda: jax.jit(lambda w: jw.solve(w, tolerance=1e-4))(one_axis()), "grid=result.grid"),
        (
            lambda: jw.solve(jw.Warranty(THESIS, jw.Rectangle(5, 6), jw.Kijima2(0.5)), grid=400),
            r"needs about [\d,]+ GB.*use at most",
        ),
        (
            lambda: jw.solve(jw.Warranty(jw.Weibull(np.ones(3), 2), jw.Interval(3))),
            r"lifetime\.scale.*vmap or sweep",
        ),
    ],
)
def test_refusals_name_the_remedy(call, words):
    with pytest.raises(jw.InputError, match=words):
        call()
