"""One bounded step on optax, which every search takes, on the device or from the host.

A descent moves a point of the unit box. `step` is told the goal's terms at the `trial`, keeps or
rejects it, and names the next one; the loop belongs to the caller.

The optimiser sees the *free slope*: the gradient, less what pushes against a bound or a constraint.
Its update is cut to a trust radius, and projected onto the box and the constraints' tangent planes.
So a bound is reached exactly, a constraint by Newton's method, and a point with no finite answer is
a wall from which the radius shrinks.

The constants were chosen by trial; tests/decisions/test_descent.py holds them to known optima.
"""

import enum
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.numerics.elementary import as_float, numpy_for
from jaxwarranty.numerics.polynomials import matmul
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.numerics.types import Array

if TYPE_CHECKING:
    import optax

_WIDEST_RADIUS = 0.5
_GROWTH = 4
_SHRINKAGE = 3

_STEEPEST = 1e6
"""Slopes are cut to this, since that of √degree at 0 would overflow an optimiser's squares."""

_PENALTY = 10
"""The weight of a squared shortfall, against the objective, when a trial is judged."""

_FARTHEST_OUT = 0.05
"""The largest shortfall that a step from a feasible point may bring."""

_SHORT_OF_ALL = 1000
"""Above any tamed objective, so that a point that falls short ranks after all that do not."""

NEAR_A_WALL = 3e-4
"""The chance of endless failures is known to a few percent, which places its wall no better."""

_STILL_SLOPING = 10
"""A descent that stalls on so many times the level slope was stopped by a kink or a wall."""


class Stop(enum.IntEnum):
    """Why a descent ended."""

    MOVING = 0
    LEVEL = 1
    KINK = 2
    WALL = 3
    UNFINISHED = 4


class Settings(NamedTuple):
    """How finely a descent works. Lengths are in the unit box, and the rest are tamed figures.

    Attributes:
        first_radius: the first step only feels the curvature, so it is short.
        shortest_step: below this, a descent has ended.
        level_slope: a free slope below this counts as none.
        allowance: a shortfall below this counts as none.
    """

    first_radius: float
    shortest_step: float
    level_slope: float
    allowance: float
    most_steps: float


def split(terms: Array) -> tuple[Array, Array, Array]:
    """A goal's terms, along the first axis: what to minimise; values; the limits above them."""
    count = len(terms) // 2
    return terms[0], terms[1 : 1 + count], terms[1 + count :]


def with_slacks(terms: Array) -> Array:
    """What to minimise, and then what must be 0 or more. It also maps the terms' slopes."""
    objective, values, limits = split(terms)
    return numpy_for(terms).concatenate([objective[None], limits - values])


class Scales(NamedTuple):
    """The objective's `centre` with a 0 for each slack, and the usual `sizes` of them all."""

    centre: Array
    sizes: Array

    def tamed(self, terms: Array) -> Array:
        """`with_slacks` with no unit, and through arcsinh, since a cost may span powers of ten."""
        xp = numpy_for(terms, self)
        return xp.arcsinh((with_slacks(terms).T - self.centre) / self.sizes).T

    def stretch(self, terms: Array) -> Array:
        """How much each of `with_slacks` changes, for a unit of change in its `tamed` form."""
        return numpy_for(terms, self).hypot(with_slacks(terms) - self.centre, self.sizes)


def shortfall(tamed: Array) -> Array:
    xp = numpy_for(tamed)
    return xp.sqrt((xp.minimum(tamed[1:], 0) ** 2).sum(axis=0))


def rank_of(tamed: Array, allowance: float) -> Array:
    """Lower is better: the objective where feasible, else the shortfall; infinite at a wall."""
    xp = numpy_for(tamed, allowance)
    missing = shortfall(tamed)
    rank = xp.where(missing > allowance, _SHORT_OF_ALL * (1 + missing), tamed[0])
    return xp.where(xp.isfinite(tamed).all(axis=0), rank, xp.inf)


class Minimum(NamedTuple):
    """The best point of a descent so far. Its figures are tamed, except the `prices`.

    Attributes:
        slopes: of the objective and the slacks, shaped (1 + constraints, variables).
        multipliers: Lagrange's, for the constraints.
        prices: how much the objective falls for each unit of slack, in the goal's own units.
        held: which variables rest against a bound.
    """

    point: Array
    rank: Array
    tamed: Array
    slopes: Array
    free_slope: Array
    multipliers: Array
    prices: Array
    held: Array
    stop: Array


