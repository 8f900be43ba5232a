"""The cheapest policy of all: a degree for every state in which an item fails or is serviced."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.components import has_free_degree, with_components
from jaxwarranty.decisions.draws import Tangent
from jaxwarranty.decisions.policy.constant import Found, Ranges, best_constant, most_thorough
from jaxwarranty.decisions.policy.groups import by_group, effects_of
from jaxwarranty.decisions.policy.in_steps import InSteps, most_dates
from jaxwarranty.decisions.policy.ladder import ROUGH, Problem, Slopes, error_of, refined
from jaxwarranty.decisions.policy.obstacles import (
    has_hidden_factors,
    needs_steps,
    obstacle_to_policy,
    replaceable,
    undecided,
)
from jaxwarranty.decisions.policy.on_chain import OnChain
from jaxwarranty.decisions.policy.result import Policy
from jaxwarranty.decisions.policy.simple import SimpleRule, Units, joined_rules, simple_rule
from jaxwarranty.errors import InputError
from jaxwarranty.model.part import check_shapes, check_values, is_traced, is_valid
from jaxwarranty.model.paths import as_row, from_row, plain_numbers
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.solvers.grid.components import grid_for
from jaxwarranty.solvers.grid.jumps import without_false_slopes
from jaxwarranty.solvers.result import Grid, Result, Status
from jaxwarranty.solvers.solve import (
    as_grid,
    as_status,
    check_tolerance,
    default_tolerance,
    solve,
    with_spoilt_slopes,
)
from jaxwarranty.solvers.support import ages_the_item, check_hooks, check_insured, check_precision

_ENOUGH_TO_DIVERGE = 8
"""Nodes. Whether the claims are endless hardly depends on the grid."""


def best_policy(
    warranty: Insured,
    *,
    degrees: tuple[float, float] = (0.0, 1.0),
    tolerance: float | None = None,
    service_degrees: tuple[float, float] = (0.0, 1.0),
    by: str | None = None,
    grid: Grid | int | None = None,
    may_replace: bool = False,
) -> Policy:
    """Choose each repair's degree from the cover left and the virtual age, at least expected cost.

    V(state) = E[ min over degrees of (cost of the claim + V(state after the repair)) ]

    The degree ranges over `degrees`, or over the entries of a `MenuCost`. On two axes, a repair
    with a single degree keeps it shared. Under maintenance the policy also decides, at each date,
    whether to skip the service, or else its degree within `service_degrees` or on its own menu.

    `tolerance` is 1e-4 for a plain lifetime on one axis and 1e-3 otherwise. In a system, each
    component that can have a policy gets its own. A policy sees no frailty, and no group unless
    `by` names its column; its `notes` say what that may cost.

    With `may_replace`, a `Minimal` or `BrownProschan` repair becomes a choice between repairing
    and replacing, if its `LinearCost` has a `per_degree` to price that.

    With a `grid` the work is fixed, so the call runs under `jit`, `vmap` and `grad`, and the status
    tells whether `tolerance` was met. The slopes of `cost` are those of the least cost.

    >>> cost = jw.LinearCost(fixed=100, per_degree=150)
    >>> warranty = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5), cost)
    >>> policy = jw.best_policy(warranty, tolerance=1e-3)
    >>> round(policy.best_constant_cost), round(policy.cost)
    (602, 517)
    """
    check_insured(warranty)
    tolerance = None if tolerance is None else check_tolerance(tolerance)
    ranges = Ranges(_range("degrees", degrees), _range("service_degrees", service_degrees))
    if not isinstance(may_replace, bool):
        raise InputError(f"may_replace must be true or false, not {may_replace!r}")
    if may_replace:
        warranty = replaceable(warranty)
    if grid is not None:
        if by is not None:
            raise InputError("best_policy takes no grid together with by; leave one of them out")
        return _policy_on_grid(warranty, Request(ranges, tolerance, as_grid(grid)))
    if is_traced(warranty):
        raise InputError("under jit, vmap or grad, best_policy needs a grid, such as grid=18")
    return _concrete_policy(warranty, Request(ranges, tolerance), by)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Request:
    """What the user asked for. Without a `grid`, the policy's is refined."""

    ranges: Ranges
    tolerance: float | None
    grid: Grid | None = None

    def tolerance_for(self, warranty: Warranty) -> float:
        return self.tolerance or (default_tolerance() if _is_plain(warranty) else ROUGH)


def _is_plain(warranty: Warranty) -> bool:
    return warranty.lifetime.axes == 1 and not warranty.lifetime.traits


