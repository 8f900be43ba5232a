"""Turning a unit's rows, as logs keep them, into its successive ages and one closing row."""

import re
from dataclasses import replace

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.columns.units import NOT_IDS, has_history_words
from jaxwarranty.io.claims.dates import is_period
from jaxwarranty.io.claims.names import UNIT_ROLES, has_word, time_unit, words
from jaxwarranty.io.claims.options import NONE, ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows, ends, first_rows, starts
from jaxwarranty.io.claims.table import Cells, Table, listed, repeats

_MOST_AT_ONCE = 10_000  # failures of one unit at one age; more is a count of something else
# Times between failures fall from one row to the next about half of the time. Ages that are
# listed in order, or newest first, do so almost never, or almost always.
_OUT_OF_ORDER = 0.1
_ENOUGH_STEPS = 10
_RARE_CHECK_UPS = 0.05  # of the rows, as for any other odd cell
_NUMBERED = "times?|t|ttf|age|failure|fail|repair|breakdown|replacement"
_NO_AGES = "date|cost|amount|paid|code|mode|type|cause|part|labou?r|flag|between|tbf|gap"
_AN_AGE = r"[<>]?\d[^-/]*"
_LAST_AGE = "end|censor.*|suspen.*|current|last|observed|now"


def sum_gaps(table: Table, options: ReadOptions, rows: FileRows, column: str) -> None:
    """Adds up times between failures. Asks if the times may be such, and the file does not say."""
    order = np.argsort(rows["unit"], kind="stable")
    follows = ~starts(rows["unit"][order])
    times = options.times or ("gaps" if table.role(column) == "gap" else None)
    if times is None:
        _ask_if_gaps(table, rows, column, order, follows)
    if times != "gaps":
        table.notes.append("a unit's ages count from its sale, not from its last repair")
        return
    if "age_upper" in rows or "entry" in rows:
        raise InputError(
            f"{table.name}: times between failures cannot have intervals or an entry age; "
            "give ages since the sale"
        )
    table.notes.append(f"'{column}' holds times between a unit's rows, which are added up in order")
    names = ["age"]
    if "usage" in rows and (np.diff(rows["usage"][order], prepend=0) < 0)[follows].any():
        table.notes.append("the usage falls within a unit, so it is added up too")
        names.append("usage")
    for name in names:
        summed = rows[name][order]
        place = np.arange(len(order))
        place -= np.maximum.accumulate(place * ~follows)
        step = 1  # doubling keeps each unit's sum free of the other units' rounding
        while (later := np.flatnonzero(place >= step)).size:
            summed[later] += summed[later - step]
            step *= 2
        rows[name][order] = summed


def _ask_if_gaps(
    table: Table, rows: FileRows, column: str, order: np.ndarray, follows: np.ndarray
) -> None:
    if "age_upper" in rows or "entry" in rows:
        return
    if "date" in rows and not np.isnat(rows["date"][rows.failed]).any():
        order = np.lexsort((rows["age"], rows["date"], rows["unit"]))
    event, age = rows["event"][order], rows["age"][order]
    step = np.diff(age, prepend=0) * (follows & (event != Event.START))
    falls, steps = (step < 0).sum(), (step != 0).sum()
    if falls <= _OUT_OF_ORDER * steps or falls >= max(_ENOUGH_STEPS, (1 - _OUT_OF_ORDER) * steps):
        return
    oldest = np.zeros(rows["unit"].max() + 1)
    np.maximum.at(oldest, rows["unit"], rows["age"])
    closing = rows.closing & (np.bincount(rows["unit"])[rows["unit"]] > 1)
    if closing.any() and (rows["age"] == oldest[rows["unit"]])[closing].all():
        return  # a last gap would not be each unit's longest
    if np.bincount(rows["unit"], rows.closing).max() > 1:
        return  # no histories at all, which `check_histories` says
    if "usage" in rows and not np.isnan(rows["usage"]).all() and _is_sorted(table, rows):
        return
    unordered = ", or --times ages if they are ages since the sale, in any order"
    table.refuse(
        table.at(order[step < 0]),
        column,
        f"is less than the same unit's time before it; {give('times', 'gaps')} if these are times "
        f"between failures{', or else correct it' if closing.any() else unordered}",
    )


