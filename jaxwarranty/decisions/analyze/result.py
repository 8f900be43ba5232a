"""What `analyze` and `backtest` return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.forecast.result import Forecast, Liability
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.found import Fit
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.system import Insured

if TYPE_CHECKING:
    from jaxwarranty.fitting.checks.verdict import Comparison


class Trial(NamedTuple):
    """A forecast from what was known on the day `cut`, against what was reported by `until`.

    It is for the units sold by the cut. Days are ISO text. The 95% intervals are those that
    `analyze` would have given on that day. Without amounts, a claim costs 1. The naive forecast is
    the last twelve months' rate on the units under cover.
    """

    cut: str
    until: str
    known_claims: float
    actual_claims: float
    claims: float
    claims_low: float
    claims_high: float
    actual_cost: float
    cost: float
    cost_low: float
    cost_high: float
    naive_claims: float = float("nan")
    naive_cost: float = float("nan")
    chain_ladder_claims: float = float("nan")
    chain_ladder_cost: float = float("nan")

    @property
    def held(self) -> bool:
        """Whether the interval of the claims holds the actual number."""
        return self.claims_low <= self.actual_claims <= self.claims_high

    @property
    def cost_held(self) -> bool:
        """Whether the interval of the cost holds the actual cost."""
        return self.cost_low <= self.actual_cost <= self.cost_high


@dataclass(frozen=True)
class Backtest:
    """What `backtest` returns.

    Attributes:
        trials: the earliest cut first. There are none if the data have no dates or are too young.
        drift: the standard deviation of the logarithm of the factor by which a year's claims miss
            the model, beyond its own interval. With no trials it is the default.
        message: the outcome in plain words.
        price_drift: the same as `drift`, for the mean amount of a claim.
        lean: from 0 to 1, how far today's forecast leans toward a level one.
    """

    trials: tuple[Trial, ...]
    drift: float
    message: str
    price_drift: float = 0.0
    lean: float = 0.0


class Choice(NamedTuple):
    """The model of one part.

    Attributes:
        parts: the names in the file that it stands for; several if rare ones were pooled.
        known_claims, known_cost: those in the file.
        claims, cost: those expected still to be paid, unreported ones included.
        share: its share of all the cost still to pay.
        family: the kind of life that was chosen.
        weights: the probability of each kind of life that the interval spans.
        effects: by column, "groups", "batches" or "numeric".
        summary: the choice in a few words, for a table.
        reason: what was chosen and why, in sentences.
        recovery: the part of `cost` that suppliers are expected to pay back.
    """

    parts: tuple[str, ...]
    known_claims: float
    known_cost: float
    claims: float
    cost: float
    share: float
    family: str
    weights: dict[str, float]
    effects: dict[str, str]
    summary: str
    reason: str
    recovery: float = 0.0


class Change(NamedTuple):
    """Something that has changed in a fleet. docs/analyze.md lists the kinds.

    Attributes:
        part: None for all parts.
        start, end: its first and last month, as "2024-09"; None where it has no such limit.
        size: the factor on the claims, the lag or the prices; a year's, for a trend. For a further
            mode, the claims with it over those without.
        column, value: the group of units that it is limited to; None for all.
        mode: a further mode of failure, as a Weibull's scale and shape; None for a factor.
        factors: by month of the year, or by month of production.
        probability: that there is such a change, if it was weighed.
    """

    kind: str
    part: str | None
    start: str | None
    end: str | None
    size: float
    column: str | None = None
    value: str | None = None
    mode: dict[str, float] | None = None
    factors: dict[str, float] | None = None
    probability: float | None = None
    message: str = ""


class Accrual(NamedTuple):
    """The expected cost of the whole cover of one unit of current production, with its interval.

    Attributes:
        by_terms: where terms differ, the same for each, with the `market` that has them, its
            `age_limit` and `usage_limit`, and its `share` of today's production.
    """

    cost: float
    cost_low: float
    cost_high: float
    claims: float
    by_terms: tuple[dict[str, Any], ...] = ()


class Movement(NamedTuple):
    """opening + new_units − paid + unwinding + change_in_estimate = closing.

    The change concerns the units sold by the opening, and is the sum of the last three.
    """

    opening: float
    new_units: float
    paid: float
    unwinding: float
    change_in_estimate: float
    closing: float
    from_claims: float
    from_prices: float
    from_other: float


class RollForward(NamedTuple):
    """The best estimate's movement from the day `since`: in all, and for each part."""

    since: str
    total: Movement
    parts: dict[str, Movement]


