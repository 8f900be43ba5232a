"""A fleet at a date, as `analyze` and `backtest` take it, and how far to forecast it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.analyze.exposure import Ledger, ledger_of
from jaxwarranty.decisions.forecast.schedule import Schedule, nearest_calendar_period, schedule_of
from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import Claims, levels
from jaxwarranty.fitting.component import POOL, UNNAMED
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.export import (
    Export,
    as_day,
    is_dated,
    lacks_histories,
    with_repaired_units,
)
from jaxwarranty.fitting.likelihood.calendar import delays_for
from jaxwarranty.fitting.rows import Rows, rows_of
from jaxwarranty.fitting.structure import as_coverage
from jaxwarranty.model.coverage import Coverage, Interval

_CROWD, _CLOSE = 10, 0.95
"""So many readings within this share of the highest show a limit. With a tail that falls as the
eighth power, chance brings them so close once in 18,000 times."""
_FEWEST_TICKS, _YOUNG_SHARE = 15, 0.1
"""Usage over age tells a rate once the age is so many of the steps to which ages are rounded: half
a step is then 3%. Where the steps are coarse, it must do from this share of the oldest claim on."""
_SLIGHT = 0.1
"""The share of what counts by age cannot hold up to which it is passed over. It is a judgement."""


class Terms(NamedTuple):
    """An export with its cover and its lags.

    Attributes:
        given, options: the claims at this date, and the user's coverage, counting and lag.
        units: the same claims, with the units that run on after a claim that has no id.
        claims: those to fit, in which rare parts are pooled.
        members: the parts that each pooled name stands for.
        repeats: whether there are repeated claims to learn from.
        needs_histories: whether counts by age lose too much to give the forecast.
    """

    given: Claims
    options: tuple[Any, str | None, Any]
    units: Claims
    claims: Claims
    members: dict[str, tuple[str, ...]]
    coverage: Coverage | None
    delays: Delays
    ledger: Ledger
    repeats: bool
    needs_histories: bool
    warnings: list[str]

    def of(self, claims: Claims) -> "Terms":
        """Those of other claims, under the same options."""
        return terms_of(claims, *self.options)

    @property
    def counting(self) -> str:
        return "first-failures" if self.ledger.single else "all-claims"

    @property
    def unlinked(self) -> bool:
        """Whether units run on after claims that cannot be told from other units'."""
        return self.units is not self.given


def terms_of(
    claims: Claims,
    coverage: Coverage | Mapping[str, Any] | None,
    counting: str | None,
    lag: Any,
    as_of: Any = None,
) -> Terms:
    rows = rows_of(claims)
    if as_of is not None:
        export = Export(claims, _delays(claims, lag).reporting)
        return terms_of(export.as_of(as_day(as_of, "as_of")), coverage, counting, lag)
    cover, warnings = _checked(rows, as_coverage(coverage), counting)
    watched_on = not rows.first.all()
    single = counting == "first-failures" or (counting is None and not watched_on)
    units = with_repaired_units(claims) if not single and lacks_histories(claims) else claims
    fitted, members = pooled(claims.take(rows.row[rows.first]) if single and watched_on else units)
    fitted = _without_rough_rates(fitted)
    delays = _delays(fitted, lag)
    ledger = ledger_of(fitted, list(members), cover, delays, single, is_dated(claims))
    if not ledger.failures.age.size:
        raise FitError("no failure falls inside the cover; check the limits and the unit of age")
    return Terms(
        given=claims,
        options=(coverage, counting, lag),
        units=units,
        claims=fitted,
        members=members,
        coverage=cover,
        delays=delays,
        ledger=ledger,
        repeats=watched_on and not single,
        needs_histories=_needs_histories(rows, ledger, delays),
        warnings=warnings,
    )


def _delays(claims: Claims, lag: Any) -> Delays:
    return delays_for(claims, lag(claims) if callable(lag) else lag, along_age=True)


def _checked(
    rows: Rows, cover: Coverage | None, counting: str | None
) -> tuple[Coverage | None, list[str]]:
    """The cover that the data can tell of, and warnings about it."""
    warnings: list[str] = []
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
    return cover, warnings


