"""The numbers that `optimize` may move, as a unit box."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.components import is_of_the_unit, split_path
from jaxwarranty.errors import InputError
from jaxwarranty.model.part import Range, is_traced
from jaxwarranty.model.paths import entries, leaves_under
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.elementary import as_float, numpy_for
from jaxwarranty.numerics.types import Array, Number

Counts = tuple[int, ...]
"""A number of services for each schedule."""

_INSET = 1e-6
"""The share of the bounds' width by which the search keeps off an end that a range excludes."""

_FAR_FROM_ZERO = 2 * _INSET
"""A lower bound below this share of the upper one stands for 0, and takes no logarithm."""


def static(**options: Any) -> Any:
    """A field of a dataclass pytree that shapes the compiled program."""
    return field(metadata={"static": True}, **options)


class Variable(NamedTuple):
    """One value between two bounds, which the numbers at all the `paths` take.

    A `magnitude`, such as a life or a limit, has no natural top, and moves in its logarithm.
    """

    paths: tuple[str, ...]
    low: Number
    high: Number
    magnitude: bool


def variables_of(insured: Insured, over: Mapping[str, Any]) -> list[Variable]:
    """A variable for each number under the paths of `over`, where a later path overrules.

    A path for all components gives each its own, unless the number is of the whole unit.
    """
    if not isinstance(over, Mapping) or not over:
        raise InputError('name what to optimise, with its bounds, as in "repair.degree" = [0, 1]')
    ranges = {path: allowed for path, _, allowed in entries(insured)}
    bounds = {}
    owners = {}
    for path, ends in over.items():
        if not isinstance(path, str):
            raise InputError(f"a path is text, such as 'repair.degree', not {path!r}")
        for leaf in [path] if path in ranges else leaves_under(insured, path):
            inner = split_path(leaf)[1]
            shared = is_of_the_unit(inner) and not path.startswith("components")
            bounds[leaf] = _bounds(path, ends, ranges[leaf])
            owners[leaf] = (path, inner if shared else leaf)
    copies: dict[tuple[str, str], list[str]] = {}
    for leaf, owner in owners.items():
        copies.setdefault(owner, []).append(leaf)
    return [
        Variable(tuple(paths), *bounds[paths[0]], ranges[paths[0]].high == math.inf)
        for paths in copies.values()
    ]


def _bounds(path: str, ends: Any, allowed: Range) -> tuple[Number, Number]:
    """Traced bounds that are wrong become NaN, which makes the optimum `INVALID`."""
    listed = isinstance(ends, tuple | list) or np.ndim(ends) == 1
    if not listed or len(ends) != 2 or not all(map(is_number, ends)):
        raise InputError(
            f"the bounds of '{path}' must be two numbers, such as [0, 1], not {ends!r}"
        )
    low, high = (as_float(end) if is_traced(end) else float(end) for end in ends)
    sound = (allowed.low <= low) & (low <= high) & (high <= allowed.high) & (high - low < math.inf)
    if not is_traced(sound) and not sound:
        raise InputError(f"the bounds of '{path}' must be in order and {allowed}, not {ends!r}")
    inset = _INSET * (high - low)
    xp = numpy_for(sound)
    low = xp.where(sound, xp.where(allowed.holds(low), low, low + inset), math.nan)
    high = xp.where(allowed.holds(high), high, high - inset)
    return (low, high) if is_traced(sound) else (float(low), float(high))


def is_number(value: Any) -> bool:
    """Whether it is one real number, traced or not."""
    if isinstance(value, jax.Array | np.ndarray | np.number):
        return value.shape == () and value.dtype.kind in "iuf"
    return isinstance(value, int | float) and not isinstance(value, bool)


def between(low: Number, high: Number, share: Number) -> jax.Array:
    return as_float((1 - share) * low + share * high)  # exact at both ends


class Schedule(Protocol):
    """Places services so that there are `count` of them, where the cost is smooth."""

    @property
    def counts(self) -> Counts: ...

    @property
    def likely(self) -> dict[int, float]:
        """The variables that it governs, each with the coordinate that is most often best."""

    def placed(self, values: jax.Array, point: jax.Array, count: jax.Array) -> jax.Array: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Space:
    """Maps a point of the unit box to a value for each of the `paths`.

    The number at `paths[i]` follows the variable `owners[i]`. The arrays have one entry a variable.
    """

    low: Array
    high: Array
    magnitude: Array
    paths: tuple[str, ...] = static()
    owners: tuple[int, ...] = static()
    schedules: tuple[Schedule, ...] = ()

    @classmethod
    def of(cls, variables: Sequence[Variable], schedules: Sequence[Schedule] = ()) -> "Space":
        _, lows, highs, magnitudes = zip(*variables, strict=True)
        xp = numpy_for(lows, highs)
        return cls(
            low=xp.asarray(lows, float),
            high=xp.asarray(highs, float),
            magnitude=np.array(magnitudes),
            paths=tuple(path for variable in variables for path in variable.paths),
            owners=tuple(i for i, variable in enumerate(variables) for _ in variable.paths),
            schedules=tuple(schedules),
        )

    def _bend(self) -> tuple[Array, Array]:
        """Which variables move in their logarithm, and how far they can."""
        xp = numpy_for(self)
        bent = self.magnitude & (self.low > _FAR_FROM_ZERO * self.high) & (self.high > self.low)
        return bent, xp.log(xp.where(bent, self.high, 2) / xp.where(bent, self.low, 1))

    def values(self, point: jax.Array, counts: Counts = ()) -> jax.Array:
        bent, span = self._bend()
        share = jnp.where(bent, jnp.expm1(point * span) / jnp.expm1(span), point)
        smooth = between(self.low, self.high, share)
        # Rounding must neither leave the bounds nor fall short of them, and has no slope.
        exact = jnp.where(point >= 1, self.high, jnp.clip(smooth, self.low, self.high))
        values = (smooth + jax.lax.stop_gradient(exact - smooth))[np.array(self.owners)]
        for schedule, count in zip(self.schedules, counts, strict=True):
            values = schedule.placed(values, point, jnp.asarray(count))
        return values

    def nearest(self, values: Array) -> Array:
        """The point that comes nearest to these values at the `paths`."""
        xp = numpy_for(self, values)
        firsts = np.unique(self.owners, return_index=True)[1]
        width = xp.where(self.high > self.low, self.high - self.low, 1)
        share = xp.clip((values[firsts] - self.low) / width, 0, 1)
        bent, span = self._bend()
        return xp.minimum(xp.where(bent, xp.log1p(share * xp.expm1(span)) / span, share), 1)
