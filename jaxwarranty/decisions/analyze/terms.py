"""A fleet at a date, as `analyze` and `backtest` take it, and how far to forecast it."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.analyze.covers import Covers, box, covers_of
from jaxwarranty.decisions.analyze.ledger import Ledger, ledger_of
from jaxwarranty.decisions.analyze.reporting import Reporting, lags_of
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
from jaxwarranty.fitting.rows import Rows, rows_of
from jaxwarranty.model.coverage import Coverage, Interval

NOT_WARRANTY = "goodwill", "campaign"
"""Such claims are owed under no warranty, and are shown apart."""
_FEWEST_TICKS, _YOUNG_SHARE = 15, 0.1
"""Usage over age tells a rate once the age is so many of the steps to which ages are rounded: half
a step is then 3%. Where the steps are coarse, it must do from this share of the oldest claim on."""
_SLIGHT = 0.1
"""The share of what counts by age cannot hold up to which it is passed over. It is a judgement."""


class Options(NamedTuple):
    """What the user says of an export. The rates are a year, and None if they are not given."""

    coverage: Any = None
    counting: str | None = None
    lag: Any = None
    covers: Any = None
    inflation: float | None = None
    discount_rate: float | None = None


class Terms(NamedTuple):
    """An export with its covers and its lags.

    Attributes:
        given: the claims at this date, of every type.
        units: those under warranty, with the units that run on after a claim that has no id.
        claims: those to fit, in which rare parts are pooled.
        members: the parts that each pooled name stands for.
        delays: today's lags.
        repeats: whether there are repeated claims to learn from.
        unlinked: whether units run on after claims that cannot be told from other units'.
        coarse: whether the claims' ages or dates are too vague to show a change.
        needs_histories: whether counts by age lose so much that the units' histories do better.
    """

    given: Claims
    options: Options
    units: Claims
    claims: Claims
    members: dict[str, tuple[str, ...]]
    covers: Covers
    delays: Delays
    ledger: Ledger
    repeats: bool
    unlinked: bool
    coarse: bool
    needs_histories: bool
    warnings: list[str]

    @property
    def counting(self) -> str:
        return "first-failures" if self.ledger.single else "all-claims"

    @property
    def coverage(self) -> Coverage | None:
        """One that holds every unit's and part's; None if some cover has no end."""
        return box(self.ledger.limits.max(axis=(0, 1)))

    def rate(self, yearly: float | None) -> float | None:
        """The continuous rate in a unit of age."""
        return None if yearly is None else float(np.log1p(yearly)) / self.ledger.year


def under_warranty(claims: Claims) -> np.ndarray:
    """By row. A file of goodwill or campaigns alone is taken to be what the user wants forecast."""
    if claims.claim_type is None:
        return np.ones(claims.age.size, bool)
    other = np.isin(claims.claim_type, NOT_WARRANTY) & claims.column("failed")
    return ~other | (other == claims.column("failed")).all()


def export_of(claims: Claims, reporting: Reporting) -> Export:
    return Export(claims, reporting.today)


def terms_of(claims: Claims, options: Options, as_of: Any = None) -> Terms:
    rows_of(claims)
    if as_of is not None:
        export = export_of(claims, lags_of(claims, options.lag)[1])
        return terms_of(export.as_of(as_day(as_of, "as_of")), options)
    warranted = claims if claims.claim_type is None else claims.take(under_warranty(claims))
    rows = rows_of(warranted)
    _check(rows, options)
    covers, warnings = covers_of(rows, options.coverage, options.covers)
    watched_on = not rows.first.all()
    single = options.counting == "first-failures" or (options.counting is None and not watched_on)
    unlinked = not single and lacks_histories(warranted)
    units = with_repaired_units(warranted) if unlinked else warranted
    fitted = warranted.take(rows.row[rows.first]) if single and watched_on else units
    fitted, members = pooled(fitted, covers.parts)
    fitted = _without_rough_rates(fitted)
    delays, reporting = lags_of(fitted, options.lag)
    dated = is_dated(warranted)
    ledger = ledger_of(fitted, list(members), covers, delays.sale, reporting, single, dated)
    if not ledger.failures.covered.any() and not np.isinf(ledger.watched).all():
        raise FitError("no failure falls inside the cover; check the limits and the unit of age")
    coarse, lossy = _losses(rows, ledger, delays)
    return Terms(
        given=claims,
        options=options,
        units=units,
        claims=fitted,
        members=members,
        covers=covers,
        delays=delays,
        ledger=ledger,
        repeats=watched_on and not single,
        unlinked=unlinked,
        coarse=coarse,
        needs_histories=(coarse or lossy) and not covers.vary(claims),
        warnings=[*warnings, *ledger.warnings],
    )


def has_failures(rows: Rows) -> bool:
    return bool((rows.failed & (np.fmax(rows.age, rows.upper) > 0)).any())


def _check(rows: Rows, options: Options) -> None:
    if options.counting not in (None, "all-claims", "first-failures"):
        raise InputError(f"counting must be all-claims or first-failures, not {options.counting!r}")
    for name in ("inflation", "discount_rate"):
        if (rate := getattr(options, name)) is None:
            continue
        if isinstance(rate, bool) or not isinstance(rate, int | float) or not -0.5 < rate < 1:
            raise InputError(f"{name} must be a share a year, such as 0.04 for 4%, not {rate!r}")
        if rate < 0 and name == "discount_rate":
            raise InputError(f"discount_rate must be 0 or more, not {rate!r}")
        if rows.claims.age_unit is None:
            raise InputError(f"{name} is a rate a year, so give the unit of age too (--age-unit)")
    if not has_failures(rows):
        raise FitError(
            "the data hold no failures, so no life can be estimated from them; for an upper bound, "
            "give analyze the Weibull shape that such parts have (--shape), as 1 for random faults"
        )
    if rows.failed.all():
        raise InputError(
            "the data hold claims only, and an analysis needs the units that have not failed too; "
            "give the sales file (--sales), or add the survivors as rows"
        )


def _losses(rows: Rows, ledger: Ledger, delays: Delays) -> tuple[bool, bool]:
    """Whether claims lack an age or a date; and whether units lack a sale date, or their failures
    thin out the busy ones."""
    failures = ledger.failures
    vague = np.average(failures.upper - failures.age, weights=failures.weight) / ledger.oldest
    unsold = rows.failed & np.isnat(rows.sale_date) & ~np.isnat(rows.ship_date)
    unplaced = rows.items(unsold) / rows.items(rows.failed) * (delays.sale is not None)
    thinned = ledger.single and (failures.rate > 0).any()
    thinned *= failures.weight.sum() / ledger.size.sum()
    truncated = np.isfinite(rows.truncation).any()
    coarse = ledger.today is None or truncated or vague > _SLIGHT
    return bool(coarse), bool(max(unplaced, thinned) > _SLIGHT)


class Horizon(NamedTuple):
    """What is forecast. Where no cover was given, one stands in that outlasts the periods.

    `period` and `periods` are the user's, or their defaults; `schedule` has the periods themselves.
    """

    coverage: Coverage
    period: float | str | None
    periods: int | None
    schedule: Schedule
    warnings: list[str]


def horizon_of(
    terms: Terms, period: Any, periods: Any, sales: Any = None, sold_at: Any = "start"
) -> Horizon:
    claims, ledger, cover = terms.claims, terms.ledger, terms.coverage
    warnings: list[str] = []
    if cover is not None and period is None and periods is None and sales is None:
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
    schedule = schedule_of([cover or Interval(1.0)], claims, sales, period, periods, sold_at)
    if cover is None:
        cover = Interval(float(f"{1.1 * (claims.age.max() + schedule.edges[-1]):.2g}"))
    running = ledger.timings.now[np.isinf(ledger.timings.end)]
    running = np.r_[running, -schedule.sold_in[schedule.sales > 0]]
    return Horizon(cover, period, periods, schedule.fitted_to([cover], running), warnings)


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


def pooled(
    claims: Claims, apart: Collection[str] = ()
) -> tuple[Claims, dict[str, tuple[str, ...]]]:
    """The claims with rare parts renamed to their pool, and the parts that each name stands for.

    The parts that are named `apart` are never pooled.
    """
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
    alone = np.union1d(alone, np.flatnonzero(np.isin(names, list(apart))))
    labels[alone] = names[alone]
    if (labels == POOL).sum() == 1:
        labels = names
    members = {label: tuple(names[labels == label]) for label in sorted(set(labels))}
    if (labels == names).all():
        return claims, members
    component = claims.column("component").copy()
    component[failed] = labels[codes]
    return replace(claims, component=component), members
