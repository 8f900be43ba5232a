"""One defence for every layout: does what was read look like field data?"""

import numpy as np

from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.io.claims.cells.quantities import plain_numbers
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.columns.measures import tally_of
from jaxwarranty.io.claims.columns.vocabulary import few_values, given_values, meaning
from jaxwarranty.io.claims.options import ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows

_DECADES = 20 * DAYS_IN["years"]
# A day has 24 hours and a year 365 days: such a ratio suggests two units of age. Fleets with
# early defects only reach a few tens.
_OTHER_UNIT = 100
_ENOUGH_SURVIVORS, _CLEARLY_RISING = 10, 0.7  # by chance, ten pairs reach this once in a hundred
_NO_SALES = {"cancelled", "canceled", "returned", "refunded", "void", "unsold", "in stock", "stock"}
_NO_FAILURES = {"recall", "campaign", "field action", "service campaign", "pdi", "retrofit"}


def doubts(rows: FileRows, tables: list[Table], options: ReadOptions) -> list[str]:
    """Warnings, each with what to check."""
    found = [*_ages(rows), *_codes(rows), *_cohorts(rows)]
    for table in tables:
        found += _unused(table, rows, options, is_sales=table is not tables[0])
    return found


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
        f"The survivors are typically {typical:,.4g}{unit} old, but no failure came after "
        f"{oldest:,.4g}. Check the export date, the years of the dates, and that all ages are in "
        "one unit."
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
        "Among the survivors, those sold earlier were watched for less time. Check that their "
        "ages run to the end of observation, and that the sale dates are read rightly."
    ]


def _codes(rows: FileRows) -> list[str]:
    """Stand-ins for "unknown", such as 99999, that were read as numbers."""
    found = []
    for name in ("age", "usage"):
        values = rows[name][~np.isnan(rows[name])]
        top = values.max(initial=0)
        below = values[values < top].max(initial=0)
        if top >= 999 and set(f"{top:.15g}") == {"9"} and top > 5 * below > 0:
            found.append(
                f"The {name} {top:.0f} is far above all others, and may stand for 'unknown'; "
                "if so, correct it."
            )
    return found


def _unused(table: Table, rows: FileRows, options: ReadOptions, is_sales: bool) -> list[str]:
    """Columns that were not read, or only carried along, but that could change the fit."""
    found = []
    for name in table.columns:
        counted = _NO_FAILURES - given_values(options.serviced)
        if table.role(name) == "kind" and (kinds := few_values(table, name) & counted):
            services = {v for v in few_values(table, name) if meaning(v) == Event.SERVICE}
            values = quoted(",".join(sorted(kinds | services)))
            found.append(
                f"{table.name}: the rows with {listed(sorted(kinds))} in '{name}' are counted as "
                f"failures; if they are not, {give('serviced', values)}."
            )
        if name in table.used and name not in rows.covariates:
            continue
        if is_sales and (kinds := few_values(table, name) & _NO_SALES):
            found.append(
                f"{table.name}: the rows with {listed(sorted(kinds))} in '{name}' count as units "
                "in the field; if they are not, remove them."
            )
        counts_units = table.role(name) == "sold" or tally_of(name) not in (None, "failures")
        counts = plain_numbers(table, name) if counts_units and not is_sales else None
        if counts is not None and (counts > 1).any() and not rows.closing.any():
            found.append(
                f"{table.name}: '{name}' may count units that did not fail, but it is not read, "
                "so the data hold no survivors. Give each survivor a row, or use a layout with "
                "counts."
            )
    if not rows.closing.any() and not is_sales and options.age:
        numbered = [n for n in table.columns if any(map(str.isdigit, n))]
        if len(numbered) > 2 and table.lookup(options.age) in numbered:
            found.append(
                f"{table.name}: '{options.age}' is read as ages, but the table looks like a chart "
                "of counts by period. If it is, leave out --age."
            )
    return found
