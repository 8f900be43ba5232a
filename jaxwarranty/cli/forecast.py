"""The command that forecasts a fleet's claims and cost."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxwarranty.cli.common import (
    Device,
    Json,
    StudyPath,
    figure,
    finish,
    opened,
    print_json,
    print_remarks,
    print_table,
    working,
)
from jaxwarranty.errors import InputError
from jaxwarranty.io.files import check_writable, write_columns
from jaxwarranty.io.words import amount, forecast_accuracy, percent

if TYPE_CHECKING:
    from jaxwarranty.decisions.forecast.forecast import Band, Forecast


def _text(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


def forecast(
    path: StudyPath,
    period: Annotated[float | None, typer.Option(help="A period's length, in age.")] = None,
    periods: Annotated[int | None, typer.Option(help="How many periods.")] = None,
    sales: Annotated[str | None, _text("N,N,…", "Sales in each period, or one N for all.")] = None,
    sold_at: Annotated[str | None, _text("start|middle|end", "When sales start to age.")] = None,
    ages: Annotated[str | None, _text("A,A,…", "The fleet's ages, in place of the data.")] = None,
    counts: Annotated[str | None, _text("N,N,…", "How many units have each age.")] = None,
    usages: Annotated[str | None, _text("U,U,…", "Their usages.")] = None,
    counting: Annotated[
        str | None, _text("all-claims|first-failures", "Whether a failed unit can claim again.")
    ] = None,
    confidence: Annotated[float | None, typer.Option(help="Of intervals and reserve.")] = None,
    seed: Annotated[int | None, typer.Option(help="Of the random numbers.")] = None,
    csv: Annotated[
        Path | None, typer.Option("--csv", metavar="FILE", help="Write the table.")
    ] = None,
    json: Json = False,
    device: Device = None,
) -> None:
    """Claims and cost in each coming period, and the reserve. Flags override the study's table."""
    from jaxwarranty.io.study.forecast import forecast_study

    lists = {"sales": sales, "ages": ages, "counts": counts, "usages": usages}
    flags: dict[str, Any] = {name: _numbers(text, name) for name, text in lists.items()}
    flags |= {"period": period, "periods": periods, "sold_at": sold_at, "counting": counting}
    flags |= {"confidence": confidence, "seed": seed}
    check_writable(csv)
    with opened(path, device, 64) as study, working("Forecasting"):
        found = forecast_study(study, **{k: v for k, v in flags.items() if v is not None})
    if csv:
        write_columns(csv, found.table())
    notes, warnings = [*study.notes, *found.notes], [*study.warnings, *found.warnings]
    if json:
        print_json(forecast_keys(found) | {"notes": notes, "warnings": warnings})
    else:
        _print(found)
        print_remarks(notes, warnings)
    finish(found.status, found.message)


def _numbers(text: str | None, name: str) -> float | list[float] | None:
    if text is None:
        return None
    entries = text.replace(",", " ").split()
    if re.search(r",0\d|^\d\d?,\d{3}$", text):
        raise InputError(
            f"--{name} is a list with commas between, so write 1200, not 1,200; "
            'for two numbers, write "1, 200"'
        )
    try:
        numbers = [float(entry) for entry in entries]
    except ValueError:
        raise InputError(f"--{name} must be numbers such as 100,120,90, not '{text}'") from None
    return numbers[0] if len(numbers) == 1 and "," not in text else numbers


def forecast_keys(found: "Forecast") -> dict[str, Any]:
    names = "reserve", "confidence", "exact", "status", "message"
    return found.table() | {name: getattr(found, name) for name in names}


def _print(found: "Forecast") -> None:
    def cells(band: "Band", row: int) -> tuple[str, str]:
        return figure(band.expected[row], 6 if found.exact else 4), (
            f"{amount(band.low[row])} to {amount(band.high[row])}"
        )

    level = percent(found.confidence)
    for title, bands in (
        ("Claims", (found.claims, found.cumulative_claims)),
        ("Cost", (found.cost, found.cumulative_cost)),
    ):
        header = "period ends in", "expected", f"{level} interval", "so far", f"{level} interval"
        rows = [
            (figure(end), *cells(bands[0], row), *cells(bands[1], row))
            for row, end in enumerate(found.ends)
        ]
        print_table(f"{title} ({found.status.name.lower()})", header, rows)
    print(f"Reserve for these periods, enough with {level} confidence: {amount(found.reserve)}")
    print(f"{forecast_accuracy(found)}\n")
