"""The units that a forecast follows: those in the field that may still claim, and planned sales."""

from typing import NamedTuple

import numpy as np

from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.rows import Rows, rows_of
from jaxwarranty.model.lifetimes.usage_rate import RateLifetime
from jaxwarranty.model.repair import BrownProschan, Minimal
from jaxwarranty.model.warranty import Warranty


class Units(NamedTuple):
    """One entry for `count` like units. What is unknown is NaN."""

    age: np.ndarray
    """Today; negative before the sale."""
    count: np.ndarray  # type: ignore[assignment]
    usage: np.ndarray
    rate: np.ndarray
    claims: np.ndarray
    first: np.ndarray
    """Where its claims start in `Fleet.history`."""
    hidden: np.ndarray
    """Whether its past leaves its state in doubt."""

    def take(self, which: np.ndarray) -> "Units":
        return Units(*(column[which] for column in self))


class Fleet(NamedTuple):
    units: Units
    history: np.ndarray
    """The age and usage of each past claim, one row each."""
    notes: list[str]
    warnings: list[str]


def fleet_of(
    warranty: Warranty, field: Claims | None, sold_in: np.ndarray, sales: np.ndarray
) -> Fleet:
    """`sales` units are sold at each of the times `sold_in` from today."""
    blank, none = np.full(len(sales), np.nan), np.zeros(len(sales), int)
    planned = Units(-sold_in, sales, blank, blank, none, none, none > 0).take(sales > 0)
    if field is None:
        return Fleet(planned, np.zeros((0, 2)), [], [])
    fleet = _in_the_field(warranty, rows_of(field))
    units = Units(*map(np.concatenate, zip(fleet.units, planned, strict=True)))
    return fleet._replace(units=_in_order(units, fleet.history))


def _in_the_field(warranty: Warranty, rows: Rows) -> Fleet:
    lifetime, coverage, notes, warnings = warranty.lifetime, warranty.coverage, [], []
    by_rate = isinstance(lifetime, RateLifetime)
    age = np.where(rows.has_interval, (rows.age + rows.upper) / 2, rows.age)
    # As in the fit, a usage of 0 is unknown.
    told = (rows.usage > 0) & (age > 0) & (lifetime.axes > 1) & ~(by_rate & rows.has_interval)
    usage = np.where(told, rows.usage, np.nan)
    last, first = np.flatnonzero(~rows.failed), rows.spread(np.flatnonzero(rows.first))
    latest = rows.over_unit(np.maximum, np.where(told, np.arange(len(age)), -1))[last]
    rate = np.where(latest >= 0, usage[latest] / np.where(told, age, 1)[latest], np.nan)
    claims = last - first[last]
    hidden = np.isnan(rate) if by_rate else (lifetime.axes > 1) & (rows.earlier(~told) > 0)[last]
    if not by_rate and lifetime.axes > 1:
        hidden |= ~told[last] | ((claims > 0) & (lifetime.axes > 2))
    hidden |= (claims > 0) & isinstance(warranty.repair, BrownProschan)
    units = Units(age[last], rows.weight[last], usage[last], rate, claims, first[last], hidden)

    start = np.where((claims > 0) & coverage.renewing, [age[last - 1], usage[last - 1]], 0.0)
    run = units.age - start[0]
    used = np.nan_to_num(rate * run if by_rate else units.usage - start[1])
    point = (run, used, 0 * run)[: coverage.axes]
    covered = np.asarray(coverage.share_used(*point)) < 1
    covered &= claims < (warranty.claim_limit or np.inf)
    notes.append(
        f"Units in the field: {units.count.sum():,.0f}, each taken to be as old today as its "
        f"survivor row says; {units.count[covered].sum():,.0f} may still be under cover."
    )
    units = units.take(covered)
    if (gone := rows.items(rows.last & rows.failed)) and warranty.claim_limit != 1:
        warnings.append(
            f"Failed units with no later survivor row are left out of the forecast: {gone:,}. If "
            "they were repaired and are still under cover, it is too low; track units by id."
        )
    if units.hidden.any() and lifetime.axes > 1:
        notes.append(
            f"Units whose usage is not fully known ({units.count[units.hidden].sum():,.0f}) are "
            "averaged over it, given what was seen of them; some may have left the cover."
        )
    if (rows.has_interval & ~rows.last).any():
        notes.append("A past claim known only to an interval is placed at its middle.")
    repeated = rows.failed & ~rows.last & (age == rows.previous(age))
    if repeated.any() and not isinstance(warranty.repair, Minimal):
        notes.append("A same-day repeat counts toward max_claims, but as no further repair.")
    return Fleet(units, np.stack([age, usage], axis=1), notes, warnings)


def _in_order(units: Units, history: np.ndarray) -> Units:
    """Like units side by side, so that an even sample of them is a stratified one."""
    if not len(units.age):
        return units
    band = np.floor(24 * units.age / (np.ptp(units.age) or 1))
    repaired = history[units.first + units.claims - 1, 0] * (units.claims > 0)
    within = np.where(np.isnan(units.rate), repaired, units.rate)
    return units.take(np.lexsort((units.age, within, band, units.claims)))
