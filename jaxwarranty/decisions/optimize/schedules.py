"""How `optimize` chooses the number of services.

The cost jumps wherever a service enters or leaves the cover. So the bounds are cut there, into a
smooth piece for each whole number of services.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.components import full_path, split_path, with_components
from jaxwarranty.decisions.optimize.space import Counts, Schedule, Variable, between, static
from jaxwarranty.errors import InputError
from jaxwarranty.model.maintenance import AtAges
from jaxwarranty.model.part import is_traced, whole_number
from jaxwarranty.model.paths import entries, entry_paths, get_path
from jaxwarranty.model.system import Insured
from jaxwarranty.numerics.special import by_precision, within
from jaxwarranty.numerics.types import Array, Number

Fewest = Mapping[str, int | None]
"""For each component whose whole list of ages moves: the fewest services, if that is given."""

AGES, SERVICES = "maintenance.ages", "maintenance.services"

NEVER = 1e18
"""The age of a service that is left out, so that every count shares one compiled program."""

_MOST_LISTED = 100


def with_room(insured: Insured, over: Any) -> tuple[Insured, Any, Fewest]:
    """The model with an age for each service that `over` allows, and `over` less those counts."""
    if not isinstance(over, Mapping):
        return insured, over, {}
    rest, fewest, changed = dict(over), dict[str, int | None](), {}
    for name, own in insured.components.items():
        paths = [
            [x for x in (path, full_path(name, path)) if x in over] for path in (AGES, SERVICES)
        ]
        if not (isinstance(own.maintenance, AtAges) and paths[0]):
            continue
        ages = np.array(own.maintenance.ages, ndmin=1).tolist()
        single = any(str(x).startswith((f"{AGES}.", full_path(name, f"{AGES}."))) for x in over)
        if not single:
            fewest[name] = None
        if paths[1] and not single:
            fewest[name], most = _counts(paths[1][-1], over[paths[1][-1]])
            ages = (ages * most)[:most]
            rest = {path: ends for path, ends in rest.items() if path not in paths[1]}
        changed[name] = replace(own, maintenance=replace(own.maintenance, ages=tuple(ages)))
    if left := [path for path in rest if split_path(str(path))[1] == SERVICES]:
        raise InputError(
            f"'{left[0]}' needs at-ages maintenance, and bounds for all of '{AGES}' beside it; "
            "with other maintenance the number of services follows from the interval"
        )
    return with_components(insured, changed), rest, fewest


def _counts(path: str, ends: Any) -> tuple[int, int]:
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputError(f"the bounds of '{path}' must be two whole numbers, such as [0, 12]")
    low = whole_number(f"the lower bound of '{path}'", ends[0], 0, _MOST_LISTED)
    return low, whole_number(f"the upper bound of '{path}'", ends[1], max(low, 1), _MOST_LISTED)


def kept_ages(value: Any) -> Any:
    """A list of ages, or a dict of such lists, without the services that were left out."""
    if isinstance(value, dict):
        return {path: kept_ages(ages) for path, ages in value.items()}
    return tuple(age for age in value if age < NEVER)


def without_room(insured: Insured) -> Insured:
    """The inverse of `with_room`. A schedule with no service left is no maintenance."""
    changed = {}
    for name, own in insured.components.items():
        if isinstance(own.maintenance, AtAges) and isinstance(own.maintenance.ages, tuple):
            ages = kept_ages(own.maintenance.ages)
            changed[name] = replace(
                own, maintenance=replace(own.maintenance, ages=ages) if ages else None
            )
    return with_components(insured, changed)


def services_at(insured: Insured, path: str) -> Any:
    """The number of services at a path that ends in "services"; a dict if it names several."""
    ages = kept_ages(get_path(insured, path.replace(SERVICES, AGES)))
    if not isinstance(ages, dict):
        return len(ages)
    return {own.replace(AGES, SERVICES): len(listed) for own, listed in ages.items()}


def at_most_services(insured: Insured, fewest: Fewest) -> list[str]:
    """The components that could have had fewer services, and took all that they were allowed."""
    lists = {name: get_path(insured, full_path(name, AGES)) for name in fewest}
    return [name for name, x in lists.items() if fewest[name] != len(x) == len(kept_ages(x))]


def _just_below(value: Any) -> Any:
    """Far enough that `is_inside` tells the two apart."""
    return value * (1 - by_precision(1e-7, 1e-4))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Pieces:
    """One variable, whose range is cut where the cost jumps. Its values stand in the `slots`.

    A service on the cover's edge is outside. So a piece of a limit holds its upper end, and a piece
    of an interval its lower end.
    """

    lows: Array
    highs: Array
    coordinate: int = static()
    slots: tuple[int, ...] = static()
    is_limit: bool = static()

    @property
    def counts(self) -> Counts:
        return tuple(range(len(self.lows)))

    @property
    def likely(self) -> dict[int, float]:
        return {self.coordinate: float(self.is_limit)}

    def placed(self, values: jax.Array, point: jax.Array, count: jax.Array) -> jax.Array:
        low, high = jnp.stack([self.lows, self.highs])[:, count]
        return values.at[np.array(self.slots)].set(between(low, high, point[self.coordinate]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Share:
    """An interval between limit / (count + 1) and limit / count, where the limit moves too."""

    low: Number
    high: Number
    coordinate: int = static()
    slot: int = static()
    limit_slot: int = static()
    counts: Counts = static()

    @property
    def likely(self) -> dict[int, float]:
        return {self.coordinate: 0.0}

    def placed(self, values: jax.Array, point: jax.Array, count: jax.Array) -> jax.Array:
        limit = values[self.limit_slot]
        longest = jnp.where(count > 0, _just_below(limit / jnp.maximum(count, 1)), self.high)
        low, high = within(jnp.stack([limit / (count + 1), longest]), self.low, self.high)
        return values.at[self.slot].set(between(low, high, point[self.coordinate]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _InOrder:
    """The first `count` ages, each a share of the room after the last; ½ spaces them evenly.

    The cover ends at `limit`, unless that moves and so has a `limit_slot`.
    """

    low: Number
    high: Number
    limit: Number
    coordinates: tuple[int, ...] = static()
    slots: tuple[int, ...] = static()
    limit_slot: int | None = static()
    counts: Counts = static()

    @property
    def likely(self) -> dict[int, float]:
        return dict.fromkeys(self.coordinates, 0.5)

    def placed(self, values: jax.Array, point: jax.Array, count: jax.Array) -> jax.Array:
        limit = self.limit if self.limit_slot is None else values[self.limit_slot]
        last = jnp.where((self.low < limit) & (limit <= self.high), _just_below(limit), self.high)

        def following(age: jax.Array, turn: tuple[jax.Array, jax.Array]) -> Any:
            share, left = turn
            age = between(age, last, share / (share + (1 - share) * jnp.maximum(left, 1)))
            return age, jnp.where(left > 0, age, NEVER)

        turns = point[np.array(self.coordinates)], count - jnp.arange(len(self.slots))
        ages = jax.lax.scan(following, between(self.low, last, 0.0), turns)[1]
        return values.at[np.array(self.slots)].set(ages)


def schedules_of(
    insured: Insured, variables: Sequence[Variable], fewest: Fewest, most: int
) -> list[Schedule]:
    """Those that the `variables` move. An interval has pieces for at `most` so many services."""
    numbers = {path: value for path, value, _ in entries(insured)}
    moved = {path: index for index, x in enumerate(variables) for path in x.paths}
    slots = {path: slot for slot, path in enumerate(moved)}
    schedules: list[Schedule] = []
    jumps: dict[int, list[float]] = {}
    multiples = np.arange(1, most + 1)
    for spacing, limits, repeats in _spacings(insured, fewest):
        steps = multiples if repeats else multiples[:1]
        if spacing not in moved:
            for limit in set(limits) & set(moved):
                jumps.setdefault(moved[limit], []).extend(numbers[spacing] * steps)
        elif repeats and limits[0] in moved:
            interval = variables[moved[spacing]]
            cover = variables[moved[limits[0]]]
            ends = cover.low / interval.high, cover.high / interval.low
            least, greatest = (min(math.ceil(_just_below(x)) - 1, most - 1) for x in ends)
            where = moved[spacing], slots[spacing], slots[limits[0]]
            counts = tuple(range(least, greatest + 1))
            schedules.append(_Share(interval.low, interval.high, *where, counts))
        else:
            fixed = [numbers[limit] for limit in limits if limit not in moved]
            jumps.setdefault(moved[spacing], []).extend(np.outer(fixed, 1 / steps).ravel())
    for name, least in fewest.items():
        schedules.append(_in_order(insured, name, least, variables, moved))
    pieces = [_pieces(index, variables[index], at, slots) for index, at in jumps.items()]
    return [*(x for x in pieces if len(x.counts) > 1), *schedules]


def check_no_count(insured: Insured, variables: Sequence[Variable], most: int) -> None:
    """Raise if the `variables` may change the number of services, which a trace cannot follow."""
    numbers = {path: value for path, value, _ in entries(insured)}
    moved = {path for variable in variables for path in variable.paths}
    for spacing, limits, _ in _spacings(insured, {}):
        deciding = [path for path in (spacing, *limits) if path in moved]
        fixed = [numbers[path] for path in (spacing, *limits) if path not in moved]
        if not deciding:
            continue
        own = [variable for variable in variables if set(variable.paths) & set(deciding)]
        known = not is_traced((fixed, own))
        if not known or any(len(x.counts) > 1 for x in _concrete_schedules(insured, own, most)):
            raise InputError(no_traced_count(deciding[0]))


def no_traced_count(path: str) -> str:
    return (
        f"'{path}' changes the number of services, and a whole number cannot be searched on a "
        "fixed grid or under jit, vmap or grad; leave out grid= and call optimize outside them"
    )


def _concrete_schedules(insured: Insured, variables: Sequence[Variable], most: int) -> Any:
    """Of a model whose numbers that decide on services are concrete, whatever the others are."""
    stand_in = jax.tree.map(lambda x: np.ones(x.shape) if is_traced(x) else x, insured)
    return schedules_of(stand_in, variables, {}, most)


def _spacings(insured: Insured, listed: Mapping[str, Any]) -> Iterator[tuple[str, list[str], bool]]:
    """Each interval or age of a service, the limits on its axis, and whether it repeats.

    The ages of the `listed` components are left out.
    """
    known = dict.fromkeys(entry_paths(insured))
    for name in insured.components:
        for axis in ("age", "usage"):
            fields = [f"coverage.{x}{y}{axis}" for x in ("", "after.") for y in ("", "max_")]
            limits = [path for x in fields if (path := full_path(name, x)) in known]
            if limits and (path := full_path(name, f"maintenance.{axis}")) in known:
                yield path, limits, True
            if limits and axis == "age" and name not in listed:
                start = full_path(name, f"{AGES}.")
                yield from ((x, limits, False) for x in known if f"{x}.".startswith(start))


def _pieces(
    index: int, variable: Variable, jumps: list[float], slots: Mapping[str, int]
) -> _Pieces:
    paths, low, high, _ = variable
    is_limit = split_path(paths[0])[1].startswith("coverage")
    at = np.sort(jumps)
    at = at[np.r_[True, at[:-1] < _just_below(at[1:])][: len(at)]]
    # The end that a piece does not hold is a piece of its own, if the cost jumps there.
    if is_limit:
        inside = np.maximum(at[(at > _just_below(low)) & (at < _just_below(high))], low)
        highs = np.r_[inside, high]
        lows = np.minimum(np.r_[low, inside / _just_below(1)], highs)
    else:
        inside = np.minimum(at[(_just_below(at) > low) & (_just_below(at) < high)], high)
        lows = np.r_[low, inside]
        highs = np.maximum(np.r_[_just_below(inside), high], lows)
    return _Pieces(lows, highs, index, tuple(slots[path] for path in paths), is_limit)


def _in_order(
    insured: Insured,
    name: str,
    fewest: int | None,
    variables: Sequence[Variable],
    moved: Mapping[str, int],
) -> _InOrder:
    numbers = {path: value for path, value, _ in entries(insured)}
    slots = {path: slot for slot, path in enumerate(moved)}
    coverage = insured.components[name].coverage
    paths = [path for path in numbers if path.startswith(full_path(name, f"{AGES}."))]
    variable = variables[moved[paths[0]]]
    ends = (full_path(name, f"coverage.{x}") for x in ("max_age", "age"))
    limit = "" if coverage.open_ended else next((path for path in ends if path in numbers), "")
    if fewest is None:  # an age at the end of the cover is no service
        fewest = 0 if variable.high >= coverage.limits[0] else len(paths)
    return _InOrder(
        low=variable.low,
        high=variable.high,
        limit=numbers.get(limit, NEVER),
        coordinates=tuple(moved[path] for path in paths),
        slots=tuple(slots[path] for path in paths),
        limit_slot=slots.get(limit),
        counts=tuple(range(fewest, len(paths) + 1)),
    )


def is_crowded(insured: Insured, steps: int) -> bool:
    """Whether a schedule has nearly as many services as a grid with these `steps` can hold."""
    numbers = {path: value for path, value, _ in entries(insured)}
    spacings = _spacings(insured, insured.components)
    return any(numbers[limits[0]] > (steps - 2) * numbers[path] for path, limits, _ in spacings)


def at_likely_places(schedules: Sequence[Schedule], point: Array) -> np.ndarray:
    likely = {i: x for schedule in schedules for i, x in schedule.likely.items()}
    return np.array([likely.get(i, x) for i, x in enumerate(np.asarray(point))])


def neighbours(schedules: Sequence[Schedule], counts: Counts) -> list[Counts]:
    """With one service more or fewer on one schedule or on all, or moved between two."""
    each = np.eye(len(counts), dtype=int)
    ones = np.array([*each, each.sum(0), *(a - b for a, b in itertools.combinations(each, 2))])
    near = dict.fromkeys(tuple((counts + step).tolist()) for step in np.r_[ones, -ones])
    return [
        other
        for other in near
        if all(n in schedule.counts for n, schedule in zip(other, schedules, strict=True))
    ]
