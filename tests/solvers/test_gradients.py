"""Gradients in every number of a warranty, against central differences."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxwarranty as jw

LIFE = jw.Weibull(2, 1.7)
JOINT = jw.Joint(jw.Weibull(2, 1.4), jw.Weibull(1.75, 1.5), jw.LuBhattacharyya(0.7))
COST = jw.LinearCost(100, 60, discount_rate=0.05)
RATE = jw.Accelerated(jw.Weibull(1, 3), LIFE, 0.8)
WARRANTIES = {
    "kijima-2 on two axes": jw.Warranty(JOINT, jw.Rectangle(5, 6), jw.Kijima2((0.5, 0.3)), COST),
    "kijima-2 on one axis": jw.Warranty(LIFE, jw.Interval(5), jw.Kijima2(0.4), COST),
    "renewal": jw.Warranty(JOINT, jw.Rectangle(5, 6), jw.Replace(), COST),
    "quasi-renewal": jw.Warranty(LIFE, jw.Interval(4, max_claims=6), jw.QuasiRenewal(0.8), COST),
    "zones": jw.Warranty(LIFE, jw.Interval(5), jw.Kijima1(jw.Zones((1, 3.5), (0.7,))), COST),
    "usage rate": jw.Warranty(RATE, jw.Rectangle(3, 4), jw.Kijima1(0.4), COST),
}


def cost_function(warranty):
    numbers, rebuild = ravel_pytree(warranty)
    return numbers, lambda numbers: jw.solve(rebuild(numbers), grid=7).cost


@pytest.fixture(scope="module")
def two_axes():
    numbers, cost = cost_function(WARRANTIES["kijima-2 on two axes"])
    return numbers, jax.jit(jax.value_and_grad(cost))


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * ("two axes" not in x)) for x in WARRANTIES],
)
def test_reverse_mode_agrees_with_differences(name, two_axes):
    numbers, cost = cost_function(WARRANTIES[name])
    both = two_axes[1] if "two axes" in name else jax.jit(jax.value_and_grad(cost))
    steps = 1e-5 * np.eye(len(numbers))
    differences = [(both(numbers + step)[0] - both(numbers - step)[0]) / 2e-5 for step in steps]
    assert np.array(both(numbers)[1]) == pytest.approx(np.array(differences), rel=2e-5, abs=1e-4)


def test_forward_mode_agrees_with_reverse(two_axes):
    numbers, both = two_axes
    cost = cost_function(WARRANTIES["kijima-2 on two axes"])[1]
    direction = np.linspace(-1, 1, len(numbers))
    forward = jax.jit(lambda x: jax.jvp(cost, (x,), (direction,))[1])(numbers)
    assert forward == pytest.approx(float(both(numbers)[1] @ direction), rel=1e-5)


@pytest.mark.parametrize("shape", [0.4, 1, 1.5])
@pytest.mark.parametrize("degrees", [(0, 0), (1, 1), (0, 1)])
def test_gradients_are_finite_at_the_ends(two_axes, shape, degrees):
    lifetime = jw.Joint(jw.Weibull(2, shape), jw.Weibull(1.75, shape), jw.LuBhattacharyya(1))
    warranty = jw.Warranty(lifetime, jw.Rectangle(5, 6), jw.Kijima2(degrees), COST)
    assert np.isfinite(two_axes[1](ravel_pytree(warranty)[0])[1]).all()


@pytest.mark.parametrize(("degree", "inward"), [(0, 1e-7), (1, -1e-7)])
def test_the_slope_at_an_end_is_the_one_sided_one(two_axes, degree, inward):
    def at(degree):
        lifetime = jw.Joint(jw.Weibull(2, 2.2), jw.Weibull(1.75, 2), jw.LuBhattacharyya(0.7))
        warranty = jw.Warranty(lifetime, jw.Rectangle(4, 4), jw.Kijima2((degree, degree)), COST)
        numbers, rebuild = ravel_pytree(warranty)
        cost, slopes = two_axes[1](numbers)
        return cost, sum(rebuild(slopes).repair.degree)

    (cost, slope), (nearby, _) = at(degree), at(degree + inward)
    assert slope == pytest.approx(float(nearby - cost) / inward, rel=1e-3)
