"""The forms of a chart: a row for each cohort, a column for each, or a row for each cell."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.columns.covariates import add_covariates
from jaxwarranty.io.claims.columns.measures import tallies, tally_of
from jaxwarranty.io.claims.dates import is_period, parse_period, period_unit
from jaxwarranty.io.claims.layouts.charts.axes import Chart, read_axes
from jaxwarranty.io.claims.layouts.dated import export_day
from jaxwarranty.io.claims.names import has_word, role
from jaxwarranty.io.claims.numbers import Numbers, plain_numbers
from jaxwarranty.io.claims.options import ReadOptions, give
from jaxwarranty.io.claims.rows import Event, FileRows, combined, first_rows
from jaxwarranty.io.claims.sources.header import check_size, column_names
from jaxwarranty.io.claims.table import Cells, Table, listed

_LABEL_ROLES = ("sale_date", "ship_date", "build_date", "date")
_WHEN = "date|month|week|period|quarter|year"
RUNNING = "cum|cumul|cumulative|cumulated|running"


def period_columns(table: Table) -> list[str]:
    """The columns whose names are dates, or else numbered periods."""
    found = {n: parse_period(n, "dmy") or parse_period(n, "mdy") for n in table.columns}
    periods = {name: period for name, period in found.items() if period}
    dated = [name for name, period in periods.items() if period.kind not in ("number", "age")]
    return dated or list(periods)


def shipments_row(table: Table) -> int | None:
    """In a chart whose cohorts are columns, the row that holds the numbers shipped."""
    cells = next(iter(table.columns.values()))
    if len(table.columns) < 2 or len(table) > 2_000:
        return None
    texts = cells.texts()
    found = [i for i, text in enumerate(texts) if role(text) in ("sold", "count")]
    others = [text for i, text in enumerate(texts) if i not in found]
    return found[0] if len(found) == 1 and others and all(map(is_period, others)) else None


def turned(table: Table, shipments: int) -> Table:
    """The table with rows and columns exchanged."""
    first, *others = table.columns
    others = [name for name in others if re.search(r"\d", table.columns[name][shipments])]
    others = [name for name in others if not has_word(name, "total|sum")]
    if not others:
        raise InputError(f"{table.name}, row {table.rows[shipments]}: fill in the numbers shipped")
    table.used.update([first, *others])
    table.notes.append("the chart's cohorts are its columns")
    rows = zip(*(table.columns[name].texts() for name in others), strict=True)
    names = column_names(["cohort", *table.columns[first].texts()])
    columns = dict(zip(names, map(Cells.of, [others, *map(list, rows)]), strict=True))
    name, numbers = f"{table.name} (turned on its side)", np.arange(len(others)) + 2
    return replace(table, name=name, columns=columns, rows=numbers, used=set(), typed=set())


def read_wide(table: Table, sales: Table | None, options: ReadOptions) -> Chart:
    headings = period_columns(table)
    table.used.update(headings)
    given = options.sale_date if sales is None or table.lookup(options.sale_date or "") else None
    label = table.choose("sale_date", given, *_LABEL_ROLES)
    if label is None and table.with_role("count") and not options.sales_count:
        label = table.choose("sale_date", None, "sold")  # "Shipped" beside "Quantity"
        if label and not all(map(is_period, table.columns[label].texts())):
            table.used.remove(label)
            label = None
    shipped = None if sales else table.choose("sales_count", options.sales_count, "sold", "count")
    if shipped is None and sales is None and label and options.sales_count is None:
        rest = [name for name in table.unused() if not has_word(name, "total|sum")]
        if len(rest) == 1 and not tally_of(rest[0]) and plain_numbers(table, rest[0]) is not None:
            shipped = table.use(rest[0])  # the only other number
    if (shipped is None and sales is None) or not headings:
        raise InputError(
            f"{table.name}: a Nevada chart needs columns named by period, such as 2025-01, and a "
            f"column of units shipped; {give('sales_count')}, or a file of them with --sales. "
            "If the columns hold the ages of successive failures, give each of those a row"
        )
    totals = [n for n in table.unused() if has_word(n, "total|sum") or tally_of(n) == "failures"]
    others = [name for name in table.unused() if name not in totals]
    labels = [name for name in others if all(map(is_period, table.columns[name].texts()))]
    label = label or next(iter(labels or others), None)
    if label:
        table.use(label)
    _drop_sums(table, label, [shipped, *headings] if shipped else headings)
    numbers = Numbers(table, [shipped, *map(table.use, headings)], options.decimal)
    returns = np.column_stack([numbers.amounts(name, whole=True) for name in headings])
    cohorts, periods = read_axes(table, options, label, headings)
    if shipped:
        sold = numbers.amounts(shipped, whole=True)
        table.refuse(np.isnan(sold) & (returns > 0).any(1), shipped, "is not a count; fill it in")
    else:
        assert sales is not None
        shipped, sold = _sold_elsewhere(table, sales, options, label, headings)
    chart = Chart(
        table, label or shipped, shipped, np.nan_to_num(sold), cohorts, periods, headings, returns
    )
    if any(has_word(name, RUNNING) for name in headings):
        chart.is_cumulative = True
    for name in totals:  # a total that is the row's sum, or its highest cell, settles the matter
        total = plain_numbers(table, name)
        adds_up, is_top = (
            total is not None
            and bool((np.nan_to_num(total) == way(np.nan_to_num(returns), 1)).all())
            for way in (np.sum, np.max)
        )
        if adds_up != is_top:
            chart.is_cumulative = is_top
            table.used.add(name)
    table.used.update(totals)
    chart.covariates = _covariates(table, options, chart.sold)
    return chart


def _drop_sums(table: Table, label: str | None, columns: list[str]) -> None:
    """Leaves out a first or last row that adds up the others, whatever it is called."""
    found = [plain_numbers(table, name) for name in columns if table.filled(name).any()]
    if len(table) < 3 or not found or any(values is None for values in found):
        return
    cells = np.nan_to_num(np.array(found))
    for row in (len(table) - 1, 0):
        adds_up = cells[1:].any() and (2 * cells[:, row] == cells.sum(axis=1)).all()
        if adds_up and not (label and is_period(table.columns[label][row])):
            total = table.at(np.array(row))
            table.notes.append(f"{table.name}: left out the totals in {table.where(total)}")
            table.keep(~total)
            return


def _covariates(table: Table, options: ReadOptions, sold: np.ndarray) -> dict[str, np.ndarray]:
    cohorts = FileRows.of(np.zeros(len(table)), Event.SURVIVOR, count=sold)
    add_covariates(table, options, cohorts)
    named = options.covariate_columns is not None  # other numbers are mostly sums of the chart
    return {name: v for name, v in cohorts.covariates.items() if named or v.dtype == object}


def _sold_elsewhere(
    table: Table, sales: Table, options: ReadOptions, label: str | None, headings: list[str]
) -> tuple[str, np.ndarray]:
    """The number shipped in each of the chart's rows, from a table of sales by period."""
    given = options.sale_date if sales.lookup(options.sale_date or "") else None
    when = sales.choose("sale_date", given, *_LABEL_ROLES) or next(iter(sales.columns))
    count = sales.choose("sales_count", options.sales_count, "sold", "count")
    if count is None or label is None:
        raise InputError(
            f"{sales.name} needs a column of numbers sold, and {table.name} one of shipment "
            f"periods; {give('sales_count')} and --sale-date"
        )
    sales.summary = True
    own = read_axes(table, options, label, headings)[0].times
    theirs = read_axes(sales, options, sales.use(when), headings)[0].times
    table.refuse(~np.isin(own, theirs), label, f"has no sales in {sales.name}; add them")
    table.refuse(first_rows(combined(own))[combined(own)] != np.arange(len(own)), label, "repeats")
    sales.refuse(~np.isin(theirs, own), when, f"has no row in {table.name}; add it, even if empty")
    counts = Numbers(sales, [count], options.decimal).counts(count)
    return label, (own[:, None] == theirs) @ counts


