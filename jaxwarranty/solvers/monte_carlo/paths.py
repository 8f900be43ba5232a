"""Sample paths: a simulation that keeps every claim."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.monte_carlo.engine import BLOCK, Block, Event, run_blocks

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


def sample_paths(warranty: Warranty, seed: int, claims: np.ndarray, stream: int = 0) -> Paths:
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

    outcomes = run_blocks(warranty, seed, len(claims), stream, prepare, _note_claim)
    tables = [outcome.record[1][:total] for outcome, total in zip(outcomes, totals, strict=True)]
    table = np.concatenate([np.zeros((0, columns)), *tables])
    item = np.repeat(np.arange(len(claims)), claims)
    return Paths(item, table[:, :axes], table[:, axes:-1], table[:, -1])


def merged(components: list[Paths]) -> Paths:
    """A system's claims. A component with fewer axes than another has NaN in their place."""

    def joined(*columns: np.ndarray) -> np.ndarray:
        if columns[0].ndim > 1:
            width = max(column.shape[1] for column in columns)
            pads = [((0, 0), (0, width - column.shape[1])) for column in columns]
            columns = tuple(map(partial(np.pad, constant_values=np.nan), columns, pads))
        return np.concatenate(columns)

    paths = Paths(*map(joined, *components))
    order = np.lexsort((paths.position[:, 0], paths.item))
    return Paths(*(column[order] for column in paths))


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
