"""The log-likelihood that `fit` maximises, as a function of a model's numbers.

The host lays the claims out as a `Fleet`, and all arithmetic on the model is then JAX's. The layout
depends on the coverage, and on the law that places the nodes of unknown usage rates. Where `jit` or
`vmap` hides those numbers, the host lays out a cover without end, and compiled code cuts each
history at the true edge and places the nodes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.component import Component, Model, prefix_of
from jaxwarranty.fitting.doubts import design_for
from jaxwarranty.fitting.fit import Observed, by_component, observed
from jaxwarranty.fitting.likelihood.calendar import DelayRule
from jaxwarranty.fitting.likelihood.compact import groups_by
from jaxwarranty.fitting.likelihood.cover import since_cover_began
from jaxwarranty.fitting.likelihood.joint import Spells, batches, spells_log_likelihood
from jaxwarranty.fitting.likelihood.kernels import fastest_covered
from jaxwarranty.fitting.likelihood.layout import Items, as_fleet, corner_rates, rate_nodes
from jaxwarranty.fitting.rows import Rows, rows_of
from jaxwarranty.fitting.search.approach import RATE_NODES, Views
from jaxwarranty.fitting.search.joint import MOST_AGES, joint_rows
from jaxwarranty.fitting.services import has_service_rows
from jaxwarranty.fitting.structure import Request, as_coverage
from jaxwarranty.fleet.fleet import Histories, Rates, fleet_log_likelihood, shared_traits
from jaxwarranty.fleet.replay import Column, Instants
from jaxwarranty.model.coverage import Coverage, Interval, Rectangle
from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.part import check_shapes, is_valid
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.runtime.compile_cache import Static, safe_jit
from jaxwarranty.runtime.precision import in_64_bit
from jaxwarranty.solvers.support import check_insured

T = TypeVar("T")

_ENDLESS = 1e30
"""A limit that no unit reaches."""

_FINER = 16
"""Bins that are laid before the cover's edge is known must be narrow, since it cuts through one."""


def log_likelihood(model: Insured, claims: Claims, *, lag: Any = None) -> jax.Array:
    """The log-likelihood of the claims under a `Warranty` or a `System`: what `fit` maximises.

    It runs under `jit`, `vmap`, `grad` and `hessian` in the model's numbers. The claims are data,
    so close over them. They are read by the rules of `fit`, whose notes and warnings tell how.

    Args:
        model: its coverage is where failures were seen, and has a slope of 0, as has a schedule of
            services. Each batch has the factor that the model gives it.
        claims: the failures and survivors.
        lag: as in `fit`.

    Returns:
        NaN if a traced number is out of its range, if components differ in a traced number that
        they share, or if a claim lies outside a coverage that `jit` or `vmap` traces.

    >>> claims = jw.Claims(age=[1, 3, 4], failed=[1, 1, 0])
    >>> def at(scale):
    ...     return jw.log_likelihood(jw.Warranty(jw.Exponential(scale), jw.Interval(5)), claims)
    >>> print(f"{at(4.0):.4f} {jax.grad(at)(2.0):.4f}")
    -4.7726 1.0000
    """
    check_insured(model)
    rows = rows_of(claims)
    warranties = list(model.components.values())
    for warranty in warranties:
        check_shapes(warranty, warranty.repair_axes)
    coverages = [jax.lax.stop_gradient(warranty.coverage) for warranty in warranties]
    hidden = not all(_is_known(warranty.coverage) for warranty in warranties)
    stand_ins = [_stand_in(name, warranty, claims) for name, warranty in model.components.items()]
    if hidden:
        stand_ins = [_endless(component, place) for place, component in enumerate(stand_ins)]
    with in_64_bit(), jax.core.eval_context():
        parts: Any = isinstance(model, System) and {name: {} for name in model.components}
        rows = by_component(rows, Request("weibull"), parts, None)[0]
        data = observed(rows, stand_ins, lag, model.competes)
        components = [data.seen.applied_to(c, part) for part, c in enumerate(data.components)]
    data = data._replace(components=components)
    processes = [
        Model(warranty.lifetime, component.model.repair and warranty.repair, warranty.maintenance)
        for warranty, component in zip(warranties, components, strict=True)
    ]
    edges = [
        coverage if hidden and component.coverage is not None else None
        for coverage, component in zip(coverages, components, strict=True)
    ]
    total = (_of_joint if components[0].is_joint else _along_age)(processes, data, edges)
    laws, variances = shared_traits(processes)
    holds = [is_valid(model), _all_equal(laws), _all_equal(variances)]
    for part, coverage in enumerate(edges):
        if coverage is not None:
            seen = data.seen.of(part)
            failures = seen.rows.take(seen.rows.part == (0 if data.seen.apart else part))
            holds.append(_holds_all(coverage, failures))
    return total * jnp.where(jnp.all(jnp.array(holds)), 1.0, jnp.nan)


