"""How forecasts from earlier days fared, beside the naive rate and the chain ladder.

A back-test cuts the export at a day and takes `analyze`'s own path from there. So its forecast and
its interval allow for what the back-tests before that day had shown.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from jaxwarranty.decisions.analyze.covers import AGE, check_cover_options
from jaxwarranty.decisions.analyze.drift import (
    Drifts,
    Followed,
    Miss,
    miss_in_claims,
    miss_in_price,
)
from jaxwarranty.decisions.analyze.findings import runs
from jaxwarranty.decisions.analyze.ledger import Ledger
from jaxwarranty.decisions.analyze.outlook import Outlook, outlook_of
from jaxwarranty.decisions.analyze.result import Backtest, Trial
from jaxwarranty.decisions.analyze.search import PartModels
from jaxwarranty.decisions.analyze.terms import (
    Options,
    Terms,
    export_of,
    horizon_of,
    terms_of,
    under_warranty,
)
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import DAYS_IN, Claims, levels
from jaxwarranty.fitting.component import UNNAMED
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.export import as_day
from jaxwarranty.fitting.rows import Rows, rows_of
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.part import whole_number
from jaxwarranty.runtime.blas import one_blas_thread

CUTS, FEWEST_KNOWN = 4, 10
"""The cuts fall in the last three quarters of the history, where so many claims were known."""
HORIZON = 365
"""Days."""
_MONTHS_APART = {6: 1, 18: 3, 60: 6}
"""Up to so many months of history, the cuts lie so many apart; after that, a year."""
_MOST_ORIGINS, _LADDER_ROUNDS = 60, 200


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
    covers: Mapping[str, Coverage] | None = None,
    inflation: float | None = None,
) -> Backtest:
    """Set what `analyze` would have said on earlier days against what followed.

    Each forecast uses only the units sold, and the claims reported, by its cut.

    Args:
        claims: an export with dates.
        coverage, counting, lag, seed, progress, as_of, covers, inflation: as for `analyze`.
        cuts: the dates, such as "2024-12-31"; by default up to four month ends.
        months: how far each forecast looks ahead, if the export reaches so far.
    """
    months = whole_number("months", months, 1, 1200)
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    terms = terms_of(claims, Options(coverage, counting, lag, covers, inflation), as_of)
    check_cover_options(claims, covers)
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
        self.export = export_of(terms.given, terms.ledger.reporting)
        self.counted = counted_rows(terms)

    def usual_cuts(self, day: np.datetime64) -> list[np.datetime64]:
        """The last before that day, of month ends that depend only on when the fleet began."""
        start = self.export.today - np.timedelta64(self.terms.ledger.history, "D")
        months = np.arange(start.astype("M8[M]"), day.astype("M8[M]")) + np.timedelta64(1, "M")
        ends = months.astype("M8[D]") - np.timedelta64(1, "D")
        history = (ends - start).astype(int)
        stage = np.searchsorted(list(_MONTHS_APART), history / DAYS_IN["months"])
        due = months.astype(int) % np.array([*_MONTHS_APART.values(), 12])[stage] == 0
        due &= (4 * history >= (day - start).astype(int)) & ((day - ends).astype(int) >= 28)
        return list(ends[due][-CUTS:])

    def terms_at(self, day: np.datetime64) -> Terms:
        return terms_of(self.export.as_of(day), self.terms.options)

    def outlook_of(self, terms: Terms, days: int) -> Outlook:
        """A back-test is set against what was paid, so it is not discounted."""
        terms = terms._replace(options=terms.options._replace(discount_rate=None))
        return outlook_of(terms, horizon_of(terms, days / 12 / terms.ledger.days, 12), self.seed)

    def outlook(self, cut: np.datetime64) -> Outlook | None:
        """None if too little was known on that day."""
        if cut not in self._outlooks:
            self._outlooks[cut] = None
            if self.counted.items(self.export.known[self.counted.row] <= cut) >= FEWEST_KNOWN:
                self.progress(f"Forecasting from {cut}")
                with suppress(FitError, InputError):
                    outlook = self.outlook_of(self.terms_at(cut), max(self.horizon, HORIZON))
                    if outlook.claims[0][:, outlook.edges[1:] > 0].any():
                        self._outlooks[cut] = outlook
        return self._outlooks[cut]

    def backtest(
        self, outlook: Outlook, cuts: list[np.datetime64] | None = None
    ) -> tuple[Backtest, Drifts]:
        """Of the export itself, whose `outlook` this is."""
        trials, why_none = [], "have no dates"
        drifts = self.drifts(outlook, cuts, self.horizon)
        if (today := self.terms.ledger.today) is not None:
            trials = [self.trial(x) for x in cuts or self.usual_cuts(today) if self.outlook(x)]
            why_none = "are too young or too few"
        sizes = drifts.price.size, drifts.claims.lean
        message = _message(trials, drifts, why_none)
        return Backtest(tuple(trials), drifts.claims.size, message, *sizes), drifts

    def trial(self, cut: np.datetime64) -> Trial:
        outlook = self.outlook(cut)
        assert outlook is not None
        days = min(self.horizon, int((self.export.today - cut).astype(int)))
        drifts, until = self.drifts(outlook), days / self.terms.ledger.days
        outlook = drifts.leaned(outlook)
        slots = outlook.slots(until)
        futures = np.sum(drifts.futures(outlook, slots, total=True), axis=2)
        low, high = np.quantile(futures, [0.025, 0.975], axis=1, method="inverted_cdf")
        expected = outlook.expected(slots).sum(axis=2)

        followed = self._followed(outlook, cut, days)
        # A claim with no amount costs what one was expected to.
        prices = expected[1] / np.maximum(expected[0], 1e-300)
        prices = np.r_[prices, np.average(prices, weights=expected[0] + 1e-300)]
        amounts = np.where(np.isnan(followed.amount), prices[followed.part], followed.amount)
        actual = followed.weight.sum(), followed.weight @ amounts
        figures = [
            float(x[kind]) for kind in (0, 1) for x in (actual, expected.sum(axis=1), low, high)
        ]
        figures += [*naive(outlook, until), *chain_ladder(outlook.terms.ledger, until)]
        known = float(outlook.terms.ledger.failures.weight.sum())
        return Trial(str(cut), str(cut + np.timedelta64(days, "D")), known, *figures)

    def _followed(self, outlook: Outlook, cut: np.datetime64, days: int) -> Followed:
        """What the units sold by the cut reported in the next so many days."""
        since = (self.export.known[self.counted.row] - cut).astype(int)
        came = (since > 0) & (since <= days) & self.export.listed(cut)[self.counted.row]
        rows = self.counted.take(came)
        return Followed(places_of(rows, outlook.terms), rows.weight, rows.amount)

    def drifts(
        self, later: Outlook, cuts: list[np.datetime64] | None = None, horizon: int = HORIZON
    ) -> Drifts:
        """From the misses at these cuts, as they stood on the day of the `later` outlook."""
        if (today := later.terms.ledger.today) is None:
            return Drifts.after(later, [], [])
        cuts = [cut for cut in cuts or self.usual_cuts(today) if self.outlook(cut)]
        in_claims, in_price = [], []
        for cut, following in zip(cuts, [*cuts[1:], today], strict=False):
            days = min(horizon, int((today - cut).astype(int)))
            span = days / DAYS_IN["years"], min((following - cut).astype(int) / days, 1.0) ** 0.5
            outlook, until = self.outlook(cut), days / self.terms.ledger.days
            assert outlook is not None
            slots, followed = outlook.slots(until), self._followed(outlook, cut, days)
            level = np.where(outlook.middles > 0, outlook.level(naive=False), outlook.claims[0])
            level = level @ _arriving(outlook, until)
            if (parts := _comparable(outlook, later, until)).any():
                in_claims.append(
                    Miss(*miss_in_claims(outlook, slots, level, followed, parts), *span)
                )
            if miss := miss_in_price(outlook, slots, followed):
                in_price.append(Miss(*miss, *span))
        return Drifts.after(later, in_claims, in_price)


def _comparable(earlier: Outlook, later: Outlook, until: float) -> np.ndarray:
    """By part of the `earlier` outlook, whether its miss up to that time says much of the later.

    It does not if a burst came, or a lasting change has been found since. But where the level
    wanders or bursts recur, such surprises are what the future holds too.
    """
    start = (earlier.cells.calendar.today - later.cells.calendar.today) * later.terms.ledger.year
    times = later.cells.calendar.middles
    during = (times > start - later.terms.ledger.year / 4) & (times < start + until)
    today = {part.name: part for part in later.parts}

    def unruly(part: PartModels) -> bool:
        found = {term.kind for term in part.best.terms}
        return bool(found & {"walk", "scatter"}) or len(runs(part.tally.skipped)) > 1

    def kinds(part: PartModels) -> set[str]:
        return {term.kind for term in part.best.terms} & {"step", "window", "trend", "season"}

    return np.array(
        [
            (now := today.get(part.name)) is None
            or unruly(now)
            or (kinds(now) <= kinds(part) and now.tally.counted[during].all())
            for part in earlier.parts
        ]
    )


def counted_rows(terms: Terms) -> Rows:
    """The claims that a forecast is for: under warranty, inside the cover, and after the sale."""
    rows = rows_of(terms.given)
    rows = rows.take(under_warranty(terms.given)[rows.row])
    counted = rows.failed & (np.fmax(rows.age, rows.upper) > 0) & terms.covers.inside(rows)
    return rows.take(counted & rows.first if terms.ledger.single else counted)


def places_of(rows: Rows, terms: Terms) -> np.ndarray:
    """Of each claim's part among those of the `terms`; −1 for one that they lack."""
    members = terms.members
    places = {name: place for place, names in enumerate(members.values()) for name in names}
    names, codes = levels(rows.component)
    parts = [0 if "" in members else places.get(name or UNNAMED, -1) for name in names]
    return np.array(parts, int)[codes]


