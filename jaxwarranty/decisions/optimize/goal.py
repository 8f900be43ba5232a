"""An objective and constraints, as one differentiable function of a warranty and its figures."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.components import is_of_the_unit, split_path
from jaxwarranty.decisions.landscape import RISKS, SOURCES, Figures, blank, check_source
from jaxwarranty.decisions.optimize.space import is_number, static
from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.model.part import is_traced
from jaxwarranty.model.paths import as_row, entries, from_row, leaves_under
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.types import Number

_AT_MOST = {"le": True, "lt": True, "ge": False, "gt": False}
"""By the name of JAX's primitive."""

ON_A_GRID = "totals", "spread"
"""The sources of a goal over a cover that a grid treats."""

_ROOTS = {"claims_sd": "claims_variance", "cost_sd": "cost_variance"}
_NAMES = (*SOURCES["simulation"].fields, "downtime", *_ROOTS)


class Constraint(NamedTuple):
    """One constraint at the optimum: `value` ≤ `limit` if `at_most`, else `value` ≥ `limit`.

    Attributes:
        binding: whether the value stands at its limit.
        shadow_price: the change in the best objective for each unit by which the limit rises.
            It is 0 unless the constraint binds, and NaN where the optimum has no such slope.
    """

    name: str
    at_most: bool
    value: Any
    limit: Any
    binding: Any
    shadow_price: Any


jax.tree_util.register_pytree_node(
    Constraint, lambda x: (x[2:], x[:2]), lambda words, figures: Constraint(*words, *figures)
)


class NeedsSimulationError(InputError):
    """The goal reads a figure that no grid gives."""


class Outcome:
    """The figures of a `Result`, a `Distribution` and a `Simulation`, each computed only if read.

    It also has the `warranty`, its `components`, and `claims_sd` and `cost_sd`, the standard
    deviations between items. `outcome["coverage.age"]` gives any figure or parameter by name.
    """

    def __init__(
        self,
        warranty: Insured,
        figures: Figures,
        read: dict[str, np.ndarray],
        rows: slice = slice(None),
    ) -> None:
        self.warranty = warranty
        self.figures = figures
        self._read = read
        self._rows = rows

    @property
    def components(self) -> "dict[str, Outcome]":
        if "" in self.warranty.components:
            return {"": self}
        return {
            name: Outcome(warranty, self.figures, self._read, slice(row, row + 1))
            for row, (name, warranty) in enumerate(self.warranty.components.items())
        }

    @property
    def downtime(self) -> jax.Array:
        parts = [(x, x.warranty.components[""].repair_time) for x in self.components.values()]
        return as_float(sum(outcome.claims * time.mean for outcome, time in parts if time))

    def __getattr__(self, name: str) -> Any:
        if name in _ROOTS:
            return jnp.sqrt(jnp.maximum(getattr(self, _ROOTS[name]), 0))
        if name not in _NAMES:
            hint = suggestion(name, [*_NAMES, "warranty", "components"])
            raise AttributeError(f"a result has no '{name}'; {hint}")
        source = next((x for x in self.figures if name in SOURCES[x].fields), None)
        if source is None and "long run" in self.figures:
            spread = "quantiles" if name in RISKS else "variance"
            raise InputError(f"the long run has no {spread}; solve over a cover instead")
        if source is None:
            raise NeedsSimulationError(f"no grid gives {name}; leave out grid= and method=")
        check_source(source, self.warranty)
        figures = self.figures[source]
        column = SOURCES[source].fields.index(name)
        self._read.setdefault(source, np.zeros(figures.shape, bool))[self._rows, column] = True
        return figures[self._rows, column].sum()

    def __getitem__(self, name: str) -> jax.Array:
        owners = {f"components.{x}.": own for x, own in self.components.items() if x} | {"": self}
        figures = {start + x: (own, x) for start, own in owners.items() for x in _NAMES}
        if name in figures:
            return getattr(*figures[name])
        numbers = {path: value for path, value, _ in entries(self.warranty)}
        try:
            paths = leaves_under(self.warranty, name)
        except InputError:
            hint = suggestion(str(name), [*figures, *numbers])
            raise InputError(f"'{name}' is no figure or number of this warranty; {hint}") from None
        inner = {split_path(path)[1] for path in paths}
        if len(inner) > 1 or (len(paths) > 1 and not is_of_the_unit(*inner)):
            raise InputError(f"'{name}' is several numbers; name one, such as '{paths[0]}'")
        return jnp.asarray(sum(numbers[path] for path in paths) / len(paths))


