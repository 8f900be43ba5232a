"""How forecasts from earlier days fared, and the drift that their misses show.

A back-test cuts the export at a day and takes `analyze`'s own path from there. So its interval
allows for the drift that the back-tests before that day had shown.

The logarithm of the factor by which claims miss the model starts at a normal error of variance
τ²/3, and then walks at random with variance 2τ² a year. Its mean over h years has the variance
τ² (1 + 2h) / 3, so τ is that of one year's claims. Each earlier forecast's log error has a Student
law, scaled by that variance and the model's own, which updates a prior on τ. Prices drift likewise.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from jaxwarranty.decisions.analyze.amounts import DEAR
from jaxwarranty.decisions.analyze.outlook import Outlook, Slots, outlook_of
from jaxwarranty.decisions.analyze.result import Backtest, Trial
from jaxwarranty.decisions.analyze.terms import Terms, horizon_of, terms_of
from jaxwarranty.decisions.forecast.outcomes import KEPT, Outcomes
from jaxwarranty.decisions.forecast.seasons import YEAR
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import DAYS_IN, Claims, levels
from jaxwarranty.fitting.component import UNNAMED
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.export import Export, as_day
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.part import whole_number
from jaxwarranty.runtime.blas import one_blas_thread

CUTS, FEWEST_KNOWN = 6, 10
"""The cuts fall in the last three quarters of the history, where so many claims were known."""
HORIZON = 365
"""Days."""
_MONTHS_APART = {6: 1, 24: 3, 60: 6}
"""Up to so many months of history, the cuts lie so many apart; after that, a year."""

USUAL_DRIFT, USUAL_PRICE_DRIFT, DOUBT = 0.025, 0.01, 1.15
"""The priors' medians of τ, and the standard deviation of its logarithm: for claims, from 0.3% to
24% in 19 fleets of 20. They are a judgement, which docs/analyze.md tests on simulated and on real
fleets."""
_TAILS = 6
"""Degrees of freedom. An early forecast may miss by far for a reason that later data have removed,
such as a part that had not failed yet, and one such miss should not settle τ."""
_SIZES = np.geomspace(0.001, 0.8, 70)


def backtest(
    claims: Claims,
    coverage: Coverage | Mapping[str, Any] | None = None,
    *,
    cuts: Sequence[Any] | None = None,
    months: int = 12,
    counting: str | None = None,
    lag: Any = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
    as_of: Any = None,
) -> Backtest:
    """Set what `analyze` would have said on earlier days against what followed.

    Each forecast uses only the units sold, and the claims reported, by its cut.

    Args:
        claims: an export with dates.
        coverage, counting, lag, seed, progress, as_of: as for `analyze`.
        cuts: the dates, such as "2024-12-31"; by default up to six month ends.
        months: how far each forecast looks ahead, if the export reaches so far.
    """
    months = whole_number("months", months, 1, 1200)
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    terms = terms_of(claims, coverage, counting, lag, as_of)
    if (today := terms.ledger.today) is None:
        raise InputError(
            "a back-test needs to know when each failure happened; give a file with dates, its "
            "export date (--export-date) and the unit of age (--age-unit)"
        )
    days = None if cuts is None else sorted({as_day(cut, "a cut") for cut in np.ravel(cuts)})
    if late := [day for day in days or () if day >= today]:
        raise InputError(f"the cut {late[0]} must come before the export date, {today}")
    with one_blas_thread():
        past = Past(terms, seed, progress, round(months * DAYS_IN["months"]))
        if early := [day for day in days or () if past.outlook(day) is None]:
            raise InputError(
                f"on {early[0]}, fewer than {FEWEST_KNOWN} claims were known or no unit was under "
                "cover; choose another cut"
            )
        return past.backtest(past.outlook_of(terms, HORIZON), days)[0]


class Miss(NamedTuple):
    """An earlier forecast's log error, the variance that its model allowed, and its years ahead."""

    error: float
    variance: float
    years: float
    weight: float
    """Below 1 where forecasts overlap, and so tell partly the same."""


