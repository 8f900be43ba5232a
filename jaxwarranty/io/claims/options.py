"""The options of `read_claims`: the one source of the [data] keys and the command's flags."""

import datetime
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.fitting.claims import DAYS_IN

NONE = "none"
EPOCHS = ("1900", "1904", "1960", "1970")


def _option(help: str, kind: str = "text", choices: tuple[str, ...] = ()) -> Any:
    return field(default=None, metadata={"help": help, "kind": kind, "choices": choices})


@dataclass(frozen=True)
class ReadOptions:
    """How to read a claims file. None means: find out from the file.

    Each field's metadata holds its `help`, its `choices` (if any) and its `kind`: "column" (a
    name, or "none" or False for no column), "list" (several values, or one string with commas),
    "path" (a file or a data frame), "output" (a file to write) or "text".
    A flag is the field's name with hyphens.

    >>> ReadOptions.from_table({"usage": False, "failed": -1}).failed
    ('-1',)
    """

    age: str | None = _option("Column of ages at failure or at the end of observation.", "column")
    usage: str | None = _option("Column of usage at that age, or 'none'.", "column")
    status: tuple[str, ...] | None = _option(
        "Column that tells failures from survivors, several 0/1 columns for 'any cause', "
        "or 'none' if every row is a failure.",
        "list",
    )
    failed: tuple[str, ...] | None = _option(
        "The status values that mean a failure; all others are survivors.", "list"
    )
    count: str | None = _option("Column of how many items a row stands for, or 'none'.", "column")
    unit: str | None = _option(
        "Column of ids that link an item's repeated claims, 'one' if all rows are one item's, "
        "or 'none'.",
        "column",
    )
    age_upper: str | None = _option(
        "Column of interval ends, for failures known only to lie in (age, age_upper].", "column"
    )
    entry: str | None = _option("Column of ages at which observation began.", "column")
    sale_date: str | None = _option(
        "Column of dates on which service began, in the claims or the sales file.", "column"
    )
    claim_date: str | None = _option("Column of claim dates, blank for survivors.", "column")
    export_date: str | None = _option(
        "The last day that the data cover, such as 2025-12-31, or a column of such days."
    )
    sales: Any = _option(  # noqa: RUF009
        "File of all units sold: ids and sale dates, or counts by date.", "path"
    )
    sales_unit: str | None = _option("Column of ids in the sales file, or 'none'.", "column")
    sales_count: str | None = _option(
        "Column of numbers sold, in the sales file or the Nevada chart.", "column"
    )
    age_unit: str | None = _option(
        "Unit of the resulting ages. Ages made from dates are in days unless this is given.",
        choices=tuple(DAYS_IN),
    )
    returns: str | None = _option(
        "A Nevada chart's returns failed within their period (interval, the default) "
        "or at its end (exact).",
        choices=("interval", "exact"),
    )
    sheet: str | None = _option("Name or number (from 1) of the sheet, or zipped file, of claims.")
    sales_sheet: str | None = _option(
        "Name or number (from 1) of the sheet, or zipped file, of sales."
    )
    date_order: str | None = _option(
        "Order of day, month and year in dates such as 03/04/2025.", choices=("dmy", "mdy", "ymd")
    )
    decimal: str | None = _option(
        "The decimal mark, for numbers such as 1,234.", choices=("point", "comma")
    )
    encoding: str | None = _option("Encoding of text files that are not Unicode, such as cp1251.")
    component: str | None = _option("Column of parts or failure modes, or 'none'.", "column")
    amount: tuple[str, ...] | None = _option(
        "Column of amounts paid, several to add up (A,-B subtracts B), or 'none'.", "list"
    )
    report_date: str | None = _option("Column of dates on which claims became known.", "column")
    build_date: str | None = _option("Column of dates on which units were built.", "column")
    ship_date: str | None = _option("Column of dates on which units were shipped.", "column")
    retirement_date: str | None = _option(
        "Column of dates on which units left the fleet.", "column"
    )
    approval: str | None = _option("Column that says whether a claim was accepted.", "column")
    approved: tuple[str, ...] | None = _option(
        "The approval values of the claims that count, or 'all'.", "list"
    )
    repair_order: str | None = _option(
        "Column of numbers that the lines of one repair share, or 'none'.", "column"
    )
    covariate_columns: tuple[str, ...] | None = _option(
        "Columns to carry as groups or covariates, or 'none'. By default, all that can be.",
        "list",
    )
    only: tuple[str, ...] | None = _option(
        "Keep only the units, or the claims, with these values, as in Plant=North or "
        "Plant=North,South,Part=Pump.",
        "list",
    )
    serviced: tuple[str, ...] | None = _option(
        "The values, of the status or another column, that mean a service and no failure.", "list"
    )
    left_censored: tuple[str, ...] | None = _option(
        "The status values that mean a failure at some time before the row's age.", "list"
    )
    truncation: str | None = _option(
        "Column of ages beyond which a unit would not be in the data at all.", "column"
    )
    open_end: str | None = _option(
        "The number, such as -1, that stands for an interval with no end, or 'none'."
    )
    inspected: str | None = _option(
        "Column of numbers inspected at each age, beside a count of those found failed.", "column"
    )
    survivors: str | None = _option(
        "Column of numbers that left unfailed at each age, beside a count of failures.", "column"
    )
    survivor_ages: str | None = _option(
        "Column of survivors' ages, beside a column of failures' ages.", "column"
    )
    times: str | None = _option(
        "A unit's times count from its sale (ages) or from its previous row (gaps).",
        choices=("ages", "gaps"),
    )
    chart_columns: str | None = _option(
        "A Nevada chart's numbered periods are ages, or calendar periods.",
        choices=("ages", "calendar"),
    )
    chart_cells: str | None = _option(
        "A Nevada chart holds each period's own returns (counts), or running totals (cumulative).",
        choices=("counts", "cumulative"),
    )
    epoch: str | None = _option(
        "The year from which dates written as numbers count: 1900 or 1904 (spreadsheets), "
        "1960 (SAS, Stata) or 1970 (R, Unix).",
        choices=EPOCHS,
    )
    set_aside: Any = _option(  # noqa: RUF009
        "Leave out a few impossible rows, and list them in this CSV file.", "output"
    )
    claim_type: str | None = _option(
        "Column that tells warranty from goodwill and campaigns, or 'none'.", "column"
    )
    recovery: str | None = _option("Column of what suppliers paid back, or 'none'.", "column")
    action: str | None = _option("Column that says repair or replace, or 'none'.", "column")
    records_from: str | None = _option("No claim before this day was recorded.")
    age_limit: str | None = _option("Column of each unit's own age limit or end date.", "column")
    usage_limit: str | None = _option("Column of each unit's own usage limit.", "column")
    calendar_returns: str | None = _option(
        "Returns are known only by the period in which they came, under a cover that ends at this "
        "age, or 'unlimited'. With 'none', they are each shipment's own so far."
    )

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if value is not None:
                object.__setattr__(self, option.name, _tidy(option.name, value, option.metadata))

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> "ReadOptions":
        """Options from keywords or a study's [data] table (less its `file`)."""
        known = [option.name for option in fields(cls)]
        for key in table:
            if key not in known:
                raise InputError(f"unknown data option '{key}'; {suggestion(key, known)}")
        return cls(**table)

    def column_names(self) -> list[str]:
        """The columns that the user named."""
        named = [getattr(self, f.name) for f in fields(self) if f.metadata["kind"] == "column"]
        lists = (*(self.status or ()), *(self.amount or ()))
        return [name for name in (*named, *lists) if name not in (None, NONE)]


