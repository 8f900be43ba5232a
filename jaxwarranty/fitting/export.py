"""An export on the calendar: as it stood on an earlier day, and with its repaired units."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import BLANKS, DAYS_IN, OF_A_CLAIM, Claims
from jaxwarranty.fitting.delays import Delay
from jaxwarranty.fitting.rows import rows_of

GOLDEN = (5**0.5 - 1) / 2
"""Its multiples fill the unit interval evenly, in any stretch of the rows."""
_OF_AN_EVENT = (*OF_A_CLAIM, "usage", "service", "retired")


def as_day(date: Any, name: str) -> np.datetime64:
    try:
        if len(text := str(date)[:10]) == 10 and text[4] == "-":
            return np.datetime64(text, "D")
    except ValueError:
        pass
    raise InputError(f"{name} must be a date such as 2024-12-31, not '{date}'")


class Export:
    """Claims whose rows can all be dated.

    Attributes:
        happened: by row, the day of its repair or service, or of the end of its observation.
        known: by row, the day on which it joined the file.
    """

    def __init__(self, claims: Claims, lag: Delay | None = None) -> None:
        """Under a reporting `lag`, a claim with no report date is given one that follows it."""
        if not is_dated(claims):
            raise InputError(
                "an earlier day's data need the date of each failure; give a file with dates, its "
                "export date (--export-date) and the unit of age (--age-unit)"
            )
        assert claims.export_date is not None
        self.today = claims.export_date
        self.days = DAYS_IN[str(claims.age_unit)]
        self.happened = _happened(claims)
        self.claims = claims if lag is None else self._with_report_dates(claims, lag)
        self.known = np.fmax(self.happened, self.claims.column("report_date"))

        closes = ~(claims.column("failed") | claims.column("service"))
        ages = _end_ages(claims)
        self._unit = np.unique(claims.column("unit"), return_inverse=True)[1]
        order = np.lexsort((closes, ages, self._unit))
        self._last = order[np.diff(self._unit[order], append=-1) != 0]
        self._first = order[np.diff(self._unit[order], prepend=-1) != 0]

    def _with_report_dates(self, claims: Claims, lag: Delay) -> Claims:
        """Such a claim is in the file, so its lag is one that had ended by the export."""
        reported = claims.column("report_date").copy()
        undated = np.flatnonzero(claims.column("failed") & np.isnat(reported))
        if not undated.size:
            return claims
        longest = _days(self.today - self.happened[undated])
        shares = (np.arange(1, undated.size + 1) * GOLDEN) % 1 * lag.cdf(longest / self.days)
        waits = np.minimum(np.round(lag.quantile(shares) * self.days), longest)
        reported[undated] = self.happened[undated] + waits.astype("m8[D]")
        note = (
            f"Claims with no report date ({undated.size:,}) are given dates that follow the "
            "reporting lag, to tell which were known on an earlier day."
        )
        return replace(claims, report_date=reported, notes=(*claims.notes, note))

    def _unit_ages(self, day: np.datetime64) -> np.ndarray:
        """Each unit's age on that day, had it run until then."""
        last = self._last
        days = _end_ages(self.claims)[last] * self.days - _days(self.happened[last] - day)
        return np.where(abs(days - np.round(days)) < 1e-6, np.round(days), days) / self.days

    def _unsold(self, day: np.datetime64) -> np.ndarray:
        """By row: shipped by then and sold later. Only a file with unsold units would list it."""
        sold, shipped = self.claims.column("sale_date"), self.claims.column("ship_date")
        lists_unsold = (np.isnat(sold) & ~np.isnat(shipped)).any()
        return (shipped <= day) & (sold > day) & lists_unsold

    def listed(self, day: np.datetime64) -> np.ndarray:
        """By row, whether an export of that day would have had its unit."""
        entry = np.nan_to_num(self.claims.column("entry"))[self._first]
        watched = (self._unit_ages(day) >= entry)[self._unit]
        return (watched & ~(self.claims.column("sale_date") > day)) | self._unsold(day)

    def as_of(self, day: np.datetime64) -> Claims:
        """The units sold and the claims reported by that day, as its own export would hold them."""
        if day > self.today:
            raise InputError(f"as_of, {day}, must not come after the export date, {self.today}")
        claims, listed, unsold = self.claims, self.listed(day), self._unsold(day)
        known = listed & (self.known <= day)
        # Where a unit's last row came later, the unit was still running on that day.
        running = self._last[(listed & ~known)[self._last]]
        ages = self._unit_ages(day)
        np.maximum.at(ages, self._unit[known], _end_ages(claims)[known])
        columns = _as_survivors(claims, running, ages[self._unit[running]], day)
        if unsold.any():
            columns["age"][unsold] = _days(day - columns["ship_date"][unsold]) / self.days
            columns["sale_date"][unsold] = BLANKS["sale_date"]
        kept = known.copy()
        kept[running] = True
        if not kept.any():
            raise InputError(f"no unit had been sold by {day}; give a later as_of")
        note = (
            f"As of {day}: later sales, and claims that were reported later, are left out. That "
            f"leaves {claims.column('count')[known & claims.column('failed')].sum():,.0f} claims."
        )
        return replace(
            claims.take(kept),
            **{name: column[kept] for name, column in columns.items()},
            export_date=day,
            notes=(*claims.notes, note),
        )


