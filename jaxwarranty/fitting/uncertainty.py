"""How far fitted parameters may be off, in a form that a study file can keep."""

import base64
import threading
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxwarranty.errors import InputError, Remark, suggestion
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.model.lifetimes.mixture import Mixture
from jaxwarranty.model.part import POSITIVE, Part, Range, all_constraints, whole_number
from jaxwarranty.model.paths import entries, get_path, set_paths
from jaxwarranty.model.tables import check_keys

# Coordinates in which open ends of a range lie at infinity, and closed ends stay reachable.


def working_range(path: str, allowed: Range) -> Range:
    """A bathtub's coefficients trade against its powers along straight lines only in logs."""
    coefficient = path.startswith("lifetime") and path.endswith((".early", ".wear"))
    return POSITIVE if coefficient and allowed.low == 0 else allowed


class Space:
    """x = log(v − low) − log(high − v), each term for an open end only; with none, v / unit."""

    def __init__(self, ranges: Sequence[Range], units: ArrayLike = 1.0) -> None:
        columns = np.array(ranges, dtype=float).reshape(-1, 4).T
        self.low = columns[0]
        self.high = columns[1]
        self.units = np.asarray(units)
        self.open_low = np.isfinite(self.low) & (columns[2] == 0)
        self.open_high = np.isfinite(self.high) & (columns[3] == 0)
        self.lower = np.where(np.isfinite(self.low), self.coordinates(self.low), -np.inf)
        self.upper = np.where(np.isfinite(self.high), self.coordinates(self.high), np.inf)

    def _by_kind(
        self, both: np.ndarray, low: np.ndarray, high: np.ndarray, neither: np.ndarray
    ) -> np.ndarray:
        with_low = np.where(self.open_high, both, low)
        return np.where(self.open_low, with_low, np.where(self.open_high, high, neither))

    @np.errstate(all="ignore")
    def coordinates(self, values: np.ndarray) -> np.ndarray:
        above = np.log(values - self.low)
        below = np.log(self.high - values)
        return self._by_kind(above - below, above, -below, values / self.units)

    @np.errstate(all="ignore")
    def values(self, x: np.ndarray) -> np.ndarray:
        """Beyond a closed end, that end exactly."""
        between = self.low + (self.high - self.low) / (1 + np.exp(-x))
        inner = self._by_kind(between, self.low + np.exp(x), self.high - np.exp(-x), x * self.units)
        return np.where(x <= self.lower, self.low, np.where(x >= self.upper, self.high, inner))

    @np.errstate(all="ignore")
    def slopes(self, values: np.ndarray) -> np.ndarray:
        """dv/dx."""
        above = values - self.low
        below = self.high - values
        return self._by_kind(above * below / (self.high - self.low), above, below, self.units)


# Draws of parameters: those kept from a likelihood, and those of a truncated normal.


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
        self.paths = tuple(paths)
        self.centre = np.asarray(centre, float)
        self._make = make
        self._lock = threading.Lock()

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
        paths = table["paths"]
        centre = np.array(table["centre"], float)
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
    root = _cholesky(covariance[np.ix_(order, order)])
    bounded = int(near[order].sum())

    size = count * (_SPARE if bounded > 1 else 1)
    scores = np.zeros((size, bounded))
    weights = np.ones(size)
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


# The covariance, with its intervals and its draws.


MOST_LISTED = 30
"""With more paths, a study holds the covariance's lower triangle packed, and not as lists."""
_OPEN_UNIT = Range(0.0, 1.0, low_included=False, high_included=False)
_ATTEMPTS, _LEAST_RETRY = 200, 2000
"""Draws that break a constraint are replaced, in so many batches of at least this size."""


