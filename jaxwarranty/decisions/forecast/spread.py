"""How far a fleet's future may lie from its expectation: by chance, and with other parameters.

Both need less accuracy than the expectation itself. They come from a rough recurrence on a small
sample, or, where the recurrence has no variance, from a short simulation. That also checks the
expectation.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.forecast.arrays import NARROW, is_drawn
from jaxwarranty.decisions.forecast.curves import transitions
from jaxwarranty.decisions.forecast.fleet import Fleet
from jaxwarranty.decisions.forecast.moments import CLAIMS, SO_FAR, Draw, FleetMoments, Moments
from jaxwarranty.decisions.forecast.recurrence import ROUGH, Recurrence
from jaxwarranty.decisions.forecast.variance import chance_of
from jaxwarranty.model.paths import set_paths
from jaxwarranty.model.system import Insured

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
        drawn, centre = np.maximum(self.drawn, 0), np.maximum(self.centre, 0)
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
        whole, own = total.sum(axis=-1), self.simulated.components.sum(axis=(0, 2))
        noise = self.simulated.error[:, SO_FAR, -1]
        allowed = error.max(axis=(1, 2)) + _DISAGREE * noise + _SLACK * whole
        return bool((abs(whole - own) > allowed).any())


def simulated_spread(
    model: Insured, fleet: Fleet, edges: np.ndarray, draw: Draw | None, seed: int
) -> Spread:
    from jaxwarranty.decisions.forecast.simulation.estimate import REPLICATES, by_simulation

    found = by_simulation(model, fleet, edges, draw, seed, REPLICATES)
    drawn = None if found.drawn is None else found.drawn[:, None]
    return Spread(found.chance, found.components.sum(axis=0)[None, None], drawn, found)


def computed_spread(model: Insured, rough: Recurrence, draw: Draw | None, seed: int) -> Spread:
    chance = chance_of(model, rough)
    if draw is None:
        return Spread(chance, None, None)
    centre, count = rough.expected(model), _draws_for(model, rough)
    varied, parts = set_paths(model, draw(count)), []
    for numbers in np.arange(count).reshape(-1, _DRAWS_AT_ONCE):
        some = jax.tree.map(lambda x, at=numbers: x[at] if is_drawn(x) else x, varied)
        parts.append(rough.expected(some, numbers, seed))
    return Spread(chance, centre, np.concatenate(parts))


def _draws_for(model: Insured, rough: Recurrence) -> int:
    cases, work = len(rough.sample.cases.owner), 0
    for index, warranty in enumerate(model.components.values()):
        claims = sum(max(len(rows), NARROW[1]) for rows in rough.sample.pasts[index].rows)
        work += _WORK_A_CASE * (cases + claims)
        work += ROUGH.cells * (len(rough.edges) + ROUGH.steps)
        for level in rough.levels.get(index, ()):
            work += ROUGH.lattice_cells * transitions(warranty, rough.lattice(index, level))
    count = int(np.clip(_WORK // work, FEWEST_DRAWS, MOST_DRAWS))
    return count - count % _DRAWS_AT_ONCE
