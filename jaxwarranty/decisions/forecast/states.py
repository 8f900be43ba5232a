"""Each case's weight, traits and states today, given its unit's claims on all components.

A case with the hazard λₖ on component k has the likelihood Πₖ Πᵢ λₖ(tᵢ) · exp(−Λₖ), over the
claims tᵢ and the hazard Λₖ that it ran of a claim which would be in the file. A gamma frailty of
variance θ is integrated out: after n claims and Λ = Σ Λₖ, it is a gamma of mean
(1 + θ n) / (1 + θ Λ) and relative variance θ / (1 + θ n).
"""

from typing import Any

import numpy as np

from jaxwarranty.decisions.forecast.arrays import max_by, namespace, over_components, sum_by
from jaxwarranty.decisions.forecast.cases import Sample
from jaxwarranty.decisions.forecast.component import Component, Items
from jaxwarranty.decisions.forecast.traits import TraitTable
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty

_LAG_STEPS = 5
"""The lag only tilts the weights here, so a few steps are enough."""
_LEAST_VARIANCE = 1e-10
"""A frailty of variance 0 is the limit of small ones."""


class Posterior:
    """A sample's cases under one model, or under draws of it.

    `scheduled` holds each component's `scheduled_count`.
    """

    def __init__(
        self, model: Insured, traits: TraitTable, scheduled: list[int], draws: np.ndarray | None
    ) -> None:
        self.model, self.sample, self.xp = model, traits.sample, namespace(model)
        xp, (fleet, units, cases, _) = self.xp, self.sample
        self.warranties = list(model.components.values())
        lag = fleet.reporting and fleet.reporting.steps(_LAG_STEPS, draws)
        self.components: list[Component] = over_components(
            lambda i: Component(i, self.warranties[i], traits, scheduled[i], lag),
            range(len(self.warranties)),
            model,
        )
        self.last_cover = None
        if model.competes:
            covers = xp.broadcast_arrays(*(own.traits.cover for own in self.components))
            self.last_cover = xp.stack(covers).max(axis=0)

        variances = [
            self.closed_variance(w) for w in self.warranties if self.closed_variance(w) is not None
        ]
        # With no frailty, the claims of a unit that has one case cannot change its weight.
        weighed = np.flatnonzero((cases.prior < 1) | bool(variances))
        evidence, claims, exposure = 0.0, 0, 0.0
        telling = self.components if weighed.size else []
        terms = over_components(lambda x: x.likelihood(weighed, self.last_cover), telling, model)
        for warranty, (log_hazards, made, run) in zip(self.warranties, terms, strict=False):
            evidence = evidence + log_hazards
            if self.closed_variance(warranty) is None:
                evidence = evidence - run
            else:
                claims, exposure = claims + made, exposure + run
        self.frailty_mean: Any = None
        self.frailty_variance: Any = None
        if variances:
            variance = xp.reshape(sum(variances) / len(variances), (-1, 1)) + _LEAST_VARIANCE
            evidence = evidence - (1 / variance + claims) * xp.log1p(variance * exposure)
            self.frailty_mean = (1 + variance * claims) / (1 + variance * exposure)
            self.frailty_variance = variance / (1 + variance * claims)
        self.share, self.impossible = shares_of(self.sample, evidence, weighed)
        self.weight = self.share * units.count[cases.owner]

    def closed_variance(self, warranty: Warranty) -> Any:
        """That of the frailty, if it is left to the closed form."""
        explicit = self.sample.cases.frailty_level is not None
        return None if explicit else warranty.lifetime.frailty_variance

    def items(self, index: int, horizon: float, memoryless: bool) -> Items:
        """One component's cases. If it is `memoryless`, its past claims leave no state."""
        found = self.components[index].items(self.weight, horizon, memoryless, self.last_cover)
        if self.closed_variance(self.warranties[index]) is None:
            return found
        state = found.state._replace(hazard=found.state.hazard * self.frailty_mean)
        return found._replace(state=state, frailty=self.frailty_variance)


def shares_of(sample: Sample, evidence: Any, weighed: np.ndarray) -> tuple[Any, Any]:
    """Each case's share of its unit, and how many units no case explains.

    `evidence` is the log likelihood of the cases `weighed`. The others are their unit's only one.
    """
    xp, (_, units, cases, _) = namespace(evidence), sample
    if not weighed.size:
        return cases.prior[None], 0.0
    owner, prior = cases.owner[weighed], cases.prior[weighed]
    best = max_by(owner, evidence)
    explained = best > -np.inf
    odds = prior * xp.exp(xp.where(explained, evidence - xp.where(explained, best, 0), 0))
    shares = odds / sum_by(owner, odds, len(units.age))[:, owner]
    place = np.zeros(len(cases.owner), int)
    place[weighed] = np.arange(1, len(weighed) + 1)
    shares = xp.pad(shares, ((0, 0), (1, 0)), constant_values=1.0)[:, place]
    return shares, (~explained[0] * prior) @ units.count[owner]
