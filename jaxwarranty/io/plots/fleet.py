"""Plots of a fleet on the calendar, of its back-test, and of what its parts cost."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.checks.cells import COHORTS, day_numbers, origin_days
from jaxwarranty.fitting.claims import DAYS_IN, Claims
from jaxwarranty.fitting.delays import Delay
from jaxwarranty.fitting.rows import rows_of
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
from jaxwarranty.io.plots.checks import ABOVE
from jaxwarranty.io.words import amount, percent
from jaxwarranty.solvers.result import Status

if TYPE_CHECKING:
    from jaxwarranty.decisions.analyze.result import Backtest, Choice, Course
    from jaxwarranty.decisions.forecast.result import Forecast

_MOST_PARTS, _MOST_PAST = 12, 120
_FEWEST_USUAL = 1.5
"""A month in which fewer claims are usual is not drawn: one claim would set the scale."""
_PERIODS = {1: "month", 3: "quarter", 12: "year"}


def _repair_days(claims: Claims) -> tuple[np.ndarray, np.ndarray]:
    """Each claim's day, counted from 1970, and its count."""
    rows = rows_of(claims)
    if claims.export_date is None or (origin := origin_days(rows)) is None:
        raise InputError("the claims have no dates, so they cannot be put on the calendar")
    age = np.where(rows.has_interval, (rows.age + rows.upper) / 2, rows.age)
    days = origin + age * DAYS_IN[str(claims.age_unit)]
    known = rows.failed & ~np.isnan(days)
    return days[known], rows.weight[known]


