"""An analysis as tables, which its workbook, its page and the command all show."""

import io
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxwarranty.errors import InputError
from jaxwarranty.io.files import replacing
from jaxwarranty.io.words import amount, percent

if TYPE_CHECKING:
    from jaxwarranty.decisions.analyze.result import Analysis

_WIDEST, _LONGEST_TEXT = 90, 32_767
"""Of a column, in letters; and the most that a cell of a workbook holds."""
_MOVEMENTS = {
    "opening": ("opening best estimate", "opening"),
    "new_units": ("plus new units", "new units"),
    "paid": ("less paid", "paid"),
    "unwinding": ("plus unwinding of the discount", "unwinding"),
    "change_in_estimate": ("plus change in estimate", "change"),
    "closing": ("closing best estimate", "closing"),
    "from_claims": ("of the change: claims", "from claims"),
    "from_prices": ("of the change: prices", "from prices"),
    "from_other": ("of the change: other causes", "other"),
}


class Share(float):
    """A number that is shown in percent."""


class Sheet(NamedTuple):
    """A cell is text, a number, or None for a blank."""

    title: str
    header: tuple[str, ...]
    rows: list[tuple[Any, ...]]

    def texts(self) -> list[tuple[str, ...]]:
        return [tuple(map(text_of, row)) for row in self.rows]


def _decimals(value: float) -> int:
    return 0 if abs(value) >= 100 or value == round(value) else 1 if abs(value) >= 10 else 2


def text_of(cell: Any) -> str:
    if cell is None or isinstance(cell, str):
        return cell or ""
    if not math.isfinite(cell):
        return "–"
    if isinstance(cell, Share):
        return f"{cell:.0%}"
    return f"{round(cell, 2) + 0.0:,.{_decimals(round(cell, 2))}f}"


def heading(found: "Analysis") -> str:
    """Says what the total is of: up to when, as of when, and under which filter."""
    forecast, claims = found.forecast, found.claims
    title = "Still to pay" if found.priced else "Claims still to come"
    if "periods" in found.settings:
        title += f" in the next {amount(forecast.ends[-1], 3)} {claims.age_unit or 'of age'}"
        title += "" if forecast.dates is None else f", up to {forecast.dates[-1]}"
    title += f", as of {found.data['as_of']}" if "as_of" in found.data else ""
    title += ", discounted" * (found.assumptions.get("discounting", "none") != "none")
    return title + f", only for {claims.selection}" * bool(claims.selection)


def _range(found: "Analysis") -> tuple[str, str]:
    level = percent(found.forecast.confidence)
    return f"low ({level})", f"high ({level})"


def summary(found: "Analysis") -> Sheet:
    owed, late, level = found.outstanding, found.unreported, percent(found.forecast.confidence)
    rows: list[tuple[Any, ...]] = []
    if found.priced:
        rows += [("best estimate of the cost", *owed[3:])]
        rows += [("of which not yet reported", *late[3:])] * bool(late.claims)
        if found.recovery:
            rows += [("supplier recovery to come", found.recovery, None, None)]
            rows += [("best estimate net of recovery", owed.cost - found.recovery, None, None)]
        rows += [
            (
                f"enough with {level} confidence ({level} quantile)",
                found.forecast.reserve,
                None,
                None,
            )
        ]
    rows += [("claims", *owed[:3])]
    rows += [("claims not yet reported", *late[:3])] * bool(late.claims)
    if found.accrual is not None:
        rows += [("accrual for a unit of current production", *found.accrual[:3])]
    rows += [("share at ages that no unit has reached", Share(found.unseen_share), None, None)]
    return Sheet(heading(found), ("", "figure", *_range(found)), rows)


def accrual(found: "Analysis") -> Sheet | None:
    if (unit := found.accrual) is None:
        return None
    rows: list[tuple[Any, ...]] = [("all" if unit.by_terms else "one unit", *unit[:3])]
    for terms in unit.by_terms:
        limits = " / ".join(
            amount(terms[key]) for key in ("age_limit", "usage_limit") if terms[key]
        )
        name = f"{terms['market'] or 'limits'} ({limits}; {terms['share']:.0%} of units)"
        rows.append((name, terms["cost"], terms["cost_low"], terms["cost_high"]))
    title = "Accrual: the whole cover of a unit of current production"
    return Sheet(title, ("", "cost" if found.priced else "claims", *_range(found)), rows)


