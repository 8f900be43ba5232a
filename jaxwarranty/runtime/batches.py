"""Runs a compiled program on any number of rows, without compiling it again."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def in_batches(program: Callable[[Any, np.ndarray], Any], rows: Any, size: int) -> Any:
    """`program(batch, wanted)` on `size` of the `rows` at a time, joined as NumPy arrays.

    `rows` is a pytree of arrays with one leading axis. The last batch is filled by repeating the
    last row, which is known to be a sound input; `wanted` is false there.
    """
    count, results = len(jax.tree.leaves(rows)[0]), []
    for start in range(0, count, size):
        index = np.arange(start, start + size)
        chosen = np.minimum(index, count - 1)
        results.append(program(jax.tree.map(lambda x, i=chosen: x[i], rows), index < count))
    return jax.tree.map(lambda *batches: np.concatenate(batches)[:count], *results)
