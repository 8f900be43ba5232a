"""The best values of any parameters, within bounds: the cheapest, or the best for a goal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax
import numpy as np

from jaxwarranty.decisions.components import split_path
from jaxwarranty.decisions.draws import Saving, Tangent, saving_of
from jaxwarranty.decisions.landscape import RISKS, SOURCES, Sampling
from jaxwarranty.decisions.optimize.cautions import AT_DIVERGENCE, cautions, of_a_simulation
from jaxwarranty.decisions.optimize.descent import Stop, check_optimizer
from jaxwarranty.decisions.optimize.goal import ON_A_GRID, Constraint, Goal, NeedsSimulationError
from jaxwarranty.decisions.optimize.refined import Search, alike
from jaxwarranty.decisions.optimize.schedules import (
    AGES,
    SERVICES,
    at_most_services,
    check_no_count,
    kept_ages,
    no_traced_count,
    services_at,
    with_room,
    without_room,
)
from jaxwarranty.decisions.optimize.search import USUAL_STARTS, Problem, Reached, is_settled
from jaxwarranty.decisions.optimize.space import Space, Variable, static, variables_of
from jaxwarranty.decisions.optimize.traced import optimum_on
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.part import check_values, is_traced, whole_number
from jaxwarranty.model.paths import entries, get_path, plain_numbers
from jaxwarranty.model.system import Insured
from jaxwarranty.runtime.compile_cache import Static
from jaxwarranty.runtime.threads import together
from jaxwarranty.solvers.monte_carlo.simulate import Simulation, check_items
from jaxwarranty.solvers.result import Grid, Result, Status
from jaxwarranty.solvers.solve import as_grid, check_tolerance, default_tolerance, solve
from jaxwarranty.solvers.support import check_insured, check_precision, choose_method


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Optimum(Result):
    """The `Result` of the best warranty found. It is a pytree.

    Attributes:
        warranty: that warranty, or system.
        best: its value at each path that was searched. A path for all of a system's components
            has a dict by full path, or one number if the components share it.
        warnings: reasons not to act on it. There are none with a `grid`.
        saving: given a fit's `uncertainty`, the `chance` that it costs less than the warranty as
            given, and a 95% `interval` of the saving. None if the two are the same.
        objective: its value of the objective.
        constraints: each one's `value`, `limit` and `shadow_price`, and whether it is `binding`.
            If they cannot be met, the status is `INFEASIBLE`, and all figures are those of the
            warranty that comes nearest.
        settled: whether the search converged. If not, the status is `INACCURATE` or worse.
        at_divergence: whether it ended against values at which the claims become infinite.
        simulation: where the `method` is "simulation", that of the best warranty on fresh random
            numbers. The figures are then its own, with standard errors, and `grid` is None.
    """

    warranty: Insured
    best: dict[str, Any]
    warnings: tuple[str, ...] = static(default=(), kw_only=True)
    saving: Saving | None = field(default=None, kw_only=True)
    objective: Any = field(default=math.nan, kw_only=True)
    constraints: tuple[Constraint, ...] = field(default=(), kw_only=True)
    settled: Any = field(default=True, kw_only=True, repr=False)
    at_divergence: Any = field(default=False, kw_only=True, repr=False)
    simulation: Simulation | None = field(default=None, kw_only=True, repr=False)

    @property
    def method(self) -> str:
        """How the figures were found: "grid" or "simulation"."""
        return "grid" if self.simulation is None else "simulation"

    @property
    def message(self) -> str:
        if self.status == Status.INFEASIBLE:
            missed = [
                f"{x.name} is {x.value:.6g}, and must be at {'most' if x.at_most else 'least'} "
                f"{x.limit:.6g}"
                for x in self.constraints
                if (x.value > x.limit if x.at_most else x.value < x.limit)
            ]
            return (
                f"{super().message} At the nearest, {'; '.join(missed)}. Widen the bounds, or "
                "relax a limit."
            )
        if self.status == Status.INACCURATE and not self.settled:
            return (
                "The search did not converge, so better values may exist. Leave out optimizer= or "
                "give it another rate; at a kink or a divergence, leave out grid=; and see that "
                "gradient gives a slope in each number that is searched."
            )
        if self.simulation is not None and self.status and self.simulation.message:
            return f"{self.simulation.message[0].upper()}{self.simulation.message[1:]}."
        if self.simulation is not None and not self.status and not self.at_divergence:
            return "The figures are simulated, and their errors are standard errors."
        if self.status == Status.CONVERGED and self.at_divergence:
            return f"{super().message} But {AT_DIVERGENCE}."
        return super().message


def optimize(
    warranty: Insured,
    over: Mapping[str, Any],
    *,
    objective: Any = "cost",
    maximize: bool = False,
    constraints: Any = (),
    long_run: bool = False,
    tolerance: float | None = None,
    starts: int = USUAL_STARTS,
    uncertainty: Uncertainty | None = None,
    grid: Grid | int | None = None,
    optimizer: Any = None,
    method: str | None = None,
    items: int = 200_000,
    seed: int = 0,
    level: float = 0.95,
) -> Optimum:
    """Minimise the expected cost over the parameter paths in `over`, each within (low, high).

    A path to a list or an array moves each entry on its own. The box is scanned, up to `starts`
    points descend by gradient, and the winner is confirmed by `solve` at `tolerance`.

    In a system, "repair.degree" chooses a degree for each component. A number of the whole unit,
    such as "coverage.age", takes one value for all.

    >>> cost = jw.LinearCost(fixed=100, per_degree=150)
    >>> warranty = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5), cost)
    >>> best = jw.optimize(warranty, over={"repair.degree": (0, 1)})
    >>> print(f"{best.cost:.2f}")
    602.36

    Args:
        objective: what to minimise, or to `maximize`, in place of the cost. It is a function of
            the result, as in `lambda r: r.cost + 2 * r.cost_sd`; or the name of a figure or a
            parameter, as in "coverage.age"; or a dict of such names and their weights.
        constraints: a list of comparisons, as in `[lambda r: r.claims <= 2]`; or a dict that
            gives each a name, or that gives a figure its range, as in `{"claims": (None, 2)}`.
        long_run: whether all figures are those of `long_run`, for each unit of time.
        grid: fixes the work, so that the call runs under `jit`, `vmap` and `grad`. All slopes are
            then those of the optimum, and the status tells whether the grid met `tolerance`.
        optimizer: any optax transformation, in place of L-BFGS. It sees each range as 0 to 1, and
            about the logarithm of the objective, so its rate has no unit.
        method: "grid" or "simulation". By default, the grid wherever it treats the model and goal.
        items, seed: of the simulations, which share their random numbers. The optimum's own
            figures are measured on fresh ones.
        level: that of the figures "cost_quantile" and "cost_cvar", which are simulated.

    The functions are written with `jax.numpy`, and `r.warranty` has the parameters.

    Without a `grid`, the search also chooses the number of services. For "maintenance.ages" that is
    at most as many as the model lists, unless `over` has "maintenance.services" with the fewest and
    the most.
    """
    check_insured(warranty)
    check_precision(warranty)
    check_optimizer(optimizer)
    if not isinstance(long_run, bool):
        raise InputError(f"long_run must be true or false, not {long_run!r}")
    tolerance = default_tolerance() if tolerance is None else check_tolerance(tolerance)
    starts = whole_number("starts", starts, 1)
    if grid is not None and method == "simulation":
        raise InputError('a simulation has no grid; leave out grid=, or method="simulation"')
    method = "grid" if grid is not None and method is None else method

    def goal_of(model: Insured) -> Goal:
        return _goal(model, method, long_run, objective, maximize, constraints)

    def on_device() -> Optimum:
        check_values(warranty)
        goal = goal_of(warranty)
        fixed = _sampling(goal, items, seed, level) or _fixed_grid(grid)
        if uncertainty is not None:
            raise InputError("uncertainty= needs refined solutions; leave out grid=, jit and vmap")
        return _on_device(warranty, over, goal, fixed, tolerance, starts, optimizer)

    # A new array is itself traced inside `jit`, where the host cannot drive a search.
    if grid is not None or is_traced((warranty, over, seed, jax.device_put(0.0))):
        return on_device()
    given = plain_numbers(warranty)
    roomy, bounds, fewest = with_room(given, over)
    variables = variables_of(roomy, bounds)
    if is_traced(goal := goal_of(roomy)):
        return on_device()
    sampling = _sampling(goal, items, seed, level)
    reached = Search(tolerance, starts, optimizer, sampling).best(roomy, variables, fewest, goal)
    values = _values(reached.warranty, bounds, variables)
    values |= {path: services_at(reached.warranty, path) for path in over if path not in bounds}
    values |= {path: kept_ages(values[path]) for path in bounds if split_path(path)[1] == AGES}
    crowded = at_most_services(reached.warranty, fewest)
    searched = [split_path(path) for variable in variables for path in variable.paths]
    best = _in_plain_types(_optimum(reached, values))
    best = replace(best, warranty=without_room(best.warranty)) if fewest else best
    comparable = goal.sources[0] == "totals"
    warnings, saving = together(
        lambda: cautions(best.warranty, best, searched, crowded, tolerance),
        lambda: _saving(given, best, uncertainty, tolerance) if comparable else None,
    )
    if best.at_divergence and best.status < Status.DIVERGES:
        warnings = AT_DIVERGENCE, *warnings
    if best.simulation is not None:
        warnings += of_a_simulation(best.simulation, bool(uncertainty and uncertainty.paths))
    return replace(best, warnings=warnings, saving=saving)


def _fixed_grid(grid: Grid | int | None) -> Grid:
    if grid is None:
        raise InputError(
            "refining to a tolerance needs concrete values; under jit, vmap or grad, pass grid=, "
            "such as the grid of an earlier result"
        )
    return as_grid(grid)


def _goal(model: Insured, method: str | None, long_run: bool, *wishes: Any) -> Goal:
    if long_run:
        if method not in (None, "grid"):
            raise InputError(f'the long run is solved on a grid, so method cannot be "{method}"')
        return Goal.of(model, ["long run"], *wishes)
    if choose_method(model, method) == "grid":
        try:
            return Goal.of(model, ON_A_GRID, *wishes)
        except NeedsSimulationError:
            if method is not None:
                raise
    return Goal.of(model, ["simulation"], *wishes)


def _sampling(goal: Goal, items: int, seed: Any, level: float) -> Sampling | None:
    source, places = goal.read[0]
    if source != "simulation":
        return None
    read = {"cost", *(SOURCES[source].fields[column] for _, column in places)}
    words = (
        seed.astype(np.uint32)
        if is_traced(seed)
        else np.uint32(whole_number("seed", seed, 0, 2**32 - 1))
    )
    risky = not read.isdisjoint(RISKS)
    return Sampling(check_items(items), words, level if risky else None, tuple(sorted(read)))


def _on_device(
    warranty: Insured,
    over: Mapping[str, Any],
    goal: Goal,
    grid: Grid | Sampling,
    tolerance: float,
    starts: int,
    optimizer: Any,
) -> Optimum:
    for path in over if isinstance(over, Mapping) else ():
        if split_path(str(path))[1] == SERVICES:
            raise InputError(no_traced_count(path))
    variables = variables_of(warranty, over)
    if goal.sources[0] != "long run":
        check_no_count(warranty, variables, grid.steps if isinstance(grid, Grid) else Grid.steps)
    problem = Problem(warranty, Space.of(variables), goal, optimizer, starts)
    reached = optimum_on(problem, grid, Static(tolerance))
    best = _optimum(reached, _values(reached.warranty, over, variables))
    return best if is_traced(best) else replace(best, status=Status(int(best.status)))


def _optimum(reached: Reached, values: dict[str, Any]) -> Optimum:
    result = reached.result
    figures = {x.name: getattr(result, x.name, None) for x in fields(Result)}
    return Optimum(
        **figures | {"status": reached.status},  # type: ignore[arg-type]
        warranty=reached.warranty,
        best=values,
        objective=reached.objective,
        constraints=reached.constraints,
        settled=is_settled(reached.stop),
        at_divergence=reached.stop == Stop.WALL,
        simulation=result if isinstance(result, Simulation) else None,
    )


def _in_plain_types(best: Optimum) -> Optimum:
    names = "objective", "constraints", "settled", "at_divergence"
    plain = jax.tree.map(lambda x: np.asarray(x).item(), {x: getattr(best, x) for x in names})
    return replace(best, status=Status(int(best.status)), **plain)


def _values(
    best: Insured, over: Mapping[str, Any], variables: Sequence[Variable]
) -> dict[str, Any]:
    numbers = {path: value for path, value, _ in entries(best)}
    values = {path: numbers[path] if path in numbers else get_path(best, path) for path in over}
    for path, value in values.items():
        for copies in (x.paths for x in variables if isinstance(value, dict)):
            if len(copies) > 1 and set(copies) == set(value):
                values[path] = numbers[copies[0]]
    return values


def _saving(
    given: Insured, best: Optimum, uncertainty: Uncertainty | None, tolerance: float
) -> Saving | None:
    if uncertainty is None or not uncertainty.paths or best.status >= Status.DIVERGES:
        return None
    if alike(given, best.warranty, tolerance):
        return None
    today = Tangent.at(given, solve(given, tolerance=tolerance), uncertainty.paths)
    return saving_of(today, Tangent.at(best.warranty, best), uncertainty)
