"""From the items' outcomes to a simulation's figures. Each function takes NumPy's arrays or JAX's.

Arrays have a row for each component, and for a system a last row for the whole unit.
"""

import math
from typing import Any, NamedTuple, Self

from jaxwarranty.model.system import Insured, System
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.solvers.monte_carlo.engine import Fate, Outcome

Array = Any
"""Of NumPy, in 64-bit whatever JAX's precision, or of JAX."""

CLAIMS, COST, SERVICES, DOWNTIME = range(4)
"""The order of an item's values."""


def counted(insured: Insured, outcomes: list[Outcome]) -> Array:
    """Whether each component's outcome counts for each item. Of competing modes, only one does."""
    xp = outcomes[0].age.__array_namespace__()
    ages = xp.stack([outcome.age for outcome in outcomes])
    if not insured.competes:
        return xp.ones(ages.shape, bool)
    return xp.arange(len(ages))[:, None] == ages.argmin(axis=0)


def item_values(insured: Insured, outcomes: list[Outcome]) -> tuple[Array, Array]:
    """The values, shaped (rows, 4, items), and the fates, shaped (rows, items)."""
    xp = outcomes[0].age.__array_namespace__()
    values = xp.stack([xp.stack([x.claims, x.cost, *x.upkeep.T], dtype=float) for x in outcomes])
    fates = xp.stack([outcome.fate for outcome in outcomes])
    if insured.competes:
        values *= counted(insured, outcomes)[:, None]
    if isinstance(insured, System):
        values = xp.concat([values, values.sum(axis=0, keepdims=True)])
        fates = xp.concat([fates, fates.max(axis=0, keepdims=True)])
    return values, fates


def whole_costs(values: Array, fates: Array) -> Array:
    """Each item's cost, which is infinite if its claims never end."""
    return values.__array_namespace__().where(fates == Fate.ENDLESS, math.inf, values[:, COST])


class Moments(NamedTuple):
    """Of so many `items`: the means of their values, and the sums of squares about those."""

    items: Array = 0
    mean: Array = 0.0
    squares: Array = 0.0

    def add(self, values: Array, size: Array, present: Array = True) -> Self:
        """With `size` more items. Any values that are not `present` must be 0."""
        mean = values.sum(axis=-1) / size
        squares = ((values - mean[..., None]) ** 2).sum(axis=-1, where=present)
        shift, share = mean - self.mean, size / (self.items + size)
        squares += self.squares + shift**2 * (self.items * share)
        return type(self)(self.items + size, self.mean + shift * share, squares)

    @property
    def variance(self) -> Array:
        return self.squares / (self.items - 1)


class Tail(NamedTuple):
    """The dearest `share` of the items. It starts at `quantile`, and of the items with just that
    cost it holds the fraction `at_edge`."""

    share: Array
    quantile: Array
    at_edge: Array

    def excess(self, cost: Array) -> Array:
        return (cost - self.quantile[:, None]).clip(min=0)

    def holds(self, cost: Array) -> Array:
        """How much of each item it holds, from 0 to 1."""
        above, at = sides(cost, self.quantile)
        return above + at * self.at_edge[:, None]


def sides(cost: Array, quantile: Array) -> tuple[Array, Array]:
    """The costs above the quantile, and those equal to it but for the rounding of their sums."""
    beyond, rounding = cost - quantile[:, None], by_precision(1e-12, 1e-6) * abs(quantile[:, None])
    return beyond > rounding, abs(beyond) <= rounding


class Risk(NamedTuple):
    """Of an item's cost at one level.

    Attributes:
        atom_share: the share of the items that have just the quantile's cost.
        on_atom: whether that is many of them, as under a fixed price.
        tail: the items beyond the level.
        wider, narrower: those beyond a level a little below, and a little above.
        band_mean: the mean cost between those two, which is a quantile with less noise.
    """

    quantile: Array
    cvar: Array
    quantile_error: Array
    cvar_error: Array
    atom_share: Array
    on_atom: Array
    tail: Tail
    wider: Tail
    narrower: Tail
    band_mean: Array


def risk(costs: Array, level: float) -> Risk:
    """From the cost of every item, shaped (rows, items)."""
    xp, items = costs.__array_namespace__(), costs.shape[1]
    ordered = xp.sort(costs, axis=1)

    def quantile(share: float) -> Array:
        return ordered[:, min(max(math.ceil(round(share * items, 6)), 1), items) - 1]

    def tail(share: float) -> Tail:
        above, at = sides(ordered, quantile(share))
        at_edge = ((1 - share) * items - above.sum(axis=1)) / at.sum(axis=1)
        return Tail(xp.asarray(1 - share), quantile(share), at_edge)

    def total(part: Tail) -> Array:
        return part.share * part.quantile + part.excess(ordered).mean(axis=1)

    # The share of the items below a quantile has this standard error.
    noise = math.sqrt(level * (1 - level) / items)
    # The fifth root balances the band's bias against its noise, as for the width of any kernel.
    outer = min(level, 1 - level)
    width = outer * min(0.5, (outer * items) ** -0.2)
    exact, wider, narrower = tail(level), tail(level - width), tail(level + width)
    ties = sides(ordered, exact.quantile)[1].sum(axis=1)
    return Risk(
        quantile=exact.quantile,
        cvar=total(exact) / exact.share,
        quantile_error=(quantile(level + 2 * noise) - quantile(level - 2 * noise)) / 4,
        cvar_error=exact.excess(ordered).std(axis=1, ddof=1) / (exact.share * math.sqrt(items)),
        atom_share=ties / items,
        on_atom=ties > max(1, noise * items),
        tail=exact,
        wider=wider,
        narrower=narrower,
        band_mean=(total(wider) - total(narrower)) / (2 * width),
    )
