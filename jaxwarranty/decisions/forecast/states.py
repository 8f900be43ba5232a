"""Each case's weight, traits and states today, given its unit's claims on all components.

A case with the hazard λₖ on component k has the likelihood Πₖ Πᵢ λₖ(tᵢ) · exp(−Λₖ), over the
claims tᵢ and the hazard Λₖ that it ran of a claim which would be in the file. A gamma frailty of
variance θ is integrated out: after n claims and Λ = Σ Λₖ, it is a gamma of mean
(1 + θ n) / (1 + θ Λ) and relative variance θ / (1 + θ n).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.forecast.arrays import in_blocks, max_by, namespace, sum_by, take
from jaxwarranty.decisions.forecast.cases import Past, Sample
from jaxwarranty.model.lifetimes.covariates import Effect
from jaxwarranty.model.lifetimes.distributions import Exponential
from jaxwarranty.model.lifetimes.heterogeneous import Frailty
from jaxwarranty.model.part import is_traced
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.continuation import Lag, State, spell

_BLOCK = 256, 64
_SMALL_BLOCK = 64, 16
"""Rows and their width, for work on every case and on a few distinct values."""
_LAG_STEPS = 8
"""The lag only tilts the weights here, so a few steps are enough."""
_LEAST_VARIANCE = 1e-10
"""A frailty of variance 0 is the limit of small ones."""
_ONE = np.ones((1, 1))


class Items(NamedTuple):
    """One component of weighted cases, or of cells of them. Arrays are (draws or 1, items or 1)."""

    state: State
    weight: Any
    """How many units it stands for."""
    frailty: Any
    """The relative variance of its hazard factor."""
    overtaken: Any
    """The unreported claims that came before its last reported one, at a hazard factor of 1."""
    paid_until: Any
    """The end of its own cover. A competing mode can still end the unit after that."""


class CaseTraits(NamedTuple):
    rate: Any
    cover: Any
    """The age at which its cover ends."""
    hazard: Any
    scale: Any


def core_of(warranty: Warranty) -> Warranty:
    return replace(warranty, lifetime=warranty.lifetime.core)


class TraitTable:
    """The traits of a sample's cases. `seed` is given for draws, which draw new batches too."""

    def __init__(self, sample: Sample, seed: list[int] | None = None, draws: int = 1) -> None:
        self.sample, self.seed, self.draws = sample, seed, draws
        self._rates: dict[Any, tuple[Any, Any]] = {}
        self._distinct: dict[str, tuple[np.ndarray, ...]] = {}

    def of(self, warranty: Warranty) -> CaseTraits:
        lifetime, factors = warranty.lifetime, {"hazard": _ONE, "scale": _ONE}
        for column, effect in lifetime.effects_by_column.items():
            factors[effect.acts_on] = factors[effect.acts_on] * self._factor(column, effect)
        levels = self.sample.cases.frailty_level
        if levels is not None and (variance := lifetime.frailty_variance) is not None:
            distinct, which = np.unique(levels, return_inverse=True)
            frailty = in_blocks(_frailty_at, variance, None, distinct, _SMALL_BLOCK)
            factors["hazard"] = factors["hazard"] * frailty[:, which]
        return CaseTraits(*self._rate(warranty), **factors)

    def _rate(self, warranty: Warranty) -> tuple[Any, Any]:
        """Components mostly share their rate and their cover, so those are worked out once."""
        if not warranty.lifetime.has_rate:
            return _ONE, _ONE * namespace(warranty).reshape(warranty.coverage.limits[0], (-1, 1))
        parts = warranty.lifetime.rate, warranty.coverage  # type: ignore[attr-defined]
        leaves, structure = jax.tree.flatten(parts)
        key = structure, *(id(x) if is_traced(x) else np.asarray(x).tobytes() for x in leaves)
        if key not in self._rates:
            units, cases = self.sample.units, self.sample.cases
            known, age = units.rate[cases.owner], units.rate_age[cases.owner]
            known = known * age / np.maximum(age - cases.shelved, 1e-3 * age)
            self._rates[key] = in_blocks(_rate_at, parts, None, (known, cases.rate_level), _BLOCK)
        return self._rates[key]

    def _factor(self, column: str, effect: Effect) -> Any:
        if column not in self._distinct:
            codes, kinds = self.sample.units.codes[column], self.sample.cases.kinds[column]
            which = np.unique(codes, return_inverse=True)[1]
            pairs = which[self.sample.cases.owner] * (kinds.max() + 2) + kinds + 1
            _, first, which = np.unique(pairs, return_index=True, return_inverse=True)
            self._distinct[column] = codes[self.sample.cases.owner[first]], kinds[first], which
        codes, kinds, which = self._distinct[column]
        factors = in_blocks(
            _factor_of,
            effect,
            None,
            (np.maximum(codes, -1) if codes.dtype.kind == "i" else codes, kinds),
            _SMALL_BLOCK,
        )
        spread = getattr(effect, "spread", None)
        if (
            self.seed is not None
            and spread is not None
            and (new := np.maximum(-1 - codes, 0)).any()
        ):
            # A batch that is yet to be built is good or bad as a whole.
            scores = np.random.default_rng(self.seed).standard_normal((self.draws, new.max() + 1))
            spread = np.reshape(spread, (-1, 1))
            factors = factors * np.where(new, np.exp(spread * scores[:, new] - spread**2 / 2), 1)
        return factors[:, which]


