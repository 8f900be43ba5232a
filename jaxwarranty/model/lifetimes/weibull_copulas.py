"""The copulas of the other bivariate Weibull families that Baik lists. Any margins suit them."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxwarranty.model.lifetimes.copulas import Copula, power_sum
from jaxwarranty.model.part import NON_NEGATIVE, UNIT, Number, Range, number
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.special import by_precision, log_one_minus_exp, within

_POWER = Range(0.0, 1.0, low_included=False)


def _log_failed(hazard: Number) -> jax.Array:
    """log(1 − e^−hazard), finite at 0."""
    return log_one_minus_exp(within(hazard, by_precision(1e-100, 1e-18), math.inf))


class MarshallOlkin(Copula, kind="marshall-olkin"):
    """S = exp(−h₁ − h₂ + min(age_share · h₁, usage_share · h₂)).

    The shares are the parts of each axis's hazard that come from one shock common to both. Its
    failures lie on the curve where the two terms are equal. A share of 0 is independence.
    """

    singular = True
    age_share: Number = number(UNIT)
    usage_share: Number = number(UNIT)

    def joint_hazard(self, *hazards: Number) -> jax.Array:
        age, usage = map(as_float, hazards)
        by_age = self.age_share * age >= self.usage_share * usage
        return jnp.where(
            by_age, age + (1 - self.usage_share) * usage, (1 - self.age_share) * age + usage
        )


class LuBhattacharyyaOdds(Copula, kind="lu-bhattacharyya-odds"):
    """S = 1 / (1 + (o₁^(1/γ) + o₂^(1/γ))^γ), where oᵢ = e^hᵢ − 1 are the odds of failure.

    The dependence is positive for every γ, and grows as γ falls.
    """

    gamma: Number = number(_POWER)

    def joint_hazard(self, *hazards: Number) -> jax.Array:
        age, usage = map(as_float, hazards)
        lead = (age + _log_failed(age)) / self.gamma - (usage + _log_failed(usage)) / self.gamma
        larger, lag = jnp.where(lead >= 0, age, usage), jnp.where(lead >= 0, -lead, lead)
        failed = jnp.where(lead >= 0, -jnp.expm1(-age), -jnp.expm1(-usage))
        return larger + jnp.log1p(failed * jnp.expm1(self.gamma * jnp.log1p(jnp.exp(lag))))


class LuBhattacharyyaMixed(Copula, kind="lu-bhattacharyya-mixed"):
    """S = exp(−(1 − weight) · (h₁ + h₂) − weight · (h₁^(1/δ) + h₂^(1/δ))^δ)."""

    weight: Number = number(UNIT)
    delta: Number = number(_POWER)

    def joint_hazard(self, *hazards: Number) -> jax.Array:
        age, usage = map(as_float, hazards)
        return (1 - self.weight) * (age + usage) + self.weight * power_sum(age, usage, self.delta)


class LuBhattacharyyaProduct(Copula, kind="lu-bhattacharyya-product"):
    """S = exp(−h₁ − h₂ − θ (1 − e^−h₁)(1 − e^−h₂)). The dependence has the sign of −θ."""

    theta: Number = number(Range(-1.0, 1.0))

    def joint_hazard(self, *hazards: Number) -> jax.Array:
        age, usage = map(as_float, hazards)
        return age + usage + self.theta * jnp.expm1(-age) * jnp.expm1(-usage)


class Sarkar(Copula, kind="sarkar"):
    """Sarkar's continuous counterpart of Marshall–Olkin. γ = 0 is independence.

    With λ = `balance`, x = h₁ / (λ + γ), y = h₂ / (1 − λ + γ) and A(z) = 1 − e^−z,
    S = e^−h₂ · (1 − A(λx)^(1+γ) / A(λy)^γ) for x ≤ y, and its mirror image beyond.
    """

    regular = False
    gamma: Number = number(NON_NEGATIVE)
    balance: Number = number(Range(0.0, 1.0, low_included=False, high_included=False), default=0.5)

    def joint_hazard(self, *hazards: Number) -> jax.Array:
        age, usage = map(as_float, hazards)
        gamma, left, right = self.gamma, self.balance, 1 - self.balance
        x, y = age / (left + gamma), usage / (right + gamma)

        def ordered(function: Callable[[Number], jax.Array]) -> tuple[jax.Array, jax.Array]:
            return (
                jnp.where(x <= y, function(left * x), function(right * y)),
                jnp.where(x <= y, function(left * y), function(right * x)),
            )

        (small, large), (log_small, log_large) = ordered(as_float), ordered(_log_failed)
        # Far out, A rounds to 1, and the bracket is its first-order term.
        far = small > by_precision(36.0, 16.0)
        depth = jnp.where(far, 1.0, gamma * (log_large - log_small) - log_small)
        extra = jnp.where(
            far, small - jnp.log1p(-gamma * jnp.expm1(small - large)), -log_one_minus_exp(depth)
        )
        return jnp.where(x <= y, usage, age) + jnp.where(small <= 0, 0.0, extra)
