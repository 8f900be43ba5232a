"""The cheapest policy of all: a degree for every state in which an item fails or is serviced."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxwarranty.decisions.components import has_free_degree, with_components
from jaxwarranty.decisions.draws import Tangent
from jaxwarranty.decisions.policy.constant import Ranges, best_constant
from jaxwarranty.decisions.policy.groups import by_group, effects_of
from jaxwarranty.decisions.policy.in_steps import InSteps, most_dates
from jaxwarranty.decisions.policy.ladder import ROUGH, Problem, Slopes, refined
from jaxwarranty.decisions.policy.obstacles import (
    has_hidden_factors,
    needs_steps,
    obstacle_to_policy,
    undecided,
)
from jaxwarranty.decisions.policy.on_chain import OnChain
from jaxwarranty.decisions.policy.result import Policy
from jaxwarranty.errors import InputError
from jaxwarranty.model.paths import as_row, from_row, plain_numbers
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.result import Status
from jaxwarranty.solvers.solve import check_tolerance, default_tolerance, solve
from jaxwarranty.solvers.support import check_hooks, check_insured


def best_policy(
    warranty: Insured,
    *,
    degrees: tuple[float, float] = (0.0, 1.0),
    tolerance: float | None = None,
    service_degrees: tuple[float, float] = (0.0, 1.0),
    by: str | None = None,
) -> Policy:
    """Choose each repair's degree from the cover left and the virtual age, at least expected cost.

    V(state) = E[ min over degrees of (cost of the claim + V(state after the repair)) ]

    The degree ranges over `degrees`, or over the entries of a `MenuCost`. On two axes, a repair
    with a single degree keeps it shared. Under maintenance the policy also decides, at each date,
    whether to skip the service, or else its degree within `service_degrees` or on its own menu.

    `tolerance` is 1e-4 for a plain lifetime on one axis and 1e-3 otherwise. In a system, each
    component that can have a policy gets its own. A policy sees no frailty, and no group unless
    `by` names its column; its `notes` say what that may cost.

    >>> cost = jw.LinearCost(fixed=100, per_degree=150)
    >>> warranty = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5), cost)
    >>> policy = jw.best_policy(warranty, tolerance=1e-3)
    >>> round(policy.best_constant_cost), round(policy.cost)
    (602, 517)
    """
    check_insured(warranty)
    tolerance = None if tolerance is None else check_tolerance(tolerance)
    ranges = Ranges(_range("degrees", degrees), _range("service_degrees", service_degrees))
    best = partial(_of_insured, ranges=ranges, tolerance=tolerance)
    insured = plain_numbers(warranty)
    policy = best(insured) if by is None else by_group(insured, by, best)
    return replace(policy, notes=(*policy.notes, *_unseen(insured, policy, by)))


def _range(name: str, ends: Any) -> tuple[float, float]:
    pair = isinstance(ends, tuple | list | np.ndarray | jax.Array) and len(ends) == 2
    numbers = pair and all(np.ndim(x) == 0 and np.asarray(x).dtype.kind in "iuf" for x in ends)
    if not (numbers and 0 <= ends[0] <= ends[1] < np.inf):
        raise InputError(f"{name} must be two numbers in order, such as [0, 1], not {ends!r}")
    return float(ends[0]), float(ends[1])


def _unseen(insured: Insured, policy: Policy, by: str | None) -> list[str]:
    if policy.lower_bound is None or not 0 < policy.cost < np.inf:
        return []
    columns = [name for name, x in effects_of(insured).items() if name != by and len(x.labels) > 1]
    frail = any(x.lifetime.frailty_variance is not None for x in insured.components.values())
    share = max(1 - policy.lower_bound / policy.cost, 0)
    note = (
        f"the policy cannot see an item's {' or '.join(['frailty'] * frail + columns)}, so each "
        "choice suits the mix of items that are found in that state. Knowing every item would "
        f"cost {policy.lower_bound:,.5g}, so no rule can save more than a further {share:.1%}"
    )
    hints = [f'if the workshop knows the {x}, give the policy by = "{x}"' for x in columns[:1]]
    return [note, *hints * (by is None)]


def _of_insured(insured: Insured, ranges: Ranges, tolerance: float | None) -> Policy:
    if isinstance(insured, System):
        return _of_system(insured, ranges, tolerance)
    if obstacle := obstacle_to_policy(insured):
        raise InputError(obstacle)
    return _of_warranty(insured, ranges, tolerance)


def _of_system(system: System, ranges: Ranges, tolerance: float | None) -> Policy:
    if system.competes:
        raise InputError("the first failure ends the unit, so there is no repair to choose")
    obstacles = {name: obstacle_to_policy(own) for name, own in system.components.items()}
    if all(obstacles.values()):
        raise InputError(f"no component can have a policy: {next(iter(obstacles.values()))}")
    policies, others = {}, {}
    for name, own in system.components.items():
        try:
            if obstacles[name]:
                others[name] = solve(own, tolerance=tolerance or default_tolerance())
            else:
                policies[name] = _of_warranty(own, ranges, tolerance)
        except InputError as error:
            raise InputError(f"components.{name}: {error}") from None
    every: dict[str, Any] = policies | others

    def differentiate() -> Slopes:
        slopes = {name: policy.gradient for name, policy in policies.items()}
        for name, result in others.items():
            tangent = Tangent.at(system.components[name], result)
            slopes[name] = tangent.landscape.at(tangent.slopes)
        claims = sum(float(x.claims) for x in every.values())
        services = [float(every[n].services) for n, x in system.components.items() if x.maintenance]
        gradient = jax.tree.unflatten(jax.tree.structure(system), jax.tree.leaves(slopes))
        return Slopes(gradient, claims, sum(services) if services else None)

    notes = [f"{name}: {note}" for name, policy in policies.items() for note in policy.notes]
    for obstacle in dict.fromkeys(obstacles[name] for name in others):
        names = ", ".join(name for name in others if obstacles[name] == obstacle)
        notes.append(f"these have no policy, and keep their repairs: {names} ({obstacle})")
    cost = sum(float(x.cost) for x in every.values())
    unseen = [x.cost - x.lower_bound for x in policies.values() if x.lower_bound is not None]
    return Policy(
        with_components(system, {name: x.single() for name, x in policies.items()}),
        cost,
        sum(float(x.cost_error) for x in every.values()),
        max(x.status for x in every.values()),
        with_components(system, {n: x.best_constant.components[""] for n, x in policies.items()}),
        sum(x.best_constant_cost for x in policies.values())
        + sum(float(x.cost) for x in others.values()),
        differentiate,
        policies,
        {name: float(every[name].cost) for name in system.components},
        tuple(notes),
        cost - sum(unseen) if unseen else None,
    )


def _check_hooks(warranty: Warranty) -> None:
    check_hooks(warranty)
    if (services := warranty.maintenance) is not None:
        check_hooks(replace(warranty, repair=services.repair))


def _shaped_like(warranty: Warranty, gradient: Warranty) -> Warranty:
    """With zeros for the degrees, which the policy has replaced."""
    slopes = dict(jax.tree.leaves_with_path(gradient))
    shaped = jax.tree.map_with_path(lambda path, leaf: slopes.get(path, 0 * leaf), warranty)
    return from_row(warranty, as_row(shaped))


def _of_warranty(warranty: Warranty, ranges: Ranges, tolerance: float | None) -> Policy:
    plain = warranty.lifetime.axes == 1 and not warranty.lifetime.traits
    tolerance = tolerance or (default_tolerance() if plain else ROUGH)
    _check_hooks(free := undecided(warranty))
    dates, hidden, services = most_dates(free), has_hidden_factors(warranty), warranty.maintenance
    rough = hidden or (services is not None and not plain)
    constant: Any
    constant, result = best_constant(warranty, ranges, ROUGH if rough else default_tolerance())
    problem: Problem = OnChain(free, constant, ranges.repairs)
    if needs_steps(warranty):
        problem = InSteps(free, constant, ranges, dates)
    attempts, baseline = refined(problem, tolerance), float(result.cost)
    _, (cost, *_, bound), error = attempts[-1]
    status = Status.CONVERGED if error <= tolerance * abs(cost) else Status.INACCURATE
    if not np.isfinite(baseline) and (hidden or np.isinf(error)):
        cost, error, status = np.inf, np.inf, Status.DIVERGES

    def differentiate() -> Slopes:
        slopes = problem.slopes(attempts)
        return slopes._replace(gradient=_shaped_like(warranty, slopes.gradient))

    notes = []
    if services and services.cost.menu and not has_free_degree(services.repair):
        notes.append(
            "the services have one degree, so the policy only keeps or skips each. To choose "
            "from their menu, make maintenance.repair kijima-1 or kijima-2"
        )
    totals = problem.decided(attempts[-1]), cost, error, status, constant, baseline
    return Policy(*totals, differentiate, notes=tuple(notes), lower_bound=bound)
