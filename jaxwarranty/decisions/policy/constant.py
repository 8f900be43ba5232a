"""The best plan of constant degrees, which a policy has to beat, and the degrees on offer."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.components import has_free_degree
from jaxwarranty.decisions.optimize.goal import Goal
from jaxwarranty.decisions.optimize.refined import Search
from jaxwarranty.decisions.optimize.space import variables_of
from jaxwarranty.decisions.policy.obstacles import Repaired, with_degree
from jaxwarranty.errors import InputError
from jaxwarranty.model.cost import LinearCost
from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.part import is_traced, per_axis
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.rules import Rule
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.runtime.compile_cache import kept_hastily
from jaxwarranty.runtime.threads import together
from jaxwarranty.solvers.result import Result
from jaxwarranty.solvers.solve import solve
from jaxwarranty.solvers.support import check_supported


class Found(NamedTuple):
    warranty: Insured
    result: Result


class Ranges(NamedTuple):
    """The lowest and the highest degree."""

    repairs: Any
    services: Any


def _is_searched(repaired: Warranty | Maintenance) -> bool:
    return has_free_degree(repaired.repair) and repaired.cost.menu is None


def _candidates(repaired: Repaired, axes: int) -> list[Repaired]:
    """One for each entry of a menu, or else one for a search to start from."""
    if not has_free_degree(repaired.repair):
        return [repaired]
    if (menu := repaired.cost.menu) is not None:
        listed = [per_axis(degree, axes) for degree in menu.degrees]
        return [with_degree(repaired, x if axes > 1 else x[0]) for x in listed]
    if isinstance(vars(repaired.repair)["degree"], Rule):
        return [with_degree(repaired, (0.0,) * axes if axes > 1 else 0.0)]
    return [repaired]


def _cheapest(warranty: Warranty, ranges: Ranges, tolerance: float) -> Found:
    over = {"repair.degree": ranges.repairs} if _is_searched(warranty) else {}
    services: list[Any] = [None]
    if (maintenance := warranty.maintenance) is not None:
        services = _candidates(maintenance, 1)
        over |= {"maintenance.repair.degree": ranges.services} if _is_searched(maintenance) else {}

    def tuned(option: Warranty) -> Found:
        check_supported(option)
        if not over:
            return Found(option, solve(option, tolerance=tolerance))
        return Found(
            *Search(tolerance).best(option, variables_of(option, over), {}, Goal.of(option))[:2]
        )

    pairs = itertools.product(_candidates(warranty, warranty.repair_axes), services)
    return min((tuned(replace(x, maintenance=y)) for x, y in pairs), key=_cost)


def _cost(found: Found) -> float:
    return float(np.nan_to_num(float(found.result.cost), nan=np.inf, posinf=np.inf))


def best_constant(warranty: Warranty, ranges: Ranges, tolerance: float) -> Found:
    """One degree at every failure; and one at every service date, or no service at all."""
    if warranty.maintenance is None:
        return _cheapest(warranty, ranges, tolerance)
    return min(
        together(
            lambda: _cheapest(replace(warranty, maintenance=None), ranges, tolerance),
            lambda: _cheapest(warranty, ranges, tolerance),
        ),
        key=_cost,
    )


def most_thorough(warranty: Warranty, ranges: Ranges) -> Warranty:
    """The highest degree at every failure, with no services. It needs no search, and so stands in
    for the best constant plan where the numbers are traced."""
    axes = warranty.repair_axes
    highest: Any = min(ranges.repairs[1], warranty.repair.max_degree)
    if (menu := warranty.cost.menu) is not None:
        highest = tuple(as_float([per_axis(degree, axes) for degree in menu.degrees]).max(axis=0))
        warranty = replace(warranty, cost=LinearCost())  # no one entry need reach those
    elif isinstance(own := degree_of(warranty.repair), Rule) or as_float(own).size > 1:
        highest = (highest,) * axes
    return with_degree(replace(warranty, maintenance=None), highest)


def degree_of(repair: Repair) -> Any:
    """That of a repair with one constant degree."""
    return vars(repair).get("degree", 1.0 if repair.as_new else 0.0)


@kept_hastily
def _clipped(repair: Repair, degrees: jax.Array) -> Any:
    return repair.clip(degrees)


def levels_of(
    repaired: Warranty | Maintenance, bounds: Any, count: int, constant: Any, axes: int = 1
) -> Any:
    """The degrees on offer, one column an axis: a menu's, or `count` even ones within `bounds`.

    The best `constant` degree is among them, so that the policy can never do worse than it.
    """
    repair, menu = repaired.repair, repaired.cost.menu
    xp: Any = jnp if is_traced(repaired) else np
    if not has_free_degree(repair):
        return np.array([[degree_of(repair)]])
    if menu is not None:
        levels = xp.array([per_axis(d, axes) for d in menu.degrees])
    else:
        even = np.linspace(bounds[0], bounds[1], count)
        levels = np.r_[np.tile(even[:, None], axes), [per_axis(constant, axes)]]
    levels = xp.where(levels > repair.max_degree, repair.max_degree, levels)
    if is_traced(levels):
        clipped = repair.clip(levels)
        return jnp.where(clipped == levels, levels, clipped)  # a clip halves a slope at its end
    if not np.allclose(_clipped(repair, levels), levels):
        raise InputError("the repair changes some of the degrees on offer; narrow `degrees`")
    return levels
