"""Repairs that change at a threshold: zones have slopes, and a user's own jump is found out."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.model.part import POSITIVE, number
from jaxwarranty.solvers.grid.jumps import largest_jump
from jaxwarranty.solvers.support import has_grid

BASE = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5), jw.LinearCost(100, 150))
JOINT = replace(
    BASE,
    lifetime=jw.Joint(jw.Weibull(2, 2.5), jw.Weibull(2, 2.5)),
    coverage=jw.Rectangle(5, 4),
    cost=jw.LinearCost(100, 75),
)


class ReplaceBefore(jw.Rule):
    reads = ("age",)
    threshold: float = number(POSITIVE)

    def choose(self, failure):
        return (jnp.where(failure.position[0] < self.threshold, 1.0, 0.0),), failure.zone


def replacing_between(inner, outer, warranty=BASE):
    return replace(warranty, repair=jw.Kijima2(jw.Zones((inner, outer), (1.0,), every=True)))


def drawn_costs(inner, outer, limits, items=400_000):
    random = np.random.default_rng(0)
    position, virtual = np.zeros((2, items, len(limits)))
    cost = np.zeros(items)
    while (position <= limits).all(axis=1).any():
        failure = (virtual**2.5 + 2**2.5 * random.exponential(size=virtual.shape)) ** 0.4
        position += failure - virtual
        replaced = (position <= outer).all(axis=1) & (position > inner).any(axis=1)
        cost += (position <= limits).all(axis=1) * (100 + 150 * replaced)
        virtual = np.where(replaced[:, None], 0, failure)
    return cost.mean(), cost.std() / items**0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("warranty", "grid", "regions"),
    [
        (BASE, 20, [(0.0, 2.0), (1.0, 3.5), (2.0, 5.0)]),
        pytest.param(
            JOINT,
            10,
            [((0.0, 0.0), (3.0, 2.0)), ((1.5, 2.0), (5.0, 4.0))],
            marks=pytest.mark.compute_bound,
        ),
    ],
    ids=["one axis", "two axes"],
)
def test_replacing_every_failure_in_a_region(warranty, grid, regions):
    @jax.jit
    def cost_and_slope(inner, outer, step):
        def cost(step):
            moved = jax.tree.map(lambda x: x * (1 + step), (inner, outer))
            return jw.solve(replacing_between(*moved, warranty), grid=grid).cost

        return jax.jvp(cost, (step,), (1.0,))

    for region in regions:
        cost, slope = cost_and_slope(*region, -0.001)
        up, down = (cost_and_slope(*region, step)[0] for step in (0.0, -0.002))
        mean, error = drawn_costs(*region, warranty.coverage.limits)
        assert up == pytest.approx(mean, abs=4 * error)
        assert slope == pytest.approx(float(up - down) / 0.002, rel=1e-3)
        assert min(up, down) < cost < max(up, down)


@pytest.mark.slow
def test_simulate_replaces_every_failure_in_a_region():
    warranty = replacing_between(1.0, 3.5)
    assert jw.from_dict(jw.to_dict(warranty)) == warranty
    mean, error = drawn_costs(1.0, 3.5, (5,))
    drawn = jw.simulate(warranty, items=100_000)
    assert drawn.cost == pytest.approx(mean, abs=4 * np.hypot(error, drawn.cost_error))


@pytest.mark.exhaustive
def test_forecast_replaces_every_failure_in_a_region():
    warranty = replacing_between(1.0, 3.5)
    mean, error = drawn_costs(1.0, 3.5, (5,))
    ahead = jw.forecast(warranty, sales=[1], period=1, periods=5)
    assert ahead.cost.expected.sum() == pytest.approx(mean, abs=4 * error)


def test_a_rule_that_jumps_has_no_false_slope_and_no_false_accuracy():
    def solved(threshold):
        return jw.solve(replace(BASE, repair=jw.Kijima2(ReplaceBefore(threshold))), grid=8)

    def cost(threshold):
        result = solved(threshold)
        return result.cost, result

    _, slope, result = jax.jit(lambda x: jax.jvp(cost, (x,), (1.0,), has_aux=True))(2.0)
    assert np.isnan(slope)
    assert result.status == jw.Status.INACCURATE
    assert abs(result.cost - drawn_costs(0, 2, (5,), 20_000)[0]) < result.cost_error


@pytest.mark.slow
def test_the_slope_of_a_cost_that_jumps_is_refused():
    def stepped(claim, until):
        return jnp.where(claim.age < until, 300.0, 100.0)

    def solved(until):
        cost = jw.CustomCost(stepped, {"until": until})
        return jw.solve(replace(BASE, repair=jw.Minimal(), cost=cost))

    result = solved(2.0)
    assert result.status == jw.Status.INACCURATE
    assert abs(result.cost - 200 - 100 * 2.5**2.5) < result.cost_error
    with pytest.raises(jw.InputError, match=r"CustomCost jumps.*use simulate"):
        jax.grad(lambda until: solved(until).cost)(2.0)


def priced(function, **parts):
    return replace(BASE, cost=jw.CustomCost(function), **parts)


def rough(claim):
    steep = jax.nn.sigmoid(300 * (claim.age - 3)) + abs(claim.wear[0] - 1) ** 0.5
    return jnp.where(claim.age < 2, claim.age**0.1, 2**0.1) + steep + (claim.number > 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("warranty", "jump"),
    [
        (replace(BASE, repair=jw.Kijima2(ReplaceBefore(0.003))), (1, 150)),
        (replace(BASE, repair=jw.Kijima2(ReplaceBefore(5.0))), (0, 0)),
        (priced(rough), (0, 0)),
        (priced(lambda claim: 100 * claim.age + (claim.wear[0] < 1.3)), (0, 1)),
        (priced(lambda claim: 1.0 + (claim.usage > 5.5), lifetime=JOINT.lifetime), (0, 1)),
        (
            replace(
                BASE, repair=jw.Kijima2(jw.ByAge((1, -0.2))), cost=jw.MenuCost((0.5, 1), (1, 3))
            ),
            (0, 2),
        ),
    ],
)
def test_jumps_are_told_from_kinks_and_steep_slopes(warranty, jump):
    assert largest_jump(warranty) == pytest.approx(jump, rel=1e-6)
    assert has_grid(warranty) == (jump == (0, 0))
