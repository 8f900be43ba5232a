"""Finding the column that tells failures from survivors."""

import re
from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.quantities import plain_numbers
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.columns.vocabulary import (
    FALSE,
    TRUE,
    coded,
    few_values,
    given_values,
    meaning,
    meanings,
)
from jaxwarranty.io.claims.names import has_word, hints_at, words
from jaxwarranty.io.claims.options import NONE, ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, ends

NAMES_FAILURE = (
    r"fail|event|replac|claim|return|repair|dead|death|died|broke|defe[ck]t|cause|ausgef"
)
_SIDE = "side|position|pos|hand|location|drive|steering|direction|wheel|eye|ear"
_ENDS = {Event.SURVIVOR, Event.RETIRED}
_FAILURES = {Event.FAILURE, Event.LEFT_CENSORED, Event.IN_INTERVAL}
_MOST_CODES = 4  # exact, right, left and interval


class History(NamedTuple):
    """Each row's unit and time, in a table whose ids repeat."""

    unit: np.ndarray
    time: np.ndarray

    def last_rows(self, marked: np.ndarray) -> np.ndarray:
        """Each unit's last row: in the file if all those are `marked`, and else by time."""
        for keys in ((self.unit,), (marked, self.time, self.unit)):
            order = np.lexsort(keys)
            last = np.zeros(len(order), bool)
            last[order] = ends(self.unit[order])
            if marked[last].all():
                break
        return last

    def is_closed_by(self, marked: np.ndarray) -> bool:
        """True if the `marked` rows are the units' last, and no others."""
        return bool((marked == self.last_rows(marked)).all() and not marked.all())


def column_names(table: Table, items: tuple[str, ...]) -> list[str]:
    """The names in an option that takes several, where a column's own name may hold a comma."""
    whole = [table.lookup(item) and "," in str(table.lookup(item)) for item in items]
    split = ([item] if own else item.split(",") for item, own in zip(items, whole, strict=True))
    return [name.strip() for names in split for name in names]


def status_columns(
    table: Table, options: ReadOptions, other_sign: bool, history: History | None
) -> list[str]:
    """The status columns, if any. With no `other_sign` of survivors, any 0/1 column is suspect."""
    if options.status == (NONE,):
        return []
    given = given_values([*(options.failed or ()), *(options.left_censored or ())])
    if options.status:
        found = [table.find(name, "status") for name in column_names(table, options.status)]
    else:
        values = {name: few_values(table, name) for name in table.columns if name not in table.used}
        found = _recognised(table, values, other_sign, history)
        found = found or _only_suspect(table, values, other_sign, given)
    if given and not found:
        option = "failed" if options.failed else "left_censored"
        raise InputError(f"{table.name}: '{option}' needs a status column; {give('status')}")
    return [table.use(name) for name in found]


def closing_code(table: Table, column: str, history: History | None) -> str | None:
    """The value that stands on each unit's last row and on no other."""
    if history is None or len(table.cells(column).values) > 2 * _MOST_CODES:
        return None
    values, codes = coded(table, column)
    closes = [v for code, v in enumerate(values) if history.is_closed_by(codes == code)]
    return closes[0] if closes and closes[0] else None


def is_maintenance_log(column: str, seen: set[str], history: History | None) -> bool:
    """Virtual-age tools code a "type" of −1 for a repair, 1 for a service and 0 for the end."""
    is_coded = "-1" in seen and seen <= {"-1", "0", "1"}
    return history is not None and words(column) == "type" and is_coded


def _recognised(
    table: Table, values: dict[str, set[str]], other_sign: bool, history: History | None
) -> list[str]:
    flags = [name for name, seen in values.items() if seen and seen <= TRUE | FALSE]
    worded = [name for name, seen in values.items() if _is_worded(name, seen)]
    named = [name for name in table.with_role("status") if values[name] or not other_sign]
    named += [n for n in flags if words(n) in ("failure code", "failure type")]
    logs = [
        name
        for name in flags
        if not other_sign
        and (is_maintenance_log(name, values[name], history) or closing_code(table, name, history))
    ]
    modes = [name for name in table.with_role("component") if _names_survivors(name, values[name])]
    causes = [name for name in flags if re.search(r"cause|(failure|^) ?mode\b", words(name))]
    found = [n for n in named if n in worded or n in flags] or worded or named or logs or modes
    if len(found) > 1:
        raise InputError(
            f"{table.name}: {listed(found)} could each be the status; {give('status')}"
        )
    if found or len(causes) > 1:
        return found or causes
    dates = [name for name in table.with_role("claim_date") if values[name]]
    if not other_sign and len(dates) == 1 and not table.filled(dates[0]).all():
        return dates
    return []


