"""The units that a forecast follows: those in the field that may still claim, and planned sales."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import log_ndtr

from jaxwarranty.decisions.forecast.arrays import NARROW, TINY, in_blocks
from jaxwarranty.decisions.forecast.lags import Reporting, SaleLag
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.likelihood.compact import groups_by
from jaxwarranty.model.coverage import Coverage, Interval, Rectangle
from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.lifetimes.covariates import Effect
from jaxwarranty.model.maintenance import Maintenance, is_inside
from jaxwarranty.model.part import is_traced
from jaxwarranty.model.repair.base import Repair
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.types import Array
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.solvers.grid.ahead.lattice import counts_claims
from jaxwarranty.solvers.grid.ahead.state import failures_restart, services_scale

_LATEST_SALE = 0.999
"""The periods reach far enough for an undated unit that is sold at this quantile of its lag."""

Limits = tuple[float, float]
"""Of age and of usage."""
NO_LIMITS = np.inf, np.inf


class Units(NamedTuple):
    """One entry for `count` like units. What is unknown is NaN."""

    age: np.ndarray
    """Today; negative before the sale."""
    count: np.ndarray  # type: ignore[assignment]
    usage: np.ndarray
    rate: np.ndarray
    rate_age: np.ndarray
    """The age at which the rate was read."""
    entry: np.ndarray
    retired: np.ndarray
    """How long ago it left the fleet; −∞ if it has not."""
    undated: np.ndarray
    """Whether its ages count from its shipment, for want of a sale date."""
    claims: np.ndarray
    """How many it has made, on all components."""
    first: np.ndarray
    """Where they start in `InstalledBase.history`."""
    services: np.ndarray
    """How many the file records."""
    first_service: np.ndarray
    """Where they start in `InstalledBase.serviced`."""
    unmetered: np.ndarray
    """Whether any of its rows lacks a usage."""
    age_limit: np.ndarray
    usage_limit: np.ndarray
    """Its own, where they end its cover before the model's coverage does; else infinite."""
    codes: dict[str, np.ndarray]
    """Its covariates as `Effect.codes` gives them; below −1, a batch of its own not yet built."""


class PastClaims(NamedTuple):
    """Past claims, in order of unit and age."""

    age: np.ndarray
    usage: np.ndarray
    component: np.ndarray
    """Its place among the model's components; −1 for a part that the model lacks."""


class InstalledBase(NamedTuple):
    units: Units
    history: PastClaims
    reporting: Reporting | None = None
    sale: SaleLag | None = None
    inside_only: bool = True
    """Whether failures outside the cover went unrecorded."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    serviced: np.ndarray | None = None
    """The ages at the recorded services. None if the units have had those of the schedule."""

    def first_claims(self, units: Units) -> np.ndarray:
        """The age at each unit's first claim; infinite if it has none."""
        return np.where(units.claims > 0, np.r_[self.history.age, 0][units.first], np.inf)

    def least_ages(self) -> np.ndarray:
        """Each unit's age today, if an undated one is sold late."""
        units = self.units
        if self.sale is None:
            return units.age
        share = np.full(len(units.age), _LATEST_SALE)
        lag = self.sale.lag_at(share, units.age, self.first_claims(units))
        return units.age - lag * units.undated


def take_units(units: Units, which: np.ndarray) -> Units:
    return jax.tree.map(lambda column: column[which], units)


def joined_units(*parts: Units) -> Units:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def by_limits(fleet: InstalledBase) -> dict[Limits, InstalledBase]:
    """The units that share each pair of own limits."""
    units = fleet.units
    pairs, which = groups_by(units.age_limit, units.usage_limit)
    if pairs.size == 1:
        return {(float(units.age_limit[0]), float(units.usage_limit[0])): fleet}
    return {
        (float(units.age_limit[first]), float(units.usage_limit[first])): fleet._replace(
            units=take_units(units, which == group)
        )
        for group, first in enumerate(pairs)
    }


