"""A sample's likelihood, made to touch that of all the data at one point.

    ℓ̃(x) = ℓ_sample(x) + [ℓ(a) − ℓ_sample(a)] + [∇ℓ(a) − ∇ℓ_sample(a)] · (x − a)

The two agree in value and slope at the anchor a, and in curvature as far as the sample is fair. So
moving the anchor to the maximum of ℓ̃ a few times finds that of ℓ, for one pass over the data each.
"""

from collections.abc import Sequence

import numpy as np

from jaxwarranty.fitting.likelihood.fleet import FleetLikelihood


class Tilted:
    def __init__(self, whole: FleetLikelihood, sample: FleetLikelihood, x: np.ndarray) -> None:
        self.whole, self.sample, self.work = whole, sample, sample.work
        self._curvature: np.ndarray | None = None
        self.anchor_at(x)

    def anchor_at(self, x: np.ndarray) -> None:
        self.anchor, self.gap = x, self.whole(x) - self.sample(x)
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
