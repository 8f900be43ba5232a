"""Actual and expected claims in each cell."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from jaxwarranty.fitting.checks.cells import CountCells
from jaxwarranty.fitting.checks.exposure import (
    RATE_NODES,
    Counted,
    Stretches,
    along_age,
    along_both_axes,
    design_of,
    fitted_components,
)
from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.covariates import Design
from jaxwarranty.fitting.likelihood.calendar import DelayRule, longest_wait, unrecorded_share
from jaxwarranty.fitting.likelihood.compact import groups_by, sampled, with_conditions
from jaxwarranty.fitting.likelihood.items import Sale
from jaxwarranty.fitting.likelihood.observation import Observation
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.runtime.precision import in_64_bit
from jaxwarranty.runtime.threads import each_of

if TYPE_CHECKING:
    from jaxwarranty.fitting.found import Fit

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


class Reported:
    """The share of claims that are in the file: the mean of the lag's distribution F."""

    def __init__(self, lag: DelayRule | None) -> None:
        self.lag = lag

    def __call__(self, shortest: np.ndarray, longest: np.ndarray) -> np.ndarray | float:
        """For claims made evenly between these times ago. ∫₀ˣ F = x F(x) − ∫₀ˣ d dF(d)."""
        if self.lag is None:
            return 1.0
        grid, (chance, moment) = self.lag.grid, self.lag.running[:2]
        shortest = np.maximum(shortest, 0.0)
        share, recent = np.ones(shortest.size), np.flatnonzero(shortest < grid[-1])
        low = shortest[recent]
        high = np.maximum(longest[recent], low + 1e-9 * grid[-1])
        missing = grid - (grid * chance - moment)
        share[recent] -= (np.interp(high, grid, missing) - np.interp(low, grid, missing)) / (
            high - low
        )
        return share


class Counts:
    """Each table's first axes are [actual or expected, component].

    Attributes:
        by_age: [..., cohorts + 1, ages between the cells' edges]. The last cohort is the undated.
        by_period: [..., periods + 1], likewise.
        by_earlier: [..., 0 to `MOST_EARLIER` earlier claims on that component of the unit].
        by_cell: [..., combinations of groups, ages].
        watched: [cohorts + 1, edges]: the units that were watched to each age.
    """

    def __init__(self, found: "Fit") -> None:
        rows, components = found._seen.rows, fitted_components(found)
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
            lag, sale, longest = None, None, longest_wait(rows)
            if delay := found.delays.reporting:
                lag = DelayRule(delay.cdf, longest)
            if delay := found.delays.sale:
                sale = Sale(DelayRule(delay.cdf, longest), unrecorded_share(rows, delay))
            self._reported = Reported(lag)
            if components[0].is_joint:
                counted = [_of_joint(components, found._seen, rows, cells.edges)]
            else:
                counted = _of_fleet(components, rows, (lag, sale), cells.edges)
            each_of(lambda own: list(map(self._add, own)), counted)

    def by_group(self, key: str, part: int) -> tuple[list[str], np.ndarray]:
        """A column's levels, and a component's claims [actual or expected, levels, ages]."""
        column = self._groups.columns[key, False]
        names = self._groups.names(column)
        member = self._levels[:, column] == np.arange(len(names))[:, None]
        return names, member @ self.by_cell[:, part]

    def _add(self, claims: Counted) -> None:
        """A piece is no longer than a period, so it reaches into two at most."""
        pieces, cells = claims.pieces, self.cells
        amount = next(x for x in (claims.expected, claims.placed) if x is not None)
        amount, turn, period = np.nan_to_num(amount), pieces.high, np.zeros(pieces.low.size, int)
        if cells.periods:
            period = cells.periods.index((pieces.origin + pieces.low) * cells.days_in_unit)
            ends = np.r_[cells.periods.starts[1:-1] / cells.days_in_unit, np.inf, np.inf]
            turn = np.fmin(ends[period] - pieces.origin, pieces.high)
        over = np.flatnonzero(turn < pieces.high)
        later = amount[over] * (pieces.high - turn)[over] / (pieces.high - pieces.low)[over]
        amount[over] -= later
        if claims.expected is not None:
            amount *= self._reported(pieces.today - turn, pieces.today - pieces.low)
            today = pieces.today[over]
            later *= self._reported(today - pieces.high[over], today - turn[over])
        sides = (
            [EXPECTED] if claims.placed is None else [ACTUAL, EXPECTED][: 1 + claims.in_interval]
        )

        def add(table: np.ndarray, index: np.ndarray, amounts: np.ndarray) -> None:
            shape = table.shape[2:]
            table[sides, claims.part] += np.bincount(index, amounts, np.prod(shape)).reshape(shape)

        add(self.by_period, period, amount)
        add(self.by_period, period[over] + 1, later)
        amount[over] += later
        ages, age = self.by_age.shape[-1], cells.age_index(pieces.high)
        add(self.by_age, pieces.cohort * ages + age, amount)
        add(self.by_cell, pieces.cell * ages + age, amount)
        add(self.by_earlier, np.minimum(pieces.earlier, MOST_EARLIER), amount)


