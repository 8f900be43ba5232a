"""The columns of usage and of counts, and the unit of age."""

import re

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.io.claims.names import (
    UNIT_ROLES,
    has_other_measure,
    has_word,
    hints_at,
    time_unit,
    words,
)
from jaxwarranty.io.claims.numbers import Numbers, plain_numbers
from jaxwarranty.io.claims.options import ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import FileRows, starts
from jaxwarranty.io.claims.table import Table, listed, repeats

_LIKE_A_COUNT = r"^(number|num|no) of |^(number|num|weights?|wt)$|\b(count|qty|quantity|freq\w*)\b"
_NUMBER_OF = "number|num|no|n|of|count|qty|quantity|units|items|total|new|found|cum|cumulative|at"
_FAILURES = (
    "failures|fails|events|deaths|defects|returns|claims|repairs|replacements|breakdowns|ausfalle"
)
_TALLIES = {
    "failures": f"{_FAILURES}|failure|fail|failed|event|cracked|defective|returned|dead|broken",
    "survivors": "suspensions?|suspended|censored|censor|censorings?|survivors?|survived|"
    "surviving|withdrawn|withdrawals|removed|removals|lost|running",
    "passed": "passed|pass|unfailed|uncracked|ok|good",
    "inspected": "inspected|tested|examined|checked|sampled?|trials|exposed|population|size|risk|"
    "entering|entered",
}
_HIGHEST_CODE = 3  # of R's codes for censoring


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


def tally_of(name: str) -> str | None:
    """What a column of this name may count: failures, survivors, passed or inspected.

    >>> tally_of("No. failed"), tally_of("n.risk"), tally_of("Not failed"), tally_of("failure mode")
    ('failures', 'inspected', 'passed', None)
    """
    if re.fullmatch("(failure|fail|event) (number|num|no)", words(name)):
        return None  # the first, second, third
    parts = re.sub(rf"\b(not|non|un) ?({_TALLIES['failures']})\b", "unfailed", words(name)).split()
    if words(name) in ("size", "risk", "total size"):
        return None  # covariates, unlike "sample size" and "at risk"
    keys = [part for part in parts if not re.fullmatch(_NUMBER_OF, part)]
    found = (kind for kind, key in _TALLIES.items() if all(re.fullmatch(key, k) for k in keys))
    return next(found, None) if keys else None


def tallies(table: Table, kind: str) -> dict[str, np.ndarray]:
    """The unused columns of whole numbers that may count this `kind`."""
    found = {n: plain_numbers(table, n) for n in table.unused() if tally_of(n) == kind}
    return {
        n: v
        for n, v in found.items()
        if v is not None and not ((v < 0) | (v > np.floor(v)) | np.isinf(v)).any()
    }


def counts_failures(name: str, values: np.ndarray) -> bool:
    """False for a column that may hold a status: 0 and 1, or codes under a name in the singular."""
    is_plural = has_word(name, f"{_FAILURES}|{_NUMBER_OF}")
    return bool(np.nanmax(values) > (1 if is_plural else _HIGHEST_CODE))


def count_column(table: Table, options: ReadOptions) -> str | None:
    if options.count is not None:
        return table.choose("count", options.count)
    for name in table.with_role("count"):
        start = table.columns[name].take(np.arange(min(len(table), 100))).texts()
        if len(start) > 4 and start == [str(i + 1) for i in range(len(start))]:
            raise InputError(
                f"{table.name}: '{name}' may be counts or row numbers; "
                f"{give('count')}, or --count none"
            )
        if has_word(name, "qty|quantity") and _lists_parts(table):
            table.used.add(name)
            table.notes.append(
                f"'{name}' is taken as a number of parts; if it counts failures, "
                + give("count", quoted(name))
            )
    if column := table.choose("count", None, "count"):
        return column
    named = [table.lookup(name) for name in options.status or ()]
    for name, values in tallies(table, "failures").items():
        if counts_failures(name, values) and name not in named and not options.failed:
            return table.use(name)
    for name in table.unused():
        cells = table.columns[name]
        like_counts = re.search(_LIKE_A_COUNT, words(name)) and not has_word(name, "parts?|line")
        if like_counts and cells.matches(r"\d+").all() and not cells.matches("[01]").all():
            raise InputError(
                f"{table.name}: '{name}' may count the items in a row; "
                f"{give('count')}, or --count none if not"
            )
    return None


