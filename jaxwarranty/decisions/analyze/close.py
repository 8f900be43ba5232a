"""What finance needs at a close: the roll-forward, the reconciliation, and spare parts by month."""

from typing import Any

import numpy as np

from jaxwarranty.decisions.analyze.backtest import Past, places_of
from jaxwarranty.decisions.analyze.drift import Drifts
from jaxwarranty.decisions.analyze.outlook import DRAWS, Outlook, counts_about, outlook_of
from jaxwarranty.decisions.analyze.result import Line, Movement, RollForward, Spares
from jaxwarranty.decisions.analyze.terms import (
    NOT_WARRANTY,
    Terms,
    horizon_of,
    under_warranty,
)
from jaxwarranty.decisions.forecast.schedule import Calendar
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.export import as_day
from jaxwarranty.fitting.rows import rows_of

_SPARE_MONTHS, _SPARE_FUTURES = 24, 4000


def opening_terms(past: Past, since: Any, periods: int | None) -> Terms:
    """The fleet on the day from which a roll-forward runs."""
    terms, day = past.terms, as_day(since, "since")
    if (today := terms.ledger.today) is None:
        raise InputError(
            "a roll-forward needs the date of each claim; give a file with dates, its export date "
            "(--export-date) and the unit of age (--age-unit)"
        )
    if day >= today:
        raise InputError(f"since, {day}, must come before the day of the analysis, {today}")
    if terms.coverage is None or periods is not None:
        raise InputError(
            "a roll-forward is of all that is still to pay, so give every unit an age limit "
            "(--age-limit), and leave out --periods"
        )
    if day < (first := past.export.known[past.counted.row].min()):
        raise InputError(f"no claim was known on {day}; give a since on or after {first}")
    try:
        return past.terms_at(day)
    except FitError as error:
        raise InputError(f"there is no estimate as of {day}: {error}; give a later since") from None


def roll_forward(past: Past, closing: Outlook, terms: Terms) -> RollForward:
    """From the answer that `analyze` gave for these earlier `terms`.

    As under ASC 460, new units come at today's estimate of their whole cover, and the change in
    estimate concerns the units that were sold before.
    """
    opening = outlook_of(terms, horizon_of(terms, closing.horizon.period, None), closing.seed)
    opening = past.drifts(opening).leaned(opening)
    ledger, day = closing.terms.ledger, terms.ledger.today
    assert ledger.today is not None and day is not None  # noqa: PT018
    elapsed = (ledger.today - day).astype(int) / ledger.days

    # (claims, cost then, cost revalued to today) by part.
    claims, cost = opening.expected(opening.slots()).sum(axis=2)
    discount = opening.discount(opening.middles)
    growth = opening.discount(opening.middles - elapsed) / discount
    revalued = [
        own * (opening.cost_of(part, row * growth)[0] / (opening.cost_of(part, row)[0] or np.inf))
        for part, (own, row) in enumerate(zip(cost, opening.claims[:1].swapaxes(0, 1), strict=True))
    ]
    claims, cost, revalued = np.array([claims, cost, revalued]) @ _regrouped(past, terms)

    rows = past.counted.take(past.export.known[past.counted.row] > day)
    part, old = places_of(rows, closing.terms), past.export.listed(day)[rows.row]
    left = closing.expected(closing.slots()).sum(axis=2)
    # A claim with no amount counts at what one is expected to cost.
    amount = np.where(np.isnan(rows.amount), (left[1] / (left[0] + 1e-300))[part], rows.amount)
    reported, paid_on_old, paid = (
        np.bincount(part, rows.weight * x, len(ledger.parts)) for x in (old, amount * old, amount)
    )
    left_of_old = left * (1 - _share_of_new(past, closing, day))
    claims_now, cost_now = reported + left_of_old[0], paid_on_old + left_of_old[1]
    known = claims > 1e-9
    from_claims = (claims_now - claims) * revalued / np.where(known, claims, np.inf)
    change = cost_now - revalued
    from_prices = (change - from_claims) * known
    table = np.array(
        [
            *(cost, left[1] - left_of_old[1] + paid - paid_on_old, paid, revalued - cost, change),
            *(left[1], from_claims, from_prices, change - from_claims - from_prices),
        ]
    )
    parts = {ledger.parts[x]: Movement(*table[:, x].tolist()) for x in np.argsort(-left[1])}
    return RollForward(str(day), Movement(*table.sum(axis=1).tolist()), parts)