def _is_sorted(table: Table, rows: FileRows) -> bool:
    """True if an odometer rises with the times, which it would not with gaps."""
    if not any(table.role(name) == "usage" and "odo" in name.lower() for name in table.used):
        return False
    ordered = rows.take(rows.history_order())
    return not (np.diff(ordered["usage"], prepend=0) < 0)[~starts(ordered["unit"])].any()


def _numbered_ages(table: Table) -> tuple[list[str], list[str]]:
    """The columns such as Time 1 and Time 2, if they hold failures' ages, and any of last ages."""
    stems: dict[str, list[str]] = {}
    for name in table.columns:
        stem = re.sub(r" ?(no |nr )?\d+(st|nd|rd|th)? ?", " ", words(name), count=1).strip()
        if stem != words(name) and has_word(stem, _NUMBERED) and not has_word(stem, _NO_AGES):
            stems.setdefault(stem, []).append(name)
    stem, numbered = max(stems.items(), key=lambda item: len(item[1]), default=("", []))
    numbered.sort(key=lambda name: int(re.findall(r"\d+", words(name))[0]))
    if len(numbered) < (3 if stem in ("time", "t") else 2):  # R's time1 and time2 are an interval
        return [], []
    others = [n for n in table.columns if n not in numbered and table.role(n) not in UNIT_ROLES]
    last = [n for n in others if has_word(n, _LAST_AGE) and table.columns[n].mostly(_AN_AGE)]
    others = [name for name in others if name not in last]
    first = table.cells(numbered[0])
    are_ages = first.mostly(_AN_AGE) and not first.matches("[01]?").all()
    has_own_layout = any(
        table.role(n) in ("status", "count", "sold", "age", "hours") for n in others
    )
    # "Failure 1" is also a period of a chart, which has its cohorts or their sizes beside it.
    is_chart = is_period(numbered[0]) and any(
        table.columns[name].mostly(r"\d.*") and table.role(name) != "amount" for name in others
    )
    return (numbered, last) if are_ages and not has_own_layout and not is_chart else ([], [])


def one_row_a_failure(table: Table, options: ReadOptions) -> ReadOptions:
    """Unfolds a table whose units each have one row, with their failures in numbered columns."""
    numbered, last = _numbered_ages(table)
    if not numbered or options.age or options.status or options.sales_count:
        return options
    if len(last) > 1:
        raise InputError(f"{table.name}: {listed(last)} could each end the observation; keep one")
    if len({time_unit(name) for name in (*numbered, *last)} - {None}) > 1:
        raise InputError(f"{table.name}: {listed([*numbered, *last])} differ in unit; convert them")
    others = [name for name in table.columns if name not in numbered]
    for name in others:
        if table.role(name) == "serial" and repeats(table, name):
            raise InputError(f"{table.name}: an id in '{name}' repeats; give each unit one row")
    cells = [table.cells(table.use(name)) for name in numbered]
    cells += [table.cells(table.use(name)).replace(r"^(.*[^+])$", r"\1+") for name in last]
    filled = np.column_stack([column.filled for column in cells])
    table.reject(
        filled.sum(axis=1) == 0, numbered[0], "is no age; write 150+ for a unit that ran 150"
    )
    row, place = np.nonzero(filled)
    texts = np.array([column.texts() for column in cells], object)[place, row]
    table.used.update(name for name in others if table.role(name) in UNIT_ROLES)
    table.columns = {n: table.columns[n].take(row) for n in others if n not in last}
    table.rows = table.rows[row]
    table.used &= set(table.columns)
    age, unit = f"{numbered[0]} to {numbered[-1]}", "row of the file"
    table.columns[age] = Cells.of(texts.tolist())
    table.columns[unit] = Cells.of(np.char.add("row ", table.rows.astype(str)).tolist())
    table.notes.append(f"each row is one unit, with its failures in {listed(numbered, 3)}")
    return replace(options, age=age, unit=unit, usage=NONE, amount=(NONE,), status=(NONE,))


