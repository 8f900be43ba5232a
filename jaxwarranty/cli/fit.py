"""The command that turns a claims file into a model."""

from pathlib import Path
from typing import Any

from jaxwarranty.cli import fit_groups
from jaxwarranty.cli.common import print_json, print_remarks, set_up, working
from jaxwarranty.cli.fitted import fit_keys, print_fit
from jaxwarranty.cli.flags.fit import Columns, FitFlags
from jaxwarranty.cli.reading import coverage_of, lag_of
from jaxwarranty.errors import InputError, Remark, suggestion
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.component import UNNAMED
from jaxwarranty.fitting.covariates import covariate_name
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.fit import Fit
from jaxwarranty.fitting.fit import fit as fit_claims
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.fitting.structure import usual_rate
from jaxwarranty.io.claims.read import read_claims
from jaxwarranty.io.files import check_writable
from jaxwarranty.io.study.written import write_fit


def fit(given: FitFlags) -> None:
    set_up(None, 64)
    options = given.read_options
    coverage_of(given.age_limit, given.usage_limit)  # a mistake is told before the file is read
    check_writable(None if given.by else given.output, options.get("set_aside"))
    with working("Reading"):
        claims = read_claims(
            given.file, repaired=bool(given.repair or given.maintenance), **options
        )
    if given.by:
        _fit_each(given, claims, covariate_name(claims, given.by))
        return
    with working("Fitting"):
        result, keys = _fit(given, claims, given.output, options)
    if given.json:
        print_json(keys)
    else:
        print_fit(result, keys)


def _fit(
    given: FitFlags, claims: Claims, output: Path | None, options: dict[str, Any]
) -> tuple[Fit, dict[str, Any]]:
    """The fit and its JSON keys. A study at `output` reads the file with these `options`."""
    coverage = coverage_of(given.age_limit, given.usage_limit)
    columns = {"groups": given.groups, "batches": given.batches, "numeric": given.covariate}
    model: dict[str, Any] = {
        "copula": given.copula,
        "repair": given.repair,
        "maintenance": _maintenance(given),
        "coverage": coverage,
        "components": _components(claims, given.components, given.lifetime_of, given.competing),
        "competing": given.competing,
        "frailty": given.frailty,
        "effects": _effects(claims, columns, given.effects_on),
        "lag": lag_of(claims, given.lag, given.sale_lag),
    }
    result = fit_claims(claims, _with_usual_rate(given.lifetime, claims), cost=True, **model)
    keys = fit_keys(result)
    if given.rank:
        keys["ranking"] = _ranking(claims, model | {"cost": False, "check": False})
    if given.goodness:
        _test(result, keys)
    if output:
        data = {"file": given.file, **options}
        keys["notes"].append(write_fit(output, result, claims, coverage, data))
    return result, keys


def _fit_each(given: FitFlags, claims: Claims, key: str) -> None:
    """A group that has no fit does not cost the others theirs."""
    groups = fit_groups.split(claims, key)
    warnings = list(claims.warnings)
    outputs = fit_groups.study_paths(given.output, list(groups)) if given.output else {}
    check_writable(*outputs.values())
    options = {n: fit_groups.options_for(given.read_options, claims, key, n) for n in outputs}
    fits = {}
    for name, group in groups.items():
        try:
            with working(f"Fitting {key} {name}"):
                fits[name] = _fit(given, group, outputs.get(name), options.get(name, {}))
        except FitError as error:
            warnings.append(
                Remark(
                    "group-not-fitted",
                    f"The units whose {key} is '{name}' have no fit: {error}.",
                    column=key,
                    level=name,
                )
            )
    if not fits:
        raise FitError(warnings[-1])
    keys: dict[str, Any] = {"by": key, "groups": {name: group for name, (_, group) in fits.items()}}
    for total in ("log_likelihood", "aic"):
        whole = len(fits) == len(groups)
        keys[total] = sum(group[total] for _, group in fits.values()) if whole else None
    if given.json:
        print_json(keys | {"warnings": warnings, "notes": list(claims.notes)})
        return
    for name, (result, own_keys) in fits.items():
        print(f"{key}: {name or '(blank)'}")
        print_fit(result, own_keys)
        print()
    if keys["aic"] is not None:
        print(f"All groups: log-likelihood {keys['log_likelihood']:.4f}, AIC {keys['aic']:.2f}.")
    print_remarks(claims.notes, warnings)


def _maintenance(given: FitFlags) -> Any:
    intervals = {"age": given.service_age, "usage": given.service_usage}
    if not (schedule := {key: x for key, x in intervals.items() if x is not None}):
        return given.maintenance
    if given.maintenance is None:
        raise InputError("a schedule needs what a service does too, as in --maintenance kijima-2")
    return {"type": "periodic", **schedule, "repair": {"type": given.maintenance}}


def _with_usual_rate(lifetime: str, claims: Claims) -> Any:
    """States an accelerated life at a rate among the data's, where it is well determined."""
    rate = usual_rate(rows_of(claims)) if lifetime.lower() == "accelerated" else None
    return lifetime if rate is None else {"type": "accelerated", "nominal_rate": rate}


def _effects(claims: Claims, columns: dict[str, Columns], acts_on: str) -> dict[str, Any]:
    if acts_on not in ("hazard", "scale"):
        raise InputError(f"--effects-on must be hazard or scale, not '{acts_on}'")
    effects: dict[str, Any] = {}
    for kind, keys in columns.items():
        for key in (covariate_name(claims, key) for key in keys or ()):
            if effects.setdefault(key, {"type": kind, "acts_on": acts_on})["type"] != kind:
                raise InputError(f"'{key}' can be only one of --groups, --batches and --covariate")
    return effects


def _components(
    claims: Claims, wanted: bool | None, families: Columns, competing: bool | None
) -> Any:
    """Asking for one part's family, or for competing modes, asks for components."""
    if wanted is False and families:
        raise InputError("--lifetime-of needs a model for each part; leave --pooled out")
    if not families or claims.component is None:
        return True if wanted is None and (families or competing) else wanted
    names = {name or UNNAMED for name in claims.component[claims.column("failed")]}
    models: dict[str, Any] = {name: {} for name in names}
    for entry in families:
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


def _ranking(claims: Claims, model: dict[str, Any]) -> list[dict[str, Any]]:
    from jaxwarranty.fitting.ranking import rank_lifetimes

    ranking = rank_lifetimes(claims, **model)
    rows = [
        {"lifetime": name, "aic": result.aic, "message": ""}
        for name, result in ranking.fits.items()
    ]
    return rows + [
        {"lifetime": name, "aic": None, "message": why} for name, why in ranking.failures.items()
    ]


def _test(result: Fit, keys: dict[str, Any]) -> None:
    from jaxwarranty.fitting.goodness import goodness_of_fit

    goodness = goodness_of_fit(result)
    keys["goodness"] = {name: test._asdict() for name, test in goodness.tests.items()}
    keys["warnings"] += goodness.warnings
