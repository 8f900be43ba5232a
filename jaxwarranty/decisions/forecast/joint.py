"""The expectations of a component whose lifetime has two axes, by the grid's own chain.

Its variance and its draws come from a short simulation, which also checks the expectations.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxwarranty.decisions.forecast.arrays import (
    TINY,
    WIDE,
    in_blocks,
    namespace,
    put_first,
    sum_by,
    take,
)
from jaxwarranty.decisions.forecast.cases import pasts_of
from jaxwarranty.decisions.forecast.cells import cells_of
from jaxwarranty.decisions.forecast.fleet import Fleet, claims_on
from jaxwarranty.decisions.forecast.moments import (
    SO_FAR,
    TOO_COARSE,
    Draw,
    FleetMoments,
    spans,
)
from jaxwarranty.errors import InputError
from jaxwarranty.model.part import is_traced
from jaxwarranty.model.paths import plain_numbers
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.ahead import remaining as chain
from jaxwarranty.solvers.grid.ahead.remaining import JointState, Resolution
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.support import check_hooks, check_supported

_RUNGS = (Resolution(7), 256), (Resolution(9), 1024), (Resolution(12), 4096)
"""A grid, and the most cells of units. Each is checked against the one before."""
_TOLERANCE, _SHARE_OF_CHANCE = 1e-3, 0.1
"""The next rung is taken if the error passes both: shares of the total, and of its deviation."""
_DISAGREE = 8
"""In standard errors of the simulation. Student's t on 8 replicates passes it once in 10,000."""
_BLOCK = 1, 32


def treats(warranty: Warranty, fleet: Fleet, component: int) -> bool:
    """The chain needs each unit's state: the usage at its claims, and how they were repaired."""
    cover, cost, rule = warranty.coverage, warranty.cost, warranty.repair.rule
    if warranty.repair_axes != 2 or cover.renewing or cover.slanted or rule.zone_degrees:
        return False
    if Process(warranty).couples_axes:
        return False
    # With inflation, what a deductible leaves depends on the day of sale, and not on age alone.
    extras = {"a deductible or cap"} if cost.inflation is None else set()
    if fleet.reporting or fleet.sale or not set(warranty.extras) <= extras:
        return False
    try:
        check_supported(warranty)
        check_hooks(warranty)
    except InputError:
        return False
    claims, (ages, usages, owner) = claims_on(fleet, component), fleet.history
    if not claims.any():
        return True
    if rule.lottery or (chain.is_counted(warranty) and claims.max() > _RUNGS[0][0].most_claims):
        return False
    earlier, by_claim = np.zeros(len(claims)), Process(warranty).scales_by_claim
    for number in range(fleet.units.claims.max()):
        which = np.flatnonzero(fleet.units.claims > number)
        rows = fleet.units.first[which] + number
        which, rows = which[owner[rows] == component], rows[owner[rows] == component]
        # A repeat is no repair, so it would part the item's scale from its number of claims.
        if np.isnan(usages[rows]).any() or (by_claim and (ages[rows] <= earlier[which]).any()):
            return False
        earlier[which] = ages[rows]
    return True


