"""A solved warranty, as JSON keys and as tables."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxwarranty.cli.common import figure, print_table, working
from jaxwarranty.decisions.components import cost_shares, is_a_setting
from jaxwarranty.io.study.study import Study
from jaxwarranty.model.paths import entries
from jaxwarranty.model.system import Insured
from jaxwarranty.solvers.result import Result, Status

if TYPE_CHECKING:
    from jaxwarranty.decisions.compare import Strategy
    from jaxwarranty.decisions.policy.simple import SimpleRule
    from jaxwarranty.decisions.sensitivity import Sensitivity
    from jaxwarranty.solvers.monte_carlo.simulate import Simulation

_MOST_PARAMETERS, _MOST_INFLUENCES = 30, 15
"""More rows than these would push the result off the screen."""

_TOTALS = (
    "claims",
    "cost",
    "claims_error",
    "cost_error",
    "status",
    "explosion_probability",
    "message",
    "services",
    "downtime",
)


def total_keys(result: Any) -> dict[str, Any]:
    """Of a `Result` or a `Simulation`; a system's has its `components` too, the dearest first."""
    keys = {name: getattr(result, name) for name in _TOTALS}
    if result.components:
        keys["components"] = {
            name: total_keys(result.components[name]) | {"share": share}
            for name, share in cost_shares(result).items()
        }
    return keys


def print_totals(
    title: str, result: Any, error: str = "numerical error", each: str = "an item"
) -> None:
    rows = [
        (f"claims {each}", figure(result.claims, 6), figure(result.claims_error, 2)),
        (f"cost {each}", figure(result.cost, 6), figure(result.cost_error, 2)),
    ]
    upkeep = {"services": result.services, "downtime": result.downtime}
    rows += [(f"{name} {each}", figure(x, 4), "") for name, x in upkeep.items() if x]
    print_table(f"{title} ({result.status.name.lower()})", ("", "expected", error), rows)
    print_components(result, error)


def print_risk(result: "Simulation") -> None:
    if result.level is None:
        return
    rows = [
        (
            name,
            figure(x.cost_quantile, 5),
            figure(x.cost_quantile_error, 2),
            figure(x.cost_cvar, 5),
            figure(x.cost_cvar_error, 2),
        )
        for name, x in [("an item", result), *result.components.items()]
    ]
    header = "", "quantile", "standard error", "mean beyond it (CVaR)", "standard error"
    print_table(f"Cost at the level {100 * result.level:g}%", header, rows)


def print_components(result: Any, error: str = "numerical error") -> None:
    rows = []
    for name, share in cost_shares(result).items():
        own = result.components[name]
        figures = figure(own.claims, 6), marked(own.cost, own), figure(own.cost_error, 2)
        rows.append((name, *figures, f"{share:.1%}" if math.isfinite(share) else "–"))
    if rows:
        print_table("Components", ("", "claims", "cost", error, "share"), rows)


def print_subject(study: Study) -> None:
    if study.describes:
        print(f"{study.describes}\n")


def subject_keys(study: Study) -> dict[str, str]:
    return {"describes": study.describes} if study.describes else {}


def print_model(study: Study) -> None:
    """Its subject, and the fitted parameters. Those that the components share are listed once."""
    print_subject(study)
    if (uncertainty := study.uncertainty) is None:
        return
    from jaxwarranty.decisions.sensitivity import tied_copies

    intervals, errors = uncertainty.intervals(study.warranty), uncertainty.standard_errors
    values = {path: value for path, value, _ in entries(study.warranty)}
    fitted = tied_copies({path: values[path] for path in intervals}, uncertainty)
    if len(fitted) > _MOST_PARAMETERS:
        print(f"The model has {len(fitted)} fitted parameters; the report command lists them.\n")
        return
    rows = [
        (
            name,
            figure(values[path]),
            figure(errors[path], 3),
            " to ".join(figure(x, 4) for x in intervals[path]),
        )
        for name, (path, *_) in fitted.items()
    ]
    print_table("Fitted parameters", ("", "estimate", "standard error", "95% interval"), rows)


def influences(
    study: Study, warranty: Insured, result: Result, asked: bool = False
) -> "Sensitivity | None":
    """The cost's interval and what moves it, for a fitted model or when `asked`."""
    if result.status >= Status.DIVERGES or not (asked or study.uncertainty):
        return None
    from jaxwarranty.decisions.sensitivity import sensitivity

    with working("Differentiating the cost"):
        uncertainty = study.uncertainty and study.uncertainty.carried_over(study.warranty, warranty)
        return sensitivity(warranty, uncertainty, result=result)


def warnings_of(study: Study, found: "Sensitivity | None") -> list[str]:
    """The study's, and those about its draws if the cost's interval rests on them."""
    drawn = study.uncertainty.warnings if study.uncertainty and found and found.interval else ()
    return list(dict.fromkeys([*study.warnings, *drawn]))


def study_keys(study: Study, found: "Sensitivity | None") -> dict[str, Any]:
    keys: dict[str, Any] = {"warnings": warnings_of(study, found), "notes": study.notes}
    keys |= subject_keys(study)
    if found is not None:
        keys["sensitivity"] = [influence._asdict() for influence in found.inputs]
        if found.interval is not None:
            keys |= {"cost_interval": found.interval, "cost_standard_error": found.standard_error}
    return keys


def print_influences(found: "Sensitivity | None") -> None:
    if found is None:
        return
    if found.interval is not None:
        low, high = (figure(end, 4) for end in found.interval)
        print(f"Given the fit's uncertainty, the cost lies between {low} and {high} (95%).\n")
    header = "", "value", "cost change at +1%", "at +1 standard error"
    rows = [
        (
            i.path,
            figure(i.value),
            f"{i.elasticity:+.2f}%",
            "" if i.shift is None else f"{i.shift:+,.3g}",
        )
        for i in found.inputs
        if (abs(i.elasticity) >= 0.005 or i.shift is not None) and not is_a_setting(i.path)
    ][:_MOST_INFLUENCES]
    columns = 4 if found.interval else 3
    print_table("What moves the cost", header[:columns], [row[:columns] for row in rows])


def strategy_keys(table: Mapping[str, "Strategy"]) -> dict[str, Any]:
    return {
        name: total_keys(row.result) | {"cost_ratio": row.cost_ratio, "break_even": row.break_even}
        for name, row in table.items()
    }


def marked(value: Any, result: "Result | Simulation | SimpleRule", digits: int = 6) -> str:
    """A figure, flagged if its result fell short of the tolerance."""
    return figure(value, digits) + " (inaccurate)" * (result.status == Status.INACCURATE)


def saving_words(saving: float, cost: float) -> str:
    """With its share of the `cost`."""
    if not math.isfinite(saving) or not cost:
        return figure(saving)
    return (
        f"{figure(round(saving / cost, 5) * cost + 0.0, 4)} ({round(saving / cost, 3) + 0.0:.1%})"
    )
