"""Combined and flexible lifetimes, fitted to simulated failures and solved."""

import tomllib

import numpy as np
import pytest
import tomli_w
from scipy import stats

import jaxwarranty as jw
from jaxwarranty.model.part import parameters
from jaxwarranty.model.paths import get_path

slow = pytest.mark.slow


def weibull(random, scale, shape, count=6000):
    return scale * random.weibull(shape, count)


def either(random, chance, first, second):
    return np.where(random.random(first.size) < chance, first, second)


def watched(life, random, **columns):
    end = random.uniform(500, 4000, life.size)
    return jw.Claims(np.minimum(life, end), life <= end, **columns)


def numbers(part):
    return {path: x for path, x, _ in parameters(part, "lifetime")}


EARLY, WEAR = jw.Weibull(200, 1.3), jw.Weibull(3000, 4)
CASES = {
    "defective": (
        jw.Defective(0.1, EARLY),
        lambda r: either(r, 0.1, weibull(r, 200, 1.3), np.inf),
    ),
    "mixture": (
        jw.Mixture((0.1, 0.9), (EARLY, WEAR)),
        lambda r: either(r, 0.1, weibull(r, 200, 1.3), weibull(r, 3000, 4)),
    ),
    "competing": (
        jw.Competing((jw.Weibull(5e4, 0.6), WEAR)),
        lambda r: np.minimum(weibull(r, 5e4, 0.6), weibull(r, 3000, 4)),
    ),
    "log-logistic": (jw.LogLogistic(2000, 2), lambda r: stats.fisk(2, 0, 2000).rvs(6000, r)),
    "gompertz": (jw.Gompertz(1e-4, 1e-3), lambda r: stats.gompertz(0.1, 0, 1000).rvs(6000, r)),
    "weibull-3": (jw.Weibull3(2000, 1.8, 400), lambda r: 400 + weibull(r, 2000, 1.8)),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[slow] * (kind != "mixture")) for kind in CASES]
)
def test_the_truth_is_recovered(kind):
    (truth, lives), random = CASES[kind], np.random.default_rng(0)
    found = jw.fit(watched(lives(random), random), kind)
    assert not [text for text in found.warnings if "too narrow" in text or "local" in text]
    assert found.parameters.keys() == numbers(truth).keys()
    for path, (low, high) in found.intervals(0.999).items():
        assert low < numbers(truth)[path] < high
    if kind == "mixture":
        assert found.aic == pytest.approx(2 * 5 - 2 * found.log_likelihood)
        draws = found.draw(50)
        assert draws["lifetime.weights.0"] + draws["lifetime.weights.1"] == pytest.approx(1)


@slow
def test_populations_come_in_order_from_any_start():
    random = np.random.default_rng(1)
    claims = watched(CASES["mixture"][1](random), random)
    usual, swapped = (jw.fit(claims, x) for x in ("mixture", jw.Mixture((0.9, 0.1), (WEAR, EARLY))))
    assert swapped.parameters == pytest.approx(usual.parameters, rel=1e-4)
    assert swapped.standard_errors == pytest.approx(usual.standard_errors, rel=1e-2)
    table = tomllib.loads(tomli_w.dumps(jw.to_dict(usual.warranty(jw.Interval(1000)))))
    assert jw.from_dict(table).lifetime == usual.lifetime


def test_a_flexible_hazard_follows_data_from_another_family():
    (truth, lives), random = CASES["competing"], np.random.default_rng(2)
    found = jw.fit(watched(lives(random), random), "flexible")
    assert len(found.parameters) == 5
    ages = np.array([100.0, 1000, 2500, 3500, 4500])
    hazards = (np.asarray(life.cumulative_hazard(ages)) for life in (found.lifetime, truth))
    assert next(hazards) == pytest.approx(next(hazards), rel=0.25)


@slow
@pytest.mark.parametrize("baseline", ["flexible", "mixture"])
def test_nested_under_a_usage_rate_groups_and_components(baseline):
    random = np.random.default_rng(3)
    rate, north = random.lognormal(4, 0.4, 6000), random.random(6000) < 0.5
    life = CASES["mixture"][1](random) / (rate / 55) ** 0.8 * np.where(north, 1, 0.5)
    plain = watched(life, random)
    claims = jw.Claims(
        plain.age,
        plain.failed,
        plain.age * rate,
        component=np.where(plain.failed, "pump", ""),
        covariates={"plant": np.where(north, "north", "south")},
    )
    effects = {"plant": {"type": "groups", "acts_on": "scale"}}
    found = jw.fit(claims, baseline, components=True, effects=effects)
    system = found.warranty(jw.Interval(1000))
    lifetime = get_path(system, "components.pump.lifetime")
    assert lifetime.core.exponent == pytest.approx(0.8, abs=0.07)
    factors = lifetime.effects["plant"].factors
    assert factors[1] / factors[0] == pytest.approx(0.5, rel=0.05)
    assert found.uncertainty.draw(system, 10).keys() == found.parameters.keys()


@slow
def test_all_families_are_ranked():
    random = np.random.default_rng(4)
    ranking = jw.rank_lifetimes(watched(CASES["defective"][1](random)[:1500], random), "all")
    assert len(ranking.fits) + len(ranking.failures) == 12
    assert ranking.fits["defective"].aic < min(fit.aic for fit in ranking.fits.values()) + 4
    assert ranking.fits["defective"].aic < ranking.fits["weibull"].aic - 50


def test_systems_are_ranked():
    random = np.random.default_rng(5)
    plain = watched(weibull(random, 3000, 4, 400), random)
    names = np.where(plain.failed, random.choice(["fan", "pump"], 400), "")
    claims = jw.Claims(plain.age, plain.failed, component=names)
    ranking = jw.rank_lifetimes(claims, ["exponential", "weibull"], components=True)
    assert list(ranking.fits) == ["weibull", "exponential"]


SOLVED = CASES["defective"][0], CASES["mixture"][0], CASES["competing"][0], CASES["weibull-3"][0]
SOLVED += jw.Flexible((500, 2000), (0.7, 1, 3), 0.6), CASES["gompertz"][0], CASES["log-logistic"][0]
SOLVED += (jw.Accelerated(jw.Lognormal(0, 0.4), SOLVED[0], 0.8),)
REPAIRS = jw.Replace(), jw.Kijima2(0.5), jw.Minimal()
SAMPLE = {("defective", "kijima-2"), ("mixture", "replace"), ("accelerated", "minimal")}


@pytest.mark.parametrize(
    ("lifetime", "repair"),
    [
        pytest.param(
            life,
            repair,
            id=f"{life.kind}-{repair.kind}",
            marks=slow if (life.kind, repair.kind) in SAMPLE else pytest.mark.exhaustive,
        )
        for life in SOLVED
        for repair in REPAIRS
    ],
)
def test_solve_agrees_with_simulate(lifetime, repair):
    coverage = jw.Interval(3000) if lifetime.axes == 1 else jw.Rectangle(3000, 400)
    warranty = jw.Warranty(lifetime, coverage, repair)
    solved, drawn = jw.solve(warranty, grid=20), jw.simulate(warranty, items=100_000)
    assert solved.claims_error < 0.03 * solved.claims
    allowed = 4 * drawn.claims_error + float(solved.claims_error)
    assert float(solved.claims) == pytest.approx(drawn.claims, abs=allowed)


def test_a_location_that_runs_into_the_first_failure_has_no_maximum():
    with pytest.raises(jw.FitError, match=r"no maximum.*lifetime.location nears 310"):
        jw.fit(jw.Claims([310, 420, 530, 640]), "weibull-3")
