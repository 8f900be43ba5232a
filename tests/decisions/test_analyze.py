"""`analyze` and `backtest`, on simulated fleets whose future is known."""

from dataclasses import replace

import fleets
import jax
import numpy as np
import pytest
from exports import COVER, TODAY, YEAR, fleet, known_on, outlook, outstanding, parts_of
from scipy import stats

import jaxwarranty as jw
from jaxwarranty.decisions.analyze import histories
from jaxwarranty.decisions.analyze.drift import Drift, Miss
from jaxwarranty.decisions.analyze.exposure import CELL_ERROR, cells_of
from jaxwarranty.decisions.analyze.histories import effects_of
from jaxwarranty.decisions.analyze.lives import LIVES
from jaxwarranty.decisions.analyze.outlook import outlook_of
from jaxwarranty.decisions.analyze.search import Candidates, search
from jaxwarranty.decisions.analyze.terms import Options, horizon_of, pooled, terms_of
from jaxwarranty.fitting.claims import BLANKS
from jaxwarranty.fitting.export import Export
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.tables import part_from_table


@pytest.mark.slow
@pytest.mark.parametrize("life", LIVES, ids=lambda life: life.name)
def test_a_weighed_life_is_the_lifetime_of_its_table(life):
    numbers, ages = [0.07, *(1.1 * median for median, _ in life.normals)], np.array([0.1, 2, 5])
    lifetime = part_from_table(life.table(2.0, *numbers), Lifetime, "lifetime")
    assert life.hazard(1.0, *numbers) == pytest.approx(0.07)
    assert life.hazard(ages / 2, *numbers) == pytest.approx(lifetime.cumulative_hazard(ages))


def test_exposure_is_thinned_by_the_chance_of_a_report():
    claims = jw.Claims(age=[0.5, 2.0], failed=[1, 0], unit=[0, 0])
    lag = {"days": [0, YEAR], "shares": [0, 1], "age_unit": "years"}
    ledger = terms_of(replace(claims, age_unit="years"), Options(COVER, lag=lag)).ledger
    cells = cells_of(ledger, 1.0)
    assert cells.past.sum() == pytest.approx(1.5, rel=1e-3)
    assert cells.exposure(np.array([-2.0, 5.0]), reported=False).sum() == pytest.approx(3.0)


def test_the_search_finds_each_life_and_the_one_part_of_a_worse_plant():
    def keep(part, day, plant, sold):
        return np.where((part == "fan") & (plant == 0), 0.5, 1.0)

    claims, to_come = fleet({"pump": 0.6, "fan": 0.3, "screen": 0.05}, lag=30, keep=keep)
    parts = parts_of(claims)
    lives = {name: part.best.life.name for name, part in parts.items()}
    assert lives == {"pump": "weibull", "fan": "exponential", "screen": "defective"}
    assert parts["pump"].best.slope == pytest.approx(2.5, abs=0.2)
    assert [list(effects_of(part)) for part in parts.values()] == [["plant"], [], []]
    assert outlook(claims).slots().claims[0].sum() == pytest.approx(to_come, rel=0.1)


def test_a_late_bad_batch_is_not_taken_for_early_failures():
    claims, to_come = fleet({"fan": 1.0}, keep=lambda *x: np.where(abs(x[3] + 137) < 46, 1, 0.2))
    (fan,) = parts_of(claims).values()
    assert [term.kind for term in fan.best.terms] == ["window"]
    assert fan.best.slope == pytest.approx(1, abs=0.08)
    assert outlook(claims).slots().claims[0].sum() == pytest.approx(to_come, rel=0.15)


def metered(units=20_000, limit=np.inf):
    """Early failures whatever the rate, which is lognormal (0, 0.5), at days rounded up."""
    random = np.random.default_rng(0)
    life, rate = 90 * random.weibull(0.7, units), random.lognormal(0, 0.5, units)
    today = random.integers(1, 700, units)
    failed = (random.random(units) < 0.15) & (life < today) & (life * rate < limit)
    usage = np.where(failed, life * rate, np.nan)
    return jw.Claims(np.where(failed, np.ceil(life), today), failed=failed, usage=usage)


