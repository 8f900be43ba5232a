"""Components, frailty, groups and batches, on fleets simulated without the library."""

import numpy as np
import pytest
from scipy import stats
from system_fit import COVERAGE, LIFETIME, PARTS, Mode, fitted, fleet, study, truth

import jaxwarranty as jw
from jaxwarranty.fitting.delays import Delay, Delays
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.search import ascent
from jaxwarranty.fitting.search.ascent import Surrogate


def warns(found, text):
    return any(text in warning for warning in found.warnings)


@pytest.fixture(scope="module")
def export():
    return fleet(1, 3000, PARTS, 0.8, 0.0, 0.05, 25.0)[0]


@pytest.fixture(scope="module")
def system(export):
    return fitted(export)


@pytest.fixture(scope="module")
def modes():
    random = np.random.default_rng(0)
    lives = np.c_[5 * random.weibull(4.0, 300), 12 * random.weibull(0.8, 300), np.full(300, 5.0)]
    names = np.array(["wear", "surge", ""])[lives.argmin(axis=1)]
    plant = np.where(np.arange(300) < 200, "north", "south")
    return jw.Claims(lives.min(axis=1), names != "", component=names, covariates={"plant": plant})


def test_a_system_is_recovered(system):
    errors = system.standard_errors
    for path, value in truth(PARTS, 0.8).items():
        assert system.parameters[path] == pytest.approx(value, abs=3.5 * errors[path]), path
    for name, mode in PARTS.items():
        assert system.components[name].cost.fixed == pytest.approx(mode.amount, rel=0.1)
    assert system.delays.reporting.quantile(0.5) == pytest.approx(0.05, rel=0.15)
    assert system.aic == pytest.approx(2 * 18 - 2 * system.log_likelihood)


def test_a_fit_gives_a_system_whose_shared_numbers_are_drawn_equal(system):
    model = system.warranty(COVERAGE, {"pump": jw.LinearCost(7)})
    assert isinstance(model, jw.System)
    assert not model.competes
    assert system.lifetime is None
    assert model.components["pump"].cost == jw.LinearCost(7)
    assert model.components["sensor"].cost == system.components["sensor"].cost
    draws = system.uncertainty.draw(system.warranty(COVERAGE), 50)
    for path in ("lifetime.variance", "lifetime.lifetime.lifetime.rate.mu"):
        pump, sensor = (draws[f"components.{name}.{path}"] for name in ("pump", "sensor"))
        assert np.ptp(pump) > 0
        assert (pump == sensor).all()
    with pytest.raises(jw.InputError, match="no component is named 'pumb'"):
        system.warranty(COVERAGE, {"pumb": jw.LinearCost(7)})


def test_competing_modes_are_each_censored_by_the_others(modes):
    found = jw.fit(modes, components=True)
    for name, own in found.components.items():
        data = stats.CensoredData.right_censored(modes.age, modes.component != name)
        shape, _, scale = stats.weibull_min.fit(data, floc=0)
        assert (own.lifetime.scale, own.lifetime.shape) == pytest.approx((scale, shape), rel=2e-4)
    assert found.warranty(jw.Interval(3)).competes
    assert warns(jw.fit(modes), "pooled")
    assert not warns(jw.fit(modes, components=False), "pooled")


def test_families_are_ranked_for_a_system_too(modes):
    ranking = jw.rank_lifetimes(modes, ["exponential", "weibull"], components=True)
    assert list(ranking.fits) == ["weibull", "exponential"]


def test_a_pool_takes_the_parts_that_have_no_component(modes):
    apart = jw.fit(modes, components=True)
    pooled = jw.fit(modes, components={"wear": {}, "other parts": {}})
    assert pooled.log_likelihood == pytest.approx(apart.log_likelihood)
    assert not warns(pooled, "left out")
    assert warns(jw.fit(modes, components={"wear": {}}), "does not name are left out")


def test_groups_of_an_exponential_life_are_ratios_of_claim_rates(modes):
    found = jw.fit(modes, "exponential", components=False, effects={"plant": "groups"})
    south = modes.covariates["plant"] == "south"
    (claims, time), (more, longer) = (
        (modes.failed[k].sum(), modes.age[k].sum()) for k in (~south, south)
    )
    effect = found.lifetime.effects["plant"]
    assert effect.factors == pytest.approx((1, more / longer * time / claims))
    assert effect.shares == pytest.approx((2 / 3, 1 / 3))
    error = found.standard_errors["lifetime.effects.plant.factors.1"] / effect.factors[1]
    assert error == pytest.approx(np.sqrt(1 / claims + 1 / more), rel=1e-4)


def test_a_group_with_no_claim_is_credited_with_half_of_one():
    claims = jw.Claims(
        [1, 2, 5, 5], [1, 1, 0, 0], count=[9, 9, 80, 10], covariates={"g": list("aaab")}
    )
    found = jw.fit(claims, "exponential", effects={"g": "groups"})
    life = found.lifetime
    assert 50 * life.effects["g"].factors[1] / life.lifetime.scale == pytest.approx(0.5)
    assert warns(found, "half a claim")


