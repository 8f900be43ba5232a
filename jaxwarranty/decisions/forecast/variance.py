"""The variance that chance gives a fleet's claims and cost, with no random numbers.

Units are independent, and given its traits so are a unit's components. So for each unit

Var = E[Σ Var(component | traits)] + Var(Σ E[component | traits]).
"""

from dataclasses import replace

import numpy as np

from jaxwarranty.decisions.forecast import curves, merging
from jaxwarranty.decisions.forecast.arrays import sum_by
from jaxwarranty.decisions.forecast.moments import COST, Moments, spans
from jaxwarranty.decisions.forecast.process import ClaimProcess, Group
from jaxwarranty.decisions.forecast.recurrence import Recurrence
from jaxwarranty.model.system import Insured
from jaxwarranty.solvers.grid.ahead.steps import positions

_FRAILTY_NODES = 4
_CELLS = 512
"""On the coarsest lattice. Traits that share a cell lose their spread, a few percent of it."""


def chance_of(model: Insured, recurrence: Recurrence) -> Moments:
    """For the units of `recurrence`, on its lattices. Services add to the variance only."""
    posterior, (_, units, cases, _) = recurrence.posterior(model), recurrence.sample
    owner, share, nodes = cases.owner, posterior.share, None
    if posterior.frailty_variance is not None:
        nodes = merging.frailty_nodes(posterior.frailty_variance, _FRAILTY_NODES)
        owner, share = np.repeat(owner, _FRAILTY_NODES), share[..., None] * nodes[1]
    share = share.ravel()
    means, within = np.zeros(()), np.zeros(())
    for group in recurrence.groups(posterior):
        if nodes is not None:
            modes = [
                merging.at_frailties(mode, nodes[0] ** frail, nodes[1])
                for mode, frail in zip(group.modes, group.frail, strict=True)
            ]
            group = group._replace(modes=modes, frail=[False] * len(modes))
        level = recurrence.levels.get(group.members[0], [0])[0]
        cell = recurrence.cells(group, max(_CELLS // 2**level, 32))
        open_ = group.modes[0].weight[0] > 0
        group = group._replace(modes=merging.merged(group.modes, cell))
        mean, variance = (
            _on_lattice(recurrence, group, level)
            if group.process is ClaimProcess.REPAIRED
            else _in_closed_form(recurrence, group)
        )
        within = within + group.modes[0].weight[0] @ variance
        means = means + mean[:, cell] * open_[:, None]
    weight = share * units.count[owner]
    mean = spans(weight @ means)
    for own in posterior.components:
        if own.dates is None:
            continue
        amounts, slot = own.upcoming(recurrence.edges)
        (_, cost, square), in_slot = amounts[0], np.eye(len(recurrence.edges))[slot[0]]
        cost, scatter = (np.einsum("sc,scp->cp", x, in_slot) for x in (cost, square - cost**2))
        means[COST] += np.repeat(cost, len(owner) // len(cost), axis=0)
        within[COST] += spans(posterior.weight @ scatter)[0]
    by_case = np.moveaxis(spans(means), 2, -1)  # (amounts, spans, slots, cases)
    by_unit = sum_by(owner, by_case * share, len(units.age))
    between = (by_case - by_unit[..., owner]) ** 2 @ weight
    return Moments(mean, np.maximum(within + between, 0))


def _in_closed_form(recurrence: Recurrence, group: Group) -> tuple[np.ndarray, np.ndarray]:
    """Each item's (amounts, items, slots) mean, and its (amounts, spans, items, slots) variance."""
    steps, mean, squares = recurrence.steps(group), np.zeros(()), np.zeros(())
    for failures, each in curves.next_claims(group, steps):
        amounts = (failures[0] * each[0]).swapaxes(1, 2) @ steps.slots.T
        mean, squares = mean + amounts[:2], squares + amounts[::2]
    return mean, spans(squares) - (group.process is ClaimProcess.SINGLE) * spans(mean) ** 2


def _on_lattice(recurrence: Recurrence, group: Group, level: int) -> tuple[np.ndarray, np.ndarray]:
    """The same from Var = E Σ amount² + 2 E Σ pairs − mean², a step's claims spread evenly."""
    (core,), (items,) = group.cores, group.modes
    lattice = replace(recurrence.lattice(group.members[0], level), pairs=True)
    lag = recurrence.lag(lattice.steps // 4, None)
    later = curves.on_lattice(core, items, lattice, lag, recurrence.edges)
    assert later.pairs is not None
    amounts, products = (
        later.pairs.amounts[0].swapaxes(1, 2),
        np.moveaxis(later.pairs.products[0], -1, 1),
    )

    pieces, steps = lattice.pieces(core)
    position = np.moveaxis(positions(np, later.bounds[0], recurrence.edges[:, None], steps), -1, 0)
    before = np.clip(position[:, :, None] - np.arange(steps)[:, None], 0, 1)
    ahead = pieces * steps
    inside = np.zeros((*amounts.shape[1:], len(recurrence.edges)))  # (items, steps, slots)
    inside[:, -ahead:, :-1] = np.diff(before).reshape(len(inside), ahead, -1)
    inside[:, :-ahead, -1] = 1.0

    by_slot, paired = (amounts[..., None] * inside).sum(axis=2), spans(inside[None])
    pairs = (paired * (products[:, None] @ paired)).sum(axis=3)
    return by_slot[:2], spans(by_slot[::2]) + 2 * pairs - spans(by_slot[:2]) ** 2
