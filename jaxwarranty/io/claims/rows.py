"""Rows on their way to `Claims`: the parts that every layout shares."""

import re
from dataclasses import dataclass, fields

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.quantities import Numbers
from jaxwarranty.io.claims.cells.table import Table, listed, matches
from jaxwarranty.io.claims.names import hints_at, time_unit, words
from jaxwarranty.io.claims.options import DAYS_IN, ReadOptions, give

UNIT_ROLES = ("serial", "item", "id")
_LIKE_A_COUNT = r"^(number|num|no) of |^(number|num|weights?)$|\b(count|qty|quantity|freq\w*)\b"


@dataclass
class Rows:
    """The arrays of `Claims`, open to change."""

    age: np.ndarray
    failed: np.ndarray
    usage: np.ndarray | None = None
    count: np.ndarray | None = None
    age_upper: np.ndarray | None = None
    entry: np.ndarray | None = None
    unit: np.ndarray | None = None

    def arrays(self) -> dict[str, np.ndarray]:
        return {f.name: v for f in fields(self) if (v := getattr(self, f.name)) is not None}

    def take(self, index: np.ndarray) -> "Rows":
        return Rows(**{name: values[index] for name, values in self.arrays().items()})

    def weights(self) -> np.ndarray:
        return np.ones(len(self.age)) if self.count is None else self.count

    def with_survivors(
        self, age: np.ndarray, unit: np.ndarray | None = None, count: np.ndarray | None = None
    ) -> "Rows":
        """These rows and then survivors, whose usage is unknown."""
        own = self.arrays() | ({} if count is None else {"count": self.weights()})
        new = {"age": age, "failed": False, "unit": unit, "entry": 0.0}
        new["count"] = 1.0 if count is None else count
        added = {name: np.full(len(age), new.get(name, np.nan)) for name in own}
        return Rows(**{name: np.concatenate([own[name], added[name]]) for name in own})

    def history_order(self) -> np.ndarray:
        """The order by unit and age, with a unit's survivor row after failures of the same age."""
        assert self.unit is not None
        usage = () if self.usage is None else (self.usage,)
        return np.lexsort((*usage, ~self.failed, self.age, self.unit))


def ids(table: Table, column: str) -> pa.Array:
    """Ids without the differences that spreadsheets bring: case, leading zeros and ".0"."""
    return pc.replace_substring_regex(table.cells(column), r"^0*(\d+)(\.0+)?$", r"\1")


def unit_codes(table: Table, column: str) -> np.ndarray:
    """A number from 0 for each different id."""
    table.refuse(~table.filled(column), column, f"is no id; fill it in, or {give('unit', 'none')}")
    return pc.dictionary_encode(ids(table, column)).indices.to_numpy().astype(np.int64)


def has_repeats(table: Table, column: str) -> bool:
    filled = ids(table, column).filter(pa.array(table.filled(column)))
    return len(pc.unique(filled)) < len(filled)


def read_units(table: Table, options: ReadOptions) -> tuple[str | None, np.ndarray | None]:
    """The id column and its codes, if the user named it or some id repeats."""
    if options.unit is None:
        likeliest = next(filter(None, map(table.with_role, UNIT_ROLES)), [])
        if not any(has_repeats(table, column) for column in likeliest):
            if likeliest:
                table.used.add(likeliest[0])
                table.notes.append(f"no id in '{likeliest[0]}' repeats, so each row is one unit")
            return None, None
    column = table.choose("unit", options.unit, *UNIT_ROLES)
    if column is None:
        return None, None
    codes = unit_codes(table, column)
    table.notes.append(
        f"unit: column '{column}' ({codes.max() + 1:,} units); "
        "a unit's ages count from its sale, not from its last repair"
    )
    return column, codes


