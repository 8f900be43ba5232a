"""The slopes of a simulation's figures in any of its numbers, and how JAX is told of them.

Most come from the likelihood, all in one run. A threshold's comes from a difference between runs
on common random numbers, as does that of a number whose likelihood is not smooth.
"""

import dataclasses
import math
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import is_traced, is_valid, parameters
from jaxwarranty.model.paths import Structure, as_row, entry_paths, from_row
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.solvers.monte_carlo.engine import Fate
from jaxwarranty.solvers.monte_carlo.figures import CLAIMS, SERVICES, Array
from jaxwarranty.solvers.monte_carlo.jumps import roles
from jaxwarranty.solvers.monte_carlo.likelihood import is_smooth
from jaxwarranty.solvers.monte_carlo.traced import (
    GROUPS,
    Plan,
    Run,
    Slopes,
    row_by_row,
    run,
    with_enough_memory,
)

_STEP, _STEP_ITEMS = 0.025, 100_000
"""The step of a difference, as a share of the number, for so many items. It shrinks with their
fifth root, which keeps the bias at the same small share of the standard error."""

_STENCILS = np.array(
    [scale * np.array(pair) for scale in (1, 1 / 4, 1 / 16) for pair in ((-1, 1), (1, 2), (-1, -2))]
)
"""The two points, in steps, to try in turn until the figures run straight through them."""

_MOST_BEND = np.array([25.0, 25.0, 4.0, 25.0])
"""The second difference of each value that counts as straight, in squared steps times its mean. At
25, the slope of a power errs by under 0.1%. Services go as 1 / interval, whose bend is 2."""

_WIDER = 10.0
"""From a number that is 0, the step grows so until it is felt, up to that of a cover's limit."""

_FELT = _STEP / _WIDER
"""The share of the claims that such a step must touch, so that the next is still of usual size."""

_NOISE = 5.0
"""So many standard errors of a second difference are put down to chance."""

_QUANTILE = 6
"""Its place among the figures."""

_run = row_by_row(run)


class _Methods(NamedTuple):
    """For each number: whether it takes a difference. That may be traced, but it is known whether
    it does so `always`, whatever the values, and whether it `ever` does."""

    by_difference: Any
    always: np.ndarray
    ever: np.ndarray


def _methods(insured: Insured) -> _Methods:
    columns = []
    for warranty in insured.components.values():
        role = roles(Structure.of(warranty), insured.competes)
        smooth, row = is_smooth(warranty), as_row(warranty)
        rough = (smooth ^ True) & role.in_likelihood
        # At a degree of 0 or 1 a repair may drop what it remembers, and the slope with it.
        remembers = np.array([x.startswith("repair.") for x in entry_paths(warranty)])
        remembers &= warranty.repair.reshapes_hazard
        by_difference = role.is_threshold | rough | (remembers & ((row == 0) | (row == 1)))
        if is_traced(by_difference):
            always = role.is_threshold | (smooth is False) & role.in_likelihood
            ever = role.is_threshold | (smooth is not True) & role.in_likelihood | remembers
            columns.append((by_difference, always, ever))
        else:
            columns.append((np.asarray(by_difference),) * 3)
    by_difference, always, ever = zip(*columns, strict=True)
    joined = (jnp if is_traced(by_difference) else np).concatenate(by_difference)
    return _Methods(joined, np.concatenate(always), np.concatenate(ever))


def simulate_with_slopes(
    plan: Plan, insured: Insured, seed: Any, items: int, wanted: np.ndarray
) -> Run:
    """A run with the slopes in the `wanted` places of `as_row`. One that cannot be had is NaN."""
    methods = _methods(insured)
    scored, differenced = ~methods.always[wanted], methods.ever[wanted]

    def attempt(plan: Plan, items: Any) -> Run:
        scoring = dataclasses.replace(plan, scored=tuple(wanted[scored].tolist()))
        if plan.level is None:
            result = _run(scoring, insured, seed, items, None)
        else:
            result = _run(plan, insured, seed, items, None)
            if scoring.scored:
                scoring = dataclasses.replace(scoring, level=None, kept_items=0)
                second = _run(scoring, insured, seed, items, result.risk)
                result = result._replace(slopes=second.slopes)
        plain = result._replace(slopes=None)
        places = wanted[differenced]
        differences, worst = None, result.worst
        if len(places):
            needed = methods.by_difference[places]
            differences, worst = _differences(plan, insured, seed, items, plain, places, needed)
        merge = _Merge(tuple(scored.tolist()), tuple(differenced.tolist()))
        slopes = _merged(merge, plain, result.slopes, differences, methods.by_difference[wanted])
        return plain._replace(worst=worst, slopes=slopes)

    return with_enough_memory(insured, plan, np.uint32(items), attempt)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Merge:
    """Which of the wanted numbers each method has slopes for."""

    scored: tuple[bool, ...]
    differenced: tuple[bool, ...]


