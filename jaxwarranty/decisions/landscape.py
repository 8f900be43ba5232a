"""The figures of many warranties of one structure, with their slopes, as searches need them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.components import summands
from jaxwarranty.errors import InputError
from jaxwarranty.model.paths import Structure, as_row, entry_paths, from_row
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float, numpy_for
from jaxwarranty.numerics.types import Array
from jaxwarranty.runtime.batches import in_batches
from jaxwarranty.runtime.compile_cache import Static
from jaxwarranty.runtime.devices import lockstep, map_over_devices
from jaxwarranty.runtime.threads import over_cores, together
from jaxwarranty.solvers.grid.components import grid_for, most_axes, over_components
from jaxwarranty.solvers.grid.evaluate import Evaluation, evaluate, evaluate_components
from jaxwarranty.solvers.grid.explosion import NO_EXPLOSION
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.slopes import (
    forward_slopes,
    is_quicker_forward,
    total_work,
    workers_on,
)
from jaxwarranty.solvers.long_run import long_run
from jaxwarranty.solvers.monte_carlo.simulate import simulate
from jaxwarranty.solvers.outputs import _moments, distribution
from jaxwarranty.solvers.result import Grid, Result
from jaxwarranty.solvers.solve import solve

Figures = dict[str, Any]
"""By source, an array with a row for each component and a column for each of its fields."""

RISKS = "cost_quantile", "cost_cvar"
_TOTALS = "claims", "cost", "services"
_VARIANCES = "claims_variance", "cost_variance"

BATCH = 8
"""Every call fills batches of this size, so that nothing compiles twice."""

INSIDE = 1e-30
"""Moves a number off 0, so that a cost such as √degree shows its true, steep slope."""

_ROUGHER = 16
_FEWEST_ITEMS = 2048
_FEWEST_IN_A_TAIL = 100
"""A rough sample has four times the standard errors, but enough items to show a valley."""

_LOOSEST_SPREAD = 1e-3
"""The default tolerance of `distribution`, whose error is that of its worst entry."""

_ONE_AXIS_NODES = {"plain": 20, "traits": 8}
"""Traits multiply the work by their own nodes. The verbs hold a search grid against `solve`, and
take a finer one if it misleads."""

_TWO_AXES_NODES = {"virtual ages": 7, "other": 9}
"""About as much work as the 20 nodes of one axis, or less."""


def search_grid(insured: Insured) -> Grid:
    """A cheap grid that shows the shape of the cost."""
    axes = most_axes(insured)
    widest = [own for own in insured.components.values() if own.repair_axes == axes]
    if axes > 1:
        aged = any(Process(own).needs_virtual_age for own in widest)
        return Grid(_TWO_AXES_NODES["virtual ages" if aged else "other"])
    return Grid(_ONE_AXIS_NODES["traits" if any(x.lifetime.traits for x in widest) else "plain"])


@partial(
    jax.tree_util.register_dataclass, data_fields=["seed"], meta_fields=["items", "level", "fields"]
)
@dataclass(frozen=True)
class Sampling:
    """What stands for a grid where the figures are simulated. Only the `fields` are read."""

    items: int
    seed: Array | np.uint32
    level: float | None
    fields: tuple[str, ...]

    @property
    def tolerance(self) -> float:
        """How far, as a share, a figure may differ between two such samples."""
        return 4 * self.items**-0.5

    def rough(self) -> "Sampling":
        tail = (
            1 if self.level is None or not 0 < self.level < 1 else min(self.level, 1 - self.level)
        )
        fewest = max(_FEWEST_ITEMS, round(_FEWEST_IN_A_TAIL / tail))
        return replace(self, items=min(self.items, max(self.items // _ROUGHER, fewest)))

    def afresh(self) -> "Sampling":
        return replace(self, seed=fresh(self.seed))


def fresh(seed: Any) -> Any:
    """Of other random numbers, since a search makes the most of the luck in its own."""
    return seed ^ np.uint32(2**31)


class Solved(NamedTuple):
    """A source's figures to a tolerance, and its solver's own result where it has a single one."""

    figures: Array
    status: Any
    grid: Any
    result: Any = None


class Source(NamedTuple):
    """A solver whose figures a goal may read.

    Attributes:
        on_grid: of a model and a grid, the figures with no error estimate; infinite where there
            are none.
        solved: of a model, a tolerance, and a grid or None to refine one.
    """

    fields: tuple[str, ...]
    on_grid: Callable[[Insured, Any], Array]
    solved: Callable[[Insured, float, Any], Solved]


def _totals_of(evaluation: Evaluation) -> Array:
    xp = numpy_for(evaluation)
    claims, cost = xp.atleast_2d(evaluation.totals).T
    services = 0 * claims + (0 if evaluation.services is None else evaluation.services)
    usable = (evaluation.valid > 0) & (evaluation.explosion + evaluation.lingering <= NO_EXPLOSION)
    # A sum that was cut short must not look cheap.
    short = evaluation.unfinished / (claims + 1e-30)
    return xp.where(usable, xp.stack([claims, cost, services]) * (1 + short), xp.inf).T


def _totals(insured: Insured, grid: Grid) -> Array:
    if isinstance(insured, System):
        return _totals_of(evaluate_components(insured, grid))
    return _totals_of(evaluate(insured, grid))


def _by_component(results: Sequence[Any], fields: Sequence[str]) -> Array:
    rows = [[getattr(result, name) for name in fields] for result in results]
    return numpy_for(rows).asarray(rows, float)


def _solved_totals(
    solver: Callable[..., Result], insured: Insured, tolerance: float, grid: Grid | None
) -> Solved:
    result = solver(insured, tolerance=tolerance, grid=grid)
    figures = _by_component(list(result.components.values()) or [result], _TOTALS)
    return Solved(figures, result.status, result.grid, result)


def _rates(insured: Insured, grid: Grid) -> Array:
    result = long_run(insured, grid=grid)
    return _by_component(list(result.components.values()) or [result], _TOTALS)


def _spread(insured: Insured, grid: Grid) -> Array:
    def variances(warranty: Warranty) -> jax.Array:
        return jnp.stack(_moments(warranty, grid_for(warranty, insured, grid))[1:])

    return over_components(variances, insured)


def _solved_spread(insured: Insured, tolerance: float, grid: Grid | None) -> Solved:
    tolerance = max(tolerance, _LOOSEST_SPREAD)
    spreads = [
        distribution(warranty, tolerance=tolerance, grid=grid and grid_for(warranty, insured, grid))
        for warranty in insured.components.values()
    ]
    statuses = [spread.status for spread in spreads]
    used = Grid(min(x.grid.nodes for x in spreads), max(x.grid.steps for x in spreads))
    return Solved(
        _by_component(spreads, _VARIANCES), numpy_for(statuses).array(statuses).max(), used
    )


def _simulated(insured: Insured, _: float, sampling: Sampling) -> Solved:
    seed: Any = sampling.seed
    result = simulate(insured, items=sampling.items, seed=seed, level=sampling.level)
    # A figure that is not read is left out, since a slope that it lacks would spoil the others.
    table = [
        [getattr(row, x) if x in sampling.fields else 0.0 for x in SOURCES["simulation"].fields]
        for row in (*result.components.values(), result)
    ]
    xp = numpy_for(table)
    rows = xp.asarray(table, float)
    # Spreads do not add, so the last row holds what the components' sum lacks of the whole.
    rest = rows[-1:] - xp.nan_to_num(rows[:-1], posinf=0).sum(axis=0)
    return Solved(xp.concatenate([rows[:-1], rest]), result.status, sampling, result)


SOURCES = {
    "totals": Source(_TOTALS, _totals, partial(_solved_totals, solve)),
    "long run": Source(_TOTALS, _rates, partial(_solved_totals, long_run)),
    "spread": Source(_VARIANCES, _spread, _solved_spread),
    "simulation": Source(
        _TOTALS + _VARIANCES + RISKS,
        lambda insured, sampling: _simulated(insured, 0.0, sampling).figures,
        _simulated,
    ),
}


def blank(source: str, insured: Insured) -> np.ndarray:
    """Zeros in the shape of the source's figures."""
    rows = len(insured.components) + (source == "simulation" and isinstance(insured, System))
    return np.zeros((rows, len(SOURCES[source].fields)))