def join_windows(table: Table, rows: FileRows, column: str) -> FileRows:
    """Joins rows that each run from an entry to an exit, as far as they follow without a break."""
    rows = rows.take(rows.history_order())
    first, entry = starts(rows["unit"]), rows["entry"]
    before = np.roll(rows["age"], 1)
    goes_on = np.isclose(entry, before, rtol=1e-9, atol=0) & ~first
    opens = first | (~goes_on & (entry > before))
    own = entry[opens][np.cumsum(opens) - 1]
    table.refuse(
        table.at(rows["row"][~goes_on & (entry != own) & (entry != 0)]),
        column,
        "is before the end of the same unit's row before it; correct either",
    )
    rows["entry"] = own
    kept = ~(rows.closing & np.roll(goes_on, -1) & ~ends(rows["unit"]))
    return _as_windows(table, rows, opens).take(kept)


def take_starts(table: Table, rows: FileRows, column: str) -> FileRows:
    """A Start row gives its unit's entry, and another after its End opens a further window."""
    if not (rows["event"] == Event.START).any():
        return rows
    rows = rows.take(rows.history_order())
    first, is_start = starts(rows["unit"]), rows["event"] == Event.START
    # A Start sorts before an End of the same age, where observation simply goes on.
    goes_on = is_start & ~first & np.roll(rows.closing & ~first, -1)
    goes_on &= (rows["age"] == np.roll(rows["age"], -1)) & (np.roll(rows["age"], 1) < rows["age"])
    goes_on &= ~np.roll(rows.closing, 1)
    rows = rows.take(~(goes_on | np.roll(goes_on, 1)))
    first, is_start = starts(rows["unit"]), rows["event"] == Event.START
    opens = first | (is_start & np.roll(rows.closing, 1))
    window = np.cumsum(opens) - 1
    entry = np.full(window.max() + 1, np.inf)
    np.minimum.at(entry, window[is_start], rows["age"][is_start])
    entry = np.where(np.isfinite(entry), entry, 0.0)[window]
    table.refuse(
        table.at(rows["row"][is_start & (rows["age"] > entry)]),
        column,
        "starts its unit's observation a second time; add an End row before it",
    )
    table.reject(
        table.at(rows["row"][rows["age"] < entry]), column, "is before its unit's start; correct it"
    )
    if entry.any():
        rows["entry"] = entry
    return _as_windows(table, rows, opens).take(~is_start)


def _as_windows(table: Table, rows: FileRows, opens: np.ndarray) -> FileRows:
    """Makes a unit of each window of observation. `opens` marks their first rows, in order."""
    again = opens & ~starts(rows["unit"])
    if again.any():
        table.warn(
            "windows-as-units",
            f"{table.name}: observation begins again after a break in "
            f"{table.where(table.at(rows['row'][again]))}. Each window is read as a unit that "
            "enters late, which is exact only for minimal repairs without frailty.",
            count=again.sum(),
        )
        rows["event"][np.roll(again, -1) & rows.closing] = Event.RETIRED  # and so in no forecast
        rows["unit"] = np.cumsum(opens) - 1
    return rows


def drop_check_ups(table: Table, options: ReadOptions, rows: FileRows, column: str) -> FileRows:
    """Leaves out the rows that only say that a unit was still running, before its last row."""
    order = rows.history_order()
    last = np.zeros(len(rows), bool)
    last[order] = ends(rows["unit"][order])
    early = ~last & (rows["event"] == Event.SURVIVOR)
    # Under a name such as "Product", the values may be groups of units. A rare such row is a slip,
    # and so may be a failure after a unit's last check-up.
    is_plain = table.role(column) in ("serial", "id") and early.mean() > _RARE_CHECK_UPS
    is_plain &= not np.isin(rows["unit"][early], rows["unit"][last & ~rows.closing]).any()
    if not (early.any() and (is_plain or options.unit)) or has_history_words(table):
        return rows
    table.notes.append(
        f"{early.sum():,} survivor rows before a unit's last are check-ups, and are left out; if "
        f"'{column}' does not identify single items, {give('unit', 'none')}"
    )
    return rows.take(~early)


