"""What an export says of a claim or a unit beyond its age: parts, amounts and dates."""

import re

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.columns.money import CREDIT, add_money
from jaxwarranty.io.claims.columns.vocabulary import (
    FALSE,
    TRUE,
    coded,
    few_values,
    holding,
    meaning,
)
from jaxwarranty.io.claims.dates import Dates, as_dates, as_days, may_be_dates, read_dates
from jaxwarranty.io.claims.names import has_word, words
from jaxwarranty.io.claims.options import NONE, ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows, combined
from jaxwarranty.io.claims.table import Table, ids, listed

_NO_PART = "labou?r|sublet|freight|shipping|towing|travel|tax|vat|misc|fee|handling|diagnosis"
_CLAIM_TYPES = {
    "goodwill": r"(?!no[nt]? ).*\b(good ?will|kulanz|ex gratia)\b.*|policy( adjustment| claim)?|gw",
    "campaign": r"(?!no[nt]? ).*\b(campaigns?|recalls?|retrofit|field (service )?(action|fix)|"
    r"ruckruf)\b.*|service action|fsa",
    "warranty": "((standard|normal|regular|basic|base|factory|vehicle|product|in|under) )?"
    "(warranty|guarantee|garantie|gewahrleistung)( claim| repair)?|standard|normal|regular",
}
_TYPE_HEADING = (
    "(claim|warranty|cover|coverage|payment|pay|cost|expense) (type|class|category|kind)( code)?|"
    "(is )?(goodwill|campaign|recall)( flag| claim)?|antragsart"
)
_ACTION_HEADING = (
    "((repair|corrective|service) )?(action|remedy|resolution|method|fix)( taken| type| code)?|"
    "repair (or )?replace|work done"
)
_ACTIONS = {
    "replace": r"((part|unit) )?(replace(d|ment)?|exchanged?|swap(ped)?|renew(ed|al)?)"
    r"( (part|unit|assembly))?|(aus)?tausch|ersetzt",
    "repair": r"((part|unit|minimal) )?(repair(ed)?|rework(ed)?|adjust(ed|ment)?|fix(ed)?)"
    r"( (part|unit|assembly))?|reparatur|repariert",
}


def add_claim_details(
    table: Table, options: ReadOptions, rows: FileRows, modes: np.ndarray | None
) -> None:
    """Adds the component, amount, repair order and report date. `rows` are the table's own."""
    rows["row"] = np.arange(len(table))
    _add_order(table, options, rows)
    _add_component(table, options, rows, modes)
    add_money(table, options, rows)
    _add_claim_type(table, options, rows)
    _add_action(table, options, rows)
    roles = "report_date", "claim_date", "paid_date"
    found = optional_dates(table, options, "report_date", *roles[:: 1 if "date" in rows else 2])
    if not found and options.report_date is None and "date" in rows and rows.export_day:
        repaired = np.where(rows.failed, as_days(rows["date"]), np.nan)
        export = np.full(len(rows), rows.export_day + 31)
        found = _between(table, options, "report_date", repaired, export)
    if found:
        column, dates = found
        reported = np.where(rows.failed, as_dates(dates.days), rows["report_date"])
        early = reported < rows["date"] - np.where(dates.monthly, 16, 0)
        table.read_as_unknown(early, column, "is before the claim's own date")
        late = np.floor(dates.days) > (rows.export_day or np.inf) + 15 * dates.monthly
        table.read_as_unknown(late & rows.failed, column, "is after the export date")
        reported = np.where(reported < rows["date"], rows["date"], reported)
        reported[early | late] = np.datetime64("NaT", "D")
        rows["report_date"] = reported


def optional_dates(
    table: Table, options: ReadOptions, option: str, *roles: str
) -> tuple[str, Dates] | None:
    """The column of `option` and its dates. A name that the table lacks is for its partner."""
    given = getattr(options, option)
    if given == NONE or (given and not table.lookup(given)):
        return None
    usual = ([n for n in table.with_role(role) if may_be_dates(table, n)] for role in roles)
    found = [table.find(given, option)] if given else next(filter(None, usual), [])
    if not found:
        return None
    with table.optional(option, given):
        dates = read_dates(table, [table.use(found[0])], options)[found[0]]
        others = f"; for {listed(found[1:])}, {give(option)}" if found[1:] else ""
        table.notes.append(f"{option.replace('_', ' ')}: column '{found[0]}'{others}")
        return found[0], dates
    return None


