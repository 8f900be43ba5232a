"""Where the cover ended the observation: the coverage, an earlier one, and units' own limits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.likelihood.compact import NO_PART
from jaxwarranty.fitting.likelihood.kernels import share_used
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.model.coverage import Coverage

AGE_ALONE = Remark(
    "usage-limit-ignored",
    "A fit on age alone cannot tell which survivors passed the usage limit: it describes the age "
    "at a claim under this coverage, and overstates the item's life.",
)


# Rows against a coverage: which failures lie outside it, and where it leaves the survivors.


def outside_of(rows: Rows, coverage: Coverage) -> np.ndarray:
    """The failures that the coverage does not hold. An unknown usage is taken at its least."""
    outside = share_used(coverage, *since_cover_began(rows, coverage)) > 1 + 1e-9
    outside |= rows.has_interval & (rows.age >= _age_limit(rows, coverage))
    # Ages that count from the shipment say too little.
    outside &= ~rows.unsold
    outside |= rows.earlier(rows.failed) >= (coverage.max_claims or np.inf)
    return rows.failed & outside


def drawn_in(rows: Rows, coverage: Coverage) -> Rows:
    """Survivors beyond the edge, moved back to it along their rays."""
    share = share_used(coverage, *since_cover_began(rows, coverage))
    beyond = ~rows.failed & (share > 1) & ~rows.unsold

    def moved(column: np.ndarray) -> np.ndarray:
        origin = _origin(rows, coverage, column)
        edge = origin + (column - origin) / np.maximum(share, 1)
        return np.where(beyond, np.maximum(edge, np.nan_to_num(rows.previous(column))), column)

    limit = _age_limit(rows, coverage)
    age = np.where(beyond & ~rows.has_usage, limit, moved(rows.age))
    upper = np.where(rows.unsold, rows.upper, np.minimum(rows.upper, limit))
    return rows._replace(
        age=age,
        usage=moved(rows.usage),
        upper=np.where(upper > age, upper, np.nan),
        entry=np.minimum(rows.entry, limit),
    )


def _origin(rows: Rows, coverage: Coverage, column: np.ndarray) -> np.ndarray:
    """Where the cover last began."""
    return np.nan_to_num(rows.previous(column)) * coverage.renewing


def _age_limit(rows: Rows, coverage: Coverage) -> np.ndarray:
    pace = float(coverage.share_used(1.0, 0.0))
    return _origin(rows, coverage, rows.age) + (1 / pace if pace else np.inf)


def since_cover_began(rows: Rows, coverage: Coverage) -> list[np.ndarray]:
    """Each row's age and usage. An unknown usage is taken at its least."""
    return [np.nan_to_num(x - _origin(rows, coverage, x)) for x in (rows.age, rows.usage)]


# Each unit's own limits, beyond which its failures went unreported whatever the coverage is.


def within_own_limits(
    rows: Rows, components: Sequence[Component]
) -> tuple[Rows, list[str], list[str]]:
    """The rows up to those limits; notes; warnings.

    Where an edge depends on an unknown sale date or on the usage rate, the rows keep the limit in
    the column `last_age` or `last_usage`, and `Items` cuts each item there.
    """
    claims = rows.claims
    if (claims.age_limit is None and claims.usage_limit is None) or rows.failed.all():
        return rows, [], []
    age_limit = np.nan_to_num(rows.age_limit, nan=np.inf)
    usage_limit = np.nan_to_num(rows.usage_limit, nan=np.inf)
    if not (limited := rows.items(rows.first & np.isfinite(np.minimum(age_limit, usage_limit)))):
        return rows, [], []
    _check_own_limits(components, usage_limit)
    rows = rows._replace(last_age=age_limit, last_usage=usage_limit)
    warnings: list[str] = []
    # Ages that count from the shipment say too little.
    edge = np.where(rows.unsold, np.inf, age_limit)
    outside = np.fmax(rows.age / edge, rows.usage / usage_limit) > 1 + 1e-9
    outside = rows.failed & (outside | (rows.has_interval & (rows.age >= edge)))
    if strays := rows.items(outside):
        warnings.append(
            Remark(
                "claims-outside-cover",
                f"{strays:,} of {rows.items(rows.failed):,} failures lie outside their units' own "
                "limits, where others go unreported. Those units count as having left observation "
                "at the limit.",
                count=strays,
                claims=rows.items(rows.failed),
            )
        )
        rows = ended_before(rows, outside)
    edge = np.where(rows.unsold, np.inf, rows.last_age)
    age = np.minimum(rows.age, edge)
    upper = np.minimum(rows.upper, edge)
    rows = rows._replace(
        age=age,
        usage=rows.usage * np.divide(age, rows.age, out=np.ones(age.size), where=age < rows.age),
        upper=np.where(upper > age, upper, np.nan),
        entry=np.minimum(rows.entry, edge),
        part=np.where(rows.failed, rows.part, NO_PART),
        last_age=np.where(rows.unsold, rows.last_age, np.inf),
    )
    limits_usage = np.isfinite(usage_limit).any()
    if not (limits_usage and any(component.model.lifetime.has_rate for component in components)):
        rows = rows.without("last_usage")
    if limits_usage and any(c.model.lifetime.axes == 1 for c in components):
        warnings.append(AGE_ALONE)
    return rows, [f"Units that are watched only inside their own limits: {limited:,}."], warnings


