"""Warnings for every layout: what was read, or left unread, may not be what the file means."""

import re
from collections.abc import Iterator

import numpy as np

from jaxwarranty.errors import Remark
from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.io.claims.columns.covariates import maybe_terms
from jaxwarranty.io.claims.columns.measures import tally_of
from jaxwarranty.io.claims.columns.vocabulary import few_values, given_values, meaning
from jaxwarranty.io.claims.dates import as_days, spelled
from jaxwarranty.io.claims.names import DISTANCE, time_unit
from jaxwarranty.io.claims.numbers import plain_numbers
from jaxwarranty.io.claims.options import ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows
from jaxwarranty.io.claims.table import Table, listed

# Does what was read look like field data?

_DECADES = 20 * DAYS_IN["years"]
# A day has 24 hours and a year 365 days: such a ratio suggests two units of age. Fleets with
# early defects only reach a few tens.
_OTHER_UNIT = 100
_ENOUGH_SURVIVORS, _CLEARLY_RISING = 10, 0.7  # by chance, ten pairs reach this once in a hundred
# Operating hours follow the calendar loosely, but over this many failures they do better than so.
_ENOUGH_FAILURES, _UNRELATED = 20, 0.3
# None comes where this many are expected twice in a billion, which leaves room for uneven batches.
_SURELY_SOME = 20
_MONTH = 31  # days; a date may be known only to its month
# In logarithms of usage over age. The fences are in the readings' own standard deviations. A
# lognormal rate passes the near one twice in a billion, and one that is uniform from 0 passes the
# far one once in 10,000.
_ENOUGH_READINGS, _NEAR_FENCE, _FAR_FENCE = 20, 6.0, 12.0
_WIDE_GAP, _LEAST_ODD = np.log(8), np.log(20)


def drop_odd_usages(rows: FileRows, table: Table) -> None:
    """A reading whose rate lies far apart from all others is a slip, and one such bends a fit."""
    with np.errstate(all="ignore"):
        logs = np.log(rows["usage"] / np.fmax(rows["age"], rows["age_upper"]))
    if (read := np.flatnonzero(np.isfinite(logs))).size < _ENOUGH_READINGS:
        return
    low, middle, high = np.quantile(logs[read], [0.25, 0.5, 0.75])
    deviation = (high - low) / 1.349
    odd = np.zeros(len(rows), bool)
    for side in (-1, 1):
        distance = side * (logs - middle)
        steps = np.unique(np.maximum(distance[read], 0))
        apart = (np.diff(steps, prepend=0) > _WIDE_GAP) & (steps > _NEAR_FENCE * deviation)
        apart = (apart | (steps > _FAR_FENCE * deviation)) & (steps > _LEAST_ODD)
        odd[read] |= distance[read] >= steps[apart].min(initial=np.inf)
    if not odd.any():
        return
    places = np.unique(rows["row"][odd & (rows["row"] >= 0)])
    where = f": see {table.where(table.at(places))}" if places.size else ""
    table.warn(
        "odd-usages",
        f"{table.name}: usages that are over 20 times too low or too high for their age, against "
        f"the other rows, are read as unknown ({odd.sum():,}){where}. Correct them if you can.",
        count=odd.sum(),
        rows=table.rows[places].tolist(),
    )
    rows["usage"] = np.where(odd, np.nan, rows["usage"])


def implausible(rows: FileRows) -> list[str]:
    """Warnings, each with what to check."""
    checks = _ages, _codes, _old_sales, _cohorts, _dates, _only_claimants, _quiet_ends
    return [warning for check in checks for warning in check(rows)]


def _ages(rows: FileRows) -> list[str]:
    failures = np.fmax(rows["age"], rows["age_upper"])[rows.failed]
    survivors = rows["age"][rows.closing]
    if not len(failures) or not len(survivors):
        return []
    oldest, typical = failures.max(), np.median(survivors)
    days = DAYS_IN.get(rows.age_unit or "", 0.0)
    decades = (typical - oldest) * days > _DECADES and typical > 2 * oldest
    if not decades and not survivors.min() > _OTHER_UNIT * oldest > 0:
        return []
    unit = f" {rows.age_unit}" if rows.age_unit else ""
    return [
        Remark(
            "survivors-too-old",
            f"The survivors are typically {typical:,.4g}{unit} old, but no failure came after "
            f"{oldest:,.4g}. Check the export date, the years of the dates, and that all ages are "
            "in one unit.",
            typical=typical,
            oldest_failure=oldest,
        )
    ]


def _cohorts(rows: FileRows) -> list[str]:
    """Among survivors, the earlier sales should be the older."""
    known = (rows["event"] == Event.SURVIVOR) & ~np.isnat(rows["sale_date"])
    sold, age = rows["sale_date"][known].astype(float), rows["age"][known]
    if known.sum() < _ENOUGH_SURVIVORS or not np.ptp(sold) or not np.ptp(age):
        return []
    if np.corrcoef(sold, age)[0, 1] < _CLEARLY_RISING:
        return []
    return [
        Remark(
            "survivors-out-of-order",
            "Among the survivors, those sold earlier were watched for less time. Check that their "
            "ages run to the end of observation, and that the sale dates are read rightly.",
        )
    ]


