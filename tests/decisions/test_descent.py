"""The bounded step, on functions whose optima are known."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

from jaxwarranty.decisions.optimize.descent import Scales, Settings, Stop, start, step

SETTINGS = Settings(0.01, 2e-5, 1e-4, 1e-5, 2000.0)


@partial(jax.jit, static_argnums=(0, 3))
def descended(terms, point, numbers=(), optimizer=None):
    def at(point):
        return jnp.array(terms(point, *numbers))

    size = 1 + len(at(point)) // 2
    scales = Scales(jnp.zeros(size), jnp.ones(size))

    def advanced(now):
        trial = now.trial
        return step(now, at(trial), jax.jacfwd(at)(trial), scales, SETTINGS, optimizer, at)

    first = start(point, scales, SETTINGS, optimizer)
    return jax.lax.while_loop(lambda now: now.best.stop == Stop.MOVING, advanced, first)


def valley(point):
    offset = point - jnp.array([0.3, 1.2])
    return [offset @ jnp.array([[30.0, 4], [4, 2]]) @ offset / 2]


@pytest.mark.parametrize(
    "optimizer",
    [
        None,
        optax.adam(0.05),
        optax.sgd(0.02, momentum=0.9),
        optax.lbfgs(),
        optax.adamw(optax.warmup_cosine_decay_schedule(0, 0.1, 5, 500)),
    ],
)
def test_any_optimizer_finds_a_minimum_on_a_face(optimizer):
    end = descended(valley, jnp.array([0.9, 0.1]), (), optimizer)
    assert end.best.stop == Stop.LEVEL
    assert end.best.point[1] == 1
    assert end.best.point[0] == pytest.approx(0.3 + 0.8 / 30, abs=1e-4)
    assert end.best.held.tolist() == [False, True]


@pytest.mark.parametrize("optimizer", [optax.sgd(1e-9), optax.set_to_zero(), optax.scale(0.1)])
def test_an_optimizer_that_gets_nowhere_does_not_pass_for_converged(optimizer):
    end = descended(valley, jnp.array([0.9, 0.1]), (), optimizer)
    assert end.best.stop == Stop.UNFINISHED


def test_a_curved_valley_is_followed():
    def rosenbrock(point):
        x, y = 3 * point - 1.5
        return [(1 - x) ** 2 + 100 * (y - x**2) ** 2]

    end = descended(rosenbrock, jnp.array([0.1, 0.8]))
    assert 3 * end.best.point - 1.5 == pytest.approx([1, 1], abs=1e-3)


def test_a_wall_and_a_kink_are_told_from_a_minimum():
    def walled(point):
        return [jnp.where(point[0] < 0.4, jnp.inf, point[0])]

    for terms, stop in ((walled, Stop.WALL), (lambda x: [abs(x[0] - 0.4)], Stop.KINK)):
        end = descended(terms, jnp.array([0.9])).best
        assert end.stop == stop
        assert end.point[0] == pytest.approx(0.4, abs=1e-4)


def test_a_slope_that_cannot_be_had_does_not_pass_for_level():
    end = descended(lambda x: [x[0] + jnp.sqrt(x[0] - x[0])], jnp.array([0.9])).best
    assert end.stop == Stop.UNFINISHED


def in_balls(point, curvature, centre, middles, radii):
    offset = point - centre
    return [offset @ curvature @ offset, *((point - middles) ** 2).sum(axis=1), *radii**2]


def test_constrained_optima_and_their_prices_are_those_of_slsqp():
    random = np.random.default_rng(0)
    for _ in range(40):
        root = random.normal(size=(4, 4))
        middles = random.uniform(0, 1, (3, 4))
        radii = np.linalg.norm(middles - random.uniform(0, 1, 4), axis=1) + 0.05
        numbers = root @ root.T / 4 + 0.05 * np.eye(4), random.uniform(-0.5, 1.5, 4), middles, radii
        end = descended(in_balls, random.uniform(0, 1, 4), numbers).best

        def least(limits, numbers=numbers):
            slacks = {"type": "ineq", "fun": lambda x: limits - in_balls(x, *numbers)[1:4]}
            return minimize(
                lambda x: in_balls(x, *numbers)[0],
                np.full(4, 0.5),
                method="SLSQP",
                bounds=[(0, 1)] * 4,
                constraints=slacks,
                tol=1e-13,
            )

        right = least(radii**2)
        assert end.stop == Stop.LEVEL
        assert end.point == pytest.approx(right.x, abs=1e-3)
        gain = (least(radii**2 - 1e-4).fun - least(radii**2 + 1e-4).fun) / 2e-4
        assert end.prices.sum() == pytest.approx(gain, rel=5e-3, abs=1e-4)


def test_limits_that_exclude_each_other_are_missed_least():
    end = descended(lambda x: [x[1], x[0], -x[0], 0.3, -0.7], jnp.array([0.9, 0.5])).best
    assert end.point[0] == pytest.approx(0.5, abs=1e-3)
    assert end.rank > 1000
