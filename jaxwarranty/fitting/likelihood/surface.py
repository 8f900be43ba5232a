"""A fleet's log-likelihood as a search needs it: in coordinates, with its slopes and curvature.

It is `fleet_log_likelihood`, taken stage by stage. JAX differentiates each stage (`replay`,
`new_hazard`, `over_units`) on blocks of one shape, and the host takes the sums between them. So a
new mix of components, effects or data seldom compiles, and a step in one component's numbers
evaluates only that component.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from jaxwarranty.fitting.likelihood.calendar import DelayRule
from jaxwarranty.fitting.likelihood.kernels import (
    BLOCK,
    LONG_BLOCK,
    Replays,
    cuts,
    filled,
    log_density,
)
from jaxwarranty.fitting.likelihood.layout import Items, as_fleet
from jaxwarranty.fitting.search.unknowns import ComponentUnknowns, LawUnknowns, Unknowns
from jaxwarranty.fleet.fleet import Histories, Quiet, Rates, Units, new_hazard, over_units
from jaxwarranty.model.traits import Traits
from jaxwarranty.runtime.compile_cache import kept, kept_hastily
from jaxwarranty.runtime.threads import each_of

_WORTH_THREADS = 5_000
"""With fewer items, a share's time is spent in Python, which runs one thread at a time."""

_SOON_RUN = 4 * LONG_BLOCK
"""Up to so many items, the sums over units take longer to compile well than to run badly."""

_DIRECTIONS = 8
"""Of the curvature, in one compiled call. More would be wasted on a single component."""


class Terms(NamedTuple):
    """Each row is a value, then its slopes in the share's own columns."""

    exposure: np.ndarray | None
    """[items, 1 + columns]: Λ."""
    density: np.ndarray
    """[the share's `at`, 1 + columns]: Σ log λ, or the log density of the rate."""


def _summing(weight: np.ndarray, row: np.ndarray, rows: int) -> csr_array:
    """The matrix that adds each weighted entry to its `row`."""
    kept = np.flatnonzero(weight)
    return csr_array((weight[kept], (row[kept], kept)), shape=(rows, weight.size))


class _QuietSums:
    """Adds up the entries of `Quiet` into a row for each set of like items."""

    def __init__(self, quiet: Quiet) -> None:
        self.age = np.asarray(quiet.age)
        self.item = np.asarray(quiet.item)
        is_evaluated = quiet.like == np.arange(quiet.like.size)
        row = np.cumsum(is_evaluated) - 1
        self.row = row[quiet.like]
        self.add = _summing(np.asarray(quiet.weight), row[self.item], row[-1] + 1)


