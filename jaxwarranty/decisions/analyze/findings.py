"""What the models found: their changes in an analyst's words, and their fit to the claims."""

import calendar
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.special import expit

from jaxwarranty.decisions.analyze.changes import BY_CALENDAR, Term
from jaxwarranty.decisions.analyze.counts import Model
from jaxwarranty.decisions.analyze.outlook import Outlook
from jaxwarranty.decisions.analyze.result import Change, Course, Evidence
from jaxwarranty.decisions.analyze.search import PartModels
from jaxwarranty.errors import Remark
from jaxwarranty.fitting.checks.cells import AGE_BANDS, COHORTS, Periods
from jaxwarranty.fitting.checks.verdict import FEWEST_CLAIMS, compare_lines

MONTHS = tuple(calendar.month_abbr[1:])
_SLIGHT_INFLATION = 3.0
"""The standard errors by which a trend in prices must differ from 0 to be called a change."""


def month_of(periods: Periods | None, index: int, *, last: bool = False) -> str | None:
    """A period's first or last month; None for one outside the periods."""
    if periods is None or not 0 <= index < periods.count:
        return None
    return str(np.datetime64((periods.first + index + last) * periods.months - last, "M"))


def span_of(start: str | None, end: str | None) -> str:
    if start is None or end is None:
        return f"from {start}" if start else f"up to {end}" if end else "at any time"
    return f"in {start}" if start == end else f"from {start} to {end}"


def times(factor: float) -> str:
    digits = 0 if factor >= 10 else 2 if 0.8 < factor < 1.25 or factor < 0.1 else 1
    return f"{factor:,.{digits}f} times"


def without(model: Model, terms: list[Term]) -> Model:
    """Fitted again with these terms left out."""
    kept = tuple(term for term in model.terms if term not in terms)
    return Model(model.life, kept, model.tally, model.given).started(model).fitted()


def probability_of(model: Model, terms: list[Term]) -> float:
    return float(expit(np.nan_to_num(model.evidence - without(model, terms).evidence)))


def runs(periods: frozenset[int]) -> list[tuple[int, int]]:
    """The first of each run of neighbours, and the one after its last."""
    starts = sorted(period for period in periods if period - 1 not in periods)
    ends = sorted(period + 1 for period in periods if period + 1 not in periods)
    return list(zip(starts, ends, strict=True))


def changes_of(outlook: Outlook, *, redesigns: bool = True) -> tuple[Change, ...]:
    """The costliest part's first; then those of the lag and of prices."""
    changes = []
    for index in np.argsort(-outlook.expected(outlook.slots())[1].sum(axis=1), kind="stable"):
        part = outlook.parts[index]
        dated = [term for term in part.best.terms if term.is_dated(outlook.cells.classes)]
        changes += [*(change_of(part.best, term) for term in dated), *_bursts(part)]
        changes += _redesigns(part.best) if redesigns else ()
    changes += [*_lag(outlook), *_prices(outlook)]
    return tuple(change._replace(message=_headed(change)) for change in changes)


def _headed(change: Change) -> str:
    text = change.message
    return f"{change.part}: {text}" if change.part else text[0].upper() + text[1:]


def _redesigns(model: Model) -> Iterator[Change]:
    """A difference between two groups is a step, if one took the other's place in production."""
    classes, ledger = model.tally.cells.classes, model.tally.cells.ledger
    for term in (x for x in model.terms if x.kind == "group" and classes.months):
        column, numbers = classes.columns[term.column], model.x[model.places[term]]
        months = [ledger.month[column.codes == level] for level in range(numbers.size)]
        order = sorted(
            (x for x in range(numbers.size) if months[x].size), key=lambda x: months[x].mean()
        )
        for old, new in pairwise(order):
            if months[old].min() < months[new].min() >= months[old].max():
                start = month_of(classes.months, int(months[new].min()))
                size = float(np.exp(numbers[new] - numbers[old]))
                message = (
                    f"units {COHORTS[ledger.made]} from {start}, with {column.name} "
                    f"{column.labels[new]}, claim {times(size)} as much."
                )
                name = ledger.parts[model.tally.part] or None
                yield Change("step", name, start, None, size, message=message)


