"""Repairs that replace the item by chance, which the claims file does not record.

After n claims, the last replacement was at one of them or never, so a unit has n + 1 cases. The
forward algorithm weighs them: case k takes over, at claim k, from all the cases before it.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.arrays import TINY, namespace, sum_by
from jaxwarranty.model.repair.base import Repair
from jaxwarranty.model.system import Insured
from jaxwarranty.solvers.grid.ahead.services import services_follow_failures


class Replaced(NamedTuple):
    """For one component. Both are (cases,)."""

    at: np.ndarray
    """The number of the last claim that brought a new item; 0 if none did."""
    family: np.ndarray
    """Cases share this if they differ in nothing else."""


def replaces_by_chance(repair: Repair) -> bool:
    """Whether the repair is either a replacement or minimal, as a coin falls."""
    degrees = [degree for _, degree in repair.rule.lottery or ()]
    return degrees == [1.0, 0.0] and repair.removes == "virtual age" and repair.keeps_scale


def hidden_replacements(model: Insured) -> list[int]:
    """The components whose future depends on how their coins fell."""
    return [
        index
        for index, warranty in enumerate(model.components.values())
        if replaces_by_chance(warranty.repair)
        and warranty.repair_axes == 1
        and (warranty.claim_limit != 1 or warranty.coverage.after)
        and not (
            warranty.lifetime.core.memoryless
            and warranty.cost.ignores_wear
            and not services_follow_failures(warranty)
        )
    ]


def after_toss(
    replaced: Replaced, number: int, kept: Any, log_likelihood: Any, carried: Any
) -> tuple[Any, Any]:
    """The last two arguments just after claim `number`, which `kept` the item with that chance.

    A case that begins here takes the sum of the earlier ones' likelihoods, and the mean of what
    they have `carried`.
    """
    xp, live, begins = namespace(kept, log_likelihood), replaced.at < number, replaced.at == number
    family = np.unique(replaced.family, return_inverse=True)[1]
    size = family.max() + 1
    # Each family's most likely case sets the scale, so that a long history does not underflow.
    table = np.zeros((size, number), int)
    table[family[live], replaced.at[live]] = np.flatnonzero(live)
    best = xp.maximum(log_likelihood[:, table].max(axis=-1), -1e30)[:, family]
    odds = xp.exp(xp.where(live, log_likelihood - best, -np.inf))
    total, weighted = (sum_by(family, x, size)[:, family] for x in (odds, odds * carried))
    merged = best + xp.log((total + TINY) * (1 - kept + TINY))
    return (
        xp.where(begins, merged, log_likelihood + xp.log(kept + TINY)),
        xp.where(begins, weighted / (total + TINY), carried),
    )
