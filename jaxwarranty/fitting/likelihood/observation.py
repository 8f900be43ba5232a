"""The stated rules that decide what each row tells the likelihood."""

from dataclasses import dataclass, field

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import refuse
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.lifetimes.usage_rate import RateLifetime
from jaxwarranty.model.repair import BrownProschan, Minimal, OneAxisRepair, Repair

GOODWILL_SHARE = 0.1
"""With more of the claims than this outside the coverage, it did not end the observation."""


@dataclass
class Observation:
    """The rows as the likelihood takes them, and an account of every change."""

    rows: Rows
    coverage: Coverage | None = None
    """Set if a usage limit ends the observation. The age limit is already in the rows."""
    dead_on_arrival: int = 0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def repeats(self) -> bool:
        """Whether any unit was watched after a repair."""
        return not self.rows.first.all()


def observe(
    rows: Rows, lifetime: Lifetime, repair: Repair | None, coverage: Coverage | None, fitting: bool
) -> Observation:
    """Unless `fitting`, every parameter is given, so the data need hold no failure."""
    seen = Observation(rows)
    _set_aside_dead_on_arrival(seen, fitting)
    _keep_usable_usage(seen, lifetime)
    if seen.repeats and repair is None:
        _keep_first_failures(seen)
    elif seen.repeats and repair is not None:
        _prepare_histories(seen, lifetime, repair)
    if coverage is not None and not seen.rows.failed.all():
        _end_at_coverage(seen, lifetime, coverage)
    _describe(seen, lifetime, coverage)
    if fitting and (failures := seen.rows.items(seen.rows.failed)) < 20:
        seen.warnings.append(f"With so few failures ({failures}), the intervals are only rough.")
    return seen


def _set_aside_dead_on_arrival(seen: Observation, fitting: bool) -> None:
    rows = seen.rows
    at_sale = (rows.age == 0) & ~rows.has_interval
    seen.dead_on_arrival = dead = rows.items(at_sale & rows.failed)
    if at_sale.all() or (fitting and not (rows.failed & ~at_sale).any()):
        apart = f", apart from {dead:,} at age 0" if dead else ""
        raise FitError(f"the data hold no failures{apart}, so no lifetime can be estimated")
    if dead:
        seen.warnings.append(
            f"Dead on arrival (failed at age 0): {dead:,} of {rows.items(rows.first):,} units. "
            "These failures are left out of the fit; add them to any expected claims."
        )
    seen.rows = rows.take(~at_sale)


def _keep_usable_usage(seen: Observation, lifetime: Lifetime) -> None:
    rows = seen.rows
    unusable = np.full(rows.age.size, lifetime.axes == 1)
    if lifetime.axes > 1:
        if (zero := rows.usage == 0).any():
            seen.notes.append(f"A usage of 0 is taken as unknown (rows: {zero.sum():,}).")
        unusable |= zero
    if isinstance(lifetime, RateLifetime):
        if (vague := rows.has_interval & rows.has_usage).any():
            seen.notes.append("A failure with no exact age gives no rate: its usage is not used.")
        unusable |= vague
        # A unit's rate comes from its last claim, if that tells it.
        told = rows.over_unit(np.logical_or, rows.failed & rows.has_usage & ~unusable)
        unusable |= told & ~rows.failed
    seen.rows = rows._replace(usage=np.where(unusable, np.nan, rows.usage))


def _keep_first_failures(seen: Observation) -> None:
    rows = seen.rows
    if later := rows.items(rows.failed & ~rows.first):
        seen.warnings.append(
            f"No repair was given, so each unit counts up to its first failure only (later claims "
            f"left out: {later:,}). Name a repair, such as kijima-2, to use them."
        )
    seen.rows = rows.take(rows.first)


def _prepare_histories(seen: Observation, lifetime: Lifetime, repair: Repair) -> None:
    if isinstance(repair, OneAxisRepair | BrownProschan):
        raise InputError(
            f"repeated claims cannot be fitted under the {repair.kind} repair; use kijima-1, "
            "kijima-2 or quasi-renewal, or give no repair to fit first failures alone"
        )
    rows = seen.rows
    demand = "a failure before a unit's later rows needs an exact age, so age_upper must be empty"
    refuse(rows.has_interval & ~rows.last, demand, rows.upper, rows.row)
    paired = lifetime.axes > 1 and not isinstance(lifetime, RateLifetime)
    if paired:
        demand = "usage must be at least that of the unit's claim before"
        refuse(rows.usage < rows.previous(rows.usage), demand, rows.usage, rows.row)
        if (lost := rows.earlier(~rows.has_usage) > 0).any():
            seen.warnings.append(
                "A unit counts only up to its first claim without a usage "
                f"(later rows left out: {lost.sum():,})."
            )
        rows = rows.take(~lost)
    same = (rows.age == rows.previous(rows.age)) | (
        paired & (rows.usage == rows.previous(rows.usage))
    )
    same &= rows.failed & ~rows.first & ~rows.has_interval
    if same.any() and isinstance(repair, Minimal):
        seen.notes.append(f"Same-day repeats count as separate failures: {rows.items(same):,}.")
    elif same.any():
        # A gap of 0 would make the likelihood unbounded.
        seen.warnings.append(
            f"Same-day repeats (no age or usage gained) are merged with the claim before: "
            f"{rows.items(same):,}. Expected claims leave such repeats out, and the AIC cannot "
            "be compared with that of minimal repair, which counts them."
        )
        rows = rows.take(~same)
    if unclosed := rows.items(rows.last & rows.failed):
        seen.warnings.append(
            f"Units with no closing survivor row count as watched up to their last claim only: "
            f"{unclosed:,}. If they ran on without failing, add that row, or the fit is too gloomy."
        )
    if (rows.entry > 0).any():
        seen.notes.append("A unit that entered late is taken to have had no claim before.")
    seen.rows = rows