@kept
def _merged(
    merge: _Merge, base: Run, scores: Slopes | None, differences: Slopes | None, by_difference: Any
) -> Slopes:
    usable = (base.worst == Fate.LEFT) & (base.moments.mean[-1, CLAIMS] > 0)
    count = len(merge.scored)
    merged = Slopes(jnp.full((count, *base.figures.shape), jnp.nan), jnp.full((count, 2), jnp.nan))
    for slopes, has, chosen in (
        (scores, merge.scored, ~by_difference),
        (differences, merge.differenced, by_difference),
    ):
        if slopes is not None:
            offered = np.flatnonzero(has)
            places = jnp.where(chosen[offered] & usable, offered, count)
            merged = Slopes(
                merged.figures.at[places].set(slopes.figures, mode="drop"),
                merged.errors.at[places].set(slopes.errors, mode="drop"),
            )
    return merged


def spans_of(insured: Insured) -> Any:
    """The size of a change that matters in each number: its own, or 1 for a share or a 0."""
    row = as_row(insured)
    is_share = [
        (allowed.low, allowed.high) == (0, 1)
        for _, leaf, allowed in parameters(insured)
        for _ in range(np.size(leaf))
    ]
    return row.__array_namespace__().where(np.array(is_share) | (row == 0), 1.0, abs(row))


class _Trial(NamedTuple):
    """The search for one difference: what to try next, and what the last try gave."""

    stencil: jax.Array
    step: jax.Array
    slopes: Slopes
    settled: jax.Array
    forgot: jax.Array


