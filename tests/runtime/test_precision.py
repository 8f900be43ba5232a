"""What happens on a TPU, as far as a CPU can stand in for one."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.cli.workloads import weibull_renewals
from jaxwarranty.runtime import precision

RENEWAL = jw.Warranty(jw.Weibull(1.16, 2), jw.Interval(3))


@pytest.fixture
def tpu(monkeypatch):
    """The default device calls itself a TPU, until another is chosen."""
    real, device = precision.devices_in_use, SimpleNamespace(platform="tpu", device_kind="TPU v4")
    monkeypatch.setattr(
        precision, "devices_in_use", lambda: real() if jax.config.jax_default_device else [device]
    )
    return device


def test_64_bit_solutions_are_refused(tpu):
    for verb in (jw.solve, jw.simulate, lambda w: jw.sweep(w, {"coverage.age": [1]})):
        with pytest.raises(jw.InputError, match="a TPU has no 64-bit"):
            verb(RENEWAL)


def test_work_that_needs_64_bit_moves_to_the_cpu(tpu):
    with jax.enable_x64(False), precision.in_64_bit():
        assert (jnp.zeros(()).dtype, precision.on_a_tpu()) == (np.float64, False)
    assert precision.on_a_tpu()


def test_newer_tpus_get_a_smaller_allowance(tpu):
    factors = []
    for tpu.device_kind in ("TPU v5 lite", "TPU v6 lite", "TPU7x"):
        factors.append(round(precision.rounding_factor()))
    assert factors == [621, 10, 10]


@pytest.mark.slow
def test_errors_hold_when_elementary_functions_round_as_an_old_tpu_may(tpu, monkeypatch):
    """Eleven bits are off by up to 2,048 units in the last place of a 32-bit number."""

    class Own(jw.Weibull):  # so that no other test shares its program
        pass

    for name in ("exp", "expm1", "log", "log1p"):
        exact = getattr(jnp, name)
        monkeypatch.setattr(jnp, name, lambda x, f=exact: jax.lax.reduce_precision(f(x), 8, 11))
    ages = np.linspace(0.2, 3, 15)
    with jax.enable_x64(False):
        found = [jw.solve(jw.Warranty(Own(1.16, 2), jw.Interval(x)), grid=12) for x in ages]
    misses = abs(np.array([x.claims for x in found]) - weibull_renewals(ages / 1.16, 2))
    assert misses.max() > 1e-4
    assert (misses <= np.array([x.claims_error for x in found])).all()
