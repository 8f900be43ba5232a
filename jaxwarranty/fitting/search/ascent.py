"""The last climb to a fleet's maximum, on all the data, and what can be said at the top."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import jax
import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.likelihood.surface import FleetLikelihood
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.search.approach import OF_A_SYSTEM, ROUGHLY, Approach, Views, sample_of
from jaxwarranty.fitting.search.maximum import (
    DROP,
    Estimate,
    Maximum,
    Z,
    doubts_about,
    evaluated,
    finish,
    maximum_of,
    uncertainty_at,
)
from jaxwarranty.fitting.search.unknowns import Unknowns
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.runtime.blas import one_blas_thread
from jaxwarranty.runtime.compile_cache import safe_jit

# A sample's likelihood, made to touch that of all the data at one point.
#
#     ℓ̃(x) = ℓ_sample(x) + [ℓ(a) − ℓ_sample(a)] + [∇ℓ(a) − ∇ℓ_sample(a)] · (x − a)
#
# The two agree in value and slope at the anchor a, and in curvature as far as the sample is fair.
# So moving the anchor to the maximum of ℓ̃ a few times finds that of ℓ, for one pass over the data
# each.


class Surrogate:
    def __init__(self, whole: FleetLikelihood, sample: FleetLikelihood, x: np.ndarray) -> None:
        self.whole = whole
        self.sample = sample
        self.work = sample.work
        self._curvature: np.ndarray | None = None
        self.anchor_at(x)

    def anchor_at(self, x: np.ndarray) -> None:
        self.anchor = x
        self.gap = self.whole(x) - self.sample(x)
        self._is_new = True

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.sample(x) + self.gap + np.r_[self.gap[1:] @ (x - self.anchor), 0 * x]

    def value(self, x: np.ndarray) -> float:
        return self.sample.value(x) + self.gap[0] + self.gap[1:] @ (x - self.anchor)

    def information(self, x: np.ndarray, sides: Sequence[np.ndarray]) -> np.ndarray:
        """A tilt leaves the curvature alone, so the first step from an anchor reuses it."""
        if self._curvature is None or not self._is_new:
            self._curvature = self.sample.information(x, sides)
        self._is_new = False
        return self._curvature


# What keeps the factors of batches, and of groups with no claim, from following chance.
#
# The log factors b of one effect's batches are normal about 0 with standard deviation τ, the
# `spread`. The fit maximises ℓ − |b|² / 2τ², and takes the τ at which Laplace's approximation of
# ∫ exp(ℓ) N(b; 0, τ²) db is highest. Each batch is thus shrunk by how little data it has.


FIRST_SPREAD = 0.2
"""Where the search for a spread starts."""

SPREADS = np.geomspace(0.005, 5.0, 700)
"""The spreads that are tried, 1% apart. The least stands for none, and keeps a normal prior."""

HALF_A_CLAIM = 0.5
"""What a group with no claim is credited with, as by Jeffreys's prior for a Poisson rate."""


@dataclass
class Batch:
    """One effect's batches: their coordinates, and their spread."""

    span: np.ndarray
    path: str
    spread: float
    fitted: bool
    error: float = 0.0


