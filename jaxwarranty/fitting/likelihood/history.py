"""From items to a `Fleet`: each component's events, and the spells between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.covariates import Design, is_numeric
from jaxwarranty.fitting.likelihood.calendar import NEGLIGIBLE, DelayRule, exposure_points
from jaxwarranty.fitting.likelihood.compact import groups_by
from jaxwarranty.fitting.likelihood.items import Items
from jaxwarranty.fitting.rows import expanded
from jaxwarranty.fitting.services import Services, scheduled
from jaxwarranty.fleet.fleet import Fleet, Histories, Quiet, Units
from jaxwarranty.fleet.replay import Events, Instants
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.rules import Failure
from jaxwarranty.runtime.compile_cache import Static

_FAILURE, _SERVICE, _END = range(3)
"""The kinds of event, in the order in which those of one age came."""


def fleet_of(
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
    spans, failures = history.spans, history.failures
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
        own = slice(*np.searchsorted(items.failures.part, [part, part + 1]))
        by_unit = np.bincount(items.failures.unit[own], minlength=items.weight.size)
        self.counts = by_unit[items.unit]
        eventful = (self.counts > 0) | (items.part == part) | every
        if (maintenance := component.model.maintenance) is not None:
            eventful |= items.services is None or np.isin(items.unit, items.services.owner)
        self.at = at = np.flatnonzero(eventful)
        counts = self.counts[at]
        owner, earlier = expanded(counts)
        which = (np.cumsum(by_unit) - by_unit)[items.unit[at[owner]]] + earlier
        age = items.failures.age[own][which] - items.shift[at[owner]]
        end = _end(items, at, part, component, counts, np.r_[0.0, age][_latest(counts)])
        service = np.zeros(age.size, bool)
        if maintenance is not None:
            if items.services is not None:
                had = _from_the_file(items, items.services, at, end)
            else:
                renewed = _renews(component, earlier + 1, age, items.rate[at[owner]])
                had = _by_schedule(maintenance, owner[renewed], age[renewed], end, items.rate[at])
            service = np.r_[service, np.ones(had.age.size, bool)]
            owner, age = np.r_[owner, had.owner], np.r_[age, had.age]
        # The end of observation closes each item's last spell.
        kind = np.r_[1 * service, np.full(at.size, _END)]
        owner, age = np.r_[owner, np.arange(at.size)], np.r_[age, end]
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
        first, places = np.diff(owner, prepend=-1) != 0, np.arange(age.size)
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
    owner, start = np.r_[np.arange(end.size), owner], np.r_[0 * end, age]
    order = np.lexsort((start, owner))
    owner, start = owner[order], start[order]
    stop = np.where(np.diff(owner, append=-1) == 0, np.roll(start, -1), end[owner])
    due = scheduled(maintenance, start, stop, rate[owner])
    return Services(owner[due.owner], due.age)


def _renews(
    component: Component, number: np.ndarray, age: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """Which failures start the wait for a service afresh. A fitted degree counts as below 1."""
    maintenance, repair, zero = component.model.maintenance, component.model.repair, 0 * age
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
