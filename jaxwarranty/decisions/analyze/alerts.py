"""The batches, groups and calendar months that claim more than chance allows. No model is fitted.

Ages are put on a lattice. With N(k) claims at the step k, and R(k) units at risk there, each
weighted by the chance that such a claim has been reported by now, a unit expects Σ N(k) / R(k) over
the steps for which it was watched (Nelson and Aalen's estimate).

Each level or month is set against the rest of the fleet at the same ages, by a log-rank
test. With p its share of the units at risk, its claims less the expected E have the variance φ E
(1 − p) and the third cumulant ψ E (1 − p) (1 − 2 p). φ = ψ = 1 for even units; both are measured on
single units, so that lemons and repeated repairs count as chance. The tail is that of the gamma law
with these cumulants.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc

from jaxwarranty.fitting.checks.cells import (
    COHORTS,
    UNDATED_SHARE,
    Periods,
    cohort_days,
    day_numbers,
    origin_days,
)
from jaxwarranty.fitting.claims import DAYS_IN, Claims, levels
from jaxwarranty.fitting.component import UNNAMED
from jaxwarranty.fitting.delays import Delay, Delays, estimate_delays
from jaxwarranty.fitting.export import GOLDEN
from jaxwarranty.fitting.likelihood.calendar import unrecorded_share
from jaxwarranty.fitting.likelihood.compact import groups_by
from jaxwarranty.fitting.rows import Rows, rows_of
from jaxwarranty.model.coverage import Coverage

# Which units could have had a claim in the file, at each age and on each day.

MOST_STEPS = 2000
"""A step is a day, or as many days as keep a table of steps by steps at a few million entries."""


class Events(NamedTuple):
    """Claims: each one's unit in a `RiskSet`, step of age, count, and row in the `Rows`."""

    unit: np.ndarray
    step: np.ndarray
    weight: np.ndarray
    row: np.ndarray

    def take(self, which: np.ndarray) -> "Events":
        return Events(*(column[which] for column in self))


