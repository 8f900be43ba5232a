"""The flags of `analyze`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxwarranty.cli.flags.common import Json
from jaxwarranty.cli.flags.reading import (
    AsOf,
    Counting,
    Covers,
    File,
    Inflation,
    Lag,
    OwnAgeLimit,
    OwnUsageLimit,
    ReadingFlags,
    SaleLag,
    Seed,
)


class AnalyzeFlags(ReadingFlags):
    """From claims and sales to the cost still to pay: chooses, checks and back-tests a model."""

    file: File
    age_limit: OwnAgeLimit = None
    usage_limit: OwnUsageLimit = None
    cover: Covers = None
    counting: Counting = None
    as_of: AsOf = None
    since: Annotated[
        str | None, typer.Option(metavar="DATE", help="Roll the best estimate forward from then.")
    ] = None
    period: Annotated[
        str | None,
        typer.Option(metavar="month|quarter|year|AGE", help="Of the calendar, or a length in age."),
    ] = None
    periods: Annotated[
        int | None, typer.Option(help="How many periods.", show_default="until the cover ends")
    ] = None
    price: Annotated[
        list[str] | None,
        typer.Option(metavar="[PART=]AMOUNT", help="A renewal's cost beyond a minimal repair's."),
    ] = None
    inflation: Inflation = None
    discount_rate: Annotated[
        str | None, typer.Option(metavar="RATE", help="A year, as 0.05 or 5%.", show_default="none")
    ] = None
    shape: Annotated[
        float | None, typer.Option(help="The Weibull shape to take if nothing has failed yet.")
    ] = None
    lag: Lag = None
    sale_lag: SaleLag = None
    confidence: Annotated[float, typer.Option(help="Of intervals and reserve.")] = 0.95
    seed: Seed = 0
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="STUDY", help="Write a study file.")
    ] = None
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a page with the evidence.")
    ] = None
    workbook: Annotated[
        Path | None, typer.Option(metavar="FILE.xlsx", help="Write the figures, for finance.")
    ] = None
    json: Json = False
