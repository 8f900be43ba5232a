"""Actual against expected claims, on simulated data, against closed forms and known causes."""

import numpy as np
import pytest
from fit_checks import fit_fleet, lives
from simulated_fleets import Fleet, Part

import jaxwarranty as jw
from jaxwarranty.fitting.goodness import goodness_of_fit


def by(found, kind, component=None):
    return next(c for c in found.checks.comparisons if (c.by, c.component) == (kind, component))


def misfit(found):
    return next((text for text in found.warnings if text.code == "misfit"), None)


def test_expected_claims_are_the_cumulative_hazard_over_the_time_watched():
    claims = lives(0, 2000, "late")
    found = jw.fit(claims)
    scale, shape = found.parameters.values()
    ages = np.clip(found.checks.counts.cells.bands[:, None], claims.entry, claims.age)
    expected = np.diff(((ages / scale) ** shape).sum(axis=1))
    np.testing.assert_allclose(by(found, "age").expected, expected, rtol=1e-9)
    assert by(found, "age").actual.sum() == claims.failed.sum()
    assert misfit(found) is None


def test_the_lag_thins_the_expected_claims_of_each_month():
    """Units sold on one day, with a constant hazard and an exponential lag of 30 days."""
    random, export = np.random.default_rng(1), np.datetime64("2025-12-31")
    made = random.integers(1, 365, 3000)
    made = made[made + random.exponential(30, made.size) <= 364]
    claims = jw.Claims(
        np.r_[made, np.full(1000, 364)],
        np.arange(made.size + 1000) < made.size,
        unit=np.r_[random.integers(1000, size=made.size), np.arange(1000)],
        sale_date=np.full(made.size + 1000, export - 364),
        export_date=export,
        age_unit="days",
    )
    life = {"type": "weibull", "scale": 364 / 3, "shape": 1}
    found = jw.fit(claims, life, repair="minimal", lag=jw.Exponential(30))
    starts = np.arange("2025-01", "2026-02", dtype="M8[M]").astype("M8[D]")
    ago = np.clip((export - starts).astype(float) + 0.5, 0, 364)
    expected = -np.diff(ago + 30 * np.exp(-ago / 30)) * 3000 / 364
    np.testing.assert_allclose(by(found, "period").expected, expected, rtol=1e-3)
    assert by(found, "period").labels[-1] == "2025-12"
    assert misfit(found) is None
    assert "reporting lag (--lag)" in misfit(jw.fit(claims, life, repair="minimal", lag=False))


def test_a_wrong_family_is_the_first_warning_unless_checks_are_off():
    claims = lives(2, 3000, "quarterly")
    assert misfit(jw.fit(claims)) is None
    wrong = jw.fit(claims, "lognormal")
    assert wrong.warnings[0].startswith("The model does not describe the data: at ages 0 to 0.25")
    assert "another lifetime" in wrong.warnings[0]
    unchecked = jw.fit(claims, "lognormal", check=False)
    assert misfit(unchecked) is None
    assert unchecked.checks.warnings == wrong.warnings[:1]


def test_a_certain_but_trivial_misfit_is_no_warning():
    ages = np.arange(13) / 4
    failing = np.diff(-np.exp(-((ages / 2) ** 1.7))) * (1 + 0.03 * (-1) ** np.arange(12))
    count = np.round(1e6 * np.r_[failing, 1 - failing.sum()])
    found = jw.fit(jw.Claims(ages, ages < 3, count=count, age_upper=np.r_[ages[1:], np.nan]))
    assert by(found, "age").p_value < 1e-9
    assert by(found, "age").misfit == pytest.approx(0.03, abs=0.005)
    assert misfit(found) is None


def test_a_defect_that_its_repair_cures_is_no_misfit_but_wear_that_it_removes_is():
    random = np.random.default_rng(6)
    for shape, warned in (0.4, False), (3.0, True):
        age = random.exponential(size=20_000) ** (1 / shape) * 0.06 ** (-1 / shape)
        units = np.flatnonzero(age < 1)
        ages = np.r_[age[units], np.ones(age.size)]
        claims = jw.Claims(ages, ages < 1, unit=np.r_[units, np.arange(age.size)])
        found = jw.fit(claims, repair="minimal")
        assert by(found, "earlier claims").p_value < 1e-6
        assert bool(misfit(found)) == warned


