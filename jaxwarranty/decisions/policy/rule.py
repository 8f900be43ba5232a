"""The best policy as a rule that `simulate` runs, and as a table for people."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.cost import MenuCost
from jaxwarranty.model.part import Number, per_axis, setting
from jaxwarranty.model.repair import Kijima1
from jaxwarranty.model.rules import Failure, Point, Rule
from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.polynomials import einsum, lobatto_nodes, radau_nodes
from jaxwarranty.solvers.grid.axis import States, by_axis
from jaxwarranty.solvers.grid.bellman import CostToGo
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import Sizes


class Undecided(Rule):
    """Stands for a degree that may be anything."""


class _Plan:
    """The solved recurrence. It is compared by identity, so that it can be a setting."""

    def __init__(
        self,
        warranty: Warranty,
        table: CostToGo,
        sizes: Sizes,
        levels: np.ndarray,
        pairs: np.ndarray,
    ) -> None:
        self.warranty, self.table, self.levels, self.pairs = (
            warranty,
            jax.device_get(table),
            levels,
            pairs,
        )
        self.nodes = radau_nodes(sizes.positions, 0.0), lobatto_nodes(sizes.virtual_ages)

    def cheapest(self, number: jax.Array, position: Point, virtual: Point, gap: Point) -> jax.Array:
        """The best degrees at one failure."""
        process, table = Process(self.warranty), jax.tree.map(jnp.asarray, self.table)
        place, row = position[: process.axes], jnp.zeros((), int)
        if process.has_rate:
            # The nearest solved rate serves, at the same share of its own cover.
            rate = position[1] / jnp.maximum(position[0], 1e-30)
            process = Process(self.warranty, Traits(rate))
            row = jnp.argmin(abs(jnp.log(table.rate / (rate + 1e-30))))
            if not process.renewing:
                place = (position[0] * table.axes.span[row, 0, 0, 0] / process.coverage.limits[0],)
        axes = jax.tree.map(lambda x: x[row], table.axes)
        claim = jnp.minimum(number, table.values.shape[1]) - 1
        values = table.values[row if process.has_rate else 0, claim if process.claim_limit else 0]
        repair, levels = process.repair, as_float(self.levels)
        held = repair.next_virtual(by_axis(virtual), by_axis(gap), levels.T[:, None])
        reached = by_axis(place)
        weights = axes.weights(self.nodes, States(reached, jnp.minimum(held, reached)))
        for along, across in zip(*weights, strict=True):
            values = values.reshape(along.shape[-1], across.shape[-1], -1)
            values = einsum("jr,dj->rd", einsum("i,ijr->jr", along[0, 0], values), across[0])
        values = values.reshape((len(levels),) * process.axes)[tuple(self.pairs.T)]
        degrees = as_float(np.take_along_axis(self.levels, self.pairs, axis=0))
        wear = tuple(map(repair.wear, virtual, gap))
        charge = process.charge(position[: process.axes], gap, tuple(degrees.T), wear)
        if process.has_rate:  # the table holds present values at the stretched age
            values = values * jnp.exp(self.warranty.cost.discount_rate * (place[0] - position[0]))
        return degrees[jnp.argmin(charge + values)]


class Cheapest(Rule):
    """Picks the degree with the least sum of the claim's cost and the cost to go."""

    plan: _Plan = setting(repr=False)

    @classmethod
    def of(cls, *solution: Any) -> "Cheapest":
        return cls(_Plan(*solution))

    def choose(self, failure: Failure) -> tuple[Point, Number]:
        shape = jnp.shape(failure.gap[0])
        flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), tuple(failure[:4]))
        degrees = jax.vmap(self.plan.cheapest)(*flat)
        return tuple(column.reshape(shape) for column in degrees.T), failure.zone


def look_up_table(
    warranty: Warranty, degree: Callable[..., np.ndarray], steps: int | None
) -> dict[str, np.ndarray]:
    """Every combination of even steps in which gap ≤ virtual age ≤ position, inside the cover."""
    axes, kijima_1 = warranty.repair_axes, isinstance(warranty.repair, Kijima1)
    if steps is None:
        steps = (20, 10, 5, 4)[warranty.lifetime.axes + axes + kijima_1 - 2 - (axes > 1)]
    if (
        not isinstance(steps, int)
        or not 1 <= steps <= 200
        or (steps ** (2 + kijima_1) / 2) ** axes > 1e6
    ):
        raise InputError(
            f"steps must be a whole number that gives at most a million rows, not {steps!r}"
        )
    marks = (np.arange(steps) + 0.5) / steps
    nested = np.array(list(itertools.combinations_with_replacement(marks[::-1], 2 + kijima_1)))
    limits = _limits(warranty)
    blocks = [nested * limit for limit in limits[:axes]]
    names = [
        [name, f"virtual_{name}", f"{name}_since_repair"][: 2 + kijima_1]
        for name in ("age", "usage")[:axes]
    ]
    if len(limits) > axes:
        blocks, names = [*blocks, marks[:, None] * limits[1]], [*names, ["usage"]]
    if warranty.claim_limit:
        blocks, names = (
            [np.arange(1, warranty.claim_limit + 1)[:, None], *blocks],
            [["claim"], *names],
        )
    index = np.indices([len(block) for block in blocks]).reshape(len(blocks), -1)
    table = {
        name: block[::-1][rows, i] if len(group) > 1 else block[rows, i]
        for block, rows, group in zip(blocks, index, names, strict=True)
        for i, name in enumerate(group)
    }
    place = [table[name] for name in ("age", "usage")[: len(limits)]]
    inside = np.asarray(warranty.coverage.contains(*place))
    table = {name: column[inside] for name, column in table.items()}

    def columns(pattern: str, count: int) -> tuple[np.ndarray, ...]:
        return tuple(table[pattern.format(name)] for name in ("age", "usage")[:count])

    gap = columns("{}_since_repair", axes) if kijima_1 else None
    chosen = degree(
        columns("{}", len(limits)), columns("virtual_{}", axes), gap, table.get("claim", 1)
    )
    table |= zip(["degree"] if axes == 1 else ["age_degree", "usage_degree"], chosen.T, strict=True)
    if isinstance(menu := warranty.cost, MenuCost) and menu.names:
        offers = np.array([per_axis(offer, axes) for offer in menu.degrees])
        distance = abs(chosen[:, None] - offers).max(axis=2) + 1e-9 * np.argsort(
            np.argsort(menu.prices)
        )
        table["repair"] = np.array(menu.names)[distance.argmin(axis=1)]
    return table


def _limits(warranty: Warranty) -> list[float]:
    """How far the table reaches on each axis of the lifetime."""
    limits = [float(limit) for limit in warranty.coverage.limits]
    if len(limits) < warranty.lifetime.axes:
        ratio = [float(warranty.lifetime.margin(axis).inverse_hazard(1.0)) for axis in (0, 1)]
        limits.append(2 * limits[0] * ratio[1] / ratio[0])
    return limits
