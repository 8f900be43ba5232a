"""The way to the neighbourhood of a fleet's maximum, on samples and without groups or batches.

1. The usage rate's law, from the rates that are known.
2. Each component alone, from several starts.
3. All components together.

A small fleet of one component needs no sample, so its second stage already ends at the top.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from jaxwarranty.fitting.component import Component, Model
from jaxwarranty.fitting.covariates import Design
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.errors import Undetermined
from jaxwarranty.fitting.likelihood.calendar import DelayRule, longest_wait, unrecorded_share
from jaxwarranty.fitting.likelihood.compact import (
    ANY_PART,
    NO_PART,
    binned,
    collapsed,
    sampled,
    with_conditions,
)
from jaxwarranty.fitting.likelihood.layout import Items, Sale
from jaxwarranty.fitting.likelihood.surface import FleetLikelihood
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.search.maximum import Peaks, best_of, explore, finish, maximum_of
from jaxwarranty.fitting.search.starts import Guess, guesses
from jaxwarranty.fitting.search.unknowns import Unknowns
from jaxwarranty.model.lifetimes.base import Univariate

# A fleet's likelihood at several sizes: whole, and on the samples that guide a search.


MOST_AGES, MOST_COSTLY_AGES, MOST_ROUGH_AGES = 8192, 256, 64
"""Beyond so many ages, units with no claim are binned: as a rule; where each age costs an integral
or is repeated for every group; and in a sample."""

RATE_NODES, ROUGH_RATE_NODES = 24, 12
"""Between two corners of a unit's likelihood in its usage rate: as a rule, and in a sample."""


class Views:
    """`rows` have the columns part, horizon, unsold and covariates beside their own."""

    def __init__(
        self,
        rows: Rows,
        design: Design,
        delays: Delays,
        components: Sequence[Component],
        finer: int = 1,
    ) -> None:
        """The bins are so many times `finer` than usual."""
        has_rate = any(component.model.lifetime.has_rate for component in components)
        # The hazard jumps at a service, so failures keep their exact ages.
        jumps = any(component.model.maintenance for component in components)
        self.design = design
        self.numeric = tuple(design.spreads)
        unrecorded = unrecorded_share(rows, delays.sale) if delays.sale else 1.0
        rows = with_conditions(rows)
        end = np.fmax(rows.age, rows.upper)
        longest = longest_wait(rows)
        self.sale = Sale(DelayRule(delays.sale.cdf, longest), unrecorded) if delays.sale else None
        self.lag, self.rough_lag = (
            DelayRule(delays.reporting.cdf, longest, rough) if delays.reporting else None
            for rough in (False, True)
        )
        since = np.full(end.size, np.inf)
        if self.lag is not None:
            waiting = self.lag.is_pending(np.maximum(rows.horizon - end, 0.0)) | ~rows.first
            since = np.where(waiting, np.maximum(rows.horizon, end) - rows.age, np.inf)
        rows = collapsed(rows.without("horizon")._replace(since=since))
        costly = has_rate or design.columns or self.lag or self.sale
        self.whole = binned(
            rows, finer * (MOST_COSTLY_AGES if costly else MOST_AGES), self.numeric, not jumps
        )

    def rough(self, blind_to: Sequence[int]) -> Rows:
        """Coarsely binned, with every level unknown in the covariates' columns `blind_to`."""
        rows = self.whole
        covariates = rows.covariates.copy()
        covariates[:, list(blind_to)] = -1
        return binned(
            collapsed(rows._replace(covariates=covariates)), MOST_ROUGH_AGES, self.numeric
        )

    def likelihood(
        self, unknowns: Unknowns, rows: Rows, law: Univariate | None, rough: bool = False
    ) -> FleetLikelihood:
        """`law` places the nodes of the usage rate."""
        coverages = [member.component.coverage for member in unknowns.components]
        nodes = ROUGH_RATE_NODES if rough else RATE_NODES
        items = Items(rows, coverages, list(self.design.levels), law, nodes, self.sale)
        return FleetLikelihood(unknowns, items, self.rough_lag if rough else self.lag)


def of_component(rows: Rows, part: int) -> Rows:
    """As a model of this component alone sees them. Other claims still tell rates and ages."""
    on_part = (rows.part == part) | (rows.part == ANY_PART)
    return rows._replace(
        part=np.where(on_part, np.minimum(rows.part, 0), NO_PART),
        failed=on_part,
        upper=np.where(on_part, rows.upper, np.nan),
    )


