"""Copulas. They join survival functions, and are written on cumulative hazards hᵢ = −log Sᵢ."""

from collections.abc import Iterator
from functools import reduce
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxwarranty.model.part import UNIT, Number, Part, Range, number
from jaxwarranty.numerics.calculus import hazard_given_failure
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.special import safe_log


class Copula(Part):
    """How the axes of a `Joint` lifetime depend on each other.

    Each gives the joint survival S from h₁ and h₂, the cumulative hazards of the two margins.
    """

    max_axes: ClassVar[int] = 2
    max_grid_axes: ClassVar[int] = 3
    """On more, each value is an integral that no grid can afford."""
    regular: ClassVar[bool] = True
    """Whether the likelihood is smooth in the parameters."""
    singular: ClassVar[bool] = False
    """Whether some failures lie on a curve, where there is no density."""
    premises: ClassVar = {"hazard_given_failure": ("joint_hazard",)}

    def check_axes(self, axes: int) -> None:
        """Raise if it has numbers for an axis that the lifetime lacks."""

    def constraints_on(self, axes: int) -> Iterator[tuple[Any, str]]:
        """The `constraints` that hold when it joins so many axes."""
        return iter(())

    def joint_hazard(self, *hazards: Number) -> jax.Array:
        """−log S from the margins' cumulative hazards.

        The arguments broadcast against each other. Solvers pass a column and a row, so work
        on each argument alone is almost free, and work on their combination is not.
        """
        raise NotImplementedError

    def hazard_given_failure(self, known: int, *hazards: Number) -> jax.Array:
        """−log |∂ᵏS| over the first k = `known` hazards; override it where it has a closed form."""
        return hazard_given_failure(self.joint_hazard, known, *hazards)


def power_sum(first: Number, second: Number, delta: Number) -> jax.Array:
    """(first^(1/δ) + second^(1/δ))^δ, as a multiple of the larger, since the powers overflow."""
    # The floors stand in for log 0. They differ, so that at the origin one term is the whole.
    lead = jnp.where(first <= 0, -1e4, safe_log(first)) / delta
    lead = lead - jnp.where(second <= 0, -2e4, safe_log(second)) / delta
    larger, lag = jnp.where(lead >= 0, first, second), jnp.where(lead >= 0, -lead, lead)
    return larger * jnp.exp(delta * jnp.log1p(jnp.exp(lag)))


class Independent(Copula, kind="independent"):
    """The axes are independent: S = exp(−h₁ − h₂)."""

    max_axes = 3

    def joint_hazard(self, *hazards: Number) -> jax.Array:
        return as_float(sum(hazards))


class LuBhattacharyya(Copula, kind="lu-bhattacharyya"):
    """S = exp(−(h₁^(1/δ) + h₂^(1/δ))^δ). δ = 1 is independence; near 0 the axes move as one."""

    max_axes = 3
    delta: Number = number(Range(0.0, 1.0, low_included=False))

    def joint_hazard(self, *hazards: Number) -> jax.Array:
        return as_float(reduce(lambda first, second: power_sum(first, second, self.delta), hazards))


class GumbelBarnett(Copula, kind="gumbel-barnett"):
    """S = exp(−h₁ − h₂ − θ h₁ h₂). θ = 0 is independence; above it the dependence is negative."""

    theta: Number = number(UNIT)

    def joint_hazard(self, *hazards: Number) -> jax.Array:
        age, usage = map(as_float, hazards)
        return age + usage + self.theta * age * usage
