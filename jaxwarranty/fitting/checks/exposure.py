"""The claims that a fitted model expects of the units, piece by piece along their ages.

A piece (a, b] of a unit's history expects E[Λ(b) − Λ(a) | the unit's data] claims, where Λ is the
cumulative hazard after its repairs so far. The mean is over what the data leave open: its usage
rate, frailty and sale date, and when in its interval a failure came. Actual less expected claims
is then the score for a factor on the hazard in that piece (Fisher's identity). So under the right
model it has mean 0, and at most the variance of a Poisson count.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxwarranty.fitting.component import Component, prefix_of
from jaxwarranty.fitting.covariates import Design
from jaxwarranty.fitting.effects import is_numeric
from jaxwarranty.fitting.likelihood.delayed import DelayRule
from jaxwarranty.fitting.likelihood.fleet import FleetLikelihood
from jaxwarranty.fitting.likelihood.items import Items, Sale, expanded
from jaxwarranty.fitting.likelihood.kernels import cumulative_hazard
from jaxwarranty.fitting.likelihood.shares import ComponentShare
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.search.starts import Guess
from jaxwarranty.fitting.search.unknowns import Unknowns
from jaxwarranty.fitting.spec import Model

if TYPE_CHECKING:
    from jaxwarranty.fitting.found import Fit

RATE_NODES = 16
"""Between two corners of a unit's likelihood in its usage rate."""
LEAST_SHARE = 1e-5
"""A value of a unit's traits with less of its weight than this is left out."""


class Stretches(NamedTuple):
    """Stretches of units' histories, each within one spell of one component.

    Attributes:
        cohort, origin: the unit's cohort, and the time on the calendar at which its age was 0.
        today: its age at the export; infinite where every claim is in.
        earlier: how many claims the component has had.
        low, high: the ages between which the stretch lies.
    """

    cohort: np.ndarray
    origin: np.ndarray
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
        pieces, bounds, upper = self.take(span), np.r_[edges, np.inf], first[span] + step
        low, high = np.maximum(pieces.low, bounds[upper - 1]), np.fmin(pieces.high, bounds[upper])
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


def fitted_components(found: "Fit") -> list[Component]:
    """As the likelihood had them, so that its compiled kernels serve again."""
    components = []
    for (name, own), coverage in zip(found.components.items(), found._seen.coverages, strict=True):
        model, prefix = (
            Model(own.lifetime, own.repair if found._seen.repeats else None),
            prefix_of(name),
        )
        free = tuple(p.removeprefix(prefix) for p in found.parameters if p.startswith(prefix))
        every = Component(name, model, free, coverage=coverage)
        kept = {*every.core_paths.values(), *every.rate_paths.values()}
        components.append(Component(name, model, tuple(p for p in free if p in kept), (), coverage))
    return components


def design_of(components: list[Component], rows: Rows) -> Design:
    effects = [c.model.lifetime.effects_by_column.items() for c in components]
    return Design(rows.claims, [(key, is_numeric(e)) for own in effects for key, e in own])


def along_age(
    components: list[Component],
    rows: Rows,
    design: Design,
    delays: tuple[DelayRule | None, Sale | None],
    edges: np.ndarray,
) -> Iterator[Counted]:
    """`rows` have the columns since, cohort and origin. `delays` are to the report and the sale."""
    guesses = {c.prefix + p: Guess((float(c.numbers[p]),)) for c in components for p in c.paths}
    unknowns = Unknowns(components, guesses, design)
    laws = [c.law for c in components if c.model.lifetime.has_rate]
    # As the last covariates, they follow the units into the order of the items.
    rows = rows._replace(covariates=np.c_[rows.covariates, rows.cohort, rows.origin, rows.unsold])
    coverages = [component.coverage for component in components]
    items = Items(rows, coverages, list(design.levels), [*laws, None][0], RATE_NODES, delays[1])
    likelihood, x = FleetLikelihood(unknowns, items, delays[0]), unknowns.starts[0]
    state = likelihood.state_at(x)
    for part, share in enumerate(likelihood.shares[: len(components)]):
        assert isinstance(share, ComponentShare)
        frailty = -state.frailty.by_exposure if state.frailty and share.frail else 1.0
        weight = np.where(abs(state.share) > LEAST_SHARE, state.weight * frailty, 0.0)
        yield from _Histories(share, part, x).counted(weight, state.pair_weight, edges)


class _Histories:
    """One component's spells: those that end in claims, then each item's last."""

    def __init__(self, share: ComponentShare, part: int, x: np.ndarray) -> None:
        items, unknowns, component = share.items, share.unknowns, share.unknowns.component
        self.items, self.part, self.lifetime = items, part, unknowns.lifetime
        self.values, mend, _ = unknowns.values(x)
        self.factor, self.scale = (
            np.exp(unknowns.log_factor(x, items.covariates, on)) for on in ("hazard", "scale")
        )
        number, age, _, gap = share.claims
        after = np.tile([0.0, 1.0], (age.size + 1, 1))
        if unknowns.repair is not None:
            after[1:] = unknowns.repair.after_repairs(mend, *share.claims)[..., 0]
        latest = np.where(share.counts > 0, np.cumsum(share.counts), 0)
        began = np.r_[0.0, age][latest]
        renews = component.coverage is not None and component.coverage.renewing
        end = np.where(items.part == part, items.part_end, items.end)
        end = np.minimum(end, began * renews + items.edge(component.coverage))
        end = np.where(share.counts >= component.claim_limit, began, end)

        self.claims = age.size
        self.item = np.r_[share.at[share.claimant], np.arange(items.unit.size)]
        self.virtual, self.stretch = after[np.r_[share.before, latest]].T
        cohort, origin, self.unsold = items.covariates[items.unit[self.item], -3:].T
        self.spells = Stretches(
            cohort.astype(int),
            origin + items.shift[self.item],
            items.today[self.item],
            np.r_[number - 1, share.counts],
            np.r_[age - gap, began],
            np.r_[age, end],
        )

    def _hazard(self, spell: np.ndarray, age: np.ndarray) -> np.ndarray:
        item = self.item[spell]
        unit, gap = self.items.unit[item], age - self.spells.low[spell]
        age = (self.virtual[spell] + gap / self.stretch[spell]) / self.scale[unit]
        found = self.lifetime.at_points(cumulative_hazard, self.values, age, self.items.rate[item])
        return found[:, 0] * self.factor[unit]

    def _rises(
        self, spell: np.ndarray, stretches: Stretches, edges: np.ndarray
    ) -> tuple[np.ndarray, Stretches, np.ndarray]:
        """The stretches' pieces, with the stretch and the rise in Λ of each."""
        span, pieces = stretches.cut(edges)
        hazard = self._hazard(spell[span], pieces.high)
        before, first = np.roll(hazard, 1), np.diff(span, prepend=-1) != 0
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

        if (spell := np.flatnonzero(self.unsold[: self.claims])).size:
            claims = self.spells.take(spell)
            claims = claims._replace(low=claims.high)
            yield Counted(self.part, claims, placed=pair_weight[self.item[spell]])

        items = self.items
        second = np.flatnonzero(items.less & (items.part == self.part))
        second = second[pair_weight[second - 1] > 0]
        if (spell := self.claims + second).size:
            within = self.spells.take(spell)._replace(low=self.spells.high[spell - 1])
            span, pieces, rise = self._rises(spell, within, edges)
            placed = pair_weight[second - 1][span] * rise / np.bincount(span, rise)[span]
            yield Counted(self.part, pieces, placed=placed, in_interval=True)
