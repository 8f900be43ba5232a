"""The log-likelihood of a joint lifetime, which fails along two axes at once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.fitting.component import Model
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fleet.replay import Column, Events, walk
from jaxwarranty.model.coverage import Coverage, Triangle
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.part import Number
from jaxwarranty.model.paths import Structure, as_row, entry_paths
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.rules import Point
from jaxwarranty.model.traits import Traits
from jaxwarranty.runtime.compile_cache import quick_jit, safe_jit

# Rows as spells, each from a sale or repair to a failure or the end of observation.


SHORTEST, CHUNK = 128, 8192
"""The fewest and the most spells in one compiled call. The latter bounds the memory."""


class Spells(NamedTuple):
    """One entry a spell, each unit's in order. Ages and usages count from the sale."""

    age: Column
    upper: Column
    """The end of a failure's interval; `age` where that is exact."""
    usage: Column
    """`start_usage` where it is unknown."""
    start_age: Column
    start_usage: Column
    failed: Column
    known: Column
    """Whether the usage is."""
    number: Column
    """1 for a unit's first spell."""
    weight: Column


class SpellKinds(NamedTuple):
    """Which kinds of spell occur, so that only their terms are compiled."""

    repeats: bool
    failures: bool
    intervals: bool
    known: bool
    unknown: bool
    unknown_failures: bool = False


Batch = tuple[SpellKinds, Spells]


def batches(rows: Rows) -> Iterator[Batch]:
    """Whole units, padded to one of a few lengths so that compiled code serves other data too."""
    spells = _spells(rows)
    size = rows.age.size
    kinds = SpellKinds(
        repeats=not rows.first.all(),
        failures=bool(rows.failed.any()),
        intervals=bool(rows.has_interval.any()),
        known=bool(rows.has_usage.any()),
        unknown=not rows.has_usage.all(),
        unknown_failures=bool((rows.failed & ~rows.has_usage).any()),
    )
    length = next((n for n in (SHORTEST, 512, 1024, 2048, 4096) if n >= size), CHUNK)
    ends = np.flatnonzero(rows.last) + 1
    start = 0
    length = max(length, int(np.diff(ends, prepend=0).max()))
    while start < size:
        end = ends[np.searchsorted(ends, start + length, side="right") - 1]
        index = np.arange(start, start + length)
        chunk = Spells(*(column[np.where(index < end, index, start)] for column in spells))
        yield kinds, chunk._replace(weight=chunk.weight * (index < end))
        start = end


def _spells(rows: Rows) -> Spells:
    known = rows.has_usage
    start_usage = np.nan_to_num(rows.previous(rows.usage))
    return Spells(
        age=rows.age,
        upper=np.fmax(rows.upper, rows.age),
        usage=np.where(known, rows.usage, start_usage),
        start_age=rows.previous(rows.age),
        start_usage=start_usage,
        failed=rows.failed,
        known=known,
        number=rows.earlier(np.ones(known.size, int)) + 1,
        weight=rows.weight,
    )


# Each spell's log-likelihood, from the log-survival function and its derivatives alone.


def log_where(mask: Number, value: Number) -> jax.Array:
    """log(value) where `mask` holds, else 0, with no NaN in the gradient."""
    return jnp.log(jnp.where(mask, value, 1.0))


def gap_survival(
    lifetime: Lifetime,
    repair: Repair | None,
    spells: Spells,
    position: Point,
    gaps: Point,
) -> Callable[..., jax.Array]:
    """log P(gap > x) = log S(v + x / s) − log S(v), with each spell's virtual age and scale."""
    log_survival = lifetime.log_survival
    if repair is None:
        return log_survival
    first = spells.number == 1
    events = Events(
        first, jnp.zeros_like(first), spells.number, *jax.tree.map(jnp.asarray, (position, gaps))
    )
    items = walk(lifetime, repair, None, events, Traits())
    virtual = items.virtual
    scale = items.scale
    at_start = log_survival(*virtual)

    def conditional(*gap: Number) -> jax.Array:
        point = (v + x / s for v, x, s in zip(virtual, gap, scale, strict=True))
        return log_survival(*point) - at_start

    return conditional


def along_age(
    log_beyond: Callable[[Number], jax.Array], spells: Spells, kinds: SpellKinds
) -> jax.Array:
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
) -> jax.Array:
    gaps = (spells.age - spells.start_age,)
    survival = gap_survival(lifetime, repair, spells, (spells.age,), gaps)
    return along_age(survival, spells, kinds)


