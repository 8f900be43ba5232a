"""How long the repairs of past claims took, which a claims file does not say."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.forecast.arrays import NARROW, TINY, in_blocks
from jaxwarranty.decisions.forecast.cases import Sample
from jaxwarranty.decisions.forecast.luck import DURATION
from jaxwarranty.decisions.forecast.moments import ROUNDING
from jaxwarranty.model.repair_time import RepairTime


def time_in_repair(
    repair_time: RepairTime, sample: Sample, component: int, number: int
) -> tuple[Any, Any]:
    """For the cases with more than `number` claims on a component: the next one's time in repair.

    The repair ended before the claim that follows it. The second result is the log of that chance.
    A repair of fixed duration is cut short to allow it.
    """
    past = sample.pasts[component]
    room = np.full(len(past.rows[number]), np.inf)
    if number + 1 < len(past.rows):
        later = sample.claim_ages(past, number + 1)
        room[: len(later)] = (later - sample.claim_ages(past, number)[: len(later)]) * (
            1 - ROUNDING
        )
    items = room, sample.uniforms(past, number, DURATION)
    return in_blocks(_within, repair_time, None, items, NARROW)


def _within(repair_time: RepairTime, _: None, items: tuple) -> tuple[jax.Array, jax.Array]:
    room, share = items
    if (law := repair_time.law) is None:
        return jnp.minimum(repair_time.mean, room), jnp.zeros_like(share)
    bounded = jnp.isfinite(room) & (room > 0)
    chance = jnp.where(bounded, law.cdf(jnp.where(bounded, room, 1.0)), 1.0) + TINY
    return jnp.minimum(law.inverse_hazard(-jnp.log1p(-share * chance)), room), jnp.log(chance)