def test_a_claim_a_few_days_old_tells_no_usage_rate():
    claims = terms_of(metered(), Options(jw.Rectangle(1000, 1e5))).claims
    logs = np.log(claims.usage / claims.age)
    assert np.isfinite(logs).sum() > 0.7 * claims.failed.sum()
    assert (np.nanmean(logs), np.nanstd(logs)) == pytest.approx((0, 0.5), abs=0.03)


@pytest.mark.parametrize(("limit", "warned"), [(300, True), (np.inf, False)])
def test_a_usage_limit_that_was_not_given_is_noticed(limit, warned):
    warnings = terms_of(metered(limit=limit), Options(jw.Interval(1000))).warnings
    assert any("--usage-limit" in text for text in warnings) == warned


def test_the_ages_to_forecast_are_those_of_the_units_still_running():
    claims = jw.Claims(age=[3, 9, 10], failed=[1, 1, 0], count=[5, 5, 100])
    assert cells_of(terms_of(claims, Options()).ledger, 2.0).ages[-1] == pytest.approx(12)


def test_a_young_fleet_with_a_falling_risk_is_seldom_taken_for_a_spent_defect():
    random, spent = np.random.default_rng(0), 0
    for _ in range(30):
        life, today = 2000 * random.weibull(0.6, 5000), random.uniform(0, 0.5, 5000)
        terms = terms_of(jw.Claims(np.minimum(life, today), failed=life < today), Options(COVER))
        cells = cells_of(terms.ledger, 3.0)
        spent += search(cells, 0, Candidates(cells, plain=True)).best.life.name == "defective"
    assert spent <= 2


def test_rare_parts_are_pooled_unless_they_are_costly():
    counts = {"fan": 200, "engine": 6, "clip": 9, "seal": 3}
    part = np.repeat(list(counts), list(counts.values()))
    amount = np.where(part == "engine", 900, 10)
    claims, members = pooled(jw.Claims(np.ones(part.size), component=part, amount=amount))
    assert members == {"engine": ("engine",), "fan": ("fan",), "other parts": ("clip", "seal")}
    assert (claims.component == "other parts").sum() == 12


def test_a_back_test_uses_only_what_was_known_at_its_cut():
    claims, cut = fleet({"pump": 0.6, "fan": 0.2}, lag=40)[0], np.datetime64("2024-12-31")
    (trial,) = jw.backtest(claims, COVER, cuts=[cut], months=6).trials
    later = (claims.report_date > cut) & (claims.report_date <= np.datetime64(trial.until))
    assert trial.known_claims == (claims.report_date <= cut).sum()
    assert trial.actual_claims == (counted := later & (claims.sale_date <= cut)).sum()
    assert trial.actual_cost == pytest.approx(claims.amount[counted].sum())

    # Without the claims that came after it, the forecast is the same.
    blind = claims.take(~(claims.report_date > cut))
    (same,) = jw.backtest(blind, COVER, cuts=[cut], months=6).trials
    assert (same.actual_claims, same.claims) == (0, pytest.approx(trial.claims, rel=1e-3))


def test_an_export_as_of_a_day_is_the_export_of_that_day():
    claims, cut = fleet({"pump": 0.6, "fan": 0.2}, lag=40)[0], np.datetime64("2024-12-31")
    then, same = Export(claims).as_of(cut), known_on(claims, cut)
    assert then.export_date == cut
    for name, column in same.columns().items():
        np.testing.assert_array_equal(getattr(then, name), column, err_msg=name)


def test_a_unit_that_failed_or_was_retired_later_was_running_then():
    sold = np.datetime64("2025-01-01") + np.array([0, 0, 0, 0, 200])
    age = np.array([50, 150, 150, 40, 164])
    claims = jw.Claims(
        age,
        failed=[1, 1, 0, 0, 0],
        retired=[0, 0, 1, 1, 0],
        usage=[5, 15, 15, 4, 16],
        sale_date=sold,
        export_date=TODAY,
        age_unit="days",
    )
    then = Export(claims).as_of(sold[0] + np.timedelta64(100, "D"))
    assert then.age.tolist() == [50, 100, 100, 40]
    assert (then.failed.tolist(), then.retired.tolist()) == ([1, 0, 0, 0], [0, 0, 0, 1])
    np.testing.assert_array_equal(then.usage, [5, np.nan, np.nan, 4])


