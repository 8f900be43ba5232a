"""Rows against a coverage: which failures lie outside it, and where it leaves the survivors."""

import numpy as np

from jaxwarranty.fitting.likelihood.kernels import share_used
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.model.coverage import Coverage


def outside_of(rows: Rows, coverage: Coverage) -> np.ndarray:
    """The failures that the coverage does not hold. An unknown usage is taken at its least."""
    outside = _share_used(rows, coverage) > 1 + 1e-9
    outside |= rows.has_interval & (rows.age >= _age_limit(rows, coverage))
    # Ages that count from the shipment say too little.
    outside &= ~rows.unsold
    outside |= rows.earlier(rows.failed) >= (coverage.max_claims or np.inf)
    return rows.failed & outside


def drawn_in(rows: Rows, coverage: Coverage) -> Rows:
    """Survivors beyond the edge, moved back to it along their rays."""
    share = _share_used(rows, coverage)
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


def _share_used(rows: Rows, coverage: Coverage) -> np.ndarray:
    point = [np.nan_to_num(x - _origin(rows, coverage, x)) for x in (rows.age, rows.usage)]
    return share_used(coverage, *point)