class Prior:
    """log prior = pull · x − Σ precision · x² / 2."""

    def __init__(self, unknowns: Unknowns, unclaimed: Sequence[str]) -> None:
        """`unclaimed` are the paths of the factors of levels that have no claim."""
        self.batches: list[Batch] = []
        self.pull = np.zeros(len(unknowns.paths))
        for member in unknowns.components:
            for effect in member.fitted_effects:
                if path := effect.spread_path:
                    fitted = path in member.component.paths
                    spread = FIRST_SPREAD if fitted else max(effect.effect.spread, SPREADS[0])
                    self.batches.append(
                        Batch(effect.span, member.component.prefix + path, spread, fitted)
                    )
                    continue
                empty = [place for place in effect.span if unknowns.paths[place] in unclaimed]
                self.pull[empty] = HALF_A_CLAIM if effect.acts_on == "hazard" else -HALF_A_CLAIM

    @property
    def precision(self) -> np.ndarray:
        precision = np.zeros(self.pull.size)
        for batch in self.batches:
            precision[batch.span] = batch.spread**-2
        return precision

    def update(self, x: np.ndarray, inverse: np.ndarray) -> float:
        """Moves each spread to its best value if ℓ is quadratic, from the maximum `x` and the
        `inverse` of the information there. Returns the largest move, in standard errors."""
        largest = 0.0
        for batch in (batch for batch in self.batches if batch.fitted):
            # What the data alone say of b, once the other numbers are integrated out.
            variances, axes = np.linalg.eigh(inverse[np.ix_(batch.span, batch.span)])
            sizes = np.maximum(1 / variances - batch.spread**-2, 0.0)
            pulls = axes.T @ x[batch.span] / variances
            square = SPREADS[:, None] ** 2
            evidence = (
                np.sum(pulls**2 * square / (1 + square * sizes) - np.log1p(square * sizes), 1) / 2
            )
            best = SPREADS[evidence.argmax()]
            plausible = SPREADS[evidence > evidence.max() - DROP]
            batch.error = max(plausible[-1] - best, 0.01 * best) / Z
            largest = max(largest, abs(best - batch.spread) / batch.error)
            batch.spread = float(best)
        return largest

    def marginal(self, value: float, x: np.ndarray, information: np.ndarray) -> float:
        """The log-likelihood with the batches integrated out, from the penalised maximum."""
        shrunk = np.flatnonzero(precision := self.precision)
        volume = np.linalg.slogdet(information[np.ix_(shrunk, shrunk)] / precision[shrunk])[1]
        return float(value - self.pull @ x - volume / 2)


class Penalised:
    """A log-likelihood plus the log of a `prior`."""

    def __init__(self, surface: FleetLikelihood | Surrogate, prior: Prior) -> None:
        self.surface = surface
        self.prior = prior

    def __call__(self, x: np.ndarray) -> np.ndarray:
        pull = self.prior.pull
        inward = self.prior.precision * x
        return self.surface(x) + np.r_[(pull - inward / 2) @ x, pull - inward]

    def value(self, x: np.ndarray) -> float:
        return self.surface.value(x) + (self.prior.pull - self.prior.precision * x / 2) @ x

    def information(self, x: np.ndarray, sides: Sequence[np.ndarray]) -> np.ndarray:
        return self.surface.information(x, sides) + np.diag(self.prior.precision)


# Repair degrees, in which the likelihood is far from quadratic.
#
# Few units claim twice, and a falling hazard has a cusp at virtual age 0. So a degree may have a
# false peak near 1, or a sharp peak beside a long plateau. Both checks here start by moving one
# component, which costs little however many there are.


ACROSS = (0.0, 0.5, 0.9, 0.99, 1.0)
"""Where in its range a degree is tried, in case it has stopped on a lower peak."""

HIGHER = 0.01
"""The gain for which the search starts again from there."""

SHORT, STRETCH = 0.75, 1.3
"""An interval whose end shows less than this share of the drop grows by this factor at a time."""


def _degrees(unknowns: Unknowns) -> Iterator[tuple[int, np.ndarray]]:
    """The coordinate of each repair's number that has two bounds, and those of its component."""
    lower, upper = unknowns.bounds
    for member in unknowns.components:
        for place in member.core_span[len(member.lifetime.free) :]:
            if np.isfinite(upper[place] - lower[place]):
                yield place, member.span


