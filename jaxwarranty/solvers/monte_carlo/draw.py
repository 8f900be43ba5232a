"""Draws failures from any lifetime, using its log-survival function alone."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.part import Number
from jaxwarranty.model.rules import Point
from jaxwarranty.numerics.calculus import along, hazard_given_failure
from jaxwarranty.numerics.roots import Function, find_root


def draw_gap(lifetime: Lifetime, virtual: Point, exponentials: Point) -> Point:
    """X − virtual, given X > virtual on every axis, from one unit exponential for each axis."""
    if lifetime.axes == 1:
        margin = lifetime.margin(0)
        failure: Point = (
            margin.inverse_hazard(margin.cumulative_hazard(virtual[0]) + exponentials[0]),
        )
    elif form := lifetime.copula_form:
        # On the margins' hazard scale the search knows its unit, and skips the margins' cost.
        margins, copula = form
        spent = tuple(m.cumulative_hazard(v) for m, v in zip(margins, virtual, strict=True))
        levels = _axis_by_axis(copula.hazard_given_failure, spent, exponentials)
        failure = tuple(m.inverse_hazard(h) for m, h in zip(margins, levels, strict=True))
    else:
        given = partial(hazard_given_failure, lambda *point: -lifetime.log_survival(*point))
        failure = _axis_by_axis(given, virtual, exponentials)
    return tuple(jnp.maximum(x - v, 0.0) for x, v in zip(failure, virtual, strict=True))


def distance_to_failure(hazard: Function, start: jax.Array, exponential: Number) -> jax.Array:
    """How far beyond `start` the cumulative `hazard` has risen by `exponential`."""
    base = hazard(start)
    rounding = float(jnp.finfo(base.dtype).eps)
    tolerance = max(1e-7, 100 * rounding)
    noise = 4 * rounding * jnp.abs(base) + 0 * base  # NaN if the hazard is already infinite
    return find_root(lambda x: hazard(start + x) - base, exponential, exponential, tolerance, noise)


def _axis_by_axis(given: Callable[..., jax.Array], start: Point, exponentials: Point) -> Point:
    """The conditional method. Mass on a curve shows as a jump, at which the search stops."""
    point = start
    for axis, exponential in enumerate(exponentials):
        hazard = along(partial(given, axis), point, axis)
        failure = start[axis] + distance_to_failure(hazard, jnp.asarray(start[axis]), exponential)
        point = (*point[:axis], failure, *point[axis + 1 :])
    return point
