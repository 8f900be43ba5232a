"""A fleet's likelihood at several sizes: whole, and on the samples that guide a search."""

from collections.abc import Sequence

import numpy as np

from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.covariates import Design
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.likelihood.calendar import (
    DelayRule,
    longest_wait,
    unrecorded_share,
)
from jaxwarranty.fitting.likelihood.compact import (
    ANY_PART,
    NO_PART,
    binned,
    collapsed,
    sampled,
    with_conditions,
)
from jaxwarranty.fitting.likelihood.items import Items, Sale
from jaxwarranty.fitting.likelihood.surface import FleetLikelihood
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.search.unknowns import Unknowns
from jaxwarranty.model.lifetimes.base import Univariate

MOST_AGES, MOST_COSTLY_AGES, MOST_ROUGH_AGES = 8192, 256, 64
"""Beyond so many ages, units with no claim are binned: as a rule; where each age costs an integral
or is repeated for every group; and in a sample."""

RATE_NODES, ROUGH_RATE_NODES = 24, 12
"""Between two corners of a unit's likelihood in its usage rate: as a rule, and in a sample."""


class Views:
    """`rows` have the columns part, horizon, unsold and covariates beside their own."""

    def __init__(
        self,
        rows: Rows,
        design: Design,
        delays: Delays,
        components: Sequence[Component],
        finer: int = 1,
    ) -> None:
        """The bins are so many times `finer` than usual."""
        has_rate = any(component.model.lifetime.has_rate for component in components)
        # The hazard jumps at a service, so failures keep their exact ages.
        jumps = any(component.model.maintenance for component in components)
        self.design, self.numeric = design, tuple(design.spreads)
        unrecorded = unrecorded_share(rows, delays.sale) if delays.sale else 1.0
        rows = with_conditions(rows)
        end, longest = np.fmax(rows.age, rows.upper), longest_wait(rows)
        self.sale = Sale(DelayRule(delays.sale.cdf, longest), unrecorded) if delays.sale else None
        self.lag, self.rough_lag = (
            DelayRule(delays.reporting.cdf, longest, rough) if delays.reporting else None
            for rough in (False, True)
        )
        since = np.full(end.size, np.inf)
        if self.lag is not None:
            waiting = self.lag.is_pending(np.maximum(rows.horizon - end, 0.0)) | ~rows.first
            since = np.where(waiting, np.maximum(rows.horizon, end) - rows.age, np.inf)
        rows = collapsed(rows.without("horizon")._replace(since=since))
        costly = has_rate or design.columns or self.lag or self.sale
        self.whole = binned(
            rows, finer * (MOST_COSTLY_AGES if costly else MOST_AGES), self.numeric, not jumps
        )

    def rough(self, blind_to: Sequence[int]) -> Rows:
        """Coarsely binned, with every level unknown in the covariates' columns `blind_to`."""
        rows = self.whole
        covariates = rows.covariates.copy()
        covariates[:, list(blind_to)] = -1
        return binned(
            collapsed(rows._replace(covariates=covariates)), MOST_ROUGH_AGES, self.numeric
        )

    def likelihood(
        self, unknowns: Unknowns, rows: Rows, law: Univariate | None, rough: bool = False
    ) -> FleetLikelihood:
        """`law` places the nodes of the usage rate."""
        coverages = [own.component.coverage for own in unknowns.components]
        nodes = ROUGH_RATE_NODES if rough else RATE_NODES
        items = Items(rows, coverages, list(self.design.levels), law, nodes, self.sale)
        return FleetLikelihood(unknowns, items, self.rough_lag if rough else self.lag)


def only(rows: Rows, part: int) -> Rows:
    """As a model of this component alone sees them. Other claims still tell rates and ages."""
    own = (rows.part == part) | (rows.part == ANY_PART)
    return rows._replace(
        part=np.where(own, np.minimum(rows.part, 0), NO_PART),
        failed=own,
        upper=np.where(own, rows.upper, np.nan),
    )


def sample_of(rows: Rows, claimed: int, others: int, cells: int = 0) -> Rows:
    """For each component, about so many units with one claim and so many with repeats, which tell
    its repair; and so many other units, or as many `cells` of those that tell nothing.

    A unit counts under the smallest class that it belongs to, so that little of a rare one is lost.
    """
    failed = np.flatnonzero(rows.part >= 0)
    parts = rows.part.max(initial=0) + 1
    unit = np.cumsum(rows.first) - 1
    pairs, counts = np.unique(unit[failed] * parts + rows.part[failed], return_counts=True)
    kind = 2 * (pairs % parts) + (counts > 1)
    rank = np.argsort(np.argsort(-np.bincount(kind, minlength=2 * parts))) + 2
    stratum = np.zeros(unit[-1] + 1, int)
    stratum[unit[rows.has_usage | rows.has_services | ~rows.first]] = 1
    np.maximum.at(stratum, pairs // parts, rank[kind])
    return sampled(rows, stratum, np.r_[max(cells, others), others, [claimed] * rank.size])


def first_failures(rows: Rows) -> Rows:
    """One row a unit of positive weight, at its first failure or its end, and at its own rate."""
    rate = rows.over_unit(np.fmax, rows.usage / rows.age)
    chosen = (rows.failed | rows.last) & (rows.earlier(rows.failed) == 0) & (rows.weight > 0)
    return rows._replace(usage=rate * rows.age).take(chosen)
