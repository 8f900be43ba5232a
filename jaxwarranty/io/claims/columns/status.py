"""What each row records: a failure, a survivor, a service, a start."""

import re
from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.columns.measures import tally_of
from jaxwarranty.io.claims.columns.money import read_money
from jaxwarranty.io.claims.columns.vocabulary import (
    FALSE,
    TRUE,
    coded,
    few_values,
    given_values,
    holding,
    meaning,
    meanings,
)
from jaxwarranty.io.claims.names import has_word, hints_at, words
from jaxwarranty.io.claims.numbers import plain_numbers
from jaxwarranty.io.claims.options import NONE, ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows, ends, is_failure
from jaxwarranty.io.claims.table import Table, listed

_NAMES_SURVIVAL = r"censored|suspen|surviv|running|working|alive|\bok\b|active|in service"
_NEGATED = r"\b(not|non|no) (?=[a-z]{3})|\bun(?=censored|failed)|\bin(?=active)|\b(free|without)\b"
_R_INTERVAL_CODES = {
    "0": Event.SURVIVOR,
    "1": Event.FAILURE,
    "2": Event.LEFT_CENSORED,
    "3": Event.IN_INTERVAL,
}
_MAINTENANCE_CODES = {"-1": Event.FAILURE, "1": Event.SERVICE, "0": Event.SURVIVOR}
_IN_WORDS = {
    Event.FAILURE: "a failure",
    Event.LEFT_CENSORED: "a failure before the row's age",
    Event.IN_INTERVAL: "a failure within the interval",
    Event.SERVICE: "a service",
    Event.START: "the start of observation",
    Event.RETIRED: "a retirement",
    Event.SURVIVOR: "not",
}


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


class Context(NamedTuple):
    """What the rest of the table says about its status.

    Attributes:
        other_sign: True if something else tells survivors, such as a blank claim date.
        idle: rows that are known to hold no claim, and so need no status.
        counts: the column of counts.
        has_intervals: True if rows have an interval's end.
    """

    other_sign: bool = False
    history: History | None = None
    idle: np.ndarray | None = None
    counts: str | None = None
    has_intervals: bool = False


class Status(NamedTuple):
    """`events` is None if no column tells them; `modes` names each row's causes, if it does."""

    events: np.ndarray | None
    modes: np.ndarray | None = None


def read_status(table: Table, options: ReadOptions, context: Context) -> Status:
    columns = _status_columns(table, options, context.other_sign, context.history)
    if not columns and not context.other_sign and options.status is None:
        columns = list(filter(None, [_zero_column(table, context.history, context.counts)]))
    if not columns:
        return Status(None)
    if len(columns) > 1:
        return _any_cause(table, columns, options, context)
    (column,) = columns
    role = table.role(column)
    if role == "claim_date" and not options.failed:
        table.notes.append(f"a row is a failure if '{column}' is filled in, else a survivor")
        table.used.remove(column)  # it is also read as a date
        return Status(np.where(table.filled(column), Event.FAILURE, Event.SURVIVOR))
    is_amount = role == "amount" or _ends_in_zero(table, column, context.history)
    if (is_amount or column == context.counts) and not options.failed:
        return Status(_closed_by_zero(table, column, options, context))
    events = _events(table, column, options, context)
    own = few_values(table, column) - TRUE - FALSE
    names_modes = role == "component" and bool(own)
    names_modes |= sum(value[0].isalpha() and meaning(value) is None for value in own) > 1
    names_modes &= not own <= set(meanings(own))
    return Status(events, table.columns[column].names() if names_modes else None)


def _closed_by_zero(
    table: Table, column: str, options: ReadOptions, context: Context
) -> np.ndarray:
    closes = np.nan_to_num(read_money(table, column, options)) <= 0
    if context.history:
        closes &= context.history.last_rows(closes)
    table.notes.append(f"status: a 0 in '{column}' on a unit's last row ends its observation")
    if table.role(column) == "amount":
        table.used.discard(column)  # it is also read as the amount
    return np.where(closes, Event.SURVIVOR, Event.FAILURE)


