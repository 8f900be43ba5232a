"""Services at ages that are known in advance, which cut the cover into stretches.

Inside a stretch a state is the time since its start and the virtual age, just after a repair. At
its start it is the virtual age that the service left.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.maintenance import Maintenance, is_inside
from jaxwarranty.model.part import Number
from jaxwarranty.model.rules import Failure
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.polynomials import (
    by_parts,
    interpolation,
    lobatto_nodes,
    matmul,
    radau_nodes,
)
from jaxwarranty.solvers.grid.axis import Grading
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.services.values import SERVICES, Events, Leg, Recurrence
from jaxwarranty.solvers.grid.services.virtual_ages import VirtualAges
from jaxwarranty.solvers.grid.sizes import service_sizes

_LAST_LEVEL = 25.0
"""A cumulative hazard that one gap in 7e10 outlasts."""


class Stretch(NamedTuple):
    """From the sale or a service to the next service, or to the end of the cover.

    Attributes:
        number: that of the service at its end.
        top: the bound on the virtual age just before the service at its start.
        serviced: whether it ends in a service.
    """

    number: Any
    start: jax.Array
    length: jax.Array
    top: jax.Array
    serviced: Any


def kept_by(maintenance: Maintenance) -> Number | None:
    """The share of the virtual age that every service leaves, if that is one constant."""
    effect = maintenance.repair
    if effect.as_new:
        return 0.0
    if effect.removes != "virtual age" or effect.rule.settles_at != 1:
        return None
    return 1 - effect.choose(Failure(1, (0.0,), (0.0,), (0.0,), 0, 0.0))[0][0]


def _most_gained(process: Process, entry: jax.Array, length: jax.Array) -> jax.Array:
    """A bound on the virtual age that a stretch adds to at most `entry`.

    Kijima I takes a share off every gap but the last. Without that, the grid would hold items so
    old that their failures cannot be counted.
    """
    if not (process.has_kept_share and process.removes == "last gap"):
        return length
    fixed, ages = jax.lax.stop_gradient((process, jnp.stack([0 * entry, entry + length])[None]))
    longest = (fixed.inverse_hazard(fixed.cumulative_hazard(ages) + _LAST_LEVEL) - ages).max()
    last_gap = jnp.where(longest < length, longest, length)
    return process.kept_share[0] * (length - last_gap) + last_gap


def stretches(process: Process, maintenance: Maintenance, steps: int) -> tuple[Stretch, jax.Array]:
    """A row for each, of which some lie beyond the cover; and whether more services are due."""
    count, limit = maintenance.most_services or steps, as_float(process.coverage.limits[0])
    numbers = jnp.arange(count + 1) + 1
    due = maintenance.due(numbers, process.rate)
    inside = is_inside(jax.lax.stop_gradient(due / limit))
    serviced = inside.at[-1].set(False)
    ends = jnp.where(serviced, due, limit)
    starts = jnp.pad(ends[:-1], (1, 0))
    kept = 1.0 if (share := kept_by(maintenance)) is None else share

    def aged(top: jax.Array, length: jax.Array) -> tuple[jax.Array, jax.Array]:
        return top * kept + _most_gained(process, top * kept, length), top

    tops = jax.lax.scan(aged, as_float(0), ends - starts)[1]
    return Stretch(numbers, starts, ends - starts, tops, serviced), inside[-1]


def flat(grading: Grading) -> Grading:
    """The one axis's grading, in plain numbers."""
    return jax.tree.map(jnp.squeeze, grading)