def test_batches_are_shrunk_by_how_little_data_they_have():
    random = np.random.default_rng(2)
    sizes, logs = np.tile([40, 4000], 20), random.normal(0, 0.5, 40)
    batch = np.repeat(np.arange(40), sizes)
    life = random.exponential(20 * np.exp(-logs[batch]))
    claims = jw.Claims(np.minimum(life, 1), life < 1, covariates={"lot": batch})
    found = jw.fit(claims, "exponential", effects={"lot": "batches"})
    effect = found.lifetime.effects["lot"]
    shrunk = np.log(effect.factors) - np.log(found.lifetime.lifetime.scale / 20)
    assert effect.spread == pytest.approx(logs.std(), rel=0.15)
    assert np.std((shrunk - logs)[1::2]) < 0.1
    raw = np.log((np.bincount(batch, claims.failed) + 0.5) / np.bincount(batch, claims.age) * 20)
    assert np.std((shrunk - logs)[::2]) < 0.8 * np.std((raw - logs)[::2])
    assert found.aic == pytest.approx(4 - 2 * found.log_likelihood)

    even = jw.Claims(claims.age, claims.failed, covariates={"lot": np.arange(batch.size) % 40})
    alike = jw.fit(even, "exponential", effects={"lot": "batches"})
    assert alike.lifetime.effects["lot"].spread < 0.06
    assert alike.log_likelihood == pytest.approx(
        jw.fit(even, "exponential").log_likelihood, abs=1.5
    )


def test_a_life_stretched_over_failures_that_die_out_names_a_better_family():
    claims = jw.Claims([1, 3, 10, 30, 700], [1, 1, 1, 1, 0], count=[6, 4, 3, 1, 2000])
    assert warns(jw.fit(claims), "defective")
    assert not warns(jw.fit(claims, "exponential"), "defective")
    better = jw.fit(claims, "defective")
    assert better.lifetime.share == pytest.approx(14 / 2014, rel=1e-3)
    assert not warns(better, "no sense")


def test_what_the_reader_doubts_and_what_the_rows_show_reach_the_fit():
    closed = jw.Claims([1, 3, 2, 3], [1, 0, 1, 0], unit=[1, 1, 2, 2], warnings=["odd dates"])
    found = jw.fit(closed)
    assert "odd dates" in found.warnings
    assert not warns(found, "failures only")
    with pytest.raises(FitError, match="every row is left-censored"):
        jw.fit(jw.Claims([0, 0], age_upper=[4, 7]))


def test_no_lag_is_estimated_from_a_guess_of_the_export_date():
    repaired = np.datetime64("2025-01-01") + 10 * np.arange(20)
    dates = {"date": repaired, "report_date": repaired + 30, "age_unit": "days"}
    found = jw.fit(jw.Claims(np.arange(1, 21), **dates))
    assert found.delays.reporting is None
    assert warns(found, "no export date")


def test_counts_beside_closing_rows_of_none_are_several_events_at_one_age():
    events = jw.Claims(
        [200, 450, 600, 350, 600, 600],
        [1, 1, 0, 1, 0, 0],
        count=[2, 1, 0, 3, 0, 0],
        unit=[1, 1, 1, 2, 2, 3],
    )
    shape = 6 / np.log(600 / np.array([200, 200, 450, 350, 350, 350])).sum()
    life = jw.fit(events, repair="minimal").lifetime
    assert (life.scale, life.shape) == pytest.approx((600 / 2 ** (1 / shape), shape))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": {"wear": {"lifetme": "gamma"}}}, "unknown key 'lifetme'"),
        ({"components": {"wear": {"lifetime": "joint"}, "surge": {}}}, "give every component"),
        ({"components": True, "copula": "gaussian"}, "compete along one axis"),
        ({"copula": "gaussian", "effects": {"plant": "groups"}}, "fit each group apart"),
        ({"components": ["wear"]}, "components must be true, or a mapping"),
        ({"competing": True}, "only components can compete"),
        ({"effects": {"plan": "groups"}}, "no column 'plan'"),
        ({"effects": {"plant": "numeric"}}, "does not hold numbers"),
        ({"effects": {"build_month": "batches"}}, "needs each unit's build date"),
        ({"lag": True}, "no report dates"),
        ({"lifetime": "joint", "lag": Delays(sale=Delay.of(jw.Exponential(1), "lag"))}, "to sale"),
        (
            {
                "components": {
                    "wear": {"frailty": True},
                    "surge": {"lifetime": {"type": "frailty", "variance": 1}},
                }
            },
            "share the unit's frailty variance",
        ),
    ],
)
def test_a_wrong_request_says_what_is_wrong(modes, options, message):
    with pytest.raises(jw.InputError, match=message):
        jw.fit(modes, **options)