def roll_forward(found: "Analysis") -> Sheet | None:
    if (moved := found.roll_forward) is None:
        return None
    rows = [(words, getattr(moved.total, key)) for key, (words, _) in _movements(found).items()]
    title = f"Roll-forward from {moved.since} to {found.claims.export_date}"
    return Sheet(title, ("", "in all"), rows)


def roll_forward_by_part(found: "Analysis") -> Sheet | None:
    if (moved := found.roll_forward) is None or len(moved.parts) < 2:
        return None
    columns = _movements(found)
    rows = [(name, *(getattr(x, key) for key in columns)) for name, x in moved.parts.items()]
    return Sheet("By part", ("part", *(short for _, short in columns.values())), rows)


def _movements(found: "Analysis") -> dict[str, tuple[str, str]]:
    discounted = found.roll_forward and found.roll_forward.total.unwinding
    return {key: words for key, words in _MOVEMENTS.items() if key != "unwinding" or discounted}


def parts(found: "Analysis") -> Sheet:
    columns = {"known_claims": "claims so far", "claims": "claims to come"}
    if found.priced:
        columns |= {"known_cost": "paid so far", "cost": "still to pay"}
    if found.recovery:
        columns["recovery"] = "recovery to come"
    rows = [
        (name or "all", *(getattr(part, key) for key in columns), Share(part.share))
        for name, part in found.components.items()
    ]
    return Sheet("Parts", ("part", *columns.values(), "share"), rows)


def payments(found: "Analysis") -> Sheet:
    forecast, late = found.forecast, found.unreported
    ends = forecast.ends.tolist() if forecast.dates is None else forecast.dates.astype(str).tolist()
    bands = [*forecast.claims[:3], *forecast.cost[:3] * found.priced]
    rows = [("not yet reported", *late[: len(bands)])] * bool(late.claims)
    rows += list(zip(ends, *(band.tolist() for band in bands), strict=True))
    header = "claims", *_range(found), *("cost", *_range(found)) * found.priced
    return Sheet("Payments by period of repair", ("up to", *header), rows)


def spare_parts(found: "Analysis") -> Sheet | None:
    if (spares := found.spares) is None:
        return None
    rows = [
        (name or "all", month, *figures)
        for name in found.components
        for month, figures in zip(spares.months, spares.parts[name].T.tolist(), strict=True)
    ]
    title = "Spare parts by month: one for each claim under cover"
    return Sheet(title, ("part", "month", "claims", *_range(found)), rows)


def alerts(found: "Analysis") -> Sheet:
    columns = {
        "claims": "claims",
        "expected": "usual",
        "excess_cost": "excess so far",
        "cost_to_come": "excess to come",
        "units": "units under cover",
        "campaign_price": "a campaign pays below, a unit",
    }
    rows = [
        (
            f"{x.column} {x.level}",
            x.component or "all",
            *(getattr(x, key) for key in columns),
            x.campaign_chance and Share(x.campaign_chance),
            x.campaign_price_low,
        )
        for x in found.alerts
    ]
    header = "which", "part", *columns.values(), "chance that it does", "90% likely below"
    return Sheet("Alerts, the largest excess to come first", header, rows)


def changes(found: "Analysis") -> Sheet:
    rows = [(x.kind, x.part or "all", x.start, x.end, x.size, x.message) for x in found.changes]
    return Sheet("Changes", ("kind", "part", "from", "to", "size", "in words"), rows)


def reconciliation(found: "Analysis") -> Sheet:
    lines: list[tuple[Any, ...]] = [
        (*line, line.amount - line.recovery) for line in found.reconciliation
    ]
    lines += (
        [("the whole file", *map(math.fsum, list(zip(*lines, strict=True))[1:]))] if lines else []
    )
    width = 5 if any(line.recovery for line in found.reconciliation) else 2 + found.priced
    header = "", "claims", "amount", "recovered", "net"
    return Sheet("Reconciliation to the file", header[:width], [line[:width] for line in lines])