class StretchGrid:
    """The states of a stretch: first those after a repair, then those after the service."""

    def __init__(self, recurrence: Recurrence, maintenance: Maintenance) -> None:
        self.recurrence, self.maintenance = recurrence, maintenance
        process, layout = recurrence.process, recurrence.layout
        self.sizes = sizes = service_sizes(recurrence.grid.nodes)
        self.times, self.along = flat(layout.positions), radau_nodes(sizes.positions, 0.0)
        self.kept = kept_by(maintenance)
        self.removes = process.removes if process.has_kept_share else None
        # Under a constant degree the state is the virtual age before it is reduced, whose range
        # does not shrink to a point at degree 1.
        before = VirtualAges(radau_nodes(sizes.virtual_ages, 0.0), layout)
        after = VirtualAges(lobatto_nodes(sizes.virtual_ages), layout)
        single = VirtualAges((1.0,), layout)
        self.entry = single if maintenance.repair.as_new else after if self.kept is None else before
        self.across = single if process.repair.renews else before if self.removes else after

    def entering(self, top: jax.Array) -> jax.Array:
        """The virtual ages that the service at the start leaves; the last is the highest."""
        held = self.entry.up_to(top)
        return held if self.kept is None else held * self.kept

    def states(self, stretch: Stretch) -> tuple[jax.Array, jax.Array]:
        """The time since the start, and the virtual age."""
        process, entry = self.recurrence.process, self.entering(stretch.top)
        time = self.times.to_position(as_float(self.along), stretch.length)[:, None]
        if process.repair.renews:
            virtual = 0 * time
        elif self.removes == "last gap":
            virtual = entry + process.kept_share[0] * time
        else:
            virtual = self.across.up_to(entry[-1] + time)
            virtual *= process.kept_share[0] if self.removes else 1.0
        time = jnp.broadcast_to(time, virtual.shape)
        return jnp.append(time, 0 * entry), jnp.append(virtual, entry)

    def legs(self, stretch: Stretch, top: jax.Array | None = None) -> tuple[Any, Leg]:
        """A failure inside the stretch, as a function of its number; and the service at the end.

        `top` is that of the next stretch, where it does not follow from this one.
        """
        recurrence, maintenance = self.recurrence, self.maintenance
        process, oldest = recurrence.process, self.entering(stretch.top)[-1]
        time, virtual = self.states(stretch)
        room = jnp.where(time < stretch.length, stretch.length - time, 0.0)
        gaps, ages = recurrence.gaps(virtual, room, self.sizes.gaps)
        hazard = process.cumulative_hazard(ages[None])[0]
        survival = jnp.expm1(hazard[0] - hazard)
        probability = matmul(as_float(by_parts(self.sizes.gaps)), survival)
        failures = Events(probability, stretch.start + time + gaps, virtual[None], gaps)
        along = interpolation(self.times.to_unit(time + gaps, stretch.length), self.along)

        def repaired(left: jax.Array) -> tuple[jax.Array, jax.Array]:
            if self.removes == "last gap":  # an item stays on the line that it entered on
                line = np.tile(np.eye(self.entry.count), (len(self.along) + 1, 1))
                return along, jnp.broadcast_to(as_float(line), (len(gaps), *line.shape))
            held = virtual + gaps if self.removes else left
            return along, self.across.weights(held, oldest + time + gaps)

        def serviced(left: jax.Array) -> tuple[jax.Array, jax.Array]:
            held = left if self.kept is None else (virtual + room)[None]
            own = oldest + _most_gained(process, oldest, stretch.length)
            weights = self.entry.weights(held, own if top is None else top)
            return jnp.ones((1, len(time), 1), float), weights

        def failure(number: Number) -> Leg:
            return recurrence.leg(failures, process.repair, process.warranty.cost, number, repaired)

        lasts = (1 + survival[-1:]) * stretch.serviced
        end = jnp.broadcast_to(stretch.start + stretch.length, lasts.shape)
        services = Events(lasts, end, virtual[None], room[None])
        if maintenance.spans_failures and self.removes == "last gap":
            entered = jnp.tile(self.entering(stretch.top), len(self.along) + 1)[None]
            services = services._replace(virtual=entered, gap=virtual - entered + room)
        effect, price = maintenance.repair, maintenance.cost
        return failure, recurrence.leg(services, effect, price, stretch.number, serviced)


def on_schedule(
    recurrence: Recurrence, maintenance: Maintenance
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A new item's values, the share that the series left out, and whether services were."""
    grid = StretchGrid(recurrence, maintenance)
    rows, cut_off = stretches(recurrence.process, maintenance, recurrence.grid.steps)

    @jax.checkpoint
    def solve(following: jax.Array, stretch: Stretch) -> tuple[jax.Array, jax.Array]:
        failure, service = grid.legs(stretch)
        values, lost = recurrence.settle(
            failure,
            lambda stage: service.worth(recurrence.service_counts(), following[stage]),
            stretch.number,
        )
        return values[:, -grid.entry.count :], lost

    def back(following: jax.Array, row: tuple[Stretch, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return jax.lax.cond(row[1], solve, lambda x, _: (x, as_float(0)), following, row[0])

    reached = jnp.pad(rows.serviced[:-1], (1, 0), constant_values=True)
    nothing = recurrence.nothing(grid.entry.count)
    values, lost = jax.lax.scan(back, nothing, (rows, reached), reverse=True)
    new = values[0, -1]
    if not recurrence.process.claim_limit:  # every item then has every service
        new = new.at[SERVICES].set(rows.serviced.sum())
    return new, lost.sum(), cut_off
