"""The lags from a repair to its report, and from a unit's shipment to its sale."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxwarranty.errors import InputError, Remark, suggestion
from jaxwarranty.fitting.claims import DAYS_IN, Claims
from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.part import whole_number
from jaxwarranty.model.paths import plain_numbers
from jaxwarranty.model.tables import check_keys, part_from_table, to_dict
from jaxwarranty.runtime.precision import in_64_bit

# The distribution of a lag in whole days, when the long ones have not had time to show.
#
# A product-limit estimate serves as far as enough records reach. Beyond, three families, fitted to
# the longer lags and weighed by how well they fit, say how much is left.


FEWEST_AT_RISK = 20
"""A product-limit step on fewer records moves the estimate by more than 5%."""
MOST_KNOTS, KNOT_TOLERANCE = 24, 0.002
"""A curve is thinned to the days that keep straight lines between them this close to it."""
PRIOR_CENTRE, PRIOR_SPREAD = np.log([30.0, 0.8]), np.array([1.5, 0.5])
"""A weak normal prior on the logs of the typical lag and the spread, which lets lags from 2 days
to 2 years pass. It matters only when the data end before the lags thin out."""
TAIL_LAGS, TAIL_SHARES = 400, (0.25, 0.8)
"""The tail is fitted to so many of the longest lags, but to a share of all within these bounds. The
shortest lags are often a process of their own, such as reports on the same day."""
_BINS, _GRID, _ZOOMS = 40, 33, 3
_NEGLIGIBLE = 10.0
"""A drop in log posterior beyond which a grid point carries no weight."""


class Lags(NamedTuple):
    """One entry a record. `reach` is the longest lag that it could have shown by now."""

    days: np.ndarray
    reach: np.ndarray
    weight: np.ndarray

    def take(self, which: np.ndarray) -> "Lags":
        return Lags(*(column[which] for column in self))

    def by_day(self, days: np.ndarray) -> np.ndarray:
        """The weight on each of the days 0 to the longest reach."""
        size = int(self.reach.max()) + 1
        return np.bincount(np.minimum(days, size).astype(int), self.weight, size + 1)[:size]


class Curve(NamedTuple):
    """P(lag ≤ days), the standard error of its log, and the mean excess of the longer lags."""

    days: np.ndarray
    shares: np.ndarray
    errors: np.ndarray
    tail_days: float


def truncated(lags: Lags) -> Curve:
    """F(d) = F(w) · Π (1 − nₖ / Nₖ) over d < k ≤ w, when lags beyond their reach are not listed.

    nₖ lags equal k, Nₖ records have lag ≤ k ≤ reach, and w is the last day with enough of them.
    This is the product-limit estimate in reverse time, with Greenwood's variance.
    """
    events = lags.by_day(lags.days)
    leaving = lags.by_day(lags.reach)
    at_risk = np.cumsum(events) - np.cumsum(leaving) + leaving
    last = _last_solid_day(at_risk)
    first = int(np.flatnonzero(events)[0])
    steps, variances = _steps(events[first + 1 : last + 1], at_risk[first + 1 : last + 1])
    shares = np.zeros(last + 1)
    variance = np.zeros(last + 1)
    shares[first:] = np.exp(-np.r_[np.cumsum(steps[::-1])[::-1], 0.0])
    variance[first:] = np.r_[np.cumsum(variances[::-1])[::-1], 0.0]

    start = _tail_start(events, last)
    weights, beyond, tail_days = _tail(lags, start, last, listed=False)
    longer = 1 - (shares[start] if start >= 0 else 0.0)
    unseen = np.log1p(longer * beyond / np.maximum(1 - beyond, 1e-6))  # −log F(w)
    # The median, because young data never rule out a very long tail, which would drag a mean.
    order = np.argsort(unseen)
    median = unseen[order][np.searchsorted(np.cumsum(weights[order]), 0.5)]
    variance += weights @ (unseen - median) ** 2
    return _thinned(shares * np.exp(-median), variance, tail_days)


def censored(lags: Lags) -> Curve:
    """1 − F(d) = Π (1 − nₖ / Nₖ) over k ≤ d, when lags beyond their reach are listed as infinite.

    Nₖ records have neither ended nor run out of reach before day k: Kaplan and Meier's estimate.
    """
    events = lags.by_day(lags.days)
    leaving = lags.by_day(np.minimum(lags.days, lags.reach))
    at_risk = np.cumsum(leaving[::-1])[::-1]
    last = max(_last_solid_day(at_risk), int(np.flatnonzero(events)[0]))
    steps, variances = _steps(events[: last + 1], at_risk[: last + 1])
    shares = -np.expm1(-np.cumsum(steps))
    variance = np.cumsum(variances) * ((1 - shares) / np.where(shares > 0, shares, np.inf)) ** 2
    tail_days = _tail(lags, _tail_start(events, last), last, listed=True)[2]
    # Draws add variance from the longest lag down, so it may not fall in that direction.
    return _thinned(shares, np.maximum.accumulate(variance[::-1])[::-1], tail_days)


def _last_solid_day(at_risk: np.ndarray) -> int:
    return int(np.flatnonzero(at_risk >= min(FEWEST_AT_RISK, at_risk.max() / 2))[-1])


def _steps(events: np.ndarray, at_risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """−log(1 − n / N) and its variance. Half a record is left where none would be."""
    left = np.maximum(at_risk - events, 0.5)
    return np.log1p(events / left), events / (left * (left + events))


def _tail_start(events: np.ndarray, last: int) -> int:
    """The day after which the tail's lags begin. Some up to `last` are always among them."""
    seen = np.cumsum(events[: last + 1])
    start = int(np.searchsorted(seen, seen[-1] * (1 - np.clip(TAIL_LAGS / seen[-1], *TAIL_SHARES))))
    return start if seen[start] < seen[-1] else start - 1


