"""From rows to a `Fleet`: first each unit's items, then each component's events."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.covariates import Design, is_numeric
from jaxwarranty.fitting.likelihood.calendar import NEGLIGIBLE, DelayRule, exposure_points
from jaxwarranty.fitting.likelihood.compact import ANY_PART, NO_PART, groups_by
from jaxwarranty.fitting.likelihood.kernels import blockwise, fastest_covered, share_used
from jaxwarranty.fitting.rows import Rows, expanded
from jaxwarranty.fitting.services import Services, recorded, scheduled
from jaxwarranty.fleet.fleet import Fleet, Histories, Quiet, Rates, Units
from jaxwarranty.fleet.replay import Column, Events, Instants
from jaxwarranty.model.coverage import Coverage, Rectangle
from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.rules import Failure
from jaxwarranty.model.traits import Continuous
from jaxwarranty.runtime.compile_cache import Static, kept_hastily

# Units as items: one for each way in which what the data leave open could have been.
#
# A unit's likelihood is the weighted sum of its items'. A unit whose rate, sale date and failure
# ages are all known is one item. An unknown rate or sale date makes one item a quadrature node, and
# a failure known only to an interval (a, b] makes pairs of items: no failure by a, less none by b.


PIECES = 8
"""Into how many pieces a component's failure interval is cut, so that the others can be taken as
watched to a piece's middle. The error falls with the square of this number."""

LEAST_WEIGHT = 1e-13
"""A node of the rate with less than this share of the heaviest one's weight is left out."""

_UNIT_USAGE = Rectangle(1e30, 1.0)
"""Stands for every unit's own usage limit, once its ages are divided by that limit."""


class Failures(NamedTuple):
    """The failures at exact ages, in order of component, unit and age."""

    unit: np.ndarray
    part: np.ndarray
    age: np.ndarray


class Sale(NamedTuple):
    """The lag from shipment to sale, and the chance that a sale leaves no date."""

    lag: DelayRule
    unrecorded: float


