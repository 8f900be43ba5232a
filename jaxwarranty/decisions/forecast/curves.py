"""The claims and cost that weighted items go on to make, by period.

Results have a slot for each period, and a last one for the claims made but not yet reported.
"""

import enum
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.forecast.arrays import in_blocks, namespace, sum_by
from jaxwarranty.decisions.forecast.cells import cells_of
from jaxwarranty.decisions.forecast.lags import Reporting
from jaxwarranty.decisions.forecast.states import Items
from jaxwarranty.model.cost import Claim
from jaxwarranty.model.repair import Minimal
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.continuation import Lag, Later, Lattice, later_claims, next_claim

_TIMES = 16
"""The steps that one call of `next_claim` takes."""
_BLOCK = 32, 128
_LATTICE_ENTRIES = 2**17
"""About how many transitions one row of a lattice holds, so that it stays in a CPU's cache."""
TINY = 1e-30


class Process(enum.Enum):
    """What follows a component's next claim."""

    POISSON = "the same hazard"
    SINGLE = "nothing"
    REPAIRED = "a hazard that depends on the repair"


class Group(NamedTuple):
    """Components that are followed together: competing modes, or one alone."""

    members: list[int]
    process: Process
    cores: list[Warranty]
    frail: list[bool]
    modes: list[Items]


def process_of(warranty: Warranty) -> tuple[Process, bool] | None:
    """How the recurrence treats a warranty, if it does, and whether its repair can be ignored."""
    lifetime, repair, limit = warranty.lifetime, warranty.repair, warranty.claim_limit
    if lifetime.repair_axes > 1 or (warranty.coverage.renewing and limit != 1):
        return None
    rule = repair.rule
    plain = repair.follows_rule and rule.reads_only("number", "age", "position", "virtual", "gap")
    if limit == 1:
        return (Process.SINGLE, not plain) if plain or _ignores_repair(warranty) else None
    ageless = lifetime.core.memoryless and repair.follows_rule and repair.keeps_scale
    if limit is None and (repair.as_old or ageless):
        by_age = rule.settles_at == 1 or rule.reads_only("age", "position")
        if repair.as_old or (by_age and warranty.cost.ignores_wear):
            return Process.POISSON, False
        if _ignores_repair(warranty):
            return Process.POISSON, True
    # All of an item's nodes share one stretch, so that may follow the claim's number alone.
    if plain and (repair.keeps_scale or (repair.renews and rule.reads_only("number"))):
        return Process.REPAIRED, False
    return None


def _ignores_repair(warranty: Warranty) -> bool:
    """Whether a claim's price is the same at any degree and wear, on a grid of both and of age."""
    share, degree, wear = np.meshgrid(*[np.linspace(0, 1, 5)] * 3, indexing="ij")
    age = share * warranty.coverage.limits[0]
    prices = warranty.cost.price_of(Claim(age, age, (degree,), (wear * age,), share))
    return not np.ptp(np.broadcast_to(prices, age.shape), axis=(1, 2)).any()


def without_repair(warranty: Warranty) -> Warranty:
    return replace(warranty, repair=Minimal())


