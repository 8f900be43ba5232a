"""The simulation engine: runs blocks of items from claim to claim until their cover ends.

A few hundred lanes advance together, and a lane whose item is done takes the next one, so little
work is spent waiting for long histories. Every random number follows from the seed, the item's
number and the event's number, so no result depends on lanes, blocks or devices.

The slopes of a simulation come from this same code: see `likelihood` and `jumps`. They hold for any
event that `next_event` can bring, if it takes its randomness from the gap and from `Draws`.
"""

import dataclasses
import enum
import zlib
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.part import Number
from jaxwarranty.model.repair.base import Item
from jaxwarranty.model.rules import Point
from jaxwarranty.model.traits import Continuous, Trait, traits_of
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import CONTINUOUS, as_float
from jaxwarranty.numerics.layers import LEAST_VARIATION
from jaxwarranty.runtime.devices import map_over_devices
from jaxwarranty.solvers.monte_carlo.divergence import Watch, new_watch, watch_claim
from jaxwarranty.solvers.monte_carlo.events import Draws, Happening, next_event, with_logbook
from jaxwarranty.solvers.monte_carlo.item import Simulator
from jaxwarranty.solvers.monte_carlo.likelihood import held_gap

BLOCK = 16_384
MAX_CLAIMS = 100_000
"""The most failures and services that one item is followed for."""

_LANES = 512
SLOTS = (16, 128, 1024, 8192)
"""How many past repairs an item may remember. A block whose items forgot runs again on the next."""

DRAWN = "drawn"
"""Names the scope in which a gap is drawn, which has no slopes."""

_DRAWS_A_STREAM = 2**17
"""The power of two above `MAX_CLAIMS`, so that no two components share a claim's random numbers."""


class Fate(enum.IntEnum):
    """How an item's history ended. Anything after `ENDLESS` stops its block."""

    LEFT = 0
    ENDLESS = 1
    TOO_LONG = 2
    FORGOT = 3
    NOT_A_NUMBER = 4


class Event(NamedTuple):
    """One claim in each lane. `row` is the item's place in its block; `BLOCK` for no claim."""

    row: jax.Array
    number: jax.Array
    position: Point
    degree: Point
    cost: jax.Array


class Block(NamedTuple):
    first: Any
    """The number of the block's first item."""
    size: Any
    record: Any = ()
    """What `Job.note` writes in."""


class Outcome(NamedTuple):
    """One entry an item. `age` is that of the event that ended its history, covered or not.

    `upkeep` holds the services and the downtime that were paid for, shaped (items, 2).
    `log_likelihood` is that of the item's gaps, and is there only if the job is `scored`.
    """

    claims: Any
    cost: Any
    fate: Any
    age: Any
    upkeep: Any
    log_likelihood: Any
    record: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Job:
    """With `scored`, each gap is held as it was drawn, and `run_block` has forward derivatives.

    `competes` tells that a failure beyond the cover counts too, since it ends a system's unit.
    """

    warranty: Warranty
    seed: Any
    stream: np.uint32
    note: Callable[[Any, Event], Any] | None = dataclasses.field(metadata={"static": True})
    slots: int = dataclasses.field(metadata={"static": True})
    scored: bool = dataclasses.field(default=False, metadata={"static": True})
    competes: bool = dataclasses.field(default=False, metadata={"static": True})


def seed_words(seed: int) -> np.ndarray:
    return np.array(divmod(seed, 2**32), np.uint32)


def run_blocks(
    warranty: Warranty,
    seed: int,
    items: int,
    stream: int = 0,
    prepare: Callable[[Block], Block] = lambda block: block,
    note: Callable[[Any, Event], Any] | None = None,
) -> Iterator[Outcome]:
    """The outcome of each block in turn. `note(record, event)` returns the updated record.

    The components of a system each have their own `stream` of claims, and the same traits.
    """
    words = seed_words(seed)
    stride, level = BLOCK * jax.device_count(), 0
    for offset in range(0, items, stride):
        firsts = range(offset, min(offset + stride, items), BLOCK)
        blocks = [prepare(Block(np.uint32(i), np.int32(min(BLOCK, items - i)))) for i in firsts]
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *blocks)
        while True:
            job = Job(warranty, words, np.uint32(stream), note, SLOTS[level])
            outcomes = map_over_devices(run_block, batch, job, vectorize=False)
            if level == len(SLOTS) - 1 or not np.any(outcomes.fate == Fate.FORGOT):
                break
            level += 1
        for index, block in enumerate(blocks):
            *totals, record = jax.tree.map(lambda leaf, index=index: leaf[index], outcomes)
            yield Outcome._make([*jax.tree.map(itemgetter(slice(block.size)), totals), record])


