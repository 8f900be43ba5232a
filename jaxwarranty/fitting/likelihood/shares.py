"""What one component, or the usage rate, adds to each item's log-likelihood.

A component with claims at ages tⱼ adds Σⱼ log λ(tⱼ) − Λ, where Λ = ∫ λ(t) F(today − t) dt over the
time for which it was watched and F is the reporting lag's distribution. After a repair at T that
leaves the virtual age v and the scale s, λ(t) = a · h((v + (t − T) / s) / b | r) / (s b), with the
item's rate r and its factors a on the hazard and b on the scale.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from jaxwarranty.fitting.likelihood.compact import groups_by
from jaxwarranty.fitting.likelihood.delayed import NEGLIGIBLE, DelayRule, Points, exposure_points
from jaxwarranty.fitting.likelihood.items import Items, expanded
from jaxwarranty.fitting.likelihood.kernels import (
    Quantity,
    cumulative_hazard,
    log_density,
    log_hazard,
)
from jaxwarranty.fitting.search.unknowns import ComponentUnknowns, LawUnknowns
from jaxwarranty.model.coverage import Coverage


class Terms(NamedTuple):
    """Each row is a value, then its slopes in the share's own columns."""

    exposure: np.ndarray | None
    """[items, 1 + columns]: Λ."""
    density: np.ndarray
    """[the share's `at`, 1 + columns]: Σ log λ, or the log density of the rate."""


def _summing(points: Points, owner: np.ndarray, rows: int) -> csr_array:
    """The matrix that adds up the weighted points of each owner's spans."""
    where = owner[points.span], np.arange(points.age.size)
    return csr_array((points.weight, where), shape=(rows, points.age.size))


class Unclaimed:
    """The exposure of items with no claim on a component. Like items are evaluated once."""

    def __init__(
        self,
        items: Items,
        coverage: Coverage | None,
        columns: tuple[int, ...],
        lag: DelayRule | None,
    ) -> None:
        """`columns` are the covariates that act on the scale."""
        stop = np.minimum(items.end, items.edge(coverage))
        scaling = items.covariates[items.unit][:, list(columns)].T
        kept, self.span = groups_by(stop, items.rate, items.today if lag else stop, *scaling)
        # In the items' own order, so that large arrays are read in sequence.
        order = np.argsort(kept)
        kept, self.span = kept[order], np.argsort(order)[self.span]
        points = exposure_points(0 * stop[kept], stop[kept], items.today[kept], lag)
        self.age, self.item = points.age, kept[points.span]
        self.rate = items.rate[self.item]
        self.sum = _summing(points, np.arange(kept.size), kept.size)