def _codes(rows: FileRows) -> list[str]:
    """Stand-ins for "unknown", such as 99999, that were read as numbers."""
    found: list[str] = []
    for name in ("age", "usage"):
        values = rows[name][~np.isnan(rows[name])]
        top = values.max(initial=0)
        below = values[values < top].max(initial=0)
        if top >= 999 and set(f"{top:.15g}") == {"9"} and top > 5 * below > 0:
            found.append(
                Remark(
                    "maybe-placeholder",
                    f"The {name} {top:.0f} is far above all others, and may stand for 'unknown'; "
                    "if so, correct it.",
                    column=name,
                    value=top,
                )
            )
    return found


def _old_sales(rows: FileRows) -> list[str]:
    """A stand-in for "no date", such as 1970-01-01, that was read as a sale."""
    days = np.unique(as_days(rows["sale_date"][~np.isnat(rows["sale_date"])]))
    if len(days) < 3 or days[1] - days[0] < max(_DECADES / 2, days[-1] - days[1]):
        return []
    return [
        Remark(
            "maybe-placeholder",
            f"The sale date {spelled(days[0])} is far before all others, and may stand for "
            "'unknown'; if so, correct it.",
            column="sale_date",
            value=spelled(days[0]),
        )
    ]


def _dates(rows: FileRows) -> list[str]:
    """A column of ages, beside the dates of sales and claims, should follow them."""
    days = as_days(rows["date"]) - as_days(rows["sale_date"])
    known = (rows["event"] == Event.FAILURE) & ~np.isnan(days) & np.isnan(rows["age_upper"])
    days, age = days[known], rows["age"][known]
    if len(age) < _ENOUGH_FAILURES or np.ptp(days) <= 2 * _MONTH:
        return []
    if np.ptp(age) and np.corrcoef(days, age)[0, 1] > _UNRELATED:
        return []
    return [
        Remark(
            "ages-unlike-dates",
            "The failures' ages have little to do with the time from their sale to their claim, so "
            f"the column may hold another age. To go by the dates, {give('claim_date')}.",
        )
    ]


def _only_claimants(rows: FileRows) -> list[str]:
    """With a mean of m claims, units with none are about 1/m as many as those with one."""
    if "unit" not in rows or rows.export_day is None or not rows.closing.any():
        return []
    claims = np.bincount(np.unique(rows["unit"], return_inverse=True)[1], rows.failed)
    if not claims.all() or (claims == 1).sum() < claims.mean() * _SURELY_SOME / 4:
        return []
    return [
        Remark(
            "only-claimants",
            f"Each of the {len(claims):,} units has claimed, so those that never did seem to be "
            f"missing, and a fit will overstate the claims. To add them, {give('sales', 'FILE')} "
            "with every unit sold.",
            count=len(claims),
        )
    ]


def _quiet_ends(rows: FileRows) -> list[str]:
    """Claims that were exported for a shorter time than the fleet has been in the field.

    Each claim stands for the units that reached its age within the claims' dates. In proportion,
    those that reached it before or after should have claimed too.
    """
    sold = np.fmax(as_days(rows["sale_date"]), as_days(rows["ship_date"]))
    known = np.fmax(as_days(rows["date"]), as_days(rows["report_date"]))
    claimed = rows.failed & ~np.isnan(known - sold)
    units = (rows.closing | ("unit" not in rows)) & ~np.isnan(sold)
    export = rows.export_day
    if export is None or not claimed.any():
        return []
    watched = units & (rows["event"] == Event.SURVIVOR) & (as_days(rows["date"]) >= export)
    age, first, last = (known - sold)[claimed], known[claimed].min(), known[claimed].max()

    def reaching(which: np.ndarray, start: float, end: float) -> np.ndarray:
        order = np.argsort(sold[which])
        days, total = sold[which][order], np.append(0, np.cumsum(rows["count"][which][order]))
        later = total[np.searchsorted(days, end - age, "right")]
        return np.maximum(later - total[np.searchsorted(days, start - age)], 0)

    share = rows["count"][claimed] / np.maximum(reaching(units, first, last), 1)
    found: list[str] = []
    if (missing := share @ reaching(watched, rows.records_from, first - _MONTH)) >= _SURELY_SOME:
        found.append(
            Remark(
                "claims-begin-late",
                f"The claims begin on {spelled(first)}, though about {missing:,.0f} would be "
                "expected before then. If earlier ones were not exported, a fit will be wrong: "
                f"export them too, or {give('records_from', 'YYYY-MM-DD')}.",
                date=spelled(first),
                missing=missing,
            )
        )
    if (missing := share @ reaching(watched, last + _MONTH, export)) >= _SURELY_SOME:
        found.append(
            Remark(
                "claims-end-early",
                f"The claims end on {spelled(last)}, though about {missing:,.0f} more would be "
                f"expected by the export date, {spelled(export)}. If the file ends earlier, a fit "
                f"will understate the claims: {give('export_date', 'YYYY-MM-DD')} with its last "
                "day.",
                date=spelled(last),
                missing=missing,
            )
        )
    return found