def _any_cause(table: Table, columns: list[str], options: ReadOptions, context: Context) -> Status:
    context = context._replace(idle=np.ones(len(table), bool), history=None)
    given = given_values(options.failed)
    if given and not any(given & few_values(table, column) for column in columns):
        raise _not_there(table, columns, "failed", options.failed or ())
    modes = np.full(len(table), "", object)
    for column in columns:
        if given and not given & few_values(table, column):
            continue
        caused = is_failure(_events(table, column, options, context, is_cause=True))
        modes[caused] = np.where(modes[caused] == "", column, modes[caused] + f" + {column}")
    table.notes.append("a row is a failure if any of the status columns says so")
    return Status(np.where(modes != "", Event.FAILURE, Event.SURVIVOR), modes)


def _events(
    table: Table, column: str, options: ReadOptions, context: Context, is_cause: bool = False
) -> np.ndarray:
    values, codes = coded(table, column)
    seen = set(values) - {""}
    marks = dict.fromkeys(given_values(options.serviced) & seen, Event.SERVICE)
    for option, event in (("failed", Event.FAILURE), ("left_censored", Event.LEFT_CENSORED)):
        given = given_values(items := getattr(options, option))
        if given and not given & seen:
            raise _not_there(table, [column], option, items)
        marks |= dict.fromkeys(given & seen, event)
    known = meanings(seen)
    if options.failed:
        # Words that say more than "failed or not" keep their meaning.
        marks = {
            value: known[value]
            if known.get(value) in (Event.LEFT_CENSORED, Event.IN_INTERVAL)
            or (value not in marks and known.get(value, Event.FAILURE) != Event.FAILURE)
            else marks.get(value, Event.SURVIVOR)
            for value in seen
        }
    else:
        if is_cause and seen <= TRUE | FALSE:
            marks = {value: Event.FAILURE if value in TRUE else Event.SURVIVOR for value in seen}
        elif table.role(column) != "component":
            table.reject(
                ~table.filled(column) & (True if context.idle is None else ~context.idle),
                column,
                f"is no status; fill it in, or if blanks are survivors {give('failed', 'VALUE')}",
                rare=True,
            )
        if rest := seen - set(marks):
            marks |= _decoded(table, column, rest, known, options, context)
    said = [
        f"{listed(found or [''])} is {phrase}".replace("''", "nothing")
        for event, phrase in _IN_WORDS.items()
        if (found := sorted(v for v in marks if marks[v] == event)) or event == Event.FAILURE
    ]
    table.notes.append(f"status: column '{column}', where {' and '.join(said)}")
    return np.array([marks.get(value, Event.SURVIVOR) for value in values], np.int8)[codes]


def _not_there(table: Table, columns: list[str], option: str, items: tuple[str, ...]) -> InputError:
    seen = sorted(set().union(*(few_values(table, column) for column in columns)))
    return InputError(
        f"{table.name}: no row of {listed(columns)} is {listed(items)}; its values are "
        f"{listed(seen)}; {give(option, 'VALUE')}"
    )


