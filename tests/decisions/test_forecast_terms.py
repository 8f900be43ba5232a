"""The forecast under maintenance, repair time, extended covers, deductibles and numbered costs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import jaxwarranty as jw
from jaxwarranty.decisions.forecast.simulation import unit_law
from jaxwarranty.fitting.uncertainty import Uncertainty

SCALE, SHAPE, LIMIT, DEGREE = 2.0, 2.5, 3.0, 0.4
PLAIN = jw.Warranty(
    jw.Weibull(SCALE, SHAPE), jw.Interval(LIMIT), jw.Kijima2(DEGREE), jw.LinearCost(100)
)
SERVICE = {"repair": jw.Kijima2(0.5), "cost": jw.LinearCost(30)}
SERVICED = replace(PLAIN, maintenance=jw.Periodic(0.8, **SERVICE))
EXTENDED = replace(PLAIN, coverage=jw.Interval(LIMIT, after=jw.Interval(1.7)))
MINIMAL = replace(PLAIN, repair=jw.Minimal())
UNITS, TODAY, CLAIMED = 1000, 1.2, 0.5
LIVES = 400_000


def units(services=()):
    """Like units with one claim, and any recorded services."""
    ages = [CLAIMED, *services, TODAY]
    rows = np.arange(len(ages))
    recorded = {"service": (rows > 0) & (rows < rows[-1])} if services else {}
    return jw.Claims(ages, rows == 0, count=0 * rows + UNITS, unit=0 * rows, **recorded)


def lived_on(virtual, services=(), down=0.0, price=lambda age, number: 100.0):
    """(claims and cost, periods of 0.9, lives) from today's virtual age, in plain NumPy."""
    random, found = np.random.default_rng(0), np.zeros((2, 2, LIVES))
    age, virtual = np.full(LIVES, TODAY), np.full(LIVES, virtual)
    number, served, dates = np.ones(LIVES), np.zeros(LIVES, int), np.r_[services, np.inf]
    while (age < LIMIT).any():
        level = (virtual / SCALE) ** SHAPE + random.exponential(size=LIVES)
        gap, wait = SCALE * level ** (1 / SHAPE) - virtual, dates[served] - age
        fails, gap = gap < wait, np.minimum(gap, wait)
        age, number, served = age + gap, number + fails, served + ~fails
        virtual = (virtual + gap) * np.where(fails, 1 - DEGREE, 0.5)
        cost = np.where(fails, price(age, number), 30.0)
        for period, end in enumerate((TODAY + 0.9, LIMIT)):
            found[:, period] += np.stack([fails & (cost > 0), cost]) * (
                abs(age - end + 0.45) < 0.45
            )
        age += down * fails
    return found


def check(warranty, fleet, lives, method, asked=None):
    found = jw.forecast(warranty, fleet, period=0.9, method=asked)
    assert (found.method, found.status) == (method, jw.Status.CONVERGED)
    for band, own in zip((found.claims, found.cost), lives, strict=True):
        noise = np.hypot(UNITS * own.std(axis=1) / LIVES**0.5, band.error)
        assert (abs(band.expected - UNITS * own.mean(axis=1)) <= 4 * noise).all()
    width = found.outstanding.cost_high - found.outstanding.cost_low
    assert width == pytest.approx(3.92 * UNITS**0.5 * lives[1].sum(axis=0).std(), rel=0.06)
    return found


UNSERVICED = (1 - DEGREE) * CLAIMED + TODAY - CLAIMED


