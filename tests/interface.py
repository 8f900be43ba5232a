"""Describes what outside programs can rely on, and says how one description breaks another.

To freeze a release, run this file with that release's checkout on the path:

    PYTHONPATH=CHECKOUT python tests/interface.py > tests/stored/interface-VERSION.json
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pkgutil
import re
import shutil
import tempfile
from importlib import import_module
from pathlib import Path

import typer

import jaxwarranty as jw
from jaxwarranty.cli.main import _COMMANDS, _command, main
from jaxwarranty.model.part import Part

ROOT = Path(jw.__file__).parents[1]
PUBLISHED_MODULES = (
    "model.part", "model.repair", "fitting.uncertainty", "fitting.empirical", "fitting.goodness",
    "fitting.ranking", "io.plots", "cli.main", "decisions.analyze.alerts",
)  # fmt: skip
RETURNED_RECORDS = {
    "solvers": {"Curve", "Distribution", "Paths"},
    "fitting": {"Goodness", "Ranking", "Statistic", "Steps", "Surface"},
    "decisions": {"Band", "Influence", "Sensitivity", "Strategy"},
    "io": {"Findings", "Option", "SweepSummary"},
}
"""Classes that public functions return, but that are not exported."""

STUDY = """
lifetime = { type = "weibull", scale = 2, shape = 2.5 }
coverage = { type = "interval", age = 2 }
repair = { type = "kijima-2", degree = 0.5 }
cost = { type = "linear", fixed = 100, per_degree = 150 }
fit = { paths = ["lifetime.scale"], covariance = [[0.01]] }
forecast = { ages = [0.5], counts = [100], period = 1 }
sweep = { "coverage.age" = [1, 2] }
"""
RUNS = (
    "fit claims.csv --rank --goodness",
    "solve study.toml",
    "simulate study.toml --items 1000 --paths 2",
    "compare study.toml",
    "optimize study.toml",
    "policy study.toml --tolerance 0.01",
    "sweep study.toml --gradients",
    "forecast study.toml",
    "report study.toml --no-policy",
    "benchmark --workload renewal-2d --output run.json",
    "benchmark --workload renewal-2d --compare run.json",
)


def signature(function):
    """As in Python: "a", "b=1", "*", "c=..."; three dots stand for any default but a plain one."""
    words = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in (word[0] for word in words):
            words.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = parameter.default
        shown = repr(default) if type(default) in (bool, int, float, str) else "..."
        words.append(stars + name + f"={shown}" * (default is not parameter.empty))
    return words


def _describe(name, thing, keep=lambda member: True):
    found = {f"name {name}": []}
    if inspect.isfunction(inspect.unwrap(thing)):
        found[f"call {name}"] = signature(thing)
    elif inspect.isclass(thing):
        fields = getattr(thing, "_fields", ())
        if dataclasses.is_dataclass(thing):
            fields = [field.name for field in dataclasses.fields(thing)]
        if fields and not name.startswith("returned."):
            found[f"call {name}"] = signature(thing)
        if issubclass(thing, tuple):
            found[f"order {name}"] = list(fields)
        own = {x for c in thing.__mro__ if c.__module__.startswith("jaxwarranty") for x in vars(c)}
        members = {x for x in own if not issubclass(thing, Part) or keep(x)} | set(fields)
        found[f"name {name}"] = sorted(x for x in members if not x.startswith("_"))
        for member in found[f"name {name}"]:
            if inspect.isroutine(method := getattr(thing, member, None)):
                with contextlib.suppress(ValueError, TypeError):  # a descriptor has no signature
                    found[f"call {name}.{member}"] = signature(method)
    return found


def python_names(manual=None):
    """With a release's `manual`, only the parts' methods and modules' names that it promises."""
    code = " ".join(re.findall(r"```.*?```|`[^`]*`", manual or "", re.DOTALL))
    documented = {*re.findall(r"\w+", code), *jw.__all__, "main"}

    def keep(name):
        return manual is None or name in documented

    def offers(module, name):
        """A name that a module merely imports for its own use is no promise."""
        defined = vars(module)[name].__module__ == module.__name__
        shown = re.search(rf"from {module.__name__} import .*\b{name}\b", code)
        return manual is None or defined or shown or name in getattr(module, "__all__", ())

    found = {"name study types": sorted(Part.kinds)}
    for name in jw.__all__:
        found |= _describe(f"jw.{name}", getattr(jw, name), keep)
    for path in PUBLISHED_MODULES:
        module = import_module(f"jaxwarranty.{path}")
        found[f"name {path}"] = []
        for name, thing in vars(module).items():
            home = getattr(thing, "__module__", "")
            if not (str(home).startswith("jaxwarranty") and keep(name) and offers(module, name)):
                continue
            if name in jw.__all__:
                found[f"name {path}"].append(name)
            if name not in jw.__all__ or manual is None:  # a later release may export it too
                found |= _describe(f"{path}.{name}", thing, keep)
    for module in pkgutil.walk_packages(jw.__path__, "jaxwarranty."):
        names = vars(import_module(module.name))
        for name in RETURNED_RECORDS.get(module.name.split(".")[1], set()) & set(names):
            if names[name].__module__ == module.name:
                found |= _describe(f"returned.{name}", names[name])
        if "ReadOptions" in names:
            found["name reading options"] = [
                x.name for x in dataclasses.fields(names["ReadOptions"])
            ]
    for name in jw.__all__:  # where two classes share a name, the one that is returned counts
        record = getattr(getattr(jw, name), "__annotations__", {}).get("return")
        if inspect.isclass(record) and f"name returned.{record.__name__}" in found:
            found |= _describe(f"returned.{record.__name__}", record)
    return found


