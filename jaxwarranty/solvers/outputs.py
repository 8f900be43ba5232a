"""More than the two expectations: claims over the region, and the spread between items."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.cost import LinearCost
from jaxwarranty.model.coverage import Interval, Rectangle
from jaxwarranty.model.part import is_traced
from jaxwarranty.model.rules import Point
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.polynomials import mass_below
from jaxwarranty.runtime.compile_cache import kept, kept_hastily
from jaxwarranty.runtime.threads import each_of
from jaxwarranty.solvers.grid.chain import Chain
from jaxwarranty.solvers.grid.claim_sum import PASSES_A_STEP, Turn, claim_by_claim, occupation
from jaxwarranty.solvers.grid.competing import first_failures
from jaxwarranty.solvers.grid.components import grid_for, most_axes, over_components
from jaxwarranty.solvers.grid.decomposition import Terms, over_boxes, over_traits
from jaxwarranty.solvers.grid.evaluate import evaluate
from jaxwarranty.solvers.grid.evaluation import needs_no_chain, quadrature
from jaxwarranty.solvers.grid.explosion import explosion
from jaxwarranty.solvers.grid.extension import opening, opens_on_the_grid
from jaxwarranty.solvers.grid.jumps import without_false_slopes
from jaxwarranty.solvers.grid.overlap import Overlap, signed_parts
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.services.totals import serviced
from jaxwarranty.solvers.grid.services.values import COST, SQUARE, TAGGED
from jaxwarranty.solvers.grid.transition import each, over_gaps
from jaxwarranty.solvers.refinement import climb, refine
from jaxwarranty.solvers.result import Grid, Status
from jaxwarranty.solvers.solve import (
    MOST_STEPS,
    as_grid,
    as_status,
    check_tolerance,
    coarser_grid,
    ladder,
    solve,
    with_spoilt_slopes,
)
from jaxwarranty.solvers.support import check_insured, largest_limit

_SAFETY = 4
"""The multiple of the change from the coarser grid that is stated as the error. It is above that
of the totals, since a single point has no other errors to average with."""

_SPARE_TERMS = 2
"""The gap nodes resolve a density's series to so many more terms than their own number. In trials
on 9 to 28 nodes, each further term added more error than it removed."""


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


class _Refined(NamedTuple):
    """Arrays; and for each one error, which is held against its largest entry."""

    values: Any
    errors: Any
    status: Any
    grid: Grid


@kept_hastily
def _judged(fine: Any, coarse: Any, tolerance: float, status: Any) -> tuple[list[jax.Array], Any]:
    errors = [_SAFETY * abs(a - b).max() for a, b in zip(fine, coarse, strict=True)]
    met = [error <= tolerance * abs(x).max() for x, error in zip(fine, errors, strict=True)]
    return errors, jnp.maximum(status, jnp.where(jnp.stack(met).all(), 0, Status.INACCURATE))


def _refined(
    compute: Callable[[Grid], Any],
    warranty: Insured,
    tolerance: float,
    grid: Grid | int | None,
    points: Point = (),
) -> _Refined:
    """`points` are the other inputs of `compute`."""
    tolerance = check_tolerance(tolerance)
    totals = solve(warranty, tolerance=tolerance, grid=grid)
    grids = [totals.grid if grid is None else as_grid(grid)]
    if grid is None and totals.status == Status.CONVERGED:
        finer = [nodes for nodes in ladder(warranty, tolerance) if nodes > totals.grid.nodes]
        grids += [Grid(nodes, totals.grid.steps) for nodes in finer]

    def attempt(used: Grid, earlier: list[_Refined]) -> _Refined:
        if earlier:
            coarse, fine = earlier[-1].values, compute(used)
        elif is_traced((warranty, points, totals.status)):  # a trace holds for one thread only
            coarse, fine = map(compute, (coarser_grid(most_axes(warranty), used), used))
        else:
            fine, coarse = each_of(compute, (used, coarser_grid(most_axes(warranty), used)))
        errors, status = _judged(*jax.lax.stop_gradient((fine, coarse)), tolerance, totals.status)
        return _Refined(without_false_slopes(fine, warranty), errors, as_status(status), used)

    def enough(found: list[_Refined]) -> bool:
        return is_traced(found[-1].status) or found[-1].status != Status.INACCURATE

    return climb(grids, attempt, enough)[-1]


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
        rooms = [
            jnp.clip(as_float(limits)[:, None] - position, 0, room)
            for limits, position, room in axes
        ]
        chances = over_gaps(mass) * chain.chance_within(states, rooms, scale)
        return chances.sum(axis=tuple(range(1, chances.ndim, 2)))[0]

    def at(age: jax.Array) -> jax.Array:
        starts = chain.bounds[moves.source], moves.corner, measure[moves.source]
        return _weighted((moves.weight, each(partial(move, age), *starts)))

    return jax.lax.map(at, points[0])


def _claims_at(chain: Chain, points: Point, measure: jax.Array) -> jax.Array:
    """The mass of `measure` whose position lies below each combination of `points`.

    The positions have a smooth density, so this converges much faster than `_claims_below`, whose
    chances have a kink at each point. Only one axis can afford the nodes that such a kink takes.
    """
    along, across = map(len, chain.nodes)
    masses = measure.reshape((along, across) * len(points))
    masses = masses.sum(axis=tuple(range(1, masses.ndim, 2)))
    terms = min(along, chain.sizes.gaps + _SPARE_TERMS)
    for axis, limits in enumerate(points):
        own = jax.tree.map(lambda x, axis=axis: x[axis % len(x), 0], chain.axes(chain.bounds[0]))
        inside = limits < own.span
        unit = own.positions.to_unit(jnp.where(inside, limits, own.span / 2), own.span)
        weights = mass_below(jnp.where(inside, unit, 1), chain.nodes[0], terms)
        masses = jnp.tensordot(
            masses, weights * (as_float(limits)[:, None] > 0), (0, 1), precision="highest"
        )
    return jnp.where(masses < 0, 0, masses)


@kept
def _curve(warranty: Warranty, ages: jax.Array, usages: jax.Array, grid: Grid) -> tuple[jax.Array]:
    if (
        warranty.maintenance
        or warranty.repair_time
        or (warranty.claim_limit and warranty.coverage.after)
    ):
        return (_point_by_point(warranty, ages, usages, grid),)
    parts = signed_parts(warranty)
    return (as_float(sum(sign * _all_at_once(part, ages, usages, grid) for sign, part in parts)),)


def _point_by_point(
    warranty: Warranty, ages: jax.Array, usages: jax.Array, grid: Grid
) -> jax.Array:
    whole = replace(warranty.coverage, after=None)

    def claims(point: jax.Array) -> jax.Array:
        age, usage = jnp.where(point > 0, jnp.minimum(point, largest_limit()), 1.0)
        region = Interval(age) if warranty.lifetime.axes == 1 else Rectangle(age, usage)
        cover = Overlap(
            whole, region, max_claims=warranty.claim_limit, after=warranty.coverage.after
        )
        found = evaluate(replace(warranty, coverage=cover, cost=LinearCost()), grid)
        return found.totals[0] * jnp.all(point > 0)

    points = jnp.stack(jnp.meshgrid(ages, usages, indexing="ij"), axis=-1)
    return jax.lax.map(claims, points.reshape(-1, 2)).reshape(points.shape[:2])


def _all_at_once(warranty: Warranty, ages: jax.Array, usages: jax.Array, grid: Grid) -> jax.Array:
    def in_chain(points: Point, horizon: jax.Array, chain: Chain) -> jax.Array:
        process, (_, first) = chain.process, chain.first()
        total = _claims_below(chain, points, chain.unit_measure(), None)
        smooth = process.axes > 1 and not process.renewing and len(chain.bounds) == 1
        if process.is_stationary and not process.claim_limit:
            visits, _ = occupation(chain, chain.step(), first, PASSES_A_STEP * grid.steps)
            if smooth:
                return total + _claims_at(chain, points, visits - first)
            return total + _claims_below(chain, points, visits, 1.0)

        def add(total: jax.Array, turn: Turn) -> jax.Array:
            if smooth:
                following = turn.step.transport(dense=False)(turn.measure)
                return total + _claims_at(chain, points, following)
            return total + _claims_below(chain, points, turn.measure, turn.scale)

        return claim_by_claim(chain, first, grid.steps, horizon, add, total)[0]

    def terms(process: Process) -> Terms:
        points = (ages, usages, as_float([jnp.inf]))[: process.axes]
        if process.rate is not None:
            points = (jnp.minimum(ages[:, None], usages / process.rate).ravel(),)
        if needs_no_chain(process):
            limits = jnp.minimum(points[0], process.coverage.limits[0])
            claims = jax.lax.map(lambda limit: quadrature(process, limit, grid.nodes)[0], limits)
            return as_float([1]), claims[None]
        return over_boxes(
            process, grid.nodes, partial(in_chain, points, explosion(process).horizon)
        )

    return _weighted(over_traits(warranty, grid.nodes, terms)).reshape(len(ages), len(usages))


@kept
def _modes_curve(system: System, ages: jax.Array, usages: jax.Array, grid: Grid) -> jax.Array:
    def claims(point: list[jax.Array]) -> jax.Array:
        return first_failures(system, grid.nodes, *point)[:, 0].sum()

    points = [x.ravel() for x in jnp.meshgrid(ages, usages, indexing="ij")]
    return jax.lax.map(claims, points).reshape(len(ages), len(usages))


def _total_curve(insured: Insured, ages: jax.Array, usages: jax.Array, grid: Grid) -> Any:
    if isinstance(insured, Warranty):
        return _curve(insured, ages, usages, grid)
    if insured.competes:
        return (_modes_curve(insured, ages, usages, grid),)
    (rows,) = over_components(
        lambda w: _curve(w, ages, usages, grid_for(w, insured, grid)), insured
    )
    return (rows.sum(axis=0),)


def _as_points(values: Any, name: str) -> jax.Array:
    points = jnp.atleast_1d(as_float(values))
    if points.ndim > 1 or not len(points) or not (is_traced(points) or (points >= 0).all()):
        raise InputError(f"{name} must be a list of numbers, each 0 or more")
    return points


def _with_probes(points: jax.Array) -> jax.Array:
    """Two grids may agree at a lone point by chance, but hardly at these as well."""
    return jnp.append(points, jax.lax.stop_gradient(points.max()) * as_float([0.7, 0.85]))


def curve(
    warranty: Insured,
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
    check_insured(warranty)
    if usages is not None and any(w.lifetime.axes == 1 for w in warranty.components.values()):
        raise InputError("this lifetime has no usage axis; leave usages out")
    points = _as_points(ages, "ages"), _as_points(jnp.inf if usages is None else usages, "usages")
    asked = tuple(slice(len(x)) for x in points)
    if most_axes(warranty) > 1 and not warranty.competes:
        points = _with_probes(points[0]), points[1] if usages is None else _with_probes(points[1])
    (claims,), (error,), status, grid = _refined(
        partial(_total_curve, warranty, *points), warranty, tolerance, grid, points
    )
    claims = with_spoilt_slopes(
        jnp.where(status >= Status.DIVERGES, jnp.nan, claims[asked]), warranty
    )
    return Curve(claims[:, 0] if usages is None else claims, error, status, grid)


def _no_distribution(warranty: Insured) -> str | None:
    if isinstance(warranty, System):
        return "of a system"
    repair, maintenance = warranty.repair, warranty.maintenance
    if repair.reshapes_hazard:
        return f"under the {repair.kind}"
    if warranty.repair_time:
        return "under repair time"
    if not opens_on_the_grid(Process(warranty)):
        return "of this extended cover"
    by_chance = maintenance and maintenance.restarts and repair.rule.lottery
    return f"of age replacement with {repair.kind}" if by_chance else None


@kept
def _moments(warranty: Warranty, grid: Grid) -> tuple[jax.Array, ...]:
    """P(N = k), Var N and Var C, from E N² = Σ (2k − 1) P(N ≥ k) and E C² = Σ cₖ² + 2 cₖ Cₖ₋₁."""

    def in_chain(horizon: jax.Array, chain: Chain) -> tuple[jax.Array, ...]:
        def add(memory: Any, turn: Turn) -> Any:
            # `paid` is the measure of the states, weighted by the cost so far.
            cost, square, paid = memory
            step, charge = turn.step, turn.step.failures.charge
            price = step.reward(charge)
            square += (turn.measure * step.reward(step.failures.square) + 2 * paid * price).sum()
            paid = step.transport()(paid) + step.transport(charge, dense=False)(turn.measure)
            return cost + (turn.measure * price).sum(), square, paid

        first = opening(chain, PASSES_A_STEP * grid.steps)
        (cost, square, _), chances, _ = claim_by_claim(
            chain, first.measure, grid.steps, horizon, add, (first.cost, first.square, first.paid)
        )
        return chances, cost, square

    def terms(process: Process) -> Terms:
        if warranty.maintenance is None:
            return over_boxes(process, grid.nodes, partial(in_chain, explosion(process).horizon))
        values = serviced(process, grid, spread=True).values[None]
        return as_float([1]), (values[:, TAGGED:], values[:, COST], values[:, SQUARE])

    if gap := _no_distribution(warranty):
        raise InputError(f"no grid solver gives the distribution {gap}; use simulate")
    chances, cost, square = _weighted(over_traits(warranty, grid.nodes, terms, grid.steps))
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
    check_insured(warranty)
    if gap := _no_distribution(warranty):
        raise InputError(f"no grid solver gives the distribution {gap}; use simulate")

    def is_cut_off(found: _Refined) -> Any:
        return abs(1 - found.values[0].sum()) > tolerance / 100

    def attempt(steps: int, _: list[_Refined]) -> _Refined:
        found = _refined(
            lambda x: _moments(warranty, Grid(x.nodes, steps)), warranty, tolerance, grid
        )
        return found._replace(grid=replace(found.grid, steps=steps))

    def longer(found: list[_Refined]) -> int | None:
        last = found[-1]
        if grid or last.status == Status.DIVERGES or last.grid.steps >= MOST_STEPS:
            return None
        return 4 * last.grid.steps if is_cut_off(last) else None

    last = refine(as_grid(grid).steps if grid else Grid.steps, attempt, longer)[-1]
    values, errors, status, found = last
    status = jnp.maximum(status, jnp.where(is_cut_off(last), Status.INACCURATE, 0))
    chances, claims, cost = values
    claims, cost = (jnp.where(status == Status.DIVERGES, jnp.inf, x) for x in (claims, cost))
    figures: Any = (jnp.clip(chances, 0, 1), claims, cost)
    figures = with_spoilt_slopes(
        [jnp.where(status == Status.INVALID, jnp.nan, x) for x in figures], warranty
    )
    return Distribution._make([*figures, *errors, as_status(status), found])
