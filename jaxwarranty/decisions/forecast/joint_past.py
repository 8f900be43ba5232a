"""A component with a joint lifetime: each case's state today, and the likelihood of its past.

Under a reporting lag L, the file tells an item's past up to L ago, and the rest is still to come.
So each case has a state for each node of L. That leaves out any unreported claim that came before
a reported one.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.forecast.arrays import (
    NARROW,
    TINY,
    WIDE,
    in_blocks,
    namespace,
    put_first,
    take,
)
from jaxwarranty.decisions.forecast.cases import Past, Sample
from jaxwarranty.decisions.forecast.downtime import time_in_repair
from jaxwarranty.decisions.forecast.fleet import claims_once
from jaxwarranty.decisions.forecast.luck import COIN, CYCLES, USAGE
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.ahead.joint_state import (
    JointState,
    PastClaim,
    after_claim,
    since_last_claim,
)
from jaxwarranty.solvers.grid.ahead.state import Lag


class Today(NamedTuple):
    state: JointState
    """Arrays are (1, nodes of the lag × cases)."""
    chance: Any
    """(nodes, cases): that a case is in this state, and may still claim."""
    log_likelihood: Any
    """(1, cases)."""


def today_of(
    warranty: Warranty, index: int, sample: Sample, horizon: float, lag: Lag | None
) -> Today:
    xp, (fleet, units, cases, _) = namespace(warranty), sample
    state, logs, held = _replayed(warranty, index, sample)
    lags, shares = np.zeros((1, 1)), np.ones((1, 1))
    if lag is not None:  # the law whose chance of a longer lag is the steps' unreported share
        lags, shares = -lag.edges.T, np.diff(lag.unreported, prepend=0.0, append=1.0).T
    age, usage = sample.age[None], units.usage[cases.owner]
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
    found = in_blocks(since_last_claim, warranty, None, (state, unsure), WIDE)
    unclaimed, unfailed = (x.reshape(known.shape) for x in found)
    unclaimed = unclaimed * (is_open | (not fleet.inside_only))
    best = unclaimed.max(axis=0, keepdims=True)
    odds = shares * xp.exp(unclaimed - best)
    total = odds.sum(axis=0, keepdims=True)
    # Where an item can claim again, a long lag is no likelier for its having made no claim.
    shares = odds / total if claims_once(warranty) else shares
    if fleet.inside_only:
        logs = xp.where(held, logs, -np.inf)
    return Today(state, shares * unfailed * is_open, logs + best + xp.log(total))


def _replayed(warranty: Warranty, index: int, sample: Sample) -> tuple[JointState, Any, Any]:
    """After each case's last claim: its state, log likelihood, and whether the cover has held."""
    past, axes = sample.pasts[index], warranty.repair_axes
    zero = np.zeros((1, len(sample.cases.owner)))
    zeros, ones = (zero,) * axes, (zero + 1,) * axes
    found = JointState(zero, zero, zero, zero, zero, zeros, zeros, ones, zeros), zero, zero == 0
    usages = [sample.fleet.history.usage[rows] for rows in past.rows]
    is_open = axes > 2 or any(np.isnan(x).any() for x in usages)
    for number, most in enumerate(_later_readings(sample, past, usages)):
        old, logs, held = take(found, slice(len(most)))
        point = sample.claim_ages(past, number) - old.down, usages[number], np.nan
        kinds = *(USAGE, CYCLES)[: axes - 1], COIN
        shares = tuple(sample.uniforms(past, number, kind) for kind in kinds)
        bounds = (most, np.inf)[: axes - 1] if is_open else None
        claim = PastClaim(point[:axes], bounds, shares, sample.fleet.inside_only)
        new, own, holds = in_blocks(after_claim, warranty, None, (old, claim), NARROW)
        if warranty.repair_time is not None:
            down, ended = time_in_repair(warranty.repair_time, sample, index, number)
            new, own = new._replace(down=new.down + down), own + ended
        found = jax.tree.map(put_first, found, (new, logs + own, held & holds))
    others = np.setdiff1d(np.arange(zero.size), past.cases, assume_unique=True)
    return take(found, np.argsort(np.r_[past.cases, others]))


def _later_readings(sample: Sample, past: Past, usages: list[np.ndarray]) -> list[np.ndarray]:
    """For each claim, the next usage that is known of its unit; infinite if none is."""
    later, found = np.fmin(sample.units.usage[sample.cases.owner[past.cases]], np.inf), []
    for usage in usages[::-1]:
        found.append(later[: len(usage)].copy())
        later[: len(usage)] = np.fmin(later[: len(usage)], usage)
    return found[::-1]
