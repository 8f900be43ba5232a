"""`fit --by`: a model of its own for each group of units."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.covariates import MOST_LEVELS, Design, covariate_name


def split(claims: Claims, key: str) -> dict[str, Claims]:
    """Each group's claims, without the remarks on the whole file."""
    design = Design(claims, [(key, False)])
    if len(names := design.names(0)) > MOST_LEVELS["groups"]:
        raise InputError(
            f"'{key}' has {len(names):,} values, too many for a model each; use --batches or "
            "--covariate"
        )
    bare = replace(claims, notes=(), warnings=())
    return {name: bare.take(design.matrix[:, 0] == level) for level, name in enumerate(names)}


def study_paths(output: Path, names: list[str]) -> dict[str, Path]:
    """study.toml gives study-north.toml and study-south.toml."""
    stems = [re.sub(r"[^\w.-]+", "-", name).lower() or "blank" for name in names]
    if len(set(stems)) < len(stems):
        stems = [f"{stem}-{number}" for number, stem in enumerate(stems, 1)]
    paths = (output.with_name(f"{output.stem}-{stem}{output.suffix}") for stem in stems)
    return dict(zip(names, paths, strict=True))


def options_for(options: dict[str, Any], claims: Claims, key: str, name: str) -> dict[str, Any]:
    """The read options with which a study sees one group alone."""
    if key not in claims.covariates or "," in name:
        raise InputError(
            f"a study cannot select the units whose {key} is '{name}'; leave -o out, or use a "
            "column of the file whose values have no commas"
        )
    others = []
    column = ""
    for part in (part for item in options.get("only", ()) for part in item.split(",")):
        column = part.partition("=")[0] if "=" in part else column
        others += [part] * bool(column and covariate_name(claims, column) != key)
    return options | {"only": [*others, f"{key}={name}"]}
