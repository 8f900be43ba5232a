"""Shipments by period, with one number of returns beside each: its own so far, or the period's."""

from collections.abc import Callable

import numpy as np
from scipy import special

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.io.claims.columns.covariates import add_covariates
from jaxwarranty.io.claims.columns.measures import count_column
from jaxwarranty.io.claims.columns.vocabulary import rejected_claims
from jaxwarranty.io.claims.dates import PERIOD_DAYS, spelled
from jaxwarranty.io.claims.layouts.charts.axes import Axis, labelled_axis
from jaxwarranty.io.claims.layouts.charts.forms import RUNNING, LongColumns, long_columns
from jaxwarranty.io.claims.layouts.dated import (
    CLAIM_ROLES,
    PAST_COVER,
    SALE_ROLES,
    dated_unit,
    export_day,
    need,
    read_lives,
)
from jaxwarranty.io.claims.names import has_word
from jaxwarranty.io.claims.numbers import Numbers, plain_numbers
from jaxwarranty.io.claims.options import ReadOptions, give
from jaxwarranty.io.claims.rows import Event, FileRows
from jaxwarranty.io.claims.table import Table

CALENDAR_REMEDY = (
    f"{give('calendar_returns', 'AGE')} with the age at which the cover ends, or "
    "--calendar-returns unlimited"
)
_OF_A_COHORT = "ship.*|sales?|sold|production|build|built|cohort|lot|batch|install.*|service"
_MOST_PERIODS = 600  # fifty years of months; the work grows with the square
_SALE_TIMES = (np.arange(8) + 0.5) / 8  # spread evenly over a period
_SHAPES = (0.1, 15.0)  # wider than any found in the field
_WIDE_ENOUGH = 0.9  # of a standard error, at which a 95% interval still holds 92% of the time


def read_totals(table: Table, options: ReadOptions, columns: LongColumns) -> FileRows:
    """A row for each cohort, with all its returns so far."""
    label, shipped, _, count = columns
    if options.calendar_returns is None and not _are_of_cohorts(table, options, columns):
        raise InputError(
            f"{table.name}: '{count}' may count the returns that came in each '{label}', of "
            f"whatever shipment, or those of that row's shipment so far. For the first, "
            f"{CALENDAR_REMEDY}; for the second, --calendar-returns none"
        )
    _, survivors = read_lives(table, options, table.use(label))
    if survivors.export_day is None:
        raise InputError(
            f"{table.name}: '{count}' counts each cohort's returns so far, so its age needs the "
            f"last day that the data cover; {give('export_date', 'YYYY-MM-DD')}"
        )
    numbers = Numbers(table, [table.use(shipped), table.use(count)], options.decimal)
    returns = np.nan_to_num(numbers.amounts(count, whole=True))
    survivors["count"] = numbers.counts(shipped) - returns
    table.refuse(survivors["count"] < 0, shipped, "is fewer than the row's returns; correct either")
    add_covariates(table, options, survivors)
    survivors.covariates = {n: v for n, v in survivors.covariates.items() if v.dtype == object}
    rows = FileRows.of(
        np.zeros(len(table)), Event.FAILURE, count=returns, age_upper=survivors["age"]
    )
    rows.inherit(survivors, np.arange(len(table)))
    rows = rows.followed_by(survivors)
    rows.age_unit, rows.export_day = (
        dated_unit(table, options, label, "export"),
        survivors.export_day,
    )
    rows.scale(1 / DAYS_IN[rows.age_unit])
    table.notes.append(f"'{count}' of those '{shipped}' failed at some time before the export date")
    return rows


def _are_of_cohorts(table: Table, options: ReadOptions, columns: LongColumns) -> bool:
    """The oldest shipments have had the most returns, and the earliest periods the fewest."""
    is_named = has_word(columns.label, _OF_A_COHORT) or options.chart_cells == "cumulative"
    axis = labelled_axis(table.copy(), options, columns.label)
    sold, returns = (plain_numbers(table, name) for name in (columns.shipped, columns.returns))
    if axis is None or sold is None or returns is None or not np.ptp(axis.times):
        return True
    early = axis.times < np.mean([axis.times.min(), axis.times.max()])
    share = np.nansum(sold[early]) / np.nansum(sold)
    count, total = np.nansum(returns[early]), np.nansum(returns)
    if is_named:  # unless the later ones have clearly more
        return not count < share * total / 2 or special.bdtr(int(count), int(total), share) > 0.01
    return bool(count > share * total and (count > 1.15 * share * total or not total))