def _end_at_coverage(seen: Observation, lifetime: Lifetime, coverage: Coverage) -> None:
    rows = seen.rows
    outside = rows.failed & (_share_used(rows, coverage) > 1 + 1e-9)
    outside |= rows.has_interval & (rows.age >= _age_limit(rows, coverage))
    outside |= rows.failed & (rows.earlier(rows.failed) >= (coverage.max_claims or np.inf))
    strays, claims = rows.items(outside), rows.items(rows.failed)
    if strays > GOODWILL_SHARE * claims:
        seen.warnings.append(
            f"{strays:,} of {claims:,} failures lie outside the coverage, so the fit takes it "
            "that units were watched beyond its limits."
        )
        return
    if strays:
        seen.warnings.append(
            f"{strays:,} of {claims:,} failures lie outside the coverage, where others go "
            "unreported. Their units count as having left observation at its edge."
        )
        left = outside | (rows.earlier(outside) > 0)
        rows = rows._replace(
            failed=rows.failed & ~left,
            usage=np.where(left, np.nan, rows.usage),
            upper=np.where(left, np.nan, rows.upper),
        ).take(~left | rows.last)
    rows = rows.take(rows.earlier(rows.failed) < (coverage.max_claims or np.inf))
    seen.rows = _drawn_in(rows, coverage)
    seen.notes.append(f"A unit leaves observation at the edge of the {coverage.kind} coverage.")
    if min(coverage.axes, lifetime.axes) > 1:
        seen.coverage = coverage
    elif coverage.axes > 1:
        seen.warnings.append(
            "A fit on age alone cannot tell which survivors passed the usage limit: it describes "
            "the age at a claim under this coverage, and overstates the item's life."
        )


def _origin(rows: Rows, coverage: Coverage, column: np.ndarray) -> np.ndarray:
    """Where the cover last began."""
    return np.nan_to_num(rows.previous(column)) * coverage.renewing


def _age_limit(rows: Rows, coverage: Coverage) -> np.ndarray:
    pace = float(coverage.share_used(1.0, 0.0))
    return _origin(rows, coverage, rows.age) + (1 / pace if pace else np.inf)


def _share_used(rows: Rows, coverage: Coverage) -> np.ndarray:
    """An unknown usage is taken at its least."""
    point = [np.nan_to_num(x - _origin(rows, coverage, x)) for x in (rows.age, rows.usage)]
    return np.asarray(coverage.share_used(*point))


def _drawn_in(rows: Rows, coverage: Coverage) -> Rows:
    """Survivors beyond the edge, moved back to it along their rays."""
    share = _share_used(rows, coverage)
    beyond = ~rows.failed & (share > 1)

    def moved(column: np.ndarray) -> np.ndarray:
        origin = _origin(rows, coverage, column)
        edge = origin + (column - origin) / np.maximum(share, 1)
        return np.where(beyond, np.maximum(edge, np.nan_to_num(rows.previous(column))), column)

    limit = _age_limit(rows, coverage)
    age = np.where(beyond & ~rows.has_usage, limit, moved(rows.age))
    upper = np.minimum(rows.upper, limit)
    return rows._replace(
        age=age,
        usage=moved(rows.usage),
        upper=np.where(upper > age, upper, np.nan),
        entry=np.minimum(rows.entry, limit),
    )


def _describe(seen: Observation, lifetime: Lifetime, coverage: Coverage | None) -> None:
    rows = seen.rows
    failures, survivors = rows.items(rows.failed), ~rows.failed
    seen.notes.insert(0, f"Fitted to {failures:,} failures in {rows.items(rows.first):,} units.")
    if not survivors.any():
        seen.warnings.append(
            "The data hold failures only. If other units have not failed, add them as survivors, "
            "or the fitted life is too short and the expected claims too many."
        )
    if lifetime.axes == 1:
        return
    by_rate = isinstance(lifetime, RateLifetime)
    known = rows.over_unit(np.logical_or, rows.has_usage) if by_rate else rows.has_usage
    if (blind := rows.items(survivors & ~known)) and seen.coverage is None:
        remedy = "; if one did, give the coverage, or the fitted life is too long"
        seen.warnings.append(
            f"Survivors with no usage ({blind:,}) count as having reached their age at any usage. "
            f"That is right if no usage limit ended their cover{remedy * (coverage is None)}."
        )
    if not by_rate and (survivors & known).any():
        seen.warnings.append(
            "A survivor with a usage counts as outliving both its age and its usage. If units "
            "keep steady rates, that overstates the life, most of all in usage: use an "
            "accelerated lifetime, or leave the survivors' usage out."
        )