def _decoded(
    table: Table,
    column: str,
    seen: set[str],
    known: dict[str, Event],
    options: ReadOptions,
    context: Context,
) -> dict[str, Event]:
    """The meaning of the values `seen`, which the user has not explained."""
    if seen <= set(known):
        return {value: known[value] for value in seen}
    closing = _closing_code(table, column, context.history)
    if _is_maintenance_log(column, seen, context.history) and closing in (None, "0"):
        return {value: _MAINTENANCE_CODES[value] for value in seen}
    if closing in seen and len(seen) == 2 and _named_direction(column) is None:
        return {value: Event.SURVIVOR if value == closing else Event.FAILURE for value in seen}
    if "3" in seen and seen <= set(_R_INTERVAL_CODES) and context.has_intervals:
        return {value: _R_INTERVAL_CODES[value] for value in seen}
    is_flag = seen <= TRUE | FALSE and not {"1", "-1"} <= seen
    if is_flag and (true_fails := _true_is_failure(table, column, seen, options)) is not None:
        return {v: Event.FAILURE if (v in TRUE) == true_fails else Event.SURVIVOR for v in seen}
    if "-1" in seen:
        raise _minus_one(table, column, seen)
    if is_flag:
        true, false = max(seen & TRUE, default="1"), max(seen & FALSE, default="0")
        remedies = [f"--failed {v} if {v} marks a failure" for v in (true, false) if v in seen]
        remedies += ["--status none if every row is a failure"] * (len(seen) == 1)
        raise InputError(
            f"{table.name}: column '{column}' holds {listed(sorted(seen))}, and its name does not "
            f"say which is a failure; give {remedies[0].replace(' if', ' (failed in [data]) if')}, "
            f"or {remedies[-1]}"
        )
    if table.role(column) == "component":
        # Modes are often lettered, so a C or an S is no survivor here.
        ended = {v for v in seen if v == "0" or (len(v) > 2 and known.get(v, 0) >= Event.SURVIVOR)}
        return {v: known.get(v, Event.SURVIVOR) if v in ended else Event.FAILURE for v in seen}
    remedies = [give("failed", "VALUE,VALUE")]
    if all(re.fullmatch(r"-?\d+", value) for value in seen):
        remedies += ["and --left-censored VALUE for any that failed before their age"]
        if tally_of(column) == "failures":
            remedies += [f"or --count {quoted(column)} --status none if it counts failures"]
    elif not any(event >= Event.SURVIVOR for event in known.values()):
        remedies += ["or --status none if all are"]
    raise table.fault(
        holding(table, column, seen - set(known)),
        column,
        f"is not a status that we know; of {listed(sorted(seen), 6)}, name the failures: "
        + ", ".join(remedies),
    )


def _named_direction(column: str) -> bool | None:
    """Whether the column's name says that a yes is a failure."""
    name = words(column)
    survival, failure = re.search(_NAMES_SURVIVAL, name), re.search(NAMES_FAILURE, name)
    if bool(survival) != bool(failure) and not re.search(r"\b[01]\b.*[a-z]", name):
        return bool(failure) != bool(re.search(_NEGATED, name))
    return None


def _true_is_failure(
    table: Table, column: str, seen: set[str], options: ReadOptions
) -> bool | None:
    if "-1" in seen and has_word(column, "c|cens.*"):
        return None
    if (direction := _named_direction(column)) is not None:
        return direction
    true = holding(table, column, TRUE)
    for other in table.columns if true.any() and not true.all() else ():
        if other != column and table.role(other) in ("claim_date", "component"):
            claimed = _holds_a_claim(table, other)
            if (claimed == true).all() or (claimed != true).all():
                return bool((claimed == true).all())
    # Survival analysis codes an event as 1, and virtual-age tools code a repair as -1.
    usual = seen == {"-1", "0"} or words(column) in ("status", "delta", "observed")
    return True if options.status and usual and not options.left_censored else None


def _holds_a_claim(table: Table, column: str) -> np.ndarray:
    if table.role(column) != "component":
        return table.filled(column)
    ended = [v for v in few_values(table, column) if len(v) > 2 and meaning(v) == Event.SURVIVOR]
    return table.filled(column) & ~holding(table, column, ended)


def tell_of_lost_services(table: Table, rows: FileRows) -> None:
    """For a table with no ids, in which a service cannot be put into its unit's history."""
    services = rows["event"] == Event.SERVICE
    table.leave_out("services without ids", rows["amount"][services])
    if count := int(services.sum()):
        table.warn(
            "services-without-ids",
            f"Services with no unit id are left out, so a fit takes them to do nothing: {count:,}. "
            f"To fit their effect, {give('unit')}.",
            count=count,
        )


