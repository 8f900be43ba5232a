"""Telling failures from survivors."""

import re
import unicodedata

import numpy as np
import pyarrow.compute as pc

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.table import Table, distinct, listed
from jaxwarranty.io.claims.names import hints_at, words
from jaxwarranty.io.claims.options import NONE, ReadOptions, give

_FAILED = (
    "f|fail|failed|failure|fault|faulty|broken|dead|died|defect|defective|claim|claimed|event|"
    "replaced|replacement|repair|repaired|return|returned|exact|uncensored|ausgefallen|ausfall|"
    "defekt|left censored|interval censored"
)
_SURVIVED = (
    "s|c|censored|censor|right censored|suspended|suspension|susp|survived|survivor|surviving|"
    "running|working|operating|operational|in service|in use|active|alive|ok|good|end|intakt|"
    "unfailed|(not|no|non) (failed|failure|claim|event)|still (running|working)|end of observation"
)
_TRUE, _FALSE = {"1", "-1", "true", "t", "yes", "y", "ja"}, {"0", "false", "f", "no", "n", "nein"}
_NAMES_SURVIVAL = r"censored|suspen|surviv|running|working|alive|\bok\b|active|in service"
_NAMES_FAILURE = (
    r"fail|event|replac|claim|return|repair|dead|death|died|broke|defe[ck]t|cause|ausgef"
)
_NEGATED = r"\b(not|non|no) (?=[a-z]{3})|\bun(?=censored|failed)|\bin(?=active)"


def status_columns(table: Table, options: ReadOptions, *, other_sign: bool) -> list[str]:
    """The status columns, if any. With no `other_sign` of survivors, any 0/1 column is suspect."""
    if options.status == (NONE,):
        return []
    if options.status:
        names = [
            n
            for item in options.status
            for n in ([item] if table.lookup(item) else item.split(","))
        ]
        found = [table.find(name.strip(), "status") for name in names]
    else:
        found = _recognised(table, other_sign)
    if options.failed and not found:
        raise InputError(f"{table.name}: 'failed' needs a status column; {give('status')}")
    table.used.update(found)
    return found


def _recognised(table: Table, other_sign: bool) -> list[str]:
    values = {name: _few_values(table, name) for name in table.columns if name not in table.used}
    flags = [name for name, seen in values.items() if seen and seen <= _TRUE | _FALSE]
    worded = [n for n, seen in values.items() if {_meaning(v) for v in seen} == {True, False}]
    named = [name for name in table.with_role("status") if values[name] or not other_sign]
    found = [n for n in named if n in worded or n in flags] or worded or named
    if len(found) > 1:
        raise InputError(
            f"{table.name}: {listed(found)} could each be the status; {give('status')}"
        )
    causes = [name for name in flags if re.search("cause|failure mode", words(name))]
    if found or len(causes) > 1:
        return found or causes
    dates = [name for name in table.with_role("claim_date") if values[name]]
    if not other_sign and len(dates) == 1 and _has_gaps(table, dates[0]):
        return dates
    suspects = [
        name
        for name, seen in values.items()
        if any(len(value) > 2 and _meaning(value) is False for value in seen)
        or (name in flags and not other_sign and (len(seen) > 1 or hints_at(name, "status")))
        or (seen and re.search("censor|suspen|surviv", words(name)))
        or (seen and not other_sign and _has_gaps(table, name))
    ]
    if suspects:
        raise InputError(
            f"{table.name}: {listed(suspects)} may tell failures from survivors; {give('status')}, "
            "or --status none if not"
        )
    return []


def _has_gaps(table: Table, name: str) -> bool:
    """True for a column such as "failure mode" that only some rows fill."""
    return bool(re.search(_NAMES_FAILURE, words(name))) and not table.filled(name).all()


def _few_values(table: Table, column: str) -> set[str]:
    """The column's values other than blanks; a sample, if there are many."""
    values = pc.unique(table.columns[column][:200_000])
    if len(values) <= 50:
        values = pc.unique(table.cells(column))
    return {_plain(value) for value in values[:50].to_pylist()} - {""}


