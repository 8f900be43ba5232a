"""Changes that `analyze` must find, name and follow, in simulated fleets with a known future."""

from dataclasses import replace

import fleets
import numpy as np
import pytest
from exports import COVER, TODAY, YEAR, analyzed, fleet, outlook, outstanding, to_come

import jaxwarranty as jw
from jaxwarranty.decisions.analyze.backtest import chain_ladder, naive
from jaxwarranty.decisions.analyze.excess import alerts_of
from jaxwarranty.decisions.analyze.findings import changes_of

JANUARY_2025, JULY_2025 = -364, -183
"""Their first days, counted from today."""


def only_change(seen):
    (change,) = changes_of(seen)
    return change


@pytest.mark.parametrize(("factor", "alerts"), [(0.25, 0), (4.0, 1)])
def test_a_step_by_build_date_is_named_and_only_a_rise_is_an_alert(factor, alerts):
    def keep(part, day, plant, sold):
        return np.where(sold >= -549, factor, 1.0) / max(factor, 1)

    claims, future = fleet({"fan": 1.2}, days=1100, keep=keep)
    change = only_change(seen := outlook(claims))
    assert (change.kind, change.part, change.start, change.end) == ("step", "fan", "2024-07", None)
    assert change.size == pytest.approx(factor, rel=0.15)
    assert change.message.startswith("fan: units sold from 2024-07")
    assert to_come(seen) == pytest.approx(future, rel=0.07)
    assert len(alerts_of(seen)) == alerts


def test_a_trend_by_build_date_is_not_taken_for_wear():
    claims, future = fleet({"fan": 2.0}, keep=lambda *x: 0.6 ** ((x[3] + 900) / YEAR))
    change = only_change(seen := outlook(claims))
    assert (change.kind, change.size) == ("trend", pytest.approx(0.6, rel=0.1))
    assert to_come(seen) == pytest.approx(future, rel=0.07)


def test_a_lot_of_one_plant_that_wears_out_is_one_alert_with_the_worth_of_its_cure():
    def keep(part, day, plant, sold):
        return (part == "fan") | ((plant == 1) & (sold >= -669) & (sold < -547))

    claims, future = fleet({"fan": 0.3, "pump": 3.0}, units=20_000, keep=keep, seed=2)
    _, usual = fleet(
        {"fan": 0.3, "pump": 3.0}, units=20_000, keep=lambda part, *_: part == "fan", seed=2
    )
    seen = outlook(replace(claims, component=None))
    change, (alert,) = only_change(seen), alerts_of(seen)
    assert (change.kind, change.start, change.end) == ("window", "2024-03", "2024-06")
    assert (change.column, change.value) == ("plant", "west")
    assert change.mode["shape"] == pytest.approx(2.5, abs=0.3)
    assert to_come(seen) == pytest.approx(future, rel=0.08)
    assert alert.level == "2024-03 to 2024-06, plant west"
    assert alert.cost_to_come == pytest.approx(100 * (future - usual), rel=0.15)
    assert alert.campaign_price == pytest.approx(alert.cost_to_come / alert.units)
    assert 0 < alert.campaign_price_low < alert.campaign_price
    assert alert.campaign_chance == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(("days", "swing"), [(900, 1.0), (480, 1.5), (900, 0.0)])
def test_a_season_shows_in_little_more_than_a_year(days, swing):
    def keep(part, day, *_):
        return np.exp(swing * (np.cos(2 * np.pi * (day - 195) / YEAR) - 1) / 2)

    claims, future = fleet({"fan": 1.5}, days=days, keep=keep)
    changes = changes_of(seen := outlook(claims))
    assert [change.kind for change in changes] == ["season"] * (swing > 0)
    assert to_come(seen) == pytest.approx(future, rel=0.1)
    for season in changes:
        assert max(season.factors, key=season.factors.get) == "Jul"
        assert season.size == pytest.approx(np.exp(swing), rel=0.2)


