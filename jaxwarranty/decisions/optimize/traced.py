"""`optimize` as one JAX program, whose slopes are those of the optimum.

The search itself is never differentiated. Where it ends, the Lagrangian is level in the free
variables and the binding constraints are met; the implicit function theorem then gives the point's
slopes. The best objective needs less: its slope is the Lagrangian's, with the point held still.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from jaxwarranty.decisions.components import split_path
from jaxwarranty.decisions.landscape import Sampling, search_grid
from jaxwarranty.decisions.optimize.descent import Minimum, Scales, Stop, with_slacks
from jaxwarranty.decisions.optimize.goal import Goal
from jaxwarranty.decisions.optimize.search import (
    Problem,
    Reached,
    Whole,
    each,
    judged,
    row_of,
    search,
    solved,
)
from jaxwarranty.decisions.optimize.space import Space
from jaxwarranty.model.part import is_valid
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.polynomials import matmul
from jaxwarranty.numerics.types import Array
from jaxwarranty.runtime.compile_cache import Static, kept
from jaxwarranty.runtime.devices import lockstep
from jaxwarranty.solvers.grid.components import grid_for, most_axes
from jaxwarranty.solvers.result import Grid
from jaxwarranty.solvers.solve import coarser_grid

Tree = TypeVar("Tree")

_FEWEST_TO_SCAN = 7
"""Fewer nodes than this may not show where a valley lies."""


@kept
def optimum_on(problem: Problem, grid: Grid | Sampling, tolerance: Static) -> Reached:
    goal = problem.goal
    minimum, scales = _one_at_a_time(
        partial(_best_minimum, grid=grid, tolerance=tolerance.value), problem
    )
    point, prices = _solution(grid, problem, minimum)
    sound = is_valid(jax.lax.stop_gradient(problem.model))
    model = problem.with_values(problem.space.values(point) * jnp.where(sound, 1, jnp.nan))
    check = grid.afresh() if isinstance(grid, Sampling) else grid
    sources = _in_turn(lambda x: solved(goal, x[0], tolerance.value, x[1]), (model, check))
    terms = goal.terms(model, {name: source.figures for name, source in sources.items()})
    change = float(goal.signs[0]) * _change_in_objective(check, problem, minimum, point, prices)
    slack = grid.tolerance if isinstance(grid, Sampling) else tolerance.value
    reached = judged(goal, model, sources, terms, minimum._replace(prices=prices), scales, slack)
    result = reached.result
    if goal.is_cost:
        result = replace(result, cost=jax.lax.stop_gradient(result.cost) + change)
    return reached._replace(
        result=result, objective=jax.lax.stop_gradient(reached.objective) + change
    )


def _one_at_a_time(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function(argument)` with no slopes. On a CPU, `vmap` makes a loop of it.

    There a search stays in the cache, and need not wait for the longest of its batch.
    """
    # What it closes over, such as an optimiser's rate, may be batched too.
    traced, shape = jax.make_jaxpr(function, return_shape=True)(argument)

    def run(constants: list[Any], leaves: list[Any]) -> list[jax.Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

    inputs = jax.lax.stop_gradient((list(traced.consts), jax.tree.leaves(argument)))
    outputs = (run if lockstep() else sequential_vmap(run))(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_turn(function: Callable[[Any], Any], argument: Any) -> Any:
    """`_one_at_a_time` with slopes, so that a batch's memory does not grow with its size."""
    return _one_at_a_time(function, argument)


@partial(_in_turn.defjvp, symbolic_zeros=True)
def _in_lockstep(function: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    rebuilt, values, changes = _perturbed(primals[0], tangents[0])
    slopes = jax.jvp(lambda moved: function(rebuilt(moved)), [values], [changes])[1]
    return _in_turn(function, primals[0]), slopes


def _scan_grid(model: Insured, grid: Grid | Sampling) -> Grid | Sampling:
    """One rung down, or two where that leaves at least the grid of a search to a tolerance."""
    if isinstance(grid, Sampling):
        return grid.rough()
    below = coarser_grid(most_axes(model), grid)
    lowest = max(coarser_grid(most_axes(model), below).nodes, search_grid(model).nodes)
    return replace(grid, nodes=min(max(min(below.nodes, lowest), _FEWEST_TO_SCAN), grid.nodes))


def _best_minimum(problem: Problem, grid: Any, tolerance: float) -> tuple[Minimum, Scales]:
    """Where the search ends, with only the fields that serve afterwards."""
    space = problem.space
    apart = len(problem.model.components) > 1 and not problem.model.competes
    if apart and problem.goal.is_least_cost and len(space.paths) == len(space.low):
        return _each_alone(problem, grid, tolerance)
    surface = Whole(problem, grid, _scan_grid(problem.model, grid))
    minima, scales = search(surface, problem.settings(grid, tolerance))
    best = row_of(minima, 0)
    # With one variable free, a point that no short step improves is a minimum, kink or not.
    alone = jnp.where(best.stop == Stop.WALL, len(space.low), (~best.held).sum()) <= 1
    stop = jnp.where((best.stop == Stop.LEVEL) | alone, best.stop, Stop.UNFINISHED)
    return best._replace(stop=stop.astype(jnp.int32)), scales


def _each_alone(problem: Problem, grid: Grid, tolerance: float) -> tuple[Minimum, Scales]:
    """The cost is a sum over components, so each one's own numbers are a small search."""
    system, space = problem.model, problem.space
    slots = defaultdict(list)
    for slot, path in enumerate(space.paths):
        slots[split_path(path)[0]].append(slot)
    alike = defaultdict(list)
    for name, own in slots.items():
        warranty = system.components[name]
        paths = tuple(split_path(space.paths[slot])[1] for slot in own)
        low, high, magnitude = (x[np.array(own)] for x in (space.low, space.high, space.magnitude))
        piece = Space(low, high, magnitude, paths, owners=tuple(range(len(own))))
        small = replace(problem, model=warranty, space=piece, goal=Goal.of(warranty))
        leaves, structure = jax.tree.flatten(small)
        kind = structure, tuple(map(jnp.shape, leaves)), grid_for(warranty, system, grid)
        alike[kind].append((small, own))
    batches = []
    for (_, _, own_grid), members in alike.items():
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(small for small, _ in members))
        batches.append(each(partial(_best_minimum, grid=own_grid, tolerance=tolerance), stacked))
    order = np.argsort([slot for members in alike.values() for _, own in members for slot in own])

    def joined(name: str) -> jax.Array:
        return jnp.concatenate([getattr(minima, name).ravel() for minima, _ in batches])

    first, scales = row_of(batches[0], 0)
    whole = first._replace(point=joined("point")[order], held=joined("held")[order])
    return whole._replace(stop=joined("stop").max()), scales


def _lagrangian(
    grid: Any, problem: Problem, point: jax.Array, prices: jax.Array
) -> tuple[jax.Array, Array]:
    """With the slacks."""
    figures = with_slacks(problem.terms(point, grid))
    return figures[0] - (prices * figures[1:]).sum(), figures[1:]


def _perturbed(
    tree: Tree, tangents: Tree
) -> tuple[Callable[[list[jax.Array]], Tree], list[jax.Array], list[jax.Array]]:
    """The tree as a function of only those numbers that move; their values; their tangents."""
    leaves, structure = jax.tree.flatten(tree)
    changes = jax.tree.leaves(tangents)
    moved = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def rebuilt(values: list[jax.Array]) -> Tree:
        new = dict(zip(moved, values, strict=True))
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    return rebuilt, [leaves[i] for i in moved], [changes[i] for i in moved]


def _zero(minimum: Minimum) -> jax.Array:
    """Batched under `vmap`, as a custom derivative's value must be wherever its slope is."""
    return 0 * as_float(minimum.stop)


def _trusted(minimum: Minimum) -> jax.Array:
    """A factor that spoils the slopes of a point which is not level, as at a kink or a wall."""
    return jnp.where(minimum.stop == Stop.LEVEL, 1, jnp.nan)


@jax.custom_jvp
def _solution(grid: Any, problem: Problem, minimum: Minimum) -> tuple[jax.Array, jax.Array]:
    """The best point and its constraints' prices."""
    return _zero(minimum) + minimum.point, _zero(minimum) + minimum.prices


@partial(_solution.defjvp, symbolic_zeros=True)
def _solution_slopes(primals: Any, tangents: Any) -> Any:
    grid, problem, minimum = primals
    solution = _solution(grid, problem, minimum)
    size = len(minimum.point)
    free = jnp.concatenate([~minimum.held, minimum.prices > 0])
    rebuilt, values, changes = _perturbed(problem, tangents[1])

    def conditions(unknowns: jax.Array, values: list[jax.Array]) -> jax.Array:
        of_point = partial(_lagrangian, grid, rebuilt(values), prices=unknowns[size:])
        return jnp.where(
            free, jnp.concatenate(jax.grad(of_point, has_aux=True)(unknowns[:size])), 0
        )

    # So that its second derivatives are computed only if the point's own slopes are asked for.
    @jax.checkpoint
    def movement(unknowns: jax.Array, values: list[jax.Array], changes: list[jax.Array]) -> Any:
        if isinstance(grid, Sampling):  # which has first derivatives only
            return jnp.where(free, jnp.nan, 0) * sum(map(jnp.sum, changes), as_float(0))
        linear = jax.linearize(conditions, unknowns, values)[1]
        still = list(map(jnp.zeros_like, values))
        curvature = jax.vmap(lambda row: linear(row, still), out_axes=1)(jnp.eye(len(free)))
        inverse = _inverse(jnp.where(free, curvature, 0)) * _trusted(minimum)
        return -matmul(jnp.where(free[:, None], inverse, 0), linear(0 * unknowns, changes))

    change = movement(jnp.concatenate(solution), values, changes)
    return solution, (change[:size], change[size:])


def _inverse(matrix: jax.Array) -> jax.Array:
    """A row of zeros belongs to an unknown that is held, or plays no part; its slope is 0."""
    sizes = abs(matrix).max(axis=1)
    used = sizes != 0
    scale = jnp.where(used, sizes, 1) ** -0.5
    scales = jnp.outer(scale, scale)
    return jnp.linalg.inv(matrix * scales + jnp.diag(as_float(~used))) * scales * used


@jax.custom_jvp
def _change_in_objective(
    grid: Any, problem: Problem, minimum: Minimum, point: jax.Array, prices: jax.Array
) -> jax.Array:
    """A zero that carries the best objective's slopes."""
    return _zero(minimum)


@partial(_change_in_objective.defjvp, symbolic_zeros=True)
def _envelope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    grid, problem, minimum, point, prices = primals
    rebuilt, values, changes = _perturbed(problem, tangents[1])
    change = jax.jvp(lambda x: _lagrangian(grid, rebuilt(x), point, prices)[0], [values], [changes])
    return _change_in_objective(*primals), change[1] * _trusted(minimum)
