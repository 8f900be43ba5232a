"""The shapes in which a forecast's figures are handed on.

A figure's dimensions are its amount (`CLAIMS`, `COST`), its span (`WITHIN` a slot, or `SO_FAR`)
and its slot: one for each period, and a last for the claims made but not yet reported. So the
last slot so far is all that is outstanding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.arrays import namespace
from jaxwarranty.numerics.types import Array
from jaxwarranty.solvers.result import Status

CLAIMS, COST = 0, 1
WITHIN, SO_FAR = 0, 1
TOO_COARSE = 0.005
"""With a larger relative error on its finest grid, the recurrence gives way to simulation."""
ROUNDING = 1e-9
"""Ages that differ by less than this share are the same."""


def slot_of(edges: np.ndarray, time: Array, is_service: np.ndarray | bool) -> Array:
    """A failure just after a sale opens a period, and a service on its last day closes it."""
    xp = namespace(time)
    periods = len(edges) - 1
    nudge = ROUNDING * edges[1] * np.where(is_service, -100, 1)
    slot = xp.searchsorted(edges, time + nudge, side="right") - 1
    return xp.where((slot < 0) & np.logical_not(is_service), periods, xp.clip(slot, 0, periods - 1))


def spans(by_slot: Array) -> np.ndarray:
    """(amounts, …, slots) → (amounts, spans, …, slots)."""
    return np.stack([by_slot, by_slot.cumsum(axis=-1)], axis=1)


def one_claim(by_slot: np.ndarray) -> np.ndarray:
    """(amounts, 1, 1): an average claim. Counts are whole, so no interval is finer than that."""
    totals = abs(by_slot.sum(axis=-1))
    return (totals / max(totals[CLAIMS], 1e-300) + 1e-300)[:, None, None]


class Moments(NamedTuple):
    """What chance does at one set of parameters. Both are (amounts, spans, slots)."""

    mean: np.ndarray
    variance: np.ndarray


class FleetMoments(NamedTuple):
    """What either method finds."""

    components: np.ndarray
    """(components, amounts, slots): the expectations."""
    error: np.ndarray
    """(amounts, spans, slots): the numerical error of their total."""
    chance: Moments
    """Of the fleet, or of a sample that stands for it."""
    drawn: np.ndarray | None
    """(draws, amounts, slots): the total under other parameters that the fit allows."""
    impossible: float
    """How many units have a past that the model all but rules out."""
    services: np.ndarray | None = None
    """(amounts, slots): their expected number and cost, which `components` includes."""


Draw = Callable[[int], dict[str, np.ndarray]]
"""So many draws of a model's uncertain numbers, by path."""


class NoAnswer(Exception):
    def __init__(self, status: Status, message: str) -> None:
        self.status = status
        self.message = message


def not_a_number() -> NoAnswer:
    return NoAnswer(
        Status.INVALID,
        "The lifetime or the cost gave a value that is not a finite number; check that the "
        "fleet's ages and usages are in the lifetime's units.",
    )