def _concrete_policy(warranty: Insured, request: Request, by: str | None = None) -> Policy:
    best = partial(_of_insured, request=request)
    insured = plain_numbers(warranty)
    policy = best(insured) if by is None else by_group(insured, by, best)
    return replace(policy, notes=(*policy.notes, *_unseen(insured, policy, by)))


def _range(name: str, ends: Any) -> tuple[float, float]:
    if is_traced(ends):
        raise InputError(f"{name} cannot be traced; give two plain numbers, or price a menu")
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


def _of_insured(insured: Insured, request: Request) -> Policy:
    if isinstance(insured, System):
        return _of_system(insured, request)
    if obstacle := obstacle_to_policy(insured):
        raise InputError(obstacle)
    return _of_warranty(insured, request)


def _by_component(
    system: System, request: Request, best: Callable[[Warranty, Request], Policy]
) -> tuple[dict[str, Policy], dict[str, Result]]:
    """The `best` policies of the components that can have one, and the results of the others."""
    if system.competes:
        raise InputError("the first failure ends the unit, so there is no repair to choose")
    obstacles = {name: obstacle_to_policy(own) for name, own in system.components.items()}
    if all(obstacles.values()):
        raise InputError(f"no component can have a policy: {next(iter(obstacles.values()))}")
    tolerance = request.tolerance or default_tolerance()
    policies, others = {}, {}
    for name, own in system.components.items():
        grid = request.grid and grid_for(own, system, request.grid)
        try:
            if obstacles[name]:
                others[name] = solve(own, tolerance=tolerance, grid=grid)
            else:
                policies[name] = best(own, replace(request, grid=grid))
        except InputError as error:
            raise InputError(f"components.{name}: {error}") from None
    return policies, others


def _of_system(system: System, request: Request) -> Policy:
    policies, others = _by_component(system, request, _of_warranty)
    obstacles = {name: obstacle_to_policy(system.components[name]) for name in others}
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

    def simplify(units: Units) -> SimpleRule:
        return joined_rules(system, {n: x.simple_rule(*units) for n, x in policies.items()}, others)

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
        _simplify=simplify,
    )


def _repaired(warranty: Warranty) -> list[Warranty]:
    """The warranty, and a copy whose failures get the repair of its services."""
    services = warranty.maintenance
    return [warranty, *([] if services is None else [replace(warranty, repair=services.repair)])]


def _check_hooks(warranty: Warranty) -> None:
    for repaired in _repaired(warranty):
        check_hooks(repaired)


def _shaped_like(warranty: Warranty, gradient: Warranty) -> Warranty:
    """With zeros for the degrees, which the policy has replaced."""
    slopes = dict(jax.tree.leaves_with_path(gradient))
    shaped = jax.tree.map_with_path(lambda path, leaf: slopes.get(path, 0 * leaf), warranty)
    return from_row(warranty, as_row(shaped))


def _of_warranty(warranty: Warranty, request: Request) -> Policy:
    ranges, grid = request.ranges, request.grid
    tolerance = request.tolerance_for(warranty)
    _check_hooks(free := undecided(warranty))
    dates, hidden, services = most_dates(free), has_hidden_factors(warranty), warranty.maintenance
    rough = hidden or (services is not None and not _is_plain(warranty))
    constant: Any
    constant, result = best_constant(warranty, ranges, ROUGH if rough else default_tolerance())
    problem: Problem = OnChain(free, constant, ranges.repairs)
    if needs_steps(warranty):
        problem = InSteps(free, constant, ranges, dates)
    ladder = problem.ladder(tolerance) if grid is None else problem.ladder_to(grid.nodes)
    attempts = refined(problem, ladder, tolerance)
    baseline = float(result.cost)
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
    plan = Found(constant, result), cost, ranges.repairs, services is not None
    simplify = partial(simple_rule, *plan, max(tolerance, ROUGH))
    return Policy(*totals, differentiate, notes=tuple(notes), lower_bound=bound, _simplify=simplify)


