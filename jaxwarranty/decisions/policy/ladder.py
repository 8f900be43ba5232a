"""Refines a policy's grid until three in a row agree."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.part import is_traced
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.threads import each_of
from jaxwarranty.solvers.refinement import refine

ROUGH = 1e-3
"""The default tolerance where traits or a second axis multiply the work."""


class Solved(NamedTuple):
    """The least cost on one grid.

    Attributes:
        doubt: an error that other grids would not show.
        table: what the rule needs.
        bound: the cost if each item's hidden factors were known; None if it has none.
    """

    cost: Any
    doubt: Any
    table: Any
    bound: Any = None


class Attempt(NamedTuple):
    size: Any
    solved: Solved
    error: float


class Slopes(NamedTuple):
    """The cost's gradient, and the counts that are its slopes in a fee on each event."""

    gradient: Any
    claims: float
    services: float | None = None


class Problem(Protocol):
    """A warranty's recurrence, on grids of any size."""

    def ladder(self, tolerance: float) -> Sequence[Any]:
        """Three sizes that are always needed, and the finer ones that can be afforded."""

    def ladder_to(self, nodes: int) -> Sequence[Any]:
        """Three sizes, of which the finest stands for a grid of so many `nodes`."""

    def solved(self, size: Any) -> Solved: ...

    def traced(self, size: Any, slopes: bool) -> Solved:
        """`solved` inside a compiled program, with no table. Only with `slopes` has it any."""

    def decided(self, attempt: Attempt) -> Warranty:
        """The warranty under the policy."""

    def slopes(self, attempts: list[Attempt]) -> Slopes: ...


def error_of(costs: Sequence[Any], doubt: Any) -> Any:
    """From three grids. Kinks make the convergence uneven, so the earlier change has a say too."""
    xp: Any = jnp if is_traced((costs, doubt)) else np
    before, last = abs(xp.diff(xp.asarray(costs)))
    error = xp.maximum(1.5 * last, before / 2) + doubt
    return xp.where(xp.isfinite(error), error, np.inf)


def refined(problem: Problem, ladder: Sequence[Any], tolerance: float) -> list[Attempt]:
    first = ladder[2::-1]  # the slowest starts first
    ready = dict(zip(first, each_of(problem.solved, first), strict=True))

    def attempt(size: Any, earlier: list[Attempt]) -> Attempt:
        solved = ready.get(size) or problem.solved(size)
        costs = [*(x.solved.cost for x in earlier[-2:]), solved.cost]
        error = error_of(costs, solved.doubt) if len(costs) == 3 else np.inf
        return Attempt(size, solved, float(error))

    def finer(done: list[Attempt]) -> Any:
        enough = len(done) >= 3 and done[-1].error <= tolerance * abs(done[-1].solved.cost)
        return None if enough or len(done) == len(ladder) else ladder[len(done)]

    return refine(ladder[0], attempt, finer)
