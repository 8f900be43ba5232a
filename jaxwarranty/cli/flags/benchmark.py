"""The flags of `benchmark`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxwarranty.cli.flags.common import Device, Flags, Json, Precision

NAMES = (
    "renewal-batch",
    "renewal-2d",
    "kijima-2d",
    "kijima-2d-gradient",
    "simulation",
    "kijima-2d-batch",
    "gradient-batch",
    "optimum-batch",
)
"""Of the workloads, which cannot be imported without JAX."""


class BenchmarkFlags(Flags):
    """Time fixed workloads on this hardware, and check their answers."""

    workload: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"Run only this; may be repeated: {', '.join(NAMES)}."),
    ] = None
    output: Annotated[Path | None, typer.Option(metavar="JSON", help="Save this run.")] = None
    compare: Annotated[
        Path | None, typer.Option(metavar="JSON", help="Set it beside a saved run.")
    ] = None
    json: Json = False
    device: Device = None
    precision: Precision = 64
