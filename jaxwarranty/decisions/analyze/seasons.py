"""A yearly wave in a part's claims, where two years of data show one."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import fdtrc

from jaxwarranty.decisions.analyze.cells import running_total
from jaxwarranty.decisions.forecast.seasons import YEAR, Season, day_of_year
from jaxwarranty.fitting.claims import DAYS_IN

if TYPE_CHECKING:
    from jaxwarranty.decisions.analyze.screen import PartScreen

FEWEST_MONTHS, LEVEL = 24, 0.002
"""The test must pass at this level, so that chance seldom gives any of a dozen parts a season."""
_ITERATIONS = 8


def repairs_between(part: "PartScreen", days: np.ndarray) -> np.ndarray:
    """The repairs expected, reported or not, between each two of these days from today."""
    ledger = part.ledger
    units = np.bincount(ledger.timing, ledger.size * part.factors(), len(part.past))
    return np.diff(units @ running_total(ledger, part.cells, part.rates[0], days / ledger.days))


def season_of(part: "PartScreen") -> Season | None:
    """A Poisson regression of the claims in each month on a trend and a wave, with an F test."""
    ledger, own = part.ledger, part.failures
    months = round(ledger.history / DAYS_IN["months"]) if ledger.today is not None else 0
    if months < FEWEST_MONTHS or own.weight.sum() < months:
        return None
    edges = np.round(np.arange(-months, 1) * DAYS_IN["months"])
    middles = (edges[1:] + edges[:-1]) / 2
    actual = np.histogram(-own.repaired - 0.5, edges, weights=own.weight)[0]
    expected = repairs_between(part, edges)
    if ledger.reporting is not None:
        expected = expected * ledger.reporting.cdf(-middles / ledger.days)
    seen = expected > 1e-6 * expected.sum()
    actual, expected, years = actual[seen], expected[seen], middles[seen] / YEAR
    if years.size < FEWEST_MONTHS - 1:
        return None
    angle = 2 * np.pi * years
    design = np.c_[np.ones(years.size), years - years.mean(), np.cos(angle), np.sin(angle)]
    slopes = np.zeros(4)
    for _ in range(_ITERATIONS):
        mean = expected * np.exp(design @ slopes)
        information = (design.T * mean) @ design + 1e-9 * np.eye(4)
        slopes += np.linalg.solve(information, design.T @ (actual - mean)).clip(-1, 1)
    freedom, wave = years.size - 4, slopes[2:]
    dispersion = max(((actual - mean) ** 2 / np.maximum(mean, 1)).sum() / freedom, 1.0)
    score = wave @ np.linalg.solve(np.linalg.inv(information)[2:, 2:], wave) / dispersion
    if not fdtrc(2, freedom, score / 2) < LEVEL:
        return None
    assert ledger.today is not None
    # The level keeps the past's total.
    level = 1 / np.average(np.exp(design[:, 2:] @ wave), weights=expected)
    peak = day_of_year(ledger.today) + np.arctan2(wave[1], wave[0]) / (2 * np.pi) * YEAR
    return Season(float(level), float(np.exp(2 * np.hypot(*wave))), float(peak % YEAR))
