"""The stated rules that decide what each row tells the likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import refuse
from jaxwarranty.fitting.component import Component, Model
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.likelihood.compact import NO_PART
from jaxwarranty.fitting.likelihood.cover import AGE_ALONE, drawn_in, ended_before, outside_of
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.repair import Repair

GOODWILL_SHARE = 0.1
"""With more of the claims than this outside the coverage, it did not end the observation."""

FEW_FAILURES = 20
"""With fewer, the user is told that the intervals are rough."""


@dataclass
class Observation:
    """The rows as the likelihood takes them, and an account of every change."""

    rows: Rows
    coverage: Coverage | None = None
    """Set if a usage limit ends the observation. The age limit is already in the rows."""
    coverages: list[Coverage | None] = field(default_factory=list)
    """By component, the coverage if any of its limits ends the observation."""
    dead_on_arrival: int = 0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    apart: "list[Observation]" = field(default_factory=list)
    """By component, in a system of joint lifetimes."""

    def of(self, part: int) -> "Observation":
        """That on which a component is fitted."""
        return self.apart[part] if self.apart else self

    def applied_to(self, component: Component, part: int) -> Component:
        """With the coverage that ended its observation, and with its repair only if that shows."""
        model = component.model if self.of(part).repeats else component.model.unrepaired()
        return replace(component, model=model, coverage=self.coverages[part])

    @property
    def repeats(self) -> bool:
        """Whether any unit was watched after a repair."""
        return not self.rows.first.all()


def observe(rows: Rows, model: Model, coverage: Coverage | None, fitting: bool) -> Observation:
    """Unless `fitting`, every parameter is given, so the data need hold no failure."""
    lifetime = model.lifetime
    repair = model.repair
    seen = begin(rows, lifetime, fitting)
    seen.coverages = [None]
    if seen.repeats and repair is None:
        _keep_first_failures(seen)
    elif seen.repeats and repair is not None:
        check_histories(seen.rows, model)
        _prepare_histories(seen, lifetime, repair)
    if coverage is not None and not seen.rows.failed.all():
        _end_at_coverage(seen, lifetime, coverage)
    seen.rows = seen.rows._replace(part=np.where(seen.rows.failed, 0, NO_PART))
    describe(seen, lifetime, coverage, fitting)
    return seen


def begin(rows: Rows, lifetime: Lifetime, fitting: bool) -> Observation:
    """The rules that hold whatever the repairs and the coverage are."""
    seen = Observation(rows)
    if fitting and (rows.has_interval & (rows.age == 0)).all():
        raise FitError(
            "no finite estimate exists: every row is left-censored (failed at some time before its "
            "age), so nothing shows how long a unit lasts; add the units that were found working, "
            "or the exact failure ages"
        )
    _set_aside_dead_on_arrival(seen, fitting)
    _keep_usable_usage(seen, lifetime)
    if rows.failed.all() and not np.isfinite(rows.truncation).all():
        seen.warnings.append(
            Remark(
                "failures-only",
                "The data hold failures only. If other units have not failed, add them as "
                "survivors, or the fitted life is too short and the expected claims too many.",
            )
        )
    return seen


def can_explain_repeats(repair: Repair, lifetime: Lifetime) -> bool:
    """Whether a unit's history alone tells its hazard."""
    on_two_axes = repair.reshapes_hazard and lifetime.repair_axes > 1
    return not on_two_axes and "chance" not in (repair.rule.reads or ())


def check_histories(rows: Rows, model: Model) -> None:
    if (repair := model.repair) is not None:
        if not can_explain_repeats(repair, model.lifetime):
            drawn = " with random degrees" * ("chance" in (repair.rule.reads or ()))
            raise InputError(
                f"repeated claims cannot be fitted under the {repair.kind} repair{drawn}; use a "
                "fixed degree of kijima-1, kijima-2 or quasi-renewal, or give no repair to fit "
                "first failures alone"
            )
        if repair.reshapes_hazard and model.maintenance is not None:
            raise InputError(
                f"a service takes back virtual age, which the {repair.kind} repair does not "
                "follow; use kijima-1 or kijima-2 at failures"
            )
        repair.check_lifetime(model.lifetime)
    demand = "a failure before a unit's later rows needs an exact age, so age_upper must be empty"
    refuse(rows.has_interval & ~rows.last, demand, rows.upper, rows.row)


