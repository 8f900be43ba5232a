"""The best policy by steps in time: for services, hidden factors and costs by claim number."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.components import has_free_degree
from jaxwarranty.decisions.policy.constant import Ranges, degree_of, levels_of
from jaxwarranty.decisions.policy.fleet import ROUNDS, ByRate, least_cost_slopes, least_costs
from jaxwarranty.decisions.policy.ladder import Attempt, Slopes, Solved
from jaxwarranty.decisions.policy.obstacles import has_hidden_factors, with_degree
from jaxwarranty.decisions.policy.rule import ByIdentity
from jaxwarranty.decisions.policy.tabulated import Tables, TabulatedRepairs, TabulatedServices
from jaxwarranty.errors import InputError
from jaxwarranty.model.maintenance import SKIP
from jaxwarranty.model.part import Number, is_traced, per_axis
from jaxwarranty.model.repair import Kijima2
from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.runtime.compile_cache import kept_hastily
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.services.bellman import Offers, keeps_gap
from jaxwarranty.solvers.grid.services.timeline import Steps, Timeline
from jaxwarranty.solvers.grid.sizes import trait_count

_MOST_DATES = 120
"""Monthly for ten years."""

_MOST_OFFERS = 126
"""A choice is kept in a byte."""

_RARE = 1e-5
"""So many users on either side may have more dates than are followed. That counts as error."""

_USUAL_WORK, _MOST_WORK = 3e7, 3e9
"""States times degrees: for the third grid if that is enough, and for any. About 2e-8 s each."""

_FEWER_STATES = "fewer service dates, a lower max_claims or none, or kijima-2 in place of kijima-1"

_STEPS_A_NODE = 9
"""Steps in time for each node of a user's grid. With as many dates as nodes, the coarsest of its
three grids then keeps four points in each stretch."""

_OVERHEAD = 6
"""The work in a state beside the choice, in degrees."""


class Rung(NamedTuple):
    """The steps in time and in the degree, whose errors both fall as their square; and the nodes
    for traits. Those of the degree give round numbers."""

    in_time: int
    in_degree: int
    traits: int


_RUNGS = tuple(
    map(
        Rung,
        (11, 16, 24, 36, 54, 80, 120, 180, 270, 400, 600, 900),
        (2, 4, 5, 8, 10, 16, 20, 25, 40, 50, 80, 100),
        (4, 6, 8, 10, 12, 15, 17, 20, 22, 25, 27, 30),
    )
)
_LATEST_START = 6
"""From 120 steps, three grids seldom leave an error above 1e-4."""


@kept_hastily
def service_dates(warranty: Warranty, rates: jax.Array | np.ndarray) -> Timeline:
    """The timeline at each of the `rates`, which a lifetime without one ignores."""

    def at_rate(rate: jax.Array) -> Timeline:
        traits = Traits(rate if warranty.lifetime.has_rate else None)
        return Timeline.of(Process(warranty, traits), Steps(0, _MOST_DATES, 0))

    return jax.vmap(at_rate)(jnp.asarray(rates))


@kept_hastily
def _telling_rates(warranty: Warranty) -> jax.Array:
    """Among these is the rate with the most service dates."""
    lifetime: Any = warranty.lifetime
    if not lifetime.has_rate or warranty.maintenance is None:
        return jnp.ones(1, float)
    ends = lifetime.rate.inverse_hazard(as_float([_RARE, -np.log(_RARE)]))
    turns = as_float([*warranty.coverage.turning_rates(), *warranty.maintenance.turning_rates()])
    return jnp.append(ends, jnp.clip(turns, *ends))


def most_dates(warranty: Warranty) -> int:
    if warranty.maintenance is None:
        return 0
    lines = jax.device_get(service_dates(warranty, _telling_rates(warranty)))
    if lines.cut_off.any() or lines.dates.max() > _MOST_DATES:
        raise InputError(
            f"a best policy takes up to {_MOST_DATES} service dates for any item; space them "
            "further apart, or give the cover a limit that bounds their number"
        )
    return warranty.maintenance.most_services or max(int(lines.dates.max()), 1)


class InSteps(NamedTuple):
    """A `Problem` for a `warranty` whose degrees are `Undecided`. Its sizes are `Rung`s."""

    warranty: Warranty
    constant: Warranty
    ranges: Ranges
    dates: int

    def _plans(self, rung: Rung) -> tuple[Offers, Offers]:
        """The constant plan, repeated to the length of the offers; and the offers."""
        count, services = rung.in_degree + 1, np.array([SKIP])
        xp: Any = jnp if is_traced(self.warranty) else np
        repair = per_axis(degree_of(self.constant.repair), 1)[0]
        repairs = levels_of(self.warranty, self.ranges.repairs, count, repair)[:, 0]
        service: Number = SKIP
        if (maintenance := self.warranty.maintenance) is not None:
            if (constant := self.constant.maintenance) is not None:
                service = per_axis(degree_of(constant.repair), 1)[0]
            offered = max(float(service), self.ranges.services[0])
            services = xp.append(SKIP, levels_of(maintenance, self.ranges.services, count, offered))
        if max(len(repairs), len(services)) > _MOST_OFFERS:
            raise InputError(f"a best policy takes menus of up to {_MOST_OFFERS - 1} entries")
        offers = Offers(xp.asarray(repairs), xp.asarray(services))
        return Offers(repair + 0 * offers.repairs, service + 0 * offers.services), offers

    def _at(self, rung: Rung) -> tuple[Warranty, tuple[Offers, Offers], Steps]:
        return self.warranty, self._plans(rung), Steps(rung.in_time, self.dates, rung.traits)

    def _work(self, rung: Rung) -> float:
        warranty, menu = self.warranty, self.warranty.cost.menu
        degrees = rung.in_degree + 2 if menu is None else len(menu.degrees)
        states = Steps(rung.in_time, self.dates, 0).nodes ** (2 + keeps_gap(warranty))
        states *= (warranty.claim_limit or 1) * trait_count(Process(warranty), rung.traits)
        sweeps = 2 * ROUNDS + 2 if has_hidden_factors(warranty) else 1
        return float(states * sweeps * (degrees * has_free_degree(warranty.repair) + _OVERHEAD))

    def ladder(self, tolerance: float) -> Sequence[Rung]:
        # With fewer steps than dates, the next grid would leave many stretches as they were.
        first = sum(rung.in_time < self.dates for rung in _RUNGS)
        while first < _LATEST_START and self._work(_RUNGS[first + 3]) <= _USUAL_WORK:
            first += 1
        ladder = [rung for rung in _RUNGS[first:] if self._work(rung) <= _MOST_WORK]
        if len(ladder) < 3:
            raise InputError(f"this best policy has too many states; use {_FEWER_STATES}")
        return ladder

    def ladder_to(self, nodes: int) -> Sequence[Rung]:
        ends = 2 * (self.dates + 1)
        finest = _STEPS_A_NODE * (max(nodes, self.dates) + 1)
        ladder = [
            Rung(round(share * finest) - ends, min(count, _RUNGS[-1].in_degree), count // 2 + 2)
            for share in (4 / 9, 2 / 3, 1)
            for count in [round(share * nodes)]
        ]
        if self._work(ladder[-1]) > _MOST_WORK:
            raise InputError(
                f"this best policy has too many states; use a smaller grid, {_FEWER_STATES}"
            )
        return ladder

    def _totals(self, rows: ByRate) -> Solved:
        doubt = abs(rows.cost * rows.timeline.cut_off).sum()
        bound = rows.bound.sum() if has_hidden_factors(self.warranty) else None
        return Solved(rows.cost.sum(), doubt, None, bound)

    def solved(self, size: Rung) -> Solved:
        rows = jax.device_get(least_costs(*self._at(size)))
        rows = jax.tree.map(lambda column: column[rows.share > 0], rows)
        return jax.tree.map(float, self._totals(rows))._replace(table=rows)

    def traced(self, size: Rung, slopes: bool) -> Solved:
        inputs = self._at(size)
        return self._totals(least_costs(*(inputs if slopes else jax.lax.stop_gradient(inputs))))

    def decided(self, attempt: Attempt) -> Warranty:
        warranty, (_, offers), steps = self._at(attempt.size)
        tables = ByIdentity(Tables(warranty, offers, steps, attempt.solved.table))
        if (services := warranty.maintenance) is not None:
            if not has_free_degree(services.repair):  # at degree 0 or 1, this does the same
                services = replace(services, repair=Kijima2(0.0))
            services = with_degree(services, TabulatedServices(tables))
        return replace(with_degree(warranty, TabulatedRepairs(tables)), maintenance=services)

    def slopes(self, attempts: list[Attempt]) -> Slopes:
        cheap = self._work(attempts[-1].size) <= _USUAL_WORK
        gradient, counts = least_cost_slopes(*self._at(attempts[-1 if cheap else -2].size))
        services = None if self.warranty.maintenance is None else float(counts[1])
        return Slopes(gradient, float(counts[0]), services)
