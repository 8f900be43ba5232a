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


def write_analysis_study(path: Path, found: "Analysis", data: Mapping[str, Any]) -> str:
    """`data` are the file and the options with which it was read. Returns a note for the user."""
    data = (
        dict(data) | found.data | {"coverage": to_dict(found.coverage) if found.coverage else False}
    )
    data |= {key: path_from(path.parent, data[key]) for key in DATA_PATHS if key in data}
    tables: dict[str, Any] = {"data": data} | to_dict(found.current)
    # An empty table says that there is no lag, where the dates would otherwise suggest one.
    dated = found.claims.report_date is not None or found.claims.ship_date is not None
    if (delays := found.delays.to_table()) or dated:
        tables["delays"] = delays
    saved = found._saved()
    tables["forecast"] = found.settings | saved["forecast"]
    tables["fit"] = {"describes": saved["describes"]} | saved["fit"].to_table()
    tables["fit"] |= Remark.tables(found.warnings)
    lines = [
        f"Written by jaxwarranty analyze. {saved['describes']}",
        "A forecast from here is for the whole fleet, and has the same best estimate.",
        *["[[forecast.changes]] say how the other units differ."]
        * ("changes" in saved["forecast"]),
        "Each [cost] is the mean amount paid; per_degree is the price of a thorough repair."
        if found.priced
        else "The file has no amounts, so a claim costs 1: enter your prices in [cost].",
        *["[coverage] is a stand-in: enter the warranty's limits."] * (found.coverage is None),
        *(f"{name}: " * bool(name) + own.summary for name, own in found.components.items()),
    ]
    write_study(path, tables, "\n".join(lines))
    return f"wrote {path}; forecast, solve, optimize and report take it"
