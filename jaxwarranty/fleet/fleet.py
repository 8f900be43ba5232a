"""A fleet of units that fail along their age, and its log-likelihood.

    L(unit) = Σ_items weight · g(r) · Π_claims λ · E_z[zᴺ exp(−z Λ_frail)] · exp(−Λ_rest)

A unit has an *item* for each way in which what the data leave open could have been: its usage rate
r, whose law is g; its sale date; and the age of a failure that is known only to an interval. z is
the frailty, which the unit's frail components share.

A component's hazard λ comes from `replay`. Its exposure is Λ = ∫ λ(t) F(today − t) dt over the time
for which it was watched, where F is the reporting lag's distribution. That integral is a weighted
sum of cumulative hazards. Components meet only in `over_units`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from jaxwarranty.fleet.replay import Column, Events, Instants, replay
from jaxwarranty.model.lifetimes.base import Lifetime, Univariate
from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.part import Number
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.traits import Traits
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.runtime.compile_cache import safe_jit

T = TypeVar("T")


class Process(Protocol):
    """How one component fails, and what is done to it."""

    @property
    def lifetime(self) -> Lifetime: ...

    @property
    def repair(self) -> Repair | None: ...

    @property
    def maintenance(self) -> Maintenance | None: ...


class Quiet(NamedTuple):
    """The exposure of items with no event: Σ weight · H(age) over the entries of an `item`.

    `like` is by item, and names the one that is evaluated for all that are alike.
    """

    item: Column
    age: Column
    weight: Column
    like: Column


class Histories(NamedTuple):
    """What happened to one component.

    Attributes:
        item: by event.
        weight: by instant, its factor in the exposure; 1 for a claim.
        reported: by instant, the log of the chance that a claim then is in the file; else 0.
        eventful, claims: by item, whether its exposure is not that of `quiet`; and its claims.
        covariates: by column of data and by unit, each effect's codes.
    """

    events: Events
    item: Column
    instants: Instants
    weight: Column
    reported: Column
    eventful: Column
    claims: Column
    quiet: Quiet
    covariates: Mapping[str, Column]


class Rates(NamedTuple):
    """The usage rates that items have: those that are `known`, then the `nodes` [sets, nodes].

    `log_weights` are the quadrature's, less the log density of the law that placed the nodes.
    `of_item` is each item's place among all these rates.
    """

    known: Column
    nodes: Column
    log_weights: Column
    of_item: Column

    def by_item(self) -> jax.Array:
        return jnp.append(self.known, self.nodes)[self.of_item]


class Units(NamedTuple):
    """How items make up units. Columns are by item, and None where the fleet has no such thing.

    Attributes:
        weight: on a unit's first item, how many units it stands for; 0 on its others.
        first: the place of the unit's first item.
        less: True for the second item of a pair: no failure by a, less none by b.
        claims: on the frail components together.
        counts: 0, 1, … at least to the most `claims`.
    """

    weight: Column
    first: Column | None
    less: Column | None
    claims: Column | None
    counts: Column | None


class Fleet(NamedTuple):
    """By item: its `unit`, and the log of its share of that, but for the density of its rate."""

    components: tuple[Histories, ...]
    units: Units
    unit: Column
    log_weight: Column
    rates: Rates | None


@safe_jit
def fleet_log_likelihood(processes: Sequence[Process], fleet: Fleet) -> jax.Array:
    """`processes` are by component. Their copies of the usage rate's law and of the frailty's
    variance must be equal, and share those numbers' slopes evenly."""
    density = jnp.asarray(fleet.log_weight)
    surviving = frail = jnp.zeros_like(density)
    laws, variances = shared_traits(processes)
    rate = None
    if (rates := fleet.rates) is not None:
        rate = rates.by_item()
        density += _log_chances(_mean(laws), rates)[rates.of_item]
    for process, histories in zip(processes, fleet.components, strict=True):
        exposure, log_hazards = _terms(process, histories, fleet.unit, rate)
        density += log_hazards
        if process.lifetime.frailty_variance is None:
            surviving -= exposure
        else:
            frail += exposure
    variance = _mean(variances) if variances else None
    return over_units(fleet.units, density, surviving, frail, variance)


def shared_traits(processes: Sequence[Process]) -> tuple[list[Univariate], list[Number]]:
    """The components' copies of the usage rate's law, and of the frailty's variance."""
    lifetimes = [process.lifetime for process in processes]
    laws = [vars(life.core)["rate"] for life in lifetimes if life.has_rate]
    return laws, [x for life in lifetimes if (x := life.frailty_variance) is not None]


def _mean(copies: list[T]) -> T:
    return jax.tree.map(lambda *numbers: sum(numbers) / len(numbers), *copies)