class Descent(NamedTuple):
    """The state between two steps.

    Attributes:
        update: the optimiser's at the best point, and `memory` the leaves of its state.
        forgets: whether that state has led uphill, and is to be dropped.
        touching: the constraints on whose tangent planes the `trial` lies.
        reachable: whether those planes can all be met within the `radius`.
        walled: whether the last rejected trial had no finite answer.
    """

    best: Minimum
    trial: jax.Array
    radius: jax.Array
    update: jax.Array
    memory: list[jax.Array]
    forgets: jax.Array
    touching: jax.Array
    reachable: jax.Array
    walled: jax.Array
    rejected: jax.Array
    steps: jax.Array


def check_optimizer(optimizer: Any) -> None:
    if optimizer is None:
        return
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise InputError(
            f"optimizer must be an optax transformation, such as optax.adam(0.1), not {optimizer!r}"
        )
    point = jax.ShapeDtypeStruct((2,), as_float(0).dtype)

    def one_step(point: jax.Array) -> jax.Array:
        memory = jax.tree.leaves(optimizer.init(point))
        return _update(optimizer, memory, point, point, jnp.sum(point), jnp.sum)[0]

    try:
        shape = jax.eval_shape(one_step, point).shape
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"optimizer cannot step one array from its gradient, value and value_fn: {error}"
        ) from error
    if shape != point.shape:
        raise InputError(f"optimizer must give an update for each variable, not the shape {shape}")


def _transformation(optimizer: Any) -> "optax.GradientTransformationExtraArgs":
    import optax  # here, so that a stored program loads without it

    if optimizer is not None:
        return optax.with_extra_args_support(optimizer)
    # L-BFGS is blind to the slopes' scale, except that it cuts a steep first step to unit length.
    # So magnified slopes make that step fill the radius, which also stands in for a line search.
    return optax.chain(optax.scale(_STEEPEST), optax.lbfgs(linesearch=None))


def _update(
    optimizer: Any,
    memory: list[jax.Array],
    point: Array,
    slope: Array,
    value: Array,
    value_fn: Callable[[jax.Array], jax.Array],
) -> tuple[jax.Array, list[jax.Array]]:
    transformation = _transformation(optimizer)
    state = jax.tree.unflatten(jax.tree.structure(transformation.init(point)), memory)
    update, state = transformation.update(
        slope, state, point, value=value, grad=slope, value_fn=value_fn
    )
    return jnp.asarray(update, point.dtype), jax.tree.leaves(state)


def start(point: Array, scales: Scales, settings: Settings, optimizer: Any = None) -> Descent:
    """A descent whose first trial is `point`."""
    point = as_float(point)
    count = len(scales.sizes) - 1
    no = jnp.zeros((), bool)
    nowhere = Minimum(
        point=point,
        rank=as_float(jnp.inf),
        tamed=jnp.full(1 + count, jnp.inf, float),
        slopes=jnp.zeros((1 + count, len(point)), float),
        free_slope=0 * point,
        multipliers=jnp.zeros(count, float),
        prices=jnp.zeros(count, float),
        held=jnp.zeros(len(point), bool),
        stop=jnp.int32(Stop.MOVING),
    )
    return Descent(
        best=nowhere,
        trial=point,
        radius=as_float(settings.first_radius),
        update=0 * point,
        memory=list(map(jnp.asarray, jax.tree.leaves(_transformation(optimizer).init(point)))),
        forgets=no,
        touching=jnp.zeros(count, bool),
        reachable=no,
        walled=no,
        rejected=no,
        steps=jnp.int32(0),
    )