def partition(
    modes: list[Items], size: int, limit: float, reporting: Reporting | None, counted: bool
) -> np.ndarray:
    """Cells for one model's items, the same for all `modes` that compete.

    A step of a quarter of the age `limit` is taken to matter as much as doubling the rate or the
    hazard. If claims are `counted`, items with different numbers of them stay apart.
    """
    first, shape = modes[0].state, modes[0].state.age.shape

    def flat(column: np.ndarray) -> np.ndarray:
        return np.broadcast_to(column, shape)[0]

    if shape[1] <= size:
        return np.arange(shape[1])
    ages = first.age, first.end, first.repaired / 2, first.virtual / 2
    points = [*(3 * x / limit for x in ages), np.log(first.rate + TINY), modes[0].frailty / 4]
    for mode in modes:
        factors = mode.state.hazard, mode.state.scale**2, mode.state.stretch**2
        points += [np.log(np.maximum(x, 1e-2 * x.mean())) / len(modes) for x in factors]
    over = flat(first.age - first.end)
    waiting = 0.0 if reporting is None else reporting.unreported(over)
    weight = flat(_mass(modes)) * np.where(over < 0, 1.0, waiting)
    kinds = (over >= 0) + 2 * flat(first.claims).astype(int) * counted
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
    """Gauss's nodes and weights for a gamma of mean 1, along a new last dimension.

    They come from the Jacobi matrix of the Laguerre polynomials, by Golub and Welsch's method.
    """
    xp, k = namespace(variance), np.arange(count)
    variance = variance[..., None, None]
    beside = xp.sqrt(variance * (k + 1) * (1 + k * variance) + TINY) * np.eye(count, k=-1)
    matrix = (1 + 2 * k * variance) * np.eye(count) + beside + xp.swapaxes(beside, -1, -2)
    nodes, vectors = xp.linalg.eigh(matrix)
    return nodes, vectors[..., 0, :] ** 2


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


class Steps(NamedTuple):
    """Short steps of time, each within one slot."""

    times: np.ndarray
    """(steps + 1,), from today."""
    unreported: Any
    """(draws or 1, steps): the share of a step's claims that is not in the file."""
    slots: np.ndarray
    """(slots, steps): 1 where a step belongs to a slot."""


def steps_of(edges: np.ndarray, longest: float, count: int, lag: Lag | None) -> Steps:
    """The lag's steps, and then the periods, cut at `count` even steps of the `longest` cover."""
    reach = min(max(longest, TINY), edges[-1])
    times = np.union1d(edges, np.linspace(0, reach, count + 1))
    slot, shares = np.searchsorted(edges, times[:-1], "right") - 1, np.ones((1, len(times) - 1))
    if lag is not None:
        past = lag.unreported
        times, slot = np.r_[lag.edges[0, :-1], times], np.r_[np.full(past.shape[1], -1), slot]
        shares = np.c_[past, np.broadcast_to(shares, (len(past), shares.shape[1]))]
    return Steps(times, shares, np.eye(len(edges))[slot].T)


def _hazards(core: Warranty, items: Items, end: Any, steps: Steps) -> tuple[Any, Any]:
    """(draws, steps, items) hazards and prices."""
    count, state = len(steps.times) - 1, items.state._replace(end=end)
    times = np.pad(steps.times, (0, -count % _TIMES), "edge")
    parts = [
        in_blocks(next_claim, core, times[None, start : start + _TIMES + 1], state, _BLOCK)
        for start in range(0, count, _TIMES)
    ]
    xp = namespace(parts)
    hazards, prices = (xp.concatenate(x, axis=1)[:, :count] for x in zip(*parts, strict=True))
    return hazards, prices


def next_claims(group: Group, steps: Steps) -> list[tuple[Any, Any]]:
    """For each mode, (draws, steps, items) expected claims and their prices.

    These are all the claims of a Poisson process, and the next claim of any other. The chance of
    none by time t is exp(−Λ) · (1 + θ Λ_frail)^(−1/θ), and a step's claim falls to each mode in
    proportion to its hazard there.
    """
    _, process, cores, frail, modes = group
    xp, shares = namespace(cores, modes), steps.unreported[..., None]
    found = [_hazards(c, m, m.state.end, steps) for c, m in zip(cores, modes, strict=True)]
    hazards = [hazard for hazard, _ in found]
    past = int(steps.slots[-1].sum())
    if process is Process.POISSON:
        return [(hazards[0] * shares, found[0][1])]
    if past and process is Process.SINGLE:
        shares = _unreported_single(xp, sum(hazards), shares, past)
    plain, varying = (
        sum((h for h, f in zip(hazards, frail, strict=True) if f == kind), 0 * _first(hazards))
        for kind in (False, True)
    )
    exponent, sway = xp.cumsum(plain * shares, axis=1), 1.0
    if any(frail):
        variance = modes[frail.index(True)].frailty[:, None] + TINY
        run = variance * xp.cumsum(varying * shares, axis=1)
        exponent = exponent + xp.log1p(run) / variance
        if not all(frail):  # the frailty's mean falls as the unit survives
            sway = 1 / (1 + run - variance * varying * shares / 2)
    claims = xp.diff(-xp.expm1(-exponent), axis=1, prepend=0.0)
    if len(modes) > 1:
        per_hazard = claims / (plain + sway * varying + TINY)
        found = [_hazards(c, m, m.paid_until, steps) for c, m in zip(cores, modes, strict=True)]
        return [(per_hazard * h * sway**f, p) for (h, p), f in zip(found, frail, strict=True)]
    if past and process is Process.REPAIRED:
        overtaken = (modes[0].overtaken * modes[0].state.hazard)[:, None]
        claims = claims + overtaken * (np.arange(claims.shape[1]) == past - 1)[:, None]
    return [(claims, found[0][1])]