def _terms(
    process: Process, histories: Histories, unit: Column, rate: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """By item: Λ, and Σ log λ."""
    lifetime = process.lifetime
    items = histories.claims.size
    factors: dict[str, jax.Array] = {}
    for key, effect in lifetime.effects_by_column.items():
        codes = histories.covariates[key][unit]
        if (centre := getattr(effect, "centre", None)) is not None:
            codes = jnp.where(jnp.isnan(codes), centre, codes)
        factors[effect.acts_on] = factors.get(effect.acts_on, 1.0) * effect.factor(codes)
    traits = Traits(rate if lifetime.has_rate else None, scale=factors.get("scale"))

    def traits_of(item: Column) -> Traits:
        return jax.tree.map(lambda column: column[item], traits)

    quiet = histories.quiet
    hazards = new_hazard(lifetime.core, quiet.age, traits_of(quiet.item))
    exposure = jax.ops.segment_sum(quiet.weight * hazards, quiet.item, items)[quiet.like]
    log_hazards = jnp.zeros(items)
    exposure = jnp.where(histories.eventful, 0.0, exposure)
    if (instants := histories.instants).event.size:
        readings = replayed(process, histories.events, instants, traits_of(histories.item))
        readings = (readings + histories.reported) * histories.weight
        owner = histories.item[instants.event]
        exposure = exposure.at[owner].add(jnp.where(instants.claim, 0.0, readings))
        log_hazards = log_hazards.at[owner].add(jnp.where(instants.claim, readings, 0.0))
    if (factor := factors.get("hazard")) is None:
        return exposure, log_hazards
    return exposure * factor, log_hazards + histories.claims * jnp.log(factor)


def replayed(process: Process, events: Events, instants: Instants, traits: Traits) -> jax.Array:
    """`replay`, with every factor on the hazard at 1."""
    service = None if process.maintenance is None else process.maintenance.repair
    return replay(process.lifetime.core, process.repair, service, events, instants, traits)


def new_hazard(lifetime: Lifetime, age: Column, traits: Traits) -> jax.Array:
    """The cumulative hazard of items that have had no event."""
    return -lifetime.for_item(traits).log_survival(age)


def _log_chances(law: Univariate, rates: Rates) -> jax.Array:
    """log g(r) for a known rate. For a node, the log of its weight under the law g.

    The nodes stay where they were placed, so that the items' ages and rates are fixed. Their
    weights follow g, and are scaled to add up to 1.
    """
    usable = jnp.isfinite(rates.log_weights)
    logs = law.log_density(jnp.where(usable, rates.nodes, 1.0)) + rates.log_weights
    return jnp.append(law.log_density(rates.known), jax.nn.log_softmax(logs, axis=1))


def over_units(
    units: Units, density: Column, surviving: Column, frail: Column, variance: Number | None
) -> jax.Array:
    """Σ_units log Σ_items. The others but the `variance` are by item.

    Args:
        density: the logs of the weight, of g(r) and of each claim's λ. A pair has one value.
        surviving: −Λ_rest.
        frail: Λ_frail.
    """
    if variance is not None:
        surviving = surviving + _log_mean_over_frailty(units, frail, variance)
    logs = jnp.asarray(density + surviving)
    if units.less is not None:
        paired = jnp.roll(units.less, -1)
        fall = jnp.roll(surviving, -1) - surviving
        possible = paired & (fall < 0)
        logs += jnp.log(-jnp.expm1(jnp.where(possible, fall, -jnp.inf)))
        logs = jnp.where(units.less | (paired & ~possible), -jnp.inf, logs)
    counted = units.weight != 0
    if units.first is not None:
        segments = units.first, logs.size, True  # which are sorted
        top = jax.ops.segment_max(jax.lax.stop_gradient(logs), *segments)
        top = jnp.where(jnp.isfinite(top), top, 0.0)
        total = jax.ops.segment_sum(jnp.exp(logs - top[units.first]), *segments)
        logs = top + jnp.log(jnp.where(counted, total, 1.0))
    return jnp.sum(units.weight * jnp.where(counted, logs, 0.0))


def _log_mean_over_frailty(units: Units, exposure: Column, variance: Number) -> jax.Array:
    """log E[zᴺ exp(−z Λ)] = Σ_{j<N} log(1 + j v) − (1 / v + N) log(1 + v Λ), for a gamma factor z
    of mean 1 and variance v. At v = 0 it is −Λ."""
    assert units.claims is not None
    assert units.counts is not None
    terms = jnp.log1p(units.counts * variance)
    rising = (jnp.cumsum(terms) - terms)[units.claims]
    y = variance * exposure
    growth = jnp.log1p(y)
    # Below this the ratio's derivatives cancel, and the series' next term is lost in rounding.
    small = jnp.abs(y) < by_precision(1e-3, 3e-2)
    near = jnp.where(small, y, 0.0)
    series = 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near / 5)))
    ratio = jnp.where(small, series, growth / jnp.where(small, 1.0, y))
    return rising - exposure * ratio - units.claims * growth
