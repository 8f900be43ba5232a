"""Weighing one part's kinds of life and of change.

From the best life, changes are added one at a time while the evidence rises. Every place and group
is screened by its score, and only the best of each kind are fitted. The forecast then averages over
all the models that were fitted, each by its evidence.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, logsumexp, softmax, xlogy

from jaxwarranty.decisions.analyze import changes
from jaxwarranty.decisions.analyze.changes import BY_CALENDAR, SCALES, Term, gain
from jaxwarranty.decisions.analyze.counts import ClassFactors, Given, Model, Tally
from jaxwarranty.decisions.analyze.exposure import Cells
from jaxwarranty.decisions.analyze.ledger import Column
from jaxwarranty.decisions.analyze.lives import EXPONENTIAL, WEIBULL, Life, lives_for
from jaxwarranty.fitting.component import POOL

WINDOW = 0.05
"""A model that is less probable than this share of the best is dropped (Occam's window)."""
_MOST_MODELS, _MOST_TERMS, _MOST_PROPOSALS, _MOST_MOVES = 10, 5, 4, 8
_SURE = 2.0
"""A term is reported if it has these log odds. A less sure one is only averaged over."""
_PROMISING = -3.0
"""A term is fitted if its score promises these log odds."""
_BREADTH = 2.0
"""The most that like terms at other dates may add to the log odds of the one that is fitted."""
_FEWEST_FOR_CHANGES = 15
_MOST_CLAIMS = 30_000
"""More count as so many. They would take the cells' own error, about 1% each, for a change."""
_BURST, _CLEAR_BURST, _BURST_SHARE, _MOST_BURSTS = 2.0, 5.0, 0.6, 3
"""A burst is left out of the fit if it multiplies the claims by the first of these, and adds the
second to the log evidence, or the third's share of what a wandering level adds. A campaign calls in
units of every age, which no factor describes."""
_EFFECT_GAIN = 3.0
"""The log-likelihood that a fine column must add. Chance adds as much about once in 150 columns."""
_MOST_EFFECTS = 3
_GAMMA_SHAPES = np.geomspace(0.3, 1000, 22)
_MEANS = np.geomspace(0.5, 2, 15)
"""The gamma shapes, and the means, that are tried for a column's factors."""


class Candidates:
    """The terms that a fleet's cells allow. `marks` have one coefficient, in families."""

    def __init__(self, cells: Cells, plain: bool) -> None:
        """If `plain`, only groups and batches are tried."""
        classes, calendar = cells.classes, cells.calendar
        self.blocks = [
            (
                x,
                x.by_time(calendar, calendar.middles)
                if x.kind in BY_CALENDAR
                else x.by_class(classes),
            )
            for x in changes.blocks(classes, calendar)
        ]
        self.marks: list[tuple[list[Term], np.ndarray]] = []
        for family in [] if plain else changes.marks_by_class(classes):
            self.marks.append((family, changes.marks(family, classes.month, classes)))
        for family in changes.marks_by_time(calendar, cells.ledger.reporting.since):
            self.marks.append((family, changes.marks(family, np.arange(calendar.middles.size))))


@dataclass(frozen=True)
class PartModels:
    """One part's probable models. The first is the one that is reported."""

    models: tuple[Model, ...]

    @property
    def best(self) -> Model:
        return self.models[0]

    @property
    def tally(self) -> Tally:
        return self.best.tally

    @property
    def name(self) -> str:
        return self.tally.cells.ledger.parts[self.tally.part]

    @cached_property
    def weights(self) -> np.ndarray:
        return softmax(np.nan_to_num([model.evidence for model in self.models]))

    @property
    def lives(self) -> dict[str, float]:
        """The probability of each kind of life; the best model's first."""
        weights: dict[str, float] = {}
        for model, weight in zip(self.models, self.weights.tolist(), strict=True):
            weights[model.life.name] = weights.get(model.life.name, 0.0) + weight
        return weights

    @cached_property
    def bursts(self) -> np.ndarray:
        """By period, the factor on the claims that are left out of the fit; 1 in the others."""
        tally, failures = self.tally, self.tally.all_failures
        if not tally.skipped:
            return np.ones(tally.counted.size)
        actual = np.bincount(tally.period_of(failures), failures.weight, tally.counted.size)
        return np.where(tally.counted, 1.0, (actual + 1) / (self.usual_by_period + 1))

    @cached_property
    def usual_by_period(self) -> np.ndarray:
        """The claims that the best model expects in the file, bursts apart."""
        model, tally = self.best, self.tally
        exposure = model.layout.joined(tally.exposure, tally.claims.shape[1])
        factors = model.calendar(model.x[None], tally.cells.calendar.middles)[0]
        rates = model.rates(model.x[None], model.profiles(model.x[None], paid=False))[0]
        return np.tensordot(rates, exposure) * factors


class Search:
    """Holds every model that it has fitted to one tally."""

    def __init__(self, tally: Tally, given: Given, candidates: Candidates) -> None:
        self.tally = tally
        self.given = given
        self.candidates = candidates
        self.fitted: dict[tuple[str, frozenset[Term]], Model] = {}
        self.starts: dict[str, Model] = {}
        one_part = tally.cells.ledger.parts[tally.part] not in ("", POOL)
        self.lives = lives_for(tally.failures.weight.sum(), one_part)

    @property
    def best(self) -> Model:
        return max(self.fitted.values(), key=lambda model: model.evidence)

    def fit(self, life: Life, terms: tuple[Term, ...], *starts: Model) -> Model:
        key = life.name, frozenset(term._replace(odds=0.0) for term in terms)
        if key not in self.fitted:
            if life.name in self.starts:
                starts = (*starts, self.starts[life.name])
            self.fitted[key] = Model(life, terms, self.tally, self.given).started(*starts).fitted()
            self.starts.setdefault(life.name, self.fitted[key])
        return self.fitted[key]

    def again(self, tally: Tally, given: Given) -> "Search":
        """A search of other data, whose fits start from this one's."""
        other = Search(tally, given, self.candidates)
        other.starts = dict(self.starts)
        return other

    def plain(self) -> Model:
        """The plainest life that may wear."""
        return self.fit(WEIBULL if WEIBULL in self.lives else self.lives[0], ())

    def climb(self) -> Model:
        """Adds terms while the evidence rises, or until one is a burst to leave out."""
        plain = self.plain()
        for life in self.lives:
            self.fit(life, (), plain)
        if self.tally.failures.weight.sum() < _FEWEST_FOR_CHANGES:
            return self.best
        # A flexible life can hide a change, which then shows only against the plain one.
        seeds = [self.best, *[plain] * (self.best is not plain)]
        flexible = self.best.life
        for _ in range(_MOST_TERMS):
            before = self.best
            tried = [
                self.fit(seed.life, (*seed.terms, term), seed)
                for seed in seeds
                for term in _proposals(seed, self.candidates)
            ]
            bar = max(_CLEAR_BURST, _BURST_SHARE * (self.best.evidence - before.evidence))
            bursts = [x for x in tried if _burst_in(x) and x.evidence >= before.evidence + bar]
            if bursts and self.best.terms[-1].kind in ("burst", "walk", "scatter"):
                return self._polished(max(bursts, key=lambda model: model.evidence))
            if tried:
                self._polished(max(tried, key=lambda model: model.evidence), flexible)
            if self.best is before:
                break
            seeds = [self.best]
        return self.best

    def _polished(self, model: Model, flexible: Life | None = None) -> Model:
        """With its last term moved while that helps; then under other lives, and less a term."""
        cells, bar = self.tally.cells, self.best.evidence + _PROMISING
        for _ in range(_MOST_MOVES if model.evidence > bar else 0):
            *kept, last = model.terms
            moves = last.neighbours(cells.classes, cells.calendar.middles.size)
            moved = [self.fit(model.life, (*kept, term), model) for term in moves]
            better = max([model, *moved], key=lambda other: other.evidence)
            if better is model:
                break
            model = better
        if flexible is not None and model.evidence > bar:
            for life in self.lives:
                if life.name in (WEIBULL.name, EXPONENTIAL.name, flexible.name):
                    self.fit(life, model.terms, model)
            if (best := self.best).terms == model.terms:
                for term in best.terms[:-1]:
                    self.fit(best.life, tuple(x for x in best.terms if x != term), best)
        return model

    def settled(self, given: Given) -> PartModels:
        """The probable models, and every life under the best terms, fitted as `given` says."""
        final, best = self.again(self.tally, given), self.best
        if given == self.given:
            final.fitted = dict(self.fitted)
        for model in _probable(list(self.fitted.values()), WINDOW / 2):
            final.fit(model.life, model.terms, model)
        for life in self.lives:
            own = self.fitted.get((life.name, frozenset(x._replace(odds=0.0) for x in best.terms)))
            # Repairs hardly move the evidence, so a life that is far behind stays so.
            if own is None or own.evidence > best.evidence + 2 * _PROMISING:
                final.fit(life, best.terms, own or best)
        return PartModels(_probable(list(final.fitted.values()), WINDOW))


def _probable(models: list[Model], window: float) -> tuple[Model, ...]:
    """The first is the one to report, each of whose terms is beyond reasonable doubt."""
    ranked = sorted(models, key=lambda model: -model.evidence)[:_MOST_MODELS]
    plain = max(models, key=lambda model: model.evidence - _SURE * len(model.terms))
    bar = ranked[0].evidence + np.log(window)
    return plain, *(model for model in ranked if model.evidence >= bar and model is not plain)


def _burst_in(model: Model) -> Term | None:
    """Its last term, if that is a burst to leave out. A long one that lasts may be a shift."""
    if not model.terms or (term := model.terms[-1]).kind != "burst":
        return None
    lasts = term.end == model.tally.counted.size and term.end - term.start > 3
    return term if model.x[model.places[term]][0] > np.log(_BURST) and not lasts else None


def search(cells: Cells, part: int, candidates: Candidates) -> Search:
    here = Search(Tally(cells, part), Given(), candidates)
    for _ in range(_MOST_BURSTS + 1):
        if effects := _effects(here.plain()):
            here = here.again(replace(here.tally, effects=effects), here.given)
        if (dispersion := _dispersion(here.plain())) != here.given.dispersion:
            here = here.again(here.tally, Given(dispersion))
        model = here.climb()
        if (burst := _burst_in(model)) is None:
            break
        last = here
        skipped = here.tally.skipped | _with_shoulders(burst, model)
        here = here.again(Tally(cells, part, skipped), here.given)
    return here if here.fitted else last


def _with_shoulders(burst: Term, model: Model) -> set[int]:
    """Its periods, and those beside them that are still two deviations high."""
    layout, periods = model.layout, set(range(burst.start, burst.end))
    expected = model.margins(layout.exposure, np.arange(layout.profile.size), layout.by_period)
    mean = expected.by_period[:, 0]
    high = layout.in_periods > mean + 2 * np.sqrt(model.given.dispersion * mean)
    for period, move in ((burst.start - 1, -1), (burst.end, 1)):
        while 0 <= period < high.size and high[period]:
            periods.add(period)
            period += move
    return periods


def _dispersion(model: Model) -> float:
    """Σ (claims − expected)² / Σ expected, over all units; 1 if that is near."""
    failures = model.tally.failures
    _, first, counts = np.unique(failures.unit, return_index=True, return_counts=True)
    dispersion = 1.0
    if (counts > 1).any():
        each = model.each()
        squares = failures.weight[first] @ (counts * (counts - 2 * each[failures.cohort[first]]))
        dispersion = (squares + model.tally.cells.ledger.size @ each**2) / failures.weight.sum()
    dispersion = max(dispersion, failures.weight.sum() / _MOST_CLAIMS)
    return float(dispersion) if dispersion > 1.05 else 1.0


def _effects(model: Model) -> tuple[ClassFactors, ...]:
    """The factors of the columns outside the classes. They are taken the most telling first."""
    tally = model.tally
    ledger, failures = tally.cells.ledger, tally.failures
    inside = {column.name for column in tally.cells.classes.columns}
    if not (left := [column for column in ledger.columns if column.name not in inside]):
        return ()
    usual, dispersion = ledger.size * model.each() / tally.factors, _dispersion(model)
    actual = np.bincount(failures.cohort, failures.weight, usual.size)
    effects: dict[str, ClassFactors] = {}

    def effect_of(column: Column) -> tuple[float, ClassFactors]:
        others = [x.factors[x.column.codes] for name, x in effects.items() if name != column.name]
        expected = usual * np.prod(others, axis=0)
        return _shrunk(column, actual / dispersion, expected / dispersion)

    while left and len(effects) < _MOST_EFFECTS and actual.any():
        gained, effect = max(map(effect_of, left), key=lambda pair: pair[0])
        if gained < _EFFECT_GAIN:
            break
        left = [column for column in left if column is not effect.column]
        effects[effect.column.name] = effect
        for name, taken in [*effects.items()] * 2:
            effects[name] = effect_of(taken.column)[1]
    return tuple(effects.values())


def _shrunk(column: Column, actual: np.ndarray, expected: np.ndarray) -> tuple[float, ClassFactors]:
    """The log-likelihood that gamma factors on its values add, and their posterior means."""
    expected = expected * actual.sum() / max(expected.sum(), 1e-300)
    actual, expected = (
        np.bincount(column.codes, x, len(column.labels)) for x in (actual, expected)
    )
    shape, mean = _GAMMA_SHAPES[:, None, None], _MEANS[:, None]
    gains = gammaln(actual + shape) - gammaln(shape) + actual * np.log(mean / shape)
    gains -= (actual + shape) * np.log1p(expected * mean / shape)
    gains = gains.sum(axis=2) + actual.sum()
    best = _GAMMA_SHAPES[gains.max(axis=1).argmax()]
    return float(gains.max()), ClassFactors(column, (actual + best) / (expected + best))


def _proposals(model: Model, candidates: Candidates) -> list[Term]:
    """The most promising further terms, one of each family."""
    tally, share = model.tally, 1 / model.given.dispersion
    cells, row = tally.cells, model.layout.row
    by_time = tally.by_time(model.terms, cells.calendar.middles)
    margins = model.margins(tally.by_class, row, by_time)

    def weighted(weight: np.ndarray) -> np.ndarray:
        """(classes, 3 + numbers): actual and expected claims, the variance, and the slopes."""
        mean = margins.by_age * weight
        sums = np.c_[tally.claims @ weight, mean.sum(axis=1), mean @ weight]
        slopes = margins.by_set[:, 1:] * (sums[:, 1] / (margins.by_set[:, 0] + 1e-300))[:, None]
        count = margins.log_slopes.shape[2]
        slopes[:, :count] = (mean[..., None] * margins.log_slopes).sum(axis=1)
        return share * np.c_[sums, slopes]

    # A further mode shows as a factor that grows with age, or as one that fades.
    age = cells.middle_ages / tally.unit
    by_class = weighted(np.ones(age.size))
    by_mode = [weighted(np.minimum(age, 1.5) ** 1.5), weighted(np.exp(-3 * age))]
    by_period = share * np.c_[tally.in_periods, margins.by_period[:, 0], margins.by_period]
    taken = {(term.kind, term.column) for term in model.terms}
    found: list[tuple[float, Term]] = []
    for term, columns in candidates.blocks:
        if (term.kind, term.column) not in taken:
            table = by_period if term.kind in BY_CALENDAR else by_class
            found.append(_best_scale(term, columns, table, model.covariance))
    for column in range(len(cells.classes.columns) * (cells.nominal is not None)):
        if ("usage", column) not in taken:
            found.append(_by_usage(tally, column))
    for family, marks in candidates.marks:
        kind = family[0].kind
        if not family[0].mode:
            table = by_period if kind in BY_CALENDAR else by_class
            found.append(_best_mark(family, marks, table, model.covariance, mode=False))
        if kind in ("step", "window"):
            as_modes = [_best_mark(family, marks, x, model.covariance, True) for x in by_mode]
            found.append(max(as_modes, key=lambda pair: pair[0]))
    found.sort(key=lambda pair: -pair[0])
    # A burst is always tried, since its score is far below what a large one gains.
    chosen = found[:_MOST_PROPOSALS] + [x for x in found[_MOST_PROPOSALS:] if x[1].kind == "burst"]
    return [term for odds, term in chosen if odds > _PROMISING and term not in model.terms]


def _by_usage(tally: Tally, column: int) -> tuple[float, Term]:
    """Screened by the mean log rate of each group's claims."""
    cells, read = tally.cells, tally.failures.take(tally.failures.rate > 0)
    term, logs = Term("usage", SCALES["usage"][0], column=column), np.log(read.rate)
    level = cells.classes.codes[column, cells.classes.of_cohort[read.cohort]]
    scores = np.bincount(level, logs - logs.sum() / max(logs.size, 1)) / cells.spread**2
    return gain(scores, np.bincount(level) / cells.spread**2, term.scale).sum() + term.odds, term


def _best_scale(
    term: Term, columns: np.ndarray, table: np.ndarray, covariance: np.ndarray
) -> tuple[float, Term]:
    shared = columns.T @ table[:, 3:]
    information = (columns.T * table[:, 2]) @ columns - shared @ covariance @ shared.T
    values, vectors = np.linalg.eigh(information)
    scores = (table[:, 0] - table[:, 1]) @ columns @ vectors
    scaled = [term._replace(scale=scale) for scale in SCALES[term.kind]]
    pairs = [(gain(scores, values, x.scale).sum() + x.log_prior, x) for x in scaled]
    return max(pairs, key=lambda pair: pair[0])


def _best_mark(
    family: list[Term], marks: np.ndarray, table: np.ndarray, covariance: np.ndarray, mode: bool
) -> tuple[float, Term]:
    sums = marks @ table
    score, variance = sums[:, 0] - sums[:, 1], sums[:, 2]
    if family[0].kind == "trend":
        variance = marks**2 @ table[:, 2]
    else:  # The deviance's root in place of the score, which overstates a few claims too many.
        actual, expected = sums[:, 0], np.maximum(sums[:, 1], 1e-9)
        deviance = 2 * (xlogy(actual, actual / expected) - actual + expected)
        score = np.sign(score) * np.sqrt(np.maximum(deviance, 0.0) * expected)
    information = variance - ((sums[:, 3:] @ covariance) * sums[:, 3:]).sum(axis=1)
    gains = gain(score, information, family[0].scale)
    if mode:  # It can only add claims: to the units that are marked, or to those before a step.
        has_before = family[0].kind == "step" and family[0].start > 0
        gains = np.where((score > 0) | has_before, gains, -1e9)
    best = int(gains.argmax())
    breadth = min(logsumexp(gains) - gains[best], _BREADTH)
    term = family[best]._replace(odds=family[best].odds - np.log(len(family)) + breadth, mode=mode)
    if mode and score[best] < 0:
        term = term._replace(start=0, end=term.start)
    return gains[best] + term.odds, term