def ask_if_counts(table: Table, column: str | None, option: str, options: ReadOptions) -> None:
    """A serial number is one unit's, so a "Built" of 2023 beside it counts nothing."""
    serials = [name for name in table.columns if table.role(name) == "serial"]
    if not column or not serials or getattr(options, option) or repeats(table, serials[0]):
        return
    several = ~table.cells(column).matches(r"[01]?([.,]0*)?")[table.filled(serials[0])]
    if 2 * several.sum() > len(several):
        flag = f"--{option.replace('_', '-')}"
        raise InputError(
            f"{table.name}: '{column}' is named like a number of units, but each row has one "
            f"'{serials[0]}'; {give(option, 'none')} if each row is one unit, or {flag} "
            f"{quoted(column)} if it is that many"
        )


def _lists_parts(table: Table) -> bool:
    """True if each row is a part that was fitted to a known unit."""
    roles = {name: table.role(name) for name in table.columns}
    has_parts = any(r == "component" and has_word(n, "part|component") for n, r in roles.items())
    return has_parts and bool(set(UNIT_ROLES) & set(roles.values()))


def add_usage_and_count(
    rows: FileRows, numbers: Numbers, usage: str | None, count: str | None, named: bool = True
) -> None:
    """`named` says that the user chose the column of counts."""
    table = numbers.table
    if usage:
        rows["usage"] = numbers.amounts(usage)
        table.usage = usage
        table.notes.append(f"usage: column '{usage}'")
        unknown = np.isnan(rows["usage"])
        if (blind := unknown & rows.failed).any():
            table.notes.append(f"a failure's usage is unknown in {table.where(blind)}")
        if (blind := unknown & rows.closing).any():
            table.notes.append(f"usage is unknown in {blind.sum():,} survivor rows")
    if count:
        values = numbers.amounts(count, whole=True)
        if "unit" in rows:  # a row that starts or ends a history has nothing to count
            values[~rows.failed & ~(values > 0)] = 1.0
        table.refuse(np.isnan(values), count, "is not a count; fill it in")
        if tally_of(count) == "failures":
            values = _own_counts(rows, numbers, count, values, named)
        rows["count"] = values
        table.notes.append(f"count: column '{count}'")


def _own_counts(
    rows: FileRows, numbers: Numbers, column: str, values: np.ndarray, named: bool
) -> np.ndarray:
    """Each row's own failures, from a column that may hold their running total."""
    unit = rows["unit"]
    order = np.lexsort((values, rows["age"], unit))
    order = order[rows.failed[order]]
    steps = np.diff(values[order], prepend=0)
    steps[starts(unit[order])] = values[order][starts(unit[order])]
    if has_word(column, "cum|cumulative"):
        problem = "is a running total that falls; correct it"
        numbers.table.refuse(numbers.table.at(order[steps < 0]), column, problem)
        numbers.table.notes.append(f"'{column}' holds running totals")
        values[order] = steps
    elif (steps == 1).all() and values.max() > 2 and not named:
        raise InputError(
            f"{numbers.table.name}: '{column}' runs 1, 2, 3, so it may number the failures and not "
            f"count them; {give('count', 'none')} --status none if so, or --count {quoted(column)}"
        )
    return values


def age_scale(table: Table, column: str, wanted: str | None) -> tuple[float, str | None]:
    """The factor that takes the column's ages to the `wanted` unit, and the resulting unit."""
    own = time_unit(table.measures.get(column, "")) or time_unit(column)
    if wanted and not own and has_other_measure(f"{column} {table.measures.get(column, '')}"):
        raise InputError(
            f"{table.name}: '{column}' has a unit of its own, which cannot be turned into "
            f"{wanted}; convert and rename the column, or leave out --age-unit (age_unit in [data])"
        )
    converted = f", converted from {own}" if own and wanted and own != wanted else ""
    unit = wanted or own
    measure = f"in {unit}{converted}" if unit else "in the file's own unit"
    table.notes.append(f"age: column '{column}', {measure}")
    return (DAYS_IN[own] / DAYS_IN[wanted] if own and wanted else 1.0), unit
