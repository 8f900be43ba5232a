"""An analysis's alerts: which units claim too much, what that has still to cost, and what a cure
is worth.

They come from the terms of each part's best model, set against the same model with the cause taken
away. What the cells are too coarse to hold, such as one dealer, comes from `find_alerts`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxwarranty.decisions.analyze.alerts import FEWEST_CLAIMS, LEAST_RATIO, Alert, find_alerts
from jaxwarranty.decisions.analyze.changes import BY_UNIT, Term
from jaxwarranty.decisions.analyze.covers import AGE
from jaxwarranty.decisions.analyze.findings import in_burst, month_of, probability_of, runs, span_of
from jaxwarranty.decisions.analyze.outlook import DRAWS, Drawn, Outlook
from jaxwarranty.fitting.checks.cells import COHORTS

_SURE = 0.9
"""The probability that a cause must have; and that with which a campaign pays at its low price."""
_LONG_AGO = 1.0
"""Years. Units of a kind that has not been built for longer were mended, and are no alert."""
_OLD_BURST = 2.0
"""Years, after which a burst is only a change."""
_MOST_NAMED = 3
_LEAST_SHARE = 0.02
"""Of a lot's whole excess. With less still to come, it is over."""


class Excess(NamedTuple):
    """One cause.

    Attributes:
        group: the column and value of its units; None for all.
        span: its first period and the one after its last; None for all time.
        cohorts: which are affected.
        paid: the excess cost so far.
        to_come, curable: (1 + draws,) the excess still to pay, and that of repairs yet to be made.
    """

    kind: str
    parts: tuple[int, ...]
    group: tuple[str, str] | None
    span: tuple[int, int] | None
    cohorts: np.ndarray
    claims: float
    expected: float
    paid: float
    probability: float
    to_come: np.ndarray
    curable: np.ndarray


def alerts_of(outlook: Outlook) -> tuple[Alert, ...]:
    """The largest cost still to come first."""
    found: list[Excess] = []
    for part in range(len(outlook.parts)):
        found += (
            [] if outlook.terms.coarse else [*_of_terms(outlook, part), *_of_bursts(outlook, part)]
        )
    alerts = [_alert(outlook, excess) for excess in _joined([*found, *_of_counts(outlook, found)])]
    return tuple(sorted(alerts, key=lambda x: (-(x.cost_to_come or 0), -x.excess_claims)))


def _of_terms(outlook: Outlook, part: int) -> Iterator[Excess]:
    model, classes = outlook.parts[part].best, outlook.cells.classes
    ledger = outlook.terms.ledger
    built = np.bincount(classes.of_cohort, ledger.size, classes.month.size) > 0
    recent = built
    if classes.months is not None:
        recent = built & (
            classes.month >= classes.months.count - 12 * _LONG_AGO / classes.months.months
        )
    causes: list[tuple[list[Term], np.ndarray]] = []
    for term in (x for x in model.terms if x.kind in BY_UNIT and x.kind != "batches"):
        numbers, columns = model.x[model.places[term]], term.by_class(classes)
        if term.kind == "group":
            for level in np.flatnonzero(
                numbers > np.average(numbers, weights=built @ columns + 1e-9)
            ):
                causes.append(([term._replace(level=int(level))], built & (columns[:, level] > 0)))
            continue
        worse = built & (columns[:, 0] > 0)
        if not term.mode and numbers[0] < 0:
            if term.kind != "step":
                continue
            worse = built & (classes.month < term.start)
            worse &= term.column < 0 or classes.codes[term.column] == term.level
        # A lot that takes two terms to describe is still one cause.
        for place, (terms, marked) in enumerate(causes):
            dated = terms[0].is_dated(classes) and term.is_dated(classes)
            if dated and terms[0].kind == term.kind and (marked & worse).any():
                causes[place] = [*terms, term], marked | worse
                break
        else:
            causes.append(([term], worse))
    for terms, marked in causes:
        lot = terms[0].kind == "window"
        if marked.any() and (lot or (marked & recent).any()):
            excess = _excess(outlook, part, terms, marked)
            over = excess.to_come[0] < _LEAST_SHARE * excess.paid
            clear = excess.claims >= max(FEWEST_CLAIMS, LEAST_RATIO * excess.expected)
            if clear and excess.probability > _SURE and not over:
                yield excess


