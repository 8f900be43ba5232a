"""The command that finds the best policy."""

from typing import Any

import numpy as np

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
from jaxwarranty.cli.flags.policy import PolicyFlags
from jaxwarranty.decisions.components import has_free_degree, split_path
from jaxwarranty.decisions.policy.best_policy import best_policy
from jaxwarranty.decisions.policy.constant import degree_of
from jaxwarranty.decisions.policy.result import Policy
from jaxwarranty.decisions.policy.simple import SimpleRule
from jaxwarranty.errors import InputError
from jaxwarranty.io.files import check_text_names, check_writable, write_columns
from jaxwarranty.io.study.policy import policy_settings, units_of
from jaxwarranty.model.cost import LinearCost
from jaxwarranty.model.paths import entries
from jaxwarranty.model.system import Insured
from jaxwarranty.model.tables import to_dict
from jaxwarranty.runtime.threads import together

_REPLACED = "repair", "cost.degrees", "maintenance.repair", "maintenance.cost.degrees"
"""The numbers in whose place the policy chooses."""


def policy(given: PolicyFlags) -> None:
    check_writable(given.table, given.services, given.plot)
    check_text_names(given.table, given.services)
    if given.plot:
        from jaxwarranty.io.plots.canvas import check_plot_name

        check_plot_name(given.plot)
    with (
        opened(given.path, given.device, given.precision, compile_ahead) as study,
        working("Solving for the best policy"),
    ):
        if given.services and not any(x.maintenance for x in study.warranty.components.values()):
            raise InputError("--services needs a [maintenance] table; add one, or drop the flag")
        settings, steps = policy_settings(study)
        found = best_policy(study.warranty, tolerance=given.tolerance, **settings)
        tables = [(given.table, found.table(steps))] if given.table else []
        tables += [(given.services, found.service_table())] if given.services else []
        keys, rule = together(lambda: _keys(found), lambda: found.simple_rule(*units_of(study)))
        notes = [*study.notes, *found.notes, *_unpriced(study.warranty)]
    for path, columns in tables:
        write_columns(path, columns)
    if given.plot:
        from jaxwarranty.io.plots import plot_policy, save_plot

        save_plot(given.plot, plot_policy, found)
    if given.json:
        keys["simple_rule"] = _rule_keys(rule)
        print_json(keys | results.study_keys(study, None) | {"notes": notes})
    else:
        results.print_model(study)
        _print(found, keys)
        _print_rule(rule)
        if not given.table:
            notes.append("--table FILE.csv writes the degree to use at each failure")
        if found.decides_services and not given.services:
            notes.append("--services FILE.csv writes what to do at each service date")
        print_remarks(notes, study.warnings)
    finish(found.status, "The tolerance was not reached; trust the cost only to its stated error.")


def _unpriced(insured: Insured) -> list[str]:
    """A fitted cost has no price of thoroughness, and replacing then looks free."""
    return [
        f"{name}: " * bool(name) + "a thorough repair costs no more than a minimal one here; if "
        "it does in the workshop, enter the difference as the cost's per_degree"
        for name, own in insured.components.items()
        if has_free_degree(own.repair)
        and isinstance(own.cost, LinearCost)
        and not np.any(np.array(own.cost.per_degree))
    ]


def _keys(found: Policy) -> dict[str, Any]:
    names = "cost", "claims", "cost_error", "status", "best_constant_cost", "saving"
    keys = {name: getattr(found, name) for name in (*names, "services", "lower_bound")}
    deciding = next(iter(found.groups.values()), found).components or [""]
    constant = {name: found.best_constant.components[name] for name in deciding}
    degrees = {name: degree_of(own.repair) for name, own in constant.items()}
    keys["best_constant_degree"] = degrees.get("", degrees)
    if found.decides_services:
        degrees = {
            n: x.maintenance and degree_of(x.maintenance.repair) for n, x in constant.items()
        }
        keys["best_constant_service_degree"] = degrees.get("", degrees)
    keys["gradient"] = {
        path: slope
        for path, slope, _ in entries(found.gradient)
        if not split_path(path)[1].startswith(_REPLACED)
    }
    for name, cost in sorted(found.component_costs.items(), key=lambda pair: -pair[1]):
        own = _keys(found.components[name]) if name in found.components else {}
        share = cost / found.cost if found.cost else 0.0
        keys.setdefault("components", {})[name] = own | {"cost": cost, "share": share}
    if found.groups:
        keys["groups"] = {name: _keys(own) for name, own in found.groups.items()}
    return keys


def _rule_keys(rule: SimpleRule) -> dict[str, Any]:
    names = "words", "cost", "cost_error", "status", "loss", "saving"
    keys = {name: getattr(rule, name) for name in names}
    if rule.components:
        return keys | {"components": {name: _rule_keys(x) for name, x in rule.components.items()}}
    return keys | {"repair": to_dict(rule.warranty.components[""].repair)}


def _print_rule(rule: SimpleRule) -> None:
    print("A simple rule for the workshop")
    for name, own in (rule.components or {"": rule}).items():
        print(f"  {name}: {own.words}." if name else f"  {own.words[:1].upper()}{own.words[1:]}.")
    rows = [
        (
            name,
            results.marked(own.cost, own, 5),
            figure(own.cost_error, 2),
            results.saving_words(own.loss, own.cost - own.loss),
            results.saving_words(own.saving, own.cost + own.saving),
        )
        for name, own in [("an item", rule), *rule.components.items()]
    ]
    header = "", "cost", "numerical error", "above the best policy", "below a constant degree"
    print_table("", header, rows)


def _print(found: Policy, keys: dict[str, Any]) -> None:
    single = not found.component_costs
    rows = [
        ("cost an item", f"{figure(found.cost, 6)} ± {figure(found.cost_error, 2)}"),
        ("claims an item", figure(found.claims, 4)),
    ]
    if found.decides_services:
        rows.append(("services an item", figure(found.services, 4)))
    if single:
        rows.append(("best constant degree", figure(keys["best_constant_degree"], 3)))
    if single and found.decides_services:
        degree = keys["best_constant_service_degree"]
        rows.append(("and at services", "no services" if degree is None else figure(degree, 3)))
    rows += [
        ("its cost" if single else "with constant degrees", figure(found.best_constant_cost, 6)),
        ("the policy saves", results.saving_words(found.saving, found.best_constant_cost)),
    ]
    print_table(f"Best policy ({found.status.name.lower()})", ("", ""), rows)
    if found.groups:
        groups = [
            (name, figure(x.cost, 6), figure(x.claims, 4)) for name, x in found.groups.items()
        ]
        print_table("Groups", ("", "cost an item", "claims an item"), groups)
    if single:
        slopes = [(name, figure(slope, 3)) for name, slope in keys["gradient"].items()]
        print_table("Gradient of its cost", ("", ""), slopes)
    else:
        _print_components(keys["components"])


def _print_components(components: dict[str, dict[str, Any]]) -> None:
    def against_constant(own: dict[str, Any]) -> tuple[str, str]:
        if "saving" not in own:
            return "–", "–"
        degree, saving = own["best_constant_degree"], own["saving"]
        return figure(degree, 3), results.saving_words(saving, own["best_constant_cost"])

    rows = [
        (name, figure(own["cost"], 6), f"{own['share']:.1%}", *against_constant(own))
        for name, own in components.items()
    ]
    header = "", "cost", "share", "best constant degree", "the policy saves"
    print_table("Components", header, rows)
