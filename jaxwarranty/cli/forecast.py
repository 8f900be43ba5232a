"""The command that forecasts a fleet's claims and cost."""

import math
from typing import TYPE_CHECKING, Any

from jaxwarranty.cli.common import (
    figure,
    finish,
    listed_numbers,
    opened,
    print_json,
    print_remarks,
    print_table,
    working,
)
from jaxwarranty.cli.flags.forecast import ForecastFlags
from jaxwarranty.io.files import check_text_names, check_writable, write_columns
from jaxwarranty.io.words import amount, forecast_accuracy, percent

if TYPE_CHECKING:
    from jaxwarranty.decisions.forecast.result import Band, Forecast


def forecast(given: ForecastFlags) -> None:
    from jaxwarranty.io.study.forecast import forecast_study

    lists = {
        "sales": given.sales,
        "ages": given.ages,
        "counts": given.counts,
        "usages": given.usages,
    }
    flags: dict[str, Any] = {name: listed_numbers(text, name) for name, text in lists.items()}
    flags |= {
        "period": period_of(given.period),
        "periods": given.periods,
        "sold_at": given.sold_at,
        "counting": given.counting,
    }
    flags |= {"confidence": given.confidence, "seed": given.seed, "method": given.method}
    check_writable(given.csv)
    check_text_names(given.csv)
    with opened(given.path, given.device, 64) as study, working("Forecasting"):
        stated = {name: value for name, value in flags.items() if value is not None}
        # Programs read the JSON and the CSV, and rely on their default period.
        found = forecast_study(study, by_calendar=not (given.json or given.csv), **stated)
    if given.csv:
        write_columns(given.csv, found.table())
    notes = list(dict.fromkeys([*study.notes, *found.notes]))
    warnings = list(dict.fromkeys([*study.warnings, *found.warnings]))
    if given.json:
        print_json(forecast_keys(found) | {"notes": notes, "warnings": warnings})
    else:
        if study.describes and not given.ages:
            print("This forecast is for the whole fleet of the study's data.\n")
        _print(found)
        print_remarks(notes, warnings)
    finish(found.status, found.message)


def period_of(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def forecast_keys(found: "Forecast") -> dict[str, Any]:
    names = "reserve", "expected_cost", "confidence", "exact", "method", "status", "message"
    return {
        **found.table(components=False),
        **{name: getattr(found, name) for name in names},
        "unreported": found.unreported._asdict(),
        "outstanding": found.outstanding._asdict(),
        "components": {name: own._asdict() for name, own in found.components.items()},
    }


def _print(found: "Forecast") -> None:
    def cells(band: "Band", row: int) -> tuple[str, str]:
        expected = figure(band.expected[row], 6 if found.exact else 4)
        return expected, _between(band.low[row], band.high[row])

    level = percent(found.confidence)
    interval, ends = f"{level} interval", ("period ends in", *map(figure, found.ends))
    if found.dates is not None:
        ends = ("period ends on", *found.dates.astype(str))
    for title, own, running in (
        ("Claims", found.claims, found.cumulative_claims),
        ("Cost", found.cost, found.cumulative_cost),
    ):
        header = ends[0], "expected", interval, "so far", interval
        rows = [(end, *cells(own, row), *cells(running, row)) for row, end in enumerate(ends[1:])]
        print_table(f"{title} ({found.status.name.lower()})", header, rows)
    if found.services is not None:
        columns = zip(ends[1:], *found.services, strict=True)
        services = [(end, figure(count, 4), figure(cost, 4)) for end, count, cost in columns]
        print_table("Services", (ends[0], "expected", "their part of the cost"), services)
    if found.components and found.expected_cost < math.inf:
        _print_components(found)
    scope = "these periods"
    if 0 < found.unreported.claims < math.inf:
        scope += " and the unreported claims"
        rows = [
            (name, figure(x.claims, 4), _between(*x[1:3]), figure(x.cost, 4), _between(*x[4:]))
            for name, x in (("not yet reported", found.unreported), ("in all", found.outstanding))
        ]
        print_table("Still to pay", ("", "claims", interval, "cost", interval), rows)
    print(f"Expected cost of {scope}: {amount(found.expected_cost)}")
    print(f"Reserve for {scope}, enough with {level} confidence: {amount(found.reserve)}")
    print(f"{forecast_accuracy(found)}\n")


def _between(low: float, high: float) -> str:
    return f"{amount(low)} to {amount(high)}"


def _print_components(found: "Forecast") -> None:
    totals = [
        (own.cost.sum() + own.unreported_cost, own.claims.sum() + own.unreported_claims, name)
        for name, own in found.components.items()
    ]
    rows = [
        (name, figure(claims, 4), figure(cost, 4), f"{cost / (found.expected_cost or 1):.1%}")
        for cost, claims, name in sorted(totals, reverse=True)
    ]
    print_table("By component", ("component", "claims", "cost", "share of cost"), rows)
