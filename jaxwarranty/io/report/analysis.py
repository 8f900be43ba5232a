"""The page of an analysis. It shows what `analyze` found, and computes nothing more."""

import os
from typing import TYPE_CHECKING

from jaxwarranty.io import plots
from jaxwarranty.io.files import write_whole
from jaxwarranty.io.report.fleet import draw
from jaxwarranty.io.report.rendering import render

if TYPE_CHECKING:
    from jaxwarranty.decisions.analyze.result import Analysis

_MOST_PANELS = 6


def write_analysis(analysis: "Analysis", path: str | os.PathLike[str]) -> None:
    """Write one HTML page: what is still to pay, the alerts, and the evidence."""
    claims, forecast, evidence = analysis.claims, analysis.forecast, analysis.evidence
    unit = f" ({claims.age_unit})" if claims.age_unit else ""
    age, time, lag = f"age{unit}", f"time from today{unit}", analysis.delays.reporting
    pictures: dict[str, str] = {}
    if evidence is not None:
        for own in evidence.comparisons:
            if own.component is None and own.by == "age":
                draw(pictures, "by age", plots.plot_comparison, own, name=age, height=3.4)
        # The parts that have changed, and then the costliest.
        changed = {change.part for change in analysis.changes}
        names = sorted(analysis.components, key=lambda name: name not in changed)[:_MOST_PANELS]
        for name, courses, made in (
            ("by production", evidence.by_production, evidence.made),
            ("by calendar", evidence.by_calendar, None),
        ):
            shown = {part: courses[part] for part in names if courses}
            draw(
                pictures, name, plots.plot_courses, shown, made=made, height=1.3 + 1.3 * len(shown)
            )
    draw(pictures, "history", plots.plot_history, claims, forecast, lag=lag, height=3.4)
    if "history" not in pictures:
        draw(pictures, "forecast", plots.plot_forecast, forecast, time=time, height=3.4)
    if (count := len(analysis.components)) > 1:
        name, height = "cost" if analysis.priced else "claims", 1.1 + 0.5 * min(count, 12)
        draw(pictures, "parts", plots.plot_parts, analysis.components, name=name, height=height)
    draw(pictures, "backtest", plots.plot_backtest, analysis.backtest, height=3.3)
    page = render("analysis.html", found=analysis, checks=evidence, pictures=pictures)
    write_whole(path, page)
