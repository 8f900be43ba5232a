"""More than the two expectations: claims over the region, and the spread between items."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import is_traced
from jaxwarranty.model.repair import BathtubRepair
from jaxwarranty.model.rules import Point
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.solvers.grid.chain import Chain
from jaxwarranty.solvers.grid.claim_sum import Turn, claim_by_claim, occupation
from jaxwarranty.solvers.grid.decomposition import Terms, over_boxes, over_rates
from jaxwarranty.solvers.grid.evaluate import closed_form, quadrature
from jaxwarranty.solvers.grid.explosion import explosion
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.transition import each, over_gaps
from jaxwarranty.solvers.result import Grid, Status
from jaxwarranty.solvers.solve import (
    MOST_STEPS,
    as_grid,
    check_tolerance,
    coarser_grid,
    ladder,
    solve,
)


class Curve(NamedTuple):
    """What `curve` returns. `claims[i, j]` belongs to `ages[i]` and `usages[j]`."""

    claims: jax.Array
    error: jax.Array
    status: Any
    grid: Grid


class Distribution(NamedTuple):
    """What `distribution` returns. `probabilities[k]` is P(N = k); the errors are absolute."""

    probabilities: jax.Array
    claims_variance: jax.Array
    cost_variance: jax.Array
    probabilities_error: jax.Array
    claims_variance_error: jax.Array
    cost_variance_error: jax.Array
    status: Any
    grid: Grid


def _refined(
    compute: Callable[[Grid], Any], warranty: Warranty, tolerance: float, grid: Grid | int | None
) -> tuple[Any, Any, Any, Grid]:
    """Arrays; for each, one error, judged against its largest entry; the status; the grid."""
    tolerance = check_tolerance(tolerance)
    totals = solve(warranty, tolerance=tolerance, grid=grid)
    grids = [totals.grid if grid is None else as_grid(grid)]
    if grid is None and totals.status == Status.CONVERGED:
        finer = [nodes for nodes in ladder(warranty, tolerance) if nodes > totals.grid.nodes]
        grids += [Grid(nodes, totals.grid.steps) for nodes in finer]
    coarse = compute(coarser_grid(warranty.repair_axes, grids[0]))
    status: Any
    for used in grids:
        fine = compute(used)
        errors = [4 * abs(a - b).max() for a, b in zip(fine, coarse, strict=True)]
        met = [error <= tolerance * abs(x).max() for x, error in zip(fine, errors, strict=True)]
        status = jnp.maximum(
            totals.status, jnp.where(jnp.all(jnp.stack(met)), 0, Status.INACCURATE)
        )
        if is_traced(status) or (status := Status(int(status))) != Status.INACCURATE:
            break
        coarse = fine
    return fine, errors, status, used


def _weighted(terms: Terms) -> Any:
    weights, values = terms
    return jax.tree.map(lambda x: jnp.tensordot(weights, x, 1, precision="highest"), values)


def _claims_below(chain: Chain, points: Point, measure: jax.Array, scale: Any) -> jax.Array:
    """The chance that the next claim from `measure` lies below each combination of `points`."""
    moves = chain.moves.leaving(scale is None)

    def move(age: jax.Array, bound: jax.Array, corner: jax.Array, mass: jax.Array) -> jax.Array:
        states = chain.origin if scale is None else chain.states(bound)
        axes = zip(
            (age[None], *points[1:]), states.position, chain.room(corner, states), strict=True
        )
        rooms = [jnp.clip(limits[:, None] - position, 0, room) for limits, position, room in axes]
        chances = over_gaps(mass) * chain.chance_within(states, rooms, scale)
        return chances.sum(axis=tuple(range(1, chances.ndim, 2)))[0]

    def at(age: jax.Array) -> jax.Array:
        starts = chain.bounds[moves.source], moves.corner, measure[moves.source]
        return _weighted((moves.weight, each(partial(move, age), *starts)))

    return jax.lax.map(at, points[0])


@kept
def _curve(warranty: Warranty, ages: jax.Array, usages: jax.Array, grid: Grid) -> tuple[jax.Array]:
    def in_chain(points: Point, horizon: jax.Array, chain: Chain) -> jax.Array:
        process, (_, first) = chain.process, chain.first()
        total = _claims_below(chain, points, chain.unit_measure(), None)
        if process.is_stationary and not process.claim_limit:
            visits, _ = occupation(chain, chain.step(), first, 64 * grid.steps)
            return total + _claims_below(chain, points, visits, 1.0)

        def add(total: jax.Array, turn: Turn) -> jax.Array:
            return total + _claims_below(chain, points, turn.measure, turn.scale)

        return claim_by_claim(chain, first, grid.steps, horizon, add, total)[0]

    def terms(process: Process) -> Terms:
        points = (ages, usages, as_float([jnp.inf]))[: process.axes]
        if process.rate is not None:
            points = (jnp.minimum(ages[:, None], usages / process.rate).ravel(),)
        if closed_form(process):
            limits = jnp.minimum(points[0], process.coverage.limits[0])
            claims = jax.lax.map(lambda limit: quadrature(process, limit, grid.nodes)[0], limits)
            return as_float([1]), claims[None]
        return over_boxes(
            process, grid.nodes, partial(in_chain, points, explosion(process).horizon)
        )

    return (_weighted(over_rates(warranty, grid.nodes, terms)).reshape(len(ages), len(usages)),)


def _as_points(values: Any, name: str) -> jax.Array:
    points = jnp.atleast_1d(as_float(values))
    if points.ndim > 1 or not len(points) or not (is_traced(points) or (points >= 0).all()):
        raise InputError(f"{name} must be a list of numbers, each 0 or more")
    return points


def curve(
    warranty: Warranty,
    ages: Any,
    usages: Any = None,
    *,
    tolerance: float = 1e-3,
    grid: Grid | int | None = None,
) -> Curve:
    """The expected covered claims up to each age, or up to each pair of age and usage.

    All points come from one solution. `tolerance` is relative to the largest value. With a
    `grid`, the call runs under `jit`, `vmap` and `grad`.

    >>> warranty = jw.Warranty(jw.Exponential(2), jw.Interval(3))
    >>> [round(float(claims), 3) for claims in jw.curve(warranty, [1, 2, 5]).claims]
    [0.5, 1.0, 1.5]
    """
    if usages is not None and warranty.lifetime.axes == 1:
        raise InputError("this lifetime has no usage axis; leave usages out")
    points = _as_points(ages, "ages"), _as_points(jnp.inf if usages is None else usages, "usages")
    (claims,), (error,), status, grid = _refined(
        partial(_curve, warranty, *points), warranty, tolerance, grid
    )
    claims = jnp.where(status >= Status.DIVERGES, jnp.nan, claims)
    return Curve(claims[:, 0] if usages is None else claims, error, status, grid)


@kept
def _moments(warranty: Warranty, grid: Grid) -> tuple[jax.Array, ...]:
    def in_chain(horizon: jax.Array, chain: Chain) -> tuple[jax.Array, ...]:
        def add(memory: Any, turn: Turn) -> Any:
            # `paid` is the measure of the states, weighted by the cost so far.
            cost, square, paid = memory
            step, charge = turn.step, turn.step.failures.charge
            price = step.reward(charge)
            square += (turn.measure * step.reward(charge**2) + 2 * paid * price).sum()
            paid = step.transport()(paid) + step.transport(charge, dense=False)(turn.measure)
            return cost + (turn.measure * price).sum(), square, paid

        (new, first), unit = chain.first(), chain.unit_measure()
        memory = add((0.0, 0.0, 0 * unit), Turn(1, None, unit, new))
        (cost, square, _), chances, _ = claim_by_claim(
            chain, first, grid.steps, horizon, add, memory
        )
        return chances, cost, square

    def terms(process: Process) -> Terms:
        return over_boxes(process, grid.nodes, partial(in_chain, explosion(process).horizon))

    chances, cost, square = _weighted(over_rates(warranty, grid.nodes, terms))
    claims_square = ((2 * as_float(np.arange(len(chances))) + 1) * chances).sum()
    at_least = jnp.pad(
        chances, (1, int(len(chances) == warranty.claim_limit)), constant_values=(1, 0)
    )
    return -jnp.diff(at_least), claims_square - chances.sum() ** 2, square - cost**2


def distribution(
    warranty: Warranty, *, tolerance: float = 1e-3, grid: Grid | int | None = None
) -> Distribution:
    """The distribution of one item's number of claims, and the variances of claims and cost.

    With a `grid`, the call runs under `jit`, `vmap` and `grad`, and follows `grid.steps` claims.

    >>> spread = jw.distribution(jw.Warranty(jw.Exponential(2), jw.Interval(3)))
    >>> print(f"{spread.probabilities[0]:.4f} {spread.claims_variance:.3f}")
    0.2231 1.500
    """
    if isinstance(warranty.repair, BathtubRepair):
        raise InputError(
            "no grid solver gives the distribution under the bathtub-repair; use simulate"
        )
    steps = as_grid(grid).steps if grid else 40
    while True:

        def compute(grid: Grid, steps: int = steps) -> Any:
            return _moments(warranty, replace(grid, steps=steps))

        values, errors, status, found = _refined(compute, warranty, tolerance, grid)
        cut_off = abs(1 - values[0].sum()) > tolerance / 100
        if grid or status == Status.DIVERGES or not cut_off or steps >= MOST_STEPS:
            break
        steps *= 4
    status = jnp.maximum(status, jnp.where(cut_off, Status.INACCURATE, 0))
    chances, claims, cost = values
    claims, cost = (jnp.where(status == Status.DIVERGES, jnp.inf, x) for x in (claims, cost))
    status = status if is_traced(status) else Status(int(status))
    found = replace(found, steps=steps)
    return Distribution._make([jnp.clip(chances, 0, 1), claims, cost, *errors, status, found])
