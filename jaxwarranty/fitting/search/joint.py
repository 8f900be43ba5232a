"""The search for a joint lifetime, on which an item fails along two axes at once."""

from collections.abc import Sequence

import numpy as np

from jaxwarranty.errors import Remark
from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.delays import Delay
from jaxwarranty.fitting.likelihood.calendar import (
    NEGLIGIBLE,
    DelayRule,
    exposure_points,
    longest_wait,
)
from jaxwarranty.fitting.likelihood.compact import binned, collapsed, sampled, with_conditions
from jaxwarranty.fitting.likelihood.joint import CHUNK, Likelihood
from jaxwarranty.fitting.likelihood.observation import Observation
from jaxwarranty.fitting.rows import Rows, expanded
from jaxwarranty.fitting.search.maximum import (
    Estimate,
    Surface,
    best_of,
    doubts_about,
    evaluated,
    explore,
    finish,
    information,
    maximum_of,
    uncertainty_at,
)
from jaxwarranty.fitting.search.starts import Guess
from jaxwarranty.fitting.search.unknowns import Transform, starts_of
from jaxwarranty.model.coverage import Coverage

MOST_AGES = 256
"""Survivors that tell no usage cost an integral each, so more ages than this are binned."""


class _Surface:
    def __init__(self, likelihood: Likelihood, search: Transform) -> None:
        self.evaluate = search.through(lambda points, _: np.array(list(map(likelihood, points))))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.evaluate(x[None], np.zeros(1, int))[0]

    def information(self, x: np.ndarray, sides: Sequence[np.ndarray]) -> np.ndarray:
        here = self(x)[1:]
        only = np.zeros(1, int)
        return np.mean(
            [information(self.evaluate, x[None], only, s[None], here) for s in sides], 0
        )[0]


@np.errstate(all="ignore")
def estimate_joint(
    component: Component, guesses: list[Guess], seen: Observation, lag: Delay | None
) -> Estimate:
    """`lag` is that of the reports. Paths are those that the component has in its system."""
    groups, reported = joint_rows(seen.rows, lag, MOST_AGES)
    best = _estimate(component, guesses, groups, seen.coverage)
    paths = {path: component.prefix + path for path in component.paths}
    return Estimate(
        {paths[path]: value for path, value in best.values.items()},
        best.log_likelihood + reported,
        best.uncertainty.renamed(paths),
        best.freedom,
        [Remark.of(text).about(part=component.name) for text in best.warnings],
    )


def joint_rows(rows: Rows, lag: Delay | None, most_ages: int) -> tuple[list[Rows], float]:
    """The units that tell a usage and those that do not, at their most compact; and the log of
    the chance that the claims were reported."""
    rows = with_conditions(rows)
    reported = 0.0
    if lag is not None:
        rule = DelayRule(lag.cdf, longest_wait(rows))
        claims = rows.take(rows.failed)
        chances = rule.cdf(claims.horizon - claims.age)[~claims.has_interval]
        reported = claims.weight[~claims.has_interval] @ np.log(np.maximum(chances, NEGLIGIBLE))
        rows = _as_far_as_reported(rows, rule)
    rows = rows.without("horizon")
    tells = rows.over_unit(np.logical_or, rows.has_usage)
    groups = [binned(collapsed(rows.take(k)), most_ages) for k in (tells, ~tells) if k.any()]
    return groups, float(reported)


def _as_far_as_reported(rows: Rows, lag: DelayRule) -> Rows:
    """A survivor is known to have had no claim only up to the export less the lag. So its unit
    is shared among a few such ages, which thins its last spell's hazard as `exposure_points` does.
    """
    last = np.flatnonzero(rows.last)
    start = rows.previous(rows.age)[last]
    end = rows.age[last]
    today = np.where(rows.failed[last], np.inf, rows.horizon[last])
    points = exposure_points(start, end, today, lag)
    unit, age, share = (column[points.weight > 0] for column in points)
    # With a lag longer than the whole spell, the unit is known up to its last claim.
    rest = 1 - np.bincount(unit, share, last.size)
    unseen = np.flatnonzero(rest > NEGLIGIBLE)
    unit = np.r_[unit, unseen]
    age = np.r_[age, start[unseen]]
    share = np.r_[share, rest[unseen]]
    first = np.flatnonzero(rows.first)
    copy, step = expanded((last - first + 1)[unit])
    rows = rows.take(first[unit[copy]] + step)._replace(unit=copy)
    moved = rows.last & (age[copy] < rows.age)
    before = np.nan_to_num(rows.previous(rows.usage))
    along = (age - start[unit]) / (end - start)[unit]
    return rows._replace(
        age=np.where(moved, age[copy], rows.age),
        usage=np.where(moved, before + along[copy] * (rows.usage - before), rows.usage),
        weight=rows.weight * share[copy],
    ).take(~moved | (along[copy] > 0))


def _estimate(
    component: Component, guesses: list[Guess], groups: list[Rows], coverage: Coverage | None
) -> Estimate:
    """Large data are searched on a sample, and read whole for the last steps only."""
    model = component.model
    paths = list(component.paths)
    search = Transform(model, paths, guesses)
    surface = _Surface(Likelihood(model, paths, groups, coverage), search)
    if not paths:
        return evaluated(surface)
    starts = starts_of(search, guesses)
    guide: Surface | None = None
    if any(group.age.size > CHUNK for group in groups):
        guide = _Surface(Likelihood(model, paths, map(_one_chunk, groups), coverage), search)
    peaks = explore(guide or surface, search, starts)
    if guide is not None:
        peaks = finish(surface, search, peaks.x[best_of(peaks)], guide)
    maximum = maximum_of(surface, search, peaks, starts)
    whole = guide is None
    covariance = maximum.covariance(maximum.information(central=whole), central=whole)
    warnings = doubts_about(maximum, search, covariance, peaks, np.full(len(paths), whole))
    values = dict(zip(paths, search.values(maximum.x).tolist(), strict=True))
    uncertainty = uncertainty_at(maximum, search, covariance, sum(g.age.size for g in groups))
    return Estimate(values, maximum.value, uncertainty, len(paths), warnings)


def _one_chunk(rows: Rows) -> Rows:
    if rows.age.size <= CHUNK:
        return rows
    most = max(8, int(CHUNK / 2 * rows.first.mean()))
    return sampled(rows, rows.failed[rows.first].astype(int), most)
