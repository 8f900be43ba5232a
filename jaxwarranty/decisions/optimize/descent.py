"""Local minima in the unit box, from several starts at once.

x ← clip(x − H·g, 0, 1), with the step cut to a trust radius. g is the gradient less its parts
that push against a bound, and H is the inverse curvature that L-BFGS has learnt. The constants
are lengths in the box, chosen by trial; tests/decisions/test_optimize.py holds them to a mesh.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Rows of points to their values, which may be infinite, and gradients."""

_SETTLED = 2e-5
"""A shorter step ends a descent: a degree is then good to four decimals."""

_MET = 0.01
"""A start that comes this near a better one would only repeat its path."""

_FIRST_RADIUS, _WIDEST_RADIUS = 0.15, 0.5
_FEELING_RADIUS = 0.05
_MOST_ROUNDS, _ROUNDS_A_NUMBER = 60, 20
_LBFGS = optax.scale_by_lbfgs(memory_size=6)
_blank_memory = jax.jit(_LBFGS.init)


class Minima(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    slopes: np.ndarray


def free_slopes(points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The gradient, less its parts that push against a bound."""
    return np.where((points <= 0) & (slopes > 0) | (points >= 1) & (slopes < 0), 0, slopes)


@jax.jit
def _propose(memory: Any, point: jax.Array, slope: jax.Array, radius: jax.Array) -> Any:
    """A projected L-BFGS step within `radius`, and the memory to keep if it is taken."""
    blank = _LBFGS.init(point)
    # Curvature learnt with other bounds in force does not apply.
    changed = jnp.any((slope == 0) != (memory.updates == 0))
    memory = jax.tree.map(lambda new, old: jnp.where(changed, new, old), blank, memory)
    step, following = _LBFGS.update(slope, memory, point)
    curved = (memory.count > 0) & (jnp.vdot(step, slope) > 0)
    step = jnp.where(curved, jnp.where(slope == 0, 0, step), slope)
    length = jnp.maximum(abs(step).max(), 1e-30)
    step = step * jnp.where(curved, jnp.minimum(radius / length, 1), radius / length)
    restarted = _LBFGS.update(slope, blank, point)[1]
    following = jax.tree.map(lambda old, new: jnp.where(curved, old, new), following, restarted)
    return optax.projections.projection_box(point - step, 0, 1), following


def descend(objective: Objective, starts: Minima, radius: float = _FIRST_RADIUS) -> Minima:
    """All starts step together, so each round is one batch. An infinite value is a wall."""
    points, values, slopes = (np.array(x) for x in starts)
    memories = [_blank_memory(points[0])] * len(points)
    radii, moving = np.full(len(points), radius), list(range(len(points)))
    for _ in range(_MOST_ROUNDS + _ROUNDS_A_NUMBER * points.shape[1]):
        free = free_slopes(points, slopes)
        offers = {i: _propose(memories[i], points[i], free[i], radii[i]) for i in moving}
        steps = {i: abs(np.asarray(offers[i][0]) - points[i]).max() for i in moving}
        met = (abs(points[:, None] - points).max(axis=2) < _MET) & (values < values[:, None])
        if not (moving := [i for i in moving if steps[i] > _SETTLED and not met[i].any()]):
            break
        trials = np.array([offers[i][0] for i in moving], float)
        for i, trial, value, slope in zip(moving, trials, *objective(trials), strict=True):
            if value < values[i]:
                points[i], values[i], slopes[i], memories[i] = trial, value, slope, offers[i][1]
                radii[i] = min(max(radii[i], 2 * steps[i]), _WIDEST_RADIUS)
            else:
                radii[i] = steps[i] / 3
    return Minima(points, values, slopes)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-9)


def feel_along(objective: Objective, start: Minima) -> Minima:
    """Improves one point without trusting its gradient, as at a kink or along a wall."""
    best, radius, random = start, _FEELING_RADIUS, np.random.default_rng(0)
    size = start.points.shape[1]
    for _ in range(_MOST_ROUNDS):
        # Along a wall, the way down is a narrow wedge, nearly level with the gradient.
        down = -best.slopes[0] / max(np.linalg.norm(best.slopes[0]), 1e-300)
        level = random.standard_normal((3 * size, size))
        level = _unit(level - np.outer(level @ down, down))
        tilted = np.r_[level, -level] + down * 10 ** random.uniform(-2.5, 0, (6 * size, 1))
        directions = np.r_[np.eye(size), -np.eye(size), _unit(tilted)]
        trials = np.unique(np.clip(best.points + radius * directions, 0, 1).round(14), axis=0)
        values, slopes = objective(trials)
        if values.min() < best.values[0]:
            best = Minima(*(x[[values.argmin()]] for x in (trials, values, slopes)))
        elif (radius := radius / 2) < 10 * _SETTLED:
            break
    return best
