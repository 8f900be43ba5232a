"""The arguments that `analyze` and `backtest` share, checked and turned into a ledger."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.analyze.ledger import Ledger, ledger_of
from jaxwarranty.decisions.analyze.parts import pooled
from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.likelihood.calendar import delays_for
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.fitting.structure import as_coverage
from jaxwarranty.model.coverage import Coverage, Interval

_CROWD, _CLOSE = 10, 0.95
"""So many readings within this share of the highest show a limit. With a tail that falls as the
eighth power, chance brings them so close once in 18,000 times."""
_FEWEST_TICKS, _YOUNG_SHARE = 15, 0.1
"""Usage over age tells a rate once the age is so many of the steps to which ages are rounded: half
a step is then 3%. Where the steps are coarse, it must do from this share of the oldest claim on."""


class Terms(NamedTuple):
    """`claims` have their rare parts pooled, and `members` says which went into each name."""

    claims: Claims
    members: dict[str, tuple[str, ...]]
    coverage: Coverage | None
    delays: Delays
    ledger: Ledger
    repeats: bool
    """Whether the model has repeated claims to learn from."""
    warnings: list[str]


def terms_of(
    claims: Claims, coverage: Coverage | Mapping[str, Any] | None, counting: str | None, lag: Any
) -> Terms:
    rows, cover, warnings = rows_of(claims), as_coverage(coverage), []
    if counting not in (None, "all-claims", "first-failures"):
        raise InputError(f"counting must be all-claims or first-failures, not {counting!r}")
    if cover is not None and (not cover.is_box or cover.renewing or cover.max_claims):
        raise InputError(
            "an analysis takes a plain limit on age, or on age and usage; for any other cover, "
            "use fit and forecast"
        )
    if not (rows.failed & (np.fmax(rows.age, rows.upper) > 0)).any():
        raise FitError("the data hold no failures, so no life can be estimated from them")
    if rows.failed.all():
        raise InputError(
            "the data hold claims only, and an analysis needs the units that have not failed too; "
            "give the sales file (--sales), or add the survivors as rows"
        )
    if cover is not None and cover.axes > 1 and not (rows.failed & (rows.usage > 0)).any():
        cover = Interval(float(cover.limits[0]))
        warnings.append(
            Remark(
                "usage-limit-ignored",
                "No claim has a usage, so the usage limit is left out. Units that pass it then "
                "show only as fewer claims at the ages seen so far, and the forecast may be too "
                "high.",
            )
        )
    if cover is not None and cover.axes == 1 and (top := _ceiling(rows.usage[rows.failed])):
        warnings.append(
            Remark(
                "maybe-usage-limit",
                f"The claims stop short at a usage of {top:,.0f}, as if the cover ended there. If "
                "it does, give that limit (--usage-limit), or the forecast is too high.",
                usage=top,
            )
        )
    watched_on = not rows.first.all()
    single = counting == "first-failures" or (counting is None and not watched_on)
    claims, members = pooled(claims.take(rows.row[rows.first]) if single and watched_on else claims)
    claims = _without_rough_rates(claims)
    delays = delays_for(claims, lag, along_age=True)
    given = lag is not None and lag is not True
    ledger = ledger_of(claims, list(members), cover, delays, given, single)
    if not ledger.failures.age.size:
        raise FitError("no failure falls inside the cover; check the limits and the unit of age")
    return Terms(claims, members, cover, delays, ledger, watched_on and not single, warnings)


def _ceiling(usage: np.ndarray) -> float | None:
    """The highest reading, if the next ones crowd below it as no open tail's would."""
    top = np.unique(usage[usage > 0])[-_CROWD:]
    return float(top[-1]) if top.size == _CROWD and top[0] > _CLOSE * top[-1] else None


def _without_rough_rates(claims: Claims) -> Claims:
    """A claim dated a day after the sale may have come within the hour, so its rate can be far off.

    An early defect has hundreds such, which would skew the law of the rate for every part.
    """
    metered = claims.column("failed") & (claims.column("usage") > 0)
    if (ages := np.unique(claims.age[metered])).size < 2:
        return claims
    young = claims.age < min(_FEWEST_TICKS * np.diff(ages).min(), _YOUNG_SHARE * ages[-1])
    return replace(claims, usage=np.where(young, np.nan, claims.column("usage")))