def add_unit_dates(table: Table, options: ReadOptions, rows: FileRows, *names: str) -> None:
    """Adds those of a unit's dates that its ages do not rest on. `rows` are the table's own."""
    for name in names:
        found = None if name in rows else optional_dates(table, options, name, name)
        if not found and name == "build_date" and options.build_date is None:
            found = _between(table, options, name, None, as_days(rows["sale_date"]))
        if not found:
            continue
        column, dates = found
        rows[name] = as_dates(dates.days)
        if name != "sale_date":
            slack = np.timedelta64(31, "D")  # for months without days
            late = rows[name] > rows["sale_date"] + slack
            table.read_as_unknown(late, column, "is after the unit's sale")
            rows[name][late] = np.datetime64("NaT", "D")


def _between(
    table: Table, options: ReadOptions, option: str, after: np.ndarray | None, before: np.ndarray
) -> tuple[str, Dates] | None:
    """The earliest column of dates with no usual name that lies between these days."""
    for name, days in unnamed_dates(table, options).items():
        if (after is None or in_order(after, days)) and in_order(days, before):
            table.notes.append(
                f"{option.replace('_', ' ')}: column '{name}', by its place among the dates; "
                f"if it is not, {give(option, 'none')}"
            )
            table.used.add(name)
            return name, Dates(days, np.zeros(len(days), bool))
    return None


def _add_order(table: Table, options: ReadOptions, rows: FileRows) -> None:
    if options.repair_order is not None:
        column = table.choose("repair_order", options.repair_order)
    else:
        found = [name for name in table.with_role("order") if _numbers_orders(table, name)]
        # An order may be split into claims, so the column with the fewest values joins the most.
        column = min(found, key=lambda name: len(ids(table, name).values), default=None)
        table.used.update(found)
        lines = [n for n in table.unused() if re.fullmatch("line( no| nr| number)?", words(n))]
        if not found and lines and "date" in rows and ("unit" in rows or "lot" in rows):
            rows["order"] = np.where(rows.closing, -1, combined(rows["date"]))  # one a day
    if column:
        cells = ids(table, column)
        unclear = cells.matches(r"0?|\d([.,]\d+)?e\+\d+") | rows.closing
        rows["order"] = np.where(unclear, -1, cells.codes)


def _numbers_orders(table: Table, column: str) -> bool:
    seen = few_values(table, column)
    return table.columns[column].mostly(r".*\d.*") and not seen <= {"0", "1"}


def _add_component(
    table: Table, options: ReadOptions, rows: FileRows, modes: np.ndarray | None
) -> None:
    if options.component is not None:
        column = table.choose("component", options.component)
        modes = None
    else:
        found = [n for n in table.with_role("component") if _names_failures(table, n, rows)]
        if not found and "lot" in rows:  # the unit is known, so a "System" is a part of it
            found = [n for n in table.unused() if words(n) in ("system", "item", "module")]
        column = min(found, key=_remoteness, default=None) if modes is None else None
    if column:
        with table.optional("component", options.component):
            cells = table.columns[table.use(column)].replace(r"^(\d+)\.0$", r"\1")
            modes = cells.names()
            others = [name for name in table.with_role("component") if table.filled(name).any()]
            remedy = f"; for {listed(others)}, {give('component')}" if others else ""
            table.notes.append(f"component: column '{column}'{remedy}")
    if modes is None:
        return
    named = rows.failed
    kinds = [name for name in table.columns if table.role(name) == "kind"]
    for name in (*kinds, column) if column and "order" in rows else ():
        named &= ~(table.cells(name).matches(_NO_PART) & (rows["order"] >= 0))
    rows["component"] = np.where(named, modes, "")


def _add_claim_type(table: Table, options: ReadOptions, rows: FileRows) -> None:
    if options.claim_type is None:
        told = {
            name: set(_classed(table, name, _CLAIM_TYPES)[rows.failed].tolist()) - {""}
            for name in table.columns
            if table.role(name) == "kind" or re.fullmatch(_TYPE_HEADING, words(name))
        }
        found = [name for name in told if told[name] or words(name) == "claim type"]
        column = max(found, key=lambda name: len(told[name] - {"warranty"}), default=None)
    else:
        column = _named(table, options, "claim_type")
    if column is None:
        return
    table.also_read.add(column)
    table.notes.append(f"claim type: column '{column}'")
    rows["claim_type"] = np.where(rows.failed, _classed(table, column, _CLAIM_TYPES), "")
    values, codes = coded(table, column)
    says_no_type = "|".join([CREDIT, _NO_PART, *_ACTIONS.values(), *FALSE, "parts?|claim|failure|"])
    unknown = np.array([not re.fullmatch(says_no_type, value) for value in values])[codes]
    if (unknown := unknown & rows.failed & (rows["claim_type"] == "")).any():
        seen = sorted(set(table.columns[column].take(unknown).distinct()[0]))
        table.warn(
            "unknown-claim-types",
            f"{table.name}: the claims with {listed(seen, 8)} in '{column}' count as warranty "
            f"({table.where(unknown)}). If they are not, write goodwill or campaign there, or "
            f"{give('only', quoted(f'{column}=VALUE'))}; --claim-type none if all are.",
            column=column,
            values=seen[:8],
        )


