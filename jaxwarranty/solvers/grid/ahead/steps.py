"""A lattice's steps of age: where they lie, the chance of a claim in each, and totals over them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.polynomials import einsum
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.solvers.grid.ahead.continuation import hazard_at, jump_count, jumps, last_covered
from jaxwarranty.solvers.grid.ahead.state import Lag, State, within


@jax.tree_util.register_static
@dataclass(frozen=True)
class Lattice:
    """How finely the claims after an item's next one are summed.

    Attributes:
        steps: of age, from today to the end.
        virtual_ages: nodes for the virtual age, where it is more than a function of the age.
        services: how many of the items' last services may still be to come.
        claims: how many claims to follow. None follows all that matter, but has no gradient.
        pairs: whether to count pairs of claims too.
    """

    steps: int
    virtual_ages: int
    services: int = 0
    claims: int | None = None
    pairs: bool = False

    def pieces(self, warranty: Warranty) -> tuple[int, int]:
        """How many stretches of age lie between the warranty's kinks, and the steps in each."""
        kinks = jump_count(warranty) + warranty.coverage.renewing + self.services
        return kinks + 1, self.steps // 2 if kinks else self.steps


class Steps(NamedTuple):
    """Each item's own. The lag's steps come first, and then the lattice's."""

    bounds: jax.Array
    """(pieces + 1, items): the ages between which the lattice's steps are even."""
    edges: jax.Array
    """(steps + 1, items)."""
    lag: Lag | None

    @property
    def middles(self) -> jax.Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def past(self) -> int:
        """How many steps the lag has."""
        return 0 if self.lag is None else len(self.lag.unreported)

    def hazard_run(self, warranty: Warranty, source: State, edges: Any) -> tuple[Any, Any]:
        """(sources, edges, items): the hazard of a claim that is not in the file, up to each edge.

        From today on, that is the factor on the hazard times H, less the second result.
        """
        hazards = source.hazard * hazard_at(warranty, source, edges)
        run = hazards - hazards[:, :1]
        if self.lag is not None:
            before = np.tri(edges.shape[-2], self.past, -1) * (1 - self.lag.unreported)
            run = run - einsum("ej,sji->sei", before, jnp.diff(hazards[:, : self.past + 1], axis=1))
        return run, (hazards - run)[:, -1:]

    def total_by(self, amounts: jax.Array, ages: jax.Array) -> jax.Array:
        """(kinds, ages, items): the running total of (kinds, steps, items) `amounts`."""
        total = running_total(jnp, amounts[:, self.past :], self.bounds, ages)
        if not self.past:
            return total
        passed = positions(jnp, self.edges[: self.past + 1], ages, 1)
        return total + (amounts[:, : self.past, None] * passed).sum(axis=1)


def steps_of(warranty: Warranty, lattice: Lattice, lag: Lag | None, state: State) -> Steps:
    end = jnp.where(state.end > state.repaired, state.end, state.repaired)
    start, kinks = within(state.age, state.repaired, end), jumps(warranty, state)
    kinks += state.services[len(state.services) - lattice.services :]
    if warranty.coverage.renewing:
        kinks.append(last_covered(warranty, state))
    bounds = jnp.stack([start, *(within(x, start, end) for x in kinks), end])
    bounds = jnp.sort(bounds, axis=0) if len(kinks) > 1 else bounds
    count = lattice.pieces(warranty)[1]
    shares = as_float(np.arange(count) / count)[:, None]
    edges = bounds[:-1, None] + jnp.diff(bounds, axis=0)[:, None] * shares
    edges = jnp.concatenate([edges.reshape(-1, bounds.shape[1]), bounds[-1:]])
    if lag is not None:
        past = within(state.age + lag.edges[:-1, None], state.repaired, end)
        edges = jnp.concatenate([past, edges])
    return Steps(bounds, edges, lag)


def positions(xp: Any, bounds: Any, times: Any, steps: int) -> Any:
    """(…, pieces, times, items): how many of a piece's `steps` lie before each time."""
    start, end = bounds[..., :-1, None, :], bounds[..., 1:, None, :]
    shares = (times - start) / xp.where(end > start, end - start, 1.0)
    # A time is often an end itself. Were rounding to decide that, the backward pass could decide it
    # one way for the time's slope and the other way for the end's.
    near = by_precision(1e-12, 1e-5)
    return steps * xp.where(shares < 1 - near, xp.where(shares > near, shares, 0.0), 1.0)


def running_total(xp: Any, amounts: Any, bounds: Any, times: Any) -> Any:
    """(…, kinds, times, items), by cubic interpolation within each piece.

    `amounts` are (…, kinds, steps, items), and `times` are (times, items or 1).
    """
    amounts = amounts.reshape(*amounts.shape[:-2], bounds.shape[-2] - 1, -1, amounts.shape[-1])
    running = xp.concatenate([0 * amounts[..., :1, :], xp.cumsum(amounts, axis=-2)], axis=-2)
    position = positions(xp, bounds, times, amounts.shape[-2])[..., None, :, :, :]
    base = xp.clip(xp.floor(position) - 1, 0, amounts.shape[-2] - 3)
    x, base = position - base, base.astype(int)
    lagrange = (
        (x - 1) * (x - 2) * (x - 3) / -6,
        x * (x - 2) * (x - 3) / 2,
        x * (x - 1) * (x - 3) / -2,
        x * (x - 1) * (x - 2) / 6,
    )
    return sum(
        (xp.take_along_axis(running, base + node, axis=-2) * weights).sum(axis=-3)
        for node, weights in enumerate(lagrange)
    )