def tell_of_same_day(seen: Observation, separate: int, merged: int) -> None:
    if separate:
        seen.notes.append(f"Same-day repeats count as separate failures: {separate:,}.")
    if merged:  # A gap of 0 would make the likelihood unbounded.
        seen.warnings.append(
            Remark(
                "repeats-merged",
                f"Same-day repeats (no age or usage gained) are merged with the claim before: "
                f"{merged:,}. Expected claims leave such repeats out, and the AIC cannot "
                "be compared with that of minimal repair, which counts them.",
                count=merged,
            )
        )


def tell_of_ends(seen: Observation, rows: Rows) -> None:
    if unclosed := rows.items(rows.last & rows.failed):
        seen.warnings.append(
            Remark(
                "no-closing-row",
                "Units with no closing survivor row count as watched up to their last claim only: "
                f"{unclosed:,}. If they ran on without failing, add that row, or the fit is too "
                "gloomy.",
                count=unclosed,
            )
        )
    if (rows.entry > 0).any():
        seen.notes.append("A unit that entered late is taken to have had no claim before.")


def tell_of_later_claims(seen: Observation, later: int) -> None:
    if later:
        seen.warnings.append(
            Remark(
                "later-claims-left-out",
                "No repair was given, so each unit counts up to its first failure only (later "
                f"claims left out: {later:,}). Name a repair, such as kijima-2, to use them.",
                count=later,
            )
        )


def tell_of_other_parts(seen: Observation, rows: Rows) -> None:
    if others := rows.items(rows.failed & (rows.part == NO_PART)):
        seen.warnings.append(
            Remark(
                "parts-left-out",
                f"Claims on parts that the model does not name are left out: {others:,}.",
                count=others,
            )
        )


def ends_observation(seen: Observation, coverage: Coverage, strays: int, claims: int) -> bool:
    """Whether it is believed to, with so many of the claims outside it."""
    if strays > GOODWILL_SHARE * claims:
        seen.warnings.append(
            Remark(
                "watched-beyond-cover",
                f"{strays:,} of {claims:,} failures lie outside the coverage, so the fit takes it "
                "that units were watched beyond its limits.",
                count=strays,
                claims=claims,
            )
        )
        return False
    if strays:
        seen.warnings.append(
            Remark(
                "claims-outside-cover",
                f"{strays:,} of {claims:,} failures lie outside the coverage, where others go "
                "unreported. Their units count as having left observation at its edge.",
                count=strays,
                claims=claims,
            )
        )
    seen.notes.append(f"A unit leaves observation at the edge of the {coverage.kind} coverage.")
    return True


def check_usage_limit(seen: Observation, lifetime: Lifetime, coverage: Coverage) -> None:
    if min(coverage.axes, lifetime.axes) > 1:
        seen.coverage = coverage
    elif coverage.axes > 1:
        seen.warnings.append(AGE_ALONE)


def _set_aside_dead_on_arrival(seen: Observation, fitting: bool) -> None:
    rows = seen.rows
    at_sale = (rows.age == 0) & ~rows.has_interval
    seen.dead_on_arrival = dead = rows.items(at_sale & rows.failed)
    if at_sale.all() or (fitting and not (rows.failed & ~at_sale).any()):
        apart = f", apart from {dead:,} at age 0" if dead else ""
        raise FitError(f"the data hold no failures{apart}, so no lifetime can be estimated")
    if dead:
        seen.warnings.append(
            Remark(
                "dead-on-arrival",
                f"Dead on arrival (failed at age 0): {dead:,} of {rows.items(rows.first):,} units. "
                "These failures are left out of the fit; add them to any expected claims.",
                count=dead,
                units=rows.items(rows.first),
            )
        )
    seen.rows = rows.take(~at_sale)


