"""A user's own arrays, in every verb.

The lifetimes have the cumulative hazard 0.2 t + 0.4 t², so minimal repair to age 5 gives 11 claims.
Each doubles its array first, which a tuple would answer by repeating itself.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import neural_rule
import numpy as np
import pytest

import jaxwarranty as jw
from jaxwarranty.io.study.study import write_study
from jaxwarranty.model.part import POSITIVE, array, number


def by_product(age, c):
    return -jnp.stack([age, age**2], axis=-1) @ (2 * c)


class Polynomial(jw.Univariate, kind="polynomial-in-a-column"):
    weights: jax.Array = array(POSITIVE)

    def cumulative_hazard(self, age):
        return (jnp.stack([age, age**2], axis=-1) @ (2 * self.weights))[..., 0]


COVER = jw.Interval(5)
CUSTOM = jw.Warranty(
    jw.CustomLifetime(by_product, {"c": jnp.array([0.1, 0.2])}), COVER, jw.Minimal()
)
MATRIX = replace(CUSTOM, lifetime=Polynomial([[0.1], [0.2]]))
PATHS = "lifetime.weights.0.0", "lifetime.weights.1.0"
SLOPES = 10, 50

CLAIMS_BY_VERB = {
    "solve": lambda model: jw.solve(model, tolerance=1e-4).claims,
    "system": lambda model: jw.solve(jw.System({"a": model, "b": model})).claims / 2,
    "curve": lambda model: jw.curve(model, [1, 5]).claims[1],
    "distribution": lambda model: jw.distribution(model).claims_variance,
    "forecast": lambda model: jw.forecast(model, sales=[1], period=5).claims.expected[0],
    "price": lambda model: jw.price(model).claims,
    "sweep": lambda model: jw.sweep(model, {PATHS[0]: [0.1, 0.3]}).claims[0],
    "optimize": lambda model: jw.optimize(model, {PATHS[1]: (0.2, 1)}).claims,
    "gradient": lambda model: jw.gradient(model).cost["cost.fixed"],
    "compare": lambda model: jw.compare(model, {"same": jw.Minimal()})["same"].result.claims,
}


@pytest.mark.parametrize(
    ("model", "verb"),
    [
        pytest.param(CUSTOM, "solve", id="custom-solve"),
        pytest.param(CUSTOM, "forecast", id="custom-forecast"),
        *(pytest.param(MATRIX, x, marks=pytest.mark.slow, id=x) for x in CLAIMS_BY_VERB),
    ],
)
def test_every_verb_gives_eleven_claims(model, verb):
    assert CLAIMS_BY_VERB[verb](model) == pytest.approx(11, rel=1e-3)


@pytest.mark.slow
def test_simulations_take_arrays():
    drawn = jw.simulate(MATRIX, items=4000)
    assert drawn.claims == pytest.approx(11, abs=4 * float(drawn.claims_error))
    ahead = jw.forecast(MATRIX, sales=[1], period=5, method="simulation").claims
    assert ahead.expected[0] == pytest.approx(11, abs=4 * ahead.error[0])


@pytest.mark.exhaustive
def test_a_policy_that_never_pays_for_a_degree_has_the_slopes_of_minimal_repair():
    dear = replace(MATRIX, repair=jw.Kijima2(0.5), cost=jw.LinearCost(1, 1000))
    policy = jw.best_policy(dear, tolerance=1e-3)
    assert policy.cost == pytest.approx(11, rel=1e-3)
    assert policy.gradient.lifetime.weights[:, 0] == pytest.approx(SLOPES, rel=0.01)


def test_a_matrix_goes_through_tables_and_study_files(tmp_path):
    tables = jw.to_dict(MATRIX)
    assert tables["lifetime"] == {"type": "polynomial-in-a-column", "weights": [[0.1], [0.2]]}
    assert jw.from_dict(tables) == MATRIX != jw.with_values(MATRIX, {PATHS[1]: 0.3})
    write_study(tmp_path / "study.toml", tables)
    assert jw.read_study(tmp_path / "study.toml").warranty == MATRIX


def test_a_bad_matrix_is_named():
    class Undeclared(jw.Exponential):
        extra: float = number(POSITIVE)

    with pytest.raises(jw.InputError, match="weights must be finite and above 0, not -1"):
        Polynomial([[1], [-1]])
    with pytest.raises(jw.InputError, match=r"lifetime\.weights must be .* rows of one length"):
        jw.from_dict(
            jw.to_dict(MATRIX) | {"lifetime": {"type": Polynomial.kind, "weights": [[1], []]}}
        )
    with pytest.raises(jw.InputError, match=r"declare the field with array\(\)"):
        jw.solve(replace(MATRIX, lifetime=Undeclared(1, jnp.ones((2, 2)))))


@pytest.mark.slow
def test_each_entry_has_its_slope():
    by_jax = jax.grad(lambda model: jw.solve(model, grid=12).claims)(MATRIX)
    assert by_jax.lifetime.weights[:, 0] == pytest.approx(SLOPES)
    inputs = {x.path: x.slope for x in jw.sensitivity(MATRIX).inputs}
    assert [inputs[path] for path in PATHS] == pytest.approx(SLOPES)


@pytest.mark.slow
def test_a_fit_finds_the_entries_and_a_forecast_takes_their_uncertainty():
    # Lives at even quantiles: the roots of 0.2 t + 0.4 t² = −log S.
    hazards = -np.log((np.arange(400) + 0.5) / 400)
    claims = jw.Claims(age=(np.sqrt(0.04 + 1.6 * hazards) - 0.2) / 0.8, failed=np.ones(400))
    fit = jw.fit(claims, Polynomial([[0.3], [0.1]]))
    assert fit.lifetime.weights[:, 0] == pytest.approx([0.1, 0.2], rel=0.01)
    assert tuple(fit.parameters) == PATHS

    # The claims are linear in the entries, and so is their standard error.
    error = np.sqrt(SLOPES @ fit.uncertainty.covariance @ SLOPES)
    model = replace(MATRIX, lifetime=fit.lifetime)
    ahead = jw.forecast(model, sales=[1e8], period=5, uncertainty=fit.uncertainty).claims
    assert ahead.expected[0] / 1e8 == pytest.approx(11, rel=0.01)
    assert (ahead.high - ahead.low)[0] / 1e8 == pytest.approx(2 * 1.96 * error, rel=0.1)
    low, high = jw.sensitivity(model, fit.uncertainty).interval
    assert high - low == pytest.approx(2 * 1.96 * error, rel=0.1)


@pytest.mark.slow
@pytest.mark.compute_bound
def test_a_short_training_of_the_neural_rule_lands_between_the_constant_and_the_optimum():
    rule = neural_rule.train(steps=40, items=10_000, grids=(12,))
    drawn = jw.simulate(neural_rule.under(rule), items=10_000)
    assert 517.39 - 4 * drawn.cost_error < drawn.cost < 602.36 - 4 * drawn.cost_error
    assert jw.from_dict(jw.to_dict(neural_rule.under(rule))) == neural_rule.under(rule)
