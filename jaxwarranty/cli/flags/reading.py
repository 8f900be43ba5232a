"""The flags of the commands that read a claims file."""

import inspect
from dataclasses import Field, fields
from pathlib import Path
from typing import Annotated, Any, Self

import typer

from jaxwarranty.cli.flags.common import Flags
from jaxwarranty.io.claims.options import ReadOptions

File = Annotated[Path, typer.Argument(help="Claims, as CSV, TSV or xlsx.")]
AgeLimit = Annotated[float | None, typer.Option(help="The warranty's age limit.")]
UsageLimit = Annotated[float | None, typer.Option(help="Its usage limit.")]
OwnAgeLimit = Annotated[
    str | None,
    typer.Option(metavar="AGE|COLUMN", help="The age limit, or the column of each unit's own."),
]
OwnUsageLimit = Annotated[
    str | None,
    typer.Option(metavar="USAGE|COLUMN", help="The usage limit, or the column of each unit's own."),
]
Covers = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=AGE[,USAGE]", help="That part's own limits, for all units."),
]
Inflation = Annotated[
    str | None,
    typer.Option(metavar="RATE", help="A year, as 0.04 or 4%.", show_default="as the amounts show"),
]
Counting = Annotated[
    str | None,
    typer.Option(
        metavar="all-claims|first-failures", help="Whether a failed unit can claim again."
    ),
]
Lag = Annotated[
    str | None,
    typer.Option(metavar="MEAN|none", help="The mean reporting lag in units of age, or none."),
]
SaleLag = Annotated[
    float | None, typer.Option(metavar="MEAN", help="The mean lag from shipment to sale.")
]
AsOf = Annotated[
    str | None, typer.Option(metavar="DATE", help="Answer as if the export had ended on this day.")
]
Seed = Annotated[int, typer.Option(help="Of the random numbers.")]


class ReadingFlags(Flags):
    """Adds a flag for each field of `ReadOptions`. `read_options` holds those that were given."""

    read_options: dict[str, Any]

    @staticmethod
    def _flagged() -> list[Field[Any]]:
        """The limits are left to each command, whose flags also take numbers."""
        return [option for option in fields(ReadOptions) if not option.name.endswith("_limit")]

    @classmethod
    def parameters(cls) -> list[inspect.Parameter]:
        found = [x for x in super().parameters() if x.name != "read_options"]
        for option in cls._flagged():
            about = option.metadata
            metavar = "|".join(about["choices"]) or about["kind"].upper()
            flag = typer.Option(
                help=about["help"], metavar=metavar, rich_help_panel="Reading the file"
            )
            given: Any = list[str] | None if option.name == "only" else str | None
            kind, annotation = inspect.Parameter.KEYWORD_ONLY, Annotated[given, flag]
            found.append(inspect.Parameter(option.name, kind, default=None, annotation=annotation))
        return found

    @classmethod
    def parsed(cls, values: dict[str, Any]) -> Self:
        names = [option.name for option in cls._flagged()]
        options = {name: values[name] for name in names if values[name] is not None}
        return cls(read_options=options, **{k: x for k, x in values.items() if k not in names})
