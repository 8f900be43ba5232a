"""Each component's cost, from the amounts paid for its claims."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxwarranty.errors import Remark
from jaxwarranty.fitting.claims import Claims, levels
from jaxwarranty.fitting.component import owners, prefix_of
from jaxwarranty.fitting.costs import fit_cost
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.cost import Cost


class Prices(NamedTuple):
    """`costs` lacks the components with no amount. Paths are those of the warranty or system."""

    costs: dict[str, Cost]
    uncertainty: Uncertainty
    notes: list[str]
    warnings: list[str]


def fit_prices(claims: Claims, names: Sequence[str], components: Sequence[str]) -> Prices:
    """For the `names` among all the `components`. The name "" stands for all claims together."""
    costs: dict[str, Cost] = {}
    spreads, notes, warnings = [], [], list[str]()
    if names and claims.amount is not None:
        paid = claims.take(claims.column("failed"))
        parts, codes = levels(paid.column("component"))
        owner = owners(parts, components)[codes]
        for name in names:
            own = owner == components.index(name)
            if (found := fit_cost(paid.take(own))) is None:
                warnings += [
                    Remark(
                        "no-amounts",
                        f"No claim on {name} has an amount, so each costs 1.",
                        part=name,
                    )
                ] * bool(name)
                continue
            costs[name], about = found.cost, f"{name}: " * bool(name)
            notes += [about + note for note in found.notes]
            warnings += [Remark.of(warning).about(part=name) for warning in found.warnings]
            if found.uncertainty is not None:
                paths = {path: prefix_of(name) + path for path in found.uncertainty.paths}
                spreads.append(found.uncertainty.renamed(paths))
    return Prices(costs, Uncertainty.joined(spreads), notes, warnings)
