"""The columns that describe a unit: its groups and covariates."""

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import OF_A_UNIT, differ
from jaxwarranty.io.claims.cells.quantities import NUMBER, Numbers
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.columns.money import holds_money
from jaxwarranty.io.claims.names import DATE_ROLES, has_word, hints_at
from jaxwarranty.io.claims.options import NONE, ReadOptions
from jaxwarranty.io.claims.rows import FileRows

# Columns of these roles may be groups when nothing else has use for them: "Engine", "Part no".
_FREE_ROLES = (None, "item", "component", "kind", *DATE_ROLES)
_NUMBER_ROLES = ("amount", "recovery", "count", "sold")
_FREE_TEXT = "comments?|notes?|remarks?|description|desc|text|complaint|correction|narrative"
_CODES = "id|no|nr|num|number|code|lot|batch|plant|line|group|dealer|store|site|zip|type|model"
_MOST_WORDS = 12  # in the name of a group


def asked_for(options: ReadOptions) -> list[str]:
    """The names in `covariate_columns`."""
    items = options.covariate_columns or ()
    return [name.strip() for item in items for name in item.split(",") if name != NONE]


def add_covariates(table: Table, options: ReadOptions, rows: FileRows) -> None:
    """Carries the columns that describe a unit. `rows` are the table's own."""
    if options.covariate_columns is None:
        columns = [name for name in table.unused() if _describes_units(table, name, rows)]
    else:
        columns = [name for name in map(table.lookup, asked_for(options)) if name]
    carried = []
    for column in columns:
        values = _values(table, column, options)
        if "unit" in rows:
            values, varies = one_a_unit(values, rows["unit"])
            if options.covariate_columns:
                table.refuse(varies, column, "differs from the same unit's other rows; correct it")
            if varies.any():
                continue
        if options.covariate_columns or not _is_an_id(values, rows):
            rows.covariates[column] = values
            carried.append(column)
    table.used.update(carried)
    if carried:
        table.notes.append(f"groups and covariates from {table.name}: {listed(carried, 30)}")


def share_unit_dates(table: Table, rows: FileRows) -> None:
    """Gives each of a unit's rows the dates that one of them holds."""
    for name in OF_A_UNIT if "unit" in rows else ():
        if name in rows:
            rows[name], varies = one_a_unit(rows[name], rows["unit"])
            if varies.any():
                table.warn(
                    "two-values",
                    f"{table.name}: a unit has two values for its {name.replace('_', ' ')}, and "
                    f"the first is taken: see {table.where(varies)}.",
                    column=name,
                )


def one_a_unit(values: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's unit's first known value, and the rows that hold another."""
    known = values != "" if values.dtype == object else values == values
    source = np.zeros(unit.max() + 1, np.int64)
    source[unit] = np.arange(len(unit))
    index = np.flatnonzero(known)[::-1]
    source[unit[index]] = index
    shared = values[source[unit]]
    return shared, known & differ(values, shared)


def _describes_units(table: Table, column: str, rows: FileRows) -> bool:
    # A "Material" of iron or plastic is no amount, whatever its name suggests.
    in_words = table.role(column) in _NUMBER_ROLES and table.columns[column].mostly(r"\pL{2}.*")
    is_free = table.role(column) in _FREE_ROLES or (in_words and not holds_money(table, column))
    if not is_free or has_word(column, _FREE_TEXT):
        return False
    # What is measured at a failure or at the end would explain the age by itself.
    if hints_at(column, "usage") or table.holds_dates(column):
        return False
    filled = table.filled(column)
    if rows.failed.any() and rows.closing.any() and "unit" not in rows:
        if not filled[rows.closing].any() or not filled[rows.failed].any():
            return False
    elif "unit" in rows and rows.closing.any():
        has_value, has_failed = (np.bincount(rows["unit"], x) > 0 for x in (filled, rows.failed))
        if not has_failed.all() and not has_value[~has_failed].any():
            return False
    return not table.columns[column].mostly(rf"(\S+\s+){{{_MOST_WORDS}}}.*|#.*")


def _values(table: Table, column: str, options: ReadOptions) -> np.ndarray:
    cells = table.columns[column]
    if not has_word(column, _CODES) and cells.mostly(NUMBER) and not cells.mostly(r"0\d+"):
        trial = table.copy()
        try:
            values = Numbers(trial, [column], options.decimal).signed(column)
            return np.where(np.isfinite(values), values, np.nan)
        except InputError:
            if cells.plain.matches(NUMBER).mean() > 0.9:  # numbers, with a few slips
                trial.lenient = {column}
                with trial.optional(f"column '{column}'", None):
                    values = Numbers(trial, [column], options.decimal).signed(column)
                    table.warnings += trial.warnings[len(table.warnings) :]
                    return np.where(np.isfinite(values), values, np.nan)
    return cells.replace(r"^(\d+)\.0$", r"\1").names()


def _is_an_id(values: np.ndarray, rows: FileRows) -> bool:
    """True for text that few units share, and for row numbers."""
    if values.dtype != object:
        return len(values) > 4 and bool((np.diff(values) == 1).all())
    units = rows["unit"].max() + 1 if "unit" in rows else rows["count"].sum()
    groups = len(set(values.tolist()) - {""})
    return groups > max(units / 2, 10) or groups == units > 3
