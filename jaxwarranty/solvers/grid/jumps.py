"""Searches a user's own rule, repair or cost for a jump from one failure to a neighbouring one.

The grid's quadrature takes both to be smooth. Across a jump its error falls only as fast as the
gaps between its nodes, so two grids may agree by chance, and its derivatives miss the failures that
cross over. The search follows straight paths through the failures that the cover can hold.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.rules import STATE, Failure, Point
from jaxwarranty.model.system import Insured
from jaxwarranty.model.traits import traits_of
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.runtime.compile_cache import kept

_PATHS, _STRETCHES, _PARTS = 16, 24, 5
"""Each path is cut into stretches, and each round narrows a stretch to one of so many parts."""

_NUMBERS = 8
"""The paths take turns among so many claims' numbers."""

_BEYOND = 8.0
"""Where no limit ends an axis, the paths reach this many times as far as is usual."""

_MARGIN = 1e-4
"""The paths keep this share away from the cover's edge and from 0, where a power is steep."""


class Jump(NamedTuple):
    """The largest that was found in a degree or a virtual age's share, and in a price; else 0."""

    effect: jax.Array
    price: jax.Array

    @property
    def found(self) -> jax.Array:
        return (self.effect > 0) | (self.price > 0)


def _suspects(insured: Insured) -> Iterator[tuple[Warranty, Warranty | Maintenance]]:
    """The claims and the services whose parts do not rule a jump out."""
    for warranty in insured.components.values():
        for priced in filter(None, (warranty, warranty.maintenance)):
            assert isinstance(priced, Warranty | Maintenance)
            repair, rule, cost = priced.repair, priced.repair.rule, priced.cost
            by_state = rule.reads_only(*STATE) and not rule.reads_only("number")
            own_wear = repair.follows_rule and not (repair.renews or repair.removes)
            own_price = not cost.continuous and (by_state or cost.menu is None)
            if (by_state and not rule.continuous) or own_wear or own_price:
                yield warranty, priced


def may_jump(insured: Insured) -> bool:
    """Whether there is anything to search, which the structure alone tells."""
    return any(_suspects(insured))


def _reach(warranty: Warranty) -> list[Any]:
    """How far the paths go along each repair axis."""
    coverage, lifetime = warranty.coverage, warranty.lifetime
    unbounded = coverage.open_ended or coverage.renewing
    reach = [limit * (_BEYOND if unbounded else 1.0) for limit in coverage.limits]
    for axis in range(len(reach), warranty.repair_axes):
        age, own = (lifetime.margin(i).inverse_hazard(1.0) for i in (0, axis))
        reach.append(_BEYOND * own * jnp.maximum(reach[0] / age, 1))
    return reach[: warranty.repair_axes]


def _failures(warranty: Warranty, along: jax.Array) -> tuple[Failure, Point]:
    """Those that lie this share of the way `along` each path, and their gaps on all axes."""
    random, lifetime = np.random.default_rng(0), warranty.lifetime

    def by_path(values: np.ndarray) -> jax.Array:
        return as_float(values[:, None, None])

    def across() -> jax.Array:
        """A share that runs from near one end of (0, 1) to anywhere, or back."""
        start = random.choice([_MARGIN, 1 - _MARGIN], _PATHS)
        end = random.uniform(_MARGIN, 1 - _MARGIN, _PATHS)
        start, end = np.where(random.random(_PATHS) < 0.5, (start, end), (end, start))
        return by_path(start) + by_path(end - start) * along

    def outward() -> jax.Array:
        return _MARGIN + (1 - 2 * _MARGIN) * along ** by_path(random.uniform(1, 3, _PATHS))

    position = [limit * outward() for limit in _reach(warranty)]
    usage: list[Any] = []
    if lifetime.has_rate:
        rates = [trait for trait in lifetime.traits if trait.acts_on == "usage"]
        usage = [traits_of(rates, lambda x: x.law.at_level(-jnp.log(across()))).rate]
    if not warranty.coverage.renewing:
        used = warranty.coverage.share_priced(*position, *(rate * position[0] for rate in usage))
        position = [x / jnp.maximum(used + _MARGIN, 1) for x in position]
    gap = tuple(x * across() for x in position)
    aged = 0.0 if warranty.repair.renews and warranty.maintenance is None else 1.0
    virtual = tuple(aged * (x - last) * across() for x, last in zip(position, gap, strict=True))
    number = jnp.broadcast_to((np.arange(_PATHS) % _NUMBERS + 1)[:, None, None], along.shape)
    position += [rate * position[0] for rate in usage]
    failure = Failure(number, tuple(position), virtual, gap, 0 * number, 0 * along)
    return failure, (*gap, *(rate * gap[0] for rate in usage))