def _keep_usable_usage(seen: Observation, lifetime: Lifetime) -> None:
    rows = seen.rows
    unusable = np.full(rows.age.size, lifetime.axes == 1)
    if lifetime.axes > 1:
        if (zero := rows.usage == 0).any():
            seen.notes.append(f"A usage of 0 is taken as unknown (rows: {zero.sum():,}).")
        unusable |= zero
    if lifetime.has_rate:
        if (vague := rows.has_interval & rows.has_usage).any():
            seen.notes.append("A failure with no exact age gives no rate: its usage is not used.")
        unusable |= vague
        # A unit's rate comes from its last claim, if that tells it.
        told = rows.over_unit(np.logical_or, rows.failed & rows.has_usage & ~unusable)
        unusable |= told & ~rows.failed
    seen.rows = rows._replace(usage=np.where(unusable, np.nan, rows.usage))


def _keep_first_failures(seen: Observation) -> None:
    rows = seen.rows
    tell_of_later_claims(seen, rows.items(rows.failed & ~rows.first))
    seen.rows = rows.take(rows.first)


def _prepare_histories(seen: Observation, lifetime: Lifetime, repair: Repair) -> None:
    rows = seen.rows
    paired = lifetime.repair_axes > 1
    if paired:
        demand = "usage must be at least that of the unit's claim before"
        refuse(rows.usage < rows.previous(rows.usage), demand, rows.usage, rows.row)
        if (lost := rows.earlier(~rows.has_usage) > 0).any():
            seen.warnings.append(
                Remark(
                    "later-claims-left-out",
                    "A unit counts only up to its first claim without a usage "
                    f"(later rows left out: {lost.sum():,}).",
                    count=lost.sum(),
                )
            )
        rows = rows.take(~lost)
    same = (rows.age == rows.previous(rows.age)) | (
        paired & (rows.usage == rows.previous(rows.usage))
    )
    same &= rows.failed & ~rows.first & ~rows.has_interval
    tell_of_same_day(seen, rows.items(same) * repair.as_old, rows.items(same) * (not repair.as_old))
    seen.rows = rows if repair.as_old else rows.take(~same)
    tell_of_ends(seen, seen.rows)


def _end_at_coverage(seen: Observation, lifetime: Lifetime, coverage: Coverage) -> None:
    rows = seen.rows
    outside = outside_of(rows, coverage)
    if lifetime.has_rate and rows.has_interval.any():
        rate = rows.over_unit(np.fmax, rows.usage / rows.age)
        outside |= rows.has_interval & outside_of(rows._replace(usage=rate * rows.age), coverage)
    if not ends_observation(seen, coverage, rows.items(outside), rows.items(rows.failed)):
        return
    if outside.any():
        rows = ended_before(rows, outside)
    rows = rows.take(rows.earlier(rows.failed) < (coverage.max_claims or np.inf))
    seen.rows = drawn_in(rows, coverage)
    seen.coverages = [coverage]
    check_usage_limit(seen, lifetime, coverage)


def describe(
    seen: Observation, lifetime: Lifetime, coverage: Coverage | None, fitting: bool
) -> None:
    rows = seen.rows
    failures = rows.items(rows.failed)
    survivors = ~rows.failed & rows.last
    seen.notes.insert(0, f"Fitted to {failures:,} failures in {rows.items(rows.first):,} units.")
    if fitting and failures < FEW_FAILURES:
        seen.warnings.append(
            Remark(
                "few-failures",
                f"With so few failures ({failures}), the intervals are only rough.",
                count=failures,
            )
        )
    if truncated := rows.items(rows.first & np.isfinite(rows.truncation)):
        seen.notes.append(
            f"Units that are in the data only because they failed in time: {truncated:,}."
        )
    if lifetime.axes == 1:
        return
    by_rate = lifetime.has_rate
    known = rows.over_unit(np.logical_or, rows.has_usage) if by_rate else rows.has_usage
    limited = seen.coverage is not None or "last_usage" in rows.columns
    if (blind := rows.items(survivors & ~known)) and not limited:
        remedy = "; if one did, give the coverage, or the fitted life is too long"
        seen.warnings.append(
            Remark(
                "survivors-without-usage",
                f"Survivors with no usage ({blind:,}) count as having reached their age at any "
                "usage. That is right if no usage limit ended their "
                f"cover{remedy * (coverage is None)}.",
                count=blind,
            )
        )
    if not by_rate and (survivors & known).any():
        seen.warnings.append(
            Remark(
                "survivors-with-usage",
                "A survivor with a usage counts as outliving both its age and its usage. If units "
                "keep steady rates, that overstates the life, most of all in usage: use an "
                "accelerated lifetime, or leave the survivors' usage out.",
            )
        )