@jax.tree_util.register_pytree_node_class
class PolicyOnGrid(Policy):
    """A `Policy` that holds arrays alone. Its rules are found again when they are first used."""

    _insured: Insured
    _request: Request
    _LEAVES = ("cost", "cost_error", "status", "lower_bound", "components", "component_costs")
    _INPUTS = ("_insured", "_request")

    def __init__(self, *values: Any) -> None:
        vars(self).update(zip(self._LEAVES + self._INPUTS, values, strict=True), groups={})

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [vars(self)[name] for name in self._LEAVES + self._INPUTS], None

    @classmethod
    def tree_unflatten(cls, _: None, values: Sequence[Any]) -> "PolicyOnGrid":
        return cls(*values)

    def __repr__(self) -> str:
        return f"Policy(cost={self.cost}, cost_error={self.cost_error}, status={self.status!r})"

    @cached_property
    def _concrete(self) -> Policy:
        if is_traced(self):
            raise InputError(
                "under jit, vmap or grad, a policy has only its cost, cost_error, status, "
                "lower_bound and component_costs. Take slopes with jax.grad, and the best constant "
                "degree with optimize; for the rules, return the policy and use it outside"
            )
        if np.ndim(self.cost):
            raise InputError(
                "this is a batch of policies; pick one, as in jax.tree.map(lambda x: x[0], policy)"
            )
        return _concrete_policy(self._insured, self._request)

    warranty = property(lambda self: self._concrete.warranty)
    best_constant = property(lambda self: self._concrete.best_constant)
    best_constant_cost = property(lambda self: self._concrete.best_constant_cost)
    notes = property(lambda self: self._concrete.notes)
    _differentiate = property(lambda self: self._concrete._differentiate)
    _simplify = property(lambda self: self._concrete._simplify)


def _policy_on_grid(insured: Insured, request: Request) -> Policy:
    check_precision(insured)
    check_values(insured)
    if isinstance(insured, System):
        return _system_on_grid(insured, request)
    if obstacle := obstacle_to_policy(insured):
        raise InputError(obstacle)
    cost, error, status, bound = _least_cost_on_grid(insured, request)
    if not is_traced((insured, status)) and status == Status.INACCURATE:
        _check_hooks(undecided(insured))
    return PolicyOnGrid(cost, error, as_status(status), bound, {}, {}, insured, request)


def _system_on_grid(system: System, request: Request) -> Policy:
    policies, others = _by_component(system, request, _policy_on_grid)
    every: dict[str, Any] = policies | others
    costs = {name: every[name].cost for name in system.components}
    status = jnp.max(jnp.array([own.status for own in every.values()]))
    status = jnp.where(is_valid(system), status, Status.INVALID)
    total = with_spoilt_slopes(
        jnp.where(status == Status.INVALID, jnp.nan, sum(costs.values())), system
    )
    error = sum(own.cost_error for own in every.values())
    unseen = [
        own.cost - own.lower_bound for own in policies.values() if own.lower_bound is not None
    ]
    bound = total - sum(unseen) if unseen else None
    return PolicyOnGrid(total, error, as_status(status), bound, policies, costs, system, request)


@kept
def _least_cost_on_grid(warranty: Warranty, request: Request) -> tuple[Any, ...]:
    """The cost, its error, the status and any lower bound."""
    assert request.grid is not None
    check_shapes(warranty, warranty.repair_axes)
    nodes = request.grid.nodes
    free = undecided(warranty)
    fixed = jax.lax.stop_gradient(warranty)
    thorough = most_thorough(fixed, request.ranges)
    problem: Problem = OnChain(free, thorough, request.ranges.repairs)
    if needs_steps(warranty):
        services = warranty.maintenance
        dates = 0 if services is None else services.most_services or nodes
        problem = InSteps(free, thorough, request.ranges, dates)
    *coarser, finest = problem.ladder_to(nodes)
    cost, doubt, _, bound = problem.traced(finest, slopes=True)
    costs = [*(problem.traced(size, slopes=False).cost for size in coarser), cost]
    error = jax.lax.stop_gradient(error_of(costs, doubt))
    for repaired in _repaired(free):
        error = jnp.where(ages_the_item(repaired), jnp.inf, error)
    met = error <= request.tolerance_for(warranty) * abs(cost)
    status = jnp.where(met & jnp.isfinite(cost), Status.CONVERGED, Status.INACCURATE)
    if warranty.maintenance is None:
        # As without a grid: no constant degree has a finite cost, and the policy shows none.
        endless = solve(thorough, grid=_ENOUGH_TO_DIVERGE).status == Status.DIVERGES
        unsettled = has_hidden_factors(warranty) | ~jnp.isfinite(cost + doubt)
        status = jnp.where(endless & unsettled, Status.DIVERGES, status)
    status = jnp.where(is_valid(fixed), status, Status.INVALID).astype(jnp.int32)

    def judged(figure: jax.Array) -> jax.Array:
        missing = jnp.where(status == Status.INVALID, jnp.nan, jnp.inf)
        return jnp.where(status >= Status.DIVERGES, missing, figure)

    figures = without_false_slopes((cost, bound), most_thorough(warranty, request.ranges))
    cost, bound = with_spoilt_slopes(jax.tree.map(judged, figures), warranty)
    return cost, judged(error), status, bound