def test_a_back_test_has_the_interval_that_the_drift_known_then_gave():
    def keep(part, day, *_):
        return np.where(day > -500, 1, 0.5)

    claims, cut = fleet({"fan": 2.0}, days=1300, keep=keep)[0], np.datetime64("2024-12-31")
    (trial,) = jw.backtest(claims, COVER, cuts=[cut]).trials
    said = outstanding(known_on(claims, cut), period="month", periods=12)
    assert (trial.claims, trial.cost) == pytest.approx((said.claims, said.cost), rel=1e-3)
    ends = trial.claims_low, trial.claims_high, trial.cost_low, trial.cost_high
    assert ends == pytest.approx((*said[1:3], *said[4:]), rel=0.03)
    assert trial.claims_high > 1.5 * trial.claims_low


def test_a_given_lag_holds_on_earlier_days_without_report_dates():
    claims, lag = fleet({"pump": 0.5, "fan": 0.3}, lag=60)[0], jw.Exponential(60 / YEAR)
    dated, undated = (outstanding(x, lag=lag) for x in (claims, replace(claims, report_date=None)))
    assert undated == pytest.approx(dated, rel=0.05)


@pytest.mark.parametrize("part", ["fan", "engine"])
@pytest.mark.parametrize("days_ago", [40, 500])
def test_one_dear_claim_raises_only_the_high_end_of_the_cost(part, days_ago):
    claims = fleet({"fan": 0.25}, units=3000)[0]
    row = np.argmin(abs((TODAY - claims.date).astype(int) - days_ago) + 1000 * ~claims.failed)
    amount, component = claims.amount.copy(), claims.component.copy()
    amount[row], component[row] = 40_000, part
    usual, dear = map(outstanding, (claims, replace(claims, amount=amount, component=component)))
    assert dear[:3] == pytest.approx(usual[:3], rel=0.03)
    assert 0.97 * usual.cost_low < dear.cost_low < 1.1 * usual.cost_low
    assert dear.cost_high > 2 * usual.cost_high


def without_ids(claims):
    """As a reader gives claims that name no unit: each takes a unit of its sale date out."""
    kept, spare = np.ones(claims.age.size, bool), {}
    for row in np.flatnonzero(~claims.failed):
        spare.setdefault(claims.sale_date[row], []).append(row)
    for day in claims.sale_date[claims.failed]:
        kept[spare[day].pop()] = False
    return replace(claims, unit=None, covariates={}).take(kept)


def test_units_run_on_after_claims_that_have_no_ids():
    claims, to_come = fleet({"pump": 0.25, "fan": 0.15}, units=40_000)
    unlinked = outstanding(without_ids(claims), counting="all-claims")
    assert unlinked.claims == pytest.approx(outlook(claims).slots().claims[0].sum(), rel=0.005)
    assert unlinked.claims_low < to_come < unlinked.claims_high


def lives(units=6000, scale=2.0):
    """One dated row a unit, under a Weibull life of shape 2."""
    random = np.random.default_rng(0)
    life, run = np.ceil(YEAR * scale * random.weibull(2, units)), random.integers(1, 900, units)
    dates = {"sale_date": TODAY - run.astype("m8[D]"), "export_date": TODAY, "age_unit": "years"}
    return jw.Claims(np.minimum(life, run) / YEAR, failed=life <= run, **dates)


@pytest.mark.parametrize("counting", ["first-failures", "all-claims"])
def test_counts_in_cells_give_the_closed_form(counting):
    """Most of these units fail, so first failures are far fewer than their hazard."""
    claims = lives() if counting == "first-failures" else fleet({"pump": 1.0})[0]
    seen = outlook(claims, period=0.5)
    table, ages = seen.parts[0].best.table(), claims.age[~claims.failed, None]
    assert (table["type"], seen.parts[0].best.terms) == ("weibull", ())
    hazard = (np.minimum(ages + seen.horizon.schedule.edges, 3) / table["scale"]) ** table["shape"]
    so_far = -np.exp(hazard[:, :1] - hazard)
    if counting == "all-claims":
        so_far = (relapse := seen.parts[0].best.given.relapse) * hazard - (1 - relapse) * np.exp(
            -hazard
        )
    exact = np.diff(so_far.sum(axis=0)).cumsum()
    assert seen.slots().claims[0, 0, :-1].cumsum() == pytest.approx(exact, rel=CELL_ERROR)


