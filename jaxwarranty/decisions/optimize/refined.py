"""`optimize` to a tolerance: search on a coarse grid, then confirm and correct with the solver.

The host drives the search, so it can follow whole numbers of services, and shares its compiled
programs with `solve`. The constants were chosen by trial. Distances are in the unit box.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.components import split_path, with_components
from jaxwarranty.decisions.landscape import Figures, Landscape, Sampling, Solved, search_grid
from jaxwarranty.decisions.optimize.descent import (
    NEAR_A_WALL,
    Minimum,
    Scales,
    Settings,
    Stop,
    rank_of,
)
from jaxwarranty.decisions.optimize.goal import Goal
from jaxwarranty.decisions.optimize.schedules import (
    Fewest,
    at_likely_places,
    is_crowded,
    neighbours,
    schedules_of,
)
from jaxwarranty.decisions.optimize.search import (
    USUAL_STARTS,
    Problem,
    Reached,
    Surface,
    Whole,
    descend,
    is_settled,
    judged,
    row_of,
    scales_of,
    search,
    solved,
    spread_over,
)
from jaxwarranty.decisions.optimize.space import Counts, Space, Variable
from jaxwarranty.model.paths import as_row, entry_paths
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.types import Array
from jaxwarranty.runtime.compile_cache import kept_hastily
from jaxwarranty.runtime.threads import each_of, together
from jaxwarranty.solvers.grid.components import most_axes
from jaxwarranty.solvers.grid.sizes import rungs
from jaxwarranty.solvers.refinement import refine
from jaxwarranty.solvers.result import Grid, Status
from jaxwarranty.solvers.solve import MOST_STEPS, solve

_MOST_TOGETHER = 4
"""With more variables than this, a system's shared ones and its components' own take turns."""

_MOST_TURNS = 8

_PASSES_A_VARIABLE = 20
"""About so many solutions with slopes, of all starts together, make up a search."""

_MOST_COUNTS = 96
"""Of the combinations of numbers of services, so many are scanned."""

_STARTS_APART = 0.1
_MINIMA_APART = 0.02

_MISLEADING = 3e-3
"""A search grid that is off by more at its own minimum is replaced by a finer one."""

_TOO_NOISY = 5e-3
"""A cost is flat at its minimum, so a sample with this relative error finds it to about 0.05%."""

_MOST_SIMULATED_SERVICES = 160

_RIVAL = 4
"""Another minimum is solved too if it lies within so many of the search grid's errors."""

_WIDE_STEP = 0.02
"""Two grids differ by a small, smooth amount, so a wide difference quotient gives its slope."""

_MOST_CORRECTIONS = 6
"""Each divides a constraint's miss by the relative error of the search grid's slopes."""

_FIRST_POLL = 0.05
_MOST_POLLS = 30
_MOST_SIDESTEPS = 8
_TILTS = 0.01, 0.05, 0.2, 0.6, 1.5
"""How far a poll goes down, for each unit that it stepped aside."""


@kept_hastily
def _placed(space: Space, point: Array, counts: Counts) -> tuple[jax.Array, jax.Array]:
    return space.values(jnp.asarray(point), counts), jax.jacfwd(space.values)(point, counts)


@kept_hastily
def _goal_near(problem: Problem, values: Array, figures: Figures, slopes: Figures) -> Any:
    """The terms, and their Jacobian in the `values`, from the figures and their slopes in those."""

    def terms(values: jax.Array, figures: Figures) -> jax.Array:
        return problem.goal.terms(problem.with_values(values), figures)

    exact, linear = jax.linearize(terms, values, figures)
    return exact, jax.vmap(linear, -1, -1)(jnp.eye(len(values), dtype=values.dtype), slopes)


def _terms_of(problem: Problem, values: np.ndarray, figures: Figures) -> np.ndarray:
    level = {name: np.zeros((*rows.shape, len(values))) for name, rows in figures.items()}
    return np.array(_goal_near(problem, values, figures, level)[0], float)