def _check_own_limits(components: Sequence[Component], usage_limit: np.ndarray) -> None:
    for component in components:
        coverage = component.coverage
        if coverage is not None and coverage.renewing:
            raise InputError(
                "a unit's own age_limit and usage_limit count from its sale, so they cannot end a "
                "renewing coverage; leave those columns out, or fit without the coverage"
            )
        if component.is_joint and np.isfinite(usage_limit).any():
            raise InputError(
                "a joint lifetime cannot allow for each unit's own usage_limit; use an accelerated "
                "lifetime, or let 'jaxwarranty analyze' choose the model"
            )


def ended_before(rows: Rows, outside: np.ndarray) -> Rows:
    """Each unit's rows from its first failure `outside` on, as one survivor that tells no usage."""
    left = outside | (rows.earlier(outside) > 0)
    return rows._replace(
        failed=rows.failed & ~left,
        usage=np.where(left, np.nan, rows.usage),
        upper=np.where(left, np.nan, rows.upper),
    ).take(~left | rows.last)


# The file of an extended cover, which may show nothing of the cover before it.


def shows_base(base: Coverage, age: np.ndarray, usage: np.ndarray) -> bool:
    """Whether any of these failures surely lies inside the base cover. A usage may be NaN."""
    known = (age > 0) & (~np.isnan(usage) | (base.axes == 1))
    return bool((share_used(base, age[known], np.nan_to_num(usage[known])) < 1 - 1e-9).any())


def as_recorded(component: Component, rows: Rows) -> tuple[Component, list[str], list[str]]:
    """The component, whose coverage keeps its `after` only if the file starts there; notes;
    warnings. `rows` are the failures under that coverage."""
    coverage = component.coverage
    lifetime = component.model.lifetime
    repair = component.model.repair
    if coverage is None or (base := coverage.after) is None:
        return component, [], []
    if shows_base(base, np.fmax(rows.age, rows.upper), rows.usage):
        whole = replace(coverage, after=None, max_claims=None)
        note = "The file has failures inside the base cover, so it is taken to have all of them"
        note += ", and those beyond max_claims." if coverage.max_claims else "."
        return replace(component, coverage=whole), [note], []
    if component.is_joint or base.axes > lifetime.axes or base.renewing or base.max_claims:
        raise InputError(
            "the file has no failures inside the base cover, and a fit can start where that ends "
            "only for a cover of fixed length, under a one-axis or usage-rate lifetime with its "
            "axes; add the base cover's claims to the file"
        )
    note = "The file has no failures inside the base cover, so units are watched from its end."
    unseen = Remark(
        "base-cover-unseen",
        "The fit takes the repairs under the base cover, which the file does not show, as minimal. "
        "If they were more thorough, the fitted life is too long: add those claims to the file.",
    )
    return component, [note], [unseen] * (repair is None or not repair.as_old)
