"""The last climb to a fleet's maximum, on all the data, and what can be said at the top."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import jax
import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.search.approach import OF_A_SYSTEM, ROUGHLY, Approach
from jaxwarranty.fitting.search.curvature import Summit
from jaxwarranty.fitting.search.degrees import higher_point, widened
from jaxwarranty.fitting.search.estimate import (
    Maximum,
    doubts_about,
    evaluated,
    finish,
    summit_of,
    uncertainty_at,
)
from jaxwarranty.fitting.search.shrinkage import Penalised, Prior
from jaxwarranty.fitting.search.tilted import Tilted
from jaxwarranty.fitting.search.unknowns import Unknowns
from jaxwarranty.fitting.search.views import Views, sample_of
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.runtime.blas import one_blas_thread

LARGE, GUIDING = 400_000, 12_000
"""Beyond so many items × components, the search runs on a sample of about so many units with one
claim and as many with repeats, and reads all the data only to correct it."""

EXACT = 2_000_000
"""Beyond so many items × components, the covariance too comes from that sample."""

ANCHORED = 0.05
"""The gain over the last anchor at which a large system's search ends. That last move is a third
of a standard error over all numbers together, and is itself right to about a tenth."""

PROBED = 100_000
"""Up to so many items × components × coordinates, a system's intervals are probed."""

CLOSELY = 1e-3
"""What the last step for a system may still promise. It then starts within a twentieth of a
standard error of the top."""

MOST_COORDINATES = 3000
"""Beyond this the search's dense matrices take minutes."""

SETTLED = 0.5
"""The move in standard errors below which a spread of batches is taken as found."""


@np.errstate(all="ignore")
@one_blas_thread()
def estimate_fleet(
    components: Sequence[Component], views: Views, observed: Rows, unclaimed: Sequence[str]
) -> Maximum:
    """`unclaimed` are the paths of the factors of groups that have no claim."""
    approach = Approach(components, views)
    approach.run(observed)
    if not any(component.paths for component in components):
        return evaluated(views.likelihood(approach.unknowns(components), views.whole, approach.law))
    return approach.until_determined(partial(_ascend, approach, unclaimed))


