"""The flags of `optimize`."""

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


class OptimizeFlags(Flags):
    """The cheapest values of the paths in the study's optimize table; by default, the degree."""

    path: StudyPath
    tolerance: Tolerance = None
    starts: Annotated[int, typer.Option(help="The most points that descend; more scan closer.")] = 4
    method: Method = None
    items: Items = 200_000
    seed: Seed = 0
    json: Json = False
    device: Device = None
    precision: Precision = 64