class _Lanes(NamedTuple):
    row: jax.Array
    item: Item
    watch: Watch
    claims: jax.Array
    cost: jax.Array
    upkeep: jax.Array
    log_likelihood: jax.Array | None


_State = tuple[_Lanes, jax.Array, Outcome, jax.Array]
"""The lanes, the next item to admit, the outcome so far, and whether to stop at once."""


def run_block(block: Block, job: Job) -> Outcome:
    simulator = Simulator(job.warranty, job.slots)
    root = jax.random.wrap_key_data(jnp.asarray(job.seed), impl="threefry2x32")
    numbers = block.first + jnp.arange(BLOCK, dtype=jnp.uint32)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(root, numbers)
    starts = new_items(job.warranty, keys)
    keeps_log = starts.logbook is not None

    def admit(row: jax.Array) -> _Lanes:
        item = jax.tree.map(lambda leaf: leaf[jnp.minimum(row, BLOCK - 1)], starts)
        item = item._replace(memory=simulator.first_memory(item))
        sums = jnp.zeros_like(row), jnp.zeros(row.shape), jnp.zeros((*row.shape, 2))
        log_likelihood = jnp.zeros(row.shape) if job.scored else None
        return _Lanes(row, item, new_watch(item), *sums, log_likelihood)

    def step(state: _State) -> tuple[Any, ...]:
        lanes, waiting, outcome, _ = state
        busy = lanes.row < block.size
        lane_keys = keys[jnp.minimum(lanes.row, BLOCK - 1)]
        lanes, event, done, fate = _advance(job, simulator, lanes, lane_keys)
        event = event._replace(row=jnp.where(busy, event.row, BLOCK))
        row = jnp.where(done & busy, lanes.row, BLOCK)
        # Added to zeros, since the derivative of `set` would pass over the whole block.
        outcome = Outcome(
            outcome.claims.at[row].set(lanes.claims, mode="drop"),
            outcome.cost.at[row].add(lanes.cost, mode="drop"),
            outcome.fate.at[row].set(fate, mode="drop"),
            outcome.age.at[row].set(jax.lax.stop_gradient(event.position[0]), mode="drop"),
            outcome.upkeep.at[row].add(lanes.upkeep, mode="drop") if keeps_log else outcome.upkeep,
            outcome.log_likelihood.at[row].add(lanes.log_likelihood, mode="drop")
            if job.scored
            else None,
            job.note(outcome.record, event) if job.note else outcome.record,
        )
        free = done | ~busy
        queue = jnp.minimum(waiting + jnp.cumsum(free, dtype=jnp.int32), BLOCK + 1)
        lanes = jax.tree.map(
            lambda new, old: jnp.where(free, new.T, old.T).T, admit(queue - 1), lanes
        )
        return lanes, queue[-1], outcome, jnp.any(busy & (fate > Fate.ENDLESS))

    def unfinished(state: _State) -> jax.Array:
        return jnp.any(state[0].row < block.size) & ~state[3]

    none = jnp.zeros(BLOCK, jnp.int32)
    zeros = jnp.zeros(BLOCK)
    log_likelihood = zeros if job.scored else None
    empty = Outcome(none, zeros, none, zeros, jnp.zeros((BLOCK, 2)), log_likelihood, block.record)
    first = admit(jnp.arange(_LANES, dtype=jnp.int32)), jnp.int32(_LANES), empty, jnp.bool(False)
    return jax.lax.while_loop(unfinished, step, first)[2]


def _uniforms(keys: jax.Array, draw: Number, count: int) -> jax.Array:
    """`count` rows of numbers in (0, 1) that belong to this `draw` of each item."""
    least = float(jnp.finfo(as_float(0).dtype).eps) / 2

    def for_item(key: jax.Array, draw: jax.Array) -> jax.Array:
        return jax.random.uniform(jax.random.fold_in(key, draw), (count,), minval=least)

    return jax.vmap(for_item, out_axes=1)(keys, jnp.broadcast_to(draw, keys.shape))


@jax.named_scope(CONTINUOUS)
def _amounts(keys: jax.Array, draw: jax.Array, variation: Number | None) -> jax.Array | None:
    """Gamma factors of mean 1 and standard deviation `variation`."""
    if variation is None:
        return None
    shape = 1 / jnp.maximum(variation, LEAST_VARIATION) ** 2

    def for_item(key: jax.Array, draw: jax.Array) -> jax.Array:
        return jax.random.gamma(jax.random.fold_in(jax.random.fold_in(key, draw), 1), shape)

    return jnp.where(variation > 0, jax.vmap(for_item)(keys, draw) / shape, 1.0)


