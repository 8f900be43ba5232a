"""Whether actual claims stray from the expected ones by more than chance and a small misfit allow.

Over K cells with A actual and E expected claims, Cressie and Read's statistic

    X² = 9/5 · Σ [A · ((A / E)^⅔ − 1) − ⅔ · (A − E)]

is close to Σ (A − E)² / E, and follows the χ² law down to smaller counts. If the true means are
E · (1 + δ), it is noncentral with the parameter Σ E δ². A comparison fails when X² is too large
even for a root-mean-square δ of `TOLERATED_MISFIT`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import chdtrc, chndtr, logsumexp

from jaxwarranty.errors import Remark
from jaxwarranty.fitting.checks.cells import COHORTS
from jaxwarranty.fitting.checks.counts import ACTUAL, EXPECTED, MOST_EARLIER, Counts, group_columns
from jaxwarranty.fitting.services import has_service_rows

if TYPE_CHECKING:
    from jaxwarranty.fitting.found import Fit


FALSE_ALARMS = 0.01
"""The most that the chance of any warning may be for a right model, over all comparisons."""
TOLERATED_MISFIT = 0.05
"""So that a million units do not make a warning of a misfit that no decision would feel."""
FEWEST_EXPECTED = 5.0
"""Neighbouring cells are joined until they expect so many claims: the usual rule for χ²."""
FEWEST_CLAIMS = 30
"""With fewer, `fit` does not compare: next to no misfit could show."""


class Comparison(NamedTuple):
    """Actual and expected claims along one line of cells.

    Attributes:
        by: "age", "cohort", "period" or "earlier claims".
        component: its name; None for all claims together.
        labels, actual, expected: by cell.
        statistic, p_value: X², and the chance of one as large under the model. The chance errs on
            the high side, since it allows for only one of the fitted parameters.
        misfit: the root-mean-square relative error of the expected claims, less that of chance.
        fails: whether it is reason for a warning.
    """

    by: str
    component: str | None
    labels: tuple[str, ...]
    actual: np.ndarray
    expected: np.ndarray
    statistic: float
    p_value: float
    misfit: float
    fails: bool = False


@dataclass(frozen=True, eq=False)
class Checks:
    """The comparisons that the data allow, and a warning for each kind that fails."""

    comparisons: tuple[Comparison, ...]
    warnings: tuple[str, ...]
    counts: Counts = field(repr=False)


def misfit_warnings(found: "Fit") -> tuple[str, ...]:
    rows = found._seen.rows
    return found.checks.warnings if rows.items(rows.failed) >= FEWEST_CLAIMS else ()


Span = tuple[str, str]
"""The names of a cell's two ends."""


def compare_lines(
    lines: Iterable[tuple[str, Sequence[Span], np.ndarray]], names: list[str], fitted: int = 1
) -> tuple[Comparison, ...]:
    """Each line is a kind of comparison, its cells, and their claims [2, components, cells]."""
    tested = []
    for by, spans, table in lines:
        own = zip(names, table.swapaxes(0, 1), strict=True) if len(names) > 1 else ()
        for name, pair in [(None, table.sum(axis=1)), *own]:
            if (joined := _joined(by, spans, pair)) is not None:
                tested.append(_tested(by, name, *joined, fitted))
    return tuple(own._replace(fails=p < FALSE_ALARMS / len(tested)) for own, p in tested)


def check_fit(found: "Fit") -> Checks:
    """Compare a fit with the data that it was fitted to."""
    counts, names = Counts(found), list(found.components)
    comparisons = tuple(
        own._replace(fails=own.fails and not _is_cured(own, counts, names))
        for own in compare_lines(_lines(counts), names, int(found._count > 0))
    )
    return Checks(comparisons, tuple(_warnings(found, counts, comparisons)), counts)


