"""Draws of parameters: those kept from a likelihood, and those of a truncated normal."""

import base64
import threading
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxwarranty.errors import InputError, Remark

Made = tuple[np.ndarray | None, tuple[str, ...]]
"""Equally likely draws, (draws, paths), or None if the normal will do; and any warnings."""

_STORED_NUMBERS, _FEWEST_STORED, _MOST_STORED = 8000, 250, 1000
"""A study keeps about 40 kB of draws, but never so few that 2.5% of them is under six."""
_SPARE = 4
"""Weighted draws are made this many times over, so that resampling them repeats few."""


def stored_size(paths: int) -> int:
    """How many draws a study keeps of each of so many paths."""
    return int(np.clip(_STORED_NUMBERS // max(paths, 1), _FEWEST_STORED, _MOST_STORED))


def packed(numbers: np.ndarray, dtype: str) -> str:
    """Base64 of zlib of the numbers' bytes."""
    return base64.b64encode(zlib.compress(numbers.astype(dtype).tobytes())).decode()


def unpacked(text: str, dtype: str) -> np.ndarray:
    """The inverse of `packed`, as one row. Damaged text raises a ValueError."""
    try:
        return np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype).astype(float)
    except zlib.error:
        raise ValueError("damaged") from None


class Sample:
    """Joint draws of the numbers at `paths`, whose estimates are `centre`. `make` runs once, when
    they are first needed. Any first rows of its draws must be a fair sample too."""

    def __init__(self, paths: Sequence[str], centre: np.ndarray, make: Callable[[], Made]) -> None:
        self.paths, self.centre = tuple(paths), np.asarray(centre, float)
        self._make, self._lock = make, threading.Lock()

    @property
    def _made(self) -> Made:
        if "_made" not in vars(self):
            with self._lock:  # a forecast asks ahead, from another thread
                if "_made" not in vars(self):
                    vars(self)["_made"] = self._make()
                    del self._make  # It may hold all the data.
        return vars(self)["_made"]

    def __getstate__(self) -> dict[str, Any]:
        return {"paths": self.paths, "centre": self.centre, "_made": self._made}

    @property
    def values(self) -> np.ndarray | None:
        return self._made[0]

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._made[1]

    def take(self, count: int, random: np.random.Generator) -> np.ndarray:
        """`count` rows in a random order, none twice before each has come once."""
        assert self.values is not None
        rows = np.resize(random.permutation(len(self.values)), count)
        return self.values[random.permutation(rows)]

    def mapped(self, paths: Sequence[str], change: Callable[[np.ndarray], np.ndarray]) -> "Sample":
        """With `change` applied to the centre and, once they are made, to the draws."""

        def make() -> Made:
            return None if self.values is None else change(self.values), self.warnings

        return Sample(paths, change(self.centre[None])[0], make)

    def renamed(self, names: Mapping[str, Sequence[str]]) -> "Sample":
        kept = [index for index, path in enumerate(self.paths) for _ in names[path]]
        return self.mapped(
            [new for path in self.paths for new in names[path]], lambda x: x[:, kept]
        )

    def to_table(self, size: int) -> dict[str, Any]:
        """`values` is packed as 32-bit floats, one path after another."""
        assert self.values is not None
        table = {"paths": list(self.paths), "centre": self.centre.tolist()}
        table |= Remark.tables(self.warnings) if self.warnings else {}
        return table | {"values": packed(self.values[:size].T, "<f4")}

    @classmethod
    def from_tables(cls, tables: Any, known: Sequence[str]) -> tuple["Sample", ...]:
        """The `draws` of a `[fit]` table whose paths are `known`."""
        try:
            samples = tuple(map(cls._from_table, tables))
            paths = [path for sample in samples for path in sample.paths]
            if len(set(paths) & set(known)) == len(paths):
                return samples
        except (TypeError, ValueError, KeyError):
            pass
        raise InputError(
            "fit.draws is damaged, or names paths that fit.paths does not; fit again, or delete "
            "it to use the covariance alone"
        )

    @classmethod
    def _from_table(cls, table: Any) -> "Sample":
        paths, centre = table["paths"], np.array(table["centre"], float)
        values = unpacked(table["values"], "<f4").reshape(len(paths), -1).T
        if centre.shape != (len(paths),) or not values.size or not np.isfinite(centre).all():
            raise ValueError
        return cls(paths, centre, lambda: (values, Remark.from_tables(table)))


def truncated_normal(
    centre: np.ndarray,
    covariance: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """(count, numbers) draws within the bounds. Copies of one number come out exactly equal.

    The numbers near a bound are drawn in turn, each within its bounds given those before, and then
    resampled by the chance that each had (Geweke, Hajivassiliou and Keane). Rejection would keep
    one draw in 2ᵏ when k estimates sit on a bound.
    """
    from scipy.special import ndtr, ndtri

    if not centre.size:
        return np.zeros((count, 0))
    _, first, copy_of = np.unique(np.c_[centre, covariance], True, True, axis=0)
    spread = np.sqrt(np.diag(covariance))
    near = np.minimum(centre - lower, upper - centre) < 6 * spread
    order = first[np.lexsort((first, ~near[first]))]
    root, bounded = _cholesky(covariance[np.ix_(order, order)]), int(near[order].sum())

    size = count * (_SPARE if bounded > 1 else 1)
    scores, weights = np.zeros((size, bounded)), np.ones(size)
    for step, index in enumerate(order[:bounded]):
        if root[step, step]:
            mean = centre[index] + scores @ root[step, :bounded]
            low, high = (ndtr((end[index] - mean) / root[step, step]) for end in (lower, upper))
            scores[:, step] = ndtri(np.clip(random.uniform(low, high), 1e-15, 1 - 1e-15))
            weights *= np.maximum(high - low, 1e-15)
            weights /= weights.max()
    scores = scores[random.permutation(resampled(weights, count))]
    x = np.zeros((count, centre.size))
    free = random.standard_normal((count, order.size - bounded))
    x[:, order] = centre[order] + np.c_[scores, free] @ root.T
    return np.clip(x[:, first[copy_of.ravel()]], lower, upper)


def resampled(weights: np.ndarray, count: int) -> np.ndarray:
    """`count` indices in order, each as often as its weight says, to within one."""
    total = np.cumsum(weights)
    return np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower root of a covariance that may be singular."""
    root = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - root[j:, :j] @ root[j, :j]
        if column[0] > 1e-12 * matrix[j, j]:
            root[j:, j] = column / np.sqrt(column[0])
    return root
