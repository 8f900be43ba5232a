"""A fleet's expected claims and cost, with no random numbers.

The fleet becomes weighted cases, each component's cases are merged into cells, and each cell is
followed forward: its next claim in closed form, and its later ones on a lattice of age. The first
run fixes the cells and the lattices, so later runs are smooth functions of the model's numbers.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.forecast.arrays import draws_in, namespace, over_components, undrawn
from jaxwarranty.decisions.forecast.cases import Detail, sample_of
from jaxwarranty.decisions.forecast.curves import (
    ClaimProcess,
    Group,
    TimeSteps,
    at_frailties,
    frailty_nodes,
    later_by_slot,
    merged,
    next_claims,
    on_lattice,
    partition,
    process_of,
    services_by_slot,
    time_steps,
    transitions,
    without_repair,
)
from jaxwarranty.decisions.forecast.fleet import InstalledBase, scheduled_count
from jaxwarranty.decisions.forecast.moments import CLAIMS, spans
from jaxwarranty.decisions.forecast.states import Dated, Posterior, TraitTable, sum_by_slot
from jaxwarranty.errors import InputError
from jaxwarranty.model.part import is_traced
from jaxwarranty.model.system import Insured, System
from jaxwarranty.numerics.types import Array
from jaxwarranty.runtime.compile_cache import safe_jit
from jaxwarranty.runtime.precision import in_64_bit
from jaxwarranty.solvers.grid.ahead.lattice import counts_claims
from jaxwarranty.solvers.grid.ahead.moves import Lattice
from jaxwarranty.solvers.grid.ahead.state import Lag, services_follow_failures

TOLERANCE = 1e-4
"""Lattices are refined until their error is this share of a component's claims, as in `solve`."""
_MANY_UNITS, _LOOSE_TOLERANCE, _SHARE_OF_CHANCE = 256, 1e-3, 0.05
"""Where many units share cells, a lattice need only come within that share of the claims, if it
is also within this share of their standard deviation. The cost must always come that close."""
_SAFETY = 0.5, 1.5
"""On the first extrapolation and on later ones. Both bound an error that only halves with the step,
as it nearly does under a hazard that is infinite at age 0."""
_LAST_LEVEL = 5
_MOST_TRANSITIONS = 3e7
"""On one lattice, over all its cells: a few seconds of one core."""
_ROUGH_ERROR = 0.03
"""A lattice this close to the truth follows the parameters well enough for the intervals."""
_FEWEST_CELLS = 16
_OVERLAP = 0.5
"""An unreported repair changes the chance of the reported ones after it, which is left out. That
errs by a multiple of a unit's unreported claims squared: 0.25 in a trial with 0.2 a unit."""
_SPARE_CLAIMS = 4
"""Followed under `grad` beyond those that mattered at the model's own numbers."""
_COST_ALONE = np.array([[0.0], [1.0]])
"""A service is no claim."""


class Effort(NamedTuple):
    """The sizes of one run. Cells are for each component of a system of up to four."""

    detail: Detail
    steps: int
    """Of time, for the next claim, besides the periods' ends; half as many serve the lag."""
    cells: int
    """For the next claim."""
    lattice_cells: int
    """On the coarsest lattice. Each finer one corrects it with a quarter as many."""


EFFORTS = (
    Effort(Detail(2**9, 2**14, 2**17, 5, 48), 16, 2**11, 2**9),
    Effort(Detail(2**11, 2**16, 2**19, 8, 96), 32, 2**13, 2**11),
    Effort(Detail(2**13, 2**19, 2**21, 12, 144), 64, 2**15, 2**13),
)
"""Each is checked against the one before."""
ROUGH = Effort(Detail(2**9, 2**9 + 2**8, 2**8, 3, 12), 8, 64, 16)
"""For the variance and for the draws, of which only ratios are used."""


