"""What each part's claims cost: their level today, their trends, and any step in prices.

The logs of the usual amounts are regressed on terms that are weighed as the changes in claims are:
a trend with age, a trend with the calendar, or a step, each for one part or for all. The level is
then the plain mean of the amounts at today's prices, so zeros and credits count as they stand.

One dear claim says that another may come. It says nothing of the usual ones, so it raises the mean
and the high end of the cost, and leaves the low end alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxwarranty.decisions.analyze.changes import DOUBT, gain
from jaxwarranty.decisions.analyze.exposure import Calendar
from jaxwarranty.decisions.analyze.ledger import Failures, distinct
from jaxwarranty.errors import Remark
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.costs import FEWEST_FOR_TREND, fit_cost

DEAR = 5.0
"""A claim is dear at so many times the amount that nine in ten stay within. Lognormal amounts with
a sigma of 1 have one such in 500."""
_SCALES = {"ageing": 0.15, "inflation": 0.06, "price": 0.25}
"""The priors' standard deviations: a year for the two trends. They are judgements."""
_ALL = -1
_AGE_CLASSES, _MOST_TERMS = 6, 6
_LEAST_SCATTER = 0.02
"""Of the logs. A flat rate has none, and any change in it would be beyond all doubt."""
_SMALLEST_SHARE = 0.02
"""Of the median. A smaller amount would rule the logs."""


class PriceTerm(NamedTuple):
    """`start` is the first period of a step. `part` is a place, or −1 for all parts."""

    kind: str
    part: int
    start: int = 0

    def column(
        self, part: np.ndarray | int, age: np.ndarray, time: np.ndarray, calendar: Calendar
    ) -> np.ndarray:
        """It is 0 for a new unit today."""
        clocks = {"ageing": age / calendar.year, "inflation": time / calendar.year}
        column = clocks.get(self.kind, -1.0 * (time < calendar.edges[self.start]))
        return column * ((part == self.part) | (self.part == _ALL))


class Trends(NamedTuple):
    """The terms of all probable regressions, and their coefficients.

    Attributes:
        mean: their average by evidence.
        drawn: (draws, terms) from the posterior.
        best, errors: those of the most probable regression alone, and their standard errors.
    """

    terms: list[PriceTerm]
    mean: np.ndarray
    drawn: np.ndarray
    best: dict[PriceTerm, float]
    errors: dict[PriceTerm, float]
    calendar: Calendar

    def columns(self, part: int, age: np.ndarray, time: np.ndarray) -> np.ndarray:
        columns = [term.column(part, age, time, self.calendar) for term in self.terms]
        return np.reshape(columns, (len(columns), age.size))

    def rate(self, part: int, kind: str) -> float:
        """That of a trend, in a unit of age."""
        own = [term.kind == kind and term.part in (part, _ALL) for term in self.terms]
        return float(self.mean @ np.array(own, float)) / self.calendar.year


