"""The claims and cost that weighted items go on to make, by period.

Results have a slot for each period, and a last one for the claims made but not yet reported.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.arrays import TINY, in_blocks, namespace
from jaxwarranty.decisions.forecast.component import Items
from jaxwarranty.decisions.forecast.process import ClaimProcess, Group
from jaxwarranty.decisions.forecast.services import Dated, by_slot
from jaxwarranty.model.part import is_traced
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.ahead.continuation import has_phases, next_claim
from jaxwarranty.solvers.grid.ahead.lattice import Later, Setting, has_delays, later_claims
from jaxwarranty.solvers.grid.ahead.moves import renewing_share, virtual_nodes
from jaxwarranty.solvers.grid.ahead.phases import CHANGES, later_in_phases
from jaxwarranty.solvers.grid.ahead.state import Lag
from jaxwarranty.solvers.grid.ahead.steps import Lattice, running_total

_TIMES = 16
"""The steps that one call of `next_claim` takes."""
_BLOCK = 128, 64
_LATTICE_ENTRIES, _LATTICE_WIDTH = 2**17, 16
"""About how many transitions one call takes, and the most items that it follows side by side."""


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


def _hazards(core: Warranty, items: Items, end: Any, steps: Steps, ending: Any) -> tuple[Any, Any]:
    """(draws, steps, items) hazards, and a failure's (draws, 3, steps, items) mean amounts."""
    count, state = len(steps.times) - 1, items.state._replace(end=end)
    size = count if is_traced(core) else _TIMES
    times = np.pad(steps.times, (0, -count % size), "edge")
    parts = [
        in_blocks(next_claim, core, (times[None, start : start + size + 1], ending), state, _BLOCK)
        for start in range(0, count, size)
    ]
    xp = namespace(parts)
    joined = (xp.concatenate(x, axis=-2)[..., :count, :] for x in zip(*parts, strict=True))
    return next(joined), next(joined)


def next_claims(group: Group, steps: Steps) -> list[tuple[Any, Any]]:
    """For each mode, (draws, steps, items) expected failures, and their mean amounts.

    These are all the claims of a Poisson process, and the next claim of any other. The chance of
    none by time t is exp(−Λ) · (1 + θ Λ_frail)^(−1/θ), and a step's claim falls to each mode in
    proportion to its hazard there. With a `renewing_share`, all claims up to the next replacement
    count as the next.
    """
    _, process, cores, frail, modes, _ = group
    xp, shares = namespace(cores, modes), steps.unreported[..., None]
    renewing = renewing_share(cores[0]) if process is ClaimProcess.REPAIRED else None
    ending = xp.reshape(
        float(process is not ClaimProcess.POISSON) if renewing is None else renewing, 1
    )
    found = [_hazards(c, m, m.state.end, steps, ending) for c, m in zip(cores, modes, strict=True)]
    hazards = [hazard for hazard, _ in found]
    past = int(steps.slots[-1].sum())
    if process is ClaimProcess.POISSON:
        return [(hazards[0] * shares, found[0][1])]
    if renewing is not None:
        hazards = [hazards[0] * renewing]
    if past and process is ClaimProcess.SINGLE:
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
        found = [
            _hazards(c, m, m.paid_until, steps, ending) for c, m in zip(cores, modes, strict=True)
        ]
        return [(per_hazard * h * sway**f, p) for (h, p), f in zip(found, frail, strict=True)]
    if renewing is not None:
        claims = claims / renewing
    if past and process is ClaimProcess.REPAIRED:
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


def later_by_slot(later: Later, weight: Any, edges: np.ndarray, shape: tuple[int, int]) -> Any:
    """(draws, claims and cost, slots). `shape` is the lattice's pieces, and the steps in each."""
    xp, ahead = namespace(later, weight), shape[0] * shape[1]
    if later.delayed is not None:
        return totals_by_slot(later.delayed, weight, edges)
    totals = running_total(xp, later.amounts[:, :, -ahead:], later.bounds, edges[:, None])
    unreported = later.amounts[:, :, :-ahead].sum(axis=2, keepdims=True)
    return totals_by_slot(totals + unreported, weight, edges)


def services_by_slot(
    later: Later, dated: Dated, shares: Any, weight: Any, edges: np.ndarray
) -> Any:
    """The same for the services. Each cell has an item for each of its frailty's `shares`."""
    if later.services is None:  # the cover is too short for any
        return np.zeros((1, 2, len(edges)))
    by_node = later.services.reshape(*later.services.shape[:3], -1, shares.shape[-1])
    by_cell = (by_node * shares[:, None, None]).sum(axis=-1)
    found = by_slot(dated.due * by_cell[..., dated.item], dated.slot, dated.weight, len(edges))
    if later.restarted is None:
        return found
    return found + totals_by_slot(later.restarted, weight, edges)


def totals_by_slot(totals: Any, weight: Any, edges: np.ndarray) -> Any:
    """The same, from (draws, amounts, edges, items) running totals that include the unreported."""
    totals = (totals[:, :, : len(edges)] @ weight[:, None, :, None])[..., 0]
    xp = namespace(totals)
    return xp.concatenate([xp.diff(totals, axis=-1), totals[..., :1]], axis=-1)
