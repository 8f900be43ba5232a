"""Each spell's log-likelihood, from the log-survival function and its derivatives alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxwarranty.fitting.likelihood.spells import SpellKinds, Spells
from jaxwarranty.model.coverage import Coverage, Triangle
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.part import Number
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.rules import Failure, Point


def log_where(mask: Number, value: Number) -> jax.Array:
    """log(value) where `mask` holds, else 0, with no NaN in the gradient."""
    return jnp.log(jnp.where(mask, value, 1.0))


def gap_survival(
    log_survival: Callable[..., jax.Array],
    repair: Repair | None,
    spells: Spells,
    position: Point,
    gaps: Point,
) -> Callable[..., jax.Array]:
    """log P(gap > x) = log S(v + x / s) − log S(v), with each spell's virtual age and scale."""
    if repair is None:
        return log_survival
    virtual, scale = _states(repair, spells.number, position, gaps)
    at_start = log_survival(*virtual)

    def conditional(*gap: Number) -> jax.Array:
        point = (v + x / s for v, x, s in zip(virtual, gap, scale, strict=True))
        return log_survival(*point) - at_start

    return conditional


def _states(repair: Repair, number: Number, position: Point, gaps: Point) -> tuple[Point, Point]:
    zero, one = jnp.zeros(()), jnp.ones(())
    new = ((zero,) * len(gaps), (one,) * len(gaps), zero)

    def step(state: Any, spell: Any) -> tuple[Any, Any]:
        number, position, gap = spell
        virtual, scale, zone = jax.tree.map(lambda a, b: jnp.where(number == 1, a, b), new, state)
        degree, zone = repair.choose(Failure(number, position, virtual, gap, zone, zero))
        after = tuple(map(repair.next_virtual, virtual, gap, degree))
        return (after, tuple(map(repair.next_scale, scale, degree)), zone), (virtual, scale)

    return jax.lax.scan(step, new, (number, position, gaps))[1]


def along_age(log_beyond: Callable[[Number], jax.Array], spells: Spells, kinds: SpellKinds) -> Any:
    """From Q(gap): Q for a survivor, −Q′ for an exact failure, a difference for an interval."""
    gap = spells.age - spells.start_age
    if not kinds.failures:
        return log_beyond(gap)
    value, slope = jax.jvp(log_beyond, (gap,), (jnp.ones_like(gap),))
    interval = spells.failed & (spells.upper > spells.age)
    term = value + log_where(spells.failed & ~interval, -slope)
    if kinds.intervals:
        fall = log_beyond(spells.upper - spells.start_age) - value
        term += log_where(interval, -jnp.expm1(fall))
    return term


def one_axis_terms(
    lifetime: Lifetime, repair: Repair | None, spells: Spells, kinds: SpellKinds
) -> Any:
    gaps = (spells.age - spells.start_age,)
    survival = gap_survival(lifetime.log_survival, repair, spells, (spells.age,), gaps)
    return along_age(survival, spells, kinds)


def joint_terms(
    lifetime: Lifetime,
    repair: Repair | None,
    coverage: Coverage | None,
    spells: Spells,
    kinds: SpellKinds,
) -> Any:
    used = spells.usage - spells.start_usage
    gaps = (spells.age - spells.start_age, used)
    survival = gap_survival(lifetime.log_survival, repair, spells, (spells.age, spells.usage), gaps)

    def at_usage(gap: Number) -> jax.Array:
        if not kinds.known:
            return survival(gap, used)
        value, slope = jax.jvp(lambda u: survival(gap, u), (used,), (jnp.ones_like(used),))
        return value + log_where(spells.failed & spells.known, -slope)

    if coverage is None or not kinds.unknown:
        return along_age(at_usage, spells, kinds)
    blind = along_age(
        lambda gap: log_where(~spells.known, no_claim(survival, coverage, spells, gap)),
        spells._replace(failed=spells.failed & ~spells.known),
        kinds._replace(failures=kinds.unknown_failures),
    )
    if not kinds.known:
        return blind
    told = along_age(at_usage, spells._replace(failed=spells.failed & spells.known), kinds)
    return jnp.where(spells.known, told, blind)


def no_claim(
    survival: Callable[..., jax.Array], coverage: Coverage, spells: Spells, gap: Number
) -> jax.Array:
    """1 − P(the next failure comes within `gap` of age, and is covered)."""
    weights, ages, usages = _boxes_left(coverage, spells, gap)
    bounded = jnp.isfinite(usages)
    usages, zeros = jnp.where(bounded, usages, 0.0), jnp.zeros_like(ages)
    # One call for the three corners compiles the lifetime once.
    corners = jnp.stack([ages, zeros, ages]), jnp.stack([zeros, usages, usages])
    by_age, by_usage, by_both = jnp.exp(survival(*corners))
    outside = by_age + jnp.where(bounded, by_usage - by_both, 0.0)
    return (1 - weights.sum()) + weights @ outside


def _boxes_left(coverage: Coverage, spells: Spells, gap: Number) -> tuple[Any, Any, Any]:
    """The cover from a spell's start to `gap` later, as signed boxes: a row a box."""

    def cut(ages: Number) -> jax.Array:
        return jnp.where(gap <= ages, gap, jnp.maximum(ages, 0.0))

    age, usage = (x * (not coverage.renewing) for x in (spells.start_age, spells.start_usage))
    if not coverage.slanted:
        weights, corners = coverage.boxes(0)
        return weights, cut(corners[:, :1] - age), jnp.maximum(corners[:, 1:] - usage, 0.0)
    # Cutting the triangle's own boxes would put a jump between its nodes: move them instead.
    weights, corners = Triangle(1.0, 1.0).boxes(24)
    left = jnp.maximum(1 - coverage.share_used(age, usage), 0.0)
    age_limit, usage_limit = coverage.limits
    width = cut(left * age_limit)
    usages = usage_limit * (left - width / age_limit * (1 - corners[:, 1:]))
    return weights, width * corners[:, :1], usages