def _arriving(outlook: Outlook, until: float) -> np.ndarray:
    """By step, the share of its claims that join the file from today until that time."""
    later = outlook.reported_by(until)[0] if until < np.inf else 1.0
    return later - outlook.reported_by(0.0)[0]


def naive(outlook: Outlook, until: float = np.inf) -> tuple[float, float]:
    """The claims and cost reported by then, at the last twelve months' rate and mean amounts."""
    ledger = outlook.terms.ledger
    claims = outlook.level(naive=True) @ _arriving(outlook, until)
    paid = ledger.failures.take(~np.isnan(ledger.failures.amount))
    weight = paid.weight * np.where(paid.time > -ledger.year, 1.0, 1e-9)
    cost, count = (np.bincount(paid.part, x, claims.size) for x in (weight * paid.amount, weight))
    return float(claims.sum()), float(claims @ np.where(count > 0, cost / (count + 1e-300), 1.0))


def chain_ladder(ledger: Ledger, until: float = np.inf) -> tuple[float, float]:
    """The same, from a triangle by quarter of sale and of development.

    Its rows and columns are fitted in turn, which gives the usual link ratios and also takes
    records that begin late. The youngest row takes the others' level a unit. Beyond the triangle,
    claims go on at the level of its last two columns until the cover ends.
    """
    now, claims = ledger.timings.now[ledger.timing], ledger.failures.take(ledger.failures.covered)
    step = ledger.year / 4 * np.ceil(now.max() / _MOST_ORIGINS / (ledger.year / 4))
    origin = np.maximum(now // step, 0).astype(int)
    units = np.bincount(origin, ledger.size)
    limit = np.average(ledger.limits[claims.part, ledger.cover[claims.cohort], AGE])
    limit = min(limit, now.max() + until) / step
    rows, columns = np.ogrid[: units.size, : max(units.size, int(min(limit, 1e3)) + 2)]
    watched = np.clip(ledger.history / ledger.days / step - (rows - columns), 0, 1)
    watched *= (columns <= rows) & (units[:, None] > 0)
    # The first column holds half a step of a unit's life, so the last lies half a step further.
    tail = np.clip(limit + 0.5 - columns[0], 0, 1)
    wanted = np.clip(until / step - (columns - rows - 1), 0, 1) * (columns > rows)
    row = origin[claims.cohort]
    column = np.maximum(row - (-claims.reported // step).astype(int), 0)
    amount = np.nan_to_num(claims.amount, nan=float(np.nanmean(np.r_[claims.amount, 1e-300])))
    totals = []
    for size in (claims.weight, claims.weight * amount):
        by_row, by_column = np.bincount(row, size, rows.size), np.bincount(column, size, tail.size)
        level = units
        for _ in range(_LADDER_ROUNDS):
            pattern = by_column / (level @ watched + 1e-300)
            level = np.where(watched @ pattern > 0, by_row / (watched @ pattern + 1e-300), 0.0)
        if units[1:].any():
            level[0] = units[0] * level[1:].sum() / units[1:].sum()
        last = pattern[max(units.size - 2, 0) : units.size].mean()
        pattern[units.size :] = last * tail[units.size :]
        totals.append(float(level @ wanted @ pattern))
    return totals[0], totals[not np.isnan(claims.amount).all()]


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
    forecasts = np.array([(x.claims, x.naive_claims, x.chain_ladder_claims) for x in trials]).T
    ours, level, ladder = np.median(
        abs(forecasts / [max(x.actual_claims, 1) for x in trials] - 1), axis=1
    )
    return (
        f"Of {len(trials)} forecast{'s' * (len(trials) > 1)} from earlier dates, {held} within "
        f"the 95% interval given then. The typical miss in claims was {ours:.0%}, against "
        f"{level:.0%} for the last twelve months' rate and {ladder:.0%} for the chain ladder. "
        f"Today's intervals allow for a drift of {drift}."
    )
