"""A fit, written as an ordinary study."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxwarranty.errors import Remark
from jaxwarranty.fitting.services import has_service_rows
from jaxwarranty.io.study.study import DATA_PATHS, write_study
from jaxwarranty.model.coverage import Coverage, Interval, Rectangle
from jaxwarranty.model.tables import to_dict

if TYPE_CHECKING:
    from jaxwarranty.fitting.claims import Claims
    from jaxwarranty.fitting.found import Fit, Fitted


def write_fit(
    path: Path, found: "Fit", claims: "Claims", coverage: Coverage | None, data: Mapping[str, Any]
) -> str:
    """`data` are the file and the options with which it was read. Returns a note for the user."""
    data = dict(data) | {"coverage": to_dict(coverage) if coverage else False}
    data |= {key: path_from(path.parent, data[key]) for key in DATA_PATHS if key in data}
    parts = list(found.components.values())
    if not (has_service_rows(claims) or any(own.maintenance for own in parts)):
        data["maintenance"] = False  # so that a schedule which is added later is taken as a plan
    if priced := all(own.cost for own in parts):
        lines = ["[cost] is the mean amount paid; add per_degree, the price of a thorough repair."]
    else:
        lines = ["The prices in [cost] are stand-ins: enter your own."]
    if coverage is None:
        coverage = _stand_in_coverage(parts, claims)
        lines.append("[coverage] is a stand-in: enter the warranty's limits.")
    if not found.competing and not all(own.repair for own in parts):
        lines.append("[repair] is a stand-in: none was fitted.")
    if any(own.maintenance for own in parts):
        lines.append("[maintenance] has the services' fitted effect: check its schedule and cost.")
    models = {name: _tables(own, found.competing) for name, own in found.components.items()}
    tables: dict[str, Any] = {"data": data}
    if single := models.get(""):
        tables |= {"lifetime": single["lifetime"], "coverage": to_dict(coverage)} | single
    else:
        tables |= {"coverage": to_dict(coverage), "system": {"competing": found.competing}}
        tables["components"] = models
    # An empty table says that there is no lag, where the dates would otherwise suggest one.
    dated = claims.report_date is not None or claims.ship_date is not None
    if (delays := found.delays.to_table()) or dated:
        tables["delays"] = delays
    tables["fit"] = found.uncertainty.to_table() | Remark.tables(found.warnings)
    write_study(path, tables, "Written by jaxwarranty fit. " + "\n".join(lines))
    task = "the price of thoroughness, per_degree," if priced else "your prices"
    return f"wrote {path}; check its [coverage] and enter {task} in [cost]"


def path_from(folder: Path, file: str | os.PathLike[str]) -> str:
    """Relative, so that the folders can move together; whole if they are on different drives."""
    file = Path(file).resolve()
    try:
        return Path(os.path.relpath(file, folder.resolve())).as_posix()
    except ValueError:
        return file.as_posix()


def _tables(own: "Fitted", competing: bool) -> dict[str, Any]:
    degree = 0.5 if own.lifetime.repair_axes == 1 else [0.5, 0.5]
    repair = {"type": "replace"} if competing else {"type": "kijima-2", "degree": degree}
    cost = {"type": "linear", "fixed": 1.0, "per_degree": 0.0 if competing else 1.0}
    return {
        "lifetime": to_dict(own.lifetime),
        "repair": to_dict(own.repair) if own.repair else repair,
        "cost": to_dict(own.cost) if own.cost else cost,
    } | ({"maintenance": to_dict(own.maintenance)} if own.maintenance else {})


def _stand_in_coverage(parts: list["Fitted"], claims: "Claims") -> Coverage:
    """A typical life, but no longer than the data reach; with services, as long as that."""
    axes = min(own.lifetime.axes for own in parts)
    lives = [[own.lifetime.margin(i).inverse_hazard(0.5) for i in range(axes)] for own in parts]
    age, *usage = (float(f"{limit:.2g}") for limit in np.fmin.reduce(np.array(lives, float)))
    reached = float(np.fmax(claims.age, claims.column("age_upper")).max())
    age = reached if any(own.maintenance for own in parts) else min(age, reached)
    if not usage:
        return Interval(age)
    return Rectangle(age, usage[0] if np.isfinite(usage[0]) else np.nanmax(claims.column("usage")))
