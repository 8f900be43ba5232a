"""The expectations of components whose lifetimes have several axes, by the grid's own chain."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.forecast.arrays import (
    NARROW,
    TINY,
    WIDE,
    ByCase,
    cells_of,
    in_blocks,
    namespace,
    put_first,
    sum_by,
    take,
    undrawn,
)
from jaxwarranty.decisions.forecast.cases import (
    COIN,
    CYCLES,
    USAGE,
    Detail,
    Past,
    Sample,
    sample_of,
)
from jaxwarranty.decisions.forecast.curves import cover_left, totals_by_slot
from jaxwarranty.decisions.forecast.fleet import (
    InstalledBase,
    claims_on,
    claims_once,
    replaces_by_chance,
)
from jaxwarranty.decisions.forecast.moments import (
    CLAIMS,
    SO_FAR,
    TOO_COARSE,
    Draw,
    FleetMoments,
    spans,
)
from jaxwarranty.decisions.forecast.spread import simulated_spread
from jaxwarranty.decisions.forecast.states import shares_of, time_in_repair
from jaxwarranty.errors import InputError
from jaxwarranty.model.part import is_traced
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.types import Array
from jaxwarranty.runtime.compile_cache import safe_jit
from jaxwarranty.runtime.precision import in_64_bit
from jaxwarranty.solvers.grid.ahead.lattice import counts_paid_claims
from jaxwarranty.solvers.grid.ahead.remaining import (
    JointState,
    PastClaim,
    after_claim,
    remaining,
    since_last_claim,
    totals_at,
)
from jaxwarranty.solvers.grid.ahead.state import Lag
from jaxwarranty.solvers.grid.ahead.values import (
    Ages,
    Resolution,
    is_counted,
    regions_of,
    values_of,
)
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.support import check_hooks, check_supported

# A component with a joint lifetime: each case's state today, and the likelihood of its past.
#
# Under a reporting lag L, the file tells an item's past up to L ago, and the rest is still to come.
# So each case has a state for each node of L. That leaves out any unreported claim that came before
# a reported one.


class JointToday(NamedTuple):
    state: JointState
    """Arrays are (1, nodes of the lag × cases)."""
    chance: Array
    """(nodes, cases): that a case is in this state, and may still claim."""
    log_likelihood: ByCase
    """(1, cases)."""


def today_of(
    warranty: Warranty, index: int, sample: Sample, horizon: float, lag: Lag | None
) -> JointToday:
    xp = namespace(warranty)
    fleet, units, cases, _ = sample
    state, logs, held = _replayed(warranty, index, sample)
    lags: Array = np.zeros((1, 1))
    shares = np.ones((1, 1))
    if lag is not None:  # the law whose chance of a longer lag is the steps' unreported share
        lags = -lag.edges.T
        shares = np.diff(lag.unreported, prepend=0.0, append=1.0).T
    age = sample.age[None]
    usage = units.usage[cases.owner]
    leaves = age - units.retired[cases.owner]
    known = np.minimum(age - lags, leaves)
    used = np.nan_to_num(usage) * np.clip(known / np.maximum(age, TINY), 0, 1)
    seen = zip((known - state.down, used, 0.0), state.position, strict=False)
    state = state._replace(
        age=age - state.down,
        end=np.minimum(age + horizon, leaves) - state.down,
        survived=tuple(xp.maximum(x - at, 0) for x, at in seen),
    )
    is_open = held & (state.claims < (warranty.claim_limit or np.inf))
    state, unsure = jax.tree.map(
        lambda x: xp.broadcast_to(x, known.shape).reshape(1, -1),
        (state, np.isnan(usage) & fleet.inside_only),
    )
    chances = in_blocks(since_last_claim, warranty, None, (state, unsure), WIDE)
    unclaimed, unfailed = (x.reshape(known.shape) for x in chances)
    unclaimed = unclaimed * (is_open | (not fleet.inside_only))
    best = unclaimed.max(axis=0, keepdims=True)
    odds = shares * xp.exp(unclaimed - best)
    total = odds.sum(axis=0, keepdims=True)
    # Where an item can claim again, a long lag is no likelier for its having made no claim.
    shares = odds / total if claims_once(warranty) else shares
    if fleet.inside_only:
        logs = xp.where(held, logs, -np.inf)
    return JointToday(state, shares * unfailed * is_open, logs + best + xp.log(total))


def _replayed(warranty: Warranty, index: int, sample: Sample) -> tuple[JointState, ByCase, ByCase]:
    """After each case's last claim: its state, log likelihood, and whether the cover has held."""
    past = sample.pasts[index]
    axes = warranty.repair_axes
    zero = np.zeros((1, len(sample.cases.owner)))
    zeros = (zero,) * axes
    ones = (zero + 1,) * axes
    latest = JointState(zero, zero, zero, zero, zero, zeros, zeros, ones, zeros), zero, zero == 0
    usages = [sample.fleet.history.usage[rows] for rows in past.rows]
    is_open = axes > 2 or any(np.isnan(x).any() for x in usages)
    for number, most in enumerate(_later_readings(sample, past, usages)):
        old, logs, held = take(latest, slice(len(most)))
        point = sample.claim_ages(past, number) - old.down, usages[number], np.nan
        kinds = *(USAGE, CYCLES)[: axes - 1], COIN
        shares = tuple(sample.uniforms(past, number, kind) for kind in kinds)
        bounds = (most, np.inf)[: axes - 1] if is_open else None
        claim = PastClaim(point[:axes], bounds, shares, sample.fleet.inside_only)
        new, log_density, holds = in_blocks(after_claim, warranty, None, (old, claim), NARROW)
        if warranty.repair_time is not None:
            down, ended = time_in_repair(warranty.repair_time, sample, index, number)
            new = new._replace(down=new.down + down)
            log_density = log_density + ended
        latest = jax.tree.map(put_first, latest, (new, logs + log_density, held & holds))
    others = np.setdiff1d(np.arange(zero.size), past.cases, assume_unique=True)
    return take(latest, np.argsort(np.r_[past.cases, others]))


