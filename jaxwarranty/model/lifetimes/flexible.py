"""A smooth hazard of any form, for data that no family fits."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.part import POSITIVE, Number, Range, number
from jaxwarranty.numerics.roots import inverse
from jaxwarranty.numerics.special import by_precision, safe_log, within

BLEND = 0.25
"""The width of each change of shape, in mean gaps between the logs of the knots. Half way to the
next knot, a change is then 88% done."""
LEAST_SHAPE = 0.01
"""Failures have all but stopped at this shape. It is a closed end, so that a fit can rest on it."""


class Flexible(Univariate, kind="flexible"):
    """A Weibull whose shape moves smoothly from each of `shapes` to the next, around the `knots`.

    log H(t) = c + shape₀ · log t + Σ (shapeᵢ₊₁ − shapeᵢ) · w · log(1 + (t / knotᵢ)^(1/w))

    `level` is H at the last knot, which fixes c, and w is the width of a change. On Weibull paper
    this is a broken line with rounded corners. Its slope is a mean of the shapes, so the hazard
    is positive, and it goes on as a Weibull of the last shape.

    >>> tub = jw.Flexible(knots=(1, 3), shapes=(0.5, 1, 4), level=0.2)
    >>> round(float(tub.cumulative_hazard(3.0)), 6)
    0.2
    """

    smooth = True
    knots: tuple[Number, ...] = number(POSITIVE, series=True)
    shapes: tuple[Number, ...] = number(Range(LEAST_SHAPE), series=True)
    level: Number = number(POSITIVE)

    def check_structure(self) -> None:
        listed = all(isinstance(x, tuple) or jnp.ndim(x) == 1 for x in (self.knots, self.shapes))
        if not listed or len(self.shapes) != len(self.knots) + 1:
            raise InputError("Flexible.shapes must be a list with one more entry than knots has")

    def constraints(self) -> Iterator[tuple[Any, str]]:
        for earlier, later in itertools.pairwise(self.knots):
            yield earlier < later, "knots must rise"

    def _log_hazard(self, log_age: jax.Array) -> jax.Array:
        knots = [jnp.log(knot) for knot in self.knots]
        width = BLEND * ((knots[-1] - knots[0]) / (len(knots) - 1) if len(knots) > 1 else 1.0)
        total = jnp.log(self.level) + self.shapes[0] * (log_age - knots[-1])
        for knot, (before, after) in zip(knots, itertools.pairwise(self.shapes), strict=True):
            here, at_last = (jax.nn.softplus((x - knot) / width) for x in (log_age, knots[-1]))
            total += (after - before) * width * (here - at_last)
        return total

    def cumulative_hazard(self, age: Number) -> jax.Array:
        log_hazard = self._log_hazard(safe_log(within(age, 0.0, by_precision(1e200, 1e25))))
        hazard = jnp.exp(within(log_hazard, -math.inf, by_precision(300.0, 30.0)))
        return jnp.where(age <= 0, 0.0, hazard)

    def inverse_hazard(self, level: Number) -> jax.Array:
        return inverse(self.cumulative_hazard, level, self.knots[-1])
