"""The discretised chain of failures inside one region."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.coverage import Boxes
from jaxwarranty.model.numerics import as_float
from jaxwarranty.model.part import Number
from jaxwarranty.model.repair import Dynamic, GapScaling
from jaxwarranty.model.rules import Point
from jaxwarranty.solvers.axis import Axis
from jaxwarranty.solvers.layout import Layout
from jaxwarranty.solvers.polynomials import lobatto_nodes, radau_nodes
from jaxwarranty.solvers.process import Process
from jaxwarranty.solvers.sizes import Sizes
from jaxwarranty.solvers.transition import (
    Weights,
    age_range,
    each,
    failure_probabilities,
    first_row,
    on_axis,
    operator,
    per_state,
    place_gaps,
    push,
    survival_less_one,
)
from jaxwarranty.solvers.tune import T

States = list[tuple[jax.Array, jax.Array]]
"""The positions and virtual ages of the nodes, on each axis."""


class Failures(NamedTuple):
    """The next failure from every state, for one move. `Chain.step` stacks the moves."""

    probability: jax.Array
    charge: jax.Array
    weights: list[Weights]


class Step(NamedTuple):
    """One failure, for all moves: a linear map of measures, and what each state earns."""

    source: np.ndarray
    target: np.ndarray
    modes: int
    failures: Failures

    def transport(self, factor: Number = 1.0) -> Any:
        """The map from one claim's measure of states to the next, weighted by `factor`."""
        arrays = each(operator, self.failures.probability * factor, self.failures.weights)

        def carry(measure: jax.Array) -> jax.Array:
            if len(self.source) == 1:
                return each(push, arrays, measure)
            moved = each(push, arrays, measure[self.source])
            return jnp.zeros((self.modes, *moved.shape[1:]), moved.dtype).at[self.target].add(moved)

        return carry

    def reward(self, factor: Number = 1.0) -> jax.Array:
        """The expectation of `factor` at the next failure, for each mode and state."""
        values = each(per_state, self.failures.probability * factor)
        if len(self.source) == 1:
            return values
        modes = int(self.source.max()) + 1
        return jnp.zeros((modes, *values.shape[1:]), values.dtype).at[self.source].add(values)


