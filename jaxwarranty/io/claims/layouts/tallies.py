"""Summaries that hold failures and survivors side by side: as counts, or as two lists of ages."""

import re

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.columns.covariates import add_covariates
from jaxwarranty.io.claims.columns.measures import age_scale, counts_failures, tallies, tally_of
from jaxwarranty.io.claims.layouts.ages import AGE_ROLES, age_columns, interval_ends
from jaxwarranty.io.claims.names import MEASURES, UNIT_ROLES, has_word, words
from jaxwarranty.io.claims.numbers import Numbers, plain_numbers
from jaxwarranty.io.claims.options import NONE, ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows, combined, ends, starts
from jaxwarranty.io.claims.table import Table

_OF_AGES = rf"\b(times?|ages?|data|to|at|in|right|life|lives|{MEASURES})\b"


def tally_columns(table: Table, options: ReadOptions) -> tuple[str, str, str] | None:
    """The column that counts failures, the one beside it, and what that one counts."""
    failures = tallies(table, "failures")
    failed = table.find(options.count, "count") if options.count not in (None, NONE) else None
    for kind in ("inspected", "survivors"):
        if (given := getattr(options, kind)) not in (None, NONE):
            failed = failed or next(iter(failures), None)
            if failed is None:
                raise InputError(
                    f"{table.name}: '{kind}' needs the numbers failed; {give('count')}"
                )
            return failed, table.find(given, kind), kind
    if len(failures) != 1 or options.status or options.failed or options.count:
        return None
    ((failed, values),) = failures.items()
    kinds = [k for k in ("inspected", "passed", "survivors") if getattr(options, k, None) != NONE]
    for kind in kinds:
        for name, others in tallies(table, kind).items():
            if max(np.nanmax(others), np.nanmax(values)) > 1:
                return failed, name, kind
    totals = [name for name in table.with_role("count", "sold") if name != failed]
    is_count = counts_failures(failed, values) or has_word(failed, "number|num|no|n|qty|count")
    if totals and "inspected" in kinds and is_count:
        return failed, totals[0], "inspected"
    return None


def read_tallies(
    table: Table, options: ReadOptions, failed: str, other: str, kind: str
) -> FileRows:
    table.summary = True
    table.use(failed), table.use(other)
    age, upper = age_columns(table, options)
    numbers = Numbers(table, [age, upper, failed, other], options.decimal)
    start = numbers.amounts(age)
    end = interval_ends(numbers, upper, start, options) if upper else start
    start = np.nan_to_num(start) if upper else start
    last = np.where(np.isfinite(end), end, start)
    table.refuse(np.isnan(start), age, "is no age; fill it in or remove the row")
    table.refuse(last < start, upper or age, "is before the start of its interval; correct it")
    failures, others = (np.nan_to_num(numbers.amounts(n, whole=True)) for n in (failed, other))
    table.refuse((failures > 0) & ~np.isfinite(end), upper or age, "is no end for a failure")
    table.used.update(name for name in table.columns if tally_of(name))
    groups = FileRows.of(last, Event.SURVIVOR, count=failures + others)
    add_covariates(table, options, groups)
    texts = [values.astype(str) for values in groups.covariates.values() if values.dtype == object]
    group = combined(np.zeros(len(table)), *texts)
    order = np.lexsort((last, group))
    follows, is_last = np.zeros((2, len(table)), bool)
    follows[order], is_last[order] = ~starts(group[order]), ends(group[order])
    before, after = np.empty((2, len(table)), int)
    before[order], after[order] = np.roll(order, 1), np.roll(order, -1)
    previous = np.where(follows, last[before], 0.0)

    if is_total := has_word(failed, "cum|cumulative"):
        earlier = failures[before] * follows
        table.refuse(failures < earlier, failed, "is a running total that falls; correct it")
        failures = failures - earlier
        if kind == "inspected" and (others == others[before])[follows].all():
            others = others - earlier
    lower, survivors = start, others - failures if kind == "inspected" else others
    table.refuse(survivors < 0, failed, f"is more than the row's '{other}'; correct either")
    # The same units, looked at again and again, dwindle by just their failures.
    dwindles = follows.sum() > 1 and (survivors[before] - failures == survivors)[follows].all()
    dwindles = dwindles and failures[follows].any()
    if dwindles or is_total or has_word(other, "risk|entering|entered"):
        if kind == "inspected":
            survivors = survivors - np.where(is_last, 0, others[after])
            table.refuse(survivors < 0, other, "leaves fewer than the next row has; correct it")
        elif dwindles:
            survivors = survivors * is_last
        is_exact = has_word(other, "risk") and not has_word(age, "inspection")
        lower = start if upper or is_exact else previous
        how = "at the row's age" if is_exact and not upper else "since the row before"
        reading = f"the same units are followed from row to row, and failed {how}"
    elif kind == "survivors":
        reading = f"'{other}' left unfailed at the row's {'end' if upper else 'age'}"
    else:
        lower = start if upper else np.zeros(len(table))
        reading = "each row is other units, and those found failed did so at some earlier age"
    table.notes.append(f"counts: '{failed}' failed, beside '{other}'; {reading}")

    rows = FileRows.of(lower.copy(), Event.FAILURE, count=failures)
    if (last > lower).any():
        rows["age_upper"] = np.where(last > lower, last, np.nan)
    rows.covariates = groups.covariates
    groups["count"] = survivors
    rows = rows.followed_by(groups)
    scale, rows.age_unit = age_scale(table, age, options.age_unit)
    rows.scale(scale)
    return rows.take(rows["count"] > 0) if rows["count"].any() else rows


