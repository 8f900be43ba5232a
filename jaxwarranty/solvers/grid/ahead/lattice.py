"""The claims that follow an item's next one, summed on a lattice of age and virtual age.

    μₖ₊₁(j, v′) = Σ μₖ(i, v) · P(the gap from the middle of step i ends in step j | v) · L(v′)

μₖ is the chance that the k-th claim from now falls in step i and leaves the virtual age v, and L
interpolates between the nodes of virtual age. Placing each claim at its step's middle leaves an
error of order 1 / steps², and needs no density. In the past, the hazard is thinned to that of the
claims not yet reported.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.polynomials import einsum
from jaxwarranty.numerics.types import Array, Number
from jaxwarranty.solvers.grid.ahead.moves import (
    Lattice,
    Moves,
    Transition,
    after_downtime,
    after_restarts,
    one_repair_more,
    repair_durations,
    steps_of,
)
from jaxwarranty.solvers.grid.ahead.state import (
    Lag,
    State,
    failures_restart,
    mean_amounts,
    outcomes,
    paid_from,
    phase_ends,
    within,
)

NEGLIGIBLE = 1e-7
"""The share of an item's claims that the sum over claims may leave out."""
CLAIMS_A_STEP = 8
"""A lattice with more claims than this in each step is far too coarse, so the sum stops there."""


class Setting(NamedTuple):
    lattice: Lattice
    lag: Lag | None
    times: Any = None
    """From today. Needed where the warranty `has_delays`."""


class Pairs(NamedTuple):
    """What a variance needs."""

    amounts: Array
    """(3, steps, items): as in `Outcome`, of all claims from the next one on."""
    products: Array
    """(2, steps, steps, items): of two claims' counts and values, by the earlier's step first."""


class Later(NamedTuple):
    """The claims after the next one, and any services that depend on the failures."""

    amounts: Array
    """(2, steps, items): claims and cost. The lag's steps come first, then the lattice's."""
    bounds: Array
    """(pieces + 1, items): the times from today between which the lattice's steps are even."""
    followed: Array
    """(items,): how many claims were summed."""
    pairs: Pairs | None = None
    delayed: Array | None = None
    """(2, times, items): under repair time, the running totals that take the place of `amounts`."""
    services: Array | None = None
    """(2, services, items): the chance that each of today's dates is kept, and the cost of that."""
    restarted: Array | None = None
    """(2, times, items): running totals of the services on other dates, and of their cost."""


def counts_claims(warranty: Warranty) -> bool:
    """Whether a degree or a price, or who pays it, depends on the claim's number."""
    rule = warranty.repair.rule
    before = warranty.coverage.after
    by_number = rule.settles_at != 1 and "number" in (rule.reads or ())
    # A rule that may skip a service sees the claims, which tell how near the limit is.
    skips = warranty.maintenance and warranty.maintenance.may_skip and warranty.claim_limit
    return (
        by_number or warranty.cost_reads("number") or bool(skips or (before and before.max_claims))
    )


def counts_paid_claims(warranty: Warranty) -> bool:
    """Whether the claim limit leaves out the failures under an earlier cover."""
    return bool(warranty.claim_limit and warranty.coverage.after)


def has_delays(warranty: Warranty) -> bool:
    return warranty.repair_time is not None or failures_restart(warranty)


class _Sum(NamedTuple):
    """After `number` claims from today. Fields that `Later` has too are its sums so far."""

    number: Number
    measure: jax.Array
    stretch: Array
    amounts: Array
    delayed: Any = None
    services: Array | None = None
    restarted: Array | None = None
    delays: Array | None = None
    """Nodes for the time that those claims' repairs take."""
    marked: Any = None
    """For each step, the measure times what the item has claimed in that step."""
    products: Any = None


