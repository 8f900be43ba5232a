"""The batches, groups and calendar months that claim more than chance allows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.analyze.excess import FEWEST_CLAIMS, Excess, Search
from jaxwarranty.decisions.analyze.risk import Events, RiskSet
from jaxwarranty.fitting.checks.cells import COHORTS, UNDATED_SHARE, Periods, cohort_days
from jaxwarranty.fitting.claims import Claims, levels
from jaxwarranty.fitting.component import UNNAMED
from jaxwarranty.fitting.delays import Delays, estimate_delays
from jaxwarranty.fitting.rows import Rows, rows_of
from jaxwarranty.model.coverage import Coverage

MOST_LEVELS, MOST_VALUES, QUANTILES = 2000, 12, 4
"""A text column with more levels is an id. A number with more values is cut into quantiles."""
EXPLAINED = 0.75
"""Alerts for single parts that hold this share of the excess stand in place of that for all."""


class Alert(NamedTuple):
    """More claims than chance allows.

    Attributes:
        kind: "batch" for a month of production, shipment or sale; "group"; or "period".
        column, level: such as "build_month" and "2024-03". A period's column is "repair_month".
        component: the part; None for all parts together.
        claims, expected: those in the file, and those at the rate of units, or months, with no
            alert, at the same ages.
        excess_claims, excess_cost: so far. The cost is None if the claims have no amounts.
        p_value: allows for all the comparisons made.
    """

    kind: str
    column: str
    level: str
    component: str | None
    claims: float
    expected: float
    excess_claims: float
    excess_cost: float | None
    p_value: float
    message: str


class _Column(NamedTuple):
    """`codes` are by row, and one more than the last label's for a blank, which is not tested."""

    kind: str
    name: str
    labels: tuple[str, ...]
    codes: np.ndarray
    subject: str


def find_alerts(
    claims: Claims, coverage: Coverage | None = None, delays: Delays | None = None
) -> tuple[Alert, ...]:
    """The alerts, the largest excess first. At most one even fleet in twenty has any.

    Claims beyond the `coverage`'s age are left out. The `delays` are estimated unless given. Data
    without survivors get no alerts, since they do not show how many units were at risk.

    >>> claims = jw.Claims(
    ...     age=[1, 2, 1, 2], failed=[1, 0, 1, 0], count=[60, 940, 20, 980],
    ...     covariates={"plant": ["east", "east", "west", "west"]},
    ... )
    >>> find_alerts(claims)[0].message
    'Units with plant east have 60 claims where usual units would have 20 (3.0 times).'
    """
    rows = rows_of(claims)
    if rows.failed.all() or not rows.failed.any() or np.isfinite(rows.truncation).any():
        return ()
    pace = 0.0 if coverage is None or coverage.renewing else float(coverage.share_used(1.0, 0.0))
    columns = list(_columns(rows))
    delays = estimate_delays(claims) if delays is None else delays
    risk = RiskSet(rows, [c.codes for c in columns], delays, 1 / pace if pace else np.inf)
    names, part = levels(rows.take(risk.events.row).component)
    series: dict[str | None, Events] = {None: risk.events}
    for index in np.flatnonzero(np.bincount(part, risk.events.weight) >= FEWEST_CLAIMS):
        if len(names) > 1:
            series[names[index] or UNNAMED] = risk.events.take(part == index)
    if not risk.events.row.size or not (columns or risk.periods):
        return ()
    search = Search(
        risk,
        [len(column.labels) for column in columns],
        len(series) * (len(columns) + bool(risk.periods)),
    )
    with np.errstate(all="ignore"):
        alerts = [
            _alert(excess, name, columns, risk, rows)
            for name, events in series.items()
            for excess in search(events)
        ]
    return tuple(sorted(_once(alerts), key=lambda a: -(a.excess_cost or a.excess_claims)))


def _columns(rows: Rows) -> Iterator[_Column]:
    date, days = cohort_days(rows)
    if date is not None:
        months, subject = Periods.holding(days, months=1), f"Units {COHORTS[date]} in"
        name = date.replace("_date", "_month")
        yield _Column("batch", name, months.labels, months.index(days), subject)
    for name, values in rows.claims.covariates.items():
        labels, codes = _levels_of(values[rows.row])
        blank = codes == len(labels)
        # A column that is filled in only at a claim would blame every level.
        told_at_claims = not (blank & rows.failed).any() and (
            rows.items(blank & rows.first) > UNDATED_SHARE * rows.items(rows.first)
        )
        if 1 < len(labels) <= MOST_LEVELS and not told_at_claims:
            yield _Column("group", name, tuple(labels), codes, f"Units with {name}")


def _levels_of(values: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The labels, and each row's index among them; their number for a blank."""
    if values.dtype.kind != "f":
        labels, codes = levels(values)
        return (labels, codes) if labels[0] else (labels[1:], (codes - 1) % len(labels))
    known = values[~np.isnan(values)]
    lows = highs = np.unique(known)
    if lows.size > MOST_VALUES:
        lows = np.unique(np.quantile(known, np.arange(QUANTILES) / QUANTILES, method="lower"))
        highs = highs[np.r_[np.searchsorted(highs, lows[1:]) - 1, -1]]
    ends = zip(lows, highs, strict=True)
    labels = [f"{low:.15g}" if low == high else f"{low:.4g} to {high:.4g}" for low, high in ends]
    return labels, np.where(np.isnan(values), lows.size, np.searchsorted(lows, values, "right") - 1)


def _alert(
    excess: Excess, part: str | None, columns: list[_Column], risk: RiskSet, rows: Rows
) -> Alert:
    if excess.column is None:
        assert risk.periods is not None
        column = _Column("period", "repair_month", risk.periods.labels, np.zeros(0), "The month")
    else:
        column = columns[excess.column]
    claims, level = float(excess.events.weight.sum()), column.labels[excess.level]
    amounts, more, cost = rows.take(excess.events.row).amount, claims - excess.expected, None
    if (known := ~np.isnan(amounts)).any():
        cost = more * float(np.average(amounts[known], weights=excess.events.weight[known]))
    usual = f"{excess.expected:,.{int(excess.expected < 10)}f}"
    times = f" ({claims / excess.expected:.1f} times)" if excess.expected >= 1 else ""
    has, rest = ("has", "a usual month") if column.kind == "period" else ("have", "usual units")
    message = (
        f"{column.subject} {level} {has} {claims:,.0f} claims{f' on {part}' * bool(part)} where "
        f"{rest} would have {usual}{times}"
        f"{f', which has cost {cost:,.0f} more' if cost else ''}."
    )
    facts = claims, excess.expected, more, cost, excess.p_value
    return Alert(column.kind, column.name, level, part, *facts, message)


def _once(alerts: list[Alert]) -> Iterator[Alert]:
    """For each level, either the alert for all parts or those for single ones."""
    for key in dict.fromkeys((alert.column, alert.level) for alert in alerts):
        own = [alert for alert in alerts if (alert.column, alert.level) == key]
        parts = [alert for alert in own if alert.component is not None]
        whole = [alert for alert in own if alert.component is None]
        explained = sum(alert.excess_claims for alert in parts)
        yield from whole if whole and explained < EXPLAINED * whole[0].excess_claims else parts
