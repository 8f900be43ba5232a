"""One component of a sample's cases: the state that its claims have left, and their likelihood."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.arrays import (
    NARROW,
    TINY,
    WIDE,
    in_blocks,
    namespace,
    pick,
    take,
)
from jaxwarranty.decisions.forecast.coins import after_toss
from jaxwarranty.decisions.forecast.downtime import time_in_repair
from jaxwarranty.decisions.forecast.moments import ROUNDING
from jaxwarranty.decisions.forecast.services import ServiceDates, Upcoming, upcoming
from jaxwarranty.decisions.forecast.traits import TraitTable
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.ahead.continuation import exposure, spell
from jaxwarranty.solvers.grid.ahead.lattice import counts_paid_claims
from jaxwarranty.solvers.grid.ahead.state import Lag, State, shortened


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


class _Replayed(NamedTuple):
    """Cases just after their last claim. The first seven fields are those of a `State`."""

    repaired: Any
    virtual: Any
    stretch: Any
    claims: Any
    zone: Any
    memory: Any
    down: Any
    renewed: Any
    """The age at the last repair that restarted the wait for a service."""
    repairs: Any
    """The claims but for same-day repeats."""
    longest: Any
    """Of its gaps."""
    reported: Any
    overtaken: Any
    log_hazards: Any


class Component:
    """`scheduled` is the warranty's `scheduled_count`."""

    def __init__(
        self, index: int, warranty: Warranty, table: TraitTable, scheduled: int, lag: Lag | None
    ) -> None:
        self.index, self.warranty, self.lag, self.sample = index, warranty, lag, table.sample
        self.core = replace(warranty, lifetime=warranty.lifetime.core)
        self.traits, self.xp = table.of(index, warranty), namespace(warranty)
        self.age, self.entry, self.leaves = table.age, table.entry, table.leaves
        self.dates: ServiceDates | None = None
        if warranty.maintenance is not None:
            self.dates = ServiceDates(
                warranty.maintenance, self.sample, self.traits.rate, scheduled
            )
        self.tosses = tuple(x[None] for x in self.sample.cases.tosses.get(index, ()))
        self.replayed = self._replay()

    def _state(self, which: Any, end: Any, past: _Replayed) -> State:
        """`end` is in the item's own age."""
        rate, _, _, scale = (pick(x, which) for x in self.traits)
        age = _own(self.age[:, which], past)
        dates = self.dates.after(past.renewed, which)[:-1] if self.dates else ()
        tosses = tuple(x[:, which] for x in self.tosses)
        return State(age, end, rate, np.ones((1, 1)), scale, *past[:7], dates, tosses)

    def _replay(self) -> _Replayed:
        """The cases of the component's `Past`, after one entry for a case with no claim."""
        warranty, past = self.warranty, self.sample.pasts[self.index]
        zeros, latest = np.zeros((1, len(past.cases) + 1)), np.zeros((1, len(past.cases)))
        found = _Replayed._make([zeros] * len(_Replayed._fields))._replace(
            stretch=zeros + 1,
            memory=zeros if warranty.repair.reshapes_hazard else None,
            down=zeros if warranty.repair_time else None,
            renewed=zeros if self.dates else None,
        )
        for number, rows in enumerate(past.rows):
            which, ages = past.cases[: len(rows)], self.sample.claim_ages(past, number)[None]
            old = take(found, slice(1, len(rows) + 1))
            new = self._after_claim(old, number, which, ages)._asdict()
            gaps, latest = ages - latest[:, : len(rows)], ages
            new["repairs"] = old.repairs + ((gaps > 0) | warranty.repair.as_old)
            new["longest"] = np.maximum(old.longest, gaps)
            changed = {name: x for name, x in new.items() if x is not getattr(old, name)}
            found = found._replace(**{k: _put(getattr(found, k), x) for k, x in changed.items()})
        return found

    def _after_claim(self, old: _Replayed, number: int, which: np.ndarray, ages: Any) -> _Replayed:
        """`number` claims came before this one, which was made `ages` after the sale."""
        xp, warranty, ages = self.xp, self.warranty, _own(ages, old)
        items = self._state(which, ages, old), self.entry[:, which]
        found = in_blocks(spell, self.core, self.lag, items, NARROW)
        if warranty.repair.rule.zone_degrees is None and old.memory is None:
            del found.left["zone"]
        new = old._replace(
            **found.left,
            repaired=ages,
            claims=old.claims + (found.paid if counts_paid_claims(warranty) else 1),
            reported=old.reported + found.reported,
            overtaken=old.overtaken + found.unreported,
            log_hazards=old.log_hazards + found.log_hazard,
        )
        restarts = found.restarts
        if warranty.repair_time is not None:
            down, logs = time_in_repair(warranty.repair_time, self.sample, self.index, number)
            new = new._replace(down=old.down + down, log_hazards=new.log_hazards + logs)
        replaced = self.sample.cases.replaced.get(self.index)
        if replaced is not None and warranty.repair.rule.lottery:
            tossed = take(replaced, which)
            logs = new.log_hazards - pick(self.traits.hazard, which) * new.reported
            logs, overtaken = after_toss(tossed, number + 1, found.chance, logs, new.overtaken)
            restarts = tossed.at[None] > number
            new = new._replace(
                virtual=new.virtual * ~restarts,
                reported=0 * logs,
                overtaken=overtaken,
                log_hazards=logs,
            )
        return new._replace(renewed=xp.where(restarts, ages, old.renewed)) if self.dates else new

    def _by_case(self, which: Any) -> _Replayed:
        cases = self.sample.pasts[self.index].cases
        if not cases.size:
            return self.replayed
        place = np.zeros(self.age.size, int)
        place[cases] = np.arange(1, len(cases) + 1)
        return take(self.replayed, place[which])

    def _cover(self, cover: Any, past: _Replayed) -> Any:
        """The item's own age at the end of a `cover` that does not renew."""
        if past.down is None:
            return cover
        return shortened(self.xp, self.warranty.coverage, cover, past.down)

    def likelihood(self, which: np.ndarray, last_cover: Any) -> tuple[Any, Any, Any]:
        """Σ log λ(tᵢ), the number of claims, and Λ, at a frailty of 1.

        `last_cover` is that of all the modes, if they compete.
        """
        xp, warranty, past = self.xp, self.warranty, self._by_case(which)
        end, log_hazards = _own(np.minimum(self.age, self.leaves)[:, which], past), past.log_hazards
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

    def items(self, weight: Any, horizon: float, memoryless: bool, last_cover: Any) -> Items:
        """At a frailty of 1. If the component is `memoryless`, its past claims leave no state."""
        xp, warranty, past = self.xp, self.warranty, self._by_case(slice(None))
        if memoryless:
            past = take(self.replayed, slice(1))
        stop, cover = _own(np.minimum(self.age + horizon, self.leaves), past), self.traits.cover
        end = paid_until = xp.minimum(self._cover(cover, past), stop)
        weight = weight * (past.claims < (warranty.claim_limit or np.inf))
        if last_cover is not None:
            end = xp.minimum(last_cover, stop)
        elif warranty.coverage.renewing and warranty.claim_limit != 1:
            end, paid_until = stop, xp.minimum(past.repaired + cover, stop)
            weight = weight * (past.longest <= cover * (1 + ROUNDING))
        state = self._state(slice(None), end, past)._replace(hazard=self.traits.hazard)
        return Items(state, weight, np.zeros((1, 1)), past.overtaken, paid_until)

    def upcoming(self, edges: np.ndarray) -> Upcoming:
        """For a component with maintenance."""
        assert self.dates is not None
        new, count = take(self.replayed, slice(1)), self.dates.count
        dates = self.dates.after(self._by_case(slice(None)).renewed, slice(None))[-count - 1 :]
        tosses = (*self.tosses[len(self.tosses) - count :], self.tosses[0]) if self.tosses else ()
        state = self._state(slice(None), None, new)._replace(services=dates, tosses=tosses)
        return upcoming(self.core, state, self.leaves, edges)


def _own(age: Any, past: _Replayed) -> Any:
    """The item's own age at this time since its sale."""
    return age if past.down is None else age - past.down


def _put(old: Any, new: Any) -> Any:
    """`old` with `new` from its second entry on."""
    xp = namespace(old, new)
    old = xp.broadcast_to(old, (*new.shape[:-1], old.shape[-1]))
    return xp.concatenate([old[..., :1], new, old[..., 1 + new.shape[-1] :]], axis=-1)