# Columns that were not read, or only carried along, but that could change the fit.

_NO_SALES = {"cancelled", "canceled", "returned", "refunded", "void", "unsold", "in stock", "stock"}
_NO_FAILURES = {"recall", "campaign", "field action", "service campaign", "pdi", "retrofit"}


def unread(rows: FileRows, tables: list[Table], options: ReadOptions) -> list[str]:
    """Warnings, each with its remedy. The last of the `tables` lists the units."""
    found: list[str] = []
    for table in tables:
        idle = [name for name in table.columns if name not in table.used or name in rows.covariates]
        doubts = [*_no_failures(table, options), *_mixed_measures(table, idle)]
        if options.covariate_columns is None:
            own = [name for name in idle if table is tables[-1] or not tables[-1].lookup(name)]
            doubts += maybe_terms(table, own, rows)
        if table is tables[-1]:
            doubts += _end_dates(table, idle, rows, options)
        if table is not tables[0]:
            doubts += _no_sales(table, idle, rows)
        elif not rows.closing.any():
            doubts += _survivors(table, idle, options)
        found += [doubt.about(file=table.name) for doubt in doubts]
    return found


def _no_failures(table: Table, options: ReadOptions) -> Iterator[Remark]:
    counted = _NO_FAILURES - given_values(options.serviced)
    for name in table.columns:
        if table.role(name) == "kind" and (kinds := few_values(table, name) & counted):
            services = {v for v in few_values(table, name) if meaning(v) == Event.SERVICE}
            values = quoted(",".join(sorted(kinds | services)))
            yield (
                Remark(
                    "maybe-not-failures",
                    f"the rows with {listed(sorted(kinds))} in '{name}' are counted as failures; "
                    f"if they are not, {give('serviced', values)}.",
                    column=name,
                    values=sorted(kinds),
                )
            )


def _mixed_measures(table: Table, idle: list[str]) -> Iterator[Remark]:
    """A column that gives each row's unit of measure: km or miles, days or months."""
    for name in idle:
        seen = few_values(table, name)
        measures = {_measure(value) for value in seen}
        if len(measures) > 1 and None not in measures:
            yield (
                Remark(
                    "mixed-measures",
                    f"'{name}' holds {listed(sorted(seen))}, but every row's age and usage are "
                    "taken to be in the same units. If it gives their units, convert them to one.",
                    column=name,
                    values=sorted(seen),
                )
            )


def _measure(word: str) -> str | None:
    if len(word) < 2 or not word.isalpha():
        return None
    return word[0] if re.fullmatch(DISTANCE, word) else time_unit(word)


def _end_dates(
    table: Table, idle: list[str], rows: FileRows, options: ReadOptions
) -> Iterator[Remark]:
    """A date that only some units have, such as that of their removal."""
    ends = [name for name in idle if table.role(name) == "end_date" and table.holds_dates(name)]
    if not ends or options.retirement_date or rows.export_day is None:
        return
    if (as_days(rows["date"][rows.closing]) == rows.export_day).any():
        for name in (name for name in ends if not table.filled(name).all()):
            yield (
                Remark(
                    "maybe-retired",
                    f"'{name}' is not read, so the units that have one stay in the field to the "
                    "export date; if they left on that day, "
                    f"{give('retirement_date', quoted(name))}.",
                    column=name,
                )
            )


def _no_sales(table: Table, idle: list[str], rows: FileRows) -> Iterator[Remark]:
    for name in idle:
        seen = few_values(table, name)
        if kinds := seen & _NO_SALES:
            yield (
                Remark(
                    "maybe-unsold",
                    f"the rows with {listed(sorted(kinds))} in '{name}' count as units in the "
                    "field; if they are not, remove them.",
                    column=name,
                    values=sorted(kinds),
                )
            )
        gone = sorted(value for value in seen if meaning(value) == Event.RETIRED)
        if gone and not (rows["event"] == Event.RETIRED).any():
            yield (
                Remark(
                    "maybe-retired",
                    f"the rows with {listed(gone)} in '{name}' stay in the field to the export "
                    "date; add a column 'retirement date' with the day on which each left.",
                    column=name,
                    values=gone,
                )
            )


def _survivors(table: Table, idle: list[str], options: ReadOptions) -> Iterator[Remark]:
    """In data with no survivors, the columns that may hold them."""
    for name in idle:
        counts_units = table.role(name) == "sold" or tally_of(name) not in (None, "failures")
        counts = plain_numbers(table, name) if counts_units else None
        if counts is not None and (counts > 1).any():
            yield (
                Remark(
                    "maybe-survivors",
                    f"'{name}' may count units that did not fail, but it is not read, so the data "
                    "hold no survivors. Give each survivor a row, or use a layout with counts.",
                    column=name,
                )
            )
    numbered = [name for name in table.columns if any(map(str.isdigit, name))]
    if options.age and len(numbered) > 2 and table.lookup(options.age) in numbered:
        yield (
            Remark(
                "maybe-chart",
                f"'{options.age}' is read as ages, but the table looks like a chart of counts by "
                "period. If it is, leave out --age.",
                column=options.age,
            )
        )