def _needs_histories(rows: Rows, ledger: Ledger, delays: Delays) -> bool:
    """Counts by age need each claim's age and date, and units whose failures leave their usage
    rates as they were."""
    failures = ledger.failures
    vague = np.average(failures.upper - failures.age, weights=failures.weight) / ledger.oldest
    unsold = rows.failed & np.isnat(rows.sale_date) & ~np.isnat(rows.ship_date)
    unplaced = rows.items(unsold) / rows.items(rows.failed) * (delays.sale is not None)
    thinned = ledger.single and (failures.rate > 0).any()
    thinned *= failures.weight.sum() / ledger.size.sum()
    truncated = np.isfinite(rows.truncation).any()
    return bool(ledger.today is None or truncated or max(vague, unplaced, thinned) > _SLIGHT)


class Horizon(NamedTuple):
    """What is forecast. Where no cover was given, one stands in that outlasts the periods.

    `period` and `periods` are the user's, or their defaults; `schedule` has the periods themselves.
    """

    coverage: Coverage
    period: float | str | None
    periods: int | None
    schedule: Schedule
    warnings: list[str]


def horizon_of(terms: Terms, period: Any, periods: Any) -> Horizon:
    claims, ledger, cover = terms.claims, terms.ledger, terms.coverage
    warnings: list[str] = []
    if cover is not None and period is None and periods is None:
        period = nearest_calendar_period([cover], claims)
    if cover is None and periods is None:
        if period is None:
            dated = claims.export_date is not None and claims.age_unit is not None
            period = "month" if dated else float(f"{ledger.oldest / 24:.1g}")
        periods = {"quarter": 4, "year": 1}.get(period, 12) if isinstance(period, str) else 12
        warnings.append(
            Remark(
                "no-age-limit",
                "There is no age limit, so the figures are for all failures, and only up to the "
                "last period's end. Give the warranty's limit (--age-limit), or how far to look "
                "(--period and --periods).",
            )
        )
    schedule = schedule_of([cover or Interval(1.0)], claims, None, period, periods, "start")
    if cover is None:
        cover = Interval(float(f"{1.1 * (claims.age.max() + schedule.edges[-1]):.2g}"))
    running = ledger.timings.now[np.isinf(ledger.timings.end)]
    return Horizon(cover, period, periods, schedule.fitted_to([cover], running), warnings)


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


# Which parts get a model of their own.

FEWEST_ALONE, FEWEST_IF_COSTLY, COSTLY_SHARE = 15, 5, 0.05
"""A part needs so many claims for a model of its own, or fewer if it has this share of the cost.
They are judgements: 15 claims tell a Weibull shape to about a quarter."""
MOST_PARTS = 12
"""The costliest. Each adds to the time that an analysis takes."""


def pooled(claims: Claims) -> tuple[Claims, dict[str, tuple[str, ...]]]:
    """The claims with rare parts renamed to their pool, and the parts that each name stands for."""
    failed = claims.column("failed") & (claims.column("count") > 0)
    named, codes = levels(claims.column("component")[failed])
    if not any(named):
        return claims, {"": ()}
    names, count = np.array([name or UNNAMED for name in named], object), claims.column("count")
    counts = np.bincount(codes, count[failed])
    costs = np.bincount(codes, np.nan_to_num(claims.column("amount") * count)[failed])
    costs = costs if costs.sum() > 0 else counts
    costly = (costs >= COSTLY_SHARE * costs.sum()) & (counts >= FEWEST_IF_COSTLY)
    ranked = np.argsort(-costs, kind="stable")
    alone = ranked[((counts >= FEWEST_ALONE) | costly)[ranked]][:MOST_PARTS]
    labels = np.full(names.size, POOL, object)
    labels[alone] = names[alone]
    if (labels == POOL).sum() == 1:
        labels = names
    members = {label: tuple(names[labels == label]) for label in sorted(set(labels))}
    if (labels == names).all():
        return claims, members
    component = claims.column("component").copy()
    component[failed] = labels[codes]
    return replace(claims, component=component), members
