"""The one path from a fleet at a date to its forecast, which `analyze` and every back-test take.

`outlook_of` weighs each part's models, and finds the claims that they expect in short steps of
time, past and to come. `Outlook.slots` sums them into the periods, by the date of repair, and a
last slot for the repairs not yet reported. `Outlook.futures` adds drift and chance.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from jaxwarranty.decisions.analyze.amounts import Amounts, amounts_of
from jaxwarranty.decisions.analyze.exposure import exposure, running_total
from jaxwarranty.decisions.analyze.histories import Chosen, fit_chosen
from jaxwarranty.decisions.analyze.screen import PartScreen, screen
from jaxwarranty.decisions.analyze.terms import Horizon, Terms
from jaxwarranty.decisions.forecast.forecast import forecast
from jaxwarranty.decisions.forecast.outcomes import KEPT, Outcomes
from jaxwarranty.decisions.forecast.result import Expected, Forecast
from jaxwarranty.fitting.delays import Delay

DRAWS = 1000
"""Of each part's model. They place the ends of an interval to about 4% of its half-width."""
_LAG_DRAWS = 32
_STEPS_AHEAD, _STEPS_BACK = 24, 24
"""At least so many steps to come, so that seasons and inflation fall on the right claims. Those
of the past shrink toward today, where the chance of a report changes fastest."""
_HAZARD_CLASSES = 64
_MOST_CLAIMS = 1e12
"""A wild draw is held here, within the range of NumPy's counts."""


class Slots(NamedTuple):
    """(draws, parts, slots). The first draw is the chosen model, and the others its rivals."""

    claims: np.ndarray
    price: np.ndarray
    """The mean amount of a usual claim."""

    def summed(self) -> tuple[np.ndarray, np.ndarray]:
        """(draws, parts): the claims of all slots, and their mean price."""
        claims = self.claims.sum(axis=2)
        return claims, (self.claims * self.price).sum(axis=2) / np.maximum(claims, 1e-300)


