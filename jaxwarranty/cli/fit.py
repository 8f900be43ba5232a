"""The command that turns a claims file into a model."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxwarranty.cli.common import Json, print_json, set_up, working
from jaxwarranty.cli.fitted import fit_keys, print_fit
from jaxwarranty.cli.reading import coverage_of, lag_of, with_read_options
from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.fitting.component import UNNAMED
from jaxwarranty.fitting.covariates import covariate_name
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.fitting.structure import usual_rate
from jaxwarranty.io.files import check_writable
from jaxwarranty.io.study.written import write_fit

if TYPE_CHECKING:
    from jaxwarranty.fitting.claims import Claims
    from jaxwarranty.fitting.fit import Fit


def _type(help: str) -> Any:
    return typer.Option(metavar="TYPE", help=help)


def _model(help: str, *flags: str, metavar: str | None = None) -> Any:
    return typer.Option(
        *flags, metavar=metavar, help=help, rich_help_panel="Parts, units and delays"
    )


Columns = list[str] | None


@with_read_options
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
    components: Annotated[
        bool | None, _model("A model for each part, or one for all.", "--components/--pooled")
    ] = None,
    lifetime_of: Annotated[Columns, _model("One part's own family.", metavar="PART=TYPE")] = None,
    competing: Annotated[
        bool | None, _model("Whether any failure ends the unit.", "--competing/--not-competing")
    ] = None,
    frailty: Annotated[bool, _model("Let some units fail more than others.", "--frailty")] = False,
    groups: Annotated[Columns, _model("A factor for each of its values.", metavar="COLUMN")] = None,
    batches: Annotated[
        Columns, _model("The same, shrunk toward the fleet; try build_month.", metavar="COLUMN")
    ] = None,
    covariate: Annotated[
        Columns, _model("A factor that is exponential in it.", metavar="COLUMN")
    ] = None,
    effects_on: Annotated[
        str, _model("What those factors multiply.", metavar="hazard|scale")
    ] = "hazard",
    lag: Annotated[
        str | None, _model("The mean reporting lag in units of age, or none.", metavar="MEAN|none")
    ] = None,
    sale_lag: Annotated[
        float | None, _model("The mean lag from shipment to sale.", metavar="MEAN")
    ] = None,
    **options: Any,
) -> None:
    """Fit a lifetime, and from repeated claims a repair, to a claims file."""
    from jaxwarranty.fitting.fit import fit
    from jaxwarranty.io.claims.read import read_claims

    set_up(None, 64)
    options = {name: value for name, value in options.items() if value is not None}
    coverage = coverage_of(age_limit, usage_limit)
    columns = {"groups": groups, "batches": batches, "numeric": covariate}
    check_writable(output, options.get("set_aside"))
    with working("Reading and fitting"):
        claims = read_claims(file, repaired=repair is not None, **options)
        model: dict[str, Any] = {
            "copula": copula,
            "repair": repair,
            "coverage": coverage,
            "components": _components(claims, components, lifetime_of, competing),
            "competing": competing,
            "frailty": frailty,
            "effects": _effects(claims, columns, effects_on),
            "lag": lag_of(claims, lag, sale_lag),
        }
        found = fit(claims, _with_usual_rate(lifetime, claims), cost=True, **model)
        keys = fit_keys(found)
        if rank:
            keys["ranking"] = _ranking(claims, model | {"cost": False, "check": False})
        if goodness:
            _test(found, keys)
        if output:
            data = {"file": file, **options}
            keys["notes"].append(write_fit(output, found, claims, coverage, data))
    if json:
        print_json(keys)
    else:
        print_fit(found, keys)


def _with_usual_rate(lifetime: str, claims: "Claims") -> Any:
    """States an accelerated life at a rate among the data's, where it is well determined."""
    rate = usual_rate(rows_of(claims)) if lifetime.lower() == "accelerated" else None
    return lifetime if rate is None else {"type": "accelerated", "nominal_rate": rate}


def _effects(claims: "Claims", columns: dict[str, Columns], acts_on: str) -> dict[str, Any]:
    if acts_on not in ("hazard", "scale"):
        raise InputError(f"--effects-on must be hazard or scale, not '{acts_on}'")
    effects: dict[str, Any] = {}
    for kind, keys in columns.items():
        for key in (covariate_name(claims, key) for key in keys or ()):
            if effects.setdefault(key, {"type": kind, "acts_on": acts_on})["type"] != kind:
                raise InputError(f"'{key}' can be only one of --groups, --batches and --covariate")
    return effects


def _components(claims: "Claims", wanted: bool | None, own: Columns, competing: bool | None) -> Any:
    """Asking for one part's family, or for competing modes, asks for components."""
    if wanted is False and own:
        raise InputError("--lifetime-of needs a model for each part; leave --pooled out")
    if not own or claims.component is None:
        return True if wanted is None and (own or competing) else wanted
    names = {name or UNNAMED for name in claims.component[claims.column("failed")]}
    models: dict[str, Any] = {name: {} for name in names}
    for entry in own:
        name, _, family = (text.strip() for text in entry.rpartition("="))
        if not name:
            raise InputError(
                f"--lifetime-of takes a part and a family, as in pump=defective, not '{entry}'"
            )
        if not (same := [known for known in names if known.lower() == name.lower()]):
            raise InputError(
                f"--lifetime-of: no claim names the part '{name}'; {suggestion(name, names)}"
            )
        models[name if name in names else same[0]] = {"lifetime": _with_usual_rate(family, claims)}
    return models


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
