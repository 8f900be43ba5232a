"""The log-likelihood of spells and its gradient, compiled whole for each structure and length.

It serves joint lifetimes, and the bootstrap's batches of refits. See `fleet` for all others.
"""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.fitting.likelihood.spells import SHORTEST, SpellKinds, Spells, batches
from jaxwarranty.fitting.likelihood.terms import joint_terms, one_axis_terms
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.spec import Model
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.paths import Structure, as_row, entry_paths
from jaxwarranty.runtime.compile_cache import quick_jit


def _total(model: Model, coverage: Coverage | None, spells: Spells, kinds: SpellKinds) -> jax.Array:
    lifetime, repair = model.lifetime, model.repair if kinds.repeats else None
    if lifetime.axes > 1:
        terms = joint_terms(lifetime, repair, coverage, spells, kinds)
    else:
        terms = one_axis_terms(lifetime, repair, spells, kinds)
    return jnp.sum(spells.weight * terms)


@quick_jit(0, 1, 2)
def value_and_gradient(
    structure: Structure,
    free: tuple[int, ...],
    kinds: SpellKinds,
    values: jax.Array,
    numbers: jax.Array,
    coverage: Coverage | None,
    spells: Spells,
) -> jax.Array:
    """The log-likelihood, then its slopes in `values`, which replace the `free` of `numbers`."""

    def total(values: jax.Array) -> jax.Array:
        leaves = [values[free.index(i)] if i in free else numbers[i] for i in range(numbers.size)]
        return _total(structure.unflatten(leaves), coverage, spells, kinds)

    # Forward mode compiles a third faster, and reverse mode runs faster.
    differentiate = jax.jacfwd if spells.age.size <= SHORTEST else jax.grad
    gradient, value = differentiate(lambda values: (total(values),) * 2, has_aux=True)(values)
    return jnp.concatenate([value[None], gradient])


class Likelihood:
    """A function of the numbers at `paths`. Build and call it with 64-bit on."""

    def __init__(
        self, model: Model, paths: Sequence[str], groups: Iterable[Rows], coverage: Coverage | None
    ) -> None:
        self.structure = Structure.of(model)
        self.free = tuple(map(entry_paths(model).index, paths))
        self.numbers = jax.device_put(as_row(model))
        self.coverage = jax.device_put(jax.tree.map(np.float64, coverage))
        self.batches = [
            (kinds, jax.device_put(spells)) for rows in groups for kinds, spells in batches(rows)
        ]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The log-likelihood, then its gradient."""
        fixed = self.structure, self.free
        parts = [
            value_and_gradient(*fixed, kinds, values, self.numbers, self.coverage, spells)
            for kinds, spells in self.batches
        ]
        return np.sum([np.asarray(part) for part in parts], axis=0)
