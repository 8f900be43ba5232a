"""The command that tests forecasts from earlier dates."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxwarranty.cli.common import Json, figure, print_json, print_remarks, print_table, set_up
from jaxwarranty.cli.reading import (
    AgeLimit,
    Counting,
    File,
    Lag,
    SaleLag,
    Seed,
    UsageLimit,
    coverage_of,
    lag_of,
    show_step,
    with_read_options,
)
from jaxwarranty.io.files import check_writable
from jaxwarranty.io.words import amount

if TYPE_CHECKING:
    from jaxwarranty.decisions.analyze.result import Backtest


@with_read_options
def backtest(
    file: File,
    age_limit: AgeLimit = None,
    usage_limit: UsageLimit = None,
    counting: Counting = None,
    cut: Annotated[
        list[str] | None,
        typer.Option(metavar="DATE", help="A day to forecast from.", show_default="up to six"),
    ] = None,
    months: Annotated[int, typer.Option(help="How far each forecast looks ahead.")] = 12,
    lag: Lag = None,
    sale_lag: SaleLag = None,
    seed: Seed = 0,
    json: Json = False,
    **options: Any,
) -> None:
    """Forecast from earlier dates, with what was known then, and compare with what followed."""
    from jaxwarranty.decisions.analyze.backtest import backtest
    from jaxwarranty.io.claims.read import read_claims

    set_up(None, 64)
    options = {name: value for name, value in options.items() if value is not None}
    coverage = coverage_of(age_limit, usage_limit)
    check_writable(options.get("set_aside"))
    show_step("Reading")
    claims = read_claims(file, **options)
    found = backtest(
        claims,
        coverage,
        cuts=cut or None,
        months=months,
        counting=counting,
        lag=lag_of(claims, lag, sale_lag),
        seed=seed,
        progress=show_step,
    )
    if json:
        print_json(backtest_keys(found) | {"warnings": claims.warnings, "notes": claims.notes})
        return
    for kind in ("claims", "cost"):
        rows = []
        for trial in found.trials if kind == "claims" or claims.amount is not None else ():
            keys = f"actual_{kind}", kind, f"{kind}_low", f"{kind}_high"
            actual, expected, low, high = (getattr(trial, key) for key in keys)
            figures = figure(expected, 4), f"{amount(low)} to {amount(high)}", figure(actual, 4)
            rows.append(
                (trial.cut, trial.until, *figures, "yes" if low <= actual <= high else "no")
            )
        if rows:
            header = "cut", "reported by", "forecast", "95% interval", "actual", "held"
            print_table(f"{kind.capitalize()} of the units sold by each cut", header, rows)
    print(f"{found.message}\n")
    print_remarks(claims.notes, claims.warnings)


def backtest_keys(found: "Backtest") -> dict[str, Any]:
    trials = [trial._asdict() | {"held": trial.held} for trial in found.trials]
    return {"trials": trials, "drift": found.drift, "message": found.message}