class Items:
    """Columns by item, in order of unit. Units are in order of `cell`: their levels of all groups.

    Attributes:
        weight, covariates, cell: by unit.
        services: those in the file, by unit; None if the model goes by its schedule, or has none.
        unit: the item's.
        log_weight: its share of the unit, but for the density of its rate.
        shift: what to take from the rows' ages to count them from the sale.
        end, today: its age at the end of observation, and at the export.
        part, part_end: a component with a failure in an interval, and that component's own end.
        less: True for the second item of a pair.
        rate, node: its usage rate (0 if the model has none), and that rate's place in `rates`.
    """

    _BY_ITEM = ("unit", "log_weight", "shift", "end", "part", "part_end", "less", "rate", "node")

    def __init__(
        self,
        rows: Rows,
        coverages: Sequence[Coverage | None],
        grouped: Sequence[int],
        law: Univariate | None,
        nodes: int,
        sale: Sale | None,
    ) -> None:
        """`coverages` are by component. `grouped` are the covariates' columns that hold levels."""
        rows = _in_order_of_cells(rows, grouped)
        last = rows.take(rows.last)
        owner = rows.unit
        self.weight = last.weight
        self.covariates = last.covariates
        self.cell = groups_by(0 * last.age, *self.covariates[:, list(grouped)].T)[1]
        exact = np.flatnonzero(rows.failed & ~rows.has_interval)
        exact = exact[np.argsort(rows.part[exact], kind="stable")]
        self.failures = Failures(owner[exact], rows.part[exact], rows.age[exact])
        self.services = recorded(last) if "serviced" in rows.columns else None

        size = last.age.size
        self.unit = np.arange(size)
        self.node = np.zeros(size, int)
        self.log_weight, self.shift, self.rate = np.zeros((3, size))
        self.end = self.part_end = last.age
        self.part = np.full(size, NO_PART)
        self.less = np.zeros(size, bool)
        self.rates: Rates | None = None
        if sale is not None:
            self._over_sale_dates(rows, last, *sale)
        if law is not None:
            self._over_rates(rows, last, coverages, law, nodes)
        self._over_intervals(last, coverages)
        edge = self._own_edge(last)
        self.end = np.minimum(self.end, edge)
        self.part_end = np.minimum(self.part_end, edge)
        if self.rates is not None:
            self.rates = self.rates._replace(of_item=self.node)
        self.today = (last.age + last.since)[self.unit] - self.shift
        self.starts = np.flatnonzero(np.diff(self.unit, prepend=-1))

    def _own_edge(self, last: Rows) -> np.ndarray:
        """The age at which each item passes its unit's own limits."""
        edge = np.full(self.unit.size, np.inf)
        if "last_age" in last.columns:
            edge = last.last_age[self.unit]
        if "last_usage" in last.columns:
            edge = np.fmin(edge, last.last_usage[self.unit] / self.rate)
        return edge

    def _keep(self, which: np.ndarray) -> None:
        for name in self._BY_ITEM:
            setattr(self, name, getattr(self, name)[which])

    def _repeat(self, times: np.ndarray) -> np.ndarray:
        """Each item `times` times. Returns the number of each copy, from 0."""
        which, copy = expanded(times)
        self._keep(which)
        return copy

    def _over_sale_dates(self, rows: Rows, last: Rows, sale: DelayRule, unrecorded: float) -> None:
        """Ages that count from the shipment: the sale came before the first row, or not yet."""
        if not (unsold := last.unsold).any():
            return
        first = rows.take(rows.first)
        latest = np.fmax(first.age, first.upper)
        if self.services is not None:
            np.minimum.at(latest, *self.services)
        latest = latest[unsold]
        # Narrower toward the first row, where a falling hazard is steep.
        edges = np.array([0.0, 0.25, 0.5, 0.75, 0.94, 1.0])[:, None] * latest
        at_once = np.zeros_like(edges)
        at_once[0] = sale.cdf(edges[0])
        delays, chances = np.concatenate(list(map(sale.nodes, edges, edges[1:], at_once)), axis=2)
        in_use = (first.failed | first.has_usage | first.has_services | ~first.last)[unsold]
        delays = np.c_[np.minimum(delays, latest[:, None] * (1 - 1e-6)), latest]
        chances = np.c_[
            chances * np.where(in_use, 1.0, unrecorded)[:, None],
            np.where(in_use, 0.0, 1 - sale.cdf(latest)),
        ]
        # A claim sooner after the shipment than any delay allows: the unit was sold at once.
        chances[chances.sum(axis=1) <= 0, 0] = NEGLIGIBLE
        copy = self._repeat(np.where(unsold, delays.shape[1], 1))
        moved = unsold[self.unit]
        place = (np.cumsum(unsold) - 1)[self.unit[moved]], copy[moved]
        self.shift[moved] = delays[place]
        self.log_weight[moved] = np.log(chances[place])
        self.end = self.part_end = np.maximum(self.end - self.shift, 0.0)
        self._keep(np.isfinite(self.log_weight))

    def _over_rates(
        self, rows: Rows, last: Rows, coverages: Sequence[Any], law: Univariate, count: int
    ) -> None:
        telling = rows.over_unit(np.maximum, np.where(rows.has_usage, np.arange(rows.age.size), -1))
        telling = telling[rows.last][self.unit]
        known = telling >= 0
        age = rows.age[telling[known]] - self.shift[known]
        told = rows.usage[telling[known]] / age
        # The age turns a density of the rate into one of the usage, as a joint lifetime has.
        self.log_weight[known] -= np.log(age)
        self.node[known] = np.arange(told.size)
        self.rates = Rates(told, np.zeros((0, 1)), np.zeros((0, 1)), self.node)
        if not known.all():
            reaches = self._reaches(~known, last, coverages)
            values, log_weights, group, possible = self._place(reaches, (~known).sum(), law, count)
            self.rates = Rates(told, values, log_weights, self.node)
            self.node[~known] = told.size + group * values.shape[1]
            times = np.ones(known.size, int)
            times[~known] = possible.sum(axis=1)
            self._repeat(times)
            self.node[self.node >= told.size] += np.nonzero(possible)[1]
        self.rate = np.append(told, self.rates.nodes)[self.node]

    def _reaches(
        self, which: np.ndarray, last: Rows, coverages: Sequence[Coverage | None]
    ) -> dict[Coverage, np.ndarray]:
        """For each coverage that limits usage, [2, items]: how long it must have lasted to hold
        the items' last spells, and to hold their failures."""
        unit = self.unit[which]
        shift = self.shift[which]
        reaches = {}
        for coverage in {c: None for c in coverages if c is not None and c.axes > 1}:
            under = [index for index, other in enumerate(coverages) if other == coverage]
            covered = Failures(*(x[np.isin(self.failures.part, under)] for x in self.failures))
            follows = (np.diff(covered.unit, prepend=-1) == 0) & (
                np.diff(covered.part, prepend=-1) == 0
            )
            before = np.where(follows, np.roll(covered.age, 1), 0.0) * coverage.renewing
            needed, origin = np.zeros((2, last.age.size))
            np.maximum.at(needed, covered.unit, covered.age - before)
            np.maximum.at(origin, covered.unit, covered.age * coverage.renewing)
            vague = last.has_interval & np.isin(last.part, [*under, ANY_PART])
            needed = np.maximum(needed, vague * (last.age - origin))
            ages = np.array([np.fmax(last.age, last.upper) - origin, needed])
            reaches[coverage] = np.maximum(ages[:, unit] - shift, 0.0)
        if "last_usage" in last.columns and np.isfinite(limit := last.last_usage[unit]).any():
            needed = last.has_interval * last.age
            np.maximum.at(needed, self.failures.unit, self.failures.age)
            ages = np.array([np.fmax(last.age, last.upper), needed])[:, unit] - shift
            reaches[_UNIT_USAGE] = np.clip(ages, 0.0, last.last_age[unit]) / limit
        return reaches

    def _place(
        self, reaches: dict[Coverage, np.ndarray], size: int, law: Univariate, count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For `size` items of unknown rate: the nodes and log weights of `Rates`, each item's set,
        and which of that set's nodes are possible for it."""
        fastest = np.full(size, np.inf)
        corners: list[Column] = [np.zeros((size, 0))]
        for coverage, ages in reaches.items():
            at_end, at_claim = (blockwise(partial(fastest_covered, coverage), age) for age in ages)
            fastest = np.minimum(fastest, at_claim)
            corners += corner_rates(coverage, at_end, at_claim if ages[1].any() else None)
        breaks = np.sort(np.column_stack(corners), axis=1)
        kept, group = groups_by(0 * fastest, *breaks.T)
        nodes = blockwise(partial(rate_nodes, law, Static(count)), breaks[kept], size=64)
        values, weights, log_weights = nodes.swapaxes(0, 1)
        weights = (weights * np.isfinite(log_weights))[group] * (values[group] <= fastest[:, None])
        possible = weights > LEAST_WEIGHT * weights.max(axis=1, keepdims=True)
        # With no possible rate left, the slowest stands in, and its tiny weight tells.
        possible[~possible.any(axis=1), 0] = True
        return values, log_weights, group, possible

    def _over_intervals(self, last: Rows, coverages: Sequence[Coverage | None]) -> None:
        if not last.has_interval.any():
            return
        pieces = np.where((last.part == ANY_PART) | (len(coverages) == 1), 1, PIECES)
        copy = self._repeat(np.where(last.has_interval, 2 * pieces, 1)[self.unit])
        vague = last.has_interval[self.unit]
        pieces = pieces[self.unit]
        start, stop = (np.maximum(x[self.unit] - self.shift, 0.0) for x in (last.age, last.upper))
        width = np.where(vague, stop - start, 0.0) / pieces
        self.less = copy % 2 == 1
        self.part = np.where(vague, last.part[self.unit], NO_PART)
        self.part_end = start + width * (copy // 2 + self.less)
        self.end = np.where(pieces > 1, start + width * (copy // 2 + 0.5), self.part_end)

    def edge(
        self, coverage: Coverage | None, which: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """How long the items' rays stay inside the coverage."""
        rate = self.rate[which]
        if coverage is None:
            return np.full(rate.size, np.inf)
        return 1 / share_used(coverage, np.ones(rate.size), rate)

    def beginning(
        self, coverage: Coverage | None, which: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """The ages before which failures went unreported: those of an extended cover's start."""
        if coverage is None or coverage.after is None:
            return np.zeros(self.rate[which].size)
        return self.edge(coverage.after, which)


def _in_order_of_cells(rows: Rows, grouped: Sequence[int]) -> Rows:
    if grouped:
        rows = rows.take(np.lexsort(rows.covariates[:, list(grouped)].T))
    return rows._replace(unit=np.cumsum(rows.first) - 1)


def corner_rates(coverage: Coverage, at_end: Column, at_claim: Column | None) -> list[Column]:
    """The rates at which items' likelihoods have a corner or a jump, from the highest at which
    their ends and their claims are covered."""
    maximum = np.maximum if isinstance(at_end, np.ndarray) else jnp.maximum
    # A corner of the coverage counts only if the unit was watched long enough to reach it.
    turning = [maximum(rate, at_end) for rate in coverage.turning_rates()]
    return [*turning, at_end] if at_claim is None else [*turning, at_end, at_claim]


@kept_hastily
def rate_nodes(law: Univariate, count: Static, breaks: jax.Array) -> jax.Array:
    """[sets, 3, nodes]: for each row of `breaks`, the law's nodes, their weights, and the logs of
    those over the law's density."""

    def one(breaks: jax.Array) -> jax.Array:
        values, weights = Continuous(law).nodes(count.value, tuple(breaks))
        density = law.log_density(values)
        log_weights = jnp.where(jnp.isfinite(density), jnp.log(weights) - density, -jnp.inf)
        return jnp.stack([values, weights, log_weights])

    return jax.vmap(one)(breaks)


# From items to a `Fleet`: each component's events, and the spells between them.


_FAILURE, _SERVICE, _END = range(3)
"""The kinds of event, in the order in which those of one age came."""


def as_fleet(
    components: Sequence[Component], items: Items, design: Design, lag: DelayRule | None
) -> Fleet:
    quiet: dict[object, Quiet] = {}
    histories = []
    for part, component in enumerate(components):
        effects = component.model.lifetime.effects_by_column
        columns = {key: design.columns[key, is_numeric(x)] for key, x in effects.items()}
        scaling = tuple(columns[key] for key, x in effects.items() if x.acts_on == "scale")
        if (alike := (component.coverage, scaling)) not in quiet:
            quiet[alike] = _quiet(items, *alike, lag)
        covariates = {}
        for key, column in columns.items():
            values = items.covariates[:, column]
            if column in design.levels:
                values = effects[key].codes(design.levels[column])[values.astype(int)]
            covariates[key] = values
        history = History(items, part, component)
        histories.append(_histories(history, items, lag, quiet[alike], covariates))
    frail = [x.claims for x, c in zip(histories, components, strict=True) if c.frail]
    claims = np.sum(frail, axis=0) if frail else None
    weight = np.zeros(items.unit.size)
    weight[items.starts] = items.weight
    units = Units(
        weight,
        first=items.starts[items.unit] if items.starts.size < items.unit.size else None,
        less=items.less if items.less.any() else None,
        claims=claims,
        counts=None if claims is None else np.arange(float(_rounded_up(claims.max() + 1, 64))),
    )
    return Fleet(tuple(histories), units, items.unit, items.log_weight, items.rates)


def _rounded_up(count: int, least: int) -> int:
    """To one of a few sizes, so that compiled code serves other data too."""
    return least if count <= least else _rounded_up(count, 2 * least)


def _quiet(
    items: Items, coverage: Coverage | None, columns: tuple[int, ...], lag: DelayRule | None
) -> Quiet:
    """`columns` are the covariates that act on the scale."""
    stop = np.minimum(items.end, items.edge(coverage))
    scaling = items.covariates[items.unit][:, list(columns)].T
    kept, group = groups_by(stop, items.rate, items.today if lag else stop, *scaling)
    like = kept[group]
    # In the items' own order, so that large arrays are read in sequence.
    kept = np.sort(kept)
    start = np.minimum(items.beginning(coverage, kept), stop[kept])
    points = exposure_points(start, stop[kept], items.today[kept], lag)
    return Quiet(kept[points.span], points.age, points.weight, like)


def _histories(
    history: "History",
    items: Items,
    lag: DelayRule | None,
    quiet: Quiet,
    covariates: dict[str, np.ndarray],
) -> Histories:
    spans = history.spans
    failures = history.failures
    item = history.at[spans.owner]
    age = spans.stop[failures]
    # A rate that would put a claim inside the cover before an extended one is ruled out.
    chance = 1.0 * (age >= spans.start[failures] * (1 - 1e-9))
    if lag is not None:
        chance *= lag.cdf(items.today[item[failures]] - age)
    watched = np.flatnonzero(spans.stop > spans.start)
    points = exposure_points(
        spans.start[watched], spans.stop[watched], items.today[item[watched]], lag
    )
    event = np.r_[watched[points.span], failures]
    order = np.argsort(event, kind="stable")
    gap = np.r_[points.age, age] - spans.origin[event]
    eventful = np.zeros(items.unit.size, bool)
    eventful[history.at] = True
    return Histories(
        history.events,
        item,
        Instants(event[order], gap[order], claim=order >= points.age.size),
        weight=np.r_[points.weight, np.ones(age.size)][order],
        reported=np.r_[0 * points.weight, np.log(np.maximum(chance, NEGLIGIBLE))][order],
        eventful=eventful,
        claims=history.counts,
        quiet=quiet,
        covariates=covariates,
    )


class Spans(NamedTuple):
    """The spell that ends in each event."""

    owner: np.ndarray
    """The item's place in `History.at`."""
    earlier: np.ndarray
    """How many claims came before."""
    origin: np.ndarray
    """The age at which it began."""
    start: np.ndarray
    """With `stop`, the ages between which a failure would be in the data."""
    stop: np.ndarray


class History:
    """The items `at` are those with an event or a failure in an interval, or else `every` one.

    Attributes:
        counts: the failures at exact ages, for all items.
        failures: their places among the `events`, and among the `spans`.
    """

    events: Events

    def __init__(self, items: Items, part: int, component: Component, every: bool = False) -> None:
        on_part = slice(*np.searchsorted(items.failures.part, [part, part + 1]))
        by_unit = np.bincount(items.failures.unit[on_part], minlength=items.weight.size)
        self.counts = by_unit[items.unit]
        eventful = (self.counts > 0) | (items.part == part) | every
        if (maintenance := component.model.maintenance) is not None:
            eventful |= items.services is None or np.isin(items.unit, items.services.owner)
        self.at = at = np.flatnonzero(eventful)
        counts = self.counts[at]
        owner, earlier = expanded(counts)
        which = (np.cumsum(by_unit) - by_unit)[items.unit[at[owner]]] + earlier
        age = items.failures.age[on_part][which] - items.shift[at[owner]]
        end = _end(items, at, part, component, counts, np.r_[0.0, age][_latest(counts)])
        service = np.zeros(age.size, bool)
        if maintenance is not None:
            if items.services is not None:
                had = _from_the_file(items, items.services, at, end)
            else:
                renewed = _renews(component, earlier + 1, age, items.rate[at[owner]])
                had = _by_schedule(maintenance, owner[renewed], age[renewed], end, items.rate[at])
            service = np.r_[service, np.ones(had.age.size, bool)]
            owner = np.r_[owner, had.owner]
            age = np.r_[age, had.age]
        # The end of observation closes each item's last spell.
        kind = np.r_[1 * service, np.full(at.size, _END)]
        owner = np.r_[owner, np.arange(at.size)]
        age = np.r_[age, end]
        order = np.lexsort((kind, age, owner))
        self._lay_out(
            owner[order], age[order], kind[order], items.beginning(component.coverage, at)
        )
        repair = component.model.repair
        if repair is not None and type(repair).first_memory is not Repair.first_memory:
            slots = _rounded_up(counts.max(initial=0) + 1, 4)
            self.events = self.events._replace(slots=Static(slots))

    def _lay_out(
        self, owner: np.ndarray, age: np.ndarray, kind: np.ndarray, begin: np.ndarray
    ) -> None:
        """`begin` is by item `at`; the others by event."""
        first = np.diff(owner, prepend=-1) != 0
        places = np.arange(age.size)
        origin = np.where(first, 0.0, np.roll(age, 1))
        head = np.maximum.accumulate(places * first)
        service = kind == _SERVICE
        served = np.cumsum(service) - service
        served -= served[head]
        earlier = places - head - served
        number = np.where(service, served, earlier) + 1
        self.events = Events(first, service, number, (age,), (age - origin,))
        self.failures = np.flatnonzero(kind == _FAILURE)
        self.spans = Spans(owner, earlier, origin, np.maximum(origin, begin[owner]), age)


def _from_the_file(items: Items, services: Services, at: np.ndarray, end: np.ndarray) -> Services:
    first, stop = (np.searchsorted(services.owner, items.unit[at], s) for s in ("left", "right"))
    owner, step = expanded(stop - first)
    age = services.age[first[owner] + step] - items.shift[at[owner]]
    return Services(owner[age < end[owner]], age[age < end[owner]])


def _by_schedule(
    maintenance: Maintenance, owner: np.ndarray, age: np.ndarray, end: np.ndarray, rate: np.ndarray
) -> Services:
    """The schedule begins at each item's sale, and again at the renewals `owner` and `age`."""
    owner = np.r_[np.arange(end.size), owner]
    start = np.r_[0 * end, age]
    order = np.lexsort((start, owner))
    owner = owner[order]
    start = start[order]
    stop = np.where(np.diff(owner, append=-1) == 0, np.roll(start, -1), end[owner])
    due = scheduled(maintenance, start, stop, rate[owner])
    return Services(owner[due.owner], due.age)


def _renews(
    component: Component, number: np.ndarray, age: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """Which failures start the wait for a service afresh. A fitted degree counts as below 1."""
    maintenance = component.model.maintenance
    repair = component.model.repair
    zero = 0 * age
    if maintenance is None or repair is None or not maintenance.restarts:
        return zero > 0
    if repair.renews or any(path.startswith("repair") for path in component.paths):
        return np.full(age.size, repair.renews)
    if not repair.rule.reads_only("number", "age", "position"):
        raise InputError(
            f"under {maintenance.kind}, this repair's rule leaves open when the units were "
            "serviced; add the services to the file as rows"
        )
    (degree,), _ = repair.choose(Failure(number, (age, age * rate), (zero,), (zero,), zero, zero))
    return np.broadcast_to(maintenance.restarted_by(repair, degree), age.shape)


def _latest(counts: np.ndarray) -> np.ndarray:
    """For owners of so many entries each, 1 + the place of the last; 0 if there is none."""
    return np.where(counts > 0, np.cumsum(counts), 0)


def _end(
    items: Items,
    at: np.ndarray,
    part: int,
    component: Component,
    counts: np.ndarray,
    last_claim: np.ndarray,
) -> np.ndarray:
    """The age up to which the component was watched."""
    renews = component.coverage is not None and component.coverage.renewing
    edge = last_claim * renews + items.edge(component.coverage, at)
    end = np.minimum(np.where(items.part[at] == part, items.part_end[at], items.end[at]), edge)
    return np.where(counts >= component.claim_limit, last_claim, np.maximum(end, last_claim))
