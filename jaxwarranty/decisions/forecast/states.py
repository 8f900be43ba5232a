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

from jaxwarranty.decisions.forecast.arrays import (
    NARROW,
    TINY,
    WIDE,
    ByCase,
    Selection,
    in_blocks,
    max_by,
    namespace,
    over_components,
    pick,
    sum_by,
    take,
)
from jaxwarranty.decisions.forecast.cases import DURATION, Sample, after_replacement
from jaxwarranty.decisions.forecast.fleet import due_ages, recorded_count
from jaxwarranty.decisions.forecast.moments import ROUNDING, slot_of
from jaxwarranty.model.lifetimes.covariates import Effect
from jaxwarranty.model.lifetimes.distributions import Exponential
from jaxwarranty.model.lifetimes.heterogeneous import Frailty
from jaxwarranty.model.maintenance import Maintenance, is_inside
from jaxwarranty.model.part import is_traced
from jaxwarranty.model.repair_time import RepairTime
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.types import Array, Number
from jaxwarranty.solvers.grid.ahead.lattice import counts_paid_claims
from jaxwarranty.solvers.grid.ahead.state import (
    NO_SERVICE,
    Lag,
    State,
    exposure,
    listed,
    service_amounts,
    service_degree,
    services_follow_failures,
    shortened,
    spell,
    under_earlier_cover,
)

# Each case's usage rate, cover and factors, under a model's numbers.


_MOST_DOWN = 0.5
"""Of a unit's age. Data that imply more do not fit the repair time."""


class CaseTraits(NamedTuple):
    """Each is (draws or 1, cases or 1)."""

    rate: ByCase
    cover: ByCase
    """The age at which its cover ends."""
    hazard: ByCase
    scale: ByCase


class TraitTable:
    """The traits of a sample's cases. `seed` is given for draws, which draw new batches too."""

    def __init__(self, sample: Sample, seed: list[int] | None = None, draws: int = 1) -> None:
        self.sample = sample
        self.seed = seed
        self.draws = draws
        units = sample.units
        owner = sample.cases.owner
        self.age = sample.age[None]
        self.entry = units.entry[owner][None]
        self.leaves = self.age - units.retired[owner]
        """The age at which a case was retired."""
        self._rates: dict[Any, tuple[Any, Any]] = {}
        self._distinct: dict[str, tuple[np.ndarray, ...]] = {}

    def of(self, component: int, warranty: Warranty) -> CaseTraits:
        lifetime = warranty.lifetime
        factors = dict.fromkeys(("hazard", "scale"), np.ones((1, 1)))
        for column, effect in lifetime.effects_by_column.items():
            factors[effect.acts_on] = factors[effect.acts_on] * self._factor(column, effect)
        levels = self.sample.cases.frailty_level
        if levels is not None and (variance := lifetime.frailty_variance) is not None:
            distinct, which = np.unique(levels, return_inverse=True)
            frailty = in_blocks(_frailty_at, variance, None, distinct, NARROW)
            factors["hazard"] = factors["hazard"] * frailty[:, which]
        return CaseTraits(*self._rate(component, warranty), **factors)

    def _rate(self, component: int, warranty: Warranty) -> tuple[ByCase, ByCase]:
        """Components mostly share their rate and their cover, so those are worked out once."""
        if not warranty.lifetime.has_rate:
            return np.ones((1, 1)), namespace(warranty).reshape(
                warranty.coverage.limits[0], (-1, 1)
            )
        parts = warranty.lifetime.rate, warranty.coverage  # type: ignore[attr-defined]
        leaves, structure = jax.tree.flatten(parts)
        key = structure, *(id(x) if is_traced(x) else np.asarray(x).tobytes() for x in leaves)
        key += (component,) * (warranty.repair_time is not None)
        if key not in self._rates:
            units = self.sample.units
            cases = self.sample.cases
            known = units.rate[cases.owner]
            age = units.rate_age[cases.owner]
            known = known * age / np.maximum(age - cases.shelved, 1e-3 * age)
            repairs = self._repairs_before_reading(component) if warranty.repair_time else None
            items = known, cases.rate_level, repairs
            self._rates[key] = in_blocks(
                _rate_at, (*parts, warranty.repair_time), None, items, WIDE
            )
        return self._rates[key]

    def _repairs_before_reading(self, component: int) -> np.ndarray:
        """For each unit of the age at which a case's rate was read."""
        fleet, units, cases, _ = self.sample
        past = self.sample.pasts[component]
        read = units.rate_age[cases.owner]
        repairs = np.zeros(len(cases.owner))
        for rows in past.rows:
            which = past.cases[: len(rows)]
            repairs[which] += fleet.history.age[rows] < read[which]
        return np.nan_to_num(repairs / read)

    def _factor(self, column: str, effect: Effect) -> ByCase:
        if column not in self._distinct:
            codes = self.sample.units.codes[column]
            kinds = self.sample.cases.kinds[column]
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
            NARROW,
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
    law, coverage, repair_time = parts
    known, level, repairs = items
    unknown = jnp.isnan(known)
    known = jnp.nan_to_num(known)
    if repair_time is not None:  # usage grows only while the item runs
        known = known / (1 - jnp.minimum(repairs * repair_time.mean, _MOST_DOWN))
    rate = jnp.where(unknown, law.inverse_hazard(level), known)
    return rate, 1 / coverage.share_used(*(jnp.ones_like(rate), rate)[: coverage.axes])


