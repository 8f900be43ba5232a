"""Maximum-likelihood lifetimes and repair degrees from field data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.likelihood.observation import Observation, observe
from jaxwarranty.fitting.likelihood.singular import has_mass_on_curve
from jaxwarranty.fitting.rows import Rows, rows_of
from jaxwarranty.fitting.search.estimate import estimate
from jaxwarranty.fitting.search.starts import guesses
from jaxwarranty.fitting.spec import Model, Spec, model_of
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.lifetimes.joint import Joint
from jaxwarranty.model.lifetimes.usage_rate import RateLifetime
from jaxwarranty.model.lifetimes.weibull_copulas import Sarkar
from jaxwarranty.model.part import Part
from jaxwarranty.model.paths import set_paths
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.tables import part_from_table


@dataclass(frozen=True, eq=False)
class Fit:
    """What `fit` found.

    Attributes:
        lifetime: the fitted lifetime, ready for a `Warranty`.
        repair: the fitted or given repair; None if there was none.
        log_likelihood: its maximum, in the data's own units.
        parameters: the fitted numbers, by their paths in a `Warranty`.
        uncertainty: their covariance, in the form that a study file keeps.
        dead_on_arrival: how many failures at age 0 were left out.
        warnings: reasons to doubt the result.
        notes: how the data were read, and the rules applied to them.
    """

    lifetime: Lifetime
    repair: Repair | None
    log_likelihood: float
    parameters: dict[str, float]
    uncertainty: Uncertainty = field(repr=False)
    dead_on_arrival: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _seen: Observation = field(repr=False)

    @property
    def aic(self) -> float:
        """2 · fitted parameters − 2 · log-likelihood. Lower is better, on the same data."""
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    @property
    def covariance(self) -> np.ndarray:
        """The inverse of the observed information, in the order of `parameters`."""
        return self.uncertainty.covariance

    @property
    def standard_errors(self) -> dict[str, float]:
        """The square roots of the covariance's diagonal, by path."""
        return self.uncertainty.standard_errors

    def intervals(self, confidence: float = 0.95) -> dict[str, tuple[float, float]]:
        """(low, high) for each parameter, within its range. See `Uncertainty`."""
        return self.uncertainty.intervals(Model(self.lifetime, self.repair), confidence)

    def draw(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """`count` plausible parameter sets within their ranges, one array a path."""
        return self.uncertainty.draw(Model(self.lifetime, self.repair), count, seed)


def fit(
    claims: Claims,
    lifetime: Spec = "weibull",
    *,
    copula: Spec | None = None,
    repair: Spec | None = None,
    coverage: Coverage | Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a lifetime, and from repeated claims a repair, by maximum likelihood.

    Args:
        claims: the failures and survivors.
        lifetime: a type name; or a study table, whose left-out parameters are fitted; or a part
            to start from, with every number free. The name of a one-axis type means two such
            margins if failures have a usage; its table means age alone.
        copula: joins two margins; lu-bhattacharyya unless given.
        repair: in the same three forms. Without one, only each unit's first failure counts.
        coverage: the region outside which failures went unreported.

    Raises:
        FitError: the data hold no failures, or no finite estimate exists or was found.

    >>> claims = jw.Claims(age=[1, 2, 3, 4, 5, 6], failed=[1] * 5 + [0], count=[1] * 5 + [100])
    >>> {path: round(value, 2) for path, value in jw.fit(claims).parameters.items()}
    {'lifetime.scale': 71.83, 'lifetime.shape': 1.22}
    """
    rows = rows_of(claims)
    with jax.enable_x64(True):
        has_usage = bool((rows.failed & (rows.usage > 0)).any())
        model, paths = model_of(lifetime, copula, repair, has_usage)
        seen = observe(rows, model.lifetime, model.repair, _as_coverage(coverage), bool(paths))
        _check_data_can_tell(model.lifetime, paths, seen)
        specs = {"lifetime": lifetime, "lifetime.copula": copula, "repair": repair}
        given = tuple(path for path, spec in specs.items() if isinstance(spec, Part))
        starts = guesses(model, paths, seen.rows, given)
        first = {path: guess.values[0] for path, guess in zip(paths, starts, strict=True)}
        _doubts(set_paths(model, first).lifetime, paths, seen.rows)
        found = estimate(model if seen.repeats else Model(model.lifetime), paths, starts, seen)
        values = dict(zip(paths, found.values.tolist(), strict=True))
        model = set_paths(model, values)
        # Again, because a user's own lifetime may have moved mass onto a curve.
        doubts = _doubts(model.lifetime, paths, seen.rows)
    return Fit(
        lifetime=model.lifetime,
        repair=model.repair,
        log_likelihood=found.log_likelihood,
        parameters=values,
        uncertainty=Uncertainty(tuple(paths), found.covariance),
        dead_on_arrival=seen.dead_on_arrival,
        warnings=(*seen.warnings, *doubts, *found.warnings),
        notes=(*claims.notes, *seen.notes),
        _seen=seen,
    )


def _as_coverage(coverage: Any) -> Coverage | None:
    if coverage is None:
        return None
    if not isinstance(coverage, Coverage):
        coverage = part_from_table(coverage, Coverage, "coverage")
    if coverage.axes > 2:
        raise InputError("claims hold age and usage only, so the coverage may limit only those")
    return jax.tree.map(float, coverage)


def _doubts(lifetime: Lifetime, paths: list[str], rows: Rows) -> list[str]:
    """What the lifetime's form leaves in doubt. Raises if it cannot be fitted at all."""
    if paths and isinstance(lifetime, Joint) and isinstance(lifetime.copula, Sarkar):
        raise InputError(
            "the sarkar density jumps across a curve that moves with the parameters, so its "
            "likelihood has no regular maximum; use a copula such as lu-bhattacharyya or gaussian"
        )
    if has_mass_on_curve(lifetime, rows):
        flaw = "puts probability on a curve of age and usage, where it has no density"
        if paths:
            raise InputError(
                f"this lifetime {flaw}, so maximum likelihood cannot fit it; "
                "use a copula such as lu-bhattacharyya or gaussian"
            )
        return [f"This lifetime {flaw}: the log-likelihood and AIC leave that part out."]
    if any(path.startswith("lifetime.rate.") for path in paths):
        told = rows.over_unit(np.logical_or, rows.has_usage)
        if rows.items(rows.first & ~told) > rows.items(rows.first & told):
            return [
                "Most units tell no usage, so the spread of rates, and its effect on the life, "
                "lean on the families chosen. If the fleet's rates are known, give lifetime.rate."
            ]
    return []


def _check_data_can_tell(lifetime: Lifetime, paths: list[str], seen: Observation) -> None:
    rows = seen.rows
    if not seen.repeats and any(path.startswith("repair") for path in paths):
        raise InputError(
            "a repair can only be fitted to repeated claims, with a unit id on every row; "
            "add the ids, or give the repair's parameters"
        )
    if isinstance(lifetime, RateLifetime):
        if not rows.has_usage.any() and any(path.startswith("lifetime.rate") for path in paths):
            raise InputError(
                "no row has both an exact age and a usage, so the rate cannot be fitted; "
                "add a usage column, or give the parameters of lifetime.rate"
            )
        return
    needed = any(not path.startswith(("lifetime.age", "repair")) for path in paths)
    if lifetime.axes > 1 and needed and not (rows.failed & rows.has_usage).any():
        raise InputError(
            "a lifetime on two axes needs the usage at failures; "
            "add a usage column, or fit a one-axis lifetime"
        )