def mark_services(table: Table, options: ReadOptions, events: np.ndarray) -> None:
    """Turns into services the failures that a column such as "Job type" or "Part" calls so."""
    given = given_values(options.serviced)
    if given == {NONE}:
        return
    # As a failure's cause, "maintenance" is no service.
    parts = [name for name in table.with_role("component") if has_word(name, "part|component")]
    for column in table.unused() if given else (*table.with_role("kind"), *parts):
        if len(table.cells(column).values) > 10_000:
            continue
        values = coded(table, column)[0]
        found = [v for v in values if (v in given if given else len(v) > 2 or "cm" in values)]
        if not given:  # an overhaul may well follow a failure
            found = [v for v in found if meaning(v) == Event.SERVICE and v != "overhaul"]
        if found:
            events[holding(table, column, found) & (events < Event.VOID)] = Event.SERVICE
            table.notes.append(f"services: the rows with {listed(found)} in '{column}'")
            table.used.update([column] * (table.role(column) != "component"))
    if given and not (events == Event.SERVICE).any():
        raise InputError(
            f"{table.name}: no row holds {listed(options.serviced or ())}; "
            f"{give('serviced', 'VALUE')} as it is written in the file"
        )


# Finding the column that tells failures from survivors.

NAMES_FAILURE = (
    r"fail|event|replac|claim|return|repair|dead|death|died|broke|defe[ck]t|cause|ausgef"
)
_SIDE = "side|position|pos|hand|location|drive|steering|direction|wheel|eye|ear"
_ENDS = {Event.SURVIVOR, Event.RETIRED}
_FAILURES = {Event.FAILURE, Event.LEFT_CENSORED, Event.IN_INTERVAL}
_MOST_CODES = 4  # exact, right, left and interval


def _status_columns(
    table: Table, options: ReadOptions, other_sign: bool, history: History | None
) -> list[str]:
    """The status columns, if any. With no `other_sign` of survivors, any 0/1 column is suspect."""
    if options.status == (NONE,):
        return []
    given = given_values([*(options.failed or ()), *(options.left_censored or ())])
    if options.status:
        found = [table.find(name, "status") for name in table.names_in(options.status)]
    else:
        values = {name: few_values(table, name) for name in table.columns if name not in table.used}
        found = _recognised(table, values, other_sign, history)
        found = found or _only_suspect(table, values, other_sign, given)
    if given and not found:
        option = "failed" if options.failed else "left_censored"
        raise InputError(f"{table.name}: '{option}' needs a status column; {give('status')}")
    return [table.use(name) for name in found]


def _closing_code(table: Table, column: str, history: History | None) -> str | None:
    """The value that stands on each unit's last row and on no other."""
    if history is None or len(table.cells(column).values) > 2 * _MOST_CODES:
        return None
    values, codes = coded(table, column)
    closes = [v for code, v in enumerate(values) if history.is_closed_by(codes == code)]
    return closes[0] if closes and closes[0] else None


def _is_maintenance_log(column: str, seen: set[str], history: History | None) -> bool:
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
        and (
            _is_maintenance_log(name, values[name], history) or _closing_code(table, name, history)
        )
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
        raise _minus_one(table, suspects[0], values[suspects[0]], is_named=False)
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


def _minus_one(table: Table, column: str, seen: set[str], is_named: bool = True) -> InputError:
    otherwise = " (with --serviced 1 if 1 is a service)" * ("1" in seen)
    otherwise += ", or --status none if the column is no status" * (not is_named and len(seen) > 1)
    return InputError(
        f"{table.name}: column '{column}' holds −1, which is left-censored in some tools and a "
        f"failure in others; {give('left_censored', '-1')} if the failure came before the age, or "
        f"--failed -1 if at it{otherwise}"
    )


def _ends_in_zero(table: Table, column: str, history: History | None) -> bool:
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


def _zero_column(table: Table, history: History | None, count: str | None) -> str | None:
    """A column of costs or counts whose 0 closes each unit's history, as in JMP."""
    for name in table.with_role(None):
        if _ends_in_zero(table, name, history):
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
