"""What keeps the factors of batches, and of groups with no claim, from following chance.

The log factors b of one effect's batches are normal about 0 with standard deviation τ, the
`spread`. The fit maximises ℓ − |b|² / 2τ², and takes the τ at which Laplace's approximation of
∫ exp(ℓ) N(b; 0, τ²) db is highest. Each batch is thus shrunk by how little data it has.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxwarranty.fitting.likelihood.fleet import FleetLikelihood
from jaxwarranty.fitting.search.curvature import DROP, Z
from jaxwarranty.fitting.search.tilted import Tilted
from jaxwarranty.fitting.search.unknowns import Unknowns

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
        for own in unknowns.components:
            for effect in own.fitted_effects:
                if path := effect.spread_path:
                    fitted = path in own.component.paths
                    spread = FIRST_SPREAD if fitted else max(effect.effect.spread, SPREADS[0])
                    self.batches.append(
                        Batch(effect.span, own.component.prefix + path, spread, fitted)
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
            pulls, square = axes.T @ x[batch.span] / variances, SPREADS[:, None] ** 2
            evidence = (
                np.sum(pulls**2 * square / (1 + square * sizes) - np.log1p(square * sizes), 1) / 2
            )
            best, plausible = SPREADS[evidence.argmax()], SPREADS[evidence > evidence.max() - DROP]
            batch.error = max(plausible[-1] - best, 0.01 * best) / Z
            largest, batch.spread = (
                max(largest, abs(best - batch.spread) / batch.error),
                float(best),
            )
        return largest

    def marginal(self, value: float, x: np.ndarray, information: np.ndarray) -> float:
        """The log-likelihood with the batches integrated out, from the penalised maximum."""
        shrunk = np.flatnonzero(precision := self.precision)
        volume = np.linalg.slogdet(information[np.ix_(shrunk, shrunk)] / precision[shrunk])[1]
        return float(value - self.pull @ x - volume / 2)


class Penalised:
    """A log-likelihood plus the log of a `prior`."""

    def __init__(self, surface: FleetLikelihood | Tilted, prior: Prior) -> None:
        self.surface, self.prior = surface, prior

    def __call__(self, x: np.ndarray) -> np.ndarray:
        pull, inward = self.prior.pull, self.prior.precision * x
        return self.surface(x) + np.r_[(pull - inward / 2) @ x, pull - inward]

    def value(self, x: np.ndarray) -> float:
        return self.surface.value(x) + (self.prior.pull - self.prior.precision * x / 2) @ x

    def information(self, x: np.ndarray, sides: Sequence[np.ndarray]) -> np.ndarray:
        return self.surface.information(x, sides) + np.diag(self.prior.precision)