def flags():
    found = {}
    for name in _COMMANDS:
        app = typer.Typer(add_completion=False)
        app.command()(_command(name))
        arguments, options = [], []
        for x in typer.main.get_command(app).params:
            if x.param_type_name == "argument":
                arguments.append(f"argument{len(arguments)}" + "=..." * (not x.required))
            else:
                value = "" if x.is_flag else " VALUE"
                options += [flag + value for flag in (*x.opts, *x.secondary_opts)]
                arguments += [x.opts[0]] * x.required
        found |= {f"call jaxwarranty {name}": arguments, f"name jaxwarranty {name}": options}
    return found


def _key_paths(value, path):
    if isinstance(value, dict):
        return {x for key, item in value.items() for x in _key_paths(item, f"{path}.{key}")} | {
            path
        }
    if isinstance(value, list):
        return {x for item in value for x in _key_paths(item, f"{path}[]")} | {path}
    return {path}


def json_keys():
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("study.toml").write_text(STUDY)
        shutil.copy(ROOT / "examples" / "automobile-claims.csv", "claims.csv")
        for line in RUNS:
            with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
                main([*line.split(), "--json"])
            keys = _key_paths(json.loads(out.getvalue()), "")
            # Whether there is a note or a warning is no part of the interface.
            kept = [x[1:] for x in keys if x and not x.endswith(("notes[]", "warnings[]"))]
            kept = [x for x in kept if "warning_details[]" not in x]
            found[f"json {line}"] = sorted(kept)
    return found


def _call_breaks(old, new):
    def read(words):
        defaults = dict(word.partition("=")[::2] for word in words)
        count = next((i for i, word in enumerate(words) if word[0] == "*"), len(words))
        return list(defaults)[:count], defaults

    (old_order, old), (new_order, new) = read(old), read(new)
    if new_order[: len(old_order)] != old_order:
        yield f"takes {new_order}, where it took {old_order}"
    for name, default in old.items():
        # A plain default may give way to one that is worked out, such as None.
        if name != "*" and (name not in new or (default and new[name] not in (default, "..."))):
            yield f"lost or changed {name}"
    yield from (f"now needs {x}" for x in new if x not in old and x[0] != "*" and not new[x])


def breaks(released, now):
    """What was removed, reordered or made compulsory. Additions are no break."""
    found = []
    for key, old in released.items():
        if key not in now:
            found.append(f"{key}: is gone")
        elif key.startswith("call"):
            found += [f"{key}: {fault}" for fault in _call_breaks(old, now[key])]
        elif key.startswith("order") and now[key][: len(old)] != old:
            found.append(f"{key}: is {now[key]}, and was {old}")
        else:
            found += [f"{key}: lost {name}" for name in old if name not in now[key]]
    return found


if __name__ == "__main__":
    manual = "".join(path.read_text() for path in (ROOT / "README.md", *ROOT.glob("docs/*.md")))
    whole = python_names(manual) | flags() | json_keys()
    lines = (f"{json.dumps(key)}: {json.dumps(whole[key])}" for key in sorted(whole))
    print("{\n" + ",\n".join(lines) + "\n}")