def within_limits(model: Insured, limits: Limits) -> Insured:
    """The model with each coverage, a plain box, cut at these limits. Its numbers may be traced."""
    if limits == NO_LIMITS:
        return model
    parts = {}
    for name, warranty in model.components.items():
        coverage = warranty.coverage
        least: Any = jnp.minimum if is_traced(model) else min
        age, usage = map(least, [*coverage.limits, np.inf], limits)
        by_usage = coverage.axes > 1 or (warranty.lifetime.axes > 1 and limits[1] < np.inf)
        terms: dict[str, Any] = {"max_claims": coverage.max_claims}
        coverage = Rectangle(age, usage, **terms) if by_usage else Interval(age, **terms)
        parts[name] = replace(warranty, coverage=coverage)
    return parts[""] if isinstance(model, Warranty) else System(parts, model.competes)


def effects_of(model: Insured) -> dict[str, Effect]:
    """For each column, its first effect. The components' others list the same levels."""
    effects: dict[str, Effect] = {}
    for warranty in model.components.values():
        effects = warranty.lifetime.effects_by_column | effects
    return effects


def coverages_of(model: Insured) -> list[Coverage]:
    """The different ones."""
    return list(dict.fromkeys(warranty.coverage for warranty in model.components.values()))


def is_unknown(codes: np.ndarray) -> np.ndarray:
    return np.isnan(codes) if codes.dtype.kind == "f" else codes < 0


def claims_on(fleet: InstalledBase, component: int, units: Units | None = None) -> np.ndarray:
    """How many claims each unit has made on a component."""
    units = units or fleet.units
    running = np.r_[0, np.cumsum(fleet.history.component == component)]
    return running[units.first + units.claims] - running[units.first]


def is_maintained(model: Insured) -> bool:
    return any(warranty.maintenance for warranty in model.components.values())


def claims_once(model: Insured) -> bool:
    """Whether each component's first failure is its last."""
    warranties = model.components.values()
    return model.competes or all(w.claim_limit == 1 and not w.coverage.after for w in warranties)


def claims_left(fleet: InstalledBase, component: int, warranty: Warranty) -> np.ndarray:
    """The most claims that each unit's cover could still pay on a component."""
    used = claims_on(fleet, component) * (warranty.coverage.after is None)
    return np.maximum((warranty.claim_limit or np.inf) - used, 0)


def most_claims(model: Insured, fleet: InstalledBase) -> float:
    """The most that the fleet could still make."""
    count = np.ceil(fleet.units.count)
    if model.competes:
        return float(count.sum())
    total = 0.0
    for index, warranty in enumerate(model.components.values()):
        if warranty.claim_limit is None:
            return np.inf
        total += count @ claims_left(fleet, index, warranty)
    return float(total)


def counted(model: Insured, counting: str) -> Insured:
    """The model with a limit of one claim, if a unit's first failure is its last."""
    if counting != "first-failures" and not model.competes:
        return model
    warranties = model.components.values()
    if any(w.coverage.after or (w.maintenance and len(warranties) > 1) for w in warranties):
        raise InputError(
            "first-failures takes neither an extended cover nor a system's maintenance; count "
            "all-claims, and set max_claims on the coverage"
        )
    parts = {
        name: replace(warranty, coverage=replace(warranty.coverage, max_claims=1))
        for name, warranty in model.components.items()
    }
    return parts[""] if isinstance(model, Warranty) else System(parts)


def replaces_by_chance(repair: Repair) -> bool:
    """Whether the repair is either a replacement or minimal, as a coin falls."""
    degrees = [degree for _, degree in repair.rule.lottery or ()]
    return degrees == [1.0, 0.0] and repair.removes == "virtual age" and repair.keeps_scale


# The usage rates that a fleet's units may have, and those at which their claims have a kink.


LAST_SCORE = 8.0
"""Rates beyond this normal score, one unit in 10¹⁵, are left out."""


