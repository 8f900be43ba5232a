"""A fit, as JSON keys and as tables."""

from typing import TYPE_CHECKING, Any

from jaxwarranty.cli.common import figure, print_remarks, print_table
from jaxwarranty.fitting.component import Component
from jaxwarranty.model.part import Part, children
from jaxwarranty.model.tables import to_dict

if TYPE_CHECKING:
    from jaxwarranty.fitting.found import Fit, Fitted

_HEADER = ("", "estimate", "standard error", "95% interval")


def fit_keys(fit: "Fit") -> dict[str, Any]:
    tables: dict[str, dict[str, Any]] = {
        name: {key: to_dict(part) for key, part in fitted._asdict().items() if part is not None}
        for name, fitted in fit.components.items()
    }
    system: dict[str, Any] = {"components": tables, "competing": fit.competing}
    keys = tables.get("", system)
    if delays := fit.delays.to_table():
        keys["delays"] = delays
    names = "log_likelihood", "aic", "parameters", "standard_errors", "dead_on_arrival"
    keys |= {name: getattr(fit, name) for name in names} | {"intervals": fit.intervals()}
    return keys | {"warnings": list(fit.warnings), "notes": list(fit.notes)}


def print_fit(fit: "Fit", keys: dict[str, Any]) -> None:
    single = fit.components.get("")
    model = _kinds(single) if single else f"{len(fit.components)} components"
    print(f"Model: {model}. Log-likelihood {fit.log_likelihood:.4f}, AIC {fit.aic:.2f}.\n")
    shown: set[str] = set()
    for name, fitted in fit.components.items():
        component = Component(name, fitted.model, ())
        rows = _rows(component, keys, shown)
        print_table(f"{name}: {_kinds(fitted)}" if name else "Fitted parameters", _HEADER, rows)
    if "ranking" in keys:
        rows = [(row["lifetime"], row["message"] or f"{row['aic']:.2f}") for row in keys["ranking"]]
        print_table("Families, the best first", ("", "AIC"), rows)
    if "goodness" in keys:
        tests = [
            (name, *(figure(x, 3) for x in test.values()))
            for name, test in keys["goodness"].items()
        ]
        print_table("Goodness of fit", ("", "statistic", "p-value"), tests)
    print_remarks(keys["notes"], keys["warnings"])


def _kinds(fitted: "Fitted") -> str:
    def inside(part: Part) -> list[Part]:
        return [part, *(inner for _, child in children(part) for inner in inside(child))]

    parts = [*inside(fitted.lifetime), fitted.repair]
    kinds = [kind for part in parts if (kind := getattr(part, "kind", None))]
    services = [f"{fitted.maintenance.repair.kind} services"] if fitted.maintenance else []
    return ", ".join(kinds + services)


def _rows(component: Component, keys: dict[str, Any], shown: set[str]) -> list[tuple[str, ...]]:
    """A shared number is listed once, and of the batches only those that stand out."""
    labels = {}
    batches = set()
    for key, effect in component.effect_paths.items():
        for path, level in zip(getattr(effect, "factors", ()), effect.labels, strict=False):
            labels[path] = f"factor of {key} {level or '(blank)'}"
            batches |= {path} if hasattr(effect, "spread") else set()
    shared = {path: inner for inner, path in component.rate_paths.items()}
    shared[component.variance_path or ""] = "variance"
    rows: list[tuple[str, ...]] = []
    plain = 0
    for full, (low, high) in keys["intervals"].items():
        path = full.removeprefix(component.prefix)
        belongs = full.startswith(component.prefix) and (
            path in component.numbers or path[:5] == "cost."
        )
        if not belongs or shared.get(path) in shown:
            continue
        if path in batches and low <= 1 <= high:
            plain += 1
            continue
        label = labels.get(path, path)
        if path in shared and component.name:
            shown.add(shared[path])
            label += " (of all components)"
        estimate = figure(keys["parameters"][full])
        error = figure(keys["standard_errors"][full], 3)
        rows.append((label, estimate, error, f"{figure(low, 4)} to {figure(high, 4)}"))
    held = [
        (label, figure(component.numbers[path]), "", "held")
        for path, label in labels.items()
        if component.prefix + path not in keys["intervals"]
    ]
    return rows + held + [(f"{plain} batches whose intervals hold 1", "", "", "")] * bool(plain)