# The same rules for a system, in which each component has a history of its own.
#
# A claim that a rule leaves out stays as a row that did not fail: it still tells the unit's rate,
# and that the unit was there.


def observe_system(rows: Rows, components: Sequence[Component], competing: bool) -> Observation:
    """`rows.part` numbers each failure's component. If `competing`, a failure ends its unit."""
    lifetime = max((c.model.lifetime for c in components), key=lambda life: life.axes)
    fitting = any(component.paths for component in components)
    seen = begin(rows, lifetime, fitting)
    if competing and any(component.model.maintenance for component in components):
        raise InputError(
            "modes that end the unit take no services; fit them as one lifetime (--pooled), or "
            "as parts that are repaired (--not-competing)"
        )
    if competing:
        if later := seen.rows.items(seen.rows.failed & ~seen.rows.first):
            seen.warnings.append(
                Remark(
                    "later-claims-left-out",
                    f"The modes compete, so claims after a unit's first are left out: {later:,}.",
                    count=later,
                )
            )
        seen.rows = seen.rows.take(seen.rows.first)
        seen.notes.append("A failure of any mode ends its unit, so the modes compete.")
    rows = seen.rows
    if seen.repeats:
        for component in components:
            check_histories(rows, component.model)
        tell_of_ends(seen, rows)
    tell_of_other_parts(seen, rows)

    # Each component of each unit as a unit of its own.
    index = np.flatnonzero(rows.part >= 0)
    index = index[np.argsort(rows.part[index], kind="stable")]
    claims = rows.take(index)
    claims = claims._replace(unit=claims.part * (rows.unit[-1] + 1) + claims.unit)
    dropped = _repeats_left_out(seen, claims, components) if index.size else index > 0
    outside = _outside(seen, claims, ~dropped, components)
    part = rows.part.copy()
    usage = rows.usage.copy()
    part[index[dropped | outside]] = NO_PART
    usage[index[outside]] = np.nan
    upper = np.where(part >= 0, rows.upper, np.nan)
    seen.rows = rows._replace(part=part, failed=part >= 0, usage=usage, upper=upper)
    if len(set(seen.coverages)) == 1 and (shared := seen.coverages[0]) and not shared.renewing:
        seen.rows = drawn_in(seen.rows, shared)
    describe(seen, lifetime, components[0].coverage, fitting=False)
    _check_counts(seen, components)
    return seen


def _repeats_left_out(
    seen: Observation, claims: Rows, components: Sequence[Component]
) -> np.ndarray:
    repairs = [component.model.repair for component in components]
    unrepaired = np.array([repair is None for repair in repairs])[claims.part] & ~claims.first
    minimal = np.array([bool(repair and repair.as_old) for repair in repairs])[claims.part]
    same = (claims.age == claims.previous(claims.age)) & ~claims.first & ~claims.has_interval
    same &= ~unrepaired
    tell_of_later_claims(seen, claims.items(unrepaired))
    tell_of_same_day(seen, claims.items(same & minimal), claims.items(same & ~minimal))
    return unrepaired | (same & ~minimal)