def check_source(source: str, insured: Insured) -> None:
    """Raise unless the source's figures add up over the components."""
    names = [trait.name for own in insured.components.values() for trait in own.lifetime.traits]
    shared = next((name for name in names if names.count(name) > 1), None)
    if source == "spread" and (insured.competes or shared):
        tie = "compete" if insured.competes else f"share their {shared}"
        raise InputError(
            f"no grid solver gives the variance of components that {tie}; "
            'use method="simulation", or optimise each component alone'
        )


def _row(inputs: tuple[jax.Array, jax.Array], wanted: jax.Array, what: Static, grid: Grid) -> Any:
    """The figures of one row of numbers, and for each that is `wanted` its slope in them all."""
    structure, source = what.value
    numbers, present = inputs

    def solution() -> tuple[Array, jax.Array]:
        figures, pull = jax.vjp(
            lambda row: SOURCES[source].on_grid(structure.unflatten(row), grid), numbers + INSIDE
        )

        def slopes(index: jax.Array) -> jax.Array:
            one = jax.nn.one_hot(index, wanted.size, dtype=figures.dtype).reshape(wanted.shape)
            return jax.lax.cond(wanted.ravel()[index], lambda: pull(one)[0], lambda: 0 * numbers)

        return figures, jax.lax.map(slopes, jnp.arange(wanted.size)).reshape(*wanted.shape, -1)

    nothing = as_float(wanted), jnp.zeros((*wanted.shape, len(numbers)), float)
    return jax.lax.cond(present, solution, lambda: nothing)