def sample_of(rows: Rows, claimed: int, others: int, cells: int = 0) -> Rows:
    """For each component, about so many units with one claim and so many with repeats, which tell
    its repair; and so many other units, or as many `cells` of those that tell nothing.

    A unit counts under the smallest class that it belongs to, so that little of a rare one is lost.
    """
    failed = np.flatnonzero(rows.part >= 0)
    parts = rows.part.max(initial=0) + 1
    unit = np.cumsum(rows.first) - 1
    pairs, counts = np.unique(unit[failed] * parts + rows.part[failed], return_counts=True)
    kind = 2 * (pairs % parts) + (counts > 1)
    rank = np.argsort(np.argsort(-np.bincount(kind, minlength=2 * parts))) + 2
    stratum = np.zeros(unit[-1] + 1, int)
    stratum[unit[rows.has_usage | rows.has_services | ~rows.first]] = 1
    np.maximum.at(stratum, pairs // parts, rank[kind])
    return sampled(rows, stratum, np.r_[max(cells, others), others, [claimed] * rank.size])


def first_failures(rows: Rows) -> Rows:
    """One row a unit of positive weight, at its first failure or its end, and at its own rate."""
    rate = rows.over_unit(np.fmax, rows.usage / rows.age)
    chosen = (rows.failed | rows.last) & (rows.earlier(rows.failed) == 0) & (rows.weight > 0)
    return rows._replace(usage=rate * rows.age).take(chosen)


# The stages.


T = TypeVar("T")

ALONE, OF_A_SYSTEM = (4096, 4096), (400, 300)
"""The units with and without a claim on it, on which a component is first fitted."""

TOGETHER = 3_000
"""The units with claims in the third stage's sample."""

ROUGHLY = 0.05
"""What a last step may still promise, in a stage that only starts the next."""


class Approach:
    """What the stages have found so far.

    Attributes:
        components: as given, but for numbers that the data could not tell, which are `held`.
        known: by path, the coordinate reached.
        law: the usage rate's.
        rivals: the ends of all climbs, if they were made on all the data.
    """

    def __init__(self, components: Sequence[Component], views: Views) -> None:
        self.components = list(components)
        self.views = views
        self.is_system = bool(components[0].name)
        self.guesses: dict[str, Guess] = {}
        self.known: dict[str, float] = {}
        self.held: dict[str, float] = {}
        self.law: Univariate | None = None
        self.rivals: Peaks | None = None

    def run(self, observed: Rows) -> None:
        self._first_law(observed)
        if not any(component.paths for component in self.components):
            return
        if not self.is_system:
            self._single(observed)
            return
        rough = self.views.rough(self._fitted_levels())
        claims = np.bincount(rough.part[rough.part >= 0], minlength=len(self.components))
        for part in np.argsort(-claims).tolist():
            self.until_determined(partial(self._alone, part, rough))
        self._together(rough)

    def unknowns(self, components: Sequence[Component]) -> Unknowns:
        return Unknowns(components, self.guesses, self.views.design)

    def remember(self, unknowns: Unknowns, x: np.ndarray) -> None:
        if np.isfinite(x).all():
            pairs = zip(unknowns.copies.values(), x.tolist(), strict=True)
            self.known |= {path: value for paths, value in pairs for path in paths}
            if unknowns.rate is not None and unknowns.rate.span.size:
                self.law = unknowns.rate.law.part_at(unknowns.rate.values(x)[0])

    def until_determined(self, stage: Callable[[], T]) -> T:
        """In a system, one rare component must not cost the others their fit."""
        while True:
            try:
                return stage()
            except Undetermined as error:
                if not (self.is_system and self._hold(error.paths)):
                    raise

    def _hold(self, paths: Sequence[str]) -> bool:
        """Gives the last of these numbers its first guess: a degree or a shape before a scale."""
        for path in reversed(paths):
            for part, component in enumerate(self.components):
                free = {component.prefix + inner: inner for inner in component.core_paths.values()}
                if path in free and len(free) > 1:
                    self.held[path] = float(self.guesses[path].values[0])
                    self.components[part] = component.holding({free[path]: self.held[path]})
                    self.known = {p: x for p, x in self.known.items() if p not in free}
                    return True
        return False

    def _fitted_levels(self) -> list[int]:
        """The covariates' columns in which no component's factors are all given."""
        given = {
            self.views.design.columns.get((key, False))
            for component in self.components
            for key, effect in component.effect_paths.items()
            if hasattr(effect, "factors") and not set(effect.factors) & set(component.paths)
        }
        return [column for column in self.views.design.levels if column not in given]

    def _first_law(self, rows: Rows) -> None:
        rated = [c for c in self.components if c.model.lifetime.has_rate]
        if not rated:
            return
        first = rated[0]
        self.law = law = first.law
        if not (
            paths := [inner for inner, path in first.rate_paths.items() if path in first.paths]
        ):
            return
        rates = _rates_as_lives(rows)
        given = ("lifetime",) * ("lifetime" in first.given)
        alone = Component("", Model(law), tuple(paths), given)
        starts = dict(zip(paths, guesses(alone.model, paths, rates, given), strict=True))
        unknowns = Unknowns([alone], starts, self.views.design)
        items = Items(binned(collapsed(rates), MOST_COSTLY_AGES), [None], [], None, 0, None)
        peaks = explore(FleetLikelihood(unknowns, items, None), unknowns, unknowns.starts, ROUGHLY)
        values = unknowns.values(peaks.x[best_of(peaks)])
        self.law = unknowns.components[0].lifetime.part_at(values)
        for component in rated:
            for inner, value in zip(paths, values.tolist(), strict=True):
                path = component.prefix + component.rate_paths[inner]
                self.guesses[path] = Guess((value,), starts[inner].unit)

    def _guess(self, component: Component, rows: Rows) -> None:
        free = component.core_paths
        starts = guesses(component.core, list(free), rows, component.given)
        self.guesses |= {
            component.prefix + p: g for p, g in zip(free.values(), starts, strict=True)
        }

    def _single(self, observed: Rows) -> None:
        (component,) = self.components
        self._guess(component, observed)
        levels = self._fitted_levels()
        rows = self.views.rough(levels) if levels else self.views.whole
        if rows.age.size > sum(ALONE):
            rows = sample_of(rows, *ALONE)
        unknowns = self.unknowns([component.without_levels()])
        if not unknowns.paths:
            return
        whole = rows is self.views.whole
        surface = self.views.likelihood(unknowns, rows, self.law, rough=not whole)
        peaks = explore(surface, unknowns, unknowns.starts, 0.0 if whole else ROUGHLY)
        if whole:
            maximum_of(surface, unknowns, peaks, unknowns.starts)  # raises if there is none
            self.rivals = peaks
        self.remember(unknowns, peaks.x[best_of(peaks)])

    def _alone(self, part: int, rough: Rows) -> None:
        """The rate's law is held. So is the frailty, once the commonest component has told it."""
        component = self.components[part].without_levels()
        rows = sample_of(of_component(rough, part), *OF_A_SYSTEM)
        self._guess(component, first_failures(rows))
        rates = [path for path in component.rate_paths.values() if path in component.paths]
        held = {path: self.guesses[component.prefix + path].values[0] for path in rates}
        paths = [f"{c.prefix}{c.variance_path}" for c in self.components]
        told = [self.known[path] for path in paths if path in self.known]
        if told and (path := component.variance_path) in component.paths:
            held[path] = float(np.expm1(told[0]))
        unknowns = self.unknowns([component.holding(held)])
        if unknowns.paths:
            surface = self.views.likelihood(unknowns, rows, self.law, rough=True)
            peaks = explore(surface, unknowns, _for_lifetime(unknowns), ROUGHLY)
            if not peaks.converged.any():
                maximum_of(surface, unknowns, peaks, unknowns.starts)
            self.remember(unknowns, peaks.x[best_of(peaks)])

    def _together(self, rough: Rows) -> None:
        unknowns = self.unknowns([component.without_levels() for component in self.components])
        if unknowns.variance_place is not None or (unknowns.rate and unknowns.rate.span.size):
            most = TOGETHER // len(self.components) + 1
            surface = self.views.likelihood(unknowns, sample_of(rough, most, 2000), self.law, True)
            peaks = finish(surface, unknowns, unknowns.start_from(self.known), enough=ROUGHLY)
            if peaks.converged[0]:
                self.remember(unknowns, peaks.x[0])


def _for_lifetime(unknowns: Unknowns) -> np.ndarray:
    """One start for each that the lifetime has. Other degrees are tried on all the data, later."""
    (member,) = unknowns.components
    lifetime = unknowns.starts[:, member.core_span[: len(member.lifetime.free)]]
    return unknowns.starts[np.sort(np.unique(lifetime, axis=0, return_index=True)[1])]


def _rates_as_lives(rows: Rows) -> Rows:
    """Each unit's known rate, as the age of a failure."""
    told = rows.take(rows.has_usage)
    told = told.take(told.last)
    blank = np.full(told.age.size, np.nan)
    zero = np.zeros(told.age.size, int)
    return told.without("horizon", "serviced", "last_age", "last_usage")._replace(
        age=told.usage / told.age,
        failed=zero == 0,
        part=zero,
        usage=blank,
        upper=blank,
        since=zero + np.inf,
        covariates=told.covariates[:, :0],
        unsold=zero > 0,
    )
