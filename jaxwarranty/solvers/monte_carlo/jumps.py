"""Finds the numbers that are thresholds: those in which a held history changes by a jump.

A zone's limit, the wait for a service and a coin's odds are such numbers, and so is any that a
user's own rule, repair or cost compares with something. Derivatives miss a jump, so these are found
by reading the program of one event, and following each number to the comparisons that it reaches.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxwarranty.model.paths import Structure
from jaxwarranty.model.repair.base import Item
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import CONTINUOUS
from jaxwarranty.solvers.monte_carlo.engine import DRAWN, SLOTS, Job, draw_event, new_items
from jaxwarranty.solvers.monte_carlo.item import Simulator
from jaxwarranty.solvers.monte_carlo.likelihood import follows_cover

_STAIRCASES = {"floor", "ceil", "round", "sign", "rem"}
_AT_ONE_POINT = {"eq", "ne", "is_finite"}
_LOOPS = {"while", "scan", "cond"}


class Roles(NamedTuple):
    """For each single number of a warranty, in the order of `as_row`."""

    is_threshold: np.ndarray
    in_likelihood: np.ndarray


class _Reach(NamedTuple):
    """The leaves of the warranty that a value moves with, and those in which it may jump."""

    moves: frozenset[int] = frozenset()
    jumps: frozenset[int] = frozenset()


def _joined(reaches: Iterable[_Reach]) -> _Reach:
    return _Reach(*(frozenset().union(*sets) for sets in zip(_Reach(), *reaches, strict=True)))


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _in_scope(equation: JaxprEqn, name: str) -> bool:
    return any(scope.name == name for scope in equation.source_info.name_stack.stack)


def _steps(equation: JaxprEqn) -> bool:
    """Whether it, or any program inside it, turns a real number into a discrete one."""
    if _in_scope(equation, CONTINUOUS) or equation.primitive.name in _AT_ONE_POINT:
        return False
    if programs := list(jaxprs_in_params(equation.params)):
        return any(_steps(inner) for program in programs for inner in program.eqns)
    discrete = equation.primitive.name in _STAIRCASES or not all(map(_is_float, equation.outvars))
    return discrete and any(map(_is_float, equation.invars))


def _follow(program: Jaxpr, inputs: list[_Reach], continuous: bool = False) -> list[_Reach]:
    """The reach of each output. Inside a loop, every input is taken to reach every output."""
    known = dict(zip(program.invars, inputs, strict=True))

    def read(variables: Iterable[Any]) -> list[_Reach]:
        return [_Reach() if isinstance(x, Literal) else known.get(x, _Reach()) for x in variables]

    for equation in program.eqns:
        if _in_scope(equation, DRAWN):
            continue
        given = read(equation.invars)
        called = _called(equation)
        if called is not None:
            results = _follow(called, given, continuous or _in_scope(equation, CONTINUOUS))
        else:
            reach = _joined(given)
            if not continuous and _steps(equation):
                reach = reach._replace(jumps=reach.moves)
            results = [reach] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(program.outvars)


def _called(equation: JaxprEqn) -> Jaxpr | None:
    """The program that it runs once on its inputs, if that is what it does."""
    if equation.primitive.name not in _LOOPS:
        for program in jaxprs_in_params(equation.params):
            sizes = len(program.invars), len(program.outvars)
            if sizes == (len(equation.invars), len(equation.outvars)):
                return program
    return None


def _first_item(warranty: Warranty) -> Item:
    item = new_items(warranty, jax.random.split(jax.random.key(0), 1))
    return item._replace(memory=Simulator(warranty, SLOTS[0]).first_memory(item))


@lru_cache(maxsize=256)
def roles(structure: Structure, competes: bool) -> Roles:
    """What each number of a warranty of this structure does to a history whose gaps are held."""

    def event(warranty: Warranty, item: Item) -> tuple[Any, ...]:
        job = Job(warranty, None, np.uint32(0), None, SLOTS[0], scored=True, competes=competes)
        happening, _, log_likelihood = draw_event(job, item, jax.random.split(jax.random.key(0), 1))
        held = follows_cover(warranty, item, competes)
        edge = () if held else (happening.covered, happening.paid)
        return happening.mended.item, log_likelihood, happening.cost, edge

    shapes = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in structure.shapes]
    warranty = structure.tree.unflatten(shapes)
    numbers = [_Reach(moves=frozenset([leaf])) for leaf in range(len(shapes))]
    sale, item = jax.make_jaxpr(_first_item, return_shape=True)(warranty)
    program = jax.make_jaxpr(event)(warranty, item).jaxpr

    state, earlier = _follow(sale.jaxpr, numbers), None
    while state != earlier:
        results = _follow(program, numbers + state)
        earlier, state = state, list(map(_joined, zip(state, results, strict=False)))
    log_likelihood = results[len(state)]

    def by_entry(leaves: frozenset[int]) -> np.ndarray:
        sizes = [int(np.prod(shape)) for shape in structure.shapes]
        return np.repeat([leaf in leaves for leaf in range(len(sizes))], sizes)

    return Roles(by_entry(_joined(results).jumps), by_entry(log_likelihood.moves))