def _memberships(model: Insured) -> list[list[int]]:
    """The components that are followed together."""
    everyone = list(range(len(model.components)))
    return [everyone] if model.competes else [[index] for index in everyone]


class Recurrence:
    """`levels` gives each component's lattices. Left out, they are refined as far as needed."""

    def __init__(
        self,
        model: Insured,
        fleet: InstalledBase,
        edges: np.ndarray,
        effort: Effort,
        levels: dict[int, range] | None = None,
    ) -> None:
        self.edges = edges
        self.effort = effort
        self.reporting = fleet.reporting
        self.limits = [float(w.coverage.limits[0]) for w in model.components.values()]
        self.processes: Any = [process_of(w) for w in model.components.values()]
        self.scheduled = [scheduled_count(w, fleet) for w in model.components.values()]
        self.levels = dict(levels or {})
        self.rough_levels: dict[int, range] = {}
        self._lattice_errors = np.zeros((len(self.limits), 2, 2, len(edges)))
        self._lag_errors = np.zeros((len(self.limits), 2, len(edges)))
        self._fixed: dict[Any, Any] = {}
        self.sample = sample_of(model, fleet, float(edges[-1]), effort.detail)
        self.impossible = 0.0
        self.services = np.zeros(len(edges))
        """How many are expected in each slot."""

    @property
    def lattice_error(self) -> np.ndarray:
        return self._lattice_errors.sum(axis=0)

    @property
    def lag_error(self) -> np.ndarray:
        return self._lag_errors.sum(axis=0)

    def lattice(self, index: int, level: int) -> Lattice:
        return Lattice(8 * 2**level, 2 + level, self.scheduled[index])

    def posterior(
        self, model: Insured, draws: np.ndarray | None = None, seed: int = 0
    ) -> Posterior:
        """`draws` numbers the draws that `model` holds, if it holds any."""
        stream = None if draws is None else [seed, int(draws[0])]
        traits = TraitTable(self.sample, stream, 1 if draws is None else len(draws))
        return Posterior(self.as_followed(model), traits, self.scheduled, draws)

    def as_followed(self, model: Insured) -> Insured:
        """The model, with minimal repair for any repair that makes no difference."""
        if not any(ignored for _, ignored in self.processes):
            return model
        parts = {
            name: without_repair(warranty) if ignored else warranty
            for (name, warranty), (_, ignored) in zip(
                model.components.items(), self.processes, strict=True
            )
        }
        return parts[""] if "" in parts else System(parts, model.competes)

    def groups(self, posterior: Posterior) -> Iterator[Group]:
        return (self._group(posterior, members) for members in _memberships(posterior.model))

    def _group(self, posterior: Posterior, members: list[int]) -> Group:
        process = self.processes[members[0]][0]
        horizon = float(self.edges[-1])
        return Group(
            members,
            process,
            [posterior.components[i].core for i in members],
            [posterior.closed_variance(posterior.warranties[i]) is not None for i in members],
            [posterior.items(i, horizon, process is ClaimProcess.POISSON) for i in members],
        )

    def cells(self, group: Group, size: int) -> np.ndarray:
        warranty = group.cores[0]
        counted = group.process is ClaimProcess.REPAIRED and (
            warranty.claim_limit is not None or counts_claims(warranty)
        )
        limit = self.limits[group.members[0]]
        return partition(group.modes, size, limit, self.reporting, counted)

    def _merged(self, group: Group, stage: int | str, size: int) -> Group:
        if (key := (group.members[0], stage)) not in self._fixed:
            self._fixed[key] = self.cells(group, size).astype(np.int32)
        cell = self._fixed[key]
        dated = group.dated
        dated = dated and dated._replace(item=cell[dated.item])
        return group._replace(modes=merged(group.modes, cell), dated=dated)

    def lag(self, steps: int, draws: np.ndarray | None) -> Lag | None:
        return None if self.reporting is None else self.reporting.steps(steps, draws)

    def steps(self, group: Group, draws: np.ndarray | None = None) -> TimeSteps:
        if (key := (group.members[0], "longest")) not in self._fixed:
            state = group.modes[0].state
            self._fixed[key] = float((state.end - state.age).max())
        count = self.effort.steps
        return time_steps(self.edges, self._fixed[key], count, self.lag(count // 2, draws))

    def expected(self, model: Insured, draws: np.ndarray | None = None, seed: int = 0) -> Any:
        """(draws, rows, claims and cost, slots). The first call must have one plain model.

        Each component has a row, and then each maintenance has one, with no claims.
        """
        xp = namespace(model)
        posterior = self.posterior(model, draws, seed)
        if first_run := not self._fixed:
            self.impossible = float(posterior.impossible)
        # The work for a system grows as the square root of its size.
        thrift = 1.0 if self.effort is ROUGH else min(1.0, 2 / len(self.limits) ** 0.5)

        def of_members(members: list[int]) -> tuple[list[Array], list[Array]]:
            """The rows of their claims, and of their services."""
            group, upkeep = self._with_services(posterior, self._group(posterior, members))
            group = self._merged(group, "next", int(self.effort.cells * thrift))
            steps = self.steps(group, draws)
            weight = group.modes[0].weight[..., None]
            by_mode = []
            for failures, each in next_claims(group, steps):
                amounts = failures[:, None] * each[:, :2]
                by_mode.append((amounts @ weight[:, None])[..., 0] @ steps.slots.T)
            if group.process is ClaimProcess.REPAIRED:
                if first_run:
                    waiting = steps.slots[-1] @ amounts[0]
                    overlap = _OVERLAP * (waiting * waiting[CLAIMS]) @ weight[0, :, 0]
                    self._lag_errors[members[0], :, -1] = overlap
                size = int(self.effort.lattice_cells * thrift)
                claims, *served = self._later(group, size, by_mode[-1], draws)
                by_mode[-1] = by_mode[-1] + claims
                upkeep = upkeep + served
            return by_mode, upkeep

        rows = over_components(of_members, _memberships(model), model)
        upkeep = [x for _, by_mode in rows for x in by_mode]
        if first_run:
            self.services += sum(x[0, CLAIMS] for x in upkeep)
        all_rows = [x for by_mode, _ in rows for x in by_mode] + [x * _COST_ALONE for x in upkeep]
        count = draws_in(model) if draws is None else len(draws)
        return xp.stack([xp.broadcast_to(x, (count, *x.shape[1:])) for x in all_rows], axis=1)

    def _with_services(self, posterior: Posterior, group: Group) -> tuple[Group, list[Array]]:
        """The group with the services that its lattice must price, and the rows of any others."""
        rows = []
        for index, items in zip(group.members, group.modes, strict=True):
            if (component := posterior.components[index]).dates is None:
                continue
            amounts, slot = component.upcoming(self.edges)
            if services_follow_failures(component.warranty):
                cases = np.arange(slot.shape[-1])
                group = group._replace(dated=Dated(amounts[:, :1], slot, items.weight, cases))
            else:
                rows.append(sum_by_slot(amounts[:, :2], slot, posterior.weight, len(self.edges)))
        return group, rows

    def total_for(self, model: Insured) -> Array:
        """(amounts, slots) for a model that may be traced."""
        if is_traced(model):
            return _traced_total(self, model)
        with in_64_bit():
            total = self.expected(undrawn(model))[0].sum(axis=0)
        if any(self.scheduled) and np.isnan(total).any():
            raise InputError("these numbers put more services in the cover; call forecast again")
        return total

    def _later(self, group: Group, size: int, first: Array, draws: np.ndarray | None) -> Array:
        """`_on_lattice`: many cells on a coarse one, corrected by ever fewer on finer ones.

        Halving the step quarters the error, so a third of the last correction is still to come.
        """
        index = group.members[0]
        given = self.levels.get(index)
        levels = given or range(_LAST_LEVEL + 1)
        size //= 2 if group.frail[0] else 1
        totals: list[Any] = []
        change: Any = 0.0
        for level in levels:
            cells = max(size // 4 ** (level - levels[0]), _FEWEST_CELLS)
            work = min(cells, group.modes[0].state.age.shape[1]) * self._frailties(group, level)
            work *= transitions(group.cores[0], self.lattice(index, level))
            if given is None and level > 1 and work > _MOST_TRANSITIONS:
                break
            group = self._merged(group, level, cells)
            on_level = self._on_lattice(group, level, draws)
            if not totals:
                totals.append(on_level)
                continue
            earlier = change
            change = on_level - self._on_lattice(group, level - 1, draws)
            totals.append(totals[-1] + change)
            if given is None:
                # The second term is how far the extrapolation moved since the last lattice.
                moved = abs(spans(_paid(4 * change - earlier) / 3))
                error = np.maximum(abs(spans(_paid(change))) / 10, moved * _SAFETY[level > 1])
                whole, cost = (first[0] + _paid(totals[-1])).sum(axis=-1)
                allowed = self._tolerance(whole), _LOOSE_TOLERANCE * abs(cost)
                if not (error.max(axis=(1, 2)) > allowed).any():
                    break
        best = totals[-1] + change / 3
        if given is None:
            self.levels[index] = range(len(totals))
            self._lattice_errors[index] = error
            off = [abs(_paid(x - best)[CLAIMS].sum()) > _ROUGH_ERROR * whole for x in totals[:-1]]
            self.rough_levels[index] = range(sum(off), sum(off) + 1)
        return best

    def _tolerance(self, claims: float) -> float:
        loose = min(_LOOSE_TOLERANCE * claims, _SHARE_OF_CHANCE * abs(claims) ** 0.5)
        return max(TOLERANCE * claims, loose * (len(self.sample.units.age) > _MANY_UNITS))

    def _frailties(self, group: Group, level: int) -> int:
        """How many nodes the frailty takes."""
        return 1 if not group.frail[0] else 2 + level if self.effort is ROUGH else 4 + 2 * level

    def _on_lattice(self, group: Group, level: int, draws: np.ndarray | None) -> Array:
        """(rows, draws, amounts, slots): the later claims, and any services that follow them."""
        (core,) = group.cores
        (items,) = group.modes
        lattice = self.lattice(group.members[0], level)
        shares: Array = np.ones((1, 1, 1))
        if group.frail[0]:
            nodes, shares = frailty_nodes(items.frailty, self._frailties(group, level))
            items = at_frailties(items, nodes, shares)
        key = group.members[0], level, "claims"
        if is_traced((core, items)):
            lattice = replace(lattice, claims=self._fixed[key] + _SPARE_CLAIMS)
        later = on_lattice(core, items, lattice, self.lag(lattice.steps // 4, draws), self.edges)
        if lattice.claims is None:
            self._fixed[key] = max(self._fixed.get(key, 0), int(later.followed.max()))
        rows = [later_by_slot(later, items.weight, self.edges, lattice.pieces(core))]
        if group.dated is not None:
            rows.append(services_by_slot(later, group.dated, shares, items.weight, self.edges))
        return namespace(rows).stack(rows)


def _paid(rows: np.ndarray) -> np.ndarray:
    """(amounts, slots): for one model, the claims and all the cost in `_on_lattice`'s rows."""
    return rows[0, 0] + rows[1:, 0].sum(axis=0) * _COST_ALONE


@partial(safe_jit, static_argnums=0)
def _traced_total(recurrence: Recurrence, model: Insured) -> jax.Array:
    """Under `jit` all of a model's numbers are traced, so no step mixes NumPy with JAX."""
    return recurrence.expected(model)[0].sum(axis=0)
