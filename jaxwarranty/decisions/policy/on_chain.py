"""The best policy on the chain of failures, for items that have no services and hide nothing."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.policy.constant import degree_of, levels_of
from jaxwarranty.decisions.policy.ladder import ROUGH, Attempt, Slopes, Solved
from jaxwarranty.decisions.policy.obstacles import with_degree
from jaxwarranty.decisions.policy.rule import Cheapest
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.bellman import differentiable_cost, least_cost, least_cost_slopes
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import Sizes, check_memory

_MOST_WORK = 1e11
"""Multiplications in one pass, beyond which refinement stops."""

_LADDERS = {1: (8, 12, 18, 27, 40, 60), 2: (6, 8, 11, 14, 18)}
"""The nodes to try in turn, by the repair's axes."""

_STRIDES = {1: 1.5, 2: 1.3}
"""The ratios between those nodes."""


class OnChain(NamedTuple):
    """A `Problem` for a `warranty` whose degree is `Undecided`. Its sizes are counts of nodes."""

    warranty: Warranty
    constant: Warranty
    bounds: Any

    def _offers(self, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """Degrees on each axis, one column an axis, and the rows of them that may be combined."""
        axes, degree = self.warranty.repair_axes, degree_of(self.constant.repair)
        count = 2 * nodes if axes == 1 else nodes // 2 + 1
        levels = levels_of(self.warranty, self.bounds, count, degree, axes)
        if self.warranty.cost.menu is None and isinstance(degree, tuple) and len(degree) > 1:
            return levels, np.array(list(itertools.product(range(len(levels)), repeat=axes)))
        return levels, np.tile(np.arange(len(levels))[:, None], axes)

    def _sizes(self, nodes: int) -> Sizes:
        """Empirical, like the counts of `solve`, but with more gaps: the minimum puts kinks between
        them, which only a rate or a second axis averages out."""
        virtual_ages = round(1.2 * nodes**0.75)
        if self.warranty.lifetime.axes == 1:
            return Sizes(nodes, virtual_ages, 2 * nodes + 6, 10 * nodes)
        return Sizes(nodes, virtual_ages, round(2 * nodes**0.6), 4 * nodes)

    def _at(self, nodes: int) -> tuple[Warranty, Any, Sizes]:
        levels, pairs = self._offers(nodes)
        return self.warranty, levels[pairs, np.arange(pairs.shape[1])], self._sizes(nodes)

    def _work(self, nodes: int) -> float:
        warranty, offers, sizes = self._at(nodes)
        axes, states = warranty.repair_axes, sizes.positions * sizes.virtual_ages
        boxes = len(warranty.coverage.boxes(8).weights) if axes > 1 else 1
        rates = 2 * nodes if warranty.lifetime.has_rate else 1
        return len(offers) * (states * sizes.gaps) ** axes * states * boxes * rates

    def ladder(self, tolerance: float) -> Sequence[int]:
        axes = self.warranty.repair_axes
        ladder = _LADDERS[axes][2 if axes == 1 and tolerance < ROUGH else 0 :]
        return [*ladder[:3], *(nodes for nodes in ladder[3:] if self._work(nodes) <= _MOST_WORK)]

    def ladder_to(self, nodes: int) -> Sequence[int]:
        check_memory(Process(self.warranty), nodes)
        stride = _STRIDES[self.warranty.repair_axes]
        middle = round(nodes / stride)
        return round(middle / stride), middle, nodes

    def traced(self, size: int, slopes: bool) -> Solved:
        warranty, degrees, sizes = self._at(size)
        if slopes:
            cost, settled = differentiable_cost(warranty, degrees, sizes)
        else:
            cost, table = least_cost(*jax.lax.stop_gradient((warranty, degrees)), sizes)
            settled = table.settled
        return Solved(cost, jnp.where(settled.all(), 0, jnp.inf), None)

    def solved(self, size: int) -> Solved:
        cost, table = jax.device_get(least_cost(*self._at(size)))
        return Solved(float(cost), 0.0 if table.settled.all() else np.inf, table)

    def decided(self, attempt: Attempt) -> Warranty:
        nodes, table = attempt.size, attempt.solved.table
        rule = Cheapest.of(self.warranty, table, self._sizes(nodes), *self._offers(nodes))
        return with_degree(self.warranty, rule)

    def slopes(self, attempts: list[Attempt]) -> Slopes:
        plain = self.warranty.lifetime.axes == 1 and not self.warranty.lifetime.traits
        gradient, claims = least_cost_slopes(*self._at(attempts[-1 if plain else -2].size))
        return Slopes(gradient, float(claims))
