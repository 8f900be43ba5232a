"""Which delays a fit allows for, and how old each unit was when the data were exported."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import DAYS_IN, Claims
from jaxwarranty.fitting.delays import Delay, Delays, estimate_delays
from jaxwarranty.fitting.likelihood.compact import two_nodes
from jaxwarranty.fitting.rows import Rows


def delays_for(claims: Claims, lag: Any, along_age: bool) -> Delays:
    """From the `lag` argument of `fit`. A delay that is not given is estimated, if dates allow."""
    if lag is False:
        return Delays()
    if lag is None and claims.export_date is None:
        # The lags and the units' ages would all rest on a guess of that date.
        unallowed = Remark(
            "no-export-date",
            "The claims have report dates but no export date, so the fit takes it that every claim "
            "is in. If recent ones may be missing, give the export date (--export-date).",
        )
        return Delays(warnings=(unallowed,) * (claims.report_date is not None))
    if lag is None or lag is True:
        delays = estimate_delays(claims)
        if lag and claims.report_date is None and delays.sale is None:
            raise InputError(
                "the claims have no report dates, so the reporting lag cannot be estimated; add "
                "that column, or give the lag's distribution"
            )
    elif isinstance(lag, Delays):
        delays = lag
    else:
        delays = completed_delays(claims, reporting=Delay.of(lag, "lag"))
    if along_age or not delays.sale:
        return delays
    if isinstance(lag, Delays):
        raise InputError(
            "a joint lifetime cannot allow for a lag from shipment to sale; use an accelerated, a "
            "usage-rate or a one-axis lifetime, or leave that lag out (--sale-lag 0)"
        )
    ignored = Remark(
        "sold-when-shipped",
        "Units with no sale date count as sold when shipped, since a joint lifetime cannot allow "
        "for the lag between: the fit understates the claims. Use an accelerated lifetime.",
    )
    return replace(delays, sale=None, warnings=(*delays.warnings, ignored))


def completed_delays(claims: Claims, **given: Any) -> Delays:
    """The delays that are `given`, and an estimate of any other."""
    dates = {"reporting": "report_date", "sale": "ship_date"}
    blind: dict[str, Any] = {dates[name]: None for name in given}
    return replace(estimate_delays(replace(claims, **blind)), **given)


def _time_since(dates: np.ndarray, claims: Claims) -> np.ndarray:
    """Up to the export, in the unit of age; NaN for an unknown date."""
    return (claims.export_date - dates) / np.timedelta64(1, "D") / DAYS_IN[str(claims.age_unit)]


def unrecorded_share(rows: Rows, sale: Delay) -> float:
    """The chance that a sale leaves no date: among the units with no claim, the sales that the
    delay expects by the export and that have none. Near 0, an undated unit is an unsold one."""
    claims = rows.claims
    quiet = rows.take(rows.first & ~rows.failed & ~np.isnat(rows.ship_date))
    if claims.export_date is None or claims.age_unit is None:
        return 1.0
    shipped = _time_since(quiet.ship_date, claims)
    return undated_share(sale, shipped, quiet.weight, quiet.unsold)


def undated_share(
    sale: Delay, shipped: np.ndarray, count: np.ndarray, undated: np.ndarray
) -> float:
    """`unrecorded_share`, from the units with no claim, which were `shipped` so long ago."""
    times, which = np.unique(shipped, return_inverse=True)
    sold = count @ sale.cdf(times)[which]
    # The floor leaves room for a unit that has been undated for longer than any sale takes.
    return float(np.clip(1 - count[~undated].sum() / max(sold, 1e-300), 1e-4, 1.0))


def longest_wait(rows: Rows) -> float:
    """The longest delay that could show in these rows."""
    end = np.fmax(rows.age, rows.upper).max()
    return float(np.max(rows.horizon, where=np.isfinite(rows.horizon), initial=end))


def with_calendar(rows: Rows, delays: Delays) -> Rows:
    """With two more columns. `horizon` is the unit's age at the export: infinite where there is no
    lag, or no way to know it. `unsold` marks the units whose ages count from their shipment."""
    claims = rows.claims
    size = rows.age.size
    unsold = np.zeros(size, bool)
    horizon = np.full(size, np.inf)
    if delays.sale is not None:
        unsold = np.isnat(rows.sale_date) & ~np.isnat(rows.ship_date)
    if delays.reporting is not None:
        last = rows.take(rows.last)
        end = np.fmax(last.age, last.upper)
        today = np.full(last.age.size, np.nan)
        if claims.export_date is not None and claims.age_unit is not None:
            sold = np.where(np.isnat(last.sale_date), last.ship_date, last.sale_date)
            since_sale, since_row = (_time_since(date, claims) for date in (sold, last.date))
            today = np.where(np.isnan(since_row), since_sale, end + since_row)
        # Without dates, a unit that is still running was last seen at the export. All claims of
        # any other are taken to be in.
        running = ~last.failed & ~last.retired
        today = np.where(np.isnan(today), np.where(running, end, np.inf), np.maximum(today, end))
        horizon = rows.spread(today)
    return rows._replace(horizon=horizon, unsold=unsold)


# Integrals over a delay: the time to a claim's report, or from a unit's shipment to its sale.


NEGLIGIBLE = 1e-5
"""A chance that no fleet of a million units could tell from 0 in its count of claims."""

SLIGHT = 2e-3
"""A range of lags with a smaller chance gets no nodes of its own."""


class DelayRule:
    """A delay as the fit, its checks and the forecast all read it: its running moments
    ∫₀ˣ dᵏ dF(d), k = 0 … 3, which give Gauss rules on any range.

    A `rough` one gives each span of exposure a single point, which is enough to start a search.
    The methods take NumPy's arrays or JAX's, and answer in kind.
    """

    def __init__(
        self, cdf: Callable[[np.ndarray], np.ndarray], longest: float, rough: bool = False
    ) -> None:
        self.rough = rough
        # Steps of 0.6% in the delay, from minutes to years.
        self.grid = np.r_[0.0, np.geomspace(1e-5 * longest, longest, 2000)]
        mass = np.diff(cdf(self.grid), prepend=0.0)
        middles = np.r_[0.0, (self.grid[1:] + self.grid[:-1]) / 2]
        self.running = np.cumsum(mass * middles ** np.arange(4)[:, None], axis=1)

    def cdf(self, delay: np.ndarray) -> np.ndarray:
        xp = delay.__array_namespace__()
        return xp.where(xp.isinf(delay), 1.0, xp.interp(delay, self.grid, self.running[0]))

    @property
    def backlog(self) -> np.ndarray:
        """∫₀ˣ (1 − F) on the grid: the last x's unreported claims, at one claim a unit of time."""
        waiting = 1 - (self.running[0, 1:] + self.running[0, :-1]) / 2
        return np.r_[0.0, np.cumsum(waiting * np.diff(self.grid))]

    def reported_between(self, shortest: np.ndarray, longest: np.ndarray) -> np.ndarray:
        """The share in the file of claims that were made evenly between these times ago."""
        grid = self.grid
        shortest = np.maximum(shortest, 0.0)
        recent = np.flatnonzero(shortest < grid[-1])
        low = shortest[recent]
        high = np.maximum(longest[recent], low + 1e-9 * grid[-1])
        by_low, by_high = np.interp([low, high], grid, self.backlog)
        share = np.ones(shortest.size)
        share[recent] -= (by_high - by_low) / (high - low)
        return share

    def nodes(self, low: np.ndarray, high: np.ndarray, at_low: np.ndarray | float) -> np.ndarray:
        """[2, ranges, 2]: two delays in (low, high], and their chances. `at_low` is added there."""
        xp = low.__array_namespace__()
        mass, *sums = (
            xp.interp(high, self.grid, row) - xp.interp(low, self.grid, row) + at_low * low**k
            for k, row in enumerate(self.running)
        )
        mean, square, cube = (total / xp.where(mass > 0, mass, 1.0) for total in sums)
        *ends, share = two_nodes(mean, square - mean**2, cube - 3 * mean * square + 2 * mean**3)
        delays = xp.clip(xp.stack(ends, axis=1), low[:, None], high[:, None])
        return xp.stack([delays, mass[:, None] * xp.stack([share, 1 - share], axis=1)])

    def is_pending(self, since: np.ndarray) -> np.ndarray:
        """Whether a claim made so long ago may still be missing."""
        return self.cdf(since) < 1 - NEGLIGIBLE

    def reported_to(
        self, start: np.ndarray, stop: np.ndarray, today: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """[spans, 4]: ages up to which a span's claims are in by `today`, and their chances."""
        xp = stop.__array_namespace__()
        shortest = xp.maximum(today - stop, 0.0)
        longest = xp.asarray(today - start)
        # Two ranges, because a falling hazard is steep at the span's start.
        middle = (shortest + 3 * longest) / 4
        middle = xp.where(self.cdf(longest) - self.cdf(middle) < SLIGHT, longest, middle)
        ranges = self.nodes(shortest, middle, self.cdf(shortest)), self.nodes(middle, longest, 0.0)
        delays, chances = xp.concatenate(ranges, axis=2)
        ages = xp.clip(today[:, None] - delays, start[:, None], stop[:, None])
        return ages, xp.where(chances > NEGLIGIBLE / 10, chances, 0.0)


class Points(NamedTuple):
    """Σ weight · H(age) over the points of one `span` is its exposure."""

    span: np.ndarray
    age: np.ndarray
    weight: np.ndarray


def exposure_points(
    start: np.ndarray, stop: np.ndarray, today: np.ndarray, lag: DelayRule | None
) -> Points:
    """∫ F(today − t) dH(t) from `start` to `stop`, where F is the reporting lag's distribution.

    That is the mean over the lag of H(today − lag) − H(start), with the age held inside the span.
    `today` is the unit's age at the export, and infinite where every claim is in.
    """
    spans = np.arange(start.size)
    ones = np.ones(start.size)
    late = np.zeros(start.size, bool) if lag is None else lag.is_pending(today - stop)
    pieces = [(spans[~late], stop[~late], ones[~late])]
    if lag is not None and late.any():
        ages, chances = lag.reported_to(start[late], stop[late], today[late])
        kept = chances > 0
        pieces.append((spans[late][np.nonzero(kept)[0]], ages[kept], chances[kept]))
    span, age, weight = map(np.concatenate, zip(*pieces, strict=True))
    later = start > 0
    total = np.bincount(span, weight, start.size)
    if lag is not None and lag.rough:
        sums = np.bincount(span, weight * age, start.size)
        span = np.flatnonzero(total)
        age = sums[span] / total[span]
        weight = total[span]
    return Points(np.r_[span, spans[later]], np.r_[age, start[later]], np.r_[weight, -total[later]])