def test_right_models_keep_the_level_of_the_tests():
    fits = [jw.fit(lives(seed, 300, ("late", "quarterly")[seed % 2])) for seed in range(40)]
    assert sum(bool(misfit(found)) for found in fits) <= 1  # at most 1 in 100 on average
    p_values = np.array([by(found, "age").p_value for found in fits])
    assert (p_values < 0.05).sum() <= 5
    assert (p_values < 0.5).sum() >= 8


def test_goodness_of_fit_takes_intervals_late_entry_and_truncation():
    for seen in ("quarterly", "late"):
        right, wrong = (
            goodness_of_fit(jw.fit(lives(3, 3000, seen), x)) for x in ("weibull", "lognormal")
        )
        assert right.tests["claims by age"].p_value > 0.01 > wrong.tests["claims by age"].p_value
        assert (right.replicates, right.warnings) == (0, ())
    assert "wide intervals" in goodness_of_fit(jw.fit(lives(3, 3000, "once"))).warnings[0]
    life, end = 2 * np.random.default_rng(4).weibull(1.7, 2000), np.linspace(0.1, 3, 2000)
    truncated = jw.fit(jw.Claims(life[life < end], truncation=end[life < end]))
    assert goodness_of_fit(truncated).tests["claims by age"].p_value > 0.01


@pytest.mark.slow
def test_a_fleet_is_quiet_under_its_own_model_and_names_what_another_lacks():
    right = fit_fleet(0, 30_000)
    assert misfit(right) is None
    # At the maximum the expected claims of each part add up to the actual ones, sample or not.
    for part in right.components:
        own = by(right, "age", part)
        assert own.expected.sum() == pytest.approx(own.actual.sum(), rel=0.01)
    tests = goodness_of_fit(right).tests
    assert {"claims by cohort", "pump by period", "seal by earlier claims"} <= set(tests)
    assert min(test.p_value for test in tests.values()) > 0.001
    assert "(--components)" in misfit(fit_fleet(0, 30_000, components=False))
    assert "(--frailty)" in misfit(fit_fleet(0, 30_000, frailty=False))


@pytest.mark.slow
def test_unknown_sale_dates_are_no_misfit():
    fleet = Fleet({"seal": Part(6, 0.7, south=2)}, sale_lag=0.2, reporting_lag=0.1)
    claims = fleet.live(20_000, 1).claims
    model = {"coverage": fleet.coverage, "effects": {"plant": "groups"}, "lag": fleet.delays}
    found = jw.fit(claims, repair="minimal", **model)
    assert min(own.p_value for own in found.checks.comparisons) > 0.001
    assert by(found, "cohort").expected.sum() == pytest.approx(claims.failed.sum(), rel=0.01)


@pytest.mark.slow
def test_a_joint_lifetime_expects_only_the_claims_under_the_usage_limit():
    """Independent margins, so that a covered claim comes by t with the chance F(t) G(limit)."""
    random = np.random.default_rng(5)
    age, usage = 2 * random.weibull(2, 3000), 50 * random.weibull(1.5, 3000)
    failed = (age < 3) & (usage < 60)
    claims = jw.Claims(np.where(failed, age, 3), failed, np.where(failed, usage, np.nan))
    found = jw.fit(claims, copula="independent", coverage=jw.Rectangle(3, 60))
    scale, shape, usage_scale, usage_shape = found.parameters.values()
    ages = np.minimum(found.checks.counts.cells.bands[:, None], claims.age)
    chance = np.expm1(-((ages / scale) ** shape)) * np.expm1(-((60 / usage_scale) ** usage_shape))
    expected = np.diff(-np.log1p(-chance).sum(axis=1))
    np.testing.assert_allclose(by(found, "age").expected, expected, rtol=1e-8)
    assert misfit(found) is None
