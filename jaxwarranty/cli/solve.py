"""The commands that evaluate a study as it stands."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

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
from jaxwarranty.decisions.components import cost_shares
from jaxwarranty.solvers.result import Status
from jaxwarranty.solvers.solve import default_tolerance
from jaxwarranty.solvers.solve import solve as solve_warranty

if TYPE_CHECKING:
    from jaxwarranty.decisions.compare import Strategy


def solve(
    path: StudyPath,
    tolerance: Tolerance = None,
    sensitivity: Annotated[
        bool,
        typer.Option(
            "--sensitivity", help="Rank the inputs by their effect, as for a fitted model."
        ),
    ] = False,
    json: Json = False,
    device: Device = None,
    precision: Precision = 64,
) -> None:
    """The expected claims and cost of one item, with their errors."""
    with opened(path, device, precision) as study:
        with working("Solving"):
            result = solve_warranty(
                study.warranty, tolerance=default_tolerance() if tolerance is None else tolerance
            )
        found = results.influences(study, study.warranty, result, sensitivity)
    if json:
        print_json(results.total_keys(result) | results.study_keys(study, found))
    else:
        results.print_model(study)
        results.print_totals("Warranty", result)
        results.print_influences(found)
        print_remarks(study.notes, results.warnings_of(study, found))
    finish(result.status, result.message)


def simulate(
    path: StudyPath,
    items: Annotated[int, typer.Option(help="How many items to follow.")] = 100_000,
    seed: Annotated[int, typer.Option(help="Fixes the random numbers.")] = 0,
    paths: Annotated[int, typer.Option(help="List every claim of this many items.")] = 0,
    json: Json = False,
    device: Device = None,
    precision: Precision = 64,
) -> None:
    """The same by Monte Carlo, with standard errors: an independent check."""
    from jaxwarranty.solvers.monte_carlo.simulate import simulate

    with opened(path, device, precision) as study, working("Simulating"):
        result = simulate(study.warranty, items=items, seed=seed, paths=paths)
    if json:
        more = "claims_variance", "cost_variance", "claim_probabilities", "items"
        keys = results.total_keys(result) | {name: getattr(result, name) for name in more}
        for name, own in result.components.items():
            keys["components"][name] |= {"paths": own.paths._asdict()}
        print_json(keys | {"paths": result.paths._asdict()} | results.study_keys(study, None))
    else:
        results.print_model(study)
        results.print_totals(f"Simulation of {items:,} items", result, "standard error")
        for name, own in (result.components or {"": result}).items() if paths else ():
            columns = (column.tolist() for column in own.paths)
            rows = [[str(item), *map(figure, rest)] for item, *rest in zip(*columns, strict=True)]
            print_table("Simulated claims" + f" of {name}" * bool(name), own.paths._fields, rows)
        cautions = [result.message] if result.message and not result.status else []
        print_remarks(study.notes, [*study.warnings, *cautions])
    finish(result.status, result.message)


def compare(
    path: StudyPath,
    tolerance: Tolerance = None,
    first_sale: Annotated[
        float | None,
        typer.Option(
            help="Cost of the item first sold.", show_default="a claim's, under the first strategy"
        ),
    ] = None,
    json: Json = False,
    device: Device = None,
    precision: Precision = 64,
) -> None:
    """The study's strategies side by side; without any, replace, minimal and its own repair."""
    from jaxwarranty.decisions.compare import compare

    with opened(path, device, precision) as study, working("Solving"):
        table = compare(
            study.warranty, study.strategies or None, first_sale=first_sale, tolerance=tolerance
        )
    if json:
        print_json({"strategies": results.strategy_keys(table)} | results.study_keys(study, None))
    else:
        rows = [
            (
                name,
                figure(row.result.claims, 6),
                results.marked(row.result.cost, row.result),
                figure(row.cost_ratio, 4),
                figure(row.break_even),
            )
            for name, row in table.items()
        ]
        header = "", "claims", "cost", "cost ratio", "break-even cost of a claim"
        print_table(f"Strategies, against '{next(iter(table))}'", header, rows)
        _print_costs_by_component(table)
        print_remarks(study.notes, study.warnings)
    for name, row in table.items():
        if row.result.status != Status.CONVERGED:
            finish(row.result.status, f"'{name}': {row.result.message}")


def _print_costs_by_component(table: "Mapping[str, Strategy]") -> None:
    solved = [row.result for row in table.values()]
    rows = [
        (name, *(results.marked(x.components[name].cost, x.components[name], 5) for x in solved))
        for name in cost_shares(solved[0])
    ]
    if rows:
        print_table("Cost of each component", ("", *table), rows)