def later_claims(warranty: Warranty, setting: Setting, state: State) -> Later:
    lattice = setting.lattice
    repair = warranty.repair
    steps = steps_of(warranty, lattice, setting.lag, state)
    priced = warranty
    if warranty.repair_time is not None:  # the delays decide which cover a claim falls in
        priced = replace(warranty, coverage=replace(warranty.coverage, after=None))
        durations, weights = repair_durations(warranty.repair_time, lattice.steps)
    moves = Moves(priced, lattice, steps, state)
    first = moves.first
    count, items = steps.middles.shape
    alike = (repair.keeps_scale or repair.forgets_scale) and not counts_claims(warranty)
    constant = moves.after(1, first.stretch) if alike else None
    own_step = as_float(np.eye(count))[:, :, None, None]

    def one_claim(old: _Sum) -> _Sum:
        step = constant or moves.after(old.number, old.stretch)
        allowed = state.claims + old.number + 0.5 < (warranty.claim_limit or np.inf)
        sources = (old.measure * allowed).reshape(-1, 1, items)
        measure, amounts = _carried(step, sources)
        new = old._replace(
            number=old.number + 1,
            measure=measure,
            stretch=step.stretch,
            amounts=old.amounts + amounts,
        )
        source = state._replace(claims=state.claims + old.number)
        if old.services is not None:
            served = (sources * step.services).reshape(2, lattice.services, count, -1, items)
            served = served.sum(axis=3)
            new = new._replace(services=old.services + (served * ~moves.restarts).sum(axis=2))
            if old.restarted is not None:
                moved = after_restarts(
                    warranty, steps, source, served * moves.restarts, setting.times
                )
                new = new._replace(restarted=old.restarted + moved)
        if old.delays is not None:
            nodes = old.delays, as_float(weights)
            sums = after_downtime(warranty, steps, source, amounts, setting.times, nodes)
            longer = one_repair_more(old.delays, durations, weights)
            new = new._replace(delays=longer, delayed=old.delayed + sums)
        if lattice.pairs:
            marked = (old.marked * allowed).reshape(2, count, -1, items)
            products = old.products + einsum("amsi,asji->amji", marked, step.amounts[:2])
            marked = einsum("amsi,sjvi->amjvi", marked, step.moves)
            marked = marked + own_step * (sources[:, :, None] * step.marks).sum(axis=1)[:, None]
            new = new._replace(marked=marked, products=products)
        return new

    def summed(step: Callable[[Any], Any], start: Any) -> Any:
        """Repeats `step` on a tuple that starts with the claims' number and their measure."""

        def matters(sums: Any) -> jax.Array:
            left = abs(sums[1].sum(axis=(0, 1))) > NEGLIGIBLE * first.moves.sum(axis=(0, 1, 2))
            return left.any() & (sums[0] <= CLAIMS_A_STEP * count)

        if lattice.claims is None:
            return jax.lax.while_loop(matters, step, start)
        return jax.lax.fori_loop(0, lattice.claims, lambda _, x: step(x), start)

    start = _Sum(1, first.moves[0], first.stretch, 0 * first.amounts[:, 0])
    unpaid = 0
    if counts_paid_claims(warranty):
        assert constant is not None
        paid = (steps.middles > paid_from(warranty, state))[:, None]

        def one_unpaid(old: tuple) -> tuple:
            measure, amounts = _carried(constant, old[1].reshape(-1, 1, items))
            return old[0] + 1, measure * ~paid, old[2] + measure * paid, old[3] + amounts

        before = 1, start.measure * ~paid, start.measure * paid, start.amounts
        unpaid, _, opening, amounts = summed(one_unpaid, before)
        start = start._replace(measure=opening, amounts=amounts)
    if first.services is not None:
        start = start._replace(services=first.services[:, :, 0, 0])
        if failures_restart(warranty):
            start = start._replace(restarted=jnp.zeros((2, len(setting.times), items)))
    if warranty.repair_time is not None:
        start = start._replace(delays=durations, delayed=jnp.zeros((2, len(setting.times), items)))
    if lattice.pairs:
        products = jnp.zeros((2, count, count, items))
        start = start._replace(marked=own_step * first.marks, products=products)

    sums = summed(one_claim, start)
    pairs = Pairs(first.amounts[:, 0] + sums.amounts, sums.products) if lattice.pairs else None
    followed = jnp.full(items, jnp.maximum(sums.number, unpaid))
    bounds = steps.bounds - state.age
    timed = (sums.delayed, sums.services, sums.restarted)
    return Later(sums.amounts[:2], bounds, followed, pairs, *timed)


def _carried(step: Transition, sources: Array) -> tuple[jax.Array, jax.Array]:
    """The measure after one more claim, and that claim's amounts."""
    return (sources[:, :, None] * step.moves).sum(axis=0), (sources * step.amounts).sum(axis=1)


# The claims that follow an item's next one under Varnosafaderani's Strategies I and II.
#
# Only the first repair in each of the bathtub's two phases changes the item, so its claims are a
# Poisson process between those two. Each is placed in every step in turn, which nests two sums.


CHANGES = 2
"""The repairs that are not minimal."""


def later_in_phases(warranty: Warranty, setting: Setting, state: State) -> Later:
    """As `later_claims`."""
    steps = steps_of(warranty, setting.lattice, setting.lag, state)

    def between(source: State, low: Number, high: Number) -> tuple[Array, Array]:
        """The hazard run up to each edge, and each step's middle, within these ages."""
        edges = within(steps.edges, low, high)
        return steps.hazard_run(warranty, source, edges)[0], (edges[:, 1:] + edges[:, :-1]) / 2

    def first_after(source: State, age: Array) -> tuple[Array, Array, State]:
        run, ages = between(source, age, jnp.inf)
        (outcome,) = outcomes(warranty, source, ages)
        chances = -jnp.diff(jnp.expm1(-run), axis=1)
        return chances, chances * outcome.amounts[:2], outcome.state

    def all_claims(source: State, changes: int) -> jax.Array:
        """(2, sources, steps, items), from (sources, 1, items) states."""
        turn = within(phase_ends(warranty, source), source.repaired, steps.edges[-1])
        settled = warranty.repair.rule.is_settled(source.claims, jnp.round(source.zone))
        waits = jnp.where(
            settled, steps.edges[-1], jnp.where(source.zone > 0, turn, source.repaired)
        )
        run, ages = between(source, source.repaired, waits)
        total = jnp.diff(run, axis=1) * mean_amounts(warranty, source, ages)[:2]
        if not changes:
            return total
        chances, amounts, after = first_after(source, waits)
        sources, count, items = chances.shape
        after = jax.tree.map(
            lambda x: jnp.broadcast_to(x, chances.shape).reshape(-1, 1, items), after
        )
        later = all_claims(after, changes - 1).reshape(2, sources, count, count, items)
        return total + amounts + (chances[:, :, None] * later).sum(axis=2)

    today = jax.tree.map(lambda x: x[None, None], state)
    amounts = all_claims(today, CHANGES) - first_after(today, today.repaired)[1]
    return Later(amounts[:, 0], steps.bounds - state.age, jnp.full(state.age.shape, CHANGES))