class _Shared(NamedTuple):
    """A `Surface` from the programs of `Landscape`, which serve every goal and every bound."""

    problem: Problem
    grid: Grid
    counts: Counts = ()

    def _figures(self, values: np.ndarray, sloped: bool) -> tuple[Figures, Figures]:
        model, paths = self.problem.model, self.problem.space.paths
        places = {path: column for column, path in enumerate(entry_paths(model))}
        columns = np.array([places[path] for path in paths])
        rows = np.tile(as_row(model), (len(values), 1))
        rows[:, columns] = values
        passes = _PASSES_A_VARIABLE * len(self.problem.space.low)
        figures, slopes = {}, {}
        for name, wanted in self.problem.goal.masks(model).items():
            figures[name], slopes[name] = Landscape(model, self.grid, name).figures(
                rows, columns if sloped else columns[:0], wanted, passes
            )
        return figures, slopes

    def scan(self, points: Array) -> np.ndarray:
        space = self.problem.space
        values = np.array([_placed(space, point, self.counts)[0] for point in points], float)
        figures = self._figures(values, sloped=False)[0]
        terms = [_terms_of(self.problem, x, row_of(figures, i)) for i, x in enumerate(values)]
        return np.where(_all_finite(figures), np.array(terms).T, np.inf)

    def linearised(self, point: Array) -> tuple[np.ndarray, np.ndarray]:
        values, by_point = jax.device_get(_placed(self.problem.space, point, self.counts))
        values = values.astype(float)
        figures, slopes = self._figures(values[None], sloped=True)
        terms, by_value = _goal_near(self.problem, values, *row_of((figures, slopes), 0))
        jacobian = np.where(by_point.any(axis=1), np.array(by_value, float), 0) @ by_point
        return np.where(_all_finite(figures), np.array(terms, float), np.inf), jacobian


def _all_finite(figures: Figures) -> np.ndarray:
    return np.all([np.isfinite(rows).all(axis=(1, 2)) for rows in figures.values()], axis=0)


class _Tilted(NamedTuple):
    """A `Surface` plus a linear function, which makes it agree with the solver near `centre`."""

    problem: Problem
    grid: Grid | Sampling
    counts: Counts
    plain: Surface
    centre: Array
    offset: np.ndarray
    tilt: np.ndarray

    def scan(self, points: Array) -> np.ndarray:
        return self.plain.scan(points) + self.offset[:, None] + self.tilt @ (points - self.centre).T

    def linearised(self, point: Array) -> tuple[Array, Array]:
        terms, jacobian = self.plain.linearised(point)
        shift = self.offset + self.tilt @ (np.asarray(point) - self.centre)
        return np.asarray(terms) + shift, np.asarray(jacobian) + self.tilt


class _Candidate(NamedTuple):
    """A minimum, and the surface that it lies on, which holds its numbers of services."""

    minimum: Minimum
    surface: Any

    @property
    def point(self) -> Array:
        return self.minimum.point

    @property
    def rank(self) -> float:
        return float(self.minimum.rank)


class _Seed(NamedTuple):
    """A point that has been ranked, and has not yet descended."""

    point: Array
    rank: float
    surface: Any


Ranked = TypeVar("Ranked", _Candidate, _Seed)
_by_rank = attrgetter("rank")


class _Confirmed(NamedTuple):
    """A candidate with its solved figures. `gap` is their terms less the search grid's."""

    candidate: _Candidate
    model: Insured
    sources: dict[str, Solved]
    terms: np.ndarray
    gap: np.ndarray

    @property
    def status(self) -> int:
        return max(source.status for source in self.sources.values())

    @property
    def grid(self) -> Grid:
        grids = [source.grid for source in self.sources.values()]
        return Grid(max(grid.nodes for grid in grids), max(grid.steps for grid in grids))


