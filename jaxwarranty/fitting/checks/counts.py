"""Actual and expected claims in each cell."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.fitting.checks.cells import CountCells
from jaxwarranty.fitting.component import Component, Model, design_of, prefix_of
from jaxwarranty.fitting.covariates import Design
from jaxwarranty.fitting.likelihood.calendar import DelayRule, longest_wait, unrecorded_share
from jaxwarranty.fitting.likelihood.compact import groups_by, sampled, with_conditions
from jaxwarranty.fitting.likelihood.joint import Spells, batches, gap_survival, no_claim
from jaxwarranty.fitting.likelihood.kernels import Replays
from jaxwarranty.fitting.likelihood.layout import History, Items, Sale, Spans
from jaxwarranty.fitting.likelihood.observation import Observation
from jaxwarranty.fitting.likelihood.surface import ComponentShare, FleetLikelihood
from jaxwarranty.fitting.rows import Rows, expanded
from jaxwarranty.fitting.search.starts import Guess
from jaxwarranty.fitting.search.unknowns import Unknowns
from jaxwarranty.fleet.fleet import new_hazard
from jaxwarranty.fleet.replay import Instants
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.runtime.compile_cache import safe_jit
from jaxwarranty.runtime.precision import in_64_bit
from jaxwarranty.runtime.threads import each_of

if TYPE_CHECKING:
    from jaxwarranty.fitting.found import Fit


# The claims that a fitted model expects of the units, piece by piece along their ages.
#
# A piece (a, b] of a unit's history expects E[Λ(b) − Λ(a) | the unit's data] claims, where Λ is the
# cumulative hazard after its repairs so far. The mean is over what the data leave open: its usage
# rate, frailty and sale date, and when in its interval a failure came. Actual less expected claims
# is then the score for a factor on the hazard in that piece (Fisher's identity). So under the right
# model it has mean 0, and at most the variance of a Poisson count.


RATE_NODES = 16
"""Between two corners of a unit's likelihood in its usage rate."""
LEAST_SHARE = 1e-5
"""A value of a unit's traits with less of its weight than this is left out."""


class Stretches(NamedTuple):
    """Stretches of units' histories, each within one spell of one component.

    Attributes:
        cohort, origin: the unit's cohort, and the time on the calendar at which its age was 0.
        cell: the number of its combination of groups.
        today: its age at the export; infinite where every claim is in.
        earlier: how many claims the component has had.
        low, high: the ages between which the stretch lies.
    """

    cohort: np.ndarray
    origin: np.ndarray
    cell: np.ndarray
    today: np.ndarray
    earlier: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def take(self, which: np.ndarray) -> "Stretches":
        return Stretches(*(column[which] for column in self))

    def cut(self, edges: np.ndarray) -> tuple[np.ndarray, "Stretches"]:
        """The pieces between the edges, and the stretch that each comes from."""
        first = np.searchsorted(edges, self.low, side="right")
        last = np.searchsorted(edges, self.high)
        span, step = expanded(np.where(self.high > self.low, last - first + 1, 0))
        pieces = self.take(span)
        bounds = np.r_[edges, np.inf]
        upper = first[span] + step
        low = np.maximum(pieces.low, bounds[upper - 1])
        high = np.fmin(pieces.high, bounds[upper])
        return span, pieces._replace(low=low, high=high)


class Counted(NamedTuple):
    """Claims on the component `part`, by piece, each of which lies between two edges.

    `expected` is before the reporting lag. `placed` are actual claims of uncertain age, which count
    as expected too if they were `in_interval`, since the likelihood has only its ends.
    """

    part: int
    pieces: Stretches
    expected: np.ndarray | None = None
    placed: np.ndarray | None = None
    in_interval: bool = False


def fitted_components(fit: "Fit") -> list[Component]:
    """As the likelihood had them, so that its compiled kernels serve again."""
    components = []
    for part, (name, fitted) in enumerate(fit.components.items()):
        prefix = prefix_of(name)
        free = tuple(p.removeprefix(prefix) for p in fit.parameters if p.startswith(prefix))
        every = fit._seen.applied_to(Component(name, fitted.model, free), part)
        kept = {*every.core_paths.values(), *every.rate_paths.values()}
        components.append(replace(every, paths=tuple(p for p in free if p in kept)))
    return components


