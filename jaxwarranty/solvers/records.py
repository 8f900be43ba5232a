"""Simulations that keep more than each item's totals: every claim, or claims by age."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import Number, PerAxis
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.effects import Item
from jaxwarranty.solvers.histories import BLOCK, Block, Event, Fate, run_blocks

_MAX_PATH_CLAIMS = 20_000_000


class Paths(NamedTuple):
    """Simulated claims, one row each, ordered by item and then by age.

    Attributes:
        item: which item made the claim, counted from 0. An item with no claim has no row.
        position: age, usage and cycles since the sale; one column for each axis of the lifetime.
        degree: the degree used; one column for each axis of the repair.
        cost: the claim's present value.
    """

    item: np.ndarray
    position: np.ndarray
    degree: np.ndarray
    cost: np.ndarray


def sample_paths(warranty: Warranty, seed: int, claims: np.ndarray) -> Paths:
    """Runs the first items again, now that `claims` says how many rows each one needs."""
    if claims.sum() > _MAX_PATH_CLAIMS:
        raise InputError(
            f"the first {len(claims):,} items make {claims.sum():,} claims, and paths hold at "
            f"most {_MAX_PATH_CLAIMS:,}; ask for fewer paths"
        )
    axes = warranty.lifetime.axes
    columns = axes + warranty.repair_axes + 1
    totals = [int(claims[i : i + BLOCK].sum()) for i in range(0, len(claims), BLOCK)]
    rows = 1 << max([4095, *totals]).bit_length()  # few sizes, so few compilations

    def prepare(block: Block) -> Block:
        counts = np.pad(_rows_of(claims, block)[: block.size], (1, BLOCK - block.size))
        return block._replace(record=(np.cumsum(counts, dtype=np.int32), np.zeros((rows, columns))))

    outcomes = run_blocks(warranty, seed, len(claims), prepare, _note_claim)
    tables = [outcome.record[1][:total] for outcome, total in zip(outcomes, totals, strict=True)]
    table = np.concatenate([np.zeros((0, columns)), *tables])
    item = np.repeat(np.arange(len(claims)), claims)
    return Paths(item, table[:, :axes], table[:, axes:-1], table[:, -1])


def _note_claim(record: Any, event: Event) -> Any:
    offsets, table = record
    row = offsets[event.row] + event.number - 1
    fits = (event.row < BLOCK) & (row < offsets[jnp.minimum(event.row + 1, BLOCK)])
    row = jnp.where(fits, row, len(table))
    values = jnp.stack([*event.position, *event.degree, event.cost], axis=1)
    return offsets, table.at[row].set(values, mode="drop")


def _rows_of(array: np.ndarray, block: Block) -> np.ndarray:
    """The block's rows of `array`, padded by repeating the last."""
    return array[np.minimum(int(block.first) + np.arange(BLOCK), len(array) - 1)]


class Start(NamedTuple):
    """Items in the field. Each entry is a number, or an array with one for each item; the first
    four are tuples of those, one for each repair axis (age alone for a usage-rate lifetime).

    Attributes:
        survived: how far the item has run without failing since its last repair, or its sale.
            0 on an axis where that is unknown.
        position: where its last repair was; 0 if it has had none.
        virtual: its virtual age just after that repair. The bathtub repair and intensity
            reduction take it as the age of an item with no other history.
        scale: the scale of its gaps after that repair.
        claims: how many claims it has made.
        zone: what its rule remembers.
        rate: its usage rate. NaN draws one, given `survived`.
    """

    survived: PerAxis = 0.0
    position: PerAxis = 0.0
    virtual: PerAxis = 0.0
    scale: PerAxis = 1.0
    claims: Number = 0
    zone: Number = 0
    rate: Number = np.nan


def claims_by_age(
    warranty: Warranty, start: Start, edges: Number, *, items: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each item's further claims and their cost in the age bins (edges[k], edges[k + 1]].

    `edges` is one row for all items, or a row for each. Returns claims and cost, both items × bins,
    and each item's `Fate`: the figures hold only if every fate is `Fate.LEFT`.
    """

    def column(value: Number, dtype: type = float) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, dtype), (items,))

    def point(value: PerAxis) -> tuple[np.ndarray, ...]:
        values = value if isinstance(value, tuple) else (value,) * warranty.repair_axes
        if len(values) != warranty.repair_axes:
            raise InputError(f"a start needs {warranty.repair_axes} axes, not {len(values)}")
        return tuple(map(column, values))

    position, virtual, scale = map(point, (start.position, start.virtual, start.scale))
    counts = column(start.claims, np.int32), column(start.zone, np.int32)
    fleet = Item(position, virtual, scale, point(start.survived), *counts, column(start.rate))
    edges = np.broadcast_to(np.asarray(edges, float), (items, np.shape(edges)[-1]))
    empty = np.zeros((BLOCK, edges.shape[1] - 1))

    def prepare(block: Block) -> Block:
        rows, limits = jax.tree.map(lambda array: _rows_of(array, block), (fleet, edges))
        return block._replace(start=rows, record=(limits, empty, empty))

    parts = [
        (*(table[: len(outcome.fate)] for table in outcome.record[1:]), outcome.fate)
        for outcome in run_blocks(warranty, seed, items, prepare, _note_bin)
    ]
    claims, cost, fate = map(np.concatenate, zip(*parts, strict=True))
    if np.any(fate > Fate.ENDLESS):
        claims, cost = claims * np.nan, cost * np.nan
    return claims, cost, fate


def _note_bin(record: Any, event: Event) -> Any:
    edges, claims, cost = record
    passed = jnp.sum(event.position[0][:, None] > edges[jnp.minimum(event.row, BLOCK - 1)], axis=1)
    cell = jnp.where(passed > 0, event.row, BLOCK), jnp.maximum(passed - 1, 0)
    return edges, claims.at[cell].add(1.0, mode="drop"), cost.at[cell].add(event.cost, mode="drop")
