"""The command that turns an export into a reserve, with the evidence for it."""

import textwrap
from functools import partial
from typing import TYPE_CHECKING, Any

from jaxwarranty.cli.backtest import backtest_keys
from jaxwarranty.cli.common import figure, finish, print_json, print_table, set_up
from jaxwarranty.cli.flags.analyze import AnalyzeFlags
from jaxwarranty.cli.forecast import forecast_keys, period_of
from jaxwarranty.cli.reading import (
    lag_of,
    read_with_covers,
    show_step,
    yearly_rate,
)
from jaxwarranty.errors import InputError
from jaxwarranty.io import sheets
from jaxwarranty.io.files import check_text_names, check_writable
from jaxwarranty.io.words import amount, percent
from jaxwarranty.model.tables import to_dict

if TYPE_CHECKING:
    from jaxwarranty.decisions.analyze.result import Analysis

WHOLE = "all"
"""The name of the one component where the claims name no parts."""
_WIDTH = 100


def analyze(given: AnalyzeFlags) -> None:
    from jaxwarranty.decisions.analyze.analyze import analyze
    from jaxwarranty.io.study.analysis import write_analysis_study

    set_up(None, 64)
    prices = _prices(given.price)
    inflation = yearly_rate(given.inflation, "--inflation")
    discount_rate = yearly_rate(given.discount_rate, "--discount-rate")
    check_writable(given.output, given.report, given.workbook, given.read_options.get("set_aside"))
    check_text_names(given.output, given.report)
    if given.workbook:
        sheets.check_workbook_name(given.workbook)
    claims, coverage, covers, options = read_with_covers(given)
    found = analyze(
        claims,
        coverage,
        counting=given.counting,
        period=period_of(given.period),
        periods=given.periods,
        lag=partial(lag_of, reporting=given.lag, sale=given.sale_lag),
        prices=prices,
        confidence=given.confidence,
        seed=given.seed,
        progress=show_step,
        as_of=given.as_of,
        covers=covers,
        since=given.since,
        inflation=inflation,
        discount_rate=discount_rate,
        shape=given.shape,
    )
    written = []
    if given.output:
        written.append(write_analysis_study(given.output, found, {"file": given.file, **options}))
    if given.report:
        from jaxwarranty.io.report.analysis import write_analysis

        show_step("Drawing the report")
        write_analysis(found, given.report)
        written.append(f"wrote {given.report}")
    if given.workbook:
        sheets.write_workbook(found, given.workbook)
        written.append(f"wrote {given.workbook}")
    if given.json:
        print_json(analysis_keys(found) | {"notes": [*found.notes, *written]})
    else:
        _print(found, written)
    finish(found.forecast.status, found.forecast.message)


def _prices(entries: list[str] | None) -> float | dict[str, float] | None:
    prices = {}
    for entry in entries or ():
        name, _, text = entry.rpartition("=")
        try:
            prices[name.strip()] = float(text)
        except ValueError:
            raise InputError(
                f"--price takes an amount, or a part and one, as in pump=150, not '{entry}'"
            ) from None
    if "" in prices and len(prices) > 1:
        raise InputError("give --price once for all parts, or once for each part, but not both")
    return prices.get("", prices or None)


def analysis_keys(found: "Analysis") -> dict[str, Any]:
    own, components = found.forecast, {}
    for name, choice in found.components.items():
        about = choice._asdict()
        # The key `cost` is the study's table, so the money has a key of its own.
        about["outstanding"] = {key: about.pop(key) for key in ("claims", "cost", "recovery")}
        components[name or WHOLE] = to_dict(found.current.components[name]) | about
    accrual, moved, spares = found.accrual, found.roll_forward, found.spares
    optional: dict[str, Any] = {}
    if moved is not None:
        parts = {name or WHOLE: x._asdict() for name, x in moved.parts.items()}
        optional["roll_forward"] = {
            "since": moved.since,
            **moved.total._asdict(),
            "components": parts,
        }
    if spares is not None:
        ends = "claims", "claims_low", "claims_high"
        parts = {name or WHOLE: dict(zip(ends, x, strict=True)) for name, x in spares.parts.items()}
        optional["spares"] = {"months": spares.months, "components": parts}
    return {
        "outstanding": found.outstanding._asdict(),
        "unreported": found.unreported._asdict(),
        "reserve": own.reserve,
        "recovery": found.recovery,
        "net_cost": found.outstanding.cost - found.recovery,
        "unseen_share": found.unseen_share,
        "accrual": accrual and accrual._asdict(),
        **optional,
        "reconciliation": [line._asdict() for line in found.reconciliation],
        "changes": [change._asdict() for change in found.changes],
        "assumptions": found.assumptions,
        "forecast": forecast_keys(own) | {"notes": own.notes, "warnings": own.warnings},
        "components": components,
        "reasons": found.reasons,
        "delays": found.delays.to_table(),
        "backtest": backtest_keys(found.backtest),
        "alerts": [alert._asdict() for alert in found.alerts],
        "repairs": [advice._asdict() for advice in found.repairs],
        "status": own.status,
        "warnings": found.warnings,
        "notes": found.notes,
    }


def _print(found: "Analysis", written: list[str]) -> None:
    own, level = found.forecast, percent(found.forecast.confidence)
    columns = slice(0, None if found.priced else 3)
    rows = [
        (
            name,
            *(figure(x.cost, 4), f"{amount(x.cost_low)} to {amount(x.cost_high)}"),
            *(figure(x.claims, 4), f"{amount(x.claims_low)} to {amount(x.claims_high)}"),
        )[columns]
        for name, x in (
            ("best estimate", found.outstanding),
            ("not yet reported", found.unreported),
        )
        if name == "best estimate" or x.claims
    ]
    header = "", "cost" if found.priced else "claims", f"{level} interval"
    print_table(sheets.heading(found), (*header, "claims", header[2])[columns], rows)
    if found.priced:
        print(f"Enough with {level} confidence (the {level} quantile): {amount(own.reserve)}")
        if found.recovery:
            net = amount(found.outstanding.cost - found.recovery)
            print(f"Best estimate net of {amount(found.recovery)} from suppliers: {net}")
        print()
    if len(found.components) > 1:
        parts = [
            (name, figure(x.cost, 4), f"{x.share:.0%}", figure(x.known_claims), x.summary)
            for name, x in found.components.items()
        ]
        print_table("By part", ("part", header[1], "share", "claims so far", "model"), parts)
    tables = [sheets.accrual(found), sheets.roll_forward(found)]
    tables += [sheets.reconciliation(found)] * (len(found.reconciliation) > 1)
    for table in filter(None, tables):
        print_table(table.title, table.header, table.texts())
    reasons = [f"{name}: " * bool(name) + x.reason for name, x in found.components.items()]
    none = ["None: no batch, group or period claims more than chance allows."]
    _section("Warnings", found.warnings)
    _section("Alerts", [alert.message for alert in found.alerts] or none)
    _section("Changes", [change.message for change in found.changes])
    _section("Back-test", [found.backtest.message])
    _section("What was chosen, and why", [*found.reasons, *reasons])
    _section("Repairs", [f"{x.component}: " * bool(x.component) + x.message for x in found.repairs])
    _section("Notes", found.notes)
    _section("Files", written)


def _section(title: str, lines: Any) -> None:
    if lines:
        print(title)
        for line in lines:
            print(textwrap.fill(line, _WIDTH, initial_indent="- ", subsequent_indent="  "))
        print()
