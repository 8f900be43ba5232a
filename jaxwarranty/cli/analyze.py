"""The command that turns an export into a reserve, with the evidence for it."""

import textwrap
from functools import partial
from typing import TYPE_CHECKING, Any

from jaxwarranty.cli.backtest import backtest_keys
from jaxwarranty.cli.common import figure, finish, print_json, print_table, set_up
from jaxwarranty.cli.flags.analyze import AnalyzeFlags
from jaxwarranty.cli.forecast import forecast_keys, period_of
from jaxwarranty.cli.reading import (
    coverage_of,
    lag_of,
    show_step,
)
from jaxwarranty.errors import InputError
from jaxwarranty.io.files import check_writable
from jaxwarranty.io.words import amount, percent
from jaxwarranty.model.tables import to_dict

if TYPE_CHECKING:
    from jaxwarranty.decisions.analyze.result import Analysis

WHOLE = "all"
"""The name of the one component where the claims name no parts."""
_WIDTH = 100


def analyze(given: AnalyzeFlags) -> None:
    from jaxwarranty.decisions.analyze.analyze import analyze
    from jaxwarranty.io.claims.read import read_claims
    from jaxwarranty.io.study.analysis import write_analysis_study

    set_up(None, 64)
    options = given.read_options
    coverage, prices = coverage_of(given.age_limit, given.usage_limit), _prices(given.price)
    check_writable(given.output, given.report, options.get("set_aside"))
    show_step("Reading")
    claims = read_claims(given.file, **options)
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
    )
    written = []
    if given.output:
        written.append(write_analysis_study(given.output, found, {"file": given.file, **options}))
    if given.report:
        from jaxwarranty.io.report.analysis import write_analysis

        show_step("Drawing the report")
        write_analysis(found, given.report)
        written.append(f"wrote {given.report}")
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
        about["outstanding"] = {key: about.pop(key) for key in ("claims", "cost")}
        components[name or WHOLE] = to_dict(found.warranty.components[name]) | about
    return {
        "outstanding": found.outstanding._asdict(),
        "unreported": found.unreported._asdict(),
        "reserve": own.reserve,
        "forecast": forecast_keys(own) | {"notes": own.notes, "warnings": own.warnings},
        "components": components,
        "reasons": found.reasons,
        "delays": found.fit.delays.to_table(),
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
        for name, x in (("in all", found.outstanding), ("not yet reported", found.unreported))
        if name == "in all" or x.claims
    ]
    header = "", "cost" if found.priced else "claims", f"{level} interval"
    title = "Still to pay" if found.priced else "Claims still to come"
    if "periods" in found.settings:
        title += f" in the next {amount(own.ends[-1], 3)} {found.claims.age_unit or 'of age'}"
        title += "" if own.dates is None else f", up to {own.dates[-1]}"
    title += f", as of {found.data['as_of']}" if "as_of" in found.data else ""
    print_table(title, (*header, "claims", header[2])[columns], rows)
    if found.priced:
        print(f"Reserve that is enough with {level} confidence: {amount(own.reserve)}\n")
    if len(found.components) > 1:
        parts = [
            (name, figure(x.cost, 4), f"{x.share:.0%}", figure(x.known_claims), x.summary)
            for name, x in found.components.items()
        ]
        print_table("By part", ("part", header[1], "share", "claims so far", "model"), parts)
    reasons = [f"{name}: " * bool(name) + x.reason for name, x in found.components.items()]
    none = ["None: no batch, group or period claims more than chance allows."]
    _section("Warnings", found.warnings)
    _section("Alerts", [alert.message for alert in found.alerts] or none)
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
