"""The rules of `observation` for a system, in which each component has a history of its own.

A claim that a rule leaves out stays as a row that did not fail: it still tells the unit's rate,
and that the unit was there.
"""

from collections.abc import Sequence

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.likelihood import observation as rules
from jaxwarranty.fitting.likelihood.compact import NO_PART
from jaxwarranty.fitting.likelihood.observation import (
    FEW_FAILURES,
    Observation,
    drawn_in,
    observe,
    outside_of,
    tell_of_other_parts,
)
from jaxwarranty.fitting.rows import Rows


def observe_system(rows: Rows, components: Sequence[Component], competing: bool) -> Observation:
    """`rows.part` numbers each failure's component. If `competing`, a failure ends its unit."""
    lifetime = max((c.model.lifetime for c in components), key=lambda life: life.axes)
    fitting = any(component.paths for component in components)
    seen = rules.begin(rows, lifetime, fitting)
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
            rules.check_histories(rows, component.model)
        rules.tell_of_ends(seen, rows)
    rules.tell_of_other_parts(seen, rows)

    # Each component of each unit as a unit of its own.
    index = np.flatnonzero(rows.part >= 0)
    index = index[np.argsort(rows.part[index], kind="stable")]
    claims = rows.take(index)
    claims = claims._replace(unit=claims.part * (rows.unit[-1] + 1) + claims.unit)
    dropped = _repeats_left_out(seen, claims, components) if index.size else index > 0
    outside = _outside(seen, claims, ~dropped, components)
    part, usage = rows.part.copy(), rows.usage.copy()
    part[index[dropped | outside]], usage[index[outside]] = NO_PART, np.nan
    upper = np.where(part >= 0, rows.upper, np.nan)
    seen.rows = rows._replace(part=part, failed=part >= 0, usage=usage, upper=upper)
    if len(set(seen.coverages)) == 1 and (shared := seen.coverages[0]) and not shared.renewing:
        seen.rows = drawn_in(seen.rows, shared)
    rules.describe(seen, lifetime, components[0].coverage, fitting=False)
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
    rules.tell_of_later_claims(seen, claims.items(unrepaired))
    rules.tell_of_same_day(seen, claims.items(same & minimal), claims.items(same & ~minimal))
    return unrepaired | (same & ~minimal)


def _outside(
    seen: Observation, claims: Rows, kept: np.ndarray, components: Sequence[Component]
) -> np.ndarray:
    """The claims outside a coverage that ends the observation. Sets `seen.coverages`."""
    outside, believed = np.zeros(kept.size, bool), set()
    coverages = [component.coverage for component in components]
    for coverage in dict.fromkeys(coverages) if not seen.rows.failed.all() else ():
        if coverage is None:
            continue
        under = [part for part, other in enumerate(coverages) if other == coverage]
        index = np.flatnonzero(kept & np.isin(claims.part, under))
        own = claims.take(index)
        strays = outside_of(own, coverage) if index.size else index > 0
        if rules.ends_observation(seen, coverage, own.items(strays), own.items(own.failed)):
            believed.add(coverage)
            outside[index] = strays
            lifetime = max((components[i].model.lifetime for i in under), key=lambda x: x.axes)
            rules.check_usage_limit(seen, lifetime, coverage)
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
            own = observe(_of_part(rows, part), model, component.coverage, bool(component.paths))
        except (FitError, InputError) as error:
            raise type(error)(f"components.{component.name}: {error}") from None
        seen.apart.append(own)
        seen.coverages += own.coverages
        seen.dead_on_arrival += own.dead_on_arrival
    names = [component.name for component in components]
    seen.notes += _by_name(names, [own.notes for own in seen.apart])
    seen.warnings += _by_name(names, [own.warnings for own in seen.apart])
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
    own = rows.part == part
    rows = rows._replace(
        failed=own,
        usage=np.where(rows.failed & ~own, np.nan, rows.usage),
        upper=np.where(own, rows.upper, np.nan),
        entry=rows.over_unit(np.maximum, rows.entry),
    ).take(own | rows.last)
    return rows._replace(entry=rows.entry * rows.first)


def _by_name(names: Sequence[str], texts: Sequence[Sequence[str]]) -> list[str]:
    """What holds for all components is said without a name."""
    return [
        text if all(text in other for other in texts) else Remark.of(text).about(part=name)
        for name, own in zip(names, texts, strict=True)
        for text in own
    ]
