"""What a sweep asks for, and which of its points need a solution of their own.

The expected cost is linear in most prices: cost = b₀ + Σ priceᵢ · bᵢ. So only the other axes are
solved, each solution gives the basis b, and a point on a price axis is a weighted sum. That does
not hold for an optimum, or for a standard error, so such sweeps solve every point.
"""

import hashlib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.components import full_path, split_path, upkeep_of
from jaxwarranty.decisions.optimize.schedules import SERVICES, check_no_count
from jaxwarranty.decisions.optimize.space import Variable, variables_of
from jaxwarranty.errors import InputError
from jaxwarranty.model.part import Part, is_traced, whole_number
from jaxwarranty.model.paths import as_row, entries, get_path, leaves_under, plain_numbers
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.solvers.result import Grid
from jaxwarranty.solvers.solve import as_grid, check_tolerance, default_tolerance
from jaxwarranty.solvers.support import check_precision, choose_method

_UNUSED_FIELDS = (
    (r"(Cost|Rebate)(\[\(.*?\)\], \[\*)(, None){5}", r"\1\2"),
    (r"(, (True|False)\)\], \[)None, ", r"\1"),
    (r", None, None(\]\)\))$", r"\1"),
    (r"\[\('event',\)\]", "[()]"),
    (r"(Zones)\[\(False,\)\]", r"\1[()]"),
    (r"(Gaussian\[\(\)\], \[\*), None, None", r"\1"),
)
"""A cost's terms of payment; a coverage's `after`; a warranty's maintenance and repair time; a
maintenance's `since`; `every` in zones; a Gaussian copula's third axis. The fingerprint leaves them
out where they have their defaults, as unfinished sweeps were first stored without them."""


class Sampling(NamedTuple):
    """The arguments of `simulate`, which are the same at every point."""

    items: int
    seed: int


