"""Turning a unit's rows, as logs keep them, into its successive ages and one closing row."""

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.cells.table import Table
from jaxwarranty.io.claims.columns.units import NOT_IDS
from jaxwarranty.io.claims.options import ReadOptions, give
from jaxwarranty.io.claims.rows import Event, FileRows, ends, first_rows, starts

_MOST_AT_ONCE = 10_000  # failures of one unit at one age; more is a count of something else
# Times between failures fall from one row to the next about half of the time. Ages that are
# listed in order, or newest first, do so almost never, or almost always.
_OUT_OF_ORDER = 0.1
_ENOUGH_STEPS = 10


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


def join_windows(table: Table, rows: FileRows, column: str) -> FileRows:
    """Joins rows that each run from an entry to an exit. Only a unit's last can close it."""
    rows = rows.take(rows.history_order())
    first, entry = starts(rows["unit"]), rows["entry"]
    own = entry[first][np.cumsum(first) - 1]
    goes_on = np.isclose(entry, np.roll(rows["age"], 1), rtol=1e-9, atol=0) & ~first
    table.refuse(
        table.at(rows["row"][~goes_on & (entry != own) & (entry != 0)]),
        column,
        "is not where the same unit's row before it ended, and a break in observation cannot be "
        f"fitted within a unit; {give('unit', 'none')} to treat each row as a unit that enters "
        "late, which is exact for minimal repairs",
    )
    rows["entry"] = own
    return rows.take(~(rows.closing & np.roll(goes_on, -1) & ~ends(rows["unit"])))


def take_starts(table: Table, rows: FileRows, column: str) -> FileRows:
    """A Start row gives its unit's entry."""
    if not (is_start := rows["event"] == Event.START).any():
        return rows
    unit = rows["unit"]
    entry = np.full(unit.max() + 1, np.inf)
    np.minimum.at(entry, unit[is_start], rows["age"][is_start])
    entry = np.where(np.isfinite(entry), entry, 0.0)[unit]
    table.refuse(
        table.at(rows["row"][is_start & (rows["age"] > entry)]),
        column,
        "starts its unit's observation a second time; give each period of observation an id",
    )
    table.reject(
        table.at(rows["row"][rows["age"] < entry]), column, "is before its unit's start; correct it"
    )
    if entry.any():
        rows["entry"] = entry
    return rows.take(~is_start)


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
    table.reject(
        table.at(ordered["row"][np.roll(ordered.closing, 1) & ~starts(ordered["unit"])]),
        column,
        f"has a row after the one that ends its observation; correct the ages, {NOT_IDS}",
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
