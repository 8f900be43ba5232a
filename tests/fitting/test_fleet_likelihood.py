"""The likelihood of units with traits, against sums and integrals written out by hand."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats
from system_fit import COVERAGE, LIFETIME, PARTS, fleet

import jaxwarranty as jw
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.likelihood.surface import FleetLikelihood

WEIBULL = {"type": "weibull", "scale": 2.0, "shape": 1.7}
LAW = stats.weibull_min(1.7, scale=2.0)


def hazard(age):
    return LAW.pdf(age) / LAW.sf(age)


def test_frailty_is_the_integral_over_a_gamma_factor():
    claims = jw.Claims([0.5, 1.2, 3, 2], [1, 1, 0, 0], unit=[1, 1, 1, 2])
    table = {"type": "frailty", "variance": 0.8, "lifetime": WEIBULL}
    found = jw.fit(claims, table, repair={"type": "kijima-2", "degree": 0.4})
    starts, ends = np.array([0, 0.3, 0.6]), np.array([0.5, 1.0, 2.4])
    exposure, factor = np.sum(LAW.logsf(starts) - LAW.logsf(ends)), stats.gamma(1.25, scale=0.8)
    claimed = factor.expect(lambda z: z**2 * np.exp(-z * exposure)) * hazard(0.5) * hazard(1.0)
    quiet = factor.expect(lambda z: LAW.sf(2) ** z)
    assert found.log_likelihood == pytest.approx(np.log(claimed * quiet), abs=1e-7)


def test_effects_multiply_the_hazard_or_the_scale():
    columns = {"plant": ["a", "b", "b"], "load": [1.0, 3.0, 2.0]}
    claims = jw.Claims([0.5, 1.5, 2], [1, 1, 0], covariates=columns)
    effects = {
        "plant": {"type": "groups", "levels": ["a", "b"], "factors": [1, 3]},
        "load": {"type": "numeric", "coefficient": -0.2, "centre": 2, "acts_on": "scale"},
    }
    found = jw.fit(claims, {"type": "covariates", "lifetime": WEIBULL, "effects": effects})
    factor, scale = np.array([1, 3, 3]), np.exp(-0.2 * np.array([-1, 1, 0]))
    terms = factor @ LAW.logsf(claims.age / scale)
    terms += np.log(factor * hazard(claims.age / scale) / scale)[:2].sum()
    assert found.log_likelihood == pytest.approx(terms, abs=1e-12)


def test_a_lag_thins_the_exposure_and_a_retired_unit_has_had_longer_to_report():
    claims = jw.Claims(
        age=[100, 300, 20, 200],
        failed=[1, 0, 0, 0],
        unit=[1, 1, 2, 3],
        retired=[0, 0, 0, 1],
        date=["2025-06-14", "2025-12-31", "2025-12-31", "2025-12-01"],
        export_date="2025-12-31",
        age_unit="days",
    )
    life, lag = stats.weibull_min(1.7, scale=200), stats.expon(scale=25)
    found = jw.fit(claims, WEIBULL | {"scale": 200}, repair="minimal", lag=jw.Exponential(25))

    def seen(age, today):
        return life.pdf(age) / life.sf(age) * lag.cdf(today - age)

    spans = [(300, 300), (20, 20), (200, 230)]
    exposure = sum(integrate.quad(seen, 0, end, args=(today,))[0] for end, today in spans)
    assert found.log_likelihood == pytest.approx(np.log(seen(100, 300)) - exposure, abs=3e-4)


def test_an_unknown_sale_date_is_integrated_out():
    claims = jw.Claims([1.5, 0.4, 3], [1, 0, 0], ship_date=["2024-01-01"] * 3)
    found = jw.fit(claims, WEIBULL, lag=Delays(sale=jw.Exponential(0.3)))
    delay = stats.expon(scale=0.3)
    chances = [delay.expect(lambda d: LAW.pdf(1.5 - d), ub=1.5)]
    chances += [delay.expect(lambda d, t=t: LAW.sf(t - d), ub=t) + delay.sf(t) for t in (0.4, 3)]
    assert found.log_likelihood == pytest.approx(np.log(chances).sum(), abs=1e-3)


def test_an_undated_unit_is_unsold_if_all_the_expected_sales_have_a_date():
    dates = {"ship_date": ["2025-01-01"] * 2, "sale_date": ["2025-07-02", ""]}
    calendar = {"export_date": "2025-12-31", "age_unit": "days"}
    claims = jw.Claims([182, 364], [0, 0], count=[70, 30], **dates, **calendar)
    life = {"type": "exponential", "scale": 1000}
    found = jw.fit(claims, life, lag=Delays(sale=jw.Exponential(364)))
    assert found.log_likelihood == pytest.approx(-70 * 0.182 - 30, abs=0.01)


def test_a_mode_that_failed_in_an_interval_did_so_before_the_others():
    claims = jw.Claims([0.5, 2], [1, 0], age_upper=[1.5, np.nan], component=["wear", ""])
    modes = {"wear": {}, "surge": {"lifetime": WEIBULL | {"shape": 1.0}}}
    found = jw.fit(claims, WEIBULL, components=modes)
    failed = integrate.quad(lambda t: LAW.pdf(t) * np.exp(-t / 2), 0.5, 1.5)[0]
    assert found.competing
    assert found.log_likelihood == pytest.approx(np.log(failed * LAW.sf(2)) - 1, abs=5e-4)


def test_right_truncation_divides_by_the_chance_of_failing_in_time():
    random = np.random.default_rng(0)
    age, bound, entry = LAW.rvs(400, random), random.uniform(1, 3, 400), random.uniform(0, 0.3, 400)
    age, bound, entry = (x[(entry < age) & (age <= bound)] for x in (age, bound, entry))
    found = jw.fit(jw.Claims(age, entry=entry, truncation=bound))

    def loss(x):
        law = stats.weibull_min(np.exp(x[1]), scale=np.exp(x[0]))
        return -np.sum(law.logpdf(age) - np.log(law.cdf(bound) - law.cdf(entry)))

    best = optimize.minimize(loss, [0.5, 0.5], tol=1e-9)
    assert list(found.parameters.values()) == pytest.approx(np.exp(best.x), rel=1e-4)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    assert not any("failures only" in warning for warning in found.warnings)


def test_the_gradient_and_the_block_hessian_match_differences(monkeypatch):
    """With every feature at once, away from the maximum."""
    claims = fleet(3, 150, {name: PARTS[name] for name in ("pump", "sensor")}, 0.8, 0.0, 0.1, 9)[0]
    last = ~claims.failed & (claims.unit % 20 == 0) & (claims.age < 1)
    vague = {
        "failed": claims.failed | last,
        "retired": claims.retired & ~last,
        "age_upper": np.where(last, claims.age + 0.2, np.nan),
        "component": np.where(last, "pump", claims.component),
    }
    columns = {**claims.covariates, "load": claims.unit % 3 * 1.0}
    claims = jw.Claims(**claims.columns() | vague, covariates=columns)
    surfaces, build = [], FleetLikelihood.__init__

    def keep(self, unknowns, *others):
        build(self, unknowns, *others)
        if any("plant" in path for path in unknowns.paths):
            surfaces.append(self)
            raise KeyboardInterrupt

    monkeypatch.setattr(FleetLikelihood, "__init__", keep)
    effects = {"plant": "groups", "load": {"type": "numeric", "acts_on": "scale"}}
    model = {"components": True, "frailty": True, "effects": effects, "lag": jw.Exponential(0.1)}
    with pytest.raises(KeyboardInterrupt):
        jw.fit(claims, LIFETIME, repair="kijima-2", coverage=COVERAGE, **model)
    (surface,) = surfaces
    x = surface.unknowns.starts[0] + 0.1
    with jax.enable_x64(True), np.errstate(all="ignore"):
        slopes = np.array([surface(x + h) - surface(x - h) for h in 1e-5 * np.eye(x.size)]) / 2e-5
        gradient, steps = surface(x)[1:], np.full(x.size, 1e-5)
        information = surface.information(x, [steps, -steps])
    assert x.size == 15
    assert gradient == pytest.approx(slopes[:, 0], abs=1e-6)
    assert information == pytest.approx(-slopes[:, 1:], abs=1e-5)