def _factor_of(effect: Effect, _: None, items: tuple) -> jax.Array:
    codes, kinds = items
    return jnp.where(kinds < 0, effect.factor(codes), effect.fleet_factors()[kinds])


def _frailty_at(variance: Number, _: None, levels: jax.Array) -> jax.Array:
    return Frailty(variance, Exponential(1.0)).own_traits()[0].law.at_level(levels)


# Maintenance in the recurrence: the ages at which cases are serviced, and what that costs.
#
# Until a case next fails, those ages follow from its usage rate and its past, so they are part of
# its state. Where failures change neither them nor their prices, the services to come need no more.


class ServiceDates:
    """Those in the file, then the first `count` of the schedule, and then one to spare."""

    def __init__(self, maintenance: Maintenance, sample: Sample, rate: ByCase, count: int) -> None:
        fleet, units, cases, _ = sample
        self.count = count
        rate = rate if maintenance.follows_usage else np.ones((1, 1))
        ages = in_blocks(due_ages, maintenance, np.zeros((1, count + 1)), rate, WIDE)
        self.due = [ages[:, number] for number in range(count + 1)]
        self.restarts = maintenance.restarts
        self.today = sample.age[None]
        self.recorded: list[np.ndarray] | None = None
        if fleet.serviced is not None:
            had = units.services[cases.owner]
            first = units.first_service[cases.owner]
            self.recorded = []
            for back in range(recorded_count(fleet), 0, -1):
                age = np.maximum(
                    fleet.serviced.take(first + had - back, mode="clip") - cases.shelved, 0
                )
                self.recorded.append(np.where(had < back, NO_SERVICE, age)[None])

    def after(self, renewed: ByCase, which: Selection) -> tuple[ByCase, ...]:
        """For the cases `which`, whose wait was last restarted by a repair at the age `renewed`."""
        due = [pick(x, which) for x in self.due]
        today = self.today[:, which]
        if self.recorded is None:
            return tuple(renewed + x if self.restarts else x for x in due)
        xp = namespace(due, renewed)
        recorded = [x[:, which] for x in self.recorded]
        if not self.restarts:  # one that was done early is not repeated
            had = sum(x != NO_SERVICE for x in recorded)
            ahead = ((x > today * (1 + ROUNDING)) & (had <= n) for n, x in enumerate(due))
            return *recorded, *map(xp.where, ahead, due, [NO_SERVICE] * len(due))
        start = xp.maximum(renewed, recorded[-1]) if recorded else renewed
        start = xp.maximum(start, today * (1 + 4 * ROUNDING) - due[0])  # an overdue one is done now
        return *recorded, *(start + x for x in due)


class Upcoming(NamedTuple):
    """The schedule's services, on the dates that cases have today."""

    amounts: Array
    """(draws, 3, services, cases), as in `Outcome`. If they depend on the failures, only whether
    the date lies in the forecast and the cover. NaN if that holds the spare service too."""
    slot: Array
    """(draws, services, cases)."""


class Dated(NamedTuple):
    """Services that depend on the failures. A cell's mean date would put all of its cases'
    services in one period, so the cases keep their own dates, and take the cell's amounts."""

    due: Array
    """(draws, 1, services, cases): whether a date lies in the forecast and the cover."""
    slot: Array
    weight: ByCase
    item: np.ndarray
    """The cell that each case is in by now."""


