"""What `analyze` and `backtest` return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxwarranty.decisions.forecast.result import Forecast, Liability
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.found import Fit
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.system import Insured


class Trial(NamedTuple):
    """A forecast from what was known on the day `cut`, against what was reported by `until`.

    It is for the units sold by the cut. Days are ISO text. The 95% intervals are those that
    `analyze` would have given on that day. Without amounts, a claim costs 1.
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
    """

    trials: tuple[Trial, ...]
    drift: float
    message: str
    price_drift: float = 0.0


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


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `analyze` returns.

    Attributes:
        forecast: by the date of repair. Its intervals span rival models and drift.
        components: each part's choice, the costliest first. Without parts, one named "".
        backtest: how forecasts from earlier dates fared.
        alerts: the batches, groups or periods that claim more than chance allows.
        repairs: for each part, how thorough repairs are, and what more would be worth.
        reasons: the choices that concern the whole fleet, in sentences.
        warnings, notes: reasons to doubt the result, and the rules that were applied.
        warranty: the chosen lives as a `Warranty` or `System`, with repairs and frailty.
        fit: its fit.
        claims: the data that it was fitted to, in which pooled parts bear their pool's name.
        coverage: the limits that were given; None if there were none.
        priced: whether the claims have amounts. If not, a claim costs 1.
        settings: the counting, periods and confidence, as a study's `[forecast]` table.
        data: what a study's `[data]` needs beyond the reading options, such as `as_of`.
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
    _factors: Callable[[], list[dict[str, Any]]] = field(default=list, repr=False)

    @property
    def factors(self) -> list[dict[str, Any]]:
        """Each part's season and level, with which `forecast` gives these figures from `warranty`.

        The first use makes that forecast, which takes some seconds.
        """
        return self._factors()

    @property
    def outstanding(self) -> Liability:
        """All that is still to pay for the units sold, unreported claims included."""
        return self.forecast.outstanding

    @property
    def unreported(self) -> Liability:
        """The repairs made by the export date that are not yet in the file."""
        return self.forecast.unreported