def give(option: str, value: str = "COLUMN") -> str:
    """A remedy in both its forms.

    >>> give("date_order", "dmy")
    'give --date-order dmy (date_order in [data])'
    """
    return f"give --{option.replace('_', '-')} {value} ({option} in [data])"


def quoted(value: str) -> str:
    """A name or value as it is typed after a flag."""
    return value if re.fullmatch(r"[\w.,-]+", value) else f'"{value}"'


def _tidy(name: str, value: Any, about: Mapping[str, Any]) -> Any:
    if about["kind"] == "path":
        if isinstance(value, str | os.PathLike | Mapping) or hasattr(value, "columns"):
            return value
        raise InputError(f"{name} must be a file name or a data frame, not {value!r}")
    if about["kind"] == "output":
        if isinstance(value, str | os.PathLike) and str(value).strip():
            return value
        raise InputError(f"{name} must be a file name, not {value!r}")
    lists_columns = name in ("status", "amount", "covariate_columns")
    if value is False and (about["kind"] == "column" or lists_columns):
        value = NONE
    if about["kind"] == "list":
        items = value if isinstance(value, list | tuple) and value else [value]
        return tuple(_text(name, item) for item in items)
    text = _text(name, value)
    if not about["choices"]:
        return text
    word = {".": "point", ",": "comma"}.get(text, text.lower())
    for choice in about["choices"]:
        if word in (choice, choice.removesuffix("s"), choice + "s"):
            return choice
    raise InputError(f"{name} cannot be '{text}'; {suggestion(text, about['choices'])}")


def _text(name: str, value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, list | tuple | Mapping) or not str(value).strip():
        raise InputError(f"{name} must be one name or value, not {value!r}")
    text = str(value).strip()
    return NONE if text.lower() == NONE else text
