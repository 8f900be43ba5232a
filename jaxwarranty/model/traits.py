"""Latent traits: what an item draws once and keeps, such as its usage rate, frailty or batch.

Given its traits, an item fails along the age axis alone, with the cumulative hazard

H(t) = hazard · H₀(t / scale | rate),

where `hazard` and `scale` are the products of the traits that act on each.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.quadrature import condensed, graded_gauss, over_levels
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.numerics.types import Number

if TYPE_CHECKING:
    from jaxwarranty.model.lifetimes.base import Univariate

Nodes = tuple[jax.Array, jax.Array]
"""Values of a trait, and weights that sum to 1."""

_LEAST_LEVEL = 1e-15
"""Added to a cumulative hazard before it is inverted, since a trait of 0 has no gradient."""


class Traits(NamedTuple):
    """An item's usage rate and its factors on the hazard and the scale; None where it has none."""

    rate: Number | None = None
    hazard: Number | None = None
    scale: Number | None = None


class Continuous(NamedTuple):
    """A trait with a one-axis `distribution`. `fine` nodes, if given, are cheaper to compute."""

    distribution: "Univariate"
    fine: Callable[[], Nodes] | None = None

    def at_level(self, level: Number) -> jax.Array:
        """The value that a share e^−level of the items exceed."""
        return self.distribution.inverse_hazard(level)

    def nodes(self, count: int, breaks: Sequence[Number] = ()) -> Nodes:
        """`count` nodes between each two of the rising `breaks`, along a new first axis."""
        if self.fine and not breaks:
            return self.fine()
        cuts = [self.distribution.cumulative_hazard(value) for value in breaks]
        levels, log_weights = over_levels(graded_gauss(count), cuts)
        return self.at_level(levels + _LEAST_LEVEL), jnp.exp(log_weights)


class Discrete(NamedTuple):
    """A trait that takes each of its `values` in the given `shares` of the items."""

    values: jax.Array
    shares: jax.Array

    def at_level(self, level: Number) -> jax.Array:
        """The value of the item that a share e^−level of the items follow in the list."""
        ends = jnp.cumsum(self.shares)[:-1]
        return self.values[jnp.sum(-jnp.expm1(-as_float(level))[..., None] >= ends, axis=-1)]

    def nodes(self, count: int = 0, breaks: Sequence[Number] = ()) -> Nodes:
        return self.values, self.shares


class Trait(NamedTuple):
    """Traits of one `name` are shared by the components of a system."""

    name: str
    acts_on: Literal["usage", "hazard", "scale"]
    law: Continuous | Discrete


def traits_of(traits: Sequence[Trait], value: Callable[[Trait], jax.Array]) -> Traits:
    """The item that has this `value` of each trait."""
    found: dict[str, jax.Array] = {}
    for trait in traits:
        role = "rate" if trait.acts_on == "usage" else trait.acts_on
        found[role] = found[role] * value(trait) if role in found else value(trait)
    return Traits(**found)


def product(first: Nodes, second: Nodes) -> Nodes:
    """The product of two independent factors."""
    values, weights = (jnp.outer(a, b).ravel() for a, b in zip(first, second, strict=True))
    return values, weights


def factor_nodes(traits: Sequence[Trait], acts_on: str, count: int) -> Nodes | None:
    """At most `count` nodes for the product of the traits that act on the hazard, or the scale.

    Claims grow as a power of a large factor, and linearly in a small one. Both are smooth in its
    square root, so the nodes are Gauss's for that.
    """
    found = None
    for trait in traits:
        if trait.acts_on == acts_on:
            values, weights = trait.law.nodes(count)
            roots = jnp.sqrt(values + by_precision(1e-60, 1e-20)), weights
            found = condensed(*(roots if found is None else product(found, roots)), count)
    return None if found is None else (found[0] ** 2, found[1])


def gamma_nodes(variance: Number) -> Nodes:
    """A gamma factor of mean 1, by the trapezoid rule in t after log z = a · (t + 1 − e^−t).

    That is Mori's double-exponential map. With a² = variance / (1 + variance), these 96 nodes give
    the first two moments to 1e-10 for any variance up to 20.
    """
    steps = np.linspace(-7.0, 8.0, 96)
    logs = jnp.sqrt(variance / (1 + variance)) * as_float(steps + 1 - np.exp(-steps))
    log_weights = (logs - jnp.expm1(logs)) / variance + as_float(np.log1p(np.exp(-steps)))
    return jnp.exp(logs), jax.nn.softmax(log_weights)
