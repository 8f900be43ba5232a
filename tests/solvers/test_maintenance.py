"""Services on the grid, against closed forms, published figures and `simulate`."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import tomli_w
from scipy import integrate, optimize

import jaxwarranty as jw
from jaxwarranty.model.paths import get_path, set_paths

LIFE, COVER = jw.Weibull(2, 2.5), jw.Interval(5)
CLAIM, SERVICE = jw.LinearCost(100, 50, discount_rate=0.05), jw.LinearCost(20, 40)
YEARLY = jw.Periodic(1, repair=jw.Kijima2(0.6), cost=SERVICE)
PLAIN = jw.Warranty(LIFE, COVER, jw.Kijima2(0.5), CLAIM, YEARLY)
REPLACED = jw.Warranty(LIFE, COVER, jw.Replace(), CLAIM, jw.AgeReplacement(1.3, cost=SERVICE))
DRIVEN = jw.Accelerated(jw.Lognormal(np.log(15), 0.5), LIFE, 1.0, 15.0)
BY_USAGE = replace(
    PLAIN, lifetime=DRIVEN, coverage=jw.Rectangle(4.5, 100), maintenance=replace(YEARLY, usage=15)
)


def changed(warranty=PLAIN, schedule=None, **parts):
    plan = parts.pop("maintenance", warranty.maintenance)
    return replace(warranty, maintenance=replace(plan, **schedule or {}), **parts)


def hazard(age):
    return (age / 2) ** 2.5


def assert_agrees_with_simulation(warranty, items=100_000):
    result, check = jw.solve(warranty, tolerance=1e-3), jw.simulate(warranty, items=items)
    assert result.status == jw.Status.CONVERGED
    assert abs(result.claims - check.claims) < 4 * check.claims_error + result.claims_error
    assert abs(result.cost - check.cost) < 4 * check.cost_error + result.cost_error
    assert result.services == pytest.approx(check.services, rel=0.01)


@pytest.mark.parametrize(("wait", "services"), [(1, 4), (5 / 13, 12), (0.1, 49), (1.5, 3), (9, 0)])
def test_minimal_repairs_between_services_have_a_closed_form(wait, services):
    warranty = changed(schedule={"age": wait}, repair=jw.Kijima2(0.0), cost=jw.LinearCost(100, 0.0))
    virtual = claims = 0
    for length in [wait] * services + [5 - wait * services]:
        claims += hazard(virtual + length) - hazard(virtual)
        virtual = 0.4 * (virtual + length)
    result = jw.solve(warranty, tolerance=1e-4)
    assert result.status == jw.Status.CONVERGED
    assert result.services == services
    assert abs(result.claims - claims) <= result.claims_error
    assert abs(result.cost - 100 * claims - 44 * services) <= result.cost_error


def peng_2024(since="service", low=0.5):
    lifetime = jw.UsageRate(jw.Uniform(low, 1.5), (0.05, 0, 0, 0.1, 0, 0))
    plan = jw.Periodic(3, 3, repair=jw.Kijima1(0.9), cost=jw.LinearCost(100), since=since)
    return jw.Warranty(lifetime, jw.Rectangle(12, 12), jw.Minimal(), jw.LinearCost(300), plan)


@pytest.mark.slow
def test_services_since_the_last_service_give_the_cost_of_peng_2024():
    def exact(low):  # 0.6 + 2.34 r claims up to a rate of 1, and 2.94 / r above it
        claims = 0.6 * (1 - low) + 1.17 * (1 - low**2) + 2.94 * np.log(1.5)
        return 300 + 300 * claims / (1.5 - low)

    for low in (0.0, 0.5):
        result = jw.solve(peng_2024(low=low), grid=33)
        assert result.status == jw.Status.CONVERGED
        assert result.cost == pytest.approx(exact(low), rel=1e-6)
    assert result.cost == pytest.approx(1010.862, rel=1e-5)  # their Table 2


def test_since_is_checked_kept_and_refused_by_name():
    plan = replace(YEARLY, repair=jw.Kijima1(0.9), since="service")
    warranty = changed(maintenance=plan, repair=jw.Minimal())
    assert jw.from_dict(jw.to_dict(warranty)) == warranty
    assert "since" not in jw.to_dict(YEARLY)
    with pytest.raises(jw.InputError, match='since must be "event" or "service"'):
        replace(plan, since="failure")
    claims = jw.Claims(age=[1.0, 2.0, 3.0], failed=[1, 1, 0], unit=[1, 1, 1])
    for verb in (
        lambda: jw.solve(replace(warranty, repair=jw.Kijima2(0.5))),
        lambda: jw.long_run(warranty),
        lambda: jw.best_policy(warranty),
        lambda: jw.forecast(warranty, sales=[10]),
        lambda: jw.fit(claims, "weibull", repair="minimal", maintenance=plan),
    ):
        with pytest.raises(jw.InputError, match='since = "service"'):
            verb()


def test_more_services_than_the_grid_has_steps_is_inaccurate():
    assert jw.solve(changed(schedule={"age": 0.1}), grid=12).status == jw.Status.INACCURATE


def test_a_service_that_does_nothing_changes_only_the_cost():
    result = jw.solve(changed(schedule={"repair": jw.Kijima2(0.0)}), tolerance=1e-4)
    alone = jw.solve(replace(PLAIN, maintenance=None), tolerance=1e-4)
    assert result.claims == pytest.approx(float(alone.claims), rel=1e-4)
    assert result.cost == pytest.approx(float(alone.cost) + 80, rel=1e-4)


def test_age_replacement_of_a_memoryless_item_changes_no_claims():
    result = jw.solve(changed(REPLACED, lifetime=jw.Weibull(2, 1.0)), tolerance=1e-4)
    assert abs(result.claims - 2.5) <= result.claims_error
    # The k-th service in a row comes after the sale, or after a failure at rate 1/2.
    runs = np.arange(1, 4) * 1.3
    assert result.services == pytest.approx((np.exp(-runs / 2) * (1 + (5 - runs) / 2)).sum())


def by_number(claim):
    return 10.0 * claim.number + claim.wear[0]


def case(name, warranty, mark=pytest.mark.exhaustive):
    return pytest.param(warranty, id=name, marks=mark)


LAST_GAP = {"repair": jw.Kijima1(0.7)}
COMBINATIONS = [
    case("kijima-2", PLAIN, ()),
    case("age replacement", REPLACED, pytest.mark.slow),
    case("usage", BY_USAGE, pytest.mark.slow),
    case("kijima-1", changed(schedule=LAST_GAP, repair=jw.Kijima1(0.5)), pytest.mark.slow),
    case(
        "at ages, by chance, with a claim limit",
        changed(
            maintenance=jw.AtAges((3, 1, 7), repair=jw.BrownProschan(0.5), cost=SERVICE),
            repair=jw.Kijima2(jw.ByClaim((0.9, 0.2))),
            coverage=jw.Interval(5, max_claims=3),
        ),
        pytest.mark.slow,
    ),
    case(
        "age replacement by chance",
        changed(REPLACED, repair=jw.BrownProschan(0.3)),
        pytest.mark.slow,
    ),
    case("replace", changed(repair=jw.Replace())),
    case("minimal", changed(schedule=LAST_GAP, repair=jw.Minimal())),
    case("by age", changed(repair=jw.Kijima1(jw.ByAge((0.1, 0.1))))),
    case("by service", changed(schedule={"repair": jw.Kijima2(jw.ByClaim((0.2, 0.9, 0.5)))})),
    case("prices by number", changed(cost=jw.CustomCost(by_number))),
    case("service prices", changed(schedule={"cost": jw.CustomCost(by_number)})),
    case("rebate", changed(cost=jw.PartialRebate(100))),
    case("pro-rata", changed(cost=jw.ProRataCost(100))),
    case("deductible", changed(cost=jw.LinearCost(100, variation=0.5, deductible=40, cap=90))),
    case("extended", changed(coverage=jw.Interval(5, after=jw.Interval(2, max_claims=1)))),
    case("frailty", changed(lifetime=jw.Frailty(0.5, LIFE))),
    case("defective", changed(lifetime=jw.Defective(0.3, LIFE))),
    case("imperfect age replacement", changed(REPLACED, LAST_GAP)),
    case("degree 1 restarts", changed(REPLACED, {"repair": jw.Kijima2(0.6)}, repair=jw.Kijima2(1))),
    case(
        "degree 0.5 does not",
        changed(REPLACED, {"repair": jw.Kijima2(0.6)}, repair=jw.Kijima2(0.5)),
    ),
    case("limited age replacement", changed(REPLACED, coverage=jw.Interval(5, max_claims=2))),
    case("usage alone", changed(BY_USAGE, {"age": None}, coverage=COVER)),
    case("triangle", changed(BY_USAGE, coverage=jw.Triangle(6, 120))),
    case("strips", changed(BY_USAGE, coverage=jw.Strips(2.5, 40, 5.5, 100))),
    case(
        "age replacement by usage",
        changed(BY_USAGE, maintenance=jw.AgeReplacement(1.3, 25), repair=jw.Replace()),
    ),
    case(
        "extended by usage",
        changed(BY_USAGE, coverage=jw.Rectangle(5, 100, after=jw.Rectangle(2, 50))),
    ),
    case(
        "system", jw.System({"a": PLAIN, "b": replace(PLAIN, maintenance=None)}), pytest.mark.slow
    ),
]


@pytest.mark.parametrize("warranty", COMBINATIONS)
def test_agrees_with_simulation(warranty):
    assert_agrees_with_simulation(warranty)


def test_a_system_adds_its_services_on_a_fixed_grid():
    system = jw.System({"a": PLAIN, "b": replace(PLAIN, maintenance=None), "c": PLAIN})
    result = jw.solve(system, grid=12)
    assert result.services == pytest.approx(8)
    assert result.components["b"].services == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("warranty", "paths"),
    [
        (
            changed(schedule={"age": 1.1}),
            [
                "maintenance.age",
                "maintenance.repair.degree",
                "repair.degree",
                "lifetime.shape",
                "coverage.age",
            ],
        ),
        pytest.param(REPLACED, ["maintenance.age", "coverage.age"], marks=pytest.mark.exhaustive),
        (
            BY_USAGE,
            ["maintenance.age", "maintenance.usage", "coverage.usage", "lifetime.rate.sigma"],
        ),
        pytest.param(
            changed(maintenance=jw.AtAges((3, 1), **LAST_GAP), repair=jw.Kijima1(0.4)),
            [
                "maintenance.ages.0",
                "maintenance.ages.1",
                "maintenance.repair.degree",
                "repair.degree",
            ],
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_gradients_agree_with_differences(warranty, paths):
    def cost(warranty):
        return jw.solve(warranty, grid=12).cost

    slopes = jax.grad(cost)(warranty)
    for path in paths:
        value = get_path(warranty, path)
        up, down = (cost(set_paths(warranty, {path: value * x})) for x in (1 + 1e-5, 1 - 1e-5))
        assert get_path(slopes, path) == pytest.approx(
            float(up - down) / (2e-5 * value), rel=1e-4
        ), path


@pytest.mark.slow
def test_the_gradient_holds_at_degree_1():
    def cost(degree):
        return jw.solve(set_paths(PLAIN, {"maintenance.repair.degree": degree}), grid=12).cost

    assert jax.grad(cost)(1.0) == pytest.approx(float(cost(1.0) - cost(1 - 1e-6)) / 1e-6, rel=1e-3)


@pytest.mark.slow
def test_the_spread_and_the_curve_agree_with_simulation():
    warranty = changed(cost=jw.LinearCost(100, variation=0.5, deductible=40))
    spread, check = jw.distribution(warranty), jw.simulate(warranty, items=200_000, paths=50_000)
    assert spread.status == jw.Status.CONVERGED
    assert spread.cost_variance == pytest.approx(check.cost_variance, rel=0.02)
    assert spread.claims_variance == pytest.approx(check.claims_variance, rel=0.02)
    assert spread.probabilities[:4] == pytest.approx(check.claim_probabilities[:4], abs=0.004)
    ages = np.array([0, 1.5, 3.2, 9])
    seen = (check.paths.position <= ages).sum(axis=0) / 50_000
    assert jw.curve(warranty, ages).claims == pytest.approx(seen, abs=0.015)


@pytest.mark.parametrize(("failure", "best"), [(900, 20.91316), (500, 25.54311), (100, 41.59988)])
def test_long_run_gives_the_ages_in_relifes_guide(failure, best):
    def cost(age):
        plan = jw.AgeReplacement(age, cost=jw.LinearCost(10, discount_rate=0.04))
        life = jw.Gompertz(0.00391 * 0.0758, 0.0758)
        owned = jw.Warranty(
            life, COVER, jw.Replace(), jw.LinearCost(failure, discount_rate=0.04), plan
        )
        return float(jw.long_run(owned).cost)

    # The guide's parameters are printed to three digits.
    found = optimize.minimize_scalar(cost, bounds=(5, 80), options={"xatol": 1e-5})
    assert found.x == pytest.approx(best, rel=2e-3)


def test_long_run_is_the_renewal_reward_ratio():
    owned = changed(REPLACED, cost=jw.LinearCost(100, 0.0))
    lasts, length = np.exp(-hazard(1.3)), integrate.quad(lambda t: np.exp(-hazard(t)), 0, 1.3)[0]
    result = jw.long_run(owned, tolerance=1e-6)
    assert result.status == jw.Status.CONVERGED
    assert result.cost == pytest.approx((100 * (1 - lasts) + 60 * lasts) / length, rel=1e-6)
    assert result.services == pytest.approx(lasts / length, rel=1e-6)


@pytest.mark.parametrize(
    "warranty",
    [
        case("periodic", PLAIN, pytest.mark.slow),
        case("no services", replace(PLAIN, maintenance=None), pytest.mark.slow),
        case("by chance", replace(PLAIN, repair=jw.BrownProschan(0.4), maintenance=None)),
        case("imperfect age replacement", changed(REPLACED, {"repair": jw.Kijima2(0.6)})),
        case(
            "repair time",
            replace(
                PLAIN, maintenance=None, cost=SERVICE, repair_time=jw.FixedRepairTime(0.2, price=30)
            ),
        ),
        case("usage", BY_USAGE),
    ],
)
def test_long_run_is_the_limit_of_a_long_cover(warranty):
    rate = 0.0 if warranty.repair_time else 0.1
    paths = ["cost.discount_rate", *["maintenance.cost.discount_rate"] * bool(warranty.maintenance)]
    warranty = set_paths(warranty, dict.fromkeys(paths, rate))
    result = jw.long_run(warranty, tolerance=1e-3)
    check = jw.simulate(replace(warranty, coverage=jw.Interval(300.5)), items=3000)
    assert result.status == jw.Status.CONVERGED
    assert result.claims == pytest.approx(
        check.claims / 300.5, rel=0.01, abs=4 * check.claims_error / 300
    )
    level = rate or 1 / 300.5
    assert result.cost == pytest.approx(
        level * check.cost, rel=0.005, abs=4 * level * check.cost_error
    )


def test_long_run_doubts_an_item_that_ages_without_end():
    idle = changed(schedule={"repair": jw.Kijima2(0.0)}, repair=jw.Kijima2(0.0))
    assert jw.long_run(idle).status == jw.Status.INACCURATE


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: jw.Periodic(), "needs an age, a usage"),
        (lambda: jw.Periodic(1, repair=jw.IntensityReduction(0.9)), "must take back virtual age"),
        (lambda: changed(schedule={"usage": 15}), "needs a usage-rate"),
        (lambda: changed(lifetime=jw.Joint(LIFE, jw.Defective(0.5, LIFE))), "use a one-axis"),
        (lambda: changed(coverage=jw.Interval(1, renewing=True)), "set renewing to false"),
        (lambda: jw.solve(changed(repair=jw.QuasiRenewal(0.9))), "use simulate"),
        (lambda: jw.solve(changed(repair_time=jw.FixedRepairTime(0.1))), "use simulate"),
        (lambda: jw.long_run(changed(maintenance=jw.AtAges((1, 2)))), "services that end"),
        (lambda: jw.long_run(changed(cost=jw.ProRataCost(1))), "solve over a long cover"),
        (lambda: jw.long_run(jw.Warranty(LIFE, COVER, jw.Minimal())), "ages without end"),
    ],
)
def test_what_cannot_be_is_refused(call, remedy):
    with pytest.raises(jw.InputError, match=remedy):
        call()


@pytest.mark.slow
def test_the_command_gives_services_and_the_long_run(command, tmp_path):
    (tmp_path / "study.toml").write_text(tomli_w.dumps(jw.to_dict(REPLACED)))
    found = command("solve", "study.toml", "--json").json
    assert found["services"] == pytest.approx(2.5137, abs=1e-4)
    assert "services at 0" in found["warnings"][0]
    assert "services a unit of time" in command("solve", "study.toml", "--long-run").out
