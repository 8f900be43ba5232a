"""The commands that evaluate a study as it stands."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from jaxwarranty.cli import results
from jaxwarranty.cli.common import (
    figure,
    finish,
    opened,
    print_json,
    print_remarks,
    print_table,
    working,
)
from jaxwarranty.cli.flags.solve import CompareFlags, SimulateFlags, SolveFlags
from jaxwarranty.decisions.components import cost_shares
from jaxwarranty.errors import InputError
from jaxwarranty.solvers.long_run import long_run
from jaxwarranty.solvers.result import Status
from jaxwarranty.solvers.solve import default_tolerance
from jaxwarranty.solvers.solve import solve as solve_warranty

if TYPE_CHECKING:
    from jaxwarranty.decisions.compare import Strategy


def solve(given: SolveFlags) -> None:
    if given.long_run and given.sensitivity:
        raise InputError("--sensitivity ranks the inputs of a cover's cost; leave out --long-run")
    with opened(given.path, given.device, given.precision) as study:
        with working("Solving"):
            result = (long_run if given.long_run else solve_warranty)(
                study.warranty,
                tolerance=default_tolerance() if given.tolerance is None else given.tolerance,
            )
        found = None
        if not given.long_run:
            found = results.influences(study, study.warranty, result, given.sensitivity)
    if given.json:
        print_json(results.total_keys(result) | results.study_keys(study, found))
    else:
        results.print_model(study)
        if given.long_run:
            results.print_totals("Long run", result, each="a unit of time")
        else:
            results.print_totals("Warranty", result)
        results.print_influences(found)
        print_remarks(study.notes, results.warnings_of(study, found))
    finish(result.status, result.message)


def simulate(given: SimulateFlags) -> None:
    from jaxwarranty.solvers.monte_carlo.simulate import RISK_FIELDS, simulate

    with opened(given.path, given.device, given.precision) as study, working("Simulating"):
        result = simulate(
            study.warranty, items=given.items, seed=given.seed, paths=given.paths, level=given.level
        )
    if given.json:
        more = "claims_variance", "cost_variance", "claim_probabilities", "items"
        risk = () if given.level is None else ("level", *RISK_FIELDS)
        keys = results.total_keys(result) | {key: getattr(result, key) for key in (*more, *risk)}
        keys["method"] = "simulation"
        for name, own in result.components.items():
            keys["components"][name] |= {key: getattr(own, key) for key in risk}
            keys["components"][name] |= {"paths": own.paths._asdict()}
        print_json(keys | {"paths": result.paths._asdict()} | results.study_keys(study, None))
    else:
        results.print_model(study)
        results.print_totals(f"Simulation of {given.items:,} items", result, "standard error")
        results.print_risk(result)
        for name, own in (result.components or {"": result}).items() if given.paths else ():
            columns = (column.tolist() for column in own.paths)
            rows = [[str(item), *map(figure, rest)] for item, *rest in zip(*columns, strict=True)]
            print_table("Simulated claims" + f" of {name}" * bool(name), own.paths._fields, rows)
        cautions = [result.message] if result.message and not result.status else []
        print_remarks(study.notes, [*study.warnings, *cautions])
    finish(result.status, result.message)


def compare(given: CompareFlags) -> None:
    from jaxwarranty.decisions.compare import compare

    with opened(given.path, given.device, given.precision) as study, working("Solving"):
        table = compare(
            study.warranty,
            study.strategies or None,
            first_sale=given.first_sale,
            tolerance=given.tolerance,
            method=given.method,
            items=given.items,
            seed=given.seed,
        )
    simulated = table.method == "simulation"
    cautions = [
        f"'{name}': {row.result.message}"
        for name, row in table.items()
        if simulated and row.result.message and not row.result.status
    ]
    if given.json:
        keys = {"method": table.method, "strategies": results.strategy_keys(table)}
        print_json(keys | results.study_keys(study, None))
    else:
        rows = [
            (
                name,
                figure(row.result.claims, 6),
                results.marked(row.result.cost, row.result),
                *[figure(row.result.cost_error, 2)] * simulated,
                figure(row.cost_ratio, 4),
                figure(row.break_even),
            )
            for name, row in table.items()
        ]
        error = ["standard error"] * simulated
        header = "", "claims", "cost", *error, "cost ratio", "break-even cost of a claim"
        how = f", by simulation of {given.items:,} items" * simulated
        print_table(f"Strategies, against '{next(iter(table))}'{how}", header, rows)
        _print_costs_by_component(table)
        print_remarks(study.notes, [*study.warnings, *cautions])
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
