"""How far a fleet's future may lie from its expectation: by chance, and with other parameters.

Both need less accuracy than the expectation itself. They come from a rough recurrence on a small
sample, or, where the recurrence has no variance, from a short simulation. That also checks the
expectation.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.forecast.arrays import NARROW, is_drawn, sum_by
from jaxwarranty.decisions.forecast.cases import replacement_cases
from jaxwarranty.decisions.forecast.curves import (
    ClaimProcess,
    Group,
    at_frailties,
    frailty_nodes,
    has_variance,
    merged,
    next_claims,
    on_lattice,
    transitions,
)
from jaxwarranty.decisions.forecast.fleet import InstalledBase, coverages_of
from jaxwarranty.decisions.forecast.moments import (
    CLAIMS,
    COST,
    SO_FAR,
    TOO_COARSE,
    Draw,
    FleetMoments,
    Moments,
    spans,
)
from jaxwarranty.decisions.forecast.recurrence import EFFORTS, ROUGH, TOLERANCE, Recurrence
from jaxwarranty.model.paths import set_paths
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.types import Array
from jaxwarranty.solvers.grid.ahead.moves import positions

# The variance that chance gives a fleet's claims and cost, with no random numbers.
#
# Units are independent, and given its traits so are a unit's components. So for each unit
#
# Var = E[Σ Var(component | traits)] + Var(Σ E[component | traits]).


_FRAILTY_NODES = 4
_CELLS = 512
"""On the coarsest lattice. Traits that share a cell lose their spread, a few percent of it."""


def process_moments(model: Insured, recurrence: Recurrence) -> Moments:
    """For the units of `recurrence`, on its lattices. Services add to the variance only."""
    posterior = recurrence.posterior(model)
    _, units, cases, _ = recurrence.sample
    owner = cases.owner
    share = posterior.share
    nodes = None
    if posterior.frailty_variance is not None:
        nodes = frailty_nodes(posterior.frailty_variance, _FRAILTY_NODES)
        owner = np.repeat(owner, _FRAILTY_NODES)
        share = share[..., None] * nodes[1]
    share = share.ravel()
    means = np.zeros(())
    within = np.zeros(())
    for group in recurrence.groups(posterior):
        if nodes is not None:
            modes = [
                at_frailties(mode, nodes[0] ** frail, nodes[1])
                for mode, frail in zip(group.modes, group.frail, strict=True)
            ]
            group = group._replace(modes=modes, frail=[False] * len(modes))
        level = recurrence.levels.get(group.members[0], [0])[0]
        cell = recurrence.cells(group, max(_CELLS // 2**level, 32))
        open_ = group.modes[0].weight[0] > 0
        group = group._replace(modes=merged(group.modes, cell))
        mean, variance = (
            _moments_on_lattice(recurrence, group, level)
            if group.process is ClaimProcess.REPAIRED
            else _moments_in_closed_form(recurrence, group)
        )
        within = within + group.modes[0].weight[0] @ variance
        means = means + mean[:, cell] * open_[:, None]
    weight = share * units.count[owner]
    mean = spans(weight @ means)
    for component in posterior.components:
        if component.dates is None:
            continue
        amounts, slot = component.upcoming(recurrence.edges)
        _, cost, square = amounts[0]
        in_slot = np.eye(len(recurrence.edges))[slot[0]]
        cost, scatter = (np.einsum("sc,scp->cp", x, in_slot) for x in (cost, square - cost**2))
        means[COST] += np.repeat(cost, len(owner) // len(cost), axis=0)
        within[COST] += spans(posterior.weight @ scatter)[0]
    by_case = np.moveaxis(spans(means), 2, -1)  # (amounts, spans, slots, cases)
    by_unit = sum_by(owner, by_case * share, len(units.age))
    between = (by_case - by_unit[..., owner]) ** 2 @ weight
    return Moments(mean, np.maximum(within + between, 0))


def _moments_in_closed_form(recurrence: Recurrence, group: Group) -> tuple[np.ndarray, np.ndarray]:
    """Each item's (amounts, items, slots) mean, and its (amounts, spans, items, slots) variance."""
    steps = recurrence.steps(group)
    mean = np.zeros(())
    squares = np.zeros(())
    for failures, each in next_claims(group, steps):
        amounts = (failures[0] * each[0]).swapaxes(1, 2) @ steps.slots.T
        mean = mean + amounts[:2]
        squares = squares + amounts[::2]
    return mean, spans(squares) - (group.process is ClaimProcess.SINGLE) * spans(mean) ** 2