class Landscape(NamedTuple):
    """Models shaped like `warranty`, each given as a row of all its numbers, on the host.

    A system's components are solved one by one, so those of one structure share a program.
    """

    warranty: Insured
    grid: Grid
    source: str = "totals"

    @property
    def numbers(self) -> np.ndarray:
        return as_row(self.warranty)

    @property
    def columns(self) -> dict[str, int]:
        """Where each path's number stands in a row."""
        return {path: index for index, path in enumerate(entry_paths(self.warranty))}

    @property
    def work(self) -> int:
        """The table entries behind one row."""
        return total_work(self.warranty, self.grid)

    def at(self, numbers: np.ndarray) -> Any:
        return from_row(self.warranty, numbers)

    def pieces(self) -> Iterator[tuple[str, "Landscape", slice]]:
        """The name and the landscape of each of the `summands`, and its columns in a row."""
        start, axes = 0, most_axes(self.warranty)
        for name, piece in summands(self.warranty).items():
            stop = start + Structure.of(piece).size
            grid = self.grid
            if most_axes(piece) < axes:
                grid = grid_for(self.warranty.components[name], self.warranty, grid)
            yield name, Landscape(piece, grid, self.source), slice(start, stop)
            start = stop

    def costs(self, rows: np.ndarray) -> np.ndarray:
        """Shaped (rows,), and infinite where there is none."""
        return self(rows, [])[0]

    def __call__(
        self, rows: np.ndarray, columns: Any = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """`costs`, and their slopes in the `columns`."""
        cost = SOURCES[self.source].fields.index("cost")
        wanted = blank(self.source, self.warranty) != 0
        wanted[:, cost] = True
        figures, slopes = self.figures(rows, np.arange(rows.shape[1])[columns], wanted)
        slopes = np.nan_to_num(slopes[:, :, cost], posinf=0, neginf=0)
        return figures[..., cost].sum(axis=1), slopes.sum(axis=1)

    def figures(
        self, rows: np.ndarray, columns: np.ndarray, wanted: np.ndarray, passes: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Shaped (rows, components, fields), and infinite where there are none; and the slopes of
        at least the `wanted` ones, with a last axis for the `columns`.

        `passes` is the number of rows that the caller expects to ask for in all.
        """
        figures = np.zeros((len(rows), *wanted.shape))
        slopes = np.zeros((*figures.shape, len(columns)))
        first = 0
        for _, piece, span in self.pieces():
            members = slice(first, first := first + len(piece.warranty.components))
            distinct, which = np.unique(rows[:, span], axis=0, return_inverse=True)
            inside = (span.start <= columns) & (columns < span.stop)
            own = columns[inside] - span.start
            solved = piece._one_by_one(distinct, own, max(passes, len(distinct)))
            solved = solved or piece._in_batches(distinct, own, wanted[members] & inside.any())
            figures[:, members], slopes[:, members, :, inside] = (x[which.ravel()] for x in solved)
        figures[~np.isfinite(figures)] = np.inf
        return figures, slopes

    def _one_by_one(
        self, rows: np.ndarray, columns: np.ndarray, passes: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """By the program of `solve`, and a forward pass for each slope; None if that is slower."""
        if self.source != "totals" or (self.warranty.competes and len(columns)):
            return None
        if not is_quicker_forward(self.warranty, self.grid, passes * len(columns)):
            return None
        models = [self.at(row + INSIDE) for row in rows]
        solver: Any = evaluate_components if self.warranty.competes else evaluate
        workers = workers_on(self.warranty, self.grid)
        evaluations, forward = together(
            lambda: over_cores(lambda model: solver(model, self.grid), models, workers),
            lambda: forward_slopes(models, columns, self.grid) if len(columns) else None,
        )
        with np.errstate(all="ignore"):
            figures = np.array([_totals_of(x) for x in evaluations], float)
            slopes = np.zeros((*figures.shape, len(columns)))
            if not len(columns):
                return figures, slopes
            if forward is None or not np.isfinite(forward[np.isfinite(figures[:, 0, 1])]).all():
                return None
            claims, left = np.array([(x.totals[0], x.unfinished) for x in evaluations]).T
            short = (left / (claims + 1e-30))[:, None, None]
            slopes[:, 0, : forward.shape[2]] = forward.swapaxes(1, 2) * (1 + short)
            of_claims = forward[:, None, :, 0] / (claims[:, None, None] + 1e-30)
            slopes[:, 0] -= figures[:, 0, :, None] * short / (1 + short) * of_claims
        return figures, slopes

    def _in_batches(
        self, rows: np.ndarray, columns: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """With a backward pass for each figure that is wanted, on all devices."""
        shared = wanted, Static((Structure.of(self.warranty), self.source)), self.grid

        def run(batch: np.ndarray, present: np.ndarray) -> Any:
            # One row at a time, a device can skip the padding.
            return map_over_devices(_row, (batch, present), *shared, vectorize=lockstep())

        size = BATCH * (1 if lockstep() else jax.device_count())
        figures, slopes = in_batches(run, rows, size, workers_on(self.warranty, self.grid))
        return figures, slopes[..., columns]
