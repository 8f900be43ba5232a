"""The commands that evaluate a study as it stands."""

import math
from collections import defaultdict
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
from jaxwarranty.decisions.components import NewLimit, cost_shares, limits_of, with_limits
from jaxwarranty.errors import InputError
from jaxwarranty.io.study.study import Study
from jaxwarranty.model.system import Insured
from jaxwarranty.solvers.long_run import long_run
from jaxwarranty.solvers.result import Result, Status
from jaxwarranty.solvers.solve import default_tolerance
from jaxwarranty.solvers.solve import solve as solve_warranty

if TYPE_CHECKING:
    from jaxwarranty.decisions.compare import Strategy


def solve(given: SolveFlags) -> None:
    if given.long_run and given.sensitivity:
        raise InputError("--sensitivity ranks the inputs of a cover's cost; leave out --long-run")
    asked = {"age": given.age_limit, "usage": given.usage_limit}
    limits = {axis: limit for axis, limit in asked.items() if limit is not None}
    if given.long_run and limits:
        raise InputError("--long-run has no end of cover; leave out --age-limit and --usage-limit")
    with opened(given.path, given.device, given.precision) as study:
        warranty, changes = with_limits(study.warranty, limits)
        solver = long_run if given.long_run else solve_warranty
        tolerance = default_tolerance() if given.tolerance is None else given.tolerance
        with working("Solving"):
            result = solver(warranty, tolerance=tolerance)
            today = solver(study.warranty, tolerance=tolerance) if changes else result
        found = None
        if not given.long_run:
            found = results.influences(study, warranty, result, given.sensitivity)
    notes = [*study.notes, *_about_limits(study, warranty, limits, changes)]
    if given.json:
        keys = results.total_keys(result) | results.study_keys(study, found) | {"notes": notes}
        if limits:
            keys["today"] = results.total_keys(today)
            keys["added_cost"] = float(result.cost) - float(today.cost)
            keys["changed_limits"] = [change._asdict() for change in changes]
        print_json(keys)
    else:
        results.print_model(study)
        if given.long_run:
            results.print_totals("Long run", result, each="a unit of time")
        else:
            results.print_totals("With the new limits" if changes else "Warranty", result)
        if changes:
            _print_against_today(result, today)
        results.print_influences(found)
        print_remarks(notes, results.warnings_of(study, found))
    if result.status == Status.CONVERGED:
        finish(today.status, f"Today's cover: {today.message}")
    finish(result.status, result.message)


def _about_limits(
    study: Study, warranty: Insured, limits: Mapping[str, float], changes: list[NewLimit]
) -> list[str]:
    """Which limits move and which stay, with the components that are alike in one line."""
    if not limits:
        return []
    moved = {(change.component, change.axis): change for change in changes}
    names = defaultdict(list)
    for name, own in warranty.components.items():
        for axis, limit in limits_of(own).items():
            if change := moved.get((name, axis)):
                before = figure(change.before) if change.before < math.inf else "none"
                names[f"the {axis} limit goes from {before} to {figure(limit)}"].append(name)
            elif limit < math.inf:
                names[f"the {axis} limit stays at {figure(limit)}"].append(name)
            elif axis in limits:
                names[f"the {axis} stays unlimited"].append(name)
    notes = [
        words + f" for {', '.join(parts)}" * (len(parts) < len(warranty.components))
        for words, parts in names.items()
    ]
    if "data" in study.tables and any(change.after > change.before for change in changes):
        notes.append(
            "beyond the ages and usages in the data, the lives are extrapolated: a way of failing "
            "that sets in only then is in neither the cost nor its interval"
        )
    return notes


def _print_against_today(result: Result, today: Result) -> None:
    pairs = [
        (name, today.components[name], result.components[name]) for name in cost_shares(result)
    ]
    rows = [
        (
            name,
            results.marked(before.cost, before, 5),
            results.marked(after.cost, after, 5),
            results.saving_words(float(after.cost) - float(before.cost), float(before.cost)),
        )
        for name, before, after in [("cost an item", today, result), *pairs]
    ]
    print_table("Against today's cover", ("", "today", "with the new limits", "added"), rows)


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
        results.print_subject(study)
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