Sides = Callable[[Outcome], Sequence[Number]]
"""A pytree that gives an objective, or a constraint's value and limit. Its numbers are leaves, so
they may be traced, and goals that differ only in them share a compiled program."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _WeightedSum:
    weights: tuple[Number, ...]
    names: tuple[str, ...] = static()

    def __call__(self, outcome: Outcome) -> list[Number]:
        pairs = zip(self.weights, self.names, strict=True)
        return [sum(weight * outcome[name] for weight, name in pairs)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Limited:
    limit: Number
    name: str = static()

    def __call__(self, outcome: Outcome) -> list[Number]:
        return [outcome[self.name], self.limit]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Program:
    """A user's function, traced once, with the values that it closed over."""

    constants: tuple[Number, ...]
    jaxpr: Any = static()

    def __call__(self, outcome: Outcome) -> list[Number]:
        inputs = jax.tree.leaves((as_row(outcome.warranty), outcome.figures))
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *map(as_float, inputs))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Goal:
    """Its terms are what to minimise, each constraint's value, and then each one's upper limit.

    Attributes:
        sources: those that it might have read, the first being that of the optimum's result.
        read: the name of each source that it does read, and the (row, column) of those figures.
        is_cost: whether the objective is the expected cost.
    """

    objective: Sides
    comparisons: tuple[Sides, ...]
    names: tuple[str, ...] = static()
    at_most: tuple[bool, ...] = static()
    maximize: bool = static()
    sources: tuple[str, ...] = static()
    read: tuple[tuple[str, tuple[tuple[int, ...], ...]], ...] = static()
    is_cost: bool = static()

    @classmethod
    def of(
        cls,
        insured: Insured,
        sources: Sequence[str] = ON_A_GRID,
        objective: Any = "cost",
        maximize: bool = False,
        constraints: Any = (),
    ) -> "Goal":
        if not isinstance(maximize, bool):
            raise InputError("maximize must be True or False; name what to maximise in objective")
        zeros = {name: blank(name, insured) for name in sources}
        read = {sources[0]: zeros[sources[0]] != 0}

        def traced(name: str, function: Callable[[Outcome], Any]) -> Any:
            def of_arrays(numbers: jax.Array, figures: Figures) -> Any:
                return function(Outcome(from_row(insured, numbers), figures, read))

            with _explained(name):
                return jax.make_jaxpr(of_arrays)(np.zeros(len(as_row(insured))), zeros)

        aim: Sides
        if callable(objective):
            aim = _one_number(traced("the objective", objective))
        else:
            traced("the objective", aim := _weighted_sum(objective))
        rows: list[tuple[str, bool, Sides]] = []
        for name, at_most, given in _comparisons(() if constraints is None else constraints):
            program = traced(name, given)
            at_most, sides = _sides(name, program) if at_most is None else (at_most, given)
            rows.append((name, at_most, sides))
        return cls(
            objective=aim,
            comparisons=tuple(sides for _, _, sides in rows),
            names=tuple(name for name, _, _ in rows),
            at_most=tuple(at_most for _, at_most, _ in rows),
            maximize=maximize,
            sources=tuple(sources),
            read=tuple((x, tuple(map(tuple, np.argwhere(at).tolist()))) for x, at in read.items()),
            is_cost=isinstance(objective, str) and objective == "cost",
        )

    @property
    def is_least_cost(self) -> bool:
        """Whether it asks only for the least cost over a cover, which is a sum over components."""
        return self.is_cost and not (self.maximize or self.names) and self.sources[0] == "totals"

    @property
    def signs(self) -> np.ndarray:
        """Turn the user's objective, values and limits into the terms, and back."""
        sides = [1.0 if at_most else -1.0 for at_most in self.at_most]
        return np.array([-1.0 if self.maximize else 1.0, *sides, *sides])

    def masks(self, insured: Insured) -> dict[str, np.ndarray]:
        """For each source that is read, which of its figures are."""
        masks = {name: blank(name, insured) != 0 for name, _ in self.read}
        for name, places in self.read:
            for place in places:
                masks[name][place] = True
        return masks

    def terms(self, insured: Insured, figures: Figures) -> jax.Array:
        zeros = {name: blank(name, insured) for name in self.sources}
        outcome = Outcome(insured, zeros | figures, {})
        pairs = [comparison(outcome) for comparison in self.comparisons]
        sides = [side for column in zip(*pairs, strict=True) for side in column]
        terms = jnp.stack([as_float(x) for x in (*self.objective(outcome), *sides)])
        return as_float(self.signs) * terms


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except jax.errors.TracerBoolConversionError:
        raise InputError(
            f"{name} needs a truth value, as if, and, max or a chain of comparisons do; use "
            "jax.numpy's where and maximum, and give each comparison as a constraint of its own"
        ) from None
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
        raise InputError(
            f"{name} must be written with jax.numpy, not with float, math or NumPy, so that it "
            "has a gradient"
        ) from None
    except (AttributeError, TypeError, KeyError) as error:
        raise InputError(f"{name}: {error}") from error


