"""Plots of strategies, components, sensitivities and forecasts."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from jaxwarranty.decisions.components import cost_shares, is_a_setting
from jaxwarranty.errors import InputError
from jaxwarranty.io.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    axes_or_new,
    label,
    legend,
    plain_ticks,
    printable,
)
from jaxwarranty.io.words import amount, parameter_name, percent
from jaxwarranty.model.system import Insured
from jaxwarranty.solvers.result import Status

if TYPE_CHECKING:
    from jaxwarranty.decisions.forecast.forecast import Forecast
    from jaxwarranty.decisions.sensitivity import Sensitivity

_MOST_BARS = 10


def _bars(ax: Axes, names: list[str], values: Any, texts: list[str], colours: Any) -> None:
    rows = np.arange(len(names))
    ax.bar_label(ax.barh(rows, values, 0.6, color=colours), texts, padding=4)
    ax.set_yticks(rows, [printable(name, 30) for name in names], parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.margins(x=0.25)
    ax.locator_params(axis="x", nbins=5)
    plain_ticks(ax.xaxis)


def plot_strategies(
    strategies: Mapping[str, Any], ax: Axes | None = None, *, chosen: str | None = None
) -> Axes:
    """The cost of each strategy that `compare` returns; `chosen`, or the cheapest, stands out."""
    ax, results = axes_or_new(ax), [row.result for row in strategies.values()]
    costs = np.array([float(result.cost) for result in results])
    texts = [amount(r.cost) + " (inaccurate)" * (r.status == Status.INACCURATE) for r in results]
    chosen = chosen or list(strategies)[np.nan_to_num(costs, nan=np.inf).argmin()]
    colours = [ORANGE if name == chosen else GREY for name in strategies]
    _bars(ax, list(strategies), np.nan_to_num(costs, posinf=0), texts, colours)
    label(ax, "expected cost an item", "")
    return ax


def plot_components(result: Any, ax: Axes | None = None) -> Axes:
    """Each component's cost and share, the dearest first, from a system's result."""
    if not result.components or not np.isfinite(result.cost):
        raise InputError("this needs the result for a system, with a finite cost")
    ax, by_name = axes_or_new(ax), cost_shares(result)
    names, shares, colours = list(by_name), list(by_name.values()), [BLUE] * len(by_name)
    if len(names) > _MOST_BARS:
        last = _MOST_BARS - 1
        names[last:], shares[last:] = [f"{len(names) - last} others"], [sum(shares[last:])]
        colours[last:] = [GREY]
    costs = [share * float(result.cost) for share in shares]
    texts = [f"{amount(x, 3)} ({share:.0%})" for x, share in zip(costs, shares, strict=True)]
    _bars(ax, names, costs, texts, colours)
    ax.margins(x=0.35)
    label(ax, "expected cost an item", "")
    return ax


def plot_sensitivity(
    found: "Sensitivity", ax: Axes | None = None, *, model: Insured | None = None
) -> Axes:
    """The eight inputs that move the cost most, from what `sensitivity` returns.

    With the `model`, groups and batches go by their names.
    """
    effects = {
        re.sub(r"\.mu$", ".median", i.path): i.elasticity
        for i in found.inputs
        if not is_a_setting(i.path)
    }
    paths = sorted(effects, key=lambda path: -abs(effects[path]))[:8]
    paths = [path for path in paths if abs(effects[path]) >= 0.005]
    ax, changes = axes_or_new(ax), [effects[path] for path in paths]
    texts, colours = [f"{x:+.2f}%" for x in changes], [ORANGE if x > 0 else BLUE for x in changes]
    _bars(ax, [parameter_name(path, model) for path in paths], changes, texts, colours)
    ax.axvline(0, color=GREY, linewidth=1)
    ax.margins(x=0.35)
    label(ax, "% change in cost if the input is 1% larger", "")
    return ax


def plot_forecast(
    found: "Forecast",
    ax: Axes | None = None,
    *,
    what: str = "claims",
    time: str = "time from today",
) -> Axes:
    """A forecast with its band. `what` is claims, cost, cumulative_claims or cumulative_cost."""
    if what not in found.bands:
        raise InputError(f"what must be one of {', '.join(found.bands)}, not {what!r}")
    if found.status >= Status.DIVERGES:
        raise InputError(found.message)
    ax, band, edges = axes_or_new(ax), found.bands[what], np.r_[0, found.ends]
    cumulative = what.startswith("cumulative")
    expected, low, high = (np.r_[0 if cumulative else x[0], x] for x in band[:3])
    step: Any = None if cumulative else "pre"
    shade = ax.fill_between(edges, low, high, step=step, color=BLUE, alpha=0.18, linewidth=0)
    style = "default" if cumulative else "steps-pre"
    (line,) = ax.plot(edges, expected, color=BLUE, linewidth=2, drawstyle=style)
    entries: dict[str, Any] = {"expected": line, f"{percent(found.confidence)} interval": shade}
    if what == "cumulative_cost" and np.isfinite(found.reserve):
        entries["reserve"] = ax.axhline(found.reserve, color=ORANGE, linestyle="--")
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    legend(ax, list(entries.values()), list(entries), ncols=3, **place)
    ax.set(xlim=(0, edges[-1]), ylim=(min(0, expected.min()), None))
    name = what.removeprefix("cumulative_") + (" so far" if cumulative else " in each period")
    label(ax, time + " (INACCURATE figures)" * bool(found.status), name)
    plain_ticks(ax.xaxis, ax.yaxis)
    return ax
