"""The log-likelihood of units that fail along their age: traits × components.

    L(unit) = Σ_items weight · g(r) · Π_claims λ · E_z[zᴺ exp(−z Λ_frail)] · exp(−Λ_rest)

The sum is over what the data leave open (see `items`), g is the usage rate's law, and z the
frailty, which the unit's frail components share. Components meet only in these few sums. So the
Hessian is one block a component, from differences of that component's exact slopes, plus products
of first slopes. Its cost grows with the parameters of one component, not with those of all.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxwarranty.fitting.likelihood.calendar import DelayRule
from jaxwarranty.fitting.likelihood.frailty import Mixed, mixed, mixed_twice
from jaxwarranty.fitting.likelihood.items import Items
from jaxwarranty.fitting.likelihood.shares import ComponentShare, RateShare, Terms, Unclaimed
from jaxwarranty.fitting.search.unknowns import Unknowns
from jaxwarranty.runtime.threads import each_of

Share = ComponentShare | RateShare

_WORTH_THREADS = 5_000
"""With fewer items, a share's time is spent in Python, which runs one thread at a time."""


class State(NamedTuple):
    """An evaluation at `x`. Arrays are by item."""

    x: np.ndarray
    terms: list[Terms]
    exposure: np.ndarray
    """Of the frail components together."""
    frailty: Mixed | None
    value: float
    share: np.ndarray
    """∂ log L(unit) / ∂ log L(item). Negative for the second item of a pair."""
    weight: np.ndarray
    """`share` times the unit's weight."""
    pair_weight: np.ndarray
    """`weight`, with each pair's sum on its first item: for what both have in common."""


