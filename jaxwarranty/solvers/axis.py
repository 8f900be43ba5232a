"""One axis of the state space: where its nodes lie, and how to interpolate between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.numerics import as_float, power
from jaxwarranty.solvers.polynomials import Nodes, interpolation


class Grading(NamedTuple):
    """A map between [0, 1] and positions that crowds nodes where the solution bends.

    Attributes:
        knee: positions well beyond this are spaced logarithmically.
        start: the power that crowds nodes near 0, against a t^shape singularity.
        end: the same near the limit.
    """

    knee: jax.Array | None
    start: jax.Array | None
    end: jax.Array | None

    def _stretch(self, x: jax.Array) -> jax.Array:
        return x if self.knee is None else jnp.log1p(x / self.knee)

    def to_position(self, nodes: jax.Array, span: jax.Array) -> jax.Array:
        if self.end is not None:
            nodes = 1 - power(1 - nodes, self.end)
        if self.start is not None:
            nodes = power(nodes, self.start)
        stretched = nodes * self._stretch(span)
        return stretched if self.knee is None else self.knee * jnp.expm1(stretched)

    def to_unit(self, position: jax.Array, span: jax.Array) -> jax.Array:
        share = self._stretch(position) / self._stretch(jnp.where(span > 0, span, 1.0))
        share = jnp.where(share > 1 + 1e-6, 1.0, share)
        if self.start is not None:
            share = power(share, 1 / self.start)
        return share if self.end is None else 1 - power(1 - share, 1 / self.end)


class Axis(NamedTuple):
    """States just after a repair: a position up to `span`, and a virtual age up to it.

    The virtual age is held as a share of the position, which makes the triangle of reachable
    states a square with the origin's singularity spread along one edge.
    """

    span: jax.Array
    positions: Grading
    shares: Grading

    def states(self, nodes: tuple[Nodes, Nodes]) -> tuple[jax.Array, jax.Array]:
        """Position and virtual age of every node."""
        along, across = map(as_float, nodes)
        position = self.positions.to_position(along, self.span)
        if len(nodes[1]) == 1:
            return position, position
        virtual = self.shares.to_position(across, position[:, None])
        return jnp.repeat(position, len(across)), virtual.ravel()

    def weights(
        self, nodes: tuple[Nodes, Nodes], position: jax.Array, virtual: jax.Array
    ) -> tuple[jax.Array, jax.Array | None]:
        """Interpolation weights over the positions and over the virtual ages."""
        along = interpolation(self.positions.to_unit(position, self.span), nodes[0])
        if len(nodes[1]) == 1:
            return along, None
        return along, interpolation(self.shares.to_unit(virtual, position), nodes[1])