def rate_law(model: Insured) -> Univariate | None:
    """That of the first component with a usage rate."""
    lifetimes = (warranty.lifetime for warranty in model.components.values())
    return next((x.rate for x in lifetimes if x.has_rate), None)  # type: ignore[attr-defined]


def extreme_rates(warranty: Warranty, fleet: InstalledBase) -> tuple[float, float]:
    """The lowest and highest usage rate that any of the fleet's cases can have."""
    rates = fleet.units.rate[~np.isnan(fleet.units.rate)]
    if (law := rate_law(warranty)) and (len(rates) < len(fleet.units.rate) or fleet.sale):
        rates = np.r_[rates, _rates_at(law, -log_ndtr([LAST_SCORE, -LAST_SCORE]))]
    return max(rates.min(), TINY), rates.max()


def longest_gaps(fleet: InstalledBase, units: Units) -> np.ndarray:
    """The longest time that each unit has run up to one of its claims."""
    ages = fleet.history.age
    longest = np.zeros(len(units.age))
    for number in range(units.claims.max(initial=0)):
        which = np.flatnonzero(units.claims > number)
        rows = units.first[which] + number
        longest[which] = np.maximum(longest[which], ages[rows] - ages[rows - 1] * (number > 0))
    return longest


def rate_breaks(
    model: Insured,
    law: Univariate,
    age: np.ndarray,
    claimed: np.ndarray,
    gap: np.ndarray,
    horizon: float,
) -> np.ndarray:
    """(cases, breaks): the normal scores of the rates at which a case's claims have a kink.

    Those are the rates whose cover ends at a corner, at the forecast's end, today, or at the last
    claim, which any higher rate rules out. A renewing cover counts from the last claim instead, and
    must have outlasted the longest `gap`.
    """
    scores = np.linspace(-LAST_SCORE, LAST_SCORE, 4001)
    log_rates = np.log(np.maximum(np.asarray(_rates_at(law, -log_ndtr(-scores))), 1e-300))
    breaks = [np.zeros((len(age), 0))]
    regions = [x for cover in coverages_of(model) for x in (cover, cover.after) if x is not None]
    limited = [coverage for coverage in regions if coverage.axes > 1]
    for coverage in limited[:2]:  # further covers are rare, and their kinks cost little
        corners = np.interp(np.log(np.array(coverage.turning_rates())), log_rates, scores)
        ends = np.log(np.asarray(_cover_ends(coverage, np.exp(log_rates))))
        ends -= 1e-12 * np.arange(len(ends))  # so that they fall strictly
        run, known = (age - np.maximum(claimed, 0), gap) if coverage.renewing else (age, claimed)
        ages = np.log(np.maximum(np.c_[run + horizon, run, known], 1e-300))
        at_ends = np.interp(-ages, -ends, scores)
        breaks += [at_ends, np.broadcast_to(corners, (len(age), len(corners)))]
    return np.sort(np.concatenate(breaks, axis=1), axis=1)


@kept
def _rates_at(law: Univariate, levels: Array) -> jax.Array:
    return law.inverse_hazard(levels)


@kept
def _cover_ends(coverage: Coverage, rates: Array) -> jax.Array:
    return 1 / coverage.share_used(1.0, rates)


# How many services a fleet's covers hold, and whether the recurrence can follow them.


MOST_ON_LATTICE, _MOST, _MOST_TOSSED = 16, 64, 6
"""Services in one cover. The lattice's work grows as their square, a formula's in proportion, and
both double with each that tosses a coin. Beyond these numbers simulation is quicker."""


MOST_EVENTS = 5000
"""The claims and services that a simulation follows one unit through, at some milliseconds each."""


def _rates_of(warranty: Warranty, fleet: InstalledBase) -> np.ndarray:
    if warranty.lifetime.has_rate:
        return np.geomspace(*extreme_rates(warranty, fleet), 256)
    return np.ones(1)