class Line(NamedTuple):
    """Claims of the file that share one fate, and their amount gross of any `recovery`."""

    name: str
    claims: float
    amount: float
    recovery: float = 0.0


class Spares(NamedTuple):
    """The claims on each part in each coming month: (3, months) expected, low and high."""

    months: tuple[str, ...]
    parts: dict[str, np.ndarray]


class Course(NamedTuple):
    """One part's claims by period: those in the file, and those that its model expects.

    `usual` are those expected if all periods were alike, at the same ages.
    """

    labels: tuple[str, ...]
    actual: np.ndarray
    expected: np.ndarray
    usual: np.ndarray


class Evidence(NamedTuple):
    """The model against the claims. The first two are by part, and empty without dates."""

    by_production: dict[str, Course]
    by_calendar: dict[str, Course]
    comparisons: "tuple[Comparison, ...]"
    made: str
    """The date that gives the month of production, such as "build_date"."""


class Later(NamedTuple):
    """Stands for a field of an `Analysis` that is made when it is read."""

    make: Callable[[], Any]


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `analyze` returns.

    Attributes:
        forecast: by the date of repair. Its intervals span rival models and drift.
        components: each part's choice, the costliest first. Without parts, one named "".
        backtest: how forecasts from earlier dates fared.
        alerts: what claims more than chance allows, the largest cost still to come first.
        repairs: for each part, how thorough repairs are, and what more would be worth.
        reasons: the choices that concern the whole fleet, in sentences.
        warnings, notes: reasons to doubt the result, and the rules that were applied.
        warranty, fit: the chosen lives, fitted to the whole fleet's histories with factors for the
            groups and months that differ. They are made on first use, which takes some seconds.
        claims: the data that were fitted, in which pooled parts bear their pool's name.
        coverage: the longest limits; None if some cover has no end.
        priced: whether the claims have amounts. If not, a claim costs 1.
        current: a unit of current production, as a `Warranty` or `System`.
        settings: the counting, periods and confidence, as a study's `[forecast]` table.
        data: what a study's `[data]` needs beyond the reading options, such as `as_of`.
        changes: what the model found to have changed.
        accrual: None if a cover has no end.
        roll_forward: None unless it was asked for.
        reconciliation: the file's claims by what became of them. The lines add up to the file.
        unseen_share: of the cost still to pay, the share at ages that no unit has reached.
        assumptions: the terms and rates behind the figures, in words, by name.
    """

    forecast: Forecast = field(repr=False)
    components: dict[str, Choice] = field(repr=False)
    backtest: Backtest = field(repr=False)
    alerts: tuple[Any, ...]
    repairs: tuple[Any, ...] = field(repr=False)
    reasons: tuple[str, ...] = field(repr=False)
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = field(repr=False)
    warranty: Insured = field(repr=False)
    fit: Fit = field(repr=False)
    claims: Claims = field(repr=False)
    coverage: Coverage | None = field(repr=False)
    priced: bool = field(repr=False)
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    data: dict[str, Any] = field(default_factory=dict, repr=False)
    current: Any = field(default=None, repr=False)
    delays: Delays = field(default_factory=Delays, repr=False)
    changes: tuple[Change, ...] = ()
    accrual: Accrual | None = None
    roll_forward: RollForward | None = field(default=None, repr=False)
    reconciliation: tuple[Line, ...] = field(default=(), repr=False)
    spares: Spares | None = field(default=None, repr=False)
    evidence: Evidence | None = field(default=None, repr=False)
    unseen_share: float = field(default=0.0, repr=False)
    assumptions: dict[str, str] = field(default_factory=dict, repr=False)
    _saved: Callable[[], dict[str, Any]] = field(default=dict, repr=False)

    def __getattribute__(self, name: str) -> Any:
        value = object.__getattribute__(self, name)
        return value.make() if isinstance(value, Later) else value

    @property
    def outstanding(self) -> Liability:
        """All that is still to pay for the units sold, unreported claims included."""
        return self.forecast.outstanding

    @property
    def unreported(self) -> Liability:
        """The repairs made by the export date that are not yet in the file."""
        return self.forecast.unreported

    @property
    def recovery(self) -> float:
        """What suppliers are expected to pay back of the cost still to pay."""
        return sum(part.recovery for part in self.components.values())