@pytest.mark.slow
@pytest.mark.compute_bound
@pytest.mark.parametrize("method", ["recurrence", "simulation"])
def test_units_have_had_the_scheduled_services_or_those_in_the_file(method):
    scheduled = lived_on(0.5 * (0.3 + 0.3) + 0.4, [1.6, 2.4])
    found = check(SERVICED, units(), scheduled, method, method)
    np.testing.assert_allclose(found.services, [[UNITS] * 2, [30 * UNITS] * 2])
    assert list(found.table()["services"]) == [UNITS] * 2
    check(SERVICED, units([1.1]), lived_on(0.5 * (0.3 + 0.6) + 0.1, [1.6, 2.4]), method, method)
    early = lived_on(0.5 * (0.5 * (0.3 + 0.3) + 0.3) + 0.1, [2.4])
    check(SERVICED, units([0.8, 1.1]), early, method, method)
    costs, weights = unit_law(SERVICED, replace(units(), count=None))
    for limit in 100, 200, 300:
        assert weights @ (costs < limit) == pytest.approx(
            np.mean(scheduled[1].sum(axis=0) < limit), abs=0.005
        )


@pytest.mark.slow
@pytest.mark.compute_bound
@pytest.mark.parametrize("method", ["recurrence", "simulation"])
def test_an_item_stands_still_while_it_is_repaired(method):
    warranty = replace(PLAIN, repair_time=jw.FixedRepairTime(0.25, price=80))
    lives = lived_on(UNSERVICED - 0.25, down=0.25, price=lambda age, number: 120.0)
    check(warranty, units(), lives, method, method)


@pytest.mark.slow
@pytest.mark.compute_bound
def test_an_overdue_replacement_is_done_today_and_each_failure_restarts_the_wait():
    wait, random, found = 0.65, np.random.default_rng(0), np.zeros((2, 2, LIVES))
    age, fails = np.full(LIVES, TODAY + 1e-9), np.zeros(LIVES, bool)
    while (age < LIMIT).any():
        for period, end in enumerate((TODAY + 0.9, LIMIT)):
            inside = abs(age - end + 0.45) < 0.45
            found[:, period] += np.stack([fails, np.where(fails, 100, 30)]) * inside
        life = SCALE / 2 * random.weibull(SHAPE, LIVES)
        age, fails = age + np.minimum(life, wait), life < wait
    plan = jw.AgeReplacement(wait, cost=jw.LinearCost(30))
    warranty = replace(PLAIN, lifetime=jw.Weibull(SCALE / 2, SHAPE), repair=jw.Replace())
    check(replace(warranty, maintenance=plan), units([0.52]), found, "recurrence")


def by_number(claim):
    return 40.0 * claim.number


@pytest.mark.slow
def test_an_extended_cover_pays_later_claims_by_their_number():
    warranty = replace(EXTENDED, cost=jw.CustomCost(by_number))
    lives = lived_on(UNSERVICED, price=lambda age, number: 40 * number * (age > 1.7))
    check(warranty, units(), lives, "recurrence")
    whole, base = (
        jw.forecast(replace(warranty, coverage=jw.Interval(age)), sales=[1], period=1)
        for age in (LIMIT, 1.7)
    )
    new = jw.forecast(warranty, sales=[1], period=1)
    assert new.claims.expected[0] == 0
    assert new.expected_cost == pytest.approx(whole.expected_cost - base.expected_cost, rel=5e-4)


@pytest.mark.parametrize("method", [None, pytest.param("simulation", marks=pytest.mark.slow)])
def test_a_deductible_and_a_cap_are_sums_in_todays_money(method):
    cost = jw.LinearCost(100, variation=0.5, inflation=0.3, deductible=80, cap=90)
    warranty = replace(EXTENDED, repair=jw.Minimal(), cost=cost)
    found = jw.forecast(warranty, units(), period=2, method=method)

    def moment(power):
        def density(paid, age):
            amount = stats.gamma.sf(paid + 80, 4, scale=25 * np.exp(0.3 * (age - TODAY)))
            return power * paid ** (power - 1) * amount * SHAPE / age * (age / SCALE) ** SHAPE

        return UNITS * integrate.dblquad(density, 1.7, LIMIT, 0, 90, epsrel=1e-6)[0]

    assert found.outstanding.claims == pytest.approx(UNITS * (1.5**SHAPE - 0.85**SHAPE), rel=3e-3)
    assert abs(found.expected_cost - moment(1)) < 4 * found.cost.error[0] < 0.01 * moment(1)
    width = found.outstanding.cost_high - found.outstanding.cost_low
    assert width == pytest.approx(3.92 * moment(2) ** 0.5, rel=0.03)