def change_of(model: Model, term: Term) -> Change:
    cells, numbers = model.tally.cells, model.x[model.places[term]]
    name, size = cells.ledger.parts[model.tally.part] or None, float(np.exp(numbers[0]))
    periods = cells.calendar.periods if term.kind in BY_CALENDAR else cells.classes.months
    change = Change(term.kind, name, None, None, size, probability=probability_of(model, [term]))
    if term.kind in ("step", "window", "burst", "shift"):
        start = month_of(periods, term.start) if term.start or term.kind != "step" else None
        change = change._replace(start=start, end=month_of(periods, term.end - 1, last=True))
    if term.column >= 0:
        column = cells.classes.columns[term.column]
        change = change._replace(column=column.name, value=column.labels[term.level])
    group = f" with {change.column} {change.value}" * (term.column >= 0)
    units, span = (
        f"units{group} {COHORTS.get(cells.ledger.made, '')}",
        span_of(change.start, change.end),
    )
    if term.mode:
        size, table = _with_mode(model, term), model.mode_table(term)
        change = change._replace(
            size=size, mode={key: float(table[key]) for key in ("scale", "shape")}
        )
        way = "wear out" if table["shape"] > 1.2 else "fail"
        message = (
            f"{units} {span} have a further way to {way}, and will claim {times(size)} as much"
        )
    elif term.kind in ("step", "window"):
        message = f"{units} {span} claim {times(size)} as much"
    elif term.kind == "trend":
        message = f"{units} a year later claim {times(size)} as much"
    elif term.kind in ("burst", "shift"):
        message = f"claims {span} {'were' if change.end else 'are'} {times(size)} the usual"
    elif term.kind == "season":
        new_year = -(cells.calendar.today % 1)
        middles = (new_year + (np.arange(12) + 0.5) / 12) * cells.calendar.year
        factors = np.exp(term.by_time(cells.calendar, middles) @ numbers)
        by_month = dict(zip(MONTHS, (factors / factors.mean()).round(4).tolist(), strict=True))
        change = change._replace(size=float(factors.max() / factors.min()), factors=by_month)
        peak = calendar.month_name[int(factors.argmax()) + 1]
        message = f"claims peak in {peak}, at {times(change.size)} their low season"
    else:
        change = change._replace(size=float(np.exp(term.scale)))
        if term.kind == "batches":
            assert periods is not None
            months = [str(month_of(periods, index)) for index in range(periods.count)]
            change = change._replace(
                factors=dict(zip(months, np.exp(numbers).round(4).tolist(), strict=True))
            )
        message = {
            "batches": "months of production differ, typically by a factor of {:.2f}",
            "walk": "the level of claims wanders, typically by a factor of {:.2f} in a year",
            "scatter": "claims scatter from period to period, typically by a factor of {:.2f}",
        }[term.kind].format(change.size)
    return change._replace(message=f"{message}.")


def _with_mode(model: Model, term: Term) -> float:
    """The claims under cover of the units that have a further mode, over those without it."""
    cells, x = model.tally.cells, np.array([model.x, model.x])
    x[1, model.places[term].start] = -np.inf
    units = np.bincount(cells.classes.of_cohort, cells.ledger.size, cells.classes.month.size)
    units = np.bincount(model.layout.row, units * term.by_class(cells.classes)[:, 0])
    claims = model.rates(x, model.profiles(x, paid=True)) @ np.diff(cells.ages) @ units
    return float(claims[0] / claims[1])


def in_burst(part: PartModels, start: int, end: int) -> tuple[float, float]:
    """The claims in these periods, and those that the model expects there."""
    failures = part.tally.all_failures
    period = part.tally.period_of(failures)
    actual = failures.weight @ ((period >= start) & (period < end))
    return float(actual), float(part.usual_by_period[start:end].sum())


def _bursts(part: PartModels) -> Iterator[Change]:
    periods = part.tally.cells.calendar.periods
    for start, end in runs(part.tally.skipped):
        actual, usual = in_burst(part, start, end)
        dates = month_of(periods, start), month_of(periods, end - 1, last=True)
        message = (
            f"a burst {span_of(*dates)} brought {actual:,.0f} claims where {usual:,.0f} were "
            "usual. It is paid once, and left out of the fit."
        )
        yield Change("burst", part.name or None, *dates, actual / max(usual, 0.5), message=message)


def _lag(outlook: Outlook) -> Iterator[Change]:
    ledger = outlook.terms.ledger
    if (step := ledger.reporting.step) is not None:
        lags = ledger.reporting.delay, ledger.reporting.today
        before, after = (float(lag.quantile(0.5)) * ledger.days for lag in lags if lag)
        start = str(step.first.astype("M8[M]"))
        message = f"from {start}, half of the reports take over {after:.0f} days, not {before:.0f}."
        yield Change("lag", None, start, None, after / max(before, 1.0), message=message)