class Search(NamedTuple):
    """How the host searches. With a `sampling`, figures are simulated and not solved."""

    tolerance: float
    starts: int = USUAL_STARTS
    optimizer: Any = None
    sampling: Sampling | None = None

    @np.errstate(all="ignore")
    def best(
        self, insured: Insured, variables: Sequence[Variable], fewest: Fewest, goal: Goal
    ) -> Reached:
        """A least cost is a sum over components, so each one's own numbers are a small search."""
        shared = [variable for variable in variables if len(variable.paths) > 1]
        own = [variable for variable in variables if len(variable.paths) == 1]
        whole = not goal.is_least_cost or insured.competes or "" in insured.components or not own
        if whole or (shared and len(variables) <= _MOST_TOGETHER):
            return self._together(insured, variables, fewest, goal)
        insured, stops = self._each_alone(insured, own, fewest)
        for _ in range(_MOST_TURNS if shared else 0):
            moved = self._together(insured, shared, {}, goal)
            if alike(moved.warranty, insured, self.tolerance):
                stops.append(moved.stop)
                break
            insured, stops = self._each_alone(moved.warranty, own, fewest)
        else:
            stops += [Stop.UNFINISHED] * bool(shared)
        result = solve(insured, tolerance=self.tolerance)
        status = max(
            result.status, Status.CONVERGED if is_settled(max(stops)) else Status.INACCURATE
        )
        return Reached(insured, result, status, result.cost, (), max(stops))

    def _each_alone(
        self, system: Insured, variables: Sequence[Variable], fewest: Fewest
    ) -> tuple[Insured, list[Stop]]:
        by_name = defaultdict(list)
        for variable in variables:
            name, path = split_path(variable.paths[0])
            by_name[name].append(variable._replace(paths=(path,)))

        def alone(name: str) -> Reached:
            warranty = system.components[name]
            own = {"": fewest[name]} if name in fewest else {}
            return self._together(warranty, by_name[name], own, Goal.of(warranty))

        ends = dict(zip(by_name, each_of(alone, by_name), strict=True))
        changed: dict[str, Any] = {name: end.warranty for name, end in ends.items()}
        return with_components(system, changed), [end.stop for end in ends.values()]

    def _together(
        self, insured: Insured, variables: Sequence[Variable], fewest: Fewest, goal: Goal
    ) -> Reached:
        def attempt(grid: Grid | Sampling, _: Any) -> _Pass:
            steps = grid.steps if isinstance(grid, Grid) else _MOST_SIMULATED_SERVICES
            counted = goal.sources[0] != "long run"
            schedules = schedules_of(insured, variables, fewest, steps) if counted else []
            space = Space.of(variables, schedules)
            problem = Problem(insured, space, goal, self.optimizer, self.starts)
            return _Pass.of(problem, grid, self.sampling, self.tolerance)

        first: Grid | Sampling = self.sampling or search_grid(insured)
        if self.sampling is not None and goal.is_cost and not goal.names:
            first = self.sampling.rough()
        last = refine(first, attempt, lambda passes: passes[-1].finer())[-1]
        best = last.best()
        minimum = best.candidate.minimum
        slack = self.tolerance if self.sampling is None else self.sampling.tolerance
        return judged(goal, best.model, best.sources, best.terms, minimum, last.scales, slack)


def alike(one: Insured, other: Insured, tolerance: float) -> bool:
    if len({jax.tree.structure(one), jax.tree.structure(other)}) > 1:
        return False
    return np.allclose(as_row(one), as_row(other), rtol=tolerance, atol=0)


