"""A sweep as a heat map or as lines."""

from collections.abc import Mapping, Sized
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxwarranty.decisions.sweep.sweep import Sweep
from jaxwarranty.errors import InputError
from jaxwarranty.solvers.result import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 6
_MOST_PANELS = 6
_MOST_MARKS = 40
"""Along one axis; a finer heat map is tinted, since marks would hide it."""

_MARKS = {
    Status.INACCURATE: ("o", "#e69f00"),
    Status.DIVERGES: ("^", "#d62728"),
    Status.INVALID: ("X", "#666666"),
}


def plotted_paths(axes: Mapping[str, Sized]) -> list[str]:
    """The one or two paths that take several values."""
    paths = [path for path, values in axes.items() if len(values) > 1] or list(axes)[:1]
    if len(paths) > 2:
        raise InputError(
            f"a plot shows one or two axes, but this sweep has {len(paths)}; give the others one "
            "value each"
        )
    return paths


def plot_sweep(
    result: Sweep, ax: "Axes | None" = None, *, value: str = "cost", kind: str | None = None
) -> "Axes":
    """Draw a `value` of a sweep, marking the points that did not converge.

    That is "cost", "claims", or for a sweep of optima a path of `best`, such as "repair.degree";
    "best" stands for the first.

    `kind` is "lines" or "heatmap". By default one axis gives a line, and two give a heat map, or
    a line for each value of the shorter if it has at most six.

    For example: `jw.plot_sweep(table, value="claims").figure.savefig("claims.png")`.
    """
    paths = plotted_paths(result.axes)
    drawable = {"cost": result.cost, "claims": result.claims} | result.best
    value = next(iter(result.best), value) if value == "best" else value
    if not isinstance(value, str) or value not in drawable:
        raise InputError(f"value must be {' or '.join(map(repr, drawable))}, not {value!r}")
    if kind not in (None, "lines", "heatmap") or (kind == "heatmap" and len(paths) < 2):
        raise InputError(f"kind must be 'lines', or 'heatmap' for two axes, not {kind!r}")
    from jaxwarranty.io.plots.canvas import axes_or_new  # matplotlib is slow to import

    ax = axes_or_new(ax)
    if kind is None:
        few = len(paths) == 1 or min(len(result.axes[path]) for path in paths) <= _MOST_LINES
        kind = "lines" if few else "heatmap"
    shape = len(result.axes[paths[0]]), -1
    values, status = drawable[value].reshape(shape), result.status.reshape(shape)
    if kind == "lines" and values.shape[1] > values.shape[0]:
        paths, values, status = paths[::-1], values.T, status.T
    ticks, orders = zip(*(_in_order(result.axes[path]) for path in paths), strict=True)
    cells = np.ix_(orders[0], orders[1] if len(paths) > 1 else np.array([0]))
    values, status = np.ma.masked_invalid(values[cells]), status[cells]
    label = f"best {value}" if value in result.best else f"expected {value} an item"
    if kind == "lines":
        _lines(ax, paths, ticks, values, status, label)
    else:
        _heat_map(ax, paths, ticks, values, status, label, starred=value not in result.best)
    ax.set_xlabel(paths[0], parse_math=False)
    ax.set_xscale(_scale(ticks[0]))
    return ax


def plot_optima(result: Sweep, ax: "Axes") -> None:
    """Fills the figure of `ax` with a panel for each best value, or for the first few of many."""
    from matplotlib.figure import Figure

    figure, paths = ax.get_figure(), list(result.best)[:_MOST_PANELS]
    assert isinstance(figure, Figure)
    figure.set_figheight(len(paths) * figure.get_figheight())
    cells = figure.add_gridspec(len(paths))
    ax.set_subplotspec(cells[0])
    for row, path in enumerate(paths):
        plot_sweep(result, figure.add_subplot(cells[row]) if row else ax, value=path)


def _in_order(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ticks, order = np.unique(values, return_index=True)
    return ticks[np.isfinite(ticks)], order[np.isfinite(ticks)]


def _scale(ticks: np.ndarray) -> str:
    if len(ticks) < 3 or ticks[0] <= 0 or ticks[-1] < 10 * ticks[0]:
        return "linear"
    ratios = ticks[1:] / ticks[:-1]
    return "log" if np.allclose(ratios, ratios[0]) else "linear"


def _edges(ticks: np.ndarray) -> np.ndarray:
    if _scale(ticks) == "log":
        return np.exp(_edges(np.log(ticks)))
    padded = np.pad(ticks, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _mark(ax: "Axes", status: Status, x: Any, y: Any, **options: Any) -> None:
    marker, colour = _MARKS[status]
    name = status.name.lower()
    ax.plot(x, y, marker, label=name, color=colour, mec="white", mew=0.5, zorder=3, **options)


def _legend(ax: "Axes") -> None:
    if count := len(ax.get_legend_handles_labels()[0]):
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=min(count, 3),
            frameon=False,
            fontsize="small",
        )


def _lines(ax: "Axes", paths: list[str], ticks: Any, values: Any, status: Any, label: str) -> None:
    x = ticks[0]
    for index, line in enumerate(values.T):
        name = f"{paths[1]} = {ticks[1][index]:g}" if len(paths) > 1 else None
        ax.plot(x, line, marker="." if len(x) <= _MOST_MARKS else None, label=name)
    for code in _MARKS:
        rows, columns = np.nonzero(status == code)
        if rows.size and code == Status.INACCURATE:
            _mark(ax, code, x[rows], values[rows, columns])
        elif rows.size:  # these have no value, so they sit on the frame
            height = np.full(len(rows), float(code == Status.DIVERGES))
            _mark(ax, code, x[rows], height, transform=ax.get_xaxis_transform(), clip_on=False)
    ax.set_ylabel(label, parse_math=False)
    ax.grid(alpha=0.3)
    _legend(ax)


def _heat_map(
    ax: "Axes", paths: list[str], ticks: Any, values: Any, status: Any, label: str, starred: bool
) -> None:
    from matplotlib.colors import ListedColormap

    (x, y), edges = ticks, [*map(_edges, ticks)]
    ax.figure.colorbar(ax.pcolormesh(*edges, values.T, rasterized=True), ax=ax, label=label)
    for code, (_, colour) in _MARKS.items():
        rows, columns = np.nonzero(status == code)
        if rows.size and max(status.shape) <= _MOST_MARKS:
            _mark(ax, code, x[rows], y[columns])
        elif rows.size:
            tint = np.ma.masked_not_equal(status, code).T
            ax.pcolormesh(*edges, tint, cmap=ListedColormap([colour]), alpha=0.6, rasterized=True)
            ax.plot([], [], "s", color=colour, alpha=0.6, label=code.name.lower())
    if starred and (status == Status.CONVERGED).any():
        lowest = np.where(status == Status.CONVERGED, values.data, np.inf).argmin()
        row, column = np.unravel_index(lowest, status.shape)
        ax.plot(x[row], y[column], "w*", label="lowest", mec="black", ms=12, clip_on=False)
    ax.set_ylabel(paths[1], parse_math=False)
    ax.set_yscale(_scale(y))
    _legend(ax)