def backtests(found: "Analysis") -> Sheet:
    keys = "cut", "until", "actual_claims", "claims", "claims_low", "claims_high"
    keys += "naive_claims", "chain_ladder_claims"  # type: ignore[assignment]
    header = "made on", "for claims up to", "actual", "forecast", "low (95%)", "high (95%)"
    rows = [tuple(getattr(trial, key) for key in keys) for trial in found.backtest.trials]
    return Sheet("Back-tests, in claims", (*header, "last year's rate", "chain ladder"), rows)


def assumptions(found: "Analysis") -> Sheet:
    rows = [("warning", str(text)) for text in found.warnings]
    rows += [*found.assumptions.items(), *(("fleet", text) for text in found.reasons)]
    rows += [(name or "life", part.reason) for name, part in found.components.items()]
    rows += [("back-test", found.backtest.message), *(("note", str(x)) for x in found.notes)]
    return Sheet("Assumptions", ("on", "what was taken"), rows)


# The workbook.

_SHEETS = {
    "Summary": (summary, accrual),
    "Roll-forward": (roll_forward, roll_forward_by_part),
    "Parts": (parts,),
    "Payments": (payments,),
    "Spare parts": (spare_parts,),
    "Alerts": (alerts,),
    "Changes": (changes,),
    "Reconciliation": (reconciliation,),
    "Back-tests": (backtests,),
    "Assumptions": (assumptions,),
}


def check_workbook_name(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() != ".xlsx":
        raise InputError(f"cannot write {path}: a workbook's name must end in .xlsx")


def write_workbook(analysis: "Analysis", path: str | os.PathLike[str]) -> None:
    """Write an analysis's figures as an xlsx file. No text in it is ever a formula or a link."""
    import xlsxwriter

    check_workbook_name(path)
    claims = analysis.claims
    subject = "Warranty analysis" + f" at {claims.export_date}" * (claims.export_date is not None)
    subject += f", only for {claims.selection}" * bool(claims.selection)
    subject += f". Read the {len(analysis.warnings)} warning(s) in Assumptions." * bool(
        analysis.warnings
    )
    with xlsxwriter.Workbook(content := io.BytesIO(), {"in_memory": True}) as book:
        for name, makers in _SHEETS.items():
            if tables := [table for make in makers if (table := make(analysis))]:
                _fill(book, book.add_worksheet(name), subject, tables)
    with replacing(path) as draft:
        draft.write_bytes(content.getvalue())


def _lines(tables: Sequence[Sheet]) -> Iterator[tuple[str, tuple[Any, ...]]]:
    for table in tables:
        yield from (("title", ()), ("title", (table.title,)), ("header", table.header))
        yield from (("cell", row) for row in table.rows or [("none",)])


def _fill(book: Any, sheet: Any, subject: str, tables: Sequence[Sheet]) -> None:
    widths: dict[int, int] = {}
    numeric = {
        i
        for table in tables
        for row in table.rows
        for i, x in enumerate(row)
        if isinstance(x, int | float)
    }
    sheet.write_string(0, 0, subject, book.add_format({"italic": True}))
    for row, (role, cells) in enumerate(_lines(tables), 1):
        for column, cell in enumerate(cells):
            style: dict[str, Any] = {
                "bold": role != "cell",
                "valign": "top",
                "text_wrap": role != "title",
            }
            if role == "header":
                style |= {"bottom": 1, "align": "right" if column in numeric else "left"}
            if isinstance(cell, str):
                sheet.write_string(row, column, cell[:_LONGEST_TEXT], book.add_format(style))
            elif cell is not None and math.isfinite(cell):
                digits = "#,##0" + "." * bool(_decimals(cell)) + "0" * _decimals(cell)
                style["num_format"] = "0%" if isinstance(cell, Share) else digits
                sheet.write_number(row, column, float(cell), book.add_format(style))
            length = {"title": 0, "header": min(len(text_of(cell)), 16)}.get(
                role, len(text_of(cell))
            )
            widths[column] = max(widths.get(column, 8), length)
        # A spreadsheet program may not fit a row's height to its wrapped text.
        longest = max((len(cell) for cell in cells if isinstance(cell, str)), default=0)
        lines = longest // (16 if role == "header" else _WIDEST - 10) + 1
        sheet.set_row(row, 15 * (1 if role == "title" else lines))
    for column, width in widths.items():
        sheet.set_column(column, column, min(width + 2, _WIDEST))
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