@dataclass(frozen=True, eq=False)
class SweepPlan:
    """A checked sweep. A row is all the numbers of one warranty, as `as_row` gives them.

    Attributes:
        bounds: of the paths that are optimised at each point, if any are.
        sampling: None where a grid solves the points.
    """

    warranty: Insured
    axes: dict[str, np.ndarray]
    gradients: tuple[str, ...]
    tolerance: float
    grid: Grid | None
    bounds: dict[str, Any]
    sampling: Sampling | None

    @property
    def method(self) -> str:
        return "simulation" if self.sampling else "grid"

    @cached_property
    def numbers(self) -> np.ndarray:
        return as_row(self.warranty)

    @cached_property
    def paths(self) -> np.ndarray:
        return np.array([path for path, _, _ in entries(self.warranty)])

    @cached_property
    def fingerprint(self) -> str:
        """Differs between any two sweeps, but for the insides of a user's own functions."""
        structure = re.sub(r" at 0x\w+", "", str(jax.tree.structure(_as_tuples(self.warranty))))
        for unused, without in _UNUSED_FIELDS:
            structure = re.sub(unused, without, structure)
        settings: tuple[Any, ...]
        settings = list(self.axes), self.shape, self.gradients, self.tolerance, self.grid
        if self.bounds or self.sampling:
            settings += ([x[:3] for x in self.variables.values()], self.sampling)
        digest = hashlib.sha256(repr((structure, settings, as_float(0).dtype.name)).encode())
        for numbers in (self.numbers, *self.axes.values()):
            digest.update(numbers.astype("<f8").tobytes())
        return digest.hexdigest()

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """What is optimised, by full path; a number that components share, by its path in each."""
        variables = variables_of(self.warranty, self.bounds) if self.bounds else []
        return {split_path(x.paths[0])[1] if x.paths[1:] else x.paths[0]: x for x in variables}

    @cached_property
    def searched(self) -> np.ndarray:
        """Marks the numbers that each variable sets, shaped (variables, numbers)."""
        masks = [self._mask(list(variable.paths)) for variable in self.variables.values()]
        return np.reshape(masks, (-1, len(self.paths))).astype(bool)

    @cached_property
    def _masks(self) -> dict[str, np.ndarray]:
        paths = [*self.axes, *self.gradients]
        return {path: self._mask(leaves_under(self.warranty, path)) for path in paths}

    def _mask(self, leaves: list[str]) -> np.ndarray:
        return np.isin(self.paths, leaves)

    @cached_property
    def prices(self) -> np.ndarray:
        """Marks the numbers in which the cost is linear.

        In a system every component's must be, or the others' costs would be in each basis cost.
        """
        is_linear = all(warranty.linear_in for warranty in self.warranty.components.values())
        if self.bounds or self.sampling or not is_linear:
            return np.zeros(len(self.paths), bool)
        linear = tuple(
            f"{full_path(name, 'cost')}.{field}."
            for name, warranty in self.warranty.components.items()
            for field in warranty.linear_in
        )
        return np.array([f"{path}.".startswith(linear) for path in self.paths])

    @cached_property
    def open_prices(self) -> np.ndarray:
        """Marks the prices that are swept or differentiated."""
        return self.prices & np.any([*self._masks.values()], axis=0)

    @cached_property
    def bases(self) -> np.ndarray:
        """Marks the open prices behind each basis cost, shaped (bases, numbers).

        One price that is swept in all of a system's components has one basis.
        """
        found: dict[Any, np.ndarray] = {}
        for index in np.flatnonzero(self.open_prices):
            key = split_path(self.paths[index])[1], *(x[index] for x in self._masks.values())
            found.setdefault(key, np.zeros(len(self.paths), bool))[index] = True
        return np.reshape([*found.values()], (-1, len(self.paths))).astype(bool)

    @property
    def upkeep(self) -> tuple[str, ...]:
        """Those of "services" and "downtime" that the model has."""
        return upkeep_of(self.warranty)

    @cached_property
    def record(self) -> np.dtype:
        """Of one solution: the claims and then each basis cost, with their errors and slopes."""
        totals = 2 + len(self.bases)
        return np.dtype(
            [
                ("values", "<f8", (totals,)),
                ("errors", "<f8", (totals,)),
                ("slopes", "<f8", (len(self.directions), totals)),
                ("status", "<i8"),
                ("explosion_probability", "<f8"),
                *((name, "<f8") for name in self.upkeep),
                ("best", "<f8", (len(self.variables),)),
            ]
        )

    @property
    def columns(self) -> int:
        """How many results each point has."""
        return 6 + len(self.upkeep) + len(self.variables) + 2 * len(self.gradients)

    @cached_property
    def directions(self) -> list[np.ndarray]:
        """Of a solution's slopes: the gradients, and then the variables, which move with them."""
        asked = [self.direction(path) for path in self.solved_gradients]
        return [*asked, *self.searched.astype(float)] if asked else []

    def is_price(self, path: str) -> bool:
        return bool(self.prices[self._masks[path]].all())

    def direction(self, path: str) -> np.ndarray:
        return self._masks[path].astype(float)

    @cached_property
    def solved_axes(self) -> list[str]:
        return [path for path in self.axes if not self.is_price(path)]

    @cached_property
    def solved_gradients(self) -> list[str]:
        return [path for path in self.gradients if not self.is_price(path)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def solutions(self) -> int:
        return math.prod(len(self.axes[path]) for path in self.solved_axes)

    def positions(self, index: np.ndarray, paths: Iterable[str]) -> dict[str, np.ndarray]:
        """Where flat indices into the grid of `paths` lie along each of them."""
        shape = {path: len(self.axes[path]) for path in paths}
        found = np.unravel_index(index, tuple(shape.values())) if shape else ()
        return dict(zip(shape, found, strict=True))

    def solution_of(self, index: np.ndarray) -> np.ndarray:
        """The solution that serves each point."""
        found, positions = np.zeros_like(index), self.positions(index, self.axes)
        for path in self.solved_axes:
            found = found * len(self.axes[path]) + positions[path]
        return found

    def rows(self, index: np.ndarray, paths: Iterable[str]) -> np.ndarray:
        rows = np.tile(self.numbers, (len(index), 1))
        for path, position in self.positions(index, paths).items():
            rows[:, self._masks[path]] = self.axes[path][position, None]
        return rows

    def with_best(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        """The rows with these values of the variables."""
        return np.where(self.searched.any(axis=0), best[..., self.searched.argmax(axis=0)], rows)

    def in_range(self, rows: np.ndarray) -> np.ndarray:
        columns = zip(entries(self.warranty), rows.T, strict=True)
        return np.all([allowed.holds(column) for (_, _, allowed), column in columns], axis=0)

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """What each basis cost counts for in these rows."""
        return np.c_[np.ones(len(rows)), rows[:, self.bases.argmax(axis=1)]]

    @cached_property
    def extreme_weights(self) -> np.ndarray:
        """The least and the greatest weight that any valid point gives each basis cost."""
        rows = np.tile(self.numbers, (2, 1))
        for path, values in self.axes.items():
            if self.is_price(path) and (valid := values[(values >= 0) & (values < np.inf)]).size:
                rows[:, self._masks[path]] = [[valid.min()], [valid.max()]]
        return self.weights(rows)


def plan_sweep(
    warranty: Insured,
    axes: Mapping[str, Any],
    gradients: bool | Iterable[str] = False,
    tolerance: float | None = None,
    grid: Grid | int | None = None,
    optimize: Mapping[str, Any] | None = None,
    method: str | None = None,
    items: int = 100_000,
    seed: int = 0,
) -> SweepPlan:
    if method == "simulation" and grid is not None:
        raise InputError("a simulation has no grid; leave out grid, or method")
    simulated = choose_method(warranty, method if method or grid is None else "grid") != "grid"
    check_precision(warranty)
    warranty = plain_numbers(warranty)
    if not isinstance(axes, Mapping) or not axes:
        raise InputError('name what to sweep, with its values, as in "coverage.age" = [1, 2, 3]')
    owners: dict[str, str] = {}
    for path in axes:
        for leaf in _leaves(warranty, path):
            if owners.setdefault(leaf, path) != path:
                raise InputError(f"'{owners[leaf]}' and '{path}' both sweep {leaf}; drop one")
        if _is_whole_part(warranty, path):
            example = leaves_under(warranty, path)[0]
            raise InputError(f"'{path}' is a whole part; sweep one number, such as '{example}'")
    if tolerance is not None:
        tolerance = check_tolerance(tolerance)
    if optimize is not None:
        _check_bounds(warranty, optimize)
    sampling = Sampling(whole_number("items", items, 2), whole_number("seed", seed, 0))
    plan = SweepPlan(
        warranty,
        {path: _values(path, values) for path, values in axes.items()},
        _gradient_paths(warranty, list(axes), gradients),
        tolerance or (math.inf if simulated else default_tolerance()),
        None if grid is None else as_grid(grid),
        dict(optimize or {}),
        sampling if simulated else None,
    )
    if plan.bounds and plan.sampling and plan.gradients:
        raise InputError("the optima of a simulation have no gradients; leave out gradients")
    for path in (*plan.axes, *plan.gradients):
        if (plan.searched @ plan.direction(path)).any():
            role = "swept" if path in plan.axes else "given a gradient"
            raise InputError(f"'{path}' is optimised, so it cannot be {role} too; drop one")
    return plan


def _check_bounds(warranty: Insured, bounds: Mapping[str, Any]) -> None:
    no_count = InputError(
        "a sweep cannot optimise what changes the number of services; sweep that path instead, or "
        "call optimize at each point"
    )
    if isinstance(bounds, Mapping) and SERVICES in (split_path(str(path))[1] for path in bounds):
        raise no_count
    variables = variables_of(warranty, bounds)
    if is_traced(variables):
        raise InputError("a sweep needs concrete bounds, so call it outside jit, vmap and grad")
    try:
        # Every number is traced in a sweep's program.
        jax.eval_shape(lambda model: check_no_count(model, variables, Grid.steps), warranty)
    except InputError:
        raise no_count from None


def _as_tuples(node: Any) -> Any:
    """With a tuple for every list and array, so that its structure also tells their shapes."""

    def entries_of(leaf: Any) -> Any:
        if isinstance(leaf, list):
            return _as_tuples(tuple(leaf))
        return _as_tuples(np.asarray(leaf).tolist()) if np.ndim(leaf) else leaf

    return jax.tree.map(entries_of, node, is_leaf=lambda inner: isinstance(inner, list))


def _is_whole_part(warranty: Insured, path: str) -> bool:
    found = get_path(warranty, path)
    in_each = isinstance(found, dict) and warranty.full_paths(path) != [path]
    return any(isinstance(x, Part | dict) for x in (found.values() if in_each else [found]))


def _leaves(warranty: Insured, path: Any) -> list[str]:
    if not isinstance(path, str):
        raise InputError(f"a path is text, such as 'coverage.age', not {path!r}")
    if split_path(path)[1] == "coverage.max_claims":
        raise InputError(f"'{path}' shapes the compiled program; run one sweep for each value")
    return leaves_under(warranty, path)


def _values(path: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):  # ragged, or traced
        array = np.asarray(None)
    mixed = isinstance(values, list | tuple) and any(isinstance(x, bool) for x in values)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "iuf" or mixed:
        raise InputError(
            f"the values of '{path}' must be a flat list of one or more numbers, not {values!r:.60}"
        )
    return array.astype(float)


def _gradient_paths(warranty: Insured, swept: list[str], asked: Any) -> tuple[str, ...]:
    if asked is None or isinstance(asked, bool):
        return tuple(swept) if asked else ()
    if not isinstance(asked, Iterable):
        raise InputError(f"gradients must be True, False or a list of paths, not {asked!r}")
    paths = [asked] if isinstance(asked, str) else asked
    found = [x for path in paths for x in ([path] if path in swept else _leaves(warranty, path))]
    return tuple(dict.fromkeys(found))