def _lines(counts: Counts) -> Iterator[tuple[str, Sequence[Span], np.ndarray]]:
    """Each kind of comparison, its cells, and their claims [2, components, cells]."""
    cells = counts.cells
    ends = [f"{float(f'{edge:.3g}'):,.12g}" for edge in cells.bands]
    starts = np.searchsorted(cells.edges, cells.bands[:-1])
    by_band = np.add.reduceat(counts.by_age.sum(axis=2), starts, axis=2)
    yield "age", list(pairwise(ends)), by_band
    if cells.cohorts:
        yield "cohort", [(x, x) for x in cells.cohorts.labels], counts.by_age.sum(axis=3)[..., :-1]
    if cells.periods:
        yield "period", [(x, x) for x in cells.periods.labels], counts.by_period[..., :-1]
    numbers = [str(n) for n in range(MOST_EARLIER + 1)]
    yield "earlier claims", list(zip(numbers, [*numbers[:-1], ""], strict=True)), counts.by_earlier


def _joined(
    by: str, spans: Sequence[Span], pair: np.ndarray
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray] | None:
    """Labels, actual and expected claims of cells that are large enough; None if under two are.

    A cell with many more claims than it expects is large enough too, and counts as expecting
    `FEWEST_EXPECTED`: its neighbours would hide it.
    """
    starts, actual, expected = [0], 0.0, 0.0
    for index, cell in enumerate(pair.T, 1):
        actual, expected = actual + cell[0], expected + cell[1]
        if expected >= FEWEST_EXPECTED or actual >= 3 * FEWEST_EXPECTED:
            starts.append(index)
            actual = expected = 0.0
    if len(starts) < 3:
        return None
    ends = [*starts[1:-1], len(spans)]
    named = [(spans[a][0], spans[b - 1][1]) for a, b in zip(starts, ends, strict=False)]
    labels = tuple(a if a == b else f"{a} to {b}" if b else f"{a} or more" for a, b in named)
    sums = np.add.reduceat(pair, starts[:-1], axis=1)
    return labels, sums[0], np.maximum(sums[1], 0.0)