def upcoming(warranty: Warranty, state: State, leaves: ByCase, edges: np.ndarray) -> Upcoming:
    """`state` has the scheduled dates alone, with the spare one. Cases retire at `leaves`."""
    end = np.minimum(leaves, state.age + edges[-1]) + ROUNDING * edges[1]
    ages, amounts = in_blocks(_priced, warranty, None, state._replace(end=end), WIDE)
    amounts = namespace(ages).where(amounts[:, :1, -1:] > 0, np.nan, amounts[:, :, :-1])
    return Upcoming(amounts, slot_of(edges, ages[:, :-1] - state.age, True))


def sum_by_slot(amounts: Array, slot: Array, weight: Array, slots: int) -> Array:
    """(draws, amounts, slots): the sums of what is `Upcoming`, with (draws, cases) weights."""
    xp = namespace(amounts, weight)
    amounts = amounts * weight[:, None, None]
    draws, kinds = amounts.shape[:2]
    index = (slot + slots * np.arange(draws)[:, None, None]).ravel()
    totals = sum_by(index, xp.moveaxis(amounts, 1, 0).reshape(kinds, -1), draws * slots)
    return xp.moveaxis(totals.reshape(kinds, draws, slots), 0, 1)


def _priced(warranty: Warranty, _: None, state: State) -> tuple[jax.Array, jax.Array]:
    numbers, ages, tosses = listed(state)
    paid = is_inside(warranty.coverage.share_priced(ages, ages * state.rate))
    paid &= (ages > state.age * (1 + ROUNDING)) & (ages <= state.end)
    ages = jnp.where(paid, ages, 1.0)
    if services_follow_failures(warranty):
        return ages, paid * jnp.ones((3, 1, 1))
    degree = service_degree(warranty, state, (numbers, ages, tosses), 0.0)
    paid &= ~under_earlier_cover(warranty, state, ages)
    return ages, paid * service_amounts(warranty, state, numbers, ages, degree, 0.0)


# How long the repairs of past claims took, which a claims file does not say.


def time_in_repair(
    repair_time: RepairTime, sample: Sample, component: int, number: int
) -> tuple[ByCase, ByCase]:
    """For the cases with more than `number` claims on a component: the next one's time in repair.

    The repair ended before the claim that follows it. The second result is the log of that chance.
    A repair of fixed duration is cut short to allow it.
    """
    past = sample.pasts[component]
    room = np.full(len(past.rows[number]), np.inf)
    if number + 1 < len(past.rows):
        later = sample.claim_ages(past, number + 1)
        room[: len(later)] = (later - sample.claim_ages(past, number)[: len(later)]) * (
            1 - ROUNDING
        )
    items = room, sample.uniforms(past, number, DURATION)
    return in_blocks(_within, repair_time, None, items, NARROW)


def _within(repair_time: RepairTime, _: None, items: tuple) -> tuple[jax.Array, jax.Array]:
    room, share = items
    if (law := repair_time.law) is None:
        return jnp.minimum(repair_time.mean, room), jnp.zeros_like(share)
    bounded = jnp.isfinite(room) & (room > 0)
    chance = jnp.where(bounded, law.cdf(jnp.where(bounded, room, 1.0)), 1.0) + TINY
    return jnp.minimum(law.inverse_hazard(-jnp.log1p(-share * chance)), room), jnp.log(chance)


# One component of a sample's cases: the state that its claims have left, and their likelihood.


class Items(NamedTuple):
    """One component of weighted cases, or of cells of them. Arrays are (draws or 1, items or 1)."""

    state: State
    weight: ByCase
    """How many units it stands for."""
    frailty: ByCase
    """The relative variance of its hazard factor."""
    overtaken: ByCase
    """The unreported claims that came before its last reported one, at a hazard factor of 1."""
    paid_until: ByCase
    """The end of its own cover. A competing mode can still end the unit after that."""


class _Replayed(NamedTuple):
    """Cases just after their last claim. The first seven fields are those of a `State`."""

    repaired: ByCase
    virtual: ByCase
    stretch: ByCase
    claims: ByCase
    zone: ByCase
    memory: ByCase | None
    down: Any
    renewed: Any
    """The age at the last repair that restarted the wait for a service."""
    repairs: ByCase
    """The claims but for same-day repeats."""
    longest: ByCase
    """Of its gaps."""
    reported: ByCase
    overtaken: ByCase
    log_hazards: ByCase


