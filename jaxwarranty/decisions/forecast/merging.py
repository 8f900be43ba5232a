"""Merges a component's items into cells, and splits items by their frailty."""

from typing import Any

import jax
import numpy as np

from jaxwarranty.decisions.forecast.arrays import NARROW, TINY, in_blocks, namespace, sum_by
from jaxwarranty.decisions.forecast.cells import cells_of
from jaxwarranty.decisions.forecast.component import Items
from jaxwarranty.decisions.forecast.lags import Reporting
from jaxwarranty.model.lifetimes.distributions import Exponential
from jaxwarranty.model.lifetimes.heterogeneous import Frailty
from jaxwarranty.model.traits import factor_nodes
from jaxwarranty.solvers.grid.ahead.state import NO_SERVICE

_LEFT = 6
"""On the root of the cover that is left. Where covers end near today, a mean item misplaces the
claims of the first period, whose interval is the narrowest. The best of 3 to 10 in
benchmarks/system_fit.py."""


def cover_left(time: np.ndarray, limit: float) -> np.ndarray:
    """The coordinate of a cover that ends after this `time`."""
    return _LEFT * np.sign(time) * np.sqrt(abs(time) / limit)


def partition(
    modes: list[Items], size: int, limit: float, reporting: Reporting | None, counted: bool
) -> np.ndarray:
    """Cells for one model's items, the same for all `modes` that compete.

    Each coordinate is scaled so that a step of 1 matters about as much as a factor e on the hazard.
    That is taken to go as the square of the rate and of the scale. If claims are `counted`, items
    with different numbers of them stay apart.
    """
    first, shape = modes[0].state, modes[0].state.age.shape

    def flat(column: np.ndarray) -> np.ndarray:
        return np.broadcast_to(column, shape)[0]

    if shape[1] <= size:
        return np.arange(shape[1])
    until = modes[0].paid_until if len(modes) == 1 else first.end
    points = [first.age / limit, cover_left(until - first.age, limit)]
    points += [1.5 * x / limit for x in (first.repaired, first.virtual)]
    points += [2 * np.log(first.rate + TINY), modes[0].frailty / 4]
    points += [np.clip(x, 0, limit) / limit for x in first.services]
    points += [1.5 * x / limit for x in (first.memory, first.down) if x is not None]
    for mode in modes:
        factors = mode.state.hazard, mode.state.scale**2, mode.state.stretch**2
        points += [np.log(np.maximum(x, 1e-2 * x.mean())) / len(modes) for x in factors]
    over = flat(first.age - until)
    waiting = 0.0 if reporting is None else reporting.unreported(over)
    weight = flat(_mass(modes)) * np.where(over < 0, 1.0, waiting)
    zone = flat(first.zone).round().astype(int)
    kinds = flat(first.claims).round().astype(int) * counted * (zone.max() + 1) + zone
    kinds = 2 * kinds + (over >= 0)
    # No mean is taken between a service and none, or between the two sides of a coin.
    for apart in (
        *(ages[0] == NO_SERVICE for ages in first.services),
        *(x[0] > 0 for x in first.tosses),
    ):
        if apart.any():
            kinds = 2 * kinds + apart
            kinds = (np.cumsum(np.bincount(kinds) > 0) - 1)[kinds]
    # Items with nothing to come would only widen the ranges.
    active = np.flatnonzero(weight > 1e-9 * weight.mean())
    cell = np.zeros(shape[1], int)
    if active.size:
        points = [x[0, active] for x in points if x.shape[1] > 1]
        cell[active] = 1 + cells_of(points, weight[active], size - 1, kinds[active])
    idle = (cell == 0) & (over < 0)
    cell[idle] = cell.max() + 1
    return cell - cell.min()


def _mass(modes: list[Items]) -> Any:
    return modes[0].weight * sum(mode.state.hazard for mode in modes) + TINY


def merged(modes: list[Items], cell: np.ndarray) -> list[Items]:
    """Each cell's mean item, weighted by hazard so that claims which grow with it stay exact."""
    size = int(cell.max()) + 1
    if size == len(cell):
        return modes if (np.diff(cell) > 0).all() else _reordered(modes, np.argsort(cell))
    xp = namespace(modes)
    mass = xp.broadcast_to(_mass(modes), np.broadcast_shapes(_mass(modes).shape, (1, len(cell))))
    total = sum_by(cell, mass, size)
    weight = sum_by(cell, modes[0].weight, size)

    def mean(column: Any) -> Any:
        return column if column.shape[1] == 1 else sum_by(cell, mass * column, size) / total

    def of(mode: Items) -> Items:
        state, hazard = mode.state, mode.state.hazard
        if hazard.shape[1] > 1:
            hazard = sum_by(cell, mode.weight * hazard, size) / (weight + TINY)
        means = jax.tree.map(mean, state._replace(hazard=None, rate=xp.log(state.rate + TINY)))
        state = means._replace(hazard=hazard, rate=xp.exp(means.rate))
        paid_until = state.end if mode.paid_until is mode.state.end else mean(mode.paid_until)
        return Items(state, weight, mean(mode.frailty), mean(mode.overtaken), paid_until)

    return [of(mode) for mode in modes]


def _reordered(modes: list[Items], order: np.ndarray) -> list[Items]:
    return jax.tree.map(lambda x: x if x.shape[1] == 1 else x[:, order], modes)


def frailty_nodes(variance: Any, count: int) -> tuple[Any, Any]:
    """Nodes and weights for gamma factors of mean 1, along a new last dimension."""
    found = in_blocks(_gamma_nodes, None, np.zeros((1, count)), variance, NARROW)
    return found[0].swapaxes(1, 2), found[1].swapaxes(1, 2)


def _gamma_nodes(_: None, like: jax.Array, variances: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each is (as many nodes as `like` has entries, items)."""

    def nodes(variance: jax.Array) -> Any:
        return factor_nodes(Frailty(variance, Exponential(1.0)).traits, "hazard", len(like))

    return jax.vmap(nodes, out_axes=1)(variances)


def at_frailties(items: Items, nodes: Any, weights: Any) -> Items:
    """Each item as one for each node of its frailty."""
    xp, count, size = namespace(items, nodes), nodes.shape[-1], items.state.age.shape[1]

    def times(column: Any, factors: Any) -> Any:
        product = column[..., None] * factors
        return xp.broadcast_to(product, (len(product), size, count)).reshape(len(product), -1)

    split = jax.tree.map(lambda x: x if x.shape[1] == 1 < size else xp.repeat(x, count, 1), items)
    return split._replace(
        state=split.state._replace(hazard=times(items.state.hazard, nodes)),
        weight=times(items.weight, weights),
        frailty=np.zeros((1, 1)),
    )