def higher_point(surface: Penalised, unknowns: Unknowns, maximum: Maximum) -> np.ndarray | None:
    """A point above the maximum that differs from it in degrees alone, if one is found."""
    x = maximum.x
    top = maximum.value
    for place, _ in _degrees(unknowns):
        for share in ACROSS:
            trial = x.copy()
            trial[place] = maximum.lower[place] + share * (maximum.upper - maximum.lower)[place]
            if trial[place] != maximum.x[place] and (value := surface.value(trial)) > top + HIGHER:
                x = trial
                top = value
    return None if x is maximum.x else x


def widened(
    surface: Penalised, unknowns: Unknowns, maximum: Maximum, covariance: np.ndarray
) -> np.ndarray:
    """The covariance, with each degree's interval as long as the likelihood's longer side."""
    wider = covariance.copy()
    member = np.concatenate([member.span for member in unknowns.components])
    shared = np.setdiff1d(np.flatnonzero(~maximum.on_bound), member)
    for place, span in _degrees(unknowns):
        if maximum.on_bound[place]:
            continue
        line = np.zeros(maximum.x.size)
        usual = Z * np.sqrt(covariance[place, place])
        # The component's other numbers follow the degree, with the shared ones held.
        along = np.linalg.solve(covariance[np.ix_(shared, shared)], covariance[shared, place])
        line[span] = covariance[span, place] - covariance[np.ix_(span, shared)] @ along
        line /= line[place]
        longest = max(_reach(surface, maximum, side * line, place, covariance) for side in (-1, 1))
        if longest > usual:
            wider[place, place] += (longest**2 - usual**2) / Z**2
    return wider


def _reach(
    surface: Penalised, maximum: Maximum, line: np.ndarray, place: int, covariance: np.ndarray
) -> float:
    """How far the interval reaches along the line, if that is beyond its usual end; else 0."""
    room = abs((maximum.upper if line[place] > 0 else maximum.lower)[place] - maximum.x[place])
    distance = Z * np.sqrt(covariance[place, place])
    x = np.clip(maximum.x + distance * line, maximum.lower, maximum.upper)
    if distance >= room or not maximum.value - surface.value(x) < SHORT * DROP:
        return 0.0
    others = covariance * np.outer(~maximum.on_bound, ~maximum.on_bound)
    others -= np.outer(others[place], others[place]) / others[place, place]
    while (distance := distance * STRETCH) < room:
        x[place] = maximum.x[place] + distance * line[place]
        drop, x = maximum.profile(x, others)
        if not drop < DROP:
            break
    return min(distance, room * (1 + 1e-6))  # so that rounding cannot keep it short of the bound


# The climb itself.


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
) -> Estimate:
    """`unclaimed` are the paths of the factors of groups that have no claim."""
    approach = Approach(components, views)
    approach.run(observed)
    if not any(component.paths for component in components):
        return evaluated(views.likelihood(approach.unknowns(components), views.whole, approach.law))
    return approach.until_determined(partial(_ascend, approach, unclaimed))


def _ascend(approach: Approach, unclaimed: Sequence[str]) -> Estimate:
    unknowns = approach.unknowns(approach.components)
    views = approach.views
    if len(unknowns.paths) > MOST_COORDINATES:
        raise InputError(
            f"this model has {len(unknowns.paths):,} numbers to fit, and {MOST_COORDINATES:,} "
            "is the most; use fewer batches, or fewer components"
        )
    prior = Prior(unknowns, unclaimed)
    x = unknowns.start_from(approach.known)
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
            maximum = _climb_by_sample(Surrogate(whole, sample, x), prior, unknowns, enough)
        else:
            sample = whole
            maximum = _climb(Penalised(whole, prior), unknowns, x, enough, approach.rivals is None)
        approach.remember(unknowns, x := maximum.x)
        if not _has_moved(placed_by, approach.law):
            break
    exact = maximum._replace(surface=Penalised(whole, prior)) if whole.work < EXACT else maximum
    careful = approach.rivals is not None or whole.work * x.size < PROBED
    information = exact.information(central=careful)
    return _summary(approach, maximum, information, unknowns, prior, sample.work, careful)