def read_calendar_returns(table: Table, sales: Table | None, options: ReadOptions) -> FileRows:
    """Returns that are known only by the period in which they came.

    Their expectation is the shipments convolved with the life. A Weibull life is fitted to that,
    and the rows are the returns that it expects of each shipment. Their ages are given only as
    closely as keeps them from telling more of the shape than the file does.
    """
    day = export_day(table, options)
    axis, sold, returns = _by_period(table, sales, options, day)
    last = axis.times[-1]
    end = min(axis.time(day), last) if day is not None and axis.is_dated else last
    if day is not None and axis.is_dated and abs(axis.time(day) - last) >= axis.step:
        raise InputError(
            f"{table.name}: the export date is not in the last period, which ends on "
            f"{spelled(float(axis.days(last)))}; correct that date, or the periods"
        )
    unit = options.age_unit or (axis.unit if axis.unit in DAYS_IN else None)
    length = axis.step * (PERIOD_DAYS[axis.unit] / DAYS_IN[unit] if unit and axis.unit else 1.0)
    edges = np.append(np.arange(len(sold)), len(sold) - (last - end) / axis.step)
    cover = _cover(options) / length
    fitted, variance = _fit_convolution(table, sold, returns, edges, cover)

    watched = edges[-1] - (edges[:-1] + edges[1:]) / 2
    cuts, narrowness = _cuts_as_vague(fitted, variance, sold, np.minimum(watched, cover))
    expected = sold[:, None] * np.diff(_weibull(fitted, cuts), axis=1)
    cohort, cell = np.nonzero(expected > 0)
    order = np.argsort(cuts[cohort, cell + 1], kind="stable")
    cohort, cell = cohort[order], cell[order]
    running = np.cumsum(expected[cohort, cell])  # rounded as a running total, so that none is lost
    count = np.diff(np.round(running * returns.sum() / running[-1]), prepend=0)
    left = sold - np.bincount(cohort, count, len(sold))
    if (left < 0).any():
        raise InputError(
            f"{table.name}: nearly as many units came back as were shipped; check both"
        )
    rows = FileRows.of(cuts[cohort, cell], Event.FAILURE, count=count)
    rows["age_upper"] = cuts[cohort, cell + 1]
    rows = rows.followed_by(FileRows.of(watched, Event.SURVIVOR, count=left))
    if axis.is_dated:  # but no row is dated, so that nothing is checked by cohort or by month
        rows.export_day = float(np.round(axis.days(np.array(end))))
    rows.scale(length)
    rows.age_unit = unit
    table.notes += [
        "returns are by calendar period; units are sold evenly through the period of their "
        f"shipment, and leave the field when they return; ages are in {unit or 'periods'}",
        *[PAST_COVER] * bool(watched.max() > cover),
    ]
    table.warn(
        "ages-inferred",
        f"{table.name} does not say which shipment a return came from, so the ages are inferred "
        f"from a Weibull life (scale {np.exp(fitted[0]) * length:.4g}, shape "
        f"{np.exp(fitted[1]):.3g}) that all shipments share. The data cannot test that, and no "
        "other lifetime, ranking or test of fit means anything.",
    )
    if narrowness * _WIDE_ENOUGH > 1:
        table.warn(
            "intervals-too-narrow",
            f"{table.name}: the shipments and returns tell less of the shape than the inferred "
            f"ages seem to, so take intervals to be up to {narrowness:.2g} times as wide as shown.",
            factor=narrowness,
        )
    return rows.take(rows["count"] > 0)


def _cover(options: ReadOptions) -> float:
    text = str(options.calendar_returns).lower()
    try:
        if (cover := float("inf" if text == "unlimited" else text)) > 0:
            return cover
    except ValueError:
        pass
    raise InputError(f"calendar_returns cannot be '{text}'; {CALENDAR_REMEDY}")


