"""Nodes for what a file leaves open at each of a unit's past claims.

That is the time that the repair took, and under a joint lifetime the usage and any coin. A unit
may have many such unknowns, so their nodes are the first points of Sobol's sequence, and no product
of rules. Each unit's are turned by their own angle, so that the units' errors cancel.
"""

from functools import cache

import numpy as np

from jaxwarranty.decisions.forecast.fleet import Fleet, Units
from jaxwarranty.model.system import Insured

DURATION, USAGE, COIN, CYCLES = range(4)
_DIMENSIONS = 384
"""Those of earlier claims come round again. By then a claim has next to no bearing on today."""


def needs_luck(model: Insured, fleet: Fleet, units: Units) -> np.ndarray:
    history, unsure = fleet.history, np.zeros(len(fleet.history.age), bool)
    for index, warranty in enumerate(model.components.values()):
        joint = warranty.repair_axes > 1
        timed = warranty.repair_time is not None and warranty.repair_time.law is not None
        if timed or (joint and warranty.repair.rule.lottery) or warranty.repair_axes > 2:
            unsure |= history.component == index
        elif joint:
            unsure |= (history.component == index) & np.isnan(history.usage)
    running = np.r_[0, np.cumsum(unsure)]
    return running[units.first + units.claims] > running[units.first]


def luck_nodes(nodes: int) -> int:
    """A power of 2, which spaces each unknown's own nodes evenly."""
    return 2 ** int(np.ceil(np.log2(2 * nodes)))


@cache
def _points(count: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(_DIMENSIONS, scramble=False).random(count) + 0.5 / count


def uniforms(
    luck: np.ndarray | None, owner: np.ndarray, which: np.ndarray, claim: np.ndarray, kind: int
) -> np.ndarray:
    """For the cases `which`, a number in (0, 1) for this `kind` of unknown at one `claim` of each.

    The claims of a unit are numbered back from its last, which takes the most even dimensions.
    """
    if luck is None:
        return np.full(len(which), 0.5)
    dimension = (4 * claim + kind) % _DIMENSIONS
    turn = owner[which] * np.sqrt(dimension + 2.5)
    return np.clip((_points(luck.max() + 1)[luck[which], dimension] + turn) % 1, 1e-9, 1 - 1e-9)
