"""The claims and cost that weighted items go on to make, by period.

Results have a slot for each period, and a last one for the claims made but not yet reported.
"""

import enum
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.forecast.arrays import (
    NARROW,
    TINY,
    ByCase,
    cells_of,
    in_blocks,
    namespace,
    sum_by,
)
from jaxwarranty.decisions.forecast.fleet import replaces_by_chance
from jaxwarranty.decisions.forecast.lags import Reporting
from jaxwarranty.decisions.forecast.states import Dated, Items, sum_by_slot
from jaxwarranty.model.cost import Claim
from jaxwarranty.model.lifetimes.distributions import Exponential
from jaxwarranty.model.lifetimes.heterogeneous import Frailty
from jaxwarranty.model.part import is_traced
from jaxwarranty.model.repair import Minimal
from jaxwarranty.model.traits import factor_nodes
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.types import Array
from jaxwarranty.solvers.grid.ahead.lattice import (
    CHANGES,
    Later,
    Setting,
    counts_claims,
    counts_paid_claims,
    has_delays,
    later_claims,
    later_in_phases,
)
from jaxwarranty.solvers.grid.ahead.moves import (
    Lattice,
    renewing_share,
    running_total,
    virtual_nodes,
)
from jaxwarranty.solvers.grid.ahead.state import (
    NO_SERVICE,
    Lag,
    has_phases,
    next_claim,
    services_follow_failures,
    services_scale,
)
from jaxwarranty.solvers.grid.poisson import is_bathtub_strategy

# Which warranties the recurrence treats, and how.


class ClaimProcess(enum.Enum):
    """What follows a component's next claim."""

    POISSON = "the same hazard"
    SINGLE = "nothing"
    REPAIRED = "a hazard that depends on the repair"


class Group(NamedTuple):
    """Components that are followed together: competing modes, or one alone."""

    members: list[int]
    process: ClaimProcess
    cores: list[Warranty]
    frail: list[bool]
    modes: list[Items]
    dated: Dated | None = None


def process_of(warranty: Warranty) -> tuple[ClaimProcess, bool] | None:
    """How the recurrence treats a warranty, if it does, and whether its repair can be ignored."""
    lifetime = warranty.lifetime
    repair = warranty.repair
    limit = warranty.claim_limit
    rule = repair.rule
    renewing = warranty.coverage.renewing
    if lifetime.repair_axes > 1 or not _takes_extras(warranty):
        return None
    by_state = rule.reads_only("number", "age", "position", "virtual", "gap")
    plain = repair.follows_rule and (
        by_state or bool(rule.zone_degrees) or replaces_by_chance(repair)
    )
    after = warranty.coverage.after
    followed = services_follow_failures(warranty)
    if limit == 1 and not (after or followed):
        plain |= is_bathtub_strategy(repair)
        return (ClaimProcess.SINGLE, not plain) if plain or _ignores_repair(warranty) else None
    ageless = lifetime.core.memoryless and repair.follows_rule and repair.keeps_scale
    numbered = limit or warranty.cost_reads("number") or (after and after.max_claims)
    endless = not (numbered or renewing or followed or warranty.repair_time)
    if endless and is_bathtub_strategy(repair):
        return ClaimProcess.REPAIRED, False
    as_old = repair.as_old and services_scale(warranty)
    if endless and (as_old or ageless):
        by_age = rule.settles_at == 1 or rule.reads_only("age", "position")
        if as_old or ((by_age or replaces_by_chance(repair)) and warranty.cost.ignores_wear):
            return ClaimProcess.POISSON, False
        if _ignores_repair(warranty):
            return ClaimProcess.POISSON, True
    # The stretch is no part of the lattice, so it must follow from the claim's number or age.
    known = rule.reads_only("number") or (repair.forgets_scale and rule.reads_only("age"))
    if plain and (repair.keeps_scale or (repair.renews and known)):
        return ClaimProcess.REPAIRED, False
    return None


def _takes_extras(warranty: Warranty) -> bool:
    """The lattice counts one kind of claim, and shifts either claims or services in time."""
    coverage = warranty.coverage
    before = warranty.coverage.after
    if before is not None and (before.renewing or coverage.renewing):
        return False
    if counts_paid_claims(warranty):
        alike = warranty.repair.keeps_scale or warranty.repair.forgets_scale
        if counts_claims(warranty) or not alike or warranty.maintenance or warranty.repair_time:
            return False
    if warranty.repair_time is None:
        return True
    shortens = all(x.is_box or x.slanted for x in (coverage, before) if x is not None)
    return shortens and not (
        coverage.renewing or warranty.maintenance or warranty.cost_reads("share_used")
    )