def repeat_events(table: Table, rows: FileRows, column: str, always: bool = False) -> FileRows:
    """A count in a history is of failures at one age, unless all of each unit's rows share it."""
    if "count" not in rows:
        return rows
    unit, count = rows["unit"], rows["count"]
    if not always and (count == count[first_rows(unit)][unit]).all():
        return rows
    has_failed = np.bincount(unit, rows.failed)[unit] > 0
    table.refuse(
        table.at(
            rows["row"][np.where(rows.failed, count > _MOST_AT_ONCE, has_failed & (count > 1))]
        ),
        column,
        f"has rows with different counts, not all of failures; correct them, {NOT_IDS}",
    )
    times = np.where(rows.failed, count, 1).astype(int)
    rows["count"] = np.where(rows.failed, 1.0, count)
    table.leave_out("counts", rows["amount"][(times == 0) & (np.abs(rows["amount"]) > 0)])
    for name in ("amount", "recovery"):
        if name in rows:
            rows[name] = rows[name] / np.maximum(times, 1)
    if (rows["count"] == 1).all():
        del rows.columns["count"]
    if (times > 1).any():
        table.notes.append("a count on a unit's row stands for that many failures at one age")
    return rows.take(np.repeat(np.arange(len(rows)), times))


def check_histories(table: Table, rows: FileRows, column: str, usage: str | None) -> None:
    """Rejects rows that cannot be one unit's successive failures."""
    names = [name for name in ("age", "event", "unit", "usage", "row") if name in rows]
    ordered = FileRows({name: rows[name] for name in names})
    has_others = np.bincount(rows["unit"])[rows["unit"]] > 1
    ordered = ordered.take((ordered["event"] != Event.VOID) & has_others)
    ordered = ordered.take(ordered.history_order())
    check_ups = f"or give --unit {quoted(column)} if such rows are check-ups, "
    check_ups *= not has_history_words(table)
    table.reject(
        table.at(ordered["row"][np.roll(ordered.closing, 1) & ~starts(ordered["unit"])]),
        column,
        f"has a row after the one that ends its observation; correct the ages, {check_ups}"
        + NOT_IDS,
        rare=True,
    )
    if usage and not np.isnan(rows["usage"]).all():
        usual = float(np.nanmedian(_log_rates(rows)))
        table.reject(
            table.at(_wrong_readings(ordered.take(~np.isnan(ordered["usage"])), usual)),
            usage,
            "makes the same unit's usage fall with age; correct it or leave it blank",
        )


def _log_rates(rows: FileRows) -> np.ndarray:
    return np.log((rows["usage"] + 1e-9) / (rows["age"] + 1e-9))


def _wrong_readings(rows: FileRows, usual: float) -> np.ndarray:
    """The table's rows without which no unit's usage falls. Of two, the less likely goes."""
    wrong = [np.zeros(0, np.int64)]
    rate = _log_rates(rows)
    rows["oddness"] = np.abs(rate - usual)
    for _ in range(20):  # each round frees a unit of one reading; the rest wait for the next read
        unit, usage, oddness = rows["unit"], rows["usage"], rows["oddness"]
        follows = ~starts(unit)
        later = np.flatnonzero(follows & (usage < np.roll(usage, 1)))
        if not later.size:
            break
        later = later[starts(unit[later])]
        earlier, after = later - 1, (later + 1) % len(unit)
        fits_before = ~follows[earlier] | (usage[later] >= usage[earlier - 1])
        tops_next = follows[after] & (usage[earlier] > usage[after])
        too_high = fits_before & (tops_next | (oddness[earlier] > 2 * oddness[later] + 0.1))
        culprit = np.where(too_high, earlier, later)
        wrong.append(rows["row"][culprit])
        left = np.isin(unit, unit[later])
        left[culprit] = False
        rows = rows.take(left)
    return np.concatenate(wrong)