def test_repairs_that_renew_a_part_slow_its_later_claims():
    random, units = np.random.default_rng(0), 100_000
    today = random.integers(1, 800, units) / YEAR
    ages = np.cumsum(4 * random.weibull(2, (units, 5)), axis=1)
    unit, turn = np.nonzero(ages < today[:, None])
    rows = np.r_[unit, np.arange(units)]
    claims = jw.Claims(
        np.r_[ages[unit, turn], today],
        failed=np.arange(rows.size) < unit.size,
        unit=rows,
        sale_date=TODAY - np.round(today * YEAR).astype("m8[D]")[rows],
        export_date=TODAY,
        age_unit="years",
    )
    seen = outlook(claims)
    # Two lives of shape 2 end by a small age a third as often as two minimal repairs come.
    # The 300 or so pairs tell that to 0.02.
    assert seen.parts[0].best.given.relapse == pytest.approx(1 / 3, abs=0.07)
    assert seen.slots().claims[0].sum() == pytest.approx((ages < 3).sum() - unit.size, rel=0.03)


def test_first_failures_never_outnumber_the_units():
    claims = lives(300, scale=1.0)
    whole, running = outstanding(claims), (~claims.failed).sum()
    assert 0.95 * running < whole.claims_low <= whole.claims_high <= running


def test_units_that_are_not_sold_yet_have_their_whole_cover_to_come():
    claims, to_come = fleet({"pump": 0.5}, units=20_000)
    random, units = np.random.default_rng(0), claims.unit.max() + 1
    shipped = claims.sale_date - random.exponential(90, units).astype("m8[D]")[claims.unit]
    # The units that wait today, if they have been shipped at the rate of the sales.
    waited = random.exponential(90, stock := round(units / 900 * 90)).astype("m8[D]")
    sold = replace(claims, ship_date=shipped, covariates={})
    more = {"age": waited.astype(int) / YEAR, "failed": False, "unit": units + np.arange(stock)}
    more |= {"ship_date": TODAY - waited, "date": TODAY}
    columns = {
        name: np.r_[column, np.broadcast_to(more.get(name, BLANKS[name]), stock)]
        for name, column in sold.columns().items()
    }
    seen = outlook(replace(sold, **columns))
    assert seen.slots().claims[0].sum() == pytest.approx(to_come + 0.5 * stock, rel=0.06)


def test_drift_is_learnt_from_the_misses():
    steady = jw.backtest(fleet({"fan": 1.0})[0], COVER)
    jumped = fleet({"fan": 2.0}, keep=lambda part, day, *_: np.where(day > -200, 1, 0.4))[0]
    assert len(steady.trials) == 4
    assert steady.drift < Drift.after([]).size < 0.2 < jw.backtest(jumped, COVER).drift


def test_drift_grows_with_the_time_ahead_as_stated():
    drift = Drift.after([Miss(0.1 * (-1) ** k, 0.0, 0.0, 1.0, 1.0) for k in range(300)])
    logs = np.log(drift.factors(np.arange(1.0, 5), 40_000, np.random.default_rng(0)))
    assert drift.size == pytest.approx(0.1, rel=0.02)
    assert (logs[:, 0].std(), logs.mean(axis=1).std()) == pytest.approx((0.1, 0.1732), rel=0.03)


def test_the_counts_are_near_the_exact_predictive_law_under_heavy_censoring():
    """With a flat prior that law holds 4 to 36 claims."""
    ages = np.r_[(np.arange(15) + 0.5) / 15, 1]
    claims = jw.Claims(ages, failed=ages < 1, count=[1] * 15 + [5000])
    terms = terms_of(claims, Options(jw.Interval(2)))._replace(needs_histories=False)
    seen, random = outlook_of(terms, horizon_of(terms, 1.0, 1), 0), np.random.default_rng(0)
    drawn = seen.slots().claims[1:].sum(axis=(1, 2)).repeat(4)
    assert np.quantile(random.poisson(drawn), [0.025, 0.975]) == pytest.approx(
        [4, 36], rel=0.2, abs=2
    )


