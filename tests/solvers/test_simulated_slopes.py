"""The slopes of `simulate`, against the grid's and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.model.paths import as_row, entry_paths

W = jw.Weibull
PRICES = jw.LinearCost(1, 2)


def kijima(degree=0.5, age=4.0):
    return jw.Warranty(W(2, 2), jw.Interval(age), jw.Kijima2(degree), PRICES)


def cost_of(warranty, seed=0):
    return jw.simulate(warranty, items=20_000, seed=seed).cost


@pytest.mark.slow
def test_jit_and_vmap_give_the_untraced_figures_and_isolate_a_bad_value():
    batch = jax.vmap(lambda degree, seed: jw.simulate(kijima(degree), items=20_000, seed=seed))
    results = jax.jit(batch)(jnp.array([0.2, 1.5, 0.7]), jnp.array([0, 0, 2**40]))
    assert results.status.tolist() == [jw.Status.CONVERGED, jw.Status.INVALID, jw.Status.CONVERGED]
    assert np.isnan(results.cost[1])
    for row, degree, seed in ((0, 0.2, 0), (2, 0.7, 2**40)):
        alone = jw.simulate(kijima(degree), items=20_000, seed=seed)
        for name in ("claims", "cost", "cost_error", "claims_variance"):
            assert getattr(results, name)[row] == pytest.approx(getattr(alone, name), rel=1e-12)
    slopes = jax.vmap(jax.grad(lambda degree: cost_of(kijima(degree))))(jnp.array([0.2, 1.5]))
    assert np.isnan(slopes).tolist() == [False, True]
    assert slopes[0] == pytest.approx(jax.jacfwd(lambda degree: cost_of(kijima(degree)))(0.2))


def test_slopes_of_a_poisson_process():
    warranty = jw.Warranty(W(2, 2), jw.Interval(4), jw.Minimal(), jw.LinearCost(3))
    slopes = dict(zip(entry_paths(warranty), as_row(jax.grad(cost_of)(warranty)), strict=True))
    # The cost is 3 · (age / scale)^shape · exp(−discount · t), summed over the failures.
    assert slopes == pytest.approx(
        {
            "lifetime.scale": -12,
            "lifetime.shape": 12 * np.log(2),
            "coverage.age": 6,
            "cost.discount_rate": -32,
            "cost.fixed": 4,
            "cost.per_degree": 0,
        },
        rel=0.04,
    )
    with pytest.raises(jw.InputError, match="first derivatives only"):
        jax.hessian(cost_of)(warranty)