def _is_worded(name: str, seen: set[str]) -> bool:
    known = meanings(seen)
    if seen <= {"left", "right", "l", "r"} and not has_word(name, "cens.*|status|event|type|obs.*"):
        return False
    kinds = set(known.values())
    has_two = len(kinds & _FAILURES) > 1 or bool(kinds & _FAILURES and kinds & _ENDS)
    return len(known) == len(seen) and has_two


def _names_survivors(name: str, seen: set[str]) -> bool:
    sides = {"right"} if has_word(name, _SIDE) or "left" not in seen else set()
    return any(len(value) > 2 and meaning(value) in _ENDS for value in seen - sides)


def _only_suspect(
    table: Table, values: dict[str, set[str]], other_sign: bool, given: set[str]
) -> list[str]:
    """Asks about columns that may be a status, unless the `given` values point to one."""
    holders = [name for name, seen in values.items() if seen & given]
    if len(holders) == 1:
        return holders
    suspects = [name for name, seen in values.items() if _is_suspect(table, name, seen, other_sign)]
    if len(suspects) == 1 and "-1" in values[suspects[0]]:
        raise minus_one(table, suspects[0], values[suspects[0]], is_named=False)
    if suspects:
        raise InputError(
            f"{table.name}: {listed(suspects)} may tell failures from survivors; {give('status')}, "
            "or --status none if not"
        )
    return []


def _is_suspect(table: Table, name: str, seen: set[str], other_sign: bool) -> bool:
    plain_name = words(name)
    if seen and re.search("censor|suspen|surviv", plain_name):
        return True
    if other_sign or not seen:
        return _names_survivors(name, seen - {"right"})
    is_coded = seen <= TRUE | FALSE or ("-1" in seen and seen <= {"-1", "0", "1", "2"})
    is_coded |= plain_name in ("c", "delta", "state", "code") and seen <= set("0123")
    has_gaps = (
        bool(re.search(NAMES_FAILURE + r"|\bmode\b", plain_name)) and not table.filled(name).all()
    )
    return (
        _names_survivors(name, seen)
        or (seen == {"l", "r"} and not has_word(name, _SIDE))
        or (is_coded and (len(seen) > 1 or seen == {"-1"} or hints_at(name, "status")))
        or (has_gaps and table.role(name) not in ("amount", "order"))
    )


def minus_one(table: Table, column: str, seen: set[str], is_named: bool = True) -> InputError:
    otherwise = " (with --serviced 1 if 1 is a service)" * ("1" in seen)
    otherwise += ", or --status none if the column is no status" * (not is_named and len(seen) > 1)
    return InputError(
        f"{table.name}: column '{column}' holds −1, which is left-censored in some tools and a "
        f"failure in others; {give('left_censored', '-1')} if the failure came before the age, or "
        f"--failed -1 if at it{otherwise}"
    )


def ends_in_zero(table: Table, column: str, history: History | None) -> bool:
    """True for quantities, not codes, that are 0 or −1 on each of several units' last row alone."""
    if history is None or not history.unit.any():
        return False
    values = plain_numbers(table, column)
    if values is None:
        return False
    is_quantity = bool((values >= _MOST_CODES).any() or (values > np.floor(values)).any())
    return is_quantity and history.is_closed_by((values == 0) | (values == -1))


def is_zero(table: Table, column: str) -> np.ndarray:
    """Which cells are 0, however it is written: 0.00, $0, 0,00 €."""
    return table.cells(column).matches("[^1-9]*0[^1-9]*")


def zero_column(table: Table, history: History | None, count: str | None) -> str | None:
    """A column of costs or counts whose 0 closes each unit's history, as in JMP."""
    for name in table.with_role(None):
        if ends_in_zero(table, name, history):
            return name
    for name in (*table.with_role("amount"), *([count] if count and history else [])):
        if not (zero := is_zero(table, name)).any() or zero.all():
            continue
        last = history.last_rows(zero) if history else np.ones(len(table), bool)
        if history and zero[last].all():
            return name
        # A free repair is rare, and as likely at any place in a history as at its end.
        is_total = not has_word(name, "labou?r|parts?|sublet|other|misc|credit|tax")
        if is_total and zero[last].mean() >= 0.5 and zero[~last].sum() < zero[last].sum() / 2:
            raise InputError(
                f"{table.name}: a 0 in '{name}' may mark the end of a unit's observation, and no "
                f"failure; {give('status', quoted(name))} if so, or --status none if not"
            )
    return None