def check_service_counts(model: Insured, fleet: InstalledBase, horizon: float) -> None:
    """Raise if most units pass more dates by the `horizon` than any method can follow."""
    for name, warranty in model.components.items():
        if warranty.maintenance is None or scheduled_count(warranty, fleet) <= _MOST:
            continue
        rates = _rates_of(warranty, fleet)
        age = warranty.maintenance.due(MOST_EVENTS, rates)
        covered = is_inside(warranty.coverage.share_priced(age, age * rates))
        if np.mean(covered & (age <= fleet.units.age.max() + horizon)) > 0.5:
            where = f"components.{name}." if name else ""
            raise InputError(
                f"{where}maintenance gives a unit more than {MOST_EVENTS:,} services, which is "
                "more than a forecast follows; space them further apart, or check their unit"
            )


def scheduled_count(warranty: Warranty, fleet: InstalledBase) -> int:
    """The most services that the schedule puts inside the cover of any of the fleet's units."""
    if warranty.maintenance is None:
        return 0
    rates = _rates_of(warranty, fleet)
    inside = in_blocks(_inside, warranty, np.zeros((1, _MOST + 1)), rates, NARROW)
    return int(inside.sum(axis=1).max())


def recorded_count(fleet: InstalledBase) -> int:
    """The most that the file lists for one unit."""
    return int(fleet.units.services.max(initial=0))


def tossed_services(model: Insured, fleet: InstalledBase) -> dict[int, int]:
    """For each component whose services toss a coin, how many a unit may have."""
    return {
        index: recorded_count(fleet) + scheduled_count(warranty, fleet)
        for index, warranty in enumerate(model.components.values())
        if warranty.maintenance and warranty.maintenance.repair.rule.lottery
    }


def treats_services(warranty: Warranty, fleet: InstalledBase, on_lattice: bool) -> bool:
    """Whether an item's state at one failure settles its services up to the next."""
    if (maintenance := warranty.maintenance) is None:
        return True
    rule = maintenance.repair.rule
    recorded = recorded_count(fleet)
    degree_by_number = "number" in (rule.reads or ()) and rule.settles_at != 1
    by_number = degree_by_number or maintenance.cost.depends_on("number")
    # The file does not say which of the schedule's services a recorded one was.
    if degree_by_number and recorded:
        return False
    if by_number and maintenance.restarts and (failures_restart(warranty) or recorded):
        return False
    # A service that renews the item resets the scale.
    if not warranty.repair.keeps_scale or (
        failures_restart(warranty) and not _follows_restarts(warranty)
    ):
        return False
    count = scheduled_count(warranty, fleet)
    if rule.lottery and not (
        replaces_by_chance(maintenance.repair) and recorded + count <= _MOST_TOSSED
    ):
        return False
    return recorded <= _MOST and count <= (MOST_ON_LATTICE if on_lattice else _MOST)


def _follows_restarts(warranty: Warranty) -> bool:
    """Whether all repairs restart the wait or none does, or else the others change nothing."""
    assert warranty.maintenance is not None
    if warranty.maintenance.repair.rule.lottery:  # each wait would need coins of its own
        return False
    unnoticed = services_scale(warranty) and not (warranty.claim_limit or counts_claims(warranty))
    return warranty.repair.rule.settles_at == 1 or (
        replaces_by_chance(warranty.repair) and unnoticed
    )


def due_ages(maintenance: Maintenance, like: jax.Array, rate: jax.Array) -> jax.Array:
    """(as many services as `like` has entries, items)."""
    numbers = jnp.arange(len(like))[:, None] + 1
    return jnp.broadcast_to(maintenance.due(numbers, rate), (len(like), len(rate)))


def _inside(warranty: Warranty, like: jax.Array, rate: jax.Array) -> jax.Array:
    assert warranty.maintenance is not None
    ages = due_ages(warranty.maintenance, like, rate)
    return is_inside(warranty.coverage.share_priced(ages, ages * rate))