def joint_terms(
    lifetime: Lifetime,
    repair: Repair | None,
    coverage: Coverage | None,
    spells: Spells,
    kinds: SpellKinds,
) -> jax.Array:
    used = spells.usage - spells.start_usage
    gaps = (spells.age - spells.start_age, used)
    survival = gap_survival(lifetime, repair, spells, (spells.age, spells.usage), gaps)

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
    usages = jnp.where(bounded, usages, 0.0)
    zeros = jnp.zeros_like(ages)
    # One call for the three corners compiles the lifetime once.
    corners = jnp.stack([ages, zeros, ages]), jnp.stack([zeros, usages, usages])
    by_age, by_usage, by_both = jnp.exp(survival(*corners))
    outside = by_age + jnp.where(bounded, by_usage - by_both, 0.0)
    return (1 - weights.sum()) + weights @ outside


def _boxes_left(
    coverage: Coverage, spells: Spells, gap: Number
) -> tuple[jax.Array, jax.Array, Column]:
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


# The log-likelihood of spells and its gradient, compiled whole for each structure and length.
#
# It serves joint lifetimes, and the bootstrap's batches of refits. See `surface` for all others.


def spells_log_likelihood(
    model: Model, coverage: Coverage | None, spells: Spells, kinds: SpellKinds
) -> jax.Array:
    lifetime = model.lifetime
    repair = model.repair if kinds.repeats else None
    if lifetime.axes > 1:
        terms = joint_terms(lifetime, repair, coverage, spells, kinds)
    else:
        terms = one_axis_terms(lifetime, repair, spells, kinds)
    return jnp.sum(spells.weight * terms)


@quick_jit(0, 1, 2)
def value_and_gradient(
    structure: Structure,
    free: tuple[int, ...],
    kinds: SpellKinds,
    values: jax.Array,
    numbers: jax.Array,
    coverage: Coverage | None,
    spells: Spells,
) -> jax.Array:
    """The log-likelihood, then its slopes in `values`, which replace the `free` of `numbers`."""

    def total(values: jax.Array) -> jax.Array:
        leaves = [values[free.index(i)] if i in free else numbers[i] for i in range(numbers.size)]
        return spells_log_likelihood(structure.unflatten(leaves), coverage, spells, kinds)

    # Forward mode compiles a third faster, and reverse mode runs faster.
    differentiate = jax.jacfwd if spells.age.size <= SHORTEST else jax.grad
    gradient, value = differentiate(lambda values: (total(values),) * 2, has_aux=True)(values)
    return jnp.concatenate([value[None], gradient])


class Likelihood:
    """A function of the numbers at `paths`. Build and call it with 64-bit on."""

    def __init__(
        self, model: Model, paths: Sequence[str], groups: Iterable[Rows], coverage: Coverage | None
    ) -> None:
        self.structure = Structure.of(model)
        self.free = tuple(map(entry_paths(model).index, paths))
        self.numbers = jax.device_put(as_row(model))
        self.coverage = jax.device_put(jax.tree.map(np.float64, coverage))
        self.batches = [
            (kinds, jax.device_put(spells)) for rows in groups for kinds, spells in batches(rows)
        ]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The log-likelihood, then its gradient."""
        fixed = self.structure, self.free
        parts = [
            value_and_gradient(*fixed, kinds, values, self.numbers, self.coverage, spells)
            for kinds, spells in self.batches
        ]
        return np.sum([np.asarray(part) for part in parts], axis=0)


# Finds lifetimes with mass on a curve, whose density misses part of the probability.


def has_mass_on_curve(lifetime: Lifetime, rows: Rows) -> bool:
    """Such mass shows as a jump in P(usage > u | age): zoom in on the steepest fall."""
    dependence: Any = form[1] if (form := lifetime.copula_form) else lifetime
    told = rows.failed & rows.has_usage
    if lifetime.repair_axes == 1 or not told.any():
        return False
    if dependence.kind is not None:
        return dependence.singular
    ages = np.quantile(np.fmax(rows.age, rows.upper)[told], np.linspace(0, 1, 8))
    low = np.full(8, np.log(np.median(rows.usage[told])) - 12)
    width = 24.0
    for _ in range(4):
        logs = low + width * np.linspace(0, 1, 257)[:, None]
        usages = np.r_[0 * logs[:1], np.exp(logs[1:])]
        beyond = np.asarray(_beyond(lifetime, ages + 0 * logs, usages))
        with np.errstate(all="ignore"):
            falls = np.nan_to_num(-np.diff(beyond[1:] / beyond[0], axis=0), posinf=0.0)
        # Three steps wide, so that the jump lies clear of the next grid's first two points.
        low = logs[falls.argmax(axis=0), np.arange(8)]
        width = width * 3 / 256
    return bool(falls.max() > 1e-4)


@safe_jit
def _beyond(lifetime: Lifetime, age: jax.Array, usage: jax.Array) -> jax.Array:
    return jax.jvp(lambda t: lifetime.survival(t, usage), (age,), (age,))[1]
