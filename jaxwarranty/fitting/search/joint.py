"""The search for a joint lifetime, on which an item fails along two axes at once."""

from collections.abc import Sequence

import numpy as np

from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.likelihood.compact import binned, collapsed, sampled, with_conditions
from jaxwarranty.fitting.likelihood.observation import Observation
from jaxwarranty.fitting.likelihood.spells import CHUNK
from jaxwarranty.fitting.likelihood.total import Likelihood
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.search.coordinates import Search
from jaxwarranty.fitting.search.curvature import Surface
from jaxwarranty.fitting.search.estimate import (
    Maximum,
    best_of,
    doubts_about,
    evaluated,
    explore,
    finish,
    summit_of,
    uncertainty_at,
)
from jaxwarranty.fitting.search.newton import information
from jaxwarranty.fitting.search.starts import Guess
from jaxwarranty.fitting.search.unknowns import starts_of

MOST_AGES = 256
"""Survivors that tell no usage cost an integral each, so more ages than this are binned."""


class _Surface:
    def __init__(self, likelihood: Likelihood, search: Search) -> None:
        self.evaluate = search.through(lambda points, _: np.array(list(map(likelihood, points))))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.evaluate(x[None], np.zeros(1, int))[0]

    def information(self, x: np.ndarray, sides: Sequence[np.ndarray]) -> np.ndarray:
        here, only = self(x)[1:], np.zeros(1, int)
        return np.mean(
            [information(self.evaluate, x[None], only, s[None], here) for s in sides], 0
        )[0]


@np.errstate(all="ignore")
def estimate_joint(component: Component, guesses: list[Guess], seen: Observation) -> Maximum:
    """Large data are searched on a sample, and read whole for the last steps only."""
    model, paths, rows = component.model, list(component.paths), with_conditions(seen.rows)
    tells = rows.over_unit(np.logical_or, rows.has_usage)
    groups = [binned(collapsed(rows.take(k)), MOST_AGES) for k in (tells, ~tells) if k.any()]
    search = Search(model, paths, guesses)
    surface = _Surface(Likelihood(model, paths, groups, seen.coverage), search)
    if not paths:
        return evaluated(surface)
    starts = starts_of(search, guesses)
    guide: Surface | None = None
    if any(group.age.size > CHUNK for group in groups):
        guide = _Surface(Likelihood(model, paths, map(_one_chunk, groups), seen.coverage), search)
    peaks = explore(guide or surface, search, starts)
    if guide is not None:
        peaks = finish(surface, search, peaks.x[best_of(peaks)], guide)
    summit, whole = summit_of(surface, search, peaks, starts), guide is None
    covariance = summit.covariance(summit.information(central=whole), central=whole)
    warnings = doubts_about(summit, search, covariance, peaks, np.full(len(paths), whole))
    values = dict(zip(paths, search.values(summit.x).tolist(), strict=True))
    uncertainty = uncertainty_at(summit, search, covariance, sum(g.age.size for g in groups))
    return Maximum(values, summit.value, uncertainty, len(paths), warnings)


def _one_chunk(rows: Rows) -> Rows:
    if rows.age.size <= CHUNK:
        return rows
    most = max(8, int(CHUNK / 2 * rows.first.mean()))
    return sampled(rows, rows.failed[rows.first].astype(int), most)
