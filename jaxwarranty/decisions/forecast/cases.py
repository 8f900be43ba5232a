"""A fleet as weighted cases. A case is one possibility for all that is unknown of a unit.

The unknowns are its usage rate, its sale date, any missing covariate, how any coins fell, and what
else its claims leave open. Their nodes are chosen once, and weighted by what is known before the
unit's claims are looked at.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from jaxwarranty.decisions.forecast.arrays import (
    TINY,
    ByCase,
    cells_of,
    even_sample,
    namespace,
    sum_by,
)
from jaxwarranty.decisions.forecast.fleet import (
    LAST_SCORE,
    InstalledBase,
    Units,
    claims_on,
    coverages_of,
    effects_of,
    is_unknown,
    joined_units,
    longest_gaps,
    rate_breaks,
    rate_law,
    replaces_by_chance,
    take_units,
    tossed_services,
)
from jaxwarranty.fitting.rows import expanded
from jaxwarranty.model.lifetimes.covariates import Effect
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.elementary import gauss_legendre
from jaxwarranty.solvers.grid.ahead.state import services_follow_failures

# Repairs that replace the item by chance, which the claims file does not record.
#
# After n claims, the last replacement was at one of them or never, so a unit has n + 1 cases. The
# forward algorithm weighs them: case k takes over, at claim k, from all the cases before it.


class Replaced(NamedTuple):
    """For one component. Both are (cases,)."""

    at: np.ndarray
    """The number of the last claim that brought a new item; 0 if none did."""
    family: np.ndarray
    """Cases share this if they differ in nothing else."""


def hidden_replacements(model: Insured) -> list[int]:
    """The components whose future depends on how their coins fell."""
    return [
        index
        for index, warranty in enumerate(model.components.values())
        if replaces_by_chance(warranty.repair)
        and warranty.repair_axes == 1
        and (warranty.claim_limit != 1 or warranty.coverage.after)
        and not (
            warranty.lifetime.core.memoryless
            and warranty.cost.ignores_wear
            and not services_follow_failures(warranty)
        )
    ]


def after_replacement(
    replaced: Replaced, number: int, kept: ByCase, log_likelihood: ByCase, carried: ByCase
) -> tuple[ByCase, ByCase]:
    """The last two arguments just after claim `number`, which `kept` the item with that chance.

    A case that begins here takes the sum of the earlier ones' likelihoods, and the mean of what
    they have `carried`.
    """
    xp = namespace(kept, log_likelihood)
    live = replaced.at < number
    begins = replaced.at == number
    family = np.unique(replaced.family, return_inverse=True)[1]
    size = family.max() + 1
    # Each family's most likely case sets the scale, so that a long history does not underflow.
    table = np.zeros((size, number), int)
    table[family[live], replaced.at[live]] = np.flatnonzero(live)
    best = xp.maximum(log_likelihood[:, table].max(axis=-1), -1e30)[:, family]
    odds = xp.exp(xp.where(live, log_likelihood - best, -np.inf))
    total, weighted = (sum_by(family, x, size)[:, family] for x in (odds, odds * carried))
    merged = best + xp.log((total + TINY) * (1 - kept + TINY))
    return (
        xp.where(begins, merged, log_likelihood + xp.log(kept + TINY)),
        xp.where(begins, weighted / (total + TINY), carried),
    )


# Nodes for what a file leaves open at each of a unit's past claims.
#
# That is the time that the repair took, and under a joint lifetime the usage and any coin. A unit
# may have many such unknowns, so their nodes are the first points of Sobol's sequence, and no
# product of rules. Each unit's are turned by their own angle, so that the units' errors cancel.


DURATION, USAGE, COIN, CYCLES = range(4)
_DIMENSIONS = 384
"""Those of earlier claims come round again. By then a claim has next to no bearing on today."""


def has_latent_past(model: Insured, fleet: InstalledBase, units: Units) -> np.ndarray:
    history = fleet.history
    unsure = np.zeros(len(fleet.history.age), bool)
    for index, warranty in enumerate(model.components.values()):
        joint = warranty.repair_axes > 1
        timed = warranty.repair_time is not None and warranty.repair_time.law is not None
        if timed or (joint and warranty.repair.rule.lottery) or warranty.repair_axes > 2:
            unsure |= history.component == index
        elif joint:
            unsure |= (history.component == index) & np.isnan(history.usage)
    running = np.r_[0, np.cumsum(unsure)]
    return running[units.first + units.claims] > running[units.first]


def latent_nodes(nodes: int) -> int:
    """A power of 2, which spaces each unknown's own nodes evenly."""
    return 2 ** int(np.ceil(np.log2(2 * nodes)))