def _divergences(actual: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each cell's term of X²."""
    expected = np.maximum(expected, FEWEST_EXPECTED)
    return 1.8 * (actual * (np.cbrt(actual / expected) ** 2 - 1) - (actual - expected) * 2 / 3)


def _tested(
    by: str,
    name: str | None,
    labels: tuple[str, ...],
    actual: np.ndarray,
    expected: np.ndarray,
    fitted: int,
) -> tuple[Comparison, float]:
    """The comparison, and the chance of its statistic under the tolerated misfit."""
    statistic, freedom = float(_divergences(actual, expected).sum()), len(labels) - fitted
    total = max(expected.sum(), FEWEST_EXPECTED)
    misfit = float(np.sqrt(max(statistic - freedom, 0.0) / total))
    p_value = float(chdtrc(freedom, statistic))
    tolerant = 1 - chndtr(statistic, freedom, total * TOLERATED_MISFIT**2) if misfit else 1.0
    return Comparison(by, name, labels, actual, expected, statistic, p_value, misfit), float(
        tolerant
    )


def _is_cured(own: Comparison, counts: Counts, names: list[str]) -> bool:
    """Whether the misfit is only a few repeats too many of a fault that fades with age.

    A repair often cures an early defect, which no degree can express. But the few repeats that the
    model expects instead have mostly been due already, and hardly move a forecast.
    """
    surplus = (own.expected - own.actual)[1:]
    if own.by != "earlier claims" or not (
        surplus.min() >= 0 and surplus.sum() < TOLERATED_MISFIT * own.actual.sum()
    ):
        return False
    parts = slice(None) if own.component is None else [names.index(own.component)]
    claims, watched = counts.by_age[EXPECTED, parts].sum(axis=(0, 1)), counts.watched.sum(axis=0)
    time = np.diff(counts.cells.edges) * (watched[:-1] + watched[1:]) / 2
    late = np.cumsum(time) > time.sum() / 2
    return bool(claims[late].sum() / claims.sum() < time[late].sum() / time.sum() / 2)


def _warnings(found: "Fit", counts: Counts, comparisons: Sequence[Comparison]) -> Iterator[str]:
    failed = sorted((c for c in comparisons if c.fails), key=lambda c: -c.misfit)
    if not failed:
        return
    findings, remedies = [], []
    for by in dict.fromkeys(comparison.by for comparison in failed):
        own = [c for c in failed if c.by == by]
        worst = min([c for c in own if c.component] or own, key=lambda c: (c.p_value, -c.statistic))
        findings.append(_finding(worst, counts, sum(bool(c.component) for c in own) - 1))
        remedies += _remedies(worst, found, counts, len(findings) == 1)
    yield Remark(
        "misfit",
        f"The model does not describe the data: {'; '.join(findings)}. Its costs and forecasts may "
        "lie far outside their intervals.",
        remedy=f"Try {'; '.join(dict.fromkeys(remedies))}; or let 'jaxwarranty analyze' choose "
        "the model.",
        by=list(dict.fromkeys(comparison.by for comparison in failed)),
    )


def _finding(worst: Comparison, counts: Counts, others: int) -> str:
    cell = _divergences(worst.actual, worst.expected).argmax()
    label = worst.labels[cell]
    where = {
        "age": f"at ages {label}",
        "cohort": f"in units {COHORTS.get(counts.cells.cohort_date or '')} in {label}",
        "period": f"in {label}",
        "earlier claims": f"after {label} earlier claim{'s' * (label != '1')}",
    }[worst.by]
    part = f" on {worst.component}" if worst.component else ""
    more = f" (and {others} more part{'s' * (others > 1)} by {worst.by})" * (others > 0)
    return (
        f"{where} there are {worst.actual[cell]:,.0f} claims{part} where it expects "
        f"{worst.expected[cell]:,.0f}{more}"
    )


def _remedies(worst: Comparison, found: "Fit", counts: Counts, largest: bool) -> list[str]:
    """Those that the fit has not tried. A misfit by age shows in the cohorts and the periods too,
    so these suggest remedies only if theirs is the `largest`."""
    by, cell = worst.by, _divergences(worst.actual, worst.expected).argmax()
    late = (
        by == "period" and cell >= len(worst.labels) - 2 and worst.actual[-1] < worst.expected[-1]
    )
    rows, lives = found._seen.rows, [own.lifetime for own in found.components.values()]
    named = rows.claims.component is not None and len(set(rows.take(rows.failed).component)) > 1
    cohort = (counts.cells.cohort_date or "").replace("_date", "_month")
    tried = (
        {getattr(life.core, "baseline", life.core).kind for life in lives}
        if len(lives) == 1
        else ()
    )
    *others, last = (kind for kind in ("defective", "mixture", "flexible") if kind not in tried)
    untried = f"{', '.join(others)} or {last}"
    offers = {
        "a fit by part (--components)": named and "" in found.components,
        "the effect of the services (--maintenance)": has_service_rows(rows.claims)
        and not any(own.maintenance for own in found.components.values()),
        f"another lifetime (--lifetime {untried})": by == "age",
        f"a factor for each cohort (--batches {cohort})": by == "cohort"
        and largest
        and not all(cohort in life.effects_by_column for life in lives),
        "a reporting lag (--lag)": late and found.delays.reporting is None,
        "a look for seasons, campaigns or a change in the records": by in ("period", "cohort")
        and largest,
        "uneven units (--frailty)": by == "earlier claims"
        and any(life.frailty_variance is None for life in lives),
        "another repair (--repair)": by == "earlier claims",
    }
    return [remedy for remedy, applies in offers.items() if applies]


# Whether groups differ in how their claims run with age, which a factor cannot express.
#
# Each group's expected claims E(t) are tilted to c · E(t) · t^γ. For a Weibull, γ is a change of
# shape. The ratio of the Poisson likelihoods, of one γ for each group to one for all, is the test.


FEWEST_IN_A_GROUP = 5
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
    if rows.items(rows.failed) < 2 * FEWEST_IN_A_GROUP:
        return
    counts = fit.checks.counts
    log_age = np.log((counts.cells.edges[:-1] + counts.cells.edges[1:]) / 2)
    for part, (name, keys) in enumerate(columns.items()):
        for key in keys:
            labels, table = counts.by_group(key, part)
            used = np.flatnonzero(table[ACTUAL].sum(axis=1) >= FEWEST_IN_A_GROUP)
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
