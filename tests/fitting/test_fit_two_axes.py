"""Two-axis likelihoods against closed forms and scipy's quadrature."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxwarranty as jw
from jaxwarranty.fitting.goodness import goodness_of_fit
from jaxwarranty.fitting.ranking import rank_lifetimes

# Sasongko and Susanto (2020), Table 2.
AGE, USAGE = np.loadtxt(
    Path(__file__).parents[2] / "examples/automobile-claims.csv", delimiter=",", skiprows=1
).T
AUTOMOBILE = jw.Claims(AGE, usage=USAGE)
JOINT = jw.to_dict(jw.Joint(jw.Weibull(2, 1.5), jw.Weibull(3, 2), jw.LuBhattacharyya(0.5)))
ACCELERATED = jw.to_dict(jw.Accelerated(jw.Lognormal(0.3, 0.6), jw.Weibull(3, 2), 0.8))
RATE = stats.lognorm(0.6, scale=np.exp(0.3))
NAN = np.nan
# Each coverage, and its usage limit at an age.
REGIONS = [
    (jw.Rectangle(2, 3), lambda t: 3 * (t <= 2)),
    (jw.Either(2, 3), lambda t: 1e3 if t <= 2 else 3),
    (jw.Triangle(3, 5), lambda t: max(5 * (1 - t / 3), 0)),
]


def survival(t, u):
    return np.exp(-np.sqrt((t / 2) ** 3 + (u / 3) ** 4))


def by_age(t, u):
    """−∂S/∂t."""
    return -np.imag(survival(t + 1e-20j, u)) / 1e-20


def density(t, u):
    return (by_age(t, u - 1e-6) - by_age(t, u + 1e-6)) / 2e-6


def test_the_automobile_claims_give_the_reference_fit():
    found = jw.fit(AUTOMOBILE, coverage=jw.Rectangle(12, 5))
    expected = [4.8753, 1.4671, 2.2464, 1.2501, 0.6012]
    assert list(found.parameters.values()) == pytest.approx(expected, abs=5e-5)
    assert found.log_likelihood == pytest.approx(-78.4791, abs=5e-5)
    assert ["failures only" in warning for warning in found.warnings] == [True]
    assert found.intervals(0.9999)["lifetime.copula.delta"][1] == 1.0
    scaled = jw.fit(jw.Claims(AGE * 730, usage=USAGE * 1e7))
    expected = np.array(list(found.parameters.values())) * [730, 1, 1e7, 1, 1]
    assert list(scaled.parameters.values()) == pytest.approx(expected, rel=1e-8)
    alone = jw.fit(AUTOMOBILE, {"type": "weibull"})
    assert list(alone.parameters.values()) == pytest.approx([4.8136, 1.4608], abs=5e-5)
    with pytest.raises(jw.InputError, match="cannot be compared"):
        rank_lifetimes(AUTOMOBILE, {"both": "weibull", "age": {"type": "weibull"}})


def test_an_estimate_on_a_bound_is_exact_and_has_a_profile_interval():
    opposed = jw.Claims(np.sort(AGE), usage=np.sort(USAGE)[::-1])
    found = jw.fit(opposed)
    assert found.lifetime.copula.delta == 1.0
    assert any("delta sits on its bound, 1" in warning for warning in found.warnings)
    low, high = found.intervals()["lifetime.copula.delta"]
    at_low = jw.fit(opposed, copula={"type": "lu-bhattacharyya", "delta": low})
    assert (high, found.log_likelihood - at_low.log_likelihood) == pytest.approx((1, 1.92), abs=0.1)
    assert found.draw(500)["lifetime.copula.delta"].max() <= 1


def test_cramer_von_mises_accepts_the_copula_and_rejects_independence():
    joined = jw.fit(AUTOMOBILE)
    tests = goodness_of_fit(joined, 199).tests
    life = joined.lifetime
    fitted = 1 - life.age.survival(AGE) - life.usage.survival(USAGE) + life.survival(AGE, USAGE)
    below = [np.mean((t >= AGE) & (u >= USAGE)) for t, u in zip(AGE, USAGE, strict=True)]
    assert tests["cramer-von-mises"].value == pytest.approx(np.sum((below - np.array(fitted)) ** 2))
    assert tests["cramer-von-mises"].p_value > 0.05
    tied = jw.fit(jw.Claims(np.sort(AGE), usage=np.sort(USAGE)[::-1]))
    assert goodness_of_fit(tied, 199).tests["cramer-von-mises"].p_value < 0.05


def test_each_kind_of_row_without_a_coverage():
    claims = jw.Claims(
        age=[1, 1.5, 1, 2, 2.5, 0],
        failed=[1, 1, 1, 0, 0, 1],
        usage=[2, NAN, 2, 1, NAN, NAN],
        age_upper=[NAN, NAN, 2, NAN, NAN, 1],
    )
    between = integrate.quad(density, 1, 2, args=2)[0]
    terms = density(1, 2), by_age(1.5, 0), between, survival(2, 1), survival(2.5, 0)
    found = jw.fit(claims, JOINT)
    assert found.log_likelihood == pytest.approx(np.log([*terms, 1 - survival(1, 0)]).sum())
    assert any("no usage limit ended their cover" in warning for warning in found.warnings)


CLAIMS = jw.Claims(
    age=[1, 1.2, 0.7, 1.8, 4],
    failed=[1, 1, 0, 0, 0],
    usage=[2, NAN, NAN, NAN, NAN],
    entry=[0, 0, 0, 0.5, 0],
)


@pytest.mark.parametrize(("coverage", "limit"), REGIONS)
def test_unknown_usage_is_integrated_out_of_a_joint_lifetime(coverage, limit):
    def claim(t):
        return by_age(t, 0) - by_age(t, limit(t))

    def no_claim(age):
        return 1 - integrate.quad(claim, 0, age, points=[p for p in (2, 3) if p < age])[0]

    terms = density(1, 2), claim(1.2), *map(no_claim, (0.7, 1.8, 4)), 1 / no_claim(0.5)
    found = jw.fit(CLAIMS, JOINT, coverage=coverage)
    assert found.log_likelihood == pytest.approx(np.log(terms).sum(), abs=1e-6)


@pytest.mark.parametrize(("coverage", "limit"), REGIONS)
def test_an_unknown_rate_is_integrated_out(coverage, limit):
    def life(rate):
        return stats.weibull_min(2, scale=3 / rate**0.8)

    def no_claim(age):
        def given(rate):
            edge = 1 / float(coverage.share_used(np.float64(1), np.float64(rate)))
            return RATE.pdf(rate) * np.exp(-((min(age, edge) * rate**0.8 / 3) ** 2))

        return integrate.quad(given, 0, 150, points=[1.5, limit(age) / age + 1e-9, 3 / age, 10])[0]

    top = min(limit(1.2) / 1.2, 50)
    blind = integrate.quad(lambda r: RATE.pdf(r) * life(r).pdf(1.2), 0, top)[0]
    terms = RATE.pdf(2) * life(2).pdf(1), blind, *map(no_claim, (0.7, 1.8, 4)), 1 / no_claim(0.5)
    found = jw.fit(CLAIMS, ACCELERATED, coverage=coverage)
    assert found.log_likelihood == pytest.approx(np.log(terms).sum(), abs=1e-6)


def test_repairs_on_two_axes_follow_the_virtual_point():
    claims = jw.Claims([0.5, 1.1, 1.6], [1, 1, 0], usage=[1, 1.8, NAN], unit=[7, 7, 7])
    kijima = {"type": "kijima-2", "degree": [0.6, 0.3]}
    found = jw.fit(claims, JOINT, repair=kijima, coverage=jw.Rectangle(2, 3))
    second = density(0.2 + 0.6, 0.7 + 0.8) / survival(0.2, 0.7)
    t, u = 0.4 * 0.8, 0.7 * 1.5
    quiet = (survival(t + 0.5, u) + survival(t, u + 1.2) - survival(t + 0.5, u + 1.2)) / survival(
        t, u
    )
    assert found.log_likelihood == pytest.approx(np.log(density(0.5, 1) * second * quiet))
    found = jw.fit(claims, JOINT, repair={"type": "quasi-renewal", "degree": [0.8, 0.5]})
    second = density(0.6 / 0.8, 0.8 / 0.5) / 0.4
    assert found.log_likelihood == pytest.approx(
        np.log(density(0.5, 1) * second * survival(0.5 / 0.64, 0))
    )


def test_a_unit_keeps_the_rate_of_its_last_claim_and_leaves_at_the_edge():
    claims = jw.Claims([0.5, 1.1, 1.9], [1, 1, 0], usage=[0.9, 2.2, NAN], unit=[7, 7, 7])
    kijima = {"type": "kijima-1", "degree": 0.6}
    found = jw.fit(claims, ACCELERATED, repair=kijima, coverage=jw.Rectangle(2, 3))
    life = stats.weibull_min(2, scale=3 / 2**0.8)
    history = life.pdf(0.5) * life.pdf(0.8) / life.sf(0.2) * life.sf(0.44 + 0.4) / life.sf(0.44)
    assert found.log_likelihood == pytest.approx(np.log(RATE.pdf(2) / 1.1 * history))


def test_many_rows_are_read_whole():
    random = np.random.default_rng(2)
    age, usage = 2 * random.weibull(1.5, 20_000), 3 * random.exponential(size=20_000)
    margin = {"type": "exponential"}
    found = jw.fit(jw.Claims(age, usage=usage), {"type": "joint", "age": margin, "usage": margin})
    means = np.array([age.mean(), usage.mean()])
    assert list(found.parameters.values()) == pytest.approx(means, rel=1e-8)
    assert list(found.standard_errors.values()) == pytest.approx(means / 20_000**0.5, rel=1e-5)


def common_shock(age, usage, shock):
    return -age / 5 - usage / 3 - shock * jnp.maximum(age, 2 * usage)


@pytest.mark.parametrize(
    "options",
    [
        {"copula": "marshall-olkin"},
        {"copula": "sarkar"},
        {"lifetime": "lee"},
        {"lifetime": jw.CustomLifetime(common_shock, {"shock": 0.05}, axes=2)},
    ],
)
def test_lifetimes_with_no_smooth_density_are_refused(options):
    with pytest.raises(jw.InputError, match="curve"):
        jw.fit(AUTOMOBILE, **options)