def _rate_at(parts: tuple, _: None, items: tuple) -> tuple[jax.Array, jax.Array]:
    (law, coverage), (known, level) = parts, items
    rate = jnp.where(jnp.isnan(known), law.inverse_hazard(level), known)
    return rate, 1 / coverage.share_used(*(jnp.ones_like(rate), rate)[: coverage.axes])


def _factor_of(effect: Effect, _: None, items: tuple) -> jax.Array:
    codes, kinds = items
    return jnp.where(kinds < 0, effect.factor(codes), effect.fleet_factors()[kinds])


def _frailty_at(variance: Any, _: None, levels: jax.Array) -> jax.Array:
    return Frailty(variance, Exponential(1.0)).own_traits()[0].law.at_level(levels)


class _Replayed(NamedTuple):
    """The cases of a `Past` just after their last claim, after one entry for a case with none."""

    repaired: np.ndarray
    claims: np.ndarray
    repairs: np.ndarray
    """The claims but for same-day repeats."""
    virtual: Any
    stretch: Any
    reported: Any
    overtaken: Any
    log_hazards: Any


class Posterior:
    """A sample's cases under one model, or under draws of it."""

    def __init__(self, model: Insured, traits: TraitTable, draws: np.ndarray | None = None) -> None:
        self.model, self.traits, self.sample = model, traits, traits.sample
        self.warranties = list(model.components.values())
        self.xp = xp = namespace(model)
        fleet, units, cases, _ = self.sample
        self.lag: Lag | None = fleet.reporting and fleet.reporting.steps(_LAG_STEPS, draws)
        self.age, self.entry = self.sample.age[None], units.entry[cases.owner][None]
        self.leaves = self.age - units.retired[cases.owner]
        self.replayed = [
            self._replay(*pair) for pair in zip(self.warranties, self.sample.pasts, strict=True)
        ]
        self.last_cover = None
        if model.competes:
            covers = xp.broadcast_arrays(*(traits.of(w).cover for w in self.warranties))
            self.last_cover = xp.stack(covers).max(axis=0)

        variances = [
            self.closed_variance(w) for w in self.warranties if self.closed_variance(w) is not None
        ]
        # With no frailty, the claims of a unit that has one case cannot change its weight.
        weighed = np.flatnonzero((cases.prior < 1) | bool(variances))
        evidence, claims, exposure = 0.0, 0, 0.0
        for index, warranty in enumerate(self.warranties if weighed.size else ()):
            log_hazards, made, run = self._likelihood(index, weighed)
            evidence = evidence + log_hazards
            if self.closed_variance(warranty) is None:
                evidence = evidence - run
            else:
                claims, exposure = claims + made, exposure + run
        self.frailty_mean = self.frailty_variance = None
        if variances:
            variance = xp.reshape(sum(variances) / len(variances), (-1, 1)) + _LEAST_VARIANCE
            evidence = evidence - (1 / variance + claims) * xp.log1p(variance * exposure)
            self.frailty_mean = (1 + variance * claims) / (1 + variance * exposure)
            self.frailty_variance = variance / (1 + variance * claims)
        self.share, self.impossible = self._normalised(evidence, weighed)
        self.weight = self.share * units.count[cases.owner]

    def closed_variance(self, warranty: Warranty) -> Any:
        """That of the frailty, if it is left to the closed form."""
        explicit = self.sample.cases.frailty_level is not None
        return None if explicit else warranty.lifetime.frailty_variance

    def _state(self, traits: CaseTraits, which: Any, end: Any, *after: Any) -> State:
        rate, _, _, scale = (pick(x, which) for x in traits)
        return State(self.age[:, which], end, rate, _ONE, scale, *after)

    def _replay(self, warranty: Warranty, past: Past) -> _Replayed:
        xp, size = self.xp, len(past.cases) + 1
        repaired, claims, repairs = np.zeros((3, 1, size))
        virtual, stretch, sums = np.zeros((1, size)), np.ones((1, size)), np.zeros((3, 1, size))
        traits, core = self.traits.of(warranty), core_of(warranty)
        for number, rows in enumerate(past.rows):
            own, which = slice(1, len(rows) + 1), past.cases[: len(rows)]
            ages = self.sample.claim_ages(past, number)[None]
            after = (x[:, own].copy() for x in (repaired, virtual, stretch, claims))
            items = self._state(traits, which, ages, *after), self.entry[:, which]
            found = in_blocks(spell, core, self.lag, items, _SMALL_BLOCK)
            virtual, stretch = _put(xp, virtual, found.virtual), _put(xp, stretch, found.stretch)
            more = xp.stack([found.reported, found.unreported, found.log_hazard])
            sums = sums + xp.pad(more, ((0, 0), (0, 0), (1, size - 1 - len(rows))))
            repairs[:, own] += (ages > repaired[:, own]) | warranty.repair.as_old
            repaired[:, own], claims[:, own] = ages, number + 1
        return _Replayed(repaired, claims, repairs, virtual, stretch, *sums)

    def _by_case(self, index: int, which: Any) -> _Replayed:
        cases = self.sample.pasts[index].cases
        if not cases.size:
            return self.replayed[index]
        place = np.zeros(self.age.size, int)
        place[cases] = np.arange(1, len(cases) + 1)
        return take(self.replayed[index], place[which])

    def _likelihood(self, index: int, which: np.ndarray) -> tuple[Any, Any, Any]:
        """Σ log λ(tᵢ), the number of claims, and Λ, at a frailty of 1."""
        xp, warranty, past = self.xp, self.warranties[index], self._by_case(index, which)
        traits = self.traits.of(warranty)
        end, log_hazards = np.minimum(self.age, self.leaves)[:, which], past.log_hazards
        if self.sample.fleet.inside_only:
            cover = pick(traits.cover if self.last_cover is None else self.last_cover, which)
            open_ = past.claims < (warranty.claim_limit or np.inf)
            end = xp.where(open_, xp.minimum(end, cover), 0.0)
            # A reading on the limit itself may pass it by rounding.
            unsure = np.isnan(self.sample.units.rate[self.sample.cases.owner[which]])
            beyond = unsure & warranty.lifetime.has_rate & (past.repaired > cover)
            log_hazards = xp.where(beyond, -np.inf, log_hazards)
        after = past.repaired, past.virtual, past.stretch, past.claims
        items = self._state(traits, which, end, *after), self.entry[:, which]
        run = in_blocks(spell, core_of(warranty), self.lag, items, _BLOCK).reported
        factor = pick(traits.hazard, which)
        log_hazards = log_hazards + past.repairs * xp.log(factor + 1e-30)
        return log_hazards, past.repairs, factor * (past.reported + run)

    def _normalised(self, evidence: Any, weighed: np.ndarray) -> tuple[Any, Any]:
        """Each case's share of its unit, and how many units no case explains."""
        xp, (_, units, cases, _) = self.xp, self.sample
        if not weighed.size:
            return cases.prior[None], 0.0
        owner, prior = cases.owner[weighed], cases.prior[weighed]
        best = max_by(owner, evidence)
        explained = best > -np.inf
        odds = prior * xp.exp(xp.where(explained, evidence - xp.where(explained, best, 0), 0))
        shares = odds / sum_by(owner, odds, len(units.age))[:, owner]
        place = np.zeros(len(cases.owner), int)
        place[weighed] = np.arange(1, len(weighed) + 1)
        shares = xp.pad(shares, ((0, 0), (1, 0)), constant_values=1.0)[:, place]
        return shares, (~explained[0] * prior) @ units.count[owner]

    def items(self, index: int, horizon: float, memoryless: bool) -> Items:
        """One component's cases. If it is `memoryless`, its past claims leave no state."""
        xp, warranty = self.xp, self.warranties[index]
        traits, past = self.traits.of(warranty), self._by_case(index, slice(None))
        if memoryless:
            past = take(self.replayed[index], slice(1))
        stop = np.minimum(self.age + horizon, self.leaves)
        end = paid_until = xp.minimum(traits.cover, stop)
        if self.last_cover is not None:
            end = xp.minimum(self.last_cover, stop)
        hazard, frailty = traits.hazard, 0 * _ONE
        if self.closed_variance(warranty) is not None:
            hazard, frailty = hazard * self.frailty_mean, self.frailty_variance
        after = past.repaired, past.virtual, past.stretch, past.claims
        state = State(self.age, end, traits.rate, hazard, traits.scale, *after)
        weight = self.weight * (past.claims < (warranty.claim_limit or np.inf))
        return Items(state, weight, frailty, past.overtaken, paid_until)


def pick(column: Any, which: Any) -> Any:
    """Entries of a (draws, items) array, unless it has one value for all items."""
    return column if column.shape[-1] == 1 else column[:, which]


def _put(xp: Any, old: Any, new: Any) -> Any:
    """`old` with `new` from its second entry on."""
    old = xp.broadcast_to(old, (len(new), old.shape[1]))
    return xp.concatenate([old[:, :1], new, old[:, 1 + new.shape[1] :]], axis=1)
