"""Goodness of fit: a parametric bootstrap that refits in batches, where the data are one plain
life a unit; and actual against expected claims for all others.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.component import Model
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.fit import Fit
from jaxwarranty.fitting.likelihood.joint import Likelihood, SpellKinds, Spells, value_and_gradient
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.search.maximum import maximize
from jaxwarranty.fitting.search.starts import guesses
from jaxwarranty.fitting.search.unknowns import Transform
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.part import whole_number
from jaxwarranty.model.paths import Structure, as_row, from_row
from jaxwarranty.model.rules import Point
from jaxwarranty.runtime.compile_cache import safe_jit
from jaxwarranty.runtime.precision import in_64_bit
from jaxwarranty.solvers.monte_carlo.draw import draw_gap

MOST_UNITS = {1: 50_000, 2: 5_000}
"""By the number of axes. Every replicate simulates and refits each unit."""
UNITS_IN_A_BATCH = 250_000
"""Simulated units that are refitted at once. It bounds the memory."""
REFIT_STEPS = 40
"""Newton's steps for a replicate. It starts at the truth, so one that needs more has no fit."""
TOLERATED_TIES = 0.3
"""A tie moves the curve by its share, and chance alone by about 1 / √n. So much of it passes."""


class Statistic(NamedTuple):
    """A distance, and the chance of one as large if the fitted family is right."""

    value: float
    p_value: float


class Goodness(NamedTuple):
    """`tests` by name, how many `replicates` they rest on (or 0), and reasons to doubt them."""

    tests: dict[str, Statistic]
    replicates: int
    warnings: tuple[str, ...]


class _Samples(NamedTuple):
    """A row a data set."""

    point: tuple[np.ndarray, ...]
    failed: np.ndarray


