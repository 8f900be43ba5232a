"""The flags of `solve`, `simulate` and `compare`."""

from typing import Annotated

import typer

from jaxwarranty.cli.flags.common import (
    Device,
    Flags,
    Items,
    Json,
    Method,
    Precision,
    Seed,
    StudyPath,
    Tolerance,
)


class SolveFlags(Flags):
    """The expected claims and cost of one item, with their errors."""

    path: StudyPath
    age_limit: Annotated[
        float | None, typer.Option(help="Cost a cover to this age, beside today's.")
    ] = None
    usage_limit: Annotated[
        float | None, typer.Option(help="Cost a cover to this usage, beside today's.")
    ] = None
    tolerance: Tolerance = None
    sensitivity: Annotated[
        bool,
        typer.Option(
            "--sensitivity", help="Rank the inputs by their effect, as for a fitted model."
        ),
    ] = False
    long_run: Annotated[
        bool,
        typer.Option("--long-run", help="Give the rates a unit of time, with no end of cover."),
    ] = False
    json: Json = False
    device: Device = None
    precision: Precision = 64


class SimulateFlags(Flags):
    """The same by Monte Carlo, with standard errors: an independent check."""

    path: StudyPath
    items: Items = 100_000
    seed: Seed = 0
    paths: Annotated[int, typer.Option(help="List every claim of this many items.")] = 0
    level: Annotated[
        float | None,
        typer.Option(help="Add this quantile of an item's cost, such as 0.95, and its CVaR."),
    ] = None
    json: Json = False
    device: Device = None
    precision: Precision = 64


class CompareFlags(Flags):
    """The study's strategies side by side; without any, replace, minimal and its own repair."""

    path: StudyPath
    tolerance: Tolerance = None
    first_sale: Annotated[
        float | None,
        typer.Option(
            help="Cost of the item first sold.", show_default="a claim's, under the first strategy"
        ),
    ] = None
    method: Method = None
    items: Items = 100_000
    seed: Seed = 0
    json: Json = False
    device: Device = None
    precision: Precision = 64