def _moments_on_lattice(
    recurrence: Recurrence, group: Group, level: int
) -> tuple[np.ndarray, np.ndarray]:
    """The same from Var = E Σ amount² + 2 E Σ pairs − mean², a step's claims spread evenly."""
    (core,) = group.cores
    (items,) = group.modes
    lattice = replace(recurrence.lattice(group.members[0], level), pairs=True)
    lag = recurrence.lag(lattice.steps // 4, None)
    later: Any = on_lattice(core, items, lattice, lag, recurrence.edges)
    amounts = later.pairs.amounts[0].swapaxes(1, 2)
    products = later.pairs.products[0].transpose(0, 3, 1, 2)

    pieces, steps = lattice.pieces(core)
    position = positions(np, later.bounds[0], recurrence.edges[:, None], steps).transpose(2, 0, 1)
    before = np.clip(position[:, :, None] - np.arange(steps)[:, None], 0, 1)
    ahead = pieces * steps
    inside = np.zeros((*amounts.shape[1:], len(recurrence.edges)))  # (items, steps, slots)
    inside[:, -ahead:, :-1] = np.diff(before).reshape(len(inside), ahead, -1)
    inside[:, :-ahead, -1] = 1.0

    by_slot = (amounts[..., None] * inside).sum(axis=2)
    paired = spans(inside[None])
    pairs = (paired * (products[:, None] @ paired)).sum(axis=3)
    return by_slot[:2], spans(by_slot[::2]) + 2 * pairs - spans(by_slot[:2]) ** 2


# The spread as a whole: that variance, and the expectations under draws of the parameters.


FEWEST_DRAWS, MOST_DRAWS = 256, 4096
"""Each end of a 95% interval is then sure to about 9%, and 2%, of the interval's half-width."""
_WORK, _WORK_A_CASE = 2**24, 5
"""In evaluations of a hazard: all the draws, which take about a second, and one case in one."""
_DRAWS_AT_ONCE = 128
_DISAGREE = 8
"""In standard errors of the simulation. Student's t on 8 replicates passes it once in 10,000."""
_SLACK = 1e-3
"""The share of a total by which the two may differ in any case."""


class Spread(NamedTuple):
    chance: Moments
    centre: np.ndarray | None
    """(1, rows, amounts, slots): the sample's expectations at the model's own numbers."""
    drawn: np.ndarray | None
    """The same at each draw of the numbers."""
    simulated: FleetMoments | None = None

    def totals(self, rows: np.ndarray) -> np.ndarray | None:
        """(draws, amounts, slots): the sample's draws, moved onto the fleet's expectations.

        Where the sample has claims in a slot, its ratio is taken. That is unsteady where it has
        few of the fleet's, so there it leans to the ratio of all slots together.
        """
        if self.drawn is None or self.centre is None:
            return None
        rows = rows if self.simulated is None else rows.sum(axis=0, keepdims=True)
        drawn = np.maximum(self.drawn, 0)
        centre = np.maximum(self.centre, 0)
        whole = centre.sum(axis=-1, keepdims=True)
        overall = np.divide(
            drawn.sum(-1, keepdims=True), whole, where=whole > 0, out=1 + 0 * drawn[..., :1]
        )
        missed = np.maximum(rows - centre, 0)
        scale = np.divide(rows, centre, where=centre > rows, out=np.ones_like(centre))
        totals = (drawn * scale + missed * overall).sum(axis=1)
        return totals if self.simulated else np.where(totals[:, CLAIMS, None] == 0, 0.0, totals)

    def contradicts(self, total: np.ndarray, error: np.ndarray) -> bool:
        """Whether a simulation rules out these (amounts, slots) expectations, with their error."""
        if self.simulated is None:
            return False
        whole = total.sum(axis=-1)
        simulated = self.simulated.components.sum(axis=(0, 2))
        noise = self.simulated.error[:, SO_FAR, -1]
        allowed = error.max(axis=(1, 2)) + _DISAGREE * noise + _SLACK * whole
        return bool((abs(whole - simulated) > allowed).any())


def simulated_spread(
    model: Insured, fleet: InstalledBase, edges: np.ndarray, draw: Draw | None, seed: int
) -> Spread:
    from jaxwarranty.decisions.forecast.simulation import REPLICATES, by_simulation

    simulated = by_simulation(model, fleet, edges, draw, seed, REPLICATES)
    drawn = None if simulated.drawn is None else simulated.drawn[:, None]
    return Spread(simulated.chance, simulated.components.sum(axis=0)[None, None], drawn, simulated)


def computed_spread(model: Insured, rough: Recurrence, draw: Draw | None, seed: int) -> Spread:
    chance = process_moments(model, rough)
    if draw is None:
        return Spread(chance, None, None)
    centre = rough.expected(model)
    count = _draws_for(model, rough)
    varied = set_paths(model, draw(count))
    parts = []
    for numbers in np.arange(count).reshape(-1, _DRAWS_AT_ONCE):
        some = jax.tree.map(lambda x, at=numbers: x[at] if is_drawn(x) else x, varied)
        parts.append(rough.expected(some, numbers, seed))
    return Spread(chance, centre, np.concatenate(parts))


def _draws_for(model: Insured, rough: Recurrence) -> int:
    cases = len(rough.sample.cases.owner)
    work = 0
    for index, warranty in enumerate(model.components.values()):
        claims = sum(max(len(rows), NARROW[1]) for rows in rough.sample.pasts[index].rows)
        work += _WORK_A_CASE * (cases + claims)
        work += ROUGH.cells * (len(rough.edges) + ROUGH.steps)
        for level in rough.levels.get(index, ()):
            work += ROUGH.lattice_cells * transitions(warranty, rough.lattice(index, level))
    count = int(np.clip(_WORK // work, FEWEST_DRAWS, MOST_DRAWS))
    return count - count % _DRAWS_AT_ONCE


# A forecast's expectations by recurrence, with their error, their variance and their draws.


_ENOUGH = 0.25
"""Cells are refined if their error exceeds this share of the claims' standard deviation."""
_MOST_TOSSES = 4096
"""Cases of one unit for its unrecorded replacements, which multiply over the components."""
_MOST_COVERS = 32
"""Over more lengths of a renewing cover, two lattices may agree because both step over it."""
_ROUNDING = 1e-12
"""A relative difference below this is no error."""


def by_recurrence(
    model: Insured,
    fleet: InstalledBase,
    edges: np.ndarray,
    draw: Draw | None,
    seed: int,
    coarsest: float = TOO_COARSE,
) -> tuple[FleetMoments, Callable[[Insured], Array]] | None:
    """The estimate, and its total under other numbers.

    None if its lattices err by more than the share `coarsest`.
    """
    if replacement_cases(model, fleet, fleet.units).max() > _MOST_TOSSES:
        return None
    if any(x.renewing and edges[-1] > _MOST_COVERS * x.limits[0] for x in coverages_of(model)):
        return None
    fine = Recurrence(model, fleet, edges, EFFORTS[1])
    expected = fine.expected(model)[0]
    off = fine.lattice_error.max(axis=(1, 2)) / expected.sum(axis=(0, 2))
    if not np.isfinite(expected).all() or (off > coarsest).any():
        return None
    coarse = Recurrence(model, fleet, edges, EFFORTS[0], fine.levels).expected(model)[0]
    if all(map(has_variance, model.components.values())):
        rough = Recurrence(model, fleet, edges, ROUGH, fine.rough_levels)
        spread = computed_spread(model, rough, draw, seed)
    else:
        spread = simulated_spread(model, fleet, edges, draw, seed)
    claims = expected[:, CLAIMS].sum()
    drawn = spread.totals(expected)
    variance = spread.chance.variance[CLAIMS, SO_FAR, -1]
    variance += 0.0 if drawn is None else drawn[:, CLAIMS].sum(axis=-1).var()
    change = abs(spans((expected - coarse).sum(axis=0)))
    if change[CLAIMS].max() > max(TOLERANCE * claims, _ENOUGH * variance**0.5):
        fine = Recurrence(model, fleet, edges, EFFORTS[2])
        coarse = expected
        expected = fine.expected(model)[0]
        change = abs(spans((expected - coarse).sum(axis=0)))

    error = change + fine.lattice_error + spans(fine.lag_error)
    # A running total's error may pass through 0 by chance.
    error[:, SO_FAR] = np.maximum.accumulate(error[:, SO_FAR], axis=-1)
    # Interpolation may take a period with next to nothing below 0.
    expected = np.maximum(expected, 0)
    error[error <= _ROUNDING * spans(expected.sum(axis=0))[:, SO_FAR:]] = 0.0
    if spread.contradicts(expected.sum(axis=0), error):
        return None
    chance = spread.chance
    totals = spread.totals(expected)
    by_component, upkeep = np.split(expected, [len(model.components)])
    services = None
    if len(upkeep):
        by_component[[bool(w.maintenance) for w in model.components.values()]] += upkeep
        services = np.stack([fine.services, upkeep[:, COST].sum(axis=0)])
        if spread.simulated is None:
            chance = chance._replace(mean=chance.mean + spans(upkeep.sum(axis=0)))
    return FleetMoments(
        by_component, error, chance, totals, fine.impossible, services
    ), fine.total_for
