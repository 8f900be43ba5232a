"""The one path from a fleet at a date to its forecast, which `analyze` and every back-test take.

`outlook_of` weighs each part's models, and finds the claims that they expect in short steps of
time, past and to come. `Outlook.slots` sums them into the periods, by the date of repair, and a
last slot for the repairs not yet reported. `futures` adds chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxwarranty.decisions.analyze.amounts import Amounts, amounts_of
from jaxwarranty.decisions.analyze.counts import Model
from jaxwarranty.decisions.analyze.covers import AGE
from jaxwarranty.decisions.analyze.exposure import Cells, cells_of
from jaxwarranty.decisions.analyze.histories import Chosen, fit_chosen
from jaxwarranty.decisions.analyze.repeats import Repeats, repeats_of
from jaxwarranty.decisions.analyze.search import Candidates, PartModels, search
from jaxwarranty.decisions.analyze.terms import Horizon, Terms
from jaxwarranty.decisions.forecast.forecast import forecast
from jaxwarranty.decisions.forecast.outcomes import KEPT, Outcomes
from jaxwarranty.decisions.forecast.result import Expected, Forecast
from jaxwarranty.decisions.forecast.schedule import Calendar
from jaxwarranty.errors import Remark

DRAWS = 400
"""Of each part's model. They place the ends of an interval to about 5% of its half-width."""
_STEPS_AHEAD, _STEPS_BACK, _MONTHS_AHEAD = 12, 24, 72
"""At least so many steps to come, so that inflation falls on the right claims; with dates, each of
so many months is one too. Without, those of the past shrink toward today, where the chance of a
report changes fastest."""
_HAZARD_CLASSES = 64
_MOST_CLAIMS = 1e12
"""A wild draw is held here, within the range of NumPy's counts."""


class Slots(NamedTuple):
    """The first draw is the best estimate.

    Attributes:
        claims, price: (draws, parts, slots); the second is the mean amount of a usual claim.
        discount: (parts, slots) factors on the cost.
    """

    claims: np.ndarray
    price: np.ndarray
    discount: np.ndarray

    def summed(self) -> tuple[np.ndarray, np.ndarray]:
        """(draws, parts): the claims of all slots, and their mean price."""
        claims = self.claims.sum(axis=2)
        return claims, (self.claims * self.price).sum(axis=2) / np.maximum(claims, 1e-300)


class Drawn(NamedTuple):
    """One model's share of a part's draws. `x` and `paid` start with its mode.

    Attributes:
        places: of its draws among the part's.
        paid: (1 + draws, profiles, bins) failures per unit of age under cover.
    """

    model: Model
    weight: float
    places: np.ndarray
    x: np.ndarray
    paid: np.ndarray

    def claims(self, by_class: sparse.csr_array) -> np.ndarray:
        """(1 + draws, steps) for (classes, bins × steps) exposure, with no calendar factor."""
        exposure = self.model.layout.joined(by_class, self.paid.shape[2])
        rates = self.model.rates(self.x, self.paid).reshape(len(self.x), -1)
        return rates @ exposure.reshape(rates.shape[1], -1)

    def by_age(self, by_class: sparse.csr_array) -> np.ndarray:
        """The same as (bins, steps), at the mode."""
        exposure = self.model.layout.joined(by_class, self.paid.shape[2])
        return (self.model.rates(self.x[:1], self.paid[:1])[0, ..., None] * exposure).sum(axis=0)


def averaged(drawn: Sequence[Drawn], figures: Sequence[np.ndarray]) -> np.ndarray:
    """(1 + DRAWS, …) from each model's (1 + draws, …): their mean by evidence, then the draws."""
    joined = np.zeros((1 + DRAWS, *figures[0].shape[1:]))
    for own, figure in zip(drawn, figures, strict=True):
        joined[0] += own.weight * figure[0]
        joined[1 + own.places] = figure[1:]
    return np.clip(np.nan_to_num(joined), 0.0, _MOST_CLAIMS)


