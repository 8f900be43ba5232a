"""Plots of actual against expected claims."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.checks.cells import COHORTS
from jaxwarranty.io.plots.canvas import BLUE, GREY, ORANGE, axes_or_new, label, legend, plain_ticks

if TYPE_CHECKING:
    from jaxwarranty.fitting.checks.verdict import Checks, Comparison

ABOVE = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2, "ncols": 3}
"""Where a legend hides nothing."""

_COLUMNS, _MOST_PANELS = 3, 18
_LEAST_WATCHED = 0.25
"""A cohort's curves stop where less of it than this has been watched."""
_LEAST_UNITS = 0.005
"""A cohort with less of the fleet is left out: a single claim would set every panel's scale."""
_SPANS = {1: "{year}-{month:02}", 3: "{year} Q{quarter}", 6: "{year} H{half}", 12: "{year}"}


def plot_comparison(found: "Comparison", ax: Axes | None = None, *, name: str = "") -> Axes:
    """Actual claims in each cell of one of `Checks.comparisons`, with the range of chance."""
    ax, places = axes_or_new(ax), np.arange(len(found.labels))
    # The square root of a Poisson count has a standard deviation of ½.
    low, high = (np.maximum(np.sqrt(found.expected) + sign, 0) ** 2 for sign in (-1, 1))
    shade = ax.bar(places, high - low, 0.8, low, color=BLUE, alpha=0.18, linewidth=0)
    line = ax.hlines(found.expected, places - 0.4, places + 0.4, color=BLUE, linewidth=2)
    (dots,) = ax.plot(places, found.actual, "o", color=ORANGE, markersize=4.5, clip_on=False)
    legend(ax, [dots, line, shade], ["actual", "expected", "chance (95%)"], **ABOVE)
    shown = places[:: -(-places.size // 8)]
    names = [found.labels[place] for place in shown]
    names = [x.split(" to ")[0] if found.by in ("cohort", "period") else x for x in names]
    ax.set_xticks(shown, names, rotation=30, ha="right", rotation_mode="anchor")
    ax.set_ylim(0, None)
    label(ax, name or found.by, f"claims on {found.component}" if found.component else "claims")
    plain_ticks(ax.yaxis)
    return ax


def _cohort_curves(checks: "Checks") -> dict[str, np.ndarray]:
    """By cohort, [3, points]: months in service, and actual and expected claims a unit so far.

    Cohorts are joined into the shortest spans of the calendar that fit on a page.
    """
    counts, cells = checks.counts, checks.counts.cells
    if cells.cohorts is None or cells.steps is None:
        raise InputError("the units have no dates of production or sale, so they have no cohorts")
    starts = (cells.cohorts.first + np.arange(cells.cohorts.count)) * cells.cohorts.months
    spans = [n for n in _SPANS if n >= cells.cohorts.months]
    span = next((n for n in spans if np.unique(starts // n).size <= _MOST_PANELS), 12)
    claims, months, curves = counts.by_age.sum(axis=1), cells.edges * cells.days_in_unit, {}
    for group in np.unique(starts // span)[-_MOST_PANELS:]:
        own = np.flatnonzero(starts // span == group)
        watched = counts.watched[own].sum(axis=0)
        at_risk = (watched[:-1] + watched[1:]) / 2
        size = int(np.sum(watched[1:] > _LEAST_WATCHED * watched[0]))
        if not size or watched[0] < _LEAST_UNITS * counts.watched[:, 0].sum():
            continue
        rates = claims[:, own, :size].sum(axis=1) / at_risk[:size]
        year, month = divmod(int(group) * span, 12)
        parts = {"month": month + 1, "quarter": month // 3 + 1, "half": month // 6 + 1}
        curves[_SPANS[span].format(year=1970 + year, **parts)] = np.vstack(
            [months[: size + 1] * 12 / 365.25, np.pad(np.cumsum(rates, axis=1), ((0, 0), (1, 0)))]
        )
    return curves


def cohort_rows(checks: "Checks") -> int:
    """How many rows of panels `plot_cohorts` draws."""
    return -(-len(_cohort_curves(checks)) // _COLUMNS)


def plot_cohorts(checks: "Checks", ax: Axes | None = None) -> Axes:
    """Claims by months in service, actual and expected, in a panel for each cohort of `Fit.checks`.

    Both curves count reported claims only. The panels are insets of `ax`.
    """
    curves, rows, ax = _cohort_curves(checks), cohort_rows(checks), axes_or_new(ax)
    if not curves:
        raise InputError("no cohort has been watched for long enough")
    oldest = max(curve[0, -1] for curve in curves.values())
    most = 1000 * max(curve[1:].max() for curve in curves.values())
    lines: list[Any] = []
    for index, (name, (months, actual, expected)) in enumerate(curves.items()):
        row, column = divmod(index, _COLUMNS)
        box = column / _COLUMNS, 1 - (row + 1) / rows, 0.92 / _COLUMNS, 0.88 / rows
        panel = axes_or_new(ax.inset_axes(box))
        lines = panel.plot(months, 1000 * expected, color=BLUE, linewidth=1.6)
        lines += panel.plot(months, 1000 * actual, color=ORANGE, linewidth=1.6)
        panel.set(xlim=(0, oldest * 1.02), ylim=(0, 1.05 * most or 1))
        panel.text(0.04, 0.97, name, transform=panel.transAxes, va="top", fontsize="small")
        panel.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 1.2, 2, 2.4, 3, 6, 10]))
        panel.locator_params(axis="y", nbins=3)
        plain_ticks(panel.xaxis, panel.yaxis)
        panel.spines[["left", "bottom"]].set_color(GREY)
        lowest = index + _COLUMNS >= len(curves)
        panel.tick_params(labelsize="small", labelleft=not column, labelbottom=lowest, color=GREY)
    ax.set(xticks=[], yticks=[], frame_on=False)
    word = COHORTS[str(checks.counts.cells.cohort_date)]
    label(ax, f"months in service, by when {word}", "claims so far on 1,000 units")
    ax.xaxis.labelpad, ax.yaxis.labelpad = 22, 14 + 6.5 * len(f"{most:,.0f}")
    legend(ax, lines[::-1], ["actual", "expected"], **ABOVE)
    return ax
