"""Each kind of warranty that the recurrence treats, against the simulated forecast."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from test_forecast import BY_RATE, JOINT, lived

import jaxwarranty as jw
from jaxwarranty.model.paths import entry_paths

LIFE, COVER, BOX = jw.Weibull(1.5, 2.5), jw.Interval(3), jw.Rectangle(3, 2.5)
COST = jw.LinearCost(100, 300, discount_rate=0.05)
SERVICE = {"repair": jw.Kijima2(0.5), "cost": jw.LinearCost(30, 20)}
TUB = jw.Bathtub(0.3, 1.0, 2.0, 1.0, 1.8, 1.5, 1.5)
WEEKS = jw.RandomRepairTime(jw.Exponential(0.15), price=300)
TIED = replace(JOINT, copula=jw.LuBhattacharyya(0.7))


class ByWear(jw.Rule):
    reads = ("virtual", "gap")

    def choose(self, failure):
        return tuple(
            -jnp.expm1(-v - x) for v, x in zip(failure.virtual, failure.gap, strict=True)
        ), 0


class Crosswise(jw.Rule):
    reads = ("position",)

    def choose(self, failure):
        return (failure.position[1] / 4, failure.position[0] / 4), failure.zone


def by_number(claim):
    return 40.0 * claim.number


def by_wear(claim):
    return 20 + 30 * claim.degree[0] * claim.wear[0]


CASES = {
    "coin": (LIFE, COVER, jw.BrownProschan(0.3)),
    "renewing": (LIFE, jw.Interval(1.2, renewing=True), jw.Replace(), jw.ProRataCost(100)),
    "zones": (LIFE, COVER, jw.Kijima1(jw.Zones((0.8, 2.1), (0.9,)))),
    "dynamic": (LIFE, COVER, jw.Dynamic((1.0, -0.2))),
    "bathtub": (TUB, replace(COVER, after=jw.Interval(0.7)), jw.BathtubRepair(jw.Phases(0.6, 0.7))),
    "repair time": (
        BY_RATE,
        jw.Triangle(4, 5, after=jw.Rectangle(1.5, 1.5, max_claims=1)),
        *(jw.Minimal(), COST, None, WEEKS),
    ),
    "age replacement": (
        LIFE,
        COVER,
        jw.BrownProschan(0.4),
        COST,
        jw.AgeReplacement(1.1, **SERVICE),
    ),
    "services by wear": (
        *(LIFE, replace(COVER, max_claims=3), jw.Replace(), COST),
        jw.Periodic(1.1, repair=jw.Kijima2(ByWear()), cost=jw.CustomCost(by_wear)),
    ),
    "services by coin": (
        *(LIFE, COVER, jw.Minimal(), COST),
        jw.Periodic(1.1, repair=jw.BrownProschan(0.6), cost=SERVICE["cost"]),
    ),
    "limited extension": (
        LIFE,
        replace(COVER, after=jw.Interval(1.4), max_claims=2),
        jw.Kijima1(0.4),
    ),
    "joint coin": (TIED, BOX, jw.BrownProschan(0.4), jw.CustomCost(by_number)),
    "joint zones": (JOINT, BOX, jw.Kijima1(jw.Zones(((0.7, 0.6), (2, 1.8)), (0.9,)))),
    "joint triangle": (
        *(TIED, jw.Triangle(4, 4), jw.Replace()),
        jw.LinearCost(100, inflation=0.2, deductible=60),
    ),
    "joint renewing": (JOINT, jw.Rectangle(1.5, 1.5, renewing=True), jw.Replace()),
    "joint repair time": (JOINT, BOX, jw.Kijima1(Crosswise()), COST, None, WEEKS),
    "joint extension": (
        *(JOINT, replace(BOX, after=jw.Rectangle(1, 1.2), max_claims=2)),
        jw.Kijima1((0.3, 0.8)),
    ),
    "three axes": (replace(JOINT, cycles=jw.Weibull(3, 2)), jw.Box(3, 2.5, 4), jw.Replace()),
}
REPEATS = {
    "joint": (JOINT, BOX, jw.Kijima1((0.3, 0.8))),
    "extended replacement": (
        *(LIFE, replace(COVER, after=jw.Interval(1.5, max_claims=1)), jw.Replace(), COST),
        jw.AgeReplacement(0.9, **SERVICE),
    ),
    "replacement by rate": (
        *(jw.Frailty(0.5, BY_RATE), BOX, jw.Replace(), COST),
        jw.AgeReplacement(1.1, 1.5),
    ),
    "repair time by rate": (BY_RATE, BOX, jw.Kijima1(0.4), COST, None, WEEKS),
    "joint extended triangle": (TIED, jw.Triangle(4, 4, after=jw.Rectangle(1, 1.2)), jw.Replace()),
    "frail coin": (jw.Frailty(0.5, jw.Weibull(2.5, 2)), COVER, jw.BrownProschan(0.3)),
    "renewing by rate": (BY_RATE, jw.Rectangle(1.5, 1.5, renewing=True), jw.Replace()),
    "zones by rate": (BY_RATE, BOX, jw.Kijima2(jw.Zones(((1, 0.7), (2, 2)), (1.0,)))),
    "extended by rate": (BY_RATE, replace(BOX, after=jw.Rectangle(1, 1)), jw.Kijima1(0.5)),
    "joint either": (JOINT, jw.Either(2, 2), jw.Replace()),
    "joint limited": (JOINT, replace(BOX, max_claims=3), jw.QuasiRenewal(0.8)),
    "joint dynamic": (JOINT, BOX, jw.Dynamic((1.0, -0.15))),
}


def warranty_of(name):
    parts = (CASES | REPEATS)[name]
    return jw.Warranty(*parts, *[COST] * (len(parts) == 3))


def fleet_of(warranty, units):
    """Under a joint lifetime, one claim in four has no usage."""
    cover = warranty.coverage
    whole = replace(cover, after=None, max_claims=None if cover.after else cover.max_claims)
    fleet = lived(replace(warranty, coverage=whole), units, 2.5, usage=warranty.repair_axes > 1)[0]
    return replace(fleet, usage=np.where(np.arange(len(fleet.age)) % 4, fleet.usage, np.nan))


@pytest.mark.slow
@pytest.mark.compute_bound
@pytest.mark.parametrize(
    "name", [*CASES, *(pytest.param(name, marks=pytest.mark.exhaustive) for name in REPEATS)]
)
def test_the_recurrence_agrees_with_simulation(name):
    warranty = warranty_of(name)
    fleet = fleet_of(warranty, 400 if warranty.repair_axes == 1 else 60)
    ours, check = (
        jw.forecast(warranty, fleet, sales=[5], period=0.5, periods=5, method=x)
        for x in (None, "simulation")
    )
    assert (ours.method, ours.status) == ("recurrence", jw.Status.CONVERGED)
    for band, other in zip(ours.bands.values(), check.bands.values(), strict=True):
        assert (abs(band.expected - other.expected) <= band.error + 5 * other.error).all()
        assert band.error.max() < 0.005 * band.expected.sum()
    np.testing.assert_allclose(
        *(x.cumulative_cost.high - x.cumulative_cost.low for x in (ours, check)), rtol=0.08
    )


def with_steady_hazard(warranty):
    """One failure in two units of age, whatever is repaired or serviced, and next to no usage."""
    changes = {
        "lifetime.scale": 2.0,
        "lifetime.shape": 1.0,
        "lifetime.age.scale": 2.0,
        "lifetime.age.shape": 1.0,
        "lifetime.usage.scale": 0.02,
        "lifetime.cycles.scale": 0.02,
        "lifetime.copula.delta": 1.0,
        "lifetime.base": 0.5,
        "lifetime.early": 0.0,
        "lifetime.wear": 0.0,
    }
    paths = entry_paths(warranty)
    return jw.with_values(warranty, {path: x for path, x in changes.items() if path in paths})


def poisson_tail(time, most=np.inf):
    """P(claims ≥ k) for k = 0, 1, … in this much covered time."""
    counts = np.arange(20)
    return stats.poisson.sf(counts - 1, time / 2) * (counts <= most)


def tail_with_downtime():
    """The k-th claim comes after k lives and k − 1 repairs."""

    def tail(k):
        repairs = stats.gamma(k - 1, scale=0.15)
        return repairs.expect(lambda down: stats.gamma.cdf(3 - down, k, scale=2), ub=3)

    return np.r_[poisson_tail(3)[:2], [tail(k) for k in range(2, 12)]]


TAILS = {
    "services by coin": lambda: poisson_tail(3),
    "limited extension": lambda: poisson_tail(1.6, most=2),
    "age replacement": lambda: poisson_tail(3),
    "services by wear": lambda: poisson_tail(3, most=3),
    "bathtub": lambda: poisson_tail(2.3),
    "joint coin": lambda: poisson_tail(3),
    "joint zones": lambda: poisson_tail(3),
    "joint repair time": tail_with_downtime,
    "joint extension": lambda: poisson_tail(2, most=2),
    "three axes": lambda: poisson_tail(3),
}
"""For the cases whose variance comes from a simulation, so that another one is no check of it."""


@pytest.mark.compute_bound
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if place == 0 else pytest.mark.exhaustive)
        for place, name in enumerate(TAILS)
    ],
)
def test_the_interval_is_that_of_the_exact_law(name):
    units = 2000
    found = jw.forecast(with_steady_hazard(warranty_of(name)), sales=[units], period=0.5)
    of_one = -np.diff(TAILS[name](), append=0)
    law = np.fft.irfft(np.fft.rfft(of_one, 2**14) ** units)
    low, high = np.searchsorted(law.cumsum(), [0.025, 0.975])
    assert found.method == "recurrence"
    np.testing.assert_allclose(found.outstanding[1:3], [low, high], atol=0.03 * (high - low))


@pytest.mark.exhaustive
@pytest.mark.compute_bound
@pytest.mark.parametrize("name", [name for name in CASES if "renewing" not in name])
def test_new_units_cost_what_solve_says(name):
    found = jw.forecast(warranty := warranty_of(name), sales=[1], period=0.5)
    assert found.method == "recurrence"
    fineness = {"tolerance": 1e-5} if warranty.repair_axes == 1 else {"grid": 16}
    exact = jw.solve(warranty, **fineness).cost
    assert abs(found.expected_cost - exact) <= found.cumulative_cost.error[-1] < 0.005 * exact


@pytest.mark.slow
@pytest.mark.compute_bound
def test_a_joint_lifetime_allows_for_the_lags_to_the_sale_and_to_the_report():
    """Two components of units that were shipped 1.5 years ago, and have no claim in the file."""
    life, units, today = stats.weibull_min(2, scale=2), 1000, np.datetime64("2025-12-31")
    part = jw.Warranty(JOINT, jw.Interval(3, max_claims=1))
    shipped = 548 / 365.25
    fleet = jw.Claims(
        [shipped], [0], count=[units], ship_date=[today - 548], export_date=today, age_unit="years"
    )
    delays = jw.Delays(reporting=jw.Exponential(0.1), sale=jw.Exponential(0.2))
    found = jw.forecast(
        jw.System({"a": part, "b": part}, competing=False), fleet, period=4, delays=delays
    )

    def waiting(age):
        return integrate.quad(lambda t: life.pdf(t) * np.exp((t - age) / 0.1), 0, max(age, 0))[0]

    def over_sales(function):
        def weighted(lag):
            age = shipped - lag
            return np.exp(-lag / 0.2) * (life.sf(age) + waiting(age)) * function(age)

        return integrate.quad(weighted, 0, 4, points=[shipped])[0]

    silent = over_sales(lambda age: life.sf(age) + waiting(age))
    assert found.method == "recurrence"
    assert found.unreported.claims == pytest.approx(
        2 * units * over_sales(waiting) / silent, rel=0.01
    )
    ahead = 2 * units * over_sales(lambda age: life.sf(age) - life.sf(3)) / silent
    assert found.claims.expected.sum() == pytest.approx(ahead, rel=1e-3)


@pytest.mark.slow
@pytest.mark.compute_bound
def test_a_same_day_repeat_is_no_further_repair_of_a_joint_lifetime():
    warranty = replace(warranty_of("joint coin"), cost=COST)
    # 0.18 + (0.68 − 0.18) rounds to less than 0.68.
    ages, usages = [0.18, 0.68, 0.68, 1.2], [0.3, 0.7, 0.7, 1.0]
    repeated, once = (
        jw.Claims(np.take(ages, rows), np.less(rows, 3), np.take(usages, rows), unit=0 * rows)
        for rows in (np.arange(4), np.array([0, 1, 3]))
    )
    found, same = (
        jw.forecast(warranty, x, period=2, method="recurrence") for x in (repeated, once)
    )
    assert found.expected_cost == pytest.approx(same.expected_cost, rel=2e-3)


@pytest.mark.slow
def test_a_quick_second_claim_tells_that_the_first_brought_no_new_item():
    warranty = replace(warranty_of("coin"), coverage=jw.Interval(3, max_claims=3))
    fleet = jw.Claims([1.0, 1.3, 2.0], [1, 1, 0], unit=[1, 1, 1])
    life = stats.weibull_min(2.5, scale=1.5)
    new, old = 0.3 * life.pdf(0.3), 0.7 * life.pdf(1.3) / life.sf(1.0)
    odds, virtual = np.array([0.3 * (new + old), 0.7 * new, 0.7 * old]), np.array([0, 0.3, 1.3])
    unfailed = [odds @ (life.sf(virtual + run) / life.sf(virtual)) for run in (0.7, 1.7)]
    found = jw.forecast(warranty, fleet, period=1)
    assert found.outstanding.claims == pytest.approx(1 - unfailed[1] / unfailed[0], rel=1e-9)


@pytest.mark.slow
@pytest.mark.compute_bound
@pytest.mark.parametrize("covers", [30, 400])
def test_a_lattice_that_stays_too_coarse_gives_way_to_simulation(covers):
    found = jw.forecast(warranty_of("renewing"), sales=[10], period=1.2, periods=covers)
    assert found.method == "simulation"
    assert any("not accurate enough" in note for note in found.notes)
    assert found.outstanding.claims == pytest.approx(10 * np.expm1(0.8**2.5), rel=0.01)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name",
    [
        "coin",
        "renewing",
        "zones",
        "bathtub",
        "repair time by rate",
        "age replacement",
        "joint coin",
    ],
)
def test_the_expectation_has_a_gradient(name):
    warranty = warranty_of(name)
    fleet = fleet_of(warranty, 12)
    found = jw.forecast(warranty, fleet, period=1, periods=2)

    def cost(factor):
        varied = jax.tree.map(lambda x: x * factor, (warranty.lifetime, warranty.repair))
        return found.expected_for(
            replace(warranty, lifetime=varied[0], repair=varied[1])
        ).cost.sum()

    value, slope = jax.value_and_grad(cost)(1.0)
    assert value == pytest.approx(found.expected_cost, rel=1e-5)
    # A longer step may take a node of an unknown usage rate across the usage limit.
    assert slope == pytest.approx((cost(1 + 1e-6) - cost(1 - 1e-6)) / 2e-6, rel=1e-3)