@cache
def _points(count: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(_DIMENSIONS, scramble=False).random(count) + 0.5 / count


def latent_uniforms(
    latent: np.ndarray | None, owner: np.ndarray, which: np.ndarray, claim: np.ndarray, kind: int
) -> np.ndarray:
    """For the cases `which`, a number in (0, 1) for this `kind` of unknown at one `claim` of each.

    The claims of a unit are numbered back from its last, which takes the most even dimensions.
    """
    if latent is None:
        return np.full(len(which), 0.5)
    dimension = (4 * claim + kind) % _DIMENSIONS
    turn = owner[which] * np.sqrt(dimension + 2.5)
    return np.clip((_points(latent.max() + 1)[latent[which], dimension] + turn) % 1, 1e-9, 1 - 1e-9)


# The sample of units, and its cases.


_SPREAD = 3**0.5
"""Nodes are Gauss's in Φ(score / this), in which the weight falls to 0 at the ends as a square."""
_FEWEST_CELLS = 512
"""Fewer would lose the spread of the covariates, so a sample of this many is taken instead."""
_AGE_BANDS = 24
"""Within each, units with claims are sampled in the order of their usage rates."""
_PIECES = 3
"""How many pieces an unknown rate's range usually has: see `rate_breaks`."""


class Detail(NamedTuple):
    """How finely a fleet is resolved."""

    silent: int
    """The most cells of units with no claim."""
    cases: int
    """About the most cases for those units."""
    claimed: int
    """The same for the units with claims or recorded services."""
    fewest_nodes: int
    most_nodes: int
    """For one unknown, or one piece of the rate's range; the fewer the units, the more."""


class Past(NamedTuple):
    """The claims that cases have made on one component."""

    cases: np.ndarray
    """Those that have any, the ones with the most first."""
    rows: list[np.ndarray]
    """The first, second, … claims of as many of them as have one, as rows of `PastClaims`."""


class Cases(NamedTuple):
    """Cases lie in the order of their units. All arrays are (cases,)."""

    owner: np.ndarray
    """Its place in `Sample.units`."""
    prior: np.ndarray
    """Its share of that unit."""
    shelved: np.ndarray
    """The lag to its sale, by which its recorded ages are too high."""
    rate_level: np.ndarray
    """The cumulative hazard of its usage rate, if that is unknown."""
    frailty_level: np.ndarray | None
    """The same for its frailty, unless that is left to the closed form."""
    kinds: dict[str, np.ndarray]
    """For each covariate that is unknown, which of the fleet's it has; else −1."""
    replaced: dict[int, Replaced]
    """For each component with `hidden_replacements`."""
    tosses: dict[int, tuple[np.ndarray, ...]]
    """For each component whose services toss a coin: `State.tosses`."""
    latent: np.ndarray | None = None
    """Its place among its unit's nodes for all else that is unknown; see `latent_uniforms`."""


class Sample(NamedTuple):
    """Units that stand for a fleet, with their cases and each component's past."""

    fleet: InstalledBase
    units: Units
    cases: Cases
    pasts: list[Past]

    @property
    def age(self) -> np.ndarray:
        return self.units.age[self.cases.owner] - self.cases.shelved

    def claim_ages(self, past: Past, number: int) -> np.ndarray:
        rows = past.rows[number]
        return self.fleet.history.age[rows] - self.cases.shelved[past.cases[: len(rows)]]

    def uniforms(self, past: Past, number: int, kind: int) -> np.ndarray:
        """See `latent_uniforms`. They are for the same claims as `claim_ages`."""
        rows = past.rows[number]
        owner = self.cases.owner
        which = past.cases[: len(rows)]
        last = self.units.first + self.units.claims - 1
        return latent_uniforms(self.cases.latent, owner, which, last[owner[which]] - rows, kind)


def sample_of(model: Insured, fleet: InstalledBase, horizon: float, detail: Detail) -> Sample:
    """Like units are merged, and only where there are still too many is an even sample taken."""
    units = fleet.units
    parts = []
    eventful = (units.claims > 0) | (units.services > 0)
    claimed = take_units(units, eventful)
    latest = claimed.first + claimed.claims - 1
    # An even sample is the better, the more alike its neighbours are in the cover that is left.
    band = np.floor(_AGE_BANDS * claimed.age / _age_limit(model))
    keys = claimed.age, claimed.rate, band, fleet.history.component[latest], claimed.claims
    order = np.lexsort(keys)
    silent = _merged(model, fleet, take_units(units, ~eventful), detail)
    for part, most in (silent, detail.cases), (take_units(claimed, order), detail.claimed):
        size = _cases_each(model, fleet, part, detail.fewest_nodes)
        if size.sum() > most:
            # The young have the most to come. The floor keeps the old, who may have claims waiting.
            youth = np.maximum(1 - part.age / _age_limit(model), 0.1)
            chosen, times = even_sample(part.count * youth, int(most / size.mean()) + 1)
            part = take_units(part, chosen)._replace(count=part.count[chosen] * times)
        parts.append(part)
    units = joined_units(*parts)
    nodes = detail.most_nodes
    while nodes > detail.fewest_nodes and (
        (size := _cases_each(model, fleet, units, nodes))[size > 1].sum() > detail.cases
    ):
        nodes = max(nodes * 3 // 4, detail.fewest_nodes)
    cases = _expanded(model, fleet, units, horizon, nodes)
    return Sample(fleet, units, cases, pasts_of(model, fleet, units, cases.owner))


def _age_limit(model: Insured) -> float:
    return max(float(coverage.limits[0]) for coverage in coverages_of(model))


def _frailty_needs_nodes(model: Insured) -> bool:
    """Whether a unit's frailty given its claims is no longer a gamma."""
    variances = [w.lifetime.frailty_variance for w in model.components.values()]
    tossed = any(variances[index] is not None for index in hidden_replacements(model))
    return tossed or len(set(variances) - {None}) > 1


def replacement_cases(model: Insured, fleet: InstalledBase, units: Units) -> np.ndarray:
    """How many cases each unit needs for its `hidden_replacements`."""
    counts = (claims_on(fleet, index, units) + 1.0 for index in hidden_replacements(model))
    return math.prod(counts, start=np.ones(len(units.age)))


def _cases_each(model: Insured, fleet: InstalledBase, units: Units, nodes: int) -> np.ndarray:
    size = np.where(np.isnan(units.rate) & (rate_law(model) is not None), _PIECES * nodes, 1.0)
    size *= np.where(units.undated & (fleet.sale is not None), 2 * nodes, 1)
    for column, effect in effects_of(model).items():
        size *= np.where(is_unknown(units.codes[column]), len(effect.labels), 1)
    size *= replacement_cases(model, fleet, units) * 2 ** sum(
        tossed_services(model, fleet).values()
    )
    size *= np.where(has_latent_past(model, fleet, units), latent_nodes(nodes), 1)
    return size * (2 * nodes if _frailty_needs_nodes(model) else 1)


def _merged(model: Insured, fleet: InstalledBase, units: Units, detail: Detail) -> Units:
    """Units with no claim, as cells. Their order keeps like ones side by side."""
    each = _cases_each(model, fleet, units, detail.fewest_nodes)
    if len(units.age) <= detail.silent and each.sum() <= detail.cases:
        return units
    size = min(detail.silent, max(int(detail.cases / each.mean()), _FEWEST_CELLS), len(each) - 1)
    limit = _age_limit(model)
    known = ~np.isnan(units.rate)
    left = units.retired >= 0
    log_rate = np.log(np.where(known, units.rate, np.nanmean(np.r_[units.rate, 1.0])))
    points = [units.age / limit, units.entry / limit, np.maximum(units.retired, 0) / limit]
    points += [log_rate / 4]
    kinds = 4 * known + 2 * left + units.undated
    for codes in units.codes.values():
        if codes.dtype.kind == "f":
            given = np.nan_to_num(codes, nan=float(np.nanmean(np.r_[codes, 0.0])))
            points.append(given / (8 * given.std() or 1.0))
            codes = np.isnan(codes).astype(int)
        kinds = np.unique(kinds * (np.ptp(codes) + 1) + codes - codes.min(), return_inverse=True)[1]
    cell = cells_of(points, units.count, max(size, 1), kinds)
    count = np.bincount(cell, units.count)
    member = np.zeros(cell.max() + 1, int)
    member[cell] = np.arange(len(cell))

    def mean(column: np.ndarray) -> np.ndarray:
        if column.dtype.kind != "f":
            return column[member]
        return np.bincount(cell, units.count * column) / count

    return jax.tree.map(mean, units)._replace(count=count)


def plain_cases(units: Units) -> Cases:
    """One case for each unit."""
    size = len(units.age)
    kinds = {column: np.full(size, -1) for column in units.codes}
    return Cases(np.arange(size), np.ones(size), np.zeros(size), np.ones(size), None, kinds, {}, {})


def _split(cases: Cases, which: np.ndarray, shares: np.ndarray) -> tuple[Cases, np.ndarray]:
    """Each case of `which` becomes several, with (those cases or 1, nodes) `shares`.

    Also returns which of the new cases these are.
    """
    times = np.where(which, shares.shape[-1], 1)
    cases = jax.tree.map(lambda x: np.repeat(x, times), cases)
    new = np.repeat(which, times)
    cases.prior[new] *= np.broadcast_to(shares, (which.sum(), shares.shape[-1])).ravel()
    return cases, new


def _expanded(
    model: Insured, fleet: InstalledBase, units: Units, horizon: float, nodes: int
) -> Cases:
    cases = plain_cases(units)
    if fleet.sale is not None:
        which = units.undated
        levels, shares = _nodes(np.zeros((1, 0)), 2 * nodes)
        bounds = (x[which, None] for x in (units.age, fleet.first_claims(units)))
        cases, new = _split(cases, which, shares)
        cases.shelved[new] = fleet.sale.lag_at(-np.expm1(-levels), *bounds).ravel()
    if (law := rate_law(model)) is not None:
        which = np.isnan(units.rate)[cases.owner]
        owner = cases.owner[which]
        shelved = cases.shelved[which]
        latest = np.r_[fleet.history.age, 0][units.first + units.claims - 1] * (units.claims > 0)
        age = units.age[owner] - shelved
        claimed = latest[owner] - shelved
        gap = longest_gaps(fleet, units)[owner]
        levels, shares = _nodes(rate_breaks(model, law, age, claimed, gap, horizon), nodes)
        cases, new = _split(cases, which, shares)
        cases.rate_level[new] = levels.ravel()
        cases = jax.tree.map(lambda x, possible=cases.prior > 0: x[possible], cases)
    for column, effect in effects_of(model).items():
        which = is_unknown(units.codes[column])[cases.owner]
        shares = fleet_shares(effect)
        cases, new = _split(cases, which, shares)
        cases.kinds[column][new] = np.tile(np.arange(len(shares)), which.sum())
    if _frailty_needs_nodes(model):
        levels, shares = _nodes(np.zeros((1, 0)), 2 * nodes)
        size = len(cases.owner)
        cases, _ = _split(cases, np.ones(size, bool), shares)
        cases = cases._replace(frailty_level=np.tile(levels[0], size))
    if (which := has_latent_past(model, fleet, units)[cases.owner]).any():
        count = latent_nodes(nodes)
        cases, new = _split(
            cases._replace(latent=0 * cases.owner), which, np.full(count, 1 / count)
        )
        assert cases.latent is not None
        cases.latent[new] = np.tile(np.arange(count), which.sum())
    for index, count in tossed_services(model, fleet).items():
        size = len(cases.owner)
        ways = np.arange(2**count)
        cases, _ = _split(cases, np.ones(size, bool), np.full(len(ways), 1 / len(ways)))
        cases.tosses[index] = tuple(np.tile(ways >> bit & 1, size) * 1.0 for bit in range(count))
    return _with_replacements(model, fleet, units, cases)


def _with_replacements(model: Insured, fleet: InstalledBase, units: Units, cases: Cases) -> Cases:
    if not (hidden := hidden_replacements(model)):
        return cases
    times = replacement_cases(model, fleet, units).astype(int)[cases.owner]
    cases = cases._replace(prior=cases.prior / times)
    cases = jax.tree.map(lambda x: np.repeat(x, times), cases)
    place = np.arange(times.sum())
    within_unit = expanded(times)[1]
    stride = 1
    replaced = {}
    for index in hidden:  # each component is one digit of a case's number within its unit
        base = claims_on(fleet, index, units)[cases.owner] + 1
        at = within_unit // stride % base
        replaced[index] = Replaced(at, place - at * stride)
        stride = stride * base
    return cases._replace(replaced=replaced)


def fleet_shares(effect: Effect) -> np.ndarray:
    shares = np.array(effect.shares or np.ones(len(effect.labels)))
    return shares / shares.sum()


def _nodes(breaks: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(cases, nodes) cumulative hazards and shares, with `count` between each two scores."""
    edges = np.pad(breaks, ((0, 0), (1, 1)), constant_values=(-LAST_SCORE, LAST_SCORE))
    edges = edges[..., None]
    x, weights = gauss_legendre(count)
    ends = ndtr(edges / _SPREAD)
    scores = _SPREAD * ndtri(ends[:, :-1] + x * np.diff(ends, axis=1))
    weights = weights * np.exp((scores / _SPREAD) ** 2 / 2 - scores**2 / 2)
    shares = weights / weights.sum(axis=-1, keepdims=True) * np.diff(ndtr(edges), axis=1)
    shape = len(breaks), (breaks.shape[1] + 1) * count
    return -log_ndtr(-scores).reshape(shape), shares.reshape(shape)


def pasts_of(model: Insured, fleet: InstalledBase, units: Units, owner: np.ndarray) -> list[Past]:
    """Each component's claims, for cases of the units `owner`."""
    case, number = expanded(units.claims[owner])
    rows = units.first[owner[case]] + number
    component = fleet.history.component[rows]
    pasts = []
    for index in range(len(model.components)):
        on_part = component == index
        cases, first, count = np.unique(case[on_part], return_index=True, return_counts=True)
        order = np.argsort(-count, kind="stable")
        own_rows = rows[on_part]
        first = first[order]
        count = count[order]
        numbers = range(count.max(initial=0))
        pasts.append(Past(cases[order], [own_rows[first[count > n] + n] for n in numbers]))
    return pasts
