"""One claim on the lattice: from today's state, or from each node, to the nodes that follow."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.repair_time import RepairTime
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.polynomials import einsum, interpolation, lobatto_nodes, radau_nodes
from jaxwarranty.numerics.quadrature import graded_gauss
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.numerics.types import Array, Number
from jaxwarranty.solvers.grid.ahead.state import (
    Lag,
    State,
    failures_restart,
    hazard_at,
    jump_count,
    jumps,
    last_covered,
    last_serviced,
    leaves_at,
    next_services,
    outcomes,
    paid_from,
    services_follow_failures,
    services_scale,
    under_earlier_cover,
    within,
)

# A lattice's steps of age: where they lie, the chance of a claim in each, and totals over them.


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

    bounds: Array
    """(pieces + 1, items): the ages between which the lattice's steps are even."""
    edges: Array
    """(steps + 1, items)."""
    lag: Lag | None

    @property
    def middles(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def past(self) -> int:
        """How many steps the lag has."""
        return 0 if self.lag is None else len(self.lag.unreported)

    def hazard_run(self, warranty: Warranty, source: State, edges: Array) -> tuple[Array, Array]:
        """(sources, edges, items): the hazard of a claim that is not in the file, up to each edge.

        From today on, that is the factor on the hazard times H, less the second result.
        """
        hazards = source.hazard * hazard_at(warranty, source, edges)
        run = hazards - hazards[:, :1]
        if self.lag is not None:
            before = np.tri(edges.shape[-2], self.past, -1) * (1 - self.lag.unreported)
            run = run - einsum("ej,sji->sei", before, jnp.diff(hazards[:, : self.past + 1], axis=1))
        return run, (hazards - run)[:, -1:]

    def total_by(self, amounts: Array, ages: jax.Array) -> Array:
        """(kinds, ages, items): the running total of (kinds, steps, items) `amounts`."""
        total = running_total(jnp, amounts[:, self.past :], self.bounds, ages)
        if not self.past:
            return total
        passed = positions(jnp, self.edges[: self.past + 1], ages, 1)
        return total + (amounts[:, : self.past, None] * passed).sum(axis=1)


def steps_of(warranty: Warranty, lattice: Lattice, lag: Lag | None, state: State) -> Steps:
    end = jnp.where(state.end > state.repaired, state.end, state.repaired)
    start = within(state.age, state.repaired, end)
    kinks = jumps(warranty, state)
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


def positions(xp: ModuleType, bounds: Array, times: Array, steps: int) -> Array:
    """(…, pieces, times, items): how many of a piece's `steps` lie before each time."""
    start = bounds[..., :-1, None, :]
    end = bounds[..., 1:, None, :]
    shares = (times - start) / xp.where(end > start, end - start, 1.0)
    # A time is often an end itself. Were rounding to decide that, the backward pass could decide it
    # one way for the time's slope and the other way for the end's.
    near = by_precision(1e-12, 1e-5)
    return steps * xp.where(shares < 1 - near, xp.where(shares > near, shares, 0.0), 1.0)


def running_total(xp: ModuleType, amounts: Array, bounds: Array, times: Array) -> Array:
    """(…, kinds, times, items), by cubic interpolation within each piece.

    `amounts` are (…, kinds, steps, items), and `times` are (times, items or 1).
    """
    amounts = amounts.reshape(*amounts.shape[:-2], bounds.shape[-2] - 1, -1, amounts.shape[-1])
    running = xp.concatenate([0 * amounts[..., :1, :], xp.cumsum(amounts, axis=-2)], axis=-2)
    position = positions(xp, bounds, times, amounts.shape[-2])[..., None, :, :, :]
    base = xp.clip(xp.floor(position) - 1, 0, amounts.shape[-2] - 3)
    x = position - base
    base = base.astype(int)
    lagrange = (
        (x - 1) * (x - 2) * (x - 3) / -6,
        x * (x - 2) * (x - 3) / 2,
        x * (x - 1) * (x - 3) / -2,
        x * (x - 1) * (x - 2) / 6,
    )
    terms = [
        (xp.take_along_axis(running, base + node, axis=-2) * weights).sum(axis=-3)
        for node, weights in enumerate(lagrange)
    ]
    return sum(terms[1:], terms[0])


# The transitions.


_LEAST_SHARE = 1e-12
"""A share of 0 would divide by 0."""


def renewing_share(warranty: Warranty) -> Number | None:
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
    moves: jax.Array
    """(sources, steps, nodes, items): the chance of each next state."""
    amounts: jax.Array
    """(3, sources, steps, items): those of the next claim, times its chance."""
    marks: jax.Array
    """(2, sources, steps, nodes, items): `moves`, times the claim's count and value."""
    stretch: jax.Array
    """(steps, items). This and the zone are the same from every source."""
    zone: jax.Array
    services: Any
    """(2, services, sources, 1, items): those before the next claim, if they depend on it."""


class Moves:
    """The transitions of items that are in `state` today.

    Attributes:
        first: that of their next claim.
        restarts: (steps, items), whether a claim there starts the wait for a service afresh.
    """

    def __init__(self, warranty: Warranty, lattice: Lattice, steps: Steps, state: State) -> None:
        self.warranty = warranty
        self.lattice = lattice
        self.steps = steps
        self.state = state
        self.nodes = virtual_nodes(warranty, lattice.virtual_ages)
        middles = steps.middles
        self.tight = _leaves_most_at_first(warranty)
        repaired = outcomes(warranty, state, middles)[0]
        self.unrepaired = self._unfailed(state, middles)
        self.tops = repaired.state.virtual + 0 * middles if self.tight else self.unrepaired
        self.restarts = jnp.broadcast_to(repaired.restarts, middles.shape)
        self.first = self._from(state._replace(repaired=state.repaired[None, None]), False)

    def after(self, number: Number, stretch: Array) -> Transition:
        """From the nodes at which the `number`-th claim from today leaves an item."""
        warranty = self.warranty
        state = self.state
        middles = self.steps.middles

        def on_nodes(column: Array) -> jax.Array:
            return jnp.repeat(column, len(self.nodes), axis=0)[:, None]

        virtual = self.tops[:, None] * as_float(self.nodes)[:, None]
        dates = state.services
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

    def _unfailed(self, source: State, ages: Array) -> Array:
        """The virtual age with no further failure, or else a bound on it that none can pass."""
        if services_scale(self.warranty):
            source, _ = last_serviced(self.warranty, source, ages)
        return source.virtual + ages - source.repaired

    def _from(self, source: State, restarted: Array | bool) -> Transition:
        warranty = self.warranty
        ends = self.steps.edges
        ages = self.steps.middles[None]
        priced = repaired = outcomes(warranty, source, ages)
        if warranty.coverage.renewing:  # a step's middle may lie beyond the cover
            ends = within(ends, source.repaired, last_covered(warranty, source))
            priced = outcomes(warranty, source, (ends[:, 1:] + ends[:, :-1]) / 2)
        run, spent = self.steps.hazard_run(warranty, source, ends)
        share: Number = 1.0
        if (renewing := renewing_share(warranty)) is not None:
            share = renewing
            repaired = repaired[:1]
        chances = -jnp.diff(jnp.expm1(-share * run), axis=1) / share
        amounts: Any = sum(x.chance * chances * x.amounts[: 2 + self.lattice.pairs] for x in priced)
        moves: Any = 0.0
        marks: Any = 0.0
        for outcome, paid_for in zip(repaired, priced, strict=False):
            move = (outcome.chance * chances)[:, :, None] * self._weights(
                source, outcome.state, chances
            )
            moves = moves + move
            if self.lattice.pairs:
                marks = marks + move * paid_for.amounts[:2, :, :, None]
        after = repaired[-1].state
        services = None
        if services_follow_failures(warranty) and self.lattice.services:
            dates, hazard, services = next_services(warranty, source, self.lattice.services)
            # After a restart the dates are spread over a step, so the reading decides on those.
            paid = restarted | ~under_earlier_cover(warranty, source, dates)
            left = share * (source.hazard * hazard - spent)
            services = services * paid * jnp.exp(-jnp.where(left > 0, left, 0.0))
        stretch, zone = (jnp.broadcast_to(x, chances.shape)[0] for x in (after.stretch, after.zone))
        return Transition(moves, amounts, marks, stretch, zone, services)

    def _weights(self, source: State, after: State, like: jax.Array) -> Number:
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


# Events that the lattice places at one age, and that happen some time later.
#
# An item does not age while it is repaired, so its k-th claim from now comes k − 1 repair times
# later on the calendar than its age says. And after a repair that restarts the wait A, the n-th
# service comes n · A later. Either total is the lattice's own, read off that much earlier.


def repair_durations(repair_time: RepairTime, count: int) -> tuple[jax.Array, np.ndarray]:
    """Nodes for one repair's time, in rising order, and their weights."""
    if (law := repair_time.law) is None:
        return repair_time.mean[None], np.ones(1)
    _, rest, weights = graded_gauss(count)
    return law.inverse_hazard(as_float(-np.log(rest))), weights


def one_repair_more(delays: Array, durations: jax.Array, weights: np.ndarray) -> jax.Array:
    """The sum of two independent times with these `weights`, as its mean in bands of as much."""
    sums = (delays[:, None] + durations).ravel()
    masses = as_float(np.outer(weights, weights).ravel())
    order = jnp.argsort(sums)
    so_far = (jnp.pad(jnp.cumsum(x[order]), (1, 0)) for x in (masses, masses * sums))
    means = jnp.diff(jnp.interp(as_float(np.r_[0, weights.cumsum()]), *so_far)) / weights
    return within(means, delays, sums.max())  # the outermost bands may be lighter than rounding


def _between(steps: Steps, amounts: jax.Array, ages: jax.Array, low: Number, high: Number) -> Array:
    """(kinds, …, times, items): the total from the age `low` to each of `ages`, or to `high`."""
    low = jnp.where(low > steps.edges[0], low, steps.edges[0])
    ages = within(ages, low, high)
    ages = jnp.concatenate([jnp.broadcast_to(low, ages[..., :1, :].shape), ages], axis=-2)
    total = steps.total_by(amounts, ages.reshape(-1, ages.shape[-1])).reshape(-1, *ages.shape)
    return total[..., 1:, :] - total[..., :1, :]


def after_downtime(
    warranty: Warranty, steps: Steps, source: State, amounts: jax.Array, times: Array, delays: tuple
) -> jax.Array:
    """(2, times, items): the claims and cost that are paid for by each time from today.

    `amounts` are those of a failure in each step, wherever that lies in the cover. It comes after
    the further `delays`, which are nodes and weights.
    """
    delay, weights = (x[:, None, None] for x in delays)
    source = source._replace(down=source.down + delay)
    lapses = leaves_at(warranty.coverage, source.rate, source.down)
    ages = source.age + times[:, None] - delay
    totals = _between(steps, amounts, ages, paid_from(warranty, source), lapses)
    discounts = jnp.exp(
        -as_float([0, warranty.cost.calendar_discount])[:, None, None, None] * delay
    )
    return (weights * discounts * totals).sum(axis=1)


def after_restarts(
    warranty: Warranty, steps: Steps, source: State, amounts: jax.Array, times: Array
) -> jax.Array:
    """(2, times, items): the services that are paid for from today to each time, and their cost.

    `amounts` are (2, services, steps, items): of the n-th service after a restart in each step.
    """
    maintenance = warranty.maintenance
    start = within(paid_from(warranty, source), source.age, jnp.inf)
    assert maintenance is not None

    def nth(number: jax.Array, of_service: jax.Array) -> Array:
        wait = maintenance.due(number, source.rate)
        ages = source.age + times[:, None] - wait
        return _between(steps, of_service, ages, start - wait, source.end - wait)

    return jax.vmap(nth, (0, 1))(jnp.arange(amounts.shape[1]) + 1, amounts).sum(axis=0)
