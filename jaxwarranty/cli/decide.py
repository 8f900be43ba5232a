"""The commands that look for the cheapest repairs."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxwarranty.cli import results
from jaxwarranty.cli.common import (
    Device,
    Json,
    Precision,
    StudyPath,
    Tolerance,
    figure,
    finish,
    opened,
    print_json,
    print_remarks,
    print_table,
    working,
)
from jaxwarranty.model.part import parameters
from jaxwarranty.model.tables import to_dict
from jaxwarranty.solvers.result import Status

if TYPE_CHECKING:
    from jaxwarranty.decisions.optimize.optimize import Optimum
    from jaxwarranty.decisions.policy.best_policy import Policy


def optimize(
    path: StudyPath,
    tolerance: Tolerance = None,
    starts: Annotated[int, typer.Option(help="How many points descend at once.")] = 4,
    json: Json = False,
    device: Device = None,
    precision: Precision = 64,
) -> None:
    """The cheapest values of the paths in the study's optimize table; by default, the degree."""
    from jaxwarranty.decisions.compare import alternatives
    from jaxwarranty.decisions.optimize.optimize import optimize

    with opened(path, device, precision) as study:
        with working("Searching for the cheapest repairs"):
            best = optimize(study.warranty, study.bounds, tolerance=tolerance, starts=starts)
            others = alternatives(best.warranty, study.strategies, tolerance)
        found = results.influences(study, best.warranty, best)
    savings = {name: float(row.result.cost - best.cost) for name, row in others.items()}
    if json:
        keys = {"best": best.best, "warranty": to_dict(best.warranty), "savings": savings}
        keys |= {"strategies": results.strategy_keys(others)}
        print_json(results.total_keys(best) | keys | results.study_keys(study, found))
    else:
        results.print_model(study)
        if best.status != Status.DIVERGES:
            print_table("Best values", ("", ""), _best_rows(best))
        results.print_totals("With these values", best)
        rows = [
            (
                name,
                figure(row.result.claims, 6),
                results.marked(row.result.cost, row.result),
                _saving(savings[name], float(row.result.cost)),
            )
            for name, row in others.items()
        ]
        print_table("Against other strategies", ("", "claims", "cost", "saving"), rows)
        results.print_influences(found)
        print_remarks(study.notes, study.warnings)
    everywhere = "Every point tried within the bounds diverges. " * (best.status == Status.DIVERGES)
    finish(best.status, everywhere + best.message)


def _best_rows(best: "Optimum") -> list[tuple[str, str]]:
    rows = []
    for path, value in best.best.items():
        if path == "repair.degree" and isinstance(value, tuple) and len(value) > 1:
            axes = zip(("age", "usage", "cycles"), value, strict=False)
            rows += [(f"{path} for {axis}", f"{degree:.3f}") for axis, degree in axes]
        else:
            rows.append((path, figure(value, 4)))
    return rows


def _saving(saving: float, cost: float) -> str:
    if not math.isfinite(saving) or not cost:
        return figure(saving)
    return (
        f"{figure(round(saving / cost, 5) * cost + 0.0, 4)} ({round(saving / cost, 3) + 0.0:.1%})"
    )


def policy(
    path: StudyPath,
    table: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write the look-up table.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="PNG", help="Draw the policy's map.")] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(help="Relative error to reach.", show_default="1e-4 on one axis, else 1e-3"),
    ] = None,
    json: Json = False,
    device: Device = None,
    precision: Precision = 64,
) -> None:
    """The cheapest policy of all: a degree for each remaining cover and virtual age."""
    from jaxwarranty.decisions.policy.best_policy import best_policy
    from jaxwarranty.io.files import check_writable, write_columns

    check_writable(table, plot)
    with opened(path, device, precision) as study, working("Solving for the best policy"):
        settings = study.settings("policy", ["degrees", "steps"])
        found = best_policy(
            study.warranty, degrees=settings.get("degrees", (0, 1)), tolerance=tolerance
        )
        columns = found.table(settings.get("steps")) if table else {}
    if table:
        write_columns(table, columns)
    if plot:
        from jaxwarranty.io.plots import plot_policy, save_plot

        save_plot(plot, plot_policy, found)
    keys = _policy_keys(found)
    if json:
        print_json(keys | results.study_keys(study, None))
    else:
        results.print_model(study)
        rows = [
            ("cost an item", f"{figure(found.cost, 6)} ± {figure(found.cost_error, 2)}"),
            ("claims an item", figure(found.claims, 4)),
            ("best constant degree", figure(keys["best_constant_degree"], 3)),
            ("its cost", figure(found.best_constant_cost, 6)),
            ("the policy saves", _saving(found.saving, found.best_constant_cost)),
        ]
        print_table(f"Best policy ({found.status.name.lower()})", ("", ""), rows)
        slopes = [(name, figure(slope, 3)) for name, slope in keys["gradient"].items()]
        print_table("Gradient of its cost", ("", ""), slopes)
        hint = [] if table else ["--table FILE.csv writes the degree to use at each failure"]
        print_remarks([*study.notes, *hint], study.warnings)
    finish(found.status, "The tolerance was not reached; trust the cost only to its stated error.")


def _policy_keys(found: "Policy") -> dict[str, Any]:
    names = "cost", "claims", "cost_error", "status", "best_constant_cost", "saving"
    slopes = {
        path: slope
        for path, slope, _ in parameters(found.gradient)
        if not path.startswith(("repair", "cost.degrees"))
    }
    degree = vars(found.best_constant.repair)["degree"]
    return {name: getattr(found, name) for name in names} | {
        "best_constant_degree": degree,
        "gradient": slopes,
    }