class _Pass(NamedTuple):
    """The search on one grid: its distinct minima in order, and the first of them confirmed.

    Under simulation, the `grid` is the sample that is searched, and `sampling` the one asked for.
    """

    grid: Any
    sampling: Sampling | None
    tolerance: float
    settings: Settings
    scales: Scales
    candidates: list[_Candidate]
    first: _Confirmed

    @classmethod
    def of(
        cls, problem: Problem, grid: Any, sampling: Sampling | None, tolerance: float
    ) -> "_Pass":
        settings = problem.settings(grid, tolerance)
        surface: Any = Whole(problem, grid, grid.rough()) if sampling else _Shared(problem, grid)
        if problem.space.schedules:
            candidates, scales = _over_counts(surface, settings)
        else:
            # The slopes at any one point, so that their program is compiled meanwhile.
            (minima, scales), _ = together(
                lambda: search(surface, settings),
                lambda: surface.linearised(problem.given_point()),
            )
            candidates = [_Candidate(row_of(minima, i), surface) for i in range(len(minima.rank))]
        apart = _STARTS_APART if sampling else _MINIMA_APART
        candidates = _distinct(candidates, problem.starts, apart)
        if sampling is None:
            candidates[0] = _polished(candidates[0], scales, settings)
        first = _confirmed(candidates[0], tolerance, sampling and sampling.afresh())
        return cls(grid, sampling, tolerance, settings, scales, candidates, first)

    @property
    def misled(self) -> float:
        """How far the search grid is off at its minimum, relative to the terms' sizes."""
        sizes = self.scales.stretch(self.first.terms)
        return np.nan_to_num(abs(self.first.gap) / np.r_[sizes, sizes[1:]]).max()

    def finer(self) -> Grid | Sampling | None:
        used = self.grid
        if self.sampling is not None:
            return self.sampling if used.items < self.sampling.items and self._in_doubt() else None
        schedules = self.first.candidate.surface.problem.space.schedules
        if schedules and used.steps < MOST_STEPS and is_crowded(self.first.model, used.steps):
            return Grid(used.nodes, 4 * used.steps)
        if self.misled < _MISLEADING:
            return None
        needed = self.first.grid
        ladder = [x for x in rungs(most_axes(self.first.model)) if x > 1.5 * used.nodes]
        nodes = max(min([*ladder, needed.nodes]), used.nodes)
        finer = Grid(nodes, max(needed.steps, used.steps))
        return None if finer == used else finer

    def _in_doubt(self) -> bool:
        """Whether a rough sample's noise could have cost much, or have chosen the wrong minimum."""
        result = self.first.sources["simulation"].result
        noise = (
            result.cost_error / (abs(result.cost) or 1) * (result.items / self.grid.items) ** 0.5
        )
        ranks = [candidate.rank for candidate in self.candidates]
        return noise > _TOO_NOISY or any(rank < ranks[0] + 2 * noise for rank in ranks[1:])

    def best(self) -> _Confirmed:
        if self.sampling is not None or self.first.status >= Status.DIVERGES:
            return self.first
        doubt = _RIVAL * self.misled + self.tolerance
        reach = rank_of(self.first.candidate.minimum.tamed, doubt) + doubt
        close = [x for x in self.candidates[1:] if rank_of(x.minimum.tamed, doubt) < reach]
        rivals = [self.first, *(_confirmed(x, self.tolerance) for x in close)]
        return min(map(self._corrected, rivals), key=self._rank)

    def _rank(self, confirmed: _Confirmed) -> tuple[float, bool, float]:
        """Of feasible points, one that is within its limits to the last digit comes first."""
        if confirmed.status >= Status.DIVERGES or not np.isfinite(confirmed.terms).all():
            return np.inf, True, np.inf
        tamed = self.scales.tamed(confirmed.terms)
        missing = -tamed[1:].min(initial=0)
        result = next(iter(confirmed.sources.values())).result
        doubt = result.cost_error / abs(result.cost) if result.status != Status.CONVERGED else 0
        beyond = missing * (missing > self.settings.allowance)
        return float(beyond), bool(missing > 0), float(tamed[0] + np.nan_to_num(float(doubt)))

    def _tilt(self, confirmed: _Confirmed) -> np.ndarray:
        """The slopes of the gap, in the variables that it could move."""
        minimum, surface = confirmed.candidate
        tilt = np.zeros((len(confirmed.terms), len(minimum.point)))
        if confirmed.grid.nodes <= self.grid.nodes:
            return tilt
        # No correction would move a variable that a steep slope presses against its bound.
        pressure = abs(minimum.slopes[0] - minimum.multipliers @ minimum.slopes[1:])
        pinned = minimum.held & (pressure > _MISLEADING + self.misled / _WIDE_STEP)
        steps = np.diag(np.where(minimum.point > 0.5, -_WIDE_STEP, _WIDE_STEP))[~pinned]

        def gap(step: np.ndarray) -> np.ndarray:
            moved = _Candidate(minimum._replace(point=minimum.point + step), surface)
            return _confirmed(moved, self.tolerance, confirmed.grid).gap

        if len(steps):
            here, *beside = each_of(gap, [0 * steps[0], *steps])
            tilt[:, ~pinned] = (np.array(beside) - here).T / steps.sum(axis=1)
        return tilt

    def _corrected(self, confirmed: _Confirmed) -> _Confirmed:
        """Moves a minimum of the search grid to the solver's, where the limits are met."""
        minimum, surface = confirmed.candidate
        constrained = len(minimum.tamed) > 1
        if confirmed.status >= Status.DIVERGES or not (constrained or minimum.stop == Stop.LEVEL):
            return confirmed
        tilt = self._tilt(confirmed)
        seen = [confirmed]
        for _ in range(_MOST_CORRECTIONS if constrained else int(tilt.any())):
            point = confirmed.candidate.point
            where = surface.problem, surface.grid, surface.counts
            tilted = _Tilted(*where, surface, point, confirmed.gap, tilt)
            moved = descend(tilted, point, self.scales, self.settings)
            if (moved.point == point).all() or not np.isfinite(moved.rank):
                break
            seen.append(confirmed := _confirmed(_Candidate(moved, surface), self.tolerance))
            slacks = self.scales.tamed(confirmed.terms)[1:]
            surprise = np.abs(slacks - moved.tamed[1:]).max(initial=0)
            if confirmed.status >= Status.DIVERGES:
                break
            if surprise < self.settings.allowance and (slacks >= 0).all():
                break
        return min(reversed(seen), key=self._rank)


