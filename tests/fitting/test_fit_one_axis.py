"""One-axis fits against scipy and published figures. The random data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxwarranty as jw
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.ranking import rank_lifetimes
from jaxwarranty.fitting.structure import left_out

HEAVY = jw.Claims([1, 2, 3, 4, 5, 6], [1] * 5 + [0], count=[1] * 5 + [100])
SCIPY = {
    "exponential": lambda scale: stats.expon(scale=scale),
    "weibull": lambda scale, shape: stats.weibull_min(shape, scale=scale),
    "gamma": lambda scale, shape: stats.gamma(shape, scale=scale),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "normal": lambda mean, sd: stats.truncnorm(-mean / sd, np.inf, mean, sd),
}


def values(found):
    return np.array(list(found.parameters.values()))


def mixed_claims():
    """Exact, right-, left- and interval-censored rows, with counts and late entry."""
    random = np.random.default_rng(0)
    life, end = 10 * random.weibull(2.2, 80), random.uniform(8, 20, 80)
    entry = np.where(np.arange(80) % 4 == 0, random.uniform(0, 6, 80), 0)
    life, end, entry = (x[life > entry] for x in (life, end, entry))
    failed = life < end
    vague = failed & (np.arange(life.size) % 3 == 0)
    age = np.where(vague, life // 5 * 5, np.minimum(life, end))
    upper, count = np.where(vague, age + 5, np.nan), random.integers(1, 4, life.size)
    return jw.Claims(age, failed, count=count, age_upper=upper, entry=entry)


@pytest.mark.parametrize("family", SCIPY)
def test_every_kind_of_censoring_matches_scipy(family):
    c = mixed_claims()

    def log_likelihood(numbers):
        life, age = SCIPY[family](*numbers), np.maximum(c.age, c.entry)
        failure = np.where(
            np.isnan(c.age_upper), life.pdf(age), life.sf(age) - life.sf(c.age_upper)
        )
        return c.count @ np.log(np.where(c.failed, failure, life.sf(age)) / life.sf(c.entry))

    found = jw.fit(c, family)
    best = optimize.minimize(
        lambda x: -log_likelihood(x), 1.1 * values(found), method="Nelder-Mead", tol=1e-9
    )
    assert values(found) == pytest.approx(best.x, rel=1e-6)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-8)
    steps = np.diag(1e-4 * best.x)
    hessian = [
        [
            sum(i * j * log_likelihood(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1))
            / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(found.covariance, -np.linalg.inv(hessian), rtol=1e-3)


def test_small_awkward_inputs():
    assert values(jw.fit(HEAVY)) == pytest.approx([71.83, 1.2155], rel=5e-5)
    wide = jw.fit(jw.Claims([1, 10, 100], age_upper=[10, 100, 1000]))
    assert values(wide) == pytest.approx([73.393, 0.6531], rel=1e-4)
    assert any("failures only" in warning for warning in wide.warnings)


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        (jw.Claims([900, 1200, 1500, 1600], [0, 0, 0, 1]), "no finite estimate exists"),
        (jw.Claims([3.0, 3.0]), "no finite estimate exists"),
        (jw.Claims([0, 0], age_upper=[1, 2]), "no finite estimate exists"),
        (jw.Claims([0, 5], [1, 0], age_upper=[5, None], count=[10, 90]), "no finite estimate"),
        (jw.Claims([1, 2], [0, 0]), "no failures"),
        (jw.Claims([0, 2], [1, 0]), "no failures, apart from 1 at age 0"),
    ],
)
def test_no_fit_is_said_so(claims, message):
    with pytest.raises(FitError, match=message) as caught:
        jw.fit(claims)
    assert not isinstance(caught.value, jw.InputError)


def test_dead_on_arrival_is_left_out_and_counted():
    found = jw.fit(jw.Claims([0, 1, 2, 4], count=[3, 1, 1, 1]))
    assert found.dead_on_arrival == 3
    assert "3 of 6 units" in found.warnings[0]
    assert found.parameters == jw.fit(jw.Claims([1, 2, 4])).parameters


@pytest.mark.parametrize("unit", [1e-6, 3e7])
def test_units_and_precision_do_not_matter(unit):
    with jax.enable_x64(False):
        found = jw.fit(jw.Claims(HEAVY.age * unit, HEAVY.failed, count=HEAVY.count))
        assert jnp.zeros(()).dtype == jnp.float32
    assert values(found) == pytest.approx(values(jw.fit(HEAVY)) * [unit, 1], rel=1e-8)


def test_given_parameters_are_held():
    held = jw.fit(HEAVY, {"type": "weibull", "shape": 2})
    assert held.parameters == {"lifetime.scale": pytest.approx(np.sqrt((55 + 3600) / 5))}
    known = jw.fit(HEAVY, {"type": "exponential", "scale": 100}, repair="minimal")
    assert known.log_likelihood == pytest.approx(-5 * np.log(100) - 6.15)
    assert (known.intervals(), known.draw(3), known.repair) == ({}, {}, jw.Minimal())
    assert known.aic == -2 * known.log_likelihood
    quiet = jw.fit(jw.Claims([1, 2], [0, 0]), {"type": "exponential", "scale": 100})
    assert quiet.log_likelihood == pytest.approx(-0.03)


def test_a_custom_lifetime_starts_from_its_own_numbers():
    mine = jw.CustomLifetime(lambda t, size, ratio: -((t / size) ** ratio), {"size": 9, "ratio": 2})
    assert jw.fit(HEAVY, mine).lifetime.parameters == pytest.approx(
        {"size": 71.83222, "ratio": 1.215545}, rel=1e-6
    )


def test_a_bathtub_is_recovered_in_any_units():
    truth, ages = jw.Bathtub(0.3, 1.0, 1.5, 2.0, 3.0, 0.5, 2.0), np.linspace(0, 12, 5001)
    levels = -np.log1p(-(np.arange(500) + 0.5) / 500)
    lives = np.interp(levels, truth.cumulative_hazard(ages), ages)
    years, hours = (jw.fit(jw.Claims(lives * unit), "bathtub") for unit in (1, 8760))
    curve = years.lifetime.survival(ages)
    np.testing.assert_allclose(curve, truth.survival(ages), atol=2e-3)
    np.testing.assert_allclose(hours.lifetime.survival(ages * 8760), curve, atol=1e-7)
    draws = years.draw(2000)
    assert (draws["lifetime.early_end"] <= draws["lifetime.wear_start"]).all()


def test_many_distinct_ages_solve_the_exact_score_equations():
    random = np.random.default_rng(1)
    life, end = 5 * random.weibull(0.7, 60_000), random.uniform(0, 8, 60_000)
    age, failed = np.minimum(life, end), life < end
    logs = np.log(age)
    shape = optimize.brentq(
        lambda k: 1 / k + logs[failed].mean() - age**k @ logs / sum(age**k), 0.1, 9
    )
    scale = (np.sum(age**shape) / failed.sum()) ** (1 / shape)
    assert values(jw.fit(jw.Claims(age, failed))) == pytest.approx([scale, shape], rel=1e-7)


def test_coverage_ends_the_observation_unless_the_data_say_otherwise():
    cut = jw.fit(HEAVY, coverage={"type": "interval", "age": 5.5})
    expected = jw.fit(jw.Claims([1, 2, 3, 4, 5, 5.5], HEAVY.failed, count=HEAVY.count))
    assert cut.parameters == pytest.approx(expected.parameters)
    ignored = jw.fit(HEAVY, coverage=jw.Interval(2.5))
    assert ignored.parameters == jw.fit(HEAVY).parameters
    assert "3 of 5 failures lie outside" in ignored.warnings[0]
    counts = [9] * 4 + [1, 100]
    goodwill = jw.fit(jw.Claims(HEAVY.age, HEAVY.failed, count=counts), coverage=jw.Interval(4.5))
    expected = jw.fit(jw.Claims([1, 2, 3, 4, 4.5], [1, 1, 1, 1, 0], count=[9] * 4 + [101]))
    assert goodwill.parameters == pytest.approx(expected.parameters)


def test_ranking_orders_by_aic_and_keeps_the_failures():
    ranking = rank_lifetimes(mixed_claims())
    aics = [found.aic for found in ranking.fits.values()]
    assert aics == sorted(aics)
    assert list(ranking.fits)[-1] == "exponential"
    lone = rank_lifetimes(jw.Claims([9, 16], [0, 1]), ["weibull", "exponential"])
    assert (list(lone.fits), list(lone.failures)) == (["exponential"], ["weibull"])


def test_left_out_names_what_can_be_fitted():
    weibull = {"type": "weibull", "scale": 1, "shape": 2}
    joint = {"type": "joint", "age": weibull, "usage": weibull}
    assert left_out(joint) == []
    sarkar = joint | {"copula": {"type": "sarkar", "gamma": 1}}
    assert left_out(sarkar) == ["lifetime.copula.balance"]
    accelerated = {"type": "accelerated", "rate": weibull, "baseline": weibull}
    assert left_out(accelerated) == ["lifetime.exponent"]
    assert left_out({"type": "kijima-2"}, "repair") == ["repair.degree"]
    assert left_out({"type": "dynamic", "coefficients": [1]}, "repair") == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lifetime": "weibul"}, "did you mean 'weibull'"),
        ({"lifetime": {"type": "weibull", "shap": 1}}, "did you mean 'shape'"),
        ({"lifetime": {"type": "weibull", "shape": -1}}, "lifetime.shape must be"),
        ({"lifetime": jw.Minimal()}, "lifetime cannot be a Minimal"),
        ({"lifetime": "accelerated"}, "give the parameters of lifetime.rate"),
        ({"copula": "gaussian"}, "needs the usage at failures"),
        ({"repair": "kijima-2"}, "repeated claims"),
        ({"coverage": 3}, "coverage must be a table"),
    ],
)
def test_bad_requests_name_their_cause(options, message):
    with pytest.raises(jw.InputError, match=message):
        jw.fit(HEAVY, **options)