class ComponentShare:
    """The columns are the lifetime's coordinates, the repair's, and one for each fitted effect."""

    def __init__(
        self, unknowns: ComponentUnknowns, items: Items, histories: Histories, quiet: _QuietSums
    ) -> None:
        self.unknowns = unknowns
        self.items = items
        self.quiet = quiet
        self.frail = unknowns.component.frail
        first_of_cell = np.flatnonzero(np.diff(items.cell, prepend=-1))
        self.places = unknowns.places(items.covariates[first_of_cell])
        self._remembered: tuple[bytes, np.ndarray] | None = None

        self.at = np.flatnonzero(histories.eventful)
        self.claims = histories.claims[self.at]
        self.services = int(histories.events.service.sum())
        self._replays = Replays(histories.events, histories.instants)
        self._item = np.asarray(histories.item)
        claim = histories.instants.claim
        weight = np.asarray(histories.weight)
        owner = np.searchsorted(self.at, self._item)[histories.instants.event]
        self._add_spells = _summing(weight * ~claim, owner, self.at.size)
        self._add_claims = _summing(weight * claim, owner, self.at.size)
        self._reported = self._add_claims @ histories.reported

    def __call__(self, x: np.ndarray) -> Terms:
        unknowns = self.unknowns
        items = self.items
        values, slopes = unknowns.values(x)
        life = values[: len(unknowns.lifetime.free)]
        scale = np.exp(unknowns.log_factor(x, items.covariates, "scale"))
        readings = self._replays(unknowns.process, values, self.traits(self._item, scale))
        to_columns = self._to_columns(slopes)
        unrepaired = np.delete(to_columns, 1 + np.arange(life.size, values.size), axis=0)
        exposure = (self._unclaimed(life, scale) @ unrepaired).take(self.quiet.row, axis=0)
        exposure[self.at] = (self._add_spells @ readings) @ to_columns
        density = (self._add_claims @ readings) @ to_columns
        density[:, 0] += self._reported
        if unknowns.effects:
            hazard = unknowns.log_factor(x, items.covariates, "hazard")
            exposure *= np.exp(hazard)[items.unit, None]
            unit = items.unit[self.at]
            density[:, 0] += self.claims * hazard[unit]
            for column, effect in enumerate(unknowns.fitted_effects, 1 + len(slopes)):
                if effect.acts_on == "hazard":
                    density[:, column] = self.claims
                if effect.numeric:
                    design = effect.design(items.covariates)
                    exposure[:, column] *= design[items.unit]
                    density[:, column] *= design[unit]
        return Terms(exposure, density)

    def traits(self, item: np.ndarray, scale: np.ndarray) -> Traits:
        """Of these items. `scale` is by unit."""
        has_rate = self.unknowns.component.model.lifetime.has_rate
        return Traits(
            rate=self.items.rate[item] if has_rate else None,
            scale=scale[self.items.unit[item]] if self.unknowns.scales else None,
        )

    def _to_columns(self, slopes: np.ndarray) -> np.ndarray:
        """From a value with slopes in the parameters and any log scale, to one in the columns.

        The slope of Λ in the log of a factor on the hazard is Λ itself.
        """
        effects = self.unknowns.fitted_effects
        size = 1 + len(slopes)
        matrix = np.zeros((size + self.unknowns.scales, size + len(effects)))
        matrix[0, 0] = 1.0
        matrix[1:size, 1:size] = slopes
        for column, effect in enumerate(effects, size):
            matrix[0 if effect.acts_on == "hazard" else -1, column] = 1.0
        return matrix

    def _unclaimed(self, life: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """By row of `quiet`. Kept: the repair and the hazard's factors leave it be."""
        key = life.tobytes() + (scale.tobytes() if self.unknowns.scales else b"")
        if self._remembered is None or self._remembered[0] != key:
            traits = self.traits(self.quiet.item, scale)
            hazards = self.unknowns.lifetime.at_points(new_hazard, life, self.quiet.age, traits)
            self._remembered = key, self.quiet.add @ hazards
        return self._remembered[1]


class RateShare:
    """The log chance of each item's usage rate. Each set of nodes is scaled to add up to 1."""

    frail = False

    def __init__(self, unknowns: LawUnknowns, items: Items, rates: Rates) -> None:
        self.unknowns = unknowns
        self.rates = rates
        self.at = np.arange(items.unit.size)
        self.places = np.tile(unknowns.span, (items.cell[-1] + 1, 1))

    def __call__(self, x: np.ndarray) -> Terms:
        values, slopes = self.unknowns.values(x)
        known, nodes, log_weights, of_item = self.rates
        logs = self.unknowns.law.at_points(log_density, values, np.append(known, nodes), Traits())
        logs = np.c_[logs[:, 0], logs[:, 1:] @ slopes]
        sets = logs[known.size :].reshape(*log_weights.shape, logs.shape[1])
        sets[..., 0] += log_weights
        sets[~np.isfinite(sets[..., 0])] = np.r_[-np.inf, 0 * values]
        sets[..., 0] -= logsumexp(sets[..., 0], axis=1, keepdims=True)
        sets[..., 1:] -= np.sum(np.exp(sets[..., :1]) * sets[..., 1:], axis=1, keepdims=True)
        return Terms(None, logs.take(of_item, axis=0))


Share = ComponentShare | RateShare


class State(NamedTuple):
    """An evaluation at `x`."""

    x: np.ndarray
    terms: list[Terms]
    sums: np.ndarray
    """[3, items]: the density, surviving and frail of `over_units`."""
    value: float
    slopes: np.ndarray
    """[3, items]: the value's, in the `sums`."""
    by_variance: float
    """Its slope in the coordinate of the frailty's variance."""

    def by_exposure(self, share: Share) -> np.ndarray:
        return self.slopes[2] if share.frail else -self.slopes[1]


class FleetLikelihood:
    """A function of the coordinates of `unknowns`. Build and call it with 64-bit on."""

    def __init__(self, unknowns: Unknowns, items: Items, lag: DelayRule | None) -> None:
        self.unknowns = unknowns
        self.items = items
        components = [member.component for member in unknowns.components]
        fleet = as_fleet(components, items, unknowns.design, lag)
        quiet = {id(histories.quiet): histories.quiet for histories in fleet.components}
        sums = {key: _QuietSums(shared) for key, shared in quiet.items()}
        self.shares: list[Share] = [
            ComponentShare(member, items, histories, sums[id(histories.quiet)])
            for member, histories in zip(unknowns.components, fleet.components, strict=True)
        ]
        if unknowns.rate is not None and fleet.rates is not None:
            self.shares.append(RateShare(unknowns.rate, items, fleet.rates))
        self.cell = items.cell[items.unit]
        self._blocks = list(_in_blocks(fleet.units, items.starts))
        compiled = kept_hastily if items.unit.size <= _SOON_RUN else kept
        self._value_and_slopes: Callable[..., tuple[jax.Array, jax.Array]]
        self._bends: Callable[..., tuple[jax.Array, jax.Array]]
        self._value_and_slopes = compiled(_value_and_slopes)
        self._bends = compiled(_bends)
        self._is_linear = fleet.units.first is None and fleet.units.claims is None
        self._cell_edges = np.flatnonzero(np.diff(self.cell, prepend=-1, append=-1))
        self._every = np.arange(items.unit.size)
        self._runs = {
            share: np.flatnonzero(np.diff(self.cell[share.at], prepend=-1)) for share in self.shares
        }
        self._last: State | None = None

    @property
    def work(self) -> int:
        """About how many hazards one evaluation takes."""
        services = sum(s.services for s in self.shares if isinstance(s, ComponentShare))
        return self.items.unit.size * len(self.unknowns.components) + services

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The log-likelihood, then its gradient."""
        state = self.state_at(x)
        size = x.size
        # The last place collects the slopes of levels that are not fitted.
        gradient = np.zeros(size + 1)
        by_cell = self._sums_by_cell(state)
        for share, terms in zip(self.shares, state.terms, strict=True):
            slopes = self._slopes(share, terms, state, by_cell)
            gradient += np.bincount(share.places.ravel() % (size + 1), slopes.ravel(), size + 1)
        if (place := self.unknowns.variance_place) is not None:
            gradient[place] = state.by_variance
        return np.r_[state.value, gradient[:-1]]

    def value(self, x: np.ndarray) -> float:
        return self.state_at(x).value

    def state_at(self, x: np.ndarray) -> State:
        last = self._last
        if last is not None and np.array_equal(last.x, x):
            return last
        known = dict(zip(self.shares, last.terms, strict=True)) if last else {}
        moved = [
            share
            for share in self.shares
            if last is None or (last.x != x)[share.unknowns.span].any()
        ]
        known |= zip(moved, self._each(lambda share: share(x), moved), strict=True)
        terms = [known[share] for share in self.shares]
        sums = np.zeros((3, self.items.unit.size))
        sums[0] = self.items.log_weight
        for share, (exposure, density) in zip(self.shares, terms, strict=True):
            sums[0, share.at] += density[:, 0]
            if exposure is not None and share.frail:
                sums[2] += exposure[:, 0]
            elif exposure is not None:
                sums[1] -= exposure[:, 0]
        spread = np.log1p(self.unknowns.variance(x))
        results = [
            self._value_and_slopes(units, _padded(sums[:, span], units), spread)
            for span, units in self._blocks
        ]
        value, by_variance = np.sum([np.asarray(totals) for totals, _ in results], axis=0)
        slopes = np.empty_like(sums)
        for (span, _), (_, block) in zip(self._blocks, results, strict=True):
            slopes[:, span] = np.asarray(block)[:, : span.stop - span.start]
        self._last = State(x.copy(), terms, sums, float(value), slopes, float(by_variance))
        return self._last

    def _each(self, function: Callable[[Share], Any], shares: list[Share]) -> list[Any]:
        many = len(shares) > 1 and self.items.unit.size > _WORTH_THREADS
        return each_of(function, shares) if many else list(map(function, shares))

    def _sums_by_cell(self, state: State) -> dict[bool, csr_array]:
        """By whether a share is frail: the matrix that weighs its exposure, and sums it by cell.

        A sparse product is several times as quick as `reduceat`.
        """
        kinds = {share.frail: share for share in self.shares if isinstance(share, ComponentShare)}
        return {
            frail: csr_array((state.by_exposure(share), self._every, self._cell_edges))
            for frail, share in kinds.items()
        }

    def _slopes(
        self, share: Share, terms: Terms, state: State, by_cell: dict[bool, csr_array]
    ) -> np.ndarray:
        """[cells, columns]: the slopes of `terms`, with the weights that `state` gives them."""
        slopes = np.zeros(share.places.shape)
        starts = self._runs[share]
        if starts.size:
            weighted = state.slopes[0, share.at, None] * terms.density[:, 1:]
            slopes[self.cell[share.at[starts]]] = np.add.reduceat(weighted, starts)
        if terms.exposure is not None:
            slopes += (by_cell[share.frail] @ terms.exposure)[:, 1:]
        return slopes

    def information(self, x: np.ndarray, sides: Sequence[np.ndarray]) -> np.ndarray:
        """Minus the Hessian. Each of the `sides` is a step in each coordinate, to average over.

        A component's own curvature comes from differences of its exact slopes. That asks no more
        of a lifetime than its gradient does, and `gammainc` has no second derivative in its shape.
        """
        state = self.state_at(x)
        hessian = np.zeros((x.size + 1, x.size + 1))
        by_cell = self._sums_by_cell(state)
        terms = dict(zip(self.shares, state.terms, strict=True))

        def changes(share: Share) -> list[tuple[int, np.ndarray]]:
            here = self._slopes(share, terms[share], state, by_cell)
            columns = []
            # Backwards, so that the columns which leave the lifetime alone find it remembered.
            for column in reversed(range(share.places.shape[1])):
                # No unit has two levels of one group, so all of them can move at once.
                places = share.places[:, column]
                moving = np.unique(places[places >= 0])
                for steps in sides if moving.size else ():
                    moved = x.copy()
                    moved[moving] += (step := steps[moving[0]])
                    there = self._slopes(share, share(moved), state, by_cell)
                    columns.append((column, (there - here) / (step * len(sides))))
            return columns

        for share, columns in zip(self.shares, self._each(changes, self.shares), strict=True):
            for column, change in columns:
                np.add.at(hessian, (share.places, share.places[:, column, None]), change)
        for span, units in () if self._is_linear else self._blocks:
            self._add_curvature_over_units(hessian, state, span, units)
        return -(hessian + hessian.T)[:-1, :-1] / 2

    def _add_curvature_over_units(
        self, hessian: np.ndarray, state: State, span: slice, units: Units
    ) -> None:
        """Jᵀ · H · J for one block: H is the Hessian of `over_units`, and J its terms' slopes."""
        places = np.hstack([share.places for share in self.shares])
        columns = places.shape[1]
        size = span.stop - span.start
        rounds = columns // _DIRECTIONS + 1  # with a direction to spare, for the variance
        # The density's slopes join those of surviving, since a pair has the same.
        directions = np.zeros((rounds * _DIRECTIONS, 2, units.weight.size))
        start = 0
        for share, (exposure, density) in zip(self.shares, state.terms, strict=True):
            block = directions[start : (start := start + share.places.shape[1]), :, :size]
            inside = slice(*np.searchsorted(share.at, [span.start, span.stop]))
            block[:, 0, share.at[inside] - span.start] = density[inside, 1:].T
            if exposure is not None and share.frail:
                block[:, 1] = exposure[span, 1:].T
            elif exposure is not None:
                block[:, 0] -= exposure[span, 1:].T
        point = _padded(state.sums[:, span], units), np.log1p(self.unknowns.variance(state.x))
        of_variance = 1.0 * (np.arange(len(directions)) == columns)
        results = [
            self._bends(units, *point, *chunk)
            for chunk in zip(*(np.split(x, rounds) for x in (directions, of_variance)), strict=True)
        ]
        bends = np.concatenate([np.asarray(chunk) for chunk, _ in results])
        variance = -1 if (place := self.unknowns.variance_place) is None else place
        hessian[variance, variance] += np.asarray(results[-1][1])[columns % _DIRECTIONS]
        cell = self.cell[span]
        for low, high in pairwise(np.flatnonzero(np.diff(cell, prepend=-1, append=-1))):
            left = directions[:columns, :, low:high]
            right = bends[: columns + 1, :, low:high]
            products = left[:, 0] @ right[:, 0].T + left[:, 1] @ right[:, 1].T
            where = places[cell[low]]
            hessian[np.ix_(where, where)] += products[:, :-1]
            # Twice on one side, which the symmetric part shares out.
            hessian[where, variance] += 2 * products[:, -1]


def _in_blocks(units: Units, starts: np.ndarray) -> Iterator[tuple[slice, Units]]:
    """Whole units, padded with items of no weight. `starts` are the units' first items."""
    edges = np.r_[starts, units.weight.size]
    (size,), spans = cuts([edges], [LONG_BLOCK if edges[-1] > _SOON_RUN else BLOCK])
    for (span,) in spans:
        weight = filled(units.weight[span], size, 0)
        less, claims = (
            None if column is None else filled(column[span], size, 0)
            for column in (units.less, units.claims)
        )
        first = None
        if units.first is not None:
            first = np.r_[units.first[span] - span.start, span.stop - span.start : size]
        yield span, Units(weight, first, less, claims, units.counts)


def _padded(sums: np.ndarray, units: Units) -> np.ndarray:
    padded = np.zeros((3, units.weight.size))
    padded[:, : sums.shape[1]] = sums
    return padded


def _total(units: Units, sums: jax.Array | tuple[jax.Array, ...], spread: jax.Array) -> jax.Array:
    """`spread` is log(1 + variance)."""
    density, surviving, frail = sums
    variance = None if units.claims is None else jnp.expm1(spread)
    return over_units(units, density, surviving, frail, variance)


def _value_and_slopes(
    units: Units, sums: jax.Array, spread: jax.Array
) -> tuple[jax.Array, jax.Array]:
    value, (slopes, by_spread) = jax.value_and_grad(_total, (1, 2))(units, sums, spread)
    return jnp.stack([value, by_spread]), slopes


def _bends(
    units: Units, sums: jax.Array, spread: jax.Array, directions: jax.Array, of_spread: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The Hessian in the last two sums and the spread, times each direction."""

    def total(exposures: jax.Array, spread: jax.Array) -> jax.Array:
        return _total(units, (sums[0], *exposures), spread)

    def along(*direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(jax.grad(total, (0, 1)), (sums[1:], spread), direction)[1]

    return jax.vmap(along)(directions, of_spread)