def _excess(outlook: Outlook, part: int, terms: list[Term], marked: np.ndarray) -> Excess:
    """Of the `marked` classes, over what they would claim without these terms."""
    model, cells = outlook.parts[part].best, outlook.cells
    x, paid = model.draw(DRAWS, np.random.default_rng([outlook.seed, 4]))
    x, paid = np.r_[model.x[None], x], np.r_[model.profiles(model.x[None], paid=True), paid]
    cured, factor, own = x.copy(), np.ones((len(x), 1)), []
    units = np.bincount(cells.classes.of_cohort, cells.ledger.size, marked.size)
    for term in terms:
        own.append(term._replace(level=-1) if term.kind == "group" else term)
        place = model.places[own[-1]]
        if term.kind == "group":
            others = (units * ~marked) @ term.by_class(cells.classes)
            cured[:, place.start + term.level] = np.log(np.exp(x[:, place]) @ others / others.sum())
        elif term.mode:
            cured[:, place.start] = -np.inf
        elif model.x[place.start] > 0:
            cured[:, place] = 0.0
        else:  # They are the units from before a fix.
            factor = factor * np.exp(x[:, place])
    cohorts = marked[cells.classes.of_cohort]
    by_class = cells.by_class(outlook.ahead, cells.ledger.size * model.tally.factors * cohorts)
    unmoded = model.profiles(cured, paid=True) if any(term.mode for term in terms) else paid
    claims = Drawn(model, 1.0, np.zeros(0), x, paid).claims(by_class)
    spared = claims - factor * Drawn(model, 1.0, np.zeros(0), cured, unmoded).claims(by_class)
    spared *= model.calendar(x, outlook.middles) * outlook.scale[part]

    rates = model.rates(cured[:1], model.profiles(cured[:1], paid=False))[
        0, model.layout.row[marked]
    ]
    run = model.tally.by_class[marked] @ model.calendar(x[:1], cells.calendar.middles)[0]
    actual, expected = model.tally.claims[marked].sum(), (rates * run).sum() * factor[0, 0]
    group, months = None, cells.classes.month[marked]
    if len({(term.column, term.level) for term in terms}) == 1 and terms[0].column >= 0:
        column = cells.classes.columns[terms[0].column]
        group = column.name, column.labels[terms[0].level]
    dated = terms[0].is_dated(cells.classes)
    return Excess(
        "batch" if dated else "group",
        (part,),
        group,
        (int(months.min()), int(months.max()) + 1) if dated else None,
        cohorts,
        float(actual),
        float(expected),
        float((actual - expected) * _mean_amount(outlook, part, cohorts)),
        probability_of(model, own),
        *(outlook.cost_of(part, spared, coming=coming) for coming in (False, True)),
    )


def _mean_amount(outlook: Outlook, part: int, cohorts: np.ndarray) -> float:
    claims = outlook.parts[part].tally.failures
    claims = claims.take(cohorts[claims.cohort] & ~np.isnan(claims.amount))
    return float(np.average(claims.amount, weights=claims.weight)) if claims.age.size else 1.0


def _of_bursts(outlook: Outlook, index: int) -> Iterator[Excess]:
    part, calendar = outlook.parts[index], outlook.cells.calendar
    model, nobody = part.best, np.zeros(outlook.terms.ledger.size.size, bool)
    spans = [(*span, 1.0, 1.0) for span in runs(part.tally.skipped)]
    for term in model.terms:
        factor = np.exp(model.x[model.places[term]][0])
        if term.kind in ("burst", "shift") and factor > LEAST_RATIO:
            spans.append((term.start, term.end, factor, probability_of(model, [term])))
    for start, end, factor, probability in spans:
        last = min(end, calendar.middles.size)
        if probability < _SURE or calendar.edges[last] < -_OLD_BURST * calendar.year:
            continue
        actual, usual = in_burst(part, start, last)
        share, period = 1 - usual / factor / max(actual, 1.0), calendar.period_at(outlook.middles)
        claims = outlook.claims[:, index] * share * ((period >= start) & (period < end))
        failures = part.tally.all_failures
        amounts = failures.amount[np.isin(part.tally.period_of(failures), range(start, last))]
        paid = share * actual * (np.nanmean(amounts) if np.isfinite(amounts).any() else 1.0)
        to_come = [outlook.cost_of(index, claims, coming=coming) for coming in (False, True)]
        cohorts = ~nobody if end > last else nobody
        counts = actual, usual / factor, float(paid), probability
        yield Excess("period", (index,), None, (start, last), cohorts, *counts, *to_come)


def _of_counts(outlook: Outlook, found: list[Excess]) -> Iterator[Excess]:
    """Each is taken to keep the share of its claims that it has had too many."""
    terms, cells = outlook.terms, outlook.cells
    ledger, modelled = terms.ledger, {column.name for column in cells.classes.columns}
    scattered = {
        x.name for x in outlook.parts if any(term.kind == "batches" for term in x.best.terms)
    }
    if not (terms.coarse or scattered or set(terms.claims.covariates) - modelled):
        return
    columns = {column.name: column for column in ledger.columns}
    for alert in find_alerts(terms.claims, terms.coverage, terms.delays):
        named = alert.component in ledger.parts
        parts = (
            (ledger.parts.index(str(alert.component)),)
            if named
            else tuple(range(len(ledger.parts)))
        )
        group, span, cohorts = None, None, np.zeros(ledger.size.size, bool)
        if alert.kind == "group":
            if alert.column in modelled and not terms.coarse:
                continue
            group, column = (alert.column, alert.level), columns.get(alert.column)
            if column is not None and alert.level in column.labels:
                cohorts = column.codes == column.labels.index(alert.level)
        elif terms.coarse or (
            alert.kind == "batch" and (scattered & {ledger.parts[x] for x in parts})
        ):
            month = int(np.datetime64(alert.level, "M").astype(int))
            if alert.kind == "batch" and (months := ledger.months) is not None:
                place = month // months.months - months.first
                span, cohorts = (place, place + 1), ledger.month == place
            else:
                group = alert.column, alert.level
            if any(
                set(x.parts) & set(parts) and x.kind == "batch" and (x.cohorts & cohorts).any()
                for x in found
            ):
                continue
        else:
            continue
        share = 1 - alert.expected / alert.claims
        own = [(part, share * outlook.claims_of(part, ledger.size * cohorts)) for part in parts]
        if not cohorts.any() and alert.kind == "group":  # The model has no place for this column.
            portion = alert.excess_claims / sum(
                outlook.parts[x].tally.failures.weight.sum() for x in parts
            )
            own = [(part, portion * outlook.claims[:, part]) for part in parts]
        to_come = [sum(outlook.cost_of(*x, coming=coming) for x in own) for coming in (False, True)]
        paid = alert.excess_claims if alert.excess_cost is None else alert.excess_cost
        counts = alert.claims, alert.expected, paid, 1 - alert.p_value
        yield Excess(alert.kind, parts, group, span, cohorts, *counts, *np.array(to_come))