def _exact(failures: Rows, part: int) -> Counted:
    """The actual claims whose ages are known, of one component's `failures`."""
    own, earlier = failures, failures.earlier(np.ones(failures.age.size, int))
    claims = Stretches(own.cohort, own.origin, own.cell, own.horizon, earlier, own.age, own.age)
    exact = np.flatnonzero(~own.has_interval & ~own.unsold)
    return Counted(part, claims.take(exact), placed=own.weight[exact])


def _of_fleet(
    components: list[Component],
    rows: Rows,
    delays: tuple[DelayRule | None, Sale | None],
    edges: np.ndarray,
) -> list[Iterator[Counted]]:
    """For each component, whose tables no other touches."""
    failures, design = rows.take(rows.failed), design_of(components, rows)
    has_rate = any(component.model.lifetime.has_rate for component in components)
    sample = with_conditions(_sample(rows, list(design.levels), has_rate))
    since = np.maximum(sample.horizon, np.fmax(sample.age, sample.upper)) - sample.age
    expected = along_age(components, sample._replace(since=since), design, delays, edges)
    return [
        chain([_exact(failures.take(failures.part == part), part)], own)
        for part, own in enumerate(expected)
    ]


def _of_joint(
    components: list[Component], seen: Observation, rows: Rows, edges: np.ndarray
) -> Iterator[Counted]:
    """Each component has rows of its own, which take their cells from the system's `rows`."""
    place = np.zeros(rows.claims.age.size, int)
    place[rows.row] = np.arange(rows.row.size)
    for part, component in enumerate(components):
        own = seen.of(part).rows
        same = rows.take(place[own.row])
        own = own._replace(cohort=same.cohort, origin=same.origin, cell=same.cell)
        yield _exact(own.take(own.failed), part)
        sample = with_conditions(_sample(own, [], False))
        yield from along_both_axes(component.model, part, seen.of(part).coverage, sample, edges)


def _watched(rows: Rows, cells: CountCells, cohorts: int) -> np.ndarray:
    last, size = rows.take(rows.last), cells.edges.size
    reached = np.searchsorted(cells.edges, np.fmax(last.age, last.upper) * (1 + 1e-9), "right") - 1
    ended = np.bincount(last.cohort * size + reached, last.weight, cohorts * size)
    return np.cumsum(ended.reshape(cohorts, size)[:, ::-1], axis=1)[:, ::-1]


def _sample(rows: Rows, grouped: list[int], has_rate: bool) -> Rows:
    """Units at even steps through each cohort, in the order of their ages, weighted to stand for
    all. Those with claims are drawn apart, and so are those that need more nodes."""
    starts, last = np.flatnonzero(rows.first), rows.take(rows.last)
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
