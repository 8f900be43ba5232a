"""The contract of every verb that runs under JAX's transformations.

Each row of `VERBS` maps a life's scale and a price to a figure and a status, on a tiny grid. What
is held here is that no transformation changes the answer; each verb's own tests check the answer.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxwarranty as jw

pytestmark = pytest.mark.slow

WARRANTY = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5), jw.LinearCost(100, 300))
SERVICED = replace(WARRANTY, repair=jw.Minimal(), maintenance=jw.Periodic(1, cost=jw.LinearCost(9)))
POWERED = jw.Warranty(
    jw.LogLogistic(2, 2), jw.Interval(1.5), jw.Minimal(), jw.PowerCost(fixed=100, per_age=300)
)
POINT = np.array([2.0, 100.0])
GRID = jw.Grid(7, steps=20)


class Verb(NamedTuple):
    """Its slopes match central differences over a relative `step` to `slope_error`."""

    call: Callable
    figure: Callable = lambda result: result.cost
    model: jw.Warranty = WARRANTY
    step: float = 1e-4
    slope_error: float = 1e-4

    def __call__(self, point):
        values = {"lifetime.scale": point[0], "cost.fixed": point[1]}
        result = self.call(jw.with_values(self.model, values))
        return self.figure(result), getattr(result, "status", 0)


def optimum(model, path, bounds):
    """The best value lies inside the bounds, and is found to fewer digits than the cost."""

    def figure(result):
        return result.cost + 1000 * result.best[path]

    return Verb(lambda w: jw.optimize(w, {path: bounds}, grid=GRID), figure, model, 1e-2, 1e-2)


VERBS = {
    "with_values": Verb(lambda w: w, lambda w: w.cost.fixed * w.lifetime.survival(1.0)),
    "solve": Verb(lambda w: jw.solve(w, grid=GRID)),
    "long_run": Verb(lambda w: jw.long_run(w, grid=GRID), model=SERVICED),
    "curve": Verb(lambda w: jw.curve(w, [1.0, 3.0], grid=GRID), lambda x: x.claims.sum()),
    "distribution": Verb(lambda w: jw.distribution(w, grid=GRID), lambda x: x.cost_variance),
    "optimize": optimum(POWERED, "cost.age_power", (0, 3)),
    "optimize on the chain": optimum(WARRANTY, "repair.degree", (0, 1)),
    "best_policy": Verb(lambda w: jw.best_policy(w, grid=GRID), slope_error=1e-3),
    # A slope and a difference are two estimates, each with a standard error of about 2%.
    "simulate": Verb(lambda w: jw.simulate(w, items=8000, seed=1), step=0.05, slope_error=0.1),
}
NAMES = [pytest.param(x, marks=[pytest.mark.exhaustive] * ("chain" in x)) for x in VERBS]
every_verb = pytest.mark.parametrize("name", NAMES)


def rows_of(name):
    """The point; its neighbours above and below; and a scale that is out of range."""
    moves = VERBS[name].step * np.diag(POINT)
    return np.r_[[POINT], POINT + moves, POINT - moves, [POINT * [-1, 1]]]


def batch_of_gradients(name):
    return jax.jit(jax.vmap(jax.value_and_grad(VERBS[name], has_aux=True)))


@cache
def in_64_bit(name):
    (figures, statuses), slopes = batch_of_gradients(name)(rows_of(name))
    return np.array(figures), np.array(statuses), np.array(slopes)


@every_verb
def test_jit_vmap_and_grad(name):
    verb = VERBS[name]
    figures, statuses, slopes = in_64_bit(name)
    figure, status = verb(POINT.tolist())
    assert_allclose(figures[0], figure, rtol=1e-9)
    assert statuses[0] == status <= jw.Status.INACCURATE
    differences = (figures[1:3] - figures[3:5]) / (2 * verb.step * POINT)
    assert differences[0] != 0
    assert_allclose(slopes[0], differences, rtol=verb.slope_error)


@pytest.mark.parametrize("name", NAMES[1:])
def test_a_bad_value_spoils_its_own_point_alone(name):
    figures, statuses, slopes = in_64_bit(name)
    assert statuses[-1] == jw.Status.INVALID
    assert np.isnan(figures[-1])
    assert not np.isfinite(slopes[-1, 0])
    assert (statuses[:-1] <= jw.Status.INACCURATE).all()
    assert np.isfinite(slopes[:-1]).all()


@every_verb
def test_jacfwd(name):
    slopes, _ = jax.jit(jax.jacfwd(VERBS[name], has_aux=True))(POINT)
    assert_allclose(slopes, in_64_bit(name)[2][0], rtol=1e-6)


def as_on_accelerators(name):
    """Runs the batch in 32-bit, split over the devices, and lowers it for CUDA and TPU."""
    program, rows = batch_of_gradients(name), jnp.asarray(rows_of(name))
    text = jax.export.export(program, platforms=["cuda", "tpu"])(rows).mlir_module()
    split = NamedSharding(Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"))
    (figures, statuses), slopes = program(jax.device_put(rows, split))
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    return {
        "figures": figures.tolist(),
        "statuses": statuses.tolist(),
        "slopes": slopes.tolist(),
        "types": [figures.dtype.name, slopes.dtype.name],
        "devices": len(figures.devices()),
        "forbidden": [word for word in ("callback", "infeed", "outfeed", "f64") if word in text],
        "rough products": [line for line in products if "HIGHEST" not in line],
    }


@every_verb
def test_32_bit_on_two_devices_and_lowering_with_no_host_callback(name):
    """JAX fixes its devices at the start, so this takes a process of its own."""
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "0"}
    settings["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = sys.executable, __file__, name
    run = json.loads(subprocess.check_output(command, env=os.environ | settings, timeout=600))
    assert (run["types"], run["devices"]) == (["float32"] * 2, 2)
    assert run["forbidden"] == run["rough products"] == []
    figures, statuses, slopes = in_64_bit(name)
    # The two precisions have their own tolerances, so only one of them may be met.
    assert_array_equal(*np.maximum([run["statuses"], statuses], jw.Status.INACCURATE))
    # A simulation draws other numbers in 32-bit.
    allowed = max(VERBS[name].slope_error, 1e-3)
    assert_allclose(run["figures"], figures, rtol=allowed / 4)
    assert_allclose(run["slopes"][:-1], slopes[:-1], rtol=allowed)


if __name__ == "__main__":
    print(json.dumps(as_on_accelerators(sys.argv[1])))