def _first(hazards: list[Any]) -> Any:
    return hazards[0][..., :1]


def _unreported_single(xp: Any, hazards: Any, shares: Any, past: int) -> Any:
    """The thinning that is exact when a failed unit cannot fail again.

    An unreported failure in a step has the odds share · ΔS / S(today) against none.
    """
    own = hazards[:, :past]
    since = xp.minimum(xp.cumsum(own[:, ::-1], axis=1)[:, ::-1], 60.0)
    odds = shares[:, :past] * xp.exp(since) * -xp.expm1(-own)
    later = xp.cumsum(odds[:, ::-1], axis=1)[:, ::-1] - odds
    thinned = xp.log1p(odds / (1 + later)) / (own + TINY)
    return xp.concatenate([thinned, xp.ones_like(thinned[:, :1] + hazards[:, past:])], axis=1)


def on_lattice(core: Warranty, items: Items, lattice: Lattice, lag: Lag | None) -> Later:
    entries = (lattice.steps * lattice.virtual_ages) ** 2
    width = int(np.clip(2 ** np.floor(np.log2(_LATTICE_ENTRIES / entries)), 1, 32))
    rows = 8 if width > 1 else 1
    return in_blocks(later_claims, core, (lattice, lag), items.state, (rows, width))


def lattice_positions(items: Items, edges: np.ndarray, steps: int) -> Any:
    """(draws, edges, items): how many of an item's lattice steps lie before each edge."""
    xp, state = namespace(items), items.state
    start = xp.maximum(state.age, state.repaired)
    length = xp.where(state.end > start, state.end - start, 1.0)
    shares = ((state.age - start)[:, None] + edges[:, None]) / length[:, None]
    return steps * xp.where(shares < 1, xp.where(shares > 0, shares, 0.0), 1.0)


def later_by_slot(later: Later, items: Items, edges: np.ndarray, steps: int) -> Any:
    """(draws, claims and cost, slots): the running totals, read off by cubic interpolation."""
    xp = namespace(later, items)
    amounts = xp.stack([later.claims, later.cost], axis=1) * items.weight[:, None, None]
    running = xp.pad(xp.cumsum(amounts[:, :, -steps:], axis=2), ((0, 0), (0, 0), (1, 0), (0, 0)))
    position = lattice_positions(items, edges, steps)[:, None]
    base = xp.clip(xp.floor(position) - 1, 0, steps - 3)
    x, totals = position - base, 0.0
    lagrange = (
        (x - 1) * (x - 2) * (x - 3) / -6,
        x * (x - 2) * (x - 3) / 2,
        x * (x - 1) * (x - 3) / -2,
        x * (x - 1) * (x - 2) / 6,
    )
    for node, weights in enumerate(lagrange):
        values = xp.take_along_axis(running, base.astype(int) + node, axis=2)
        totals = totals + (values * weights).sum(axis=-1)
    unreported = amounts[:, :, :-steps].sum(axis=(2, 3))
    return xp.concatenate([xp.diff(totals, axis=-1), unreported[..., None]], axis=-1)