def _families() -> list[Callable[[np.ndarray, np.ndarray], np.ndarray]]:
    """log S of a lognormal, a Weibull and a gamma, given log(lag / a typical lag) and a spread."""
    from scipy.special import gammaincc, log_ndtr

    return [
        lambda x, spread: log_ndtr(-x / spread),
        lambda x, spread: -np.log(2) * np.exp(np.minimum(x / spread, 30.0)),
        lambda x, spread: np.log(gammaincc(spread**-2, np.exp(x) / spread**2) + 1e-300),
    ]


def _tail(lags: Lags, start: int, last: int, listed: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """Posterior weights, P(lag > last | lag > start) for each, and the mean excess over `last`.

    `listed` says whether the lags beyond their reach are among the records.
    """
    lags = lags.take((lags.days > start) & (lags.reach > start))
    edges = start + np.unique(np.r_[0, np.geomspace(1, lags.reach.max() - start, _BINS).round()])
    # A reach is rounded down to an edge, which loses a few records and biases nothing.
    reach = np.searchsorted(edges, lags.reach, side="right") - 1
    bins = np.searchsorted(edges, lags.days)
    seen = bins <= reach
    ended = np.bincount(bins[seen] - 1, lags.weight[seen], edges.size - 1)
    cut = ~seen if listed else seen
    reached = np.bincount(reach[cut], lags.weight[cut], edges.size)
    further = last + np.r_[0, np.geomspace(1, 10 * last + 365, _BINS)]

    def log_survival(family: Callable, points: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Given a lag above `start`: (points, days). Day d holds the lags up to d + ½."""
        ends = np.log(np.maximum(np.r_[start, days] + 0.5, 1e-9))
        logs = family(ends - points[:, :1], np.exp(points[:, 1:]))
        return logs[:, 1:] - logs[:, :1]

    def log_share(log_left: np.ndarray, least: float) -> np.ndarray:
        return np.log(np.maximum(-np.expm1(log_left), least))

    logs = []
    left = []
    for family in _families():
        low = PRIOR_CENTRE - 4 * PRIOR_SPREAD
        high = PRIOR_CENTRE + 4 * PRIOR_SPREAD
        for _ in range(_ZOOMS):
            cell = (high - low) / (_GRID - 1)
            points = np.stack(np.meshgrid(*np.linspace(low, high, _GRID).T), -1).reshape(-1, 2)
            at_edges = log_survival(family, points, edges)
            # The floors differ, so that a point at which both shares underflow scores badly.
            value = (at_edges[:, :-1] + log_share(np.diff(at_edges), 1e-300)) @ ended
            value += at_edges @ reached if listed else -log_share(at_edges, 1e-100) @ reached
            value -= np.square((points - PRIOR_CENTRE) / PRIOR_SPREAD).sum(axis=1) / 2
            kept = points[value > value.max() - _NEGLIGIBLE]
            low = kept.min(axis=0) - cell
            high = kept.max(axis=0) + cell
        logs.append(value + np.log(cell).sum())
        left.append(np.exp(log_survival(family, points, further)))
    weights = np.exp(np.concatenate(logs) - np.max(logs))
    weights = weights / weights.sum()
    beyond = np.concatenate(left)
    mean = weights @ beyond
    return weights, beyond[:, 0], float(np.trapezoid(mean, further) / mean[0]) if mean[0] else 1.0


def _thinned(shares: np.ndarray, variance: np.ndarray, tail_days: float) -> Curve:
    """Knots are added where straight lines miss most. Lags that were seen keep a share above 0."""
    shares = np.where(shares > 0, np.maximum(shares.round(5), 1e-5), 0.0)
    days = np.arange(shares.size)
    first = int(np.flatnonzero(shares)[0])
    last = int(np.argmax(shares >= 1)) if shares[-1] >= 1 else shares.size - 1
    knots = np.unique([0, max(first - 1, 0), first, last])
    while knots.size < MOST_KNOTS:
        miss = abs(np.interp(days, knots, shares[knots]) - shares)
        if miss.max() <= KNOT_TOLERANCE:
            break
        knots = np.union1d(knots, miss.argmax())
    tail_days = max(round(tail_days, 1), 1.0) if shares[last] < 1 else 0.0
    return Curve(knots, shares[knots], np.sqrt(variance[knots]).round(5), tail_days)


FEWEST_LAGS = 5
"""With fewer, an estimate would be mostly its prior."""
DOUBTFUL_TAIL = 0.1
"""The share of lags beyond the data's reach above which the user is warned."""
STRAY_SHARE = 0.1
"""The share of units that may contradict "no sale date means unsold" before it is given up."""


class Delay:
    """The distribution of a lag. Times are in the unit of age, and results are NumPy arrays.

    >>> lag = Delay.of({"days": [0, 14, 70], "shares": [0.2, 0.8, 1], "age_unit": "weeks"})
    >>> lag.cdf([0, 1, 10])
    array([0.2, 0.5, 1. ])
    """

    def cdf(self, time: ArrayLike) -> np.ndarray:
        """P(lag ≤ time). At 0 it is the share with no lag, and below 0 it is 0."""
        raise NotImplementedError

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        """The inverse of `cdf`."""
        raise NotImplementedError

    def draw(self, count: int, seed: int = 0) -> list["Delay"]:
        """`count` delays that the data allow. A given one is certain, and repeats itself."""
        return [self] * whole_number("count", count, 1, 10**8)

    def to_table(self) -> dict[str, Any]:
        """Its entry in a study's `[delays]`."""
        raise NotImplementedError

    @staticmethod
    def from_table(table: Any, path: str = "delay") -> "Delay":
        """A one-axis lifetime's table, or one with the fields of `TabledDelay`."""
        if not isinstance(table, Mapping) or not {"days", "shares"} & set(table):
            return GivenDelay(part_from_table(table, Univariate, path))
        check_keys(table, ["days", "shares", "age_unit", "errors", "tail_days"], path)
        if missing := [key for key in ("days", "shares", "age_unit") if key not in table]:
            raise InputError(f"{path}.{missing[0]} is missing; add it")
        try:
            return TabledDelay(**table)
        except InputError as error:
            raise InputError(f"{path}.{error}") from None

    @staticmethod
    def of(given: Any, path: str = "delay") -> "Delay":
        """From a delay, a one-axis lifetime in the unit of age, or the table of either."""
        if isinstance(given, Delay):
            return given
        return GivenDelay(given) if isinstance(given, Univariate) else Delay.from_table(given, path)


@dataclass(frozen=True)
class GivenDelay(Delay):
    """A lag that follows a one-axis lifetime."""

    lifetime: Univariate

    def __post_init__(self) -> None:
        if self.lifetime.axes > 1:
            raise InputError("a lag must be a lifetime on one axis, with no usage rate")
        object.__setattr__(self, "lifetime", plain_numbers(self.lifetime))

    def cdf(self, time: ArrayLike) -> np.ndarray:
        with in_64_bit():
            hazard = self.lifetime.cumulative_hazard(np.maximum(np.asarray(time, float), 0.0))
        return -np.expm1(-np.asarray(hazard))

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        with in_64_bit():
            return np.asarray(self.lifetime.quantile(np.asarray(probability, float)))

    def to_table(self) -> dict[str, Any]:
        return to_dict(self.lifetime)


@dataclass(frozen=True)
class TabledDelay(Delay):
    """P(lag ≤ days[i]) = shares[i], in straight lines between, and with an exponential tail.

    Attributes:
        age_unit: the unit of the times that the methods take.
        errors: the standard errors of log `shares`. Left out, the shares are certain.
        tail_days: how far beyond the last of `days` the remaining lags lie, on average.
    """

    days: tuple[float, ...]
    shares: tuple[float, ...]
    age_unit: str
    errors: tuple[float, ...] = ()
    tail_days: float = 0.0

    def __post_init__(self) -> None:
        days, shares, errors = (self._column(name) for name in ("days", "shares", "errors"))
        if not days.size or (np.diff(days) <= 0).any():
            raise InputError("days must be a list that rises, such as [0, 30, 90]")
        if shares.size != days.size or (np.diff(shares) < 0).any() or not 0 < shares[-1] <= 1:
            raise InputError("shares must be one for each of days, never falling, and at most 1")
        if errors.size not in (0, days.size):
            raise InputError("errors must be one for each of days, or left out")
        if self.age_unit not in tuple(DAYS_IN):
            hint = suggestion(str(self.age_unit), DAYS_IN)
            raise InputError(f"age_unit cannot be '{self.age_unit}'; {hint}")
        if not isinstance(self.tail_days, int | float) or not 0 <= self.tail_days < np.inf:
            raise InputError(f"tail_days must be a number, 0 or more, not {self.tail_days!r}")
        if shares[-1] < 1 and not self.tail_days:
            raise InputError("shares must end at 1, unless tail_days places the rest")

    def _column(self, name: str) -> np.ndarray:
        try:
            column = np.array(getattr(self, name), float)
        except (TypeError, ValueError):
            column = np.array(np.nan)
        if column.ndim != 1 or not (np.isfinite(column) & (column >= 0)).all():
            raise InputError(f"{name} must be a list of numbers, 0 or more")
        object.__setattr__(self, name, tuple(column.tolist()))
        return column

    def _from_zero(self) -> tuple[np.ndarray, np.ndarray]:
        start = [0.0] * (self.days[0] > 0)
        return np.r_[start, self.days], np.r_[start, self.shares]

    def cdf(self, time: ArrayLike) -> np.ndarray:
        days = np.asarray(time, float) * DAYS_IN[self.age_unit]
        beyond = np.maximum(days - self.days[-1], 0.0) / (self.tail_days or 1.0)
        tail = (self.shares[-1] - 1) * np.expm1(-beyond)
        return np.interp(days, *self._from_zero(), left=0.0) + tail

    @np.errstate(all="ignore")
    def quantile(self, probability: ArrayLike) -> np.ndarray:
        share = np.asarray(probability, float)
        last = self.shares[-1]
        tail = np.where(share > last, self.tail_days * np.log((1 - last) / (1 - share)), 0.0)
        return (np.interp(share, *self._from_zero()[::-1]) + tail) / DAYS_IN[self.age_unit]

    def draw(self, count: int, seed: int = 0) -> list[Delay]:
        """−log share is a sum of independent steps, from the longest lag down. Each is drawn from
        a gamma with its mean and variance, so every draw is a distribution."""
        same = super().draw(count)
        if not self.errors:
            return same
        shares = np.array(self.shares)
        seen = shares > 0
        steps = np.diff(np.log(shares[seen]), append=0.0)
        variances = -np.diff(np.square(self.errors)[seen], append=0.0)
        varies = (steps > 0) & (variances > 0)
        scales = variances[varies] / steps[varies]
        drawn = np.tile(steps, (len(same), 1))
        every = np.zeros((len(same), shares.size))
        size = len(same), scales.size
        drawn[:, varies] = np.random.default_rng(seed).gamma(steps[varies] / scales, scales, size)
        every[:, seen] = np.exp(-np.cumsum(drawn[:, ::-1], axis=1)[:, ::-1])
        return [replace(self, shares=tuple(row), errors=()) for row in every]

    def to_table(self) -> dict[str, Any]:
        days = [int(day) if day % 1 == 0 else day for day in self.days]
        table = {"days": days, "shares": list(self.shares), "age_unit": self.age_unit}
        optional = {"errors": list(self.errors), "tail_days": self.tail_days}
        return table | {key: value for key, value in optional.items() if value}


@dataclass(frozen=True)
class Delays:
    """The lags of a fleet. Each may be given as a `Delay`, a one-axis lifetime or a table.

    Attributes:
        reporting: from a repair until its claim is in the file; None for no lag.
        sale: from shipment to sale, for units without a sale date; None for no lag.
        notes: how they were estimated.
        warnings: reasons to doubt the estimates.
    """

    reporting: Delay | None = None
    sale: Delay | None = None
    notes: tuple[str, ...] = field(default=(), compare=False, repr=False)
    warnings: tuple[str, ...] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        for name, given in self._given().items():
            object.__setattr__(self, name, Delay.of(given, f"delays.{name}"))

    def _given(self) -> dict[str, Delay]:
        both = {"reporting": self.reporting, "sale": self.sale}
        return {name: delay for name, delay in both.items() if delay is not None}

    def to_table(self) -> dict[str, Any]:
        """A study's `[delays]` table; empty if there is no lag."""
        return {name: delay.to_table() for name, delay in self._given().items()}

    @classmethod
    def from_table(cls, table: Any) -> "Delays":
        """The inverse of `to_table`."""
        if not isinstance(table, Mapping):
            raise InputError("[delays] must be a table with reporting, sale or both")
        check_keys(table, ["reporting", "sale"], "delays")
        return cls(**table)


def estimate_delays(claims: Claims) -> Delays:
    """The lags that the dates of `claims` show.

    The reporting lag needs `date` and `report_date`. The lag to sale needs `ship_date` and
    `sale_date`, and is estimated only if some unit lacks the second.
    """
    if not isinstance(claims, Claims):
        raise InputError(f"claims must be a Claims, not a {type(claims).__name__}")
    notes: list[str] = []
    warnings: list[str] = []
    reporting = _reporting(claims, notes, warnings)
    return Delays(reporting, _sale(claims, notes, warnings), tuple(notes), tuple(warnings))


def _days(later: Any, earlier: Any) -> np.ndarray:
    """NaN where a date is unknown."""
    return (later - earlier) / np.timedelta64(1, "D")


def _export_date(claims: Claims) -> np.datetime64:
    if claims.export_date is not None:
        return claims.export_date
    dates = [values for name, values in claims.columns().items() if name.endswith("date")]
    return np.fmax.reduce(np.concatenate(dates))


def _reporting(claims: Claims, notes: list[str], warnings: list[str]) -> Delay | None:
    if claims.report_date is None or claims.date is None or not claims.age.size:
        return None
    repaired = claims.date[failed := claims.column("failed")]
    lags = Lags(
        _days(claims.report_date[failed], repaired),
        _days(_export_date(claims), repaired),
        claims.column("count")[failed],
    )
    if early := lags.weight[lags.days < 0].sum():
        warnings.append(
            Remark(
                "reported-before-repair",
                f"{early:,.0f} claims were reported before their repair, and tell nothing of the "
                "reporting lag. Check that the two date columns are not swapped.",
                count=early,
            )
        )
    lags = lags.take((lags.days >= 0) & (lags.days <= lags.reach) & (lags.weight > 0))
    if not lags.days.any():
        return None
    if not _can_estimate("reporting lag", claims, lags, warnings):
        return None
    source = f"{lags.weight.sum():,.0f} claims, allowing for those not yet reported"
    return _tabled("reporting lag", source, truncated(lags), claims, notes, warnings)


def _sale(claims: Claims, notes: list[str], warnings: list[str]) -> Delay | None:
    if claims.ship_date is None or np.isnat(claims.ship_date).all():
        return None
    _, first, unit = np.unique(claims.column("unit"), return_index=True, return_inverse=True)
    export = _export_date(claims)
    shipped = claims.ship_date[first]
    failed = claims.column("failed")
    days = np.maximum(_days(claims.column("sale_date")[first], shipped), 0.0)
    units = Lags(days, _days(export, shipped), claims.column("count")[first])
    claimed = np.bincount(unit, failed) > 0
    # How much later each unit could have been sold, with its first claim still in the file.
    slack = np.full(first.size, np.nan)
    known_on = np.fmax(claims.column("report_date"), claims.column("date"))
    np.fmax.at(slack, unit[failed], _days(export, known_on[failed]))

    usable = (units.reach >= 0) & (units.weight > 0)
    dated = usable & (units.days <= units.reach)
    undated = usable & ~dated
    if not dated.any():
        notes.append("no unit has a sale date, so the lag from shipment to sale is not estimated")
        return None
    if not undated.any() or not _can_estimate("lag to sale", claims, units.take(dated), warnings):
        return None
    if units.weight[dated & ~claimed].sum() < STRAY_SHARE * units.weight[dated].sum():
        sold = units._replace(reach=np.fmin(units.reach, units.days + slack))
        sold = sold.take(dated & claimed & (sold.days <= sold.reach))
        source = "the units with claims, since hardly any others have a sale date"
    elif _undated_are_unsold(units.take(usable), claimed[usable]):
        units = units._replace(days=np.where(dated, units.days, np.inf))
        source = f"all units, taking the {units.weight[undated].sum():,.0f} undated ones as unsold"
        curve = censored(units.take(dated | (undated & ~claimed)))
        return _tabled("lag to sale", source, curve, claims, notes, warnings)
    else:
        sold = units.take(dated & ~claimed)
        source = "the units with a sale date, since many others were sold without one"
    if not _can_estimate("lag to sale", claims, sold, warnings):
        return None
    return _tabled("lag to sale", source, truncated(sold), claims, notes, warnings)


def _undated_are_unsold(units: Lags, claimed: np.ndarray) -> bool:
    """Not if they have claims, or were shipped twice as long ago as nearly any sale took."""
    dated = units.days <= units.reach
    old = units.reach > 2 * np.quantile(units.days[dated], 0.95)
    return all(
        units.weight[sold & ~dated].sum() <= STRAY_SHARE * units.weight[sold].sum()
        for sold in (claimed, old)
    )


def _can_estimate(name: str, claims: Claims, lags: Lags, warnings: list[str]) -> bool:
    if lags.weight.sum() < FEWEST_LAGS:
        reason = f"fewer than {FEWEST_LAGS} rows have both of its dates"
    elif claims.age_unit is None:
        reason = "the unit of age is not known"
    else:
        return True
    warnings.append(
        Remark(
            "lag-taken-as-zero",
            f"The {name} is taken as 0, because {reason}. If it is not short, the claims to come "
            "are understated; give its distribution.",
            lag=name,
        )
    )
    return False


def _tabled(
    name: str, source: str, curve: Curve, claims: Claims, notes: list[str], warnings: list[str]
) -> Delay:
    days, shares, errors = (tuple(column.tolist()) for column in curve[:3])
    delay = TabledDelay(days, shares, str(claims.age_unit), errors, curve.tail_days)
    half, most = delay.quantile([0.5, 0.9]) * DAYS_IN[delay.age_unit]
    notes.append(f"{name}: half within {half:.0f} days and 90% within {most:.0f}, from {source}")
    if (unseen := 1 - shares[-1]) > DOUBTFUL_TAIL:
        warnings.append(
            Remark(
                "lag-extrapolated",
                f"The data are too young to show the whole {name}: about {unseen:.0%} of lags are "
                f"extrapolated to exceed {days[-1]:.0f} days. If it is known, give its "
                "distribution.",
                lag=name,
                share=unseen,
            )
        )
    return delay
