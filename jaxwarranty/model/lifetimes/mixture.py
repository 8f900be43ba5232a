"""A fleet made of several populations."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.part import UNIT, Number, is_traced, number, part
from jaxwarranty.numerics.special import by_precision, within

_SLACK = 0.011
"""How far the weights' sum may miss 1: three weights of 0.33 pass."""


class Mixture(Univariate, kind="mixture"):
    """S(t) = Σ weightᵢ · Sᵢ(t): each item, and each replacement, comes from one population.

    The weights must add up to 1. Where one is varied alone, as in a gradient or a sweep, they are
    divided by their sum.

    >>> both = jw.Mixture((0.25, 0.75), (jw.Exponential(1), jw.Exponential(9)))
    >>> float(both.mean_life())
    7.0
    """

    smooth = True
    weights: tuple[Number, ...] = number(UNIT, series=True)
    lifetimes: tuple[Univariate, ...] = part(Univariate, many=True)

    @property
    def has_plateau(self) -> bool:
        return True

    @property
    def longest_life(self) -> Number | None:
        if all(life.longest_life is None for life in self.lifetimes):
            return None
        ends = (
            jnp.where(weight > 0, jnp.inf if life.longest_life is None else life.longest_life, 0)
            for weight, life in self._pairs()
        )
        return reduce(jnp.maximum, ends)

    def check_structure(self) -> None:
        count = len(self.weights) if isinstance(self.weights, tuple) else jnp.size(self.weights)
        if count != len(self.lifetimes) or isinstance(self.weights, float):
            raise InputError(
                f"Mixture.weights must list one number for each of {len(self.lifetimes)} lifetimes"
            )
        if not is_traced(self.weights):
            total = np.ravel(sum(map(np.asarray, self.weights)))
            if (wrong := total[abs(total - 1) > _SLACK]).size:
                raise InputError(f"Mixture.weights must add up to 1, not {wrong[0]:g}")

    def _pairs(self) -> list[tuple[Number, Univariate]]:
        total = sum(self.weights)
        return [(w / total, life) for w, life in zip(self.weights, self.lifetimes, strict=True)]

    def _log_mean(self, logs: list[jax.Array]) -> jax.Array:
        """log Σ weightᵢ · exp(logsᵢ), with a finite slope in a weight of 0."""
        terms = [(weight, log) for (weight, _), log in zip(self._pairs(), logs, strict=True)]
        present = jnp.broadcast_arrays(*(jnp.where(w > 0, log, -jnp.inf) for w, log in terms))
        top = jax.lax.stop_gradient(jnp.stack(present).max(axis=0))
        shift, most = jnp.where(jnp.isfinite(top), top, 0.0), by_precision(300.0, 30.0)
        total = sum(w * jnp.exp(within(log - shift, -2 * most, most)) for w, log in terms)
        return jnp.where(jnp.isfinite(top), shift + jnp.log(total), top)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        hazards = [life.cumulative_hazard(age) for life in self.lifetimes]
        # The slope of expm1 is expm1 + 1, which loses the tail.
        failed = sum(
            weight * jnp.where(hazard < 1, -jnp.expm1(-hazard), 1 - jnp.exp(-hazard))
            for (weight, _), hazard in zip(self._pairs(), hazards, strict=True)
        )
        early = -jnp.log1p(-jnp.where(failed < 0.5, failed, 0.0))
        return jnp.where(failed < 0.5, early, -self._log_mean([-hazard for hazard in hazards]))

    def log_density(self, *point: Number) -> jax.Array:
        return self._log_mean([life.log_density(*point) for life in self.lifetimes])

    def mean_life(self) -> jax.Array:
        return jnp.asarray(sum(w * jnp.where(w > 0, x.mean_life(), 0.0) for w, x in self._pairs()))