def check_histories(table: Table, rows: Rows, unit: str, usage: str | None) -> None:
    """Refuses rows that cannot be one unit's successive failures. `rows` are the table's own."""
    order = rows.history_order()
    ordered = rows.take(order)
    assert ordered.unit is not None
    follows = ordered.unit[1:] == ordered.unit[:-1]

    def refuse(later: np.ndarray, column: str, problem: str) -> None:
        bad = np.zeros(len(order), bool)
        bad[order[1:]] = follows & later
        table.refuse(bad, column, problem)

    not_ids = f"or {give('unit', 'none')} if the column does not identify single items"
    refuse(
        ~ordered.failed[:-1],
        unit,
        f"has a row after the one that ends its observation; give ages since the sale, {not_ids}",
    )
    weights = ordered.weights()
    refuse(
        weights[1:] != weights[:-1],
        unit,
        f"has rows with different counts; {give('count', 'none')}, {not_ids}",
    )
    if usage and ordered.usage is not None:
        last_known = np.maximum.accumulate(np.arange(len(order)) * ~np.isnan(ordered.usage))[:-1]
        same_unit = ordered.unit[last_known] == ordered.unit[1:]
        refuse(
            same_unit & (ordered.usage[1:] < ordered.usage[last_known]),
            usage,
            "is less than the same unit's usage at an earlier age; correct it or leave it blank",
        )


def usage_column(table: Table, options: ReadOptions) -> str | None:
    """A user who names the age but no usage gets one axis."""
    column = None
    if options.usage is not None or options.age is None:
        column = table.choose("usage", options.usage, "usage", "hours")
    if column and options.usage is None and not table.filled(column).any():
        table.notes.append(f"'{column}' is empty, so there is no usage")
        return None
    unused = [name for name in table.columns if name not in table.used and hints_at(name, "usage")]
    if column is None and options.usage is None and unused:
        table.notes.append(f"usage is left unused; to use {listed(unused)}, {give('usage')}")
    return column


def count_column(table: Table, options: ReadOptions) -> str | None:
    if options.count is None:
        for name in table.with_role("count"):
            start = table.columns[name][:100].to_pylist()
            if len(start) > 4 and start == [str(i + 1) for i in range(len(start))]:
                raise InputError(
                    f"{table.name}: '{name}' may be counts or row numbers; "
                    f"{give('count')}, or --count none"
                )
    column = table.choose("count", options.count, "count")
    if column is None and options.count is None:
        for name in table.columns:
            if re.search(_LIKE_A_COUNT, words(name)) and name not in table.used:
                cells = table.columns[name]
                if matches(cells, r"\d+").all() and not matches(cells, "[01]").all():
                    raise InputError(
                        f"{table.name}: '{name}' may count the items in a row; "
                        f"{give('count')}, or --count none if not"
                    )
    return column


def add_usage_and_count(rows: Rows, numbers: Numbers, usage: str | None, count: str | None) -> None:
    table = numbers.table
    if usage:
        rows.usage = numbers.amounts(usage)
        table.notes.append(f"usage: column '{usage}'")
        unknown = np.isnan(rows.usage)
        if (unknown & rows.failed).any():
            table.notes.append(
                f"a failure's usage is unknown in {table.where(unknown & rows.failed)}"
            )
        if (unknown & ~rows.failed).any():
            table.notes.append(
                f"usage is unknown in {(unknown & ~rows.failed).sum():,} survivor rows"
            )
    if count:
        rows.count = numbers.counts(count)
        table.notes.append(f"count: column '{count}'")


def age_scale(table: Table, column: str, wanted: str | None) -> tuple[float, str | None]:
    """The factor that takes the column's ages to the `wanted` unit, and the resulting unit."""
    own = time_unit(table.measures.get(column, "")) or time_unit(column)
    converted = f", converted from {own}" if own and wanted and own != wanted else ""
    unit = wanted or own
    measure = f"in {unit}{converted}" if unit else "in the file's own unit"
    table.notes.append(f"age: column '{column}', {measure}")
    return (DAYS_IN[own] / DAYS_IN[wanted] if own and wanted else 1.0), unit