def _ascend(approach: Approach, unclaimed: Sequence[str]) -> Maximum:
    unknowns, views = approach.unknowns(approach.components), approach.views
    if len(unknowns.paths) > MOST_COORDINATES:
        raise InputError(
            f"this model has {len(unknowns.paths):,} numbers to fit, and {MOST_COORDINATES:,} "
            "is the most; use fewer batches, or fewer components"
        )
    prior, x = Prior(unknowns, unclaimed), unknowns.start_from(approach.known)
    enough = CLOSELY if approach.is_system or prior.batches else 0.0
    for _ in range(3):
        placed_by = approach.law
        whole = views.likelihood(unknowns, views.whole, placed_by)
        sample = whole
        if whole.work > LARGE:
            most = max(OF_A_SYSTEM[0], GUIDING // len(approach.components))
            sample = views.likelihood(
                unknowns, sample_of(views.whole, most, most, GUIDING), placed_by, True
            )
        if sample.work < 0.8 * whole.work:
            summit = _climb_by_sample(Tilted(whole, sample, x), prior, unknowns, enough)
        else:
            sample = whole
            summit = _climb(Penalised(whole, prior), unknowns, x, enough, approach.rivals is None)
        approach.remember(unknowns, x := summit.x)
        if not _has_moved(placed_by, approach.law):
            break
    exact = summit._replace(surface=Penalised(whole, prior)) if whole.work < EXACT else summit
    careful = approach.rivals is not None or whole.work * x.size < PROBED
    information = exact.information(central=careful)
    return _summary(approach, summit, information, unknowns, prior, sample.work, careful)


def _climb(
    surface: Penalised, unknowns: Unknowns, x: np.ndarray, enough: float, look_around: bool
) -> Summit:
    """The spreads of batches and the other numbers are found in turn."""
    lower, upper = unknowns.bounds
    for _ in range(8 * any(batch.fitted for batch in surface.prior.batches)):
        x = finish(surface, unknowns, x, enough=ROUGHLY).x[0]
        near = Summit(surface, unknowns.paths, lower, upper, x, 0.0, 0 * x)
        if surface.prior.update(x, near.inverse(near.information(False), False)) < SETTLED:
            break
    peaks = finish(surface, unknowns, x, enough=enough)
    summit = summit_of(surface, unknowns, peaks, unknowns.starts)
    higher = higher_point(surface, unknowns, summit) if look_around else None
    return summit if higher is None else _climb(surface, unknowns, higher, enough, False)


def _climb_by_sample(tilted: Tilted, prior: Prior, unknowns: Unknowns, enough: float) -> Summit:
    surface, whole = Penalised(tilted, prior), Penalised(tilted.whole, prior)
    for attempt in range(20):
        summit = _climb(surface, unknowns, tilted.anchor, enough, look_around=attempt < 2)
        x, here = summit.x, surface.value(tilted.anchor)
        if summit.value - here < (ANCHORED if enough else 1e-6):
            return summit
        # Where the sample is too flat, its maximum overshoots.
        for _ in range(4):
            if whole.value(x) > here:
                break
            x = (x + tilted.anchor) / 2
        tilted.anchor_at(x)
    return _climb(whole, unknowns, tilted.anchor, enough, look_around=False)


def _summary(
    approach: Approach,
    summit: Summit,
    information: np.ndarray,
    unknowns: Unknowns,
    prior: Prior,
    work: int,
    careful: bool,
) -> Maximum:
    """Only a `careful` one probes the intervals against the profile likelihood."""
    summit = summit if careful else summit._replace(slack=0.2)
    covariance, shrunk = summit.covariance(information, central=careful), prior.precision > 0
    lifetime = approach.components[0].model.lifetime
    if approach.is_system or lifetime.frailty_variance is not None or lifetime.effects_by_column:
        covariance = widened(cast(Penalised, summit.surface), unknowns, summit, covariance)
    warnings: list[str] = [
        Remark(
            "parameter-held",
            f"The data cannot tell {path}, so it is held at {value:.4g} and the intervals leave it "
            "out. Give it a value, or pool this component with others.",
            path=path,
            value=value,
        )
        for path, value in approach.held.items()
    ]
    warnings += doubts_about(summit, unknowns, covariance, approach.rivals, careful & ~shrunk)
    found = zip(unknowns.copies.values(), unknowns.values(summit.x).tolist(), strict=True)
    values = approach.held | {path: value for paths, value in found for path in paths}
    fitted = [batch for batch in prior.batches if batch.fitted]
    spreads = Uncertainty(tuple(b.path for b in fitted), np.diag([b.error**2 for b in fitted]))
    blocks = [(own.core_span, own.span) for own in unknowns.components]
    uncertainty = uncertainty_at(summit, unknowns, covariance, work, blocks)
    return Maximum(
        values | {batch.path: batch.spread for batch in fitted},
        prior.marginal(summit.value, summit.x, information),
        Uncertainty.joined([uncertainty.renamed(unknowns.copies), spreads]),
        int(np.sum(~shrunk)) + len(fitted),
        warnings,
    )


def _has_moved(before: Univariate | None, after: Univariate | None) -> bool:
    """Whether nodes placed by one law would serve the other badly: its 2.3% or 97.7% point has
    moved by more than a tenth of the distance between them."""
    if before is after:
        return False
    old, new = np.log(_ends(before)), np.log(_ends(after))
    return bool(abs(new - old).max() > 0.1 * np.ptp(old))


@jax.jit
def _ends(law: Univariate) -> jax.Array:
    return law.quantile(np.array([0.023, 0.977]))