def along_age(
    components: list[Component],
    rows: Rows,
    design: Design,
    delays: tuple[DelayRule | None, Sale | None],
    edges: np.ndarray,
) -> list[Iterator[Counted]]:
    """For each component. `rows` have the columns since, cohort, origin and cell. `delays` are to
    the report and to the sale."""
    guesses = {c.prefix + p: Guess((float(c.numbers[p]),)) for c in components for p in c.paths}
    unknowns = Unknowns(components, guesses, design)
    laws = [c.law for c in components if c.model.lifetime.has_rate]
    # As the last covariates, they follow the units into the order of the items.
    carried = rows.cohort, rows.origin, rows.cell, rows.unsold
    rows = rows._replace(covariates=np.column_stack([rows.covariates, *carried]))
    coverages = [component.coverage for component in components]
    items = Items(rows, coverages, list(design.levels), [*laws, None][0], RATE_NODES, delays[1])
    likelihood = FleetLikelihood(unknowns, items, delays[0])
    x = unknowns.starts[0]
    state = likelihood.state_at(x)

    def counted(part: int) -> Iterator[Counted]:
        share = likelihood.shares[part]
        assert isinstance(share, ComponentShare)
        density, surviving, _ = state.slopes
        matters = abs(surviving) > LEAST_SHARE * abs(items.weight[items.unit])
        weight = np.where(matters, -state.by_exposure(share), 0.0)
        yield from _Histories(share, part, x).counted(weight, density, edges)

    return list(map(counted, range(len(components))))


class _Histories:
    """One component's spells: those in which it was watched, in order of item and age."""

    def __init__(self, share: ComponentShare, part: int, x: np.ndarray) -> None:
        items = share.items
        unknowns = share.unknowns
        self.items = items
        self.part = part
        self.lifetime = unknowns.lifetime
        self.process = unknowns.process
        self.values = unknowns.values(x)[0]
        self.factor, scale = (
            np.exp(unknowns.log_factor(x, items.covariates, on)) for on in ("hazard", "scale")
        )
        history = History(items, part, unknowns.component, every=True)
        self.events = history.events
        self.traits = share.traits(history.spans.owner, scale)
        self.event = np.flatnonzero(history.spans.stop > history.spans.start)
        spans = Spans(*(column[self.event] for column in history.spans))
        self.item = spans.owner
        self.began = spans.origin
        self.spells = self._stretches(spans)
        self.claimant = history.spans.owner[history.failures]
        claims = self._stretches(history.spans).take(history.failures)
        self.claims = claims._replace(low=claims.high)

    def _stretches(self, spans: Spans) -> Stretches:
        items = self.items
        item = spans.owner
        cohort, origin, cell = items.covariates[items.unit[item], -4:-1].T
        unit = cohort.astype(int), origin + items.shift[item], cell.astype(int)
        return Stretches(*unit, items.today[item], spans.earlier, spans.start, spans.stop)

    def _hazard(self, spell: np.ndarray, age: np.ndarray) -> np.ndarray:
        """The cumulative hazard at these ages. The spells are in order."""
        event = self.event[spell]
        # Most spells begin at the sale, and need no walk.
        is_new = self.events.first[event]
        hazard = np.empty(age.size)
        life = self.values[: len(self.lifetime.free)]
        traits = jax.tree.map(lambda column: column[event[is_new]], self.traits)
        hazard[is_new] = self.lifetime.at_points(new_hazard, life, age[is_new], traits)[:, 0]
        gap = (age - self.began[spell])[~is_new]
        instants = Instants(event[~is_new], gap, np.zeros(gap.size, bool))
        replays = Replays(self.events, instants)
        hazard[~is_new] = replays(self.process, self.values, self.traits)[:, 0]
        return hazard * self.factor[self.items.unit[self.item[spell]]]

    def _rises(
        self, spell: np.ndarray, stretches: Stretches, edges: np.ndarray
    ) -> tuple[np.ndarray, Stretches, np.ndarray]:
        """The stretches' pieces, with the stretch and the rise in Λ of each."""
        span, pieces = stretches.cut(edges)
        hazard = self._hazard(spell[span], pieces.high)
        before = np.roll(hazard, 1)
        first = np.diff(span, prepend=-1) != 0
        before[first] = 0.0
        later = first & (pieces.low > 0)
        before[later] = self._hazard(spell[span[later]], pieces.low[later])
        return span, pieces, hazard - before

    def counted(
        self, weight: np.ndarray, pair_weight: np.ndarray, edges: np.ndarray
    ) -> Iterator[Counted]:
        spell = np.flatnonzero(weight[self.item])
        span, pieces, rise = self._rises(spell, self.spells.take(spell), edges)
        yield Counted(self.part, pieces, expected=rise * weight[self.item[spell[span]]])

        items = self.items
        if (unsold := np.flatnonzero(items.covariates[items.unit[self.claimant], -1])).size:
            placed = pair_weight[self.claimant[unsold]]
            yield Counted(self.part, self.claims.take(unsold), placed=placed)

        # An interval lies between the ends of a pair's two items, and services may divide it.
        first = np.maximum(self.item - 1, 0)
        second = items.less[self.item] & (items.part[self.item] == self.part)
        if (spell := np.flatnonzero(second & (pair_weight[first] > 0))).size:
            within = self.spells.take(spell)
            first = first[spell]
            within = within._replace(low=np.maximum(within.low, items.part_end[first]))
            span, pieces, rise = self._rises(spell, within, edges)
            placed = pair_weight[first[span]] * rise / np.bincount(first[span], rise)[first[span]]
            yield Counted(self.part, pieces, placed=placed, in_interval=True)


