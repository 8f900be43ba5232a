"""The variance that chance gives a fleet's claims and cost, with no random numbers.

Units are independent, and given its traits so are a unit's components. So for each unit

Var = E[Σ Var(component | traits)] + Var(Σ E[component | traits]).
"""

from dataclasses import replace

import numpy as np

from jaxwarranty.decisions.forecast import curves, merging
from jaxwarranty.decisions.forecast.arrays import TINY, sum_by
from jaxwarranty.decisions.forecast.moments import Moments, spans
from jaxwarranty.decisions.forecast.process import ClaimProcess, Group
from jaxwarranty.decisions.forecast.recurrence import Recurrence, lattice_at
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty

_FRAILTY_NODES = 4
_CELLS = 512
"""On the coarsest lattice. Traits that share a cell lose their spread, a few percent of it."""


def chance_of(model: Insured, recurrence: Recurrence) -> Moments:
    """For the units of `recurrence`, on its lattices."""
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
    by_case = np.moveaxis(spans(means), 2, -1)  # (amounts, spans, slots, cases)
    by_unit = sum_by(owner, by_case * share, len(units.age))
    between = (by_case - by_unit[..., owner]) ** 2 @ (share * units.count[owner])
    return Moments(by_unit @ units.count, np.maximum(within + between, 0))


def _squares(core: Warranty, claims: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """E Σ amount², over claims."""
    return np.stack([claims, claims * prices**2 * (1 + (core.cost.variation or 0.0) ** 2)])


def _in_closed_form(recurrence: Recurrence, group: Group) -> tuple[np.ndarray, np.ndarray]:
    """Each item's (amounts, items, slots) mean, and its (amounts, spans, items, slots) variance."""
    steps, mean, squares = recurrence.steps(group), np.zeros(()), np.zeros(())
    found = curves.next_claims(group, steps)
    for core, (claims, prices) in zip(group.cores, found, strict=True):
        claims, prices = claims[0].T, prices[0].T
        mean = mean + np.stack([claims, claims * prices]) @ steps.slots.T
        squares = squares + _squares(core, claims, prices) @ steps.slots.T
    return mean, spans(squares) - (group.process is ClaimProcess.SINGLE) * spans(mean) ** 2


def _on_lattice(recurrence: Recurrence, group: Group, level: int) -> tuple[np.ndarray, np.ndarray]:
    """The same from Var = E Σ amount² + 2 E Σ pairs − mean², a step's claims spread evenly."""
    (core,), (items,) = group.cores, group.modes
    lattice = replace(lattice_at(level), pairs=True)
    later = curves.on_lattice(core, items, lattice, recurrence.lag(lattice.steps // 4, None))
    claims, cost = (x.T for x in later.first[0] + np.stack([later.claims[0], later.cost[0]]))
    prices = cost / np.where(abs(claims) > TINY, claims, 1.0)  # (items, steps)

    position = curves.lattice_positions(items, recurrence.edges, lattice.steps)[0].T
    before = np.clip(position[:, None] - np.arange(lattice.steps)[:, None], 0, 1)
    inside = np.zeros((*claims.shape, len(recurrence.edges)))  # (items, steps, slots)
    inside[:, -lattice.steps :, :-1], inside[:, : -lattice.steps, -1] = np.diff(before), 1.0

    amounts = np.stack([inside, inside * prices[..., None]])
    mean, paired = (amounts * claims[..., None]).sum(axis=2), spans(amounts)
    pairs = (paired * (np.moveaxis(later.pairs[0], -1, 0) @ paired)).sum(axis=3)
    squares = (_squares(core, claims, prices)[..., None] * inside).sum(axis=2)
    return mean, spans(squares) + 2 * pairs - spans(mean) ** 2