def _regrouped(past: Past, earlier: Terms) -> np.ndarray:
    """(parts then, parts now): the shares, by claims, in which a pool has been split since."""
    rows = past.counted.take(past.export.known[past.counted.row] <= earlier.ledger.today)
    counts = np.zeros((len(earlier.members), len(past.terms.members)))
    np.add.at(counts, (places_of(rows, earlier), places_of(rows, past.terms)), rows.weight)
    counts += 1e-12 * np.equal.outer(list(earlier.members), list(past.terms.members)) + 1e-30
    return counts / counts.sum(axis=1, keepdims=True)


def _share_of_new(past: Past, outlook: Outlook, day: np.datetime64) -> np.ndarray:
    """(claims or cost, parts): of what is still to pay, that of the units sold after the day."""
    ledger, rows = outlook.terms.ledger, rows_of(past.terms.given)
    count = rows.items(rows.last & ~rows.failed & ~past.export.listed(day)[rows.row])
    # They are the last to have come under observation.
    watched = (ledger.timings.now - ledger.timings.entry)[ledger.timing]
    running = ledger.size * np.isinf(ledger.timings.end)[ledger.timing]
    steps, step = np.unique(watched, return_inverse=True)
    units = np.bincount(step, running, steps.size)
    new = running * np.clip((count - units.cumsum() + units) / (units + 1e-300), 0, 1)[step]
    missing, shares = 1 - outlook.reported_by(0.0)[0], np.zeros((2, len(ledger.parts)))
    for part in range(len(ledger.parts)):
        own, every = (outlook.claims_of(part, x)[:1] for x in (new, ledger.size))
        shares[0, part] = own[0] @ missing / (every[0] @ missing + 1e-300)
        shares[1, part] = outlook.cost_of(part, own)[0] / (outlook.cost_of(part, every)[0] + 1e-300)
    return shares


def reconciliation(whole: Claims, terms: Terms) -> tuple[Line, ...]:
    """Every claim of the `whole` file is on one line. The first is of those that were modelled."""
    claims = terms.given
    rows, failed = rows_of(claims), claims.column("failed")
    fate = np.where(claims.column("service"), "services", "").astype(object)
    fate[failed] = "modelled"
    fate[rows.row[rows.failed & ~terms.covers.inside(rows)]] = "outside the cover"
    fate[failed & ~(np.fmax(claims.age, claims.column("age_upper")) > 0)] = "on the day of sale"
    if terms.ledger.single:
        own = rows.take(under_warranty(claims)[rows.row])
        fate[own.row[own.failed & ~own.first]] = "after a first failure"
    for kind in NOT_WARRANTY:
        fate[~under_warranty(claims) & (claims.column("claim_type") == kind)] = kind

    def sums(claims: Claims, which: np.ndarray) -> np.ndarray:
        amounts = [np.ones(which.size), *map(claims.column, ("amount", "recovery"))]
        return np.nan_to_num(amounts) @ (claims.column("count") * which)

    names = dict.fromkeys(["modelled", *sorted(set(fate.tolist()) - {""})])
    lines = [Line(name, *sums(claims, fate == name).tolist()) for name in names]
    later = sums(whole, whole.column("failed") | whole.column("service")) - sums(claims, fate != "")
    if later[0]:
        lines.append(Line(f"reported after {claims.export_date}", *later.tolist()))
    return (*lines, *(Line(name, *map(float, x)) for name, x in whole.left_out.items() if any(x)))


def spares_of(outlook: Outlook, drifts: Drifts, confidence: float) -> Spares | None:
    """For up to two years, and no further than the forecast."""
    ledger = outlook.terms.ledger
    if ledger.today is None:
        return None
    calendar = Calendar("month", ledger.today, ledger.days)
    ends = calendar.edges(_SPARE_MONTHS)
    if (ends := ends[ends < outlook.edges[-1] * (1 + 1e-9)]).size < 2:
        return None
    claims = outlook.slots(ends=ends).claims[..., :-1]
    drift = drifts.factors(outlook, ends[1:])[0][:_SPARE_FUTURES, :-1]
    random, draw = np.random.default_rng([outlook.seed, 5]), 1 + np.arange(len(drift)) % DRAWS
    parts, levels = {}, [(1 - confidence) / 2, (1 + confidence) / 2]
    for index, part in enumerate(outlook.parts):
        counts = counts_about(claims[draw, index] * drift, part.best.given.dispersion, random)
        bounds = np.quantile(counts, levels, axis=0, method="inverted_cdf")
        parts[part.name] = np.r_[claims[:1, index], bounds]
    dates = calendar.dates(ends[1:])
    assert dates is not None
    return Spares(tuple(dates.astype("M8[M]").astype(str).tolist()), parts)
