"""What every lifetime offers, all derived from its log-survival function."""

import itertools
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import (
    NON_NEGATIVE,
    POSITIVE,
    Number,
    Part,
    PerAxis,
    children,
    defined_at,
    number,
    part,
    setting,
)
from jaxwarranty.model.traits import Trait, Traits
from jaxwarranty.numerics.calculus import along, gradient, hazard_given_failure, mean_beyond
from jaxwarranty.numerics.elementary import as_float, slope
from jaxwarranty.numerics.roots import inverse
from jaxwarranty.numerics.special import bounded, by_precision, safe_log

if TYPE_CHECKING:
    from jaxwarranty.model.lifetimes.copulas import Copula
    from jaxwarranty.model.lifetimes.covariates import Effect

_SURVIVAL = ("log_survival", "cumulative_hazard")


class Lifetime(Part):
    """When a new item fails, in age or in age and usage. A subclass gives `axes` and
    `log_survival`. Methods take one coordinate for each axis, and work elementwise.

    Facts for the solvers:
        memoryless: the hazard is constant, so no repair changes the item.
        singular: some failures lie on a curve of age and usage, where there is no density.
        carries: the fields whose traits are the item's own. Others may hold none.
    """

    memoryless: ClassVar[bool] = False
    singular: ClassVar[bool] = False
    carries: ClassVar[tuple[str, ...]] = ()
    premises: ClassVar = dict.fromkeys(
        (
            "margin",
            "log_density",
            "mean_life",
            "copula_form",
            "memoryless",
            "longest_life",
            "smooth",
        ),
        _SURVIVAL,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, child in children(self):
            if isinstance(child, Lifetime) and name not in self.carries and child.traits:
                raise InputError(
                    f"{type(self).__name__}.{name} must be a plain lifetime, with no frailty, "
                    "covariates or usage rate; put those around the whole"
                )

    @property
    def axes(self) -> int:
        """How many coordinates a failure has."""
        raise NotImplementedError

    def log_survival(self, *point: Number) -> jax.Array:
        """log P(every coordinate of the failure exceeds `point`), elementwise; 0 at the origin."""
        raise NotImplementedError

    @property
    def traits(self) -> tuple[Trait, ...]:
        """What an item draws once and keeps."""
        return ()

    @property
    def has_rate(self) -> bool:
        """Whether usage = rate × age, for a rate that is one of the traits."""
        return False

    @property
    def repair_axes(self) -> int:
        """How many axes an item fails along, given its traits."""
        return 1 if self.has_rate else self.axes

    @property
    def core(self) -> "Lifetime":
        """The lifetime with every factor on the hazard and the scale at 1."""
        return self

    @property
    def effects_by_column(self) -> "dict[str, Effect]":
        """The groups, batches and covariates at any depth."""
        return {}

    @property
    def frailty_variance(self) -> Number | None:
        """That of the frailty at any depth, if there is one."""
        return None

    @property
    def may_never_fail(self) -> bool:
        """Whether the cumulative hazard may be bounded."""
        return any(isinstance(x, Lifetime) and x.may_never_fail for _, x in children(self))

    @property
    def longest_life(self) -> Number | None:
        """On one axis, the age that no item outlives, if there is one."""
        return None

    @property
    def has_plateau(self) -> bool:
        """Whether the cumulative hazard may all but stand still between two rises."""
        return any(isinstance(x, Lifetime) and x.has_plateau for _, x in children(self))

    @property
    def smooth(self) -> Any:
        """Whether the hazard is positive at every age, and its slope has a finite mean square, if
        that holds for the lifetimes inside. The answer may rest on traced values.
        """
        return False

    @property
    def copula_form(self) -> "tuple[tuple[Univariate, ...], Copula] | None":
        """The margins and the copula that joins them, if the lifetime is built so."""
        return None

    def given(self, rate: Number) -> "Univariate":
        """The lifetime in age of the items used at `rate`."""
        raise InputError("this lifetime has no usage rate")

    def for_item(self, traits: Traits) -> "Lifetime":
        """The lifetime of an item with these traits."""
        plain = self.core
        if self.has_rate:
            assert traits.rate is not None
            plain = plain.given(traits.rate)
        if traits.hazard is None and traits.scale is None:
            return plain
        hazard, scale = (1.0 if x is None else x for x in traits[1:])
        return plain.adjusted(hazard, scale)

    def adjusted(self, factor: Number, scale: Number) -> "Lifetime":
        """With these factors on the hazard and on the scale of each margin."""
        if self.axes > 1:
            raise InputError(
                f"{type(self).__name__} has no margins for a frailty to act on; use joint or lee"
            )
        return Adjusted(self.margin(0), factor, scale)

    def survival(self, *point: Number) -> jax.Array:
        """S(t, u) = P(T > t, U > u)."""
        return jnp.exp(self.log_survival(*self._checked(point)))

    def margin(self, axis: int) -> "Univariate":
        """The lifetime along one axis alone."""
        return Margin(self, axis)

    def cdf(self, *point: Number) -> jax.Array:
        """F(t, u) = P(T ≤ t, U ≤ u)."""
        point, total = self._checked(point), as_float(0.0)
        for kept in list(itertools.product((False, True), repeat=self.axes))[1:]:
            corner = [x if keep else jnp.zeros_like(x) for x, keep in zip(point, kept, strict=True)]
            total += (-1) ** sum(kept) * jnp.expm1(self.log_survival(*corner))
        return jnp.where(total < 0, 0.0, total)

    def log_density(self, *point: Number) -> jax.Array:
        """log f, where f = ∂²S/∂t∂u. Any mass on a curve is left out."""
        return -hazard_given_failure(self._total_hazard, self.axes, *self._checked(point))

    def density(self, *point: Number) -> jax.Array:
        """f(t) = −S′(t); on two axes, f(t, u) = ∂²S/∂t∂u."""
        return jnp.exp(self.log_density(*point))

    def hazard(self, *point: Number) -> jax.Array:
        """h = f / S; on two axes, Basu's bivariate hazard."""
        return jnp.exp(self.log_density(*point) - self.log_survival(*point))

    def hazard_gradient(self, *point: Number) -> tuple[jax.Array, ...]:
        """(−∂ log S/∂t, −∂ log S/∂u): each axis's hazard, given survival on the others."""
        return gradient(self._total_hazard, *self._checked(point))

    def conditional_reliability(self, ahead: PerAxis, survived: PerAxis) -> jax.Array:
        """S(survived + ahead) / S(survived). On several axes, both are tuples."""
        step, start = (
            self._checked(x if isinstance(x, tuple) else (x,)) for x in (ahead, survived)
        )
        end = [x + dx for x, dx in zip(start, step, strict=True)]
        return jnp.exp(self.log_survival(*end) - self.log_survival(*start))

    def mean_life(self) -> PerAxis:
        """E[T]; on several axes, a tuple of each axis's mean."""
        return tuple(self.margin(axis).mean_life() for axis in range(self.axes))

    def mean_residual_life(self, *point: Number) -> PerAxis:
        """E[T − t | T > t]; on two axes, (E[T − t], E[U − u]) given T > t and U > u."""
        means = _mean_residuals(self, self._checked(point))
        return means[0] if self.axes == 1 else means

    def mean_usage_at(self, age: Number) -> jax.Array:
        """E[U | T = age]: the mean usage of the items that fail at `age` > 0."""
        if self.axes == 1:
            raise InputError("mean_usage_at needs a lifetime with a usage axis")
        return _mean_usage(self, as_float(age))

    def has_increasing_failure_rate(self, *, jointly: bool = True) -> bool:
        """Whether the hazard never falls, on a grid of quantiles from 10⁻⁶ to 1 − 10⁻¹³.

        On several axes, `jointly` asks that no part of the hazard gradient falls along any axis,
        so that `conditional_reliability` falls with both age and usage (Varnosafaderani's
        definition 6.1). Without it, each part need only rise along its own axis (6.3).
        """
        rates = [np.asarray(rate) for rate in _hazard_gradient_on_grid(self)]
        slack = np.finfo(rates[0].dtype).eps ** 0.5
        return all(
            np.all(np.maximum.accumulate(rate, axis) * (1 - slack) <= rate)
            for own, rate in enumerate(rates)
            for axis in (range(self.axes) if jointly else [own])
        )

    def _total_hazard(self, *point: Number) -> jax.Array:
        return -self.log_survival(*point)

    def _checked(self, point: tuple[Number, ...]) -> tuple[jax.Array, ...]:
        if len(point) != self.axes:
            raise InputError(
                f"this lifetime takes {self.axes} coordinate(s), one an axis, not {len(point)}"
            )
        return tuple(map(as_float, point))


@jax.jit
def _mean_residuals(lifetime: Lifetime, point: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    hazard = lifetime._total_hazard
    return tuple(mean_beyond(along(hazard, point, axis), x) for axis, x in enumerate(point))


@jax.jit
def _mean_usage(lifetime: Lifetime, age: jax.Array) -> jax.Array:
    given_age = partial(hazard_given_failure, lifetime._total_hazard, 1)
    return mean_beyond(along(given_age, (age, *[0.0] * (lifetime.axes - 1)), 1), 0.0)


@jax.jit
def _hazard_gradient_on_grid(lifetime: Lifetime) -> tuple[jax.Array, ...]:
    levels = jnp.geomspace(1e-6, 30.0, (1000, 100, 30)[lifetime.axes - 1])
    ages = [lifetime.margin(axis).inverse_hazard(levels) for axis in range(lifetime.axes)]
    return lifetime.hazard_gradient(*jnp.meshgrid(*ages, indexing="ij"))


class Univariate(Lifetime):
    """A lifetime on one axis. A subclass gives `cumulative_hazard` or `log_survival`."""

    premises: ClassVar = {
        "margin": (),
        **dict.fromkeys(
            ("inverse_hazard", "quantile", "log_density", "hazard", "mean_life"), _SURVIVAL
        ),
    }

    def __init_subclass__(cls, kind: str | None = None) -> None:
        # The nearer of the two defines the other, so that an override of either holds for both.
        nearer, other = sorted(_SURVIVAL, key=partial(defined_at, cls))
        if defined_at(cls, nearer) < defined_at(cls, other):
            function = getattr(cls, nearer)

            def negated(self: Univariate, *point: Number, **age: Number) -> jax.Array:
                return -function(self, *point, *age.values())

            negated.__doc__ = getattr(Univariate, other).__doc__
            setattr(cls, other, negated)
        super().__init_subclass__(kind)

    @property
    def axes(self) -> int:
        return 1

    @property
    def edges(self) -> tuple[Number, ...]:
        """The ages at which the density jumps."""
        inner = (child for _, child in children(self) if isinstance(child, Univariate))
        return tuple(edge for child in inner for edge in child.edges)

    def cumulative_hazard(self, age: Number) -> jax.Array:
        """H(t) = −log S(t)."""
        raise NotImplementedError("define cumulative_hazard or log_survival")

    def log_survival(self, *point: Number) -> jax.Array:
        return -self.cumulative_hazard(*point)

    def margin(self, axis: int) -> "Univariate":
        return self

    def inverse_hazard(self, level: Number) -> jax.Array:
        """The age at which the cumulative hazard reaches `level`."""
        return inverse(self.cumulative_hazard, level)

    def quantile(self, probability: Number) -> jax.Array:
        """The age by which this share of items has failed; NaN outside [0, 1]."""
        share = as_float(probability)
        inside = (share >= 0) & (share < 1)
        age = self.inverse_hazard(-jnp.log1p(-jnp.where(inside, share, 0.5)))
        return jnp.where(inside, age, jnp.where(share == 1, jnp.inf, jnp.nan))

    def log_density(self, *point: Number) -> jax.Array:
        (age,) = self._checked(point)
        value, rate = jax.jvp(self.cumulative_hazard, (age,), (jnp.ones_like(age),))
        return jnp.where(rate <= 0, -jnp.inf, safe_log(rate) - value)

    def hazard(self, *point: Number) -> jax.Array:
        """h(t) = H′(t)."""
        (age,) = self._checked(point)
        return jnp.where(age == 0, self.density(0.0), slope(self.cumulative_hazard, age))

    def mean_life(self) -> PerAxis:
        return self.mean_residual_life(0.0)


class Margin(Univariate):
    """One axis of a lifetime that has several."""

    carries = ("joint",)
    joint: Lifetime = part(Lifetime)
    axis: int = setting()

    def cumulative_hazard(self, age: Number) -> jax.Array:
        zero = jnp.zeros_like(age)
        point = [age if axis == self.axis else zero for axis in range(self.joint.axes)]
        return -self.joint.log_survival(*point)


class Adjusted(Univariate):
    """H(t) = factor · H_baseline(t / scale)."""

    baseline: Univariate = part(Univariate)
    factor: Number = number(NON_NEGATIVE)
    scale: Number = number(POSITIVE)

    @property
    def edges(self) -> tuple[Number, ...]:
        return tuple(edge * self.scale for edge in self.baseline.edges)

    @property
    def longest_life(self) -> Number | None:
        longest = self.baseline.longest_life
        return None if longest is None else longest * self.scale

    def cumulative_hazard(self, age: Number) -> jax.Array:
        return as_float(self.factor * self.baseline.cumulative_hazard(bounded(age) / self.scale))

    def inverse_hazard(self, level: Number) -> jax.Array:
        # An item of next to no frailty would ask for a hazard beyond any finite age.
        factor = jnp.maximum(self.factor, by_precision(1e-30, 1e-10))
        return as_float(self.scale * self.baseline.inverse_hazard(level / factor))