def _climb(
    surface: Penalised, unknowns: Unknowns, x: np.ndarray, enough: float, look_around: bool
) -> Maximum:
    """The spreads of batches and the other numbers are found in turn."""
    lower, upper = unknowns.bounds
    for _ in range(8 * any(batch.fitted for batch in surface.prior.batches)):
        x = finish(surface, unknowns, x, enough=ROUGHLY).x[0]
        near = Maximum(surface, unknowns.paths, lower, upper, x, 0.0, 0 * x)
        if surface.prior.update(x, near.inverse(near.information(False), False)) < SETTLED:
            break
    peaks = finish(surface, unknowns, x, enough=enough)
    maximum = maximum_of(surface, unknowns, peaks, unknowns.starts)
    higher = higher_point(surface, unknowns, maximum) if look_around else None
    return maximum if higher is None else _climb(surface, unknowns, higher, enough, False)


def _climb_by_sample(
    surrogate: Surrogate, prior: Prior, unknowns: Unknowns, enough: float
) -> Maximum:
    surface = Penalised(surrogate, prior)
    whole = Penalised(surrogate.whole, prior)
    for attempt in range(20):
        maximum = _climb(surface, unknowns, surrogate.anchor, enough, look_around=attempt < 2)
        x = maximum.x
        here = surface.value(surrogate.anchor)
        if maximum.value - here < (ANCHORED if enough else 1e-6):
            return maximum
        # Where the sample is too flat, its maximum overshoots.
        for _ in range(4):
            if whole.value(x) > here:
                break
            x = (x + surrogate.anchor) / 2
        surrogate.anchor_at(x)
    return _climb(whole, unknowns, surrogate.anchor, enough, look_around=False)


def _summary(
    approach: Approach,
    maximum: Maximum,
    information: np.ndarray,
    unknowns: Unknowns,
    prior: Prior,
    work: int,
    careful: bool,
) -> Estimate:
    """Only a `careful` one probes the intervals against the profile likelihood."""
    maximum = maximum if careful else maximum._replace(slack=0.2)
    covariance = maximum.covariance(information, central=careful)
    shrunk = prior.precision > 0
    lifetime = approach.components[0].model.lifetime
    if approach.is_system or lifetime.frailty_variance is not None or lifetime.effects_by_column:
        covariance = widened(cast(Penalised, maximum.surface), unknowns, maximum, covariance)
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
    warnings += doubts_about(maximum, unknowns, covariance, approach.rivals, careful & ~shrunk)
    estimates = zip(unknowns.copies.values(), unknowns.values(maximum.x).tolist(), strict=True)
    values = approach.held | {path: value for paths, value in estimates for path in paths}
    fitted = [batch for batch in prior.batches if batch.fitted]
    spreads = Uncertainty(tuple(b.path for b in fitted), np.diag([b.error**2 for b in fitted]))
    blocks = [(member.core_span, member.span) for member in unknowns.components]
    uncertainty = uncertainty_at(maximum, unknowns, covariance, work, blocks)
    return Estimate(
        values | {batch.path: batch.spread for batch in fitted},
        prior.marginal(maximum.value, maximum.x, information),
        Uncertainty.joined([uncertainty.renamed(unknowns.copies), spreads]),
        int(np.sum(~shrunk)) + len(fitted),
        warnings,
    )


def _has_moved(before: Univariate | None, after: Univariate | None) -> bool:
    """Whether nodes placed by one law would serve the other badly: its 2.3% or 97.7% point has
    moved by more than a tenth of the distance between them."""
    if before is after:
        return False
    old = np.log(_ends(before))
    new = np.log(_ends(after))
    return bool(abs(new - old).max() > 0.1 * np.ptp(old))


@safe_jit
def _ends(law: Univariate) -> jax.Array:
    return law.quantile(np.array([0.023, 0.977]))
