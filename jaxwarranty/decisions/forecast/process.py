"""Which warranties the recurrence treats, and how."""

import enum
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.coins import replaces_by_chance
from jaxwarranty.decisions.forecast.component import Items
from jaxwarranty.decisions.forecast.services import Dated
from jaxwarranty.model.cost import Claim
from jaxwarranty.model.repair import Minimal
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.ahead.lattice import counts_claims, counts_paid_claims
from jaxwarranty.solvers.grid.ahead.services import services_follow_failures, services_scale
from jaxwarranty.solvers.grid.poisson import is_bathtub_strategy


class ClaimProcess(enum.Enum):
    """What follows a component's next claim."""

    POISSON = "the same hazard"
    SINGLE = "nothing"
    REPAIRED = "a hazard that depends on the repair"


class Group(NamedTuple):
    """Components that are followed together: competing modes, or one alone."""

    members: list[int]
    process: ClaimProcess
    cores: list[Warranty]
    frail: list[bool]
    modes: list[Items]
    dated: Dated | None = None


def process_of(warranty: Warranty) -> tuple[ClaimProcess, bool] | None:
    """How the recurrence treats a warranty, if it does, and whether its repair can be ignored."""
    lifetime, repair, limit = warranty.lifetime, warranty.repair, warranty.claim_limit
    rule, renewing = repair.rule, warranty.coverage.renewing
    if lifetime.repair_axes > 1 or not _takes_extras(warranty):
        return None
    by_state = rule.reads_only("number", "age", "position", "virtual", "gap")
    plain = repair.follows_rule and (
        by_state or bool(rule.zone_degrees) or replaces_by_chance(repair)
    )
    after, followed = warranty.coverage.after, services_follow_failures(warranty)
    if limit == 1 and not (after or followed):
        plain |= is_bathtub_strategy(repair)
        return (ClaimProcess.SINGLE, not plain) if plain or _ignores_repair(warranty) else None
    ageless = lifetime.core.memoryless and repair.follows_rule and repair.keeps_scale
    numbered = limit or warranty.cost_reads("number") or (after and after.max_claims)
    endless = not (numbered or renewing or followed or warranty.repair_time)
    if endless and is_bathtub_strategy(repair):
        return ClaimProcess.REPAIRED, False
    as_old = repair.as_old and services_scale(warranty)
    if endless and (as_old or ageless):
        by_age = rule.settles_at == 1 or rule.reads_only("age", "position")
        if as_old or ((by_age or replaces_by_chance(repair)) and warranty.cost.ignores_wear):
            return ClaimProcess.POISSON, False
        if _ignores_repair(warranty):
            return ClaimProcess.POISSON, True
    # The stretch is no part of the lattice, so it must follow from the claim's number or age.
    known = rule.reads_only("number") or (repair.forgets_scale and rule.reads_only("age"))
    if plain and (repair.keeps_scale or (repair.renews and known)):
        return ClaimProcess.REPAIRED, False
    return None


def _takes_extras(warranty: Warranty) -> bool:
    """The lattice counts one kind of claim, and shifts either claims or services in time."""
    coverage, before = warranty.coverage, warranty.coverage.after
    if before is not None and (before.renewing or coverage.renewing):
        return False
    if counts_paid_claims(warranty):
        alike = warranty.repair.keeps_scale or warranty.repair.forgets_scale
        if counts_claims(warranty) or not alike or warranty.maintenance or warranty.repair_time:
            return False
    if warranty.repair_time is None:
        return True
    shortens = all(x.is_box or x.slanted for x in (coverage, before) if x is not None)
    return shortens and not (
        coverage.renewing or warranty.maintenance or warranty.cost_reads("share_used")
    )


def has_variance(warranty: Warranty) -> bool:
    """Whether the recurrence finds that too, for a warranty that it treats."""
    tossed = warranty.maintenance and warranty.maintenance.repair.rule.lottery
    phased = is_bathtub_strategy(warranty.repair) and warranty.claim_limit != 1
    extras = (
        warranty.repair_time or counts_paid_claims(warranty) or services_follow_failures(warranty)
    )
    return not (tossed or phased or extras)


def _ignores_repair(warranty: Warranty) -> bool:
    """Whether a claim's price is the same at any degree and wear, on a grid of both and of age."""
    share, degree, wear = np.meshgrid(*[np.linspace(0, 1, 5)] * 3, indexing="ij")
    age = share * warranty.coverage.limits[0]
    prices = warranty.cost.price_of(Claim(age, age, (degree,), (wear * age,), share))
    return not np.ptp(np.broadcast_to(prices, age.shape), axis=(1, 2)).any()


def without_repair(warranty: Warranty) -> Warranty:
    return replace(warranty, repair=Minimal())