def _confirmed(
    candidate: _Candidate, tolerance: float, grid: Grid | Sampling | None = None
) -> _Confirmed:
    minimum, surface = candidate
    problem = surface.problem
    values = np.asarray(_placed(problem.space, minimum.point, surface.counts)[0]).astype(float)
    model = problem.with_values(_as_given(problem.space, values))
    sources = solved(problem.goal, model, tolerance, grid)
    terms = _terms_of(problem, values, {name: source.figures for name, source in sources.items()})
    rough = terms if isinstance(grid, Sampling) else surface.scan(minimum.point[None])[:, 0]
    return _Confirmed(
        candidate, model, sources, terms, np.nan_to_num(terms - rough, posinf=0, neginf=0)
    )


def _as_given(space: Space, values: np.ndarray) -> np.ndarray:
    """A value on its bound is that bound, whatever 32-bit arithmetic made of it."""
    for ends in (space.low, space.high):
        given = np.asarray(ends)[list(space.owners)]
        values = np.where(
            values == given.astype(jax.dtypes.canonicalize_dtype(float)), given, values
        )
    return values


def _distinct(places: Sequence[Ranked], count: int, distance: float) -> list[Ranked]:
    """The best `count` that lie apart; and at least one, even if it has no finite answer."""
    kept: list[Ranked] = []
    for place in sorted(places, key=_by_rank):
        others = [x.point for x in kept if x.surface.counts == place.surface.counts]
        near = any(np.abs(point - place.point).max() < distance for point in others)
        if len(kept) < count and not near and (np.isfinite(place.rank) or not kept):
            kept.append(place)
    return kept


