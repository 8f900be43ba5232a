"""Which levels of some columns, and which months, have more claims than chance allows.

Each is set against the rest of the fleet at the same ages: a log-rank test, which needs no lifetime
family. With p its share of the units at risk, its claims less the expected E have the variance φ E
(1 − p) and the third cumulant ψ E (1 − p) (1 − 2 p). φ = ψ = 1 for even units; both are measured on
single units, so that lemons and repeated repairs count as chance. The tail is that of the gamma law
with these cumulants.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc

from jaxwarranty.decisions.analyze.risk import Events, RiskSet

FALSE_ALARMS = 0.025
"""The chance of any alert in an even fleet. It is shared equally by the parts, then by the columns
and the calendar, then by their levels (Bonferroni). Half of one in twenty leaves room for the
approximation of the tail."""
LEAST_RATIO = 1.1
"""A smaller excess is not worth an alert, however many units make it certain."""
FEWEST_CLAIMS = 5
"""With fewer there is no alert: the gamma law is too rough a tail for them."""
EXPOSURE_CLASSES = 4
"""Units that have run longer differ more, so φ and ψ are measured in so many classes."""
SECOND_LOOK = 0.2
"""A column's other levels are tested again, against each other, while the alerted ones hold less
of the fleet than this. Beyond it they would end up compared with the best level alone."""
REFITS = 12
"""Rounds of proportional fitting for the factors of the levels that were alerted."""


class Excess(NamedTuple):
    """`column` is None for a period."""

    column: int | None
    level: int
    events: Events
    expected: float
    p_value: float


class Search:
    """Finds the excesses in a series of claims. Those of the clearest column get factors of their
    own before the next look, so that one cause does not raise alerts in other columns too."""

    def __init__(self, risk: RiskSet, levels: list[int], families: int) -> None:
        """`levels` counts each column's. The false alarms are shared by so many `families`."""
        self.risk, self.families = risk, families
        self.sizes = [count + 1 for count in levels]  # the last is the blank
        self.even = risk.at_risk(1.0)

    def __call__(self, events: Events) -> list[Excess]:
        risk = self.risk
        counts = np.bincount(events.unit, events.weight, risk.weight.size)
        by_step = np.bincount(events.step, events.weight, risk.steps)
        found: dict[tuple[int, int], float] = {}
        factors = [np.ones(size) for size in self.sizes]
        while True:
            at_risk, factor, expected = self._refit(found, factors, counts, by_step)
            cumulants = _cumulants(counts, expected, risk.weight, risk.repeats)
            tests = [
                self._test_levels(column, counts, expected, cumulants, factor, by_step)
                for column in range(len(self.sizes))
            ]
            for column in {column for column, _ in found}:
                alerted = [level for own, level in found if own == column]
                units = np.bincount(risk.levels[column], risk.weight)
                settled = units[alerted].sum() > SECOND_LOOK * units.sum()
                tests[column][slice(None) if settled else alerted] = 1.0
            column = min(range(len(tests)), key=lambda index: tests[index].min(), default=-1)
            if column < 0 or not (new := np.flatnonzero(tests[column] < FALSE_ALARMS)).size:
                break
            found |= {(column, int(level)): float(tests[column][level]) for level in new}
        excesses = []
        for (column, level), p_value in found.items():
            own = risk.levels[column] == level
            usual = float(expected[own].sum() / factors[column][level])
            if factors[column][level] >= LEAST_RATIO:
                excesses.append(
                    Excess(column, level, events.take(own[events.unit]), usual, p_value)
                )
        return excesses + (self._periods(events, at_risk) if risk.periods else [])

    def _refit(
        self, found: dict, factors: list[np.ndarray], counts: np.ndarray, by_step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The table of `RiskSet.at_risk`, and each unit's factor and expected claims."""
        risk, factor, at_risk = self.risk, np.ones(counts.size), self.even
        for own, level in zip(factors, risk.levels, strict=True):
            factor *= own[level]
        for turn in range(REFITS):
            at_risk = risk.at_risk(factor) if found else at_risk
            expected = risk.expected(_ratio(by_step, at_risk.sum(axis=0))) * factor * risk.weight
            largest = 0.0
            for column in {column for column, _ in found} if turn < REFITS - 1 else ():
                level, size = risk.levels[column], self.sizes[column]
                free = np.isin(np.arange(size), [i for own, i in found if own == column])
                actual, usual = (np.bincount(level, x, size) for x in (counts, expected))
                # Half a claim keeps the factor finite where the rest have none.
                rest = max(actual[~free].sum(), 0.5) / usual[~free].sum()
                change = np.where(free, actual / usual / rest, 1.0)
                factors[column] *= change
                factor, expected = factor * change[level], expected * change[level] * rest
                largest = max(largest, abs(np.log(change)).max())
            if largest < 1e-3:
                break
        return at_risk, factor, expected

    def _test_levels(
        self,
        column: int,
        counts: np.ndarray,
        expected: np.ndarray,
        cumulants: np.ndarray,
        factor: np.ndarray,
        by_step: np.ndarray,
    ) -> np.ndarray:
        level, size = self.risk.levels[column], self.sizes[column]
        watched = self.risk.watched(level, factor)
        watched = np.pad(watched, ((0, size - len(watched)), (0, 0)))
        sums = (np.bincount(level, x, size) for x in (counts, expected, *cumulants))
        return self._adjusted(*sums, _share_at_risk(watched, by_step))[:-1]

    def _adjusted(self, *columns: np.ndarray) -> np.ndarray:
        """p-values that allow for all comparisons; 1 for an excess too small to tell of."""
        actual, expected, variance, third, share = columns
        variance = variance * (1 - share)
        # No less skewed than a tenth of a Poisson count, which errs on the safe side.
        scale = np.maximum(third * (1 - share) * (1 - 2 * share) / variance, 0.1) / 2
        shape = variance / scale**2
        tail = gammaincc(shape, np.maximum(shape + (actual - 0.5 - expected) / scale, 0.0))
        tested = (variance > 1e-9) & (share < 1 - 1e-6)
        matters = tested & (actual >= FEWEST_CLAIMS) & (actual > expected)
        return np.where(matters, np.minimum(tail * tested.sum() * self.families, 1.0), 1.0)

    def _periods(self, events: Events, at_risk: np.ndarray) -> list[Excess]:
        risk, steps = self.risk, self.risk.steps
        size = int(risk.period.max()) + 1
        cells = (risk.period * steps + np.arange(steps)).ravel()
        exposed = np.bincount(cells, at_risk.ravel(), size * steps).reshape(size, steps)
        period = risk.period[risk.today[events.unit], events.step]
        actual = np.bincount(period, events.weight, size)
        # A unit's claims in one month come together, so they vary as a compound Poisson count.
        _, which, times = np.unique(
            events.unit * size + period, return_inverse=True, return_counts=True
        )
        spread, skew = (np.average(times[which] ** n, weights=events.weight) for n in (1, 2))
        by_step = np.bincount(events.step, events.weight, steps)
        expected = exposed @ _ratio(by_step, exposed.sum(axis=0))
        share = _share_at_risk(exposed, by_step)
        p_values = self._adjusted(actual, expected, spread * expected, skew * expected, share)
        high = p_values < FALSE_ALARMS
        usual = np.bincount(events.step, events.weight * ~high[period], steps)
        others = exposed[~high].sum(axis=0)
        # Ages that only the alerted months have reached keep their own rate.
        rates = np.where(others > 0, _ratio(usual, others), _ratio(by_step, exposed.sum(axis=0)))
        expected = exposed @ rates
        return [
            Excess(None, int(i), events.take(period == i), float(expected[i]), float(p_values[i]))
            for i in np.flatnonzero(high & (actual >= LEAST_RATIO * expected))
        ]


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.where(bottom > 1e-9, top / bottom, 0.0)


def _share_at_risk(watched: np.ndarray, by_step: np.ndarray) -> np.ndarray:
    """Each level's share p of the units at risk, averaged over the claims that it expects."""
    shares = _ratio(watched, watched.sum(axis=0))
    return _ratio(shares**2 @ by_step, shares @ by_step)


def _cumulants(
    counts: np.ndarray, expected: np.ndarray, weight: np.ndarray, repeats: bool
) -> np.ndarray:
    """[2, units]: φ E and ψ E. ψ is at least that of gamma frailty, since few units measure it."""
    if not repeats:
        return np.stack([expected, expected])
    each = expected / weight
    order, residual = np.argsort(each), counts / weight - each
    kind = np.empty(order.size, int)
    kind[order] = np.cumsum(expected[order]) / expected.sum() * (EXPOSURE_CLASSES - 1e-6)
    claims = np.bincount(kind, counts)
    spread, skew = (_ratio(np.bincount(kind, weight * residual**n), claims) for n in (2, 3))
    spread = np.maximum(spread, 1.0)
    return np.stack([spread, np.maximum(skew, spread * (2 * spread - 1))])[:, kind] * expected