def _by_period(
    table: Table, sales: Table | None, options: ReadOptions, day: float | None
) -> tuple[Axis, np.ndarray, np.ndarray]:
    """Every period from the first shipment on, with the numbers shipped and returned in it."""
    if sales is not None:
        table.keep(~rejected_claims(table, options, only_claims=True))
        when = need(sales, "sale_date", options.sale_date, *SALE_ROLES, "date")
        shipped = sales.choose("sales_count", options.sales_count, "sold", "count")
        label = need(table, "claim_date", options.claim_date, *CLAIM_ROLES)
        count = count_column(table, options)
    elif (columns := long_columns(table, options)) and columns.period is None:
        sales, when = table, table.use(columns.label)
        label, shipped, count = when, table.use(columns.shipped), table.use(columns.returns)
    else:
        raise InputError(
            f"{table.name}: returns by calendar period need one column each of periods, numbers "
            f"shipped and numbers returned, or a sales file; {give('sale_date')}, --sales-count "
            "and --count"
        )
    axis, sold = _counted(sales, options, when, shipped)
    own, returned = _counted(table, options, label, count)
    is_a_list = sales is not table and (count is None or (own.kind == "day" and own.step < 7))
    if axis.kind == "day" and (own.kind == "month" or axis.step < 7):
        axis.count_in_months()
    if own.kind == "day" and axis.kind == "month":
        own.count_in_months()
    if own.kind != axis.kind or max(own.span, 1) > max(axis.span, 1):
        raise InputError(f"{table.name} and {sales.name} need periods of one kind, such as 2025-01")
    axis.span = axis.span or (1 if axis.kind == "month" and sales is not table else int(axis.step))
    first = axis.times.min()
    places = [np.ceil((x.times - first) / axis.step).astype(int) for x in (axis, own)]
    sales.refuse(
        (axis.times - first) % axis.step > 0, when, "is out of step with the other periods"
    )
    size = int(max(map(np.max, places))) + 1
    if is_a_list and axis.is_dated:  # of claims, which says nothing of where it ends
        if day is None:
            raise InputError(
                f"{table.name}: when do the claims end? {give('export_date', 'YYYY-MM-DD')}"
            )
        size = max(size, int(np.ceil((axis.time(day) - first) / axis.step)) + 1)
    elif places[1].max() < places[0].max():
        raise InputError(f"{table.name} ends before {sales.name}; add the later periods' returns")
    if not 3 <= size <= _MOST_PERIODS:
        raise InputError(
            f"{table.name} has {size:,} periods, and returns by calendar period need from 3 to "
            f"{_MOST_PERIODS}; use longer or shorter ones"
        )
    if sales is table and len(np.unique(places[0])) < size:
        raise InputError(f"{table.name}: '{label}' skips a period; give each one a row")
    begun = places[0][sold > 0].min(initial=size)
    problem = "has returns before any shipment; add the earlier shipments, back to the first"
    table.refuse((places[1] < begun) & (returned > 0), label, problem)
    returns = np.bincount(np.maximum(places[1], 0), returned, size)
    if count and has_word(count, RUNNING):
        returns = np.diff(returns, prepend=0)
    if (returns < 0).any():
        raise InputError(f"{table.name}: the running total '{count}' falls; correct it")
    axis.times = first + axis.step * np.arange(begun, size)
    if returns.sum() < 1:
        raise InputError(f"{table.name} has no returns, so no life can be fitted")
    return axis, np.bincount(places[0], sold, size)[begun:], returns[begun:]


def _counted(
    table: Table, options: ReadOptions, label: str, count: str | None
) -> tuple[Axis, np.ndarray]:
    """Each row's period and number; one, if there is no column of them."""
    table.summary = True
    axis = labelled_axis(table, options, label)
    if axis is None:
        raise InputError(f"{table.name}: write the periods in '{label}' alike, such as 2025-01")
    if count is None:
        return axis, np.ones(len(table))
    return axis, Numbers(table, [count], options.decimal).counts(count)


def _weibull(x: np.ndarray, age: np.ndarray) -> np.ndarray:
    """The chance of a failure by that age. `x` holds the logs of the scale and the shape."""
    with np.errstate(over="ignore"):
        return -np.expm1(-((age / np.exp(x[0])) ** np.exp(x[1])))