# The claims that a joint lifetime expects, along the age alone.
#
# Λ(t) = −log P(no covered failure by the age t | the last repair), whatever the usage.


def along_both_axes(
    model: Model, part: int, coverage: Coverage | None, rows: Rows, edges: np.ndarray
) -> Iterator[Counted]:
    """`rows` have the columns cohort, origin and cell."""
    # A survivor with a usage was moved back to the coverage's edge, and has no more to pass.
    if rows.has_usage[~rows.failed & (rows.weight > 0)].all():
        coverage = None
    model, coverage = jax.tree.map(np.float64, (model, coverage))
    start = rows.previous(rows.age)
    end = np.fmax(rows.age, rows.upper)
    chunks = [spells for _, spells in batches(rows)]
    hazard = partial(_by_row, model, coverage, chunks)
    table = np.array([hazard(np.clip(edge, start, end)) for edge in edges])  # [edges, rows]
    at_age = hazard(rows.age)
    at_end = table[-1]
    earlier = rows.earlier(rows.failed).astype(int)
    spells = Stretches(rows.cohort, rows.origin, rows.cell, rows.horizon, earlier, start, rows.age)

    def rises(stretches: Stretches, least: np.ndarray, most: np.ndarray) -> tuple:
        row, pieces = stretches.cut(edges)
        upper = np.searchsorted(edges, pieces.high)
        low, high = (np.clip(table[i, row], least[row], most[row]) for i in (upper - 1, upper))
        return row, pieces, high - low

    row, pieces, rise = rises(spells, 0 * at_age, at_age)
    yield Counted(part, pieces, expected=rise * rows.weight[row])
    if rows.has_interval.any():
        row, pieces, rise = rises(spells._replace(low=rows.age, high=end), at_age, at_end)
        weight = rows.weight[row]
        whole = (at_end - at_age)[row]
        yield Counted(part, pieces, expected=-weight * rise / np.expm1(whole))
        actual = (weight > 0) & (rows.part[row] == 0)
        yield Counted(part, pieces, placed=weight * actual * rise / whole, in_interval=True)


def _by_row(
    model: Model, coverage: Coverage | None, chunks: list[Spells], age: np.ndarray
) -> np.ndarray:
    hazards = []
    start = 0
    for spells in chunks:
        size = int(np.count_nonzero(spells.weight))
        padded = np.r_[age[start : start + size], spells.age[size:]]
        hazards.append(np.asarray(_hazard(model, coverage, spells, padded))[:size])
        start += size
    return np.concatenate(hazards)


@safe_jit
def _hazard(model: Model, coverage: Coverage | None, spells: Spells, age: jax.Array) -> jax.Array:
    position = spells.age, spells.usage
    gaps = spells.age - spells.start_age, spells.usage - spells.start_usage
    survival = gap_survival(model.lifetime, model.repair, spells, position, gaps)
    gap = age - spells.start_age
    if coverage is None:
        return -survival(gap, jnp.zeros_like(gap))
    return -jnp.log(no_claim(survival, coverage, spells, gap))


# The tables of actual and expected claims.


ITEMS = 12_000
"""A sample of about so many units, times the nodes that each needs, stands for the units with no
claim, and another for those with one. The expected claims of a cohort are then within about 2%."""
FEWEST_IN_A_STRATUM, MOST_STRATA = 4, 400
SALE_NODES = 11
"""How many sale dates the likelihood tries for a unit that has none."""
MOST_EARLIER = 3
"""Claims after more earlier ones than this are counted together."""

