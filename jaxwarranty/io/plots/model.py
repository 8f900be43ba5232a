"""Plots of a warranty's claims, of its cost, and of its lifetime against data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxwarranty.decisions.landscape import Landscape, search_grid
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.empirical import kaplan_meier
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.io.plots.canvas import BLUE, ORANGE, axes_or_new, label, legend, plain_ticks
from jaxwarranty.io.words import amount, parameter_name
from jaxwarranty.model.coverage import Coverage, Either
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.part import parameters
from jaxwarranty.model.paths import leaves_under
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.outputs import curve
from jaxwarranty.solvers.result import Grid, Status

if TYPE_CHECKING:
    from jaxwarranty.decisions.optimize.optimize import Optimum


def plot_claims(
    warranty: Warranty, ax: Axes | None = None, *, age: str = "age", usage: str = "usage"
) -> Axes:
    """The expected claims an item up to each age, or each age and usage, within the coverage.

    `age` and `usage` name the axes. The title says so if the figures are not within 1%.
    """
    coverage = warranty.coverage
    reach = 1.5 if isinstance(coverage, Either) or coverage.renewing else 1.0
    steps = np.linspace(0, reach, 49 if coverage.axes == 1 else 19)
    points = [steps * float(limit) for limit in coverage.limits[:2]]
    found = curve(warranty, *points, tolerance=1e-2)
    if found.status >= Status.DIVERGES:
        raise InputError("the expected claims are infinite; set max_claims on the coverage")
    claims, ax = np.maximum(np.asarray(found.claims), 0), axes_or_new(ax)
    title = f"INACCURATE: may be off by {amount(found.error, 2)}" if found.status else ""
    plain_ticks(ax.xaxis, ax.yaxis)
    if coverage.axes == 1:
        ax.plot(points[0], claims, color=BLUE, linewidth=2)
        ax.set(xlim=(0, None), ylim=(0, None))
        label(ax, age, "expected claims an item so far", title)
        return ax
    filled = ax.contourf(
        *points, claims.T, MaxNLocator(9).tick_values(0, claims.max()), cmap="Blues"
    )
    ax.figure.colorbar(filled, ax=ax, label="expected claims an item so far")
    fine = [np.linspace(0, 1.06 * axis[-1], 160) for axis in points]
    share = coverage.share_used(*np.meshgrid(*fine), *[0.0] * (coverage.axes - 2))
    ax.contour(*fine, np.asarray(share), [1], colors=ORANGE, linewidths=2)
    edge = "edge of the first cover" if coverage.renewing else "edge of the cover"
    legend(ax, [Line2D([], [], color=ORANGE, linewidth=2)], [edge], loc="lower left")
    label(ax, age, usage, title)
    return ax


def plot_cost(best: "Optimum", over: Mapping[str, Any], ax: Axes | None = None) -> Axes:
    """The cost around `best = optimize(warranty, over)`: a curve, or a surface over two numbers.

    Further numbers stay at their best. The costs come from the search's coarse grid.
    """
    bounds = {
        leaf: ends for path, ends in over.items() for leaf in leaves_under(best.warranty, path)
    }
    paths = [path for path, (low, high) in bounds.items() if low < high]
    if not paths or not np.isfinite(best.cost):
        raise InputError("there is no range of finite costs to draw")
    marks = [
        np.linspace(bounds[path][0], bounds[path][1], 41 if len(paths) == 1 else 15)
        for path in paths[:2]
    ]
    costs, spot, miss = _costs(best, paths[:2], marks)
    ax, names = axes_or_new(ax), [parameter_name(path) for path in paths]
    remarks = ["other values at their best"] * (len(paths) > 2)
    remarks += ["no finite cost where blank"] * bool(np.ma.is_masked(costs))
    remarks += [f"INACCURATE: off by {miss:.0%} at the optimum"] * (miss > 0.02)
    lowest, highest = float(costs.min()), float(costs.max())
    # Costs that soar near a divergence must not flatten the rest.
    top = min(highest, lowest + 3 * abs(lowest))
    if len(paths) == 1:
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


def _costs(best: "Optimum", paths: list[str], marks: list[np.ndarray]) -> tuple[Any, list, float]:
    """The costs on the mesh of `marks`, the optimum's place, and the grid's relative miss there."""
    coarse = search_grid(best.warranty)
    for grid in coarse, Grid(min(best.grid.nodes, 2 * coarse.nodes), best.grid.steps):
        landscape = Landscape(best.warranty, grid)
        found = landscape(landscape.numbers[None])[0][0]
        if (miss := abs(found - best.cost) / (abs(best.cost) or 1)) <= 0.01:
            break
    index = [[path for path, _, _ in parameters(best.warranty)].index(path) for path in paths]
    mesh = np.stack(np.meshgrid(*marks), axis=-1)
    rows = np.tile(landscape.numbers, (mesh[..., 0].size, 1))
    rows[:, index] = mesh.reshape(len(rows), -1)
    costs = np.ma.masked_invalid(landscape(rows)[0].reshape(mesh.shape[:-1]))
    if not costs.count():
        raise InputError("there is no range of finite costs to draw")
    return costs, list(landscape.numbers[index]), float(miss)


def plot_probability(
    claims: Claims,
    lifetime: Lifetime,
    ax: Axes | None = None,
    *,
    axis: int = 0,
    coverage: Coverage | None = None,
    name: str | None = None,
) -> Axes:
    """The share of units failed, seen and modelled, on Weibull paper. `axis` 1 is usage.

    The points are Kaplan and Meier's. Give the `coverage` if failures outside it went unreported.
    """
    if axis:
        claims = _by_usage(claims, lifetime, coverage)
    seen = kaplan_meier(claims)
    share = 1 - (seen.value + np.r_[1.0, seen.value[:-1]]) / 2  # the middle of each step
    kept = np.flatnonzero((seen.age > 0) & (share > 0) & (share < 1))
    if not kept.size:
        raise InputError("the data hold no failures to draw")
    if kept.size > 200:
        kept = kept[np.unique(np.geomspace(1, kept.size, 200).astype(int) - 1)]
    ages, ax = seen.age[kept], axes_or_new(ax)
    marks = np.geomspace(ages[0] / 1.2, ages[-1] * (1.2 if coverage is None else 1), 120)
    modelled = _first_claims(lifetime, marks, axis, coverage)
    low, high = (_paper(1 - end[kept]) for end in (seen.high, seen.low))
    shade = ax.fill_between(ages, low, high, color=BLUE, alpha=0.15, linewidth=0)
    (dots,) = ax.plot(ages, _paper(share[kept]), "o", color=BLUE, markersize=3.5)
    (line,) = ax.plot(marks, _paper(modelled), color=ORANGE, linewidth=2)
    shown = 2 + bool(np.isfinite(seen.low[kept]).any())
    legend(
        ax,
        [dots, line, shade][:shown],
        ["data", "model", "95% band of the data"][:shown],
        loc="upper left",
    )
    levels = np.array([*10.0 ** np.arange(-7, -1), 0.03, 0.1, 0.3, 0.6, 0.9, 0.999])
    limits = _paper(share[kept[[0, -1]]]) + np.array([-1.0, 1.0])
    ax.set_yticks(
        _paper(levels), [f"{100 * level:.5f}".rstrip("0").rstrip(".") + "%" for level in levels]
    )
    ax.set(xscale="log", ylim=limits)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if marks[-1] < 300 * marks[0] else (1,)))
    ax.xaxis.set_minor_formatter(NullFormatter())
    plain_ticks(ax.xaxis)
    label(ax, name or ("age", "usage")[axis], "units with a first claim")
    return ax


def _paper(share: np.ndarray) -> np.ndarray:
    return np.log(-np.log1p(-np.clip(share, 1e-300, 1 - 1e-12)))


def _by_usage(claims: Claims, lifetime: Lifetime, coverage: Coverage | None) -> Claims:
    rows = rows_of(claims)
    rows = rows.take(rows.first)
    if lifetime.axes == 1:
        raise InputError("the lifetime has no usage")
    if not rows.has_usage.all() or coverage is not None or rows.entry.any():
        raise InputError("it needs every unit's usage, watched from the sale without limits")
    return Claims(rows.usage, rows.failed, count=rows.weight)


def _first_claims(
    lifetime: Lifetime, marks: np.ndarray, axis: int, coverage: Coverage | None
) -> np.ndarray:
    """The chance of a reported first failure by each of `marks`."""
    if coverage is None or coverage.axes == 1 or lifetime.axes != 2:
        return np.asarray(_cdf(lifetime.margin(axis), marks))
    # Thin strips of age, each as high as the coverage at its middle.
    starts = np.r_[0.0, marks[:-1]]
    usages = float(coverage.limits[1]) * np.union1d(
        np.linspace(0, 1, 400), np.geomspace(1, 1e3, 99)
    )
    inside = np.asarray(coverage.contains((starts + marks)[:, None] / 2, usages))
    tops = (inside * usages).max(axis=1)
    return np.cumsum(_cdf(lifetime, marks, tops) - _cdf(lifetime, starts, tops))


_cdf = jax.jit(lambda lifetime, *point: lifetime.cdf(*point))
