"""One claim on the lattice: from today's state, or from each node, to the nodes that follow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.polynomials import interpolation, lobatto_nodes, radau_nodes
from jaxwarranty.solvers.grid.ahead.continuation import last_covered, outcomes
from jaxwarranty.solvers.grid.ahead.services import (
    failures_restart,
    last_serviced,
    next_services,
    services_follow_failures,
    services_scale,
    under_earlier_cover,
)
from jaxwarranty.solvers.grid.ahead.state import State, within
from jaxwarranty.solvers.grid.ahead.steps import Lattice, Steps

_LEAST_SHARE = 1e-12
"""A share of 0 would divide by 0."""


def renewing_share(warranty: Warranty) -> Any:
    """The share p of the failures that the lattice steps by, unless that is all of them.

    Where a coin decides whether a repair restarts the services, their dates are no function of the
    virtual age. So the lattice goes from one replacement to the next, whose survival is Sᵖ. The
    minimal repairs on the way are claims that lead nowhere.
    """
    lottery = warranty.repair.rule.lottery
    return lottery[0][0] + _LEAST_SHARE if lottery and failures_restart(warranty) else None


def _leaves_most_at_first(warranty: Warranty) -> bool:
    """Whether the next claim leaves more virtual age than a later one at the same age can."""
    repair = warranty.repair
    if renewing_share(warranty) is not None:
        return True
    if warranty.maintenance and not (services_scale(warranty) and repair.removes == "virtual age"):
        return repair.renews
    return repair.renews or repair.as_old or (repair.rule.settles_at == 1 and bool(repair.removes))


def virtual_nodes(warranty: Warranty, count: int) -> tuple[float, ...]:
    """The nodes for the virtual age after a repair, as shares of its bound."""
    repair = warranty.repair
    if not _leaves_most_at_first(warranty):
        return lobatto_nodes(2 * count)
    # A node lies on the bound, so the claim after the next one needs no interpolation.
    fixed = repair.renews or repair.as_old or renewing_share(warranty) is not None
    return radau_nodes(count if repair.removes == "virtual age" and not fixed else 1, 1.0)


class Transition(NamedTuple):
    moves: Any
    """(sources, steps, nodes, items): the chance of each next state."""
    amounts: Any
    """(3, sources, steps, items): those of the next claim, times its chance."""
    marks: Any
    """(2, sources, steps, nodes, items): `moves`, times the claim's count and value."""
    stretch: Any
    """(steps, items). This and the zone are the same from every source."""
    zone: Any
    services: Any
    """(2, services, sources, 1, items): those before the next claim, if they depend on it."""


class Moves:
    """The transitions of items that are in `state` today.

    Attributes:
        first: that of their next claim.
        restarts: (steps, items), whether a claim there starts the wait for a service afresh.
    """

    def __init__(self, warranty: Warranty, lattice: Lattice, steps: Steps, state: State) -> None:
        self.warranty, self.lattice, self.steps, self.state = warranty, lattice, steps, state
        self.nodes, middles = virtual_nodes(warranty, lattice.virtual_ages), steps.middles
        self.tight, repaired = (
            _leaves_most_at_first(warranty),
            outcomes(warranty, state, middles)[0],
        )
        self.unrepaired = self._unfailed(state, middles)
        self.tops = repaired.state.virtual + 0 * middles if self.tight else self.unrepaired
        self.restarts = jnp.broadcast_to(repaired.restarts, middles.shape)
        self.first = self._from(state._replace(repaired=state.repaired[None, None]), False)

    def after(self, number: Any, stretch: Any) -> Transition:
        """From the nodes at which the `number`-th claim from today leaves an item."""
        warranty, state, middles = self.warranty, self.state, self.steps.middles

        def on_nodes(column: Any) -> jax.Array:
            return jnp.repeat(column, len(self.nodes), axis=0)[:, None]

        virtual, dates = self.tops[:, None] * as_float(self.nodes)[:, None], state.services
        if (maintenance := warranty.maintenance) is not None and failures_restart(warranty):
            dates = tuple(
                on_nodes(
                    jnp.where(self.restarts & (n > 0), middles + maintenance.due(n, state.rate), x)
                )
                for n, x in enumerate(dates, self.lattice.services - len(dates) + 1)
            )
        source = state._replace(
            repaired=on_nodes(middles),
            virtual=virtual.reshape(-1, 1, middles.shape[1]),
            stretch=state.stretch if warranty.repair.keeps_scale else on_nodes(stretch),
            claims=state.claims + number,
            zone=state.zone
            if warranty.repair.rule.zone_degrees is None
            else on_nodes(self.first.zone),
            services=dates,
        )
        return self._from(source, on_nodes(self.restarts))

    def _unfailed(self, source: State, ages: jax.Array) -> jax.Array:
        """The virtual age with no further failure, or else a bound on it that none can pass."""
        if services_scale(self.warranty):
            source, _ = last_serviced(self.warranty, source, ages)
        return source.virtual + ages - source.repaired

    def _from(self, source: State, restarted: Any) -> Transition:
        warranty, ends, ages = self.warranty, self.steps.edges, self.steps.middles[None]
        priced = found = outcomes(warranty, source, ages)
        if warranty.coverage.renewing:  # a step's middle may lie beyond the cover
            ends = within(ends, source.repaired, last_covered(warranty, source))
            priced = outcomes(warranty, source, (ends[:, 1:] + ends[:, :-1]) / 2)
        run, spent = self.steps.hazard_run(warranty, source, ends)
        share = 1.0
        if (renewing := renewing_share(warranty)) is not None:
            share, found = renewing, found[:1]
        chances = -jnp.diff(jnp.expm1(-share * run), axis=1) / share
        amounts = sum(x.chance * chances * x.amounts[: 2 + self.lattice.pairs] for x in priced)
        moves: Any = 0.0
        marks: Any = 0.0
        for outcome, own in zip(found, priced, strict=False):
            move = (outcome.chance * chances)[:, :, None] * self._weights(
                source, outcome.state, chances
            )
            moves = moves + move
            if self.lattice.pairs:
                marks = marks + move * own.amounts[:2, :, :, None]
        after, services = found[-1].state, None
        if services_follow_failures(warranty) and self.lattice.services:
            dates, hazard, services = next_services(warranty, source, self.lattice.services)
            # After a restart the dates are spread over a step, so the reading decides on those.
            paid = restarted | ~under_earlier_cover(warranty, source, dates)
            left = share * (source.hazard * hazard - spent)
            services = services * paid * jnp.exp(-jnp.where(left > 0, left, 0.0))
        stretch, zone = (jnp.broadcast_to(x, chances.shape)[0] for x in (after.stretch, after.zone))
        return Transition(moves, amounts, marks, stretch, zone, services)

    def _weights(self, source: State, after: State, like: jax.Array) -> Any:
        """(sources, steps, nodes, items): the nodes' shares of the virtual age `after` a repair."""
        if len(self.nodes) == 1:
            return 1.0
        # Taken before a repair that scales both alike, the share survives a degree of 1.
        held = self._unfailed(source, after.repaired) if self.tight else after.virtual
        share = jnp.where(held > 0, held, 0.0) / jnp.where(
            self.unrepaired > 0, self.unrepaired, 1.0
        )
        share = jnp.broadcast_to(jnp.where(share < 1 + 1e-6, share, 1.0), like.shape)
        return jnp.moveaxis(interpolation(share, self.nodes), -1, 2)
