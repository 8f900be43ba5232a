"""A system of joint lifetimes. Its components share no trait, so each is observed on its own."""

from collections.abc import Sequence

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.likelihood.observation import Observation, observe, tell_of_other_parts
from jaxwarranty.fitting.rows import Rows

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
