"""The command that looks for the cheapest values."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from jaxwarranty.cli import results
from jaxwarranty.cli.ahead import compile_ahead
from jaxwarranty.cli.common import (
    figure,
    finish,
    opened,
    print_json,
    print_remarks,
    print_table,
    working,
)
from jaxwarranty.cli.flags.optimize import OptimizeFlags
from jaxwarranty.cli.optimum import moves, print_goal, print_values
from jaxwarranty.decisions.components import with_components
from jaxwarranty.io.study.goal import goal_of
from jaxwarranty.model.tables import to_dict
from jaxwarranty.runtime.threads import side_by_side
from jaxwarranty.solvers.monte_carlo.simulate import RISK_FIELDS
from jaxwarranty.solvers.result import Status

if TYPE_CHECKING:
    from jaxwarranty.decisions.optimize.optimize import Optimum


def optimize(given: OptimizeFlags) -> None:
    from jaxwarranty.decisions.compare import alternatives
    from jaxwarranty.decisions.landscape import fresh
    from jaxwarranty.decisions.optimize.optimize import optimize

    with (
        opened(given.path, given.device, given.precision, compile_ahead) as study,
        side_by_side() as start,
    ):
        goal = goal_of(study)
        with working("Searching for the best values"):
            best = optimize(
                study.warranty,
                study.bounds,
                tolerance=given.tolerance,
                starts=given.starts,
                uncertainty=None if goal else study.uncertainty,
                method=given.method,
                items=given.items,
                seed=given.seed,
                **goal,
            )
        # Other strategies are compared by cost alone, and need not meet a constraint.
        named = _unserviced(best) | study.strategies
        simulated = best.simulation is not None
        how = (
            given.tolerance,
            "simulation" if simulated else None,
            given.items,
            int(fresh(given.seed)),
        )
        rivals = start(lambda: {} if goal else alternatives(best.warranty, named, *how))
        solved = not (simulated or goal.get("long_run"))
        found = results.influences(study, best.warranty, best) if solved else None
        with working("Solving the other strategies"):
            others = rivals()
    savings = {name: float(row.result.cost - best.cost) for name, row in others.items()}
    warnings = [*best.warnings, *results.warnings_of(study, found)]
    if given.json:
        keys: dict[str, Any] = {
            "best": best.best,
            "warranty": to_dict(best.warranty),
            "savings": savings,
            "objective": best.objective,
            "constraints": [constraint._asdict() for constraint in best.constraints],
            "method": best.method,
            "settled": best.settled,
        }
        if best.simulation is not None and best.simulation.level is not None:
            keys |= {name: getattr(best.simulation, name) for name in ("level", *RISK_FIELDS)}
        keys |= {"strategies": results.strategy_keys(others)}
        if study.uncertainty:
            keys["chance_of_saving"], keys["saving_interval"] = best.saving or (None, None)
        keys |= results.study_keys(study, found) | {"warnings": warnings}
        print_json(results.total_keys(best) | keys)
    else:
        results.print_model(study)
        print_values(best)
        each = "a unit of time" if goal.get("long_run") else "an item"
        if best.simulation is None:
            results.print_totals("With these values", best, each=each)
        else:
            title = f"With these values, in a fresh simulation of {given.items:,} items"
            results.print_totals(title, best, "standard error")
            results.print_risk(best.simulation)
        if goal:
            print_goal(best, goal)
        rows = [
            (
                name,
                figure(row.result.claims, 6),
                results.marked(row.result.cost, row.result),
                results.saving_words(savings[name], float(row.result.cost)),
            )
            for name, row in others.items()
        ]
        if not goal:
            print_table("Against other strategies", ("", "claims", "cost", "saving"), rows)
        results.print_influences(found)
        print_remarks(study.notes, warnings)
    everywhere = "Every point tried within the bounds diverges. " * (best.status == Status.DIVERGES)
    finish(best.status, everywhere + best.message)


def _unserviced(best: "Optimum") -> dict[str, Any]:
    if not (moves(best, "maintenance") and best.services):
        return {}
    bare = {name: replace(own, maintenance=None) for name, own in best.warranty.components.items()}
    return {"no services": with_components(best.warranty, bare)}
