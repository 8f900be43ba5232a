"""`best_policy` with a grid, under JAX's transformations."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwarranty as jw

WARRANTY = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5), jw.LinearCost(100, 150))
SERVICES = jw.Periodic(age=3.5, repair=jw.Kijima2(0.6), cost=jw.LinearCost(40, 70))
MENU = jw.MenuCost((0, 0.6, 1), (100, 150, 250))
JOINT = jw.Joint(jw.Weibull(2, 2.5), jw.Weibull(3, 2))


def with_slope(warranty, path, grid, values):
    """The slopes of the least cost at each of the `values` of `path`, and the batch of policies."""

    def cost(value):
        policy = jw.best_policy(jw.with_values(warranty, {path: value}), grid=grid, tolerance=0.01)
        return policy.cost, policy

    return jax.device_get(jax.jit(jax.vmap(jax.grad(cost, has_aux=True)))(jnp.array(values)))


@pytest.mark.slow
def test_a_batch_has_the_check_value_its_slope_and_an_invalid_point():
    slopes, policies = with_slope(WARRANTY, "lifetime.scale", 14, [2, 1.95, 2.05, -1])
    assert policies.status.tolist() == [jw.Status.CONVERGED] * 3 + [jw.Status.INVALID]
    assert policies.cost[0] == pytest.approx(517.39, abs=min(policies.cost_error[0], 0.5))
    assert slopes[0] == pytest.approx((policies.cost[2] - policies.cost[1]) / 0.1, rel=0.01)
    assert np.isnan([policies.cost[3], slopes[3]]).all()

    with pytest.raises(jw.InputError, match="pick one"):
        policies.table()
    policy = jax.tree.map(lambda x: x[0], policies)
    assert isinstance(policy, jw.Policy)
    assert policy.best_constant_cost == pytest.approx(602.36, abs=0.01)
    assert (policy.degree(2.5, 2.5), policy.degree(4.9, 2.5)) == (1, 0)


@pytest.mark.parametrize(
    ("warranty", "path", "value"),
    [
        pytest.param(
            replace(WARRANTY, maintenance=SERVICES), "cost.fixed", 100, marks=pytest.mark.slow
        ),
        *(
            pytest.param(*case, marks=pytest.mark.exhaustive)
            for case in (
                (replace(WARRANTY, cost=MENU), "cost.degrees.1", 0.6),
                (replace(WARRANTY, lifetime=jw.Frailty(0.3, WARRANTY.lifetime)), "cost.fixed", 100),
                (replace(WARRANTY, lifetime=JOINT, coverage=jw.Rectangle(4, 5)), "cost.fixed", 100),
                (
                    jw.System({"a": WARRANTY, "b": replace(WARRANTY, repair=jw.Minimal())}),
                    "cost.fixed",
                    100,
                ),
            )
        ),
    ],
)
def test_other_kinds_agree_with_the_refined_policy(warranty, path, value):
    slopes, policies = with_slope(warranty, path, 9, value * np.array([1, 0.98, 1.02]))
    refined = jw.best_policy(warranty, tolerance=3e-3)
    allowed = min(policies.cost_error[0] + refined.cost_error, 0.01 * refined.cost)
    assert policies.cost[0] == pytest.approx(refined.cost, abs=allowed)
    difference = (policies.cost[2] - policies.cost[1]) / (0.04 * value)
    assert slopes[0] == pytest.approx(difference, rel=0.02)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: jw.best_policy(jw.with_values(WARRANTY, {"cost.fixed": x})), "needs a grid"),
        (lambda x: jw.best_policy(WARRANTY, degrees=(0, x), grid=8), "degrees cannot be traced"),
        (lambda x: jw.best_policy(WARRANTY, by="plant", grid=8), "together with by"),
        (lambda x: jw.best_policy(replace(WARRANTY, repair=jw.Minimal()), grid=8), "kijima-1"),
        (lambda x: jw.best_policy(WARRANTY, grid=3), "Grid.nodes"),
    ],
)
def test_what_cannot_be_traced_is_named(call, words):
    with pytest.raises(jw.InputError, match=words):
        jax.eval_shape(call, 1.0)


@pytest.mark.slow
def test_rules_are_refused_inside_a_trace_and_too_many_dates_are_inaccurate():
    with pytest.raises(jw.InputError, match="use it outside"):
        jax.eval_shape(lambda model: jw.best_policy(model, grid=8).warranty, WARRANTY)
    monthly = replace(WARRANTY, maintenance=replace(SERVICES, age=1 / 12))
    policy = jw.best_policy(monthly, grid=5, tolerance=0.1)
    assert policy.status is jw.Status.INACCURATE
    assert policy.cost_error >= policy.cost