def has_variance(warranty: Warranty) -> bool:
    """Whether the recurrence finds that too, for a warranty that it treats."""
    tossed = warranty.maintenance and warranty.maintenance.repair.rule.lottery
    phased = is_bathtub_strategy(warranty.repair) and warranty.claim_limit != 1
    extras = (
        warranty.repair_time or counts_paid_claims(warranty) or services_follow_failures(warranty)
    )
    return not (tossed or phased or extras)


def _ignores_repair(warranty: Warranty) -> bool:
    """Whether a claim's price is the same at any degree and wear, on a grid of both and of age."""
    share, degree, wear = np.meshgrid(*[np.linspace(0, 1, 5)] * 3, indexing="ij")
    age = share * warranty.coverage.limits[0]
    prices = warranty.cost.price_of(Claim(age, age, (degree,), (wear * age,), share))
    return not np.ptp(np.broadcast_to(prices, age.shape), axis=(1, 2)).any()


def without_repair(warranty: Warranty) -> Warranty:
    return replace(warranty, repair=Minimal())


# Merges a component's items into cells, and splits items by their frailty.


_LEFT = 6
"""On the root of the cover that is left. Where covers end near today, a mean item misplaces the
claims of the first period, whose interval is the narrowest. The best of 3 to 10 in
benchmarks/system_fit.py."""


def cover_left(time: Array, limit: float) -> np.ndarray:
    """The coordinate of a cover that ends after this `time`."""
    return _LEFT * np.sign(time) * np.sqrt(np.abs(time) / limit)


def partition(
    modes: list[Items], size: int, limit: float, reporting: Reporting | None, counted: bool
) -> np.ndarray:
    """Cells for one model's items, the same for all `modes` that compete.

    Each coordinate is scaled so that a step of 1 matters about as much as a factor e on the hazard.
    That is taken to go as the square of the rate and of the scale. If claims are `counted`, items
    with different numbers of them stay apart.
    """
    first = modes[0].state
    shape = modes[0].state.age.shape

    def flat(column: Array) -> np.ndarray:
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


def _mass(modes: list[Items]) -> ByCase:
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

    def mean(column: ByCase) -> ByCase:
        return column if column.shape[1] == 1 else sum_by(cell, mass * column, size) / total

    def of(mode: Items) -> Items:
        state = mode.state
        hazard = mode.state.hazard
        if hazard.shape[1] > 1:
            hazard = sum_by(cell, mode.weight * hazard, size) / (weight + TINY)
        means = jax.tree.map(
            mean, state._replace(hazard=np.ones((1, 1)), rate=xp.log(state.rate + TINY))
        )
        state = means._replace(hazard=hazard, rate=xp.exp(means.rate))
        paid_until = state.end if mode.paid_until is mode.state.end else mean(mode.paid_until)
        return Items(state, weight, mean(mode.frailty), mean(mode.overtaken), paid_until)

    return [of(mode) for mode in modes]


def _reordered(modes: list[Items], order: np.ndarray) -> list[Items]:
    return jax.tree.map(lambda x: x if x.shape[1] == 1 else x[:, order], modes)


def frailty_nodes(variance: ByCase, count: int) -> tuple[Array, Array]:
    """Nodes and weights for gamma factors of mean 1, along a new last dimension."""
    rule = in_blocks(_gamma_nodes, None, np.zeros((1, count)), variance, NARROW)
    return rule[0].swapaxes(1, 2), rule[1].swapaxes(1, 2)


