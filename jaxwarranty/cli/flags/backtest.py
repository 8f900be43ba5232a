"""The flags of `backtest`."""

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


class BacktestFlags(ReadingFlags):
    """Forecast from earlier dates, with what was known then, and compare with what followed."""

    file: File
    age_limit: OwnAgeLimit = None
    usage_limit: OwnUsageLimit = None
    cover: Covers = None
    counting: Counting = None
    as_of: AsOf = None
    cut: Annotated[
        list[str] | None,
        typer.Option(metavar="DATE", help="A day to forecast from.", show_default="up to four"),
    ] = None
    months: Annotated[int, typer.Option(help="How far each forecast looks ahead.")] = 12
    inflation: Inflation = None
    lag: Lag = None
    sale_lag: SaleLag = None
    seed: Seed = 0
    json: Json = False