def _outcomes(warranty: Warranty, priced: Warranty | Maintenance, along: jax.Array) -> jax.Array:
    """The price, and then the repair's effects, along a new first axis."""
    failure, gap = _failures(warranty, along)
    repair = priced.repair
    if repair.rule.reads_only(*STATE):
        degrees = repair.choose(failure)[0]
    else:  # the grid gives each of this rule's degrees a move of its own
        degrees = (as_float(np.arange(_PATHS) % 3 / 2)[:, None, None],) * warranty.repair_axes
    wear = tuple(map(repair.wear, failure.virtual, failure.gap))
    claim = warranty.claim(failure.position, gap, degrees, wear, failure.number)
    left = map(repair.next_virtual, failure.virtual, failure.gap, degrees)
    shares = (virtual / x for virtual, x in zip(left, failure.position, strict=False))
    rows = priced.cost.present_value(claim), *degrees, *shares
    return jnp.stack([jnp.broadcast_to(as_float(row), along.shape) for row in rows])


def _largest_jumps(function: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """For each row of a `function` of shares that are shaped (path, stretch, point).

    Each stretch closes in on the part whose change differs most from its neighbours'. That
    difference shrinks with the stretch, unless there is a jump.
    """
    steps = as_float(np.arange(_PARTS + 1) / _PARTS)
    starts = as_float(np.tile(np.arange(_STRETCHES) / _STRETCHES, (_PATHS, 1)))
    rounds = int(by_precision(9, 5))
    widths = as_float(1 / _STRETCHES / float(_PARTS) ** np.arange(rounds))

    def narrow(starts: jax.Array, width: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        values = function(starts[..., None] + width * steps)
        values = jnp.where(jnp.isfinite(values), values, 0.0)
        sizes = abs(values).max(axis=(1, 2, 3), keepdims=True)
        changes = jnp.diff(values)
        odd = abs(changes - changes.mean(axis=-1, keepdims=True)) * _PARTS / (_PARTS - 1)
        oddest = (odd / jnp.where(sizes > 0, sizes, 1)).max(axis=0).argmax(axis=-1)
        return starts + width * steps[oddest], (odd.max(axis=-1), sizes[..., 0])

    odd, sizes = jax.lax.scan(narrow, starts, widths)[1]
    stays = (odd[-1] > 0.9 * odd[-3]) & (odd[-1] > by_precision(1e-7, 1e-3) * sizes[0])
    return jnp.where(stays, odd[-1], 0.0).max(axis=(1, 2))


@kept
def largest_jump(insured: Insured) -> Jump:
    effect = price = as_float(0)
    for warranty, priced in _suspects(jax.lax.stop_gradient(insured)):
        jumps = _largest_jumps(partial(_outcomes, warranty, priced))
        price = jnp.maximum(price, jumps[0])
        effect = jnp.maximum(effect, jumps[1:].max())
    return Jump(effect, price)


@jax.custom_jvp
def _zero(number: jax.Array, slope: jax.Array) -> jax.Array:
    return jnp.zeros_like(slope)


_zero.defjvps(lambda change, _, number, slope: change * slope, None)


def without_false_slopes(values: Any, insured: Insured) -> Any:
    """The same `values`, whose slope in every number is NaN if the model jumps."""
    if not may_jump(insured):
        return values
    numbers = sum(as_float(leaf).sum() for leaf in jax.tree.leaves(insured))
    zero = _zero(as_float(numbers), as_float(jnp.where(largest_jump(insured).found, jnp.nan, 0.0)))
    return jax.tree.map(lambda x: x + zero, values)