@dataclass(frozen=True)
class Outlook:
    """What a fleet is expected to claim, from what was known of it on one day.

    Attributes:
        edges: of the steps, as times from today.
        claims, price: (draws, parts, steps) as in `Slots`, by the date of repair.
        lags: the reporting lag, and others that the data allow; (None,) if there is none.
    """

    terms: Terms
    horizon: Horizon
    seed: int
    parts: list[PartScreen]
    amounts: list[Amounts]
    edges: np.ndarray
    claims: np.ndarray
    price: np.ndarray
    lags: list[Delay | None]

    @cached_property
    def chosen(self) -> Chosen:
        """The same lives, fitted to the units' histories with their repairs and frailty."""
        return fit_chosen(self.terms, self.parts, self.horizon.coverage)

    @cached_property
    def by_histories(self) -> Forecast:
        """The forecast of `chosen` from each unit's own state, with its seasons."""
        ledger = self.terms.ledger
        return forecast(
            self.chosen.warranty,
            self.terms.claims,
            period=self.horizon.schedule.calendar.period,
            periods=self.horizon.schedule.periods,
            counting=self.terms.counting,
            reported_outside=ledger.watched != ledger.limits,
            seed=self.seed,
            delays=self.terms.delays,
            factors=[{"part": x.name, **x.season._asdict()} for x in self.parts if x.season],
        )

    def slots(self, reported_by: float | None = None) -> Slots:
        """The claims that are not in the file; or those of them that join it by a later time."""
        middles, ends = (self.edges[1:] + self.edges[:-1]) / 2, self.horizon.schedule.edges
        within = np.c_[(middles[:, None] > ends[:-1]) & (middles[:, None] < ends[1:]), middles < 0]
        known = self._reported_by(0.0)
        coming = (1.0 if reported_by is None else self._reported_by(reported_by)) - known
        # Under a longer lag, the claims in the file are a smaller share of those that were made.
        in_file = known @ self.claims[0].T + 1e-100
        claims, paid = np.zeros((2, *self.claims.shape[:2], ends.size))
        for lag, share in enumerate(np.maximum(coming, 0.0)):
            draws = slice(lag, None, len(coming))  # They take the lags in turn.
            made = self.claims[draws] * (in_file[0] / in_file[lag])[:, None] * share
            claims[draws] = made @ within
            paid[draws] = (made * self.price[draws]) @ within
        return Slots(claims, paid / np.maximum(claims, 1e-300))

    def _reported_by(self, time: float) -> np.ndarray:
        """(lags, steps): the share of a step's claims that are in the file at that time."""
        waits = np.maximum(time - self.edges, 0.0)
        return -np.diff(self._reported_time(waits)) / np.diff(self.edges)

    def _reported_time(self, waits: np.ndarray) -> np.ndarray:
        """(lags, waits): ∫ P(lag ≤ t) dt up to each wait."""
        if self.lags[0] is None:
            return waits[None]
        return np.array([np.interp(waits, *table) for table in self._lag_integrals])

    @cached_property
    def _lag_integrals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        times = np.r_[0, np.geomspace(1e-5, 1, 300)] * np.ptp(self.edges)
        return [
            (times, cumulative_trapezoid(x.cdf(times), times, initial=0)) for x in self.lags if x
        ]

    def expected(self, slots: Slots) -> np.ndarray:
        """(claims or cost, parts, slots), under the chosen model."""
        prices = [
            amounts.mean(usual) for amounts, usual in zip(self.amounts, slots.price[0], strict=True)
        ]
        return np.stack([slots.claims[0], slots.claims[0] * prices])

    def futures(self, slots: Slots, claims_drift: np.ndarray, price_drift: np.ndarray) -> Outcomes:
        """Each takes one draw, its row of the (futures, slots) drifts, and then its chances."""
        random = np.random.default_rng([self.seed, 1])
        draw = 1 + np.arange(KEPT) % DRAWS
        claims, cost = np.zeros((2, KEPT, slots.claims.shape[-1]))
        if self.terms.ledger.single:  # The parts and the slots then share out the units at risk.
            at_risk = self._units_at_risk()
            claims_drift = _on_hazard(claims_drift, slots.claims.sum(axis=1)[draw], at_risk)
            unshared = np.full((KEPT, 1), float(at_risk))
        for index, (part, amounts) in enumerate(zip(self.parts, self.amounts, strict=True)):
            means = slots.claims[draw, index] * claims_drift
            if self.terms.ledger.single:
                chances = np.minimum(means / np.maximum(unshared, 1e-300), 1.0)
                chances /= np.maximum(chances.sum(axis=1, keepdims=True) * (1 + 1e-12), 1.0)
                left = (at_risk - claims.sum(axis=1)).astype(np.int64)
                counts = random.multinomial(left, np.c_[chances, np.zeros(KEPT)])[:, :-1]
                unshared = unshared - means.sum(axis=1, keepdims=True)
            else:
                if part.dispersion > 1:  # Units that claim again and again scatter the total more.
                    shape = (means.sum(axis=1, keepdims=True) + 1e-9) / (part.dispersion - 1)
                    means = means * random.gamma(shape) / shape
                counts = random.poisson(np.minimum(means, _MOST_CLAIMS))
            claims += counts
            cost += amounts.paid(counts, slots.price[draw, index] * price_drift, random)
        return Outcomes(claims, cost)

    def _units_at_risk(self) -> int:
        """Those that can still fail under cover, or may have done so unreported."""
        ledger, lag = self.terms.ledger, self.lags[0]
        now, _, end = ledger.timings
        waited = 0.0 if lag is None else float(lag.quantile(0.99))
        running = np.isinf(end) & (now - waited < ledger.limits[0])
        return round(ledger.size @ running[ledger.timing])


def _on_hazard(drift: np.ndarray, failures: np.ndarray, at_risk: int) -> np.ndarray:
    """The factors on first failures, if `drift` multiplies their hazard."""
    share = failures.sum(axis=1, keepdims=True) / max(at_risk, 1) + 1e-300
    drifted = (failures * drift).sum(axis=1, keepdims=True) / max(at_risk, 1) + 1e-300
    hazard = -np.log1p(-np.minimum(share, 1 - 1e-12))
    return drift * -np.expm1(-hazard * drifted / share) / drifted


def outlook_of(terms: Terms, horizon: Horizon, seed: int) -> Outlook:
    random, ledger = np.random.default_rng([seed, 0]), terms.ledger
    parts = screen(ledger, float(horizon.schedule.edges[-1]))
    amounts = amounts_of(terms.claims, ledger.parts)
    edges = _steps(terms, horizon)

    # By step, each batch's exposure in each bin of age.
    reached: list[list[np.ndarray]] = [[] for _ in parts]
    for time in edges:
        run = exposure(ledger, parts[0].cells, time, reported=False)
        for so_far, part in zip(reached, parts, strict=True):
            so_far.append(part.to_batches @ run)
    claims, price = np.zeros((2, 1 + DRAWS, len(parts), edges.size - 1))
    middles = (edges[1:] + edges[:-1]) / 2
    for index, part in enumerate(parts):
        claims[:, index], ages = _claims(part, np.diff(reached[index], axis=0), random)
        claims[:, index] *= part.season_over(edges)
        price[:, index] = amounts[index].prices(ages, middles, DRAWS, random)
    if ledger.single:
        claims[..., middles > 0] = _first_failures(
            parts, claims[..., middles > 0], edges[edges >= 0]
        )

    lags: list[Delay | None] = [ledger.reporting]
    if ledger.reporting is not None:
        drawn = ledger.reporting.draw(_LAG_DRAWS, int(random.integers(2**32)))
        lags += [lag for lag in drawn if lag is not ledger.reporting]
    outlook = Outlook(terms, horizon, seed, parts, amounts, edges, claims, price, lags)
    return _at_level_of_histories(outlook) if terms.needs_histories else outlook


