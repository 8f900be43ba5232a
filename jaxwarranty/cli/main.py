"""The `jaxwarranty` command."""

import sys
from importlib import import_module

import typer

from jaxwarranty import __version__
from jaxwarranty.cli.console import print_any_letter
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.io.files import one_command
from jaxwarranty.runtime.cluster import VARIABLES, cluster_requested

_COMMANDS = {
    "analyze": "analyze",
    "backtest": "backtest",
    "fit": "fit",
    "solve": "solve",
    "simulate": "solve",
    "compare": "solve",
    "optimize": "decide",
    "policy": "decide",
    "sweep": "sweep",
    "forecast": "forecast",
    "report": "report",
    "benchmark": "benchmark",
}
"""Each command's module. Only the one that runs is loaded."""

_ON_CLUSTERS = "sweep", "optimize", "simulate"


def _version(asked: bool) -> None:
    if asked:
        print(f"jaxwarranty {__version__}")
        raise typer.Exit


def _about(
    version: bool = typer.Option(
        False, "--version", callback=_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """How many claims a warranty will bring, what they will cost, and the cheapest repairs."""


def main(arguments: list[str] | None = None) -> None:
    """Exits with 0 for a result within tolerance, 1 for none, and 2 for bad input."""
    arguments = sys.argv[1:] if arguments is None else arguments
    print_any_letter()
    app = typer.Typer(
        callback=_about, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
    )
    for name in [name for name in _COMMANDS if name in arguments[:1]] or _COMMANDS:
        app.command()(getattr(import_module(f"jaxwarranty.cli.{_COMMANDS[name]}"), name))
    try:
        if cluster_requested() and set(arguments[:1]) & set(_COMMANDS) - set(_ON_CLUSTERS):
            raise InputError(f"{arguments[0]} runs in one process; unset {', '.join(VARIABLES)}")
        with one_command():
            app(arguments, prog_name="jaxwarranty")
    except (InputError, FitError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
