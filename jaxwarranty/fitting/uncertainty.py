"""How far fitted parameters may be off, in a form that a study file can keep."""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.search.space import Space, working_range
from jaxwarranty.model.part import Part, parameters
from jaxwarranty.model.paths import set_paths
from jaxwarranty.model.tables import check_keys


def normal_score(confidence: float) -> float:
    """The half-width, in standard errors, of a two-sided interval."""
    if not (isinstance(confidence, float | np.floating) and 0 < confidence < 1):
        raise InputError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}")
    return NormalDist().inv_cdf((1 + float(confidence)) / 2)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance of the parameters at `paths`. The estimates come from a `Warranty`.

    An estimate is taken as normal in its log where it must be positive, in its logit between two
    open ends, and as it stands otherwise.

    >>> spread = Uncertainty.from_table({"paths": ["lifetime.scale"], "covariance": [[0.04]]})
    >>> warranty = jw.Warranty(jw.Weibull(2, 1.5), jw.Interval(3))
    >>> low, high = spread.intervals(warranty)["lifetime.scale"]
    >>> round(low, 2), round(high, 2)
    (1.64, 2.43)
    """

    paths: tuple[str, ...]
    covariance: np.ndarray

    def __post_init__(self) -> None:
        paths: Any = self.paths
        named = isinstance(paths, list | tuple) and all(isinstance(path, str) for path in paths)
        if not named or len(set(paths)) < len(paths):
            raise InputError('fit.paths must list different paths, such as "lifetime.scale"')
        object.__setattr__(self, "paths", tuple(paths))
        object.__setattr__(self, "covariance", _as_covariance(self.covariance, len(paths)))

    def to_table(self) -> dict[str, Any]:
        """A study's `[fit]` table."""
        return {"paths": list(self.paths), "covariance": self.covariance.tolist()}

    @classmethod
    def from_table(cls, table: Any) -> "Uncertainty":
        """The inverse of `to_table`."""
        if isinstance(table, Mapping):
            check_keys(table, ["paths", "covariance"], "fit")
        if not isinstance(table, Mapping) or len(table) < 2:
            raise InputError("[fit] must be a table with both paths and covariance")
        return cls(table["paths"], table["covariance"])

    @property
    def standard_errors(self) -> dict[str, float]:
        """The square roots of the covariance's diagonal, by path."""
        return dict(zip(self.paths, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def carried_over(self, fitted: Part, changed: Part) -> "Uncertainty | None":
        """For `changed`, in which a number that was set anew is chosen, and so not uncertain."""
        before, after = ({path: x for path, x, _ in parameters(w)} for w in (fitted, changed))
        kept = [i for i, path in enumerate(self.paths) if after.get(path) == before[path]]
        paths = tuple(self.paths[i] for i in kept)
        return Uncertainty(paths, self.covariance[kept][:, kept]) if kept else None

    def intervals(self, warranty: Part, confidence: float = 0.95) -> dict[str, tuple[float, float]]:
        """estimate ± z · standard error on the normal scale, cut at a range's closed ends."""
        space, centre, slopes = self._around(warranty)
        reach = normal_score(confidence) * np.sqrt(np.diag(self.covariance)) / slopes
        low, high = (space.values(centre + sign * reach).tolist() for sign in (-1, 1))
        return dict(zip(self.paths, zip(low, high, strict=True), strict=True))

    def draw(self, warranty: Part, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """`count` valid parameter sets, one array a path: the normal, truncated to the ranges."""
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"count must be a whole number, 1 or more, not {count!r}")
        space, centre, slopes = self._around(warranty)
        sizes, axes = np.linalg.eigh(self.covariance / np.outer(slopes, slopes))
        root = axes * np.sqrt(np.maximum(sizes, 0.0)) @ axes.T
        random, kept = np.random.default_rng(seed), np.zeros((0, centre.size))
        for _ in range(1000):
            x = centre + random.standard_normal((max(count, 1000), centre.size)) @ root
            values = space.values(x[((x >= space.lower) & (x <= space.upper)).all(axis=1)])
            drawn = set_paths(warranty, dict(zip(self.paths, values.T, strict=True)))
            valid = np.isfinite(space.coordinates(values)).all(axis=1) & _constraints_hold(drawn)
            if len(kept := np.r_[kept, values[valid]]) >= count:
                return dict(zip(self.paths, kept[:count].T, strict=True))
        raise FitError("the fit is too uncertain to draw valid parameters from; simplify the model")

    def _around(self, warranty: Part) -> tuple[Space, np.ndarray, np.ndarray]:
        known = {path: (value, allowed) for path, value, allowed in parameters(warranty)}
        for path in self.paths:
            if path not in known:
                raise InputError(
                    f"'{path}' in [fit] is not a number of this warranty; "
                    f"{suggestion(path, known)} Or fit again."
                )
        values = np.array([float(known[path][0]) for path in self.paths])
        space = Space([working_range(path, known[path][1]) for path in self.paths])
        return space, space.coordinates(values), space.slopes(values)


def _constraints_hold(node: Part) -> Any:
    holds: Any = True
    for condition, _ in node.constraints():
        holds = holds & np.asarray(condition)
    for child in vars(node).values():
        if isinstance(child, Part):
            holds = holds & _constraints_hold(child)
    return holds


def _as_covariance(given: Any, size: int) -> np.ndarray:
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