def _value_of(number: Any) -> Any:
    """None if it is hidden. `grad` hides nothing."""
    return number.to_concrete_value() if isinstance(number, jax.core.Tracer) else number


def _is_known(part: Any) -> bool:
    return all(_value_of(number) is not None for number in jax.tree.leaves(part))


def _on_host(part: T, otherwise: float) -> T:
    """With plain numbers, and `otherwise` for those that are hidden."""

    def plain(number: Any) -> Any:
        value = _value_of(number)
        values = np.full(np.shape(number), otherwise) if value is None else np.array(value, float)
        return values if values.ndim else float(values)

    return jax.tree.map(plain, part)


def _stand_in(name: str, warranty: Warranty, claims: Claims) -> Component:
    """The component as the host sees it, which reads only the numbers that shape the layout."""
    prefix = prefix_of(name)
    maintenance = warranty.maintenance
    if maintenance is not None and not has_service_rows(claims):
        schedule = [x for key, x in vars(maintenance).items() if key not in ("repair", "cost")]
        if not _is_known(schedule):
            raise InputError(
                f"the claims have no service rows, so the schedule in {prefix}maintenance tells "
                "the services, and cannot be traced; trace only the other numbers, with with_values"
            )
    # A hidden degree counts as below 1, as a fitted one does, and so restarts no schedule.
    model = _on_host(Model(warranty.lifetime, warranty.repair, maintenance), otherwise=0.0)
    return Component(name, model, (), (), as_coverage(_on_host(warranty.coverage, otherwise=1.0)))


def _endless(component: Component, place: int) -> Component:
    """Under a cover of the same terms, with no edge. Those of different `place` are unequal."""
    if (coverage := component.coverage) is None:
        return component
    if coverage.after is not None:
        raise InputError(
            f"{component.prefix}coverage is an extended one, so neither it nor the usage rate's "
            "law can be traced; trace only the other numbers, with with_values"
        )
    limits = [_ENDLESS * (1 + place)] * coverage.axes
    terms: dict[str, Any] = {"renewing": coverage.renewing, "max_claims": coverage.max_claims}
    return replace(component, coverage=(Interval, Rectangle)[coverage.axes - 1](*limits, **terms))


def _all_equal(copies: Sequence[Any]) -> jax.Array:
    if len(set(map(jax.tree.structure, copies))) > 1:
        return jnp.array(False)
    pairs = [
        jnp.all(number == first)
        for copy in copies[1:]
        for number, first in zip(jax.tree.leaves(copy), jax.tree.leaves(copies[0]), strict=True)
    ]
    return jnp.all(jnp.array([True, *pairs]))


def _holds_all(coverage: Coverage, failures: Rows) -> jax.Array:
    if not failures.age.size:
        return jnp.array(True)
    inside = coverage.share_used(*since_cover_began(failures, coverage)) <= 1 + by_precision(
        1e-9, 1e-6
    )
    return jnp.all(inside | failures.unsold)


def _of_joint(
    processes: Sequence[Model], data: Observed, edges: Sequence[Coverage | None]
) -> jax.Array:
    """`edges` are the coverages that the layout has left open."""
    total = jnp.zeros(())
    for part, (process, edge) in enumerate(zip(processes, edges, strict=True)):
        seen = data.seen.of(part)
        with np.errstate(all="ignore"), in_64_bit(), jax.core.eval_context():
            most = MOST_AGES * (1 if edge is None else _FINER)
            groups, reported = joint_rows(seen.rows, data.delays.reporting, most)
        total += reported
        for kinds, spells in (batch for rows in groups for batch in batches(rows)):
            coverage = seen.coverage
            if edge is not None:
                spells = _drawn_in(spells, edge)
                coverage = coverage and edge
            total += _spells_log_likelihood(process, coverage, spells, kinds)
    return total


_spells_log_likelihood = safe_jit(spells_log_likelihood, static_argnums=3)


def _drawn_in(spells: Spells, coverage: Coverage) -> Spells:
    """Survivors beyond the edge, moved back to it along their rays."""
    origin = [x * coverage.renewing for x in (spells.start_age, spells.start_usage)]
    age = spells.age - origin[0]
    usage = (spells.usage - origin[1]) * spells.known
    share = jnp.where(spells.failed, 1.0, jnp.maximum(coverage.share_used(age, usage), 1.0))
    age = jnp.where(share > 1, jnp.maximum(origin[0] + age / share, spells.start_age), spells.age)
    usage = jnp.maximum(origin[1] + usage / share, spells.start_usage)
    limit = origin[0] + 1 / coverage.share_used(1.0, 0.0)
    return spells._replace(
        age=age,
        usage=jnp.where(share > 1, usage, spells.usage),
        upper=jnp.where(spells.upper > spells.age, jnp.minimum(spells.upper, limit), age),
    )