class _Run:
    """One rung. Its first call fixes the cells, so later ones are smooth in the model's numbers."""

    def __init__(
        self, model: Insured, fleet: Fleet, edges: np.ndarray, resolution: Resolution, cells: int
    ) -> None:
        self.fleet, self.edges, self.resolution, self.size = fleet, edges, resolution, cells
        (self.past,) = pasts_of(model, fleet, fleet.units, np.arange(len(fleet.units.age)))
        others = np.setdiff1d(np.arange(len(fleet.units.age)), self.past.cases)
        self.order = np.r_[self.past.cases, others]
        self.cell: np.ndarray | None = None

    def _today(self, warranty: Warranty) -> tuple[JointState, Any]:
        """The units' states, and how many of them may still claim."""
        xp, units, history = namespace(warranty), self.fleet.units, self.fleet.history
        age, usage, count = (x[None, self.order] for x in (units.age, units.usage, units.count))
        zeros = (0 * age,) * 2
        state = JointState(age, 0 * age, zeros, zeros, (1 + 0 * age,) * 2, zeros)
        for rows in self.past.rows:
            items = take(state, slice(len(rows))), (history.age[rows], history.usage[rows])
            found = in_blocks(chain.after_claim, warranty, None, items, WIDE)
            state = jax.tree.map(put_first, state, found)
        seen = zip((age, np.nan_to_num(usage)), state.position, strict=True)
        state = state._replace(survived=tuple(xp.maximum(x - at, 0) for x, at in seen))
        if self.fleet.inside_only and np.isnan(usage).any():
            unfailed = in_blocks(chain.chance_unfailed, warranty, None, state, WIDE)
            count = count * xp.where(np.isnan(usage), unfailed, 1.0)
        return state, count

    def _cells(self, warranty: Warranty, state: JointState, count: np.ndarray) -> np.ndarray:
        metered = ~np.isnan(self.fleet.units.usage[self.order])
        kinds = metered + 2 * state.claims[0].astype(int) * chain.is_counted(warranty)
        points = [state.age[0] / float(warranty.coverage.limits[0])]
        for axis, (position, virtual, scale, run) in enumerate(zip(*state[2:], strict=True)):
            reach = (position + run).max() + TINY
            points += [position[0] / reach / 2, virtual[0] / reach / 2, np.log(scale[0]) / 2]
            points += [(position + run)[0] / reach] * axis
        return cells_of(points, count[0], self.size, kinds)

    def expected(self, model: Insured) -> Any:
        """(amounts, slots)."""
        (warranty,), xp, horizon = model.components.values(), namespace(model), self.edges[-1]
        state, count = self._today(warranty)
        if self.cell is None:
            self.cell = self._cells(warranty, state, count)
        total = partial(sum_by, self.cell, size=self.cell.max() + 1)
        weight = total(count + TINY)
        state = jax.tree.map(lambda x: total(x * (count + TINY)) / weight, state)
        oldest = float(self.fleet.units.age.max() + horizon)
        values = chain.values_of(warranty, self.resolution, oldest)
        setting = self.resolution, xp.asarray(values)[None], *np.array([[oldest], [horizon]])
        found = in_blocks(chain.remaining, warranty, setting, state, _BLOCK)
        found = jax.tree.map(lambda x: x[0], found)
        by_period = chain.by_period(found, self.resolution, self.edges, xp) @ weight[0]
        return xp.pad(by_period, ((0, 0), (0, 1)))

    def total_for(self, model: Insured) -> Any:
        if is_traced(model):
            return _traced_total(self, model)
        with jax.enable_x64(True):
            return self.expected(plain_numbers(model))


@partial(jax.jit, static_argnums=0)
def _traced_total(run: _Run, model: Insured) -> jax.Array:
    return run.expected(model)


def by_chain(
    model: Insured,
    fleet: Fleet,
    edges: np.ndarray,
    draw: Draw | None,
    seed: int,
    coarsest: float = TOO_COARSE,
) -> tuple[FleetMoments, Callable[[Insured], Any]] | None:
    """As `by_recurrence`, for a model of one component that the chain `treats`."""
    from jaxwarranty.decisions.forecast.simulation.estimate import REPLICATES, by_simulation

    check = by_simulation(model, fleet, edges, draw, seed, REPLICATES)
    simulated, deviation = check.components[0], np.sqrt(check.chance.variance[:, SO_FAR, -1])
    found = _Run(model, fleet, edges, *_RUNGS[0]).expected(model)
    for rung in _RUNGS[1:]:
        run = _Run(model, fleet, edges, *rung)
        coarse, found = found, run.expected(model)
        error, whole = abs(spans(found - coarse)), found.sum(axis=-1)
        # A running total's error may pass through 0 by chance.
        error[:, SO_FAR] = np.maximum.accumulate(error[:, SO_FAR], axis=-1)
        off = error.max(axis=(1, 2))
        enough = np.clip(_SHARE_OF_CHANCE * deviation, _TOLERANCE * whole, TOO_COARSE * whole)
        if (off <= enough).all():
            break
    apart = abs(whole - simulated.sum(axis=-1))
    allowed = off + _DISAGREE * check.error[:, SO_FAR, -1] + _TOLERANCE * whole
    if not np.isfinite(found).all() or (off > coarsest * whole).any() or (apart > allowed).any():
        return None
    found = np.maximum(found, 0)
    drawn = check.drawn
    if drawn is not None:
        drawn = np.where(simulated > 0, drawn * found / (simulated + TINY), found)
    return FleetMoments(found[None], error, check.chance, drawn, check.impossible), run.total_for
