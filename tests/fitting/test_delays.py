"""Lags estimated from young exports, against the laws that made them."""

import tomllib

import numpy as np
import pytest
import tomli_w
from scipy import stats

import jaxwarranty as jw
from jaxwarranty.fitting.delays import Delay, Delays, estimate_delays

TODAY = np.datetime64("2025-12-31")
DAYS = np.array([0, 7, 30, 60, 120, 240])


def reported(law, count, window, seed=0, same_day=0.0, age_unit="days"):
    """The claims of a growing fleet that are in the file by today."""
    random = np.random.default_rng(seed)
    ago = (window * (1 - random.random(count) ** 0.5)).astype(int)
    lag = law.rvs(count, random_state=random).round().astype(int)
    lag *= random.random(count) >= same_day
    date, lag = TODAY - ago[lag <= ago], lag[lag <= ago]
    columns = {"date": date, "report_date": date + lag, "export_date": TODAY}
    return jw.Claims(np.ones(date.size), age_unit=age_unit, **columns)


@pytest.mark.parametrize(
    "law", [stats.lognorm(0.8, scale=45), stats.gamma(2, scale=30), stats.uniform(0, 30)]
)
def test_the_long_lags_not_yet_seen_are_allowed_for(law):
    claims = reported(law, 20_000, 300, same_day=0.2, age_unit="years")
    delay = estimate_delays(claims).reporting
    assert delay.cdf(DAYS / 365.25) == pytest.approx(0.2 + 0.8 * law.cdf(DAYS + 0.5), abs=0.025)
    assert delay.cdf(-0.1) == 0
    assert delay.cdf(delay.quantile([0.3, 0.9, 0.9999])) == pytest.approx([0.3, 0.9, 0.9999])


def test_a_quick_and_a_slow_channel():
    quick, slow = (reported(stats.gamma(2, scale=x), 4000, 500, seed=x) for x in (1, 40))
    both = {name: np.r_[column, slow.column(name)] for name, column in quick.columns().items()}
    delay = estimate_delays(jw.Claims(**both, export_date=TODAY, age_unit="days")).reporting
    truth = sum(stats.gamma(2, scale=x).cdf(DAYS + 0.5) for x in (1, 40)) / 2
    assert delay.cdf(DAYS) == pytest.approx(truth, abs=0.025)


@pytest.mark.slow
def test_draws_cover_the_truth():
    law, held = stats.gamma(1.5, scale=40), 0
    for seed in range(40):
        delay = estimate_delays(reported(law, 400, 240, seed)).reporting
        low, high = np.quantile([drawn.cdf(30) for drawn in delay.draw(200, seed)], [0.025, 0.975])
        held += low < law.cdf(30.5) < high
        assert high - low < 0.35
    assert held >= 35


def test_young_or_few_data_warn():
    law = stats.lognorm(0.8, scale=45)
    assert "too young" in estimate_delays(reported(law, 3000, 50)).warnings[0]
    few = estimate_delays(reported(law, 4, 3000))
    assert few.reporting is None
    assert "fewer than 5" in few.warnings[0]
    assert estimate_delays(reported(law, 50, 300, same_day=1)) == Delays()
    assert estimate_delays(jw.Claims([1, 2])) == Delays()


@pytest.mark.parametrize(
    ("registered", "source"), [(1, "as unsold"), (0.5, "sold without one"), (0, "with claims")]
)
def test_lag_to_sale(registered, source):
    random, law, count = np.random.default_rng(1), stats.gamma(2, scale=30), 40_000
    ago = random.integers(0, 600, count)
    lag, life = law.rvs(count, random_state=random).round(), random.exponential(2000, count).round()
    failed = lag + life <= ago
    dated = failed | ((lag <= ago) & (random.random(count) < registered))
    shipped = TODAY - ago
    claims = jw.Claims(
        np.where(failed, life, ago - dated * lag),
        failed,
        date=np.where(failed, shipped + (lag + life).astype(int), TODAY),
        ship_date=shipped,
        sale_date=np.where(dated, shipped + lag.astype(int), np.datetime64("NaT", "D")),
        export_date=TODAY,
        age_unit="days",
    )
    found = estimate_delays(claims)
    assert source in found.notes[0]
    assert found.sale.cdf(DAYS) == pytest.approx(law.cdf(DAYS + 0.5), abs=0.025)


def test_tables_come_back_whole():
    estimated = estimate_delays(reported(stats.expon(scale=40), 2000, 200)).reporting
    delays = Delays(estimated, jw.Exponential(30))
    assert Delays.from_table(tomllib.loads(tomli_w.dumps(delays.to_table()))) == delays
    assert delays.sale.cdf([-1, 30]) == pytest.approx([0, 1 - np.exp(-1)])
    assert delays.sale.draw(2) == [delays.sale] * 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"days": [5, 1]}, "lag.days must be a list that rises"),
        ({"shares": [0.5, 0.9]}, "must end at 1"),
        ({"shares": [50, 100]}, "at most 1"),
        ({"shares": "all"}, "lag.shares must be a list of numbers"),
        ({"age_unit": "year"}, "did you mean 'years'"),
        ({"tail": 3}, "unknown key 'tail'"),
    ],
)
def test_a_bad_table_names_its_field(change, message):
    with pytest.raises(jw.InputError, match=message):
        Delay.of({"days": [0, 30], "shares": [0.5, 1], "age_unit": "days"} | change, "lag")


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_small_and_odd_exports_give_a_distribution_or_none():
    random, estimated = np.random.default_rng(0), 0
    for _ in range(60):
        count, window = random.choice([5, 8, 40]), random.choice([1, 3, 30, 40_000])
        date = TODAY - random.integers(0, window + 1, count)
        lag = random.choice(random.integers(-1, min(window, 90) + 1, random.integers(1, 6)), count)
        later = np.where(random.random(count) < 0.1, np.datetime64("NaT", "D"), date + lag)
        dates = {"date": date, "report_date": later, "ship_date": date, "sale_date": later}
        failed = random.random(count) < random.choice([0.3, 1])
        found = estimate_delays(
            jw.Claims(np.ones(count), failed, export_date=TODAY, age_unit="days", **dates)
        )
        for delay in filter(None, (found.reporting, found.sale)):
            estimated += 1
            for drawn in (delay, *delay.draw(20)):
                shares = drawn.cdf(np.r_[-1, DAYS, 1e9])
                assert (np.diff(shares) >= 0).all()
                assert shares[[0, -1]] == pytest.approx([0, 1])
    assert estimated > 20
