"""The command that tests forecasts from earlier dates."""

from functools import partial
from typing import TYPE_CHECKING, Any

from jaxwarranty.cli.common import figure, print_json, print_remarks, print_table, set_up
from jaxwarranty.cli.flags.backtest import BacktestFlags
from jaxwarranty.cli.reading import (
    coverage_of,
    lag_of,
    show_step,
)
from jaxwarranty.io.files import check_writable
from jaxwarranty.io.words import amount

if TYPE_CHECKING:
    from jaxwarranty.decisions.analyze.result import Backtest


def backtest(given: BacktestFlags) -> None:
    from jaxwarranty.decisions.analyze.backtest import backtest
    from jaxwarranty.io.claims.read import read_claims

    set_up(None, 64)
    options = given.read_options
    coverage = coverage_of(given.age_limit, given.usage_limit)
    check_writable(options.get("set_aside"))
    show_step("Reading")
    claims = read_claims(given.file, **options)
    found = backtest(
        claims,
        coverage,
        cuts=given.cut or None,
        months=given.months,
        counting=given.counting,
        lag=partial(lag_of, reporting=given.lag, sale=given.sale_lag),
        seed=given.seed,
        progress=show_step,
        as_of=given.as_of,
    )
    if given.json:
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
    trials = [
        trial._asdict()
        | {"held": trial.held, "claims_held": trial.held, "cost_held": trial.cost_held}
        for trial in found.trials
    ]
    drifts = {"drift": found.drift, "price_drift": found.price_drift}
    return {"trials": trials, **drifts, "message": found.message}