def normal_score(confidence: float) -> float:
    """The half-width, in standard errors, of a two-sided interval."""
    if not (isinstance(confidence, float | np.floating) and 0 < confidence < 1):
        raise InputError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}")
    return NormalDist().inv_cdf((1 + float(confidence)) / 2)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance of the parameters at `paths`. The estimates come from a `Warranty`.

    An estimate is taken as normal in its log where it must be positive, in its logit between two
    open ends, and as it stands otherwise. Where that is too rough, `samples` hold draws from the
    likelihood itself, which `draw` then uses.

    >>> spread = Uncertainty.from_table({"paths": ["lifetime.scale"], "covariance": [[0.04]]})
    >>> warranty = jw.Warranty(jw.Weibull(2, 1.5), jw.Interval(3))
    >>> low, high = spread.intervals(warranty)["lifetime.scale"]
    >>> round(low, 2), round(high, 2)
    (1.64, 2.43)
    """

    paths: tuple[str, ...]
    covariance: np.ndarray
    samples: tuple[Sample, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        paths: Any = self.paths
        named = isinstance(paths, list | tuple) and all(isinstance(path, str) for path in paths)
        if not named or len(set(paths)) < len(paths):
            raise InputError('fit.paths must list different paths, such as "lifetime.scale"')
        object.__setattr__(self, "paths", tuple(paths))
        object.__setattr__(self, "covariance", _as_covariance(self.covariance, len(paths)))

    def to_table(self) -> dict[str, Any]:
        """A study's `[fit]` table."""
        table: dict[str, Any] = {"paths": list(self.paths), "covariance": self.covariance.tolist()}
        if len(self.paths) > MOST_LISTED:
            table["covariance"] = packed(self.covariance[np.tril_indices(len(self.paths))], "<f8")
        samples = [sample for sample in self.samples if sample.values is not None]
        size = stored_size(sum(len(sample.paths) for sample in samples))
        return table | ({"draws": [sample.to_table(size) for sample in samples]} if samples else {})

    @classmethod
    def from_table(cls, table: Any) -> "Uncertainty":
        """The inverse of `to_table`."""
        if isinstance(table, Mapping):
            check_keys(table, ["paths", "covariance", "draws"], "fit")
        if not isinstance(table, Mapping) or not {"paths", "covariance"} <= set(table):
            raise InputError("[fit] must be a table with both paths and covariance")
        normal = cls(table["paths"], table["covariance"])
        samples = Sample.from_tables(table.get("draws", []), normal.paths)
        return cls(normal.paths, normal.covariance, samples)

    @classmethod
    def joined(cls, blocks: Iterable["Uncertainty | None"]) -> "Uncertainty":
        """Independent blocks with different paths, as one. A block that is None is passed over."""
        parts = [block for block in blocks if block is not None]
        paths = tuple(path for part in parts for path in part.paths)
        covariance = np.zeros((len(paths), len(paths)))
        start = 0
        for part in parts:
            end = start + len(part.paths)
            covariance[start:end, start:end] = part.covariance
            start = end
        return cls(paths, covariance, tuple(sample for part in parts for sample in part.samples))

    def renamed(self, names: Mapping[str, str | Sequence[str]]) -> "Uncertainty":
        """With new paths. Several names make copies that are drawn equal, and none drops a path."""
        given = {path: names.get(path, path) for path in self.paths}
        new = {path: (name,) if isinstance(name, str) else name for path, name in given.items()}
        kept = [index for index, path in enumerate(self.paths) for _ in new[path]]
        samples = (sample.renamed(new) for sample in self.samples)
        return Uncertainty(
            tuple(name for path in self.paths for name in new[path]),
            self.covariance[kept][:, kept],
            tuple(sample for sample in samples if sample.paths),
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the draws. Asking makes them, if they were not made yet."""
        return tuple(dict.fromkeys(text for sample in self.samples for text in sample.warnings))

    @property
    def standard_errors(self) -> dict[str, float]:
        """The square roots of the covariance's diagonal, by path."""
        return dict(zip(self.paths, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def carried_over(self, fitted: Part, changed: Part) -> "Uncertainty | None":
        """For `changed`, in which a number that was set anew is chosen, and so not uncertain."""
        before, after = ({path: x for path, x, _ in entries(w)} for w in (fitted, changed))
        kept = self.renamed({path: () for path in self.paths if after.get(path) != before[path]})
        return kept if kept.paths else None

    def intervals(self, warranty: Part, confidence: float = 0.95) -> dict[str, tuple[float, float]]:
        """estimate ± z · standard error on the normal scale, kept within each number's range."""
        space, centre, slopes = self._around(warranty)
        reach = normal_score(confidence) * np.sqrt(np.diag(self.covariance)) / slopes
        low, high = (_inside(space, centre + sign * reach).tolist() for sign in (-1, 1))
        return dict(zip(self.paths, zip(low, high, strict=True), strict=True))

    def draw(self, warranty: Part, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """`count` valid parameter sets, one array a path.

        They come from the likelihood itself where there are `samples`, and otherwise from the
        normal, truncated to the ranges.
        """
        count = whole_number("count", count, 1, 10**9)
        space, centre, slopes = self._around(warranty)
        covariance = self.covariance / np.outer(slopes, slopes)
        random = np.random.default_rng(seed)
        kept = np.zeros((0, centre.size))
        owners = np.array([mixture_of(warranty, path) for path in self.paths], object)
        for attempt in range(_ATTEMPTS):
            size = max(count, _LEAST_RETRY) if attempt else count
            x = truncated_normal(centre, covariance, space.lower, space.upper, size, random)
            for sample in self.samples:
                if sample.values is not None:
                    places = [self.paths.index(path) for path in sample.paths]
                    x[:, places] = _recentred(sample, space, centre, places, size, random)
            values = _adding_up(_inside(space, x), owners, space.values(centre))
            drawn = set_paths(warranty, dict(zip(self.paths, values.T, strict=True)))
            valid = np.isfinite(x).all(axis=1)
            for holds, _ in all_constraints(drawn):
                valid &= np.asarray(holds)
            if len(kept := np.r_[kept, values[valid]]) >= count:
                return dict(zip(self.paths, kept[:count].T, strict=True))
        raise FitError("the fit is too uncertain to draw valid parameters from; simplify the model")

    def _around(self, warranty: Part) -> tuple[Space, np.ndarray, np.ndarray]:
        known = {path: (value, allowed) for path, value, allowed in entries(warranty)}
        for path in self.paths:
            if path not in known:
                raise InputError(
                    f"'{path}' in [fit] is not a number of this warranty; "
                    f"{suggestion(path, known)} Or fit again."
                )
        values = np.array([float(known[path][0]) for path in self.paths])
        # A mixture's weight is normal in its logit, since the others must keep a share.
        space = Space(
            [
                _OPEN_UNIT
                if mixture_of(warranty, path) and 0 < value < 1
                else working_range(path, known[path][1])
                for path, value in zip(self.paths, values, strict=True)
            ]
        )
        return space, space.coordinates(values), space.slopes(values)


def _inside(space: Space, x: np.ndarray) -> np.ndarray:
    """The values at `x`, which rounding may not put on an open end or at infinity."""
    tiny = np.finfo(float).tiny
    huge = np.finfo(float).max
    above = np.maximum(np.nextafter(space.low, np.inf), space.low + tiny)
    low = np.where(space.open_low, above, space.low)
    high = np.where(space.open_high, np.nextafter(space.high, -np.inf), space.high)
    return np.clip(space.values(x), np.maximum(low, -huge), np.minimum(high, huge))


def mixture_of(model: Part, path: str) -> str | None:
    """The path of the mixture whose weight this is. A user's own part may have weights too."""
    owner, is_weight, index = path.rpartition(".weights.")
    return (
        owner
        if is_weight and index.isdigit() and isinstance(get_path(model, owner), Mixture)
        else None
    )


def _adding_up(values: np.ndarray, owners: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """The draws, with each mixture's weights scaled to the sum that their estimates have."""
    for owner in set(owners) - {None}:
        weights = owners == owner
        values[:, weights] *= estimates[weights].sum() / values[:, weights].sum(
            axis=1, keepdims=True
        )
    return values


def _recentred(
    sample: Sample,
    space: Space,
    centre: np.ndarray,
    places: list[int],
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """The sample's draws as coordinates, moved along with any estimate that the user has edited."""
    values = np.tile(space.values(centre), (count + 1, 1))
    values[0, places], values[1:, places] = sample.centre, sample.take(count, random)
    x = space.coordinates(values)[:, places]
    return x[1:] + (centre[places] - x[0])


def _unpacked_covariance(text: str, size: int) -> np.ndarray:
    lower = np.zeros((size, size))
    try:
        lower[np.tril_indices(size)] = unpacked(text, "<f8").reshape(size * (size + 1) // 2)
    except ValueError:
        raise InputError("fit.covariance is damaged, or not of fit.paths; fit again") from None
    return lower + np.tril(lower, -1).T


def _as_covariance(given: Any, size: int) -> np.ndarray:
    if isinstance(given, str):
        given = _unpacked_covariance(given, size)
    try:
        matrix = np.array(given, dtype=float).reshape(size, size)
    except (TypeError, ValueError):
        raise InputError(f"fit.covariance must be {size} lists of {size} numbers") from None
    if np.isfinite(matrix).all() and (np.diag(matrix) >= 0).all():
        spread = np.where(np.diag(matrix) > 0, np.sqrt(np.diag(matrix)), 1.0)
        scaled = matrix / np.outer(spread, spread)
        if np.allclose(scaled, scaled.T, atol=1e-6) and (np.linalg.eigvalsh(scaled) > -1e-6).all():
            return (matrix + matrix.T) / 2
    raise InputError("fit.covariance must be finite, symmetric and positive semi-definite")
