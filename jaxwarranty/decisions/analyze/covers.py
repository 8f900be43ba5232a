"""An export's terms of cover: limits for all units, each unit's own, and a part's own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.errors import InputError, Remark, suggestion
from jaxwarranty.fitting.claims import Claims, levels
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.structure import as_coverage
from jaxwarranty.model.coverage import Coverage, Interval, Rectangle

AGE, USAGE = 0, 1
_OWN = "age_limit", "usage_limit"
_CROWD, _CLOSE = 10, 0.95
"""So many readings within this share of the highest show a limit. With a tail that falls as the
eighth power, chance brings them so close once in 18,000 times."""
_SAME_DAY = 1 + 1e-3
"""A limit in months falls between two days, and the later one is still inside."""


class Covers(NamedTuple):
    """A part's own limits come before a unit's, and those before the `common` ones.

    Without `metered` claims, nothing tells who passes a usage limit, so there is none.
    """

    common: Coverage | None
    parts: dict[str, Coverage]
    metered: bool = True

    def limits(self, rows: Rows, part: str | None = None) -> np.ndarray:
        """(rows, 2): of age and usage; infinite where there is none."""
        limits = np.tile(_limits(self.parts.get(part or "", self.common)), (rows.age.size, 1))
        for axis, name in enumerate(_OWN if part not in self.parts else ()):
            if getattr(rows.claims, name) is not None:
                limits[:, axis] = np.where(np.isnan(own := getattr(rows, name)), np.inf, own)
        if not self.metered:
            limits[:, USAGE] = np.inf
        return limits

    def inside(self, rows: Rows) -> np.ndarray:
        """Which rows lie within the cover of their unit and part."""
        limits = self.limits(rows)
        for name in self.parts:
            named = rows.component == name
            limits[named] = self.limits(rows.take(named), name)
        return (rows.age <= limits[:, AGE] * _SAME_DAY) & ~(rows.usage > limits[:, USAGE])

    def vary(self, claims: Claims) -> bool:
        """Whether they are more than one cover for all."""
        return bool(self.parts) or any(getattr(claims, name) is not None for name in _OWN)


def _limits(coverage: Coverage | None) -> np.ndarray:
    given = () if coverage is None else coverage.limits
    return np.array((*map(float, given), np.inf, np.inf)[:2])


def box(limits: np.ndarray) -> Coverage | None:
    """The cover with these limits of age and usage; None if it has no end."""
    age, usage = map(float, limits)
    if np.isinf(age):
        return None
    return Interval(age) if np.isinf(usage) else Rectangle(age, usage)


def check_cover_options(claims: Claims, parts: Mapping[str, Any] | None) -> None:
    """Asks about a part that no claim names, and about terms in the file that are not used."""
    names = levels(claims.column("component")[claims.column("failed")])[0]
    for name in set(parts or ()) - set(names):
        hint = suggestion(name, names) if any(names) else "the claims name no parts"
        raise InputError(f"there is a cover for '{name}', but no claim on such a part; {hint}")
    doubts: list[Any] = [
        x.fields for x in map(Remark.of, claims.warnings) if x.code == "maybe-terms"
    ]
    if differing := [x for x in doubts if x["blanks"] or x["values"] != x["values"][:1]]:
        flags = " ".join(f'--{x["axis"]}-limit "{x["column"]}"' for x in differing)
        raise InputError(
            f"'{differing[0]['column']}' looks like each unit's own terms of cover, but is not "
            f"used; if it is, give {flags} (age_limit and usage_limit of read_claims), and if it "
            "is not, name the columns to use as groups (--covariate-columns, or none)"
        )


def covers_of(rows: Rows, coverage: Any, parts: Any) -> tuple[Covers, list[str]]:
    """The covers that the data can tell of, and warnings about them."""
    if not isinstance(parts, Mapping | None):
        raise InputError("covers must map the names of parts to their own limits")
    common = as_coverage(coverage)
    own = {name: cover for name, x in (parts or {}).items() if (cover := as_coverage(x))}
    for cover in (common, *own.values()):
        if cover is not None and (not cover.is_box or cover.renewing or cover.max_claims):
            raise InputError(
                "an analysis takes a plain limit on age, or on age and usage; for any other cover, "
                "use fit and forecast"
            )
    covers = Covers(common, own)
    limited = np.isfinite(covers.limits(rows)[:, USAGE]).any()
    if not (rows.failed & (rows.usage > 0)).any():
        text = (
            "No claim has a usage, so the usage limit is left out. Units that pass it then show "
            "only as fewer claims at the ages seen so far, and the forecast may be too high."
        )
        limited |= any(cover.axes > 1 for cover in own.values())
        return covers._replace(metered=False), [Remark("usage-limit-ignored", text)] * int(limited)
    if common is not None and not limited and (top := _ceiling(rows.usage[rows.failed])):
        text = (
            f"The claims stop short at a usage of {top:,.0f}, as if the cover ended there. If it "
            "does, give that limit (--usage-limit), or the forecast is too high."
        )
        return covers, [Remark("maybe-usage-limit", text, usage=top)]
    return covers, []


def _ceiling(usage: np.ndarray) -> float | None:
    """The highest reading, if the next ones crowd below it as no open tail's would."""
    top = np.unique(usage[usage > 0])[-_CROWD:]
    return float(top[-1]) if top.size == _CROWD and top[0] > _CLOSE * top[-1] else None