def _outside(
    seen: Observation, claims: Rows, kept: np.ndarray, components: Sequence[Component]
) -> np.ndarray:
    """The claims outside a coverage that ends the observation. Sets `seen.coverages`."""
    outside = np.zeros(kept.size, bool)
    believed = set()
    coverages = [component.coverage for component in components]
    for coverage in dict.fromkeys(coverages) if not seen.rows.failed.all() else ():
        if coverage is None:
            continue
        under = [part for part, other in enumerate(coverages) if other == coverage]
        index = np.flatnonzero(kept & np.isin(claims.part, under))
        under_cover = claims.take(index)
        strays = outside_of(under_cover, coverage) if index.size else index > 0
        if ends_observation(
            seen, coverage, under_cover.items(strays), under_cover.items(under_cover.failed)
        ):
            believed.add(coverage)
            outside[index] = strays
            lifetime = max((components[i].model.lifetime for i in under), key=lambda x: x.axes)
            check_usage_limit(seen, lifetime, coverage)
    seen.coverages = [coverage if coverage in believed else None for coverage in coverages]
    return outside


def _check_counts(seen: Observation, components: Sequence[Component]) -> None:
    rows = seen.rows.take(seen.rows.failed)
    counts = np.bincount(rows.part, rows.weight, len(components))
    few = []
    for component, count in zip(components, counts, strict=True):
        if component.core_paths and not count:
            raise FitError(
                f"the data hold no failures of '{component.name}' that count, so its lifetime "
                "cannot be estimated; give its parameters, or leave that component out"
            )
        if component.core_paths and count < FEW_FAILURES:
            few.append(f"{component.name} ({count:.0f})")
    if few:
        seen.warnings.append(
            Remark(
                "few-failures",
                f"With so few failures, the intervals are only rough for {', '.join(few)}.",
            )
        )


# A system of joint lifetimes. Its components share no trait, so each is observed on its own.


_INSTEAD = "use accelerated, usage-rate or one-axis lifetimes"


def observe_apart(rows: Rows, components: Sequence[Component], competing: bool) -> Observation:
    """`rows.part` numbers each failure's component."""
    _check(rows, components, competing)
    seen = Observation(rows)
    tell_of_other_parts(seen, rows)
    for part, component in enumerate(components):
        model = component.model
        try:
            alone = observe(_of_part(rows, part), model, component.coverage, bool(component.paths))
        except (FitError, InputError) as error:
            raise type(error)(f"components.{component.name}: {error}") from None
        seen.apart.append(alone)
        seen.coverages += alone.coverages
        seen.dead_on_arrival += alone.dead_on_arrival
    names = [component.name for component in components]
    seen.notes += _by_name(names, [alone.notes for alone in seen.apart])
    seen.warnings += _by_name(names, [alone.warnings for alone in seen.apart])
    seen.rows = rows._replace(failed=rows.part >= 0).take((rows.age > 0) | rows.has_interval)
    return seen


def _check(rows: Rows, components: Sequence[Component], competing: bool) -> None:
    joint = {component.is_joint: component.name for component in components}
    if len(joint) > 1:
        raise InputError(
            f"'{joint[True]}' has a joint lifetime and '{joint[False]}' has not; give every "
            f"component a joint lifetime, or {_INSTEAD} for all"
        )
    if competing:
        raise InputError(
            f"modes that end the unit compete along one axis, so {_INSTEAD}; if a unit runs on "
            "after a claim, add its closing row, or say so (--not-competing)"
        )
    if np.isfinite(rows.truncation).any():
        raise InputError(f"components with joint lifetimes take no right truncation; {_INSTEAD}")


def _of_part(rows: Rows, part: int) -> Rows:
    """Its own claims and each unit's end. Another part's claim tells only the age reached."""
    on_part = rows.part == part
    rows = rows._replace(
        failed=on_part,
        usage=np.where(rows.failed & ~on_part, np.nan, rows.usage),
        upper=np.where(on_part, rows.upper, np.nan),
        entry=rows.over_unit(np.maximum, rows.entry),
    ).take(on_part | rows.last)
    return rows._replace(entry=rows.entry * rows.first)


def _by_name(names: Sequence[str], texts: Sequence[Sequence[str]]) -> list[str]:
    """What holds for all components is said without a name."""
    return [
        text if all(text in other for other in texts) else Remark.of(text).about(part=name)
        for name, its_texts in zip(names, texts, strict=True)
        for text in its_texts
    ]