def _shape_variance(means: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> float:
    """Of the log of the shape, from Poisson counts with these means."""
    step, mean = 1e-5, means(x)
    slopes = np.array([means(x + move) - means(x - move) for move in step * np.eye(2)]) / (2 * step)
    slopes = slopes[:, mean > 0] / np.sqrt(mean[mean > 0])
    information = slopes @ slopes.T
    determinant = np.linalg.det(information)
    is_regular = determinant > 1e-9 * information[0, 0] * information[1, 1]
    return float(information[0, 0] / determinant) if is_regular else np.inf


def _fit_convolution(
    table: Table, sold: np.ndarray, returns: np.ndarray, edges: np.ndarray, cover: float
) -> tuple[np.ndarray, float]:
    """The likeliest Weibull life in periods, and the variance of its log shape."""
    from scipy import optimize  # slow to import, and no other layout needs it

    sale = edges[:-1, None] + np.diff(edges)[:, None] * _SALE_TIMES
    ages = np.clip(edges[:, None, None] - sale, 0, cover)
    ages, place = np.unique(ages, return_inverse=True)
    place = place.reshape(len(edges), *sale.shape)

    def means(x: np.ndarray) -> np.ndarray:
        return np.maximum(np.diff(_weibull(x, ages)[place].mean(axis=2) @ sold), 0)

    def matched(log_shape: float) -> np.ndarray:
        """With the scale at which as many are expected as came, as is so near the maximum."""

        def surplus(log_scale: float) -> float:
            failed = _weibull(np.array([log_scale, log_shape]), ages[place[-1]])
            return float(failed.mean(axis=1) @ sold - returns.sum())

        return np.array([optimize.brentq(surplus, -200, 400), log_shape])

    def deviance(log_shape: float) -> float:
        return -float(returns @ np.log(means(matched(log_shape)) + 1e-300))

    if returns.sum() >= sold.sum():
        raise InputError(f"{table.name}: as many units came back as were shipped; check both")
    low, high = np.log(_SHAPES)
    x = matched(optimize.minimize_scalar(deviance, bounds=(low, high), method="bounded").x)
    mean = means(x)
    if (returns[mean < 1e-9] > 0).any():
        raise InputError(
            f"{table.name} has returns when no shipment was under cover; check the length of the "
            "cover in --calendar-returns, which is in the unit of age"
        )
    if not low + 0.01 < x[1] < high - 0.01:
        raise InputError(
            f"{table.name}: the returns follow the shipments in no way that a life explains; check "
            "that the shipments go back to the first, and the cover in --calendar-returns"
        )
    full = mean >= 1  # Pearson's statistic is unsteady where less is expected
    misfit, freedom = ((returns - mean)[full] ** 2 / mean[full]).sum(), full.sum() - 2
    dispersion = 1.0
    if freedom > 0 and special.chdtrc(freedom, misfit) < 0.01:
        dispersion = misfit / freedom
        table.warn(
            "returns-misfit",
            f"{table.name}: the returns stray from the fitted ones {np.sqrt(dispersion):.2g} times "
            "as far as chance allows. Check that the shipments go back to the first, and the cover "
            "in --calendar-returns; seasons and changes in quality do this too.",
            dispersion=dispersion,
        )
    return x, _shape_variance(means, x) * dispersion


def _cuts_as_vague(
    x: np.ndarray, variance: float, sold: np.ndarray, watched: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each shipment's intervals of age, and the standard error of the shape over what they give."""
    best = None
    for width in np.unique(np.geomspace(1, len(sold) + 1, 24).round()):
        grid = np.append(0, np.arange(width - 0.5, watched.max() + width, width))
        cuts = np.minimum(grid, watched[:, None])
        own = _shape_variance(lambda y, cuts=cuts: sold[:, None] * np.diff(_weibull(y, cuts)), x)  # type: ignore[misc]
        if best is None or best[1] < own < np.inf:
            best = cuts, own
        if best[1] >= variance:
            break
    assert best is not None
    return best[0], float(np.sqrt(variance / best[1]))