def _later_readings(sample: Sample, past: Past, usages: list[np.ndarray]) -> list[np.ndarray]:
    """For each claim, the next usage that is known of its unit; infinite if none is."""
    later = np.fmin(sample.units.usage[sample.cases.owner[past.cases]], np.inf)
    readings = []
    for usage in usages[::-1]:
        readings.append(later[: len(usage)].copy())
        later[: len(usage)] = np.fmin(later[: len(usage)], usage)
    return readings[::-1]


# The claims to come, on ever finer grids.


_RUNGS = (
    (Resolution(7), 256, Detail(2**10, 2**14, 2**16, 4, 32)),
    (Resolution(9), 1024, Detail(2**12, 2**15, 2**17, 8, 64)),
    (Resolution(12), 4096, Detail(2**14, 2**16, 2**18, 12, 128)),
)
"""A grid, the most cells, and the cases. Each is checked against the one before."""
_TOLERANCE, _SHARE_OF_CHANCE = 1e-3, 0.1
"""The next rung is taken if the error passes both: shares of the total, and of its deviation."""
_SAFETY = 1.5
"""On the change from the rung before, as in `solve`. benchmarks/forecast_errors.py tests it."""
_BLOCK = 1, 32


def chain_treats(warranty: Warranty, fleet: InstalledBase, component: int) -> bool:
    """Whether `solve` does, and an item's claims can be read off the grid."""
    rule = warranty.repair.rule
    process = Process(warranty)
    regions = regions_of(warranty)
    if warranty.repair_axes == 1:
        return False
    if counts_paid_claims(warranty) and (regions[-1].triangles or warranty.cost.ends_cover):
        return False
    try:
        check_supported(warranty)
        check_hooks(warranty)
    except InputError:
        return False
    # Claims are delayed within one stretch of age, and all by the same steps of the chain.
    alike = process.is_stationary and not (rule.zone_degrees or regions[-1].triangles)
    if warranty.repair_time is not None and not alike:
        return False
    claims = claims_on(fleet, component)
    ages, _, owner = fleet.history
    if claims.any() and rule.lottery and not replaces_by_chance(warranty.repair):
        return False
    most = _RUNGS[0][0].most_claims
    if any(
        is_counted(x.warranty) and min(claims.max(), x.warranty.claim_limit or np.inf) > most
        for x in regions
    ):
        return False
    earlier = np.zeros(len(claims))
    for number in range(fleet.units.claims.max() if process.scales_by_claim else 0):
        which = np.flatnonzero(fleet.units.claims > number)
        rows = fleet.units.first[which] + number
        which = which[owner[rows] == component]
        rows = rows[owner[rows] == component]
        # A repeat is no repair, so it would part the item's scale from its number of claims.
        if (ages[rows] <= earlier[which]).any():
            return False
        earlier[which] = ages[rows]
    return True


