"""Reasons not to act on an optimum that is right for its model."""

from dataclasses import replace

import jax

from jaxwarranty.decisions.compare import solve_like
from jaxwarranty.errors import Remark
from jaxwarranty.model.cost import Cost
from jaxwarranty.model.lifetimes.joint import Joint
from jaxwarranty.model.repair import Replace
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.monte_carlo.simulate import Simulation
from jaxwarranty.solvers.result import Result, Status
from jaxwarranty.solvers.solve import solve
from jaxwarranty.solvers.support import has_grid

_ROUGH = 1e-3
"""The tolerance for a comparison of claims that only decides on a warning."""

_MOST_NAMED = 5

AT_DIVERGENCE = Remark(
    "at-divergence",
    "the search was stopped where the expected claims become infinite, and not by a minimum of "
    "the cost: just beyond these values an item may fail without end. Keep a margin, or set "
    "max_claims on the coverage",
)


def _beats_replacement(warranty: Warranty, result: Result, tolerance: float) -> bool:
    new = solve_like(replace(warranty, repair=Replace()), warranty, tolerance)
    saved = float(new.claims) - float(result.claims)
    return saved > float(result.claims_error) + float(new.claims_error)


def rests_on_dependence(warranty: Warranty, result: Result, tolerance: float) -> bool:
    """Whether the repair has fewer claims than replacement, and would not with independent axes.

    Under a joint lifetime, an item that has survived on one axis is taken to be a strong one on
    the other as well. So a repair that keeps one virtual age can leave it better than new.
    """
    repair, lifetime = warranty.repair, warranty.lifetime
    if warranty.repair_axes != 2 or not repair.keeps_scale or result.status >= Status.DIVERGES:
        return False
    if not has_grid(warranty) or not _beats_replacement(warranty, result, tolerance):
        return False
    apart = replace(warranty, lifetime=Joint(lifetime.margin(0), lifetime.margin(1)))
    return not _beats_replacement(apart, solve(apart, tolerance=_ROUGH), _ROUGH)


def thoroughness_is_free(cost: Cost) -> bool:
    """Whether the cost has prices for the degree, and all of them are 0."""
    fields = [name for name in cost.linear_in if "degree" in name or "wear" in name]
    return bool(fields) and not any(jax.tree.leaves([vars(cost)[x] for x in fields]))


def _about(code: str, names: list[str], finding: str) -> Remark:
    if not any(names):
        return Remark(code, finding)
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return Remark(code, f"{', '.join(names[:_MOST_NAMED])}{more}: {finding}", parts=names)


def of_a_simulation(simulation: Simulation, fitted: bool) -> tuple[Remark, ...]:
    remarks = []
    if simulation.message and not simulation.status:
        remarks.append(Remark("may-diverge", simulation.message))
    if fitted:
        finding = "the standard errors are the simulation's, and leave out the fit's uncertainty"
        remarks.append(Remark("simulated-at-estimates", finding))
    return tuple(remarks)


def cautions(
    best: Insured,
    result: Result,
    searched: list[tuple[str, str]],
    crowded: list[str],
    tolerance: float,
) -> tuple[Remark, ...]:
    """`searched` are components, each with a path inside it. The `crowded` took every service."""

    def chosen(start: str) -> dict[str, Warranty]:
        return {name: best.components[name] for name, path in searched if path.startswith(start)}

    quirks = [
        name
        for name, own in chosen("repair.").items()
        if rests_on_dependence(own, result.components.get(name, result), tolerance)
    ]
    free = [name for name, own in chosen("repair.").items() if thoroughness_is_free(own.cost)]
    serviced = {name: own.maintenance for name, own in chosen("maintenance.repair.").items()}
    free_service = [name for name, x in serviced.items() if x and thoroughness_is_free(x.cost)]
    findings = {
        "joint-quirk": (
            quirks,
            "this optimum has fewer claims than replacement only through a quirk of the joint "
            "lifetime: it takes an item that keeps its wear on one axis to be stronger than a new "
            "one on the other. A workshop is unlikely to achieve that; give the repair one degree "
            "for both axes, or use a usage-rate lifetime",
        ),
        "free-repair-degree": (
            free,
            "a thorough repair costs no more than a minimal one at these prices, so the optimum "
            "ignores its price; set per_degree in the cost",
        ),
        "free-service-degree": (
            free_service,
            "a thorough service costs no more than a slight one at these prices, so the optimum "
            "ignores its price; set per_degree in the maintenance's cost",
        ),
        "most-services": (
            crowded,
            "this schedule has all the services that were allowed, and more may be better; give "
            "maintenance.services a higher bound",
        ),
    }
    return tuple(_about(code, *finding) for code, finding in findings.items() if finding[0])