class LongColumns(NamedTuple):
    """Of a chart with a row for each cell. With no `period`, the returns are totals so far."""

    label: str
    shipped: str
    period: str | None
    returns: str


def long_columns(table: Table, options: ReadOptions) -> LongColumns | None:
    def named(option: str, usual: list[str]) -> str | None:
        given = getattr(options, option)
        return next(iter(usual), None) if given is None else table.lookup(given)

    count = named("count", list(tallies(table, "failures")) or table.with_role("count")[-1:])
    numbers = [n for n in table.with_role("sold", "count") if n != count]
    numbers += list(tallies(table, "inspected"))
    shipped = named("sales_count", [n for n in numbers if table.role(n) == "sold"] or numbers)
    values = plain_numbers(table, shipped) if shipped else None
    if shipped is None or values is None or not (values > 1).any() or options.age:
        return None
    others = [name for name in table.unused() if name not in (count, shipped)]
    whens = [name for name in others if has_word(name, _WHEN) or table.holds_dates(name)]
    periods = [n for n in whens if has_word(n, "return.*|claim.*|fail.*|repair.*")]
    periods += [n for n in others if table.role(n) == "age" or has_word(n, "lag|development")]
    labels = [n for n in others if table.role(n) in _LABEL_ROLES[:-1] or has_word(n, "cohort")]
    labels += [n for n in whens if has_word(n, "ship.*|sales?|sold|production|build")]
    label = named("sale_date", [name for name in (*labels, *whens) if name not in periods])
    period = named("claim_date", periods + [name for name in whens if name != label])
    if label is None or count is None or table.with_role("serial"):
        return None
    if period and table.role(period) == "age" and len(table.cells(label).values) == len(table):
        return None  # one row a cohort: its age, and its returns so far
    return LongColumns(label, shipped, period, count)