class _Run:
    """One rung. Its first call fixes the cells, so later ones are smooth in the model's numbers."""

    def __init__(
        self,
        model: Insured,
        fleet: InstalledBase,
        edges: np.ndarray,
        rung: tuple[Resolution, int, Detail],
    ) -> None:
        self.edges = edges
        self.resolution, self.size, detail = rung
        self.sample = sample_of(model, fleet, float(edges[-1]), detail)
        self.lag = fleet.reporting and fleet.reporting.steps(self.resolution.nodes // 2)
        age = self.sample.age
        self.ages = Ages(float(age.min()), float(np.ptp(age)), float(age.max() + edges[-1]))
        self.cells: dict[int, np.ndarray] = {}
        self.lag_error = np.zeros((2, len(edges)))
        """The unreported claims that came before a reported one are fewer than this."""

    def _cells(self, warranty: Warranty, state: JointState, weight: ByCase) -> np.ndarray:
        limit = float(warranty.coverage.limits[0])
        counted = any(is_counted(x.warranty) for x in regions_of(warranty))
        counted |= warranty.claim_limit is not None
        zone, claims = (x[0].round().astype(int) for x in (state.zone, state.claims))
        kinds = (claims * counted * (zone.max() + 1) + zone) * 2 + (state.survived[1][0] > 0)
        lapses = limit + state.position[0] * warranty.coverage.renewing - state.down
        until = state.end if warranty.coverage.open_ended else np.minimum(lapses, state.end)
        known = state.position[0] + state.survived[0]
        points = [
            state.age / limit,
            cover_left(until - state.age, limit) / 4,
            (known - state.age) / limit,
        ]
        for axis, (position, virtual, scale, run) in enumerate(zip(*state[-4:], strict=True)):
            reach = (position + run).max() + TINY
            points += [position / reach / 2, virtual / reach / 2, np.log(scale) / 2]
            points += [(position + run) / reach] * (axis > 0)
        return cells_of([x[0] for x in points], weight[0], self.size, kinds)

    def _of_component(
        self, index: int, warranty: Warranty, state: JointState, count: ByCase
    ) -> Array:
        xp = namespace(warranty)
        first_run = index not in self.cells
        if first_run:
            self.cells[index] = self._cells(warranty, state, count)
        total = partial(sum_by, self.cells[index], size=self.cells[index].max() + 1)
        weight = total(count + TINY)
        state = jax.tree.map(lambda x: total(x * (count + TINY)) / weight, state)
        values = [xp.asarray(x)[None] for x in values_of(warranty, self.resolution, self.ages)]
        setting = self.resolution, Ages(*np.array(self.ages)[:, None]), values
        to_come = jax.tree.map(
            lambda x: x[0], in_blocks(remaining, warranty, setting, state, _BLOCK)
        )
        totals = totals_at(to_come, self.resolution.readings(warranty), self.edges, xp)
        if self.lag is not None:
            if first_run and not claims_once(warranty):
                self.lag_error[:, -1] += totals[:, 0] * totals[CLAIMS, 0] @ weight[0]
            # A claim earns no interest while it waits, which on average is half of its window.
            waited = xp.maximum(state.age - state.position[0] - state.survived[0], 0) / 2
            rates = xp.stack([0.0, warranty.cost.discount_rate])[:, None, None]
            totals = totals + totals[:, :1] * xp.expm1(-rates * waited)
        return totals_by_slot(totals[None], weight, self.edges)[0]

    def expected(self, model: Insured) -> Any:
        """(components, amounts, slots)."""
        xp = namespace(model)
        warranties = model.components.values()
        _, units, cases, _ = self.sample
        todays = [
            today_of(warranty, index, self.sample, self.edges[-1], self.lag)
            for index, warranty in enumerate(warranties)
        ]
        weighed = np.flatnonzero(cases.prior < 1)
        evidence = sum(today.log_likelihood[:, weighed] for today in todays)
        evidence = xp.nan_to_num(evidence, nan=-np.inf, neginf=-np.inf)
        weight = shares_of(self.sample, evidence, weighed)[0] * units.count[cases.owner]
        return xp.stack(
            [
                self._of_component(
                    index, warranty, today.state, (weight * today.chance).reshape(1, -1)
                )
                for index, (warranty, today) in enumerate(zip(warranties, todays, strict=True))
            ]
        )

    def total_for(self, model: Insured) -> Array:
        if is_traced(model):
            return _traced_total(self, model)
        with in_64_bit():
            return self.expected(undrawn(model)).sum(axis=0)


@partial(safe_jit, static_argnums=0)
def _traced_total(run: _Run, model: Insured) -> jax.Array:
    return run.expected(model).sum(axis=0)


def by_chain(
    model: Insured,
    fleet: InstalledBase,
    edges: np.ndarray,
    draw: Draw | None,
    seed: int,
    coarsest: float = TOO_COARSE,
) -> tuple[FleetMoments, Callable[[Insured], Array]] | None:
    """As `by_recurrence`, for components that the chain `chain_treats`."""
    spread = simulated_spread(model, fleet, edges, draw, seed)
    deviation = np.sqrt(spread.chance.variance[:, SO_FAR, -1])
    expected = _Run(model, fleet, edges, _RUNGS[0]).expected(model)
    for rung in _RUNGS[1:]:
        run = _Run(model, fleet, edges, rung)
        coarse = expected
        expected = run.expected(model)
        error = abs(spans((expected - coarse).sum(axis=0)))
        whole = expected.sum(axis=(0, 2))
        # A running total's error may pass through 0 by chance.
        error[:, SO_FAR] = np.maximum.accumulate(error[:, SO_FAR], axis=-1)
        off = error.max(axis=(1, 2))
        enough = np.clip(_SHARE_OF_CHANCE * deviation, _TOLERANCE * whole, TOO_COARSE * whole)
        if (off <= enough).all():
            break
    if not np.isfinite(expected).all() or (off > coarsest * whole).any():
        return None
    expected = np.maximum(expected, 0)
    error = _SAFETY * error + spans(run.lag_error)
    if spread.contradicts(expected.sum(axis=0), error):
        return None
    assert spread.simulated is not None
    moments = FleetMoments(
        expected, error, spread.chance, spread.totals(expected), spread.simulated.impossible
    )
    return moments, run.total_for
