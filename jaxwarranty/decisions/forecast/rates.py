"""The usage rates that a fleet's units may have, and those at which their claims have a kink."""

from typing import Any

import jax
import numpy as np
from scipy.special import log_ndtr

from jaxwarranty.decisions.forecast.arrays import TINY
from jaxwarranty.decisions.forecast.fleet import Fleet, Units, coverages_of
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.compile_cache import kept

LAST_SCORE = 8.0
"""Rates beyond this normal score, one unit in 10¹⁵, are left out."""


def rate_law(model: Insured) -> Univariate | None:
    """That of the first component with a usage rate."""
    lifetimes = (warranty.lifetime for warranty in model.components.values())
    return next((x.rate for x in lifetimes if x.has_rate), None)  # type: ignore[attr-defined]


def extreme_rates(warranty: Warranty, fleet: Fleet) -> tuple[float, float]:
    """The lowest and highest usage rate that any of the fleet's cases can have."""
    rates = fleet.units.rate[~np.isnan(fleet.units.rate)]
    if (law := rate_law(warranty)) and (len(rates) < len(fleet.units.rate) or fleet.sale):
        rates = np.r_[rates, _rates_at(law, -log_ndtr([LAST_SCORE, -LAST_SCORE]))]
    return max(rates.min(), TINY), rates.max()


def longest_gaps(fleet: Fleet, units: Units) -> np.ndarray:
    """The longest time that each unit has run up to one of its claims."""
    ages, longest = fleet.history.age, np.zeros(len(units.age))
    for number in range(units.claims.max(initial=0)):
        which = np.flatnonzero(units.claims > number)
        rows = units.first[which] + number
        longest[which] = np.maximum(longest[which], ages[rows] - ages[rows - 1] * (number > 0))
    return longest


def rate_breaks(
    model: Insured,
    law: Univariate,
    age: np.ndarray,
    claimed: np.ndarray,
    gap: np.ndarray,
    horizon: float,
) -> np.ndarray:
    """(cases, breaks): the normal scores of the rates at which a case's claims have a kink.

    Those are the rates whose cover ends at a corner, at the forecast's end, today, or at the last
    claim, which any higher rate rules out. A renewing cover counts from the last claim instead, and
    must have outlasted the longest `gap`.
    """
    scores = np.linspace(-LAST_SCORE, LAST_SCORE, 4001)
    log_rates = np.log(np.maximum(np.asarray(_rates_at(law, -log_ndtr(-scores))), 1e-300))
    breaks = [np.zeros((len(age), 0))]
    regions = [x for cover in coverages_of(model) for x in (cover, cover.after) if x is not None]
    limited = [coverage for coverage in regions if coverage.axes > 1]
    for coverage in limited[:2]:  # further covers are rare, and their kinks cost little
        corners = np.interp(np.log(np.array(coverage.turning_rates())), log_rates, scores)
        ends = np.log(np.asarray(_cover_ends(coverage, np.exp(log_rates))))
        ends -= 1e-12 * np.arange(len(ends))  # so that they fall strictly
        run, known = (age - np.maximum(claimed, 0), gap) if coverage.renewing else (age, claimed)
        ages = np.log(np.maximum(np.c_[run + horizon, run, known], 1e-300))
        found = np.interp(-ages, -ends, scores)
        breaks += [found, np.broadcast_to(corners, (len(age), len(corners)))]
    return np.sort(np.concatenate(breaks, axis=1), axis=1)


@kept
def _rates_at(law: Univariate, levels: Any) -> jax.Array:
    return law.inverse_hazard(levels)


@kept
def _cover_ends(coverage: Coverage, rates: Any) -> jax.Array:
    return 1 / coverage.share_used(1.0, rates)
