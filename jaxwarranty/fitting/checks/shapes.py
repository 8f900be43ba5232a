"""Whether groups differ in how their claims run with age, which a factor cannot express.

Each group's expected claims E(t) are tilted to c · E(t) · t^γ. For a Weibull, γ is a change of
shape. The ratio of the Poisson likelihoods, of one γ for each group to one for all, is the test.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc, logsumexp

from jaxwarranty.errors import Remark
from jaxwarranty.fitting.checks.counts import ACTUAL, EXPECTED, group_columns
from jaxwarranty.fitting.checks.verdict import FALSE_ALARMS

if TYPE_CHECKING:
    from jaxwarranty.fitting.found import Fit

FEWEST_CLAIMS = 5
"""A group with fewer takes no part."""
TOLERATED_TILT = 0.1
"""The root-mean-square error in expected claims that passes. For a Weibull it is about the
relative error of a group's shape."""
TILTS = np.linspace(-8, 8, 801)


def shape_warnings(fit: "Fit") -> Iterator[str]:
    rows = fit._seen.rows
    columns = {name: group_columns([fitted.lifetime]) for name, fitted in fit.components.items()}
    if not (tests := sum(map(len, columns.values()))):
        return
    if rows.items(rows.failed) < 2 * FEWEST_CLAIMS:
        return
    counts = fit.checks.counts
    log_age = np.log((counts.cells.edges[:-1] + counts.cells.edges[1:]) / 2)
    for part, (name, keys) in enumerate(columns.items()):
        for key in keys:
            labels, table = counts.by_group(key, part)
            used = np.flatnonzero(table[ACTUAL].sum(axis=1) >= FEWEST_CLAIMS)
            if used.size < 2:
                continue
            logs = np.array([_profile(table[:, group], log_age) for group in used])
            losses = logs.max(axis=1) - logs[:, logs.sum(axis=0).argmax()]
            statistic = 2 * losses.sum()
            freedom = used.size - 1
            slight = statistic - freedom < TOLERATED_TILT**2 * table[ACTUAL, used].sum()
            if slight or not chdtrc(freedom, statistic) < FALSE_ALARMS / tests:
                continue
            side = np.sign(logs.argmax(axis=1) - logs.sum(axis=0).argmax()) * losses
            late, early = (labels[used[index]] for index in (side.argmax(), side.argmin()))
            yield (
                Remark(
                    "shapes-differ",
                    f"The groups of '{key}' differ in shape, which a factor cannot express: "
                    f"claims{f' on {name}' * bool(name)} come later in life for '{late}' than the "
                    f"model expects, and earlier for '{early}'. Fit each group's own parameters "
                    f"(--by {key}).",
                    column=key,
                    part=name or None,
                )
            )


def _profile(table: np.ndarray, log_age: np.ndarray) -> np.ndarray:
    """The log-likelihood at each of the `TILTS`, with the best c."""
    possible = table[EXPECTED] > 0
    actual = table[ACTUAL, possible]
    expected = table[EXPECTED, possible]
    x = log_age[possible]
    return TILTS * (actual @ x) - actual.sum() * logsumexp(TILTS[:, None] * x, 1, expected)