def test_a_burst_is_paid_once_and_is_one_alert():
    def keep(part, day, *_):
        return np.where((day >= JANUARY_2025) & (day < JANUARY_2025 + 120), 1.0, 0.1)

    claims, future = fleet({"fan": 3.0}, keep=keep)
    change, (alert,) = only_change(seen := outlook(claims)), alerts_of(seen)
    assert (change.kind, change.start, change.end) == ("burst", "2025-01", "2025-04")
    assert change.size == pytest.approx(10, rel=0.15)
    assert (alert.kind, alert.level, alert.cost_to_come) == ("period", "2025-01 to 2025-04", 0)
    whole = outstanding(claims)
    assert whole.claims == pytest.approx(future, rel=0.08)
    assert whole.claims_high < 1.35 * whole.claims
    assert naive(seen)[0] > 3 * future


@pytest.mark.parametrize("later", [lambda lag: 4 * lag, lambda lag: lag + 40])
def test_a_longer_lag_is_not_taken_for_fewer_claims(later):
    def wait(day, lag):
        return np.where(day >= JULY_2025, later(lag), lag)

    claims, future = fleet({"fan": 1.0}, lag=20, wait=wait)
    change = only_change(seen := outlook(claims))
    assert (change.kind, change.start) == ("lag", "2025-07")
    assert to_come(seen) == pytest.approx(future, rel=0.06)


@pytest.mark.parametrize(("kind", "size"), [("price", 1.3), ("inflation", 1.1)])
def test_a_step_in_prices_is_no_trend(kind, size):
    claims = fleet({"fan": 1.5})[0]
    days = (claims.date - TODAY).astype(int)
    index = size ** (days / YEAR if kind == "inflation" else -1.0 * (days < JANUARY_2025))
    change = only_change(seen := outlook(replace(claims, amount=claims.amount * index)))
    assert (change.kind, change.size) == (kind, pytest.approx(size, rel=0.04))
    later = 100 * size ** (seen.middles * (kind == "inflation"))
    assert seen.price[0, 0, :24] == pytest.approx(later[:24], rel=0.06)


def one_cohort(walk, seed):
    """20,000 units of one age, whose steady rate wanders by so much a year; and the next year's."""
    random, units = np.random.default_rng(seed), 20_000
    rates = 40 * np.exp(np.cumsum(random.normal(0, walk / 12**0.5, 48)))
    counts = random.poisson(rates)
    ages = (np.repeat(np.arange(36), counts[:36]) + random.random(counts[:36].sum())) / 12
    owners = np.r_[random.integers(0, units, ages.size), np.arange(units)]
    claims = jw.Claims(
        np.r_[ages, [3.0] * units],
        failed=np.arange(owners.size) < ages.size,
        unit=owners,
        sale_date=np.full(owners.size, TODAY - np.timedelta64(1096, "D")),
        export_date=TODAY,
        age_unit="years",
    )
    return claims, counts[36:].sum()


@pytest.mark.slow
def test_units_of_one_age_do_not_run_a_bad_year_on_as_wear():
    errors, held = [], 0
    for seed in range(8):
        claims, future = one_cohort(0.6, seed)
        whole = outstanding(claims, coverage=None, period="year", periods=1)
        errors.append(
            np.log([whole.claims, (claims.age[claims.failed] > 2).sum()]) - np.log(future)
        )
        held += whole.claims_low <= future <= whole.claims_high
    ours, last_year = abs(np.array(errors)).mean(axis=0)
    assert ours < 1.05 * last_year
    assert held >= 7
    found = analyzed(one_cohort(0.6, 0)[0], None, period="year", periods=1)
    assert any("much the same age" in reason for reason in found.reasons)


def test_units_that_retire_at_a_steady_rate_go_on_retiring():
    random, units = np.random.default_rng(0), 40_000
    life, stay = random.exponential(10, units), random.exponential(3, units)
    days = random.integers(1, 1100, units)
    age = np.minimum(np.minimum(life, stay), days / YEAR)
    dates = {"sale_date": TODAY - days.astype("m8[D]"), "export_date": TODAY, "age_unit": "years"}
    claims = jw.Claims(age, failed=age == life, retired=age == stay, **dates)
    future = ((life > age) & (life < np.minimum(stay, 5))).sum()
    assert to_come(outlook(claims, jw.Interval(5))) == pytest.approx(future, rel=0.06)


