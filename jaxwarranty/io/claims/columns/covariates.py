"""The columns that describe a unit: its groups, its covariates and its own cover."""

import re
from collections.abc import Iterator

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import DAYS_IN, OF_A_UNIT, differ
from jaxwarranty.io.claims.columns.money import holds_money
from jaxwarranty.io.claims.dates import as_days, read_dates
from jaxwarranty.io.claims.names import (
    DATE_ROLES,
    has_other_measure,
    has_word,
    hints_at,
    time_unit,
    words,
)
from jaxwarranty.io.claims.numbers import NUMBER, Numbers
from jaxwarranty.io.claims.options import NONE, ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import FileRows
from jaxwarranty.io.claims.table import Table, listed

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
            values, varies = _one_a_unit(values, rows["unit"])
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


def describe_units(table: Table, options: ReadOptions, rows: FileRows) -> None:
    """Gives each of a unit's rows the dates, limits and covariates that one of them holds."""
    for name in OF_A_UNIT if "unit" in rows else ():
        if name in rows:
            rows[name], varies = _one_a_unit(rows[name], rows["unit"])
            if varies.any():
                table.warn(
                    "two-values",
                    f"{table.name}: a unit has two values for its {name.replace('_', ' ')}, and "
                    f"the first is taken: see {table.where(varies)}.",
                    column=name,
                )
    add_terms(table, options, rows)
    add_covariates(table, options, rows)