def age_lists(table: Table, options: ReadOptions) -> tuple[str, str] | None:
    """A column of failures' ages and one of survivors', if the table has no other ages."""
    if options.survivor_ages == NONE:
        return None
    kinds = {name: tally_of(re.sub(_OF_AGES, " ", words(name))) for name in table.unused()}
    kinds |= {name: "failures" for name in kinds if words(name) == "ttf"}
    failures, survivors = (
        [name for name in kinds if kinds[name] == kind and _holds_ages(table, name)]
        for kind in ("failures", "survivors")
    )
    if options.age:
        failures = [table.find(options.age, "age")]
    if options.survivor_ages:
        if len(failures) != 1:
            raise InputError(f"{table.name}: which column holds the failures' ages? {give('age')}")
        return failures[0], table.find(options.survivor_ages, "survivor_ages")
    others = set(table.with_role(*AGE_ROLES, "lower", "usage", "date")) - {*failures, *survivors}
    if len(failures) != 1 or len(survivors) != 1 or others or failures == survivors:
        return None
    if options.age and kinds.get(failures[0]) != "failures":
        return None
    (failed,), (survived,) = failures, survivors
    paired = table.filled(failed) & table.filled(survived)
    are_lists = has_word(failed, "failures|times|ages|data") and not table.with_role(*UNIT_ROLES)
    if paired.any() and not are_lists and (len(kinds) > 2 or paired.all()):
        raise InputError(
            f"{table.name}: '{failed}' and '{survived}' may be two lists of ages, or two facts "
            f"about one unit; {give('survivor_ages', quoted(survived))} for two lists, or else "
            "give each unit one age and a status"
        )
    return failed, survived


def _holds_ages(table: Table, column: str) -> bool:
    is_flag = table.cells(column).matches(r"([01](\.0*)?)?").all()
    return plain_numbers(table, column) is not None and not is_flag


def read_age_lists(table: Table, options: ReadOptions, failed: str, survived: str) -> FileRows:
    table.summary = True
    numbers = Numbers(table, [table.use(failed), table.use(survived)], options.decimal)
    rows = FileRows.of(numbers.amounts(failed), Event.FAILURE)
    survivors = FileRows.of(numbers.amounts(survived), Event.SURVIVOR)
    if not (table.filled(failed) & table.filled(survived)).any():
        add_covariates(table, options, rows)
        survivors.covariates = rows.covariates
    rows = rows.followed_by(survivors)
    scale, rows.age_unit = age_scale(table, failed, options.age_unit)
    rows.scale(scale)
    table.notes.append(f"'{failed}' holds the failures' ages, and '{survived}' the survivors'")
    return rows.take(~np.isnan(rows["age"]))