def _over_counts(surface: Any, settings: Settings) -> tuple[list[_Candidate], Scales]:
    """Scans the numbers of services, and descends from the best; then tries more or fewer
    services, for as long as that helps."""
    problem = surface.problem
    schedules = problem.space.schedules
    every = list(itertools.product(*(schedule.counts for schedule in schedules)))
    random = np.random.default_rng(0)
    if len(every) > _MOST_COUNTS:
        every = [every[i] for i in random.choice(len(every), _MOST_COUNTS, replace=False)]
    given = problem.given_point()
    others = itertools.cycle(random.permutation(spread_over(len(given), problem.starts)[0]))
    turns = max(_MOST_COUNTS // 2 // len(every), 1)
    places = {}
    for counts in every:
        points = [given, *itertools.islice(others, turns)]
        likely = [at_likely_places(schedules, point) for point in points]
        places[counts] = np.unique(likely + points * (len(every) == 1), axis=0)
    scans = {counts: surface._replace(counts=counts).scan(x) for counts, x in places.items()}
    scales = scales_of(np.hstack(list(scans.values())))

    def ranked(counts: Counts, points: np.ndarray, terms: Array | None = None) -> list[_Seed]:
        counted = surface._replace(counts=counts)
        tamed = scales.tamed(counted.scan(points) if terms is None else terms)
        ranks = rank_of(tamed, settings.allowance).tolist()
        return [_Seed(point, rank, counted) for point, rank in zip(points, ranks, strict=True)]

    def beside(place: _Seed | _Candidate) -> list[_Seed]:
        point = at_likely_places(schedules, place.point)
        near = neighbours(schedules, place.surface.counts)
        return sorted((ranked(counts, point[None])[0] for counts in near), key=_by_rank)

    def climbed(seed: _Seed) -> _Seed:
        while (near := beside(seed)) and near[0].rank < seed.rank:
            seed = near[0]
        return seed

    def descended(seed: _Seed) -> _Candidate:
        return _Candidate(descend(seed.surface, seed.point, scales, settings), seed.surface)

    scanned = [x for counts in every for x in ranked(counts, places[counts], scans[counts])]
    seeds = _distinct(scanned, problem.starts, _STARTS_APART)
    seeds = _distinct([*seeds, *map(climbed, seeds)], problem.starts, _STARTS_APART)
    candidates: list[_Candidate] = []
    while seeds:
        candidates += each_of(descended, seeds)
        tried = {candidate.surface.counts for candidate in candidates}
        near = beside(min(candidates, key=_by_rank))[: max(problem.starts, 2)]
        seeds = [seed for seed in near if seed.surface.counts not in tried]
    return candidates, scales


def _polished(candidate: _Candidate, scales: Scales, settings: Settings) -> _Candidate:
    """Improves a point that a kink or a wall stopped, by direct search around it.

    The way down is then a narrow wedge, nearly level. So each poll steps aside in level directions,
    and then tries to go down from the best two of those.
    """
    minimum, surface = candidate
    size = len(minimum.point)
    if minimum.stop not in (Stop.KINK, Stop.WALL) or size == 1 or not np.isfinite(minimum.rank):
        return candidate

    def best_of(points: Array, count: int) -> list[Minimum]:
        """Of those that have a finite answer, and that the bounds have not held in place."""
        points = np.unique(np.clip(points, 0, 1), axis=0)
        if not len(points := points[np.abs(points - minimum.point).max(axis=1) > radius / 100]):
            return []
        tamed = scales.tamed(surface.scan(points))
        ranks = rank_of(tamed, settings.allowance)
        return [
            minimum._replace(point=points[index], rank=ranks[index], tamed=tamed[:, index])
            for index in np.argsort(ranks)[:count]
            if np.isfinite(ranks[index])
        ]

    radius = _FIRST_POLL
    shortest = NEAR_A_WALL if minimum.stop == Stop.WALL else settings.shortest_step
    slope = minimum.free_slope
    random = np.random.default_rng(0)
    for _ in range(_MOST_POLLS * min(size, _MOST_SIDESTEPS)):
        basis = np.linalg.qr(np.c_[slope, random.standard_normal((size, _MOST_SIDESTEPS))])[0].T
        down = -basis[0] * np.sign(basis[0] @ slope)
        aside = best_of(minimum.point + radius * np.r_[basis[1:], -basis[1:]], 2)
        tilted = [x.point + radius * tilt * down for x in aside for tilt in _TILTS]
        trials = best_of(np.reshape(tilted, (-1, size)), 1)
        if trials and trials[0].rank < minimum.rank - settings.level_slope * radius:
            minimum = trials[0]
            slope = np.asarray(surface.linearised(minimum.point)[1][0])
        elif (radius := radius / 4) < 10 * shortest:
            return candidate._replace(minimum=minimum)
    return candidate._replace(minimum=minimum._replace(stop=np.array(Stop.UNFINISHED)))
