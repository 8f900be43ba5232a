"""The model that an analysis chose, written as an ordinary study."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxwarranty.errors import Remark
from jaxwarranty.io.study.study import DATA_PATHS, write_study
from jaxwarranty.io.study.written import path_from
from jaxwarranty.model.tables import to_dict

if TYPE_CHECKING:
    from jaxwarranty.decisions.analyze.result import Analysis

_FAR = 1.25
"""Levels are usually within a few percent of 1. One beyond this factor brings a warning."""


def write_analysis_study(path: Path, found: "Analysis", data: Mapping[str, Any]) -> str:
    """`data` are the file and the options with which it was read. Returns a note for the user."""
    data = (
        dict(data) | found.data | {"coverage": to_dict(found.coverage) if found.coverage else False}
    )
    data |= {key: path_from(path.parent, data[key]) for key in DATA_PATHS if key in data}
    tables: dict[str, Any] = {"data": data} | to_dict(found.warranty)
    # An empty table says that there is no lag, where the dates would otherwise suggest one.
    dated = found.claims.report_date is not None or found.claims.ship_date is not None
    if (delays := found.fit.delays.to_table()) or dated:
        tables["delays"] = delays
    factors = found.factors
    doubts = [_doubt(row) for row in factors if not 1 / _FAR <= row["level"] <= _FAR]
    tables["forecast"] = found.settings | ({"factors": factors} if factors else {})
    tables["fit"] = found.fit.uncertainty.to_table() | Remark.tables([*found.warnings, *doubts])
    lines = [
        "Written by jaxwarranty analyze. A forecast from here has the same expected cost, and",
        "narrower intervals, with no rival models or drift. Its factors hold each part's season",
        "and level; delete them if you change a lifetime or a repair.",
        "Each [cost] is the mean amount paid; add per_degree, the price of a thorough repair."
        if found.priced
        else "The file has no amounts, so a claim costs 1: enter your prices in [cost].",
        *["[coverage] is a stand-in: enter the warranty's limits."] * (found.coverage is None),
        *(f"{name}: " * bool(name) + own.summary for name, own in found.components.items()),
    ]
    write_study(path, tables, "\n".join(lines))
    return ". ".join([f"wrote {path}; forecast, solve, optimize and report take it", *doubts])


def _doubt(factor: Mapping[str, Any]) -> Remark:
    text = (
        f"The fleet's forecast is {factor['level']:.2f} times what this life and repair alone "
        "give. Only forecast allows for that, so a unit's cost from this study is in doubt."
    )
    return Remark("level-far-from-one", text, level=factor["level"]).about(
        part=factor.get("part", "")
    )