def _calendar(found: "Forecast", claims: Claims, first: float) -> tuple[Any, Any, float, str]:
    """The edges of the past periods and of the coming ones in days, their length, and its name."""
    today = float(day_numbers(np.asarray(claims.export_date))) + 0.5
    if found.dates is None:
        ahead = today + np.r_[0, found.ends] * DAYS_IN[str(claims.age_unit)]
        length, name = float(np.diff(ahead).max()), "period"
        past = today - length * np.arange(np.ceil((today - first) / length) + 1)[::-1]
    else:
        ahead = np.r_[today, day_numbers(found.dates) + 0.5]
        longest = np.diff(ahead).max() / DAYS_IN["months"]
        months = next(n for n in _PERIODS if longest < 1.5 * n or n == 12)
        ends = np.array([first, today - 1]).astype(int).astype("M8[D]").astype("M8[M]").astype(int)
        starts = np.arange(ends[0] // months * months, ends[1] + 1, months).astype("M8[M]")
        past = np.r_[starts.astype("M8[D]").astype(float), today]
        length, name = months * DAYS_IN["months"], _PERIODS[months]
    return past[-_MOST_PAST - 1 :], ahead, length, name


def plot_history(
    claims: Claims, found: "Forecast", ax: Axes | None = None, *, lag: Delay | None = None
) -> Axes:
    """Past claims and the forecast on one calendar, by the date of repair.

    Heights are rates, so a short month or a broken one is scaled up to a whole period. With the
    reporting `lag`, the claims not yet reported stand on top of the last periods.
    """
    if found.status >= Status.DIVERGES:
        raise InputError(found.message)
    days, weights = _repair_days(claims)
    if not days.size:
        raise InputError("there are no past claims to show")
    past, ahead, length, name = _calendar(found, claims, days.min())
    ax, today = axes_or_new(ax), past[-1]
    counts = np.histogram(np.minimum(days, today), past, weights=weights)[0]
    zero, scale = dates.date2num(np.datetime64(0, "D")), length / np.diff(past)
    bars: dict[str, Any] = {"x": zero + past[:-1], "width": 0.88 * np.diff(past), "align": "edge"}
    entries: dict[str, Any] = {"in the file": ax.bar(height=counts * scale, color=GREY, **bars)}
    if lag is not None and found.unreported.claims > 0:
        within = past[:-1] + np.diff(past) * (np.arange(16)[:, None] + 0.5) / 16
        seen = lag.cdf((today - within) / DAYS_IN[str(claims.age_unit)]).mean(axis=0)
        missing = (counts + 0.5) * (1 - seen) / np.maximum(seen, 0.01)
        missing *= found.unreported.claims / max(missing.sum(), 1e-300)
        entries["not yet reported"] = ax.bar(
            height=missing * scale, bottom=counts * scale, color=ORANGE, **bars
        )
    scale = np.where(np.diff(ahead) > 0, length / np.diff(ahead), 0.0)
    expected, low, high = (np.r_[x * scale, x[-1] * scale[-1]] for x in found.claims[:3])
    shade = ax.fill_between(zero + ahead, low, high, step="post", color=BLUE, alpha=0.18, lw=0)
    (line,) = ax.plot(zero + ahead, expected, color=BLUE, linewidth=2, drawstyle="steps-post")
    entries[f"forecast, {percent(found.confidence)} range"] = (shade, line)
    options = ABOVE | {"columnspacing": 1, "handlelength": 1.2, "fontsize": "small"}
    legend(ax, list(entries.values()), list(entries), **options)
    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    ax.set(xlim=zero + np.r_[past[0], ahead[-1]], ylim=(0, None))
    label(ax, "date of repair" + " (INACCURATE figures)" * bool(found.status), f"claims a {name}")
    plain_ticks(ax.yaxis)
    return ax


def plot_backtest(found: "Backtest", ax: Axes | None = None) -> Axes:
    """Each earlier forecast with its interval, and the claims that followed."""
    if not found.trials:
        raise InputError(found.message)
    ax, places = axes_or_new(ax), np.arange(len(found.trials))
    expected, low, high, actual = np.array(
        [(x.claims, x.claims_low, x.claims_high, x.actual_claims) for x in found.trials]
    ).T
    shade = ax.bar(places, high - low, 0.5, low, color=BLUE, alpha=0.18, linewidth=0)
    line = ax.hlines(expected, places - 0.25, places + 0.25, color=BLUE, linewidth=2)
    (dots,) = ax.plot(places, actual, "o", color=ORANGE, clip_on=False)
    entries = {"actual": dots, "forecast, 95% interval": (shade, line)}
    for name, key, marker in (
        ("last year's rate", "naive", "s"),
        ("chain ladder", "chain_ladder", "^"),
    ):
        rival = [getattr(trial, f"{key}_claims") for trial in found.trials]
        offset = 0.33 if key == "naive" else -0.33
        (entries[name],) = ax.plot(places + offset, rival, marker, color=GREY, markersize=5)
    legend(ax, list(entries.values()), list(entries), **ABOVE | {"ncols": 2})
    cuts = [trial.cut for trial in found.trials]
    ax.set_xticks(places, cuts, rotation=30, ha="right", rotation_mode="anchor")
    # One wild interval from very young data must not flatten the others.
    ax.set_ylim(0, 1.05 * min(max(high.max(), actual.max()), 3 * actual.max() + 10) or 1)
    ax.set_xlim(-0.6, places.size - 0.4)
    label(ax, "day of the forecast", "claims that followed")
    plain_ticks(ax.yaxis)
    return ax


def plot_courses(
    courses: Mapping[str, "Course"], ax: Axes | None = None, *, made: str | None = None
) -> Axes:
    """Actual against expected claims by period, in a panel for each part of `Analysis.evidence`.

    By the date on which units were `made`, both are over the usual claims at the same ages.
    """
    if not courses:
        raise InputError("the data have no dates, so they cannot be shown by period")
    ax, handles = axes_or_new(ax), []
    for index, (name, course) in enumerate(courses.items()):
        box = 0, 1 - (index + 1) / len(courses), 1, 0.8 / len(courses)
        panel, places = axes_or_new(ax.inset_axes(box)), np.arange(len(course.labels))
        usual = np.where(course.usual >= _FEWEST_USUAL, course.usual, np.nan) if made else 1.0
        # The square root of a Poisson count has a standard deviation of ½.
        low, high = (np.maximum(np.sqrt(course.expected) + x, 0) ** 2 / usual for x in (-1, 1))
        shade = panel.fill_between(places, low, high, step="mid", color=BLUE, alpha=0.18, lw=0)
        (line,) = panel.plot(places, course.expected / usual, color=BLUE, drawstyle="steps-mid")
        (dots,) = panel.plot(places, course.actual / usual, "o", color=ORANGE, markersize=3)
        handles = [dots, line, shade]
        panel.set_title(printable(name, 50), loc="left", fontsize="small", parse_math=False, pad=2)
        shown = places[:: -(-places.size // 6)]
        panel.set_xticks(shown, [course.labels[place] for place in shown])
        panel.set(xlim=(-0.5, places.size - 0.5), ylim=(0, None))
        panel.locator_params(axis="y", nbins=3)
        panel.tick_params(labelsize="small", labelbottom=index == len(courses) - 1)
        plain_ticks(panel.yaxis)
    ax.set(xticks=[], yticks=[], frame_on=False)
    words = (f"when {COHORTS[made]}", "claims over usual") if made else ("date of repair", "claims")
    label(ax, *words)
    ax.xaxis.labelpad, ax.yaxis.labelpad = 22, 36
    legend(ax, handles, ["actual", "model", "chance (95%)"], **ABOVE)
    return ax


def plot_parts(
    choices: Mapping[str, "Choice"], ax: Axes | None = None, *, name: str = "cost"
) -> Axes:
    """What each of `Analysis.components` has still to cost, the dearest first, and has so far."""
    ax, names = axes_or_new(ax), sorted(choices, key=lambda part: -choices[part].cost)
    costs = np.array([(choices[part].cost, choices[part].known_cost) for part in names])
    if len(names) > _MOST_PARTS:
        last = _MOST_PARTS - 1
        names[last:] = [f"{len(names) - last} others"]
        costs = np.vstack([costs[:last], costs[last:].sum(axis=0)])
    rows, shares = np.arange(len(names)), costs[:, 0] / (costs[:, 0].sum() or 1)
    coming = ax.barh(rows - 0.14, costs[:, 0], 0.46, color=BLUE)
    so_far = ax.barh(rows + 0.23, costs[:, 1], 0.24, color=GREY)
    texts = [f"{amount(x, 3)} ({share:.0%})" for x, share in zip(costs[:, 0], shares, strict=True)]
    ax.bar_label(coming, texts, padding=4)
    ax.set_yticks(rows, [printable(x or "all", 22) for x in names], parse_math=False)
    ax.set(ylim=(len(names) - 0.5, -0.5), xlim=(0, max(1.6 * costs[0, 0], 1.05 * costs.max()) or 1))
    ax.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=4)
    plain_ticks(ax.xaxis)
    legend(ax, [coming, so_far], ["still to come", "so far"], **ABOVE)
    label(ax, name, "")
    return ax