class Chain:
    """Builds the steps of `process` inside `region`. A measure has a row for each mode."""

    def __init__(
        self, process: Process, layouts: list[Layout], region: Boxes, sizes: Sizes
    ) -> None:
        self.process, self.layouts, self.sizes = process, layouts, sizes
        self.bounds, self.moves = process.moves(region)
        # Under a constant degree the state holds virtual age / (1 − degree), whose range does not
        # shrink to a point at degree 1.
        constant = process.constant_degree
        # Constant degrees seldom leave a low virtual age, so those nodes lean away from 0.
        count = sizes.virtual_ages
        exact_zero = constant is None and count > 1
        across = lobatto_nodes(count) if exact_zero else radau_nodes(count, T["ta"])
        self.origin: States = [(as_float([0]), as_float([0]))] * process.axes
        self.nodes = radau_nodes(sizes.positions, 0.0), across
        self.kept: Point = (1.0,) * process.axes
        if isinstance(process.repair, GapScaling):
            self.kept = (0.0,) * process.axes
        elif constant is not None:
            self.kept = tuple(1 - degree for degree in constant)

    def axes(self, bound: jax.Array) -> list[Axis]:
        renewing = self.process.renewing
        return [layout.up_to(bound[i], renewing) for i, layout in enumerate(self.layouts)]

    def states(self, bound: jax.Array) -> States:
        """Positions and virtual ages of a mode's nodes, on each axis."""
        nodes = [axis.states(self.nodes) for axis in self.axes(bound)]
        return [(x, kept * held) for (x, held), kept in zip(nodes, self.kept, strict=True)]

    def step(self, number: Number = 2, scale: Point | None = None, *, new: bool = False) -> Step:
        """The `number`-th failure, or with `new` the first, whose only state is the origin."""
        moves = self.moves
        chosen = np.flatnonzero(moves.source == 0) if new else slice(None)
        source, target, *rest = (None if column is None else column[chosen] for column in moves)

        def failures(start: jax.Array, end: jax.Array, weight: jax.Array, *move: Any) -> Failures:
            corner, degree = move
            states = self.origin if new else self.states(start)
            rooms = [self.room(corner[i], x) for i, (x, _) in enumerate(states)]
            count = self.sizes.first_gaps if new else self.sizes.gaps
            probability, gaps = self.next_failure(
                states, rooms, None if new else scale or (), count
            )
            charge, weights = self.repair(
                states, gaps, self.axes(end), degree, 1 if new else number
            )
            return Failures(weight * probability, charge, weights)

        stacked = each(failures, self.bounds[source], self.bounds[target], *rest)
        return Step(source, target, len(self.bounds), stacked)

    def first(self) -> tuple[Step, jax.Array]:
        """The first failure, and the measure of the states that it leaves."""
        new = self.step(new=True)
        return new, new.transport()(self.unit_measure())

    def unit_measure(self) -> jax.Array:
        """All mass on the origin."""
        return jnp.ones((1,) * (self.process.axes + 1), float)

    def room(self, limit: jax.Array, position: jax.Array) -> jax.Array:
        """The longest gap that is still covered."""
        room = limit - (0 * position if self.process.renewing else position)
        return jnp.where(room > 0, room, 0.0)

    def _scales(self, states: States, scale: Point | None) -> Point:
        if isinstance(self.process.repair, Dynamic) and scale is not None:
            return tuple(jnp.maximum(s, 1e-12) for s in self.process.degree_at(states[0][0], 0))
        return scale or (1.0,) * self.process.axes

    def chance_within(
        self, states: States, rooms: list[jax.Array], scale: Point | None
    ) -> jax.Array:
        """From each state, the chance of a gap within each combination of rows of `rooms`."""
        axes, ages = self.process.axes, []
        for axis, own in enumerate(self._scales(states, scale)):
            virtual, room = (on_axis(x, axis, axes) for x in (states[axis][1], rooms[axis]))
            start, end = age_range(self.layouts[axis], virtual, on_axis(own, 0, axes), room)
            start = jnp.broadcast_to(start, first_row(end, axis).shape)
            ages.append(jnp.concatenate([start, end], axis=2 * axis))
        table = survival_less_one(self.process.lifetime, ages)
        for axis in range(axes):
            table = first_row(table, axis) - jax.lax.slice_in_dim(table, 1, None, axis=2 * axis)
        return table

    def next_failure(
        self, states: States, rooms: list[jax.Array], scale: Point | None, count: int
    ) -> tuple[jax.Array, list[jax.Array]]:
        """The probabilities of `count` gap nodes an axis, and those gaps. A new item has no scale."""
        process, axes = self.process, self.process.axes
        follows_age = isinstance(process.repair, Dynamic) and scale is not None
        scale = self._scales(states, scale)
        ages, lengths = [], []
        for axis, ((_, virtual), room) in enumerate(zip(states, rooms, strict=True)):
            # Nodes cannot follow another axis's state; the probabilities below still do.
            borrowed = follows_age and axis > 0
            own = jnp.mean(scale[axis]) if borrowed else scale[axis]
            layout = self.layouts[axis]
            gaps = place_gaps(process.lifetime.margin(axis), layout, virtual, own, room, count)
            reached = on_axis(gaps.ages, axis, axes)
            if borrowed:
                reached = jnp.minimum(reached * own / on_axis(scale[axis], 0, axes), layout.endless)
            ages.append(reached)
            lengths.append(gaps.lengths)
        return failure_probabilities(process.lifetime, ages), lengths

    def repair(
        self,
        states: States,
        gaps: list[jax.Array],
        targets: list[Axis],
        degree: jax.Array | None,
        number: Number,
    ) -> tuple[jax.Array, list[Weights]]:
        """The charge at each failure node, and where its repair leaves the item."""
        process, repair, axes = self.process, self.process.repair, self.process.axes
        reached = [position + gap for (position, _), gap in zip(states, gaps, strict=True)]
        degrees = process.degree_at(reached[0], number) if degree is None else tuple(degree)
        weights, wear = [], []
        for axis, ((_, virtual), gap) in enumerate(zip(states, gaps, strict=True)):
            held = virtual + gap
            if process.needs_virtual_age and process.constant_degree is None:
                held = repair.next_virtual(virtual, gap, degrees[axis])
            weights.append(targets[axis].weights(self.nodes, reached[axis], held))
            wear.append(repair.wear(virtual, gap))

        def spread(arrays: list[jax.Array]) -> Point:
            return tuple(on_axis(array, axis, axes) for axis, array in enumerate(arrays))

        degrees = tuple(on_axis(d, 0, axes) for d in degrees)
        charge = process.charge(spread(reached), spread(gaps), degrees, spread(wear))
        return charge, weights