def read_long(table: Table, options: ReadOptions, columns: LongColumns) -> Chart:
    label, shipped, period, count = columns
    assert period is not None
    numbers = Numbers(table, [table.use(shipped), table.use(count)], options.decimal)
    has_period = table.filled(table.use(period))
    counts = np.nan_to_num(numbers.amounts(count, whole=True))
    table.refuse((counts > 0) & ~has_period, period, "is no period for the returns; fill it in")
    if not has_period.any():
        raise InputError(f"{table.name}: '{period}' is empty, so the chart has no returns")
    sold = numbers.amounts(shipped, whole=True)
    covariates = _covariates(probe := table.copy(), options, np.nan_to_num(sold))
    keys = [table.cells(table.use(label)).merged.codes]
    groups = [name for name in covariates if name != label and table.role(name) != "component"]
    cohort = combined(*keys, *(probe.cells(name).merged.codes for name in groups))
    if _is_one_number(sold, combined(*keys)) and not _has_twins(keys[0], table.cells(period)):
        cohort, groups = combined(*keys), []
    table.used.update(groups)
    total = np.full(cohort.max() + 1, np.nan)
    np.fmax.at(total, cohort, sold)
    table.refuse(np.isnan(total[cohort]), shipped, "is not a count; fill it in")
    problem = "differs from the same shipment's other rows; give each shipment one number"
    table.refuse((sold > 0) & (sold != total[cohort]), shipped, problem)

    first = first_rows(cohort)
    own = replace(table, columns={n: c.take(first) for n, c in table.columns.items()})
    own.rows = table.rows[first]
    headings, codes = table.cells(period).take(has_period).distinct()
    cohorts, periods = read_axes(own, options, label, headings)
    if periods.kind == "number":
        periods.unit = periods.unit or period_unit(period)
        periods.kind = "age" if table.role(period) == "age" else "number"
    times = periods.times[codes]
    if periods.kind == "age":
        grid = np.unique(times)
        step = np.gcd.reduce(np.round(grid).astype(int)) or 1
        grid = np.union1d(grid, np.arange(step, grid[-1], step))
    else:
        both = np.concatenate([times, cohorts.times])
        step = periods.span or np.gcd.reduce((both - both.min()).astype(int)) or 1
        day = export_day(table, options)
        last = max(both.max(), periods.time(day) if day and periods.is_dated else -np.inf)
        earliest = times.min() - max((times.min() - cohorts.times.min() - 1) // step, 0) * step
        grid, periods.span = np.arange(earliest, last + step, step), int(step)
    check_size(table.name, len(first), len(grid))
    returns = np.zeros((len(first), len(grid)))
    cell = cohort[has_period], np.searchsorted(grid, times)
    np.add.at(returns, cell, counts[has_period])
    unlisted = np.ones(returns.shape, bool)
    unlisted[cell] = False
    if periods.kind == "age":  # the periods still to come are told by their blanks
        returns[unlisted] = np.nan
    periods.times = grid
    table.notes.append(f"the chart has a row for each {listed([label, period])}")
    chart = Chart(own, label, shipped, total, cohorts, periods, [count] * len(grid), returns)
    chart.unlisted = unlisted
    chart.is_cumulative = True if has_word(count, RUNNING) else None
    chart.covariates = {name: covariates[name][first] for name in groups}
    return chart


def _is_one_number(sold: np.ndarray, cohort: np.ndarray) -> bool:
    known = sold > 0
    return combined(cohort[known], sold[known]).max() == combined(cohort[known]).max()


def _has_twins(cohort: np.ndarray, periods: Cells) -> bool:
    """True if a cohort has two rows for one period, as when its rows are those of two groups."""
    return combined(cohort, periods.merged.codes).max() + 1 < len(cohort)
