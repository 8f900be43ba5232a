"""The forecast of systems, traits, lags and calendar periods, against independent answers."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from forecasts import exact_interval, forecast_interval
from scipy import integrate, stats
from simulated_fleets import Fleet, Part

import jaxwarranty as jw
from jaxwarranty.decisions.forecast.arrays import cells_of, even_sample

COVER = jw.Interval(3)
MINIMAL = jw.Warranty(jw.Weibull(4, 2), COVER, jw.Minimal(), jw.LinearCost(100))
KIJIMA = jw.Warranty(jw.Weibull(1.5, 2.5), COVER, jw.Kijima2(0.4), jw.LinearCost(100, 50))


def survivors(age, count, **columns):
    return jw.Claims(age, np.zeros(len(age)), count=count, **columns)


def with_life(lifetime, warranty=MINIMAL):
    return replace(warranty, lifetime=lifetime)


def test_a_frailty_learns_from_the_claims_on_every_component():
    # Two claims on one part in an exposure of 2 · 1/4 leave a gamma of shape 4 and rate 2.5.
    part = with_life(jw.Frailty(0.5, jw.Weibull(4, 2)))
    system = jw.System({"a": part, "b": replace(part, cost=jw.LinearCost(10))})
    fleet = jw.Claims(
        [0.5, 1, 2], [1, 1, 0], count=[50] * 3, unit=[1] * 3, component=["a", "a", ""]
    )
    found, each = jw.forecast(system, fleet, period=1), 50 * 4 / 2.5 * 5 / 16
    assert found.components["b"].claims == pytest.approx([each], rel=1e-8)
    assert found.expected_cost == pytest.approx(110 * each, rel=1e-8)
    exact = stats.nbinom.interval(0.95, 50 * 4, 2.5 / (2.5 + 10 / 16))
    np.testing.assert_allclose(found.outstanding[1:3], exact, atol=1)


def test_competing_modes_share_each_units_one_failure():
    modes = {"a": with_life(jw.Weibull(2, 1)), "b": with_life(jw.Weibull(3, 2))}
    found = jw.forecast(jw.System(modes, competing=True), survivors([1], [100]), period=2)

    def survival(age):
        return np.exp(-(age - 1) / 2 - (age**2 - 1) / 9)

    to_a = 100 * integrate.quad(survival, 1, 3)[0] / 2
    assert found.components["a"].claims == pytest.approx([to_a], rel=1e-4)
    assert found.outstanding.claims == pytest.approx(100 - 100 * survival(3), rel=1e-10)
    exact = stats.binom.interval(0.95, 100, 1 - survival(3))
    np.testing.assert_allclose(found.outstanding[1:3], exact, atol=1)


def test_known_groups_count_and_unknown_ones_are_averaged():
    plant = jw.Groups(("north", "south"), (1, 3), shares=(0.75, 0.25))
    warranty = with_life(jw.Covariates(jw.Weibull(4, 2), {"plant": plant}))
    fleet = survivors([2, 2], [16, 160], covariates={"plant": ["south", ""]})
    found = jw.forecast(warranty, fleet, sales=[16], period=3)
    odds = np.array([0.75, 0.25]) * np.exp(-np.array([1, 3]) / 4)
    exact = 3 * 5 + 50 * (odds @ [1, 3]) / odds.sum() + 9 * 1.5
    assert found.outstanding.claims == pytest.approx(exact, rel=1e-10)


def test_a_batch_yet_to_be_built_is_good_or_bad_as_a_whole():
    batch = jw.Batches(("old",), (1,), spread=0.3)
    warranty = with_life(jw.Covariates(jw.Weibull(4, 2), {"batch": batch}))
    certain = jw.Uncertainty(("cost.fixed",), [[1e-6]])
    found = jw.forecast(warranty, sales=[16_000], period=3, uncertainty=certain).outstanding
    exact = 9000 * stats.lognorm.ppf([0.025, 0.975], 0.3, scale=np.exp(-0.045))
    np.testing.assert_allclose(found[:3], [9000, *exact], rtol=0.04)


@pytest.mark.parametrize("counting", ["all-claims", "first-failures"])
def test_unreported_claims_follow_the_lag(counting):
    delays = jw.Delays(reporting=jw.Exponential(0.5))
    found = jw.forecast(MINIMAL, survivors([2], [1000]), period=1, delays=delays, counting=counting)
    single = counting == "first-failures"
    odds = integrate.quad(lambda t: t / 8 * np.exp(single * (4 - t**2) / 16 - 2 * (2 - t)), 0, 2)[0]
    waiting = odds / (1 + odds) if single else odds
    later = (1 - waiting) * -np.expm1(-5 / 16) if single else 5 / 16
    assert found.unreported.claims == pytest.approx(1000 * waiting, rel=3e-3)
    assert found.outstanding.cost == pytest.approx(1e5 * (waiting + later), rel=1e-3)
    assert found.cumulative_cost.high[-1] < found.reserve < found.outstanding.cost_high


def test_prices_follow_age_and_calendar_and_scatter():
    cost = jw.LinearCost(100, variation=2, age_trend=0.2, inflation=0.1, discount_rate=0.05)
    found = jw.forecast(replace(MINIMAL, cost=cost), survivors([1], [20_000]), period=2)

    def moment(power):
        return integrate.quad(
            lambda t: 2500 * t * (100 * np.exp(0.2 * t + 0.05 * (t - 1))) ** power, 1, 3
        )[0]

    assert found.expected_cost == pytest.approx(moment(1), rel=1e-4)
    width = found.outstanding.cost_high - found.outstanding.cost_low
    assert width == pytest.approx(3.92 * np.sqrt(5 * moment(2)), rel=0.02)


def test_periods_follow_the_calendar_and_retired_units_leave():
    dates = {"export_date": "2024-02-10", "age_unit": "years"}
    fleet = survivors([1, 1], [160, 999], retired=[0, 1], **dates)
    found = jw.forecast(MINIMAL, fleet, period="quarter", periods=2)
    assert found.dates.astype(str).tolist() == ["2024-03-31", "2024-06-30"]
    ages = 1 + np.array([0, 50, 141]) / 365.25
    np.testing.assert_allclose(found.claims.expected, 10 * np.diff(ages**2), rtol=1e-12)
    assert jw.forecast(MINIMAL, fleet, periods=2).dates.tolist() == found.dates.tolist()
    with pytest.raises(jw.InputError, match="unit of age"):
        jw.forecast(MINIMAL, survivors([1], [1]), period="month")


def test_a_system_needs_its_claims_named():
    system, ages = jw.System({"a": MINIMAL, "b": MINIMAL}), ([1, 2], [1, 0])
    with pytest.raises(jw.InputError, match="which component"):
        jw.forecast(system, jw.Claims(*ages, unit=[1, 1]))
    found = jw.forecast(system, jw.Claims(*ages, unit=[1, 1], component=["fan", ""]), period=1)
    assert "fan" in found.warnings[0]
    pooled = jw.System({"a": MINIMAL, "other parts": MINIMAL})
    assert not jw.forecast(pooled, jw.Claims(*ages, unit=[1, 1], component=["fan", ""])).warnings


def test_counts_never_exceed_the_fleet():
    spread = jw.Uncertainty(("lifetime.scale",), [[25.0]])
    options = {"period": 0.5, "counting": "first-failures", "uncertainty": spread}
    found = jw.forecast(MINIMAL, survivors([1], [200]), **options)
    assert found.outcomes.claims.sum(axis=1).max() == found.outstanding.claims_high == 200
    assert found.outstanding.cost_high == pytest.approx(20_000)


def test_many_different_units_merge_without_loss():
    ages = np.random.default_rng(0).uniform(0, 3.2, 50_000)
    found = jw.forecast(MINIMAL, survivors(ages, None), period=1)
    exact = np.diff((np.minimum(ages[:, None] + np.arange(4), 3) ** 2).sum(axis=0)) / 16
    np.testing.assert_allclose(found.claims.expected, exact, rtol=1e-5)
    assert (abs(found.claims.expected - exact) <= found.claims.error).all()


def test_cells_keep_kinds_apart_and_samples_keep_totals():
    random = np.random.default_rng(0)
    x, weight, kinds = random.random(5000), random.pareto(1, 5000), random.integers(3, size=5000)
    cell = cells_of([x], np.ones(5000), 48, kinds)
    assert cell.max() == 47
    for members in (cell == i for i in range(48)):
        assert np.ptp(kinds[members]) == 0
        assert np.ptp(x[members]) <= 1 / 16
    chosen, times = even_sample(weight, 100)
    assert len(chosen) == 100
    assert weight[chosen] @ times == pytest.approx(weight.sum())


@pytest.mark.slow
def test_new_units_cost_what_solve_says_whatever_the_seed():
    found, other = (jw.forecast(KIJIMA, sales=[10], period=1, seed=seed) for seed in (0, 1))
    assert found.method == "recurrence"
    assert found.expected_cost == other.expected_cost
    off = abs(found.expected_cost - 10 * jw.solve(KIJIMA, tolerance=1e-6).cost)
    assert off <= found.cumulative_cost.error[-1] <= 2e-4 * found.expected_cost


def test_the_command_gives_dates_components_and_every_digit(tmp_path, command):
    rows = "A,2025-01-01,2025-06-01,pump\n"
    (tmp_path / "claims.csv").write_text("vin,sale_date,claim_date,part\n" + rows)
    (tmp_path / "sales.csv").write_text("vin,sale_date\nA,2025-01-01\nB,2025-03-01\n")
    part = """lifetime = { type = "weibull", scale = 4, shape = 2 }
        repair = { type = "minimal" }
        cost = { type = "linear", fixed = 12345678.9 }"""
    (study := tmp_path / "study.toml").write_text(f"""
        coverage = {{ type = "interval", age = 3 }}
        delays = {{ reporting = {{ type = "exponential", scale = 0.1 }} }}
        [data]
        file = "claims.csv"
        sales = "sales.csv"
        export_date = "2025-12-31"
        age_unit = "years"
        [components.pump]
        {part}
        [components.fan]
        {part}""")
    shown = command("forecast", study).out
    assert all(text in shown for text in ("2026-03-31", "not yet reported", "pump", "50.0%"))
    assert command("forecast", study, "--json").json["end"][0] == 0.25
    table = tmp_path / "out.csv"
    keys = command("forecast", study, "--json", "--period", "year", "--csv", table).json
    assert keys["date"][0] == "2026-12-31"
    assert keys["outstanding"]["cost"] == keys["expected_cost"]
    assert keys["expected_cost"] == pytest.approx(sum(keys["cost"]) + keys["unreported"]["cost"])
    header, first = (line.split(",") for line in table.read_text().splitlines()[:2])
    assert float(first[header.index("cost")]) == keys["cost"][0]
    assert float(first[header.index("cost: fan")]) == pytest.approx(keys["cost"][0] / 2)


@pytest.mark.slow
def test_few_failures_give_the_exact_predictive_interval():
    known = (np.arange(15) + 0.5) / 15, 5000
    np.testing.assert_allclose(exact_interval(*known), (4, 36), atol=1)
    np.testing.assert_allclose(forecast_interval(*known), (4, 36), rtol=0.1, atol=1)


@pytest.mark.slow
def test_the_expectation_has_a_gradient():
    warranty = with_life(jw.Weibull(4, 2.5), KIJIMA)
    found = jw.forecast(warranty, jw.Claims([0.5, 1], [1, 0], unit=[1, 1]), period=1)

    def cost(degree):
        return found.expected_for(replace(warranty, repair=jw.Kijima2(degree))).cost.sum()

    value, slope = jax.value_and_grad(cost)(0.4)
    assert value == pytest.approx(found.expected_cost, rel=1e-6)
    assert slope == pytest.approx((cost(0.401) - cost(0.399)) / 0.002, rel=1e-4)
    assert jax.value_and_grad(cost)(1.0)[1] == pytest.approx(
        (cost(1.0) - cost(0.9999)) / 1e-4, rel=1e-3
    )
    with pytest.raises(jw.InputError, match="numbers only"):
        found.expected_for(MINIMAL)


@pytest.mark.slow
@pytest.mark.compute_bound
def test_a_system_simulates_only_what_is_tied_to_a_component_that_needs_it():
    # Under an exponential life this repair changes nothing, but only simulation treats it.
    life, cost = jw.Frailty(0.5, jw.Exponential(2)), jw.LinearCost(10, 40, inflation=0.1)
    hard = jw.Warranty(life, COVER, jw.IntensityReduction(0.25), cost)
    fleet = jw.Claims([1, 2], [1, 0], count=[100, 100], unit=[1, 1], component=["hard", ""])
    system = jw.System({"apart": MINIMAL, "hard": hard, "tied": with_life(life)})
    found, claims = jw.forecast(system, fleet, period=1), 100 * (1.5 / 2) / 2
    assert found.method == "mixed"
    assert any(note.endswith("computed: hard, tied.") for note in found.notes)
    assert found.components["apart"].claims == pytest.approx([100 * 5 / 16], rel=1e-12)
    exact = claims * (100 + 20 * np.expm1(0.1) / 0.1) + 1e4 * 5 / 16
    assert abs(found.expected_cost - exact) < 4 * found.cost.error[0] < 0.01 * exact


@pytest.mark.exhaustive
@pytest.mark.compute_bound
def test_simulated_and_computed_components_share_their_draws():
    system = jw.System({"a": MINIMAL, "b": replace(MINIMAL, repair=jw.IntensityReduction(0.0))})
    paths = "components.a.cost.fixed", "components.b.cost.fixed"
    price = jw.Uncertainty(paths[:1], [[400.0]]).renamed({paths[0]: paths})
    found = jw.forecast(system, survivors([2], [160_000]), period=1, uncertainty=price)
    assert found.method == "mixed"
    exact = 100_000 * np.quantile(price.draw(system, 100_000)[paths[0]], [0.025, 0.975])
    np.testing.assert_allclose(found.outstanding[4:], exact, rtol=0.03)


@pytest.mark.slow
@pytest.mark.compute_bound
def test_a_joint_lifetime_has_its_unreported_claims_simulated():
    # Every failure comes well within the usage limit, so only the age matters.
    joint = jw.Joint(MINIMAL.lifetime, jw.Weibull(1, 2), jw.Independent())
    options = {"period": 1, "counting": "first-failures", "delays": jw.Delays(jw.Exponential(0.5))}
    simulated, computed = (
        jw.forecast(warranty, survivors([2], [1000]), method=method, **options)
        for warranty, method in [
            (replace(MINIMAL, lifetime=joint, coverage=jw.Rectangle(3, 99)), "simulation"),
            (MINIMAL, None),
        ]
    )
    assert (simulated.method, computed.method) == ("simulation", "recurrence")
    np.testing.assert_allclose(simulated.unreported, computed.unreported, rtol=0.02)
    np.testing.assert_allclose(simulated.outstanding, computed.outstanding, rtol=0.01)


PARTS = {"pump": Part(4, 2.2, 0.6, 400, 0.5, south=2), "fan": Part(8, 0.8, 0, 50, 1.0, 0.3)}
LAGGING = Fleet(PARTS, by_rate=True, frailty=1.0, reporting_lag=0.15, retiring=0.1)
FLEETS = {
    "frail and late": LAGGING,
    "unsold": replace(LAGGING, sale_lag=0.3, oldest=2, retiring=0),
    "competing": replace(LAGGING, competing=True, retiring=0),
}


@pytest.mark.slow
@pytest.mark.compute_bound
@pytest.mark.parametrize("name", FLEETS)
def test_a_simulated_future_lies_in_its_forecast(name):
    fleet = FLEETS[name]
    data, _, time, cost = fleet.live(60_000, seed=2)
    found = jw.forecast(fleet.model, data, period="year", delays=fleet.delays)
    assert (found.method, found.status) == ("recurrence", jw.Status.CONVERGED)
    edges = np.r_[-np.inf, 0, found.ends]
    for outcomes, weights in zip(found.outcomes, (None, cost), strict=True):
        seen = np.roll(np.histogram(time, edges, weights=weights)[0], -1)
        assert (abs(seen - outcomes.mean(axis=0)) <= 3.5 * outcomes.std(axis=0) + 1).all()


@pytest.mark.slow
@pytest.mark.compute_bound
@pytest.mark.parametrize(
    "name", ["unsold", pytest.param("competing", marks=pytest.mark.exhaustive)]
)
def test_simulation_agrees_with_the_recurrence(name):
    fleet = FLEETS[name]
    options = {"fleet": fleet.live(1000, seed=3).claims, "period": "year", "delays": fleet.delays}
    ours, check = (jw.forecast(fleet.model, method=x, **options) for x in (None, "simulation"))
    assert check.method == "simulation"
    for band, other in zip(ours.bands.values(), check.bands.values(), strict=True):
        width = band.high - band.low
        assert (abs(band.expected - other.expected) <= band.error + 4 * other.error).all()
        np.testing.assert_allclose((other.high - other.low)[:3], width[:3], rtol=0.08)