def _draws(warranty: Warranty, keys: jax.Array, draw: jax.Array, chance: jax.Array) -> Draws:
    found = Draws(chance, _amounts(keys, draw, warranty.cost.variation))
    if (maintenance := warranty.maintenance) is not None:
        found = found._replace(service_factor=_amounts(keys, draw, maintenance.cost.variation))
    if warranty.repair_time is not None and (law := warranty.repair_time.law) is not None:
        own = jax.vmap(jax.random.fold_in)(keys, draw)
        found = found._replace(duration=law.inverse_hazard(-jnp.log(_uniforms(own, 2, 1)[0])))
    return found


def new_items(warranty: Warranty, keys: jax.Array) -> Item:
    zeros = (jnp.zeros(keys.shape),) * warranty.repair_axes
    none = jnp.zeros(keys.shape, jnp.int32)

    def drawn(trait: Trait) -> jax.Array:
        law = trait.law
        unbroken = isinstance(law, Continuous) and not law.distribution.has_plateau
        with jax.named_scope(CONTINUOUS) if unbroken else nullcontext():
            return law.at_level(-jnp.log(_uniforms(keys, _draw_of(trait), 2)[0]))

    traits = traits_of(warranty.lifetime.traits, drawn)
    ones = tuple(x + 1 for x in zeros)
    return with_logbook(warranty, Item(zeros, zeros, ones, zeros, none, none, traits))


def _draw_of(trait: Trait) -> jax.Array:
    """Claims count their draws up from 0. A trait's lies in the top half, and follows its name."""
    return ~jnp.uint32(0 if trait.acts_on == "usage" else 1 + zlib.crc32(trait.name.encode()) // 4)


def _events(item: Item) -> jax.Array:
    return item.claims if item.logbook is None else item.claims + item.logbook.services


def draw_event(job: Job, old: Item, keys: jax.Array) -> tuple[Happening, Point, jax.Array | None]:
    """Each item's next event, the gap that it drew, and that gap's log-likelihood if `scored`."""
    warranty, log_likelihood = job.warranty, None
    simulator = Simulator(warranty, job.slots)
    draw = _events(old).astype(jnp.uint32) + job.stream * _DRAWS_A_STREAM
    chance, *uniforms = _uniforms(keys, draw, warranty.repair_axes + 1)
    with jax.named_scope(DRAWN):
        fixed, start = jax.lax.stop_gradient((warranty, old))
        gap = Simulator(fixed, job.slots).next_gap(start, tuple(-jnp.log(x) for x in uniforms))
    if job.scored:
        gap, log_likelihood = held_gap(warranty, simulator, old, gap, job.competes)
    draws = _draws(warranty, keys, draw, chance)
    return next_event(warranty, simulator, old, gap, draws), gap, log_likelihood


def _advance(
    job: Job, simulator: Simulator, lanes: _Lanes, keys: jax.Array
) -> tuple[_Lanes, Event, jax.Array, jax.Array]:
    """Takes each lane through its next event. Also says which items are done, and how."""
    warranty, old, limit = job.warranty, lanes.item, job.warranty.claim_limit
    found, gap, log_likelihood = draw_event(job, old, keys)
    if log_likelihood is not None and lanes.log_likelihood is not None:
        log_likelihood += lanes.log_likelihood
    new, cost, upkeep = found.mended.item, jnp.where(found.paid, found.cost, 0), lanes.upkeep
    claimed = found.paid & ~jnp.asarray(found.is_service)
    if new.logbook is not None and old.logbook is not None:
        added = found.is_service + 0 * cost, new.logbook.downtime - old.logbook.downtime
        upkeep += jnp.where(found.paid[:, None], jnp.stack(added, axis=1), 0)
    watch, endless = watch_claim(warranty, simulator, lanes.watch, old, new, gap)
    sums = lanes.claims + claimed, lanes.cost + cost, upkeep, log_likelihood
    lanes = _Lanes(lanes.row, new, jax.lax.stop_gradient(watch), *sums)

    goes_on = found.covered if limit is None else found.covered & (lanes.claims < limit)
    fate = jnp.zeros_like(lanes.row)
    for happened, ending in (
        (goes_on & (_events(old) + 1 >= MAX_CLAIMS), Fate.TOO_LONG),
        (goes_on & endless, Fate.ENDLESS),
        (goes_on & found.mended.forgot, Fate.FORGOT),
        (jnp.isnan(sum(found.position)) | ~jnp.isfinite(cost), Fate.NOT_A_NUMBER),
    ):
        fate = jnp.where(happened, int(ending), fate)
    degree = tuple(jnp.full_like(cost, x) for x in found.mended.degree)
    event = Event(jnp.where(claimed, lanes.row, BLOCK), lanes.claims, found.position, degree, cost)
    return lanes, event, ~goes_on | (fate != Fate.LEFT), fate