def step(
    descent: Descent,
    terms: Array,
    jacobian: Array,
    scales: Scales,
    settings: Settings,
    optimizer: Any = None,
    terms_at: Callable[[jax.Array], jax.Array] | None = None,
) -> Descent:
    """The next state, from the `terms` at the trial and their `jacobian`.

    `terms_at` gives the terms at any point, for an optimiser with a line search of its own.
    """
    old = descent.best
    new = _measured(descent, terms, jacobian, scales, settings)
    first = descent.steps == 0
    finite = jnp.isfinite(new.rank)
    length = jnp.abs(new.point - old.point).max()
    # A slope that cannot be had must not pass for a level one.
    blind = finite & jnp.isnan(jacobian).any()
    taken = finite & (first | (~blind & _is_better(new, descent, length, settings)))
    best = _either(taken, new, old)

    def lagrangian(point: jax.Array) -> jax.Array:
        assert terms_at is not None
        tamed = scales.tamed(terms_at(jnp.clip(point, 0, 1)))
        return tamed[0] - (new.multipliers * tamed[1:]).sum()

    def ask_optimizer() -> tuple[jax.Array, list[jax.Array]]:
        # Curvature that is negative, or was learnt with other bounds in force, does not apply.
        stale = descent.forgets | (new.held != old.held).any()
        stale |= ((new.multipliers > 0) != (old.multipliers > 0)).any()
        stale |= ((new.point - old.point) * (new.free_slope - old.free_slope)).sum() < 0
        memory = _either(
            stale, start(new.point, scales, settings, optimizer).memory, descent.memory
        )
        value = new.tamed[0] - (new.multipliers * new.tamed[1:]).sum()
        return _update(optimizer, memory, new.point, new.free_slope, value, lagrangian)

    update, memory = jax.lax.cond(taken, ask_optimizer, lambda: (descent.update, descent.memory))
    wider = jnp.clip(_GROWTH * length * ~descent.rejected, descent.radius, _WIDEST_RADIUS)
    radius = jnp.where(taken, wider, length / _SHRINKAGE)
    move, uphill, touching, reachable = _move(best, update, radius, settings)
    trial = _inside(best.point, move)
    walled = jnp.where(taken, descent.walled, ~finite)

    steepness = jnp.abs(best.free_slope).max()
    short = abs(move).max() < settings.shortest_step
    feasible = shortfall(best.tamed) <= settings.allowance
    arrived = taken & short & jnp.where(feasible, steepness <= settings.level_slope, ~reachable)
    stalled = ~taken & (radius < jnp.maximum(settings.shortest_step, NEAR_A_WALL * walled))
    level = jnp.isfinite(best.rank) & (steepness <= _STILL_SLOPING * settings.level_slope)
    stop = jnp.where(descent.steps + 1 >= settings.most_steps, Stop.UNFINISHED, Stop.MOVING)
    stop = jnp.where(stalled, jnp.where(walled, Stop.WALL, Stop.KINK), stop)
    stop = jnp.where(arrived | (stalled & level), Stop.LEVEL, stop)
    stop = jnp.where(first & blind, Stop.UNFINISHED, stop)
    # A last, short step gains digits that are not worth another solution.
    point = jnp.where(arrived & ~walled, trial, best.point)
    return Descent(
        best=best._replace(point=point, stop=stop.astype(jnp.int32)),
        trial=trial,
        radius=radius,
        update=update,
        memory=memory,
        forgets=uphill,
        touching=touching,
        reachable=reachable,
        walled=walled,
        rejected=~taken,
        steps=descent.steps + 1,
    )


