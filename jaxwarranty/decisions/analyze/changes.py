"""The kinds of change, as terms of a model.

Every term is a few columns of numbers, over the classes of units or over the calendar, whose
coefficients have a normal prior and add to the logarithm of the claims. A term that marks some
units can instead give them a further mode of failure. So one formula weighs them all: `gain`.
The kind "usage" adds to the logarithm of each group's usage rate.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxwarranty.decisions.analyze.exposure import Calendar, Classes

DOUBT = 2.5
"""The log odds against a part having any change of one kind. With the log of the number of places
tried, it keeps false changes to under one fleet in ten in benchmarks/fleets_analyzed.py."""

BY_UNIT = "group", "step", "window", "trend", "batches"
BY_CALENDAR = "season", "burst", "shift", "walk", "scatter"
MARKS = "step", "window", "burst", "shift"
"""These are 1 from a `start` to an `end`, and 0 elsewhere."""
SCALES = {
    "group": (0.7,),
    "usage": (0.3,),
    "step": (1.0,),
    "window": (1.0,),
    "trend": (0.3,),
    "batches": (0.15, 0.3, 0.6, 1.2),
    "season": (0.4,),
    "burst": (1.2,),
    "shift": (0.7,),
    "walk": (0.07, 0.14, 0.28, 0.56, 1.1),
    "scatter": (0.1, 0.2, 0.4, 0.8),
}
"""The priors' standard deviations: a year for a trend, and over a year for a walk. They are
judgements. Where there are several, the evidence picks."""
_LONGEST = 10
"""Periods in a window or a burst. A longer one is two steps."""
_USUAL_LOT = 4
_KNOTS = 24
_FEWEST_PERIODS = 4


class Term(NamedTuple):
    """Periods are those of production for the kinds `BY_UNIT`, and else those of the calendar.

    Attributes:
        start, end: its first period, and the one after its last. A season has `end` harmonics.
        column, level: the units that it is limited to, by their places; −1 for all.
        mode: whether it is a further mode of failure, and not a factor.
        odds: the log of its prior odds.
    """

    kind: str
    scale: float
    start: int = 0
    end: int = 0
    column: int = -1
    level: int = -1
    mode: bool = False
    odds: float = -DOUBT

    @property
    def log_prior(self) -> float:
        """Each scale is half as likely as the one before, and a mode a third as a factor."""
        return self.odds - np.log(3) * self.mode - np.log(2) * SCALES[self.kind].index(self.scale)

    def is_dated(self, classes: "Classes") -> bool:
        """Whether it is more than a difference between groups that has always been there."""
        always = self.start == 0 and self.end > classes.month.max()
        return self.kind not in ("group", "usage") and not (self.kind == "step" and always)

    def by_class(self, classes: "Classes") -> np.ndarray:
        """(classes, coefficients)"""
        month, months = classes.month, classes.months
        if self.kind in ("group", "usage"):
            levels = np.eye(len(classes.columns[self.column].labels))[classes.codes[self.column]]
            return levels - (self.kind == "usage") / levels.shape[1]
        if self.kind != "batches":
            return marks([self], month, classes).T
        assert months is not None
        return np.eye(months.count + 1, months.count)[month]

    def by_time(self, calendar: "Calendar", times: np.ndarray) -> np.ndarray:
        """(times, coefficients). A walk stays where it is today."""
        period, count = calendar.period_at(times), calendar.edges.size - 1
        if self.kind in MARKS:
            return marks([self], period).T
        if self.kind == "season":
            turns = (calendar.today + times / calendar.year)[:, None] * np.arange(1, self.end + 1)
            waves = np.exp(2j * np.pi * turns) / np.arange(1, self.end + 1)
            return np.c_[waves.real, waves.imag]
        if self.kind == "scatter":
            return np.eye(count + 1, count)[period]
        knots = np.linspace(calendar.edges[0], 0, min(count // 2, _KNOTS) + 1)
        ramps = np.clip((times[:, None] - knots[:-1]) / np.diff(knots), 0, 1)
        # Each is 0 on average, so that the life keeps the past's level.
        ramps -= (knots[1:] + knots[:-1]) / 2 / knots[0]
        return ramps * np.sqrt(np.diff(knots) / calendar.year)

    def neighbours(self, classes: "Classes", periods: int) -> Iterator["Term"]:
        """The same change a period off, of another scale, or as the other of factor and mode."""
        last = periods if self.kind in BY_CALENDAR else int(classes.month.max())
        scales = SCALES[self.kind]
        for move in (-1, 1):
            if 0 <= (place := scales.index(self.scale) + move) < len(scales):
                yield self._replace(scale=scales[place])
            if self.kind not in MARKS:
                continue
            if (self.start > 0 or self.kind != "step") and 0 <= self.start + move < min(
                self.end, last
            ):
                yield self._replace(start=self.start + move)
            if self.end <= last and self.start < self.end + move <= last:
                yield self._replace(end=self.end + move)
        if self.kind == "step" and 0 < self.start < last - _USUAL_LOT and self.end > last:
            # Young units hardly tell a lot from a step. There are more windows to choose from.
            end, odds = self.start + _USUAL_LOT, self.odds - np.log(_LONGEST)
            yield self._replace(kind="window", end=end, odds=odds)
        if self.kind in ("step", "window"):
            yield self._replace(mode=not self.mode)


def marks(family: list[Term], period: np.ndarray, classes: "Classes | None" = None) -> np.ndarray:
    """(terms, periods): the one column of each. By unit, `period` is that of the `classes`."""
    start, end, column, level = np.array([term[2:6] for term in family]).T[..., None]
    marked = (period >= start) & (period < end)
    if classes is not None and family[0].column >= 0:
        marked &= classes.codes[column[:, 0]] == level
    if classes is not None and classes.months and family[0].kind == "trend":
        return marked * (period - classes.months.count / 2) * classes.months.months / 12
    return marked * 1.0


def marks_by_class(classes: "Classes") -> list[list[Term]]:
    """Families of terms with one coefficient, which differ only in their dates and their group."""
    count = classes.months.count if classes.months else 0
    groups = [
        (column, level)
        for column, own in enumerate(classes.columns)
        for level in range(len(own.labels))
    ]
    whole = [Term("step", SCALES["step"][0], 0, count + 1, *group, True) for group in groups]
    if count < _FEWEST_PERIODS:
        return [whole] * bool(whole)
    spans = {
        "step": [(start, count + 1) for start in range(1, count)],
        "window": _windows(count),
        "trend": [(0, count + 1)],
    }
    families = [
        [Term(kind, SCALES[kind][0], *span, *group) for span in own for group in among]
        for kind, own in spans.items()
        for among in ([(-1, -1)], groups)
    ]
    return [family for family in (*families, whole) if family]


def marks_by_time(calendar: "Calendar", lag_step: float) -> list[list[Term]]:
    """What looks like a shift after a step in the lag is more likely an error in that lag."""
    if (count := calendar.edges.size - 1) < _FEWEST_PERIODS:
        return []
    starts = [x for x in range(2, count - 1) if calendar.edges[x + 1] < lag_step]
    shifts = [Term("shift", SCALES["shift"][0], start, count + 1) for start in starts]
    bursts = [Term("burst", SCALES["burst"][0], *span) for span in _windows(count)]
    return [family for family in (bursts, shifts) if family]


def _windows(count: int) -> list[tuple[int, int]]:
    return [
        (start, end)
        for start in range(count)
        for end in range(start + 1, min(start + min(_LONGEST, count // 2), count) + 1)
    ]


def blocks(classes: "Classes", calendar: "Calendar") -> Iterator[Term]:
    """The terms with several coefficients, each at its first scale."""
    for column in range(len(classes.columns)):
        yield Term("group", SCALES["group"][0], column=column)
    if classes.months and classes.months.count > 1:
        yield Term("batches", SCALES["batches"][0], odds=-DOUBT - 0.5)
    if calendar.periods is None or calendar.periods.count < _FEWEST_PERIODS:
        return
    yield Term("walk", SCALES["walk"][0], odds=-DOUBT - 0.5)
    yield Term("scatter", SCALES["scatter"][0], odds=-DOUBT - 0.5)
    if calendar.periods.months < 12 and -calendar.edges[0] >= calendar.year:
        yield Term("season", SCALES["season"][0], end=1)
        if calendar.periods.months == 1:
            yield Term("season", SCALES["season"][0], end=2, odds=-DOUBT - 1)


def gain(score: np.ndarray, information: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    """The log evidence that a coefficient with the prior N(0, scale²) adds, to second order.

    `score` and `information` are its log-likelihood's slope and curvature at 0, net of what the
    model's other numbers can explain.
    """
    spread = scale**2 * np.maximum(information, 0.0)
    return (score**2 * scale**2 / (1 + spread) - np.log1p(spread)) / 2