def _gamma_nodes(_: None, like: jax.Array, variances: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each is (as many nodes as `like` has entries, items)."""

    def nodes(variance: jax.Array) -> Any:
        return factor_nodes(Frailty(variance, Exponential(1.0)).traits, "hazard", len(like))

    return jax.vmap(nodes, out_axes=1)(variances)


def at_frailties(items: Items, nodes: Array, weights: Array) -> Items:
    """Each item as one for each node of its frailty."""
    xp = namespace(items, nodes)
    count = nodes.shape[-1]
    size = items.state.age.shape[1]

    def times(column: ByCase, factors: Array) -> Array:
        product = column[..., None] * factors
        return xp.broadcast_to(product, (len(product), size, count)).reshape(len(product), -1)

    split = jax.tree.map(lambda x: x if x.shape[1] == 1 < size else xp.repeat(x, count, 1), items)
    return split._replace(
        state=split.state._replace(hazard=times(items.state.hazard, nodes)),
        weight=times(items.weight, weights),
        frailty=np.zeros((1, 1)),
    )


# The next claim in closed form, and the later ones from the lattice.


_TIMES = 16
"""The steps that one call of `next_claim` takes."""
_BLOCK = 128, 64
_LATTICE_ENTRIES, _LATTICE_WIDTH = 2**17, 16
"""About how many transitions one call takes, and the most items that it follows side by side."""


class TimeSteps(NamedTuple):
    """Short steps of time, each within one slot."""

    times: np.ndarray
    """(steps + 1,), from today."""
    unreported: Array
    """(draws or 1, steps): the share of a step's claims that is not in the file."""
    slots: np.ndarray
    """(slots, steps): 1 where a step belongs to a slot."""


def time_steps(edges: np.ndarray, longest: float, count: int, lag: Lag | None) -> TimeSteps:
    """The lag's steps, and then the periods, cut at `count` even steps of the `longest` cover."""
    reach = min(max(longest, TINY), edges[-1])
    times = np.union1d(edges, np.linspace(0, reach, count + 1))
    slot = np.searchsorted(edges, times[:-1], "right") - 1
    shares = np.ones((1, len(times) - 1))
    if lag is not None:
        past = lag.unreported
        times = np.r_[lag.edges[0, :-1], times]
        slot = np.r_[np.full(past.shape[1], -1), slot]
        shares = np.c_[past, np.broadcast_to(shares, (len(past), shares.shape[1]))]
    return TimeSteps(times, shares, np.eye(len(edges))[slot].T)


def _hazards(
    core: Warranty, items: Items, end: ByCase, steps: TimeSteps, ending: Array
) -> tuple[Array, Array]:
    """(draws, steps, items) hazards, and a failure's (draws, 3, steps, items) mean amounts."""
    count = len(steps.times) - 1
    state = items.state._replace(end=end)
    size = count if is_traced(core) else _TIMES
    times = np.pad(steps.times, (0, -count % size), "edge")
    parts = [
        in_blocks(next_claim, core, (times[None, start : start + size + 1], ending), state, _BLOCK)
        for start in range(0, count, size)
    ]
    xp = namespace(parts)
    joined = (xp.concatenate(x, axis=-2)[..., :count, :] for x in zip(*parts, strict=True))
    return next(joined), next(joined)


def next_claims(group: Group, steps: TimeSteps) -> list[tuple[Array, Array]]:
    """For each mode, (draws, steps, items) expected failures, and their mean amounts.

    These are all the claims of a Poisson process, and the next claim of any other. The chance of
    none by time t is exp(−Λ) · (1 + θ Λ_frail)^(−1/θ), and a step's claim falls to each mode in
    proportion to its hazard there. With a `renewing_share`, all claims up to the next replacement
    count as the next.
    """
    _, process, cores, frail, modes, _ = group
    xp = namespace(cores, modes)
    shares = steps.unreported[..., None]
    renewing = renewing_share(cores[0]) if process is ClaimProcess.REPAIRED else None
    ending = xp.reshape(
        float(process is not ClaimProcess.POISSON) if renewing is None else renewing, 1
    )
    by_mode = [
        _hazards(c, m, m.state.end, steps, ending) for c, m in zip(cores, modes, strict=True)
    ]
    hazards = [hazard for hazard, _ in by_mode]
    past = int(steps.slots[-1].sum())
    if process is ClaimProcess.POISSON:
        return [(hazards[0] * shares, by_mode[0][1])]
    if renewing is not None:
        hazards = [hazards[0] * renewing]
    if past and process is ClaimProcess.SINGLE:
        shares = _unreported_single(xp, sum(hazards[1:], hazards[0]), shares, past)
    plain, varying = (
        sum((h for h, f in zip(hazards, frail, strict=True) if f == kind), 0 * _first(hazards))
        for kind in (False, True)
    )
    exponent = xp.cumsum(plain * shares, axis=1)
    sway = 1.0
    if any(frail):
        variance = modes[frail.index(True)].frailty[:, None] + TINY
        run = variance * xp.cumsum(varying * shares, axis=1)
        exponent = exponent + xp.log1p(run) / variance
        if not all(frail):  # the frailty's mean falls as the unit survives
            sway = 1 / (1 + run - variance * varying * shares / 2)
    claims = xp.diff(-xp.expm1(-exponent), axis=1, prepend=0.0)
    if len(modes) > 1:
        per_hazard = claims / (plain + sway * varying + TINY)
        by_mode = [
            _hazards(c, m, m.paid_until, steps, ending) for c, m in zip(cores, modes, strict=True)
        ]
        return [(per_hazard * h * sway**f, p) for (h, p), f in zip(by_mode, frail, strict=True)]
    if renewing is not None:
        claims = claims / renewing
    if past and process is ClaimProcess.REPAIRED:
        overtaken = (modes[0].overtaken * modes[0].state.hazard)[:, None]
        claims = claims + overtaken * (np.arange(claims.shape[1]) == past - 1)[:, None]
    return [(claims, by_mode[0][1])]


def _first(hazards: list[Array]) -> Array:
    return hazards[0][..., :1]


def _unreported_single(xp: ModuleType, hazards: Array, shares: Array, past: int) -> Array:
    """The thinning that is exact when a failed unit cannot fail again.

    An unreported failure in a step has the odds share · ΔS / S(today) against none.
    """
    before_today = hazards[:, :past]
    since = xp.minimum(xp.cumsum(before_today[:, ::-1], axis=1)[:, ::-1], 60.0)
    odds = shares[:, :past] * xp.exp(since) * -xp.expm1(-before_today)
    later = xp.cumsum(odds[:, ::-1], axis=1)[:, ::-1] - odds
    thinned = xp.log1p(odds / (1 + later)) / (before_today + TINY)
    return xp.concatenate([thinned, xp.ones_like(thinned[:, :1] + hazards[:, past:])], axis=1)


def transitions(core: Warranty, lattice: Lattice) -> int:
    """How many one item has, which measures the lattice's work."""
    pieces, steps = lattice.pieces(core)
    if has_phases(core):
        return (pieces * steps) ** (CHANGES + 1)
    return (pieces * steps * len(virtual_nodes(core, lattice.virtual_ages))) ** 2


def on_lattice(
    core: Warranty, items: Items, lattice: Lattice, lag: Lag | None, edges: np.ndarray
) -> Later:
    items_a_call = max(_LATTICE_ENTRIES // transitions(core, lattice), 1)
    width = min(2 ** int(np.log2(items_a_call)), _LATTICE_WIDTH)
    rows = min(items_a_call // width, _BLOCK[0] // 4)
    times = np.pad(edges, (0, -len(edges) % _TIMES), "edge")[None] if has_delays(core) else None
    kernel = later_in_phases if has_phases(core) else later_claims
    return in_blocks(kernel, core, Setting(lattice, lag, times), items.state, (rows, width))


def later_by_slot(later: Later, weight: ByCase, edges: np.ndarray, shape: tuple[int, int]) -> Array:
    """(draws, claims and cost, slots). `shape` is the lattice's pieces, and the steps in each."""
    xp = namespace(later, weight)
    ahead = shape[0] * shape[1]
    if later.delayed is not None:
        return totals_by_slot(later.delayed, weight, edges)
    totals = running_total(xp, later.amounts[:, :, -ahead:], later.bounds, edges[:, None])
    unreported = later.amounts[:, :, :-ahead].sum(axis=2, keepdims=True)
    return totals_by_slot(totals + unreported, weight, edges)


def services_by_slot(
    later: Later, dated: Dated, shares: Array, weight: ByCase, edges: np.ndarray
) -> Array:
    """The same for the services. Each cell has an item for each of its frailty's `shares`."""
    if later.services is None:  # the cover is too short for any
        return np.zeros((1, 2, len(edges)))
    by_node = later.services.reshape(*later.services.shape[:3], -1, shares.shape[-1])
    by_cell = (by_node * shares[:, None, None]).sum(axis=-1)
    kept_dates = sum_by_slot(
        dated.due * by_cell[..., dated.item], dated.slot, dated.weight, len(edges)
    )
    if later.restarted is None:
        return kept_dates
    return kept_dates + totals_by_slot(later.restarted, weight, edges)


def totals_by_slot(totals: Array, weight: ByCase, edges: np.ndarray) -> Array:
    """The same, from (draws, amounts, edges, items) running totals that include the unreported."""
    totals = (totals[:, :, : len(edges)] @ weight[:, None, :, None])[..., 0]
    xp = namespace(totals)
    return xp.concatenate([xp.diff(totals, axis=-1), totals[..., :1]], axis=-1)