ACTUAL, EXPECTED = 0, 1


def group_columns(lifetimes: Iterable[Lifetime]) -> list[str]:
    """The columns on which these have groups. Batches are too small to have shapes of their own."""
    effects = (pair for lifetime in lifetimes for pair in lifetime.effects_by_column.items())
    return list(dict.fromkeys(key for key, effect in effects if effect.kind == "groups"))


class Counts:
    """Each table's first axes are [actual or expected, component].

    Attributes:
        by_age: [..., cohorts + 1, ages between the cells' edges]. The last cohort is the undated.
        by_period: [..., periods + 1], likewise.
        by_earlier: [..., 0 to `MOST_EARLIER` earlier claims on that component of the unit].
        by_cell: [..., combinations of groups, ages].
        watched: [cohorts + 1, edges]: the units that were watched to each age.
    """

    def __init__(self, fit: "Fit") -> None:
        rows = fit._seen.rows
        components = fitted_components(fit)
        keys = group_columns(component.model.lifetime for component in components)
        self.cells = cells = CountCells(rows, fine=bool(keys))
        self._groups = Design(rows.claims, [(key, False) for key in keys])
        levels = self._groups.matrix[rows.row]
        kept, cell = groups_by(0 * rows.age, *levels.T)
        self._levels = levels[kept].astype(int)
        rows = rows._replace(cohort=cells.cohort, origin=cells.origin, cell=cell)
        cohorts, periods = (x.count + 1 if x else 1 for x in (cells.cohorts, cells.periods))
        self.by_age = np.zeros((2, len(components), cohorts, cells.edges.size - 1))
        self.by_cell = np.zeros((2, len(components), kept.size, cells.edges.size - 1))
        self.by_period = np.zeros((2, len(components), periods))
        self.by_earlier = np.zeros((2, len(components), MOST_EARLIER + 1))
        self.watched = _watched(rows, cells, cohorts)

        with in_64_bit(), np.errstate(all="ignore"):
            lag = None
            sale = None
            longest = longest_wait(rows)
            if delay := fit.delays.reporting:
                lag = DelayRule(delay.cdf, longest)
            if delay := fit.delays.sale:
                sale = Sale(DelayRule(delay.cdf, longest), unrecorded_share(rows, delay))
            self._lag = lag
            if components[0].is_joint:
                counted = [_of_joint(components, fit._seen, rows, cells.edges)]
            else:
                counted = _of_fleet(components, rows, (lag, sale), cells.edges)
            each_of(lambda pieces: list(map(self._add, pieces)), counted)

    def by_group(self, key: str, part: int) -> tuple[list[str], np.ndarray]:
        """A column's levels, and a component's claims [actual or expected, levels, ages]."""
        column = self._groups.columns[key, False]
        names = self._groups.names(column)
        member = self._levels[:, column] == np.arange(len(names))[:, None]
        return names, member @ self.by_cell[:, part]

    def _add(self, claims: Counted) -> None:
        """A piece is no longer than a period, so it reaches into two at most."""
        pieces = claims.pieces
        cells = self.cells
        amount = next(x for x in (claims.expected, claims.placed) if x is not None)
        amount = np.nan_to_num(amount)
        turn = pieces.high
        period = np.zeros(pieces.low.size, int)
        if cells.periods:
            period = cells.periods.index((pieces.origin + pieces.low) * cells.days_in_unit)
            ends = np.r_[cells.periods.starts[1:-1] / cells.days_in_unit, np.inf, np.inf]
            turn = np.fmin(ends[period] - pieces.origin, pieces.high)
        over = np.flatnonzero(turn < pieces.high)
        later = amount[over] * (pieces.high - turn)[over] / (pieces.high - pieces.low)[over]
        amount[over] -= later
        if claims.expected is not None and self._lag is not None:
            amount *= self._lag.reported_between(pieces.today - turn, pieces.today - pieces.low)
            today = pieces.today[over]
            later *= self._lag.reported_between(today - pieces.high[over], today - turn[over])
        sides = (
            [EXPECTED] if claims.placed is None else [ACTUAL, EXPECTED][: 1 + claims.in_interval]
        )

        def add(table: np.ndarray, index: np.ndarray, amounts: np.ndarray) -> None:
            shape = table.shape[2:]
            table[sides, claims.part] += np.bincount(index, amounts, np.prod(shape)).reshape(shape)

        add(self.by_period, period, amount)
        add(self.by_period, period[over] + 1, later)
        amount[over] += later
        ages = self.by_age.shape[-1]
        age = cells.age_index(pieces.high)
        add(self.by_age, pieces.cohort * ages + age, amount)
        add(self.by_cell, pieces.cell * ages + age, amount)
        add(self.by_earlier, np.minimum(pieces.earlier, MOST_EARLIER), amount)