def _either(condition: jax.Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def _inside(point: Array, move: jax.Array) -> jax.Array:
    """The point after the move, exactly on a bound if it ends within rounding of one."""
    moved = point + move
    near = by_precision(1e-10, 1e-6)
    return jnp.where(moved < near, 0, jnp.where(moved > 1 - near, 1, moved))


def _measured(
    descent: Descent, terms: Array, jacobian: Array, scales: Scales, settings: Settings
) -> Minimum:
    point = descent.trial
    tamed = scales.tamed(terms)
    stretch = scales.stretch(terms)
    slopes = jnp.clip(
        jnp.nan_to_num(with_slacks(jacobian) / stretch[:, None]), -_STEEPEST, _STEEPEST
    )
    in_force = descent.touching | (tamed[1:] <= settings.allowance)
    downhill, multipliers = _nearest(
        target=-slopes[0],
        low=jnp.where(point <= 0, 0, -jnp.inf),
        high=jnp.where(point >= 1, 0, jnp.inf),
        normals=jnp.where(in_force[:, None], slopes[1:], 0),
        slacks=0 * slopes[1:, 0],
        most=jnp.inf,
    )
    multipliers = jnp.maximum(multipliers, 0) * in_force
    return Minimum(
        point=point,
        rank=rank_of(tamed, settings.allowance),
        tamed=tamed,
        slopes=slopes,
        free_slope=-downhill,
        multipliers=multipliers,
        prices=multipliers * stretch[0] / stretch[1:],
        held=((point <= 0) | (point >= 1)) & (downhill == 0),
        stop=descent.best.stop,
    )


def _is_better(new: Minimum, descent: Descent, length: jax.Array, settings: Settings) -> jax.Array:
    old = descent.best

    def merit(tamed: Array) -> jax.Array:
        """The augmented Lagrangian, which does not punish a step along a curved constraint."""
        pressure = jnp.maximum(old.multipliers - _PENALTY * tamed[1:], 0)
        return tamed[0] + (pressure**2).sum() / (2 * _PENALTY)

    # Near the end a grid's values are rougher than its slopes, so a flatter slope outweighs them.
    flatter = jnp.abs(new.free_slope).max() < jnp.abs(old.free_slope).max() / 2
    roughness = settings.level_slope * (length + settings.shortest_step * _STILL_SLOPING)
    better = merit(new.tamed) <= merit(old.tamed) + flatter * roughness
    if not len(old.multipliers):
        return better
    before = shortfall(old.tamed)
    after = shortfall(new.tamed)
    better &= after <= jnp.maximum(before, _FARTHEST_OUT)
    better |= (before > settings.allowance) & (after < before / 2)
    return jnp.where(descent.reachable, better, after < before)


def _move(
    best: Minimum, update: jax.Array, radius: jax.Array, settings: Settings
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """The next move; whether the `update` leads uphill; and `touching` and `reachable`."""
    low = jnp.maximum(-best.point, -radius)
    high = jnp.minimum(1 - best.point, radius)
    update = jnp.where(best.held, 0, jnp.nan_to_num(update))
    wish = jnp.clip(update * jnp.minimum(radius / abs(update).max(), 1), low, high)
    uphill = (wish * best.free_slope).sum() > 0
    # Pressed outward, a held variable leaves its bound only if a constraint needs it to.
    outward = jnp.where(best.held, 2 * best.point - 1, 0)
    # A hair inside the limits, so that rounding does not leave the answer beyond them.
    slacks = best.tamed[1:] - by_precision(1e-7, 1e-5)
    move, _ = _nearest(
        target=jnp.where(uphill, 0, wish) + outward,
        low=low,
        high=high,
        normals=best.slopes[1:],
        slacks=slacks,
        most=jnp.where(best.multipliers > 0, 0, jnp.inf),
    )
    left = as_float(slacks) + (best.slopes[1:] * move).sum(axis=1)
    return move, uphill, left <= settings.allowance, (left >= -settings.allowance).all()


def _nearest(
    target: jax.Array, low: Array, high: Array, normals: Array, slacks: Array, most: Array | float
) -> tuple[jax.Array, jax.Array]:
    """The x nearest to `target`, within [low, high], with 0 ≤ slacks + normals · x ≤ `most`; and
    its multipliers. Where there is no such x, the one that misses least.

    The multipliers maximise a concave function made of quadratic pieces, so Newton's method with an
    exact line search ends in a few rounds. Each constraint's slack is one more variable, nearly
    free to move, and its miss another, very dear to move.
    """
    count = len(slacks)
    if not count:
        return jnp.clip(target, low, high), as_float(slacks)
    freedom = by_precision(1e4, 1e2)
    softness = by_precision(1e-5, 2e-3)
    each = jnp.eye(count, dtype=float)
    none = jnp.zeros(count, float)
    columns = jnp.concatenate([normals, -freedom * each, softness * each], axis=1)
    centre = jnp.concatenate([target, jnp.clip(slacks, 0, most) / freedom, none])
    lows = jnp.concatenate([low, none, none - jnp.inf])
    highs = jnp.concatenate([high, none + most / freedom, none + jnp.inf])

    def improved(_: int, multipliers: jax.Array) -> jax.Array:
        wish = centre + matmul(multipliers, columns)
        missing = -slacks - matmul(columns, jnp.clip(wish, lows, highs))
        moving = columns * ((wish > lows) & (wish < highs))
        direction = jnp.linalg.solve(matmul(moving, moving.T), missing)
        pace = matmul(direction, columns)
        corners = (jnp.concatenate([lows, highs]) - jnp.tile(wish, 2)) / jnp.tile(pace, 2)
        lengths = jnp.where((corners > 0) & (corners < jnp.inf), corners, 0)
        lengths = jnp.concatenate([lengths, as_float([0, 1]), 1 + 2 * lengths.max(keepdims=True)])
        shifts = jnp.clip(wish + lengths[:, None] * pace, lows, highs) - jnp.clip(wish, lows, highs)
        rises = (direction * missing).sum() - (shifts * pace).sum(axis=1)
        last = jnp.argmax(jnp.where(rises > 0, lengths, -1))
        beyond = jnp.argmin(jnp.where(rises > 0, jnp.inf, lengths))
        share = rises[last] / (rises[last] - rises[beyond])
        change = (lengths[last] + share * (lengths[beyond] - lengths[last])) * direction
        return multipliers + jnp.where(jnp.isfinite(change).all() & (rises[last] > 0), change, 0)

    multipliers = jax.lax.fori_loop(0, 6 + 3 * count, improved, none)
    return jnp.clip(target + matmul(multipliers, as_float(normals)), low, high), multipliers