class Drift(NamedTuple):
    """The probability of each of `_SIZES` for τ."""

    weights: np.ndarray

    @classmethod
    def after(cls, misses: list[Miss], usual: float = USUAL_DRIFT) -> "Drift":
        logs = -0.5 * (np.log(_SIZES / usual) / DOUBT) ** 2
        for miss in misses:
            variance = miss.variance + _SIZES**2 * (1 + 2 * miss.years) / 3
            misfit = (_TAILS + 1) * np.log1p(miss.error**2 / (_TAILS * variance))
            logs -= 0.5 * miss.weight * (np.log(variance) + misfit)
        return cls(softmax(logs))

    @property
    def size(self) -> float:
        """The root of the mean of τ²."""
        return float(np.sqrt(self.weights @ _SIZES**2))

    def factors(self, years: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """(count, periods) for the periods that end so many `years` ahead."""
        steps = np.diff(years, prepend=0.0)
        start = random.standard_normal((count, 1))
        walk, within = random.standard_normal((2, count, steps.size))
        walk *= np.sqrt(2 * steps)
        # A period's mean lies midway between its ends, give or take the bridge between them.
        means = np.cumsum(walk, axis=1) - walk / 2 + within * np.sqrt(steps / 6)
        return np.exp(random.choice(_SIZES, (count, 1), p=self.weights) * (start / 3**0.5 + means))


class Drifts(NamedTuple):
    claims: Drift
    price: Drift

    def futures(self, outlook: Outlook, slots: Slots) -> Outcomes:
        ends = outlook.horizon.schedule.edges[1:]
        # Without dates, nothing ties age to the calendar, so the whole forecast counts as a year.
        dated = outlook.terms.claims.export_date is not None
        years = np.r_[0, ends * outlook.terms.ledger.days / YEAR if dated else ends / ends[-1]]
        random = np.random.default_rng([outlook.seed, 2])
        # The unreported claims come first in time, but have the last slot.
        claims, price = (np.roll(x.factors(years, KEPT, random), -1, axis=1) for x in self)
        if not any(amounts.usual for amounts in outlook.amounts):
            price = np.ones_like(price)
        return outlook.futures(slots, claims, price)


class Followed(NamedTuple):
    """The claims that followed a cut. `part` is a place among the parts then; −1 for a new one."""

    part: np.ndarray
    weight: np.ndarray
    amount: np.ndarray


class Past:
    """An export's earlier days. Each day's outlook is made once, whichever later day looks back."""

    def __init__(
        self,
        terms: Terms,
        seed: int,
        progress: Callable[[str], None] | None,
        horizon: int = HORIZON,
    ) -> None:
        self.terms = terms
        self.seed = seed
        self.progress = progress or (lambda _: None)
        self.horizon = horizon
        self._outlooks: dict[np.datetime64, Outlook | None] = {}
        if terms.ledger.today is None:
            return
        self.export = Export(terms.given, terms.delays.reporting)
        # The claims that a forecast is for: inside the cover, and after the day of the sale.
        rows, (age_limit, usage_limit) = rows_of(terms.given), terms.ledger.limits
        counted = rows.failed & (np.fmax(rows.age, rows.upper) > 0)
        counted &= (rows.age <= age_limit) & ~(rows.usage > usage_limit)
        self.counted = rows.take(counted & rows.first if terms.ledger.single else counted)

    def usual_cuts(self, day: np.datetime64) -> list[np.datetime64]:
        """The last before that day, of month ends that depend only on when the fleet began."""
        start = self._start()
        months = np.arange(start.astype("M8[M]") + 1, day.astype("M8[M]") + 1)
        ends = months.astype("M8[D]") - 1
        history = (ends - start).astype(int)
        stage = np.searchsorted(list(_MONTHS_APART), history / DAYS_IN["months"])
        due = months.astype(int) % np.array([*_MONTHS_APART.values(), 12])[stage] == 0
        due &= (4 * history >= (day - start).astype(int)) & ((day - ends).astype(int) >= 28)
        return list(ends[due][-CUTS:])

    def _start(self) -> np.datetime64:
        return self.export.today - np.timedelta64(self.terms.ledger.history, "D")

    def outlook_of(self, terms: Terms, days: int) -> Outlook:
        return outlook_of(terms, horizon_of(terms, days / 12 / terms.ledger.days, 12), self.seed)

    def outlook(self, cut: np.datetime64) -> Outlook | None:
        """None if too little was known on that day."""
        if cut not in self._outlooks:
            self._outlooks[cut] = None
            if self.counted.items(self.export.known[self.counted.row] <= cut) >= FEWEST_KNOWN:
                self.progress(f"Forecasting from {cut}")
                with suppress(FitError, InputError):
                    terms = self.terms.of(self.export.as_of(cut))
                    outlook = self.outlook_of(terms, max(self.horizon, HORIZON))
                    if outlook.claims[0][:, outlook.edges[1:] > 0].any():
                        self._outlooks[cut] = outlook
        return self._outlooks[cut]

    def backtest(
        self, outlook: Outlook, cuts: list[np.datetime64] | None = None
    ) -> tuple[Backtest, Drifts]:
        """Of the export itself, whose `outlook` this is."""
        if (today := self.terms.ledger.today) is None:
            drifts = Drifts(Drift.after([]), Drift.after([], USUAL_PRICE_DRIFT))
            message = _message([], drifts, "have no dates")
            return Backtest((), drifts.claims.size, message, drifts.price.size), drifts
        cuts = [cut for cut in cuts or self.usual_cuts(today) if self.outlook(cut)]
        trials = [self._trial(cut) for cut in cuts]
        drifts = self._drifts(outlook, cuts, self.horizon)
        message = _message(trials, drifts, "are too young or too few")
        if blind := sum(self._is_blind(cut, outlook) for cut in cuts):
            message += f" That leaves out the first {blind}, made before the seasons could be seen."
        return Backtest(tuple(trials), drifts.claims.size, message, drifts.price.size), drifts

    def _trial(self, cut: np.datetime64) -> Trial:
        outlook = self.outlook(cut)
        assert outlook is not None
        drifts = self._drifts(outlook, self.usual_cuts(cut), HORIZON)
        days = min(self.horizon, int((self.export.today - cut).astype(int)))
        slots = outlook.slots(days / self.terms.ledger.days)
        futures = np.sum(drifts.futures(outlook, slots), axis=2)
        low, high = np.quantile(futures, [0.025, 0.975], axis=1, method="inverted_cdf")
        expected = outlook.expected(slots).sum(axis=2)

        followed = self._followed(outlook, cut, days)
        # A claim with no amount costs what one was expected to.
        prices = expected[1] / np.maximum(expected[0], 1e-300)
        prices = np.r_[prices, np.average(prices, weights=expected[0] + 1e-300)]
        amounts = np.where(np.isnan(followed.amount), prices[followed.part], followed.amount)
        actual = followed.weight.sum(), followed.weight @ amounts
        return Trial(
            str(cut),
            str(cut + np.timedelta64(days, "D")),
            float(outlook.terms.ledger.failures.weight.sum()),
            *(float(x[kind]) for kind in (0, 1) for x in (actual, expected.sum(axis=1), low, high)),
        )

    def _followed(self, outlook: Outlook, cut: np.datetime64, days: int) -> Followed:
        """What the units sold by the cut reported in the next so many days."""
        since = (self.export.known[self.counted.row] - cut).astype(int)
        came = (since > 0) & (since <= days) & self.export.listed(cut)[self.counted.row]
        rows, members = self.counted.take(came), outlook.terms.members
        places = {name: place for place, names in enumerate(members.values()) for name in names}
        names, codes = levels(rows.component)
        parts = [0 if "" in members else places.get(name or UNNAMED, -1) for name in names]
        return Followed(np.array(parts, int)[codes], rows.weight, rows.amount)

    def _is_blind(self, cut: np.datetime64, later: Outlook) -> bool:
        """A forecast made too early to know a season tells nothing of drift."""
        seasonal = any(part.season for part in later.parts)
        return seasonal and bool((cut - self._start()).astype(int) < 2 * YEAR)

    def _drifts(self, later: Outlook, cuts: list[np.datetime64], horizon: int) -> Drifts:
        """From the misses at these cuts, as they stood on the day of the `later` outlook."""
        today = later.terms.ledger.today
        assert today is not None
        outlooks = {cut: outlook for cut in cuts if (outlook := self.outlook(cut))}
        in_claims, in_price = [], []
        for cut, following in zip(outlooks, [*list(outlooks)[1:], today], strict=False):
            if self._is_blind(cut, later):
                continue
            outlook, days = outlooks[cut], min(horizon, int((today - cut).astype(int)))
            slots = outlook.slots(days / self.terms.ledger.days)
            followed = self._followed(outlook, cut, days)
            span = days / YEAR, min(int((following - cut).astype(int)) / days, 1.0) ** 0.5
            in_claims.append(Miss(*_miss_in_claims(outlook, slots, followed), *span))
            if miss := _miss_in_price(outlook, slots, followed):
                in_price.append(Miss(*miss, *span))
        return Drifts(Drift.after(in_claims), Drift.after(in_price, USUAL_PRICE_DRIFT))


def _miss_in_claims(outlook: Outlook, slots: Slots, followed: Followed) -> tuple[float, float]:
    """The log error and its variance. A claim counts at its part's usual price."""
    claims, (prices, *_) = slots.summed()
    prices = prices if claims[0] @ prices > 0 else np.ones(prices.size)
    # A rare dear part would drown what the others tell.
    order = np.argsort(prices)
    common = prices[order][np.searchsorted(claims[0, order].cumsum(), 0.9 * claims[0].sum())]
    prices = np.minimum(prices, DEAR * (common or np.inf))
    mean_price = float(np.average(prices, weights=claims[0] + 1e-300))
    actual = followed.weight @ np.r_[prices, mean_price][followed.part]
    # Quantiles, because rival lives give the draws long tails.
    totals = np.quantile(claims[1:] @ prices, [0.025, 0.5, 0.975]) + mean_price / 2
    below, middle, above = np.log(totals)
    error = np.log(actual + mean_price / 2) - middle
    deviation = (above - middle if error > 0 else middle - below) / 1.96
    dispersions = np.array([part.dispersion for part in outlook.parts])
    chance = (
        np.average(dispersions * prices**2, weights=claims[0] + 1e-300) / mean_price / totals[1]
    )
    return float(error), float(deviation**2 + chance)


def _miss_in_price(
    outlook: Outlook, slots: Slots, followed: Followed
) -> tuple[float, float] | None:
    """The same for the usual claims' amounts; None if there were none."""
    ceilings = np.array([*(x.ceiling if x.usual else -np.inf for x in outlook.amounts), -np.inf])
    usual = followed.amount <= ceilings[followed.part]
    counts = np.bincount(followed.part[usual], followed.weight[usual], len(outlook.parts))
    prices = slots.summed()[1]
    paid, expected = followed.weight[usual] @ followed.amount[usual], prices @ counts
    if not (paid > 0 and (expected > 0).all()):
        return None
    scatter = counts @ (prices[0] ** 2 * [x.scatter for x in outlook.amounts])
    variance = np.log(expected[1:]).var() + scatter / expected[0] ** 2
    return float(np.log(paid / expected[0])), float(variance)


def _message(trials: list[Trial], drifts: Drifts, why_none: str) -> str:
    drift = f"{drifts.claims.size:.0%} of a year's claims"
    if not trials:
        return (
            f"The data {why_none} for a back-test, so the intervals allow for the default drift, "
            f"{drift}."
        )
    held = f"{sum(trial.held for trial in trials)} held the number of claims that followed"
    if any(trial.cost != trial.claims for trial in trials):
        held += f", and {sum(trial.cost_held for trial in trials)} their cost,"
    error = np.median([abs(trial.claims / max(trial.actual_claims, 1) - 1) for trial in trials])
    return (
        f"Of {len(trials)} forecast{'s' * (len(trials) > 1)} from earlier dates, {held} within "
        f"the 95% interval given then; the typical miss in claims was {error:.0%}. Today's "
        f"intervals allow for a drift of {drift}."
    )
