"""The contract for users' own parts: `solve` agrees with `simulate`, or it refuses."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.model.part import POSITIVE, UNIT, number

BASE = jw.Warranty(jw.Weibull(2, 2), jw.Interval(3), jw.Kijima2(0.5), jw.LinearCost(100, 50))


class HalfWear(jw.VirtualAge):
    degree: float = number(UNIT)

    def wear(self, virtual, gap):
        return gap + virtual / 2


class Shrinking(jw.VirtualAge):
    degree: float = number(UNIT)

    def next_scale(self, scale, degree):
        return 0.8 * scale


class Damaging(jw.VirtualAge):
    degree: float = number(UNIT)

    def next_virtual(self, virtual, gap, degree):
        return virtual + (1 + degree) * gap


class Scaling(jw.GapScaling):
    degree: float = number(POSITIVE, rule=True)


class Levelling(Scaling):
    def next_scale(self, scale, degree):
        return (scale + degree) / 2


class Sloppy(jw.Kijima1):
    def wear(self, virtual, gap):
        return gap / 2


class Refurbished(jw.Replace):
    def next_scale(self, scale, degree):
        return 1.2 * scale


class NotSoMinimal(jw.Minimal):
    @property
    def rule(self):
        return jw.ByClaim((0.6,))


class Overruling(jw.Kijima2):
    def choose(self, failure):
        return (jnp.where(failure.number > 1, 1.0, 0.0),), failure.zone


class Halved(jw.ByClaim):
    def choose(self, failure):
        degrees, zone = super().choose(failure)
        return tuple(degree / 2 for degree in degrees), zone


class Fading(jw.ByClaim):
    def at(self, number, axes):
        return (self.degrees[0] / number,)


class ByWear(jw.Rule):
    reads = ("virtual", "gap")
    half: float = number(POSITIVE)

    def choose(self, failure):
        wear = failure.virtual[0] + failure.gap[0]
        return (wear / (wear + self.half),), failure.zone


class ByLargerWear(jw.Rule):
    """On two axes, each of which has a say in the other's degree."""

    reads = ("virtual", "gap")
    half: float = number(POSITIVE)

    def choose(self, failure):
        wear = jnp.hypot(*(v + gap for v, gap in zip(failure.virtual, failure.gap, strict=True)))
        return (wear / (wear + self.half),) * 2, failure.zone


class ByWearCost(jw.LinearCost):
    def price_of(self, claim):
        return super().price_of(claim) * claim.wear[0]


class Surcharged(jw.ProRataCost):
    def price_of(self, claim):
        return super().price_of(claim) + 30


class Flat(jw.Cost):
    price: float = number(POSITIVE)

    def price_of(self, claim):
        return self.price * (1 + claim.age)


class Doubled(jw.Weibull):
    def cumulative_hazard(self, age):
        return 2 * super().cumulative_hazard(age)


class Squared(jw.Weibull):
    def log_survival(self, *point):
        return 2 * super().log_survival(*point)


class Shorter(jw.Interval):
    def share_used(self, *point):
        return 2 * super().share_used(*point)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "parts",
    [
        {"repair": jw.Kijima2(ByWear(1.0)), "cost": Flat(20)},
        slow({"repair": HalfWear(0.5), "lifetime": Doubled(2, 2)}),
        slow({"repair": Sloppy(0.8), "cost": Surcharged(100)}),
        slow({"repair": Levelling(0.4)}),
        slow({"repair": Refurbished()}),
        slow({"repair": NotSoMinimal()}),
        slow({"repair": jw.Kijima2(Fading((0.9,)))}),
        slow({"repair": jw.Replace(), "cost": ByWearCost(100)}),
    ],
    ids=lambda parts: "-".join(type(part).__name__ for part in parts.values()),
)
def test_declared_parts_agree_with_simulate(parts):
    warranty = replace(BASE, **parts)
    solved, drawn = jw.solve(warranty, grid=20), jw.simulate(warranty, items=100_000)
    assert solved.cost_error < 2e-3 * solved.cost
    assert solved.claims == pytest.approx(drawn.claims, abs=4 * drawn.claims_error)
    assert solved.cost == pytest.approx(drawn.cost, abs=4 * drawn.cost_error)


@pytest.mark.slow
@pytest.mark.compute_bound
def test_a_rule_that_couples_two_axes_agrees_with_simulate():
    lifetime = jw.Joint(jw.Weibull(2, 1.8), jw.Weibull(3, 1.4), jw.GumbelBarnett(0.5))
    warranty = jw.Warranty(lifetime, jw.Rectangle(4, 6), jw.Kijima2(ByLargerWear(2.0)), BASE.cost)
    solved, drawn = jw.solve(warranty, grid=8), jw.simulate(warranty, items=200_000)
    assert solved.cost_error < 0.01 * solved.cost
    assert solved.claims == pytest.approx(drawn.claims, abs=4 * drawn.claims_error)
    assert solved.cost == pytest.approx(drawn.cost, abs=4 * drawn.cost_error)


