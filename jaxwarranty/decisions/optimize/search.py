"""The search of a whole box: scan it, and descend from the best point of each valley.

It is written once for two callers. With traced arrays its loops are XLA's, and it is one program on
the device. With concrete ones they are Python's, and it runs programs that are quick to compile.

The constants were chosen by trial; tests/decisions/test_optimize.py holds them to a mesh.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.landscape import INSIDE, SOURCES, Sampling, Solved
from jaxwarranty.decisions.optimize.descent import (
    Descent,
    Minimum,
    Scales,
    Settings,
    Stop,
    rank_of,
    shortfall,
    split,
    start,
    step,
    with_slacks,
)
from jaxwarranty.decisions.optimize.goal import Constraint, Goal
from jaxwarranty.decisions.optimize.space import Counts, Space, static
from jaxwarranty.model.part import is_traced
from jaxwarranty.model.paths import entries, set_paths
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.elementary import numpy_for
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.numerics.types import Array
from jaxwarranty.runtime.compile_cache import Static, kept, kept_hastily
from jaxwarranty.runtime.devices import lockstep
from jaxwarranty.runtime.threads import each_of
from jaxwarranty.solvers.result import Grid, Status

State = TypeVar("State")

USUAL_STARTS = 4

_MESH = {1: 17, 2: 5}
"""Points along each side of the scan, by the number of variables, for the usual starts."""

_SCAN_A_VARIABLE = 16
_MOST_AT_RANDOM = 96
_OVERSHOOT = 0.15
"""With more variables the scan is random. It overshoots the box, to land on its faces too."""

_FEWEST_ON_A_LINE = 5
_MOST_ON_LINES = 400
_MOST_ROUNDS = 6
"""Later rounds scan a line through the best point along each variable, while that helps."""

_WORTH_A_ROUND = 1e-6

_STEPS_OF_LBFGS = 80
_STEPS_A_VARIABLE = 20
_STEPS_OF_OTHERS = 2000
"""Another optimiser may be of first order, and need far more."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """What to move in a model, to what end, and how. An `optimizer` of None is L-BFGS."""

    model: Insured
    space: Space
    goal: Goal
    optimizer: Any = static(default=None)
    starts: int = static(default=USUAL_STARTS)

    def with_values(self, values: Array) -> Insured:
        numbers = list(values) if is_traced(values) else np.asarray(values).tolist()
        return set_paths(self.model, dict(zip(self.space.paths, numbers, strict=True)))

    def terms(self, point: jax.Array, grid: Grid | Sampling, counts: Counts = ()) -> jax.Array:
        """Infinite where the model has no finite answer, whether the goal reads it or not."""
        model = self.with_values(self.space.values(point, counts) + INSIDE)
        figures = {name: SOURCES[name].on_grid(model, grid) for name, _ in self.goal.read}
        finite = jnp.stack([jnp.isfinite(rows).all() for rows in figures.values()]).all()
        return jnp.where(finite, self.goal.terms(model, figures), jnp.inf)

    def given_point(self) -> Array:
        """The point nearest to the model as it was given."""
        numbers = {path: value for path, value, _ in entries(self.model)}
        values = [numbers[path] for path in self.space.paths]
        return self.space.nearest(numpy_for(values).asarray(values, float))

    def settings(self, grid: Grid | Sampling, tolerance: float) -> Settings:
        most_steps = _STEPS_OF_LBFGS + _STEPS_A_VARIABLE * len(self.space.low)
        most_steps = most_steps if self.optimizer is None else max(most_steps, _STEPS_OF_OTHERS)
        if isinstance(grid, Sampling):
            # A simulation's slopes are about this rough, so a finer search would chase noise.
            noise = grid.items**-0.5
            return Settings(0.05, noise, noise, noise / 10, float(most_steps))
        # A degree is then good to four decimals, and a cost to far more.
        shortest = by_precision(2e-5, 2e-4)
        return Settings(0.01, shortest, 5 * shortest, tolerance / 10, float(most_steps))


class Surface(Protocol):
    """The terms of a problem's goal over the unit box, at some whole numbers of services."""

    @property
    def problem(self) -> Problem: ...

    @property
    def grid(self) -> Grid | Sampling: ...

    @property
    def counts(self) -> Counts: ...

    def scan(self, points: Array) -> Array:
        """Shaped (terms, points). They only rank the points, and may be rougher than the next."""

    def linearised(self, point: Array) -> tuple[Array, Array]:
        """The terms at one point, and their Jacobian."""


