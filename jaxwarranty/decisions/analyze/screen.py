"""Weighing the kinds of life, the differences between units and the seasons, for each part."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import fdtrc, gammaln, softmax

from jaxwarranty.decisions.analyze.exposure import (
    Column,
    ExposureCells,
    Failures,
    Ledger,
    cells_of,
    exposure,
    running_total,
)
from jaxwarranty.decisions.analyze.lives import NO_BATCHES, Candidate, Tally, lives_for
from jaxwarranty.decisions.forecast.seasons import YEAR, Season, day_of_year
from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.fitting.component import POOL

EFFECT_GAIN = 3.0
"""The log-likelihood that a column must add. Chance adds as much about once in 150 columns."""
MOST_EFFECTS = 3
WINDOW = 0.1
"""A life that is less probable than this share of the best is dropped (Occam's window)."""
_GAMMA_SHAPES = np.geomspace(0.3, 1000, 22)
_MEANS = np.geomspace(0.5, 2, 15)
"""The gamma shapes, and the means, that are tried for a column's factors."""
_TELLING_QUANTILE = 0.7
_SWEEPS = 3
_PAIRS = 2.0
"""Repairs count as minimal until more pairs of claims than so say otherwise."""


class ClassFactors(NamedTuple):
    """A column's factor for each of its classes, shrunk as draws from a gamma of this shape."""

    column: Column
    gamma_shape: float
    factors: np.ndarray


@dataclass(frozen=True)
class PartScreen:
    """One part's candidates, the most probable first.

    Attributes:
        past: (timings, bins) exposure, thinned by the chance of a report.
        dispersion: the variance of a unit's claims over their mean.
        relapse: the factor on a unit's hazard once it has been repaired. Lemons repeat more and so
            hide a repair's effect, which leaves the forecast of such a fleet a little high.
        effects: the last has the most classes. Its factors are integrated out, so that a late bad
            batch is not taken for early failures; those of the others are held fixed.
    """

    name: str
    ledger: Ledger
    cells: ExposureCells
    past: np.ndarray
    failures: Failures
    candidates: tuple[Candidate, ...] = ()
    dispersion: float = 1.0
    relapse: float = 1.0
    effects: tuple[ClassFactors, ...] = ()
    season: Season | None = None

    @property
    def best(self) -> Candidate:
        return self.candidates[0]

    @cached_property
    def weights(self) -> np.ndarray:
        odds = softmax([candidate.evidence for candidate in self.candidates])
        odds[odds < WINDOW * odds.max()] = 0
        return odds / odds.sum()

    @cached_property
    def rates(self) -> tuple[np.ndarray, np.ndarray]:
        """(bins,) under the best candidate: the failures recorded, and those paid for."""
        recorded, paid = self.best.rates(self.best.x[None])
        return recorded[0], paid[0]

    def factors(self, effects: tuple[ClassFactors, ...] | None = None) -> np.ndarray:
        """Each cohort's."""
        product = np.ones(self.ledger.size.size)
        for effect in self.effects if effects is None else effects:
            product *= effect.factors[effect.column.codes]
        return product

    @cached_property
    def exposed(self) -> np.ndarray:
        """`past`, weighted by the season in which each timing went through each bin."""
        if self.season is None or (today := self.ledger.today) is None:
            return self.past
        times = np.minimum(self.cells.ages - self.ledger.timings.now[:, None], 0)
        return self.past * self.season.at(
            today, (times[:, 1:] + times[:, :-1]) / 2 * self.ledger.days
        )

    def season_over(self, times: np.ndarray) -> np.ndarray:
        """Its season's mean factor between each two of these times from today."""
        if self.season is None or (today := self.ledger.today) is None:
            return np.ones(times.size - 1)
        return self.season.mean_over(today, times * self.ledger.days)

    @cached_property
    def each(self) -> np.ndarray:
        """The claims that one unit of each cohort is expected to have in the file, at factor 1."""
        return (self.exposed @ self.rates[0])[self.ledger.timing]

    @cached_property
    def to_batches(self) -> sparse.csr_array:
        """(batches, timings): the units, each times its fixed factors."""
        ledger, codes, count = self.ledger, np.zeros(self.ledger.size.size, int), 1
        if self.effects:
            codes, count = self.effects[-1].column.codes, len(self.effects[-1].column.labels)
        units = ledger.size * self.factors(self.effects[:-1])
        return sparse.csr_array((units, (codes, ledger.timing)), (count, len(self.past)))

    def tally(self) -> Tally:
        failures, share = self.failures, 1 / self.dispersion
        by_batch, gamma_shape = np.array([failures.weight.sum()]), NO_BATCHES
        if self.effects:
            by_batch, gamma_shape = (
                self.actual(self.effects[-1].column),
                self.effects[-1].gamma_shape,
            )
        ages = (failures.age + failures.upper) / 2 if failures.age.size else self.ledger.oldest
        return Tally(
            self.cells,
            float(np.quantile(ages, _TELLING_QUANTILE)),
            share * self.cells.counts(failures),
            share * self.cells.metered(failures),
            share * (self.to_batches @ self.exposed),
            share * by_batch,
            gamma_shape,
            self.relapse,
        )

    def actual(self, column: Column) -> np.ndarray:
        """The claims in each of its classes."""
        failures = self.failures
        return np.bincount(column.codes[failures.cohort], failures.weight, len(column.labels))

    def refitted(self, count: int | None = None) -> "PartScreen":
        """With the first `count` candidates fitted again, or all of them, and then ranked."""
        tally = self.tally()
        lives = lives_for(self.failures.weight.sum(), one_part=self.name not in ("", POOL))
        old = self.candidates or tuple(Candidate.start(life, tally) for life in lives)
        new = sorted((c.fitted(tally) for c in old[:count]), key=lambda c: -c.evidence)
        return replace(self, candidates=(*new, *old[len(new) :]))

    def scattered(self) -> "PartScreen":
        """With the dispersion Σ (claims − expected)² / Σ expected, over all units."""
        failures, each = self.failures, self.each * self.factors()
        _, first, counts = np.unique(failures.unit, return_index=True, return_counts=True)
        if not (counts > 1).any():
            return self
        squares = failures.weight[first] @ (counts * (counts - 2 * each[failures.cohort[first]]))
        dispersion = (squares + self.ledger.size @ each**2) / failures.weight.sum()
        return replace(self, dispersion=max(float(dispersion), 1.0))

    def repaired(self) -> "PartScreen":
        """With the relapse: the pairs of claims on one unit, over those of minimal repairs."""
        if not self.ledger.linked:
            return self
        failures = self.failures
        _, first, counts = np.unique(failures.unit, return_index=True, return_counts=True)
        pairs = failures.weight[first] @ (counts * (counts - 1)) / 2
        squares = self.best.mean_squares(self.exposed)[self.ledger.timing]
        minimal = self.ledger.size @ (squares * self.factors() ** 2) / 2
        return replace(self, relapse=min(float((pairs + _PAIRS) / (minimal + _PAIRS)), 1.0))

    def effect_of(self, column: Column) -> tuple[float, ClassFactors]:
        """The log-likelihood that the column adds to the other effects, and its own effect."""
        others = tuple(effect for effect in self.effects if effect.column is not column)
        each = self.ledger.size * self.each * self.factors(others)
        actual = self.actual(column) / self.dispersion
        expected = np.bincount(column.codes, each, actual.size) / self.dispersion
        scale = actual.sum() / max(expected.sum(), 1e-300)
        shape, mean = _GAMMA_SHAPES[:, None, None], _MEANS[:, None]
        gains = gammaln(actual + shape) - gammaln(shape) + actual * np.log(mean / shape)
        gains -= (actual + shape) * np.log1p(scale * expected * mean / shape)
        gains = gains.sum(axis=2) + actual.sum()
        gamma_shape = float(_GAMMA_SHAPES[gains.max(axis=1).argmax()])
        factors = (actual + gamma_shape) / (expected + gamma_shape)
        return float(gains.max()), ClassFactors(column, gamma_shape, factors)

    def settled(self, count: int | None) -> "PartScreen":
        """With each effect estimated again given the others, and then the candidates."""
        here = self
        for index, old in enumerate(self.effects):
            effects = list(here.effects)
            effects[index] = here.effect_of(old.column)[1]
            here = replace(here, effects=tuple(effects))
        here = here.refitted(count)
        if not here.effects:
            return here
        tally = here.best.tally
        factors = (tally.by_batch + tally.gamma_shape) / (
            tally.exposure @ here.rates[0] + tally.gamma_shape
        )
        last = here.effects[-1]._replace(factors=factors)
        return replace(here, effects=(*here.effects[:-1], last))


def screen(ledger: Ledger, ahead: float) -> list[PartScreen]:
    """For each of the ledger's parts, with cells that reach so far `ahead`."""
    cells = cells_of(ledger, ahead)
    past, failures = exposure(ledger, cells, reported=True), ledger.failures
    return [
        _with_season(PartScreen(name, ledger, cells, past, failures.take(failures.part == index)))
        for index, name in enumerate(ledger.parts)
    ]


def _with_season(blank: PartScreen) -> PartScreen:
    """Left out, a season shows as wear or as batches, so the choice is made again with it."""
    part = _screened(blank)
    for _ in range(_SWEEPS):
        if (season := season_of(part)) is None:
            break
        part = _screened(replace(blank, season=season))
    return part


def _screened(part: PartScreen) -> PartScreen:
    """Columns are taken one at a time, the most telling first."""
    part, left = part.refitted().scattered(), list(part.ledger.columns)
    while left and len(part.effects) < MOST_EFFECTS and part.failures.age.size:
        gain, effect = max(map(part.effect_of, left), key=lambda pair: pair[0])
        if gain < EFFECT_GAIN:
            break
        left = [column for column in left if column is not effect.column]
        effects = sorted((*part.effects, effect), key=lambda taken: len(taken.column.labels))
        part = replace(part, effects=tuple(effects))
        for _ in range(_SWEEPS):
            part = part.settled(1)
    part = part.repaired()
    return part.settled(None) if part.effects or part.dispersion > 1 or part.relapse < 1 else part


# A yearly wave in a part's claims, where two years of data show one.

FEWEST_MONTHS, LEVEL = 24, 0.002
"""The test must pass at this level, so that chance seldom gives any of a dozen parts a season."""
_ITERATIONS = 8


def repairs_between(part: PartScreen, days: np.ndarray) -> np.ndarray:
    """The repairs expected, reported or not, between each two of these days from today."""
    ledger = part.ledger
    units = np.bincount(ledger.timing, ledger.size * part.factors(), len(part.past))
    return np.diff(units @ running_total(ledger, part.cells, part.rates[0], days / ledger.days))


def season_of(part: PartScreen) -> Season | None:
    """A Poisson regression of the claims in each month on a trend and a wave, with an F test."""
    ledger, failures = part.ledger, part.failures
    months = round(ledger.history / DAYS_IN["months"]) if ledger.today is not None else 0
    if months < FEWEST_MONTHS or failures.weight.sum() < months:
        return None
    edges = np.round(np.arange(-months, 1) * DAYS_IN["months"])
    middles = (edges[1:] + edges[:-1]) / 2
    actual = np.histogram(-failures.repaired - 0.5, edges, weights=failures.weight)[0]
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
