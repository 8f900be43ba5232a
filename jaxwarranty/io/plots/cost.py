"""The cost around an optimum."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from jaxwarranty.decisions.components import cost_shares, split_path
from jaxwarranty.decisions.landscape import Landscape, search_grid
from jaxwarranty.decisions.optimize.space import Variable, variables_of
from jaxwarranty.errors import InputError
from jaxwarranty.io.plots.canvas import (
    BLUE,
    ORANGE,
    SERIES,
    axes_or_new,
    label,
    legend,
    plain_ticks,
)
from jaxwarranty.io.words import amount, parameter_name
from jaxwarranty.solvers.result import Grid

if TYPE_CHECKING:
    from jaxwarranty.decisions.optimize.optimize import Optimum


def plot_cost(best: "Optimum", over: Mapping[str, Any], ax: Axes | None = None) -> Axes:
    """The cost around `best = optimize(warranty, over)`: a curve, or a surface over two numbers.

    Further numbers stay at their best. A system has a curve for each of its dearest components.
    The costs come from the search's coarse grid.
    """
    free = [x for x in variables_of(best.warranty, over) if x.low < x.high]
    if not free or not np.isfinite(best.cost):
        raise InputError("there is no range of finite costs to draw")
    if len({split_path(x.paths[0])[0] for x in free}) > 1:
        return _by_component(best, free, axes_or_new(ax))
    marks = [np.linspace(x.low, x.high, 41 if len(free) == 1 else 15) for x in free[:2]]
    landscape, miss = _landscape(best)
    costs, spot = _costs(landscape, free[:2], marks)
    ax, names = axes_or_new(ax), [*map(_name, free)]
    remarks = ["other values at their best"] * (len(free) > 2)
    remarks += ["no finite cost where blank"] * bool(np.ma.is_masked(costs))
    remarks += [f"INACCURATE: off by {miss:.0%} at the optimum"] * (miss > 0.02)
    lowest, highest = float(costs.min()), float(costs.max())
    # Costs that soar near a divergence must not flatten the rest.
    top = min(highest, lowest + 3 * abs(lowest))
    if len(free) == 1:
        ax.plot(marks[0], costs, color=BLUE, linewidth=2)
        ax.set_ylim(top=top if top < highest else None)
        spot, names = [*spot, float(best.cost)], [*names, "expected cost an item"]
    else:
        ends = lowest + (top - lowest + 1e-9 * abs(lowest) + 1e-30) * np.linspace(0, 1, 11) ** 2
        filled = ax.contourf(
            *marks, costs, ends, colors=_shades(10), extend="max" if top < highest else "neither"
        )
        digits = int(np.clip(2 - np.log10((ends[1] - ends[0]) / max(abs(ends).max(), 1e-30)), 3, 7))
        ax.figure.colorbar(
            filled,
            ax=ax,
            label="expected cost an item",
            format=FuncFormatter(lambda x, _: amount(x, digits)),
        )
    _mark(ax, spot, f"cheapest: {amount(best.cost)}")
    label(ax, *names[:2])
    if remarks:
        ax.set_xlabel(f"{ax.get_xlabel()}\n({'; '.join(remarks)})", parse_math=False)
    plain_ticks(ax.xaxis, ax.yaxis)
    return ax


def _mark(ax: Axes, spot: list[float], text: str) -> None:
    """A star, with `text` on the side that has more room."""
    ax.plot(
        *spot, "*", color=ORANGE, markersize=17, markeredgecolor="white", clip_on=False, zorder=5
    )
    left, low = (
        x < sum(ends) / 2 for x, ends in zip(spot, (ax.get_xlim(), ax.get_ylim()), strict=True)
    )
    ax.annotate(
        text,
        (spot[0], spot[1]),
        (12 if left else -12, 14 if low else -14),
        textcoords="offset points",
        ha="left" if left else "right",
        va="bottom" if low else "top",
        bbox={"facecolor": "white", "edgecolor": ORANGE, "boxstyle": "round"},
    )


def _shades(count: int) -> np.ndarray:
    return colormaps["Blues"](np.linspace(0.03, 0.95, count))


def _by_component(best: "Optimum", variables: list[Variable], ax: Axes) -> Axes:
    """A curve for each variable of the dearest components, with the rest at their best."""
    rank = {name: place for place, name in enumerate(cost_shares(best))}
    shown = sorted(variables, key=lambda x: rank[split_path(x.paths[0])[0]])[: len(SERIES)]
    kinds = {(split_path(x.paths[0])[1], x.low, x.high) for x in shown}
    landscape, miss = _landscape(best)
    lines, shares = [], np.linspace(0, 1, 21)
    for variable, colour in zip(shown, SERIES, strict=False):
        marks = np.linspace(float(variable.low), float(variable.high), len(shares))
        costs, (spot,) = _costs(landscape, [variable], [marks])
        places = marks if len(kinds) == 1 else shares
        lines += ax.plot(places, costs, color=colour, linewidth=2)
        star: Any = {
            "color": colour,
            "markersize": 14,
            "markeredgecolor": "white",
            "clip_on": False,
        }
        ax.plot(np.interp(spot, marks, places), float(best.cost), "*", zorder=5, **star)
    ax.set_ylim(top=min(ax.get_ylim()[1], float(best.cost + 3 * abs(best.cost))))
    names = [split_path(x.paths[0])[0] if len(kinds) == 1 else _name(x) for x in shown]
    legend(ax, lines, names, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    along = parameter_name(kinds.pop()[0]) if len(kinds) == 1 else "share of the way up its range"
    remarks = [f"cheapest: {amount(best.cost)}", "one at a time, the rest at their best"]
    remarks += [f"INACCURATE: off by {miss:.0%} at the optimum"] * (miss > 0.02)
    label(ax, along, "expected cost an item", "; ".join(remarks))
    plain_ticks(ax.xaxis, ax.yaxis)
    return ax


def _name(variable: Variable) -> str:
    first = variable.paths[0]
    return parameter_name(split_path(first)[1] if len(variable.paths) > 1 else first)


def _landscape(best: "Optimum") -> tuple[Landscape, float]:
    """A coarse one, and its relative miss at the optimum."""
    coarse = search_grid(best.warranty)
    for grid in coarse, Grid(min(best.grid.nodes, 2 * coarse.nodes), best.grid.steps):
        landscape = Landscape(best.warranty, grid)
        found = landscape.costs(landscape.numbers[None])[0]
        if (miss := abs(found - best.cost) / (abs(best.cost) or 1)) <= 0.01:
            break
    return landscape, float(miss)


def _costs(
    landscape: Landscape, variables: Sequence[Variable], marks: list[np.ndarray]
) -> tuple[Any, list[float]]:
    """The costs on the mesh of `marks`, and the optimum's place in it."""
    mesh, columns = np.meshgrid(*marks), landscape.columns
    rows = np.tile(landscape.numbers, (mesh[0].size, 1))
    for variable, values in zip(variables, mesh, strict=True):
        rows[:, [columns[path] for path in variable.paths]] = values.reshape(-1, 1)
    costs = np.ma.masked_invalid(landscape.costs(rows).reshape(mesh[0].shape))
    if not costs.count():
        raise InputError("there is no range of finite costs to draw")
    return costs, [landscape.numbers[columns[x.paths[0]]] for x in variables]