def _plain(value: str) -> str:
    value = unicodedata.normalize("NFKC", value).replace("−", "-")
    value = re.sub(r"^\((\d+)\)$|^(\d+)-$", r"-\1\2", value)  # accountants' negatives
    if re.fullmatch(r"[+-]?\d+([.,]\d*)?(e[+-]?\d+)?", value):
        return f"{float(value.replace(',', '.')) + 0.0:.15g}"
    return words(value) or value


def _meaning(value: str) -> bool | None:
    return (
        True if re.fullmatch(_FAILED, value) else False if re.fullmatch(_SURVIVED, value) else None
    )


def read_status(table: Table, columns: list[str], options: ReadOptions) -> np.ndarray:
    """True where any of the status `columns` marks a failure."""
    if len(columns) == 1 and table.role(columns[0]) == "claim_date" and not options.failed:
        table.notes.append(f"a row is a failure if '{columns[0]}' is filled in, else a survivor")
        return table.filled(columns[0])
    coded = {column: distinct(table.cells(column)) for column in columns}
    plain = {column: [_plain(text) for text in texts] for column, (texts, _) in coded.items()}
    given = {
        _plain(part.strip().lower())
        for item in options.failed or ()
        for part in (item, *item.split(","))
    }
    given |= {"1"} if "true" in given else {"true"} if "1" in given else set()
    seen = {value for values in plain.values() for value in values}
    if given and not given & seen:
        raise InputError(
            f"{table.name}: no row of {listed(columns)} is {listed(options.failed or ())}; its "
            f"values are {listed(sorted(seen))}; {give('failed', 'VALUE')}"
        )
    failed = np.zeros(len(table.rows), bool)
    for column, values in plain.items():
        codes = coded[column][1]
        if not given and len(columns) == 1:
            table.refuse(
                ~table.filled(column),
                column,
                f"is no status; fill it in, or if blanks are survivors {give('failed', 'VALUE')}",
            )
        marks = given or _failure_values(table, column, values, codes, options)
        failed |= np.array([value in marks for value in values])[codes]
        table.notes.append(
            f"status: column '{column}', where {listed(sorted(set(values) & marks)) or 'nothing'} "
            f"is a failure and {listed(sorted(set(values) - marks)) or 'nothing'} is not"
        )
    if len(columns) > 1:
        table.notes.append("a row is a failure if any of the status columns says so")
    return failed


def _failure_values(
    table: Table, column: str, values: list[str], codes: np.ndarray, options: ReadOptions
) -> set[str]:
    seen = set(values) - {""}
    if seen <= _TRUE | _FALSE and seen != {"f"} and not {"1", "-1"} <= seen:
        true = np.array([value in _TRUE for value in values])[codes]
        direction = _true_is_failure(table, column, true, "-1" in seen, options)
        if direction is None:
            raise InputError(
                f"{table.name}: column '{column}' holds {listed(sorted(seen))}, and its name does "
                f"not say which is a failure; {give('failed', max(seen & _TRUE, default='1'))}, "
                "or the other value"
            )
        return _TRUE if direction else _FALSE
    table.refuse(
        np.array([value != "" and _meaning(value) is None for value in values])[codes],
        column,
        f"is not a status that we know; of {listed(sorted(seen), 6)}, name the failures: "
        f"{give('failed', 'VALUE,VALUE')}, or --status none if all are",
    )
    return {value for value in seen if _meaning(value)}


def _true_is_failure(
    table: Table, column: str, true: np.ndarray, minus_one: bool, options: ReadOptions
) -> bool | None:
    name = words(column)
    survival, failure = re.search(_NAMES_SURVIVAL, name), re.search(_NAMES_FAILURE, name)
    if bool(survival) != bool(failure) and not re.search(r"\b[01]\b.*[a-z]", name):
        return bool(failure) != bool(re.search(_NEGATED, name))
    for other in table.columns:
        if table.role(other) == "claim_date" and true.any() and not true.all():
            dated = table.filled(other)
            if (dated == true).all() or (dated != true).all():
                return bool((dated == true).all())
    # Survival analysis codes an event as 1, and virtual-age tools code a repair as -1.
    usual = minus_one or name in ("status", "delta", "observed")
    return True if options.status and usual else None