BY_RATE = jw.Accelerated(jw.Lognormal(0, 0.5), jw.Weibull(SCALE, SHAPE), 1.0)
NEW = {
    "extended service plan": jw.Warranty(
        BY_RATE,
        jw.Rectangle(3, 4, after=jw.Rectangle(1, 1.5), max_claims=2),
        jw.Kijima1(0.3),
        jw.LinearCost(100, variation=0.5, deductible=40, discount_rate=0.1),
        jw.Periodic(0.7, 0.9, **SERVICE),
        jw.RandomRepairTime(jw.Exponential(0.1), price=200),
    ),
    "age replacement": replace(PLAIN, repair=jw.Replace(), maintenance=jw.AgeReplacement(1.1)),
}


@pytest.mark.slow
@pytest.mark.compute_bound
@pytest.mark.parametrize(
    "name", ["extended service plan", pytest.param("age replacement", marks=pytest.mark.exhaustive)]
)
def test_new_units_cost_what_simulate_says(name):
    found, other = (
        jw.forecast(NEW[name], sales=[1], period=1),
        jw.simulate(NEW[name], items=200_000),
    )
    assert found.outstanding.claims == pytest.approx(other.claims, rel=0.01)
    assert found.expected_cost == pytest.approx(other.cost, rel=0.01)
    assert found.services.expected.sum() == pytest.approx(other.services, rel=0.005)


@pytest.mark.slow
@pytest.mark.compute_bound
@pytest.mark.parametrize(
    "repair",
    [
        jw.Minimal(),
        *(pytest.param(x(0.4), marks=pytest.mark.exhaustive) for x in (jw.Kijima1, jw.Kijima2)),
    ],
)
def test_services_by_usage_agree_with_solve_and_with_simulation(repair):
    plan = jw.Periodic(0.7, 0.9, **SERVICE)
    warranty = jw.Warranty(BY_RATE, jw.Rectangle(3, 4), repair, jw.LinearCost(100), plan)
    new, solved = jw.forecast(warranty, sales=[1], period=1), jw.solve(warranty)
    assert new.method == "recurrence"
    assert new.outstanding.claims == pytest.approx(float(solved.claims), rel=2e-3)
    assert new.expected_cost == pytest.approx(float(solved.cost), rel=2e-3)
    found, other = (
        jw.forecast(warranty, units(), period=1, method=x) for x in (None, "simulation")
    )
    assert found.cost.expected == pytest.approx(other.cost.expected, rel=0.01)


def test_first_failures_refuse_an_extended_cover():
    with pytest.raises(jw.InputError, match="set max_claims"):
        jw.forecast(EXTENDED, units(), counting="first-failures")


def test_countless_services_are_refused_at_once():
    plan = jw.Periodic(1e-9, cost=jw.LinearCost(1))
    warranty = jw.Warranty(jw.Weibull(2, 2), jw.Interval(3), jw.Minimal(), maintenance=plan)
    fleet = jw.Claims(age=[0.5, 2.0], failed=[0, 0])
    with pytest.raises(jw.InputError, match="maintenance gives a unit more than 5,000 services"):
        jw.forecast(warranty, fleet)


@pytest.mark.slow
def test_a_fitted_degree_is_drawn_within_what_a_menu_offers():
    menu = jw.MenuCost((0, 0.6), (100, 150))
    warranty = jw.Warranty(jw.Weibull(2, 2), jw.Interval(3), jw.Kijima2(0.5), menu)
    uncertainty = Uncertainty(("repair.degree",), np.array([[0.1**2]]))
    degrees = uncertainty.draw(warranty, 1000)["repair.degree"]
    assert 0.59 < degrees.max() <= 0.6 + 1e-6
    ahead = jw.forecast(warranty, sales=[1], period=3, uncertainty=uncertainty)
    assert ahead.expected_cost == pytest.approx(float(jw.solve(warranty).cost), rel=1e-3)
    assert np.isfinite(ahead.cost.high).all()