def goodness_of_fit(fit: Fit, replicates: int = 999, seed: int = 0) -> Goodness:
    """Test a fit against its data. A small p-value speaks against the family.

    Exact first failures on one axis, with or without survivors, get "kolmogorov-smirnov" and
    "anderson-darling". A joint lifetime on failures alone gets "cramer-von-mises", and the other
    two on each margin. All other fits get the χ² tests of `Fit.checks`, such as "claims by age".

    >>> found = jw.fit(jw.Claims(age=[8, 9, 10, 10.5, 11, 13]), "exponential")
    >>> goodness_of_fit(found).tests["anderson-darling"].p_value < 0.01
    True
    """
    replicates = whole_number("replicates", replicates, 19)
    if not _can_bootstrap(fit):
        return _by_cells(fit)
    rows = fit._seen.rows
    axes = fit.lifetime.axes
    rows = rows.take(np.repeat(np.arange(rows.age.size), rows.weight.astype(int)))
    data = _Samples((rows.age[None], rows.usage[None])[:axes], rows.failed[None])
    random = np.random.default_rng(seed)
    batch = min(replicates, max(1, UNITS_IN_A_BATCH // rows.age.size))
    with in_64_bit(), np.errstate(all="ignore"):
        refit = _Refit(fit, rows)
        observed = refit.distances(refit.estimate[None], data)[0]
        draws = [
            refit(_simulate(fit.lifetime, rows, batch, random)) for _ in range(0, replicates, batch)
        ]
    simulated = np.concatenate(draws)[:replicates]
    simulated = simulated[np.isfinite(simulated).all(axis=1)]
    if len(simulated) < replicates / 2:
        raise FitError("most simulated data sets have no fit: there are too few failures to test")
    p_values = (1 + (simulated >= observed).sum(axis=0)) / (1 + len(simulated))
    names = ["kolmogorov-smirnov", "anderson-darling"]
    if axes > 1:
        names = ["cramer-von-mises", *(f"{axis} {n}" for axis in ("age", "usage") for n in names)]
    tests = dict(zip(names, map(Statistic, observed.tolist(), p_values.tolist()), strict=True))
    return Goodness(tests, len(simulated), _warnings(data, replicates - len(simulated)))


def _can_bootstrap(fit: Fit) -> bool:
    """Whether the data are a few plain lives, which are quick to simulate and to refit."""
    lifetime = fit.lifetime
    rows = fit._seen.rows
    if lifetime is None or lifetime.traits or fit.delays.to_table() or fit._seen.repeats:
        return False
    if fit.maintenance or any(coverage and coverage.after for coverage in fit._seen.coverages):
        return False
    watched_whole = not (rows.has_interval | (rows.entry > 0) | np.isfinite(rows.truncation)).any()
    return bool(
        watched_whole
        and rows.failed.any()
        and (lifetime.axes == 1 or all(rows.failed & rows.has_usage))
        and rows.weight.sum() <= MOST_UNITS.get(lifetime.axes, 0)
        and fit._count == len(_paths(fit))  # not if some follow from others, as weights do
    )


def _paths(fit: Fit) -> list[str]:
    return [path for path in fit.parameters if not path.startswith("cost.")]


def _by_cells(fit: Fit) -> Goodness:
    tests = {
        f"{c.component or 'claims'} by {c.by}": Statistic(c.statistic, c.p_value)
        for c in fit.checks.comparisons
    }
    if not tests:
        raise InputError(
            "there are too few failures to test this fit; compare it with kaplan_meier or "
            "mean_cumulative, or with other families by rank_lifetimes"
        )
    rows = fit._seen.rows
    crossed = np.searchsorted(fit.checks.counts.cells.bands, [rows.age, rows.upper], "right")
    wide = rows.items(rows.has_interval & (crossed[1] - crossed[0] > 1))
    blunt = "Most failures have wide intervals, so the tests would miss all but a gross misfit."
    return Goodness(tests, 0, (blunt,) * (2 * wide > rows.items(rows.failed)))


def _warnings(data: _Samples, lost: int) -> tuple[str, ...]:
    warnings = [
        Remark(
            "replicates-lost",
            f"Simulated data sets with no fit are left out: {lost:,}.",
            count=lost,
        )
    ] * (lost > 0)
    failures = [x[data.failed] for x in data.point]
    ties = max(np.unique(x, return_counts=True)[1].max() for x in failures)
    if ties - 1 > TOLERATED_TIES * np.sqrt(failures[0].size):
        warnings.append(
            Remark(
                "tied-failures",
                f"Up to {ties:,} failures are tied: rounding makes the p-values too small.",
                count=ties,
            )
        )
    return tuple(warnings)


def _simulate(lifetime: Lifetime, rows: Rows, count: int, random: np.random.Generator) -> _Samples:
    shape = (count, rows.age.size)
    levels = tuple(random.exponential(size=shape) for _ in range(lifetime.axes))
    age, *usage = map(np.asarray, _draw(lifetime, levels))
    end = _censoring_ages(rows, random.random(shape))
    return _Samples((np.minimum(age, end), *usage), age <= end)


@safe_jit
def _draw(lifetime: Lifetime, levels: tuple[jax.Array, ...]) -> Point:
    return draw_gap(lifetime, tuple(map(jnp.zeros_like, levels)), levels)


def _censoring_ages(rows: Rows, chance: np.ndarray) -> np.ndarray:
    """The conditional bootstrap: a survivor keeps its age, and a failed unit draws a later one
    from the Kaplan–Meier curve of the censoring ages."""
    order = np.lexsort((~rows.failed, rows.age))
    watched = np.cumprod(1 - ~rows.failed[order] / np.arange(order.size, 0, -1))
    index = np.searchsorted(-watched, -chance * watched[np.argsort(order)])
    return np.where(rows.failed, np.r_[rows.age[order], np.inf][index], rows.age)


class _Refit:
    """Fits a batch of data sets at once, and measures each against its own fit."""

    def __init__(self, fit: Fit, rows: Rows) -> None:
        self.model = Model(fit.lifetime)
        self.paths = _paths(fit)
        self.estimate = np.array([fit.parameters[path] for path in self.paths])
        scales = guesses(self.model, self.paths, rows, ("lifetime",))
        self.search = Transform(self.model, self.paths, scales)
        self.likelihood = Likelihood(self.model, self.paths, (), None)

    def __call__(self, samples: _Samples) -> np.ndarray:
        values = np.tile(self.estimate, (len(samples.failed), 1))
        if not self.paths:
            return self.distances(values, samples)
        search = self.search
        like = self.likelihood
        data = jax.device_put(samples)

        def every_fit(points: np.ndarray, members: np.ndarray) -> np.ndarray:
            values[members] = points
            return np.asarray(_slopes(like.structure, like.free, values, like.numbers, data))[
                members
            ]

        starts = search.coordinates(values)
        starts[~samples.failed.any(axis=1)] = np.nan
        peaks = maximize(search.through(every_fit), starts, *search.bounds, iterations=REFIT_STEPS)
        distances = self.distances(search.values(peaks.x), samples)
        return np.where(peaks.converged[:, None], distances, np.nan)

    def distances(self, values: np.ndarray, samples: _Samples) -> np.ndarray:
        rows = np.tile(as_row(self.model), (len(values), 1))
        rows[:, list(self.likelihood.free)] = values
        fitted = from_row(self.model, rows)
        hazards = [np.asarray(h) for h in _hazards(fitted.lifetime, samples.point)]
        if len(hazards) == 1:
            return one_axis_distances(hazards[0], samples.failed)
        by_age, by_usage, by_both = np.exp(-np.array(hazards))
        joint = cramer_von_mises(
            samples.point[0], samples.point[1], 1 - by_age - by_usage + by_both
        )
        return np.column_stack(
            [joint, *(one_axis_distances(h, samples.failed) for h in hazards[:2])]
        )


@partial(safe_jit, static_argnums=(0, 1))
def _slopes(
    structure: Structure,
    free: tuple[int, ...],
    values: jax.Array,
    numbers: jax.Array,
    data: _Samples,
) -> jax.Array:
    def one(values: jax.Array, sample: _Samples) -> jax.Array:
        age = sample.point[0]
        usage = sample.point[-1]
        zero = jnp.zeros(())
        spells = Spells(age, age, usage, zero, zero, sample.failed, zero == 0, zero + 1, zero + 1)
        kinds = SpellKinds(repeats=False, failures=True, intervals=False, known=True, unknown=False)
        return value_and_gradient(structure, free, kinds, values, numbers, None, spells)

    return jax.vmap(one)(values, data)


@safe_jit
@jax.vmap
def _hazards(lifetime: Lifetime, point: tuple[jax.Array, ...]) -> list[jax.Array]:
    """Each margin's cumulative hazard, and on two axes the joint one."""
    margins = [lifetime.margin(axis).cumulative_hazard(x) for axis, x in enumerate(point)]
    return margins if len(point) == 1 else [*margins, -lifetime.log_survival(*point)]


# Distances between data and a fitted lifetime. Each row of an array is one data set.


def one_axis_distances(hazard: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """Kolmogorov–Smirnov's D and Anderson–Darling's A², from each item's cumulative hazard.

    They compare the fit with the Kaplan–Meier curve up to the last age, if a survivor holds it.
    Without survivors they are the usual statistics.
    """
    order = np.lexsort((~failed, hazard))
    hazard, failed = (np.take_along_axis(x, order, axis=1) for x in (hazard, failed))
    hazard, size = np.clip(hazard, 1e-300, 1e300), hazard.shape[1]
    after = np.cumprod(1 - failed / np.arange(size, 0, -1), axis=1)
    before = np.c_[np.ones(len(after)), after[:, :-1]]
    fitted = np.exp(-hazard)
    largest = np.maximum(abs(before - fitted), abs(after - fitted)).max(axis=1)
    # ∫ (F̂ − F)² / (F (1 − F)) dF = F̂² Δlog F + (1 − F̂)² ΔH − ΔF, on each step of F̂.
    logs = np.log(-np.expm1(-hazard))
    steps = (1 - before) ** 2 * np.diff(logs, prepend=0) + before**2 * np.diff(hazard, prepend=0)
    tail = np.where(failed[:, -1], -logs[:, -1] - 1, fitted[:, -1] - 1)
    return np.c_[largest, size * (steps.sum(axis=1) + tail)]


def cramer_von_mises(age: np.ndarray, usage: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """S = Σ (F̂(tᵢ, uᵢ) − F(tᵢ, uᵢ))², where `fitted` holds F at the failures."""
    below = [
        np.mean((t <= t[:, None]) & (u <= u[:, None]), axis=1)
        for t, u in zip(age, usage, strict=True)
    ]
    return np.sum((np.array(below) - fitted) ** 2, axis=1)