class Amounts(NamedTuple):
    """One part's. Without amounts, a claim costs 1.

    Attributes:
        level, error: a usual claim's mean at age 0 today, and the error of the mean amount's log.
        centre: the mean of the trends' columns over its claims.
        scatter: the relative variance of a usual amount.
        ceiling: the amount above which a claim is dear.
        usual, dear: how many such claims have an amount.
        dear_mean, dear_scatter: of the dear ones.
        recovered: the share of the amounts that suppliers paid back.
        renewal: what a replacement costs beyond a repair, over the mean; None if that is unknown.
    """

    part: int
    trends: Trends
    level: float = 1.0
    error: float = 0.0
    centre: np.ndarray | None = None
    scatter: float = 0.0
    ceiling: float = np.inf
    usual: float = 0.0
    dear: float = 0.0
    dear_mean: float = 0.0
    dear_scatter: float = 0.0
    recovered: float = 0.0
    renewal: float | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def prices(
        self, ages: np.ndarray, times: np.ndarray, inflation: float | None, seed: int
    ) -> np.ndarray:
        """(1 + draws, steps): a usual claim's mean, as fitted and then as the amounts allow.

        A given `inflation`, in a unit of age, takes the fitted one's place from today on.
        """
        trends = self.trends
        if self.centre is None:
            return np.ones((1 + len(trends.drawn), ages.size))
        ahead = np.zeros(times.size) if inflation is None else np.maximum(times, 0.0)
        columns = trends.columns(self.part, ages, times - ahead)
        scores = np.random.default_rng([seed, 3, self.part]).standard_normal((len(trends.drawn), 1))
        moves = (trends.drawn - trends.mean) @ (
            columns - self.centre[:, None]
        ) + self.error * scores
        logs = trends.mean @ columns + (inflation or 0.0) * ahead
        return self.level * np.exp(logs + np.r_[np.zeros((1, ages.size)), moves])

    def mean(self, price: np.ndarray) -> np.ndarray:
        """Of all claims, where the usual ones cost `price`."""
        share = self.dear and self.dear / (self.dear + self.usual)
        return (1 - share) * price + share * self.dear_mean

    def paid(
        self, counts: np.ndarray, price: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """(futures, slots): the sums of so many amounts."""
        if not self.dear:
            return price * _sums(counts, self.scatter, random)
        dear = random.binomial(counts, random.beta(self.dear, self.usual, (len(counts), 1)))
        usual = price * _sums(counts - dear, self.scatter, random)
        return usual + self.dear_mean * _sums(dear, self.dear_scatter, random)


def _sums(counts: np.ndarray, scatter: float, random: np.random.Generator) -> np.ndarray:
    """Of gamma amounts with the mean 1 and this variance."""
    return random.gamma(counts / scatter, scatter) if scatter > 1e-6 else counts


def amounts_of(
    by_part: list[Failures], calendar: Calendar, draws: int, random: np.random.Generator
) -> list[Amounts]:
    paid = [claims.take(~np.isnan(claims.amount)) for claims in by_part]
    ceilings = [
        DEAR * np.quantile(x.amount[x.amount > 0], 0.9, method="lower")
        if (x.amount > 0).any()
        else np.inf
        for x in paid
    ]
    usual = [x.take(x.amount <= ceiling) for x, ceiling in zip(paid, ceilings, strict=True)]
    trends = _trends(usual, calendar, draws, random)
    return [_level(part, x, ceilings[part], by_part[part], trends) for part, x in enumerate(paid)]


def _level(part: int, paid: Failures, ceiling: float, every: Failures, trends: Trends) -> Amounts:
    if not paid.weight.sum():
        return Amounts(part, trends)
    dear, usual = paid.take(paid.amount > ceiling), paid.take(paid.amount <= ceiling)
    columns = trends.columns(part, usual.upper, usual.time)
    today = usual.amount * np.exp(-trends.mean @ columns)
    unpaid = every.weight[np.isnan(every.amount)]
    fitted = fit_cost(
        Claims(
            np.zeros(today.size + unpaid.size),
            amount=np.r_[today, unpaid * np.nan],
            count=np.ceil(np.r_[usual.weight, unpaid]),
        ),
        trends=False,
    )
    assert fitted is not None
    level, renewal = float(fitted.cost.fixed), None
    sides = [today[usual.replaced == side] for side in (0, 1)]
    if level and min(map(len, sides)) > 1:
        renewal = float(sides[1].mean() - sides[0].mean()) / level
    amounts = Amounts(
        part,
        trends,
        level=level,
        error=fitted.uncertainty.covariance[0, 0] ** 0.5 / level if fitted.uncertainty else 0.0,
        centre=np.average(columns, axis=1, weights=usual.weight),
        scatter=float(fitted.cost.variation or 0) ** 2,
        ceiling=ceiling,
        usual=usual.weight.sum(),
        recovered=float(np.nansum(paid.weight * paid.recovery) / (paid.weight @ paid.amount or 1)),
        renewal=renewal,
        notes=fitted.notes,
        warnings=fitted.warnings,
    )
    if not dear.weight.size:
        return amounts
    mean = float(np.average(dear.amount, weights=dear.weight))
    text = (
        f"Claims of over {ceiling:,.0f} ({dear.weight.sum():,.0f}, the largest "
        f"{dear.amount.max():,.0f}) are counted apart, as rare dear ones."
    )
    return amounts._replace(
        dear=dear.weight.sum(),
        dear_mean=mean,
        dear_scatter=float(np.average((dear.amount / mean - 1) ** 2, weights=dear.weight)),
        notes=(*amounts.notes, Remark("dear-claims", text, amount=dear.amount.max())),
    )


class _Regression(NamedTuple):
    chosen: list[int]
    evidence: float


def _trends(
    by_part: list[Failures], calendar: Calendar, draws: int, random: np.random.Generator
) -> Trends:
    none = Trends([], np.zeros(0), np.zeros((draws, 0)), {}, {}, calendar)
    cells = [_cells(part, claims, calendar) for part, claims in enumerate(by_part)]
    part, age, time, logs, weight = np.concatenate(cells, axis=1)
    if not (parts := np.unique(part).astype(int).tolist()):
        return none
    dated, count = calendar.periods is not None, calendar.middles.size
    kinds = [("ageing", [0]), ("inflation", [0] * dated), ("price", list(range(1, count)))]
    terms, odds = [], []
    for kind, starts in kinds:
        for owner in (_ALL, *parts) if len(parts) > 1 else (_ALL,):
            terms += [PriceTerm(kind, owner, start) for start in starts]
            # Prices in general rise more often than not, so that needs the least evidence.
            doubt = DOUBT * ((kind, owner) != ("inflation", _ALL))
            doubt += np.log(len(parts)) * (owner != _ALL)
            odds += [-doubt - np.log(len(starts))] * len(starts) if starts else []
    design = np.array([term.column(part, age, time, calendar) for term in terms])
    for index in parts:  # Each part's level is free.
        own = part == index
        design[:, own] -= np.average(design[:, own], axis=1, weights=weight[own])[:, None]
    information, scores = (design * weight) @ design.T, design @ (weight * logs)
    scales = np.array([_SCALES[term.kind] for term in terms])

    general = np.array([term == ("inflation", _ALL, 0) for term in terms])

    def posterior(chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
        precision = information[np.ix_(chosen, chosen)] + np.diag(scales[chosen] ** -2)
        covariance = np.linalg.inv(precision)
        return covariance @ scores[chosen], covariance

    def gains(chosen: list[int]) -> np.ndarray:
        mean, covariance = posterior(chosen)
        shared = information[:, chosen]
        left = np.diag(information) - ((shared @ covariance) * shared).sum(axis=1)
        score = scores - shared @ mean
        added = gain(score, left, scales) + odds - DOUBT * (general & (score < 0))
        added[chosen] = -np.inf
        return added

    here = _Regression([], 0.0)
    tried = {frozenset(here.chosen): here}
    for _ in range(_MOST_TERMS):
        # Each term may also give way to another, as a trend does to a step and a second trend.
        for base in [here.chosen, *([x for x in here.chosen if x != gone] for gone in here.chosen)]:
            evidence = sum(gains(base[:place])[term] for place, term in enumerate(base))
            tried.setdefault(frozenset(base), _Regression(base, evidence))
            added = gains(base)
            for term in np.argsort(-added)[:8].tolist():
                if np.isfinite(added[term]):
                    larger = _Regression([*base, term], evidence + added[term])
                    tried.setdefault(frozenset(larger.chosen), larger)
        if (best := max(tried.values(), key=lambda x: x.evidence)) is here:
            break
        here = best
    total = logsumexp([x.evidence for x in tried.values()])
    likely = [x for x in tried.values() if x.evidence - total > np.log(0.02)] or [here]
    weights = softmax([x.evidence for x in likely])
    mean, drawn = np.zeros(len(terms)), np.zeros((draws, len(terms)))
    which = random.choice(len(likely), draws, p=weights)
    for place, (chosen, _) in enumerate(likely):
        centre, covariance = posterior(chosen)
        mean[chosen] += weights[place] * centre
        rows = np.flatnonzero(which == place)
        moves = random.standard_normal((rows.size, len(chosen))) @ np.linalg.cholesky(covariance).T
        drawn[np.ix_(rows, np.array(chosen, int))] = centre + moves
    used = np.flatnonzero(mean)
    centre, covariance = posterior(here.chosen)
    values, errors = (
        {terms[term]: float(value) for term, value in zip(here.chosen, column, strict=True)}
        for column in (centre, np.sqrt(np.diag(covariance)))
    )
    return Trends([terms[x] for x in used], mean[used], drawn[:, used], values, errors, calendar)


def _cells(part: int, claims: Failures, calendar: Calendar) -> np.ndarray:
    """(5, cells): the part, the mean age, time and log amount, and that mean's precision."""
    claims = claims.take(claims.amount > 0)
    if claims.age.size < FEWEST_FOR_TREND // 2:
        return np.zeros((5, 0))
    logs = np.log(np.maximum(claims.amount, _SMALLEST_SHARE * np.median(claims.amount)))
    logs -= logs.mean()
    ages = (claims.upper / claims.upper.max() * (_AGE_CLASSES - 1e-9)).astype(int)
    cell = distinct([calendar.period_at(claims.time), ages])[1]
    count = np.bincount(cell)
    age, time, mean = (np.bincount(cell, x) / count for x in (claims.upper, claims.time, logs))
    # What a step or a trend explains is no scatter, so that is measured between neighbours in time.
    scatter = np.diff(logs[np.argsort(claims.time, kind="stable")]).var() / 2
    precision = count / max(scatter, _LEAST_SCATTER**2)
    return np.array([np.full(count.size, part), age, time, mean, precision])
