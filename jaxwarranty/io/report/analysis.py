"""The page of an analysis. It shows what `analyze` found, and computes nothing more."""

import os
from typing import TYPE_CHECKING

from jaxwarranty.io import plots, words
from jaxwarranty.io.files import write_whole
from jaxwarranty.io.report.fleet import check_pictures, draw
from jaxwarranty.io.report.rendering import render

if TYPE_CHECKING:
    from jaxwarranty.decisions.analyze.result import Analysis


def write_analysis(analysis: "Analysis", path: str | os.PathLike[str]) -> None:
    """Write one HTML page: what is still to pay, the alerts, and the evidence."""
    claims, forecast, cover = analysis.claims, analysis.forecast, analysis.coverage
    unit = f" ({claims.age_unit})" if claims.age_unit else ""
    age, time = f"age{unit}", f"time from today{unit}"
    pictures = check_pictures(analysis.fit.checks, age)
    lag = analysis.fit.delays.reporting
    draw(pictures, "history", plots.plot_history, claims, forecast, lag=lag, height=3.4)
    if "history" not in pictures:
        draw(pictures, "forecast", plots.plot_forecast, forecast, time=time, height=3.4)
    if (count := len(analysis.components)) > 1:
        name, height = "cost" if analysis.priced else "claims", 1.1 + 0.5 * min(count, 12)
        draw(pictures, "parts", plots.plot_parts, analysis.components, name=name, height=height)
    draw(pictures, "backtest", plots.plot_backtest, analysis.backtest, height=3.3)
    page = render(
        "analysis.html",
        found=analysis,
        checks=analysis.fit.checks,
        pictures=pictures,
        cover=cover and words.cover_words(cover, age, "usage"),
        time=time,
    )
    write_whole(path, page)