def _add_action(table: Table, options: ReadOptions, rows: FileRows) -> None:
    if options.action is None:
        # Where nothing is said to be replaced, "repair" may be any work after a failure.
        found = [
            name
            for name in table.columns
            if (table.role(name) == "kind" or re.fullmatch(_ACTION_HEADING, words(name)))
            and set(_classed(table, name, _ACTIONS)[rows.failed].tolist())
            >= ({"replace"} if has_word(name, "action|remedy") else set(_ACTIONS))
        ]
        column = next(iter(found), None)
    else:
        column = _named(table, options, "action")
    if column is None:
        return
    table.also_read.add(column)
    rows["action"] = np.where(rows.failed, _classed(table, column, _ACTIONS), "")
    unknown = rows.failed & (rows["action"] == "")
    if options.action and unknown[rows.failed].all():
        table.refuse(unknown, column, "is neither repair nor replace; write one of those words")
    blanks = f", which says neither in {table.where(unknown)}" if unknown.any() else ""
    table.notes.append(f"repair or replace: column '{column}'{blanks}")


def _named(table: Table, options: ReadOptions, option: str) -> str | None:
    given = getattr(options, option)
    return None if given == NONE else table.find(given, option)


def _classed(table: Table, column: str, classes: dict[str, str]) -> np.ndarray:
    """Each row's first class that fits its value, or "". A yes stands for the heading."""
    values, codes = coded(table, column)
    values = [words(column) if value in TRUE else value for value in values]
    fits = ([name for name in classes if re.fullmatch(classes[name], value)] for value in values)
    return np.array([next(iter(names), "") for names in fits], object)[codes]


def _names_failures(table: Table, column: str, rows: FileRows) -> bool:
    """False for a column that survivors fill too, which describes the unit."""
    seen = few_values(table, column)
    if not seen or seen <= TRUE | FALSE - {"f", "n"}:
        return False
    if not rows.closing.any():
        return True
    idle = [v for v in seen if v == "0" or meaning(v) in (Event.SURVIVOR, Event.RETIRED)]
    return bool(holding(table, column, ["", *idle])[rows.closing].all())


def _remoteness(name: str) -> tuple[bool, ...]:
    """Parts come before modes, the part that failed before those fitted, names before numbers."""
    return (
        not has_word(name, "part|component|subsystem|assembly|bauteil|teil"),
        not has_word(name, "causal|causing|failed|faulty|defective|main|primary|key|component"),
        has_word(name, "id|no|nr|num|number|code"),
        not has_word(name, "mode"),
    )


# Dates under names that we do not know, told apart by their order in time.
#
# A unit is built, then sold, then repaired, and then the repair is reported.

_NO_EVENT = (
    "end|ends|expir.*|due|next|until|valid|updated?|modified|changed|birth|dob|order|ordered|"
    "complet.*|closed?|finish.*|out|engine|gear.*"
)
_NEARLY_ALL = 0.95  # of the rows; the rest may be slips


def unnamed_dates(table: Table, options: ReadOptions) -> dict[str, np.ndarray]:
    """The days in each unused column of dates that has no role, the earliest column first."""
    found = {}
    for name in table.with_role(None):
        if has_word(name, _NO_EVENT) or not table.holds_dates(name):
            continue
        trial = table.copy()
        trial.lenient = {name}
        try:
            days = read_dates(trial, [name], options)[name].days
        except InputError:
            continue
        if not np.isnan(days).all():
            found[name] = days
    return dict(sorted(found.items(), key=lambda item: np.nanmean(item[1])))


def in_order(earlier: np.ndarray, later: np.ndarray) -> bool:
    """True if nearly all the rows that have the first day have the second, and no sooner."""
    known = ~np.isnan(earlier)
    return bool(known.any() and (later >= earlier)[known].mean() >= _NEARLY_ALL)


def by_place(table: Table, options: ReadOptions, option: str, place: int) -> str | None:
    """The earliest (`place` 0) or the latest (−1) such column, if nearly every row fills it."""
    dates = unnamed_dates(table, options)
    full = [name for name, days in dates.items() if np.isfinite(days).mean() >= _NEARLY_ALL]
    if not full:
        return None
    said = f"no column is named as the {option.replace('_', ' ')}, so '{full[place]}' is taken"
    if len(full) == 1:
        table.notes.append(f"{said}, the only other date")
    else:
        rank = "latest" if place else "earliest"
        table.warn(
            "column-by-place",
            f"{table.name}: {said}, the {rank} of {listed(full)}; for another, {give(option)}.",
            option=option,
        )
    return full[place]