def test_each_unit_and_each_part_keeps_its_own_cover():
    def keep(part, day, plant, sold):
        return (part == "pump") | (day - sold <= YEAR * np.where(plant, 2, 1))

    claims, future = fleet({"pump": 0.5, "fan": 0.9}, days=1300, keep=keep, seed=1)
    claims = replace(claims, age_limit=np.where(claims.covariates["plant"] == "west", 2.0, 1.0))
    found = analyzed(claims, covers={"pump": COVER})
    assert found.outstanding.claims == pytest.approx(future, rel=0.06)
    assert not found.changes
    assert not found.alerts
    by_market = {terms["market"]: terms["cost"] for terms in found.accrual.by_terms}
    assert by_market == pytest.approx({"east": 50 + 30, "west": 50 + 60}, rel=0.07)
    assert found.accrual.cost_low < 95 < found.accrual.cost_high


def test_a_market_that_drives_more_has_no_fault_and_leaves_its_cover_sooner():
    random, units = np.random.default_rng(0), 80_000
    busy, today = random.random(units) < 0.5, random.integers(1, 900, units) / YEAR
    rate = random.lognormal(np.log(np.where(busy, 40e3, 20e3)), 0.3)
    end = np.minimum(3, 80e3 / rate)
    unit = np.repeat(np.arange(units), random.poisson((end * rate / 120e3) ** 2))
    age = end[unit] * random.random(unit.size) ** 0.5
    known = age < today[unit]
    owner = np.r_[unit[known], np.arange(units)]
    claims = jw.Claims(
        np.r_[age[known], today],
        failed=np.arange(owner.size) < known.sum(),
        usage=np.r_[(age * rate[unit])[known], [np.nan] * units],
        unit=owner,
        covariates={"market": np.where(busy, "US", "EU")[owner]},
        sale_date=TODAY - np.round(today * YEAR).astype("m8[D]")[owner],
        export_date=TODAY,
        age_unit="years",
    )
    seen = outlook(claims, jw.Rectangle(3, 80e3))
    assert [term.kind for term in seen.parts[0].best.terms] == ["usage"]
    assert to_come(seen) == pytest.approx((~known).sum(), rel=0.05)
    assert not alerts_of(seen)


def test_the_rivals_are_exact_for_a_steady_fleet():
    claims, future = fleet({"fan": 3.0}, units=20_000, days=1500)
    seen = outlook(claims)
    assert naive(seen) == pytest.approx((future, 100 * future), rel=0.04)
    assert chain_ladder(seen.terms.ledger) == pytest.approx((future, 100 * future), rel=0.04)


@pytest.mark.slow
def test_at_most_one_quiet_fleet_in_ten_has_a_change_or_an_alert():
    seen = [outlook(fleet({"pump": 0.5, "fan": 0.3}, lag=25, seed=seed)[0]) for seed in range(20)]
    assert sum(bool(changes_of(each) or alerts_of(each)) for each in seen) <= 2


@pytest.mark.slow
def test_changes_of_no_listed_kind_are_followed_better_than_by_the_naive_rate():
    errors = []
    for seed, name in enumerate(fleets.CHANGES[-5:]):
        export = fleets.simulate(500 + seed, 12_000, changes=[name])
        claims = jw.read_claims(
            export.claims, sales=export.sales, export_date=str(TODAY), age_unit="years"
        )
        seen = outlook(claims, jw.Rectangle(*export.limits))
        costs = np.array([seen.expected(seen.slots())[1].sum(), naive(seen)[1]])
        errors.append(abs(costs / export.still_to_pay - 1))
    ours, level = np.median(errors, axis=0)
    assert ours < min(0.15, level)


def test_with_no_failures_a_shape_gives_the_weibayes_bound():
    claims = jw.Claims([450, 900], failed=[0, 0], count=[12, 5])
    with pytest.raises(jw.FitError, match="--shape"):
        jw.analyze(claims, jw.Interval(2000))
    found = jw.analyze(claims, jw.Interval(2000), shape=2)
    least = ((12 * 450**2 + 5 * 900**2) / -np.log(0.05)) ** 0.5
    assert found.warnings[0].fields["scale"] == pytest.approx(least)
    rates = np.random.default_rng(0).exponential(1 / (12 * 450**2 + 5 * 900**2), (100_000, 1))
    chances = -np.expm1(-rates * (2000**2 - claims.age**2))
    futures = np.random.default_rng(1).binomial([12, 5], chances).sum(axis=1)
    assert found.forecast.reserve == pytest.approx(np.quantile(futures, 0.95), abs=1)