@pytest.mark.slow
def test_optimize_moves_a_rule_s_own_number():
    cost = jw.CustomCost(lambda claim: 100 + 120 * claim.degree[0] ** 2)

    def at(half):
        return replace(BASE, repair=jw.Kijima2(ByWear(half)), cost=cost)

    best = jw.optimize(at(1.0), {"repair.degree.half": (0.01, 30)})
    half = best.best["repair.degree.half"]
    assert 0.02 < half < 29
    assert all(best.cost < jw.solve(at(half * factor), grid=20).cost for factor in (0.8, 1.25))


@pytest.mark.parametrize(
    ("parts", "reason"),
    [
        ({"repair": Shrinking(0.5)}, "both the virtual age and the scale"),
        ({"repair": Overruling(0.5)}, "does not declare"),
        ({"repair": jw.Kijima2(Halved((0.8,)))}, "does not declare what it reads"),
        ({"repair": Scaling(jw.Zones((1, 2), (0.5,)))}, "picked by zones"),
        ({"coverage": Shorter(3)}, "region of Shorter"),
        slow({"repair": Damaging(0.5)}, "older than it was"),
    ],
)
def test_undeclared_parts_are_refused(parts, reason):
    with pytest.raises(jw.InputError, match=f"{reason}.*use simulate"):
        jw.solve(replace(BASE, **parts), tolerance=1e-3)


TUB = jw.Bathtub(0.15, 3, 0.6, 2.4, 4, 0.5, 2.1)
STRATEGY = {"lifetime": TUB, "repair": jw.BathtubRepair(jw.Phases(0.5))}


@pytest.mark.parametrize(
    ("parts", "named"),
    [
        ({"repair": jw.IntensityReduction(0.5)}, "the repair intensity-reduction"),
        ({"lifetime": TUB, "repair": jw.BathtubRepair(0.5)}, "the repair bathtub-repair"),
        (
            {"repair": jw.QuasiRenewal(jw.ByAge((1,)))},
            "quasi-renewal with degrees picked by by-age",
        ),
        (STRATEGY | {"cost": jw.Rebate(1)}, "phases together with a rebate"),
        (STRATEGY | {"coverage": jw.Interval(3, max_claims=2)}, "phases together with max_claims"),
        ({"coverage": jw.Interval(3, after=Shorter(1))}, "the region of Shorter"),
    ],
)
def test_a_refusal_names_what_the_user_chose(parts, named):
    with pytest.raises(jw.InputError, match=f"{named}; use simulate"):
        jw.solve(replace(BASE, **parts))


@pytest.mark.slow
def test_a_repair_that_ages_the_item_never_converges_in_compiled_code():
    result = jax.jit(jw.solve)(replace(BASE, repair=Damaging(0.01)))
    assert result.status == jw.Status.INACCURATE
    assert result.claims_error == np.inf


@pytest.mark.slow
def test_simulate_runs_what_the_grid_refuses():
    warranty = replace(BASE, repair=Shrinking(0.5), coverage=jw.Interval(3, max_claims=8))
    random, items = np.random.default_rng(0), 200_000
    age, virtual, claims = np.zeros((3, items))
    for scale in 0.8 ** np.arange(8):
        gap = scale * (np.sqrt(virtual**2 + 4 * random.exponential(size=items)) - virtual)
        age, virtual = age + gap, (virtual + gap) / 2
        claims += age <= 3
    assert jw.simulate(warranty).claims == pytest.approx(claims.mean(), abs=0.025)


@pytest.mark.slow
def test_a_gap_scaling_subclass_diverges_as_quasi_renewal_does():
    own, known = (jw.solve(replace(BASE, repair=x(0.5))) for x in (Scaling, jw.QuasiRenewal))
    assert own.status == known.status == jw.Status.DIVERGES
    assert own.explosion_probability == pytest.approx(known.explosion_probability)


@pytest.mark.parametrize("own", [Doubled, Squared])
def test_a_changed_lifetime_loses_its_parent_s_closed_forms(own):
    lifetime, same = own(2, 2), jw.Weibull(2**0.5, 2)
    for name in ("cumulative_hazard", "log_survival", "inverse_hazard", "log_density"):
        assert getattr(lifetime, name)(1.3) == pytest.approx(getattr(same, name)(1.3))
    assert own.mean_life is jw.Univariate.mean_life


def test_a_changed_cost_loses_its_parent_s_shortcuts():
    assert jw.ProRataCost().taper() is not None
    assert Surcharged().taper() is None
    assert (Surcharged.linear_in, Surcharged.ignores_wear) == ((), False)


@pytest.mark.parametrize("part", [jw.CustomCost, jw.CustomLifetime])
def test_parameters_must_be_named(part):
    with pytest.raises(jw.InputError, match="parameters must map names to numbers"):
        part(lambda x, hourly: -x, 80.0)