def test_one_row_a_unit_is_forecast_by_its_first_failures():
    random = np.random.default_rng(1)
    life, today = 4 * random.weibull(2, 4000), random.uniform(0, 3, 4000)
    found = jw.analyze(jw.Claims(np.minimum(life, today), failed=life < today), COVER, period=1)
    law, alive = stats.weibull_min(2, scale=4), today[life >= today]
    whole = found.outstanding
    assert whole.claims == pytest.approx((1 - law.sf(3) / law.sf(alive)).sum(), rel=0.08)
    assert whole.claims_low < ((life >= today) & (life < 3)).sum() < whole.claims_high
    assert whole.claims_high < 1.5 * whole.claims
    assert whole.cost == whole.claims
    assert not found.priced
    assert "default drift" in found.backtest.message


@pytest.mark.slow
def test_an_export_of_several_parts_with_late_reports_and_a_season():
    def keep(part, day, plant, sold):
        return np.where(part == "fan", np.exp(np.cos(2 * np.pi * day / YEAR) - 1), 1.0)

    claims, to_come = fleet({"pump": 0.4, "fan": 0.8}, lag=30, keep=keep)
    found = jw.analyze(claims, COVER)
    whole, own = found.outstanding, found.forecast
    assert whole.claims == pytest.approx(to_come, rel=0.1)
    assert whole.cost_low < 100 * to_come < whole.cost_high < 1.4 * whole.cost
    assert whole.cost == pytest.approx(own.cost.expected.sum() + found.unreported.cost)
    assert whole.cost == pytest.approx(sum(part.cost for part in found.components.values()))
    assert whole.cost < own.reserve < whole.cost_high
    assert own.outcomes.cost.sum(axis=1).mean() == pytest.approx(whole.cost, rel=0.05)
    winter, _, summer, _ = own.components["fan"].claims[:4]
    assert winter > 2 * summer
    assert "seasonal" in found.components["fan"].summary
    assert "seasonal" not in found.components["pump"].summary
    assert not found.warnings

    # Today's unit and the changes give nearly the same forecast, and have slopes.
    options = {"delays": found.delays, "changes": found.changes, **found.settings}
    stated = jw.forecast(found.current, claims, **options)
    assert stated.cost.expected[:8] == pytest.approx(own.cost.expected[:8], rel=0.04)
    path, fixed = "components.fan.cost.fixed", found.current.components["fan"].cost.fixed
    slope = jax.grad(
        lambda x: stated.expected_for(jw.with_values(found.current, {path: x})).cost.sum()
    )
    assert fixed * slope(fixed) == pytest.approx(stated.components["fan"].cost.sum())


@pytest.mark.slow
def test_the_forecast_has_slopes_in_the_numbers_of_its_model():
    found = jw.analyze(fleet({"fan": 0.5}, units=2000)[0], COVER)

    def claims(scale):
        model = jw.with_values(found.warranty, {"components.fan.lifetime.scale": scale})
        return found.forecast.expected_for(model).claims.sum()

    scale = found.warranty.components["fan"].lifetime.scale
    assert jax.grad(claims)(scale) == pytest.approx(-found.outstanding.claims / scale)


@pytest.mark.slow
def test_a_defect_that_never_comes_back_is_cured():
    claims = fleet({"screen": 0.1, "fan": 0.3})[0]
    rows = np.flatnonzero(claims.component == "screen")
    rows, kept = rows[np.argsort(claims.age[rows])], claims.component != "screen"
    kept[rows[np.unique(claims.unit[rows], return_index=True)[1]]] = True
    found = jw.analyze(claims.take(kept), COVER)
    assert [own.claim_limit for own in found.current.components.values()] == [None, 1]
    assert "cures" in found.components["screen"].reason
    assert not found.warnings


@pytest.mark.slow
def test_a_part_with_few_claims_keeps_a_usual_shape():
    found = jw.analyze(fleet({"pump": 0.008, "fan": 0.3})[0], COVER)
    assert 3 <= found.components["pump"].known_claims < histories.FEWEST_FOR_SHAPE
    assert "components.pump.lifetime.scale" in found.fit.parameters
    assert "components.pump.lifetime.shape" not in found.fit.parameters
    assert "leans on what is usual" in found.components["pump"].reason