def _exact(rows: Rows, part: int) -> Counted:
    """The actual claims whose ages are known. `rows` are one component's failures."""
    earlier = rows.earlier(np.ones(rows.age.size, int))
    claims = Stretches(
        rows.cohort, rows.origin, rows.cell, rows.horizon, earlier, rows.age, rows.age
    )
    exact = np.flatnonzero(~rows.has_interval & ~rows.unsold)
    return Counted(part, claims.take(exact), placed=rows.weight[exact])


def _of_fleet(
    components: list[Component],
    rows: Rows,
    delays: tuple[DelayRule | None, Sale | None],
    edges: np.ndarray,
) -> list[Iterator[Counted]]:
    """For each component, whose tables no other touches."""
    failures = rows.take(rows.failed)
    design = design_of(components, rows.claims)
    has_rate = any(component.model.lifetime.has_rate for component in components)
    sample = with_conditions(_sample(rows, list(design.levels), has_rate))
    since = np.maximum(sample.horizon, np.fmax(sample.age, sample.upper)) - sample.age
    expected = along_age(components, sample._replace(since=since), design, delays, edges)
    return [
        chain([_exact(failures.take(failures.part == part), part)], pieces)
        for part, pieces in enumerate(expected)
    ]


def _of_joint(
    components: list[Component], seen: Observation, rows: Rows, edges: np.ndarray
) -> Iterator[Counted]:
    """Each component has rows of its own, which take their cells from the system's `rows`."""
    place = np.zeros(rows.claims.age.size, int)
    place[rows.row] = np.arange(rows.row.size)
    for part, component in enumerate(components):
        its_rows = seen.of(part).rows
        same = rows.take(place[its_rows.row])
        its_rows = its_rows._replace(cohort=same.cohort, origin=same.origin, cell=same.cell)
        yield _exact(its_rows.take(its_rows.failed), part)
        sample = with_conditions(_sample(its_rows, [], False))
        yield from along_both_axes(component.model, part, seen.of(part).coverage, sample, edges)


def _watched(rows: Rows, cells: CountCells, cohorts: int) -> np.ndarray:
    last = rows.take(rows.last)
    size = cells.edges.size
    reached = np.searchsorted(cells.edges, np.fmax(last.age, last.upper) * (1 + 1e-9), "right") - 1
    ended = np.bincount(last.cohort * size + reached, last.weight, cohorts * size)
    return np.cumsum(ended.reshape(cohorts, size)[:, ::-1], axis=1)[:, ::-1]


def _sample(rows: Rows, grouped: list[int], has_rate: bool) -> Rows:
    """Units at even steps through each cohort, in the order of their ages, weighted to stand for
    all. Those with claims are drawn apart, and so are those that need more nodes."""
    starts = np.flatnonzero(rows.first)
    last = rows.take(rows.last)
    claims, told = (np.add.reduceat(x.astype(int), starts) for x in (rows.failed, rows.has_usage))
    nodes = np.where(has_rate & (told == 0), RATE_NODES, 1) * np.where(last.unsold, SALE_NODES, 1)
    kinds, kind = groups_by(np.minimum(claims, 1), nodes)
    if (np.bincount(kind, nodes) <= ITEMS).all():
        return rows
    levels = [last.covariates[:, column] for column in grouped]
    members, stratum = groups_by(kind, last.cohort, *levels)
    if members.size > MOST_STRATA:
        members, stratum = groups_by(kind, last.cohort)
    rate = np.fmax.reduceat(rows.usage / rows.age, starts)
    order = np.lexsort((rate, last.age, rows.entry[starts] > 0, np.minimum(claims, 9), *levels))
    sizes = np.diff(starts, append=rows.age.size)[order]
    index = np.repeat(starts[order] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
    rows = rows.take(index)._replace(unit=np.repeat(np.arange(sizes.size), sizes))
    share = np.bincount(stratum) / np.bincount(kind)[kind[members]]
    most = np.maximum(ITEMS / nodes[kinds][kind[members]] * share, FEWEST_IN_A_STRATUM)
    return sampled(rows, stratum[order], np.ceil(most).astype(int))