def is_dated(claims: Claims) -> bool:
    """Whether every row can be put on the calendar."""
    if claims.export_date is None or claims.age_unit is None:
        return False
    return not np.isnat(_happened(claims)).any()


def lacks_histories(claims: Claims) -> bool:
    """Whether the claims are dated, and no unit has a row after one of them."""
    if any(Remark.of(note).code == "units-run-on" for note in claims.notes):
        return False
    return is_dated(claims) and claims.service is None and bool(rows_of(claims).first.all())


def with_repaired_units(claims: Claims) -> Claims:
    """For an export that `lacks_histories`: each failed unit runs on to the export.

    It enters again as a survivor at the age of its claim. Whichever units made the claims, that
    gives the fleet its true exposure at every age.
    """
    failed, size = np.flatnonzero(claims.column("failed")), claims.age.size
    ages = _end_ages(claims)[failed]
    since = _days(claims.export_date - _happened(claims)[failed]) / DAYS_IN[str(claims.age_unit)]
    doubled = replace(claims, unit=None).take(np.r_[np.arange(size), failed])
    again = size + np.arange(failed.size)
    columns = _as_survivors(doubled, again, ages + np.maximum(since, 0), claims.export_date)
    columns["entry"] = doubled.column("entry").copy()
    columns["entry"][again] = (claims.age[failed] + ages) / 2
    note = Remark(
        "units-run-on",
        "No unit has a row after its claim, but all claims count. So each unit that claimed is "
        "taken to run on, after a minimal repair, and any later claims of its to be in the file.",
    )
    return replace(doubled, **columns, notes=(*claims.notes, note))  # type: ignore[arg-type]


def of_repaired_units(warnings: Iterable[str]) -> tuple[str, ...]:
    """A forecast's warnings, less that of lost units, which `with_repaired_units` has put back."""
    return tuple(text for text in warnings if Remark.of(text).code != "failed-units-left-out")


def _as_survivors(
    claims: Claims, rows: np.ndarray, ages: np.ndarray, day: np.datetime64 | None
) -> dict[str, np.ndarray]:
    """Copies of the columns, in which these rows are units that run at these ages on that day."""
    columns = {name: column.copy() for name, column in claims.columns().items()}
    columns["failed"] = claims.column("failed").copy()
    values = {name: BLANKS[name] for name in _OF_AN_EVENT} | {"date": day, "failed": False}
    for name in columns.keys() & values.keys():
        columns[name][rows] = values[name]
    columns["age"][rows] = ages
    return columns


def _days(span: Any) -> np.ndarray:
    return span / np.timedelta64(1, "D")


def _end_ages(claims: Claims) -> np.ndarray:
    upper = np.where(claims.column("failed"), claims.column("age_upper"), np.nan)
    return np.fmax(claims.age, upper)


def _happened(claims: Claims) -> np.ndarray:
    """A row with no date is placed by its age; a unit that still runs, at the export."""
    sold, date = claims.column("sale_date"), claims.column("date")
    origin = np.where(np.isnat(sold), claims.column("ship_date"), sold)
    days = np.round(_end_ages(claims) * DAYS_IN[str(claims.age_unit)]).astype("m8[D]")
    event = claims.column("failed") | claims.column("service") | claims.column("retired")
    implied = np.where(event, origin + days, claims.export_date)
    return np.minimum(np.where(np.isnat(date), implied, date), claims.export_date)  # type: ignore[arg-type]
