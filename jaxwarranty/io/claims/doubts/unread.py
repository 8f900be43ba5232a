"""Columns that were not read, or only carried along, but that could change the fit."""

import re
from collections.abc import Iterator

from jaxwarranty.errors import Remark
from jaxwarranty.io.claims.cells.dates import as_days
from jaxwarranty.io.claims.cells.quantities import plain_numbers
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.columns.measures import tally_of
from jaxwarranty.io.claims.columns.terms import maybe_terms
from jaxwarranty.io.claims.columns.vocabulary import few_values, given_values, meaning
from jaxwarranty.io.claims.names import DISTANCE, time_unit
from jaxwarranty.io.claims.options import ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows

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