class Component:
    """`scheduled` is the warranty's `scheduled_count`."""

    def __init__(
        self, index: int, warranty: Warranty, table: TraitTable, scheduled: int, lag: Lag | None
    ) -> None:
        self.index = index
        self.warranty = warranty
        self.lag = lag
        self.sample = table.sample
        self.core = replace(warranty, lifetime=warranty.lifetime.core)
        self.traits = table.of(index, warranty)
        self.xp = namespace(warranty)
        self.age = table.age
        self.entry = table.entry
        self.leaves = table.leaves
        self.dates: ServiceDates | None = None
        if warranty.maintenance is not None:
            self.dates = ServiceDates(
                warranty.maintenance, self.sample, self.traits.rate, scheduled
            )
        self.tosses = tuple(x[None] for x in self.sample.cases.tosses.get(index, ()))
        self.replayed = self._replay()

    def _state(self, which: Selection, end: Any, past: _Replayed) -> State:
        """`end` is in the item's own age."""
        rate, _, _, scale = (pick(x, which) for x in self.traits)
        age = _running_age(self.age[:, which], past)
        dates = self.dates.after(past.renewed, which)[:-1] if self.dates else ()
        tosses = tuple(x[:, which] for x in self.tosses)
        return State(age, end, rate, np.ones((1, 1)), scale, *past[:7], dates, tosses)

    def _replay(self) -> _Replayed:
        """The cases of the component's `Past`, after one entry for a case with no claim."""
        warranty = self.warranty
        past = self.sample.pasts[self.index]
        zeros = np.zeros((1, len(past.cases) + 1))
        latest = np.zeros((1, len(past.cases)))
        latest_state = _Replayed._make([zeros] * len(_Replayed._fields))._replace(
            stretch=zeros + 1,
            memory=zeros if warranty.repair.reshapes_hazard else None,
            down=zeros if warranty.repair_time else None,
            renewed=zeros if self.dates else None,
        )
        for number, rows in enumerate(past.rows):
            which = past.cases[: len(rows)]
            ages = self.sample.claim_ages(past, number)[None]
            old = take(latest_state, slice(1, len(rows) + 1))
            new = self._after_claim(old, number, which, ages)._asdict()
            gaps = ages - latest[:, : len(rows)]
            latest = ages
            new["repairs"] = old.repairs + ((gaps > 0) | warranty.repair.as_old)
            new["longest"] = np.maximum(old.longest, gaps)
            changed = {name: x for name, x in new.items() if x is not getattr(old, name)}
            latest_state = latest_state._replace(
                **{k: _put(getattr(latest_state, k), x) for k, x in changed.items()}
            )
        return latest_state

    def _after_claim(
        self, old: _Replayed, number: int, which: np.ndarray, ages: ByCase
    ) -> _Replayed:
        """`number` claims came before this one, which was made `ages` after the sale."""
        xp = self.xp
        warranty = self.warranty
        ages = _running_age(ages, old)
        items = self._state(which, ages, old), self.entry[:, which]
        to_claim = in_blocks(spell, self.core, self.lag, items, NARROW)
        if warranty.repair.rule.zone_degrees is None and old.memory is None:
            del to_claim.left["zone"]
        new = old._replace(
            **to_claim.left,
            repaired=ages,
            claims=old.claims + (to_claim.paid if counts_paid_claims(warranty) else 1),
            reported=old.reported + to_claim.reported,
            overtaken=old.overtaken + to_claim.unreported,
            log_hazards=old.log_hazards + to_claim.log_hazard,
        )
        restarts = to_claim.restarts
        if warranty.repair_time is not None:
            down, logs = time_in_repair(warranty.repair_time, self.sample, self.index, number)
            new = new._replace(down=old.down + down, log_hazards=new.log_hazards + logs)
        replaced = self.sample.cases.replaced.get(self.index)
        if replaced is not None and warranty.repair.rule.lottery:
            tossed = take(replaced, which)
            logs = new.log_hazards - pick(self.traits.hazard, which) * new.reported
            logs, overtaken = after_replacement(
                tossed, number + 1, to_claim.chance, logs, new.overtaken
            )
            restarts = tossed.at[None] > number
            new = new._replace(
                virtual=new.virtual * ~restarts,
                reported=0 * logs,
                overtaken=overtaken,
                log_hazards=logs,
            )
        return new._replace(renewed=xp.where(restarts, ages, old.renewed)) if self.dates else new

    def _by_case(self, which: Selection) -> _Replayed:
        cases = self.sample.pasts[self.index].cases
        if not cases.size:
            return self.replayed
        place = np.zeros(self.age.size, int)
        place[cases] = np.arange(1, len(cases) + 1)
        return take(self.replayed, place[which])

    def _cover(self, cover: ByCase, past: _Replayed) -> ByCase:
        """The item's own age at the end of a `cover` that does not renew."""
        if past.down is None:
            return cover
        return shortened(self.xp, self.warranty.coverage, cover, past.down)

    def likelihood(
        self, which: np.ndarray, last_cover: ByCase | None
    ) -> tuple[ByCase, ByCase, ByCase]:
        """Σ log λ(tᵢ), the number of claims, and Λ, at a frailty of 1.

        `last_cover` is that of all the modes, if they compete.
        """
        xp = self.xp
        warranty = self.warranty
        past = self._by_case(which)
        end = _running_age(np.minimum(self.age, self.leaves)[:, which], past)
        log_hazards = past.log_hazards
        if self.sample.fleet.inside_only:
            cover = pick(self.traits.cover if last_cover is None else last_cover, which)
            open_ = past.claims < (warranty.claim_limit or np.inf)
            renewing = warranty.coverage.renewing
            lapses = self._cover(cover, past) + past.repaired * renewing
            end = xp.where(open_, xp.minimum(end, lapses), 0.0)
            # A reading on the limit itself may pass it by rounding.
            unsure = np.isnan(self.sample.units.rate[self.sample.cases.owner[which]])
            reached = past.longest if renewing else past.repaired
            beyond = unsure & warranty.lifetime.has_rate & (reached > cover)
            log_hazards = xp.where(beyond, -np.inf, log_hazards)
        items = self._state(which, end, past), self.entry[:, which]
        run, _ = in_blocks(exposure, self.core, self.lag, items, WIDE)
        factor = pick(self.traits.hazard, which)
        log_hazards = log_hazards + past.repairs * xp.log(factor + TINY)
        for toss in self.tosses:
            (heads, _), (tails, _) = warranty.maintenance.repair.rule.lottery  # type: ignore[misc, union-attr]
            log_hazards = log_hazards + xp.log(xp.where(toss[:, which], tails, heads) + TINY)
        return log_hazards, past.repairs, factor * (past.reported + run)

    def items(
        self, weight: ByCase, horizon: float, memoryless: bool, last_cover: ByCase | None
    ) -> Items:
        """At a frailty of 1. If the component is `memoryless`, its past claims leave no state."""
        xp = self.xp
        warranty = self.warranty
        past = self._by_case(slice(None))
        if memoryless:
            past = take(self.replayed, slice(1))
        stop = _running_age(np.minimum(self.age + horizon, self.leaves), past)
        cover = self.traits.cover
        end = paid_until = xp.minimum(self._cover(cover, past), stop)
        weight = weight * (past.claims < (warranty.claim_limit or np.inf))
        if last_cover is not None:
            end = xp.minimum(last_cover, stop)
        elif warranty.coverage.renewing and warranty.claim_limit != 1:
            end = stop
            paid_until = xp.minimum(past.repaired + cover, stop)
            weight = weight * (past.longest <= cover * (1 + ROUNDING))
        state = self._state(slice(None), end, past)._replace(hazard=self.traits.hazard)
        return Items(state, weight, np.zeros((1, 1)), past.overtaken, paid_until)

    def upcoming(self, edges: np.ndarray) -> Upcoming:
        """For a component with maintenance."""
        assert self.dates is not None
        new = take(self.replayed, slice(1))
        count = self.dates.count
        dates = self.dates.after(self._by_case(slice(None)).renewed, slice(None))[-count - 1 :]
        tosses = (*self.tosses[len(self.tosses) - count :], self.tosses[0]) if self.tosses else ()
        state = self._state(slice(None), None, new)._replace(services=dates, tosses=tosses)
        return upcoming(self.core, state, self.leaves, edges)


