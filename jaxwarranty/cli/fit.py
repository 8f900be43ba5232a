"""The command that turns a claims file into a model."""

import inspect
import os
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from jaxwarranty.cli.common import (
    Json,
    figure,
    print_json,
    print_remarks,
    print_table,
    set_up,
    working,
)
from jaxwarranty.cli.results import print_parameters
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.spec import Model
from jaxwarranty.io.claims.options import ReadOptions
from jaxwarranty.io.files import check_writable
from jaxwarranty.io.study.study import write_study
from jaxwarranty.model.coverage import Coverage, Interval, Rectangle
from jaxwarranty.model.tables import to_dict
from jaxwarranty.model.warranty import Warranty

if TYPE_CHECKING:
    from jaxwarranty.fitting.claims import Claims
    from jaxwarranty.fitting.fit import Fit


def _with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives `command` a flag for each field of `ReadOptions`, passed in its ** argument."""
    *own, _ = inspect.signature(command).parameters.values()
    for option in fields(ReadOptions):
        about = option.metadata
        metavar = "|".join(about["choices"]) or about["kind"].upper()
        flag = typer.Option(help=about["help"], metavar=metavar, rich_help_panel="Reading the file")
        kind, annotation = inspect.Parameter.KEYWORD_ONLY, Annotated[str | None, flag]
        own.append(inspect.Parameter(option.name, kind, default=None, annotation=annotation))
        command.__annotations__[option.name] = annotation
    command.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
    return command


def _type(help: str) -> Any:
    return typer.Option(metavar="TYPE", help=help)


@_with_read_options
def fit(
    file: Annotated[Path, typer.Argument(help="Claims, as CSV, TSV or xlsx.")],
    lifetime: Annotated[str, _type("The family; with usage, that of both margins.")] = "weibull",
    copula: Annotated[str | None, _type("Joins age and usage (default lu-bhattacharyya).")] = None,
    repair: Annotated[str | None, _type("Fit this repair to repeated claims.")] = None,
    age_limit: Annotated[float | None, typer.Option(help="The warranty's age limit.")] = None,
    usage_limit: Annotated[float | None, typer.Option(help="Its usage limit.")] = None,
    rank: Annotated[bool, typer.Option("--rank", help="Rank the families by AIC.")] = False,
    goodness: Annotated[bool, typer.Option("--goodness", help="Test the fit.")] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="STUDY", help="Write a study file.")
    ] = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Fit a lifetime, and from repeated claims a repair, to a claims file."""
    from jaxwarranty.fitting.fit import fit
    from jaxwarranty.io.claims.read import read_claims

    set_up(None, 64)
    options = {name: value for name, value in options.items() if value is not None}
    coverage = _coverage(age_limit, usage_limit)
    check_writable(output)
    with working("Reading and fitting"):
        claims = read_claims(file, **options)
        model: dict[str, Any] = {"copula": copula, "repair": repair, "coverage": coverage}
        found = fit(claims, _with_usual_rate(lifetime, claims), **model)
        keys = _keys(found)
        if rank:
            keys["ranking"] = _ranking(claims, model)
        if goodness:
            _test(found, keys)
    if output:
        _write(output, found, claims, coverage, {"file": file, **options})
        keys["notes"].append(
            f"wrote {output}; check its [coverage] and enter your prices in [cost]"
        )
    if json:
        print_json(keys)
    else:
        _print(found, keys)


def _with_usual_rate(lifetime: str, claims: "Claims") -> Any:
    """States an accelerated life at a rate among the data's, where it is well determined."""
    if lifetime.lower() != "accelerated" or claims.usage is None:
        return lifetime
    known = (claims.usage > 0) & (claims.age > 0)
    if not known.any():
        return lifetime
    rate = np.median(claims.usage[known] / claims.age[known])
    return {"type": "accelerated", "nominal_rate": float(f"{rate:.2g}")}


def _coverage(age: float | None, usage: float | None) -> Coverage | None:
    if age is None and usage is not None:
        raise InputError("--usage-limit needs --age-limit too")
    return None if age is None else Interval(age) if usage is None else Rectangle(age, usage)


def _keys(found: "Fit") -> dict[str, Any]:
    keys: dict[str, Any] = {"lifetime": to_dict(found.lifetime)}
    if found.repair is not None:
        keys["repair"] = to_dict(found.repair)
    names = "log_likelihood", "aic", "parameters", "standard_errors", "dead_on_arrival"
    keys |= {name: getattr(found, name) for name in names} | {"intervals": found.intervals()}
    return keys | {"warnings": list(found.warnings), "notes": list(found.notes)}


def _ranking(claims: "Claims", model: dict[str, Any]) -> list[dict[str, Any]]:
    from jaxwarranty.fitting.ranking import rank_lifetimes

    ranking = rank_lifetimes(claims, **model)
    rows = [
        {"lifetime": name, "aic": found.aic, "message": ""} for name, found in ranking.fits.items()
    ]
    return rows + [
        {"lifetime": name, "aic": None, "message": why} for name, why in ranking.failures.items()
    ]


def _test(found: "Fit", keys: dict[str, Any]) -> None:
    from jaxwarranty.fitting.goodness import goodness_of_fit

    goodness = goodness_of_fit(found)
    keys["goodness"] = {name: test._asdict() for name, test in goodness.tests.items()}
    keys["warnings"] += goodness.warnings


def _print(found: "Fit", keys: dict[str, Any]) -> None:
    parts = [found.lifetime, *vars(found.lifetime).values(), found.repair]
    kinds = [kind for part in parts if (kind := getattr(part, "kind", None))]
    print(
        f"Model: {', '.join(kinds)}. "
        f"Log-likelihood {found.log_likelihood:.4f}, AIC {found.aic:.2f}.\n"
    )
    print_parameters(Model(found.lifetime, found.repair), found.uncertainty)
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


def _write(
    path: Path, found: "Fit", claims: "Claims", coverage: Coverage | None, data: dict[str, Any]
) -> None:
    for key in {"file", "sales"} & set(data):
        data[key] = Path(
            os.path.relpath(Path(data[key]).resolve(), path.resolve().parent)
        ).as_posix()
    data["coverage"] = to_dict(coverage) if coverage else False
    comment = "Written by jaxwarranty fit. The prices in [cost] are stand-ins: enter your own."
    if coverage is None:
        typical = (
            float(found.lifetime.margin(i).inverse_hazard(0.5)) for i in range(found.lifetime.axes)
        )
        oldest = float(claims.age.max()) or float("inf")
        age, *usage = (float(f"{limit:.2g}") for limit in typical)
        coverage = _coverage(min(age, oldest), usage[0] if usage else None)
        comment += "\nSo is [coverage]: enter the warranty's limits."
    assert coverage is not None
    repair = to_dict(found.repair) if found.repair else None
    if repair is None:
        degree = 0.5 if Warranty(found.lifetime, coverage).repair_axes == 1 else [0.5, 0.5]
        repair = {"type": "kijima-2", "degree": degree}
        comment += "\nSo is [repair]: none was fitted."
    tables = {
        "data": data,
        "lifetime": to_dict(found.lifetime),
        "coverage": to_dict(coverage),
        "repair": repair,
        "cost": {"type": "linear", "fixed": 1.0, "per_degree": 1.0},
        "fit": found.uncertainty.to_table() | {"warnings": list(found.warnings)},
    }
    write_study(path, tables, comment)
