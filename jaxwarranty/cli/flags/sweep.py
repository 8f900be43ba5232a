"""The flags of `sweep`."""

from pathlib import Path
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


class SweepFlags(Flags):
    """Claims and cost at every combination of the values in the study's sweep table."""

    path: StudyPath
    output: Annotated[
        Path | None,
        typer.Option(metavar="CSV|PARQUET", help="Stream to this file; resumes after a kill."),
    ] = None
    gradients: Annotated[
        bool, typer.Option("--gradients", help="Add the derivatives along each swept path.")
    ] = False
    optimize: Annotated[
        bool,
        typer.Option(
            "--optimize",
            help="At each point, find the cheapest values of the paths in the optimize table; by "
            "default, of the degree.",
        ),
    ] = False
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="PNG", help="Draw the cost, or the best values, over one or two axes."
        ),
    ] = None
    method: Method = None
    items: Items = 100_000
    seed: Seed = 0
    tolerance: Tolerance = None
    json: Json = False
    device: Device = None
    precision: Precision = 64