@pytest.mark.slow
@pytest.mark.compute_bound
def test_frailty_keeps_minimal_repairs_from_looking_worse_or_better():
    claims = fleet(0, 6000, {"seal": Mode(2.5, 1.8, 0.5, 0.0)}, variance=1.5)[0]
    found = jw.fit(claims, LIFETIME, repair="kijima-2", coverage=COVERAGE, frailty=True)
    assert found.repair.degree < 0.06
    assert found.lifetime.variance == pytest.approx(1.5, rel=0.12)


@pytest.mark.slow
@pytest.mark.compute_bound
def test_late_reports_would_flatten_the_hazard_if_they_were_ignored():
    claims = fleet(0, 20_000, {"pump": Mode(3.5, 2.5, 0.9, 0.0)}, lag=0.3)[0]
    model = {"lifetime": LIFETIME, "repair": "minimal", "coverage": COVERAGE}
    allowed, ignored = (jw.fit(claims, lag=lag, **model).lifetime.baseline for lag in (None, False))
    assert (allowed.scale, allowed.shape) == pytest.approx((3.5, 2.5), rel=0.04)
    assert ignored.scale > 1.1 * 3.5


@pytest.mark.slow
@pytest.mark.compute_bound
def test_a_numeric_covariate_and_batches_are_recovered_from_binned_units():
    claims, months = fleet(4, 20_000, {"pump": Mode(3.0, 1.5, 0.9, 0.0, south=2.0)}, spread=0.4)
    # The plant as a number, blurred a little so that no two units are alike.
    load = (claims.covariates["plant"] == "south") + 1e-3 * np.sin(claims.unit)
    claims = jw.Claims(**claims.columns(), covariates={"load": load})
    effects = {"load": "numeric", "sale_month": "batches"}
    found = jw.fit(
        claims, LIFETIME, repair="minimal", coverage=COVERAGE, effects=effects, lag=False
    )
    load, batches = (found.lifetime.effects[key] for key in effects)
    assert load.coefficient == pytest.approx(np.log(2), abs=0.07)
    true = np.log([months[level] for level in batches.levels])
    assert np.std((np.log(batches.factors) - true)[:30]) < 0.1


@pytest.mark.slow
@pytest.mark.compute_bound
def test_a_component_with_one_claim_does_not_cost_the_others_their_fit(export, system):
    names = export.component.copy()
    names[np.flatnonzero(export.failed)[export.usage[export.failed].argmax()]] = "latch"
    found = jw.fit(
        jw.Claims(**export.columns() | {"component": names}, age_unit="years"),
        LIFETIME,
        repair="kijima-2",
        coverage=COVERAGE,
        components=True,
        frailty=True,
    )
    assert warns(found, "latch (1)")
    path = "components.pump.repair.degree"
    assert found.parameters[path] == pytest.approx(system.parameters[path], abs=0.05)


@pytest.mark.slow
@pytest.mark.compute_bound
def test_a_search_on_a_corrected_sample_finds_the_same_maximum(monkeypatch):
    export = fleet(2, 15_000, PARTS, 0.8)[0]
    system = fitted(export, check=False)
    for name, size in {"LARGE": 0, "EXACT": 0, "GUIDING": 600, "OF_A_SYSTEM": (200, 200)}.items():
        monkeypatch.setattr(ascent, name, size)
    anchors, anchor_at = [], Surrogate.anchor_at
    monkeypatch.setattr(Surrogate, "anchor_at", lambda *given: anchors.append(anchor_at(*given)))
    found = fitted(export, check=False)
    assert anchors
    assert found.log_likelihood == pytest.approx(system.log_likelihood, abs=0.05)
    for path, error in system.standard_errors.items():
        assert found.parameters[path] == pytest.approx(system.parameters[path], abs=0.15 * error)
        assert found.standard_errors[path] == pytest.approx(error, rel=0.35)


@pytest.mark.slow
@pytest.mark.compute_bound
def test_a_degree_under_a_falling_hazard_keeps_its_plateau_in_the_interval():
    claims = fleet(1, 3000, {name: PARTS[name] for name in ("pump", "sensor")}, 0.8)[0]
    found, path = fitted(claims, effects=None), "components.sensor.repair.degree"
    low = found.intervals()[path][0]
    held = {"sensor": {"repair": {"type": "kijima-2", "degree": low}}, "pump": {}}
    drop = found.log_likelihood - fitted(claims, effects=None, components=held).log_likelihood
    assert found.parameters[path] > 0.8
    assert drop > 1.92 or low == 0


@pytest.mark.slow
@pytest.mark.compute_bound
def test_a_systems_intervals_cover_the_truth():
    true, mean, _, error, covered = np.array(list(study(5, 5000).values())).T
    assert (abs(mean - true) < 3.5 * error / np.sqrt(5)).all()
    assert covered.mean() >= 0.88
