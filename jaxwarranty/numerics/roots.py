"""Elementwise roots of increasing functions, in any unit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.types import Number

Function = Callable[[jax.Array], jax.Array]

_MAX_STEPS = 120


class _Search(NamedTuple):
    """All in log x."""

    at: jax.Array
    low: jax.Array
    high: jax.Array
    last_step: jax.Array
    step_before: jax.Array
    done: jax.Array
    lost: jax.Array
    """Whether the function is NaN at `high`, with no root found below it yet."""


def find_root(
    function: Function, target: Number, start: Number, tolerance: float, noise: Number = 0.0
) -> jax.Array:
    """The x > 0 at which `function`, rising from 0, reaches or jumps over `target`.

    Newton's method on log-log axes, where hazards are nearly straight, with bisection whenever it
    stalls. `tolerance` is relative, and `noise` is the function's absolute rounding error. A NaN
    counts as too high, since it comes of overflow, but a search that ends against one gives NaN.
    Not differentiable: see `inverse`.
    """
    target, start = as_float(target), as_float(start)
    shape = jnp.broadcast_shapes(target.shape, jax.eval_shape(function, start).shape, start.shape)
    span = 0.8 * float(jnp.finfo(target.dtype).maxexp) * 0.693

    def refine(state: tuple[jax.Array, _Search]) -> tuple[jax.Array, _Search]:
        count, old = state
        x = jnp.exp(old.at)
        value, slope = jax.jvp(function, (x,), (x,))
        below = value < target
        low, high = jnp.where(below, old.at, old.low), jnp.where(below, old.high, old.at)
        newton = jnp.log(target / value) * value / slope
        inside = (old.at + newton >= low) & (old.at + newton <= high) & jnp.isfinite(slope)
        close = jnp.abs(value - target) <= tolerance * target + noise
        done = close | (high - low <= tolerance) | (jnp.abs(old.at) >= span)

        bracketed = jnp.isfinite(high - low)
        stride = jnp.maximum(2 * old.last_step, 2.0)
        allowed = jnp.where(bracketed, old.step_before / 2, stride)
        fallback = jnp.where(bracketed, (low + high) / 2 - old.at, jnp.where(below, 1, -1) * stride)
        step = jnp.where(inside & (jnp.abs(newton) <= allowed), newton, fallback)
        step = jnp.where(done, jnp.where(inside & (jnp.abs(newton) < 0.1), newton, 0.0), step)
        at = jnp.clip(old.at + jnp.where(old.done, 0.0, step), -span, span)
        lost = jnp.where(old.done, old.lost, ~close & jnp.where(below, old.lost, jnp.isnan(value)))
        return count + 1, _Search(
            at, low, high, jnp.abs(step), old.last_step, old.done | done, lost
        )

    def unfinished(state: tuple[jax.Array, _Search]) -> jax.Array:
        return (state[0] < _MAX_STEPS) & ~jnp.all(state[1].done)

    def full(value: Number) -> jax.Array:
        return jnp.broadcast_to(as_float(value), shape)

    at = jnp.clip(jnp.log(jnp.where(start > 0, start, 1.0)), 1 - span, span - 1)
    lost = jnp.broadcast_to(jnp.isnan(target + noise), shape)
    first = _Search(
        full(at), full(-jnp.inf), full(jnp.inf), full(2.0), full(4.0), lost | (target <= 0), lost
    )
    _, found = jax.lax.while_loop(unfinished, refine, (jnp.int32(0), first))
    root = jnp.where(found.done & ~found.lost, jnp.exp(found.at), jnp.nan)
    return jnp.where(target <= 0, 0.0, root)


def inverse(function: Function, target: Number, start: Number = 1.0) -> jax.Array:
    """`find_root` to full precision, with implicit derivatives of every order."""
    target = as_float(target)
    positive = ~(target <= 0)
    target = jnp.where(positive, target, 1.0)
    start = jax.lax.stop_gradient(as_float(start))
    shape = jnp.broadcast_shapes(target.shape, start.shape, jax.eval_shape(function, start).shape)
    tolerance = float(jnp.finfo(target.dtype).eps) ** 0.55

    def solve(_: Function, guess: jax.Array) -> jax.Array:
        return find_root(function, target, guess, tolerance)

    def divide(linear: Function, change: jax.Array) -> jax.Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(slope > 0, slope, jnp.inf)

    root = jax.lax.custom_root(
        lambda x: function(x) - target, jnp.broadcast_to(start, shape), solve, divide
    )
    return jnp.where(positive, root, 0.0)