def _joined(excesses: list[Excess]) -> list[Excess]:
    """Neighbouring months of one part are one cause, and so are the same months of several."""
    joined: list[Excess] = []
    for new in sorted(excesses, key=lambda excess: excess.span or (0, 0)):
        for place, old in enumerate(joined):
            if (
                old.span is None
                or new.span is None
                or (old.kind, old.group) != (new.kind, new.group)
            ):
                continue
            span = min(old.span[0], new.span[0]), max(old.span[1], new.span[1])
            shared = min(old.span[1], new.span[1]) - max(old.span[0], new.span[0])
            if shared == 0 if old.parts == new.parts else 2 * shared >= span[1] - span[0]:
                sums = {
                    name: getattr(old, name) + getattr(new, name)
                    for name in ("cohorts", "claims", "expected", "paid", "to_come", "curable")
                }
                joined[place] = old._replace(
                    parts=tuple(sorted({*old.parts, *new.parts})),
                    span=span,
                    probability=max(old.probability, new.probability),
                    **sums,
                )
                break
        else:
            joined.append(new)
    return joined


def _alert(outlook: Outlook, excess: Excess) -> Alert:
    ledger, in_time = outlook.terms.ledger, excess.kind == "period"
    names = [ledger.parts[part] for part in excess.parts]
    priced = any(amounts.usual for amounts in outlook.amounts)
    column, level = excess.group or ("", "")
    subject = "Repairs" if in_time else "Units" + f" with {column} {level}" * bool(column)
    if excess.span is not None:
        periods = outlook.cells.calendar.periods if in_time else ledger.months
        dates = month_of(periods, excess.span[0]), month_of(periods, excess.span[1] - 1, last=True)
        subject += f"{'' if in_time else ' ' + COHORTS[ledger.made]} {span_of(*dates)}"
        level = " to ".join(map(str, dict.fromkeys(dates))) + f", {column} {level}" * bool(column)
        column = "repair_month" if in_time else ledger.made.replace("_date", "_month")
    elif in_time:
        subject += f" in {level}"
    on = f" on {' and '.join(names)}" * (0 < len(list(filter(None, names))) <= _MOST_NAMED)
    usual = f"{excess.expected:,.{int(excess.expected < 10)}f}"
    ratio = f" ({excess.claims / excess.expected:.1f} times)" if excess.expected >= 1 else ""
    message = f"{subject} have {excess.claims:,.0f} claims{on} where {usual} would be usual{ratio}."
    to_come, unit = max(float(excess.to_come[0]), 0.0), "" if priced else " claims"
    if priced:
        message += f" That has cost {excess.paid:,.0f} more, and {to_come:,.0f} more is to come."
    elif to_come >= 0.5:
        message += f" Another {to_come:,.0f} too many are to come."

    now, _, end = (x[ledger.timing] for x in ledger.timings)
    covered = np.isinf(end) & (
        now < ledger.limits[list(excess.parts), :, AGE].max(axis=0)[ledger.cover]
    )
    units = float(ledger.size @ (excess.cohorts & covered))
    price = chance = low = None
    if units and excess.curable[0] > 0:
        price, prices = float(excess.curable[0] / units), excess.curable[1:] / units
        chance = excess.probability * float((prices >= price).mean())
        low = max(float(np.quantile(prices, max(1 - _SURE / excess.probability, 0.0))), 0.0)
        high_text, low_text = (f"{x:,.{2 * (price < 20)}f}" for x in (price, low))
        message += (
            f" A campaign that cures the {units:,.0f} still covered pays below {high_text}{unit} a "
            f"unit ({chance:.0%} likely at that price, and {_SURE:.0%} at {low_text})."
        )
    return Alert(
        excess.kind,
        column,
        level,
        names[0] if len(names) == 1 and len(ledger.parts) > 1 else None,
        excess.claims,
        excess.expected,
        excess.claims - excess.expected,
        excess.paid if priced else None,
        1 - excess.probability,
        message,
        to_come,
        units,
        price,
        chance,
        low,
    )