_terms = kept(Problem.terms)


@kept
def _linearised(problem: Problem, point: Array, grid: Grid | Sampling, counts: Counts) -> Any:
    def twice(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (problem.terms(point, grid, counts),) * 2

    jacobian, terms = jax.jacrev(twice, has_aux=True)(point)
    return terms, jacobian


class Whole(NamedTuple):
    """A `Surface` from programs that each hold the solver and the goal, so it can be traced."""

    problem: Problem
    grid: Grid | Sampling
    scan_grid: Grid | Sampling
    counts: Counts = ()

    def scan(self, points: Array) -> Array:
        return each(
            lambda point: _terms(self.problem, point, self.scan_grid, self.counts), points
        ).T

    def linearised(self, point: Array) -> tuple[Array, Array]:
        return _linearised(self.problem, point, self.grid, self.counts)


def repeat(going: Callable[[State], Any], body: Callable[[State], State], state: State) -> State:
    """`jax.lax.while_loop` if the state is traced, and else a loop on the host."""
    if is_traced(state):
        return jax.lax.while_loop(going, body, state)
    while going(state):
        state = body(state)
    return state


def each(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function` of each row of a pytree, stacked: by `vmap`, a loop or threads, as is quickest."""
    if is_traced(rows):
        return jax.vmap(function)(rows) if lockstep() else jax.lax.map(function, rows)
    count = len(jax.tree.leaves(rows)[0])
    results = each_of(lambda index: jax.device_get(function(row_of(rows, index))), range(count))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def row_of(rows: State, index: Any) -> State:
    return jax.tree.map(lambda leaf: leaf[index], rows)


@kept_hastily
def _start(point: Array, scales: Scales, settings: Settings, optimizer: Static) -> Descent:
    return start(point, scales, settings, optimizer.value)


@kept_hastily
def _step(
    descent: Descent, terms: Array, jacobian: Array, scales: Scales, settings: Settings, line: Any
) -> Descent:
    """Without a `line` to search, one program serves every problem of this size."""
    if line is None:
        return step(descent, terms, jacobian, scales, settings)
    problem, grid, counts = line
    terms_at = partial(problem.terms, grid=grid, counts=counts)
    return step(descent, terms, jacobian, scales, settings, problem.optimizer, terms_at)


def descend(
    surface: Surface, point: Array, scales: Scales, settings: Settings, wanted: Any = True
) -> Minimum:
    """The local optimum; or, if no feasible point is found, the one that falls least short."""
    problem = surface.problem
    line = None if problem.optimizer is None else (problem, surface.grid, surface.counts)

    def advanced(descent: Descent) -> Descent:
        return _step(descent, *surface.linearised(descent.trial), scales, settings, line)

    def moving(descent: Descent) -> Any:
        return wanted & (numpy_for(descent.steps).asarray(descent.best.stop) == Stop.MOVING)

    best = repeat(moving, advanced, _start(point, scales, settings, Static(problem.optimizer))).best
    return best if is_traced(best) else jax.device_get(best)


def scales_of(terms: Array) -> Scales:
    """From a scan's terms. A constraint's size is its limit's, and the objective's is its own at
    the best point, or how much it varies if that is more."""
    xp = numpy_for(terms)
    finite = xp.isfinite(terms).all(axis=0)
    objective, values, limits = split(xp.where(finite, terms, xp.inf))
    lowest, quartile = xp.sort(objective)[xp.array([0, 1]) * ((finite.sum() + 2) // 4)]
    values, limits = (xp.sort(abs(x), axis=1)[:, finite.sum() // 2] for x in (values, limits))
    sizes = xp.append(
        xp.maximum(abs(lowest), quartile - lowest), xp.where(limits > 0, limits, values)
    )
    centre = xp.append(xp.where(finite.any(), lowest, 0), xp.zeros(len(limits)))
    return Scales(centre, xp.where((sizes > 0) & (sizes < xp.inf), sizes, 1))


def spread_over(size: int, starts: int) -> tuple[np.ndarray, float]:
    """Points all over the box, its faces included; and how far apart two neighbours lie."""
    denser = max(starts / USUAL_STARTS, 1)
    if size in _MESH:
        marks = np.linspace(0, 1, round(_MESH[size] * denser ** (1 / size)))
        return np.array(list(itertools.product(marks, repeat=size))), marks[1]
    count = round(min(_SCAN_A_VARIABLE * size, _MOST_AT_RANDOM) * denser)
    if _FEWEST_ON_A_LINE * size <= _MOST_ON_LINES:
        count = max(count, _FEWEST_ON_A_LINE * size)
    spread = np.random.default_rng(0).uniform(-_OVERSHOOT, 1 + _OVERSHOOT, (count - 3, size))
    points = np.r_[np.clip(spread, 0, 1), np.outer([0, 0.5, 1], np.ones(size))]
    return points, 1 / max(count // size - 1, _FEWEST_ON_A_LINE - 1)


def _lines_through(point: Array, count: int) -> Array:
    """The point itself, then each variable at even marks with the others kept, to `count` rows."""
    size = len(point)
    marks = np.linspace(0, 1, (count - 1) // size)
    moved = np.zeros((count, size), bool)
    moved[1 : 1 + size * len(marks)] = np.repeat(np.eye(size, dtype=bool), len(marks), axis=0)
    return numpy_for(point).where(moved, np.resize(np.roll(marks, 1), count)[:, None], point)


def _valleys(points: Array, ranks: Array, spacing: float, count: int) -> tuple[Array, Array]:
    """The best `count` of the points that no neighbour beats, and which of those exist."""
    xp = numpy_for(points, ranks)
    places = xp.argsort(xp.argsort(ranks, stable=True))
    near = ((points[:, None] - points) ** 2).sum(axis=2) < (1.01 * spacing) ** 2
    ranks = xp.where((near & (places < places[:, None])).any(axis=1), xp.inf, ranks)
    chosen = xp.argsort(ranks, stable=True)[:count]
    return points[chosen], ranks[chosen] < xp.inf


def _seeds(
    points: Array, tamed: Array, spacing: float, starts: int, allowance: float
) -> tuple[Array, Array]:
    xp = numpy_for(points, tamed)
    ranks = rank_of(tamed, allowance)
    seeds, wanted = _valleys(points, ranks, spacing, starts)
    wanted |= np.arange(len(wanted)) == 0  # even where the scan found no finite answer
    if len(tamed) == 1:
        return seeds, wanted
    # A better point that just misses a limit leads to an optimum on it, which may be no valley's.
    tempting = (tamed[0] < ranks.min()) & (ranks < xp.inf)
    misses = xp.where(tempting, shortfall(tamed), xp.inf)
    others, also = _valleys(points, misses, spacing, math.ceil(starts / 2))
    return xp.concatenate([seeds, others]), xp.concatenate([wanted, also])


class _Round(NamedTuple):
    """The `minima` are in order, and hold those of all the rounds so far that rank best."""

    number: Any
    minima: Minimum
    scales: Scales
    gain: Any


@np.errstate(all="ignore")
def search(surface: Surface, settings: Settings) -> tuple[Minimum, Scales]:
    """Several minima, stacked, the best first. Those whose rank is infinite do not exist."""
    problem = surface.problem
    given = problem.given_point()
    xp = numpy_for(problem)
    size = len(given)
    spread, spacing = spread_over(size, problem.starts)
    everywhere = xp.concatenate([given[None], spread])
    marks = len(spread) // size if size not in _MESH else 0

    def minima_from(points: Array, terms: Array, scales: Scales, on_lines: Any) -> Minimum:
        tamed = scales.tamed(terms)
        seeds, wanted = _seeds(points, tamed, spacing, problem.starts, settings.allowance)
        if marks >= _FEWEST_ON_A_LINE:
            # Each variable at the best mark of its own line, which is right if they act apart.
            ranks = rank_of(tamed, settings.allowance)
            lines = ranks[1 : 1 + size * marks].reshape(size, marks)
            improves = lines.min(axis=1) < ranks[0]
            blend = xp.where(improves, lines.argmin(axis=1) / (marks - 1), points[0])
            seeds = xp.concatenate([seeds, blend[None]])
            wanted = xp.append(wanted, on_lines & (improves.sum() > 1))
        return each(lambda row: descend(surface, row[0], scales, settings, row[1]), (seeds, wanted))

    def in_order(minima: Minimum, count: int | None = None) -> Minimum:
        return row_of(minima, xp.argsort(minima.rank, stable=True)[:count])

    if marks < _FEWEST_ON_A_LINE:
        terms = surface.scan(everywhere)
        scales = scales_of(terms)
        return in_order(minima_from(everywhere, terms, scales, False)), scales

    def another(last: _Round) -> _Round:
        later = last.number > 0
        lines = _lines_through(last.minima.point[0], len(everywhere))
        points = xp.where(later, lines, everywhere)
        terms = surface.scan(points)
        scales = Scales(*xp.where(later, xp.stack(last.scales), xp.stack(scales_of(terms))))
        minima = minima_from(points, terms, scales, later)
        joined = jax.tree.map(lambda new, old: xp.concatenate([new, old]), minima, last.minima)
        gain = last.minima.rank[0] - minima.rank.min()
        return _Round(last.number + 1, in_order(joined, problem.starts), scales, gain)

    def helps(last: _Round) -> Any:
        worth = max(_WORTH_A_ROUND, 10 * settings.level_slope**2)
        return (last.number < _MOST_ROUNDS) & (last.gain > worth)

    # One loop holds all the rounds, so that the solver is compiled into it only once.
    unknown = Scales(*np.ones((2, 1 + len(problem.goal.names))))
    nowhere = _start(given, unknown, settings, Static(problem.optimizer)).best
    none = jax.tree.map(lambda leaf: xp.stack([leaf] * problem.starts), nowhere)
    last = repeat(helps, another, _Round(0, none, unknown, xp.inf))
    return last.minima, last.scales


class Reached(NamedTuple):
    """The end of a search, with its figures solved and judged.

    Attributes:
        result: that of the goal's first source.
        status: the worst of the solvers', the search's and the constraints'.
    """

    warranty: Insured
    result: Any
    status: Any
    objective: Any
    constraints: tuple[Constraint, ...]
    stop: Any


def is_settled(stop: Any) -> Any:
    return (stop != Stop.MOVING) & (stop != Stop.UNFINISHED)


def solved(
    goal: Goal, model: Insured, tolerance: float, grid: Grid | Sampling | None
) -> dict[str, Solved]:
    """Each source that the goal reads, the first being that of the result."""
    return {name: SOURCES[name].solved(model, tolerance, grid) for name, _ in goal.read}


@np.errstate(all="ignore")
def judged(
    goal: Goal,
    model: Insured,
    sources: dict[str, Solved],
    terms: Array,
    minimum: Minimum,
    scales: Scales,
    tolerance: float,
) -> Reached:
    """`terms` are from the figures of the `sources`, and a limit may be missed by `tolerance`."""
    xp = numpy_for(terms, minimum)
    status = xp.array([source.status for source in sources.values()]).max()
    status = xp.maximum(status, xp.where(is_settled(minimum.stop), 0, Status.INACCURATE))
    slacks = with_slacks(terms)[1:] / scales.sizes[1:]
    missed = ~(slacks >= -tolerance).all()
    verdict = xp.where(missed & is_settled(minimum.stop), Status.INFEASIBLE, status)
    verdict = xp.where(xp.isfinite(terms).all(), verdict, Status.INVALID)
    status = xp.where(status < Status.DIVERGES, verdict, status).astype(np.int32)
    binding = (slacks <= tolerance) & ~missed
    signs = goal.signs.astype(terms.dtype)
    prices = xp.where(
        minimum.stop == Stop.LEVEL, -signs[0] * split(signs)[1] * minimum.prices, xp.nan
    )
    prices = xp.where(missed, xp.nan, xp.where(binding, prices, 0)) + 0.0
    objective, values, limits = split(signs * terms)
    constraints = tuple(map(Constraint, goal.names, goal.at_most, values, limits, binding, prices))
    return Reached(
        model, sources[goal.sources[0]].result, status, objective, constraints, minimum.stop
    )
