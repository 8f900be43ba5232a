"""A forecast's expectations by recurrence, with their error, their variance and their draws."""

import jax
import numpy as np

from jaxwarranty.decisions.forecast.curves import Process
from jaxwarranty.decisions.forecast.fleet import Fleet
from jaxwarranty.decisions.forecast.moments import CLAIMS, SO_FAR, Estimate, spans
from jaxwarranty.decisions.forecast.recurrence import COARSE, FINE, ROUGH, Recurrence
from jaxwarranty.decisions.forecast.variance import chance_of
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.paths import set_paths
from jaxwarranty.model.system import Insured

FEWEST_DRAWS, MOST_DRAWS = 256, 4096
"""Each end of a 95% interval is then sure to about 9%, and 2%, of the interval's half-width."""
_WORK = 2**22
"""Draws × the cases and lattice entries of all components: about two seconds of one core."""
_DRAWS_AT_ONCE = 128
_ROUNDING = 1e-12
"""A relative difference below this is no error."""


def by_recurrence(
    model: Insured, fleet: Fleet, edges: np.ndarray
) -> tuple[Recurrence, np.ndarray, np.ndarray]:
    """The finest run, its (components, amounts, slots) expectations, and their total's error."""
    fine = Recurrence(model, fleet, edges, FINE)
    found = fine.expected(model)[0]
    coarse = Recurrence(model, fleet, edges, COARSE, fine.levels).expected(model)[0]
    # Interpolation may take a period with next to nothing below 0.
    components = np.maximum(found, 0)
    error = (
        fine.lattice_error + spans(fine.lag_error) + abs(spans((components - coarse).sum(axis=0)))
    )
    # A running total's error may pass through 0 by chance.
    error[:, SO_FAR] = np.maximum.accumulate(error[:, SO_FAR], axis=-1)
    whole = spans(components.sum(axis=0))[:, SO_FAR:]
    return fine, components, np.where(error <= _ROUNDING * whole, 0.0, error)


def with_spread(
    model: Insured,
    fine: Recurrence,
    components: np.ndarray,
    error: np.ndarray,
    uncertainty: Uncertainty | None,
    seed: int,
) -> Estimate:
    """Adds the variance and the draws, both from a small sample of the fleet."""
    fleet = fine.sample.fleet
    rough = Recurrence(model, fleet, fine.edges, ROUGH, fine.rough_levels)
    drawn = None
    if uncertainty is not None:
        centre, count = rough.expected(model), _draws_for(rough)
        varied = set_paths(model, uncertainty.draw(model, count, seed))
        parts = []
        for numbers in np.arange(count).reshape(-1, _DRAWS_AT_ONCE):
            some = jax.tree.map(lambda x, at=numbers: x[at] if np.ndim(x) else x, varied)
            parts.append(_corrected(rough.expected(some, numbers, seed), centre, components))
        drawn = np.concatenate(parts)
    return Estimate(components, error, chance_of(model, rough), drawn, fine.impossible)


def _draws_for(rough: Recurrence) -> int:
    cases, work = len(rough.sample.cases.owner), 0
    for index, (process, _) in enumerate(rough.processes):
        work += cases + min(cases, ROUGH.cells) * len(rough.edges) // 4
        if process is Process.REPAIRED:
            work += min(cases, ROUGH.lattice_cells) * 32 * 6 ** rough.levels[index][0]
    count = int(np.clip(_WORK // work, FEWEST_DRAWS, MOST_DRAWS))
    return count - count % _DRAWS_AT_ONCE


def _corrected(drawn: np.ndarray, centre: np.ndarray, components: np.ndarray) -> np.ndarray:
    """(draws, amounts, slots) totals: the sample's draws, moved onto the fleet's expectations.

    Where the sample has claims in a slot, its ratio is taken. That is unsteady where it has few
    of the fleet's, so there it leans to the ratio of all slots together.
    """
    drawn, centre = np.maximum(drawn, 0), np.maximum(centre, 0)
    whole = centre.sum(axis=-1, keepdims=True)
    overall = np.divide(
        drawn.sum(-1, keepdims=True), whole, where=whole > 0, out=1 + 0 * drawn[..., :1]
    )
    missed = np.maximum(components - centre, 0)
    scale = np.divide(components, centre, where=centre > components, out=np.ones_like(centre))
    totals = (drawn * scale + missed * overall).sum(axis=1)
    return np.where(totals[:, CLAIMS, None] == 0, 0.0, totals)
