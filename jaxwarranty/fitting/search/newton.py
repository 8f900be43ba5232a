"""Newton's method within bounds, on a batch of starts or of data sets at once.

It runs on the host, and the curvature comes from differences of exact gradients: that halves
the code to compile, and needs no second derivative, which `gammainc` lacks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""(points, the members of the batch that they belong to) → rows of a value and its gradient."""

Curvature = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""(a point, its gradient) → minus the Hessian there, or something near it."""

_LONGEST_STEP = 2.0
"""Along any axis of the curvature. Most coordinates are logs, so this is a factor of 7."""

NUDGE = 1e-6
"""The step of a one-sided difference of gradients: its truncation is as small as that, and its
rounding 1e-10."""

_SAME_PEAK = 0.1
"""Starts closer than this in every coordinate are taken to be climbing one peak."""


class Peaks(NamedTuple):
    """Where each member of the batch ended."""

    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    converged: np.ndarray


def nudges(x: np.ndarray, upper: np.ndarray, size: float = NUDGE) -> np.ndarray:
    """A small step along each axis that stays within the bounds."""
    return np.where(x + size > upper, -size, size)


def information(
    evaluate: Evaluate, x: np.ndarray, members: np.ndarray, steps: np.ndarray, here: np.ndarray
) -> np.ndarray:
    """Minus the Hessian, from the gradient `here` and those at `steps` along each axis."""
    columns = [
        (here - evaluate(x + steps * axis, members)[:, 1:]) / (steps @ axis)[:, None]
        for axis in np.eye(x.shape[1])
    ]
    matrix = np.stack(columns, axis=1)
    return (matrix + matrix.mT) / 2


@np.errstate(all="ignore")
def maximize(
    evaluate: Evaluate,
    starts: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    curvature: Curvature | None = None,
    iterations: int = 150,
    one_problem: bool = False,
    enough: float = 0.0,
) -> Peaks:
    """Without a `curvature`, it comes from differences along every axis. If the batch is
    `one_problem`, a start that comes close to a higher one is dropped. The search ends with the
    step that promises less than `enough`, or than the value's rounding."""
    x = np.clip(starts, lower, upper)
    state = evaluate(x, np.arange(len(x)))
    searching, converged = np.asarray(np.isfinite(state).all(axis=1)), np.zeros(len(x), bool)
    state[~searching, 0] = -np.inf
    for _ in range(iterations):
        if not (members := np.flatnonzero(searching)).size:
            break
        at, value, gradient = x[members], state[members, 0], state[members, 1:]
        if curvature is None:
            matrices = information(evaluate, at, members, nudges(at, upper), gradient)
        else:
            matrices = np.array(list(map(curvature, at, gradient)))
        step = _step(matrices, gradient, at <= lower, at >= upper)
        promise, noise = np.sum(step * gradient, axis=1), 1e-12 + 1e-14 * abs(value)
        landed = _advance(evaluate, x, state, members, step, (lower, upper), noise)
        # A search that stalls next to the top has met rounding, or a corner of the likelihood.
        stalled = (state[members, 0] - value <= noise) & ~landed
        near = (promise < 1e-3) & (abs(step).max(axis=1) < 1e-2)
        converged[members] = (promise <= np.maximum(10 * noise, enough)) | (stalled & near)
        searching[members] = ~converged[members] & ~stalled
        if one_problem:
            close = abs(x[:, None] - x).max(axis=2) < _SAME_PEAK
            searching &= ~(close & (state[:, 0] > state[:, :1]) & (searching | converged)).any(
                axis=1
            )
    return Peaks(x, state[:, 0], state[:, 1:], converged)


def _step(
    curvature: np.ndarray, gradient: np.ndarray, at_lower: np.ndarray, at_upper: np.ndarray
) -> np.ndarray:
    """Always uphill, of bounded length, and never out through a bound."""
    curvature = np.where(np.isfinite(curvature), curvature, 0.0)
    held = (at_lower & (gradient <= 0)) | (at_upper & (gradient >= 0))
    while True:
        sizes, axes = np.linalg.eigh(curvature * (~held[:, None, :] & ~held[:, :, None]))
        pull = np.einsum("bij,bi->bj", axes, gradient * ~held)
        lengths = pull / np.maximum(np.maximum(abs(sizes), abs(pull) / _LONGEST_STEP), 1e-12)
        step = np.einsum("bij,bj->bi", axes, lengths) * ~held
        outward = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not outward.any():
            return step
        held |= outward


def _advance(
    evaluate: Evaluate,
    x: np.ndarray,
    state: np.ndarray,
    members: np.ndarray,
    step: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    noise: np.ndarray,
) -> np.ndarray:
    """Move `x` and `state` by the longest part of the step that gains. True if it met a bound."""
    wall = np.where(step > 0, bounds[1], bounds[0])
    room = np.where(step != 0, (wall - x[members]) / step, np.inf)
    length = np.minimum(room.min(axis=1), 1.0)
    trying, landed = np.arange(members.size), np.zeros(members.size, bool)
    for _ in range(20):
        who, part = members[trying], length[trying, None]
        meets = part >= room[trying]
        trial = np.where(meets, wall[trying], x[who] + part * step[trying])
        result = evaluate(trial, who)
        gains = np.isfinite(result).all(axis=1) & (result[:, 0] >= state[who, 0] - noise[trying])
        x[who[gains]], state[who[gains]] = trial[gains], result[gains]
        landed[trying] = gains & meets.any(axis=1)
        if not (trying := trying[~gains]).size:
            break
        length[trying] /= 3
    return landed
