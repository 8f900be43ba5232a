"""Trains a small neural network to choose the repair degree, and holds it against the optimum.

    python examples/neural_rule.py

Training finds whatever lowers the computed cost, the grid's own error included. So a simulation,
which has no grid, watches over it. The prices are illustrative, and docs/policy.md explains more.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import optax

import jaxwarranty as jw
from jaxwarranty.model.part import array

COVER = 5.0
WARRANTY = jw.Warranty(
    jw.Weibull(2, 2.5), jw.Interval(COVER), jw.Kijima2(0.5), jw.LinearCost(100, per_degree=150)
)
OPTIMIZER = optax.adam(0.05)
GRIDS = 12, 20, 33
CHECK_EVERY = 100


class NeuralRule(jw.Rule, kind="neural"):
    """One hidden layer, from the age and the virtual age at a failure to a degree in (0, 1)."""

    reads = ("age", "virtual", "gap")
    weights: jax.Array = array()  # (2, neurons)
    biases: jax.Array = array()
    output: jax.Array = array()

    @classmethod
    def random(cls, seed: int, neurons: int = 8) -> "NeuralRule":
        draws = jax.random.normal(jax.random.key(seed), (4, neurons))
        return cls(weights=draws[:2], biases=draws[2], output=draws[3] / neurons)

    def choose(self, failure: jw.Failure) -> tuple[tuple[jax.Array], jax.Array]:
        ages = jnp.broadcast_arrays(failure.position[0], failure.virtual[0] + failure.gap[0])
        inputs = 4 * jnp.stack(ages, axis=-1) / COVER - 2
        hidden = jnp.tanh(inputs @ self.weights + self.biases)
        return (jax.nn.sigmoid(hidden @ self.output),), failure.zone


def under(rule: NeuralRule) -> jw.Warranty:
    return replace(WARRANTY, repair=jw.Kijima2(rule))


@partial(jax.jit, static_argnames="grid")
def step(
    rule: NeuralRule, state: optax.OptState, grid: int
) -> tuple[NeuralRule, optax.OptState, jax.Array]:
    """The next rule and state, and this rule's cost on the grid."""
    cost, slopes = jax.value_and_grad(lambda rule: jw.solve(under(rule), grid=grid).cost)(rule)
    updates, state = OPTIMIZER.update(slopes, state)
    return optax.apply_updates(rule, updates), state, cost


def train(steps: int = 800, items: int = 400_000, grids: tuple[int, ...] = GRIDS) -> NeuralRule:
    """The rule that did best in simulation. Training moves to a finer grid when it misleads."""
    rule = NeuralRule.random(seed=0)
    state = OPTIMIZER.init(rule)
    grid, *finer = grids
    checked = []
    print(" step  nodes  on the grid       simulated")
    for number in range(steps + 1):
        following, state, cost = step(rule, state, grid)
        if number % CHECK_EVERY == 0 or number == steps:
            # One seed for all checks, so that chance hardly affects which rule wins.
            check = jw.simulate(under(rule), items=items, seed=1)
            checked.append((float(check.cost), rule))
            print(f"{number:5} {grid:6} {cost:12.2f} {check.cost:8.2f} ± {check.cost_error:.2f}")
            if finer and check.cost - cost > 4 * check.cost_error:
                grid = finer.pop(0)
        rule = following
    return min(checked, key=lambda pair: pair[0])[1]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    # New random numbers, since the winner was picked for doing well on the old ones.
    result = jw.simulate(under(train()), items=2_000_000, seed=2)
    policy = jw.best_policy(WARRANTY)
    print(f"the trained rule   {result.cost:.2f} ± {result.cost_error:.2f}")
    print(f"the best policy    {policy.cost:.2f} ± {policy.cost_error:.2f}")
    print(f"the best constant  {policy.best_constant_cost:.2f}")


if __name__ == "__main__":
    main()