def _as_leaf(value: Any) -> Number | None:
    """None unless it is one number."""
    if not is_number(value):
        return None
    if is_traced(value):
        return as_float(value)
    return None if math.isnan(value) else float(value)


def _weighted_sum(objective: Any) -> _WeightedSum:
    given = {objective: 1.0} if isinstance(objective, str) else objective
    leaves = [_as_leaf(x) for x in given.values()] if isinstance(given, Mapping) else []
    weights = tuple(weight for weight in leaves if weight is not None)
    if not weights or len(weights) < len(leaves):
        raise InputError(
            "the objective must be a name such as 'cost', names with their weights, or a function "
            f"of the result, not {objective!r}"
        )
    return _WeightedSum(weights, tuple(given))


def _comparisons(constraints: Any) -> Iterator[tuple[str, bool | None, Any]]:
    """Each one's name, whether it is an upper limit (None for a user's function), and itself."""
    if callable(constraints):
        constraints = [constraints]
    if isinstance(constraints, list | tuple) and all(map(callable, constraints)):
        constraints = {f"constraint {i}": given for i, given in enumerate(constraints, 1)}
    if not isinstance(constraints, Mapping):
        raise InputError(
            "constraints must be a list such as [lambda r: r.claims <= 2], or ranges by name such "
            f"as {{'claims': (None, 2)}}, not {constraints!r}"
        )
    for name, given in constraints.items():
        if callable(given):
            yield name, None, given
            continue
        ends = list(given) if isinstance(given, tuple | list) else []
        if len(ends) != 2 or any(end is not None and _as_leaf(end) is None for end in ends):
            raise InputError(
                f"the constraint on '{name}' must be (low, high), with None for an open end, "
                f"not {given!r}"
            )
        for at_most, open_end, end in zip((False, True), (-math.inf, math.inf), ends, strict=True):
            if (limit := _as_leaf(end)) is not None and (is_traced(limit) or limit != open_end):
                yield name, at_most, _Limited(limit, name)


def _one_number(traced: Any) -> _Program:
    if [(x.shape, x.dtype.kind) for x in traced.out_avals] != [((), "f")]:
        raise InputError("the objective must give one number, as in lambda r: r.cost")
    return _Program(tuple(traced.consts), traced.jaxpr)


def _sides(name: str, traced: Any) -> tuple[bool, _Program]:
    """A comparison has no slope, so its program is made to give its two sides instead."""
    program = traced.jaxpr
    last = next((step for step in program.eqns if step.outvars == program.outvars), None)
    if last is None or last.primitive.name not in _AT_MOST or traced.out_avals[0].shape:
        raise InputError(
            f"{name} must compare two numbers by <= or >=, as in lambda r: r.claims <= 2"
        )
    sides = program.replace(outvars=last.invars)
    return _AT_MOST[last.primitive.name], _Program(tuple(traced.consts), sides)