@row_by_row
def _differences(
    plan: Plan, insured: Insured, seed: Any, items: Any, base: Run, places: Any, needed: Any
) -> tuple[Slopes, jax.Array]:
    """The slopes in those of `places` that are `needed`, and the worst fate that matters.

    A parabola goes through the figures at the number and at two points near it. A point may be out
    of range, or beyond a jump of the mean, as where one more service fits into the cover. The
    parabola then bends, and points on one side, or nearer ones, are tried instead.
    """
    row, spans = jnp.asarray(as_row(insured)), spans_of(insured)
    count = base.moments.items
    share = _STEP * jnp.minimum((_STEP_ITEMS / count) ** 0.2, 2.0)
    # The cover must not gain or lose a service on both sides at once.
    share = jnp.minimum(share, 0.25 / (1 + base.moments.mean[:, SERVICES].max()))
    longest = as_row([x.coverage.limits for x in insured.components.values()]).max()
    group_sizes = (count - jnp.arange(GROUPS) + GROUPS - 1) // GROUPS

    def mean_and_error(groups: jax.Array) -> tuple[jax.Array, jax.Array]:
        mean = groups.sum(axis=-1) / count
        scatter = ((groups - mean[:, None] * group_sizes) ** 2).sum(axis=-1)
        return mean, jnp.sqrt(scatter / (1 - 1 / jnp.minimum(count, GROUPS))) / count

    def smoothed(result: Run) -> jax.Array:
        if result.risk is None or base.risk is None:
            return result.figures
        quantile = jnp.where(base.risk.on_atom, result.risk.quantile, result.risk.band_mean)
        return result.figures.at[:, _QUANTILE].set(quantile)

    def moved(place: jax.Array, steps: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = row + jnp.outer(steps, jnp.arange(len(row)) == place)
        return rows, jax.vmap(lambda row: is_valid(from_row(insured, row)))(rows).all()

    def try_next(place: jax.Array, last: _Trial) -> _Trial:
        stencil, step = jnp.asarray(_STENCILS, float)[last.stencil], last.step
        rows, valid = moved(place, stencil * step)

        def secant(point: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
            there = run(plan, from_row(insured, point[0]), seed, items * valid)
            changes = smoothed(there) - smoothed(base), there.groups - base.groups
            return *(change / point[1] for change in changes), there.worst

        secants, by_group, fates = jax.lax.map(secant, (rows, stencil))
        weights = stencil[::-1] * jnp.array([1, -1]) / (stencil[1] - stencil[0])
        figures = jnp.tensordot(weights, secants, 1, precision="highest")
        if base.risk is not None:
            # From an atom, the quantile may have leapt to the next on one side.
            near, far = secants[..., _QUANTILE]
            steady = jnp.where(abs(near) < abs(far), near, far)
            steady = jnp.where(base.risk.on_atom, steady, figures[:, _QUANTILE])
            figures = figures.at[:, _QUANTILE].set(steady)
        _, errors = mean_and_error(jnp.tensordot(weights, by_group, 1, precision="highest"))
        # If the step touched no item, the slope is still unsure by one claim.
        errors = jnp.hypot(errors, base.moments.mean[-1] / base.groups[CLAIMS].sum() / 2)
        reach = 2 * stencil[0] ** 2 / (stencil[1] - stencil[0])
        bend, noise = mean_and_error((by_group[1] - by_group[0]) * reach)
        allowed = (_MOST_BEND * share**2 + by_precision(0, 1e-5)) * abs(base.moments.mean[-1])
        straight = (fates.max() == Fate.LEFT) & jnp.all(abs(bend) <= allowed + _NOISE * noise)

        # A number that is 0 tells nothing of its unit, and its step may be too short to be felt.
        touched = jnp.any(by_group != 0, axis=(0, 1)).sum()
        enough = jnp.minimum(_FELT * base.groups[CLAIMS].sum(), GROUPS / 2)
        unfelt = (row[place] == 0) & (touched < enough) & (step * _WIDER <= share * longest)
        widen = valid & unfelt & moved(place, stencil * step * _WIDER)[1]
        return _Trial(
            stencil=last.stencil + ~widen,
            step=jnp.where(widen, step * _WIDER, step),
            slopes=Slopes(figures / step, errors[:2] / step),
            settled=valid & straight & ~widen,
            forgot=jnp.any(fates == Fate.FORGOT),
        )

    def slope_in(number: tuple[jax.Array, jax.Array]) -> tuple[Slopes, jax.Array]:
        place, is_needed = number

        def goes_on(trial: _Trial) -> jax.Array:
            return is_needed & (trial.stencil < len(_STENCILS)) & ~trial.settled & ~trial.forgot

        none, no = Slopes(jnp.zeros_like(base.figures), jnp.zeros(2)), jnp.bool(False)
        # A threshold of 0 is a corner, since no age lies below it, so the side above comes first.
        first = _Trial(jnp.int32(row[place] == 0), share * spans[place], none, no, no)
        last = jax.lax.while_loop(goes_on, partial(try_next, place), first)
        return jax.tree.map(lambda x: jnp.where(last.settled, x, jnp.nan), last.slopes), last.forgot

    needed &= (count > 0) & (base.worst == Fate.LEFT)
    slopes, forgot = jax.lax.map(slope_in, (places, needed))
    return slopes, jnp.where(forgot.any(), Fate.FORGOT, base.worst).astype(base.worst.dtype)


class Estimates(NamedTuple):
    """A run's results, with an entry for each row. Only the `figures` have slopes.

    Attributes:
        figures: one array for each, in the order of `Slopes.figures`.
        risk_errors: the standard errors of the quantile and of the CVaR, if there is a level.
    """

    figures: tuple[jax.Array, ...]
    risk_errors: tuple[jax.Array, ...]
    endless: Array
    worst: Array


@kept
def _estimates(result: Run) -> Estimates:
    risk = result.risk
    errors = () if risk is None else (risk.quantile_error, risk.cvar_error)
    return Estimates(tuple(result.figures.T), errors, result.endless, result.worst.astype(float))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def estimate(plan: Plan, items: int, insured: Insured, seed: Any) -> Estimates:
    """A simulation under `jit`, `vmap` and `grad`."""

    def attempt(plan: Plan, items: Any) -> Run:
        return _run(plan, insured, seed, items, None)

    return _estimates(with_enough_memory(insured, plan, np.uint32(items), attempt))


@jax.custom_jvp
def _once_only(insured: Insured) -> Insured:
    return insured


@_once_only.defjvp
def _refuse_second_derivatives(*_: Any) -> Any:
    raise InputError("a simulation has first derivatives only; for higher ones, use solve")


@partial(estimate.defjvp, symbolic_zeros=True)
def _estimate_jvp(
    plan: Plan, items: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Estimates, Estimates]:
    insured, seed = primals
    leaves = jax.tree.leaves(tangents[0])
    moves = [not isinstance(leaf, SymbolicZero) for leaf in leaves]
    wanted = np.flatnonzero(np.repeat(moves, [math.prod(np.shape(leaf)) for leaf in leaves]))
    result = simulate_with_slopes(plan, _once_only(insured), seed, items, wanted)
    estimates = _estimates(result._replace(slopes=None))
    return estimates, _changes(estimates, result.slopes, list(compress(leaves, moves)))


@jax.jit
def _changes(estimates: Estimates, slopes: Slopes, moves: list[jax.Array]) -> Estimates:
    move = jnp.concatenate([jnp.ravel(leaf) for leaf in moves]).astype(float)
    # One product for each figure, so that a slope which is NaN spoils no other.
    figures = tuple((move[:, None] * x).sum(axis=0) for x in jnp.unstack(slopes.figures, axis=2))
    unknown = jax.tree.map(lambda x: move.sum() * jnp.full_like(x, jnp.nan), estimates[1:])
    return Estimates(figures, *unknown)