class RiskSet:
    """The units, with those alike that have no claim as one.

    Attributes:
        weight, levels: by unit, its count, and its level in each of the columns given.
        first, last, today: by unit, the steps between which it was watched, and that of the export.
        repeats: whether any unit was watched after a claim.
        periods: the calendar months; None if ages cannot be put on the calendar.
        period: [today, step]: the month in which a unit of that age at the export was at that step.
    """

    def __init__(self, rows: Rows, levels: list[np.ndarray], delays: Delays, oldest: float) -> None:
        """`levels` are by row. Ages beyond `oldest` are left out."""
        age, origin = np.fmax(rows.age, rows.upper), origin_days(rows)
        failures = np.flatnonzero(rows.failed & (age <= oldest * (1 + 1e-9)))
        ends, entry = age[rows.last], rows.entry[rows.first]
        self.periods, self.repeats = None, not rows.first.all()
        if origin is None:  # only the order of the ages matters
            marks = np.quantile(age[rows.failed], np.linspace(0, 1, MOST_STEPS), method="lower")
            marks = np.unique(marks)
            step, entered, last = (
                np.searchsorted(marks, x, "right") for x in (age[failures], entry, ends)
            )
            today, ago, self._reported = 0 * last, np.zeros(0), np.ones((1, 1))
        else:
            days = DAYS_IN[str(rows.claims.age_unit)]
            sold = origin[rows.last]
            export = np.nanmax(sold + ends * days)
            if rows.claims.export_date is not None:
                export = float(day_numbers(np.asarray(rows.claims.export_date)))
            since = np.fmax((export - sold) / days, ends)
            shelved = _time_unsold(rows, ends, delays.sale)
            width = _step_days(rows.take(failures), origin[failures], since.max() * days)
            step, entered, last, today = (
                np.round(x * days / width).astype(int)
                for x in (age[failures], entry, ends - shelved, since - shelved)
            )
            ago = np.arange(today.max() + 1) * width
        self.steps = int(step.max(initial=0)) + 1
        if ago.size:
            # A step that is longer than a day is named by its middle.
            self.periods = Periods.holding(dates := export - ago - (width - 1) / 2, months=1)
            back = np.maximum(np.arange(ago.size)[:, None] - np.arange(self.steps), 0)
            self.period = self.periods.index(dates)[back]
            lag = delays.reporting
            self._reported = lag.cdf((ago + width / 2) / days)[back] if lag else np.ones((1, 1))
        first = np.minimum(np.where(entry > 0, entered + 1, 0), self.steps)
        last = np.clip(last, first - 1, self.steps - 1)

        unit = (np.cumsum(rows.first) - 1)[failures]
        claimant = np.full(last.size, -1)
        claimant[unit] = unit
        by_unit = [column[rows.last] for column in levels]
        kept, group = groups_by(claimant, first, last, today, *by_unit)
        self.weight = np.bincount(group, rows.weight[rows.last])
        self.first, self.last, self.today = first[kept], last[kept], today[kept]
        self.levels = [column[kept] for column in by_unit]
        self.events = Events(group[unit], step, rows.weight[failures], failures)
        self.events = self.events.take(step >= first[unit])

    def watched(self, index: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
        """[values of `index`, steps]: the sum of the factors of the units watched at each step."""
        width, weight = self.steps + 1, self.weight * factor
        size = (index.max() + 1) * width
        change = np.bincount(index * width + self.first, weight, size)
        change -= np.bincount(index * width + self.last + 1, weight, size)
        return np.maximum(np.cumsum(change.reshape(-1, width), axis=1)[:, :-1], 0.0)

    def at_risk(self, factor: np.ndarray | float) -> np.ndarray:
        """[today, steps]: the same, times the chance that a claim there is in the file."""
        return self.watched(self.today, factor) * self._reported

    def expected(self, rates: np.ndarray) -> np.ndarray:
        """The claims of each unit, from those of a unit at risk at each step."""
        table = np.pad(np.cumsum(self._reported * rates, axis=1), ((0, 0), (1, 0)))
        today = np.minimum(self.today, len(table) - 1)
        return table[today, self.last + 1] - table[today, self.first]


def _step_days(failures: Rows, origin: np.ndarray, longest: float) -> float:
    """The data's own resolution, if that is coarse: the width of their intervals, or a month."""
    days, finest = DAYS_IN[str(failures.claims.age_unit)], np.ceil(longest / MOST_STEPS) or 1.0
    if 2 * failures.items(failures.has_interval) > failures.weight.sum():
        return max(float(np.nanmedian(failures.upper - failures.age)) * days, finest)
    ages = np.unique(np.round(failures.age * days)).size
    dates = np.unique(np.floor(origin + failures.age * days)).size
    heaped = min(ages, dates) < min(failures.weight.sum() / 3, longest / 10)
    return max(DAYS_IN["months"], finest) if heaped else finest


def _time_unsold(rows: Rows, ends: np.ndarray, sale: Delay | None) -> np.ndarray:
    """By unit: a likely time from shipment to sale, if its ages count from the shipment."""
    time = np.zeros(ends.size)
    if sale is None:
        return time
    unsold = np.isnat(rows.sale_date) & ~np.isnat(rows.ship_date)
    unrecorded = unrecorded_share(rows._replace(unsold=unsold), sale)
    which = np.flatnonzero((unsold & rows.first & ~rows.failed)[rows.last])
    sold, chance = sale.cdf(ends[which]), (np.arange(1, which.size + 1) * GOLDEN) % 1
    share = chance * (sold + (1 - sold) / unrecorded)
    time[which] = np.where(share < sold, sale.quantile(np.minimum(share, sold)), ends[which])
    return np.minimum(time, ends)


# Which levels, and which months, have an excess.

FALSE_ALARMS = 0.025
"""The chance of any alert in an even fleet. It is shared equally by the parts, then by the columns
and the calendar, then by their levels (Bonferroni). Half of one in twenty leaves room for the
approximation of the tail."""
LEAST_RATIO = 1.1
"""A smaller excess is not worth an alert, however many units make it certain."""
FEWEST_CLAIMS = 5
"""With fewer there is no alert: the gamma law is too rough a tail for them."""
EXPOSURE_CLASSES = 4
"""Units that have run longer differ more, so φ and ψ are measured in so many classes."""
SECOND_LOOK = 0.2
"""A column's other levels are tested again, against each other, while the alerted ones hold less
of the fleet than this. Beyond it they would end up compared with the best level alone."""
REFITS = 12
"""Rounds of proportional fitting for the factors of the levels that were alerted."""


class Excess(NamedTuple):
    """`column` is None for a period."""

    column: int | None
    level: int
    events: Events
    expected: float
    p_value: float


class Search:
    """Finds the excesses in a series of claims. Those of the clearest column get factors of their
    own before the next look, so that one cause does not raise alerts in other columns too."""

    def __init__(self, risk: RiskSet, levels: list[int], families: int) -> None:
        """`levels` counts each column's. The false alarms are shared by so many `families`."""
        self.risk, self.families = risk, families
        self.sizes = [count + 1 for count in levels]  # the last is the blank
        self.even = risk.at_risk(1.0)

    def __call__(self, events: Events) -> list[Excess]:
        risk = self.risk
        counts = np.bincount(events.unit, events.weight, risk.weight.size)
        by_step = np.bincount(events.step, events.weight, risk.steps)
        p_values: dict[tuple[int, int], float] = {}
        factors = [np.ones(size) for size in self.sizes]
        while True:
            at_risk, factor, expected = self._refit(p_values, factors, counts, by_step)
            cumulants = _cumulants(counts, expected, risk.weight, risk.repeats)
            tests = [
                self._test_levels(column, counts, expected, cumulants, factor, by_step)
                for column in range(len(self.sizes))
            ]
            for column in {column for column, _ in p_values}:
                alerted = [level for where, level in p_values if where == column]
                units = np.bincount(risk.levels[column], risk.weight)
                settled = units[alerted].sum() > SECOND_LOOK * units.sum()
                tests[column][slice(None) if settled else alerted] = 1.0
            column = min(range(len(tests)), key=lambda index: tests[index].min(), default=-1)
            if column < 0 or not (new := np.flatnonzero(tests[column] < FALSE_ALARMS)).size:
                break
            p_values |= {(column, int(level)): float(tests[column][level]) for level in new}
        excesses = []
        for (column, level), p_value in p_values.items():
            members = risk.levels[column] == level
            usual = float(expected[members].sum() / factors[column][level])
            if factors[column][level] >= LEAST_RATIO:
                excesses.append(
                    Excess(column, level, events.take(members[events.unit]), usual, p_value)
                )
        return excesses + (self._periods(events, at_risk) if risk.periods else [])

    def _refit(
        self, p_values: dict, factors: list[np.ndarray], counts: np.ndarray, by_step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The table of `RiskSet.at_risk`, and each unit's factor and expected claims."""
        risk, factor, at_risk = self.risk, np.ones(counts.size), self.even
        for by_level, level in zip(factors, risk.levels, strict=True):
            factor *= by_level[level]
        for turn in range(REFITS):
            at_risk = risk.at_risk(factor) if p_values else at_risk
            expected = risk.expected(_ratio(by_step, at_risk.sum(axis=0))) * factor * risk.weight
            largest = 0.0
            for column in {column for column, _ in p_values} if turn < REFITS - 1 else ():
                level, size = risk.levels[column], self.sizes[column]
                free = np.isin(np.arange(size), [i for where, i in p_values if where == column])
                actual, usual = (np.bincount(level, x, size) for x in (counts, expected))
                # Half a claim keeps the factor finite where the rest have none.
                rest = max(actual[~free].sum(), 0.5) / usual[~free].sum()
                change = np.where(free, actual / usual / rest, 1.0)
                factors[column] *= change
                factor, expected = factor * change[level], expected * change[level] * rest
                largest = max(largest, abs(np.log(change)).max())
            if largest < 1e-3:
                break
        return at_risk, factor, expected

    def _test_levels(
        self,
        column: int,
        counts: np.ndarray,
        expected: np.ndarray,
        cumulants: np.ndarray,
        factor: np.ndarray,
        by_step: np.ndarray,
    ) -> np.ndarray:
        level, size = self.risk.levels[column], self.sizes[column]
        watched = self.risk.watched(level, factor)
        watched = np.pad(watched, ((0, size - len(watched)), (0, 0)))
        sums = (np.bincount(level, x, size) for x in (counts, expected, *cumulants))
        return self._adjusted(*sums, _share_at_risk(watched, by_step))[:-1]

    def _adjusted(self, *columns: np.ndarray) -> np.ndarray:
        """p-values that allow for all comparisons; 1 for an excess too small to tell of."""
        actual, expected, variance, third, share = columns
        variance = variance * (1 - share)
        # No less skewed than a tenth of a Poisson count, which errs on the safe side.
        scale = np.maximum(third * (1 - share) * (1 - 2 * share) / variance, 0.1) / 2
        shape = variance / scale**2
        tail = gammaincc(shape, np.maximum(shape + (actual - 0.5 - expected) / scale, 0.0))
        tested = (variance > 1e-9) & (share < 1 - 1e-6)
        matters = tested & (actual >= FEWEST_CLAIMS) & (actual > expected)
        return np.where(matters, np.minimum(tail * tested.sum() * self.families, 1.0), 1.0)

    def _periods(self, events: Events, at_risk: np.ndarray) -> list[Excess]:
        risk, steps = self.risk, self.risk.steps
        size = int(risk.period.max()) + 1
        cells = (risk.period * steps + np.arange(steps)).ravel()
        exposed = np.bincount(cells, at_risk.ravel(), size * steps).reshape(size, steps)
        period = risk.period[risk.today[events.unit], events.step]
        actual = np.bincount(period, events.weight, size)
        # A unit's claims in one month come together, so they vary as a compound Poisson count.
        _, which, times = np.unique(
            events.unit * size + period, return_inverse=True, return_counts=True
        )
        spread, skew = (np.average(times[which] ** n, weights=events.weight) for n in (1, 2))
        by_step = np.bincount(events.step, events.weight, steps)
        expected = exposed @ _ratio(by_step, exposed.sum(axis=0))
        share = _share_at_risk(exposed, by_step)
        p_values = self._adjusted(actual, expected, spread * expected, skew * expected, share)
        high = p_values < FALSE_ALARMS
        usual = np.bincount(events.step, events.weight * ~high[period], steps)
        others = exposed[~high].sum(axis=0)
        # Ages that only the alerted months have reached keep their own rate.
        rates = np.where(others > 0, _ratio(usual, others), _ratio(by_step, exposed.sum(axis=0)))
        expected = exposed @ rates
        return [
            Excess(None, int(i), events.take(period == i), float(expected[i]), float(p_values[i]))
            for i in np.flatnonzero(high & (actual >= LEAST_RATIO * expected))
        ]


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.where(bottom > 1e-9, top / bottom, 0.0)


def _share_at_risk(watched: np.ndarray, by_step: np.ndarray) -> np.ndarray:
    """Each level's share p of the units at risk, averaged over the claims that it expects."""
    shares = _ratio(watched, watched.sum(axis=0))
    return _ratio(shares**2 @ by_step, shares @ by_step)


def _cumulants(
    counts: np.ndarray, expected: np.ndarray, weight: np.ndarray, repeats: bool
) -> np.ndarray:
    """[2, units]: φ E and ψ E. ψ is at least that of gamma frailty, since few units measure it."""
    if not repeats:
        return np.stack([expected, expected])
    each = expected / weight
    order, residual = np.argsort(each), counts / weight - each
    kind = np.empty(order.size, int)
    kind[order] = np.cumsum(expected[order]) / expected.sum() * (EXPOSURE_CLASSES - 1e-6)
    claims = np.bincount(kind, counts)
    spread, skew = (_ratio(np.bincount(kind, weight * residual**n), claims) for n in (2, 3))
    spread = np.maximum(spread, 1.0)
    return np.stack([spread, np.maximum(skew, spread * (2 * spread - 1))])[:, kind] * expected


# The alerts.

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
        cost_to_come: the excess still to pay. It and the rest are None but in an analysis.
        units: those affected that are still under cover.
        campaign_price: the price a unit below which a campaign that cures them is expected to pay.
        campaign_chance: the chance that it pays at that price.
        campaign_price_low: the price at which that chance is 90%.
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
    cost_to_come: float | None = None
    units: float | None = None
    campaign_price: float | None = None
    campaign_chance: float | None = None
    campaign_price_low: float | None = None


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
    """The alerts, the largest excess first. Under one even fleet in twenty has any.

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
        same = [alert for alert in alerts if (alert.column, alert.level) == key]
        parts = [alert for alert in same if alert.component is not None]
        whole = [alert for alert in same if alert.component is None]
        explained = sum(alert.excess_claims for alert in parts)
        yield from whole if whole and explained < EXPLAINED * whole[0].excess_claims else parts