@dataclass(frozen=True)
class Outlook:
    """What a fleet is expected to claim, from what was known of it on one day.

    Attributes:
        edges: of the steps, as times from today.
        ahead: (timings, bins × steps) exposure, reported or not.
        claims, price: (draws, parts, steps) as in `Slots`, by the date of repair.
        scale: (parts, steps): `claims` over what the models alone give. It holds retirement, past
            bursts, units lost to a first failure, and any lean toward a level forecast.
        by_counts: False where the forecast is that of the units' histories.
    """

    terms: Terms
    horizon: Horizon
    seed: int
    cells: Cells
    parts: list[PartModels]
    repeats: Repeats
    drawn: list[list[Drawn]]
    amounts: list[Amounts]
    edges: np.ndarray
    ahead: sparse.csr_array
    claims: np.ndarray
    price: np.ndarray
    scale: np.ndarray
    by_counts: bool = True

    @property
    def middles(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def chosen(self) -> Chosen:
        return fit_chosen(self.terms, self.parts, self.repeats, self.horizon.coverage)

    @cached_property
    def by_histories(self) -> Forecast:
        """The forecast of `chosen` from each unit's own state."""
        ledger = self.terms.ledger
        return forecast(
            self.chosen.warranty,
            self.terms.claims,
            period=self.horizon.schedule.calendar.period,
            periods=self.horizon.schedule.periods,
            counting=self.terms.counting,
            reported_outside=bool((ledger.watched != ledger.limits).any()),
            seed=self.seed,
            delays=self.terms.delays,
        )

    def times(self, factors: np.ndarray) -> "Outlook":
        """With the claims times (draws, parts, steps) factors."""
        moved = replace(self, claims=self.claims * factors, scale=self.scale * factors[0])
        kept = vars(self).keys() & {"chosen", "by_histories"}
        vars(moved).update({name: vars(self)[name] for name in kept})
        return moved

    def claims_of(self, part: int, units: np.ndarray) -> np.ndarray:
        """(draws, steps) on one part, of so many `units` in each cohort."""
        by_class = self.cells.by_class(self.ahead, units * self.parts[part].tally.factors)
        drawn = self.drawn[part]
        figures = [x.claims(by_class) * x.model.calendar(x.x, self.middles) for x in drawn]
        return averaged(drawn, figures) * self.scale[part]

    def cost_of(self, part: int, claims: np.ndarray, *, coming: bool = False) -> np.ndarray:
        """(draws,): what is left to pay of (draws, steps) claims; if `coming`, from today."""
        share = self.middles > 0 if coming else 1 - self.reported_by(0.0)[0]
        prices = self.amounts[part].mean(self.price[: len(claims), part])
        return (claims * prices) @ (share * self.discount(self.middles))

    def discount(self, times: np.ndarray) -> np.ndarray:
        rate = self.terms.rate(self.terms.options.discount_rate) or 0.0
        return np.exp(-rate * np.maximum(times, 0.0))

    def reported_by(self, time: float) -> np.ndarray:
        """(lags, steps): the share of a step's claims that are in the file at that time."""
        reporting, start, end = self.terms.ledger.reporting, self.edges[:-1], self.edges[1:]
        run = [reporting.reported(start, end, time, lag) for lag in range(reporting.count)]
        return np.clip(run / (end - start), 0.0, 1.0)

    def slots(self, reported_by: float | None = None, ends: np.ndarray | None = None) -> Slots:
        """The claims that are not in the file; or those of them that join it by a later time.

        `ends` are the edges of other periods than the horizon's.
        """
        middles, ends = self.middles, self.horizon.schedule.edges if ends is None else ends
        within = np.c_[(middles[:, None] > ends[:-1]) & (middles[:, None] < ends[1:]), middles < 0]
        known = self.reported_by(0.0)
        coming = (1.0 if reported_by is None else self.reported_by(reported_by)) - known
        # Under a longer lag, the claims in the file are a smaller share of those that were made.
        in_file = known @ self.claims[0].T + 1e-100
        lag = np.arange(len(self.claims)) % len(known)  # The draws take the lags in turn.
        made = self.claims * (in_file[0] / in_file)[lag, :, None] * coming.clip(0)[lag, None]
        claims, paid = made @ within, made * self.price
        discounted = (paid[0] * self.discount(middles)) @ within + 1e-300
        paid = paid @ within
        return Slots(claims, paid / np.maximum(claims, 1e-300), discounted / (paid[0] + 1e-300))

    def expected(self, slots: Slots) -> np.ndarray:
        """(claims or cost, parts, slots): the best estimate."""
        prices = [x.mean(usual) for x, usual in zip(self.amounts, slots.price[0], strict=True)]
        return np.stack([slots.claims[0], slots.claims[0] * prices * slots.discount])

    def level(self, *, naive: bool) -> np.ndarray:
        """(parts, steps) claims at the last twelve months' rate on the units under cover.

        Unless it is the `naive` forecast, it leaves out bursts, and keeps seasons and retirement.
        """
        cells, ledger, middles = self.cells, self.terms.ledger, self.middles
        calendar, bins = cells.calendar, cells.ages.size - 1
        recent = calendar.middles > min(-ledger.year, calendar.middles[-1] - 1e-9)
        units = np.zeros((ledger.limits.shape[1], cells.past.shape[0]))
        np.add.at(units, (ledger.cover, ledger.timing), ledger.size)
        past, ahead = ((units @ x).reshape(len(units), bins, -1) for x in (cells.past, self.ahead))
        rows = []
        for part, limits in zip(self.parts, ledger.limits, strict=True):
            tally, inside = part.tally, cells.middle_ages < limits[:, AGE, None]
            counted = recent & (tally.counted | naive)
            claims = tally.all_failures
            count = claims.weight @ (claims.covered & counted[tally.period_of(claims)])
            rate = (count + 0.5 * (not naive)) / (np.tensordot(inside, past) @ counted + 1e-300)
            season = 1.0
            if not naive:
                factors = part.best.calendar(part.best.x[None], np.maximum(middles, 1e-9))[0]
                year = np.linspace(1e-9, ledger.year, 13)[:-1]
                season = factors / part.best.calendar(part.best.x[None], year).mean()
                season *= np.exp(-ledger.retirement * np.maximum(middles, 0.0))
            rows.append(rate * np.tensordot(inside, ahead) * season)
        return np.array(rows)

    def futures(
        self, slots: Slots, claims_drift: np.ndarray, price_drift: np.ndarray, total: bool = False
    ) -> Outcomes:
        """Each takes one draw, its row of the (futures, slots) drifts, and then its chances.

        With `total`, all slots are one.
        """
        random = np.random.default_rng([self.seed, 1])
        draw = 1 + np.arange(KEPT) % DRAWS
        claims, cost = np.zeros((2, KEPT, 1 if total else slots.claims.shape[-1]))
        if single := self.terms.ledger.single:  # The parts and slots then share out the units.
            at_risk = self._units_at_risk()
            claims_drift = _on_hazard(claims_drift, slots.claims.sum(axis=1)[draw], at_risk)
            unshared = np.full((KEPT, 1), float(at_risk))
        for index, (part, amounts) in enumerate(zip(self.parts, self.amounts, strict=True)):
            means = slots.claims[draw, index] * claims_drift
            price, discount = slots.price[draw, index] * price_drift, slots.discount[index]
            if total:
                paid, means = (x.sum(axis=1, keepdims=True) for x in (means * price, means))
                price, discount = paid / np.maximum(means, 1e-300), 1.0
            if single:
                chances = np.minimum(means / np.maximum(unshared, 1e-300), 1.0)
                chances /= np.maximum(chances.sum(axis=1, keepdims=True) * (1 + 1e-12), 1.0)
                left = (at_risk - claims.sum(axis=1)).astype(np.int64)
                counts = random.multinomial(left, np.c_[chances, np.zeros(KEPT)])[:, :-1]
                unshared = unshared - means.sum(axis=1, keepdims=True)
            else:
                counts = counts_about(means, part.best.given.dispersion, random)
            claims += counts
            cost += amounts.paid(counts, price, random) * discount
        return Outcomes(claims, cost)

    def _units_at_risk(self) -> int:
        """Those that can still fail under cover, or may have done so unreported."""
        ledger, lag = self.terms.ledger, self.terms.delays.reporting
        now, _, end = (column[ledger.timing] for column in ledger.timings)
        waited = 0.0 if lag is None else float(lag.quantile(0.99))
        limit = ledger.limits[..., AGE].max(axis=0)[ledger.cover]
        return round(ledger.size @ (np.isinf(end) & (now - waited < limit)))


def counts_about(means: np.ndarray, dispersion: float, random: np.random.Generator) -> np.ndarray:
    """(futures, slots). Units that claim again and again scatter the total more than Poisson's."""
    if dispersion > 1:
        shape = (means.sum(axis=1, keepdims=True) + 1e-9) / (dispersion - 1)
        means = means * random.gamma(shape) / shape
    return random.poisson(np.minimum(means, _MOST_CLAIMS))


def _on_hazard(drift: np.ndarray, failures: np.ndarray, at_risk: int) -> np.ndarray:
    """The factors on first failures, if `drift` multiplies their hazard."""
    share = failures.sum(axis=1, keepdims=True) / max(at_risk, 1) + 1e-300
    drifted = (failures * drift).sum(axis=1, keepdims=True) / max(at_risk, 1) + 1e-300
    hazard = -np.log1p(-np.minimum(share, 1 - 1e-12))
    return drift * -np.expm1(-hazard * drifted / share) / drifted


def outlook_of(terms: Terms, horizon: Horizon, seed: int) -> Outlook:
    random, ledger = np.random.default_rng([seed, 0]), terms.ledger
    cells = cells_of(ledger, float(horizon.schedule.edges[-1]), dated=not terms.coarse)
    candidates = Candidates(cells, plain=terms.coarse)
    searches = [search(cells, part, candidates) for part in range(len(ledger.parts))]
    models = [own.best for own in searches]
    for _ in range(
        2
    ):  # A life that was chosen before the repairs were known may have mimicked them.
        repeats, lives = repeats_of(models), [model.life.name for model in models]
        parts = [x.settled(repeats.given(i, x.given.dispersion)) for i, x in enumerate(searches)]
        models = [max(part.models, key=lambda model: model.evidence) for part in parts]
        if lives == [model.life.name for model in models]:
            break
    amounts = amounts_of([part.tally.failures for part in parts], cells.calendar, DRAWS, random)
    drawn = [_drawn(part, random) for part in parts]

    edges = steps_of(terms, horizon, cells)
    middles, ahead = (edges[1:] + edges[:-1]) / 2, cells.exposure(edges, reported=False)
    period = np.minimum(cells.calendar.period_at(middles), cells.calendar.middles.size - 1)
    scale = np.array([np.where(middles < 0, part.bursts[period], 1.0) for part in parts])
    scale *= np.exp(-ledger.retirement * np.maximum(middles, 0.0))
    claims, price = np.zeros((2, 1 + DRAWS, len(parts), middles.size))
    inflation = terms.rate(terms.options.inflation)
    for index, (part, own) in enumerate(zip(parts, drawn, strict=True)):
        by_class = cells.by_class(ahead, ledger.size * part.tally.factors)
        figures = [x.claims(by_class) * _calendar(x, edges, random) for x in own]
        # Nothing is forecast for a part of which nothing is known.
        claims[:, index] = averaged(own, figures) * scale[index] * part.tally.failures.weight.any()
        by_age = own[0].by_age(by_class)
        ages = cells.middle_ages @ by_age / np.maximum(by_age.sum(axis=0), 1e-300)
        price[:, index] = amounts[index].prices(ages, middles, inflation, seed)
    outlook = Outlook(
        terms,
        horizon,
        seed,
        cells,
        parts,
        repeats,
        drawn,
        amounts,
        edges,
        ahead,
        claims,
        price,
        scale,
    )
    if ledger.single:
        outlook = outlook.times(_unfailed(outlook)[:, None])
    changed = any(
        (term.is_dated(cells.classes) and term.kind != "batches") or term.mode
        for part in parts
        for term in part.best.terms
    )
    changed |= any(part.tally.skipped for part in parts) or ledger.retirement > 0
    if terms.needs_histories and (terms.coarse or not changed):
        return _at_level_of_histories(outlook)
    return outlook


def steps_of(terms: Terms, horizon: Horizon, cells: Cells) -> np.ndarray:
    ends, ledger = horizon.schedule.edges, terms.ledger
    each = -(-_STEPS_AHEAD // horizon.schedule.periods)
    ahead = np.r_[np.linspace(ends[:-1], ends[1:], each, endpoint=False).T.ravel(), ends[-1]]
    if ledger.today is not None:
        months = Calendar("month", ledger.today, ledger.days).edges(_MONTHS_AHEAD)
        ahead = np.union1d(
            ends if months[-1] >= ends[-1] > ledger.year / 2 else ahead, months[months < ends[-1]]
        )
        ahead = ahead[np.diff(ahead, prepend=-np.inf) > 1e-9 * ends[-1]]
    if ledger.reporting.delay is None:
        return ahead
    if cells.calendar.periods is not None:
        return np.unique(np.r_[cells.calendar.edges, ahead])
    return np.r_[-np.geomspace(1, 1e-3, _STEPS_BACK) * ledger.timings.now.max(), ahead]


def _drawn(part: PartModels, random: np.random.Generator) -> list[Drawn]:
    ends = np.round(np.cumsum(part.weights) * DRAWS).astype(int)
    shares = np.split(random.permutation(DRAWS), ends[:-1])
    drawn = []
    for model, weight, places in zip(part.models, part.weights, shares, strict=True):
        x, paid = model.draw(places.size, random)
        paid = np.r_[model.profiles(model.x[None], paid=True), paid]
        drawn.append(Drawn(model, weight, places, np.r_[model.x[None], x], paid))
    return drawn


def _calendar(drawn: Drawn, edges: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(1 + draws, steps): its factors, in which a level that has wandered goes on doing so."""
    model, calendar = drawn.model, drawn.model.tally.cells.calendar
    factors = model.calendar(drawn.x, (edges[1:] + edges[:-1]) / 2)
    lengths = np.diff(np.maximum(edges, 0.0))
    for term in model.terms:
        scores = random.standard_normal((drawn.places.size, lengths.size)) * term.scale
        if term.kind == "walk":
            moves = scores * np.sqrt(lengths / calendar.year)
            factors[1:] *= np.exp(moves.cumsum(axis=1) - moves / 2)
        elif term.kind == "scatter":
            periods = np.maximum(lengths / np.diff(calendar.edges).max(), 1.0)
            factors[0] *= np.exp(term.scale**2 / 2 * (lengths > 0))
            spread = scores / np.sqrt(periods) + term.scale**2 / 2 * (1 - 1 / periods)
            factors[1:] *= np.exp(spread * (lengths > 0))
    return factors


def _unfailed(outlook: Outlook) -> np.ndarray:
    """(draws, steps): the share of the hazard that falls on units which have not failed yet.

    One whose hazard sums to h fails with the chance 1 − e^−h. Each draw shares its total hazard
    among the units as the best models do.
    """
    ledger, ahead, coming = outlook.terms.ledger, outlook.ahead.tocoo(), outlook.middles > 0
    bin_of, step_of = np.divmod(ahead.col, coming.size)
    each = np.zeros((ledger.size.size, coming.size))
    for part, (drawn, *_) in zip(outlook.parts, outlook.drawn, strict=True):
        layout = drawn.model.layout
        row = layout.row[outlook.cells.classes.of_cohort]
        places, size = ahead.row * coming.size + step_of, ahead.shape[0] * coming.size
        sums = [np.bincount(places, ahead.data * rate[bin_of], size) for rate in drawn.paid[0]]
        by_timing = np.reshape(sums, (len(sums), -1, coming.size))
        factors = drawn.model.factors(drawn.x[:1])[0, row] * part.tally.factors
        each += by_timing[layout.profile[row], ledger.timing] * factors[:, None]
    each = np.cumsum(each * coming, axis=1)
    # Retirement thins the units, and not the hazard of those that stay.
    staying = np.exp(-ledger.retirement * np.maximum(outlook.middles, 0.0))
    hazard = outlook.claims.sum(axis=1) * coming / staying
    so_far, failed = hazard.cumsum(axis=1), np.zeros_like(hazard)
    for step in np.flatnonzero(ledger.size @ each > 0):
        own = each[:, step]
        alike = (np.sqrt(own / own.max()) * _HAZARD_CLASSES).astype(int)
        units = np.bincount(alike, ledger.size)
        shares = (
            np.bincount(alike, ledger.size * own) / (ledger.size @ own) / np.maximum(units, 1e-300)
        )
        failed[:, step] = -np.expm1(-so_far[:, step, None] * shares) @ units
    failures = np.diff(np.maximum.accumulate(failed, axis=1), prepend=0.0)
    return np.where(coming, failures / np.maximum(hazard, 1e-300), 1.0)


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
    slot = np.searchsorted(outlook.horizon.schedule.edges, outlook.middles) - 1
    factors = np.minimum(ratios[None, :, slot], 1e6)
    for remark in map(Remark.of, outlook.terms.claims.warnings):
        if remark.code == "intervals-too-narrow":  # The rows tell more than their file does.
            totals = outlook.claims.sum(axis=2, keepdims=True) + 1e-300
            factors = factors * (totals / totals[0]) ** (float(str(remark.fields["factor"])) - 1)
    moved = outlook.times(factors)
    vars(moved)["by_counts"] = False
    return moved
