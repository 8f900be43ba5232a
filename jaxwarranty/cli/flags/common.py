"""The base of every command's flags, and the flags that several commands share."""

import dataclasses
import inspect
from pathlib import Path
from typing import Annotated, Any, Self, dataclass_transform

import typer

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file (TOML).")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
Tolerance = Annotated[
    float | None, typer.Option(help="Relative error to reach.", show_default="1e-4; 1e-3 in 32-bit")
]
Device = Annotated[
    str | None,
    typer.Option(metavar="cpu|gpu|tpu", help="Where to compute.", show_default="the best"),
]
Method = Annotated[
    str | None,
    typer.Option(
        metavar="grid|simulation", help="How to solve.", show_default="a grid, if there is one"
    ),
]
Items = Annotated[int, typer.Option(help="How many items a simulation follows.")]
Seed = Annotated[int, typer.Option(help="Fixes a simulation's random numbers.")]
Precision = Annotated[int, typer.Option(metavar="32|64", help="Bits in a number.")]


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Flags:
    """A field for each argument and flag of a command. The docstring is the command's help."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)

    @classmethod
    def parameters(cls) -> list[inspect.Parameter]:
        """As Typer reads them."""
        return list(inspect.signature(cls).parameters.values())

    @classmethod
    def parsed(cls, values: dict[str, Any]) -> Self:
        return cls(**values)