class ComponentShare:
    """The columns are the lifetime's coordinates, the repair's, and one for each fitted effect."""

    def __init__(
        self,
        unknowns: ComponentUnknowns,
        part: int,
        items: Items,
        quiet: Unclaimed,
        lag: DelayRule | None,
    ) -> None:
        self.unknowns, self.items, self.quiet = unknowns, items, quiet
        self.frail = unknowns.component.frail
        first_of_cell = np.flatnonzero(np.diff(items.cell, prepend=-1))
        self.places = unknowns.places(items.covariates[first_of_cell])
        self._remembered: tuple[bytes, np.ndarray] | None = None

        own = slice(*np.searchsorted(items.failures.part, [part, part + 1]))
        by_unit = np.bincount(items.failures.unit[own], minlength=items.weight.size)
        self.counts = by_unit[items.unit]
        self.at = np.flatnonzero((self.counts > 0) | (items.part == part))
        # One entry a claim of the items `at`.
        self.claimant, earlier = expanded(self.counts[self.at])
        item = self.at[self.claimant]
        which = (np.cumsum(by_unit) - by_unit)[items.unit[item]] + earlier
        age = items.failures.age[own][which] - items.shift[item]
        start = np.where(earlier > 0, np.roll(age, 1), 0.0)
        self.claims = earlier + 1, age, age * items.rate[item], age - start
        self.before = np.where(earlier > 0, np.arange(age.size), 0)
        """The state in which a claim's spell began: 0 for new, else 1 + the claim before."""
        self.reported = 0 * age
        if lag is not None:
            self.reported = np.log(np.maximum(lag.cdf(items.today[item] - age), NEGLIGIBLE))
        self.add_claims = _summing(
            Points(self.claimant, age, 1 + 0 * age), np.arange(self.at.size), self.at.size
        )
        self._lay_out_spells(part, start, age, lag)

    def _lay_out_spells(
        self, part: int, start: np.ndarray, age: np.ndarray, lag: DelayRule | None
    ) -> None:
        """The spells that end in claims, then each item's last."""
        items, at, component = self.items, self.at, self.unknowns.component
        counts = self.counts[at]
        state = np.where(counts > 0, np.cumsum(counts), 0)
        began = np.r_[0.0, age][state]
        renews = component.coverage is not None and component.coverage.renewing
        edge = began * renews + items.edge(component.coverage, at)
        end = np.where(items.part[at] == part, items.part_end[at], items.end[at])
        stop = np.where(
            counts >= component.claim_limit, began, np.maximum(np.minimum(end, edge), began)
        )
        owner = np.r_[self.claimant, np.arange(at.size)]
        start, stop = np.r_[start, began], np.r_[age, stop]
        spells = np.flatnonzero(stop > start)
        points = exposure_points(start[spells], stop[spells], items.today[at[owner[spells]]], lag)
        spell = spells[points.span]
        self.spell_points = (
            at[owner[spell]],
            np.r_[self.before, state][spell],
            points.age - start[spell],
        )
        self.add_spells = _summing(points, owner[spells], at.size)

    def __call__(self, x: np.ndarray) -> Terms:
        unknowns, items = self.unknowns, self.items
        life, mend, slopes = unknowns.values(x)
        hazard, scale = (unknowns.log_factor(x, items.covariates, on) for on in ("hazard", "scale"))
        states = np.zeros((1, 2, 1 + mend.size))
        states[0, 1, 0] = 1.0
        if unknowns.repair is not None:
            states = np.concatenate([states, unknowns.repair.after_repairs(mend, *self.claims)])

        def after(
            quantity: Quantity, item: np.ndarray, state: np.ndarray, gap: np.ndarray
        ) -> np.ndarray:
            """[points, 1 + lifetime + repair + 1]: the last slope is in the log of the scale."""
            virtual, stretch = states[state, 0], states[state, 1]
            speed = np.exp(-scale[items.unit[item]])
            age = (virtual[:, 0] + gap / stretch[:, 0]) * speed
            moves = virtual[:, 1:] - (gap / stretch[:, 0] ** 2)[:, None] * stretch[:, 1:]
            found = unknowns.lifetime.at_points(quantity, life, age, items.rate[item])
            slope = found[:, -1:]
            found = np.hstack(
                [found[:, :-1], slope * moves * speed[:, None], -slope * age[:, None]]
            )
            if quantity is log_hazard:
                found[:, 0] += np.log(speed / stretch[:, 0]) + self.reported
                found[:, 1 + life.size : -1] -= stretch[:, 1:] / stretch[:, :1]
                found[:, -1] -= 1
            return found

        spells = self.add_spells @ after(cumulative_hazard, *self.spell_points)
        claims = after(log_hazard, self.at[self.claimant], self.before, self.claims[-1])
        to_columns = self._to_columns(slopes)
        unrepaired = np.delete(to_columns, 1 + life.size + np.arange(mend.size), axis=0)
        exposure = (self._unclaimed(life, scale) @ unrepaired).take(self.quiet.span, axis=0)
        exposure[self.at] = spells @ to_columns
        density = (self.add_claims @ claims) @ to_columns
        if unknowns.effects:
            exposure *= np.exp(hazard)[items.unit, None]
            counts, unit = self.counts[self.at], items.unit[self.at]
            density[:, 0] += counts * hazard[unit]
            for column, effect in enumerate(unknowns.fitted_effects, 1 + len(slopes)):
                if effect.acts_on == "hazard":
                    density[:, column] = counts
                if effect.numeric:
                    design = effect.design(items.covariates)
                    exposure[:, column] *= design[items.unit]
                    density[:, column] *= design[unit]
        return Terms(exposure, density)

    def _to_columns(self, slopes: np.ndarray) -> np.ndarray:
        """From a value with slopes in the parameters and the log scale, to one in the columns.

        The slope of Λ in the log of a factor on the hazard is Λ itself.
        """
        effects, size = self.unknowns.fitted_effects, 1 + len(slopes)
        matrix = np.zeros((size + 1, size + len(effects)))
        matrix[0, 0], matrix[1:size, 1:size] = 1.0, slopes
        for column, effect in enumerate(effects, size):
            matrix[0 if effect.acts_on == "hazard" else -1, column] = 1.0
        return matrix

    def _unclaimed(self, life: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """[spans, 1 + lifetime + 1]. Kept: the repair and the hazard's factors leave it be."""
        quiet, scales = self.quiet, self.unknowns.scaling_columns
        key = life.tobytes() + (scale.tobytes() if scales else b"")
        if self._remembered is None or self._remembered[0] != key:
            age = quiet.age * np.exp(-scale[self.items.unit[quiet.item]]) if scales else quiet.age
            found = self.unknowns.lifetime.at_points(cumulative_hazard, life, age, quiet.rate)
            if scales:
                found[:, -1] *= -age
            found = quiet.sum @ found
            if not scales:  # nothing reads the slope in age, which may be infinite at 0
                found[:, -1] = 0.0
            self._remembered = key, found
        return self._remembered[1]


class RateShare:
    """log g(r) for a known rate. For a node, the log of its weight under the law g.

    The nodes stay where a first estimate of the law put them, so that the items' ages and rates
    are fixed. Their weights follow g, and are scaled to add up to 1.
    """

    frail = False

    def __init__(self, unknowns: LawUnknowns, items: Items) -> None:
        assert items.rates is not None
        self.unknowns, self.rates, self.node = unknowns, items.rates, items.node
        self.at = np.arange(items.unit.size)
        self.places = np.tile(unknowns.span, (items.cell[-1] + 1, 1))

    def __call__(self, x: np.ndarray) -> Terms:
        values, slopes = self.unknowns.values(x)
        rates, known, log_weights = self.rates
        found = self.unknowns.law.at_points(log_density, values, rates, rates)
        found = np.c_[found[:, 0], found[:, 1:-1] @ slopes]
        nodes = found[known:].reshape(*log_weights.shape, found.shape[1])
        nodes[..., 0] += log_weights
        nodes[~np.isfinite(nodes[..., 0])] = np.r_[-np.inf, 0 * values]
        nodes[..., 0] -= logsumexp(nodes[..., 0], axis=1, keepdims=True)
        nodes[..., 1:] -= np.sum(np.exp(nodes[..., :1]) * nodes[..., 1:], axis=1, keepdims=True)
        return Terms(None, found[self.node])
