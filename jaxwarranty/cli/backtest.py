"""The command that tests forecasts from earlier dates."""

from functools import partial
from typing import TYPE_CHECKING, Any

from jaxwarranty.cli.common import figure, print_json, print_remarks, print_table, set_up
from jaxwarranty.cli.flags.backtest import BacktestFlags
from jaxwarranty.cli.reading import (
    lag_of,
    read_with_covers,
    show_step,
    yearly_rate,
)
from jaxwarranty.io.files import check_writable
from jaxwarranty.io.words import amount

if TYPE_CHECKING:
    from jaxwarranty.decisions.analyze.result import Backtest


def backtest(given: BacktestFlags) -> None:
    from jaxwarranty.decisions.analyze.backtest import backtest

    set_up(None, 64)
    inflation = yearly_rate(given.inflation, "--inflation")
    check_writable(given.read_options.get("set_aside"))
    claims, coverage, covers, _ = read_with_covers(given)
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
        covers=covers,
        inflation=inflation,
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
            rivals = (figure(getattr(trial, f"{x}_{kind}"), 4) for x in ("naive", "chain_ladder"))
            held = "yes" if low <= actual <= high else "no"
            rows.append((trial.cut, trial.until, *figures, held, *rivals))
        if rows:
            header = "cut", "reported by", "forecast", "95% interval", "actual", "held"
            rivals_header = "last year's rate", "chain ladder"
            print_table(
                f"{kind.capitalize()} of the units sold by each cut",
                (*header, *rivals_header),
                rows,
            )
    print(f"{found.message}\n")
    print_remarks(claims.notes, claims.warnings)


def backtest_keys(found: "Backtest") -> dict[str, Any]:
    trials = [
        trial._asdict()
        | {"held": trial.held, "claims_held": trial.held, "cost_held": trial.cost_held}
        for trial in found.trials
    ]
    drifts = {"drift": found.drift, "price_drift": found.price_drift, "lean": found.lean}
    return {"trials": trials, **drifts, "message": found.message}