def _steps(terms: Terms, horizon: Horizon) -> np.ndarray:
    ends = horizon.schedule.edges
    each = -(-_STEPS_AHEAD // horizon.schedule.periods)
    ahead = np.r_[np.linspace(ends[:-1], ends[1:], each, endpoint=False).T.ravel(), ends[-1]]
    if terms.ledger.reporting is None:
        return ahead
    return np.r_[-np.geomspace(1, 1e-3, _STEPS_BACK) * terms.ledger.timings.now.max(), ahead]


def _claims(
    part: PartScreen, exposures: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(1 + draws, steps) claims, from (steps, batches, bins) exposures; and their mean ages."""
    if not part.failures.age.size:  # Nothing is known of this part, so nothing is forecast.
        return np.zeros((1 + DRAWS, len(exposures))), np.zeros(len(exposures))
    counts = random.multinomial(DRAWS, part.weights)
    drawn = [
        np.array(candidate.rates(candidate.draw(count, random)))
        for candidate, count in zip(part.candidates, counts, strict=True)
        if count
    ]
    shuffled = np.concatenate(drawn, axis=1)[:, random.permutation(DRAWS)]
    recorded, paid = np.concatenate([np.array(part.rates)[:, None], shuffled], axis=1)
    tally = part.best.tally
    shape = tally.by_batch + tally.gamma_shape
    factors = np.r_[[shape], random.gamma(shape, size=(DRAWS, shape.size))]
    factors /= recorded @ tally.exposure.T + tally.gamma_shape
    claims = np.transpose([((paid @ step.T) * factors).sum(axis=1) for step in exposures])
    by_bin = factors[0] @ exposures * paid[0]
    ages = by_bin @ (part.cells.ages[1:] + part.cells.ages[:-1]) / 2
    return np.clip(claims, 0.0, _MOST_CLAIMS), ages / np.maximum(by_bin.sum(axis=1), 1e-300)


def _first_failures(parts: list[PartScreen], claims: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Where a failure ends the unit, one whose hazard sums to h fails with the chance 1 − e^−h.

    Each draw shares its total hazard among the units as the chosen model does.
    """
    ledger = parts[0].ledger
    hazard = claims.sum(axis=1)
    so_far = hazard.cumsum(axis=1)
    failed = np.zeros_like(hazard)
    factors = [part.factors() for part in parts]
    for step, time in enumerate(edges[1:]):
        each = np.zeros(ledger.size.size)
        for part, factor in zip(parts, factors, strict=True):
            totals = running_total(ledger, part.cells, part.rates[1], np.array([0, time]))
            each += np.diff(totals)[ledger.timing, 0] * factor
        if not (whole := ledger.size @ each) > 0:
            continue
        alike = (np.sqrt(np.maximum(each, 0) / each.max()) * _HAZARD_CLASSES).astype(int)
        units = np.bincount(alike, ledger.size)
        shares = np.bincount(alike, ledger.size * each) / whole / np.maximum(units, 1e-300)
        failed[:, step] = -np.expm1(-so_far[:, step, None] * shares) @ units
    failures = np.diff(np.maximum.accumulate(failed, axis=1), prepend=0.0)
    return claims * (failures / np.maximum(hazard, 1e-300))[:, None]


def expected_by_part(ahead: Forecast) -> np.ndarray:
    """(claims or cost, parts, slots)"""
    late = ahead.unreported
    whole = Expected(ahead.claims.expected, ahead.cost.expected, late.claims, late.cost)
    return np.stack(
        [
            [np.r_[part.claims, part.unreported_claims], np.r_[part.cost, part.unreported_cost]]
            for part in ahead.components.values() or [whole]
        ],
        axis=1,
    )


def _at_level_of_histories(outlook: Outlook) -> Outlook:
    """For data that counts by age cannot hold. The draws keep their ratios to the first."""
    wanted = expected_by_part(outlook.by_histories)[0]
    if not np.isfinite(wanted).all():
        return outlook
    ratios = wanted / np.maximum(outlook.slots().claims[0], 1e-100)
    middles = (outlook.edges[1:] + outlook.edges[:-1]) / 2
    slot = np.searchsorted(outlook.horizon.schedule.edges, middles) - 1
    moved = replace(outlook, claims=outlook.claims * np.minimum(ratios[:, slot], 1e6))
    vars(moved).update(chosen=outlook.chosen, by_histories=outlook.by_histories)
    return moved