def _running_age(age: ByCase, past: _Replayed) -> ByCase:
    """The item's own age at this time since its sale."""
    return age if past.down is None else age - past.down


def _put(old: Array, new: Array) -> Array:
    """`old` with `new` from its second entry on."""
    xp = namespace(old, new)
    old = xp.broadcast_to(old, (*new.shape[:-1], old.shape[-1]))
    return xp.concatenate([old[..., :1], new, old[..., 1 + new.shape[-1] :]], axis=-1)


# All components together: the weights that their claims give the cases.


_LAG_STEPS = 5
"""The lag only tilts the weights here, so a few steps are enough."""
_LEAST_VARIANCE = 1e-10
"""A frailty of variance 0 is the limit of small ones."""


class Posterior:
    """A sample's cases under one model, or under draws of it.

    `scheduled` holds each component's `scheduled_count`.
    """

    def __init__(
        self, model: Insured, traits: TraitTable, scheduled: list[int], draws: np.ndarray | None
    ) -> None:
        self.model = model
        self.sample = traits.sample
        self.xp = namespace(model)
        xp = self.xp
        fleet, units, cases, _ = self.sample
        self.warranties = list(model.components.values())
        lag = fleet.reporting and fleet.reporting.steps(_LAG_STEPS, draws)
        self.components: list[Component] = over_components(
            lambda i: Component(i, self.warranties[i], traits, scheduled[i], lag),
            range(len(self.warranties)),
            model,
        )
        self.last_cover = None
        if model.competes:
            covers = xp.broadcast_arrays(*(component.traits.cover for component in self.components))
            self.last_cover = xp.stack(covers).max(axis=0)

        variances = [
            self.closed_variance(w) for w in self.warranties if self.closed_variance(w) is not None
        ]
        # With no frailty, the claims of a unit that has one case cannot change its weight.
        weighed = np.flatnonzero((cases.prior < 1) | bool(variances))
        evidence = 0.0
        claims = 0
        exposure = 0.0
        telling = self.components if weighed.size else []
        terms = over_components(lambda x: x.likelihood(weighed, self.last_cover), telling, model)
        for warranty, (log_hazards, made, run) in zip(self.warranties, terms, strict=False):
            evidence = evidence + log_hazards
            if self.closed_variance(warranty) is None:
                evidence = evidence - run
            else:
                claims = claims + made
                exposure = exposure + run
        self.frailty_mean: Any = None
        self.frailty_variance: Any = None
        if variances:
            variance = xp.reshape(sum(variances) / len(variances), (-1, 1)) + _LEAST_VARIANCE
            evidence = evidence - (1 / variance + claims) * xp.log1p(variance * exposure)
            self.frailty_mean = (1 + variance * claims) / (1 + variance * exposure)
            self.frailty_variance = variance / (1 + variance * claims)
        self.share, self.impossible = shares_of(self.sample, evidence, weighed)
        self.weight = self.share * units.count[cases.owner]

    def closed_variance(self, warranty: Warranty) -> Any:
        """That of the frailty, if it is left to the closed form."""
        explicit = self.sample.cases.frailty_level is not None
        return None if explicit else warranty.lifetime.frailty_variance

    def items(self, index: int, horizon: float, memoryless: bool) -> Items:
        """One component's cases. If it is `memoryless`, its past claims leave no state."""
        items = self.components[index].items(self.weight, horizon, memoryless, self.last_cover)
        if self.closed_variance(self.warranties[index]) is None:
            return items
        state = items.state._replace(hazard=items.state.hazard * self.frailty_mean)
        return items._replace(state=state, frailty=self.frailty_variance)


def shares_of(sample: Sample, evidence: Any, weighed: np.ndarray) -> tuple[ByCase, Number]:
    """Each case's share of its unit, and how many units no case explains.

    `evidence` is the log likelihood of the cases `weighed`. The others are their unit's only one.
    """
    xp = namespace(evidence)
    _, units, cases, _ = sample
    if not weighed.size:
        return cases.prior[None], 0.0
    owner = cases.owner[weighed]
    prior = cases.prior[weighed]
    best = max_by(owner, evidence)
    explained = best > -np.inf
    odds = prior * xp.exp(xp.where(explained, evidence - xp.where(explained, best, 0), 0))
    shares = odds / sum_by(owner, odds, len(units.age))[:, owner]
    place = np.zeros(len(cases.owner), int)
    place[weighed] = np.arange(1, len(weighed) + 1)
    shares = xp.pad(shares, ((0, 0), (1, 0)), constant_values=1.0)[:, place]
    return shares, (~explained[0] * prior) @ units.count[owner]