class _UnplacedItems(Items):
    """Each set of nodes has stand-ins for its rates, and all of them are kept.

    Attributes:
        corners: for a coverage that limits usage, how many turning rates it has.
        reaches: as `Items._reaches` gives them, by set.
    """

    def __init__(self, corners: dict[Coverage, int], *arguments: Any) -> None:
        self.corners = corners
        self.reaches: dict[Coverage, np.ndarray] = {}
        super().__init__(*arguments)

    def _place(
        self, reaches: dict[Coverage, np.ndarray], size: int, law: Univariate, count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        kept, group = groups_by(np.zeros(size), *(age for ages in reaches.values() for age in ages))
        self.reaches = {coverage: ages[:, kept] for coverage, ages in reaches.items()}
        breaks = sum(self.corners[key] + 1 + ages[1].any() for key, ages in reaches.items())
        nodes = count * (1 + int(breaks))
        values = 1.0 + np.arange(kept.size * nodes).reshape(-1, nodes)
        return values, 0 * values, group, np.ones((size, nodes), bool)


class _Reach(NamedTuple):
    """By set of nodes, how long a coverage must have lasted for the ends and for any claims."""

    coverage: Coverage
    end: Column
    claim: Column | None


def _along_age(
    processes: Sequence[Model], data: Observed, edges: Sequence[Coverage | None]
) -> jax.Array:
    """`edges` are the coverages that the layout has left open."""
    components = data.components
    rows = data.seen.rows
    laws = shared_traits(processes)[0]
    total = _for_survivors_drawn_in(rows, edges)
    told = rows.over_unit(np.logical_or, rows.has_usage)
    conditioned = (rows.entry > 0) | np.isfinite(rows.truncation)
    has_nodes = bool(laws) and bool((~told | conditioned).any())
    is_open = any(edge is not None for edge in edges)
    unplaced = has_nodes and (is_open or not _is_known(laws[0]))
    if unplaced:
        _check_schedules(components, rows.claims)
        _check_own_limits(rows)
    if unplaced and not is_open:
        edges = [component.coverage for component in components]
        components = [_endless(c, edges.index(c.coverage)) for c in components]
    true = {c.coverage: edge for c, edge in zip(components, edges, strict=True) if edge is not None}
    corners = {key: len(edge.turning_rates()) for key, edge in true.items() if key is not None}
    with np.errstate(all="ignore"), in_64_bit(), jax.core.eval_context():
        design = design_for(components, data.seen)
        views = Views(data.seen.rows, design, data.delays, components, _FINER if is_open else 1)
        law = next((c.law for c in components if c.law is not None), None)
        coverages = [component.coverage for component in components]
        arguments = views.whole, coverages, list(design.levels), law, RATE_NODES, views.sale
        items = _UnplacedItems(corners, *arguments) if unplaced else Items(*arguments)
        fleet = as_fleet(components, items, design, views.lag)
    if isinstance(items, _UnplacedItems) and fleet.rates is not None and fleet.rates.nodes.size:
        reaches = [
            _Reach(true[key], end, claim if claim.any() else None)
            for key, (end, claim) in items.reaches.items()
        ]
        rates, ruled_out = _placed(fleet.rates, jax.lax.stop_gradient(laws[0]), reaches)
        log_weight = jnp.where(ruled_out, -jnp.inf, fleet.log_weight)
        fleet = fleet._replace(rates=rates, log_weight=log_weight)
    if true:
        rate = jnp.zeros(items.unit.size) if fleet.rates is None else fleet.rates.by_item()
        cut = [
            histories if edge is None else _cut_at(edge, histories, rate, items, views.lag)
            for histories, edge in zip(fleet.components, edges, strict=True)
        ]
        fleet = fleet._replace(components=tuple(cut))
    return total + fleet_log_likelihood(list(processes), fleet)


def _check_schedules(components: Sequence[Component], claims: Claims) -> None:
    for component in () if has_service_rows(claims) else components:
        if (maintenance := component.model.maintenance) is not None and maintenance.follows_usage:
            raise InputError(
                f"{component.prefix}maintenance.usage sets the services of units whose usage is "
                "unknown, so neither the coverage nor the usage rate's law can be traced; trace "
                "only the other numbers, with with_values, or add the services as rows"
            )


def _check_own_limits(rows: Rows) -> None:
    if "last_usage" in rows.columns:
        raise InputError(
            "the claims' usage_limit ends the cover of units whose usage is unknown, so neither "
            "the coverage nor the usage rate's law can be traced; trace only the other numbers, "
            "with with_values"
        )


def _for_survivors_drawn_in(rows: Rows, edges: Sequence[Coverage | None]) -> jax.Array | float:
    """A survivor's usage has the density g(r) / age. `fit` takes that age at the cover's edge, if
    all components have one cover."""
    coverage = edges[0]
    if coverage is None or (coverage.renewing and len(edges) > 1):
        return 0.0
    readings = rows.over_unit(np.add, 1 * rows.has_usage)
    tells = rows.has_usage & (rows.earlier(rows.has_usage) + 1 == readings)
    if not (which := np.flatnonzero(tells & ~rows.failed & ~rows.unsold)).size:
        return 0.0
    share = jnp.maximum(coverage.share_used(*since_cover_began(rows, coverage))[which], 1.0)
    renewed = (rows.previous(rows.age) / rows.age)[which] * coverage.renewing
    return -rows.weight[which] @ jnp.log(renewed + (1 - renewed) / share) * _all_equal(edges)


@safe_jit
def _placed(rates: Rates, law: Univariate, reaches: list[_Reach]) -> tuple[Rates, jax.Array]:
    """The rates of `_UnplacedItems` in their places, and the items that a claim rules out."""
    sets = rates.nodes.shape[0]
    fastest = jnp.full(sets, jnp.inf)
    corners: list[Column] = [jnp.zeros((sets, 0))]
    for coverage, end, claim in reaches:
        at_claim = None if claim is None else fastest_covered(coverage, claim)
        fastest = fastest if at_claim is None else jnp.minimum(fastest, at_claim)
        corners += corner_rates(coverage, fastest_covered(coverage, end), at_claim)
    breaks = jnp.sort(jnp.column_stack(corners), axis=1)
    nodes, _, log_weights = rate_nodes(law, Static(RATE_NODES), breaks).swapaxes(0, 1)
    ruled_out = (nodes > fastest[:, None]).at[:, 0].set(False)
    ruled_out = jnp.append(jnp.zeros(rates.known.size, bool), ruled_out)[rates.of_item]
    return rates._replace(nodes=nodes, log_weights=log_weights), ruled_out


def _cut_at(
    coverage: Coverage, histories: Histories, rate: jax.Array, items: Items, lag: DelayRule | None
) -> Histories:
    """With each item watched only up to the coverage's edge, or its last claim."""
    reach = 1 / coverage.share_used(jnp.ones_like(rate), rate)
    item = np.unique(histories.quiet.item)
    stop = jnp.minimum(items.end[item], reach[item])
    ages, weights = _exposure(np.zeros(item.size), stop, items.today[item], lag)
    quiet = histories.quiet._replace(
        item=item.repeat(ages.shape[1]), age=ages.ravel(), weight=weights.ravel()
    )
    events = histories.events
    instants = histories.instants
    claims = np.flatnonzero(instants.claim)
    claimed = instants.event[claims]
    last_claim = np.zeros(rate.size)
    np.maximum.at(last_claim, histories.item[claimed], events.position[0][claimed])
    end = jnp.maximum(reach + last_claim * coverage.renewing, last_claim)

    spell = np.unique(instants.event[~instants.claim])
    item = np.asarray(histories.item)[spell]
    start = np.asarray(events.position[0] - events.gap[0])[spell]
    stop = jnp.clip(end[item], start, events.position[0][spell])
    ages, weights = _exposure(start, stop, items.today[item], lag)
    later = np.flatnonzero(~events.first[spell])
    event = np.r_[claimed, spell[later], spell.repeat(ages.shape[1])]
    gaps = instants.gap[claims], np.zeros(later.size), (ages - start[:, None]).ravel()
    factors = np.ones(claims.size), -weights[later].sum(axis=1), weights.ravel()
    return histories._replace(
        instants=Instants(event, jnp.concatenate(gaps), np.arange(event.size) < claims.size),
        weight=jnp.concatenate(factors),
        reported=np.pad(histories.reported[claims], (0, event.size - claims.size)),
        quiet=quiet,
    )


def _exposure(
    start: np.ndarray, stop: Any, today: np.ndarray, lag: DelayRule | None
) -> tuple[jax.Array, jax.Array]:
    """[spans, points]: the ages and weights of `exposure_points` but for the spans' starts, in a
    shape that does not depend on the `stop`."""
    if lag is None:
        return stop[:, None], jnp.ones((stop.size, 1))
    late = lag.is_pending(today - stop)
    now: Any = jnp.where(late, today, stop)
    ages, chances = lag.reported_to(start, stop, now)
    return (
        jnp.where(late[:, None] & (chances > 0), ages, stop[:, None]),
        jnp.where(late[:, None], chances, jnp.eye(1, chances.shape[1])),
    )
