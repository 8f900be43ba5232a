"""A forecast's expectations by recurrence, with their error, their variance and their draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxwarranty.decisions.forecast.cases import tosses_each
from jaxwarranty.decisions.forecast.fleet import Fleet, coverages_of
from jaxwarranty.decisions.forecast.moments import (
    CLAIMS,
    COST,
    SO_FAR,
    TOO_COARSE,
    Draw,
    FleetMoments,
    spans,
)
from jaxwarranty.decisions.forecast.process import has_variance
from jaxwarranty.decisions.forecast.recurrence import EFFORTS, ROUGH, TOLERANCE, Recurrence
from jaxwarranty.decisions.forecast.spread import computed_spread, simulated_spread
from jaxwarranty.model.system import Insured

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
    fleet: Fleet,
    edges: np.ndarray,
    draw: Draw | None,
    seed: int,
    coarsest: float = TOO_COARSE,
) -> tuple[FleetMoments, Callable[[Insured], Any]] | None:
    """The estimate, and its total under other numbers.

    None if its lattices err by more than the share `coarsest`.
    """
    if tosses_each(model, fleet, fleet.units).max() > _MOST_TOSSES:
        return None
    if any(x.renewing and edges[-1] > _MOST_COVERS * x.limits[0] for x in coverages_of(model)):
        return None
    fine = Recurrence(model, fleet, edges, EFFORTS[1])
    found = fine.expected(model)[0]
    off = fine.lattice_error.max(axis=(1, 2)) / found.sum(axis=(0, 2))
    if not np.isfinite(found).all() or (off > coarsest).any():
        return None
    coarse = Recurrence(model, fleet, edges, EFFORTS[0], fine.levels).expected(model)[0]
    if all(map(has_variance, model.components.values())):
        rough = Recurrence(model, fleet, edges, ROUGH, fine.rough_levels)
        spread = computed_spread(model, rough, draw, seed)
    else:
        spread = simulated_spread(model, fleet, edges, draw, seed)
    claims, drawn = found[:, CLAIMS].sum(), spread.totals(found)
    variance = spread.chance.variance[CLAIMS, SO_FAR, -1]
    variance += 0.0 if drawn is None else drawn[:, CLAIMS].sum(axis=-1).var()
    change = abs(spans((found - coarse).sum(axis=0)))
    if change[CLAIMS].max() > max(TOLERANCE * claims, _ENOUGH * variance**0.5):
        fine, coarse = Recurrence(model, fleet, edges, EFFORTS[2]), found
        found = fine.expected(model)[0]
        change = abs(spans((found - coarse).sum(axis=0)))

    error = change + fine.lattice_error + spans(fine.lag_error)
    # A running total's error may pass through 0 by chance.
    error[:, SO_FAR] = np.maximum.accumulate(error[:, SO_FAR], axis=-1)
    # Interpolation may take a period with next to nothing below 0.
    found = np.maximum(found, 0)
    error[error <= _ROUNDING * spans(found.sum(axis=0))[:, SO_FAR:]] = 0.0
    if spread.contradicts(found.sum(axis=0), error):
        return None
    chance, totals = spread.chance, spread.totals(found)
    (own, upkeep), services = np.split(found, [len(model.components)]), None
    if len(upkeep):
        own[[bool(w.maintenance) for w in model.components.values()]] += upkeep
        services = np.stack([fine.services, upkeep[:, COST].sum(axis=0)])
        if spread.simulated is None:
            chance = chance._replace(mean=chance.mean + spans(upkeep.sum(axis=0)))
    return FleetMoments(own, error, chance, totals, fine.impossible, services), fine.total_for