def _prices(outlook: Outlook) -> Iterator[Change]:
    trends = outlook.amounts[0].trends
    for term, value in trends.best.items():
        name = outlook.terms.ledger.parts[term.part] or None if term.part >= 0 else None
        size, start = float(np.exp(value)), month_of(trends.calendar.periods, term.start)
        if term.kind == "price":
            message = (
                f"prices stepped {'up' if value > 0 else 'down'} by {abs(size - 1):.0%} in {start}."
            )
            yield Change("price", name, start, None, size, message=message)
        elif term.kind == "inflation" and abs(value) > _SLIGHT_INFLATION * trends.errors[term]:
            message = f"prices {'rise' if value > 0 else 'fall'} by {abs(size - 1):.1%} a year."
            yield Change("inflation", name, None, None, size, message=message)


# The best models against the claims.


def evidence_of(outlook: Outlook) -> tuple[Evidence, list[str]]:
    """With a warning if the claims stray from the models. Bursts count as they came."""
    cells, names = outlook.cells, outlook.terms.ledger.parts
    months, periods, month = cells.classes.months, cells.calendar.periods, cells.classes.month
    by_production, by_calendar, by_age = {}, {}, []
    for name, part in zip(names, outlook.parts, strict=True):
        model, tally = part.best, part.tally
        by_time = tally.by_time(model.terms, cells.calendar.middles)
        expected = model.margins(tally.by_class, model.layout.row, by_time).by_age
        by_age.append([tally.claims.sum(axis=0), expected.sum(axis=0)])
        if months is not None:
            run = tally.by_class @ model.calendar(model.x[None], cells.calendar.middles)[0]
            alike = np.equal.outer(cells.classes.cover, cells.classes.cover)
            usual = run * (alike @ expected) / (alike @ run + 1e-300)
            sums = [np.bincount(month, x.sum(axis=1))[:-1] for x in (tally.claims, expected, usual)]
            by_production[name] = Course(months.labels, *sums)
        if periods is not None:
            failures, usual = tally.all_failures, part.usual_by_period
            actual = np.bincount(tally.period_of(failures), failures.weight, periods.count)
            level = usual / model.calendar(model.x[None], cells.calendar.middles)[0]
            by_calendar[name] = Course(
                periods.labels, actual, usual, level * usual.sum() / level.sum()
            )

    running = np.sum(by_age, axis=(0, 1)).cumsum()
    bands = np.unique(np.searchsorted(running, np.arange(AGE_BANDS) / AGE_BANDS * running[-1]))
    ends = [
        f"{float(f'{age:.3g}'):,.12g}" for age in (*cells.ages[bands], outlook.terms.ledger.oldest)
    ]
    lines = [("age", list(pairwise(ends)), np.add.reduceat(by_age, bands, axis=2))]
    for by, courses in (("cohort", by_production), ("period", by_calendar)):
        if courses:
            table = np.array([(x.actual, x.expected) for x in courses.values()])
            table *= np.array([x.tally.counted if by == "period" else [1] for x in outlook.parts])[
                :, None
            ]
            lines.append((by, [(x, x) for x in courses[names[0]].labels], table))
    scale = max(part.best.given.dispersion for part in outlook.parts)
    compared = compare_lines([(*line[:2], line[2].swapaxes(0, 1) / scale) for line in lines], names)
    compared = tuple(
        x._replace(actual=x.actual * scale, expected=x.expected * scale) for x in compared
    )
    evidence = Evidence(by_production, by_calendar, compared, outlook.terms.ledger.made)
    if running[-1] < 2 * FEWEST_CLAIMS or not (failed := [x for x in compared if x.fails]):
        return evidence, []
    worst = min([x for x in failed if x.component] or failed, key=lambda x: x.p_value)
    cell = ((worst.actual - worst.expected) ** 2 / np.maximum(worst.expected, 5)).argmax()
    where = {
        "age": "at ages",
        "cohort": f"in units {COHORTS.get(evidence.made)} in",
        "period": "in",
    }
    text = (
        f"The model does not describe the data: {where[worst.by]} {worst.labels[cell]} there are "
        f"{worst.actual[cell]:,.0f} claims{f' on {worst.component}' * bool(worst.component)} where "
        f"it expects {worst.expected[cell]:,.0f}. The forecast may lie outside its interval."
    )
    return evidence, [Remark("misfit", text, by=list(dict.fromkeys(x.by for x in failed)))]
