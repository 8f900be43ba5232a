"""Which warranties can have a best policy."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jaxwarranty.decisions.components import has_free_degree, with_components
from jaxwarranty.decisions.policy.rule import Undecided
from jaxwarranty.errors import InputError
from jaxwarranty.model.cost import LinearCost, MenuCost
from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.part import is_traced, per_axis
from jaxwarranty.model.repair import BrownProschan, Kijima2, Minimal, Repair
from jaxwarranty.model.system import Insured
from jaxwarranty.model.traits import Discrete
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.support import not_followed

_MOST_CLAIMS = 200
"""Each claim number has a table of its own."""

Repaired = TypeVar("Repaired", Warranty, Maintenance)


def with_degree(repaired: Repaired, degree: Any) -> Repaired:
    """At another degree, unless its repair has none to choose."""
    if not has_free_degree(repaired.repair):
        return repaired
    return replace(repaired, repair=repaired.repair.with_degree(degree))


def undecided(warranty: Warranty) -> Warranty:
    """The warranty without the degrees that the policy replaces."""
    services = warranty.maintenance and with_degree(warranty.maintenance, Undecided())
    return replace(with_degree(warranty, Undecided()), maintenance=services)


def _has_priced_replacement(warranty: Warranty) -> bool:
    cost = warranty.cost
    if type(warranty.repair) not in (Minimal, BrownProschan) or type(cost) is not LinearCost:
        return False
    return is_traced(cost.per_degree) or bool(np.any(cost.per_degree))


def replaceable(insured: Insured) -> Insured:
    """With a menu of two repairs wherever a failure is either repaired minimally or replaced.

    The degrees between are left out, since such a model says nothing of them.
    """

    def with_menu(warranty: Warranty) -> Warranty:
        cost: Any = warranty.cost
        prices = cost.fixed, cost.fixed + sum(per_axis(cost.per_degree, warranty.repair_axes))
        menu = MenuCost((0.0, 1.0), prices, ("repair", "replace"), **cost._terms_of_payment())
        return replace(warranty, repair=Kijima2(0.0), cost=menu)

    parts = insured.components.items()
    return with_components(
        insured, {n: with_menu(x) for n, x in parts if _has_priced_replacement(x)}
    )


def has_hidden_factors(warranty: Warranty) -> bool:
    """Whether items differ in a way that their age, usage and wear do not show."""
    laws = [trait.law for trait in warranty.lifetime.traits if trait.acts_on != "usage"]
    return any(not isinstance(law, Discrete) or len(law.values) > 1 for law in laws)


def needs_steps(warranty: Warranty) -> bool:
    """Whether the policy is found step by step in time, and not on the chain of failures."""
    serviced = warranty.maintenance is not None
    return serviced or warranty.cost_reads("number") or has_hidden_factors(warranty)


def _is_plain(repair: Repair) -> bool:
    return has_free_degree(repair) or repair.as_new or repair.as_old


def _obstacle_to_services(warranty: Warranty, maintenance: Maintenance) -> str | None:
    if maintenance.restarts:
        return (
            "a best policy needs service dates that are known in advance; in place of "
            "age-replacement use periodic with a short interval, and it will skip the dates at "
            "which the item is still young"
        )
    if not (_is_plain(warranty.repair) and _is_plain(maintenance.repair)):
        return (
            "under maintenance, a best policy needs kijima-1, kijima-2, minimal or replace, both "
            "at failures and at services"
        )
    if maintenance.cost.depends_on("number"):
        return (
            "a best policy may skip services, so their cost cannot depend on their number; price "
            "them by age"
        )
    return None


def _obstacle_to_terms(warranty: Warranty) -> str | None:
    if warranty.coverage.after is not None:
        return (
            "a best policy for an extended cover would take the repairs before it to be free; "
            "remove `after`, and find the policy for the whole cover"
        )
    if warranty.repair_time is not None:
        return (
            "a best policy takes no repair time; remove it, and add its price times its mean "
            "duration to the fixed cost of a claim"
        )
    if (warranty.claim_limit or 0) > _MOST_CLAIMS:
        return f"a best policy takes max_claims up to {_MOST_CLAIMS}; leave it out"
    if warranty.cost_reads("number"):
        if warranty.repair_axes > 1 or warranty.coverage.renewing:
            return (
                "a best policy takes a cost by the claim's number on one axis or with a usage "
                "rate, under a cover that does not renew; use optimize with a by-claim rule"
            )
        if not warranty.claim_limit:
            return (
                "under a cost by the claim's number, a best policy needs max_claims; set it to a "
                f"number that hardly any item reaches, up to {_MOST_CLAIMS}"
            )
    if warranty.coverage.renewing and has_hidden_factors(warranty):
        return (
            "where items differ by frailty or group, a best policy needs a cover that does not "
            "renew; use optimize"
        )
    return None


def obstacle_to_policy(warranty: Warranty) -> str | None:
    """Why this warranty can have no best policy, if it cannot."""
    if refusal := not_followed("a best policy", warranty.lifetime, warranty.maintenance):
        return refusal
    if warranty.maintenance is not None:
        if obstacle := _obstacle_to_services(warranty, warranty.maintenance):
            return obstacle
    elif not has_free_degree(warranty.repair) or warranty.repair_axes > 2:
        obstacle = (
            "a best policy needs a kijima-1 or kijima-2 repair, or a virtual-age repair of your "
            "own with a field `degree`, on one axis or two"
        )
        remedy = (
            ". To choose between repairing and replacing, give a linear cost a per_degree, and "
            "the policy may_replace = true"
        )
        return obstacle + remedy * (type(warranty.repair) in (Minimal, BrownProschan))
    try:
        undecided(warranty)
    except InputError:
        return "a best policy needs a repair whose degree may be a rule; declare it with rule=True"
    return _obstacle_to_terms(warranty)
