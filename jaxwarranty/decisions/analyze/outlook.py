"""The claims to come under every life and every set of numbers that the screen leaves plausible."""

from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.analyze.cells import exposure, running_total
from jaxwarranty.decisions.analyze.screen import PartScreen
from jaxwarranty.decisions.analyze.seasons import repairs_between

_LAG_DRAWS = 64


class Outlook(NamedTuple):
    """Expected claims in each slot."""

    centre: np.ndarray
    """(parts, slots), under each part's best candidate."""
    drawn: np.ndarray
    """(draws, parts, slots)"""


def by_repair_date(
    parts: list[PartScreen], ends: np.ndarray, draws: int, random: np.random.Generator
) -> Outlook:
    """The slots are the periods with these `ends`, and last the claims not yet reported."""
    ledger, cells = parts[0].ledger, parts[0].cells
    totals = [[part.to_batches @ part.past for part in parts]]
    for time in (0.0, *ends):
        run = exposure(ledger, cells, time, reported=False)
        totals.append([part.to_batches @ run for part in parts])
    spans = [np.roll(np.diff(own, axis=0), -1, axis=0) for own in zip(*totals, strict=True)]
    found = _expected(parts, spans, draws, random, paid=True)
    if ledger.reporting is not None:
        level, unreported = _by_lag(parts, draws, random)
        found[1:, :, :-1] *= level[..., None]
        found[1:, :, -1] *= unreported
    if ledger.single:
        found[..., :-1] = _depleted(parts, found[..., :-1], ends[-1])
    return Outlook(found[0], found[1:])


def by_report_date(
    parts: list[PartScreen], ahead: float, draws: int, random: np.random.Generator
) -> Outlook:
    """One slot: the claims that will have joined the file so far `ahead`."""
    ledger = parts[0].ledger
    added = exposure(ledger, parts[0].cells, ahead, reported=True) - parts[0].past
    spans = [(part.to_batches @ added)[None] for part in parts]
    found = _expected(parts, spans, draws, random, paid=False)
    if ledger.reporting is not None:
        found[1:] *= _by_lag(parts, draws, random)[0][..., None]
    if ledger.single:
        found = _depleted(parts, found, ahead)
    return Outlook(found[0], found[1:])


def _expected(
    parts: list[PartScreen],
    spans: list[np.ndarray],
    draws: int,
    random: np.random.Generator,
    paid: bool,
) -> np.ndarray:
    """(1 + draws, parts, slots), the centre first, from each part's (slots, batches, bins)."""
    found = []
    for part, span in zip(parts, spans, strict=True):
        counts = random.multinomial(draws, part.weights)
        drawn = [
            np.array(own.rates(own.draw(count, random)))
            for own, count in zip(part.candidates, counts, strict=True)
            if count
        ]
        shuffled = np.concatenate(drawn, axis=1)[:, random.permutation(draws)]
        rates, tally = np.concatenate([np.array(part.rates)[:, None], shuffled], 1), part.best.tally
        shape = tally.by_batch + tally.likeness
        factors = np.r_[[shape], random.gamma(shape, size=(draws, shape.size))]
        factors /= rates[0] @ tally.exposure.T + tally.likeness
        found.append([((rates[int(paid)] @ slot.T) * factors).sum(axis=1) for slot in span])
    return np.maximum(np.transpose(found, (2, 0, 1)), 0.0)


def _by_lag(
    parts: list[PartScreen], draws: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(draws, parts) factors on the claims to come, and on the unreported ones.

    Under a longer lag, the claims in the file are a smaller share of those that were made.
    """
    ledger = parts[0].ledger
    assert ledger.reporting is not None
    waits = np.r_[np.geomspace(1, 1e-3, 40), 0] * ledger.timings.now.max()
    lags = [ledger.reporting, *ledger.reporting.draw(_LAG_DRAWS, int(random.integers(2**32)))]
    shares = np.array([lag.cdf((waits[1:] + waits[:-1]) / 2) for lag in lags])
    made = np.array([repairs_between(part, -waits * ledger.days) for part in parts]) + 1e-100
    known, unknown = shares @ made.T + 1e-100, (1 - shares) @ made.T + 1e-9
    which = 1 + random.integers(_LAG_DRAWS, size=draws)
    level = known[0] / known[which]
    return level, level * unknown[which] / unknown[0]


def _depleted(parts: list[PartScreen], found: np.ndarray, ahead: float) -> np.ndarray:
    """Where a failure ends the unit, a total hazard A brings n (1 − exp(−A / n)) failures.

    n = (Σ a)² / Σ a² over the units' own hazards a, which makes that right to second order.
    """
    ledger, times = parts[0].ledger, np.array([0, ahead])
    each = sum(
        np.diff(running_total(ledger, part.cells, part.rates[1], times))[ledger.timing, 0]
        * part.factors()
        for part in parts
    )
    if not (squares := ledger.size @ np.square(each)) > 0:
        return found
    units, hazard = (ledger.size @ each) ** 2 / squares, found.sum(axis=1)
    before = np.cumsum(hazard, axis=1) - hazard
    failures = units * np.exp(-before / units) * -np.expm1(-hazard / units)
    return found * (failures / np.maximum(hazard, 1e-300))[:, None]