class FleetLikelihood:
    """A function of the coordinates of `unknowns`. Build and call it with 64-bit on."""

    def __init__(self, unknowns: Unknowns, items: Items, lag: DelayRule | None) -> None:
        self.unknowns, self.items = unknowns, items
        self.shares: list[Share] = []
        quiet: dict[object, Unclaimed] = {}
        self.counts = np.zeros(items.unit.size, int)
        for part, own in enumerate(unknowns.components):
            key = own.component.coverage, own.scaling_columns
            if key not in quiet:
                quiet[key] = Unclaimed(items, *key, lag)
            self.shares.append(share := ComponentShare(own, part, items, quiet[key], lag))
            self.counts += share.counts * share.frail
        if unknowns.rate is not None:
            self.shares.append(RateShare(unknowns.rate, items))
        self.cell = items.cell[items.unit]
        self.cell_starts = np.flatnonzero(np.diff(self.cell, prepend=-1))
        self._every = np.arange(items.unit.size)
        self._runs = {
            share: np.flatnonzero(np.diff(self.cell[share.at], prepend=-1)) for share in self.shares
        }
        self._last: State | None = None

    @property
    def work(self) -> int:
        """About how many hazards one evaluation takes."""
        services = sum(
            int(s.events.service.sum()) for s in self.shares if isinstance(s, ComponentShare)
        )
        return self.items.unit.size * len(self.unknowns.components) + services

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The log-likelihood, then its gradient."""
        state, size = self.state_at(x), x.size
        # The last place collects the slopes of levels that are not fitted.
        gradient, by_cell = np.zeros(size + 1), self._sums_by_cell(state)
        for share, terms in zip(self.shares, state.terms, strict=True):
            slopes = self._slopes(share, terms, state, by_cell)
            gradient += np.bincount(share.places.ravel() % (size + 1), slopes.ravel(), size + 1)
        if state.frailty and (place := self.unknowns.variance_place) is not None:
            gradient[place] = state.weight @ state.frailty.by_variance * np.exp(x[place])
        return np.r_[state.value, gradient[:-1]]

    def value(self, x: np.ndarray) -> float:
        return self.state_at(x).value

    def state_at(self, x: np.ndarray) -> State:
        last, items = self._last, self.items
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
        common, (frail, surviving) = items.log_weight.copy(), np.zeros((2, items.unit.size))
        for share, (exposure, density) in zip(self.shares, terms, strict=True):
            common[share.at] += density[:, 0]
            if exposure is not None and share.frail:
                frail += exposure[:, 0]
            elif exposure is not None:
                surviving -= exposure[:, 0]
        frailty = None
        if any(share.frail for share in self.shares):
            frailty = mixed(self.counts, frail, self.unknowns.variance(x))
            surviving += frailty.value
        self._last = State(x.copy(), terms, frail, frailty, *self._over_items(common, surviving))
        return self._last

    def _each(self, function: Callable[[Share], Any], shares: list[Share]) -> list[Any]:
        many = len(shares) > 1 and self.items.unit.size > _WORTH_THREADS
        return each_of(function, shares) if many else list(map(function, shares))

    def _over_items(
        self, common: np.ndarray, surviving: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The sum over units of log Σ_items, and the three weights of `State`."""
        items, logs = self.items, common + surviving
        second = np.flatnonzero(items.less)
        fall = np.minimum(surviving[second] - surviving[second - 1], 0.0)
        chance = -np.expm1(fall)
        logs[second - 1] += np.log(chance)
        logs[second] = -np.inf
        top = np.maximum.reduceat(logs, items.starts)
        together = np.exp(logs - top[items.unit])
        total = np.add.reduceat(together, items.starts)
        together /= total[items.unit]
        share = together.copy()
        share[second - 1] /= np.where(chance > 0, chance, 1.0)
        share[second] = -share[second - 1] * np.exp(fall)
        weight, value = items.weight[items.unit], items.weight @ (top + np.log(total))
        return float(value), share, weight * share, weight * together

    def _by_exposure(self, share: Share, state: State) -> np.ndarray | float:
        return state.frailty.by_exposure if state.frailty and share.frail else -1.0

    def _sums_by_cell(self, state: State) -> dict[bool, csr_array]:
        """By whether a share is frail: the matrix that weighs its exposure, and sums it by cell.

        A sparse product is several times as quick as `reduceat`.
        """
        edges = np.r_[self.cell_starts, state.weight.size]
        return {
            frail: csr_array((state.weight * self._by_exposure(share, state), self._every, edges))
            for frail, share in {share.frail: share for share in self.shares}.items()
        }

    def _slopes(
        self, share: Share, terms: Terms, state: State, by_cell: dict[bool, csr_array]
    ) -> np.ndarray:
        """[cells, columns]: the slopes of `terms`, with the weights that `state` gives them."""
        slopes, starts = np.zeros(share.places.shape), self._runs[share]
        if starts.size:
            weighted = state.pair_weight[share.at, None] * terms.density[:, 1:]
            slopes[self.cell[share.at[starts]]] = np.add.reduceat(weighted, starts)
        if terms.exposure is not None:
            slopes += (by_cell[share.frail] @ terms.exposure)[:, 1:]
        return slopes

    def information(self, x: np.ndarray, sides: Sequence[np.ndarray]) -> np.ndarray:
        """Minus the Hessian. Each of the `sides` is a step in each coordinate, to average over."""
        state, hessian = self.state_at(x), np.zeros((x.size + 1, x.size + 1))
        by_cell, terms = self._sums_by_cell(state), dict(zip(self.shares, state.terms, strict=True))

        def changes(share: Share) -> list[tuple[int, np.ndarray]]:
            here, places, found = (
                self._slopes(share, terms[share], state, by_cell),
                share.places,
                [],
            )
            # Backwards, so that the columns which leave the lifetime alone find it remembered.
            for column in reversed(range(places.shape[1])):
                # No unit has two levels of one group, so all of them can move at once.
                moving = np.unique(places[:, column][places[:, column] >= 0])
                for steps in sides if moving.size else ():
                    moved = x.copy()
                    moved[moving] += (step := steps[moving[0]])
                    there = self._slopes(share, share(moved), state, by_cell)
                    found.append((column, (there - here) / (step * len(sides))))
            return found

        for share, found in zip(self.shares, self._each(changes, self.shares), strict=True):
            for column, change in found:
                np.add.at(hessian, (share.places, share.places[:, column, None]), change)
        self._add_frailty(hessian, state)
        self._add_spread_of_slopes(hessian, state)
        return -(hessian + hessian.T)[:-1, :-1] / 2

    def _add_frailty(self, hessian: np.ndarray, state: State) -> None:
        if state.frailty is None:
            return
        twice, across, by_variance = mixed_twice(
            self.counts, state.exposure, self.unknowns.variance(state.x)
        )
        frail = [(s, t.exposure) for s, t in zip(self.shares, state.terms, strict=True) if s.frail]
        slopes = np.hstack([exposure[:, 1:] for _, exposure in frail if exposure is not None])
        places = np.hstack([share.places for share, _ in frail])
        _add_products(hessian, slopes, state.weight * twice, self.cell, places)
        if (place := self.unknowns.variance_place) is not None:
            growth = np.exp(state.x[place])  # both derivatives of the variance in its coordinate
            slopes *= (state.weight * across * growth)[:, None]
            # Twice on one side, which the symmetric part shares out.
            np.add.at(hessian[place], places, 2 * np.add.reduceat(slopes, self.cell_starts))
            bend = by_variance * growth**2 + state.frailty.by_variance * growth
            hessian[place, place] += state.weight @ bend

    def _add_spread_of_slopes(self, hessian: np.ndarray, state: State) -> None:
        """The covariance of the gradient over the items of each unit that has several."""
        items = self.items
        several = np.diff(items.starts, append=items.unit.size)[items.unit] > 1
        if not (which := np.flatnonzero(several)).size:
            return
        columns, places = [], [share.places for share in self.shares]
        for share, (exposure, density) in zip(self.shares, state.terms, strict=True):
            slopes = np.zeros((which.size, share.places.shape[1]))
            slopes[np.searchsorted(which, share.at[several[share.at]])] = density[
                several[share.at], 1:
            ]
            if exposure is not None:
                pull = np.broadcast_to(self._by_exposure(share, state), several.shape)
                slopes += pull[which, None] * exposure[which, 1:]
            columns.append(slopes)
        if state.frailty and (place := self.unknowns.variance_place) is not None:
            columns.append(state.frailty.by_variance[which, None] * np.exp(state.x[place]))
            places.append(np.full((self.cell_starts.size, 1), place))
        slopes, first = np.hstack(columns), np.diff(items.unit[which], prepend=-1) != 0
        mean = np.add.reduceat(state.share[which, None] * slopes, np.flatnonzero(first))
        slopes -= mean[np.cumsum(first) - 1]
        _add_products(hessian, slopes, state.weight[which], self.cell[which], np.hstack(places))


def _add_products(
    hessian: np.ndarray,
    slopes: np.ndarray,
    weight: np.ndarray,
    cell: np.ndarray,
    places: np.ndarray,
) -> None:
    """Σ weight · slopes slopesᵀ, where `places` [cells, columns] says whose slopes they are."""
    edges = np.flatnonzero(np.diff(cell, prepend=-1, append=-1))
    for start, stop in pairwise(edges):
        own, where = slopes[start:stop], places[cell[start]]
        hessian[np.ix_(where, where)] += own.T @ (weight[start:stop, None] * own)