@pytest.mark.slow
def test_services_are_no_claims_and_are_said_to_be_left_out():
    claims = fleet({"pump": 0.4, "fan": 0.3})[0]
    serviced = claims.component == "fan"
    found = jw.analyze(replace(claims, failed=claims.failed & ~serviced, service=serviced), COVER)
    assert list(found.components) == ["pump"]
    assert any(f"services ({serviced.sum():,}) are not modelled" in x for x in found.warnings)


@pytest.mark.slow
def test_the_counts_stand_in_where_the_fit_to_histories_fails(monkeypatch):
    def failing(terms, parts, repeats, held=False):
        if not held:
            raise jw.FitError("no maximum")
        return fitted(terms, parts, repeats, held)

    fitted, claims = histories._fitted, replace(lives(), sale_date=None, export_date=None)
    monkeypatch.setattr(histories, "_fitted", failing)
    found, ages = jw.analyze(claims, COVER), claims.age[~claims.failed]
    expected = -np.expm1((ages**2 - 9) / 4).sum()
    assert found.outstanding.claims == pytest.approx(expected, rel=0.05)
    assert "histories-not-fitted" in [text.code for text in found.warnings]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda claims: jw.analyze(claims.take(claims.failed), COVER), "--sales"),
        (lambda claims: jw.analyze(claims, jw.Interval(3, renewing=True)), "plain limit"),
        (lambda claims: jw.analyze(claims, COVER, counting="all"), "first-failures"),
        (lambda claims: jw.analyze(claims, COVER, period="week"), "month, quarter or year"),
        (lambda claims: jw.analyze(claims, COVER, prices={"fun": 5}), "fan"),
        (lambda claims: jw.analyze(claims, COVER, as_of="June"), "such as 2024-12-31"),
        (lambda claims: jw.analyze(claims, COVER, as_of="2026-01-01"), "after the export date"),
        (lambda claims: jw.analyze(claims, COVER, as_of="2020-01-01"), "a later as_of"),
        (lambda claims: jw.analyze(replace(claims, age_unit=None), as_of=TODAY), "--age-unit"),
        (lambda claims: jw.analyze(claims, COVER, since="2026-01-01"), "must come before"),
        (lambda claims: jw.analyze(claims, COVER, since="2020-01-01"), "no claim was known"),
        (lambda claims: jw.analyze(claims, since="2025-09-30"), "--age-limit"),
        (lambda claims: jw.analyze(claims, COVER, covers={"fun": COVER}), "fan"),
        (lambda claims: jw.analyze(claims, COVER, inflation=4), "such as 0.04"),
        (lambda claims: jw.analyze(claims, COVER, confidence=0.999999), "to 0.999"),
        (lambda claims: jw.analyze(claims, COVER, shape=2), "no failures"),
        (lambda claims: jw.backtest(claims, COVER, cuts=["31.12.24"]), "such as 2024-12-31"),
        (lambda claims: jw.backtest(claims, COVER, cuts=["2026-01-01"]), "before the export"),
        (lambda claims: jw.backtest(claims, COVER, cuts=["2020-01-01"]), "choose another cut"),
        (lambda claims: jw.backtest(replace(claims, export_date=None), COVER), "--export-date"),
    ],
)
def test_bad_input_names_its_remedy(call, words):
    with pytest.raises(jw.InputError, match=words):
        call(fleet({"fan": 0.5}, units=300)[0])


@pytest.mark.slow
def test_a_second_mode_that_few_claims_show_keeps_a_usual_shape():
    export = fleets.simulate(1020)  # 84 claims, by under half of the cover's length
    claims = jw.read_claims(
        export.claims, sales=export.sales, export_date=str(fleets.EXPORT), age_unit="years"
    )
    found = jw.analyze(claims, jw.Rectangle(*export.limits))
    (part,) = found.current.components.values()
    assert max(mode.shape for mode in part.lifetime.baseline.lifetimes) < 4.5
    assert found.outstanding.cost_low < export.still_to_pay < found.outstanding.cost_high
    assert any(warning.code == "wide-open" for warning in found.warnings)
