"""Alerts on simulated fleets, against the log-rank test and known causes."""

import numpy as np
import pytest
from alerts import fleet
from scipy import stats

import jaxwarranty as jw
from jaxwarranty.decisions.analyze.alerts import find_alerts


def two_plants(units=2000, factor=1.5, seed=0, **more):
    random = np.random.default_rng(seed)
    east = np.arange(units) % 2 == 0
    life, end = random.exponential(np.where(east, 5 / factor, 5)), random.uniform(0, 2, units)
    plant = np.where(east, "east", "west")
    covariates = {"plant": plant} | {name: make(life < end) for name, make in more.items()}
    return jw.Claims(np.minimum(life, end), life < end, covariates=covariates)


def test_a_group_gets_the_log_rank_test_and_the_others_rate():
    claims = two_plants()
    (alert,) = find_alerts(claims)
    east = claims.covariates["plant"] == "east"
    samples = [
        stats.CensoredData.right_censored(claims.age[k], ~claims.failed[k]) for k in (east, ~east)
    ]
    one_sided = stats.logrank(*samples, alternative="greater").pvalue
    assert alert[:4] == ("group", "plant", "east", None)
    assert stats.norm.isf(alert.p_value / 2) == pytest.approx(stats.norm.isf(one_sided), abs=0.1)
    assert alert.claims == claims.failed[east].sum()
    usual = claims.failed[~east].sum() / claims.age[~east].sum() * claims.age[east].sum()
    assert alert.expected == pytest.approx(usual, rel=0.02)
    assert alert.excess_cost is None


def test_the_excess_cost_is_at_the_groups_own_amounts():
    claims = jw.Claims(
        age=[1, 2, 1, 2],
        failed=[1, 0, 1, 0],
        count=[60, 940, 20, 980],
        amount=[300, np.nan, 100, np.nan],
        covariates={"volts": [220, 220, 110, 110]},
    )
    (alert,) = find_alerts(claims)
    assert alert.level == "220"
    assert (alert.excess_claims, alert.excess_cost) == pytest.approx((40, 12_000), rel=1e-3)


def test_what_is_no_reason_for_an_alert():
    dealer = {"dealer": lambda failed: np.where(failed, np.resize(["a", "b"], failed.size), "")}
    assert find_alerts(two_plants(factor=1, **dealer)) == ()
    assert find_alerts(two_plants(400_000, factor=1.05)) == ()
    assert find_alerts(jw.Claims([1, 2, 3] * 9, covariates={"plant": ["a", "b", "c"] * 9})) == ()
    assert find_alerts(jw.Claims([1, 2], [0, 0], covariates={"plant": ["a", "b"]})) == ()


def test_bad_months_of_production_and_of_repair_are_found_on_their_part():
    claims, months, spiked = fleet(1, bad=4, spike=3, lag=20)
    alerts = find_alerts(claims, jw.Interval(3))
    wanted = {("batch", month, "seal") for month in months} | {("period", spiked, "seal")}
    assert {(alert.kind, alert.level, alert.component) for alert in alerts} == wanted
    period = next(alert for alert in alerts if alert.kind == "period")
    in_month = claims.date.astype("M8[M]") == np.datetime64(spiked)
    assert period.claims == (in_month & (claims.component == "seal")).sum()
    batches = np.sum([(a.claims, a.expected) for a in alerts if a.kind == "batch"], axis=0)
    assert batches[0] / batches[1] == pytest.approx(4, rel=0.25)


def test_a_chart_of_months_has_alerts_for_its_bad_shipment_alone():
    random, rows = np.random.default_rng(2), []
    months = np.arange("2025-01", "2026-02", dtype="M8[M]").astype("M8[D]")
    for sold in range(12):
        days = (months[sold:] - months[sold]).astype(float)
        returns = random.poisson(100 * 0.6 ** np.arange(12 - sold) * (2 if sold == 7 else 1))
        rows += [(a, b, n, sold) for a, b, n in zip(days, days[1:], returns, strict=False)]
        rows.append((days[-1], np.nan, 20_000 - returns.sum(), sold))
    age, upper, count, sold = np.array(rows).T
    dates = {"sale_date": months[sold.astype(int)], "export_date": "2025-12-31", "age_unit": "days"}
    claims = jw.Claims(age, ~np.isnan(upper), count=count, age_upper=upper, **dates)
    assert [(a.column, a.level) for a in find_alerts(claims)] == [("sale_month", "2025-08")]


@pytest.mark.slow
def test_at_most_one_even_fleet_in_twenty_is_alerted():
    cases = (
        {"uneven": "gamma frailty", "lag": 45},
        {"uneven": "2% lemons", "again": 0.3},
        {"once": True, "lag": 20},
    )
    fleets = [fleet(seed, 8000, **cases[seed % 3])[0] for seed in range(39)]
    assert sum(bool(find_alerts(claims, jw.Interval(3))) for claims in fleets) <= 1