def _one_a_unit(values: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


# Each unit's own cover: its limits of age and usage.

LIMITS = ("age_limit", "usage_limit")
_COVER = "warranty|warr|wty|cover|coverage|guarantee|garantie.*|terms?|limit"
_NO_LIMIT = (
    "start|begin|from|remaining|left|used|since|into|labou?r|cost|paid|amount|claims?|repair|"
    "failure|upper|lower|trunc.*|credit|payment|loan|lease|finance"
)
_END = "end|ends|expir.*|until|to"
_KM_IN = {r"\d*kms?|kilomet.*": 1.0, "mi|miles?": 1.609344}


def named_limits(options: ReadOptions) -> list[str]:
    """The options that name a column of limits."""
    return [option for option in LIMITS if getattr(options, option) not in (None, NONE)]


def limit_column(table: Table, options: ReadOptions, option: str) -> tuple[str, str]:
    """The column, and the words that may give its unit: "Cover (months)" also names "Cover"."""
    given = getattr(options, option)
    bare = re.sub(r" *\([^()]*\)$", "", given)
    column = table.find(bare if table.lookup(bare) and not table.lookup(given) else given, option)
    return column, f"{column} {given[len(bare) :]} {table.measures.get(column, '')}"


def add_terms(table: Table, options: ReadOptions, rows: FileRows) -> None:
    """Adds the limits in their columns' own units. `rows` are the table's own."""
    for option in named_limits(options):
        column = table.use(limit_column(table, options, option)[0])
        unknown = table.columns[column].matches(r"(?i)unknown|\?|#n/a")
        table.refuse(unknown, column, "is no limit; fill it in, or leave it blank for none")
        if option == "age_limit" and _holds_ends(table, column):
            end = read_dates(table, [column], options)[column].days
            limit = end - np.fmax(as_days(rows["sale_date"]), as_days(rows["ship_date"]))
            table.refuse(np.isnan(limit) & ~np.isnan(end), column, "needs its unit's sale date")
            table.refuse(limit <= 0, column, "is not after the unit's sale; correct it")
        else:
            numbers = Numbers(table, [], options.decimal)
            cells = table.cells(column).replace("^(unlimited|no limit|∞)$", "")
            if option == "usage_limit":  # limits are round, so 60,000 is not 60
                cells = cells.replace(r"^([1-9]\d{0,2})[.,](000)\b", r"\1\2")
            numbers.add(column, cells)
            limit = numbers.signed(column, grouped=option == "usage_limit")
            table.refuse(limit <= 0, column, "is not above 0; leave it blank for no limit")
        if "unit" in rows:
            limit, varies = _one_a_unit(limit, rows["unit"])
            table.refuse(varies, column, "differs from the same unit's other rows; correct it")
        rows[option] = np.where(np.isinf(limit), np.nan, limit)


def _holds_ends(table: Table, column: str) -> bool:
    is_named = has_word(column, "date") or (has_word(column, "expir.*") and not _axis(column, ""))
    return table.holds_dates(column) or is_named


def convert_terms(tables: list[Table], options: ReadOptions, rows: FileRows) -> None:
    """Brings the limits to the units of the ages and of the usage."""
    claims, table = tables[0], tables[-1]
    for option in named_limits(options):
        column, heading = limit_column(table, options, option)
        if option == "age_limit":
            factor = _age_factor(table, column, heading, rows.age_unit)
        elif claims.usage:
            usage = f"{claims.usage} {claims.measures.get(claims.usage, '')}"
            factor = _usage_factor(table, column, heading, usage)
        else:
            factor = 1.0
        # Rounding keeps 36 months at exactly 3 years.
        rows[option] = np.round(rows[option] * factor, 12)
        times = f", times {factor:.6g}" * (factor != 1)
        table.notes.append(f"{option.replace('_', ' ')}: column '{column}'{times}; a blank is none")
        claims.used.update(filter(None, [claims.lookup(column)]))


def _age_factor(table: Table, column: str, heading: str, wanted: str | None) -> float:
    own = "days" if _holds_ends(table, column) else time_unit(heading)
    if own and wanted:
        return DAYS_IN[own] / DAYS_IN[wanted]
    if own:
        raise InputError(
            f"{table.name}: '{column}' is in {own}, but the ages have no unit; "
            + give("age_unit", "UNIT")
        )
    if wanted and has_other_measure(heading):
        raise InputError(
            f"{table.name}: '{column}' is in no unit of time, so it cannot limit ages in {wanted}; "
            f"if it limits the usage, {give('usage_limit')}"
        )
    if wanted:
        remedy = give("age_limit", f'"{column} (months)"')
        raise InputError(
            f"{table.name}: what unit is '{column}' in? Add it to the heading, or {remedy} with "
            "days, weeks, months or years"
        )
    return 1.0


def _usage_factor(table: Table, column: str, heading: str, usage: str) -> float:
    (own, size), (wanted, wanted_size) = _measure(heading), _measure(usage)
    if own and wanted and own != wanted:
        raise InputError(
            f"{table.name}: '{column}' is a limit of {own}, but the usage '{usage.strip()}' is of "
            f"{wanted}; name another column, or convert it"
        )
    thousands = [
        1000 if has_word(x, "k|thousands?|x?1?000(kms?)?") else 1 for x in (heading, usage)
    ]
    return (size / wanted_size if own and wanted else 1.0) * thousands[0] / thousands[1]


def _measure(heading: str) -> tuple[str | None, float]:
    """What the heading says that it measures, and the size of its unit."""
    for pattern, size in _KM_IN.items():
        if has_word(heading, pattern):
            return "distance", size
    if has_word(heading, "cycles?"):
        return "cycles", 1.0
    unit = time_unit(heading)
    return ("time", DAYS_IN[unit]) if unit else (None, 1.0)


def _axis(name: str, age_unit: str | None) -> str | None:
    unit = time_unit(name)
    if hints_at(name, "usage") or (unit == "hours" and age_unit != "hours"):
        return "usage"
    return "age" if unit or has_word(name, "age|period|length|duration|term") else None


def maybe_terms(table: Table, idle: list[str], rows: FileRows) -> Iterator[Remark]:
    """For each of the `idle` columns that looks like a limit."""
    for name in idle:
        if not has_word(name, _COVER) or has_word(name, _NO_LIMIT):
            continue
        cells = table.columns[name]
        if table.holds_dates(name):
            axis = "age" if has_word(name, _END) else None
        elif cells.mostly(r"\d.*|unlimited") and not cells.plain.matches("[01]?").all():
            axis = _axis(name, rows.age_unit)
            axis = axis or ("age" if re.fullmatch(_COVER, words(name)) else None)
        else:
            continue
        if axis and f"{axis}_limit" not in rows:
            values = sorted(set(cells.names().tolist()) - {""}, key=lambda x: (len(x), x))[:8]
            yield Remark(
                "maybe-terms",
                f"'{name}' looks like each unit's own {axis} limit ({listed(values, 4)}), but is "
                "not used as one.",
                remedy=f"To use it in analyze, {give(f'{axis}_limit', quoted(name))}.",
                column=name,
                axis=axis,
                values=values,
                blanks=(~table.filled(name)).sum(),
            )
