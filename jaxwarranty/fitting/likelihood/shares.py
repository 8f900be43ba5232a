"""What one component, or the usage rate, adds to each item's log-likelihood.

A component with claims at ages tⱼ adds Σⱼ log λ(tⱼ) − Λ, where Λ = ∫ λ(t) F(today − t) dt over the
time for which it was watched and F is the reporting lag's distribution. After a repair or a
service at T that leaves the virtual age v and the scale s, λ(t) = a · h((v + (t − T) / s) / b | r)
/ (s b), with the item's rate r and its factors a on the hazard and b on the scale.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from jaxwarranty.fitting.likelihood.calendar import NEGLIGIBLE, DelayRule, Points, exposure_points
from jaxwarranty.fitting.likelihood.compact import groups_by
from jaxwarranty.fitting.likelihood.history import History, Spans
from jaxwarranty.fitting.likelihood.items import Items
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
    """The exposure of items with no event on a component. Like items are evaluated once."""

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
        start = np.minimum(items.beginning(coverage, kept), stop[kept])
        points = exposure_points(start, stop[kept], items.today[kept], lag)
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

        history = History(items, part, unknowns.component)
        self.counts, self.at, self.events = history.counts, history.at, history.events
        spans, failures = history.spans, history.failures
        claimant, age = spans.owner[failures], self.events.age[failures]
        self.claim_points = self.at[claimant], spans.state[failures], self.events.gap[failures]
        # A rate that would put a claim inside the cover before an extended one is ruled out.
        chance = 1.0 * (age >= spans.start[failures] * (1 - 1e-9))
        if lag is not None:
            chance *= lag.cdf(items.today[self.at[claimant]] - age)
        self.reported = np.log(np.maximum(chance, NEGLIGIBLE))
        everyone = np.arange(self.at.size)
        self.add_claims = _summing(Points(claimant, age, 1 + 0 * age), everyone, self.at.size)

        spans = Spans(*(column[spans.stop > spans.start] for column in spans))
        item = self.at[spans.owner]
        points = exposure_points(spans.start, spans.stop, items.today[item], lag)
        span = points.span
        self.spell_points = item[span], spans.state[span], points.age - spans.origin[span]
        self.add_spells = _summing(points, spans.owner, self.at.size)

    def __call__(self, x: np.ndarray) -> Terms:
        unknowns, items = self.unknowns, self.items
        life, mend, slopes = unknowns.values(x)
        hazard, scale = (unknowns.log_factor(x, items.covariates, on) for on in ("hazard", "scale"))
        states = unknowns.states(mend, self.events)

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
        claims = after(log_hazard, *self.claim_points)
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
