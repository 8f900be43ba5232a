"""The flags of the commands that read a claims file."""

import inspect
import math
import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.likelihood.calendar import completed_delays
from jaxwarranty.io.claims.options import ReadOptions
from jaxwarranty.model.coverage import Coverage, Interval, Rectangle
from jaxwarranty.model.lifetimes.distributions import Exponential

if TYPE_CHECKING:
    from jaxwarranty.fitting.claims import Claims

File = Annotated[Path, typer.Argument(help="Claims, as CSV, TSV or xlsx.")]
AgeLimit = Annotated[float | None, typer.Option(help="The warranty's age limit.")]
UsageLimit = Annotated[float | None, typer.Option(help="Its usage limit.")]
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
Seed = Annotated[int, typer.Option(help="Of the random numbers.")]


def show_step(step: str) -> None:
    """On standard error, if a person is watching."""
    if sys.stderr.isatty():
        print(f"{step}…", file=sys.stderr)


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives `command` a flag for each field of `ReadOptions`, passed in its ** argument."""
    *own, _ = inspect.signature(command).parameters.values()
    for option in fields(ReadOptions):
        about = option.metadata
        metavar = "|".join(about["choices"]) or about["kind"].upper()
        flag = typer.Option(help=about["help"], metavar=metavar, rich_help_panel="Reading the file")
        given: Any = list[str] | None if option.name == "only" else str | None
        kind, annotation = inspect.Parameter.KEYWORD_ONLY, Annotated[given, flag]
        own.append(inspect.Parameter(option.name, kind, default=None, annotation=annotation))
        command.__annotations__[option.name] = annotation
    command.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
    return command


def coverage_of(age: float | None, usage: float | None) -> Coverage | None:
    if age is None and usage is not None:
        raise InputError("--usage-limit needs --age-limit too")
    return None if age is None else Interval(age) if usage is None else Rectangle(age, usage)


def lag_of(claims: "Claims", reporting: str | None, sale: float | None) -> Any:
    """A lag that is given by its mean is exponential."""
    if reporting is None and sale is None:
        return None
    given: dict[str, Any] = {}
    for flag, name, text in (("--lag", "reporting", reporting), ("--sale-lag", "sale", sale)):
        try:
            mean = 0.0 if text in (None, "none") else float(text)
        except ValueError:
            mean = math.nan
        if not 0 <= mean < math.inf:
            raise InputError(
                f"{flag} must be the mean lag in the unit of age, or none, not '{text}'"
            )
        if text is not None:
            given[name] = Exponential(mean) if mean else None
    if reporting == "none" and not sale:
        return False
    return completed_delays(claims, **given)
